"""A panel cut into chunks that fit in memory, and a chunk as an estimator's sample."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.compile.executor import stepwise
from .._core.compile.threads import thread_count
from .._core.numerics.arrays import bucket, take
from .._core.numerics.structure import flatten
from .._data.panel import Panel
from .._models import engine_for, engine_of
from .._models.base.covariates import periods_of, with_means_in_gaps
from .._models.base.history import History
from .._models.base.inspection import largest_exact_count, with_tables_for
from .._models.base.layout import Layout
from .._models.base.process import Process
from .._models.base.series import with_seasonal_terms
from .._models.base.transitions import Transitions, transitions_of_series
from .methods.estimate import COVARIANCES, Estimator, Sample
from .specification import Specification

#: The working memory of a fit, in bytes.
DEFAULT_MEMORY = 2**28
#: Beyond this, NumPy's passes over a chunk fall out of the cache.
_POINTS_IN_A_CHUNK = 2**21
#: The numbers in all the rows' Hessians that NumPy works on at once.
_NUMBERS_AT_ONCE = 2**22
#: A method that works on the whole series needs transitions only for its start. A fixed few need only one kernel.
_ROWS_FOR_A_START = 128


def chunks(panel: Panel, width: int, memory: int = DEFAULT_MEMORY) -> list[Int[np.ndarray, " members"]]:
    """The positions of series of like length, as many at a time as `memory` holds if a point takes `width` numbers."""
    threads = thread_count()
    log_lengths = np.frexp(np.maximum(panel.length, 64) - 1)[1]
    parts = []
    for log_length in np.unique(log_lengths):
        members = np.flatnonzero(log_lengths == log_length)
        most_series = min(memory // (threads * 32 * width), _POINTS_IN_A_CHUNK) // 2 ** int(log_length)
        count = max(-(-len(members) // max(most_series, 1)), min(len(members) // 24, threads), 1)
        if count > 1:
            # Equal shares keep every thread busy to the end.
            count = -(-count // threads) * threads
        parts += np.array_split(members, min(count, len(members)))
    return parts


def chunks_to_fit(spec: Specification, panel: Panel, memory: int = DEFAULT_MEMORY) -> list[Int[np.ndarray, " members"]]:
    """The `chunks` for work that holds each count with its lags and covariates."""
    return chunks(panel, len(spec.model.lags) + len(spec.covariate_names) + 1, memory)


def by_layout(
    spec: Specification, count: int, largest: Callable[[], Float[np.ndarray, " series"]]
) -> list[tuple[Layout, Int[np.ndarray, " members"]]]:
    """Groups `count` series by the length of table that their `largest` counts need, if the model has a table."""
    if np.isinf(largest_exact_count(spec.model)):
        return [(spec.layout, np.arange(count))]
    log_sizes, size_of_series = np.unique(np.frexp(largest())[1], return_inverse=True)
    layouts = [Layout.of(with_tables_for(spec.model, 2**log_size - 1)) for log_size in log_sizes.tolist()]
    return [
        (layout, np.flatnonzero(np.array([other == layout for other in layouts])[size_of_series]))
        for layout in dict.fromkeys(layouts)
    ]


def covariates_of(
    model: Process, panel: Panel, exog: Float[np.ndarray, "series time exog"], ahead: bool = False
) -> Float[np.ndarray, "series time columns"]:
    """The model's seasonal terms and then `exog`, at the panel's rows, or with `ahead` at those after its last."""
    times = {period: panel.season_times(period, exog.shape[1], ahead) for period in periods_of(model.season)}
    return with_seasonal_terms(model, exog, times)


class Chunk(NamedTuple):
    """Series side by side, padded with missing counts."""

    counts: Float[np.ndarray, "series time"]
    covariates: Float[np.ndarray, "series time columns"]
    #: The transitions from `hold_back` on that enter the likelihood.
    used: Bool[np.ndarray, "series rows"]
    #: How many first counts a hidden state may start from.
    span: Int[np.ndarray, " series"]

    @classmethod
    def of(cls, spec: Specification, panel: Panel) -> "Chunk":
        """All the series of the panel. One that has a problem is missing throughout."""
        counts, exog = panel.padded()
        if panel.problems:
            counts = np.where(np.isin(np.arange(len(panel)), list(panel.problems))[:, None], np.nan, counts)
        covariates = covariates_of(spec.model, panel, exog)
        span = panel.length if panel.inherited is None else panel.inherited.span
        return cls(counts, covariates, spec.usable(counts, covariates), span)

    @property
    def nobs(self) -> Int[np.ndarray, " series"]:
        """The number of transitions that each series uses."""
        return np.count_nonzero(self.used, axis=1)

    def _level(self) -> Float[np.ndarray, " series"]:
        """The mean of the first `span` counts. Counts that were appended after the fit are left out."""
        seen = ~np.isnan(self.counts) & (np.arange(self.counts.shape[1]) < self.span[:, None])
        return np.sum(self.counts, axis=1, where=seen, dtype=float) / np.maximum(seen.sum(axis=1), 1)

    def history(self, layout: Layout, theta: Float[np.ndarray, "series k"]) -> History:
        """Each series' past at every time, with any state that its parameters `theta` give it."""
        engine = engine_for(layout, self.covariates.shape[-1])
        if not engine.is_sequential:
            return History.of_counts(layout.template, self.counts)
        with stepwise():
            return engine.history(theta, self.counts, with_means_in_gaps(self.covariates), self._level())

    def sequence(self, spec: Specification) -> Transitions:
        """The rows of a process with a state, in the order of time."""
        engine = engine_of(spec.model)
        return engine.sequence(self.counts.astype(float), with_means_in_gaps(self.covariates), self.used, self._level())

    def rows(
        self, spec: Specification, length: int | None = None, merge: bool = True
    ) -> tuple[Transitions, Int[np.ndarray, " series"]]:
        """The rows of the likelihood, and how many of each series' rows precede its padding.

        A process without a state takes only the first `length` counts, if that is given. Without `merge` it keeps a row
        for each time.
        """
        if spec.engine.is_sequential:
            rows = self.sequence(spec)
            return rows, rows.x.shape[1] - (rows.weight[:, ::-1] > 0).argmax(axis=1)
        length = self.counts.shape[1] if length is None else length
        first_part = self.counts[:, :length], self.covariates[:, :length], self.used[:, : length - spec.hold_back]
        return transitions_of_series(*first_part, spec.model.lags, spec.hold_back, len(spec.columns.names), merge)

    def sample(
        self,
        spec: Specification,
        start: Float[np.ndarray, "*series k"],
        fixed: Float[np.ndarray, "*series k"],
        needs_series: bool = False,
    ) -> tuple[Sample[np.ndarray], Int[np.ndarray, " series"]]:
        """What an estimator is given, and how many of each series' rows precede its padding."""
        count = len(self.counts)
        series = None
        if needs_series:
            counts = self.counts[:, spec.hold_back - spec.model.order :]
            series = np.full((count, bucket(counts.shape[1], 512)), np.nan)
            series[:, : counts.shape[1]] = counts
        rows, filled = self.rows(spec, spec.hold_back + _ROWS_FOR_A_START if needs_series else None)
        shape = (count, spec.layout.size)
        sample = Sample(
            rows,
            series,
            default=np.full(shape, flatten(spec.model), float),
            start=np.full(shape, start, float),
            fixed=np.full(shape, fixed, float),
            persistence=np.full(count, np.nan),
            cov_type=np.full(count, float(COVARIANCES.index(spec.cov_type))),
        )
        return sample, filled

    def estimators(self, spec: Specification) -> Iterator[tuple[Estimator, Int[np.ndarray, " members"]]]:
        """Each estimator with the series that it serves. There are several only if the model has a table."""
        for layout, members in by_layout(spec, len(self.counts), lambda: np.fmax.reduce(self.counts, axis=1)):
            yield Estimator(layout, self.covariates.shape[-1], spec.method, spec.penalty), members


