"""Checked counts and covariates, laid on their calendar as a `Panel`: one series, a matrix or a long table."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from .._core.bounds import allowed_range, bound_codes
from .covariates import Columns, Covariates, Levels
from .matching import LongNames, NeededRows
from .notices import held_warnings, quoted
from .panel import Panel
from .times import calendar, periods
from .times.calendar import TimeError, time_label
from .times.indexes import as_times, holds_times, is_timed
from .times.periods import Periods
from .times.snapping import has_misdated
from .times.timing import Timing
from .values import as_counts, as_numbers, first_invalid_count, invalid_counts, to_pandas

#: A longer list of texts is the values of a category, and not names of columns.
_MOST_NAMES = 400


def _spread(values: np.ndarray, positions: Int[np.ndarray, " rows"], length: int, filler: float) -> np.ndarray:
    """The rows of `values` at `positions` of a longer array."""
    longer = np.full((length, *values.shape[1:]), filler, values.dtype)
    longer[positions] = values
    return longer


def _summed(
    groups: Periods,
    counts: Float[np.ndarray, "rows series"],
    columns: Columns,
    table: Float[np.ndarray, "rows columns"],
) -> tuple[Float[np.ndarray, "groups series"], Float[np.ndarray, "groups columns"]]:
    """The counts and covariates of each period: covariates are averaged, and exposures are summed like the counts.

    With bounds, the low ends and the high ends are summed. Series that share one mask also share its kind of bound:
    a sum with any lower bound in it is then a lower bound, and one with only upper bounds an upper bound.
    """
    combined = groups.mean(table)
    if columns.offset:
        j = columns.offset_place
        combined[:, j] = np.logaddexp.reduceat(table[groups.rows, j], groups.starts)
    if not columns.has_bounds:
        return groups.counts(counts), combined
    if counts.shape[1] == 1:
        low, high = (groups.counts(np.asarray(end)) for end in allowed_range(counts, np.nan_to_num(table[:, -1:])))
        is_upper_bound = (low == 0) & (high > 0) & (high < np.inf)
        up_to = np.where((low > 0) & (low < high) & (high < np.inf), high, np.nan)
        sums = np.where(np.isnan(groups.counts(counts)), np.nan, np.where(is_upper_bound, high, low))
        combined[:, -1:] = bound_codes(np.isinf(high) & ~np.isnan(sums), 1.0 * is_upper_bound, up_to)
        return sums, combined
    is_upper = table[:, -1:] < 0
    has_lower = groups.total(table[:, -1:] > 0) > 0
    combined[:, -1:] = np.where(has_lower, 1, -np.sign(groups.total(is_upper)))
    return np.where(has_lower, groups.counts(counts * ~is_upper), groups.counts(counts)), combined


def _times_in(index: pd.Index | None, timed: bool) -> pd.Index | None:
    """The times of an index, or None if it has none. Any notes on them are given when they are placed."""
    if index is not None and (timed or holds_times(index)):
        with held_warnings(), contextlib.suppress(ValueError):
            return index if timed else as_times(index)
    return None


def _by_period(
    counts: Shaped[np.ndarray, "series time"],
    ids: pd.Index,
    rows: NeededRows,
    covariates: Covariates,
    groups: Periods,
    levels: Levels,
) -> Panel:
    """The panel of series that share their `rows`, summed into these periods."""
    columns, table = (
        covariates.table(rows, levels=levels) if covariates.given() else (Columns(), np.zeros((rows.given, 0)))
    )
    sums, table = _summed(groups, counts.T, columns, table)
    times, positions = groups.timing.place(groups.times, timed=True)
    if positions is not None:
        sums = _spread(sums, positions, len(times), groups.timing.filler)
        table = _spread(table, positions, len(times), np.nan)
    with np.errstate(over="ignore"):
        panel = Panel.of_matrix(sums.T, ids, times, columns, table)
    return dataclasses.replace(panel, problems=_problems_in(sums.T, times), dated_by=groups.dated_by, is_summed=True)


def _on_one_calendar(
    counts: Shaped[np.ndarray, "series time"],
    ids: pd.Index,
    index: pd.Index | None,
    covariates: Covariates,
    timing: Timing,
    timed: bool,
    levels: Levels = (),
) -> Panel:
    """The panel of counts that are checked already, and that share their `index` and their covariates."""
    given = counts.shape[1]
    own = None if timing.freq is None else _times_in(index, timed)
    groups = periods.of_rows(own, None, timing) if own is not None and own.is_unique else None
    if groups is not None:
        return _by_period(counts, ids, NeededRows(given, None, index, own, timed=True), covariates, groups, levels)
    try:
        times, positions = timing.place(pd.RangeIndex(given) if index is None else index, timed)
    except TimeError as error:
        if not has_misdated(_times_in(index, timed), timing.freq):
            raise
        raise TimeError(f"{error}; gj.read moves it onto the calendar with snap_dates=True", error.row) from None
    columns = Columns()
    table = None
    if covariates.given():
        taken = np.arange(given) if positions is None else _spread(np.arange(given), positions, len(times), -1)
        rows = NeededRows(given, taken, index, times, timed=timed or is_timed(times), spare=taken < 0)
        columns, table = covariates.table(rows, levels=levels)
    # A series with a problem may hold numbers that are too large for float32.
    with np.errstate(over="ignore"):
        if positions is not None:
            counts = _spread(counts.T.astype(np.float32), positions, len(times), timing.filler).T
        panel = Panel.of_matrix(counts, ids, times, columns, table)
    if index is None or not len(index):
        return panel
    return dataclasses.replace(panel, dated_by=periods.dated_by(index.name, index[0], times))


def _single_id(name: Hashable) -> pd.Index:
    return pd.Index([name], dtype=object, tupleize_cols=False)


def one_series(
    y: object,
    covariates: Covariates,
    timing: Timing,
    name: Hashable = None,
    timed: bool = False,
    levels: Levels = (),
) -> Panel:
    """The panel of one series, in which any fault is an error.

    `timed` says that the index holds times, whatever they look like. `levels` fixes those of categorical covariates.
    """
    series = to_pandas(y)
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    index = series.index if isinstance(series, pd.Series) else None
    counts = as_counts(series, "y", index)
    ids = _single_id(getattr(series, "name", None) if name is None else name)
    panel = _on_one_calendar(counts[None], ids, index, covariates, timing, timed, levels)
    timing.check()
    if panel.problems:
        raise ValueError(panel.problems[0])
    return panel


def series_or_problem(
    y: object, covariates: Covariates, timing: Timing, name: Hashable, timed: bool = False, levels: Levels = ()
) -> Panel:
    """`one_series` for a batch, in which a fault is recorded as the series' problem and the others go on."""
    try:
        return one_series(y, covariates, timing, name, timed, levels)
    except ValueError as error:
        return dataclasses.replace(Panel.of_matrix(np.zeros((1, 0)), _single_id(name)), problems={0: str(error)})


