"""The interface of a candidate, and the candidates that are fitted processes."""

import abc
import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.panel import Panel
from ..._fit.chunking import Chunk, covariates_of
from ..._fit.methods.estimate import Fits, Outcome
from ..._fit.specification import Specification
from ..._models import engine_of
from ..._models.base.history import past_columns
from ..._models.base.transitions import Transitions
from ..._models.laws.pmfs import Pmfs
from ..forecasting.batch_prediction import last_counts, last_pasts
from ..forecasting.exact import Origins
from ..forecasting.prediction import Future
from ..one_step import OneStep, Steps
from ..record import BatchRecord
from ..status import explain, status_of


def with_parameters(spec: Specification, panel: Panel, theta: Float[np.ndarray, "series k"]) -> BatchRecord:
    """A record whose parameters are given and not estimated."""
    fits = Fits.blank(len(panel), spec.layout.size)
    fits.estimate.theta[:] = theta
    fits.estimate.outcome[:] = Outcome.CONVERGED
    fits.nobs[:] = panel.length
    return BatchRecord(spec, panel, fits)


def nan_after_a_gap(moments: Float[np.ndarray, "2 series steps"], panel: Panel) -> Float[np.ndarray, "2 series steps"]:
    """The moments, with NaN for each series whose last count is missing."""
    return np.where(np.isnan(last_counts(panel))[:, None], np.nan, moments)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate(abc.ABC):
    """One model of the mixture, with its parameters for every series of a panel. Its methods take that panel."""

    label: str
    #: Why it was not tried on each series, as a position in `reasons`; 0 if it was.
    skipped: Int[np.ndarray, " series"]
    reasons: tuple[str, ...]

    @property
    def usable(self) -> Bool[np.ndarray, " series"]:
        return self.skipped == 0

    def verdict(self, i: int) -> tuple[str, str]:
        """Its status for series i, and the reason for it."""
        return ("skipped", self.reasons[self.skipped[i]]) if self.skipped[i] else ("converged", "")

    @property
    @abc.abstractmethod
    def size(self) -> Float[np.ndarray, " series"]:
        """Its effective number of parameters."""

    @abc.abstractmethod
    def select(self, positions: np.ndarray) -> Self:
        """The candidate for these series only."""

    @abc.abstractmethod
    def log_probabilities(self, panel: Panel, tamed: Panel) -> Float[np.ndarray, "series time"]:
        """The log-probability of each count given those before it; NaN where it has no forecast.

        `tamed` is the panel with its wild counts replaced, for a candidate that does not set them aside itself.
        """

    @abc.abstractmethod
    def steps(self, base: BatchRecord, tamed: Panel) -> Steps:
        """Its one-step forecasts of the one series of `base`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Recursive(Candidate):
    """A candidate that is a model of the next count, and looks further ahead by applying that again and again."""

    @property
    @abc.abstractmethod
    def dispersions(self) -> Float[np.ndarray, "2 series"]:
        """The d and r with which a count of conditional mean m has the variance m (1 + d + r m)."""

    @abc.abstractmethod
    def as_batch(self, panel: Panel) -> BatchRecord:
        """An ordinary model that has the candidate's one-step distributions on these counts."""

    @abc.abstractmethod
    def moments(
        self, panel: Panel, exog: Float[np.ndarray, "series steps columns"], total: bool
    ) -> Float[np.ndarray, "2 series steps"] | None:
        """The exact means and variances of its forecasts, if each next count is negative binomial.

        They are NaN for a series whose last counts are unknown, and None if no recursion gives them.
        """

    def exact(self, panel: Panel, exog: Float[np.ndarray, "1 steps columns"], total: bool) -> Pmfs | None:
        """The forecast of one series, if it can be exact."""
        return None

    @abc.abstractmethod
    def paths(self, panel: Panel, exog: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Simulated continuations [paths, steps] of one series."""

    def steps(self, base: BatchRecord, tamed: Panel) -> Steps:
        return OneStep(self.as_batch(tamed).as_fit(), base.as_fit().counts)

    def log_probabilities(self, panel: Panel, tamed: Panel) -> Float[np.ndarray, "series time"]:
        batch = self.as_batch(tamed)
        spec = batch.spec
        theta = batch.fits.estimate.theta
        chunk = Chunk.of(spec, batch.panel)
        log_probs = np.full(chunk.counts.shape, np.nan)
        if chunk.used.any():
            scored = slice(spec.hold_back, None)
            series = np.arange(len(panel))[:, None]
            times = np.arange(chunk.counts.shape[1])[scored]
            lagged = chunk.history(spec.layout, theta).before(series, times, past_columns(spec.model))
            # A 1 stands in for each missing value. The results of the rows that are not used are dropped below.
            x, lagged, covariates = (
                np.where(np.isfinite(values), values, 1).astype(float)
                for values in (panel.padded(chunk.counts.shape[1])[0][:, scored], lagged, chunk.covariates[:, scored])
            )
            rows = Transitions(x, lagged, covariates, 1.0 * chunk.used)
            log_probs[:, scored] = np.where(chunk.used, spec.engine.log_pmfs(theta, rows), np.nan)
        return log_probs


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted(Recursive):
    """A process, fitted to each series by maximum likelihood."""

    spec: Specification
    fits: Fits

    @property
    def usable(self) -> Bool[np.ndarray, " series"]:
        return (self.skipped == 0) & (self.fits.estimate.outcome <= Outcome.BOUNDARY)

    def verdict(self, i: int) -> tuple[str, str]:
        if self.skipped[i]:
            return super().verdict(i)
        return status_of(self.fits.estimate.outcome[i]), self.fits.reasons.get(i) or explain(self.spec, self.fits, i)

    @property
    def size(self) -> Float[np.ndarray, " series"]:
        return np.full(len(self.skipped), float(self.spec.free_parameters))

    @property
    def dispersions(self) -> Float[np.ndarray, "2 series"]:
        # Each row picks one parameter by its name, and gives 0 if the process lacks it.
        is_dispersion = np.array(self.spec.names) == np.array([["linear_dispersion"], ["dispersion"]])
        return is_dispersion @ self.fits.estimate.theta.T

    def select(self, positions: np.ndarray) -> "Fitted":
        return dataclasses.replace(self, skipped=self.skipped[positions], fits=self.fits.select(positions))

    def as_batch(self, panel: Panel) -> BatchRecord:
        return BatchRecord(self.spec, panel, self.fits)

    def _origins(self, panel: Panel, exog: np.ndarray) -> Origins:
        """The parameters, last values and future covariates from which each series' forecast starts."""
        covariates = covariates_of(self.spec.model, panel, exog, ahead=True)
        return Origins(self.fits.estimate.theta, last_pasts(self.as_batch(panel)), covariates)

    def _future(self, panel: Panel, exog: np.ndarray) -> Future:
        return Future(self.as_batch(panel).as_fit(), np.arange(exog.shape[1]), exog[0])

    def moments(self, panel: Panel, exog: np.ndarray, total: bool) -> np.ndarray | None:
        moments = self.spec.engine.moments_ahead(*self._origins(panel, exog), total, ())
        return None if moments is None else nan_after_a_gap(moments, panel)

    def exact(self, panel: Panel, exog: np.ndarray, total: bool) -> Pmfs | None:
        if self.spec.engine.is_sequential:
            return None
        return self._future(panel, exog).exact(self.fits.estimate.theta, total)

    def paths(self, panel: Panel, exog: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        if engine_of(self.spec.model).state_lags and not np.isnan(last_counts(panel)).any():
            # The past is known, so there is no origin to filter or to draw.
            (theta,), (past,), (covariates,) = self._origins(panel, exog)
            drawn = self.spec.engine.paths(theta, np.tile(past, (count, 1)), covariates, rng)
            assert drawn is not None
            return drawn
        return self._future(panel, exog).paths(count, rng)
