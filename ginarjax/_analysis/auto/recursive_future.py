"""The forecast of a mixture of recursive candidates, with the same weights at every step.

A candidate's forecast is a negative binomial with its exact mean and variance, wherever that is about as near its true
one as a simulation would be. The other forecasts are simulated.
"""

import dataclasses
from collections.abc import Iterator
from functools import reduce
from typing import cast

import numpy as np
from jaxtyping import Float, Int

from ..._core.compile.executor import stepwise
from ..._data.panel import Panel
from ..._models.base.simulation import PATHS
from ..._models.laws.negative_binomial import CountsTooLargeError, largest_count, normalised_pmfs
from ..._models.laws.pmfs import Pmfs
from ..forecasting.predictive import tabulate_paths, with_exact_first_step
from .candidates import Fitted, Recursive
from .record import AutoRecord

#: The most that a candidate's weight times its `_distortion` may be, for a negative binomial to stand in.
#: A distribution function is then off by up to about a tenth of this.
_MOST_DISTORTION = 0.1
#: The most probabilities in one series' table of negative binomials.
MOST_CELLS = 2**25
_CELLS_AT_ONCE = 2**18
#: However small its weight, a simulated candidate gets so many paths.
_FEWEST_PATHS = 200
#: A candidate whose simulated mean passes so many times the largest count so far is left out of that forecast.
_RUNAWAY = 1000
TOO_LARGE = "the forecast is too large to compute; check the size of the future covariates"


def _distortion(
    mean: Float[np.ndarray, "series steps"],
    variance: Float[np.ndarray, "series steps"],
    dispersions: Float[np.ndarray, "2 series"],
    total: bool,
) -> Float[np.ndarray, " series"]:
    """How far a candidate's forecast can be from a negative binomial, at its worst step.

    It is the variance of the conditional means, over the squared mean or the whole variance if that is more. That part
    alone is not negative binomial, and its shape matters only if it is large on both scales. Below a mean of 1, no more
    than that share of the mass can be out of place.
    """
    step_mean = np.diff(mean, prepend=0) if total else mean
    given_means = step_mean * (1 + dispersions[0, :, None] + dispersions[1, :, None] * step_mean)
    of_means = variance - (given_means.cumsum(axis=1) if total else given_means)
    return (of_means / np.maximum(mean**2, variance) * np.minimum(mean, 1)).max(axis=1)


def _negative_binomials(
    means: Float[np.ndarray, "candidates series steps"],
    variances: Float[np.ndarray, "candidates series steps"],
    weights: Float[np.ndarray, "candidates series"],
    support: int,
) -> Pmfs:
    """The weighted sum over the candidates of negative binomials with these moments."""
    pmf = np.zeros((*means.shape[1:], support))
    for mean, variance, weight in zip(means, variances, weights, strict=True):
        series = np.flatnonzero(weight)
        if len(series):
            dispersion = np.maximum(variance[series] - mean[series], 0) / np.maximum(mean[series], 1e-100) ** 2
            term = normalised_pmfs(mean[series], dispersion, support)
            term *= weight[series, None, None]
            pmf[slice(None) if len(series) == len(pmf) else series] += term
    # The first step is negative binomial exactly.
    return Pmfs.of(pmf, (weights[..., None] * means).sum(axis=0))._replace(matched=means.shape[-1] > 1)


def _combined(matched: Pmfs, matched_weight: float, others: list[tuple[float, Pmfs | None]]) -> Pmfs:
    """One series' mixture, of its negative binomials, which are weighted already, and of pairs (weight, forecast).

    A forecast that is None gives its weight to the rest.
    """
    terms = [(weight, table) for weight, table in others if table is not None]
    total_weight = sum([*(weight for weight, _ in terms), matched_weight])
    if matched_weight:
        terms.append((1, matched))
    if not terms:
        raise ValueError(TOO_LARGE)
    scaled = (table.part(None).weighted(np.array([weight / total_weight])) for weight, table in terms)
    return reduce(Pmfs.plus, scaled).part(None)


