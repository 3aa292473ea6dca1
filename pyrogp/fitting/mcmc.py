"""A fit by Markov chain Monte Carlo."""

import copy
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._program.arguments import warn_of_row_orders
from pyrogp._program.parameters import Parameters
from pyrogp._program.sites import Params
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.survey import Survey
from pyrogp._util.devices import device_route
from pyrogp._util.inputs import as_count, warn_at_user
from pyrogp._util.isolation import isolated
from pyrogp._util.torch_modes import default_device, with_autograd
from pyrogp.fitting.chain import Job, Schedule
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.fitting.length import describe_length, run_on
from pyrogp.fitting.missing_rows import with_missing_rows
from pyrogp.fitting.reporting import begin_fit, report
from pyrogp.fitting.run import Run
from pyrogp.fitting.target import FullMass, KernelTarget, ModelTarget, Target, stored_sites
from pyrogp.fitting.workers import run_chains
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import NUTS, kernel_access
from pyrogp.results.fit import Fit, add_held, remember_arguments
from pyrogp.results.storage import PathLike


@with_autograd
@with_missing_rows
def sample(
    model: Callable[..., object] | MCMCKernel,
    *args: Any,
    num_samples: int = 500,
    warmup_steps: int = 500,
    num_chains: int = 4,
    seed: int | None = None,
    thinning: int = 1,
    max_steps: int | None = None,
    model_kwargs: Mapping[str, object] | None = None,
    reparam: str | None = "auto",
    target_accept_prob: float = 0.8,
    max_tree_depth: int = 10,
    full_mass: FullMass | None = None,
    init_strategy: InitStrategy | None = None,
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
            A kernel with a ``potential_fn`` needs its ``initial_params`` set.
        *args: The model's arguments.
        num_samples: Draws to keep from each chain.
        warmup_steps: Steps of adaptation before them.
        num_chains: The number of chains.
        seed: The same seed gives the same draws. The caller's random state is neither used nor changed.
        thinning: Steps for each draw that is kept.
        max_steps: A budget of steps after warm-up, for each chain. Until R-hat and the effective sample size
            are good, the run and its thinning are doubled within it. By default the length is fixed.
        model_kwargs: The model's keyword arguments.
        reparam: For fields that have no handler of their own: "auto" maps them, and the normal sites that are
            added to them, by Laplace's method, or else runs :func:`~pyrogp.reparam.auto_reparam`. "whiten"
            whitens them, and None leaves them centred.
        target_accept_prob: Raise it towards 1 if transitions diverge.
        max_tree_depth: A transition takes at most ``2 ** max_tree_depth`` gradients.
        full_mass: True to learn correlations among all sites, or tuples of the sites to learn them among.
            By default, True for up to 32 parameters, or up to 1,000 if fields are reparameterised.
        init_strategy: A Pyro strategy such as ``init_to_value``. By default, chains start apart, near the
            prior's centre.
        sites: The sites to store; by default, all. The others take no memory.
        checkpoint: A file that keeps the run as it goes. The same call resumes from it, and gives the draws
            of an unbroken run. A larger ``num_samples`` extends a finished one.
        parallel: Whether to run chains on separate processes; by default, for a model on the CPU when that
            saves time. The draws are the same either way.
        executor: Any ``concurrent.futures`` executor to run the chains on, such as a Dask client's.
        progress_bar: Whether to show progress.

    Returns:
        A fit whose ``samples[name]`` has shape (chains, draws, ...), for latent and deterministic sites.

    Warns:
        ConvergenceWarning: If R-hat, the effective sample size or divergences put the draws in doubt.

    Example:
        >>> def model(y):
        ...     pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(0.0, 1.0)), 0.3), obs=y)
        >>> pyrogp.sample(model, torch.tensor(0.5), num_chains=1, seed=0).samples["level"].shape
        torch.Size([1, 500])
    """
    began = time.perf_counter()
    schedule = Schedule(
        as_count(warmup_steps, "warmup_steps", 0),
        as_count(num_samples, "num_samples"),
        as_count(thinning, "thinning"),
    )
    num_chains = as_count(num_chains, "num_chains")
    if max_steps is not None:
        max_steps = as_count(max_steps, "max_steps", schedule.num_samples * schedule.thinning)
    _check_options(target_accept_prob, executor)
    kwargs = dict(model_kwargs or {})
    warn_of_row_orders([*args, *kwargs.values()])
    target: Target
    if isinstance(model, MCMCKernel):
        target = KernelTarget(copy.copy(model), args, kwargs)
    else:
        target = ModelTarget(model, args, kwargs, reparam, target_accept_prob, max_tree_depth, full_mass)
    keeps_state = checkpoint is not None or max_steps is not None
    if keeps_state and not target.is_resumable:
        option = "max_steps" if checkpoint is None else "checkpoint"
        raise ValueError(f"{option} needs a kernel from pyrogp.infer, with its own mass_matrix_adapter.")

    with default_device("cpu"):
        with isolated(0):
            survey = begin_fit(target.model, "nuts", init_strategy or kernel_access.init_strategy_of(model))
        settings = _run_settings(schedule, num_chains, sites) | target.settings
        store = Checkpoint(checkpoint, target.model, seed, settings)
        with isolated(store.seed), device_route() as on_devices:
            kernel, start, shared, route = target.prepare(num_chains, init_strategy, store)
            params = _hold_parameters(survey)
            kept, left_out = stored_sites(start, sites, num_chains * schedule.num_samples)
            # Threads round sums differently, so their number must not depend on where the chains run.
            threads = torch.get_num_threads() if num_chains == 1 else 1
            job = Job(kernel, start, kept, schedule, store.seed, threads, keeps_state)
            run = Run(job, store, shared)

            def finish_round() -> str:
                if progress_bar:
                    run.show_progress()
                return run_chains(run, parallel, executor, target.is_resumable)

            placement = finish_round()
            is_spent = max_steps is not None and run_on(run, finish_round, max_steps)
        for category, message in run.warnings:
            warn_at_user(message, category)
        samples, stats, notes = run.result()
        route = route | describe_length(run, max_steps, is_spent)
        if is_spent:
            notes.append("The chains had not converged within max_steps. Raise it, or try another sampler.")
        if isinstance(kernel, NUTS) and "n_steps" in stats:
            stats["reached_max_treedepth"] = stats["n_steps"] >= kernel_access.most_steps_of(kernel)
        fit = Fit(
            samples,
            stats,
            method=type(kernel).__name__.lower(),
            seed=store.seed,
            seconds=store.earlier + time.perf_counter() - began,
            notes=notes,
            left_out=left_out,
            params=params,
            route=route | on_devices | {"execution": "; ".join([*run.executions, placement])},
        )
        remember_arguments(fit, model, args, kwargs)
        if params:
            add_held(fit, f"the pyro.param sites {', '.join(params)}, which have no priors")
        return report(fit)


def _hold_parameters(survey: Survey) -> Params:
    """The values at which the chains hold the model's parameters, with a warning that they do."""
    if not survey.parameters:
        return {}
    warn_at_user(
        f"MCMC does not learn the pyro.param sites {survey.parameters}, and holds them at their values. "
        "Sample them from priors, or use method='svi', 'laplace' or 'map'."
    )
    with warnings.catch_warnings(action="ignore", category=PaddingWarning):
        return Parameters(survey.model).values()


def _check_options(target_accept_prob: float, executor: object) -> None:
    if not 0 < target_accept_prob < 1:
        raise ValueError(f"target_accept_prob must lie between 0 and 1, but is {target_accept_prob}.")
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )


def _run_settings(
    schedule: Schedule, num_chains: int, sites: str | Sequence[str] | None
) -> dict[str, object]:
    """The options that a resumed run must share. It may have more draws."""
    if isinstance(sites, str):
        sites = [sites]
    return {
        "method": "mcmc",
        "warmup_steps": schedule.warmup_steps,
        "num_chains": num_chains,
        "thinning": schedule.thinning,
        "sites": None if sites is None else sorted(sites),
    }
