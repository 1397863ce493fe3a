"""Which candidates a series gets, and their fits."""

import contextlib
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.compile.executor import stepwise
from ..._core.compile.progress import progress_bar
from ..._core.compile.threads import in_parallel
from ..._core.numerics.arrays import take
from ..._data.matching import LongNames
from ..._data.notices import held_warnings
from ..._data.panel import Panel
from ..._fit.batching import fit_panel
from ..._fit.methods.estimate import Fits, Outcome
from ..._fit.options import FitOptions
from ..._fit.screening import screen_for_given_parameters
from ..._fit.specification import Specification
from ..._models.base.covariates import Season, periods_of
from ..joint_record import on_one_time_axis
from ..record import BatchRecord
from ..status import explosive
from .blocks import Block, map_series
from .candidates import Candidate, Fitted, with_parameters
from .estimation import estimate
from .record import LAGS, AutoRecord, akaike_weights, common_sample
from .smoothing import Smoothing

#: The counts that a process needs for each of its parameters.
_COUNTS_PER_PARAMETER = 5
#: From so many series on, smoothing learns so much from the panel that the processes add nothing.
_MANY_SERIES = 20
#: The INAR candidate is tried only where the conditional variance is at most this many times the mean.
_NEARLY_POISSON = 2.0

#: Reasons to skip a candidate, each with the series for which it holds.
_SkipRules = dict[str, Bool[np.ndarray, "*series"]]


def _ingarch(order: int, feedback: int, distribution: str, **more: object) -> dict[str, Any]:
    return {"process": "ingarch", "order": order, "feedback": feedback, "distribution": distribution} | more


def _processes(season: Season) -> dict[str, dict[str, Any]]:
    """The arguments of `fit` for each process among the candidates, by its label."""
    processes = {
        "INGARCH(1, 1) nb1": _ingarch(1, 1, "nb1"),
        "INGARCH(2, 1) nb12": _ingarch(2, 1, "nb12"),
        "NB-INAR(2)": {"order": 2, "innovation": "negative_binomial"},
    }
    if not season:
        return processes
    return processes | {
        "INGARCH(1, 1) nb12, season": _ingarch(1, 1, "nb12", season=season),
        "INGARCH(1, 1) nb12, seasonal alpha": _ingarch(1, 1, "nb12", season=season, thinning_season=1),
    }


def aligned(panel: Panel, season: Season) -> Panel:
    """The panel with its series on one time axis. Times that do not match are an error only if there is a season."""
    if season:
        return on_one_time_axis(panel, by_times=True)
    with held_warnings(), contextlib.suppress(ValueError):
        return on_one_time_axis(panel, by_times=len(panel) > 1)
    return on_one_time_axis(panel, by_times=False)


def base_record(panel: Panel, season: Season, names: LongNames) -> BatchRecord:
    """The `AutoRecord.base` of a panel: a model without lags that holds the data, and marks the invalid series."""
    spec = FitOptions.of(**_ingarch(0, 0, "poisson", season=season)).specify(panel)
    base = with_parameters(spec, panel, np.zeros((len(panel), spec.layout.size)))
    base.fits.nobs[:], reasons = screen_for_given_parameters(spec, panel)
    base.fits.estimate.outcome[list(reasons)] = Outcome.INVALID
    base.fits.reasons.update({i: text.replace("fewer than 1 counts", "no counts") for i, text in reasons.items()})
    return dataclasses.replace(base, long_names=names)


def _is_valid(base: BatchRecord) -> Bool[np.ndarray, " series"]:
    return base.fits.estimate.outcome == Outcome.CONVERGED


