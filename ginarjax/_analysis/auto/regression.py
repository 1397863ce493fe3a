"""The regression of the counts on what was known some steps before them: first for a whole panel, then for each series.

The errors of neighbouring forecasts h steps ahead overlap, so each row counts as 1 / sqrt(h) of an independent one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics.stopping import stop_if_asked
from .blocks import at_rows
from .covariates import LARGEST_LOG
from .history import PRIORS, History
from .noise import Noise, relative_spread

#: The mean and sd of the prior of each parameter of `Noise`. The second is for r times the mean count.
_NOISE_PRIORS = np.array([(-1.5, 2.5), (-1.5, 2.5), (-2.0, 1.0), (0.0, 0.7), (1.4, 1.0)])
#: The sd of a series' own coefficient about the panel's.
_OWN_SD = 0.2
#: Besides, the panel's coefficient weighs as much as so many of the series' own rows.
_PANEL_ROWS = 20
#: The panel's noise weighs as much as so many rows in a series' own.
_NOISE_WEIGHT = 5.0
#: A row's surprise is how far its log-probability lies below that of a count at the centre of its distribution.
#: A row with more surprise than this is weighted down in proportion, so that outliers have a limited influence.
_SURPRISE = 10.0
#: A Pearson residual is clipped to this size. `_limited` allows more where the mean is small.
_LARGEST_RESIDUAL = 4.0
#: The Newton steps of a pooled regression. The first horizon, which starts from the prior, takes twice as many.
_ITERATIONS = 8
#: The prior of a coefficient moves this share of the way to its estimate at the horizon before.
_CARRIED = 0.8


class Rows(NamedTuple):
    """The counts to explain, with their offsets and predictors. A row that is not used has the weight 0."""

    counts: Float[np.ndarray, "series n"]
    offset: Float[np.ndarray, "series n"]
    predictors: Float[np.ndarray, "series n k"]
    weight: Float[np.ndarray, "series n"]

    @classmethod
    def of(cls, history: History, rows: Int[np.ndarray, "series n"], horizon: int) -> "Rows":
        """These rows, each from the last count that is at least `horizon` steps before it. A negative one is unused."""
        exists = rows >= 0
        rows = np.maximum(rows, 0)
        origins = at_rows(history.latest_origins, np.maximum(rows + 1 - horizon, 0))
        offset, predictors = history.predictors(origins, rows)
        counts = at_rows(history.counts, rows)
        # No index is known in the first cycle, so a series that can spare that cycle does not learn from it.
        length = history.block.panel.length[:, None]
        first = np.max([0 * length, *(index.slots * (length >= 4 * index.slots) for index in history.indices)], axis=0)
        # Forecasts across a shift are left out, since it says nothing of the errors to come.
        # After a change of pattern, so are those from the next cycle, in which the new pattern is not yet known.
        start = history.settings.level_start[:, None]
        cycle = (history.settings.pattern_start[:, None] > 0) * sum(index.slots for index in history.indices[:1])
        spans_shift = (origins <= start + cycle + 1) & (start <= rows) & (start > 0)
        is_used = exists & ~np.isnan(counts) & (origins > first) & ~spans_shift
        # Recent rows weigh most.
        recency = (rows + 1) / length
        offset = offset + np.log(at_rows(history.covariate_factors, rows))
        return cls(np.nan_to_num(counts), offset, predictors, is_used * recency / np.sqrt(horizon))

    def means(self, coefficients: Float[np.ndarray, "*series k"]) -> Float[np.ndarray, "series n"]:
        return mean_of(self.offset + np.matvec(self.predictors, coefficients))


def mean_of(log_mean: np.ndarray) -> np.ndarray:
    """The exponential of a log mean, clipped so that it is neither 0 nor infinite."""
    return np.exp(np.clip(log_mean, -LARGEST_LOG, 2 * LARGEST_LOG))


class Regression(NamedTuple):
    """The estimates for one horizon, of a panel or with a first axis over its series."""

    coefficients: Float[np.ndarray, "*series k"]
    #: The parameters of `Noise`.
    noise: Float[np.ndarray, "*series 5"]
    #: The effective number of coefficients.
    df: Float[np.ndarray, "*series"]


def _scaled(noise: Float[np.ndarray, " 5"], scale: Float[np.ndarray, " series"]) -> Float[np.ndarray, "series 5"]:
    """The parameters of each series' noise, whose excess variance is `scale` times the panel's."""
    return noise + np.log(scale)[:, None] * [1, 1, 0, 0, 0]


def _limited(residuals: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The residuals, cut off where they are far out even for the long tail that a small mean has."""
    limit = _LARGEST_RESIDUAL * (np.sqrt(variance) + variance / mean)
    return np.clip(residuals, -limit, limit)


