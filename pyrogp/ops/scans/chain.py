"""The draws and variances of ``loops.chain``, by scans over the state (f[j], d[j]) from the last point."""

import torch
from torch import Tensor

from pyrogp.ops.scans.prefix import matrices, recur


def _backwards(values: Tensor) -> Tensor:
    """A chain's rows in the order in which they are drawn: 0, n - 1, ..., 1."""
    return values.flip(-1).roll(1, -1)


def _transitions(chain: Tensor) -> tuple[Tensor, Tensor]:
    """In that order, each state's matrix on the one before, and the column by which its shock enters."""
    on_value = _backwards(chain[..., 1])
    on_step = _backwards(chain[..., 2])
    is_step = (torch.arange(chain.shape[-2], device=chain.device) > 0).to(chain.dtype)
    return matrices([1 + on_value, on_step], [-on_value, -on_step]), matrices([1 - 2 * is_step], [is_step])


def color(chain: Tensor, noise: Tensor) -> Tensor:
    """Map standard normal noise (..., n) to a draw."""
    gain, entry = _transitions(chain)
    shock = _backwards(chain[..., 3] + noise * chain[..., 0].rsqrt())
    return recur(gain, entry * shock[..., None, None])[..., 0, 0].flip(-1)


def _carry_covariance(gain: Tensor, covariance: Tensor) -> Tensor:
    return gain @ covariance @ gain.mT


def moments(chain: Tensor) -> tuple[Tensor, ...]:
    """For each point: var f, cov(f, d) and var d."""
    gain, entry = _transitions(chain)
    added = entry * entry.mT / _backwards(chain[..., 0])[..., None, None]
    covariance = recur(gain, added, _carry_covariance).flip(-3)
    return covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
