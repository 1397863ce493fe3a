"""What each column of a table is: a time or a part of one, a series label, a count, a covariate, or none of these.

Each is settled by what the user has said, or else by clear evidence. Without either, the error names the option.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .. import words
from ..notices import counted, listed, warn
from ..table import Column, Table, combined_key, count_repeats, first_rows
from ..times.calendar import Freq, time_label
from ..times.indexes import FIRST_YEAR, LAST_YEAR
from ..times.parts import part_value
from ..times.snapping import snapped
from ..times.spellings import Spelling
from . import header_times, time_columns
from .header_times import Header
from .time_columns import Parts

#: What the caller can use: one series, any number of them, or only covariates.
Purpose = Literal["series", "panel", "covariates"]


#: Only so many columns are tried as series labels, or compared to find copied rows.
_MOST_LABELS = 12


class Choices(NamedTuple):
    """What the user has said about a table; None or nothing leaves it to be found. `gj.read` explains each."""

    column: Hashable = None
    time_column: Sequence[Hashable] = ()
    id_column: Sequence[Hashable] = ()
    covariates: Sequence[Hashable] = ()
    where: Sequence[tuple[Hashable, object]] = ()
    series_in: str | None = None
    weeks: str | None = None
    day_first: bool | None = None
    count_rows: bool = False
    duplicates: str = "error"
    blank_lines: str = "skip"
    freq: Freq | None = None
    gaps: str = "missing"
    sold_out: Hashable = None
    exposure: Hashable = None
    cumulative: bool = False
    snap_dates: bool = False
    negative_as_missing: bool = False

    @property
    def combines_rows(self) -> bool:
        """Whether the counts are sums or differences of the cells, which need not be counts themselves."""
        return self.duplicates == "sum" or self.cumulative

    @property
    def keeps_order(self) -> bool:
        """Whether the rows are in time order as they stand, so that no column is the time."""
        return [str(name).lower() for name in self.time_column] == ["none"]


class Roles(NamedTuple):
    """The positions of the columns in each role."""

    time: Parts
    labels: list[int]
    counts: list[int]
    covariates: dict[Hashable, int]
    #: Set if the counts' own names are times.
    header: Header | None = None

    def unused(self, table: Table) -> list[int]:
        used = {*self.time.values(), *self.labels, *self.counts, *self.covariates.values()}
        return [j for j in range(len(table.names)) if j not in used]


class RoleFinder:
    """Settles the roles of a table's columns: the time first, then the series labels, then the counts.

    `keys` are the columns that were a DataFrame's index, and so are times or labels. After `decide`, `table` holds the
    rows to read, and `times` the time of each if a column gives one.
    """

    def __init__(self, table: Table, choices: Choices, purpose: Purpose, keys: Sequence[int] = ()) -> None:
        self.table = table
        self.choices = choices
        self.purpose = purpose
        self.keys = keys
        self.spelling = Spelling(choices.day_first, choices.weeks, table.is_typed)
        self.covariates = {name: table.find(name, "exog") for name in choices.covariates}
        self.labels = [table.find(name, "id_column") for name in choices.id_column]
        self.counts = [] if choices.column is None else [table.find(choices.column, "column")]
        time_names = () if choices.keeps_order else choices.time_column
        named_times = [table.find(name, "time_column") for name in time_names]
        self.time = time_columns.parts_of(table, named_times) if named_times else {}
        self.times: pd.Index | None = None

    def _free(self) -> list[int]:
        """The columns that have no role yet."""
        taken = {*self.covariates.values(), *self.labels, *self.counts, *self.time.values()}
        return [j for j in range(len(self.table.names)) if j not in taken]

    def decide(self) -> Roles:
        table = self.table
        choices = self.choices
        across = self.purpose != "covariates" and not choices.count_rows and choices.series_in != "columns"
        header = header_times.find(table, self._free()) if across and not self.counts else None
        if not self.time and not choices.keeps_order:
            beside = set(header.columns if header else ())
            self.time = self._find_time([j for j in self._free() if j not in beside])
        if header and (part := header_times.part_of_a_year(header)) and self._has_years():
            return self._year_grid(header._replace(kind=part), {"year": self.time["time"]})
        if header and not choices.series_in and (side := self._beside_years(header)):
            years: list[Hashable] = [int(str(year)) for year in header.labels]
            return self._year_grid(header._replace(kind="year", labels=years), side)
        if choices.series_in == "rows" or (header and self._has_series_in_rows(header)):
            return self._in_rows(header)
        if self.time:
            if choices.count_rows:
                self._drop_undated_cases()
            self.times = time_columns.times_of(self.table, self.time, self.spelling)
            if choices.snap_dates:
                self.times = snapped(self.times, choices.freq)
        self._find_labels()
        if self.purpose != "covariates" and not choices.count_rows:
            self.counts = self.counts or self._find_counts()
        return Roles(self.time, self.labels, self.counts, self.covariates)

    def _find_time(self, free: list[int]) -> Parts:
        """The parts of the time, sought first among the keys."""
        table = self.table
        alone = len(self.table.names) == 1
        if alone and not (table.column(0).is_dated or self.choices.count_rows):
            return {}
        among_keys = time_columns.find(table, [j for j in free if j in self.keys], self.spelling) if self.keys else {}
        parts = among_keys or time_columns.find(table, free, self.spelling)
        # The last level of an index of whole numbers is the time, as in statsmodels and sktime.
        last = [j for j in self.keys[1:][-1:] if j in free and table.numeric[j]]
        return parts or ({"time": last[0]} if last else {})

    def _drop_undated_cases(self) -> None:
        """Leaves out the cases whose date is unknown, since they cannot be counted."""
        column = self.table.column(next(iter(self.time.values())))
        undated = np.array([text.lower() in ("", "na", "n/a", "nat", "null", "unknown") for text in column.texts])
        if (rows := undated[column.codes]).any() and not rows.all():
            place = self.table.place(rows.argmax())
            warn(f"{counted(int(rows.sum()), 'row')} without a time cannot be counted, the first at {place}")
            self.table = self.table.take(np.flatnonzero(~rows))

    def _has_years(self) -> bool:
        """Whether the time is one column of years, which a header of months or weeks could divide."""
        if list(self.time) != ["time"] or self.choices.series_in:
            return False
        column = self.table.column(self.time["time"])
        years = column.numbers
        is_year = (years >= FIRST_YEAR) & (years <= LAST_YEAR) & (years % 1 == 0)
        return time_columns.are_spans(column) or bool(is_year.all())

    def _beside_years(self, header: Header) -> Parts:
        """The column of months, weeks or quarters, if the header has their years."""
        table = self.table
        if header.kind != "dates" or not all(re.fullmatch(r"\d{4}", str(year)) for year in header.labels):
            return {}
        for j in [j for j in (*self.time.values(), *self._free()) if j not in header.columns][:_MOST_LABELS]:
            part = words.unit_of(table.names[j]) if table.numeric[j] else "month"
            if part in header_times.IN_A_YEAR:
                numbers = sorted(part_value(text, part) for text in table.column(j).texts)
                if len(numbers) in header_times.IN_A_YEAR[part] and numbers == list(range(1, len(numbers) + 1)):
                    return {part: j}
        return {}

    def _year_grid(self, header: Header, side: Parts) -> Roles:
        """The roles for years down the side and their months, weeks or quarters in the header, or the reverse."""
        self.time = side
        (j,) = side.values()
        beside = [k for k in self._free() if k not in header.columns]
        labels = self.labels or self._distinguishing_columns(self.table.column(j).codes, beside)
        return Roles(side, labels, header.columns, self._no_covariates(), header)

    def _has_series_in_rows(self, header: Header) -> bool:
        """Whether the times run across the header, and not down a column. It is an error if both could be so."""
        table = self.table
        inside = set(header.columns)
        beside = [j for j in self._free() if j not in inside]
        labelled = bool(self.labels or self.keys) or any(self._is_label_like(j) for j in beside)
        runs_down = False
        if self.time:
            first = next(iter(self.time.values()))
            name = table.names[first]
            unique = not count_repeats(combined_key([table.column(j).codes for j in self.time.values()]))
            # Numbers down the side may be times or the codes of series.
            only_numbers = (
                table.numeric[first] and not words.unit_of(name) and str(name).lower() not in words.TIME_NAMES
            )
            labelled |= only_numbers and words.names_labels(name)
            runs_down = bool(self.choices.time_column) or (unique and not only_numbers)
            runs_down |= not header.is_surely_time and not only_numbers
            runs_down |= only_numbers and not header.may_be_time and not labelled
        if runs_down:
            unclear = header.kind == "dates" and not labelled and not self.choices.time_column
            unclear &= not str(header.labels[0]).isdecimal()
        elif header.is_surely_time or (labelled and header.may_be_time):
            return True
        elif labelled and (header.kind == "numbers" or header.stem.lower() in ("v", "x")):
            # These are a DataFrame's default names, which say nothing.
            return not (table.is_typed and not self.labels and header.kind == "numbers")
        else:
            unclear = labelled or (header.may_be_time and len(header.columns) >= 8)
            unclear &= not table.is_typed or (labelled and not self.keys)
        if unclear:
            start, last = (table.names[header.columns[end]] for end in (0, -1))
            raise ValueError(
                f"the columns {start!r} to {last!r} may be times or series; pass series_in='rows' if each row is a "
                "series, or series_in='columns' if each column is"
            )
        return False

    def _in_rows(self, header: Header | None) -> Roles:
        """The roles for a table with a series in each row."""
        table = self.table
        self.time = {}
        if self.counts or self.choices.count_rows:
            raise ValueError("with a series in each row there is no one column of counts; pick rows with where=...")
        if header is None:
            numbers = [j for j in self._free() if (table.numeric[j] or table.empty[j]) and not self._is_label_like(j)]
            numbers = [j for j in numbers if not time_columns.is_redundant(table, j, part_of_time=False)]
            if not numbers:
                raise ValueError(f"none of the columns {listed(table.names)} holds counts")
            header = Header(numbers, list(range(len(numbers))), "numbers")
        inside = set(header.columns)
        beside = [j for j in self._free() if j not in inside]
        labels = (
            self.labels
            or list(self.keys)
            or self._distinguishing_columns(np.zeros(len(table), int), beside, allow_few=False)
        )
        if len(table) == 1:
            labels = labels or [j for j in beside if not table.numeric[j] and not table.empty[j]][:1]
        return Roles({}, labels, header.columns, self._no_covariates(), header)

    def _no_covariates(self) -> dict[Hashable, int]:
        if self.covariates:
            raise ValueError("with times across the header, a column cannot be a covariate; use a long table")
        return {}

    def _is_label_like(self, j: int) -> bool:
        return not self.table.empty[j] and (not self.table.numeric[j] or words.names_labels(self.table.names[j]))

    def _could_label(self, j: int, key: np.ndarray) -> bool:
        """Whether a column could name the series. Numbers can if they are whole, and each is seen at many times."""
        table = self.table
        if table.empty[j] or (words.names_counts(table.names[j]) and table.numeric[j] and not self._is_label_like(j)):
            return False
        column = table.column(j)
        distinct = int(key.max()) + 1
        if distinct == 1:
            return self._is_label_like(j) or not (np.nan_to_num(column.numbers) % 1).any()
        seen = np.bincount(column.codes[first_rows(combined_key([key, column.codes]))])
        if self._is_label_like(j):
            return bool(np.median(seen) > 1)
        return not (np.nan_to_num(column.numbers) % 1).any() and bool(np.quantile(seen, 0.25) >= 0.6 * distinct)

    def _distinguishing_columns(self, key: np.ndarray, among: Sequence[int], allow_few: bool = True) -> list[int]:
        """The fewest columns that tell apart the rows with one `key`, preferring words to numbers.

        With `allow_few`, 2% of the repeats may remain. The list is empty if no columns do.
        """
        key = combined_key([key])
        if not (before := count_repeats(key)):
            return []
        table = self.table
        among = sorted(among, key=lambda j: not self._is_label_like(j))[:_MOST_LABELS]
        labels = [j for j in among if self._could_label(j, key)]
        labels.sort(key=lambda j: (str(table.names[j]).lower() not in words.ID_NAMES, table.numeric[j]))

        def repeats_with(columns: Sequence[int]) -> int:
            return count_repeats(combined_key([key, *(table.column(j).codes for j in columns)]))

        def leaves_unnamed(columns: Sequence[int]) -> bool:
            blank = (np.equal(table.column(j).texts, "")[table.column(j).codes] for j in columns)
            return bool(np.logical_and.reduce(list(blank)).any())

        if not labels:
            return []
        fewest = repeats_with(labels)
        if fewest > (0.02 * before if allow_few else 0):
            return []
        for j in labels[::-1]:
            fewer = [k for k in labels if k != j]
            if fewer and repeats_with(fewer) == fewest and not leaves_unnamed(fewer):
                labels = fewer
        return sorted(labels)

    def _find_labels(self) -> None:
        """Sets `labels` from the keys, the name of a column or the repeats of the times."""
        table = self.table
        choices = self.choices
        summed = choices.duplicates == "sum" or choices.count_rows
        free = self._free()
        if not self.labels and not (summed and self.purpose == "series"):
            named = [j for name in words.ID_NAMES for j in free if words.same_name(table.names[j], name)][:1]
            named = [
                j
                for j in named
                if count_repeats(table.column(j).codes) or (table.names[j] == "unique_id" and self.time)
            ]
            self.labels = [j for j in self.keys if j in free] or ([] if choices.count_rows else named)
        if self.times is None:
            if choices.count_rows:
                raise ValueError("rows are counted by their times; name the column of those with time_column=...")
            if self.labels and not choices.keeps_order and len(self._series_key(self.labels)[1]) > 1:
                raise ValueError(
                    f"a long table needs times; name their column among {listed(table.names)} with "
                    "time_column=..., or take each series in the order of its rows with time_column='none'"
                )
            return
        key = combined_key([pd.factorize(self.times)[0], *(table.column(j).codes for j in self.labels)])
        if not choices.count_rows and count_repeats(key):
            self._explain_repeats(key, summed)

    def _explain_repeats(self, key: Int[np.ndarray, " rows"], summed: bool) -> None:
        """Finds further labels for rows that share a `key` of time and labels, or raises an error with advice."""
        table = self.table
        free = self._free()
        spare = not self.counts and self.purpose != "covariates" and sum(table.numeric[free]) == 1
        more = self._distinguishing_columns(key, [j for j in free if not (spare and table.numeric[j])])
        textual = [j for j in free[:_MOST_LABELS] if not table.numeric[j] and not table.empty[j]]
        if parts := [j for j in more if table.numeric[j] and words.unit_of(table.names[j]) and not summed]:
            raise ValueError(
                f"the columns {table.listed([*self.time.values(), *parts])} do not make up a date; if the rows are "
                "in time order, keep that with time_column='none'"
            )
        if summed:
            # Rows are added within the series that the one column of words names, if there is one.
            if self.purpose != "series" and not self.labels and len(textual) == 1:
                self.labels = textual
            self._announce_sum([j for j in more if j not in self.labels])
        elif (
            more and not self.labels and len(more) == 1 and (not table.numeric[more[0]] or self.purpose == "covariates")
        ):
            self.labels = more
        elif more:
            raise ValueError(self.several_series_message(self.labels + more))
        elif not self.labels or self.purpose == "series" or count_repeats(key) > 0.2 * len(key):
            raise ValueError(self._repeated_time_message(key, textual))

    def _series_key(self, labels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's series by these labels, and the first row of each series."""
        key = combined_key([self.table.column(j).codes for j in labels])
        return key, first_rows(key)

    def several_series_message(self, labels: Sequence[int]) -> str:
        """The message for a table whose series these columns tell apart."""
        table = self.table
        _, rows = self._series_key(labels)
        names = [table.names[j] for j in labels]
        first = {table.names[j]: table.column(j).text(table.column(j).codes[0]) for j in labels}
        columns = f"{'columns' if len(names) > 1 else 'column'} {table.listed(labels)}"
        problem = f"the rows are {len(rows):,} series, told apart by the {columns}"
        by_id = f"id_column={names if len(names) > 1 else names[0]!r}"
        if self.purpose == "series":
            return f"{problem}; pick one with where={first}, or fit them all as a batch with {by_id}"
        return f"{problem}; pass {by_id}, or pick rows with where={first}"

    def _announce_sum(self, labels: Sequence[int]) -> None:
        """Warns if rows that are added up across these columns seem to include their own total."""
        for j in labels:
            if total := next(filter(words.is_total, self.table.column(j).texts), None):
                warn(
                    f"the rows that are added up include those with {total!r} in column {self.table.names[j]!r}; "
                    f"if those are totals, take them alone with where={ {self.table.names[j]: total} }"
                )

    def _repeated_time_message(self, key: np.ndarray, textual: Sequence[int]) -> str:
        """The message for the first row that repeats a time."""
        assert self.times is not None
        problem = _first_repeat(self.table, self.times, key)
        if self.purpose == "covariates":
            return f"{problem}; each time needs one row"
        numbers = self.counts or [j for j in self._free() if self._could_count(j)]
        return f"{problem}{_repeat_advice(self.table, self.times, key, numbers, textual, bool(self.counts))}"

    def _could_count(self, j: int) -> bool:
        table = self.table
        is_a_number = table.numeric[j] and not self._is_label_like(j) and not self._is_fractional(j)
        return is_a_number and not is_serial(table.column(j))

    def _find_counts(self) -> list[int]:
        """The columns of counts: all numbers in a wide panel, and otherwise the only column that can be."""
        table = self.table
        free = self._free()
        beside = [j for j in free if j not in self.keys]
        others = set(filter(self._is_redundant, {*beside[:_MOST_LABELS], *beside[-_MOST_LABELS:]}))
        beside = [j for j in beside if j not in others] or beside
        beside = self._without_blank(beside)
        numeric = [j for j in beside if table.numeric[j]]
        if self.purpose == "panel" and not self.labels and numeric:
            constant = self.choices.where or (self.time and len(numeric) == 2)
            # Beside one series, its own code is no second one.
            codes = {j for j in numeric[:_MOST_LABELS] if constant and self._is_constant_label(j)}
            return [j for j in beside if (table.numeric[j] or table.empty[j]) and j not in codes] or numeric
        if len(numeric) > 1 and (named := [j for j in numeric if table.names[j] == "y"]):
            return named
        if 1 < len(numeric) <= _MOST_LABELS:
            whole = [j for j in numeric if not self._is_constant_label(j) and not self._is_fractional(j)]
            whole = [j for j in whole if not self._describes_series(j)]
            numeric = whole if len(whole) == 1 else numeric
        if not numeric and self.time and not [j for j in beside if table.empty[j]]:
            raise ValueError(
                f"none of the columns {listed(table.names)} holds counts; if each row is one case, count them "
                "with count_rows=True"
            )
        if len(numeric or beside) != 1:
            cause = f"{table.listed(numeric)} all hold numbers" if numeric else f"{listed(table.names)} hold no counts"
            raise ValueError(f"the columns {cause}; choose the counts with column=...")
        return numeric or beside

    def _without_blank(self, columns: list[int]) -> list[int]:
        """The columns without those that are wholly empty, unless they stand among several series as one more."""
        table = self.table
        if len(columns) > _MOST_LABELS:
            return columns
        blank = [j for j in columns if table.is_blank(j)]
        filled = [j for j in columns if j not in blank and table.numeric[j]]
        blank = [j for j in blank if len(filled) == 1 or (filled and words.names_labels(table.names[j]))]
        if blank and self.purpose == "panel" and not self.labels:
            warn(f"a wholly empty column is left out: {table.listed(blank)}")
        return [j for j in columns if j not in blank]

    def _is_redundant(self, j: int) -> bool:
        """Whether a column only numbers the rows or repeats a part of the time.

        A part of the time is the same in all rows of one time, which the counts of a "Current week" need not be.
        """
        if not time_columns.is_redundant(self.table, j, bool(self.time) or self.choices.keeps_order):
            return False
        if self.times is None or not words.unit_of(self.table.names[j]):
            return True
        key = combined_key([pd.factorize(self.times)[0]])
        return count_repeats(combined_key([key, self.table.column(j).codes])) == count_repeats(key)

    def _is_constant_label(self, j: int) -> bool:
        """Whether a column was picked by `where`, or is a label with only one value."""
        name = self.table.names[j]
        picked = any(self.table.find(wanted, "where") == j for wanted, _ in self.choices.where)
        return picked or (words.names_labels(name) and len(self.table.column(j).values) == 1)

    def _describes_series(self, j: int) -> bool:
        """Whether a column is constant within each series, as a second code or a population is."""
        if not self.labels or words.names_counts(self.table.names[j]):
            return False
        key = self._series_key(self.labels)[0]
        return count_repeats(combined_key([key, self.table.column(j).codes])) == count_repeats(key) > 0

    def _is_fractional(self, j: int) -> bool:
        """Whether most cells are fractions. 1.234 is not taken for one, since it may have a thousands mark."""
        return self.table.column(j).share(re.compile(r"-?\d*[.,](?!\d{3}$)\d*[1-9]\d*").fullmatch) > 0.5


