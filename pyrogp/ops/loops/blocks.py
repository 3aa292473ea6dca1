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
from pyrogp.ops.loops.ldl import LAST_COLUMN, WORK

# The columns of ``sites``.
VALUE = 0
VARIANCE = 1
METRIC = 2

# How many entries a metric has.
_ROUND = 1
_ELLIPTIC = 6

FARTHEST = 230.0  # Correlations stop falling at 1e-100, well clear of slow subnormal numbers.
_TINY_SQUARE = 1e-290  # Added under a root, so that the slope is finite at distance zero.

# The table of correlations covers squared distances between these powers of two.
_LOWEST_OCTAVE = -200
_HIGHEST_OCTAVE = 56
_LEAST_SQUARE = 2.0**_LOWEST_OCTAVE
_MOST_SQUARE = 2.0 ** (_HIGHEST_OCTAVE - 1)
_PIECES = 8
_DEGREE = 9

# Read as an integer, a positive float counts the floats below it, and every piece holds equally many.
_FLOATS_A_PIECE = 2**52 // _PIECES
_FIRST_PIECE = int(np.float64(_LEAST_SQUARE / 2).view(np.int64)) // _FLOATS_A_PIECE


@functools.lru_cache(maxsize=16)
def matern_table(nu: float) -> Array:
    """Polynomials in r² for eight pieces of each octave, where ν has no closed form. They err by 1e-14."""
    if nu in (0.5, 1.5, 2.5, math.inf):
        return np.zeros((0, _DEGREE + 1))
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    mantissa = 0.5 + (np.arange(_PIECES)[:, None] + (nodes + 1) / 2) / (2 * _PIECES)
    octaves = 2.0 ** np.arange(_LOWEST_OCTAVE, _HIGHEST_OCTAVE)
    square = np.multiply.outer(octaves, mantissa).reshape(-1, _DEGREE + 1)
    values = bessel.correlation(nu, 2 * nu * square)
    return np.linalg.solve(np.vander(nodes), values.T).T.copy()


@compiled
def look_up(table: Array, i: int, start: int, stop: int, matrix: Array, squares: Array) -> None:
    """Along part of row i, multiply ``matrix`` by R, and turn ``squares`` into the product's derivatives."""
    for j in range(start, stop):
        for lane in range(WIDTH):
            square = squares[i, j, lane]
            value = 0.0
            slope = 0.0
            if _LEAST_SQUARE < square < _MOST_SQUARE:
                piece, within = divmod(np.float64(square).view(np.int64), _FLOATS_A_PIECE)
                row = piece - _FIRST_PIECE
                fraction = within / _FLOATS_A_PIECE
                t = 2 * fraction - 1
                for k in range(_DEGREE + 1):
                    slope = slope * t + value
                    value = value * t + table[row, k]
                slope *= 2 * (_PIECES + row % _PIECES + fraction) / square  # Times dt / d(square).
            elif square < 1:
                value = 1.0
            elif math.isnan(square):
                value = math.nan
            squares[i, j, lane] = matrix[i, j, lane] * slope
            matrix[i, j, lane] *= value


@fused
def closed_form(square: Lanes, nu: float) -> tuple[Lanes, Lanes]:
    """R and its derivative in the squared distance, for ν of ½, 3/2, 5/2 or infinity."""
    is_rbf = nu == math.inf
    z = 0.5 * square if is_rbf else math.sqrt(2 * nu * square + _TINY_SQUARE)
    z = if_above(z, FARTHEST, FARTHEST, z)
    fall = decay(z)
    if is_rbf:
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
def _mean_metric(sites: Stack, i: int, j: int, entry: int) -> Lanes:
    return 0.5 * (sites[i, METRIC + entry] + sites[j, METRIC + entry])


