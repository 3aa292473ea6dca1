"""The posterior mode, by L-BFGS on the traced density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from pyrogp._program.density import Potential
from pyrogp._program.start import Start
from pyrogp._tracing import Notices, TracedFunction

#: Maps a position to one array: the potential energy, and then its gradient.
Objective = Callable[[np.ndarray], np.ndarray]

_REJECTED = 1e3  # The rise that a rejected point counts as, so that the line search steps back.
_LINE_SEARCH_FAILED = 2  # SciPy's status. That also happens at a mode, once rounding hides any further gain.
_FLAT_GRADIENT = 0.1  # Below this, a failed line search counts as convergence.
_WHITENED_TOLERANCE = 1e-3  # For the gradient along preconditioned axes, which are in standard deviations.
_LEAST_CURVATURE = 0.1  # Keeps preconditioned steps short along flat directions.
DIFFERENCE_STEP = 1e-5  # For curvature from differences of gradients.


class Minimum(NamedTuple):
    """Where a minimisation ended, the potential energy there, and whether it ended by itself."""

    position: np.ndarray
    energy: float
    converged: bool


class TracedPotential:
    """A model's potential energy as an ``Objective``, traced once at ``position``.

    ``notices`` tells the user if it runs slowly. A pilot needs none.
    """

    def __init__(self, start: Start, position: np.ndarray, notices: Notices | None = None) -> None:
        self._function = TracedFunction(Potential(start.potential_fn, start.layout), position, notices)

    def __call__(self, position: np.ndarray) -> np.ndarray:
        self._function.point[:] = position
        return self._function().copy()

    @property
    def num_gradients(self) -> int:
        return self._function.history.count


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """The loaded libraries' thread pools, which take milliseconds to find."""
    return ThreadpoolController()


def minimize(objective: Objective, position: np.ndarray, max_steps: int, tolerance: float = 1e-5) -> Minimum:
    """Run L-BFGS from ``position``, until no entry of the gradient exceeds ``tolerance``."""
    import scipy.optimize

    first = objective(position)

    def rise(step: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy above its starting value, so that tolerances do not depend on the data's units."""
        result = objective(position + step) if step.any() else first
        if not np.isfinite(result).all():
            return _REJECTED, np.zeros_like(step)
        return float(result[0] - first[0]), result[1:]

    options = {
        "maxiter": max_steps,
        "maxfun": 4 * max_steps + 50,
        "ftol": 1e-10,
        "gtol": tolerance,
        "maxcor": 30,
    }
    # SciPy's idle threads would spin on the cores that the model needs.
    with _thread_pools().limit(limits=1, user_api="blas"):
        found = scipy.optimize.minimize(
            rise, np.zeros_like(position), method="L-BFGS-B", jac=True, options=options
        )
    stalled_at_mode = found.status == _LINE_SEARCH_FAILED and np.abs(found.jac).max() < _FLAT_GRADIENT
    converged = bool(found.status == 0 or stalled_at_mode) and bool(np.isfinite(first).all())
    return Minimum(position + found.x, float(first[0] + found.fun), converged)


def confined(objective: Objective, among: np.ndarray) -> Objective:
    """The objective with no slope outside the entries ``among``, so that a minimisation moves only those."""

    def masked(position: np.ndarray) -> np.ndarray:
        result = objective(position)
        kept = np.zeros_like(result)
        kept[0] = result[0]
        kept[1 + among] = result[1 + among]
        return kept

    return masked


class ModeSearch:
    """Minimises a model's potential in unconstrained space. The model may change between climbs.

    Attributes:
        position: The best point so far.
        log_density: The log density there.
        converged: Whether the last climb ended by itself.
        root: Steps are taken along these columns. They start as the axes; ``curvature`` improves them.
    """

    def __init__(self, start: Start, notices: Notices | None = None) -> None:
        self.start = start
        self._notices = notices
        self.position = start.layout.pack(start.points[0])
        self.log_density = -np.inf
        self.converged = False
        self.num_gradients = 0
        self.root: np.ndarray | None = None

    def climb(self, max_steps: int, among: np.ndarray | None = None) -> None:
        """Move towards the mode. Before any ``curvature``, that can be confined to the entries ``among``."""
        self._potential = TracedPotential(self.start, self.position, self._notices)
        if self.root is not None:
            self.move_to(self._minimize_along(self.root, max_steps))
        elif among is not None:
            self.move_to(minimize(confined(self._potential, among), self.position, max_steps))
        else:
            self.move_to(minimize(self._potential, self.position, max_steps))
        self.num_gradients += self._potential.num_gradients

    def move_to(self, minimum: Minimum) -> None:
        """Take the end of a minimisation as the best point."""
        self.position = minimum.position
        self.log_density = -minimum.energy
        self.converged = minimum.converged

    def _minimize_along(self, root: np.ndarray, max_steps: int) -> Minimum:
        def preconditioned(step: np.ndarray) -> np.ndarray:
            result = self._potential(self.position + root @ step)
            return np.append(result[0], result[1:] @ root)

        found = minimize(preconditioned, np.zeros_like(self.position), max_steps, _WHITENED_TOLERANCE)
        return found._replace(position=self.position + root @ found.position)

    def curvature(self) -> np.ndarray:
        """The Hessian after a climb, at the cost of a gradient for each parameter."""
        gradient = self._potential(self.position)[1:]
        steps = DIFFERENCE_STEP * np.eye(len(gradient))
        changes = np.array([self._potential(self.position + step)[1:] - gradient for step in steps])
        hessian = np.nan_to_num(changes / DIFFERENCE_STEP)
        self._precondition((hessian + hessian.T) / 2)
        return self._hessian

    def _precondition(self, hessian: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(hessian)
        self._hessian = hessian
        self.root = vectors / np.sqrt(np.abs(values).clip(min=_LEAST_CURVATURE))

    def rescale(self, group: slice, ratio: float) -> None:
        """Multiply standard normal sites by ``ratio``, as the model divides their effect by it."""
        factor = np.ones_like(self.position)
        factor[group] = ratio
        prior_precision = np.zeros_like(self.position)
        prior_precision[group] = 1.0
        information = self._hessian - np.diag(prior_precision)
        self.position = self.position * factor
        self._precondition(information / np.outer(factor, factor) + np.diag(prior_precision))
