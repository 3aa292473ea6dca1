"""The search for the mode of a model's hyperparameters."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import Generic

import numpy as np
import torch

from pyrogp._optimize.climb import Peak, climb
from pyrogp._optimize.noise import NoiseSite, find_noise, is_noise
from pyrogp._optimize.objective import Effort, Objective, Point, State
from pyrogp._optimize.peaks import find_peaks
from pyrogp._optimize.rivals import rival_notes
from pyrogp._optimize.shrinkage import ScalePosterior, shrink
from pyrogp._optimize.variational import integrate_fields
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.start import NoStartError
from pyrogp._util.torch_modes import serial_blas

_START_ATTEMPTS = 20
_SMALLEST_FIELD = 32  # Fewer values than this cannot follow the noise in the data.
_HELD_STEPS = 30  # Of the climb with the fields held at their means.
_GIVEN_START = "as init_strategy gives it, and elsewhere the priors' medians"
_SEARCHED_START = "the priors' medians, and then jumps in the hyperparameters that the data leave loose"


@dataclasses.dataclass(frozen=True)
class Mode(Generic[State]):
    """The end of a search.

    Attributes:
        scales: By its site's name, the posterior of each scale that was set apart from the peak.
        route: What the search chose, for ``Fit.route``.
        notes: A sentence for any other mode of comparable mass.
    """

    peak: Peak[State]
    scales: dict[str, ScalePosterior]
    route: dict[str, str]
    notes: list[str] = dataclasses.field(default_factory=list)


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


def _peaks(
    objective: Objective[State],
    coordinates: Coordinates,
    first: Point[State],
    units: np.ndarray,
    max_steps: int,
) -> list[Peak[State]]:
    """The modes that a search finds, with the highest first. A start that the user gave is the only one."""
    if coordinates.has_given_start:
        return [climb(objective, first, units, max_steps)]
    return find_peaks(objective, coordinates, first, units, max_steps)


@serial_blas()
def find_joint_mode(objective: Objective[State], coordinates: Coordinates, max_steps: int) -> Peak[State]:
    """The highest mode of all the hyperparameters together."""
    first = _first_point(objective, coordinates)
    return _peaks(objective, coordinates, first, coordinates.spread.numpy(), max_steps)[0]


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
    route = {"start": _GIVEN_START if coordinates.has_given_start else _SEARCHED_START}
    spread = coordinates.spread.numpy()
    if not noise:
        peaks = _peaks(objective, coordinates, first, spread, max_steps)
        return Mode(peaks[0], {}, route, rival_notes(objective, coordinates, peaks))

    point = first
    if not coordinates.has_given_start:
        idle = [part for site in noise.values() for part in (site.entries, site.parameters)]
        point = _peaks(objective, coordinates, first, _holding(spread, idle), max_steps)[0].point
    units = _holding(spread, (list(site.scales) for site in weights.values()))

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
