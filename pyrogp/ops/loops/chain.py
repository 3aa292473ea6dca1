"""Draws and variances of the backward Markov chain that ``banded_qr`` leaves.

With ``chain[j] = (P, U, K, A)`` and d[n-1] = 0, the last value is f[n-1] = A + z[0] / √P, and then

    d[j-1] = A - U f[j] - K d[j] + z[j] / √P,    f[j-1] = f[j] - d[j-1].

``moments[j]`` is (var f[j], cov(f[j], d[j]), var d[j]).
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled


@compiled
def chain_color(chain: Array, noise: Array, value: Array) -> None:
    n = noise.shape[1]
    for b in range(len(chain)):
        f, step = chain[b, 0, 3] + noise[b, 0] / np.sqrt(chain[b, 0, 0]), 0.0
        value[b, n - 1] = f
        for j in range(n - 1, 0, -1):
            shock = chain[b, j, 3] + noise[b, j] / np.sqrt(chain[b, j, 0])
            step = shock - chain[b, j, 1] * f - chain[b, j, 2] * step
            f -= step
            value[b, j - 1] = f


@compiled
def chain_color_adjoint(
    chain: Array, noise: Array, value: Array, value_bar: Array, chain_bar: Array, noise_bar: Array
) -> None:
    n = noise.shape[1]
    for b in range(len(chain)):
        f_bar, step_bar = value_bar[b, 0], 0.0
        for j in range(1, n):
            step_bar -= f_bar
            chain_bar[b, j, 1] = -step_bar * value[b, j]
            chain_bar[b, j, 2] = -step_bar * (value[b, j + 1] - value[b, j]) if j < n - 1 else 0.0
            chain_bar[b, j, 3] = step_bar
            f_bar, step_bar = f_bar + value_bar[b, j] - step_bar * chain[b, j, 1], -step_bar * chain[b, j, 2]
        chain_bar[b, 0, 1], chain_bar[b, 0, 2], chain_bar[b, 0, 3] = 0.0, 0.0, f_bar
        for j in range(n):
            noise_bar[b, j] = chain_bar[b, j, 3] / np.sqrt(chain[b, j, 0])
            chain_bar[b, j, 0] = -0.5 * noise_bar[b, j] * noise[b, j] / chain[b, j, 0]


@compiled
def chain_moments(chain: Array, moments: Array) -> None:
    n = chain.shape[1]
    for b in range(len(chain)):
        ff, fd, dd = 1.0 / chain[b, 0, 0], 0.0, 0.0
        moments[b, n - 1, 0], moments[b, n - 1, 1], moments[b, n - 1, 2] = ff, fd, dd
        for j in range(n - 1, 0, -1):
            u, k = chain[b, j, 1], chain[b, j, 2]
            v, shared = 1.0 + u, k * k * dd + 1.0 / chain[b, j, 0]
            ff, fd, dd = (
                v * (v * ff + 2.0 * k * fd) + shared,
                -(u * v * ff + (u + v) * k * fd + shared),
                u * (u * ff + 2.0 * k * fd) + shared,
            )
            moments[b, j - 1, 0], moments[b, j - 1, 1], moments[b, j - 1, 2] = ff, fd, dd


@compiled
def chain_moments_adjoint(chain: Array, moments: Array, moments_bar: Array, chain_bar: Array) -> None:
    chain_bar[:] = 0.0
    for b in range(len(chain)):
        ff_bar, fd_bar, dd_bar = moments_bar[b, 0, 0], moments_bar[b, 0, 1], moments_bar[b, 0, 2]
        for j in range(1, chain.shape[1]):
            u, k = chain[b, j, 1], chain[b, j, 2]
            v, ff, fd, dd = 1.0 + u, moments[b, j, 0], moments[b, j, 1], moments[b, j, 2]
            shared_bar = ff_bar - fd_bar + dd_bar
            cross_bar = 2.0 * v * ff_bar - (u + v) * fd_bar + 2.0 * u * dd_bar
            chain_bar[b, j, 0] = -shared_bar / chain[b, j, 0] ** 2
            chain_bar[b, j, 1] = cross_bar * ff + 2.0 * shared_bar * k * fd
            chain_bar[b, j, 2] = cross_bar * fd + 2.0 * shared_bar * k * dd
            ff_bar = moments_bar[b, j, 0] + v * v * ff_bar - u * v * fd_bar + u * u * dd_bar
            fd_bar = moments_bar[b, j, 1] + cross_bar * k
            dd_bar = moments_bar[b, j, 2] + shared_bar * k * k
        chain_bar[b, 0, 0] = -ff_bar / chain[b, 0, 0] ** 2
