"""What all results share: new data, saving and scores; and for one model, its p-values and criteria.

A result only puts labels on a *record*, which holds the fit as plain values.

| Result | Record | `SeriesResult` | `PanelResult` | `ParametricResult` |
|---|---|---|---|---|
| `FitResult` | `FitRecord` | yes | | yes |
| `AutoResult` | `AutoRecord` | yes | | |
| `BatchResult` | `BatchRecord` | | yes | yes |
| `JointResult` | `JointRecord` | | yes | yes |
| `AutoBatchResult` | `AutoRecord` | | yes | |
"""

import abc
import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._analysis.joint_record import JointRecord
from ..._analysis.record import BatchRecord, FitRecord, normal_pvalues
from ..._core.checks import plain_numbers
from ..._data.covariates import Covariates
from ..._data.times.timing import Timing
from ..storage import records
from .updating import Update

Record = TypeVar("Record", bound=records.AnyRecord)
ParametricRecord = TypeVar("ParametricRecord", bound=FitRecord | BatchRecord | JointRecord)
#: A value for each parameter, and a value for each fit.
ByParameter = TypeVar("ByParameter", pd.Series, pd.DataFrame)
ByFit = TypeVar("ByFit", float, pd.Series)
_Held = TypeVar("_Held", covariant=True)
_Class = TypeVar("_Class", bound=type)


class HasRecord(Protocol[_Held]):
    """A result or a forecast. Its public attributes are API, so its record is reached by a special method."""

    def __record__(self) -> _Held: ...


def record_of(result: HasRecord[_Held]) -> _Held:
    """The record behind a result, for the rest of the package; it is to `__record__` as `len` is to `__len__`."""
    return result.__record__()


def without_argument(argument: str, *methods: str) -> Callable[[_Class], _Class]:
    """A class decorator that takes an optional argument out of inherited methods, where it has no meaning."""

    def narrowed(method: Callable[..., object]) -> Callable[..., object]:
        signature = inspect.signature(method)
        signature = signature.replace(parameters=[p for p in signature.parameters.values() if p.name != argument])

        @functools.wraps(method)
        def call(*arguments: object, **keywords: object) -> object:
            if argument in keywords:
                raise TypeError(f"{method.__name__}() got an unexpected keyword argument {argument!r}")
            signature.bind(*arguments, **keywords)  # This refuses it by position.
            return method(*arguments, **keywords)

        vars(call)["__signature__"] = signature
        return call

    def decorate(kind: _Class) -> _Class:
        for name in methods:
            setattr(kind, name, narrowed(getattr(kind, name)))
        return kind

    return decorate


