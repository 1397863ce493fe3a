"""The result of fitting one series."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._analysis import bootstrap, diagnostics, hypotheses, intervals
from ..._analysis.forecasting.backtest import Backtest, backtest
from ..._analysis.forecasting.prediction import Future, Prediction, predict
from ..._analysis.forecasting.window import steps_until
from ..._analysis.hidden import HiddenSteps, SmoothedCounts
from ..._analysis.hypotheses import TestResult, one_regime_test, profile_threshold
from ..._analysis.intervals import ConfidenceRegion, reproduction_number
from ..._analysis.one_step import OneStep, Steps
from ..._analysis.record import FitRecord
from ..._analysis.status import reported_estimates
from ..._core.checks import plain_numbers
from ..._data.covariates import Covariates
from ..._models.base.process import Process
from .base import ParametricResult, record_of
from .cautions import announce_misfit
from .forecast import Forecast
from .series_result import SeriesResult, When
from .summary import Summary, summarise, title
from .updating import Update


@plain_numbers
class FitResult(SeriesResult[FitRecord], ParametricResult[FitRecord, pd.Series, float]):
    """A fitted series: its estimates, inference, diagnostics and forecasts. `gj.fit` makes one.

    A *transition* is one count together with the earlier counts that the model thins. The likelihood, the residuals
    and the scores have one term for each.
    """

    _KIND = "fit"

    def _updated(self, update: Update) -> FitRecord:
        return update.of_fit(self._record)

    def _by_parameter(self, values: Float[np.ndarray, " k"], name: str) -> pd.Series:
        return pd.Series(values, self._record.spec.names, name=name, copy=True)

    def _by_fit(self, values: float | Float[np.ndarray, ""], name: str) -> float:
        return float(values)

    @cached_property
    def _steps(self) -> Steps:
        return OneStep(self._record) if self._record.spec.engine.hidden is None else HiddenSteps(self._record)

    def _prediction(
        self, record: FitRecord, ahead: Int[np.ndarray, " steps"], exog: Float[np.ndarray, "steps columns"]
    ) -> Prediction:
        return predict(Future(record, ahead, exog))

    def _backtest(self, test: Backtest) -> pd.DataFrame:
        return backtest(self._record, test)

    def _announce_misfit(self) -> None:
        announce_misfit(self._record)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._by_parameter(
            reported_estimates(self._record.spec, self._record.panel, self._record.fits)[0], "params"
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed or on its boundary."""
        return self._by_parameter(self._record.bse, "bse")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, with any on a boundary held fixed.

        Returns:
            A square table by name, with NaN for the parameters that have no standard error.
        """
        names = self._record.spec.names
        return pd.DataFrame(self._record.estimate.covariance, names, names, copy=True)

    @property
    def nobs(self) -> int:
        """The number of transitions used."""
        return self._record.nobs

    @property
    def status(self) -> str:
        """`converged`, `boundary`, `degenerate`, `not_converged`, `too_short` or `invalid`."""
        return self._record.status

    @property
    def converged(self) -> bool:
        """Whether the status is `converged` or `boundary`."""
        return self._record.converged

    @property
    def message(self) -> str:
        """The reason for the status."""
        return self._record.message

    @property
    def misfit(self) -> str:
        """What the model misses in the data and what to try, or an empty string if the checks find nothing."""
        return self._record.misfit

    @property
    def model(self) -> Process:
        """The fitted process."""
        return self._record.model

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates and the fit's statistics, with notes on anything doubtful.

        Args:
            alpha: the intervals have the level 1 - alpha.

        Returns:
            Text, which a notebook shows as a table.

        Raises:
            ValueError: if `alpha` is not between 0 and 1.
        """
        return summarise(self._record, self.conf_int(alpha), alpha)

    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", *, replicates: int = 999, seed: int | None = 0
    ) -> pd.DataFrame:
        """A confidence interval for each parameter.

        Args:
            alpha: the intervals have the level 1 - alpha.
            method: `"wald"`, from the standard errors; `"profile"` likelihood, which is better near a boundary; or
                `"bootstrap"`, the percentiles of refits to simulated series.
            replicates: how many series the bootstrap simulates.
            seed: the seed of the random numbers; `None` gives others at each call.

        Returns:
            The columns `lower` and `upper`. A Wald interval is NaN for a parameter without a standard error.

        Raises:
            ValueError: if a profile is asked of a fit that is no converged likelihood fit of its own data.
        """
        ends = intervals.conf_int(self._record, alpha, method, replicates, seed)
        return pd.DataFrame(ends, self._record.spec.names, ["lower", "upper"])

    def conf_region(self, alpha: float = 0.05, params: Sequence[str] | None = None) -> ConfidenceRegion:
        """The simultaneous Wald region of several parameters, which is an ellipsoid.

        Args:
            alpha: the region has the level 1 - alpha.
            params: their names; by default all that were estimated.

        Returns:
            A region, whose `contains(point)` tests a point.

        Raises:
            ValueError: if one of the parameters has no standard error.
        """
        return intervals.conf_region(self._record, alpha, params)

    def bootstrap(self, replicates: int = 999, seed: int | None = 0) -> pd.DataFrame:
        """Simulate series like this one from the fitted model, and refit each.

        Args:
            replicates: how many series.
            seed: the seed of the random numbers; `None` gives others at each call.

        Returns:
            The estimates, a row for each series. Refits that fail are left out, with a warning.

        Raises:
            ValueError: if the fit has no valid model, or its parameters come from other data.
        """
        return pd.DataFrame(bootstrap.estimates(self._record, replicates, seed), columns=self._record.spec.names)

    def wald_test(self, hypothesis: Mapping[str, float]) -> TestResult:
        """Test the values of parameters by their standard errors, allowing for any that lie on a boundary.

        Args:
            hypothesis: the values by name, such as `{"dispersion": 0}`.

        Returns:
            The `statistic` and its `pvalue`.

        Raises:
            ValueError: if a name is unknown or fixed, or a standard error that the test needs is missing.
        """
        return hypotheses.wald_test(self._record, hypothesis)

    def lr_test(
        self, hypothesis: "Mapping[str, float] | FitResult", *, replicates: int | None = None, seed: int | None = 0
    ) -> TestResult:
        """Test a restriction by the likelihood ratio, allowing for values that lie on a boundary.

        Args:
            hypothesis: values by name, such as `{"dispersion": 0}`, or the fit of a smaller model to the same sample.
            replicates: if given, the p-value comes from a parametric bootstrap of this size.
            seed: the seed of the random numbers; `None` gives others at each call.

        Returns:
            The `statistic` and its `pvalue`.

        Raises:
            ValueError: if this is no converged likelihood fit of its own data, or the other fit is not nested in it.
        """
        null = record_of(hypothesis) if isinstance(hypothesis, FitResult) else hypothesis
        return hypotheses.lr_test(self._record, null, replicates, seed)

    def reproduction_number(self, alpha: float = 0.05) -> pd.DataFrame:
        """How many later counts one count gives rise to directly. Above 1, an epidemic grows.

        It is the sum of the alphas, and with feedback that over 1 less the sum of the betas.

        Args:
            alpha: the interval has the level 1 - alpha.

        Returns:
            The `estimate`, its `se`, and the `lower` and `upper` end of an interval on the log scale. There is one row,
            or one for each time if alpha follows a season or covariates.

        Raises:
            ValueError: unless the process is GINAR, or INGARCH with the identity link.
        """
        return reproduction_number(self._record, alpha)

    def threshold_profile(self) -> pd.DataFrame:
        """The fit at each threshold that was tried.

        Returns:
            A row for each, with its `llf` (or another method's `criterion`), the other estimates and the status.

        Raises:
            ValueError: unless the fit estimated a threshold on its own data.
        """
        return profile_threshold(self._record)

    def threshold_test(self, replicates: int = 199, seed: int | None = 0) -> TestResult:
        """Test that there is no threshold, by a bootstrap of the likelihood ratio from a fit with one regime.

        Args:
            replicates: how many series to simulate.
            seed: the seed of the random numbers; `None` gives others at each call.

        Returns:
            The `statistic` and its `pvalue`.

        Raises:
            ValueError: unless this is a converged likelihood fit of a threshold process to its own data.
        """
        return one_regime_test(self._record, replicates, seed)

    def component_residuals(self) -> pd.DataFrame:
        """Split the raw residual into the part of each lag and that of the innovation.

        Returns:
            A column for each part. A row adds up to `resid`.

        Raises:
            ValueError: if the fit has no valid model.
        """
        if self._record.spec.engine.hidden is not None:
            raise ValueError("with hidden counts a residual has no components")
        return diagnostics.component_residuals(OneStep(self._record))

    def hidden_counts(self, pool: bool = False) -> Forecast:
        """The distribution of the true count at each time, given all that was seen before and after it.

        Args:
            pool: for `inarma`, give that of the hidden pool instead.

        Returns:
            A `Forecast` on the series' own times. A count that was fully seen has probability 1.

        Raises:
            ValueError: unless the fit sums over hidden counts.

        Examples:
            >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, float("nan"), 5, 3, 2, 2, 4, 5, 7, 4, 3]
            >>> gj.fit(y, missing="integrate").hidden_counts().conf_int().loc[10].tolist()
            [2, 7]
        """
        return Forecast(SmoothedCounts.of(self._record, pool))

    def get_forecast(
        self,
        steps: When = 1,
        exog: object = None,
        *,
        thinning_exog: object = None,
        offset: object = None,
        exposure: object = None,
        method: str = "exact",
        replicates: int | None = None,
        seed: int | None = 0,
        true_counts: bool = False,
    ) -> Forecast:
        """The distribution of each future count. If the model misses the data, a warning says so.

        Args:
            steps: how many, up to 1,000; or the last time to forecast.
            exog: the fit's covariates for each step. A dated table is matched by date, and may have spare rows.
            thinning_exog: the same, if the fit had them.
            offset: the same.
            exposure: the same.
            method: `"exact"`, which falls back on simulation where it must and says so in the forecast's `note`;
                `"simulation"`; or `"bootstrap"`, the exact distribution averaged over refits, which
                carries the uncertainty of the parameters.
            replicates: the paths of a simulation (10,000), or the refits of the bootstrap (999).
            seed: the seed of the random numbers; `None` gives others at each call.
            true_counts: with `reporting`, forecast the true counts, and not those that will be seen.

        Returns:
            A `Forecast`.

        Raises:
            ValueError: if the fit has no valid model, or a future covariate is missing.

        Examples:
            >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
            >>> gj.fit(y).get_forecast(2).conf_int()
                lower  upper
            20      1      6
            21      1      7
        """
        covariates = Covariates(exog, thinning_exog, offset, exposure)
        future = Future.of(self._record, steps_until(self._record, steps), covariates, true_counts)
        prediction = predict(future, method, replicates, seed)
        announce_misfit(self._record)
        return Forecast(prediction)

    def simulate(
        self, steps: int, paths: int = 1, exog: object = None, *, seed: int | None = 0, **covariates: Any
    ) -> pd.DataFrame:
        """Draw possible continuations of the series.

        Args:
            steps: how long each is.
            paths: how many.
            exog: a row of the fit's covariates for each step.
            seed: the seed of the random numbers; `None` gives others at each call.
            **covariates: `thinning_exog`, `offset` and `exposure`, if the fit had them.

        Returns:
            A column for each path, on the continued index.

        Raises:
            ValueError: if the fit has no valid model, or a future covariate is missing.
        """
        future = Future.of(self._record, steps, Covariates(exog, **covariates))
        return pd.DataFrame(future.paths(paths, seed).T, future.index)

    def __repr__(self) -> str:
        return f"<FitResult {title(self._record.spec)}; {self._record.spec.method}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
