"""The factorisation K = L D Lᵀ of small matrices, one matrix a lane, and solves with it.

``matrix`` holds the lower triangle. ``vectors`` has a row for each of the names below.
"""

import math

from pyrogp.ops.loops.lanes import Stack, fused, if_above

LAST_COLUMN = 0  # L⁻ᵀ e, for the last unit vector e: minus the last site's weights on the others, and then 1.
WORK = 1  # Scratch, and the vector that ``solve`` overwrites.
INVERSE_PIVOT = 2
SCALARS = 3  # Left to the caller.
NUM_VECTORS = 4


@fused
def factorize(matrix: Stack, vectors: Stack, size: int) -> None:
    """Overwrite the lower triangle by L and D, and fill ``vectors``. A pivot of 0 or less gives NaN."""
    for i in range(size):
        pivot = matrix[i, i]
        for j in range(i):
            total = matrix[i, j]
            for k in range(j):
                total -= vectors[WORK, k] * matrix[j, k]
            entry = total * vectors[INVERSE_PIVOT, j]
            vectors[WORK, j] = total
            matrix[i, j] = entry
            pivot -= total * entry
        matrix[i, i] = pivot
        vectors[INVERSE_PIVOT, i] = 1.0 / if_above(pivot, 0.0, pivot, math.nan)
    for i in range(size - 1):
        vectors[LAST_COLUMN, i] = 0.0
    vectors[LAST_COLUMN, size - 1] = 1.0
    _back_substitute(matrix, vectors, LAST_COLUMN, size)


@fused
def _back_substitute(matrix: Stack, vectors: Stack, row: int, size: int) -> None:
    for i in range(size - 1, 0, -1):
        known = vectors[row, i]
        for j in range(i):
            vectors[row, j] -= matrix[i, j] * known


@fused
def solve(matrix: Stack, vectors: Stack, size: int) -> None:
    """Apply the inverse of the leading ``size`` rows and columns of K to the vector ``WORK``."""
    for i in range(size):
        total = vectors[WORK, i]
        for j in range(i):
            total -= matrix[i, j] * vectors[WORK, j]
        vectors[WORK, i] = total
    for i in range(size):
        vectors[WORK, i] *= vectors[INVERSE_PIVOT, i]
    _back_substitute(matrix, vectors, WORK, size)
