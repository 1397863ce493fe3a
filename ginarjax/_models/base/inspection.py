"""What can be read off any process: its families, whether it changes with time, and how far its tables reach."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from ..._core.numerics.arrays import concrete
from ..._family import Family, follows_covariates, modules_of, with_values
from ...innovations._base import exact_below, with_table_up_to
from .registry import engine_of
from .varying import at_first_time, varying_in

if TYPE_CHECKING:
    from .process import Process


def name_of_process(process: "Process | type[Process]") -> str:
    """The name of a model's class, or of a class, in `fit`, tables and titles."""
    return (process if isinstance(process, type) else type(process)).__name__.lower()


def families_of(model: "Process") -> dict[str, Family]:
    """The model's thinning operators and innovations, by the names of their fields."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return {name: value for name, value in values.items() if isinstance(value, Family)}


def changes_with_time(model: "Process") -> bool:
    """Whether any parameter follows covariates or is `Varying`."""
    return bool(varying_in(model)) or reads_covariates(model)


def reads_covariates(model: "Process") -> bool:
    """Whether any parameter follows the seasonal terms or `exog`."""
    model = at_first_time(model)
    modules = (module for part in (model, *families_of(model).values()) for module in modules_of(part).values())
    return any(map(follows_covariates, modules)) or engine_of(model).coupled_columns > 0


def require_constant(model: "Process") -> None:
    """Refuse a model whose parameters change with time."""
    if changes_with_time(model):
        raise ValueError("a model whose parameters follow covariates, a season or the time has no stationary moments")


def radius_advice(model: "Process") -> str:
    """Advice to give a radius of convergence to a user's own family that has none; else an empty string."""
    kinds = (type(family) for family in families_of(model).values() if type(family).radius is Family.radius)
    names = [kind.__name__ for kind in kinds if not kind.__module__.startswith("ginarjax")]
    return f"give {names[0]} the `radius` of convergence of its pgf, which its upper tail needs" if names else ""


def largest_exact_count(model: "Process") -> float:
    """The largest count that the tables of the model's families cover; infinite if they have none."""
    return min(map(exact_below, families_of(model).values()), default=np.inf) - 1


def with_tables_for(model: "Process", largest: float) -> "Process":
    """The model with its tables long enough for this count."""
    longer = {name: with_table_up_to(family, int(largest)) for name, family in families_of(model).items()}
    return with_values(model, **{name: family for name, family in longer.items() if family is not getattr(model, name)})


def with_tables_for_counts(model: "Process", counts: ArrayLike) -> "Process":
    """The model with tables that hold these counts, unless `jit` hides them."""
    known = concrete(counts) if np.isfinite(most := largest_exact_count(model)) else None
    largest = 0 if known is None else np.max(known, where=np.isfinite(known), initial=0)
    return with_tables_for(model, largest) if largest > most else model
