"""One form for everything that a user may pass: tensors, arrays, lists, scalars, dicts and data frames.

This is the only file that tells pandas from polars. Every column becomes a pandas Series, which has a type
for each thing that a column can hold, except that tensors stay tensors to keep their device and gradient.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.indexes import align
from pyrogp._util.inputs import ArrayLike, as_tensor

if TYPE_CHECKING:
    import narwhals as nw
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
        columns = [column if isinstance(column, Tensor) else _typed(column) for column in columns]
        names = [str(label) for label in self.index] if named and self.index is not None else None
        return Frame(self.argument, columns, (1, len(self)), names)


def _take(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, Tensor):
        return column[torch.as_tensor(rows, device=column.device)]
    return column.iloc[rows].reset_index(drop=True)


def as_frame(value: ArrayLike, argument: str) -> Frame:
    """Split an argument into columns, keeping their labels and types."""
    if _holds_tensors(value):
        tensor = as_tensor(value, argument)
        _check_dimensions(tuple(tensor.shape), argument)
        matrix = tensor if tensor.dim() == 2 else tensor.reshape(-1, 1)
        return Frame(argument, list(matrix.unbind(1)), tuple(tensor.shape))

    import narwhals as nw
    import pandas as pd

    if isinstance(value, Mapping):
        return _from_mapping(value, argument)
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        columns = [_typed(column) for _, column in value.items()]
        return Frame(argument, columns, value.shape, _names(list(value.columns)), index=value.index)
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        column = pd.Series(value)
        name = column.name if isinstance(column.name, str) else None
        frame = Frame(argument, [_typed(column)], column.shape, series_name=name)
        if isinstance(value, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            return replace(frame, index=value, is_index=True)
        return replace(frame, index=value.index) if isinstance(value, pd.Series) else frame

    table = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.DataFrame):
        columns = [_from_narwhals(column) for column in table.iter_columns()]
        return Frame(argument, columns, table.shape, _names(table.columns))
    if isinstance(table, nw.Series) and not table.dtype.is_nested():
        return Frame(argument, [_from_narwhals(table)], table.shape, series_name=table.name or None)
    return _from_array(value, argument)


def _holds_tensors(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensors(item) for item in value)
    return isinstance(value, Tensor)


def _check_dimensions(shape: tuple[int, ...], argument: str) -> None:
    if len(shape) > 2:
        raise ValueError(f"{argument} must have shape (rows,) or (rows, columns), but has shape {shape}.")


def _names(labels: Sequence[object]) -> list[str]:
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        raise ValueError(f"The column names {names} repeat; rename them.")
    return names


def _from_mapping(mapping: Mapping[str, ArrayLike], argument: str) -> Frame:
    """A dict of columns, in which a scalar stands for all rows."""
    parts = align({name: as_frame(value, f"{argument}[{name!r}]") for name, value in mapping.items()})
    frames = list(parts.values())
    count = max((len(frame) for frame in frames if frame.shape), default=1)
    frames = [frame if frame.shape else frame.repeat(count) for frame in frames]
    if any(len(frame) != count or frame.width != 1 for frame in frames):
        shapes = {name: frame.shape for name, frame in parts.items()}
        raise ValueError(f"{argument} must hold columns of one length, but has the shapes {shapes}.")
    columns = [frame.columns[0] for frame in frames]
    index = next((frame.index for frame in frames if frame.index is not None), None)
    return Frame(argument, columns, (count, len(columns)), _names(list(mapping)), index=index)


def _from_narwhals(column: nw.Series) -> pd.Series:
    """A column of polars or another library, converted without needing Arrow."""
    import narwhals as nw
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if isinstance(dtype, nw.Categorical):
        return pd.Series(pd.Categorical(column.to_list()))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return _from_vector(column.to_numpy())


def _from_array(value: object, argument: str) -> Frame:
    """A NumPy array, which may be masked or have named fields, or else a list or a scalar."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return _from_mapping({name: value[name] for name in value.dtype.names}, argument)
    try:
        array = value if isinstance(value, np.ma.MaskedArray) else _as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be a rectangular array of real numbers ({error}).") from None
    _check_dimensions(array.shape, argument)
    matrix = array if array.ndim == 2 else array.reshape(-1, 1)
    columns = [_from_vector(vector) for vector in matrix.T]
    return Frame(argument, columns, array.shape, from_numpy=array.dtype.kind == "M")


def _as_array(value: object) -> np.ndarray:
    if isinstance(value, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
        rows = [np.ma.asarray(item).tolist() for item in value]  # Masked entries become None.
        return np.array(rows, dtype=object)
    array = np.asarray(value)
    if array.dtype.kind in "US" and isinstance(value, list | tuple):
        return np.array(value, dtype=object)  # Or else numbers and NaN among strings would become strings.
    return array


def _from_vector(vector: np.ndarray) -> pd.Series:
    import pandas as pd

    values = np.asarray(np.ma.getdata(vector))
    if values.dtype.kind == "M":
        values = values.astype(np.promote_types(values.dtype, "datetime64[us]"))
    elif values.dtype.kind == "S":
        values = values.astype(str)
    elif not values.dtype.isnative:  # As from FITS and netCDF files.
        values = values.astype(values.dtype.newbyteorder("="))
    column = pd.Series(values)
    if np.ma.is_masked(vector):
        column = column.astype(object).mask(np.ma.getmaskarray(vector))
    return _typed(column)


def _typed(column: pd.Series) -> pd.Series:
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
    return _typed(series.astype(object)) if is_categorical(series) else series


def contents(column: Column) -> str:
    """What a column's values are: "numbers", "datetimes", "durations" or "text", which is all else."""
    if isinstance(column, Tensor):
        return "numbers"

    import pandas as pd

    values = plain(column).dropna()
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
    return column if isinstance(column, Tensor) else as_tensor(plain(column), description)
