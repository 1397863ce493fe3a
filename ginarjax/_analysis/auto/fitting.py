"""Which season and which candidates a series gets, and their fits."""

import contextlib
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._core.compile.executor import stepwise
from ..._core.compile.progress import progress_bar
from ..._core.compile.threads import in_parallel
from ..._core.numerics.arrays import take
from ..._data.matching import LongNames
from ..._data.panel import Panel
from ..._data.times import calendar
from ..._fit.batching import fit_panel
from ..._fit.methods.estimate import Fits, Outcome
from ..._fit.options import FitOptions
from ..._fit.screening import screen_for_given_parameters
from ..._fit.specification import Specification
from ..record import BatchRecord
from ..status import explosive
from .candidates import Candidate, Fitted, Smoothed, with_parameters
from .factors import Block, map_series
from .record import AutoRecord, akaike_weights, common_sample
from .smoothing import estimate_smoothers

#: The counts that a process needs for each of its parameters.
_COUNTS_PER_PARAMETER = 5
#: The same in a panel of at least `_MANY_SERIES`, where smoothing is hard to beat because it learns from the others.
_COUNTS_PER_PARAMETER_IN_A_PANEL = 25
_MANY_SERIES = 20
#: Binomial thinning can beat INGARCH only where the conditional variance is at most this many times the mean.
_NEARLY_POISSON = 2.0
#: The lags that any candidate uses. All are fitted to the counts that have these lags, so that they compare.
_LAGS = (1, 2)

#: Reasons to skip a candidate, each with the series for which it holds.
_SkipRules = dict[str, Bool[np.ndarray, "*series"]]


def _ingarch(order: int, feedback: int, distribution: str, **more: object) -> dict[str, Any]:
    return {"process": "ingarch", "order": order, "feedback": feedback, "distribution": distribution} | more


