"""`gj.read`: a file or a DataFrame as a panel."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._core.checks import check_choice, check_whole, plain_numbers
from . import arithmetic, tidy
from .dataframes import as_table
from .files import loading
from .files.loading import Dialect
from .files.numbers import DASHES, Style, bound_in, is_suppressed, range_in
from .notices import warn
from .reader.reading import COVARIATES_ATTR, Reading, read_table
from .reader.roles import Choices, Purpose, RoleFinder
from .table import Table
from .times.timing import GAPS
from .times.weeks import WEEK_SYSTEMS
from .values import signed_counts, to_pandas

#: The values that these options may have.
_CHOICES = {"series_in": ("rows", "columns"), "weeks": WEEK_SYSTEMS, "duplicates": ("error", "sum"), "gaps": GAPS}
_CHOICES |= {"blank_lines": ("skip", "missing"), "decimal": (".", ",")}


def _several(value: object) -> tuple[Any, ...]:
    """An option that takes none, one or several values, as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple | pd.Index) else (value,)


def _conditions(where: object) -> tuple[tuple[Hashable, object], ...]:
    """The pairs of column and value in a mapping, or in texts like "region=North"."""
    if isinstance(where, Mapping):
        return tuple(where.items())
    pairs = [item.split("=", 1) if isinstance(item, str) else item for item in _several(where)]
    if bad := [item for item in pairs if not isinstance(item, list | tuple) or len(item) != 2]:
        raise ValueError(f"a condition on the rows is COLUMN=VALUE, such as region=North, not {bad[0][0]!r}")
    return tuple((name.strip() if isinstance(name, str) else name, value) for name, value in pairs)


def _holds_bounds_or_dashes(frame: pd.DataFrame) -> bool:
    """Whether a column of text has numbers, and cells such as "<5", "1-4" or "-" among them."""
    for _, column in frame.select_dtypes(["object", "string"]).items():
        texts = column.dropna().astype(str).unique()
        signs = [text for text in texts[:10_000] if text in DASHES or bound_in(text)[1]]
        if signs and all(is_suppressed(text) for text in signs if range_in(text)) and any(map(str.isdecimal, texts)):
            return True
    return False


class Options(NamedTuple):
    """All that the user can say about a file: its layout, how its numbers are written, and its columns' roles."""

    dialect: Dialect
    style: Style
    choices: Choices

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """The options among the keywords of `read`, which are also the flags of the commands."""
        given = dict(given)
        for name, allowed in _CHOICES.items():
            if given.get(name) is not None:
                check_choice(name, given[name], allowed)
        for name in ("skip_lines", "skip_footer"):
            check_whole(name, given[name], 0)
        given |= {name: _several(given[name]) for name in ("time_column", "id_column")}
        given |= {name: tuple(map(str, _several(given[name]))) for name in ("missing", "zero")}
        if both := [text for text in given["zero"] if text in given["missing"]]:
            raise ValueError(f"{both[0]!r} is named both as missing and as zero")
        given["where"] = _conditions(given["where"])
        given["covariates"] = (*_several(given["exog"]), *_several(given["exposure"]))
        style = Style(*(given[name] for name in Style._fields if name != "delimiter"))
        return cls(
            Dialect._make(map(given.get, Dialect._fields)), style, Choices._make(map(given.get, Choices._fields))
        )

    def table(self, source: object, purpose: Purpose) -> tuple[Table, list[int]]:
        """The table in a file or a DataFrame, and the columns that were a DataFrame's index."""
        if isinstance(source, str | os.PathLike):
            path = os.fspath(source)
            return loading.read(path, self.dialect, self.style, lambda head: self._allows_more(head, purpose)), []
        if not isinstance(frame := to_pandas(source), pd.DataFrame | pd.Series):
            raise ValueError(f"read takes a path or a DataFrame, not a {type(source).__name__}")
        if self.dialect != Dialect():
            raise ValueError(f"the options {', '.join(Dialect._fields)} are for files, and this is a DataFrame")
        if not frame.size:
            raise ValueError("the table has no rows")
        frame = pd.DataFrame(frame)
        if self.style == Style() and not _holds_bounds_or_dashes(frame):
            return as_table(frame)
        return loading.of_frame(frame, self.style), []

    def _allows_more(self, head: Table, purpose: Purpose) -> bool:
        """Whether the rows can be more than the times of one series."""
        choices = self.choices
        if choices.where or choices.count_rows or choices.duplicates == "sum":
            return True
        roles = RoleFinder(head, choices, "panel").decide() if purpose == "panel" else None
        return roles is not None and bool(roles.labels or roles.header or roles.unused(head))

    def read(self, source: object, purpose: Purpose) -> Reading:
        table, keys = self.table(source, purpose)
        return arithmetic.differenced_and_summed(read_table(table, self.choices, purpose, keys), self.choices)


