"""Natural-gradient steps for inducing-point layers, as an optimiser for Pyro's SVI."""

from collections.abc import Iterable, Sequence
from typing import Any

import gpytorch
from pyro.optim import PyroOptim
from torch import Tensor

from pyrogp.sparse.layer import SparseLayer


class NaturalGradient(PyroOptim):
    """GPyTorch's natural-gradient descent for layers' variational distributions, and another for the rest.

    Args:
        layers: One or more layers, made with ``natural=True``.
        others: The optimiser of every other parameter.
        lr: The share of the way to the best distribution that a step takes, from 0 to 1. That is exact under
            Gaussian noise, if the loss is the whole ELBO and is not scaled to a mean over the rows.

    Example:
        >>> layer = sparse.SparseLayer(torch.rand(10, 2), natural=True)
        >>> optimizer = sparse.NaturalGradient(layer, pyro.optim.Adam({"lr": 0.01}), lr=0.1)
    """

    def __init__(
        self, layers: SparseLayer | Sequence[SparseLayer], others: PyroOptim, lr: float = 0.1
    ) -> None:
        self.layers = [layers] if isinstance(layers, SparseLayer) else list(layers)
        if not all(isinstance(layer, SparseLayer) and layer.natural for layer in self.layers):
            raise ValueError("layers must each be a SparseLayer that was made with natural=True.")
        if not isinstance(others, PyroOptim):
            raise ValueError(
                f"others must be one of Pyro's optimisers, such as pyro.optim.Adam, not {others!r}."
            )
        if not 0 < lr <= 1:
            raise ValueError(f"lr must be above 0 and at most 1, but is {lr}.")
        super().__init__(gpytorch.optim.NGD, {"num_data": 1, "lr": lr})
        self.others = others

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        natural = {parameter for layer in self.layers for parameter in layer.variational_parameters()}
        given = list(params)
        super().__call__([parameter for parameter in given if parameter in natural])
        self.others([parameter for parameter in given if parameter not in natural], *args, **kwargs)

    def get_state(self) -> dict:
        """That of the other optimiser, since natural-gradient descent has none."""
        return self.others.get_state()

    def set_state(self, state_dict: dict) -> None:
        """Restore what :meth:`get_state` gave."""
        self.others.set_state(state_dict)