@fused
def _ellipse(sites: Stack, places: Stack, axes: Stack, i: int, j: int, dim: int) -> tuple[Lanes, ...]:
    """1 / |S|, ΔᵀS⁻¹Δ, the three entries (u, v, w) of S⁻¹Δ, and the six (a to f) of S⁻¹."""
    xx = _mean_metric(sites, i, j, 0)
    yy = _mean_metric(sites, i, j, 1)
    zz = _mean_metric(sites, i, j, 2)
    xy = _mean_metric(sites, i, j, 3)
    xz = _mean_metric(sites, i, j, 4)
    yz = _mean_metric(sites, i, j, 5)
    cofactor_xx = yy * zz - yz * yz
    cofactor_xy = xz * yz - xy * zz
    cofactor_xz = xy * yz - xz * yy
    inverse_det = 1.0 / (xx * cofactor_xx + xy * cofactor_xy + xz * cofactor_xz)
    a = cofactor_xx * inverse_det
    b = (xx * zz - xz * xz) * inverse_det
    c = (xx * yy - xy * xy) * inverse_det
    d = cofactor_xy * inverse_det
    e = cofactor_xz * inverse_det
    f = (xy * xz - xx * yz) * inverse_det
    x = _step(places, i, j, 0, dim) * axes[0, 0]
    y = _step(places, i, j, 1, dim) * axes[0, 1]
    z = _step(places, i, j, 2, dim) * axes[0, 2]
    u = a * x + d * y + e * z
    v = d * x + b * y + f * z
    w = e * x + f * y + c * z
    return inverse_det, x * u + y * v + z * w, u, v, w, a, b, c, d, e, f


