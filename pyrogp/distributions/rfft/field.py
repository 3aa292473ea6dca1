"""A stationary field on a periodic grid, by the fast Fourier transform."""

import math
import warnings
from collections.abc import Sequence
from typing import Self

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
from pyrogp.distributions.field import PooledField
from pyrogp.distributions.gaussian import Gaussian, Known, sum_last
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.rfft.marginal import ALTERNATIVE, CirculantMarginal
from pyrogp.distributions.transport import Surrogate, Transport, WhitenedTransport
from pyrogp.geometry.grid import (
    Grid,
    PaddingWarning,
    check_grid,
    locate,
    padding_reach,
    position_of,
    read_at,
    rounding_slack,
    same_points,
    unpadded_shape,
)
from pyrogp.kernels import covariance, wrapping
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.ops import circulant

#: How far a given spectrum may be from symmetric, as a share of its peak. It allows for float32.
_SYMMETRY_TOLERANCE = 1e-5

#: The floor under a mode's variance, which keeps the gradient of its square root finite.
_LEAST_VARIANCE = 1e-300


def _real_part(value: ArrayLike) -> ArrayLike:
    """The real part of a complex array, and anything else as it is."""
    if isinstance(value, Tensor):
        return value.real
    array = np.asarray(value)
    return array.real if np.iscomplexobj(array) else value


def _read_spectrum(cov_rfft: ArrayLike, grid: Grid) -> Tensor:
    """Check that ``cov_rfft`` is the real FFT of a covariance on the grid."""
    spectrum = as_parameter(cov_rfft, "cov_rfft")
    shape = circulant.half_shape(grid.shape)
    if spectrum.shape[-len(shape) :] != shape:
        raise ValueError(f"cov_rfft must end in the shape {shape}, but has shape {tuple(spectrum.shape)}.")
    if validating() and (spectrum < 0).any():
        raise ParameterError(f"cov_rfft is negative, to {spectrum.min():.3g}. Give it a positive floor.")
    if validating() and len(shape) > 1:
        axes = tuple(range(-len(shape), 0))
        symmetric = torch.fft.rfftn(torch.fft.irfftn(spectrum.detach(), grid.shape, axes), dim=axes).real
        if (symmetric - spectrum).abs().max() > _SYMMETRY_TOLERANCE * spectrum.max():
            raise ValueError("cov_rfft is not a real FFT: its first and Nyquist columns must be symmetric.")
    return spectrum


