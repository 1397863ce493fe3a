"""Predictions for a span of times that may begin inside the sample, by statsmodels' rules."""

import dataclasses
import datetime
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.checks import is_whole
from ..._core.limits import MOST_STEPS
from ..._data.covariates import Covariates
from ..._data.future import series_covariates
from ..._data.times import calendar
from ..._data.times.calendar import Time, time_label
from ..._models.laws.pmfs import Pmfs, common_support
from ..one_step import OneStep, Steps
from ..record import Record, SeriesRecord
from . import exact
from .origin import open_steps
from .predictive import Predictive

_MOST_PROBABILITIES = 2**27
#: From a record, how far past its next time each step lies, and their covariates, to the forecast.
Forecaster = Callable[[Record, np.ndarray, np.ndarray], Predictive[Record]]


def _position(fit: SeriesRecord, argument: str, key: Any) -> int:
    """The position that a user's argument names, as a position or as a time, in the series or after it.

    A label that covers several times, as a year does of months, is its first for a start and its last for an end.
    """
    times = fit.times
    if is_whole(key):
        if not -len(times) <= key < len(times) + MOST_STEPS:
            raise ValueError(
                f"{argument}={key} is no position among {len(times):,} counts and the {MOST_STEPS:,} steps after "
                f"them; a time that is a number goes in quotes, as {argument}='{key}'"
            )
        return int(key) + len(times) if key < 0 else int(key)
    all_times = calendar.continued(times, len(times) + MOST_STEPS)
    wanted = int(key) if all_times.dtype.kind in "iu" and str(key).isdigit() else key
    try:
        location = all_times.get_loc(pd.Timestamp(key) if type(key) is datetime.date else wanted)
        positions = np.ravel(np.arange(len(all_times))[location])
        return int(positions[-1 if argument in ("end", "steps") else 0])
    except (KeyError, TypeError, IndexError, ValueError, pd.errors.InvalidIndexError):
        raise ValueError(
            f"{argument}={key!r} is neither a position nor one of the times, which run from {time_label(times[0])} to "
            f"{time_label(times[-1])} and on for {MOST_STEPS:,} steps"
        ) from None


def steps_until(fit: SeriesRecord, end: int | Time) -> int:
    """The number of steps of a forecast that is to end at a time. Anything but a time is returned as it is."""
    if not isinstance(end, str | datetime.date | pd.Period | pd.Timedelta | np.datetime64):
        return cast(int, end)
    span = _position(fit, "steps", end) - len(fit.counts) + 1
    if span < 1:
        raise ValueError(f"steps={end!r} is not after the last time, {time_label(fit.times[-1])}")
    return int(np.sum(open_steps(fit.counts, fit.order, span) < span))


