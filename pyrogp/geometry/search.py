"""Orderings and neighbour searches whose ties do not depend on row order, units or offsets."""

from collections.abc import Iterator

import numpy as np

from pyrogp.ops.threads import share

ORDERINGS = ("maxmin", "random", "coordinate", "middle-out")

_LEAF_SIZE, _QUERIES_A_TASK = 16, 2048
_SNAP = 1e-3  # Coordinates within this share of a step from a lattice count as on it.


def _lattice_step(offsets: np.ndarray) -> float:
    """The step of the lattice through 0 that holds these non-negative numbers, or 0 if there is none."""
    values = np.unique(offsets)
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-7 * values[-1]]
    if len(gaps) == 0 or len(values) > 4 * (len(gaps) + 1):
        return 0.0
    step = values[-1] / np.round(gaps / gaps.min()).sum()
    return step if np.abs(values / step - np.round(values / step)).max() < _SNAP else 0.0


class Search:
    """A k-d tree over points (n, d), in which axis k is measured in units of ``axis_scale[k]``.

    Ties on a grid would be settled by rounding errors. So an axis that is a lattice is searched in exact
    multiples of its step, and what ties remain go to the earlier point.

    Attributes:
        schedule: The points' labels, with near ones together.
    """

    def __init__(self, points: np.ndarray, axis_scale: np.ndarray) -> None:
        from pyrogp.ops.loops import kd_tree

        self.axis_scale, self._origin = axis_scale, points.min(0)
        steps = np.array([_lattice_step(column) for column in (points - self._origin).T])
        self._on_lattice = steps > 0
        self._unit = np.where(self._on_lattice, steps, np.maximum(np.ptp(points, axis=0), 1e-300))
        weight = np.where(np.ptp(points, axis=0) > 0, self._unit / axis_scale, 0.0)
        mantissa, exponent = np.frexp(weight / max(weight.max(), 1e-300))
        rounded = np.ldexp(np.round(mantissa * 2**13), exponent - 13)
        self._weight = np.where(self._on_lattice, rounded, np.ldexp(mantissa, exponent))

        standard = self._standardize(points)
        self._sorted = np.lexsort(standard.T[::-1])
        leaves = 2 ** ((len(points) - 1) // _LEAF_SIZE).bit_length()
        self._labels, self._boxes = kd_tree.build(standard[self._sorted], leaves)
        self.schedule = self._sorted[self._labels]
        self._points = standard[self.schedule]

    def _standardize(self, points: np.ndarray) -> np.ndarray:
        steps = (points - self._origin) / self._unit.clip(min=np.where(self._weight > 0, 0.0, 1.0))
        halves = np.round(2 * steps) / 2  # Predictions half way between sites are common, and tie too.
        return np.where(self._on_lattice & (np.abs(steps - halves) < _SNAP), halves, steps) * self._weight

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
        central = np.flatnonzero(from_middle <= from_middle.min() * (1 + 1e-6))
        first = central[self._labels[central].argmin()]
        return self._sorted[kd_tree.maxmin(self._points, self._labels, self._boxes, first)]

    def earlier(self, order: np.ndarray, count: int) -> np.ndarray:
        """For each point, the labels of the ``count`` nearest before it in ``order``; -1 is none."""
        neighbors = np.empty((len(order), count), np.int32)
        neighbors[self.schedule] = self._nearest(order, self._points, None, count)[0]
        return neighbors

    def nearest(
        self, order: np.ndarray, among: int, points: np.ndarray, count: int
    ) -> tuple[np.ndarray, ...]:
        """For other points, the nearest labels among the first of ``order``, and their squared distances."""
        return self._nearest(order, self._standardize(points), np.full(len(points), among), count)

    def _nearest(
        self, order: np.ndarray, queries: np.ndarray, limits: np.ndarray | None, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from pyrogp.ops.loops import kd_tree

        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        ranks = ranks[self.schedule]
        tree = self._points, ranks, self._boxes, kd_tree.lowest_ranks(ranks, len(self._boxes) // 2)
        below = ranks if limits is None else limits
        found, squares = np.empty((len(queries), count), np.int32), np.empty((len(queries), count))

        def work(tasks: Iterator[int]) -> None:
            for task in tasks:
                rows = slice(task * _QUERIES_A_TASK, (task + 1) * _QUERIES_A_TASK)
                kd_tree.nearest(*tree, queries[rows], below[rows], found[rows], squares[rows])

        share(work, -(-len(queries) // _QUERIES_A_TASK) if count else 0, 100 * found.size)
        return np.append(order, -1).astype(np.int32)[found], squares
