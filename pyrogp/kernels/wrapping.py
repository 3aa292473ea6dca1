"""The spectrum of a stationary kernel wrapped around a grid."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from pyrogp.geometry import Grid

IMAGES = {1: 4, 2: 2, 3: 1}  # By the number of axes: the periods summed on each side, for a general kernel.


def by_images(
    kernel: Callable[[Tensor, Tensor], Tensor], grid: Grid, images: int, device: torch.device
) -> Tensor:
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
        total = total + kernel(origin, lags + lags.new_tensor(shift) * period)
    first_row = total[..., 0, :].unflatten(-1, grid.shape)
    return torch.fft.rfftn(first_row, dim=tuple(range(-dim, 0))).real
