"""The commands for one series: `fit`, `select` and `forecast`."""

from typing import Any, cast

import click
import pandas as pd
from click import option

from .. import plot
from .._api import fitting, selection
from .._api.auto import auto
from .._api.results.auto_result import AutoResult
from .._api.results.cautions import announce_misfits
from .._api.results.fit_result import FitResult
from .._api.results.forecast import Forecast
from .._api.results.panel_result import quantile_columns
from .._data.matching import LongNames
from .._fit.options import process_class
from .._models.base.assembly import keywords_of
from . import files, options, writer
from .flags import Flags, as_flags, note, pass_flags
from .panels import check_sizes, require_a_fit


def _announce_misfit(result: FitResult) -> None:
    if result.misfit:
        note(f"the model misses the data: {result.misfit}")


def _fitted(series: dict[str, Any], flags: Flags) -> FitResult | AutoResult:
    if flags["auto"]:
        return cast(AutoResult, auto(**series, season=flags["season"]))
    return fitting.fit(**series, **flags.model_arguments())


def _document(result: FitResult | AutoResult) -> dict[str, object]:
    """What --json prints of a fit."""
    if isinstance(result, FitResult):
        return writer.facts_of(result) | {"misfit": as_flags(result.misfit)}
    return {"status": "converged", **{name: getattr(result, name) for name in ("season", "nobs", "message", "table")}}


@click.command()
@options.AUTO
@options.MODEL
@options.OUTPUT
@options.PLOT
@options.SAVE
@options.table_target("--hidden", help="Also write the distribution of each true count to this file.")
@files.FILE
@pass_flags
def fit(flags: Flags) -> None:
    """Fit one series from FILE (CSV, TSV, .xlsx, Parquet, or - for standard input)."""
    flags.check()
    result = _fitted(files.series(flags), flags)
    if isinstance(result, FitResult):
        writer.emit_estimates(result, flags, _document(result))
        _announce_misfit(result)
    elif flags.wants_a_table:
        writer.emit(result.table, flags, _document(result))
    else:
        writer.show(result.summary())
    if flags["hidden"]:
        if not isinstance(result, FitResult):
            raise ValueError("--hidden needs one model, so it cannot go with --auto")
        writer.write(result.hidden_counts().summary_frame().rename_axis("time").reset_index(), flags["hidden"])
    if flags["save"]:
        result.save(flags["save"])
    if flags["plot"]:
        writer.save_figure(plot.diagnostics(result), flags["plot"])


def _with_keywords(processes: list[str], keywords: dict[str, object]) -> list[dict[str, object]]:
    """Each process with the keywords that it takes. One that none takes goes to all, to be refused."""
    taken = {name: keywords_of(process_class(name)) for name in processes}
    stray = [key for key in keywords if not any(key in keys for keys in taken.values())]
    return [
        {"process": name, **{key: value for key, value in keywords.items() if key in taken[name] + stray}}
        for name in processes
    ]


