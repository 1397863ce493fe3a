"""Which engine answers for each kind of process, and which function builds that process from a fit's options."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .engine import Engine
    from .process import Process


class Registration(NamedTuple):
    """One kind of process."""

    process: type
    engine: "type[Engine]"
    #: Takes the `Parts` and then the process's own keywords, and returns the model that a fit starts from.
    assemble: Callable[..., "Process"] | None


_REGISTRY: dict[type, Registration] = {}


def register(process: type, engine: "type[Engine]", assemble: Callable[..., "Process"] | None = None) -> None:
    """Let the engine answer for the process and for its subclasses."""
    _REGISTRY[process] = Registration(process, engine, assemble)


def registration_of(process: type) -> Registration:
    """The registration of the class, or else of its nearest base."""
    for base in process.__mro__:
        if base in _REGISTRY:
            return _REGISTRY[base]
    raise TypeError(f"model must be a process, such as gj.GINAR(...) or a fit's `model`, not {process.__name__}")


def engine_of(model: "Process") -> "Engine":
    """The engine that describes this model. Its parameters may be traced."""
    return registration_of(type(model)).engine(model)
