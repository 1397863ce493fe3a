"""Whether a fitted model misses its data, and what to try if it does.

The tests take the Pearson residuals of many series at once. A finding must be large, and also far beyond chance: size
alone would fire on short series, and significance alone on long ones. Rare counts make the residuals very heavy-tailed,
which each bound allows for.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.compile.threads import in_parallel
from .._data.panel import Panel
from .._data.times.calendar import time_label
from .._family import is_two_sided, name_of
from .._fit.chunking import Chunk, by_layout, covariates_of
from .._fit.methods.estimate import Fits, Outcome
from .._fit.specification import Specification
from .._fit.tables import counts_to_tabulate
from .._models import engine_for, engine_of
from .._models.base.covariates import harmonics_by_period, periods_of
from .._models.base.history import past_columns
from .._models.base.inspection import families_of
from .._models.base.layout import Layout
from .._models.base.transitions import shifted

#: The lags that are tested: the first few, and the usual cycles of hours, days, weeks and months.
_LAGS = (1, 2, 3, 4, 5, 6, 7, 12, 13, 14, 24, 52)
#: The least ratio of the residual variance to the model's, either way, that is material.
_LEAST_RATIO = 1.8
#: The least residual autocorrelation that is material.
_LEAST_CORRELATION = 0.2
#: The least shift of level that is material, in standard deviations.
_LEAST_SHIFT = 0.3
#: How many standard errors a finding must be from chance.
_CRITICAL_Z = 3.8
#: The same for the second test that confirms a finding, whose standard error comes from the residuals themselves.
_ROBUST_Z = _CRITICAL_Z - 0.5
#: A shift of level is looked for between so many equal blocks.
_BLOCKS = 16
#: The fewest rises that make a series look like running totals.
_FEWEST_RISES = 12
_POINTS_AT_ONCE = 2**19


class _Finding(NamedTuple):
    symptom: str
    remedy: str


class _Residuals(NamedTuple):
    """The Pearson residuals of series of one length. The values are 0 where no transition is used."""

    values: Float[np.ndarray, "series rows"]
    used: Bool[np.ndarray, "series rows"]
    nobs: Int[np.ndarray, " series"]
    sums: Float[np.ndarray, " series"]
    squares: Float[np.ndarray, " series"]

    @classmethod
    def of(cls, values: np.ndarray, used: np.ndarray, nobs: np.ndarray) -> "_Residuals":
        return cls(values, used, nobs, values @ np.ones(values.shape[1], values.dtype), np.vecdot(values, values))

    def centred(self, series: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen rows"]:
        return (self.values[series] - (self.sums / self.nobs)[series, None]) * self.used[series]


def describe(spec: Specification, panel: Panel, fits: Fits) -> dict[int, str]:
    """What the model misses in each series, and what to try, by position.

    Only the fits that converged are checked, and only if they have no hidden counts.
    """
    if spec.engine.hidden is not None:
        return {}
    converged = np.flatnonzero((fits.estimate.outcome <= Outcome.BOUNDARY) & (fits.nobs > 0))
    if not len(converged):
        return {}
    # The blocks of the test for a shift are shares of the length, so only series of one length go together.
    converged = converged[np.argsort(panel.length[converged], kind="stable")]
    tasks = []
    for same_length in np.split(converged, np.flatnonzero(np.diff(panel.length[converged])) + 1):
        largest = partial(counts_to_tabulate, spec, panel.select(same_length), fits.estimate.theta[same_length])
        for layout, group in by_layout(spec, len(same_length), largest):
            pieces = min(len(group) * int(panel.length[same_length[0]]) // _POINTS_AT_ONCE + 1, len(group))
            tasks += [(layout, members) for members in np.array_split(same_length[group], pieces)]

    def check(task: tuple[Layout, np.ndarray]) -> dict[int, str]:
        with np.errstate(all="ignore"):
            return _check(spec, panel, fits, *task)

    return {i: text for texts in in_parallel(check, tasks) for i, text in texts.items()}


def _check(
    spec: Specification, panel: Panel, fits: Fits, layout: Layout, members: Int[np.ndarray, " members"]
) -> dict[int, str]:
    """`describe` for some series of one length and one layout."""
    part = panel.select(members)
    theta = fits.estimate.theta[members]
    nobs = fits.nobs[members]
    first = spec.hold_back
    observed, exog = part.padded()
    length = observed.shape[1]
    covariates = covariates_of(spec.model, part, exog)
    has_gaps = (nobs != length - first).any()
    if has_gaps:
        used = spec.usable(observed, covariates)
        counts = np.nan_to_num(observed)
        covariates = np.where(used[..., None], covariates[:, first:], 0)
    else:
        used = np.ones((len(members), length - first), bool)
        counts = observed
        covariates = covariates[:, first:]
    x, *lagged = shifted(counts, spec.model.lags, first)
    if spec.engine.is_sequential:
        history = Chunk.of(spec, part).history(layout, theta)
        pasts = history.before(np.arange(len(members))[:, None], np.arange(first, length), past_columns(spec.model))
        lagged = list(np.moveaxis(np.where(used[..., None], pasts, 1), -1, 0))
    mean, variance = engine_for(layout, covariates.shape[-1]).mean_and_variance(theta, lagged, covariates)
    pearson = x - mean
    # A count that the model holds to be certain has a residual of 0.
    pearson /= np.sqrt(np.maximum(variance, 1e-12, out=variance))
    residuals = _Residuals.of(np.where(used, pearson, 0) if has_gaps else pearson, used, nobs)

    findings = defaultdict[int, list[_Finding]](list)
    for i, ratio in _dispersion_ratios(residuals, mean, variance).items():
        findings[i].append(_dispersion_finding(spec, ratio))
    lags = sorted({*_LAGS, *map(round, periods_of(spec.model.season)), spec.model.order + 1})
    for i, (lag, correlation) in _autocorrelations(residuals, lags).items():
        symptom = f"residual autocorrelation of {correlation:.2f} at lag {lag}"
        findings[i].append(_Finding(symptom, _autocorrelation_remedy(spec, lag, correlation)))
    for i, (row, shift) in _level_shifts(residuals).items():
        time = part.calendars[part.calendar[i]][part.time_start[i] + first + row]
        symptom = f"a trend or shift of level, {'up' if shift > 0 else 'down'} around {time_label(time)}"
        findings[i].append(_Finding(symptom, "a trend or a step among the covariates, or only the later counts"))
    for i in _running_totals(x, counts[:, max(first - 1, 0) : -1], used).tolist():
        findings[i] = [_Finding("counts that hardly ever fall, like running totals", "their differences")]

    # A constant series of a joint fit has only the model's own movements for residuals.
    reported = np.fmax.reduce(observed, axis=1) > np.fmin.reduce(observed, axis=1) if spec.joint else nobs > 0
    return {
        int(members[i]): "; ".join(f"{symptom} (try {remedy})" for symptom, remedy in findings[i])
        for i in findings
        if reported[i]
    }


def _dispersion_ratios(
    residuals: _Residuals, mean: Float[np.ndarray, "series rows"], variance: Float[np.ndarray, "series rows"]
) -> dict[int, float]:
    """The residuals' mean square, for each series in which it is far from 1."""
    ratio = residuals.squares / residuals.nobs
    suspects = np.flatnonzero((ratio > _LEAST_RATIO) | (ratio < 1 / _LEAST_RATIO))
    used = residuals.used[suspects]
    nobs = residuals.nobs[suspects]
    variance = np.where(used, variance[suspects], np.inf)
    # The excess kurtosis of a negative binomial with these two moments.
    dispersion_index = np.where(used, np.maximum(variance / mean[suspects], 1), 1)
    kurtosis = (6 * dispersion_index * (dispersion_index - 1) + 1) / variance
    variance_of_squares = 2 * nobs + kurtosis.sum(axis=1)
    # As in Bernstein's inequality, a few large terms get an allowance of their own.
    allowance = 2 + np.vecdot(kurtosis, kurtosis) / variance_of_squares + kurtosis.sum(axis=1) / nobs
    excess = residuals.squares[suspects] - nobs
    deviation = np.where(excess > 0, excess - _CRITICAL_Z * allowance, -excess)
    confirmed = suspects[deviation > _CRITICAL_Z * np.sqrt(variance_of_squares)]
    return dict(zip(confirmed.tolist(), ratio[confirmed].tolist(), strict=True))


