"""The exact Gaussian process on one input, in linear time."""

from typing import Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_points, device_of, float_dtype
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.series.form import Timeline, form_of
from pyrogp.distributions.series.marginal import SeriesMarginal
from pyrogp.distributions.series.smoothing import ReplayingSmoother
from pyrogp.distributions.series.transport import SeriesTransport
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.kernels import covariance
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.ops.series import Factor

_TOLERANCE = 1e-8


class StateSpaceGP(GaussianField):
    """A Gaussian process on one input, such as time, in O(n) for sums and products of kernels.

    It is exact for Matérn kernels with ν = 1/2, 3/2, ..., 11/2. A ``Periodic`` kernel is a sum of as many
    harmonics as ``tolerance`` asks for, and adds a jitter of 1e-11 of the variance.

    Every member is a Kalman filter or smoother, whose cost for each row
    is the square of the state's size. A Matérn kernel's is ν + ½, a harmonic's is 2, and they add and
    multiply as the kernels do.

    Args:
        x: Inputs of shape (n,), in any order and with repeats. Each row is a site.
        kernel: Sums and products of ``Matern`` and ``Periodic``.
        loc: The mean, a scalar or of shape (..., n).
        tolerance: The share of a periodic term's variance that its harmonics may leave out.

    Example:
        >>> years = torch.tensor([0.0, 0.3, 0.3, 1.7, 2.1])
        >>> kernel = Matern(1.5, 10.0) + Periodic(1.0) * Matern(0.5, 20.0)
        >>> posterior = StateSpaceGP(years, kernel).marginal(0.1).posterior([1.0, 2.1, 1.9, 0.4, 1.6])
        >>> trend, cycle = posterior.components
        >>> posterior.predict([3.0, 4.0]).mean.shape
        torch.Size([2])

    Reference:
        Hartikainen and Särkkä, "Kalman filtering and smoothing solutions to temporal Gaussian process
        regression models"; Solin and Särkkä, "Explicit link between periodic covariance functions and state
        space models".
    """

    def __init__(
        self, x: ArrayLike, kernel: KernelLike, loc: ArrayLike = 0.0, *, tolerance: float = _TOLERANCE
    ) -> None:
        self.kernel = as_kernel(kernel)
        device = device_of(x, self.kernel, loc)
        self.x = as_points(x, "x", 1)[:, 0].to(device)
        if len(self.x) == 0:
            raise ValueError("x is empty; a field needs at least one input.")
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be between 0 and 1, but is {tolerance}.")
        self.tolerance = float(tolerance)
        self._form = form_of(self.kernel, self.tolerance, device)
        self._timeline = Timeline(self.x)
        super().__init__(
            loc, self.kernel.batch_shape, self.x.shape, float_dtype(x, self.kernel.dtype), device
        )

    def marginal(
        self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0
    ) -> SeriesMarginal:
        """As :meth:`GaussianField.marginal`. Its posterior also has that of each term of the kernel."""
        return SeriesMarginal(self, noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        """As :meth:`GaussianField.predict`. If ``loc`` varies by site, give that of ``x_new``."""
        residual = self._accept(value, "value", self.event_shape) - self.loc
        times = self._read_times(x_new, "x_new")
        given = ReplayingSmoother(self, residual, times)
        return Shifted(
            given, self._loc_at(len(times), loc), self.batch_shape, float_dtype(self._dtype, value)
        )

    def _read_times(self, x: ArrayLike, name: str) -> Tensor:
        return as_points(x, name, 1)[:, 0].to(self._device)

    @lazy_property
    def _factor(self) -> Factor:
        return Factor(self._form, self._timeline.steps, self.x.new_zeros(1))

    @property
    def _variance(self) -> Tensor:
        return covariance.diagonal(self.kernel, self.x[:1, None])

    def _color(self, noise: Tensor) -> Tensor:
        return self._timeline.unsort(self._factor.color(self._timeline.sort(noise)))

    def _whiten(self, residual: Tensor) -> Tensor:
        return self._timeline.unsort(self._factor.whiten(self._timeline.sort(residual)))

    @property
    def _log_jacobian(self) -> Tensor:
        return -0.5 * self._factor.variances.log().sum(-1)

    def _log_density(self, residual: Tensor) -> Tensor:
        return self._factor.evidence(self._timeline.sort(residual))

    @property
    def _precision_diagonal(self) -> Tensor:
        return self._timeline.unsort(self._factor.smooth().precisions)

    @property
    def _has_transport(self) -> bool:
        return True

    def _transport(self, surrogate: Surrogate) -> Transport:
        return SeriesTransport(self, surrogate)

    def _check_continued(self, onto: Self) -> None:
        covariance.continued(self.kernel, onto.kernel, len(onto.x), "The new x")

    def _same_sites(self, onto: Self) -> bool:
        return not onto.x.requires_grad and torch.equal(self.x, onto.x)

    def _extend(self, residual: Tensor, onto: Self) -> Gaussian:
        self._check_continued(onto)
        return ReplayingSmoother(self, residual, onto.x)
