"""The spectrum of a stationary kernel wrapped around a grid."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ParameterError, validating
from pyrogp.geometry import Grid
from pyrogp.kernels.base import Kernel, _Pair, _Sum
from pyrogp.kernels.stationary import RBF, Matern, Periodic, Stationary
from pyrogp.ops.spectra import wrapped_spectrum

_IMAGES = {1: 4, 2: 2, 3: 1}  # By the number of axes: the periods summed on each side, for a general kernel.


def _parts(kernel: Kernel) -> list[Any]:
    return [*_parts(kernel.first), *_parts(kernel.second)] if isinstance(kernel, _Pair) else [kernel]


def check_stationary(kernel: Kernel) -> None:
    for part in _parts(kernel):
        if not (
            isinstance(part, Stationary) or getattr(getattr(part, "module", None), "is_stationary", False)
        ):
            raise ValueError(f"An FFT field needs a stationary kernel, but has {part}. Use NNGP.")


def shortest_axes(kernel: Kernel, dim: int) -> Tensor | None:
    """For each axis, the inverse of the length over which the kernel decays, where it has such a length."""
    if type(kernel) in (RBF, Matern):
        return kernel._axes(dim)  # type: ignore[attr-defined]
    if not isinstance(kernel, _Pair):
        return None
    first, second = shortest_axes(kernel.first, dim), shortest_axes(kernel.second, dim)
    if first is None or second is None:
        return second if first is None else first
    return torch.minimum(first, second) if isinstance(kernel, _Sum) else torch.maximum(first, second)


def _by_images(kernel: Kernel, grid: Grid, images: int, device: torch.device) -> Tensor:
    """Sum the kernel over nearby periods, and transform it."""
    steps = [
        torch.fft.fftfreq(n, 1 / n, dtype=torch.float64, device=device) * h
        for n, h in zip(grid.shape, grid.spacing, strict=True)
    ]
    lags, dim = torch.cartesian_prod(*steps).reshape(-1, len(steps)), len(steps)
    period, total = lags.new_tensor(grid.spacing) * lags.new_tensor(grid.shape), lags.new_zeros(())
    for shift in itertools.product(range(-images, images + 1), repeat=dim):
        total = total + kernel._matrix(lags.new_zeros(1, dim), lags + lags.new_tensor(shift) * period, kernel)
    return torch.fft.rfftn(total[..., 0, :].unflatten(-1, grid.shape), dim=tuple(range(-dim, 0))).real


def spectrum(kernel: Any, grid: Grid, device: torch.device) -> Tensor:
    """The eigenvalues (*batch, *half shape) of the wrapped kernel's covariance matrix."""
    dim = len(grid.shape)
    if isinstance(kernel, _Sum):
        return spectrum(kernel.first, grid, device) + spectrum(kernel.second, grid, device)
    if isinstance(kernel, Periodic):  # It is wrapped already, if the grid holds whole cycles.
        lengths = kernel.period.new_tensor([grid.shape[k] * grid.spacing[k] for k in kernel._dims(dim)])
        cycles = lengths / kernel.period[..., None]
        if validating() and ((cycles - cycles.round()).abs() > 1e-6 * cycles).any():
            raise ParameterError(
                "An FFT field's grid must hold whole periods, unless a decaying kernel multiplies Periodic."
            )
        return _by_images(kernel, grid, 0, device)
    if type(kernel) not in (RBF, Matern):
        return _by_images(kernel, grid, _IMAGES[dim], device)
    axes, active = kernel._axes(dim).to(device), kernel._dims(dim)
    widths = [1 / (axes[..., k, None] * grid.spacing[k]) if k in active else None for k in range(dim)]
    variance = kernel.scale.to(device).square()[(..., *[None] * dim)]
    return variance * wrapped_spectrum(getattr(kernel, "nu", math.inf), widths, [int(n) for n in grid.shape])
