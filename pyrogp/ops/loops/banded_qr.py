"""QR factorisation of [L; √W A] by square-root-free Givens rotations, in one pass along the grid.

L is tridiagonal in difference form (see ``tridiagonal``), and row i of A interpolates the grid at
``position[i]``. The unknowns are taken as the last value and the steps d[j] = f[j+1] - f[j], in which a
long length scale is merely a large weight. On reaching node j, all earlier rows have been reduced to

    p (d[j-1] + u f[j] - a)²  +  q f[j]² - 2 h f[j].

Observations f[j] - s d[j-1] = y of weight w are rotated in, then row j of L. That fixes a row of R,

    chain[j] = (P, U, K, A):   d[j-1] + U f[j] + K d[j] ~ Normal(A, 1 / P),

and what remains is shifted to node j + 1. ``chain[0]`` holds the last value, f[n-1] ~ Normal(A, 1 / P).
The residual is accumulated as a sum of squares, so it cannot cancel however small the noise.
``history`` keeps (p, u, a, q, h) before each row of L, and ``seen`` keeps (p, u, a) before each observation.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined
from pyrogp.ops.loops.tridiagonal import sum_of_logs

_SNAP = 1e-12  # A position this little beyond a node belongs to it.
_TINY = 1e-290  # Smaller precisions count as zero, before underflow eats their digits.


@inlined
def _node(position: float, n: int) -> int:
    return min(int(np.ceil(min(position, n) - _SNAP)), n - 1) if position > 0 else 0


@compiled
def _sort_by_node(position: Array, n: int) -> tuple[Array, Array]:
    """A counting sort: the rows of node j are ``order[start[j]:start[j + 1]]``."""
    start = np.zeros(n + 2, np.uint32)
    order = np.empty(len(position), np.uint32)
    for x in position:
        start[_node(x, n) + 2] += 1
    for j in range(n):
        start[j + 2] += start[j + 1]
    for i in range(len(position)):
        slot = _node(position[i], n) + 1
        order[start[slot]] = i
        start[slot] += 1
    return order, start


@inlined
def _fold(left: float, centre: float, right: float, j: int, n: int) -> tuple[float, float, float]:
    """Row j of L, with the differences that reach beyond the ends folded into the centre."""
    if j == 0:
        left, centre = 0.0, centre + left
    if j == n - 1:
        right, centre = 0.0, centre + right
    return left, centre, right


@compiled
def banded_qr(
    bands: Array, position: Array, weight: Array, data: Array,
    evidence: Array, chain: Array, history: Array, seen: Array,
) -> None:  # fmt: skip
    n = bands.shape[2]
    order, start = _sort_by_node(position, n)
    for b in range(len(bands)):
        p, u, a, q, h, squares = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(n):
            for k in range(start[j], start[j + 1]):
                i = order[k]
                seen[b, k, 0], seen[b, k, 1], seen[b, k, 2] = p, u, a
                s, w, y = j - position[i] if j else 0.0, weight[b, i], data[b, i]
                r = 1.0 / (p + w * s * s)
                keep, x, z = w * (p * r), 1.0 + s * u, y + s * a
                p, u, a = p + w * s * s, (p * u - w * s) * r, (p * a - w * s * y) * r
                if q > 0.0:
                    squares += keep * (q / (q + keep * x * x)) * (z - x * (h / q)) ** 2
                q, h = q + keep * x * x, h + keep * x * z

            history[b, j, 0], history[b, j, 1], history[b, j, 2] = p, u, a
            history[b, j, 3], history[b, j, 4] = q, h
            left, centre, right = _fold(bands[b, 0, j], bands[b, 1, j], bands[b, 2, j], j, n)
            r = 1.0 / (p + left * left)
            keep, c, z = p * r, centre - left * u, -left * a
            chain[b, j, 0] = p + left * left
            chain[b, j, 1] = (p * u + left * centre) * r
            chain[b, j, 2] = -left * right * r
            chain[b, j, 3] = keep * a

            t = right + c
            p = q + keep * t * t
            r = 1.0 / p
            u, a = -(q + keep * t * c) * r, -(h + keep * t * z) * r
            next_q, next_h = q * r * keep * right * right, (t * h - q * z) * r * keep * right
            if next_q < _TINY:  # Nothing links this row to the next node, so its residual is final.
                squares += keep * (q * r) * (z - t * (h / q)) ** 2 if q > 0.0 else 0.0
                next_q, next_h = 0.0, 0.0
            q, h = next_q, next_h
        chain[b, 0, 0], chain[b, 0, 3] = p, -a
        evidence[b] = -0.5 * (sum_of_logs(chain[b, :, 0]) + squares)


@compiled
def banded_qr_adjoint(
    bands: Array, position: Array, weight: Array, data: Array,
    evidence: Array, chain: Array, history: Array, seen: Array,
    evidence_bar: Array, chain_bar: Array,
    bands_bar: Array, position_bar: Array, weight_bar: Array, data_bar: Array,
) -> None:  # fmt: skip
    """Undo the rotations in reverse. The residual is a minimum, so it is differentiated at the mean."""
    n = bands.shape[2]
    order, start = _sort_by_node(position, n)
    position_bar[:] = 0.0
    for b in range(len(bands)):
        g = evidence_bar[b]
        p_bar, a_bar = chain_bar[b, 0, 0] - 0.5 * g / chain[b, 0, 0], -chain_bar[b, 0, 3]
        u_bar, q_bar, h_bar = 0.0, 0.0, 0.0
        f, ahead = chain[b, 0, 3], 0.0
        for node in range(n - 1, -1, -1):
            j = np.uint32(node)  # Unsigned indices spare Numba its checks for negative ones.
            p, u, a = history[b, j, 0], history[b, j, 1], history[b, j, 2]
            q, h = history[b, j, 3], history[b, j, 4]
            left, centre, right = _fold(bands[b, 0, j], bands[b, 1, j], bands[b, 2, j], j, n)
            r = 1.0 / (p + left * left)
            keep, c, z = p * r, centre - left * u, -left * a
            t = right + c
            m, link, r2 = t * h - q * z, keep * right, 1.0 / (q + keep * t * t)

            # The shift. Each bar is first divided by its quotient's denominator.
            u_bar, a_bar, q_bar, h_bar = u_bar * r2, a_bar * r2, q_bar * r2, h_bar * r2
            p_bar += r2 * (u_bar * (q + keep * t * c) + a_bar * (h + keep * t * z))
            p_bar -= r2 * link * (q_bar * q * right + h_bar * m)
            keep_bar = t * (p_bar * t - u_bar * c - a_bar * z) + right * (h_bar * m + q_bar * q * right)
            t_bar = keep * (2.0 * p_bar * t - u_bar * c - a_bar * z) + h_bar * link * h
            c_bar, z_bar = t_bar - u_bar * keep * t, -a_bar * keep * t - h_bar * link * q
            right_bar = t_bar + h_bar * keep * m + 2.0 * q_bar * q * link
            q_bar, h_bar = p_bar - u_bar + link * (q_bar * right - h_bar * z), h_bar * link * t - a_bar

            # Row j of L.
            pivot_bar, cu_bar, ck_bar, step = 0.0, 0.0, 0.0, 0.0
            a_bar = 0.0
            if j > 0:
                cu_bar, ck_bar, a_bar = chain_bar[b, j, 1] * r, chain_bar[b, j, 2] * r, chain_bar[b, j, 3]
                pivot_bar = chain_bar[b, j, 0] - 0.5 * g * r - cu_bar * chain[b, j, 1]
                pivot_bar -= ck_bar * chain[b, j, 2]
                step = chain[b, j, 3] - chain[b, j, 1] * f - chain[b, j, 2] * ahead
            keep_bar = (keep_bar + a_bar * a) * r
            pull = g * (left * step + centre * f - right * ahead)
            left_bar = 2.0 * left * (pivot_bar - keep_bar * keep) + cu_bar * centre - ck_bar * right
            left_bar -= c_bar * u + z_bar * a + pull * step
            centre_bar = cu_bar * left + c_bar - pull * f
            bands_bar[b, 0, j] = left_bar if j > 0 else centre_bar
            bands_bar[b, 1, j] = centre_bar
            bands_bar[b, 2, j] = right_bar - ck_bar * left + pull * ahead if j < n - 1 else centre_bar
            p_bar = pivot_bar + cu_bar * u + keep_bar * left * left * r
            u_bar, a_bar = cu_bar * p - c_bar * left, a_bar * keep - z_bar * left

            for slot in range(start[j + 1] - 1, start[j] - 1, -1):
                k = np.uint32(slot)
                i = order[k]
                p, u, a = seen[b, k, 0], seen[b, k, 1], seen[b, k, 2]
                s, w, y = j - position[i] if j else 0.0, weight[b, i], data[b, i]
                r = 1.0 / (p + w * s * s)
                keep, x, z = w * (p * r), 1.0 + s * u, y + s * a
                keep_bar = x * (q_bar * x + h_bar * z)
                x_bar, z_bar = keep * (2.0 * q_bar * x + h_bar * z), h_bar * keep * x
                u_bar, a_bar = u_bar * r, a_bar * r
                mixed = (u_bar * x + a_bar * z) * r * s  # How u and a respond to the ratio of w to p.
                pivot_bar = p_bar - r * (u_bar * (p * u - w * s) + a_bar * (p * a - w * s * y))
                residual = y - f + s * step
                weight_bar[b, i] = p_bar * s * s - mixed * p + keep_bar * (p * r) ** 2
                weight_bar[b, i] -= 0.5 * g * residual * residual
                data_bar[b, i] = z_bar - a_bar * w * s - g * w * residual
                s_bar = w * (2.0 * s * (pivot_bar - keep_bar * keep * r) - u_bar - a_bar * y)
                position_bar[i] -= s_bar + x_bar * u + z_bar * a - g * w * residual * step if j else 0.0
                p_bar += mixed * w + keep_bar * (w * s * r) ** 2
                u_bar, a_bar = u_bar * p + x_bar * s, a_bar * p + z_bar * s
            f, ahead = f - step, step
