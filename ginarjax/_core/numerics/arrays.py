"""Helpers for arrays and pytrees: precision, indexing, and work in blocks."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpy.typing import DTypeLike

from .stopping import stop_if_asked


def as_float(value: ArrayLike) -> Float[Array, "..."]:
    """`value` in the caller's floating-point precision. What a NumPy masked array hides is NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return jnp.asarray(value, dtype=float)


def concrete(value: object) -> np.ndarray | None:
    """The value of an array, also under `grad`, or None where `jit` or `vmap` hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def bucket(size: int, smallest: int = 1, ratio: int = 2) -> int:
    """The first of smallest, smallest * ratio, ... that holds `size`, so that few shapes are compiled."""
    while smallest < size:
        smallest *= ratio
    return smallest


def take(rows: PyTree, index: object) -> PyTree:
    """`leaf[index]` for every leaf of a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


def empty_aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array on a boundary of 64 bytes, which JAX takes without a copy."""
    buffer = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][: len(buffer) - 64].view(dtype).reshape(shape)


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, *, block: int) -> PyTree:
    """A function of many rows, given a block of them at a time so that memory stays bounded under `grad` too."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= block:
        return function(rows)
    index = jnp.minimum(jnp.arange(-(-count // block) * block), count - 1).reshape(-1, block)
    blocks = jax.lax.map(jax.checkpoint(function), take(rows, index))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], blocks)


def in_blocks(function: Callable[[np.ndarray, int], PyTree], members: np.ndarray, block: int) -> PyTree:
    """The results of function(indices, count) over blocks of members, joined in NumPy.

    Every call gets `block` indices, of which the first `count` are wanted and the rest are repeats.
    """
    results = []
    for start in range(0, len(members), block):
        stop_if_asked()
        chosen = members[start : start + block]
        leaves, structure = jax.tree.flatten(function(np.resize(chosen, block), len(chosen)))
        results.append([np.asarray(leaf)[: len(chosen)] for leaf in leaves])
    return jax.tree.unflatten(structure, [np.concatenate(parts) for parts in zip(*results, strict=True)])
