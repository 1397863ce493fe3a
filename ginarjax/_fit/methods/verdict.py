"""Whether a search has ended at an optimum, and the covariance there: for one series, or for a joint model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.numerics.drivers import EitherArray, diagonal, first_true, namespace, outer
from ..._core.optimize.arrow import Elimination
from ..._core.optimize.constraints import Constraints, open_bound_margin
from ..._core.optimize.linear import congruent, inverse_on, negligible_pivot
from ..._core.optimize.newton import Minimum, Stop, tolerance
from ..._core.optimize.root import Root
from .estimate import Estimate, Mark, Matrix, Outcome, Vector


def _onto_bounds(constraints: Constraints, minimum: Minimum) -> Minimum:
    """The minimum with each parameter on its bound if neither its digits nor the objective can tell it from there.

    Where the slope vanishes on the bound itself, rounding decides on which side of it Newton's last step ends.
    """
    point = minimum.point
    xp = namespace(point)
    curvature = abs(diagonal(minimum.evaluation.hessian))
    for bound, is_open in ((constraints.lower, constraints.open_lower), (constraints.upper, constraints.open_upper)):
        gap = xp.minimum(abs(point - bound), 1)
        is_near = (gap < open_bound_margin(point.dtype)) & (gap**2 * curvature < tolerance(point.dtype))
        point = xp.where(is_near & ~is_open, bound, point)
    return minimum._replace(point=point)


def _has_variance(
    marks: Int[EitherArray, "*batch k"], covariance: Matrix, minimum: Minimum
) -> Bool[EitherArray, "*batch k"]:
    """The parameters that are free, or that can still trade with each other while their sum is at its limit."""
    return (marks == Mark.FREE) | ((marks == Mark.BOUNDARY) & ~minimum.drifting & (diagonal(covariance) > 0))


def _marks_at(
    constraints: Constraints, minimum: Minimum, flat: Bool[EitherArray, "*batch k"]
) -> Int[EitherArray, "*batch k"]:
    """The `Mark` of each parameter at a minimum, where the objective has no curvature in those that are `flat`."""
    on_boundary = constraints.on_boundary(minimum.point) | minimum.drifting
    return first_true([constraints.pinned, flat, on_boundary], [Mark.FIXED, Mark.UNIDENTIFIED, Mark.BOUNDARY])


def _outcome(
    stop: Int[EitherArray, "*batch"], marks: Int[EitherArray, "*batch k"], saddle: Bool[EitherArray, "*batch"] | bool
) -> Int[EitherArray, "*batch"]:
    """The `Outcome` of a search: why it failed if it did, and otherwise the gravest of its parameters' marks."""
    xp = namespace(marks)
    unfinished = stop + (Outcome.STEP_LIMIT - Stop.STEP_LIMIT)
    failure = xp.where(stop == Stop.STATIONARY, xp.where(saddle, Outcome.SADDLE, 0), unfinished)
    marked = [(marks == mark).any(-1) for mark in (Mark.UNIDENTIFIED, Mark.OUTSIDE, Mark.BOUNDARY)]
    return first_true([failure > 0, *marked], [failure, Outcome.UNIDENTIFIED, Outcome.OUTSIDE, Outcome.BOUNDARY])


def _estimate(
    theta: Vector,
    covariance: Matrix,
    criterion: Float[EitherArray, "*batch"],
    outcome: Int[EitherArray, "*batch"],
    marks: Int[EitherArray, "*batch k"],
    has_variance: Bool[EitherArray, "*batch k"],
) -> Estimate:
    """The estimate without an `llf`, and with NaN for each covariance that has no meaning."""
    xp = namespace(theta)
    usable = (outcome <= Outcome.BOUNDARY) | (outcome == Outcome.OUTSIDE)
    shown = usable[..., None] & has_variance
    covariance = xp.where(outer(shown, shown), (covariance + covariance.mT) / 2, np.nan)
    return Estimate(theta, covariance, criterion, xp.full_like(criterion, np.nan), outcome, marks)


def at_minimum(
    constraints: Constraints,
    minimum: Minimum,
    information: Matrix,
    outer_scores: Matrix,
    cov_type: Float[EitherArray, "*batch"],
) -> Estimate:
    """Confirm a minimum by its curvature, and find the covariance with boundary parameters held fixed."""
    xp = namespace(information)
    minimum = _onto_bounds(constraints, minimum)
    moving, basis = constraints.face(minimum.point)
    inverses, (pivots, outer_pivots) = inverse_on(congruent(xp.stack([information, outer_scores]), basis), moving)
    inverse, opg = congruent(inverses, basis.mT)

    # On a ridge the scores are collinear at any point, but the curvature vanishes only exactly on it.
    tiny = negligible_pivot(pivots.dtype)
    is_finite = ~minimum.drifting
    collinear = (outer_pivots < tiny) & is_finite
    flat = is_finite & (abs(pivots) < xp.where(collinear, 1e-4, tiny))
    saddle = ~flat.any(-1) & ((pivots < 0) & is_finite).any(-1)
    marks = _marks_at(constraints, minimum, flat)

    cases = [case[..., None, None] for case in (cov_type == 0, cov_type == 1, collinear.any(-1))]
    covariance = first_true(cases, [congruent(outer_scores, inverse), inverse, np.nan], opg)
    outcome = _outcome(minimum.stop, marks, saddle)
    has_variance = _has_variance(marks, covariance, minimum)
    return _estimate(minimum.point, covariance, -minimum.evaluation.value, outcome, marks, has_variance)


