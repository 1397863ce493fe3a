"""The time zone of times that were written with their offsets from UTC."""

import datetime
import zoneinfo
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..notices import warn
from . import calendar

#: Of the many zones that share their offsets, these well-known ones are tried first.
_LIKELIEST = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago", "America/Denver"),
    *("America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)


def _names() -> Iterator[str]:
    yield from _LIKELIEST
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def on_written_clock(instants: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Instants in UTC, converted to a zone in which they show the `clock` that they were written with."""
    offsets = clock - instants.tz_localize(None)
    _, examples = np.unique(offsets.asi8, return_index=True)
    if len(examples) == 1:
        return instants.tz_convert(datetime.timezone(offsets[0].to_pytimedelta()))
    probes = [(instants[i].to_pydatetime(warn=False), offsets[i]) for i in examples]
    for name in _names():
        zone = zoneinfo.ZoneInfo(name)
        if all(instant.astimezone(zone).utcoffset() == offset for instant, offset in probes):
            local = instants.tz_convert(name)
            if (local.tz_localize(None) == clock).all():
                warn(f"the times' offsets from UTC change as those of {name} do, so they are given that time zone")
                return local
    warn("the times' offsets from UTC are those of no one time zone, so they are converted to UTC")
    return instants


def as_local_dates(stamps: Sequence[pd.Timestamp]) -> pd.DatetimeIndex:
    """The timestamps as an index that keeps their clock, whatever offsets they have."""
    dates = calendar.as_dates(list(stamps))
    if dates.tz is None or dates.hasnans:
        return dates
    return on_written_clock(dates, calendar.as_dates([stamp.tz_localize(None) for stamp in stamps]))
