"""What a fit remembers of its table's labels, and reading the arguments of ``predict`` by them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pyrogp._tables.conversion import as_frame, as_inputs
from pyrogp._tables.coordinates import Coordinates, Seconds
from pyrogp._tables.covariates import Coding
from pyrogp._tables.dummies import check_indicators
from pyrogp._tables.frames import Frame
from pyrogp._tables.headers import as_rows, has_all, match_columns
from pyrogp._tables.indexes import align
from pyrogp._tables.new_checks import check_new
from pyrogp._tables.table import VECTORS, Table
from pyrogp._tables.vectors import read_groups, read_vector
from pyrogp._util.inputs import ArrayLike, as_points, column_names
from pyrogp._util.maps import check_same_crs, crs_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Schema:
    """The labels of the table that a model was fitted to.

    Attributes:
        names: The columns of ``x``, if it was a data frame.
        x_name: The name of ``x``, if it was a lone column.
        y_name: The name of ``y``, if it had one.
        coordinates: How ``x`` became numbers.
        codings: How each table of covariates became a matrix.
        levels: The levels of "groups", and of "y" if it held classes.
        released: Whether the fit was saved by a version that kept no schema. It then accepts all that it did.
        has_shapes: Whether ``x`` held shapely's points.
        crs: Their coordinate reference system, if they had one.
    """

    names: list[str] | None = None
    x_name: str | None = None
    y_name: str | None = None
    coordinates: Coordinates = field(default_factory=Coordinates)
    codings: dict[str, Coding] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    released: bool = False
    has_shapes: bool = False
    crs: str | None = None

    def state(self) -> dict[str, Any]:
        """The schema as JSON values."""
        return asdict(self)

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Schema:
        """The schema that has this ``state``."""
        coordinates = Coordinates(**state["coordinates"])
        codings = {argument: Coding(**coding) for argument, coding in state["codings"].items()}
        return cls(**{**state, "coordinates": coordinates, "codings": codings})

    @property
    def epoch(self) -> str | None:
        """The instant from which datetime inputs are counted in seconds. It is in UTC if there is a zone."""
        return self.coordinates.epoch

    @property
    def zone(self) -> str | None:
        """The time zone of datetime inputs."""
        return self.coordinates.zone

    def labels(self, argument: str) -> list[str]:
        """The names of a covariate matrix's columns, or the levels of "groups" or "y". Empty if unknown."""
        if argument in self.codings:
            return self.codings[argument].labels
        return list(self.levels.get(argument, []))

    def for_axis(self, x: Tensor) -> np.ndarray | pd.DatetimeIndex:
        """One-dimensional inputs in the user's form, which can be plotted or passed as ``x_new``."""
        return self.coordinates.for_axis(x)

    def read_new(
        self,
        fitted: Table,
        x_new: ArrayLike,
        given: Mapping[str, ArrayLike | None],
        optional: Collection[str] = (),
        periodic: bool = False,
        warn: bool = True,
    ) -> Table:
        """Read the rows to predict at, in the user's order and keeping the gradients of tensors.

        Args:
            fitted: The table that was read with this schema.
            x_new: The new inputs.
            given: The other arguments by name, with None for those left out. One row stands for all.
            optional: The arguments of the fit that may be left out.
            periodic: Whether the first input is a longitude in degrees.
            warn: Whether to warn of values that are on another scale than the fitted ones.
        """
        arguments = {name: value for name, value in given.items() if value is not None}
        _check_arguments(arguments, fitted, optional)
        dim = fitted.x[0].numel()
        headers = self.names if self.x_name is None else [self.x_name]
        frames = {"x_new": as_rows(self._new_inputs(x_new, headers), headers, dim)}
        for name, value in arguments.items():
            frames[name] = as_frame(value, name)
            if name in self.codings:
                coding = self.codings[name]
                frames[name] = as_rows(frames[name], coding.names, len(coding.levels))
        frames = align(frames)

        x_frame = frames.pop("x_new")
        if isinstance(x_new, Seconds):
            x = as_points(x_new, "x_new", dim)
        else:
            positions = match_columns(x_frame, headers, lenient=True, warn=not self.released)
            x = self.coordinates.read(x_frame.select(positions), dim)
        device = fitted.x.device
        columns = {name: self._read(frame, len(x), fitted).to(device) for name, frame in frames.items()}
        table = Table(x.to(device), columns=columns)
        if warn:
            labels = {name: self.codings[name].labels for name in columns if name in self.codings}
            in_seconds = self.coordinates.kind != "numbers"
            check_new(fitted, table, headers, labels, periodic, in_seconds)
        return table

    def _new_inputs(self, x_new: ArrayLike, headers: list[str] | None) -> Frame:
        """A GeoDataFrame stands for its points, unless the fit was to columns that it also has."""
        has_columns = headers is not None and has_all(column_names(x_new), headers)
        if has_columns and not self.has_shapes:
            return as_frame(x_new, "x_new")
        check_same_crs(self.crs, crs_of(x_new), "x_new")
        return as_inputs(x_new, "x_new")

    def _read(self, frame: Frame, count: int, fitted: Table) -> Tensor:
        """One argument for ``count`` new rows."""
        argument = frame.argument
        needed = np.ones(count, dtype=bool)
        if len(frame) == 1:
            frame = frame.repeat(count)
        if argument in VECTORS:
            return read_vector(frame, needed)
        if argument == "groups":
            return read_groups(frame, self.levels[argument], needed)
        coding = self.codings[argument]
        positions = match_columns(frame, coding.names, lenient=coding.from_series, warn=not self.released)
        matrix = coding.read(frame.select(positions), needed)
        if not self.released:
            check_indicators(frame, positions, coding.labels, fitted.columns[argument])
        return matrix


def _check_arguments(given: Collection[str], fitted: Table, optional: Collection[str]) -> None:
    """Refuse arguments that the fit lacked, and demand those that it had."""
    for name in given:
        if name not in fitted.columns:
            had = list(fitted.columns) or "no covariates"
            raise ValueError(f"predict was given {name}, but the fit has {had}.")
    for name in fitted.columns:
        if name not in given and name not in optional:
            raise ValueError(f"The model was fitted with {name}, so predict needs {name}= for x_new.")