def _processes(season: float | None) -> dict[str, dict[str, Any]]:
    """The arguments of `fit` for each process among the candidates, by its label."""
    inar = {"order": 2, "innovation": "negative_binomial"}
    processes = {
        "INGARCH(1, 0) nb12": _ingarch(1, 0, "nb12"),
        "INGARCH(1, 1) nb1": _ingarch(1, 1, "nb1"),
        "INGARCH(1, 1) nb2": _ingarch(1, 1, "nb2"),
        "INGARCH(2, 1) nb12": _ingarch(2, 1, "nb12"),
        "log INGARCH(2, 1) nb12": _ingarch(2, 1, "nb12", link="log"),
        "NB-INAR(2)": inar,
    }
    if not season:
        return processes
    harmonics = min(int(season // 2), 2)
    return processes | {
        "INGARCH(1, 1) nb12, season": _ingarch(1, 1, "nb12", season=season),
        "INGARCH(1, 1) nb12, seasonal alpha": _ingarch(1, 1, "nb12", season=season, thinning_season=1),
        "log INGARCH(2, 0) nb12, season": _ingarch(2, 0, "nb12", season=season, harmonics=harmonics, link="log"),
        "NB-INAR(2), season": inar | {"season": season},
    }


def base_record(panel: Panel, season: float | None, names: LongNames) -> BatchRecord:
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
    def of(cls, season: float | None, block: Block) -> "_Traits":
        counts = block.counts
        seen = block.seen
        nobs = seen.sum(axis=1)
        mean = np.nansum(counts, axis=1) / np.maximum(nobs, 1)

        values = np.where(seen[..., None], np.concatenate([counts[..., None], block.exog], axis=-1), np.nan)
        varies = np.fmax.reduce(values, axis=1, initial=-np.inf) > np.fmin.reduce(values, axis=1, initial=np.inf)

        period = int(season) if season and season % 1 == 0 and season <= seen.shape[1] else 7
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


def _under_two_cycles(panel: Panel, season: float | None) -> tuple[str, Bool[np.ndarray, " series"]]:
    """The reason to skip a seasonal candidate, and the series for which it holds."""
    return f"the series is shorter than {2 * (season or 0):g} steps", panel.length < 2 * int(season or 0)


def _smoothing_candidate(
    panel: Panel, valid: Bool[np.ndarray, " series"], season: float | None, alone: bool
) -> Smoothed:
    reason, is_short = _under_two_cycles(panel, season)
    if not alone:
        # In a panel a short series can take the others' season.
        is_short = np.asarray(is_short[valid].all())
    estimates = estimate_smoothers(panel.select(np.flatnonzero(valid)), season, alone)
    # An invalid series gets the values of a valid one, which are never used.
    estimates = take(estimates, np.maximum(valid.cumsum() - 1, 0))
    label = "smoothing, season" if season else "smoothing"
    return Smoothed(label, *_skips(valid, {reason: is_short}), season, *estimates)


def _fit_process(
    spec: Specification, panel: Panel, members: Int[np.ndarray, " members"], is_growing: Bool[np.ndarray, " series"]
) -> Fits:
    """A row for every series, of which `members` are fitted. A fit that would forecast wildly counts as outside."""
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


def _candidates(base: BatchRecord, alone: bool) -> list[Candidate]:
    """Smoothing without and with the season, and then each process, fitted to the series that suit it."""
    panel = base.panel
    season = base.spec.model.season
    valid = _is_valid(base)
    processes = _processes(season)
    with stepwise(), progress_bar(len(processes), "candidates") as bar:
        smoothed = [_smoothing_candidate(panel, valid, period, alone) for period in dict.fromkeys([None, season])]
        traits = _Traits(*map_series(partial(_Traits.of, season), panel))
        linear_dispersion, dispersion = smoothed[-1].dispersions
        is_overdispersed = 1 + (linear_dispersion + dispersion * traits.mean) > _NEARLY_POISSON
        fixed = {name: 0.0 for j, name in enumerate(panel.columns.exog) if traits.constant_covariates[valid, j].all()}
        is_large_panel = not alone and valid.sum() >= _MANY_SERIES
        per_parameter = _COUNTS_PER_PARAMETER_IN_A_PANEL if is_large_panel else _COUNTS_PER_PARAMETER

        candidates: list[Candidate] = [*smoothed]
        for label, options in processes.items():
            spec = FitOptions.of(**options, hold_back=max(_LAGS), fixed=fixed or None).specify(panel)
            spec = dataclasses.replace(spec, also_present=_LAGS)
            fewest = per_parameter * spec.free_parameters
            too_short, is_short = _under_two_cycles(panel, spec.model.season)
            rules = {
                f"it needs {fewest} counts": traits.nobs < fewest,
                "the series is constant": traits.is_constant,
                too_short: is_short,
                "some times never have a count, so it could not learn what follows them": traits.has_closures,
            }
            # Only the INAR candidates leave the process at its default.
            if "process" not in options:
                rules["the counts vary too much for binomial thinning to help"] = is_overdispersed
            skipped, reasons = _skips(valid, rules)
            fits = _fit_process(spec, panel, np.flatnonzero(skipped == 0), traits.is_growing)
            candidates.append(Fitted(label, skipped, reasons, spec, fits))
            bar.update()
    return candidates


def fit_candidates(base: BatchRecord, alone: bool, remark: str = "") -> AutoRecord:
    """The candidates of every series, fitted and weighted. If `alone`, no series learns from another."""
    if not _is_valid(base).any():
        empty = np.zeros((len(base.panel), 0))
        return AutoRecord(base, (), empty, empty, remark)
    candidates = _candidates(base, alone or len(base.panel) == 1)
    usable = np.column_stack([candidate.usable for candidate in candidates])
    parameters = np.column_stack([candidate.size for candidate in candidates])
    # Until the weights are known, a weight of 1 marks each usable candidate.
    record = AutoRecord(base, tuple(candidates), 1.0 * usable, np.full(usable.shape, np.nan), remark)

    def weights_and_scores(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_probs = record.select(members).log_probabilities()
        is_common = common_sample(log_probs, usable[members])
        llf = np.sum(log_probs, axis=-1, where=is_common).T
        return akaike_weights(llf, parameters[members], usable[members]), -llf / is_common.sum(axis=1, keepdims=True)

    parts = record.parts()
    # The threads read the record, so all of them finish before it is written to.
    for members, (weights, scores) in zip(parts, list(in_parallel(weights_and_scores, parts)), strict=True):
        record.weights[members] = weights
        record.scores[members] = scores
    return record


def keep_candidates(earlier: AutoRecord, base: BatchRecord, source: Int[np.ndarray, " series"]) -> AutoRecord:
    """Each series of `base` with the candidates and weights of the earlier series at position `source`."""
    record = earlier.select(source)
    # A process cannot start from fewer counts than it has lags, so smoothing then takes over its weight.
    is_smoothing = np.array([isinstance(candidate, Smoothed) for candidate in record.candidates], bool)
    can_start = (base.panel.length[:, None] > max(_LAGS)) | is_smoothing
    weights = record.weights * _is_valid(base)[:, None] * can_start
    rescaled = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    weights = np.where(can_start.all(axis=1, keepdims=True), weights, rescaled)
    return dataclasses.replace(record, base=base, weights=weights)


_DAYS_IN_A_YEAR = 365.25
#: The steps of a calendar are measured over at least so many times.
_FEWEST_TIMES = 25


def _season_of_calendar(times: pd.Index) -> tuple[float, str] | None:
    """The steps in a day, a week or a year, whichever is next above the calendar's step, and the name of that span."""
    if not calendar.is_dated(times):
        return None
    times = calendar.extended(times, _FEWEST_TIMES)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    days = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(days=1))
    step = float(np.median(days))
    if step < 0.51:
        return (round(1 / step), "a day") if abs(1 / step - round(1 / step)) < 1e-6 else None
    if step < 6.9:
        # The steps are counted, since the week of a shop may have five or six.
        per_week = int(np.sum(days.cumsum() < 7.1))
        return (per_week, "a week") if per_week > 1 and abs(days[:per_week].sum() - 7) < 0.1 else None
    per_year = _DAYS_IN_A_YEAR / float(days.mean())
    per_year = round(per_year, 2) if np.ptp(days) < 0.1 else round(per_year)
    return (per_year, "a year") if per_year >= 2 else None


def calendar_season(panel: Panel) -> tuple[float, str] | None:
    """The length of the season and what it spans, if all series' calendars agree on one. The counts have no say."""
    seasons = set()
    for i in np.unique(panel.calendar[panel.length > 1]):
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
            seasons.add(_season_of_calendar(panel.calendars[i]))
    return seasons.pop() if len(seasons) == 1 else None
