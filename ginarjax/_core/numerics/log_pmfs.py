"""Log pmfs of the classical distributions, in forms that stay accurate at their limits."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, Float

from .arrays import as_float
from .special import log1p_ratio, polynomial
from .sums import STIRLING, log_factorial


def log_rising(k: Float[Array, "*shape"], step: Float[ArrayLike, "..."]) -> Float[Array, "*shape"]:
    """Log of 1 (1 + step) ... (1 + (k - 1) step), where a difference of `gammaln`s would cancel.

    Eight factors further on, the step is small enough for Stirling's series.
    """
    k = as_float(k)
    step = as_float(step)
    start = step / (1 + 8 * step)
    end = start / (1 + k * start)
    remainder = end * polynomial(STIRLING, end * end) - start * polynomial(STIRLING, start * start)
    stirling = k * (log1p_ratio(k * start) - 1) + (k - 0.5) * jnp.log1p(k * start) + remainder
    # Two products of four stay within float32's range.
    halves = [math.prod(1 + k * step / (1 + i * step) for i in range(first, first + 4)) for first in (0, 4)]
    return stirling + k * jnp.log1p(8 * step) - jnp.log(halves[0]) - jnp.log(halves[1])


def _stirling_error(inverse: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The error of Stirling's formula for log gamma(n), given 1 / n. It comes from a series at n + 8."""
    further = inverse / (1 + 8 * inverse)
    # Two products of four stay within float32's range.
    halves = [math.prod(1 + i * inverse for i in range(first, first + 4)) for first in (0, 4)]
    stepped_back = 8 * (log1p_ratio(8 * inverse) - 1) + 7.5 * jnp.log1p(8 * inverse) - sum(map(jnp.log, halves))
    return further * polynomial(STIRLING, further * further) + stepped_back


def log_negative_binomial(k: Float[Array, "*shape"], mean: ArrayLike, dispersion: ArrayLike) -> Float[Array, "*shape"]:
    """The log pmf for a variance of mean + dispersion * mean^2. It is smooth down to the Poisson distribution."""
    k = as_float(k)
    excess = as_float(dispersion * mean)
    if k.dtype == np.float32:
        return _negative_binomial_by_deviance(k, as_float(mean), as_float(dispersion))
    mixing = log_rising(k, dispersion) - k * jnp.log1p(excess)
    return log_poisson(k, mean) + mixing + mean * (1 - log1p_ratio(excess))


def _negative_binomial_by_deviance(k: Array, mean: Array, dispersion: Array) -> Array:
    """The negative binomial log pmf without terms of size k log k, of which float32 would keep too few digits."""
    count = jnp.maximum(k, 1)
    positive_mean = jnp.where(mean > 0, mean, 1)
    count_factor = 1 + dispersion * count
    mean_factor = 1 + dispersion * positive_mean

    def log_of_ratio(less_one: Array, ratio: Array) -> Array:
        """log(ratio) / (ratio - 1), from whichever form has kept its digits."""
        far = less_one < -0.5
        return jnp.where(far, jnp.log(ratio) / jnp.where(far, less_one, 1), log1p_ratio(jnp.where(far, 0, less_one)))

    relative_gap = (count - positive_mean) / (positive_mean * count_factor)
    gap = (count - positive_mean) / mean_factor
    deviance = count * relative_gap * log_of_ratio(relative_gap, count * mean_factor / (positive_mean * count_factor))
    deviance -= gap * log_of_ratio(dispersion * gap, count_factor / mean_factor)
    errors = _stirling_error(jnp.stack(jnp.broadcast_arrays(dispersion / count_factor, dispersion, 1 / count)))
    positive = errors[0] - errors[1] - errors[2] - jnp.log(math.tau * count * count_factor) / 2 - deviance
    return jnp.where(k > 0, jnp.where(mean == 0, -jnp.inf, positive + 0 * mean), -mean * log1p_ratio(dispersion * mean))


def log_power(base: Float[ArrayLike, "..."], exponent: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log(base ** exponent), with 0 ** 0 = 1 in the derivatives as well."""
    return xlogy(exponent, jnp.where(exponent == 0, 1.0, base))


def log_poisson(k: Float[Array, "*shape"], mean: Float[ArrayLike, "..."]) -> Float[Array, "*shape"]:
    """The Poisson log pmf, without the cancellation of terms of size k log k."""
    k = as_float(k)
    mean = as_float(mean)
    large = (k >= 20) & (mean > 0)
    count = jnp.where(large, k, 20.0)
    rate = jnp.where(large, mean, 20.0)
    gap = (rate - count) / count
    far = gap < -0.5
    deviance = count * (jnp.where(far, jnp.log(rate / count), jnp.log1p(jnp.where(far, 0, gap))) - gap)
    stirling = deviance - jnp.log(math.tau * count) / 2 - polynomial(STIRLING, count**-2) / count
    return jnp.where(large, stirling, log_power(mean, k) - mean - log_factorial(k))


def log_binomial(k: Float[Array, "*shape"], size: ArrayLike, probability: ArrayLike) -> Float[Array, "*shape"]:
    """The log pmf of the successes in `size` trials."""
    k = as_float(k)
    size = as_float(size)
    failures = jnp.maximum(size - k, 0)
    if k.dtype == np.float32:
        # Two Poisson counts given their sum, in which no large terms cancel.
        trials = jnp.maximum(size, 1)
        log_joint = log_poisson(k, trials * probability) + log_poisson(failures, trials * (1 - as_float(probability)))
        return jnp.where(k <= size, jnp.where(size > 0, log_joint - log_poisson(trials, trials), 0), -jnp.inf)
    log_coefficient = gammaln(size + 1) - gammaln(k + 1) - gammaln(failures + 1)
    possible = k <= size
    log_pmf = log_coefficient + log_power(probability, k) + failures * jnp.log1p(-as_float(probability))
    return jnp.where(possible, log_pmf, -jnp.inf)


def log_geometric_sum(k: Float[Array, "*shape"], size: ArrayLike, mean: ArrayLike) -> Float[Array, "*shape"]:
    """The log pmf of the sum of `size` geometric counts, each of this mean."""
    k = as_float(k)
    size = as_float(size)
    at_least_one = jnp.maximum(size, 1)
    if k.dtype == np.float32:
        has_terms = size > 0
        log_pmf = _negative_binomial_by_deviance(k, at_least_one * mean, 1 / at_least_one)
        return jnp.where(has_terms, log_pmf, jnp.log(1.0 * (k == 0)))
    log_coefficient = gammaln(at_least_one + k) - gammaln(at_least_one) - gammaln(k + 1)
    possible = (size > 0) | (k == 0)
    return jnp.where(possible, log_coefficient + log_power(mean, k) - (size + k) * jnp.log1p(mean), -jnp.inf)
