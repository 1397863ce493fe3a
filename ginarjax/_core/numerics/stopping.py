"""A flag that stops work on other threads, since Ctrl-C reaches only the main one."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")
#: A thread that waits for another looks for an interruption after so many seconds.
_SECONDS_BETWEEN_LOOKS = 0.1
#: The flags that this thread obeys: that of its own work, and those of the work that it is a part of.
_flags: ContextVar[tuple[threading.Event, ...]] = ContextVar("flags", default=())


class Stopped(BaseException):
    """Ends work whose result nobody is waiting for. Like `KeyboardInterrupt`, it passes every `except Exception`."""


def stop_if_asked() -> None:
    """Raise `Stopped` if one of this thread's flags is set. Every long loop in NumPy calls it on each turn."""
    for flag in _flags.get():
        if flag.is_set():
            raise Stopped


def awaited(future: Future[Result]) -> Result:
    """The future's result. A wait without end would miss a flag, and on Windows Ctrl-C too."""
    while not wait([future], _SECONDS_BETWEEN_LOOKS).done:
        stop_if_asked()
    return future.result()


def current_flags() -> tuple[threading.Event, ...]:
    """The flags that this thread obeys."""
    return _flags.get()


@contextlib.contextmanager
def obeying(flags: tuple[threading.Event, ...]) -> Iterator[None]:
    """Let any of these flags stop the block."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)
