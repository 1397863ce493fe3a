"""Power series families, P(k) proportional to a(k) theta^k, with theta set so that the mean is `mean`."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float
from typing_extensions import override

from .._core.numerics.autodiff import keeping_rules
from .._core.numerics.drivers import lax_while_loop
from .._family import Bounds, bounds_of, parameter
from ._base import rival_shapes
from ._tabulated import AbstractTabulated, weights_and_total, weights_at_any_count
from ._tails import LogWeights, log_sum_with_tail, summed_to_infinity


@jax.custom_jvp
def _log_theta(
    coefficients: Float[Array, " terms"], k: Float[Array, " terms"], mean: Float[Array, ""]
) -> Float[Array, ""]:
    """The log theta that gives this mean, by Newton's method within a bracket; NaN if none does."""
    tolerance = jnp.finfo(mean.dtype).eps ** 0.6

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tilt, low, high, _, steps = state
        _, tilted_mean, variance = _tilted(coefficients, k, tilt)
        miss = jnp.log(tilted_mean / mean)
        low = jnp.where(miss < 0, tilt, low)
        high = jnp.where(miss < 0, high, tilt)
        newton = tilt - jnp.clip(miss * tilted_mean / variance, -2 - steps, 2 + steps)
        done = jnp.abs(miss) < tolerance
        tilt = jnp.where(done | ((newton > low) & (newton < high)), newton, (low + high) / 2)
        return tilt, low, high, done, steps + 1

    zero = jnp.zeros((), mean.dtype)
    # This is the answer for a geometric distribution, and lies within the radius of convergence of a heavy tail.
    state: tuple[Array, ...] = (-jnp.log1p(1 / mean), zero - 700, zero + 700, jnp.asarray(False), zero)
    tilt, _, _, done, _ = lax_while_loop(lambda state: ~state[3] & (state[4] < 100), refine, state)
    return jnp.where(done, tilt, jnp.nan)


def _tilted(coefficients: Float[Array, " terms"], k: Float[Array, " terms"], tilt: Array) -> tuple[Array, Array, Array]:
    """The pmf proportional to exp(coefficients + tilt * k), with its mean and its variance."""
    pmf = jax.nn.softmax(coefficients + tilt * k)
    mean = jnp.sum(pmf * k)
    return pmf, mean, jnp.sum(pmf * (k - mean) ** 2)


@_log_theta.defjvp
def _log_theta_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The implicit derivative. The mean moves by the count's covariance with the change in the log weights."""
    coefficients, k, mean = primals
    coefficients_tangent, _, mean_tangent = tangents
    tilt = keeping_rules(_log_theta)(coefficients, k, mean)
    pmf, tilted_mean, variance = _tilted(coefficients, k, tilt)
    return tilt, (mean_tangent - jnp.sum(pmf * (k - tilted_mean) * coefficients_tangent)) / variance


class AbstractPowerSeries(AbstractTabulated):
    """A family given by `log_coefficients`, log a(k), and a parameter `mean`, which can follow covariates.

    Args:
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: eqx.AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        """The coefficients a(k) of the series.

        Args:
            k: the counts 0, 1, ..., terms - 1.

        Returns:
            log a(k) at each.
        """

    @override
    def log_weights(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return _tilted_weights(self, self.terms)(k)


def _coefficients(family: AbstractPowerSeries, k: Float[Array, " counts"]) -> Float[Array, " counts"]:
    """The log coefficients at any counts, within the support or not."""
    smallest, largest = family.support
    inside = (k >= smallest) & (k <= largest)
    return jnp.where(inside, family.log_coefficients(jnp.clip(k, smallest, largest)), -jnp.inf)


def _tilted_terms(family: AbstractPowerSeries, terms: int) -> tuple[Float[Array, " nodes"], Float[Array, ""]]:
    """The log terms of the series, in a table and its tail, and the log theta with which they have the mean."""
    k, coefficients = summed_to_infinity(partial(_coefficients, family), terms)
    log_theta = _log_theta(coefficients, k, jnp.asarray(family.mean, k.dtype))
    return coefficients + k * log_theta, log_theta


@weights_at_any_count.register
def _tilted_weights(family: AbstractPowerSeries, terms: int) -> LogWeights:
    _, log_theta = _tilted_terms(family, terms)
    return lambda k: _coefficients(family, k) + k * log_theta


@weights_and_total.register
def _weights_and_total(family: AbstractPowerSeries, terms: int) -> tuple[Array, Array]:
    log_terms, _ = _tilted_terms(family, terms)
    return log_terms[:terms], log_sum_with_tail(log_terms, terms)


class PowerSeries(AbstractPowerSeries):
    """Any power series family: `log_coefficient(k)` is log a(k) for the counts from `smallest` to `largest`.

    Args:
        mean: between `smallest` and `largest`.
        log_coefficient: a JAX function of the counts.
        smallest: the least possible count.
        largest: the greatest.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    log_coefficient: Callable[[Array], Array] = eqx.field(static=True)  # type: ignore[misc]
    smallest: int = eqx.field(default=0, static=True)
    largest: float = eqx.field(default=math.inf, static=True)

    @property
    @override
    def support(self) -> tuple[float, float]:
        return float(self.smallest), float(self.largest)

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return self.log_coefficient(k)


