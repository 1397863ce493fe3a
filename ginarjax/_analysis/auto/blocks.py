"""Series side by side in arrays, and the sums over time that `auto` takes of them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.compile.threads import in_parallel
from ..._core.numerics.arrays import take
from ..._data.panel import Panel
from ..._fit.chunking import chunks

Result = TypeVar("Result")
#: About how many arrays of a block's size the work on it holds at once, in the unit of `chunks`.
_WIDTH = 24


class Block(NamedTuple):
    """Series side by side, each padded at its end with NaN to the length of the longest."""

    counts: Float[np.ndarray, "series time"]
    exog: Float[np.ndarray, "series time columns"]
    #: The series themselves, for their lengths and times.
    panel: Panel

    @classmethod
    def of(cls, panel: Panel) -> "Block":
        counts, exog = panel.padded()
        return cls(counts.astype(float), exog, panel)

    @property
    def seen(self) -> Bool[np.ndarray, "series time"]:
        """Whether each row has a count."""
        return ~np.isnan(self.counts)

    @property
    def times(self) -> Int[np.ndarray, "series time"]:
        """The place of each row on the time axis that the panel's series share."""
        first = np.zeros(len(self.counts), int) + self.panel.first_time
        return first[:, None] + np.arange(self.counts.shape[1])


def by_block(
    work: Callable[..., Result], panel: Panel, *per_series: object
) -> Iterator[tuple[Int[np.ndarray, " members"], Result]]:
    """The positions of each block's series, with work(block, *per_series) for them, computed in parallel.

    The arrays in `per_series` have a first axis over the series.
    """
    parts = chunks(panel, _WIDTH + len(panel.columns.names))
    results = in_parallel(lambda members: work(Block.of(panel.select(members)), *take(per_series, members)), parts)
    return zip(parts, results, strict=True)


def map_series(work: Callable[..., tuple[np.ndarray, ...]], panel: Panel, *per_series: object) -> list[np.ndarray]:
    """The arrays that `work` returns `by_block`, joined along their first axis in the order of the panel."""
    parts, results = zip(*by_block(work, panel, *per_series), strict=True)
    order = np.concatenate(parts).argsort()
    return [np.concatenate(arrays)[order] for arrays in zip(*results, strict=True)]


def at_rows(values: np.ndarray, rows: Int[np.ndarray, "series n"]) -> np.ndarray:
    """For values [series, time, ...], those of each series at its own rows: [series, n, ...]."""
    return values[np.arange(len(values))[:, None], rows]


def delayed(values: np.ndarray, steps: int, fill: float) -> np.ndarray:
    """The values [series, time] of so many steps earlier, and `fill` before the first."""
    shifted = np.full_like(values, fill)
    shifted[:, steps:] = values[:, : max(values.shape[1] - steps, 0)]
    return shifted


def last_true(mask: Bool[np.ndarray, "series time"]) -> Int[np.ndarray, "series time"]:
    """The latest row, up to and including each, at which the mask holds; -1 if there is none."""
    return np.maximum.accumulate(np.where(mask, np.arange(mask.shape[1]), -1), axis=1)


def discounted_sum(values: np.ndarray, discount: float | np.ndarray) -> np.ndarray:
    """The running sums along axis 1, in which a value that lies k places back has the weight discount**k."""
    sums = values.copy()
    reach = 1
    # Each pass doubles the number of values that a sum holds. A weight below 1e-17 is lost in rounding.
    while reach < sums.shape[1] and np.max(discount) > 1e-17:
        sums[:, reach:] += discount * sums[:, :-reach]
        discount = discount**2
        reach *= 2
    return sums


def restarted_sum(values: np.ndarray, discount: float | np.ndarray, is_before: np.ndarray) -> np.ndarray:
    """The `discounted_sum`, begun anew after the leading places that `is_before` marks."""
    if not is_before.any():
        return discounted_sum(values, discount)
    return np.where(is_before, discounted_sum(values, discount), discounted_sum(values * ~is_before, discount))


def window_sum(values: np.ndarray, width: int, length: Int[np.ndarray, " series"]) -> np.ndarray:
    """For values [series, time, ...], the sum of the `width` rows centred on each row.

    Near either end of a series, the window is moved so that it lies inside the series.
    """
    first = np.clip(np.arange(values.shape[1]) - width // 2, 0, np.maximum(length - width, 0)[:, None])
    sums = np.zeros((len(values), values.shape[1] + 1, *values.shape[2:]))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return at_rows(sums, np.minimum(first + width, length[:, None])) - at_rows(sums, first)


def sum_by_group(
    values: Float[np.ndarray, "series time"], groups: Int[np.ndarray, "#series time"], count: int
) -> Float[np.ndarray, "series count"]:
    """Each series' sums over the rows of each group, which is a number below `count`."""
    cells = np.arange(len(values))[:, None] * count + groups
    return np.bincount(cells.ravel(), values.ravel(), len(values) * count).reshape(-1, count)


def upper_quantile(values: Float[np.ndarray, "series time"], share: float) -> Float[np.ndarray, " series"]:
    """Each series' quantile of the values that are not NaN, but at most the third largest; 0 if there are none."""
    count = (~np.isnan(values)).sum(axis=1)
    rank = np.maximum(np.minimum((share * count).astype(int), count - 3), 0)
    return np.nan_to_num(at_rows(np.sort(values, axis=1), rank[:, None])[:, 0])
