"""A table as a wide or long DataFrame, by the roles of its columns."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.tseries.offsets import BaseOffset

from .. import words
from ..notices import counted, held_warnings, warn
from ..table import Table, combined_key, count_repeats, first_rows
from ..times import calendar, periods
from ..times.calendar import MOST_CELLS, Freq, TimeError, date_step, time_label, wall_clock
from ..times.parts import calendar_years, from_parts, part_value
from ..times.snapping import snapped
from . import header_times, time_columns, totals
from .roles import Choices, Purpose, RoleFinder, Roles
from .rows import data_rows, rows_where

LONG_COLUMNS = ("unique_id", "ds", "y")
#: The entry of a DataFrame's `attrs` which says that it has been read already, and that so many columns are series.
SERIES_ATTR = "series"
#: The key in `attrs` that says whether each date is the "start" or the "end" of its period, if that is known.
DATED_BY_ATTR = "dated_by"
#: The entry that names the columns which were read as covariates.
COVARIATES_ATTR = "covariates"


@dataclasses.dataclass(frozen=True)
class Reading:
    """The counts and covariates of a table, with the rows still in the table's order."""

    table: Table
    roles: Roles
    #: A column for each series under its times, or else the `LONG_COLUMNS`.
    counts: pd.DataFrame
    covariates: pd.DataFrame
    is_long: bool
    #: Whether its index or `ds` holds times, and not just positions.
    is_timed: bool
    #: With zeros for skipped times: the distinct times of the whole table, if only some rows were asked for.
    span: pd.Index | None = None
    #: If some counts are bounds, the same reading of `Table.of_bounds`.
    bounds: "Reading | None" = None
    #: Whether the last covariate says where the count is only a lower bound.
    has_sold_out: bool = False
    #: Whether each date is the "start" or the "end" of its period; empty if the table does not say.
    dated_by: str = ""
    #: The step of the periods that the counts were summed into, if they were.
    step: Freq | None = None

    @property
    def names(self) -> pd.Index:
        """The series' names."""
        return pd.Index(self.counts["unique_id"].unique()) if self.is_long else self.counts.columns

    @property
    def is_remarkable(self) -> bool:
        """Whether someone who gave no option might have expected another reading."""
        unused = not self.is_long and self.roles.unused(self.table)
        return self.roles.header is not None or bool(unused) or self.bounds is not None

    def parts(self) -> dict[str, str]:
        """The columns in each role, in words."""
        table = self.table
        roles = self.roles
        parts = {"times": table.listed(list(roles.time.values())) or "the order of the rows"}
        if roles.header is not None:
            ends = [time_label(table.names[roles.counts[end]]) for end in (0, -1)]
            span = " to ".join(repr(name.removesuffix(" 00:00:00")) for name in ends)
            parts["times"] = f"{parts['times']} and the header, {span}" if roles.time else f"the header, {span}"
        parts["series"] = table.listed(roles.labels) if roles.labels else ""
        if roles.header is not None and not roles.time:
            parts["series"] = f"one in each row, named by {parts['series']}" if roles.labels else "one in each row"
        else:
            parts["counts"] = table.listed(roles.counts) if roles.counts else "the number of rows"
        columns = list(roles.covariates.values())
        parts["covariates"] = table.listed(columns[: -1 if self.has_sold_out else None])
        parts["sold out"] = table.listed(columns[-1:]) if self.has_sold_out else ""
        parts["bounds"] = "cells such as '<5', '>=100' or '1-4'" if self.bounds is not None else ""
        parts["not used"] = table.listed(roles.unused(table))
        return {role: text for role, text in parts.items() if text}

    def description(self) -> str:
        """One sentence that says how the table was read."""
        parts = "; ".join(f"{role}: {text}" for role, text in self.parts().items())
        return f"read {counted(len(self.names), 'series')} ({parts})"


