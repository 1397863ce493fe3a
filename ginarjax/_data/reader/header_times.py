"""Times across the header of a table, whose rows are then its series."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import words
from ..table import Table
from ..times import spellings
from ..times.calendar import TimeError
from ..times.indexes import FIRST_YEAR, LAST_YEAR, distinct_as_times, fault_clause
from ..times.parts import unwrapped_numbers
from ..times.spellings import Spelling
from . import time_columns

#: A header needs this many times.
_FEWEST = 3
#: How many of each part a year can have.
IN_A_YEAR = {"month": (12,), "week": (52, 53), "quarter": (4,)}
#: What R, statistical offices and pandas put around a time to make a name of it.
_WRAPPED = re.compile(r"(?:X|F|Y|YR|_)?(\d{4})(?: \[YR\d{4}\])?|X(\d[\d._]+)")


class Header(NamedTuple):
    """The columns whose names are times."""

    columns: list[int]
    #: One for each of those columns. Months, weeks and quarters without their year are numbers.
    labels: list[Hashable]
    #: "dates", "numbered" for names like d_1, "numbers", or the part of a year such as "month".
    kind: str
    #: What stands before the number in numbered names.
    stem: str = ""

    @property
    def is_surely_time(self) -> bool:
        return self.kind in ("dates", "month") or time_columns.is_stem_of_times(self.stem)

    @property
    def may_be_time(self) -> bool:
        """Whether the names could be times. One letter can stand for a week or a ward, a day or a district."""
        return self.is_surely_time or self.stem.lower().strip(" _.-") in tuple("dwtmqh")

    def times(self, table: Table, spelling: Spelling) -> pd.Index:
        """The time of each of the columns."""
        labels = pd.Index(self.labels, tupleize_cols=False)
        if self.kind != "dates":
            return pd.Index(unwrapped_numbers(labels.to_numpy(), words.unit_of(self.stem)))
        # R writes the month first, with dots where the file had slashes.
        if spelling.day_first is None and str(table.names[self.columns[0]]).startswith("X"):
            labels = pd.Index([str(text).replace(".", "/") for text in labels])
        try:
            return distinct_as_times(labels, spelling)
        except TimeError as error:
            name = table.names[self.columns[error.row]]
            raise ValueError(f"the header has {name!r}, {fault_clause(error)}") from None


def _as_date(name: Hashable) -> Hashable:
    """The name as the time that it spells, or None."""
    if isinstance(name, tuple):
        dates = [time for part in name if (time := _as_date(part)) is not None]
        return dates[0] if len(dates) == 1 else None
    if not isinstance(name, str | int | np.integer):
        return name if hasattr(name, "year") or isinstance(name, pd.Timedelta) else None
    text = str(name).strip()
    if not re.search(r"\d", text):
        return None
    if match := _WRAPPED.fullmatch(text):
        text = match[1] or match[2]
    if text.isdecimal():
        compact = spellings.COMPACT_DATE.fullmatch(text)
        return text if compact or FIRST_YEAR <= int(text) <= LAST_YEAR else None
    return text if spellings.looks_dated(text) else None


def is_unknown(name: Hashable) -> bool:
    """Whether a name is like 2019W99, for the counts whose week is not known."""
    return isinstance(name, str) and name.endswith("99") and not name.isdecimal() and spellings.is_unknown_week(name)


def _run_on(numbers: Sequence[int], share: float = 0.7) -> bool:
    """Whether numbers all rise or all fall, and mostly by 1."""
    changes = np.diff(numbers)
    return bool(((changes > 0).all() or (changes < 0).all()) and (np.abs(changes) == 1).mean() >= share)


def _are_days(texts: list[str]) -> bool:
    """Whether texts are dates like 20240131, in order."""
    days = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
    return len(texts[0]) == 8 and (days.is_monotonic_increasing or days.is_monotonic_decreasing)


def _dated(table: Table, among: Sequence[int]) -> Header | None:
    """The header of dates or years among these columns, if there is one."""
    dates = {j: time for j in among if (time := _as_date(table.names[j])) is not None}
    if len(dates) < max(_FEWEST, len(among) / 4):
        return None
    if all(str(time).isdecimal() for time in dates.values()):
        # Codes of places or products can look like years, but hardly ever follow one another so closely.
        numbers = [int(str(time)) for time in dates.values()]
        numbered = sum(str(table.names[j]).isdecimal() for j in among)
        steps = Counter(np.abs(np.diff(numbers)).tolist())
        even = steps.most_common(1)[0][1] >= 0.6 * (len(numbers) - 1) or _are_days(list(map(str, dates.values())))
        if numbered > len(dates) or not even:
            return None
    return Header(list(dates), list(dates.values()), "dates")


def _months(table: Table, among: Sequence[int]) -> Header | None:
    """The header of months' names among these columns, if there is one."""
    named = (j for j in among[:40] if isinstance(table.names[j], str))
    months = {j: month for j in named if (month := words.month_number(str(table.names[j])))}
    return (
        Header(list(months), list(months.values()), "month") if len(set(months.values())) == len(months) >= 6 else None
    )


def _numbered(table: Table, among: Sequence[int]) -> Header | None:
    """The longest run of names that differ only in a number."""
    runs: dict[str, dict[int, int]] = {}
    for j in among:
        if match := re.fullmatch(r"([^\W\d_]{0,10}[ _.-]?)(\d{1,6})", str(table.names[j])):
            runs.setdefault(match[1], {})[j] = int(match[2])
    stem = max(runs, key=lambda stem: len(runs[stem]), default="")
    numbers = runs.get(stem, {})
    # A file without a header has been given names like this.
    if len(numbers) < max(_FEWEST, len(among) / 4) or stem == "column ":
        return None
    if not _run_on(sorted(numbers.values()) if time_columns.is_stem_of_times(stem) else list(numbers.values())):
        return None
    return Header(list(numbers), list(numbers.values()), "numbered" if stem else "numbers", stem)


def find(table: Table, free: Sequence[int]) -> Header | None:
    """The columns whose names could be times."""
    free = [j for j in free if not is_unknown(table.names[j])]
    among = [j for j in free if table.numeric[j] or table.empty[j]]
    if len(among) < _FEWEST:
        return None
    # A time whose cells are all faulty is still a time, and its faults are to be reported.
    among = sorted({*among, *(j for j in set(free) - set(among) if _as_date(table.names[j]) is not None)})
    # Where only some of many names are looked at, a quarter of them must still be dates.
    sample = among[:: max(len(among) // 40, 1)]
    dated = _dated(table, among) if any(_as_date(table.names[j]) is not None for j in sample) else None
    return dated or _months(table, among) or _numbered(table, among)


def part_of_a_year(header: Header) -> str | None:
    """Whether the header's numbers are the months, weeks or quarters of one year: that part's name, or None."""
    part = words.unit_of(header.stem) or header.stem.lower().strip(" _.-")
    labels = header.labels
    if header.kind != "month" and (header.kind == "dates" or labels != list(range(1, len(labels) + 1))):
        return None
    fitting = (name for name, last in IN_A_YEAR.items() if len(labels) in last and part in (name, name[0]))
    return "month" if header.kind == "month" else next(fitting, None)