class _Traits(NamedTuple):
    """What decides which candidates a series gets."""

    nobs: Int[np.ndarray, " series"]
    mean: Float[np.ndarray, " series"]
    is_constant: Bool[np.ndarray, " series"]
    constant_covariates: Bool[np.ndarray, "series columns"]
    #: Whether some point of the week or of a short season never has a count, as when a shop is shut on Sundays.
    has_closures: Bool[np.ndarray, " series"]
    #: Whether the last three counts are above all others, and twice the mean. Only then is an explosive fit believed.
    is_growing: Bool[np.ndarray, " series"]

    @classmethod
    def of(cls, season: Season, block: Block) -> "_Traits":
        counts = block.counts
        seen = block.seen
        nobs = seen.sum(axis=1)
        mean = np.nansum(counts, axis=1) / np.maximum(nobs, 1)

        values = np.where(seen[..., None], np.concatenate([counts[..., None], block.exog], axis=-1), np.nan)
        # The first column is for the counts, and the others are for the covariates.
        varies = np.fmax.reduce(values, axis=1, initial=-np.inf) > np.fmin.reduce(values, axis=1, initial=np.inf)

        # The period is the first whole-numbered season that fits into the block, or else 7 steps.
        period = next((int(each) for each in periods_of(season) if each % 1 == 0 and each <= seen.shape[1]), 7)
        by_cycle = np.pad(seen, ((0, 0), (0, -seen.shape[1] % period))).reshape(len(seen), -1, period)
        has_closures = ~np.all(by_cycle.max(axis=1), axis=1) & (nobs >= 3 * period)

        is_recent = seen & (seen[:, ::-1].cumsum(axis=1)[:, ::-1] <= 3)
        least_recent = np.min(counts, axis=1, where=is_recent, initial=np.inf)
        largest_earlier = np.max(counts, axis=1, where=seen & ~is_recent, initial=0)
        is_growing = (least_recent > largest_earlier) & (least_recent >= 2 * mean)
        return cls(nobs, mean, ~varies[:, 0], ~varies[:, 1:], has_closures, is_growing)


def _skips(valid: Bool[np.ndarray, " series"], rules: _SkipRules) -> tuple[Int[np.ndarray, " series"], tuple[str, ...]]:
    """A candidate's `skipped` and `reasons`: for each series the first of the rules that holds."""
    rules = {"the series cannot be used": ~valid} | rules
    return np.select(np.broadcast_arrays(*rules.values()), range(1, len(rules) + 1)), ("", *rules)


def _smoothing_candidate(panel: Panel, valid: Bool[np.ndarray, " series"], season: Season) -> Smoothing:
    settings, shared, horizons, estimates = estimate(panel.select(np.flatnonzero(valid)), season)
    # An invalid series gets the values of a valid one, which are never used.
    settings, estimates = take((settings, estimates), np.maximum(valid.cumsum() - 1, 0))
    label = "smoothing, season" if season else "smoothing"
    return Smoothing(label, *_skips(valid, {}), season, settings, shared, horizons, estimates)


def _fit_process(
    spec: Specification, panel: Panel, members: Int[np.ndarray, " members"], is_growing: Bool[np.ndarray, " series"]
) -> Fits:
    """The fits of `members`, and blank ones for the other series.

    A fit gets the outcome `OUTSIDE` if its mean never forgets its start, or if it is explosive and the series is not
    growing.
    """
    fits = Fits.blank(len(panel), spec.layout.size)
    if not len(members):
        return fits
    tried = panel.select(members)
    tried_fits = fit_panel(spec, tried)
    fits.put(members, tried_fits)
    faults = {i: reason for i, reason in explosive(spec, tried, tried_fits).items() if not is_growing[members[i]]}
    feedback = abs(tried_fits.estimate.theta[:, [name.startswith("beta.") for name in spec.names]]).sum(axis=1)
    for i in np.flatnonzero((feedback >= 1) & (tried_fits.estimate.outcome <= Outcome.BOUNDARY)).tolist():
        faults[i] = "its mean never forgets where it started"
    for i, reason in faults.items():
        fits.estimate.outcome[members[i]] = Outcome.OUTSIDE
        fits.reasons[int(members[i])] = reason
    return fits


def _fitted_candidates(panel: Panel, valid: Bool[np.ndarray, " series"], smoothing: Smoothing) -> list[Candidate]:
    """Each process, fitted to the series that suit it. Wild counts are replaced first."""
    panel = smoothing.tamed(panel)
    traits = _Traits(*map_series(partial(_Traits.of, smoothing.season), panel))
    # A covariate that is constant in every series cannot be told from the intercept, so its effect is fixed at 0.
    fixed = {name: 0.0 for j, name in enumerate(panel.columns.exog) if traits.constant_covariates[valid, j].all()}
    processes = _processes(smoothing.season)
    candidates: list[Candidate] = []
    with progress_bar(len(processes), "candidates") as bar:
        for label, options in processes.items():
            spec = FitOptions.of(**options, hold_back=max(LAGS), fixed=fixed or None).specify(panel)
            spec = dataclasses.replace(spec, also_present=LAGS)
            fewest = _COUNTS_PER_PARAMETER * spec.free_parameters
            longest = max(periods_of(spec.model.season), default=0)
            rules = {
                "an exposure or offset would scale only a part of its mean": np.asarray(panel.columns.offset),
                f"it needs {fewest} counts": traits.nobs < fewest,
                "the series is constant": traits.is_constant,
                f"the series is shorter than {2 * longest:g} steps": panel.length < 2 * int(longest),
                "some times never have a count, so it could not learn what follows them": traits.has_closures,
            }
            # Only the INAR candidate leaves the process at its default.
            if "process" not in options:
                is_overdispersed = smoothing.dispersion_index(traits.mean) > _NEARLY_POISSON
                rules["the counts vary too much for binomial thinning to help"] = is_overdispersed
            skipped, reasons = _skips(valid, rules)
            fits = _fit_process(spec, panel, np.flatnonzero(skipped == 0), traits.is_growing)
            candidates.append(Fitted(label, skipped, reasons, spec, fits))
            bar.update()
    return candidates


