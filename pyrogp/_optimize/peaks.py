"""The modes that a climb from the start reaches, and the climbs from its leads."""

import functools
from collections.abc import Sequence

import numpy as np

from pyrogp._optimize.climb import Peak, climb
from pyrogp._optimize.leads import FAR, Leads, travel
from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._optimize.scan import NOTICED
from pyrogp._program.coordinates import Coordinates

_MOST_LEGS = 12
_MOST_ROUNDS = 6  # Each brings one more part of the model into play.
_NEAR = 0.5  # In a prior's spreads, or log units if those are shorter.


def _is_on_slope_of(peaks: Sequence[Peak[State]], slack: float, point: Point[State]) -> bool:
    """Whether a point is near one of some peaks and no better, so that a climb would end there again."""
    return any(
        point.energy > peak.point.energy - slack
        and (np.abs(point.position - peak.point.position) <= _NEAR * peak.axes.clip(max=1)).all()
        for peak in peaks
    )


def ascend(
    objective: Objective[State],
    point: Point[State],
    units: np.ndarray,
    max_steps: int,
    known: Sequence[Peak[State]] = (),
) -> Peak[State] | None:
    """A climb of any length, or None if it comes to a ``known`` peak.

    The curvature in a log scale changes by orders of magnitude over a few units. A climb that remembered it
    from far away would take a slope for a mode. So a long climb goes in legs, each with no memory of the
    last, until one stays where it began.
    """
    is_known = functools.partial(_is_on_slope_of, known, objective.effort.slack + NOTICED / 100)

    def has_left(start: Point[State], distance: float, here: Point[State]) -> bool:
        return bool((np.abs(travel(start.position, here.position, units)) > distance).any())

    def ends_leg(start: Point[State], here: Point[State]) -> bool:
        return has_left(start, FAR, here) or is_known(here)

    for leg in range(_MOST_LEGS):
        peak = climb(objective, point, units, max_steps, functools.partial(ends_leg, point))
        if is_known(peak.point):
            return None
        if not has_left(point, _NEAR if leg else FAR, peak.point):
            break
        point = peak.point
    return peak


def find_peaks(
    objective: Objective[State],
    coordinates: Coordinates,
    first: Point[State],
    units: np.ndarray,
    max_steps: int,
) -> list[Peak[State]]:
    """The ends of all the climbs that were not given up, with the most probable first.

    Args:
        units: The prior's spread in each entry, or zero if the entry is held.
    """
    peaks = list(filter(None, [ascend(objective, first, units, max_steps)]))
    for _ in range(_MOST_ROUNDS):
        best = peaks[0]
        for lead in Leads(objective, coordinates, best, first.position):
            peak = ascend(objective, lead, units, max_steps, peaks)
            if peak is None:
                continue
            peaks = sorted([*peaks, peak], key=lambda each: each.point.energy)
            if peak.point.energy < best.point.energy - NOTICED:
                break
        else:
            break
    return peaks
