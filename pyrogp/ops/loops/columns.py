"""A unit triangular sparse matrix I - B and its transpose, applied to many columns at once.

Row ``order[step]`` of B has ``weights[step]`` in the columns ``neighbors[step]``, where -1 is none. Those
come earlier in ``order``. Storing the rows in the order of their use halves the time of a solve.

Each loop is compiled twice: for a few columns, stored as (n, columns), and for many, stored as
(n, groups, lanes), where one pass over the weights serves a whole group in SIMD registers.
"""

import numpy as np
from numba import extending

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.lanes import Stack, stack


def _entries(array: Array) -> Stack:
    """A matrix whose entries are numbers, or lanes of numbers. It exists only in compiled code."""
    raise NotImplementedError


@extending.overload(_entries)
def _choose_entries(array):  # type: ignore[no-untyped-def]
    if array.ndim == 2:
        return lambda array: array
    return lambda array: stack(array)


@compiled
def color(weights: Array, scale: Array, neighbors: Array, order: Array, noise: Array, result: Array) -> None:
    """result = (I - B)⁻¹ diag(scale) noise."""
    z = _entries(noise)
    x = _entries(result)
    for step in range(len(order)):
        i = np.uint32(order[step])
        for group in range(noise.shape[1]):
            total = scale[step] * z[i, group]
            for k in range(neighbors.shape[1]):
                if neighbors[step, k] >= 0:
                    total += weights[step, k] * x[np.uint32(neighbors[step, k]), group]
            x[i, group] = total


@compiled
def color_transposed(
    weights: Array, scale: Array, neighbors: Array, order: Array, columns: Array, result: Array
) -> None:
    """result = diag(scale) (I - B)⁻ᵀ columns. It must start as zeros."""
    given = _entries(columns)
    x = _entries(result)
    for step in range(len(order) - 1, -1, -1):
        i = np.uint32(order[step])
        for group in range(columns.shape[1]):
            total = x[i, group] + given[i, group]
            x[i, group] = scale[step] * total
            for k in range(neighbors.shape[1]):
                if neighbors[step, k] >= 0:
                    x[np.uint32(neighbors[step, k]), group] += weights[step, k] * total


@compiled
def whiten(
    weights: Array, scale: Array, neighbors: Array, order: Array, columns: Array, result: Array
) -> None:
    """result = diag(scale)⁻¹ (I - B) columns."""
    x = _entries(columns)
    z = _entries(result)
    for step in range(len(order)):
        i = np.uint32(order[step])
        inverse = 1 / scale[step]
        for group in range(columns.shape[1]):
            total = x[i, group]
            for k in range(neighbors.shape[1]):
                if neighbors[step, k] >= 0:
                    total -= weights[step, k] * x[np.uint32(neighbors[step, k]), group]
            z[i, group] = inverse * total


@compiled
def whiten_transposed(
    weights: Array, scale: Array, neighbors: Array, order: Array, noise: Array, result: Array
) -> None:
    """result = (I - B)ᵀ diag(scale)⁻¹ noise. It must start as zeros."""
    z = _entries(noise)
    x = _entries(result)
    for step in range(len(order)):
        i = np.uint32(order[step])
        inverse = 1 / scale[step]
        for group in range(noise.shape[1]):
            scaled = inverse * z[i, group]
            x[i, group] += scaled
            for k in range(neighbors.shape[1]):
                if neighbors[step, k] >= 0:
                    x[np.uint32(neighbors[step, k]), group] -= weights[step, k] * scaled


def _products_on_pattern(neighbors: Array, order: Array, left: Array, right: Array, result: Array) -> None:
    """The entries of left rightᵀ, both (n, columns), that lie on the pattern of B. It is laid out as B is."""
    for step in range(len(order)):
        i = np.uint32(order[step])
        for k in range(neighbors.shape[1]):
            total = 0.0
            if neighbors[step, k] >= 0:
                j = np.uint32(neighbors[step, k])
                for column in range(left.shape[1]):
                    total += left[i, column] * right[j, column]
            result[step, k] = total


products_on_pattern = compiled(_products_on_pattern, fastmath={"contract", "reassoc"})
