"""A process as a flat vector of parameters, each with its name and its bounds."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.numerics.drivers import EitherArray
from ..._core.numerics.structure import Structure
from ..._core.optimize.constraints import Constraints
from ..._family import Bounds, Family, Varying, bounds_of, count_numbers, numbers_of
from .covariates import Link
from .lag_weights import LagWeights
from .registry import engine_of

#: The parameters that carry the dependence on past counts.
_ALPHAS = ("alpha", "reproduction")
#: All the parameters that shape how the mean follows the past.
_DYNAMIC = (*_ALPHAS, "lag_shape", "beta", "phi", "first_mean")


class Field(NamedTuple):
    """One parameter, or the module that stands for it, and its place in the vector."""

    #: The family that it belongs to, or "process".
    part: str
    name: str
    value: Any
    bounds: Bounds
    place: slice
    #: Whether it is a whole number, which is found by trying each candidate.
    whole: bool = False

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    def places_by_time(self) -> Int[np.ndarray, "time entries"]:
        """Its places in the vector, in a row for each time if it is `Varying`, and otherwise in one row."""
        times = len(self.value.values) if isinstance(self.value, Varying) else 1
        return np.arange(self.place.start, self.place.stop).reshape(times, -1)


def _fields(module: eqx.Module, part: str, start: int) -> list[Field]:
    """The parameters of a module in the order of its leaves, with places from `start` on."""
    declared = bounds_of(module)
    fields = []
    for field in dataclasses.fields(module):
        value = None if field.metadata.get("static") else getattr(module, field.name)
        size = count_numbers(value)
        if isinstance(value, Family) and part == "process":
            fields += _fields(value, field.name, start)
        elif isinstance(value, LagWeights):
            total, *shape = _fields(value, part, start)
            # The alphas' sum takes their bounds.
            fields += [
                total if numbers_of(total.value) is None else total._replace(bounds=declared[field.name]),
                *shape,
            ]
        elif size:
            bounds = Bounds() if numbers_of(value) is None else declared.get(field.name, Bounds())
            name = field.metadata.get("name", field.name)
            whole = field.metadata.get("whole", False)
            fields.append(Field(part, name, value, bounds, slice(start, start + size), whole))
        start += size
    return fields


class Layout(Structure):
    """A process without its numbers. It turns a flat vector into a model, and knows what each entry is."""

    @cached_property
    def fields(self) -> list[Field]:
        """The parameters in the order of the vector."""
        return _fields(self.template, "process", 0)

    def bounds(self) -> list[Bounds]:
        """The range of each entry of the vector."""
        return [field.bounds for field in self.fields for _ in range(field.size)]

    def _mask(self, fields: list[Field], most: int | None = None) -> Bool[np.ndarray, " k"]:
        """A mask of the entries of these fields, or of the first `most` of each."""
        marked = np.zeros(self.size, bool)
        for field in fields:
            marked[field.place][:most] = True
        return marked

    @cached_property
    def _alpha(self) -> list[Field]:
        return [field for field in self.fields if field.name.startswith(_ALPHAS) and field.part != "innovation"]

    @cached_property
    def dependence(self) -> Bool[np.ndarray, " k"]:
        """A mask of one parameter for each lag: its alpha, or the constant in what alpha follows."""
        links = [np.size(field.value.const) for field in self._alpha if isinstance(field.value, Link)]
        return self._mask(self._alpha, min([len(self.template.lags), *links]))

    @cached_property
    def sets_the_mean(self) -> Bool[np.ndarray, " k"]:
        """A mask of alpha, and of the `mean` or else the innovation's first parameter. The rest shape the variance."""
        dynamic = [field for field in self.fields if field.name.startswith(_DYNAMIC) and field.part != "innovation"]
        others = [field for field in self.fields if field.part != "thinning" and not field.name.startswith(_DYNAMIC)]
        others = [field for field in others if field.part == "innovation" or not field.name.endswith("dispersion")]
        others.sort(key=lambda field: (field.name != "mean", field.part != "innovation"))
        return self._mask(dynamic + others[:1])

    @cached_property
    def whole(self) -> Bool[np.ndarray, " k"]:
        """A mask of the parameters that are whole numbers."""
        return self._mask([field for field in self.fields if field.whole])

    @cached_property
    def kinks(self) -> Bool[np.ndarray, " k"]:
        """A mask of the parameters in which the likelihood has a corner at 0."""
        return self.dependence & engine_of(self.template).is_signed

    @cached_property
    def _constraints(self) -> Constraints:
        lower, upper, open_lower, open_upper, _ = (np.array(column) for column in zip(*self.bounds(), strict=True))
        # Shares that are `Varying` make a group at each time, unless there is only one, which its bounds keep below 1.
        tables = [field.places_by_time() for field in self.fields if field.bounds.shares]
        members = (places for table in tables if len(table) == 1 or table.shape[1] > 1 for places in table)
        groups = np.array([np.isin(np.arange(self.size), places) for places in members], float)
        open_ends = (open_lower & np.isfinite(lower), open_upper & np.isfinite(upper))
        return Constraints(1.0 * lower, 1.0 * upper, *open_ends, groups.reshape(-1, self.size))

    def constraints(self, fixed: Float[EitherArray, "*batch k"]) -> Constraints:
        """The parameter space, with the parameters that are not NaN in `fixed` held at those values."""
        # Copies, since JAX remembers the precision in which it first traced a NumPy array.
        constraints = Constraints(*map(np.array, self._constraints))
        if (upper := engine_of(self.template).upper_bounds(fixed)) is not None:
            constraints = constraints._replace(upper=upper, open_upper=upper < np.inf)
        return constraints.pin(fixed)
