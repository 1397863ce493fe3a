"""Normal random effects on shared parameters, and their variances by a Laplace approximation.

The *unknowns* of a series are the k parameters of the joint model, and then its r effects. An effect is added to its
parameter on a scale that has no bounds: the parameter itself, its logarithm, or its log odds.

The mask `local` marks the unknowns that each series has for itself: its separate parameters and its effects.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.compile.pieces import map_problems
from .._core.numerics.drivers import EitherArray, diagonal, namespace
from .._core.optimize import arrow
from .._core.optimize.constraints import Constraints
from .._core.optimize.linear import as_diagonal, congruent
from .._core.optimize.newton import Evaluation, Minimum, Stop
from .coupling import Coupling
from .methods.likelihoods import Aux
from .methods.verdict import inverse_by_blocks

#: The fewest series that a variance is estimated from.
FEWEST_SERIES = 3
#: The most updates of the variances, after which a fit has not converged.
_MOST_UPDATES = 100
#: The variances have converged once no update would move one by more than this many standard errors.
_TOLERANCE = 1e-4
#: A variance stands for 0 at about this share of the sampling variance of a typical series' own estimate of its effect.
_NEGLIGIBLE = 1e-8
#: The number of series in one call of the compiled chain rule.
_TILE = 256
#: The step of the finite difference that gives third derivatives, in standard errors of an effect.
_STEP = 1e-4

#: A function of each series' parameters or unknowns to minimise.
Objective = Callable[[np.ndarray, Aux], Evaluation]


class Scales(NamedTuple):
    """How an effect b moves each random parameter p.

    A parameter without bounds becomes p + b. For any other, the distance u = p - lower becomes
    u exp(b) / (1 + shares @ (u (exp(b) - 1))). That adds b to log u if `shares` is 0, and otherwise to the log odds.
    """

    #: 1 for a parameter without bounds, and otherwise 0.
    is_unbounded: Float[Any, "*series r"]
    #: The lower bound, or 0 if there is none.
    lower: Float[Any, "*series r"]
    #: 1 for each pair in a group whose sum must stay below 1. Any other parameter has 1 / (upper - lower) on the
    #: diagonal, which is 0 without an upper bound.
    shares: Float[Any, "*series r r"]

    def apply(self, typical_and_effects: Float[EitherArray, "*series 2r"]) -> Float[Any, "*series r"]:
        """The parameters with their effects in them, from their r values at no effect and then the r effects."""
        xp = namespace(typical_and_effects)
        typical, effects = xp.split(typical_and_effects, 2, axis=-1)
        above = typical - self.lower
        growth = above * xp.expm1(effects * (1 - self.is_unbounded))
        scaled = self.lower + (above + growth) / (1 + (self.shares * growth[..., None, :]).sum(-1))
        return scaled + self.is_unbounded * effects


def _chain_rule(values: Array, gradient: Array, *scales: Array) -> tuple[Array, Array]:
    """The Jacobian of `Scales.apply`, and the Hessian of its product with the gradient."""
    apply = Scales(*scales).apply
    return jax.jacfwd(apply)(values), jax.hessian(lambda values: apply(values) @ gradient)(values)


class RandomEffects(NamedTuple):
    """Which of a joint model's k parameters have random effects, and on what scales."""

    #: The positions of the r random parameters.
    places: Int[np.ndarray, " r"]
    scales: Scales

    @classmethod
    def of(cls, coupling: Coupling, is_random: Bool[np.ndarray, " k"]) -> "RandomEffects":
        places = np.flatnonzero(is_random)
        space = coupling.constraints(np.full((1, len(is_random)), np.nan))
        lower, upper = (np.ravel(bound)[places] for bound in (space.lower, space.upper))
        groups = space.groups[0][:, places]
        shares = np.where(groups.any(axis=0), groups.T @ groups, np.diag(1 / (upper - lower)))
        return cls(places, Scales(1.0 * np.isinf(lower), np.nan_to_num(lower, neginf=0), shares))

    @property
    def scale_names(self) -> list[str]:
        """The scale of each effect, in words."""
        kinds = np.select([self.scales.is_unbounded > 0, self.scales.shares.any(axis=1)], [0, 2], 1)
        return [("identity", "log", "logit")[kind] for kind in kinds]

    def _columns(self, unknowns: np.ndarray) -> Int[np.ndarray, " 2r"]:
        """The positions among the unknowns of the random parameters, and then of their effects."""
        return np.append(self.places, np.arange(unknowns.shape[1] - len(self.places), unknowns.shape[1]))

    def parameters(self, unknowns: Float[np.ndarray, "series k+r"]) -> Float[np.ndarray, "series k"]:
        """Each series' own parameters."""
        theta = unknowns[:, : unknowns.shape[1] - len(self.places)].copy()
        theta[:, self.places] = self.scales.apply(unknowns[:, self._columns(unknowns)])
        return theta

    def derivatives(
        self, unknowns: Float[np.ndarray, "series k+r"], gradient: Float[np.ndarray, "series k"]
    ) -> tuple[Float[np.ndarray, "series k k+r"], Float[np.ndarray, "series k+r k+r"]]:
        """The Jacobian of `parameters`, and the Hessian of their product with the gradient."""
        series, size = unknowns.shape
        jacobian = np.tile(np.eye(gradient.shape[1], size), (series, 1, 1))
        curvature = np.zeros((series, size, size))
        if len(self.places):
            columns = self._columns(unknowns)
            scales = (np.broadcast_to(values, (series, *values.shape)) for values in self.scales)
            first, second = map_problems(
                _chain_rule, (), _TILE, unknowns[:, columns], gradient[:, self.places], *scales
            )
            jacobian[:, self.places[:, None], columns] = first
            curvature[:, columns[:, None], columns] = second
        return jacobian, curvature

    def in_unknowns(self, unknowns: Float[np.ndarray, "series k+r"], evaluation: Evaluation) -> Evaluation:
        """An evaluation at the `parameters`, with its derivatives taken in the unknowns."""
        jacobian, curvature = self.derivatives(unknowns, evaluation.gradient)
        aux = Aux(evaluation.aux.effort, congruent(evaluation.aux.outer_scores, jacobian))
        hessian = congruent(evaluation.hessian, jacobian) + curvature
        return Evaluation(evaluation.value, np.vecmat(evaluation.gradient, jacobian), hessian, aux)


