"""What can be told about a series before fitting it."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.notices import quoted
from .._data.panel import Panel, flat_positions
from .._data.values import describe_position
from .._models import engine_of
from .._models.base.covariates import Link, columns_of, periods_of
from .._models.base.transitions import shifted
from .chunking import Chunk, chunks_to_fit
from .methods.catalogue import METHODS
from .specification import Specification

#: The lagged counts and the covariates of one series are held in memory, at 8 bytes each.
MOST_CELLS = 2**27

#: The position of a series, and a reason why it cannot be fitted.
Fault = tuple[int, str]


def too_short(spec: Specification, panel: Panel, nobs: Int[np.ndarray, " series"]) -> dict[int, str]:
    """The message, by position, for each series with too few transitions and no other problem."""
    needed = spec.free_parameters + 1
    short = np.array([i for i in np.flatnonzero(nobs < needed).tolist() if i not in panel.problems], int)
    messages = {}
    for i, lost in zip(short.tolist(), lost_to_gaps(spec, panel.select(short), nobs[short]).tolist(), strict=True):
        messages[i] = (
            f"the series is too short: its {panel.length[i]} points give {nobs[i]} usable transitions, "
            f"and {spec.free_parameters} parameters need at least {needed}"
        )
        if nobs[i] + lost >= needed:
            messages[i] += f". {lost:,} more have a missing count among their lags; {_remedy(spec)}"
    return messages


def lost_to_gaps(spec: Specification, panel: Panel, nobs: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series"]:
    """How many counts of each series were seen, but have no term because a count that they depend on is missing."""
    scorable = np.maximum(panel.length - spec.hold_back, 0)
    lost = np.zeros(len(panel), int)
    if len(gapped := np.flatnonzero(nobs < scorable)):
        first = (panel.start + panel.length - scorable)[gapped]
        is_seen = ~np.isnan(panel.counts[flat_positions(first, scorable[gapped])])
        lost[gapped] = np.add.reduceat(is_seen, scorable[gapped].cumsum() - scorable[gapped], dtype=int) - nobs[gapped]
    return lost


def _remedy(spec: Specification) -> str:
    """What would score the counts that follow a gap."""
    if spec.also_present:
        return f"try shorter lags, or fit one model and {engine_of(spec.model).remedy_for_gaps}"
    return engine_of(spec.model).remedy_for_gaps


def lost_rows_warning(spec: Specification, panel: Panel, nobs: Int[np.ndarray, " series"]) -> str:
    """The warning's text if a series that was fitted has lost most of its counts to gaps, else an empty string."""
    lost = lost_to_gaps(spec, panel, nobs)
    mostly = np.flatnonzero((lost > nobs) & (nobs > (0 if spec.joint else spec.free_parameters)))
    if not len(mostly):
        return ""
    i = mostly[0]
    which = "" if len(panel) == 1 else f"in {len(mostly):,} of {len(panel):,} series, such as {quoted(panel.ids[i])}, "
    return (
        f"{which}only {nobs[i]:,} of {nobs[i] + lost[i]:,} transitions are scored, because the others have a missing "
        f"count among their lags; {_remedy(spec)}"
    )


def too_large(spec: Specification, panel: Panel) -> dict[int, str]:
    """The message, by position, for each series whose lags and covariates would not fit in memory."""
    width = len(spec.model.lags) + len(spec.covariate_names)
    return {
        i: f"{panel.length[i]:,} points by {width:,} lags and covariates is above the limit of {MOST_CELLS:,} in all"
        for i in np.flatnonzero(panel.length * (width + 1) > MOST_CELLS).tolist()
    }


def without_too_large(spec: Specification, panel: Panel) -> Panel:
    """The panel in which each series that is `too_large` has that as its problem, and no rows."""
    if not (reasons := too_large(spec, panel)):
        return panel
    length = np.where(np.isin(np.arange(len(panel)), list(reasons)), 0, panel.length)
    return dataclasses.replace(panel, length=length, problems=reasons | panel.problems)


def faults(spec: Specification, panel: Panel, chunk: Chunk) -> Iterator[Fault]:
    """The series of a panel that cannot have this model. Of several reasons for one series, the first is the best."""
    is_estimated_here = panel.inherited is None
    if METHODS[spec.method].needs_series and is_estimated_here:
        missing = np.isnan(chunk.counts) & (np.arange(chunk.counts.shape[1]) < panel.length[:, None])
        for i in np.flatnonzero(missing.any(axis=1)).tolist():
            place = describe_position(int(missing[i].argmax()), panel.times(i))
            yield i, f"method {spec.method!r} cannot take the missing count at {place}; 'cml' and 'cls' can"
    if chunk.covariates.shape[-1]:
        yield from _bad_covariates(spec, panel, chunk)
    yield from _impossible_counts(spec, panel, chunk)
    to_fit = is_estimated_here and spec.free_parameters > 0
    yield from spec.engine.refusals(chunk.counts, chunk.covariates, spec.fixed, to_fit).items()