def _problems_in(counts: Shaped[np.ndarray, "series time"], index: pd.Index | None) -> dict[int, str]:
    """The message for each series that has an invalid count, by its position."""
    if (
        counts.dtype.kind in "biu"
        and not invalid_counts(np.array([counts.min(initial=0), counts.max(initial=0)])).any()
    ):
        return {}
    problems = {}
    series_at_once = 2**16 // max(counts.shape[1], 1) + 1
    for first in range(0, len(counts), series_at_once):
        for i in first + np.flatnonzero(invalid_counts(counts[first : first + series_at_once]).any(axis=1)):
            problems[int(i)] = first_invalid_count(counts[i].astype(np.float64), "y", index)
    return problems


def matrix_panel(
    counts: Shaped[np.ndarray, "series time"],
    ids: pd.Index,
    index: pd.Index | None,
    covariates: Covariates,
    timing: Timing,
    timed: bool,
) -> Panel:
    """The panel of a matrix of numbers, whose series share their `index` and their covariates."""
    if counts.shape[1] > calendar.LONGEST_SERIES:
        raise ValueError(f"the series have {counts.shape[1]:,} points; the limit is {calendar.LONGEST_SERIES:,}")
    problems = _problems_in(counts, index)
    panel = _on_one_calendar(counts, ids, index, covariates, timing, timed)
    return dataclasses.replace(panel, problems=panel.problems | problems)


