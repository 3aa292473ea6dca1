"""The transitions of a Matérn process, and the whole marginal likelihood for ν = 3/2.

A process of *order* ν + ½ has a state of that size: its derivatives, made orthonormal. In units of the
inverse rate, the state follows dx = F x dt + √(2 order) dW in its last entry, and F + I is nilpotent. So over
a step t the transition A is a sum of Poisson probabilities of mean t times fixed matrices, and the shock's
covariance Q one of Poisson tails of mean 2t. Q is not found as I - A Aᵀ, which cancels over a short step.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined

#: Over a longer step, in units of the inverse rate, nothing of the state is left in float64.
LONGEST_STEP = 700.0

#: A row's variance given the earlier rows is at least this share of the process's, for rounding rules below.
LEAST_SHARE = 1e-12

_SERIES_BELOW = 1.0  # A Poisson tail of a smaller mean is summed, since one less the head would cancel.
_INVERSES = 1 / np.arange(1.0, 200.0)


class Expansion(NamedTuple):
    """The ``generator`` F, and the matrices that make up the ``transition`` A and the ``shock`` Q."""

    generator: Array
    transition: Array
    shock: Array


@functools.cache
def expansion(order: int) -> Expansion:
    """The fixed matrices of a Matérn process. Those of A and Q are flattened, one to a row."""
    k = np.arange(1, order)
    couplings = np.sqrt(k * (2 * order - k) / (4 * (order - k) ** 2 - 1))
    generator = np.diag(couplings, 1) - np.diag(couplings, -1)
    generator[-1, -1] = -order
    powers = np.stack([np.linalg.matrix_power(generator + np.eye(order), power) for power in range(order)])
    shock = np.zeros((2 * order - 1, order, order))
    for i, j in np.ndindex(order, order):
        weight = order * math.comb(i + j, i) / 2 ** (i + j)
        shock[i + j] += weight * np.outer(powers[i, :, -1], powers[j, :, -1])
    return Expansion(generator, powers.reshape(order, -1), shock.reshape(len(shock), -1))


@inlined
def _poisson_tail(mean: float, count: int, probability: float) -> float:
    """The chance of more than ``count`` events, given the ``probability`` of just so many. It is summed."""
    term = probability
    total = 0.0
    for k in range(count, len(_INVERSES)):
        term *= mean * _INVERSES[k]
        total += term
        if term <= 1e-17 * total:
            break
    return total


@compiled
def transitions(
    lengths: Array, transition_terms: Array, shock_terms: Array, transition: Array, shock: Array
) -> None:
    """Fill the flattened A and Q, which arrive as zeros, of steps of these lengths times the rate."""
    num_tails = len(shock_terms)
    chances = np.empty(num_tails)
    for i in range(len(lengths)):
        t = min(lengths[i], LONGEST_STEP)
        decay = math.exp(-t)
        chance = decay
        for k in range(len(transition_terms)):
            for entry in range(transition.shape[1]):
                transition[i, entry] += chance * transition_terms[k, entry]
            chance *= t * _INVERSES[k]

        chances[0] = decay * decay
        tail = 1 - chances[0]
        for k in range(1, num_tails):
            chances[k] = chances[k - 1] * 2 * t * _INVERSES[k - 1]
            tail -= chances[k]
        if 2 * t < _SERIES_BELOW * num_tails:
            tail = _poisson_tail(2 * t, num_tails - 1, chances[-1])
        for k in range(num_tails - 1, -1, -1):
            for entry in range(shock.shape[1]):
                shock[i, entry] += tail * shock_terms[k, entry]
            tail += chances[k]


# For ν = 3/2 the Kalman filter of ``kalman`` is written out, with the state in registers. Here
#
#     F = [[0, 1], [-1, -2]],    A = exp(-t) [[1 + t, t], [-t, 1 - t]],    h = (scale, 0).
#
# ``states`` (batch, rows, 6) keeps exp(-t), the predicted mean (m0, m1) and covariance (p00, p01, p11).


@compiled
def matern32_evidence(
    steps: Array, parameters: Array, noise: Array, data: Array, evidence: Array, states: Array
) -> None:
    for b in range(len(data)):
        scale = parameters[b, 0]
        rate = parameters[b, 1]
        least = LEAST_SHARE * scale * scale
        total = m0 = m1 = p01 = 0.0
        p00 = p11 = 1.0
        for i in range(steps.shape[1]):
            t = min(steps[b, i] * rate, LONGEST_STEP)
            decay = math.exp(-t)
            a01 = decay * t
            a00 = decay + a01
            a11 = decay - a01
            q01 = 2 * a01 * a01
            q00 = _poisson_tail(2 * t, 2, q01) if t < 0.125 else 1 - a00 * a00 - a01 * a01
            q11 = q00 + 4 * a01 * decay

            moved = a00 * m0 + a01 * m1
            m1 = a11 * m1 - a01 * m0
            m0 = moved
            t00 = a00 * p00 + a01 * p01
            t01 = a00 * p01 + a01 * p11
            p11 = a01 * a01 * p00 - 2 * a01 * a11 * p01 + a11 * a11 * p11 + q11
            p01 = a11 * t01 - a01 * t00 + q01
            p00 = a00 * t00 + a01 * t01 + q00
            states[b, i, 0] = decay
            states[b, i, 1] = m0
            states[b, i, 2] = m1
            states[b, i, 3] = p00
            states[b, i, 4] = p01
            states[b, i, 5] = p11
            if noise[b, i] == math.inf:
                continue

            u0 = scale * p00
            u1 = scale * p01
            variance = scale * u0 + noise[b, i]
            if variance < least:
                variance = least
            precision = 1 / variance
            error = data[b, i] - scale * m0
            pull = error * precision
            total += math.log(variance) + error * pull
            m0 += u0 * pull
            m1 += u1 * pull
            p00 -= u0 * u0 * precision
            p01 -= u0 * u1 * precision
            p11 -= u1 * u1 * precision
        evidence[b] = -0.5 * total


@compiled
def matern32_evidence_adjoint(
    steps: Array,
    parameters: Array,
    noise: Array,
    data: Array,
    evidence: Array,
    states: Array,
    seed: Array,
    d_steps: Array,
    d_parameters: Array,
    d_noise: Array,
    d_data: Array,
) -> None:
    """(n0, n1) is the gradient in the mean, and (w00, w01, w11) the symmetric one in the covariance."""
    d_steps[:] = 0.0
    for b in range(len(data)):
        scale = parameters[b, 0]
        rate = parameters[b, 1]
        least = LEAST_SHARE * scale * scale
        d_scale = d_rate = n0 = n1 = w00 = w01 = w11 = 0.0
        for i in range(steps.shape[1] - 1, -1, -1):
            m0 = states[b, i, 1]
            m1 = states[b, i, 2]
            p00 = states[b, i, 3]
            p01 = states[b, i, 4]
            p11 = states[b, i, 5]
            d_error = d_variance = 0.0
            if noise[b, i] != math.inf:
                u0 = scale * p00
                u1 = scale * p01
                variance = scale * u0 + noise[b, i]
                precision = 1 / max(variance, least)
                pull = (data[b, i] - scale * m0) * precision
                t0 = (w00 * u0 + w01 * u1) * precision
                t1 = (w01 * u0 + w11 * u1) * precision
                along = n0 * u0 + n1 * u1
                d_error = along * precision - seed[b] * pull
                d_variance = (t0 * u0 + t1 * u1 - along * pull) * precision
                d_variance += 0.5 * seed[b] * (pull * pull - precision)
                if variance < least:
                    d_scale += 2 * LEAST_SHARE * scale * d_variance
                    d_variance = 0.0
                d_u0 = n0 * pull - 2 * t0 + d_variance * scale
                d_u1 = n1 * pull - 2 * t1
                d_scale += d_variance * u0 + d_u0 * p00 + d_u1 * p01 - d_error * m0
                n0 -= d_error * scale
                w00 += d_u0 * scale
                w01 += 0.5 * d_u1 * scale
            d_data[b, i] = d_error
            d_noise[b, i] = d_variance

            # The mean moves by F m, and the covariance by F P + P Fᵀ - F - Fᵀ.
            t = min(steps[b, i] * rate, LONGEST_STEP)
            if t < LONGEST_STEP:
                slope = n0 * m1 - n1 * (m0 + 2 * m1)
                slope += 2 * (w00 * p01 + w01 * (p11 - p00 - 2 * p01) + w11 * (2 - 2 * p11 - p01))
                d_rate += steps[b, i] * slope
                d_steps[b, i] = rate * slope

            decay = states[b, i, 0]
            a01 = decay * t
            a00 = decay + a01
            a11 = decay - a01
            moved = a00 * n0 - a01 * n1
            n1 = a01 * n0 + a11 * n1
            n0 = moved
            t00 = a00 * w00 - a01 * w01
            t01 = a00 * w01 - a01 * w11
            w11 = a01 * a01 * w00 + 2 * a01 * a11 * w01 + a11 * a11 * w11
            w01 = a01 * t00 + a11 * t01
            w00 = a00 * t00 - a01 * t01
        d_parameters[b, 0] = d_scale
        d_parameters[b, 1] = d_rate
