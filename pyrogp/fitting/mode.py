"""A fit at the posterior's mode."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._latent import SplitModel, UnsuitableModelError, split_model
from pyrogp._latent.discovery import has_random_effects, misplaced_fields
from pyrogp._latent.draws import site_values
from pyrogp._optimize.boundaries import boundary_problems
from pyrogp._optimize.objective import TracedObjective
from pyrogp._optimize.search import Mode, find_mode
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.density import Potential, SiteValues
from pyrogp._program.sites import Model, Params, choose_sites, is_subsampled
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.survey import FEWEST_EFFECTS, Survey
from pyrogp._tracing import Notices
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import resolve_seed
from pyrogp.fitting.core import find_core_peak
from pyrogp.fitting.learning import learning, potential_energy
from pyrogp.fitting.reporting import as_stats, begin_fit, padding_at, report, searching
from pyrogp.results import Fit
from pyrogp.results.fit import keep_scale_posteriors

# Draws at a mode: as many as a prediction uses, but fewer if they would hold over 160 MB.
_MOST_CONDITIONAL_DRAWS = 400
_FEWEST_CONDITIONAL_DRAWS = 100
_CONDITIONAL_VALUES = 20_000_000


class Found(NamedTuple):
    """What a fit holds of a mode.

    Attributes:
        values: Every latent and deterministic site. Those that were integrated out are at their means.
        log_scale: As for ``Coordinates``.
        conditional: Draws of the stored sites given the hyperparameters, if anything was integrated out.
    """

    mode: Mode
    values: Params
    stats: dict[str, float]
    notes: list[str]
    route: dict[str, str]
    log_scale: float
    conditional: dict[str, Tensor] | None = None


def _coordinates(survey: Survey) -> Coordinates:
    return Coordinates(survey.model, survey.latent, survey.has_given_start).whitened()


def direct_mode(
    survey: Survey,
    max_steps: int,
    linear: Sequence[str] = (),
    notices: Notices | None = None,
    advance: Callable[[], object] = lambda: None,
    coordinates: Coordinates | None = None,
) -> Found:
    """The mode of the model's own density, which is traced. ``linear`` is as for ``find_mode``."""
    coordinates = coordinates or _coordinates(survey)
    layout = coordinates.hyperparameters
    potential = Potential(potential_energy(survey, coordinates), layout)
    objective = TracedObjective(potential, coordinates.start.numpy(), notices, advance)
    mode = find_mode(objective, coordinates, max_steps, linear)
    point = mode.peak.point
    values = SiteValues(survey.model, coordinates.substitution, layout).sites(torch.tensor(point.position))
    notes = boundary_problems(objective, coordinates, point, mode.scales) if mode.peak.converged else []
    route = {"execution": objective.function.execution}
    return Found(mode, values, {}, mode.notes + notes, route, coordinates.log_scale)


def _laplace_mode(
    split: SplitModel, max_steps: int, refine: bool, kept: list[str], advance: Callable[[], object]
) -> Found:
    """The mode of the Laplace objective, and joint draws of the latent Gaussians given it."""
    objective, mode, stats, notes, route = find_core_peak(split, max_steps, refine, advance)
    best = mode.peak.point.state
    affordable = 2 * (_CONDITIONAL_VALUES // (2 * split.gaussians.size))
    count = int(np.clip(affordable, _FEWEST_CONDITIONAL_DRAWS, _MOST_CONDITIONAL_DRAWS))
    means = {name: mean[0] for name, mean in site_values(split, best.position, best.mean[None]).items()}
    conditional = site_values(split, best.position, best.draw(count, best.mean), kept)
    if mode.peak.converged:
        notes += boundary_problems(objective, split, mode.peak.point, mode.scales)
    return Found(mode, means, stats, notes, route, split.log_scale, conditional)


class _Plan(NamedTuple):
    """The ``coordinates`` of a search. If they integrate nothing out: why, and the ``linear`` sites."""

    coordinates: Coordinates
    reason: str = ""
    linear: Sequence[str] = ()


def _plan(survey: Survey) -> _Plan:
    """By Laplace's method if the model has random effects and it suits them, and otherwise directly."""
    gaussians = [site for site in survey.latent.values() if site.is_gaussian]
    reason = "the model has no random effects"
    linear: Sequence[str] = ()
    if (
        any(site.is_field for site in gaussians)
        or sum(site.value.numel() for site in gaussians) >= FEWEST_EFFECTS
    ):
        try:
            split = split_model(survey)
            misplaced = [f"{name!r} cannot be, as {why}" for name, why in misplaced_fields(split).items()]
            if has_random_effects(split) and not misplaced:
                return _Plan(split.whitened())
            reason = "; ".join(misplaced) or "no random effects enter the likelihood linearly"
            linear = () if misplaced else split.integrated
        except UnsuitableModelError as refusal:
            reason = str(refusal)
    return _Plan(_coordinates(survey), reason, linear)


def _mode_of(
    survey: Survey, plan: _Plan, max_steps: int, refine: bool, kept: list[str], advance: Callable[[], object]
) -> Found:
    if isinstance(plan.coordinates, SplitModel):
        return _laplace_mode(plan.coordinates, max_steps, refine, kept, advance)
    found = direct_mode(survey, max_steps, plan.linear, Notices(), advance, plan.coordinates)
    solver = f"nothing is integrated out by Laplace's method: {plan.reason}"
    return found._replace(route={"solver": solver} | found.route)


def maximize(
    model: Model,
    seed: int | None = None,
    max_steps: int = 5000,
    init_strategy: InitStrategy | None = None,
    sites: str | Sequence[str] | None = None,
    progress_bar: bool = True,
    refine: bool = True,
) -> Fit:
    """The hyperparameters' mode in unconstrained space, as a fit with a single draw.

    Fields and random effects are integrated out, and are at their posterior means in that draw.

    Args:
        model: It takes no arguments.
        seed: The same seed gives the same fit.
        max_steps: The most evaluations in any one climb.
        init_strategy: Where to start. By default several starts are tried.
        sites: The sites to keep; by default, all.
        progress_bar: Whether a long search shows its progress.
        refine: Whether to refine Laplace's answer by expectation propagation where that changes it.
    """
    began = time.perf_counter()
    seed = resolve_seed(seed)
    max_steps = as_count(max_steps, "max_steps")
    with searching("Mode", seed, progress_bar) as progress:
        survey = begin_fit(model, "map", init_strategy)
        if any(map(is_subsampled, survey.sites.values())):
            raise ValueError(
                "The model draws minibatches, and method='map' needs all the data at once. Remove "
                "subsample_size, or use method='svi'."
            )
        kept = choose_sites(sites, list(survey.dtypes))
        plan = _plan(survey)
        with learning(survey, plan.coordinates, max_steps, refine, progress) as learned:
            plan = plan._replace(coordinates=learned.starting(plan.coordinates))
            found = _mode_of(survey, plan, max_steps, refine, kept, progress.stage(1.0))
            padding = padding_at(survey, found.values)
    peak = found.mode.peak
    fit = Fit(
        {name: found.values[name].cpu().clone()[None, None] for name in kept},
        as_stats(lp=-peak.point.energy - found.log_scale, converged=peak.converged, **found.stats),
        method="map",
        seed=seed,
        seconds=time.perf_counter() - began,
        notes=learned.notes + found.notes,
        left_out=[name for name in survey.dtypes if name not in kept],
        conditional=found.conditional,
        route=found.mode.route | found.route | learned.route,
        params=learned.params,
    )
    keep_scale_posteriors(fit, found.mode.scales)
    return report(fit, padding)
