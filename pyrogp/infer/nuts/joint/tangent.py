"""A tensor that follows the hyperparameters, from its values on either side of their mode."""

from typing import NamedTuple

import torch
from torch import Tensor


def offsets_of(steps: Tensor) -> list[Tensor]:
    """Where a tangent is measured: at the mode, and then a step up and a step down each axis in turn."""
    return [torch.zeros_like(steps), *(sign * step for step in steps.diag() for sign in (1, -1))]


class Tangent(NamedTuple):
    """``center`` plus a slope times the offset from the mode, for each hyperparameter that matters.

    Attributes:
        axes: The positions (k,) of the hyperparameters that matter.
        slopes: Of shape (k, center.numel()).
    """

    center: Tensor
    axes: Tensor
    slopes: Tensor

    @classmethod
    def through(cls, values: list[Tensor], steps: Tensor, negligible: float) -> "Tangent":
        """The tangent through the values at ``offsets_of(steps)``.

        An axis is left out if a step along it changes the values by a ``negligible`` root mean square.
        """
        center = values[0]
        changes = (torch.stack(values) - center).reshape(len(values), center.numel())
        rises = (changes[1::2] - changes[2::2]) / 2
        axes = (rises.square().mean(1) > negligible**2).nonzero()[:, 0]
        return cls(center, axes, (rises / steps[:, None])[axes])

    @property
    def is_constant(self) -> bool:
        return len(self.axes) == 0

    def at(self, offset: Tensor) -> Tensor:
        """The value where the hyperparameters lie this far from their mode."""
        if self.is_constant:
            return self.center
        return self.center + (offset.index_select(0, self.axes) @ self.slopes).reshape(self.center.shape)
