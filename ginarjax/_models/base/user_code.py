"""The digest of the user's code in a model or a penalty, and a `jit` that follows changes to that code.

The digest comes from a trace of each function of the user's that the package calls. That takes milliseconds, where
a trace of the programs around them takes seconds. A model of the package's own parts has an empty digest.
"""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.compile import calls, computations
from ..._core.compile.fingerprint import describe
from ..._core.numerics.structure import Structure, hashable, unwrapped
from ..._family import Family, modules_of, with_values
from ...innovations import AbstractInnovation
from ...thinning import AbstractThinning
from ..laws.family_code import KEY, SCALAR, as_key, digest_or_error, family_code, is_users, members_of, vector
from ..laws.law import Law
from .history import past_columns
from .varying import at_first_time, varying_in

if TYPE_CHECKING:
    from .process import Process

Function = TypeVar("Function", bound=Callable[..., object])
#: The members of a `Law` that the package calls, each as a function of the law, a count and a key's data.
_LAW_MEMBERS: dict[str, Callable[[Law, Array, Array], PyTree]] = {
    "log_prob": lambda law, x, _: law.log_prob(x),
    "log_tails": lambda law, x, _: law.log_tails(x),
    "cumulants": lambda law, *_: (law.cumulants(2), law.cumulants(4)),
    "sample": lambda law, _, key: law.sample(as_key(key)),
    "in_bounds": lambda law, *_: law.in_bounds(),
}


@functools.lru_cache(maxsize=512)
def _foreign_objects(definition: jax.tree_util.PyTreeDef, constants: tuple[Hashable, ...]) -> tuple[object, ...]:
    return describe((definition, constants))[1]


def _foreign_in(tree: PyTree) -> tuple[object, ...]:
    """The user's classes and functions in a tree."""
    leaves, definition = jax.tree.flatten(tree)
    return _foreign_objects(definition, tuple(hashable(leaf) for leaf in leaves if not eqx.is_array(leaf)))


def _shape(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype)


def _abstracted(function: Callable[..., PyTree], tree: PyTree) -> tuple[Callable[..., PyTree], PyTree]:
    """`function(tree, ...)` as a function of the tree's arrays, and the shapes of those."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return lambda arrays, *others: function(eqx.combine(arrays, rest), *others), jax.tree.map(_shape, arrays)


def penalty_code(penalty: Callable[["Process"], Array] | None, model: "Process") -> str:
    """The digest of a penalty for models like this one; empty if there is none."""
    return "" if penalty is None else computations.of_function(*_abstracted(penalty, model))


def model_code(model: "Process", columns: int) -> str:
    """The digest of the user's families, links and process in a model with so many covariates."""
    if not (foreign := _foreign_in(model)):
        return ""
    leaves, definition = jax.tree.flatten(model)
    shapes = tuple(leaf.shape if eqx.is_array(leaf) else hashable(leaf) for leaf in leaves)
    digest = calls.once((model_code, definition, shapes, columns), lambda: _trace_model(model, columns))
    calls.record_digest(foreign, digest)
    return digest


def _links_of(tree: PyTree) -> list[Callable[[Array], Array]]:
    """The parameters that are functions of the covariates, at any depth."""
    links = []
    for module in members_of(tree, eqx.Module):
        own = modules_of(module)
        links += [*own.values(), *_links_of([value for name, value in vars(module).items() if name not in own])]
    return links


def _without_links(family: Family) -> Family:
    return with_values(family, **dict.fromkeys(modules_of(family), np.zeros(())))


def _trace_model(model: "Process", columns: int) -> str:
    """`model_code` for a model that holds some code of the user's."""
    if varying_in(model):
        return _trace_model(at_first_time(model), columns - 1)
    families = [_without_links(family) for family in members_of(model, Family)]
    operators = members_of(families, AbstractThinning)
    structures = [Structure.of(family) for family in families]
    digests = []

    def beside_operator(pair: tuple[AbstractInnovation, AbstractThinning]) -> AbstractInnovation:
        innovation = pair[0].given(pair[1])
        structures.append(Structure.of(innovation))
        return innovation

    for innovation in members_of(families, AbstractInnovation):
        if operators and type(innovation).given is not AbstractInnovation.given:
            digests.append(digest_or_error(*_abstracted(beside_operator, (innovation, operators[0]))))

    def law_and_members(model: "Process", lagged: Array, covariates: Array, x: Array, key: Array) -> PyTree:
        law = model.law(lagged, covariates)
        structures.extend(Structure.of(family) for family in members_of(law, Family))
        for name, member in _LAW_MEMBERS.items():
            if is_users(type(law), name):
                digests.append(digest_or_error(*_abstracted(member, law), SCALAR, KEY))
        digests.append(describe(jax.tree.structure(law))[0])
        return law

    try:
        for link in filter(_foreign_in, _links_of(model)):
            digests.append(computations.of_function(*_abstracted(lambda link, row: link(row), link), vector(columns)))
        if describe(type(model))[1]:
            row = (vector(len(past_columns(model))), vector(columns), SCALAR, KEY)
            digests.append(computations.of_function(*_abstracted(law_and_members, model), *row))
    except Exception:
        # Whatever needs this code traces it afresh, and so meets any error in its proper place.
        return computations.unknown()
    return computations.combined([*digests, *map(family_code, structures)])


def jit_following_code(function: Function) -> Function:
    """`eqx.filter_jit`, which traces again after a change to the user's code. That code need not be hashable.

    The function's first argument is a model or its layout. It may have a `penalty`. Its covariates, if any, are an
    argument of that name or a field of one.
    """
    names = list(inspect.signature(function).parameters)

    def traced(*arguments: Any) -> object:
        return function(*jax.tree.map(unwrapped, arguments[1:]))

    jitted = eqx.filter_jit(traced)
    plain = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> object:
        model = arguments[0].template if isinstance(arguments[0], Structure) else arguments[0]
        given = dict(zip(names, arguments, strict=False))
        if given.get("penalty") is None and not _foreign_in(model):
            return plain(*arguments)
        tables = (given.get("covariates"), *(getattr(argument, "covariates", None) for argument in arguments[1:]))
        columns = next((table.shape[-1] for table in tables if table is not None), 0)
        with calls.OneCall():
            code = model_code(model, columns) + penalty_code(given.get("penalty"), model)
            return jitted(code, *jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else hashable(leaf), arguments))

    return cast(Function, call)