def _noise_scales(rows: Rows, core: np.ndarray, noise: Float[np.ndarray, " 5"]) -> Float[np.ndarray, " series"]:
    """Each series' excess variance over the panel's, by weighted least squares on the squared residuals."""
    mixture = Noise.of(core, noise)
    mean, variance = mixture.moments()
    excess = (mixture.share * mixture.mean * mixture.excess).sum(axis=0)
    scale = np.ones((len(core), 1))
    for _ in range(3):
        own = variance + (scale - 1) * excess
        squares = _limited(rows.counts - mean, mean, own) ** 2
        # A squared residual varies much more than a normal one's where the mean is small.
        weight = rows.weight * excess * scale**2 / (own**2 + own**3 / (2 * mean**2))
        information = np.vecdot(weight, excess)[:, None] + _NOISE_WEIGHT * np.minimum(scale, 1) ** 0.5
        # A scale is shrunk towards 1, and falls at most to a fifth in one iteration.
        scale = np.maximum(1 + np.vecdot(weight, squares - variance)[:, None] / information, scale / 5)
    return scale[:, 0]


def _noise_scores(
    counts: np.ndarray, mixture: Noise, posterior: Float[np.ndarray, "2 n"], linear_share: np.ndarray
) -> Float[np.ndarray, "n 5"]:
    """The derivatives of each row's log-probability in the parameters of `Noise`.

    `posterior` is the probability that each part gave the count. `linear_share` is d / (d + r m), in the terms of
    `Noise.of`. A local name `in_x` is a derivative in x, on the log scale for a mean or an excess.
    """
    from scipy.special import digamma

    size = mixture.mean / mixture.excess
    in_mean = size * (digamma(counts + size) - digamma(size) - np.log1p(mixture.excess))
    in_excess = posterior * ((counts - mixture.mean) / (1 + mixture.excess) - in_mean)
    in_shift = posterior[1] * in_mean[1]
    spread = relative_spread(mixture.mean[0], mixture.excess[1])
    # The wide part's mean moves with its excess too.
    in_excess[1] += in_shift * np.log(mixture.mean[1] / mixture.mean[0]) * (1 - spread**2) / 2
    both = in_excess.sum(axis=0)
    odds = posterior[1] - mixture.share[1]
    return np.stack([both * linear_share, both * (1 - linear_share), odds, in_shift * spread, in_excess[1]], axis=-1)


def _newton_step(information: np.ndarray, score: np.ndarray, longest: float) -> np.ndarray:
    """The Newton step, shortened so that no parameter moves by more than `longest`."""
    step = np.linalg.solve(information, score[..., None])[..., 0]
    return step / np.maximum(abs(step).max(axis=-1, keepdims=True) / longest, 1)


def _first_noise(rows: Rows, average: float) -> Float[np.ndarray, " 5"]:
    """A start for the noise, from the squared residuals of the prior's coefficients."""
    mean = rows.means(PRIORS[:, 0])
    ratios = (2 * (rows.counts - mean) ** 2 / (rows.counts + mean))[rows.weight > 0]
    # The ratios estimate variance / mean, and are capped against outliers. d and r each get half of the excess.
    excess = max(np.minimum(ratios, 4 * np.quantile(ratios, 0.97) + 20).mean() - 1, 0.2) if len(ratios) else 0.4
    return np.array([np.log(excess / 2), np.log(excess / 2 / average), *_NOISE_PRIORS[2:, 0]])


