"""Orderings and neighbour searches whose ties do not depend on row order, units or offsets."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyrogp.ops.dense import TINY
from pyrogp.ops.threads import share

ORDERINGS = ("maxmin", "random", "coordinate", "middle-out")

_LEAF_SIZE = 16
_QUERIES_A_TASK = 2048
_NANOSECONDS_A_NEIGHBOR = 100

_SNAP = 1e-3  # Coordinates within this share of a step from a lattice count as on it.
_SINGLE_ROUNDING = 1e-7  # Gaps below this share of a column's range may be the rounding of float32.
_DOUBLE_ROUNDING = 1e-12  # Gaps below this share of a value are the rounding of float64.
_MOST_ROUNDINGS = 4  # On a lattice, each level appears with at most this many roundings, on average.
_WEIGHT_BITS = 13  # With so few, squared distances on a lattice are exact.
_CENTRAL = 1e-6  # Squared distances from the middle tie when they differ by less than this share.
_STRAY = 1e6  # A range of this many times a column's densest quarter would hide that quarter's detail.


class _Ruler(NamedTuple):
    """How one column is measured: from ``origin``, in a ``unit`` that is the lattice's step if it has one."""

    origin: float
    unit: float
    on_lattice: bool


def _lattice_step(offsets: np.ndarray) -> float:
    """The step of the lattice through 0 that holds these non-negative numbers, or 0 if there is none."""
    values = np.unique(offsets)
    gaps = np.diff(values)
    gaps = gaps[gaps > _SINGLE_ROUNDING * values[-1]]
    if len(gaps) == 0 or len(values) > _MOST_ROUNDINGS * (len(gaps) + 1):
        return 0.0
    step = values[-1] / np.round(gaps / gaps.min()).sum()
    misfit = np.abs(values / step - np.round(values / step)).max()
    return step if misfit < _SNAP else 0.0


def _ruler(column: np.ndarray) -> _Ruler:
    values = np.unique(column)
    extent = values[-1] - values[0]
    if extent == 0:
        return _Ruler(values[0], 1.0, on_lattice=False)
    quarter = max(1, len(values) // 4)
    spans = values[quarter:] - values[:-quarter]
    start = spans.argmin()
    if _DOUBLE_ROUNDING * abs(values[start]) < spans[start] < extent / _STRAY:
        # Measured from a stray site, such as a code for "missing", the others could round to one place.
        return _Ruler(values[start], spans[start], on_lattice=False)
    step = _lattice_step(values - values[0])
    return _Ruler(values[0], step or extent, on_lattice=step > 0)


class Search:
    """A k-d tree over points (n, d), in which axis k is measured in units of ``axis_scale[k]``.

    Ties on a grid would be settled by rounding errors. So an axis that is a lattice is searched in exact
    multiples of its step, and what ties remain go to the earlier point.

    Attributes:
        schedule: The points' labels, with near ones together.
        best_ordering: The ordering in which these points' neighbours tell the most.
    """

    best_ordering = "maxmin"

    def __init__(self, points: np.ndarray, axis_scale: np.ndarray) -> None:
        from pyrogp.ops.loops import kd_tree

        self.axis_scale = axis_scale
        rulers = [_ruler(column) for column in points.T]
        self._origin, self._unit, self._on_lattice = map(np.array, zip(*rulers, strict=True))
        weight = np.where(np.ptp(points, axis=0) > 0, self._unit / axis_scale, 0.0)
        weight /= max(weight.max(), TINY)
        mantissa, exponent = np.frexp(weight)
        rounded = np.ldexp(np.round(mantissa * 2**_WEIGHT_BITS), exponent - _WEIGHT_BITS)
        self._weight = np.where(self._on_lattice, rounded, weight)

        # The tree numbers the points in sorted order, so that the rows' own cannot settle a tie.
        standard = self._standardize(points)
        self._sorted = np.lexsort(standard.T[::-1])
        num_leaves = 2 ** ((len(points) - 1) // _LEAF_SIZE).bit_length()
        self._labels, self._boxes = kd_tree.build(standard[self._sorted], num_leaves)
        self.schedule = self._sorted[self._labels]
        self._points = standard[self.schedule]

    def like(self, points: np.ndarray, axis_scale: np.ndarray | None = None) -> "Search":
        """The same kind of search among other points, by default in the same units."""
        return Search(points, self.axis_scale if axis_scale is None else axis_scale)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Other points, in units in which near ones have nearly the same neighbours."""
        return points / self.axis_scale

    def _standardize(self, points: np.ndarray) -> np.ndarray:
        steps = (points - self._origin) / self._unit
        halves = np.round(2 * steps) / 2  # Predictions half way between sites are common, and tie too.
        snaps = self._on_lattice & (np.abs(steps - halves) < _SNAP)
        return np.where(snaps, halves, steps) * self._weight

    def order(self, name: str, seed: int = 0) -> np.ndarray:
        """The points' labels in one of the ``ORDERINGS``."""
        from pyrogp.ops.loops import kd_tree

        if name == "coordinate":
            return self._sorted
        if name == "random":
            return np.random.default_rng(seed).permutation(self._sorted)
        from_middle = np.square(self._points - self._points.mean(0)).sum(1)
        if name == "middle-out":
            return self.schedule[np.lexsort([self._labels, from_middle])]
        central = np.flatnonzero(from_middle <= from_middle.min() * (1 + _CENTRAL))
        first = central[self._labels[central].argmin()]
        return self._sorted[kd_tree.maxmin(self._points, self._labels, self._boxes, first)]

    def earlier(self, order: np.ndarray, count: int) -> np.ndarray:
        """For each point, the labels of the ``count`` nearest before it in ``order``; -1 is none."""
        ranks = self._ranks(order)
        neighbors = np.empty((len(order), count), np.int32)
        neighbors[self.schedule], _ = self._nearest(order, ranks, self._points, ranks, count)
        return neighbors

    def nearest(
        self, order: np.ndarray, among: int | np.ndarray, points: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For other points, the nearest labels ``among`` the first of ``order``, and squared distances."""
        limits = np.full(len(points), among)
        return self._nearest(order, self._ranks(order), self._standardize(points), limits, count)

    def _ranks(self, order: np.ndarray) -> np.ndarray:
        """Where each of the tree's points comes in ``order``."""
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        return ranks[self.schedule]

    def _nearest(
        self, order: np.ndarray, ranks: np.ndarray, queries: np.ndarray, limits: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from pyrogp.ops.loops import kd_tree

        lowest = kd_tree.lowest_ranks(ranks, len(self._boxes) // 2)
        tree = (self._points, ranks, self._boxes, lowest)
        found = np.empty((len(queries), count), np.int32)
        squares = np.empty((len(queries), count))

        def work(tasks: Iterator[int]) -> None:
            for task in tasks:
                rows = slice(task * _QUERIES_A_TASK, (task + 1) * _QUERIES_A_TASK)
                kd_tree.nearest(*tree, queries[rows], limits[rows], found[rows], squares[rows])

        if count > 0:
            share(work, math.ceil(len(queries) / _QUERIES_A_TASK), _NANOSECONDS_A_NEIGHBOR * found.size)
        return np.where(found < 0, -1, order[found]).astype(np.int32), squares