def screen_for_given_parameters(spec: Specification, panel: Panel) -> tuple[Int[np.ndarray, " series"], dict[int, str]]:
    """Screen series whose parameters are given. Returns their numbers of transitions, and the faults by position."""
    panel = without_too_large(spec, panel)
    nobs = np.zeros(len(panel), int)
    reasons = dict(panel.problems)
    fewest = max(engine_of(spec.model).conditioned_on, 1)
    for members in chunks_to_fit(spec, panel):
        part = panel.select(members)
        chunk = Chunk.of(spec, part)
        nobs[members] = chunk.nobs
        for i, reason in faults(spec, part, chunk):
            reasons.setdefault(int(members[i]), reason)
        for i in np.flatnonzero((~np.isnan(chunk.counts)).sum(axis=1) < fewest).tolist():
            reasons.setdefault(int(members[i]), f"the series has fewer than {fewest} counts")
    return nobs, reasons


def short_season_warning(spec: Specification, panel: Panel) -> str:
    """The warning's text if any series that is fitted is shorter than its longest season, else an empty string."""
    season = max(periods_of(spec.model.season), default=None)
    if season is None or panel.inherited is not None:
        return ""
    short = [i for i in np.flatnonzero(panel.length < season - 1).tolist() if i not in panel.problems]
    if not short:
        return ""
    which = "the data" if len(panel) == 1 else f"{len(short):,} of the series, such as {quoted(panel.ids[short[0]])},"
    return (
        f"{which} cover less than one cycle of the season: {panel.length[short[0]]:,} of {season:g} steps. The rest "
        "of the cycle is extrapolated, so forecasts can be far off; drop the season, or fit a longer series"
    )


def working_days_warning(spec: Specification, panel: Panel) -> str:
    """The warning's text if a model that counts in days has a calendar without weekends, else an empty string."""
    has_season_in_days = any(period in (7, 365, 365.25) for period in periods_of(spec.model.season))
    counts_days = has_season_in_days or any(name.startswith("reproduction") for name in spec.names)
    if not counts_days or not any(getattr(times, "freqstr", None) == "B" for times in panel.calendars):
        return ""
    return (
        "the dates skip every weekend, so Monday is one step after Friday, in the lags and in the season; if the "
        "weekends are missing counts, pass freq='D'"
    )


def _bad_covariates(spec: Specification, panel: Panel, chunk: Chunk) -> Iterator[Fault]:
    """The series with a covariate that is not finite where it is used, or that is collinear with others."""
    names = spec.covariate_names
    covariates = chunk.covariates[:, spec.hold_back :]
    not_finite = ~np.isfinite(covariates) & chunk.used[..., None]
    is_spoilt = not_finite.any(axis=(1, 2))
    for i in np.flatnonzero(is_spoilt).tolist():
        row, column = np.argwhere(not_finite[i])[0]
        cause = "NaN" if np.isnan(covariates[i, row, column]) else "infinite"
        yield (
            i,
            f"the covariate {names[column]!r} is {cause} at {describe_position(row + spec.hold_back, panel.times(i))}",
        )
    if panel.inherited is not None or spec.penalty is not None:
        return
    values = np.where(chunk.used[..., None] & ~is_spoilt[:, None, None], covariates, 0)
    for field in spec.layout.fields:
        if isinstance(field.value, Link):
            # A fixed coefficient cannot be confused with another.
            fixed_coefficients = spec.fixed[field.place][np.size(field.value.const) :]
            is_free = np.isnan(fixed_coefficients).reshape(np.shape(field.value.coefficients))
            columns = np.array(columns_of(field.value, len(spec.covariate_names)), dtype=int)[
                np.atleast_2d(is_free).any(axis=0)
            ]
            yield from _collinear(values[..., columns], chunk.used, [names[column] for column in columns])


def _collinear(
    values: Float[np.ndarray, "series rows columns"], used: Bool[np.ndarray, "series rows"], names: list[str]
) -> Iterator[Fault]:
    """The series in which a column is a linear combination of the constant and the columns before it."""
    if not names or values.shape[1] <= len(names):
        return
    largest = np.abs(values).max(axis=1, keepdims=True)
    design = np.concatenate([used[..., None], values / np.where(largest > 0, largest, 1)], axis=-1)
    triangle = np.asarray(np.linalg.qr(design, mode="r"))
    norms = np.linalg.norm(triangle, axis=1)
    centred_norms = np.linalg.norm(triangle[:, 1:], axis=1)
    residual_norms = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
    redundant = (residual_norms <= np.maximum(1e-13 * norms, 1e-6 * centred_norms))[:, 1:]
    for i in np.flatnonzero(redundant.any(axis=1)).tolist():
        j = int(redundant[i].argmax()) + 1
        slopes = np.abs(np.linalg.lstsq(triangle[i, :j, :j], triangle[i, :j, j])[0])[1:]
        partners = [repr(name) for name, slope in zip(names, slopes, strict=False) if slope > 1e-6]
        yield i, f"the covariate {names[j - 1]!r} is collinear with {', '.join(partners) or 'the constant'}; drop it"


def _impossible_counts(spec: Specification, panel: Panel, chunk: Chunk) -> Iterator[Fault]:
    """The series with a transition that has probability 0 whatever the parameters."""
    x, *lagged = shifted(chunk.counts, spec.model.lags, spec.hold_back)
    ruled_out = spec.engine.impossible_transitions(x, lagged)
    if ruled_out is None:
        return
    impossible, cause = ruled_out
    impossible = chunk.used & impossible
    for i in np.flatnonzero(impossible.any(axis=1)).tolist():
        time = int(impossible[i].argmax()) + spec.hold_back
        place = describe_position(time, panel.times(i))
        yield i, f"the count {chunk.counts[i, time]:.0f} at {place} is impossible, because {cause}"
