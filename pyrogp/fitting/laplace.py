"""Fits in which the latent Gaussians are integrated out by Laplace's method."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from pyro import poutine
from torch import Tensor

from pyrogp._latent import Approximator, SplitModel, UnsuitableModelError, split_model, trust
from pyrogp._latent.discovery import has_random_effects, misplaced_fields
from pyrogp._latent.draws import draw_from_design, site_values
from pyrogp._latent.integration import integrate
from pyrogp._latent.jacobian import Jacobian
from pyrogp._latent.scales import find_mode
from pyrogp._optimize.shrinkage import Shrinkage
from pyrogp._program.density import choose_sites
from pyrogp._program.start import InitStrategy
from pyrogp._program.supports import Model
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import isolated, resolve_seed
from pyrogp._util.progress import progress
from pyrogp.fitting.reporting import padding_complaint, report, warn
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import Fit

_MAX_STEPS = 1000

# A fit's draws: fewer if they would hold over 640 MB, but as many as a prediction uses.
_MOST_DRAWS = 1000
_FEWEST_DRAWS = 400
_DRAWN_VALUES = 80_000_000

# Draws at a mode: as many as a prediction uses, but fewer if they would hold over 160 MB.
_MOST_CONDITIONAL_DRAWS = 400
_FEWEST_CONDITIONAL_DRAWS = 100
_CONDITIONAL_VALUES = 20_000_000

# For so many latent values at most, the effective number of points to aim for. A large problem's points cost
# more, and its hyperparameters' posterior is narrow and nearly normal.
_POINTS_BY_SIZE = ((600, 48), (5000, 24))
_FEWEST_POINTS = 8


@contextlib.contextmanager
def _fitting(seed: int, progress_bar: bool = False) -> Iterator[Callable[[], object]]:
    """Isolate a fit from the caller's state. It yields what to call after each approximation."""
    bar = progress("Laplace", progress_bar, unit=" approximations")
    with isolated(seed), warnings.catch_warnings(), bar:
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        yield bar.update


def has_latent_field(model: Model, init_strategy: InitStrategy | None = None) -> bool:
    """Whether a model's "map" is :func:`laplace_mode`.

    That is so if it has a latent field, or effects whose scale is unknown, and every field that the
    likelihood reads can be integrated out.
    """
    with _fitting(seed=0):
        try:
            split = split_model(model, init_strategy)
        except UnsuitableModelError:
            return False
        return not misplaced_fields(split) and has_random_effects(split)


def _padding_complaint(split: SplitModel, values: dict[str, Tensor]) -> str | None:
    given = {name: values[name][0].to(site.value.device) for name, site in split.sites.items()}
    return padding_complaint(poutine.condition(split.model, given))


def _as_stats(**values: float | bool) -> dict[str, Tensor]:
    return {
        name: torch.tensor(
            [[value]], dtype=torch.bool if isinstance(value, bool) else torch.float64, device="cpu"
        )
        for name, value in values.items()
    }


def laplace_mode(
    model: Model,
    seed: int | None = None,
    max_steps: int = _MAX_STEPS,
    init_strategy: InitStrategy | None = None,
    sites: str | Sequence[str] | None = None,
    progress_bar: bool = True,
    scale_stats: Callable[[dict[str, Shrinkage]], dict[str, float]] | None = None,
) -> Fit:
    """The hyperparameters' mode with the latent Gaussians integrated out, as a fit with a single draw.

    In that draw the latent Gaussians are at their posterior means. The fit also keeps joint
    draws of the same sites given the mode. The arguments are those of :func:`laplace`, and
    ``scale_stats``, which makes further statistics from the posteriors of the scales of whitened weights.
    """
    began = time.perf_counter()
    seed = resolve_seed(seed)
    max_steps = as_count(max_steps, "max_steps")
    with _fitting(seed, progress_bar) as advance:
        split = split_model(model, init_strategy)
        trust.check_has_gaussians(split)
        kept = choose_sites(sites, list(split.dtypes))
        approximator = Approximator(split)
        peak, scales = find_mode(approximator, max_steps, advance)
        best = peak.approximation
        affordable = 2 * (_CONDITIONAL_VALUES // (2 * split.gaussians.size))
        count = min(max(affordable, _FEWEST_CONDITIONAL_DRAWS), _MOST_CONDITIONAL_DRAWS)
        means = site_values(split, best.position, best.mean[None])
        conditional = site_values(split, best.position, best.draw(count), kept)
        complaint = _padding_complaint(split, means)
        notes = trust.shift_notes(best)
        if peak.converged:
            notes += trust.boundary_notes(approximator, best, skipped=scales)
    if complaint:
        warn(PaddingWarning(complaint))
    stats = {"lp": best.log_density, "converged": peak.converged, "latent_shift": best.shift_size}
    if scale_stats is not None:
        stats |= scale_stats(scales)
    fit = Fit(
        {name: means[name][None] for name in kept},
        _as_stats(**stats),
        method="map",
        seed=seed,
        seconds=time.perf_counter() - began,
        notes=notes,
        left_out=[name for name in split.dtypes if name not in kept],
        conditional=conditional,
    )
    return report(fit)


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
    with _fitting(seed, progress_bar) as advance:
        split = split_model(model, init_strategy)
        trust.check_suitable(split)
        every = list(split.dtypes)
        kept = choose_sites(sites, every)
        approximator = Approximator(split)
        peak = find_mode(approximator, max_steps, advance).peak
        best = peak.approximation
        wanted = wanted or _default_points(best.jacobian)
        count = count or _default_draws(split.gaussians.size)
        design = integrate(approximator, peak, wanted, count, advance)
        draws = draw_from_design(approximator, design, count, kept, advance)
        complaint = _padding_complaint(split, site_values(split, best.position, best.mean[None]))
        stats = _as_stats(
            converged=peak.converged,
            log_marginal_likelihood=design.log_evidence,
            latent_shift=best.shift_size,
            effective_points=design.effective_points,
        )
    if complaint:
        warn(PaddingWarning(complaint))
    fit = Fit(
        {name: value[None] for name, value in draws.items()},
        stats,
        method="laplace",
        seed=seed,
        seconds=time.perf_counter() - began,
        notes=trust.shift_notes(best) + trust.design_notes(design),
        left_out=[name for name in every if name not in kept],
    )
    return report(fit)
