"""Models as JSON. Reading one never imports or runs what the file names."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from . import schema


def _code_name(code: object) -> str:
    """The stored name of a user's class or function."""
    return f"user.{getattr(code, '__name__', type(code).__name__)}"


def _keys(kind: type) -> schema.Keys:
    """The stored keys of a class. A user's own module goes by the names of its fields."""
    if kind in schema.NAME_OF:
        return schema.CLASSES[schema.NAME_OF[kind]].keys
    return {field.name: field.name for field in dataclasses.fields(kind)}


def _defaults(kind: type) -> dict[str, object]:
    return {field.name: field.default for field in dataclasses.fields(kind) if field.default is not dataclasses.MISSING}


def from_module(value: object) -> object:
    """A model, or any part of one, as JSON."""
    if isinstance(value, eqx.Module):
        kind = type(value)
        keys = _keys(kind)
        defaults = _defaults(kind)
        fields = {key: from_module(item) for key, item in schema.by_key(keys, value).items()}
        # JSON has no infinity, so a limit that is infinite by default is left to that default.
        fields = {key: item for key, item in fields.items() if not item == math.inf == defaults.get(keys[key])}
        if kind in schema.NAME_OF:
            # A field of a later version is left out at its default, so that an earlier version can hold the model.
            fields = {
                key: item for key, item in fields.items() if key not in schema.ADDED_IN_4 or item != defaults[key]
            }
        return {"class": schema.NAME_OF.get(kind, _code_name(kind)), "fields": fields}
    if isinstance(value, np.ndarray | jax.Array):
        return {"array": np.ravel(value).tolist(), "shape": list(value.shape)}
    if isinstance(value, tuple | list):
        return [from_module(item) for item in value]
    if callable(value):
        return {"function": _code_name(value)}
    return value.item() if isinstance(value, np.generic) else value


def version_of(stored: object, is_process: bool = True) -> int:
    """The oldest version of the format that has all classes of a stored model, or of a part of one."""
    if not isinstance(stored, dict) or "class" not in stored:
        return 1
    # Users' families were always allowed, but before version 3 the process was always a GINAR.
    version = 3 if is_process else 1
    if stored["class"] in schema.CLASSES:
        version = 4 if schema.ADDED_IN_4 & stored["fields"].keys() else schema.CLASSES[stored["class"]].since
    if is_process and isinstance(stored["fields"].get("season"), list):
        version = 4
    return max([version, *(version_of(part, is_process=False) for part in stored["fields"].values())])


def _assembled(kind: type, stored: dict[str, object]) -> object:
    """A module of this class, from its fields under their stored keys."""
    if kind in schema.CHECKED_CLASSES:
        return kind(**schema.by_attribute(_keys(kind), stored))
    # A family's constructor need not take its fields. One added since the file was written takes its default.
    values = _defaults(kind) | {attribute: stored[key] for key, attribute in _keys(kind).items() if key in stored}
    module: object = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(module, field.name, values[field.name])
    return module


def to_module(value: object, code: Iterable[object]) -> Any:
    """The inverse of `from_module`. `code` holds the user's classes and functions."""
    known = {name: entry.kind for name, entry in schema.CLASSES.items()} | {_code_name(item): item for item in code}

    def find(name: str) -> Any:
        if name not in known:
            name = name.removeprefix("user.")
            raise ValueError(
                f"the saved model uses {name}, which is not part of ginarjax; pass gj.load(path, code=[{name}])"
            )
        return known[name]

    def build(value: object) -> object:
        if isinstance(value, list):
            return tuple(build(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return np.array(value["array"], dtype=np.float64).reshape(value["shape"])
        if "function" in value:
            return find(value["function"])
        return _assembled(find(value["class"]), {key: build(item) for key, item in value["fields"].items()})

    return build(value)
