"""The feasible set, and the minimum of a quadratic over it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..numerics.drivers import EitherArray, is_stepwise, namespace, while_loop
from .linear import restricted, solve

#: One step leaves at least this share of the distance to an open bound.
_APPROACH = 0.1
#: Above this, a sum is likely to end at its limit of 1.
_NEARLY_FULL = 0.99


def open_bound_margin(dtype: np.dtype) -> float:
    """How near an open bound an estimate may come."""
    return 1e-8 if dtype.itemsize == 8 else 1e-5


class Constraints(NamedTuple):
    """A box, with disjoint groups of non-negative unknowns that each sum to less than 1."""

    lower: Float[EitherArray, "*batch k"]
    upper: Float[EitherArray, "*batch k"]
    #: Which bounds are finite and may not be reached.
    open_lower: Bool[EitherArray, "*batch k"]
    open_upper: Bool[EitherArray, "*batch k"]
    #: For each group, 1 at its members and 0 elsewhere.
    groups: Float[EitherArray, "*batch groups k"]

    @classmethod
    def none(cls, point: Float[EitherArray, "*batch k"]) -> "Constraints":
        """No constraint on unknowns of this shape."""
        zeros = namespace(point).zeros_like(point)
        return cls(zeros - np.inf, zeros + np.inf, zeros > 0, zeros > 0, zeros[..., None, :][..., :0, :])

    def part(self, index: np.ndarray) -> "Constraints":
        """The constraints on some unknowns alone."""
        return Constraints(*(bound[..., index] for bound in self))

    def pin(self, values: Float[EitherArray, "*batch k"]) -> "Constraints":
        """For each problem, the constraints that also fix every unknown whose value is not NaN."""
        xp = namespace(values)
        free = xp.isnan(values)
        lower = xp.where(free, self.lower, values)
        upper = xp.where(free, self.upper, values)
        groups = self.groups + xp.zeros((*values.shape[:-1], 1, 1))
        return Constraints(lower, upper, self.open_lower & free, self.open_upper & free, groups)

    @property
    def pinned(self) -> Bool[EitherArray, "*batch k"]:
        """The unknowns that are fixed at one value."""
        return self.lower == self.upper

    def _group_sums(self, point: Float[EitherArray, "*batch k"]) -> Float[EitherArray, "*batch groups"]:
        return namespace(point).matvec(self.groups, point)

    def limits(self, near: Float[EitherArray, "*batch k"] | None = None) -> tuple[Any, Any, Any]:
        """The lowest and highest values, and the groups' highest sums.

        A step from `near` goes nine tenths of the way to an open bound at most: objectives blow up there.
        """
        xp = namespace(self.lower)
        gap = open_bound_margin(self.lower.dtype)
        below = above = spare = gap
        if near is not None:
            distances = (near - self.lower, self.upper - near, 1 - self._group_sums(near))
            below, above, spare = (xp.maximum(_APPROACH * distance, gap) for distance in distances)
        lower = xp.where(self.open_lower, self.lower + below, self.lower)
        return lower, xp.where(self.open_upper, self.upper - above, self.upper), 1 - spare

    def project(
        self, point: Float[EitherArray, "*batch k"], near: Float[EitherArray, "*batch k"] | None = None
    ) -> Float[Any, "*batch k"]:
        """A feasible point close by: clipped to the box, with each group shrunk until its sum fits."""
        xp = namespace(point)
        lower, upper, largest_sums = self.limits(near)
        point = xp.minimum(xp.maximum(point, lower), upper)
        movable = xp.where(self.groups > 0, (point - lower)[..., None, :], 0)
        excess = xp.maximum(self._group_sums(point) - largest_sums, 0)
        return point - xp.vecmat(xp.minimum(excess / xp.where(excess > 0, movable.sum(-1), 1), 1), movable)

    def held(
        self, point: Float[EitherArray, "*batch k"], gradient: Float[EitherArray, "*batch k"]
    ) -> Bool[Any, "*batch k"]:
        """The unknowns that descent presses against a bound."""
        lower, upper, _ = self.limits()
        return self.pinned | ((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0))

    def cost_of_sums(
        self, point: Float[EitherArray, "*batch k"], gradient: Float[EitherArray, "*batch k"]
    ) -> Float[np.ndarray, "*batch k"] | float:
        """In NumPy, an estimate of the limit's multiplier for each member of a group whose sum is nearly at it."""
        is_full = self._group_sums(point) > _NEARLY_FULL
        if not is_full.any():
            return 0.0
        movable = np.where(self.groups > 0, (point - self.lower)[..., None, :], 0)
        multipliers = -np.matvec(movable, gradient) / np.maximum(movable.sum(-1), np.finfo(point.dtype).tiny)
        return np.asarray(np.vecmat(np.where(is_full, np.maximum(multipliers, 0), 0), self.groups))

    def _touching(
        self, point: Float[EitherArray, "*batch k"]
    ) -> tuple[Bool[EitherArray, "*batch k"], Float[EitherArray, "*batch groups k"]]:
        """The unknowns on the box, and the members of the groups whose sum is at its limit."""
        lower, upper, largest_sums = self.limits()
        full = self._group_sums(point) >= largest_sums - open_bound_margin(point.dtype) / 10
        return (point <= lower) | (point >= upper), full[..., None] * self.groups

    def on_boundary(self, point: Float[EitherArray, "*batch k"]) -> Bool[EitherArray, "*batch k"]:
        """The unknowns that touch a bound, or belong to a group whose sum does."""
        on_box, full = self._touching(point)
        return on_box | (full.sum(-2) > 0)

    def face(self, point: Float[EitherArray, "*batch k"]) -> tuple[Bool[Any, "*batch k"], Float[Any, "*batch k k"]]:
        """The unknowns that can move without leaving the bounds touched, and in columns how all move with each.

        In a full group the largest member makes up for the others.
        """
        xp = namespace(point)
        size = point.shape[-1]
        on_box, full = self._touching(point)
        members = full * ~on_box[..., None, :]
        largest = members * (xp.arange(size) == xp.argmax(members * point[..., None, :], axis=-1, keepdims=True))
        return ~on_box & (largest.sum(-2) == 0), xp.eye(size) - largest.mT @ members

    def contains(self, point: Float[EitherArray, "*batch k"]) -> Bool[EitherArray, "*batch k"]:
        """For each unknown, whether it is finite and within its bounds, and its group's sum is below 1."""
        xp = namespace(point)
        above = xp.where(self.open_lower, point > self.lower, point >= self.lower)
        below = xp.where(self.open_upper, point < self.upper, point <= self.upper)
        return above & below & xp.isfinite(point) & (xp.vecmat(1.0 * (self._group_sums(point) >= 1), self.groups) == 0)