def _first_repeat(table: Table, times: pd.Index, key: np.ndarray) -> str:
    """Says which row is the first to repeat a `key`, and which row it repeats."""
    row = int(np.argmax(pd.Index(key).duplicated()))
    return f"{table.place(row)} repeats the time {time_label(times[row])} of {table.place(np.argmax(key == key[row]))}"


def is_serial(column: Column) -> bool:
    """Whether a column gives each row a number of its own, as a register does."""
    return len(column.values) == len(column.codes) >= 10 and np.ptp(column.numbers) < 2 * len(column.codes)


def are_scattered(times: pd.Index) -> bool:
    """Whether times are irregular, like the dates of rare cases and unlike those of a series."""
    if not isinstance(times, pd.DatetimeIndex) or len(gaps := np.diff(np.unique(times.asi8))) < 8:
        return False
    return bool((gaps < 1.15 * gaps.min()).mean() < 0.7)


def _repeat_advice(
    table: Table, times: pd.Index, key: np.ndarray, numbers: Sequence[int], textual: Sequence[int], named_by_user: bool
) -> str:
    """The advice for rows that share a time: they may be cases, parts of one count, or copies.

    `numbers` are the columns that could be the counts, or that are if `named_by_user`.
    """
    if times.dtype.kind == "i" and times.max() <= 366 and (times[1:] != times[:-1]).all():
        return "; if these are the weeks or months of several years, keep their order with time_column='none'"
    named = named_by_user or any(words.names_counts(table.names[j]) for j in numbers)
    if named or (numbers and count_repeats(key) < 0.1 * len(key) and not are_scattered(times)):
        everything = combined_key([key, *(table.column(j).codes for j in [*numbers[:_MOST_LABELS], *textual])])
        if count_repeats(everything) == count_repeats(key):
            return ", and its counts too; delete the rows that were copied"
        return "; if such rows are parts of one count, add them up with duplicates='sum'"
    return f"; {cases_or_counts(table, numbers)}"


def cases_or_counts(table: Table, numbers: Sequence[int]) -> str:
    """The advice for rows that may be single cases, or have their counts among `numbers`."""
    other = f"; if {table.listed(numbers[:1])} holds counts, say so with column=..." if numbers else ""
    return f"if each row is one case, count them with count_rows=True{other}"
