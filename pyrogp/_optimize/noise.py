"""Finding the standard normal noise among the hyperparameters, and the entries that act through it.

Such an entry has no effect on the likelihood ℓ while the noise z is zero. If it only scales the noise, by
g(θ), then ∂ℓ/∂θ = c zᵀ ∇ℓ at every z, where c is the slope of log g. Both can be read off gradients, so it
does not matter how a model writes them.
"""

from collections.abc import Iterable, Mapping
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
    return site.is_whitened and site.start.numel() >= FEWEST_EFFECTS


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
    first, second = np.tile(near.position, (2, 1))
    first[every], second[every] = _TRIAL_SIZE * np.random.default_rng(0).standard_normal((2, len(every)))
    of_prior = _prior_gradient(coordinates, first)

    def likelihood_gradient(position: np.ndarray) -> np.ndarray:
        point = objective.at(position, near)
        return np.nan * position if point is None else point.gradient - of_prior - (position - first)

    at_first = likelihood_gradient(first)
    at_second = likelihood_gradient(second)

    def parameters_of(names: Iterable[str]) -> np.ndarray:
        """Which entries are idle while these sites are zero."""
        without = first.copy()
        without[np.concatenate([sites[name] for name in names])] = 0.0
        is_idle = np.abs(likelihood_gradient(without)) < _SAME * np.abs(at_first)
        is_idle[every] = False
        return is_idle

    def described(names: list[str], is_parameter: np.ndarray) -> NoiseSite:
        entries = np.concatenate([sites[name] for name in names])
        parameters = np.flatnonzero(is_parameter)
        slopes = _log_slopes(at_first, first, entries)
        is_scale = np.isclose(slopes, _log_slopes(at_second, second, entries), 10 * _SAME, 0)
        return NoiseSite(entries, parameters, {int(k): float(slopes[k]) for k in parameters if is_scale[k]})

    read = [
        name for name, part in sites.items() if (np.abs(at_first[part]) > _SAME * np.abs(first[part])).any()
    ]
    own = {name: parameters_of([name]) for name in read}
    found = {name: described([name], own[name]) for name in read}

    # Sites that share a parameter count as one. Each of them keeps it from being idle.
    bare = [name for name in read if not own[name].any()]
    shared = parameters_of(bare) if len(bare) > 1 else np.zeros(0, dtype=bool)
    if shared.any():
        is_idle_with = {name: parameters_of([other for other in bare if other != name]) for name in bare}
        sharers = {
            entry: [name for name in bare if not is_idle_with[name][entry]]
            for entry in np.flatnonzero(shared)
        }
        for names in map(list, dict.fromkeys(map(tuple, sharers.values()))):
            if names and found.keys() >= set(names):
                found = {name: site for name, site in found.items() if name not in names}
                found[" and ".join(names)] = described(names, parameters_of(names))
    return found
