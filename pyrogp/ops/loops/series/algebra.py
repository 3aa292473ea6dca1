"""Products with the small vectors and matrices of one step. ``moves`` is a ``Pattern``'s A or Aᵀ."""

from collections.abc import Callable

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined

_SUMS_IN_ANY_ORDER = {"contract", "reassoc"}


def _summing(function: Callable) -> Callable:
    """Compile a function whose sums may be vectorised."""
    return compiled(function, fastmath=_SUMS_IN_ANY_ORDER)


@inlined
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@_summing
def times(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(out)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[row, k] * vector[k]
        out[row] = total


@inlined
def add_multiple(target: Array, factor: float, vector: Array) -> None:
    for k in range(len(target)):
        target[k] += factor * vector[k]


@compiled
def add_symmetric(matrix: Array, factor: float, first: Array, second: Array) -> None:
    """Add ``factor`` times the symmetric part of first secondᵀ."""
    for row in range(len(first)):
        of_second = 0.5 * factor * first[row]
        of_first = 0.5 * factor * second[row]
        for k in range(len(first)):
            matrix[row, k] += of_second * second[k] + of_first * first[k]


@compiled
def copy_matrix(source: Array, target: Array) -> None:
    for row in range(len(source)):
        for k in range(len(source)):
            target[row, k] = source[row, k]


@inlined
def _entry(table: Array, i: int, moves: Array, row: int, k: int) -> float:
    """The k-th entry in one row of a block of step i's transition."""
    return table[i, moves[row, 2 + 2 * k]] * table[i, moves[row, 3 + 2 * k]]


@inlined
def move_vector(table: Array, i: int, moves: Array, vector: Array, out: Array) -> None:
    """The transition of step i times a vector."""
    for row in range(len(vector)):
        total = 0.0
        for k in range(np.int64(moves[row, 1])):
            total += _entry(table, i, moves, row, k) * vector[np.uint64(moves[row, 0] + k)]
        out[row] = total


@compiled
def _move_rows(table: Array, i: int, moves: Array, matrix: Array, out: Array) -> None:
    """The transition of step i times a matrix. The usual sizes of block take one pass over each row."""
    size = len(matrix)
    for row in range(size):
        start = np.int64(moves[row, 0])
        width = np.int64(moves[row, 1])
        a = _entry(table, i, moves, row, 0)
        if width >= 4:
            b = _entry(table, i, moves, row, 1)
            c = _entry(table, i, moves, row, 2)
            d = _entry(table, i, moves, row, 3)
            for k in range(size):
                near = a * matrix[start, k] + b * matrix[start + 1, k]
                out[row, k] = near + c * matrix[start + 2, k] + d * matrix[start + 3, k]
            done = 4
        elif width >= 2:
            b = _entry(table, i, moves, row, 1)
            for k in range(size):
                out[row, k] = a * matrix[start, k] + b * matrix[start + 1, k]
            done = 2
        else:
            for k in range(size):
                out[row, k] = a * matrix[start, k]
            done = 1
        for j in range(done, width):
            a = _entry(table, i, moves, row, j)
            for k in range(size):
                out[row, k] += a * matrix[start + j, k]


@compiled
def move_matrix(table: Array, i: int, moves: Array, matrix: Array, work: Array) -> None:
    """Replace a symmetric matrix M by A M Aᵀ, which is kept exactly symmetric."""
    _move_rows(table, i, moves, matrix, work[0])
    for row in range(len(matrix)):
        for k in range(len(matrix)):
            work[1, row, k] = work[0, k, row]
    _move_rows(table, i, moves, work[1], matrix)
    for row in range(len(matrix)):
        for k in range(row):
            matrix[row, k] = matrix[k, row]


@_summing
def add_slopes(places: Array, generators: Array, left: Array, right: Array, slopes: Array) -> None:
    """Add to each parameter's slope the inner product of ``left`` with G ``right`` + ``right`` Gᵀ."""
    for entry in range(len(generators)):
        row = places[entry, 0]
        column = places[entry, 1]
        total = 0.0
        for k in range(len(left)):
            total += left[row, k] * right[column, k]
        slopes[places[entry, 2]] += 2 * generators[entry] * total
