"""Dependent counting: binomial thinning in which the counting variables tend to agree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray
from typing_extensions import override

from ..._core.numerics.drivers import EitherArray, namespace
from ..._core.numerics.sums import times_log
from ..._family import at, default_of, parameter
from ...innovations import AbstractInnovation, GeometricMarginal
from ...innovations._marginal import GeometricMixture
from ...thinning import Binomial
from ..base.assembly import Parts
from ..base.checks import beyond_support
from ..base.covariates import Harmonics, Season
from ..base.engine import Engine
from ..base.engine_types import StartingValues
from ..base.process import Process
from ..base.transitions import Transitions
from ..laws.law import Law
from .order_one import CarriedSum, finish_order_one, log_choose


class _DependentCounting(CarriedSum):
    """The law of `DCINAR`. What is carried over is a mixture of two binomial counts."""

    alpha: Float[Array, ""] = parameter("[0, 1)", start=0.3)
    theta: Float[Array, ""] = parameter("[0, 1]", start=0.5)
    innovation: AbstractInnovation

    def _mixture(self) -> tuple[Array, Array, Array]:
        """For a shared variable of 0 and of 1: its probability, and a counting variable's probabilities of 1 and 0."""
        weights = jnp.stack([1 - self.alpha, self.alpha])
        independent = 1 - self.theta
        kept = jnp.stack([self.alpha * independent, self.alpha * independent + self.theta])
        return weights, kept, jnp.stack([1 - kept[0], weights[0] * independent])

    def log_carried(self, k: Float[Array, " counts"]) -> Float[Array, "2 counts"]:
        weights, kept, lost = (jnp.log(part)[:, None] for part in self._mixture())
        ways = log_choose(self.last, k)
        return weights + ways + times_log(k, kept) + times_log(self.last - k, lost)

    def carried_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        weights, kept, _ = self._mixture()
        given_0, given_1 = (jnp.exp(self.last * jnp.log1p(kept[i] * (z - 1))) for i in range(2))
        return weights[0] * given_0 + weights[1] * given_1

    def new(self) -> AbstractInnovation:
        if not isinstance(self.innovation, GeometricMarginal):
            return self.innovation
        # It is 0, or geometric with the marginal's mean, or geometric with that mean times `scale`.
        _, kept, lost = self._mixture()
        mean = self.innovation.mean
        scale = self.alpha + self.theta - 2 * self.alpha * self.theta
        zero = kept.prod() / jnp.where(scale > 0, scale, 1)
        unscaled = lost.prod() / (1 - scale)
        return GeometricMixture(zero, jnp.stack([unscaled, 1 - zero - unscaled]), jnp.stack([mean, mean * scale]))

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        shared_key, thinning_key, innovation_key = jax.random.split(key, 3)
        _, kept, _ = self._mixture()
        shared = jax.random.bernoulli(shared_key, self.alpha).astype(int)
        return jax.random.binomial(thinning_key, self.last, kept[shared]) + self.new().sample(innovation_key)


class DCINAR(Process):
    """Dependent counting: X(t) is the survivors of X(t - 1) and an innovation, and survivors tend to share one fate.

    Each copies one shared Bernoulli(alpha) variable with probability `theta`, and otherwise has its own. At `theta` 0
    this is GINAR with binomial thinning. It is due to Ristic, Nastic and Miletic Ilic (2013).

    Args:
        alpha: the mean share that survives, from 0 to below 1.
        theta: from 0 to 1.
        innovation: a family from `ginarjax.innovations`, or `GeometricMarginal`.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds, or the innovation does not suit.

    Examples:
        >>> model = gj.processes.DCINAR(0.5, 0.6, gj.innovations.GeometricMarginal(2.0))
        >>> print(f"{model.mean():.2f} {model.variance():.2f} {model.acf(1)[1]:.2f}")
        2.00 6.00 0.50
    """

    alpha: Float[Any, " 1"] = parameter("[0, 1)", start=[0.3])
    theta: Float[Any, ""] = parameter("[0, 1]", start=0.5)
    innovation: AbstractInnovation
    season: Season = eqx.field(default=None, static=True, kw_only=True)
    harmonics: Harmonics = eqx.field(default=1, static=True, kw_only=True)
    lags = (1,)

    def __post_init__(self) -> None:
        finish_order_one(self)

    @override
    def law(self, lagged: Float[Array, " 1"], covariates: Float[Array, " columns"]) -> Law:
        return _DependentCounting(lagged[0], self.alpha[0], self.theta, at(self.innovation, covariates))


def assemble_dcinar(parts: Parts) -> DCINAR:
    """The model that a fit with these options starts from."""
    parts.require_order_one(Binomial, "its counting variables are Bernoulli")
    return default_of(DCINAR, innovation=parts.innovation, **parts.seasonality)


class DcinarEngine(Engine):
    """The engine of `DCINAR`."""

    model: DCINAR

    def starting_values(self, rows: Transitions, slopes: EitherArray, persistence: EitherArray) -> StartingValues:
        xp = namespace(rows.x)
        last = rows.lagged[..., 0]
        alpha = xp.clip(slopes[..., 0], 0.05, 0.95)
        rest = rows.x - alpha[..., None] * last
        # A shared fate adds theta^2 times this to a count's variance, so large counts that vary little bound theta.
        shared = alpha * (1 - alpha) * rows.mean(last * (last - 1))
        unexplained = rows.mean((rest - rows.mean(rest)[..., None]) ** 2)
        largest = xp.sqrt(xp.minimum((unexplained + 1) / (shared + 1), 1))
        # This is the field `theta`, and not the vector of all parameters. A restart varies it, and keeps alpha.
        theta = largest * xp.where(xp.isnan(persistence), 0.5, persistence)
        variance = alpha * (1 - alpha) * rows.mean(last) + theta**2 * shared
        new = rows.x if isinstance(self.model.innovation, GeometricMarginal) else rest
        return StartingValues({"alpha": alpha, "theta": theta}, new, variance)

    def impossible_transitions(
        self, x: np.ndarray, lagged: list[np.ndarray]
    ) -> tuple[Bool[np.ndarray, "*rows"], str] | None:
        return beyond_support(self.model.innovation, x, lagged[0])

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return self.model.alpha[0]
