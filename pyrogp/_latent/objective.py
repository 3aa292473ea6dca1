"""The Laplace objective, in the form that the search for a mode takes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch

from pyrogp._latent.approximation import Approximation, Approximator, Refined
from pyrogp._latent.bias import likely_bias
from pyrogp._latent.check import Verdict, disagreement
from pyrogp._optimize.climb import Peak, climb
from pyrogp._optimize.objective import OUT_OF_RANGE, Effort, Point

_EXACT = Effort(tolerance=1e-4, slack=1e-2, jumps=(2.0, 4.0), is_cheap=False, largest_hessian=150)
#: For a large field, whose objective is estimated from random probes.
_ESTIMATED = Effort(tolerance=1e-2, slack=1.0, jumps=(2.5,), is_cheap=False, largest_hessian=150)

#: For expectation propagation, whose sweeps leave an error of their own.
_REFINED = _EXACT._replace(tolerance=2e-3, slack=5e-2)
_NEGLIGIBLE = 0.05  # A refinement that moves nothing by this many standard deviations is not kept.
_TOLERABLE_BIAS = 0.3  # Below it the iterative solver is kept. Its own noise is about as large.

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
        leaf = torch.tensor(position, requires_grad=not rough)
        try:
            approximation = self.approximator.at(
                leaf, None if near is None else near.state.pseudo, rough, self.refine
            )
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


class Refinement(NamedTuple):
    """The ``peak`` of the final ``objective``, and the ``reason`` for it.

    Attributes:
        bias: How many standard deviations the hyperparameters are likely to be off.
        change: What refinement did to the predictors, if it was kept.
    """

    objective: LaplaceObjective
    peak: Peak[Approximation]
    reason: str
    bias: float
    change: Verdict | None = None


def _plain(objective: LaplaceObjective, peak: Peak[Approximation], why: str, bias: float) -> Refinement:
    reason = f"Laplace's method, with the mean corrected to first order, as {why}"
    return Refinement(objective, peak, reason, bias)


def unrefined(objective: LaplaceObjective, peak: Peak[Approximation], why: str) -> Refinement:
    bias = likely_bias(peak, functools.partial(objective.approximate, near=peak.point, rough=True))
    return _plain(objective, peak, why, bias)


def refine_peak(objective: LaplaceObjective, peak: Peak[Approximation], max_steps: int) -> Refinement:
    """Climb on by expectation propagation, if that is possible and matters."""
    approximator = objective.approximator
    if why := approximator.why_unrefined:
        return unrefined(objective, peak, why)
    if not peak.point.state.solver.is_exact:
        as_it_is = unrefined(objective, peak, "its bias is too small to be worth an exact solver")
        if as_it_is.bias < _TOLERABLE_BIAS:
            return as_it_is
        approximator.chooser.prefer_exact()
    refined = LaplaceObjective(approximator, objective.advance, refine=True)
    point = refined.at(peak.point.position, peak.point)
    if point is not None and not isinstance(point.state, Refined):
        return unrefined(objective, peak, "no exact solver is affordable")
    if point is None or not cast(Refined, point.state).converged:
        return unrefined(objective, peak, "expectation propagation did not converge")
    root = peak.root()
    change = disagreement(peak.point.state, point.state, approximator.model.gaussians)
    move = max(change.error, float(np.linalg.norm((point.gradient - peak.point.gradient) @ root)))
    if move < _NEGLIGIBLE:
        return _plain(objective, peak, f"expectation propagation moves nothing by {_NEGLIGIBLE} sd", move)
    reason = f"expectation propagation, which moves Laplace's answer by up to {move:.2g} sd"
    return Refinement(refined, climb(refined, point, root, max_steps), reason, 0.0, change)
