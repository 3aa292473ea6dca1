"""The Matérn correlation of any smoothness."""

import torch
from torch import Tensor

from pyrogp.ops.dense import TINY
from pyrogp.ops.operator import define

_LARGEST_SQUARE = 1e8  # Up to this z², no product of zero and infinity arises.
_LEAST_SQUARE = 1e-16  # Below this, the slope of a closed form is lost in rounding.

_matern = define("bessel", "matern", "Tensor square, float nu", lambda square, nu: [square.shape])


def matern_correlation(square: Tensor, nu: float) -> Tensor:
    """The correlation at squared distance ``square``, in length scales. Its gradient is finite at 0."""
    square = 2 * nu * square
    if nu not in (0.5, 1.5, 2.5):
        return _matern(square.contiguous(), nu)
    z = square.clamp(TINY, _LARGEST_SQUARE).sqrt()
    decay = torch.exp(-z)
    if nu == 0.5:
        return decay
    if nu == 1.5:
        return (1 + z) * decay
    return (1 + z + z * z / 3) * decay


def with_slope_at_zero(correlation: Tensor, square: Tensor, nu: float | None) -> Tensor:
    """A closed form with its slope at distance zero, which only second derivatives in the inputs need."""
    if nu not in (1.5, 2.5):
        return correlation
    return torch.where(square < _LEAST_SQUARE, 1 - nu / (2 * nu - 2) * square, correlation)
