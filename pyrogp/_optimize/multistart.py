"""Choosing among a posterior's modes, and noticing one that lies at the edge of its support."""

from typing import NamedTuple, cast

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from torch import Tensor

from pyrogp._optimize.optimize import Objective, confined, minimize
from pyrogp._program.density import SiteValues
from pyrogp._program.start import Start

#: From too long a length scale, a short signal looks like noise and the gradient says nothing of it. From too
#: short a one, the gradient leads back. So each scale is tried lower by these amounts, on its log scale.
_DROPS = (2.0, 4.0)
_MOST_SCALES = 6
_LARGEST_SCALE_SITE = 32
_TRIAL_STEPS = 12

_PRIOR_DRAWS = 400
_PRIOR_TAIL = 0.02
TOWARDS_BOUND = 5.0  # In unconstrained space, which is about 150 times nearer to the bound.


class PlacedSite(NamedTuple):
    prior: TorchDistribution
    value: Tensor


def _latent_sites(start: Start, position: np.ndarray) -> dict[str, PlacedSite]:
    """The continuous latent sites in a run of the model at a position."""
    model = SiteValues(start.model, start.transforms, start.layout).model_at(torch.tensor(position))
    with torch.no_grad(), pyro.validation_enabled(False), torch.random.fork_rng([]):
        nodes = poutine.trace(model).get_trace().nodes
    return {
        name: PlacedSite(cast(TorchDistribution, nodes[name]["fn"]), cast(Tensor, nodes[name]["value"]))
        for name in start.layout.sites
    }


def is_bounded(site: PlacedSite) -> bool:
    support: object = site.prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return hasattr(support, "lower_bound")


def scale_sites(start: Start, position: np.ndarray) -> list[str]:
    """The small sites that may be scales: those with a lower bound, or named as logarithms."""
    names = []
    for name, site in _latent_sites(start, position).items():
        if site.value.numel() <= _LARGEST_SCALE_SITE and (is_bounded(site) or "log" in name):
            names.append(name)
    return names


def best_start(
    potential: Objective, start: Start, position: np.ndarray, free: np.ndarray, max_steps: int
) -> np.ndarray:
    """The best end of short climbs from ``position``, and from there with each scale lowered in turn.

    Only the entries ``free`` move.
    """
    trials = [position]
    for name in scale_sites(start, position)[:_MOST_SCALES]:
        for drop in _DROPS:
            trial = position.copy()
            trial[np.intersect1d(start.layout.indices([name]), free)] -= drop
            trials.append(trial)
    steps = min(_TRIAL_STEPS, max_steps)
    ends = [minimize(confined(potential, free), trial, steps) for trial in trials]
    energies = np.nan_to_num([end.energy for end in ends], nan=np.inf, neginf=np.inf)
    return ends[int(energies.argmin())].position


def prior_tail(site: PlacedSite) -> int:
    """-1 or 1 if a scalar site's value is in the lower or upper tail of its prior, and otherwise 0."""
    try:
        with torch.random.fork_rng([]):
            draws = site.prior.sample(torch.Size([_PRIOR_DRAWS]))
    except NotImplementedError:
        return 0
    below = (draws < site.value).double().mean().item()
    if below < _PRIOR_TAIL:
        return -1
    return 1 if below > 1 - _PRIOR_TAIL else 0


def _constrained_density(start: Start, position: np.ndarray, name: str) -> float:
    """The log density without the Jacobian of one site, which is all that holds a mode off a bound."""
    point = start.layout.unpack(position)
    constrain = start.transforms[name].inv
    log_jacobian = constrain.log_abs_det_jacobian(point[name], constrain(point[name]))
    try:
        with torch.no_grad(), pyro.validation_enabled(False):
            return float(-start.potential_fn(point) - log_jacobian.sum())
    except (ValueError, torch.linalg.LinAlgError):
        return -np.inf


def boundary_problems(start: Start, position: np.ndarray) -> list[str]:
    """A sentence for each scalar site that the data press against a bound of its prior."""
    problems = []
    for name, site in _latent_sites(start, position).items():
        side = prior_tail(site) if site.value.numel() == 1 and is_bounded(site) else 0
        if side == 0:
            continue
        nearer = position.copy()
        nearer[start.layout.slices[name]] += side * TOWARDS_BOUND
        if _constrained_density(start, nearer, name) > _constrained_density(start, position, name):
            edge = "lower" if side < 0 else "upper"
            problems.append(
                f"{name!r} ended at {site.value.item():.3g}, against the {edge} boundary of its prior. "
                "If that is not plausible, change the prior or the model."
            )
    return problems
