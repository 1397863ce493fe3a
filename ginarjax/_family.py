"""What thinning operators and innovations share: declared parameters and a generating function."""

import abc
import dataclasses
import math
import re
from collections.abc import Callable
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PyTree

from ._core.labels import by_date, in_label_order
from ._core.numerics.arrays import as_float, concrete
from ._core.numerics.autodiff import derivatives
from ._core.pickling import keep_fields

Kind = TypeVar("Kind", bound="Family")
Module = TypeVar("Module", bound=eqx.Module)


class Bounds(NamedTuple):
    """An interval; an open end is approached but never reached."""

    #: An end is a float, or an array if it follows from other parameters.
    lower: Any = -math.inf
    upper: Any = math.inf
    open_lower: bool = True
    open_upper: bool = True
    #: Whether the entries also sum to less than 1.
    shares: bool = False

    @classmethod
    def parse(cls, text: str, shares: bool) -> "Bounds":
        """The interval written as, say, "[0, 1)"."""
        match = re.fullmatch(r"([\[(])([^,]+),([^,]+)([\])])", text.strip())
        if match is None:
            raise ValueError(f"bounds are written like '[0, 1)' or '(0, inf)', not {text!r}")
        return cls(float(match[2]), float(match[3]), match[1] == "(", match[4] == ")", shares)

    def contains(self, value: Any) -> Any:
        """Whether each value lies in the interval."""
        above = value > self.lower if self.open_lower else value >= self.lower
        return above & (value < self.upper if self.open_upper else value <= self.upper)

    def __str__(self) -> str:
        opening = "(" if self.open_lower else "["
        closing = ")" if self.open_upper else "]"
        return f"{opening}{self.lower:g}, {self.upper:g}{closing}"


def as_parameter(value: object) -> Any:
    """A float array, or a module of the covariates unchanged.

    Plain numbers become NumPy float64, so a model made outside `jax.enable_x64` loses no digits inside it.
    """
    if callable(value):
        return value
    value = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else in_label_order(value)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else as_float(array)
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"a parameter must be a number or a list of numbers, not {value!r}") from None


def parameter(bounds: str, *, start: ArrayLike | list[float], shares: bool = False) -> Any:
    """Declare a field of a family or a process as a parameter.

    Args:
        bounds: its range, such as `"[0, 1)"` or `"(0, inf)"`.
        start: where a fit starts when the data's moments suggest nothing better.
        shares: whether it is a vector whose entries sum to less than 1.

    Returns:
        A field, to be assigned in the body of the class.

    Raises:
        ValueError: if `bounds` is not written as an interval.
    """
    return eqx.field(converter=as_parameter, metadata={"bounds": Bounds.parse(bounds, shares), "start": start})


class Varying(eqx.Module):
    """A parameter with its own value at each time, such as a latent random walk. It stands where a number would.

    Args:
        values: one for each count, from t = 1 on. For a parameter with an entry for each lag, a row for each count.

    Raises:
        ValueError: if `values` has no axis for time.

    Examples:
        >>> arrivals = gj.innovations.Poisson(gj.Varying([1.0, 2.0, 4.0]))
        >>> print(f"{gj.GINAR(gj.thinning.Binomial([0.5]), arrivals).log_likelihood([0, 0, 0]):.1f}")
        -6.0
    """

    values: Float[Any, "time *entries"] = eqx.field(converter=lambda values: as_parameter(by_date(values)))

    def __check_init__(self) -> None:
        if not np.ndim(self.values) or not len(self.values):
            raise ValueError(f"Varying needs a list or an array with a value for each time, not {self.values!r}")

    def __call__(self, covariates: Float[Array, " columns"]) -> Float[Array, "*entries"]:
        """Look up one time.

        Args:
            covariates: those of that time, and last the time itself.

        Returns:
            The value at that time; NaN past the last.
        """
        position = jnp.clip(jax.lax.stop_gradient(covariates[-1]) - 1, 0, len(self.values)).astype(np.int32)
        return jnp.take(as_float(self.values), position, axis=0, fill_value=np.nan)


def numbers_of(value: Any) -> Any:
    """A parameter's numbers, at all times if it is `Varying`; None if it is a function of the covariates."""
    if isinstance(value, Varying):
        return value.values
    return None if callable(value) else value


def shape_at_one_time(value: Any) -> tuple[int, ...]:
    """The shape of a parameter's value at any one time. It is () for a function of the covariates."""
    return np.shape(numbers_of(value))[isinstance(value, Varying) :]


def not_one_number(owner: str, name: str, shape: tuple[int, ...]) -> ValueError:
    """The error for a parameter that must be one number, but has this shape."""
    return ValueError(
        f"{owner}: {name} must be one number, but its shape is {shape}; use gj.Varying for one at each time, or make "
        "the whole model under jax.vmap for one in each series"
    )


def as_vector(value: Any) -> Any:
    """A parameter of numbers, or a `Varying` one, whose value at each time is a vector."""
    if isinstance(value, Varying):
        return Varying(value.values.reshape(len(value.values), -1))
    return value.reshape(-1)


