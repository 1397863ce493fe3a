"""Which row of a table of covariates belongs to which count: by its labels wherever it has some."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from . import words
from .notices import quoted, warn
from .reader import time_columns
from .table import FrameTable
from .times import calendar
from .times.calendar import time_label
from .times.indexes import as_times, comparable_times, holds_times, is_default_index, spelling_for


class LongNames(NamedTuple):
    """The columns of a long table."""

    id_col: str = "unique_id"
    time_col: str = "ds"
    target_col: str = "y"


class NeededRows(NamedTuple):
    """The rows that need covariates, and the positions, labels, times and series that a table could know them by."""

    #: The length that a table without labels must have.
    given: int
    #: The row of such a table that each takes, with -1 for none. None takes them in order.
    by_position: Int[np.ndarray, " rows"] | None = None
    #: The index that the counts came with, of length `given`.
    labels: pd.Index | None = None
    times: pd.Index | None = None
    ids: pd.Index | None = None
    #: Whether `times` are times, and not just positions.
    timed: bool = False
    #: The rows that can do without covariates.
    spare: Bool[np.ndarray, " rows"] | None = None
    #: The rows are this many series of equal length.
    series: int = 1
    names: LongNames = LongNames()
    #: Whether the rows are to be forecast.
    are_future: bool = False
    #: The calendar that the rows lie on, if they are too few to show its step.
    calendar: pd.Index | None = None
    #: Whether a table without labels has none of the rows, and is not matched by position.
    only_by_label: bool = False

    @property
    def positions(self) -> Int[np.ndarray, " rows"]:
        return np.arange(self.given) if self.by_position is None else self.by_position


class _Keys(NamedTuple):
    """A table of covariates, split into the time and the series of each row and its other columns."""

    times: pd.Index | None
    ids: pd.Index | None
    values: pd.DataFrame


def _keys(frame: pd.DataFrame, rows: NeededRows, wanted: Collection[str] | None) -> _Keys:
    """Finds the times and series of a table. Without `wanted` every column of numbers is a covariate, and so no key."""
    id_col, time_col, _ = rows.names
    levels = frame.index.nlevels if isinstance(frame.index, pd.MultiIndex) or frame.index.name == id_col else 0
    if levels:
        frame = pd.concat([frame.index.to_frame(False, allow_duplicates=True), frame.reset_index(drop=True)], axis=1)
    table = FrameTable(frame)
    spelling = spelling_for(rows.times)
    others = [j for j, name in enumerate(table.names) if j < levels or str(name) not in (wanted or ())]
    if wanted is None:
        named = (id_col, time_col) if id_col in frame else ()
        others = [j for j in others if j < levels or table.names[j] in named or _is_dated(table, j)]
    ids = [j for j in others if table.names[j] == id_col]
    parts = dict([("time", j) for j in others if table.names[j] == time_col][:1])
    indexed = not levels and holds_times(frame.index)
    if not parts and not indexed and others and len(table):
        parts = time_columns.find(table, [j for j in others if j not in ids], spelling)
    if not parts and levels > 1 and table.numeric[levels - 1]:
        parts = {"time": levels - 1}
    times = time_columns.times_of(table, parts, spelling) if parts else None
    if times is None and indexed:
        times = as_times(frame.index, spelling)
    others = [j for j in others if j not in parts.values()]
    if not ids and rows.ids is not None and times is not None:
        ids = [j for j in others if j < levels] or _naming_series(table, others, rows.ids)
    labels = [pd.Index(frame.iloc[:, j].to_numpy()) for j in ids]
    series = labels[0] if labels else None
    if len(labels) > 1:
        series = pd.Index(list(zip(*labels, strict=True)), tupleize_cols=False)
    if series is not None and rows.ids is not None:
        series = respelled_ids(series, rows.ids)
    keys = {*range(levels), *parts.values(), *ids}
    return _Keys(times, series, frame.iloc[:, [j for j in range(frame.shape[1]) if j not in keys]])


def _is_dated(table: FrameTable, j: int) -> bool:
    return not table.numeric[j] and table.column(j).is_dated and not table.is_categorical(j)


def respelled_ids(ids: pd.Index, known_ids: pd.Index) -> pd.Index:
    """Names of series, spelled as among the `known_ids`: the number 7 becomes the "007" of a file, or the reverse."""
    codes, names = pd.factorize(ids.to_numpy(object), use_na_sentinel=False)
    known = known_ids.unique().tolist()
    if (exact := set(known)).issuperset(names):
        return ids
    spelled = {words.canonical_name(name): name for name in known}
    same = [name if name in exact else spelled.get(words.canonical_name(name), name) for name in names]
    return pd.Index(same, dtype=object, tupleize_cols=False)[codes]


def _naming_series(table: FrameTable, among: list[int], ids: pd.Index) -> list[int]:
    """The columns that hold the series' names, or the parts of those."""
    names = [words.canonical_name(name) for name in ids.unique()]
    candidates = [j for j in among if not table.numeric[j] or words.names_labels(table.names[j])]
    held = {j: set(map(words.canonical_name, table.column(j).values)) for j in candidates}
    for parts in ([names], list(zip(*(name.split(" / ") for name in names), strict=False))):
        columns: list[int] = []
        for part in parts:
            columns += [j for j in candidates if j not in columns and not held[j].isdisjoint(part)][:1]
        if len(columns) == len(parts):
            return columns
    return []


