"""Numbers as people write them: with grouped digits, a decimal comma, or a word for a missing one."""

import re
import unicodedata
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..notices import warn

Cells: TypeAlias = Float[np.ndarray, "*cells"]

_MISSING_WORDS = ("na", "n/a", "#n/a", "#na", "n.a.", "<na>", "nan", "null", "none", "missing", "k.a.", "#nv")
#: Some offices write these for a count of 0, and others for a missing one.
DASHES = ("-", "--", "\u2013", "\u2014")
MISSING = frozenset((*_MISSING_WORDS, *DASHES, "", "\\n", "?", ":", ".", ".."))
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f\u2009](?=\d{3}(?!\d))")
_WITH_DECIMAL = {
    point: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}}|\d+)(\{point}\d*)?|\{point}\d+)([eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}
#: Eurostat's letters for a value that is provisional, estimated and so on, and for why one is absent.
_FLAG = re.compile(r"(?<=\d) [bdepru]{1,3}$|(?<=^:) ?[a-z]{1,3}$")
_BOUND = re.compile(r"(<=|>=|[<>≤≥])\s*(\d[\d., ']*)|(\d[\d., ']*)\+")
_RANGE = re.compile(r"(0|[1-9]\d{0,5}) ?(?:[-\u2013\u2014]|to) ?([1-9]\d{0,5})")
#: The marks of a count that is a lower or an upper bound. An exact one has 0, and a range `AT_MOST` plus its width.
#: Unlike the codes of `_core/bounds.py`, marks are valid counts, so a table of them is laid out just as its counts are.
AT_LEAST = 1
AT_MOST = 2
_TRUTH = {"true": "1", "false": "0", "inf": "1e999", "-inf": "-1e999"}


def _plain(text: str) -> str:
    """A number's text without grouping spaces, flags or a spreadsheet's quoting."""
    text = _GROUPING.sub("", unicodedata.normalize("NFKC", text).replace("\u2212", "-").removeprefix("'"))
    text = _FLAG.sub("", text)
    return _TRUTH.get(text.lower(), re.sub(r'^="(.*)"$', r"\1", text))


def range_in(text: str) -> tuple[int, int] | None:
    """The two ends of a cell such as "1-4" or "1 to 4", or None if it is no range."""
    match = _RANGE.fullmatch(text)
    return (int(match[1]), int(match[2])) if match and int(match[1]) < int(match[2]) else None


def is_suppressed(text: str) -> bool:
    """Whether a cell is a range of the smallest counts, as is written in place of one that could identify someone."""
    ends = range_in(text)
    return ends is not None and ends[0] <= 1


def bound_in(text: str) -> tuple[str, int, int]:
    """The number in a cell such as "<5" or "1-4", its mark, and the step from it to the nearest count allowed.

    Any other text comes back with two zeros.
    """
    if ends := range_in(text):
        low, high = ends
        return (str(low), AT_MOST + high - low, 0) if low else (str(high), AT_MOST, 0)
    if (match := _BOUND.fullmatch(text)) is None or re.fullmatch(r"< ?0|.*[.,]\d\d?\+?", text):
        return text, 0, 0
    mark = AT_MOST if (match[1] or "").startswith(("<", "≤")) else AT_LEAST
    return match[2] or match[3], mark, {"<": -1, ">": 1}.get(match[1], 0)


def as_interval(counts: Cells, marks: Cells) -> tuple[Cells, Cells]:
    """The least and the greatest value that each marked count may have."""
    high = np.where(marks == AT_LEAST, np.inf, counts + np.maximum(marks - AT_MOST, 0))
    return np.where(marks == AT_MOST, 0, counts), high


def as_marks(low: Cells, high: Cells) -> tuple[Cells, Cells]:
    """The counts and their marks, from the least and the greatest values. It is the inverse of `as_interval`."""
    cases = [np.isnan(low), low == high, np.isinf(high), low == 0]
    marks = np.select(cases, [np.nan, 0, AT_LEAST, AT_MOST], AT_MOST + high - low)
    return np.where(marks == AT_MOST, high, low), marks


def looks_numeric(text: str) -> bool:
    return text.isdecimal() or any(pattern.fullmatch(_plain(text)) for pattern in _WITH_DECIMAL.values())


class Style(NamedTuple):
    """How to read a file's numbers."""

    decimal: str | None = None
    missing: Collection[str] = ()
    zero: Collection[str] = ()
    empty_as_zero: bool = False
    negative_as_missing: bool = False
    #: None for a workbook or Parquet, whose numbers were never text.
    delimiter: str | None = None

    def is_missing(self, text: str) -> bool:
        return (_FLAG.sub("", text).lower() in MISSING or text in self.missing) and text not in self.zero

    def parse(self, distinct: list[str], counts: bool, place: Callable[[str], str]) -> tuple[np.ndarray, np.ndarray]:
        """The values of distinct texts, and which are neither numbers nor missing. `place` finds one in the file."""
        absent = np.array([self.is_missing(text) for text in distinct], dtype=bool)
        bounds = [
            bound_in(text) if counts and not is_absent and text not in self.zero else (text, 0, 0)
            for text, is_absent in zip(distinct, absent, strict=True)
        ]
        texts = [_plain(text) for text, _, _ in bounds]
        texts = (
            ["0" if cell in self.zero else text for cell, text in zip(distinct, texts, strict=True)]
            if self.zero
            else texts
        )
        if flagged := next((text for text in distinct if text[-1:].isalpha() and _FLAG.search(text)), None):
            warn(f"letters after a value are taken as remarks on it, such as {flagged!r} at {place(flagged)}")
        fits = {
            point: np.array([bool(pattern.fullmatch(text)) for text in texts]) & ~absent
            for point, pattern in _WITH_DECIMAL.items()
        }
        point = self.decimal or self._decimal_mark(texts, fits, counts, lambda text: place(distinct[texts.index(text)]))
        group = "," if point == "." else "."
        values = [
            float(text.replace(group, "").replace(point, ".")) if ok else np.nan
            for text, ok in zip(texts, fits[point], strict=True)
        ]
        return np.array(values) + [step for *_, step in bounds], ~fits[point] & ~absent

    def _decimal_mark(
        self, texts: list[str], fits: dict[str, np.ndarray], counts: bool, place: Callable[[str], str]
    ) -> str:
        """The decimal mark that these texts use. `fits` says which of them are numbers with each mark."""
        if self.delimiter is None:
            return "."
        if fits["."].sum() != fits[","].sum():
            return max(fits, key=lambda point: fits[point].sum())
        numbers = [text for text, ok in zip(texts, fits["."], strict=True) if ok]
        if not (marked := [text for text in numbers if "," in text or "." in text]):
            return "."
        # Every mark is followed by three digits, so it could be either kind.
        mark = "," if "," in marked[0] else "."
        if all(text.endswith(f"{mark}000") for text in numbers):
            return mark
        if counts and (mark == "," or self.delimiter == ";"):
            return "." if mark == "," else ","
        if not counts and (mark == "." or self.delimiter == ";"):
            return mark
        if not counts and self.delimiter == ",":
            return "."
        raise ValueError(
            f"{place(marked[0])}: {marked[0]!r} may be a fraction or have a thousands mark; say which is the decimal "
            "mark with decimal='.' or decimal=','"
        )


def describe_fault(text: str) -> str:
    """What is wrong with a cell that is no number, and the way round it."""
    kind = "a suppressed count" if re.match(r"[<>≤≥*]", text) else "not a number"
    return f"{text[:40]!r} is {kind}; to treat it as missing, pass missing={text[:40]!r}"
