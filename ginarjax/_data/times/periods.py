"""The periods that dates stand for: which end of its period a date is, and which period of `freq` a time falls in."""

import contextlib
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.tseries.offsets import BaseOffset

from .. import words
from ..notices import counted, warn
from . import calendar, spellings
from .calendar import Freq, Time, TimeError, as_offset, is_under_a_day, time_label, wall_clock
from .timing import Timing

_DAY = pd.Timedelta(days=1).as_unit("s")
#: A gap within this share of a whole number of steps is one of whole steps. Months differ by less, days by more.
_SLACK = 0.12
#: The mean lengths of months, quarters and years are multiples of each other only to within this.
_SLACK_IN_A_RATIO = 0.02


def dated_by(name: Hashable, written: object, times: pd.Index) -> str:
    """Whether dates are the "start" or the "end" of their periods; empty if nothing tells.

    `name` is their heading, and `written` one of them as the data had it.
    """
    if not isinstance(times, pd.DatetimeIndex) or not len(times):
        return ""
    if spellings.names_a_period(str(written).strip()):
        return "start"
    if side := words.side_of_period(name):
        return side
    some = times[:1000]
    if some.nunique() < 3:
        return ""
    return "start" if (some.day == 1).all() else "end" if (some.day == some.days_in_month).all() else ""


def side_of(step: BaseOffset) -> str:
    """Which end of its period a step's label is. As in pandas, "W-SAT" is the week that ends on Saturday."""
    return "end" if isinstance(step, pd.offsets.Week) or type(step).__name__.endswith("End") else "start"


def summing_step(freq: Freq, weeks: str | None) -> BaseOffset:
    """The step to add up by. A plain week ends on Sunday, or on Saturday if the weeks are MMWR weeks."""
    return pd.offsets.Week(weekday=5) if weeks == "mmwr" and str(freq).lower() in ("w", "week") else as_offset(freq)


def _length(step: BaseOffset) -> pd.Timedelta:
    """The mean length of a step's period. That of an open day is one day."""
    if isinstance(step, pd.offsets.BusinessDay):
        return _DAY
    start = step.rollforward(pd.Timestamp("2001-01-01").as_unit("us"))
    return (start + 48 * step - start) / 48


def grid(anchor: pd.Timestamp, step: BaseOffset, times: pd.DatetimeIndex, margin: pd.Timedelta) -> pd.DatetimeIndex:
    """The calendar through `anchor` that covers these times, and a margin on each side."""
    earlier = pd.date_range(anchor, times.min() - margin, freq=-step, unit="us")
    return earlier[:0:-1].append(pd.date_range(anchor, times.max() + margin, freq=step, unit="us"))


class Periods(NamedTuple):
    """Rows in groups, one for each series and period, in the order of the series and then of time."""

    #: How to lay the groups on their calendar.
    timing: Timing
    dated_by: str
    times: pd.Index
    member: Int[np.ndarray, " groups"]
    #: Whether no time within the period lacks its row.
    is_whole: Bool[np.ndarray, " groups"]
    #: The rows that are used, group after group, and where each group begins among them.
    rows: Int[np.ndarray, " used"]
    starts: Int[np.ndarray, " groups"]
    #: The rows that have the series and the time of another.
    repeats: Int[np.ndarray, " repeats"]

    def total(self, values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "groups columns"]:
        return np.add.reduceat(np.asarray(values, float)[self.rows], self.starts)

    def mean(self, values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "groups columns"]:
        return self.total(values) / np.diff(self.starts, append=len(self.rows))[:, None]

    def counts(self, values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "groups columns"]:
        """The total of each period, which is missing if any part of it is."""
        return np.where(self.is_whole[:, None], self.total(values), np.nan)


def _has_varying_hours(times: pd.DatetimeIndex) -> bool:
    clock = wall_clock(times)
    return (clock - clock.normalize()).nunique() > 1


def _are_finer(times: pd.DatetimeIndex, gaps: pd.TimedeltaIndex, step: BaseOffset) -> bool:
    """Whether distinct times lie within the periods of a step. A few misdated rows do not make them so."""
    if hasattr(step, "per_year") or (calendar.regular(times, step).get_indexer(times) >= 0).all():
        return False
    if not is_under_a_day(step) and _has_varying_hours(times):
        return True
    steps = np.asarray(gaps / _length(step))
    return 2 * (np.abs(steps - np.maximum(steps.round(), 1)) > _SLACK).sum() > len(steps)


