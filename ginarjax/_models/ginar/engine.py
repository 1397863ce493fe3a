"""What GINAR offers beyond any thinned sum: a start from its moments, and exact forecasts."""

import math
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.numerics.drivers import EitherArray
from ..._family import at, name_of, with_values
from ...innovations import AbstractInnovation
from ..base.coupled import CoupledEngine, with_inputs
from ..base.engine_types import StationaryMoments, ThinnedForm
from ..base.forecast_table import ForecastTable, FourierGrid, Skip
from ..base.lag_weights import LagWeights, describe_weights
from ..base.layout import Layout
from ..base.transitions import Transitions, known_past
from ..laws.escalation import Inversion
from ..laws.thinned_batch import ThinnedBatch
from ..thinned.engine import ThinnedEngine
from . import branching
from .model import GINAR, CoupledGINAR, beyond_thinned_sum, coupled_sizes, laws_of, moments_of
from .start import moment_start

#: From so many lags on, the noise in the alphas can add up to a large sum.
_MANY_LAGS = 30
#: A sum of so many alphas above this is more likely to be noise than persistence.
_NEARLY_ONE = 0.95


class GinarFamilyEngine(ThinnedEngine):
    """What holds for GINAR and for any subclass whose law is another thinned sum."""

    model: GINAR

    # The likelihood.

    @property
    def conditioned_on(self) -> int:
        return 0 if getattr(self.model.thinning.alpha, "presample", None) == "zero" else self.model.order

    @property
    def inversion(self) -> tuple[Inversion, int]:
        return self.model.inversion, self.model.budget

    def thinned_form(self) -> ThinnedForm | None:
        return ThinnedForm(self.model.thinning, self.model.innovation)

    def impossible_transitions(
        self, x: np.ndarray, lagged: list[np.ndarray]
    ) -> tuple[Bool[np.ndarray, "*rows"], str] | None:
        return beyond_thinned_sum(self.model, x, lagged)

    # The long run, and forecasts.

    @property
    def remedy_for_gaps(self) -> str:
        if self.model.order > _HIGHEST_ORDER_OVER_GAPS or self.coupled_columns:
            return super().remedy_for_gaps
        return "pass missing='integrate', which sums over the missing counts"

    @property
    def has_linear_mean(self) -> bool:
        return True

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return jnp.sum(at(self.model.thinning, covariates).alpha)

    def reproduction(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return self.persistence(covariates)

    def stationary_moments(self, wanted: str) -> StationaryMoments | None:
        return moments_of(self.model)

    def largest_support(self, steps: int, total: bool) -> float:
        return math.inf

    def exact_forecast(self, past: Array, covariates: Array, support: int, total: bool, skip: Skip) -> ForecastTable:
        laws = laws_of(self.model, known_past(past, self.model.lags, len(covariates)), covariates)
        return branching.ahead(laws, self.model.lags, support, total, skip)

    # Joint models.

    def coupled(self, inputs: tuple[int, ...]) -> CoupledGINAR:
        if self.model.thinning.extra:
            raise ValueError(
                f"the thinning {name_of(self.model.thinning)!r} gives offspring to a count of 0, so it cannot be "
                "coupled"
            )
        return with_inputs(CoupledGINAR, self.model, inputs)

    # Words for reports.

    def title_details(self) -> list[str]:
        return describe_weights(self.model.thinning.alpha)

    def remarks(self) -> list[str]:
        alpha = self.model.thinning.alpha
        if isinstance(alpha, LagWeights):
            if not callable(alpha.reproduction) and alpha.reproduction > 0.999:
                return ["GINAR keeps the reproduction number below 1; for one that may pass it, use process='ingarch'"]
        elif not callable(alpha) and len(alpha) >= _MANY_LAGS and alpha.sum() > _NEARLY_ONE:
            return [
                f"the {len(alpha)} alphas sum to {alpha.sum():.3f}. No alpha can be negative, so the noise in many of "
                "them adds up and takes the place of the innovation; name the lags that matter, as in order=[1, 7], "
                "or use lag_weights"
            ]
        return []


#: Beyond this order, gaps that spoil most transitions are too many to sum over.
_HIGHEST_ORDER_OVER_GAPS = 3


class GinarEngine(GinarFamilyEngine):
    """GINAR with its own law, which has a start from moments, working sets of lags and quick forecasts."""

    for_another_law = GinarFamilyEngine
    forecasts_by_pgf = True

    @property
    def is_autoregression(self) -> bool:  # type: ignore[override]
        return self.is_linear_in_alpha

    def start(
        self, default: Float[EitherArray, "*batch k"], rows: Transitions, persistence: Float[EitherArray, "*batch"]
    ) -> Float[Any, "*batch k"]:
        return moment_start(self.layout, self.parameterise, default, rows, persistence)

    def mean_and_variance(self, theta: np.ndarray, lagged: list[np.ndarray], covariates: np.ndarray) -> np.ndarray:
        if not self.thinning_is_constant or not lagged:
            return super().mean_and_variance(theta, lagged, covariates)
        # Both are linear in the past, so the law after a past of zeros tells all.
        distinct = covariates if covariates.size else covariates[:, :1]
        laws = self.parameterise(theta, Transitions.given(np.zeros((*distinct.shape[:2], len(lagged))), distinct)).laws
        counting, innovation, _ = laws.untilted()
        slopes = counting.astype(lagged[0].dtype)
        moments = slopes[..., 0] * lagged[0]
        moments += ((laws.sizes * counting).sum(-1) + innovation).astype(moments.dtype)
        for j in range(1, len(lagged)):
            moments += slopes[..., j] * lagged[j]
        return np.asarray(moments)

    def alpha_sum(self, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, " series"] | None:
        return theta[:, self.layout.dependence].sum(1) * self.thinning_is_constant if self.model.lags else None

    @cached_property
    def _simplest(self) -> Layout:
        model = self.model
        if not self.is_linear_in_alpha:
            return self.layout
        return Layout.of(with_values(model, lags=tuple(range(1, len(model.lags) + 1)), season=None, harmonics=1))

    def simplest_layout(self) -> Layout:
        return self._simplest

    @property
    def drops_lags(self) -> bool:  # type: ignore[override]
        model = self.model
        ignores_thinning = type(model.innovation).given is AbstractInnovation.given
        return self.thinning_is_constant and self.is_linear_in_alpha and ignores_thinning

    def with_lags(self, count: int) -> Layout:
        model = self.model
        thinning = with_values(model.thinning, alpha=np.zeros(count))
        return Layout.of(with_values(model, thinning=thinning, lags=tuple(range(1, count + 1))))

    def scores_at_zero(self, theta: np.ndarray, rows: Transitions, working: np.ndarray) -> Float[np.ndarray, " lags"]:
        # At an alpha of 0 a row's score is in proportion to the lag's size, so one lag of size 1 stands for them all.
        is_alpha = self.layout.dependence
        extra = self.model.thinning.extra
        count = int(working.sum())
        smaller = GinarEngine.for_layout(self.with_lags(count + 1), self.columns)
        smaller_theta = np.zeros((1, smaller.layout.size))
        smaller_theta[:, ~smaller.layout.dependence] = theta[:, ~is_alpha]
        smaller_theta[:, np.flatnonzero(smaller.layout.dependence)[:-1]] = theta[:, is_alpha][:, working]
        # The operator adds `extra` counting variables to each lag, so this count gives a size of 1.
        lagged = np.concatenate([rows.lagged[..., working], np.full((*rows.x.shape, 1), 1.0 - extra)], axis=-1)
        parts, _ = smaller.row_results(
            smaller_theta, rows._replace(lagged=lagged), 1, np.zeros(1, int), np.zeros(1, bool)
        )
        results = (part.results for part in parts)
        unit_scores = np.concatenate([np.where(result.ok[0], result.score[count, 0], np.nan) for result in results])
        weighted = np.where(rows.weight[0] > 0, rows.weight[0] * unit_scores, 0)
        return weighted @ rows.lagged[0] + extra * weighted.sum()

    def _future_laws(
        self,
        theta: Float[EitherArray, "*batch k"],
        past: Float[EitherArray, "*batch order"],
        covariates: Float[EitherArray, "*batch steps columns"],
    ) -> ThinnedBatch:
        """The law at each future time, given only the part of its past that is known already."""
        lagged = known_past(past, self.model.lags, covariates.shape[-2])
        return self.parameterise(theta, Transitions.given(lagged, covariates)).laws

    def forecast(
        self,
        theta: Float[EitherArray, "*batch k"],
        past: Float[EitherArray, "*batch order"],
        covariates: Float[EitherArray, "*batch steps columns"],
        grid: FourierGrid,
        total: bool,
        skip: Skip,
    ) -> ForecastTable:
        laws = self._future_laws(theta, past, covariates)
        return branching.ahead(laws, self.model.lags, grid.support, total, skip, grid.band)

    def extent(
        self,
        theta: Float[EitherArray, "*batch k"],
        past: Float[EitherArray, "*batch order"],
        covariates: Float[EitherArray, "*batch steps columns"],
        total: bool,
        skip: Skip,
    ) -> tuple[np.ndarray, np.ndarray]:
        return branching.extent(self._future_laws(theta, past, covariates), self.model.lags, total, skip)


class CoupledGinarEngine(CoupledEngine, GinarFamilyEngine):
    """GINAR that also thins the counts of other series."""

    model: CoupledGINAR

    def thinned_form(self) -> ThinnedForm | None:
        if callable(self.model.phi):
            return None
        alpha = self.model.thinning.alpha
        if not callable(alpha):
            alpha = np.concatenate([alpha, self.model.phi])
        return ThinnedForm(with_values(self.model.thinning, alpha=alpha), self.model.innovation, coupled_sizes)

    def impossible_transitions(
        self, x: np.ndarray, lagged: list[np.ndarray]
    ) -> tuple[Bool[np.ndarray, "*rows"], str] | None:
        return None
