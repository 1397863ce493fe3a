"""A GINAR model for `StatsForecast(models=[...])`."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._api.auto import auto
from .._api.fitting import fit
from .._api.results.auto_result import AutoResult
from .._api.results.fit_result import FitResult
from .._api.results.forecast import Forecast
from .._core.checks import as_levels, check_choice, check_whole
from .._core.limits import MOST_STEPS
from .._data.notices import warn
from .._fit.options import FitOptions, process_class
from .._models.base.assembly import keywords_of
from .._models.base.covariates import as_season
from ._arguments import chosen, refuse_with_auto, zeros_for_constant_covariates
from ._fork import call
from ._windows import steps_between

__all__ = ["GINAR"]

Columns = dict[str, np.ndarray]
Levels = Sequence[float] | None
_DEFAULTS = FitOptions()


class GINAR:
    """A GINAR model under statsforecast's protocol, with exact intervals. Further columns of the data are covariates.

    Args:
        order: p, or a list of lags.
        thinning: as for `ginarjax.fit`.
        innovation: as for `ginarjax.fit`.
        season_length: the period of a seasonal innovation mean, or a list of periods; statsforecast's name for
            `season`. 1 is none.
        point: whether the point forecast is the `"mean"` or the `"median"`.
        auto: mix several models by `ginarjax.auto`. Of the model's options it takes only the season.
        alias: the name of the model's columns.
        **options: `method`, `season`, `harmonics`, `cov_type`, `hold_back`, `fixed`, `penalty`, `inversion`, or
            `process` and its keywords, as for `ginarjax.fit`.

    Attributes:
        model_: the `FitResult` or `AutoResult`, after `fit`.

    Raises:
        ValueError: if an option is invalid.
    """

    uses_exog = True
    model_: FitResult | AutoResult
    #: `StatsForecast` sets this on all its models when it is asked for conformal intervals.
    prediction_intervals: object = None
    #: The array that `fit` was given, and not a copy of it, since `forward` places later windows beside it.
    _window: object = None

    def __init__(
        self,
        order: int | Iterable[int] | None = None,
        thinning: Any = _DEFAULTS.thinning,
        innovation: Any = _DEFAULTS.innovation,
        *,
        season_length: float | Sequence[float] = 1,
        point: str = "mean",
        auto: bool = False,
        alias: str = "GINAR",
        **options: Any,
    ) -> None:
        check_choice("point", point, ("mean", "median"))
        if options:
            known = [*FitOptions._fields[3:-1], *keywords_of(process_class(options.get("process", "ginar")))]
            for name in options:
                check_choice("option", name, known)
        has_season = np.ravel(season_length).tolist() != [1]
        if has_season and as_season(options.setdefault("season", season_length)) != as_season(season_length):
            raise ValueError("season and season_length are one option; pass one of them")
        self.alias = alias
        self._point = point
        self._options = FitOptions.of(order=order, thinning=thinning, innovation=innovation, **options)
        self._options.check()
        self._fit: Callable[..., FitResult | AutoResult] = _auto if auto else _fit
        if auto:
            refuse_with_auto(self._options)

    def __repr__(self) -> str:
        return self.alias

    def _check_request(self, h: int, level: Levels) -> None:
        check_whole("h", h, 1, MOST_STEPS)
        if as_levels(level) and self.prediction_intervals is not None:
            warn(f"prediction_intervals does not apply to {self.alias}, whose intervals are its own and not conformal")

    def new(self) -> Self:
        """Copy the model, as statsforecast does for each series.

        Returns:
            The copy.
        """
        return copy.copy(self)

    def fit(self, y: np.ndarray, X: np.ndarray | None = None) -> Self:
        """Fit one series.

        Args:
            y: the counts.
            X: a row of covariates for each.

        Returns:
            The model itself.

        Raises:
            ValueError: if `y` holds anything but counts and NaN, or is too short.
        """
        self.model_ = call(self._fit, self._options, y, X)
        self._window = y
        return self

    def predict(self, h: int, X: np.ndarray | None = None, level: Levels = None) -> Columns:
        """Forecast the fitted series.

        Args:
            h: how many steps.
            X: a row of covariates for each.
            level: the percentages of the intervals.

        Returns:
            The point forecasts as `mean`, with `lo-95`, `hi-95` and so on.
        """
        self._check_request(h, level)
        return call(_columns, self.model_, self._point, h, X, level, False)

    def predict_in_sample(self, level: Levels = None) -> Columns:
        """Predict each fitted count from those before it.

        Args:
            level: the percentages of the intervals.

        Returns:
            `fitted`, with `fitted-lo-95` and so on; NaN where no transition was used.
        """
        return call(_columns, self.model_, self._point, 0, None, level, True)

    def forecast(
        self,
        y: np.ndarray,
        h: int,
        X: np.ndarray | None = None,
        X_future: np.ndarray | None = None,
        level: Levels = None,
        fitted: bool = False,
    ) -> Columns:
        """Fit and forecast, and keep nothing.

        Args:
            y: the counts.
            h: how many steps.
            X: a row of covariates for each count.
            X_future: one for each step.
            level: the percentages of the intervals.
            fitted: add what `predict_in_sample` gives.

        Returns:
            As for `predict`.
        """
        self._check_request(h, level)
        return call(_columns, call(self._fit, self._options, y, X), self._point, h, X_future, level, fitted)

    def forward(
        self,
        y: np.ndarray,
        h: int,
        X: np.ndarray | None = None,
        X_future: np.ndarray | None = None,
        level: Levels = None,
        fitted: bool = False,
    ) -> Columns:
        """Forecast other counts with the fitted parameters, as `cross_validation(refit=False)` does.

        Args:
            y: the counts.
            h: how many steps.
            X: a row of covariates for each count.
            X_future: one for each step.
            level: the percentages of the intervals.
            fitted: add what `predict_in_sample` gives.

        Returns:
            As for `predict`.
        """
        self._check_request(h, level)
        first = None if isinstance(y, pd.Series) else steps_between(self._window, self.model_.y.to_numpy(), y)
        return call(_columns, call(_apply, self.model_, y, X, first), self._point, h, X_future, level, fitted)

    def simulate(
        self,
        h: int,
        n_paths: int,
        y: np.ndarray | None = None,
        X: np.ndarray | None = None,
        X_future: np.ndarray | None = None,
        seed: int | None = None,
        error_distribution: str = "normal",
        error_params: Any = None,
    ) -> np.ndarray:
        """Draw continuations from the model's own distribution.

        Args:
            h: how many steps.
            n_paths: how many paths.
            y: counts to fit first; by default those of `fit`.
            X: a row of covariates for each count.
            X_future: one for each step.
            seed: that of the random numbers.
            error_distribution: must keep its default, since the model has no additive error.
            error_params: the same.

        Returns:
            A row for each path.

        Raises:
            ValueError: if an error distribution is chosen.
        """
        if error_distribution != "normal" or error_params:
            raise ValueError("a GINAR model draws counts from its own distribution, so it takes no error_distribution")
        result = self.model_ if y is None else call(self._fit, self._options, y, X)
        return call(_paths, result, h, n_paths, X_future, seed)


def _numbered(y: np.ndarray, first: int) -> pd.Series:
    """The counts on the times first, first + 1, and so on. A Series keeps its own."""
    if isinstance(y, pd.Series):
        return y
    return pd.Series(y, pd.RangeIndex(first, first + len(y), name="step"))


def _fit(options: FitOptions, y: np.ndarray, exog: np.ndarray | None) -> FitResult:
    fixed = zeros_for_constant_covariates(exog) | ({} if options.fixed is None else dict(options.fixed))
    return fit(_numbered(y, 0), exog=exog, **chosen(options._replace(fixed=fixed or None)))


def _auto(options: FitOptions, y: np.ndarray, exog: np.ndarray | None) -> AutoResult:
    return auto(_numbered(y, 0), options.season, exog)


def _apply(
    result: FitResult | AutoResult, y: np.ndarray, exog: np.ndarray | None, first: int | None
) -> FitResult | AutoResult:
    """The fitted parameters on other counts, which begin `first` steps after the fitted ones if that is known."""
    old = result.y.to_numpy()
    if np.nanmin(old) == np.nanmax(old):
        # Counts that were constant gave no estimates to keep.
        return result.apply(y, exog, refit=True)
    if first is None or result.y.index.name != "step":
        return result.apply(y, exog)
    return result.apply(_numbered(y, first), exog)


def _named(forecast: Forecast, point: str, level: Levels, name: str, prefix: str) -> Columns:
    """The point forecasts as `name`, and the intervals' ends under statsforecast's names after `prefix`."""
    as_levels(level)
    levels = [] if level is None else sorted(level if isinstance(level, Iterable) else [level])
    columns = {name: forecast.predicted_mean if point == "mean" else forecast.median}
    columns |= {f"{prefix}lo-{percent}": forecast.quantile(0.5 - percent / 200) for percent in levels[::-1]}
    columns |= {f"{prefix}hi-{percent}": forecast.quantile(0.5 + percent / 200) for percent in levels}
    return {key: values.to_numpy(float) for key, values in columns.items()}


def _columns(
    result: FitResult | AutoResult, point: str, steps: int, exog: np.ndarray | None, level: Levels, fitted: bool
) -> Columns:
    """The forecasts for so many steps, and if `fitted` the predictions of the fitted counts."""
    ahead = _named(result.get_forecast(steps, exog), point, level, "mean", "") if steps else {}
    return ahead | (_named(result.get_prediction(), point, level, "fitted", "fitted-") if fitted else {})


def _paths(
    result: FitResult | AutoResult, steps: int, paths: int, exog: np.ndarray | None, seed: int | None
) -> np.ndarray:
    return result.simulate(steps, paths, exog, seed=seed).to_numpy().T
