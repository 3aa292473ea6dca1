"""Categories: finding their levels, and numbering rows by them."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Sequence

import numpy as np
import torch

from pyrogp._tables.frames import Column, as_series, filled, is_categorical, plain
from pyrogp._tables.spelling import check_spellings, is_blank
from pyrogp._util.inputs import describe_rows

_MOST_SHOWN = 8  # Levels in a message.


def label(value: object) -> str:
    """A level's name. The codes 2, 2.0 and "2" are one level, as a missing entry turns integers to floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")  # So that a day is one level, as a date or as text too.
    return str(value)


def describe_names(names: Sequence[str]) -> str:
    """Quote the first few of some levels or columns, for a message."""
    shown = ", ".join(map(repr, names[:_MOST_SHOWN]))
    hidden = len(names) - _MOST_SHOWN
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def _sort_key(value: object) -> tuple[float, str]:
    """Numbers go by size, and then all else by name."""
    return (float(value) if isinstance(value, numbers.Real) else np.inf, label(value))


def find_levels(column: Column, description: str, observed: np.ndarray) -> list[str]:
    """The levels that occur in the observed rows: in their declared order, or else sorted."""
    series = as_series(column)[observed].dropna()
    if is_categorical(series):
        values = list(series.cat.remove_unused_categories().cat.categories)
    else:
        values = sorted(series.unique(), key=_sort_key)
    levels = [level for level in dict.fromkeys(map(label, values)) if not is_blank(level)]
    check_spellings(levels, description)
    return levels


def find_codes(column: Column, levels: Sequence[str]) -> np.ndarray:
    """Each row's position among the levels, or -1 if it is missing or not among them."""
    codes, values = plain(column).factorize()
    positions = {level: position for position, level in enumerate(levels)}
    known = [positions.get(label(value), -1) for value in values]
    return np.array([*known, -1], dtype=np.int64)[codes]  # pandas' code for a missing entry is -1 too.


def read_codes(
    column: Column, description: str, levels: Sequence[str], needed: np.ndarray, remedy: str
) -> np.ndarray:
    """Each row's position among the levels, refusing ``needed`` rows that have none."""
    series = filled(column)
    codes = find_codes(column, levels)
    missing = needed & (codes < 0) & series.isna().to_numpy()
    if missing.any():
        rows = describe_rows(torch.from_numpy(missing))
        raise ValueError(f"{description} is missing in {rows}; drop them, or give them a level of their own.")
    unseen = needed & (codes < 0)
    if unseen.any():
        names = [label(value) for value in series[unseen].unique()]
        raise ValueError(
            f"{description} has the level {describe_names(names)} in "
            f"{describe_rows(torch.from_numpy(unseen))}, which no observed row of the fit had; those had "
            f"{describe_names(levels)}. {remedy}"
        )
    return codes
