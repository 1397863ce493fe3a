"""What a panel's covariates say about its counts: closures and ranges; and the covariates of its skipped times."""

import dataclasses
from collections.abc import Collection, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._core.bounds import allowed_range, is_range
from .covariates import MASKS, TABLES, Columns, Covariates, as_frame
from .matching import LongNames, NeededRows
from .panel import Panel
from .times.calendar import is_dated
from .times.indexes import comparable_times
from .values import describe_position, to_pandas


def _owners(panel: Panel, rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """The series that each of these rows of a compact panel belongs to."""
    return np.searchsorted(panel.start + panel.length, rows, "right")


def _with_problems(panel: Panel, is_faulty: Bool[np.ndarray, " points"], cause: str) -> Panel:
    """The compact panel with a problem for each series that has a faulty count."""
    rows = np.flatnonzero(is_faulty)
    series, firsts = np.unique(_owners(panel, rows), return_index=True)
    problems = {
        i: f"the count is {panel.counts[row]:.0f} at {describe_position(row - panel.start[i], panel.times(i))}, {cause}"
        for i, row in zip(series.tolist(), rows[firsts].tolist(), strict=True)
    }
    return dataclasses.replace(panel, problems=problems | panel.problems)


def with_closures_and_ranges(panel: Panel) -> Panel:
    """The panel with its ranges checked, and with a missing count wherever the exposure is 0.

    Nothing can be counted at such a time, so its 0 says nothing about the process. It takes the series' mean offset,
    with which forecasts and a state run through it.
    """
    columns = panel.columns
    if columns.has_bounds and is_range(panel.covariates[:, -1]).any():
        panel = panel.compact()
        low, high = allowed_range(panel.counts, np.nan_to_num(panel.covariates[:, -1]))
        panel = _with_problems(panel, np.less(high, low), "which is above its up_to")
    place = columns.offset_place
    if not columns.offset or not np.isneginf(panel.covariates[:, place]).any():
        return panel
    panel = panel.compact()
    offsets = panel.covariates[:, place]
    is_closed = np.isneginf(offsets)
    panel = _with_problems(panel, is_closed & (abs(panel.counts) > 0), "where the exposure is 0")
    owners = np.arange(len(panel)).repeat(panel.length)
    means = pd.Series(np.where(is_closed, np.nan, offsets)).groupby(owners).transform("mean")
    offsets[is_closed] = means[is_closed]
    panel.counts[is_closed] = np.nan
    return panel


def with_covariates_of_gaps(panel: Panel, covariates: Covariates, given_rows: int | None, names: LongNames) -> Panel:
    """The panel with the covariates of its skipped times, wherever a dated table has spare rows for them.

    So a gap is the same whether its rows were left out or written as NaN. A table with as many rows as the counts
    were given in, `given_rows`, belongs to those row by row.
    """
    given = {name: value for name, value in covariates.given().items() if name not in MASKS}
    width = len(panel.columns.names) - len(panel.columns.extra)
    if not given or not np.isnan(panel.covariates[:, :width]).any():
        return panel
    panel = panel.compact()
    rows = np.flatnonzero(np.isnan(panel.covariates[:, :width]).any(axis=1))
    owners = _owners(panel, rows)
    names_of_series = set(panel.ids[owners])
    by_series = {name for name, value in given.items() if isinstance(value, Mapping) and names_of_series & value.keys()}
    # Series that have their own tables or their own calendars are looked up apart.
    for group in pd.Series(rows).groupby(owners if by_series else panel.calendar[owners]).indices.values():
        members = panel.select(owners[group])
        tables = {}
        for name, value in given.items():
            table = to_pandas(value.get(members.ids[0])) if name in by_series else value
            table = as_frame(table, name)[0] if isinstance(table, Mapping) else table
            is_row_by_row = name not in by_series and isinstance(table, Sized) and len(table) == given_rows
            if isinstance(table, pd.Series | pd.DataFrame) and not is_row_by_row and not _is_finer(table, members):
                tables[name] = table
        arguments = _stand_ins(panel.columns, tables) | tables
        times = members.future((rows[group] - members.start - members.length)[:, None])
        ids = None if len(panel) == 1 else members.ids.to_flat_index()
        needed = NeededRows(len(group), None, None, times, ids, timed=True, names=names, only_by_label=True)
        needed = needed._replace(spare=np.ones(len(group), bool))
        values = Covariates(**arguments).table(needed, wanted=panel.columns._replace(extra=()))[1]
        known = panel.covariates[rows[group], :width]
        panel.covariates[rows[group], :width] = np.where(np.isnan(known), values, known)
    return with_closures_and_ranges(panel)


def _is_finer(table: pd.Series | pd.DataFrame, members: Panel) -> bool:
    """Whether a table has times between those of the series, as when those are periods that it was summed into."""
    own = members.calendars[members.calendar[0]]
    dates = [table.index.get_level_values(-1), *(pd.Index(column) for _, column in pd.DataFrame(table).items())]
    pairs = (comparable_times(times, own) for times in dates if is_dated(times) and is_dated(own))
    return any(((times > own[0]) & (times < own[-1]) & ~times.isin(own)).any() for times, own in filter(None, pairs))


def _stand_ins(columns: Columns, given: Collection[str]) -> dict[str, Any]:
    """A table for each covariate argument that is needed and not given. Its one row has a label that is no time."""
    needed = {name: columns.sources(name) for name in TABLES if getattr(columns, name)}
    if len(columns.offsets) == 2 or (columns.offset and {"offset", "exposure"}.isdisjoint(given)):
        needed |= {name: [name] for name in columns.offsets or ("offset",)}
    return {name: pd.DataFrame(np.nan, [-1], names) for name, names in needed.items()}
