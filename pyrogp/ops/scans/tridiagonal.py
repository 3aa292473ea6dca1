"""The determinant and solve of ``loops.tridiagonal``, by scans.

Its pivots follow from share[j] = excess[j] / pivot[j], which is a ratio of linear functions of share[j-1]:

    (excess, pivot)[j] ∝ [[left, centre], [left, centre + right]] (excess, pivot)[j-1].

No entry is negative, so the products of those matrices cannot cancel.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp.ops.scans.prefix import Elements, matrices, recur, scan


def _normalized(matrix: Tensor) -> Tensor:
    """Only ratios matter, so the divisor needs no gradient."""
    return matrix / matrix.detach().sum((-2, -1), keepdim=True)


def _compose(earlier: Elements, later: Elements) -> Elements:
    return [_normalized(later[0] @ earlier[0])]


def pivots(bands: Tensor) -> Tensor:
    """The diagonal (..., n) of the LU factorisation of L."""
    left, centre, right = bands.unbind(-2)
    steps = _normalized(matrices([left, centre], [left, centre + right]))
    excess, pivot = scan(_compose, [steps])[0].sum(-1).unbind(-1)
    share_before = pad(excess / pivot, (1, 0), value=1.0)[..., :-1]
    return centre + left * share_before + right


def _substitute(gain: Tensor, shock: Tensor) -> Tensor:
    return recur(gain[..., None, None], shock[..., None, None], torch.mul)[..., 0, 0]


def solve(bands: Tensor, rhs: Tensor) -> Tensor:
    """L⁻¹ rhs, by forward and back substitution."""
    left, _, right = bands.unbind(-2)
    pivot = pivots(bands)
    forward = _substitute(left / pivot, rhs / pivot)
    return _substitute((right / pivot).flip(-1), forward.flip(-1)).flip(-1)
