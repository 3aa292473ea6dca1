"""Overwriting some rows of an argument with values at or near another's, which keeps its shape."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from pyrogp._program.arguments import leaves
from pyrogp.geometry import NeighborGraph

_EVERY = 4  # One row in so many is overwritten.
_MOST_COLUMNS = 16
_LEFT = 0.0937  # What is left of a measurement's distance from its source. It is no round share of a lattice.


def _arrays(value: object) -> list[np.ndarray]:
    if isinstance(value, NeighborGraph):
        return [value.points[value.index].numpy(force=True)]
    if isinstance(value, Mapping):
        return [array for key in sorted(value, key=str) for array in _arrays(value[key])]
    if isinstance(value, list | tuple) and all(isinstance(item, str | int | float) for item in value):
        return [np.asarray(value)]
    return [leaf for leaf in leaves(value) if isinstance(leaf, np.ndarray) and leaf.ndim]


def row_counts(value: object) -> set[int]:
    """The lengths of the arrays, tables and graphs within an argument."""
    return {len(array) for array in _arrays(value) if array.size}


def lengths(value: object) -> set[int]:
    """The numbers of rows that an argument has or, if it is an integer, may stand for."""
    return {value} if isinstance(value, int) else row_counts(value)


def indexes_into(count: int, values: Iterable[object]) -> list[np.ndarray]:
    """The integer vectors among some arguments that could pick each of so many groups or sites."""
    arrays = [array for value in values for array in leaves(value) if isinstance(array, np.ndarray)]
    vectors = [array for array in arrays if array.ndim == 1 and array.dtype.kind in "iu"]
    return [each for each in vectors if len(each) > count and each.min() >= 0 and each.max() == count - 1]


def first_rows(value: object, count: int, kept: int) -> object:
    """An argument with only the first of its ``count`` rows."""
    if isinstance(value, int):
        return kept if value == count else value
    return take_rows(value, count, np.arange(kept))


def begins_with(new: object, fitted: object) -> bool:
    """Whether an argument is the fitted one with further rows after it."""
    pairs = list(zip(_arrays(new), _arrays(fitted), strict=False))
    return all(np.array_equal(now[: len(before)], before) for now, before in pairs)


def _columns(value: object, count: int) -> list[np.ndarray]:
    """An argument's first columns of so many rows, each in a form that can be sorted."""
    arrays = [array.reshape(count, -1) for array in _arrays(value) if len(array) == count]
    columns = [column for array in arrays for column in array.T[:_MOST_COLUMNS]]
    return [column.astype(str) if column.dtype.kind == "O" else column for column in columns]


def row_maps(value: object, count: int, only_last: bool) -> Iterator[np.ndarray]:
    """Some ways to move an argument's means, ranges and ranks. Each gives every row's source.

    Args:
        only_last: Whether to overwrite only rows at the end.
    """
    columns = _columns(value, count)
    ranks = np.column_stack([np.sort(column).searchsorted(column) for column in columns])
    rows = np.arange(count)
    few = max(count // _EVERY, 1)
    lowest = ranks.max(1).argmin()
    highest = ranks.min(1).argmax()
    if only_last:
        choices = [(rows[-few:], highest), (rows[-few:], lowest)]
    else:
        low = ranks.min(1).argsort(kind="stable")[:few]
        high = ranks.max(1).argsort()[-few:]
        choices = [(low, highest), (high, lowest), (rows[::_EVERY], highest)]
        # Labels that a model numbers for itself change their numbers once the first is gone.
        labels = [rank for rank, column in zip(ranks.T, columns, strict=True) if column.dtype.kind in "iuU"]
        choices += [(np.flatnonzero(rank == 0), rank.argmax()) for rank in labels[:_MOST_COLUMNS]]
    for overwritten, source in choices:
        yield np.where(np.isin(rows, overwritten), source, rows)


def kept_rows(value: object, sources: np.ndarray) -> np.ndarray:
    """Which rows are as they were. A graph's rows move with their site."""
    kept = sources == np.arange(len(sources))
    if isinstance(value, NeighborGraph):
        index = value.index.numpy(force=True)
        return ~np.isin(index, index[~kept])
    return kept


def _overwritten(array: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Codes and counts are copied. Measurements stop short of their source, and so stay distinct."""
    copied = array[sources]
    if array.dtype.kind != "f":
        return copied
    has_codes = (array == array.round()).all() and len(np.unique(array, axis=0)) < len(array)
    return copied if has_codes else copied + _LEFT * (array[: len(sources)] - copied)


def take_rows(value: object, count: int, sources: np.ndarray) -> object:
    """An argument with these rows in each of its arrays that has ``count``.

    Of a graph only the ``points`` change, from which a model may compute a trend.
    """
    if count not in row_counts(value):
        return value
    if isinstance(value, NeighborGraph):
        moved = np.flatnonzero(sources != np.arange(len(sources)))
        points = value.points.clone()
        points[value.index[moved]] = value.points[value.index[sources[moved]]]
        graph = copy.copy(value)
        vars(graph)["points"] = points
        return graph
    if isinstance(value, Mapping):
        return {key: take_rows(part, count, sources) for key, part in value.items()}
    if dataclasses.is_dataclass(value):
        changed = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(changed, field.name, take_rows(getattr(value, field.name), count, sources))
        return changed
    if isinstance(value, list | tuple):
        if isinstance(value[0], str | int | float):
            return [value[row] for row in sources]
        parts = [take_rows(part, count, sources) for part in value]
        return getattr(value, "_make", type(value))(parts)
    return _take_from_array(value, sources)


def _take_from_array(value: object, sources: np.ndarray) -> object:
    if isinstance(value, Tensor) and value.layout == torch.strided:
        return torch.from_numpy(_overwritten(value.numpy(force=True), sources)).to(value.device)
    if isinstance(value, np.ndarray):
        return _overwritten(value, sources)
    if hasattr(value, "iloc") and hasattr(value, "index"):
        copied = value.iloc[sources].set_axis(value.index[: len(sources)])
        if copied.ndim == 1 and copied.dtype.kind == "f":
            copied.iloc[:] = _overwritten(np.asarray(value), sources)
        for name in copied.select_dtypes("float") if copied.ndim == 2 else ():
            copied[name] = _overwritten(np.asarray(value[name]), sources)  # type: ignore[index]
        return copied
    return value[sources] if hasattr(value, "__getitem__") else value
