"""The log-probabilities of many thinned sums with their derivatives, by the stages that `Escalation` lays down.

Every likelihood of a thinned sum is computed here, under either driver. Stepwise, arrays have a first axis over the
series. Traced, they are those of one series, and the loops are JAX's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.inversion import contour
from ..._core.inversion.contour import Path
from ..._core.inversion.quadrature import gauss_legendre, rule_sequence
from ..._core.inversion.structured import RowDerivatives
from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray, is_stepwise, lax_while_loop, namespace
from ..._core.numerics.tracing import SHORT_SUM, tracing_few_points
from ...innovations._base import exact_below
from . import convolution, convolution_in_numpy, shared_rules
from .escalation import OWN_NODES, Escalation, Stage, has_one_hump
from .quadrature_sums import Rule, refine_quadrature
from .thinned_batch import ThinnedBatch

#: Traced, the rows on contours of their own are taken in tiles of about so many lags in all.
_LAGS_IN_A_TILE = 512
#: The most rows in such a tile.
_ROWS_IN_A_TILE = 32


class Rows(NamedTuple):
    """Some laws, the count of each, and which probability of it is wanted."""

    laws: ThinnedBatch
    x: Float[EitherArray, "*rows"]
    #: The rows that need an answer.
    used: Bool[EitherArray, "*rows"]
    #: None asks for P(X = x). Otherwise true asks for P(X > x), and false for P(X <= x).
    upper: Bool[EitherArray, "*rows"] | None = None
    #: The rows for which a few digits will do; None if there are none.
    inexact: Bool[EitherArray, "*rows"] | None = None

    def at(self, *index: Int[EitherArray, " chosen"]) -> "Rows":
        """The rows at this index, on one axis."""
        return Rows(self.laws.rows(*index), *take(self[1:], index))


def on_shared_contour(rows: Rows, path: Path, rule: Rule) -> tuple[RowDerivatives, Int[EitherArray, "*batch"]]:
    """Every row on its series' contour, by rules as long as repay their cost; and each series' last rule's index."""
    height = shared_rules.height_of(path)
    table_end = exact_below(rows.laws.innovation.kind)
    results, rule_index = refine_quadrature(
        rows.laws, rows.x, rows.used, path, height, rule, shared_rules.worth_more_nodes
    )
    return results if np.isinf(table_end) else results._replace(ok=results.ok & (rows.x < table_end)), rule_index


def on_own_contours(rows: Rows, order: int) -> RowDerivatives:
    """Each row on the contour through its own saddlepoint, by ever longer Gauss-Legendre rules."""
    laws = rows.laws
    x = rows.x
    constants = (laws, x) if is_stepwise(x) else jax.lax.stop_gradient((laws, x))
    path: contour.Contour | contour.TailContour
    with tracing_few_points():
        if rows.upper is None:
            path, height = contour.saddlepoint_contour(*constants)
        else:
            path, height = contour.tail_contour(*constants, rows.upper)
    inexact = np.zeros(x.shape, bool) if rows.inexact is None else rows.inexact
    # The shortest rule seldom gives every digit of a law that is not log-concave.
    first_rule: int | EitherArray = 0
    if not has_one_hump(laws):
        # Traced, all rows take the same rules.
        first_rule = 1 - (inexact if is_stepwise(x) else inexact[0])
    rules = rule_sequence(gauss_legendre, OWN_NODES, OWN_NODES[0])
    rule = Rule(rules, first_rule, shared_rules.tolerance(inexact), order)
    laws, x, used = take((laws, x, rows.used), (slice(None), None))
    results = take(refine_quadrature(laws, x, used, path, height, rule, lambda wanting, *_: wanting > 0)[0], (..., 0))
    if isinstance(path, contour.TailContour):
        results = results._replace(log_prob=results.log_prob - path.log_scale)
    return results


def _by_convolution(rows: Rows, order: int) -> RowDerivatives:
    """Each row by direct convolution. An upper tail is 1 less the lower, so it has absolute accuracy only."""
    xp = namespace(rows.x)
    cumulative = rows.upper is not None
    results = (convolution_in_numpy if xp is np else convolution).row_derivatives(rows.laws, rows.x, order, cumulative)
    excess = xp.maximum(results.log_prob, 0)
    log_prob = results.log_prob - (excess if xp is np else jax.lax.stop_gradient(excess))
    if not cumulative:
        return results._replace(log_prob=log_prob)
    log_upper = xp.where(log_prob < 0, xp.log(-xp.expm1(xp.where(log_prob < 0, log_prob, -1))), -np.inf)
    factor = xp.where(rows.upper, -xp.exp(xp.where(log_prob < 0, log_prob - log_upper, -np.inf)), 1)
    score, curvature = jax.tree.map(lambda part: factor * part, (results.score, results.curvature))
    return results._replace(log_prob=xp.where(rows.upper, log_upper, log_prob), score=score, curvature=curvature)


