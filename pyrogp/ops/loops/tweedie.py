"""The series in the Tweedie density, summed outwards from its largest term (Dunn and Smyth 2005).

A Poisson number of events, with the mean m, each add a gamma amount of shape a. With the total at its mean y,

    y p(y) = Σ_j Poisson(j; m) (a m)^(j a) exp(-a m) / Γ(j a) = √a / 2π · Σ_j exp(t_j),
    t_j = -(1 + a) D(j, m) - E(j) - E(j a),      D(j, m) = j log(j / m) - (j - m),

where E is the error of Stirling's formula for log Γ. No large numbers cancel in this form. The terms make a
bell of width √(m / (1 + a)) around m. Where that is wide, evenly spaced terms give the same sum to rounding,
so the cost is bounded. A row of ``window`` holds the first j that was used, the spacing, and the number used.
"""

import math

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined

_NEGLIGIBLE = -37.0  # A term this far below the largest, in logarithms, is lost to rounding.
_TERMS_PER_WIDTH = 4.0
_MOST_TERMS = 200  # On each side. The bell needs fewer than half as many.
_TABLE_SIZE = 256  # The parts of t_j that do not depend on m are kept for j below this.
_ASYMPTOTIC = 15.0  # From here on, five terms of Stirling's series are exact to rounding.
_SMALL_RATIO = 1e-4  # Below this (j - m) / m, D is taken from its power series.
_LOG_TWO_PI = math.log(2 * math.pi)


@compiled
def _stirling_error(x: float) -> tuple[float, float]:
    """E(x) = log Γ(x) - (x - ½) log x + x - ½ log 2π, and its derivative, by recurrence from a large x."""
    shifted = x
    product = 1.0
    reciprocals = 0.0
    while shifted < _ASYMPTOTIC:
        product *= shifted
        reciprocals += 1 / shifted
        shifted += 1
    u = 1 / (shifted * shifted)
    error = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u / 1188)))) / shifted
    slope = -u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    if shifted > x:
        log_shifted = math.log(shifted)
        log_x = math.log(x)
        error += (shifted - 0.5) * log_shifted - (x - 0.5) * log_x - (shifted - x) - math.log(product)
        slope += log_shifted - log_x - 0.5 / shifted + 0.5 / x - reciprocals
    return error, slope


@inlined
def _term(j: float, gap: float, m: float, log_m: float, a: float, table: Array) -> tuple[float, float]:
    """t_j and its derivative in a, where ``gap`` is j - m. A row of the table starts with the a it is for."""
    if j < _TABLE_SIZE:
        row = int(j)
        if table[row, 0] != a:
            error, slope = _stirling_error(j * a)
            table[row, 0] = a
            table[row, 1] = math.log(j)
            table[row, 2] = error + _stirling_error(j)[0]
            table[row, 3] = slope
        deviance = j * (table[row, 1] - log_m) - gap
        return -(1 + a) * deviance - table[row, 2], -deviance - j * table[row, 3]
    ratio = gap / m
    if abs(ratio) < _SMALL_RATIO:
        deviance = gap * ratio * (1 / 2 - ratio * (1 / 6 - ratio * (1 / 12 - ratio / 20)))
    else:
        deviance = j * math.log1p(ratio) - gap
    error, slope = _stirling_error(j * a)
    return -(1 + a) * deviance - error - _stirling_error(j)[0], -deviance - j * slope


@compiled
def tweedie_series(log_events: Array, shape: Array, value: Array, slopes: Array, window: Array) -> None:
    table = np.zeros((_TABLE_SIZE, 4))
    for i in range(len(value)):
        log_m = log_events[i]
        m = math.exp(log_m)
        a = shape[i]
        if not (math.isfinite(log_m) and math.isfinite(m * a) and a > 0):
            value[i] = math.nan
            slopes[i] = math.nan
            window[i] = 1.0
            continue

        spacing = max(1.0, np.floor(math.sqrt(m / (1 + a)) / _TERMS_PER_WIDTH))
        centre = max(1.0, np.floor(m))
        peak = _term(centre, centre - m, m, log_m, a, table)[0]
        above = _term(centre + 1, centre + 1 - m, m, log_m, a, table)[0]
        if above > peak:
            centre += 1
            peak = above

        total = 0.0
        total_gap = 0.0
        total_slope = 0.0
        first = centre
        count = 0
        for direction in (1, -1):
            for step in range(0 if direction == 1 else 1, _MOST_TERMS):
                offset = direction * step * spacing
                j = centre + offset
                if j < 1:
                    break
                gap = (centre - m) + offset
                term, slope = _term(j, gap, m, log_m, a, table)
                if term - peak < _NEGLIGIBLE:
                    break
                weight = math.exp(term - peak)
                total += weight
                total_gap += weight * gap
                total_slope += weight * slope
                first = min(first, j)
                count += 1

        value[i] = peak + math.log(total * spacing * math.sqrt(a)) - _LOG_TWO_PI
        slopes[i, 0] = (1 + a) * total_gap / total
        slopes[i, 1] = total_slope / total + 0.5 / a
        window[i, 0] = first
        window[i, 1] = spacing
        window[i, 2] = count


def tweedie_series_adjoint(
    log_events: Array,
    shape: Array,
    value: Array,
    slopes: Array,
    window: Array,
    value_bar: Array,
    log_events_bar: Array,
    shape_bar: Array,
) -> None:
    np.multiply(value_bar, slopes[:, 0], out=log_events_bar)
    np.multiply(value_bar, slopes[:, 1], out=shape_bar)
