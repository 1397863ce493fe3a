"""The result of fitting the series of a panel together."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from typing_extensions import override

from ..._analysis.forecasting import joint_forecast
from ..._analysis.forecasting.backtest import Backtest, joint_backtest
from ..._analysis.forecasting.batch_prediction import summarise_batch
from ..._analysis.forecasting.joint_forecast import JointFuture, JointPrediction
from ..._analysis.forecasting.prediction import Future, predict
from ..._analysis.forecasting.sampling import check_paths
from ..._analysis.intervals import normal_quantile
from ..._analysis.joint_record import JointRecord
from ..._analysis.record import standard_errors
from ..._analysis.status import status_of
from ..._core.checks import check_choice, check_whole, plain_numbers
from ..._core.limits import MOST_STEPS
from ..._data import future
from ..._data.covariates import Covariates
from ..._data.matching import LongNames
from ..._data.neighbours import (
    by_series,
    constant_neighbour_exog,
    neighbour_place,
    series_offsets,
    without_neighbour_exog,
)
from ..._data.notices import warn
from ..._data.panel import Panel
from ..._fit.methods.estimate import Outcome
from .base import ParametricResult, without_argument
from .batch_result import BatchResult
from .fit_result import FitResult
from .forecast import Forecast
from .panel_result import ForecastRequest, PanelResult, long_table, position_of
from .summary import Summary, estimates_table, laid_out, number, sentence, title
from .updating import Update, constant_offsets, given_offsets, without_offset

#: The parameters that a summary shows.
_MOST_SHOWN = 30


def _future_exog(joint: JointRecord, steps: int, covariates: Covariates) -> Float[np.ndarray, "series steps columns"]:
    """The future covariates. Any that were one number for each series go on, unless they are given anew."""
    check_whole("steps", steps, 1, MOST_STEPS)
    panel = joint.panel
    covariates = covariates._replace(neighbour_exog=by_series(covariates.neighbour_exog, panel.ids))
    constants = constant_neighbour_exog(panel, covariates.neighbour_exog, steps)
    if constants is None:
        return _with_future_offsets(joint, panel, steps, covariates)
    exog = _with_future_offsets(joint, without_neighbour_exog(panel), steps, covariates._replace(neighbour_exog=None))
    before, after = np.split(exog, [neighbour_place(panel.columns).start], axis=-1)
    return np.concatenate([before, constants.to_numpy()[:, None].repeat(steps, axis=1), after], axis=-1)


def _with_future_offsets(
    joint: JointRecord, panel: Panel, steps: int, covariates: Covariates
) -> Float[np.ndarray, "series steps columns"]:
    """The future values of the columns that `panel` names."""
    ahead = np.tile(np.arange(steps), (len(panel), 1))
    offsets = [series_offsets(value, panel.ids, steps, name) for name, value in given_offsets(covariates).items()]
    offsets = offsets or [constant_offsets(panel)]
    constants = [offset for offset in offsets if offset is not None]
    if not panel.columns.offset or len(constants) < len(offsets):
        return future.panel_covariates(panel, ahead, covariates, joint.long_names)
    others = covariates._replace(offset=None, exposure=None)
    exog = future.panel_covariates(without_offset(panel), ahead, others, joint.long_names)
    return np.concatenate([exog, np.sum(constants, axis=0)[:, None, None].repeat(steps, axis=1)], axis=-1)


def _future(joint: JointRecord, steps: int, covariates: Covariates, paths: int | None, seed: int | None) -> JointFuture:
    """The future of all series together, with a warning if the fit is explosive."""
    if paths is not None:
        check_whole("steps", steps, 1, MOST_STEPS)
        check_paths("paths", paths, len(joint.panel) * steps)
    if joint.spectral_radius > 1 + 1e-6:
        warn(
            "the forecast may mislead far ahead, because the fit is explosive, with a spectral radius of "
            f"{joint.spectral_radius:.4g}"
        )
    return JointFuture(joint, _future_exog(joint, steps, covariates), paths, seed)


def _positions(ids: pd.Index, series: Iterable[Hashable] | None) -> Int[np.ndarray, " members"]:
    """The positions of the named series in rising order, or of all."""
    if series is None:
        return np.arange(len(ids))
    names = [series] if isinstance(series, str) or not isinstance(series, Iterable) else list(series)
    if not names:
        raise ValueError("series needs at least one name")
    return np.unique([position_of(ids, name) for name in names])


def _notes_on_options(joint: JointRecord) -> list[str]:
    """What a summary says of random effects and of a common shock."""
    notes = []
    if joint.model.random.any():
        described = zip(joint.random_names, joint.variances, joint.model.effects.scale_names, strict=True)
        variances = "; ".join(f"{name} {variance:.3g} ({scale} scale)" for name, variance, scale in described)
        notes += [
            f"The variances of the random effects: {variances}.",
            "AIC and BIC do not apply: the effects are shrunk, so they cannot be counted as parameters, and the "
            "log-likelihood is that given them. Compare models by their scores on later counts.",
        ]
    if joint.loadings is not None:
        correlation = (joint.loadings.sum() ** 2 - joint.loadings @ joint.loadings) / math.perm(len(joint.loadings), 2)
        notes.append(f"The common shock gives two series' residuals a mean correlation of {correlation:.2f}.")
    return notes


class _CoupledResult(FitResult):
    """One series, whose future depends on the others'. Future covariates are those of the whole panel."""

    def __init__(self, joint: JointRecord, position: int) -> None:
        super().__init__(joint.local.member(position))
        self._joint = joint
        self._position = position

    @override
    def get_forecast(
        self,
        steps: Any = 1,  # Only a number is taken here, and a time is refused.
        exog: object = None,
        *,
        method: str = "exact",
        replicates: int | None = None,
        seed: int | None = 0,
        **covariates: Any,
    ) -> Forecast:
        check_choice("method for coupled series", method, ["exact"])
        joint_future = _future(self._joint, steps, Covariates(exog, **covariates), replicates, seed)
        return Forecast(JointPrediction(joint_future, np.array([self._position])))

    @override
    def simulate(
        self, steps: int, paths: int = 1, exog: object = None, *, seed: int | None = 0, **covariates: Any
    ) -> pd.DataFrame:
        joint_future = _future(self._joint, steps, Covariates(exog, **covariates), paths, seed)
        return pd.DataFrame(joint_future.paths[self._position].T.astype(np.int64), self._record.panel.future(steps))


