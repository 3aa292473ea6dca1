"""A Gaussian process at any rows, given its whitened values at inducing points."""

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, as_points, as_tensor
from pyrogp.kernels import Kernel, covariance
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.ops import dense
from pyrogp.ops.dense import TINY
from pyrogp.sparse.rows import Affine


def factor_with_jitter(matrix: Tensor, jitter: float) -> Tensor:
    """The Cholesky factor of a covariance whose variances are multiplied by ``1 + jitter``."""
    return dense.cholesky(matrix + torch.diag_embed(jitter * matrix.diagonal(0, -2, -1)))


class Conditional:
    """A process given its values at inducing points: ``loc + L @ values``, with L the kernel's factor there.

    Call it on inputs (n, d) for their marginals. Those have a ``mean`` in O(n M), a ``variance`` in O(n M²),
    and ``affine(offset, amplitude)`` to shift and stretch them row by row. Everything is differentiable and
    deterministic, and a failed factorisation is a rejection to every sampler.

    Args:
        points: The M inducing points.
        kernel: A pyrogp or GPyTorch kernel.
        values: Of shape (..., M), with a standard normal prior.
        loc: The mean, of the batch shape.
        jitter: The inducing values' variances are multiplied by ``1 + jitter``.

    Example:
        >>> process = sparse.Conditional(torch.rand(5, 1), RBF(0.3), values=torch.randn(5))
        >>> process(torch.rand(20, 1)).mean.shape
        torch.Size([20])
    """

    def __init__(
        self,
        points: Tensor,
        kernel: KernelLike,
        values: Tensor | None,
        loc: ArrayLike = 0.0,
        jitter: float = 1e-6,
    ) -> None:
        self.points = points.double()
        self.kernel = as_kernel(kernel)
        self.values = values
        self.loc = as_tensor(loc, "loc").to(points.device)[..., None]
        self.jitter = as_jitter(jitter)

    def __call__(self, x: ArrayLike) -> "Marginals":
        return Marginals(self, self._read(x), self.kernel)

    def _read(self, x: ArrayLike) -> Tensor:
        return as_points(x, "x", self.points.shape[1]).to(self.points.device)

    @property
    def _whitened(self) -> Tensor:
        if self.values is None:
            raise ValueError("The process has no inducing values. Give it values of shape (..., M).")
        return self.values.double()

    @lazy_property
    def _factor(self) -> Tensor:
        return factor_with_jitter(covariance.matrix(self.kernel, self.points, self.points), self.jitter)

    @lazy_property
    def _weights(self) -> Tensor:
        """The weight of each inducing point's kernel function in the mean."""
        return dense.solve(self._factor.mT, self._whitened, upper=True)


class Marginals:
    """The independent normals of a process at the rows ``x``, computed on first use.

    Args:
        kernel: The process's kernel, with the rows' own values if it has one a site.
        row_map: What is then done to each row's value, if anything.

    Example:
        >>> process = sparse.Conditional(torch.rand(5, 1), RBF(0.3), values=torch.randn(5))
        >>> f = process(torch.rand(20, 1))
        >>> torch.allclose(f.affine(offset=1.0).mean, f.mean + 1)
        True
    """

    def __init__(
        self, process: Conditional, x: Tensor, kernel: Kernel, row_map: Affine | None = None
    ) -> None:
        self._process = process
        self._x = x
        self._kernel = kernel
        self._row_map = row_map

    @lazy_property
    def mean(self) -> Tensor:
        mean = self._process_mean()
        return mean if self._row_map is None else self._row_map.apply(mean)

    @lazy_property
    def variance(self) -> Tensor:
        variance = self._process_variance()
        if self._row_map is not None:
            variance = self._row_map.amplitude.square() * variance
        return variance.clamp(min=TINY)

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    def affine(self, offset: ArrayLike = 0.0, amplitude: ArrayLike = 1.0) -> "Marginals":
        """The marginals of ``offset + amplitude * f``. Each is a scalar, or one value a row."""
        row_map = Affine.read(offset, amplitude, len(self._x), self._x.device).after(self._row_map)
        return type(self)(self._process, self._x, self._kernel, row_map)

    def at(self, rows: Tensor) -> "Marginals":
        """The marginals of some of the rows."""
        row_map = None if self._row_map is None else self._row_map.at(rows)
        return type(self)(self._process, self._x[rows], covariance.at_sites(self._kernel, rows), row_map)

    @lazy_property
    def _cross(self) -> Tensor:
        """The covariance (..., M, n) of the inducing values with the rows."""
        return covariance.matrix(self._process.kernel, self._process.points, self._x, self._kernel)

    @lazy_property
    def _loadings(self) -> Tensor:
        """The covariance of the whitened inducing values with the rows."""
        identity = torch.eye(len(self._process.points)).to(self._x)
        return torch.linalg.solve_triangular(self._process._factor, identity, upper=False) @ self._cross

    @property
    def _prior_variance(self) -> Tensor:
        return covariance.diagonal(self._kernel, self._x)

    @property
    def _prior_mean_and_amplitude(self) -> Affine:
        """Each row's value as a map of the process less its ``loc``."""
        centred = Affine(self._process.loc, self._x.new_ones(()))
        return centred if self._row_map is None else self._row_map.after(centred)

    def _process_mean(self) -> Tensor:
        return self._process.loc + (self._process._weights[..., None, :] @ self._cross)[..., 0, :]

    def _process_variance(self) -> Tensor:
        return self._prior_variance - self._loadings.square().sum(-2)
