"""Warnings about arguments of ``predict`` that are plainly on another scale than those of the fit.

Distances are counted in spans, a span being the width of the fitted values in one column.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import torch

from pyrogp._tables.coordinates import unwrapped
from pyrogp._tables.fitted_checks import find_sentinels
from pyrogp._tables.table import Table
from pyrogp._util.inputs import describe_rows, warn_about_data

_FAR = 3  # Spans beyond the fitted values. Forecasts seldom go as far, and other units nearly always do.
_FAR_ACROSS = 30  # The same across a narrow region, such as a transect, whose map may well be square.
_TRIMMED = 0.01  # The share of sites at each end of an axis that may be strays.
_FEWEST_TO_TRIM = 20  # Among fewer sites, a stray cannot be told from an uneven design.
_SHRUNK_INPUTS = 300  # Inputs this many times too small are in larger units, not a close-up of the origin.
_SHRUNK_COVARIATE = 15  # The same for a covariate, for which percentages against fractions must show.
_FEWEST_DISTINCT = 5  # Fewer values are a scenario that the user chose, and have no scale of their own.
_FAR_OFFSET = 15  # A factor of three million in exposure; more than from a quadrat to a grid cell.
_MARGIN = 0.1  # Spans by which values may overshoot a range and still count as inside it.
_NEARLY_ALL = 0.95
_ERROR_RATIO = 30  # Between the typical new and fitted errors.


def check_new(
    fitted: Table,
    new: Table,
    names: list[str] | None,
    labels: Mapping[str, list[str]],
    periodic: bool,
    in_seconds: bool,
) -> None:
    """Warn once for each argument whose new values are unlike the fitted ones."""
    if len(new.x) == 0:
        return
    old_x = fitted.x.numpy(force=True)
    new_x = new.x.numpy(force=True)
    if periodic:
        new_x = unwrapped(new_x, around=old_x)
        old_x = unwrapped(old_x, around=old_x)
    messages = [_inputs_fault(old_x, new_x, names, in_seconds)]
    widespread = bool((np.ptp(new_x, axis=0) > np.ptp(old_x, axis=0) / 4).all())
    for argument, tensor in new.columns.items():
        old = fitted.columns[argument].numpy(force=True)
        values = tensor.numpy(force=True)
        if argument in labels:
            messages.append(_covariates_fault(old, values, argument, labels[argument], widespread))
        elif argument == "offset":
            messages.append(_offset_fault(old, values))
        elif argument == "errors":
            messages.append(_errors_fault(old, values))
    for message in filter(None, messages):
        warn_about_data(message)


def _ranges(old: np.ndarray, new: np.ndarray) -> str:
    """Compare two columns, for a message."""
    values = f"is {new[0]:.6g}" if np.ptp(new) == 0 else f"runs from {new.min():.6g} to {new.max():.6g}"
    return f"{values}, where the fit's ran from {old.min():.6g} to {old.max():.6g}"


def _gap(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """How far values lie outside an interval; zero inside it."""
    return np.maximum(np.maximum(low - values, values - high), 0)


def _distance_to_nearest(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    known = np.sort(old)
    above = np.searchsorted(known, new).clip(1, len(known) - 1)
    return np.minimum(np.abs(new - known[above]), np.abs(new - known[above - 1]))


def _span(values: np.ndarray) -> float:
    """The width of a column, plus a step at each end, which matters if it has few values, such as years."""
    steps = len(np.unique(values)) - 1
    return float(np.ptp(values) * (1 + 2 / steps)) if steps else 0.0


def _without_strays(values: np.ndarray) -> np.ndarray:
    """A column, sorted, and without its ends if they alone make it several times wider."""
    ordered = np.sort(values)
    count = int(np.ceil(_TRIMMED * len(values))) if len(values) >= _FEWEST_TO_TRIM else 0
    core = ordered[count : len(ordered) - count]
    return core if np.ptp(values) > _FAR * np.ptp(core) > 0 else ordered


def _inputs_fault(old: np.ndarray, new: np.ndarray, names: list[str] | None, in_seconds: bool) -> str | None:
    """Describe new points that have swapped columns, lie far outside the fitted region, or are shrunk."""
    labels = names or [str(axis) for axis in range(old.shape[1])]
    cores = [_without_strays(column) for column in old.T]
    swapped = _swapped_columns(cores, new)
    if swapped is not None:
        return _describe_swap("x_new", labels, swapped)

    spans = [_span(core) for core in cores]
    for axis, core in enumerate(cores):
        span = spans[axis] or max(spans)
        reach = max(_FAR * span, min(max(spans), _FAR_ACROSS * span))
        far = _gap(new[:, axis], core[0], core[-1]) > reach
        if far.any():
            far &= _distance_to_nearest(old[:, axis], new[:, axis]) > span
        if far.any():
            subject = f"its column {labels[axis]!r}" if len(cores) > 1 else "it"
            if in_seconds:
                subject = "counted in seconds, it"
            return (
                f"x_new lies far outside the fitted region in {describe_rows(torch.from_numpy(far))}: "
                f"{subject} {_ranges(core, new[:, axis])}. Predictions there fall back to the prior. Check "
                "its units, origin and order of columns."
            )

    shrunk = [axis for axis, core in enumerate(cores) if _is_shrunk(core, new[:, axis], _SHRUNK_INPUTS)]
    if shrunk:
        axis = shrunk[0]
        subject = f"Column {labels[axis]!r} of x_new" if len(cores) > 1 else "x_new"
        return f"{subject} {_ranges(cores[axis], new[:, axis])}. Check that it is in the fit's units."
    return None


def _swapped_columns(old: list[np.ndarray], new: np.ndarray) -> tuple[int, int] | None:
    """Two columns that are well outside their fitted ranges, but each inside the other's."""
    low = np.array([column.min() for column in old])
    high = np.array([column.max() for column in old])
    span = high - low
    outside = (_gap(new, low, high) > span).mean(0) > 0.25
    if not outside.any():  # Spares a loop over all pairs of columns.
        return None
    for first, second in itertools.combinations(range(len(old)), 2):
        pair = [first, second]
        if outside[pair].any():
            inside = _gap(new[:, pair[::-1]], low[pair], high[pair]) <= _MARGIN * span[pair]
            # A forecast from a few points can fit the other way round by chance, but not in both columns.
            convincing = outside[pair].all() or (np.ptp(new[:, pair[::-1]], axis=0) > span[pair] / 2).all()
            if convincing and inside.all(1).mean() >= _NEARLY_ALL:
                return first, second
    return None


