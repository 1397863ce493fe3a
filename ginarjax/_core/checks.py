"""Checks of what a user passes in, to a model or to the analyst's functions."""

import difflib
import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Iterable
from typing import TypeGuard, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float

from .compile.calls import OneCall
from .limits import LONGEST_LAG, MOST_LAGS

Public = TypeVar("Public", bound=Callable[..., object])


def _to_python(value: object) -> object:
    return value.item() if isinstance(value, np.integer | np.floating | np.bool_) else value


def plain_numbers(public: Public) -> Public:
    """Make a function, or a class's public methods, turn NumPy's scalars into Python's.

    Those cannot overflow, and can be the static fields of a model. The outermost such call also traces the
    user's code only once.
    """
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(public, name, plain_numbers(member))
        return public

    @functools.wraps(public)
    def call(*arguments: object, **keywords: object) -> object:
        with OneCall():
            return public(*map(_to_python, arguments), **{name: _to_python(value) for name, value in keywords.items()})

    return cast(Public, call)


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Raise a ValueError that suggests the closest choice, unless the value is among the choices."""
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"unknown {argument} {value!r}; choose from {', '.join(choices)}.{hint}")


def is_whole(value: object) -> TypeGuard[int]:
    """Whether the value is a Python or NumPy integer, and not a bool."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_whole(argument: str, value: object, smallest: int, largest: int | None = None) -> None:
    """Raise a ValueError unless the value is an integer from `smallest` to `largest`, both included."""
    if not is_whole(value) or value < smallest or (largest is not None and value > largest):
        span = f"from {smallest} up" if largest is None else f"from {smallest} to {largest:,}"
        if is_whole(value) and largest is not None and value > largest >= smallest:
            raise ValueError(f"{argument} must be a whole number {span}, not {value!r}, which is above that limit")
        raise ValueError(f"{argument} must be a whole number {span}, not {value!r}")


def check_probability(argument: str, value: object) -> None:
    """Raise a ValueError unless the value lies strictly between 0 and 1."""
    if not isinstance(value, int | float | np.number) or not 0 < value < 1:
        raise ValueError(f"{argument} must lie strictly between 0 and 1, not {value!r}")


def as_levels(levels: float | Iterable[float] | None) -> list[float]:
    """The levels of intervals as distinct percentages, in rising order."""
    if levels is None:
        return []
    if isinstance(levels, np.ndarray):
        levels = np.ravel(levels).tolist()
    given = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else [levels]
    for level in given:
        if not isinstance(level, int | float | np.number) or isinstance(level, bool) or not 1 <= level < 100:
            raise ValueError(f"a level is a percentage from 1 to below 100, such as 95, not {level!r}")
    return sorted({float(level) for level in given})


def as_lags(order: int | Iterable[int], argument: str = "order") -> tuple[int, ...]:
    """The lags that an order p, or a list of lags, stands for."""
    if isinstance(order, str) or not isinstance(order, Iterable):
        check_whole(argument, order, 0, MOST_LAGS)
        return tuple(range(1, int(order) + 1))
    lags = list(itertools.islice(order, MOST_LAGS + 1))
    if len(lags) > MOST_LAGS:
        raise ValueError(f"{argument} lists over {MOST_LAGS:,} lags; the limit is {MOST_LAGS:,}")
    seen = set()
    for position, lag in enumerate(lags):
        check_whole(f"{argument}[{position}]", lag, 1, LONGEST_LAG)
        if lag in seen:
            raise ValueError(f"{argument} lists lag {lag} twice")
        seen.add(lag)
    return tuple(int(lag) for lag in lags)


def not_counts(values: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    """Where values are neither counts nor missing."""
    return (values < 0) | (np.floor(values) < values) | (values == np.inf)


def describe_non_count(value: float, signed: bool = False) -> str:
    """The words for a value that is no count, such as "negative count -3"."""
    cause = "infinite" if np.isinf(value) else "negative" if value < 0 and not signed else "fractional"
    return f"{cause} count {value:.15g}"


def signed_advice(value: float) -> str:
    """The end of an error message if the value is a negative whole number, else an empty string."""
    is_negative_count = -np.inf < value < 0 and value % 1 == 0
    return "; only process='signed' takes negative counts" if is_negative_count else ""


def check_counts(argument: str, values: np.ndarray | None, signed: bool = False) -> None:
    """Raise a ValueError at the first value that is no count. None stands for values that `jit` hides."""
    if values is not None and (bad := not_counts(abs(values) if signed else values)).any():
        place = np.argwhere(bad)[0]
        where = f" at position {', '.join(map(str, place))}" if len(place) else ""
        value = values[tuple(place)]
        raise ValueError(f"{argument} has the {describe_non_count(value, signed)}{where}{signed_advice(value)}")