def with_effects(constraints: Constraints, count: int) -> Constraints:
    """The constraints with `count` more unknowns, which have no bounds."""
    # These are the new values of `lower`, `upper`, `open_lower`, `open_upper` and `groups`.
    fills = (-np.inf, np.inf, False, False, 0)
    return Constraints(
        *(
            np.concatenate([bound, np.full((*bound.shape[:-1], count), fill)], axis=-1)
            for bound, fill in zip(constraints, fills, strict=True)
        )
    )


def precisions(variances: Float[np.ndarray, " r"], size: int) -> Float[np.ndarray, " size"]:
    """The prior precision of each of `size` unknowns, which is 0 for all but the effects."""
    return np.append(np.zeros(size - len(variances)), 1 / variances)


def _penalised(
    likelihood: Objective, effects: RandomEffects, variances: np.ndarray, unknowns: np.ndarray, aux: Aux
) -> Evaluation:
    """Minus each series' log-likelihood, plus the penalty b^2 / (2 variance) for each of its effects b."""
    evaluation = effects.in_unknowns(unknowns, likelihood(effects.parameters(unknowns), aux))
    precision = precisions(variances, unknowns.shape[1])
    prior = as_diagonal(precision)
    return Evaluation(
        evaluation.value + unknowns**2 @ precision / 2,
        evaluation.gradient + unknowns * precision,
        evaluation.hessian + prior,
        Aux(evaluation.aux.effort, evaluation.aux.outer_scores + prior),
    )


def _scoring_step(
    minimum: Minimum, constraints: Constraints, local: Bool[np.ndarray, " k+r"], variances: Float[np.ndarray, " r"]
) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, " r"], Float[np.ndarray, " r"]]:
    """One step of Fisher scoring: the next variances, their standard errors, and the floors that stand for 0.

    The likelihood is taken as quadratic about the minimum, and all unknowns are integrated out. Only the blocks of the
    Hessian's inverse on its diagonal are needed.
    """
    count = len(variances)
    moving, basis = constraints.face(minimum.point)
    blocks, inverse, _ = inverse_by_blocks(
        congruent(minimum.evaluation.hessian, basis), local, moving & ~minimum.drifting
    )
    following = blocks.following[:, -count:]
    covariance = blocks.inverse[:, -count:, -count:] + following @ inverse @ following.mT
    # What each series' counts say of its effects, as the inverse of the variance of estimating them alone.
    information = as_diagonal(1 / variances) - covariance / np.outer(variances, variances)
    score = ((minimum.point[:, -count:] / variances) ** 2 - diagonal(information)).sum(axis=0) / 2
    fisher = (information**2).sum(axis=0) / 2
    fisher_diagonal = np.maximum(fisher.diagonal(), 1e-100)
    floor = np.minimum(_NEGLIGIBLE * np.sqrt(len(information) / fisher_diagonal), 1)
    # A variance near its floor stays there unless its score pulls it up.
    is_free = (variances > 2 * floor) | (score > 0)
    step = np.zeros(count)
    step[is_free] = np.linalg.lstsq(
        (fisher / fisher_diagonal[:, None])[is_free][:, is_free], (score / fisher_diagonal)[is_free]
    )[0]
    # A variance may grow 4-fold, plus the sampling variance of an effect so that it can leave 0 in one step. It may
    # shrink 4-fold, or 1000-fold once it is under 1% of that sampling variance.
    highest = 4 * variances + floor / _NEGLIGIBLE
    lowest = np.maximum(variances / np.where(variances * _NEGLIGIBLE < 1e-2 * floor, 1e3, 4), floor)
    return np.clip(variances + step, lowest, np.maximum(highest, lowest)), fisher_diagonal**-0.5, floor


