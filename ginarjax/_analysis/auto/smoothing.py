"""A negative binomial count about a level that follows the counts by exponential smoothing.

With the factors f(t) of a season and covariates, the level is the discounted sum of the counts over that of the
factors, as in Harvey and Fernandes (1989). The next mean is f times a blend of the level and the last count over its f.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.panel import Panel
from ..._models.laws.negative_binomial import draw_negative_binomial
from .factors import Block, Factors, estimate_factors, map_series
from .pooling import grid_posterior, normal_prior_posterior

#: The grid of the posterior: every pair of a discount and a weight of the last count.
_DISCOUNT, _CARRY = np.reshape(
    np.meshgrid([0.995, 0.98, 0.95, 0.9, 0.83, 0.73, 0.6, 0.4], [0, 0.1, 0.25, 0.45, 0.7, 0.95]), (2, -1, 1)
)
#: The first level is a mean of the early counts with this discount.
_START_DISCOUNT = 0.8
#: The first level weighs as much as so many counts.
_START_WEIGHT = 5.0
#: The likelihood of log(variance / mean - 1) is computed at these distances from its moment estimate.
_COARSE_GRID = np.arange(-5.0, 4)
#: The distances to which that likelihood is interpolated.
_FINE_GRID = np.linspace(_COARSE_GRID[0], _COARSE_GRID[-1], 49)
#: The normal prior of log(variance / mean - 1).
_PRIOR_MEAN = -1.0
_PRIOR_SD = 3.0
#: What a smoother is charged for besides its factors: the start, the discount, the carry and the dispersion.
_PARAMETERS = 4


class State(NamedTuple):
    """The discounted sums of the counts and of the factors, and the last count over its factor."""

    counts: np.ndarray
    factors: np.ndarray | float
    last: np.ndarray


class Smoothers(NamedTuple):
    """The parameters of each series. A count of mean m has the variance m (1 + linear_dispersion + dispersion m)."""

    discount: Float[np.ndarray, " series"]
    #: The weight of the last count in the next mean. The level has the rest.
    carry: Float[np.ndarray, " series"]
    #: The first level.
    start: Float[np.ndarray, " series"]
    #: Added to each mean, so that no run of zeros makes a count impossible.
    floor: Float[np.ndarray, " series"]
    linear_dispersion: Float[np.ndarray, " series"]
    dispersion: Float[np.ndarray, " series"]

    def _rate(self, state: State) -> np.ndarray:
        """The next mean, but for its factor and the floor."""
        return (1 - self.carry) * (state.counts / state.factors) + self.carry * state.last

    def _updated(self, state: State, count: np.ndarray, factor: np.ndarray) -> State:
        return State(self.discount * state.counts + count, self.discount * state.factors + factor, count / factor)

    def run(self, block: Block, factors: Float[np.ndarray, "series time"]) -> Iterator[tuple[np.ndarray, State]]:
        """The mean at each time, and the state after it."""
        state = State(_START_WEIGHT * self.start, _START_WEIGHT, self.start)
        by_time = zip(block.counts.T.copy(), factors.T.copy(), np.isnan(block.counts).any(axis=0), strict=True)
        for t, (count, factor, any_missing) in enumerate(by_time):
            rate = self._rate(state)
            updated = self._updated(state, count, factor)
            if any_missing:
                # A missing count leaves the level as it is. Within the series, its mean stands in as the last count.
                held = state._replace(last=np.where(t < block.length, rate, state.last))
                updated = State(*(np.where(np.isnan(count), old, new) for old, new in zip(held, updated, strict=True)))
            state = updated
            yield factor * rate + self.floor, state

    def means(self, block: Block, factors: Float[np.ndarray, "series time"]) -> Float[np.ndarray, "series time"]:
        """The one-step means."""
        return np.stack([mean for mean, _ in self.run(block, factors)], axis=-1)

    def last_state(self, block: Block, factors: Float[np.ndarray, "series time"]) -> State:
        for _, state in self.run(block, factors):
            last = state
        return last

    def moments(
        self, state: State, factors: Float[np.ndarray, "series steps"], total: bool
    ) -> Float[np.ndarray, "2 series steps"]:
        """The exact means and variances of the future counts, or of their running sums."""
        zeros = np.zeros(len(factors))
        ones = np.ones(len(factors))
        # The three random variables are the discounted sum of the counts, the last count, and the running sum.
        covariance = np.zeros((len(factors), 3, 3))
        decay = np.stack([self.discount, zeros, ones], axis=-1)[..., None] * np.eye(3)
        by_step = []
        for factor in factors.T:
            mean = factor * self._rate(state) + self.floor
            slopes = factor[:, None] * np.stack([(1 - self.carry) / state.factors, self.carry, zeros], axis=-1)
            variance_of_mean = np.vecdot(slopes, np.matvec(covariance, slopes))
            noise = mean * (1 + self.linear_dispersion) + self.dispersion * (mean**2 + variance_of_mean)
            gains = np.stack([ones, 1 / factor, ones], axis=-1)[..., None]
            transition = decay + gains * slopes[:, None]
            covariance = transition @ covariance @ transition.mT + noise[:, None, None] * gains * gains.mT
            by_step.append((mean, covariance[:, 2, 2] if total else variance_of_mean + noise))
            state = self._updated(state, mean, factor)
        means, variances = np.stack(by_step, axis=-1)
        return np.stack([means.cumsum(axis=1) if total else means, variances])

    def paths(
        self, state: State, factors: Float[np.ndarray, "1 steps"], count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulated counts [paths, steps] of one series."""
        by_step = []
        for factor in factors[0]:
            mean = factor * self._rate(state) + self.floor + np.zeros(count)
            counts = draw_negative_binomial(mean, self.dispersion + self.linear_dispersion / mean, rng)
            state = self._updated(state, counts, factor)
            by_step.append(counts)
        return np.stack(by_step, axis=-1)


