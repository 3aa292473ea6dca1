"""Deciding whether to go on from Laplace's peak by expectation propagation, and doing so."""

import functools
from typing import NamedTuple, cast

import numpy as np

from pyrogp._latent.approximation import Approximation, Refined
from pyrogp._latent.bias import likely_bias
from pyrogp._latent.check import Verdict, disagreement
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._optimize.climb import Peak, climb

_NEGLIGIBLE = 0.05  # A refinement that moves nothing by this many standard deviations is not kept.
_TOLERABLE_BIAS = 0.3  # Below it the iterative solver is kept. Its own noise is about as large.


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


def refine_peak(
    objective: LaplaceObjective, peak: Peak[Approximation], max_steps: int, refine: bool
) -> Refinement:
    """Climb on by expectation propagation, if that is wanted, is possible and matters."""

    @functools.cache
    def bias() -> float:
        return likely_bias(peak, functools.partial(objective.approximate, near=peak.point, rough=True))

    def unrefined(why: str, error: float) -> Refinement:
        reason = f"Laplace's method, with the mean corrected to first order, as {why}"
        return Refinement(objective, peak, reason, error)

    approximator = objective.approximator
    if not refine:
        return unrefined("refine is False", bias())
    if why := approximator.why_unrefined:
        return unrefined(why, bias())
    if not peak.point.state.solver.is_exact:
        if bias() < _TOLERABLE_BIAS:
            return unrefined("its bias is too small to be worth an exact solver", bias())
        approximator.chooser.prefer_exact()
    refined = LaplaceObjective(approximator, objective.advance, refine=True)
    point = refined.at(peak.point.position, peak.point)
    if point is not None and not isinstance(point.state, Refined):
        return unrefined("no exact solver is affordable", bias())
    if point is None or not cast(Refined, point.state).converged:
        return unrefined("expectation propagation did not converge", bias())
    root = peak.root()
    change = disagreement(peak.point.state, point.state, approximator.model.gaussians)
    move = max(change.error, float(np.linalg.norm((point.gradient - peak.point.gradient) @ root)))
    if move < _NEGLIGIBLE:
        return unrefined(f"expectation propagation moves nothing by {_NEGLIGIBLE} sd", move)
    reason = f"expectation propagation, which moves Laplace's answer by up to {move:.2g} sd"
    return Refinement(refined, climb(refined, point, root, max_steps), reason, 0.0, change)
