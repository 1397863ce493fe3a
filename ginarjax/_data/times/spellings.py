"""Dates, weeks, months and quarters as people write them in one cell."""

import calendar as gregorian
import contextlib
import re
from collections.abc import Callable, Hashable, Sequence
from datetime import date, timedelta
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..notices import warn
from ..words import month_number, unit_of
from . import calendar
from .calendar import TimeError
from .weeks import week_starts
from .zones import as_local_dates, on_written_clock

_CLOCK = r"(?P<clock>[ T,]+\d{1,2}:\d\d.*)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH_NAME = r"(?P<month>[^\W\d_]{3,10})\.?"
_ORDINAL = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_WEEK_WORD = "(?:K?W|wk|week|woche|EW)"


def _patterns(*spellings: str) -> list[re.Pattern[str]]:
    return [re.compile(spelling, re.IGNORECASE) for spelling in spellings]


_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?P<offset> ?(?:Z|[+-]\d\d(?::?\d\d)?))?)?")
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?)([-/.]) ?(?P<second>\d\d?)\2 ?{_YEAR}{_CLOCK}")
#: Such as 95-Jan, which a spreadsheet also writes for a day without its year.
_SHORT_YEAR_FIRST = re.compile(rf"(?P<year>\d\d?)[-/]{_MONTH_NAME}")
_DATES = _patterns(
    rf"(?P<year>\d{{4}})[-/._](?P<month>\d\d?)[-/._](?P<day>\d\d?){_CLOCK}",
    r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?:/| - | to )\d{4}-\d\d-\d\d",
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월](?: ?(?P<day>\d\d?) ?[日일])?",
    rf"{_MONTH_NAME}[-/ ',]*{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]?{_MONTH_NAME}(?:[-/ ]?(?P<day>\d\d?){_CLOCK})?",
    rf"(?:[a-z]+\.?,? )?{_ORDINAL}[-/ ]?{_MONTH_NAME}[-/ ,]*{_YEAR}{_CLOCK}",
    rf"(?:[a-z]+\.?,? )?{_MONTH_NAME}[-/ ]?{_ORDINAL}(?:,? |[-/,]){_YEAR}{_CLOCK}",
    _SHORT_YEAR_FIRST.pattern,
)
_WEEKS = _patterns(
    rf"(?P<year>\d{{4}})[-/ _,]*{_WEEK_WORD}[ _]?(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?",
    rf"{_WEEK_WORD} ?(?P<week>\d\d?)[-/ ,_]+(?P<year>\d{{4}})",
)
_QUARTERS = _patterns(r"(?P<year>\d{4})[-/ _]?Q(?P<number>[1-4])", rf"Q(?P<number>[1-4])[-/ _']?{_YEAR}")
_PAIRS = _patterns(r"(?P<year>\d{4})[-/M_](?P<number>\d\d?)", r"(?P<number>\d\d?)[-/](?P<year>\d{4})")
#: Such as 20240131, or 202401 for a month or a week.
COMPACT_DATE = re.compile(r"(19|20)\d\d([0-5]\d|[01]\d[0-3]\d)")
_WHOLE = re.compile(r"(-?\d{1,15})(?:[.,]0+)?")
_FRACTION_OF_A_YEAR = re.compile(r"\d{4}[.,]0*[1-9]\d*")
_NUMBERED = re.compile(r"([^\W\d_]{1,10}[ _.-]?)(\d{1,6})")
#: Two-digit years are placed so that the last lies at most this far ahead.
_YEARS_AHEAD = 5

_Item = TypeVar("_Item")
_Parsed = TypeVar("_Parsed")
#: The named groups of a pattern for a time, such as "year" and "month". A group that took no part is absent.
_Fields = dict[str, str]


class Spelling(NamedTuple):
    """What is known of how times are written; None leaves it to be found."""

    day_first: bool | None = None
    weeks: str | None = None
    #: Whether ISO text with one offset throughout keeps it as a zone.
    keeps_zone: bool = False


def _match(patterns: Sequence[re.Pattern[str]], text: str) -> re.Match[str] | None:
    """The match of the first pattern that fits the text, and whose month, if it has one, is a number or a month."""
    for pattern in patterns:
        if match := pattern.fullmatch(text):
            month = match["month"] if "month" in pattern.groupindex else "1"
            if month.isdecimal() or month_number(month):
                return match
    return None


