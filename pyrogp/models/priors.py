"""Priors that take their scale from the data."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import as_tensor


def normal(loc: float, scale: float) -> Any:
    """A normal prior in float64, whatever the default dtype."""
    return dist.Normal(torch.tensor(loc, dtype=torch.float64), scale)


def log_normal(log_median: float, spread: float) -> Any:
    """A log-normal prior in float64, whatever the default dtype."""
    return dist.LogNormal(torch.tensor(log_median, dtype=torch.float64), spread)


def log_span(shortest: float, longest: float) -> tuple[float, float]:
    """The mean and standard deviation of a normal that puts 95% between the logarithms of two lengths."""
    low, high = math.log(shortest), math.log(max(longest, 4 * shortest))
    return (low + high) / 2, (high - low) / (2 * 1.96)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [_moved(item, device) for item in value]
    if isinstance(value, torch.distributions.Distribution | torch.distributions.Transform):
        value = copy.copy(value)
        vars(value).update(
            {name: _moved(item, device) for name, item in vars(value).items() if name != "_inv"}
        )
    return value


def on_device(priors: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    """Priors whose draws, and fixed values, are on a device."""
    return {name: _moved(p if callable(p) else as_tensor(p, name), device) for name, p in priors.items()}


def standard(name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A standard normal site."""
    return pyro.sample(
        name, dist.Normal(like.new_zeros(shape, dtype=torch.float64), 1.0).to_event(len(shape))
    )


def draw(name: str, priors: Mapping[str, Any]) -> Tensor:
    """Sample a site from its prior, or record it if the prior is a fixed number."""
    if callable(priors[name]):
        return pyro.sample(name, priors[name]).double()
    return pyro.deterministic(name, as_tensor(priors[name], name))


def draw_standardized(name: str, priors: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Tensor:
    """Like ``draw``, for any shape.

    A normal site is sampled in standard units, so that units never matter.
    """
    prior = priors[name]
    own = prior.shape() if hasattr(prior, "event_shape") else () if callable(prior) else np.shape(prior)
    if tuple(own) not in ((), shape):
        raise ValueError(f"priors[{name!r}] must be for one number or the shape {shape}, not {tuple(own)}.")
    if not callable(prior):
        return pyro.deterministic(name, as_tensor(prior, name).expand(shape))
    if not isinstance(prior, dist.Normal):
        whole = prior if not shape or prior.event_shape else prior.expand(shape).to_event(len(shape))
        return pyro.sample(name, whole).double()
    return pyro.deterministic(name, prior.loc + prior.scale * standard(f"{name}_whitened", shape, prior.loc))
