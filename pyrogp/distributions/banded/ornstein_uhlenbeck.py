"""The stationary Markov field with exponential covariance."""

import torch

from pyrogp._util.inputs import ArrayLike, as_parameter, device_of, float_dtype
from pyrogp.distributions.banded.field import BandedField, check_line
from pyrogp.geometry import Grid


class OrnsteinUhlenbeck(BandedField):
    """The AR(1) process whose covariance on the grid is exactly ``scale² exp(-|x - x'| / length_scale)``.

    It needs no padding. Every member costs O(n) in time and memory.

    Args:
        grid: A grid with one axis of n points.
        length_scale: Of the batch shape.
        scale: The standard deviation, of the batch shape.
        loc: The mean, a scalar or of shape (..., n).
    """

    def __init__(
        self, grid: Grid, length_scale: ArrayLike, scale: ArrayLike = 1.0, loc: ArrayLike = 0.0
    ) -> None:
        check_line(grid, "OrnsteinUhlenbeck")
        device = device_of(length_scale, scale, loc, grid)
        self.length_scale = as_parameter(length_scale, "length_scale", positive=True).to(device)
        self.scale = as_parameter(scale, "scale", positive=True).to(device)
        # With β = exp(-h / length_scale), f[j] - β f[j-1] has variance scale² (1 - β²). For f[0], β is 0.
        exponent = -grid.spacing[0] / self.length_scale[..., None]
        beta, gap, scale_ = exponent.exp(), -exponent.expm1(), self.scale[..., None]
        precision = (gap * (1 + beta)).rsqrt() / scale_
        first = torch.arange(grid.shape[0], device=device) == 0
        left = torch.where(first, 0.0, beta * precision)
        centre = torch.where(first, 1 / scale_, gap * precision)
        super().__init__(grid, (left, centre, left.new_zeros(1)), loc, float_dtype(length_scale, scale))
