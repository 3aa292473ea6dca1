"""Each loop of ``kalman`` and ``smoother``, run over a batch of systems that share a ``Pattern``.

Every array that is not the pattern's has the members along a first axis.
"""

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.series import kalman, smoother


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
    for b in range(len(table)):
        kalman.run_filter(
            table[b],
            forward,
            shocks,
            reading[b],
            jitter,
            noise[b],
            part[b],
            stride,
            gains[b],
            variances[b],
            part_gains[b],
            kept[b],
        )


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
    for b in range(len(table)):
        kalman.filter_adjoint(
            table[b],
            forward,
            backward,
            shocks,
            places,
            generators,
            reading[b],
            jitter,
            noise[b],
            part[b],
            stride,
            gains[b],
            variances[b],
            kept[b],
            d_gains[b],
            d_variances[b],
            d_part_gains[b],
            slopes[b],
            d_reading[b],
            d_noise[b],
            d_part[b],
        )


@compiled
def sweep_forward(
    table: Array, forward: Array, reading: Array, gains: Array, feedback: Array, vectors: Array, out: Array
) -> None:
    for b in range(len(table)):
        kalman.sweep_forward(table[b], forward, reading[b], gains[b], feedback[b], vectors[b], out[b])


@compiled
def sweep_backward(
    table: Array, backward: Array, reading: Array, gains: Array, feedback: Array, vectors: Array, out: Array
) -> None:
    for b in range(len(table)):
        kalman.sweep_backward(table[b], backward, reading[b], gains[b], feedback[b], vectors[b], out[b])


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
    for b in range(len(table)):
        kalman.pairing_adjoint(
            table[b],
            forward,
            backward,
            places,
            generators,
            reading[b],
            gains[b],
            left[b],
            right[b],
            d_gains[b],
            slopes[b],
            d_reading[b],
        )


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
    for b in range(len(table)):
        smoother.smooth(
            table[b],
            backward,
            reading[b],
            part[b],
            gains[b],
            part_gains[b],
            totals[b],
            remaining[b],
            precisions[b],
            kept[b],
        )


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
    for b in range(len(table)):
        smoother.smooth_adjoint(
            table[b],
            forward,
            places,
            generators,
            reading[b],
            part[b],
            gains[b],
            part_gains[b],
            totals[b],
            kept[b],
            d_remaining[b],
            d_precisions[b],
            d_gains[b],
            d_part_gains[b],
            d_totals[b],
            slopes[b],
            d_reading[b],
            d_part[b],
        )
