"""The commands that start from a known model."""

import json
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import click
import numpy as np
import pandas as pd
from click import option

from .. import innovations, thinning
from .._analysis.forecasting.sampling import stationary_paths
from .._api import study as studies
from .._api.storage.atomic import atomically
from .._api.storage.checkpoints import fingerprint
from .._core.checks import check_choice, check_whole
from .._core.text import printable
from .._data.files import loading
from .._data.files.numbers import MISSING, Style
from .._data.times.calendar import LONGEST_SERIES
from .._family import Family, default_of
from .._fit.options import FitOptions, as_default, families_in
from .._models.base.process import Process
from ..processes import GINAR
from . import options, writer
from .flags import Flags, pass_flags

PAPER_METHODS = "cml,cls,yule_walker,pseudo,saddlepoint,whittle"
#: The most counts that `simulate` gives in all.
_MOST_POINTS = 10**8

MODEL = options.together(
    options.FAMILY,
    option(
        "--alpha", default="0.5", show_default=True, callback=options.numbers(float), help="One value for each lag."
    ),
    option("--lags", callback=options.numbers(int), help="By default 1, 2, ..."),
    option("--mean", type=float, default=1.0, show_default=True, help="The innovation mean."),
    option("--dispersion", type=float),
    options.assignments("--param", "others", help="Any other parameter of the families; repeatable."),
    option("--seed", type=click.IntRange(0), default=0, show_default=True),
)


def _scenario(flags: Flags) -> dict[str, Any]:
    """The families' names and the parameters' values, with a `process` and its `keywords` if it is not GINAR."""
    scenario = {name: flags[name] for name in ("thinning", "innovation", "alpha", "lags", "mean", "dispersion")}
    keywords = flags.process_keywords()
    if keywords or flags["process"] != "ginar":
        scenario |= {"process": flags["process"], "keywords": keywords}
    return scenario | (flags["others"] or {})


def _model(scenario: dict[str, Any]) -> Process:
    """The model that a scenario describes."""
    if "process" in scenario:
        return _other_process(scenario)
    not_parameters = ("thinning", "innovation", "lags", "n")
    values = {name: value for name, value in scenario.items() if value is not None and name not in not_parameters}
    operator = _take_family("thinning", thinning, scenario["thinning"], values)
    innovation = _take_family("innovation", innovations, scenario["innovation"], values)
    if values:
        raise ValueError(f"this model has no parameter {next(iter(values))!r}")
    return GINAR(
        cast(thinning.AbstractThinning, operator),
        cast(innovations.AbstractInnovation, innovation),
        scenario.get("lags"),
    )


def _take_family(part: str, module: ModuleType, family: str, values: dict[str, float]) -> Family:
    """The family of this name. The values of its parameters are removed from `values`."""
    check_choice(part, family, families_in(module))
    kind = families_in(module)[family]
    arguments: dict[str, float] = {"terms": 0} if issubclass(kind, innovations.AbstractTabulated) else {}
    for name, field in kind.__dataclass_fields__.items():
        if name in values:
            value = values.pop(name)
            arguments[name] = int(value) if field.metadata.get("static") else value
        elif "start" in field.metadata:
            raise ValueError(f"the {part} {family!r} needs a value for {name}; pass --param {name}=VALUE")
    return default_of(kind, **arguments)


def _other_process(scenario: dict[str, Any]) -> Process:
    """The model of a scenario that names a process. Its parameters go by the names that a fit gives them."""
    rest = dict(scenario)
    alpha, lags, mean = (rest.pop(name) for name in ("alpha", "lags", "mean"))
    arguments = {name: rest.pop(name) for name in ("process", "thinning", "innovation")} | rest.pop("keywords")
    arguments |= {part: as_default(part, arguments[part]) for part in ("thinning", "innovation")}
    order = lags or (None if "lag_weights" in arguments else len(alpha))
    spec = FitOptions.of(order=order, **arguments).without_data()
    values = {"mean": mean} if "mean" in spec.names else {}
    for name, value in rest.items():
        if value is not None and name != "n":
            means_lag_1 = name not in spec.names and f"{name}.L1" in spec.names
            values[f"{name}.L1" if means_lag_1 else name] = value
    if "reproduction" not in spec.names:
        values |= {f"alpha.L{lag}": value for lag, value in zip(spec.model.lags, alpha, strict=True)}
    theta = spec.values(values)
    if np.isnan(theta).any():
        name = spec.names[np.isnan(theta).argmax()]
        raise ValueError(f"the process {arguments['process']!r} needs a value for {name}; pass --param {name}=VALUE")
    return spec.layout.model(theta)


