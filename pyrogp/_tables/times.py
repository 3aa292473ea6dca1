"""Datetimes, dates, periods and ISO 8601 strings, as instants and a time zone."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyrogp._tables.frames import Column, Frame, contents, filled
from pyrogp._util.inputs import warn_about_data

if TYPE_CHECKING:
    import pandas as pd

_ISO_DATE = r"\s*\d{4}[-/]\d\d?([-/]\d|\s*$)"  # With the year first, day and month cannot be confused.


class Times(NamedTuple):
    """Instants, to a microsecond or finer. They are in UTC if there is a ``zone``, and else as given."""

    instants: np.ndarray
    zone: str | None


def holds_times(column: Column) -> bool:
    """Whether a column holds datetimes of any kind, or mostly strings that start with a year and a month."""
    kind = contents(column)
    if kind != "text":
        return kind == "datetimes"
    values = filled(column).dropna()
    return bool(2 * values.astype(str).str.match(_ISO_DATE).sum() > len(values))


def read_times(column: Column, argument: str) -> Times:
    """Read a column of times. A date or a period stands for its start."""
    import pandas as pd

    values = filled(column)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype.kind != "M":
        values = _parse(values, argument)
    zone = None
    if values.dt.tz is not None:
        zone = _zone_name(values)
        values = values.dt.tz_convert(None)
    instants = values.to_numpy()
    return Times(instants.astype(np.promote_types(instants.dtype, "datetime64[us]")), zone)


def _parse(values: pd.Series, argument: str) -> pd.Series:
    """Convert strings and Python objects, whose offsets from UTC may differ, as in summer and winter."""
    import pandas as pd

    items = values.astype(object).where(values.notna(), None)
    for row, item in enumerate(items):
        if isinstance(item, str) and not re.match(_ISO_DATE, item):
            raise ValueError(
                f"{argument} holds dates, but is {item!r} in row {row}. Drop that row, or write its date "
                "with the year first."
            )
    try:
        stamps = [item.start_time if isinstance(item, pd.Period) else pd.Timestamp(item) for item in items]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} holds a date that cannot be read ({error}).") from None
    zones = [stamp.tzinfo for stamp in stamps if stamp is not pd.NaT]
    zoned = [zone for zone in zones if zone is not None]
    if zoned and len(zoned) < len(zones):
        raise ValueError(f"{argument} mixes times with and without a time zone. Give all of them one.")
    utc = pd.Series(pd.to_datetime(stamps, utc=True))
    local_zone = next((zone for zone in zoned if str(zone) != "UTC"), "UTC")
    return utc.dt.tz_convert(local_zone if zoned else None)


def _zone_name(values: pd.Series) -> str:
    """A name that pandas can read back: the zone's own, or else its offset from UTC."""
    import pandas as pd

    name = str(values.dt.tz)
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        offsets = (stamp.utcoffset() for stamp in values.dropna())
        return str(datetime.timezone(next(offsets, datetime.timedelta(0))))
    return name


def check_zone(frame: Frame, zone: str | None, fitted_zone: str | None) -> None:
    """Refuse new times that have a zone if the fitted ones had none, and the reverse.

    UTC is let through, as is a NumPy array, since NumPy has no zones and pandas hands it UTC.
    """
    argument = frame.argument
    if (zone is None) == (fitted_zone is None) or fitted_zone == "UTC":
        return
    if zone == "UTC":
        warn_about_data(
            f"{argument} is in UTC, but the times of the fit had no time zone, so they were taken to be in "
            "UTC too. If they were local times, convert to that zone and then drop it."
        )
    elif zone is not None:
        raise ValueError(
            f"{argument} is in the time zone {zone}, but the times of the fit had none. Convert it to the "
            "zone that they were in and then drop the zone, as pandas' tz_localize(None) does."
        )
    elif frame.from_numpy:
        warn_about_data(
            f"{argument} holds NumPy datetimes, which were read as UTC, but the fit is in the time zone "
            f"{fitted_zone}. Pass times with a zone to leave no doubt."
        )
    else:
        raise ValueError(
            f"{argument} has no time zone, but the times of the fit are in {fitted_zone}. Give it one, as "
            f"pandas' tz_localize({fitted_zone!r}) does."
        )
