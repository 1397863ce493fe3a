"""What holds for INGARCH whatever the distribution about its mean, computed in JAX."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import EitherArray, namespace
from ..._family import Bounds, follows_covariates, modules_of
from ..base.coupled import with_inputs
from ..base.covariates import seasonal_names
from ..base.engine import Engine
from ..base.forecast_table import ForecastTable, Skip, fourier_points, tabulate
from ..base.lag_weights import describe_weights
from ..base.moments import largest_root
from ..base.transitions import Transitions, shifted
from ..base.varying import at_time, varying_in
from .linear_mean import LinearMean, StationaryArma
from .model import (
    DISTRIBUTIONS,
    INGARCH,
    CountAboutMean,
    CoupledINGARCH,
    filtered_means,
    intercept_and_alpha,
    inverse_link,
    law_about,
    means_without_recursion,
)

#: The most points at which an exact forecast evaluates a pgf.
_MOST_POINTS = 2**23
#: The most entries in all the transition matrices of an exact forecast.
_MOST_ENTRIES = 2**24
#: The most counts in a transition matrix for running totals.
_MOST_TOTALS = 512


class IngarchFamilyEngine(Engine):
    """The engine of INGARCH's subclasses that have a law of their own, and the base of its own engine."""

    model: INGARCH
    is_sequential = True

    # The description of the model.

    @property
    def state_lags(self) -> tuple[int, ...]:
        return self.model.feedback

    @property
    def needed_lags(self) -> tuple[int, ...]:
        return () if self.model.missing == "impute" else self.model.lags

    @property
    def fills_gaps(self) -> bool:
        return bool(self.model.feedback) or self.model.missing == "impute"

    @property
    def remedy_for_gaps(self) -> str:
        return "pass missing='impute', which puts a missing count's own mean in its place"

    @property
    def has_linear_mean(self) -> bool:
        return self.model.link == "identity"

    @property
    def dies_out(self) -> bool:
        return self.model.endemic is None

    @property
    def weighs_inputs(self) -> bool:
        return True

    @property
    def _alpha_varies(self) -> bool:
        alpha = self.model.alpha
        return callable(alpha) and (follows_covariates(alpha) or bool(varying_in(alpha)))

    @property
    def _has_pgf(self) -> bool:
        """Whether a count's log pgf is linear in its past, which gives exact forecasts at any horizon."""
        model = self.model
        return (
            self.has_linear_mean and model.dispersion is None and not varying_in((model.beta, model.linear_dispersion))
        )

    @property
    def _distribution(self) -> str:
        """The key in `DISTRIBUTIONS`."""
        terms = (self.model.linear_dispersion is not None, self.model.dispersion is not None)
        return next(name for name, its_terms in DISTRIBUTIONS.items() if its_terms == terms)

    def coupled(self, inputs: tuple[int, ...]) -> CoupledINGARCH:
        if self.model.presample not in ("sample", "zero"):
            raise ValueError(
                f"presample={self.model.presample!r} does not say where the neighbours start; use 'sample' or 'zero'"
            )
        return with_inputs(CoupledINGARCH, self.model, inputs)

    def dependent_bounds(self, held: Mapping[str, np.ndarray]) -> dict[str, Bounds]:
        """A stationary start needs alpha and beta to sum to less than 1."""
        model = self.model
        if model.presample != "stationary" or callable(model.alpha) or callable(model.beta):
            return {}
        if self.has_linear_mean:
            # Beta leaves room for the alphas that are held, and the others share what is left.
            taken = {"beta": (model.alpha * held.get("alpha", 0)).sum(), "alpha": model.beta.sum()}
            return {name: Bounds(0, 1 - total, open_lower=False, shares=True) for name, total in taken.items()}
        name, other = ("beta", model.alpha) if np.all(held.get("alpha", True)) else ("alpha", model.beta)
        return {name: Bounds(upper=1 - other.sum())} if getattr(model, name).size == 1 else {}

    def parameter_labels(self, field: str) -> list[str]:
        return [f"beta.L{lag}" for lag in self.model.feedback] if field == "beta" else []

    def title_details(self) -> list[str]:
        details = [self._distribution]
        if feedback := self.model.feedback:
            is_consecutive = feedback == tuple(range(1, len(feedback) + 1))
            details.append(f"feedback {len(feedback) if is_consecutive else list(feedback)}")
        if self.model.link == "log":
            details.append("log link")
        details += describe_weights(self.model.alpha)
        if self._alpha_varies:
            details.append("varying alpha")
        if self.model.missing == "impute":
            details.append("gaps imputed")
        return details

    def misfit_remedy(self, overdispersed: bool) -> str:
        if self._distribution == "nb12":
            return "a season or covariates for the changes of level"
        if self._distribution == "poisson" and not overdispersed:
            return "process='ginar' with innovation='com_poisson'"
        return "distribution='nb12'"

    # The rows of a series, and their likelihood.

    @property
    def _first_time(self) -> int:
        """The time of the first row of a `sequence`."""
        return self.model.order if self.model.presample == "sample" else 0

    @property
    def conditioned_on(self) -> int:
        # Without an endemic part, nothing can have caused the first count.
        return self._first_time or int(self.model.endemic is None and self.model.first_mean is None)

    def sequence(
        self, counts: EitherArray, covariates: EitherArray, used: EitherArray, level: EitherArray
    ) -> Transitions:
        """A lagged count may be NaN. After them comes the level in a series' first row, and NaN in the others."""
        xp = namespace(counts)
        x, *lagged = shifted(counts, self.model.lags, self._first_time)
        weight = xp.pad(used, [(0, 0)] * (used.ndim - 1) + [(x.shape[-1] - used.shape[-1], 0)])
        first_level = xp.where(np.arange(x.shape[-1]) == 0, level[..., None], np.nan)
        columns = xp.stack([*lagged, first_level], axis=-2).mT
        return Transitions(xp.nan_to_num(x), columns, covariates[..., self._first_time :, :], 1.0 * weight)

    def sequence_log_probabilities(self, rows: Transitions) -> Float[Array, " rows"]:
        scored = rows.weight > 0
        if self.fills_gaps or self.model.presample != "sample":
            _, predictors = filtered_means(self.model, rows)
        else:
            predictors = means_without_recursion(self.model, rows)
        means = jnp.where(scored, inverse_link(self.model, predictors), 1)

        def log_prob(mean: Array, x: Array, covariates: Array) -> Array:
            return law_about(at_time(self.model, covariates)[0], mean).log_prob(x)

        return jnp.where(scored, jax.vmap(log_prob)(means, rows.x, rows.covariates), 0)

    def impossible_transitions(self, x: np.ndarray, lagged: list[np.ndarray]) -> tuple[np.ndarray, str] | None:
        model = self.model
        if model.endemic is not None or self.coupled_columns or model.presample == "estimated":
            return None
        weights = getattr(model.alpha, "weights", "")
        causes = [counts != 0 for j, counts in enumerate(lagged) if isinstance(weights, str) or weights[j] > 0]
        has_cause = np.any(causes, axis=0)
        if model.feedback:
            has_cause = np.logical_or.accumulate(has_cause, axis=-1) | (model.presample == "sample")
        reason = "with no endemic part it needs an earlier count to cause it; begin after it with hold_back"
        return (x > 0) & ~has_cause, reason

    # The long run.

    def _linear_mean(self, intercept: Array, alpha: Array) -> LinearMean:
        model = self.model
        linear, quadratic = (
            np.zeros(()) if value is None else value for value in (model.linear_dispersion, model.dispersion)
        )
        return LinearMean(model.lags, model.feedback, intercept, alpha, as_float(model.beta), linear, quadratic)

    def _out_of_season(self, covariates: Float[Array, " columns"]) -> tuple[Array, Array]:
        """The intercept and alpha with the seasonal terms at 0."""
        seasonal = len(seasonal_names(self.model.season, self.model.harmonics))
        return intercept_and_alpha(self.model, covariates * (np.arange(len(covariates)) >= seasonal))

    def stationary_moments(self, wanted: str) -> StationaryArma | None:
        if not self.has_linear_mean:
            return None
        return StationaryArma.of(self._linear_mean(*intercept_and_alpha(self.model, jnp.zeros(0))))

    def reproduction(self, covariates: Array) -> Array:
        if not self.has_linear_mean:
            return super().reproduction(covariates)
        _, alpha = intercept_and_alpha(self.model, covariates)
        return alpha.sum() / (1 - self.model.beta.sum())

    def persistence(self, covariates: Array) -> Array:
        _, alpha = self._out_of_season(covariates)
        slopes = jnp.concatenate([alpha, as_float(self.model.beta)])
        if self.has_linear_mean:
            return slopes.sum()
        lags = self.model.lags + self.model.feedback
        return jnp.maximum(largest_root(lags, slopes) ** max(lags, default=1), 0.5)

    def long_run_mean(self, covariates: Array, fading: Array) -> Array:
        intercept, alpha = self._out_of_season(covariates)
        return inverse_link(self.model, intercept / (1 - alpha.sum() - self.model.beta.sum()))

    # Forecasts and simulation.

    def next_past(self, past: Array, count: Array, law: CountAboutMean) -> Array:
        past = jnp.where(jnp.isnan(past) & (self.model.first_mean is not None), law.mean, past)
        counts, means = jnp.split(past, [self.model.order])
        return jnp.concatenate([jnp.append(count, counts)[:-1], jnp.append(law.mean, means)[:-1]])

    def largest_support(self, steps: int, total: bool) -> float:
        if steps == 1:
            return math.inf
        if self._has_pgf:
            return _MOST_POINTS // (steps * (max(steps // 8, 1) if self._alpha_varies else 1))
        if not self.is_chain:
            return 0
        matrices = steps if total or modules_of(self.model) else 2
        return min(math.isqrt(_MOST_ENTRIES // matrices), _MOST_TOTALS if total else math.inf)

    def exact_forecast(self, past: Array, covariates: Array, support: int, total: bool, skip: Skip) -> ForecastTable:
        if not self._has_pgf or len(covariates) == 1:
            return super().exact_forecast(past, covariates, support, total, skip)
        intercept, alpha = jax.vmap(lambda row: intercept_and_alpha(self.model, row))(covariates)
        linear = self._linear_mean(intercept, alpha if self._alpha_varies else alpha[:1])
        return tabulate(linear.log_pgfs(past, fourier_points(past, support), total, skip), support)