def plain_panel(members: Sequence[object], ids: pd.Index) -> Panel | None:
    """The panel of arrays or lists of valid counts, built in one go; None if any series is something else."""
    try:
        arrays = [np.asarray(y) for y in members if type(y) in (np.ndarray, list)]
    except ValueError:
        return None
    if len(arrays) < len(members) or any(y.ndim != 1 or y.dtype.kind not in "biuf" for y in arrays):
        return None
    counts = np.concatenate(arrays)
    length = np.array([len(y) for y in arrays])
    if length.max() > calendar.LONGEST_SERIES or invalid_counts(counts).any():
        return None
    empty = Panel.of_matrix(
        np.zeros((len(ids), 0)), ids, pd.RangeIndex(length.max()), covariates=np.zeros((length.max(), 0))
    )
    return dataclasses.replace(empty, counts=counts.astype(np.float32), start=np.cumsum(length) - length, length=length)


def named_columns(value: object) -> list[str] | None:
    """The names, if a covariate argument names columns of the counts' own table, and else None."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or len(names) > _MOST_NAMES:
        return None
    are_names = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return list(names) if are_names else None


def _covariates_in(table: pd.DataFrame, covariates: Covariates) -> Covariates:
    """The covariates, with the table's own columns wherever an argument names those."""
    given = covariates.given()
    for argument, value in given.items():
        if (names := named_columns(value)) is not None:
            require_columns(table, names, argument)
            given[argument] = table[names]
    return covariates._replace(**given)


def require_columns(table: pd.DataFrame, names: Iterable[Hashable], argument: str) -> None:
    """Raises unless the table has the columns that an argument names."""
    for name in names:
        if name not in table:
            raise ValueError(f"{argument} names the column {name!r}, but the table has {list(table.columns)[:12]}")


class _LongRows(NamedTuple):
    """The rows of a long table, sorted by series and then by time."""

    ids: pd.Index
    #: Each row's position among `ids`.
    member: Int[np.ndarray, " rows"]
    times: pd.Index
    #: The counts as they were given, and in the table's own order.
    target: pd.Series
    #: The position in the table of each sorted row.
    order: Int[np.ndarray, " rows"]
    columns: Columns
    #: In the table's own order.
    covariates: Float[np.ndarray, "rows columns"]
    #: Series i has the sorted rows from `edges[i]` up to `edges[i + 1]`.
    edges: Int[np.ndarray, " series+1"]


def _sorted_rows(table: pd.DataFrame, covariates: Covariates, names: LongNames) -> _LongRows:
    if not len(table):
        raise ValueError("the panel holds no series")
    member, ids = pd.factorize(table[names.id_col])
    if (member < 0).any():
        raise ValueError(f"the column {names.id_col!r} is empty at position {np.argmin(member)}")
    ids = pd.Index(np.asarray(ids), name=names.id_col, tupleize_cols=False)
    times = as_times(table[names.time_col])
    target = table[names.target_col]
    row_ids = ids[member] if covariates.given() else None
    needed = NeededRows(len(table), labels=table.index, times=times, ids=row_ids, timed=True, names=names)
    columns, values = _covariates_in(table, covariates).table(needed)
    order = np.lexsort((times.asi8 if calendar.is_dated(times) else times, member))
    member = member[order]
    edges = np.searchsorted(member, np.arange(len(ids) + 1))
    return _LongRows(ids, member, times[order], target, order, columns, values, edges)


