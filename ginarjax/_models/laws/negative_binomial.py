"""Negative binomial counts about given means, in NumPy. The variance is mean (1 + dispersion mean)."""

import numpy as np
from jaxtyping import Float

from ..._core.numerics.special import log1p_ratio
from .law import pmf_by_fourier

#: Up to this many counts, a running sum of logarithms keeps twelve digits of each probability.
_MOST_SUMMED = 1024
#: Past this mean, a simulation counts as having run away.
_LARGEST_MEAN = 1e15


class CountsTooLargeError(ValueError):
    """A simulation has run away."""


def largest_count(
    mean: Float[np.ndarray, "*shape"], variance: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """About where the last 1e-10 of the mass begins."""
    ratio = variance / np.maximum(mean, 1e-100)
    # A huge dispersion about a tiny mean makes a long tail that has no mass.
    is_all_zero = mean * log1p_ratio(np.maximum(ratio - 1, 0)) < 1e-11
    return np.where(is_all_zero, 0, mean + 7 * np.sqrt(variance) + 20 * ratio)


def draw_negative_binomial(mean: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A negative binomial draw for each mean."""
    if dispersion.any():
        scale = np.maximum(dispersion, 1e-30)
        mean = mean * rng.standard_gamma(1 / scale, mean.shape) * scale
    if not (mean < _LARGEST_MEAN).all():
        raise CountsTooLargeError(
            f"the model is explosive, and its simulated counts pass {_LARGEST_MEAN:g}; take fewer steps"
        )
    return rng.poisson(mean)


def negative_binomial_pmfs(
    mean: np.ndarray, dispersion: np.ndarray, support: int
) -> Float[np.ndarray, "*shape support"]:
    """Negative binomial probabilities of 0, 1, and so on. The dispersion broadcasts to the mean."""
    if support > _MOST_SUMMED:
        means = mean[..., None]
        return pmf_by_fourier(
            lambda z: np.exp(means * (z - 1) * log1p_ratio(dispersion[..., None] * means * (1 - z))), mean, 0, support
        )
    k = np.arange(support)
    excess = dispersion * mean
    log_coefficients = np.zeros((*dispersion.shape, support))
    np.cumsum(np.log((1 + dispersion[..., None] * k[:-1]) / k[1:]), axis=-1, out=log_coefficients[..., 1:])
    log_at_zero = -mean * np.divide(np.log1p(excess), excess, out=np.ones_like(excess), where=excess > 0)
    logs = np.log(np.maximum(mean / (1 + excess), 1e-300))[..., None] * k
    logs += log_coefficients
    logs += log_at_zero[..., None]
    return np.exp(logs, out=logs)


def normalised_pmfs(mean: np.ndarray, dispersion: np.ndarray, support: int) -> Float[np.ndarray, "*shape support"]:
    """Negative binomial probabilities on a support of any size that holds all the mass.

    Long ones are scaled to sum to 1, which takes out the rounding error that they share.
    """
    if support <= _MOST_SUMMED:
        return negative_binomial_pmfs(mean, dispersion, support)
    k = np.arange(support, dtype=float)
    excess = dispersion * mean
    rate = np.maximum(mean / (1 + excess), 1e-300)[..., None]
    logs = np.empty((*mean.shape, support))
    np.multiply(rate * dispersion[..., None], k - 1, out=logs)
    logs += rate
    logs[..., 1:] /= k[1:]
    np.log(logs[..., 1:], out=logs[..., 1:])
    logs[..., 0] = -mean * log1p_ratio(excess)
    np.exp(np.cumsum(logs, axis=-1, out=logs), out=logs)
    return np.divide(logs, logs.sum(axis=-1, keepdims=True), out=logs)
