"""Newton's method on an exact Hessian, within constraints."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..numerics.drivers import EitherArray, diagonal, first_true, is_stepwise, namespace, outer, select, while_loop
from .constraints import Constraints, minimise_quadratic
from .linear import as_diagonal, eliminate, is_large, restricted, unit_scale, unrolled_newton_step

#: A search has stalled once its step is cut to this fraction.
_SHORTEST_STEP = 1e-12
#: A step that promises this much, a third of a standard error, will not be the last.
_FAR = 0.1
#: After one that promises less than this, the next will be the last.
_NEAR = 2e-5


class Stop(enum.IntEnum):
    """Why a search ended."""

    STATIONARY = 0
    STEP_LIMIT = 1
    STALLED = 2
    #: The objective was NaN at the start, or at too many later points.
    UNDEFINED = 3


class Evaluation(NamedTuple):
    """An objective near one point, on the scale of a negative log-likelihood."""

    value: Float[Any, "*batch"]
    gradient: Float[Any, "*batch k"]
    hessian: Float[Any, "*batch k k"]
    #: Anything else that the objective computed. It gets this back at its next call.
    aux: PyTree = None
    #: Whether the objective was computed to a few digits only. No search ends on such a point.
    inexact: Bool[Any, "*batch"] = None


#: Called with a point, the problem's own data, its earlier `aux`, and whether an inexact answer will do.
Objective = Callable[[Float[Any, "*batch k"], PyTree, PyTree, Bool[Any, "*batch"]], Evaluation]


class Minimum(NamedTuple):
    """The end of a search. It is a minimum only where `stop` is `Stop.STATIONARY`."""

    point: Float[Any, "*batch k"]
    evaluation: Evaluation
    #: A member of `Stop`.
    stop: Int[Any, "*batch"]
    #: The unknowns that head for infinity, where the objective levels off.
    drifting: Bool[Any, "*batch k"]


class NewtonState(NamedTuple):
    """The state of Newton's method between two evaluations."""

    point: Float[EitherArray, "*batch k"]
    evaluation: Evaluation
    #: Where a whole step leads, and the change that the gradient promises there.
    target: Float[EitherArray, "*batch k"]
    slope: Float[EitherArray, "*batch"]
    #: The share of that step to try next.
    fraction: Float[EitherArray, "*batch"]
    drifting: Bool[EitherArray, "*batch k"]
    evaluations: Int[EitherArray, "*batch"]
    #: The number of evaluations that were NaN.
    undefined: Int[EitherArray, "*batch"]


def tolerance(dtype: np.dtype) -> float:
    """The squared Newton decrement at convergence: a step of 1e-5 standard errors in float64."""
    return float(np.finfo(dtype).eps) ** 0.64


def sufficient_decrease(value: EitherArray, before: EitherArray, slope: EitherArray) -> Bool[EitherArray, "*batch"]:
    """Armijo's condition for a step that promised a change of `slope`, with an allowance for rounding."""
    noise = float(np.finfo(value.dtype).eps) ** 0.7 * abs(before) + 10 * tolerance(value.dtype)
    return value <= before + 1e-4 * slope + noise


