"""Small JAX functions, called from either driver.

A piece is compiled for one fixed number of members, so it serves any amount of work without compiling again.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..numerics.drivers import is_stepwise
from ..numerics.stopping import stop_if_asked
from ..numerics.structure import hashable
from . import devices
from .executables import executable
from .fingerprint import describe

#: A piece is worth XLA's optimisation for work that fills so many tiles.
_TILES_TO_OPTIMISE = 32


def _vmap_last_axis(function: Callable[..., PyTree], static: tuple[object, ...], *arrays: jax.Array) -> PyTree:
    return jax.vmap(partial(function, *static), in_axes=-1, out_axes=-1)(*arrays)


class _Piece(NamedTuple):
    """Everything that a compiled piece depends on."""

    function: Callable[..., PyTree]
    static: tuple[object, ...]
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    optimised: bool
    broadcasts: bool
    on: tuple[jax.Device, ...]


def _compiled(piece: _Piece) -> Callable[..., PyTree]:
    function, static, shapes, optimised, broadcasts, on = piece
    if not broadcasts:
        static = (function, static)
        function = _vmap_last_axis
    return executable(function, static, _arguments(shapes), on=on, optimised=optimised)


@lru_cache(maxsize=1024)
def _arguments(shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(*shape) for shape in shapes)


@lru_cache(maxsize=1024)
def _compiled_for_good(piece: _Piece) -> Callable[..., PyTree] | None:
    """The compiled piece, or None if it holds a user's code, which may change."""
    return None if describe((piece.function, *piece.static))[1] else _compiled(piece)


def _current(piece: _Piece) -> Callable[..., PyTree]:
    """The compiled piece, for any code of the user's as it is now."""
    try:
        lasting = _compiled_for_good(piece)
    except TypeError:
        # A user's object need not be hashable.
        if hashable(piece) is piece:
            raise
        lasting = None
    return lasting or _compiled(piece)


def _tile(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """`size` members from `start` on. Spare places repeat the last member, which is as valid and as quick as any."""
    part = array[..., start : start + size]
    if (filled := part.shape[-1]) == size:
        return np.ascontiguousarray(part)
    padded = np.empty((*part.shape[:-1], size), part.dtype)
    padded[..., :filled] = part
    padded[..., filled:] = part[..., -1:] if filled else 0.5
    return padded


def map_members(
    function: Callable[..., PyTree],
    static: tuple[object, ...],
    tile: int,
    *arrays: np.ndarray,
    optimised: bool | None = None,
    broadcasts: bool = False,
) -> PyTree:
    """function(*static, *member) for every member. The members lie on the last axis of all arrays and results.

    The piece is compiled for `tile` members at a time.
    Unless `optimised` says whether it should, XLA optimises a piece only for members that fill many tiles.
    A function that `broadcasts` takes all members at once, and is traced in half the time without `vmap`.
    """
    count = arrays[0].shape[-1]
    shapes = tuple(((*array.shape[:-1], tile), array.dtype) for array in arrays)
    optimised = count >= _TILES_TO_OPTIMISE * tile if optimised is None else optimised
    stop_if_asked()
    piece = _current(_Piece(function, static, shapes, optimised, broadcasts, devices.host()))
    parts, definition = jax.tree.flatten(piece(*(_tile(array, 0, tile) for array in arrays)))
    if count <= tile:
        return jax.tree.unflatten(definition, [np.asarray(part)[..., :count] for part in parts])
    # A tile is fetched before the next is begun: queued, each would need fresh memory, which costs more than the wait.
    results = [np.empty((*part.shape[:-1], count), part.dtype) for part in parts]
    for start in range(0, count, tile):
        if start:
            stop_if_asked()
            parts = jax.tree.leaves(piece(*(_tile(array, start, tile) for array in arrays)))
        for result, part in zip(results, parts, strict=True):
            result[..., start : start + tile] = np.asarray(part)[..., : count - start]
    return jax.tree.unflatten(definition, results)


def map_problems(
    function: Callable[..., PyTree],
    static: tuple[object, ...],
    tile: int,
    *arrays: Any,
    optimised: bool | None = None,
) -> PyTree:
    """function(*static, *arrays) for one problem if traced, and for each along the first axis if stepwise."""
    if not is_stepwise(arrays[0]):
        return function(*static, *arrays)
    results = map_members(function, static, tile, *(np.moveaxis(array, 0, -1) for array in arrays), optimised=optimised)
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), results)
