"""Reading the inputs ``x`` and ``x_new``, which are numbers, or one column of datetimes or durations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.frames import Frame, as_numbers, contents, is_categorical, plain
from pyrogp._tables.times import check_zone, holds_times, read_times
from pyrogp._util.inputs import as_points, as_tensor, warn_about_data
from pyrogp._util.spacing import find_distortion
from pyrogp.results.panels import AxisLabels

if TYPE_CHECKING:
    import pandas as pd

_SECOND = np.timedelta64(1, "s")


class Seconds(np.ndarray):
    """Durations as plain numbers, which Matplotlib can plot and a fit to durations accepts."""


@dataclass(frozen=True)
class Coordinates:
    """How a fit's inputs became numbers. Times are counted in seconds.

    Attributes:
        kind: "numbers", "datetimes" or "durations".
        epoch: The earliest datetime, from which the others are counted.
        zone: The datetimes' time zone, if they had one.
        knows_zone: False for a fit that was saved without its zone, which reads naive times as UTC.
    """

    kind: str = "numbers"
    epoch: str | None = None
    zone: str | None = None
    knows_zone: bool = True

    @classmethod
    def of(cls, frame: Frame) -> Coordinates:
        """Find what the inputs of a fit hold."""
        for position, column in enumerate(frame.columns):
            if is_categorical(column) and contents(column) == "numbers":
                warn_about_data(
                    f"{frame.describe(position)} is categorical, but its values were used as "
                    "coordinates. Pass categories as covariates= or groups=, or convert them to numbers."
                )
        kind = _kind(frame)
        if kind != "datetimes":
            return cls(kind)
        instants, zone = read_times(frame.columns[0], frame.argument)
        known = instants[~np.isnat(instants)]
        return cls(kind, str(known.min()) if len(known) else "1970-01-01", zone)

    def read(self, frame: Frame, dim: int | None) -> Tensor:
        """Inputs as finite numbers of shape (n, d)."""
        if len(frame) == 0 and len(frame.shape) == 1:
            return torch.zeros(0, dim or 1, dtype=torch.float64, device="cpu")
        if frame.width == 0 or dim not in (None, frame.width):
            raise ValueError(
                f"{frame.argument} must have shape (rows, {dim or 'd'}), but has shape {frame.shape}."
            )
        if len(frame) == 0:
            return torch.zeros(frame.shape, dtype=torch.float64, device="cpu")
        if _kind(frame) != self.kind:
            raise ValueError(
                f"{frame.argument} must hold {self.kind}, with none missing, like the inputs of the fit."
            )
        if self.kind == "numbers":
            points = stack([_read_numbers(frame, position) for position in range(frame.width)])
        else:
            points = as_tensor(self._seconds(frame), frame.argument)[:, None]
        _check_points(frame, points.detach())
        return points

    def _seconds(self, frame: Frame) -> np.ndarray:
        import pandas as pd

        if self.kind == "durations":
            return pd.to_timedelta(plain(frame.columns[0])).to_numpy() / _SECOND
        instants, zone = read_times(frame.columns[0], frame.argument)
        if self.knows_zone:
            check_zone(frame, zone, self.zone)
        return (instants - np.datetime64(self.epoch)) / _SECOND

    def for_axis(self, x: Tensor) -> np.ndarray | pd.DatetimeIndex:
        """One-dimensional inputs in the user's form."""
        if self.kind == "durations":
            return x.numpy(force=True).view(Seconds)
        return AxisLabels(epoch=self.epoch, zone=self.zone).along(x)


def stack(columns: list[Tensor]) -> Tensor:
    """Columns side by side, on the accelerator if any is there."""
    device = next((column.device for column in columns if column.device.type != "cpu"), "cpu")
    return torch.stack([column.to(device) for column in columns], 1)


def unwrapped(points: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Points with longitudes within 180° of others' circular mean, which keeps a region in one piece."""
    center = np.degrees(np.angle(np.exp(1j * np.radians(around[:, 0])).mean()))
    return np.column_stack([(points[:, 0] - center + 180) % 360 - 180 + center, points[:, 1:]])


def _check_points(frame: Frame, points: Tensor) -> None:
    try:
        as_points(points, frame.argument)
    except ValueError as error:
        if frame.headers is None:
            raise
        position = int(points.isfinite().all(0).int().argmin())
        raise ValueError(f"{error} The first gaps are in {frame.headers[position]!r}.") from None


def check_spacing(frame: Frame, points: Tensor) -> None:
    """Warn of inputs that are dates written as digits, or that float32 has merged."""
    if found := find_distortion(points.numpy(force=True)):
        position, doubt = found
        name = "" if frame.series_name is None else f" ({frame.series_name!r})"
        warn_about_data(f"{frame.describe(position)}{name} {doubt}")


def _kind(frame: Frame) -> str:
    kinds = {"datetimes" if holds_times(column) else contents(column) for column in frame.columns}
    times = kinds & {"datetimes", "durations"}
    if times and frame.width > 1:
        raise ValueError(
            "Datetimes and durations serve only as a single input. Convert that column to numbers, such as "
            "days."
        )
    return times.pop() if times else "numbers"


def _read_numbers(frame: Frame, position: int) -> Tensor:
    column = frame.columns[position]
    try:
        return as_numbers(column, frame.describe(position))
    except ValueError as error:
        if contents(column) != "text":
            raise
        raise ValueError(
            f"{error} Pass categories as covariates= or groups=, and convert dates that do not start with "
            "the year by pandas.to_datetime with their format."
        ) from None
