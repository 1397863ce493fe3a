"""What makes a user's code the same as before: the operations that JAX traces in it, and their constants."""

import gc
import hashlib
import re
import uuid
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..numerics.tracing import standard_settings

Trace = TypeVar("Trace")
#: It begins a digest that holds in this process only, because a part of the computation cannot be seen.
OPAQUE = "?"
_NARROW = (np.float32, np.int32, np.complex64)
_ADDRESS = re.compile(r"0x[0-9a-f]+")
#: The NumPy arrays that a user's code has handed to JAX, by id, each with a hash of what it held at first.
_watched: dict[int, tuple[weakref.ref[np.ndarray], bytes]] = {}


def unknown() -> str:
    """A digest that equals no other."""
    return OPAQUE + uuid.uuid4().hex


def combined(digests: list[str]) -> str:
    """One digest for several, which is opaque if any of them is."""
    mark = OPAQUE if any(digest.startswith(OPAQUE) for digest in digests) else ""
    return mark + hashlib.sha256("\0".join(digests).encode()).hexdigest()[:32]


def _original_of(constant: np.ndarray) -> np.ndarray:
    """The watched array of which this constant is JAX's 32-bit copy, or else the constant itself."""
    if constant.dtype in _NARROW:
        for reference, _ in _watched.copy().values():
            array = reference()
            is_wider = array is not None and array.itemsize > constant.itemsize and array.shape == constant.shape
            if is_wider and array is not None and array.astype(constant.dtype).tobytes() == constant.tobytes():
                return array
    return constant


def retry_without_float32_copies(trace: Callable[[], Trace]) -> Trace:
    """A trace in float64. The 32-bit copy of an array can make it fail, so it is tried again without JAX's caches."""
    try:
        return trace()
    except TypeError as error:
        if not _watched or "32" not in str(error):
            raise
    jax.clear_caches()
    gc.collect()
    return trace()


def drop_narrow_copies(jaxpr: object) -> bool:
    """Clear JAX's caches if this trace got the 32-bit copy of an array from an earlier one, and say whether it did."""
    reader = _Reader()
    reader.digest(jaxpr)
    _watch(reader.arrays)
    is_narrow = any(array.dtype in _NARROW for array in reader.arrays)
    has_copies = is_narrow and (_has_changed() or any(_original_of(array) is not array for array in reader.arrays))
    if has_copies:
        jax.clear_caches()
    return has_copies


class _Reader:
    """Digests a jaxpr to any depth. Its printed form would round numbers and leave out large constants."""

    def __init__(self) -> None:
        #: Whether some function has a rule of its own for its derivative, which a trace of its value does not show.
        self.has_rules = False
        #: The constants that are NumPy arrays.
        self.arrays: list[np.ndarray] = []
        #: The digest of each jaxpr by its id. The jaxpr is held, so that its id is not used again.
        self._seen: dict[int, tuple[object, str]] = {}

    def digest(self, part: Any) -> str:
        """The digest of a jaxpr, or of a parameter of one of its equations."""
        if isinstance(part, tuple | list):
            return combined([self.digest(item) for item in part])
        if isinstance(part, np.ndarray | np.generic | jax.Array):
            return self._constant(part)
        if not hasattr(part, "eqns"):
            return _ADDRESS.sub("", repr(part)) if not callable(part) or isinstance(part, type) else "function"
        if id(part) not in self._seen:
            self._seen[id(part)] = part, self._jaxpr(part)
        return self._seen[id(part)][1]

    def _constant(self, value: Any) -> str:
        if isinstance(value, jax.core.Tracer):
            return unknown()
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        if isinstance(value, np.ndarray) and value.ndim:
            self.arrays.append(value)
            value = _original_of(value)
        array = np.asarray(value)
        return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"

    def _jaxpr(self, closed: Any) -> str:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[int, int] = {}

        def variable(atom: Any) -> str:
            if hasattr(atom, "val"):
                return self._constant(atom.val)
            return f"{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"

        parts = [self._constant(value) for value in getattr(closed, "consts", ())]
        parts += map(variable, (*jaxpr.constvars, *jaxpr.invars))
        for equation in jaxpr.eqns:
            self.has_rules |= equation.primitive.name.startswith("custom_jvp")
            parts += [equation.primitive.name, *map(variable, (*equation.invars, *equation.outvars))]
            for name, value in sorted(equation.params.items()):
                # A callback runs Python, which can be known only as the same function.
                parts += [name, f"{OPAQUE}{hash(value)}" if name == "callback" else self.digest(value)]
        return combined([*parts, "results", *map(variable, jaxpr.outvars)])


def of_jaxpr(jaxpr: object) -> str:
    """The digest of a trace, which is the same in every process unless it is opaque."""
    return _Reader().digest(jaxpr)


def _content(array: np.ndarray) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()


def _watch(arrays: list[np.ndarray]) -> None:
    """Remember the arrays that these constants are views of, for as long as they live."""
    for array in arrays:
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) not in _watched:
            _watched[id(array)] = weakref.ref(array), _content(array)
            weakref.finalize(array, _watched.pop, id(array), None)


def _has_changed() -> bool:
    """Whether a watched array has changed in place. Any that has is watched no longer."""
    watched = _watched.copy().items()
    changed = [key for key, (ref, content) in watched if (array := ref()) is not None and _content(array) != content]
    for key in changed:
        _watched.pop(key, None)
    return bool(changed)


def of_function(function: Callable[..., PyTree], *shapes: PyTree) -> str:
    """The digest of what a function computes in float64 from arrays of these shapes, and of its derivative's rules."""

    # JAX keeps its traces by the function, so these two are made anew each time.
    def value(*arrays: PyTree) -> list[object]:
        return [leaf for leaf in jax.tree.leaves(function(*arrays)) if eqx.is_array_like(leaf)]

    def derivative(*arrays: PyTree) -> PyTree:
        moving, held = eqx.partition(arrays, eqx.is_inexact_array)
        return jax.jvp(lambda moving: value(*eqx.combine(moving, held)), (moving,), (moving,))

    reader = _Reader()
    with jax.enable_x64(True), standard_settings():
        digest = reader.digest(retry_without_float32_copies(lambda: jax.make_jaxpr(value)(*shapes)))
        if any(array.dtype in _NARROW for array in reader.arrays) and _has_changed():
            # JAX makes one 32-bit copy of a NumPy array, and gives it to all later traces while any trace holds it.
            del reader
            jax.clear_caches()
            gc.collect()
            return of_function(function, *shapes)
        _watch(reader.arrays)
        if not reader.has_rules:
            return digest
        try:
            return combined([digest, reader.digest(jax.make_jaxpr(derivative)(*shapes))])
        except (TypeError, ValueError, NotImplementedError):  # It has no derivative.
            return digest
