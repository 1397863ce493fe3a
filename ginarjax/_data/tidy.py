"""A reading as the DataFrame that `gj.read` returns: in time order, with its skipped times filled in."""

import contextlib

import numpy as np
import pandas as pd

from . import words
from .assembly import long_panel
from .covariates import Covariates
from .files.numbers import AT_LEAST, AT_MOST
from .matching import LongNames
from .notices import counted, held_warnings, warn
from .panel import flat_positions
from .reader.reading import DATED_BY_ATTR, LONG_COLUMNS, SERIES_ATTR, Reading
from .reader.roles import Choices, are_scattered, cases_or_counts, is_serial
from .times import calendar
from .times.calendar import Freq, TimeError, time_label
from .times.snapping import has_misdated
from .times.timing import Timing

_YES = ("1", "true", "yes", "y", "x")
_NO = ("0", "false", "no", "n", "")


def freq_of(reading: Reading, choices: Choices) -> Freq | None:
    """The step of the reading's counts, if the user gave one."""
    return None if choices.count_rows else reading.step or choices.freq


def _dated(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The frame, marked with which end of its period each date is, if that is known."""
    if reading.dated_by:
        frame.attrs[DATED_BY_ATTR] = reading.dated_by
    return frame


def _timing(reading: Reading, choices: Choices) -> Timing:
    """The timing of a reading. Rows that were picked from a table keep its step and its last time."""
    timing = Timing(freq_of(reading, choices), choices.gaps)
    span = reading.span
    if span is None or choices.count_rows:
        return timing
    with contextlib.suppress(TimeError):
        all_times = calendar.regular(span, timing.freq)
        step = (
            calendar.step_of(all_times) if isinstance(all_times, pd.DatetimeIndex) else getattr(all_times, "step", None)
        )
        timing = timing._replace(freq=step)
    return timing._replace(until=span[-1])


def _in_file_order(reading: Reading, choices: Choices) -> list[pd.DataFrame]:
    """The counts and covariates of a table without times, with its blank lines skipped or taken as missing."""
    table = reading.table
    frames = [reading.counts, reading.covariates]
    blank = table.blank_lines if reading.roles.header is None and not choices.where else table.lines[:0]
    if choices.blank_lines == "missing" and len(blank):
        frames = [frame.set_axis(table.lines).reindex(np.union1d(table.lines, blank)) for frame in frames]
    elif len(blank):
        warn(
            f"{counted(len(blank), 'blank line')} skipped, the first being line {blank[0]}; if they are "
            "missing counts, pass blank_lines='missing'"
        )
    return [frame.reset_index(drop=True) for frame in frames]


def _are_scattered_in_day(times: pd.Index) -> bool:
    """Whether times fall anywhere in the day, like those of sales at a till and unlike hours."""
    return isinstance(times, pd.DatetimeIndex) and (times - times.normalize()).nunique() > max(24, len(times) // 10)


def _calendar_advice(reading: Reading, choices: Choices) -> str:
    """The advice for times that fit no calendar."""
    names = [reading.table.names[j] for j in reading.roles.counts]
    times = reading.counts.index
    if not choices.snap_dates and has_misdated(times, choices.freq):
        return "correct the date, or move it to the nearest on the calendar with snap_dates=True"
    if choices.freq is not None:
        return (
            "give the right step with freq=..., or leave such rows out with where=..., as for days when a shop is shut"
        )
    dated = isinstance(times, pd.DatetimeIndex)
    may_be_cases = dated and choices.column is None and not any(map(words.names_counts, names))
    cases = "if each row is one case, count them with count_rows=True; " if may_be_cases else ""
    if _are_scattered_in_day(times):
        return f"{cases}to add up the counts of each day, pass freq='D' and duplicates='sum'"
    in_order = "; if none is, pass time_column='none'" if times.is_monotonic_increasing else ""
    return f"{cases}if some times are skipped, give the step with freq=...{in_order}"


def _refuse_lone_cases(reading: Reading, choices: Choices) -> None:
    """Raises for rows at a few scattered times, which are cases unless something says that they hold counts."""
    times = reading.counts.index
    columns = reading.roles.counts
    if choices.freq is not None or choices.gaps != "missing" or len(columns) != 1:
        return
    column = reading.table.column(columns[0])
    are_counts = choices.column is not None or (words.names_counts(column.name) and not is_serial(column))
    if are_counts and not _are_scattered_in_day(times):
        return
    if are_scattered(times) and 5 * len(times) < (length := len(calendar.regular(times.sort_values()))):
        problem = f"only {len(times):,} of the {length:,} times from the first to the last have a row"
        advice = _calendar_advice(reading, choices) if are_counts else cases_or_counts(reading.table, columns)
        raise ValueError(f"{problem}; {advice}")


def wide(reading: Reading, choices: Choices) -> list[pd.DataFrame]:
    """The counts and the covariates on a regular calendar, or on their positions if the table has no times."""
    counts, covariates = _on_calendar(reading, choices) if reading.is_timed else _in_file_order(reading, choices)
    counts.attrs[SERIES_ATTR] = counts.shape[1]
    return [_dated(counts, reading), covariates]


def _on_calendar(reading: Reading, choices: Choices) -> list[pd.DataFrame]:
    times = reading.counts.index
    timing = _timing(reading, choices)
    try:
        _refuse_lone_cases(reading, choices)
        all_times, _ = timing.place(times, timed=True)
    except TimeError as error:
        if reading.roles.header is not None:
            raise ValueError(f"in the header, {error}") from None
        place = f"{reading.table.place(error.row)}: " if len(times) == len(reading.table) else ""
        raise ValueError(f"{place}{error}; {_calendar_advice(reading, choices)}") from None
    frames = [reading.counts, reading.covariates]
    if not times.equals(all_times):
        frames = [frames[0].reindex(all_times, fill_value=timing.filler), frames[1].reindex(all_times)]
    return [frame.set_axis(all_times) for frame in frames]


def has_bounds(reading: Reading, choices: Choices) -> bool:
    return reading.bounds is not None or choices.sold_out is not None


def as_sold_out(column: pd.Series) -> pd.Series:
    """A column of yes and no, in any of their spellings, as booleans."""
    texts = column.astype(object).where(column.notna(), "").map(lambda value: str(value).lower().removesuffix(".0"))
    if (odd := ~texts.isin([*_YES, *_NO])).any():
        raise ValueError(
            f"sold_out needs 1 or 0, true or false, or yes or no, but {column.name!r} has {texts[odd].iloc[0]!r}"
        )
    return texts.isin(_YES)


def long(reading: Reading, choices: Choices) -> pd.DataFrame:
    """The `LONG_COLUMNS`, the covariates, `at_least` and `at_most` if there are bounds, and `up_to` for ranges."""
    table = _long_without_bounds(reading, choices)
    if not has_bounds(reading, choices):
        return _dated(table, reading)
    with held_warnings():
        marks = (
            pd.Series(0, table.index) if reading.bounds is None else _long_without_bounds(reading.bounds, choices)["y"]
        )
    marks = pd.to_numeric(marks, errors="coerce")
    sold_out = choices.sold_out is not None and as_sold_out(table.pop(reading.covariates.columns[-1]))
    if (both := (marks >= AT_MOST) & sold_out).any():
        raise ValueError(
            f"the count at {time_label(table['ds'][both].iloc[0])} is an upper bound, and yet marked as sold out"
        )
    table = table.assign(at_least=(marks == AT_LEAST) | sold_out, at_most=marks == AT_MOST)
    if (is_range := marks > AT_MOST).any():
        table["up_to"] = (table["y"].where(is_range).astype(float) + marks - AT_MOST).astype(float)
    return _dated(table, reading)


def _long_without_bounds(reading: Reading, choices: Choices) -> pd.DataFrame:
    """The long table of counts and covariates. Skipped times get rows only for zeros, or if a step was given."""
    if clash := [name for name in reading.covariates if name in LONG_COLUMNS]:
        raise ValueError(f"a covariate cannot be called {clash[0]!r} in a long table; rename it")
    if not reading.is_long:
        counts, covariates = wide(reading, choices)
        ids = counts.columns.repeat(len(counts))
        rows = np.tile(np.arange(len(counts)), counts.shape[1])
        keys = pd.DataFrame(
            dict(zip(LONG_COLUMNS, (ids, counts.index[rows], counts.to_numpy().T.ravel()), strict=True))
        )
        return keys.join(covariates.iloc[rows].reset_index(drop=True))
    table = reading.counts.join(reading.covariates)
    timing = _timing(reading, choices)
    if timing == Timing():
        return table
    panel = long_panel(reading.counts, Covariates(), timing, LongNames())
    faulty = table["unique_id"].isin(panel.ids[list(panel.problems)])
    valid = panel.select(np.setdiff1d(np.arange(len(panel)), list(panel.problems))).compact()
    if not len(valid):
        return table
    if len(valid.calendars) == 1:
        times = valid.calendars[0][flat_positions(valid.time_start, valid.length)]
    else:
        times = valid.times(0).append([valid.times(i) for i in range(1, len(valid))])
    filled = pd.DataFrame(
        dict(zip(LONG_COLUMNS, (valid.ids.repeat(valid.length), times, valid.counts.astype(float)), strict=True))
    )
    if reading.covariates.shape[1]:
        filled = filled.merge(table[~faulty].drop(columns="y"), "left", ["unique_id", "ds"])
    if not faulty.any():
        return filled
    both = pd.concat([filled, table[faulty]])
    return both.iloc[panel.ids.get_indexer(both["unique_id"]).argsort(kind="stable")].reset_index(drop=True)
