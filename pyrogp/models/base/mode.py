"""The mode of a model whose parameters vary, with each variation set by its own posterior.

A joint mode would put a variation at zero, or as high as its prior allows. So the search alternates between
optimising with the variations held fixed, and setting each to its mode with the weights integrated out.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._optimize.optimize import ModeSearch
from pyrogp._optimize.shrinkage import Shrinkage, shrink
from pyrogp._program.start import InitStrategy, find_start, init_near_center, initial_trace
from pyrogp._program.supports import Model
from pyrogp._tracing import Notices
from pyrogp._util.inputs import as_count
from pyrogp._util.isolation import isolated, resolve_seed
from pyrogp.fitting import fit_at_mode, maximize
from pyrogp.fitting.laplace import has_latent_field, laplace_mode
from pyrogp.models.base.variation import LEAST_VARIATION
from pyrogp.reparam.auto import whitened
from pyrogp.results import Fit

_FIRST_VARIATION = 0.3
_SECOND_LEVEL = (
    "log_length_scale",
    "log_length_scale_whitened",
    "hyper_loc",
    "hyper_scale",
    "hyper_length_scale",
)
_MOST_ROUNDS = 8
_ROUGH_STEPS = 40  # Enough to reach where the curvature is worth measuring.
_STEPS_IN_A_ROUND = 30
_SETTLED = 1.33  # The rounds end once no variation changes by more than this factor.


class _Held(Messenger):
    """Turns some sites into deterministic ones, at ``values`` that may change between runs."""

    def __init__(self, values: dict[str, Tensor | float], device: torch.device) -> None:
        super().__init__()
        self.values = values
        self._device = device

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self.values and not msg["is_observed"]:
            value = torch.as_tensor(self.values[msg["name"]], dtype=torch.float64, device=self._device)
            msg["fn"] = dist.Delta(value, event_dim=value.dim()).mask(False)
            msg["value"] = value
            msg["is_observed"] = True


def _second_level(model: Model, seed: int, init_strategy: InitStrategy | None) -> dict[str, Tensor]:
    """Any length-scale fields and their hyperparameters, at the mode that integrates those fields out.

    They are then held, since they are too many for a Hessian, and their joint mode would follow the noise.
    """
    trace = initial_trace(model, init_near_center)
    names = [name for name in trace.stochastic_nodes if name.rpartition(".")[2] in _SECOND_LEVEL]
    has_field = any(torch.as_tensor(trace.nodes[name]["value"]).numel() > 1 for name in names)
    if not has_field:
        return {}
    fit = maximize(model, seed, init_strategy=init_strategy, progress_bar=False)
    return {name: fit.samples[name][0, 0] for name in names}


def _alternate(
    search: ModeSearch, held: _Held, priors: Mapping[str, dist.TorchDistribution], max_steps: int
) -> dict[str, Shrinkage]:
    """Update the held variations and the search in turn. Returns each variation's posterior."""
    groups = {name: search.start.layout.slices[f"{name}_field_whitened"] for name in priors}
    scales = dict.fromkeys(priors, _FIRST_VARIATION)
    for _ in range(_MOST_ROUNDS):
        search.climb(min(_STEPS_IN_A_ROUND, max_steps))
        posteriors = shrink(search.position, search.curvature(), groups, scales, priors)
        ratios = {name: scales[name] / posterior.mode for name, posterior in posteriors.items()}
        for name, ratio in ratios.items():
            scales[name] = posteriors[name].mode
            held.values[f"{name}_variation"] = scales[name]
            search.rescale(groups[name], ratio)
        if all(1 / _SETTLED < ratio < _SETTLED for ratio in ratios.values()):
            break
    return posteriors


def shrunk_mode(
    priors: Mapping[str, dist.TorchDistribution],
    device: torch.device,
    model: Model,
    seed: int | None = None,
    max_steps: int = 1000,
    init_strategy: InitStrategy | None = None,
    sites: str | Sequence[str] | None = None,
    progress_bar: bool = True,
) -> Fit:
    """Fit by method="map". ``priors`` holds the prior of each variation that is not fixed."""
    began = time.perf_counter()
    seed = resolve_seed(seed)
    max_steps = as_count(max_steps, "max_steps")
    held = _Held({f"{name}_variation": _FIRST_VARIATION for name in priors}, device)
    with isolated(seed):
        held.values |= _second_level(held(model), seed, init_strategy)
        model = whitened(held(model))
        search = ModeSearch(find_start(model, 1, init_strategy), Notices())
        search.climb(min(_ROUGH_STEPS, max_steps))
        search.curvature()
        posteriors = _alternate(search, held, priors, max_steps)
        search.climb(max_steps)
        return fit_at_mode(model, search, seed, began, sites, **_support(posteriors))


def shrunk_laplace_mode(model: Model, **options: Any) -> Fit:
    """Fit by method="map" where the field is not integrated out exactly."""
    if not has_latent_field(model, options.get("init_strategy")):
        return maximize(model, **options)

    def support(scales: Mapping[str, Shrinkage]) -> dict[str, float]:
        names = [name for name in scales if name.endswith("_variation")]
        return _support({name.removesuffix("_variation"): scales[name] for name in names})

    return laplace_mode(model, scale_stats=support, **options)


def _support(posteriors: Mapping[str, Shrinkage]) -> dict[str, float]:
    """The probability that each parameter varies, as a fit's statistics."""
    return {
        f"{name}_support": float(posterior.probabilities[posterior.scales > LEAST_VARIATION].sum())
        for name, posterior in posteriors.items()
    }
