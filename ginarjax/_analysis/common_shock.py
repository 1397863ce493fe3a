"""A shock that strikes all series of a joint fit at once: how it is detected, estimated and simulated.

Given the past, each count keeps its own distribution. The Pearson residuals of series i and j at one time have the
covariance loading_i loading_j, as if each were its loading times one standard normal shock, plus noise of its own.
"""

import numpy as np
from jaxtyping import Float

from .._core.compile.executor import stepwise
from .._fit.chunking import Chunk, chunks
from .._models.base.engine import Engine
from .._models.base.history import past_columns
from .._models.base.transitions import Transitions
from .record import BatchRecord

#: A Pearson residual is cut off at this size, so that no one outbreak passes for a common shock.
_LARGEST_RESIDUAL = 5.0
#: Residuals move together if the variance of their sum is this many times that of independent ones.
_INFLATION = 1.5
#: The excess over independent residuals must also be more than this many standard errors.
_SIGNIFICANT = 4.0
#: A series' simulated counts are reordered within groups of this many paths, which have similar conditional means.
_PATHS_IN_A_GROUP = 50
#: A simulation with a shock draws a multiple of this many paths at once.
PATHS_AT_ONCE = 10 * _PATHS_IN_A_GROUP


def pearson_residuals(local: BatchRecord, engine: Engine, elapsed: np.ndarray) -> Float[np.ndarray, "series time"]:
    """Each count's residual over its standard deviation, cut off at `_LARGEST_RESIDUAL`; NaN if the fit did not use it.

    Series i begins after `elapsed[i]` times.
    """
    spec, panel = local.spec, local.panel
    residuals = np.full((len(panel), elapsed.max() + panel.length.max()), np.nan)
    for members in chunks(panel, 4 * spec.layout.size):
        theta = local.fits.estimate.theta[members]
        chunk = Chunk.of(spec, panel.select(members))
        times = np.arange(spec.hold_back, chunk.counts.shape[1])
        lagged = chunk.history(engine.layout, theta).before(
            np.arange(len(members))[:, None], times, past_columns(spec.model)
        )
        given = (np.where(chunk.used[..., None], values, 0.0) for values in (lagged, chunk.covariates[:, times]))
        with stepwise(), np.errstate(all="ignore"):
            mean, variance = engine.cumulants(theta, Transitions.given(*given), 2)
            values = np.where(chunk.used, (chunk.counts[:, times] - mean) / np.sqrt(variance), np.nan)
        residuals[members[:, None], elapsed[members, None] + times] = values
    return np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)


def variance_inflation(residuals: Float[np.ndarray, "series time"]) -> float | None:
    """The variance of the residuals' sum over that of independent ones; None unless that is clearly large."""
    values = np.nan_to_num(residuals)
    squares = (values**2).sum(axis=0)
    excess = (values.sum(axis=0) ** 2 - squares).sum()
    # The variance of that excess if the signs of the residuals were independent.
    noise = 2 * (squares**2 - (values**4).sum(axis=0)).sum()
    inflation = 1 + excess / max(squares.sum(), 1e-100)
    return float(inflation) if inflation >= _INFLATION and excess**2 > _SIGNIFICANT**2 * noise else None


def estimate_loadings(residuals: Float[np.ndarray, "series time"], shared: int) -> Float[np.ndarray, " series"]:
    """Each series' loading, from its covariance with the others. The noisier it is, the more it is shrunk to the mean.

    `shared` is the number of estimated parameters of the mean that the series share. They absorb a part of the shock in
    the sample, and their errors add as much to the error of a forecast. The loadings are scaled up for both.
    """
    seen = ~np.isnan(residuals)
    values = np.nan_to_num(residuals)
    # These are each residual's products with the others of its time, summed, and then the number of those products.
    products = values * (values.sum(axis=0) - values)
    pairs = seen * (seen.sum(axis=0) - 1)
    mean_covariance = products.sum() / max(pairs.sum(), 1)
    if mean_covariance <= 0:
        return np.zeros(len(residuals))
    pair_counts = np.maximum(pairs.sum(axis=1), 1)
    deviations = (products.sum(axis=1) - mean_covariance * pairs.sum(axis=1)) / pair_counts
    # A time with a large shock raises all series' products alike, which says nothing of how they differ.
    errors = products - pairs * products.sum(axis=0) / np.maximum(pairs.sum(axis=0), 1)
    noise = (errors**2).sum(axis=1) / pair_counts**2
    # This is the variance of the true deviations: that of the observed ones, less their noise.
    between = max(np.average(deviations**2 - noise, weights=pair_counts), 0)
    loadings = (mean_covariance + deviations * between / np.maximum(between + noise, 1e-100)) / np.sqrt(mean_covariance)
    times = pairs.any(axis=0).sum()
    absorbed = min(shared / times, 0.5)
    return np.clip(loadings * np.sqrt((1 + absorbed) / (1 - absorbed)), -1, 1)


def with_shock(
    counts: Float[np.ndarray, "series paths"],
    means: Float[np.ndarray, "series paths"],
    loadings: Float[np.ndarray, " series"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "series paths"]:
    """Independent draws, reordered among the paths so that a path's counts are high or low together.

    This is a Gaussian copula by ranks, as in Iman and Conover (1982). Each series' draws change places only among paths
    with similar conditional `means`, so that they still follow their own past.
    """
    from scipy.special import ndtri

    shape = (len(counts), -1, _PATHS_IN_A_GROUP)
    groups = means.argsort(axis=1, kind="stable")
    ranked = np.sort(np.take_along_axis(counts, groups, axis=1).reshape(shape), axis=-1)
    # These are the expected order statistics of a normal sample, by Blom's approximation.
    scores = np.asarray(ndtri((np.arange(_PATHS_IN_A_GROUP) + 0.625) / (_PATHS_IN_A_GROUP + 0.25)))
    # A count is not linear in its normal score, so the scores need more correlation than the counts are to have.
    spread = np.maximum(ranked.std(axis=-1, ddof=1).mean(axis=1, keepdims=True), 1e-100)
    linearity = (ranked @ scores).mean(axis=1, keepdims=True) / _PATHS_IN_A_GROUP / spread
    weights = np.clip(loadings[:, None] / np.maximum(linearity, 1e-3), -1, 1)
    latent = weights * np.take(rng.standard_normal(counts.shape[1]), groups)
    latent += np.sqrt(1 - weights**2) * rng.standard_normal(counts.shape)
    paths = np.take_along_axis(groups.reshape(shape), latent.reshape(shape).argsort(axis=-1), axis=-1)
    reordered = np.empty_like(counts)
    np.put_along_axis(reordered, paths.reshape(counts.shape), ranked.reshape(counts.shape), axis=1)
    return reordered
