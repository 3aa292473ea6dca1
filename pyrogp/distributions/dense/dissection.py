"""Joint Gaussian draws at many points in about linear time, by nested dissection.

A region with too many points to draw exactly is cut in half. A few *knots*, most of them near the cut, are
drawn first, and the halves are then taken to be independent given those and all earlier knots. So every
point's variance is exact, as is its covariance with each knot above it and each point of its own region.
Only what the knots leave of the covariance across a cut is lost. This is a multi-resolution approximation
in Katzfuss's sense, and costs O(m log² m) for m points.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp.ops import dense

#: The most points in a region that is drawn exactly. Up to here, factorising costs less than the kernel.
MOST_EXACT = 256

#: The knots of each cut: enough for a line across a few thousand points in the plane.
_KNOTS = 64

#: Knots lie at quantiles of the distance from the cut raised to this power, which crowds them towards it.
_CROWDING = 4

#: Maps the indices of earlier points and of some more to the covariance between those, and among the latter.
Covariance = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class _Knots(NamedTuple):
    """The points that a region is drawn given, and the Cholesky factor of their covariance."""

    points: Tensor
    factor: Tensor


def _cut(x: Tensor, points: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Cut a region across its widest axis, into knots and two halves."""
    coordinates = x[points]
    ordered = points[coordinates[:, coordinates.var(0).argmax()].argsort(stable=True)]
    each_side = torch.arange(_KNOTS // 2, device=x.device)
    middle = len(points) // 2
    quantiles = (each_side.double() / len(each_side)) ** _CROWDING
    distance = each_side + (quantiles * (middle - len(each_side))).long()
    is_knot = torch.zeros_like(points, dtype=torch.bool)
    is_knot[middle + distance] = True
    is_knot[middle - 1 - distance] = True
    return ordered[is_knot], list(ordered[~is_knot].tensor_split(2))


def draw(x: Tensor, covariance: Covariance, noise: Tensor) -> Tensor:
    """Map standard normal noise (..., m) to a draw with mean zero at the inputs ``x`` (m, d)."""
    drawn_points = []
    drawn_values = []

    def draw_given(knots: _Knots, points: Tensor) -> Tensor:
        """Draw some points, and return the rows that they add to the knots' factor."""
        cross, own = covariance(knots.points, points)
        loadings = torch.linalg.solve_triangular(knots.factor, cross, upper=False).mT
        rows = torch.cat([loadings, dense.cholesky(own - loadings @ loadings.mT)], -1)
        drawn_points.append(points)
        drawn_values.append(dense.multiply(rows, noise[..., torch.cat([knots.points, points])]))
        return rows

    def draw_region(knots: _Knots, points: Tensor) -> None:
        if len(points) <= MOST_EXACT:
            draw_given(knots, points)
            return
        new_knots, halves = _cut(x, points)
        rows = draw_given(knots, new_knots)
        earlier_rows = pad(knots.factor, (0, len(new_knots))).expand(*rows.shape[:-2], -1, -1)
        more = _Knots(torch.cat([knots.points, new_knots]), torch.cat([earlier_rows, rows], -2))
        for half in halves:
            draw_region(more, half)

    everywhere = torch.arange(len(x), device=x.device)
    draw_region(_Knots(everywhere[:0], x.new_zeros(0, 0)), everywhere)
    return torch.cat(drawn_values, -1)[..., torch.cat(drawn_points).argsort()]
