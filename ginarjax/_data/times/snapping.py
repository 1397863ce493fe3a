"""Dates that miss their calendar by a little, moved to the nearest date on it."""

import numpy as np
import pandas as pd
from pandas.tseries.offsets import BaseOffset

from ..notices import counted, warn
from . import calendar
from .calendar import Freq, as_offset, is_under_a_day, time_label, wall_clock
from .periods import grid

_DAY = pd.Timedelta(days=1).as_unit("s")
_DAYS_IN_A_MONTH = 365.25 / 12


def _usual_calendar(times: pd.DatetimeIndex) -> tuple[pd.Timestamp, BaseOffset]:
    """A time on the calendar that most of these distinct, sorted times follow, and that calendar's step."""
    gap = (times[1:] - times[:-1]).sort_values()[(len(times) - 1) // 2]
    months = round(gap / _DAY / _DAYS_IN_A_MONTH)
    clock = wall_clock(times)
    if (
        months
        and abs(gap / _DAY - months * _DAYS_IN_A_MONTH) < 3
        and clock.day_of_week.value_counts().iloc[0] < 0.6 * len(times)
    ):
        days = pd.Index(np.where(clock.day == clock.days_in_month, 31, clock.day))
        day = int(days.value_counts().index[0])
        return clock[days == day][0], pd.DateOffset(months=months, day=day)
    by_clock = gap > 0.9 * _DAY
    gap = gap.round("D") if by_clock else gap
    times = clock if by_clock else times
    phases = (times - times[0]) % gap
    anchor = times[phases == phases.value_counts().index[0]][0]
    return anchor, pd.offsets.Day(gap.days) if by_clock else as_offset(gap)


def _nearest(times: pd.DatetimeIndex, freq: Freq | None) -> pd.DatetimeIndex:
    """For each distinct, sorted time, the nearest on the calendar of `freq`, or on the one that most of them follow."""
    anchor, step = _usual_calendar(times)
    # A `freq` that is much longer than the usual gap is for summing, and is not the times' own step.
    if freq is not None and not is_under_a_day(step):
        given = as_offset(freq)
        start = given.rollback(anchor)
        if not is_under_a_day(given) and start + given - start < 1.5 * (anchor + step - anchor):
            anchor = start
            step = given
    calendar.regular(times, step)
    keys = (times if is_under_a_day(step) else wall_clock(times)).as_unit("us")
    dates = grid(anchor, step, keys, anchor + 2 * step - anchor)
    dates = dates[dates.get_indexer(keys, "nearest")]
    return calendar.localised(dates, times.tz) if times.tz is not None and dates.tz is None else dates


def has_misdated(times: pd.Index, freq: Freq | None) -> bool:
    """Whether moving the times that are off the calendar would mend it, with no two of them becoming one."""
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans or len(distinct := times.unique().sort_values()) < 4:
        return False
    try:
        nearest = _nearest(distinct, freq)
    except ValueError:
        return False
    moved = (nearest != distinct).mean()
    # Without a `freq`, only most of the times can show what the calendar is.
    return bool(nearest.is_unique and 0 < moved <= (1 / 3 if freq is None else 1))


def snapped(times: pd.Index, freq: Freq | None) -> pd.Index:
    """The times, with each that is off the calendar moved to the nearest date on it."""
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError("snap_dates=True moves dates, and these times are none; leave it out")
    codes, distinct = pd.factorize(times, sort=True)
    if len(distinct) < 2:
        return times
    nearest = _nearest(distinct, freq)
    if len(moved := np.flatnonzero(nearest != distinct)):
        first = f"{time_label(distinct[moved[0]])} to {time_label(nearest[moved[0]])}"
        warn(f"{counted(len(moved), 'date')} moved to the nearest on the calendar, the first from {first}")
    return nearest[codes].rename(times.name)
