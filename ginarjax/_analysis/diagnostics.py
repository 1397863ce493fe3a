"""Residuals, calibration and scores of the one-step forecasts."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._core.checks import check_choice, check_probability, check_whole
from .._core.limits import LONGEST_LAG, MOST_BINS
from .forecasting.sampling import Seed
from .hypotheses import TestResult
from .one_step import OneStep, Steps


def residuals(steps: Steps, kind: str, seed: Seed) -> pd.Series:
    """The raw, Pearson or randomised quantile residuals, on the series' index."""
    check_choice("kind", kind, ("raw", "pearson", "quantile"))
    if kind == "quantile":
        return steps.labelled(_quantile_residuals(steps, seed), "resid_quantile")
    mean, variance = steps.moments
    if kind == "raw":
        return steps.labelled(steps.imputed - mean, "resid")
    if (variance <= 0).any():
        raise ValueError(f"the fitted variance is not positive: {steps.fit.message}")
    return steps.labelled((steps.imputed - mean) / np.sqrt(variance), "resid_pearson")


def _quantile_residuals(steps: Steps, seed: Seed) -> Float[np.ndarray, " transitions"]:
    """Each is taken from its nearer tail, in logs, so that an outbreak's residual stays finite."""
    from scipy.special import ndtri_exp

    uniform = np.random.default_rng(seed).random(len(steps.times))[:, None]
    lower, upper = np.logaddexp(np.log(uniform) + steps.log_tails, np.log1p(-uniform) + steps.log_tails_before).T
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def component_residuals(steps: OneStep) -> pd.DataFrame:
    """The raw residual, split into a column for each lag and one for the innovation."""
    names = [*(f"L{lag}" for lag in steps.fit.spec.model.lags), "innovation"]
    columns = [steps.labelled(values, name) for values, name in zip(steps.components().T, names, strict=True)]
    return pd.concat(columns, axis=1)


def autocorrelations(
    values: Float[np.ndarray, " time"], lags: int
) -> tuple[Float[np.ndarray, " lags"], Int[np.ndarray, " lags"]]:
    """The sample autocorrelations at lags 1 to `lags`, and how many pairs without a NaN each rests on."""
    present = ~np.isnan(values)
    centred = np.where(present, values - np.nanmean(values), 0)
    if not centred.any():
        raise ValueError("the values are constant, so they have no autocorrelation")
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    pairs = np.array([np.sum(present[lag:] & present[:-lag]) for lag in range(1, lags + 1)])
    return products / (centred @ centred), pairs


def ljung_box(steps: Steps, lags: int, kind: str, model_df: int | None) -> TestResult:
    """The Ljung-Box test that the residuals of this kind have no autocorrelation up to `lags`."""
    from scipy.special import chdtrc

    nobs = len(steps.times)
    model_df = steps.lost_df if model_df is None else model_df
    check_whole("model_df", model_df, 0)
    check_whole("lags", lags, model_df + 1, min(nobs - 1, LONGEST_LAG))
    correlations, pairs = autocorrelations(residuals(steps, kind, 0).to_numpy(), lags)
    statistic = float(nobs * (nobs + 2) * np.sum(correlations**2 / np.maximum(pairs, 1)))
    return TestResult(statistic, float(chdtrc(lags - model_df, statistic)), lags - model_df)


def pit_histogram(steps: Steps, bins: int) -> pd.Series:
    """The density of the non-randomised probability integral transform, in equal bins."""
    check_whole("bins", bins, 1, MOST_BINS)
    cdf_before = np.exp(steps.log_tails_before[:, 0])
    cdf_at = np.exp(steps.log_tails[:, 0])
    edges = np.linspace(0, 1, bins + 1)
    # Each count spreads its mass evenly between the distribution function's values before it and at it.
    mass = np.maximum(cdf_at - cdf_before, 1e-300)
    below = [np.clip((edge - cdf_before) / mass, 0, 1).mean() for edge in edges[1:-1]]
    return pd.Series(np.diff([0, *below, 1]) * bins, pd.IntervalIndex.from_breaks(edges.round(12)), name="density")


def scores(steps: Steps, wis: bool) -> pd.DataFrame:
    """The proper scores of each one-step forecast. A count that is a mere bound has only the log score."""
    names = ["quadratic", "ranked_probability"]
    if wis:
        names.append("weighted_interval")
    columns = {"log": -steps.log_prob} | {name: np.zeros(len(steps.times)) for name in names}
    for members, pmfs in steps.distributions():
        group_scores = pmfs.scores(steps.observed[members], wis)
        for name in names:
            columns[name][members] = np.where(steps.is_exact[members], group_scores[name], np.nan)
    return pd.concat([steps.labelled(values, name) for name, values in columns.items()], axis=1)


def coverage(steps: Steps, alpha: float) -> float:
    """The share of the counts that lie within their one-step intervals of level 1 - alpha."""
    check_probability("alpha", alpha)
    log_tail = np.log(alpha / 2)
    lower, upper = steps.log_tails_before.T
    # Only a count with little mass below it can lie under its interval.
    if (lower < log_tail).any():
        lower = steps.log_tails[:, 0]
    return float(np.mean((lower >= log_tail) & (upper > log_tail)))