def _by_position(length: int, rows: NeededRows, argument: str) -> Int[np.ndarray, " rows"]:
    if length != rows.given:
        raise ValueError(f"{argument} has {length} rows, but {rows.given} are needed")
    return rows.positions


def _by_label(index: pd.Index, rows: NeededRows, argument: str) -> Int[np.ndarray, " rows"]:
    """Matches rows by labels that are no times. A table that lacks any of them is matched by position."""
    labels = rows.labels
    if rows.only_by_label:
        is_comparable = index.is_unique and not is_default_index(index) and rows.ids is None
        return index.get_indexer(rows.times) if is_comparable else np.full(rows.given, -1)
    if labels is None or index.equals(labels) or not index.is_unique or index.nlevels != labels.nlevels:
        return _by_position(len(index), rows, argument)
    unlabelled = is_default_index(index) or is_default_index(labels)
    matches = index.get_indexer(labels)
    if matches.min(initial=0) < 0 or (is_default_index(index) and len(index) != len(labels)):
        positions = _by_position(len(index), rows, argument)
        is_shifted = not unlabelled and (matches >= 0).any()
        if is_shifted or (rows.are_future and not index.is_monotonic_increasing):
            warn(f"the index of {argument} is not that of the counts, so its rows are taken as they stand")
        return positions
    if unlabelled and len(index) == len(labels):
        warn(f"{argument} has the index of the counts in another order, and is matched to them by that index")
    return np.where(rows.positions < 0, -1, matches[rows.positions])


def _shortest_gap(times: pd.Index | None) -> pd.Timedelta | None:
    """The least distance between two distinct dates, or None if there are no two."""
    if not isinstance(times, pd.DatetimeIndex) or len(distinct := times.unique().sort_values()) < 2:
        return None
    return (distinct[1:] - distinct[:-1]).min()


def _check_step(offered: pd.Index, rows: NeededRows, argument: str) -> None:
    """Object to a table with several rows in each of the counts' periods, of which one would stand for the whole."""
    if len(offered) <= len(rows.positions) / rows.series:
        return
    step = _shortest_gap(rows.times if rows.calendar is None else rows.calendar[:50])
    if step is None or (own_step := _shortest_gap(offered)) is None or 1.5 * own_step > step:
        return
    problem = f"{argument} comes in shorter steps than the counts"
    if argument == "exposure":
        raise ValueError(f"{problem}; sum it over their periods first, as with exposure.resample(...).sum()")
    warn(f"{problem}, and only its rows at their dates are used; to use all, average it over their periods first")


