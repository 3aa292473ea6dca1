"""Continuing a fitted GMRF beyond its data.

The grid's margin pins the field to its mean with no variance, so it cannot forecast. Instead the signal
goes on as a stationary Matérn-3/2 process with the length scale at the edge. That process is Markov in
its value and slope; in units of scale and of ρ = ℓ/√3, a step of length t maps them by

    A(t) = exp(-t) [[1 + t, t], [-t, 1 - t]],    adding noise of covariance I - A Aᵀ.
"""

import math
from typing import Any

import torch
from torch import Tensor

from pyrogp.ops import dense


def _transition(t: Tensor) -> Tensor:
    return torch.stack([1 + t, t, -t, 1 - t], -1).unflatten(-1, (2, 2)) * torch.exp(-t)[..., None, None]


class Forecast:
    """A batch of GMRF posteriors, going on from ``edge`` in ``direction`` (+1 or -1)."""

    def __init__(self, posterior: Any, edge: Tensor, direction: int) -> None:
        field, grid = posterior.field, posterior.field.grid
        self.posterior, self.grid, self.loc, self.scale = posterior, grid, field.loc, field.scale[:, None]
        log_length_scale = field.log_length_scale.expand(*field.batch_shape, *grid.shape)
        self.rho = grid.interpolate(log_length_scale, edge[None]).exp() / math.sqrt(3)
        # The slope is read between the edge and the last grid point before it.
        steps = direction * (edge.item() - grid.origin[0]) / grid.spacing[0]
        self.span = grid.spacing[0] * ((steps - 1e-3) % 1 + 1e-3)
        self.anchors = edge - direction * self.span * edge.new_tensor([0.0, 1.0, 0.5])

    def _state(self, values: Tensor) -> Tensor:
        """The standardised (value, slope), from the signal at the first two anchors."""
        slope = (values[..., :1] - values[..., 1:2]) * self.rho / self.span
        return torch.cat([values[..., :1] - self.loc, slope], -1) / self.scale

    def moments(self, distance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at distances beyond the edge."""
        at = self.posterior.predict(self.anchors)
        weights = _transition(distance / self.rho)[..., 0, :]
        mean = self.loc + self.scale * dense.multiply(weights, self._state(at.mean))
        # The signal is linear between the anchors, so its variance is a parabola, which extends.
        level, slope = weights.unbind(-1)
        near, far, middle = at.variance[:, :, None].unbind(1)
        reach, curvature = slope * self.rho / self.span, 2 * (near + far - 2 * middle).clamp(min=0)
        inherited = level**2 * near + level * reach * (near - far + curvature) + reach**2 * curvature
        return mean, (inherited + self.scale**2 * (1 - level**2 - slope**2)).clamp(min=0)

    def continue_paths(self, paths: Tensor, distance: Tensor) -> Tensor:
        """Joint samples at distances beyond the edge, given paths over the grid."""
        ordered, inverse = distance.unique(return_inverse=True)
        steps = _transition(ordered.diff(prepend=ordered.new_zeros(1)) / self.rho)
        roots = dense.semidefinite_root(torch.eye(2).to(steps) - steps @ steps.mT)
        states = dense.multiply(roots, torch.randn(*paths.shape[:-1], len(ordered), 2).to(steps))
        states[..., 0, :] += dense.multiply(
            steps[:, 0], self._state(self.grid.interpolate(paths, self.anchors))
        )
        for shift in (2**k for k in range((len(ordered) - 1).bit_length())):  # A scan, by doubling.
            jump = _transition((ordered[shift:] - ordered[:-shift]) / self.rho)
            states[..., shift:, :] += dense.multiply(jump, states[..., :-shift, :])
        return self.loc + self.scale * states[..., inverse, 0]