@click.command()
@option("--orders", default="1-4", show_default=True, callback=options.numbers(int), help="Such as 0-3 or 1,2,4.")
@option(
    "--family",
    "families",
    multiple=True,
    metavar="THINNING:INNOVATION",
    help="Repeatable; by default the paper's three.",
)
@option("--process", "processes", multiple=True, help="A process to try; repeatable. By default ginar.")
@options.OF_PROCESSES
@option("--criterion", default="aic", show_default=True, help="aic, aicc or bic.")
@option("--common-sample/--own-samples", default=True, help="Score all orders on one sample, or each on its own.")
@options.SAMPLE
@option("--panel", is_flag=True, help="FILE holds many series; choose for each.")
@options.OUTPUT
@options.PLOT
@files.FILE
@pass_flags
def select(flags: Flags) -> None:
    """Rank orders and families for the series in FILE."""
    families = [tuple(text.lower().replace("-", "_").split(":")) for text in flags["families"]]
    keywords = flags.process_keywords()
    search = {name: flags[name] for name in ("orders", "criterion", "common_sample")}
    search |= {name: value for name, value in flags.model_arguments().items() if name not in keywords}
    search["families"] = families or selection.PAPER_FAMILIES
    search["processes"] = _with_keywords([name.lower() for name in flags["processes"]] or ["ginar"], keywords)
    flags.check()
    candidates = selection.candidates_of(
        search["orders"],
        search["families"],
        search["criterion"],
        search["processes"],
        flags["season"],
        flags["harmonics"],
    )
    if flags["panel"] or flags["id_column"]:
        if flags["plot"]:
            raise ValueError("--plot draws one series, so it cannot go with --panel")
        data, arguments = files.panel(flags)
        check_sizes(flags, data, {"output": len(candidates)})
        _report_panel(selection.select(data, **arguments, **search), flags)
        return
    choice = cast(selection.Selection, selection.select(**files.series(flags), **search))
    _announce_misfit(choice.best)
    document = {"criterion": choice.criterion, "best": _document(choice.best), "table": choice.table}
    writer.emit(choice.table, flags, document)
    if flags["plot"]:
        writer.save_figure(plot.diagnostics(choice.best), flags["plot"])


def _report_panel(choice: selection.Selection | selection.PanelSelection, flags: Flags) -> None:
    """Print a panel's ranking, and notes on its best models. A panel of one series has a plain `Selection`."""
    writer.emit(choice.table, flags)
    if isinstance(choice, selection.Selection):
        _announce_misfit(choice.best)
        return
    best = choice.best
    announce_misfits(best.index, {i: text for i, text in enumerate(best["misfit"]) if text}, forecast=False)
    require_a_fit(best["status"], [f"the status is {best['status'].iloc[0]}; `batch` gives the reasons"])


@click.command()
@options.HORIZON
@option("--threshold", type=float, help="Also give the probability of exceeding this count.")
@option("--total", is_flag=True, help="Forecast the running totals.")
@options.HUB
@option("--location", help="With --hub, the hub's name for the series; by default the value of a single --where.")
@options.AUTO
@options.MODEL
@options.OUTPUT
@options.PLOT
@files.FILE
@pass_flags
def forecast(flags: Flags) -> None:
    """Fit the series in FILE and forecast it."""
    flags.check()
    if flags["hub"]:
        flags.refuse_with("--hub", "its format is fixed", "total", "threshold", "level")
        if not flags["location"]:
            flags["location"] = flags["where"][0].partition("=")[2] if len(flags["where"]) == 1 else None
    if bool(flags["future"]) != bool(flags["exog"] or flags["exposure"]):
        raise ValueError("--exog and --exposure go together with --future, a file of those columns for each step")
    series = files.series(flags)
    arguments = files.FutureFile(flags, series["y"].index).arguments(LongNames()) | flags.forecast_keywords()
    result = _fitted(series, flags)
    prediction = result.get_forecast(flags["steps"], **arguments)
    if flags["total"]:
        prediction = prediction.total()
    table = writer.for_hub(result, flags, arguments) if flags["hub"] else _table_by_step(prediction, flags)
    writer.emit(table, flags, _document(result) | {"forecast": table})
    if flags["plot"]:
        writer.save_figure(plot.fan_chart(prediction, tuple(flags["level"])), flags["plot"])


def _table_by_step(prediction: Forecast, flags: Flags) -> pd.DataFrame:
    """The forecast's summary, with the intervals of --level and the probability of --threshold."""
    if prediction.note:
        note(f"the forecast is {prediction.note}")
    table = prediction.summary_frame().drop(columns=["lower", "upper"])
    for name, probability in list(quantile_columns(flags["level"]).items())[1:]:
        table[name.replace("GINAR-lo-", "lower_").replace("GINAR-hi-", "upper_")] = prediction.quantile(probability)
    if flags["threshold"] is not None:
        table["prob_exceeds"] = prediction.prob_exceeds(flags["threshold"])
    return table.rename_axis("time").reset_index()
