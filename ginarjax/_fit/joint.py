"""The fit of a joint model, in which each parameter is shared, separate for each series, or random."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._core.compile.executor import stepwise
from .._core.compile.progress import show_elapsed
from .._core.optimize import arrow
from .._core.optimize.newton import Minimum
from .._data.notices import quoted
from .._data.panel import Panel
from . import restarts
from .coupling import Coupling
from .joint_likelihood import JointLikelihood
from .joint_parameters import count_parameters
from .methods.estimate import Estimate, Fits, Outcome
from .methods.likelihoods import Aux
from .methods.verdict import CrossCovariance, at_joint_minimum
from .random_effects import RandomEffects, corrected_for_bias, minimise_with_variances, precisions, with_effects

#: The fewest times that a fit with a common shock needs, since its covariance has only one term for each time.
_FEWEST_TIMES = 10


class JointModel(NamedTuple):
    """What is to be fitted to a panel. Its masks are over the k parameters of the coupling's whole model."""

    coupling: Coupling
    #: Whether each series has the parameter for itself.
    separate: Bool[np.ndarray, " k"]
    #: The value of each fixed parameter, and NaN for the others. It has a row for each series if the series differ.
    fixed: Float[np.ndarray, "*series k"]
    #: Whether the parameter is shared, but has a random effect for each series.
    random: Bool[np.ndarray, " k"]
    #: Whether the counts of one time may be correlated, given the past.
    common_shock: bool = False

    @property
    def effects(self) -> RandomEffects:
        return RandomEffects.of(self.coupling, self.random)

    @property
    def held(self) -> Float[np.ndarray, "series k"]:
        """The fixed values, with 0 for each phi that is `Coupling.absent`, and NaN for the free parameters."""
        return np.where(self.coupling.absent(), 0, self.fixed)


class JointFit(NamedTuple):
    """The estimates of a joint model with r random parameters."""

    #: A row for each series, with its k parameters and then its r effects. The column of a random parameter holds
    #: its value at an effect of 0.
    fits: Fits
    #: The covariance between the estimates of different series.
    across: CrossCovariance
    #: The variance of each random effect.
    variances: Float[np.ndarray, " r"]


def fit_jointly(model: JointModel, panel: Panel) -> JointFit:
    """Maximise the joint likelihood, or with random effects the penalised one."""
    with show_elapsed("Fitting"), stepwise():
        likelihood = JointLikelihood(model.coupling, panel, by_time=model.common_shock)
        nobs = likelihood.nobs.sum()
        if nobs <= (count := count_parameters(model.separate, model.held)):
            empty = np.flatnonzero([np.isnan(panel.select([i]).padded()[0]).all() for i in range(len(panel))])
            cause = f"; the series {quoted(panel.ids[empty[0]])} has no counts, so leave it out" if len(empty) else ""
            raise ValueError(f"the panel is too short: it has {nobs} usable transitions for {count} parameters{cause}")
        search = _with_random_effects if model.random.any() else _without_random_effects
        estimate, across, variances = search(model, likelihood)
    return JointFit(Fits(estimate, likelihood.nobs, {}), across, variances)


def _verdict(
    model: JointModel, likelihood: JointLikelihood, minimum: Minimum, variances: Float[np.ndarray, " r"]
) -> tuple[Estimate[np.ndarray], CrossCovariance]:
    """The estimate at a minimum, with its outcome and covariance, and the covariance between series."""
    constraints = with_effects(model.coupling.constraints(model.held), len(variances))
    is_separate = np.append(model.separate, np.ones(len(variances), bool))
    scores = None
    if model.common_shock:
        theta = model.effects.parameters(minimum.point)
        scores = model.effects.derivatives(minimum.point, 0 * theta)[0].mT @ likelihood.scores_by_time(theta)
        if (times := scores.any(axis=(0, 1)).sum()) < _FEWEST_TIMES:
            raise ValueError(f"common_shock needs counts at {_FEWEST_TIMES} times or more, but there are {times}")
        # The scores sum to about 0 at the minimum, which costs one degree of freedom.
        scores *= np.sqrt(times / (times - 1))
        # The scores by time replace the counts' part of the sandwich's meat. Only the effects' prior precision stays.
        prior = np.diag(precisions(variances, len(is_separate))) + 0 * minimum.evaluation.hessian
        evaluation = minimum.evaluation
        minimum = minimum._replace(evaluation=evaluation._replace(aux=Aux(evaluation.aux.effort, prior)))
    return at_joint_minimum(constraints, minimum, is_separate, model.coupling.spec.cov_type, scores)


