"""A tensor that follows the hyperparameters, from its values on either side of their mode."""

from typing import NamedTuple

import torch
from torch import Tensor

_SHARPEST_BEND = 0.5  # For each step. A sharper one cannot be told from three values.


def offsets_of(steps: Tensor) -> list[Tensor]:
    """Where a drift is measured: at the mode, and then a step up and a step down each axis in turn."""
    return [torch.zeros_like(steps), *(sign * step for step in steps.diag() for sign in (1, -1))]


class Drift(NamedTuple):
    """``center`` plus a slope times a bent offset, for each hyperparameter that matters.

    An offset δ from the mode is bent to δ + (√(1 + b² δ²) - 1) / b. That has the measured curvature b at the
    mode, and levels off on one side, as the effect of a variance does when its logarithm falls.

    Attributes:
        axes: The positions (k,) of the hyperparameters that matter.
        slopes: Of shape (k, center.numel()).
        bends: Each one's b.
    """

    center: Tensor
    axes: Tensor
    slopes: Tensor
    bends: Tensor

    @classmethod
    def through(cls, values: list[Tensor], steps: Tensor, negligible: float) -> "Drift":
        """The drift through the values at ``offsets_of(steps)``.

        An axis is left out if a step along it changes the values by a ``negligible`` root mean square.
        """
        center = values[0]
        changes = (torch.stack(values) - center).reshape(len(values), center.numel())
        up = changes[1::2]
        down = changes[2::2]
        rises = (up - down) / 2
        axes = (rises.square().mean(1) > negligible**2).nonzero()[:, 0]
        bends = ((up + down) * rises).sum(1) / rises.square().sum(1)
        bends = bends.clamp(-_SHARPEST_BEND, _SHARPEST_BEND) / steps
        return cls(center, axes, (rises / steps[:, None])[axes], bends[axes])

    @property
    def is_constant(self) -> bool:
        return len(self.axes) == 0

    def at(self, offset: Tensor) -> Tensor:
        """The value where the hyperparameters lie this far from their mode."""
        if self.is_constant:
            return self.center
        along = offset.index_select(0, self.axes)
        turn = self.bends * along
        bent = along + along * turn / (1 + torch.sqrt(1 + turn.square()))
        return self.center + (bent @ self.slopes).reshape(self.center.shape)
