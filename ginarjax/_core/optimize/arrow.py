"""Newton's method for a sum of terms that share some unknowns and each have local ones, in NumPy.

The Hessian has the shape of an arrow: a small block for each term, and a border for the shared unknowns. Eliminating
the blocks makes a step cost no more than the terms do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..numerics.arrays import take
from .constraints import Constraints
from .linear import inverse_on, restricted
from .newton import Evaluation, Minimum, Stop, convexified, newton_target, sufficient_decrease, tolerance

_MOST_EVALUATIONS = 300
#: A search has stalled once its step is cut to this fraction.
_SHORTEST_STEP = 1e-10
#: No unknown moves by more than this plus its size, lest one wild step hold all back or land on a plateau.
_LONGEST_MOVE = 3


class Elimination(NamedTuple):
    """The Hessian's local blocks, inverted so that only the shared unknowns are left to solve for."""

    #: The inverse of each local block, and its pivots.
    inverse: Float[np.ndarray, "terms local local"]
    pivots: Float[np.ndarray, "terms local"]
    #: How all of a term's unknowns follow the shared ones, when its local ones stay at their best.
    following: Float[np.ndarray, "terms k shared"]

    @classmethod
    def of(
        cls,
        hessian: np.ndarray,
        local: Bool[np.ndarray, " k"],
        moving: Bool[np.ndarray, "terms k"],
        convex: bool = False,
    ) -> "Elimination":
        """Eliminate the `local` unknowns that are `moving`. If `convex`, each block is first made positive definite."""
        block = hessian[:, local][..., local]
        if convex and local.any():
            block = convexified(restricted(block, moving[:, local]))
        inverse, pivots = inverse_on(block, moving[:, local])
        following = np.tile(np.eye(len(local))[:, ~local], (len(hessian), 1, 1))
        following[:, local] = -inverse @ hessian[:, local][..., ~local]
        return cls(inverse, pivots, following)


def _newton_step(
    constraints: Constraints, local: np.ndarray, point: np.ndarray, evaluation: Evaluation, together: bool
) -> np.ndarray:
    """Newton's step within the bounds. Unless `together`, the two kinds of unknown ignore each other."""
    move = np.zeros_like(point)
    gradient = evaluation.gradient
    hessian = evaluation.hessian

    def step(unknowns: np.ndarray, terms: slice, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        now = point[terms][:, unknowns]
        steps = newton_target(take(constraints.part(unknowns), terms), now, Evaluation(None, gradient, hessian)) - now
        return steps / np.maximum(abs(steps) / (_LONGEST_MOVE + abs(now)), 1).max(axis=1, keepdims=True)

    if not local.all():
        moving = ~constraints.held(point, gradient) & together
        following = Elimination.of(hessian, local, moving, convex=True).following
        shared_gradient = np.vecmat(gradient, following).sum(axis=0)
        shared_hessian = (hessian[:, ~local] @ following).sum(axis=0)
        move[:, ~local] = step(~local, slice(1), shared_gradient[None], shared_hessian[None])
    if local.any():
        local_gradient = (gradient + together * np.matvec(hessian, move))[:, local]
        move[:, local] = step(local, slice(None), local_gradient, hessian[:, local][..., local])
    return move


def minimise(
    objective: Callable[[np.ndarray, PyTree], Evaluation],
    start: Float[np.ndarray, "terms k"],
    local: Bool[np.ndarray, " k"],
    constraints: Constraints,
    aux: PyTree,
) -> Minimum:
    """Minimise the sum of the terms, which `objective(point, aux)` evaluates one by one.

    An unknown that is not `local` is shared, and has one value in all terms.
    """
    point = constraints.project(start)
    evaluation = objective(point, aux)
    evaluations = 1
    last_move = np.zeros_like(point)
    last_slope = -np.inf
    none_drifting = np.zeros(point.shape, bool)

    def is_defined(evaluation: Evaluation) -> bool:
        return all(np.isfinite(part.sum()) for part in evaluation[:3])

    if not is_defined(evaluation):
        return Minimum(point, evaluation, Stop.UNDEFINED, none_drifting)
    while evaluations < _MOST_EVALUATIONS:
        move = _newton_step(constraints, local, point, evaluation, together=True)
        slope = np.vdot(evaluation.gradient, move)
        if slope > -tolerance(point.dtype):
            # Bounds can spoil the joint step, but never this one.
            apart = _newton_step(constraints, local, point, evaluation, together=False)
            slope_apart = np.vdot(evaluation.gradient, apart)
            if slope_apart > -2 * tolerance(point.dtype):
                move = move if slope <= 0 else apart
                keeps_length = (abs(move) > 0.5 * abs(last_move)) & (abs(move) > 1e-3 * abs(point))
                drifting = keeps_length & (slope < 0.05 * last_slope)
                lower, upper, _ = constraints.limits()
                return Minimum(np.clip(point + move, lower, upper), evaluation, Stop.STATIONARY, drifting)
            move = apart
            slope = slope_apart
        fraction = 1.0
        while True:
            trial = np.clip(point + fraction * move, *constraints.limits()[:2])
            tried = objective(trial, evaluation.aux)
            evaluations += 1
            if is_defined(tried) and sufficient_decrease(tried.value.sum(), evaluation.value.sum(), fraction * slope):
                break
            fraction /= 4
            if fraction < _SHORTEST_STEP:
                return Minimum(point, evaluation, Stop.STALLED, none_drifting)
        point = trial
        evaluation = tried
        last_move = move
        last_slope = slope
    return Minimum(point, evaluation, Stop.STEP_LIMIT, none_drifting)
