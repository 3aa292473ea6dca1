"""The data among a model's arguments."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyrogp._program.observations import BoundModel
from pyrogp._util.inputs import is_reordered, warn_about_data
from pyrogp._util.maps import load_shapely, shapes_of
from pyrogp.geometry import Adjacency, Grid, Mesh, NeighborGraph

_ROUNDING = 1e-6  # Data that were cast to float32 are still the same data.


def _parts(value: object) -> list[object] | None:
    """What a container among a model's arguments holds, or None if it is no container."""
    if isinstance(value, functools.partial):
        inner = [value.func] if isinstance(value.func, BoundModel) else []
        return [*inner, *value.args, value.keywords]
    if isinstance(value, NeighborGraph):
        return [value.points, value.index]
    if isinstance(value, Adjacency):
        return [value.edges, value.num_nodes]
    if isinstance(value, Mesh):
        return [value.vertices, value.triangles]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    if isinstance(value, Mapping):
        return [value[key] for key in sorted(value, key=str)]
    if hasattr(value, "columns"):
        return [value[column] for column in sorted(value.columns, key=str)]  # type: ignore[index]
    if (shapes := shapes_of(value)) is not None:
        return [load_shapely().get_coordinates(shapes)]
    if isinstance(value, list | tuple):
        return list(value)
    return None


def leaves(value: object) -> Iterator[np.ndarray | str | float]:
    """The arrays, numbers and strings among a model's arguments. Other objects are passed over."""
    parts = _parts(value)
    if parts is not None:
        for part in parts:
            yield from leaves(part)
    elif isinstance(value, str | int | float):
        yield value
    elif isinstance(value, Tensor):
        if not value.requires_grad:
            yield value.numpy(force=True) if value.layout == torch.strided else _stored_entries(value)
    elif hasattr(value, "__array__"):
        yield np.asarray(value)


def places(value: object) -> list[Tensor]:
    """The points (..., d) of each grid, mesh and graph in a model's arguments: a graph's sites, and rows."""
    if isinstance(value, Grid):
        return [value.points.reshape(*value.shape, -1).cpu()]
    if isinstance(value, Mesh):
        return [value.points]
    if isinstance(value, NeighborGraph):
        has_repeats = len(value.index) > value.num_sites
        return [value.points.cpu(), value.points[value.index].cpu()] if has_repeats else [value.points.cpu()]
    if isinstance(value, Mapping | list | tuple):
        return [points for part in _parts(value) or [] for points in places(part)]
    return []


def warn_of_row_orders(arguments: Sequence[object]) -> None:
    """Warn of pandas arguments whose indexes have the same labels in different orders."""
    indexes = [each.index for each in arguments if hasattr(each, "iloc") and hasattr(each, "index")]
    if any(is_reordered(first, second) for first, second in itertools.combinations(indexes, 2)):
        warn_about_data(
            "Two of the model's pandas arguments have the same index in different orders, but a Pyro model "
            "pairs rows by position. Take them from one table, or reindex one by the other."
        )


def _stored_entries(sparse: Tensor) -> np.ndarray:
    entries = sparse.to_sparse_coo().coalesce()
    return np.append(entries.indices().numpy(force=True), entries.values().numpy(force=True))


def checksums(arguments: object) -> list[float]:
    """For each array of numbers among a model's arguments, a number that depends on its values and order."""
    found = []
    for leaf in leaves(arguments):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
            values = np.nan_to_num(leaf.astype(np.float64).ravel(), posinf=0.0, neginf=0.0)
            size = np.linalg.norm(values)
            found.append(float(values @ np.cos(np.arange(len(values))) / size) if size else 0.0)
    return found


def have_changed(before: list[float], now: list[float]) -> bool:
    """Whether some checksums differ. Arguments that come in another form cannot be compared."""
    return len(before) == len(now) and not np.allclose(sorted(before), sorted(now), rtol=0, atol=_ROUNDING)
