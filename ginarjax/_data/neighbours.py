"""The weights between neighbouring series, and offsets and covariates that are one number for each series."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .covariates import Columns
from .matching import respelled_ids
from .notices import counted, quoted, warn
from .panel import Panel
from .times.indexes import is_default_index
from .values import as_numbers, to_pandas


def _places(labels: pd.Index, ids: pd.Index, what: str) -> Int[np.ndarray, " series"]:
    """The position of each series among the labels of a table."""
    ids = ids.to_flat_index()
    labels = respelled_ids(labels.to_flat_index(), ids)
    if not labels.is_unique:
        raise ValueError(f"{what} has {quoted(labels[labels.duplicated()][0])} twice")
    places = labels.get_indexer(ids)
    if (places < 0).any():
        raise ValueError(f"{what} has no entry for the series {quoted(ids[places.argmin()])}")
    return places


def as_weights(neighbours: Any, ids: pd.Index, are_distances: bool = False) -> Any:
    """The checked weights or distances as a SciPy sparse matrix [series, series], in the order of `ids`.

    An infinite distance means no link, as 0 does. A DataFrame is matched by label. One with an extra column has its row
    labels in the first, and a square one without row labels has its rows in the order of its columns.
    """
    from scipy import sparse

    if isinstance(table := to_pandas(neighbours), pd.DataFrame):
        if table.shape[1] == len(table) + 1:
            table = table.set_index(table.columns[0])
        rows = table.columns if is_default_index(table.index) and len(table) == table.shape[1] else table.index
        chosen = _places(rows, ids, "the index of neighbours"), _places(table.columns, ids, "the header of neighbours")
        if len(table) > len(ids):
            warn(
                f"neighbours has {counted(len(table) - len(ids), 'row')} for series that are not in the panel, "
                "which are left out"
            )
        neighbours = table.iloc[chosen]
    if np.shape(neighbours) != (len(ids), len(ids)):
        raise ValueError(
            f"neighbours is 'free' or a matrix with a row and a column for each of the {len(ids):,} series, but its "
            f"shape is {np.shape(neighbours)}"
        )
    try:
        weights = sparse.csr_array(
            neighbours if sparse.issparse(neighbours) else np.asarray(neighbours, float), dtype=float, copy=True
        )
    except (TypeError, ValueError):
        raise ValueError("neighbours must hold only numbers") from None
    weights.sum_duplicates()
    if are_distances:
        weights.data[np.isposinf(weights.data)] = 0
    weights.eliminate_zeros()
    entries = weights.tocoo()
    if (bad := ~((entries.data > 0) & (entries.data < np.inf)) | (entries.row == entries.col)).any():
        row, column, value = (part[bad.argmax()] for part in (entries.row, entries.col, entries.data))
        rule = (
            "the diagonal must be 0, since alpha carries a series' own past"
            if row == column
            else f"a {'distance' if are_distances else 'weight'} is a number from 0 up"
        )
        raise ValueError(f"neighbours has {value:g} in row {quoted(ids[row])} and column {quoted(ids[column])}; {rule}")
    if not weights.nnz:
        raise ValueError("neighbours holds only zeros; to share parameters without coupling, leave it out")
    return weights


def series_offsets(value: Any, ids: pd.Index, length: int, argument: str) -> Float[np.ndarray, " series"] | None:
    """Each series' offset, if `value` is one number for each series; None if it has another form.

    `argument` is "offset", or "exposure" for a value whose logarithm is the offset. `length` is that of the longest
    series. If it equals the number of series, numbers without the series' names are taken to be one for each time.
    """
    if isinstance(value, Mapping) and all(map(np.isscalar, value.values())):
        value = pd.Series(value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if (
        isinstance(value, pd.Series)
        and not is_default_index(value.index)
        and respelled_ids(value.index, ids).isin(ids).any()
    ):
        value = value.iloc[_places(value.index, ids, argument)]
    elif (
        isinstance(value, str | Mapping)
        or not hasattr(value, "__len__")
        or len(value) != len(ids)
        or len(ids) == length
    ):
        return None
    if isinstance(value, pd.DataFrame) or not all(np.isscalar(item) and not isinstance(item, str) for item in value):
        return None
    numbers = as_numbers(value, argument)
    if (bad := ~np.isfinite(numbers) | ((numbers <= 0) & (argument == "exposure"))).any():
        raise ValueError(f"{argument} is {numbers[bad.argmax()]:g} for the series {quoted(ids[bad.argmax()])}")
    return np.log(numbers) if argument == "exposure" else numbers


def with_offsets(panel: Panel, logs: Float[np.ndarray, " series"], argument: str) -> Panel:
    """The panel with a constant added to each series' offset. `argument` is the one that gave the constants."""
    panel = panel.compact()
    covariates = panel.covariates if panel.columns.offset else np.pad(panel.covariates, ((0, 0), (0, 1)))
    covariates[:, -1] += logs.repeat(panel.length)
    columns = panel.columns._replace(
        offset=True, offsets=tuple(sorted({*panel.columns.offsets, argument}, reverse=True))
    )
    return dataclasses.replace(panel, covariates=covariates, columns=columns)


