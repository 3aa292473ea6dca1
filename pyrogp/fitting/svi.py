"""A fit by stochastic variational inference."""

import functools
import math
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer.autoguide import init_to_value
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample

from pyrogp._optimize.multistart import best_start, boundary_problems
from pyrogp._optimize.optimize import TracedPotential, minimize
from pyrogp._program.density import choose_sites
from pyrogp._program.start import InitStrategy, find_start, init_near_center, initial_trace
from pyrogp._program.supports import Model
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import isolated
from pyrogp.distributions import Gaussian
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.fitting.reporting import report
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import AutoField
from pyrogp.infer.svi import parallel
from pyrogp.infer.svi.training import Training, draw
from pyrogp.results import Fit
from pyrogp.results.storage import PathLike

_MOST_HYPERPARAMETERS = 32  # With more latent values than this, a joint mode may be a poor start.
_PILOT_STEPS = 50


class _Pilot(NamedTuple):
    """Where a guide starts, and any doubts about the mode that was found on the way."""

    init_strategy: InitStrategy
    problems: list[str]


def _has_only_hyperparameters(trace: Trace) -> bool:
    """Whether a model integrates a field out, on all its data, and leaves a few continuous sites."""
    if trace.param_nodes:
        return False
    size = 0
    for _, site in trace.iter_stochastic_nodes():
        value = torch.as_tensor(site["value"])
        if site_is_subsample(site):
            if len(value) < site["fn"].size:  # type: ignore[attr-defined]  # Pyro's private class.
                return False
        elif isinstance(site["fn"], Gaussian) or site["fn"].support.is_discrete:  # type: ignore[attr-defined]
            return False
        else:
            size += value.numel()
    observed = (trace.nodes[name]["fn"] for name in trace.observation_nodes)
    return 0 < size <= _MOST_HYPERPARAMETERS and any(isinstance(fn, Gaussian) for fn in observed)


def _run_pilot(model: Model) -> _Pilot:
    """Start at the best of several modes where that is cheap, since SVI stays in the basin it starts in."""
    with torch.random.fork_rng([]), warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)
        if not _has_only_hyperparameters(initial_trace(model, init_near_center)):
            return _Pilot(init_near_center, [])
        start = find_start(model, 1)
        position = start.layout.pack(start.points[0])
        potential = TracedPotential(start, position)
        position = best_start(potential, start, position, np.arange(len(position)), _PILOT_STEPS)
        position = minimize(potential, position, _PILOT_STEPS).position
        values = start.constrain(start.layout.unpack(position))
        return _Pilot(init_to_value(values=values), boundary_problems(start, position))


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
    settings = {"method": "svi", "learning_rate": float(learning_rate), "ranks": ranks}
    opening = functools.partial(Checkpoint, checkpoint, model, seed, settings)
    store: Checkpoint = parallel.on_first_rank(opening) if distributed else opening()

    def save_if_due() -> None:
        if rank == 0 and store.is_due:
            store.save(training.state())

    with isolated(store.seed):
        pyro.clear_param_store()  # The caller's comes back afterwards.
        pilot = _run_pilot(model) if init_strategy is None else _Pilot(init_strategy, [])
        guide = AutoField(model, init_loc_fn=pilot.init_strategy)
        training = Training(model, guide, float(learning_rate), distributed)
        with torch.random.fork_rng([]):
            every = list(draw(guide, 1))
        kept = choose_sites(sites, every)
        if store.state is not None:
            training.resume(store.state)
        notes = list(pilot.problems)
        try:
            training.run(max_steps, progress_bar and rank == 0, save_if_due)
            if rank == 0:
                store.save(training.state())
        except KeyboardInterrupt:
            if not training.elbo:
                raise
            notes.append(f"SVI was interrupted after {len(training.elbo)} steps.")
        samples = draw(guide, num_samples, kept)

    stats = {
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
        left_out=[name for name in every if name not in kept],
    )
    return report(fit)
