"""Continuing a fitted GMRF beyond its data.

The grid's margin pins the field to its mean with no variance, so it cannot forecast. Instead the signal
goes on as a stationary Matérn-3/2 process with the length scale at the edge of the data. That process is
Markov in its value and slope. In units of scale and of ρ = ℓ/√3, a step of length t maps them by

    A(t) = exp(-t) [[1 + t, t], [-t, 1 - t]],    adding noise of covariance I - A Aᵀ.

Positions and lengths in this file are in grid steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp.distributions.banded.chain import Chain
from pyrogp.distributions.gaussian import Gaussian, safe_sqrt
from pyrogp.geometry.grid import Grid, read_at
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes

#: The shortest span over which a slope is read. Over a shorter one, rounding would swamp its variance.
_LEAST_SPAN = 1e-3


class Process(NamedTuple):
    """A GMRF's parameters, each (..., points or 1), and its grid."""

    grid: Grid
    log_length_scale: Tensor
    scale: Tensor
    log_amplitude: Tensor


def _transition(t: Tensor) -> Tensor:
    """A(t), of shape (..., 2, 2)."""
    return torch.stack([1 + t, t, -t, 1 - t], -1).unflatten(-1, (2, 2)) * torch.exp(-t)[..., None, None]


def _shocks(t: Tensor, noise: Tensor) -> Tensor:
    """Map standard normal noise (..., 2) to that which a step of length t adds to the value and slope."""
    decay = torch.exp(-2 * t)
    value_variance = -torch.expm1(-2 * t) - 2 * t * (1 + t) * decay
    slope_variance = -torch.expm1(-2 * t) + 2 * t * (1 - t) * decay
    # The slope goes first, since over a short step the value's variance is lost to rounding.
    gain = 2 * t.square() * decay / torch.where(slope_variance > 0, slope_variance, 1.0)
    slope = safe_sqrt(slope_variance) * noise[..., 0]
    value = gain * slope + safe_sqrt(value_variance - gain.square() * slope_variance) * noise[..., 1]
    return torch.stack([value, slope], -1)


class _Tail:
    """The rows beyond one ``edge`` of the data, in ``direction`` +1 or -1.

    The signal there is ``level * f(edge) + reach * (f(edge) - f(inner))`` plus new noise, where ``inner`` is
    the last grid point before the edge.
    """

    def __init__(self, process: Process, edge: float, direction: int, position: Tensor) -> None:
        distance = direction * (position[:, 0] - edge)
        self.rows = (distance > 0).nonzero()[:, 0]
        span = (direction * edge - _LEAST_SPAN) % 1 + _LEAST_SPAN
        anchors = position.new_tensor([edge, edge - direction * span, edge - direction * span / 2])
        self._anchors = anchors.clamp(0, process.grid.shape[0] - 1)[:, None]  # Edge, inner and midway.

        def at_edge(value: Tensor) -> Tensor:
            return value if value.shape[-1] == 1 else read_at(value, self._anchors[:1])

        rho = at_edge(process.log_length_scale).exp() / (math.sqrt(3) * process.grid.spacing[0])
        self._scale = process.scale * at_edge(process.log_amplitude).exp()
        self._order = distance[self.rows].argsort()
        self._time = distance[self.rows] / rho
        self._level, self._slope = _transition(self._time)[..., 0, :].unbind(-1)
        self._reach = self._slope * rho / span

    def carry(self, on_grid: Tensor) -> Tensor:
        """What values on the grid imply at these rows."""
        edge, inner = read_at(on_grid, self._anchors[:2]).split(1, -1)
        return self._level * edge + self._reach * (edge - inner)

    def variance(self, posterior: Chain) -> Tensor:
        """The variance at these rows. Three anchors fix it, since between two points it is a parabola."""
        edge, inner, midway = posterior.variance_at(self._anchors).split(1, -1)
        of_step = 2 * (edge + inner - 2 * midway).clamp(min=0)
        twice_covariance = edge - inner + of_step
        carried = (
            self._level**2 * edge + self._level * self._reach * twice_covariance + self._reach**2 * of_step
        )
        return (carried + self._scale**2 * (1 - self._level**2 - self._slope**2)).clamp(min=0)

    def innovations(self, noise: Tensor) -> Tensor:
        """Map noise (..., 2 * rows) to what the process adds by these rows: a prefix scan, by doubling."""
        time = self._time[..., self._order]
        steps = time.diff(prepend=torch.zeros_like(time[..., :1]))
        states = _shocks(steps, noise.unflatten(-1, (len(self.rows), 2)))
        shift = 1
        while shift < len(self.rows):
            jump = _transition(time[..., shift:] - time[..., :-shift])
            later = states[..., shift:, :] + dense.multiply(jump, states[..., :-shift, :])
            states = torch.cat([states[..., :shift, :], later], -2)
            shift *= 2
        return self._scale * states[..., self._order.argsort(), 0]


def _replace(values: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    """``values`` with ``new`` in some rows of the last axis. The other axes broadcast."""
    batch_shape = broadcast_shapes(values.shape[:-1], new.shape[:-1])
    return values.expand(*batch_shape, -1).index_copy(-1, rows, new.expand(*batch_shape, -1))


class Forecast(Gaussian):
    """A GMRF's residual at any ``position``: its posterior within the ``observed`` span, and tails beyond."""

    def __init__(self, process: Process, posterior: Chain, observed: Tensor, position: Tensor) -> None:
        first = observed.min().item()
        last = observed.max().item()
        tails = [_Tail(process, first, -1, position), _Tail(process, last, 1, position)]
        self._tails = [tail for tail in tails if len(tail.rows)]
        self._chain = posterior
        self._within = position.clamp(first, last)
        self._noise_sizes = [posterior.noise_shape[0], *(2 * len(tail.rows) for tail in self._tails)]
        super().__init__(posterior.batch_shape, position.shape[:1], None, position.device)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(self._noise_sizes)])

    @property
    def site_mean(self) -> Tensor:
        mean = read_at(self._chain.site_mean, self._within)
        for tail in self._tails:
            mean = _replace(mean, tail.rows, tail.carry(self._chain.site_mean))
        return mean

    @property
    def site_variance(self) -> Tensor:
        variance = self._chain.variance_at(self._within)
        for tail in self._tails:
            variance = _replace(variance, tail.rows, tail.variance(self._chain))
        return variance

    def color_residual(self, noise: Tensor) -> Tensor:
        grid_noise, *tail_noises = noise.split(self._noise_sizes, -1)
        on_grid = self._chain.color_residual(grid_noise)
        value = read_at(on_grid, self._within)
        for tail, tail_noise in zip(self._tails, tail_noises, strict=True):
            value = _replace(value, tail.rows, tail.carry(on_grid) + tail.innovations(tail_noise))
        return value
