"""Solves and products with a sparse Cholesky factor L, which is stored as in ``supernodes``.

Arguments have shape (matrices, vectors, nodes). The work is done on ``columns`` (steps, vectors), so that one
pass over the factor serves all the vectors.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy import uint64

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, one_thread, trsm
from pyrogp.ops.loops.supernodes import WIDEST_PANEL, find_supernodes, unpack


@compiled
def _by_step(vectors: Array, order: Array) -> Array:
    columns = np.empty((len(order), len(vectors)))
    for step in range(len(order)):
        for k in range(len(vectors)):
            columns[step, k] = vectors[k, order[step]]
    return columns


@compiled
def _by_node(columns: Array, order: Array, vectors: Array) -> None:
    for step in range(len(order)):
        for k in range(len(vectors)):
            vectors[k, order[step]] = columns[step, k]


@compiled
def _scatter(factor: Array, starts: Array, rows: Array, step: int, own: Array, columns: Array) -> None:
    """Add the part of L's column that lies below the diagonal, times ``own``, to the later steps."""
    if len(own) == 1:
        value = own[0]
        for entry in range(starts[step] + 1, starts[step + 1]):
            columns[rows[entry], 0] += factor[entry] * value
        return
    for entry in range(starts[step] + 1, starts[step + 1]):
        weight = factor[entry]
        row = rows[entry]
        for k in range(len(own)):
            columns[row, k] += weight * own[k]


@compiled
def _gather(factor: Array, starts: Array, rows: Array, step: int, columns: Array, total: Array) -> None:
    """The transpose of ``_scatter``, which overwrites ``total``."""
    if len(total) == 1:
        value = 0.0
        for entry in range(starts[step] + 1, starts[step + 1]):
            value += factor[entry] * columns[rows[entry], 0]
        total[0] = value
        return
    total[:] = 0.0
    for entry in range(starts[step] + 1, starts[step + 1]):
        weight = factor[entry]
        row = rows[entry]
        for k in range(len(total)):
            total[k] += weight * columns[row, k]


# L⁻¹ goes through the columns of L in order, and L⁻ᵀ in reverse:
#     x[j] /= L[j, j], then x[i] -= L[i, j] x[j];        x[j] = (x[j] - Σᵢ L[i, j] x[i]) / L[j, j].
@compiled
def _substitute_one(factor: Array, starts: Array, rows: Array, transposed: bool, x: Array) -> None:
    if transposed:
        for step in range(len(x) - 1, -1, -1):
            total = x[step]
            for entry in range(starts[step + 1] - 1, starts[step], -1):
                total -= factor[uint64(entry)] * x[uint64(rows[uint64(entry)])]
            x[step] = total * (1 / factor[starts[step]])
    else:
        for step in range(len(x)):
            own = x[step] * (1 / factor[starts[step]])
            x[step] = own
            for entry in range(starts[step] + 1, starts[step + 1]):
                x[uint64(rows[uint64(entry)])] -= factor[uint64(entry)] * own


@compiled
def _substitute_column(
    factor: Array, starts: Array, rows: Array, transposed: bool, step: int, x: Array
) -> None:
    count = x.shape[1]
    reciprocal = 1 / factor[starts[step]]
    if transposed:
        for entry in range(starts[step] + 1, starts[step + 1]):
            weight = factor[entry]
            row = rows[entry]
            for k in range(count):
                x[step, k] -= weight * x[row, k]
    for k in range(count):
        x[step, k] *= reciprocal
    if not transposed:
        for entry in range(starts[step] + 1, starts[step + 1]):
            weight = factor[entry]
            row = rows[entry]
            for k in range(count):
                x[row, k] -= weight * x[step, k]


