"""The schedule on which NUTS learns its step size and mass matrix."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from pyro.ops.dual_averaging import DualAveraging

from pyrogp._hamiltonian.metric import Metric, estimate
from pyrogp._hamiltonian.steps import Energy
from pyrogp._hamiltonian.tree import State, find_step_size

_WINDOW_VALUES = 2**24  # The most numbers that a window of draws may hold.
_LEAST_WINDOW = 25  # The draws that it holds however large the model is.
_LOG_STEP_LIMIT = 200  # Keeps a step size finite and above zero.

# Dual averaging's γ. Stan's swings the step size widely, which costs long trees but ends on a safer step.
_DAMPING = 0.05
_STEADY_DAMPING = 0.15

# The metric is updated soon and often at first, when any estimate helps.
_FIRST_UPDATE = 8
_UPDATE_GROWTH = 1.5
_LAST_UPDATE_SHARE = 0.8  # The rest of warm-up is left to the step size.
_SEARCH_SHARE = 0.3  # Until then an update changes the metric enough to need a new search for the step size.
_SHALLOW_SHARE = 0.15  # Until then the metric is poor, and trees deeper than the next are wasted.
_SHALLOW_DEPTH = 6

# Trajectories are lengthened for parameters that are wider than the metric makes them.
_LEAST_DRAWS_FOR_WIDTH = 100
_CLEARLY_WIDER = 1.35
_MAX_WIDTH = 2.0  # Keeps the extra cost to about one doubling.
_CROSSING_TIME = 4.0  # A little over half the period of a standard normal, which is 2π.
_MAX_SHORTEST = 64


def _update_times(num_steps: int) -> list[int]:
    """The steps at which the metric is estimated, the last first."""
    times = []
    time = int(_LAST_UPDATE_SHARE * num_steps)
    while time >= _FIRST_UPDATE:
        times.append(time)
        time = int(time / _UPDATE_GROWTH)
    return times


def _least_duration(draws: np.ndarray, metric: Metric, watched: np.ndarray | slice) -> float:
    """How long trajectories should last, if a watched parameter is clearly wider than the metric makes it.

    In a field, hundreds of well-scaled parameters decide when a trajectory turns, and the few wide ones have
    not yet crossed their range. Their ESS grows with the square of the duration until they do. A small
    model under a diagonal metric gains nothing, since correlations make every parameter look wide.
    """
    widths = draws.std(0) / np.sqrt(metric.variances())
    widest = widths[watched].max(initial=0)
    if len(draws) >= _LEAST_DRAWS_FOR_WIDTH and widest > _CLEARLY_WIDER:
        return _CROSSING_TIME * min(widest, _MAX_WIDTH)
    return 0.0


class Warmup:
    """Adapts ``step_size`` by dual averaging, and ``metric`` from the later two thirds of the draws so far.

    Args:
        num_steps: The length of warm-up.
        size: The number of parameters.
        step_size: The first step size.
        target: The acceptance rate to aim for, or None to keep the step size.
        blocks: Indices of each dense block of the mass matrix, or None to keep the first metric.
        watched: The parameters for whose sake trajectories may be lengthened.
        is_large: Whether it is the number of parameters that limits the step, rather than the hardest one.
            Acceptance is then a steady guide to the step size, and a step that is exact for a standard
            normal can be longer.

    Attributes:
        curvature: The one for which steps are to be exact. It is 0, the leapfrog's, unless both the step
            size and the metric are tuned.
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
        is_large: bool = False,
    ) -> None:
        self.num_steps = num_steps
        self.target = target
        self.blocks = blocks
        self.step_size = float(step_size)
        self.metric = Metric.diagonal(np.ones(size))
        self._watched = watched
        self._updates = [] if blocks is None else _update_times(num_steps)
        self.curvature = float(is_large and target is not None and bool(self._updates))
        self._window: deque[State] = deque(maxlen=max(_LEAST_WINDOW, _WINDOW_VALUES // size))
        self._damping = _STEADY_DAMPING if is_large else _DAMPING
        self.restart(self.step_size)
        self._time = 0
        self._duration = 0.0

    def max_depth(self, limit: int) -> int:
        """The deepest tree for the next transition."""
        if self._updates and self._time < _SHALLOW_SHARE * self.num_steps:
            return min(limit, _SHALLOW_DEPTH)
        return limit

    @property
    def shortest(self) -> int:
        """The fewest states that a trajectory may stop at, once warm-up is over."""
        if self._time != self.num_steps:
            return 0
        return math.ceil(min(self._duration / self.step_size, _MAX_SHORTEST))

    def restart(self, step_size: float) -> None:
        """Forget what is known of the step size, and adapt around this one."""
        self.step_size = step_size
        self._averaging = DualAveraging(math.log(step_size), gamma=self._damping)

    def search_step_size(self, state: State, potential: Energy, rng: np.random.Generator) -> None:
        """Restart from a step size that suits the present metric."""
        self.restart(find_step_size(state, potential, self.metric, self.step_size, rng, self.curvature))

    def observe(self, state: State, acceptance: float) -> bool:
        """Learn from one transition. True if the step size should now be found afresh."""
        self._time += 1
        if self.target is not None:
            self._adapt_step_size(self.target - acceptance)
        self._window.append(state)
        if self.blocks is None or self._time not in self._updates:
            return False
        self._adapt_metric(self.blocks)
        return self.target is not None and self._time < _SEARCH_SHARE * self.num_steps

    def _adapt_step_size(self, shortfall: float) -> None:
        self._averaging.step(shortfall)
        latest, average = self._averaging.get_state()
        log_step_size = average if self._time == self.num_steps else latest
        self.step_size = math.exp(min(max(log_step_size, -_LOG_STEP_LIMIT), _LOG_STEP_LIMIT))

    def _adapt_metric(self, blocks: Sequence[np.ndarray]) -> None:
        recent = list(self._window)[-(self._time * 2 // 3) :]
        draws = np.stack([state.position for state in recent])
        gradients = np.stack([state.gradient for state in recent])
        self.metric = estimate(draws, gradients, blocks, self.metric)
        if self._time == max(self._updates):
            may_lengthen = bool(blocks) or self.curvature > 0
            self._duration = _least_duration(draws, self.metric, self._watched) if may_lengthen else 0.0
            self._window = deque(maxlen=0)