def _own_step(times: pd.DatetimeIndex, gaps: pd.TimedeltaIndex, step: BaseOffset) -> BaseOffset | None:
    """The step of distinct times that are finer than `step`, or None if they fall anywhere, as sales at a till do.

    It raises if steps of that length lie across the periods.
    """
    if _has_varying_hours(times):
        if not len(gaps) or gaps.min() > _DAY / 2 or (gaps == gaps.min()).mean() < 0.5:
            return None
        own = as_offset(gaps.min())
        if ((times - times[0]) % gaps.min()).asi8.any():
            return None
        if (times[-1] - times[0] + 3 * _length(step)) / gaps.min() > 4 * calendar.LONGEST_SERIES:
            return None
    else:
        own = pd.offsets.Day()
        with contextlib.suppress(TimeError):
            own = as_offset(calendar.date_step(times, np.ones(len(times) - 1, bool)))
        own = pd.offsets.Day() if isinstance(own, pd.offsets.BusinessDay) else own
    period = min(_length(step), _DAY) if _length(own) <= _DAY and not is_under_a_day(step) else _length(step)
    steps_per_period = period / _length(own)
    is_whole = abs(steps_per_period - round(steps_per_period)) <= _SLACK_IN_A_RATIO
    if not is_whole or (isinstance(own, pd.offsets.Week) and getattr(step, "weekday", None) != own.weekday):
        multiple = (max(round(steps_per_period), 2) * own).freqstr
        way = "" if hasattr(own, "per_year") else f", or a multiple of their step, such as freq={multiple!r}"
        raise ValueError(
            f"the counts come in steps of {own.freqstr}, which lie across the periods of {step.freqstr} and so cannot "
            f"be summed into them; give no freq{way}"
        )
    return own


def _parts(times: pd.DatetimeIndex, own: BaseOffset, margin: pd.Timedelta) -> pd.DatetimeIndex:
    """The times that should have a row. Hours and weekdays that never have one are closed, and lack nothing."""
    parts = grid(times[0], own, times, margin)
    clock = wall_clock(times)
    span = times[-1] - times[0]
    if is_under_a_day(own) and span >= 2 * _DAY:
        hours = wall_clock(parts)
        parts = parts[(hours - hours.normalize()).isin(clock - clock.normalize())]
    if _length(own) <= _DAY and span >= 12 * _DAY:
        parts = parts[parts.day_of_week.isin(clock.day_of_week)]
        if len(closed := sorted(set(range(7)) - set(clock.day_of_week))):
            days = " and ".join(words.WEEKDAYS[day] for day in closed)
            warn(f"no {days} has a row, so such days are taken as closed, and add nothing to a period")
    return parts


