"""What one public call has learnt of the user's code, which is taken not to change until that call returns."""

import functools
from collections.abc import Callable, Hashable
from contextvars import ContextVar, Token
from typing import Any, TypeVar

from . import fingerprint

Result = TypeVar("Result")


class Call:
    """The memory of an outermost call, which its threads share."""

    def __init__(self) -> None:
        self.results: dict[Hashable, Any] = {}
        #: For each of the user's classes and functions, the digest of a trace that has run through all of its code.
        self.digests: dict[object, str] = {}


_current: ContextVar[Call | None] = ContextVar("call", default=None)


def current() -> Call:
    """The call that this thread works for, or else a new one."""
    return _current.get() or Call()


class OneCall:
    """A block that belongs to the given call. By default that is the enclosing one, or else a new one."""

    _token: Token[Call | None]

    def __init__(self, call: Call | None = None) -> None:
        self._call = call

    def __enter__(self) -> None:
        self._token = _current.set(self._call or current())

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)


def once(key: Hashable, compute: Callable[[], Result]) -> Result:
    """The result of `compute()`, which is kept under this key until the call returns."""
    results = current().results
    if key not in results:
        results[key] = compute()
    return results[key]


def record_digest(foreign: tuple[object, ...], digest: str) -> None:
    """Note that this digest covers all the code of these objects."""
    digests = current().digests
    for item in foreign:
        digests.setdefault(item, digest)


def digests_of(foreign: tuple[object, ...]) -> tuple[str, ...] | None:
    """The digests that this call has recorded for the objects, or None if it lacks one."""
    digests = current().digests
    return tuple(digests[item] for item in foreign) if all(item in digests for item in foreign) else None


def cached_while_unchanged(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function of a structure and further arguments, for as long as the user's code in it stays the same."""

    @functools.lru_cache(maxsize=256)
    def cached(_digests: tuple[str, ...], *arguments: Hashable) -> Result:
        return function(*arguments)

    @functools.wraps(function)
    def call(structure: Hashable, *others: Hashable) -> Result:
        if (digests := digests_of(fingerprint.describe(structure)[1])) is None:
            return once((function, structure, *others), lambda: function(structure, *others))
        return cached(digests, structure, *others)

    return call
