"""A fixed linear map that fits an FFT field's noise to data whose strength varies over the grid.

The field's transport knows one precision w̄ for all cells. So a mode of prior variance s is too narrow by the
factor √((1 + w̄ s) / (1 + w s)) where the precision is w, as in the padding. Each cell's noise is therefore
shared among three levels of w, and each share is filtered by its level's factor. The map does not depend on
the hyperparameters, so its Jacobian is a constant.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp.ops.circulant import hartley
from pyrogp.ops.krylov import lanczos

# Shares of w̄ to try as the lowest level. Too low a level leaks from the padding into the cells beside it.
_LOWEST_LEVELS = (0.3, 0.1, 0.03, 0.01, 0.003)
_HIGHEST_LEVEL = 0.7  # As a share of the greatest precision.
_LEAST_SPAN = 2.0  # The highest level is at least this many times w̄.
_WORTHWHILE = 1.5  # The factor by which the map must shorten trajectories, to pay for its transforms.
_LANCZOS_STEPS = 40


class LocalFilter(NamedTuple):
    """Each level's ``shares`` of the cells, and its ``factors`` for the modes. Both are (levels, *grid)."""

    shares: Tensor
    factors: Tensor

    def times(self, noise: Tensor) -> Tensor:
        """The transport's noise, from a value for each cell."""
        return (self.factors * hartley(self.shares * noise, noise.dim())).sum(0)

    def transposed_times(self, modes: Tensor) -> Tensor:
        return (self.shares * hartley(self.factors * modes, modes.dim())).sum(0)


def _felt_precision(precision: Tensor, posterior_variances: Tensor) -> Tensor:
    """The precision that each cell's variance feels: an average by the squared posterior covariance."""
    rank = precision.dim()
    weights = hartley(posterior_variances, rank).square()
    spectrum = hartley(weights / weights.sum(), rank) * math.sqrt(precision.numel())
    return hartley(spectrum * hartley(precision, rank), rank)


def _at_levels(levels: list[float], felt: Tensor, variances: Tensor) -> LocalFilter:
    """The filter for three levels, of which the middle one is w̄."""
    pooled = levels[1]
    position = felt.clamp(min=levels[0]).log().numpy()
    shares = [torch.from_numpy(np.interp(position, np.log(levels), peak)) for peak in np.eye(len(levels))]
    factors = [((1 + pooled * variances) / (1 + level * variances)).sqrt() for level in levels]
    return LocalFilter(torch.stack(shares), torch.stack(factors))


def trajectory_length(multiply: Callable[[Tensor], Tensor], start: Tensor) -> float:
    """The leapfrog steps that cross a normal of this precision, up to a factor, by Lanczos's method."""
    values, _ = lanczos(lambda flat: multiply(flat.view_as(start)).flatten(), start.flatten(), _LANCZOS_STEPS)
    # The step size is limited by the energy error of all the axes together, and by the stiffest one.
    stiffness = max(float(multiply(start).norm()), float(values[-1]))
    return math.sqrt(stiffness / float(values[0])) if values[0] > 0 else math.inf


def _length(local: LocalFilter | None, variances: Tensor, precision: Tensor) -> float:
    """The length of trajectories under a filter, or under none."""
    pooled = precision.mean()
    rank = precision.dim()
    deviations = (variances / (1 + pooled * variances)).sqrt()
    excess = precision - pooled

    def multiply(noise: Tensor) -> Tensor:
        modes = noise if local is None else local.times(noise)
        product = modes + deviations * hartley(excess * hartley(deviations * modes, rank), rank)
        return product if local is None else local.transposed_times(product)

    return trajectory_length(multiply, torch.randn_like(precision))


def choose_filter(variances: Tensor, precision: Tensor) -> LocalFilter | None:
    """The best filter for the modes' prior variances and the cells' precisions, or None if none helps."""
    pooled = float(precision.mean())
    if not pooled > 0:
        return None
    felt = _felt_precision(precision, variances / (1 + pooled * variances))
    highest = max(_HIGHEST_LEVEL * float(felt.max()), _LEAST_SPAN * pooled)
    trials = [_at_levels([share * pooled, pooled, highest], felt, variances) for share in _LOWEST_LEVELS]
    lengths = [_length(local, variances, precision) for local in trials]
    if _WORTHWHILE * min(lengths) > _length(None, variances, precision):
        return None
    return trials[lengths.index(min(lengths))]
