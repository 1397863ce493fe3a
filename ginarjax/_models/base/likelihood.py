"""The probabilities of a Markov process's transitions as differentiable JAX functions, row by row and in total."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, PyTree

from ..._core.numerics.arrays import map_blocks, take
from ..._core.numerics.tiles import differentiable_sum, rows_in_a_tile
from ..._core.numerics.tracing import with_standard_settings
from ..laws import differentiable
from ..laws.escalation import Escalation
from ..laws.law import Law, Quantity, log_probability
from ..laws.thinned_batch import ThinnedBatch
from ..laws.thinned_sum import ThinnedSum
from .registry import engine_of
from .transitions import Transitions, Windows
from .user_code import jit_following_code
from .varying import law_at

if TYPE_CHECKING:
    from .process import Process


#: From one row's lagged counts and covariates to the law of its count.
LawOf = Callable[[Array, Array], Law]


@with_standard_settings
@jit_following_code
def log_probabilities(
    model: "Process", escalation: Escalation, quantity: Quantity, rows: Transitions
) -> Float[Array, "rows ..."]:
    """A quantity for each row: 0 where its weight is, and NaN where it is invalid or cannot be certified."""
    if not len(rows.x):
        return jnp.zeros((0,) if quantity == "pmf" else (0, 2), rows.x.dtype)
    most = rows_in_a_tile(rows.lagged.shape[1], 1)
    return map_blocks(lambda tile: _of_tile(partial(law_at, model), escalation, quantity, tile), rows, block=most)


@with_standard_settings
@jit_following_code
def log_likelihood(model: "Process", escalation: Escalation, windows: Windows) -> Float[Array, ""]:
    """The weighted sum of the log-probabilities of the transitions."""
    # The traced law holds as its own arrays all that it reads, even what a user's function closes over.
    first = take(windows.rows(model.lags, jnp.arange(1)), 0)
    law_of = eqx.filter_closure_convert(lambda *row: law_at(model, *row), first.lagged, first.covariates)
    dynamic, static = eqx.partition((law_of, windows), eqx.is_array)
    static = jax.tree.map(_without_constants, static)
    arrays, structure = jax.tree.flatten(dynamic)
    lags = model.lags

    def of_tile(positions: Array, *arrays: Array) -> Array:
        law_of, windows = eqx.combine(jax.tree.unflatten(structure, arrays), static)
        rows = windows.rows(lags, positions)
        return jnp.sum(rows.weight * _of_tile(law_of, escalation, "pmf", rows))

    return differentiable_sum(of_tile, arrays, len(windows.weight), len(lags))


def _without_constants(leaf: object) -> object:
    """Newer versions of JAX keep a jaxpr's constants inside it too, where traced ones would outlive their trace."""
    return leaf.replace(constvars=leaf.constvars) if isinstance(leaf, Jaxpr) else leaf


def terms_of(model: "Process", rows: Transitions) -> Float[Array, " rows"]:
    """The terms of the log-likelihood, for the rows that `rows_of` gives."""
    engine = engine_of(model)
    if engine.is_sequential:
        return engine.sequence_log_probabilities(rows)
    return log_probabilities(model, engine.escalation, "pmf", rows)


def _of_tile(law_of: LawOf, escalation: Escalation, quantity: Quantity, rows: Transitions) -> Array:
    """`log_probabilities` for one tile of rows."""
    laws = jax.vmap(law_of)(rows.lagged, rows.covariates)
    used = rows.weight != 0
    if not isinstance(laws, ThinnedSum):
        values = jax.vmap(lambda law, x: log_probability(law, quantity, x))(laws, rows.x)
        return jnp.where(used, values.T, 0).T

    def shared_if_alike(name: str) -> PyTree:
        """One member of the family if it follows neither the past nor the covariates, and else one for each row."""
        try:
            family = jax.vmap(lambda *row: getattr(law_of(*row), name), out_axes=None)(rows.lagged, rows.covariates)
        except ValueError:
            return getattr(laws, name)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], family)

    batch = ThinnedBatch.of(shared_if_alike("thinning"), shared_if_alike("innovation"), laws.sizes)
    return differentiable.log_probabilities(quantity, batch, rows.x, used, escalation)
