"""The climb to the nearest mode, by L-BFGS within a trust region.

For a large field the energy and its gradient are separate estimates from random probes, which agree only
roughly near the mode. So the climb aims at a zero of the gradient, and uses the energy only to refuse steps
that end plainly above the lowest point so far.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic

import numpy as np
from scipy.linalg import solve_triangular

from pyrogp._optimize.objective import Objective, Point, State

_MEMORY = 30
_FEW_ENTRIES = 12  # So few are all explored within a few steps.
_FIRST_RADIUS = 0.7  # The longest step along any axis.
_SMALLEST_RADIUS = 1e-7
_NEARLY = 100  # Within this multiple of the tolerance, a point is nearly at the mode.
_NEAR_ENOUGH = 1e-2  # Where rounding stalls the climb, a squared distance that counts as the mode.


class InverseCurvature:
    """The limited-memory BFGS estimate, from the latest steps and the changes in the gradient along them."""

    def __init__(self, size: int) -> None:
        self._steps = np.zeros((0, size))
        self._changes = np.zeros((0, size))
        self._products = np.zeros((0, 0))  # The upper triangle of steps @ changes.T.

    def observe(self, step: np.ndarray, change: np.ndarray) -> None:
        if step @ change <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            return
        kept = slice(1 - _MEMORY, None)
        self._steps = np.vstack([self._steps[kept], step])
        self._changes = np.vstack([self._changes[kept], change])
        products = np.zeros((len(self._steps), len(self._steps)))
        products[:-1, :-1] = self._products[kept, kept]
        products[:, -1] = self._steps @ change
        self._products = products

    def times(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion, with each loop as one triangular solve."""
        if not len(self._steps):
            return gradient
        products = self._products
        shares = solve_triangular(products, self._steps @ gradient, check_finite=False)
        result = gradient - shares @ self._changes
        # Along directions not yet explored, take the prior's variance; among many, the latest one measured.
        if len(gradient) > _FEW_ENTRIES:
            result *= products[-1, -1] / (self._changes[-1] @ self._changes[-1])
        remainder = products.diagonal() * shares - self._changes @ result
        return result + solve_triangular(products, remainder, "T", check_finite=False) @ self._steps


@dataclasses.dataclass(frozen=True)
class Peak(Generic[State]):
    """Where a climb ended, whether that is a mode, and what it learned of the curvature along its axes."""

    point: Point[State]
    converged: bool
    axes: np.ndarray
    inverse_curvature: InverseCurvature

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        """A rough product with the inverse Hessian. Along an axis not yet explored, it is the prior's."""
        return _times(self.axes, self.inverse_curvature.times(_times(self.axes.T, vector)))

    def root(self) -> np.ndarray:
        """A rough square root of the inverse Hessian, with a column for each axis that is not held."""
        columns = np.diag(self.axes) if self.axes.ndim == 1 else self.axes
        free = np.flatnonzero(columns.any(0))
        inverse = np.array([self.inverse_curvature.times(axis) for axis in np.eye(columns.shape[1])[free]])
        return columns[:, free] @ np.linalg.cholesky(inverse.reshape(len(free), columns.shape[1])[:, free])


def _times(axes: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return axes * vector if axes.ndim == 1 else axes @ vector


def climb(
    objective: Objective[State],
    here: Point[State],
    axes: np.ndarray,
    max_steps: int,
    is_futile: Callable[[Point[State]], bool] = lambda _: False,
) -> Peak[State]:
    """Minimise the energy from a point, in at most ``max_steps`` evaluations.

    Args:
        axes: Columns that span the steps, each about a standard deviation long; or such a length for each
            entry, where a zero holds the entry fixed.
        is_futile: Whether to give up at a point that has been reached.
    """
    tolerance = objective.effort.tolerance
    slack = objective.effort.slack
    lowest = here
    inverse_curvature = InverseCurvature(axes.shape[-1])
    gradient = _times(axes.T, here.gradient)
    radius = _FIRST_RADIUS
    last_distance = np.inf
    for _ in range(max_steps):
        step = -inverse_curvature.times(gradient)
        distance = -float(gradient @ step)
        # One estimate of the distance may be small by accident; two in a row are not.
        if distance < tolerance and (last_distance < _NEARLY * tolerance or not step.any()):
            return Peak(here, True, axes, inverse_curvature)
        if radius < _SMALLEST_RADIUS:
            return Peak(here, distance < max(_NEARLY * tolerance, _NEAR_ENOUGH), axes, inverse_curvature)
        length = float(np.abs(step).max())
        step *= min(1.0, radius / length)
        there = objective.at(here.position + _times(axes, step), here)
        new_gradient = gradient if there is None else _times(axes.T, there.gradient)
        inverse_curvature.observe(step, new_gradient - gradient)
        if there is None or there.energy > lowest.energy + slack:
            if there is not None and here.energy > lowest.energy + slack / 2:
                return Peak(lowest, True, axes, inverse_curvature)  # The gradient has led past the mode.
            radius = min(length, radius) / 3
            continue
        if length > radius:
            radius *= 2
        here = there
        lowest = min(lowest, here, key=lambda point: point.energy)
        gradient = new_gradient
        last_distance = distance
        if is_futile(here):
            break
    return Peak(here, False, axes, inverse_curvature)