# The same by panels. BLAS sees the rows of ``columns`` as columns, so each product is transposed.
@compiled
def substitute(factor: Array, starts: Array, rows: Array, transposed: bool, columns: Array) -> None:
    """Overwrite columns by L⁻¹ times them, or by L⁻ᵀ times them."""
    size, count = columns.shape
    if count == 0:
        return
    if count == 1:
        _substitute_one(factor, starts, rows, transposed, columns.reshape(size))
        return
    _, bounds, tallest = find_supernodes(starts, rows)
    panel = np.empty(tallest * WIDEST_PANEL)
    later = np.empty((tallest, count))
    for turn in range(len(bounds) - 1):
        block = len(bounds) - 2 - turn if transposed else turn
        first = bounds[block]
        width = bounds[block + 1] - first
        if width == 1:
            _substitute_column(factor, starts, rows, transposed, first, columns)
            continue
        height = starts[first + 1] - starts[first]
        below = rows[starts[first] + width : starts[first + 1]]
        unpack(factor, starts, first, width, panel)
        lower = panel[width:]
        own = columns[first:]
        if transposed:
            for i in range(len(below)):
                row = below[i]
                for k in range(count):
                    later[i, k] = columns[row, k]
            gemm(PLAIN, PLAIN, count, width, len(below), -1.0, later, count, lower, height, 1.0, own, count)
            trsm(RIGHT, LOWER, PLAIN, NON_UNIT, count, width, 1.0, panel, height, own, count)
        else:
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, count, width, 1.0, panel, height, own, count)
            gemm(
                PLAIN, TRANSPOSED, count, len(below), width, 1.0, own, count, lower, height, 0.0, later, count
            )
            for i in range(len(below)):
                row = below[i]
                for k in range(count):
                    columns[row, k] -= later[i, k]


def _outer_on_pattern(left: Array, right: Array, starts: Array, rows: Array, result: Array) -> None:
    """The entries of left rightᵀ where L has one."""
    for step in range(len(right)):
        for entry in range(starts[step], starts[step + 1]):
            row = rows[entry]
            total = 0.0
            for k in range(right.shape[1]):
                total += left[row, k] * right[step, k]
            result[entry] = total


_outer = compiled(_outer_on_pattern, fastmath={"contract", "reassoc"})  # So that the sum is vectorised.


def _one_thread_for_panels(loop: Callable[..., None]) -> Callable[..., None]:
    """One column needs no BLAS, and a small solve takes less time than setting its threads does."""
    for_panels = one_thread()(loop)

    @functools.wraps(loop)
    def run(factors: Array, rhs: Array, *others: object) -> None:
        (loop if rhs.shape[-1] == 1 else for_panels)(factors, rhs, *others)

    return run


@_one_thread_for_panels
@compiled
def factor_solve(
    factors: Array, rhs: Array, order: Array, starts: Array, rows: Array, transposed: bool, solution: Array
) -> None:
    for matrix in range(len(factors)):
        columns = _by_step(rhs[matrix], order)
        substitute(factors[matrix], starts, rows, transposed, columns)
        _by_node(columns, order, solution[matrix])


@_one_thread_for_panels
@compiled
def factor_solve_adjoint(
    factors: Array,
    rhs: Array,
    order: Array,
    starts: Array,
    rows: Array,
    transposed: bool,
    solution: Array,
    solution_grad: Array,
    factors_grad: Array,
    rhs_grad: Array,
) -> None:
    for matrix in range(len(factors)):
        pulled = _by_step(solution_grad[matrix], order)
        substitute(factors[matrix], starts, rows, not transposed, pulled)
        _by_node(pulled, order, rhs_grad[matrix])
        negated = -_by_step(solution[matrix], order)
        if transposed:
            _outer(negated, pulled, starts, rows, factors_grad[matrix])
        else:
            _outer(pulled, negated, starts, rows, factors_grad[matrix])


@compiled
def factor_whiten(factors: Array, x: Array, order: Array, starts: Array, rows: Array, product: Array) -> None:
    """The product Lᵀ x."""
    work = np.empty(x.shape[1])
    for matrix in range(len(factors)):
        factor = factors[matrix]
        columns = _by_step(x[matrix], order)
        for step in range(len(order)):
            _gather(factor, starts, rows, step, columns, work)
            for k in range(len(work)):
                columns[step, k] = factor[starts[step]] * columns[step, k] + work[k]
        _by_node(columns, order, product[matrix])


@compiled
def factor_whiten_adjoint(
    factors: Array,
    x: Array,
    order: Array,
    starts: Array,
    rows: Array,
    product: Array,
    product_grad: Array,
    factors_grad: Array,
    x_grad: Array,
) -> None:
    work = np.empty(x.shape[1])
    for matrix in range(len(factors)):
        factor = factors[matrix]
        columns = _by_step(product_grad[matrix], order)
        _outer(_by_step(x[matrix], order), columns, starts, rows, factors_grad[matrix])
        for step in range(len(order) - 1, -1, -1):
            for k in range(len(work)):
                work[k] = columns[step, k]
                columns[step, k] *= factor[starts[step]]
            _scatter(factor, starts, rows, step, work, columns)
        _by_node(columns, order, x_grad[matrix])