def _lowest_modes(shape: torch.Size, num_modes: int | Sequence[int]) -> list[np.ndarray]:
    """For each axis, the indices of its ``num_modes`` lowest frequencies, positive and negative."""
    counts = [as_count(count, "num_modes") for count in np.atleast_1d(num_modes).tolist()]
    if len(counts) not in (1, len(shape)):
        raise ValueError(f"num_modes must be one integer, or one for each of {len(shape)} axes.")
    frequencies = [np.abs(np.fft.fftfreq(size, 1 / size)).round() for size in shape]
    pairs = zip(frequencies, np.resize(counts, len(shape)), strict=True)
    return [np.flatnonzero(frequency < count) for frequency, count in pairs]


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

    Example:
        >>> grid = Grid((30, 20)).padded(4.0)
        >>> grid.crop(RFFTGP(grid, Matern(1.5, 4.0)).sample()).shape
        torch.Size([30, 20])
    """

    def __init__(
        self,
        grid: Grid,
        kernel: KernelLike,
        loc: ArrayLike = 0.0,
        *,
        jitter: float = 1e-10,
        num_modes: int | Sequence[int] | None = None,
    ) -> None:
        check_grid(grid)
        self.kernel = as_kernel(kernel)
        wrapping.check_stationary(self.kernel)
        device = device_of(grid, self.kernel, loc)
        dim = len(grid.shape)
        variance = covariance.diagonal(self.kernel, torch.zeros(1, dim, dtype=torch.float64, device=device))
        floor = as_jitter(jitter) * variance[(..., *[None] * (dim - 1))]
        spectrum = wrapping.spectrum(self.kernel, grid, device).maximum(floor)
        self._setup(grid, spectrum, loc, num_modes, self.kernel.dtype)
        reach = padding_reach(grid)
        if reach is not None and validating():
            self._check_padding(reach)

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
        cov_rfft = _real_part(cov_rfft)
        spectrum = _read_spectrum(cov_rfft, grid)
        field = cls.__new__(cls)
        field._setup(grid, spectrum.to(device_of(spectrum, grid, loc)), loc, num_modes, float_dtype(cov_rfft))
        return field

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`, for one noise scale and a value at every point of the grid."""
        if at is not None:
            raise NotImplementedError(f"An FFT field has a marginal only on its own grid. {ALTERNATIVE}")
        return CirculantMarginal(self, noise_scale, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        position = locate(self.grid, x_new, "x_new").to(self._device)
        interpolated = read_at(self._accept(value, "value", self.event_shape), position)
        return Known(interpolated, self.batch_shape, float_dtype(self._dtype, value))

    def _setup(
        self,
        grid: Grid,
        spectrum: Tensor,
        loc: ArrayLike,
        num_modes: int | Sequence[int] | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(loc, spectrum.shape[: -len(grid.shape)], grid.shape, dtype, spectrum.device)
        self.grid = grid
        self._spectrum = spectrum
        self._noise_shape = grid.shape
        self._kept: Tensor | None = None  # The flat indices of the modes, if some are dropped.
        if num_modes is not None:
            self._keep_only(_lowest_modes(grid.shape, num_modes))

    def _keep_only(self, modes: Sequence[np.ndarray]) -> None:
        self._noise_shape = torch.Size(map(len, modes))
        if self._noise_shape == self.event_shape:
            return
        kept = np.ravel_multi_index(np.ix_(*modes), self.event_shape).ravel()
        self._kept = torch.from_numpy(kept).to(self._device)
        mask = self._spread(self._spectrum.new_ones(self._noise_shape))
        self._spectrum = self._spectrum * mask[..., : self._spectrum.shape[-1]]

    def _check_padding(self, reach: Sequence[float]) -> None:
        inverse_lengths = wrapping.shortest_axes(self.kernel, self.event_dim)
        if inverse_lengths is None or inverse_lengths.requires_grad:
            return
        room = inverse_lengths * inverse_lengths.new_tensor([length or math.inf for length in reach])
        if ((room > 0) & (room < 1 - 1e-6)).any():  # Rounding must not count against an exact fit.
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
        flat = modes.flatten(-self.event_dim)
        zeros = flat.new_zeros(*flat.shape[:-1], self.grid.shape.numel())
        return zeros.index_copy(-1, self._kept, flat).unflatten(-1, self.grid.shape)

    def _synthesize(self, modes: Tensor) -> Tensor:
        """Map the kept modes to values on the grid."""
        return circulant.hartley(self._spread(modes), self.event_dim)

    def _select(self, every: Tensor) -> Tensor:
        """The kept modes among all the frequencies."""
        if self._kept is None:
            return every
        return every.flatten(-self.event_dim).index_select(-1, self._kept).unflatten(-1, self._noise_shape)

    def _analyze(self, value: Tensor) -> Tensor:
        """Map values on the grid to the kept modes."""
        return self._select(circulant.hartley(value, self.event_dim))

    @lazy_property
    def _root(self) -> Tensor:
        """The standard deviation of each kept mode."""
        return self._select(
            circulant.unfold(self._spectrum.clamp(min=_LEAST_VARIANCE).sqrt(), self.grid.shape)
        )

    def _diagonal_of(self, modes: Tensor) -> Tensor:
        """The constant diagonal of the circulant matrix that has these eigenvalues."""
        return (sum_last(modes, self.event_dim) / self.grid.shape.numel())[(..., *[None] * self.event_dim)]

    @property
    def _variance(self) -> Tensor:
        return self._diagonal_of(self._root.square())

    def _color(self, noise: Tensor) -> Tensor:
        return self._synthesize(self._root * noise)

    def _whiten(self, residual: Tensor) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        return self._analyze(residual) / self._root

    @property
    def _log_jacobian(self) -> Tensor:
        return -sum_last(self._root.log(), self.event_dim)

    def _log_density(self, residual: Tensor) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        if validating() and not hasattr(self, "kernel") and (self._spectrum == 0).any():
            raise ParameterError("cov_rfft has zeros, so the field has no density. Give it a positive floor.")
        return circulant.log_density(residual, self._spectrum, self.event_dim)

    @property
    def _precision_diagonal(self) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        return self._diagonal_of(self._root**-2)

    def _transport(self, surrogate: Surrogate) -> Transport:
        return _CirculantTransport(self, surrogate)

    def _same_sites(self, onto: Self) -> bool:
        return same_points(self.grid, onto.grid)

    def _extend(self, residual: Tensor, onto: Self) -> Tensor:
        return read_at(residual, self._locate_grid(onto.grid)).unflatten(-1, onto.event_shape)

    def _locate_grid(self, grid: Grid) -> Tensor:
        """Another grid's points as fractional indices on this one.

        Padding aside, the other must lie within this one's cells: a periodic field would forecast by
        repeating its start. The other's own padding, which is to be cropped, does wrap around.
        """
        position = position_of(self.grid, grid.points, "The new grid").to(self._device)
        wanted = grid.crop(position.T.unflatten(-1, grid.shape)).flatten(1).T
        slack = position.new_tensor(rounding_slack(self.grid))
        if ((wanted < -slack) | (wanted > position.new_tensor(unpadded_shape(self.grid)) - slack)).any():
            raise ValueError(
                f"The new {grid} reaches beyond the fitted {self.grid}, less any padding, and a periodic "
                "field is not defined there. Fit it on one grid that covers the new inputs too, and read it "
                "with grid.interpolate(f, x)."
            )
        return position.clamp(min=0) % position.new_tensor(self.event_shape)


class _CirculantTransport(WhitenedTransport):
    """The exact transport for one precision at every site, under which the modes stay independent."""

    def __init__(self, field: RFFTGP, surrogate: Surrogate) -> None:
        self.field: RFFTGP = field
        precision = field._pool(surrogate.precision)
        loc = field.loc
        if loc.shape[-field.event_dim :].numel() == 1:  # Then both transforms are constants to a trace.
            loc_modes = loc * field._analyze(loc.new_ones(field.event_shape))
        else:
            loc_modes = field._analyze(loc.expand(*loc.shape[: -field.event_dim], *field.event_shape))
        pull = field._analyze(surrogate.shift) - precision * loc_modes
        self._deviation = (1 + precision * field._root.square()).rsqrt()
        self._center = self._deviation * field._root * pull
        self._inner_log_det = sum_last(self._deviation.log(), field.event_dim)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._deviation * (self._center + noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return self.field._analyze(residual) / (self.field._root * self._deviation) - self._center
