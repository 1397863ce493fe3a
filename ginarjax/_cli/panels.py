"""The commands for many series: `batch` fits each apart, and `joint` fits them together."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

import click
import pandas as pd
from click import option

from .. import plot
from .._api.auto import auto_record
from .._api.fitting import fit_batch
from .._api.joint import fit_joint
from .._api.results.auto_result import AutoBatchResult
from .._api.results.base import record_of
from .._api.results.batch_result import BatchResult
from .._api.results.cautions import announce_misfits
from .._api.results.joint_result import JointResult
from .._api.storage import checkpoints
from .._data.files import loading, parquet
from .._data.files.numbers import Style
from .._data.matching import LongNames
from .._data.notices import import_extra, quoted
from .._data.reader.reading import SERIES_ATTR
from . import files, locks, options, writer
from .flags import Flags, as_flags, note, pass_flags


def check_sizes(flags: Flags, data: pd.DataFrame | Path, rows_each: dict[str, int], id_col: str = "unique_id") -> None:
    """Refuse a workbook that would be too long. `rows_each` has the rows for one series in the file of each flag."""
    if not any(flags[name] and flags[name].suffix.lower() == ".xlsx" for name in rows_each):
        return
    if isinstance(data, Path):
        count = len({name for file in parquet.files_in(data) for name in file.read([id_col]).get(id_col, ())})
    else:
        count = data.shape[1] if SERIES_ATTR in data.attrs else data["unique_id"].nunique()
    for name, rows in rows_each.items():
        writer.check_size(flags[name], count * rows)


def require_a_fit(status: pd.Series, messages: Iterable[str]) -> None:
    """Raise a ValueError, with the first series' message, if no series could be fitted."""
    if status.isin(["invalid", "too_short"]).all():
        raise ValueError(f"no series could be fitted; for {quoted(status.index[0])}, {next(iter(messages))}")


def _future(flags: Flags, data: pd.DataFrame | Path) -> files.FutureFile | None:
    """The covariates for --forecasts, or None without that flag. They are read before the fit, to fail early."""
    if not flags["forecasts"]:
        return None
    if isinstance(data, Path):
        return files.FutureFile(flags, None)
    return files.FutureFile(flags, data.index if SERIES_ATTR in data.attrs else pd.Index(data["ds"].iloc[:9]))


def _save_and_forecast(
    result: BatchResult | AutoBatchResult | JointResult, flags: Flags, future: files.FutureFile | None, names: LongNames
) -> None:
    """Write the files of --save and --forecasts."""
    if flags["save"]:
        result.save(flags["save"])
    if future is None:
        return
    arguments = future.arguments(names) | flags.forecast_keywords()
    if flags["hub"]:
        table = writer.for_hub(result, flags, arguments)
    else:
        table = writer.with_note_shown(result.forecast(flags["steps"], flags["level"], **arguments))
    writer.write(table, flags["forecasts"])


def _count_statuses(status: pd.Series) -> None:
    click.echo(", ".join(f"{count:,} {name}" for name, count in status.value_counts().items()), err=True)


@click.command()
@options.AUTO
@options.MODEL
@options.OUTPUT
@option("--save", type=options.PATH, help="Save the results for ginarjax.load.")
@option(
    "--checkpoint",
    type=options.FOLDER,
    help="The folder of finished chunks. With --output it is OUTPUT.parts, and is removed at the end.",
)
@option("--scheduler", metavar="ADDRESS", help="Fit on the workers of this Dask scheduler.")
@option("--memory", type=click.IntRange(1), default=256, show_default=True, help="The working memory, in megabytes.")
@options.table_target("--forecasts", help="Also write forecasts to this file.")
@options.HORIZON
@options.HUB
@files.FILE
@pass_flags
def batch(flags: Flags) -> None:
    """Fit every series in FILE: a wide or long table, or a folder of Parquet files.

    If it is interrupted, the same command resumes.
    """
    flags.check()
    if flags["forecasts"] and (flags["exog"] or flags["exposure"]) and not flags["future"]:
        raise ValueError("forecasts need the future covariates; pass a file of them as --future")
    if flags["auto"]:
        _auto_batch(flags)
        return
    checkpoint = flags.parts_folder()
    if checkpoint is not None and not flags["checkpoint"]:
        # The first command to end would remove the parts from under the other.
        click.get_current_context().with_resource(locks.sole_use(checkpoint, flags["output"]))
    data, arguments = files.streamed(flags) or files.panel(flags)
    check_sizes(flags, data, {"output": 1, "forecasts": flags["steps"]}, arguments.get("id_col", "unique_id"))
    future = _future(flags, data)
    scheduler = flags["scheduler"]
    with import_extra("distributed", "dask").Client(scheduler) if scheduler else contextlib.nullcontext() as client:
        arguments |= {"memory": flags["memory"] * 2**20, "checkpoint": checkpoint, "client": client}
        result = fit_batch(data, **flags.model_arguments(), **arguments)
    table = result.to_frame().reset_index()
    writer.emit(table.assign(misfit=table["misfit"].map(as_flags)), flags)
    record = record_of(result)
    _save_and_forecast(result, flags, future, record.long_names)
    if future is None:
        announce_misfits(record.panel.ids, record.misfits, forecast=False)
    if checkpoint is not None and not flags["checkpoint"]:
        checkpoints.remove(checkpoint)
    _count_statuses(result.status)
    require_a_fit(result.status, result.message)


