"""The likelihood of a series that hides nothing but its gaps, at order 1 under binomial thinning.

A *leap* goes from one count that was seen to the next, across a gap. It needs no sum over the counts between them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.inversion.contour import Path, saddlepoint_contour
from ..._core.inversion.quadrature import gauss_legendre, half_circle
from ..._core.inversion.shared_contour import choose_contour
from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray
from ..._core.numerics.stopping import stop_if_asked
from ..base.engine_types import Totals
from ..base.inspection import changes_with_time
from ..base.transitions import Transitions
from ..laws.escalation import OWN_NODES
from ..laws.stack import Stack
from .forward import LEAST_LEVEL
from .leap_laws import LeapLaws, LeapRows, Moving
from .observations import LEVEL
from .tables import family_structures, natural_parameters

if TYPE_CHECKING:
    from .engine import HiddenEngine

#: The rows and steps of the laws that are worked on at once, times their nodes. They stay in the processor's cache.
_CELLS_AT_ONCE = 2**15
#: A rule is not tried if one law's steps have more nodes than this in all.
_MOST_POINTS = 2**19
#: The most second derivatives of natural parameters that are held at once.
_DERIVATIVES_AT_ONCE = 2**21
#: The sizes of the rules on a shared contour.
_SHARED_NODES = np.array([16, 24, 32, 48, 64, 96, 128, 192])
#: A rule holds this many times the nodes that a typical count needs.
_SPARE_NODES = 1.4
#: A shared contour leaves the unit circle only for at least this gain.
_LEAST_GAIN = 0.25


class Leaps(NamedTuple):
    """The distinct leaps of each series, padded with a weight of 0. Those of one law lie together."""

    #: The time of its last step; 0 if the parameters are constant in time.
    end: Int[np.ndarray, "series leaps"]
    steps: Int[np.ndarray, "series leaps"]
    #: The count that it starts from; -1 if it starts from a first count that is missing.
    before: Int[np.ndarray, "series leaps"]
    x: Int[np.ndarray, "series leaps"]
    weight: Int[np.ndarray, "series leaps"]


class Merged(NamedTuple):
    """The terms of the likelihood, with the equal ones as one. A search keeps them as its effort."""

    #: The transitions of one step.
    seen: Transitions
    #: The effort that those have needed so far.
    effort: Int[np.ndarray, " series"]
    leaps: Leaps

    @classmethod
    def of(cls, engine: "HiddenEngine", rows: Transitions) -> "Merged":
        """The terms for the scored counts of a sequence."""
        is_seen = engine.exactly_seen(rows)
        scored = rows.weight > 0
        follows_seen = np.pad(is_seen[:, :-1], ((0, 0), (1, 0)))
        series, end = np.nonzero(scored & ~follows_seen)
        latest = np.maximum.accumulate(np.where(is_seen, np.arange(is_seen.shape[1]), 0), axis=1)
        start = latest[series, end - 1]
        before = np.where(is_seen[series, start], rows.x[series, start], -1)
        keys = np.array([series, end * changes_with_time(engine.model), end - start, before, rows.x[series, end]], int)
        keys = keys[:, np.lexsort(keys[::-1])]
        first = _first_of_equal(keys)
        series = keys[0, first]
        place = np.arange(len(series)) - np.searchsorted(series, series)
        leaps = np.zeros((5, len(scored), place.max(initial=-1) + 1), int)
        leaps[:, series, place] = *keys[1:, first], np.diff(first, append=len(end))
        return cls(engine.seen_rows(rows, scored & follows_seen), np.zeros(len(scored), int), Leaps(*leaps))


def _first_of_equal(keys: Int[np.ndarray, "keys items"]) -> Int[np.ndarray, " distinct"]:
    """The positions of the items that differ from the one before. The first key is never negative."""
    return np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))


def leap_totals(
    engine: "HiddenEngine", theta: Float[np.ndarray, "series k"], rows: Transitions, leaps: Leaps
) -> Totals:
    """The totals of each series' leaps, to second order. The value is NaN if any of them fails its error check."""
    totals = Totals.zeros(theta, 2)
    for series, group in _groups(engine, theta, rows, leaps):
        path, nodes = choose_contour(
            group.laws.moments(), group.x.max(axis=1), _LEAST_GAIN, group.laws.continues_beyond_radius
        )
        sizes = _SHARED_NODES[np.searchsorted(_SHARED_NODES[:-1], _SPARE_NODES * nodes)]
        failed = group.weight > 0
        for size in np.unique(sizes).tolist():
            _add(totals, series, group, path, path.height, half_circle(size), failed, sizes == size)
        if failed.any():
            _add_on_own_contours(totals, series, group, failed)
    return totals