def retry_failed_rows(results: RowDerivatives, rows: Rows, escalation: Escalation, order: int) -> RowDerivatives:
    """Take the rows that are used and not `ok` through the stages that follow the shared contour."""
    tile = int(np.clip(_LAGS_IN_A_TILE // max(rows.laws.sizes.shape[-1], 1), 1, _ROWS_IN_A_TILE))
    for stage in escalation.later_stages(rows.laws):
        pending = rows.used & ~results.ok & escalation.within_reach(stage, rows.laws, rows.x)
        if stage is Stage.OWN_CONTOUR:
            results = _replace_rows(results, pending, rows, lambda chosen: on_own_contours(chosen, order), tile)
        else:
            results = _replace_rows(results, pending, rows, lambda chosen: _by_convolution(chosen, order), 1)
    return results


def _replace_rows(
    results: RowDerivatives,
    pending: Bool[EitherArray, "*rows"],
    rows: Rows,
    stage: Callable[[Rows], RowDerivatives],
    tile: int,
) -> RowDerivatives:
    """The results with those of a stage at the pending rows. Traced, a loop takes `tile` of them at a time."""
    if is_stepwise(pending):
        if pending.any():
            index = np.nonzero(pending)
            results.put((..., *index), stage(rows.at(*index)))
        return results

    count = len(pending)
    tile = min(tile, len(pending))
    place = _running_count(pending) - 1
    positions = jnp.arange(count, dtype=np.int32)
    queue = positions.at[jnp.where(pending, place, count)].set(positions, mode="drop")

    def replace_tile(state: tuple[Array, RowDerivatives]) -> tuple[Array, RowDerivatives]:
        start, results = state
        # The last tile is filled up with copies of its last row.
        chosen = rows.at(queue[jnp.minimum(start + np.arange(tile), place[-1])])
        # XLA would move what is the same in every tile out of the loop, and run it even if no row is pending.
        start, chosen = jax.lax.optimization_barrier((start, chosen))
        tile_results = stage(chosen)
        slot = jnp.clip(place - start, 0, tile - 1)
        inside = pending & (place >= start)
        return start + tile, jax.tree.map(
            lambda old, new: jnp.where(inside, new[..., slot], old), results, tile_results
        )

    return lax_while_loop(lambda state: state[0] <= place[-1], replace_tile, (jnp.int32(0), results))[1]


def _running_count(flags: Bool[EitherArray, " rows"]) -> Int[Array, " rows"]:
    """`cumsum` by two products of small matrices, which XLA compiles several times sooner."""
    side = math.isqrt(len(flags)) + 1
    square = jnp.pad(flags, (0, side**2 - len(flags))).reshape(side, side).astype(np.float32)
    within = square @ np.tri(side, dtype=np.float32).T
    before = np.tri(side, k=-1, dtype=np.float32) @ within[:, -1]
    return (within + before[:, None]).ravel()[: len(flags)].astype(np.int32)


def row_derivatives(rows: Rows, escalation: Escalation, order: int) -> RowDerivatives:
    """The rows of one series through all the stages. Those that are used must lie inside their laws' support.

    Stepwise, an adaptive rule begins on the rows' own contours, which need no plan.
    """
    laws = rows.laws
    x = rows.x
    shares = rows.upper is None and escalation.starts_on_shared_contour(laws.innovation.values.shape[-2] == 1)
    if escalation.inversion == "adaptive":
        shares &= not is_stepwise(x) and x.shape[-1] > 1
    if shares:
        constants = (laws, x, rows.used) if is_stepwise(x) else jax.lax.stop_gradient((laws, x, rows.used))
        members = sum(math.prod(family.values.shape[:-1]) for family in (laws.thinning, laws.innovation))
        with tracing_few_points():
            path, rule = shared_rules.for_rows(escalation, *constants, order)
        with tracing_few_points(members <= SHORT_SUM):
            results = on_shared_contour(rows, path, rule)[0]
    else:
        results = laws.no_results(order)
    return retry_failed_rows(results, rows, escalation, order)
