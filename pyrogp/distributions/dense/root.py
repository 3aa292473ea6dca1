"""The root of a dense field, for which a Cholesky factorisation is the only step of cubic cost."""

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions.square_root import Root, Whitener
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.ops import dense

_STRIP_ENTRIES = 2**16  # The covariance is computed about so many entries at a time, which stay in the cache.
_LARGEST_CHEAP = 1500  # A larger dense field costs as much as an NNGP of 20,000 sites.
_RANK = 96
# A whitener of low rank serves if, in its last direction, the data have this share of the prior's precision.
_LARGEST_LEFT_OUT = 0.5


class _Cholesky:
    """The ``lower`` factor of a matrix, made in its place from its lower triangle.

    It calls SciPy, since PyTorch has no triangular product. To Fortran every matrix here is its transpose.
    """

    def __init__(self, matrix: Tensor) -> None:
        from scipy.linalg.lapack import dpotrf

        self._upper, failure = dpotrf(matrix.numpy().T, overwrite_a=True)
        self.lower = torch.from_numpy(self._upper.T)
        if failure or not self.lower.diagonal().isfinite().all():
            raise torch.linalg.LinAlgError(dense.SINGULAR)

    def times(self, columns: Tensor, transposed: bool) -> Tensor:
        from scipy.linalg.blas import dtrmm, dtrmv

        given = columns.detach().numpy()
        if columns.shape[1] == 1:
            return torch.from_numpy(dtrmv(self._upper, given[:, 0], trans=not transposed))[:, None]
        return torch.from_numpy(dtrmm(1.0, self._upper, given.T, side=1, trans_a=transposed).T)

    def solve(self, columns: Tensor, transposed: bool) -> Tensor:
        from scipy.linalg.blas import dtrsm

        given = columns.detach().numpy()
        return torch.from_numpy(dtrsm(1.0, self._upper, given.T, side=1, trans_a=transposed).T)


class DenseRoot(Root):
    """The lower Cholesky factor L of a dense field's covariance K. The field has no batch."""

    def __init__(self, x: Tensor, kernel: Kernel, jitter: float) -> None:
        self.size = len(x)
        self.noise_size = self.size
        self.is_costly = self.size > _LARGEST_CHEAP
        self._jitter = jitter
        self._strips = _lower_strips(x, kernel)
        lower = torch.zeros(self.size, self.size, dtype=torch.float64)
        for rows, strip in self._strips:
            lower[rows, : rows.stop] = strip.detach()
        lower.diagonal().mul_(1 + jitter)
        self._factor = _Cholesky(lower)
        # The directions that the data inform, strongest first, or None if they are too many to list.
        self._leading: Tensor | None = lower.new_zeros(self.size, 0)

    def times(self, columns: Tensor) -> Tensor:
        return self._factor.times(columns, transposed=False)

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self._factor.times(columns, transposed=True)

    def _slope_factors(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Columns a and b such that the trace of aᵀ S b is that of leftᵀ dL right, for S = L⁻¹ dK L⁻ᵀ.

        Any dL = L X with X + Xᵀ = S moves K alike. The Cholesky factor's own X is the lower triangle of S.
        That of a basis which starts with the leading directions is cheaper, and adds as little to the error
        of random probes. Half of S would add much more.
        """
        pulled = self.transposed_times(left)
        basis = self._leading
        if basis is None:
            return _half_lower(pulled @ right.T), torch.eye(self.size, dtype=torch.float64)
        left_along = basis.T @ pulled
        right_along = basis.T @ right
        first = [basis @ _half_lower(left_along @ right_along.T), pulled - basis @ left_along]
        second = [basis, 0.5 * (right + basis @ right_along)]
        return torch.cat(first, 1), torch.cat(second, 1)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        one, other = (self._factor.solve(part, transposed=True) for part in self._slope_factors(left, right))
        symmetric = _lower_of_symmetric_sum(one, other)
        symmetric.diagonal().mul_(0.5 * (1 + self._jitter))  # The other entries stand for two each.
        terms = [(strip * symmetric[rows, : rows.stop]).sum() for rows, strip in self._strips]
        return torch.stack(terms).sum()

    def whitener(self, precision: Tensor) -> Whitener:
        """The best that a sketch of the leading directions gives, or the exact one if they are too many."""
        weights = precision.sqrt()[:, None]
        sketch = torch.from_numpy(np.random.default_rng(0).standard_normal((self.size, _RANK)))
        basis = torch.linalg.qr(weights * self.times(self.transposed_times(weights * sketch))).Q
        directions, values, _ = torch.linalg.svd(self.transposed_times(weights * basis), full_matrices=False)
        if values[-1] ** 2 <= _LARGEST_LEFT_OUT:
            self._leading = directions
            return _LowRankWhitener(directions, values.square())
        self._leading = None
        gram = self.transposed_times(precision[:, None] * self._factor.lower).contiguous()
        gram.diagonal().add_(1.0)
        return _TriangularWhitener(_Cholesky(gram))


def _half_lower(matrix: Tensor) -> Tensor:
    """The lower triangle, with its diagonal halved."""
    lower = matrix.tril()
    lower.diagonal().mul_(0.5)
    return lower


def _lower_of_symmetric_sum(one: Tensor, other: Tensor) -> Tensor:
    """The lower triangle of one otherᵀ + other oneᵀ, with zeros above it."""
    from scipy.linalg.blas import dsyr2k

    return torch.from_numpy(dsyr2k(1.0, one.numpy().T, other.numpy().T, trans=1).T)


def _lower_strips(x: Tensor, kernel: Kernel) -> list[tuple[slice, Tensor]]:
    """The covariance without its jitter, a few rows at a time and as far as the diagonal."""
    size = len(x)
    sites = torch.arange(size)
    strips = []
    height = _STRIP_ENTRIES // size + 1
    for start in range(0, size, height):
        rows = slice(start, min(start + height, size))
        own = covariance.at_sites(kernel, sites[rows])
        earlier = covariance.at_sites(kernel, sites[: rows.stop])
        strip = covariance.matrix(own, x[rows], x[: rows.stop], earlier)
        strips.append((rows, strip.reshape(-1, rows.stop)))
    return strips


class _LowRankWhitener(Whitener):
    """The symmetric inverse root of I + U diag(precisions) Uᵀ, for orthonormal ``directions`` U."""

    def __init__(self, directions: Tensor, precisions: Tensor) -> None:
        self._directions = directions
        self._shrinkage = torch.rsqrt(1 + precisions)[:, None] - 1
        self.log_det = -0.5 * float(precisions.log1p().sum())

    def times(self, columns: Tensor) -> Tensor:
        return torch.addmm(columns, self._directions, self._shrinkage * (self._directions.T @ columns))

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self.times(columns)


class _TriangularWhitener(Whitener):
    """The inverse transpose of a precision's lower Cholesky factor."""

    def __init__(self, factor: _Cholesky) -> None:
        self._factor = factor
        self.log_det = -float(dense.log_diagonal(factor.lower))

    def times(self, columns: Tensor) -> Tensor:
        return self._factor.solve(columns, transposed=True)

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self._factor.solve(columns, transposed=False)
