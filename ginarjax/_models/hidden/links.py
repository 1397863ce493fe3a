"""The steps of GINAR and of INARMA as links of the recursion.

Each step has up to three variables, each on a *window* of values that follows its distribution. A method that gives a
link's jets takes, last, the `start` and the `count` of a span of the link's new values.
"""

import abc
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from .recursion import ChainLink, Jets, normalised
from .tables import LogPmfTable, Matrix, Tables

#: The slots of a step's variables: what is carried over, the state after it, and for INARMA the count.
CARRIED, STATE, COUNT = range(3)


def _by_difference(jets: Jets, drop: int) -> Jets:
    """Cells [keep, differences, runs] that depend only on new - drop, as a view [drop, keep, new, runs]."""

    def toeplitz(values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values)
        *axes, keep, differences, runs = values.shape
        *strides, by_keep, by_value, by_run = values.strides
        shape = (*axes, drop, keep, differences - drop + 1, runs)
        if not values.size:
            return np.empty(shape)
        return np.ndarray(shape, float, values, (drop - 1) * by_value, (*strides, -by_value, by_keep, by_value, by_run))

    return jets.map(toeplitz)


def _with_keep_axis(jets: Jets) -> Jets:
    """Cells [drop, new, runs] as [drop, 1, new, runs]."""
    return jets.map(lambda values: values[..., None, :, :])


def _without_keep_axis(jets: Jets) -> Jets:
    """Cells [drop, 1, new, runs] as [drop, new, runs]."""
    return jets.map(lambda values: values[..., 0, :, :])


class Chain(abc.ABC):
    """The links of some runs of one shape. Step 0 is the time before their first."""

    def __init__(
        self,
        tables: Tables,
        rows: Int[np.ndarray, "steps runs"],
        windows: Int[np.ndarray, "steps 3 2 runs"],
        observed: Float[np.ndarray, "steps 2 runs"],
    ) -> None:
        self._tables = tables
        #: Each step's row of the tables.
        self.rows = rows
        self.windows = windows
        #: The lowest and the highest count that each step's observation allows.
        self._observed = observed
        self._lowest = windows[:, :, 0]
        widths = windows[:, :, 1] - windows[:, :, 0] + 1
        #: By step and slot, the width of the widest run's window. The others are padded to it.
        self.widths: list[list[int]] = widths.max(axis=-1).tolist()
        self._is_padded = (np.ptp(widths, axis=-1) > 0).tolist()

    @abc.abstractmethod
    def links(
        self, lags: tuple[int, ...], past: Int[np.ndarray, "order runs"], first_is_seen: bool
    ) -> Iterator[ChainLink]:
        """All links in turn. `past` ends at step 0, and `first_is_seen` says that this step has an observation."""

    @abc.abstractmethod
    def matrices(self, moves: Bool[np.ndarray, " runs"]) -> Jets | None:
        """For runs of one step on one window from 0, that step as `Jets.exponentiated` [runs, states, states].

        It is None if the step has no simple matrix. A step without `moves` only weighs the state by its observation.
        """

    def values(self, step: int, slot: int) -> Int[np.ndarray, "width runs"]:
        """The values in a variable's window, padding included."""
        return self._lowest[step, slot] + np.arange(self.widths[step][slot])[:, None]

    def padding_mask(self, step: int, slot: int) -> Float[np.ndarray, "width runs"] | None:
        """Minus infinity at the `values` that are padding, and 0 at the others; None if there is no padding."""
        if not self._is_padded[step][slot]:
            return None
        return np.where(self.values(step, slot) > self.windows[step, slot, 1], -np.inf, 0)

    def _variables(self, step: int, *slots: int) -> tuple[tuple[int, int], ...]:
        """The `Link.variables` for these slots."""
        return tuple((slot, self.widths[step][slot]) for slot in slots)

    def _thinned(self, family: LogPmfTable, step: int, sizes: np.ndarray, start: int, count: int) -> Jets:
        """From counts of these sizes to the carried count, by thinning: [sizes, 1, count, runs]."""
        return _with_keep_axis(family.at(self.rows[step], sizes, self._lowest[step, CARRIED] + start, count))

    def _added(
        self, family: LogPmfTable, step: int, sizes: np.ndarray | None, slot: int, start: int, count: int
    ) -> Jets:
        """From the carried count to a slot's variable, by adding a draw of a family: [carried, sizes, count, runs]."""
        drop = self.widths[step][CARRIED]
        least = self._lowest[step, slot] - self._lowest[step, CARRIED] + start - drop + 1
        return _by_difference(family.at(self.rows[step], sizes, least, count + drop - 1), drop)

    def _starting_link(self) -> ChainLink:
        """A link that changes nothing, so that the recursion reports the state at step 0."""
        states = self.widths[0][STATE]
        jets = Jets(
            np.zeros((1, states, 1, self.rows.shape[1])), np.zeros((0, 1, 1, 1, 1)), np.zeros((0, 0, 1, 1, 1, 1))
        )
        return ChainLink(lambda *_: jets, (1, states, 1), True, 0, np.zeros(0, int), self._variables(0, STATE))


