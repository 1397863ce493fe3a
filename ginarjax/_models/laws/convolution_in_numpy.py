"""Direct convolution for many rows in NumPy, with the score and the Hessian carried along.

Autodiff gives the derivatives of each part's log pmf. Those of the sum's probability are their first and second
moments given the sum, which one pass over the parts accumulates.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.inversion.structured import Curvature, Jet, RowDerivatives, lower_triangle
from ..._core.numerics.arrays import bucket, take
from ..._core.numerics.drivers import EitherArray
from ...innovations._base import has_linear_pmf
from .convolution import at_closed_bounds, moved_inside
from .stack import Stack
from .thinned_batch import ThinnedBatch

#: Rows are convolved in groups whose largest array has about so many elements.
_ELEMENTS_AT_ONCE = 2**21


class _Table(NamedTuple):
    """A log pmf, and the pmf's first and second derivatives divided by it. A linear pmf leaves the second empty."""

    log: Float[np.ndarray, "members counts"]
    first: Float[np.ndarray, "members counts n"]
    second: Float[np.ndarray, "members counts n n"]


def _log_pmf(family: Any, size: Float[Array, " 1"], counts: int, sized: bool) -> Float[Array, "counts 1"]:
    """The log pmf at 0, 1, ...: if `sized`, of the sum of `size` counting variables, and else of an innovation."""
    k = np.arange(float(counts)) + 0 * size
    return (family.log_pmf(k, size[0]) if sized else family.log_pmf(k))[:, None]


