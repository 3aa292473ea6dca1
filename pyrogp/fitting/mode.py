"""A fit at the posterior's mode."""

import time
from collections.abc import Sequence

import numpy as np
import torch

from pyrogp._optimize.marginal_mode import marginal_mode
from pyrogp._optimize.multistart import best_start, boundary_problems, scale_sites
from pyrogp._optimize.optimize import ModeSearch, TracedPotential, confined, minimize
from pyrogp._program.density import SiteValues, choose_sites
from pyrogp._program.start import InitStrategy, Start, find_start
from pyrogp._program.supports import Model
from pyrogp._tracing import Notices
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import isolated, resolve_seed
from pyrogp._util.progress import Bar, progress
from pyrogp.fitting.reporting import padding_complaint, report, warn
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.reparam.auto import auxiliary_sites, whitened
from pyrogp.results import Fit

#: A site whose name ends so, and that has this many values, is the noise of a field that the model colours.
_WHITENED = "_whitened"
_SMALLEST_FIELD = 32
_HELD_STEPS = 30  # Of the climb with the fields held at their means.
_FIELD_TOLERANCE = 3e-3  # For the gradient of whitened fields, which is in prior standard deviations.


def _field_entries(start: Start) -> np.ndarray:
    """Where the standard normal noise of the model's latent fields lies in the flat vector."""
    is_field = np.zeros(start.layout.size, dtype=bool)
    for name, site in start.layout.sites.items():
        coloured_by_model = name.endswith(_WHITENED) and site.shape.numel() >= _SMALLEST_FIELD
        is_field[start.layout.slices[name]] = coloured_by_model or name in auxiliary_sites(start.model)
    return np.flatnonzero(is_field)


def _search(start: Start, max_steps: int, several_starts: bool, bar: Bar) -> ModeSearch:
    """Choose a start with the latent fields held at their means, and then integrate them out."""
    search = ModeSearch(start)
    traced = TracedPotential(start, search.position, Notices())

    def potential(position: np.ndarray) -> np.ndarray:
        bar.update()
        return traced(position)

    fields = _field_entries(start)
    others = np.delete(np.arange(start.layout.size), fields)
    position = search.position.copy()
    if len(others):
        position[fields] = 0.0
    if len(others) and several_starts:
        position = best_start(potential, start, position, others, max_steps)
    if len(others) and len(fields):
        position = minimize(confined(potential, others), position, min(_HELD_STEPS, max_steps)).position
        position = marginal_mode(potential, position, fields, max_steps)
        # Only scales make a joint mode degenerate. Locations move with the fields, whose mode is smoother
        # than their draws and so may need another level.
        is_free = np.ones(len(position), dtype=bool)
        for name in scale_sites(start, position):
            is_free[start.layout.slices[name]] = False
        is_free[fields] = True
        given_scales = confined(potential, np.flatnonzero(is_free))
        search.move_to(minimize(given_scales, position, max_steps, _FIELD_TOLERANCE))
    else:
        search.move_to(minimize(potential, position, max_steps))
    return search


def maximize(
    model: Model,
    seed: int | None = None,
    max_steps: int = 5000,
    init_strategy: InitStrategy | None = None,
    sites: str | Sequence[str] | None = None,
    progress_bar: bool = True,
) -> Fit:
    """The posterior's mode in unconstrained space, as a fit with a single draw.

    Latent fields are integrated out to find the scales. The other sites are at their mode given those.

    Args:
        model: It takes no arguments.
        seed: The same seed gives the same fit.
        max_steps: Of L-BFGS, in any one climb.
        init_strategy: Where to start. By default several starts are tried.
        sites: The sites to keep; by default, all.
        progress_bar: Whether a long search shows its progress.
    """
    began = time.perf_counter()
    seed = resolve_seed(seed)
    max_steps = as_count(max_steps, "max_steps")
    bar = progress("Mode", progress_bar, unit=" gradients")
    with isolated(seed), bar:
        model = whitened(model)
        start = find_start(model, 1, init_strategy)
        search = _search(start, max_steps, init_strategy is None, bar)
        return fit_at_mode(model, search, seed, began, sites=sites)


def fit_at_mode(
    model: Model,
    search: ModeSearch,
    seed: int,
    began: float,
    sites: str | Sequence[str] | None = None,
    **stats: float,
) -> Fit:
    """The end of a search that ``began`` at a ``time.perf_counter()``, as a fit with further ``stats``."""
    reader = SiteValues(model, search.start.transforms, search.start.layout)
    point = torch.tensor(search.position)
    values = reader.sites(point)
    every = [name for name in values if name not in auxiliary_sites(model)]
    kept = choose_sites(sites, every)
    complaint = padding_complaint(reader.model_at(point))
    if complaint:
        warn(PaddingWarning(complaint))
    stats |= {"lp": search.log_density, "converged": search.converged}
    fit = Fit(
        {name: values[name].cpu().clone()[None, None] for name in kept},
        {name: torch.from_numpy(np.array([[value]])) for name, value in stats.items()},
        method="map",
        seed=seed,
        seconds=time.perf_counter() - began,
        notes=boundary_problems(search.start, search.position) if search.converged else [],
        left_out=[name for name in every if name not in kept],
    )
    return report(fit)