def _auto_batch(flags: Flags) -> None:
    reason = "the series learn from each other, so all are fitted in one piece"
    flags.refuse_with("--auto", reason, "checkpoint", "scheduler", "memory")
    data, arguments = files.panel(flags)
    check_sizes(flags, data, {"output": 1, "forecasts": flags["steps"]})
    future = _future(flags, data)
    record = auto_record(files.checked_panel(data, arguments), flags["season"], LongNames())
    if record.remark:
        note(record.remark)
    result = AutoBatchResult(record)
    require_a_fit(result.status, result.message)
    writer.emit(result.table, flags)
    _save_and_forecast(result, flags, future, LongNames())
    _count_statuses(result.status)


def _numbers_in(path: str) -> pd.DataFrame:
    """A file's table of numbers. Its first column holds the series' names, unless it is a square table of numbers."""
    cells = loading.read(path, loading.Dialect(header=True), Style())
    has_names = len(cells.names) != len(cells) or not cells.numeric[0]
    columns = range(1 if has_names else 0, len(cells.names))
    try:
        table = pd.DataFrame({cells.names[j]: pd.to_numeric(cells.covariate(j)) for j in columns})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    names = cells.column(0)
    return table.set_axis(pd.Index(names.texts)[names.codes]) if has_names else table


def _population(path: str) -> pd.Series:
    sizes = _numbers_in(path)
    if sizes.shape[1] != 1:
        raise ValueError(f"--population needs a column of names and one of sizes, but has {sizes.shape[1]} of numbers")
    return sizes.iloc[:, 0]


@click.command()
@option("--neighbours", metavar="FILE|free", help="A matrix of weights, with the series' names across its header.")
@option("--decay", type=click.Choice(["power_law"]), help="Weights fall with the borders or distances in --neighbours.")
@option("--neighbour-exog", multiple=True, help="A column of FILE that acts on log phi; repeatable.")
@option(
    "--neighbour-table",
    type=click.Path(exists=True),
    help="A file with a row for each series: its name, and then covariates of log phi that are constant in time.",
)
@option("--neighbour-season", type=click.IntRange(0), help="The sine and cosine pairs of --season in log phi.")
@option("--random", multiple=True, help="A shared parameter with a random effect for each series; repeatable.")
@options.table_target("--effects", help="Also write the random effects to this file.")
@option("--common-shock", is_flag=True, help="Standard errors and forecasts allow for a shock to all series at once.")
@option("--separate", multiple=True, help="A parameter that each series has for itself, such as const; repeatable.")
@option(
    "--population", type=click.Path(exists=True), help="A file of names and sizes, which are the series' exposures."
)
@options.MODEL
@options.OUTPUT
@options.PLOT
@options.SAVE
@options.table_target("--forecasts", help="Also write each series' forecasts to this file.")
@options.HORIZON
@options.HUB
@files.FILE
@pass_flags
def joint(flags: Flags) -> None:
    """Fit one model to all series in FILE together, coupled or not."""
    flags.check()
    if flags["population"] and flags["exposure"]:
        raise ValueError("--population and --exposure both multiply the endemic mean; pass one of them")
    if flags["plot"] and flags["link"] == "log":
        raise ValueError("--plot draws the parts of each mean, and under the log link a mean is no sum of parts")
    if flags["neighbour_table"]:
        flags.refuse_with("--neighbour-table", "both give the covariates of log phi", "neighbour_exog")
    if flags["effects"] and not flags["random"]:
        raise ValueError("--effects writes the random effects, so it needs --random")
    data, arguments = files.panel(flags)
    check_sizes(flags, data, {"forecasts": flags["steps"]})
    future = _future(flags, data)
    if flags["population"]:
        arguments["exposure"] = _population(flags["population"])
    neighbours = flags["neighbours"] if flags["neighbours"] in (None, "free") else _numbers_in(flags["neighbours"])
    if flags["neighbour_table"]:
        arguments["neighbour_exog"] = _numbers_in(flags["neighbour_table"])
    arguments |= {name: flags[name] for name in ("decay", "neighbour_season", "separate", "random", "common_shock")}
    result = fit_joint(data, neighbours=neighbours, **flags.model_arguments(), **arguments)
    variances = {"random_variances": result.random_variances} if flags["random"] else {}
    writer.emit_estimates(result, flags, writer.facts_of(result) | variances)
    if flags["effects"]:
        writer.write(result.random_effects.rename_axis("unique_id").reset_index(), flags["effects"])
    _save_and_forecast(result, flags, future, record_of(result).long_names)
    if flags["plot"]:
        writer.save_figure(plot.components(result), flags["plot"])
