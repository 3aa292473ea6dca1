"""The Laplace objective, in the form that the search for a mode takes."""

from collections.abc import Callable

import numpy as np
import torch

from pyrogp._latent.approximation import Approximation, Approximator
from pyrogp._latent.newton import PseudoData
from pyrogp._optimize.objective import OUT_OF_RANGE, Effort, Point

_EXACT = Effort(tolerance=1e-4, slack=1e-2, jumps=(2.0, 4.0), is_cheap=False, largest_hessian=150)
#: For a large field, whose objective is estimated from random probes.
_ESTIMATED = Effort(tolerance=1e-2, slack=1.0, jumps=(2.5,), is_cheap=False, largest_hessian=150)

#: For expectation propagation, whose sweeps leave an error of their own.
_REFINED = _EXACT._replace(tolerance=2e-3, slack=5e-2)

LaplacePoint = Point[Approximation]


class LaplaceObjective:
    """Minus the core's objective. ``advance`` is called after each evaluation."""

    def __init__(
        self, approximator: Approximator, advance: Callable[[], object] = lambda: None, refine: bool = False
    ) -> None:
        self.approximator = approximator
        self.advance = advance
        self.refine = refine
        self.effort = _EXACT

    def approximate(
        self, position: np.ndarray, near: LaplacePoint | None, rough: bool
    ) -> Approximation | None:
        return self.approximate_from(position, None if near is None else near.state.pseudo, rough)

    def approximate_from(
        self, position: np.ndarray, start: PseudoData | None, rough: bool
    ) -> Approximation | None:
        leaf = torch.tensor(position, requires_grad=not rough)
        try:
            approximation = self.approximator.at(leaf, start, rough, self.refine)
        except OUT_OF_RANGE:
            approximation = None
        self.advance()
        if approximation is not None and not rough:
            exact = _REFINED if self.refine else _EXACT
            self.effort = exact if approximation.solver.is_exact else _ESTIMATED
        return approximation

    def at(self, position: np.ndarray, near: LaplacePoint | None = None) -> LaplacePoint | None:
        approximation = self.approximate(position, near, rough=False)
        if approximation is None:
            return None
        try:
            gradient = -approximation.gradient().numpy()
        except torch.linalg.LinAlgError:
            return None
        point = Point(position, -approximation.log_density, gradient, approximation)
        return point if np.isfinite(gradient).all() else None

    def energy(self, position: np.ndarray, near: LaplacePoint | None = None) -> float:
        approximation = self.approximate(position, near, rough=True)
        return np.inf if approximation is None else -approximation.log_density
