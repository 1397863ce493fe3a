"""Files for the reader, and the commands that read them."""

import inspect
import re
import tempfile
from pathlib import Path

from click.testing import CliRunner

import ginarjax as gj
from ginarjax._cli import main
from ginarjax._cli.flags import as_flags
from ginarjax._data import tidy
from ginarjax._data.covariates import Covariates
from ginarjax._data.layouts import as_panel
from ginarjax._data.matching import LongNames
from ginarjax._data.read import Options
from ginarjax._data.times.timing import Timing

INPUTS = Path(__file__).parent / "inputs"
DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(gj.read).parameters.items()}


def command(*arguments, fails=False, **options):
    """Runs the command line, and checks that it succeeds, or that it `fails`."""
    result = CliRunner().invoke(main, ["--no-cache", *map(str, arguments)], catch_exceptions=False, **options)
    assert (result.exit_code != 0) == fails, result.output
    return result


def _read_with(data, reader):
    """Calls `reader` on a path, or on a temporary file of this text or these bytes."""
    if isinstance(data, Path):
        return reader(data)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        return reader(path)


def panel_of(data, freq=None, **covariates):
    """The panel that `fit_batch` makes of the data."""
    return as_panel(data, Covariates(**covariates), Timing(freq), LongNames())


def table_of(data, **options):
    """What `gj.read` makes of a file's text or bytes."""
    return _read_with(data, lambda path: gj.read(path, **options))


def wide(data, **options):
    """A file's text or bytes as a column for each series."""
    table = table_of(data, **options)
    if "unique_id" not in table:
        return table
    return table.pivot(index="ds", columns="unique_id", values="y")[table["unique_id"].unique()]


def one(data, **options):
    """A file's text or bytes as the commands for one series read it."""
    options = Options.of(DEFAULTS | options)
    return _read_with(data, lambda path: tidy.wide(options.read(path, "series"), options.choices)[0].iloc[:, 0])


def says(pattern):
    """A check of an error as the command line words it."""
    return lambda error: bool(re.search(pattern, as_flags(error)))
