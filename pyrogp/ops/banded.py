"""A Gaussian whose square-root precision L is tridiagonal, in O(n) time and memory.

``bands`` has shape (..., 3, n), in the difference form of ``loops.tridiagonal``. All tensors are float64,
and batch axes broadcast. The CPU runs compiled loops, and other devices the same recursions as ``scans``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.devices import runs_loops
from pyrogp.ops.operator import define, flatten_batch
from pyrogp.ops.scans import banded_qr, tridiagonal
from pyrogp.ops.scans import chain as chain_scans


def _logdet_shapes(bands: Tensor) -> list[tuple[int, ...]]:
    """Of the log determinant and the inverse pivots."""
    batch, _, size = bands.shape
    return [(batch,), (batch, size)]


def _qr_shapes(bands: Tensor, position: Tensor, weight: Tensor, data: Tensor) -> list[tuple[int, ...]]:
    """Of the evidence, the chain, and the states before each row of L and before each observation."""
    batch, _, size = bands.shape
    return [(batch,), (batch, size, 4), (batch, size, 5), (*data.shape, 3)]


_logdet = define("tridiagonal", "tridiagonal_logdet", "Tensor bands", _logdet_shapes, workspace=1)
_solve = define(
    "tridiagonal",
    "tridiagonal_solve",
    "Tensor bands, Tensor rhs",
    lambda bands, rhs: [rhs.shape, rhs.shape],
    workspace=1,
)
_qr = define(
    "banded_qr",
    "banded_qr",
    "Tensor bands, Tensor position, Tensor weight, Tensor data",
    _qr_shapes,
    results=2,
    workspace=2,
)
_color = define("chain", "chain_color", "Tensor chain, Tensor noise", lambda chain, noise: [noise.shape])
_moments = define("chain", "chain_moments", "Tensor chain", lambda chain: [(*chain.shape[:2], 3)])


def multiply(bands: Tensor, x: Tensor) -> Tensor:
    """The product L x."""
    left, centre, right = bands.unbind(-2)
    steps = pad(x, (1, 1)).diff()
    return centre * x + (left * steps[..., :-1] - right * steps[..., 1:])


def logdet(bands: Tensor) -> Tensor:
    """The log determinant of L."""
    if not runs_loops(bands):
        return tridiagonal.pivots(bands).log().sum(-1)
    batch, flat = flatten_batch((bands, 2))
    return _logdet(*flat)[0].reshape(batch)


def solve(bands: Tensor, rhs: Tensor) -> Tensor:
    """The solution x of L x = rhs."""
    if not runs_loops(bands):
        return tridiagonal.solve(bands, rhs)
    batch, flat = flatten_batch((bands, 2), (rhs, 1))
    return _solve(*flat)[0].reshape(*batch, rhs.shape[-1])


def condition(bands: Tensor, position: Tensor, weight: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """Condition on ``data`` (..., m) of precision ``weight``, seen at grid positions (m,) in [0, n - 1].

    Returns:
        ``-(log|LᵀL + AᵀWA| + min(‖Lf‖² + ‖data - Af‖²_W)) / 2``, and the posterior as a chain (..., n, 4).
    """
    if not runs_loops(bands):
        chain = banded_qr.chain(bands, position, weight, data)
        return _evidence(chain, bands, position, weight, data), chain
    batch, (bands, weight, data) = flatten_batch((bands, 2), (weight, 1), (data, 1))
    evidence, chain, _, _ = _qr(bands, position.contiguous(), weight, data)
    return evidence.reshape(batch), chain.reshape(batch + chain.shape[1:])


def _evidence(chain: Tensor, bands: Tensor, position: Tensor, weight: Tensor, data: Tensor) -> Tensor:
    """The first result of ``condition``, as a sum of squares at the posterior mean, which cannot cancel."""
    mean = color(chain, chain.new_zeros(()))
    node, behind = banded_qr.locate(position, bands.shape[-1])
    misfit = data - mean[..., node] + behind * pad(mean.diff(), (1, 0))[..., node]
    of_prior = chain[..., 0].log() + multiply(bands, mean).square()
    return -0.5 * (of_prior.sum(-1) + (weight * misfit.square()).sum(-1))


def posterior(bands: Tensor, position: Tensor, weight: Tensor, data: Tensor) -> Tensor:
    """The second result of ``condition`` alone."""
    if not runs_loops(bands):
        return banded_qr.chain(bands, position, weight, data)
    return condition(bands, position, weight, data)[1]


def color(chain: Tensor, noise: Tensor) -> Tensor:
    """Map standard normal noise (..., n) to a draw from the chain; zero noise gives its mean."""
    if not runs_loops(chain):
        return chain_scans.color(chain, noise)
    batch, flat = flatten_batch((chain, 2), (noise, 1))
    return _color(*flat).reshape(*batch, noise.shape[-1])


def whiten(chain: Tensor, value: Tensor) -> Tensor:
    """The standard normal noise (..., n) that ``color`` maps to a draw from the chain."""
    precision, on_value, on_step, mean = chain.unbind(-1)
    steps = pad(value.diff(), (0, 1))
    shocks = steps[..., :-1] + on_value[..., 1:] * value[..., 1:] + on_step[..., 1:] * steps[..., 1:]
    last = value[..., -1:].expand(*shocks.shape[:-1], 1)
    return (torch.cat([last, shocks], -1) - mean) * precision.sqrt()


def moments(chain: Tensor) -> tuple[Tensor, ...]:
    """For each value f[j] and step d[j] = f[j+1] - f[j] of the chain: var f, cov(f, d) and var d."""
    if not runs_loops(chain):
        return chain_scans.moments(chain)
    batch, flat = flatten_batch((chain, 2))
    return _moments(*flat).reshape(*batch, chain.shape[-2], 3).unbind(-1)
