"""The way in for counts: `as_series` and `as_panel` tell which layout they have, and hand it to `assembly`.

A panel is a matrix, a list or mapping of series, a wide table or a long one.
"""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from . import observations
from .assembly import long_panel, matrix_panel, one_series, plain_panel, series_or_problem
from .covariates import BOUND, MASKS, Columns, Covariates, Levels, marked
from .dataframes import Frame, read_frame
from .matching import LongNames
from .notices import held_warnings, quoted
from .panel import Panel
from .reader.reading import DATED_BY_ATTR
from .times.calendar import Time, is_dated
from .times.indexes import as_times, holds_times
from .times.timing import Timing
from .values import holds_single_values, to_pandas


def _is_table(data: object) -> bool:
    return isinstance(data, pd.DataFrame) or (isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex))


def is_one_series(data: Any) -> bool:
    """Whether the data are one series and not a panel, for the functions that take either."""
    if isinstance(data, Mapping):
        return holds_single_values(data)
    if isinstance(data, list | tuple):
        return not data or np.ndim(data[0]) == 0
    if _is_table(data) and data.shape[1:] in ((), (1,)) and isinstance(data.index, pd.MultiIndex):
        with contextlib.suppress(ValueError):
            frame = read_frame(data, Covariates(), LongNames(), "panel")
            return not frame.is_long or frame.counts["unique_id"].nunique() == 1
    return np.ndim(data) < 2 or np.shape(data)[1] == 1


def as_series(y: object, covariates: Covariates, timing: Timing) -> Panel:
    """The panel of one series, which may be a table with its times and covariates. Any fault is an error."""
    y = _as_table(y) if isinstance(y, Mapping) else to_pandas(y)
    panel = _dated_like(y, observations.with_closures_and_ranges(_single(y, covariates, timing)))
    if len(panel) == 1 and panel.problems:
        raise ValueError(panel.problems[0])
    _require_times(panel, covariates, timing)
    return panel


def _require_times(panel: Panel, covariates: Covariates, timing: Timing) -> None:
    """Refuse a `freq` of dates for counts without any. New counts for an earlier fit take its step unasked."""
    is_for_dates = timing.freq is not None and not str(timing.freq).isdigit() and covariates.wanted is None
    if is_for_dates and len(panel.problems) < len(panel) and not any(map(is_dated, panel.calendars)):
        raise ValueError(f"the counts have no times, so they cannot take freq={timing.freq!r}; index them by date")


def _as_table(data: Mapping[Hashable, Any]) -> pd.Series | pd.DataFrame:
    """One series from a dict of counts by time, or of columns by name."""
    if holds_single_values(data):
        return pd.Series(data, dtype=object).infer_objects()
    return pd.DataFrame({name: to_pandas(column) for name, column in data.items()})


def _dated_like(data: Any, panel: Panel) -> Panel:
    """The panel with what the reader has noted on the table about its dates, unless it was summed into periods."""
    is_open = not panel.dated_by and isinstance(data, pd.Series | pd.DataFrame)
    dated_by = data.attrs.get(DATED_BY_ATTR) if is_open else None
    return dataclasses.replace(panel, dated_by=dated_by) if dated_by in ("start", "end") else panel


def _single(y: object, covariates: Covariates, timing: Timing) -> Panel:
    if not _is_table(y):
        return one_series(y, covariates, timing)
    frame = read_frame(y, covariates, LongNames(), "series")
    if frame.is_long:
        return _from_long(frame, timing, LongNames())
    if frame.counts.shape[1] != 1:
        raise ValueError(
            f"y must be one series, but it has the columns {list(frame.counts.columns)[:8]}; pick one, or use fit_batch"
        )
    return _dated_like(frame.counts, one_series(frame.counts.iloc[:, 0], frame.covariates, timing, timed=frame.timed))


def as_panel(data: object, covariates: Covariates, timing: Timing, names: LongNames) -> Panel:
    """The panel of many series. A fault in one series is recorded in `Panel.problems`, and the others go on."""
    data = to_pandas(data)
    if isinstance(data, Mapping) and all(name in data for name in names):
        data = _as_table(data)
    given = covariates.given()
    covariates = covariates._replace(**given)
    masks = {name: mask for name, mask in given.items() if name in MASKS and _has_same_layout(mask, data)}
    panel = (
        _with_masks(data, masks, covariates, timing, names) if masks else _by_layout(data, covariates, timing, names)
    )
    _require_times(panel, covariates, timing)
    return _dated_like(data, observations.with_closures_and_ranges(panel))