def spans_new_year(text: str) -> bool:
    """Whether a text is like 2019/20 or 2019-2020, for a season or a financial year."""
    match = re.fullmatch(r"(\d{4})[-/\u2013](\d\d|\d{4})", text)
    return match is not None and str(int(match[1]) + 1).endswith(match[2])


def looks_dated(text: str) -> bool:
    """Whether a text spells a date, a week, a month or a quarter. A plain number does not."""
    if len(text) >= 60 or text.isdecimal():
        return False
    return spans_new_year(text) or _match((_YEAR_LAST, *_WEEKS, *_QUARTERS, *_PAIRS, *_DATES), text) is not None


def names_a_period(text: str) -> bool:
    """Whether a text names a whole week, month or quarter, which is then dated by its first day."""
    match = _match((*_WEEKS, *_QUARTERS, *_PAIRS, *_DATES), _uncompacted([text])[0])
    return match is not None and match.groupdict().get("day") is None


def is_unknown_week(text: str) -> bool:
    """Whether a text is like 2019W99, under which statistical offices list the cases whose week is not known."""
    match = _match((*_WEEKS, *_PAIRS), text) or re.fullmatch(r"(?:19|20)\d\d(?P<week>99)", text)
    if match is None or spans_new_year(text):
        return False
    return "99" in (match.groupdict().get("week"), match.groupdict().get("number"))


def numbered(texts: Sequence[str]) -> tuple[str, list[int]] | None:
    """The common stem and the numbers of texts like d_1, d_2, or None if they are not all so."""
    stem = None
    numbers = []
    for text in texts:
        if not (match := _NUMBERED.fullmatch(text)) or match[1] != (stem := stem or match[1]):
            return None
        numbers.append(int(match[2]))
    return (stem, numbers) if stem else None


def _read_all(items: Sequence[_Item], read: Callable[[_Item], _Parsed]) -> list[_Parsed]:
    """`read` applied to every item. A failure becomes a `TimeError` with the position of that item."""
    parsed = []
    for row, item in enumerate(items):
        try:
            parsed.append(read(item))
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise TimeError("is not a time like the others", row) from None
    return parsed


def with_century(years: Sequence[int]) -> list[int]:
    """The years with four digits. Two-digit years are one unbroken span, the latest that does not end in the future."""
    if not (short := sorted({year for year in years if year < 100})):
        return list(years)
    last = short[int(np.argmax(np.diff(short, append=short[0] + 100)))]
    latest = date.today().year + _YEARS_AHEAD
    end = latest - (latest - last) % 100
    return [year if year >= 100 else end - (last - year) % 100 for year in years]


def _fields_of(patterns: Sequence[re.Pattern[str]], texts: Sequence[str]) -> list[_Fields]:
    """The fields of each text, with the century added to a two-digit year."""
    records = []
    for row, text in enumerate(texts):
        if (match := _match(patterns, text)) is None:
            raise TimeError("is not a time like the others", row)
        records.append({name: value for name, value in match.groupdict().items() if value is not None})
    for fields, year in zip(records, with_century([int(fields["year"]) for fields in records]), strict=True):
        fields["year"] = str(year)
    return records


def _stamp(fields: _Fields) -> pd.Timestamp:
    month = int(fields["month"]) if fields["month"].isdecimal() else month_number(fields["month"]) or 0
    day = date(int(fields["year"]), month, int(fields.get("day", 1)))
    clock = fields.get("clock", "").lstrip(" Tt,")
    return pd.Timestamp(f"{day.isoformat()} {clock}") if clock else pd.Timestamp(day)


def _as_index(times: Sequence[date]) -> pd.DatetimeIndex:
    stamps = [pd.Timestamp(time) for time in times]
    # Offsets that change with summer time are still local midnights.
    if len({(stamp.hour, stamp.minute) for stamp in stamps}) == 1:
        stamps = [stamp.tz_localize(None) for stamp in stamps]
    return as_local_dates(stamps)


def _has_no_gap(times: pd.Index) -> bool:
    try:
        return len(calendar.regular(distinct := times.unique().sort_values())) == len(distinct)
    except TimeError:
        return False


