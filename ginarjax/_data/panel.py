"""Any number of series, of any lengths, in a few flat arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .covariates import Columns
from .times.calendar import extended, is_under_a_day, step_of


class Inherited(NamedTuple):
    """What series take from the data that their parameters were estimated on."""

    #: How many steps after the start of that data each begins, which says where it lies in the season.
    elapsed: Int[np.ndarray, " series"]
    #: The largest count there, if it gave the innovation its size.
    largest: Float[np.ndarray, " series"]
    #: The length of that data.
    span: Int[np.ndarray, " series"]


@dataclasses.dataclass(frozen=True)
class Panel:
    """Series i is `counts[start[i]:][:length[i]]`. Series can share their counts, covariates and calendar."""

    ids: pd.Index
    #: float32 holds every count up to the limit exactly, and NaN, in half the memory.
    counts: Float[np.ndarray, " points"]
    start: Int[np.ndarray, " series"]
    length: Int[np.ndarray, " series"]
    columns: Columns
    covariates: Float[np.ndarray, "rows columns"]
    covariate_start: Int[np.ndarray, " series"]
    #: Series i has the times `calendars[calendar[i]][time_start[i]:][:length[i]]`.
    calendars: Sequence[pd.Index]
    calendar: Int[np.ndarray, " series"]
    time_start: Int[np.ndarray, " series"]
    #: Why a series cannot be fitted, by position.
    problems: dict[int, str] = dataclasses.field(default_factory=dict)
    #: None if the parameters are estimated on these series themselves.
    inherited: Inherited | None = None
    #: Whether each date is the "start" or the "end" of its period; empty if the data did not say.
    dated_by: str = ""
    #: Whether the counts are sums that were made here, of counts in shorter steps.
    is_summed: bool = False

    PER_SERIES = ("start", "length", "covariate_start", "calendar", "time_start")

    @classmethod
    def of_matrix(
        cls,
        counts: Float[np.ndarray, "series time"],
        ids: pd.Index | None = None,
        times: pd.Index | None = None,
        columns: Columns = Columns(),  # noqa: B008
        covariates: Float[np.ndarray, "time columns"] | None = None,
    ) -> "Panel":
        """A panel of valid series that share their times and covariates."""
        series, length = counts.shape
        zeros = np.zeros(series, np.int64)
        return cls(
            ids=pd.RangeIndex(series) if ids is None else ids,
            counts=np.array(counts, np.float32, order="C").ravel(),
            start=np.arange(series) * length,
            length=zeros + length,
            columns=columns,
            covariates=np.zeros((length, 0)) if covariates is None else covariates,
            covariate_start=zeros,
            calendars=[pd.RangeIndex(length) if times is None else times],
            calendar=zeros,
            time_start=zeros,
        )

    @classmethod
    def concatenate(cls, panels: Sequence["Panel"]) -> "Panel":
        """All series of these panels. One whose covariates differ from the others' gets a problem."""
        if len(panels) == 1:
            return panels[0]

        def joined(name: str, sizes: list[int] | None = None) -> np.ndarray:
            shifts = np.cumsum([0, *(sizes or [0] * len(panels))])
            return np.concatenate([getattr(panel, name) + shift for panel, shift in zip(panels, shifts, strict=False)])

        columns = next((panel.columns for panel in panels if len(panel.problems) < len(panel)), panels[0].columns)
        tables = [
            p.covariates if p.columns == columns else np.zeros((len(p.covariates), len(columns.names))) for p in panels
        ]
        problems: dict[int, str] = {}
        first = 0
        for panel in panels:
            if panel.columns != columns:
                mismatch = f"its covariates are {panel.columns.names}, but the others' are {columns.names}"
                problems |= dict.fromkeys(range(first, first + len(panel)), mismatch)
            problems |= {first + i: problem for i, problem in panel.problems.items()}
            first += len(panel)
        return cls(
            ids=panels[0].ids.append([panel.ids for panel in panels[1:]]),
            counts=np.concatenate([panel.counts for panel in panels]),
            start=joined("start", [len(panel.counts) for panel in panels]),
            length=joined("length"),
            columns=columns,
            covariates=np.concatenate(tables),
            covariate_start=joined("covariate_start", [len(table) for table in tables]),
            calendars=[calendar for panel in panels for calendar in panel.calendars],
            calendar=joined("calendar", [len(panel.calendars) for panel in panels]),
            time_start=joined("time_start"),
            problems=problems,
            dated_by=panels[0].dated_by,
            is_summed=panels[0].is_summed,
        )

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, positions: Int[np.ndarray, " some"] | Sequence[int]) -> "Panel":
        """Some of the series, or one several times, without a copy of the data."""
        positions = np.asarray(positions, dtype=int)
        problems = (
            {new: self.problems[old] for new, old in enumerate(positions) if old in self.problems}
            if self.problems
            else {}
        )
        chosen = {name: getattr(self, name)[positions] for name in self.PER_SERIES}
        if self.inherited is not None:
            chosen["inherited"] = Inherited._make(values[positions] for values in self.inherited)
        return dataclasses.replace(self, ids=self.ids[positions], problems=problems, **chosen)

    def shortened(self, length: Int[np.ndarray, " series"]) -> "Panel":
        """The beginnings of the series, to be fitted anew."""
        inherited = None if self.inherited is None else self.inherited._replace(span=length)
        return dataclasses.replace(self, length=length, inherited=inherited)

    def ending(self, length: int) -> "Panel":
        """The last `length` rows of each series, none of which may be shorter."""
        earlier = self.length - length
        moved = {name: getattr(self, name) + earlier for name in ("start", "covariate_start", "time_start")}
        return dataclasses.replace(self, length=self.length - earlier, **moved)

    def compact(self) -> "Panel":
        """The same series, holding on to no data of any others."""
        start = np.cumsum(self.length) - self.length
        within = np.arange(self.length.sum()) - np.repeat(start, self.length)
        used, calendar = np.unique(self.calendar, return_inverse=True)
        return dataclasses.replace(
            self,
            counts=self.counts[np.repeat(self.start, self.length) + within],
            start=start,
            covariates=self.covariates[np.repeat(self.covariate_start, self.length) + within],
            covariate_start=start,
            calendars=[self.calendars[i] for i in used],
            calendar=calendar,
        )

    def padded(
        self, width: int = 0
    ) -> tuple[Float[np.ndarray, "series time"], Float[np.ndarray, "series time columns"]]:
        """The counts, with NaN after each series' end, and their covariates."""
        width = max(width, int(self.length.max(initial=0)))
        time = np.arange(width)
        shape = (len(self), width, len(self.columns.names))
        if len(self) and (self.length == width).all() and (np.diff(self.start) == width).all():
            counts = self.counts[self.start[0] : self.start[-1] + width].reshape(shape[:2])
        else:
            counts = np.full(shape[:2], np.nan, np.float32)
            present = time < self.length[:, None]
            counts[present] = self.counts[(self.start[:, None] + time)[present]]
        if not self.covariates.size:
            return counts, np.zeros(shape)
        return counts, self.covariates.take(self.covariate_start[:, None] + time, axis=0, mode="clip")

    def largest(self) -> Float[np.ndarray, " series"]:
        """Each series' largest count, or 0 if it has none."""
        ends = self.start + self.length
        return np.array([np.fmax.reduce(self.counts[a:b], initial=0) for a, b in zip(self.start, ends, strict=True)])

    @property
    def first_time(self) -> Any:
        """The time index t of the first row, counted from 1: one number for all series, or one for each."""
        return 1 if self.inherited is None else 1 + self.inherited.elapsed

    def season_times(self, period: float, width: int, ahead: bool = False) -> Float[np.ndarray, "#series width"]:
        """The time index t of each series' first `width` rows, or with `ahead` of the rows after its last.

        It rises by 1 at each row. Where a cycle of this `period` keeps step with the days, t also moves with the local
        clock when that is put forward or back, so that the season has the same value at 08:00 all the year round.
        """
        first = self.first_time + (self.length if ahead else 0)
        times = np.reshape(first, (-1, 1)) + np.arange(float(width))
        for i, calendar in enumerate(self.calendars):
            if (step := _step_on_a_local_clock(calendar, period)) is None:
                continue
            times = np.array(np.broadcast_to(times, (len(self), width))) if len(times) < len(self) else times
            members = np.flatnonzero(self.calendar == i)
            # The places on the calendar of the rows, and before them of t = 1.
            origin = (self.time_start - self.first_time + 1)[members, None]
            places = np.hstack([origin, origin + times[members].astype(int) - 1])
            if places.size:
                instants = pd.date_range(calendar[0] + places.min() * step, periods=np.ptp(places) + 1, freq=step)
                offsets = np.asarray((instants.tz_localize(None) - instants.tz_convert(None)) / step)[
                    places - places.min()
                ]
                times[members] += offsets[:, 1:] - offsets[:, :1]
        return times

    def times(self, i: int) -> pd.Index:
        """The times of series i."""
        return self.calendars[self.calendar[i]][self.time_start[i] : self.time_start[i] + self.length[i]]

    def future(self, ahead: int | Int[np.ndarray, "series steps"]) -> pd.Index:
        """The next `ahead` times of each series, or those so many steps past the next, one series after another."""
        places = (self.time_start + self.length)[:, None] + (np.arange(ahead) if isinstance(ahead, int) else ahead)
        order = np.argsort(self.calendar, kind="stable")
        pieces = []
        steps = places.shape[1]
        for members in np.split(order, np.flatnonzero(np.diff(self.calendar[order])) + 1):
            longer = extended(self.calendars[self.calendar[members[0]]], int(places[members].max()) + 1)
            if len(self) == 1 and np.ptp(places) < steps:
                return longer[places[0, 0] :]
            pieces.append(longer[places[members].ravel()])
        return pieces[0].append(pieces[1:])[(np.argsort(order)[:, None] * steps + np.arange(steps)).ravel()]


def _step_on_a_local_clock(calendar: pd.Index, period: float) -> pd.Timedelta | None:
    """The step of a calendar that has a time zone and steps under a day, if `period` of them fit whole days."""
    if getattr(calendar, "tz", None) is None or not len(calendar) or not is_under_a_day(step := step_of(calendar)):
        return None
    days = period * (pd.Timedelta(step) / pd.Timedelta(days=1))
    cycles = max(days, 1 / days)
    return pd.Timedelta(step) if abs(cycles - round(cycles)) < 1e-9 else None


def flat_positions(
    starts: Int[np.ndarray, " series"], lengths: Int[np.ndarray, " series"]
) -> Int[np.ndarray, " points"]:
    """The positions in a flat array of runs with these starts and lengths, one run after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
