"""Inputs without their strays and with their plots moved together, on which to place inducing points."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._defaults.scales import plots_along


class _Shifts(NamedTuple):
    """Along one input: the ``borders`` between packed plots, and the ``moves`` that take each one back."""

    borders: Tensor
    moves: Tensor


def _pack(column: Tensor, plot: Tensor) -> tuple[Tensor, _Shifts]:
    """Close each gap between plots to the width of the widest. A single plot stays where it is."""
    members = sorted((column[plot == number] for number in plot.unique()), key=torch.min)
    lows = torch.stack([values.min() for values in members])
    widest = torch.stack([values.max() - values.min() for values in members]).max()
    packed_lows = lows[0] + 2 * widest * torch.arange(len(lows)).to(column)
    moves = lows - packed_lows
    packed = column - moves[torch.bucketize(column, lows[1:], right=True)]
    return packed, _Shifts(packed_lows[1:] - widest / 2, moves)


class Packed(NamedTuple):
    """The rows that are ``kept``, at their packed inputs ``x``. Ordinary inputs are all kept, as they are.

    Clustering and the collapsed bound work in standard deviations of each input. Those would be set by a
    stray or by the distance between plots, and leave no inducing points to tell a plot's rows apart.
    """

    x: Tensor
    kept: Tensor
    shifts: list[_Shifts]

    @classmethod
    def of(cls, x: Tensor) -> "Packed":
        plots = torch.stack([plots_along(column) for column in x.T])
        kept = (plots >= 0).all(0)
        packed = [_pack(column[kept], plot[kept]) for column, plot in zip(x.T, plots, strict=True)]
        return cls(torch.stack([column for column, _ in packed], 1), kept, [shifts for _, shifts in packed])

    def unpack(self, points: Tensor) -> Tensor:
        """Move points among the packed inputs back, each with its nearest plot."""
        columns = [
            column + shifts.moves[torch.bucketize(column.contiguous(), shifts.borders)]
            for column, shifts in zip(points.T, self.shifts, strict=True)
        ]
        return torch.stack(columns, 1)
