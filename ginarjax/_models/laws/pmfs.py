"""Whole distributions as tables in NumPy, with their summaries and scores."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics.drivers import EitherArray

#: An FFT leaves noise near 1e-16, so smaller probabilities than this have no digits to take a log of.
_SMALLEST_PROBABILITY = 1e-13
#: Where a table of paths would be too large, the counts past this are kept to three digits.
EVERY_COUNT = 10_000
#: The quantiles that the forecast hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


Label = TypeVar("Label")


class Pmfs(NamedTuple):
    """An array of distributions on one support."""

    pmf: Float[np.ndarray, "*shape counts"]
    mean: Float[np.ndarray, "*shape"]
    #: The count in each column, in rising order.
    support: Int[np.ndarray, " counts"]
    #: The number of simulated paths that it rests on; 0 if it is exact.
    paths: int = 0
    #: Whether negative binomials with the right mean and variance stand in for parts of it.
    matched: bool = False

    @classmethod
    def of(cls, pmf: np.ndarray, mean: np.ndarray, lowest: int = 0) -> "Pmfs":
        """Exact distributions on the consecutive counts from `lowest` on."""
        return cls(pmf, mean, lowest + np.arange(pmf.shape[-1]))

    @classmethod
    def of_paths(cls, paths: Float[np.ndarray, "paths *shape"], most_cells: int) -> "Pmfs":
        """The frequencies in simulated paths. Large counts are rounded if the table would pass `most_cells`."""
        least = int(paths.min(initial=0))
        largest = int(paths.max(initial=0))
        magnitudes = np.abs(paths)
        if (largest - least) * paths[0].size > most_cells:
            unit = 10 ** np.where(magnitudes > EVERY_COUNT, np.floor(np.log10(np.maximum(magnitudes, 1))) - 2, 0)
            counts = (np.round(paths / unit) * unit).astype(np.int64)
            small_counts = np.arange(max(least, -EVERY_COUNT), min(largest, EVERY_COUNT) + 1)
            support = np.union1d(small_counts, counts[magnitudes > EVERY_COUNT])
            columns = np.searchsorted(support, counts)
        else:
            support = np.arange(least, largest + 1)
            columns = paths.astype(np.int64) - least
        cells = np.arange(columns[0].size).reshape(columns.shape[1:]) * len(support) + columns
        pmf = np.bincount(cells.ravel(), minlength=columns[0].size * len(support)) / len(paths)
        return cls(pmf.reshape(*paths.shape[1:], -1), paths.mean(axis=0), support, len(paths))

    def part(self, index: int | slice | np.ndarray | tuple[slice, int] | None) -> "Pmfs":
        """The distributions at this index of the first axes."""
        return self._replace(pmf=self.pmf[index], mean=self.mean[index])

    def on(self, support: Int[np.ndarray, " more"]) -> "Pmfs":
        """The same distributions on a wider support."""
        if len(support) == len(self.support):
            return self
        pmf = np.zeros((*self.mean.shape, len(support)))
        pmf[..., np.searchsorted(support, self.support)] = self.pmf
        return self._replace(pmf=pmf, support=support)

    def weighted(self, weights: Float[np.ndarray, " first"]) -> "Pmfs":
        """The weighted sum along the first axis."""
        return self._replace(pmf=np.tensordot(weights, self.pmf, 1), mean=np.tensordot(weights, self.mean, 1))

    def seen(self, share: float | Float[EitherArray, ""] | None) -> "Pmfs":
        """The distributions of the reported counts, if each unit is reported with the probability `share`.

        None means that all are. The support must run from 0.
        """
        if share is None:
            return self
        return self._replace(pmf=reported(self.pmf, float(share)), mean=self.mean * share).trimmed()

    def plus(self, other: "Pmfs") -> "Pmfs":
        """The sum of the probabilities and of the means, as for the weighted parts of a mixture."""
        first, second = (part.on(common_support([self, other])) for part in (self, other))
        paths = min(self.paths or other.paths, other.paths or self.paths)
        return Pmfs(
            first.pmf + second.pmf, first.mean + second.mean, first.support, paths, self.matched or other.matched
        )

    def with_part(self, index: int | slice | np.ndarray | tuple[slice, int] | None, other: "Pmfs") -> "Pmfs":
        """A copy with some of its distributions replaced."""
        first, second = (part.on(common_support([self, other])) for part in (self, other))
        pmf = first.pmf.copy()
        mean = first.mean.copy()
        pmf[index] = second.pmf
        mean[index] = second.mean
        return Pmfs(pmf, mean, first.support, max(self.paths, other.paths), self.matched or other.matched)

    @property
    def note(self) -> str:
        """How the distributions were approximated, for a reader; empty if they are exact."""
        methods = []
        if self.matched:
            methods.append("approximated after the first step by negative binomials with the same means and variances")
        if self.paths:
            simulated = (
                f"simulated from {self.paths:,} paths, so that each probability has a standard error of at most "
                f"{self.error:.2g}"
            )
            if np.ptp(self.support) >= len(self.support):
                simulated += f", with counts over {EVERY_COUNT:,} rounded to three digits"
            methods.append(simulated)
        return ", and in part ".join(methods)

    @property
    def error(self) -> float:
        """The largest standard error that simulation can leave in a probability."""
        return 0.5 / self.paths**0.5 if self.paths else 0.0

    def trimmed(self) -> "Pmfs":
        """The table less the last columns, and any first ones below 0, that hold under 1e-12 of every row."""
        rows = np.nan_to_num(self.pmf.reshape(-1, len(self.support)))
        stop = int(np.sum(rows[:, ::-1].cumsum(axis=1).max(axis=0, initial=0) >= 1e-12))
        start = 0
        if self.support[0] < 0:
            start = int(np.sum((rows.cumsum(axis=1).max(axis=0, initial=0) < 1e-12) & (self.support < 0)))
        kept = slice(start, max(stop, start + 1))
        return self._replace(pmf=self.pmf[..., kept], support=self.support[kept])

    def quantiles(self, probabilities: Mapping[Label, float]) -> dict[Label, Int[np.ndarray, "*shape"]]:
        """The least count whose distribution function reaches each probability, give or take rounding."""
        cdf = self.pmf.cumsum(axis=-1)
        cdf[..., -1] = 1
        return {name: self.support[(cdf >= q - min(1e-12, q / 2)).argmax(axis=-1)] for name, q in probabilities.items()}

    def weighted_interval_score(self, x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The score of Bracher, Ray, Gneiting and Reich (2021): twice the mean pinball loss at `HUB_LEVELS`."""
        quantiles = self.quantiles({q: q for q in HUB_LEVELS})
        return 2 * np.mean([((x <= value) - q) * (value - x) for q, value in quantiles.items()], axis=0)

    def scores(self, x: Float[np.ndarray, "*shape"], wis: bool = False) -> dict[str, np.ndarray]:
        """Scoring rules at the outcomes `x`; smaller is better. The log score is NaN where the pmf is too small."""
        support = self.support
        cdf = self.pmf.cumsum(axis=-1)
        at_x = np.sum(self.pmf, axis=-1, where=support == x[..., None]) + 0 * x
        widths = np.diff(support, append=support[-1] + 1)
        before = np.clip(x[..., None] - support, 0, widths)
        ranked = np.sum(before * cdf**2 + (widths - before) * (1 - cdf) ** 2, axis=-1)
        scores = {
            "log": -np.log(np.where(at_x > _SMALLEST_PROBABILITY, at_x, np.nan)),
            "quadratic": np.sum(self.pmf**2 / widths, axis=-1) - 2 * at_x,
            "ranked_probability": ranked + np.maximum(x - support[-1] - 1, 0) + np.maximum(support[0] - x, 0),
        }
        if wis:
            scores["weighted_interval"] = self.weighted_interval_score(x)
        return scores


