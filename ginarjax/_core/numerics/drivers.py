"""One formula, two drivers.

Code written with these functions runs step by step on NumPy arrays, with no compilation, and is traced on JAX arrays.
Traced, it handles one problem, and `vmap` makes many. Stepwise, it handles many at once: every array has a first
axis over the problems, which shape annotations call `*batch`.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact, PyTree

from .stopping import stop_if_asked

State = TypeVar("State")
_ON_HOST = (np.ndarray, np.generic)
#: An array under either driver: NumPy's when the work is stepwise, and JAX's when it is traced.
#: A result that goes on to code for one library alone is annotated with `Any`, since mypy would refuse the union.
EitherArray = np.ndarray | jax.Array


def is_stepwise(array: object) -> bool:
    """Whether the array is NumPy's, so that the work runs step by step and is not traced."""
    return isinstance(array, _ON_HOST)


def namespace(array: object) -> ModuleType:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if isinstance(array, _ON_HOST) else jnp


def to_complex(real: Float[EitherArray, "..."], imag: Float[EitherArray, "..."]) -> Complex[Any, "..."]:
    """The complex numbers with these parts."""
    if not is_stepwise(imag):
        return jax.lax.complex(real, imag)
    number = np.empty(np.broadcast(real, imag).shape, complex)
    number.real = real
    number.imag = imag
    return number


def outer(
    first: Inexact[EitherArray, "*batch m"], second: Inexact[EitherArray, "*batch n"]
) -> Inexact[Any, "*batch m n"]:
    return first[..., :, None] * second[..., None, :]


def diagonal(matrix: Inexact[EitherArray, "*batch n n"]) -> Inexact[Any, "*batch n"]:
    """The diagonal. JAX's own function would put a conditional in an accelerator's program."""
    return matrix.diagonal(0, -2, -1) if isinstance(matrix, np.ndarray) else jnp.einsum("...ii->...i", matrix)


def to_end(array: Any, axes: int = 1) -> Any:
    """The array with its first axes moved last."""
    return array.transpose(*range(axes, array.ndim), *range(axes))


def to_front(array: Any, axes: int = 1) -> Any:
    """The array with its last axes moved first."""
    return to_end(array, array.ndim - axes)


def first_true(conditions: list[Any], values: list[Any], default: Any = 0) -> Any:
    """The value of the first condition that holds, elementwise. It is `np.select` without the overhead."""
    for condition, value in zip(conditions[::-1], values[::-1], strict=True):
        default = namespace(condition).where(condition, value, default)
    return default


def select(condition: Bool[EitherArray, "*batch"], when_true: State, when_false: State) -> State:
    """`where` over two pytrees, problem by problem."""
    if not is_stepwise(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)
    if condition.all():
        return when_true
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, when_true, when_false)


def varying_with(tree: State, others: PyTree) -> State:
    """The same values, marked inside `jax.shard_map` as differing by device wherever any of the `others` does.

    A choice between a value and itself tells JAX so, and XLA drops it.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    anything = sum(jnp.any(jnp.zeros_like(leaf)) for leaf in jax.tree.leaves(others)) > 0
    return jax.tree.map(lambda leaf: jnp.where(anything, leaf, leaf), tree)


def _varying_from_the_start(state: State, body: Callable[[State], PyTree]) -> State:
    """A loop's first state, which inside `jax.shard_map` must differ by device already if it will do so later."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    return varying_with(state, (state, jax.eval_shape(body, state)))


def lax_while_loop(unfinished: Callable[[State], ArrayLike], step: Callable[[State], State], state: State) -> State:
    """`jax.lax.while_loop`, which inside `jax.shard_map` too may start from constants."""
    return jax.lax.while_loop(
        unfinished, step, _varying_from_the_start(state, lambda state: (unfinished(state), step(state)))
    )


def lax_scan(
    step: Callable[[State, PyTree], tuple[State, PyTree]], state: State, inputs: PyTree
) -> tuple[State, PyTree]:
    """`jax.lax.scan`, which inside `jax.shard_map` too may start from constants."""

    def first_step(state: State) -> tuple[State, PyTree]:
        return step(state, jax.tree.map(lambda leaf: leaf[0], inputs))

    return jax.lax.scan(step, _varying_from_the_start(state, first_step), inputs)


def while_loop(
    unfinished: Callable[[State], Bool[EitherArray, "*batch"]],
    step: Callable[[State, PyTree], State],
    state: State,
    args: PyTree,
) -> State:
    """Repeat `state = step(state, args)` for each problem until it is finished.

    Stepwise, the finished problems are set aside, so `step` must take all that differs by problem from its arguments.
    Traced, several problems all take steps until the last is finished, so a step must leave a finished one as it is.
    """
    if not is_stepwise(jax.tree.leaves(state)[0]):
        return lax_while_loop(lambda state: unfinished(state).any(), lambda state: step(state, args), state)
    running = unfinished(state)
    active = np.arange(len(running))
    set_aside = []
    while remaining := np.count_nonzero(running):
        stop_if_asked()
        if remaining < len(running):
            set_aside.append((active[~running], jax.tree.map(lambda leaf, done=~running: leaf[done], state)))
            active, state, args = jax.tree.map(lambda leaf, kept=running: leaf[kept], (active, state, args))
        state = step(state, args)
        running = unfinished(state)
    if not set_aside:
        return state
    order, state = jax.tree.map(lambda *parts: np.concatenate(parts), *set_aside, (active, state))
    original_order = order.argsort()
    return jax.tree.map(lambda leaf: leaf[original_order], state)


def scan(step: Callable[[State, PyTree], tuple[State, PyTree]], state: State, length: int) -> tuple[State, PyTree]:
    """state, output = step(state, i) for i = 0, 1, ...; the outputs, if any, are stacked on a first axis."""
    if not is_stepwise(jax.tree.leaves(state)[0]):
        return lax_scan(step, state, jnp.arange(length))
    outputs = []
    for i in range(length):
        stop_if_asked()
        state, output = step(state, i)
        outputs.append(output)
    return state, None if outputs[0] is None else np.array(outputs)


def map_over_axes(function: Callable[..., PyTree], shape: tuple[int, ...], *arguments: PyTree) -> PyTree:
    """Apply a function of one problem to arguments whose first axes broadcast to `shape`."""
    xp = namespace(jax.tree.leaves(arguments)[0])
    axes = len(shape)

    def flat(leaf: EitherArray) -> EitherArray:
        return xp.broadcast_to(leaf, shape + leaf.shape[axes:]).reshape(math.prod(shape), *leaf.shape[axes:])

    results = (function if xp is np else jax.vmap(function))(*jax.tree.map(flat, arguments))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