def _unswapped(times: pd.DatetimeIndex, is_real: Bool[np.ndarray, " times"]) -> pd.DatetimeIndex:
    """The times, mended if a spreadsheet took the day for the month wherever it could, and left the others as text."""
    if times[is_real].day.max() > 12 or times[~is_real].day.min() <= 12 or _has_no_gap(times):
        return times
    pairs = zip(times, is_real, strict=True)
    swapped = _as_index([time.replace(month=time.day, day=time.month) if real else time for time, real in pairs])
    if np.ptp(swapped.asi8) >= np.ptp(times.as_unit(swapped.unit).asi8) and not _has_no_gap(swapped):
        return times
    warn("the dates that are not text have their day and month swapped, as by a spreadsheet, and are swapped back")
    return swapped


def _refuse_days_without_years(texts: Sequence[str]) -> None:
    """Raises if texts like 15-Jan are days and not years, as they are if the number moves faster than the month."""
    matches = [_SHORT_YEAR_FIRST.fullmatch(text) for text in texts]
    fields = np.array([(int(match["year"]), month_number(match["month"]) or 0) for match in matches if match])
    if len(fields) == len(texts) and fields[:, 0].min() >= 1 and fields[:, 0].max() <= 31:
        numbers, months = np.count_nonzero(np.diff(fields, axis=0), axis=0)
        if numbers >= months:
            raise TimeError("may be a day without its year; add the year, or keep the order with time_column='none'")


def _year_last(texts: Sequence[str], day_first: bool | None) -> pd.Index:
    """Dates like 01/02/2024. Unless `day_first` says, only one order of day and month may make sense of them.

    Dates in other spellings may stand among them, as in a workbook where only some were typed as text.
    """
    records = _fields_of([_YEAR_LAST, *_DATES], texts)
    is_real = np.array(["first" not in fields for fields in records])

    def reading(day_first: bool) -> pd.Index:
        day, month = ("first", "second") if day_first else ("second", "first")
        dates = [
            fields | {"day": fields[day], "month": fields[month]} if day in fields else fields for fields in records
        ]
        times = _as_index(_read_all(dates, _stamp))
        return _unswapped(times, is_real) if is_real.any() else times

    if day_first is not None:
        return reading(day_first)
    readings = {}
    faults = []
    for choice in (True, False):
        try:
            readings[choice] = reading(choice)
        except TimeError as error:
            faults.append(error)
    if not readings:
        raise max(faults, key=lambda error: error.row)
    if len(readings) == 1 or "." in texts[int(is_real.argmin())][:3] or readings[True].equals(readings[False]):
        return next(iter(readings.values()))
    if len(texts) > 12 and len(even := [choice for choice in readings if _has_no_gap(readings[choice])]) == 1:
        warn(
            f"the dates are read with the {'day' if even[0] else 'month'} first, since only then are they evenly spaced"
        )
        return readings[even[0]]
    row = int(np.argmax(readings[True] != readings[False]))
    raise TimeError("may have the day or the month first; pass day_first=True or day_first=False", row)


def _iso(texts: Sequence[str], keeps_zone: bool) -> pd.DatetimeIndex | None:
    """Many ISO timestamps, parsed at once by pandas; None if the texts need the general way."""
    matches = [_ISO.fullmatch(text) for text in texts]
    if not all(matches):
        return None
    offsets = {match["offset"] for match in matches if match}
    with contextlib.suppress(ValueError):
        if offsets == {None} or (keeps_zone and len(offsets) == 1):
            return pd.to_datetime(texts, format="ISO8601") if keeps_zone or len(texts[0]) > 10 else None
        if None not in offsets:
            clock = pd.to_datetime([m[0][: m.start("offset")] for m in matches if m], format="ISO8601")
            is_daily = (clock - clock.normalize()).nunique() == 1
            return clock if is_daily else on_written_clock(pd.to_datetime(texts, format="ISO8601", utc=True), clock)
    return None


def _weeks(records: list[_Fields], name: Hashable, system: str | None) -> pd.Index:
    """The date of each numbered week, which is its first day unless a weekday is given."""
    weeks = [(int(fields["year"]), int(fields.get("week") or fields["number"])) for fields in records]
    starts = zip(week_starts(weeks, system, name), records, strict=True)
    return _as_index([start + timedelta(int(fields.get("day", 1)) - 1) for start, fields in starts])


