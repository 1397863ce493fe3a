"""The future covariates of one series or of a panel."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .covariates import Covariates
from .layouts import is_per_series
from .matching import LongNames, NeededRows
from .notices import quoted
from .panel import Panel
from .times.indexes import is_timed
from .values import to_pandas


def _rows(panel: Panel, ahead: Int[np.ndarray, "series steps"], names: LongNames) -> NeededRows:
    """The rows that need covariates: these steps past the next time of each series, one series after another."""
    series, steps = ahead.shape
    times = panel.future(ahead)
    has_problem = np.isin(np.arange(series), list(panel.problems))
    return NeededRows(
        given=steps,
        by_position=np.tile(np.arange(steps), series),
        labels=times if series == 1 else None,
        times=times,
        ids=None if series == 1 and panel.ids[0] is None else panel.ids.to_flat_index().repeat(steps),
        timed=is_timed(panel.calendars[panel.calendar[has_problem.argmin()]]),
        spare=has_problem.repeat(steps),
        series=series,
        names=names,
        are_future=True,
        calendar=panel.calendars[panel.calendar[has_problem.argmin()]],
    )


def series_covariates(
    panel: Panel, ahead: Int[np.ndarray, " steps"], covariates: Covariates
) -> Float[np.ndarray, "steps columns"]:
    """The covariates of a panel of one series, at these steps past its next time."""
    return covariates.table(_rows(panel, ahead[None], LongNames()), wanted=panel.columns)[1]


def _has_table_per_series(value: object, panel: Panel, steps: int, argument: str) -> bool:
    """Whether an argument has a table for each series. A dict may also be one table, by the covariates' names."""
    if isinstance(value, Mapping) and argument.endswith("exog"):
        return panel.ids[0] in value or not set(panel.columns.sources(argument)) <= set(map(str, value))
    return is_per_series(value, len(panel), steps)


def panel_covariates(
    panel: Panel, ahead: Int[np.ndarray, "series steps"], covariates: Covariates, names: LongNames
) -> Float[np.ndarray, "series steps columns"]:
    """The covariates of each series at these steps past its next time.

    They come from tables shared by all series, from one for each, or from long tables with the id and time columns.
    """
    given = covariates.given()
    series, steps = ahead.shape
    if not given:
        return np.broadcast_to(
            covariates.table(NeededRows(steps), wanted=panel.columns)[1], (series, steps, len(panel.columns.names))
        )
    per_series = [argument for argument, value in given.items() if _has_table_per_series(value, panel, steps, argument)]
    rows = _rows(panel, ahead, names)
    if not per_series:
        return covariates.table(rows, wanted=panel.columns)[1].reshape(series, steps, -1)
    assert rows.times is not None
    tables = np.full((series, steps, len(panel.columns.names)), np.nan)
    for i in np.setdiff1d(np.arange(series), list(panel.problems)).tolist():
        name = panel.ids[i]
        arguments = dict(given)
        times = rows.times[i * steps : (i + 1) * steps]
        for argument in per_series:
            if isinstance(given[argument], Mapping) and name not in given[argument]:
                raise ValueError(f"the future {argument} has no entry for the series {quoted(name)}")
            arguments[argument] = to_pandas(given[argument][name if isinstance(given[argument], Mapping) else i])
        times = pd.Index(list(times)) if times.dtype == object else times
        ids = pd.Index([name], tupleize_cols=False).repeat(steps)
        alone = NeededRows(steps, None, times, times, ids, is_timed(panel.calendars[panel.calendar[i]]), names=names)
        alone = alone._replace(are_future=True, calendar=panel.calendars[panel.calendar[i]])
        try:
            tables[i] = Covariates(**arguments).table(alone, wanted=panel.columns)[1]
        except ValueError as error:
            raise ValueError(f"series {quoted(name)}: {error}") from None
    return tables