class GinarChain(Chain):
    """The state is the last `order` counts, the oldest first. Those before step 1 are known, but for the last.

    A step adds up the thinned counts, lag by lag, into the carried count, and then adds the innovation. Where the
    tables have a transition matrix, one link does both. A last link weighs the new count by what was reported of it.
    """

    def links(
        self, lags: tuple[int, ...], past: Int[np.ndarray, "order runs"], first_is_seen: bool
    ) -> Iterator[ChainLink]:
        innovation, *reporting = self._tables.families[len(lags) :]
        # The values of each count of the state.
        state = [*past[:-1, None], self.values(0, STATE)][: max(lags, default=0)]
        yield self._reporting_link(0) if reporting and first_is_seen else self._starting_link()
        largest = int((self._lowest[:, STATE].max(axis=1) + np.array(self.widths)[:, STATE]).max()) - 1
        matrix = self._tables.matrix(largest)
        for step in range(1, len(self.widths)):
            carried, new, _ = self.widths[step]
            completed = () if reporting else self._variables(step, STATE)
            if matrix is None:
                keep = math.prod(map(len, state[1:]))
                yield from self._thinning_links(step, lags, state, keep)
                jets = partial(self._added, innovation, step, None, STATE)
                yield ChainLink(jets, (carried, keep, new), False, step, innovation.places, completed)
            else:
                jets = partial(self._moved, matrix, step)
                yield ChainLink(jets, (len(state[0]), 1, new), True, step, matrix.places, completed)
            if reporting:
                yield self._reporting_link(step)
            state = [*state[1:], self.values(step, STATE)]

    def matrices(self, moves: np.ndarray) -> Jets | None:
        size = self.widths[1][STATE]
        if (matrix := self._tables.matrix(size - 1)) is None:
            return None
        moved = self._moved(matrix, 1, 0, size).map(lambda values: values[..., 0, :, :] * moves)
        moved = moved._replace(value=np.where(moves, moved.value, np.log(np.eye(size))[..., None]))
        return moved.times(self._reported(1).map(lambda values: values[..., 0, :])).exponentiated()

    def _thinning_links(
        self, step: int, lags: tuple[int, ...], state: list[np.ndarray], keep: int
    ) -> Iterator[ChainLink]:
        """A link for each lag. The oldest count leaves the state, and each other lag adds to the carried count."""
        order = max(lags, default=0)
        carried = self.widths[step][CARRIED]
        for lag in sorted(lags, reverse=True):
            family = self._tables.families[lags.index(lag)]
            completed = self._variables(step, CARRIED) if lag == min(lags) else ()
            if lag == order:
                jets = partial(self._thinned, family, step, state[0])
                yield ChainLink(jets, (len(state[0]), keep, carried), True, step, family.places, completed)
            else:
                inner = math.prod(map(len, state[order - lag + 1 :]))
                jets = partial(self._lag_added, family, step, state[-lag], inner, keep)
                yield ChainLink(jets, (carried, keep, carried), False, step, family.places, completed)

    def _reporting_link(self, step: int) -> ChainLink:
        shape = (1, self.widths[step][STATE], 1)
        places = self._tables.families[-1].places
        return ChainLink(lambda *_: self._reported(step), shape, True, step, places, self._variables(step, STATE))

    def _lag_added(
        self, family: LogPmfTable, step: int, sizes: np.ndarray, inner: int, keep: int, start: int, count: int
    ) -> Jets:
        """Add a kept count's thinned part to the carried count. The later counts have `inner` values together."""
        jets = self._added(family, step, sizes, CARRIED, start, count)
        if len(sizes) in (1, keep):
            return jets
        size_of_kept = np.arange(keep) // inner % len(sizes)
        return jets.map(lambda values: values[..., size_of_kept, :, :])

    def _moved(self, matrix: Matrix, step: int, start: int, count: int) -> Jets:
        """From the last count to the next, by the transition matrix: [before, 1, count, runs]."""
        before = self.values(step - 1, STATE)
        return _with_keep_axis(matrix.at(self.rows[step], before, self._lowest[step, STATE] + start, count))

    def _reported(self, step: int) -> Jets:
        """The probability of a step's observation at each true count: [1, true counts, 1, runs]."""
        sizes = self.values(step, STATE)
        low, high = self._observed[step]
        widest = max(int((np.minimum(high, sizes[-1]) - low).max()), 0) + 1
        counts = low.astype(int) + np.arange(widest)[:, None]
        jets = self._tables.families[-1].at(self.rows[step], sizes, counts[0], widest)
        if widest > 1:
            shares, value = normalised(np.where(counts <= high, jets.value, -np.inf).swapaxes(0, 1))
            summed = jets.map(lambda values: np.einsum("...xyr,yxr->...xr", values, shares)[..., None, :])
            jets = summed._replace(value=value[:, None])
        return jets.map(lambda values: values[..., None, :, :, :])


