"""The rows of a table that are to be read: those asked for, without totals and repeated headers."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Bool

from .. import words
from ..notices import counted, listed, warn
from ..table import Column, Table
from ..times.parts import part_value
from ..times.spellings import is_unknown_week, looks_dated

#: Only so many leading columns are searched for the word "total".
_LEADING = 6
#: Only so many skipped rows get a warning of their own.
_MOST_NOTES = 5


def _matches(column: Column, value: object) -> Bool[np.ndarray, " rows"]:
    """Which rows have a value: as it is written, or failing that in any letter case, or as the same number."""
    text = str(value).strip()
    texts = np.array(column.texts, object)
    matches = texts == text
    if not matches.any():
        matches = np.array([cell.casefold().removesuffix(" 00:00:00") == text.casefold() for cell in texts])
    if not matches.any() and text.replace(".", "", 1).isdecimal():
        matches = column.numbers == float(text)
    if not matches.any():
        raise ValueError(f"no row has {text!r} in column {column.name!r}, which holds {listed(column.texts)}")
    return matches[column.codes]


def rows_where(table: Table, conditions: Sequence[tuple[Hashable, object]]) -> Table:
    """The rows that meet every condition."""
    if not conditions:
        return table
    rows = np.logical_and.reduce([_matches(table.column(table.find(name, "where")), v) for name, v in conditions])
    if not rows.any():
        wanted = " and ".join(f"{value!r} in column {name!r}" for name, value in conditions)
        raise ValueError(f"no row has {wanted} at once")
    return table.take(np.flatnonzero(rows))


def _is_a_sum(table: Table, row: int, time_column: int) -> bool:
    """Whether a row with no time holds the sums of all the others."""
    for j in [j for j in np.flatnonzero(table.numeric)[-3:].tolist() if j != time_column]:
        column = table.column(j)
        numbers = column.numbers[column.codes]
        if numbers[row] > 0 and 2 * numbers[row] == np.nansum(numbers):
            return True
    return False


def _leading(table: Table) -> list[Column]:
    return [table.column(j) for j in range(min(len(table.names), 10 * _LEADING))]


def _rows_of_unknown_time(table: Table, j: int) -> dict[int, str]:
    """The rows whose week or month is given as 99, which stands for one that is not known, by position."""
    column = table.column(j)
    part = words.unit_of(column.name)
    if column.values.dtype.kind in "mM" or not (column.is_dated or part in ("week", "month")):
        return {}
    codes = [code for code, text in enumerate(column.texts) if text.endswith("99") and is_unknown_week(text)]
    if part in ("week", "month") and len(column.values) <= 56 and not words.names_counts(column.name):
        numbers = np.array([part_value(text, part) for text in column.texts])
        # In a column that numbers the weeks on and on, 99 is a week like any other.
        if not (numbers[numbers != 99] > 53).any() and any(words.unit_of(name) == "year" for name in table.names):
            codes += np.flatnonzero(numbers == 99).tolist()
    return dict.fromkeys(np.flatnonzero(np.isin(column.codes, codes)).tolist(), "counts whose time is unknown (99)")


def _skipped_rows(table: Table, j: int) -> dict[int, str]:
    """Why rows are to be skipped, by position, judged by the cells of a column of times that are no times."""
    column = table.column(j)
    reasons = dict[int, str]()
    if column.values.dtype.kind in "biumM" or not (column.is_dated or table.numeric[j]):
        return {}
    for code, text in enumerate(column.texts if column.values.dtype.kind != "f" else ()):
        if text[:1].isdecimal() and text[-1].isdecimal():
            continue
        kind = "a total" if words.is_total(text) else "the header again" if text == column.name else None
        if kind:
            reasons |= dict.fromkeys(np.flatnonzero(column.codes == code).tolist(), kind)
    for row in {0, len(table) - 1} - reasons.keys():
        text = column.text(column.codes[row])
        if not looks_dated(text) and not text[:1].isdecimal() and _is_a_sum(table, row, j):
            reasons[row] = "a total"
        elif not text and not any(re.search(r"[^\W_]", other.text(other.codes[row])) for other in _leading(table)):
            reasons[row] = "a line without content"
    return reasons


def data_rows(table: Table, labels: Sequence[int]) -> Table:
    """The table without totals, repeated headers, unknown weeks and lines without content.

    Totals are known by the word in place of a time, or by their sums. A total in a column of `labels` is a series.
    """
    reasons: dict[int, str] = {}
    for j in range(min(len(table.names) - 1, _LEADING) if len(table) > 3 else 0):
        name = table.names[j]
        timelike = j == 0 or not table.numeric[j] or words.unit_of(name)
        if timelike and j not in labels and not words.names_labels(name):
            reasons |= _skipped_rows(table, j) | _rows_of_unknown_time(table, j)
    rows = sorted(reasons)
    for row in rows[:_MOST_NOTES]:
        warn(f"{table.place(row)} is skipped as {reasons[row]}")
    if len(rows) > _MOST_NOTES:
        warn(f"{counted(len(rows) - _MOST_NOTES, 'more such row')} skipped, the last at {table.place(rows[-1])}")
    return table.take(np.delete(np.arange(len(table)), rows)) if rows else table
