"""The results of `auto`, for one series and for a panel."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._analysis.auto import forecasts
from ..._analysis.auto.forecasts import MixturePrediction
from ..._analysis.auto.one_step import MixtureSteps
from ..._analysis.auto.record import AutoRecord
from ..._analysis.forecasting.backtest import Backtest
from ..._analysis.forecasting.sampling import check_paths
from ..._analysis.forecasting.window import steps_until
from ..._analysis.one_step import Steps
from ..._analysis.status import status_of
from ..._core.checks import check_choice, check_whole, plain_numbers
from ..._core.limits import MOST_STEPS
from ..._data import future
from ..._data.covariates import Covariates
from ..._data.future import series_covariates
from ..._data.matching import LongNames
from ..._models.base.covariates import Season
from ..._models.base.simulation import PATHS
from .base import without_argument
from .forecast import Forecast
from .panel_result import ForecastRequest, PanelResult, long_table
from .series_result import SeriesResult, When
from .summary import Summary, as_html, laid_out, number, sentence, series_name, title_of
from .updating import Update


def candidate_table(record: AutoRecord) -> pd.DataFrame:
    """A row for each series and candidate, with the heaviest of each series first."""
    series, count = record.weights.shape
    verdicts = [candidate.verdict(i) for i in range(series) for candidate in record.candidates]
    sizes = np.reshape([candidate.size for candidate in record.candidates], (count, series)).T
    table = pd.DataFrame(
        {
            "candidate": [candidate.label for candidate in record.candidates] * series,
            "weight": record.weights.ravel(),
            "current_weight": record.current_weights.ravel(),
            "log_score": np.where(record.weights > 0, record.scores, np.nan).ravel(),
            "parameters": np.where(record.weights > 0, sizes, np.nan).ravel(),
            "status": [status for status, _ in verdicts],
            "message": [message for _, message in verdicts],
        }
    )
    order = np.argsort(-record.weights, axis=1, kind="stable") + count * np.arange(series)[:, None]
    return table.iloc[order.ravel()].reset_index(drop=True)


@without_argument("fit_kwargs", "apply", "append")
@plain_numbers
class AutoResult(SeriesResult[AutoRecord]):
    """A weighted mixture of models for one series. `gj.auto` makes one."""

    _KIND = "auto"

    def _updated(self, update: Update) -> AutoRecord:
        return update.of_auto(self._record, is_panel=False)

    @cached_property
    def _steps(self) -> Steps:
        return MixtureSteps(self._record)

    def _prediction(
        self, record: AutoRecord, ahead: Int[np.ndarray, " steps"], exog: Float[np.ndarray, "steps columns"]
    ) -> MixturePrediction:
        return MixturePrediction.of(record, exog)

    def _backtest(self, test: Backtest) -> pd.DataFrame:
        return forecasts.mixture_backtest(self._record, test)

    def _future(self, steps: int, covariates: Covariates, seed: int | None, **options: Any) -> MixturePrediction:
        # The forecast from the last count. The `options` say whether to simulate it, and with how many paths.
        check_whole("steps", steps, 1, MOST_STEPS)
        exog = series_covariates(self._record.panel, np.arange(steps), covariates)
        return MixturePrediction.of(self._record, exog, seed=np.random.SeedSequence(seed).entropy, **options)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, with its `weight`, `status` and the `message` that says why one is not used.

        The `current_weight` has also followed the latest counts, and is what a forecast uses. The `log_score` is the
        candidate's mean on the counts fitted, and `parameters` is how many it is worth after any shrinking.
        """
        return candidate_table(self._record)

    @property
    def season(self) -> Season:
        """The length of the cycle as given or inferred, or a tuple of several in rising order."""
        return self._record.season

    @property
    def message(self) -> str:
        """How the season was chosen, and any notes on the counts, such as wild ones or a shift of level."""
        return self._record.message

    @property
    def nobs(self) -> int:
        """The number of counts that have a one-step forecast."""
        return len(self._steps.times)

    def summary(self) -> Summary:
        """The candidates and their weights, with notes on anything doubtful.

        Returns:
            Text, which a notebook shows as a table.
        """
        record = self._record
        table = self.table.set_index("candidate").rename_axis(None)
        facts = {
            "Series": series_name(record.panel.ids[0]),
            "Counts": f"{self.nobs:,} of {len(record.counts):,} points",
            "Log score": number(-self._steps.log_prob.mean()),
            "95% coverage": f"{self.coverage():.1%}",
        }
        notes = [sentence(text) for text in (record.remark, record.note_on(0)) if text]
        unused = table[table["weight"] == 0]
        if len(unused):
            notes.append("These candidates are not used.")
        notes += [f"{'; '.join(rows.index)}: {reason}." for reason, rows in unused.groupby("message", sort=False)]
        shown = table.loc[table["weight"] > 0, ["weight", "current_weight", "log_score"]].map(number)
        return laid_out(title_of(record), facts, shown, notes)

    def get_forecast(
        self,
        steps: When = 1,
        exog: object = None,
        *,
        offset: object = None,
        exposure: object = None,
        method: str = "moments",
        replicates: int | None = None,
        seed: int | None = 0,
    ) -> Forecast:
        """The distribution of each future count.

        Args:
            steps: how many, up to 1,000; or the last time to forecast.
            exog: the covariates for each step, as for `FitResult.get_forecast`.
            offset: the same.
            exposure: the same.
            method: with `"moments"` smoothing's part is exact. After the first step a fitted process, like a running
                total, is a negative binomial with its mean and variance where that is near enough, and is otherwise
                simulated. `"simulation"` takes all from simulated paths. The forecast's `note` says what was done.
            replicates: the paths of a simulation (10,000).
            seed: the seed of the random numbers; `None` gives others at each call.

        Returns:
            A `Forecast`.

        Raises:
            ValueError: if a future covariate is missing.
        """
        check_choice("method", method, ("moments", "simulation"))
        paths = PATHS if replicates is None else replicates
        steps = steps_until(self._record, steps)
        check_paths("replicates", paths, steps if method == "simulation" else 1)
        covariates = Covariates(exog, None, offset, exposure)
        prediction = self._future(steps, covariates, seed, simulated=method == "simulation", count=paths)
        # Computing it now raises any error at the call that caused it.
        _ = prediction.table
        return Forecast(prediction)

    def simulate(
        self, steps: int, paths: int = 1, exog: object = None, *, seed: int | None = 0, **covariates: Any
    ) -> pd.DataFrame:
        """Draw possible continuations of the series.

        Each step has the distribution of `get_forecast`, and the steps are correlated as the past errors were.

        Args:
            steps: as for `FitResult.simulate`.
            paths: the same.
            exog: the same.
            seed: the same.
            **covariates: `offset` and `exposure`, if the fit had them.

        Returns:
            A column for each path, on the continued index.
        """
        future = self._future(steps, Covariates(exog, **covariates), seed)
        check_paths("paths", paths, len(future.index))
        return pd.DataFrame(future.paths(paths).T, future.index)

    def __repr__(self) -> str:
        return f"<AutoResult {title_of(self._record)}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@without_argument("fit_kwargs", "apply", "append")
