"""The labels on what is given to a model: dates on counts, and lags on values. Any pandas object will do."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def _index_of(value: object) -> Any:
    """The index of a pandas Series or DataFrame, and None for anything else."""
    return getattr(value, "index", None) if hasattr(value, "iloc") else None


def _is_dated(index: Any) -> bool:
    """Whether an index holds dates, periods or durations."""
    return index is not None and hasattr(index, "freq")


def in_time_order(y: Any, *others: Any) -> tuple[Any, ...]:
    """Counts sorted by their dates, if they have any, and other values of the same rows in the same order.

    One of the `others` goes by its own labels if it has all of those of `y`, and otherwise by position. But one
    that has some of the dates of `y` must have all.
    """
    index = _index_of(y)
    if index is None or not index.is_unique:
        return y, *others
    order = index.argsort() if _is_dated(index) else np.arange(len(index))
    if _is_dated(index) and len(index) > 2:
        steps = np.diff(index.asi8[order])
        # Working days have longer steps too, but follow a rule.
        if steps.max() > 1.9 * steps.min() and getattr(index[order], "inferred_freq", None) is None:
            warnings.warn(
                "the dates of y skip some times, yet a model takes its counts as consecutive; give those times a count "
                "of NaN, as y.asfreq(...) does",
                stacklevel=2,
            )

    def aligned(values: Any) -> Any:
        own = _index_of(values)
        if own is not None and own.is_unique and (places := own.get_indexer(index)).min(initial=0) >= 0:
            return values.iloc[places[order]]
        if _is_dated(own) and _is_dated(index) and own.is_unique:
            if (places >= 0).any():
                raise ValueError(
                    f"what is dated beside the counts, such as exog, has no row for {index[places < 0][0]}"
                )
            warnings.warn(
                "what is dated beside the counts has none of their dates, so it goes by position", stacklevel=3
            )
        if index.is_monotonic_increasing or not _is_dated(index) or np.ndim(values) == 0 or len(values) != len(index):
            return values
        return values.iloc[order] if own is not None else np.asanyarray(values)[order]

    return y.iloc[order], *map(aligned, others)


def by_date(values: Any, latest_first: bool = False) -> Any:
    """Values sorted by their dates, if they have any."""
    return values.sort_index(ascending=not latest_first) if _is_dated(_index_of(values)) else values


def by_lag(values: Any) -> dict[int, Any] | None:
    """The values of a dict or a Series by their labels, if those are lags such as 2, "2" or "alpha.L2"; else None."""
    if hasattr(values, "columns") and np.shape(values)[1] == 1:
        values = values[values.columns[0]]
    if not isinstance(values, Mapping) and (_index_of(values) is None or np.ndim(values) != 1):
        return None
    pairs = list(values.items())
    matches = [re.fullmatch(r"(?:.*\.L)?(-?\d+)(?:\.0)?", str(label)) for label, _ in pairs]
    lagged = {int(match[1]): value for match, (_, value) in zip(matches, pairs, strict=True) if match}
    return lagged if len(lagged) == len(pairs) else None


def in_label_order(values: Any) -> Any:
    """The values of a dict or a Series in the order of their labels, if those number them from 0 or 1 without a gap."""
    lagged = by_lag(values)
    if not lagged or min(lagged) not in (0, 1) or max(lagged) - min(lagged) >= len(lagged):
        return values
    return [lagged[lag] for lag in sorted(lagged)]
