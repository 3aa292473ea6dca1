"""The Hessian, by differences of gradients."""

from collections.abc import Callable

import numpy as np

from pyrogp._optimize.objective import Objective, Point, State

_STEEP = 100.0  # The curvature along an axis on which a step leaves the region of finite energy.


def difference_hessian(
    gradient_at: Callable[[np.ndarray], np.ndarray | None],
    gradient: np.ndarray,
    axes: np.ndarray,
    step: float,
) -> np.ndarray:
    """axesᵀ H axes, from the ``gradient`` at a point and that at an offset of ``step`` times each column."""
    rows = _STEEP * np.eye(axes.shape[1])
    for row, axis in zip(rows, axes.T, strict=True):
        moved = gradient_at(step * axis)
        if moved is not None and np.isfinite(moved).all():
            row[:] = (moved - gradient) @ axes / step
    return (rows + rows.T) / 2


def hessian_at(objective: Objective[State], point: Point[State], axes: np.ndarray, step: float) -> np.ndarray:
    """An objective's ``difference_hessian``."""

    def gradient_at(offset: np.ndarray) -> np.ndarray | None:
        there = objective.at(point.position + offset, point)
        return None if there is None else there.gradient

    return difference_hessian(gradient_at, point.gradient, axes, step)