@plain_numbers
class ResultBase(abc.ABC, Generic[Record]):
    """The base of every result of `fit`, `fit_batch`, `fit_joint` and `auto`."""

    #: The name of this kind of result in a saved file.
    _KIND: ClassVar[str]

    def __init__(self, record: Record) -> None:
        self._record = record

    def __record__(self) -> Record:
        return self._record

    @abc.abstractmethod
    def _updated(self, update: Update) -> Record:
        """The record after `apply` or `append`."""

    @abc.abstractmethod
    def _scores(self, wis: bool) -> pd.DataFrame: ...

    def scores(self, *, wis: bool = False) -> pd.DataFrame:
        """Score the one-step forecast of each count; smaller is better.

        Args:
            wis: add the `weighted_interval` score of the forecast hubs, on their 23 quantiles.

        Returns:
            The columns `log`, `quadratic` and `ranked_probability`, NaN where no transition was used. For a panel it is
            a long table, with the id and the time first. A series without a model is left out, with a warning.

        Raises:
            ValueError: if no series has a valid model.
        """
        return self._scores(wis)

    def apply(
        self,
        endog: object,
        exog: object = None,
        refit: bool = False,
        fit_kwargs: Mapping[str, str] | None = None,
        *,
        freq: object = None,
        gaps: str = "missing",
        **covariates: Any,
    ) -> Self:
        """Use this model on other counts.

        The result has these estimates, standard errors and status, or the candidates and weights of `auto`, with the
        likelihood, residuals and forecasts of the new counts. If the old and the new counts have times or numbered
        rows, the season stays in step with those.

        The series of a panel are matched by name. One that has no estimates to keep is `invalid`, and a warning says
        so. A joint model needs the series that it was fitted to.

        Args:
            endog: one series, as for `gj.fit`; or a panel, as for `gj.fit_batch` but for an iterator.
            exog: its covariates, if the fit had some and `endog` is no table that holds them.
            refit: estimate again, as a first fit would with the same options. `auto` keeps its season.
            fit_kwargs: another `method` or `cov_type` for the refit. Only `FitResult` and `BatchResult` take it.
            freq: as for `gj.fit`.
            gaps: as for `gj.fit`.
            **covariates: `thinning_exog`, `offset`, `exposure`, `at_least`, `at_most` and `up_to`, if the fit had them.
                A joint fit keeps an offset or an exposure that was constant in time, unless it is given anew.

        Returns:
            A new result of the same class, for the series of `endog`.

        Raises:
            ValueError: if a covariate is missing; if the counts of one series are invalid or impossible under this
                model; or if no series of a panel has the name of a fitted one.

        Examples:
            >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
            >>> gj.fit(y[:15]).apply(y).scores().tail(2).round(2)
                 log  quadratic  ranked_probability
            18  1.95      -0.11                1.04
            19  1.33      -0.32                0.43
        """
        update = Update(endog, Covariates(exog, **covariates), Timing(freq, gaps), refit, fit_kwargs, appends=False)
        return type(self)(self._updated(update))

    def append(
        self,
        endog: object,
        exog: object = None,
        refit: bool = False,
        fit_kwargs: Mapping[str, str] | None = None,
        *,
        gaps: str = "missing",
        **covariates: Any,
    ) -> Self:
        """Add later counts to the series, so that forecasts start from them.

        The series of a panel are matched by name. One without new counts stays as it is, and so, with a warning, does
        one whose new data cannot be used. A new name is added at the end, and is `invalid` until a refit gives it
        estimates; a joint model refuses it.

        Args:
            endog: the new counts, as for `apply`, or for a panel also one number for each series. With times, they
                must come after the old ones; without, they follow at once.
            exog: their covariates, if the fit had some and `endog` is no table that holds them.
            refit: estimate again, on all the counts. Otherwise the estimates are kept, as by `apply`.
            fit_kwargs: another `method` or `cov_type` for the refit. Only `FitResult` and `BatchResult` take it.
            gaps: whether a skipped time is a `"missing"` count or a `"zero"`. In a panel, zeros run to the last new
                time in every series; with `"zero_within"`, only to a series' own last row.
            **covariates: as for `apply`.

        Returns:
            A new result of the same class, for the old counts and the new.

        Raises:
            ValueError: if the new counts overlap the old or are off their calendar, and as for `apply`.

        Examples:
            >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
            >>> gj.fit(y).append([6, 8]).forecast(2).tolist()
            [6, 5]
        """
        update = Update(endog, Covariates(exog, **covariates), Timing(gaps=gaps), refit, fit_kwargs, appends=True)
        return type(self)(self._updated(update))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `gj.load` opens, in this release and every later one.

        Args:
            path: the file. It is replaced only once the new one is whole.

        Raises:
            FileNotFoundError: if its folder does not exist.
        """
        records.write(path, self._KIND, self._record)


class ParametricResult(ResultBase[ParametricRecord], Generic[ParametricRecord, ByParameter, ByFit]):
    """A result of one model, which unlike a mixture has standard errors and a likelihood."""

    @abc.abstractmethod
    def _by_parameter(self, values: Float[np.ndarray, "*series k"], name: str) -> ByParameter:
        """A copy of the values, labelled as `params` is."""

    @abc.abstractmethod
    def _by_fit(self, values: float | Float[np.ndarray, " series"], name: str) -> ByFit:
        """The number of one fit, or those of a batch by the names of its series."""

    @property
    @abc.abstractmethod
    def params(self) -> ByParameter:
        """The estimates, by name."""

    @property
    @abc.abstractmethod
    def bse(self) -> ByParameter:
        """Standard errors; NaN for a parameter that is fixed or on its boundary."""

    @property
    def tvalues(self) -> ByParameter:
        """Each estimate over its standard error; NaN where there is none."""
        return self._by_parameter((self.params / self.bse).to_numpy(), "tvalues")

    @property
    def pvalues(self) -> ByParameter:
        """Two-sided normal p-values for each parameter being 0; NaN for one that is fixed or on its boundary.

        Where 0 is itself the boundary, as for an alpha or a dispersion, this p-value is twice that of
        `FitResult.wald_test`, and so errs on the safe side. `FitResult.lr_test` also serves an estimate that is on its
        boundary.
        """
        return self._by_parameter(normal_pvalues(self.tvalues.to_numpy()), "pvalues")

    @property
    def llf(self) -> ByFit:
        """The exact conditional log-likelihood at the estimate, whatever the method. A joint fit sums its series."""
        return self._by_fit(self._record.llf, "llf")

    @property
    def aic(self) -> ByFit:
        """Akaike's information criterion; smaller is better."""
        return self._by_fit(self._record.criterion("aic"), "aic")

    @property
    def aicc(self) -> ByFit:
        """AIC with the correction for small samples."""
        return self._by_fit(self._record.criterion("aicc"), "aicc")

    @property
    def bic(self) -> ByFit:
        """The Bayesian information criterion; smaller is better."""
        return self._by_fit(self._record.criterion("bic"), "bic")
