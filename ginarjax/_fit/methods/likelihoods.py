"""Estimators that maximise a sum of log-probabilities: exact, normal, or by the saddlepoint approximation."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, PyTree

from ..._core.numerics.drivers import EitherArray, is_stepwise, namespace, outer, to_end
from ..._core.optimize import lbfgs
from ..._core.optimize.constraints import Constraints
from ..._core.optimize.linear import inverse_on
from ..._core.optimize.newton import Evaluation, Minimum, Newton
from ..._models.base.engine_types import Totals
from ..._models.base.inspection import families_of
from ..._models.base.transitions import Transitions, cross
from ...innovations._base import has_linear_pmf
from .estimate import Estimate, Estimator, Matrix, Sample, Vector
from .verdict import at_minimum
from .working_set import by_working_sets

#: From this many parameters on, a Hessian costs as much as all the steps of L-BFGS. So a fit takes a working set of
#: lags if it can, and otherwise L-BFGS does most of the way.
MANY_PARAMETERS = 100
#: L-BFGS gets so many evaluations for each parameter.
_STEPS_FOR_A_PARAMETER = 20

#: A log-likelihood to second order: `exact`, `normal` or `saddlepoint`.
Likelihood = Callable[[Estimator, Vector, Transitions], Totals]


class Aux(NamedTuple):
    """What a search carries from one evaluation of a likelihood to the next, and to its verdict."""

    #: The effort that the exact likelihood has needed so far.
    effort: Int[EitherArray, "*batch"]
    outer_scores: Matrix | None

    @classmethod
    def blank(cls, start: Vector) -> "Aux":
        return cls(namespace(start).zeros(start.shape[:-1], int), 0 * outer(start, start))


def negated(
    totals: Totals, effort: Int[EitherArray, "*batch"], inexact: Bool[EitherArray, "*batch"] | None = None
) -> Evaluation:
    """A log-likelihood as an objective to minimise."""
    hessian = None if totals.hessian is None else -totals.hessian
    return Evaluation(-totals.value, -totals.gradient, hessian, Aux(effort, totals.outer_scores), inexact)


def at_maximum(estimator: Estimator, constraints: Constraints, minimum: Minimum, sample: Sample) -> Estimate:
    """The verdict on a search for the maximum of a likelihood. The estimate's `llf` leaves out any penalty."""
    objective = minimum.evaluation
    estimate = at_minimum(constraints, minimum, objective.hessian, objective.aux.outer_scores, sample.cov_type)
    penalty = 0 if estimator.penalty is None else estimator.penalty_at(estimate.theta)[0]
    return estimate._replace(llf=estimate.criterion + penalty)


def maximise(estimator: Estimator, sample: Sample, newton: Newton, start: Vector, data: PyTree) -> Estimate:
    """Run Newton's method on a `negated` likelihood, which is handed `data`, and give the verdict."""
    constraints = estimator.constraints(sample)
    aux = Aux.blank(start)._replace(effort=estimator.engine.first_effort(start, sample.rows))
    return at_maximum(estimator, constraints, newton.minimise(start, constraints, data, aux), sample)


def cml(estimator: Estimator, sample: Sample) -> Estimate:
    """Conditional maximum likelihood, in NumPy."""
    estimator.engine.prepare(sample.default, sample.rows)
    if estimator.layout.size >= MANY_PARAMETERS and estimator.engine.drops_lags and estimator.part_of is None:
        return by_working_sets(cml, estimator, sample)
    return cml_from(estimator.start(sample), estimator, sample)


def cml_from(start: Vector, estimator: Estimator, sample: Sample) -> Estimate:
    """Conditional maximum likelihood from a given start, under either driver."""
    engine = estimator.engine

    def objective(
        order: int, theta: Vector, rows: Transitions, aux: Aux, inexact: Bool[EitherArray, "*batch"]
    ) -> Evaluation:
        inexact = inexact & (engine.can_be_inexact and is_stepwise(theta))
        totals, effort = engine.likelihood(theta, rows, order, aux.effort, inexact)
        return estimator.penalised(negated(totals, effort, inexact), theta)

    # A free pmf adds many parameters, but nothing to the second derivatives of a probability.
    innovation = families_of(estimator.layout.template).get("innovation")
    has_costly_hessian = start.shape[-1] >= MANY_PARAMETERS and not (is_stepwise(start) and has_linear_pmf(innovation))
    if estimator.lbfgs or (has_costly_hessian and estimator.part_of is None):
        aux = Aux(engine.first_effort(start, sample.rows), None)
        most = min(_STEPS_FOR_A_PARAMETER * start.shape[-1], 2000)
        start = lbfgs.approach(partial(objective, 1), start, estimator.constraints(sample), sample.rows, aux, most)
    return maximise(estimator, sample, Newton(partial(objective, 2)), start, sample.rows)


def approximate(likelihood: Likelihood, estimator: Estimator, sample: Sample) -> Estimate:
    """The maximum of an approximation to the likelihood. The exact `llf` is left NaN."""

    def objective(theta: Vector, rows: Transitions, aux: Aux, _: object) -> Evaluation:
        return estimator.penalised(negated(likelihood(estimator, theta, rows), aux.effort), theta)

    estimate = maximise(estimator, sample, Newton(objective), estimator.start(sample), sample.rows)
    return estimate._replace(llf=estimate.llf * np.nan)


def exact(estimator: Estimator, theta: Vector, rows: Transitions, order: int = 2) -> Totals:
    """The exact log-likelihood, with its derivatives up to this order."""
    inexact = namespace(theta).zeros(theta.shape[:-1], bool)
    return estimator.engine.likelihood(theta, rows, order, estimator.engine.first_effort(theta, rows), inexact)[0]


def normal(estimator: Estimator, theta: Vector, rows: Transitions) -> Totals:
    """The pseudo-likelihood, of a normal distribution with the conditional mean and variance."""
    xp = namespace(theta)
    moments = estimator.engine.moments(theta, rows)
    mean, variance = moments.value
    mean_slope, variance_slope = moments.slope
    variance = xp.where(rows.weight > 0, variance, 1)

    # These are the log-density's derivatives in the mean and in the variance.
    d_mean = (rows.x - mean) / variance
    d_variance = (d_mean**2 - 1 / variance) / 2
    log_density = -(xp.log(math.tau * variance) + d_mean**2 * variance) / 2
    score = d_mean * mean_slope + d_variance * variance_slope
    mixed_slope = mean_slope + d_mean * variance_slope
    hessian = moments.curvature(xp.stack([d_mean, d_variance]) * rows.weight)
    hessian = hessian - cross(mixed_slope, mixed_slope, rows.weight / variance)
    hessian += cross(variance_slope, variance_slope, rows.weight / (2 * variance**2))
    return Totals(rows.sum(log_density), to_end(rows.sum(score)), hessian, rows.outer(score))


def saddlepoint(estimator: Estimator, theta: Vector, rows: Transitions) -> Totals:
    """The saddlepoint approximation to the log-likelihood."""
    return estimator.engine.saddlepoint_likelihood(theta, rows)


def free_covariance(likelihood: Likelihood, estimator: Estimator, sample: Sample) -> Matrix:
    """The inverse of the scores' outer products at the sample's `start`, for all parameters that are not fixed."""
    outer_scores = likelihood(estimator, sample.start, sample.rows).outer_scores
    return inverse_on(outer_scores, ~estimator.constraints(sample).pinned)[0]
