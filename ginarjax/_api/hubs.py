"""Forecasts in the quantile format of the forecast hubs."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Real

from .._analysis.forecasting.batch_prediction import with_note
from .._core.checks import check_whole, plain_numbers
from .._core.limits import MOST_STEPS
from .._data.layouts import is_per_series
from .._data.notices import held_warnings, quoted, warn
from .._data.panel import Panel
from .._data.times import calendar
from .._models.laws.pmfs import HUB_LEVELS
from .hub_dates import ReferenceDate, Schedule, schedule, steps_behind
from .results.base import record_of
from .results.cautions import announce_failures
from .results.panel_result import PanelResult
from .results.series_result import SeriesResult
from .selection import PanelSelection, Selection

#: The percentages of the intervals whose ends, with the median, are the hubs' quantiles.
_INTERVALS = [round(200 * q - 100) for q in HUB_LEVELS if q > 0.5]


class HubTable(pd.DataFrame):
    """A DataFrame that writes Parquet with the types of a hub's schema."""

    @property
    def _constructor(self) -> type["HubTable"]:
        return HubTable

    def to_parquet(self, path: Any = None, **options: Any) -> bytes | None:
        """Write dates without a time of day, `horizon` in 32 bits, `value` as real numbers and the rest as text."""
        table = pd.DataFrame(self).copy()
        for name, column in self.items():
            if name in ("reference_date", "target_end_date"):
                if column.dtype.kind == "M" and column.equals(column.dt.normalize()):
                    table[name] = column.dt.date
            elif name in ("target", "location", "output_type", "output_type_id"):
                table[name] = column.map(str, na_action="ignore").astype(object)
            elif name in ("horizon", "value") and isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
                table[name] = column.astype(np.int32 if name == "horizon" else float)
        # A hub allows no further column, and the row numbers of a filtered table would be one.
        return table.to_parquet(path, **{"index": any(table.index.names)} | options)


class _Quantiles(NamedTuple):
    """The forecast of one series."""

    times: pd.Index
    values: Real[np.ndarray, "steps quantiles"]
    #: On the method, unless the forecast is exact.
    note: str


def _of_series(result: SeriesResult, steps: int, covariates: Mapping[str, Any]) -> _Quantiles:
    forecast = result.get_forecast(steps, **covariates)
    return _Quantiles(forecast.index, forecast.quantile(HUB_LEVELS).to_numpy(), forecast.note)


def _together(
    result: PanelResult | PanelSelection, steps: int, covariates: Mapping[str, Any]
) -> dict[Hashable, _Quantiles]:
    """The forecasts by the series' names. A hub takes no empty rows, and `forecast` warns of the series left out."""
    table = result.forecast(steps, _INTERVALS, **covariates)
    names = table.iloc[:, 0].tolist()
    times = pd.Index(table.iloc[:, 1])
    values = np.sort(table.iloc[:, 2:].to_numpy(float), axis=1)
    note = table.attrs.get("note", "")
    return {
        names[row]: _Quantiles(times[row : row + steps], values[row : row + steps], note)
        for row in range(0, len(table), steps)
        if not np.isnan(values[row : row + steps]).any()
    }


def _members(result: PanelResult | PanelSelection) -> tuple[pd.Index, dict[int, SeriesResult], dict[int, str]]:
    """The names of all series; and by position the result of each, or else why it has none."""
    ids = (result.best.index if isinstance(result, PanelSelection) else record_of(result).panel.ids).to_flat_index()
    members = {}
    failures = {}
    for position, name in enumerate(ids):
        try:
            members[position] = result[name]
        except ValueError as error:
            failures[position] = str(error)
    return ids, members, failures


def _one_by_one(
    result: PanelResult | PanelSelection, steps: Mapping[Hashable, int], covariates: Mapping[str, Any]
) -> dict[Hashable, _Quantiles]:
    """The forecasts by the series' names, each for its own number of steps, so that it needs no later covariates."""
    ids, members, failures = _members(result)
    announce_failures(ids, failures)
    forecasts = {}
    for position, member in members.items():
        name = ids[position]
        own = dict(covariates)
        for argument, value in covariates.items():
            if isinstance(value, Mapping):
                own[argument] = value.get(name, value)
            elif is_per_series(value, len(ids), steps[name]):
                own[argument] = value[position]
        try:
            forecasts[name] = _of_series(member, steps[name], own)
        except ValueError as error:
            advice = (
                ". The series end at different times, so give the future covariates with their times, from each "
                "series' last count on"
            )
            raise ValueError(f"series {quoted(name)}: {error}{advice if 'row' in str(error) else ''}") from None
    return forecasts


