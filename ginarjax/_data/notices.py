"""Warnings, the wording of messages, and the error for a missing extra."""

import contextlib
import importlib
import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

import numpy as np

from .._core.text import printable

_PACKAGE = str(Path(__file__).parents[1])
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str) -> None:
    """Gives a `UserWarning` that points at the user's own line."""
    if (messages := _held.get()) is not None:
        messages.append(message)
        return
    stacklevel = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        stacklevel += 1
        frame = frame.f_back
    warnings.warn(printable(message, keep="\n"), UserWarning, stacklevel=stacklevel)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Holds back this thread's warnings in a list. `warnings.catch_warnings` would take those of every thread."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f"this needs {module.split('.')[0]}: install ginarjax with its '{extra}' extra") from None


def listed(names: Sequence[object], most: int = 8) -> str:
    """The first few names in quotes, and how many more there are."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def quoted(name: object) -> str:
    """A series' name as it would be typed, and not as NumPy shows its numbers."""
    return repr(name.item() if isinstance(name, np.generic) else name)


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 or noun.endswith('s') else 's'}"
