"""The fitted distribution of each count given its past."""

import abc
from collections.abc import Iterator
from functools import cached_property
from typing import Generic

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._core.compile.executor import stepwise
from .._core.compile.progress import show_elapsed
from .._core.numerics.arrays import take
from .._models.base.history import past_columns, past_size
from .._models.base.transitions import Transitions
from .._models.laws.law import Quantity
from .._models.laws.pmfs import Pmfs
from .forecasting.exact import Origins, next_steps
from .record import FitRecord, Record

#: Some of the transitions of a `Steps`, by their positions.
Subset = slice | Int[np.ndarray, " subset"]
EVERY_STEP = slice(None)


def log_probabilities(fit: FitRecord, quantity: Quantity, rows: Transitions) -> Float[np.ndarray, "rows ..."]:
    """The log pmf or the two log tails of each row's count, under the fitted model."""
    fit.require_model()
    with show_elapsed("Computing probabilities"), stepwise():
        return fit.engine.log_probabilities(quantity, fit.estimate.theta, rows)


class Steps(abc.ABC, Generic[Record]):
    """The one-step forecasts of a series. Its arrays have an entry for each transition, a count that has a forecast."""

    #: The degrees of freedom that a test of the residuals loses.
    lost_df: int

    def __init__(self, fit: Record, times: Int[np.ndarray, " transitions"]) -> None:
        self.fit = fit
        #: The position of each transition in the series.
        self.times = times
        self.observed = fit.counts[times]
        #: Whether each observation is a count and no mere bound.
        self.is_exact = np.ones(len(times), bool)

    @cached_property
    def imputed(self) -> Float[np.ndarray, " transitions"]:
        """The observed counts, with each bound replaced by the mean of the counts that it allows."""
        return self.observed

    def labelled(self, values: Float[np.ndarray, " transitions"], name: str) -> pd.Series:
        """The values on the series' index, NaN where there is no transition."""
        full = np.full(len(self.fit.counts), np.nan)
        full[self.times] = values
        return pd.Series(full, self.fit.times, name=name)

    @cached_property
    @abc.abstractmethod
    def moments(self) -> Float[np.ndarray, "2 transitions"]:
        """The conditional mean and variance."""

    @cached_property
    @abc.abstractmethod
    def log_prob(self) -> Float[np.ndarray, " transitions"]:
        """The log-probability of each observation x."""

    @cached_property
    @abc.abstractmethod
    def log_tails(self) -> Float[np.ndarray, "transitions 2"]:
        """Log P(X <= x) and log P(X > x)."""

    @cached_property
    @abc.abstractmethod
    def log_tails_before(self) -> Float[np.ndarray, "transitions 2"]:
        """Log P(X < x) and log P(X >= x)."""

    @abc.abstractmethod
    def distributions(self, subset: Subset = EVERY_STEP) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        """Groups of transitions, by their positions within `subset`, each with its whole distributions."""


class OneStep(Steps[FitRecord]):
    """The one-step forecasts of a process that hides nothing, at each transition that its fit used."""

    def __init__(self, fit: FitRecord, outcomes: Float[np.ndarray, " time"] | None = None) -> None:
        """If `outcomes` are given they are scored, and the fit's counts serve only as their pasts."""
        super().__init__(fit, fit.spec.hold_back + np.flatnonzero(fit.spec.usable(fit.counts, fit.covariates)))
        if outcomes is not None:
            self.observed = outcomes[self.times]
        lagged = fit.history.before(0, self.times, past_columns(fit.spec.model)).astype(float)
        self._rows = Transitions(self.observed, lagged, fit.covariates[self.times], np.ones(len(self.times)))
        self.lost_df = int(np.isnan(fit.spec.fixed[fit.spec.layout.dependence]).sum())

    @cached_property
    def moments(self) -> Float[np.ndarray, "2 transitions"]:
        # No valid model is required, since the moments exist outside the parameter space too.
        with stepwise():
            return self.fit.engine.cumulants(self.fit.estimate.theta[None], take(self._rows, None), 2)[:, 0]

    @cached_property
    def log_prob(self) -> Float[np.ndarray, " transitions"]:
        return log_probabilities(self.fit, "pmf", self._rows)

    @cached_property
    def log_tails(self) -> Float[np.ndarray, "transitions 2"]:
        return log_probabilities(self.fit, "tails", self._rows)

    @cached_property
    def log_tails_before(self) -> Float[np.ndarray, "transitions 2"]:
        return log_probabilities(self.fit, "tails", self._rows._replace(x=self.observed - 1))

    def distributions(self, subset: Subset = EVERY_STEP) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
        return next_steps(self.fit.layout, self.origins(subset))

    def components(self) -> Float[np.ndarray, "transitions lags+1"]:
        """How much the observed count moves the expectation of each lag's part, and last that of the innovation."""
        self.fit.require_model()
        with show_elapsed("Computing components"), stepwise():
            return self.fit.engine.components(self.fit.estimate.theta, self._rows)

    def origins(self, subset: Subset = EVERY_STEP) -> Origins:
        """The pasts of these transitions, as the origins of forecasts of one step."""
        model = self.fit.model
        rows = take(self._rows, subset)
        past = np.zeros((len(rows.x), past_size(model)))
        past[:, past_columns(model)] = rows.lagged
        theta = np.broadcast_to(self.fit.estimate.theta, (len(past), self.fit.spec.layout.size))
        return Origins(theta, past, rows.covariates[:, None])