def _series_of(table: Table, columns: Sequence[int]) -> tuple[np.ndarray, pd.Index]:
    """Each row's series, and their names. In a file several labels are joined; in a DataFrame they are a tuple."""
    key = combined_key([table.column(j).codes for j in columns])
    rows = first_rows(key)
    labels = [table.column(j) for j in columns]
    texts = [[column.text(code) for code in column.codes[rows].tolist()] for column in labels]
    if unnamed := [i for i, parts in enumerate(zip(*texts, strict=True)) if not any(parts)]:
        raise ValueError(f"{table.place(rows[unnamed[0]])} has no series name in {table.listed(columns)}")
    if table.is_typed:
        parts = [column.values[column.codes[rows]] for column in labels]
        return key, parts[0] if len(parts) == 1 else pd.Index(list(zip(*parts, strict=True)), tupleize_cols=False)
    names = pd.Index([" / ".join(filter(None, parts)) for parts in zip(*texts, strict=True)], dtype=object)
    if not names.is_unique:
        names = pd.Index([repr(parts) for parts in zip(*texts, strict=True)], dtype=object)
    return key, names


def _summed(counts: pd.DataFrame, keys: pd.Index | Int[np.ndarray, " rows"]) -> pd.DataFrame:
    """The totals of the rows that share a key. A total with a missing part is missing."""
    groups = counts.groupby(keys, sort=False)
    return groups.sum().where(groups.count().eq(groups.size(), axis=0))


def _averaged(covariates: pd.DataFrame, keys: pd.Index | Int[np.ndarray, " rows"]) -> pd.DataFrame:
    """The means of the rows that share a key, or the first value for a category."""
    groups = covariates.groupby(keys, sort=False)
    rules = {name: "mean" if dtype.kind in "biuf" else "first" for name, dtype in covariates.dtypes.items()}
    return groups.agg(rules) if rules else groups.size().to_frame().iloc[:, :0]


def is_about_time(table: Table, j: int) -> bool:
    """Whether a column holds times or a part of them."""
    return words.unit_of(table.names[j]) is not None or table.column(j).is_dated


