"""The covariance matrices of small blocks under a sum of products of kernels, and their adjoint.

    K[i, j] = Σ over terms, Π over the term's factors f, of V_f[i, j]

``ops.recipe`` gives the factors. Row 0 of ``parameters`` holds their rows end to end, and row 1 gathers the
gradients. ``sites`` and ``places`` are as in ``blocks``, with no metric. For the adjoint, ``kept`` has two
matrices for each factor, one below the other: V_f, and its slope in the factor's own measure of distance.
"""

import functools
import math

import numpy as np

from pyrogp.ops.loops import Array, blocks, compiled
from pyrogp.ops.loops.blocks import FARTHEST, VARIANCE, closed_form, look_up
from pyrogp.ops.loops.lanes import Lanes, Stack, decay, fused, if_above, splat, stack
from pyrogp.ops.loops.ldl import LAST_COLUMN, WORK
from pyrogp.ops.recipe import AUTOREGRESSIVE, AXES, MATERN, PERIODIC, SCALE, SETTING, WALK

# The columns of ``factors``: those of ``recipe.as_numbers``, and then the factor's rows of the table.
_KIND, _NU, _TERM_START, _TERM_STOP, _TABLE_START, _TABLE_STOP = range(6)

_ROUNDER = 1.5 * 2.0**52  # Adding it and taking it away rounds a float to a whole number.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))  # Taylor coefficients, to 1e-18.


@functools.lru_cache(maxsize=16)
def prepare(numbers: tuple[float, ...]) -> tuple[Array, Array]:
    """The ``factors`` of a recipe, and the tables of those whose ν has no closed form, end to end."""
    rows = np.reshape(numbers, (-1, _TABLE_START))
    tables = [blocks.matern_table(nu) for nu in rows[:, _NU].tolist()]
    bounds = np.cumsum([0, *map(len, tables)])
    return np.column_stack([rows, bounds[:-1], bounds[1:]]), np.concatenate(tables)


@fused
def _absolute(value: Lanes) -> Lanes:
    return if_above(value, 0.0, value, -value)


@fused
def _sin_pi(turns: Lanes) -> Lanes:
    """sin(π turns), by a polynomial once the argument is folded into [-½, ½]."""
    folded = turns - 2.0 * ((0.5 * turns + _ROUNDER) - _ROUNDER)
    folded = if_above(folded, 0.5, 1.0 - folded, folded)
    folded = if_above(-folded, 0.5, -1.0 - folded, folded)
    x = math.pi * folded
    s = x * x
    tail = _SINE[6] + s * (_SINE[7] + s * (_SINE[8] + s * (_SINE[9] + s * _SINE[10])))
    middle = _SINE[3] + s * (_SINE[4] + s * (_SINE[5] + s * tail))
    return x * (1.0 + s * (_SINE[1] + s * (_SINE[2] + s * middle)))


@compiled
def _distance_row(
    factor: Array, table: Array, first: int, i: int, dim: int,
    place_rows: Array, parameter_rows: Array, value_rows: Array, slope_rows: Array,
) -> None:  # fmt: skip
    """Row i of a Matérn or periodic factor, and its slope in the squared distance."""
    places = stack(place_rows)
    parameters = stack(parameter_rows)
    values = stack(value_rows)
    slopes = stack(slope_rows)
    variance = parameters[0, first + SCALE] * parameters[0, first + SCALE]
    for j in range(i):
        slopes[i, j] = 0.0
    for k in range(dim):
        if parameter_rows[0, first + AXES + k, 0] == 0:
            continue
        for j in range(i):
            step = places[i, 1 + k] - places[j, 1 + k]
            if factor[_KIND] == PERIODIC:
                step = 2.0 * _sin_pi(step * parameters[0, first + SETTING])
            step *= parameters[0, first + AXES + k]
            slopes[i, j] += step * step
    if factor[_TABLE_STOP] > factor[_TABLE_START]:
        for j in range(i):
            values[i, j] = variance
        look_up(table[int(factor[_TABLE_START]) : int(factor[_TABLE_STOP])], i, 0, i, value_rows, slope_rows)
        return
    nu = factor[_NU]
    for j in range(i):
        correlation, slope = closed_form(slopes[i, j], nu)
        values[i, j] = variance * correlation
        slopes[i, j] = variance * slope


@compiled
def _time_row(
    kind: float, first: int, i: int, dim: int,
    place_rows: Array, parameter_rows: Array, value_rows: Array, slope_rows: Array,
) -> None:  # fmt: skip
    """Row i of a factor in time, and an autoregression's slope in its inverse length."""
    places = stack(place_rows)
    parameters = stack(parameter_rows)
    values = stack(value_rows)
    slopes = stack(slope_rows)
    variance = parameters[0, first + SCALE] * parameters[0, first + SCALE]
    setting = parameters[0, first + SETTING]
    alternates = parameter_rows[0, first + SETTING, 0] != 0
    for j in range(i):
        gap = _absolute(places[i, dim] - places[j, dim])
        if kind == WALK:
            both_ways = _absolute(places[i, dim] - setting) + _absolute(places[j, dim] - setting)
            values[i, j] = variance * (1.0 + 0.5 * (both_ways - gap))
            continue
        z = gap * parameters[0, first + AXES + dim - 1]
        value = variance * decay(if_above(z, FARTHEST, FARTHEST, z))
        if alternates:
            value *= _sin_pi(gap * setting + 0.5)
        values[i, j] = value
        slopes[i, j] = -gap * value


