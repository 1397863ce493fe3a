"""What was seen of some series, as the rows of a sequence, and the rough statistics that starting values need."""

import numpy as np
from jaxtyping import Bool, Float

from ..._core.bounds import allowed_range
from ..._core.numerics.drivers import EitherArray, namespace
from ..base.transitions import Transitions, shifted

#: The columns of a row's `lagged`: the lowest and the highest value that its observation allows, the mean level of its
#: series, and 1 if the recursion reaches its time.
LOW, HIGH, LEVEL, REACHED = range(4)
#: With fewer transitions between informative counts than this, starting values use all transitions.
_FEWEST_INFORMATIVE = 8


def observed_rows(
    counts: Float[EitherArray, "*batch time"],
    bounds: Float[EitherArray, "*batch time"] | int,
    covariates: Float[EitherArray, "*batch time columns"],
    level: Float[EitherArray, "*batch"],
    scored: Bool[EitherArray, "*batch time"],
    reached: Bool[EitherArray, "*batch time"],
) -> Transitions:
    """A row for each time. A gap is NaN in `counts`, and `bounds` holds the codes of `bound_codes`."""
    xp = namespace(counts)
    x = xp.nan_to_num(counts)
    low, high = allowed_range(counts, bounds)
    columns = xp.broadcast_arrays(low, high, level[..., None], 1.0 * xp.asarray(reached))
    return Transitions(x, xp.stack(columns, axis=-1), covariates, 1.0 * scored)


def nearest_known(rows: Transitions) -> tuple[Float[np.ndarray, "series time"], Float[np.ndarray, "series time"]]:
    """For each time, the nearest informative count at or before it, and the nearest at or after it.

    A range counts as its middle, and a lower bound as itself. Where there is no such count, the series' level serves.
    """
    low, high, level = (rows.lagged[..., column] for column in (LOW, HIGH, LEVEL))
    values = np.where(np.isinf(high), low, (low + high) / 2)
    informative = (low > 0) | np.isfinite(high)

    def carried_on(direction: slice) -> np.ndarray:
        latest = np.maximum.accumulate(np.where(informative[:, direction], np.arange(low.shape[1]), -1), axis=1)
        return np.where(latest < 0, level, np.take_along_axis(values[:, direction], latest, 1))[:, direction]

    return carried_on(slice(None)), carried_on(slice(None, None, -1))


def autocovariances(rows: Transitions) -> Float[np.ndarray, "3 series"]:
    """The sample autocovariances of the scored counts at lags 0, 1 and 2."""
    centred = (rows.x - rows.mean(rows.x)[:, None]) * rows.weight

    def lagged_products(values: np.ndarray, lag: int) -> np.ndarray:
        return np.vecdot(values[:, lag:], values[:, : -lag or None])

    return np.array(
        [lagged_products(centred, lag) / np.maximum(lagged_products(rows.weight, lag), 1) for lag in range(3)]
    )


def as_if_seen(rows: Transitions, lags: tuple[int, ...], reporting: Float[np.ndarray, " series"]) -> Transitions:
    """Ordinary transitions between rough guesses at the true counts, for starting values."""
    order = max(lags, default=0)
    x, *lagged = shifted(np.round(nearest_known(rows)[0] / reporting[:, None]), lags, order)
    past = np.stack(lagged, axis=-1) if lags else np.zeros((*x.shape, 0))
    informative = np.isfinite(rows.lagged[..., HIGH]) | (rows.x > 0)
    weight = rows.weight[:, order:]
    preferred = weight * np.all(shifted(informative, lags, order), axis=0)
    too_few = preferred.sum(axis=1, keepdims=True) < _FEWEST_INFORMATIVE
    return Transitions(x, past, rows.covariates[:, order:], np.where(too_few, weight, preferred))
