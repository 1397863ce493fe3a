"""Where a forecast starts and which times it covers, when counts near the end are missing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.limits import MOST_STEPS
from ..._data.notices import warn
from ..._models import engine_of
from ..._models.base.history import past_size, steps_to_forget
from ..._models.base.transitions import Transitions, lag_columns
from ..hidden import posterior_of
from ..one_step import log_probabilities
from ..record import FitRecord
from . import exact
from .exact import Origins

#: The most pasts that the filter keeps.
_MOST_PASTS = 4096
#: A start is forgotten once its effect has shrunk by this factor.
_FORGOTTEN = 1e-10
#: How often a period must have passed for a gap in it to count as a closure.
_FEWEST_CYCLES = 3


class PossiblePasts(NamedTuple):
    """The possible pasts with their probabilities, as of the last observed count."""

    pasts: Float[np.ndarray, "pasts order"]
    weights: Float[np.ndarray, " pasts"]
    #: The covariates of the missing counts that follow it.
    skipped: Float[np.ndarray, "skip columns"]


def origin_of(fit: FitRecord) -> PossiblePasts:
    """Where a forecast starts. Missing counts among the last lags are summed over, by a filter from a known past."""
    fit.require_model()
    engine = engine_of(fit.spec.model)
    if engine.coupled_columns:
        raise ValueError("the future of this series depends on the others; forecast it from the joint fit")
    counts = fit.counts
    covariates = fit.covariates
    order = fit.order
    missing = np.isnan(counts)
    # The filter runs from `first` up to `end`, the time after the last observed count.
    end = len(counts) - int(np.argmin(missing[::-1])) if order else len(counts)
    if fit.spec.engine.hidden is not None and (np.isnan(fit.history.before(0, end)).any() or end < order):
        return _hidden_origin(fit, end)
    needs_no_filter = engine.fills_gaps or (end < order and not missing[:end].any())
    first = end if needs_no_filter else last_whole_past(missing[:end], order)
    if first is None:
        first, counts = _start_at_the_mean(fit, end)
        covariates = fit.filled_covariates
    if len(counts) - first > MOST_STEPS:
        raise ValueError(
            f"the last {order} counts in a row lie {len(counts) - first:,} steps back; the limit is {MOST_STEPS:,}"
        )
    _require_covariates(fit, covariates, first)

    pasts = counts[max(first - order, 0) : first][None, ::-1]
    if engine.fills_gaps or pasts.shape[1] < past_size(fit.spec.model):
        pasts = fit.history.before(0, [first]).astype(float)
    weights = np.ones(1)
    lost = 0.0
    for t in range(first, end):
        pasts, weights, dropped = _filter_step(fit, pasts, weights, counts[t], covariates[t])
        lost += dropped
    if lost > 1e-9:
        warn(
            f"the missing counts near the end have too many possible values; the least likely, {lost:.1g} of "
            "the mass, are left out"
        )
    return PossiblePasts(pasts, weights, covariates[end:])


def _hidden_origin(fit: FitRecord, end: int) -> PossiblePasts:
    """The origin of a process that has a filter of its own over its hidden counts."""
    posterior, _ = posterior_of(fit.beginning(end), through_gaps=True, only_last=True)
    if not len(posterior.weights):
        raise ValueError(f"a forecast needs {fit.order} counts in a row that are fully seen")
    _require_covariates(fit, fit.covariates, end)
    return PossiblePasts(
        posterior.pasts, posterior.weights / posterior.weights.sum(), np.nan_to_num(fit.covariates[end:])
    )


def _start_at_the_mean(fit: FitRecord, end: int) -> tuple[int, Float[np.ndarray, " time"]]:
    """For a series without any whole past: the filter's first time, and the counts with the mean in earlier gaps.

    That time is far enough back for the start to be forgotten, if the series is long enough.
    """
    persistence = fit.engine.alpha_sum(fit.estimate.theta[None])
    decay = float(np.clip(1 if persistence is None else persistence[0] or 1, 1e-3, 0.999))
    counts = fit.counts.copy()
    steps = min(int(steps_to_forget(np.array(decay), fit.order, _FORGOTTEN)), MOST_STEPS - len(counts) + end)
    first = max(end - steps, fit.order)
    counts[:first] = np.where(np.isnan(counts[:first]), np.round(np.nanmean(counts)), counts[:first])
    return min(first, end), counts


def _require_covariates(fit: FitRecord, covariates: Float[np.ndarray, "time columns"], first: int) -> None:
    """Raise if a covariate is unknown at or after time `first`. The column that marks bounds is not needed."""
    needed = covariates[first:, :-1] if fit.spec.columns.has_bounds else covariates[first:]
    if len(unknown := np.argwhere(~np.isfinite(needed))):
        row, column = unknown[0]
        raise ValueError(
            f"the forecast runs through the missing count at position {first + row}, "
            f"so it needs the covariate {fit.spec.covariate_names[column]!r} there"
        )


def _filter_step(
    fit: FitRecord,
    pasts: Float[np.ndarray, "pasts order"],
    weights: Float[np.ndarray, " pasts"],
    count: float,
    covariates: Float[np.ndarray, " columns"],
) -> tuple[Float[np.ndarray, "kept order"], Float[np.ndarray, " kept"], float]:
    """The pasts and their weights one step later, and the mass of those that are dropped as the least likely.

    A missing count branches each past, and an observed one reweights it.
    """
    covariates = np.tile(covariates, (len(pasts), 1))
    if np.isnan(count):
        origins = Origins(np.tile(fit.estimate.theta, (len(pasts), 1)), pasts, covariates[:, None])
        branches = []
        for members, table in exact.next_steps(fit.layout, origins):
            joint = weights[members, None] * table.pmf
            rows, columns = np.nonzero(joint > 1e-15)
            branches.append((members[rows], table.support[columns], joint[rows, columns]))
        parents, values, weights = (np.concatenate(part) for part in zip(*branches, strict=True))
        longer = np.column_stack([values, pasts[parents]])
    else:
        transitions = Transitions.given(pasts[:, lag_columns(fit.spec.model.lags)], covariates)
        log_probs = log_probabilities(fit, "pmf", transitions._replace(x=transitions.x + count))
        weights = weights * np.exp(log_probs - log_probs.max())
        longer = np.column_stack([np.full(len(pasts), count), pasts])
    pasts, merged_into = np.unique(longer[:, :-1], axis=0, return_inverse=True)
    weights = np.bincount(merged_into.ravel(), weights) / weights.sum()
    kept, dropped = np.split(np.argsort(-weights), [_MOST_PASTS])
    return pasts[kept], weights[kept] / weights[kept].sum(), float(weights[dropped].sum())


def last_whole_past(missing: Bool[np.ndarray, " time"], order: int) -> int | None:
    """The latest time whose `order` counts before it are all known, or None if there is none."""
    gaps = np.concatenate([[0], missing.cumsum()])
    whole = np.flatnonzero(gaps[order:] == gaps[: max(len(gaps) - order, 0)])
    return int(whole[-1]) + order if len(whole) else None


def open_steps(counts: Float[np.ndarray, " time"], order: int, steps: int) -> Int[np.ndarray, " steps"]:
    """How far past the next time each step of a forecast lies: as a rule 0, 1, 2, and so on.

    A series may never have a count at some times, such as the Sundays of a shop. If every past of the model has such
    a closure in it, the forecast passes over them.
    """
    missing = np.isnan(counts)
    if missing.any() and not missing.all() and last_whole_past(missing, order) is None:
        seen = np.flatnonzero(~missing) - len(counts)
        for period in range(2, min(order, len(counts) // _FEWEST_CYCLES) + 1):
            open_phases = np.unique(seen % period)
            if len(open_phases) < period:
                return (period * np.arange(steps)[:, None] + open_phases).ravel()[:steps]
    return np.arange(steps)
