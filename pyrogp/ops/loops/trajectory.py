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

# The rows of an end, and of a span.
_POSITION, _MOMENTUM, _GRADIENT = range(3)
_FIRST, _LAST, _SUM = range(3)

_MAX_ENERGY_ERROR = 1000.0  # Beyond this a trajectory has diverged, as in Stan and Pyro.


@_vectorised
def _stretch(vector: Array, basis: Array, stretch: Array) -> None:
    """Multiply ``vector`` in place by I + basisᵀ diag(stretch) basis."""
    for k in range(len(stretch)):  # The rows are orthogonal, so they can be applied in turn.
        along = 0.0
        for i in range(len(vector)):
            along += basis[k, i] * vector[i]
        along *= stretch[k]
        for i in range(len(vector)):
            vector[i] += along * basis[k, i]


@_vectorised
def pull_back(gradient: Array, scale: Array, basis: Array, stretch: Array, out: Array) -> None:
    """Write Aᵀ gradient, the gradient in whitened coordinates, to ``out``."""
    for i in range(len(out)):
        out[i] = scale[i] * gradient[i]
    _stretch(out, basis, stretch)


@_vectorised
def begin_step(end: Array, step: float, scale: Array, basis: Array, stretch: Array, point: Array) -> None:
    """Move the momentum by half a step and the position by a whole one, and copy that to ``point``."""
    for i in range(len(point)):
        end[_MOMENTUM, i] -= 0.5 * step * end[_GRADIENT, i]
        point[i] = end[_MOMENTUM, i]
    _stretch(point, basis, stretch)
    for i in range(len(point)):
        end[_POSITION, i] += step * scale[i] * point[i]
        point[i] = end[_POSITION, i]


@_vectorised
def merge(a: Array, b: Array) -> bool:
    """Append span b to span a. True if the whole turns back, or either half does with one more step.

    A stretch has turned once its sum of momenta points against the momentum at either of its ends.
    """
    whole_first = 0.0
    whole_last = 0.0
    a_first = 0.0
    a_next = 0.0
    b_previous = 0.0
    b_last = 0.0
    for i in range(a.shape[1]):
        whole = a[_SUM, i] + b[_SUM, i]
        a_more = a[_SUM, i] + b[_FIRST, i]
        b_more = b[_SUM, i] + a[_LAST, i]
        whole_first += whole * a[_FIRST, i]
        whole_last += whole * b[_LAST, i]
        a_first += a_more * a[_FIRST, i]
        a_next += a_more * b[_FIRST, i]
        b_previous += b_more * a[_LAST, i]
        b_last += b_more * b[_LAST, i]
        a[_LAST, i] = b[_LAST, i]
        a[_SUM, i] = whole
    return min(whole_first, whole_last, a_first, a_next, b_previous, b_last) <= 0.0


@_vectorised
def _count_ones(number: int) -> int:
    """How many binary digits are 1."""
    count = 0
    while number:
        count += number & 1
        number >>= 1
    return count


@_vectorised
def _log_weight(energy: float, start_energy: float, ceiling: float) -> float:
    """A state's weight under multinomial sampling, or under slice sampling if ``ceiling`` is finite."""
    if np.isinf(ceiling):
        return start_energy - energy
    return 0.0 if energy <= ceiling else -np.inf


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
    pull_back(result[1:], scale, basis, stretch, end[_GRADIENT])
    level = _count_ones(leaf)  # The height of the stack.
    kinetic = 0.0
    for i in range(end.shape[1]):
        momentum = end[_MOMENTUM, i] - 0.5 * step * end[_GRADIENT, i]
        end[_MOMENTUM, i] = momentum
        spans[level, _FIRST, i] = momentum
        spans[level, _LAST, i] = momentum
        spans[level, _SUM, i] = momentum
        kinetic += 0.5 * momentum * momentum
    energy = result[0] + kinetic
    if not np.isfinite(energy) or energy - start_energy > _MAX_ENERGY_ERROR:
        return DIVERGED

    tally[ACCEPTANCE] += np.exp(min(start_energy - energy, 0.0))
    log_weight = _log_weight(energy, start_energy, ceiling)
    tally[LOG_WEIGHT] = np.logaddexp(tally[LOG_WEIGHT], log_weight)
    if uniform < np.exp(log_weight - tally[LOG_WEIGHT]):
        for i in range(end.shape[1]):
            proposal[0, i] = end[_POSITION, i]
            proposal[1, i] = result[1 + i]
        tally[POTENTIAL] = result[0]
        tally[ENERGY] = energy

    while leaf & 1:  # Each carry completes a subtree.
        if merge(spans[level - 1], spans[level]):
            if may_stop:
                return TURNED
            tally[TURNS] += 1
        level -= 1
        leaf >>= 1
    return CONTINUE
