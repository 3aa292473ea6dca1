"""The Matérn correlation M(ν, z) = 2 (z/2)^ν K_ν(z) / Γ(ν), as a function of z².

K_ν overflows for large ν, so SciPy supplies only orders up to 2, and the rest follow from

    M(ν + 1) = M(ν) + z² M(ν - 1) / (4 ν (ν - 1)),      dM(ν)/dz² = -M(ν - 1) / (4 (ν - 1)).
"""

import math

import numpy as np
from scipy.special import kve

from pyrogp.ops.loops import Array

# Beyond these values of z², the correlation is 1 or 0 to rounding, and SciPy's function would fail.
_SMALLEST_SQUARE = 1e-280
_LARGEST_SQUARE = 1e8


def _scaled_bessel(order: float, z: Array) -> Array:
    """(z/2)^order K_order(z)."""
    return (z / 2) ** order * kve(order, z) * np.exp(-z)


def _root(square: Array) -> Array:
    return np.sqrt(np.clip(square, _SMALLEST_SQUARE, _LARGEST_SQUARE))


def correlation(nu: float, square: Array) -> Array:
    """M(ν, z) at ``square`` = z², by the recurrence from an order in (0, 1]."""
    z = _root(square)
    steps = math.ceil(nu) - 1
    order = nu - steps
    current = 2 * _scaled_bessel(order, z) / math.gamma(order)
    if steps:
        previous = current
        current = 2 * _scaled_bessel(order + 1, z) / math.gamma(order + 1)
        for k in np.arange(1, steps) + order:
            following = current + z * z * previous / (4 * k * (k - 1))
            previous = current
            current = following
    return np.where(square == 0, 1.0, current)


def matern(square: Array, nu: float, value: Array) -> None:
    value[...] = correlation(nu, square)


def matern_adjoint(square: Array, nu: float, value: Array, value_bar: Array, square_bar: Array) -> None:
    if nu > 1:
        slope = -correlation(nu - 1, square) / (4 * (nu - 1))
    else:  # The cusp at zero has no derivative, and a distance that is exactly zero does not move.
        slope = np.where(square == 0, 0.0, -_scaled_bessel(nu - 1, _root(square)) / (2 * math.gamma(nu)))
    square_bar[...] = value_bar * slope
