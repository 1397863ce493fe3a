"""What smoothing knows of some series after each of their rows: wild counts, seasonal indices, levels and growth.

An *origin* is a number of rows that are known, so 0 comes before the first count.
A *rate* is a count divided by its factors.
A *step between levels* is the log of one level less the log of the next slower one.
*Cells*, *slots* and *stages* are defined in `seasons`.
"""

import dataclasses
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._models.base.covariates import Season, periods_of
from .blocks import Block, at_rows, delayed, last_true, restarted_sum
from .covariates import Effects
from .regimes import change_of_pattern, latest_shift
from .seasons import Cycles, Index, cells_of, latest_cycle, stages_of
from .wild import Wild

#: The discounts of the levels after the first, which is the mean of all counts so far. A discount of 0 keeps one count.
DISCOUNTS = (0.99, 0.95, 0.8, 0.5, 0.0)
#: The mean and sd of the prior of each predictor's coefficient, in the order of `History.predictors`.
PRIORS = np.array(
    [
        # The ordinary part of each step from one level to the next, and then the exceptional part.
        *((mean, 0.3) for mean in (0.9, 0.8, 0.6, 0.35, 0.15)),
        *[(1.0, 0.3)] * len(DISCOUNTS),
        # The series' last two growths, and the panel's.
        *[(0.0, 0.15)] * 2,
        *[(0.0, 0.5)] * 2,
        # The relative sd of the first level, the log of a wild last count over the quickest level, and a constant.
        (0.0, 0.3),
        (0.0, 0.3),
        (0.0, 0.1),
        # The change of the seasonal index since the origin, and the index itself.
        (0.0, 0.3),
        (0.0, 0.1),
    ]
)
#: Each step between levels is split into an ordinary and an exceptional part, which have their own coefficients.
#: The parts are equal when the step is this many times its usual size.
_EXCEPTIONAL = 3.0
#: As a predictor, the log of a seasonal index is limited to this size.
_LARGEST_INDEX = 2.0
#: A count says little of the level where the seasonal index is below this.
_LEAST_CLEAR_INDEX = 0.3


class Settings(NamedTuple):
    """What is estimated of each series before its regressions."""

    #: The two fields of the covariates' `Effects`.
    slopes: Float[np.ndarray, "series columns"]
    centre: Float[np.ndarray, "series columns"]
    #: The `robust_spread`.
    spread: Float[np.ndarray, "series 2"]
    #: The mean count, after the covariates' factors are divided out. It is the level before the first count.
    average: Float[np.ndarray, " series"]
    #: The discount, log weight and dispersion of each stage of each season.
    stages: Float[np.ndarray, "series periods 2 3"]
    #: The seasonal indices at the end of the fitted counts, by slot, one season after another.
    pattern: Float[np.ndarray, "series slots"]
    #: 1 for a series that starts from `pattern` and not from the panel's index, since it lacks the fitted counts.
    from_pattern: Int[np.ndarray, " series"]
    #: The row from which the shortest season is learnt anew, since its pattern changed there; otherwise 0.
    pattern_start: Int[np.ndarray, " series"]
    #: The row from which the levels are learnt anew, since they or the pattern shifted there; otherwise 0.
    level_start: Int[np.ndarray, " series"]
    #: About how many units arrive together. It is above 1 only for a series with many zeros and much noise.
    lump: Float[np.ndarray, " series"]
    #: The upper quartile of the size of each step between levels.
    usual_steps: Float[np.ndarray, "series levels"]

    @property
    def effects(self) -> Effects:
        return Effects(self.slopes, self.centre)


