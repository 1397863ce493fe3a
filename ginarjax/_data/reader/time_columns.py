"""Which columns of a table give the time, whole or in parts, and the times that they give."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import words
from ..notices import warn
from ..table import Column, Table, combined_key, count_repeats, first_rows
from ..times import serials, spellings
from ..times.calendar import TimeError
from ..times.indexes import are_years, distinct_as_times
from ..times.parts import calendar_years, from_parts, part_value, unwrapped_numbers
from ..times.spellings import Spelling

#: From a part of the time to its column. The part "time" is a whole date or number, which finer parts may follow.
Parts = dict[str, int]

#: The least and the greatest value of each part.
_RANGES = {"quarter": (1, 4), "month": (1, 12), "week": (0, 53), "day": (1, 31), "yearday": (1, 366)}
_RANGES |= {"weekday": (1, 7), "hour": (0, 24), "minute": (0, 59), "period": (1, 366), "year": (0, 9999)}
#: The parts that can follow each, the likeliest first.
_FINER = {
    "year": ("month", "week", "yearday", "quarter", "period"),
    "month": ("day",),
    "week": ("weekday",),
    "time": ("clock", "hour", "day"),
    "hour": ("minute",),
} | dict.fromkeys(("day", "yearday", "weekday"), ("clock", "hour"))
#: The last values by which a column whose name says nothing shows itself to be that part.
_LAST = {"month": (12,), "week": (52, 53), "day": (28, 29, 30, 31), "yearday": (365, 366), "hour": (23, 24)}
#: In a wide table, only so many leading columns are suspected on their values alone.
_LEADING = 12
#: Whether a column counts on is judged by this many first rows.
_ROWS_FOR_ORDER = 20_000


def _values(column: Column, part: str) -> Float[np.ndarray, " distinct"]:
    """Each distinct value of a column as that part of a time, or NaN."""
    if len(column.values) > 86_400:
        return np.full(len(column.values), np.nan)
    return np.array([part_value(text, part) for text in column.texts], float)


def _could_be(column: Column, part: str) -> bool:
    """Whether a column fits that part of a time. A stray cell is allowed, so that it is reported as a fault."""
    least, most = _RANGES.get(part, (0, 86_400))
    # A time of day without its colon, such as 1330, shows by passing 100.
    if part == "clock" and (column.numbers < 100).all():
        return False
    return column.share(lambda text: least <= part_value(text, part) <= most) >= 0.9


def _is_orderly(column: Column, steps: Sequence[float] = (0, 1), share: float = 0.7) -> bool:
    """Whether most rows repeat or count on from the one before, as times do and counts do not."""
    changes = np.abs(np.diff(column.numbers[column.codes[:_ROWS_FOR_ORDER]]))
    changes = changes[~np.isnan(changes)]
    return len(changes) > 2 and changes.any() and np.isin(changes, steps).mean() >= share


def _is_even(codes: np.ndarray) -> bool:
    """Whether all values come about equally often."""
    times_seen = np.bincount(codes)
    return (times_seen >= 0.75 * times_seen.max()).mean() >= 0.8


def _are_years(column: Column) -> bool:
    years = column.numbers[~np.isnan(column.numbers)]
    if not len(years) or not _could_be(column, "year") or (years % 1).any():
        return False
    in_range = are_years(pd.Index(years))
    if words.unit_of(column.name) == "year":
        return in_range or _is_orderly(column)
    if not in_range or words.names_labels(column.name) or words.names_counts(column.name):
        return False
    dense = len(years) >= max(0.8 * np.ptp(years), 8) and _is_even(column.codes)
    return dense or _is_orderly(column) or any(_is_orderly(column, [step], 1) for step in (2, 4, 5, 10))


def are_spans(column: Column) -> bool:
    """Whether all cells are like 2019/20, for a season or a financial year."""
    return (
        column.values.dtype.kind == "O"
        and len(column.values) < 500
        and all(map(spellings.spans_new_year, column.texts))
    )


def _is_a_number_for_a_date(column: Column) -> bool:
    """Whether a column holds evenly spaced dates like 20240131, 202401 or 1973.25."""
    if not column.share(re.compile(r"(19|20)\d\d(\d\d|\d{4})|(1[6-9]|20)\d\d([.,]\d+)?").fullmatch) > 0.9:
        return False
    if words.names_labels(column.name) or words.names_counts(column.name):
        return False
    distinct = np.unique(column.numbers[~np.isnan(column.numbers)])
    if len(distinct) < 6 or (distinct[-1] < 10_000 and not (distinct % 1).any()):
        return False
    gaps = np.diff(distinct)
    return (np.abs(gaps / np.median(gaps) - 1) < 0.15).mean() >= 0.6 and _is_even(column.codes)


def _is_a_serial_date(table: Table, j: int) -> bool:
    """Whether a column is headed as dates, and holds a spreadsheet's serial days or Unix times."""
    return words.names_dates(table.names[j]) and serials.unit_of(table.column(j).numbers) is not None


