"""A column or an index as times, and what kind of times an index holds."""

import contextlib
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..notices import warn
from ..words import TIME_NAMES, same_name, unit_of
from . import calendar, serials, spellings
from .calendar import TimeError, time_label, wall_clock
from .spellings import Spelling
from .zones import as_local_dates

#: Whole numbers in this range may be years, whatever their column is called.
FIRST_YEAR = 1600
LAST_YEAR = 2100


_HOUR = pd.Timedelta(hours=1).as_unit("s")
_DAY = pd.Timedelta(days=1).as_unit("s")


#: The hours of UTC at which it is midnight in zones east of it that have summer time: Oceania, and Europe to Iran.
_EASTERN_MIDNIGHTS = ((10.25, 14.5), (19, 24))


#: How times are spelled in a DataFrame, as against a file.
IN_PYTHON = Spelling(keeps_zone=True)


def with_numpy_times(values: pd.Index) -> pd.Index:
    """Dates and durations as pandas' own, whether Arrow, a categorical or Python objects hold them."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Index(values.to_numpy(), name=values.name)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "Mm":
        values = values.astype(object)
    if values.dtype != object:
        return values
    kind = values.dropna().inferred_type
    if kind in ("date", "datetime", "datetime64"):
        stamps = [pd.Timestamp(value) for value in values]
        zones = {str(stamp.tzinfo) for stamp in stamps if stamp is not pd.NaT}
        return (pd.DatetimeIndex(stamps) if len(zones) == 1 else as_local_dates(stamps)).rename(values.name)
    return pd.Index(list(values), name=values.name) if kind in ("timedelta", "period", "integer") else values


def _as_days(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Distinct times, as dates if their clock moves by an hour in summer, as that of local midnights does in UTC."""
    clock = wall_clock(times)
    hours = (clock - clock.normalize()).value_counts().index
    if len(hours) != 2 or abs(hours[0] - hours[1]) not in (_HOUR, _DAY - _HOUR):
        return times
    eastern = any(first <= hours[0] / _HOUR <= last for first, last in _EASTERN_MIDNIGHTS)
    days = (clock - hours[0] + 2 * _HOUR).normalize() + _DAY * int(eastern)
    if not days.is_unique or ((times - times[0]) % _DAY == 0 * _DAY).all():
        return times
    warn(
        f"the times move by an hour with summer time, so they are taken as dates: "
        f"{times.min()} is {time_label(days.min())}"
    )
    return days


def distinct_as_times(values: pd.Index, spelling: Spelling = IN_PYTHON) -> pd.Index:
    """Dates, periods, durations or whole numbers, from distinct values of any type."""
    name = values.name
    times = with_numpy_times(values)
    if times.hasnans:
        raise TimeError("is no time", int(np.argmax(times.isna())))
    if len(times) and not calendar.is_dated(times) and (dates := serials.as_dates(times, name)) is not None:
        times = dates
    elif times.dtype.kind in "iuf":
        numbers = times.to_numpy(float)
        if (fraction := numbers % 1 != 0).any() and not FIRST_YEAR <= numbers.min() <= numbers.max() <= LAST_YEAR:
            raise TimeError("is neither a date nor a whole number", int(fraction.argmax()))
        times = spellings.decimal_years(numbers) if fraction.any() else times.astype(np.int64)
        if times.dtype.kind == "i" and _are_compact_dates(times, name):
            with contextlib.suppress(TimeError):
                times = spellings.parse([str(time) for time in times], name, spelling)
    elif not calendar.is_dated(times):
        times = spellings.parse([str(time).strip() for time in times], name, spelling)
    return (_as_days(times) if isinstance(times, pd.DatetimeIndex) else times).rename(name)


def _are_compact_dates(numbers: pd.Index, name: Hashable) -> bool:
    """Whether whole numbers are dates such as 202412 and 202501. Evenly spaced ones need a heading to say so."""
    in_range = any(1900 * scale < numbers.min() and numbers.max() < LAST_YEAR * scale for scale in (100, 10_000))
    return in_range and (unit_of(name) == "week" or len(np.unique(np.diff(np.sort(numbers)))) > 1)


