"""A series as the estimators see it: each count beside its lagged counts."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray, is_stepwise, namespace
from ..._core.numerics.tracing import SHORT_SUM


def lag_columns(lags: tuple[int, ...]) -> Int[np.ndarray, " lags"]:
    """Where each lag lies in a past whose first count is the latest."""
    return np.array(lags, dtype=int) - 1


def shifted(values: Any, lags: tuple[int, ...], hold_back: int) -> list[Any]:
    """The values at each time from `hold_back` on, then those at each lag. Time is the last axis, with zeros before."""
    if (short := max(lags, default=0) - hold_back) > 0:
        values = namespace(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(short, 0)])
        hold_back += short
    count = max(values.shape[-1] - hold_back, 0)
    return [values[..., hold_back - lag :][..., :count] for lag in (0, *lags)]


def usable(
    counts: Float[EitherArray, "*batch time"], lags: tuple[int, ...], hold_back: int
) -> Bool[Any, "*batch rows"]:
    """The transitions from `hold_back` on that touch no missing count."""
    xp = namespace(counts)
    missing = xp.isnan(counts)
    if xp is np or len(lags) <= SHORT_SUM:
        return ~reduce(xp.logical_or, shifted(missing, () if xp is np and not missing.any() else lags, hold_back))
    # JAX would trace a slice for each lag. A running count needs only two for each run of consecutive lags.
    chosen = {0, *lags}
    starts = tuple(lag for lag in sorted(chosen) if lag - 1 not in chosen)
    ends = tuple(lag + 1 for lag in sorted(chosen) if lag + 1 not in chosen)
    _, *so_far = shifted(jnp.cumsum(missing, axis=-1), starts + ends, hold_back)
    return sum(so_far[: len(starts)]) == sum(so_far[len(starts) :])


def weighted_sum(
    values: Float[EitherArray, "... rows"], weight: Float[EitherArray, "*batch rows"]
) -> Float[Any, "..."]:
    """The weighted sum over the rows."""
    return np.vecdot(values, weight) if is_stepwise(weight) else values @ weight


def cross(
    first: Float[EitherArray, "m *batch rows"],
    second: Float[EitherArray, "n *batch rows"],
    weight: Float[EitherArray, "*batch rows"],
) -> Float[Any, "*batch m n"]:
    """The weighted sum over the rows of outer products."""
    if is_stepwise(weight):
        return (first * weight).swapaxes(0, 1) @ second.transpose(1, 2, 0)
    if len(first) > SHORT_SUM:
        return (weight * first) @ second.T
    # XLA takes several times longer over so thin a product of matrices.
    return (first[:, None] * second) @ weight


class Transitions(NamedTuple):
    """Transitions, each with the number of times it counts. Rows of weight 0 must still hold valid counts."""

    x: Float[Any, "*batch rows"]
    lagged: Float[Any, "*batch rows lags"]
    covariates: Float[Any, "*batch rows columns"]
    weight: Float[Any, "*batch rows"]

    @classmethod
    def given(
        cls,
        lagged: Float[EitherArray, "*batch rows lags"],
        covariates: Float[EitherArray, "*batch rows columns"] | None = None,
    ) -> "Transitions":
        """Rows that have a past, and no count of their own yet."""
        zeros = namespace(lagged).zeros(lagged.shape[:-1], lagged.dtype)
        return cls(zeros, lagged, zeros[..., None][..., :0] if covariates is None else covariates, zeros + 1)

    def at(self, positions: Int[Array, " chosen"]) -> "Transitions":
        """Some rows of one series. Positions past the end get a weight of 0."""
        rows = take(self, jnp.minimum(positions, len(self.x) - 1))
        return rows._replace(weight=jnp.where(positions < len(self.x), rows.weight, 0))

    def sum(self, values: Float[EitherArray, "... rows"]) -> Float[Any, "..."]:
        """The weighted sum over the rows."""
        return weighted_sum(values, self.weight)

    def mean(self, values: Float[EitherArray, "... rows"]) -> Float[Any, "..."]:
        """The weighted mean over the rows."""
        return self.sum(values) / self.weight.sum(-1)

    def outer(self, values: Float[EitherArray, "m *batch rows"]) -> Float[Any, "*batch m m"]:
        """The weighted sum over the rows of the values' outer products with themselves."""
        return cross(values, values, self.weight)

    def typical(self) -> "Transitions":
        """One row of averages."""
        xp = namespace(self.x)
        share = self.weight / self.weight.sum(-1, keepdims=True)
        means = (xp.vecdot(values.mT, share[..., None, :]) for values in (self.lagged, self.covariates))
        return Transitions.given(*(values[..., None, :] for values in means))

    def summary(self) -> "Transitions":
        """A row of averages with the largest count. With covariates a second row has those of that count too."""
        xp = namespace(self.x)
        typical = self.typical()
        top = (self.x * (self.weight > 0)).argmax(-1, keepdims=True)
        typical = typical._replace(x=xp.take_along_axis(self.x, top, -1))
        if not self.covariates.size:
            return typical
        at_top = typical._replace(covariates=xp.take_along_axis(self.covariates, top[..., None], -2))
        return Transitions(*(xp.concatenate(pair, top.ndim - 1) for pair in zip(typical, at_top, strict=True)))


