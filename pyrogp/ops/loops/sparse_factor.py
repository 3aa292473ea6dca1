"""The Cholesky factor L of a sparse matrix, and the diagonal of its inverse.

Step j of the elimination removes the node ``order[j]``. Column j of L is ``factor[starts[j]:starts[j + 1]]``,
and ``rows`` holds those entries' steps in ascending order, so the diagonal comes first.
A matrix that is not positive definite gets a factor of NaN.

qdldl finds the order and the pattern, and factorises large matrices. It has no derivatives, and a call to it
takes longer than a whole small factorisation.
"""

import math
import threading

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from pyrogp._util.memo import Memo
from pyrogp.ops.loops import Array, compiled

_LARGEST_SMALL_FACTOR = 5000  # Entries.
# Rounding moves a pivot by up to this share of its diagonal entry for each node, so a smaller one may be 0.
_PIVOT_ROUNDING = 4 * np.finfo(np.float64).eps
_SOLVERS = Memo(2)
_SOLVERS_LOCK = threading.Lock()


def analyze(indptr: Array, indices: Array) -> qdldl.Solver:
    """A solver for matrices whose upper triangle has these compressed columns, diagonal included."""
    identity = np.zeros(len(indices))
    identity[indptr[1:] - 1] = 1.0
    return qdldl.Solver(csc_matrix((identity, indices, indptr)), upper=True)


@compiled
def _locate(starts: Array, rows: Array, first: int, end: int, found: Array) -> None:
    """For the entries ``first`` to ``end`` of a column, their rows' places in the column of the first row."""
    place = starts[rows[first]]
    for entry in range(first, end):
        while rows[place] != rows[entry]:
            place += 1
        found[entry - first] = place


# Column j is divided by the root of its pivot, and then A[i, k] -= L[i, j] L[k, j] for its rows i ≥ k > j.
@compiled
def _factorize_small(values: Array, places: Array, starts: Array, rows: Array, factors: Array) -> None:
    size = len(starts) - 1
    found = np.empty(size, np.int64)
    for matrix in range(len(values)):
        factor = factors[matrix]
        factor[:] = 0.0
        for entry in range(len(places)):
            factor[places[entry]] = values[matrix, entry]
        for step in range(size):
            end = starts[step + 1]
            root = math.sqrt(factor[starts[step]])
            for entry in range(starts[step], end):
                factor[entry] /= root
            for first in range(starts[step] + 1, end):
                _locate(starts, rows, first, end, found)
                for entry in range(first, end):
                    factor[found[entry - first]] -= factor[entry] * factor[first]


@compiled
def _merge(strictly_lower: Array, pivots: Array, starts: Array, factor: Array) -> None:
    """Make L from the unit triangle and the pivots of qdldl."""
    for step in range(len(pivots)):
        root = math.sqrt(pivots[step])
        factor[starts[step]] = root
        for entry in range(starts[step] + 1, starts[step + 1]):
            factor[entry] = root * strictly_lower[entry - step - 1]


@compiled
def _reject_singular(values: Array, indptr: Array, order: Array, starts: Array, factors: Array) -> None:
    for matrix in range(len(values)):
        for step in range(len(order)):
            least = _PIVOT_ROUNDING * len(order) * abs(values[matrix, indptr[order[step] + 1] - 1])
            if not factors[matrix, starts[step]] ** 2 > least:
                factors[matrix] = math.nan
                break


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
    if len(rows) <= _LARGEST_SMALL_FACTOR:
        _factorize_small(values, places, starts, rows, factors)
    else:
        with _SOLVERS_LOCK:
            solver = _SOLVERS.recall([indptr, indices], lambda: analyze(indptr, indices))
            for entries, factor in zip(values, factors, strict=True):
                solver.update(csc_matrix((entries, indices, indptr)), upper=True)
                lower, pivots, _ = solver.factors()
                _merge(lower.data, pivots, starts, factor)
    _reject_singular(values, indptr, order, starts, factors)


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
    """The elimination in reverse. For a log determinant, that is Takahashi's recursion."""
    found = np.empty(len(order), np.int64)
    for matrix in range(len(values)):
        factor = factors[matrix]
        grad = factors_grad[matrix].copy()
        for step in range(len(order) - 1, -1, -1):
            diagonal = starts[step]
            end = starts[step + 1]
            for first in range(diagonal + 1, end):
                _locate(starts, rows, first, end, found)
                total = 0.0
                for entry in range(first, end):
                    later = grad[found[entry - first]]
                    grad[entry] -= later * factor[first]
                    total += later * factor[entry]
                grad[first] -= total
            for entry in range(diagonal + 1, end):
                grad[entry] /= factor[diagonal]
                grad[diagonal] -= grad[entry] * factor[entry]
            grad[diagonal] /= 2 * factor[diagonal]
        for entry in range(len(places)):
            values_grad[matrix, entry] = grad[places[entry]]


# Takahashi's recursion gives the inverse Z on the pattern of L, from the last column back. With
# l = L[:, j] / L[j, j] below the diagonal,
#     Z[i, j] = -Σₖ Z[i, k] l[k],    Z[j, j] = L[j, j]⁻² - Σₖ Z[k, j] l[k].
@compiled
def inverse_diagonal(
    factors: Array, order: Array, starts: Array, rows: Array, diagonals: Array, inverses: Array
) -> None:
    found = np.empty(len(order), np.int64)
    inverses[:] = 0.0
    for matrix in range(len(factors)):
        factor = factors[matrix]
        inverse = inverses[matrix]
        for step in range(len(order) - 1, -1, -1):
            diagonal = starts[step]
            end = starts[step + 1]
            inverse[diagonal] = 1 / factor[diagonal]
            for first in range(diagonal + 1, end):
                _locate(starts, rows, first, end, found)
                total = inverse[found[0]] * factor[first]
                for entry in range(first + 1, end):
                    later = inverse[found[entry - first]]
                    inverse[entry] -= later * factor[first]
                    total += later * factor[entry]
                inverse[first] = (inverse[first] - total) / factor[diagonal]
                inverse[diagonal] -= inverse[first] * factor[first]
            inverse[diagonal] /= factor[diagonal]
            diagonals[matrix, order[step]] = inverse[diagonal]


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
                _locate(starts, rows, first, end, found)
                for entry in range(first, end):
                    later = found[entry - first]
                    grad[later] -= grad[entry] * factor[first]
                    factor_grad[first] -= grad[entry] * inverse[later]
                    if entry > first:
                        grad[later] -= grad[first] * factor[entry]
                        factor_grad[entry] -= grad[first] * inverse[later]