def _autocorrelations(residuals: _Residuals, lags: Iterable[int]) -> dict[int, tuple[int, float]]:
    """For each autocorrelated series, the first lag whose correlation is nearly the largest, and that correlation."""
    values = residuals.values
    lags = [lag for lag in lags if 3 * lag <= values.shape[1]]
    mean_correction = residuals.sums**2 / residuals.nobs
    centred_squares = residuals.squares - mean_correction
    threshold = np.maximum(_LEAST_CORRELATION, _CRITICAL_Z / np.sqrt(residuals.nobs)) * centred_squares
    correlations = np.zeros((len(lags), len(values)))
    for j, lag in enumerate(lags):
        suspects = np.flatnonzero(np.abs(np.vecdot(values[:, lag:], values[:, :-lag]) - mean_correction) > threshold)
        if len(suspects):
            centred = residuals.centred(suspects)
            products = centred[:, lag:] * centred[:, :-lag]
            sums = products.sum(axis=1)
            # The products' own sum of squares keeps one coincidence of two rare counts from deciding.
            is_confirmed = sums**2 > _ROBUST_Z**2 * np.vecdot(products, products)
            correlations[j, suspects] = is_confirmed * sums / centred_squares[suspects]
    sizes = np.where(np.abs(correlations) > _LEAST_CORRELATION, np.abs(correlations), 0)
    series = np.flatnonzero(sizes.any(axis=0))
    if not len(series):
        return {}
    first = (sizes[:, series] >= 0.9 * sizes[:, series].max(axis=0)).argmax(axis=0)
    return {i: (lags[j], float(correlations[j, i])) for i, j in zip(series.tolist(), first.tolist(), strict=True)}


