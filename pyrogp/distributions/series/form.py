"""A kernel, and inputs in any order, as the operators of ``ops.series`` take them."""

import functools
import math

import torch
from torch import Tensor

from pyrogp._util.transforms import varies
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.kernels.fused import FusedFactor
from pyrogp.ops import dense, recipe
from pyrogp.ops.series import Form

_MOST_ORDER = 6  # The largest ν + ½. A smoother state loses too many digits in the filter.


def _refuse(kernel: Kernel) -> ValueError:
    return ValueError(
        f"kernel must be made of sums and products of Periodic and of Matern with nu = 0.5, 1.5, ..., "
        f"{_MOST_ORDER - 0.5}, but is {kernel}. Matern(2.5) is the usual stand-in for RBF; for any other "
        "kernel use NNGP or DenseGP."
    )


def _is_supported(factor: FusedFactor) -> bool:
    kind, nu = factor.ingredient
    return kind == recipe.PERIODIC or (kind == recipe.MATERN and nu + 0.5 in range(1, _MOST_ORDER + 1))


def _product(factors: list[FusedFactor]) -> tuple[str, list[Tensor]]:
    """One product's part of a ``Form``'s layout and parameters."""
    names = []
    parameters = [functools.reduce(torch.mul, (row[..., recipe.SCALE] for _, row in factors))]
    for (kind, nu), row in sorted(factors, key=lambda factor: factor.ingredient.kind == recipe.PERIODIC):
        inverse_length = row[..., recipe.AXES]
        if kind == recipe.PERIODIC:
            names.append("p")
            parameters += [2 * math.pi * row[..., recipe.SETTING], inverse_length.square()]
        else:
            names.append(str(round(nu + 0.5)))
            parameters.append(math.sqrt(2 * nu) * inverse_length)
    return "*".join(names), parameters


def form_of(kernel: Kernel, tolerance: float, device: torch.device) -> Form:
    """The state-space form of a kernel of one input."""
    terms = covariance.terms(kernel, 1)
    if terms is None or not all(_is_supported(factor) for term in terms for factor in term):
        raise _refuse(kernel)
    products = [_product(term) for term in terms]
    parameters = [value.to(device) for _, values in products for value in values]
    layout = "+".join(name for name, _ in products)
    return Form(layout, torch.stack(torch.broadcast_tensors(*parameters), -1), tolerance)


class Timeline:
    """Times (..., n) in any order.

    Attributes:
        steps: In time order, each one's distance from the one before. The first is zero.
    """

    def __init__(self, times: Tensor) -> None:
        # Times that carry a gradient may come in another order in a model's next run.
        in_order = not varies(times) and bool((times[..., 1:] >= times[..., :-1]).all())
        self._order = None if in_order else times.argsort(stable=True)
        self._ranks = None if self._order is None else self._order.argsort()
        ordered = self.sort(times)
        self.steps = ordered.diff(prepend=ordered[..., :1])

    def sort(self, values: Tensor) -> Tensor:
        """Put values (..., n) in time order. One value stands for all rows."""
        if self._order is None or values.shape[-1] == 1:
            return values
        return dense.take(values, self._order)

    def unsort(self, values: Tensor) -> Tensor:
        """The inverse of ``sort``."""
        return values if self._ranks is None else dense.take(values, self._ranks)
