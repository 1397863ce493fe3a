"""The likelihood within a compiled kernel for batches."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.numerics.drivers import EitherArray, namespace
from . import chain
from .engine_types import Attempted, Effort, Totals
from .transitions import Transitions

if TYPE_CHECKING:
    from .engine import Engine

#: The sizes that a kernel's transition matrix can have.
_MATRIX_SIZES = (12, 16, 24, 32, 48)
#: On an accelerator a spare node costs less than a row that fails, so it takes this many times more than are wanted.
_SPARE_SIZE = 1.3


class Attempts:
    """A kernel has fixed shapes, so it makes an `attempt` of a planned size at each row.

    Rows that fail get a larger attempt if that is worth it. Then they may get an `attempt_alone`, and those that are
    left go to `hard_rows`.
    """

    #: The length of a `plan`.
    plan_size = 0

    def __init__(self, engine: "Engine") -> None:
        self.engine = engine

    def summary(self, rows: Transitions) -> Transitions:
        """A row or two for each series, with all that `plan` needs to know of its rows."""
        largest = namespace(rows.x).maximum(rows.x, rows.lagged.max(-1, initial=0)) * (rows.weight > 0)
        return rows.typical()._replace(x=largest.max(-1, keepdims=True))

    def plan(
        self, theta: Float[EitherArray, "*batch k"], summary: Transitions, inexact: Bool[EitherArray, "*batch"]
    ) -> tuple[Float[Any, "*batch plan"], Float[Any, "*batch"]]:
        """The numbers that an attempt at each series needs, such as its contour, and the size that it wants."""
        return theta[..., :0], summary.x[..., 0] + 1

    def inexact_plan(self, plan: Float[EitherArray, "*batch plan"]) -> Float[Any, "*batch plan"]:
        """The same plan for an answer that need be right to a few digits only."""
        return plan

    def attempt_size_for(self, wanted: Float[np.ndarray, " series"], wide: bool = False) -> int:
        """The size of a first attempt at series that want these sizes. If `wide`, there will be no second attempt.

        By default it is the size of a transition matrix, or 1 where each row is evaluated apart.
        """
        fitting = np.searchsorted(_MATRIX_SIZES, np.quantile(wanted, 0.99 if wide else 0.7))
        has_matrix = fitting < len(_MATRIX_SIZES) and self.engine.is_chain and not self.engine.columns
        return _MATRIX_SIZES[fitting] if has_matrix else 1

    def size_on_accelerator(self, wanted: Float[np.ndarray, " series"]) -> int:
        """The size of an accelerator's only attempt. The rows of a sequence are always evaluated as they stand."""
        return 1 if self.engine.is_sequential else self.attempt_size_for(_SPARE_SIZE * wanted, wide=True)

    def sizes(self, size: int) -> Int[np.ndarray, " rules"]:
        """The sizes of the first attempt and of each larger one, in a kernel whose first has this `size`."""
        return np.array([size])

    def attempt(
        self, theta: Float[Array, " k"], rows: Transitions, plan: Float[Array, " plan"], effort: Effort
    ) -> Attempted:
        """One traced attempt at the rows of one series: the totals to second order, and the rows that failed."""
        if effort.size > 1:
            return chain.attempt_by_matrix(self.engine.layout, theta, rows, effort.size)
        totals, _ = self.engine.likelihood(theta, rows, 2, effort.rule_index, None)
        return Attempted(totals, rows.weight < 0, (rows.weight < 0).sum())

    def is_worth_retrying(
        self, wanting: np.ndarray, failed: np.ndarray, used: np.ndarray, size: int, then_alone: bool
    ) -> Bool[np.ndarray, " series"]:
        """Whether each series should have another attempt, of this size.

        The arrays count its rows: those that a larger attempt might certify, those that failed, and all in use.
        `then_alone` says whether the rows that are left will get an `attempt_alone`.
        """
        return wanting > 0

    @property
    def can_attempt_alone(self) -> bool:
        """Whether there is an `attempt_alone`."""
        return False

    def attempt_alone(self, theta: Float[Array, " k"], row: Transitions, inexact: Bool[Array, ""]) -> Attempted:
        """One traced attempt that is made to suit a single row."""
        raise NotImplementedError

    def hard_rows(
        self, theta: Float[np.ndarray, "rows k"], rows: Transitions, inexact: Bool[np.ndarray, " rows"]
    ) -> Totals:
        """The totals, to second order, of the rows that no attempt certified. Each is given as a series of its own."""
        return self.engine.likelihood(theta, rows, 2, 0 * inexact, inexact)[0]