def _describe_swap(argument: str, labels: list[str], pair: tuple[int, int]) -> str:
    return (
        f"{argument} lies outside the fitted region, but would be inside it with its columns "
        f"{labels[pair[0]]!r} and {labels[pair[1]]!r} swapped. Check their order."
    )


def _is_shrunk(old: np.ndarray, new: np.ndarray, factor: float) -> bool:
    """Whether new values huddle around zero, as after a change to larger units or standardising."""
    largest = np.abs(new).max()
    much_smaller = factor * largest < np.quantile(np.abs(old), 0.75)
    rare_in_the_fit = (np.abs(old) <= largest).mean() < 0.1  # Not so if the values span several decades.
    if not (much_smaller and rare_in_the_fit):
        return False
    distinct = np.unique(new)
    return len(distinct) >= _FEWEST_DISTINCT and np.isin(distinct, old).mean() < _NEARLY_ALL


def _covariates_fault(
    old: np.ndarray, new: np.ndarray, argument: str, labels: list[str], widespread: bool
) -> str | None:
    """Describe the first covariate that is on another scale, or has a sentinel value.

    Small values are to be expected in a small area, so they count only if the new points are ``widespread``
    or the fit had none as small.
    """
    swapped = _swapped_columns(list(old.T), new)
    if swapped is not None:
        return _describe_swap(argument, labels, swapped)
    for label, before, after in zip(labels, old.T, new.T, strict=True):
        subject = f"Column {label!r} of {argument}"
        sentinels = find_sentinels(after, before)
        if sentinels.any():
            return (
                f"{subject} is {after[sentinels][0]:g} in {describe_rows(torch.from_numpy(sentinels))}, far "
                "from its fitted values. If that marks missing data, drop or impute those rows."
            )
        gap = _gap(after, before.min(), before.max()) / _span(before)
        far = np.median(gap) > _FAR
        shrunk = (widespread or gap.min() > 0) and _is_shrunk(before, after, _SHRUNK_COVARIATE)
        if far or shrunk:
            return (
                f"{subject} {_ranges(before, after)}. Check that it has the fit's units, and the same "
                "transformation or standardisation."
            )
    return None


def _offset_fault(old: np.ndarray, new: np.ndarray) -> str | None:
    """Describe an offset on another scale. Zero is always in order: it asks for a rate per unit."""
    if not new.any():
        return None
    gap = _gap(new, old.min(), old.max())
    far = gap.max() > max(_FAR * np.ptp(old), _FAR_OFFSET, np.abs(old).max())
    if far or _is_exponential_of(old, new):
        return (
            f"offset {_ranges(old, new)}. Check that it is on the fit's scale: if that was the logarithm of "
            "an exposure, this must be too."
        )
    return None


def _is_exponential_of(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether most new values are above the fitted ones, while their logarithms are among them."""
    if new.min() <= 0:
        return False
    varied = len(np.unique(new)) >= _FEWEST_DISTINCT
    margin = 0.25 * np.ptp(old) if varied else _FAR_OFFSET / 3
    among = _gap(np.log(new), old.min(), old.max()) <= _MARGIN * max(np.ptp(old), _MARGIN)
    return bool(np.median(new) > old.max() + margin and among.mean() >= _NEARLY_ALL)


def _errors_fault(old: np.ndarray, new: np.ndarray) -> str | None:
    """Describe errors that are far larger than any fitted. Small ones ask for the signal, and pass."""
    if np.median(new) > _ERROR_RATIO * old.max() > 0:
        return f"errors {_ranges(old, new)}. Check that it holds standard deviations in y's units."
    return None
