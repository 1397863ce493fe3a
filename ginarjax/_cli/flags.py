"""A command's flags as the library's arguments, and the library's messages in terms of flags."""

import ast
import functools
import math
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from .._core.checks import as_levels, check_choice, check_whole
from .._core.limits import MOST_STEPS
from .._core.text import printable
from .._data.notices import import_extra
from .._fit.options import FitOptions

#: The flags that have the names of `fit`'s arguments.
_MODEL_FLAGS = "order thinning innovation method season harmonics cov_type hold_back fixed inversion process"
#: The flag for each keyword of a process.
_PROCESS_FLAGS = {
    **{name: name for name in ("feedback", "distribution", "link", "presample", "thinning_season", "lag_weights")},
    "threshold": "regime_threshold",
    "missing": "integrate_missing",
    "reporting": "reporting",
}


class Flags(dict[str, Any]):
    """The values of the running command's flags and arguments, by click's names for them."""

    def model_arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that describe the model and the method."""
        arguments = {name: self[name] for name in _MODEL_FLAGS.split() if name in self} | self.process_keywords()
        for part in ("thinning", "innovation"):
            # A process without this part refuses any that is named.
            if part in arguments and not _was_given(part):
                del arguments[part]
        if arguments.get("innovation") == "none":
            arguments["innovation"] = None
        if "lag_weights" in arguments and "order" in arguments and not _was_given("order"):
            # Lag weights say how many they are.
            arguments["order"] = None
        return arguments

    def process_keywords(self) -> dict[str, object]:
        """The keywords that only some processes take, where their flags were given."""
        keywords = {name: self[flag] for name, flag in _PROCESS_FLAGS.items() if self.get(flag) is not None}
        if not self.get("impute_missing"):
            return keywords
        self.refuse_with("--impute-missing", "a gap is either imputed or summed over", "integrate_missing")
        return keywords | {"missing": "impute"}

    def forecast_keywords(self) -> dict[str, Any]:
        """`true_counts`, only if it is asked for, since not every kind of result takes it."""
        return {"true_counts": True} if self["true_counts"] else {}

    @property
    def wants_a_table(self) -> bool:
        """Whether a table is asked for in place of a summary."""
        return bool(self["as_json"] or self["as_csv"] or self["output"])

    def parts_folder(self) -> Path | None:
        """Where a run with --output keeps its finished parts, unless --checkpoint says otherwise."""
        return self["checkpoint"] or (self["output"] and self["output"].with_name(f"{self['output'].name}.parts"))

    def refuse_with(self, flag: str, why: str, *names: str) -> None:
        """Raise a ValueError if any of the named flags was given, since it cannot go with `flag`."""
        for parameter in click.get_current_context().command.params:
            if parameter.name in names and _was_given(parameter.name):
                raise ValueError(f"{flag} takes no {parameter.opts[0]}: {why}")

    def check(self) -> None:
        """Refuse what can be refused before the file is read."""
        self._check_forecast()
        self._check_model()
        for path in (self.get("save"), self.get("plot")):
            if path is not None:
                require_folder_of(path)
        if self.get("plot"):
            import_extra("matplotlib", "plot").use("Agg")
            kinds = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
            check_choice("kind of picture", self["plot"].suffix[1:].lower() or "png", kinds)

    def _check_forecast(self) -> None:
        if "steps" in self:
            check_whole("--steps", self["steps"], 1, MOST_STEPS)
            as_levels(self["level"])
        if math.isnan(self.get("threshold") or 0):
            raise ValueError("--threshold must be a number")
        if self.get("true_counts") and not self["reporting"]:
            raise ValueError("--true-counts goes with --reporting")
        if self.get("reference_date") and not self["hub"]:
            raise ValueError("--reference-date goes with --hub")
        if self.get("hub") and not self.get("forecasts", True):
            raise ValueError("--hub is the format of --forecasts, so name that file too")

    def _check_model(self) -> None:
        if self.get("auto"):
            chosen_by_auto = {*_MODEL_FLAGS.split(), *_PROCESS_FLAGS.values()} - {"season"}
            self.refuse_with("--auto", "it chooses the models itself", *chosen_by_auto)
        elif "processes" in self:
            FitOptions.of(**{name: self[name] for name in ("method", "season", "harmonics", "cov_type")}).check()
        else:
            FitOptions.of(**self.model_arguments()).check()


def pass_flags(command: Callable[[Flags], None]) -> Callable[..., None]:
    """A decorator that hands a command all its values as one `Flags`."""

    @functools.wraps(command)
    def with_flags(**values: object) -> None:
        command(Flags(values))

    return with_flags


def _was_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def require_folder_of(path: Path) -> None:
    """Raise a ValueError if a file is to be written into a folder that does not exist."""
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")


#: The library's keywords that its messages may spell out, and that have a flag.
_KEYWORDS = (
    "column time_column id_column exog exposure where series_in weeks day_first count_rows freq gaps duplicates "
    "missing empty_as_zero negative_as_missing blank_lines decimal delimiter encoding sheet header skip_lines "
    "skip_footer order season thinning innovation inversion process signed threshold "
    "feedback distribution presample lag_weights reference_date reporting sold_out zero cumulative snap_dates "
    "common_shock neighbours"
)
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"\.\.\.|True|False|\d+|{_TEXT}|[\[{{](?:{_TEXT}|[^\]}}'\"])*[\]}}]"
#: A keyword argument within a message, such as order=[1, 2].
_ARGUMENT = re.compile(rf"(?<![\w'\"-])({_KEYWORDS.replace(' ', '|')})=({_VALUE})")
#: The flags that stand for keyword=False.
_OPPOSITES = {"day_first": "--month-first", "header": "--no-header"}


def _as_flag(match: re.Match[str]) -> str:
    """One keyword argument as it would be typed on the command line."""
    keyword = match[1]
    flag = "--" + ("regime_threshold" if keyword == "threshold" else keyword).replace("_", "-")
    try:
        value = ast.literal_eval(match[2])
    except (ValueError, SyntaxError):
        return match[0]
    if isinstance(value, bool) or value is ...:
        return flag if value else _OPPOSITES.get(keyword, match[0])
    if isinstance(value, dict):
        value = [f"{name}={item}" for name, item in value.items()]
    elif keyword == "order" and isinstance(value, list):
        # A single number would be an order, and not a lag.
        value = f"{value[0]}," if len(value) == 1 else ",".join(map(str, value))
    items = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(str(item))}" for item in items)


def as_flags(message: object) -> str:
    """The message with each keyword argument replaced by its flag."""
    text = str(message).replace("their future values as neighbour_exog", "a file as --future with")
    text = text.replace("missing='integrate'", "--integrate-missing")
    text = text.replace("missing='impute'", "--impute-missing")
    text = text.replace("missing='skip'", "no --integrate-missing")
    return _ARGUMENT.sub(_as_flag, text).replace("gj.auto", "--auto")


def note(message: object) -> None:
    """Print a remark on standard error."""
    click.echo(printable(f"Note: {as_flags(message)}", keep="\n"), err=True)
