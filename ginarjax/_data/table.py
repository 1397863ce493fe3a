"""A table whose columns have no roles yet. `files` makes one of a file, and `FrameTable` of a DataFrame."""

import abc
import difflib
import re
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .notices import listed
from .times import calendar
from .times.indexes import with_numpy_times
from .times.spellings import looks_dated
from .words import same_name

#: What a column holds is judged by this many of its rows.
_SAMPLE_ROWS = 500
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?")


def sample_rows(count: int) -> Int[np.ndarray, " some"]:
    """A sample of rows from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, _SAMPLE_ROWS)).astype(int))


class Column:
    """A column as its distinct `values`, and the `codes` that say which of them each row has."""

    def __init__(self, name: Hashable, codes: Int[np.ndarray, " rows"], values: pd.Index) -> None:
        self.name = name
        self.codes = codes
        self.values = values.rename(name)

    def text(self, code: int) -> str:
        """The text of one distinct value, which is empty if that is missing."""
        value = self.values[code]
        return "" if value is None or value is pd.NA or value != value else str(value)

    @cached_property
    def texts(self) -> list[str]:
        return [self.text(code) for code in range(len(self.values))]

    @cached_property
    def sample(self) -> list[str]:
        """The texts of filled cells from all over the column."""
        return [text for code in self.codes[sample_rows(len(self.codes))].tolist() if (text := self.text(code))]

    def share(self, test: Callable[[str], object]) -> float:
        """The share of the sampled cells that pass a test."""
        verdicts = {text: bool(test(text)) for text in set(self.sample)}
        return sum(map(verdicts.__getitem__, self.sample)) / max(len(self.sample), 1)

    @cached_property
    def is_dated(self) -> bool:
        if self.values.dtype.kind in "biuf":
            return False
        return calendar.is_dated(with_numpy_times(self.values[:20])) or self.share(looks_dated) > 0.5

    @cached_property
    def numbers(self) -> Float[np.ndarray, " distinct"]:
        """Each distinct value as a number, or NaN if it is no plain number."""
        if self.values.dtype.kind in "biuf":
            return self.values.to_numpy(float, na_value=np.nan)
        return np.array([float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.nan for text in self.texts])


class Table(abc.ABC):
    """Named columns, which are known by their positions. `lines` numbers the rows for messages."""

    #: Whether its cells had types of their own, and were not text in a file.
    is_typed: bool
    #: Whether any of the `counts` that were asked for is a bound, such as "<5".
    has_bounds = False
    #: Set once the totals have shown that a dash among the `counts` stands for 0.
    dashes_are_zeros = False
    #: The lines without content between the first row and the last.
    blank_lines: Int[np.ndarray, " blank"] = np.zeros(0, int)

    def __init__(self, names: Sequence[Hashable], lines: Int[np.ndarray, " rows"]) -> None:
        self.names = list(names)
        self.lines = lines
        self._columns = dict[int, Column]()

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        """Where a row is, for a message."""
        return f"{'position' if self.is_typed else 'line'} {self.lines[row]}"

    def column(self, j: int) -> Column:
        if j not in self._columns:
            self._columns[j] = Column(self.names[j], *self._factorized(j))
        return self._columns[j]

    def listed(self, columns: Sequence[int]) -> str:
        """The names of these columns, for a message."""
        return listed([self.names[j] for j in columns])

    def of_bounds(self) -> "Table":
        """The table whose `counts` are the marks that say what kind of bound each count is."""
        raise NotImplementedError

    @property
    def has_dashes(self) -> bool:
        """Whether any cell is a dash, which may stand for 0 or for a missing count."""
        return False

    def dashes(self, columns: Sequence[int]) -> Bool[np.ndarray, "rows columns"]:
        """Which cells of these columns are such dashes."""
        return np.zeros((len(self), len(columns)), bool)

    def is_blank(self, j: int) -> bool:
        """Whether no cell of a column holds, or may stand for, a count."""
        return not self.column(j).sample and not any(self.column(j).texts)

    def exact_counts(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        """These columns as numbers, unchecked, with NaN for a bound and for any other text."""
        return np.column_stack([self.column(j).numbers[self.column(j).codes] for j in columns])

    def find(self, wanted: Hashable, option: str) -> int:
        """The position of the column that `option` asks for, by its name or by its position counted from 1."""
        names = self.names
        matches = [j for j, name in enumerate(names) if name == wanted]
        matches = matches or [j for j, name in enumerate(names) if same_name(name, wanted)]
        if not matches and str(wanted).isdecimal() and 1 <= int(str(wanted)) <= len(names):
            matches = [int(str(wanted)) - 1]
        if len(matches) != 1:
            close = [names[j] for j in matches] or difflib.get_close_matches(str(wanted), map(str, names[:5000]), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{option}={wanted!r} is not among the columns {listed(names)}.{hint}")
        return matches[0]

    @abc.abstractmethod
    def _factorized(self, j: int) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
        """The codes and the distinct values of a column."""

    @property
    @abc.abstractmethod
    def numeric(self) -> Bool[np.ndarray, " columns"]:
        """Which columns hold numbers, perhaps with faults among them."""

    @property
    @abc.abstractmethod
    def empty(self) -> Bool[np.ndarray, " columns"]:
        """Which columns hold nothing but missing values."""

    @abc.abstractmethod
    def take(self, rows: Int[np.ndarray, " some"]) -> Self:
        """The table with only these rows."""

    @abc.abstractmethod
    def counts(self, columns: Sequence[int], strict: bool, in_rows: bool = False, parts: bool = False) -> pd.DataFrame:
        """These columns as an unlabelled frame with a column for each series, transposed if the series are `in_rows`.

        Unless `strict`, a faulty cell fails only its own series. `parts` are yet to be added or subtracted, so they
        may be any whole numbers.
        """

    @abc.abstractmethod
    def covariate(self, j: int) -> pd.Series:
        """A column as numbers, or as the labels of a category."""


class FrameTable(Table):
    """A DataFrame as a table."""

    is_typed = True

    def __init__(self, frame: pd.DataFrame, lines: np.ndarray | None = None) -> None:
        super().__init__(frame.columns, np.arange(len(frame)) if lines is None else lines)
        self._frame = frame

    def _factorized(self, j: int) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
        column = self._frame.iloc[:, j]
        try:
            codes, values = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # Lists and structs have no hash.
            codes, values = pd.factorize(column.astype(object).map(str))
        return codes, pd.Index(np.asarray(values) if values.dtype == "category" else values, tupleize_cols=False)

    @cached_property
    def numeric(self) -> Bool[np.ndarray, " columns"]:
        kinds = [dtype.kind for dtype in self._frame.dtypes]
        return np.array(
            [
                kind in "biuf" or (kind == "O" and self.column(j).share(_NUMBER.fullmatch) > 0.3)
                for j, kind in enumerate(kinds)
            ],
            bool,
        )

    @cached_property
    def empty(self) -> Bool[np.ndarray, " columns"]:
        return np.array([not numeric and not self.column(j).sample for j, numeric in enumerate(self.numeric)], bool)

    def is_categorical(self, j: int) -> bool:
        return isinstance(self._frame.dtypes.iloc[j], pd.CategoricalDtype)

    def take(self, rows: Int[np.ndarray, " some"]) -> "FrameTable":
        return FrameTable(self._frame.iloc[rows].infer_objects(), self.lines[rows])

    def counts(self, columns: Sequence[int], strict: bool, in_rows: bool = False, parts: bool = False) -> pd.DataFrame:
        block = self._frame.iloc[:, list(columns)]
        block = block.T.infer_objects() if in_rows else block
        return block.set_axis(range(len(block))).set_axis(range(block.shape[1]), axis=1)

    def covariate(self, j: int) -> pd.Series:
        return self._frame.iloc[:, j].reset_index(drop=True)


def combined_key(codes: Sequence[np.ndarray]) -> Int[np.ndarray, " rows"]:
    """A number for each distinct combination, from 0 in the order of first appearance."""
    key = np.zeros(len(codes[0]), np.int64)
    for part in codes:
        key = pd.factorize(key * (int(part.max(initial=0)) + 1) + part)[0]
    return key


def first_rows(key: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " distinct"]:
    """The row at which each number of a `combined_key` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(key), prepend=-1))


def count_repeats(key: Int[np.ndarray, " rows"]) -> int:
    """How many rows have the `combined_key` of an earlier one."""
    return len(key) - 1 - int(key.max(initial=-1))
