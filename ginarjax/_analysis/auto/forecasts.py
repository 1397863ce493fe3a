"""The mixture's forecasts of one series or of a panel, and its backtest."""

import dataclasses
from functools import cached_property, reduce
from typing import NoReturn, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.compile.executor import stepwise
from ..._core.compile.progress import progress_bar, show_elapsed, shown_if
from ..._core.compile.threads import in_parallel
from ..._data.panel import Panel
from ..._models.base.simulation import PATHS
from ..._models.laws.pmfs import Pmfs
from ..forecasting.backtest import Backtest, backtest_series
from ..forecasting.batch_prediction import Summaries, Summarised, SummaryColumns
from ..forecasting.predictive import PredictionBase, require_finite_covariates
from ..forecasting.sampling import Seed
from .fitting import base_record, fit_candidates
from .future import Future, future_of
from .record import AutoRecord


@dataclasses.dataclass(frozen=True, eq=False)
class MixturePrediction(PredictionBase):
    """The mixture's forecast of one series."""

    future: Future

    @classmethod
    def of(
        cls,
        record: AutoRecord,
        exog: Float[np.ndarray, "steps columns"],
        simulated: bool = False,
        count: int = PATHS,
        seed: Seed = 0,
    ) -> "MixturePrediction":
        """The last three arguments are those of `Future`. The seed must not be None."""
        prediction = cls(future_of(record, record.current_weights, exog[None], simulated, count, cast(int, seed)))
        if not np.isfinite(exog).all():
            require_finite_covariates(exog, record.panel.columns.names, prediction.index)
        return prediction

    @property
    def fit(self) -> AutoRecord:
        return self.future.record

    @cached_property
    def index(self) -> pd.Index:
        return self.fit.panel.future(self.future.exog.shape[1])

    @cached_property
    def table(self) -> Pmfs:
        with show_elapsed("Forecasting"), stepwise():
            ((_, table),) = self.future.tables(self.total)
        return table.part(0).trimmed()

    def slopes(self, support: Int[np.ndarray, " counts"]) -> NoReturn:
        raise ValueError("a mixture of candidates has no derivatives in the parameters")

    def paths(self, count: int) -> Int[np.ndarray, "paths steps"]:
        """Simulated continuations of the series."""
        with stepwise():
            return self.future.paths(count)


def _no_provenance() -> Pmfs:
    """A table of one cell, which serves only to gather the `note` of others."""
    return Pmfs.of(np.ones(1), np.zeros(()))


def _with_provenance(provenance: Pmfs, table: Pmfs) -> Pmfs:
    """`provenance`, also marked as simulated or as matched by its moments if `table` is."""
    return provenance._replace(paths=table.paths or provenance.paths, matched=table.matched or provenance.matched)


def summarise_mixture(
    record: AutoRecord, exog: Float[np.ndarray, "series steps columns"], summaries: Summaries, total: bool = False
) -> Summarised:
    """The summaries of the mixture's forecast of every series."""
    series, steps = exog.shape[:2]
    columns = SummaryColumns(summaries, series, steps)
    weights = record.current_weights
    lacks_covariates = ~np.isfinite(exog).all(axis=(1, 2))
    reasons = dict.fromkeys(np.flatnonzero(lacks_covariates).tolist(), "a future covariate is not finite")
    reasons |= {i: record.note_on(i) for i in np.flatnonzero(~weights.any(axis=1)).tolist()}
    parts = []
    for part in record.parts():
        part = part[~np.isin(part, list(reasons))]
        # A recursion for the variances takes steps**2 numbers for each series. A piece holds about 2**22 at most.
        parts += [piece for piece in np.array_split(part, len(part) * steps**2 // 2**22 + 1) if len(piece)]

    def summarise(part: np.ndarray) -> Pmfs:
        """Fill in these series, and return a table of one cell that has the note of their forecasts."""
        provenance = _no_provenance()
        try:
            for members, table in future_of(record.select(part), weights[part], exog[part]).tables(total):
                provenance = _with_provenance(provenance, table)
                columns.fill(part[members], table)
        except ValueError as error:
            # Halving the part finds the series at fault, and saves the others.
            if len(part) > 1:
                return reduce(Pmfs.plus, map(summarise, np.array_split(part, 2)))
            reasons[int(part[0])] = str(error)
        return provenance

    provenances = []
    with progress_bar(series, "series") as bar:
        for part, provenance in zip(parts, in_parallel(summarise, parts), strict=True):
            provenances.append(provenance)
            bar.update(len(part))
    return columns.arrays, reasons, reduce(Pmfs.plus, provenances).note if provenances else ""


def mixture_backtest(record: AutoRecord, test: Backtest) -> pd.DataFrame:
    """The backtest of one series, whose candidates and weights are estimated anew at each origin."""

    def refit(panel: Panel, exog: np.ndarray, summaries: Summaries) -> tuple[Summarised, np.ndarray]:
        columns = SummaryColumns(summaries, *exog.shape[:2])
        reasons = {}
        provenance = _no_provenance()

        def at_origin(i: int) -> tuple[Pmfs | str, int]:
            # Series i is the history up to origin i. Fitted as a panel, it would learn its future from longer ones.
            refitted = fit_candidates(base_record(panel.select([i]), record.season, record.base.long_names))
            outcome = refitted.base.fits.estimate.outcome[0]
            if not refitted.weights.any():
                return refitted.note_on(0), outcome
            try:
                return MixturePrediction.of(refitted, exog[i]).table, outcome
            except ValueError as error:
                return str(error), outcome

        outcomes = np.zeros(len(panel), int)
        with progress_bar(len(panel), "origins") as bar:
            for i in range(len(panel)):
                with shown_if(False):
                    table, outcomes[i] = at_origin(i)
                if isinstance(table, str):
                    reasons[i] = table
                else:
                    columns.fill(np.array([i]), table.part(None))
                    provenance = _with_provenance(provenance, table)
                bar.update()
        return (columns.arrays, reasons, provenance.note), outcomes

    return backtest_series(record.panel, test, refit)
