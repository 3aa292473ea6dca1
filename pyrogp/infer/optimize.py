"""The posterior mode, by L-BFGS on the traced density."""

from typing import NamedTuple

import numpy as np

from pyrogp.infer.density import Potential
from pyrogp.infer.start import Start
from pyrogp.infer.tracing import TracedFunction


class Mode(NamedTuple):
    """The best point found, its log density, and whether the search ended by itself."""

    position: np.ndarray
    log_density: float
    converged: bool


class _Objective:
    """The potential above its starting value, so that tolerances do not depend on the data's units."""

    def __init__(self, potential: TracedFunction) -> None:
        self.potential = potential
        self.offset = float(potential()[0])

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        self.potential.point[:] = position
        result = self.potential()
        if not np.isfinite(result).all():
            return 1e3, np.zeros_like(position)  # Worse than the start, so the line search steps back.
        return float(result[0]) - self.offset, result[1:].copy()


def find_mode(start: Start, max_steps: int, tolerance: float = 1e-10) -> Mode:
    """Minimise the potential in unconstrained space from the first starting point."""
    from scipy.optimize import minimize

    position = start.layout.pack(start.points[0])
    objective = _Objective(TracedFunction(Potential(start.potential_fn, start.layout), position))
    options = {"maxiter": max_steps, "maxfun": 4 * max_steps + 50, "ftol": tolerance, "maxcor": 30}
    result = minimize(objective, position, jac=True, method="L-BFGS-B", options=options)
    # A line search also fails at a mode, once rounding hides any further gain.
    converged = result.status == 0 or (result.status == 2 and np.abs(result.jac).max() < 0.1)
    return Mode(result.x, -(float(result.fun) + objective.offset), bool(converged))
