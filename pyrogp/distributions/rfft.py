"""A stationary field on a periodic grid, by the fast Fourier transform."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import (
    ArrayLike,
    ParameterError,
    as_count,
    as_jitter,
    as_parameter,
    device_of,
    float_dtype,
    validating,
)
from pyrogp.distributions.field import Marginal, PooledField, Posterior, sum_last
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.gridded import Interpolated
from pyrogp.distributions.transport import Surrogate, Transport, WhitenedTransport
from pyrogp.geometry.grid import Grid, PaddingWarning, check_grid
from pyrogp.kernels import wrapping
from pyrogp.kernels.base import as_kernel
from pyrogp.ops import circulant

_ALTERNATIVE = "Sample the field itself and observe grid.interpolate(f, x), or use the marginal of an NNGP."


class RFFTGP(PooledField):
    """A stationary Gaussian process on a grid that wraps around, in O(n log n).

    Its covariance is the kernel summed over all periods, which keeps the variance right on coarse grids.
    Opposite edges are neighbours, so build it on ``grid.padded(...)`` and ``crop`` its values.

    Args:
        grid: One to three axes.
        kernel: A stationary pyrogp or GPyTorch kernel.
        loc: The mean, a scalar or of shape (..., *grid.shape).
        jitter: No eigenvalue falls below this share of the kernel's variance.
        num_modes: Keep only so many of the lowest frequencies, on every axis or on each. The field then has
            a smaller ``noise_shape`` and no density.

    Reference:
        Hoffmann and Onnela, "Scalable Gaussian process inference with Stan".
    """

    def __init__(
        self,
        grid: Grid,
        kernel: Any,
        loc: ArrayLike = 0.0,
        *,
        jitter: float = 1e-10,
        num_modes: int | Sequence[int] | None = None,
    ) -> None:
        check_grid(grid)
        self.kernel = as_kernel(kernel)
        wrapping.check_stationary(self.kernel)
        device, rank = device_of(grid, self.kernel, loc), len(grid.shape)
        origin = torch.zeros(1, rank, dtype=torch.float64, device=device)
        floor = as_jitter(jitter) * self.kernel._diagonal(origin)[(..., *[None] * (rank - 1))]
        self._setup(
            grid,
            wrapping.spectrum(self.kernel, grid, device).maximum(floor),
            loc,
            num_modes,
            self.kernel.dtype,
        )
        if grid._reach is not None and validating():
            self._check_padding(grid._reach)

    @classmethod
    def from_spectrum(
        cls,
        grid: Grid,
        cov_rfft: ArrayLike,
        loc: ArrayLike = 0.0,
        *,
        num_modes: int | Sequence[int] | None = None,
    ) -> "RFFTGP":
        """The field whose covariance with the first site has the real FFT ``cov_rfft``, as in gptools.

        Its shape is (..., *grid.shape[:-1], grid.shape[-1] // 2 + 1). No jitter is applied.
        """
        check_grid(grid)
        if np.iscomplexobj(cov_rfft) if not isinstance(cov_rfft, Tensor) else cov_rfft.is_complex():
            cov_rfft = cov_rfft.real
        spectrum, shape = as_parameter(cov_rfft, "cov_rfft"), circulant.half_shape(grid.shape)
        if spectrum.shape[-len(shape) :] != shape:
            raise ValueError(
                f"cov_rfft must end in the shape {shape}, but has shape {tuple(spectrum.shape)}."
            )
        if validating() and (spectrum < 0).any():
            raise ParameterError(f"cov_rfft is negative, to {spectrum.min():.3g}. Give it a positive floor.")
        if validating() and len(shape) > 1:
            axes = tuple(range(-len(shape), 0))
            even = torch.fft.rfftn(torch.fft.irfftn(spectrum.detach(), grid.shape, axes), dim=axes).real
            if (even - spectrum).abs().max() > 1e-5 * spectrum.max():
                raise ValueError(
                    "cov_rfft is not a real FFT: its first and Nyquist columns must be symmetric."
                )
        field = cls.__new__(cls)
        field._setup(grid, spectrum.to(device_of(spectrum, grid, loc)), loc, num_modes, float_dtype(cov_rfft))
        return field

    def _setup(self, grid: Grid, spectrum: Tensor, loc: ArrayLike, num_modes: Any, dtype: Any) -> None:
        self.grid, self._spectrum, self._rank = grid, spectrum, len(grid.shape)
        self._kept: Tensor | None = None
        self._noise_shape = grid.shape
        if num_modes is not None:
            counts = [as_count(count, "num_modes") for count in np.atleast_1d(num_modes).tolist()]
            if len(counts) not in (1, self._rank):
                raise ValueError(f"num_modes must be one integer, or one for each of {self._rank} axes.")
            sizes = zip(grid.shape, np.resize(counts, self._rank), strict=True)
            kept = [np.flatnonzero(np.abs(np.fft.fftfreq(n, 1 / n)) < count - 0.5) for n, count in sizes]
            self._noise_shape = torch.Size(map(len, kept))
            if self._noise_shape != grid.shape:
                self._kept = torch.from_numpy(np.ravel_multi_index(np.ix_(*kept), grid.shape).ravel()).to(
                    spectrum.device
                )
                mask = self._spread(spectrum.new_ones(self._noise_shape))
                self._spectrum = spectrum * mask[..., : spectrum.shape[-1]]
        super().__init__(loc, spectrum.shape[: -self._rank], grid.shape, dtype, spectrum.device)

    def _check_padding(self, reach: Sequence[float]) -> None:
        axes = wrapping.shortest_axes(self.kernel, self._rank)
        if axes is not None and not axes.requires_grad:
            room = axes * axes.new_tensor([length or math.inf for length in reach])
            if ((room > 0) & (room < 1 - 1e-6)).any():
                limit = " by ".join(f"{length:.3g}" for length in reach)
                warnings.warn(
                    f"The length scale has outgrown the grid's padding, made for up to {limit}, so opposite "
                    "edges are tied together. Give grid.padded a longer length scale.",
                    PaddingWarning,
                    stacklevel=3,
                )

    @property
    def noise_shape(self) -> torch.Size:
        return self._noise_shape

    def _spread(self, modes: Tensor) -> Tensor:
        """Put the kept modes among all the frequencies."""
        if self._kept is None:
            return modes
        flat = modes.flatten(-self._rank)
        zeros = flat.new_zeros(*flat.shape[:-1], self.grid.shape.numel())
        return zeros.index_copy(-1, self._kept, flat).unflatten(-1, self.grid.shape)

    def _synthesize(self, modes: Tensor) -> Tensor:
        return circulant.hartley(self._spread(modes), self._rank)

    def _select(self, every: Tensor) -> Tensor:
        """The kept modes among all the frequencies."""
        if self._kept is None:
            return every
        return every.flatten(-self._rank).index_select(-1, self._kept).unflatten(-1, self._noise_shape)

    def _analyze(self, value: Tensor) -> Tensor:
        return self._select(circulant.hartley(value, self._rank))

    @lazy_property
    def _root(self) -> Tensor:
        """The standard deviation of each kept mode."""
        return self._select(circulant.unfold(self._spectrum.clamp(min=1e-300).sqrt(), self.grid.shape))

    def _variance_of(self, modes: Tensor) -> Tensor:
        return (sum_last(modes, self._rank) / self.grid.shape.numel())[(..., *[None] * self._rank)]

    @property
    def _variance(self) -> Tensor:
        return self._variance_of(self._root.square())

    def _color(self, noise: Tensor) -> Tensor:
        return self._synthesize(self._root * noise)

    def _whiten(self, residual: Tensor) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        return self._analyze(residual) / self._root

    @property
    def _log_jacobian(self) -> Tensor:
        return -sum_last(self._root.log(), self._rank)

    def _log_density(self, residual: Tensor) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        if validating() and not hasattr(self, "kernel") and (self._spectrum == 0).any():
            raise ParameterError("cov_rfft has zeros, so the field has no density. Give it a positive floor.")
        return circulant.log_density(residual, self._spectrum, self._rank)

    def _transport(self, surrogate: Surrogate) -> Transport:
        return _CirculantTransport(self, surrogate)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None) -> Marginal:
        """As :meth:`GaussianField.marginal`, for one noise scale and a value at every point of the grid."""
        if at is not None:
            raise NotImplementedError(f"An FFT field has a marginal only on its own grid. {_ALTERNATIVE}")
        return _CirculantMarginal(self, noise_scale)

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        position = self.grid._locate(x_new, "x_new").to(self._device)
        read = self.grid._read(self._accept(value, "value", self.event_shape), position)
        return Known(read, self.batch_shape, float_dtype(self._dtype, value))


class _CirculantTransport(WhitenedTransport):
    def __init__(self, field: RFFTGP, surrogate: Surrogate) -> None:
        self.field, precision, loc = field, field._pool(surrogate.precision), field.loc
        if loc.shape[-field._rank :].numel() == 1:  # Then both transforms are constants to a trace.
            level = loc * field._analyze(loc.new_ones(field.event_shape))
        else:
            level = field._analyze(loc.expand(*loc.shape[: -field._rank], *field.event_shape))
        self._deviation = (1 + precision * field._root.square()).rsqrt()
        self._center = self._deviation * field._root * (field._analyze(surrogate.shift) - precision * level)
        self._inner_log_det = sum_last(self._deviation.log(), field._rank)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._deviation * (self._center + noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return self.field._analyze(residual) / (self.field._root * self._deviation) - self._center


class _CirculantMarginal(Marginal):
    field: RFFTGP

    def __init__(self, field: RFFTGP, noise_scale: ArrayLike) -> None:
        super().__init__(field, noise_scale, field.event_shape)
        if self.noise_scale.shape[-field._rank :].numel() > 1:
            raise NotImplementedError(f"An FFT field has no marginal under uneven noise. {_ALTERNATIVE}")
        self._spectrum = field._spectrum + self.noise_scale.square()

    @property
    def _mean(self) -> Tensor:
        return self.field.loc

    @property
    def _variance(self) -> Tensor:
        return self.field._variance + self.noise_scale.square()

    def _color(self, noise: Tensor) -> Tensor:
        return circulant.hartley(
            circulant.unfold(self._spectrum.sqrt(), self.event_shape) * noise, self.event_dim
        )

    def _complete(self, residual: Tensor, present: Tensor) -> Tensor:
        if not residual.requires_grad or validating():
            if not present.all():
                raise NotImplementedError(f"An FFT field has no marginal with missing values. {_ALTERNATIVE}")
            return residual
        return torch.where(present, residual, math.nan)

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        return circulant.log_density(self._complete(residual, present), self._spectrum, self.event_dim)

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _CirculantPosterior(self, self._complete(residual, present), dtype)


class _CirculantPosterior(Posterior):
    field: RFFTGP

    def __init__(self, marginal: _CirculantMarginal, residual: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__(marginal, residual, dtype)
        self._residual, self._noise_variance = residual, marginal.noise_scale.square()
        self._gain = self.field._root.square() / (self.field._root.square() + self._noise_variance)

    @lazy_property
    def _mean(self) -> Tensor:
        return self.field.loc + self.field._synthesize(self._gain * self.field._analyze(self._residual))

    @property
    def _variance(self) -> Tensor:
        return self.field._variance_of(self._gain * self._noise_variance)

    def _color(self, noise: Tensor) -> Tensor:
        return self.field._synthesize((self._gain * self._noise_variance).sqrt() * noise)

    def _variance_at(self, position: Tensor) -> Tensor:
        """Corners of a cell are at most one step apart, so few lags of the covariance matter."""
        shape = self.event_shape
        covariance = self.field._synthesize(self._gain * self._noise_variance) / math.sqrt(shape.numel())
        share, total = position - position.detach().floor(), position.new_zeros(())
        weights = {0: share.square() + (1 - share).square(), 1: share * (1 - share), -1: share * (1 - share)}
        for lag in np.array(list(np.ndindex(*[3] * len(shape)))) - 1:
            weight = torch.stack([weights[step][:, axis] for axis, step in enumerate(lag)]).prod(0)
            total = total + weight * covariance[(..., *(lag % shape).tolist(), None)]
        return total

    def predict(self, x_new: ArrayLike) -> Gaussian:
        return Interpolated(self, self.field.grid._locate(x_new, "x_new"), self._variance_at)