def as_times(column: pd.Series | pd.Index, spelling: Spelling = IN_PYTHON) -> pd.Index:
    """The time of each row of a column or an index. An error names the first value that is no time."""
    if isinstance(column, pd.Index) and getattr(column, "freq", None) is not None:
        return column
    what = "the index" if isinstance(column, pd.Index) else f"the time column {column.name!r}"
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        raise ValueError(f"{what} is empty at position {np.argmin(codes)}")
    try:
        return distinct_as_times(pd.Index(values, name=column.name), spelling)[codes]
    except TimeError as error:
        place = f"{values[error.row]!r} at position {np.argmax(codes == error.row)}"
        raise ValueError(f"{what} has {place}, {fault_clause(error)}") from None


def fault_clause(error: TimeError) -> str:
    """What follows the faulty value in a message."""
    return f"which {error}" if str(error).startswith(("is ", "may ")) else f"but {error}"


def is_default_index(index: pd.Index) -> bool:
    """Whether an index only numbers the rows from 0."""
    return index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def are_years(index: pd.Index) -> bool:
    if index.dtype.kind not in "iuf" or not len(index) or index.hasnans:
        return False
    return index.min() >= FIRST_YEAR and index.max() <= LAST_YEAR


def holds_times(index: pd.Index) -> bool:
    """Whether an index says when each row was, and does not merely label it."""
    if isinstance(index, pd.MultiIndex) or not len(index):
        return False
    first = with_numpy_times(index[:20])
    if calendar.is_dated(first) or are_years(index):
        return True
    if first.dtype.kind in "iuf":
        named = unit_of(index.name) or (
            index.name != "index" and any(same_name(index.name, name) for name in TIME_NAMES)
        )
        # Weeks that wrap round at the new year are in order as they stand.
        in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        return bool(named) and in_order and index.is_unique and not (index.to_numpy(float) % 1).any()
    texts = [str(text).strip() for text in first]
    years = all(text.isdecimal() and FIRST_YEAR <= int(text) <= LAST_YEAR for text in texts)
    return years or all(map(spellings.looks_dated, texts))


def spelling_for(times: pd.Index | None, given: Spelling = IN_PYTHON) -> Spelling:
    """The spelling of further times on this calendar: weeks keep their numbering."""
    if given.weeks or not isinstance(times, pd.DatetimeIndex) or (times[:9].day_of_week != times[0].day_of_week).any():
        return given
    return given._replace(weeks={0: "iso", 6: "mmwr"}.get(times[0].day_of_week))


def is_timed(index: pd.Index) -> bool:
    """Whether a panel's calendar holds times, and not just positions."""
    return calendar.is_dated(index) or are_years(index) or (index.dtype.kind == "i" and index.name is not None)


def comparable_times(times: pd.Index, reference: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """The two indexes as times of one kind, or None if they cannot be compared."""
    pair = (times, reference)
    dated = [isinstance(index, pd.DatetimeIndex) for index in pair]
    period = [isinstance(index, pd.PeriodIndex) for index in pair]
    if all(dated):
        return pair if (times.tz is None) == (reference.tz is None) else (wall_clock(times), wall_clock(reference))
    if period[0] and dated[1]:
        return times, wall_clock(reference).to_period(times.freq)
    if all(period):
        return times, reference.asfreq(times.freq)
    if dated[0] and period[1]:
        return wall_clock(times).to_period(reference.freq), reference
    if not any(dated) and not any(period):
        return pair if times.dtype.kind == reference.dtype.kind else None
    # Dates compare with whole numbers only if both are annual.
    years, reference_years = (getattr(index, "year", index) for index in pair)
    if times.dtype.kind == "m" or not are_years(years) or not are_years(reference_years):
        return None
    annual = reference_years.nunique() == reference.nunique() and years.nunique() == times.nunique()
    return (years, reference_years) if annual else None