class _Builder:
    """Makes the `Reading` of a table. `series` is each row's position among `names`; both are None without labels."""

    def __init__(self, unfiltered: Table, choices: Choices, purpose: Purpose, keys: Sequence[int]) -> None:
        labels = [*keys[:-1], *(unfiltered.find(name, "id_column") for name in choices.id_column)]
        self.unfiltered = unfiltered
        self.choices = choices
        self.purpose = purpose
        table = data_rows(rows_where(unfiltered, choices.where), labels)
        self.finder = RoleFinder(table, choices, purpose, keys)
        self.roles = self.finder.decide()
        self.table = self.finder.table
        self.times = self.finder.times
        are_zeros = totals.totals_imply_zero_dashes(unfiltered, self.roles)
        self.roles = totals.without_total_columns(self.table, self.roles)
        if self.roles.header is not None and not self.roles.time:
            self.table = totals.without_total_rows(self.table, self.roles)
        self.table.dashes_are_zeros = are_zeros
        self.series: Int[np.ndarray, " rows"] | None = None
        self.names: pd.Index | None = None
        if self.roles.labels:
            self.series, self.names = _series_of(self.table, self.roles.labels)

    def build(self) -> Reading:
        roles = self.roles
        if self.purpose == "series" and self.names is not None and len(self.names) > 1:
            raise ValueError(self.finder.several_series_message(roles.labels))
        if roles.header is not None:
            return self._year_grid() if roles.time else self._in_rows()
        return self._tallied() if self.choices.count_rows else self._by_column()

    def _reading(
        self, counts: pd.DataFrame, covariates: pd.DataFrame | None = None, is_long: bool = False, timed: bool = True
    ) -> Reading:
        covariates = counts.iloc[:, :0] if covariates is None else covariates
        span = self._span() if self.choices.gaps == "zero" and self.choices.where and self.times is not None else None
        times = pd.Index(counts["ds"]) if is_long else counts.index
        if isinstance(times, pd.DatetimeIndex) and (weeks := calendar.weeks_of_year(times)) is not None:
            days = "8 or 9" if weeks.per_year == 52 else "1 or 2"
            warn(f"the weeks begin anew on each 1 January, so each year's last has {days} days; it counts as one step")
        return Reading(
            self.table,
            self.roles,
            counts,
            covariates,
            is_long,
            timed,
            None if span is None else span.unique().sort_values(),
            dated_by=self._dated_by(times),
        )

    def _dated_by(self, times: pd.Index) -> str:
        """Which end of its period each of these times is, by the way the table gives them."""
        table = self.table
        roles = self.roles
        if not isinstance(times, pd.DatetimeIndex):
            return ""
        if self.choices.count_rows and self.choices.freq is not None:
            return periods.side_of(periods.summing_step(self.choices.freq, self.choices.weeks))
        if roles.header is not None:
            return "start" if roles.time else periods.dated_by(table.names[0], roles.header.labels[0], times)
        if [*roles.time] != ["time"]:
            return "start" if [*roles.time][-1] in ("week", "month", "quarter") else ""
        column = table.column(roles.time["time"])
        return periods.dated_by(column.name, column.text(0), times)

    def _span(self) -> pd.Index:
        """The times of all series, those that were not picked included."""
        assert self.times is not None
        timed = self.roles.time.values()
        columns = {pair: self.unfiltered.find(pair[0], "where") for pair in self.choices.where}
        on_time = [pair for pair, j in columns.items() if j in timed or is_about_time(self.unfiltered, j)]
        if len(on_time) == len(columns):
            return self.times
        try:
            with held_warnings():
                table = data_rows(rows_where(self.unfiltered, on_time), self.roles.labels)
                first = table.column(next(iter(timed)))
                table = table.take(np.flatnonzero(np.array([bool(text) for text in first.texts])[first.codes]))
                return time_columns.times_of(table, self.roles.time, self.finder.spelling)
        except ValueError:
            return self.times

    def _counts(self, columns: Sequence[int], series: int, in_rows: bool = False) -> pd.DataFrame:
        """These columns' cells. Among several `series` a faulty one fails only its own, unless rows are combined."""
        parts = self.choices.combines_rows
        return self.table.counts(columns, series == 1 or parts, in_rows, parts)

    def _in_rows(self) -> Reading:
        """The reading of a table with a series in each row."""
        table = self.table
        header = self.roles.header
        assert header is not None
        if self.purpose == "series" and self.names is None and len(table) > 1:
            raise ValueError(f"the rows are {len(table):,} series; fit them as a batch")
        if unknown := [j for j in self.roles.unused(table) if header_times.is_unknown(table.names[j])]:
            warn(f"the counts whose week is unknown are left out: {table.listed(unknown)}")
        counts = self._counts(header.columns, len(table), in_rows=True)
        if self.series is not None and self.names is not None:
            if count_repeats(self.series) and self.choices.duplicates != "sum":
                row = int(np.argmax(pd.Index(self.series).duplicated()))
                raise ValueError(
                    f"{table.place(row)} repeats the series {self.names[self.series[row]]!r}; name more columns with "
                    "id_column=..., or if such rows are parts of one series add them up with duplicates='sum'"
                )
            counts = _summed(counts.T, self.series).T if count_repeats(self.series) else counts
            counts = counts.set_axis(self.names.rename(None), axis=1)
        times = pd.RangeIndex(len(counts)) if self.choices.keeps_order else header.times(table, self.finder.spelling)
        times = snapped(times, self.choices.freq) if self.choices.snap_dates else times
        return self._reading(counts.set_axis(times), timed=not self.choices.keeps_order)

    def _year_grid(self) -> Reading:
        """The reading of a grid of years by their months, weeks or quarters."""
        table = self.table
        header = self.roles.header
        assert header is not None
        ((side, j),) = self.roles.time.items()
        width = len(header.columns)
        down = np.array([part_value(text, side) for text in table.column(j).texts], int)
        y = pd.Series(self._counts(header.columns, 1).to_numpy().ravel()).infer_objects()
        parts = {
            side: down[table.column(j).codes].repeat(width),
            header.kind: np.tile(np.array(header.labels), len(table)),
        }
        if side == "year":
            try:
                spanning = time_columns.are_spans(table.column(j))
                parts["year"] = calendar_years(parts["year"], parts[header.kind], header.kind, spanning)
            except TimeError:
                raise ValueError(
                    f"the header's {header.kind}s run on past the new year, so {table.names[j]!r} holds no calendar "
                    "years; write them like 2019/20"
                ) from None
        series = np.zeros(len(y), int) if self.series is None else self.series.repeat(width)
        # The grid has cells for a week 53 that never was, and for the months before and after a series.
        tick = 60 * parts["year"] + parts[header.kind if side == "year" else side]
        seen = y.notna()
        seen_at = pd.Series(tick).where(seen).groupby(series)
        kept = (tick >= seen_at.transform("min")) & (tick <= seen_at.transform("max")) & (seen | (tick % 60 < 53))
        try:
            times = from_parts({k: v[kept] for k, v in parts.items()}, "", self.finder.spelling)
        except TimeError as error:
            raise ValueError(f"{table.place(np.flatnonzero(kept)[error.row] // width)}: {error}") from None
        if self.names is None:
            return self._reading(y[kept].set_axis(times).to_frame("y"))
        counts = pd.DataFrame(
            dict(zip(LONG_COLUMNS, (self.names[series[kept]], times, y[kept].to_numpy()), strict=True))
        )
        return self._reading(counts, is_long=True)

    def _tallied(self) -> Reading:
        """The reading of a table with a row for each case."""
        assert self.times is not None
        if self.roles.covariates or self.choices.column is not None:
            raise ValueError("count_rows=True makes the counts itself, so it takes no column of counts or covariates")
        series = np.zeros(len(self.table), int) if self.series is None else self.series
        counts = _tally(self.times, self._span(), series, self.choices.freq, self.choices.weeks)
        return self._reading(counts.set_axis(["count"] if self.names is None else self.names.rename(None), axis=1))

    def _by_column(self) -> Reading:
        """The reading of a wide table with a column for each series, or of a long one."""
        table = self.table
        roles = self.roles
        times = self.times
        covariates = pd.DataFrame({name: table.covariate(j) for name, j in roles.covariates.items()}, range(len(table)))
        summed = self.choices.duplicates == "sum" and times is not None
        if self.series is None or self.names is None or (self.purpose == "series" and len(self.names) == 1):
            counts = self._counts(roles.counts, len(roles.counts))
            counts = counts.set_axis(pd.Index([table.names[j] for j in roles.counts]), axis=1)
            if times is None:
                return self._reading(counts, covariates, timed=False)
            counts = counts.set_axis(times)
            covariates = covariates.set_axis(times)
            if summed and not times.is_unique:
                self._warn_if_cases()
                counts = _summed(counts, times)
                covariates = _averaged(covariates, times)
            return self._reading(counts, covariates)
        within = pd.Series(self.series).groupby(self.series).cumcount().to_numpy() if times is None else times
        counts = pd.DataFrame({"unique_id": self.names.to_numpy()[self.series], "ds": within})
        if roles.counts:
            counts["y"] = self._counts(roles.counts, len(self.names))[0]
        if not summed:
            return self._reading(counts, covariates, is_long=True)
        key = combined_key([self.series, pd.factorize(within)[0]])
        if count_repeats(key):
            self._warn_if_cases()
            totals = _summed(counts.iloc[:, 2:], key)
            counts = counts.iloc[first_rows(key), :2].reset_index(drop=True).join(totals)
            covariates = _averaged(covariates, key)
        return self._reading(counts, covariates, is_long=True)

    def _warn_if_cases(self) -> None:
        """Warns if the column that is added up was neither chosen nor named as counts."""
        names = [self.table.names[j] for j in self.roles.counts]
        if len(names) == 1 and self.choices.column is None and not words.names_counts(names[0]):
            warn(f"the values of {names[0]!r} are added up; if each row is one case, pass count_rows=True instead")


