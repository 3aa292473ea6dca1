"""Gathering near points into groups, which can share the work of conditioning on the same neighbours."""

import math

import numpy as np

GROUP_SIZE = 32  # Two panels of the compiled loop. Larger groups have fewer neighbours in common.

# The compiled loops' costs, in multiplications of one lane.
_COVARIANCE_COST = 20
_GATHER_COST = 10


def compact_order(points: np.ndarray) -> np.ndarray:
    """An order of the points in which each run of ``GROUP_SIZE``, from the first, is a cell of a k-d tree."""
    order = np.arange(len(points))
    pending = [order]  # Views, which are sorted in place.
    while pending:
        rows = pending.pop()
        if len(rows) <= GROUP_SIZE:
            continue
        cell = points[rows].T.copy()
        middle = GROUP_SIZE * (math.ceil(len(rows) / GROUP_SIZE) // 2)
        rows[:] = rows[np.argpartition(cell[np.ptp(cell, axis=1).argmax()], middle)]
        pending += [rows[:middle], rows[middle:]]
    return order


def group_bounds(count: int) -> np.ndarray:
    """Where each group of ``count`` rows starts, and where the last ends."""
    return np.append(np.arange(0, count, GROUP_SIZE), count)


def block_cost(size: np.ndarray | float) -> np.ndarray | float:
    """The cost of conditioning one point by itself on ``size`` neighbours."""
    return size**3 / 6 + _COVARIANCE_COST * size**2 / 2


def sharing_pays(neighbors: np.ndarray) -> np.ndarray:
    """For each row of ``neighbors``, whether its group is quicker to condition together than row by row."""
    from pyrogp.ops.loops.groups import overlaps

    bounds = group_bounds(len(neighbors))
    counts = np.diff(bounds)
    sizes, cores = overlaps(neighbors, bounds, int(neighbors.max(initial=0)) + 1)
    widths = np.maximum.reduceat((neighbors >= 0).sum(1), bounds[:-1])
    fringes = widths - cores
    entries = sizes * (sizes / 2 + GROUP_SIZE)
    shared = entries * (_COVARIANCE_COST + cores)
    each = sizes * cores + fringes**3 / 6 + _GATHER_COST * fringes**2 / 2
    pays = (cores > 0) & (shared + counts * each < counts * block_cost(widths))
    return np.repeat(pays, counts)
