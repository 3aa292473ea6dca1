"""The operators of ``ops.series``, and their adjoints.

The size of the state depends on the parameters' values, so nothing of that size leaves an operator. A trace
then stays valid wherever a sampler goes. The operators of one gradient share their filters through a memo.

Each takes the ``steps`` (batch, rows), ``parameters`` (batch, k), ``noise`` (batch, rows), ``layout`` and
``tolerance``. Vectors are (batch, columns, rows). Extreme parameters give infinities or NaN, silently.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from pyrogp._util.memo import Memo
from pyrogp.ops.loops import Array
from pyrogp.ops.loops.series.filtered import MOST_KEPT, Filtered, Gradient
from pyrogp.ops.loops.series.system import System, state_size

_Kept = TypeVar("_Kept")
_MOST_REMEMBERED = 2**22  # Of rows times parameters squared, which keeps a memo's entry to about 100 MB.
_systems = Memo(2)
_filters = Memo(3)

_quietly = np.errstate(all="ignore")


def _recall(memo: Memo, key: list, compute: Callable[[], _Kept]) -> _Kept:
    steps, parameters = key[:2]
    is_small = steps.size * parameters.shape[1] ** 2 <= _MOST_REMEMBERED
    return memo.recall(key[::-1], compute) if is_small else compute()


def _filter(
    steps: Array, parameters: Array, layout: str, tolerance: float, noise: Array, chosen: Array | None
) -> Filtered:
    key = [steps, parameters, layout, tolerance]
    return Filtered(
        _recall(_systems, key, lambda: System(steps, parameters, layout, tolerance)), noise, chosen
    )


def _blocks(
    steps: Array, parameters: Array, noise: Array, layout: str, tolerance: float, chosen: Array | None = None
) -> Iterator[tuple[slice, Filtered]]:
    """The batch's filters, for as many members at a time as ``MOST_KEPT`` allows."""
    count, rows = steps.shape
    most = 1 if count < 2 else max(1, MOST_KEPT // (rows * state_size(parameters, layout, tolerance) ** 2))
    for start in range(0, count, most):
        b = slice(start, start + most)
        key = (steps[b], parameters[b], layout, tolerance, noise[b], chosen)
        yield b, _recall(_filters, list(key), functools.partial(_filter, *key))


def _store(gradient: Gradient, b: slice, d_steps: Array, d_parameters: Array, d_noise: Array) -> None:
    d_steps[b], d_parameters[b], d_noise[b] = gradient.finish()


@_quietly
def series_variances(
    steps: Array, parameters: Array, noise: Array, layout: str, tolerance: float, variances: Array
) -> None:
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance):
        variances[b] = filtered.variances


@_quietly
def series_variances_adjoint(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    variances: Array,
    seed: Array,
    *gradients: Array,
) -> None:
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance):
        gradient = Gradient(filtered)
        gradient.variances += seed[b]
        _store(gradient, b, *gradients)


@_quietly
def series_sweep(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    feedback: Array,
    vectors: Array,
    transposed: bool,
    out: Array,
) -> None:
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance):
        out[b] = filtered.sweep(feedback[b], vectors[b], transposed)


@_quietly
def series_sweep_adjoint(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    feedback: Array,
    vectors: Array,
    transposed: bool,
    out: Array,
    seed: Array,
    *gradients: Array,
) -> None:
    """The gradient in the vectors is the opposite sweep of the seed."""
    *shared, d_feedback, d_vectors = gradients
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance):
        d_vectors[b] = filtered.sweep(feedback[b], seed[b], not transposed)
        d_feedback[b] = -(d_vectors[b] * out[b]).sum(1)
        pair = [seed[b] - feedback[b, None] * d_vectors[b], vectors[b] - feedback[b, None] * out[b]]
        gradient = Gradient(filtered)
        gradient.add_pairing(*(reversed(pair) if transposed else pair))
        _store(gradient, b, *shared)


@_quietly
def series_evidence(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    data: Array,
    evidence: Array,
    pulls: Array,
) -> None:
    """The ``pulls`` are the innovations over their variances."""
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance):
        precisions = 1 / filtered.totals
        errors = data[b] - filtered.sweep(precisions, precisions[:, None] * data[b], False)
        pulls[b] = precisions[:, None] * errors
        log_det = np.log(np.where(noise[b] == np.inf, 1.0, filtered.totals)).sum(1, keepdims=True)
        evidence[b] = -0.5 * ((errors * pulls[b]).sum(2) + log_det)


@_quietly
def series_evidence_adjoint(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    data: Array,
    evidence: Array,
    pulls: Array,
    seed: Array,
    *gradients: Array,
) -> None:
    """With α = (K + diag(noise))⁻¹ y and the pulls e, the data's part is αᵀ (dS + dG) e - ½ eᵀ dS e."""
    *shared, d_data = gradients
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance):
        precisions = 1 / filtered.totals
        solved = pulls[b] - precisions[:, None] * filtered.sweep(precisions, pulls[b], True)
        d_data[b] = -seed[b, :, None] * solved
        gradient = Gradient(filtered)
        by_column = pulls[b] * (solved - 0.5 * pulls[b]) - 0.5 * precisions[:, None]
        gradient.add_totals((seed[b, None] @ by_column)[:, 0])
        gradient.add_pairing(-d_data[b], pulls[b])
        _store(gradient, b, *shared)


@_quietly
def series_smooth(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    chosen: Array,
    remaining: Array,
    precisions: Array,
) -> None:
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance, chosen):
        remaining[b], precisions[b], _ = filtered.smooth()


@_quietly
def series_smooth_adjoint(
    steps: Array,
    parameters: Array,
    noise: Array,
    layout: str,
    tolerance: float,
    chosen: Array,
    remaining: Array,
    precisions: Array,
    *seeds_and_gradients: Array,
) -> None:
    d_remaining, d_precisions, *gradients = seeds_and_gradients
    for b, filtered in _blocks(steps, parameters, noise, layout, tolerance, chosen):
        gradient = Gradient(filtered)
        gradient.add_smoothed(d_remaining[b], d_precisions[b])
        _store(gradient, b, *gradients)
