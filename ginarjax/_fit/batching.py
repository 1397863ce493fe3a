"""A fit of each series of a panel, and what is computed at the estimates only on request."""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.compile.executor import stepwise
from .._core.compile.progress import progress_bar, show_elapsed
from .._core.compile.threads import in_parallel
from .._core.numerics.arrays import take
from .._data.panel import Panel
from .._models import engine_of
from . import screening, sizing, solver
from .chunking import DEFAULT_MEMORY, Chunk, chunks_to_fit, stepwise_groups
from .methods import likelihoods
from .methods.catalogue import METHODS
from .methods.estimate import Estimate, Fits, Mark, Outcome
from .reparameterisation import centred, uncentred
from .specification import Specification


def fit_panel(
    spec: Specification,
    panel: Panel,
    *,
    start: Float[np.ndarray, "series k"] | None = None,
    fixed: Float[np.ndarray, "series k"] | None = None,
    progress: bool = False,
    memory: int = DEFAULT_MEMORY,
) -> Fits:
    """Fit every series. `start` and `fixed` can give each its own values in place of the specification's."""
    panel = screening.without_too_large(spec, panel)
    if spec.sized_by_series:
        return _fit_by_size(spec, panel, progress, memory)
    count = len(panel)
    starts = np.full((count, spec.layout.size), spec.start if start is None else start)
    fixed_values = np.full(starts.shape, spec.fixed if fixed is None else fixed)
    if count == 1 or len(parts := chunks_to_fit(spec, panel, memory)) == 1:
        with show_elapsed("Fitting"), stepwise():
            return _fit_chunk(spec, panel, starts, fixed_values, count)

    def fit_members(members: Int[np.ndarray, " members"]) -> Fits:
        return _fit_chunk(spec, panel.select(members), starts[members], fixed_values[members], count)

    fits = Fits.blank(count, spec.layout.size)
    with progress_bar(count, "series", progress) as bar:
        for members, part in zip(parts, in_parallel(fit_members, parts), strict=True):
            fits.put(members, part)
            bar.update(len(members))
    return fits


def _fit_by_size(spec: Specification, panel: Panel, progress: bool, memory: int) -> Fits:
    """Fit each series with the size of innovation that its own largest count calls for."""
    fits = Fits.blank(len(panel), spec.layout.size)
    with progress_bar(len(panel), "series", progress) as bar:
        for sized, members in sizing.groups(spec, panel):
            if isinstance(sized, str):
                fits.reasons.update({i: panel.problems.get(i, sized) for i in members.tolist()})
            else:
                part = fit_panel(sized, panel.select(members), memory=memory)
                fits.put(members, part._replace(estimate=sizing.widened(part.estimate, sized.names, spec.names)))
            bar.update(len(members))
    return fits


def _fit_chunk(
    spec: Specification,
    panel: Panel,
    start: Float[np.ndarray, "series k"],
    fixed: Float[np.ndarray, "series k"],
    panel_size: int,
) -> Fits:
    """Screen the series of one chunk, and fit those that pass. The whole panel has `panel_size` series."""
    chunk = Chunk.of(spec, panel)
    nobs = chunk.nobs
    too_short = screening.too_short(spec, panel, nobs)
    reasons = panel.problems | too_short
    if len(reasons) < len(panel):
        for i, reason in screening.faults(spec, panel, chunk):
            reasons.setdefault(int(i), reason)
    if not reasons:
        return Fits(_fit_valid(spec, chunk, start, fixed, panel_size), nobs, reasons)
    estimate = Estimate.blank(len(panel), spec.layout.size, Outcome.INVALID)
    estimate.outcome[list(too_short)] = Outcome.TOO_SHORT
    valid = np.setdiff1d(np.arange(len(panel)), list(reasons))
    if len(valid):
        estimate.put(valid, _fit_valid(spec, take(chunk, valid), start[valid], fixed[valid], panel_size))
    return Fits(estimate, nobs, reasons)


