"""The counts that follow from a reading: the differences of running totals, and sums over the periods of `freq`."""

import contextlib
import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from . import words
from .files.numbers import as_interval, as_marks
from .notices import counted, quoted, warn
from .reader.reading import Reading
from .reader.roles import Choices
from .tidy import as_sold_out
from .times import calendar, periods
from .times.calendar import Freq, TimeError, time_label
from .times.periods import Periods
from .times.timing import Timing
from .values import describe_invalid_count, invalid_counts

#: Running totals are looked for in so many first rows and columns.
_CORNER = (100_000, 200)
#: Running totals rise at least so often, and so many times for each correction that lowers them.
_FEWEST_RISES = 15
_RISES_PER_FALL = 30


def _cells(reading: Reading) -> pd.DataFrame:
    """The counts alone: a column for each series, or the one column of a long table."""
    return reading.counts[["y"]] if reading.is_long else reading.counts


def _numbers(cells: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
    """The cells as numbers, with NaN for the text of a faulty one."""
    if any(dtype.kind not in "biuf" for dtype in cells.dtypes.unique()):
        cells = cells.apply(pd.to_numeric, errors="coerce")
    return cells.to_numpy(float, na_value=np.nan)


def _keys(reading: Reading, rows: slice = slice(None)) -> tuple[pd.Index, Int[np.ndarray, " rows"]]:
    """Each row's time, and the number of its series, which is 0 throughout a wide table."""
    counts = reading.counts.iloc[rows]
    if reading.is_long:
        return pd.Index(counts["ds"]), pd.factorize(counts["unique_id"])[0]
    return counts.index, np.zeros(len(counts), int)


def _with_cells(reading: Reading, values: Float[np.ndarray, "rows columns"]) -> Reading:
    counts = reading.counts
    counts = counts.assign(y=values[:, 0]) if reading.is_long else pd.DataFrame(values, counts.index, counts.columns)
    return dataclasses.replace(reading, counts=counts)


def _first_place(reading: Reading, marked: Bool[np.ndarray, "rows columns"]) -> str:
    """The time and the series of the first marked count."""
    row, j = np.argwhere(marked)[0]
    name = reading.counts["unique_id"].iloc[row] if reading.is_long else reading.counts.columns[j]
    return f"{time_label(_keys(reading)[0][row])} in series {quoted(name)}"


def _all_numbers(reading: Reading, problem: str) -> Float[np.ndarray, "rows columns"]:
    """The cells as numbers. Text among them is an error, whose message ends with the `problem` that it causes."""
    cells = _cells(reading)
    values = _numbers(cells)
    if (faulty := np.isnan(values) & cells.notna().to_numpy()).any():
        raise ValueError(
            f"{cells.to_numpy()[faulty][0]!r} at {_first_place(reading, faulty)} is no number, and {problem}; name its "
            "text with missing=..."
        )
    return values


def _in_time_order(times: pd.Index, member: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    return np.lexsort((pd.factorize(times, sort=True)[0], member))


def _note_totals_among_series(reading: Reading) -> None:
    """Warns if a series of a long table is called a total, and adds up to what all the others do."""
    totals = [name for name in reading.names[:10_000] if words.is_total(str(name))] if reading.is_long else []
    if totals and len(reading.names) > len(totals) + 1:
        counts = _numbers(_cells(reading))[:, 0]
        is_total = reading.counts["unique_id"].isin(totals).to_numpy()
        if np.nansum(counts[is_total]) == np.nansum(counts[~is_total]) > 0:
            warn(
                f"the series {quoted(totals[0])} is the total of the others, so a joint fit or a sum would count every "
                "case twice; drop its rows for those"
            )


def _note_running_totals(reading: Reading) -> None:
    """Warns if some series hardly ever falls."""
    rows, columns = _CORNER
    times, member = _keys(reading, slice(rows))
    order = _in_time_order(times, member)
    member = member[order]
    changes = np.diff(_numbers(_cells(reading).iloc[:rows, :columns])[order], axis=0, prepend=np.nan)
    starts = np.flatnonzero(np.diff(member, prepend=-1))
    changes[starts] = np.nan
    rises = np.add.reduceat(changes > 0, starts, dtype=int).ravel()
    falls = np.add.reduceat(changes < 0, starts, dtype=int).ravel()
    if (rising := (rises >= _FEWEST_RISES) & (rises >= _RISES_PER_FALL * falls)).any():
        i = int(rising.argmax())
        warn(
            f"the series {quoted(reading.names[i])} {'hardly ever' if falls[i] else 'never'} falls, like a running "
            "total; to take the differences of such totals, pass cumulative=True"
        )


def _are_adjacent(times: pd.Index, follows: Bool[np.ndarray, " n-1"], freq: Freq | None) -> Bool[np.ndarray, " n-1"]:
    """Whether no time is skipped between successive ones, on the calendar of `freq` or else on their own."""
    for step in (freq, None):
        with contextlib.suppress(TimeError):
            if ((places := calendar.regular(times, step, follows).get_indexer(times)) >= 0).all():
                return np.diff(places) == 1
    return follows


def _differences(reading: Reading, choices: Choices) -> Reading:
    """The rise of each running total. The first is not known, nor is one across skipped times unless those are 0."""
    times, member = _keys(reading)
    order = _in_time_order(times, member)
    follows = np.diff(member[order]) == 0
    if choices.gaps == "missing":
        follows &= _are_adjacent(times[order], follows, choices.freq)
    values = _all_numbers(reading, "has no difference")
    rises = np.full(values.shape, np.nan)
    rises[order[1:][follows]] = np.diff(values[order], axis=0)[follows]
    return _with_cells(reading, rises)


def _checked(reading: Reading, choices: Choices) -> Reading:
    """The reading, once its sums or differences are known to be counts."""
    values = _numbers(_cells(reading))
    what = "the running totals give" if choices.cumulative else "the rows add up to"
    if choices.negative_as_missing and (negative := values < 0).any():
        first = _first_place(reading, negative)
        warn(f"{what} {counted(int(negative.sum()), 'negative count')}, taken as missing, the first at {first}")
        values = np.where(negative, np.nan, values)
        reading = _with_cells(reading, values)
    if (invalid := invalid_counts(values)).any():
        value = values[invalid][0]
        advice = "; treat such counts as missing with negative_as_missing=True, or keep them with signed=True"
        raise ValueError(
            f"{what} the {describe_invalid_count(value)} at {_first_place(reading, invalid)}{advice * int(value < 0)}"
        )
    return reading


def _covariates_by_period(reading: Reading, choices: Choices, groups: Periods) -> pd.DataFrame:
    """The sum of an exposure, the mean of other numbers, and whether anything was sold out, for each period."""
    columns = {}
    for name, column in reading.covariates.items():
        if name == choices.sold_out:
            columns[name] = groups.total(as_sold_out(column).to_numpy()[:, None])[:, 0] > 0
        elif column.dtype.kind in "biuf":
            combine = groups.total if name == choices.exposure else groups.mean
            columns[name] = combine(column.to_numpy(float, na_value=np.nan)[:, None])[:, 0]
        else:
            codes = pd.factorize(column)[0][groups.rows]
            varies = np.maximum.reduceat(codes, groups.starts) != np.minimum.reduceat(codes, groups.starts)
            if varies.any():
                raise ValueError(
                    f"the category {name!r} changes within the period of {time_label(groups.times[varies][0])}, so it "
                    "has no one value there; leave it out, or give it as numbers, which are averaged"
                )
            columns[name] = column.array[groups.rows[groups.starts]]
    return pd.DataFrame(columns, range(len(groups.times)))


def _by_period(reading: Reading, choices: Choices) -> Reading:
    """The reading with its counts summed into the periods of `freq`, if they are finer than those."""
    times, member = _keys(reading)
    timing = Timing(choices.freq, choices.gaps, None if reading.span is None else reading.span[-1])
    if (groups := periods.of_rows(times, member, timing, choices.weeks)) is None:
        return reading
    cells = _cells(reading)
    if len(groups.repeats):
        place = _first_place(reading, np.isin(np.arange(len(cells)), groups.repeats)[:, None])
        raise ValueError(f"the time {place} appears twice; if such rows are parts of one count, pass duplicates='sum'")
    values = _all_numbers(reading, "cannot be summed")
    if not choices.combines_rows and (invalid := invalid_counts(values)).any():
        raise ValueError(
            f"the {describe_invalid_count(values[invalid][0])} at {_first_place(reading, invalid)} cannot be summed; "
            "if it is a return or a correction, pass duplicates='sum' or negative_as_missing=True"
        )
    covariates = _covariates_by_period(reading, choices, groups)
    if reading.is_long:
        keys = pd.DataFrame({"unique_id": reading.names[groups.member], "ds": groups.times})
    else:
        keys = pd.DataFrame(np.nan, groups.times, cells.columns)
        covariates = covariates.set_axis(groups.times)
    until = groups.timing.until
    summed = dataclasses.replace(
        reading,
        counts=keys,
        covariates=covariates,
        span=None if until is None else groups.times.insert(0, until).unique().sort_values(),
        dated_by=groups.dated_by,
        step=groups.timing.freq,
    )
    if reading.bounds is None:
        return _with_cells(summed, groups.counts(values))
    low, high = as_interval(values, _numbers(_cells(reading.bounds)))
    counts, marks = as_marks(groups.counts(low), groups.counts(high))
    return dataclasses.replace(_with_cells(summed, counts), bounds=_with_cells(summed, marks))


def differenced_and_summed(reading: Reading, choices: Choices) -> Reading:
    """The reading with the differences and the sums that the user asked for, checked to be counts."""
    if choices.count_rows:
        if choices.cumulative:
            raise ValueError("count_rows=True makes the counts itself, so they are no running totals")
        return reading
    if choices.cumulative:
        reading = _differences(reading, choices)
    elif len(reading.counts):
        _note_running_totals(reading)
        _note_totals_among_series(reading)
    if choices.freq is not None and reading.is_timed:
        reading = _by_period(reading, choices)
    return _checked(reading, choices) if choices.combines_rows else reading
