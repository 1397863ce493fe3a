"""The names of a model's parameters, as a fit's `params` has them."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.checks import check_choice
from ..._core.numerics.arrays import concrete
from ..._family import Varying
from ...innovations._base import level_parameter
from .covariates import Link, columns_of, seasonal_names
from .inspection import families_of
from .layout import Field, Layout
from .process import Process
from .registry import engine_of
from .varying import at_first_time

#: The parameters to hold: their names, or their values by name.
Fixed = str | Iterable[str] | Mapping[str, ArrayLike] | None


def parameter_names(layout: Layout, covariates: list[str] | None = None) -> list[str]:
    """A name for each entry of the layout's vector. By default the columns of `exog` are x1, x2 and so on.

    A name that two families have is prefixed by its part, as in `innovation.rho`.
    """
    fields = layout.fields
    if covariates is None:
        covariates = _numbered_covariates(layout)
    ambiguous = {field.name for field in fields if sum(other.name == field.name for other in fields) > 1}
    return [
        f"{field.part}.{name}" if field.name in ambiguous else name
        for field in fields
        for name in _names_in(layout.template, field, covariates)
    ]


def _numbered_covariates(layout: Layout) -> list[str]:
    """The seasonal terms, and a numbered name for each further covariate that a link uses."""
    seasonal = seasonal_names(layout.template.season, layout.template.harmonics)
    links = [at_first_time(field.value) for field in layout.fields if isinstance(field.value, Link)]
    used = [max(link.columns or [np.shape(link.coefficients)[-1] - 1]) + 1 for link in links]
    return seasonal + [f"x{j + 1}" for j in range(max(used, default=0) - len(seasonal))]


def _at_each_time(names: list[str], value: object) -> list[str]:
    """The names of a parameter's entries, repeated with each time if it is `Varying`."""
    if not isinstance(value, Varying):
        return names
    return [f"{name}.t{time + 1}" for time in range(len(value.values)) for name in names]


def _names_in(model: Process, field: Field, covariates: list[str]) -> list[str]:
    by_lag = [f"{field.name}.L{lag}" for lag in model.lags]
    if isinstance(field.value, Varying):
        first = field._replace(value=field.value.values[0], place=slice(0, field.value.values[0].size))
        return _at_each_time(_names_in(model, first, covariates), field.value)
    if isinstance(field.value, Link):
        if field.name == "alpha":
            prefixes = [f"{name}." for name in by_lag]
        elif labels := engine_of(model).parameter_labels(field.name):
            prefixes = [f"{label}." for label in labels]
        elif field.name == level_parameter(families_of(model).get(field.part)):
            prefixes = [""]
        else:
            prefixes = [f"{field.name}."]
        used = [covariates[column] for column in columns_of(at_first_time(field.value), len(covariates))]
        constants = [f"{prefix}const" for prefix in prefixes]
        slopes = [prefix + covariate for prefix in prefixes for covariate in used]
        return _at_each_time(constants, field.value.const) + _at_each_time(slopes, field.value.coefficients)
    if labels := engine_of(model).parameter_labels(field.name):
        return labels
    if not callable(field.value) and np.ndim(field.value) == 0:
        return [field.name]
    if field.part != "innovation" and field.size == len(by_lag):
        return by_lag
    return [f"{field.name}.{i + 1}" for i in range(field.size)]


def with_fixed(
    layout: Layout, theta: Float[Array, " k"], fixed: Fixed
) -> tuple[Float[Array, " k"], Bool[np.ndarray, " k"]]:
    """The parameters with any values that `fixed` gives, and a mask of those that it names or that are whole numbers.

    The beginning of a name, up to a full stop, stands for all that share it: `alpha` holds the alpha of every lag.
    """
    held = layout.whole.copy()
    if fixed is not None and hasattr(fixed, "items"):
        fixed = dict(fixed.items())
    chosen = [fixed] if isinstance(fixed, str) else [] if fixed is None else list(fixed)
    names = parameter_names(layout) if chosen else []
    for name in chosen:
        places = np.flatnonzero([f"{each}.".startswith(f"{name}.") for each in names])
        if not len(places):
            check_choice("parameter", name, names)
        held[places] = True
        if isinstance(fixed, Mapping):
            value = jnp.asarray(fixed[name], theta.dtype).ravel()
            if value.size not in (1, len(places)):
                raise ValueError(f"fixed has {value.size} values for {name!r}, which has {len(places)}")
            bounds = layout.bounds()[places[0]]
            if (known := concrete(fixed[name])) is not None and not bounds.contains(known).all():
                raise ValueError(f"{name} = {fixed[name]!r} is outside {bounds}")
            theta = theta.at[places].set(value)
    return theta, held
