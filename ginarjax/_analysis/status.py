"""How a fit ended, in words."""

from typing import overload

import numpy as np
from jaxtyping import Bool, Float

from .._core.compile.executor import stepwise
from .._data.panel import Panel
from .._fit.chunking import Chunk, chunks
from .._fit.methods.estimate import STATUS_OF, STATUSES, Estimate, Fits, Mark, Outcome
from .._fit.specification import Specification
from .._models.base.inspection import radius_advice

_CAUSES = {
    Outcome.CONSTANT: "the series is constant, so it says nothing about dependence or dispersion",
    Outcome.STEP_LIMIT: "the optimizer ran out of steps",
    Outcome.STALLED: "the optimizer found no better point, although the gradient is not zero",
    Outcome.UNDEFINED: "the criterion could not be computed accurately near the estimate",
    Outcome.SADDLE: "the gradient is zero, but the curvature is not that of an optimum",
}
#: A fit is explosive if a disturbance grows by more than this factor at each step.
EXPLOSIVE_GROWTH = 1 + 1e-6


def explain(spec: Specification, fits: Fits, i: int) -> str:
    """Why series i has its status; empty if it simply converged."""
    outcome = Outcome(fits.estimate.outcome[i])

    def marked(mark: Mark, with_values: bool = False) -> str:
        theta = fits.estimate.theta[i]
        positions = np.flatnonzero(fits.estimate.marks[i] == mark)
        return ", ".join(f"{spec.names[j]} = {theta[j]:.4g}" if with_values else spec.names[j] for j in positions)

    if outcome == Outcome.BOUNDARY:
        return f"on the boundary of the parameter space: {marked(Mark.BOUNDARY)}"
    if outcome == Outcome.UNIDENTIFIED:
        return (
            f"not identified by these data and method {spec.method!r}, given the parameters before: "
            f"{marked(Mark.UNIDENTIFIED)}"
        )
    if outcome == Outcome.OUTSIDE:
        return (
            f"the estimate is outside the parameter space ({marked(Mark.OUTSIDE, with_values=True)}), so it is no "
            "valid model; 'cml' stays inside"
        )
    if outcome == Outcome.UNDEFINED:
        if spec.engine.escalation.inversion == "fixed":
            return "the fixed rule cannot resolve the smallest probabilities; use inversion='adaptive'"
        if (hidden := spec.engine.hidden) is not None:
            return f"{_CAUSES[outcome]}; {hidden.why_undefined}"
        if advice := radius_advice(spec.model):
            return f"{_CAUSES[outcome]}; {advice}"
    return fits.reasons.get(i) or _CAUSES.get(outcome, "")


@overload
def status_of(outcome: int) -> str: ...
@overload
def status_of(outcome: np.ndarray) -> np.ndarray: ...
def status_of(outcome: int | np.ndarray) -> str | np.ndarray:
    """The name of an outcome's status, or an array of such names."""
    return np.array(STATUSES, dtype=object)[np.take(STATUS_OF, outcome)]


def has_model(estimate: Estimate) -> Bool[np.ndarray, "*series"]:
    """Whether each estimate is a point of the parameter space."""
    return np.isfinite(estimate.theta).all(axis=-1) & (estimate.marks != Mark.OUTSIDE).all(axis=-1)


def explosive(spec: Specification, panel: Panel, fits: Fits) -> dict[int, str]:
    """A warning's text for each fit whose forecasts grow without limit, by the position of its series."""
    if not (spec.engine.is_sequential or spec.layout.kinks.any()):
        return {}
    messages = {}
    estimated = np.flatnonzero((fits.estimate.outcome <= Outcome.UNIDENTIFIED) & (fits.nobs > 0))
    for part in chunks(panel.select(estimated), spec.layout.size):
        members = estimated[part]
        chunk = Chunk.of(spec, panel.select(members))
        with stepwise():
            growth = spec.engine.growth(fits.estimate.theta[members], chunk.covariates[:, spec.hold_back :], chunk.used)
        if growth is None:
            continue
        for i in np.flatnonzero(growth > EXPLOSIVE_GROWTH).tolist():
            messages[int(members[i])] = (
                f"the fit is explosive: left alone, the counts grow by a factor of {growth[i]:.4g} at each step"
            )
    return messages


def reported_estimates(spec: Specification, panel: Panel, fits: Fits) -> Float[np.ndarray, "series k"]:
    """The estimates, with NaN for what a series of zeros cannot tell: all but that its mean is 0.

    The record keeps the point at which the search stopped, since that is a model which fits the zeros.
    """
    theta = np.array(fits.estimate.theta)
    constant = np.flatnonzero(fits.estimate.outcome == Outcome.CONSTANT)
    zeros = constant[panel.select(constant).largest() == 0]
    told = np.where(np.array(spec.names) == "mean", 0.0, np.nan)
    theta[zeros] = np.where(np.isnan(spec.fixed), told, spec.fixed)
    return theta