def in_float64(rows: Transitions) -> Transitions:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), rows)


def stepwise_groups(
    sample: Sample[np.ndarray], filled: Int[np.ndarray, " series"], members: Int[np.ndarray, " members"]
) -> Iterator[tuple[Int[np.ndarray, " group"], Sample[np.ndarray]]]:
    """Groups of members of like length, as many as NumPy should take at a time, each with its sample in float64.

    Without covariates a series' padding follows from its own length, so its result is the same in any batch.
    """
    stored_rows = sample.rows.x.shape[1]
    has_covariates = sample.rows.covariates.size > 0
    step = 2 ** np.maximum(np.frexp(filled[members])[1] - (1 if has_covariates else 4), 4)
    padded = -(-filled[members] // step) * step
    for length in sorted(set(padded.tolist())):
        alike = members[padded == length]
        index = np.arange(filled[alike].max() if has_covariates else length)
        points = len(index) if sample.series is None else sample.series.shape[1]
        at_once = max(_NUMBERS_AT_ONCE // (points * (sample.start.shape[1] + 1) ** 2), 1)
        for first in range(0, len(alike), at_once):
            group = alike[first : first + at_once]
            if len(index) <= stored_rows:
                rows = take(sample.rows, (group, slice(len(index))))
            else:
                rows = take(sample.rows, (group[:, None], np.minimum(index, stored_rows - 1)))
            # Each covariate's rows lie together in memory, which NumPy's sums over the rows need to be quick.
            rows = rows._replace(covariates=rows.covariates.mT, weight=rows.weight * (index < stored_rows))
            part = Sample(rows, *take(sample[1:], group))
            part = jax.tree.map(lambda leaf: np.ascontiguousarray(leaf, np.float64), part)
            yield group, part._replace(rows=part.rows._replace(covariates=part.rows.covariates.mT))
