"""The exponential smoothing that files of format 3 hold. It still forecasts, and nothing estimates it.

With the factors f(t) of a season and covariates, the level is the discounted sum of the counts over that of the
factors. The next mean is f times a blend of the level and the last count over its f.
"""

import dataclasses
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._core.limits import MOST_STEPS
from ..._core.numerics.arrays import take
from ..._data.covariates import Columns
from ..._data.panel import Panel
from ..._fit.options import FitOptions
from ..._fit.specification import Specification
from ..._models.laws.negative_binomial import draw_negative_binomial
from ..record import BatchRecord
from .blocks import Block
from .candidates import Recursive, nan_after_a_gap, with_parameters
from .covariates import LARGEST_LOG

#: The first level weighs as much as so many counts.
_START_WEIGHT = 5.0


class Factors(NamedTuple):
    """Log f(t) = const + the real part of the sum of waves[k] exp(2 pi i k t / season) + slopes (x(t) - centre)."""

    const: Float[np.ndarray, " series"]
    waves: Complex[np.ndarray, "series harmonics"]
    slopes: Float[np.ndarray, "series columns"]
    centre: Float[np.ndarray, "series columns"]

    def at(
        self, season: float | None, panel: Panel, exog: Float[np.ndarray, "series time columns"], ahead: bool = False
    ) -> Float[np.ndarray, "series time"]:
        """The factors f(t) at the panel's rows, or with `ahead` after them. A missing covariate takes its mean."""
        logs = self.const[:, None] + np.matvec(np.nan_to_num(exog - self.centre[:, None]), self.slopes)
        if season:
            turns = np.exp(2j * np.pi / season * panel.season_times(season, exog.shape[1], ahead))
            for k, wave in enumerate(self.waves.T, 1):
                logs += (wave[:, None] * turns**k).real
        return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG))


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
                held = state._replace(last=np.where(t < block.panel.length, rate, state.last))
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


@cache
def _regression_on_an_offset() -> Specification:
    """A negative binomial model without lags, whose log mean is a constant plus an offset."""
    panel = Panel.of_matrix(np.ones((1, 1)), columns=Columns(offset=True), covariates=np.zeros((1, 1)))
    return FitOptions(0, process="ingarch", keywords={"feedback": 0, "distribution": "nb12"}).specify(panel)


@dataclasses.dataclass(frozen=True, eq=False)
class Smoothed(Recursive):
    """Exponential smoothing of the level, times the factors of a season and covariates."""

    season: float | None
    smoothers: Smoothers
    factors: Factors
    effective_parameters: Float[np.ndarray, " series"]

    @property
    def size(self) -> Float[np.ndarray, " series"]:
        return self.effective_parameters

    @property
    def dispersions(self) -> Float[np.ndarray, "2 series"]:
        return np.stack([self.smoothers.linear_dispersion, self.smoothers.dispersion])

    def select(self, positions: np.ndarray) -> "Smoothed":
        return dataclasses.replace(
            self,
            skipped=self.skipped[positions],
            smoothers=take(self.smoothers, positions),
            factors=take(self.factors, positions),
            effective_parameters=self.effective_parameters[positions],
        )

    def _sample(self, panel: Panel) -> tuple[Block, Float[np.ndarray, "series time"]]:
        """The observed series and their factors."""
        block = Block.of(panel)
        return block, self.factors.at(self.season, block.panel, block.exog)

    def as_batch(self, panel: Panel) -> BatchRecord:
        # The smoothed means are the exposures of a model without lags.
        spec = _regression_on_an_offset()
        log_means = np.log(self.smoothers.means(*self._sample(panel)))
        with_offsets = dataclasses.replace(
            panel,
            columns=spec.columns,
            covariates=log_means.reshape(-1, 1),
            covariate_start=np.arange(len(panel)) * log_means.shape[1],
        )
        theta = np.column_stack([np.zeros(len(panel)), self.smoothers.dispersion, self.smoothers.linear_dispersion])
        return with_parameters(spec, with_offsets, theta)

    def _origins(self, panel: Panel, exog: np.ndarray) -> tuple[State, Float[np.ndarray, "series steps"]]:
        """The state after the last count, and the future factors."""
        state = self.smoothers.last_state(*self._sample(panel))
        return state, self.factors.at(self.season, panel, exog, ahead=True)

    def moments(self, panel: Panel, exog: np.ndarray, total: bool) -> np.ndarray:
        return nan_after_a_gap(self.smoothers.moments(*self._origins(panel, exog), total), panel)

    def paths(self, panel: Panel, exog: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        counts, past_exog = panel.padded()
        # The paths run through any missing counts at the end.
        gap = min(int(np.argmin(np.isnan(counts[0, ::-1]))), MOST_STEPS)
        before_gap = dataclasses.replace(panel, length=panel.length - gap)
        exog = np.concatenate([past_exog[:, counts.shape[1] - gap :], exog], axis=1)
        return self.smoothers.paths(*self._origins(before_gap, exog), count, rng)[:, gap:]
