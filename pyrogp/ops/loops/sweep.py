"""Single-site Metropolis on the log length scale u of a GMRF, given the field f.

Row j of L is s[j] (-1, 2 + c[j], -1), with c = h² / ρ² and s = c^-¾ / 2, so only that row's square and |L|
change with u[j]. The determinant of the bracketed matrix is a multiple of c[j] + α[j-1] + β[j+1], where

    α[j] = t / (1 + t)  with  t = c[j] + α[j-1],    α[-1] = 1,

and β runs the same way from the other end. All of these are positive, so nothing cancels.
"""

import math

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined


@inlined
def _log_density(c: float, around: float, value: float, bend: float) -> float:
    return math.log(c + around) - 0.75 * math.log(c) - 0.125 * (c * value + bend) ** 2 / (c * math.sqrt(c))


@compiled
def sweep(
    u: Array, f: Array, noise: Array, columns: Array, banded: bool, spacing: float,
    steps: Array, bars: Array, accepted: Array,
) -> float:  # fmt: skip
    """Update ``u``, and return the gain in log density.

    Moving u[j] moves the prior's ``noise`` by ``columns[j]``.
    """
    n, c = len(u), 3 * spacing**2 * np.exp(-2 * u)
    beta, alpha, total = np.ones(n + 1), 1.0, 0.0
    for j in range(n - 1, -1, -1):
        beta[j] = 1 / (1 + 1 / (c[j] + beta[j + 1]))
    for j in range(n):
        bend = (f[j] - (f[j - 1] if j else 0.0)) + (f[j] - (f[j + 1] if j + 1 < n else 0.0))
        new, around, first = c[j] * math.exp(-2 * steps[j]), alpha + beta[j + 1], j - 1 if banded else 0
        gain = _log_density(new, around, f[j], bend) - _log_density(c[j], around, f[j], bend)
        for k in range(max(first, 0), min(first + columns.shape[1], n)):
            move = steps[j] * columns[j, k - first]
            gain -= move * (noise[k] + 0.5 * move)
        accepted[j] = gain > bars[j]
        if gain > bars[j]:
            u[j], c[j], total = u[j] + steps[j], new, total + gain
            for k in range(max(first, 0), min(first + columns.shape[1], n)):
                noise[k] += steps[j] * columns[j, k - first]
        alpha = 1 / (1 + 1 / (c[j] + alpha))
    return total
