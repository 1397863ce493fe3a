"""The mixture's distribution of each count of one series, given its past."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ..._core.compile.executor import stepwise
from ..._models.laws.pmfs import Pmfs, common_support
from ..one_step import EVERY_STEP, Steps, Subset
from .record import AutoRecord

#: About how many probabilities are tabulated in one piece.
_CELLS_AT_ONCE = 2**21


class MixtureSteps(Steps[AutoRecord]):
    """The mixture's one-step forecasts. Where a missing count leaves a candidate none, the others share its weight."""

    lost_df = 0

    def __init__(self, record: AutoRecord) -> None:
        with stepwise():
            log_probs = record.log_probabilities()
            weights = record.weights_over_time(log_probs)[:-1, 0].T * ~np.isnan(log_probs[:, 0])
            candidates = {j: candidate.steps(record.base, record.tamed) for j, _, candidate in record.in_use()}
        super().__init__(record, np.flatnonzero(weights.any(axis=0)))
        in_use = list(candidates)
        # These two are [candidates in use, transitions].
        self._weights = (weights / np.maximum(weights.sum(axis=0), 1e-300))[in_use][:, self.times]
        self._log_probs = log_probs[in_use, 0][:, self.times]
        self._candidates = list(candidates.values())

    def _by_candidate(self, pairs: Callable[[Steps], np.ndarray]) -> Float[np.ndarray, "candidates transitions 2"]:
        """Each candidate's array [its transitions, 2] on the mixture's transitions, with 0 where it has no weight."""
        values = np.zeros((*self._weights.shape, 2))
        for j, steps in enumerate(self._candidates):
            if len(steps.times):
                values[j, np.searchsorted(self.times, steps.times)] = pairs(steps)
        return np.where(self._weights[..., None] > 0, values, 0)

    def _candidate_moments(self) -> Float[np.ndarray, "2 candidates transitions"]:
        return self._by_candidate(lambda steps: steps.moments.T).transpose(2, 0, 1)

    def _log_average(
        self, log_probs: Float[np.ndarray, "candidates transitions n"]
    ) -> Float[np.ndarray, "transitions n"]:
        """The log of the weighted average of the candidates' probabilities."""
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(np.log(self._weights)[..., None] + log_probs, axis=0)

    @cached_property
    def moments(self) -> Float[np.ndarray, "2 transitions"]:
        means, variances = self._candidate_moments()
        mean = (self._weights * means).sum(axis=0)
        return np.stack([mean, (self._weights * (variances + (means - mean) ** 2)).sum(axis=0)])

    @cached_property
    def log_prob(self) -> Float[np.ndarray, " transitions"]:
        return self._log_average(np.where(self._weights > 0, self._log_probs, 0)[..., None])[:, 0]

    @cached_property
    def log_tails(self) -> Float[np.ndarray, "transitions 2"]:
        return self._log_average(self._by_candidate(lambda steps: steps.log_tails))

    @cached_property
    def log_tails_before(self) -> Float[np.ndarray, "transitions 2"]:
        return self._log_average(self._by_candidate(lambda steps: steps.log_tails_before))

    def distributions(self, subset: Subset = EVERY_STEP) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        transitions = np.arange(len(self.times))[subset]
        means, variances = self._candidate_moments()[..., transitions]
        # Transitions are grouped by a rough length of their supports, rounded up to a power of two.
        exponents = np.frexp((means + 20 * variances / np.maximum(means, 1e-9)).max(axis=0) + 64)[1]
        for exponent in np.unique(exponents).tolist():
            group = np.flatnonzero(exponents == exponent)
            for members in np.array_split(group, min(len(group) * 2**exponent // _CELLS_AT_ONCE + 1, len(group))):
                yield members, self._table(transitions[members])

    def _table(self, transitions: Int[np.ndarray, " members"]) -> Pmfs:
        """The weighted average of the candidates' distributions at these transitions."""
        terms = []
        for weights, steps in zip(self._weights[:, transitions], self._candidates, strict=True):
            rows = np.flatnonzero(weights)
            if len(rows):
                subset = np.searchsorted(steps.times, self.times[transitions[rows]])
                terms += [(rows[part], weights[rows[part]], table) for part, table in steps.distributions(subset)]
        support = common_support([table for *_, table in terms])
        pmf = np.zeros((len(transitions), len(support)))
        for rows, weights, table in terms:
            pmf[rows, : len(table.support)] += weights[:, None] * table.pmf
        return Pmfs(pmf, self.moments[0, transitions], support)