def _by_layout(data: Any, covariates: Covariates, timing: Timing, names: LongNames) -> Panel:
    if _is_table(data):
        frame = read_frame(data, covariates, names, "panel")
        if frame.is_long:
            return _from_long(frame, timing, names)
        return _dated_like(frame.counts, _from_wide(frame.counts, frame.covariates, timing, frame.timed))
    if isinstance(data, Mapping):
        return _one_by_one(data.values(), pd.Index(list(data), tupleize_cols=False), covariates, timing)
    if isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 2:
        return _from_rows(data, covariates, timing)
    raise ValueError(
        "a panel is an array [series, time], a list or dict of series, or a wide or long DataFrame, "
        f"not a {type(data).__name__} of shape {np.shape(data)}; for one series use fit"
    )


def _from_long(frame: Frame, timing: Timing, names: LongNames) -> Panel:
    given = frame.covariates.given()
    covariates = frame.covariates._replace(**{name: _stacked(given[name], frame.counts, names) for name in given})
    panel = _dated_like(frame.counts, long_panel(frame.counts, covariates, timing, names))
    return observations.with_covariates_of_gaps(panel, covariates, len(frame.counts), names)


def _stacked(value: Any, counts: pd.DataFrame, names: LongNames) -> Any:
    """A dict with a dated table for each series of a long table, as one long table. Anything else stays as it is."""
    if not isinstance(value, Mapping) or not counts[names.id_col].isin(list(value)).any():
        return value
    tables = {name: pd.DataFrame(to_pandas(table)) for name, table in value.items()}
    if undated := [name for name, table in tables.items() if not holds_times(table.index)]:
        raise ValueError(
            f"beside a long table, the covariates of the series {quoted(undated[0])} need an index of times"
        )
    return pd.concat(tables, names=[names.id_col, names.time_col])


def _has_same_layout(mask: object, data: object) -> bool:
    """Whether a mask has the wide layout of its counts."""
    if isinstance(mask, pd.DataFrame):
        return (
            isinstance(data, pd.DataFrame)
            and mask.shape[1] > 1
            and mask.columns.isin(data.columns).all()
            and "y" not in data
        )
    return (
        isinstance(data, np.ndarray | pd.DataFrame)
        and isinstance(mask, np.ndarray)
        and mask.ndim == 2
        and mask.shape == data.shape
    )


def _with_masks(
    data: np.ndarray | pd.DataFrame,
    masks: dict[str, np.ndarray | pd.DataFrame],
    covariates: Covariates,
    timing: Timing,
    names: LongNames,
) -> Panel:
    """The panel with bounds that are laid out like its counts. Each mask is read as they are, to get their times."""
    panel = _by_layout(data, covariates._replace(**dict.fromkeys(masks), wanted=None), timing, names).compact()
    if timing.freq is not None and isinstance(data, pd.DataFrame) and panel.length.max() < len(data):
        raise ValueError(f"to sum counts into periods, give {next(iter(masks))} as a column of a long table")
    columns = (covariates.wanted or panel.columns)._replace(extra=BOUND)
    table = panel.covariates if panel.columns.has_bounds else np.pad(panel.covariates, ((0, 0), (0, 1)))
    for name, mask in masks.items():
        if isinstance(data, pd.DataFrame):
            mask = mask if isinstance(mask, pd.DataFrame) else pd.DataFrame(mask, data.index, data.columns)
            if absent := [*panel.ids.difference(mask.columns), *data.index.difference(mask.index)]:
                raise ValueError(
                    f"{name} needs every series and every row of the counts, but lacks {quoted(absent[0])}"
                )
            numbers = 1.0 * mask.reindex(data.index)[panel.ids]
            mask = pd.concat([data.drop(columns=panel.ids), numbers], axis=1)[data.columns]
        with held_warnings():
            marks = _by_layout(mask, Covariates(), timing, names)
        if marks.problems or (marks.length != panel.length)[panel.length > 0].any():
            kind = "a count or NaN" if name == "up_to" else "true or false"
            raise ValueError(f"{name} must be {kind} for each count; the bound itself is the count")
        values = dataclasses.replace(marks, length=panel.length).compact().counts.astype(float)
        if name == "up_to":
            # A skipped time that stands for a zero has no range.
            values[values == 0] = np.nan
        table[:, -1] = marked(name, values, table[:, -1], None)
    return dataclasses.replace(panel, columns=columns, covariates=table)


def _from_rows(data: Any, covariates: Covariates, timing: Timing) -> Panel:
    """The panel of a matrix [series, time] or a list of series."""
    if isinstance(data, list | tuple) and data and all(np.isscalar(item) for item in data):
        raise ValueError("this list holds single numbers, not series; for one series use fit")
    ids = pd.RangeIndex(len(data))
    if isinstance(data, list | tuple) or (matrix := np.asarray(data)).dtype.kind not in "biuf":
        return _one_by_one(data, ids, covariates, timing)
    if not len(ids) or any(is_per_series(value, *matrix.shape) for value in covariates.given().values()):
        return _one_by_one(matrix, ids, covariates, timing)
    return matrix_panel(matrix, ids, None, covariates, timing, timed=False)


