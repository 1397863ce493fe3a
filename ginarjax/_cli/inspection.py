"""The command that shows how a file would be read."""

from typing import Any

import click
import numpy as np
import pandas as pd

from .._core.bounds import is_range
from .._data.notices import listed
from .._data.panel import Panel
from .._data.times import calendar
from .._data.times.calendar import time_label
from . import files, writer
from .flags import Flags, as_flags, pass_flags

#: How many series, and how many of their counts, are shown.
_SHOWN = 5


def _step(times: pd.Index) -> str:
    """The step between the times, in the words of --freq."""
    step = calendar.step_of(times) if isinstance(times, pd.DatetimeIndex) else getattr(times, "step", None)
    step = step or getattr(times, "freq", None) or 1
    return str(getattr(step, "weekmask", None) or getattr(step, "freqstr", step))


def _facts(panel: Panel) -> dict[str, Any]:
    """What --json prints of a panel. Times and counts are those of its valid series."""
    facts: dict[str, object] = {"series": len(panel), "names": list(panel.ids[:_SHOWN])}
    valid = panel.select(np.setdiff1d(np.arange(len(panel)), list(panel.problems)))
    if len(valid):
        calendars = [valid.calendars[i] for i in np.unique(valid.calendar)]
        counts = panel.counts if len(valid) == len(panel) else valid.compact().counts
        earliest = valid.times(int(valid.time_start.argmin()))[0]
        latest = valid.times(int((valid.time_start + valid.length).argmax()))[-1]
        ends = [earliest, latest, *(end for times in calendars[1:] for end in times[[0, -1]])]
        facts |= {
            "first": min(ends),
            "last": max(ends),
            "step": _step(calendars[0]),
            "longest": valid.length.max(),
            "missing": np.isnan(counts).sum(),
            "total": int(np.nansum(counts, dtype=float)),
            "largest": int(np.fmax.reduce(counts, initial=0)),
            "covariates": [*panel.columns.exog, "offset"] if panel.columns.offset else list(panel.columns.exog),
        }
        if panel.columns.has_bounds:
            codes = valid.compact().covariates[:, -1]
            facts |= {"at_least": int(np.sum(codes == 1)), "at_most": int(np.sum(codes == -1))}
            facts |= {"up_to": int(is_range(codes).sum())} if is_range(codes).any() else {}
    facts["invalid"] = {str(panel.ids[i]): as_flags(text) for i, text in panel.problems.items()}
    return facts


def _lines(facts: dict[str, Any], roles: dict[str, str], panel: Panel) -> dict[str, str]:
    """The facts and the columns' roles as sentences, by their titles."""
    lines = {"Series": f"{len(panel):,}: {listed(panel.ids, _SHOWN)}"}
    if "first" in facts:
        span = f"{time_label(facts['first'])} to {time_label(facts['last'])}"
        lines["Times"] = f"{facts['longest']:,}: {span}, in steps of {facts['step']}"
        lines["Counts"] = f"{facts['total']:,} in all, at most {facts['largest']:,}, with {facts['missing']:,} missing"
    if "at_least" in facts:
        lines["Of those"] = (
            f"{facts['at_least']:,} are lower bounds and {facts['at_most']:,} upper ones, taken at that value"
        )
    if "up_to" in facts:
        lines["Ranges"] = f"{facts['up_to']:,} counts are bounded on both sides, and taken at their low ends"
    if facts["invalid"]:
        name, text = next(iter(facts["invalid"].items()))
        lines["Invalid"] = f"{len(facts['invalid']):,} series; the first is {name!r}: {text}"
    titles = {"times": "Times from", "series": "Series from", "counts": "Counts from"}
    return lines | {titles.get(role, role.capitalize()): text for role, text in roles.items()}


def _first_rows(panel: Panel) -> pd.DataFrame:
    shown = [i for i in range(min(len(panel), 100)) if i not in panel.problems][:_SHOWN]
    columns = {
        str(panel.ids[i]): pd.Series(panel.counts[panel.start[i] :][: panel.length[i]], panel.times(i)).iloc[:_SHOWN]
        for i in shown
    }
    return pd.DataFrame(columns).iloc[:_SHOWN].rename(index=time_label).rename_axis(None)


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@files.FILE
@pass_flags
def inspect(flags: Flags) -> None:
    """Show how FILE would be read, and fit nothing."""
    reading, choices = files.read(flags, "panel")
    panel = files.checked_panel(*files.as_arguments(flags, reading, choices))
    facts = _facts(panel)
    if flags["as_json"]:
        click.echo(writer.as_json(facts | {"columns": reading.parts()}))
        return
    for title, text in _lines(facts, reading.parts(), panel).items():
        writer.show(f"{title:<13}{text}")
    if "first" in facts:
        writer.show("\n" + _first_rows(panel).to_string(float_format="{:.0f}".format))