def fit_candidates(base: BatchRecord, remark: str = "") -> AutoRecord:
    """The candidates of every series, fitted and weighted."""
    valid = _is_valid(base)
    if not valid.any():
        empty = np.zeros((len(base.panel), 0))
        return AutoRecord(base, (), empty, empty, remark)
    with stepwise():
        smoothing = _smoothing_candidate(base.panel, valid, base.spec.model.season)
        candidates: list[Candidate] = [smoothing]
        if valid.sum() < _MANY_SERIES:
            candidates += _fitted_candidates(base.panel, valid, smoothing)
    usable = np.column_stack([candidate.usable for candidate in candidates])
    parameters = np.column_stack([candidate.size for candidate in candidates])
    # Until the weights are known, a weight of 1 marks each usable candidate.
    record = AutoRecord(base, tuple(candidates), 1.0 * usable, np.full(usable.shape, np.nan), remark)

    def weights_and_scores(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_probs = record.select(members).log_probabilities()
        is_common = common_sample(log_probs, usable[members])
        llf = np.sum(log_probs, axis=-1, where=is_common).T
        scores = -llf / np.maximum(is_common.sum(axis=1, keepdims=True), 1)
        return akaike_weights(llf, parameters[members], usable[members]), scores

    parts = record.parts()
    # The threads read the record, so all of them finish before it is written to.
    for members, (weights, scores) in zip(parts, list(in_parallel(weights_and_scores, parts)), strict=True):
        record.weights[members] = weights
        record.scores[members] = scores
    return dataclasses.replace(record, candidates=tuple(map(_without_losers, candidates, record.weights.T)))


def _without_losers(candidate: Candidate, weights: Float[np.ndarray, " series"]) -> Candidate:
    """The candidate, marked as skipped in the series in which it could be used and got no weight."""
    skipped = np.where(candidate.usable & (weights == 0), len(candidate.reasons), candidate.skipped)
    reasons = (*candidate.reasons, "it forecasts the fitted counts far worse than the best candidate")
    return dataclasses.replace(candidate, skipped=skipped, reasons=reasons)


def keep_candidates(earlier: AutoRecord, base: BatchRecord, source: Int[np.ndarray, " series"]) -> AutoRecord:
    """Each series of `base` with the candidates and weights of the earlier series at position `source`."""
    record = earlier.select(source)
    # A process needs more rows than its longest lag. In a shorter series, smoothing takes over its weight.
    is_smoothing = np.array([not isinstance(candidate, Fitted) for candidate in record.candidates], bool)
    can_start = (base.panel.length[:, None] > max(LAGS)) | is_smoothing
    weights = record.weights * _is_valid(base)[:, None] * can_start
    rescaled = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    weights = np.where(can_start.all(axis=1, keepdims=True), weights, rescaled)
    if record.smoothing is None:
        return dataclasses.replace(record, base=base, weights=weights)
    if not record.season and len(base.panel) > 1:
        # The new series are put on one time axis, so that their common growth can be computed.
        inherited = aligned(base.panel, None).inherited
        assert inherited is not None
        assert base.panel.inherited is not None
        inherited = base.panel.inherited._replace(elapsed=inherited.elapsed)
        base = dataclasses.replace(base, panel=dataclasses.replace(base.panel, inherited=inherited))
    with stepwise():
        smoothing = record.smoothing.moved(record.panel, base.panel, np.flatnonzero(weights.any(axis=1)))
    return dataclasses.replace(record, base=base, weights=weights, candidates=(smoothing, *record.candidates[1:]))
