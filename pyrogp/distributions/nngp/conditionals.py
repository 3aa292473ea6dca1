"""Gaussian conditionals over blocks of sites: by the compiled loop if the kernel has one, else by PyTorch."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import validating
from pyrogp.geometry.blocks import Blocks
from pyrogp.kernels.base import Kernel
from pyrogp.ops import triangular, vecchia
from pyrogp.ops.operator import broadcast_shapes

_CHUNK = 2**21  # The most covariances that the PyTorch path holds at once.


class Factor(NamedTuple):
    """Each conditional's ``weights`` (..., n, m) on its neighbours, and its ``variance`` (..., n)."""

    weights: Tensor
    variance: Tensor


def _check(values: Tensor, floor: float = -math.inf) -> Tensor:
    if validating() and not torch.jit.is_tracing() and not (values > floor).all():
        raise torch.linalg.LinAlgError(
            "A neighbourhood's covariance is numerically singular: sites nearly coincide, or the kernel is "
            "very smooth. Raise the field's jitter."
        )
    return values


class Conditionals:
    """A process with independent noise, divided at each site by its ``amplitude``.

    Args:
        kernel: For the sites that blocks refer to.
        jitter: Every variance is multiplied by ``1 + jitter``, before the noise is added.
        noise_variance: Of shape (..., sites) or (..., 1).
        dim: The number of input columns.
    """

    def __init__(self, kernel: Kernel, jitter: float, noise_variance: Tensor, dim: int) -> None:
        self.kernel, self.jitter, self.noise_variance = kernel, jitter, noise_variance
        self._fused = kernel._fused(dim) if noise_variance.device.type == "cpu" else None
        self.amplitude = noise_variance.new_ones(1) if self._fused is None else self._fused.amplitude

    @lazy_property
    def _diagonal(self) -> Tensor:
        assert self._fused is not None
        return (1 + self.jitter) * self._fused.variance + self.noise_variance / self.amplitude.square()

    def _table(self, value: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor, float]:
        assert self._fused is not None
        columns = value[..., None], self._diagonal[..., None], self._fused.metric
        shape = broadcast_shapes(*(column.shape[:-1] for column in columns), (len(blocks.points),))
        return self._fused.axes, torch.cat([c.expand(*shape, -1) for c in columns], -1), self._fused.nu

    def factor(self, blocks: Blocks, positive: bool = False) -> Factor:
        """The conditionals of the scaled process. A density needs their variances to be ``positive``."""
        if self._fused is not None:
            table = self._table(self.amplitude.new_zeros(1), blocks)
            weights, variance = vecchia.factor(*table, blocks.tiles, blocks.count)
        else:
            weights, variance = self._in_chunks(blocks)
        return Factor(weights, _check(variance, 0.0 if positive else -math.inf))

    def log_density(self, blocks: Blocks, residual: Tensor) -> Tensor:
        """The log density without its 2π, where block i is that of site i."""
        value = residual / self.amplitude
        log_amplitude = blocks.count * self.amplitude.log().mean(-1)
        batch = broadcast_shapes(self.kernel.batch_shape, self.noise_variance.shape[:-1])
        if self._fused is not None and broadcast_shapes(batch, value.shape[:-1]).numel() == batch.numel():
            return _check(vecchia.log_density(*self._table(value, blocks), blocks.tiles)) - log_amplitude
        weights, variance = self.factor(blocks, positive=True)
        error = value - triangular.multiply(weights, blocks.neighbors, value)
        return -0.5 * (variance.log() + error.square() / variance).sum(-1) - log_amplitude

    def _in_chunks(self, blocks: Blocks) -> tuple[Tensor, Tensor]:
        device = self.noise_variance.device
        points = torch.from_numpy(blocks.points).to(device)
        members = torch.from_numpy(blocks.members).long().to(device)
        batch = broadcast_shapes(self.kernel.batch_shape, self.noise_variance.shape[:-1])
        step = max(1, _CHUNK // (int(batch.numel()) * (blocks.width + 1) ** 2))
        if blocks.count <= step:
            return self._chunk(points, members)
        from torch.utils.checkpoint import checkpoint

        # Recomputing a chunk keeps the gradient's memory bounded.
        options: dict[str, Any] = {"use_reentrant": False, "preserve_rng_state": False}
        parts = [checkpoint(self._chunk, points, chunk, **options) for chunk in members.split(step)]
        return torch.cat([part[0] for part in parts], -2), torch.cat([part[1] for part in parts], -1)

    def _chunk(self, points: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        real, sites = members >= 0, members.clamp(min=0)
        kernel, x = self.kernel._at(sites), points[sites]
        matrix = kernel._matrix(x, x, kernel)
        noise = self.noise_variance.expand(*self.noise_variance.shape[:-1], len(points))[..., sites]
        extra = torch.where(real, self.jitter * matrix.diagonal(0, -2, -1) + noise, 1.0)
        matrix = matrix * (real[:, :, None] & real[:, None, :]) + torch.diag_embed(extra)
        lower, failed = torch.linalg.cholesky_ex(matrix[..., 1:, 1:])
        half = torch.linalg.solve_triangular(lower, matrix[..., 1:, :1], upper=False)
        weights = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
        return weights, torch.where(failed > 0, torch.nan, matrix[..., 0, 0] - half.square().sum((-2, -1)))
