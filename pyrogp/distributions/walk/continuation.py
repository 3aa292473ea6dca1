"""A walk at other inputs, given its values at the knots.

The mean is linear between knots. Beyond them it is level for order 1, and keeps the last slope for order 2.
The error is what that rule misses of a fresh path in continuous time: Brownian motion, or its integral.

Beyond an end whose gap is h, a path of order 2 also gets a change of slope of variance h / 6, and a Brownian
part of rate h² / 6. With them, a forecast in steps of h is exactly the discrete walk, continued.
"""

import torch
from torch import Tensor

from pyrogp.distributions.gaussian import Gaussian, safe_sqrt
from pyrogp.distributions.walk.standard import StandardWalk, running_sum
from pyrogp.ops.operator import broadcast_shapes


class Continuation(Gaussian):
    """The residual at the inputs x (m,), of a ``walk`` times ``scale`` that has this one at its rows."""

    def __init__(self, walk: StandardWalk, scale: Tensor, residual: Tensor, x: Tensor) -> None:
        self._walk = walk
        self._scale = walk.gain * scale[..., None]
        self._residual = residual
        self._position = walk.position(x)
        self._cell = torch.bucketize(self._position.detach().contiguous(), walk.knots[1:-1].detach())
        left = walk.knots[self._cell]
        self._gap = walk.knots[self._cell + 1] - left
        self._share = (self._position - left) / self._gap
        self._beyond = torch.stack([-self._position, self._position - 1]).clamp(min=0)
        super().__init__(broadcast_shapes(scale.shape, residual.shape[:-1]), x.shape, None, x.device)

    @property
    def _num_steps(self) -> int:
        return len(self._walk.knots) + len(self._position) - 1

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._num_steps if self._walk.order == 1 else 2 * self._num_steps + 2])

    def _read(self, at_knots: Tensor) -> Tensor:
        share = self._share.clamp(0, 1) if self._walk.order == 1 else self._share
        left = at_knots.index_select(-1, self._cell)
        return (1 - share) * left + share * at_knots.index_select(-1, self._cell + 1)

    @property
    def site_mean(self) -> Tensor:
        return self._read(self._walk.at_knots(self._residual))

    @property
    def site_variance(self) -> Tensor:
        gap = self._gap
        bridge = gap * (self._share * (1 - self._share)).clamp(min=0)
        beyond = self._beyond.sum(0)
        if self._walk.order == 1:
            return self._scale.square() * (bridge + beyond)
        forecast = beyond * (beyond + gap) * (2 * beyond + gap) / 6
        return self._scale.square() * (gap * bridge.square() / 3 + forecast)

    def color_residual(self, noise: Tensor) -> Tensor:
        knots = self._walk.knots
        times = torch.cat([knots, self._position])
        order = times.argsort(stable=True)
        path = self._path(times[order], noise).index_select(-1, order.argsort())
        missed = path[..., len(knots) :] - self._read(path[..., : len(knots)])
        return self._scale * (missed + self._turns(noise))

    def _path(self, times: Tensor, noise: Tensor) -> Tensor:
        """The fresh path at rising times."""
        steps = times.diff()
        shocks = safe_sqrt(steps) * noise[..., : self._num_steps]
        if self._walk.order == 1:
            return running_sum(shocks)
        gaps = self._walk.gaps
        end_gap = (times[:-1] < 0) * gaps[0] + (times[1:] > 1) * gaps[-1]
        own_scale = safe_sqrt(steps * (steps.square() / 12 + end_gap.square() / 6))
        mean_slope = shocks.cumsum(-1) - shocks / 2
        return running_sum(steps * mean_slope + own_scale * noise[..., self._num_steps : -2])

    def _turns(self, noise: Tensor) -> Tensor | float:
        """What the further changes of slope at the two ends add."""
        if self._walk.order == 1:
            return 0.0
        return (self._gap / 6).sqrt() * (noise[..., -2:] @ self._beyond)
