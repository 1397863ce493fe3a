"""A model as a vector of real numbers, for optimizers and samplers that know no bounds."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.checks import plain_numbers
from .._core.numerics.arrays import as_float, concrete
from .._core.numerics.structure import flatten
from .._core.numerics.tracing import with_standard_settings
from .._family import Bounds
from .._models import engine_of
from .._models.base.layout import Field, Layout
from .._models.base.names import Fixed, parameter_names, with_fixed
from .._models.base.process import Process

#: A parameter that is nearer a bound is moved to this distance from it. Between two bounds it is a share of their gap.
MARGIN = 1e-6

#: The entries of one parameter, with a row for each time if it is `Varying`.
_Block = Float[Array, "time entries"]
_Mask = Bool[np.ndarray, "time entries"]


def _is_finite(end: ArrayLike) -> bool:
    """Whether a parameter has this bound. One that depends on other parameters is an array, and is always finite."""
    return not isinstance(end, float) or math.isfinite(end)


def _inside(end: ArrayLike, direction: int) -> Array:
    """A number just above or below a bound, which rounding cannot put on it."""
    end = as_float(end)
    precision = jnp.finfo(end.dtype)
    return end + direction * (abs(end) * precision.eps + precision.tiny**0.5)


def _room(values: _Block, free: _Mask, bounds: Bounds) -> Float[Array, "time 1"]:
    """What the free ones among some shares may add to their lower bounds, all together."""
    total = 1 if isinstance(bounds.upper, float | int) else bounds.upper
    return total - jnp.where(free, bounds.lower, values).sum(-1, keepdims=True)


def _from_reals(reals: _Block, values: _Block, free: _Mask, bounds: Bounds) -> tuple[_Block, Float[Array, ""]]:
    """The parameter whose free entries these reals stand for, and the log Jacobian. The others keep their `values`."""
    lower, upper = bounds[:2]
    precision = jnp.finfo(reals.dtype)
    log_slopes = reals
    log_rest = jnp.zeros((), reals.dtype)
    if bounds.shares:
        room = _room(values, free, bounds)
        logs = jax.nn.log_softmax(jnp.pad(jnp.where(free, reals, -np.inf), ((0, 0), (0, 1))))
        # The shares fall short of the room by more than the rounding of their sum.
        natural = lower + (room - 2 * (reals.shape[-1] + 1) * precision.eps) * jnp.exp(logs[:, :-1])
        log_slopes = logs[:, :-1] + jnp.log(room)
        log_rest = logs[:, -1].sum()
    elif _is_finite(lower) and _is_finite(upper):
        natural = lower + (upper - lower) * jax.nn.sigmoid(reals)
        log_slopes = jnp.log(upper - lower) + jax.nn.log_sigmoid(reals) + jax.nn.log_sigmoid(-reals)
    elif _is_finite(lower) or _is_finite(upper):
        distance = jnp.exp(jnp.minimum(reals, math.log(precision.max) / 2))
        natural = lower + distance if _is_finite(lower) else upper - distance
    else:
        return jnp.where(free, reals, values), log_rest
    if _is_finite(lower):
        natural = jnp.maximum(natural, _inside(lower, 1))
    if _is_finite(upper):
        natural = jnp.minimum(natural, _inside(upper, -1))
    return jnp.where(free, natural, values), jnp.where(free, log_slopes, 0).sum() + log_rest


def _to_reals(values: _Block, free: _Mask, bounds: Bounds) -> _Block:
    """The inverse of `_from_reals`, for values that are first moved to `MARGIN` from their bounds."""
    lower, upper = bounds[:2]

    def log(distance: Array) -> Array:
        return jnp.log(jnp.maximum(distance, MARGIN))

    if bounds.shares:
        shares = jnp.where(free, values - lower, 0) / _room(values, free, bounds)
        return log(shares) - log(1 - shares.sum(-1, keepdims=True))
    if _is_finite(lower) and _is_finite(upper):
        return log((values - lower) / (upper - lower)) - log((upper - values) / (upper - lower))
    if _is_finite(lower) or _is_finite(upper):
        return log(values - lower if _is_finite(lower) else upper - values)
    return values


def _is_inside(values: _Block, bounds: Bounds) -> Bool[Array, "time entries"]:
    """Whether each entry lies within its bounds or, but for rounding, on one."""
    slack = 8 * jnp.finfo(values.dtype).eps
    inside = jnp.isfinite(values) & (values >= bounds.lower - slack) & (values <= bounds.upper + slack)
    return inside & (_room(values, np.zeros(values.shape, bool), bounds) >= -slack) if bounds.shares else inside


def _dependent_fields(layout: Layout, values: Float[Array, " k"], held: Bool[np.ndarray, " k"]) -> list[Field]:
    """The fields whose bounds follow from the others, each with the bounds that these values give it."""
    held_fields = {field.name: held[field.place] for field in layout.fields}
    bounds = engine_of(layout.model(values)).dependent_bounds(held_fields)
    return [field._replace(bounds=bounds[field.name]) for field in layout.fields if field.name in bounds]


class Unconstrained(eqx.Module):
    """What `gj.unconstrain` returns. Like a model, it can be passed through `jit`, `grad` and `vmap`.

    Attributes:
        theta: the real vector that stands for the model, with an entry for each parameter that is not fixed.
    """

    theta: Float[Array, " free"]
    #: All the model's own parameters, from which the fixed ones are read.
    _values: Float[Array, " k"]
    _layout: Layout = eqx.field(static=True)
    _held: tuple[bool, ...] = eqx.field(static=True)

    def __hash__(self) -> int:
        # `jax.jit(free.model)` hashes its owner, and arrays have no hash.
        return hash((self._layout, self._held, id(self._values)))

    @property
    def names(self) -> list[str]:
        """The name of each entry of `theta`, as in a fit's `params`."""
        return [name for name, is_held in zip(parameter_names(self._layout), self._held, strict=True) if not is_held]

    def model(self, theta: Float[ArrayLike, " free"]) -> Process:
        """Go back from a vector to a model.

        Args:
            theta: any real numbers, one for each of the `names`.

        Returns:
            A valid model, of the same structure as the first.
        """
        return self._layout.model(self._constrained(theta)[0])

    def params(self, theta: Float[ArrayLike, " free"]) -> Float[Array, " free"]:
        """Go back from a vector to the parameters on their own scales.

        Args:
            theta: as for `model`.

        Returns:
            The value in `model(theta)` of each of the `names`.
        """
        return self._constrained(theta)[0][~np.array(self._held)]

    def log_jacobian(self, theta: Float[ArrayLike, " free"]) -> Float[Array, ""]:
        """The term that turns a log density of `params(theta)`, such as a prior, into one of `theta`.

        Args:
            theta: as for `model`.

        Returns:
            The logarithm of the absolute determinant of the Jacobian of `params`.
        """
        return self._constrained(theta)[1]

    @with_standard_settings
    def _constrained(self, theta: Float[ArrayLike, " free"]) -> tuple[Float[Array, " k"], Float[Array, ""]]:
        # All the model's parameters, and the log Jacobian.
        theta = as_float(theta)
        free = ~np.array(self._held)
        if theta.shape != (free.sum(),):
            raise ValueError(f"theta must be {free.sum()} numbers, but its shape is {theta.shape}; use vmap for many")
        reals = jnp.zeros(len(free), theta.dtype).at[free].set(theta)
        given = self._values.astype(theta.dtype)
        blocks = {}
        log_jacobians = {}

        def constrain(fields: list[Field]) -> Float[Array, " k"]:
            for field in fields:
                places = field.places_by_time()
                start = field.place.start
                blocks[start], log_jacobians[start] = _from_reals(
                    reals[places], given[places], free[places], field.bounds
                )
            return jnp.concatenate([block.ravel() for block in blocks.values()])

        # No bound depends on itself, even through another, so the Jacobian is triangular. Each pass settles a field.
        values = constrain(self._layout.fields)
        for _ in _dependent_fields(self._layout, values, ~free):
            values = constrain(_dependent_fields(self._layout, values, ~free))
        return values, jnp.asarray(sum(log_jacobians.values()))


