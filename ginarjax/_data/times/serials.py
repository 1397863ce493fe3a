"""Dates that were exported as plain numbers: a spreadsheet's serial days, and Unix times."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import words
from ..notices import warn
from .calendar import time_label

#: A spreadsheet's number for 1 January 1970, and that for a day in 2064.
_SERIAL_DAYS = (25_569, 60_000)
#: The Unix times in seconds of 1979 and of 2099.
_UNIX_SECONDS = (3e8, 4.1e9)
_UNIX_UNITS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}


def unit_of(numbers: Float[np.ndarray, " distinct"]) -> str | None:
    """What the numbers count if they are dates: "days" as in a spreadsheet, or a unit of Unix time; else None."""
    if not len(numbers) or np.isnan(numbers).any():
        return None
    if _SERIAL_DAYS[0] <= numbers.min() and numbers.max() <= _SERIAL_DAYS[1]:
        return "days"
    # A date with its hour, such as 2024013123, has as many digits as a Unix time.
    if not pd.to_datetime([f"{number:.0f}" for number in numbers[:50]], format="%Y%m%d%H", errors="coerce").hasnans:
        return None
    least, most = _UNIX_SECONDS
    return next(
        (unit for unit, n in _UNIX_UNITS.items() if least * n <= numbers.min() <= numbers.max() <= most * n), None
    )


def as_dates(values: pd.Index, name: Hashable) -> pd.DatetimeIndex | None:
    """The dates of such numbers, or of their texts, if their heading `name` says that they are times; else None."""
    if not (words.names_dates(name) or words.unit_of(name) in ("day", "week", "month")):
        return None
    if values.dtype.kind not in "iufO":
        return None
    try:
        numbers = np.array([float(str(value).replace(",", ".")) for value in values])
    except ValueError:
        return None
    if (unit := unit_of(numbers)) is None:
        return None
    if unit == "days":
        milliseconds = 1000 * np.round((numbers - _SERIAL_DAYS[0]) * 86_400)
    else:
        milliseconds = np.round(numbers / _UNIX_UNITS[unit] * 1000)
    dates = pd.DatetimeIndex(milliseconds.astype(np.int64).astype("datetime64[ms]")).as_unit("us")
    kind = "a spreadsheet's serial dates" if unit == "days" else f"Unix times in {unit}, in UTC"
    warn(f"the numbers in {name!r} are read as {kind}: {values[0]} is {time_label(dates[0])}")
    return dates