def series_covariates(value: Any, ids: pd.Index, length: int, names: tuple[str, ...] = ()) -> pd.DataFrame | None:
    """A `neighbour_exog` that is constant in time, with a row for each series; None if it has another form.

    `length` is the number of times. If it equals the number of series, rows without the series' names are taken to be
    one for each time. `names` are the columns that an earlier fit had.
    """
    if isinstance(value, Mapping) and all(map(np.isscalar, value.values())):
        value = pd.Series(value)
    elif isinstance(value, Mapping) and all(isinstance(column, pd.Series) for column in value.values()):
        value = pd.DataFrame(value)
    is_pandas = isinstance(value, pd.Series | pd.DataFrame)
    if is_pandas and not is_default_index(value.index) and respelled_ids(value.index, ids).isin(ids).any():
        value = value.iloc[_places(value.index, ids, "neighbour_exog")]
    elif (
        isinstance(value, str | Mapping)
        or not hasattr(value, "__len__")
        or not len(value) == len(ids) != length
        or not (is_default_index(value.index) if is_pandas else all(isinstance(item, Real) for item in value))
    ):
        return None
    table = pd.DataFrame(value if is_pandas else np.asarray(value))
    if isinstance(table.columns, pd.RangeIndex):
        numbered = [f"x{j + 1}" for j in range(table.shape[1])]
        table.columns = pd.Index(names if len(names) == len(numbered) else numbered)
    table = table.rename(columns=str)
    if absent := [name for name in names if name not in table]:
        raise ValueError(f"neighbour_exog needs the columns {list(names)}, but it lacks {absent[0]!r}")
    columns = {name: as_numbers(table[name], f"neighbour_exog column {name!r}") for name in names or table}
    for name, numbers in columns.items():
        if (bad := ~np.isfinite(numbers)).any():
            i = bad.argmax()
            raise ValueError(f"neighbour_exog column {name!r} is {numbers[i]:g} for the series {quoted(ids[i])}")
    return pd.DataFrame(columns)


def by_series(value: Any, ids: pd.Index) -> Any:
    """A `neighbour_exog` that has one column for each series, as a dict by series. Any other form is returned as it is.

    The columns lose their names, so that they are read as one covariate.
    """
    if isinstance(value, np.ndarray) and value.ndim == 2 and len(value) != value.shape[1] == len(ids) > 2:
        return dict(zip(ids, value.T, strict=True))
    if isinstance(value, pd.DataFrame) and not is_default_index(value.columns):
        # A table that names some of the series, in any case, was meant to have them all.
        folded = value.columns.astype(str).str.casefold()
        if ids.astype(str).str.casefold().isin(folded).sum() > 1:
            value = value.iloc[:, _places(value.columns, ids, "the header of neighbour_exog")].set_axis(ids, axis=1)
    is_wide = isinstance(value, pd.DataFrame) and ids.isin(value.columns).all()
    if is_wide or (isinstance(value, Mapping) and all(getattr(value.get(name), "name", None) == name for name in ids)):
        return {name: value[name].rename(None) for name in ids}
    return value


def constant_columns(panel: Panel, place: slice) -> Float[np.ndarray, "series columns"] | None:
    """Each series' values of the covariates at `place`; None if any changes in time."""
    values = panel.compact().covariates[:, place]
    starts = panel.length.cumsum() - panel.length
    smallest = np.fmin.reduceat(values, starts)
    return smallest if (smallest == np.fmax.reduceat(values, starts)).all() else None


def neighbour_place(columns: Columns) -> slice:
    """The positions of `neighbour_exog` among the covariates."""
    return slice(columns.offset_place - len(columns.neighbour_exog), columns.offset_place)


def constant_neighbour_exog(panel: Panel, given: object, steps: int) -> pd.DataFrame | None:
    """The `series_covariates` for `steps` new times: those `given`, or else the panel's own.

    It is None if the panel has no `neighbour_exog`, or if the values are not constant in time.
    """
    names = panel.columns.neighbour_exog
    if not names:
        return None
    if given is not None:
        return series_covariates(to_pandas(given), panel.ids, steps, names)
    values = constant_columns(panel, neighbour_place(panel.columns))
    return None if values is None else pd.DataFrame(values, columns=names)


def without_neighbour_exog(panel: Panel) -> Panel:
    """The panel without the names of its `neighbour_exog`, so that new covariates can match it without them."""
    return dataclasses.replace(panel, columns=panel.columns._replace(neighbour_exog=()))


def with_neighbour_exog(panel: Panel, table: pd.DataFrame) -> Panel:
    """The panel, which has no `neighbour_exog` yet, with these `series_covariates` as its own."""
    panel = panel.compact()
    before, after = np.split(panel.covariates, [panel.columns.offset_place], axis=1)
    covariates = np.hstack([before, table.to_numpy().repeat(panel.length, axis=0), after])
    return dataclasses.replace(
        panel, columns=panel.columns._replace(neighbour_exog=tuple(table.columns)), covariates=covariates
    )
