"""Resampling: the parametric bootstrap, whose series are refitted as one batch, and a simulation study's errors."""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import check_whole
from .._core.limits import MOST_REFITS
from .._data.notices import warn
from .._data.panel import Panel
from .._fit.batching import fit_panel
from .._fit.methods.estimate import Outcome
from .._models import engine_of
from .._models.base.process import Process
from .forecasting.sampling import Seed, check_paths, continue_paths
from .record import FitRecord

#: The default number of series that a bootstrap refits.
REPLICATES = 999
#: How often a replicate that died out is drawn again.
_MOST_REDRAWS = 50


def _simulated_panel(fit: FitRecord, model: Process, replicates: int, seed: Seed) -> Panel:
    """Series from `model`, with the start, the covariates and the pattern of missing counts of the observed one."""
    check_whole("replicates", replicates, 2, MOST_REFITS)
    check_paths("replicates", replicates, len(fit.counts))
    fit.require_own_data("the bootstrap")
    if fit.spec.columns.has_bounds:
        raise ValueError("the bootstrap cannot know the limits of the counts that stayed within them; use a profile")
    counts = fit.counts
    first = fit.spec.hold_back
    engine = engine_of(model)
    rng = np.random.default_rng(seed)

    start = fit.history.before(0, first)
    if engine.hidden is not None:
        usual_state = np.round(engine.hidden.state_at_level(np.nanmean(counts)))
        start = np.where(np.isnan(start) | (first == 0), usual_state, start)
    start = np.where(np.isnan(start) & (first > 0), np.round(np.nanmean(counts)), start)
    past = np.tile(start, (replicates, 1))
    # Covariates may be missing along with their counts, and the process has to run through those times.
    covariates = fit.filled_covariates[first:]

    paths = np.tile(counts.astype(np.float32), (replicates, 1))
    paths[:, first:] = continue_paths(model, rng, past, covariates)
    if engine.dies_out and counts[-model.order :].any():
        # An outbreak that went on is compared with others that did.
        for _ in range(_MOST_REDRAWS):
            extinct = np.flatnonzero(~paths[:, -model.order :].any(axis=1))
            if not len(extinct):
                break
            paths[extinct, first:] = continue_paths(model, rng, past[extinct], covariates)
    if engine.reporting_probability is not None:
        paths[:, first:] = rng.binomial(paths[:, first:].astype(np.int64), engine.reporting_probability)
    paths[:, np.isnan(counts)] = np.nan
    return Panel.of_matrix(paths, times=fit.times, columns=fit.spec.columns, covariates=fit.exog)


def _report_failures(succeeded: Bool[np.ndarray, " replicates"]) -> None:
    """Warn of replicates that could not be refitted, and raise if fewer than two could."""
    if succeeded.sum() < 2:
        raise ValueError(f"only {succeeded.sum()} of {len(succeeded)} bootstrap replicates could be refitted")
    if not succeeded.all():
        warn(f"{np.sum(~succeeded)} of {len(succeeded)} bootstrap replicates could not be refitted and are left out")


def estimates(
    fit: FitRecord, replicates: int, seed: Seed, valid_only: bool = False
) -> Float[np.ndarray, "replicates k"]:
    """The estimates on series from the fitted model. `valid_only` drops those outside the parameter space."""
    refits = fit_panel(fit.spec, _simulated_panel(fit, fit.model, replicates, seed), progress=True).estimate
    succeeded = refits.outcome <= Outcome.BOUNDARY
    if not valid_only:
        succeeded |= refits.outcome == Outcome.OUTSIDE
    _report_failures(succeeded)
    return refits.theta[succeeded]


def likelihood_ratio_pvalue(
    fit: FitRecord, restricted: FitRecord, statistic: float, replicates: int, seed: Seed, worst_outcome: Outcome
) -> float:
    """The share of series from the restricted model whose likelihood ratio reaches `statistic`.

    A replicate counts if neither of its two fits ends worse than `worst_outcome`.
    """
    panel = _simulated_panel(fit, restricted.model, replicates, seed)
    full = fit_panel(fit.spec, panel, progress=True).estimate
    reduced = fit_panel(restricted.spec, panel, progress=True).estimate
    succeeded = np.maximum(full.outcome, reduced.outcome) <= worst_outcome
    _report_failures(succeeded)
    as_large = 2 * (full.criterion - reduced.criterion)[succeeded] >= statistic - 1e-8
    return float((1 + as_large.sum()) / (1 + succeeded.sum()))


_RESAMPLES = 1000
_MEASURES = ("bias", "sd", "rmse", "coverage")


def error_measures(
    error: Float[np.ndarray, "replicates k"],
    covered: Float[np.ndarray, "replicates k"],
    outcome: Int[np.ndarray, " replicates"],
    rng: np.random.Generator,
) -> dict[str, float | np.ndarray]:
    """The columns of a simulation study: each parameter's bias, sd, rmse and coverage, with standard errors.

    The standard errors come from resampling the replicates. Those that failed are counted and left out.
    """
    usable = (outcome <= Outcome.BOUNDARY) | (outcome == Outcome.OUTSIDE)
    tallies = {"failed": int(np.sum(~usable)), "outside": int(np.sum(outcome == Outcome.OUTSIDE))}
    names = [*_MEASURES, *(f"{name}_se" for name in _MEASURES)]
    size = int(usable.sum())
    if size < 2:
        return {**dict.fromkeys(names, np.nan), **tallies}
    terms = np.stack([error[usable], error[usable] ** 2, covered[usable]], axis=1)

    def measures(frequencies: np.ndarray) -> Float[np.ndarray, "4 k"]:
        mean, square, coverage = np.tensordot(frequencies, terms, 1) / size
        return np.stack([mean, np.sqrt(np.abs(square - mean**2) * size / (size - 1)), np.sqrt(square), coverage])

    resampled = [measures(np.bincount(rng.integers(size, size=size), minlength=size)) for _ in range(_RESAMPLES)]
    values = [*measures(np.ones(size)), *np.std(resampled, axis=0, ddof=1)]
    return {**dict(zip(names, values, strict=True)), **tallies}
