"""The mixture's distribution of each future count, with weights that suit the horizon, and its paths and totals.

The fitted processes earned their weights one step ahead. Further on those weights pass to smoothing, which is fitted
for each horizon. The steps are joined by a Gaussian copula, whose correlations are those of smoothing's errors.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._models.base.simulation import PATHS
from ..._models.laws.negative_binomial import CountsTooLargeError, normalised_pmfs
from ..._models.laws.pmfs import Pmfs, common_support
from ..forecasting.predictive import tabulate_paths
from .noise import Noise
from .record import AutoRecord
from .recursive_future import MOST_CELLS, TOO_LARGE, RecursiveFuture
from .smoothing import Smoothing

#: The share of their weight that the fitted processes keep at each step. After these they have none.
_FADING = np.array([1, 1 / 2, 1 / 4, 1 / 8])
#: A negative binomial stands in for a distribution if their distribution functions differ by no more than this.
_NEAR_ENOUGH = 0.015


def _shock_weights(correlations: Float[np.ndarray, " steps"]) -> Float[np.ndarray, "steps steps"]:
    """The weight of each step's shock, by column, in each step's error, by row. Every error has the variance 1.

    The errors are a moving average of the shocks, with these correlations between each and the first.
    """
    # Before it is scaled to 1, the error's variance grows by the factor 1 / (1 - correlation**2) at each step.
    odds = correlations[1:] ** 2 / (1 - correlations[1:] ** 2)
    log_variances = np.append(0, np.log1p(odds).cumsum())
    lags = np.arange(len(correlations))[:, None] - np.arange(len(correlations))
    scales = np.exp(np.minimum(log_variances[abs(lags)] - log_variances[:, None], 0) / 2)
    return np.where(lags >= 0, np.append(1, correlations[1:])[abs(lags)] * scales, 0)


def _total_moments(table: Pmfs, correlations: Float[np.ndarray, "series steps"]) -> Float[np.ndarray, "2 series steps"]:
    """The means and variances of the running totals of forecasts [series, steps].

    A count is a function of its normal error. Its covariance with another is that of their linear parts, plus that of
    the remainders taken as quadratic.
    """
    from scipy.special import ndtri

    variance = np.vecdot(table.pmf, (table.support - table.mean[..., None]) ** 2)
    # A count steps up whenever its normal error passes a threshold. `linear` is its covariance with that error.
    thresholds = ndtri(np.clip(table.pmf.cumsum(axis=-1)[..., :-1], 1e-16, 1 - 1e-16))
    linear = np.exp(-(thresholds**2) / 2) @ np.diff(table.support) / np.sqrt(2 * np.pi)
    remainder_sd = np.sqrt(np.maximum(variance - linear**2, 0))
    weights = np.array([_shock_weights(row) for row in correlations])
    error_correlations = np.tril(weights @ weights.mT, -1)
    with_earlier = linear * np.matvec(error_correlations, linear) + remainder_sd * np.matvec(
        error_correlations**2, remainder_sd
    )
    return np.stack([table.mean, variance + 2 * with_earlier]).cumsum(axis=-1)


def _is_near_enough(table: Pmfs) -> Bool[np.ndarray, " series"]:
    """Whether the first and last of the forecasts [series, steps] are nearly negative binomial.

    If they are, their running totals are taken to be negative binomial too.
    """
    pmf = table.pmf[:, [0, -1]]
    mean = table.mean[:, [0, -1]]
    matched = Noise.of_moments(mean, np.vecdot(pmf, (table.support - mean[..., None]) ** 2))
    errors = normalised_pmfs(mean, matched.excess[0] / mean, len(table.support)) - pmf
    return abs(errors.cumsum(axis=-1)).max(axis=(1, 2)) <= _NEAR_ENOUGH


@dataclasses.dataclass(frozen=True, eq=False)
class DirectFuture:
    """The forecast of some series, all of which have candidates, from their current weights and future covariates."""

    record: AutoRecord
    smoothing: Smoothing
    weights: Float[np.ndarray, "series candidates"]
    exog: Float[np.ndarray, "series steps columns"]
    #: Whether the tables are those of simulated paths.
    simulated: bool = False
    #: The number of paths of a simulation.
    count: int = PATHS
    seed: int = 0

    def tables(self, total: bool) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """Groups of series, each with its forecasts [members, steps]."""
        for members, table in self._steps():
            if not self.simulated and (not total or self.exog.shape[1] == 1):
                yield members, table
                continue
            is_matched = np.zeros(len(members), bool) if self.simulated or table.paths else _is_near_enough(table)
            if is_matched.any():
                yield from self._totals(members[is_matched], table.part(is_matched))
            for row in np.flatnonzero(~is_matched).tolist():
                paths = self._joined(table.part(row), members[row], self.count)
                yield members[[row]], tabulate_paths(paths, total).part(None)

    def paths(self, count: int) -> Int[np.ndarray, "paths steps"]:
        """Paths of the only series."""
        ((_, table),) = self._steps()
        return self._joined(table.part(0), 0, count)

    def _joined(self, table: Pmfs, i: int, count: int) -> Int[np.ndarray, "paths steps"]:
        """Paths of series i whose steps have the distributions of the table."""
        from scipy.special import ndtr

        steps = len(table.mean)
        weights = _shock_weights(self.smoothing.select(np.array([i])).correlations(steps)[0])
        uniforms = ndtr(weights @ np.random.default_rng(self.seed).standard_normal((steps, count)))
        columns = [np.searchsorted(pmf.cumsum()[:-1], row) for pmf, row in zip(table.pmf, uniforms, strict=True)]
        return table.support[np.column_stack(columns)]

    def _tabulated(self, noise: Noise) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """The tables of mixtures [series, steps]. One that would be too large is simulated."""
        is_small = noise.largest().max(axis=1) * noise.mean.shape[-1] < MOST_CELLS
        exact = np.flatnonzero(is_small)
        for members, table in noise.part(exact).tables():
            yield exact[members], table
        for i in np.flatnonzero(~is_small):
            try:
                drawn = noise.part(i).draw(self.count, np.random.default_rng([self.seed, 0]))
            except CountsTooLargeError:
                raise ValueError(TOO_LARGE) from None
            yield np.array([i]), tabulate_paths(drawn, False)._replace(mean=noise.part(i).moments()[0]).part(None)

    def _steps(self) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """Groups of series, each with the mixture's distribution of each count."""
        of_processes = self._of_processes()
        for members, table in self._tabulated(self.smoothing.ahead(self.record.panel, self.exog)):
            is_mixed = np.isin(members, list(of_processes))
            if not is_mixed.all():
                yield members[~is_mixed], table.part(~is_mixed) if is_mixed.any() else table
            for row in np.flatnonzero(is_mixed).tolist():
                i = members[row]
                yield members[[row]], _blended(table.part(row), of_processes[i], 1 - self.weights[i, 0]).part(None)

    def _of_processes(self) -> dict[int, Pmfs]:
        """The first steps of the mixture of the fitted processes alone, for each series that has any."""
        tables = {}
        for i in np.flatnonzero(self.weights[:, 1:].any(axis=1)).tolist():
            record = self.record.with_panel(self.record.tamed).select(np.array([i]))
            record = dataclasses.replace(record, candidates=record.candidates[1:], weights=record.weights[:, 1:])
            weights = self.weights[[i], 1:] / self.weights[i, 1:].sum()
            future = RecursiveFuture(record, weights, self.exog[[i], : len(_FADING)], False, self.count, self.seed)
            try:
                ((_, table),) = future.tables(total=False)
            except ValueError as error:
                # If the forecasts of all the processes are too large, smoothing takes their weight.
                if str(error) != TOO_LARGE:
                    raise
            else:
                tables[i] = table.part(0)
        return tables

    def _totals(self, members: np.ndarray, table: Pmfs) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """The running totals. The first is exact, and the others are negative binomial."""
        correlations = self.smoothing.select(members).correlations(self.exog.shape[1])
        for rows, totals in self._tabulated(Noise.of_moments(*_total_moments(table, correlations))):
            if not totals.paths:
                totals = totals.with_part((slice(None), 0), table.part(rows).part((slice(None), 0)))
            yield members[rows], totals._replace(matched=True)


def _blended(of_smoothing: Pmfs, of_processes: Pmfs, weight: float) -> Pmfs:
    """One series' mixture, in which the processes have this weight at the first step."""
    support = common_support([of_smoothing, of_processes])
    blend, other = (table.on(support) for table in (of_smoothing, of_processes))
    steps = len(other.mean)
    shares = weight * _FADING[:steps]
    pmf = blend.pmf.copy()
    mean = blend.mean.copy()
    pmf[:steps] += shares[:, None] * (other.pmf - pmf[:steps])
    mean[:steps] += shares * (other.mean - mean[:steps])
    return Pmfs(pmf, mean, support, blend.paths or other.paths, other.matched)


Future = DirectFuture | RecursiveFuture


def future_of(
    record: AutoRecord,
    weights: Float[np.ndarray, "series candidates"],
    exog: Float[np.ndarray, "series steps columns"],
    simulated: bool = False,
    count: int = PATHS,
    seed: int = 0,
) -> Future:
    """The forecast of a record. One from a file of format 3 has only recursive candidates."""
    if record.smoothing is None:
        return RecursiveFuture(record, weights, exog, simulated, count, seed)
    return DirectFuture(record, record.smoothing, weights, exog, simulated, count, seed)
