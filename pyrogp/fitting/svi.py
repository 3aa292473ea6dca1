"""A fit by stochastic variational inference."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import pyro
import torch
from pyro.infer.autoguide import init_to_value

from pyrogp._program.parameters import Parameters
from pyrogp._program.sites import Model, choose_sites, is_subsampled
from pyrogp._program.strategies import InitStrategy, init_near_center
from pyrogp._program.survey import Survey
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import isolated
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.fitting.mode import direct_mode
from pyrogp.fitting.reporting import as_stats, begin_fit, overfitting_notes, report
from pyrogp.fitting.room import check_room_for_draws
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import AutoField
from pyrogp.infer.svi import parallel
from pyrogp.infer.svi.auto_field import draw_sites, guide_route
from pyrogp.infer.svi.training import Training
from pyrogp.infer.svi.whole_draws import unknown_sites
from pyrogp.results import Fit
from pyrogp.results.storage import PathLike

_MOST_HYPERPARAMETERS = 32  # With more latent values than this, a joint mode may be a poor start.
_PILOT_STEPS = 100


class _Pilot(NamedTuple):
    """Where a guide starts, why, and any doubts about the mode that was found on the way."""

    init_strategy: InitStrategy
    reason: str
    problems: Sequence[str] = ()


def _run_pilot(survey: Survey, init_strategy: InitStrategy | None) -> _Pilot:
    """Start at the best of several modes where that is cheap, since SVI stays in the basin it starts in."""
    if init_strategy is not None:
        return _Pilot(init_strategy, "as init_strategy gives it")
    sites = survey.latent.values()
    is_small = sum(site.value.numel() for site in sites) <= _MOST_HYPERPARAMETERS
    has_minibatches = any(map(is_subsampled, survey.sites.values()))
    has_field = any(site.is_field for site in sites)
    if not is_small or has_field or has_minibatches or survey.discrete or survey.parameters:
        return _Pilot(init_near_center, "near the priors' centre")
    with torch.random.fork_rng([]), warnings.catch_warnings(action="ignore", category=PaddingWarning):
        found = direct_mode(survey, _PILOT_STEPS)
    values = {name: found.values[name] for name in survey.latent}
    reason = "the best of several modes, as the model has only a few hyperparameters"
    return _Pilot(init_to_value(values=values, fallback=init_near_center), reason, found.notes)


def approximate(
    model: Model,
    seed: int | None = None,
    num_samples: int = 1000,
    max_steps: int = 10_000,
    learning_rate: float = 0.05,
    init_strategy: InitStrategy | None = None,
    sites: str | Sequence[str] | None = None,
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    progress_bar: bool = True,
) -> Fit:
    """Draws from an ``AutoField`` guide, trained until its ELBO stops rising.

    Args:
        model: It takes no arguments.
        seed: The same seed gives the same fit.
        num_samples: How many draws to take from the trained guide.
        max_steps: Of Adam.
        learning_rate: Adam's first rate.
        init_strategy: Where the guide starts. By default that is near the priors' centre, or at the best of
            several modes if the model has only a few hyperparameters.
        sites: The sites to keep; by default, all.
        checkpoint: A file to save to, and to resume from if it exists.
        distributed: Whether to average gradients over the ranks of ``torch.distributed``.
        progress_bar: Whether to show one.
    """
    began = time.perf_counter()
    num_samples = as_count(num_samples, "num_samples")
    max_steps = as_count(max_steps, "max_steps")
    if not 0 < learning_rate < math.inf:
        raise ValueError(f"learning_rate must be positive, but is {learning_rate}.")
    rank, ranks = parallel.place(distributed)
    with isolated(0):
        survey = begin_fit(model, "svi", init_strategy)
    check_room_for_draws(survey, sites, num_samples)
    settings = {"method": "svi", "learning_rate": float(learning_rate), "ranks": ranks}
    opening = functools.partial(Checkpoint, checkpoint, model, seed, settings)
    store: Checkpoint = parallel.on_first_rank(opening) if distributed else opening()

    def save_if_due() -> None:
        if rank == 0 and store.is_due:
            store.save(training.state())

    with isolated(store.seed), contextlib.ExitStack() as stack:
        for name in set(pyro.get_param_store()) - set(survey.parameters):
            del pyro.get_param_store()[name]  # It may be another guide's. The caller's store comes back.
        parameters = Parameters(model if survey.parameters else lambda: None)
        pilot = _run_pilot(survey, init_strategy)
        guide = AutoField(model, init_loc_fn=pilot.init_strategy)
        training = Training(model, guide, float(learning_rate), distributed, parameters)
        stack.enter_context(parameters.borrowed(but=list(guide.parameters())))
        every = unknown_sites(guide.get_traces()[0])
        kept = choose_sites(sites, every)
        if store.state is not None:
            training.resume(store.state)
        notes = [*pilot.problems, *overfitting_notes(survey, parameters)]
        stats = {}
        try:
            training.run(max_steps, progress_bar and rank == 0, save_if_due)
            if rank == 0:
                store.save(training.state())
        except KeyboardInterrupt:
            if not training.elbo:
                raise
            notes.append(f"SVI was interrupted after {len(training.elbo)} steps.")
            stats = as_stats(interrupted=True)
        samples = {name: draws[None] for name, draws in draw_sites(guide, num_samples, kept).items()}
        params = parameters.values()

    stats |= {
        "elbo": torch.tensor([training.elbo], dtype=torch.float64, device="cpu"),
        "converged": torch.tensor([[training.converged]], device="cpu"),
    }
    fit = Fit(
        samples,
        stats,
        method="svi",
        seed=store.seed,
        seconds=store.earlier + time.perf_counter() - began,
        notes=notes,
        params=params,
        left_out=[name for name in every if name not in kept],
        route={"start": pilot.reason} | guide_route(guide) | {"execution": "eager, under Pyro's Trace_ELBO"},
    )
    return report(fit)
