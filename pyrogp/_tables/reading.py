"""Reading the arguments of ``fit``."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.conversion import as_frame, as_inputs
from pyrogp._tables.coordinates import Coordinates, check_spacing
from pyrogp._tables.covariates import Coding
from pyrogp._tables.fitted_checks import check_fitted
from pyrogp._tables.indexes import align
from pyrogp._tables.schema import Schema
from pyrogp._tables.table import VECTORS, Table
from pyrogp._tables.vectors import find_groups, read_groups, read_response, read_vector
from pyrogp._util.inputs import ArrayLike, device_of
from pyrogp._util.maps import crs_of, shapes_of


def read_table(
    x: ArrayLike,
    y: ArrayLike,
    given: Mapping[str, ArrayLike | None],
    device: torch.device | None = None,
    dim: int | None = None,
    check_y: Callable[[Tensor, Mapping[str, Tensor]], None] | None = None,
    check_x: Callable[[Tensor], None] | None = None,
    every_group: bool = False,
) -> tuple[Schema, Table]:
    """Read the rows that have an observation, in an order that the user's does not affect.

    Args:
        x: Inputs of shape (n,) or (n, d).
        y: Observations of shape (n,). Rows in which it is missing are dropped.
        given: The other arguments by name, with None for those left out.
        device: Where the table goes; by default where the data is.
        dim: The number of columns that ``x`` must have, if the model requires one.
        check_y: Called with ``y`` and the columns, for all rows in the user's order, so that its errors name
            the user's rows. Where ``y`` is NaN the columns may hold anything.
        check_x: Called likewise with ``x``.
        every_group: Whether a group gets an effect even if none of its rows is observed.
    """
    device = device or device_of(x, y)
    arguments = {"y": y} | {name: value for name, value in given.items() if value is not None}
    frames = {name: as_frame(value, name) for name, value in arguments.items()}
    frames = align({"x": as_inputs(x, "x")} | frames)
    x_frame = frames.pop("x")
    y_frame = frames.pop("y")

    coordinates = Coordinates.of(x_frame)
    inputs = coordinates.read(x_frame, dim).detach().to(device)
    response, classes = read_response(y_frame, len(inputs))
    response = response.to(device)
    observed = ~response.isnan().cpu().numpy()
    if coordinates.kind == "numbers":
        check_spacing(x_frame, inputs)
    _check_enough(inputs, observed)
    if check_x is not None:
        check_x(inputs)

    levels = {} if classes is None else {"y": classes}
    codings = {}
    columns = {}
    for name, frame in frames.items():
        if name in VECTORS:
            values = read_vector(frame, observed)
        elif name == "groups":
            levels[name] = find_groups(frame, observed | every_group)
            values = read_groups(frame, levels[name], observed)
        else:
            codings[name] = Coding.of(frame, observed)
            values = codings[name].read(frame, observed)
        columns[name] = values.detach().to(device)
    if check_y is not None:
        check_y(response, columns)

    schema = Schema(
        names=x_frame.names,
        x_name=x_frame.series_name,
        y_name=y_frame.headers[0] if y_frame.headers else None,
        coordinates=coordinates,
        codings=codings,
        levels=levels,
        has_shapes=shapes_of(x) is not None,
        crs=crs_of(x),
    )
    rows = _sorted_rows([inputs, response, *(columns[name] for name in sorted(columns))], observed)
    table = Table(inputs[rows], response[rows], rows, {name: value[rows] for name, value in columns.items()})
    check_fitted(table, {name: coding.labels for name, coding in codings.items()})
    return schema, table


def read_amounts(y: ArrayLike) -> Tensor:
    """Observations that must be numbers, in the user's order, with NaN where they are missing."""
    frame = as_frame(y, "y")
    values, classes = read_response(frame, frame.shape[0] if frame.shape else 1)
    if classes is not None:
        raise ValueError(f"y must hold amounts, but holds the classes {classes}.")
    return values


def _check_enough(x: Tensor, observed: np.ndarray) -> None:
    points = x.cpu().numpy()[observed]
    if len(points) == 0 or (points == points[0]).all():
        raise ValueError(
            f"x and y must hold observations at two or more distinct inputs, but {len(points)} of {len(x)} "
            f"rows are observed{', all at one input' if len(points) > 1 else ''}."
        )


def _sorted_rows(keys: list[Tensor], observed: np.ndarray) -> Tensor:
    """The numbers of the observed rows, sorted by the keys' first column, then by their second, and so on."""
    matrix = np.column_stack([key.cpu().numpy() for key in keys])
    order = np.lexsort(matrix.T[::-1])
    return torch.from_numpy(order[observed[order]]).to(keys[0].device)