def reported(pmf: Float[np.ndarray, "*shape counts"], share: float) -> Float[np.ndarray, "*shape counts"]:
    """The pmf of the counts after binomial thinning with the probability `share`."""
    from scipy.special import gammaln, xlog1py, xlogy

    thinned = np.zeros_like(pmf)
    log_factorials = gammaln(1.0 + np.arange(pmf.shape[-1]))
    possible = np.flatnonzero((pmf > 1e-30).reshape(-1, pmf.shape[-1]).any(axis=0))
    for sizes in np.array_split(possible, len(possible) // 256 + 1) if len(possible) else ():
        reach = 12 * np.sqrt(sizes[-1] * share * (1 - share)) + 30
        kept = np.arange(max(int(sizes[0] * share - reach), 0), min(int(sizes[-1] * share + reach), sizes[-1]) + 1)
        lost = np.maximum(sizes[:, None] - kept, 0)
        binomial = np.exp(
            log_factorials[sizes, None]
            - log_factorials[kept]
            - log_factorials[lost]
            + xlogy(kept, share)
            + xlog1py(lost, -share),
            where=kept <= sizes[:, None],
            out=np.zeros(lost.shape),
        )
        thinned[..., kept] += pmf[..., sizes] @ binomial
    return thinned


def common_support(tables: Sequence[Pmfs]) -> Int[np.ndarray, " counts"]:
    """The counts that are in the support of any of the tables."""
    supports = [table.support for table in tables]
    if all(support[0] == 0 and support[-1] == len(support) - 1 for support in supports):
        return max(supports, key=len)
    return reduce(np.union1d, supports)