def _panel_of(result: SeriesResult | PanelResult | PanelSelection) -> Panel:
    """The series whose counts and times are valid."""
    if isinstance(result, PanelSelection):
        panels = [record_of(member).panel.compact() for member in _members(result)[1].values()]
    else:
        whole: Panel = record_of(result).panel
        valid = np.setdiff1d(np.flatnonzero(whole.length), list(whole.problems))
        panels = [whole.select(valid)] if len(valid) else []
    if not panels:
        raise ValueError("no series has a forecast")
    return Panel.concatenate(panels)


def _forecasts(
    result: SeriesResult | PanelResult | PanelSelection,
    names: list[Hashable],
    steps: int,
    behind: Int[np.ndarray, " series"],
    covariates: Mapping[str, Any],
) -> dict[Hashable, _Quantiles]:
    """Each series' forecast, by its name, to at least `steps` steps past the latest count of any."""
    if isinstance(result, SeriesResult):
        return {names[0]: _of_series(result, steps, covariates)}
    check_whole("steps", steps, 1, MOST_STEPS)
    most = int(behind.max())
    lateness = f"the series {quoted(names[behind.argmax()])} ends {most:,} steps before the latest"
    if steps + most > MOST_STEPS:
        raise ValueError(f"{lateness}, and a forecast runs for {MOST_STEPS:,} at most; leave it out of the fit")
    if most and covariates.get("total"):
        raise ValueError(f"{lateness}, so their running totals would begin at different times; pass total=False")
    if most and any(value is not None and not isinstance(value, bool) for value in covariates.values()):
        given = {name: value for name, value in covariates.items() if value is not None and value is not False}
        return _one_by_one(result, dict(zip(names, (steps + behind).tolist(), strict=True)), given)
    return _together(result, steps + most, covariates)


def _locations(names: list[Hashable], location: object, is_single: bool) -> list[Hashable]:
    """The hub's name for each series."""
    if location is None:
        return ["y" if name is None else name for name in names]
    if is_single and pd.api.types.is_scalar(location):
        return [location]
    if not isinstance(location, Mapping | pd.Series):
        raise ValueError("for a panel, location must map each series' name to the hub's, as a dict or a Series does")
    if isinstance(location, pd.Series):
        if not location.index.is_unique:
            raise ValueError(f"location has two entries for {quoted(location.index[location.index.duplicated()][0])}")
        location = location.to_dict()
    assert isinstance(location, Mapping)
    series_at: dict[Hashable, Hashable] = {}
    for name in names:
        if name not in location or pd.isna(location[name]) is True:
            raise ValueError(f"location has no entry for the series {quoted(name)}")
        if (other := series_at.setdefault(location[name], name)) != name:
            raise ValueError(
                f"location gives {quoted(location[name])} to both {quoted(other)} and {quoted(name)}, and a hub takes "
                "one forecast for each; give each series a location of its own"
            )
    return list(series_at)


def _schedules(panel: Panel, behind: Int[np.ndarray, " series"], steps: int, wanted: ReferenceDate) -> list[Schedule]:
    """The schedule of each series, for so many times after the latest count."""
    latest = panel.time_start + panel.length + behind - 1
    keys = list(zip(panel.calendar.tolist(), latest.tolist(), strict=True))
    schedules = {}
    with held_warnings() as messages:
        for number, last in dict.fromkeys(keys):
            times = calendar.extended(panel.calendars[number], last + steps + 2)[last:]
            schedules[number, last] = schedule(times, steps, panel.dated_by, wanted)
    for message in dict.fromkeys(messages):
        warn(message)
    return [schedules[key] for key in keys]


def _span(panel: Panel, forecasts: list[_Quantiles], behind: Int[np.ndarray, " series"], steps: int) -> int:
    """How many times the `steps` steps cover, which is more than `steps` if a forecast passes over closed days."""
    lasts = {
        (int(panel.calendar[i]), forecast.times[steps + behind[i] - 1], int(end + behind[i]))
        for i, (forecast, end) in enumerate(zip(forecasts, panel.time_start + panel.length, strict=True))
    }
    return max(
        calendar.continued_to(calendar.extended(panel.calendars[number], end), last).size - end
        for number, last, end in lasts
    )


