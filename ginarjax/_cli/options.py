"""The options that several commands share, and the callbacks that parse their text."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click
from click import Context, Parameter, option

from .._fit.options import PROCESSES
from . import writer

Command = Callable[..., None]
Number = TypeVar("Number", int, float)

#: A range such as 1-4 is cut off after so many numbers, so that a mistyped one cannot fill the memory.
_LONGEST_RANGE = 10_000


def together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several options as one decorator."""

    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _parse_numbers(text: str, kind: type[Number]) -> list[Number]:
    values: list[Number] = []
    try:
        for part in text.replace(",", " ").split():
            ends = part.split("-") if kind is int else [part]
            if len(ends) == 2:
                values += range(int(ends[0]), int(ends[1]) + 1)[:_LONGEST_RANGE]
            else:
                values += map(kind, ends)
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise click.BadParameter(f"{text!r} is not a list of {what}, such as 1,2") from None
    return values


def numbers(kind: type[Number]) -> Callable[[Context, Parameter, str | None], list[Number] | None]:
    """A callback for lists like 1,2,52, and for whole numbers ranges like 1-4."""
    return lambda _context, _parameter, text: None if text is None else _parse_numbers(text, kind)


def _order(_context: Context, _parameter: Parameter, text: str | None) -> int | list[int] | None:
    """A single number is an order, and anything else a list of lags."""
    if text is None:
        return None
    lags = _parse_numbers(text, int)
    return lags[0] if text.strip().isdigit() else lags


def _one_or_several(
    _context: Context, _parameter: Parameter, values: tuple[Number, ...]
) -> Number | list[Number] | None:
    """The value of a repeatable option: a list only if it was given more than once."""
    return list(values) if len(values) > 1 else next(iter(values), None)


def _weights(_context: Context, _parameter: Parameter, text: str | None) -> str | list[float] | None:
    if text is None:
        return None
    return text.lower() if text.isalpha() else _parse_numbers(text, float)


def _name(_context: Context, _parameter: Parameter, text: str | None) -> str | None:
    return text and text.strip().lower().replace("-", "_")


def _integrate(_context: Context, _parameter: Parameter, is_set: bool | None) -> str | None:
    return "integrate" if is_set else None


def _reporting(_context: Context, _parameter: Parameter, text: str | None) -> str | float | None:
    try:
        return text and (text.lower() if text.isalpha() else float(text))
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a probability nor 'estimated'") from None


def _assignments(_context: Context, _parameter: Parameter, texts: tuple[str, ...]) -> dict[str, float] | None:
    try:
        return {name.strip(): float(value) for name, value in (text.split("=") for text in texts)} or None
    except ValueError:
        raise click.BadParameter("give NAME=VALUE, such as alpha.L1=0.5") from None


def _target(_context: Context, _parameter: Parameter, path: Path | None) -> Path | None:
    if path is not None:
        writer.check_target(path)
    return path


def assignments(*names: str, help: str) -> Callable[[Command], Command]:
    """A repeatable option NAME=VALUE, whose value is a dict."""
    return option(*names, multiple=True, metavar="NAME=VALUE", callback=_assignments, help=help)


def table_target(*names: str, help: str) -> Callable[[Command], Command]:
    """An option that names the file for a table, which is checked at once."""
    return option(*names, type=PATH, callback=_target, help=help)


PATH = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
OF_PROCESSES = together(
    option(
        "--feedback", callback=_order, help="For ingarch: how many past means, or a list of their lags; by default 1."
    ),
    option("--distribution", callback=_name, help="For ingarch: poisson, nb1, nb2 (the default) or nb12."),
    option("--link", callback=_name, help="For ingarch: identity (the default) or log."),
    option("--presample", callback=_name, help="How a series starts: sample, stationary, estimated or zero."),
    option(
        "--thinning-season",
        type=int,
        multiple=True,
        callback=_one_or_several,
        help="How many sine and cosine pairs alpha follows: once for every season, or once for each.",
    ),
    option(
        "--lag-weights",
        callback=_weights,
        help="geometric, poisson, or the weights from lag 1 on, such as 0.5,0.3,0.2.",
    ),
    option(
        "--regime-threshold", type=int, help="The highest count of the lower regime; a fit estimates it by default."
    ),
    option(
        "--integrate-missing",
        is_flag=True,
        default=None,
        callback=_integrate,
        help="Sum over each missing count, in place of skipping it.",
    ),
    option(
        "--impute-missing",
        is_flag=True,
        help="For ingarch and the renewal equation, put each missing count's mean in its place among the lags.",
    ),
    option("--reporting", callback=_reporting, help="The probability that a case is seen, or 'estimated'."),
)
FAMILY = together(
    option("--process", default="ginar", show_default=True, callback=_name, help=", ".join(PROCESSES) + "."),
    OF_PROCESSES,
    option("--thinning", default="binomial", show_default=True, callback=_name),
    option("--innovation", default="poisson", show_default=True, callback=_name),
)
SAMPLE = together(
    option("--method", default="cml", show_default=True, callback=_name),
    option(
        "--season",
        type=float,
        multiple=True,
        callback=_one_or_several,
        help="The period of a seasonal innovation mean, such as 52.18. Repeat it for several, such as 24 and 168.",
    ),
    option(
        "--harmonics",
        type=int,
        multiple=True,
        default=[1],
        callback=_one_or_several,
        help="How many sine and cosine pairs: once for every season, or once for each.",
    ),
    option("--cov-type", default="sandwich", help="sandwich, hessian or opg."),
    option("--hold-back", type=int, help="Condition on this many first rows."),
)
MODEL = together(
    option("--order", default="1", show_default=True, callback=_order, help="p, or a list of lags such as 1,2,52."),
    FAMILY,
    SAMPLE,
    assignments("--fix", "fixed", help="Hold a parameter at a value; repeatable."),
    option("--inversion", default="adaptive", help="adaptive, the paper's fixed rule, or convolution."),
)
OUTPUT = together(
    option("--json", "as_json", is_flag=True, help="Print JSON."),
    option("--csv", "as_csv", is_flag=True, help="Print CSV."),
    table_target("--output", "-o", help="Write a .csv, .tsv, .json, .parquet or .xlsx file."),
)
HORIZON = together(
    option("--steps", type=int, default=12, show_default=True),
    option("--level", default="80,95", show_default=True, callback=numbers(float), help="The intervals' percentages."),
    option("--true-counts", is_flag=True, help="With --reporting, forecast the true counts, and not those seen."),
    option("--future", type=click.Path(exists=True), help="A file with the covariates of each step."),
)
AUTO = option("--auto", is_flag=True, help="Mix the forecasts of several models, in place of choosing one.")
HUB = together(
    option("--hub", metavar="TARGET", help="Give the forecasts in the hubs' quantile format, as this target."),
    option("--reference-date", help="With --hub, the last day of horizon 0; by default of the latest count."),
)
PLOT = option("--plot", type=PATH, help="Save a picture, such as chart.png.")
SAVE = option("--save", type=PATH, help="Save the result for ginarjax.load.")
