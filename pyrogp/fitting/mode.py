"""A fit at the posterior's mode."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from pyrogp._engine.density import SiteValues
from pyrogp._engine.isolation import isolated, resolve_seed
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import find_start
from pyrogp._util.inputs import as_count
from pyrogp.fitting.reporting import padding_complaint, report, warn
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.reparam.auto import whitened
from pyrogp.results import Fit


def maximize(model: Callable[[], Any], seed: int | None = None, max_steps: int = 5000) -> Fit:
    """The mode of the posterior of the unconstrained sites, as a fit with a single draw."""
    began, seed = time.perf_counter(), resolve_seed(seed)
    with isolated(seed):
        model = whitened(model)
        search = ModeSearch(find_start(model, 1))
        search.climb(as_count(max_steps, "max_steps"))
        return fit_at_mode(model, search, seed, began)


def fit_at_mode(model: Callable[[], Any], search: ModeSearch, seed: int, began: float, **stats: float) -> Fit:
    """The end of a search as a fit, with any further statistics."""
    values = SiteValues(model, search.start.transforms, search.start.layout)
    point = torch.tensor(search.position)
    hidden = getattr(model, "_auxiliary_sites", ())
    samples = {
        name: v.cpu().clone()[None, None] for name, v in values.sites(point).items() if name not in hidden
    }
    if complaint := padding_complaint(values.conditioned(point)[0]):
        warn(PaddingWarning(complaint))
    stats |= {"lp": search.log_density, "converged": search.converged}
    tensors = {name: torch.from_numpy(np.array([[value]])) for name, value in stats.items()}
    return report(Fit(samples, tensors, method="map", seed=seed, seconds=time.perf_counter() - began))