def is_per_series(value: Any, series: int, length: int | None) -> bool:
    """Whether covariates come series by series. A table with a row for each time is shared by all."""
    if isinstance(value, Mapping):
        return True
    if isinstance(value, pd.DataFrame | pd.Series | str) or not hasattr(value, "__len__") or len(value) != series:
        return False
    if series and isinstance(value[0], Mapping):
        return True
    depth = np.ndim(to_pandas(value[0])) if series else 0
    return depth > 1 or (depth == 1 and series != length)


def _one_by_one(
    members: Iterable[object], ids: pd.Index, covariates: Covariates, timing: Timing, timed: bool = False
) -> Panel:
    """The panel of series that each have their own times or covariates."""
    members = list(members)
    given = covariates.given()
    if not members:
        raise ValueError("the panel holds no series")
    if not given and (plain := plain_panel(members, ids)) is not None:
        return plain
    longest = max(len(y) if isinstance(y, Sized) else 0 for y in members)
    per_series = {name for name, value in given.items() if is_per_series(value, len(ids), longest)}

    if timing.gaps == "zero" and timing.until is None:
        timing = timing._replace(until=_last_time(members))

    def member(i: int, y: object, levels: Levels = (), wanted: Columns | None = None) -> Panel:
        arguments: dict[str, Any] = {"wanted": wanted or covariates.wanted}
        for name, value in given.items():
            if isinstance(value, Mapping) and ids[i] not in value:
                raise ValueError(f"{name} has no entry for the series {quoted(ids[i])}")
            arguments[name] = value[ids[i] if isinstance(value, Mapping) else i] if name in per_series else value
            if name in MASKS and arguments[name] is None:
                arguments[name] = False
        y = _as_table(y) if isinstance(y, Mapping) else y
        return series_or_problem(y, covariates._replace(**arguments), timing, ids[i], timed, levels)

    panels = [member(i, y) for i, y in enumerate(members)]
    level_sets = {panel.columns.levels for panel in panels if not panel.problems}
    if len(level_sets) > 1:
        # All series need the same dummies.
        panels = [member(i, y, _all_levels(level_sets)) for i, y in enumerate(members)]
    columns = next((panel.columns for panel in panels if not panel.problems), Columns())
    for i, panel in enumerate(panels):
        if panel.columns != columns and sorted(panel.columns.names) == sorted(columns.names) and not panel.problems:
            panels[i] = member(i, members[i], wanted=columns)
    return dataclasses.replace(Panel.concatenate(panels), ids=ids)


def _all_levels(level_sets: Iterable[Levels]) -> Levels:
    """The levels of each category over all series: those of the series that has most, and then any others."""
    union: dict[str, tuple[str, ...]] = {}
    pairs = {pair for categories in level_sets for pair in categories}
    for name, levels in sorted(pairs, key=lambda pair: (-len(pair[1]), pair)):
        union[name] = tuple(dict.fromkeys((*union.get(name, ()), *levels)))
    return tuple(union.items())


def _last_time(members: list[object]) -> Time | None:
    """The latest time of the series that have times; None if there are none, or they cannot be compared."""
    indexes = [y.index for y in members if isinstance(y, pd.Series) and holds_times(y.index)]
    with contextlib.suppress(TypeError, ValueError):
        return max(as_times(index).max() for index in indexes)
    return None


def _from_wide(table: pd.DataFrame, covariates: Covariates, timing: Timing, timed: bool) -> Panel:
    """The panel of a table with a column for each series. Columns that are not numeric are checked one by one."""
    shared = not any(is_per_series(value, *table.shape[::-1]) for value in covariates.given().values())
    is_numeric = np.array([dtype.kind in "biuf" for dtype in table.dtypes], bool)
    if not shared or not is_numeric.any():
        return _one_by_one((column for _, column in table.items()), table.columns, covariates, timing, timed)
    numbers = table if is_numeric.all() else table.iloc[:, is_numeric]
    counts = numbers.to_numpy(np.float64, na_value=np.nan).T
    panel = matrix_panel(counts, numbers.columns, table.index, covariates, timing, timed)
    if is_numeric.all():
        return panel
    others = table.iloc[:, ~is_numeric]
    both = [panel, _one_by_one((column for _, column in others.items()), others.columns, covariates, timing, timed)]
    both = [dataclasses.replace(part, ids=pd.RangeIndex(len(part))) for part in both]
    place = np.argsort(np.argsort(~is_numeric, kind="stable"))
    return dataclasses.replace(Panel.concatenate(both).select(place), ids=table.columns)