@plain_numbers
def hub_table(
    result: SeriesResult | PanelResult | Selection | PanelSelection,
    steps: int,
    target: str,
    *,
    location: object = None,
    reference_date: ReferenceDate = None,
    **covariates: object,
) -> pd.DataFrame:
    """Forecast in the quantile format of the hubverse, which FluSight and other forecast hubs take.

    Args:
        result: what `auto`, `fit`, `fit_batch`, `fit_joint` or `select` returned.
        steps: how many, after the latest count of any series. One that ends earlier is forecast through its gap.
        target: the hub's name for what is counted, such as `"wk inc flu hosp"`.
        location: the hub's name for one series, or a dict or Series of them by the names of a panel's. By default
            their own names.
        reference_date: the last day of the period whose `horizon` is 0. By default that of the latest count.
        **covariates: the future `exog`, `offset` and so on, if the fit had them.

    Returns:
        A row for each series, step and each of 23 quantiles, with the columns `reference_date`, `target`, `horizon`,
        `target_end_date`, `location`, `output_type`, `output_type_id` and `value`. Each date is the last day of its
        period. The table's `to_parquet` writes the types that FluSight requires.

    Raises:
        TypeError: if `result` is not a fitted result.
        ValueError: if `reference_date` ends none of the periods, or `location` lacks a series.
    """
    if isinstance(result, Selection):
        result = result.best
    if not isinstance(result, SeriesResult | PanelResult | PanelSelection):
        raise TypeError(f"hub_table takes a result and forecasts it itself, not a {type(result).__name__}")
    if not isinstance(target, str) or not target:
        raise ValueError(f"target is the hub's name for what is counted, such as 'wk inc flu hosp', not {target!r}")
    panel = _panel_of(result)
    behind = steps_behind(panel)
    names = panel.ids.to_flat_index().tolist()
    by_name = _forecasts(result, names, steps, behind, covariates)
    if not by_name:
        raise ValueError("no series has a forecast")
    kept = np.flatnonzero([name in by_name for name in names])
    panel = panel.select(kept)
    behind = behind[kept]
    names = [names[i] for i in kept]
    forecasts = [by_name[name] for name in names]
    if isinstance(result, SeriesResult):
        # For one series, `steps` may have been a time.
        steps = len(forecasts[0].times)
    locations = _locations(names, location, is_single=len(names) == 1)
    schedules = _schedules(panel, behind, _span(panel, forecasts, behind, steps), reference_date)
    return with_note(_table(forecasts, schedules, steps, target, locations), max(each.note for each in forecasts))


def _table(
    forecasts: list[_Quantiles], schedules: list[Schedule], steps: int, target: str, locations: list[Hashable]
) -> HubTable:
    """The rows for the first `steps` times of each forecast that lie after the latest count."""
    references = []
    horizons = []
    end_dates = []
    values = []
    for forecast, dates in zip(forecasts, schedules, strict=True):
        places = dates.times.get_indexer(forecast.times)
        rows = np.flatnonzero(places > 0)[:steps]
        references.append(dates.end_dates[np.full(len(rows), dates.reference)])
        horizons.append(places[rows] - dates.reference)
        end_dates.append(dates.end_dates[places[rows]])
        values.append(forecast.values[rows])
    reference_dates = references[0].append(references[1:])
    if reference_dates.nunique() > 1:
        warn("the series share no calendar, so their reference dates differ; a hub's file has only one")
    levels = len(HUB_LEVELS)
    columns = {
        "reference_date": reference_dates.repeat(levels),
        "target": target,
        "horizon": np.concatenate(horizons).repeat(levels),
        "target_end_date": end_dates[0].append(end_dates[1:]).repeat(levels),
        "location": pd.Index(locations, tupleize_cols=False).repeat([levels * len(part) for part in horizons]),
        "output_type": "quantile",
        "output_type_id": np.tile(HUB_LEVELS, len(reference_dates)),
        "value": np.concatenate(values).ravel().astype(int),
    }
    return HubTable(columns)
