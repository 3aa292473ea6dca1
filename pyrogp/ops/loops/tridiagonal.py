"""Determinant and solve for a tridiagonal matrix L in difference form.

``bands[:, j]`` is (left, centre, right), all non-negative, and with x = 0 beyond both ends

    (L x)[j] = centre x[j] + left (x[j] - x[j-1]) + right (x[j] - x[j+1]).

Storing the row sum ``centre`` rather than the diagonal keeps it exact when the differences outweigh it
by 1e10. The LU pivots then follow without a subtraction, and need no row exchanges:

    excess[j] = centre + left excess[j-1] / pivot[j-1],    pivot[j] = excess[j] + right.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined


@inlined
def _inverse_pivots(bands: Array, inverse: Array) -> None:
    share = 1.0
    for j in range(bands.shape[1]):
        excess = bands[1, j] + bands[0, j] * share
        inverse[j] = 1.0 / (excess + bands[2, j])
        share = excess * inverse[j]


@compiled
def sum_of_logs(values: Array) -> float:
    """The sum of logarithms, taking one only when the running product nears the end of its range."""
    total, product = 0.0, 1.0
    for value in values:
        if 1e-100 < value < 1e100 and 1e-200 < product < 1e200:
            product *= value
        else:
            total += np.log(product) + np.log(value)
            product = 1.0
    return total + np.log(product)


@compiled
def tridiagonal_logdet(bands: Array, logdet: Array, inverse: Array) -> None:
    for b in range(len(bands)):
        _inverse_pivots(bands[b], inverse[b])
        logdet[b] = -sum_of_logs(inverse[b])


@compiled
def tridiagonal_logdet_adjoint(
    bands: Array, logdet: Array, inverse: Array, logdet_bar: Array, bands_bar: Array
) -> None:
    for b in range(len(bands)):
        share = 1.0
        for j in range(bands.shape[2]):  # Park each incoming share where its gradient will go.
            bands_bar[b, 0, j] = share
            share = (bands[b, 1, j] + bands[b, 0, j] * share) * inverse[b, j]
        share_bar = 0.0
        for j in range(bands.shape[2] - 1, -1, -1):
            r, previous = inverse[b, j], bands_bar[b, 0, j]
            excess_bar = (logdet_bar[b] + share_bar * bands[b, 2, j] * r) * r
            bands_bar[b, 0, j] = excess_bar * previous
            bands_bar[b, 1, j] = excess_bar
            bands_bar[b, 2, j] = (logdet_bar[b] - share_bar * share) * r
            share, share_bar = previous, excess_bar * bands[b, 0, j]


@compiled
def tridiagonal_solve(bands: Array, rhs: Array, x: Array, inverse: Array) -> None:
    n = rhs.shape[1]
    for b in range(len(bands)):
        _inverse_pivots(bands[b], inverse[b])
        carry = 0.0
        for j in range(n):
            carry = rhs[b, j] * inverse[b, j] + bands[b, 0, j] * inverse[b, j] * carry
            x[b, j] = carry
        for j in range(n - 2, -1, -1):
            carry = x[b, j] + bands[b, 2, j] * inverse[b, j] * carry
            x[b, j] = carry


@compiled
def tridiagonal_solve_adjoint(
    bands: Array, rhs: Array, x: Array, inverse: Array, x_bar: Array, bands_bar: Array, rhs_bar: Array
) -> None:
    n = rhs.shape[1]
    for b in range(len(bands)):
        carry = 0.0
        for j in range(n):
            rhs_bar[b, j] = x_bar[b, j] + carry
            carry = bands[b, 2, j] * inverse[b, j] * rhs_bar[b, j]
        carry = 0.0
        for j in range(n - 1, -1, -1):
            solved = (rhs_bar[b, j] + carry) * inverse[b, j]
            rhs_bar[b, j] = solved
            carry = bands[b, 0, j] * solved
            bands_bar[b, 0, j] = solved * ((x[b, j - 1] if j > 0 else 0.0) - x[b, j])
            bands_bar[b, 1, j] = -solved * x[b, j]
            bands_bar[b, 2, j] = solved * ((x[b, j + 1] if j < n - 1 else 0.0) - x[b, j])
