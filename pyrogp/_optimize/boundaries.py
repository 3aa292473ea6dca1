"""Noticing a mode that lies at the edge of its support."""

from collections.abc import Collection

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.sites import bounds_of

_PRIOR_DRAWS = 400
_PRIOR_TAIL = 0.02
_TOWARDS_BOUND = 5.0  # In unconstrained space, which is about 150 times nearer to the bound.


def _prior_tail(prior: TorchDistribution, value: Tensor) -> int:
    """-1 or 1 if a number is in the lower or upper tail of its prior, and otherwise 0."""
    try:
        draws = prior.sample(torch.Size([_PRIOR_DRAWS]))
    except NotImplementedError:
        return 0
    below = (draws < value).double().mean().item()
    if below < _PRIOR_TAIL:
        return -1
    return 1 if below > 1 - _PRIOR_TAIL else 0


def _log_jacobian(prior: TorchDistribution, value: Tensor, coordinate: np.ndarray) -> float:
    transform = biject_to(prior.support)
    free = torch.from_numpy(coordinate).to(value.device).reshape(value.shape)
    return float(transform.log_abs_det_jacobian(free, transform(free)).sum())


def boundary_problems(
    objective: Objective[State], coordinates: Coordinates, mode: Point[State], skipped: Collection[str]
) -> list[str]:
    """A sentence for each scalar site that only its Jacobian holds off a bound of its prior."""
    run = coordinates.priors_at(torch.from_numpy(mode.position))
    problems = []
    for name, value in run.values(coordinates.hyperparameters.sites).items():
        prior = run.priors[name]
        if value.numel() != 1 or name in skipped or not bounds_of(prior.support):
            continue
        side = _prior_tail(prior, value)
        if side == 0:
            continue
        entry = coordinates.hyperparameters.slices[name]
        nearer = mode.position.copy()
        nearer[entry] += side * _TOWARDS_BOUND
        there = objective.energy(nearer, mode) + _log_jacobian(prior, value, nearer[entry])
        if there < mode.energy + _log_jacobian(prior, value, mode.position[entry]):
            problems.append(
                f"{name!r} ended at {value.item():.3g}, against the {'lower' if side < 0 else 'upper'} "
                "boundary of its prior. If that is not plausible, change the prior or the model."
            )
    return problems