def convexified(hessian: Float[EitherArray, "*batch k k"]) -> Float[Any, "*batch k k"]:
    """The Hessian with about the least ridge that makes it positive definite."""
    xp = namespace(hessian)
    unit = as_diagonal(unit_scale(hessian) ** -2)
    smallest_pivot = _smallest_pivot(hessian.dtype)
    if is_large(hessian):
        scale = unit_scale(hessian)
        least = np.linalg.eigvalsh(np.nan_to_num(hessian * outer(scale, scale), posinf=0, neginf=0))[..., :1, None]
        # This is the ridge at which the trials below would end.
        first = 1000 * smallest_pivot
        ridge = first * 8 ** np.ceil(np.log2(np.maximum(-least / first, 1)) / 3)
        return hessian + np.where(least > smallest_pivot, 0, 2 * ridge) * unit

    def try_larger_ridge(state: PyTree, args: PyTree) -> PyTree:
        """The next ridge, and whether it is still too small. A ridge of -1 means that none has been tried."""
        ridge = xp.where(state[0] < 0, 0, xp.maximum(8 * state[0], 1000 * smallest_pivot))
        hessian, unit = args
        pivots = eliminate(hessian + ridge[..., None, None] * unit, unit[..., :0])[1]
        return ridge, (pivots <= smallest_pivot * diagonal(unit)).any(-1)

    untried = xp.full(hessian.shape[:-2], -1, hessian.dtype)
    ridge, _ = while_loop(
        lambda state: state[1] & (state[0] < 1e12), try_larger_ridge, (untried, untried < 0), (hessian, unit)
    )
    return hessian + 2 * ridge[..., None, None] * unit


def _smallest_pivot(dtype: np.dtype) -> float:
    """The share of its diagonal entry that a pivot must exceed to count as positive."""
    return float(np.finfo(dtype).eps) ** 0.8


def newton_target(
    constraints: Constraints, point: Float[EitherArray, "*batch k"], evaluation: Evaluation
) -> Float[Any, "*batch k"]:
    """The feasible minimum of the quadratic model about `point`, made convex if it is not."""
    # Where a sum is at its limit, an unknown can leave 0 only at the cost of the others.
    cost = constraints.cost_of_sums(point, evaluation.gradient) if is_stepwise(point) else 0
    held = constraints.held(point, evaluation.gradient + cost)
    hessian = restricted(evaluation.hessian, ~held)
    if is_stepwise(point) and not is_large(hessian):
        # Usually the Hessian is positive definite as it stands, and one elimination serves for the test and the step.
        move, pivots = eliminate(hessian, np.where(held, 0, -evaluation.gradient)[..., None])
        if (pivots > _smallest_pivot(point.dtype) * unit_scale(hessian) ** -2).all():
            return minimise_quadratic(constraints, point, evaluation.gradient, hessian, held, move[..., 0])
    return minimise_quadratic(constraints, point, evaluation.gradient, convexified(hessian), held)


def _direct_target(
    constraints: Constraints, point: Float[EitherArray, " k"], evaluation: Evaluation
) -> tuple[Float[EitherArray, " k"], Float[EitherArray, ""]]:
    """The end of Newton's step, projected, and the slope, which is 0 only at a minimum. The work has no loop."""
    xp = namespace(point)
    held = constraints.held(point, evaluation.gradient)
    hessian = restricted(evaluation.hessian, ~held)
    move = unrolled_newton_step(hessian, xp.where(held, 0, evaluation.gradient), _smallest_pivot(point.dtype))
    return constraints.project(point + move, near=point), xp.vecdot(evaluation.gradient, move)


