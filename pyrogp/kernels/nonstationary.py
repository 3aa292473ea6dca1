"""Kernels whose range and scale vary from site to site."""

import copy
from collections.abc import Hashable
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, device_of, float_dtype, validating
from pyrogp._util.shapes import per_site
from pyrogp._util.transforms import everywhere
from pyrogp.kernels.base import Kernel
from pyrogp.kernels.fused import Fused
from pyrogp.kernels.stationary import RBF, Matern
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes

_SYMMETRY_TOLERANCE = 1e-4  # Loose enough for products of float32 matrices.
_LOOP_ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))  # A 3 × 3 metric in the compiled loop.


def _count_sites(*shapes: torch.Size) -> int:
    """The last size of the parameter with the most axes, and of two such, the larger."""
    most_axes = max(len(shape) for shape in shapes)
    if most_axes == 0:
        return 1
    sizes = [shape[-1] for shape in shapes if len(shape) == most_axes and shape[-1] != 1]
    return max(sizes, default=1)


def _take_sites(value: Tensor, index: Tensor) -> Tensor:
    """Map (..., sites or 1, k) to (..., *index.shape, k), or to a shape that broadcasts to it."""
    if value.shape[-2] == 1:
        return value.unflatten(-2, (1,) * index.dim())
    return value.index_select(-2, index.flatten().to(value.device)).unflatten(-2, index.shape)


