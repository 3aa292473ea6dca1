"""The covariance matrices of small blocks of sites, one block a lane, and their adjoint.

With Δ a difference of inputs times ``axes``, and S the mean of the two sites' metrics, a covariance is

    |S|^-½ R(Δᵀ S⁻¹ Δ),

where R is the RBF or Matérn correlation. A metric is absent (the identity), one number (times the
identity), or the entries xx, yy, zz, xy, xz, yz of a matrix.

Row i of ``sites`` is (value, variance, *metric), and of ``places`` (1, *coordinates), or zeros for padding.
Each pair i > j has ``matrix[i, j]`` for its covariance, and keeps for the adjoint ``kept[i, j]``, the
derivative in ΔᵀS⁻¹Δ, and ``kept[j, i]``, a copy of the covariance.
"""

import functools
import math

import numpy as np

from pyrogp.ops.loops import Array, bessel, compiled
from pyrogp.ops.loops.lanes import WIDTH, Lanes, Stack, decay, fused, if_above, splat, stack

METRIC = 2  # The column of ``sites`` at which the metric starts.

_FARTHEST = 230.0  # Correlations stop falling at 1e-100, well clear of slow subnormal numbers.
_OCTAVES, _PIECES, _DEGREE = (-200, 56), 8, 9


@functools.lru_cache(maxsize=16)
def matern_table(nu: float) -> Array:
    """Polynomials in r² for eight pieces of each octave, where ν has no closed form. They err by 1e-14."""
    if nu in (0.5, 1.5, 2.5, math.inf):
        return np.zeros((0, _DEGREE + 1))
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    mantissa = 0.5 + (np.arange(_PIECES)[:, None] + (nodes + 1) / 2) / (2 * _PIECES)
    square = np.multiply.outer(2.0 ** np.arange(*_OCTAVES), mantissa).reshape(-1, _DEGREE + 1)
    values = bessel.correlation(nu, 2 * nu * square)
    return np.linalg.solve(np.vander(nodes), values.T).T.copy()


@compiled
def _look_up(table: Array, size: int, matrix: Array, kept: Array) -> None:
    for i in range(size):
        for j in range(i):
            for lane in range(WIDTH):
                square, value, slope = kept[i, j, lane], 0.0, 0.0
                if 2.0 ** _OCTAVES[0] < square < 2.0 ** (_OCTAVES[1] - 1):
                    mantissa, octave = math.frexp(square)
                    position = (mantissa - 0.5) * (2 * _PIECES)
                    row = (octave - _OCTAVES[0]) * _PIECES + int(position)
                    t = 2 * (position - int(position)) - 1
                    for k in range(_DEGREE + 1):
                        slope, value = slope * t + value, value * t + table[row, k]
                    slope *= 4 * _PIECES * mantissa / square
                else:
                    value = 1.0 if square < 1 else 0.0 if square > 1 else square
                kept[i, j, lane] = matrix[i, j, lane] * slope
                matrix[i, j, lane] = kept[j, i, lane] = matrix[i, j, lane] * value


@fused
def _closed_form(square: Lanes, nu: float) -> tuple[Lanes, Lanes]:
    """R and its derivative in the squared distance."""
    z = 0.5 * square if nu > 3 else math.sqrt(2 * nu * square + 1e-290)
    z = if_above(z, _FARTHEST, _FARTHEST, z)
    fall = decay(z)
    if nu > 3:
        return fall, -0.5 * fall
    if nu == 0.5:
        return fall, -0.5 * fall / z
    if nu == 1.5:
        return (1.0 + z) * fall, -1.5 * fall
    return (1.0 + z + z * z * (1 / 3)) * fall, (-5 / 6) * (1.0 + z) * fall


@fused
def _step(places: Stack, i: int, j: int, axis: int, dim: int) -> Lanes:
    return places[i, 1 + axis] - places[j, 1 + axis] if axis < dim else splat(0.0)


@fused
def _mean(sites: Stack, i: int, j: int, entry: int) -> Lanes:
    return 0.5 * (sites[i, METRIC + entry] + sites[j, METRIC + entry])