def _by_time(
    keys: _Keys, offered: pd.Index, needed: pd.Index, rows: NeededRows, argument: str
) -> Int[np.ndarray, " rows"]:
    """Matches rows by their times, and by their series where there are several.

    `offered` and `needed` are `keys.times` and `rows.times`, as times of one kind.
    """
    assert keys.times is not None
    assert rows.times is not None
    if not rows.only_by_label:
        _check_step(keys.times, rows, argument)
    ids = None
    if keys.ids is not None and rows.ids is not None and not keys.ids.nunique() == 1 == rows.ids.nunique():
        ids = keys.ids
        codes = pd.factorize(np.concatenate([ids.to_numpy(object), rows.ids.to_numpy(object)]))[0]
        offered = pd.MultiIndex.from_arrays([codes[: len(ids)], offered])
        needed = pd.MultiIndex.from_arrays([codes[len(ids) :], needed])
    fits_by_position = ids is None and len(offered) == rows.given and not rows.only_by_label
    if not offered.is_unique:
        if fits_by_position and offered.equals(needed):
            return rows.positions
        row = int(np.argmax(offered.duplicated()))
        series = "" if ids is None else f"the series {quoted(ids[row])} at "
        raise ValueError(f"{argument} has two rows for {series}{time_label(keys.times[row])}")
    matches = offered.get_indexer(needed)
    absent = matches < 0 if rows.spare is None else (matches < 0) & ~rows.spare
    if not absent.any():
        return matches
    row = absent.argmax()
    # Where a series matches no time at all, the values of other times are being used again, as last year's may be.
    unmatched = np.repeat((matches < 0).reshape(rows.series, -1).all(axis=1), len(matches) // rows.series)
    if fits_by_position and unmatched[absent].all():
        warn(
            f"{argument} has none of the times that it is needed for: it starts at {time_label(keys.times.min())}, "
            f"and not at {time_label(rows.times[row])}. Its rows are taken in time order"
        )
        return np.where(unmatched & (rows.positions >= 0), offered.argsort()[rows.positions], matches)
    series = f"the series {quoted(rows.ids[row])} at " if rows.ids is not None and rows.ids.nunique() > 1 else ""
    raise ValueError(f"{argument} has no row for {series}{time_label(rows.times[row])}")


def match_rows(
    frame: pd.DataFrame, rows: NeededRows, argument: str, wanted: Collection[str] | None
) -> tuple[pd.DataFrame, Int[np.ndarray, " rows"]]:
    """The table without its keys, and which row of it each needed row takes; -1 where a spare row has none."""
    same_index = rows.labels is not None and frame.index.equals(rows.labels)
    if all(dtype.kind in "biuf" for dtype in frame.dtypes) and same_index and wanted is None:
        return frame, rows.positions
    keys = _keys(frame.reset_index(drop=True) if same_index else frame, rows, wanted)
    if keys.ids is not None and keys.times is None and not same_index and rows.ids is not None:
        raise ValueError(f"{argument} needs the column {rows.names.time_col!r} beside {rows.names.id_col!r}")
    if keys.times is not None and rows.times is not None and (rows.timed or keys.ids is not None):
        if pair := comparable_times(keys.times, rows.times):
            return keys.values, _by_time(keys, *pair, rows, argument)
        if calendar.is_dated(keys.times) and len(frame) == rows.given:
            warn(f"the times of {argument} are of another kind than the counts', so its rows are taken as they stand")
    is_out_of_order = keys.times is not None and not rows.timed and not keys.times.is_monotonic_increasing
    if is_out_of_order and not same_index and (rows.labels is None or not frame.index.isin(rows.labels).all()):
        warn(f"the counts have no times, so the rows of {argument} are taken as they stand, and not in time order")
    return keys.values, _by_label(frame.index, rows, argument)