def pmf_tables(
    stack: Stack, sizes: Float[EitherArray, "*members"] | None, counts: int, order: int = 0
) -> tuple[Jet, Int[np.ndarray, "*members"]]:
    """The log pmfs of the distinct members, as a jet [..., counts, distinct], and which of them each member is."""
    members = stack.values.shape[:-1] if sizes is None else sizes.shape
    keys = np.zeros((*members, stack.values.shape[-1] + 1))
    keys[..., :-1] = stack.values
    keys[..., -1] = 0 if sizes is None else sizes
    distinct, which = np.unique(keys.reshape(-1, keys.shape[-1]), axis=0, return_inverse=True)
    width = bucket(counts, 128, ratio=4)
    # Long tables and those of many parameters are worked out a few members at a time.
    tile = max(2**11 // (width * max(stack.structure.size // 2, 1) ** order), 1)
    static = (width, sizes is not None)
    jet = stack.with_values(distinct[:, :-1]).jet(_log_pmf, distinct[:, -1:], *static, order=order, tile=tile)
    return take(jet, (..., slice(counts), slice(None), 0)), which.reshape(members)


def _tables(stack: Stack, sizes: EitherArray | None, counts: int, order: int) -> tuple[_Table, np.ndarray]:
    """The tables of the distinct members, and which of them each member has."""
    order = min(order, 1) if has_linear_pmf(stack.kind) else order
    jet, which = pmf_tables(stack, sizes, counts, order)
    possible = jet.value > -np.inf
    first = np.where(possible, jet.first, 0) if order else np.zeros((0, *possible.shape))
    second = np.where(possible, jet.second, 0) + first * first[:, None] if order > 1 else first[:0, None][:, :0]
    return _Table(jet.value.T, np.ascontiguousarray(first.T), second.T), which


def _log_sums_and_shares(logs: Float[np.ndarray, "*totals counts"]) -> tuple[np.ndarray, np.ndarray]:
    """The log of each sum, and each term's share of it."""
    top = np.maximum(logs.max(-1, keepdims=True), np.finfo(float).min)
    terms = np.exp(logs - top)
    sums = terms.sum(-1, keepdims=True)
    return (top + np.log(sums))[..., 0], terms / np.where(sums > 0, sums, 1)


def _symmetric_blocks(earlier: np.ndarray, across: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The symmetric matrices with `earlier` and `later` on the diagonal, and `across` above it."""
    return np.concatenate([np.concatenate([earlier, across], -1), np.concatenate([across.mT, later], -1)], -2)


def _convolved(so_far: _Table, part: _Table, order: int) -> _Table:
    """The table of the sum of two independent parts. The second's parameters follow the first's."""
    rows, counts = so_far.log.shape
    gap = np.subtract.outer(np.arange(counts), np.arange(counts))
    log, weights = _log_sums_and_shares(np.where(gap >= 0, so_far.log[:, None] + part.log[:, gap], -np.inf))
    tilted = weights[..., None] * part.first[:, gap]
    first = np.concatenate([weights @ so_far.first, tilted.sum(2)], axis=-1)
    if order < 2:
        return _Table(log, first, so_far.second)
    earlier = (weights @ so_far.second.reshape(rows, counts, -1)).reshape(so_far.second.shape)
    later = (weights[..., None, None] * part.second[:, gap]).sum(2)
    return _Table(log, first, _symmetric_blocks(earlier, so_far.first[:, None].mT @ tilted, later))


def _with_innovation(
    thinned: _Table, innovation: _Table, which: np.ndarray, x: Int[EitherArray, " rows"], order: int
) -> list[np.ndarray]:
    """The entry at each row's count `x` of the convolution of its thinned past with its innovation."""
    rows, counts = thinned.log.shape
    gap = x[:, None] - np.arange(counts)
    thinned = take(thinned, (np.arange(rows)[:, None], np.maximum(gap, 0)))
    log, weights = _log_sums_and_shares(np.where(gap >= 0, thinned.log + innovation.log[which, :counts], -np.inf))
    scores = innovation.first[which if len(innovation.first) > 1 else slice(None), :counts]
    first = np.concatenate([np.vecmat(weights, thinned.first), (weights[:, None] @ scores)[:, 0]], axis=-1)
    if order < 2:
        return [log, first]
    earlier = np.einsum("rk,rkab->rab", weights, thinned.second)
    across = (thinned.first.mT * weights[:, None]) @ scores
    if not innovation.second.size:
        # The innovation's own block is 0, so only the matrix's rows for the thinning are kept.
        return [log, first, np.concatenate([earlier, across], -1)]
    later = np.empty((rows, *innovation.second.shape[2:]))
    for member in np.unique(which):
        later[which == member] = np.tensordot(weights[which == member], innovation.second[member, :counts], 1)
    return [log, first, _symmetric_blocks(earlier, across, later)]


def _convolve_rows(
    laws: ThinnedBatch, x: Int[EitherArray, " rows"], order: int, cumulative: bool = False
) -> list[np.ndarray]:
    """The log-probability of each row, then the probability's derivatives divided by it.

    The parameters run through one lag after another, and then through the innovation.
    """
    counts = int(x.max()) + 1
    lags = laws.sizes.shape[-1]
    innovations, innovation_of_row = _tables(laws.innovation, None, counts, order)
    if cumulative:
        innovations = innovations._replace(log=np.logaddexp.accumulate(innovations.log, axis=1))
    if lags:
        thinnings, thinning_of_lag = _tables(laws.thinning, laws.sizes, counts, order)
    else:
        point_mass_at_zero = np.log(1.0 * (np.arange(counts) == 0))[None]
        thinnings = _Table(point_mass_at_zero, np.zeros((1, counts, 0)), np.zeros((1, counts, 0, 0)))
        thinning_of_lag = np.zeros((len(x), 1), int)
    width = (lags * laws.thinning.structure.size) ** order + laws.innovation.structure.size
    # Rows of like counts go together, since a group's tables are as long as its largest count.
    largest_first = np.argsort(-x)
    groups = []
    done = 0
    while done < len(x):
        size = int(x[largest_first[done]]) + 1
        rows = largest_first[done : done + max(_ELEMENTS_AT_ONCE // (size * (width + 4 * size * (lags > 1))), 1)]
        thinned, *other_lags = (take(thinnings, (members, slice(size))) for members in thinning_of_lag[rows].T)
        for part in other_lags:
            thinned = _convolved(thinned, part, order)
        groups.append(_with_innovation(thinned, innovations, innovation_of_row[rows], x[rows], order))
        done += len(rows)
    return [np.concatenate(arrays)[np.argsort(largest_first)] for arrays in zip(*groups, strict=True)]


def row_derivatives(laws: ThinnedBatch, x: Float[EitherArray, " rows"], order: int, cumulative: bool) -> RowDerivatives:
    """Log P(X = x) with its derivatives to this order, or if `cumulative` log P(X <= x) with none.

    Each row has families of its own in `laws`. On a closed bound the derivatives are extrapolated from just inside it,
    where the terms' logarithms are smooth.
    """
    counts = x.astype(int)
    families = (laws.thinning, laws.innovation)
    if order and any(np.any(at_closed_bounds(stack)) for stack in families):
        moved = (laws.of_families(*(moved_inside(stack, steps) for stack in families)) for steps in (1, 2))
        near, far = (_convolve_rows(inside, counts, order)[1:] for inside in moved)
        log_prob = _convolve_rows(laws, counts, 0)[0]
        moments = [2 * a - b for a, b in zip(near, far, strict=True)]
    else:
        log_prob, *moments = _convolve_rows(laws, counts, order, cumulative)
    lags = laws.sizes.shape[-1]
    per_lag = laws.thinning.structure.size * (order > 0)
    finite = np.isfinite(log_prob)
    # The natural order takes each of the thinning's parameters for every lag.
    natural = np.r_[np.arange(lags * per_lag).reshape(lags, per_lag).T.ravel(), lags * per_lag : moments[0].shape[1]]
    curvature = None
    if order > 1:
        row, column = lower_triangle(len(natural))
        kept = np.flatnonzero(column < moments[1].shape[1])
        pairs = np.zeros((len(row), len(x)))
        pairs[kept] = np.where(finite, moments[1][:, natural[column[kept]], natural[row[kept]]].T, 0)
        curvature = Curvature(pairs, np.zeros((per_lag, per_lag, lags, len(x))))
    ok = ~np.isnan(log_prob)
    score = np.where(finite, moments[0][:, natural].T, 0)
    return RowDerivatives(np.where(ok, log_prob, 0), score, curvature, ok, np.zeros_like(ok))
