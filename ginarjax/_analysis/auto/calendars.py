"""The seasons that a panel's dates suggest. The counts are not consulted."""

import contextlib

import numpy as np
import pandas as pd

from ..._core.limits import LONGEST_SEASON
from ..._data.panel import Panel
from ..._data.times import calendar

_DAYS_IN_A_YEAR = 365.25
#: The steps of a calendar are measured over at least so many times.
_FEWEST_TIMES = 25


def _seasons_of(times: pd.Index) -> dict[float, str]:
    """The steps in each of a day, a week and a year that is longer than a step, with the name of that span."""
    if not calendar.is_dated(times):
        return {}
    times = calendar.extended(times, _FEWEST_TIMES)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    days = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(days=1))
    step = float(np.median(days))
    # The step is in days. The limits 6.9, 0.51 and 7.1 are a week, half a day and a week, with some slack.
    if step > 6.9:
        per_year = _DAYS_IN_A_YEAR / float(days.mean())
        # Equal steps, such as weeks, give a fraction like 52.18. Unequal ones, such as months, give a whole number.
        per_year = round(per_year, 2) if np.ptp(days) < 0.1 else round(per_year)
        return {per_year: "a year"} if per_year >= 2 else {}
    seasons: dict[float, str] = {}
    if step < 0.51:
        if abs(1 / step - round(1 / step)) > 1e-6:
            return {}
        seasons[round(1 / step)] = "a day"
        per_week = 7 * round(1 / step)
    else:
        # The steps are counted, since the week of a shop may have five or six.
        per_week = int(np.sum(days.cumsum() < 7.1))
        if per_week < 2 or abs(days[:per_week].sum() - 7) > 0.1:
            return {}
    return seasons | {per_week: "a week", round(per_week * _DAYS_IN_A_YEAR / 7, 2): "a year"}


def calendar_seasons(panel: Panel) -> dict[float, str]:
    """The length of each season and what it spans, shortest first, if all series' calendars agree on them."""
    suggestions = set()
    for i in np.unique(panel.calendar[panel.length > 1]):
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
            suggestions.add(tuple(_seasons_of(panel.calendars[i]).items()))
    agreed = suggestions.pop() if len(suggestions) == 1 else ()
    return {period: span for period, span in agreed if period <= LONGEST_SEASON}