def at_root(
    constraints: Constraints, root: Root, covariance: Matrix, on_boundary: Bool[EitherArray, "*batch k"] | bool = False
) -> Estimate:
    """The estimate that solves estimating equations, which may lie outside the parameter space."""
    marks = first_true(
        [constraints.pinned, root.undetermined, ~constraints.contains(root.point), on_boundary & ~constraints.pinned],
        [Mark.FIXED, Mark.UNIDENTIFIED, Mark.OUTSIDE, Mark.BOUNDARY],
    )
    criterion = namespace(root.point).zeros_like(root.point[..., 0])
    has_variance = (marks == Mark.FREE) | (marks == Mark.OUTSIDE)
    return _estimate(root.point, covariance, criterion, _outcome(root.stop, marks, saddle=False), marks, has_variance)


class CrossCovariance(NamedTuple):
    """The covariance between the estimates of two series of a joint model, which passes through the shared parameters.

    For the series i and j it is through[i] @ following[j].T + following[i] @ through[j].T.
    """

    #: The derivative of a series' best parameters in the shared ones. A common shock adds a column for each time.
    following: Float[np.ndarray, "series k shared"]
    through: Float[np.ndarray, "series k shared"]


def inverse_by_blocks(
    information: Float[np.ndarray, "series k k"], separate: Bool[np.ndarray, " k"], moving: Bool[np.ndarray, "series k"]
) -> tuple[Elimination, Float[np.ndarray, "shared shared"], Float[np.ndarray, "series k"]]:
    """The elimination of the separate parameters, the inverse of its Schur complement, and every parameter's pivot."""
    blocks = Elimination.of(information, separate, moving)
    complement = congruent(information, blocks.following).sum(axis=0)
    pivots = np.empty(moving.shape)
    inverse, pivots[:, ~separate] = inverse_on(complement, moving[0, ~separate])
    # What the separate parameters explain of a shared one counts against its pivot too.
    whole = abs(diagonal(information)[:, ~separate].sum(axis=0))
    pivots[:, ~separate] *= np.where(
        moving[0, ~separate] & (whole > 0), abs(diagonal(complement)) / np.maximum(whole, 1e-300), 1
    )
    pivots[:, separate] = blocks.pivots
    return blocks, inverse, pivots


def at_joint_minimum(
    constraints: Constraints,
    minimum: Minimum,
    separate: Bool[np.ndarray, " k"],
    cov_type: str,
    scores_by_time: Float[np.ndarray, "series k time"] | None = None,
) -> tuple[Estimate[np.ndarray], CrossCovariance]:
    """`at_minimum` for a joint model. Each series' line has the shared parameters too, and the outcome of the whole.

    The sandwich also takes in any `scores_by_time`, of which all those of one time may be correlated.
    """
    minimum = _onto_bounds(constraints, minimum)
    evaluation = minimum.evaluation
    moving, basis = constraints.face(minimum.point)
    moving = moving & ~minimum.drifting
    hessian = congruent(evaluation.hessian, basis)
    outer_scores = congruent(evaluation.aux.outer_scores, basis)
    blocks, inverse, pivots = inverse_by_blocks(hessian, separate, moving)

    flat = abs(pivots) < negligible_pivot(pivots.dtype)
    saddle = not flat.any() and bool((pivots < 0).any())
    marks = _marks_at(constraints, minimum, flat).astype(np.int8)
    outcome = _outcome(np.asarray(minimum.stop), marks.ravel(), saddle)

    # Each kind of covariance is a sandwich, with the Hessian or the outer scores as its bread and as its meat.
    if cov_type == "opg":
        blocks, inverse, _ = inverse_by_blocks(outer_scores, separate, moving)
    meat = hessian if cov_type == "hessian" else outer_scores
    within = np.zeros_like(hessian)
    within[np.ix_(np.arange(len(within)), separate, separate)] = blocks.inverse
    shared = congruent(congruent(meat, blocks.following).sum(axis=0), inverse)
    following = basis @ blocks.following
    through = basis @ (within @ meat @ blocks.following @ inverse + blocks.following @ shared / 2)
    half = through @ following.mT
    covariance = congruent(meat, within @ basis.mT) + half + half.mT
    if scores_by_time is not None:
        scores = basis.mT @ scores_by_time
        # How far each time moves each estimate.
        influence = following @ (inverse @ (blocks.following.mT @ scores).sum(axis=0)) + basis @ within @ scores
        covariance = covariance + influence @ influence.mT
        following = np.concatenate([following, influence], axis=-1)
        through = np.concatenate([through, influence / 2], axis=-1)

    shown = _has_variance(marks, covariance, minimum) & (outcome <= Outcome.UNIDENTIFIED)
    covariance = np.where(outer(shown, shown), covariance, np.nan)
    outcomes = np.full(len(marks), outcome, np.int8)
    estimate: Estimate = Estimate(minimum.point, covariance, -evaluation.value, -evaluation.value, outcomes, marks)
    return estimate, CrossCovariance(following, through)