@plain_numbers
@with_standard_settings
def unconstrain(model: Process, fixed: Fixed = ()) -> Unconstrained:
    """Write a model as a flat vector that is free of all bounds.

    A parameter with one bound becomes the logarithm of its distance from it, and one with two becomes a logit. Those
    whose sum must stay below 1 become the log ratios of each to the remainder. A value on a bound, or within 1e-6 of
    it, is first moved to 1e-6 from it.

    Args:
        model: any process. Every number in it is a parameter, those of a neural network too.
        fixed: the parameters to leave out of the vector: a list of names, or a dict that also gives their values.
            `"alpha"` stands for the alphas of all lags. A threshold is always left out.

    Returns:
        An `Unconstrained`, with `theta`, `names`, `model(theta)`, `params(theta)` and `log_jacobian(theta)`.

    Raises:
        ValueError: if a name is unknown, or a parameter is outside its bounds. Under `jit` that makes `theta` NaN.

    Examples:
        >>> free = gj.unconstrain(gj.GINAR(gj.thinning.Binomial([0.5]), gj.innovations.Poisson(1.0)))
        >>> print(free.names, free.theta)
        ['alpha.L1', 'mean'] [0. 0.]
    """
    layout = engine_of(model).layout
    values, held = with_fixed(layout, as_float(flatten(model)), fixed)
    reals = jnp.zeros_like(values)
    valid = jnp.asarray(True)
    for field in layout.fields + _dependent_fields(layout, values, held):
        places = field.places_by_time()
        bounds = field.bounds
        if bounds.shares and isinstance(bounds.upper, float) and bounds.upper < 1:
            raise ValueError(f"{field.name} is declared as shares of 1 that each lie in {bounds}; drop one of the two")
        inside = _is_inside(values[places], bounds)
        if (known := concrete(inside)) is not None and not known.all():
            place = places[~known][0]
            raise ValueError(
                f"{parameter_names(layout)[place]} = {concrete(values[place]):g} lies outside its bounds, or its sum "
                "with the parameters that it must leave room for is above 1"
            )
        valid &= inside.all()
        reals = reals.at[places].set(_to_reals(values[places], ~held[places], bounds))
    return Unconstrained(jnp.where(valid, reals[~held], np.nan), values, layout, tuple(held.tolist()))