@bounds_of.register
def _bounds_of_power_series(family: PowerSeries) -> dict[str, Bounds]:
    return {"mean": Bounds(*family.support)}


class Logarithmic(AbstractPowerSeries):
    """a(k) = 1 / k from k = 1.

    Args:
        mean: above 1.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(1, inf)", start=2.0)

    @property
    @override
    def support(self) -> tuple[float, float]:
        return 1.0, math.inf

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return -jnp.log(k)


class ZeroTruncatedPoisson(AbstractPowerSeries):
    """a(k) = 1 / k! from k = 1.

    Args:
        mean: above 1.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(1, inf)", start=2.0)

    @property
    @override
    def support(self) -> tuple[float, float]:
        return 1.0, math.inf

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return -gammaln(k + 1)


class COMPoisson(AbstractPowerSeries):
    """Conway-Maxwell-Poisson, a(k) = k!^-nu: geometric at 0, Poisson at 1 and underdispersed above.

    Args:
        mean: above 0.
        nu: from 0 up.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    nu: Float[Any, ""] = parameter("[0, inf)", start=1.0)

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return -self.nu * gammaln(k + 1)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        return {"mean": mean, "nu": jnp.clip(mean / variance, 0.2, 3)}


class DoublePoisson(AbstractPowerSeries):
    """Efron's double Poisson, exactly normalised. The variance is near mean / precision.

    Args:
        mean: above 0.
        precision: above 0.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    precision: Float[Any, ""] = parameter("(0, inf)", start=1.0)

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return (1 - self.precision) * (xlogy(k, k) - k) - gammaln(k + 1)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        return {"mean": mean, "precision": jnp.clip(mean / variance, 0.2, 3)}


class Good(AbstractPowerSeries):
    """a(k) = (k + 1)^-power: geometric at 0, and less dispersed the further below.

    Args:
        mean: above 0.
        power: any number.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    power: Float[Any, ""] = parameter("(-inf, inf)", start=-1.0)

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return -self.power * jnp.log1p(k)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        return {"mean": mean, "power": jnp.minimum(1 - (mean + 1) ** 2 / variance, 0)}


class Lerch(AbstractPowerSeries):
    """a(k) = (k + shift)^-power, which is Good's at a shift of 1.

    Args:
        mean: above 0.
        power: any number.
        shift: above 0.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    power: Float[Any, ""] = parameter("(-inf, inf)", start=-1.0)
    shift: Float[Any, ""] = parameter("(0, inf)", start=1.0)

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return -self.power * jnp.log1p(k / self.shift)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        return {"mean": mean, "power": jnp.minimum(1 - (mean + 1) ** 2 / variance, -0.1)}


class WeightedPoisson(AbstractPowerSeries):
    """a(k) = w(k) / k!, where `log_weight(k)` is log w(k).

    Args:
        mean: above 0.
        log_weight: a JAX function of the counts.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    log_weight: Callable[[Array], Array] = eqx.field(static=True)  # type: ignore[misc]

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return self.log_weight(k) - gammaln(k + 1)


class PowerLawPoisson(AbstractPowerSeries):
    """The Poisson weighted by (k + shift)^power: underdispersed above 0 and overdispersed below.

    Args:
        mean: above 0.
        power: any number.
        shift: above 0.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    power: Float[Any, ""] = parameter("(-inf, inf)", start=1.0)
    shift: Float[Any, ""] = parameter("(0, inf)", start=1.0)

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        return self.power * jnp.log1p(k / self.shift) - gammaln(k + 1)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        return {"mean": mean, "power": jnp.where(variance < mean, 1.0, -1.0)}


class PolynomialPoisson(AbstractPowerSeries):
    """The Poisson weighted by (1 + c[0] k + c[1] k^2 + ...)^2, with the `coefficients` c. By name, of degree 1.

    Args:
        mean: above 0.
        coefficients: any numbers, one for each degree.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    coefficients: Float[Any, " degree"] = parameter("(-inf, inf)", start=[1.0])

    @override
    def log_coefficients(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        weight = jnp.polyval(jnp.append(jnp.atleast_1d(self.coefficients)[::-1], 1), k)
        return jnp.where(weight == 0, -jnp.inf, jnp.log(jnp.where(weight == 0, 1, weight**2))) - gammaln(k + 1)


@rival_shapes.register
def _roots_between_counts(family: PolynomialPoisson, mean: np.ndarray) -> dict[str, np.ndarray]:
    """A count at the polynomial's root is impossible, so there is a peak for a root between any two likely counts."""
    offsets = np.linspace(-2, 2.5, 10)[:, None] * np.sqrt(mean + 1)
    return {"coefficients": -1 / (np.maximum(np.floor(mean + offsets), -1) + 0.5)}
