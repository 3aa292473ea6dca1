"""The points from which a climb might end at a better mode than a given one.

A mode that passes over some signal shows it: the part of the model that should have carried the signal has
little to go on, so its hyperparameters are *loose*. Only those are scanned, and a mode at which the data pin
every hyperparameter costs nothing more. The leads come in order of promise, and each is computed only if
those before it led nowhere.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Generic

import numpy as np

from pyrogp._optimize.climb import Peak
from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._optimize.scan import NOTICED, Scan, Stop, scan_both_ways, stop_at
from pyrogp._optimize.starts import jump_directions
from pyrogp._program.coordinates import Coordinates

#: The posterior sd of a log scale that rests on a dozen values. One that is no narrower is loose.
_LOOSE = 0.2
#: A move of so many of a prior's spreads, or log units if those are longer, changes the scale of a problem.
FAR = 3.0
COMPARABLE = 3.0  # A mode whose log mass is within this of the greatest has a twentieth as much.
_CHEAP_TRIALS = 3


def travel(start: np.ndarray, end: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each entry's move, in the units of ``FAR``."""
    return (end - start) / units.clip(min=1)


class Leads(Generic[State]):
    """The leads from a peak, which was reached from the position ``start``."""

    def __init__(
        self, objective: Objective[State], coordinates: Coordinates, peak: Peak[State], start: np.ndarray
    ) -> None:
        self._objective = objective
        self._coordinates = coordinates
        self._peak = peak
        self._start = start
        self._units = peak.axes
        self._travel = travel(start, peak.point.position, self._units)

    def __iter__(self) -> Iterator[Point[State]]:
        directions = self._loose_directions()
        if not directions:
            return
        origin = stop_at(self._coordinates, self._peak.point)
        pairs = [self._scan(origin, [entries]) for entries in directions]
        scans = [scan for pair in pairs for scan in pair]
        yield from self._better_fits(scans, origin)
        for restart in self._rescaled_starts():
            yield from self._better_fits(self._scan(restart, directions), restart)
            yield restart.point
        idle = [all(scan.starts_flat for scan in pair) for pair in pairs]
        for pair, entries in zip(pairs, directions, strict=True):
            if any(idle) and any(scan.starts_flat for scan in pair):
                others = [other for other in itertools.compress(directions, idle) if other is not entries]
                yield from self._plateau_edges(pair, others)
        yield from self._other_valleys(scans)

    def _scan(self, origin: Stop[State], directions: list[np.ndarray]) -> list[Scan[State]]:
        pairs = (scan_both_ways(self._objective, self._coordinates, origin, each) for each in directions)
        return [scan for pair in pairs for scan in pair]

    def _is_loose(self, entries: np.ndarray) -> bool:
        """Whether the mean of some entries has a wide posterior."""
        weights = np.zeros_like(self._units)
        weights[entries] = 1 / (len(entries) * self._units[entries].clip(max=1))
        return bool(weights @ self._peak.covariance_times(weights) > _LOOSE**2)

    def _loose_directions(self) -> list[np.ndarray]:
        """Far out in a prior's tail, a narrow posterior may be that prior's doing, so all count as loose."""
        layout = self._coordinates.hyperparameters
        names = [name for name, part in layout.slices.items() if self._units[part].any()]
        names = [name for name in names if name not in self._coordinates.offsets]
        free = [entries[self._units[entries] > 0] for entries in jump_directions(layout, names)]
        takes_all = self._objective.effort.is_cheap or (np.abs(self._travel) > FAR).any()
        return [entries for entries in free if len(entries) and (takes_all or self._is_loose(entries))]

    def _better_fits(self, scans: Iterable[Scan[State]], origin: Stop[State]) -> list[Point[State]]:
        """The best stop of each scan, if it is in a dip or fits plainly better than an origin."""
        stops = [
            scan.best for scan in scans if scan.has_dip or scan.best.misfit < origin.misfit - 2 * NOTICED
        ]
        return [stop.point for stop in sorted(stops, key=lambda stop: stop.misfit)]

    def _rescaled_starts(self) -> Iterator[Stop[State]]:
        """The start in the data's units: all that set out with the farthest entry go as far as it did.

        The peak's own scans have covered one that lies within a stride of it.
        """
        peak = self._peak.point
        for side in (-1, 1):
            along = side * self._travel
            restart = self._start + (peak.position - self._start)[along.argmax()] * (along > 1)
            is_new = np.abs(restart - peak.position).max() > self._objective.effort.jumps[0]
            if along.max() > FAR and is_new:
                point = self._objective.at(restart, peak)
                if point is not None:
                    yield stop_at(self._coordinates, point)

    def _plateau_edges(self, scans: list[Scan[State]], others: list[np.ndarray]) -> Iterator[Point[State]]:
        """Where an idle part of the model comes into play. Only there can its other entries be scanned."""
        for scan in scans:
            noticed = [stop for stop in scan.stops if stop.misfit > scan.origin.misfit + NOTICED]
            if noticed:
                yield from self._better_fits(self._scan(noticed[0], others), scan.origin)
            if noticed and scan.starts_flat:
                yield noticed[-1].point

    def _might_rival(self, point: Point[State], stride: np.ndarray) -> bool:
        """Whether a point's slopes, kept up for a unit in each entry off a stride, lead near the peak."""
        fall = np.abs(point.gradient) @ np.where(stride == 0, self._units, 0.0)
        return point.energy - fall < self._peak.point.energy + COMPARABLE

    def _other_valleys(self, scans: list[Scan[State]]) -> list[Point[State]]:
        """The stops that may be worse only until the other entries follow. A dear objective tries one."""
        lowest = [
            (min((stop.point for stop in scan.stops), key=lambda point: point.energy), scan.stride)
            for scan in scans
            if scan.is_refuted
        ]
        lowest.sort(key=lambda pair: pair[0].energy)
        if self._objective.effort.is_cheap:
            return [point for point, _ in lowest[:_CHEAP_TRIALS]]
        return [point for point, stride in lowest[:1] if self._might_rival(point, stride)]
