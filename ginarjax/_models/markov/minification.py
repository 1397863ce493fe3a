"""The process whose count is the lesser of the last one's offspring and an innovation."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from typing_extensions import override

from ..._core.limits import LARGEST_COUNT
from ..._core.numerics import sampling
from ..._core.numerics.arrays import concrete
from ..._core.numerics.drivers import EitherArray, namespace
from ..._core.numerics.sums import PANEL, log_add, log_complement, log_sum, summed_cumulants
from ..._core.numerics.tracing import materialize
from ..._family import Bounds, at, default_of, name_of, numbers_of, parameter, with_values
from ...innovations import AbstractInnovation, Geometric, GeometricMarginal
from ...innovations._base import exact_below
from ...thinning import ModifiedNegativeBinomial
from ..base.assembly import Parts
from ..base.covariates import Harmonics, Season
from ..base.engine import Engine
from ..base.engine_types import Reparameterisation, StartingValues
from ..base.process import Process
from ..base.transitions import Transitions
from ..laws.law import Law, pmf_of, summed
from .order_one import finish_order_one, log_choose


def _log_equal_and_at_least(innovation: AbstractInnovation, x: Array) -> tuple[Array, Array]:
    """Log P(innovation = x) and log P(innovation >= x)."""
    if type(innovation) is Geometric:
        at_least = -x * jnp.log1p(1 / innovation.mean)
        return at_least - jnp.log1p(innovation.mean), at_least
    # `order_one.py` says why terms are jitted and materialized.
    log_pmf = jax.jit(lambda k: materialize(innovation.log_pmf(k)))
    # One sum, from x towards the nearer end.
    is_low = x < jax.lax.stop_gradient(innovation).cumulants(1)[0]
    terms = jnp.where(is_low, x, exact_below(innovation) - x)
    tail = log_sum(lambda k: log_pmf(jnp.where(is_low, k, x + k)), terms)
    # With the shape of the sum's panels, the count x shares their trace.
    return log_pmf(jnp.full(PANEL, x))[0], jnp.where(is_low, log_complement(tail), tail)


class _Minimum(Law):
    """The law of `Minification`: the lesser of the last count's negative binomial offspring and the innovation."""

    last: Float[Array, ""]
    alpha: Float[Array, ""] = parameter("(0, inf)", start=1.0)
    innovation: AbstractInnovation

    def new(self) -> AbstractInnovation:
        """The innovation. For a `GeometricMarginal` it is derived, and NaN if alpha is too small for one."""
        if not isinstance(self.innovation, GeometricMarginal):
            return self.innovation
        mean = self.innovation.mean
        margin = self.alpha * (1 + mean) - mean
        rounding = 4 * jnp.finfo(jnp.result_type(float)).eps * (1 + mean)
        margin = jnp.where(abs(margin) < rounding, rounding, margin)
        new_mean = mean * (1 + self.alpha + self.alpha * mean) / jnp.where(margin > 0, margin, np.nan)
        return with_values(default_of(Geometric), mean=new_mean)

    def in_bounds(self) -> Bool[Array, ""]:
        return super().in_bounds() & ~jnp.isnan(self.new().log_pgf(jnp.ones(())))

    def log_offspring(self, k: Array) -> Array:
        """Log P(offspring = k)."""
        ways = log_choose(self.last + k, self.last)
        return ways - k * jnp.log1p(1 / self.alpha) - (self.last + 1) * jnp.log1p(self.alpha)

    def _log_more_offspring(self, x: Array) -> Array:
        """Log P(offspring > x): the first last + x + 1 trials end no more than `last` of the geometric runs."""
        trials = self.last + x + 1

        def ended(j: Array) -> Array:
            ways = log_choose(trials, j)
            return ways - j * jnp.log1p(self.alpha) - (trials - j) * jnp.log1p(1 / self.alpha)

        return log_sum(jax.jit(lambda j: materialize(ended(j))), self.last + 1)

    @summed
    def log_prob(self, x: Float[Array, ""]) -> Float[Array, ""]:
        equal, at_least = _log_equal_and_at_least(self.new(), x)
        return log_add(self.log_offspring(x) + at_least, self._log_more_offspring(x) + equal)

    @summed
    def log_tails(self, x: Float[Array, ""]) -> Float[Array, " 2"]:
        new = self.new()
        more = self._log_more_offspring(x)
        upper = more + _log_equal_and_at_least(new, x + 1)[1]
        lower = log_add(log_sum(self.log_offspring, x + 1), more + log_sum(new.log_pmf, x + 1))
        return jnp.where(
            lower < upper, jnp.stack([lower, log_complement(lower)]), jnp.stack([log_complement(upper), upper])
        )

    def pmf(self, k: Float[Array, " counts"], remaining: Float[Array, " 2"]) -> tuple[Array, Array]:
        """The probabilities of consecutive counts, and `remaining` for the counts that follow them.

        `remaining` holds the probabilities that the offspring and that the innovation are at least the first count.
        """
        new = self.new()
        is_exact = k < exact_below(new)
        equal = jnp.exp(jnp.stack([self.log_offspring(k), jnp.where(is_exact, new.log_pmf(k * is_exact), -np.inf)]))
        above = remaining[:, None] - equal.cumsum(axis=1)
        return equal[0] * (above[1] + equal[1]) + above[0] * equal[1], above[:, -1]

    @summed
    def cumulants(self, order: int) -> Float[Array, " order"]:
        return summed_cumulants(self.pmf, order, jnp.ones(2))

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        offspring_key, innovation_key = jax.random.split(key)
        offspring = sampling.gamma_poisson(offspring_key, self.last + 1, self.alpha)
        return jnp.minimum(offspring, self.new().sample(innovation_key))


