"""Which fits may have missed the highest peak of their likelihood, and where they start again.

The rules read only the layout, the counts and the estimate, so they serve every process. A joint fit uses the same
signs of doubt, and restarts only from the other strengths of dependence.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._core.optimize.constraints import open_bound_margin
from .._family import is_two_sided
from .._models import engine_of
from .._models.base.inspection import families_of
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions
from ..innovations._base import rival_shapes
from .methods.estimate import Estimate, Mark, Outcome

#: The strengths of dependence from which a doubtful fit starts again.
PERSISTENCES = (0.05, 0.6, 0.9)
#: A restart must gain this much to replace a fit.
LEAST_GAIN = 1e-6
#: With fewer transitions than this, a fit of steady counts is doubtful unless it has simply converged.
_SHORT = 30
#: Counts are steady if their squared differences imply an alpha above this.
_STEADY = 0.45
#: A fit leaves their steadiness unexplained if its alpha is so much lower than that.
_UNEXPLAINED = 0.15
#: Dependence is weak if no alpha lies so many standard errors from 0.
_CLEAR_Z_SCORE = 4


class Restart(NamedTuple):
    """One further start."""

    #: The strength of dependence to start from; NaN leaves it to the data.
    persistence: float
    #: The values that make the model a smaller one, which is fitted first; NaN for the parameters that stay free.
    held: Float[np.ndarray, " k"]


@lru_cache(maxsize=256)
def _strength(layout: Layout) -> Bool[np.ndarray, " k"]:
    """A mask of the parameters that say how much of each past count is carried over."""
    mask = layout.dependence.copy()
    for field in layout.fields:
        mask[field.place] |= field.name == "kappa"
    return mask


def restarts_for(layout: Layout) -> list[Restart]:
    """The starts for a doubtful fit: other strengths of dependence, and the optima of the models that it contains.

    A contained model has one parameter on a closed bound, such as a dispersion of 0. The alphas and the level are
    left free, since the strength of dependence moves them already.
    """
    nothing = np.full(layout.size, np.nan)
    # Without alphas, as in INARMA, only the contained models are tried.
    restarts = [Restart(persistence, nothing) for persistence in PERSISTENCES if layout.dependence.any()]
    margin = open_bound_margin(nothing.dtype)
    for field in layout.fields:
        place = field.place.start
        bounds = field.bounds
        is_left_free = _strength(layout)[place] or (
            layout.sets_the_mean[place] and not _shapes_dependence(layout)[place]
        )
        if field.size > 1 or is_left_free or field.whole or field.name in ("reporting", "first_mean"):
            continue
        ends = [] if bounds.open_lower else [bounds.lower]
        if field.part == "innovation" and is_two_sided(layout.template.innovation) and bounds[:3] == (0, np.inf, True):
            # With the part that it subtracts near 0, the innovation is never negative.
            ends = [margin]
        for end in ends + ([] if bounds.open_upper else [bounds.upper]):
            held = np.where(np.arange(layout.size) == place, end, np.nan)
            restarts += [Restart(persistence, held) for persistence in (np.nan, PERSISTENCES[-1])]
    if layout.dependence.any() and _has_free_pmf(layout):
        restarts.append(Restart(np.nan, np.where(layout.dependence, 0, nothing)))
    return restarts


def _has_free_pmf(layout: Layout) -> bool:
    """Whether the innovation can take any shape, and so can stand in for weak dependence."""
    return any(field.part == "innovation" and field.bounds.shares for field in layout.fields)


def rival_starts(
    layout: Layout, rows: Transitions, theta: Float[np.ndarray, "series k"]
) -> Float[np.ndarray, "rivals series k"]:
    """The estimates moved to each other peak that the innovation is known to have. Most families have none."""
    innovation = families_of(layout.template).get("innovation")
    if not rival_shapes(innovation, np.ones(0)):
        return np.zeros((0, *theta.shape))
    mean = rows.mean(abs(np.nan_to_num(rows.x))) * (1 - _carried_share(layout, theta))
    places = {field.name: field.place.start for field in layout.fields if field.part == "innovation"}
    starts = []
    for name, values in rival_shapes(innovation, mean).items():
        starts.append(np.where(np.arange(layout.size) == places[name], values[..., None], theta))
    return np.concatenate(starts)


def is_doubtful(layout: Layout, rows: Transitions, estimate: Estimate[np.ndarray]) -> Bool[np.ndarray, " series"]:
    """Whether each fit failed, or shows a sign of a second peak."""
    doubtful = estimate.outcome >= Outcome.STEP_LIMIT
    if not _strength(layout).any():
        return doubtful
    is_free = (estimate.marks[:, _strength(layout)] != Mark.FIXED).any(axis=1)
    return doubtful | (is_free & (is_too_steady(layout, rows, estimate) | _has_loose_dependence(layout, estimate)))


def is_too_steady(layout: Layout, rows: Transitions, estimate: Estimate[np.ndarray]) -> Bool[np.ndarray, " series"]:
    """Whether the counts change so little that stronger dependence might explain them, whatever their correlation.

    That peak lies near the squared-difference estimate of alpha.
    """
    engine = engine_of(layout.template)
    if engine.is_sequential and not engine.is_thinned_sum:
        # A recursion for the mean carries no units over, so no strength of it makes the counts steadier.
        return np.zeros(len(estimate.theta), bool)
    from_differences = 1 - _squared_difference_ratio(layout, rows)
    short = (estimate.outcome != Outcome.CONVERGED) & (rows.weight.sum(axis=1) < _SHORT)
    return (from_differences > _STEADY) & (
        short | (from_differences > _carried_share(layout, estimate.theta) + _UNEXPLAINED)
    )


def _squared_difference_ratio(layout: Layout, rows: Transitions) -> Float[np.ndarray, " series"]:
    """The mean squared change over the steadiest lag, relative to that of independent Poisson counts."""
    x = np.asarray(rows.x, np.float32)
    weight = np.asarray(rows.weight, np.float32)
    if engine_of(layout.template).is_sequential:
        x = np.nan_to_num(x)
        weight = weight * np.roll(weight > 0, 1, axis=1)
        pasts = [np.roll(x, 1, axis=1)]
    else:
        pasts = [rows.lagged[..., j] for j in range(rows.lagged.shape[-1])]
    least = np.min([np.vecdot(weight, np.square(x - past, dtype=np.float32)) for past in pasts], axis=0)
    return least / (2 * np.maximum(np.vecdot(weight, abs(x)), 1))


def _carried_share(layout: Layout, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, " series"]:
    """The sum of alpha, or the least one if there are regimes. It is 0 if the alphas are not shares of a count."""
    fields = [field for field in layout.fields if _strength(layout)[field.place.start] and field.bounds.upper == 1]
    return np.min([theta[:, field.place].sum(axis=1) for field in fields], axis=0) if fields else np.zeros(len(theta))


def _has_loose_dependence(layout: Layout, estimate: Estimate[np.ndarray]) -> Bool[np.ndarray, " series"]:
    """Whether the data say too little about the form of the dependence.

    A parameter such as feedback acts only through alpha, so with a weak alpha it can peak anywhere. Where the law is
    neither a thinned sum nor a recursion for the mean, a bound can also hold a search back from a peak.
    """
    engine = engine_of(layout.template)
    at_an_end = (estimate.marks == Mark.BOUNDARY) | (estimate.marks == Mark.UNIDENTIFIED)
    loose = at_an_end.any(axis=1) & (not (engine.has_linear_mean or engine.is_thinned_sum or engine.is_sequential))
    is_shape = _shapes_dependence(layout)
    if not (is_shape.any() or _has_free_pmf(layout)):
        return loose
    variances = estimate.covariance.diagonal(0, 1, 2)
    is_clear = (estimate.theta**2 > _CLEAR_Z_SCORE**2 * variances)[:, _strength(layout)].any(axis=1)
    has_free_shape = (estimate.marks[:, is_shape] != Mark.FIXED).any(axis=1)
    return loose | ((has_free_shape | _has_free_pmf(layout)) & ~is_clear)


@lru_cache(maxsize=256)
def _shapes_dependence(layout: Layout) -> Bool[np.ndarray, " k"]:
    """A mask of the parameters of the process and its operator that set neither alpha, the level nor a dispersion."""
    mask = np.zeros(layout.size, bool)
    for field in layout.fields:
        is_other = field.part == "innovation" or field.whole or field.name.endswith(("mean", "dispersion"))
        mask[field.place] = not (is_other or _strength(layout)[field.place.start])
    return mask


def has_run_off(layout: Layout, estimate: Estimate[np.ndarray]) -> Bool[np.ndarray, " series"]:
    """Whether each search ended unfinished with feedback beyond 1 in size, as only a log link allows.

    There the recursion amplifies its start, and the likelihood has spikes that are no estimates.
    """
    is_feedback = _shapes_dependence(layout) & layout.sets_the_mean
    is_unstable = abs(estimate.theta[:, is_feedback]).sum(axis=1) > 1
    return is_unstable & (estimate.outcome >= Outcome.STEP_LIMIT) & (not engine_of(layout.template).is_thinned_sum)


def improves(other: Estimate[np.ndarray], best: Estimate[np.ndarray]) -> Bool[np.ndarray, " series"]:
    """Whether each of the other fits is higher than the best so far, or as high and the first to converge."""
    gain = other.criterion - np.nan_to_num(best.criterion, nan=-np.inf)
    newly_converged = (other.outcome <= Outcome.UNIDENTIFIED) & (best.outcome > Outcome.UNIDENTIFIED)
    return gain > np.where(newly_converged, -LEAST_GAIN, LEAST_GAIN)
