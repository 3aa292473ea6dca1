"""From a Pyro model to a ``Fit``."""

import copy
import functools
import inspect
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.messenger import Messenger

from pyrogp._engine.density import SiteValues
from pyrogp._engine.isolation import isolated, resolve_seed
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import Start, find_start, init_near_center
from pyrogp._inputs import as_count, check_choice
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import NUTS, AutoField, Gibbs, variational
from pyrogp.infer.chains import Job, run_chains
from pyrogp.reparam import WhitenReparam
from pyrogp.reparam.auto import ReparameterizedModel, find_fields, tune
from pyrogp.results import ConvergenceWarning, Fit


class _ObserveTensors(Messenger):
    """Pyro needs observations to be tensors; let them be arrays, columns or lists too."""

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] and (isinstance(msg["value"], list) or hasattr(msg["value"], "__array__")):
            value = msg["value"]
            msg["value"] = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))


def _reparameterized(
    model: Callable[[], Any], reparam: Any, init_strategy: Any = None
) -> ReparameterizedModel:
    if not reparam:
        return ReparameterizedModel(model, {})
    check_choice("auto" if reparam is True else reparam, "reparam", ("auto", "whiten"))
    if reparam == "whiten":
        return ReparameterizedModel(model, {name: WhitenReparam() for name in find_fields(model)})
    return ReparameterizedModel(model, *tune(model, init_strategy))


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
    parallel: bool | None = None,
    progress_bar: bool = True,
) -> Fit:
    """Draw from the posterior of any Pyro model with :class:`pyrogp.infer.NUTS`.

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
        parallel: Whether to run chains on separate processes; by default, on Linux when no GPU is in use.
            Elsewhere, True needs a model that pickles and a script guarded by ``__name__ == "__main__"``.
        progress_bar: Whether to show progress.

    Returns:
        A fit whose ``samples[name]`` has shape (chains, draws, ...), for latent and deterministic sites.

    Warns:
        ConvergenceWarning: If R-hat, the effective sample size or divergences put the draws in doubt.
    """
    began, seed = time.perf_counter(), resolve_seed(seed)
    counts = as_count(warmup_steps, "warmup_steps", 0), as_count(num_samples, "num_samples")
    if not 0 < target_accept_prob < 1:
        raise ValueError(f"target_accept_prob must lie between 0 and 1, but is {target_accept_prob}.")
    num_chains = as_count(num_chains, "num_chains")
    kernel: Any = copy.copy(model) if isinstance(model, MCMCKernel) else None
    bound: Any = _ObserveTensors()(
        functools.partial(kernel.model if kernel else model, *args, **(model_kwargs or {}))
    )
    with isolated(seed):
        init_strategy = init_strategy or (kernel._init_strategy if isinstance(kernel, Gibbs) else None)
        bound = _reparameterized(bound, kernel is None and reparam, init_strategy)
        start = find_start(bound, num_chains, init_strategy)
        kernel = kernel or NUTS(
            bound,
            target_accept_prob=target_accept_prob,
            max_tree_depth=max_tree_depth,
            full_mass=_dense_blocks(full_mass, bound.config, start),
            max_plate_nesting=start.max_plate_nesting,
            init_strategy=init_strategy or init_near_center,
        )
        kernel.model = bound
        job = Job(kernel, start.points, *counts, seed, as_count(thinning, "thinning"))
        chains = run_chains(job, parallel, progress_bar)
        samples = _site_values(bound, start, np.stack([chain.draws for chain in chains]))
    stats = {
        name: torch.tensor(np.stack([c.statistics[name] for c in chains])) for name in chains[0].statistics
    }
    if "n_steps" in stats:
        stats["reached_max_treedepth"] = stats["n_steps"] >= 2**kernel._max_tree_depth - 1
    method = type(kernel).__name__.lower()
    return _report(Fit(samples, stats, method=method, seed=seed, seconds=time.perf_counter() - began))