class Windows(NamedTuple):
    """A series whose transitions are put together only when they are needed, since each repeats all its lags."""

    #: The counts of the rows, after as many earlier ones as the longest lag. A missing count is 0.
    counts: Float[Array, " order+rows"]
    covariates: Float[Array, "rows columns"]
    #: 0 for a row that touches a missing count.
    weight: Float[Array, " rows"]

    def rows(self, lags: tuple[int, ...], positions: Int[Array, " chosen"]) -> Transitions:
        """The transitions at these positions. Those past the end get a weight of 0."""
        count = len(self.weight)
        counts = jax.lax.stop_gradient(self.counts)
        row = jnp.minimum(positions, count - 1)
        time = row + (len(counts) - count)
        weight = jnp.where(positions < count, self.weight[row], 0)
        lagged = counts.at[time[:, None] - np.array(lags, np.int32)].get(wrap_negative_indices=False)
        covariates = jnp.where(weight[:, None] > 0, self.covariates[row], 0)
        return Transitions(jnp.where(weight > 0, counts[time], 0), lagged, covariates, weight)


def known_past(
    past: Float[EitherArray, "*batch order"], lags: tuple[int, ...], steps: int
) -> Float[Any, "*batch steps lags"]:
    """For each future time and lag, the count if it is known already, and otherwise 0."""
    xp = namespace(past)
    back = lag_columns(lags) - np.arange(steps)[:, None]
    return xp.concatenate([past, xp.zeros((*past.shape[:-1], 1))], axis=-1)[..., np.where(back >= 0, back, -1)]


#: Equal transitions are merged if that leaves less than this share of them in a sample of the series.
_WORTH_MERGING = 0.9
#: About how many series that sample has.
_SAMPLE = 16


