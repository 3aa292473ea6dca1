"""A triangular sparse matrix M = diag(scale)⁻¹ - U, applied to many columns at once.

Row i of U has ``values`` in the columns ``indices``, both from ``starts[i]`` to ``starts[i + 1]``.
A transpose is stored as a matrix of its own, since gathering is twice as quick as scattering.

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
def solve(
    starts: Array, indices: Array, values: Array, scale: Array, is_lower: bool, columns: Array, result: Array
) -> None:
    """result = M⁻¹ columns."""
    z = _entries(columns)
    x = _entries(result)
    for step in range(len(scale)):
        i = np.uint32(step if is_lower else len(scale) - 1 - step)
        for group in range(columns.shape[1]):
            total = z[i, group]
            for entry in range(starts[i], starts[i + 1]):
                total += values[np.uint64(entry)] * x[indices[np.uint64(entry)], group]
            x[i, group] = scale[i] * total


@compiled
def multiply(
    starts: Array, indices: Array, values: Array, scale: Array, is_lower: bool, columns: Array, result: Array
) -> None:
    """result = M columns."""
    x = _entries(columns)
    z = _entries(result)
    for i in range(len(scale)):
        for group in range(columns.shape[1]):
            total = (1 / scale[i]) * x[i, group]
            for entry in range(starts[i], starts[i + 1]):
                total -= values[np.uint64(entry)] * x[indices[np.uint64(entry)], group]
            z[i, group] = total


def _products_on_pattern(parents: Array, left: Array, right: Array, result: Array) -> None:
    """The entries of left rightᵀ, both (n, columns), in each row's columns ``parents``, where -1 is none."""
    for i in range(len(parents)):
        for k in range(parents.shape[1]):
            total = 0.0
            if parents[i, k] >= 0:
                j = np.uint32(parents[i, k])
                for column in range(left.shape[1]):
                    total += left[i, column] * right[j, column]
            result[i, k] = total


products_on_pattern = compiled(_products_on_pattern, fastmath={"contract", "reassoc"})
