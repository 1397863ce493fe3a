"""What a panel's covariates say about its counts: closures and ranges; and the covariates of its skipped times."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._core.bounds import allowed_range
from .covariates import MASKS, Covariates, as_frame
from .matching import LongNames, NeededRows
from .panel import Panel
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


def checked(panel: Panel) -> Panel:
    """The panel with its ranges checked, and with a missing count wherever the exposure is 0.

    Nothing can be counted at such a time, so its 0 says nothing about the process. It takes the series' mean offset,
    with which forecasts and a state run through it.
    """
    columns = panel.columns
    if columns.has_bounds and (panel.covariates[:, -1] > 1).any():
        panel = panel.compact()
        low, high = allowed_range(panel.counts, np.nan_to_num(panel.covariates[:, -1]))
        panel = _with_problems(panel, np.less(high, low), "which is above its up_to")
    place = len(columns.exog) + len(columns.thinning_exog)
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
    is_by_series = [
        isinstance(value, Mapping) and not set(panel.ids[owners]).isdisjoint(value) for value in given.values()
    ]
    # Series that have their own tables or their own calendars are looked up apart.
    for group in pd.Series(rows).groupby(owners if any(is_by_series) else panel.calendar[owners]).indices.values():
        members = panel.select(owners[group])
        arguments: dict[str, Any] = {name: _without_rows(panel, name) for name in _arguments_of(panel)}
        for (name, value), by_series in zip(given.items(), is_by_series, strict=True):
            table = to_pandas(value.get(members.ids[0])) if by_series else value
            if isinstance(table, Mapping):
                table = as_frame(table, name)[0]
            if isinstance(table, pd.Series | pd.DataFrame) and (by_series or len(table) != given_rows):
                if name in ("offset", "exposure") and len(panel.columns.offsets) < 2:
                    arguments = {key: item for key, item in arguments.items() if key.endswith("exog")}
                arguments[name] = table
        times = members.future((rows[group] - members.start - members.length)[:, None])
        ids = None if len(panel) == 1 else members.ids.to_flat_index()
        needed = NeededRows(len(group), None, None, times, ids, timed=True, names=names, only_by_label=True)
        needed = needed._replace(spare=np.ones(len(group), bool))
        values = Covariates(**arguments).table(needed, wanted=panel.columns._replace(extra=()))[1]
        known = panel.covariates[rows[group], :width]
        panel.covariates[rows[group], :width] = np.where(np.isnan(known), values, known)
    return checked(panel)


def _arguments_of(panel: Panel) -> list[str]:
    """The covariate arguments that the panel was made with."""
    columns = panel.columns
    offsets = columns.offsets or (("offset",) if columns.offset else ())
    return [*(name for name in ("exog", "thinning_exog") if getattr(columns, name)), *offsets]


def _without_rows(panel: Panel, argument: str) -> pd.DataFrame:
    """A stand-in for an argument that has nothing for the skipped times."""
    names = panel.columns.sources(argument) if argument.endswith("exog") else [argument]
    return pd.DataFrame(np.full((1, len(names)), np.nan), [-1], names)