class _Bins:
    """The periods of a step, numbered along their `labels`, around some sorted times."""

    def __init__(self, times: pd.DatetimeIndex, step: BaseOffset, margin: pd.Timedelta) -> None:
        # The hours of a closed day belong to that day, which is then found to be off the calendar.
        self._step = pd.offsets.Day() if isinstance(step, pd.offsets.BusinessDay) else step
        step = self._step
        first = self._keys(times)[0].normalize()
        if side_of(step) == "end":
            anchor = step.base.rollforward(first)
            anchor = anchor + (step.n - 1) * step.base if step.n > 1 else anchor
        else:
            anchor = step.rollback(first)
        self.labels = grid(anchor, step, self._keys(times), 2 * margin)
        self._edges = self.labels
        # A month that is dated by a working day still runs from its first day to its last.
        if re.fullmatch("(B|Business)(Month|Quarter|Year)(Begin|End)", type(step).__name__):
            self._edges = self.labels.to_period("M").to_timestamp(how=side_of(step)).normalize()

    def _keys(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times if is_under_a_day(self._step) else wall_clock(times).normalize()

    def of(self, times: pd.DatetimeIndex) -> Int[np.ndarray, " times"]:
        if side_of(self._step) == "end":
            return self._edges.searchsorted(self._keys(times))
        return self._edges.searchsorted(self._keys(times), "right") - 1


def _as_stamp(time: Time) -> pd.Timestamp:
    return time.to_timestamp() if isinstance(time, pd.Period) else pd.Timestamp(time)


def of_rows(
    times: pd.Index, member: Int[np.ndarray, " rows"] | None, timing: Timing, weeks: str | None = None
) -> Periods | None:
    """The rows grouped by the periods of `timing.freq`, or None if their times are no finer than those.

    `member` numbers each row's series. A first or last period that a series covers only in part is left out.
    """
    if timing.freq is None or not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or times.hasnans:
        return None
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if len(times) < 2 or isinstance(as_offset(timing.freq), pd.offsets.Nano):
        return None
    member = np.zeros(len(times), int) if member is None else member
    order = np.lexsort((times.asi8, member))
    times = times.as_unit("us")[order]
    member = member[order]
    follows = np.diff(member) == 0
    is_repeat = np.append(False, follows & (np.diff(times.asi8) == 0))
    gaps = (times[1:] - times[:-1])[follows & ~is_repeat[1:]]
    codes, distinct = pd.factorize(times, sort=True)
    if not _are_finer(distinct, gaps, as_offset(timing.freq)):
        return None
    step = summing_step(timing.freq, weeks)
    own = _own_step(distinct, gaps, step)
    until = distinct[-1] if timing.until is None else max(distinct[-1], _as_stamp(timing.until))
    # The times whose span says whether the first and last periods are covered.
    seen = distinct.append(pd.DatetimeIndex([until]).as_unit("us"))
    margin = 1.2 * _length(step)
    bins = _Bins(seen, step, margin)
    # Times that fall anywhere in the day cannot show whether a day is covered, so it is taken to be.
    is_always_covered = own is None and _length(step) <= _DAY
    if is_always_covered:
        parts = seen
    else:
        if own is None or not is_under_a_day(own):
            seen = wall_clock(seen).normalize()
        parts = _parts(seen, own or pd.offsets.Day(), margin)
    period = bins.of(distinct)[codes]
    starts = np.flatnonzero(np.append(True, ~follows | (np.diff(period) != 0)))
    sizes = np.diff(starts, append=len(period))
    of_parts = bins.of(parts)
    first_part = of_parts.searchsorted(period[starts])
    last_part = of_parts.searchsorted(period[starts], "right") - 1

    group_member = member[starts]
    if timing.gaps == "missing":
        begins = seen[codes[member.searchsorted(group_member)]]
        ends = seen[codes[member.searchsorted(group_member, "right") - 1]]
    else:
        begins = seen[0]
        ends = seen[-1]
    is_cut = ((parts[first_part] < begins) | (parts[last_part] > ends)) & (not is_always_covered)
    lacks_rows = (sizes <= last_part - first_part) & (own is not None and timing.gaps == "missing") & ~is_cut
    # A series without any whole period keeps its place in the panel, with missing counts.
    kept = ~is_cut | ~np.isin(group_member, group_member[~is_cut])

    labels = bins.labels.rename(times.name)
    if times.tz is not None and labels.tz is None:
        labels = calendar.localised(labels, times.tz)
    last = int(bins.of(seen[-1:])[0])
    if parts[of_parts.searchsorted(last, "right") - 1] > seen[-1]:
        # Zeros run only to the last period that is covered to its end.
        last -= 1
    # Weeks that are summed have the date of the last of them, which may be that week's start or its end.
    side = "" if own is not None and side_of(step) == "end" and isinstance(own, pd.offsets.Week) else side_of(step)
    _announce(step, side, labels[period[starts]], is_cut, lacks_rows)
    return Periods(
        timing=timing._replace(freq=step, until=labels[last] if timing.gaps == "zero" else None),
        dated_by=side,
        times=labels[period[starts][kept]],
        member=group_member[kept],
        is_whole=~(is_cut | lacks_rows)[kept],
        rows=order[kept.repeat(sizes)],
        starts=np.cumsum(sizes[kept]) - sizes[kept],
        repeats=order[is_repeat],
    )


def _announce(
    step: BaseOffset,
    side: str,
    labels: pd.Index,
    is_cut: Bool[np.ndarray, " groups"],
    lacks_rows: Bool[np.ndarray, " groups"],
) -> None:
    """Says that counts are summed, and which periods are incomplete."""
    warn(f"the counts are summed into periods of {step.freqstr}, each dated by its {side or 'last part'}")
    if is_cut.any():
        cut = labels[is_cut].unique().sort_values()
        dates = " and ".join(map(time_label, cut[:2])) + (f" and {len(cut) - 2:,} more" if len(cut) > 2 else "")
        warn(f"an incomplete first or last period is left out: {dates}")
    if lacks_rows.any():
        warn(
            f"{counted(int(lacks_rows.sum()), 'period')} with a skipped time, the first "
            f"{time_label(labels[lacks_rows][0])}, taken as missing counts; if skipped times stand for zeros, pass "
            "gaps='zero'"
        )
