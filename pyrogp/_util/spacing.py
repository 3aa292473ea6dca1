"""Noticing inputs whose spacing is not what their writer meant: dates as digits, and rounded times."""

import datetime
import math

import numpy as np

_ORIGIN = datetime.datetime(1970, 1, 1)
_FEWEST_DISTINCT = 5  # Fewer numbers may spell dates by chance.
_YEARS = (1700, 2200)
_MOST_PARSED = 2000  # Distinct values, spread over all of them.
_UNEVEN = 1.5  # The ratio between the most and the least time that a unit stands for.
_LEAST_REPEATED = 0.05  # The share of rows that must repeat another.
_LEAST_CROWDED = 0.25  # The share of gaps that must be the smallest that float32 has.

#: For each number of digits, the formats that it may be. A leading zero is lost when a date becomes a number.
_FORMATS = {
    6: ["%Y%m", "%y%m%d", "%Y%W"],
    7: ["%Y%j", "%d%m%Y", "%m%d%Y"],
    8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M"],
    14: ["%Y%m%d%H%M%S"],
}


def _as_seconds(numbers: np.ndarray, pattern: str) -> np.ndarray | None:
    """The instants that whole numbers spell in a format, if all of them do."""
    width = len(_ORIGIN.strftime(pattern))
    seconds = []
    for number in numbers:
        text = f"{int(number):0{width}d}"
        try:
            date = datetime.datetime.strptime(f"{text} 1", f"{pattern} %w")  # A week begins on its Monday.
        except ValueError:
            return None
        if not _YEARS[0] <= date.year <= _YEARS[1] or (
            date.strftime(pattern) != text and "%W" not in pattern
        ):
            return None
        seconds.append((date - _ORIGIN).total_seconds())
    return np.array(seconds)


def digit_dates(values: np.ndarray) -> str | None:
    """Describe a column of dates such as 20200110, if as numbers they are spaced otherwise than as dates."""
    if len(values) == 0 or not np.isfinite(values).all() or values.min() <= 0 or (values % 1).any():
        return None
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_DISTINCT:
        return None
    distinct = distinct[:: math.ceil(len(distinct) / _MOST_PARSED)]
    for pattern in _FORMATS.get(len(str(int(distinct[-1]))), []):
        seconds = _as_seconds(distinct, pattern)
        if seconds is None:
            continue
        rates = np.diff(seconds) / np.diff(distinct)
        if rates.max() <= _UNEVEN * rates.min():
            return None
        return (
            f"looks like dates written as digits, such as {int(distinct[-1])}, but was read as numbers, "
            "which jump at the end of a month or year. Parse them as dates (the format seems to be "
            f"{pattern!r}), or count days since the first."
        )
    return None


def _merged_column(points: np.ndarray) -> tuple[int, str] | None:
    """A column whose values are as close as float32 lets them be, in points that repeat."""
    for position, values in enumerate(points.T):
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        if not np.array_equal(single, values):
            continue
        distinct = np.unique(single)
        is_crowded = np.nextafter(distinct[:-1], np.float32(np.inf)) == distinct[1:]
        if len(distinct) < 2 or is_crowded.mean() < _LEAST_CROWDED:
            continue
        count = len(np.unique(points, axis=0))
        if count <= (1 - _LEAST_REPEATED) * len(points):
            return position, (
                f"seems to have been rounded to float32, whose steps near {distinct[-1]:.7g} are "
                f"{abs(np.spacing(distinct[-1])):.3g}: {len(points):,} rows have only {count:,} distinct "
                "inputs. Read it as float64 from the start, or subtract an origin before converting it."
            )
    return None


def find_distortion(points: np.ndarray) -> tuple[int, str] | None:
    """The first column of points (n, d) whose spacing is in doubt, and the rest of a sentence about it."""
    for position, values in enumerate(points.T):
        if doubt := digit_dates(values):
            return position, doubt
    return _merged_column(points)
