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
    """The terms in c[j]. ``around`` is α[j-1] + β[j+1], and ``bend`` 2 f[j] - f[j-1] - f[j+1]."""
    return math.log(c + around) - 0.75 * math.log(c) - 0.125 * (c * value + bend) ** 2 / (c * math.sqrt(c))


@compiled
def sweep(
    u: Array, f: Array, noise: Array, columns: Array, banded: bool, spacing: float,
    steps: Array, thresholds: Array, accepted: Array,
) -> float:  # fmt: skip
    """Propose ``u[j] + steps[j]`` for each j in turn, update ``u``, and return the gain in log density.

    Args:
        noise: The whitened u under its prior, which is kept up to date.
        columns: Moving u[j] by one moves ``noise`` by ``columns[j]``.
        banded: Whether ``columns[j]`` begins at ``noise[j - 1]``, rather than at ``noise[0]``.
        thresholds: Logarithms of uniform numbers. A step is accepted if it gains more.
        accepted: Filled with 1 for each step that was accepted, and otherwise 0.
    """
    n = len(u)
    c = 3 * spacing**2 * np.exp(-2 * u)
    beta = np.ones(n + 1)
    for j in range(n - 1, -1, -1):
        beta[j] = 1 / (1 + 1 / (c[j] + beta[j + 1]))

    alpha = 1.0
    total = 0.0
    for j in range(n):
        before = f[j - 1] if j > 0 else 0.0
        after = f[j + 1] if j + 1 < n else 0.0
        bend = (f[j] - before) + (f[j] - after)
        proposed = c[j] * math.exp(-2 * steps[j])
        around = alpha + beta[j + 1]
        gain = _log_density(proposed, around, f[j], bend) - _log_density(c[j], around, f[j], bend)

        first = j - 1 if banded else 0
        start = max(first, 0)
        stop = min(first + columns.shape[1], n)
        for k in range(start, stop):
            move = steps[j] * columns[j, k - first]
            gain -= move * (noise[k] + 0.5 * move)

        accepted[j] = gain > thresholds[j]
        if gain > thresholds[j]:
            u[j] += steps[j]
            c[j] = proposed
            total += gain
            for k in range(start, stop):
                noise[k] += steps[j] * columns[j, k - first]
        alpha = 1 / (1 + 1 / (c[j] + alpha))
    return total
