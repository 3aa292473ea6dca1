"""Reading covariates, with categories as contrasts against their first level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.coordinates import stack
from pyrogp._tables.frames import Frame, as_numbers, contents, filled, is_categorical, plain
from pyrogp._tables.levels import describe_names, find_levels, read_codes
from pyrogp._tables.spelling import check_quantities, is_formatted_number
from pyrogp._util.inputs import describe_rows, warn_about_data
from pyrogp._util.spacing import digit_dates

#: Text that spells whole numbers is a set of codes if it has at most this many values, and else a quantity.
_MOST_CODES = 20


@dataclass(frozen=True)
class Coding:
    """How a table of covariates became a matrix.

    Attributes:
        names: The names of the user's columns, if they had any.
        levels: For each of the user's columns its levels, or None if it holds numbers.
        from_series: Whether the name is only that of a lone column.
    """

    names: list[str] | None
    levels: list[list[str] | None]
    from_series: bool = False

    @classmethod
    def of(cls, frame: Frame, observed: np.ndarray) -> Coding:
        """Find which columns hold categories, and the levels of those in the observed rows."""
        if len(frame) != len(observed) or frame.width == 0:
            raise ValueError(f"{frame.argument} must have shape ({len(observed)}, p), not {frame.shape}.")
        levels = [_levels(frame, position, observed) for position in range(frame.width)]
        return cls(frame.headers, levels, from_series=frame.series_name is not None)

    @property
    def labels(self) -> list[str]:
        """The names of the matrix's columns, such as "depth" and "soil[sand]"."""
        names = self.names or [str(position) for position in range(len(self.levels))]
        labels = []
        for name, levels in zip(names, self.levels, strict=True):
            labels += [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        return labels

    def read(self, frame: Frame, needed: np.ndarray) -> Tensor:
        """The matrix of a frame whose columns are in the fit's order. It is finite in the rows ``needed``."""
        if len(frame) != len(needed) or frame.width != len(self.levels):
            shape = (len(needed), len(self.levels))
            raise ValueError(f"{frame.argument} must have shape {shape}, not {frame.shape}.")
        columns = []
        for position, levels in enumerate(self.levels):
            column = frame.columns[position]
            description = frame.describe(position)
            if levels is None:
                columns.append(as_numbers(column, description))
            else:
                remedy = "Drop those rows, or fit to data that has the level."
                codes = read_codes(column, description, levels, needed, remedy)
                columns += [torch.from_numpy(codes == code).double() for code in range(1, len(levels))]
        matrix = stack(columns)
        check_finite(matrix, frame.argument, needed, self.labels if self.names else ())
        return matrix


def check_finite(matrix: Tensor, argument: str, needed: np.ndarray, labels: Sequence[str] = ()) -> None:
    """Refuse a matrix that is missing or infinite in any of the rows ``needed``."""
    bad = torch.from_numpy(needed) & ~matrix.isfinite().all(1).cpu()
    if bad.any():
        is_whole = matrix.isfinite().cpu()[bad].all(0)
        names = [label for label, whole in zip(labels, is_whole, strict=False) if not whole]
        where = f" The gaps are in {describe_names(names)}." if names else ""
        raise ValueError(
            f"{argument} is NaN or infinite in {describe_rows(bad)}; drop or impute them.{where}"
        )


def _levels(frame: Frame, position: int, observed: np.ndarray) -> list[str] | None:
    """The levels of a column, or None if it holds numbers. Refuse one that cannot have an effect."""
    column = frame.columns[position]
    description = frame.describe(position)
    if not _holds_categories(frame, position, observed):
        values = as_numbers(column, description).detach().cpu().numpy()[observed]
        if np.isfinite(values[0]) and (values == values[0]).all():
            raise _constant(frame, position)
        if doubt := digit_dates(values):
            warn_about_data(f"{description} {doubt}")
        return None
    levels = find_levels(column, description, observed)
    if len(levels) == 1:
        raise _constant(frame, position)
    if len(levels) == observed.sum():
        raise ValueError(
            f"{description} has another level in every row ({describe_names(levels)}), so their effects "
            "cannot be fitted. Drop it, or convert it to numbers."
        )
    return levels


def _constant(frame: Frame, position: int) -> ValueError:
    name = position if frame.names is None else f"{position} ({frame.names[position]!r})"
    return ValueError(
        f"Column {name} of {frame.argument} is constant. Drop it; an intercept is always included."
    )


def _holds_categories(frame: Frame, position: int, observed: np.ndarray) -> bool:
    """Whether a column is declared categorical, or holds text that is not a quantity spelt out."""
    column = frame.columns[position]
    description = frame.describe(position)
    if is_categorical(column):
        return True
    kind = contents(column)
    if kind in ("datetimes", "durations"):
        raise ValueError(f"{description} holds {kind}. Convert it to numbers, such as days, or categories.")
    if kind == "numbers":
        return False

    import pandas as pd

    cells = filled(column)
    values = pd.Series(cells[observed].dropna().unique(), dtype=object)
    formatted = values[np.array([is_formatted_number(str(value)) for value in values], dtype=bool)]
    parsed = pd.to_numeric(values, errors="coerce")
    if len(formatted) > 0 and 2 * (len(formatted) + parsed.count()) > len(values):
        raise ValueError(
            f"{description} holds numbers as formatted text, such as {formatted.iloc[0]!r}. Convert it to "
            "numbers, or make it categorical if these are codes."
        )
    quantities = parsed.dropna()
    whole = bool((quantities % 1 == 0).all())
    all_numbers = pd.to_numeric(cells, errors="coerce").count() == cells.count()
    if all_numbers and cells.count() < plain(column).count():  # Only its blank cells made it text.
        return False
    if (whole and len(quantities) <= _MOST_CODES) or 2 * len(quantities) <= len(values):
        if not all_numbers:
            check_quantities([str(value) for value in cells.dropna().unique()], description)
        return True
    if len(quantities) < len(values):
        words = [str(value) for value in values[parsed.isna()]]
        raise ValueError(
            f"{description} holds numbers as text, and also {describe_names(words)}. Convert it to "
            "numbers, or make it categorical if these are codes."
        )
    if whole:
        warn_about_data(
            f"The text in {description} spells {len(values)} whole numbers, and was read as a quantity. "
            "Convert it to numbers, or make it categorical if these are codes."
        )
    return False