@fused
def _compare(
    sites: Stack, places: Stack, axes: Stack, i: int, j: int, dim: int, entries: int
) -> tuple[Lanes, Lanes]:
    """|S|^-½, or 0 for padding, and ΔᵀS⁻¹Δ."""
    square = splat(0.0)
    factor = places[i, 0] * places[j, 0]
    if entries == _ELLIPTIC:
        parts = _ellipse(sites, places, axes, i, j, dim)
        factor *= math.sqrt(parts[0])
        square = parts[1]
    else:
        for k in range(dim):
            step = _step(places, i, j, k, dim) * axes[0, k]
            square += step * step
    if entries == _ROUND:
        inverse = 1.0 / _mean_metric(sites, i, j, 0)
        square *= inverse
        for _ in range(dim // 2):
            factor *= inverse
        if dim % 2:
            factor *= math.sqrt(inverse)
    return factor, square


@compiled
def covariances(
    nu: float, table: Array, size: int, dim: int,
    site_rows: Array, place_rows: Array, axis_rows: Array, matrix_rows: Array, kept_rows: Array,
) -> None:  # fmt: skip
    """Fill the lower triangle of ``matrix``, and ``kept``."""
    sites = stack(site_rows)
    places = stack(place_rows)
    axes = stack(axis_rows)
    matrix = stack(matrix_rows)
    kept = stack(kept_rows)
    entries = site_rows.shape[1] - METRIC
    for i in range(size):
        matrix[i, i] = sites[i, VARIANCE]
        for j in range(i):
            matrix[i, j], kept[i, j] = _compare(sites, places, axes, i, j, dim, entries)
    if len(table):
        for i in range(size):
            look_up(table, i, 0, i, matrix_rows, kept_rows)
            for j in range(i):
                kept[j, i] = matrix[i, j]
        return
    for i in range(size):
        for j in range(i):
            value, slope = closed_form(kept[i, j], nu)
            kept[i, j] = matrix[i, j] * slope
            matrix[i, j] = kept[j, i] = matrix[i, j] * value


@compiled
def row_covariances(
    nu: float, table: Array, size: int, num_panels: int,
    site_rows: Array, place_rows: Array, axis_rows: Array, matrix_rows: Array, square_rows: Array,
) -> None:  # fmt: skip
    """The first ``size`` rows of one large matrix, each from the panel of its diagonal on.

    Here the lanes are not separate blocks: site i is lane ``i % WIDTH`` of the panel ``i // WIDTH``. The last
    row of ``sites`` and of ``places`` is scratch, as is ``squares``.
    """
    sites = stack(site_rows)
    places = stack(place_rows)
    axes = stack(axis_rows)
    matrix = stack(matrix_rows)
    squares = stack(square_rows)
    entries = site_rows.shape[1] - METRIC
    dim = place_rows.shape[1] - 1
    spread = len(site_rows) - 1  # Site i, in every lane.
    for i in range(size):
        own_panel, own_lane = divmod(i, WIDTH)
        for k in range(METRIC, METRIC + entries):
            sites[spread, k] = site_rows[own_panel, k, own_lane]
        for k in range(dim + 1):
            places[spread, k] = place_rows[own_panel, k, own_lane]
        for panel in range(own_panel, num_panels):
            matrix[i, panel], squares[i, panel] = _compare(sites, places, axes, spread, panel, dim, entries)
    for i in range(size):
        own_panel, own_lane = divmod(i, WIDTH)
        if len(table):
            look_up(table, i, own_panel, num_panels, matrix_rows, square_rows)
        else:
            for panel in range(own_panel, num_panels):
                matrix[i, panel] *= closed_form(squares[i, panel], nu)[0]
        matrix_rows[i, own_panel, own_lane] = site_rows[own_panel, VARIANCE, own_lane]


@compiled
def covariances_adjoint(
    size: int, dim: int, site_rows: Array, place_rows: Array, axis_rows: Array,
    kept_rows: Array, vector_rows: Array, bar_rows: Array,
) -> None:  # fmt: skip
    """The adjoint of ``covariances``, for a gradient that is the outer product of two of the ``vectors``.

    Sets the variance and metric columns of ``bars``, and adds the gradient of ``axes[0]`` to ``axes[1]``. If
    ``bars`` has more columns than ``sites``, those get the coordinates' gradient.
    """
    sites = stack(site_rows)
    places = stack(place_rows)
    axes = stack(axis_rows)
    kept = stack(kept_rows)
    vectors = stack(vector_rows)
    bars = stack(bar_rows)
    first_coordinate = site_rows.shape[1]
    entries = first_coordinate - METRIC
    moving = bar_rows.shape[1] - first_coordinate
    for i in range(size):
        bars[i, VARIANCE] = vectors[LAST_COLUMN, i] * vectors[WORK, i]
        for k in range(entries + moving):
            bars[i, METRIC + k] = 0.0
        for j in range(i):
            bar = vectors[LAST_COLUMN, i] * vectors[WORK, j] + vectors[LAST_COLUMN, j] * vectors[WORK, i]
            square_bar = bar * kept[i, j]
            if entries == _ELLIPTIC:
                _, _, u, v, w, a, b, c, d, e, f = _ellipse(sites, places, axes, i, j, dim)
                log_det_pull = 0.5 * bar * kept[j, i]
                terms = ((a, u, u), (b, v, v), (c, w, w), (d, u, v), (e, u, w), (f, v, w))
                for k, (inverse, first, second) in enumerate(terms):
                    on_diagonal = k < 3  # Any other entry stands in S twice.
                    share = (log_det_pull * inverse + square_bar * first * second) * (
                        0.5 if on_diagonal else 1.0
                    )
                    bars[i, METRIC + k] -= share
                    bars[j, METRIC + k] -= share
                    if on_diagonal:
                        axes[1, k] += 2.0 * square_bar * first * _step(places, i, j, k, dim)
                    if k < moving:
                        push = 2.0 * square_bar * first * axes[0, k]
                        bars[i, first_coordinate + k] += push
                        bars[j, first_coordinate + k] -= push
                continue
            inverse = 1.0 / _mean_metric(sites, i, j, 0) if entries else splat(1.0)
            pull = square_bar * inverse
            along = splat(0.0)
            for k in range(dim):
                step = _step(places, i, j, k, dim)
                term = pull * step * step * axes[0, k]
                axes[1, k] += 2.0 * term
                along += term * axes[0, k]
            for k in range(moving):
                push = 2.0 * pull * _step(places, i, j, k, dim) * axes[0, k] * axes[0, k]
                bars[i, first_coordinate + k] += push
                bars[j, first_coordinate + k] -= push
            if entries:
                share = 0.5 * inverse * (along + (0.5 * dim) * bar * kept[j, i])
                bars[i, METRIC] -= share
                bars[j, METRIC] -= share
