"""The Kalman filter, as a factorisation of K + diag(noise), and the sweeps that apply its factor.

From P = I, for each row i in time order:

    P ← Aᵢ P Aᵢᵀ + Qᵢ,    uᵢ = P h,    vᵢ = hᵀ uᵢ + jitter hᵀ h,    P ← P - uᵢ uᵢᵀ / (vᵢ + noiseᵢ).

The uᵢ are the ``gains`` and the vᵢ the ``variances``. An infinite noise skips a row. With S = diag(v + noise)
and the strictly lower triangular Gᵢⱼ = hᵀ Aᵢ ⋯ Aⱼ₊₁ uⱼ, the matrix is (S + G) S⁻¹ (S + G)ᵀ.

Every generator commutes with A, so an adjoint needs no derivative of A or Q. It adds up ``slopes``
(rows, parameters), from the way in which a state moves: by G x, and P by G P + P Gᵀ - G - Gᵀ.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined
from pyrogp.ops.loops.series.algebra import (
    add_multiple,
    add_slopes,
    add_symmetric,
    copy_matrix,
    dot,
    move_matrix,
    move_vector,
    times,
)
from pyrogp.ops.loops.series.matern import LEAST_SHARE


@inlined
def _predict(table: Array, i: int, forward: Array, shocks: Array, covariance: Array, work: Array) -> None:
    move_matrix(table, i, forward, covariance, work)
    for entry in range(len(shocks)):
        covariance[shocks[entry, 0], shocks[entry, 1]] += table[i, shocks[entry, 2]]


@compiled
def run_filter(
    table: Array,
    forward: Array,
    shocks: Array,
    reading: Array,
    jitter: float,
    noise: Array,
    part: Array,
    stride: int,
    gains: Array,
    variances: Array,
    part_gains: Array,
    kept: Array,
) -> None:
    """Also keep every ``stride``-th predicted P and, unless ``part`` is empty, each P times that vector."""
    size = len(reading)
    least = LEAST_SHARE * dot(reading, reading)
    nugget = jitter * dot(reading, reading)
    covariance = np.eye(size)
    work = np.empty((2, size, size))
    for i in range(len(table)):
        _predict(table, i, forward, shocks, covariance, work)
        if stride == 1 or i % stride == 0:
            copy_matrix(covariance, kept[i // stride])
        if len(part):
            times(covariance, part, part_gains[i])
        gain = gains[i]
        times(covariance, reading, gain)
        variances[i] = dot(reading, gain) + nugget
        if variances[i] <= least - noise[i]:
            variances[i] = least - noise[i]
        add_symmetric(covariance, -1 / (variances[i] + noise[i]), gain, gain)


@compiled
def filter_adjoint(
    table: Array,
    forward: Array,
    backward: Array,
    shocks: Array,
    places: Array,
    generators: Array,
    reading: Array,
    jitter: float,
    noise: Array,
    part: Array,
    stride: int,
    gains: Array,
    variances: Array,
    kept: Array,
    d_gains: Array,
    d_variances: Array,
    d_part_gains: Array,
    slopes: Array,
    d_reading: Array,
    d_noise: Array,
    d_part: Array,
) -> None:
    """Add to the last four arguments. The P between two that were kept are computed again."""
    size = len(reading)
    least = LEAST_SHARE * dot(reading, reading)
    d_covariance = np.zeros((size, size))
    segment = np.empty((stride, size, size))
    work = np.empty((2, size, size))
    d_gain = np.empty(size)
    product = np.empty(size)
    for start in range((len(kept) - 1) * stride, -1, -stride):
        stop = min(start + stride, len(table))
        copy_matrix(kept[start // stride], segment[0])
        for i in range(start, stop - 1):
            following = segment[i + 1 - start]
            copy_matrix(segment[i - start], following)
            add_symmetric(following, -1 / (variances[i] + noise[i]), gains[i], gains[i])
            _predict(table, i + 1, forward, shocks, following, work)

        for i in range(stop - 1, start - 1, -1):
            covariance = segment[i - start]
            gain = gains[i]
            precision = 1 / (variances[i] + noise[i])
            times(d_covariance, gain, product)
            d_total = dot(gain, product) * precision * precision
            d_variance = d_variances[i] + d_total
            d_noise[i] += d_total
            if variances[i] == least - noise[i]:
                d_noise[i] -= d_variance
                add_multiple(d_reading, 2 * LEAST_SHARE * d_variance, reading)
                d_variance = 0.0
            add_multiple(d_reading, 2 * jitter * d_variance, reading)
            for k in range(size):
                d_gain[k] = d_gains[i, k] - 2 * precision * product[k] + d_variance * reading[k]
            times(covariance, d_gain, product)
            for k in range(size):
                d_reading[k] += product[k] + d_variance * gain[k]
            add_symmetric(d_covariance, 1.0, d_gain, reading)
            if len(part):
                times(covariance, d_part_gains[i], product)
                add_multiple(d_part, 1.0, product)
                add_symmetric(d_covariance, 1.0, d_part_gains[i], part)

            add_slopes(places, generators, d_covariance, covariance, slopes[i])
            for entry in range(len(generators)):  # Off its diagonal, a generator is skew.
                row = places[entry, 0]
                if row == places[entry, 1]:
                    slopes[i, places[entry, 2]] -= 2 * generators[entry] * d_covariance[row, row]
            move_matrix(table, i, backward, d_covariance, work)


@compiled
def sweep_forward(
    table: Array, forward: Array, reading: Array, gains: Array, feedback: Array, vectors: Array, out: Array
) -> None:
    """For each vector y, the p = G e for which e = y - feedback p."""
    state = np.empty(len(reading))
    moved = np.empty(len(reading))
    for column in range(len(vectors)):
        state[:] = 0.0
        for i in range(len(table)):
            move_vector(table, i, forward, state, moved)
            out[column, i] = dot(reading, moved)
            entering = vectors[column, i] - feedback[i] * out[column, i]
            for k in range(len(reading)):
                state[k] = moved[k] + gains[i, k] * entering


@compiled
def sweep_backward(
    table: Array, backward: Array, reading: Array, gains: Array, feedback: Array, vectors: Array, out: Array
) -> None:
    """For each vector y, the p = Gᵀ e for which e = y - feedback p."""
    state = np.empty(len(reading))
    raised = np.empty(len(reading))
    for column in range(len(vectors)):
        state[:] = 0.0
        for i in range(len(table) - 1, -1, -1):
            total = 0.0
            for k in range(len(reading)):
                total += gains[i, k] * state[k]
            out[column, i] = total
            entering = vectors[column, i] - feedback[i] * total
            for k in range(len(reading)):
                raised[k] = state[k] + reading[k] * entering
            move_vector(table, i, backward, raised, state)


@compiled
def pairing_adjoint(
    table: Array,
    forward: Array,
    backward: Array,
    places: Array,
    generators: Array,
    reading: Array,
    gains: Array,
    left: Array,
    right: Array,
    d_gains: Array,
    slopes: Array,
    d_reading: Array,
) -> None:
    """Add to the last three arguments the gradient of the sum of lᵀ G r, over pairs of vectors."""
    size = len(reading)
    states = np.empty((len(table), size))
    state = np.empty(size)
    moved = np.empty(size)
    for column in range(len(left)):
        state[:] = 0.0
        for i in range(len(table)):
            move_vector(table, i, forward, state, moved)
            for k in range(size):
                states[i, k] = moved[k]
                d_reading[k] += left[column, i] * moved[k]
                state[k] = moved[k] + gains[i, k] * right[column, i]
        moved[:] = 0.0
        for i in range(len(table) - 1, -1, -1):
            for k in range(size):
                d_gains[i, k] += moved[k] * right[column, i]
                state[k] = moved[k] + reading[k] * left[column, i]
            for entry in range(len(generators)):
                pair = state[places[entry, 0]] * states[i, places[entry, 1]]
                slopes[i, places[entry, 2]] += generators[entry] * pair
            move_vector(table, i, backward, state, moved)