def _fit_valid(
    spec: Specification,
    chunk: Chunk,
    start: Float[np.ndarray, "series k"],
    fixed: Float[np.ndarray, "series k"],
    panel_size: int,
) -> Estimate[np.ndarray]:
    """Fit series that have passed the screening, and flag the fits that are degenerate."""
    sample, filled = chunk.sample(spec, start, fixed, METHODS[spec.method].needs_series)
    sample, centre = centred(spec, sample)
    constant = _is_constant(spec, chunk)
    estimate = Estimate.blank(len(filled), spec.layout.size, Outcome.INVALID)
    for estimator, members in chunk.estimators(spec):
        solved = solver.Solver(estimator, sample, filled, constant, panel_size).solve(members)
        estimate.put(members, take(solved, members))
    unidentified = spec.engine.unidentified(estimate.theta)
    if unidentified.any():
        estimate.marks[unidentified] = Mark.UNIDENTIFIED
        estimate.outcome[unidentified.any(axis=1)] = Outcome.UNIDENTIFIED
        estimate.covariance[unidentified.any(axis=1)] = np.nan
    estimate.outcome[constant] = Outcome.CONSTANT
    estimate.covariance[constant] = np.nan
    return estimate if centre is None else uncentred(spec, estimate, centre)


def _is_constant(spec: Specification, chunk: Chunk) -> Bool[np.ndarray, " series"]:
    """Whether a series' true counts are all equal, which bounds or under-reporting can leave open."""
    largest = np.fmax.reduce(chunk.counts, axis=1)
    constant = largest == np.fmin.reduce(chunk.counts, axis=1)
    if spec.columns.has_bounds:
        constant &= ~np.nan_to_num(chunk.covariates[..., -1]).any(axis=1)
    if engine_of(spec.model).reporting_probability is not None:
        constant &= largest == 0
    return constant


def whole_number_profile(spec: Specification, panel: Panel) -> Estimate[np.ndarray]:
    """One series' fit at each candidate for the parameter that is a whole number."""
    chunk = Chunk.of(spec, panel)
    sample, filled = chunk.sample(spec, spec.start, spec.fixed)
    sample, centre = centred(spec, sample)
    ((estimator, members),) = chunk.estimators(spec)
    with show_elapsed("Profiling"), stepwise():
        series, estimates = solver.Solver(estimator, sample, filled, np.zeros(1, bool), 1).profile(members)
    return estimates if centre is None else uncentred(spec, estimates, centre[series])


def log_likelihoods(spec: Specification, panel: Panel, fits: Fits) -> Float[np.ndarray, " series"]:
    """The exact log-likelihood at each estimate. Any that the method did not compute are filled into `fits`."""
    estimate = fits.estimate

    def fill_in(members: Int[np.ndarray, " members"]) -> None:
        chunk = Chunk.of(spec, panel.select(members))
        sample, filled = chunk.sample(spec, estimate.theta[members], spec.fixed)
        for estimator, served in chunk.estimators(spec):
            for group, part in stepwise_groups(sample, filled, served):
                estimate.llf[members[group]] = likelihoods.exact(estimator, part.start, part.rows, order=1).value

    if panel.inherited is None:
        valid = estimate.outcome <= Outcome.BOUNDARY
    else:
        valid = np.isfinite(estimate.theta).all(axis=1) & (estimate.outcome != Outcome.OUTSIDE)
    wanted = np.flatnonzero(np.isnan(estimate.llf) & valid)
    if len(wanted):
        with show_elapsed("Computing the likelihood"):
            list(in_parallel(fill_in, [wanted[part] for part in chunks_to_fit(spec, panel.select(wanted))]))
    return estimate.llf


def free_covariance(spec: Specification, panel: Panel, theta: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
    """The covariance of one series' estimate, were no bound to hold it back. Covariates far from zero stay centred."""
    method = METHODS[spec.method]
    assert method.free_covariance is not None
    chunk = Chunk.of(spec, panel)
    sample, filled = chunk.sample(spec, theta, spec.fixed, method.needs_series)
    ((estimator, members),) = chunk.estimators(spec)
    with stepwise():
        ((_, sample),) = stepwise_groups(centred(spec, sample)[0], filled, members)
        return np.asarray(method.free_covariance(estimator, sample)[0])
