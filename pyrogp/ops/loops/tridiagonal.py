"""Determinant and solve for a tridiagonal matrix L in difference form.

``bands[:, j]`` is (left, centre, right), all non-negative, and with x = 0 beyond both ends

    (L x)[j] = centre x[j] + left (x[j] - x[j-1]) + right (x[j] - x[j+1]).

Storing the row sum ``centre`` rather than the diagonal keeps it exact when the differences outweigh it
by 1e10. The LU pivots then follow without a subtraction, and need no row exchanges:

    excess[j] = centre + left excess[j-1] / pivot[j-1],    pivot[j] = excess[j] + right.
"""

from pyrogp.ops.loops import Array, compiled, inlined
from pyrogp.ops.loops.logs import sum_of_logs

LEFT, CENTRE, RIGHT = range(3)


@inlined
def _inverse_pivots(bands: Array, inverse: Array) -> None:
    share = 1.0  # excess[j-1] / pivot[j-1]
    for j in range(bands.shape[1]):
        excess = bands[CENTRE, j] + bands[LEFT, j] * share
        inverse[j] = 1.0 / (excess + bands[RIGHT, j])
        share = excess * inverse[j]


@compiled
def tridiagonal_logdet(bands: Array, logdet: Array, inverse: Array) -> None:
    """log |L|. The inverse pivots are kept for the adjoint."""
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
            bands_bar[b, LEFT, j] = share
            share = (bands[b, CENTRE, j] + bands[b, LEFT, j] * share) * inverse[b, j]
        share_bar = 0.0
        for j in range(bands.shape[2] - 1, -1, -1):
            r = inverse[b, j]
            previous = bands_bar[b, LEFT, j]
            excess_bar = (logdet_bar[b] + share_bar * bands[b, RIGHT, j] * r) * r
            bands_bar[b, LEFT, j] = excess_bar * previous
            bands_bar[b, CENTRE, j] = excess_bar
            bands_bar[b, RIGHT, j] = (logdet_bar[b] - share_bar * share) * r
            share = previous
            share_bar = excess_bar * bands[b, LEFT, j]


@compiled
def tridiagonal_solve(bands: Array, rhs: Array, x: Array, inverse: Array) -> None:
    """x = L⁻¹ rhs, by forward and back substitution. The inverse pivots are kept for the adjoint."""
    n = rhs.shape[1]
    for b in range(len(bands)):
        _inverse_pivots(bands[b], inverse[b])
        carry = 0.0
        for j in range(n):
            carry = rhs[b, j] * inverse[b, j] + bands[b, LEFT, j] * inverse[b, j] * carry
            x[b, j] = carry
        for j in range(n - 2, -1, -1):
            carry = x[b, j] + bands[b, RIGHT, j] * inverse[b, j] * carry
            x[b, j] = carry


@compiled
def tridiagonal_solve_adjoint(
    bands: Array, rhs: Array, x: Array, inverse: Array, x_bar: Array, bands_bar: Array, rhs_bar: Array
) -> None:
    """rhs_bar = L⁻ᵀ x_bar, and the gradient in L is -rhs_bar xᵀ."""
    n = rhs.shape[1]
    for b in range(len(bands)):
        carry = 0.0
        for j in range(n):
            rhs_bar[b, j] = x_bar[b, j] + carry
            carry = bands[b, RIGHT, j] * inverse[b, j] * rhs_bar[b, j]
        carry = 0.0
        for j in range(n - 1, -1, -1):
            solved = (rhs_bar[b, j] + carry) * inverse[b, j]
            rhs_bar[b, j] = solved
            carry = bands[b, LEFT, j] * solved
            before = x[b, j - 1] if j > 0 else 0.0
            after = x[b, j + 1] if j < n - 1 else 0.0
            bands_bar[b, LEFT, j] = solved * (before - x[b, j])
            bands_bar[b, CENTRE, j] = -solved * x[b, j]
            bands_bar[b, RIGHT, j] = solved * (after - x[b, j])