def _is_counter(column: Column, restarts: bool) -> bool:
    """Whether a column runs 1, 2, 3, ... with perhaps a few left out; if it `restarts`, once for each series."""
    if np.isnan(column.numbers).any() or (column.numbers % 1).any() or len(column.codes) < 4:
        return False
    changes = np.diff(column.numbers[column.codes[:_ROWS_FOR_ORDER]])
    if changes[0] and (changes == changes[0]).all():
        return True
    if len(column.values) < 8 or not ((changes > 0).all() or (changes < 0).all() or restarts):
        return False
    in_runs = (changes >= 0).all() and _is_orderly(column, share=0.95) and _is_even(column.codes)
    return _is_orderly(column, [1], 0.8) or (restarts and in_runs)


def is_redundant(table: Table, j: int, part_of_time: bool) -> bool:
    """Whether a column of numbers only numbers the rows, or repeats a part of the time, and so is no count."""
    name = table.names[j]
    if j == 0 and words.names_row_numbers(name) and _is_counter(table.column(j), restarts=False):
        return True
    if (table.empty[j] and words.names_remarks(name)) or (part_of_time and _is_a_number_for_a_date(table.column(j))):
        return True
    part = words.unit_of(name) if part_of_time else None
    if part is None or (words.names_counts(name) and words.tokens(name)[-1] != "number"):
        return False
    column = table.column(j)
    return (_could_be(column, part) or part == "weekday") and (len(column.values) == 1 or _is_orderly(column))


def _is_evident(table: Table, j: int, part: str, coarser: np.ndarray) -> bool:
    """Whether its values alone show a column to be that part: they run through its range in each coarser time."""
    column = table.column(j)
    if part == "clock" and (words.unit_of(column.name) == "hour" or words.names_clock(column.name)):
        return True
    if words.names_labels(column.name) or words.names_counts(column.name) or words.unit_of(column.name):
        return False
    if np.isnan(column.numbers).all():
        return part in ("clock", "month", "week", "quarter") and len(column.values) > 3
    numbers = column.numbers
    last = np.nanmax(column.numbers)
    if last not in _LAST.get(part, ()) or np.nanmin(numbers) not in (0 if part == "hour" else 1, 1):
        return False
    key = combined_key([coarser, column.codes])
    # Its first and last coarser times may be cut short, and the others must be nearly full.
    filled = key.max() + 1 >= 0.85 * last * (coarser.max() - 1)
    return filled and len(numbers) >= min(0.85 * last, len(key)) and _is_even(key)


def _next_part(table: Table, parts: Parts, free: Sequence[int], named_by_user: bool) -> tuple[str, int] | None:
    """The next finer part of the time and its column, or None. `named_by_user` says that all columns are parts."""
    last = [*parts][-1]
    key = combined_key([table.column(j).codes for j in parts.values()])
    if not named_by_user and last in ("time", "day", "yearday", "weekday", "hour", "week") and not count_repeats(key):
        return None
    named = {words.unit_of(table.names[j]): j for j in free[::-1]}
    finer = list(_FINER.get(last, ()))
    if last == "year" and "day" not in named:
        finer.insert(0, "week")
    if last == "time" and not _is_monthly(table.column(parts[last])):
        finer.remove("day")
    for part in finer:
        # A day within a year or a week is often just called the day.
        j = named.get(part, named.get("day") if part in ("yearday", "weekday") else None)
        if (
            j is not None
            and _could_be(table.column(j), part)
            and (named_by_user or _divides(table.column(j), key, last))
        ):
            return part, j
    for part in finer:
        for j in free[:_LEADING]:
            if _could_be(table.column(j), part) and _is_evident(table, j, part, key):
                return part, j
    return (
        next(((part, j) for part in finer for j in free if _could_be(table.column(j), part)), None)
        if named_by_user
        else None
    )


def _divides(column: Column, key: np.ndarray, last: str) -> bool:
    """Whether a column tells apart rows that the coarser parts, of which `last` is the finest, do not."""
    return last in ("year", "month") or count_repeats(combined_key([key, column.codes])) < count_repeats(key)


def _is_monthly(column: Column) -> bool:
    return column.share(re.compile(r"\d{4}[-/M]?\d\d?(-01.*)?|\D+\d{4}").fullmatch) > 0.9


def _refined(table: Table, parts: Parts, free: Sequence[int], named_by_user: bool = False) -> Parts:
    """The parts, with every finer one that the free columns give."""
    while step := _next_part(table, parts, [j for j in free if j not in parts.values()], named_by_user):
        parts = parts | dict([step])
    return parts


