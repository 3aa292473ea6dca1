"""Reading the arguments that hold one value a row: y, offset, trials, errors and groups."""

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.covariates import check_finite
from pyrogp._tables.frames import Column, Frame, as_numbers, as_series, contents, is_categorical
from pyrogp._tables.levels import describe_names, find_codes, find_levels, label, read_codes
from pyrogp._util.inputs import describe_rows, warn_about_data

#: Pairs of labels whose alphabetical order is their natural one, so that the second plainly counts as 1.
_PLAIN_PAIRS = {
    ("absence", "presence"),
    ("absent", "present"),
    ("f", "t"),
    ("failure", "success"),
    ("false", "true"),
    ("n", "y"),
    ("neg", "pos"),
    ("negative", "positive"),
    ("no", "yes"),
}


def only_column(frame: Frame, count: int) -> Column:
    """The column of an argument that has one value for each row, or a scalar for all of them."""
    if not frame.shape:
        frame = frame.repeat(count)
    if len(frame) != count or frame.width != 1:
        raise ValueError(f"{frame.argument} must have shape ({count},) or be one value, not {frame.shape}.")
    return frame.columns[0]


def read_vector(frame: Frame, needed: np.ndarray) -> Tensor:
    """An offset, trials or errors, of shape (n,), which is valid in the rows ``needed``."""
    argument = frame.argument
    values = as_numbers(only_column(frame, len(needed)), argument)
    check_finite(values[:, None], argument, needed)
    numbers = values.detach().cpu()
    if argument == "trials":
        bad = torch.from_numpy(needed) & ((numbers < 0) | (numbers != numbers.round()))
        _refuse(bad, numbers, "trials must hold counts")
    if argument == "errors":
        bad = torch.from_numpy(needed) & (numbers < 0)
        _refuse(bad, numbers, "errors must hold standard deviations, which are not negative")
    return values


def _refuse(bad: Tensor, values: Tensor, rule: str) -> None:
    if bad.any():
        raise ValueError(f"{rule}, but is {values[bad][0].item():g} in {describe_rows(bad)}.")


def _describe_groups(frame: Frame) -> str:
    return f"column {frame.headers[0]!r} of groups" if frame.headers else "groups"


def find_groups(frame: Frame, observed: np.ndarray) -> list[str]:
    """The groups that have an observed row."""
    levels = find_levels(only_column(frame, len(observed)), _describe_groups(frame), observed)
    if len(levels) == 1:
        raise ValueError(
            f"groups is {levels[0]!r} in every observed row, which the intercept covers. Leave groups out."
        )
    return levels


def read_groups(frame: Frame, levels: list[str], needed: np.ndarray) -> Tensor:
    """Each row's group as an int64 code, which may be -1 in rows that are not ``needed``."""
    remedy = "Leave groups out to predict for a typical group."
    column = only_column(frame, len(needed))
    return torch.from_numpy(read_codes(column, _describe_groups(frame), levels, needed, remedy))


def read_response(frame: Frame, count: int) -> tuple[Tensor, list[str] | None]:
    """The observations, with NaN where they are missing, and their classes if they were not numbers."""
    if frame.shape not in ((count,), (count, 1)):
        raise ValueError(f"y must have one value for each of x's {count} rows, but has shape {frame.shape}.")
    column = frame.columns[0]
    classes = _find_classes(column)
    if classes is not None:
        codes = find_codes(column, classes)
        return torch.from_numpy(np.where(codes < 0, np.nan, codes)), classes
    try:
        values = as_numbers(column, "y").detach()
    except ValueError as error:
        if contents(column) != "text":
            raise
        raise ValueError(f"{error} Classes must be two in number, or an ordered categorical.") from None
    if values.isinf().any():
        raise ValueError(f"y is infinite in {describe_rows(values.isinf())}; mark a missing value as NaN.")
    return values, None


def _find_classes(column: Column) -> list[str] | None:
    """The classes that y numbers from 0, or None if y is to be read as numbers."""
    import pandas as pd

    kind = contents(column)
    if kind == "numbers" and not is_categorical(column):
        return None
    series = as_series(column)
    if is_categorical(series) and series.cat.ordered:
        categories = series.cat.categories
        if kind == "numbers" and categories.is_monotonic_increasing:
            return None
        return [label(category) for category in categories]
    if kind != "text":
        return None
    classes = find_levels(column, "y", np.ones(len(series), dtype=bool))
    spells_numbers = pd.to_numeric(pd.Series(classes, dtype=object), errors="coerce").notna().any()
    if len(classes) != 2 or spells_numbers:
        return None
    declared = is_categorical(series) and classes != sorted(classes)
    if not declared and tuple(name.casefold() for name in classes) not in _PLAIN_PAIRS:
        warn_about_data(
            f"y has the classes {describe_names(classes)}, and {classes[1]!r} was counted as 1. To choose "
            f"for yourself, pass y == {classes[1]!r} or an ordered categorical."
        )
    return classes
