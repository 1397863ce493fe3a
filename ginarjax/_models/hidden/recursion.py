"""The forward and backward recursions over hidden states, in logarithms, for many runs at once and with derivatives.

A *link* takes the state from one set of hidden values to the next: it sums over the values that it `drop`s, `keep`s
some, and adds a `new` one. By Louis' identity the gradient is the mean of the links' scores given all the data, and the
Hessian the mean of their second derivatives plus the variance of their scores. The runs lie on the last axis.

The *natural* parameters are those of a step's families. They are functions of the model's k parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics.stopping import stop_if_asked

#: The cells of a link that are worked on at once.
CELLS_AT_ONCE = 2**20
#: The cells that the forward pass keeps for the backward one, which computes any others again.
_CELLS_KEPT = 2**23


class Jets(NamedTuple):
    """A log-probability, and the probability's first and second derivatives divided by the probability."""

    value: Float[np.ndarray, "*cells"]
    first: Float[np.ndarray, "n *cells"]
    second: Float[np.ndarray, "n n *cells"]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Jets":
        """Apply a function of the last axes to all three parts."""
        return Jets(function(self.value), function(self.first), function(self.second))

    def times(self, other: "Jets") -> "Jets":
        """The product of two probabilities that have no parameter in common. Those of `other` come last."""
        value = self.value + other.value
        split = len(self.first)
        first = np.empty((split + len(other.first), *value.shape))
        first[:split] = self.first
        first[split:] = other.first
        second = first[:, None] * first
        second[:split, :split] = self.second
        second[split:, split:] = other.second
        return Jets(value, first, second)

    def exponentiated(self) -> "Jets":
        """The probability itself and its own derivatives, with the last axis of the cells moved to their front."""
        value = np.exp(self.value)
        jets = Jets(value, self.first * value, self.second * value)
        return jets.map(lambda part: np.moveaxis(part, -1, -value.ndim).copy())

    def matrix_product(self, other: "Jets") -> "Jets":
        """The product of two `exponentiated` matrices that have no parameter in common."""
        split = len(self.first)
        size = split + len(other.first)
        value = self.value @ other.value
        first = np.empty((size, *value.shape))
        first[:split] = self.first @ other.value
        first[split:] = self.value @ other.first
        second = np.empty((size, size, *value.shape))
        second[:split, :split] = self.second @ other.value
        second[split:, split:] = self.value @ other.second
        second[:split, split:] = self.first[:, None] @ other.first
        second[split:, :split] = second[:split, split:].swapaxes(0, 1)
        return Jets(value, first, second)


class ChainLink(NamedTuple):
    """One factor of a step's probability."""

    #: Takes the first of a span of new values and their number, and returns the cells [drop, keep, span, runs].
    jets: Callable[[int, int], Jets]
    #: The numbers of values to drop, to keep and to add.
    shape: tuple[int, int, int]
    #: Whether the values to drop come first in the state; otherwise they come last.
    drops_first: bool
    #: The step that it belongs to.
    step: int
    #: The positions of its natural parameters among the step's.
    places: Int[np.ndarray, " n"]
    #: The slot and the width of each variable that it completes. They are the last axes of the state after it.
    variables: tuple[tuple[int, int], ...] = ()


class Sweep(NamedTuple):
    """The results of the recursions for some runs. Step 0 is the start."""

    #: The log-likelihood of the data up to each step. Only the last is right, unless the sweep was `filtered`.
    totals: Float[np.ndarray, "steps runs"]
    #: The gradients of the `totals`.
    gradients: Float[np.ndarray, "steps k runs"]
    #: The Hessian of the last total, but for the natural parameters' own curvature, which the `scores` weigh.
    hessian: Float[np.ndarray, "k k runs"]
    scores: Float[np.ndarray, "steps natural runs"]
    #: By step and slot, each variable's pmf [width, runs] given the data so far.
    filtered: dict[tuple[int, int], np.ndarray]
    #: The same given all the data.
    smoothed: dict[tuple[int, int], np.ndarray]
    #: The pmf of the last state.
    last: Float[np.ndarray, "states runs"]


#: A span of a link's new values, its jets, the probability of each dropped value given the rest, and the log state.
_Span = tuple[slice, Jets, np.ndarray, np.ndarray]


class _Passed(NamedTuple):
    """What the forward pass leaves of one link for the backward pass."""

    link: ChainLink
    #: The log state before the link, and its derivatives.
    logs: Float[np.ndarray, "drop keep runs"]
    slopes: Float[np.ndarray, "k drop keep runs"]
    #: Empty if there was no room to keep them.
    spans: list[_Span]


def normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The softmax over the first axis, written over `logs`, and the log of the sum. If that sum is 0, so are all."""
    top = np.maximum(logs.max(axis=0), -1e300)
    logs -= top
    total = np.exp(logs, out=logs).sum(axis=0)
    logs /= np.maximum(total, 1)
    return logs, top + np.log(total)


def forward_backward(
    start: Jets,
    links: Sequence[ChainLink],
    padding_mask: Callable[[int, int], np.ndarray | None],
    jacobian: Float[np.ndarray, "steps natural k runs"],
    filtered: bool,
) -> Sweep:
    """Run both recursions from the first state [states, runs]. If k is 0, no derivatives are taken.

    `padding_mask(step, slot)` is minus infinity at those of a variable's values that only fill a run's window up.
    With `filtered`, the results given the data so far are kept for every step.
    """
    steps, _, k, runs = jacobian.shape
    totals = np.zeros((steps, runs))
    gradients = np.zeros((steps, k, runs))
    filtered_pmfs: dict[tuple[int, int], np.ndarray] = {}
    passed = []
    room = _CELLS_KEPT
    logs, slopes, _ = start
    for link, next_link in zip(links, [*links[1:], None], strict=True):
        drop, keep, new = link.shape
        room -= drop * keep * new * runs
        before = _Passed(link, _arranged(logs, link), _arranged(slopes, link), [])
        passed.append(before)
        logs = np.empty((keep, new, runs))
        slopes = np.empty((k, keep, new, runs))
        for span in _spans(link, before.logs):
            values, jets, dropped, new_logs = span
            logs[:, values] = new_logs
            if k:
                score = np.einsum("ndcwr,dcwr->ncwr", jets.first, dropped)
                of_link = np.einsum("nkr,ncwr->kcwr", jacobian[link.step, link.places], score)
                slopes[:, :, values] = _averaged(before.slopes, dropped) + of_link
            if room > 0:
                before.spans.append(span)
        logs = logs.reshape(-1, runs)
        slopes = slopes.reshape(k, keep * new, runs)
        inner = 1
        for slot, width in link.variables[::-1]:
            if (mask := padding_mask(link.step, slot)) is not None:
                logs.reshape(-1, width, inner, runs)[...] += mask[:, None]
            inner *= width
        if next_link is None or (filtered and (link.variables or next_link.step > link.step)):
            pmf, totals[link.step] = normalised(logs.copy())
            gradients[link.step] = np.einsum("ksr,sr->kr", slopes, pmf)
            if filtered:
                filtered_pmfs.update(_marginals(pmf, link))
    second, scores, smoothed_pmfs = _backward(pmf, start, passed, jacobian)
    hessian = second - gradients[-1][:, None] * gradients[-1]
    return Sweep(totals, gradients, hessian, scores, filtered_pmfs, smoothed_pmfs, pmf)


def _backward(
    pmf: Float[np.ndarray, "states runs"], start: Jets, passed: list[_Passed], jacobian: np.ndarray
) -> tuple[Float[np.ndarray, "k k runs"], np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """From the last state's pmf: the likelihood's second derivatives over itself, the scores and the smoothed pmfs."""
    steps, natural, k, runs = jacobian.shape
    scores = np.zeros((steps, natural, runs))
    # The mean second derivatives within each step, and the mean products of its score with those of all before it.
    within = np.zeros((steps, natural, natural, runs))
    across = np.zeros((steps, natural, k, runs))
    smoothed: dict[tuple[int, int], np.ndarray] = {}
    while passed:
        stop_if_asked()
        link, logs, slopes, spans = passed.pop()
        smoothed.update(_marginals(pmf, link))
        after = pmf.reshape(*link.shape[1:], runs)
        pmf = np.zeros(logs.shape)
        for values, jets, joint, _ in spans or _spans(link, logs):
            joint *= after[:, values]
            pmf += joint.sum(axis=2)
            if k and len(link.places):
                score = np.einsum("ndcwr,dcwr->ndcr", jets.first, joint)
                scores[link.step, link.places] += score.sum(axis=(1, 2))
                across[link.step, link.places] += np.einsum("ndcr,kdcr->nkr", score, slopes)
                within[link.step, link.places[:, None], link.places] += np.einsum(
                    "nmdcwr,dcwr->nmr", jets.second, joint
                )
        pmf = (pmf if link.drops_first else pmf.swapaxes(0, 1)).reshape(-1, runs)
    half = np.einsum("tnkr,tnlr->klr", jacobian, across + np.einsum("tnmr,tmlr->tnlr", within, jacobian) / 2)
    return half + half.swapaxes(0, 1) + np.einsum("klsr,sr->klr", start.second, pmf), scores, smoothed


def _arranged(
    state: Float[np.ndarray, "*axes states runs"], link: ChainLink
) -> Float[np.ndarray, "*axes drop keep runs"]:
    """A view of the state with one axis for the values that the link drops, and one for those that it keeps."""
    drop, keep, _ = link.shape
    *axes, _, runs = state.shape
    if link.drops_first:
        return state.reshape(*axes, drop, keep, runs)
    return state.reshape(*axes, keep, drop, runs).swapaxes(-2, -3)


def _spans(link: ChainLink, logs: Float[np.ndarray, "drop keep runs"]) -> Iterator[_Span]:
    """Apply a link to the log state, for as many of its new values at a time as the processor's cache holds."""
    drop, keep, new = link.shape
    width = max(CELLS_AT_ONCE // (drop * keep * logs.shape[-1]), 1)
    for start in range(0, new, width):
        stop_if_asked()
        count = min(width, new - start)
        jets = link.jets(start, count)
        yield slice(start, start + count), jets, *normalised(logs[:, :, None] + jets.value)


def _averaged(
    slopes: Float[np.ndarray, "k drop keep runs"], dropped: Float[np.ndarray, "drop keep span runs"]
) -> Float[np.ndarray, "k keep span runs"]:
    """The mean of the slopes over the dropped values, which have the probabilities `dropped`."""
    if slopes.shape[-2:] == (1, 1):
        return (slopes[..., 0, 0] @ dropped[:, 0, :, 0])[:, None, :, None]
    return np.einsum("kdcr,dcwr->kcwr", slopes, dropped)


def _marginals(pmf: Float[np.ndarray, "states runs"], link: ChainLink) -> dict[tuple[int, int], np.ndarray]:
    """By step and slot, the pmf of each variable that a link completes, from that of the state after it."""
    pmf = pmf.reshape(-1, *(width for _, width in link.variables), pmf.shape[-1])
    axes = range(len(link.variables) + 1)
    return {
        (link.step, slot): pmf.sum(axis=tuple(axis for axis in axes if axis != kept))
        for kept, (slot, _) in enumerate(link.variables, 1)
    }