class Family(eqx.Module):
    """A distribution on the counts, known by its probability generating function (pgf)."""

    #: Whether `log_pgf` also holds beyond `radius`, everywhere off the positive real axis.
    #: The contour may then bend round the singularity, which heavy tails need to be quick.
    continues_beyond_radius: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        keep_fields(cls)

    def __check_init__(self) -> None:
        check_bounds(self)

    @abc.abstractmethod
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """The logarithm of the probability generating function, on any branch.

        Args:
            z: real or complex points.

        Returns:
            log E[z^X] at each.
        """

    @property
    def radius(self) -> Float[ArrayLike, ""]:
        """The pgf's radius of convergence. The default, 1, is never wrong, but cannot reach far into the upper tail."""
        return 1.0

    def cumulants(self, order: int) -> Float[Array, " order"]:
        """The cumulants, by autodiff of `log_pgf`.

        Args:
            order: how many.

        Returns:
            The mean, the variance and so on.
        """
        return jnp.stack(derivatives(lambda s: self.log_pgf(jnp.exp(s)), as_float(0.0), order)[1:])


# What the package needs of a family and its users do not is kept off the class, where it could clash with their names.

_elementary: set[type] = set()
_log_concave: set[type] = set()


def elementary(kind: type[Kind]) -> type[Kind]:
    """Mark a family whose log pgf NumPy can compute, and whose pgf shrinks steadily round the circle from z = 1."""
    _elementary.add(kind)
    return kind


def is_elementary(family: Family) -> bool:
    """Whether the family was declared `elementary`. A subclass does not inherit that."""
    return type(family) in _elementary


def log_concave(kind: type[Kind]) -> type[Kind]:
    """Mark a family whose log pmf is concave at all values of its parameters."""
    _log_concave.add(kind)
    return kind


def is_log_concave(family: Family) -> bool:
    """Whether the family was declared `log_concave`. A subclass does not inherit that."""
    return type(family) in _log_concave


@singledispatch
def is_two_sided(family: object) -> bool:
    """Whether a family's counts can be negative. Its pgf then converges only beyond its `inner_radius`."""
    return False


@singledispatch
def follows_covariates(module: object) -> bool:
    """Whether a module that stands for a parameter reads the covariates that it is called with."""
    return True


def declared_bounds(module: eqx.Module) -> dict[str, Bounds]:
    """The range of each field that was declared with `parameter`, by name."""
    return {field.name: field.metadata["bounds"] for field in dataclasses.fields(module) if "bounds" in field.metadata}


@singledispatch
def bounds_of(module: eqx.Module) -> dict[str, Bounds]:
    """The range of each parameter. A family registers its own if the range depends on its other fields."""
    return declared_bounds(module)


def check_bounds(module: eqx.Module) -> None:
    """Raise a ValueError if a parameter is outside its range. Values that `jit` hides are not checked."""
    for name, bounds in bounds_of(module).items():
        value = getattr(module, name)
        known = concrete(numbers_of(value))
        if known is not None and not np.all(bounds.contains(known)):
            first = int(np.argmin(bounds.contains(known).ravel()))
            place = f"{name}[{', '.join(map(str, np.unravel_index(first, known.shape)))}]" if known.ndim else name
            raise ValueError(f"{type(module).__name__}: {place} = {known.flat[first]:g} is outside {bounds}")


@singledispatch
def make_default(kind: Any, given: dict[str, object]) -> Any:
    """The implementation of `default_of`, for which a family can register its own."""
    fields = dataclasses.fields(kind)
    values = {field.name: field.metadata["start"] for field in fields if "start" in field.metadata} | given
    for field in fields:
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{kind.__name__} needs its {field.name}, so pass an instance and not a name")
    return kind(**values)


def default_of(kind: type[Module], **given: object) -> Module:
    """The family at its declared starting values, but for those given."""
    return make_default.dispatch(kind)(kind, given)


def with_values(module: Any, **values: object) -> Any:
    """A copy of a module with some fields replaced. The new values are neither converted nor checked."""
    if not values:
        return module
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, values.get(field.name, getattr(module, field.name)))
    return copy


def modules_of(module: eqx.Module) -> dict[str, Callable[[Array], Array]]:
    """The parameters that are functions of the covariates."""
    return {name: getattr(module, name) for name in declared_bounds(module) if callable(getattr(module, name))}


def at(family: Module, covariates: Float[Array, " columns"]) -> Module:
    """A family or a process at one time.

    Args:
        family: one whose parameters may be functions of the covariates.
        covariates: those of that time.

    Returns:
        A copy in which each such parameter is a number.
    """
    return with_values(family, **{name: module(covariates) for name, module in modules_of(family).items()})


def in_bounds(family: eqx.Module) -> Bool[Array, ""]:
    """Whether all parameters are in range. Open ends count as closed, since an estimate can round onto one."""
    inside = jnp.asarray(True)
    for name, bounds in bounds_of(family).items():
        if (value := numbers_of(getattr(family, name))) is not None:
            inside &= jnp.all((value >= bounds.lower) & (value <= bounds.upper))
    return inside


def name_of(family: object) -> str:
    """The snake_case name of a family or of its class."""
    kind = family if isinstance(family, type) else type(family)
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", kind.__name__).lower()


def count_numbers(tree: PyTree) -> int:
    """The number of floating-point entries in a pytree."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf))


def entry_bounds(module: eqx.Module) -> list[Bounds]:
    """The range of each number in a module, in the order of its leaves."""
    declared = bounds_of(module)
    entries = []
    for field in dataclasses.fields(module):
        value = None if field.metadata.get("static") else getattr(module, field.name)
        if isinstance(value, Family):
            entries += entry_bounds(value)
        else:
            entries += [Bounds() if callable(value) else declared.get(field.name, Bounds())] * count_numbers(value)
    return entries