@plain_numbers
def read(
    path: Any,
    *,
    column: Hashable = None,
    time_column: Hashable | Iterable[Hashable] = None,
    id_column: Hashable | Iterable[Hashable] = None,
    exog: Hashable | Iterable[Hashable] = None,
    exposure: Hashable = None,
    sold_out: Hashable = None,
    where: Mapping[Hashable, Any] | str | Iterable[str] | None = None,
    series_in: str | None = None,
    weeks: str | None = None,
    day_first: bool | None = None,
    count_rows: bool = False,
    freq: Any = None,
    gaps: str = "missing",
    duplicates: str = "error",
    missing: str | Iterable[str] | None = None,
    empty_as_zero: bool = False,
    negative_as_missing: bool = False,
    signed: bool = False,
    blank_lines: str = "skip",
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    skip_footer: int = 0,
    zero: str | Iterable[str] | None = None,
    cumulative: bool = False,
    snap_dates: bool = False,
) -> pd.DataFrame:
    """Read counts as the commands do, into a table that `fit`, `fit_batch` and `select` take.

    Args:
        path: a CSV, TSV, .xlsx or Parquet file, a folder of Parquet files, or a DataFrame.
        column: the counts. Here and below a column is a name, or a position from 1.
        time_column: the column of times, several that make them up, or `"none"` for the order of the rows.
        id_column: the column that names the series, or several that do so together.
        exog: the columns to keep as covariates.
        exposure: one more such column.
        sold_out: a column that is 1, true or yes where the count is only a lower bound.
        where: the rows to read, such as `{"region": "North"}`. Every condition must hold.
        series_in: `"rows"` if the times run across the header, or `"columns"`.
        weeks: `"iso"`, or `"mmwr"` for the CDC's weeks, which begin on Sunday.
        day_first: whether 01/02/2024 is the first of February.
        count_rows: each row is one case, and the cases of each time are to be counted.
        freq: the step between times, such as `"D"`, `"W"` or `"Mon-Sat"`. Finer counts are summed into
            such periods, and with `count_rows` the cases are counted by them.
        gaps: a time without a row is `"missing"`; `"zero"`, up to the table's last time; or `"zero_within"`, up
            to each series' own last row.
        duplicates: `"sum"` adds up the rows of one time.
        missing: further texts that stand for a missing count, such as `"*"`. A cell like `<5`, `>=100` or
            `1-4` is a bound, unless it is named here.
        empty_as_zero: an empty cell is a count of 0.
        negative_as_missing: a negative count, such as a correction, is missing.
        signed: the counts take either sign, as they may for `process="signed"`.
        blank_lines: in a file without times, `"skip"` them or take them as `"missing"` counts.
        decimal: the decimal mark, `"."` or `","`.
        delimiter: one character, `"tab"` or `"space"`.
        encoding: such as `"cp1250"`.
        sheet: the sheet of a workbook.
        header: whether the first line names the columns.
        skip_lines: lines to ignore at the top.
        skip_footer: rows to ignore at the bottom.
        zero: texts that stand for a count of 0, such as `"-"`.
        cumulative: the cells are running totals, and their differences are the counts. The first is missing.
        snap_dates: move each date that is off the calendar to the nearest one on it.

    Returns:
        A column for each series, indexed by time. If the file has a row for each series and time, or if you name
        covariates, the table is long instead: `unique_id`, `ds`, `y` and the covariates. So it is if some counts are
        bounds, which the columns `at_least` and `at_most` then mark; `y` is the low end of a range, and
        `up_to` its high end. Its `attrs["description"]` says how the file was read. Among several series, a
        faulty cell stays as text and fails only its own series,
        unless counts are summed or differenced.

    Raises:
        ValueError: if the file can be read in more than one way, has a fault or is past a limit. The message
            names the place, and the argument that settles it.

    Examples:
        >>> from importlib.resources import files
        >>> gj.read(files("ginarjax") / "data" / "discoveries.csv").head(2)
              discoveries
        year
        1860          5.0
        1861          3.0
    """
    options = Options.of(locals())
    with signed_counts(signed):
        reading = options.read(path, "panel")
        if reading.is_long or options.choices.covariates or tidy.has_bounds(reading, options.choices):
            frame = tidy.long(reading, options.choices)
        else:
            frame = tidy.wide(reading, options.choices)[0]
    frame.attrs |= {
        "description": reading.description(),
        COVARIATES_ATTR: [name for name in reading.covariates if name in frame],
    }
    if reading.is_remarkable:
        warn(reading.description())
    return frame
