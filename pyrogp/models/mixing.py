"""From a posterior's draws, a few at a time, to one ``Prediction``."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyrogp.results import Prediction

Part = tuple[Tensor, Tensor, Tensor]  # For some draws: means, variances, and samples (repeats, draws, m).
MOST_JOINT = 2000  # A dense joint draw costs the cube of its number of points.


def in_blocks(draws: Mapping[str, Tensor], size: int, like: Tensor) -> Iterator[dict[str, Tensor]]:
    """The draws, a few at a time, in the dtype and on the device of ``like``."""
    size = max(size, 1)
    for start in range(0, len(next(iter(draws.values()))), size):
        yield {name: value[start : start + size].to(like) for name, value in draws.items()}


def part_of(signal: Any, repeats: int, joint: bool = True) -> Part:
    """From a batch of Gaussians. Unless ``joint``, a draw's samples are independent from point to point."""
    mean, variance = signal.mean, signal.variance
    if joint and repeats:
        return mean, variance, signal.rsample((repeats,))
    return mean, variance, mean + variance.sqrt() * torch.randn(repeats, *mean.shape).to(mean)


def with_noise(part: Part, noise_scale: Tensor) -> Part:
    mean, variance, samples = part
    return mean, variance + noise_scale**2, samples + noise_scale * torch.randn_like(samples)


def left_out(y: Tensor, mean: Tensor, variance: Tensor, noise_scale: Tensor) -> Tensor:
    """The log density of each row given the others, from its signal's posterior given all of them."""
    share = (1 - variance / noise_scale.square()).clamp(min=1e-12)  # One less the row's leverage.
    return torch.distributions.Normal(0.0, noise_scale / share.sqrt(), False).log_prob((y - mean) / share)


def joined(parts: Sequence[Part]) -> Part:
    mean, variance, samples = (torch.cat(values, -2) for values in zip(*parts, strict=True))
    return mean, variance, samples


def mixture(x: Tensor, parts: Sequence[Part], num_draws: int) -> Prediction:
    mean, variance, samples = joined(parts)
    return Prediction(x, mean, variance.sqrt(), samples.flatten(0, 1)[:num_draws])