@without_argument("fit_kwargs", "apply", "append")
@without_argument("true_counts", "forecast")
@plain_numbers
class JointResult(PanelResult[JointRecord, FitResult], ParametricResult[JointRecord, pd.Series, float]):
    """One model of all series of a panel. `gj.fit_joint` makes one."""

    _KIND = "joint"

    def _updated(self, update: Update) -> JointRecord:
        return update.of_joint(self._record)

    def _by_parameter(self, values: Float[np.ndarray, " k"], name: str) -> pd.Series:
        return pd.Series(values, self._record.names, name=name, copy=True)

    def _by_fit(self, values: float | Float[np.ndarray, ""], name: str) -> float:
        return float(values)

    @property
    def _long_names(self) -> LongNames:
        return self._record.long_names

    def _member(self, position: int) -> FitResult:
        joint = self._record
        return _CoupledResult(joint, position) if joint.coupling.lags else FitResult(joint.local.member(position))

    def _forecast(self, request: ForecastRequest) -> tuple[pd.DataFrame, dict[int, str]]:
        joint = self._record
        ahead = np.tile(np.arange(request.steps), (len(self), 1))
        failures: dict[int, str] = {}
        if joint.coupling.lags:
            joint_future = _future(joint, request.steps, request.covariates, paths=None, seed=0)
            quantiles, note = joint_forecast.summarise_joint(joint_future, request.quantiles, request.total)
        else:
            exog = _future_exog(joint, request.steps, request.covariates)
            quantiles, failures, note = summarise_batch(joint.local, ahead, exog, request.quantiles, request.total)
        return long_table(joint.local, ahead, quantiles, bool(failures), note), failures

    @property
    def params(self) -> pd.Series:
        """The estimates. One that is a series' own has that name after it, as in `const[north]`."""
        return self._by_parameter(self._record.fits.estimate.theta[self._record.places], "params")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed or on its boundary."""
        return self._by_parameter(standard_errors(self._record.fits.estimate.covariance)[self._record.places], "bse")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns:
            A square table by name, with NaN for the parameters that have no standard error.

        Raises:
            ValueError: if there are more than 5,000 parameters.
        """
        return pd.DataFrame(self._record.covariance(), self._record.names, self._record.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals.

        Args:
            alpha: they have the level 1 - alpha.

        Returns:
            The columns `lower` and `upper`.
        """
        half_width = normal_quantile(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    @property
    def nobs(self) -> int:
        """The number of transitions used, in all series."""
        return int(self._record.fits.nobs.sum())

    @property
    def status(self) -> str:
        """`converged`, `boundary`, `degenerate` or `not_converged`."""
        return status_of(self._record.outcome)

    @property
    def converged(self) -> bool:
        """Whether the status is `converged` or `boundary`."""
        return self._record.outcome <= Outcome.BOUNDARY

    @property
    def message(self) -> str:
        """The reason for the status, whether the fit is explosive, and whether its residuals move together."""
        return self._record.message

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each series' random effects: a column for each parameter, and then their standard errors, as `const.se`.

        An effect is added to the parameter if that has no bounds, to its log if it has one, and else to its log odds.
        """
        joint = self._record
        estimate = joint.fits.estimate
        effects = slice(len(joint.model.random), None)
        values = np.hstack([estimate.theta[:, effects], standard_errors(estimate.covariance)[:, effects]])
        return pd.DataFrame(values, self._ids, [*joint.random_names, *(f"{name}.se" for name in joint.random_names)])

    @property
    def random_variances(self) -> pd.Series:
        """The variance of the effects on each random parameter."""
        return pd.Series(self._record.variances, self._record.random_names, name="random_variances", copy=True)

    @property
    def misfit(self) -> pd.Series:
        """What the model misses in each series, as for a batch."""
        return BatchResult(self._record.local).misfit

    @property
    def spectral_radius(self) -> float:
        """The spectral radius of the matrix of all rates of carrying over; NaN under the log link.

        Below 1 the panel is stationary.
        """
        return self._record.spectral_radius

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates and the fit's statistics.

        Args:
            alpha: the intervals have the level 1 - alpha.

        Returns:
            Text, which a notebook shows as a table. It has the first 30 parameters.
        """
        coupling = self._record.coupling
        facts = {
            "Series": f"{len(self):,}",
            "Transitions": f"{self.nobs:,}",
            "Coupling": "free"
            if coupling.is_free
            else "power law"
            if coupling.decays
            else "neighbours"
            if coupling.lags
            else "none",
            "Log-likelihood": number(self.llf),
            "Covariance": coupling.spec.cov_type + ", by time" * self._record.model.common_shock,
            "AIC": number(self.aic),
            "Status": self.status,
            "BIC": number(self.bic),
        }
        marks = self._record.fits.estimate.marks[self._record.places]
        table = estimates_table(self.params.to_numpy(), self.bse.to_numpy(), marks, self.conf_int(alpha), alpha)
        notes = [sentence(self.message)] if self.message else []
        notes += _notes_on_options(self._record)
        if len(table) > _MOST_SHOWN:
            notes.append(f"{len(table) - _MOST_SHOWN:,} more parameters are in params.")
        return laid_out(f"Joint {title(coupling.spec)}", facts, table.iloc[:_MOST_SHOWN], notes)

    def components(self) -> pd.DataFrame:
        """Split each fitted mean into what arrives anew, what the series carries over, and what its neighbours send.

        Returns:
            A long table with the count and the columns `endemic`, `own` and `neighbours`, which add up to the mean. Any
            feedback is part of `own`. They are NaN where no transition was used.

        Raises:
            ValueError: if the mean is not linear in the past.
        """
        return self._record.components()

    def get_forecast(
        self,
        steps: int = 1,
        exog: object = None,
        *,
        series: Iterable[Hashable] | None = None,
        replicates: int | None = None,
        seed: int | None = 0,
        **covariates: Any,
    ) -> Forecast:
        """The distribution of the sum of some series, at each future time.

        Args:
            steps: how many, up to 1,000.
            exog: as for `forecast`.
            series: a list of their names; by default all.
            replicates: the paths, if it must be simulated; by default up to 10,000.
            seed: the seed of the random numbers; `None` gives others at each call.
            **covariates: as for `forecast`.

        Returns:
            A `Forecast`, whose `total()` sums over the steps too.

        Raises:
            KeyError: if there is no such series.
            ValueError: as for `forecast`, or if `series` is empty, or the series end at different times.
        """
        joint = self._record
        members = _positions(self._ids, series)
        given = Covariates(exog, **covariates)
        if len(members) == 1 and not joint.coupling.lags:
            future_exog = _future_exog(joint, steps, given)[members[0]]
            series_future = Future(joint.local.member(members[0]), np.arange(steps), future_exog)
            return Forecast(predict(series_future, "exact", replicates, seed))
        prediction = JointPrediction(_future(joint, steps, given, replicates, seed), members)
        if len(members) > 1 and joint.unmodelled_shock:
            warn(f"the forecast may mislead, because {joint.unmodelled_shock}")
        # Computing these now raises any error at the call that caused it.
        _ = prediction.index, prediction.table
        return Forecast(prediction)

    def backtest(
        self, steps: int = 1, origins: int | None = None, every: int = 1, alpha: float = 0.05, *, wis: bool = False
    ) -> pd.DataFrame:
        """Refit at each of the last times, and score each series' forecasts.

        Args:
            steps: as for `FitResult.backtest`.
            origins: the same.
            every: the same.
            alpha: the same.
            wis: the same.

        Returns:
            That method's table, with the series' name first.
        """
        return joint_backtest(self._record, Backtest(steps, origins, every, alpha, wis))

    def __repr__(self) -> str:
        return f"<JointResult {title(self._record.coupling.spec)}; {len(self):,} series, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
