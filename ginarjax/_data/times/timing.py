"""Putting the times of a series on a calendar, by the user's `freq` and `gaps`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..._core.checks import check_choice
from ..notices import counted, warn
from . import calendar
from .calendar import Freq, Time, time_label
from .indexes import as_times, holds_times, with_numpy_times

GAPS = ("missing", "zero", "zero_within")


class Timing(NamedTuple):
    """How to read times: their step if it is not to be inferred, and what a skipped one means."""

    freq: Freq | None = None
    gaps: str = "missing"
    #: The panel's last time, up to which a series that ends sooner has zeros.
    until: Time | None = None

    def check(self) -> None:
        check_choice("gaps", self.gaps, GAPS)

    @property
    def filler(self) -> float:
        """The count at a skipped time."""
        self.check()
        return np.nan if self.gaps == "missing" else 0.0

    def announce(self, skipped: int, first: str) -> None:
        """Warns that so many skipped times are taken as missing. `first` says where the first one is."""
        if skipped and self.gaps == "missing":
            warn(
                f"{counted(skipped, 'skipped time')}, the first {first}, taken as missing counts; "
                "if they stand for zeros, pass gaps='zero'"
            )

    def announce_ends(self, which: str = "a series that ends early has") -> None:
        """Warns that series are filled with zeros up to `until`."""
        warn(
            f"{which} zeros up to the panel's last time, {time_label(self.until)}; to end each series at its own last "
            "row, pass gaps='zero_within'"
        )

    def place(self, index: pd.Index, timed: bool = False) -> tuple[pd.Index, Int[np.ndarray, " n"] | None]:
        """A regular calendar for an index, and the rows' positions on it, or None if they are in place already.

        `timed` says that the index holds times, whatever they look like.
        """
        numbered = pd.api.types.is_integer_dtype(index) and (timed or not isinstance(index, pd.RangeIndex))
        is_default_timing = self.freq is None and self.gaps == "missing"
        are_times = calendar.is_dated(with_numpy_times(index[:20])) or (numbered and (timed or not is_default_timing))
        if len(index) and are_times:
            return self._on_calendar(index if timed else as_times(index))
        if holds_times(index):
            return self._if_times(index)
        if numbered and index.is_monotonic_increasing and index.is_unique and len(set(np.diff(index))) > 1:
            warn("the index skips some numbers, yet the rows are taken as consecutive; to keep the gaps pass freq=1")
        if numbered and index.is_unique and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            warn(
                "the numbers of the index are out of order, and the rows are taken as they stand; to order the rows by "
                "them pass freq=1, or else drop the index"
            )
        return index, None

    def _if_times(self, index: pd.Index) -> tuple[pd.Index, Int[np.ndarray, " n"] | None]:
        """Like `place`, for years or text. Those stay mere labels of rows in order if they fit no calendar."""
        parsed = None
        try:
            parsed = as_times(index)
            all_times, positions = self._on_calendar(parsed)
        except ValueError as error:
            if parsed is not None and calendar.is_dated(parsed) and not parsed.is_monotonic_increasing:
                raise
            if index.dtype.kind not in "iu" or index.is_unique or not index.is_monotonic_increasing:
                warn(f"the rows are taken as consecutive, in the order given, although {error}")
            return index, None
        if index.dtype.kind in "iu" and all_times.equals(index):
            return index, None
        if index.name is None and all_times.dtype.kind == "i" and not parsed.is_monotonic_increasing:
            warn("the index is taken as years, and the counts are put in their order")
        return all_times, positions

    def _on_calendar(self, index: pd.Index) -> tuple[pd.Index, Int[np.ndarray, " n"] | None]:
        all_times, positions = calendar.place(index, self.freq)
        if len(all_times) > len(index):
            self.announce(len(all_times) - len(index), time_label(all_times.difference(index)[0]))
        longer = calendar.continued_to(all_times, self.until) if self.until is not None else all_times
        if len(longer) > len(all_times):
            self.announce_ends()
        return longer, None if np.array_equal(positions, np.arange(len(longer))) else positions
