"""Fits in which the latent Gaussians are integrated out by Laplace's method."""

import contextlib
import time
from collections.abc import Sequence

from pyrogp._latent import split_model, trust
from pyrogp._latent.draws import draw_from_design, site_values
from pyrogp._latent.integration import integrate
from pyrogp._latent.solvers.base import Jacobian
from pyrogp._program.sites import Model, choose_sites
from pyrogp._program.strategies import InitStrategy
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import resolve_seed
from pyrogp.fitting.core import find_core_peak
from pyrogp.fitting.learning import learning
from pyrogp.fitting.reporting import as_stats, begin_fit, padding_at, report, searching
from pyrogp.fitting.room import check_room_for_draws
from pyrogp.results import Fit

_MAX_STEPS = 1000

# A fit's draws: fewer if they would hold over 640 MB, but as many as a prediction uses.
_MOST_DRAWS = 1000
_FEWEST_DRAWS = 400
_DRAWN_VALUES = 80_000_000

# For so many latent values at most, the effective number of points to aim for, and that if the posterior is
# skewed. A large problem's points cost more, and its hyperparameters' posterior is narrow and nearly normal.
_POINTS_BY_SIZE = ((600, (48, 48)), (5000, (24, 48)))
_FEWEST_POINTS = (8, 8)


def _default_draws(size: int) -> int:
    return min(max(_DRAWN_VALUES // max(size, 1), _FEWEST_DRAWS), _MOST_DRAWS)


def _default_points(jacobian: Jacobian) -> tuple[int, int]:
    if jacobian.is_costly:
        return _FEWEST_POINTS
    return next((points for largest, points in _POINTS_BY_SIZE if jacobian.size <= largest), _FEWEST_POINTS)


def laplace(
    model: Model,
    seed: int | None = None,
    num_samples: int | None = None,
    sites: str | Sequence[str] | None = None,
    progress_bar: bool = True,
    num_points: int | None = None,
    max_steps: int = _MAX_STEPS,
    init_strategy: InitStrategy | None = None,
    refine: bool = True,
) -> Fit:
    """Joint draws by Laplace's method for the latent Gaussians, and importance sampling for the rest.

    Args:
        model: A Pyro model of no arguments.
        seed: The same seed gives the same fit.
        num_samples: How many draws to return. Those that share their hyperparameters are consecutive.
            By default 1,000, falling to 400 between 80,000 and 200,000 latent values.
        sites: The sites to store; by default, all.
        progress_bar: Whether a long fit shows its progress.
        num_points: How many values of the hyperparameters to aim for, counted as if equally weighted. By
            default 48 for a small model, falling to 8 for one with over 5,000 latent values.
        max_steps: The most evaluations in the search for the hyperparameters' mode.
        init_strategy: Where that search begins, as in ``init_to_value``; by default, at the priors' medians.
        refine: Whether to refine Laplace's answer by expectation propagation where that changes it.

    Returns:
        A fit whose ``stats`` hold the ``log_marginal_likelihood``, and two measures of how far to trust it:
        ``latent_error``, what the model's own density shows of the worst error in standard deviations, and
        the ``effective_points`` that were reached.
    """
    began = time.perf_counter()
    seed = resolve_seed(seed)
    count = None if num_samples is None else as_count(num_samples, "num_samples")
    max_steps = as_count(max_steps, "max_steps")
    wanted = None if num_points is None else as_count(num_points, "num_points")
    with searching("Laplace", seed, progress_bar) as progress, contextlib.ExitStack() as stack:
        survey = begin_fit(model, "laplace", init_strategy)
        split = split_model(survey).whitened()
        trust.check_suitable(split)
        kept = choose_sites(sites, list(survey.dtypes))
        count = count or _default_draws(split.gaussians.size)
        check_room_for_draws(survey, kept, count)
        learned = stack.enter_context(learning(survey, split, max_steps, refine, progress))
        split = learned.starting(split)
        objective, mode, core_stats, notes, core_route = find_core_peak(
            split, max_steps, refine, progress.stage(0.5)
        )
        best = mode.peak.point.state
        objective.advance = progress.stage(0.9)
        points = (wanted, wanted) if wanted else _default_points(best.jacobian)
        design = integrate(objective, mode.peak, *points)
        means = site_values(split, best.position, best.mean[None], list(split.sites))
        stats = as_stats(
            converged=mode.peak.converged,
            log_marginal_likelihood=design.log_evidence,
            effective_points=design.effective_points,
            **core_stats,
        )
        # The draws vary whatever the search held.
        route = {name: choice for name, choice in mode.route.items() if name != "held"}
        del mode, best  # The peak's factor and graph make room for the draws.
        draws = draw_from_design(objective.approximator, design, count, kept, progress.stage(1.0))
        padding = padding_at(survey, {name: mean[0] for name, mean in means.items()})
    route["integration"] = f"importance sampling over the hyperparameters, at {len(design.points)} points"
    fit = Fit(
        {name: value[None] for name, value in draws.items()},
        stats,
        method="laplace",
        seed=seed,
        seconds=time.perf_counter() - began,
        notes=learned.notes + notes + trust.design_notes(design),
        left_out=[name for name in survey.dtypes if name not in kept],
        route=route | core_route | learned.route,
        params=learned.params,
    )
    return report(fit, padding)
