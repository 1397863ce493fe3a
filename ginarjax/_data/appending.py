"""New counts beside those of an earlier panel: where they lie on its calendars, and the two as one."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .matching import respelled_ids
from .notices import quoted, warn
from .panel import Panel, flat_positions
from .times import calendar
from .times.calendar import Freq, time_label
from .times.indexes import comparable_times, is_default_index, is_timed
from .times.timing import Timing


def _step(index: pd.Index) -> Freq | None:
    """The `freq` that would give this calendar, or None if it needs none."""
    if isinstance(index, pd.DatetimeIndex):
        return calendar.step_of(index)
    if isinstance(index, pd.PeriodIndex) or not is_timed(index):
        return None
    longer = calendar.extended(index, len(index))
    return longer.step if isinstance(longer, pd.RangeIndex) else longer.freq


def shared_step(panel: Panel) -> Freq | None:
    """The `freq` of all the panel's series, if they have one. A few new counts could not show it themselves."""
    steps = [_step(panel.calendars[i]) for i in np.unique(panel.calendar[panel.length > 1])]
    return steps[0] if steps and all(step == steps[0] for step in steps) else None


def announce_other_clocks(old: Panel, new: Panel, has_season: bool, keeps_step: bool) -> None:
    """Warn if new counts have another step than the fit that is to `keep` its own, or another offset from UTC."""
    old_times, new_times = (panel.calendars[panel.calendar[panel.length.argmax()]] for panel in (old, new))
    if not (isinstance(old_times, pd.DatetimeIndex) and isinstance(new_times, pd.DatetimeIndex) and len(new_times)):
        return
    if old.is_summed and not new.is_summed and len(new_times) == 1:
        warn(
            f"the fit sums its counts into periods, and the one count at {time_label(new_times[0])} is taken as a "
            "whole period's; if it is only a part, wait for the rest"
        )
    if keeps_step and not has_season and min(len(old_times), len(new_times)) > 1:
        # With a season, `elapsed_steps` refuses another step.
        # Steps are compared by where many of them lead, since months and working days vary in length.
        old_span, new_span = (
            np.ptp(calendar.extended(times, 61).as_unit("s").asi8) for times in (old_times, new_times)
        )
        if abs(new_span / old_span - 1) > 0.1:
            old_step, new_step = (calendar.step_of(times).freqstr for times in (old_times, new_times))
            warn(
                f"the model was fitted to steps of {old_step}, and the new counts have steps of {new_step}; to put "
                f"them on its calendar, pass freq={old_step!r}"
            )
    is_zoned = old_times.tz is not None and new_times.tz is not None
    if has_season and is_zoned and calendar.is_under_a_day(calendar.step_of(old_times)):
        in_old_zone = new_times.tz_convert(old_times.tz).tz_localize(None)
        if str(old_times.tz) != str(new_times.tz) and not in_old_zone.equals(new_times.tz_localize(None)):
            warn(
                f"the fit keeps the clock of {old_times.tz}, and the new counts that of {new_times.tz}, so the season "
                "may be off; give both one named zone, as with y.tz_convert('Europe/Berlin')"
            )


def match_series(old: Panel, new: Panel) -> Int[np.ndarray, " new"]:
    """The position in the old panel of each new series, or -1."""
    old_ids = old.ids.to_flat_index()
    new_ids = respelled_ids(new.ids.to_flat_index(), old_ids)
    for ids in (old_ids, new_ids):
        if not ids.is_unique:
            raise ValueError(f"series are matched by name, but {quoted(ids[ids.duplicated()][0])} names two")
    source = old_ids.get_indexer(new_ids)
    if (source < 0).all():
        raise ValueError(
            f"none of the new series, such as {quoted(new_ids[0])}, has a fitted name, such as {quoted(old_ids[0])}"
        )
    return source


