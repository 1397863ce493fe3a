"""The options that say how to read FILE, and the reading behind them."""

from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import click
import pandas as pd
from click import option

from .._core.text import printable
from .._data import tidy
from .._data.covariates import Covariates
from .._data.files.loading import Dialect
from .._data.files.numbers import Style
from .._data.layouts import as_panel
from .._data.matching import LongNames
from .._data.panel import Panel
from .._data.read import Options
from .._data.reader.reading import Reading, is_about_time, read_table
from .._data.reader.roles import Choices, Purpose
from .._data.table import Table
from .._data.times.indexes import spelling_for
from .._data.times.timing import GAPS, Timing
from .._data.values import signed_counts
from .flags import Flags
from .options import together

FILE = together(
    click.argument("file", type=click.Path(exists=True, allow_dash=True)),
    option("--column", help="The counts: a name, or a position from 1."),
    option("--time-column", multiple=True, help="The times or a part of them, repeatable; 'none' keeps the row order."),
    option("--id-column", multiple=True, help="A column that names the series; repeatable."),
    option(
        "--where", multiple=True, metavar="COLUMN=VALUE", help="Read only these rows; repeatable, and all must hold."
    ),
    option("--series-in", type=click.Choice(["rows", "columns"]), help="'rows' if the times run across the header."),
    option("--count-rows", is_flag=True, help="Each row is one case; count them by day, or by --freq."),
    option("--exog", multiple=True, help="A covariate column of the innovation mean; repeatable."),
    option("--exposure", help="A column that multiplies the innovation mean."),
    option("--sold-out", help="A column that is 1, true or yes where the count is only a lower bound."),
    option(
        "--gaps",
        type=click.Choice(GAPS),
        default="missing",
        help="What a time without a row stands for. Zeros run to the file's last time, or only within each series.",
    ),
    option("--freq", help="The step between times, such as D, W-MON, Mon-Sat or 1. Finer counts are summed into it."),
    option("--snap-dates", is_flag=True, help="Move a date that is off the calendar to the nearest one on it."),
    option("--cumulative", is_flag=True, help="The cells are running totals; take their differences."),
    option("--weeks", type=click.Choice(["iso", "mmwr"]), help="Weeks begin on Monday, or on Sunday as the CDC's do."),
    option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    option(
        "--duplicates", type=click.Choice(["error", "sum"]), default="error", help="What to do with a repeated time."
    ),
    option(
        "--missing",
        multiple=True,
        help="Text that stands for a missing count, such as '*'; repeatable. '<5' is otherwise a bound.",
    ),
    option("--zero", multiple=True, help="Text that stands for a count of 0, such as '-'; repeatable."),
    option("--empty-as-zero", is_flag=True, help="An empty cell is a count of 0."),
    option("--negative-as-missing", is_flag=True, help="A negative count, such as a correction, is missing."),
    option("--signed", is_flag=True, help="The counts take either sign. --process signed implies it."),
    option("--blank-lines", type=click.Choice(["skip", "missing"]), default="skip", help="In a file without times."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--delimiter", help="One character, 'tab' or 'space'."),
    option("--encoding", help="Such as cp1250."),
    option("--sheet", help="The sheet of a workbook."),
    option("--header/--no-header", default=None, help="Whether the first line names the columns."),
    option("--skip-lines", type=click.IntRange(0), default=0, help="Lines to ignore at the top."),
    option("--skip-footer", type=click.IntRange(0), default=0, help="Rows to ignore at the bottom."),
)


def _options(flags: Flags) -> Options:
    """How to read the file. The covariates of the neighbours' part are read like any others."""
    return Options.of(flags | {"exog": tuple(dict.fromkeys([*flags["exog"], *flags.get("neighbour_exog", ())]))})


def _covariates(flags: Flags, table: pd.DataFrame | None = None, keys: Iterable[str] = ()) -> dict[str, object]:
    """The arguments for covariates: the table's columns after its `keys`, or without a table their names."""
    columns = {"exog": list(flags["exog"]), "exposure": [flags["exposure"]] if flags["exposure"] else []}
    columns["neighbour_exog"] = list(flags.get("neighbour_exog", ()))
    return {key: names if table is None else table[[*keys, *names]] for key, names in columns.items() if names}


def _timing(reading: Reading, choices: Choices) -> dict[str, object]:
    return {"gaps": choices.gaps, "freq": tidy.freq_of(reading, choices)}


def read(flags: Flags, purpose: Purpose) -> tuple[Reading, Choices]:
    """Read FILE. If the flags allow negative counts, they stay allowed for the rest of the command."""
    options = _options(flags)
    processes = flags.get("processes") or [flags.get("process")]
    click.get_current_context().with_resource(signed_counts(flags["signed"] or set(processes) == {"signed"}))
    return options.read(flags["file"], purpose), options.choices


def _read_and_describe(flags: Flags, purpose: Purpose) -> tuple[Reading, Choices]:
    reading, choices = read(flags, purpose)
    click.echo(printable(f"Note: {reading.description()}"), err=True)
    return reading, choices


def series(flags: Flags) -> dict[str, Any]:
    """The arguments of `fit` for the one series in FILE."""
    reading, choices = _read_and_describe(flags, "series")
    if reading.is_long or tidy.has_bounds(reading, choices):
        return {"y": tidy.long(reading, choices), **_covariates(flags), **_timing(reading, choices)}
    counts, covariates = tidy.wide(reading, choices)
    return {"y": counts.iloc[:, 0], **_covariates(flags, covariates), **_timing(reading, choices)}


def panel(flags: Flags) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The series in FILE, and the arguments of `fit_batch` that say how to take them."""
    return as_arguments(flags, *_read_and_describe(flags, "panel"))


def as_arguments(flags: Flags, reading: Reading, choices: Choices) -> tuple[pd.DataFrame, dict[str, Any]]:
    """What `panel` returns, for a file that has been read."""
    if not reading.is_long and not tidy.has_bounds(reading, choices):
        counts, covariates = tidy.wide(reading, choices)
        return counts, _covariates(flags, covariates) | _timing(reading, choices)
    # `fit_batch` fills the gaps itself, but it cannot know the last time of the rows that were left out.
    timing = _timing(reading, choices)
    if reading.is_long and reading.span is None:
        choices = choices._replace(gaps="missing", freq=None)
    return tidy.long(reading, choices), _covariates(flags) | timing


def checked_panel(table: pd.DataFrame, arguments: dict[str, Any]) -> Panel:
    """The `Panel` that `fit_batch` would make of what `panel` returns."""
    covariates = Covariates(exog=arguments.get("exog"), exposure=arguments.get("exposure"))
    return as_panel(table, covariates, Timing(arguments["freq"], arguments["gaps"]), LongNames())


def streamed(flags: Flags) -> tuple[Path, dict[str, Any]] | None:
    """As `panel`, for a folder that `fit_batch` can read a file at a time; otherwise None.

    That is possible if the flags do no more than name single columns.
    """
    _, style, choices = _options(flags)
    others = choices._replace(
        column=None, time_column=(), id_column=(), covariates=(), exposure=None, freq=None, gaps="missing"
    )
    has_single_keys = len(choices.id_column) < 2 and len(choices.time_column) < 2 and not choices.keeps_order
    if not (Path(flags["file"]).is_dir() and has_single_keys and others == Choices() and style == Style()):
        return None
    columns = {"id_col": choices.id_column, "time_col": choices.time_column, "target_col": [choices.column]}
    names = {key: column[0] for key, column in columns.items() if column and column[0]}
    covariates = _covariates(flags)
    if flags["exposure"]:
        covariates["exposure"] = flags["exposure"]
    return Path(flags["file"]), {**names, **covariates, "gaps": choices.gaps, "freq": choices.freq}


def _has_column(table: Table, name: Hashable) -> bool:
    try:
        table.find(name, "")
    except ValueError:
        return False
    return True


def _future_choices(table: Table, choices: Choices, times: pd.Index | None) -> Choices:
    """How to read the table of --future: as FILE is read, wherever it has the same columns."""
    has_times = all(_has_column(table, name) for name in choices.time_column)
    has_ids = all(_has_column(table, name) for name in choices.id_column)
    conditions = [
        (name, value)
        for name, value in choices.where
        if _has_column(table, name) and not is_about_time(table, table.find(name, ""))
    ]
    return Choices(
        time_column=choices.time_column if choices.keeps_order or has_times else (),
        id_column=choices.id_column if has_ids else (),
        covariates=choices.covariates,
        where=conditions,
        weeks=choices.weeks or spelling_for(times).weeks,
        day_first=choices.day_first,
        duplicates=choices.duplicates,
    )


class FutureFile:
    """The covariates in the file that --future names, if any. `times` are some of the counts' own."""

    def __init__(self, flags: Flags, times: pd.Index | None) -> None:
        self._flags = flags
        self._reading = None
        if flags["future"]:
            dialect, style, choices = _options(flags)
            try:
                table, _ = Options(Dialect(dialect.encoding), style, choices).table(flags["future"], "covariates")
                self._reading = read_table(table, _future_choices(table, choices, times), "covariates")
            except ValueError as error:
                raise ValueError(f"{flags['future']}: {error}") from None

    def arguments(self, names: LongNames) -> dict[str, Any]:
        """The arguments `exog` and `exposure` of a forecast. A long table gets these names for its keys."""
        reading = self._reading
        if reading is None:
            return {}
        if not reading.is_long:
            return _covariates(self._flags, reading.covariates.sort_index(kind="stable"))
        keys = pd.DataFrame({names.id_col: reading.counts["unique_id"], names.time_col: reading.counts["ds"]})
        return _covariates(self._flags, keys.join(reading.covariates), keys.columns)
