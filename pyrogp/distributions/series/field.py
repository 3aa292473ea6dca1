"""The exact Gaussian process on one input, in linear time."""

import math
from typing import Self, cast

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_point_batch, device_of, float_dtype
from pyrogp._util.transforms import varies
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.marginal import Marginal, Posterior, left_out_density
from pyrogp.distributions.series.form import Timeline, form_of
from pyrogp.distributions.series.markov import matern_orders, state_precision
from pyrogp.distributions.series.smoothing import ReplayingSmoother, Rows, Smoother, TermSmoother
from pyrogp.distributions.series.transport import SeriesTransport
from pyrogp.distributions.sparse_form import MarkovForm
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.kernels import covariance
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.ops.operator import broadcast_shapes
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
        x: Inputs of shape (n,), in any order and with repeats. Each row is a site. With shape
            (..., n, 1), each member of the batch has its own.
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
        self.x = as_point_batch(x, "x", 1)[..., 0].to(device)
        if self.x.numel() == 0:
            raise ValueError("x is empty; a field needs at least one input.")
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be between 0 and 1, but is {tolerance}.")
        self.tolerance = float(tolerance)
        self._form = form_of(self.kernel, self.tolerance, device)
        self._timeline = Timeline(self.x)
        batch_shape = broadcast_shapes(self.kernel.batch_shape, self.x.shape[:-1])
        super().__init__(loc, batch_shape, self.x.shape[-1:], float_dtype(x, self.kernel.dtype), device)

    def marginal(
        self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0
    ) -> "SeriesMarginal":
        """As :meth:`GaussianField.marginal`. Its posterior also has that of each term of the kernel."""
        return SeriesMarginal(self, noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        """As :meth:`GaussianField.predict`. If ``loc`` varies by site, give that of ``x_new``."""
        residual = self._accept(value, "value", self.event_shape) - self.loc
        times = self._read_times(x_new, "x_new")
        given = ReplayingSmoother(self, residual, times)
        return Shifted(
            given, self._loc_at(times.shape[-1], loc), self.batch_shape, float_dtype(self._dtype, value)
        )

    def _read_times(self, x: ArrayLike, name: str) -> Tensor:
        return as_point_batch(x, name, 1)[..., 0].to(self._device)

    @lazy_property
    def _factor(self) -> Factor:
        return Factor(self._form, self._timeline.steps, self.x.new_zeros(1))

    @property
    def site_variance(self) -> Tensor:
        return covariance.diagonal(self.kernel, self.x.new_zeros(1, 1))

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._timeline.unsort(self._factor.color(self._timeline.sort(noise)))

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return self._timeline.unsort(self._factor.whiten(self._timeline.sort(residual)))

    @property
    def log_jacobian(self) -> Tensor:
        return -0.5 * self._factor.variances.log().sum(-1)

    def residual_log_density(self, residual: Tensor) -> Tensor:
        return self._factor.evidence(self._timeline.sort(residual))

    @property
    def _precision_diagonal(self) -> Tensor:
        return self._timeline.unsort(self._factor.smooth().precisions)

    def sparse_precision(self) -> MarkovForm | None:
        """That of the state at each distinct time, for Matérn factors and shared inputs with no gradient.

        It is None at parameters for which the shortest step's noise is singular to rounding.
        """
        return state_precision(self._form, self.x) if self._has_fixed_pattern else None

    @property
    def _has_fixed_pattern(self) -> bool:
        return self.x.dim() == 1 and not varies(self.x)

    def _sparse_entries(self) -> int | None:
        products = matern_orders(self._form)
        if products is None or not self._has_fixed_pattern:
            return None
        return len(self.x) * sum(size * (3 * size + 1) // 2 for size in map(math.prod, products))

    has_cheap_transport = True
    _has_sparse_transport = True

    def make_transport(self, surrogate: Surrogate) -> Transport:
        return SeriesTransport(self, self._form, self._timeline, self._factor, surrogate)

    def _check_continued(self, onto: Self) -> None:
        covariance.continued(self.kernel, onto.kernel, onto.x.shape[-1], "The new x")

    def _same_sites(self, onto: Self) -> bool:
        return not varies(onto.x) and torch.equal(self.x, onto.x)

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian:
        self._check_continued(onto)
        return ReplayingSmoother(self, residual, onto.x)


class SeriesMarginal(Marginal):
    """The distribution that ``StateSpaceGP.marginal`` returns."""

    field: StateSpaceGP

    def __init__(self, field: StateSpaceGP, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        self._times = field.x if at is None else field._read_times(at, "at")
        self._timeline = field._timeline if at is None else Timeline(self._times)
        field = field.expand(broadcast_shapes(field.batch_shape, self._times.shape[:-1]))
        super().__init__(field, noise_scale, self._times.shape[-1:], at)
        loc = field.loc if at is None else field._loc_at(self._times.shape[-1])
        self._loc = loc + self._read_offset(offset)

    def posterior(self, y: ArrayLike) -> "SeriesPosterior":
        return cast(SeriesPosterior, super().posterior(y))

    @property
    def site_variance(self) -> Tensor:
        return self.field.site_variance + self.noise_scale.square()

    def _noise(self, present: Tensor) -> Tensor:
        """Each row's noise variance, which is infinite where it is missing."""
        return torch.where(present, self.noise_scale.square(), math.inf)

    def _factor(self, noise: Tensor) -> Factor:
        return Factor(self.field._form, self._timeline.steps, self._timeline.sort(noise))

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._timeline.unsort(
            self._factor(self.noise_scale.square()).color(self._timeline.sort(noise))
        )

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        return self._factor(self._noise(present)).evidence(self._timeline.sort(residual))

    def _rows(self, residual: Tensor, present: Tensor) -> Rows:
        return Rows(self._times, residual, self._noise(present))

    def make_posterior(
        self, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> "SeriesPosterior":
        return SeriesPosterior(self, residual, present, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        self.field._check_continued(onto.field)
        return Smoother(self.field, self._rows(residual, present), onto._times)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        factor = self._factor(self._noise(present))
        pull = self._timeline.unsort(factor.solve(self._timeline.sort(residual)))
        precision = self._timeline.unsort(factor.smooth().precisions)
        return left_out_density(pull, torch.where(present, precision, 1.0))


class SeriesPosterior(Posterior):
    """A ``StateSpaceGP`` given noisy observations, as a whole and term by term."""

    field: StateSpaceGP

    def __init__(
        self, marginal: SeriesMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._rows = marginal._rows(residual, present)
        self._sites = None if marginal._row_inputs is None else self.field.x
        self._at_sites = Shifted(Smoother(self.field, self._rows, self._sites), self.field.loc)

    @property
    def noise_shape(self) -> torch.Size:
        return self._at_sites.noise_shape

    @property
    def components(self) -> list[Gaussian]:
        """Each term of the kernel's sum at the field's sites, in the order written, and without ``loc``."""
        return [self._term(self._sites, term) for term in range(len(covariance.summands(self.field.kernel)))]

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None, component: int | None = None) -> Gaussian:
        """The field at new inputs, or the one term of it that is ``components[component]``.

        If the field's ``loc`` varies by site, give that of ``x_new``.
        """
        times = self.field._read_times(x_new, "x_new")
        if component is not None:
            return self._term(times, component)
        whole = Smoother(self.field, self._rows, times)
        return Shifted(whole, self.field._loc_at(times.shape[-1], loc), self.batch_shape, self._dtype)

    def _term(self, times: Tensor | None, term: int) -> Gaussian:
        smoother = TermSmoother(self.field, self._rows, times, term)
        return Shifted(smoother, self.field.loc.new_zeros(1), self.batch_shape, self._dtype)
