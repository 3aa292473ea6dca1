"""The exact Gaussian process, by Cholesky factorisation."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, as_points, check_memory, device_of, float_dtype
from pyrogp.distributions.field import GaussianField, Marginal, Posterior
from pyrogp.distributions.gaussian import Gaussian, JointMoments
from pyrogp.distributions.transport import MatrixTransport, Surrogate, Transport
from pyrogp.kernels.base import Kernel, as_kernel
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes

_BLOCK = 2**22  # The most covariances that a prediction holds at once.


def _check_size(batch: torch.Size, n: int, remedy: str) -> None:
    check_memory(6 * batch.numel() * n**2, f"A dense covariance over {n:,} points", remedy)


class DenseGP(GaussianField):
    """A Gaussian process with any kernel at any inputs, in O(n³) time and O(n²) memory.

    Args:
        x: Inputs of shape (n,) or (n, d).
        kernel: A pyrogp or GPyTorch kernel.
        jitter: Every variance is multiplied by ``1 + jitter``. It never grows by itself.
        loc: The mean, a scalar or of shape (..., n).
    """

    def __init__(self, x: ArrayLike, kernel: Any, jitter: float = 1e-6, loc: ArrayLike = 0.0) -> None:
        self.kernel = as_kernel(kernel)
        device = device_of(x, self.kernel, loc)
        self.x = as_points(x, "x").to(device)
        if len(self.x) == 0:
            raise ValueError("x is empty; a field needs at least one input.")
        self.jitter = as_jitter(jitter)
        self.kernel._check_sites(len(self.x), "x")
        _check_size(self.kernel.batch_shape, len(self.x), "Use a sparse field, such as NNGP, or SparseGP.")
        super().__init__(
            loc, self.kernel.batch_shape, self.x.shape[:1], float_dtype(x, self.kernel.dtype), device
        )

    def _covariance_at(self, x: Tensor, kernel: Kernel) -> Tensor:
        matrix = kernel._matrix(x, x, kernel)
        return matrix + torch.diag_embed(self.jitter * matrix.diagonal(0, -2, -1))

    def _variance_at(self, x: Tensor, kernel: Kernel) -> Tensor:
        return (1 + self.jitter) * kernel._diagonal(x)

    @lazy_property
    def _covariance(self) -> Tensor:
        return self._covariance_at(self.x, self.kernel)

    @lazy_property
    def _factor(self) -> Tensor:
        return dense.cholesky(self._covariance)

    @property
    def _variance(self) -> Tensor:
        return self._variance_at(self.x, self.kernel)

    @property
    def _log_jacobian(self) -> Tensor:
        return -dense.log_diagonal(self._factor)

    def _color(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._factor, noise)

    def _whiten(self, residual: Tensor) -> Tensor:
        return dense.solve(self._factor, residual)

    _has_transport = True

    def _transport(self, surrogate: Surrogate) -> Transport:
        return MatrixTransport(self, self._factor, surrogate)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None) -> Marginal:
        return _DenseMarginal(self, noise_scale, at)

    def predict(
        self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: Any = None
    ) -> Gaussian:
        """As :meth:`GaussianField.predict`.

        If ``loc`` or ``kernel`` vary by site, give those of ``x_new``.
        """
        noise = self._whiten(self._accept(value, "value", self.event_shape) - self.loc)
        evidence = self.x, self.x.new_ones(len(self.x)), self._factor, noise
        return _Kriging(self, evidence, x_new, loc, kernel, self.batch_shape, float_dtype(self._dtype, value))


class _DenseMarginal(Marginal):
    field: DenseGP

    def __init__(self, field: DenseGP, noise_scale: ArrayLike, at: ArrayLike) -> None:
        self._x = field.x if at is None else as_points(at, "at", field.x.shape[1]).to(field._device)
        self._loc = field.loc if at is None else field._loc_at(len(self._x))
        if at is not None:
            field.kernel._continued(None, len(self._x), "at")
        super().__init__(field, noise_scale, self._x.shape[:1], at)
        _check_size(self.batch_shape, len(self._x), "Observe a sparse field, or fewer rows.")

    @property
    def _mean(self) -> Tensor:
        return self._loc

    @property
    def _variance(self) -> Tensor:
        return self.field._variance_at(self._x, self.field.kernel) + self.noise_scale.square()

    def _covariance(self, present: Tensor) -> Tensor:
        """The covariance of y, with each missing row replaced by an independent standard normal."""
        field = self.field
        signal = field._covariance if self._x is field.x else field._covariance_at(self._x, field.kernel)
        noise = torch.where(present, self.noise_scale.square(), 1.0)
        return signal * (present[..., :, None] & present[..., None, :]) + torch.diag_embed(noise)

    def _color(self, noise: Tensor) -> Tensor:
        present = torch.ones(self.event_shape, dtype=torch.bool, device=noise.device)
        return dense.multiply(dense.cholesky(self._covariance(present)), noise)

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        factor = dense.cholesky(self._covariance(present))
        return -dense.log_diagonal(factor) - 0.5 * dense.solve(factor, residual).square().sum(-1)

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _DensePosterior(self, residual, present, dtype)


class _DensePosterior(Posterior):
    field: DenseGP

    def __init__(
        self, marginal: _DenseMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        factor = dense.cholesky(marginal._covariance(present))
        self._evidence = marginal._x, present.double(), factor, dense.solve(factor, residual)

    @lazy_property
    def _at_sites(self) -> Gaussian:
        return _Kriging(self.field, self._evidence, None, None, None, self.batch_shape, self._dtype)

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: Any = None) -> Gaussian:
        return _Kriging(self.field, self._evidence, x_new, loc, kernel, self.batch_shape, self._dtype)


class _Kriging(JointMoments):
    """A dense field at ``x_new`` (None: its sites), given whitened evidence.

    The evidence is its inputs, a mask of those present, their covariance's factor, and the whitened values.
    """

    def __init__(
        self,
        field: DenseGP,
        evidence: tuple[Tensor, Tensor, Tensor, Tensor],
        x_new: ArrayLike,
        loc: ArrayLike,
        kernel: Any,
        batch_shape: torch.Size,
        dtype: torch.dtype | None,
    ) -> None:
        self._field = field
        self._seen, self._present, self._factor, self._noise = evidence
        self._x = field.x if x_new is None else as_points(x_new, "x_new", field.x.shape[1]).to(field._device)
        self._loc = field.loc if x_new is None else field._loc_at(len(self._x), loc)
        self._kernel = (
            field.kernel if x_new is None else field.kernel._continued(kernel, len(self._x), "x_new")
        )
        self._shares_jitter = x_new is None and self._seen is field.x
        batch_shape = broadcast_shapes(batch_shape, self._noise.shape[:-1], self._loc.shape[:-1])
        super().__init__(batch_shape, self._x.shape[:1], dtype, field._device)

    def _loadings(self, rows: slice) -> Tensor:
        """The covariance of the whitened evidence with a block of the new values."""
        if self._shares_jitter:
            cross = self._field._covariance[..., rows]
        else:
            kernel = self._kernel._at(torch.arange(len(self._x), device=self._device)[rows])
            cross = self._field.kernel._matrix(self._seen, self._x[rows], kernel)
        return torch.linalg.solve_triangular(self._factor, cross * self._present[..., None], upper=False)

    @lazy_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        step = max(1, _BLOCK // max(1, self._factor.shape[:-1].numel()))
        means, explained = [], []
        for start in range(0, max(len(self._x), 1), step):
            loadings = self._loadings(slice(start, start + step))
            means.append(dense.multiply(loadings.mT, self._noise))
            explained.append(loadings.square().sum(-2))
        variance = self._field._variance_at(self._x, self._kernel) - torch.cat(explained, -1)
        return self._loc + torch.cat(means, -1), variance.clamp(min=0)

    @lazy_property
    def _root(self) -> Tensor:
        _check_size(
            self._factor.shape[:-2], len(self._x), "Use mean and variance, or draw fewer points jointly."
        )
        loadings = self._loadings(slice(None))
        return dense.semidefinite_root(
            self._field._covariance_at(self._x, self._kernel) - loadings.mT @ loadings
        )

    def _color(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._root, noise)