def _without_random_effects(
    model: JointModel, likelihood: JointLikelihood
) -> tuple[Estimate[np.ndarray], CrossCovariance, np.ndarray]:
    """The estimate, the covariance between series, and an empty array of variances.

    A doubtful fit starts again from other strengths of dependence, and the best result is kept.
    """
    separate = model.separate
    constraints = model.coupling.constraints(model.held)
    no_variances = np.zeros(0)

    def climb(start: Float[np.ndarray, "series k"]) -> tuple[Estimate[np.ndarray], CrossCovariance]:
        if not separate.any():
            start = likelihood.improved_start(start, constraints)
        minimum = arrow.minimise(likelihood, start, separate, constraints, Aux(0 * likelihood.nobs, None))
        return _verdict(model, likelihood, minimum, no_variances)

    estimate, across = climb(likelihood.start(separate))
    doubtful = likelihood.doubtful_parameters(estimate, separate)
    for persistence in restarts.PERSISTENCES if doubtful.any() else ():
        other = climb(np.where(doubtful, likelihood.start(separate, persistence), estimate.theta))
        has_run_off = restarts.has_run_off(model.coupling.whole.layout, other[0]).any()
        if restarts.improves(_in_total(other[0]), _in_total(estimate)).all() and not has_run_off:
            estimate, across = other
    return estimate, across, no_variances


def _with_random_effects(
    model: JointModel, likelihood: JointLikelihood
) -> tuple[Estimate[np.ndarray], CrossCovariance, np.ndarray]:
    """The estimate, corrected for bias; the covariance between series; and the variances of the effects."""
    count = model.random.sum()
    start = np.pad(likelihood.start(model.separate), ((0, 0), (0, count)))
    is_separate = np.append(model.separate, np.ones(count, bool))
    constraints = with_effects(model.coupling.constraints(model.held), count)
    minimum, variances, is_zero = minimise_with_variances(likelihood, model.effects, start, is_separate, constraints)
    estimate, across = _verdict(model, likelihood, minimum, variances)
    minimum = minimum._replace(point=estimate.theta)
    whole = model.coupling.whole
    # The dynamic parameters are the coefficients of a series' own past counts and past means.
    is_dynamic = (whole.layout.dependence | np.char.startswith(whole.names, "beta.")) & ~model.random
    if is_dynamic.any() and estimate.outcome[0] <= Outcome.BOUNDARY:
        minimum = corrected_for_bias(
            likelihood, model.effects, variances, minimum, is_separate, constraints, is_dynamic
        )
    # The objective includes the effects' penalty, which the reported log-likelihood leaves out.
    llf = minimum.point**2 @ precisions(variances, len(is_separate)) / 2 - minimum.evaluation.value
    estimate = estimate._replace(theta=minimum.point, llf=llf)
    # The search keeps every variance above 0. Those that stand for 0 are set to 0 here, with their effects.
    zero_effects = len(model.random) + np.flatnonzero(is_zero)
    estimate.theta[:, zero_effects] = estimate.covariance[:, zero_effects] = estimate.covariance[..., zero_effects] = 0
    if is_zero.any():
        estimate.outcome[:] = np.maximum(estimate.outcome, Outcome.BOUNDARY)
    return estimate, across, variances * ~is_zero


def _in_total(estimate: Estimate[np.ndarray]) -> Estimate[np.ndarray]:
    """The estimate with the criterion of the whole panel in each series' row."""
    return estimate._replace(criterion=np.full_like(estimate.criterion, estimate.criterion.sum()))