def _uncompacted(texts: Sequence[str]) -> Sequence[str]:
    """The texts with hyphens put in, if all are like 20240131 or all like 202401."""
    for digits in (r"((?:19|20)\d\d)([01]\d)([0-3]\d)", r"((?:19|20)\d\d)([0-5]\d)"):
        if re.fullmatch(digits, texts[0]) and all(matches := [re.fullmatch(digits, text) for text in texts]):
            return ["-".join(match.groups()) for match in matches if match]
    return texts


def parse(texts: Sequence[str], name: Hashable, spelling: Spelling) -> pd.Index:
    """The times of distinct texts, which are all spelled one way. `name` is that of their column."""
    texts = _uncompacted(texts)
    first = texts[0]
    if _WHOLE.fullmatch(first) and not any(map(_FRACTION_OF_A_YEAR.fullmatch, texts)):
        return pd.Index(_read_all(texts, _whole_number), dtype=np.int64)
    if re.fullmatch(r"\d{4}([.,]\d+)?", first):
        return decimal_years(np.array(_read_all(texts, lambda text: float(text.replace(",", ".")))))
    if len(texts) > 1 and all(map(spans_new_year, texts)):
        return pd.Index([int(text[:4]) for text in texts])
    if _match(_WEEKS, first):
        # The German "KW" means ISO weeks, whether it stands in the name or in the cells.
        hints = f"{name} KW" if "KW" in first.upper() else str(name)
        return _weeks(_fields_of(_WEEKS, texts), hints, spelling.weeks)
    if _match(_QUARTERS, first):
        records = _fields_of(_QUARTERS, texts)
        return _as_index([date(int(fields["year"]), 3 * int(fields["number"]) - 2, 1) for fields in records])
    if _match(_PAIRS, first):
        records = _fields_of(_PAIRS, texts)
        if spelling.weeks or "week" in str(name).lower() or unit_of(name) == "week" or _beyond_december(records):
            return _weeks(records, name, spelling.weeks)
        return _as_index(_read_all(records, lambda fields: date(int(fields["year"]), int(fields["number"]), 1)))
    if any(map(_YEAR_LAST.fullmatch, texts)):
        return _year_last(texts, spelling.day_first)
    if not looks_dated(first) and (stem := numbered([first])):
        return pd.Index(_read_all(texts, lambda text: int(text.removeprefix(stem[0]))), dtype=np.int64)
    if _SHORT_YEAR_FIRST.fullmatch(first):
        _refuse_days_without_years(texts)
    quick = _iso(texts, spelling.keeps_zone)
    return _as_index(_read_all(_fields_of(_DATES, texts), _stamp)) if quick is None else quick


def _whole_number(text: str) -> int:
    if (match := _WHOLE.fullmatch(text)) is None:
        raise ValueError(text)
    return int(match[1])


def _beyond_december(records: list[_Fields]) -> bool:
    """Whether several of the numbers beside a year are too large for months."""
    return sum(int(fields["number"]) > 12 for fields in records) > 1


def decimal_years(values: np.ndarray) -> pd.Index:
    """The dates of times like 1973.25, as R writes them. Steps that are neither days nor months are numbered."""
    if not (values % 1).any():
        return pd.Index(values.astype(np.int64))
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    years = np.floor(values + 1e-6).astype(int)
    step = np.ptp(distinct) / np.round(gaps / np.median(gaps)).sum() if len(gaps) else 1 / 12
    months = 12 * values
    days = (values - years) * [365 + gregorian.isleap(year) for year in years.tolist()]
    for shift in (0, 0.5):
        if step > 0.08 and np.abs(months - shift - np.round(months - shift)).max() < 0.07:
            return _as_index([date(month // 12, month % 12 + 1, 1) for month in np.round(months - shift).astype(int)])
    if np.abs(days - np.round(days)).max() < 0.05:
        return _as_index([date(year, 1, 1) + timedelta(round(day)) for year, day in zip(years, days, strict=True)])
    ticks = (values - distinct[0]) / step
    if (off := np.abs(ticks - np.round(ticks)) > 0.3).any():
        raise TimeError("is not evenly spaced with the others", int(off.argmax()))
    warn(f"the times have {1 / step:.4g} steps in a year and so no dates; they are numbered from 1")
    return pd.Index(np.round(ticks).astype(np.int64) + 1)
