"""Where a series passes from one steady state to quite another: a launch, a closure, or a new seasonal pattern.

Unlike all else in smoothing, this looks at later counts. So it is done once, on the fitted counts.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .blocks import at_rows

#: A level has shifted if the means on the two sides of a time differ by so many sd of the counts on either side.
_DEVIATIONS = 4.0
#: Each side needs so many counts.
FEWEST_ON_A_SIDE = 3
#: A change of pattern needs so many cycles on each side.
_FEWEST_CYCLES = 6


def shift_of_level(
    rates: Float[np.ndarray, "series time"], seen: Bool[np.ndarray, "series time"], fewest: int = FEWEST_ON_A_SIDE
) -> Int[np.ndarray, " series"]:
    """The first `seen` row after the best split into two levels, if they are far apart; otherwise 0."""
    is_known = ~np.isnan(rates)
    # On this scale Poisson noise has the variance 1.
    roots = np.nan_to_num(2 * np.sqrt(rates + 3 / 8))
    before = np.cumsum([is_known, roots, roots**2], axis=-1)
    # These have a first axis over the two sides of each split.
    count, sums, squares = np.stack([before, before[..., -1:] - before], axis=1)
    mean = sums / np.maximum(count, 1)
    variance = squares / np.maximum(count, 1) - mean**2
    squared_gap = (mean[1] - mean[0]) ** 2
    is_shift = squared_gap > _DEVIATIONS**2 * np.maximum(variance.max(axis=0), 1)
    is_shift &= count.min(axis=0) >= fewest
    last = (squared_gap * count.prod(axis=0)).argmax(axis=1)[:, None]
    return at_rows(is_shift, last)[:, 0] * (seen & (np.arange(rates.shape[1]) > last)).argmax(axis=1)


def change_of_pattern(
    rates: Float[np.ndarray, "series time"], seen: Bool[np.ndarray, "series time"], period: int
) -> Int[np.ndarray, " series"]:
    """The first row from which some points of the season keep to a new level, while others do not; otherwise 0."""

    def by_point(values: np.ndarray, fill: float) -> np.ndarray:
        padded = np.pad(values, ((0, 0), (0, -values.shape[1] % period)), constant_values=fill)
        return padded.reshape(len(values), -1, period).mT.reshape(len(values) * period, -1)

    cycles = shift_of_level(by_point(rates, np.nan), by_point(seen, False), _FEWEST_CYCLES).reshape(-1, period)
    rows = np.where(cycles > 0, cycles * period + np.arange(period), 0)
    is_change = shift_of_level(rates, seen) == 0
    # The points of one change lie within a cycle of each other, and the latest change is the one that counts.
    is_latest = (rows > 0) & (rows > rows.max(axis=1, keepdims=True) - period)
    return is_change * np.min(rows, axis=1, where=is_latest, initial=rows.max()) * is_latest.any(axis=1)