@compiled
def covariances(
    factors: Array, table: Array, size: int, dim: int,
    site_rows: Array, place_rows: Array, parameter_rows: Array, matrix_rows: Array, kept_rows: Array,
) -> None:  # fmt: skip
    """Fill the lower triangle of ``matrix``, and ``kept``."""
    sites = stack(site_rows)
    places = stack(place_rows)
    matrix = stack(matrix_rows)
    kept = stack(kept_rows)
    slots = len(matrix_rows)
    for f in range(len(factors)):
        first = f * (AXES + dim)
        value_rows = kept_rows[2 * f * slots :]
        slope_rows = kept_rows[(2 * f + 1) * slots :]
        kind = factors[f, _KIND]
        for i in range(size):
            if kind in (MATERN, PERIODIC):
                _distance_row(
                    factors[f], table, first, i, dim, place_rows, parameter_rows, value_rows, slope_rows
                )
            else:
                _time_row(kind, first, i, dim, place_rows, parameter_rows, value_rows, slope_rows)
    for i in range(size):
        matrix[i, i] = sites[i, VARIANCE]
        for j in range(i):
            matrix[i, j] = 0.0
        for f in range(len(factors)):
            if f != factors[f, _TERM_START]:
                continue
            stop = int(factors[f, _TERM_STOP])
            for j in range(i):
                product = places[i, 0] * places[j, 0]
                for g in range(f, stop):
                    product *= kept[2 * g * slots + i, j]
                matrix[i, j] += product


@fused
def _distance_adjoint(
    is_periodic: bool,
    first: int,
    k: int,
    size: int,
    offset: int,
    places: Stack,
    parameters: Stack,
    kept: Stack,
) -> None:
    """Add the gradients through column k, given those of the squares in ``kept`` from row ``offset``."""
    axis = parameters[0, first + AXES + k]
    squares = splat(0.0)
    turning = splat(0.0)
    for i in range(size):
        for j in range(i):
            step = places[i, 1 + k] - places[j, 1 + k]
            if is_periodic:
                turns = step * parameters[0, first + SETTING]
                turning += kept[offset + i, j] * step * _sin_pi(2.0 * turns)
                step = 2.0 * _sin_pi(turns)
            squares += kept[offset + i, j] * step * step
    parameters[1, first + AXES + k] += 2.0 * axis * squares
    parameters[1, first + SETTING] += (4 * math.pi) * axis * (axis * turning)


@compiled
def covariances_adjoint(
    factors: Array, size: int, dim: int, place_rows: Array, parameter_rows: Array,
    kept_rows: Array, vector_rows: Array, bar_rows: Array,
) -> None:  # fmt: skip
    """As ``blocks.covariances_adjoint``. It overwrites each slope in ``kept`` by its distance's gradient."""
    places = stack(place_rows)
    parameters = stack(parameter_rows)
    kept = stack(kept_rows)
    vectors = stack(vector_rows)
    bars = stack(bar_rows)
    slots = len(bar_rows)
    for i in range(size):
        bars[i, VARIANCE] = vectors[LAST_COLUMN, i] * vectors[WORK, i]
    for f in range(len(factors)):
        first = f * (AXES + dim)
        slopes = (2 * f + 1) * slots
        kind = factors[f, _KIND]
        term = range(int(factors[f, _TERM_START]), int(factors[f, _TERM_STOP]))
        through_values = splat(0.0)
        through_slopes = splat(0.0)
        for i in range(size):
            for j in range(i):
                bar = vectors[LAST_COLUMN, i] * vectors[WORK, j] + vectors[LAST_COLUMN, j] * vectors[WORK, i]
                bar *= places[i, 0] * places[j, 0]
                for g in term:
                    if g != f:
                        bar *= kept[2 * g * slots + i, j]
                through_values += bar * kept[2 * f * slots + i, j]
                if kind != WALK:
                    kept[slopes + i, j] *= bar
                    through_slopes += kept[slopes + i, j]
        parameters[1, first + SCALE] += 2.0 * through_values / parameters[0, first + SCALE]
        if kind == AUTOREGRESSIVE:
            parameters[1, first + AXES + dim - 1] += through_slopes
        elif kind != WALK:
            for k in range(dim):
                if parameter_rows[0, first + AXES + k, 0] != 0:
                    _distance_adjoint(kind == PERIODIC, first, k, size, slopes, places, parameters, kept)
