"""A GINAR forecaster for sktime."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from typing_extensions import override

from .._api.auto import auto
from .._api.fitting import fit
from .._api.results.auto_result import AutoResult
from .._api.results.fit_result import FitResult
from .._api.results.forecast import Forecast
from .._core.checks import check_choice, describe_non_count, not_counts
from .._data.notices import import_extra, warn
from .._data.values import as_numbers, describe_position
from .._fit.options import FitOptions
from ._arguments import chosen, refuse_with_auto, zeros_for_constant_covariates

__all__ = ["GINARForecaster"]

BaseForecaster: Any = import_extra("sktime.forecasting.base", "sktime").BaseForecaster
Empirical: Any = import_extra("skpro.distributions", "sktime").Empirical


class _Horizon(Protocol):
    """The part of sktime's `ForecastingHorizon` that is used here."""

    def to_relative(self, cutoff: pd.Index) -> "_Horizon": ...
    def to_absolute_index(self, cutoff: pd.Index) -> pd.Index: ...
    def to_numpy(self) -> np.ndarray: ...


class _CountDistribution(Empirical):
    """A distribution of counts whose weights are probabilities.

    They serve as its density too, which sktime's `LogLoss` asks for.
    """

    def _iloc(self, rowidx: object = None, colidx: object = None) -> Self:
        part = super()._iloc(rowidx, colidx)
        return type(self)(part.spl, part.weights, index=part.index, columns=part.columns) if part.ndim else part

    def _pmf(self, x: np.ndarray) -> np.ndarray:
        pmf, counts = (part.unstack()[self.index].to_numpy() for part in (self.weights, self.spl.iloc[:, 0]))
        differences = counts - np.ravel(x)
        return np.sum(pmf * np.where(np.isnan(differences), np.nan, differences == 0), axis=0)[:, None]

    def _log_pmf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self._pmf(x))

    @override
    def pdf(self, x: object) -> pd.DataFrame:
        return self.pmf(x)

    @override
    def log_pdf(self, x: object) -> pd.DataFrame:
        return self.log_pmf(x)


def _step_of(index: pd.Index) -> int | None:
    """The step of an index of whole numbers. It is None for other times, whose step `fit` infers."""
    return (int(np.gcd.reduce(np.diff(index))) or 1) if index.dtype.kind in "iu" else None


def _announce_unused(X: pd.DataFrame | None) -> None:
    if X is not None and X.shape[1]:
        warn("X has no effect, because the forecaster was fitted without covariates; pass X to fit too")


