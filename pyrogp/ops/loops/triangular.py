"""A sparse matrix B whose row i has ``weights[i]`` in the columns ``neighbors[i]``; -1 is no column.

``weights`` has shape (b, n, m), and vectors (b, r, n): r of them share each matrix.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled


@compiled
def sparse_multiply(weights: Array, x: Array, neighbors: Array, result: Array) -> None:
    """result = B x."""
    for b in range(len(x)):
        for r in range(x.shape[1]):
            for i in range(len(neighbors)):
                total = 0.0
                for k in range(neighbors.shape[1]):
                    j = neighbors[i, k]
                    if j >= 0:
                        total += weights[b, i, k] * x[b, r, np.uint32(j)]
                result[b, r, i] = total


@compiled
def sparse_multiply_adjoint(
    weights: Array,
    x: Array,
    neighbors: Array,
    result: Array,
    result_bar: Array,
    weights_bar: Array,
    x_bar: Array,
) -> None:
    weights_bar[:] = 0.0
    x_bar[:] = 0.0
    for b in range(len(x)):
        for r in range(x.shape[1]):
            for i in range(len(neighbors)):
                bar = result_bar[b, r, i]
                for k in range(neighbors.shape[1]):
                    j = neighbors[i, k]
                    if j >= 0:
                        weights_bar[b, i, k] += bar * x[b, r, np.uint32(j)]
                        x_bar[b, r, np.uint32(j)] += bar * weights[b, i, k]


@compiled
def sparse_solve(weights: Array, rhs: Array, neighbors: Array, order: Array, x: Array) -> None:
    """x = rhs + B x, where each row's columns come before it in ``order``."""
    for b in range(len(x)):
        for r in range(x.shape[1]):
            for step in range(len(order)):
                i = np.uint32(order[step])
                total = rhs[b, r, i]
                for k in range(neighbors.shape[1] - 1, -1, -1):
                    j = neighbors[i, k]
                    if j >= 0:
                        total += weights[b, i, k] * x[b, r, np.uint32(j)]
                x[b, r, i] = total


@compiled
def sparse_solve_adjoint(
    weights: Array, rhs: Array, neighbors: Array, order: Array, x: Array,
    x_bar: Array, weights_bar: Array, rhs_bar: Array,
) -> None:  # fmt: skip
    weights_bar[:] = 0.0
    for b in range(len(x)):
        for r in range(x.shape[1]):
            for k in range(len(order)):
                rhs_bar[b, r, k] = x_bar[b, r, k]
            for step in range(len(order) - 1, -1, -1):
                i = np.uint32(order[step])
                bar = rhs_bar[b, r, i]
                for k in range(neighbors.shape[1]):
                    j = neighbors[i, k]
                    if j >= 0:
                        weights_bar[b, i, k] += bar * x[b, r, np.uint32(j)]
                        rhs_bar[b, r, np.uint32(j)] += bar * weights[b, i, k]