class _ActiveSet(NamedTuple):
    """The state of `minimise_quadratic`."""

    target: Float[EitherArray, "*batch k"]
    #: Marks the unknowns that may move, then the groups whose sum may not.
    working: Bool[EitherArray, "*batch k+groups"]
    #: Whether the last round changed `working`.
    changed: Bool[EitherArray, "*batch"]
    rounds: Int[EitherArray, "*batch"]


def minimise_quadratic(
    constraints: Constraints,
    point: Float[EitherArray, "*batch k"],
    gradient: Float[EitherArray, "*batch k"],
    hessian: Float[EitherArray, "*batch k k"],
    held: Bool[EitherArray, "*batch k"],
    newton_step: Float[EitherArray, "*batch k"] | None = None,
) -> Float[Any, "*batch k"]:
    """The feasible minimum of a convex quadratic about `point`, by a primal active-set method.

    `newton_step` leads to the minimum over the unknowns that are not `held`, if the caller knows it.
    """
    xp = namespace(point)
    size = point.shape[-1]
    groups = constraints.groups
    lower, upper, largest_sums = constraints.limits(point)
    if newton_step is not None and is_stepwise(point):
        target = point + newton_step
        if ((target >= lower) & (target <= upper)).all() and (xp.matvec(groups, target) <= largest_sums).all():
            return target
    no_multipliers = xp.zeros_like(largest_sums)
    border = xp.concatenate([groups, no_multipliers[..., None] * no_multipliers[..., None, :]], axis=-1)
    system = xp.concatenate([xp.concatenate([hessian, groups.mT], axis=-1), border], axis=-2)
    index = xp.arange(system.shape[-1])

    def improve(state: _ActiveSet, args: PyTree) -> _ActiveSet:
        target, working, _, rounds = state
        point, gradient, hessian, held, system, groups, lower, upper, largest_sums = args
        slope = gradient + xp.matvec(hessian, target - point)
        right = xp.where(working, xp.concatenate([-slope, 0 * largest_sums], axis=-1), 0)
        solution = solve(restricted(system, working), right)
        move = solution[..., :size]
        multipliers = solution[..., size:]

        # Move as far as the first constraint in the way, which then becomes active.
        ends = xp.where(move < 0, lower, upper)
        rising = xp.where(working[..., size:], 0, xp.maximum(xp.matvec(groups, move), 0))
        rates = xp.concatenate([move, rising], axis=-1)
        room = xp.concatenate([ends - target, largest_sums - xp.matvec(groups, target)], axis=-1)
        reach = xp.where(rates == 0, np.inf, xp.maximum(room / xp.where(rates == 0, 1, rates), 0))
        nearest = reach.min(-1, keepdims=True)
        hit = (nearest < 1) & (index == reach.argmin(-1, keepdims=True))
        target = xp.where(hit[..., :size], ends, target + xp.minimum(nearest, 1) * move)

        # After a whole move, release the constraint whose multiplier promises the most gain.
        residual = slope + xp.matvec(hessian, move) + xp.vecmat(multipliers, groups)
        inward = xp.where(working[..., :size] | held, 0, xp.where(target <= lower, -residual, residual))
        gain = xp.concatenate([inward, -multipliers], axis=-1)
        released = ~(nearest < 1) & (index == gain.argmax(-1, keepdims=True)) & (gain > 0)
        changed = hit | released
        return _ActiveSet(target, working ^ changed, changed.any(-1), rounds + 1)

    rounds = xp.zeros(point.shape[:-1], int)
    start = _ActiveSet(point, xp.concatenate([~held, no_multipliers > 0], axis=-1), rounds == 0, rounds)
    args = (point, gradient, hessian, held, system, groups, lower, upper, largest_sums)
    target = while_loop(lambda state: state.changed & (state.rounds < 3 * len(index)), improve, start, args).target
    return xp.minimum(xp.maximum(target, lower), upper)
