"""Looking along one direction for a place where the data are better explained.

A part of a model that is far too small, too smooth or too rough passes its signal to the others. The
likelihood is then flat in its hyperparameters, and they rest at their priors' modes. A scan crosses such a
plateau in even strides. It follows the *misfit*, which is the energy less the priors' share, since a prior
that is far from the data's scale would hide the first sign of a better fit.
"""

import dataclasses
from typing import Generic

import numpy as np
import torch

from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._program.coordinates import Coordinates

NOTICED = 1.0  # The data do not tell apart two points whose misfits differ by less.
_REFUTED = 10.0  # A misfit that has risen by so much has left the plateau.
_ROUNDING = 0.01  # A smaller change may be the error of an inner iteration.
_REACH = 14.0  # On a log scale, a factor of a million.


@dataclasses.dataclass(frozen=True)
class Stop(Generic[State]):
    """A point of a scan, and its misfit."""

    point: Point[State]
    misfit: float


def stop_at(coordinates: Coordinates, point: Point[State]) -> Stop[State]:
    with torch.no_grad():
        log_prior = coordinates.priors_at(torch.from_numpy(point.position)).log_prior()
    return Stop(point, point.energy + float(log_prior))


@dataclasses.dataclass(frozen=True)
class Scan(Generic[State]):
    """The ``stops`` at successive multiples of a stride from an origin, and any ``between`` two of them."""

    origin: Stop[State]
    stride: np.ndarray
    stops: list[Stop[State]]
    between: list[Stop[State]] = dataclasses.field(default_factory=list)

    @property
    def best(self) -> Stop[State]:
        return min(self.stops + self.between, key=lambda stop: stop.misfit)

    @property
    def changes(self) -> np.ndarray:
        """How much the misfit changes in each stride."""
        return np.abs(np.diff([stop.misfit for stop in (self.origin, *self.stops)]))

    @property
    def starts_flat(self) -> bool:
        return self.changes[0] < NOTICED

    @property
    def is_refuted(self) -> bool:
        """Whether the data rule out the last stop."""
        return self.stops[-1].misfit > min(self.origin.misfit, self.best.misfit) + _REFUTED

    @property
    def has_dip(self) -> bool:
        """Whether it crosses a valley between two plateaus. One is shallow while its part is too small."""
        rim = min(self.origin.misfit, self.stops[-1].misfit)
        return not self.is_refuted and self.best.misfit < rim - _ROUNDING

    @property
    def has_levelled(self) -> bool:
        """Whether the misfit has changed, and is now closing on a limit, as when a part fades away."""
        changes = self.changes
        return len(changes) > 1 and changes[-2] > _ROUNDING and changes[-1] < min(changes[-2] / 4, NOTICED)


def _look_closer(objective: Objective[State], coordinates: Coordinates, scan: Scan[State]) -> None:
    """Divide the stride in which the misfit changes most.

    A length scale has a plateau on either side of the data's own, and one stride may span the valley between.
    """
    before = (scan.origin, *scan.stops)[scan.changes.argmax()].point
    for share in (0.25, 0.5, 0.75):
        point = objective.at(before.position + share * scan.stride, before)
        if point is not None:
            scan.between.append(stop_at(coordinates, point))


def scan_both_ways(
    objective: Objective[State], coordinates: Coordinates, origin: Stop[State], entries: np.ndarray
) -> list[Scan[State]]:
    """Move some entries down and up together, each way for as long as the misfit might yet fall."""
    length = objective.effort.jumps[0]
    scans = []
    for side in (-1, 1):
        scan = Scan(origin, np.zeros_like(origin.point.position), [])
        scan.stride[entries] = side * length
        last = origin.point
        for _ in range(round(_REACH / length)):
            point = objective.at(last.position + scan.stride, last)
            if point is None:
                break
            scan.stops.append(stop_at(coordinates, point))
            if scan.is_refuted or scan.has_levelled:
                break
            last = point
        if scan.stops:
            scans.append(scan)
    if objective.effort.is_cheap or all(scan.starts_flat for scan in scans):
        for scan in scans:
            if not scan.is_refuted and scan.changes.max() > _ROUNDING:
                _look_closer(objective, coordinates, scan)
    return scans
