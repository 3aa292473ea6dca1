"""Solves and products with a sparse Cholesky factor L, which is stored as in ``sparse_factor``.

Arguments have shape (matrices, vectors, nodes). The work is done on ``columns`` (steps, vectors), so that one
pass over the factor serves all the vectors.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled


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


@compiled
def _substitute(factor: Array, starts: Array, rows: Array, transposed: bool, columns: Array) -> None:
    """Overwrite columns by L⁻¹ times them, or by L⁻ᵀ times them."""
    size, count = columns.shape
    work = np.empty(count)
    if transposed:
        for step in range(size - 1, -1, -1):
            _gather(factor, starts, rows, step, columns, work)
            for k in range(count):
                columns[step, k] = (columns[step, k] - work[k]) / factor[starts[step]]
    else:
        for step in range(size):
            for k in range(count):
                columns[step, k] /= factor[starts[step]]
                work[k] = -columns[step, k]
            _scatter(factor, starts, rows, step, work, columns)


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


@compiled
def factor_solve(
    factors: Array, rhs: Array, order: Array, starts: Array, rows: Array, transposed: bool, solution: Array
) -> None:
    for matrix in range(len(factors)):
        columns = _by_step(rhs[matrix], order)
        _substitute(factors[matrix], starts, rows, transposed, columns)
        _by_node(columns, order, solution[matrix])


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
        _substitute(factors[matrix], starts, rows, not transposed, pulled)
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
