"""One series of a joint model. Its last covariates are past counts of the others, taken in at the rates `phi`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ..._family import Module, with_values
from .covariates import Harmonics, Link, as_harmonics, harmonics_by_period, waves_of
from .engine import Engine
from .process import Process


def _with_links(module: Module, change: Callable[[Link], Link]) -> Module:
    """The module with every link in it changed."""
    if isinstance(module, Link):
        return change(module)  # type: ignore[return-value]
    parts = (field.name for field in dataclasses.fields(module) if isinstance(getattr(module, field.name), eqx.Module))
    return with_values(module, **{name: _with_links(getattr(module, name), change) for name in parts})


def _with_own_columns(link: Link) -> Link:
    """The link held to the covariates that it has now, so that it takes none of the inputs."""
    return with_values(link, columns=tuple(link.columns or range(np.shape(link.coefficients)[-1])))


def with_harmonics(model: Process, harmonics: Harmonics) -> tuple[Process, tuple[int, ...]]:
    """The same model with at least these seasonal terms among its covariates, and their positions."""
    counts = (harmonics_by_period(model.season, each).values() for each in (model.harmonics, harmonics))
    joined = as_harmonics(list(map(max, *counts)), model.season)
    shapes = [wave.shape for wave in waves_of(model.season, joined)]
    old, new = (
        [shapes.index(wave.shape) for wave in waves_of(model.season, each)] for each in (model.harmonics, harmonics)
    )

    def moved(column: int) -> int:
        return old[column] if column < len(old) else column + len(shapes) - len(old)

    def with_moved_columns(link: Link) -> Link:
        link = with_values(link, columns=tuple(map(moved, _with_own_columns(link).columns or ())))
        offset = getattr(link, "offset", None)
        return link if offset is None else with_values(link, offset=moved(offset))

    return with_values(_with_links(model, with_moved_columns), harmonics=joined), tuple(new)


def with_inputs(kind: type[Module], model: Process, inputs: tuple[int, ...]) -> Module:
    """The model as its coupled subclass `kind`, with inputs at these lags and every `phi` at 0."""
    coupled = object.__new__(kind)
    added = {"phi": np.zeros(len(inputs)), "inputs": inputs, "decay": None}
    for name, value in (vars(_with_links(model, _with_own_columns)) | added).items():
        object.__setattr__(coupled, name, value)
    return coupled


class CoupledEngine(Engine):
    """What the engines of all coupled processes share."""

    #: A process with the fields `phi` and `inputs`. Each subclass says which.
    model: Any

    @property
    def coupled_columns(self) -> int:
        return len(self.model.inputs)

    def parameter_labels(self, field: str) -> list[str]:
        if field != "phi":
            return super().parameter_labels(field)
        inputs = self.model.inputs
        if len(set(inputs)) == len(inputs):
            return [f"phi.L{lag}" for lag in inputs]
        return [f"phi.L{lag}.{inputs[:j].count(lag) + 1}" for j, lag in enumerate(inputs)]
