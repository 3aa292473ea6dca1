"""A fit by Markov chain Monte Carlo."""

import copy
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._engine.density import SiteValues, choose_sites
from pyrogp._engine.isolation import isolated
from pyrogp._engine.observations import ObserveTensors
from pyrogp._engine.start import Start, find_start, init_near_center
from pyrogp._util.inputs import as_count, check_choice, check_memory
from pyrogp.fitting.chain import Job
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.fitting.reporting import report, warn
from pyrogp.fitting.run import Run
from pyrogp.fitting.workers import run_chains
from pyrogp.infer import NUTS, Gibbs
from pyrogp.reparam.auto import ReparameterizedModel, tune, whitened
from pyrogp.results import Fit
from pyrogp.results.storage import PathLike


def _reparameterized(model: Callable[[], Any], reparam: Any, init_strategy: Any) -> ReparameterizedModel:
    if not reparam:
        return ReparameterizedModel(model, {})
    check_choice("auto" if reparam is True else reparam, "reparam", ("auto", "whiten"))
    return (
        whitened(model) if reparam == "whiten" else ReparameterizedModel(model, *tune(model, init_strategy))
    )


def sample(
    model: Callable[..., Any] | MCMCKernel,
    *args: Any,
    num_samples: int = 500,
    warmup_steps: int = 500,
    num_chains: int = 4,
    seed: int | None = None,
    thinning: int = 1,
    model_kwargs: Mapping[str, Any] | None = None,
    reparam: str | None = "auto",
    target_accept_prob: float = 0.8,
    max_tree_depth: int = 10,
    full_mass: bool | Sequence[tuple[str, ...]] | None = None,
    init_strategy: Callable[..., Any] | None = None,
    sites: str | Sequence[str] | None = None,
    checkpoint: PathLike | None = None,
    parallel: bool | None = None,
    executor: Executor | None = None,
    progress_bar: bool = True,
) -> Fit:
    """Draw from the posterior of any Pyro model with :class:`pyrogp.infer.NUTS`.

    Ctrl-C returns the draws so far. A chain that fails is left out, and named in ``fit.problems``.

    Args:
        model: A Pyro model; or a kernel such as :class:`pyrogp.infer.Gibbs`, which is then used as it is.
        *args: The model's arguments.
        num_samples: Draws to keep from each chain.
        warmup_steps: Steps of adaptation before them.
        num_chains: The number of chains.
        seed: The same seed gives the same draws. The caller's random state is neither used nor changed.
        thinning: Steps for each draw that is kept.
        model_kwargs: The model's keyword arguments.
        reparam: For fields that have no handler of their own: "auto" runs
            :func:`~pyrogp.reparam.auto_reparam`, "whiten" whitens them, and None leaves them centred.
        target_accept_prob: Raise it towards 1 if transitions diverge.
        max_tree_depth: A transition takes at most ``2 ** max_tree_depth`` gradients.
        full_mass: True to learn correlations among all sites, or tuples of the sites to learn them among.
            By default, True for a model with reparameterised fields and at most 1,000 parameters.
        init_strategy: A Pyro strategy such as ``init_to_value``. By default, chains start apart, near the
            prior's centre.
        sites: The sites to store; by default, all. The others take no memory.
        checkpoint: A file that keeps the run as it goes. The same call resumes from it, and gives the draws
            of an unbroken run. A larger ``num_samples`` extends a finished one.
        parallel: Whether to run chains on separate processes; by default, on Linux when no GPU is in use.
            Elsewhere, True needs a script to be guarded by ``__name__ == "__main__"``.
        executor: Any ``concurrent.futures`` executor to run the chains on, such as a Dask client's.
        progress_bar: Whether to show progress.

    Returns:
        A fit whose ``samples[name]`` has shape (chains, draws, ...), for latent and deterministic sites.

    Warns:
        ConvergenceWarning: If R-hat, the effective sample size or divergences put the draws in doubt.
    """
    began = time.perf_counter()
    warmup_steps = as_count(warmup_steps, "warmup_steps", 0)
    num_samples = as_count(num_samples, "num_samples")
    num_chains, thinning = as_count(num_chains, "num_chains"), as_count(thinning, "thinning")
    if not 0 < target_accept_prob < 1:
        raise ValueError(f"target_accept_prob must lie between 0 and 1, but is {target_accept_prob}.")
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    kernel: Any = copy.copy(model) if isinstance(model, MCMCKernel) else None
    resumable = kernel is None or getattr(kernel, "_settings", None) is not None
    if checkpoint is not None and not resumable:
        raise ValueError("checkpoint needs a kernel from pyrogp.infer, with its own mass_matrix_adapter.")
    given = functools.partial(kernel.model if kernel else model, *args, **(model_kwargs or {}))
    bound: Any = ObserveTensors()(given)
    settings = {
        "method": "mcmc",
        "warmup_steps": warmup_steps,
        "num_chains": num_chains,
        "thinning": thinning,
    }
    settings["sites"] = None if sites is None else sorted([sites] if isinstance(sites, str) else sites)
    if kernel is None:
        settings |= {
            "reparam": "auto" if reparam is True else reparam or None,
            "target_accept_prob": float(target_accept_prob),
        }
        settings |= {
            "max_tree_depth": as_count(max_tree_depth, "max_tree_depth"),
            "full_mass": str(full_mass),
        }
    store = Checkpoint(
        checkpoint, bound, seed, settings | {"kernel": getattr(kernel, "_settings", None)}, given
    )
    with isolated(store.seed):
        init_strategy = init_strategy or (kernel._init_strategy if isinstance(kernel, Gibbs) else None)
        if store.state is None:
            bound = _reparameterized(bound, kernel is None and reparam, init_strategy)
        else:
            bound = ReparameterizedModel._restore(bound, store.state["handlers"])
        start = find_start(bound, num_chains, init_strategy)
        if store.state is not None:
            start = start._replace(points=[start.layout.unpack(p.numpy()) for p in store.state["starts"]])
        kernel = kernel or NUTS(
            bound,
            target_accept_prob=target_accept_prob,
            max_tree_depth=max_tree_depth,
            full_mass=_dense_blocks(full_mass, bound.config, start),
            max_plate_nesting=start.max_plate_nesting,
            init_strategy=init_strategy or init_near_center,
        )
        kernel.model = bound
        stored, left_out = _stored_sites(bound, start, sites, num_chains * num_samples)
        job = Job(
            kernel, start.points, stored, warmup_steps, num_samples, thinning, store.seed, bool(checkpoint)
        )
        run = Run(
            job, store, {"handlers": bound._state(), "starts": list(map(start.layout.pack, start.points))}
        )
        if progress_bar:
            run.show_progress()
        run_chains(run, parallel, executor, resumable)
    for category, message in run.warnings:
        warn(category(message))
    samples, stats, notes = run.result()
    if "n_steps" in stats:
        stats["reached_max_treedepth"] = stats["n_steps"] >= 2**kernel._max_tree_depth - 1
    seconds = store.earlier + time.perf_counter() - began
    fit = Fit(samples, stats, method=type(kernel).__name__.lower(), seed=store.seed, seconds=seconds)
    fit._notes, fit._left_out = notes, left_out
    return report(fit)


def _stored_sites(
    model: ReparameterizedModel, start: Start, sites: Any, count: int
) -> tuple[SiteValues, list[str]]:
    """The reader of the sites to store for ``count`` draws, and the names of the others."""
    values = SiteValues(model, start.transforms, start.layout).sites(start.layout.flatten(start.points[0]))
    every = [name for name in values if name not in model._auxiliary_sites]
    kept = choose_sites(sites, every)
    size = sum(values[name].numel() * values[name].element_size() / 8 for name in kept)
    check_memory(count * size, f"Storing {count:,} draws", "Store fewer with thinning, or choose sites.")
    return SiteValues(model, start.transforms, start.layout, kept), [
        name for name in every if name not in kept
    ]


def _dense_blocks(full_mass: Any, config: Mapping[str, Any], start: Start) -> Any:
    """``full_mass``, under the names of the sites that are sampled."""
    if full_mass is None:
        return bool(config) and start.layout.size <= 1000
    if isinstance(full_mass, bool):
        return full_mass
    return [
        tuple(name + config[name].suffix if name in config else name for name in block) for block in full_mass
    ]