def minimise_with_variances(
    likelihood: Objective,
    effects: RandomEffects,
    start: Float[np.ndarray, "series k+r"],
    local: Bool[np.ndarray, " k+r"],
    constraints: Constraints,
) -> tuple[Minimum, Float[np.ndarray, " r"], Bool[np.ndarray, " r"]]:
    """The minimum of the penalised objective, the variances that it was found with, and which of those stand for 0.

    Newton's method for the unknowns and a step of Fisher scoring for the variances take turns.
    """
    variances = np.full(len(effects.places), 0.5)
    aux = Aux(np.zeros(len(start), int), None)
    is_zero = np.zeros(len(variances), bool)
    point = start
    damping = np.ones(len(variances))
    last_move = np.zeros(len(variances))
    for _ in range(_MOST_UPDATES):
        minimum = arrow.minimise(partial(_penalised, likelihood, effects, variances), point, local, constraints, aux)
        if minimum.stop != Stop.STATIONARY:
            return minimum, variances, is_zero
        updated, errors, floor = _scoring_step(minimum, constraints, local, variances)
        move = updated - variances
        is_zero = variances <= 2 * floor
        if (is_zero & (updated <= 2 * floor) | (abs(move) < _TOLERANCE * np.minimum(errors, 1e3 * variances))).all():
            return minimum, variances, is_zero
        # An update that undoes over half of the last one halves the step size, so that an oscillation dies out.
        damping = np.where(move * last_move < -0.5 * last_move**2, damping / 2, np.minimum(1.2 * damping, 1))
        last_move = move
        # An unknown that has drifted off lies on a plateau, from which it could not return under other variances.
        point = np.where(minimum.drifting, start, minimum.point)
        aux = minimum.evaluation.aux
        variances = variances + damping * move
    return minimum._replace(stop=Stop.STEP_LIMIT), variances, is_zero


def _slope_of_log_determinant(objective: Objective, minimum: Minimum, count: int) -> Float[np.ndarray, "series k"]:
    """The gradient in the parameters of half the log determinant of each series' Hessian in its `count` effects.

    The effects follow their optimum. The third derivatives that this needs are differences of exact Hessians, along
    the principal axes of the effects.
    """
    hessian = objective(minimum.point, minimum.evaluation.aux).hessian
    size = hessian.shape[-1] - count
    curvatures, axes = np.linalg.eigh(hessian[:, size:, size:])
    deviations = axes / np.sqrt(abs(curvatures))[:, None]
    slope = np.zeros(minimum.point.shape)
    for deviation in np.moveaxis(deviations, -1, 0):
        direction = np.pad(deviation, ((0, 0), (size, 0)))
        moved = objective(minimum.point + _STEP * direction, minimum.evaluation.aux).hessian
        slope += np.matvec(moved - hessian, direction) / (2 * _STEP)
    return slope[:, :size] - np.matvec(hessian[:, :size, size:] @ deviations @ deviations.mT, slope[:, size:])


def corrected_for_bias(
    likelihood: Objective,
    effects: RandomEffects,
    variances: Float[np.ndarray, " r"],
    minimum: Minimum,
    local: Bool[np.ndarray, " k+r"],
    constraints: Constraints,
    is_dynamic: Bool[np.ndarray, " k"],
) -> Minimum:
    """The minimum after one Newton step on the Laplace approximation's slope in the `is_dynamic` parameters.

    The penalised likelihood treats the estimated effects as known. But a series' own past is correlated with their
    errors, which biases its coefficients by about 1 over the length, however many series there are (Nickell, 1981).
    The slope in the other parameters is left out: it makes the forecasts from the effects' modes worse.
    """
    objective = partial(_penalised, likelihood, effects, variances)
    count = len(variances)
    moving, basis = constraints.face(minimum.point)
    hessian = congruent(minimum.evaluation.hessian, basis)
    blocks, inverse, _ = inverse_by_blocks(hessian, local, moving & ~minimum.drifting)
    slope = is_dynamic * _slope_of_log_determinant(objective, minimum, count)
    slope = np.vecmat(np.pad(slope, ((0, 0), (0, count))), basis)
    step = blocks.following @ (inverse @ np.vecmat(slope, blocks.following).sum(axis=0))
    step[:, local] += np.matvec(blocks.inverse, slope[:, local])
    step = -np.matvec(basis, np.nan_to_num(step))
    # No parameter goes more than half way to a bound.
    while step.any() and not constraints.contains(minimum.point + 2 * step).all():
        step /= 2
    point = minimum.point + step
    # The effects are then estimated again, with the parameters held at their corrected values.
    parameters = np.where(np.arange(len(local)) < len(local) - count, point, np.nan)
    corrected = arrow.minimise(objective, point, local, constraints.pin(parameters), minimum.evaluation.aux)
    return corrected if corrected.stop == Stop.STATIONARY else minimum