@without_argument("true_counts", "forecast")
class AutoBatchResult(PanelResult[AutoRecord, AutoResult]):
    """A weighted mixture of models for each series of a panel. `gj.auto` makes one."""

    _KIND = "auto_batch"

    def _updated(self, update: Update) -> AutoRecord:
        return update.of_auto(self._record, is_panel=True)

    @property
    def _long_names(self) -> LongNames:
        return self._record.base.long_names

    def _member(self, position: int) -> AutoResult:
        record = self._record.member(position)
        if not record.weights.any():
            raise ValueError(record.note_on(0))
        return AutoResult(record)

    def _forecast(self, request: ForecastRequest) -> tuple[pd.DataFrame, dict[int, str]]:
        record = self._record
        ahead = np.tile(np.arange(request.steps), (len(self), 1))
        exog = future.panel_covariates(record.panel, ahead, request.covariates, self._long_names)
        quantiles, failures, note = forecasts.summarise_mixture(record, exog, request.quantiles, request.total)
        return long_table(record.base, ahead, quantiles, bool(failures), note), failures

    @property
    def table(self) -> pd.DataFrame:
        """The rows of each series' `AutoResult.table`, with its name first."""
        table = candidate_table(self._record)
        table.insert(0, self._long_names.id_col, self._ids.to_flat_index().repeat(len(self._record.candidates)))
        return table

    @property
    def season(self) -> Season:
        """The length of the cycle as given or inferred, or a tuple of several in rising order."""
        return self._record.season

    @property
    def status(self) -> pd.Series:
        """`converged` for a series that has a forecast, and otherwise `invalid`."""
        return pd.Series(status_of(self._record.base.fits.estimate.outcome), self._ids, name="status")

    @property
    def message(self) -> pd.Series:
        """Why a series is invalid, or the notes on its counts, as in `AutoResult.message`."""
        return pd.Series([self._record.note_on(i) for i in range(len(self))], self._ids, name="message")

    def __repr__(self) -> str:
        count = (self.status != "converged").sum()
        invalid = f", {count:,} invalid" if count else ""
        return f"<AutoBatchResult {title_of(self._record)}; {len(self):,} series{invalid}>"

    def _repr_html_(self) -> str:
        return as_html(repr(self).strip("<>").removeprefix("AutoBatchResult "), self.table)
