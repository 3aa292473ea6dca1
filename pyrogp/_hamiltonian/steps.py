"""The steps of a trajectory.

A step kicks the momentum by ε / 2 times the gradient, moves the position by δ times the momentum, and kicks
again. Any δ is reversible and keeps volume, so the draws are exact. The leapfrog has δ = ε. With

    δ = ε / (1 + c ε² / 4)

the step is an exact rotation for a normal of precision c. In a direction of precision λ, its error in the
energy goes with λ - c where the leapfrog's goes with λ. Once the metric has made most directions nearly
standard, c = 1 allows steps that no longer shrink with their number.

A step that suits the bulk of a posterior may fail in a stiffer part of it. It is then split into the fewest
of 2, 4 or 8 parts that keep the energy. If the way back would take fewer, the trajectory must stop short of
that step, or it would not be reversible.

Reference:
    Bou-Rabee, Carpenter, Kleppe and Liu (2025), on the splitting.
"""

import math
from typing import Protocol

import numpy as np

from pyrogp._hamiltonian.metric import Metric

# The most of ε √c for which δ is corrected. Seven such steps cross a normal, and longer ones would only
# fail sooner in the few directions that are not normal.
_WIDEST_EXACT_STEP = 0.5
_LARGEST_ERROR = 3.0  # In the energy, over one step. Less would cut trajectories short in the bulk too.
_PARTS = (1, 2, 4, 8)


class Energy(Protocol):
    """Gives (potential energy, *gradient) at the contents of ``point``, as a ``TracedFunction`` does."""

    point: np.ndarray

    def __call__(self) -> np.ndarray: ...


class Stepper:
    """Moves an end of a trajectory: a position, and a momentum and a gradient in the metric's frame.

    Args:
        curvature: The c for which steps are exact.
    """

    def __init__(self, potential: Energy, metric: Metric, step_size: float, curvature: float) -> None:
        from pyrogp.ops.loops import trajectory

        self._loops = trajectory
        self._potential = potential
        self._metric = metric
        self._step_size = step_size
        self._curvature = curvature
        self._drift_scale = self._drift_scale_for(1)

    def _drift_scale_for(self, parts: int) -> np.ndarray:
        """The metric's scale times δ / ε."""
        square = self._curvature * (self._step_size / parts) ** 2
        return self._metric.scale / (1 + min(square, _WIDEST_EXACT_STEP**2) / 4)

    def begin(self, end: np.ndarray, step: float, parts: int = 1) -> np.ndarray:
        """Kick and move by one part of a step. Returns the potential's result, for the second kick."""
        _, basis, stretch = self._metric
        drift_scale = self._drift_scale if parts == 1 else self._drift_scale_for(parts)
        self._loops.begin_step(end, step / parts, drift_scale, basis, stretch, self._potential.point)
        return self._potential()

    def split(self, end: np.ndarray, step: float, energy: float) -> tuple[np.ndarray, float] | None:
        """Take a whole step from an end with this ``energy``, in as many parts as it needs.

        Returns:
            The potential's result and the new energy, or None if the step is not reversible.
        """
        start = end.copy()
        for parts in _PARTS:
            result, reached = self._advance(end, step, parts)
            if abs(reached - energy) <= _LARGEST_ERROR or parts == _PARTS[-1]:
                break
            end[:] = start
        if parts == 1 or not math.isfinite(reached):
            return result, reached
        result = result.copy()
        for fewer in _PARTS[: _PARTS.index(parts)]:
            _, returned = self._advance(end.copy(), -step, fewer)
            if abs(returned - reached) <= _LARGEST_ERROR:
                return None
        return result, reached

    def _advance(self, end: np.ndarray, step: float, parts: int) -> tuple[np.ndarray, float]:
        """The potential's result and the energy, after a step in so many parts."""
        momentum = end[1]
        gradient = end[2]
        for _ in range(parts):
            result = self.begin(end, step, parts)
            self._loops.pull_back(result[1:], *self._metric, gradient)
            with np.errstate(all="ignore"):
                momentum -= 0.5 * step / parts * gradient
                energy = float(result[0] + 0.5 * np.einsum("i,i", momentum, momentum))
            if not math.isfinite(energy):
                break
        return result, energy
