"""Gaussian conditionals over blocks of sites: by the compiled loop if the kernel has one, else by PyTorch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.devices import runs_loops, working
from pyrogp._util.inputs import validating
from pyrogp._util.torch_internals import is_forward_mode, is_transforming
from pyrogp._util.transforms import everywhere
from pyrogp.geometry.blocks import Blocks
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.kernels.fused import Fused
from pyrogp.ops import triangular, vecchia
from pyrogp.ops.operator import broadcast_shapes

_CHUNK = 2**21  # The most covariances that the PyTorch path holds at once.

# Another device pays for each operation, so its chunks are larger, and few however many the sites.
_DEVICE_CHUNK = 2**24
_MOST_DEVICE_CHUNKS = 32


class Factor(NamedTuple):
    """Each conditional's ``weights`` (..., n, m) on its neighbours, and its ``variance`` (..., n)."""

    weights: Tensor
    variance: Tensor


def _check_above(values: Tensor, floor: float) -> None:
    """A failed factorisation leaves NaN, which is above no floor."""
    if validating() and not torch.jit.is_tracing() and not everywhere(values > floor):
        raise torch.linalg.LinAlgError(
            "A neighbourhood's covariance is numerically singular: sites nearly coincide, or the kernel is "
            "very smooth. Raise the field's jitter."
        )