def _by_calendars(
    old: Panel, new: Panel, source: Int[np.ndarray, " new"]
) -> Iterator[tuple[pd.Index, pd.Index, Int[np.ndarray, " some"]]]:
    """Each pair of an old and a new calendar, with the positions of the new series that have both."""
    matched = np.flatnonzero((source >= 0) & (new.length > 0) & (old.length[source] > 0))
    keys = old.calendar[source[matched]] * len(new.calendars) + new.calendar[matched]
    for key, members in pd.Series(matched).groupby(keys).indices.items():
        old_calendar, new_calendar = divmod(int(key), len(new.calendars))
        yield old.calendars[old_calendar], new.calendars[new_calendar], matched[members]


def _located(reference: pd.Index, times: pd.Index) -> tuple[Int[np.ndarray, " times"], Bool[np.ndarray, " times"]]:
    """For each time, its nearest place on a calendar that runs on as far as needed, and whether it is exactly there."""
    length = len(reference) + len(times)
    while length < 2 * calendar.LONGEST_SERIES:
        pair = comparable_times(times, calendar.extended(reference, length))
        if pair is None or not pair[1].is_unique:
            raise ValueError(f"the times {time_label(times[0])} and {time_label(reference[0])} are of different kinds")
        if pair[1][-1] >= pair[0].max():
            places = pair[1].get_indexer(pair[0], "nearest")
            return places, pair[1][places] == pair[0]
        length *= 2
    raise ValueError(
        f"{time_label(times.max())} is over {calendar.LONGEST_SERIES:,} steps after {time_label(reference[0])}"
    )


def elapsed_steps(old: Panel, new: Panel, source: Int[np.ndarray, " new"]) -> Int[np.ndarray, " new"]:
    """How many steps after its old series each new series begins; 0 unless their times tell."""
    steps = np.zeros(len(new), int)
    doubts = set()
    for old_times, new_times, members in _by_calendars(old, new, source):
        if not _is_by_label(old_times, new_times):
            if not old_times.equals(new_times) and not (is_default_index(old_times) and is_default_index(new_times)):
                doubts.add(
                    "the new counts or the old have no times, so both are taken to begin at one point of the season"
                )
            continue
        places, same = _located(old_times, new_times)
        later = bool(places[0] > 0 or same[0])
        if not later:
            places, same = _located(new_times, old_times)
        if (np.diff(places) != 1).any():
            raise ValueError("the new counts have another step between their times than the fit, so its season is lost")
        if not same.all():
            doubts.add("the new times lie between the fitted ones, so each takes the nearest one's place in the season")
        steps[members] = (
            (places[0] if later else -places[0]) + new.time_start[members] - old.time_start[source[members]]
        )
        if old.inherited is not None:
            steps[members] += old.inherited.elapsed[source[members]]
    for doubt in sorted(doubts):
        warn(doubt)
    return steps


def _is_by_label(old_times: pd.Index, new_times: pd.Index) -> bool:
    """Whether the new times say where they lie on the old calendar, and do not just number the rows."""
    if not (is_timed(old_times) or old_times.dtype.kind in "iu") or not (
        is_timed(new_times) or new_times.dtype.kind in "iu"
    ):
        return False
    return not is_default_index(new_times) and (is_timed(old_times) or not is_timed(new_times))


def _skipped(old: Panel, new: Panel, source: Int[np.ndarray, " new"]) -> Int[np.ndarray, " old"]:
    """How many times lie between each old series and its new counts."""
    skipped = np.zeros(len(old), int)
    ends = old.time_start + old.length
    for old_times, new_times, members in _by_calendars(old, new, source):
        if not _is_by_label(old_times, new_times):
            continue
        places, same = _located(old_times, new_times)
        first = new.time_start[members]
        at = source[members]
        skipped[at] = places[first] - ends[at]
        if (early := skipped[at] < 0).any():
            i = early.argmax()
            series = f" of the series {quoted(old.ids[at[i]])}" if len(old) > 1 else ""
            raise ValueError(
                f"the new counts{series} start at {time_label(new_times[first[i]])}, but the old ones run to "
                f"{time_label(old_times[ends[at[i]] - 1])}; append only later counts, or pass the whole series to apply"
            )
        if (off := ~same | (np.diff(places, prepend=places[0] - 1) != 1)).any():
            raise ValueError(
                f"the new time {time_label(new_times[off.argmax()])} is off the calendar of the old counts"
            )
    return skipped


