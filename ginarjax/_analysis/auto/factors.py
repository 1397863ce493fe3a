"""The factors by which a season and covariates multiply a smoothed level."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ..._core.compile.threads import in_parallel
from ..._core.numerics.arrays import take
from ..._data.panel import Panel
from ..._fit.chunking import chunks
from .pooling import shrink

_MOST_HARMONICS = 26
#: The iterations that estimate a season. The effects of covariates take twice as many.
_SWEEPS = 5
#: The log of a factor is clipped to this size.
_LARGEST_LOG = 30
#: The noise of a harmonic is the power that is left at the frequencies this far to either side of it.
_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3]) / 6
#: A covariate is compared within windows of so many times, unless the season is longer.
_WINDOW = 13
#: Before any shrinking, the prior variance of a covariate's effect for each standard deviation.
_PRIOR_VARIANCE = 9.0


class Block(NamedTuple):
    """Series side by side, filled up with missing counts."""

    counts: Float[np.ndarray, "series time"]
    exog: Float[np.ndarray, "series time columns"]
    length: Int[np.ndarray, " series"]
    #: The series themselves, for their times.
    panel: Panel

    @classmethod
    def of(cls, panel: Panel) -> "Block":
        counts, exog = panel.padded()
        return cls(counts.astype(float), exog, panel.length, panel)

    @property
    def seen(self) -> Bool[np.ndarray, "series time"]:
        return ~np.isnan(self.counts)


def map_series(work: Callable[..., tuple[np.ndarray, ...]], panel: Panel, *per_series: object) -> list[np.ndarray]:
    """The arrays that work(block, *per_series) returns, computed for blocks of series in parallel and joined.

    The arrays in `per_series`, and those that `work` returns, have a first axis over the series.
    """
    parts = chunks(panel, 4 + len(panel.columns.names))
    results = in_parallel(lambda members: work(Block.of(panel.select(members)), *take(per_series, members)), parts)
    order = np.concatenate(parts).argsort()
    return [np.concatenate(arrays)[order] for arrays in zip(*results, strict=True)]


def _fourier_basis(time: np.ndarray, harmonics: np.ndarray, season: float) -> Complex[np.ndarray, "time harmonics"]:
    return np.exp(2j * np.pi / season * time[:, None] * harmonics)


class _Cycle(NamedTuple):
    """The times t of some series' rows, as a few shifts of 0, 1, 2 and so on, so that one Fourier basis serves all."""

    season: float
    first: Float[np.ndarray, " #series"]
    #: Each distinct step of the local clock since the first row, with the rows that it holds for.
    shifts: list[tuple[float, Bool[np.ndarray, "#series time"]]]

    @classmethod
    def of(cls, season: float, times: Float[np.ndarray, "#series time"]) -> "_Cycle":
        shifts = times - times[:, :1] - np.arange(times.shape[1])
        return cls(season, times[:, 0], [(shift, shifts == shift) for shift in np.unique(shifts)])

    def _bases(self, harmonics: np.ndarray) -> Iterator[tuple[np.ndarray, Complex[np.ndarray, "time harmonics"]]]:
        for shift, rows in self.shifts:
            yield rows, _fourier_basis(np.arange(rows.shape[1]) + shift, harmonics, self.season)

    def evaluate(self, waves: Complex[np.ndarray, "series harmonics"]) -> Float[np.ndarray, "series time"]:
        """The real part of the sum of waves[k] exp(2 pi i k t / season) at each row."""
        harmonics = 1 + np.arange(waves.shape[1])
        from_first = waves * _fourier_basis(self.first, harmonics, self.season)
        return reduce(np.add, (rows * (from_first @ basis.T).real for rows, basis in self._bases(harmonics)))

    def transform(
        self, values: Float[np.ndarray, "series time"], harmonics: np.ndarray
    ) -> Complex[np.ndarray, "series harmonics"]:
        """The sum over the rows of values(t) exp(-2 pi i k t / season), for each k among the harmonics."""
        sums = sum((rows * values) @ basis.conj() for rows, basis in self._bases(harmonics))
        return sums * _fourier_basis(-self.first, harmonics, self.season)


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
            logs += _Cycle.of(season, panel.season_times(season, exog.shape[1], ahead)).evaluate(self.waves)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def _moving_sum(values: Float[np.ndarray, "series time ..."], width: float) -> Float[np.ndarray, "series time ..."]:
    """Sums over centred windows of time. The two ends of a window count in part, unless its width is odd."""
    length = values.shape[1]
    width = min(width, 2 * length + 1)
    reach = int(np.ceil((width - 1) / 2))
    sums = np.pad(values, [(0, 0), (reach + 1, reach)] + [(0, 0)] * (values.ndim - 2)).cumsum(axis=1)
    with_ends = sums[:, 2 * reach + 1 :] - sums[:, :length]
    without_ends = sums[:, 2 * reach : 2 * reach + length] - sums[:, 1 : 1 + length]
    return without_ends + (with_ends - without_ends) * ((width + 1) / 2 - reach)