@dataclasses.dataclass(frozen=True, eq=False)
class RecursiveFuture:
    """Some series, all of which have candidates, with their current weights and future covariates."""

    record: AutoRecord
    weights: Float[np.ndarray, "series candidates"]
    exog: Float[np.ndarray, "series steps columns"]
    #: Whether every candidate is simulated, even where a negative binomial could stand in.
    simulated: bool = False
    #: The number of paths, which the simulated candidates share by their weights.
    count: int = PATHS
    seed: int = 0

    @property
    def _candidates(self) -> tuple[Recursive, ...]:
        return cast(tuple[Recursive, ...], self.record.candidates)

    def tables(self, total: bool) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """Groups of series, each with its forecasts [members, steps]."""
        steps = self.exog.shape[1]
        # The arrays here begin with the axes [candidates, series].
        weights = self.weights.T
        means, variances = self._moments(total, steps)
        largest = largest_count(means, variances).max(axis=-1)
        dispersions = [candidate.dispersions for candidate in self._candidates]
        distortion = np.array(
            [_distortion(*moments, total) for moments in zip(means, variances, dispersions, strict=True)]
        )
        is_matched = (weights * distortion <= _MOST_DISTORTION) & (largest * steps < MOST_CELLS) & (not self.simulated)
        is_separate = (weights > 0) & ~is_matched
        matched_weights = weights * is_matched
        first_moments = self._moments(total, 1)[..., 0] if is_separate.any() else np.empty(0)

        # The supports are half powers of two, so that many series share one.
        needed = np.max(largest, axis=0, where=matched_weights > 0, initial=16)
        supports = np.ceil(2 ** (np.ceil(2 * np.log2(needed)) / 2)).astype(int)
        for support in np.unique(supports).tolist():
            group = np.flatnonzero(supports == support)
            for members in np.array_split(group, min(len(group) * support * steps // _CELLS_AT_ONCE + 1, len(group))):
                mean = np.where(is_matched[:, members, None], means[:, members], 1)
                variance = np.where(is_matched[:, members, None], variances[:, members], 1)
                table = _negative_binomials(mean, variance, matched_weights[:, members], support)
                is_complete = ~is_separate[:, members].any(axis=0)
                if is_complete.any():
                    yield members[is_complete], table if is_complete.all() else table.part(is_complete)
                for row in np.flatnonzero(~is_complete).tolist():
                    i = int(members[row])
                    others = [
                        (weights[j, i], self._separate_table(i, j, total, means[j, i], first_moments[:, j, i]))
                        for j in np.flatnonzero(is_separate[:, i]).tolist()
                    ]
                    yield np.array([i]), _combined(table.part(row), matched_weights[:, i].sum(), others)

    def paths(self, count: int) -> Int[np.ndarray, "paths steps"]:
        """Paths of the first series, each of which follows one candidate that is drawn by its weight."""
        rng = np.random.default_rng(self.seed)
        weights = self.weights[0].copy()
        while weights.any():
            counts = rng.multinomial(count, weights / weights.sum())
            with stepwise():
                drawn = {j: self._paths_by(0, j, int(counts[j])) for j in np.flatnonzero(counts).tolist()}
            runaways = [j for j, paths in drawn.items() if paths is None]
            if not runaways:
                return rng.permutation(np.concatenate([paths for paths in drawn.values() if paths is not None]))
            weights[runaways] = 0
        raise ValueError(TOO_LARGE)

    def _paths_by(self, i: int, j: int, count: int) -> Int[np.ndarray, "paths steps"] | None:
        """Paths of series i by candidate j, or None if they grow out of all proportion."""
        candidate, panel, exog = self._single(i, j)
        try:
            paths = candidate.paths(panel, exog, count, np.random.default_rng([self.seed, j]))
        except CountsTooLargeError:
            return None
        if isinstance(candidate, Fitted) and paths.mean(axis=0).max() > _RUNAWAY * (panel.largest()[0] + 1):
            return None
        return paths

    def _single(self, i: int, j: int) -> tuple[Recursive, Panel, Float[np.ndarray, "1 steps columns"]]:
        """Candidate j, the panel and the future covariates, for series i alone."""
        series = np.array([i])
        return self._candidates[j].select(series), self.record.panel.select(series), self.exog[series]

    def _moments(self, total: bool, steps: int) -> Float[np.ndarray, "2 candidates series steps"]:
        """The exact means and variances of the first steps; NaN where no recursion gives them."""
        moments = np.full((2, *self.weights.T.shape, steps), np.nan)
        for j, members, candidate in self.record.in_use():
            panel = self.record.panel.select(members)
            values = cast(Recursive, candidate).moments(panel, self.exog[members, :steps], total)
            if values is not None:
                moments[:, j, members] = values
        return moments

    def _separate_table(
        self, i: int, j: int, total: bool, mean: Float[np.ndarray, " steps"], first_moments: Float[np.ndarray, "2"]
    ) -> Pmfs | None:
        """Candidate j's exact or simulated forecast of series i, or None if it has no `paths`.

        `mean` and `first_moments` hold its exact means, and the mean and variance of its first step, or else NaN.
        """
        if np.isnan(first_moments[0]) and not self.simulated:
            candidate, panel, exog = self._single(i, j)
            if (exact := candidate.exact(panel, exog, total)) is not None:
                return exact
        count = max(int(np.ceil(self.weights[i, j] * self.count)), min(_FEWEST_PATHS, self.count))
        if (paths := self._paths_by(i, j, count)) is None:
            return None
        table = tabulate_paths(paths, total)
        table = table._replace(mean=np.where(np.isnan(mean), table.mean, mean), paths=self.count)

        def first_step() -> Pmfs | None:
            largest = largest_count(*first_moments)
            if not largest * len(mean) < MOST_CELLS:
                return None
            first_mean, first_variance = first_moments.reshape(2, 1, 1, 1)
            return _negative_binomials(first_mean, first_variance, np.ones((1, 1)), int(largest) + 2).part(0)

        return table if self.simulated else with_exact_first_step(table, first_step)
