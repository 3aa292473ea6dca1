"""Where the Cholesky factor L of a sparse matrix has entries.

The neighbours of a node in the matrix's graph are ``neighbors[indptr[node]:indptr[node + 1]]``. Step j
eliminates the node ``order[j]``, and ``steps`` is the inverse of ``order``. The *parent* of a column is its
first row below the diagonal, or the matrix's size if there is none. Row i of L has an entry in each column on
the paths through parents from i's earlier neighbours up to i (Liu, "The role of elimination trees in sparse
factorization", 1990).
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled

_MOST_PADDING = 0.1  # The share of a supernode's entries that may be zeros, stored to make it wider.


@compiled
def list_neighbors(rows: Array, columns: Array, indptr: Array, neighbors: Array) -> None:
    """Enter each pair off the diagonal under both of its nodes."""
    filled = indptr.copy()
    for entry in range(len(rows)):
        row = rows[entry]
        column = columns[entry]
        if row != column:
            neighbors[filled[row]] = column
            neighbors[filled[column]] = row
            filled[row] += 1
            filled[column] += 1


@compiled
def count_entries(
    indptr: Array, neighbors: Array, order: Array, steps: Array, most: float, parents: Array, counts: Array
) -> float:
    """Find the parents and the columns' lengths. Sum their squares, and stop once past ``most``."""
    size = len(order)
    last_row = np.empty_like(order)
    flops = 0.0
    for row in range(size):
        parents[row] = size
        counts[row] = 1
        last_row[row] = row
        added = 1
        for link in range(indptr[order[row]], indptr[order[row] + 1]):
            column = steps[neighbors[link]]
            while column < row and last_row[column] != row:
                if parents[column] == size:
                    parents[column] = row
                last_row[column] = row
                added += 2 * counts[column] + 1
                counts[column] += 1
                column = parents[column]
        flops += added
        if flops > most:
            break
    return flops


@compiled
def postorder(parents: Array, ranks: Array) -> None:
    """New steps, by which each subtree's columns are consecutive. ``ranks`` has one more, for the root."""
    size = len(parents)
    room = np.ones_like(ranks)
    for column in range(size):
        room[parents[column]] += room[column]
    ranks[size] = size
    room[size] = size
    # A column's room is the size of its subtree until it has a rank, and then the end of its free ranks.
    for column in range(size - 1, -1, -1):
        ranks[column] = room[parents[column]] - 1
        room[parents[column]] -= room[column]
        room[column] = ranks[column]


@compiled
def pad_supernodes(parents: Array, counts: Array, lasts: Array) -> None:
    """Join columns to their parents while that stores few zeros. ``lasts`` ends each one's supernode."""
    size = len(parents)
    entries = 0
    zeros = 0
    for column in range(size - 1, -1, -1):
        if column + 1 < size and parents[column] == column + 1:
            padded = counts[column + 1] + 1
            entries += padded
            zeros += padded - counts[column]
            if zeros <= _MOST_PADDING * entries and 2 * counts[column] > padded:
                counts[column] = padded
                lasts[column] = lasts[column + 1]
                continue
        lasts[column] = column
        entries = counts[column]
        zeros = 0


@compiled
def list_rows(
    indptr: Array,
    neighbors: Array,
    order: Array,
    steps: Array,
    parents: Array,
    lasts: Array,
    starts: Array,
    rows: Array,
) -> None:
    """Follow the paths for the last column of each supernode. Each other column repeats the next one."""
    size = len(order)
    filled = starts.copy()
    for row in range(size):
        rows[starts[row]] = row
        for link in range(indptr[order[row]], indptr[order[row] + 1]):
            column = lasts[steps[neighbors[link]]]
            while column < row and rows[filled[column]] != row:
                filled[column] += 1
                rows[filled[column]] = row
                column = lasts[parents[column]]
    for column in range(size - 2, -1, -1):
        if lasts[column] != column:
            for offset in range(starts[column + 2] - starts[column + 1]):
                rows[starts[column] + 1 + offset] = rows[starts[column + 1] + offset]
