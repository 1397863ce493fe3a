"""Models with `Varying` parameters. The time is then their last covariate, which only `at_time` reads."""

from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._core.numerics.arrays import concrete
from ..._family import Varying
from ..laws.law import Law

if TYPE_CHECKING:
    from .process import Process

Model = TypeVar("Model", bound=eqx.Module)


def _is_varying(node: object) -> bool:
    return isinstance(node, Varying)


def varying_in(tree: PyTree) -> list[Varying]:
    """The `Varying` parameters of a model or of a part of one, at any depth."""
    return list(filter(_is_varying, jax.tree.leaves(tree, is_leaf=_is_varying)))


def at_time(model: Model, covariates: Float[Array, " columns"]) -> tuple[Model, Float[Array, " fewer"]]:
    """The model with each `Varying` parameter at its value for this row of covariates, and the row without its time."""
    if not varying_in(model):
        return model, covariates
    now = jax.tree.map(lambda node: node(covariates) if _is_varying(node) else node, model, is_leaf=_is_varying)
    return now, covariates[:-1]


def at_first_time(model: Model) -> Model:
    """The model, or a part of one, with each `Varying` parameter at its first value."""
    return jax.tree.map(lambda node: node.values[0] if _is_varying(node) else node, model, is_leaf=_is_varying)


def law_at(model: "Process", lagged: Float[Array, " lags"], covariates: Float[Array, " columns"]) -> Law:
    """`model.law` for a model that may have `Varying` parameters."""
    now, covariates = at_time(model, covariates)
    return now.law(lagged, covariates)


def with_time(
    model: "Process", covariates: Float[Array, "*rows columns"], time: Float[Array, "*rows"]
) -> Float[Array, "*rows more"]:
    """The covariates, followed by the time if the model needs it. A time that has no value becomes infinite."""
    if not varying_in(model):
        return covariates
    return jnp.concatenate([covariates, jnp.where((time >= 1) & (time % 1 == 0), time, np.inf)[..., None]], axis=-1)


def check_length(model: "Process", length: int) -> None:
    """Refuse a `Varying` parameter that does not have one value for each of so many counts."""
    for parameter in varying_in(model):
        if len(parameter.values) != length:
            raise ValueError(
                f"a Varying parameter has {len(parameter.values)} values, but there are {length} counts; it needs one "
                "for each, even for the first counts, which are only conditioned on"
            )


def check_times(model: "Process", time: ArrayLike, steps: int = 1) -> None:
    """Refuse so many steps from each `time` on if a `Varying` parameter has no value for one. Traced times pass."""
    for parameter in varying_in(model):
        if (known := concrete(time)) is None or not known.size:
            return
        last = known.max() + steps - 1
        if known.min() < 1 or last > len(parameter.values) or (known % 1).any():
            raise ValueError(
                f"a Varying parameter has values for the whole times 1 to {len(parameter.values)}, but this call needs "
                f"those from {known.min():g} to {last:g}"
            )


def refuse_varying(model: "Process", function: str) -> None:
    """Raise a ValueError if the model has a `Varying` parameter, which this function cannot take."""
    if varying_in(model):
        raise ValueError(
            f"{function} cannot take a Varying parameter, since the counts alone cannot settle a value for each time; "
            "give the values a prior, as the penalty of gj.train or in a sampler"
        )
