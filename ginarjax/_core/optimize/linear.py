"""Small linear systems.

A library is called once for each matrix of a batch, which costs more than the arithmetic at these sizes.
Elimination in plain array operations vectorises over the batch, and its pivots say which unknown is at fault.
"""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..numerics.drivers import EitherArray, diagonal, is_stepwise, namespace, outer, scan
from ..numerics.tracing import SHORT_SUM

#: From this size on, LAPACK solves a system sooner than an elimination over the whole batch does.
_LARGE = 16


def is_large(matrix: Float[EitherArray, "*batch n n"]) -> bool:
    """Whether these are NumPy's matrices, and large enough to repay a call of LAPACK for each."""
    return is_stepwise(matrix) and matrix.shape[-1] >= _LARGE


def negligible_pivot(dtype: np.dtype) -> float:
    """The pivot of a scaled matrix below which an unknown counts as a combination of the others."""
    return float(np.finfo(dtype).eps) ** 0.66


def congruent(
    matrix: Float[EitherArray, "*batch n n"], basis: Float[EitherArray, "*batch n m"]
) -> Float[Any, "*batch m m"]:
    """basis.T @ matrix @ basis."""
    if is_stepwise(matrix) or basis.shape[-2] > SHORT_SUM:
        return basis.mT @ matrix @ basis
    half = (matrix[..., None] * basis).sum(-2)
    return (basis[:, :, None] * half[..., None, :]).sum(-3)


def eliminate(
    matrix: Float[EitherArray, "*batch n n"],
    right: Float[EitherArray, "*batch n m"],
    floor: float = 0.0,
    exchange: bool = False,
) -> tuple[Float[EitherArray, "*batch n m"], Float[EitherArray, "*batch n"]]:
    """matrix^-1 right and the pivots, by Gauss-Jordan. An unknown whose pivot is at most `floor` gets 0.

    A matrix that is not symmetric needs rows exchanged.
    """
    xp = namespace(matrix)
    size = matrix.shape[-1]
    index = xp.arange(size)

    def sweep(table: EitherArray, i: int) -> tuple[EitherArray, EitherArray]:
        if exchange:
            best = xp.argmax(xp.where(index >= i, xp.abs(table[..., i]), -1), axis=-1)[..., None]
            order = xp.where(index == i, best, xp.where(index == best, i, index))
            table = xp.take_along_axis(table, order[..., None], axis=-2)
        # In NumPy a view of the pivot would keep every sweep's table in memory.
        pivot = table[..., i, i].copy()
        row = table[..., i, None, :] * (1 / xp.where(xp.abs(pivot) <= floor, np.inf, pivot))[..., None, None]
        return xp.where((index == i)[:, None], row, table - table[..., i, None] * row), pivot

    if size == 0:
        return right, diagonal(matrix)
    table = xp.concatenate([matrix, right], axis=-1)
    if is_stepwise(table) and len(table) > table.shape[-1]:
        # NumPy's inner loops then run over the many problems, and not over a short row.
        table = np.asfortranarray(table)
    table, pivots = scan(sweep, table, size)
    return table[..., size:], xp.moveaxis(pivots, 0, -1) if pivots.ndim > 2 else pivots.T


def solve(matrix: Float[EitherArray, "*batch n n"], right: Float[EitherArray, "*batch n"]) -> Float[Any, "*batch n"]:
    """matrix^-1 right, for a symmetric matrix. An unknown with a pivot of 0 gets 0."""
    if is_large(matrix):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrix, right[..., None])[..., 0]
    return eliminate(matrix, right[..., None])[0][..., 0]


def unrolled_newton_step(
    hessian: Float[EitherArray, "n n"], gradient: Float[EitherArray, " n"], floor: float
) -> Float[Any, " n"]:
    """-hessian^-1 gradient for one problem, by an elimination that is written out and has no loop.

    Each pivot is made positive, and at least `floor` times its diagonal entry.
    """
    xp = namespace(gradient)
    size = len(gradient)
    tiny = np.finfo(gradient.dtype).tiny
    # Number by number, which an accelerator runs as one loop over the problems.
    rows = [[*(hessian[i, j] for j in range(size)), -gradient[i]] for i in range(size)]
    for i, row in enumerate(rows):
        row[i] = 1 / xp.maximum(abs(row[i]), floor * abs(hessian[i, i]) + tiny)
        for j, below in enumerate(rows[i + 1 :], i + 1):
            below[j:] = [entry - row[j] * row[i] * above for entry, above in zip(below[j:], row[j:], strict=True)]
    move: list[EitherArray] = []
    for i, row in reversed(list(enumerate(rows))):
        move.insert(0, row[i] * (row[-1] - sum(a * b for a, b in zip(row[i + 1 :], move, strict=False))))
    return sum(xp.where(np.arange(size) == i, entry, 0) for i, entry in enumerate(move))


def restricted(
    matrix: Float[EitherArray, "*batch n n"], free: Bool[EitherArray, "*batch n"]
) -> Float[Any, "*batch n n"]:
    """The matrix on the free unknowns, and the identity on the others."""
    xp = namespace(matrix)
    return xp.where(free[..., None] & free[..., None, :], matrix, xp.eye(free.shape[-1]))


def as_diagonal(vector: Float[EitherArray, "*batch n"]) -> Float[EitherArray, "*batch n n"]:
    """The diagonal matrix of each vector."""
    xp = namespace(vector)
    return xp.where(xp.eye(vector.shape[-1], dtype=bool), vector[..., None], 0)


def _safe_reciprocal(size: EitherArray) -> EitherArray:
    """1 / size, or 1 where the size is too small to divide by."""
    return 1 / namespace(size).where(size > np.finfo(size.dtype).tiny ** 0.5, size, 1)


def unit_scale(matrix: Float[EitherArray, "*batch n n"]) -> Float[Any, "*batch n"]:
    """The factors that bring the diagonal to size 1."""
    xp = namespace(matrix)
    return xp.sqrt(_safe_reciprocal(xp.abs(diagonal(matrix))))


def inverse_on(
    matrix: Float[EitherArray, "*batch n n"], free: Bool[EitherArray, "*batch n"] | None = None
) -> tuple[Float[Any, "*batch n n"], Float[Any, "*batch n"]]:
    """A generalised inverse of a symmetric matrix on the free unknowns, 0 elsewhere, and the pivots.

    Each pivot is 1 - R^2 of its unknown on those before it.
    """
    matrix = matrix if free is None else restricted(matrix, free)
    scale = unit_scale(matrix)
    right = as_diagonal(scale if free is None else scale * free)
    inverse, pivots = eliminate(matrix * outer(scale, scale), right, negligible_pivot(matrix.dtype))
    return scale[..., None] * inverse, pivots


def invert(
    matrix: Float[EitherArray, "*batch n n"],
) -> tuple[Float[Any, "*batch n n"], Bool[Any, "*batch n"]]:
    """The inverse of any square matrix, and the unknowns that it leaves undetermined."""
    xp = namespace(matrix)
    columns = unit_scale(matrix)
    rows = _safe_reciprocal(xp.abs(matrix * columns[..., None, :]).max(axis=-1))
    floor = negligible_pivot(matrix.dtype)
    inverse, pivots = eliminate(matrix * outer(rows, columns), as_diagonal(rows), floor, exchange=True)
    return columns[..., None] * inverse, xp.abs(pivots) <= floor
