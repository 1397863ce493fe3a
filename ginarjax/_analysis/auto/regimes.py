"""Where a series passes from one steady state to quite another: a launch, a closure, or a new seasonal pattern.

The search looks at the counts on both sides of a time. So the forecasts use only the changes found in the fitted
counts. `notes` searches again in the current counts.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .blocks import at_rows, sum_by_group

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
    # This is Anscombe's transform, after which Poisson noise has a variance of about 1.
    roots = np.nan_to_num(2 * np.sqrt(rates + 3 / 8))
    before = np.cumsum([is_known, roots, roots**2], axis=-1)
    # These have a first axis over the two sides of each split.
    count, sums, squares = np.stack([before, before[..., -1:] - before], axis=1)
    mean = sums / np.maximum(count, 1)
    variance = squares / np.maximum(count, 1) - mean**2
    squared_gap = (mean[1] - mean[0]) ** 2
    is_shift = squared_gap > _DEVIATIONS**2 * np.maximum(variance.max(axis=0), 1)
    is_shift &= count.min(axis=0) >= fewest
    # The best split has the largest sum of squares between its sides. `last` is the row just before it.
    last = (squared_gap * count.prod(axis=0)).argmax(axis=1)[:, None]
    return at_rows(is_shift, last)[:, 0] * (seen & (np.arange(rates.shape[1]) > last)).argmax(axis=1)


def latest_shift(
    rates: Float[np.ndarray, "series time"], seen: Bool[np.ndarray, "series time"]
) -> Int[np.ndarray, " series"]:
    """The `shift_of_level`, or the last of any further ones in the counts after it, as when a shop reopens."""
    latest = np.zeros(len(rates), int)
    while (later := shift_of_level(np.where(np.arange(rates.shape[1]) >= latest[:, None], rates, np.nan), seen)).any():
        latest = np.maximum(latest, later)
    return latest


def change_of_pattern(
    rates: Float[np.ndarray, "series time"],
    seen: Bool[np.ndarray, "series time"],
    cells: Int[np.ndarray, "series time"],
    slots: int,
) -> Int[np.ndarray, " series"]:
    """The first row from which some slots of the season keep to a new level, while others do not; otherwise 0.

    The cells and slots are those of `seasons`.
    """
    cells = cells - cells.min(axis=1, keepdims=True)
    size = (cells.max() // slots + 1) * slots
    # Each slot of each series becomes a series of its own, with one value for each cycle.
    sums, known, has_count = (
        sum_by_group(values, cells, size).reshape(len(rates), -1, slots).mT.reshape(len(rates) * slots, -1)
        for values in (np.nan_to_num(rates), 1.0 * ~np.isnan(rates), 1.0 * seen)
    )
    cycles = shift_of_level(sums / np.where(known, known, np.nan), has_count > 0, _FEWEST_CYCLES).reshape(-1, slots)
    shifted = np.where(cycles > 0, cycles * slots + np.arange(slots), 0)
    # The slots of one change lie within a cycle of each other, and the latest change is the one that counts.
    is_latest = (shifted > 0) & (shifted > shifted.max(axis=1, keepdims=True) - slots)
    first_cell = np.min(shifted, axis=1, where=is_latest, initial=size, keepdims=True)
    # A shift of the whole level is not a change of pattern.
    return (cells >= first_cell).argmax(axis=1) * (shift_of_level(rates, seen) == 0)
