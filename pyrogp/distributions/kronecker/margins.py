"""The density of banded main effects on a full lattice, in O(cells): ten times as quick at 200 × 200.

Each effect is seen through its own margin of the table alone, and only the effects' levels are tied together,
through the grand mean. An effect's density is a parabola in a shift of its margin, so three values of it give
the mean and variance of its level, given the margin's shape.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp.distributions.field import GaussianField
from pyrogp.ops.operator import broadcast_shapes


class _Effect(NamedTuple):
    """The log density of a margin's shape, and the mean and precision of its level given that."""

    log_density: Tensor
    level: Tensor
    precision: Tensor


def _read_margin(
    field: GaussianField, x: Tensor | None, margin: Tensor, noise_scale: Tensor, num_cells: int
) -> _Effect:
    size = margin.shape[-1]
    marginal = field.marginal(noise_scale * math.sqrt(size / num_cells), x)
    step = (margin.square().mean(-1, keepdim=True) + noise_scale.square()).sqrt().detach()
    step = step.expand(*broadcast_shapes(step.shape[:-1], marginal.batch_shape), 1)
    shifted = torch.stack([margin - step, margin + 0 * step, margin + step])
    present = torch.ones(size, dtype=torch.bool, device=margin.device)
    below, middle, above = marginal.residual_log_density(shifted, present)
    precision = (2 * middle - below - above) / step[..., 0].square()
    level = (above - below) / (2 * step[..., 0] * precision)
    log_jacobian = (size - 1) * math.log(size / num_cells) + math.log(size)
    log_density = middle + 0.5 * (precision * level.square() - precision.log() + log_jacobian)
    return _Effect(log_density, level, precision)


def log_density_from_margins(
    fields: Sequence[GaussianField], coordinates: Sequence[Tensor | None], table: Tensor, noise_scale: Tensor
) -> Tensor:
    """The log density, without its 2π, of a table (..., *shape) of residuals under even noise (..., 1)."""
    rank = len(fields)
    shape = table.shape[-rank:]
    num_cells = shape.numel()
    noise_variance = noise_scale[..., 0].square()
    grand_mean = table.flatten(-rank).mean(-1, keepdim=True)

    rest = table - grand_mean[(..., *[None] * (rank - 1))]
    level_error = grand_mean[..., 0]
    level_variance = (1 - rank) * noise_variance / num_cells  # Every margin counts the mean's noise again.
    total = table.new_zeros(())
    for axis, (field, x) in enumerate(zip(fields, coordinates, strict=True)):
        slices = table.movedim(axis - rank, -rank).reshape(*table.shape[:-rank], shape[axis], -1)
        margin = slices.mean(-1) - grand_mean
        rest = rest - margin[(..., *[None] * axis, slice(None), *[None] * (rank - 1 - axis))]
        effect = _read_margin(field, x, margin, noise_scale, num_cells)
        total = total + effect.log_density
        level_error = level_error - effect.level
        level_variance = level_variance + 1 / effect.precision

    freedom = num_cells - 1 - sum(size - 1 for size in shape)
    squares = rest.square().flatten(-rank).sum(-1) / noise_variance + level_error.square() / level_variance
    return total - 0.5 * (squares + (num_cells * level_variance).log()) - freedom * noise_scale[..., 0].log()
