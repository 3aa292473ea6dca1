"""Finding the standard normal noise among the hyperparameters, and the entries that act through it.

Such an entry has no effect on the likelihood ℓ while the noise z is zero. If it only scales the noise, by
g(θ), then ∂ℓ/∂θ = c zᵀ ∇ℓ at every z, where c is the slope of log g. Both can be read off gradients, so it
does not matter how a model writes them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.survey import FEWEST_EFFECTS, LatentSite

_TRIAL_SIZE = 0.3  # Of the noise with which the model is tried.
_SAME = 1e-3  # Gradients that agree to this share are equal but for rounding, in float32 too.


class NoiseSite(NamedTuple):
    """A site of standard normal noise that the likelihood reads.

    Attributes:
        entries: Where it lies in a position.
        parameters: The entries that act through it alone.
        scales: Those of them that only scale it, each with its c.
    """

    entries: np.ndarray
    parameters: np.ndarray
    scales: dict[int, float]


def is_noise(site: LatentSite) -> bool:
    """Whether a site's coordinates are several standard normals."""
    is_standard = site.is_whitened or (site.is_gaussian and bool((site.spread == 1).all()))
    return is_standard and site.start.numel() >= FEWEST_EFFECTS


def _prior_gradient(coordinates: Coordinates, position: np.ndarray) -> np.ndarray:
    leaf = torch.tensor(position, requires_grad=True)
    return -torch.autograd.grad(coordinates.priors_at(leaf).log_prior(), leaf)[0].numpy()


def _log_slopes(gradient: np.ndarray, position: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """c for every entry, were it the scale of the noise in ``entries``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return gradient / (position[entries] @ gradient[entries])


def find_noise(
    objective: Objective[State], coordinates: Coordinates, near: Point[State], sites: Mapping[str, np.ndarray]
) -> dict[str, NoiseSite]:
    """What acts through each of some noise ``sites``, given by their entries, near a point."""
    if not sites:
        return {}
    every = np.concatenate(list(sites.values()))
    at_zero = near.position.copy()
    at_zero[every] = 0.0
    of_prior = _prior_gradient(coordinates, at_zero)

    def likelihood_gradient(position: np.ndarray) -> np.ndarray:
        point = objective.at(position, near)
        return np.nan * position if point is None else point.gradient - of_prior - (position - at_zero)

    first, second = np.tile(at_zero, (2, 1))
    first[every], second[every] = _TRIAL_SIZE * np.random.default_rng(0).standard_normal((2, len(every)))
    at_first = likelihood_gradient(first)
    at_second = likelihood_gradient(second)
    found = {}
    for name, entries in sites.items():
        if (np.abs(at_first[entries]) <= _SAME * np.abs(first[entries])).all():
            continue
        without = first.copy()
        without[entries] = 0.0
        is_parameter = np.abs(likelihood_gradient(without)) < _SAME * np.abs(at_first)
        is_parameter[every] = False
        parameters = np.flatnonzero(is_parameter)
        slopes = _log_slopes(at_first, first, entries)
        is_scale = np.isclose(slopes, _log_slopes(at_second, second, entries), 10 * _SAME, 0)
        scales = {int(entry): float(slopes[entry]) for entry in parameters if is_scale[entry]}
        found[name] = NoiseSite(entries, parameters, scales)
    return found