def _level_shifts(residuals: _Residuals) -> dict[int, tuple[int, float]]:
    """For each series whose level shifts, the row that best splits it in two, and the step in standard deviations."""
    rows = residuals.values.shape[1]
    if rows < _BLOCKS:
        return {}
    edges = np.arange(1, _BLOCKS) * rows // _BLOCKS
    nobs = residuals.nobs[:, None]
    total = residuals.sums[:, None]
    variance = (residuals.squares[:, None] - total**2 / nobs) / nobs
    early_sums = _sums_before(residuals.values, edges)
    early_nobs = np.where(nobs == rows, edges, 0)
    gapped = np.flatnonzero(residuals.nobs < rows)
    early_nobs[gapped] = _sums_before(residuals.used[gapped].astype(residuals.values.dtype), edges).round()
    late_sums = total - early_sums
    late_nobs = nobs - early_nobs
    step = np.where(np.minimum(early_nobs, late_nobs) > 3, late_sums / late_nobs - early_sums / early_nobs, 0)
    z = np.abs(step) * np.sqrt(early_nobs * late_nobs / nobs / variance)
    z *= (z > _CRITICAL_Z) & (step**2 > _LEAST_SHIFT**2 * variance)
    suspects = np.flatnonzero((z > 0).any(axis=1))

    # Each side's own variance keeps a few rare counts from deciding.
    early_squares = _sums_before(residuals.values[suspects] ** 2, edges)
    sides = (
        (early_squares, early_sums[suspects], early_nobs[suspects]),
        (residuals.squares[suspects, None] - early_squares, late_sums[suspects], late_nobs[suspects]),
    )
    step_variance = sum((squares - sums**2 / n) / (n * (n - 1)) for squares, sums, n in sides)
    z = np.where(step[suspects] ** 2 > _ROBUST_Z**2 * step_variance, z[suspects], 0)
    best = z.argmax(axis=1)
    shifts = step[suspects, best] / np.sqrt(variance[suspects, 0])
    confirmed = np.flatnonzero(z.max(axis=1, initial=0) > 0)
    return {int(suspects[j]): (int(edges[best[j]]), float(shifts[j])) for j in confirmed}


