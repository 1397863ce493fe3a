"""A file's cells as the table that the reader works on."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..notices import counted, held_warnings, warn
from ..table import Table, sample_rows
from ..values import describe_invalid_count, invalid_counts
from .heading import Body
from .numbers import DASHES, Style, bound_in, describe_fault, is_suppressed, looks_numeric, range_in

_CELLS_AT_ONCE = 2**20
#: Where counts as small as this appear and 0 never does, a dash is as likely to be 0 as to be missing.
_NEAR_ZERO = 5
_NEGATIVE_ADVICE = (
    "if it corrects earlier counts, take it from those and put 0 in its place, or treat such counts as missing with "
    "negative_as_missing=True. If the counts take either sign, read them with signed=True for process='signed'"
)


def _blocks(codes: np.ndarray) -> list[slice]:
    """Slices of rows that are few enough for the index arrays that NumPy makes of them to stay small."""
    step = _CELLS_AT_ONCE // max(codes.shape[1], 1) + 1
    return [slice(first, first + step) for first in range(0, len(codes), step)]


def _looked_up(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`values[codes]`, a block of rows at a time."""
    cells = np.empty(codes.shape, values.dtype)
    for rows in _blocks(codes):
        np.take(values, codes[rows], out=cells[rows], mode="clip")
    return cells


