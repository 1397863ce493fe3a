"""The likelihood of one series whose state is never seen, and whose steps differ only by what was seen.

Each distinct observation then has one matrix, and a step is two small products. That is many times quicker than the
links of `recursion.py`, which take over wherever this does not apply.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.numerics.stopping import stop_if_asked
from ..base.engine_types import Totals
from .links import COUNT, STATE
from .observations import HIGH, LOW
from .recursion import Jets
from .runs import EDGE, WindowedSeries

#: The size of the largest matrix.
_MOST_STATES = 128
#: Below this probability of a step, a state that has underflowed might have mattered.
_LEAST_PROBABILITY = 1e-100


def totals_by_matrices(windowed: WindowedSeries, i: int) -> Totals | None:
    """The totals of series i, whose windows are updated too; None if it needs the general recursion."""
    weight = windowed.rows.weight[i]
    length = len(weight) - weight[::-1].argmax()
    moves = np.arange(length) >= windowed.engine.first_transition
    observations = np.column_stack([windowed.rows.lagged[i, :length][:, [LOW, HIGH]], moves])
    distinct, kinds = np.unique(observations, axis=0, return_inverse=True)
    natural = (windowed.tables.first[i], windowed.tables.second[i])
    size = int(windowed.windows[i, :, STATE, 1].max()) + 1
    while size <= _MOST_STATES:
        matrices = _step_matrices(windowed, i, distinct[:, :2].T, distinct[:, 2] > 0, size)
        if matrices is None:
            return None
        start = windowed.start_at(np.array([i]), np.arange(size)[:, None])
        start = start.exponentiated().map(lambda part: part[..., 0, :])
        whole = _sweep(start, matrices, kinds, *natural, weight[:length])
        if whole is None:
            return None
        totals, peaks = whole
        highest = np.flatnonzero(peaks * size > EDGE)[-1]
        if highest < size - 2:
            break
        size += size // 3
    else:
        return None
    windowed.windows[i, :, STATE, 1] = np.maximum(highest + 4, windowed.windows[i, :, STATE, 0] + 4)
    # The observations before the first scored one are only conditioned on, and so are taken off again.
    first_scored = weight.argmax()
    if not first_scored:
        return totals
    beginning = _sweep(start, matrices, kinds[:first_scored], *natural, weight[:first_scored])
    if beginning is None:
        return None
    return Totals(*(total - part for total, part in zip(totals, beginning[0], strict=True)))


def _step_matrices(
    windowed: WindowedSeries,
    i: int,
    observed: Float[np.ndarray, "2 kinds"],
    moves: Bool[np.ndarray, " kinds"],
    size: int,
) -> Jets | None:
    """The matrices [kinds, size, size] of series i for observations with these lowest and highest counts."""
    windows = np.zeros((2, 3, 2, len(moves)), int)
    windows[:, :COUNT, 1] = size - 1
    windows[:, COUNT] = np.minimum(observed, size + observed[0])
    rows = np.full((2, len(moves)), i)
    return windowed.engine.chain_class(windowed.tables, rows, windows, np.stack([observed] * 2)).matrices(moves)


def _sweep(
    start: Jets,
    matrices: Jets,
    kinds: Int[np.ndarray, " time"],
    jacobian: Float[np.ndarray, "natural k"],
    curvature: Float[np.ndarray, "natural k k"],
    scored: Float[np.ndarray, " time"],
) -> tuple[Totals, Float[np.ndarray, " states"]] | None:
    """The totals, and the largest probability that each state ever has; None if a step is too unlikely.

    `kinds` says which matrix each time takes. `jacobian` and `curvature` are the natural parameters' derivatives.
    """
    k, size = start.first.shape
    slopes = np.tensordot(jacobian, matrices.first, (0, 0))
    steps = list(matrices.value)
    step_slopes = list(slopes.transpose(1, 2, 0, 3).reshape(-1, size, k * size))

    # Line 0 of each time is the state's pmf, and the others are its derivatives. One product moves them all.
    forward = np.empty((len(kinds) + 1, 1 + k, size))
    forward[0, 0] = start.value
    forward[0, 1:] = start.first
    probabilities = []
    for now, after, kind in zip(forward, forward[1:], kinds.tolist(), strict=False):
        stop_if_asked()
        np.dot(now, steps[kind], out=after)
        after[1:] += np.dot(now[0], step_slopes[kind]).reshape(k, size)
        probabilities.append(np.add.reduce(after[0]))
        after /= probabilities[-1]
    if not min(probabilities) > _LEAST_PROBABILITY:
        return None

    backward = np.ones((len(kinds) + 1, size))
    reversed_steps = zip(backward[-2::-1], backward[:0:-1], kinds.tolist()[::-1], probabilities[::-1], strict=True)
    for before, after, kind, probability in reversed_steps:
        np.dot(steps[kind], after / probability, out=before)

    # The log-likelihood's derivative in each cell of each matrix, and the products of the scores of different times.
    cell_weights = np.empty(matrices.value.shape)
    across = np.zeros((k, k))
    later = backward[1:] / np.array(probabilities)[:, None]
    for kind in range(len(steps)):
        stop_if_asked()
        pairs = np.tensordot(forward[:-1][kinds == kind], later[kinds == kind], (0, 0))
        cell_weights[kind] = pairs[0]
        across += np.tensordot(pairs[1:], slopes[:, kind], ((1, 2), (1, 2)))
    first = np.tensordot(matrices.first, cell_weights, 3)
    second = np.tensordot(matrices.second, cell_weights, 3)
    gradients = forward[:, 1:].sum(axis=-1)
    hessian = jacobian.T @ second @ jacobian + np.tensordot(first, curvature, 1) + across + across.T
    hessian += start.second @ backward[0] - np.outer(gradients[-1], gradients[-1])
    scores = np.diff(gradients, axis=0) * scored[:, None]
    peaks = (forward[:, 0] * np.maximum(backward, 1)).max(axis=0)
    return Totals(np.log(probabilities).sum(), gradients[-1], hessian, scores.T @ scores), peaks
