"""The steps that "laplace" and "map" share: the peak of the Gaussian core, refined and checked."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

from pyrogp._latent import Approximation, Approximator, SplitModel, trust
from pyrogp._latent.approximation import AtMode
from pyrogp._latent.check import check
from pyrogp._latent.marginals import shortfall
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._latent.refinement import refine_peak
from pyrogp._optimize.search import Mode, find_mode
from pyrogp._tracing import Notices
from pyrogp._util.torch_modes import serial_blas


class CorePeak(NamedTuple):
    """The hyperparameters' mode under an ``objective``, with what a fit reports of it."""

    objective: LaplaceObjective
    mode: Mode[Approximation]
    stats: dict[str, float]
    notes: list[str]
    route: dict[str, str]


def _describe_solver(approximator: Approximator, best: Approximation) -> str:
    split = approximator.model
    chooser = approximator.chooser
    kind = chooser.best(allow_sparse=not best.jacobian.is_whitened)
    costs = ", ".join(f"{name} {seconds:.2g} s" for name, seconds in chooser.seconds.items())
    parts = [f"{kind}, for the {split.gaussians.size:,} values of {', '.join(split.integrated) or 'no site'}"]
    parts.append(f"the estimated costs of an evaluation are {costs}")
    if kind != chooser.best():
        parts.append("rounding spoils the sparse factor")
    parts += [
        f"{name!r} is a hyperparameter because {each.reason}" for name, each in split.objections.items()
    ]
    return "; ".join(parts)


@serial_blas()
def find_core_peak(
    split: SplitModel, max_steps: int, refine: bool, advance: Callable[[], object]
) -> CorePeak:
    """Search by Laplace's method, go on by expectation propagation where that matters, and check."""
    approximator = Approximator(split, notices=Notices())
    objective = LaplaceObjective(approximator, advance)
    mode = find_mode(objective, split, max_steps)
    plain = mode.peak.point.state
    refinement = refine_peak(objective, mode.peak, max_steps, refine)
    mode = dataclasses.replace(mode, peak=refinement.peak)
    best = mode.peak.point.state
    verdict = check(best, split.gaussians)
    stats = {
        "latent_shift": cast(AtMode, plain).shift_size,
        "latent_error": 0.0 if verdict is None else verdict.error,
    }
    route = {
        "solver": _describe_solver(approximator, best),
        "refinement": refinement.reason,
        "execution": f"the priors eager, and the likelihood {approximator.rows.execution}",
    }
    doubts = trust.check_notes(verdict) or trust.shortfall_notes(shortfall(best, split.gaussians))
    notes = mode.notes + (doubts or trust.refinement_notes(refinement))
    return CorePeak(refinement.objective, mode, stats, notes, route)