def _real_terms(harmonics: int, season: float) -> Int[np.ndarray, " harmonics"]:
    """How many real coefficients each harmonic has: two, but only a cosine at half the season."""
    return np.where(2 + 2 * np.arange(harmonics) == season, 1, 2)


def _seasonal_waves(
    season: float, block: Block, factors: Factors
) -> tuple[Complex[np.ndarray, "series harmonics"], Float[np.ndarray, "series harmonics"]]:
    """The harmonics of the log counts about their moving average, given the covariates, and the variance of each."""
    seen = block.seen
    cycle = _Cycle.of(season, block.panel.season_times(season, block.counts.shape[1]))
    harmonics = 1 + np.arange(factors.waves.shape[1])
    terms = _real_terms(len(harmonics), season)
    logs = np.nan_to_num(np.log((block.counts + 0.5) / factors.at(None, block.panel, block.exog)))
    seen_in_window = np.maximum(_moving_sum(1.0 * seen, season), 0.1)
    whole_cycles_length = season * np.ceil(np.maximum(block.length, 1) / season)

    def detrended(values: np.ndarray) -> np.ndarray:
        return seen * (values - _moving_sum(values, season) / seen_in_window)

    waves = np.zeros(factors.waves.shape, complex)
    residuals = detrended(logs)
    # Missing counts slow the sweeps down.
    for _ in range(_SWEEPS if seen.sum() == block.length.sum() else 4 * _SWEEPS):
        waves += cycle.transform(residuals, harmonics) * terms / whole_cycles_length[:, None]
        residuals = detrended(seen * (logs - cycle.evaluate(waves)))
    periodograms = [abs(cycle.transform(residuals, harmonics + shift)) ** 2 for shift in _NEIGHBOURS]
    power = np.mean(periodograms, axis=0)
    nobs = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    noise = terms**2 * (power + power.mean(axis=1, keepdims=True)) / (2 * nobs**2)
    # Less than two cycles, or a series that never moves, cannot tell a season from anything else.
    varies = np.fmax.reduce(block.counts, axis=1) > np.fmin.reduce(block.counts, axis=1)
    informative = (varies & (block.length >= 2 * np.floor(season)) & (abs(logs - residuals).max(axis=1) > 0))[:, None]
    return informative * waves, np.where(informative, noise + 1e-9, 1e6)