def _on_common_calendar(rows: _LongRows, timing: Timing) -> tuple[Panel, Int[np.ndarray, " left_out"]]:
    """All series laid out at once on one calendar, and the positions of those that are left empty in that panel.

    A series is left empty if it has an invalid count, a repeated time or a time off the calendar.
    """
    ids = rows.ids
    member = rows.member
    follows = np.diff(member) == 0
    try:
        common = calendar.regular(rows.times, timing.freq, follows)
        common = common if timing.until is None else calendar.continued_to(common, timing.until)
        ticks = common.get_indexer(rows.times)
        counts = as_numbers(rows.target, "y")[rows.order]
        irregular = (ticks < 0) | invalid_counts(counts) | np.append(False, follows & (np.diff(ticks) == 0))
    except ValueError:
        common = rows.times[:0]
        ticks = member
        counts = np.zeros(len(member))
        irregular = np.ones(len(member), bool)
    left_out = np.unique(member[irregular])
    row_fits = ~np.isin(member, left_out)
    series_fits = row_fits[rows.edges[:-1]]

    first = ticks[rows.edges[:-1]]
    last = ticks[rows.edges[1:] - 1]
    if timing.until is not None and len(early := np.flatnonzero(series_fits & (last < len(common) - 1))):
        others = f" and {len(early) - 1:,} more have" if len(early) > 1 else " has"
        timing.announce_ends(f"the series {quoted(ids[early[0]])}{others}")
        last[:] = len(common) - 1
    length = np.where(series_fits, last - first + 1, 0)
    start = np.cumsum(length) - length
    if length.sum() > calendar.MOST_CELLS:
        raise ValueError(
            f"with their skipped times the series have {length.sum():,} points; the limit is {calendar.MOST_CELLS:,}"
        )

    positions = ((start - first)[member] + ticks)[row_fits]
    if len(skips := np.flatnonzero(follows & row_fits[1:] & (np.diff(ticks) > 1))):
        where = f"{time_label(common[ticks[skips[0]] + 1])} in series {quoted(ids[member[skips[0]]])}"
        timing.announce(int(length.sum()) - len(positions), where)
    panel = Panel(
        ids=ids,
        counts=_spread(counts[row_fits].astype(np.float32), positions, length.sum(), timing.filler),
        start=start,
        length=length,
        columns=rows.columns,
        covariates=_spread(rows.covariates[rows.order[row_fits]], positions, length.sum(), np.nan),
        covariate_start=start,
        calendars=[common],
        calendar=np.zeros_like(start),
        time_start=first,
    )
    return panel, left_out


def _on_own_calendar(rows: _LongRows, i: int, timing: Timing) -> Panel:
    """Series i by the way of a single series, which finds it a calendar or says what its problem is."""
    span = slice(rows.edges[i], rows.edges[i + 1])
    y = rows.target.iloc[rows.order[span]].infer_objects().set_axis(rows.times[span])
    exog = rows.covariates[rows.order[span]] if rows.covariates.size else None
    panel = series_or_problem(y, Covariates(exog), timing, rows.ids[i], timed=True)
    return panel if panel.problems else dataclasses.replace(panel, columns=rows.columns)


def _rows_by_period(rows: _LongRows, groups: Periods) -> tuple[_LongRows, dict[int, str]]:
    """A row for each series and period, and the problems of the series whose own rows cannot be summed."""
    counts = pd.to_numeric(rows.target, errors="coerce").to_numpy(float, na_value=np.nan)[rows.order]
    is_faulty = invalid_counts(counts) | (np.isnan(counts) & rows.target.notna().to_numpy()[rows.order])
    is_faulty[groups.repeats] = True
    problems = {}
    with held_warnings():
        for i in np.unique(rows.member[is_faulty]).tolist():
            problems[i] = _on_own_calendar(rows, i, Timing()).problems[0]
    counts = np.where(is_faulty, np.nan, counts)
    sums, table = _summed(groups, counts[:, None], rows.columns, rows.covariates[rows.order])
    edges = np.searchsorted(groups.member, np.arange(len(rows.ids) + 1))
    order = np.arange(len(sums))
    return _LongRows(
        rows.ids, groups.member, groups.times, pd.Series(sums[:, 0]), order, rows.columns, table, edges
    ), problems


def long_panel(table: pd.DataFrame, covariates: Covariates, timing: Timing, names: LongNames) -> Panel:
    """The panel of a table with a row for each series and time."""
    rows = _sorted_rows(table, covariates, names)
    dated_by = periods.dated_by(names.time_col, table[names.time_col].iloc[0], rows.times)
    problems: dict[int, str] = {}
    if (groups := periods.of_rows(rows.times, rows.member, timing)) is not None:
        rows, problems = _rows_by_period(rows, groups)
        timing = groups.timing
        dated_by = groups.dated_by
    if timing.gaps == "zero" and timing.until is None:
        timing = timing._replace(until=rows.times.max())
    together, left_out = _on_common_calendar(rows, timing)
    panel = Panel.concatenate([together, *(_on_own_calendar(rows, i, timing) for i in left_out)])
    place = np.arange(len(rows.ids))
    place[left_out] = len(rows.ids) + np.arange(len(left_out))
    panel = panel.select(place)
    return dataclasses.replace(
        panel, ids=rows.ids, problems=panel.problems | problems, dated_by=dated_by, is_summed=groups is not None
    )
