"""Regular time indexes: finding the step between times, filling their gaps and continuing them."""

import contextlib
import re
from collections.abc import Iterator
from datetime import tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.tseries.offsets import BaseOffset

from ..words import WEEKDAYS, weekday_number

Time: TypeAlias = pd.Timestamp | pd.Period | pd.Timedelta | int
#: A step between times as users give it.
Freq: TypeAlias = str | int | BaseOffset | pd.Timedelta

#: The limit on the points of one series.
LONGEST_SERIES = 10_000_000
#: The limit on the cells of a table.
MOST_CELLS = 200_000_000
_SECOND = pd.Timedelta(seconds=1).as_unit("s")


_DAY = np.timedelta64(1, "D")
#: Words, and the codes that pandas 3 dropped.
_ALIASES = {"hour": "h", "day": "D", "week": "W", "month": "MS", "quarter": "QS", "year": "YS"}
_ALIASES |= {"H": "h", "T": "min", "M": "ME", "Q": "QE", "Y": "YE", "A": "YE", "d": "D", "w": "W"}


class TimeError(ValueError):
    """Times that cannot be read, or fit no regular calendar. `row` is the position of the first one at fault."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class _WeeksOfYear(pd.DateOffset):
    """Weeks that begin anew on each 1 January. pandas has no such step, so `_date_range` lays them out."""

    #: With 52 the last week has 8 or 9 days, and with 53 it has 1 or 2.
    per_year = 52
    freqstr = "weeks from 1 January"


class _WeeksOfYearWithRest(_WeeksOfYear):
    per_year = 53


def weeks_of_year(days: pd.DatetimeIndex) -> BaseOffset | None:
    """The step of dates that are weeks counted from each 1 January; None if they are not, or are plain weeks too."""
    if (days[:50].day_of_year % 7 != 1).any() or (days.day_of_year % 7 != 1).any():
        return None
    if days.day_of_week.nunique() < 2 or days.day_of_year.nunique() < 5:
        return None
    return (_WeeksOfYearWithRest if days.day_of_year.max() == 365 else _WeeksOfYear)(weeks=1)


def time_label(time: object) -> str:
    """A time as people write it."""
    if isinstance(time, pd.Timestamp) and not (time.hour or time.minute or time.second or time.microsecond):
        return str(time.date())
    return str(time)


def _open_days(text: str) -> list[str]:
    """The weekdays that a text like "Mon-Thu,Sat" lists, or none if it is no such text."""
    days: set[int] = set()
    for span in re.split("[ ,]+", text.strip()):
        first, last = (weekday_number(span.split("-")[end]) for end in (0, -1))
        if first is None or last is None:
            return []
        days.update((first + i) % 7 for i in range((last - first) % 7 + 1))
    return [WEEKDAYS[day][:3] for day in sorted(days)]


def as_offset(freq: Freq) -> BaseOffset:
    """The forward step for a pandas frequency, a word such as `week`, or open days such as `Mon-Sat`."""
    if isinstance(freq, str):
        if len(days := _open_days(freq)) > 1:
            return pd.offsets.CustomBusinessDay(weekmask=" ".join(days))
        freq = re.sub(r"^(\d*)(\w+)$", lambda match: match[1] + _ALIASES.get(match[2], match[2]), freq)
    try:
        step = pd.tseries.frequencies.to_offset(freq)
    except (ValueError, TypeError):
        raise ValueError(f"freq must be a step such as 'D', 'W-MON', 'MS' or 'Mon-Sat', not {freq!r}") from None
    if not step.n:
        raise ValueError("freq must not be a step of 0")
    return step if step.n > 0 else -step


def localised(clock: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Clock times in a zone. A time that summer time skips takes the next instant, and a repeated one the first."""
    return clock.tz_localize(zone, nonexistent="shift_forward", ambiguous=np.ones(len(clock), bool))


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times without their zone. A day that summer time begins at 01:00 still begins at midnight."""
    clock = times.tz_localize(None)
    if times.tz is None or not (clock.hour == 1).any():
        return clock
    return clock.where(localised(clock.normalize(), times.tz) != times, clock.normalize())


def common_step(times: pd.Index, ticks: Int[np.ndarray, " n"], follows: Bool[np.ndarray, " n-1"]) -> int:
    """The shortest gap between successive ticks, of which every other gap must be a multiple."""
    gaps = np.where(follows, np.diff(ticks), 0)
    if not gaps.any():
        return 1
    step = int(gaps[gaps > 0].min())
    if (gaps % step).any():
        usual = np.median(gaps[gaps > 0])
        row = int(np.argmax((gaps > 0) & (gaps % usual != 0))) + 1
        raise TimeError(
            f"the times are not evenly spaced: {time_label(times[row])} follows {time_label(times[row - 1])}", row
        )
    return step


def _rules(days: pd.DatetimeIndex) -> Iterator[BaseOffset]:
    """The rules, such as the last working day of each month, that could give these distinct days."""
    first = days[0]
    offsets = pd.offsets
    yield from (offsets.BMonthEnd(), offsets.BMonthBegin(), offsets.LastWeekOfMonth(weekday=first.day_of_week))
    if first.day <= 28:
        yield offsets.WeekOfMonth(week=(first.day - 1) // 7, weekday=first.day_of_week)
    for middle in days.day[(days.day > 1) & (days.day < 28)][:1].tolist():
        yield from (offsets.SemiMonthBegin(day_of_month=middle), offsets.SemiMonthEnd(day_of_month=middle))


def date_step(times: pd.DatetimeIndex, follows: Bool[np.ndarray, " n-1"]) -> BaseOffset | pd.Timedelta:
    """The step between sorted dates. `follows[i]` says whether time i + 1 is of the same series as time i."""
    clock = wall_clock(times)
    days = clock.normalize()
    if (clock - days).nunique() > 1:
        return pd.Timedelta(common_step(times, times.asi8, follows), unit=times.unit)
    month_ends = (days.day == days.days_in_month).all()
    month_ticks = np.asarray(12 * days.year + days.month)
    day = int(days.day.max())
    if len(times) > 1 and (days.day == np.minimum(day, days.days_in_month)).all():
        months = common_step(times, month_ticks, follows)
        if month_ends or day == 1:
            return pd.offsets.MonthEnd(months) if month_ends else pd.offsets.MonthBegin(months)
        # Without its day, a step from the 30th would stay on the 28th after February.
        return pd.DateOffset(months=months, day=day) if day > 28 else pd.DateOffset(months=months)
    if (weeks := weeks_of_year(days)) is not None:
        return weeks
    try:
        step = common_step(times, np.asarray((days - days[0]) // _DAY), follows)
    except TimeError:
        for rule in _rules(distinct := days.unique()):
            with contextlib.suppress(TimeError):
                if all(map(rule.is_on_offset, distinct)):
                    return rule if hasattr(rule, "day_of_month") else common_step(times, month_ticks, follows) * rule
        raise
    # A few weekdays can miss a weekend by chance.
    if step == 1 and (days.day_of_week < 5).all() and days.nunique() >= 10:
        return pd.offsets.BDay()
    return pd.offsets.Week(step // 7, weekday=int(days.day_of_week[0])) if step % 7 == 0 else pd.offsets.Day(step)


def as_dates(stamps: list[pd.Timestamp]) -> pd.DatetimeIndex:
    """The timestamps as an index, in UTC if any has a zone.

    Left alone, pandas 2 picks nanoseconds, which hold only the years 1677 to 2262.
    """
    zoned = any(stamp.tzinfo for stamp in stamps)
    try:
        return pd.to_datetime(stamps, utc=zoned)
    except pd.errors.OutOfBoundsDatetime:
        ticks = np.array([stamp.to_datetime64() for stamp in stamps], "datetime64[us]")
        return pd.DatetimeIndex(ticks, tz="UTC" if zoned else None)


def _widened(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The times in microseconds, if that loses nothing. Nanoseconds overflow at a span of 292 years, and in 2262."""
    return times.as_unit("us") if times.unit == "ns" and not (times.asi8 % 1000).any() else times


