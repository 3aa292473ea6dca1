"""The Cholesky factorisation of a sparse matrix and its reverse, by dense blocks where that is quicker.

Column j of L is ``factor[starts[j]:starts[j + 1]]``, and ``rows`` holds those entries' rows in ascending
order, so the diagonal comes first. A *supernode* is a run of columns, each of which has the rows of the next
and its own. A *panel* is a part of a supernode that goes to BLAS, as a dense matrix [L₁; L₂] in Fortran's
order: L₁ is its triangle, and L₂ the rows below. Other columns go one at a time, as a call would cost more
than their work.

Indices in inner loops are unsigned, which spares Numba's test for negative ones.
"""

import math

import numpy as np
from numpy import uint64

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.blas import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    one_thread,
    potrf,
    symm,
    syrk,
    trsm,
)

WIDEST_PANEL = 128
_LEAST_PANEL_WORK = 1500  # Its width times its height squared.
_LONGEST_SCAN = 16  # Rows passed for each one that is sought. Bisection is quicker in a longer column.


@compiled
def find_supernodes(starts: Array, rows: Array) -> tuple[Array, Array, int]:
    """Each column's last in its supernode, the bounds of the panels and lone columns, and the most rows."""
    size = len(starts) - 1
    lasts = np.empty(size, np.int64)
    for column in range(size - 1, -1, -1):
        below = starts[column + 1] - starts[column] - 1
        is_as_long = below > 0 and below == starts[column + 2] - starts[column + 1]
        lasts[column] = lasts[column + 1] if is_as_long and rows[starts[column] + 1] == column + 1 else column
    bounds = np.empty(size + 1, np.int64)
    bounds[0] = 0
    count = 0
    tallest = 0
    while bounds[count] < size:
        first = bounds[count]
        width = min(lasts[first] + 1 - first, WIDEST_PANEL)
        height = starts[first + 1] - starts[first]
        tallest = max(tallest, height)
        count += 1
        bounds[count] = first + (width if width * height * height >= _LEAST_PANEL_WORK else 1)
    return lasts, bounds[: count + 1], tallest


@compiled
def _search(rows: Array, first: int, end: int, row: int) -> int:
    """The place of a row that is among ``rows[first:end]``."""
    length = end - first
    while length > 1:
        half = length >> 1
        first += half if rows[uint64(first + half)] <= row else 0
        length -= half
    return first


@compiled
def find_places(starts: Array, rows: Array, steps: Array, left: Array, right: Array, places: Array) -> None:
    """The places in L of the entries that link the nodes ``left`` and ``right``."""
    for entry in range(len(places)):
        column = min(steps[left[entry]], steps[right[entry]])
        row = max(steps[left[entry]], steps[right[entry]])
        places[entry] = _search(rows, starts[column], starts[column + 1], row)


@compiled
def locate(starts: Array, rows: Array, below: int, first: int, count: int, found: Array) -> None:
    """Find the rows ``rows[below + first:below + count]`` in the column of the first of them.

    ``found[first:count]`` gets their distances from that column's end, which hold for its whole supernode.
    """
    column = uint64(rows[uint64(below + first)])
    place = starts[column]
    end = starts[column + uint64(1)]
    is_long = end - place > _LONGEST_SCAN * (count - first)
    for i in range(first, count):
        row = rows[uint64(below + i)]
        if is_long and rows[uint64(place)] != row:
            place = _search(rows, place, end, row)
        while rows[uint64(place)] != row:
            place += 1
        found[uint64(i)] = end - place
        place += 1


@compiled
def unpack(entries: Array, starts: Array, first: int, width: int, panel: Array) -> None:
    """Copy columns to a panel, with zeros above the diagonal."""
    height = starts[first + 1] - starts[first]
    for j in range(width):
        start = starts[first + j] - j
        for i in range(j):
            panel[uint64(j * height + i)] = 0.0
        for i in range(j, height):
            panel[uint64(j * height + i)] = entries[uint64(start + i)]


@compiled
def _pack(panel: Array, starts: Array, first: int, width: int, entries: Array) -> None:
    height = starts[first + 1] - starts[first]
    for j in range(width):
        start = starts[first + j] - j
        for i in range(j, height):
            entries[uint64(start + i)] = panel[uint64(j * height + i)]


