"""A fit by stochastic variational inference."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyro
import torch

from pyrogp._engine.density import choose_sites
from pyrogp._engine.isolation import isolated
from pyrogp._engine.start import init_near_center
from pyrogp._util.inputs import as_count
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.fitting.reporting import report
from pyrogp.infer import AutoField, parallel
from pyrogp.infer.variational import Training, draw
from pyrogp.results import Fit
from pyrogp.results.storage import PathLike


def approximate(
    model: Callable[[], Any],
    seed: int | None = None,
    num_samples: int = 1000,
    max_steps: int = 10_000,
    learning_rate: float = 0.05,
    init_strategy: Callable[..., Any] = init_near_center,
    sites: str | Sequence[str] | None = None,
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    progress_bar: bool = True,
) -> Fit:
    """Draws from an ``AutoField`` guide, trained until its ELBO stops rising."""
    began, count, notes = time.perf_counter(), as_count(num_samples, "num_samples"), []
    max_steps, (rank, ranks) = as_count(max_steps, "max_steps"), parallel.place(distributed)
    if not 0 < learning_rate < np.inf:
        raise ValueError(f"learning_rate must be positive, but is {learning_rate}.")
    settings = {"method": "svi", "learning_rate": float(learning_rate), "ranks": ranks}
    opening = functools.partial(Checkpoint, checkpoint, model, seed, settings)
    store: Checkpoint = parallel.on_first_rank(opening) if distributed else opening()

    def save_if_due() -> None:
        if rank == 0 and store.is_due:
            store.save(training.state())

    with isolated(store.seed):
        pyro.clear_param_store()  # The caller's comes back afterwards.
        training = Training(
            model, AutoField(model, init_loc_fn=init_strategy), float(learning_rate), distributed
        )
        with torch.random.fork_rng([]):
            every = list(draw(training.guide, 1))
        kept = choose_sites(sites, every)
        if store.state is not None:
            training.resume(store.state)
        try:
            training.run(max_steps, progress_bar and rank == 0, save_if_due)
            if rank == 0:
                store.save(training.state())
        except KeyboardInterrupt:
            if not training.elbo:
                raise
            notes.append(f"SVI was interrupted after {len(training.elbo)} steps.")
        samples = draw(training.guide, count, kept)
    stats = {
        "elbo": torch.tensor([training.elbo], dtype=torch.float64),
        "converged": torch.tensor([[training.converged]]),
    }
    fit = Fit(
        samples, stats, method="svi", seed=store.seed, seconds=store.earlier + time.perf_counter() - began
    )
    fit._notes, fit._left_out = notes, [name for name in every if name not in kept]
    return report(fit)
