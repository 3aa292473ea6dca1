"""The exact Gaussian process, and its marginal and posterior."""

from typing import Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, as_point_batch, check_memory, device_of, float_dtype
from pyrogp._util.maps import check_same_crs, crs_of
from pyrogp._util.transforms import varies
from pyrogp.distributions.dense.kriging import DenseEvidence, DenseKriging, ReplayingKriging
from pyrogp.distributions.dense.root import DenseRoot
from pyrogp.distributions.extension import is_building_targets
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.marginal import Marginal, Posterior, left_out_density
from pyrogp.distributions.square_root import Root
from pyrogp.distributions.transport import MatrixTransport, Surrogate, Transport
from pyrogp.geometry.degrees import warn_of_degrees
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel, KernelLike, as_kernel
from pyrogp.ops import dense, normal
from pyrogp.ops.operator import broadcast_shapes


def _check_size(batch_shape: torch.Size, size: int, remedy: str) -> None:
    """Refuse a density whose matrices, about six with the gradient's, cannot fit in memory."""
    check_memory(6 * batch_shape.numel() * size**2, f"A dense covariance over {size:,} points", remedy)


def _inverse_diagonal(factor: Tensor) -> Tensor:
    """The diagonal of a matrix's inverse, from its lower Cholesky factor."""
    identity = dense.identity(factor.shape[-1], factor)
    return torch.linalg.solve_triangular(factor, identity, upper=False).square().sum(-2)


