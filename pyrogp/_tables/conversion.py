"""From tensors, arrays, lists, scalars, dicts and data frames to a ``Frame``.

This is the only file that tells pandas from polars.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from pyrogp._tables.frames import Frame, typed
from pyrogp._tables.indexes import align
from pyrogp._util.inputs import ArrayLike, as_tensor
from pyrogp._util.maps import axis_names, coordinates_of, crs_of

if TYPE_CHECKING:
    import narwhals as nw
    import pandas as pd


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
        columns = [typed(column) for _, column in value.items()]
        return Frame(argument, columns, value.shape, _names(list(value.columns)), index=value.index)
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        column = pd.Series(value)
        name = column.name if isinstance(column.name, str) else None
        frame = Frame(argument, [typed(column)], column.shape, series_name=name)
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


def as_inputs(value: ArrayLike, argument: str) -> Frame:
    """As ``as_frame``, but points, and a GeoDataFrame of them, become their two coordinates."""
    coordinates = coordinates_of(value, argument)
    if coordinates is None:
        return as_frame(value, argument)

    import pandas as pd

    index = value.index if isinstance(value, pd.Series | pd.DataFrame) else None
    return replace(as_frame(coordinates, argument), names=axis_names(crs_of(value)), index=index)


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
    return typed(column)
