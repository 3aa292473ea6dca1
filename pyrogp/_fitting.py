"""From a Pyro model to a ``Fit``."""

import functools
import inspect
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger

from pyrogp._inputs import as_count
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import NUTS
from pyrogp.infer.chains import Job, run_chains
from pyrogp.infer.density import SiteValues
from pyrogp.infer.isolation import isolated, resolve_seed
from pyrogp.infer.optimize import ModeSearch
from pyrogp.infer.start import Start, find_start, init_near_center
from pyrogp.results import ConvergenceWarning, Fit


class _ObserveTensors(Messenger):
    """Pyro needs observations to be tensors; let them be arrays, columns or lists too."""

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] and (isinstance(msg["value"], list) or hasattr(msg["value"], "__array__")):
            value = msg["value"]
            msg["value"] = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))


def sample(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 500,
    warmup_steps: int = 500,
    num_chains: int = 4,
    seed: int | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    target_accept_prob: float = 0.8,
    max_tree_depth: int = 10,
    full_mass: bool | Sequence[tuple[str, ...]] = False,
    init_strategy: Callable[..., Any] | None = None,
    parallel: bool | None = None,
    progress_bar: bool = True,
) -> Fit:
    """Draw from the posterior of any Pyro model with :class:`pyrogp.infer.NUTS`.

    Args:
        model: A Pyro model.
        *args: The model's arguments.
        num_samples: Draws to keep from each chain.
        warmup_steps: Steps of adaptation before them.
        num_chains: The number of chains.
        seed: The same seed gives the same draws. The caller's random state is neither used nor changed.
        model_kwargs: The model's keyword arguments.
        target_accept_prob: Raise it towards 1 if transitions diverge.
        max_tree_depth: A transition takes at most ``2 ** max_tree_depth`` gradients.
        full_mass: True to learn correlations among all sites, or tuples of the sites to learn them among.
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
    bound = _ObserveTensors()(functools.partial(model, *args, **(model_kwargs or {})))
    with isolated(seed):
        start = find_start(bound, as_count(num_chains, "num_chains"), init_strategy)
        kernel = NUTS(
            bound,
            target_accept_prob=target_accept_prob,
            max_tree_depth=max_tree_depth,
            full_mass=full_mass,
            max_plate_nesting=start.max_plate_nesting,
            init_strategy=init_strategy or init_near_center,
        )
        chains = run_chains(Job(kernel, start.points, *counts, seed), parallel, progress_bar)
        samples = _site_values(bound, start, np.stack([chain.draws for chain in chains]))
    stats = {
        name: torch.tensor(np.stack([c.statistics[name] for c in chains])) for name in chains[0].statistics
    }
    stats["reached_max_treedepth"] = stats["n_steps"] >= 2**max_tree_depth - 1
    return _report(Fit(samples, stats, method="nuts", seed=seed, seconds=time.perf_counter() - began))


def maximize(model: Callable[[], Any], seed: int | None = None, max_steps: int = 5000) -> Fit:
    """The mode of the posterior of the unconstrained sites, as a fit with a single draw."""
    began, seed = time.perf_counter(), resolve_seed(seed)
    with isolated(seed):
        search = ModeSearch(find_start(model, 1))
        search.climb(as_count(max_steps, "max_steps"))
        return fit_at_mode(model, search, seed, began)


def fit_at_mode(model: Callable[[], Any], search: ModeSearch, seed: int, began: float, **stats: float) -> Fit:
    """The end of a search as a fit, with any further statistics."""
    samples = _site_values(model, search.start, search.position[None, None])
    stats |= {"lp": search.log_density, "converged": search.converged}
    tensors = {name: torch.from_numpy(np.array([[value]])) for name, value in stats.items()}
    return _report(Fit(samples, tensors, method="map", seed=seed, seconds=time.perf_counter() - began))


def _site_values(model: Callable[[], Any], start: Start, draws: np.ndarray) -> dict[str, torch.Tensor]:
    sites = SiteValues(model, start.transforms, start.layout)
    values = sites.of_draws(draws.reshape(-1, draws.shape[-1]))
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
