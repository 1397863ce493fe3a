"""What the commands print and write. Tables are CSV, JSON, Parquet or a workbook, in which no name is a formula."""

import json
import math
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np
import pandas as pd

from .._api.hubs import hub_table
from .._api.results.auto_result import AutoBatchResult, AutoResult
from .._api.results.batch_result import BatchResult
from .._api.results.fit_result import FitResult
from .._api.results.joint_result import JointResult
from .._api.storage.atomic import atomically
from .._core.text import printable
from .._data.files.limits import SHEET_COLUMNS, SHEET_ROWS
from .._data.notices import import_extra
from .._data.times.calendar import time_label
from .flags import Flags, note, require_folder_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".csv", ".tsv", ".json", ".parquet", ".xlsx")
#: The start of text that a spreadsheet may take for a formula. East Asian versions take the full-width signs too.
_FORMULA = re.compile(r" *[\t\r]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
#: What a fit prints as JSON.
_FACTS = ("params", "bse", "llf", "aic", "bic", "nobs", "status", "converged", "message")


def show(text: str) -> None:
    """Print lines of text, in which no character can steer the terminal."""
    click.echo(printable(text, keep="\n"))


def emit(table: pd.DataFrame, flags: Flags, document: Mapping[str, object] | None = None) -> None:
    """Write or print a table, as the flags ask. `document` stands for it in printed JSON."""
    if flags["output"]:
        write(table, flags["output"])
    if flags["as_json"]:
        click.echo(as_json(table if document is None else document))
    elif flags["as_csv"]:
        # Another program gets a name's own line breaks, inside quotes.
        keep = "" if sys.stdout.isatty() else "\t\n\r"
        click.echo(as_csv(_with_text(table, lambda text: printable(text, keep))), nl=False)
    elif not flags["output"]:
        table = _with_text(table, printable)
        show(table.to_string(index=False, float_format=lambda value: f"{value:.4f}".removesuffix(".0000")))


def emit_estimates(result: FitResult | JointResult, flags: Flags, document: Mapping[str, object]) -> None:
    """Print a fit's summary, or `emit` its estimates if the flags ask for a table."""
    if flags.wants_a_table:
        table = pd.concat([result.params.rename("estimate"), result.bse.rename("se"), result.conf_int()], axis=1)
        emit(table.rename_axis("parameter").reset_index(), flags, document)
    else:
        show(result.summary())


def facts_of(result: FitResult | JointResult) -> dict[str, object]:
    """The attributes of a fit that --json prints."""
    return {name: getattr(result, name) for name in _FACTS}


def for_hub(
    result: FitResult | AutoResult | BatchResult | AutoBatchResult | JointResult,
    flags: Flags,
    arguments: Mapping[str, object],
) -> pd.DataFrame:
    """The result's forecasts in the hubs' format. `arguments` are those of its own forecast."""
    labels = {"location": flags.get("location"), "reference_date": flags["reference_date"]}
    return with_note_shown(hub_table(result, flags["steps"], flags["hub"], **labels, **arguments))


def with_note_shown(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Print any note that a table of forecasts carries, and return the table."""
    if "note" in forecasts.attrs:
        note(f"forecasts are {forecasts.attrs['note']}")
    return forecasts


def save_figure(figure: "Figure", path: Path) -> None:
    with atomically(path) as partial:
        figure.savefig(partial, dpi=130, format=path.suffix[1:] or "png")


def _plain(value: object) -> object:
    """The value in the types of JSON."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, pd.Series | dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else time_label(value)


def as_json(value: object) -> str:
    """Strict JSON, with null for NaN and a list of objects for a table."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _with_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """The table with a change made to each heading and each cell that is text."""

    def changed(value: object) -> object:
        return change(value) if isinstance(value, str) else value

    table = table.rename(columns=changed)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            table.isetitem(position, table.iloc[:, position].astype(object).map(changed))
    return table


def _inert(text: str) -> str:
    """Text that could be a formula gets an apostrophe, after which a spreadsheet shows it as it is."""
    return f"'{text}" if _FORMULA.match(text) else text


def as_csv(table: pd.DataFrame, separator: str = ",") -> str:
    """The table as text, in which each name is one cell and none is a formula."""
    # A cell is quoted only for the line breaks that end a row, so rows end with both kinds at first.
    pieces = _with_text(table, _inert).to_csv(index=False, sep=separator, lineterminator="\r\n").split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)


def check_target(path: Path) -> None:
    """Raise an error, before any work is done, if a table cannot be written to this path."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"cannot tell the format of {path}; end its name with one of {', '.join(FORMATS)}")
    require_folder_of(path)
    if needs := {".parquet": "pyarrow", ".xlsx": "openpyxl"}.get(path.suffix.lower()):
        import_extra(needs, "files")


def check_size(path: Path | None, rows: int, columns: int = 0) -> None:
    """Raise a ValueError if the path is that of a workbook, and a table of this size does not fit a sheet."""
    if path is not None and path.suffix.lower() == ".xlsx" and (rows >= SHEET_ROWS or columns > SHEET_COLUMNS):
        raise ValueError(
            f"{path} would have {rows:,} rows, and a sheet holds {SHEET_ROWS - 1:,} under its header, in up to "
            f"{SHEET_COLUMNS:,} columns; write a .csv or .parquet file"
        )


def write(table: pd.DataFrame, path: Path) -> None:
    """Write a table atomically, in the format that the suffix names."""
    check_target(path)
    check_size(path, *table.shape)
    suffix = path.suffix.lower()
    with atomically(path) as partial:
        if suffix == ".parquet":
            table.to_parquet(partial, index=False)
        elif suffix == ".xlsx":
            _write_workbook(table, partial)
        else:
            text = as_json(table) + "\n" if suffix == ".json" else as_csv(table, "\t" if suffix == ".tsv" else ",")
            partial.write_text(text, encoding="utf-8", newline="")


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    # A workbook is XML, which cannot hold control characters.
    table = _with_text(table, lambda text: printable(text, keep="\t\n"))
    without_zones = {
        name: column.dt.tz_localize(None)
        for name, column in table.items()
        if isinstance(column.dtype, pd.DatetimeTZDtype)
    }
    with pd.ExcelWriter(path, engine="openpyxl") as workbook:
        table.assign(**without_zones).to_excel(workbook, sheet_name="ginarjax", index=False)
        for row in workbook.sheets["ginarjax"].iter_rows():
            for cell in row:
                # openpyxl takes some text for a formula or an error code.
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