def _by_name(table: Table, among: Sequence[int]) -> list[int]:
    """The columns that have the name of a time, in order of precedence."""
    squashed = {"".join(words.tokens(table.names[j])): j for j in among[::-1]}
    return [squashed[name] for name in words.TIME_NAMES if name in squashed]


def _one_of(table: Table, dated: list[int], spelling: Spelling) -> int:
    """The one of several columns of dates that is the time. It is an error if they disagree and none is named so."""
    varying = [j for j in dated if len(table.column(j).values) > 1] or dated
    if len(chosen := _by_name(table, varying)[:1] or varying) > 1:
        # The first and last day of each week are one time.
        keys = [table.column(j).codes for j in chosen]
        if {combined_key([key]).max() for key in keys} != {combined_key(keys).max()} or not all(
            _in_step(table, chosen[0], j, spelling) for j in chosen[1:]
        ):
            raise ValueError(f"the columns {table.listed(chosen)} all hold dates; choose one with time_column=...")
    return chosen[0]


def _in_step(table: Table, first: int, second: int, spelling: Spelling) -> bool:
    """Whether two columns of times put the rows in the same order."""
    return np.array_equal(*(times_of(table, {"time": j}, spelling).argsort(kind="stable") for j in (first, second)))


def parts_of(table: Table, columns: Sequence[int]) -> Parts:
    """The part of the time that each of the columns named by the user gives."""
    if len(columns) == 1:
        return {"time": columns[0]}
    starts = [{"year": j} for j in columns if are_spans(table.column(j))]
    starts += [{"time": j} for j in columns if table.column(j).is_dated or _is_a_number_for_a_date(table.column(j))]
    starts += [{"year": j} for j in columns if _are_years(table.column(j))] + [{"year": columns[0]}]
    for start in starts:
        if len(parts := _refined(table, start, columns, named_by_user=True)) == len(columns):
            return parts
    raise ValueError(
        f"the columns {table.listed(columns)} do not make up a time; give a year with its quarter, month or week, "
        "or a date, and then any day, hour and minute"
    )


def find(table: Table, free: Sequence[int], spelling: Spelling) -> Parts:
    """The parts of the time among the free columns, which are empty if none gives a time."""
    numeric = table.numeric
    textual = [j for j in free if not table.numeric[j] and not table.empty[j]]
    leading = set(free[:_LEADING])
    free = [j for j in free if j in leading or not numeric[j] or words.unit_of(table.names[j])] + _by_name(table, free)
    free = [j for j in dict.fromkeys(free) if not table.empty[j]]
    dated = [j for j in free if (j in leading or not numeric[j]) and table.column(j).is_dated]
    dated = dated or [j for j in free if numeric[j] and _is_a_number_for_a_date(table.column(j))]
    dated = dated or [j for j in free if numeric[j] and _is_a_serial_date(table, j)]
    years = [j for j in free if numeric[j] and _are_years(table.column(j))]
    years.sort(key=lambda j: words.unit_of(table.names[j]) != "year")
    yearly = _refined(table, {"year": years[0]}, free) if years else {}
    if len(dated) == 1 and are_spans(table.column(dated[0])) and len(yearly) < 2:
        seasons = _refined(table, {"year": dated[0]}, free)
        if [*seasons][1:2] in (["month"], ["week"]):
            return seasons
    if dated and (len(yearly) < 2 or any(len(table.column(j).values) > 1 for j in dated)):
        return _refined(table, {"time": _one_of(table, dated, spelling)}, free)
    if len(yearly) > 1:
        return yearly
    return _numbered_time(table, free, years, bool(textual))


def _numbered_time(table: Table, free: Sequence[int], years: list[int], has_text: bool) -> Parts:
    """The column that numbers the times, in a table without dates: first by its name, and then by its values."""
    numeric = table.numeric
    has_labels = has_text or any(words.names_labels(table.names[j]) for j in free)
    for j in [*_by_name(table, free), *years, *(j for j in free if words.unit_of(table.names[j]))]:
        column = table.column(j)
        plausible = j in years or _is_orderly(column) or _is_counter(column, has_labels)
        # Among several series, a name like "t" or "day" is not enough.
        named = j in _by_name(table, [j]) and (has_labels or (numeric.sum() < 4 and not table.is_typed))
        if (plausible or named) and (numeric[j] or spellings.numbered(column.sample)) and not _is_idle(table, j, free):
            return {"time": j}
    for j in free[:_LEADING]:
        column = table.column(j)
        name = table.names[j]
        if not numeric[j] and (numbering := spellings.numbered(column.sample)) and is_stem_of_times(numbering[0]):
            return {"time": j}
        eligible = has_labels or words.names_row_numbers(name) or not table.is_typed
        eligible &= j == 0 or (numeric.sum() < 4 and len(table) >= 8 and not words.names_counts(name))
        labelling = words.names_labels(name) and count_repeats(combined_key([column.codes]))
        if numeric[j] and eligible and not labelling and _is_counter(column, has_labels):
            return {"time": j}
    return {}


