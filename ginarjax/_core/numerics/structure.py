"""A tree of arrays as one flat vector."""

import dataclasses
import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .drivers import EitherArray


class _Slot(NamedTuple):
    """The place of an array in a tree."""

    shape: tuple[int, ...]


class ByIdentity:
    """A wrapper that hashes and compares a value by its identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Any:
    """The value itself if it has a hash, and otherwise its `ByIdentity`."""
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def unwrapped(value: object) -> Any:
    """The inverse of `hashable`."""
    return value.value if isinstance(value, ByIdentity) else value


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)


@dataclasses.dataclass(frozen=True)
class Structure:
    """Everything about a tree but its numbers. It is hashable, so it can key a compilation."""

    definition: jax.tree_util.PyTreeDef
    #: The leaves, with a `_Slot` in place of each array.
    leaves: tuple[object, ...]

    @classmethod
    def of(cls, tree: PyTree, axes: int = 0) -> Self:
        """The structure of a tree, or of one member if every array has so many first `axes` over members."""
        leaves, definition = jax.tree.flatten(tree)
        if any(_is_array(leaf) and not jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
            raise ValueError("the model holds an array of integers; keep such constants in static fields")
        slots = tuple(_Slot(leaf.shape[axes:]) if _is_array(leaf) else hashable(leaf) for leaf in leaves)
        return _interned(cls(definition, slots))

    @cached_property
    def _hash(self) -> int:
        return hash((self.definition, self.leaves))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[object, ...]:
        # The definition of an Equinox tree holds a sentinel that no copy preserves.
        return type(self).of, (self.template,)

    @cached_property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(leaf.shape) for leaf in self.leaves if isinstance(leaf, _Slot))

    @cached_property
    def template(self) -> PyTree:
        """The tree with zeros for its numbers, from which its type and its static fields can be read."""
        return self.model(np.zeros(self.size))

    def model(self, vector: Float[EitherArray, "size *members"]) -> PyTree:
        """The tree with these numbers, which are not checked."""
        leaves = []
        start = 0
        for leaf in self.leaves:
            if isinstance(leaf, _Slot):
                stop = start + math.prod(leaf.shape)
                leaf = vector[start:stop].reshape(leaf.shape + vector.shape[1:])
                start = stop
            leaves.append(unwrapped(leaf))
        return jax.tree.unflatten(self.definition, leaves)


@lru_cache(maxsize=512)
def _interned(structure: Any) -> Any:
    """The first structure seen that equals this one, whose cached properties are then shared."""
    return structure


def flatten(tree: PyTree) -> Any:
    """The numbers of a tree as one vector, which is NumPy's if all the leaves are."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    xp = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
    return xp.concatenate([np.zeros(0), *leaves])
