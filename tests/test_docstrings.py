"""Every public name says what it takes, gives and raises, and its examples are real."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import ginarjax as gj
from ginarjax._analysis import hypotheses
from ginarjax._analysis.intervals import ConfidenceRegion
from ginarjax._api.results.base import ResultBase
from ginarjax._api.results.summary import Summary
from ginarjax._api.selection import PanelSelection, Selection
from ginarjax.adapters import numpyro, statsforecast

#: The classes that users get from public functions, though they never name them.
RETURNED = (Selection, PanelSelection, Summary, hypotheses.TestResult, ConfidenceRegion)


def _public_methods(kind):
    """The functions behind the public methods and properties that a class has from this package."""
    for base in kind.__mro__:
        if not base.__module__.startswith("ginarjax"):
            continue
        for name, member in vars(base).items():
            function = inspect.unwrap(getattr(member, "fget", None) or getattr(member, "func", None) or member)
            if not name.startswith("_") and inspect.isfunction(function):
                yield function


def _public():
    """Every public function, class and method."""
    modules = (gj, gj.plot, gj.thinning, gj.innovations, gj.processes, numpyro, statsforecast)
    named = [getattr(module, name) for module in modules for name in module.__all__]
    for thing in (*named, *RETURNED):
        if not inspect.ismodule(thing):
            yield thing
        if inspect.isclass(thing):
            yield from _public_methods(thing)


PUBLIC = list(dict.fromkeys(_public()))


def test_ruff_finds_nothing_missing(tmp_path):
    """Ruff takes every name in a private module for private, so it is shown the public ones on their own."""
    kinds = [base for thing in PUBLIC if inspect.isclass(thing) for base in thing.__mro__]
    whole = [*(thing for thing in PUBLIC if "." not in thing.__qualname__), *kinds]
    sources = [inspect.getsource(thing) for thing in dict.fromkeys(whole) if thing.__module__.startswith("ginarjax")]
    imports = "from functools import cached_property\nfrom typing_extensions import override"
    path = tmp_path / "public.py"
    path.write_text("\n\n".join([imports, *sources]))
    rules = ["--select=D101,D102,D103,D417,DOC201,DOC501", "--config=lint.pydocstyle.convention='google'"]
    options = ["--isolated", "--no-cache", "--preview", "--output-format=concise"]
    ruff = subprocess.run(
        [sys.executable, "-m", "ruff", "check", *options, *rules, path], capture_output=True, text=True
    )
    assert len(PUBLIC) > 200
    assert ruff.returncode == 0, ruff.stdout + ruff.stderr


def test_every_argument_is_described():
    absent = []
    for thing in PUBLIC:
        # Users never call the constructors of these.
        is_returned = inspect.isclass(thing) and issubclass(
            thing, (ResultBase, gj.Forecast, gj.Unconstrained, *RETURNED)
        )
        if is_returned or getattr(thing, "__override__", False):
            continue
        names = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters.keys()
        described = re.findall(r"^\s+\**(\w+): ", inspect.getdoc(thing), re.MULTILINE)
        absent += [f"{thing.__qualname__}({name})" for name in names - {"self", "args", "kwargs", *described}]
    assert not absent


@pytest.mark.parametrize("thing", [each for each in PUBLIC if ">>>" in (each.__doc__ or "")], ids=lambda t: t.__name__)
def test_the_example_is_real(thing, unoptimised):
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {"gj": gj}, thing.__qualname__, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted
    assert not failed
