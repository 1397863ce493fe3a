"""The past of a process: its last counts, the latest first, and after them the last values of any state."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics.drivers import EitherArray, namespace
from .registry import engine_of

if TYPE_CHECKING:
    from .process import Process


def depth_of_state(model: "Process") -> int:
    """How many values of a hidden state a past holds."""
    return max(engine_of(model).state_lags, default=0)


def past_size(model: "Process") -> int:
    """The length of a past: its counts and its values of any state."""
    return model.order + depth_of_state(model)


def past_columns(model: "Process") -> Int[np.ndarray, " lagged"]:
    """The places in a past that its `law` takes."""
    return np.array([*model.lags, *(model.order + lag for lag in engine_of(model).state_lags)], int) - 1


class History(NamedTuple):
    """The counts and the state of some series at every time, with as many earlier times as a past can reach."""

    model: "Process"
    #: The counts, and then the state if there is one.
    tracks: Float[np.ndarray, "series 1or2 earlier+time"]
    #: Whether the first count has a law of its own, which a past of NaN stands for.
    starts_afresh: bool = False

    @classmethod
    def of_counts(cls, model: "Process", counts: Float[np.ndarray, "series time"]) -> "History":
        """The history of a process that has no state, with zeros before the first count."""
        return cls(model, np.pad(counts, ((0, 0), (model.order, 0)))[:, None])

    def before(
        self,
        series: int | Int[np.ndarray, "*shape"],
        times: int | list[int] | Int[np.ndarray, "*shape"],
        columns: np.ndarray | None = None,
    ) -> Float[np.ndarray, "*shape columns"]:
        """The past of each of these series at each of these times, or only some `columns` of it."""
        order = self.model.order
        times = np.asarray(times)[..., None]
        columns = np.arange(past_size(self.model)) if columns is None else columns
        track = (columns >= order).astype(int)
        earlier = max(order, depth_of_state(self.model))
        pasts = self.tracks[np.asarray(series)[..., None], track, earlier - 1 + times - (columns - order * track)]
        return np.where(times == 0, np.nan, pasts) if self.starts_afresh else pasts


def steps_to_forget(persistence: Float[EitherArray, ""], order: int, remainder: float) -> Float[EitherArray, ""]:
    """The steps after which only this `remainder` of a start is left, if each `order` shrink it by `persistence`."""
    xp = namespace(persistence)
    rounds = xp.log(remainder) / xp.log(xp.clip(persistence, 1e-3, 1 - remainder))
    return xp.ceil(order * (rounds + 1))
