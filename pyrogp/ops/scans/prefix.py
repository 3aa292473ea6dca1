"""Every prefix of a sequence under an associative operation.

A sequence is some stacks of matrices (..., n, rows, columns), with one matrix in each for every element.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyrogp.ops.operator import broadcast_shapes

Elements = Sequence[Tensor]


def take(elements: Elements, which: slice) -> list[Tensor]:
    """Some elements of a sequence."""
    return [part[..., which, :, :] for part in elements]


def interleave(even: Tensor, odd: Tensor) -> Tensor:
    """The matrices of two stacks in turn. The first may have one more."""
    count = odd.shape[-3]
    pairs = torch.stack([even[..., :count, :, :], odd], -3).flatten(-4, -3)
    return torch.cat([pairs, even[..., count:, :, :]], -3)


def scan(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """Element j of the result joins elements 0 to j. ``combine(earlier, later)`` must keep their shapes.

    Neighbours are joined in pairs, whose own scan gives the odd prefixes. One more step gives the even ones.
    """
    if elements[0].shape[-3] < 2:
        return elements
    odd = scan(combine, combine(take(elements, slice(0, -1, 2)), take(elements, slice(1, None, 2))))
    following = take(elements, slice(2, None, 2))
    even = combine(take(odd, slice(following[0].shape[-3])), following)
    parts = zip(take(elements, slice(1)), even, odd, strict=True)
    return [interleave(torch.cat([first, rest], -3), between) for first, rest, between in parts]


def recur(gain: Tensor, shock: Tensor, carry: Callable[[Tensor, Tensor], Tensor] = torch.matmul) -> Tensor:
    """The states x[j] = carry(gain[j], x[j-1]) + shock[j], from x[-1] = 0. The gains compose by products."""

    def combine(earlier: Elements, later: Elements) -> Elements:
        return later[0] @ earlier[0], carry(later[0], earlier[1]) + later[1]

    shock = shock.expand(broadcast_shapes(gain.shape[:-2], shock.shape[:-2]) + shock.shape[-2:])
    return scan(combine, (gain, shock))[1]


def matrices(*rows: Sequence[Tensor]) -> Tensor:
    """A stack of matrices, from a tensor of one shape for each entry."""
    return torch.stack([torch.stack(tuple(row), -1) for row in rows], -2)
