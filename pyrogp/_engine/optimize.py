"""The posterior mode, by L-BFGS on the traced density."""

import numpy as np
from threadpoolctl import threadpool_limits

from pyrogp._engine.density import Potential
from pyrogp._engine.start import Start
from pyrogp._engine.tracing import TracedFunction


class ModeSearch:
    """Minimises a model's potential in unconstrained space. The model may change between climbs.

    Attributes:
        position: The best point so far.
        log_density: The log density there.
        converged: Whether the last climb ended by itself.
        root: Steps are taken along these columns. They start as the axes; ``curvature`` improves them.
    """

    def __init__(self, start: Start) -> None:
        self.start, self.position = start, start.layout.pack(start.points[0])
        self.log_density, self.converged = -np.inf, False
        self.num_gradients = 0
        self.root: np.ndarray | None = None

    def _at(self, position: np.ndarray) -> np.ndarray:
        self._potential.point[:] = position
        return self._potential().copy()

    def _moved(self, step: np.ndarray) -> np.ndarray:
        return self.position + (step if self.root is None else self.root @ step)

    def _objective(self, step: np.ndarray, offset: float) -> tuple[float, np.ndarray]:
        """The potential above its starting value, so that tolerances do not depend on the data's units."""
        result = self._at(self._moved(step))
        if not np.isfinite(result).all():
            return 1e3, np.zeros_like(step)  # Worse than the start, so the line search steps back.
        gradient = result[1:] * self._free if self.root is None else result[1:] @ self.root
        return float(result[0]) - offset, gradient

    def climb(self, max_steps: int, among: np.ndarray | None = None) -> None:
        """Before any ``curvature``, a climb can be confined to the entries ``among``."""
        from scipy.optimize import minimize

        self._potential = TracedFunction(Potential(self.start.potential_fn, self.start.layout), self.position)
        self._free = (
            np.ones(len(self.position)) if among is None else np.bincount(among, minlength=len(self.position))
        )
        offset, zeros = float(self._at(self.position)[0]), np.zeros_like(self.position)
        options = {"maxiter": max_steps, "maxfun": 4 * max_steps + 50, "ftol": 1e-10, "maxcor": 30}
        options["gtol"] = 1e-5 if self.root is None else 1e-3  # Along the root, in standard deviations.
        # SciPy's idle threads would spin on the cores that the model needs.
        with threadpool_limits(1, "blas"):
            result = minimize(self._objective, zeros, (offset,), "L-BFGS-B", True, options=options)
        # A line search also fails at a mode, once rounding hides any further gain.
        self.converged = bool(result.status == 0 or (result.status == 2 and np.abs(result.jac).max() < 0.1))
        self.position, self.log_density = self._moved(result.x), -(float(result.fun) + offset)

        self.num_gradients += self._potential.history.count

    def curvature(self) -> np.ndarray:
        """The Hessian after a climb, at the cost of a gradient for each parameter."""
        here, step = self._at(self.position)[1:], 1e-5
        rows = [self._at(self.position + step * axis)[1:] - here for axis in np.eye(len(here))]
        hessian = np.nan_to_num(np.array(rows) / step)
        return self._precondition((hessian + hessian.T) / 2)

    def _precondition(self, hessian: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(hessian)
        self._hessian, self.root = hessian, vectors / np.sqrt(np.abs(values).clip(min=0.1))
        return hessian

    def rescale(self, group: slice, ratio: float) -> None:
        """Multiply standard normal sites by ``ratio``, as the model divides their effect by it."""
        factor, prior = np.ones_like(self.position), np.zeros_like(self.position)
        factor[group], prior[group] = ratio, 1.0
        self.position = self.position * factor
        self._precondition((self._hessian - np.diag(prior)) / np.outer(factor, factor) + np.diag(prior))
