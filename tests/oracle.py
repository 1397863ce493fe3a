"""Right answers by SciPy's pmfs and convolution in log space. Nothing here imports the package."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.special import gammaln


def logsumexp(logs, axis=None, b=1):
    """SciPy's function, without the checks that make up most of its time on small arrays."""
    logs = np.asarray(logs)
    top = np.max(logs, axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.sum(b * np.exp(logs - top), axis)) + np.squeeze(top, axis)


def log_convolve(first, second):
    size = len(first)
    earlier = sliding_window_view(np.append(np.full(size - 1, -np.inf), second[:size]), size)[:, ::-1]
    return logsumexp(first + earlier, axis=1)


def thinned(thinning, alpha, size, k):
    if size == 0 or alpha == 0:
        return np.where(k == 0, 0.0, -np.inf)
    if thinning == "binomial":
        return stats.binom.logpmf(k, size, alpha)
    return stats.nbinom.logpmf(k, size, 1 / (1 + alpha))


def innovation(mean, dispersion, k):
    if not dispersion:
        return stats.poisson.logpmf(k, mean)
    # The product form keeps its digits next to the Poisson limit, where SciPy's gamma functions cancel.
    rising = np.concatenate([[0.0], np.cumsum(np.log1p(dispersion * np.arange(k.max())))])[k]
    return rising + k * np.log(mean) - gammaln(k + 1) - (k + 1 / dispersion) * np.log1p(dispersion * mean)


def log_pmf_table(thinning, alpha, mean, dispersion, past, largest):
    k = np.arange(int(largest) + 1)
    table = innovation(mean, dispersion, k)
    for a, size in zip(alpha, past, strict=True):
        table = log_convolve(table, thinned(thinning, a, size, k))
    return table


def log_prob(thinning, alpha, mean, dispersion, past, x):
    k = np.arange(int(x) + 1)
    if not len(alpha):
        return innovation(mean, dispersion, k)[-1]
    table = log_pmf_table(thinning, alpha[1:], mean, dispersion, past[1:], x)
    return np.logaddexp.reduce(table[::-1] + thinned(thinning, alpha[0], past[0], k))


def log_likelihood(thinning, alpha, mean, dispersion, y, lags=None, hold_back=0):
    lags = np.arange(1, len(alpha) + 1) if lags is None else np.asarray(lags)
    alpha, mean = np.asarray(alpha), np.broadcast_to(mean, len(y))
    rows = [t for t in range(max(*lags, hold_back, 0), len(y)) if not np.isnan(y[[t, *(t - lags)]]).any()]
    return sum(log_prob(thinning, alpha, mean[t], dispersion, y[t - lags], y[t]) for t in rows)


def simulate(rng, thinning, alpha, mean, dispersion, n, series=None):
    """Paths by NumPy's samplers; `mean` may have one value for each time."""
    alpha, burn_in, count = np.asarray(alpha, float), 100 + 20 * len(alpha), series or 1
    mean = np.concatenate([np.full(burn_in, np.ravel(mean)[0]), np.broadcast_to(mean, n)])
    y = np.zeros((count, burn_in + n), dtype=np.int64)
    for t in range(len(alpha), burn_in + n):
        past = y[:, t - 1 - np.arange(len(alpha))]
        kept = rng.binomial(past, alpha) if thinning == "binomial" else rng.poisson(rng.gamma(past, alpha))
        mixing = rng.gamma(1 / dispersion, dispersion, count) if dispersion else np.ones(count)
        y[:, t] = kept.sum(axis=1) + rng.poisson(mean[t] * mixing)
    return y[:, burn_in:].astype(float) if series else y[0, burn_in:].astype(float)