def read_table(table: Table, choices: Choices, purpose: Purpose, keys: Sequence[int] = ()) -> Reading:
    """The counts and covariates of a table. `keys` are the columns that were a DataFrame's index."""
    if choices.sold_out is not None:
        table.find(choices.sold_out, "sold_out")
        choices = choices._replace(covariates=(*choices.covariates, choices.sold_out))
    reading = dataclasses.replace(
        _Builder(table, choices, purpose, keys).build(), has_sold_out=choices.sold_out is not None
    )
    if not reading.table.has_bounds:
        return reading
    if choices.combines_rows:
        raise ValueError(
            "some counts are bounds, such as '<5', and cannot be added or subtracted; name them with missing=..."
        )
    with held_warnings():
        return dataclasses.replace(reading, bounds=_Builder(table.of_bounds(), choices, purpose, keys).build())


def _tally_step(times: pd.DatetimeIndex) -> BaseOffset:
    """The step to count cases by: days, unless they are plainly dated by their week or month."""
    distinct = times.unique().sort_values()
    if (clock := wall_clock(distinct)).equals(clock.normalize()):
        try:
            step = date_step(distinct, np.ones(len(distinct) - 1, bool))
        except TimeError:
            return pd.offsets.Day()
        coarse = isinstance(step, pd.offsets.Week | pd.offsets.MonthBegin | pd.offsets.MonthEnd)
        return step if coarse and len(distinct) >= 6 else pd.offsets.Day()
    raise ValueError("the times have hours, so say what to count them by, such as freq='D', freq='h' or freq='W'")


