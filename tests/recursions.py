"""The processes beyond GINAR by direct summation and by their own recursions, in SciPy and NumPy alone."""

import numpy as np
from scipy import stats

import oracle
from oracle import logsumexp


def geometric(mean, k):
    return stats.geom.logpmf(k + 1, 1 / (1 + mean))


def _new(process, p, k):
    """The innovation's log pmf. A geometric marginal has the parameter `marginal`."""
    if "marginal" not in p:
        return oracle.innovation(p["mean"], p.get("dispersion", 0), k)
    mu, alpha = p["marginal"], p["alpha"]
    if process == "minification":
        q = mu * (1 + alpha + alpha * mu) / (alpha * (1 + mu) ** 2)
        return geometric(q / (1 - q), k)
    if process == "nonlinar":
        zero = alpha / (1 + mu + alpha)
        weights, parts = [zero, 1 - zero], [geometric(mu, k)]
    else:
        low, c = alpha * (1 - p["theta"]), alpha + p["theta"] - 2 * alpha * p["theta"]
        zero, whole = low * (low + p["theta"]) / c, (1 - low) * (1 - low - p["theta"]) / (1 - c)
        weights, parts = [zero, whole, 1 - zero - whole], [geometric(mu, k), geometric(mu * c, k)]
    return logsumexp([np.where(k == 0, 0, -np.inf), *parts], axis=0, b=np.maximum(weights, 0)[:, None])


def _skellam(gains, losses, k):
    lost = np.arange(int(10 * (gains + losses) + 200 + abs(k).max()))[:, None]
    gained = stats.poisson.logpmf(np.arange(k.min(), k.max() + len(lost)), gains)
    return logsumexp(stats.poisson.logpmf(lost, losses) + gained[k - k.min() + lost], axis=0)


def log_prob(process, p, past, x):
    last, x, thinning = int(past[0]), int(x), p.get("thinning", "binomial")
    if process == "threshold":
        alpha = p["alpha_low"] if last <= p["threshold"] else p["alpha"]
        return oracle.log_prob(thinning, alpha, p["mean"], p.get("dispersion", 0), past, x)
    if process == "signed":
        lowest, table = 0, np.zeros(1)
        for alpha, count in zip(p["alpha"], past, strict=True):
            k = np.arange(abs(int(count)) + 1 if thinning == "binomial" else 6 * abs(int(count)) + 4 * abs(x) + 150)
            part, down = oracle.thinned(thinning, abs(alpha), abs(int(count)), k), alpha * count < 0
            pairs = np.full((len(table), len(table) + len(k) - 1), -np.inf)
            for i, log in enumerate(table):
                pairs[i, i : i + len(k)] = log + (part[::-1] if down else part)
            lowest, table = lowest - k[-1] * down, logsumexp(pairs, axis=0)
        rest = x - lowest - np.arange(len(table))
        return logsumexp(table + (_skellam(p["gains"], p["losses"], rest) if "gains" in p else _new(process, p, rest)))
    if process == "minification":
        k = np.arange(x, 3 * (x + last) + 3000)
        offspring, new = stats.nbinom.logpmf(k, last + 1, 1 / (1 + p["alpha"])), _new(process, p, k)
        more = stats.nbinom.logsf(x, last + 1, 1 / (1 + p["alpha"]))
        more = more if more > -600 else logsumexp(offspring[1:])
        return np.logaddexp(offspring[0] + logsumexp(new), more + new[0])
    k, alpha = np.arange(min(x, last) + 1), p["alpha"]
    if process == "dcinar":
        low = alpha * (1 - p["theta"])
        both = [stats.binom.logpmf(k, last, chance) for chance in (low, low + p["theta"])]
        carried = logsumexp(both, axis=0, b=np.array([[1 - alpha], [alpha]]))
    else:
        carried = np.where(k < last, geometric(alpha, k), stats.geom.logsf(last, 1 / (1 + alpha)) if last else 0)
    return logsumexp(carried + _new(process, p, x - k))


def log_likelihood(process, p, y):
    order = np.size(p["alpha"])
    windows, times = np.unique(np.lib.stride_tricks.sliding_window_view(y, order + 1), axis=0, return_counts=True)
    return sum(n * log_prob(process, p, window[-2::-1], window[-1]) for window, n in zip(windows, times, strict=True))


def _thin(rng, thinning, alpha, size):
    if thinning == "binomial":
        return rng.binomial(size, alpha)
    return rng.poisson(alpha * (size if thinning == "poisson" else rng.gamma(size)))


def step(rng, process, p, past):
    """The next count after each past, which is [lags, paths]."""
    last, thinning = past[0], p.get("thinning", "binomial")
    if "gains" in p:
        new = rng.poisson(p["gains"], last.shape) - rng.poisson(p["losses"], last.shape)
    else:
        new = np.exp(_new(process, p, np.arange(3000))).cumsum().searchsorted(rng.random(last.shape))
    if process == "minification":
        return np.minimum(rng.negative_binomial(last + 1, 1 / (1 + p["alpha"])), new)
    if process == "nonlinar":
        return np.minimum(last, rng.geometric(1 / (1 + p["alpha"]), last.shape) - 1) + new
    if process == "dcinar":
        copies = rng.binomial(last, p["theta"])
        return copies * (rng.random(last.shape) < p["alpha"]) + rng.binomial(last - copies, p["alpha"]) + new
    alpha = np.array(p["alpha"])[:, None]
    if process == "threshold":
        alpha = np.where(last <= p["threshold"], np.array(p["alpha_low"])[:, None], alpha)
    return (np.sign(alpha * past).astype(int) * _thin(rng, thinning, abs(alpha), abs(past))).sum(axis=0) + new


def paths(rng, process, p, past, steps, count):
    """[paths, steps], from a past whose first count is the latest."""
    counts = list(np.array(past, int)[::-1, None].repeat(count, axis=1))
    for _ in range(steps):
        counts.append(step(rng, process, p, np.array(counts[: -len(past) - 1 : -1])))
    return np.array(counts[len(past) :]).T


def hessian_of(function, theta, h=2e-4):
    units = h * np.eye(len(theta))
    corners = [
        [sum(i * j * function(theta + i * a + j * b) for i in (1, -1) for j in (1, -1)) for b in units[: k + 1]]
        for k, a in enumerate(units)
    ]
    return np.array([[corners[max(i, j)][min(i, j)] for j in range(len(theta))] for i in range(len(theta))]) / (
        4 * h * h
    )


def _size(p, mean):
    return 1 / (p.get("dispersion", 0) + p.get("linear_dispersion", 0) / mean)


def log_about(p, mean, count):
    """INGARCH's distribution."""
    if not p.get("dispersion", 0) + p.get("linear_dispersion", 0):
        return stats.poisson.logpmf(count, mean)
    return stats.nbinom.logpmf(count, size := _size(p, mean), size / (size + mean))


def draw_about(rng, p, mean):
    if not p.get("dispersion", 0) + p.get("linear_dispersion", 0):
        return rng.poisson(mean)
    return rng.negative_binomial(size := _size(p, mean), size / (size + mean))
