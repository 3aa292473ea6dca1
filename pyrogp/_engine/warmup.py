"""The schedule on which NUTS learns its step size and mass matrix."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from pyro.ops.dual_averaging import DualAveraging

from pyrogp._engine.metric import Metric, estimate
from pyrogp._engine.tree import State

_WINDOW_VALUES = 2**24  # The most numbers that a window of draws may hold.


def _update_times(num_steps: int) -> list[int]:
    """Soon and often at first, when any estimate helps; the last fifth is left to the step size."""
    times, time = [], int(0.8 * num_steps)
    while time >= 8:
        times.append(time)
        time = int(time / 1.5)
    return times


def _least_duration(draws: np.ndarray, metric: Metric, watched: np.ndarray | slice) -> float:
    """How long trajectories should last, if a watched parameter is clearly wider than the metric makes it.

    In a field, hundreds of well-scaled parameters decide when a trajectory turns, and the few wide ones
    have not yet crossed their range. Their ESS grows with the square of the duration until they do, at
    a little over half a period. The cap keeps the extra cost to about one doubling. Under a diagonal metric
    it gains nothing, since correlations make every parameter look wide.
    """
    widest = (draws.std(0) / np.sqrt(metric.variances()))[watched].max(initial=0)
    return 4.0 * min(widest, 2.0) if len(draws) >= 100 and widest > 1.35 else 0.0


class Warmup:
    """Adapts ``step_size`` by dual averaging, and ``metric`` from the later two thirds of the draws so far.

    Args:
        num_steps: The length of warm-up.
        size: The number of parameters.
        step_size: The first step size.
        target: The acceptance rate to aim for, or None to keep the step size.
        blocks: Indices of each dense block of the mass matrix, or None to keep the identity.
        watched: The parameters for whose sake trajectories may be lengthened.
    """

    _resumed = ("step_size", "metric", "_window", "_averaging", "_time", "_duration")

    def __init__(
        self,
        num_steps: int,
        size: int,
        step_size: float,
        target: float | None,
        blocks: Sequence[np.ndarray] | None,
        watched: np.ndarray | slice = slice(None),
    ) -> None:
        self.num_steps, self.target, self.blocks = num_steps, target, blocks
        self.step_size, self.metric = float(step_size), Metric.diagonal(np.ones(size))
        self._updates = [] if blocks is None else _update_times(num_steps)
        self._window: deque[State] = deque(maxlen=max(25, _WINDOW_VALUES // size))
        self._averaging = DualAveraging(math.log(self.step_size))
        self._time, self._watched = 0, watched
        self._duration = 0.0

    def max_depth(self, limit: int) -> int:
        """Long trajectories are wasted until the mass matrix has had a few updates."""
        return min(limit, 6) if self._updates and self._time < 0.15 * self.num_steps else limit

    @property
    def shortest(self) -> int:
        """The fewest states that a trajectory may stop at, once warm-up is over."""
        return math.ceil(min(self._duration / self.step_size, 64)) if self._time == self.num_steps else 0

    def restart(self, step_size: float) -> None:
        """Forget what is known of the step size, and search around this one."""
        self.step_size = step_size
        self._averaging = DualAveraging(math.log(step_size))

    def observe(self, state: State, acceptance: float) -> bool:
        """Learn from one transition. True if the step size should now be found afresh."""
        self._time += 1
        if self.target is not None:
            self._averaging.step(self.target - acceptance)
            latest, average = self._averaging.get_state()
            self.step_size = math.exp(
                min(max(average if self._time == self.num_steps else latest, -200), 200)
            )
        self._window.append(state)
        if self.blocks is None or self._time not in self._updates:
            return False
        recent = list(self._window)[-(self._time * 2 // 3) :]
        draws, gradients = np.stack([s.position for s in recent]), np.stack([s.gradient for s in recent])
        self.metric = estimate(draws, gradients, self.blocks, self.metric)
        if self._time == self._updates[0]:
            self._duration = _least_duration(draws, self.metric, self._watched) if self.blocks else 0.0
            self._window = deque(maxlen=0)
        return self.target is not None and self._time < 0.3 * self.num_steps
