"""A covariance that is circulant along each of the last ``rank`` axes.

Its eigenvalues, the spectrum, are stored as ``rfftn`` stores them. The Hartley transform, Re F - Im F over
√n, diagonalises it in real numbers and is its own inverse.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.devices import runs_loops, working
from pyrogp.ops.operator import define, flatten_batch

_hartley = define("circulant", "hartley", "Tensor x", lambda x: [x.shape])
_density = define(
    "circulant",
    "circulant_density",
    "Tensor x, Tensor spectrum",
    lambda x, spectrum: [x.shape[:1], (*spectrum.shape, 2), spectrum.shape],
    workspace=2,
)


def half_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape of the spectrum of a grid."""
    return (*shape[:-1], shape[-1] // 2 + 1)


def hartley(x: Tensor, rank: int) -> Tensor:
    """The orthonormal Hartley transform over the last ``rank`` axes."""
    if not runs_loops(x):
        transform = torch.fft.fftn(working(x), dim=tuple(range(-rank, 0)), norm="ortho")
        return (transform.real - transform.imag).double()
    _, flat = flatten_batch((x, rank))
    return _hartley(*flat).reshape(x.shape)


@functools.lru_cache(maxsize=8)
def _mirror(shape: tuple[int, ...]) -> np.ndarray:
    """For each frequency of a grid, where the flattened spectrum stores it or its negative."""
    frequencies = np.indices(shape).reshape(len(shape), -1)
    negatives = -frequencies % np.array(shape)[:, None]
    is_dropped = 2 * frequencies[-1] > shape[-1]
    stored = np.where(is_dropped, negatives, frequencies)
    return np.asarray(np.ravel_multi_index(tuple(stored), half_shape(shape)))


def unfold(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The spectrum with a value for every frequency of the grid, not for half of them."""
    if not runs_loops(spectrum):  # The index would have to be uploaded.
        negatives = spectrum[..., 1 : (shape[-1] + 1) // 2].flip(-1)
        for axis in range(-len(shape), -1):
            negatives = negatives.flip(axis).roll(1, axis)
        return torch.cat([spectrum, negatives], -1)
    index = torch.from_numpy(_mirror(tuple(map(int, shape))))
    return spectrum.flatten(-len(shape)).index_select(-1, index).unflatten(-1, tuple(shape))


def log_density(x: Tensor, spectrum: Tensor, rank: int) -> Tensor:
    """The log density of x, without its 2π."""
    if not runs_loops(x) or math.prod(x.shape) == 0:
        full = unfold(spectrum, x.shape[-rank:])
        return -0.5 * (full.log() + hartley(x, rank).square() / full).sum(tuple(range(-rank, 0)))
    batch, flat = flatten_batch((x, rank), (spectrum, rank))
    return _density(*flat)[0].reshape(batch)
