"""The likelihood of thinned sums within a compiled kernel for batches."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray
from ..base.attempts import Attempts
from ..base.engine_types import Attempted, Effort, Totals
from ..base.transitions import Transitions
from ..laws import shared_rules, stages
from ..laws.quadrature_sums import Rule, refine_quadrature
from . import stepwise
from .parameterisation import totals_of

if TYPE_CHECKING:
    from .engine import ThinnedEngine


class ContourAttempts(Attempts):
    """An attempt tries the shared contour, and its size is the number of nodes. A row alone gets its own contour."""

    engine: "ThinnedEngine"
    plan_size = 5

    def summary(self, rows: Transitions) -> Transitions:
        return (rows._replace(lagged=abs(rows.lagged)) if self.engine.escalation.two_sided else rows).summary()

    def attempt_size_for(self, wanted: Float[np.ndarray, " series"], wide: bool = False) -> int:
        return shared_rules.attempt_size_for(wanted, wide)

    def sizes(self, size: int) -> Int[np.ndarray, " rules"]:
        return shared_rules.rules_of(self.engine.escalation, size).sizes

    def plan(
        self, theta: Float[EitherArray, "*batch k"], summary: Transitions, inexact: Bool[EitherArray, "*batch"]
    ) -> tuple[Float[EitherArray, "*batch 5"], Float[EitherArray, "*batch"]]:
        typical = self.engine.parameterise(theta, summary).laws
        return shared_rules.plan_for(self.engine.escalation, typical, summary.x[..., 0], inexact)

    def inexact_plan(self, plan: Float[EitherArray, "*batch 5"]) -> Float[EitherArray, "*batch 5"]:
        return shared_rules.inexact_plan(plan)

    def attempt(self, theta: Array, rows: Transitions, plan: Array, effort: Effort) -> Attempted:
        # All rows and nodes go at once. A CPU calls this on short tiles, and an accelerator on whole series.
        rules = shared_rules.rules_of(self.engine.escalation, effort.size)
        rule = Rule(rules, effort.rule_index, plan[-1], 2, effort.single)
        path = shared_rules.path_of(self.engine.escalation, plan)
        point = self.engine.parameterise(theta, rows)
        used = rows.weight > 0
        laws = point.laws
        if len(laws.thinning.values) == 1:
            laws = laws._replace(innovation=take(laws.innovation, slice(effort.period or None)))
        results, _ = refine_quadrature(laws, rows.x, used, path, shared_rules.height_of(path), rule)
        totals = totals_of(results, point, rows._replace(weight=rows.weight.astype(results.score.dtype)))
        totals = jax.tree.map(lambda leaf: leaf.astype(rows.x.dtype), totals)
        return Attempted(totals, used & ~results.ok, jnp.sum(used & results.wants_nodes))

    def is_worth_retrying(
        self, wanting: np.ndarray, failed: np.ndarray, used: np.ndarray, size: int, then_alone: bool
    ) -> np.ndarray:
        return np.asarray(shared_rules.worth_more_nodes(wanting, failed, used, size, then_alone))

    @property
    def can_attempt_alone(self) -> bool:
        return self.engine.escalation.inversion == "adaptive" and not self.engine.escalation.convolves_early

    def attempt_alone(self, theta: Array, row: Transitions, inexact: Array) -> Attempted:
        point = self.engine.parameterise(theta, row)
        used = row.weight > 0
        results = stages.on_own_contours(stages.Rows(point.laws, row.x, used, inexact=inexact[None]), 2)
        return Attempted(totals_of(results, point, row), used & ~results.ok, jnp.zeros((), int))

    def hard_rows(self, theta: np.ndarray, rows: Transitions, inexact: np.ndarray) -> Totals:
        parts = stepwise.part_by_part(self.engine.parameterise, self.engine.escalation, theta, rows, inexact, 2, None)
        return stepwise.summed(parts, theta, 2)[0]
