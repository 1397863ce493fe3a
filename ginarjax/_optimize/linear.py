"""Small linear systems.

A library is called once for each matrix of a batch, which costs more than the arithmetic at these sizes.
Elimination in plain array operations vectorises over the batch, and its pivots say which unknown is at fault.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import SHORT_SUM


def negligible(dtype: jnp.dtype) -> float:
    """The pivot of a scaled matrix below which an unknown counts as a combination of the others."""
    return float(jnp.finfo(dtype).eps) ** 0.66


def congruent(matrix: Float[Array, "*stack n n"], basis: Float[Array, "n m"]) -> Float[Array, "*stack m m"]:
    """basis.T @ matrix @ basis."""
    if len(basis) > SHORT_SUM:
        return basis.T @ matrix @ basis
    half = (matrix[..., None] * basis).sum(-2)
    return (basis[:, :, None] * half[..., None, :]).sum(-3)


def eliminate(
    matrix: Float[Array, "n n"], right: Float[Array, "n m"], floor: float = 0.0, exchange: bool = False
) -> tuple[Float[Array, "n m"], Float[Array, " n"]]:
    """matrix^-1 right and the pivots, by Gauss-Jordan. An unknown whose pivot is at most `floor` gets 0.

    A matrix that is not symmetric needs rows exchanged.
    """
    index = jnp.arange(len(matrix))

    def sweep(table: Array, i: Array) -> tuple[Array, Array]:
        if exchange:
            best = jnp.argmax(jnp.where(index >= i, jnp.abs(table[:, i]), -1))
            table = table[jnp.where(index == i, best, jnp.where(index == best, i, index))]
        pivot = table[i, i]
        skipped = jnp.abs(pivot) <= floor
        row = table[i] * jnp.where(skipped, 0, 1 / jnp.where(skipped, 1, pivot))
        return jnp.where((index == i)[:, None], row, table - table[:, i, None] * row), pivot

    if len(matrix) == 0:
        return right, jnp.zeros(0)
    table, pivots = jax.lax.scan(sweep, jnp.concatenate([matrix, right], axis=1), index)
    return table[:, len(matrix) :], pivots


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    return eliminate(matrix, right[:, None])[0][:, 0]


def restricted(matrix: Float[Array, "n n"], free: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix on the free unknowns, and the identity on the others."""
    return jnp.where(free[:, None] & free, matrix, jnp.eye(len(free)))


def _reciprocal(size: Array) -> Array:
    return 1 / jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size, 1)


def unit_scale(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The factors that bring the diagonal to size 1."""
    return jnp.sqrt(_reciprocal(jnp.abs(jnp.diag(matrix))))


def inverse_on(
    matrix: Float[Array, "n n"], free: Bool[Array, " n"] | None = None
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A generalised inverse of a symmetric matrix on the free unknowns, 0 elsewhere, and the pivots.

    Each pivot is 1 - R^2 of its unknown on those before it.
    """
    free = jnp.ones(len(matrix), bool) if free is None else free
    matrix = restricted(matrix, free)
    scale = unit_scale(matrix)
    right = jnp.diag(jnp.where(free, scale, 0))
    inverse, pivots = eliminate(scale[:, None] * matrix * scale, right, negligible(matrix.dtype))
    return scale[:, None] * inverse, pivots


def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """The inverse of any square matrix, and the unknowns that it leaves undetermined."""
    columns = unit_scale(matrix)
    rows = _reciprocal(jnp.abs(matrix * columns).max(axis=1))
    floor = negligible(matrix.dtype)
    inverse, pivots = eliminate(rows[:, None] * matrix * columns, jnp.diag(rows), floor, exchange=True)
    return columns[:, None] * inverse, jnp.abs(pivots) <= floor
