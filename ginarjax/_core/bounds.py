"""Counts that are only bounds. One number beside each count says what is known of it.

| Code | The true count is |
|---|---|
| 0 | the count |
| 1 | the count or more |
| -1 | the count or less |
| 2 + h | from the count up to h |
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .numerics.drivers import EitherArray, namespace

#: The code of a range is its high end plus this.
_RANGE = 2


def bound_codes(at_least: Any = 0.0, at_most: Any = 0.0, up_to: Any = np.nan) -> Float[EitherArray, "*rows"]:
    """The codes for masks of 0 and 1, and for the high ends of ranges. NaN marks nothing."""
    xp = namespace(np.zeros(()) + at_least + at_most + up_to)
    return 1.0 * xp.nan_to_num(at_least) - xp.nan_to_num(at_most) + xp.nan_to_num(up_to + _RANGE)


def allowed_range(
    counts: Float[EitherArray, "*rows"], codes: Float[EitherArray, "*rows"] | int
) -> tuple[Float[EitherArray, "*rows"], Float[EitherArray, "*rows"]]:
    """The lowest and the highest value that each true count may have. A missing count may have any."""
    xp = namespace(counts)
    missing = xp.isnan(counts)
    high = xp.where(codes >= _RANGE, codes - _RANGE, xp.where(codes > 0, np.inf, counts))
    return xp.where(missing | (codes < 0), 0, counts), xp.where(missing, np.inf, high)


def is_range(codes: Float[np.ndarray, "*rows"]) -> Bool[np.ndarray, "*rows"]:
    """Which codes mark a count that is bounded on both sides."""
    return codes >= _RANGE
