"""The momentum with which a trajectory begins.

A trajectory keeps its energy, which changes only when the momentum is drawn again. A field's hyperparameters
are tied to the energy of its many values, so they mix no faster than that does, however long trajectories
are. Starting with a high kinetic energy after ending with a low one, and the reverse, nearly doubles the
pace.

The direction is drawn afresh. The kinetic energy is Gamma(size / 2), and its normal score z moves to
ρ z + √(1 - ρ²) ξ, with ρ < 0. That keeps the momentum standard normal, so the draws are exact.

Reference:
    Adler (1981) and Neal (1998), on over-relaxation.
"""

import math

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

_CORRELATION = -0.95  # At -1, a chain that could not move would try the same two energies for ever.
_LARGEST_SCORE = 7.0  # Only a chain that is still falling towards the posterior goes beyond.


def draw_momentum(size: int, last_kinetic: float | None, rng: np.random.Generator) -> np.ndarray:
    """A standard normal vector, whose kinetic energy opposes the one that the last transition ended with."""
    momentum = rng.standard_normal(size)
    if last_kinetic is None:
        return momentum
    last_score = ndtri(gammainc(size / 2, last_kinetic))
    if not abs(last_score) < _LARGEST_SCORE:
        return momentum
    score = _CORRELATION * last_score + math.sqrt(1 - _CORRELATION**2) * rng.standard_normal()
    kinetic = gammaincinv(size / 2, ndtr(score))
    return momentum * math.sqrt(2 * kinetic / np.square(momentum).sum())