def pooled_regression(rows: Rows, start: Regression | None) -> Regression:
    """The posterior mode of what all series share. `start` is that of a shorter horizon."""
    used = rows.weight > 0
    series = np.nonzero(used)[0]
    counts, offset, predictors, weight = (values[used] for values in rows)
    # The typical count is the geometric mean of count + 1, less 1.
    average = max(np.expm1(np.log1p(counts).sum() / max(len(counts), 1)), 1)
    noise_centre = _NOISE_PRIORS[:, 0] - [0, np.log(average), 0, 0, 0]
    centre = PRIORS[:, 0]
    if start is not None:
        # Where the rows say little, the estimates stay near those of the shorter horizon.
        centre = centre + _CARRIED * (start.coefficients - centre)
        noise_centre[:2] = start.noise[:2]
    precision = np.diag(PRIORS[:, 1] ** -2)
    noise_precision = np.diag(_NOISE_PRIORS[:, 1] ** -2)
    coefficients, noise = (PRIORS[:, 0], _first_noise(rows, average)) if start is None else start[:2]
    scale = np.ones(len(used))
    for iteration in range(_ITERATIONS * (2 if start is None else 1)):
        stop_if_asked()
        # In a panel, each series' scale of noise is updated at every third iteration.
        if len(used) > 1 and iteration % 3 == 1:
            scale = _noise_scales(rows, rows.means(coefficients), noise)
        core = mean_of(offset + predictors @ coefficients)
        mixture = Noise.of(core, _scaled(noise, scale)[series])
        joint = np.log(mixture.share) + mixture.log_pmfs(counts)
        log_prob = np.logaddexp(*joint)
        posterior = np.exp(joint - log_prob)
        surprise = -log_prob - np.log1p(2 * np.pi * mixture.variance[0]) / 2
        robust_weight = weight * _SURPRISE / np.maximum(surprise, _SURPRISE)

        # The coefficients take a quasi-likelihood step, with each row split between the core and the wide part.
        gain = robust_weight * posterior / (1 + mixture.excess)
        information = (predictors.T * (gain * mixture.mean).sum(axis=0)) @ predictors
        score = (gain * (counts - mixture.mean)).sum(axis=0) @ predictors - precision @ (coefficients - centre)
        coefficients = coefficients + _newton_step(information + precision, score, 0.5)

        # The noise takes a step in which the outer product of the scores stands in for the information.
        scores = _noise_scores(counts, mixture, posterior, 1 / (1 + np.exp(noise[1] - noise[0]) * core))
        score = robust_weight @ scores - noise_precision @ (noise - noise_centre)
        outer_product = (scores.T * (robust_weight**2 / weight)) @ scores
        noise = noise + _newton_step(outer_product + noise_precision, score, 0.7)
    covariance = np.linalg.inv(information + precision)
    # The error of the coefficients adds to that of a forecast, so r gains the mean variance of the fitted log means.
    row_information = gain.sum(axis=0) * counts
    log_mean_variance = (
        row_information @ np.vecdot(predictors @ covariance, predictors) / max(row_information.sum(), 1e-100)
    )
    noise[1] = np.logaddexp(noise[1], np.log(max(log_mean_variance, 1e-100)))
    return Regression(coefficients, noise, np.trace(covariance @ information))


def own_regressions(rows: Rows, pooled: Regression) -> Regression:
    """Each series' estimates, by a step of ridge regression from the panel's."""
    core = rows.means(pooled.coefficients)
    noise = _scaled(pooled.noise, _noise_scales(rows, core, pooled.noise))
    mean, variance = Noise.of(core, noise[:, None]).moments()
    gain = rows.weight * mean / variance
    information = (rows.predictors * (gain * mean)[..., None]).mT @ rows.predictors
    score = np.vecmat(gain * _limited(rows.counts - mean, mean, variance), rows.predictors)
    diagonal = information.diagonal(0, 1, 2)
    precision = _OWN_SD**-2 + diagonal * _PANEL_ROWS / np.maximum(rows.weight.sum(axis=1, keepdims=True), 1)
    df = (diagonal / (diagonal + precision)).sum(axis=1)
    coefficients = pooled.coefficients + _newton_step(
        information + precision[:, None] * np.eye(len(PRIORS)), score, 0.5
    )
    return Regression(
        coefficients, _scaled(pooled.noise, _noise_scales(rows, rows.means(coefficients), pooled.noise)), df
    )


def pearson_residuals(rows: Rows, regression: Regression) -> Float[np.ndarray, "series n"]:
    """The limited residuals of each series' regression over their sd; 0 at a row that is not used."""
    mean, variance = Noise.of(rows.means(regression.coefficients), regression.noise[:, None]).moments()
    return (rows.weight > 0) * np.clip((rows.counts - mean) / np.sqrt(variance), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
