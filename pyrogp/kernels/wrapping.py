"""The spectrum of a stationary kernel wrapped around a grid."""

import itertools

import torch
from torch import Tensor

from pyrogp._util.inputs import ParameterError, validating
from pyrogp.geometry import Grid
from pyrogp.kernels.base import Kernel, KernelPair, KernelSum
from pyrogp.kernels.stationary import Periodic, Stationary, smoothness_of
from pyrogp.ops.spectra import wrapped_spectrum

_IMAGES = {1: 4, 2: 2, 3: 1}  # By the number of axes: the periods summed on each side, for a general kernel.
_WHOLE = 1e-6  # A number of cycles within this share of a whole number counts as one.


def check_stationary(kernel: Kernel) -> None:
    """Check that every part of a kernel, ours or GPyTorch's, depends on differences alone."""
    if isinstance(kernel, KernelPair):
        check_stationary(kernel.first)
        check_stationary(kernel.second)
        return
    gpytorch_module = getattr(kernel, "module", None)
    if not isinstance(kernel, Stationary) and not getattr(gpytorch_module, "is_stationary", False):
        raise ValueError(f"An FFT field needs a stationary kernel, but has {kernel}. Use NNGP.")


def shortest_axes(kernel: Kernel, dim: int) -> Tensor | None:
    """For each axis, the inverse of the length over which the kernel decays, where it has such a length."""
    if isinstance(kernel, Stationary) and smoothness_of(kernel) is not None:
        return kernel._axes(dim)
    if not isinstance(kernel, KernelPair):
        return None
    first = shortest_axes(kernel.first, dim)
    second = shortest_axes(kernel.second, dim)
    if first is None:
        return second
    if second is None:
        return first
    # A sum lasts as long as its longer term, and a product as its shorter factor.
    return torch.minimum(first, second) if isinstance(kernel, KernelSum) else torch.maximum(first, second)


def _by_images(kernel: Kernel, grid: Grid, images: int, device: torch.device) -> Tensor:
    """Sum the kernel over nearby periods, and transform it."""
    dim = len(grid.shape)
    axis_lags = [
        torch.fft.fftfreq(size, 1 / size, dtype=torch.float64, device=device) * spacing
        for size, spacing in zip(grid.shape, grid.spacing, strict=True)
    ]
    lags = torch.cartesian_prod(*axis_lags).reshape(-1, dim)
    origin = lags.new_zeros(1, dim)
    period = lags.new_tensor(grid.spacing) * lags.new_tensor(grid.shape)
    total = lags.new_zeros(())
    for shift in itertools.product(range(-images, images + 1), repeat=dim):
        total = total + kernel._matrix(origin, lags + lags.new_tensor(shift) * period, kernel)
    first_row = total[..., 0, :].unflatten(-1, grid.shape)
    return torch.fft.rfftn(first_row, dim=tuple(range(-dim, 0))).real


def _check_whole_cycles(kernel: Periodic, grid: Grid) -> None:
    active = kernel._dims(len(grid.shape))
    lengths = kernel.period.new_tensor([grid.shape[k] * grid.spacing[k] for k in active])
    cycles = lengths / kernel.period[..., None]
    if validating() and ((cycles - cycles.round()).abs() > _WHOLE * cycles).any():
        raise ParameterError(
            "An FFT field's grid must hold whole periods, unless a decaying kernel multiplies Periodic."
        )


def spectrum(kernel: Kernel, grid: Grid, device: torch.device) -> Tensor:
    """The eigenvalues (*batch, *half shape) of the wrapped kernel's covariance matrix."""
    dim = len(grid.shape)
    if isinstance(kernel, KernelSum):
        return spectrum(kernel.first, grid, device) + spectrum(kernel.second, grid, device)
    if isinstance(kernel, Periodic):  # It is wrapped already, if the grid holds whole cycles.
        _check_whole_cycles(kernel, grid)
        return _by_images(kernel, grid, 0, device)
    nu = smoothness_of(kernel)
    if nu is None or not isinstance(kernel, Stationary):
        return _by_images(kernel, grid, _IMAGES[dim], device)
    axes = kernel._axes(dim).to(device)
    active = kernel._dims(dim)
    widths = [1 / (axes[..., k, None] * grid.spacing[k]) if k in active else None for k in range(dim)]
    variance = kernel.scale.to(device).square().reshape(kernel.scale.shape + (1,) * dim)
    return variance * wrapped_spectrum(nu, widths, [int(size) for size in grid.shape])
