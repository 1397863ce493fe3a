"""The estimates of the smoothing candidate, each from one pass over the panel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.numerics.arrays import take
from ..._data.panel import Panel, flat_positions
from ..._models.base.covariates import Season, periods_of
from .blocks import Block, at_rows, by_block, delayed, map_series, upper_quantile
from .covariates import Effects, estimate_effects
from .history import DISCOUNTS, History, Settings, Shared
from .regression import Regression, Rows, own_regressions, pearson_residuals, pooled_regression
from .seasons import NO_STAGE, Cycles, Index, best_settings, latest_cycle, stages_of
from .wild import robust_spread

Result = TypeVar("Result")
#: The horizons that get a regression, if the longest series has twice as many rows.
_HORIZONS = np.array([1, 2, 3, 4, 6, 9, 14, 24, 48, 96, 192])
#: A regression explains at most so many of a series' last counts.
_MOST_ROWS = 2000
#: The regression of a whole panel takes a sample of at most so many rows, of at most so many series.
_POOLED_ROWS = 32_000
_POOLED_SERIES = 500
#: From so many series on, a panel has a seasonal index and a growth in common.
_FEWEST_SERIES = 5
#: A series has the weight 1 / (1 + mean / this) in the panel's total, so that the largest do not swamp the others.
_LARGE_MEAN = 200.0


class Estimates(NamedTuple):
    """All that smoothing has estimated of each series, for each horizon."""

    #: The coefficients of `History.predictors`.
    coefficients: Float[np.ndarray, "series horizons k"]
    #: The parameters of `Noise.of`.
    noise: Float[np.ndarray, "series horizons 5"]
    #: The correlation of the error at that horizon with the error of the first step from the same origin.
    correlation: Float[np.ndarray, "series horizons"]
    #: The effective number of parameters of the first step.
    size: Float[np.ndarray, " series"]


def on_history(work: Callable[[History], Result], season: Season, shared: Shared) -> Callable[..., Result]:
    """The work as a function of a block and its settings, as `by_block` and `map_series` take it."""
    return lambda block, settings: work(History(block, settings, season, shared))


def with_counts(
    panel: Panel,
    settings: Settings,
    season: Season,
    counts_of: Callable[[History], np.ndarray],
    chosen: Bool[np.ndarray, " series"] | bool = True,
) -> Panel:
    """The panel with other counts in the `chosen` series, which `counts_of` gives for each block of them."""
    panel = panel.compact()
    positions = np.flatnonzero(chosen & (panel.length > 0))
    work = on_history(counts_of, season, Shared.nothing(season))
    for members, counts in list(by_block(work, panel.select(positions), take(settings, positions))):
        start, length = (values[positions[members]] for values in (panel.start, panel.length))
        panel.counts[flat_positions(start, length)] = counts[np.arange(counts.shape[1]) < length[:, None]]
    return panel


def _first_settings(panel: Panel, season: Season, effects: Effects) -> Settings:
    """The settings that are needed to find the wild counts. The other fields hold neutral values for now."""
    (spread,) = map_series(
        lambda block, own: (robust_spread(block.counts, own.at(block.exog), season),), panel, effects
    )
    series = len(panel)
    periods = periods_of(season)
    return Settings(
        *effects,
        spread=spread,
        average=np.ones(series),
        stages=np.tile([*NO_STAGE, 1.0], (series, len(periods), 2, 1)),
        pattern=np.ones((series, sum(map(round, periods)))),
        from_pattern=np.zeros(series, int),
        pattern_start=np.zeros(series, int),
        level_start=np.zeros(series, int),
        lump=np.ones(series),
        usual_steps=np.zeros((series, len(DISCOUNTS))),
    )


def _simple_settings(history: History) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `average`, the `pattern_start` and the `lump` of `Settings`."""
    zeros = (history.counts == 0).sum(axis=1) / history.block.seen.sum(axis=1)
    lump = np.maximum(zeros**2 * history.settings.spread[:, 0] ** 2, 1)
    factors = np.sum(history.covariate_factors, axis=1, where=~np.isnan(history.counts))
    return (np.nansum(history.counts, axis=1) / np.maximum(factors, 1e-100), history.pattern_change, lump)


def _sums_by_time(
    terms_of: Callable[[History], list[np.ndarray]], panel: Panel, settings: Settings, season: Season, shared: Shared
) -> tuple[int, Float[np.ndarray, "terms time"]]:
    """The panel's first time, and from then on the sum over the series of each term [series, time]. NaN counts as 0."""
    first = int(np.min(panel.first_time))
    span = int(np.max(panel.first_time + panel.length)) - first

    def sums(history: History) -> np.ndarray:
        exists = np.arange(history.width) < history.block.panel.length[:, None]
        times = history.block.times[exists] - first
        return np.array([np.bincount(times, np.nan_to_num(term[exists]), span) for term in terms_of(history)])

    return first, np.sum([part for _, part in by_block(on_history(sums, season, shared), panel, settings)], axis=0)


