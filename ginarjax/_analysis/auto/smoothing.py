"""The smoothing candidate: for each horizon, a regression of the count on smoothed levels of the earlier ones."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics.arrays import take
from ..._data.panel import Panel
from ..._models.base.covariates import Season
from ..._models.laws.pmfs import Pmfs
from ..one_step import EVERY_STEP, Steps, Subset
from ..record import BatchRecord, FitRecord
from .blocks import Block, at_rows, map_series
from .candidates import Candidate
from .estimation import Estimates, on_history, shared_by, with_counts
from .history import History, Settings, Shared
from .noise import Noise
from .regression import mean_of


@dataclasses.dataclass(frozen=True, eq=False)
class Smoothing(Candidate):
    """The candidate that every series has. It forecasts each horizon directly, and not step by step."""

    season: Season
    settings: Settings
    shared: Shared
    #: The horizons that have a regression. Those between them are interpolated, and later ones take the last.
    horizons: Int[np.ndarray, " horizons"]
    estimates: Estimates

    @property
    def size(self) -> Float[np.ndarray, " series"]:
        return self.estimates.size

    def select(self, positions: np.ndarray) -> "Smoothing":
        skipped, settings, estimates = take((self.skipped, self.settings, self.estimates), positions)
        return dataclasses.replace(self, skipped=skipped, settings=settings, estimates=estimates)

    def map(self, work: Callable[[History], tuple[np.ndarray, ...]], panel: Panel) -> list[np.ndarray]:
        """The arrays over the series that `work` makes of their histories."""
        return map_series(on_history(work, self.season, self.shared), panel, self.settings)

    def tamed(self, panel: Panel) -> Panel:
        """The panel with each wild count replaced. Series that are not used stay as they are."""
        return with_counts(panel, self.settings, self.season, lambda history: history.wild.tamed, self.usable)

    def dispersion_index(self, mean: Float[np.ndarray, " series"]) -> Float[np.ndarray, " series"]:
        """The variance over the mean of a next count that has about this mean."""
        means, variances = Noise.of(mean + 1e-9, self.estimates.noise[:, 0]).moments()
        return variances / means

    def moved(self, old: Panel, new: Panel, valid: Int[np.ndarray, " valid"]) -> "Smoothing":
        """The candidate for the `new` counts of the same series, of which those at `valid` can be used."""
        # A series is taken to continue the old one if it is no shorter and, given a season, starts at the same time.
        goes_on = (new.length >= old.length) & (np.equal(new.first_time, old.first_time) | (not self.season))
        settings = self.settings._replace(
            from_pattern=self.settings.from_pattern | ~goes_on,
            pattern_start=self.settings.pattern_start * goes_on,
            level_start=self.settings.level_start * goes_on,
        )
        if len(new) == 1:
            # One series of a panel keeps what it knew of the others.
            shared = self.shared if goes_on.all() else Shared.nothing(self.season)
        else:
            shared = shared_by(new.select(valid), take(settings, valid), self.season)
        return dataclasses.replace(self, settings=settings, shared=shared)

    def _at_horizons(self, values: np.ndarray, horizons: Int[np.ndarray, "series n"]) -> np.ndarray:
        """Estimates [series, horizons, ...] at any horizons, by straight lines in the log of the horizon."""
        if (horizons == 1).all():
            return values[:, :1]
        place = np.interp(np.log(horizons), np.log(self.horizons), np.arange(len(self.horizons)))
        below = at_rows(values, np.floor(place).astype(int))
        above = at_rows(values, np.ceil(place).astype(int))
        return below + (above - below) * (place % 1).reshape(place.shape + (1,) * (values.ndim - 2))

    def _noise(
        self, history: History, origins: np.ndarray, rows: np.ndarray, factors: Float[np.ndarray, "series n"]
    ) -> Noise:
        """The distributions of these rows from the last count up to these origins, given their covariates' factors."""
        origins = at_rows(history.latest_origins, origins)
        horizons = np.where(origins > 0, rows + 1 - origins, 1)
        offset, predictors = history.predictors(origins, rows)
        log_mean = offset + np.vecdot(predictors, self._at_horizons(self.estimates.coefficients, horizons))
        return Noise.of(mean_of(log_mean + np.log(factors)), self._at_horizons(self.estimates.noise, horizons))

    def one_step(self, panel: Panel) -> Noise:
        """The distribution [series, time] of each count, given those before it."""
        history = History(Block.of(panel), self.settings, self.season, self.shared)
        rows = np.broadcast_to(np.arange(history.width), history.counts.shape)
        return self._noise(history, rows, rows, history.covariate_factors)

    def ahead(self, panel: Panel, exog: Float[np.ndarray, "series steps columns"]) -> Noise:
        """The distribution [series, steps] of each future count."""
        steps = exog.shape[1]
        history = History(Block.of(panel), self.settings, self.season, self.shared, steps)
        origins = np.repeat(panel.length[:, None], steps, axis=1)
        return self._noise(history, origins, origins + np.arange(steps), self.settings.effects.at(exog))

    def correlations(self, steps: int) -> Float[np.ndarray, "series steps"]:
        """The correlation of each step's error with the first's.

        Past the last horizon it falls as 1 / sqrt(step), as in a random walk. With only one horizon it is 0.
        """
        horizons = np.broadcast_to(np.arange(1, steps + 1), (len(self.skipped), steps))
        fading = np.sqrt(np.minimum(self.horizons[-1] / horizons, 1))
        return self._at_horizons(self.estimates.correlation, horizons) * fading * (len(self.horizons) > 1)

    def log_probabilities(self, panel: Panel, tamed: Panel) -> Float[np.ndarray, "series time"]:
        counts = panel.padded()[0].astype(float)
        # Adding 0 * counts puts NaN where a count is missing.
        return self.one_step(panel).log_pmf(np.nan_to_num(counts)) + 0 * counts

    def steps(self, base: BatchRecord, tamed: Panel) -> Steps:
        return _SmoothingSteps(base.as_fit(), self.one_step(base.panel).part(0))


class _SmoothingSteps(Steps[FitRecord]):
    """The one-step forecasts of smoothing, which has one for every count."""

    lost_df = 0

    def __init__(self, fit: FitRecord, noise: Noise) -> None:
        super().__init__(fit, np.flatnonzero(~np.isnan(fit.counts)))
        self._noise = noise.part(self.times)

    @cached_property
    def moments(self) -> Float[np.ndarray, "2 transitions"]:
        return self._noise.moments()

    @cached_property
    def log_prob(self) -> Float[np.ndarray, " transitions"]:
        return self._noise.log_pmf(self.observed)

    @cached_property
    def log_tails(self) -> Float[np.ndarray, "transitions 2"]:
        return self._noise.log_tails(self.observed)

    @cached_property
    def log_tails_before(self) -> Float[np.ndarray, "transitions 2"]:
        return self._noise.log_tails(self.observed - 1)

    def distributions(self, subset: Subset = EVERY_STEP) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        return self._noise.part(subset).tables()
