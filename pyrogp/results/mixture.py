"""Quantiles and scores of a mixture of normals in each column of (components, m) locations and scales."""

import math

import torch
from torch import Tensor

_BLOCK = 2**21  # The most (component, column) pairs to solve for at once.
_MOST_STEPS = 100
_MOST_PARTNERS = 24  # In a large mixture, each component's CRPS term meets an even sample of the others.


def quantile(loc: Tensor, scale: Tensor, weights: Tensor, probability: float) -> Tensor:
    """The quantile of each column's mixture."""
    step = max(1, _BLOCK // len(loc))
    blocks = zip(loc.split(step, 1), scale.split(step, 1), strict=True)
    return torch.cat([_solve(locs, scales, weights, probability) for locs, scales in blocks])


def _solve(loc: Tensor, scale: Tensor, weights: Tensor, probability: float) -> Tensor:
    """Find the root of each distribution function along its tangents, bisecting where one would escape."""
    ends = loc + scale * torch.special.ndtri(loc.new_tensor(probability))
    margin = 4 * scale.amax(0) if (weights < 0).any() else 0.0  # It may then lie outside the components'.
    low = ends.amin(0) - margin
    high = ends.amax(0) + margin
    value = ends.mean(0)
    tolerance = 1e-11 * (high - low)
    for _ in range(_MOST_STEPS):
        z = (value - loc) / scale
        excess = weights @ torch.special.ndtr(z) - probability
        density = weights @ (torch.exp(-0.5 * z * z) / scale) / math.sqrt(2 * math.pi)
        low = torch.where(excess < 0, value, low)
        high = torch.where(excess < 0, high, value)
        tangent = value - excess / density
        previous = value
        value = torch.where((low <= tangent) & (tangent <= high), tangent, (low + high) / 2)
        if ((value - previous).abs() <= tolerance).all():
            break
    return value


def _mean_size(loc: Tensor, scale: Tensor) -> Tensor:
    """E|X| for a normal X."""
    z = loc / scale
    return scale * math.sqrt(2 / math.pi) * torch.exp(-0.5 * z * z) + loc * torch.erf(z / math.sqrt(2))


def crps(loc: Tensor, scale: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    """The continuous ranked probability score E|X - y| - E|X - X'| / 2 of each column."""
    others = len(loc) - 1
    shifts = torch.linspace(1, others, min(others, _MOST_PARTNERS), device="cpu").round().int().tolist()
    spread = 2 / math.sqrt(math.pi) * weights.square() @ scale  # Of each component with itself.
    for shift in shifts:
        distance = _mean_size(loc - loc.roll(shift, 0), scale.hypot(scale.roll(shift, 0)))
        spread = spread + others / len(shifts) * (weights * weights.roll(shift)) @ distance
    return weights @ _mean_size(loc - y, scale) - spread / 2