def transitions_of_series(
    counts: Float[np.ndarray, "series time"],
    covariates: Float[np.ndarray, "series time columns"],
    used: Bool[np.ndarray, "series rows"],
    lags: tuple[int, ...],
    hold_back: int,
    exog: int,
    merge: bool = True,
) -> tuple[Transitions, Int[np.ndarray, " series"]]:
    """The rows of each padded series, and how many precede the padding.

    The rows start at the time `hold_back`. The last `exog` covariates are the user's. With `merge`, equal rows are
    merged if that pays.
    """
    least = counts.min(initial=0)
    if np.isnan(least):
        counts = np.nan_to_num(counts)
        least = counts.min(initial=0)
    if least < 0:
        rows, filled = transitions_of_series(counts - least, covariates, used, lags, hold_back, exog, merge)
        return rows._replace(x=rows.x + least, lagged=rows.lagged + least), filled
    bits = max(int(counts.max(initial=0)).bit_length(), 1)
    if merge and not covariates.shape[-1] and bits * (len(lags) + 1) < 63:
        sample = slice(None, None, max(len(counts) // _SAMPLE, 1))
        rows, filled = _distinct_rows(counts[sample], used[sample], lags, hold_back, bits)
        if len(filled) == len(counts):
            return rows, filled
        if filled.sum() < _WORTH_MERGING * used[sample].sum():
            return _distinct_rows(counts, used, lags, hold_back, bits)
    x, *lagged = shifted(counts, lags, hold_back)
    # Each lag's counts lie together in memory, which NumPy's sums over the rows need to be quick.
    stacked = np.stack(lagged, axis=1).mT if lags else np.zeros((*x.shape, 0), np.float32)
    # An unused row may have missing or extreme covariates, so it borrows those of the first used one.
    covariates = covariates[:, hold_back:]
    kept = used[..., None] | (np.arange(covariates.shape[-1]) < covariates.shape[-1] - exog)
    covariates = np.where(kept, covariates, covariates[np.arange(len(used)), used.argmax(axis=1), None])
    return Transitions(x, stacked, covariates, used), used.shape[1] - used[:, ::-1].argmax(axis=1)


def _count_by_table(keys: np.ndarray, used: np.ndarray, cells: int) -> tuple[np.ndarray, ...]:
    """The distinct keys of one series after another, how often each occurs, and how many each series has."""
    table = np.empty((len(keys), cells), np.int32)
    all_used = used.all()
    # A few series at a time stay in the processor's cache.
    step = max(2**15 // keys.shape[1], 1)
    for start in range(0, len(keys), step):
        group = slice(start, start + step)
        places = keys[group] + cells * np.arange(len(keys[group]))[:, None]
        places = places.ravel() if all_used else places[used[group]]
        table[group] = np.bincount(places, minlength=table[group].size).reshape(-1, cells)
    occupied = np.flatnonzero(table > 0)
    return occupied & (cells - 1), table.ravel()[occupied], np.bincount(occupied // cells, minlength=len(keys))


def _count_by_sorting(keys: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same as `_count_by_table`, for keys of any size."""
    unused = np.iinfo(keys.dtype).max
    keys = np.sort(keys if used.all() else np.where(used, keys, unused), axis=1)
    starts_run = np.ones(keys.shape, bool)
    np.not_equal(keys[:, 1:], keys[:, :-1], out=starts_run[:, 1:])
    first = np.flatnonzero(starts_run)
    key = keys.ravel()[first]
    frequency = np.diff(first, append=keys.size)
    real = key != unused
    return key[real], frequency[real], np.bincount(first[real] // used.shape[1], minlength=len(keys))


def _distinct_rows(
    counts: np.ndarray, used: np.ndarray, lags: tuple[int, ...], hold_back: int, bits: int
) -> tuple[Transitions, np.ndarray]:
    """Each series' distinct rows, weighted by their frequency. A row is packed into one integer, `bits` a count."""
    dtype = np.int32 if bits * (len(lags) + 1) < 31 else np.int64
    *later, keys = shifted(counts.astype(dtype), lags, hold_back)
    for column in later[::-1]:
        keys = keys << bits
        keys |= column
    cells = 2 ** (bits * (len(lags) + 1))
    if cells <= 2 * keys.shape[1]:
        key, frequency, filled = _count_by_table(keys, used, cells)
    else:
        key, frequency, filled = _count_by_sorting(keys, used)
    slots = np.arange(filled.max()) < filled[:, None]
    packed = np.zeros(slots.shape, dtype)
    weight = np.zeros(slots.shape)
    packed[slots] = key
    weight[slots] = frequency
    windows = (packed[:, None] >> (bits * np.arange(len(lags) + 1, dtype=dtype))[:, None]) & (2**bits - 1)
    return Transitions(windows[:, 0], windows[:, 1:].mT, np.zeros((*slots.shape, 0)), weight), filled


def merge_equal_rows(rows: Transitions) -> Transitions:
    """One series' rows with the equal ones as one, found by a random projection. It serves only for a start."""
    table = np.nan_to_num(np.column_stack([rows.x[0], rows.lagged[0], rows.covariates[0]]))
    keys = (table * np.random.default_rng(0).random(table.shape[1])).sum(axis=1)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return take(rows, (slice(1), first))._replace(weight=np.bincount(which, rows.weight[0])[None])
