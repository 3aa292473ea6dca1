"""The part of the Tweedie density that has no closed form."""

import torch
from torch import Tensor

from pyrogp._util.transforms import all_members
from pyrogp.ops.operator import define, flatten_batch


def _differentiable_adjoint(
    log_events: Tensor, shape: Tensor, value: Tensor, slopes: Tensor, window: Tensor, value_bar: Tensor
) -> tuple[Tensor, Tensor]:
    """The adjoint in plain PyTorch, over the terms that the loop chose. A field of dispersions needs it."""
    first, spacing, count = window.T
    steps = torch.arange(int(all_members(count).max()), dtype=window.dtype, device=window.device)
    j = first + spacing * steps[:, None]
    log_amount = log_events + shape.log()
    weights = torch.softmax(
        j * (log_events + shape * log_amount) - (j + 1).lgamma() - (j * shape).lgamma(), 0
    )
    gap = (weights * (j - log_events.exp())).sum(0)
    shape_slope = gap + (weights * j * (log_amount - (j * shape).digamma())).sum(0)
    return value_bar * (1 + shape) * gap, value_bar * shape_slope


_series = define(
    "tweedie",
    "tweedie_series",
    "Tensor log_events, Tensor shape",
    lambda log_events, shape: [shape.shape, (len(shape), 2), (len(shape), 3)],
    workspace=2,
    differentiable_adjoint=_differentiable_adjoint,
)


def log_series(log_events: Tensor, shape: Tensor) -> Tensor:
    """log(y p(y)) for a Poisson sum of gamma amounts, where y is the sum's mean. The arguments broadcast.

    Args:
        log_events: The logarithm of the expected number of amounts, in float64.
        shape: Each amount's shape parameter, in float64.
    """
    batch, flat = flatten_batch((log_events, 0), (shape, 0))
    return _series(*flat)[0].reshape(batch)
