"""The dates of numbered weeks. ISO weeks begin on Monday, and the MMWR weeks of the CDC on Sunday."""

from collections.abc import Hashable, Sequence
from datetime import date
from itertools import pairwise

import epiweeks

from ..notices import warn
from ..words import tokens
from .calendar import TimeError

#: The numberings of weeks, each with its name in `epiweeks`.
WEEK_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}


def _week_starts_in(weeks: Sequence[tuple[int, int]], system: str) -> list[date]:
    days = []
    for row, (year, week) in enumerate(weeks):
        try:
            days.append(epiweeks.Week(year, week, WEEK_SYSTEMS[system]).startdate())
        except ValueError:
            raise TimeError(f"{year} has no {system.upper()} week {week}", row) from None
    return days


def _skips_a_new_year(weeks: Sequence[tuple[int, int]], days: list[date]) -> bool:
    """Whether a week 53 is absent between a week 52 and the next week 1."""
    pairs = pairwise(sorted(set(zip(weeks, days, strict=True))))
    return any((a[1], b) == (52, (a[0] + 1, 1)) and (then - now).days > 7 for (a, now), (b, then) in pairs)


def week_starts(weeks: Sequence[tuple[int, int]], system: str | None, name: Hashable = "") -> list[date]:
    """The first day of each (year, week). Without a `system` they are ISO weeks, unless MMWR weeks fit better."""
    if system is not None:
        return _week_starts_in(weeks, system)
    starts = {}
    faults = []
    for candidate in WEEK_SYSTEMS:
        try:
            starts[candidate] = _week_starts_in(weeks, candidate)
        except TimeError as error:
            faults.append(error)
    if not starts:
        causes = " and ".join(dict.fromkeys(map(str, faults)))
        raise TimeError(f"the weeks fit neither numbering: {causes}", faults[0].row)
    words = set(tokens(name))
    if "mmwr" not in starts or ("iso" in starts and words & {"iso", "kw"}):
        return starts["iso"]
    if "iso" not in starts:
        cause = str(faults[0])
    elif words & {"mmwr", "cdc", "epi", "epiweek", "epiwk", "epidemiological"}:
        cause = "the column's name says so; if they are ISO weeks, pass weeks='iso'"
    elif _skips_a_new_year(weeks, starts["iso"]) and not _skips_a_new_year(weeks, starts["mmwr"]):
        cause = "as ISO weeks they would lack a week 53; if they do, pass weeks='iso'"
    else:
        return starts["iso"]
    warn(f"the weeks are read as MMWR weeks, which begin on Sunday, because {cause}")
    return starts["mmwr"]