def _bins(
    times: pd.Index, span: pd.Index, freq: Freq | None, weeks: str | None
) -> tuple[pd.Index, Int[np.ndarray, " rows"]]:
    """The calendar that covers `span`, and the place of each time on it."""
    if not isinstance(times, pd.DatetimeIndex):
        bins = calendar.regular(span.unique().sort_values(), freq or (1 if times.dtype.kind == "i" else None))
        return bins, bins.searchsorted(times, "right") - 1
    step = _tally_step(span) if freq is None else periods.summing_step(freq, weeks)
    ends = span[[span.argmin(), span.argmax()]]
    calendar.regular(ends, step)
    sizes = pd.Series(0, times.append(ends).sort_values()).resample(step).size()
    if freq is not None and not isinstance(step, pd.offsets.Tick | pd.offsets.Day):
        warn(
            f"the cases run from {time_label(ends[0])} to {time_label(ends[1])}, so the first and last counts, "
            f"labelled {time_label(sizes.index[0])} and {time_label(sizes.index[-1])}, may cover less than a whole step"
        )
    places = np.empty(len(times), int)
    places[times.argsort()] = np.repeat(np.arange(len(sizes)), sizes)[1:-1]
    return sizes.index, places


def _tally(
    times: pd.Index, span: pd.Index, series: Int[np.ndarray, " rows"], freq: Freq | None, weeks: str | None
) -> pd.DataFrame:
    """A column for each series, on a calendar that covers `span`, with zeros where there was no case."""
    bins, places = _bins(times, span, freq, weeks)
    width = int(series.max()) + 1
    cells = len(bins) * width
    if cells > MOST_CELLS:
        raise ValueError(f"{width:,} series by {len(bins):,} times is above the limit of {MOST_CELLS:,} cells")
    counts = np.bincount(places * width + series, minlength=cells).reshape(len(bins), width)
    return pd.DataFrame(counts.astype(float), bins.rename(times.name))