class InarmaChain(Chain):
    """The state is the pool, and what stays of it is carried over.

    One link goes from the pool to the count together with what stays, and another from those two to the next pool.
    """

    def links(
        self, lags: tuple[int, ...], past: Int[np.ndarray, "order runs"], first_is_seen: bool
    ) -> Iterator[ChainLink]:
        staying, innovation, joining = self._tables.families
        places = np.concatenate([staying.places, innovation.places])
        yield self._starting_link()
        for step, (carried, new, count) in enumerate(self.widths[1:], 1):
            shape = (self.widths[step - 1][STATE], 1, count * carried)
            yield ChainLink(
                partial(self._counted, step), shape, True, step, places, self._variables(step, COUNT, CARRIED)
            )
            shape = (count * carried, 1, new)
            yield ChainLink(
                partial(self._joined, step), shape, True, step, joining.places, self._variables(step, STATE)
            )

    def matrices(self, moves: np.ndarray) -> Jets | None:
        if self.widths[1][COUNT] > 1:
            return None
        size = self.widths[1][STATE]
        counted = _without_keep_axis(self._counted(1, 0, size)).exponentiated()
        joined = _without_keep_axis(self._joined(1, 0, size)).exponentiated()
        return counted.matrix_product(joined)

    def _counted(self, step: int, start: int, count: int) -> Jets:
        """From the pool to the pairs of the count and what stays: [pool, 1, count, runs]."""
        staying, innovation, _ = self._tables.families
        pool = self.values(step - 1, STATE)
        # The innovation is the count, plus what stays, less the pool.
        least = self._lowest[step, COUNT] + self._lowest[step, CARRIED] - pool[-1]
        if self.widths[step][COUNT] == 1:
            new = innovation.at(self.rows[step], None, least + start, count + len(pool) - 1)
            return self._thinned(staying, step, pool, start, count).times(_by_difference(new, len(pool)))
        width = self.widths[step][CARRIED]
        counts, stay = np.divmod(start + np.arange(count), width)
        new = innovation.at(self.rows[step], None, least, int((counts + stay).max()) + len(pool))
        stayed = self._thinned(staying, step, pool, 0, width).map(lambda values: values[..., stay, :])
        return stayed.times(_by_difference(new, len(pool)).map(lambda values: values[..., counts + stay, :]))

    def _joined(self, step: int, start: int, count: int) -> Jets:
        """From the pairs of the count and what stays to the next pool: [pairs, 1, count, runs]."""
        jets = self._added(self._tables.families[2], step, self.values(step, COUNT), STATE, start, count)
        drop = self.widths[step][COUNT] * self.widths[step][CARRIED]
        return jets.map(lambda values: values.swapaxes(-3, -4).reshape(*values.shape[:-4], drop, 1, *values.shape[-2:]))