def _condition(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the variance of each block's first member given the rest, from their covariances.

    The variance is that of the error which these very weights leave. So it is in float64 whatever the solve
    is in, and rounding in the weights raises it, and only to second order.
    """
    rounded = working(matrix)
    among = rounded[..., 1:, 1:]
    across = rounded[..., 1:, :1]
    if is_forward_mode():  # The quicker solve has wrong second derivatives in this mode.
        lower, failed = torch.linalg.cholesky_ex(among)
        half = torch.linalg.solve_triangular(lower, across, upper=False)
        solution = torch.linalg.solve_triangular(lower.mT, half, upper=True)
    else:
        solution, failed = torch.linalg.solve_ex(
            among, across
        )  # Its gradient is far cheaper than Cholesky's.
        if rounded.dtype == matrix.dtype:  # Unless it was rounded, it must be positive definite too.
            failed = torch.linalg.cholesky_ex(among.detach()).info
    weights = solution[..., 0].to(matrix.dtype)
    contrast = pad(-weights, (1, 0), value=1.0)
    variance = ((matrix @ contrast[..., None])[..., 0] * contrast).sum(-1)
    return weights, torch.where(failed > 0, torch.nan, variance)


class Conditionals:
    """The conditionals of a process with independent noise, once it is divided by its ``amplitude``.

    Args:
        kernel: For the sites that blocks refer to.
        jitter: Every variance is multiplied by ``1 + jitter``, before the noise is added.
        noise_variance: Of shape (..., sites) or (..., 1).
        dim: The number of input columns.
        moving_points: The blocks' coordinates, if results must be differentiable in them. For a sum or
            a product of kernels, only the PyTorch path has that derivative.

    Attributes:
        amplitude: The factor (..., sites or 1) that the compiled loop leaves out of the kernel, or else 1.
    """

    def __init__(
        self,
        kernel: Kernel,
        jitter: float,
        noise_variance: Tensor,
        dim: int,
        moving_points: Tensor | None = None,
    ) -> None:
        self.kernel = kernel
        self.jitter = jitter
        self.noise_variance = noise_variance
        self.batch_shape = broadcast_shapes(kernel.batch_shape, noise_variance.shape[:-1])
        self._moving_points = moving_points
        self._moving = 0 if moving_points is None else dim
        self.fused = covariance.fused(kernel, dim) if runs_loops(noise_variance) else None
        if self._moving and self.fused is not None and isinstance(self.fused.form, tuple):
            self.fused = None
        self.amplitude = noise_variance.new_ones(1) if self.fused is None else self.fused.amplitude

    def factor(self, blocks: Blocks, positive: bool = False) -> Factor:
        """The conditionals of the scaled process. A density needs their variances to be ``positive``."""
        if self.fused is None:
            weights, variance = self._factor_in_chunks(blocks)
        else:
            table = self._site_table(self.fused, self.amplitude.new_zeros(1), blocks)
            weights, variance = vecchia.factor(
                self.fused.axes,
                table,
                self.fused.form,
                blocks.tiles,
                blocks.count,
                blocks.groups,
                self._moving,
            )
        _check_above(variance, 0.0 if positive else -math.inf)
        return Factor(weights, variance)

    def factor_each(self, each: list[Blocks], members: torch.Size) -> list[Factor]:
        """The conditionals of each of the ``members``, which end the batch shape, on its own blocks."""
        leading = self.batch_shape[: -len(members)]

        def by_member(value: Tensor, event_dim: int) -> tuple[Tensor, ...]:
            event_shape = value.shape[-event_dim:]
            whole = value.expand(self.batch_shape + event_shape)
            return whole.reshape(*leading, len(each), *event_shape).unbind(len(leading))

        if self.fused is None:  # A kernel cannot be cut to one member, so each costs as much as all.
            whole = (self.factor(blocks, positive=True) for blocks in each)
            return [Factor(by_member(b, 2)[k], by_member(v, 1)[k]) for k, (b, v) in enumerate(whole)]
        tables = by_member(self._site_table(self.fused, self.amplitude.new_zeros(1), each[0]), 2)
        factors = [
            Factor(
                *vecchia.factor(axes, table, self.fused.form, blocks.tiles, blocks.count, None, self._moving)
            )
            for axes, table, blocks in zip(by_member(self.fused.axes, 1), tables, each, strict=True)
        ]
        _check_above(torch.stack([factor.variance for factor in factors]), 0.0)
        return factors

    def log_density(self, blocks: Blocks, residual: Tensor) -> Tensor:
        """The log density without its 2π, where block i is that of site i."""
        value = residual / self.amplitude
        log_amplitude = blocks.count * self.amplitude.log().mean(-1)
        num_values = broadcast_shapes(self.batch_shape, value.shape[:-1]).numel()
        if self.fused is not None and num_values == self.batch_shape.numel():  # No factor is used twice.
            table = self._site_table(self.fused, value, blocks)
            log_density = vecchia.log_density(
                self.fused.axes, table, self.fused.form, blocks.tiles, self._moving
            )
            _check_above(log_density, -math.inf)
            return log_density - log_amplitude
        weights, variance = self.factor(blocks, positive=True)
        error = value - triangular.multiply(weights, blocks.neighbors, value)
        return -0.5 * (variance.log() + error.square() / variance).sum(-1) - log_amplitude

    def _site_table(self, fused: Fused, value: Tensor, blocks: Blocks) -> Tensor:
        """Each site's value, variance and metric, as the compiled loop takes them."""
        signal = fused.variance
        if signal is None:
            signal = covariance.diagonal(self.kernel, blocks.points_on(value.device))
        variance = (1 + self.jitter) * signal + self.noise_variance / self.amplitude.square()
        columns = [value[..., None], variance[..., None], fused.metric]
        if self._moving_points is not None:
            columns.append(self._moving_points)
        shape = broadcast_shapes(*(column.shape[:-1] for column in columns), (len(blocks.points),))
        return torch.cat([column.expand(*shape, -1) for column in columns], -1)

    def _factor_in_chunks(self, blocks: Blocks) -> tuple[Tensor, Tensor]:
        device = self.noise_variance.device
        points = blocks.points_on(device) if self._moving_points is None else self._moving_points.to(device)
        members = blocks.members_on(device).long()
        block_size = int(self.batch_shape.numel()) * (blocks.width + 1) ** 2
        step = max(1, _CHUNK // block_size)
        if not runs_loops(points):
            step = max(_DEVICE_CHUNK // block_size, math.ceil(blocks.count / _MOST_DEVICE_CHUNKS))
        if blocks.count <= step or is_transforming():  # torch.func cannot recompute.
            return self._factor_chunk(points, members)
        from torch.utils.checkpoint import checkpoint

        # Recomputing a chunk keeps the gradient's memory bounded.
        parts = [
            checkpoint(self._factor_chunk, points, chunk, use_reentrant=False, preserve_rng_state=False)
            for chunk in members.split(step)
        ]
        weights, variances = zip(*parts, strict=True)
        return torch.cat(weights, -2), torch.cat(variances, -1)

    def _factor_chunk(self, points: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Padding, whose label is -1, is an independent site of unit variance."""
        is_site = members >= 0
        sites = members.clamp(min=0)
        x = points[sites]
        matrix = covariance.matrix(covariance.at_sites(self.kernel, sites), x, x)
        noise = self.noise_variance.expand(*self.noise_variance.shape[:-1], len(points))[..., sites]
        nugget = torch.where(is_site, self.jitter * matrix.diagonal(0, -2, -1) + noise, 1.0)
        matrix = matrix * (is_site[:, :, None] & is_site[:, None, :]) + torch.diag_embed(nugget)
        return _condition(matrix)