class CellTable(Table):
    """The texts of a file, read as numbers in a `Style`. With `marks`, it is the table that `of_bounds` describes."""

    is_typed = False

    def __init__(self, body: Body, style: Style, marks: bool = False) -> None:
        super().__init__(body.names, body.grid.lines)
        self._body = body
        self._style = style
        self.blank_lines = body.blank_lines
        self._marks = marks
        self._codes = body.grid.codes
        self._texts = body.grid.texts

    def _factorized(self, j: int) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
        codes, distinct = pd.factorize(np.ascontiguousarray(self._codes[:, j]))
        return codes, pd.Index(self._texts[distinct], dtype=object)

    def _in_sample(self, test: Callable[[str], bool]) -> Int[np.ndarray, " columns"]:
        """How many cells of each column pass, among rows from all over the table."""
        sample = self._codes[sample_rows(len(self))]
        passes = np.zeros(len(self._texts), bool)
        distinct = np.flatnonzero(self._frequencies(sample))
        passes[distinct] = [test(text) for text in self._texts[distinct]]
        return _looked_up(passes, sample).sum(axis=0)

    def _frequencies(self, codes: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " texts"]:
        """How often each text appears among these cells."""
        frequencies = np.zeros(len(self._texts), np.intp)
        for rows in _blocks(codes):
            frequencies += np.bincount(codes[rows].ravel(), minlength=len(self._texts))
        return frequencies

    @cached_property
    def _present(self) -> Int[np.ndarray, " columns"]:
        """How many sampled cells of each column are not missing."""
        return self._in_sample(lambda text: not self._style.is_missing(text))

    @cached_property
    def numeric(self) -> Bool[np.ndarray, " columns"]:
        def is_number(text: str) -> bool:
            return text in self._style.zero or (not range_in(text) and looks_numeric(bound_in(text.lstrip("<>≤≥ "))[0]))

        numbers = self._in_sample(is_number)
        if self._in_sample(is_suppressed).any():
            # Ranges are counts if only the smallest are written so. Age groups have larger ranges too.
            suppressed = self._in_sample(is_suppressed)
            numbers += suppressed * (numbers > 0) * (suppressed == self._in_sample(lambda text: bool(range_in(text))))
        return numbers > 0.3 * self._present

    @cached_property
    def empty(self) -> Bool[np.ndarray, " columns"]:
        return (self._present == 0) & ~self.numeric

    def take(self, rows: Int[np.ndarray, " some"]) -> "CellTable":
        return CellTable(self._body._replace(grid=self._body.grid.take(rows)), self._style, self._marks)

    def of_bounds(self) -> "CellTable":
        return CellTable(self._body, self._style, marks=True)

    def _block(self, columns: Sequence[int]) -> np.ndarray:
        """The codes of these columns, without a copy if they lie side by side."""
        together = list(columns) == list(range(columns[0], columns[0] + len(columns)))
        return self._codes[:, columns[0] : columns[-1] + 1] if together else self._codes[:, list(columns)]

    def _first(self, columns: Sequence[int], marked: Bool[np.ndarray, " texts"]) -> tuple[str, int]:
        """The place of the first cell whose text is marked, and that text's code."""
        block = self._block(columns)
        row, j = divmod(int(_looked_up(marked, block).argmax()), len(columns))
        return f"{self.place(row)}, column {self.names[columns[j]]!r}", int(block[row, j])

    def _parsed(self, columns: Sequence[int], counts: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each text of these columns: its value, whether it is no number, and how often it appears."""
        seen = self._frequencies(self._block(columns))
        values = np.full(len(self._texts), np.nan)
        used = np.flatnonzero(seen)
        unreadable = np.zeros(len(self._texts), bool)

        def place(text: str) -> str:
            return self._first(columns, self._texts == text)[0]

        values[used], unreadable[used] = self._style.parse(self._texts[used].tolist(), counts, place)
        return values, unreadable, seen

    @cached_property
    def _is_dash(self) -> Bool[np.ndarray, " texts"]:
        """Which texts are dashes whose meaning the user has not given."""
        unsettled = set(DASHES) - {*self._style.missing, *self._style.zero}
        return pd.Index(self._texts, dtype=object).isin(unsettled)

    @property
    def has_dashes(self) -> bool:
        return bool(self._is_dash.any())

    def dashes(self, columns: Sequence[int]) -> Bool[np.ndarray, "rows columns"]:
        return _looked_up(self._is_dash, self._block(columns))

    def is_blank(self, j: int) -> bool:
        if not self.empty[j] or self.dashes([j]).any():
            return False
        return not self._style.empty_as_zero and all(map(self._style.is_missing, self.column(j).texts))

    def exact_counts(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        with held_warnings():
            values, _, seen = self._parsed(columns, counts=True)
        return _looked_up(np.where(self._bound_marks(values, seen) == 0, values, np.nan), self._block(columns))

    def _bound_marks(self, values: np.ndarray, seen: np.ndarray) -> Float[np.ndarray, " texts"]:
        """The mark of each text that is seen as a count."""
        marks = np.zeros(len(values))
        used = np.flatnonzero(seen * ~np.isnan(values))
        marks[used] = [0 if text in self._style.zero else bound_in(text)[1] for text in self._texts[used]]
        return marks

    def _settle_dashes(self, values: np.ndarray, seen: np.ndarray, columns: Sequence[int]) -> None:
        """Sets the `values` of dashes to 0 if totals have shown that, and asks if they could well be either."""
        if not (dashes := self._is_dash & (seen > 0)).any():
            return
        place, code = self._first(columns, dashes)
        dash = self._texts[code]
        if self.dashes_are_zeros:
            warn(
                f"{dash!r} is read as 0, since the totals then add up; if it is a missing count, pass missing={dash!r}"
            )
            values[dashes] = 0
        elif 0 < np.nanmin(np.abs(values), initial=np.inf) <= _NEAR_ZERO:
            raise ValueError(
                f"{place}: {dash!r} may be a count of 0, since no cell says 0, or a missing count; pass zero={dash!r} "
                f"or missing={dash!r}"
            )
        else:
            warn(f"{dash!r} is taken as a missing count, first at {place}; if it stands for 0, pass zero={dash!r}")

    def _apply_style(self, values: np.ndarray, seen: np.ndarray, columns: Sequence[int], parts: bool) -> None:
        """Sets the `values` of empty cells and negative counts as the user chose."""
        if self._style.empty_as_zero:
            values[0] = 0
        elif seen[0] and not (values == 0).any() and np.nanmin(values, initial=np.inf) <= 1:
            warn(
                f"{counted(seen[0], 'empty cell')} taken as missing, although no count is 0; if zeros were left "
                "empty, as SurvStat leaves them, pass empty_as_zero=True"
            )
        if parts and (negative := values < 0).any():
            first = self._first(columns, negative)[0]
            warn(f"{counted(seen[negative].sum(), 'negative value')} counted with the others, the first at {first}")
        elif self._style.negative_as_missing and (negative := values < 0).any():
            first = self._first(columns, negative)[0]
            warn(f"{counted(seen[negative].sum(), 'negative count')} taken as missing, the first at {first}")
            values[negative] = np.nan

    def _report_fault(self, values: np.ndarray, unreadable: np.ndarray, columns: Sequence[int], strict: bool) -> None:
        """Names the first cell that is no valid count, in an error if `strict` and else in a warning."""
        faulty = unreadable | invalid_counts(values)
        if not faulty.any():
            return
        place, code = self._first(columns, faulty)
        if unreadable[code]:
            fault = describe_fault(self._texts[code])
        else:
            fault = f"there is the {describe_invalid_count(values[code]).rstrip(',')}"
            if "negative" in fault:
                fault += f"; {_NEGATIVE_ADVICE}"
        if strict:
            raise ValueError(f"{place}: {fault}")
        warn(f"a series with a faulty cell cannot be fitted. The first is at {place}: {fault}")

    def counts(self, columns: Sequence[int], strict: bool, in_rows: bool = False, parts: bool = False) -> pd.DataFrame:
        if not columns:
            return pd.DataFrame(index=range(len(self)))
        values, unreadable, seen = self._parsed(columns, counts=True)
        self._settle_dashes(values, seen, columns)
        self._apply_style(values, seen, columns, parts)
        # Any whole number is a valid part of a count, until the parts are combined.
        self._report_fault(
            np.where(values == np.round(values), 0, values) if parts else values, unreadable, columns, strict
        )
        marks = self._bound_marks(values, seen)
        self.has_bounds = bool(marks.any())
        block = self._block(columns)
        if self._marks:
            # A missing count stays missing.
            values = marks + 0 * values
        numbers = _looked_up(values, block)
        frame = pd.DataFrame(numbers.T if in_rows else numbers, copy=False)
        if not unreadable.any():
            return frame
        # A faulty cell stays as text, with its line, so that the fit of its series can name it.
        bad = _looked_up(unreadable, block)
        lines = np.broadcast_to(self.lines[:, None], block.shape)
        bad, block, lines = (part.T if in_rows else part for part in (bad, block, lines))
        with_text = {}
        for j in np.flatnonzero(bad.any(axis=0)).tolist():
            with_text[j] = frame[j].to_numpy(object, copy=True)
            rows = bad[:, j]
            cells = zip(self._texts[block[rows, j]], lines[rows, j], strict=True)
            with_text[j][rows] = [f"{text} (line {line}; see --missing)" for text, line in cells]
        return pd.concat([frame.drop(columns=list(with_text)), pd.DataFrame(with_text)], axis=1)[frame.columns]

    def covariate(self, j: int) -> pd.Series:
        if not self.numeric[j] and not self.empty[j] and self.column(j).share(_is_fault) < 0.3:
            column = self.column(j)
            # Among words, "none" and "-" are levels like any other.
            absent = [
                text.lower() in ("", "na", "n/a", "#n/a", "nan", "null") or text in self._style.missing
                for text in column.texts
            ]
            return pd.Series(column.texts, dtype=object).mask(absent).iloc[column.codes].reset_index(drop=True)
        values, unreadable, _ = self._parsed([j], counts=False)
        if unreadable.any():
            place, code = self._first([j], unreadable)
            raise ValueError(f"{place}: {describe_fault(self._texts[code])}")
        return pd.Series(values[self._codes[:, j]])


def _is_fault(text: str) -> bool:
    """Whether a text is like #REF!, a formula or a number with a unit, none of which names a category."""
    return text[0] in "#=" or looks_numeric(text.strip("$€£%°CF "))
