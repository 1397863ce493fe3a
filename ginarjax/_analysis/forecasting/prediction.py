"""The distribution of one series' future counts."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.checks import check_choice, check_whole
from ..._core.compile.progress import show_elapsed
from ..._core.limits import MOST_STEPS
from ..._data.covariates import Covariates
from ..._data.future import series_covariates
from ..._fit.chunking import covariates_of
from ..._fit.methods.estimate import Outcome
from ..._models import engine_of
from ..._models.base.covariates import covariate_means
from ..._models.base.simulation import PATHS
from ..._models.laws.pmfs import Pmfs
from .. import bootstrap
from ..record import FitRecord
from . import exact
from .exact import Origins
from .origin import open_steps, origin_of
from .predictive import PredictionBase, require_finite_covariates, tabulate_paths, with_exact_first_step
from .sampling import Seed, check_paths, continue_paths

#: The most probabilities in the table of a user who asks for a simulation, before its large counts are rounded.
_MOST_CELLS_ASKED_FOR = 2**27


class Future:
    """A fit with the times and covariates that it is to forecast.

    `ahead` says how far past the next time each step lies. The counts are those that would be reported, unless
    `true_counts` is set.
    """

    def __init__(
        self,
        fit: FitRecord,
        ahead: Int[np.ndarray, " steps"],
        exog: Float[np.ndarray, "steps columns"],
        true_counts: bool = False,
    ) -> None:
        self.fit = fit
        self.index = fit.panel.future(ahead[None])
        self._reporting = None if true_counts else engine_of(fit.unchecked_model).reporting_probability
        require_finite_covariates(exog, fit.spec.columns.names, self.index)
        #: The only count of a constant series, which has no model and none of the attributes below.
        self.constant = np.nanmax(fit.counts) if fit.estimate.outcome == Outcome.CONSTANT else None
        if self.constant is not None:
            return
        self._origin = origin_of(fit)
        every_exog = np.tile(covariate_means(fit.exog), (ahead[-1] + 1, 1))
        every_exog[ahead] = exog
        later = covariates_of(fit.spec.model, fit.panel, every_exog[None], ahead=True)[0]
        # The process runs through the missing counts at the end and through any closures, which are then left out.
        self._covariates = np.concatenate([self._origin.skipped, later])
        self._shown = len(self._origin.skipped) + ahead
        self._skip = tuple(np.delete(np.arange(len(self._covariates)), self._shown).tolist())

    @classmethod
    def of(cls, fit: FitRecord, steps: int, covariates: Covariates, true_counts: bool = False) -> "Future":
        """The future from a user's arguments."""
        check_whole("steps", steps, 1, MOST_STEPS)
        ahead = open_steps(fit.counts, fit.order, steps)
        return cls(fit, ahead, series_covariates(fit.panel, ahead, covariates), true_counts)

    def paths(
        self, count: int, seed: Seed | np.random.Generator, thetas: Float[np.ndarray, "draws k"] | None = None
    ) -> Int[np.ndarray, "paths steps"]:
        """Simulated paths from the fitted model, or an equal share of them, rounded up, from each of `thetas`."""
        check_paths("paths", count, len(self.index))
        if self.constant is not None:
            return np.full((count, len(self.index)), int(self.constant))
        rng = np.random.default_rng(seed)
        models = [self.fit.model] if thetas is None else [self.fit.layout.model(theta) for theta in thetas]
        parts = []
        for model in models:
            pasts = rng.choice(self._origin.pasts, -(-count // len(models)), p=self._origin.weights)
            parts.append(continue_paths(model, rng, pasts, self._covariates)[:, self._shown].astype(np.int64))
        paths = np.concatenate(parts)
        return paths if self._reporting is None else rng.binomial(paths, self._reporting)

    def _origins(
        self, thetas: Float[np.ndarray, "draws k"], steps: int | None = None
    ) -> tuple[Origins, Float[np.ndarray, " origins"]]:
        """An origin for each pair of a parameter vector and a possible past, and its weight."""
        pasts = self._origin.pasts
        covariates = self._covariates[:steps]
        covariates = np.broadcast_to(covariates, (len(thetas) * len(pasts), *covariates.shape))
        origins = Origins(np.repeat(thetas, len(pasts), axis=0), np.tile(pasts, (len(thetas), 1)), covariates)
        return origins, np.tile(self._origin.weights, len(thetas)) / len(thetas)

    def exact(self, thetas: Float[np.ndarray, "draws k"], total: bool, steps: int | None = None) -> Pmfs | None:
        """The forecast averaged over these parameters, or its first `steps`; None if it cannot be exact."""
        skip = self._skip if steps is None else ()
        with show_elapsed("Forecasting"):
            table = exact.mixture(self.fit.layout, *self._origins(thetas, steps), total, skip)
        return None if table is None else table.seen(self._reporting)

    def exact_first_step(self, thetas: Float[np.ndarray, "draws k"]) -> Pmfs | None:
        """The first step of `exact`; None if skipped times come before it, or if its table would be too large."""
        if self._shown[0] > 0:
            return None
        try:
            table = self.exact(thetas, False, steps=1)
        except ValueError:
            return None
        return None if table is None else table.trimmed()

    def exact_mean(self, thetas: Float[np.ndarray, "draws k"], total: bool) -> Float[np.ndarray, " steps"] | None:
        """The means, if a recursion gives them without the distribution."""
        return exact.mixture_mean(self.fit.layout, *self._origins(thetas), total, self._skip)

    def slopes(self, support: Int[np.ndarray, " counts"], total: bool) -> Float[np.ndarray, "steps counts k"]:
        """The derivatives of these counts' probabilities in the parameters."""
        self.require_known_state("an interval for a probability")
        origins, weights = self._origins(self.fit.estimate.theta[None])
        return np.tensordot(weights, exact.slopes(self.fit.layout, origins, support, total, self._skip), 1)

    def require_known_state(self, purpose: str) -> None:
        """Raise if the origin is a posterior over hidden counts, which holds only at the estimate."""
        if self.fit.spec.engine.hidden is not None and len(self._origin.weights) > 1:
            raise ValueError(
                f"{purpose} needs the last counts to be fully seen, since a hidden state moves with the parameters"
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction(PredictionBase):
    """The forecast of one fitted series."""

    future: Future
    #: The parameters to average over.
    thetas: Float[np.ndarray, "draws k"]
    #: If given, the forecast is the distribution of these paths.
    paths: Int[np.ndarray, "paths steps"] | None = None
    #: How many paths to simulate, and from which seed, if the forecast cannot be exact.
    count: int = PATHS
    seed: Seed = 0

    @property
    def fit(self) -> FitRecord:
        return self.future.fit

    @property
    def index(self) -> pd.Index:
        return self.future.index

    @cached_property
    def table(self) -> Pmfs:
        future = self.future
        if self.paths is not None:
            table = tabulate_paths(self.paths, self.total, _MOST_CELLS_ASKED_FOR)
            return table if future.constant is None else table._replace(paths=0)
        if (pmfs := future.exact(self.thetas, self.total)) is not None:
            return pmfs.trimmed()
        with show_elapsed("Simulating"):
            table = tabulate_paths(future.paths(self.count, self.seed, self.thetas), self.total)
        if (mean := future.exact_mean(self.thetas, self.total)) is not None:
            table = table._replace(mean=mean)
        return with_exact_first_step(table, lambda: future.exact_first_step(self.thetas))

    def slopes(self, support: Int[np.ndarray, " counts"]) -> Float[np.ndarray, "steps counts k"]:
        if self.paths is None and self.table.paths:
            raise ValueError("this forecast is simulated, so it has no derivatives; try method='bootstrap'")
        return self.future.slopes(support, self.total)


def predict(future: Future, method: str = "exact", replicates: int | None = None, seed: Seed = 0) -> Prediction:
    """The forecast by a user's method. `replicates` counts the refits of a bootstrap, and otherwise the paths."""
    check_choice("method", method, ("exact", "simulation", "bootstrap"))
    thetas = future.fit.estimate.theta[None]
    count = PATHS if replicates is None else replicates
    if method != "bootstrap":
        check_paths("replicates", count, len(future.index))
    if future.constant is not None or method == "simulation":
        return Prediction(future, thetas, future.paths(count, seed))
    if method == "bootstrap":
        future.require_known_state("method='bootstrap'")
        refits = bootstrap.REPLICATES if replicates is None else replicates
        thetas = bootstrap.estimates(future.fit, refits, seed, valid_only=True)
        count = PATHS
    if seed is None:
        # The totals must come from the same paths.
        seed = np.random.SeedSequence().entropy
    prediction = Prediction(future, thetas, count=count, seed=seed)
    # Computing it now raises any error at the call that caused it.
    _ = prediction.table
    return prediction
