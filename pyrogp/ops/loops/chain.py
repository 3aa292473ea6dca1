"""Draws and variances of the backward Markov chain that ``banded_qr`` leaves.

With ``chain[j] = (P, U, K, A)`` and d[n-1] = 0, the last value is f[n-1] = A + z[0] / √P, and then

    d[j-1] = A - U f[j] - K d[j] + z[j] / √P,    f[j-1] = f[j] - d[j-1].

``moments[j]`` is (var f[j], cov(f[j], d[j]), var d[j]).
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled

# Where P, U, K and A lie in a row of the chain.
PRECISION, ON_VALUE, ON_STEP, MEAN = range(4)


@compiled
def chain_color(chain: Array, noise: Array, value: Array) -> None:
    """Run the recurrence from the last value to the first, with z = ``noise``."""
    n = noise.shape[1]
    for b in range(len(chain)):
        f = chain[b, 0, MEAN] + noise[b, 0] / np.sqrt(chain[b, 0, PRECISION])
        step = 0.0
        value[b, n - 1] = f
        for j in range(n - 1, 0, -1):
            shock = chain[b, j, MEAN] + noise[b, j] / np.sqrt(chain[b, j, PRECISION])
            step = shock - chain[b, j, ON_VALUE] * f - chain[b, j, ON_STEP] * step
            f -= step
            value[b, j - 1] = f


@compiled
def chain_color_adjoint(
    chain: Array, noise: Array, value: Array, value_bar: Array, chain_bar: Array, noise_bar: Array
) -> None:
    n = noise.shape[1]
    for b in range(len(chain)):
        f_bar = value_bar[b, 0]
        step_bar = 0.0
        for j in range(1, n):
            step_bar -= f_bar
            step = value[b, j + 1] - value[b, j] if j < n - 1 else 0.0
            chain_bar[b, j, ON_VALUE] = -step_bar * value[b, j]
            chain_bar[b, j, ON_STEP] = -step_bar * step
            chain_bar[b, j, MEAN] = step_bar
            f_bar = f_bar + value_bar[b, j] - step_bar * chain[b, j, ON_VALUE]
            step_bar = -step_bar * chain[b, j, ON_STEP]
        chain_bar[b, 0, ON_VALUE] = 0.0
        chain_bar[b, 0, ON_STEP] = 0.0
        chain_bar[b, 0, MEAN] = f_bar
        for j in range(n):
            noise_bar[b, j] = chain_bar[b, j, MEAN] / np.sqrt(chain[b, j, PRECISION])
            chain_bar[b, j, PRECISION] = -0.5 * noise_bar[b, j] * noise[b, j] / chain[b, j, PRECISION]


@compiled
def chain_moments(chain: Array, moments: Array) -> None:
    """Carry the covariance of (f[j], d[j]) from the last value to the first."""
    n = chain.shape[1]
    for b in range(len(chain)):
        ff = 1.0 / chain[b, 0, PRECISION]
        fd = 0.0
        dd = 0.0
        moments[b, n - 1, 0] = ff
        moments[b, n - 1, 1] = fd
        moments[b, n - 1, 2] = dd
        for j in range(n - 1, 0, -1):
            u = chain[b, j, ON_VALUE]
            k = chain[b, j, ON_STEP]
            v = 1.0 + u
            shared = k * k * dd + 1.0 / chain[b, j, PRECISION]
            next_ff = v * (v * ff + 2.0 * k * fd) + shared
            next_fd = -(u * v * ff + (u + v) * k * fd + shared)
            dd = u * (u * ff + 2.0 * k * fd) + shared
            ff = next_ff
            fd = next_fd
            moments[b, j - 1, 0] = ff
            moments[b, j - 1, 1] = fd
            moments[b, j - 1, 2] = dd


@compiled
def chain_moments_adjoint(chain: Array, moments: Array, moments_bar: Array, chain_bar: Array) -> None:
    chain_bar[:] = 0.0
    for b in range(len(chain)):
        ff_bar = moments_bar[b, 0, 0]
        fd_bar = moments_bar[b, 0, 1]
        dd_bar = moments_bar[b, 0, 2]
        for j in range(1, chain.shape[1]):
            u = chain[b, j, ON_VALUE]
            k = chain[b, j, ON_STEP]
            v = 1.0 + u
            ff = moments[b, j, 0]
            fd = moments[b, j, 1]
            dd = moments[b, j, 2]
            shared_bar = ff_bar - fd_bar + dd_bar
            cross_bar = 2.0 * v * ff_bar - (u + v) * fd_bar + 2.0 * u * dd_bar
            chain_bar[b, j, PRECISION] = -shared_bar / chain[b, j, PRECISION] ** 2
            chain_bar[b, j, ON_VALUE] = cross_bar * ff + 2.0 * shared_bar * k * fd
            chain_bar[b, j, ON_STEP] = cross_bar * fd + 2.0 * shared_bar * k * dd
            ff_bar = moments_bar[b, j, 0] + v * v * ff_bar - u * v * fd_bar + u * u * dd_bar
            fd_bar = moments_bar[b, j, 1] + cross_bar * k
            dd_bar = moments_bar[b, j, 2] + shared_bar * k * k
        chain_bar[b, 0, PRECISION] = -ff_bar / chain[b, 0, PRECISION] ** 2
