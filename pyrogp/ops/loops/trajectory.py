"""The bookkeeping of one leapfrog step of NUTS, on either side of the gradient.

Momentum is kept in whitened coordinates. The inverse mass matrix is A Aᵀ, with

    A = diag(scale) (I + basisᵀ diag(stretch) basis).

An ``end`` of the trajectory is the rows (position, momentum, Aᵀ gradient). A ``span`` of consecutive steps
is (first momentum, last momentum, sum of momenta). ``spans`` is a stack of finished subtrees, which merge
like the carries of a binary counter.
"""

import functools

import numpy as np

from pyrogp.ops.loops import Array, compiled

_vectorised = functools.partial(compiled, fastmath={"reassoc", "contract"})

# The entries of ``tally``, and what ``finish_step`` returns.
LOG_WEIGHT, ACCEPTANCE, POTENTIAL, ENERGY, TURNS = range(5)
CONTINUE, TURNED, DIVERGED = range(3)


@_vectorised
def _stretch(vector: Array, basis: Array, stretch: Array) -> None:
    for k in range(len(stretch)):  # The rows are orthogonal, so they can be applied in turn.
        along = 0.0
        for i in range(len(vector)):
            along += basis[k, i] * vector[i]
        along *= stretch[k]
        for i in range(len(vector)):
            vector[i] += along * basis[k, i]


@_vectorised
def pull_back(gradient: Array, scale: Array, basis: Array, stretch: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = scale[i] * gradient[i]
    _stretch(out, basis, stretch)


@_vectorised
def begin_step(end: Array, step: float, scale: Array, basis: Array, stretch: Array, point: Array) -> None:
    for i in range(len(point)):
        end[1, i] -= 0.5 * step * end[2, i]
        point[i] = end[1, i]
    _stretch(point, basis, stretch)
    for i in range(len(point)):
        end[0, i] += step * scale[i] * point[i]
        point[i] = end[0, i]


@_vectorised
def merge(a: Array, b: Array) -> bool:
    """Append span b to span a. True if the whole turns back, or either half does with one more step."""
    first = last = a_first = a_next = b_previous = b_last = 0.0
    for i in range(a.shape[1]):
        whole, a_more, b_more = a[2, i] + b[2, i], a[2, i] + b[0, i], b[2, i] + a[1, i]
        first, last = first + whole * a[0, i], last + whole * b[1, i]
        a_first, a_next = a_first + a_more * a[0, i], a_next + a_more * b[0, i]
        b_previous, b_last = b_previous + b_more * a[1, i], b_last + b_more * b[1, i]
        a[1, i], a[2, i] = b[1, i], whole
    return min(first, last, a_first, a_next, b_previous, b_last) <= 0.0


@_vectorised
def finish_step(
    end: Array, step: float, scale: Array, basis: Array, stretch: Array, result: Array,
    leaf: int, may_stop: bool, spans: Array, proposal: Array, tally: Array,
    start_energy: float, ceiling: float, uniform: float,
) -> int:  # fmt: skip
    """Take in (potential, *gradient) at step ``leaf`` of a subtree, and maybe make it the proposal.

    A turn ends the subtree if it ``may_stop``, and is otherwise only tallied.
    A finite ``ceiling`` weights all states of lower energy equally (slice sampling).
    """
    pull_back(result[1:], scale, basis, stretch, end[2])
    level, carry = 0, leaf
    while carry:
        level, carry = level + (carry & 1), carry >> 1
    kinetic = 0.0
    for i in range(end.shape[1]):
        p = end[1, i] - 0.5 * step * end[2, i]
        end[1, i] = spans[level, 0, i] = spans[level, 1, i] = spans[level, 2, i] = p
        kinetic += 0.5 * p * p
    energy = result[0] + kinetic
    if not np.isfinite(energy) or energy - start_energy > 1000.0:
        return DIVERGED

    tally[ACCEPTANCE] += np.exp(min(start_energy - energy, 0.0))
    log_weight = start_energy - energy if np.isinf(ceiling) else 0.0 if energy <= ceiling else -np.inf
    tally[LOG_WEIGHT] = np.logaddexp(tally[LOG_WEIGHT], log_weight)
    if uniform < np.exp(log_weight - tally[LOG_WEIGHT]):
        for i in range(end.shape[1]):
            proposal[0, i], proposal[1, i] = end[0, i], result[1 + i]
        tally[POTENTIAL], tally[ENERGY] = result[0], energy
    while leaf & 1:
        if merge(spans[level - 1], spans[level]):
            if may_stop:
                return TURNED
            tally[TURNS] += 1
        level, leaf = level - 1, leaf >> 1
    return CONTINUE