def _grid_likelihoods(season: float | None, block: Block, factors: Factors) -> tuple[np.ndarray, ...]:
    """Each series' start and floor, and its quasi-Poisson log-likelihood [series, grid] at each discount and carry."""
    exposure = factors.at(season, block.panel, block.exog)
    seen = block.seen
    y = np.nan_to_num(block.counts)
    nobs = seen.sum(axis=1)
    early = seen * _START_DISCOUNT ** np.maximum(seen.cumsum(axis=1) - 1.0, 0)
    start = (np.vecdot(early, y) + y.sum(axis=1) / nobs) / (np.vecdot(early, exposure) + 1)
    floor = 0.5 / (nobs + 10)
    grid = Smoothers(_DISCOUNT, _CARRY, start, floor, np.zeros_like(start), np.zeros_like(start))
    llf, squares = np.zeros((2, len(_DISCOUNT), len(y)))
    for (mean, _), count, is_seen in zip(grid.run(block, exposure), y.T.copy(), seen.T.copy(), strict=True):
        mean = np.where(is_seen, mean, 1e-300)
        llf += count * np.log(mean) - mean
        squares += (count - mean) ** 2
    dispersion = np.maximum(squares.min(axis=0) / np.maximum(y.sum(axis=1), 1), 1)
    return start, floor, (llf / dispersion).T


@cache
def _interpolation() -> Float[np.ndarray, "coarse fine"]:
    """The matrix that takes values on the coarse grid to the fine one, by a cubic through the four nearest."""
    firsts = np.clip(np.floor(_FINE_GRID - _COARSE_GRID[0]).astype(int) - 1, 0, len(_COARSE_GRID) - 4)
    matrix = np.zeros((len(_COARSE_GRID), len(_FINE_GRID)))
    for j, (first, value) in enumerate(zip(firsts, _FINE_GRID, strict=True)):
        nearest = slice(first, first + 4)
        matrix[nearest, j] = np.linalg.solve(np.vander(_COARSE_GRID[nearest] - value).T, np.eye(4)[3])
    return matrix


def _dispersion_likelihoods(
    season: float | None, block: Block, factors: Factors, smoothers: Smoothers
) -> tuple[np.ndarray, ...]:
    """Each series' average mean, a grid of log(variance / mean - 1) at that mean, and the log-likelihoods on it.

    The last two are [series, 2 * fine]: the first half is for an NB1 distribution, and the second for NB2.
    """
    from scipy.special import gammaln

    series, time = np.nonzero(block.seen)
    y = block.counts[series, time]
    mean = smoothers.means(block, factors.at(season, block.panel, block.exog))[series, time]
    positive = np.flatnonzero(y)

    def by_series(values: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        return np.bincount(series[rows], values, len(block.counts))

    average = by_series(mean) / by_series(np.ones_like(mean))
    moment_estimate = np.log(np.maximum(by_series((y - mean) ** 2) / by_series(mean) - 1, 0.2))
    llf = []
    for growth in (1, mean / average[series]):
        for distance in _COARSE_GRID:
            excess = np.exp(moment_estimate + distance)[series] * growth
            size = mean / excess
            log_index = np.log1p(excess)
            # These terms of the negative binomial's log pmf vanish at a count of 0.
            terms = gammaln(y[positive] + size[positive]) - gammaln(size[positive])
            terms += y[positive] * (np.log(excess[positive]) - log_index[positive])
            llf.append(by_series(terms, positive) - by_series(size * log_index))
    fine = np.reshape(llf, (2, len(_COARSE_GRID), -1)).transpose(2, 0, 1) @ _interpolation()
    return average, moment_estimate[:, None] + np.tile(_FINE_GRID, 2), fine.reshape(len(fine), -1)


def estimate_smoothers(
    panel: Panel, season: float | None, alone: bool
) -> tuple[Smoothers, Factors, Float[np.ndarray, " series"]]:
    """The posterior means of the parameters, the factors, and the effective number of parameters of both.

    Every series needs at least one count.
    """
    factors, parameters = estimate_factors(panel, season, alone)
    start, floor, llf = map_series(partial(_grid_likelihoods, season), panel, factors)
    discount, carry = (grid_posterior(llf, alone) @ np.hstack([_DISCOUNT, _CARRY])).T
    smoothers = Smoothers(discount, carry, start, floor, np.zeros_like(start), np.zeros_like(start))
    average, log_excess, llf = map_series(partial(_dispersion_likelihoods, season), panel, factors, smoothers)
    posterior = normal_prior_posterior(llf, log_excess, _PRIOR_MEAN, _PRIOR_SD, alone)
    excess = np.exp(np.vecdot(posterior, log_excess))
    # Counts that are nearly all 0 say little of how the variance would grow with the mean.
    nb2_share = posterior[:, len(_FINE_GRID) :].sum(axis=1) * average / (1 + average)
    smoothers = smoothers._replace(
        linear_dispersion=excess * np.maximum(1 - nb2_share, 0), dispersion=excess * nb2_share / average
    )
    return smoothers, factors, parameters + _PARAMETERS