def _sums_before(
    values: Float[np.ndarray, "series rows"], edges: Int[np.ndarray, " edges"]
) -> Float[np.ndarray, "series edges"]:
    """The sum of the rows before each edge. For many series a matrix product is the quicker way."""
    if len(values) < _BLOCKS:
        return np.add.reduceat(values, np.append(0, edges), axis=1, dtype=float)[:, :-1].cumsum(axis=1)
    return values @ (np.arange(values.shape[1])[:, None] < edges).astype(values.dtype)


def _running_totals(counts: np.ndarray, previous: np.ndarray, used: np.ndarray) -> Int[np.ndarray, " chosen"]:
    """The series that rise often and fall only for the odd correction.

    The arrays are [series, rows]. `previous` holds the count before each row, and may lack that of the first.
    """
    first = counts.shape[1] - previous.shape[1]
    counts = counts[:, first:]
    suspects = np.flatnonzero(counts[:, -4:].max(axis=1, initial=0) >= counts[:, :1].sum(axis=1) + _FEWEST_RISES)
    changes = np.where(used[suspects, first:], counts[suspects] - previous[suspects], 0)
    return suspects[np.sum(changes > 0, axis=1) >= _FEWEST_RISES + 10 * np.sum(changes < 0, axis=1)]


def _dispersion_finding(spec: Specification, ratio: float) -> _Finding:
    """The remedy is the first suitable family that the model does not have yet."""
    size = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
    symptom = f"{'over' if ratio > 1 else 'under'}dispersion, with residual variance {size} times the model's"
    families = families_of(spec.model)
    if not families:
        return _Finding(symptom, engine_of(spec.model).misfit_remedy(ratio > 1))
    names = {part: name_of(family) for part, family in families.items()}
    if is_two_sided(families.get("innovation")):
        suitable = {"thinning": "binomial" if ratio < 1 else "negative_binomial"}
    elif ratio < 1:
        has_tried_poisson = names.get("innovation") in ("poisson", "com_poisson")
        suitable = {"thinning": "binomial", "innovation": "com_poisson" if has_tried_poisson else "poisson"}
    else:
        suitable = {"innovation": "negative_binomial"}
        if spec.model.lags:
            suitable["thinning"] = "negative_binomial"
    untried = (f"{part}={name!r}" for part, name in suitable.items() if name not in names.get(part, name))
    last_resort = "a season or covariates for the changes of level" if ratio > 1 else "another innovation"
    return _Finding(symptom, next(untried, last_resort))


def _autocorrelation_remedy(spec: Specification, lag: int, correlation: float) -> str:
    model = spec.model
    season = model.season
    if not engine_of(model).takes_any_order:
        return "a season or covariates, or a process that takes more lags"
    if correlation < 0 and lag in model.lags and name_of(families_of(model).get("innovation")) == "poisson":
        # Only strong thinning can make Poisson arrivals give steady counts, so alpha is too large.
        return "innovation='com_poisson' or 'binomial', since the counts may vary less than Poisson ones"
    harmonics = harmonics_by_period(season, model.harmonics)
    for period, count in harmonics.items():
        if 2 * count + 2 <= period < 30 and (correlation < 0 or lag % period == 0):
            if len(harmonics) == 1:
                return f"harmonics={count + 1} or more, for the shape of the season"
            return f"{count + 1} or more harmonics for the period {period:g}, for the shape of that season"
    if correlation < 0 and lag not in model.lags and not engine_of(model).is_signed:
        return "a season or covariates, or process='signed', whose alpha can be negative"
    if lag in model.lags:
        more = f"order={model.order + 1}" if len(model.lags) == model.order else "more lags"
        return f"{more}, a season or covariates"
    lags = sorted([*model.lags, lag])
    order = f"order={lag if len(lags) == lag else lags}"
    if season or lag <= 3:
        return order
    cycle = min(k for k in lags if k > 3 and lag % k == 0)
    return f"{order} or season={cycle}"