# For each panel or lone column in turn,
#     L₁ L₁ᵀ = A₁,    L₂ = A₂ L₁⁻ᵀ,
# and L₂ L₂ᵀ is subtracted from the later columns.
@compiled
def factorize(starts: Array, rows: Array, places: Array, values: Array, factor: Array) -> None:
    """Factorise ``values``, which go at ``places``. A pivot is 0 or NaN unless they are positive definite."""
    factor[:] = 0.0
    for entry in range(len(places)):
        factor[places[entry]] = values[entry]
    lasts, bounds, tallest = find_supernodes(starts, rows)
    found = np.empty(tallest, np.int64)
    panel = np.empty(tallest * WIDEST_PANEL)
    update = np.empty(tallest * tallest)
    status = np.empty(1, np.int32)
    for block in range(len(bounds) - 1):
        first = bounds[block]
        width = bounds[block + 1] - first
        height = starts[first + 1] - starts[first]
        below = starts[first] + width
        count = height - width
        if width == 1:
            root = math.sqrt(factor[below - 1])
            factor[below - 1] = root
            for i in range(count):
                factor[uint64(below + i)] /= root
        else:
            unpack(factor, starts, first, width, panel)
            potrf(LOWER, width, panel, height, status)
            if status[0] != 0:
                factor[starts[first]] = math.nan
                return
            lower = panel[width:]
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, count, width, 1.0, panel, height, lower, height)
            syrk(LOWER, PLAIN, count, width, 1.0, lower, height, 0.0, update, height)
            _pack(panel, starts, first, width, factor)

        located = -1
        for j in range(count):
            column = rows[uint64(below + j)]
            if column > located:
                locate(starts, rows, below, j, count, found)
                located = lasts[uint64(column)]
            end = starts[uint64(column + 1)]
            if width == 1:
                weight = factor[uint64(below + j)]
                for i in range(j, count):
                    factor[uint64(end - found[uint64(i)])] -= weight * factor[uint64(below + i)]
            else:
                for i in range(j, count):
                    factor[uint64(end - found[uint64(i)])] -= update[uint64(j * height + i)]


# A gradient B in L gives the symmetric S for which Σ B ∘ dL = tr(S dA) / 2. From the last panel back, with
# S₂₂ the part of S among the rows of L₂,
#     C = B₂ - S₂₂ L₂,    S₂ = C L₁⁻¹,    S₁ = L₁⁻ᵀ M L₁⁻¹,
# where M is symmetric, with the lower triangle of L₁ᵀ B₁ - Cᵀ L₂.
@compiled
def pull_back(starts: Array, rows: Array, factor: Array, grad: Array) -> None:
    """Overwrite B by S. If B is diagonal with 1 / L[j, j], this is Takahashi's recursion, and S is A⁻¹."""
    lasts, bounds, tallest = find_supernodes(starts, rows)
    found = np.empty(tallest, np.int64)
    panel = np.empty(tallest * WIDEST_PANEL)
    result = np.empty(tallest * WIDEST_PANEL)
    middle = np.empty(tallest * WIDEST_PANEL)
    later = np.empty(tallest * tallest)
    for block in range(len(bounds) - 2, -1, -1):
        first = bounds[block]
        width = bounds[block + 1] - first
        height = starts[first + 1] - starts[first]
        below = starts[first] + width
        count = height - width

        located = -1
        for j in range(count):
            column = rows[uint64(below + j)]
            if column > located:
                locate(starts, rows, below, j, count, found)
                located = lasts[uint64(column)]
            end = starts[uint64(column + 1)]
            if width == 1:
                weight = factor[uint64(below + j)]
                total = weight * grad[uint64(end - found[uint64(j)])]
                for i in range(j + 1, count):
                    entry = grad[uint64(end - found[uint64(i)])]
                    grad[uint64(below + i)] -= entry * weight
                    total += entry * factor[uint64(below + i)]
                grad[uint64(below + j)] -= total
            else:
                for i in range(j, count):
                    later[uint64(j * height + i)] = grad[uint64(end - found[uint64(i)])]

        if width == 1:
            reciprocal = 1 / factor[below - 1]
            total = grad[below - 1]
            for i in range(count):
                grad[uint64(below + i)] *= reciprocal
                total -= grad[uint64(below + i)] * factor[uint64(below + i)]
            grad[below - 1] = total * reciprocal
            continue
        unpack(factor, starts, first, width, panel)
        unpack(grad, starts, first, width, result)
        lower = panel[width:]
        pulled = result[width:]
        symm(LEFT, LOWER, count, width, -1.0, later, height, lower, height, 1.0, pulled, height)
        gemm(TRANSPOSED, PLAIN, width, width, width, 1.0, panel, height, result, height, 0.0, middle, width)
        gemm(TRANSPOSED, PLAIN, width, width, count, -1.0, pulled, height, lower, height, 1.0, middle, width)
        for j in range(width):
            for i in range(j, width):
                result[j * height + i] = middle[j * width + i]
                result[i * height + j] = middle[j * width + i]
        trsm(RIGHT, LOWER, PLAIN, NON_UNIT, height, width, 1.0, panel, height, result, height)
        trsm(LEFT, LOWER, TRANSPOSED, NON_UNIT, width, width, 1.0, panel, height, result, height)
        _pack(result, starts, first, width, grad)


@one_thread()
def invert(starts: Array, rows: Array, factor: Array, inverse: Array) -> None:
    """Fill in the inverse of L Lᵀ on the pattern of L."""
    inverse[:] = 0.0
    inverse[starts[:-1]] = 1 / factor[starts[:-1]]
    pull_back(starts, rows, factor, inverse)
