"""A fixed number of steps downhill by SciPy's L-BFGS-B, for pilots and for placing points.

Those need no mode. What they place, such as inducing points, is part of the data that a checkpoint is
compared with, so these steps must stay as they are.
"""

from typing import NamedTuple

import numpy as np

from pyrogp._optimize.objective import TracedObjective
from pyrogp._program.density import Potential
from pyrogp._program.sites import Params
from pyrogp._program.start import Start
from pyrogp._util.torch_modes import serial_blas

_REJECTED = 1e3  # The rise that a rejected point counts as, so that the line search steps back.


class Minimum(NamedTuple):
    """Where the steps ended in unconstrained space, the energy there, and how many gradients they took."""

    point: Params
    energy: float
    num_gradients: int


def minimize(start: Start, max_steps: int, sites: list[str] | None = None) -> Minimum:
    """Lower a model's potential energy from its first point, moving only the ``sites`` if any are named."""
    import scipy.optimize

    layout = start.layout
    position = layout.pack(start.points[0])
    objective = TracedObjective(Potential(start.potential_fn, layout), position)
    first = objective.at(position)
    if first is None:
        return Minimum(start.points[0], np.inf, 1)
    is_free = np.zeros(layout.size, dtype=bool)
    is_free[layout.indices(sites or layout.sites)] = True

    def rise(step: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy above its starting value, so that tolerances do not depend on the data's units."""
        point = objective.at(position + step) if step.any() else first
        if point is None:
            return _REJECTED, np.zeros_like(step)
        return point.energy - first.energy, np.where(is_free, point.gradient, 0.0)

    options = {"maxiter": max_steps, "maxfun": 4 * max_steps + 50, "ftol": 1e-10, "gtol": 1e-5, "maxcor": 30}
    with serial_blas():
        found = scipy.optimize.minimize(
            rise, np.zeros(layout.size), method="L-BFGS-B", jac=True, options=options
        )
    point = layout.unpack(position + found.x)
    return Minimum(point, first.energy + float(found.fun), objective.function.history.count)
