"""Variances given all the rows, by the backward recursion of Bryson and Frazier, which inverts no matrix.

From N = 0, for each row i from the last, with the filter's s = v + noise and g = u / s:

    t = N g,    precisionᵢ = 1 / s + gᵀ t,    N ← N - h tᵀ - t hᵀ + precisionᵢ h hᵀ,
    remainingᵢ = cᵀ w - wᵀ N w,    N ← Aᵢᵀ N Aᵢ.

The ``precisions`` are the diagonal of (K + diag(noise))⁻¹. The vector c is the ``part`` of h that reads some
of the kernel's terms, w = P c are its ``part_gains``, and ``remaining`` is those terms' posterior variance.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.series.algebra import (
    add_multiple,
    add_slopes,
    add_symmetric,
    copy_matrix,
    dot,
    move_matrix,
    times,
)


@compiled
def _absorb(information: Array, reading: Array, gain: Array, total: float, pulled: Array) -> float:
    """Take a row into N. Fill ``pulled`` with t, and return the row's precision."""
    times(information, gain, pulled)
    for k in range(len(pulled)):
        pulled[k] /= total
    precision = (1 + dot(gain, pulled)) / total
    add_symmetric(information, -2.0, reading, pulled)
    add_symmetric(information, precision, reading, reading)
    return precision


@compiled
def smooth(
    table: Array,
    backward: Array,
    reading: Array,
    part: Array,
    gains: Array,
    part_gains: Array,
    totals: Array,
    remaining: Array,
    precisions: Array,
    kept: Array,
) -> None:
    """Unless ``kept`` is empty, it is given the N that each row meets."""
    size = len(reading)
    information = np.zeros((size, size))
    work = np.empty((2, size, size))
    product = np.empty(size)
    for i in range(len(table) - 1, -1, -1):
        if len(kept):
            copy_matrix(information, kept[i])
        precisions[i] = _absorb(information, reading, gains[i], totals[i], product)
        times(information, part_gains[i], product)
        remaining[i] = dot(part, part_gains[i]) - dot(product, part_gains[i])
        move_matrix(table, i, backward, information, work)


@compiled
def smooth_adjoint(
    table: Array,
    forward: Array,
    places: Array,
    generators: Array,
    reading: Array,
    part: Array,
    gains: Array,
    part_gains: Array,
    totals: Array,
    kept: Array,
    d_remaining: Array,
    d_precisions: Array,
    d_gains: Array,
    d_part_gains: Array,
    d_totals: Array,
    slopes: Array,
    d_reading: Array,
    d_part: Array,
) -> None:
    """Add to the last six arguments."""
    size = len(reading)
    d_information = np.zeros((size, size))
    information = np.empty((size, size))
    work = np.empty((2, size, size))
    pulled = np.empty(size)
    d_pulled = np.empty(size)
    product = np.empty(size)
    for i in range(len(table)):
        gain = gains[i]
        inverse = 1 / totals[i]
        copy_matrix(kept[i], information)
        precision = _absorb(information, reading, gain, totals[i], pulled)
        move_matrix(table, i, forward, d_information, work)
        add_slopes(places, generators, information, d_information, slopes[i])

        times(information, part_gains[i], product)
        add_multiple(d_part_gains[i], d_remaining[i], part)
        add_multiple(d_part_gains[i], -2 * d_remaining[i], product)
        add_multiple(d_part, d_remaining[i], part_gains[i])
        add_symmetric(d_information, -d_remaining[i], part_gains[i], part_gains[i])

        times(d_information, reading, product)
        d_precision = d_precisions[i] + dot(reading, product)
        for k in range(size):
            d_pulled[k] = d_precision * inverse * gain[k] - 2 * product[k]
        add_multiple(d_reading, 2 * precision, product)
        times(d_information, pulled, product)
        add_multiple(d_reading, -2.0, product)

        times(kept[i], d_pulled, product)
        add_multiple(product, d_precision, pulled)  # It is now the gradient in g.
        add_symmetric(d_information, inverse, d_pulled, gain)
        add_multiple(d_gains[i], inverse, product)
        d_totals[i] -= (d_precision + dot(product, gain)) * inverse * inverse
