"""A stationary field on a periodic grid, by the fast Fourier transform."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import (
    ArrayLike,
    ParameterError,
    as_jitter,
    as_parameter,
    device_of,
    float_dtype,
    validating,
)
from pyrogp._util.transforms import all_members, anywhere, varies
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.rfft.marginal import ALTERNATIVE, CirculantMarginal
from pyrogp.distributions.rfft.modes import CirculantField
from pyrogp.distributions.rfft.root import CirculantRoot
from pyrogp.distributions.square_root import Root
from pyrogp.geometry.grid import Grid, PaddingWarning, check_grid, padding_reach
from pyrogp.kernels import covariance
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.ops import circulant

#: How far a given spectrum may be from symmetric, as a share of its peak. It allows for float32.
_SYMMETRY_TOLERANCE = 1e-5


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
    if validating() and anywhere(spectrum < 0):
        raise ParameterError(
            f"cov_rfft is negative, to {all_members(spectrum).min():.3g}. Give it a positive floor."
        )
    if validating() and len(shape) > 1:
        axes = tuple(range(-len(shape), 0))
        symmetric = torch.fft.rfftn(torch.fft.irfftn(spectrum.detach(), grid.shape, axes), dim=axes).real
        if anywhere((symmetric - spectrum).abs().max() > _SYMMETRY_TOLERANCE * spectrum.max()):
            raise ValueError("cov_rfft is not a real FFT: its first and Nyquist columns must be symmetric.")
    return spectrum


class RFFTGP(CirculantField):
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
        if not self.kernel.is_stationary:
            raise ValueError(
                f"An FFT field needs a stationary kernel, but has {self.kernel}. Use NNGP. If a kernel of "
                "your own is stationary, say so by is_stationary=True, as FunctionKernel takes."
            )
        device = device_of(grid, self.kernel, loc)
        dim = len(grid.shape)
        variance = covariance.diagonal(self.kernel, torch.zeros(1, dim, dtype=torch.float64, device=device))
        floor = as_jitter(jitter) * variance[(..., *[None] * (dim - 1))]
        spectrum = covariance.spectrum(self.kernel, grid, device).maximum(floor)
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

    def square_root(self) -> Root:
        return CirculantRoot(self) if self._suits_root_of(RFFTGP) else super().square_root()

    def _check_padding(self, reach: Sequence[float]) -> None:
        inverse_lengths = covariance.decay_rates(self.kernel, self.event_dim)
        if inverse_lengths is None or varies(inverse_lengths):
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
