"""The generalised integer autoregression: thinned past counts plus an innovation."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks import as_lags, check_choice, check_whole, plain_numbers
from ..._core.limits import MOST_NODES
from ..._core.numerics.arrays import as_float, concrete, take
from ..._core.numerics.drivers import EitherArray, namespace
from ..._core.numerics.tracing import with_standard_settings
from ..._family import Bounds, as_vector, at, follows_covariates, modules_of, numbers_of, with_values
from ...innovations import AbstractInnovation
from ...thinning import AbstractThinning
from ..base.checks import as_values_by_lag, beyond_support, check_innovation, largest_sum, set_season
from ..base.covariates import Harmonics, Season
from ..base.forecast_table import ForecastTable, pmf_on_enough_counts, steps_to_stationarity
from ..base.inspection import require_constant
from ..base.lag_weights import LagWeights
from ..base.moments import Autoregression
from ..base.process import Process
from ..base.user_code import jit_following_code
from ..base.varying import law_at, varying_in
from ..laws.escalation import DEFAULT_BUDGET, Inversion
from ..laws.thinned_batch import ThinnedBatch
from ..laws.thinned_sum import ThinnedSum, by_lag
from . import branching


class GINAR(Process):
    """X(t) = sum over lags j of (alpha_j thinned X(t - j)) + innovation(t).

    Args:
        thinning: an operator from `ginarjax.thinning`, with one `alpha` for each lag.
        innovation: a family from `ginarjax.innovations`. Any parameter of either may be an Equinox module,
            such as `LogLinear`, that maps one row of covariates to the parameter's value.
        lags: the lag of each `alpha`; 1, 2, ... by default.
        season: a period, or a list of periods. The sines and cosines come first among the covariates, from the shortest
            period to the longest, and a frequency that two periods share comes once; t = 1 at the first count.
        harmonics: how many pairs of them: one number for every period, or a list with one for each.
        inversion: `"adaptive"`, the paper's `"fixed"` rule, or direct `"convolution"`.
        budget: the nodes of the fixed rule, 300 by default. The other inversions accept it and have no need of it,
            since each transition gets as much effort as its error check asks for.

    Raises:
        TypeError: if `thinning` or `innovation` is no instance of a family.
        ValueError: if the alphas sum to 1 or more, or do not match `lags`.

    Examples:
        >>> model = gj.GINAR(gj.thinning.Binomial([0.5]), gj.innovations.Poisson(1.0))
        >>> print(f"{model.mean():.1f} {model.log_prob(0, [2]):.4f}")
        2.0 -2.3863
    """

    thinning: AbstractThinning
    innovation: AbstractInnovation
    lags: tuple[int, ...] = eqx.field(static=True)
    season: Season = eqx.field(static=True)
    harmonics: Harmonics = eqx.field(static=True)
    inversion: Inversion = eqx.field(static=True)
    budget: int = eqx.field(static=True)

    @plain_numbers
    def __init__(
        self,
        thinning: AbstractThinning,
        innovation: AbstractInnovation,
        lags: Iterable[int] | None = None,
        *,
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
        inversion: Inversion = "adaptive",
        budget: int | None = None,
    ) -> None:
        if not isinstance(thinning, AbstractThinning):
            raise TypeError(f"thinning must be an operator such as thinning.Binomial([0.5]), not {thinning!r}")
        check_innovation(innovation)
        check_choice("inversion", inversion, DEFAULT_BUDGET)
        if budget is not None:
            check_whole("budget", budget, 8, MOST_NODES)
        self.thinning = _with_alpha_checked(thinning)
        self.innovation = innovation
        self.lags = _lags_of(self.thinning, lags)
        self.inversion = inversion
        self.budget = budget or DEFAULT_BUDGET[inversion]
        set_season(self, season, harmonics)

    def law(self, lagged: Float[Array, " lags"], covariates: Float[Array, " columns"]) -> ThinnedSum:
        """The distribution of one count.

        Args:
            lagged: the counts at `lags`.
            covariates: the seasonal terms, followed by `exog`.

        Returns:
            An object with `log_prob(x)`, `log_tails(x)`, `cumulants(order)` and `sample(key)`.
        """
        thinning = at(self.thinning, covariates)
        innovation = at(self.innovation, covariates).given(thinning)
        return ThinnedSum(by_lag(thinning), innovation, as_float(lagged) + thinning.extra)

    @plain_numbers
    @with_standard_settings
    def marginal_pmf(self, *, support: int | None = None, steps: int | None = None) -> Float[Array, " counts"]:
        """The stationary distribution.

        Args:
            support: how many counts, as for `forecast`.
            steps: how far to run the process. By default enough to forget its start, and under `jit` 512.

        Returns:
            P(X = k) for k = 0, 1, and so on; NaN if `support` or `steps` is too small.

        Raises:
            ValueError: if the parameters follow covariates or a season.
        """
        persistence = concrete(moments_of(self).alpha.sum())
        if steps is None:
            steps = 512 if persistence is None else steps_to_stationarity(float(persistence), self.order)
        return pmf_on_enough_counts(lambda size: _marginal(self, size, steps), 1, support)[0]


def beyond_thinned_sum(model: Any, x: np.ndarray, lagged: list[np.ndarray]) -> tuple[np.ndarray, str] | None:
    """The counts that no thinning of their past and no innovation can give, and why; None if there can be none."""
    if model.innovation.support == (0, math.inf):
        return None
    sizes = sum((counts + model.thinning.extra for counts in lagged), 0.0 * x)
    return beyond_support(model.innovation, x, np.where(sizes > 0, model.thinning.largest, 0) * np.maximum(sizes, 1))


def moments_of(model: GINAR) -> Autoregression:
    """The stationary moments. They are NaN where `jit` hides parameters that give no stationary process."""
    require_constant(model)
    law = model.law(jnp.zeros(len(model.lags)), jnp.zeros(0))
    valid = jnp.where((law.thinning.alpha.sum() < 1) & law.in_bounds(), 1, jnp.nan)
    return Autoregression(model.lags, *(valid * moment for moment in Autoregression.of(model.lags, law)[1:]))


def laws_of(
    model: GINAR, lagged: Float[Array, "steps lags"], covariates: Float[Array, "steps columns"]
) -> ThinnedBatch:
    """The law at each step. The steps share their thinning unless it follows the covariates."""
    by_step = cast(ThinnedSum, jax.vmap(partial(law_at, model))(lagged, covariates))
    laws = ThinnedBatch.of(by_step.thinning, by_step.innovation, by_step.sizes)
    if varying_in(model.thinning) or any(map(follows_covariates, modules_of(model.thinning).values())):
        return laws
    return laws._replace(thinning=take(laws.thinning, slice(1)))


@jit_following_code
def _marginal(model: GINAR, support: int, steps: int) -> ForecastTable:
    """The stationary pmf, as that of a count after so many steps from a past of zeros."""
    laws = laws_of(model, jnp.zeros((1, len(model.lags))), jnp.zeros((1, 0)))
    return branching.marginal(laws, model.lags, moments_of(model).mean, support, steps)


def _with_alpha_checked(thinning: AbstractThinning) -> AbstractThinning:
    """The operator with alpha as a vector, whose sum must be below 1."""
    if numbers_of(thinning.alpha) is None:
        return thinning
    alpha = as_vector(thinning.alpha)
    if (total := largest_sum(alpha)) >= 1:
        raise ValueError(f"alpha sums to {total:g}; a stationary process needs a sum below 1")
    return with_values(thinning, alpha=alpha)


def _lags_of(thinning: AbstractThinning, lags: Iterable[int] | None) -> tuple[int, ...]:
    """The lag of each alpha, checked against any `lags` that the user gave."""
    if isinstance(thinning.alpha, LagWeights):
        if lags is not None and as_lags(lags, "lags") != thinning.alpha.lags:
            raise ValueError(f"the lag weights are for the lags {thinning.alpha.lags}, and not {lags}")
        return thinning.alpha.lags
    if numbers_of(thinning.alpha) is None:
        if lags is None:
            raise ValueError("pass `lags` when alpha is a function of covariates")
        return as_lags(lags, "lags")
    return as_values_by_lag("alpha", thinning.alpha, lags)[1]


class CoupledGINAR(GINAR):
    """GINAR that also thins the counts of other series."""

    #: The thinning mean of each input, or a `LogLinear` with a constant for each.
    phi: Float[Any, " inputs"] = eqx.field(metadata={"bounds": Bounds(0, 1, open_lower=False)})
    #: The lag of each input.
    inputs: tuple[int, ...] = eqx.field(static=True)
    #: The exponent by which the weights fall with distance. It shapes the inputs, so `law` does not use it.
    decay: Float[EitherArray, ""] | None = eqx.field(
        default=None, kw_only=True, metadata={"bounds": Bounds(0, open_lower=False)}
    )

    def law(self, lagged: Float[Array, " lags"], covariates: Float[Array, " columns"]) -> ThinnedSum:
        own_thinning = at(self.thinning, covariates)
        phi = self.phi(covariates) if callable(self.phi) else self.phi
        thinning = with_values(own_thinning, alpha=jnp.concatenate([own_thinning.alpha, phi]))
        sizes = coupled_sizes(self, as_float(lagged), covariates)
        return ThinnedSum(by_lag(thinning), at(self.innovation, covariates).given(own_thinning), sizes)


def coupled_sizes(
    model: CoupledGINAR, lagged: Float[EitherArray, "*rows lags"], covariates: Float[EitherArray, "*rows columns"]
) -> Float[Any, "*rows lags+inputs"]:
    """The counts that are thinned: the series' own lagged ones, and then the inputs, which are the last covariates."""
    return namespace(lagged).concatenate([lagged, covariates[..., -len(model.inputs) :]], axis=-1)