def is_under_a_day(step: BaseOffset) -> bool:
    return isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)


def _date_range(times: pd.DatetimeIndex, step: Freq, periods: int | None = None) -> pd.DatetimeIndex:
    """The calendar from the first of these times to the last or for `periods`, in their unit if that can hold it."""
    wide = times if isinstance(step, pd.offsets.Nano) else _widened(times)
    step = as_offset(step)
    ends = wide[[wide.argmin(), wide.argmax()]]
    # Days and longer steps keep the time on the clock, which summer time can skip or repeat.
    by_clock = times.tz is not None and not is_under_a_day(step)
    first, last = wall_clock(ends) if by_clock else ends
    if per_year := getattr(step, "per_year", 0):
        years = np.arange(first.year, last.year + (periods or 0) // per_year + 2) - 1970
        weeks = np.arange(per_year) * np.timedelta64(7, "D")
        days = years.astype("datetime64[Y]").astype("datetime64[D]")[:, None] + weeks
        dates = pd.DatetimeIndex(days.ravel(), name=times.name).as_unit(wide.unit) + (first - first.normalize())
        dates = dates[dates >= first][:periods] if periods else dates[(dates >= first) & (dates <= last)]
    else:
        dates = pd.date_range(first, None if periods else last, periods, step, name=times.name, unit=wide.unit)
    if by_clock:
        dates = localised(dates, times.tz)
        with contextlib.suppress(Exception):  # Each library of time zones has its own error for a skipped time.
            dates = pd.DatetimeIndex(dates, freq=step)
    with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
        return dates.as_unit(times.unit)
    return dates


def regular(times: pd.Index, freq: Freq | None = None, follows: Bool[np.ndarray, " n-1"] | None = None) -> pd.Index:
    """The calendar from the first of these times to the last.

    They are sorted within each series, and `follows[i]` says whether time i + 1 is of the same series as time i.
    """
    follows = np.ones(len(times) - 1, bool) if follows is None else follows
    first = times.min()
    last = times.max()
    if isinstance(times, pd.DatetimeIndex):
        wide = _widened(times)
        first = wide.min().tz_localize(None)
        last = wide.max().tz_localize(None)
        step = as_offset(date_step(wide, follows) if freq is None else freq)
        if type(step) is pd.DateOffset and [*step.kwds] == ["months"] and first.day > 28 and wide.day.nunique() == 1:
            step = pd.DateOffset(step.n, months=step.months, day=first.day)
        # A quotient of two Timedeltas is taken in the finer of their units.
        stride = max((first + step + step - (first + step)) / _SECOND, 1e-9)
        _check_length((last - first) / _SECOND / stride, first, last)
        return _date_range(times, step)
    if isinstance(times, pd.PeriodIndex):
        _check_length(np.ptp(times.asi8), first, last)
        return pd.period_range(first, last, freq=times.freq, name=times.name)
    if isinstance(times, pd.TimedeltaIndex):
        step = pd.Timedelta(common_step(times, times.asi8, follows), times.unit) if freq is None else _duration(freq)
        _check_length((last - first) / step, first, last)
        return pd.timedelta_range(first, last, freq=step, name=times.name, unit=times.unit)
    if freq is not None and not str(freq).isdigit():
        raise ValueError(f"the times are whole numbers, so freq must be one too, not {freq!r}")
    step = int(freq or 0) or common_step(times, times.to_numpy(np.int64), follows)
    _check_length((int(last) - int(first)) // step, first, last)
    return pd.RangeIndex(first, last + 1, step, name=times.name)


def _duration(freq: Freq) -> pd.Timedelta:
    if not isinstance(step := as_offset(freq), pd.offsets.Tick | pd.offsets.Day):
        raise ValueError(f"the times are durations, so freq must be one too, such as 'h' or '7D', not {freq!r}")
    return pd.Timedelta(step.nanos, "ns")


def _check_length(steps: float, first: Time, last: Time) -> None:
    if steps >= LONGEST_SERIES:
        raise TimeError(
            f"{time_label(first)} to {time_label(last)} is {steps:,.0f} steps; the limit is {LONGEST_SERIES:,}"
        )


def place(times: pd.Index, freq: Freq | None = None) -> tuple[pd.Index, Int[np.ndarray, " n"]]:
    """The calendar of one series' times, which may come in any order, and their positions on it."""
    if times.hasnans:
        row = int(np.argmax(times.isna()))
        raise TimeError(f"the time at position {row} is missing", row)
    if not times.is_unique:
        row = int(np.argmax(times.duplicated()))
        raise TimeError(f"the time {time_label(times[row])} appears twice", row)
    order = times.argsort()
    try:
        calendar = regular(times[order], freq or getattr(times, "freq", None))
    except TimeError as error:
        raise TimeError(str(error), int(order[error.row])) from None
    positions = calendar.get_indexer(times)
    if (positions < 0).any():
        row = int(np.argmin(positions))
        start = (
            f"of the given step, from {time_label(calendar[0])}"
            if freq and len(calendar)
            else f"that starts at {time_label(times.min())}"
        )
        raise TimeError(f"the time {time_label(times[row])} is off the calendar {start}", row)
    return calendar, positions


def is_dated(index: pd.Index) -> bool:
    """Whether an index holds dates, periods or durations."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def step_of(calendar: pd.DatetimeIndex) -> BaseOffset:
    return calendar.freq or as_offset(date_step(_widened(calendar), np.ones(len(calendar) - 1, bool)))


def continued_to(calendar: pd.Index, last: Time) -> pd.Index:
    """The calendar with every step up to `last`, if that is a later time of its kind."""
    with contextlib.suppress(TypeError):
        while calendar[-1] < last:
            _check_length(len(calendar), calendar[0], last)
            longer = extended(calendar, 2 * len(calendar))
            if longer[-1] >= last:
                return longer[: longer.searchsorted(last, "right")]
            calendar = longer
    return calendar


def continued(calendar: pd.Index, length: int) -> pd.Index:
    """The calendar with its own labels, whatever they are, and then more up to this length."""
    if length <= len(calendar):
        return calendar
    longer = extended(calendar, length)
    return longer if is_dated(calendar) else calendar.append(longer[len(calendar) :])


def extended(calendar: pd.Index, length: int) -> pd.Index:
    """The calendar continued to this length. Labels that follow no rule continue as positions."""
    if len(calendar) and isinstance(calendar, pd.DatetimeIndex):
        return _date_range(calendar[:1], step_of(calendar), length)
    if len(calendar) and isinstance(calendar, pd.PeriodIndex):
        return pd.period_range(calendar[0], periods=length, name=calendar.name)
    if len(calendar) and isinstance(calendar, pd.TimedeltaIndex):
        step = calendar.freq or regular(calendar).freq
        return pd.timedelta_range(calendar[0], periods=length, freq=step, name=calendar.name, unit=calendar.unit)
    start = 0
    step = 1
    if len(calendar) and pd.api.types.is_integer_dtype(calendar):
        gaps = [calendar.step] if isinstance(calendar, pd.RangeIndex) else np.unique(np.diff(calendar))
        step = int(gaps[0]) if len(gaps) == 1 and gaps[0] > 0 else 1
        start = int(calendar[-1]) - step * (len(calendar) - 1)
    return pd.RangeIndex(start, start + step * length, step, name=calendar.name)
