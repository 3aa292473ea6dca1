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
from pyrogp.ops.loops.chain import MEAN, ON_STEP, ON_VALUE, PRECISION
from pyrogp.ops.loops.logs import sum_of_logs
from pyrogp.ops.loops.tridiagonal import CENTRE, LEFT, RIGHT

_SNAP = 1e-12  # A position this little beyond a node belongs to it.
_TINY = 1e-290  # Smaller precisions count as zero, before underflow eats their digits.


@inlined
def _node(position: float, n: int) -> int:
    """The first node at or after a position. Any position gives a node on the grid, even NaN."""
    if position > 0:
        return min(int(np.ceil(min(position, n) - _SNAP)), n - 1)
    return 0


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
        centre += left
        left = 0.0
    if j == n - 1:
        centre += right
        right = 0.0
    return left, centre, right


@compiled
def banded_qr(
    bands: Array, position: Array, weight: Array, data: Array,
    evidence: Array, chain: Array, history: Array, seen: Array,
) -> None:  # fmt: skip
    """Fill ``chain``, and ``evidence`` with minus half the sum of log |RᵀR| and the squared residual."""
    n = bands.shape[2]
    order, start = _sort_by_node(position, n)
    for b in range(len(bands)):
        p = 1.0
        u = 0.0
        a = 0.0
        q = 0.0
        h = 0.0
        squares = 0.0
        for j in range(n):
            # Rotate in the observations of this node.
            for k in range(start[j], start[j + 1]):
                i = order[k]
                seen[b, k, 0] = p
                seen[b, k, 1] = u
                seen[b, k, 2] = a
                s = j - position[i] if j else 0.0
                w = weight[b, i]
                y = data[b, i]
                r = 1.0 / (p + w * s * s)
                keep = w * (p * r)
                x = 1.0 + s * u
                z = y + s * a
                u = (p * u - w * s) * r
                a = (p * a - w * s * y) * r
                p += w * s * s
                if q > 0.0:
                    squares += keep * (q / (q + keep * x * x)) * (z - x * (h / q)) ** 2
                q += keep * x * x
                h += keep * x * z

            # Rotate in row j of L, which fixes a row of R.
            history[b, j, 0] = p
            history[b, j, 1] = u
            history[b, j, 2] = a
            history[b, j, 3] = q
            history[b, j, 4] = h
            left, centre, right = _fold(bands[b, LEFT, j], bands[b, CENTRE, j], bands[b, RIGHT, j], j, n)
            r = 1.0 / (p + left * left)
            keep = p * r
            c = centre - left * u
            z = -left * a
            chain[b, j, PRECISION] = p + left * left
            chain[b, j, ON_VALUE] = (p * u + left * centre) * r
            chain[b, j, ON_STEP] = -left * right * r
            chain[b, j, MEAN] = keep * a

            # Shift what remains to node j + 1.
            t = right + c
            p = q + keep * t * t
            r = 1.0 / p
            u = -(q + keep * t * c) * r
            a = -(h + keep * t * z) * r
            next_q = q * r * keep * right * right
            next_h = (t * h - q * z) * r * keep * right
            if next_q < _TINY:  # Nothing links this row to the next node, so its residual is final.
                if q > 0.0:
                    squares += keep * (q * r) * (z - t * (h / q)) ** 2
                next_q = 0.0
                next_h = 0.0
            q = next_q
            h = next_h
        chain[b, 0, PRECISION] = p
        chain[b, 0, MEAN] = -a
        evidence[b] = -0.5 * (sum_of_logs(chain[b, :, PRECISION]) + squares)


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
        p_bar = chain_bar[b, 0, PRECISION] - 0.5 * g / chain[b, 0, PRECISION]
        a_bar = -chain_bar[b, 0, MEAN]
        u_bar = 0.0
        q_bar = 0.0
        h_bar = 0.0
        f = chain[b, 0, MEAN]  # The posterior mean of f[j],
        ahead = 0.0  # and of d[j].
        for node in range(n - 1, -1, -1):
            j = np.uint32(node)  # Unsigned indices spare Numba its checks for negative ones.

            # Recompute this node's forward pass.
            p = history[b, j, 0]
            u = history[b, j, 1]
            a = history[b, j, 2]
            q = history[b, j, 3]
            h = history[b, j, 4]
            left, centre, right = _fold(bands[b, LEFT, j], bands[b, CENTRE, j], bands[b, RIGHT, j], j, n)
            r = 1.0 / (p + left * left)
            keep = p * r
            c = centre - left * u
            z = -left * a
            t = right + c
            m = t * h - q * z
            link = keep * right
            r2 = 1.0 / (q + keep * t * t)

            # The shift. Each bar is first divided by its quotient's denominator.
            u_bar *= r2
            a_bar *= r2
            q_bar *= r2
            h_bar *= r2
            p_bar += r2 * (u_bar * (q + keep * t * c) + a_bar * (h + keep * t * z))
            p_bar -= r2 * link * (q_bar * q * right + h_bar * m)
            keep_bar = t * (p_bar * t - u_bar * c - a_bar * z) + right * (h_bar * m + q_bar * q * right)
            t_bar = keep * (2.0 * p_bar * t - u_bar * c - a_bar * z) + h_bar * link * h
            c_bar = t_bar - u_bar * keep * t
            z_bar = -a_bar * keep * t - h_bar * link * q
            right_bar = t_bar + h_bar * keep * m + 2.0 * q_bar * q * link
            q_bar = p_bar - u_bar + link * (q_bar * right - h_bar * z)
            h_bar = h_bar * link * t - a_bar

            # Row j of L.
            pivot_bar = 0.0
            cu_bar = 0.0
            ck_bar = 0.0
            step = 0.0
            a_bar = 0.0
            if j > 0:
                cu_bar = chain_bar[b, j, ON_VALUE] * r
                ck_bar = chain_bar[b, j, ON_STEP] * r
                a_bar = chain_bar[b, j, MEAN]
                pivot_bar = chain_bar[b, j, PRECISION] - 0.5 * g * r - cu_bar * chain[b, j, ON_VALUE]
                pivot_bar -= ck_bar * chain[b, j, ON_STEP]
                step = chain[b, j, MEAN] - chain[b, j, ON_VALUE] * f - chain[b, j, ON_STEP] * ahead
            keep_bar = (keep_bar + a_bar * a) * r
            pull = g * (left * step + centre * f - right * ahead)
            left_bar = 2.0 * left * (pivot_bar - keep_bar * keep) + cu_bar * centre - ck_bar * right
            left_bar -= c_bar * u + z_bar * a + pull * step
            centre_bar = cu_bar * left + c_bar - pull * f
            bands_bar[b, LEFT, j] = left_bar if j > 0 else centre_bar
            bands_bar[b, CENTRE, j] = centre_bar
            bands_bar[b, RIGHT, j] = right_bar - ck_bar * left + pull * ahead if j < n - 1 else centre_bar
            p_bar = pivot_bar + cu_bar * u + keep_bar * left * left * r
            u_bar = cu_bar * p - c_bar * left
            a_bar = a_bar * keep - z_bar * left

            # The observations of this node.
            for slot in range(start[j + 1] - 1, start[j] - 1, -1):
                k = np.uint32(slot)
                i = order[k]
                p = seen[b, k, 0]
                u = seen[b, k, 1]
                a = seen[b, k, 2]
                s = j - position[i] if j else 0.0
                w = weight[b, i]
                y = data[b, i]
                r = 1.0 / (p + w * s * s)
                keep = w * (p * r)
                x = 1.0 + s * u
                z = y + s * a
                keep_bar = x * (q_bar * x + h_bar * z)
                x_bar = keep * (2.0 * q_bar * x + h_bar * z)
                z_bar = h_bar * keep * x
                u_bar *= r
                a_bar *= r
                mixed = (u_bar * x + a_bar * z) * r * s  # How u and a respond to the ratio of w to p.
                pivot_bar = p_bar - r * (u_bar * (p * u - w * s) + a_bar * (p * a - w * s * y))
                residual = y - f + s * step
                weight_bar[b, i] = p_bar * s * s - mixed * p + keep_bar * (p * r) ** 2
                weight_bar[b, i] -= 0.5 * g * residual * residual
                data_bar[b, i] = z_bar - a_bar * w * s - g * w * residual
                s_bar = w * (2.0 * s * (pivot_bar - keep_bar * keep * r) - u_bar - a_bar * y)
                if j > 0:
                    position_bar[i] -= s_bar + x_bar * u + z_bar * a - g * w * residual * step
                p_bar += mixed * w + keep_bar * (w * s * r) ** 2
                u_bar = u_bar * p + x_bar * s
                a_bar = a_bar * p + z_bar * s
            f -= step
            ahead = step
