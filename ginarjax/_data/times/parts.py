"""Times that are given in parts, such as a year and a week in columns of their own."""

import re
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .. import words
from ..notices import warn
from . import calendar
from .calendar import TimeError
from .spellings import Spelling, spans_new_year, with_century
from .weeks import week_starts

#: The numbers after which months and weeks begin again at 1.
_LAST_OF_YEAR = {"month": (12,), "week": (52, 53)}

_TIME_OF_DAY = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?: ?(?:-|\u2013|to) ?\d\d?:\d\d.*)?", re.IGNORECASE
)


def _seconds(text: str) -> float:
    """The seconds since midnight of a cell like "13:30", "1:30 pm" or 1330; NaN for any other."""
    if re.fullmatch(r"0|\d{0,2}[0-5]?\d", text) and int(text) % 100 < 60:
        return 3600 * (int(text) // 100) + 60 * (int(text) % 100)
    if not (match := _TIME_OF_DAY.fullmatch(text)):
        return np.nan
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    return 3600 * hour + 60 * int(match[2]) + int(match[3] or 0)


def part_value(text: str, part: str) -> float:
    """The number that a cell like "Feb", "W07" or "13:30" gives for that part of a time; NaN if it gives none."""
    if part == "clock":
        return _seconds(text)
    if part == "month" and (month := words.month_number(text)):
        return month
    if part == "weekday" and (day := words.weekday_number(text)) is not None:
        return day + 1
    if part == "year" and spans_new_year(text):
        return int(text[:4])
    match = re.fullmatch(r"([^\W\d_]*)[ _.]?(\d+)(?:[.,]0+)?", text)
    fits = match and (match[1].lower() in ("", part[0]) or words.unit_of(match[1]) == part)
    return int(match[2]) if match and fits else np.nan


def from_parts(values: dict[str, Int[np.ndarray, " rows"]], name: str, spelling: Spelling) -> pd.Index:
    """The first day of each year's quarter, month, week or day."""
    years = with_century(values["year"].tolist())
    if "period" in values:
        return pd.Index((np.array(years) - min(years)) * values["period"].max() + values["period"])
    ones = np.ones(len(years), int)
    later = (values.get("weekday", values.get("yearday", ones)) - 1).tolist()
    if "week" in values:
        days = week_starts(list(zip(years, values["week"].tolist(), strict=True)), spelling.weeks, name)
    else:
        months = values.get("month", 3 * values.get("quarter", ones) - 2)
        days = []
        for row, fields in enumerate(zip(years, months.tolist(), values.get("day", ones).tolist(), strict=True)):
            try:
                days.append(date(*fields))
            except ValueError:
                raise TimeError(f"there is no date {'-'.join(map(str, fields))}", row) from None
    midnights = (datetime(day.year, day.month, day.day) for day in days)
    return calendar.as_dates([pd.Timestamp(day + timedelta(more)) for day, more in zip(midnights, later, strict=True)])


def _forward(values: Int[np.ndarray, " rows"], part: str) -> tuple[slice, Bool[np.ndarray, " rows-1"]] | None:
    """The slice that puts months or weeks in forward order, and where they then wrap to 1; None if in no order."""
    for order in (slice(None), slice(None, None, -1)):
        earlier = values[order][:-1]
        later = values[order][1:]
        wraps = np.isin(earlier, _LAST_OF_YEAR.get(part, ())) & (later == 1)
        if part in _LAST_OF_YEAR and (wraps | (later == earlier + 1)).sum() > 0.7 * (later != earlier).sum() > 0:
            return order, wraps
    return None


def calendar_years(years: Int[np.ndarray, " rows"], values: np.ndarray, part: str, spanning: bool) -> np.ndarray:
    """The calendar year of each row, whose month or week is in `values`.

    `spanning` years were written like 2019/20, as for a financial year or a flu season, and are given by their first.
    """
    if (forward := _forward(values, part)) is None:
        if spanning:
            raise TimeError(f"the {part}s are in no order, so they do not show where such a year begins")
        return years
    order, wraps = forward
    changes = np.diff(years[order])
    ahead = values[order]
    first = np.bincount(ahead[1:][changes == 1]).argmax() if (changes == 1).any() else ahead[0]
    if spanning:
        return years + (values < first)
    inside = wraps & (changes == 0)
    into_first = (np.diff(ahead) == 1) & (ahead[1:] == first) & (changes == 0)
    # One series ending in December and the next starting in January wrap too, but such rows repeat their times.
    repeated = len(np.unique(100 * years + values)) <= np.count_nonzero(np.diff(values))
    if inside.any() and (not repeated or (first != 1 and not into_first.any())):
        row = int(np.arange(len(years))[order][inside.argmax() + 1])
        raise TimeError(
            f"it follows the last {part} within the year {years[row]}, so that is no calendar year; correct the years, "
            "or keep the order of the rows with time_column='none'",
            row,
        )
    return years


def unwrapped_numbers(values: Int[np.ndarray, " rows"], part: str | None) -> Int[np.ndarray, " rows"]:
    """Months or weeks without a year, numbered on past the new year: weeks 40 to 52 and 1 to 20 become 40 to 72."""
    if (forward := _forward(values, part or "")) is None:
        return values
    order, wraps = forward
    if not wraps.any():
        return values
    ahead = values[order]
    # Rows that reach their first number again are of several years, or of series that overlap within one.
    again = (np.diff(ahead)[ahead[1:] == ahead[0]] == 1).any() and np.ptp(np.unique(ahead, return_counts=True)[1]) > 0
    if ahead[-1] >= ahead[0] or again:
        return values
    warn(f"the {part}s run on past the new year, so {part} 1 is numbered {values.max() + 1}")
    return np.where(values < ahead[0], values + values.max(), values)
