"""Thinning operators: how each past count gives rise to part of today's."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray
from typing_extensions import override

from ._core.inversion.integral import log_pmf_table
from ._core.numerics import sampling
from ._core.numerics.arrays import as_float
from ._core.numerics.autodiff import reverse_differentiable
from ._core.numerics.log_pmfs import log_binomial, log_geometric_sum, log_poisson
from ._core.numerics.special import log1p, reciprocal
from ._core.numerics.sums import log_sum
from ._family import Family, default_of, elementary, log_concave, parameter, shape_at_one_time, with_values

__all__ = [
    "AbstractThinning",
    "BernoulliPoisson",
    "Binomial",
    "ModifiedNegativeBinomial",
    "NegativeBinomial",
    "Poisson",
    "RhoBinomial",
]


class AbstractThinning(Family):
    """The sum of independent counting variables of mean `alpha`, one for each past count.

    `alpha` holds a mean for each lag. The methods are written for one lag, with `alpha` a scalar, and
    `log_pgf` is that of one counting variable.

    Args:
        alpha: the mean of one counting variable, for each lag.

    Raises:
        ValueError: if a parameter is outside its bounds.
    """

    alpha: Float[Any, " lags"] = parameter("[0, 1)", start=0.1, shares=True)

    #: The largest value of one counting variable.
    largest: ClassVar[float] = math.inf
    #: A past count x has x + extra counting variables.
    extra: ClassVar[int] = 0

    def __check_init__(self) -> None:
        if len(shape := shape_at_one_time(self.alpha)) > 1:
            raise ValueError(f"alpha holds one number for each lag, but its shape is {shape}")

    def log_pmf(self, k: Float[Array, " counts"], size: Float[Array, ""]) -> Float[Array, " counts"]:
        """The distribution of a sum of counting variables. By default the pgf is inverted.

        Args:
            k: the sums.
            size: how many variables.

        Returns:
            The log-probability of each sum.
        """
        can_be_positive = (size > 0) & (self.alpha > 0)
        largest_sum = jnp.where(can_be_positive, size * self.largest, 0)
        total = _Sum(with_values(self, alpha=jnp.where(can_be_positive, self.alpha, 0.5)), jnp.maximum(size, 1))
        return jnp.where(
            k > largest_sum, -jnp.inf, jnp.where(can_be_positive, log_pmf_table(total, jnp.minimum(k, largest_sum)), 0)
        )

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, size: Float[Array, ""]) -> Float[Array, ""]:
        """Draw a sum of counting variables.

        Args:
            key: a JAX random key.
            size: how many variables.

        Returns:
            The sum, as a float.
        """


class _Sum(eqx.Module):
    """The pgf of a sum of `size` counting variables."""

    counting: AbstractThinning
    size: Float[Array, ""]

    radius = property(lambda self: self.counting.radius)
    continues_beyond_radius = property(lambda self: self.counting.continues_beyond_radius)

    def log_pgf(self, z: Array) -> Array:
        return self.size * self.counting.log_pgf(z)


def _log_pmf_over_survivors(
    log_joint: Callable[..., Array], operator: AbstractThinning, k: Array, size: Array
) -> Array:
    """The log pmf of a binomial count n of `size` trials plus a further count.

    `log_joint(operator, n, k - n, size)` is the log-probability of both. The loop over n is as long as the counts need.
    """

    def log_pmf(arguments: tuple[AbstractThinning, Array, Array]) -> Array:
        operator, k, size = arguments

        def entry(total: Array) -> Array:
            return log_sum(lambda n: log_joint(operator, n, total - n, size), jnp.minimum(total, size) + 1)

        return jax.vmap(entry)(k)

    return reverse_differentiable(log_pmf)((operator, *jax.lax.stop_gradient((as_float(k), as_float(size)))))


@elementary
@log_concave
class Binomial(AbstractThinning):
    """Bernoulli counting variables: each past count survives with probability `alpha`.

    Args:
        alpha: the mean of one counting variable, for each lag.
    """

    continues_beyond_radius = True
    largest = 1

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return math.inf

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return log1p(self.alpha * (z - 1))

    @override
    def log_pmf(self, k: Float[Array, " counts"], size: Float[Array, ""]) -> Float[Array, " counts"]:
        return log_binomial(k, size, self.alpha)

    @override
    def sample(self, key: PRNGKeyArray, size: Float[Array, ""]) -> Float[Array, ""]:
        return jax.random.binomial(key, size, self.alpha)


class _AbstractGeometric(AbstractThinning):
    """Geometric counting variables of mean `alpha`."""

    continues_beyond_radius = True

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return 1 + jnp.reciprocal(self.alpha)

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return -log1p(self.alpha * (1 - z))

    @override
    def log_pmf(self, k: Float[Array, " counts"], size: Float[Array, ""]) -> Float[Array, " counts"]:
        return log_geometric_sum(k, size, self.alpha)

    @override
    def sample(self, key: PRNGKeyArray, size: Float[Array, ""]) -> Float[Array, ""]:
        return sampling.gamma_poisson(key, size, self.alpha)


@elementary
@log_concave
class NegativeBinomial(_AbstractGeometric):
    """Geometric counting variables of mean `alpha`: each past count can give rise to several.

    Args:
        alpha: the mean of one counting variable, for each lag.
    """


@elementary
@log_concave
class ModifiedNegativeBinomial(_AbstractGeometric):
    """x + 1 geometric counting variables for a past count x, so that a zero too can have offspring.

    Args:
        alpha: the mean of one counting variable, for each lag.
    """

    extra = 1


@elementary
@log_concave
class Poisson(AbstractThinning):
    """Poisson counting variables. With Poisson innovations this is the INARCH model.

    Args:
        alpha: the mean of one counting variable, for each lag.
    """

    continues_beyond_radius = True

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return math.inf

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return self.alpha * (z - 1)

    @override
    def log_pmf(self, k: Float[Array, " counts"], size: Float[Array, ""]) -> Float[Array, " counts"]:
        return jnp.where(size > 0, log_poisson(k, self.alpha * jnp.maximum(size, 1)), jnp.log(1.0 * (k == 0)))

    @override
    def sample(self, key: PRNGKeyArray, size: Float[Array, ""]) -> Float[Array, ""]:
        return sampling.poisson(key, self.alpha * size)


@elementary
class RhoBinomial(AbstractThinning):
    """Each survivor brings a geometric number of others, of mean `rho`. At 0 this is binomial thinning.

    Args:
        alpha: the mean of one counting variable, for each lag.
        rho: from 0 up.
    """

    rho: Float[Any, ""] = parameter("[0, inf)", start=0.3)

    continues_beyond_radius = True

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return 1 + jnp.reciprocal(self.rho)

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return log1p(self.alpha * (z - 1) * reciprocal(1 - self.rho * (z - 1)))

    @override
    def log_pmf(self, k: Float[Array, " counts"], size: Float[Array, ""]) -> Float[Array, " counts"]:
        def log_joint(operator: RhoBinomial, survivors: Array, others: Array, size: Array) -> Array:
            survival = operator.alpha / (1 + operator.rho)
            return log_binomial(survivors, size, survival) + log_geometric_sum(others, survivors, operator.rho)

        return _log_pmf_over_survivors(log_joint, self, k, size)

    @override
    def sample(self, key: PRNGKeyArray, size: Float[Array, ""]) -> Float[Array, ""]:
        survivors_key, others_key = jax.random.split(key)
        survivors = jax.random.binomial(survivors_key, size, self.alpha / (1 + self.rho))
        return survivors + sampling.gamma_poisson(others_key, survivors, self.rho)


@elementary
@log_concave
class BernoulliPoisson(AbstractThinning):
    """A Bernoulli plus a Poisson counting variable, the second with `poisson_share` of the mean `alpha`.

    Args:
        alpha: the mean of one counting variable, for each lag.
        poisson_share: from 0 to 1.
    """

    poisson_share: Float[Any, ""] = parameter("[0, 1]", start=0.3)

    continues_beyond_radius = True

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return math.inf

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        offspring = self.alpha * self.poisson_share
        return log1p((self.alpha - offspring) * (z - 1)) + offspring * (z - 1)

    @override
    def log_pmf(self, k: Float[Array, " counts"], size: Float[Array, ""]) -> Float[Array, " counts"]:
        def log_joint(operator: BernoulliPoisson, survivors: Array, others: Array, size: Array) -> Array:
            offspring = with_values(default_of(Poisson), alpha=operator.alpha * operator.poisson_share)
            return log_binomial(survivors, size, operator.alpha - offspring.alpha) + offspring.log_pmf(others, size)

        return _log_pmf_over_survivors(log_joint, self, k, size)

    @override
    def sample(self, key: PRNGKeyArray, size: Float[Array, ""]) -> Float[Array, ""]:
        survivors_key, others_key = jax.random.split(key)
        offspring = self.alpha * self.poisson_share
        return jax.random.binomial(survivors_key, size, self.alpha - offspring) + sampling.poisson(
            others_key, offspring * size
        )
