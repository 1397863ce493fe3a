"""What is known of a fit or of a batch of fits, as plain values that pickle."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._core.numerics.arrays import take
from .._data.matching import LongNames
from .._data.panel import Panel
from .._fit import sizing
from .._fit.batching import log_likelihoods
from .._fit.chunking import Chunk, covariates_of
from .._fit.methods.estimate import Estimate, Fits, Outcome
from .._fit.specification import Specification
from .._fit.tables import counts_to_tabulate
from .._models import engine_for, engine_of
from .._models.base.covariates import with_means_in_gaps
from .._models.base.engine import Engine
from .._models.base.history import History
from .._models.base.inspection import with_tables_for
from .._models.base.layout import Layout
from .._models.base.process import Process
from . import misfit
from .status import explain, explosive, has_model, status_of


class SeriesRecord(Protocol):
    """What diagnostics and predictions need of one series' record, which is a `FitRecord` or an `AutoRecord`."""

    @property
    def panel(self) -> Panel: ...

    @property
    def counts(self) -> Float[np.ndarray, " time"]: ...

    @property
    def times(self) -> pd.Index: ...

    @property
    def y(self) -> pd.Series:
        """A copy of the counts, indexed by their times."""

    @property
    def order(self) -> int:
        """How many counts in a row a forecast starts from."""

    @property
    def message(self) -> str:
        """What a user should know of the fit, or an empty string."""

    def beginning(self, length: int) -> Self:
        """The same estimates on the first `length` counts."""


Record = TypeVar("Record", bound=SeriesRecord)


@dataclasses.dataclass(frozen=True, eq=False)
class FitRecord:
    """One fit: `panel` and `fits` hold a single series. Its arrays are shared, so copy any that go to a user."""

    spec: Specification
    panel: Panel
    fits: Fits
    #: The history of the whole series, if this record holds only its beginning.
    whole_history: History | None = None

    @cached_property
    def counts(self) -> Float[np.ndarray, " time"]:
        return self.panel.padded()[0][0].astype(np.float64)

    @property
    def times(self) -> pd.Index:
        return self.panel.times(0)

    @property
    def y(self) -> pd.Series:
        return pd.Series(self.counts, self.times, name=self.panel.ids[0], copy=True)

    @property
    def exog(self) -> Float[np.ndarray, "time columns"]:
        """The covariates that the user gave."""
        return self.panel.padded()[1][0]

    @cached_property
    def covariates(self) -> Float[np.ndarray, "time columns"]:
        """The seasonal terms, and then `exog`."""
        return covariates_of(self.spec.model, self.panel, self.exog[None])[0]

    @property
    def filled_covariates(self) -> Float[np.ndarray, "time columns"]:
        """The covariates, with each missing value replaced by the mean of its column."""
        return with_means_in_gaps(self.covariates)

    @cached_property
    def history(self) -> History:
        """The counts and the state of the process at every time."""
        return self.whole_history or Chunk.of(self.spec, self.panel).history(self.layout, self.fits.estimate.theta)

    def beginning(self, length: int) -> "FitRecord":
        """The same estimates and state on the first `length` counts."""
        return FitRecord(self.spec, dataclasses.replace(self.panel, length=np.array([length])), self.fits, self.history)

    @cached_property
    def estimate(self) -> Estimate:
        """The estimate, without the axis of series."""
        return take(self.fits.estimate, 0)

    @property
    def bse(self) -> Float[np.ndarray, " k"]:
        return standard_errors(self.estimate.covariance)

    @property
    def llf(self) -> float:
        return float(_log_likelihoods(self.spec, self.panel, self.fits)[0])

    @property
    def nobs(self) -> int:
        return int(self.fits.nobs[0])

    def criterion(self, name: str) -> float:
        return float(information_criterion(name, self.llf, self.spec.free_parameters, self.nobs))

    @property
    def status(self) -> str:
        return status_of(self.fits.estimate.outcome[0])

    @property
    def converged(self) -> bool:
        return bool(self.fits.estimate.outcome[0] <= Outcome.BOUNDARY)

    @property
    def refused(self) -> bool:
        """Whether the series was too short or invalid, and so was never fitted."""
        return bool(self.fits.estimate.outcome[0] >= Outcome.TOO_SHORT)

    @property
    def applied(self) -> bool:
        """Whether the parameters were estimated on other data."""
        return self.panel.inherited is not None

    @property
    def message(self) -> str:
        return "; ".join(filter(None, [explain(self.spec, self.fits, 0), self.explosive]))

    @cached_property
    def explosive(self) -> str:
        """The warning's text if the fit is explosive, else an empty string."""
        return explosive(self.spec, self.panel, self.fits).get(0, "")

    @cached_property
    def misfit(self) -> str:
        """What the model misses, and what to try; empty if it misses nothing material."""
        return misfit.describe(self.spec, self.panel, self.fits).get(0, "")

    @property
    def remarks(self) -> list[str]:
        """The process's own notes on these estimates, for the summary."""
        return engine_of(self.unchecked_model).remarks() if has_model(self.estimate) else []

    @property
    def order(self) -> int:
        return self.spec.model.order

    @cached_property
    def layout(self) -> Layout:
        """The layout of the fitted model, in which any table of probabilities holds the counts and the tail."""
        (largest,) = counts_to_tabulate(self.spec, self.panel, self.estimate.theta[None])
        return Layout.of(with_tables_for(self.spec.model, largest))

    @property
    def engine(self) -> Engine:
        return engine_for(self.layout, len(self.spec.covariate_names))

    @property
    def model(self) -> Process:
        self.require_model()
        return self.unchecked_model

    @property
    def unchecked_model(self) -> Process:
        """The model, even if the estimate is outside the parameter space."""
        # A fresh copy each time: JAX remembers the precision in which it first traced a NumPy array.
        return self.layout.model(np.array(self.estimate.theta))

    def require_model(self) -> None:
        """Raise unless the estimate is a point of the parameter space."""
        if not has_model(self.estimate):
            raise ValueError(f"there is no fitted model: {self.message}")

    def require_own_data(self, purpose: str) -> None:
        """Raise unless a refit of this series alone would give these estimates."""
        if self.spec.joint:
            raise ValueError(f"{purpose} would refit one series alone, and these estimates come from a joint fit")
        if self.applied:
            raise ValueError(
                f"{purpose} needs the data that the parameters were estimated on; use the first result, or refit=True"
            )


