"""The mode of a model whose parameters vary, with each variation set by its own posterior.

A joint mode would put a variation at zero, or as high as its prior allows. So the search alternates between
optimising with the variations held fixed, and setting each to its mode with the weights integrated out.
"""

import time
from collections.abc import Mapping

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message

from pyrogp._engine.isolation import isolated, resolve_seed
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import InitStrategy, find_start
from pyrogp._engine.supports import Model
from pyrogp._util.inputs import as_count
from pyrogp._util.priors import Prior
from pyrogp.fitting import fit_at_mode
from pyrogp.infer.shrinkage import Shrinkage, shrink
from pyrogp.models.shared.variation import LEAST_VARIATION
from pyrogp.reparam.auto import whitened
from pyrogp.results import Fit

_FIRST_VARIATION = 0.3
_MOST_ROUNDS = 8
_ROUGH_STEPS = 40  # Enough to reach where the curvature is worth measuring.
_STEPS_IN_A_ROUND = 30
_SETTLED = 1.33  # The rounds end once no variation changes by more than this factor.


class _HeldVariations(Messenger):
    """Turns each site ``<name>_variation`` into a deterministic one, at ``values[name]``."""

    def __init__(self, values: dict[str, float], device: torch.device) -> None:
        super().__init__()
        self.values = values
        self._device = device

    def _pyro_sample(self, msg: Message) -> None:
        name = str(msg["name"]).removesuffix("_variation")
        if name != msg["name"] and name in self.values:
            value = torch.tensor(self.values[name], dtype=torch.float64, device=self._device)
            msg.update(fn=dist.Delta(value).mask(False), value=value, is_observed=True)


def _alternate(
    search: ModeSearch, held: dict[str, float], priors: Mapping[str, Prior], max_steps: int
) -> dict[str, Shrinkage]:
    """Update the held variations and the search in turn. Returns each variation's posterior."""
    groups = {name: search.start.layout.slices[f"{name}_field_whitened"] for name in held}
    for _ in range(_MOST_ROUNDS):
        search.climb(min(_STEPS_IN_A_ROUND, max_steps))
        posteriors = shrink(search.position, search.curvature(), groups, held, priors)
        ratios = {name: held[name] / posterior.mode for name, posterior in posteriors.items()}
        for name, ratio in ratios.items():
            held[name] = posteriors[name].mode
            search.rescale(groups[name], ratio)
        if all(1 / _SETTLED < ratio < _SETTLED for ratio in ratios.values()):
            break
    return posteriors


def shrunk_mode(
    priors: Mapping[str, Prior],
    device: torch.device,
    model: Model,
    seed: int | None = None,
    max_steps: int = 1000,
    init_strategy: InitStrategy | None = None,
    progress_bar: bool = True,
) -> Fit:
    """Fit by method="map". ``priors`` holds the prior of each variation that is not fixed."""
    began = time.perf_counter()
    seed = resolve_seed(seed)
    max_steps = as_count(max_steps, "max_steps")
    held = dict.fromkeys(priors, _FIRST_VARIATION)
    with isolated(seed):
        model = whitened(_HeldVariations(held, device)(model))
        search = ModeSearch(find_start(model, 1, init_strategy))
        search.climb(min(_ROUGH_STEPS, max_steps))
        search.curvature()
        posteriors = _alternate(search, held, priors, max_steps)
        search.climb(max_steps)
        support = {
            f"{name}_support": posterior.probabilities[posterior.scales > LEAST_VARIATION].sum()
            for name, posterior in posteriors.items()
        }
        return fit_at_mode(model, search, seed, began, **support)