class Newton(NamedTuple):
    """The method as `init` and `step`. The objective appears once in a step, which keeps compilation short."""

    objective: Objective
    max_evaluations: int = 200
    max_undefined: int = 60
    #: For how many evaluations an inexact answer is close enough to serve for all steps but the last.
    close_steps: int = 0
    #: Whether a step has no loop. It then cannot follow a bound on a sum.
    direct: bool = False

    def init(self, start: Float[EitherArray, "*batch k"], aux: PyTree) -> NewtonState:
        """The state before any evaluation. The first step evaluates `start` itself."""
        xp = namespace(start)
        zeros = xp.zeros_like(start)
        zero = xp.zeros_like(start[..., 0])
        count = xp.zeros(start.shape[:-1], int)
        blank = Evaluation(zero, zeros, outer(zeros, zeros), aux, count > 0)
        return NewtonState(start, blank, start, zero, zero + 1, zeros > 0, count, count)

    def step(self, state: NewtonState, args: tuple[Constraints, PyTree]) -> NewtonState:
        """Evaluate one trial point, move there if it is better, and plan the next step."""
        xp = namespace(state.point)
        constraints, data = args
        before = state.evaluation
        move = state.target - state.point
        fraction = state.fraction[..., None]
        trial = xp.where(fraction == 1, state.target, state.point + fraction * move)
        is_first = state.evaluations == 0
        slope = state.fraction * state.slope
        far = xp.where(state.evaluations < self.close_steps, _NEAR, _FAR)
        tried = self.objective(trial, data, before.aux, is_first | (before.inexact & (slope < -far)))
        defined = ~xp.isnan(tried.value + tried.gradient.sum(-1) + tried.hessian.sum((-2, -1)))
        inexact = xp.zeros_like(is_first) if tried.inexact is None else tried.inexact
        # The first exact value has only an inexact one to be compared with.
        became_exact = before.inexact & ~inexact
        to_beat = before.value + became_exact + inexact * _FAR / 10
        accepted = is_first | (defined & sufficient_decrease(tried.value, to_beat, slope))
        tried = Evaluation(xp.where(defined, tried.value, np.nan), tried.gradient, tried.hessian, tried.aux, inexact)
        point, evaluation = select(accepted, (trial, tried), (state.point, before))

        if self.direct:
            target, slope = _direct_target(constraints, point, evaluation)
        else:
            target = newton_target(constraints, point, evaluation)
            slope = xp.vecdot(evaluation.gradient, target - point)
        # Near a true minimum steps shrink quadratically; towards infinity they keep their length.
        stride = xp.abs(target - point)
        keeps_length = (stride > 0.5 * xp.abs(move)) & (stride > 1e-3 * xp.abs(point))
        drifting = keeps_length & (~is_first & (slope < 0.05 * state.slope))[..., None]
        # What is defined only inexactly this near the minimum will not become exact by a shorter step.
        undefined = state.undefined + ~defined * (1 + became_exact * self.max_undefined)
        fraction = xp.where(accepted, 1, state.fraction / 4)
        return NewtonState(point, evaluation, target, slope, fraction, drifting, state.evaluations + 1, undefined)

    def _reasons_to_stop(self, state: NewtonState) -> list[Bool[EitherArray, "*batch"]]:
        """Whether the search is undefined, stationary and stalled."""
        evaluation = state.evaluation
        xp = namespace(evaluation.value)
        undefined = ~xp.isfinite(evaluation.value) | (state.undefined > self.max_undefined)
        stationary = (xp.abs(state.slope) < tolerance(evaluation.value.dtype)) & ~evaluation.inexact
        return [undefined, stationary, state.fraction < _SHORTEST_STEP]

    def unfinished(self, state: NewtonState) -> Bool[EitherArray, "*batch"]:
        """The problems that need another step."""
        undefined, stationary, stalled = self._reasons_to_stop(state)
        stopped = undefined | stationary | stalled | (state.evaluations >= self.max_evaluations)
        return (state.evaluations == 0) | ~stopped

    def minimise(
        self, start: Float[EitherArray, "*batch k"], constraints: Constraints, data: PyTree = None, aux: PyTree = None
    ) -> Minimum:
        """Search from `start`, made feasible. `data` and `aux` go to the objective."""
        state = self.init(constraints.project(start), aux)
        return self.conclude(while_loop(self.unfinished, self.step, state, (constraints, data)))

    def conclude(self, state: NewtonState) -> Minimum:
        """The result of a search that has stopped in this state."""
        xp = namespace(state.point)
        stop = first_true(
            self._reasons_to_stop(state), [Stop.UNDEFINED, Stop.STATIONARY, Stop.STALLED], Stop.STEP_LIMIT.value
        )
        # The last step is too short to need a check, and it doubles the digits.
        done = stop == Stop.STATIONARY
        evaluation = state.evaluation
        value = xp.where(evaluation.inexact, np.nan, evaluation.value + xp.where(done, state.slope / 2, 0))
        point = xp.where(done[..., None], state.target, state.point)
        return Minimum(point, evaluation._replace(value=value), stop, done[..., None] & state.drifting)
