"""The stationary Markov field with exponential covariance."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, as_points, device_of, float_dtype
from pyrogp.distributions.banded.field import BandedField, BandedMarginal, check_line
from pyrogp.distributions.extension import UncertainExtension
from pyrogp.distributions.gaussian import Gaussian, safe_sqrt
from pyrogp.distributions.gridded import Interpolated
from pyrogp.distributions.marginal import Marginal
from pyrogp.geometry.grid import Grid, is_outside, position_of, rounding_slack
from pyrogp.ops import banded
from pyrogp.ops.operator import broadcast_shapes


class OrnsteinUhlenbeck(BandedField):
    """The AR(1) process whose covariance on the grid is exactly ``scale² exp(-|x - x'| / length_scale)``.

    It needs no padding, and ``extend`` is exact on any other grid. Every member costs O(n).

    Args:
        grid: A grid with one axis of n points.
        length_scale: Of the batch shape.
        scale: The standard deviation, of the batch shape.
        loc: The mean, a scalar or of shape (..., n).

    Example:
        >>> OrnsteinUhlenbeck(Grid(3), length_scale=5.0, scale=2.0).stddev
        tensor([2., 2., 2.])
    """

    _num_bands = 2

    def __init__(
        self, grid: Grid, length_scale: ArrayLike, scale: ArrayLike = 1.0, loc: ArrayLike = 0.0
    ) -> None:
        check_line(grid, "OrnsteinUhlenbeck")
        device = device_of(length_scale, scale, loc, grid)
        self.length_scale = as_parameter(length_scale, "length_scale", positive=True).to(device)
        self.scale = as_parameter(scale, "scale", positive=True).to(device)
        # With β = exp(-h / length_scale), f[j] - β f[j-1] has variance scale² (1 - β²). For f[0], β is 0.
        log_beta = -grid.spacing[0] / self.length_scale[..., None]
        beta = log_beta.exp()
        one_less_beta = -log_beta.expm1()
        inverse_sd = (one_less_beta * (1 + beta)).rsqrt() / self.scale[..., None]
        first = torch.arange(grid.shape[0], device=device) == 0
        left = torch.where(first, 0.0, beta * inverse_sd)
        centre = torch.where(first, 1 / self.scale[..., None], one_less_beta * inverse_sd)
        super().__init__(grid, (left, centre, left.new_zeros(1)), loc, float_dtype(length_scale, scale))

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        return _OrnsteinUhlenbeckMarginal(self, noise_scale, at, offset)

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian:
        return _Bridges(self, onto.grid.points, residual)

    _varies_between_points = True

    def _rows_given_sites(self, onto: Self, x: ArrayLike) -> Callable[[Tensor], Gaussian] | None:
        if self._same_sites(onto) and not is_outside(self.grid, x, "at").any():
            return None
        return functools.partial(self._residual_at, onto=onto, x=x)

    def _residual_at(self, residual: Tensor, onto: Self, x: ArrayLike) -> Gaussian:
        """The residual at the rows ``x`` of ``onto``: interpolated on its grid, and the process beyond."""
        last = onto.event_shape[0] - 1
        outside = is_outside(onto.grid, x, "at").to(self._device)
        position = position_of(onto.grid, x, "at").to(self._device).clamp(0, last)
        # Draw the grid's points, and after them a point for each row beyond it.
        beyond = as_points(x, "at", 1).to(self._device)[outside, 0]
        process = _Bridges(self, torch.cat([onto.grid.points.to(self._device), beyond]), residual)
        return Interpolated(
            process, torch.where(outside[:, None], last + outside.cumsum(0)[:, None], position)
        )


class _Bridge(NamedTuple):
    """A unit-variance process at a point: the weights on a known value at each side, and the variance."""

    left: Tensor
    right: Tensor
    variance: Tensor


def _bridge(to_left: Tensor, has_left: Tensor, to_right: Tensor, has_right: Tensor) -> _Bridge:
    """Condition on the values at these distances, in length scales, on the sides that have one."""
    left_unexplained = torch.where(has_left, -torch.expm1(-2 * to_left), 1.0)
    right_unexplained = torch.where(has_right, -torch.expm1(-2 * to_right), 1.0)
    total = left_unexplained + right_unexplained * (1 - left_unexplained)
    return _Bridge(
        left=has_left * torch.exp(-to_left) * (right_unexplained / total),
        right=has_right * torch.exp(-to_right) * (left_unexplained / total),
        variance=left_unexplained * right_unexplained / total,
    )


class _Bridges(Gaussian):
    """The continuous process at any inputs ``x``, given its ``residual`` on the grid.

    The grid's cells are independent of each other. Cell -1 lies before the grid, and cell n - 1 after it.
    """

    def __init__(self, field: OrnsteinUhlenbeck, x: Tensor, residual: Tensor) -> None:
        position = position_of(field.grid, x, "x")[:, 0].to(field._device)
        miss = (position - position.round()).detach()
        position = torch.where(miss.abs() <= rounding_slack(field.grid)[0], position - miss, position)
        self._position = position
        self._residual = residual
        self._scale = field.scale[..., None]
        self._step = field.grid.spacing[0] / field.length_scale[..., None]
        self._last = field.event_shape[0] - 1
        self._cell = position.detach().floor().clamp(-1, self._last).long()
        self._to_left = (position - self._cell).clamp(min=0)
        self._to_right = (self._cell + 1 - position).clamp(min=0)
        self._given_grid = self._given(self._to_left, self._cell >= 0)
        batch_shape = broadcast_shapes(field.batch_shape, residual.shape[:-1])
        super().__init__(batch_shape, position.shape, None, field._device)

    def _given(self, to_left: Tensor, has_left: Tensor) -> _Bridge:
        """Each point given a value so many steps to its left, and the grid point to its right."""
        return _bridge(self._step * to_left, has_left, self._step * self._to_right, self._cell < self._last)

    @property
    def site_mean(self) -> Tensor:
        left = self._residual[..., self._cell.clamp(min=0)]
        right = self._residual[..., (self._cell + 1).clamp(max=self._last)]
        return self._given_grid.left * left + self._given_grid.right * right

    @property
    def site_variance(self) -> Tensor:
        return self._scale.square() * self._given_grid.variance

    def color_residual(self, noise: Tensor) -> Tensor:
        """From left to right, draw each point given the one before it in its cell, if there is one."""
        order = self._position.argsort()
        rank = order.argsort()
        previous = order[(rank - 1).clamp(min=0)]
        follows = (rank > 0) & (self._cell[previous] == self._cell)
        to_left = torch.where(follows, self._position - self._position[previous], self._to_left)
        bridge = self._given(to_left, follows | (self._cell >= 0))
        carried = (bridge.left * follows)[..., order]
        bands = torch.stack([carried, 1 - carried, torch.zeros_like(carried)], -2)
        shocks = self._scale * safe_sqrt(bridge.variance) * noise
        return banded.solve(bands, shocks[..., order])[..., rank]


class _OrnsteinUhlenbeckMarginal(BandedMarginal):
    """A banded marginal that extends exactly onto other grids, and onto rows beyond any grid."""

    field: OrnsteinUhlenbeck

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        given = self.field._rows_given_sites(onto.field, onto._coordinates)
        if given is None:
            return super().extend_residual(residual, present, onto)
        return UncertainExtension(self._given(residual, present), given)