def _is_idle(table: Table, j: int, free: Sequence[int]) -> bool:
    """Whether a column is constant, and another could be the time."""
    others = (k for k in free if k != j and words.unit_of(table.names[k]))
    return len(table.column(j).values) == 1 and any(len(table.column(k).values) > 1 for k in others)


def is_stem_of_times(stem: str) -> bool:
    """Such as the "week " of "week 7", or the "d_" of "d_1"."""
    word = "".join(words.tokens(stem))
    return stem.lower() in ("d_", "t_", "w_") or word in ("time", "step") or words.unit_of(word) is not None


def times_of(table: Table, parts: Parts, spelling: Spelling) -> pd.Index:
    """The time of each row."""
    columns = {part: table.column(j) for part, j in parts.items()}
    if "time" in columns:
        column = columns["time"]
        try:
            times = distinct_as_times(column.values, spelling)[column.codes]
        except TimeError as error:
            raise _fault(table, column, int(np.argmax(column.codes == error.row)), error) from None
        if len(parts) == 1 and times.dtype.kind == "i":
            stem = (spellings.numbered(column.sample[:1]) or [""])[0]
            numbers = unwrapped_numbers(times.to_numpy(), words.unit_of(column.name) or words.unit_of(stem))
            return pd.Index(numbers, name=times.name)
        if len(parts) == 1:
            return times
    values = {part: _filled(table, column, part) for part, column in columns.items() if part != "time"}
    last = [*columns.values()][-1]
    if "year" in values:
        times = _dates(table, columns, values, spelling)
    elif not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f"the column {last.name!r} can only follow one of dates, which {column.name!r} is not")
    elif "day" in values:
        times = times + (values["day"] - 1).astype("timedelta64[D]")
    seconds = sum(scale * values.get(part, 0) for part, scale in (("hour", 3600), ("minute", 60), ("clock", 1)))
    return (times + np.asarray(seconds).astype("timedelta64[s]") if np.any(seconds) else times).rename(last.name)


def _fault(table: Table, column: Column, row: int, error: TimeError) -> ValueError:
    """The error for a cell that is no time, with its place and advice."""
    text = column.text(column.codes[row])
    cause = f" {error}" if str(error).startswith(("is ", "may ")) else f": {error}"
    hint = "" if "=" in cause else "; mend it, or choose the times with time_column=..."
    hint = "; mend it, or drop it with skip_footer=1" if hint and row == len(table) - 1 and not table.is_typed else hint
    return ValueError(f"{table.place(row)}: {text[:40]!r} in column {column.name!r}{cause}{hint}")


def _filled(table: Table, column: Column, part: str) -> np.ndarray:
    """Each row's value. A year or month that is written only where it changes holds until the next."""
    values = _values(column, part)[column.codes]
    (least, most) = _RANGES.get(part, (0, 86_400))
    blank = np.array([not text for text in column.texts])[column.codes]
    if part in ("year", "month") and not blank[0] and blank.mean() > 0.5:
        warn(f"the empty cells of column {column.name!r} are taken to repeat the one above")
        values = values[np.maximum.accumulate(np.where(blank, 0, np.arange(len(values))))]
    if (bad := ~((values >= least) & (values <= most))).any():
        raise _fault(table, column, int(bad.argmax()), TimeError(f"is no {part.replace('clock', 'time of day')}"))
    return values.astype(np.int64)


def _dates(table: Table, columns: dict[str, Column], values: dict[str, np.ndarray], spelling: Spelling) -> pd.Index:
    """The date of each row, from its year and any quarter, month, week and day."""
    coarse = [part for part in values if part not in ("hour", "minute", "clock")]
    try:
        finer = (coarse[1:] or ["year"])[0]
        spanning = are_spans(columns["year"])
        values = values | {"year": calendar_years(values["year"], values[finer], finer, spanning)}
    except TimeError as error:
        raise _fault(table, columns[finer], error.row, error) from None
    key = combined_key([values[part] for part in coarse])
    rows = first_rows(key)
    name = " ".join(str(column.name) for column in columns.values())
    try:
        return from_parts({part: values[part][rows] for part in coarse}, name, spelling)[key]
    except TimeError as error:
        raise _fault(table, columns[coarse[-1]], rows[error.row], error) from None