class GINARForecaster(BaseForecaster):
    """A GINAR model as an sktime forecaster, with exact intervals, quantiles and distributions.

    `X` holds the covariates, and for a forecast needs a row for every step up to the last of `fh`. It may hold more.

    Args:
        order: p, or a list of lags.
        thinning: as for `ginarjax.fit`.
        innovation: as for `ginarjax.fit`.
        method: as for `ginarjax.fit`.
        season: as for `ginarjax.fit`.
        harmonics: as for `ginarjax.fit`.
        point: whether `predict` gives the `"mean"` or the `"median"`.
        non_counts: `"raise"` an error for a fractional or negative value, or `"round"` it to the nearest count and
            warn. sktime's own checks fit real numbers, so `get_test_params` chooses the second.
        auto: mix several models by `ginarjax.auto`. Of the model's options it takes only the season.

    Attributes:
        result_: the `FitResult` or `AutoResult`, after `fit`.

    Examples:
        >>> import pandas as pd
        >>> from ginarjax.adapters.sktime import GINARForecaster
        >>> y = pd.Series([2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3])
        >>> GINARForecaster(order=1).fit(y).predict(fh=[1, 2]).round(1).tolist()
        [3.2, 3.4]
    """

    _tags = {  # noqa: RUF012
        "authors": "The ginarjax developers",
        "maintainers": "The ginarjax developers",
        "y_inner_mtype": "pd.Series",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:update": True,
    }

    #: The step of an index of whole numbers.
    _step: int | None = None

    def __init__(
        self,
        order: int | Iterable[int] = 1,
        thinning: Any = "binomial",
        innovation: Any = "poisson",
        method: str = "cml",
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
        point: str = "mean",
        non_counts: str = "raise",
        auto: bool = False,
    ) -> None:
        self.order = order
        self.thinning = thinning
        self.innovation = innovation
        self.method = method
        self.season = season
        self.harmonics = harmonics
        self.point = point
        self.non_counts = non_counts
        self.auto = auto
        super().__init__()

    def _counts(self, y: pd.Series) -> pd.Series:
        """The series as counts, rounded if `non_counts` allows that."""
        check_choice("non_counts", self.non_counts, ("raise", "round"))
        values = as_numbers(y, "y", y.index)
        bad = not_counts(values) & np.isfinite(values)
        if not bad.any():
            return y
        first = f"the {describe_non_count(values[bad.argmax()])} at {describe_position(int(bad.argmax()), y.index)}"
        if self.non_counts == "raise":
            raise ValueError(f"y has {first}. GINAR models counts; to round to the nearest, pass non_counts='round'")
        warn(f"{bad.sum():,} of {len(y):,} values are rounded to the nearest count; the first is {first}")
        return pd.Series(np.maximum(values.round(), 0), y.index, name=y.name)

    def _with_covariates(self, counts: pd.Series) -> tuple[pd.Series, pd.DataFrame | None]:
        """The counts, with NaN at any whole number that they skip, and the covariates of the times that they span."""
        seen = self._covariates_seen
        if self._step is None:
            return counts, None if seen is None else seen.loc[counts.index[0] : counts.index[-1]]
        times = pd.RangeIndex(counts.index[0], counts.index[-1] + 1, self._step, name=counts.index.name)
        if len(stray := counts.index.difference(times)):
            raise ValueError(f"the fitted index has steps of {self._step}, and {stray[0]} lies between two; fit anew")
        return counts.reindex(times), None if seen is None else seen.reindex(times)

    def _future_covariates(self, X: pd.DataFrame | None, steps: int) -> pd.DataFrame | None:
        """The rows for the next steps, by their labels, from `X` or else from the covariates given earlier."""
        if self._covariates_seen is None:
            _announce_unused(X)
            return None
        if steps < 1:
            return None
        if self._step is None:
            return self._covariates_seen if X is None else X
        ahead = np.arange(1, steps + 1)
        own_times = self.cutoff[0] + self._step * ahead
        # sktime numbers the steps one by one, whatever the step of the index.
        for table, times in itertools.product((X, self._covariates_seen), (self.cutoff[0] + ahead, own_times)):
            if table is not None and np.isin(times, table.index).all():
                return table.loc[times].set_axis(own_times)
        # A table of the right length with none of the labels, as an array is, goes by position.
        if X is not None and (len(X) != steps or np.isin(own_times, X.index).any()):
            raise ValueError(f"X has no row for {np.setdiff1d(own_times, X.index)[0]}, and needs one for every step")
        return X

    def _fit(self, y: pd.Series, X: pd.DataFrame | None, fh: _Horizon | None) -> Self:
        check_choice("point", self.point, ("mean", "median"))
        self._counts_seen = self._counts(y)
        self._covariates_seen = X
        self._step = _step_of(y.index)
        self.result_ = self._fitted(self._counts_seen)
        return self

    def _fitted(self, counts: pd.Series) -> FitResult | AutoResult:
        counts, exog = self._with_covariates(counts)
        options = FitOptions(self.order, self.thinning, self.innovation, self.method, self.season, self.harmonics)
        if self.auto:
            refuse_with_auto(options)
            return auto(counts, self.season, exog, freq=self._step)
        return fit(counts, exog=exog, fixed=zeros_for_constant_covariates(exog), freq=self._step, **chosen(options))

    def _update(self, y: pd.Series, X: pd.DataFrame | None = None, update_params: bool = True) -> Self:
        """New values may revise old ones. sktime moves the cutoff to their end, so any later ones wait their turn."""
        self._counts_seen = self._counts(y).combine_first(self._counts_seen).rename(self.result_.y.name)
        if self._covariates_seen is None:
            _announce_unused(X)
        elif X is not None:
            self._covariates_seen = X.combine_first(self._covariates_seen)[self._covariates_seen.columns]
        elif not y.index.isin(self._covariates_seen.index).all():
            raise ValueError("the model has covariates, so update needs their values for the new counts as X")
        counts = self._counts_seen.loc[: y.index[-1]]
        if update_params:
            self.result_ = self._fitted(counts)
        else:
            self.result_ = self.result_.apply(*self._with_covariates(counts), freq=self._step)
        return self

    def _prediction(self, fh: _Horizon, X: pd.DataFrame | None) -> tuple[Forecast, Callable[[Any], Any]]:
        """The prediction from the horizon's first step to its last, and what takes a table of it to the horizon."""
        steps = fh.to_relative(self.cutoff).to_numpy()
        last = len(self.result_.y) - 1
        exog = self._future_covariates(X, int(steps.max()))
        start, end = np.maximum(last + steps[[0, -1]], 0)
        times = fh.to_absolute_index(self.cutoff)
        own_times = times if self._step is None else self.cutoff[0] + self._step * steps
        return self.result_.get_prediction(start, end, exog=exog), lambda table: table.reindex(own_times).set_axis(
            times
        )

    def _predict(self, fh: _Horizon, X: pd.DataFrame | None) -> pd.Series:
        prediction, on_horizon = self._prediction(fh, X)
        point = prediction.predicted_mean if self.point == "mean" else prediction.median
        return on_horizon(point).astype(float).rename(self.result_.y.name)

    def _predict_quantiles(self, fh: _Horizon, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        prediction, on_horizon = self._prediction(fh, X)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        # sktime allows 0 and 1, which stand for the ends of the forecast's support.
        quantiles = prediction.quantile(np.clip(alpha, 1e-12, 1 - 1e-12).tolist())
        return on_horizon(quantiles).astype(float).set_axis(columns, axis=1)

    def _predict_var(self, fh: _Horizon, X: pd.DataFrame | None = None, cov: bool = False) -> pd.DataFrame:
        if cov:
            raise ValueError("covariances between the steps are not offered; result_.simulate gives whole paths")
        prediction, on_horizon = self._prediction(fh, X)
        columns = self._get_columns(method="predict_var")
        return on_horizon(prediction.var_pred_mean).to_frame().set_axis(columns, axis=1)

    def _predict_proba(self, fh: _Horizon, X: pd.DataFrame | None, marginal: bool = True) -> _CountDistribution:
        """Every count, weighted by its probability. A time without a prediction has NaN for its counts."""
        if not marginal:
            raise ValueError("a joint distribution of the steps is not offered; result_.simulate gives whole paths")
        prediction, on_horizon = self._prediction(fh, X)
        table = on_horizon(pd.DataFrame(prediction.pmf, prediction.index))
        times = table.index
        pmf = table.to_numpy().T
        index = pd.MultiIndex.from_product([range(len(pmf)), times], names=["sample", times.name])
        counts = pd.DataFrame((prediction.support[:, None] + 0 * pmf).ravel(), index, self._get_columns())
        weights = pd.Series(np.nan_to_num(pmf, nan=1).ravel(), index)
        return _CountDistribution(counts, weights, index=times, columns=counts.columns)

    def _get_fitted_params(self) -> dict[str, object]:
        details = {"table": self.result_.table} if isinstance(self.result_, AutoResult) else self.result_.params
        return {"result": self.result_, **details}

    @classmethod
    @override
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        return [
            {"non_counts": "round", "thinning": "poisson"},
            {"non_counts": "round", "order": 0, "season": 4, "point": "median"},
        ]