class Nonstationary(Kernel, is_family=True):
    """Paciorek's kernel, in which each site has its own length scale and standard deviation.

    With A = ℓ² I at each of two sites and S their mean, the covariance is
    ``scale scale' |A|^¼ |A'|^¼ |S|^-½ base(√(Δᵀ S⁻¹ Δ))``. Constant values give the stationary kernel.

    Args:
        base: ``RBF()`` or ``Matern(nu)``. A length scale or scale of its own multiplies the sites'.
        log_length_scale: log ℓ, a scalar or of shape (..., sites).
        scale: The standard deviation, a scalar or of shape (..., sites).

    Reference:
        Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian process".

    Example:
        >>> x = torch.rand(50, 2)
        >>> kernel = Nonstationary(Matern(1.5), log_length_scale=x[:, 0] - 2)
        >>> NNGP(NeighborGraph(x), kernel).sample().shape
        torch.Size([50])
    """

    def __init__(self, base: RBF | Matern, log_length_scale: ArrayLike, scale: ArrayLike = 1.0) -> None:
        lengths = as_parameter(log_length_scale, "log_length_scale")
        scales = as_parameter(scale, "scale", positive=True)
        count = _count_sites(lengths.shape, scales.shape)
        lengths = per_site(lengths, "log_length_scale", (count,))
        self._setup(base, lengths[..., None], scales, count, given=(log_length_scale, scale))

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

    def _setup(
        self, base: RBF | Matern, ranges: Tensor, scale: Tensor, count: int, given: tuple[ArrayLike, ...]
    ) -> None:
        """Keep ``ranges`` (..., sites or 1, k). The arguments as ``given`` set the dtype and device."""
        if not isinstance(base, RBF | Matern):
            raise ValueError(
                f"base must be RBF() or Matern(nu), which are valid in any dimension, not {base}."
            )
        self.base = base
        self.device = device_of(base, *given)
        self.dtype = float_dtype(base.dtype, *given)
        self._ranges = ranges.to(self.device)
        self._scale = per_site(scale.to(self.device), "scale", (count,), ranges.shape[:-2])
        self.batch_shape = broadcast_shapes(base.batch_shape, ranges.shape[:-2], self._scale.shape[:-1])
        varies = ranges.shape[-2] > 1 or self._scale.shape[-1] > 1
        self.num_sites = count if varies else None

    def _with(self, **changes: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _paired(self) -> Kernel:
        return self._with(base=self.base._paired())

    def _at(self, index: Tensor) -> Kernel:
        return self._with(
            _ranges=_take_sites(self._ranges, index),
            _scale=_take_sites(self._scale[..., None], index)[..., 0],
            num_sites=None if self.num_sites is None else index.shape[-1],
        )

    def _join(self, other: Self, sizes: tuple[int, int]) -> Kernel:
        batch = broadcast_shapes(self.batch_shape, other.batch_shape)
        parts = list(zip((self, other), sizes, strict=True))
        ranges = torch.cat([kernel._ranges.expand(*batch, size, -1) for kernel, size in parts], -2)
        scale = torch.cat([kernel._scale.expand(*batch, size) for kernel, size in parts], -1)
        return self._with(_ranges=ranges, _scale=scale, batch_shape=batch, num_sites=sum(sizes))

    def _form(self) -> Hashable:
        return type(self), self.base._form(), self._ranges.shape[-1]

    def _compare(self, x1: Tensor, x2: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The ratio of determinants and ΔᵀS⁻¹Δ, from ranges that broadcast to (..., n, m, k)."""
        first_length = first[..., 0].exp()
        second_length = second[..., 0].exp()
        inverse_mean = (0.5 * first_length.square() + 0.5 * second_length.square()).reciprocal()
        ratio = first_length * second_length * inverse_mean
        dim = len(self.base._dims(x1.shape[-1]))
        overlap = ratio.sqrt() if dim == 1 else ratio ** (dim / 2)  # A trace would call C's slow pow for ½.
        return overlap, self.base._square(x1, x2) * inverse_mean

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        first = self._ranges.unsqueeze(-2).to(x1.device)
        second = other._ranges.unsqueeze(-3).to(x1.device)
        overlap, square = self._compare(x1, x2, first, second)
        scales = (self._scale[..., :, None] * other._scale[..., None, :]).to(x1.device)
        return (
            scales
            * self.base._lift(self.base.scale.square(), x1)
            * overlap
            * self.base._correlation_between(x1, x2, square)
        )

    def _diagonal(self, x: Tensor) -> Tensor:
        variance = (self._scale.to(x.device) * self.base._lift(self.base.scale, x)[..., 0]).square()
        return self.base._over_rows(variance, x, self.batch_shape)

    def _metric(self, dim: int) -> tuple[Tensor, Tensor] | None:
        """The entries of A that the compiled loop takes, and log |A|^¼."""
        return (2 * self._ranges).exp(), self._ranges[..., 0] * (dim / 2)

    def _fused(self, dim: int) -> Fused | None:
        base = self.base._fused(dim)
        if base is None or self._family is None or len(self.base._dims(dim)) < dim:
            return None
        metric = self._metric(dim)
        if metric is None:
            return None
        entries, log_size = metric
        size = log_size.exp()
        return Fused(
            base.form, base.axes, entries, variance=size**-2, amplitude=base.amplitude * self._scale * size
        )

    def __repr__(self) -> str:
        return f"Nonstationary({self.base}, {self.num_sites or 'any'} sites)"


class _Elliptic(Nonstationary, is_family=True):
    """Paciorek's kernel with a matrix A at each site. Its ranges are A's entries and then log |A|."""

    def __init__(self, base: RBF | Matern, log_metric: ArrayLike, scale: ArrayLike) -> None:
        matrix = as_parameter(log_metric, "log_metric")
        scales = as_parameter(scale, "scale", positive=True)
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"log_metric must have shape (..., sites, d, d), not {tuple(matrix.shape)}.")
        if validating() and not everywhere(
            (matrix - matrix.mT).abs() <= _SYMMETRY_TOLERANCE * (1 + matrix.abs())
        ):
            raise ValueError("log_metric must be symmetric in its last two axes; use (m + m.mT) / 2.")
        if matrix.dim() == 2:
            matrix = matrix[None]
        matrix = (matrix + matrix.mT) / 2
        self._dim = int(matrix.shape[-1])
        trace = matrix.diagonal(0, -2, -1).sum(-1, keepdim=True)
        ranges = torch.cat([dense.symmetric_exp(matrix).flatten(-2), trace], -1)
        count = matrix.shape[-3]
        if count == 1 and scales.dim() > 0:
            count = scales.shape[-1]
        self._setup(base, ranges, scales, count, given=(log_metric, scale))

    def _unpack(self, ranges: Tensor, dim: int) -> Tensor:
        if dim != self._dim:
            raise ValueError(
                f"log_metric is {self._dim} × {self._dim}, but the kernel sees {dim} input columns."
            )
        return ranges[..., :-1].unflatten(-1, (dim, dim))

    def _compare(self, x1: Tensor, x2: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        dims = list(self.base._dims(x1.shape[-1]))
        by_column = self.base._axes(x1.shape[-1]).unbind(-1)
        axes = torch.stack([self.base._lift(inverse, x1) for inverse in by_column], -1)
        steps = ((x1.unsqueeze(-2) - x2.unsqueeze(-3)) * axes)[..., dims]
        factor = dense.cholesky(self._unpack(first + second, len(dims)) / 2)
        square = torch.linalg.solve_triangular(factor, steps[..., None], upper=False).square().sum((-2, -1))
        log_overlap = (first[..., -1] + second[..., -1]) / 4 - dense.log_diagonal(factor)
        return log_overlap.exp(), square

    def _metric(self, dim: int) -> tuple[Tensor, Tensor] | None:
        if dim > 3 or self.base.active_dims is not None:
            return None
        metric = self._unpack(self._ranges, dim)
        one = metric.new_ones(()).expand(metric.shape[:-2])
        # In fewer than three dimensions, the identity fills the rest.
        entries = [metric[..., i, j] if j < dim else one * float(i == j) for i, j in _LOOP_ENTRIES]
        return torch.stack(entries, -1), self._ranges[..., -1] / 4

    def __repr__(self) -> str:
        return super().__repr__().replace("Nonstationary", "Nonstationary.elliptic", 1)


def with_site_ranges(base: RBF | Matern, log_length_scale: Tensor) -> Nonstationary:
    """Paciorek's kernel from a tensor whose last axis is known to be sites, whatever plates are open."""
    kernel = Nonstationary.__new__(Nonstationary)
    one = log_length_scale.new_ones(1)
    kernel._setup(base, log_length_scale[..., None], one, log_length_scale.shape[-1], (log_length_scale,))
    return kernel
