"""One form for every argument: columns of equal length, with their labels.

Every column is a pandas Series, which has a type for each thing that a column can hold, except that tensors
stay tensors to keep their device and gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.spelling import is_blank
from pyrogp._util.inputs import as_tensor

if TYPE_CHECKING:
    import pandas as pd

Column: TypeAlias = "Tensor | pd.Series"


@dataclass(frozen=True, eq=False)
class Frame:
    """An argument, split into columns of equal length.

    Attributes:
        argument: The argument's name, for messages.
        columns: A vector or a scalar makes one column.
        shape: The shape as the user gave it.
        names: The names of a data frame's columns.
        series_name: The name of a lone column. It says less than a data frame's, as arithmetic keeps it.
        index: The labels that pandas gave the rows.
        is_index: Whether this was itself an index of times, as in ``fit(series.index, series)``.
        from_numpy: Whether this was a NumPy array, whose datetimes cannot carry a time zone.
    """

    argument: str
    columns: list[Column]
    shape: tuple[int, ...]
    names: list[str] | None = None
    series_name: str | None = None
    index: pd.Index | None = None
    is_index: bool = False
    from_numpy: bool = False

    def __len__(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def headers(self) -> list[str] | None:
        """The names of the columns, be they a data frame's or a lone column's."""
        return self.names if self.series_name is None else [self.series_name]

    def describe(self, position: int) -> str:
        """Name a column, for a message."""
        if self.names is not None:
            return f"column {self.names[position]!r} of {self.argument}"
        return self.argument if self.width == 1 else f"column {position} of {self.argument}"

    def select(self, positions: Sequence[int]) -> Frame:
        """The columns at some positions."""
        columns = [self.columns[position] for position in positions]
        names = None if self.names is None else [self.names[position] for position in positions]
        shape = self.shape if len(columns) == self.width else (len(self), len(columns))
        return replace(self, columns=columns, names=names, shape=shape)

    def take(self, rows: np.ndarray) -> Frame:
        """The rows at some positions."""
        columns = [_take(column, rows) for column in self.columns]
        return replace(self, columns=columns, shape=(len(rows), *self.shape[1:]), index=None)

    def repeat(self, count: int) -> Frame:
        """The first row, ``count`` times."""
        return self.take(np.zeros(count, dtype=np.int64))

    def as_row(self, named: bool) -> Frame:
        """A vector as a single row. If it is ``named``, its index names the columns."""
        columns = [_take(self.columns[0], np.array([row])) for row in range(len(self))]
        columns = [column if isinstance(column, Tensor) else typed(column) for column in columns]
        names = [str(label) for label in self.index] if named and self.index is not None else None
        return Frame(self.argument, columns, (1, len(self)), names)


def _take(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, Tensor):
        return column[torch.as_tensor(rows, device=column.device)]
    return column.iloc[rows].reset_index(drop=True)


def typed(column: pd.Series) -> pd.Series:
    """A column without its index, in which Python objects have the most specific type that fits them."""
    column = column.reset_index(drop=True)
    return column.infer_objects() if column.dtype == object else column


def as_series(column: Column) -> pd.Series:
    """A column as a pandas Series, even if it was a tensor."""
    import pandas as pd

    return pd.Series(column.detach().cpu().numpy()) if isinstance(column, Tensor) else column


def is_categorical(column: Column) -> bool:
    """Whether the user declared a column to hold categories."""
    return not isinstance(column, Tensor) and column.dtype.name == "category"


def plain(column: Column) -> pd.Series:
    """A column's values, without any declaration that they are categories."""
    series = as_series(column)
    return typed(series.astype(object)) if is_categorical(series) else series


def filled(column: Column) -> pd.Series:
    """A column's plain values, in which text that shows nothing is missing."""
    series = plain(column)
    if series.dtype.kind not in "OU":
        return series
    blank = series.astype(object).map(is_blank).astype(bool)
    return typed(series.astype(object).mask(blank)) if blank.any() else series


def contents(column: Column) -> str:
    """What a column's values are: "numbers", "datetimes", "durations" or "text", which is all else."""
    if isinstance(column, Tensor):
        return "numbers"

    import pandas as pd

    values = filled(column).dropna()
    if values.dtype.kind in "biufc":
        return "numbers"
    found = pd.api.types.infer_dtype(values)
    if found in ("datetime64", "datetime", "date", "period"):
        return "datetimes"
    if found in ("timedelta64", "timedelta"):
        return "durations"
    if found == "string":
        return "text"
    return "numbers" if all(hasattr(item, "__float__") for item in values) else "text"


def as_numbers(column: Column, description: str) -> Tensor:
    """A column as float64, with NaN where it is missing."""
    return column if isinstance(column, Tensor) else as_tensor(filled(column), description)