def _zeros_to_the_end(old: Panel, new: Panel, absent: Int[np.ndarray, " some"]) -> Int[np.ndarray, " some"]:
    """How many steps lie between the ends of these old series and the last new time."""
    timed = [new.calendars[i][-1:] for i in np.unique(new.calendar[new.length > 0]) if is_timed(new.calendars[i])]
    reach = np.zeros(len(old.calendars), int)
    for i in np.unique(old.calendar[absent]) if timed else ():
        reach[i] = _located(old.calendars[i], max(timed, key=lambda last: last[0]))[0][0] + 1
    return np.maximum(reach[old.calendar] - old.time_start - old.length, 0)[absent]


def append_counts(
    old: Panel, new: Panel, source: Int[np.ndarray, " new"], timing: Timing, held: Sequence[int] = ()
) -> Panel:
    """Each old series with its new counts, unless it is `held` as it was, and then the series that are wholly new."""
    unknown = np.flatnonzero(source < 0)
    # A period that the old counts and the new each cover in part has been left out of both, and is no zero.
    is_cut = old.is_summed and new.is_summed
    timing = timing._replace(gaps="missing") if is_cut else timing
    source = np.where(np.isin(source, held), -1, source)
    skipped = _skipped(old, new, source)
    matched = np.flatnonzero((source >= 0) & (old.length[source] > 0))
    at = source[matched]
    added = np.zeros(len(old), int)
    added[at] = new.length[matched]
    if timing.gaps == "zero":
        absent = np.setdiff1d(np.flatnonzero((added == 0) & (old.length > 0)), held)
        skipped[absent] = _zeros_to_the_end(old, new, absent)
    length = old.length + skipped + added
    if length.max() > calendar.LONGEST_SERIES or length.sum() > calendar.MOST_CELLS:
        raise ValueError(
            f"with the new counts a series has {length.max():,} points and all have {length.sum():,}; the limits are "
            f"{calendar.LONGEST_SERIES:,} and {calendar.MOST_CELLS:,}"
        )
    start = np.cumsum(length) - length
    needed = np.zeros(len(old.calendars), int)
    counts = np.full(length.sum(), timing.filler, np.float32)
    covariates = np.full((length.sum(), len(old.columns.names)), np.nan)
    for part, members, first in ((old, slice(None), start), (new, matched, (start + length - added)[at])):
        rows = flat_positions(first, part.length[members])
        counts[rows] = part.counts[flat_positions(part.start[members], part.length[members])]
        if covariates.size and len(rows):
            covariates[rows] = part.covariates[flat_positions(part.covariate_start[members], part.length[members])]
    np.maximum.at(needed, old.calendar, old.time_start + length)
    longer = dataclasses.replace(
        old,
        counts=counts,
        start=start,
        length=length,
        covariates=covariates,
        covariate_start=start,
        calendars=[
            calendar.continued(old_times, size) for old_times, size in zip(old.calendars, needed.tolist(), strict=True)
        ],
        problems={int(source[i]): text for i, text in new.problems.items() if source[i] >= 0} | old.problems,
        inherited=None,
    )
    if skipped.any():
        i = int(np.argmax(skipped > 0))
        series = f" in series {quoted(old.ids[i])}" if len(old) > 1 else ""
        first_skipped = time_label(longer.times(i)[old.length[i]]) + series
        if is_cut:
            warn(
                f"the period of {first_skipped} is taken as missing, since neither the old counts nor the new hold all "
                "of it; append whole periods, or pass the whole series to apply"
            )
        else:
            timing.announce(int(skipped.sum()), first_skipped)
    return Panel.concatenate([longer, new.select(unknown)]) if len(unknown) else longer