class DenseGP(GaussianField):
    """A Gaussian process with any kernel at any inputs, in O(n³) time and O(n²) memory.

    Predictions have exact means and variances. Their joint draws are exact for up to 256 points, and beyond
    that take about linear time by approximating some correlations.

    Args:
        x: Inputs of shape (n,) or (n, d). With shape (..., n, d), each member of the batch has its own.
        kernel: A pyrogp or GPyTorch kernel, or a function of two inputs.
        jitter: Every variance is multiplied by ``1 + jitter``. It never grows by itself.
        loc: The mean, a scalar or of shape (..., n).

    Example:
        >>> DenseGP([0.0, 1.0], RBF(1.0)).predict([2.0, 0.0], [0.5]).mean.round(decimals=2)
        tensor([1.1000])
    """

    _crs: str | None = None

    def __init__(self, x: ArrayLike, kernel: KernelLike, jitter: float = 1e-6, loc: ArrayLike = 0.0) -> None:
        self.kernel = as_kernel(kernel)
        device = device_of(x, self.kernel, loc)
        self.x = as_point_batch(x, "x").to(device)
        if self.x.numel() == 0:
            raise ValueError("x is empty; a field needs at least one input.")
        warn_of_degrees(x, "x", self.x)
        self._crs = crs_of(x)
        self.jitter = as_jitter(jitter)
        covariance.check_sites(self.kernel, self.x.shape[-2], "x")
        self._covariance_batch = broadcast_shapes(self.kernel.batch_shape, self.x.shape[:-2])
        if not is_building_targets():
            self._check_size()
        dtype = float_dtype(x, self.kernel.dtype)
        super().__init__(loc, self._covariance_batch, self.x.shape[-2:-1], dtype, device)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        self._check_follows_kernel(DenseGP, "marginal")
        return _DenseMarginal(self, noise_scale, at, offset)

    def predict(
        self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: KernelLike | None = None
    ) -> Gaussian:
        """As :meth:`GaussianField.predict`. If ``loc`` or ``kernel`` vary by site, give those at x_new."""
        self._check_follows_kernel(DenseGP, "predict")
        evidence = self._evidence(self._accept(value, "value", self.event_shape) - self.loc)
        return self._predict(evidence, x_new, loc, kernel, self.batch_shape, float_dtype(self._dtype, value))

    def square_root(self) -> Root:
        if self._suits_root_of(DenseGP, "_factor", "_covariance", "_covariance_at"):
            return DenseRoot(self.x.flatten(0, -2), self.kernel, self.jitter)
        return super().square_root()

    def _check_size(self) -> None:
        _check_size(
            self._covariance_batch, self.x.shape[-2], "Use a sparse field, such as NNGP, or SparseGP."
        )

    def _covariance_at(self, x: Tensor, kernel: Kernel) -> Tensor:
        return covariance.member_square(kernel, x, self.jitter)

    def _variance_at(self, x: Tensor, kernel: Kernel) -> Tensor:
        return (1 + self.jitter) * covariance.member_diagonal(kernel, x)

    @lazy_property
    def _covariance(self) -> Tensor:
        self._check_size()
        return self._covariance_at(self.x, self.kernel)

    @lazy_property
    def _factor(self) -> Tensor:
        return dense.cholesky(self._covariance)

    @property
    def site_variance(self) -> Tensor:
        return self._variance_at(self.x, self.kernel)

    @property
    def log_jacobian(self) -> Tensor:
        return -dense.log_diagonal(self._factor)

    @property
    def _precision_diagonal(self) -> Tensor:
        return _inverse_diagonal(self._factor)

    def color_residual(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._factor, noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return dense.solve(self._factor, residual)

    has_cheap_transport = True

    def make_transport(self, surrogate: Surrogate) -> Transport:
        return MatrixTransport(self, self._factor, surrogate)

    def _evidence(self, residual: Tensor) -> DenseEvidence:
        return DenseEvidence(self.x, None, self._factor, self.whiten_residual(residual))

    def _read_targets(self, x: ArrayLike, kernel: KernelLike | None, name: str) -> tuple[Tensor, Kernel]:
        """Check new inputs and the kernel that continues this field's there."""
        check_same_crs(self._crs, crs_of(x), name)
        points = as_point_batch(x, name, self.x.shape[-1]).to(self._device)
        return points, covariance.continued(self.kernel, kernel, points.shape[-2], name)

    def _predict(
        self,
        evidence: DenseEvidence,
        x_new: ArrayLike,
        loc: ArrayLike,
        kernel: KernelLike | None,
        batch_shape: torch.Size,
        dtype: torch.dtype | None,
    ) -> Gaussian:
        kriging = DenseKriging(self, evidence, *self._read_targets(x_new, kernel, "x_new"))
        return Shifted(kriging, self._loc_at(kriging.event_shape[0], loc), batch_shape, dtype)

    def _same_sites(self, onto: Self) -> bool:
        return not varies(onto.x) and torch.equal(self.x, onto.x)

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian:
        self._check_follows_kernel(DenseGP, "extend_residual")
        x, kernel = self._read_targets(onto.x, onto.kernel, "The new x")
        return ReplayingKriging(self, self._evidence(residual), residual, x, kernel)


class _DenseMarginal(Marginal):
    """Noisy rows of a dense field. The field's jitter is independent from row to row, like the noise."""

    field: DenseGP

    def __init__(self, field: DenseGP, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        if at is None:
            self._x = field.x
            loc = field.loc
        else:
            self._x, _ = field._read_targets(at, None, "at")
            field = field.expand(broadcast_shapes(field.batch_shape, self._x.shape[:-2]))
            loc = field._loc_at(self._x.shape[-2])
        super().__init__(field, noise_scale, self._x.shape[-2:-1], at)
        self._loc = loc + self._read_offset(offset)

    @property
    def site_variance(self) -> Tensor:
        return self.field._variance_at(self._x, self.field.kernel) + self.noise_scale.square()

    def _signal(self) -> Tensor:
        """The covariance of the rows, without their noise."""
        _check_size(self.batch_shape, self._x.shape[-2], "Observe a sparse field, or fewer rows.")
        field = self.field
        return field._covariance if self._x is field.x else field._covariance_at(self._x, field.kernel)

    def _factor(self, present: Tensor) -> Tensor:
        return normal.factor(self._signal(), self.noise_scale.square(), present)

    def color_residual(self, noise: Tensor) -> Tensor:
        present = torch.ones(self.event_shape, dtype=torch.bool, device=noise.device)
        return dense.multiply(self._factor(present), noise)

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        return normal.log_density(self._signal(), self.noise_scale.square(), present, residual)

    def _evidence(self, residual: Tensor, present: Tensor) -> DenseEvidence:
        factor = self._factor(present)
        return DenseEvidence(self._x, present, factor, dense.solve(factor, residual))

    def make_posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _DensePosterior(self, residual, present, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        x, kernel = self.field._read_targets(onto._x, onto.field.kernel, "The new input")
        return DenseKriging(self.field, self._evidence(residual, present), x, kernel)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        factor = self._factor(present)
        return left_out_density(dense.solve_both(factor, residual), _inverse_diagonal(factor))


class _DensePosterior(Posterior):
    """A dense field given noisy rows."""

    field: DenseGP

    def __init__(
        self, marginal: _DenseMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._evidence = marginal._evidence(residual, present)
        self._at_sites = Shifted(DenseKriging.at_sites(self.field, self._evidence), self.field.loc)

    def predict(
        self, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: KernelLike | None = None
    ) -> Gaussian:
        return self.field._predict(self._evidence, x_new, loc, kernel, self.batch_shape, self._dtype)
