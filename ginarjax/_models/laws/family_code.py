"""The digest of a family that holds a user's code, from a trace of each member that the package calls."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.compile import calls, computations
from ..._core.compile.fingerprint import describe
from ..._core.numerics.structure import Structure
from ..._family import Family
from ...innovations import AbstractInnovation
from ...thinning import AbstractThinning

SCALAR = jax.ShapeDtypeStruct((), np.float64)
KEY = jax.ShapeDtypeStruct((2,), np.uint32)
#: The package's code reads these, and none takes an argument.
_ATTRIBUTES = ("radius", "inner_radius", "support", "largest", "extra", "continues_beyond_radius")


def vector(size: int, dtype: type = np.float64) -> jax.ShapeDtypeStruct:
    """The shape of a vector."""
    return jax.ShapeDtypeStruct((size,), dtype)


def as_key(data: Array) -> Array:
    """The random key for an array of the shape `KEY`."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def is_users(kind: type, member: str) -> bool:
    """Whether a class takes this member from a class of the user's."""
    owner = next((base for base in kind.__mro__ if member in vars(base)), None)
    return owner is not None and bool(describe(owner)[1])


def digest_or_error(function: Callable[..., PyTree], *shapes: PyTree) -> str:
    """The function's digest, or the name of its error. A member that raises does no harm until it is needed."""
    try:
        return computations.of_function(function, *shapes)
    except Exception as error:
        return type(error).__name__


def members_of(tree: PyTree, kind: type) -> list[Any]:
    """The outermost nodes of this class in a tree."""
    return [node for node in jax.tree.leaves(tree, lambda node: isinstance(node, kind)) if isinstance(node, kind)]


def family_code(structure: Structure) -> str:
    """The digest of the families in a structure, which is empty unless it holds a user's code.

    Their parameters must be numbers, and not functions of the covariates.
    """
    text, foreign = describe(structure)
    if not foreign:
        return ""

    def trace() -> str:
        places = range(len(members_of(structure.template, Family)))
        return computations.combined([text, *(digest for place in places for digest in _digests(structure, place))])

    return calls.once((family_code, structure), trace)


def _digests(structure: Structure, place: int) -> list[str]:
    """A digest for each member of one of the structure's families that can reach the user's code."""
    kind = type(members_of(structure.template, Family)[place])
    is_thinning = issubclass(kind, AbstractThinning)

    def apply(member: Callable[..., PyTree], theta: Array, *arguments: Array) -> PyTree:
        family = members_of(structure.model(theta), Family)[place]
        # An operator's methods are written for one lag.
        return member(jax.tree.map(lambda leaf: leaf.sum(), family) if is_thinning else family, *arguments)

    def digest(member: Callable[..., PyTree], *shapes: jax.ShapeDtypeStruct) -> str:
        return digest_or_error(partial(apply, member), vector(structure.size), *shapes)

    size = [SCALAR] * is_thinning
    digests = [
        digest(lambda family, z: family.log_pgf(z), vector(2, np.complex128)),
        digest(lambda family: [getattr(family, name, None) for name in _ATTRIBUTES]),
    ]
    if is_users(kind, "log_pgf"):
        digests.append(digest(lambda family, z: family.log_pgf(z), vector(2)))
    if getattr(kind, "log_pmf", None) not in (AbstractInnovation.log_pmf, AbstractThinning.log_pmf):
        digests.append(digest(lambda family, *counts: family.log_pmf(*counts), vector(2), *size))
    if is_users(kind, "sample"):
        digests.append(digest(lambda family, key, *size: family.sample(as_key(key), *size), KEY, *size))
    if is_users(kind, "cumulants"):
        digests += [digest(partial(lambda order, family: family.cumulants(order), order)) for order in (2, 4)]
    if is_users(kind, "match_moments"):
        digests.append(digest(lambda family, *moments: family.match_moments(*moments), SCALAR, SCALAR))
    return digests
