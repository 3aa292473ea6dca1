"""What the fields on a grid share: between its points they are read by interpolation."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, float_dtype
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known, variance_from_color
from pyrogp.geometry.grid import Grid, locate, read_at, same_points

#: What to do when a field is asked for beyond its grid.
KEEP_THE_GRID = (
    "The field is not defined beyond its fitted grid. Fit it on one grid that covers the new inputs too, "
    "and read it with grid.interpolate(f, x) or marginal(noise_scale, at=x)."
)


class GridField(GaussianField):
    """A field that is linear between the points of its ``grid``."""

    grid: Grid

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        position = locate(self.grid, x_new, "x_new").to(self._device)
        interpolated = read_at(self._accept(value, "value", self.event_shape), position)
        return Known(interpolated, self.batch_shape, float_dtype(self._dtype, value))

    def _same_sites(self, onto: Self) -> bool:
        return same_points(self.grid, onto.grid)


class Interpolated(Gaussian):
    """A distribution over a grid's points, read at the fractional indices ``position`` (m, d).

    Args:
        variance_at: Maps such indices to the variance there. Without it, a variance is slow.
        shape: The event shape, if it is not (m,).
    """

    def __init__(
        self,
        on_grid: Gaussian,
        position: Tensor,
        variance_at: Callable[[Tensor], Tensor] | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        self._on_grid = on_grid
        self._position = position.to(on_grid._device)
        self._variance_at = variance_at
        super().__init__(on_grid.batch_shape, shape or position.shape[:1], on_grid._dtype, on_grid._device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._on_grid.noise_shape

    @property
    def site_mean(self) -> Tensor:
        return read_at(self._on_grid.site_mean, self._position).unflatten(-1, self.event_shape)

    @property
    def site_variance(self) -> Tensor:
        if self._variance_at is None:
            return variance_from_color(self)
        return self._variance_at(self._position).unflatten(-1, self.event_shape)

    def color_residual(self, noise: Tensor) -> Tensor:
        return read_at(self._on_grid.color_residual(noise), self._position).unflatten(-1, self.event_shape)