@click.command()
@MODEL
@option("--n", "-n", type=int, default=500, show_default=True, help="The length of a series.")
@option("--series", type=click.IntRange(1), default=1, help="More than one gives a long table.")
@options.OUTPUT
@pass_flags
def simulate(flags: Flags) -> None:
    """Simulate series from a stationary model, as CSV."""
    n = flags["n"]
    count = flags["series"]
    check_whole("--n", n, 1, LONGEST_SERIES)
    check_whole("--n times --series", n * count, 1, _MOST_POINTS)
    writer.check_size(flags["output"], n * count)
    paths = stationary_paths(_model(_scenario(flags)), np.random.default_rng(flags["seed"]), count, np.zeros((n, 0)))
    table = pd.DataFrame(
        {"unique_id": np.arange(1, count + 1).repeat(n), "ds": np.tile(np.arange(1, n + 1), count), "y": paths.ravel()}
    )
    if not flags["output"]:
        flags["as_csv"] = True
    writer.emit(table if count > 1 else table[["ds", "y"]], flags)


def _scenarios_in(path: str) -> list[dict[str, Any]]:
    """The distinct scenarios in a file, each of which is checked to be a model."""
    cells = loading.read(path, loading.Dialect(header=True), Style())
    columns = [cells.column(j) for j in range(len(cells.names))]
    texts = {str(column.name).lower(): np.array(column.texts, object)[column.codes] for column in columns}
    table = pd.DataFrame(texts, cells.lines)
    if absent := [name for name in ("thinning", "innovation", "alpha", "mean", "n") if name not in table]:
        raise ValueError(f"{path} needs a column {absent[0]!r}")
    table = table.filter(["thinning", "innovation", "alpha", "mean", "dispersion", "n"]).drop_duplicates()
    scenarios = []
    for line, row in table.iterrows():
        try:
            dispersion = row.get("dispersion", "")
            numbers = {"alpha": [float(value) for value in row["alpha"].split()], "mean": float(row["mean"])}
            numbers["dispersion"] = None if dispersion.lower() in MISSING else float(dispersion)
            scenarios.append(dict(row) | numbers | {"n": int(row["n"])})
            _model(scenarios[-1])
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return scenarios


def _study_of(scenario: dict[str, Any], design: dict[str, Any], folder: Path | None) -> pd.DataFrame:
    """One scenario's table, which is kept under a name that changes with anything that would change it."""
    path = None if folder is None else folder / f"{fingerprint([scenario, design])}.json"
    if path is not None and path.exists():
        return pd.DataFrame(json.loads(path.read_text()))
    table = studies.study(_model(scenario), scenario["n"], **design)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomically(path) as partial:
            partial.write_text(json.dumps(table.to_dict("list")))
    return table


@click.command()
@MODEL
@option("--n", "-n", default="500", show_default=True, callback=options.numbers(int), help="The lengths of the series.")
@option("--replicates", type=int, default=10_000, show_default=True)
@option("--methods", default=PAPER_METHODS, show_default=True, help="For another process than ginar, cml,cls.")
@option(
    "--scenarios",
    type=click.Path(exists=True),
    help="A table of models, in place of one: thinning, innovation, alpha, mean, dispersion, n.",
)
@option(
    "--checkpoint",
    type=options.FOLDER,
    help="The folder of finished scenarios; by default OUTPUT.parts.",
)
@options.OUTPUT
@pass_flags
def study(flags: Flags) -> None:
    """Simulate, fit and tabulate bias, SD, RMSE and coverage.

    If it is interrupted, the same command resumes.
    """
    methods = flags["methods"].replace(",", " ").split()
    design = {"replicates": flags["replicates"], "methods": methods, "seed": flags["seed"]}
    if flags["process"] != "ginar" and flags["scenarios"]:
        raise ValueError("a table of scenarios holds GINAR models, so it cannot go with --process")
    if flags["process"] != "ginar" and flags["methods"] == PAPER_METHODS:
        design["methods"] = ["cml", "cls"]
    folder = flags.parts_folder()
    if not flags["scenarios"]:
        writer.emit(_study_of(_scenario(flags) | {"n": flags["n"]}, design, folder), flags)
        return
    scenarios = _scenarios_in(flags["scenarios"])
    tables = []
    for number, scenario in enumerate(scenarios, 1):
        labels = scenario | {"alpha": " ".join(f"{value:g}" for value in scenario["alpha"])}
        described = ", ".join(f"{name} {value}" for name, value in labels.items() if value is not None)
        click.echo(printable(f"{number}/{len(scenarios)}: {described}"), err=True)
        table = _study_of(scenario, design, folder)
        tables.append(pd.DataFrame(labels, table.index).drop(columns="n").astype({"dispersion": float}).join(table))
    writer.emit(pd.concat(tables, ignore_index=True), flags)
