"""The Cholesky factors L of a batch of sparse matrices, and the diagonals of their inverses.

Step j of the elimination removes the node ``order[j]``, and L is stored as in ``supernodes``. A matrix that
is not positive definite gets a factor of NaN.
"""

import math

import numpy as np

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.blas import one_thread
from pyrogp.ops.loops.supernodes import factorize, invert, locate, pull_back

# Rounding moves a pivot by up to this share of its diagonal entry for each node, so a smaller one may be 0.
_PIVOT_ROUNDING = 4 * np.finfo(np.float64).eps


@one_thread()
@compiled
def sparse_cholesky(
    values: Array,
    indptr: Array,
    indices: Array,
    places: Array,
    order: Array,
    starts: Array,
    rows: Array,
    factors: Array,
) -> None:
    """``values`` holds upper triangles in compressed columns, and ``places`` each entry's place in L."""
    for matrix in range(len(values)):
        factor = factors[matrix]
        factorize(starts, rows, places, values[matrix], factor)
        for step in range(len(order)):
            least = _PIVOT_ROUNDING * len(order) * abs(values[matrix, indptr[order[step] + 1] - 1])
            if not factor[starts[step]] ** 2 > least:
                factor[:] = math.nan
                break


@one_thread()
@compiled
def sparse_cholesky_adjoint(
    values: Array,
    indptr: Array,
    indices: Array,
    places: Array,
    order: Array,
    starts: Array,
    rows: Array,
    factors: Array,
    factors_grad: Array,
    values_grad: Array,
) -> None:
    for matrix in range(len(values)):
        grad = factors_grad[matrix].copy()
        pull_back(starts, rows, factors[matrix], grad)
        for step in range(len(order)):
            grad[starts[step]] /= 2  # Every other value stands for two entries of the matrix.
        for entry in range(len(places)):
            values_grad[matrix, entry] = grad[places[entry]]


def inverse_diagonal(
    factors: Array, order: Array, starts: Array, rows: Array, diagonals: Array, inverses: Array
) -> None:
    for factor, inverse in zip(factors, inverses, strict=True):
        invert(starts, rows, factor, inverse)
    diagonals[:, order] = inverses[:, starts[:-1]]


# This reverses Takahashi's recursion for the inverse Z, in which l is L[:, j] / L[j, j] below the diagonal:
#     Z[i, j] = -Σₖ Z[i, k] l[k],    Z[j, j] = L[j, j]⁻² - Σₖ Z[k, j] l[k].
@compiled
def inverse_diagonal_adjoint(
    factors: Array,
    order: Array,
    starts: Array,
    rows: Array,
    diagonals: Array,
    inverses: Array,
    diagonals_grad: Array,
    factors_grad: Array,
) -> None:
    found = np.empty(len(order), np.int64)
    factors_grad[:] = 0.0
    for matrix in range(len(factors)):
        factor = factors[matrix]
        inverse = inverses[matrix]
        factor_grad = factors_grad[matrix]
        grad = np.zeros(len(rows))
        for step in range(len(order)):
            diagonal = starts[step]
            end = starts[step + 1]
            own = (grad[diagonal] + diagonals_grad[matrix, order[step]]) / factor[diagonal]
            factor_grad[diagonal] -= own * (inverse[diagonal] + factor[diagonal] ** -2)
            for entry in range(diagonal + 1, end):
                grad[entry] = (grad[entry] - own * factor[entry]) / factor[diagonal]
                factor_grad[entry] -= own * inverse[entry]
                factor_grad[diagonal] -= grad[entry] * inverse[entry]
            for first in range(diagonal + 1, end):
                locate(starts, rows, diagonal, first - diagonal, end - diagonal, found)
                for entry in range(first, end):
                    later = starts[rows[first] + 1] - found[entry - diagonal]
                    grad[later] -= grad[entry] * factor[first]
                    factor_grad[first] -= grad[entry] * inverse[later]
                    if entry > first:
                        grad[later] -= grad[first] * factor[entry]
                        factor_grad[entry] -= grad[first] * inverse[later]