@dataclasses.dataclass(frozen=True, eq=False)
class BatchRecord:
    """One model's fits to the series of a panel."""

    spec: Specification
    panel: Panel
    fits: Fits
    long_names: LongNames = LongNames()

    @property
    def llf(self) -> Float[np.ndarray, " series"]:
        if self.spec.sized_by_series:
            return self._gathered(lambda group: group.llf)
        return _log_likelihoods(self.spec, self.panel, self.fits)

    def criterion(self, name: str) -> Float[np.ndarray, " series"]:
        if self.spec.sized_by_series:
            return self._gathered(lambda group: group.criterion(name))
        return information_criterion(name, self.llf, self.spec.free_parameters, self.fits.nobs)

    @cached_property
    def misfits(self) -> dict[int, str]:
        """What the model misses in each series that it misses materially, by position."""
        return {
            int(members[i]): text
            for members, group in self.alike(len(self.panel))
            for i, text in misfit.describe(group.spec, group.panel, group.fits).items()
        }

    def select(self, positions: Sequence[int] | np.ndarray) -> "BatchRecord":
        return dataclasses.replace(self, panel=self.panel.select(positions), fits=self.fits.select(positions))

    def as_fit(self) -> FitRecord:
        """The record of the only series of this batch."""
        return FitRecord(self.spec, self.panel, self.fits)

    def member(self, position: int) -> FitRecord:
        """One series' fit, holding on to no data of the others."""
        ((_, single),) = self.select([position]).alike(1)
        return FitRecord(single.spec, single.panel.compact(), single.fits)

    def alike(self, most: int) -> Iterator[tuple[Int[np.ndarray, " members"], "BatchRecord"]]:
        """The positions and the record of each group of at most `most` series that have the same parameters."""
        groups = self._groups_by_size if self.spec.sized_by_series else [(np.arange(len(self.panel)), self)]
        for members, group in groups:
            for part in np.split(np.arange(len(members)), np.arange(most, len(members), most)):
                yield members[part], group if len(part) == len(members) else group.select(part)

    @cached_property
    def _groups_by_size(self) -> list[tuple[Int[np.ndarray, " members"], "BatchRecord"]]:
        """The groups of a model whose number of parameters depends on each series' largest count."""
        groups = []
        for spec, members in sizing.groups(self.spec, self.panel):
            if isinstance(spec, str):
                spec = dataclasses.replace(self.spec, sized_by_series=False)
            fits = self.fits.select(members)
            fits = fits._replace(estimate=sizing.narrowed(fits.estimate, self.spec.names, spec.names))
            groups.append((members, BatchRecord(spec, self.panel.select(members), fits, self.long_names)))
        return groups

    def _gathered(self, quantity: Callable[["BatchRecord"], np.ndarray]) -> Float[np.ndarray, " series"]:
        """A quantity of each of `_groups_by_size`, in the order of the panel."""
        values = np.empty(len(self.panel))
        for members, group in self._groups_by_size:
            values[members] = quantity(group)
        return values


def _log_likelihoods(spec: Specification, panel: Panel, fits: Fits) -> Float[np.ndarray, " series"]:
    # They are filled in in place, and joblib and Dask can hand over arrays that are read-only.
    if not fits.estimate.llf.flags.writeable:
        fits = fits._replace(estimate=fits.estimate._replace(llf=np.array(fits.estimate.llf)))
    return log_likelihoods(spec, panel, fits)


def normal_pvalues(z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The two-sided p-values of standard normal statistics."""
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z))


def standard_errors(covariance: Float[np.ndarray, "*series k k"]) -> Float[np.ndarray, "*series k"]:
    # A variance of exactly 0, from a perfect fit, can round to just below it.
    return np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))


def information_criterion(
    name: str, llf: float | np.ndarray, parameters: int, nobs: int | np.ndarray
) -> Float[np.ndarray, "*series"]:
    """The criterion "aic", "aicc" or "bic" of one fit, or of each of many."""
    with np.errstate(divide="ignore", invalid="ignore"):
        residual_df = np.asarray(nobs - parameters - 1, float)
        penalty_per_parameter = {
            "aic": np.asarray(2),
            "aicc": 2 + 2 * (parameters + 1) / np.maximum(residual_df, 0),
            "bic": np.log(np.asarray(nobs, float)),
        }
        return -2 * llf + penalty_per_parameter[name] * parameters


def rank_candidates(candidates: list[BatchRecord], criterion: str) -> Int[np.ndarray, "series candidates"]:
    """For each series, the candidates from best to worst: converged ones first, and simpler ones on a tie."""
    values = np.stack([np.nan_to_num(batch.criterion(criterion), nan=np.inf).round(6) for batch in candidates], axis=1)
    outcome = np.stack([batch.fits.estimate.outcome for batch in candidates], axis=1)
    severity = np.searchsorted([Outcome.BOUNDARY, Outcome.CONSTANT, Outcome.SADDLE], outcome)
    parameters = np.broadcast_to([batch.spec.free_parameters for batch in candidates], values.shape)
    return np.lexsort((parameters, values, severity))