def _add_on_own_contours(
    totals: Totals, series: Int[np.ndarray, " laws"], group: LeapRows, wanted: Bool[np.ndarray, "laws rows"]
) -> None:
    """Add the wanted rows to the totals, each on the contour through its own saddlepoint, by ever longer rules."""
    law, row = np.nonzero(wanted)
    laws, carried, natural = take((group.laws, group.carried, group.natural), law)
    before, x, weight = take((group.before, group.x, group.weight), (law[:, None], row[:, None]))
    alone = LeapRows(laws._replace(before=before[:, 0]), carried, natural, before, x, weight)
    path, height = saddlepoint_contour(alone.laws, x[:, 0])
    failed = weight > 0
    for size in OWN_NODES:
        _add(totals, series[law], alone, path, height, gauss_legendre(size), failed, failed[:, 0])
    totals.value[series[law][failed[:, 0]]] = np.nan


def _add(
    totals: Totals,
    series: Int[np.ndarray, " laws"],
    group: LeapRows,
    path: Path,
    height: Float[EitherArray, " laws"],
    rule: Float[np.ndarray, "_ nodes"],
    failed: Bool[np.ndarray, "laws rows"],
    chosen: Bool[np.ndarray, " laws"],
) -> None:
    """Add to the totals those rows of the chosen laws that a rule certifies, and clear them in `failed`."""
    steps = group.laws.shares.shape[1]
    if steps * rule.shape[1] > _MOST_POINTS:
        return
    members = np.flatnonzero(chosen)
    at_once = max(_CELLS_AT_ONCE // (rule.shape[1] * (group.x.shape[1] + steps)), 1)
    for start in range(0, len(members), at_once):
        stop_if_asked()
        index = members[start : start + at_once]
        parts, ok = take(group, index).integrated(take(path, index), height[index], rule)
        failed[index] &= ~ok
        for whole, part in zip(totals, parts, strict=True):
            np.add.at(whole, series[index], part)


def _groups(
    engine: "HiddenEngine", theta: np.ndarray, rows: Transitions, leaps: Leaps
) -> Iterator[tuple[Int[np.ndarray, " laws"], LeapRows]]:
    """The laws of about one number of steps, with their rows; and the series of each law."""
    series, _ = np.nonzero(leaps.weight)
    end, steps, before, x, weight = take(leaps, leaps.weight > 0)
    first = _first_of_equal(np.array([series, end, steps, before < 0]))
    counts = np.diff(first, append=len(series))
    # Leaps whose steps round up to the same power of 2 go together. This is its exponent.
    classes = np.frexp(np.maximum(steps[first], 2) - 1)[1]
    structure = family_structures(engine.layout, rows.covariates.shape[-1])[1]
    for size_class in np.unique(classes).tolist():
        alike = np.flatnonzero(classes == size_class)
        at_once = max(_DERIVATIVES_AT_ONCE // (2**size_class * (structure.size + 1) * theta.shape[1] ** 2), 1)
        for members in np.split(alike, range(at_once, len(alike), at_once)):
            law, count = first[members], counts[members, None]
            carried, natural = _survival(engine, theta, rows, series[law], end[law], steps[law])
            # A law with fewer rows than the others repeats its last, with no weight.
            row = np.arange(count.max())
            index = law[:, None] + np.minimum(row, count - 1)
            weights = 1.0 * weight[index] * (row < count)
            level = np.maximum(rows.lagged[series[law], :1, LEVEL], LEAST_LEVEL)
            earlier = np.where(before[index] < 0, level, before[index])
            typical = np.average(earlier, 1, weights)
            innovations = Stack(structure, natural.value[..., 1:])
            laws = LeapLaws(typical, before[law] < 0, carried.value, natural.value[..., 0], innovations)
            yield series[law], LeapRows(laws, carried, natural, earlier, 1.0 * x[index], weights)


def _survival(
    engine: "HiddenEngine",
    theta: np.ndarray,
    rows: Transitions,
    series: Int[np.ndarray, " laws"],
    end: Int[np.ndarray, " laws"],
    steps: Int[np.ndarray, " laws"],
) -> tuple[Moving, Moving]:
    """The share of each law's earlier count that survives, and its steps' natural parameters, the latest first."""
    back = np.arange(steps.max())
    times = np.maximum(end[:, None] - np.minimum(back, steps[:, None] - 1), 0)
    length = rows.x.shape[1]
    distinct, which = np.unique(series[:, None] * length + times, return_inverse=True)
    owner, time = np.divmod(distinct, length)
    # A step's first parameter is its alpha, whose place is taken by the product of all the later alphas.
    natural = take(Moving(*natural_parameters(engine.layout, theta[owner], rows.covariates[owner, time])), which)
    share = jax.tree.map(np.zeros_like, take(natural, (slice(None), 0, 0)))
    share.value[:] = 1
    for step in back.tolist():
        is_inside = step < steps
        earlier = share.times(take(natural, (slice(None), step, 0)))
        for whole, part, product in zip(natural, share, earlier, strict=True):
            whole[:, step, 0] = (part.T * is_inside).T
            part[is_inside] = product[is_inside]
    return share, natural
