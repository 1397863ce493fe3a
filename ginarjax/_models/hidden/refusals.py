"""The series that a process with hidden counts cannot take. Each function returns the reasons by series."""

import numpy as np
from jaxtyping import Bool, Float

from ..._core.limits import LARGEST_HIDDEN
from ..base.transitions import Transitions, shifted
from .observations import HIGH, LEVEL, LOW, REACHED, autocovariances, nearest_known
from .runs import MOST_CELLS, TOO_MANY


def with_too_many_hidden(
    rows: Transitions, seen: Bool[np.ndarray, "series time"], order: int, skips_gaps: bool
) -> dict[int, str]:
    """The series in which so many hidden counts lie within one transition that the sum over them is out of reach."""
    up_to_last_count = np.logical_or.accumulate(rows.weight[:, ::-1], axis=1)[:, ::-1]
    hidden = ~seen * rows.lagged[..., REACHED] * up_to_last_count
    together = np.add.reduce(shifted(hidden, tuple(range(1, order + 1)), 0))
    # Each has about as many likely values as a Poisson count at the series' level.
    log_values = np.log(12 * np.sqrt(rows.lagged[:, :1, LEVEL]) + 6)
    log_cells = np.minimum(together + 1, order + 1) * log_values
    remedy = "use order 1" if skips_gaps else "use order 1, or missing='skip'"
    return {
        i: f"{together[i].max():.0f} hidden counts lie within {order + 1} steps, up to position "
        f"{together[i].argmax()}, so {TOO_MANY}; {remedy}"
        for i in np.flatnonzero((log_cells > np.log(MOST_CELLS) - 2).any(axis=1)).tolist()
    }


def with_too_large_hidden(
    rows: Transitions, seen: Bool[np.ndarray, "series time"], reporting: Float[np.ndarray, " 1"]
) -> dict[int, str]:
    """The series with a hidden count that is likely to be above the limit, judged by the nearest counts seen."""
    up_to_last_count = np.logical_or.accumulate(rows.weight[:, ::-1], axis=1)[:, ::-1]
    is_summed = ~seen & (rows.lagged[..., REACHED] > 0) & up_to_last_count
    # A count of 0 among those reported still stands for about 1 / reporting true ones.
    size = is_summed * np.maximum(np.minimum(*nearest_known(rows)), 1) / reporting
    return {
        i: f"the hidden count at position {size[i].argmax()} is near {size[i].max():,.0f}, and the limit of a sum over "
        f"hidden counts is {LARGEST_HIDDEN:,}; fit the counts that were seen, with nothing hidden"
        for i in np.flatnonzero(size.max(axis=1, initial=0) > LARGEST_HIDDEN).tolist()
    }


def with_only_bounds(rows: Transitions) -> dict[int, str]:
    """The series whose counts are all lower bounds, or all upper bounds."""
    low = rows.lagged[..., LOW]
    high = rows.lagged[..., HIGH]
    # Beside upper bounds, a count of 0 says no more than an upper bound of 0 would.
    is_any_open = ((high > 0) & np.isfinite(high)).any(axis=1, keepdims=True)
    return {
        i: f"every count is only {side} bound, so their mean has no estimate"
        for side, is_bound in (("a lower", np.isinf(high)), ("an upper", (low == 0) & is_any_open))
        for i in np.flatnonzero(is_bound.all(axis=1)).tolist()
    }


def with_unidentified_reporting(rows: Transitions) -> dict[int, str]:
    """The series whose autocorrelation at lag 1 is not above two standard errors."""
    variance, at_lag_1, _ = autocovariances(rows)
    is_clear = at_lag_1 * np.sqrt(rows.weight.sum(axis=1)) > 2 * variance
    reason = (
        "reporting cannot be estimated, because it shows only in how the counts depend on their past, and "
        "these have no clear autocorrelation; give it as a number"
    )
    return dict.fromkeys(np.flatnonzero(~is_clear).tolist(), reason)