def _with_common_index(shared: Shared, panel: Panel, settings: Settings, season: Season) -> Shared:
    """`shared` with the seasonal indices of the panel's weighted total."""
    periods = periods_of(season)

    def terms(history: History) -> list[np.ndarray]:
        average = history.settings.average[:, None]
        weight = ~np.isnan(history.ordinary_counts) / (1 + average / _LARGE_MEAN)
        exposure = weight * average * history.covariate_factors
        return [weight * history.counts, exposure, np.ones(weight.shape), *map(history.cells, periods)]

    _, (counts, factors, series, *cell_sums) = _sums_by_time(terms, panel, settings, season, shared)
    counts = np.where(factors > 0, counts, np.nan)[None]
    factors = factors[None]
    times = np.arange(len(series))
    # The tables run on past the panel's last time, so that they also cover the cells that are forecast.
    size = len(times) * 3 // 2 + 3 * round(periods[-1])
    tables = []
    first_cells = []
    for period, sums in zip(periods, cell_sums, strict=True):
        slots = round(period)
        # Each time takes the mean cell of the series that span it. A time that none spans is interpolated.
        cells = np.interp(times, times[series > 0], sums[series > 0] / series[series > 0]).round().astype(int)[None]
        first_cells.append(cells.min())
        cells = cells - cells.min()
        cycles = Cycles.of(counts, factors, np.array([len(times)]), cells, slots)
        values = np.ones((1, cycles.size))
        for stage in stages_of(period):
            best = best_settings(*cycles.grid_likelihoods(values, stage), period, periods)
            values = cycles.refined(values, stage, best)
        tables.append(values[0, latest_cycle(np.arange(size), cells.max() + slots, slots)])
        factors = factors * Index(values, cells, slots).in_sample(len(times), look_ahead=True)
    return shared._replace(indices=np.array(tables), first_cells=np.array(first_cells))


def _with_common_growth(shared: Shared, panel: Panel, settings: Settings, season: Season) -> Shared:
    """`shared` with the series' mean growth."""

    def terms(history: History) -> list[np.ndarray]:
        growth = np.where(np.isnan(history.ordinary_counts), np.nan, history.growth)
        return [~np.isnan(growth), growth, growth**2]

    first, (series_count, sums, squares) = _sums_by_time(terms, panel, settings, season, shared)
    growth = sums / np.where(series_count >= _FEWEST_SERIES, series_count, np.nan)
    # This is the least-squares slope, through 0, of the mean growth on a single series' growth.
    slope = np.nansum(growth * sums) / max(squares.sum(), 1e-100)
    return shared._replace(growth=growth, first_time=np.array(first), growth_slope=np.array(slope))


def _common_index(panel: Panel, settings: Settings, season: Season) -> Shared:
    """The panel's seasonal indices, if it has a season and enough series; otherwise `Shared.nothing`."""
    shared = Shared.nothing(season)
    return _with_common_index(shared, panel, settings, season) if season and len(panel) >= _FEWEST_SERIES else shared


def _common_growth(shared: Shared, panel: Panel, settings: Settings, season: Season) -> Shared:
    """`shared` with the panel's mean growth, if the panel has enough series."""
    return _with_common_growth(shared, panel, settings, season) if len(panel) >= _FEWEST_SERIES else shared


def shared_by(panel: Panel, settings: Settings, season: Season) -> Shared:
    """What the series of this panel have in common."""
    return _common_growth(_common_index(panel, settings, season), panel, settings, season)


def _stage_likelihoods(j: int, stage: int, history: History) -> tuple[np.ndarray, np.ndarray]:
    """The `grid_likelihoods` of a stage of season j, given the settings of all before it."""
    cycles, index = history.unrefined(j, history.first_indices(j))
    prior = index.values
    for earlier in stages_of(periods_of(history.season)[j]):
        if earlier < stage:
            prior = cycles.refined(prior, earlier, history.settings.stages[:, j, earlier])
    return cycles.grid_likelihoods(prior, stage)