@pmf_of.register
def _pmf(law: _Minimum, lowest: int, support: int) -> Float[Array, " support"]:
    return jnp.maximum(law.pmf(jnp.arange(support, dtype=float), jnp.ones(2))[0], 0)


class Minification(Process):
    """X(t) = min(N, innovation), where N adds X(t - 1) + 1 geometric counts of mean `alpha`.

    The counts climb until a small innovation cuts them down. It is due to Aleksic and Ristic (2021).

    Args:
        alpha: above 0, and it may exceed 1. With a geometric marginal of mean m it must exceed m / (1 + m).
        innovation: a family from `ginarjax.innovations`, or `GeometricMarginal`.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds, or the innovation does not suit.
    """

    alpha: Float[Any, " 1"] = parameter("(0, inf)", start=[1.5])
    innovation: AbstractInnovation
    season: Season = eqx.field(default=None, static=True, kw_only=True)
    harmonics: Harmonics = eqx.field(default=1, static=True, kw_only=True)
    lags = (1,)

    def __post_init__(self) -> None:
        finish_order_one(self)
        alpha = concrete(numbers_of(self.alpha))
        mean = concrete(self.innovation.mean) if isinstance(self.innovation, GeometricMarginal) else None
        if alpha is not None and mean is not None and alpha.min() <= mean / (1 + mean):
            raise ValueError(
                f"a geometric marginal of mean {mean:g} needs alpha above {mean / (1 + mean):g}, not {alpha.min():g}"
            )

    @override
    def law(self, lagged: Float[Array, " 1"], covariates: Float[Array, " columns"]) -> Law:
        return _Minimum(lagged[0], self.alpha[0], at(self.innovation, covariates))


class _FromItsEdge(Minification):
    """The process with a geometric marginal of mean m, and with alpha counted from its least value, m / (1 + m)."""

    def law(self, lagged: Float[Array, " 1"], covariates: Float[Array, " columns"]) -> Law:
        assert isinstance(self.innovation, GeometricMarginal)
        mean = self.innovation.mean
        return _Minimum(lagged[0], self.alpha[0] + mean / (1 + mean), self.innovation)


