"""Newton's method with a backtracking line search, for one problem or a batch of independent ones."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MAX_HALVINGS = 60  # A step along an exponential likelihood can overshoot by many orders of magnitude.
_SUFFICIENT_GAIN = 0.1  # The share of the first-order gain that a step must achieve: Armijo's condition.
_ROUNDING = 16  # How many units in the last place of the objective are put down to rounding.


class NewtonStep(NamedTuple):
    """The ``gradient`` of an objective, and the ``step`` that is its inverse curvature times the gradient.

    Any positive definite stand-in for the curvature will do. Both have the shape of the point.
    """

    gradient: Tensor
    step: Tensor


class Maximum(NamedTuple):
    """The last ``point``, with each problem's ``value`` there and whether it ``converged``."""

    point: Tensor
    value: Tensor
    converged: Tensor


def maximize(
    objective: Callable[[Tensor], Tensor],
    newton_step: Callable[[Tensor], NewtonStep],
    start: Tensor,
    *,
    tolerance: float = 1e-8,
    max_steps: int = 100,
    slack: float = 0.0,
) -> Maximum:
    """Maximise an objective by Newton steps, each halved until it gains enough.

    Args:
        objective: Maps a point (*problems, *coordinates) to a value for each independent problem, of shape
            (*problems). Either part may be empty. A value that is not finite rejects the point.
        newton_step: Gives the step at a point. Its last call is at the point that is returned, so whatever it
            has factorised there can be reused.
        start: The first point.
        tolerance: A problem has converged once gradient · step is below this. For a log density that is the
            squared distance to the mode, in standard deviations.
        max_steps: The most steps to take.
        slack: How far the objective may seem to fall in a good step, if it is a sum of terms that cancel.
    """
    point = start
    value = objective(point)
    stuck = torch.zeros_like(value, dtype=torch.bool)
    steps_taken = 0
    while True:
        gradient, step = newton_step(point)
        decrement = (gradient * step).reshape(*value.shape, -1).sum(-1)
        converged = decrement.abs() < tolerance
        moving = ~converged & ~stuck & decrement.isfinite()
        if steps_taken == max_steps or not moving.any():
            return Maximum(point, value, converged)
        point, value, failed = _line_search(objective, point, value, step, decrement, moving, slack)
        stuck = stuck | failed
        steps_taken += 1


def _line_search(
    objective: Callable[[Tensor], Tensor],
    point: Tensor,
    value: Tensor,
    step: Tensor,
    decrement: Tensor,
    searching: Tensor,
    slack: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The next point and its value, and the problems for which no share of the step gained enough."""
    coordinates = (1,) * (point.dim() - value.dim())
    rounding = _ROUNDING * torch.finfo(value.dtype).eps * value.abs()
    least = torch.where(value.isfinite(), value - rounding - slack, -torch.inf)
    share = 1.0
    for _ in range(_MAX_HALVINGS):
        trial = torch.where(searching.reshape(value.shape + coordinates), point + share * step, point)
        trial_value = objective(trial)
        gained = trial_value >= least + _SUFFICIENT_GAIN * share * decrement
        accepted = searching & gained & trial_value.isfinite()
        point = torch.where(accepted.reshape(value.shape + coordinates), trial, point)
        value = torch.where(accepted, trial_value, value)
        searching = searching & ~accepted
        if not searching.any():
            break
        share /= 2
    return point, value, searching
