"""The non-linear process whose carry-over levels off as the last count grows."""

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
from ..base.assembly import Parts
from ..base.checks import beyond_support
from ..base.covariates import Harmonics, Season
from ..base.engine import Engine
from ..base.engine_types import StartingValues
from ..base.process import Process
from ..base.transitions import Transitions
from ..laws.law import Law, summed
from .order_one import CarriedSum, finish_order_one


class _Capped(CarriedSum):
    """The law of `NonLINAR`. What is carried over is the lesser of the last count and a geometric one."""

    alpha: Float[Array, ""] = parameter("[0, inf)", start=1.0)
    innovation: AbstractInnovation

    def log_carried(self, k: Float[Array, " counts"]) -> Float[Array, "1 counts"]:
        return (times_log(k, -jnp.log1p(1 / self.alpha)) - (k < self.last) * jnp.log1p(self.alpha))[None]

    def carried_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """This formula loses its digits near z = 1 + 1 / alpha, and so serves only the cumulants."""
        excess = self.alpha * (z - 1)
        return (1 - excess * jnp.exp(times_log(self.last, jnp.log(z) - jnp.log1p(1 / self.alpha)))) / (1 - excess)

    @summed
    def cumulants(self, order: int) -> Float[Array, " order"]:
        return CarriedSum.cumulants(_Capped(self.last, jnp.maximum(self.alpha, 1e-30), self.innovation), order)

    def new(self) -> AbstractInnovation:
        if not isinstance(self.innovation, GeometricMarginal):
            return self.innovation
        mean = jnp.asarray(self.innovation.mean)
        zero = self.alpha / (1 + mean + self.alpha)
        return GeometricMixture(zero, (1 - zero)[None], mean[None])

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        cap_key, innovation_key = jax.random.split(key)
        cap = jnp.floor(jax.random.exponential(cap_key) / jnp.log1p(1 / self.alpha))
        return jnp.minimum(self.last, cap) + self.new().sample(innovation_key)


class NonLINAR(Process):
    """X(t) = min(X(t - 1), Z) + innovation, with Z geometric of mean `alpha`.

    However large the last count, no more than `alpha` of it carries over on average. It is due to Barreto-Souza,
    Ndreca, Silva and Silva (2023).

    Args:
        alpha: from 0 up.
        innovation: a family from `ginarjax.innovations`, or `GeometricMarginal`.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds, or the innovation does not suit.
    """

    alpha: Float[Any, " 1"] = parameter("[0, inf)", start=[1.0])
    innovation: AbstractInnovation
    season: Season = eqx.field(default=None, static=True, kw_only=True)
    harmonics: Harmonics = eqx.field(default=1, static=True, kw_only=True)
    lags = (1,)

    def __post_init__(self) -> None:
        finish_order_one(self)

    @override
    def law(self, lagged: Float[Array, " 1"], covariates: Float[Array, " columns"]) -> Law:
        return _Capped(lagged[0], self.alpha[0], at(self.innovation, covariates))


def assemble_nonlinar(parts: Parts) -> NonLINAR:
    """The model that a fit with these options starts from."""
    parts.require_order_one(None, "it carries over the lesser of the last count and a geometric one")
    return default_of(NonLINAR, innovation=parts.innovation, **parts.seasonality)


class NonlinarEngine(Engine):
    """The engine of `NonLINAR`."""

    model: NonLINAR

    def starting_values(self, rows: Transitions, slopes: EitherArray, persistence: EitherArray) -> StartingValues:
        xp = namespace(rows.x)
        last = rows.lagged[..., 0]
        # For geometric counts of mean m, the slope is about (alpha / (alpha + m + 1))^2.
        root = xp.sqrt(xp.where(xp.isnan(persistence), xp.clip(slopes[..., 0], 0.02, 0.9), persistence))
        alpha = (rows.mean(last) + 1) * root / (1 - root)
        carried = -alpha[..., None] * xp.expm1(-last * xp.log1p(1 / alpha)[..., None])
        new = rows.x if isinstance(self.model.innovation, GeometricMarginal) else rows.x - carried
        return StartingValues({"alpha": alpha}, new, rows.mean(carried) * (1 - root))

    def impossible_transitions(
        self, x: np.ndarray, lagged: list[np.ndarray]
    ) -> tuple[Bool[np.ndarray, "*rows"], str] | None:
        return beyond_support(self.model.innovation, x, lagged[0])

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return self.model.alpha[0] / (1 + self.model.alpha[0])
