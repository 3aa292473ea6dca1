"""Kernels whose range and scale vary from site to site."""

import copy
from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, device_of, float_dtype, validating
from pyrogp._util.shapes import per_site
from pyrogp.kernels.base import Fused, Kernel
from pyrogp.kernels.stationary import RBF, Matern, lift
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes


class Nonstationary(Kernel):
    """Paciorek's kernel, in which each site has its own length scale and standard deviation.

    With A = ℓ² I at each of two sites and S their mean, the covariance is
    ``scale scale' |A|^¼ |A'|^¼ |S|^-½ base(√(Δᵀ S⁻¹ Δ))``. Constant values give the stationary kernel.

    Args:
        base: ``RBF()`` or ``Matern(nu)``. A length scale or scale of its own multiplies the sites'.
        log_length_scale: log ℓ, a scalar or of shape (..., sites).
        scale: The standard deviation, a scalar or of shape (..., sites).

    Reference:
        Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian process".
    """

    def __init__(self, base: RBF | Matern, log_length_scale: ArrayLike, scale: ArrayLike = 1.0) -> None:
        lengths = as_parameter(log_length_scale, "log_length_scale")
        scales = as_parameter(scale, "scale", positive=True)
        longest = max(
            lengths.shape, scales.shape, (1,), key=lambda shape: (len(shape), shape[-1:] != (1,), shape[-1:])
        )
        lengths = per_site(lengths, "log_length_scale", longest[-1:])
        self._setup(base, lengths[..., None], scales, longest[-1], log_length_scale, scale)

    @staticmethod
    def elliptic(base: RBF | Matern, log_metric: ArrayLike, scale: ArrayLike = 1.0) -> "Nonstationary":
        """The kernel whose range is an ellipse, A = exp(log_metric), with eigenvalues ℓ².

        Args:
            base: ``RBF()`` or ``Matern(nu)``.
            log_metric: Symmetric matrices of shape (..., sites, d, d), or one of shape (d, d).
                ``2 log ℓ · I`` is round.
            scale: The standard deviation, a scalar or of shape (..., sites).
        """
        return _Elliptic(base, log_metric, scale)

    @classmethod
    def _of(cls, base: RBF | Matern, log_length_scale: Tensor) -> "Nonstationary":
        """From a tensor whose last axis is known to be sites, whatever plates are open."""
        kernel, one = cls.__new__(cls), log_length_scale.new_ones(1)
        kernel._setup(base, log_length_scale[..., None], one, log_length_scale.shape[-1], log_length_scale)
        return kernel

    def _setup(self, base: RBF | Matern, ranges: Tensor, scale: Tensor, count: int, *given: Any) -> None:
        """``ranges`` is (..., sites, k), where sites may be 1."""
        if not isinstance(base, RBF | Matern):
            raise ValueError(
                f"base must be RBF() or Matern(nu), which are valid in any dimension, not {base}."
            )
        self.base, self.device = base, device_of(base, *given)
        self.dtype, self._ranges = float_dtype(base.dtype, *given), ranges.to(self.device)
        self._scale = per_site(scale.to(self.device), "scale", (count,), ranges.shape[:-2])
        self.batch_shape = broadcast_shapes(base.batch_shape, ranges.shape[:-2], self._scale.shape[:-1])
        self.num_sites = count if max(ranges.shape[-2], self._scale.shape[-1]) > 1 else None

    def _with(self, ranges: Tensor, scale: Tensor, **changes: Any) -> "Nonstationary":
        changed = copy.copy(self)
        vars(changed).update(_ranges=ranges, _scale=scale, **changes)
        return changed

    def _at(self, index: Tensor) -> Kernel:
        def take(value: Tensor) -> Tensor:
            if value.shape[-2] == 1:
                return value.unflatten(-2, (1,) * index.dim())
            return value.index_select(-2, index.flatten().to(value.device)).unflatten(-2, index.shape)

        count = self.num_sites and index.shape[-1]
        return self._with(take(self._ranges), take(self._scale[..., None])[..., 0], num_sites=count)

    def _join(self, other: Any, sizes: tuple[int, int]) -> Kernel:
        batch = broadcast_shapes(self.batch_shape, other.batch_shape)
        parts = list(zip((self, other), sizes, strict=True))
        ranges = torch.cat([kernel._ranges.expand(*batch, size, -1) for kernel, size in parts], -2)
        scale = torch.cat([kernel._scale.expand(*batch, size) for kernel, size in parts], -1)
        return self._with(ranges, scale, batch_shape=batch, num_sites=sum(sizes))

    def _form(self) -> Any:
        return type(self), self.base._form(), self._ranges.shape[-1]

    def _compare(self, x1: Tensor, x2: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The ratio of determinants and ΔᵀS⁻¹Δ, from ranges that broadcast to (..., n, m, k)."""
        first, second = first[..., 0].exp(), second[..., 0].exp()
        inverse = (0.5 * first.square() + 0.5 * second.square()).reciprocal()
        ratio, dim = first * second * inverse, len(self.base._dims(x1.shape[-1]))
        overlap = ratio.sqrt() if dim == 1 else ratio if dim == 2 else ratio ** (dim / 2)
        return overlap, self.base._square(x1, x2) * inverse

    def _matrix(self, x1: Tensor, x2: Tensor, other: Any) -> Tensor:
        ranges = self._ranges.unsqueeze(-2).to(x1.device), other._ranges.unsqueeze(-3).to(x1.device)
        overlap, square = self._compare(x1, x2, *ranges)
        scales = (self._scale[..., :, None] * other._scale[..., None, :]).to(x1.device)
        return scales * lift(self.base.scale.square(), x1) * overlap * self.base._correlation(square)

    def _diagonal(self, x: Tensor) -> Tensor:
        variance = (self._scale.to(x.device) * lift(self.base.scale, x[..., 0])).square()
        return variance.expand(*self.batch_shape, *x.shape[:-1])

    def _metric(self, dim: int) -> tuple[Tensor, Tensor] | None:
        """The entries of A that the compiled loop takes, and log |A|^¼."""
        return (2 * self._ranges).exp(), self._ranges[..., 0] * (dim / 2)

    def _fused(self, dim: int) -> Fused | None:
        base = self.base._fused(dim)
        if base is None or len(self.base._dims(dim)) < dim or (metric := self._metric(dim)) is None:
            return None
        size = metric[1].exp()
        return Fused(base.nu, base.axes, metric[0], size**-2, base.amplitude * self._scale * size)

    def __repr__(self) -> str:
        return f"Nonstationary({self.base}, {self.num_sites or 'any'} sites)"


class _Elliptic(Nonstationary):
    """Its ranges are the entries of A and then log |A|."""

    def __init__(self, base: RBF | Matern, log_metric: ArrayLike, scale: ArrayLike) -> None:
        matrix, scales = as_parameter(log_metric, "log_metric"), as_parameter(scale, "scale", positive=True)
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"log_metric must have shape (..., sites, d, d), not {tuple(matrix.shape)}.")
        if validating() and not torch.allclose(matrix, matrix.mT, rtol=1e-4, atol=1e-4):
            raise ValueError("log_metric must be symmetric in its last two axes; use (m + m.mT) / 2.")
        matrix = matrix[None] if matrix.dim() == 2 else matrix
        matrix, self._dim = (matrix + matrix.mT) / 2, int(matrix.shape[-1])
        trace = matrix.diagonal(0, -2, -1).sum(-1, keepdim=True)
        ranges = torch.cat([dense.symmetric_exp(matrix).flatten(-2), trace], -1)
        count = matrix.shape[-3] if matrix.shape[-3] > 1 or scales.dim() == 0 else scales.shape[-1]
        self._setup(base, ranges, scales, count, log_metric, scale)

    def _unpack(self, ranges: Tensor, dim: int) -> Tensor:
        if dim != self._dim:
            raise ValueError(
                f"log_metric is {self._dim} × {self._dim}, but the kernel sees {dim} input columns."
            )
        return ranges[..., :-1].unflatten(-1, (dim, dim))

    def _compare(self, x1: Tensor, x2: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        dims = list(self.base._dims(x1.shape[-1]))
        axes = self.base._axes(x1.shape[-1]).to(x1.device).unflatten(-1, (1,) * x1.dim() + (-1,))
        steps = ((x1.unsqueeze(-2) - x2.unsqueeze(-3)) * axes)[..., dims]
        factor = dense.cholesky(self._unpack(first + second, len(dims)) / 2)
        square = torch.linalg.solve_triangular(factor, steps[..., None], upper=False).square().sum((-2, -1))
        return torch.exp((first[..., -1] + second[..., -1]) / 4 - dense.log_diagonal(factor)), square

    def _metric(self, dim: int) -> tuple[Tensor, Tensor] | None:
        if dim > 3 or self.base.active_dims is not None:
            return None
        a = self._unpack(self._ranges, dim)
        one = a.new_ones(()).expand(a.shape[:-2])
        pairs = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
        entries = [a[..., i, j] if j < dim else one * float(i == j) for i, j in pairs]
        return torch.stack(entries, -1), self._ranges[..., -1] / 4

    def __repr__(self) -> str:
        return super().__repr__().replace("Nonstationary", "Nonstationary.elliptic", 1)


def with_site_ranges(base: RBF | Matern, log_length_scale: Tensor) -> Nonstationary:
    """Paciorek's kernel from a tensor whose last axis is known to be sites, whatever plates are open."""
    return Nonstationary._of(base, log_length_scale)
