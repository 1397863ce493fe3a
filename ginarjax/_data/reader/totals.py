"""Rows and columns of totals: they are no series of their own, and they can show that a dash stands for 0."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .. import words
from ..notices import warn
from ..table import Table
from .roles import Roles

#: Only so many leading columns are searched for the word "total".
_LEADING = 6


def _named_total(table: Table, columns: Sequence[int]) -> list[int]:
    return [j for j in columns if words.is_total(str(table.names[j]))]


def _total_rows(table: Table, columns: Sequence[int]) -> Bool[np.ndarray, " rows"]:
    """Which rows are called a total in any of these columns."""
    rows = np.zeros(len(table), bool)
    for column in (table.column(j) for j in columns if not table.is_typed or not table.numeric[j]):
        rows |= np.array([not text[-1:].isdecimal() and words.is_total(text) for text in column.texts])[column.codes]
    return rows


def _is_sum_of(total: Float[np.ndarray, " n"], parts: Float[np.ndarray, "n parts"]) -> bool:
    """Whether a total equals the sum of its parts, or is at least that where some part is not known."""
    rest = total - np.nansum(parts, axis=1)
    return bool((rest == 0).any() and not (rest < 0).any() and not (rest[~np.isnan(parts).any(axis=1)] > 0).any())


def without_total_columns(table: Table, roles: Roles) -> Roles:
    """The roles without any column of counts that is called a total and is the sum of the others."""
    totals = _named_total(table, roles.counts) if roles.header is None else []
    parts = [j for j in roles.counts if j not in totals] if totals else []
    if not parts:
        return roles
    values = table.exact_counts(parts)
    sums = [j for j in totals if _is_sum_of(table.exact_counts([j])[:, 0], values)]
    if len(parts) > 1 and (others := [j for j in totals if j not in sums]):
        warn(f"{table.listed(others)} is not the sum of the other columns, so it is read as a series")
    for j in sums:
        name = table.names[j]
        warn(f"the column {name!r} is left out as the total of the others; to read it, pass column={name!r}")
    return roles._replace(counts=[j for j in roles.counts if j not in sums])


def without_total_rows(table: Table, roles: Roles) -> Table:
    """A table with a series in each row, without any row that is called a total and is the sum of the others."""
    is_total = _total_rows(table, roles.labels)
    if is_total.all() or not is_total.any():
        return table
    values = table.exact_counts(roles.counts)
    sums = [row for row in np.flatnonzero(is_total) if _is_sum_of(values[row], values[~is_total].T)]
    if len(others := np.setdiff1d(np.flatnonzero(is_total), sums)):
        warn(f"{table.place(others[0])} is not the sum of the other rows, so it is read as a series")
    for row in sums:
        where = {table.names[j]: table.column(j).text(table.column(j).codes[row]) for j in roles.labels}
        warn(f"{table.place(row)} is left out as the total of the others; to read it, pass where={where}")
    return table.take(np.delete(np.arange(len(table)), sums))


def totals_imply_zero_dashes(table: Table, roles: Roles) -> bool:
    """Whether the table's totals, down or across, add up when each dash among the counts is taken as 0."""
    if not roles.counts or not table.has_dashes or not (dashes := table.dashes(roles.counts)).any():
        return False

    def values_of(columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        return np.where(table.dashes(columns), 0, table.exact_counts(columns))

    def agree(total: Float[np.ndarray, " n"], sums: Float[np.ndarray, " n"]) -> bool:
        known = ~np.isnan(total - sums)
        return bool(known.any() and (total == sums)[known].all())

    everything = range(len(table.names))
    is_total = _total_rows(table, [j for j in everything[:_LEADING] if j not in roles.counts])
    if is_total.any():
        values = values_of(roles.counts)[:, dashes.any(axis=0)]
        if agree(values[is_total].sum(axis=0), values[~is_total].sum(axis=0)):
            return True
    totals = _named_total(table, everything)
    others = {*totals, *roles.time.values(), *roles.labels, *roles.covariates.values()}
    numbers = [j for j in everything if j not in others and (table.numeric[j] or table.empty[j])]
    rows = dashes.any(axis=1)
    return any(
        agree(values_of([j])[rows, 0], values_of(parts)[rows].sum(axis=1))
        for j in totals
        for parts in ([k for k in roles.counts if k not in totals], numbers)
        if parts
    )
