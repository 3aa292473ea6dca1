"""Fits in which the latent Gaussians are integrated out by Laplace's method."""

import time
from collections.abc import Sequence

from pyrogp._latent import Approximation, Approximator, SplitModel, split_model, trust
from pyrogp._latent.draws import draw_from_design, site_values
from pyrogp._latent.integration import integrate
from pyrogp._latent.jacobian import Jacobian
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._optimize.search import find_mode
from pyrogp._program.sites import Model, choose_sites
from pyrogp._program.strategies import InitStrategy
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import resolve_seed
from pyrogp.fitting.reporting import as_stats, begin_fit, padding_at, report, searching
from pyrogp.results import Fit

_MAX_STEPS = 1000

# A fit's draws: fewer if they would hold over 640 MB, but as many as a prediction uses.
_MOST_DRAWS = 1000
_FEWEST_DRAWS = 400
_DRAWN_VALUES = 80_000_000

# For so many latent values at most, the effective number of points to aim for. A large problem's points cost
# more, and its hyperparameters' posterior is narrow and nearly normal.
_POINTS_BY_SIZE = ((600, 48), (5000, 24))
_FEWEST_POINTS = 8


def laplace_route(split: SplitModel, best: Approximation) -> dict[str, str]:
    """What Laplace's method chose for a model."""
    size = f"{best.jacobian.size:,} latent values of {', '.join(split.integrated) or 'no site'}"
    solver = f"dense and exact, as the {size} are few"
    if not best.solver.is_exact:
        solver = f"conjugate gradients with random probes, as the {size} are too many to factor"
    others = [
        f"{name!r} is a hyperparameter because {each.reason}" for name, each in split.objections.items()
    ]
    return {
        "solver": "; ".join([solver, *others]),
        "refinement": "the latent mean is the mode with a first-order correction",
        "execution": "eager, as Laplace's method reads the model's autograd graph",
    }


def _default_draws(size: int) -> int:
    return min(max(_DRAWN_VALUES // max(size, 1), _FEWEST_DRAWS), _MOST_DRAWS)


def _default_points(jacobian: Jacobian) -> int:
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
) -> Fit:
    """Joint draws by Laplace's method for the latent Gaussians, and importance sampling for the rest.

    Args:
        model: A Pyro model of no arguments.
        seed: The same seed gives the same fit.
        num_samples: How many draws to return. Those that share their hyperparameters are consecutive.
            By default 1,000, falling to 400 between 80,000 and 200,000 latent values.
        sites: The sites to store; by default, all.
        progress_bar: Whether to count the approximations as they are made.
        num_points: How many values of the hyperparameters to aim for, counted as if equally weighted. By
            default 48 for a small model, falling to 8 for one with over 5,000 latent values.
        max_steps: The most evaluations in the search for the hyperparameters' mode.
        init_strategy: Where that search begins, as in ``init_to_value``; by default, at the priors' medians.

    Returns:
        A fit whose ``stats`` hold the ``log_marginal_likelihood``, and two measures of how far to trust it:
        ``latent_shift``, the distance from the latent mode to the mean in standard deviations, and the
        ``effective_points`` that were reached.
    """
    began = time.perf_counter()
    seed = resolve_seed(seed)
    count = None if num_samples is None else as_count(num_samples, "num_samples")
    max_steps = as_count(max_steps, "max_steps")
    wanted = None if num_points is None else as_count(num_points, "num_points")
    with searching("Laplace", seed, progress_bar) as advance:
        survey = begin_fit(model, "laplace", init_strategy)
        split = split_model(survey).whitened()
        trust.check_suitable(split)
        kept = choose_sites(sites, list(survey.dtypes))
        objective = LaplaceObjective(Approximator(split), advance)
        mode = find_mode(objective, split, max_steps)
        best = mode.peak.point.state
        count = count or _default_draws(split.gaussians.size)
        design = integrate(objective, mode.peak, wanted or _default_points(best.jacobian), count)
        draws = draw_from_design(objective.approximator, design, count, kept, advance)
        means = site_values(split, best.position, best.mean[None], list(split.sites))
        padding = padding_at(survey, {name: mean[0] for name, mean in means.items()})
        stats = as_stats(
            converged=mode.peak.converged,
            log_marginal_likelihood=design.log_evidence,
            latent_shift=best.shift_size,
            effective_points=design.effective_points,
        )
    # The draws vary whatever the search held.
    route = {name: choice for name, choice in mode.route.items() if name != "held"}
    route["integration"] = f"importance sampling over the hyperparameters, at {len(design.points)} points"
    fit = Fit(
        {name: value[None] for name, value in draws.items()},
        stats,
        method="laplace",
        seed=seed,
        seconds=time.perf_counter() - began,
        notes=trust.shift_notes(best) + trust.design_notes(design),
        left_out=[name for name in survey.dtypes if name not in kept],
        route=route | laplace_route(split, best),
    )
    return report(fit, survey, padding)
