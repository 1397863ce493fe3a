"""A DataFrame that is given to `fit` or `fit_batch`, read by the same rules as a file."""

import re
from typing import Any, NamedTuple

import pandas as pd

from .assembly import named_columns, require_columns
from .covariates import MASKS, Covariates
from .matching import LongNames
from .notices import warn
from .reader.reading import COVARIATES_ATTR, DATED_BY_ATTR, SERIES_ATTR, read_table
from .reader.roles import Choices, Purpose
from .table import FrameTable, Table
from .times.indexes import holds_times


class Frame(NamedTuple):
    """Counts in the long layout with the given names, or else with a column for each series, and their covariates."""

    counts: pd.DataFrame
    covariates: Covariates
    is_long: bool
    #: Whether a wide table's index is known to hold times.
    timed: bool = False


def as_table(frame: pd.DataFrame) -> tuple[FrameTable, list[int]]:
    """A DataFrame as a table, and the columns that were its index, unless that only numbers the rows."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu" and not holds_times(index):
        return FrameTable(frame), []
    names = [f"level_{i}" if name is None else name for i, name in enumerate(index.names)]
    # Only a MultiIndex takes this option.
    options = {"allow_duplicates": True} if index.nlevels > 1 else {}
    keys = index.to_frame(False, names if index.nlevels > 1 else names[0], **options)
    values = frame.reset_index(drop=True).set_axis(frame.columns.to_flat_index(), axis=1)
    return FrameTable(pd.concat([keys, values], axis=1)), list(range(index.nlevels))


def _is_plainly_wide(frame: pd.DataFrame, names: LongNames) -> bool:
    """Whether a frame has only numbers, and either times for an index or no names that could say anything else."""
    if isinstance(frame.index, pd.MultiIndex) or names.time_col in frame or names.id_col != LongNames().id_col:
        return False
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes.unique()):
        return False
    nameless = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    return frame.shape[1] == 1 or nameless or (frame.index.is_unique and holds_times(frame.index))


def _columns_named(frame: pd.DataFrame, covariates: Covariates) -> dict[str, list[str]]:
    """The columns of the frame that each covariate argument names. A text for every row is values, not names."""
    named = {}
    for argument, value in covariates.given().items():
        columns = named_columns(value)
        if columns is not None and (len(columns) < len(frame) or set(columns) <= set(frame)):
            named[argument] = columns
    return named


def _choices(
    frame: pd.DataFrame, table: Table, has_keys: bool, names: LongNames, named: dict[str, list[str]]
) -> Choices:
    """What the arguments of `fit` or `fit_batch` say about the roles. `has_keys` is true for a MultiIndex."""
    present = {}
    for (argument, name), default in zip(names._asdict().items(), LongNames(), strict=True):
        # In a wide table, a column called "y" is one series among others.
        if name in table.names and (argument != "target_col" or name != default or "id_col" in present or has_keys):
            present[argument] = name
        elif name != default and (argument == "id_col" or "id_col" in present):
            require_columns(frame, [name], argument)
    for argument, columns in named.items():
        require_columns(frame, columns, argument)
    return Choices(
        column=present.get("target_col"),
        time_column=[present["time_col"]] if "time_col" in present else (),
        id_column=[present["id_col"]] if "id_col" in present else (),
        covariates=list(dict.fromkeys(name for columns in named.values() for name in columns)),
    )


def read_frame(data: pd.DataFrame | pd.Series, covariates: Covariates, names: LongNames, purpose: Purpose) -> Frame:
    """The counts and covariates in a DataFrame. The reader finds the roles only where the layout is not plain."""
    frame = data if isinstance(data, pd.DataFrame) else data.to_frame("y" if data.name is None else data.name)
    mask_columns: dict[str, Any] = {name: name for name in MASKS if name in frame and getattr(covariates, name) is None}
    covariates = covariates._replace(**mask_columns)
    unused = [name for name in frame.attrs.get(COVARIATES_ATTR, ()) if name in frame]
    if not covariates.given().keys() - set(MASKS) and unused:
        warn(f"the table was read with covariates, but the model has none; to use them, pass exog={unused}")
    named = _columns_named(frame, covariates)
    if names.id_col in frame.index.names and {*names} <= {*frame.index.names, *frame.columns}:
        frame = frame.reset_index().set_axis(frame.index.set_names([None] * frame.index.nlevels))
    if purpose == "panel" and all(name in frame for name in names):
        return Frame(frame, covariates, is_long=True)
    is_read = frame.attrs.get(SERIES_ATTR) == frame.shape[1] and frame.index.nlevels == 1 and not named
    if is_read or not frame.size or (not named and names.id_col not in frame and _is_plainly_wide(frame, names)):
        return Frame(frame, covariates, is_long=False)
    return _by_roles(frame, covariates, names, purpose, named)


def _by_roles(
    frame: pd.DataFrame, covariates: Covariates, names: LongNames, purpose: Purpose, named: dict[str, list[str]]
) -> Frame:
    """A frame as the reader takes it. The counts keep the frame's labels, by which covariates may be matched."""
    table, keys = as_table(frame)
    choices = _choices(frame, table, len(keys) > 1, names, named)
    try:
        reading = read_table(table, choices, purpose, keys)
    except ValueError as error:
        hint = ". These are options of gj.read, which takes a DataFrame too" if re.search(r"\w=", str(error)) else ""
        raise ValueError(f"{error}{hint}") from None
    if reading.is_remarkable and purpose == "panel":
        warn(reading.description())
    counts = reading.counts
    by_row = len(counts) == len(frame) and reading.roles.header is None
    if reading.is_long:
        counts = counts.set_axis(list(names), axis=1)
    elif isinstance(frame.columns, pd.MultiIndex) and reading.roles.header is None:
        counts = counts.set_axis(frame.columns[[j - len(keys) for j in reading.roles.counts]], axis=1)
    if by_row and (reading.is_long or not reading.is_timed):
        counts = counts.set_axis(frame.index)
    tables = {argument: reading.covariates[columns].set_axis(counts.index) for argument, columns in named.items()}
    counts.attrs[DATED_BY_ATTR] = reading.dated_by
    return Frame(counts, covariates._replace(**tables), reading.is_long, reading.is_timed)