@dataclasses.dataclass(frozen=True, eq=False)
class Window(Generic[Record]):
    """A `Predictive` of one-step predictions at `positions`, and after them the last steps of the forecast `later`."""

    steps: Steps[Record]
    index: pd.Index
    positions: range
    later: Predictive[Record] | None

    total = False

    @property
    def fit(self) -> Record:
        return self.steps.fit

    @cached_property
    def _transitions(self) -> slice:
        """Which of the transitions of `steps` lie at `positions`."""
        return slice(*np.searchsorted(self.steps.times, [self.positions.start, self.positions.stop]))

    @cached_property
    def _rows(self) -> Int[np.ndarray, " transitions"]:
        """The row of each of those transitions in the window."""
        return self.steps.times[self._transitions] - self.positions.start

    def _ending_with(self, values: np.ndarray, later: np.ndarray) -> np.ndarray:
        """`values`, with its rows after `positions` set to the last rows of `later`."""
        values[len(self.positions) :] = later[len(later) + len(self.positions) - len(values) :]
        return values

    @cached_property
    def mean(self) -> Float[np.ndarray, " times"]:
        mean = np.full(len(self.index), np.nan)
        if len(self._rows):
            mean[self._rows] = self.steps.moments[0, self._transitions]
        return mean if self.later is None else self._ending_with(mean, self.later.mean)

    @cached_property
    def table(self) -> Pmfs:
        """The probabilities, with a row of NaN where there is no prediction."""
        parts = []
        if self.later is not None:
            rows = np.arange(len(self.positions), len(self.index))
            parts.append((rows, self.later.table.part(rows + len(self.later.index) - len(self.index))))
        for members, part in self.steps.distributions(self._transitions) if len(self._rows) else ():
            part = part.trimmed()
            if len(part.support) * len(self.index) > _MOST_PROBABILITIES:
                raise ValueError(
                    f"{len(self.index):,} distributions of {len(part.support):,} counts are above the limit of "
                    f"{_MOST_PROBABILITIES:,} probabilities; bring start and end closer, or use predict for the means"
                )
            parts.append((self._rows[members], part))
        support = common_support([part for _, part in parts]) if parts else np.zeros(1, int)
        pmf = np.where(np.isnan(self.mean)[:, None], np.nan, np.zeros(len(support)))
        for rows, part in parts:
            pmf[rows] = part.on(support).pmf
        if self.later is None:
            return Pmfs(pmf, self.mean, support)
        return self.later.table._replace(pmf=pmf, mean=self.mean, support=support)

    def slopes(self, support: Int[np.ndarray, " counts"]) -> Float[np.ndarray, "times counts k"]:
        steps = self.steps
        if not isinstance(steps, OneStep):
            raise ValueError("these predictions have no derivatives in the parameters")
        slopes = np.full((len(self.index), len(support), steps.fit.spec.layout.size), np.nan)
        if len(self._rows):
            origins = steps.origins(self._transitions)
            slopes[self._rows] = exact.slopes(steps.fit.layout, origins, support)[:, 0]
        return slopes if self.later is None else self._ending_with(slopes, self.later.slopes(support))

    def totals(self) -> Predictive[Record]:
        if self.later is None or len(self.positions) or len(self.later.index) != len(self.index):
            raise ValueError("running totals need a forecast from one origin: use get_forecast, or dynamic=True")
        return self.later.totals()


def _origin(steps: Steps, first: int, dynamic: Any) -> int:
    """The position from which no observed count is used, for a window that starts at `first`."""
    fit = steps.fit
    if dynamic is None or dynamic is False:
        return len(fit.counts)
    if dynamic is True:
        origin = first
    elif not is_whole(dynamic):
        origin = _position(fit, "dynamic", dynamic)
    elif dynamic < 0:
        raise ValueError(f"dynamic counts the steps from start, so it cannot be {dynamic}")
    else:
        origin = first + dynamic
    if not fit.order:
        return len(fit.counts)
    # A forecast cannot start before the first transition.
    return min(max(origin, *steps.times[:1].tolist(), 1), len(fit.counts))


def window(
    steps: Steps[Record],
    start: object,
    end: object,
    dynamic: object,
    covariates: Covariates,
    forecast: Forecaster[Record],
) -> Window[Record]:
    """The predictions from `start` to `end`, both included. From `dynamic` on, none uses the observed counts."""
    fit = steps.fit
    length = len(fit.counts)
    first = 0 if start is None else _position(fit, "start", start)
    last = max(first, length - 1) if end is None else _position(fit, "end", end)
    if last < first:
        raise ValueError(f"end is position {last}, which is before start, at {first}")
    origin = _origin(steps, first, dynamic)
    if last - origin >= MOST_STEPS:
        raise ValueError(
            f"this prediction runs {last - origin + 1:,} steps from its origin; the limit is {MOST_STEPS:,}"
        )

    ahead = open_steps(fit.counts, fit.order, max(last - length + 1, 0))
    ahead = ahead[ahead <= last - length]
    index = fit.times[first : last + 1]
    exog = fit.panel.padded()[1][0, origin : last + 1]
    in_sample = np.arange(len(exog))
    if len(ahead):
        exog = np.concatenate([exog, series_covariates(fit.panel, ahead, covariates)])
        future_times = fit.panel.future(ahead[None])[ahead >= first - length]
        index = index.append(future_times) if len(index) else future_times
    elif given := covariates.given():
        raise ValueError(
            f"{next(iter(given))} holds the covariates after the sample, and end is inside it; "
            "to predict with other covariates there, use apply"
        )
    later = forecast(fit.beginning(origin), np.append(in_sample, length - origin + ahead), exog) if len(exog) else None
    return Window(steps, index, range(first, max(min(origin, last + 1), first)), later)
