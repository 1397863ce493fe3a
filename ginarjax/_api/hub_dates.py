"""The dates of a hub's table: the last day of each period, and the horizon that it has from the reference date."""

import datetime
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._data.notices import warn
from .._data.panel import Panel
from .._data.times import calendar
from .._data.times.calendar import time_label
from .._data.times.indexes import is_timed

ReferenceDate: TypeAlias = str | int | datetime.date | pd.Period | np.datetime64 | None

_DAY = pd.Timedelta(days=1)
_MONDAY = 0
_SATURDAY = 5


class Schedule(NamedTuple):
    """A run of times, from that of the latest count on."""

    #: As the series has them.
    times: pd.Index
    #: As a hub has them.
    end_dates: pd.Index
    #: The position of the time whose horizon is 0.
    reference: int


def steps_behind(panel: Panel) -> Int[np.ndarray, " series"]:
    """How many steps each series ends before the latest one does. Series without comparable times have 0."""
    ends = panel.time_start + panel.length
    groups = {number: panel.calendar == number for number in np.unique(panel.calendar).tolist()}
    calendars = {number: panel.calendars[number][: ends[members].max()] for number, members in groups.items()}
    behind = np.zeros(len(panel), int)
    if not all(map(is_timed, calendars.values())):
        return behind
    try:
        latest = max(times[-1] for times in calendars.values())
    except (TypeError, ValueError):
        return behind
    for number, members in groups.items():
        behind[members] = len(calendar.continued_to(calendars[number], latest)) - ends[members]
    return behind


def schedule(times: pd.Index, steps: int, dated_by: str, wanted: ReferenceDate) -> Schedule:
    """The schedule for `times`, which run from the latest count to one step past the forecast.

    That further time gives the end of the last period.

    The reference date `wanted` must be the first of them, or one of the `steps` after it.
    """
    if isinstance(times, pd.PeriodIndex):
        labels = times.to_timestamp(how="start")
        dated_by = "start"
    else:
        labels = times
    if not isinstance(labels, pd.DatetimeIndex):
        time = None if wanted is None else _parsed(wanted, labels)
        return Schedule(times[:-1], labels[:-1], _position(labels[: steps + 1], time, wanted))
    reference = None if wanted is None else pd.Timestamp(_parsed(wanted, labels))
    clock = calendar.wall_clock(labels)
    step = calendar.step_of(labels) if isinstance(times, pd.DatetimeIndex) else times.freq
    if (clock[1:] - clock[:-1]).min() < _DAY - pd.Timedelta(hours=1):
        if reference is not None and labels.tz is not None and reference.tz is None:
            reference = reference.tz_localize(labels.tz, ambiguous=True, nonexistent="shift_forward")
        return Schedule(times[:-1], labels[:-1], _position(labels[: steps + 1], reference, wanted))

    days = clock.normalize()
    reference = None if reference is None else reference.tz_localize(None).normalize()
    last_days = {"start": days[1:] - _DAY, "end": days[:-1]}
    if isinstance(step, pd.offsets.BusinessDay) or last_days["start"].equals(last_days["end"]):
        # A working day ends on its own date, even if days off follow it.
        dated_by = "end"
    end_dates = last_days[dated_by or _reading(last_days, reference)]
    if reference in days[: steps + 1] and reference not in end_dates:
        reference = end_dates[days.get_loc(reference)]
        warn(f"reference_date={wanted!r} begins a period, and a hub takes its last day, {time_label(reference)}")
    return Schedule(times[:-1], end_dates, _position(end_dates[: steps + 1], reference, wanted))


def _parsed(wanted: ReferenceDate, times: pd.Index) -> pd.Timestamp | pd.Timedelta | int:
    """The user's reference date as a time of the kind of these."""
    try:
        if isinstance(times, pd.TimedeltaIndex):
            return pd.Timedelta(wanted)
        if not isinstance(times, pd.DatetimeIndex):
            return int(str(wanted).removesuffix(".0"))
        date = wanted.end_time.floor("s") if isinstance(wanted, pd.Period) else pd.Timestamp(wanted)
        if date is not pd.NaT:
            return date
    except (TypeError, ValueError):
        pass
    raise ValueError(f"reference_date={wanted!r} is not a time like the series' own, such as {time_label(times[0])}")


def _reading(last_days: dict[str, pd.DatetimeIndex], reference: pd.Timestamp | None) -> str:
    """Whether dates are the "start" or the "end" of their periods, where the data did not say.

    `last_days` has the periods' last days under each reading.
    """
    days = last_days["end"]
    is_weekly = ((last_days["start"] + _DAY - days).days % 7 == 0).all()
    if days.is_month_end.all() or (is_weekly and days[0].day_of_week == _SATURDAY):
        return "end"
    if (days.day == 1).all():
        return "start"
    first = time_label(days[0])
    other = time_label(last_days["start"][0])
    if is_weekly and days[0].day_of_week == _MONDAY:
        if reference not in days:
            return "start"
        warn(
            f"the reference date is a Monday, so the periods are taken to end on Mondays; if {first} begins one, "
            f"pass a Sunday, such as reference_date={other!r}"
        )
        return "end"
    if reference is None:
        warn(
            f"nothing shows whether {first} ends its period or begins it, and it is taken to end it; to confirm that, "
            f"pass reference_date={first!r}, and if it begins it, reference_date={other!r}"
        )
        return "end"
    for reading, dates in last_days.items():
        if reference in dates:
            return reading
    raise ValueError(
        f"the reference date {time_label(reference)} is the last day of none of the periods forecast; if {first} ends "
        f"its period, pass reference_date={first!r} or a later such day, and if it begins it, reference_date={other!r}"
    )


def _position(dates: pd.Index, reference: object, wanted: ReferenceDate) -> int:
    """Where the reference lies among the dates; 0 if there is none. `wanted` is how the user wrote it."""
    if reference is None:
        return 0
    matches = np.flatnonzero(dates == reference)
    if not len(matches):
        raise ValueError(
            f"reference_date={wanted!r} must be the last time, {time_label(dates[0])}, or one of those forecast, "
            f"which run to {time_label(dates[-1])}, such as reference_date={time_label(dates[1])!r}"
        )
    return int(matches[0])
