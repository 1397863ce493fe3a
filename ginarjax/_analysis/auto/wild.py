"""Wild counts.

A count is wild if it lies far outside the range of those just before it and at its point of the last two cycles. Only
earlier counts make that range, except at the start of a series, where later ones stand in. A count is not wild if the
one before it was far out on the same side. So the first count of a sudden outbreak is wild, and the second is not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._models.base.covariates import Season, periods_of
from .blocks import at_rows, delayed, last_true, upper_quantile

#: A count is compared with so many before it.
_RECENT = 6
#: A wild count is outside their range by so many standard deviations, on both of the `_scales`.
_DEVIATIONS = 5.0
#: The sd is estimated from this quantile of the absolute changes.
_SHARE = 0.9
#: That quantile for the difference of two independent standard normal values: 1.645 * sqrt(2).
_NORMAL_QUANTILE = 2.326


def _scales(counts: np.ndarray) -> Float[np.ndarray, "2 *shape"]:
    """The counts on the scale on which Poisson noise has variance 1, and on that of proportional noise."""
    return np.stack([2 * np.sqrt(counts + 3 / 8), np.log(counts + 1)])


def robust_spread(
    counts: Float[np.ndarray, "series time"], factors: Float[np.ndarray, "series time"], season: Season
) -> Float[np.ndarray, "series 2"]:
    """The standard deviation of the noise on each of the two scales, from the changes over a step or over a cycle."""
    rates = counts / factors
    latest = at_rows(rates, np.maximum(last_true(~np.isnan(rates)), 0))
    spreads = []
    for lag in (1, *map(round, periods_of(season))):
        changes = abs(_scales(counts) - _scales(delayed(latest, lag, np.nan) * factors))
        spread = np.stack([upper_quantile(change, _SHARE) for change in changes], axis=1) / _NORMAL_QUANTILE
        is_enough = (~np.isnan(changes[0])).sum(axis=1, keepdims=True) >= 2 * lag
        spreads.append(np.where(is_enough | (lag == 1), spread, np.inf))
    # The lag with the least spread is used, but on the first scale the spread is never below Poisson's 1.
    return np.maximum(np.min(spreads, axis=0), [1, 0])


def _a_cycle_away(rates: Float[np.ndarray, "series time"], lag: int) -> Float[np.ndarray, "series time"]:
    """The rates of `lag` rows earlier. The first rows, which have none, take those of `lag` rows later."""
    away = delayed(rates, lag, np.nan)
    later = rates[:, lag : 2 * lag]
    away[:, : later.shape[1]] = later
    return away


class Wild(NamedTuple):
    """Which counts are wild, and what to put in their place."""

    mask: Bool[np.ndarray, "series time"]
    #: The counts, with each wild one moved to the nearer end of the range that it was compared with.
    tamed: Float[np.ndarray, "series time"]
    #: Whether a count is among the six after a wild one, and is nearer to that than to its replacement.
    in_burst: Bool[np.ndarray, "series time"]
    #: Whether it is also the very next count.
    confirms: Bool[np.ndarray, "series time"]
    #: Whether the counts came back after the latest wild one, within those six.
    has_ended: Bool[np.ndarray, "series time"]

    @classmethod
    def of(
        cls,
        counts: Float[np.ndarray, "series time"],
        factors: Float[np.ndarray, "series time"],
        spread: Float[np.ndarray, "series 2"],
        season: Season,
    ) -> "Wild":
        """`factors` are those of the covariates, and `spread` is the `robust_spread`."""
        rates = counts / factors
        length = counts.shape[1]
        latest = last_true(~np.isnan(rates))
        # Before the series stand its second six counts, so that its first six have something to be compared with.
        before = np.pad(rates[:, : 2 * _RECENT], ((0, 0), (0, 2 * _RECENT)), constant_values=np.nan)
        filled = np.hstack([before[:, _RECENT : 2 * _RECENT], at_rows(rates, np.maximum(latest, 0))])
        recent = [filled[:, shift : shift + length] for shift in range(_RECENT)]
        has_range = sum(~np.isnan(values) for values in recent) == _RECENT
        # The range also takes in the same point of the last two cycles, and the row on either side of it.
        lags = {round(k * period) + near for period in periods_of(season) for k in (1, 2) for near in (-1, 0, 1)}
        low = high = recent[0]
        for values in (*recent, *(_a_cycle_away(rates, lag) for lag in lags if lag < length)):
            low = np.fmin(low, values)
            high = np.fmax(high, values)
        nearest = np.clip(counts, low * factors, high * factors)
        is_far = (abs(_scales(counts) - _scales(nearest)) > _DEVIATIONS * spread.T[..., None]).all(axis=0)
        direction = np.where(is_far & has_range, np.sign(counts - nearest), 0)

        def of_previous_count(values: np.ndarray) -> np.ndarray:
            return delayed(at_rows(values, np.maximum(latest, 0)), 1, 0)

        mask = (direction != 0) & (direction != of_previous_count(direction))
        tamed = np.where(mask, np.round(nearest), counts)
        last_wild = last_true(mask)
        to_wild, to_tamed = (
            abs(np.sqrt(rates) - np.sqrt(at_rows(y / factors, np.maximum(last_wild, 0)))) for y in (counts, tamed)
        )
        in_burst = (to_wild < to_tamed) & ~mask & (last_wild >= np.maximum(np.arange(length) - _RECENT, 0))
        has_ended = ~at_rows(in_burst, np.maximum(np.minimum(latest, last_wild + _RECENT), 0))
        return cls(mask, tamed, in_burst, in_burst & of_previous_count(mask), has_ended)