def _dense_blocks(full_mass: Any, config: Mapping[str, Any], start: Start) -> Any:
    """``full_mass``, under the names of the sites that are sampled."""
    if full_mass is None:
        return bool(config) and start.layout.size <= 1000
    if isinstance(full_mass, bool):
        return full_mass
    return [
        tuple(name + config[name].suffix if name in config else name for name in block) for block in full_mass
    ]


def maximize(model: Callable[[], Any], seed: int | None = None, max_steps: int = 5000) -> Fit:
    """The mode of the posterior of the unconstrained sites, as a fit with a single draw."""
    began, seed = time.perf_counter(), resolve_seed(seed)
    with isolated(seed):
        model = _reparameterized(model, "whiten")
        search = ModeSearch(find_start(model, 1))
        search.climb(as_count(max_steps, "max_steps"))
        return fit_at_mode(model, search, seed, began)


def approximate(
    model: Callable[[], Any],
    seed: int | None = None,
    num_samples: int = 1000,
    max_steps: int = 10_000,
    learning_rate: float = 0.05,
    init_strategy: Callable[..., Any] = init_near_center,
    progress_bar: bool = True,
) -> Fit:
    """Draws from an ``AutoField`` guide, trained until its ELBO stops rising."""
    began, seed, count = time.perf_counter(), resolve_seed(seed), as_count(num_samples, "num_samples")
    if not 0 < learning_rate < np.inf:
        raise ValueError(f"learning_rate must be positive, but is {learning_rate}.")
    with isolated(seed):
        pyro.clear_param_store()  # The caller's comes back afterwards.
        guide = AutoField(model, init_loc_fn=init_strategy)
        elbo, converged = variational.train(
            model, guide, as_count(max_steps, "max_steps"), learning_rate, progress_bar
        )
        samples = variational.draw(guide, count)
    stats = {"elbo": elbo[None], "converged": torch.tensor([[converged]])}
    return _report(Fit(samples, stats, method="svi", seed=seed, seconds=time.perf_counter() - began))


def fit_at_mode(model: Callable[[], Any], search: ModeSearch, seed: int, began: float, **stats: float) -> Fit:
    """The end of a search as a fit, with any further statistics."""
    samples = _site_values(model, search.start, search.position[None, None])
    stats |= {"lp": search.log_density, "converged": search.converged}
    tensors = {name: torch.from_numpy(np.array([[value]])) for name, value in stats.items()}
    return _report(Fit(samples, tensors, method="map", seed=seed, seconds=time.perf_counter() - began))


def _site_values(model: Callable[[], Any], start: Start, draws: np.ndarray) -> dict[str, torch.Tensor]:
    sites = SiteValues(model, start.transforms, start.layout)
    hidden = [name + handler.suffix for name, handler in getattr(model, "config", {}).items()]
    values = sites.of_draws(draws.reshape(-1, draws.shape[-1]), hidden)
    _check_padding(sites, draws.reshape(-1, draws.shape[-1]))
    return {name: value.unflatten(0, draws.shape[:2]).contiguous() for name, value in values.items()}


def _check_padding(sites: SiteValues, draws: np.ndarray) -> None:
    """Pass on a field's warning about its padding if it holds for a quarter of some draws."""
    chosen, complaints = draws[:: -(-len(draws) // 12)], []
    for draw in chosen:
        with warnings.catch_warnings(record=True) as caught, torch.no_grad():
            warnings.simplefilter("always", PaddingWarning)
            sites.conditioned(torch.from_numpy(draw))[0]()
        complaints += [w.message for w in caught if w.category is PaddingWarning][:1]
    if 4 * len(complaints) >= len(chosen):
        _warn(complaints[0])


def _warn(warning: Any) -> None:
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pyrogp."):
        level, frame = level + 1, frame.f_back  # Point the warning at the user's own line.
    warnings.warn(warning, stacklevel=level)


def _report(fit: Fit) -> Fit:
    if fit.problems:
        _warn(ConvergenceWarning(" ".join(fit.problems)))
    return fit
