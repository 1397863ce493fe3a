"""The likelihood of thinned sums for many series in NumPy, a cache's worth of rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.inversion.contour import Path
from ..._core.inversion.structured import RowDerivatives
from ..._core.numerics.arrays import take
from ..base.engine_types import Totals
from ..base.transitions import Transitions
from ..laws import stages
from ..laws.escalation import Escalation
from ..laws.quadrature_sums import Rule
from .parameterisation import Parameterisation, totals_of

#: The most rows that are worked on at once.
_ROWS_AT_ONCE = 2**12
#: The most derivatives that those rows have in all.
_DERIVATIVES_AT_ONCE = 2**23


class Part(NamedTuple):
    """Some rows of some series, with their results."""

    series: Int[np.ndarray, " chosen"] | slice
    rows: Transitions
    point: Parameterisation
    results: RowDerivatives
    #: The index of the rule that each series has reached on its shared contour.
    rule_index: Int[np.ndarray, " chosen"]


def part_by_part(
    parameterise: Callable[[np.ndarray, Transitions], Parameterisation],
    escalation: Escalation,
    theta: Float[np.ndarray, "series k"],
    rows: Transitions,
    inexact: Bool[np.ndarray, " series"],
    order: int,
    shared: tuple[Path, Rule] | None,
) -> Iterator[Part]:
    """All the rows through the stages, beginning with each series' `shared` contour unless that is None."""
    count, length = rows.x.shape
    first_rule = np.zeros(count, int) if shared is None else shared[1].rule_index
    at_once = min(_ROWS_AT_ONCE, max(_DERIVATIVES_AT_ONCE // (theta.shape[-1] + 2) ** order, 1))
    step = max(at_once // length, 1)
    for members in np.split(np.argsort(first_rule, kind="stable"), range(step, count, step)):
        index: slice | np.ndarray = slice(None) if len(members) == count else members
        for start in range(0, length, at_once):
            part = take(rows, (index, slice(start, start + at_once)))
            point = parameterise(theta[index], part)
            used = part.weight > 0
            wanted = stages.Rows(point.laws, part.x, used, inexact=np.broadcast_to(inexact[index, None], used.shape))
            if shared is None:
                results = point.laws.no_results(order)
                rule_index = first_rule[index]
            else:
                rule = shared[1]._replace(rule_index=first_rule[index], tolerance=shared[1].tolerance[index])
                results, rule_index = stages.on_shared_contour(wanted, take(shared[0], index), rule)
            yield Part(index, part, point, stages.retry_failed_rows(results, wanted, escalation, order), rule_index)


def summed(parts: Iterable[Part], theta: np.ndarray, order: int) -> tuple[Totals, Int[np.ndarray, " series"]]:
    """The totals of each series, with a value of NaN if any row has failed; and the index of its longest rule."""
    totals = Totals.zeros(theta, order)
    reached = np.zeros(len(theta), int)
    for series, rows, point, results, rule_index in parts:
        for total, term in zip(totals, totals_of(results, point, rows), strict=True):
            if total is not None:
                total[series] += term
        totals.value[series] += np.where(((rows.weight > 0) & ~results.ok).any(axis=1), np.nan, 0)
        reached[series] = np.maximum(reached[series], rule_index)
    return totals, reached