def _last_settings(history: History) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `pattern`, the `level_start` and the `usual_steps` of `Settings`."""
    last_row = history.block.panel.length[:, None] - 1
    patterns = [np.zeros((len(last_row), 0))]
    for period, index in zip(periods_of(history.season), history.indices, strict=True):
        next_cell = at_rows(index.cells, last_row) + 1
        next_slot = at_rows(history.cells(period), last_row) + 1
        # The indices of the cycle after the last count are put in the order of their slots.
        patterns.append(at_rows(index.values, next_cell + (np.arange(index.slots) - next_slot) % index.slots))
    steps = np.where(history.block.seen, abs(np.diff(history.log_levels[..., 1:], axis=0)), np.nan)
    level_start = np.maximum(history.shift, history.settings.pattern_start)
    return np.hstack(patterns), level_start, np.column_stack([upper_quantile(step, 0.75) for step in steps])


def _last_rows(length: Int[np.ndarray, " series"], most: int) -> Int[np.ndarray, "series n"]:
    """Each series' last `_MOST_ROWS` rows, or a random sample of `most` of them.

    A series that is shorter than the longest may get negative rows, which do not exist.
    """
    back = np.arange(min(length.max(), _MOST_ROWS), 0, -1)
    if len(back) <= most:
        return length[:, None] - back
    # Each series has other rows, so that the sample has all times and all points of the season.
    rng = np.random.default_rng(0)
    return length[:, None] - rng.permuted(np.tile(back, (len(length), 1)), axis=1)[:, :most]


def _pooled(panel: Panel, settings: Settings, season: Season, shared: Shared, horizons: np.ndarray) -> list[Regression]:
    """The panel's regression for each horizon."""
    members = np.unique(np.linspace(0, len(panel) - 1, _POOLED_SERIES).round().astype(int))
    sample = panel.select(members)
    rows = _last_rows(sample.length, _POOLED_ROWS // len(sample))

    def design(block: Block, own: Settings, own_rows: np.ndarray) -> tuple[np.ndarray, ...]:
        history = History(block, own, season, shared)
        return tuple(values for horizon in horizons for values in Rows.of(history, own_rows, horizon))

    arrays = iter(map_series(design, sample, take(settings, members), rows))
    regressions: list[Regression] = []
    for _ in horizons:
        of_horizon = Rows(*(next(arrays) for _ in Rows._fields))
        regressions.append(pooled_regression(of_horizon, regressions[-1] if regressions else None))
    return regressions


def _own(pooled: list[Regression], horizons: np.ndarray, is_panel: bool, history: History) -> tuple[np.ndarray, ...]:
    """Each series' coefficients, noise and df, and the sums that give the correlation of its errors, by horizon."""
    last_rows = _last_rows(history.block.panel.length, _MOST_ROWS)
    by_horizon = []
    for horizon, of_panel in zip(horizons, pooled, strict=True):
        rows = Rows.of(history, last_rows, horizon)
        own = own_regressions(rows, of_panel) if is_panel else Regression(*(np.array([value]) for value in of_panel))
        errors = pearson_residuals(rows, own)
        if horizon == 1:
            first_errors = errors
        # Each error is paired with the one-step error from the same origin. An error of 0 marks an unused row.
        first = delayed(first_errors, horizon - 1, 0) * (errors != 0)
        errors = errors * (first != 0)
        squares = np.sqrt(np.vecdot(first, first) * np.vecdot(errors, errors))
        by_horizon.append((*own, np.vecdot(first, errors), squares))
    return tuple(np.stack(values, axis=1) for values in zip(*by_horizon, strict=True))


def _correlations(products: np.ndarray, squares: np.ndarray) -> Float[np.ndarray, "series horizons"]:
    """Each series' correlations, moved towards the panel's by the weight of 50 rows, and kept between 0 and 0.95.

    `products` are the sums of products of the paired errors. `squares` are the geometric means of their sums of
    squares, which are about the numbers of rows.
    """
    pooled = products.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-100)
    # The panel's correlation is multiplied by 1 - 1 / z**2, where z is its z-score, and is 0 if |z| is below 1.
    pooled *= np.maximum(1 - 1 / np.maximum(squares.sum(axis=0) * pooled**2, 1), 0)
    own = (products + 50 * pooled) / (squares + 50) if len(products) > 1 else pooled[None]
    return np.clip(own, 0, 0.95)


def estimate(panel: Panel, season: Season) -> tuple[Settings, Shared, Int[np.ndarray, " horizons"], Estimates]:
    """Everything that the smoothing candidate holds. Every series needs at least one count."""
    effects, slopes_df = estimate_effects(panel, season)
    settings = _first_settings(panel, season, effects)
    if panel.columns.exog:
        # Wild counts bend the slopes, but slopes are needed to find them. So the slopes are fitted again without them.
        effects, slopes_df = estimate_effects(with_counts(panel, settings, season, lambda past: past.counts), season)
        settings = _first_settings(panel, season, effects)
    average, pattern_start, lump = map_series(
        on_history(_simple_settings, season, Shared.nothing(season)), panel, settings
    )
    settings = settings._replace(average=average, pattern_start=pattern_start, lump=lump)

    shared = _common_index(panel, settings, season)
    periods = periods_of(season)
    for j, period in enumerate(periods):
        for stage in stages_of(period):
            llf, dispersion = map_series(
                on_history(partial(_stage_likelihoods, j, stage), season, shared), panel, settings
            )
            settings.stages[:, j, stage] = best_settings(llf, dispersion, period, periods)
    pattern, level_start, usual_steps = map_series(on_history(_last_settings, season, shared), panel, settings)
    settings = settings._replace(pattern=pattern, level_start=level_start, usual_steps=usual_steps)
    shared = _common_growth(shared, panel, settings, season)

    horizons = _HORIZONS[: max(np.sum(panel.length.max() >= 2 * _HORIZONS), 1)]
    pooled = _pooled(panel, settings, season, shared, horizons)
    work = on_history(partial(_own, pooled, horizons, len(panel) > 1), season, shared)
    coefficients, noise, df, products, squares = map_series(work, panel, settings)
    # Two more parameters are charged for the noise, and one for each season's stages.
    size = df[:, 0] + slopes_df + 2 + len(periods)
    return settings, shared, horizons, Estimates(coefficients, noise, _correlations(products, squares), size)
