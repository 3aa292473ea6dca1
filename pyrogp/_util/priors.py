"""Priors in float64, whatever the default dtype."""

import pyro.distributions as dist
import torch
from torch import Tensor

#: A Pyro distribution, or a value at which the site is fixed.
Prior = dist.TorchDistribution | Tensor | float


def normal(loc: float, scale: float) -> dist.Normal:
    """A normal prior."""
    return dist.Normal(torch.tensor(loc, dtype=torch.float64), scale)


def log_normal(log_median: float, spread: float) -> dist.LogNormal:
    """A log-normal prior."""
    return dist.LogNormal(torch.tensor(log_median, dtype=torch.float64), spread)
