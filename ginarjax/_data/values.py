"""Users' arrays and tables in NumPy and pandas, and the one check of what a count may be."""

import contextlib
import dataclasses
import numbers
import re
from collections.abc import Iterator, Mapping, Sized
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from .._core.checks import describe_non_count, not_counts, signed_advice
from .._core.limits import LARGEST_COUNT
from .times.calendar import LONGEST_SERIES, time_label

_signed: ContextVar[bool] = ContextVar("signed", default=False)


def to_pandas(table: Any) -> Any:
    """Records, or another library's table or column, in pandas; a masked array with NaN; anything else unchanged."""
    if isinstance(table, jax.core.Tracer):
        raise TypeError("this function works on concrete data; inside jit, vmap or grad use gj.fit_model")
    if isinstance(table, np.ndarray) and table.dtype.names:
        return pd.DataFrame({name: to_pandas(table[name]) for name in table.dtype.names})
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(float if table.dtype.kind in "biuf" else object), np.nan)
    if isinstance(table, list | tuple) and table:
        return _from_rows(table)
    library = type(table).__module__.split(".")[0]
    if library == "polars":
        return _from_polars(table.collect() if hasattr(table, "collect") else table)
    if library == "pyarrow" and hasattr(table, "to_pandas"):
        return table.to_pandas(date_as_object=False)
    if library == "xarray":
        return _from_xarray(table)
    if library in ("dask", "dask_expr"):
        table = table.compute()
        # Each partition may have numbered its rows from 0.
        if isinstance(table, pd.DataFrame) and table.index.names == [None] and table.index.dtype.kind == "i":
            table = table if table.index.is_unique else table.reset_index(drop=True)
    return table


def holds_single_values(value: object) -> bool:
    """Whether the value is a dict whose entries are single numbers or texts, and no columns or tables."""
    return isinstance(value, Mapping) and all(
        np.ndim(item) == 0 and not isinstance(item, Mapping) for item in value.values()
    )


def _from_rows(rows: Any) -> Any:
    """A list of records as a table, matched by their keys. Any other list only loses its masks to NaN."""
    first = rows[0]
    if dataclasses.is_dataclass(first):
        return pd.DataFrame(list(rows))
    if hasattr(first, "_fields"):
        return pd.DataFrame([row._asdict() for row in rows])
    if isinstance(first, Mapping) and all(isinstance(key, str) for key in first) and holds_single_values(first):
        return pd.DataFrame([dict(row) for row in rows])
    if np.ma.MaskedArray in (kinds := set(map(type, rows))) or type(np.ma.masked) in kinds:
        return [np.nan if row is np.ma.masked else to_pandas(row) for row in rows]
    return rows


def _from_xarray(array: Any) -> Any:
    """An xarray column or Dataset in pandas. A matrix that has dates on one axis has them down its rows."""
    if getattr(array, "ndim", 1) > 2:
        return array
    table = array.to_pandas()
    if getattr(array, "ndim", 1) < 2 or table.index.dtype.kind == "M":
        return table
    return table.T if table.columns.dtype.kind == "M" else array.to_numpy()


def _from_polars(table: Any) -> pd.DataFrame | pd.Series:
    """A Polars table or column in pandas, without needing PyArrow."""
    if hasattr(table, "columns"):
        return pd.DataFrame({name: _from_polars(table[name]) for name in table.columns})
    name = table.name or None
    kind = type(table.dtype).__name__
    if table.dtype.is_nested():
        return pd.Series(table.to_list(), name=name, dtype=object)
    if kind == "Enum":
        return pd.Series(pd.Categorical(table.to_numpy(), table.dtype.categories.to_list()), name=name)
    series = pd.Series(table.to_numpy(), name=name)
    zone = getattr(table.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


@contextlib.contextmanager
def signed_counts(allowed: bool) -> Iterator[None]:
    """Sets whether the counts that are read meanwhile, in any layout, may be negative."""
    token = _signed.set(allowed)
    try:
        yield
    finally:
        _signed.reset(token)


def describe_position(row: int, times: pd.Index | None) -> str:
    """A row's position for a message, with its time if that says more."""
    if times is None or row >= len(times) or str(times[row]) == str(row):
        return f"position {row}"
    return f"position {row} ({time_label(times[row])})"


def as_numbers(values: object, name: str, times: pd.Index | None = None) -> Float[np.ndarray, " n"]:
    """One series as float64, with NaN for a missing value. An error names the first value that is no number."""
    if isinstance(values, pd.Series | pd.Index) and values.dtype.kind in "biuf":
        return values.to_numpy(np.float64, na_value=np.nan)
    values = to_pandas(values)
    if isinstance(values, range | list | tuple):
        values = pd.Series(values, dtype=object).infer_objects()
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one series of numbers, but its shape is {array.shape}")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    missing = pd.isna(array)
    # One word makes pandas read a whole column as text, and that word is the one to name.
    for row in sorted(np.flatnonzero(~missing), key=lambda row: str(array[row]).isdecimal()):
        if array.dtype.kind != "O" or not isinstance(array[row], numbers.Number) or isinstance(array[row], complex):
            value = array[row].item() if isinstance(array[row], np.str_) else array[row]
            is_bound = re.fullmatch(r"[<>≤≥]=? ?\d+", str(value))
            advice = "; gj.read takes such a cell as a bound" if is_bound else ""
            raise ValueError(
                f"{name} has the non-numeric value {value!r} at {describe_position(int(row), times)}{advice}"
            )
    return np.where(missing, np.nan, array.astype(object)).astype(np.float64)


def invalid_counts(values: Shaped[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    """Where values are neither missing nor counts within the limit."""
    values = abs(values) if _signed.get() else values
    return (values > LARGEST_COUNT) | ((values < 0) if values.dtype.kind in "biu" else not_counts(values))


def describe_invalid_count(value: float) -> str:
    """What is wrong with an invalid count, such as "negative count -2"."""
    if LARGEST_COUNT < (abs(value) if _signed.get() else value) < np.inf:
        return f"count {value:,.15g}, above the limit of {LARGEST_COUNT:,},"
    return describe_non_count(value, _signed.get())


def first_invalid_count(counts: Float[np.ndarray, " n"], name: str, times: pd.Index | None) -> str:
    """The message for the first invalid count of a series that has one."""
    row = int(np.argmax(invalid_counts(counts)))
    advice = "" if _signed.get() else signed_advice(counts[row])
    return f"{name} has the {describe_invalid_count(counts[row])} at {describe_position(row, times)}{advice}"


def as_counts(values: object, name: str, times: pd.Index | None = None) -> Float[np.ndarray, " n"]:
    """One series of valid or missing counts as float64. An error names the first that is neither."""
    if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 and len(values) > LONGEST_SERIES:
        raise ValueError(f"{name} has {len(values):,} points; the limit is {LONGEST_SERIES:,}")
    counts = as_numbers(values, name, times)
    if invalid_counts(counts).any():
        raise ValueError(first_invalid_count(counts, name, times))
    return counts