def _edge(theta: Float[np.ndarray, "series 2"]) -> tuple[np.ndarray, np.ndarray]:
    """What `_FromItsEdge` takes off (alpha, mean), and the Jacobian of that."""
    mean = theta[:, 1:]
    return mean / (1 + mean) * [1, 0], np.eye(2, k=1) / (1 + mean[..., None]) ** 2


def assemble_minification(parts: Parts) -> Minification:
    """The model that a fit with these options starts from."""
    parts.require_order_one(ModifiedNegativeBinomial, "its operator is the modified negative binomial")
    return default_of(Minification, innovation=parts.innovation, **parts.seasonality)


class MinificationEngine(Engine):
    """The engine of `Minification`."""

    model: Minification

    @property
    def _has_edge(self) -> bool:
        """Whether the least alpha depends on the mean of a geometric marginal."""
        return type(self.model) is Minification and isinstance(self.model.innovation, GeometricMarginal)

    def reparameterisation(self) -> Reparameterisation | None:
        if not self._has_edge:
            return None
        return Reparameterisation(default_of(_FromItsEdge, innovation=GeometricMarginal(1.0)), _edge)

    def upper_bounds(self, fixed: Float[EitherArray, "*batch 2"]) -> Float[EitherArray, "*batch 2"] | None:
        """A fixed alpha below 1 bounds the mean."""
        if not self._has_edge:
            return None
        alpha = fixed[..., :1]
        return namespace(fixed).where((alpha < 1) & (np.arange(2) == 1), alpha / (1 - alpha), np.inf)

    def dependent_bounds(self, held: Mapping[str, np.ndarray]) -> dict[str, Bounds]:
        if not self._has_edge:
            return {}
        if not held["alpha"].all():
            mean = self.model.innovation.mean  # type: ignore[attr-defined]
            return {"alpha": Bounds(mean / (1 + mean))}
        alpha = numbers_of(self.model.alpha).min()
        return {"mean": Bounds(0, jnp.where(alpha < 1, alpha / jnp.where(alpha < 1, 1 - alpha, 1), LARGEST_COUNT))}

    def starting_values(self, rows: Transitions, slopes: EitherArray, persistence: EitherArray) -> StartingValues:
        xp = namespace(rows.x)
        mean = rows.mean(rows.x)
        slope = xp.where(xp.isnan(persistence), xp.clip(slopes[..., 0], 0.05, 0.9), persistence)
        # For geometric counts the slope is m / (1 + alpha + alpha m).
        alpha = xp.maximum((mean / slope - 1) / (1 + mean), 1.02 * mean / (1 + mean))
        edge = mean / (1 + mean)
        if isinstance(self.model.innovation, GeometricMarginal):
            return StartingValues({"alpha": alpha - edge * isinstance(self.model, _FromItsEdge)}, rows.x, 0 * mean)
        # A count is a minimum, so both the offspring and the innovation are larger than the counts are. The margins
        # shrink with the counts' spread, since the likelihood is flat in a part that is never the lesser.
        variance = rows.mean((rows.x - mean[..., None]) ** 2)
        spread = xp.sqrt(xp.minimum((variance + 1) / (mean**2 + 1), 1))
        new = rows.x * (1 + 2 * slope * spread)[..., None]
        return StartingValues({"alpha": edge + (alpha - edge) * spread}, new, 0 * mean)

    def impossible_transitions(self, x: np.ndarray, lagged: list[np.ndarray]) -> tuple[np.ndarray, str]:
        most = self.model.innovation.support[1]
        return x > most, f"the innovation {name_of(self.model.innovation)!r} is at most {most:g}"

    def remarks(self) -> list[str]:
        if isinstance(self.model.innovation, GeometricMarginal):
            mean = self.model.innovation.mean
            if self.model.alpha[0] < mean / (1 + mean) + 1e-6:
                return [
                    "alpha is the least that a geometric marginal allows, mean / (1 + mean), and moves with the mean"
                ]
        return []

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return jnp.asarray(0.97)
