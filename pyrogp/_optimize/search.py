"""The search for the mode of a model's hyperparameters."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import Generic

import numpy as np
import torch

from pyrogp._optimize.climb import Peak, climb
from pyrogp._optimize.noise import NoiseSite, find_noise, is_noise
from pyrogp._optimize.objective import Effort, Objective, Point, State
from pyrogp._optimize.shrinkage import ScalePosterior, shrink
from pyrogp._optimize.starts import best_start
from pyrogp._optimize.variational import integrate_fields
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.start import NoStartError
from pyrogp._util.torch_modes import serial_blas

_START_ATTEMPTS = 20
_SMALLEST_FIELD = 32  # Fewer values than this cannot follow the noise in the data.
_HELD_STEPS = 30  # Of the climb with the fields held at their means.


@dataclasses.dataclass(frozen=True)
class Mode(Generic[State]):
    """The end of a search.

    Attributes:
        scales: By its site's name, the posterior of each scale that was set apart from the peak.
        route: What the search chose, for ``Fit.route``.
    """

    peak: Peak[State]
    scales: dict[str, ScalePosterior]
    route: dict[str, str]


def _first_point(objective: Objective[State], coordinates: Coordinates) -> Point[State]:
    position = coordinates.start
    for _ in range(_START_ATTEMPTS):
        point = objective.at(position.numpy())
        if point is not None:
            return point
        position = coordinates.start + coordinates.spread.clamp(max=1) * torch.randn_like(position)
    raise NoStartError


def _holding(units: np.ndarray, entries: Iterable[np.ndarray | list[int]]) -> np.ndarray:
    units = units.copy()
    for held in entries:
        units[held] = 0.0
    return units


def _noise_entries(coordinates: Coordinates) -> dict[str, np.ndarray]:
    layout = coordinates.hyperparameters
    return {name: layout.indices([name]) for name in layout.sites if is_noise(coordinates.sites[name])}


def _start(
    objective: Objective[State], coordinates: Coordinates, first: Point[State], noise: dict[str, NoiseSite]
) -> tuple[Point[State], str]:
    """Where the climb begins, and why. Noise and what acts through it stay as they are."""
    if coordinates.has_given_start:
        return first, "as init_strategy gives it, and elsewhere the priors' medians"
    layout = coordinates.hyperparameters
    idle = [part for site in noise.values() for part in (site.entries, site.parameters)]
    units = _holding(coordinates.spread.numpy(), idle)
    names = [name for name, part in layout.slices.items() if units[part].any()]
    best = best_start(objective, first, layout, names, units)
    return best, "the most probable of the priors' medians, and of jumps from there in each hyperparameter"


@serial_blas()
def find_joint_mode(objective: Objective[State], coordinates: Coordinates, max_steps: int) -> Peak[State]:
    """The mode of all the hyperparameters together, from the best start."""
    point, _ = _start(objective, coordinates, _first_point(objective, coordinates), {})
    return climb(objective, point, coordinates.spread.numpy(), max_steps)


def _degenerate_noise(
    objective: Objective[State], coordinates: Coordinates, point: Point[State], linear: Collection[str]
) -> dict[str, NoiseSite]:
    """The noise that has parameters of its own, or enough values to stand in for the data's noise."""
    candidates = {
        name: entries for name, entries in _noise_entries(coordinates).items() if name not in linear
    }
    found = find_noise(objective, coordinates, point, candidates)
    return {
        name: site
        for name, site in found.items()
        if len(site.parameters) or len(site.entries) >= _SMALLEST_FIELD
    }


def _affordable_weights(noise: dict[str, NoiseSite], size: int, effort: Effort) -> dict[str, NoiseSite]:
    """The sites with one scale, less the largest until the Hessian is small enough.

    The Hessian serves that scale alone. So a site with other parameters is left to EM, if that can be
    afforded.
    """
    weights = {
        name: site
        for name, site in noise.items()
        if len(site.scales) == 1 and (len(site.parameters) == 1 or not effort.is_cheap)
    }
    size -= sum(len(site.entries) for name, site in noise.items() if name not in weights)
    while weights and size > effort.largest_hessian:
        size -= len(weights.pop(max(weights, key=lambda name: len(weights[name].entries))).entries)
    return weights


def _without_fields(
    objective: Objective[State], point: Point[State], fields: np.ndarray, units: np.ndarray, max_steps: int
) -> Peak[State]:
    """The mode with the entries ``fields`` integrated out, and then their own mode given the rest."""
    only_others = _holding(units, [fields])
    point = climb(objective, point, only_others, min(_HELD_STEPS, max_steps)).point
    point = integrate_fields(objective, point, fields, units, max_steps)
    return climb(objective, point, units - only_others, max_steps)


@serial_blas()
def find_mode(
    objective: Objective[State], coordinates: Coordinates, max_steps: int, linear: Collection[str] = ()
) -> Mode[State]:
    """The hyperparameters' mode, with any noise among them integrated out.

    Args:
        max_steps: Of any one climb.
        linear: Gaussian sites that are known to be plain coefficients, whose joint mode is sound.
    """
    first = _first_point(objective, coordinates)
    noise = _degenerate_noise(objective, coordinates, first, linear)
    weights = _affordable_weights(noise, len(first.position), objective.effort)
    fields = {name: site for name, site in noise.items() if name not in weights}
    point, start = _start(objective, coordinates, first, noise)
    route = {"start": start}
    units = _holding(coordinates.spread.numpy(), (list(site.scales) for site in weights.values()))

    peak = None
    if fields and objective.effort.is_cheap:
        entries = np.concatenate([site.entries for site in fields.values()])
        peak = _without_fields(objective, point, entries, units, max_steps)
        point = peak.point
        units = _holding(units, [entries, *(site.parameters for site in fields.values())])
        route["fields"] = (
            f"{', '.join(fields)} integrated out by variational EM, as a joint mode is degenerate"
        )
    elif held := [entry for site in fields.values() for entry in site.scales]:
        units = _holding(units, [held])
        names = ", ".join(map(coordinates.hyperparameters.site_at, held))
        route["held"] = f"{names} at the start, for scaling more values than can be integrated out"

    scales: dict[str, ScalePosterior] = {}
    if weights:
        peak, scales = shrink(objective, coordinates, point, weights, units, max_steps)
        route["scales"] = (
            f"{', '.join(scales)} with their weights integrated out, as a joint mode is degenerate"
        )
    return Mode(peak or climb(objective, point, units, max_steps), scales, route)