def _covariate_effects(
    season: float | None, columns: int, block: Block, factors: Factors
) -> tuple[Float[np.ndarray, "series columns"], Float[np.ndarray, "series columns"]]:
    """The slopes of the first covariates by a quasi-Poisson regression about a moving level, and their variances."""
    seen = block.seen
    y = np.nan_to_num(block.counts)
    width = max(season or 0, _WINDOW)
    x = np.nan_to_num(block.exog - factors.centre[:, None])[..., :columns] * seen[..., None]
    sd = np.sqrt((x**2).sum(axis=1) / np.maximum(seen.sum(axis=1, keepdims=True), 1))
    unit = np.where(sd > 0, sd, 1)
    x = x / unit[:, None]
    known_factors = seen * factors.at(season, block.panel, block.exog)
    window_counts = np.maximum(_moving_sum(y, width), 0)
    slopes = np.zeros((len(y), columns))
    for _ in range(2 * _SWEEPS):
        exposure = known_factors * np.exp(np.clip(np.matvec(x, slopes), -_LARGEST_LOG, _LARGEST_LOG))
        window_exposure = np.maximum(_moving_sum(exposure, width), 1e-100)
        mean = exposure * window_counts / window_exposure
        centred = x - _moving_sum(x * exposure[..., None], width) / window_exposure[..., None]
        centred *= seen[..., None]
        dispersion = np.maximum(((y - mean) ** 2).sum(axis=1) / np.maximum(mean.sum(axis=1), 1), 1)[:, None]
        information = (centred * mean[..., None]).mT @ centred / dispersion[..., None]
        covariance = np.linalg.inv(information + np.eye(columns) / _PRIOR_VARIANCE)
        score = np.vecmat(y - mean, centred) / dispersion - slopes / _PRIOR_VARIANCE
        slopes += np.clip(np.matvec(covariance, score), -0.5, 0.5)
    return slopes / unit, np.where(sd > 0, covariance.diagonal(0, 1, 2) / unit**2, 1e30)


def _covariate_means(block: Block) -> tuple[Float[np.ndarray, "series columns"]]:
    known = np.isfinite(block.exog) & block.seen[..., None]
    # Measured from one of its own values, a constant covariate has no deviation at all.
    least = np.nan_to_num(np.min(block.exog, axis=1, where=known, initial=np.inf), posinf=0)
    return (least + np.sum(block.exog - least[:, None], axis=1, where=known) / np.maximum(known.sum(axis=1), 1),)


def _normalising_constant(season: float | None, block: Block, factors: Factors) -> tuple[Float[np.ndarray, " series"]]:
    return (-np.log(np.mean(factors.at(season, block.panel, block.exog), axis=1, where=block.seen)),)


def estimate_factors(panel: Panel, season: float | None, alone: bool) -> tuple[Factors, Float[np.ndarray, " series"]]:
    """Factors that average 1 in each series, and their effective number of parameters."""
    columns = len(panel.columns.exog)
    harmonics = min(int((season or 0) // 2), _MOST_HARMONICS)
    (centre,) = map_series(_covariate_means, panel)
    slopes = np.zeros_like(centre)
    # The columns after `exog` are offsets.
    slopes[:, columns:] = 1
    factors = Factors(np.zeros(len(panel)), np.zeros((len(panel), harmonics), complex), slopes, centre)
    parameters = np.zeros(len(panel))

    def with_season(season: float, factors: Factors) -> tuple[Factors, np.ndarray]:
        estimate, noise = map_series(partial(_seasonal_waves, season), panel, factors)
        waves, df = shrink(estimate, noise, alone, exchangeable=True)
        return factors._replace(waves=waves), df * _real_terms(harmonics, season)

    # The season goes before and after the covariates, so that neither takes up the other's effect.
    if columns:
        if season:
            factors, _ = with_season(season, factors)
        estimate, noise = map_series(partial(_covariate_effects, season, columns), panel, factors)
        factors.slopes[:, :columns], df = shrink(estimate, noise, alone, exchangeable=False)
        parameters += df.sum(axis=1)
    if season:
        factors, df = with_season(season, factors)
        parameters += df.sum(axis=1)
    (const,) = map_series(partial(_normalising_constant, season), panel, factors)
    return factors._replace(const=const), parameters
