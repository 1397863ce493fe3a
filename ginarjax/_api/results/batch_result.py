"""The result of fitting a panel."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._analysis.forecasting.batch_prediction import steps_ahead, summarise_batch
from ..._analysis.record import BatchRecord, standard_errors
from ..._analysis.status import explain, explosive, reported_estimates, status_of
from ..._data import future
from ..._data.matching import LongNames
from ..._fit.methods.estimate import Outcome
from .base import ParametricResult
from .fit_result import FitResult
from .panel_result import ForecastRequest, PanelResult, long_table
from .summary import as_html, title
from .updating import Update


class BatchResult(PanelResult[BatchRecord, FitResult], ParametricResult[BatchRecord, pd.DataFrame, pd.Series]):
    """The fits of a panel, a row for each series in the order given. `gj.fit_batch` makes one."""

    _KIND = "batch"

    def _updated(self, update: Update) -> BatchRecord:
        return update.of_batch(self._record)

    def _by_parameter(self, values: Float[np.ndarray, "series k"], name: str) -> pd.DataFrame:
        return pd.DataFrame(values, self._ids, self._record.spec.names, copy=True)

    def _by_fit(self, values: object, name: str) -> pd.Series:
        return pd.Series(values, self._ids, name=name, copy=True)

    @property
    def _long_names(self) -> LongNames:
        return self._record.long_names

    def _member(self, position: int) -> FitResult:
        return member_result(self._record, position)

    def _forecast(self, request: ForecastRequest) -> tuple[pd.DataFrame, dict[int, str]]:
        return batch_forecast(self._record, request)

    def _misfits_to_announce(self) -> dict[int, str]:
        return self._record.misfits

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, a column for each parameter."""
        return self._by_parameter(
            reported_estimates(self._record.spec, self._record.panel, self._record.fits), "params"
        )

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors; NaN for a parameter that is fixed or on its boundary."""
        return self._by_parameter(standard_errors(self._record.fits.estimate.covariance), "bse")

    @property
    def nobs(self) -> pd.Series:
        """The number of transitions used."""
        return self._by_fit(self._record.fits.nobs, "nobs")

    @property
    def status(self) -> pd.Series:
        """`converged`, `boundary`, `degenerate`, `not_converged`, `too_short` or `invalid`."""
        return self._by_fit(status_of(self._record.fits.estimate.outcome), "status")

    @property
    def converged(self) -> pd.Series:
        """Whether the status is `converged` or `boundary`."""
        return self._by_fit(self._record.fits.estimate.outcome <= Outcome.BOUNDARY, "converged")

    @property
    def message(self) -> pd.Series:
        """The reason for each status."""
        messages = np.full(len(self), "", dtype=object)
        for i in np.flatnonzero(self._record.fits.estimate.outcome != Outcome.CONVERGED).tolist():
            messages[i] = explain(self._record.spec, self._record.fits, i)
        for i, text in explosive(self._record.spec, self._record.panel, self._record.fits).items():
            messages[i] = f"{messages[i]}; {text}".removeprefix("; ")
        return self._by_fit(messages, "message")

    @property
    def misfit(self) -> pd.Series:
        """What the model misses in each series and what to try, or an empty string if the checks find nothing."""
        misfits = self._record.misfits
        texts = np.full(len(self), "", dtype=object)
        texts[list(misfits)] = list(misfits.values())
        return self._by_fit(texts, "misfit")

    def to_frame(self) -> pd.DataFrame:
        """The fits as one table.

        Returns:
            A row for each series: its status, estimates, standard errors (`*_se`), criteria, message and misfit.
        """
        parts = [self.status, self.params, self.bse.add_suffix("_se"), self.llf, self.aic, self.bic, self.nobs]
        table = pd.concat([part.reset_index(drop=True) for part in (*parts, self.message, self.misfit)], axis=1)
        return table.set_axis(self._ids if self._ids.nlevels > 1 else self._ids.rename(self._long_names.id_col))

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.status.value_counts().items())
        return f"<BatchResult {title(self._record.spec)}; {len(self):,} series: {counts}>"

    def _repr_html_(self) -> str:
        return as_html(repr(self).strip("<>").removeprefix("BatchResult "), self.to_frame())


def member_result(batch: BatchRecord, position: int) -> FitResult:
    """The fit of one series, or a ValueError that says why it has none."""
    fit = batch.member(position)
    if fit.refused:
        raise ValueError(fit.message)
    return FitResult(fit)


def batch_forecast(
    batch: BatchRecord, request: ForecastRequest, members: Int[np.ndarray, " members"] | None = None
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The long table for all series or for `members`, and why any has no forecast, by its position among those."""
    ahead = steps_ahead(batch, request.steps)
    exog = future.panel_covariates(batch.panel, ahead, request.covariates, batch.long_names)
    if members is not None:
        batch = batch.select(members)
        ahead = ahead[members]
        exog = exog[members]
    quantiles, failures, note = summarise_batch(
        batch, ahead, exog, request.quantiles, request.total, request.true_counts
    )
    return long_table(batch, ahead, quantiles, bool(failures), note), failures
