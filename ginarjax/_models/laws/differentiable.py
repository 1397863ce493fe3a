"""The probabilities of thinned sums as JAX functions, with derivatives of every order and in either mode.

The stages loop for as long as the rows need, and reverse mode cannot pass through such a loop. So the loops return
the derivatives, and a `custom_jvp` hands them to JAX. Its rule calls the same function one order higher.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.inversion import integral
from ..._core.numerics.autodiff import keeping_rules, value_and_jacobians
from ..._core.numerics.drivers import EitherArray, is_stepwise, namespace, to_front
from ..._core.numerics.tracing import with_standard_settings
from .escalation import Escalation
from .family_code import family_code
from .law import Quantity
from .stages import Rows, row_derivatives
from .thinned_batch import ThinnedBatch

#: The log-probability of each row, then its derivatives with an axis over the natural parameters for each order.
Derivatives = list[Float[Array, "... rows"]]


def log_probabilities(
    quantity: Quantity,
    laws: ThinnedBatch,
    x: Float[EitherArray, "*rows"],
    used: Bool[EitherArray, "*rows"],
    escalation: Escalation,
) -> Float[Any, "..."]:
    """Log P(X = x), or on a last axis log P(X <= x) and log P(X > x), for the rows of one series under either driver.

    An invalid row is NaN, and so is one that no stage can certify. Their derivatives are NaN too. An unused row is 0.
    """
    xp = namespace(x)
    smallest, largest = laws.support
    inner = xp.minimum(xp.maximum(xp.floor(x), smallest), largest)
    valid = laws.in_bounds() & ((laws.sizes >= 0) & (xp.floor(laws.sizes) == laws.sizes)).all(-1) & ~xp.isnan(x)
    outside = (x != inner) | xp.isinf(x) if quantity == "pmf" else (x < smallest) | (x >= largest) | xp.isinf(x)
    rows = Rows(laws, xp.where(valid & ~outside, inner, 0), used & valid & ~outside)
    # A product, unlike `where`, carries the NaN into the derivatives too.
    factor = xp.where(valid | ~used, 1, np.nan)
    if quantity == "pmf":
        return (_certified(rows, escalation) + xp.where(used & outside, -np.inf, 0)) * factor
    limits = xp.log(1.0 * xp.stack([x >= largest, x < largest], axis=-1))
    tails = xp.where(outside[..., None], limits, _log_tails(rows, escalation))
    return xp.where(used[..., None], tails, 0) * factor[..., None]


def _log_tails(rows: Rows, escalation: Escalation) -> Float[EitherArray, "*rows 2"]:
    """Log P(X <= x) and log P(X > x). The tail beyond x from the mean is computed, and the other is 1 less that."""
    xp = namespace(rows.x)
    laws = rows.laws
    if escalation.inversion == "fixed":
        tails, ok = integral.paper_log_tails(laws, rows.x, escalation.fixed_nodes)
        return tails * xp.where(ok | ~rows.used, 1, np.nan)[..., None]
    counting, innovation, radius = (laws if is_stepwise(rows.x) else jax.lax.stop_gradient(laws)).untilted()
    upper = (rows.x + 1 > (laws.sizes * counting[0]).sum(-1) + innovation[0]) & (radius > 1)
    tail = _certified(rows._replace(upper=upper), escalation)
    rest = xp.where(tail >= 0, -np.inf, xp.log1p(-xp.exp(xp.where(tail >= 0, -1, tail))))
    return xp.stack([xp.where(upper, rest, tail), xp.where(upper, tail, rest)], axis=-1)


def _certified(rows: Rows, escalation: Escalation) -> Float[EitherArray, "*rows"]:
    """The log-probabilities that the rows ask for: NaN where no stage certifies one, and 0 where none is needed."""
    if is_stepwise(rows.x):
        return _by_stages(escalation, 0, rows)[0]
    return _differentiable(escalation, 0, rows)[0]


def _by_stages(escalation: Escalation, order: int, rows: Rows) -> Derivatives:
    """The log-probabilities and their derivatives, to the second order at most."""
    xp = namespace(rows.x)
    results = row_derivatives(rows, escalation, order)
    derivatives = [results.log_prob, results.score][: order + 1]
    if order > 1:
        derivatives.append(results.curvature.matrix() - results.score[:, None] * results.score)
    return [xp.where(rows.used, xp.where(results.ok, derivative, np.nan), 0) for derivative in derivatives]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _jitted(_code: tuple[str, str], escalation: Escalation, order: int, rows: Rows) -> Derivatives:
    """`_by_stages`, with a trace for each version of the user's code in the two families."""
    return _by_stages(escalation, order, rows)


def _traced_once(escalation: Escalation, order: int, rows: Rows) -> Derivatives:
    """`_by_stages` under `jit`, with one trace for a function and for the rule of its derivative."""
    # JAX names the mesh, even an empty one, while it runs the rule of a derivative, and would trace anew for that.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        code = (family_code(rows.laws.thinning.structure), family_code(rows.laws.innovation.structure))
        return _jitted(code, escalation, order, rows)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(escalation: Escalation, order: int, rows: Rows) -> Derivatives:
    """The log-probabilities and their derivatives to any order. Past the second they come by forward autodiff."""
    if order <= 2:
        # A value is nearly always traced on the way to its gradient, so the two share one trace.
        return _traced_once(escalation, max(order, 1), rows)[: order + 1]

    def second(shift: Float[Array, " natural"]) -> Array:
        """The Hessians at shifted parameters. The rows are independent, so one shift serves them all."""
        return _traced_once(escalation, 2, rows._replace(laws=rows.laws.shifted(shift)))[2]

    higher = value_and_jacobians(second, jnp.zeros(rows.laws.parameters, rows.x.dtype), order - 2)[1:]
    return [*_traced_once(escalation, 2, rows), *(jnp.moveaxis(derivative, 2, -1) for derivative in higher)]


@_differentiable.defjvp
@with_standard_settings
def _one_order_higher(
    escalation: Escalation, order: int, primals: tuple[Rows], tangents: tuple[Rows]
) -> tuple[Derivatives, Derivatives]:
    """The rule for the derivative of `_differentiable`: the next order, times the parameters' tangents."""
    derivatives = keeping_rules(partial(_differentiable, escalation, order + 1))(primals[0])
    thinning, innovation, _ = tangents[0].laws
    moves = [to_front(thinning.values.mT.reshape(len(thinning.values), -1)), to_front(innovation.values)]

    def along(derivative: Array, move: Float[Array, "parameters rows"]) -> Array:
        """The change in a derivative. Where the rows share the move, that is a product of matrices."""
        if move.shape[1] == 1:
            return jnp.tensordot(move[:, 0], derivative, 1)
        return jnp.einsum("a...r,ar->...r", derivative, move)

    split = len(moves[0])
    changes = [along(higher[:split], moves[0]) + along(higher[split:], moves[1]) for higher in derivatives[1:]]
    return derivatives[:-1], changes
