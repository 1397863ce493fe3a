"""The distribution of a count about its regression: a mixture of two negative binomials, a core and a wide one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._models.laws.negative_binomial import draw_negative_binomial, largest_count, normalised_pmfs
from ..._models.laws.pmfs import Pmfs

#: The least variance / mean - 1. Nearer to Poisson, the log-gamma functions of large counts would lose digits.
_LEAST_EXCESS = 1e-3
#: About how many probabilities are tabulated in one piece.
_CELLS_AT_ONCE = 2**18


def relative_spread(mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The sd in excess of Poisson noise, over the mean, if that ratio is small. It stays below 1 if it is large."""
    return np.sqrt(excess / (mean + excess))


class Noise(NamedTuple):
    """Mixtures of any shape, with the core first on the first axis. A part's variance is mean (1 + excess)."""

    share: Float[np.ndarray, "2 *shape"]
    mean: Float[np.ndarray, "2 *shape"]
    excess: Float[np.ndarray, "2 *shape"]

    @classmethod
    def of(cls, mean: Float[np.ndarray, "*shape"], parameters: Float[np.ndarray, "*#shape 5"]) -> "Noise":
        """The mixtures whose core has this mean m and the variance m (1 + d + r m).

        The parameters are log d, log r, and three of the wide part: its log odds, its shift, and the log of its excess
        over the core's. The log of its mean over the core's is the shift times `relative_spread`.
        """
        linear, quadratic, odds, _, widening = np.moveaxis(np.exp(parameters), -1, 0)
        excess = linear + quadratic * mean
        excesses = np.stack([excess, excess * widening]) + _LEAST_EXCESS
        # Adding 0 * mean gives the share the shape of the mean.
        share = odds / (1 + odds) + 0 * mean
        shifted = mean * np.exp(parameters[..., 3] * relative_spread(mean, excesses[1]))
        return cls(np.stack([1 - share, share]), np.stack([mean, shifted]), excesses)

    @classmethod
    def of_moments(cls, mean: Float[np.ndarray, "*shape"], variance: Float[np.ndarray, "*shape"]) -> "Noise":
        """Single negative binomials, as mixtures whose wide part has no share."""
        excess = np.maximum(variance / mean - 1, _LEAST_EXCESS)
        return cls(np.stack([1 + 0 * mean, 0 * mean]), np.stack([mean, mean]), np.stack([excess, excess]))

    @property
    def variance(self) -> Float[np.ndarray, "2 *shape"]:
        return self.mean * (1 + self.excess)

    def part(self, index: object) -> "Noise":
        """The mixtures at this index of the first axis of their shape."""
        return Noise(*(values[:, index] for values in self))  # type: ignore[index]

    def moments(self) -> Float[np.ndarray, "2 *shape"]:
        """The mean and variance of each mixture."""
        mean = (self.share * self.mean).sum(axis=0)
        return np.stack([mean, (self.share * (self.variance + (self.mean - mean) ** 2)).sum(axis=0)])

    def largest(self) -> Float[np.ndarray, "*shape"]:
        """About where the last 1e-10 of the mass begins."""
        return largest_count(self.mean, self.variance).max(axis=0)

    def tables(self) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """Groups of positions along the first axis of the shape, each with the table of its mixtures."""
        largest = self.largest()
        needed = largest.max(axis=tuple(range(1, largest.ndim)), initial=16)
        # The lengths of the supports are rounded up to powers of sqrt(2), so that many positions share one.
        supports = np.ceil(2 ** (np.ceil(2 * np.log2(needed)) / 2)).astype(int)
        for support in np.unique(supports).tolist():
            group = np.flatnonzero(supports == support)
            pieces = min(largest[group].size * support // _CELLS_AT_ONCE + 1, len(group))
            for members in np.array_split(group, pieces):
                mixtures = self.part(members)
                pmf = np.zeros((*mixtures.mean.shape[1:], support))
                for share, mean, excess in zip(*mixtures, strict=True):
                    if share.any():
                        pmf += share[..., None] * normalised_pmfs(mean, excess / mean, support)
                yield members, Pmfs.of(pmf, mixtures.moments()[0])

    def draw(self, count: int, rng: np.random.Generator) -> Int[np.ndarray, "count *shape"]:
        """Independent draws from each mixture."""
        is_wide = rng.random((count, *self.mean.shape[1:])) < self.share[1]
        mean, excess = (np.where(is_wide, values[1], values[0]) for values in (self.mean, self.excess))
        return draw_negative_binomial(mean, excess / mean, rng)

    def log_pmfs(self, x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "2 *shape"]:
        """The log-probability of x under each part."""
        from scipy.special import gammaln

        size = self.mean / self.excess
        coefficient = gammaln(x + size) - gammaln(size) - gammaln(x + 1)
        return coefficient + x * np.log(self.excess) - (x + size) * np.log1p(self.excess)

    def _log_average(self, log_probs: Float[np.ndarray, "2 *shape"]) -> Float[np.ndarray, "*shape"]:
        """The log-probability under the mixture, from those under its two parts."""
        return np.logaddexp(*(np.log(self.share) + log_probs))

    def log_pmf(self, x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self._log_average(self.log_pmfs(x))

    def log_tails(self, x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape 2"]:
        """Log P(X <= x) and log P(X > x), for x from -1 up."""
        from scipy.special import betainc

        size = self.mean / self.excess
        failure = self.excess / (1 + self.excess)
        at_least_0 = np.maximum(x, 0)
        lower = betainc(size, at_least_0 + 1, 1 / (1 + self.excess))
        upper = betainc(at_least_0 + 1, size, failure)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A tail too small for a float is as good as geometric, with the ratio of its first two probabilities.
            ratio_below = at_least_0 / (failure * np.maximum(at_least_0 - 1 + size, 1e-300))
            ratio_above = failure * (at_least_0 + 1 + size) / (at_least_0 + 2)
            lower = np.where(lower > 1e-280, np.log(lower), self.log_pmfs(at_least_0) - np.log1p(-ratio_below))
            upper = np.where(upper > 1e-280, np.log(upper), self.log_pmfs(at_least_0 + 1) - np.log1p(-ratio_above))
        tails = np.minimum(np.stack([self._log_average(lower), self._log_average(upper)], axis=-1), 0)
        return np.where(x[..., None] < 0, [-np.inf, 0], tails)