@fused
def _ellipse(sites: Stack, places: Stack, axes: Stack, i: int, j: int, dim: int) -> tuple[Lanes, ...]:
    """1 / |S|, ΔᵀS⁻¹Δ, the three entries of S⁻¹Δ, and the six of S⁻¹."""
    xx, yy, zz = _mean(sites, i, j, 0), _mean(sites, i, j, 1), _mean(sites, i, j, 2)
    xy, xz, yz = _mean(sites, i, j, 3), _mean(sites, i, j, 4), _mean(sites, i, j, 5)
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    d, e, f = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    r = 1.0 / (xx * a + xy * d + xz * e)
    a, b, c, d, e, f = a * r, b * r, c * r, d * r, e * r, f * r
    x, y = _step(places, i, j, 0, dim) * axes[0, 0], _step(places, i, j, 1, dim) * axes[0, 1]
    z = _step(places, i, j, 2, dim) * axes[0, 2]
    u, v, w = a * x + d * y + e * z, d * x + b * y + f * z, e * x + f * y + c * z
    return r, x * u + y * v + z * w, u, v, w, a, b, c, d, e, f


@compiled
def covariances(
    nu: float, table: Array, size: int, dim: int,
    site_rows: Array, place_rows: Array, axis_rows: Array, matrix_rows: Array, kept_rows: Array,
) -> None:  # fmt: skip
    """Fill the lower triangle of ``matrix``, and ``kept``."""
    sites, places, axes = stack(site_rows), stack(place_rows), stack(axis_rows)
    matrix, kept, entries = stack(matrix_rows), stack(kept_rows), site_rows.shape[1] - METRIC
    for i in range(size):
        matrix[i, i] = sites[i, 1]
        for j in range(i):
            square, factor = splat(0.0), places[i, 0] * places[j, 0]
            if entries == 6:
                parts = _ellipse(sites, places, axes, i, j, dim)
                square, factor = parts[1], factor * math.sqrt(parts[0])
            else:
                for k in range(dim):
                    step = _step(places, i, j, k, dim) * axes[0, k]
                    square += step * step
            if entries == 1:
                inverse = 1.0 / _mean(sites, i, j, 0)
                square *= inverse
                for _ in range(dim // 2):
                    factor *= inverse
                if dim % 2:
                    factor *= math.sqrt(inverse)
            matrix[i, j], kept[i, j] = factor, square
    if len(table):
        _look_up(table, size, matrix_rows, kept_rows)
        return
    for i in range(size):
        for j in range(i):
            value, slope = _closed_form(kept[i, j], nu)
            kept[i, j] = matrix[i, j] * slope
            matrix[i, j] = kept[j, i] = matrix[i, j] * value


@compiled
def covariances_adjoint(
    size: int, dim: int, site_rows: Array, place_rows: Array, axis_rows: Array,
    kept_rows: Array, vector_rows: Array, bar_rows: Array,
) -> None:  # fmt: skip
    """The matrix's gradient is the outer product of the first two ``vectors``.

    Sets the variance and metric columns of ``bars``, and adds the gradient of ``axes[0]`` to ``axes[1]``.
    """
    sites, places, axes = stack(site_rows), stack(place_rows), stack(axis_rows)
    kept, vectors, bars = stack(kept_rows), stack(vector_rows), stack(bar_rows)
    entries = site_rows.shape[1] - METRIC
    for i in range(size):
        bars[i, 1] = vectors[0, i] * vectors[1, i]
        for k in range(entries):
            bars[i, METRIC + k] = 0.0
        for j in range(i):
            bar = vectors[0, i] * vectors[1, j] + vectors[0, j] * vectors[1, i]
            pull = bar * kept[i, j]
            if entries == 6:
                _, _, u, v, w, a, b, c, d, e, f = _ellipse(sites, places, axes, i, j, dim)
                half = 0.5 * bar * kept[j, i]
                for k, (inverse, first, second) in enumerate(
                    ((a, u, u), (b, v, v), (c, w, w), (d, u, v), (e, u, w), (f, v, w))
                ):
                    share = (half * inverse + pull * first * second) * (0.5 if k < 3 else 1.0)
                    bars[i, METRIC + k] -= share
                    bars[j, METRIC + k] -= share
                    if k < 3:
                        axes[1, k] += 2.0 * pull * first * _step(places, i, j, k, dim)
                continue
            inverse = 1.0 / _mean(sites, i, j, 0) if entries else splat(1.0)
            pull, along = pull * inverse, splat(0.0)
            for k in range(dim):
                step = _step(places, i, j, k, dim)
                term = pull * step * step * axes[0, k]
                axes[1, k] += 2.0 * term
                along += term * axes[0, k]
            if entries:
                share = 0.5 * inverse * (along + (0.5 * dim) * bar * kept[j, i])
                bars[i, METRIC] -= share
                bars[j, METRIC] -= share