class Shared(NamedTuple):
    """What the series of a panel have in common. For a series alone, each index is 1 and no growth is known."""

    #: Each season's index of the panel's total, from its cell `first_cells` on. Its last cycle repeats after it.
    indices: Float[np.ndarray, "periods cells"]
    first_cells: Int[np.ndarray, " periods"]
    #: The series' mean growth at each time from `first_time` on; NaN where too few have one.
    growth: Float[np.ndarray, " time"]
    first_time: Int[np.ndarray, ""]
    #: The slope of that mean on one series' own growth, which stands in where the mean is unknown.
    growth_slope: Float[np.ndarray, ""]

    @classmethod
    def nothing(cls, season: Season) -> "Shared":
        periods = len(periods_of(season))
        return cls(np.ones((periods, 0)), np.zeros(periods, int), np.zeros(0), np.array(0), np.array(0.0))

    def index_at(self, j: int, cells: Int[np.ndarray, "series cells"], slots: int) -> np.ndarray:
        """The index of season j at these cells. It is 1 before the first cell, and repeats its last cycle."""
        index = np.append(1.0, self.indices[j])
        return index[np.maximum(latest_cycle(cells - self.first_cells[j] + 1, len(index) - 1, slots), 0)]

    def growth_at(self, times: Int[np.ndarray, "series time"]) -> Float[np.ndarray, "series time"]:
        """The mean growth at these times; NaN where it is unknown."""
        return np.pad(self.growth, 1, constant_values=np.nan).take(times - self.first_time + 1, mode="clip")


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A block of series, and what smoothing derives from it.

    Each part is computed when it is first needed, so `estimate` can use some parts before all settings are known.
    """

    block: Block
    settings: Settings
    season: Season
    shared: Shared
    #: How many rows after the longest series will be forecast.
    ahead: int = 0

    @property
    def width(self) -> int:
        return self.block.counts.shape[1]

    @cached_property
    def covariate_factors(self) -> Float[np.ndarray, "series time"]:
        return self.settings.effects.at(self.block.exog)

    @cached_property
    def wild(self) -> Wild:
        return Wild.of(self.block.counts, self.covariate_factors, self.settings.spread, self.season)

    @cached_property
    def counts(self) -> Float[np.ndarray, "series time"]:
        """The counts, with the wild ones missing."""
        return np.where(self.wild.mask, np.nan, self.block.counts)

    @cached_property
    def ordinary_counts(self) -> Float[np.ndarray, "series time"]:
        """The `counts` without those of a burst either, which a season would otherwise repeat in each cycle."""
        return np.where(self.wild.in_burst, np.nan, self.counts)

    def cells(self, period: float) -> Int[np.ndarray, "series rows"]:
        return cells_of(self.block.panel, period, self.width + self.ahead)

    def unrefined(self, j: int, shorter: list[Index]) -> tuple[Cycles, Index]:
        """The cycles of season j given the indices of the shorter seasons, and its index before any stage."""
        all_slots = [round(period) for period in periods_of(self.season)]
        slots = all_slots[j]
        cells = self.cells(periods_of(self.season)[j])
        first = cells.min(axis=1, keepdims=True)
        factors = self.covariate_factors
        for index in shorter:
            # A shorter season's first cycle borrows the second's index if three of its cycles fit into this season.
            factors = factors * index.in_sample(self.width, look_ahead=3 * index.slots <= slots)
        cycles = Cycles.of(
            self.ordinary_counts, factors, self.block.panel.length, (cells - first)[:, : self.width], slots
        )
        if j == 0:
            start = self.settings.pattern_start[:, None] * (self.settings.pattern_start[:, None] < self.width)
            cycles = cycles._replace(start=at_rows(cells - first, start) * (start > 0))
        every_cell = first + np.arange(cycles.size)
        prior = self.shared.index_at(j, every_cell, slots)
        if self.settings.from_pattern.any():
            pattern = at_rows(self.settings.pattern, sum(all_slots[:j]) + every_cell % slots)
            prior = np.where(self.settings.from_pattern[:, None], pattern, prior)
        return cycles, Index(prior, cells - first, slots)

    def first_indices(self, count: int) -> list[Index]:
        """The indices of the `count` shortest seasons."""
        indices: list[Index] = []
        for j, period in enumerate(periods_of(self.season)[:count]):
            cycles, index = self.unrefined(j, indices)
            for stage in stages_of(period):
                index = index._replace(values=cycles.refined(index.values, stage, self.settings.stages[:, j, stage]))
            indices.append(index)
        return indices

    @cached_property
    def indices(self) -> list[Index]:
        return self.first_indices(len(periods_of(self.season)))

    @cached_property
    def seasonal_factors(self) -> Float[np.ndarray, "series time"]:
        """The product of the seasons' indices at each row."""
        factors = np.ones(self.counts.shape)
        for index in self.indices:
            factors *= index.in_sample(self.width)
        return factors

    @cached_property
    def factors(self) -> Float[np.ndarray, "series time"]:
        """What multiplies the level at each row."""
        return self.covariate_factors * self.seasonal_factors

    @cached_property
    def pattern_change(self) -> Int[np.ndarray, " series"]:
        """The `change_of_pattern` in the shortest season."""
        periods = periods_of(self.season)
        if not periods:
            return np.zeros(len(self.counts), int)
        cells = self.cells(periods[0])[:, : self.width]
        return change_of_pattern(self.counts / self.covariate_factors, self.block.seen, cells, round(periods[0]))

    @cached_property
    def shift(self) -> Int[np.ndarray, " series"]:
        """The `latest_shift` that is left when the season and the covariates are divided out."""
        is_confirmed = np.pad(self.wild.confirms[:, 1:], ((0, 0), (0, 1)))
        is_clear = (~self.wild.mask | is_confirmed) & (self.seasonal_factors > _LEAST_CLEAR_INDEX)
        return latest_shift(np.where(is_clear, self.block.counts / self.factors, np.nan), self.block.seen)

    def _levels_of(self, counts: Float[np.ndarray, "series time"]) -> Float[np.ndarray, "2 levels+1 series origins"]:
        """The log of each level, and its `units`: the discounted number of lumps that it rests on, prior included.

        A level is a discounted sum of the counts over that of the factors, as in Harvey and Fernandes (1989). The next
        slower level is its prior, worth one lump, so sparse counts do not move the quick levels much. The first level's
        prior is worth half a lump.
        """
        lump = self.settings.lump[:, None]
        lumps, factors = (
            np.pad(np.where(np.isnan(counts), 0, values / lump), ((0, 0), (1, 0))) for values in (counts, self.factors)
        )
        start = self.settings.level_start[:, None] * (self.settings.level_start[:, None] < self.width)
        is_before = (np.arange(self.width + 1) <= start) & (start > 0)
        summed = partial(restarted_sum, is_before=is_before)
        # A level that is learnt anew starts from its first count, which may well be wild.
        first_rate = np.nan_to_num(at_rows(self.block.counts / self.factors, start))
        prior = np.where(is_before | (start == 0), self.settings.average[:, None], first_rate)
        units = [summed(lumps, 1.0) + 0.5]
        levels = [units[0] / (summed(factors, 1.0) + 0.5 / np.maximum(prior, 0.5))]
        for discount in DISCOUNTS:
            units.append(summed(lumps, discount) + 1)
            levels.append(units[-1] / (summed(factors, discount) + 1 / levels[-1]))
        return np.array([np.log(levels), units])

    @cached_property
    def _levels(self) -> Float[np.ndarray, "2 levels+1 series origins"]:
        """The `_levels_of` the counts. They follow a burst while it lasts, and forget it once it has ended."""
        levels = self._levels_of(self.counts)
        if not self.wild.in_burst.any():
            return levels
        return np.where(np.pad(self.wild.has_ended, ((0, 0), (1, 0))), self._levels_of(self.ordinary_counts), levels)

    @property
    def log_levels(self) -> Float[np.ndarray, "levels+1 series origins"]:
        return self._levels[0]

    @cached_property
    def growth(self) -> Float[np.ndarray, "series time"]:
        """The change in the log of the quickest level at each row; NaN unless it and the row before have a count.

        A sudden shift does not go on as growth would, so growth is clipped to `_EXCEPTIONAL` times the usual step.
        """
        levels, units = self._levels
        limit = _EXCEPTIONAL * np.maximum(self.settings.usual_steps[:, -1:], units[-1, :, 1:] ** -0.5)
        seen = self.block.seen
        return np.where(seen & delayed(seen, 1, False), np.clip(np.diff(levels[-1], axis=1), -limit, limit), np.nan)

    @cached_property
    def latest_origins(self) -> Int[np.ndarray, "series origins"]:
        """For each origin, the latest one that is no later and follows a count; 0 if there is none."""
        return np.pad(last_true(self.block.seen) + 1, ((0, 0), (1, 0)))

    @cached_property
    def _of_origins(self) -> Float[np.ndarray, "series origins predictors-2"]:
        """The predictors that do not depend on the row that is forecast."""
        levels, units = self._levels
        steps = np.diff(levels, axis=0)
        # A step's usual size is at least the Poisson noise in the log of the quicker level.
        usual = np.maximum(self.settings.usual_steps.T[..., None], units[1:] ** -0.5)
        # The exceptional share is ratio / (1 + ratio). The fourth power makes it rise steeply from 0 to 1.
        ratio = np.square(steps / (_EXCEPTIONAL * usual)) ** 2
        # One count alone shows no shift, unless it confirms a wild one.
        ratio[-1] = 0
        is_wild, confirms = (np.pad(values, ((0, 0), (1, 0))) for values in (self.wild.mask, self.wild.confirms))
        exceptional = steps * np.where(confirms, 1, ratio / (1 + ratio))

        own = np.nan_to_num(self.growth)
        common = self.shared.growth_at(self.block.times)
        common = np.where(np.isnan(common), self.shared.growth_slope * own, common)
        growths = [np.pad(values, ((0, 0), (1, 0))) for values in (own, common)]
        rates = np.pad((np.nan_to_num(self.block.counts) + 0.5) / self.factors, ((0, 0), (1, 0)), constant_values=1)
        return np.stack(
            [
                *(steps - exceptional),
                *exceptional,
                *(delayed(values, lag, 0) for values in growths for lag in (0, 1)),
                (units[0] + 0.5) ** -0.5,
                is_wild * (np.log(rates) - levels[-1]),
                np.ones(is_wild.shape),
            ],
            axis=-1,
        )

    def predictors(
        self, origins: Int[np.ndarray, "series n"], rows: Int[np.ndarray, "series n"]
    ) -> tuple[Float[np.ndarray, "series n"], Float[np.ndarray, "series n predictors"]]:
        """The offset and the predictors with which each of the rows is forecast from its origin.

        The offset is the log of the first level times the seasonal indices. The predictors are in the order of
        `PRIORS`.
        """
        seasonal = sum((np.log(index.known_at(origins, rows)) for index in self.indices), np.zeros(rows.shape))
        at_origin = np.log(at_rows(self.seasonal_factors, np.maximum(origins - 1, 0)))
        # An index near 0, as on a day of closure, would otherwise outweigh all other rows.
        of_season = np.clip(np.stack([seasonal - at_origin, seasonal], axis=-1), -_LARGEST_INDEX, _LARGEST_INDEX)
        offset = at_rows(self.log_levels[0], origins) + seasonal
        return offset, np.concatenate([at_rows(self._of_origins, origins), of_season], axis=-1)
