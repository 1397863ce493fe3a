"""A function's machine code: from memory, else from disk, else compiled. JAX's own cache would trace it afresh."""

import contextlib
import functools
import gc
import os
import pickle
import re
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered, Traced
from jaxtyping import PyTree

from ..numerics.stopping import awaited
from ..numerics.tracing import tracing_whole_program, with_standard_settings
from . import cache, calls, computations, devices, fingerprint, progress

#: Beyond so many executables, the least recently used is dropped from memory.
_MOST_IN_MEMORY = 512
#: The most versions of a user's code that one executable is known to serve.
_MOST_VERSIONS = 256
#: The package's threads have names that begin with this.
THREAD_NAME = "ginarjax"
_UNIQUE_NAME = re.compile("ginarjax_[0-9a-f]{32}")
#: XLA's options for a CPU, none of which changes a result. The older emitters compile in half the time. Our own
#: threads keep the cores busy, so XLA's need not split a loop.
_CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
#: For code that need not be quick. The two passes over loops take nearly half of what is left of its compilation.
_UNOPTIMISED: dict[str, str | int | bool] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops",
}


class _Request(NamedTuple):
    """Equal requests are served by the same machine code."""

    #: These two are the `fingerprint.Description` of the function and its static arguments.
    text: str
    foreign: tuple[object, ...]
    #: The shape, the dtype and the weak type of each array.
    shapes: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]
    devices: tuple[jax.Device, ...]
    optimised: bool


class _Slot:
    """The place of one executable in memory. Its lock lets one thread compile while others wait for the code."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None
        #: If it holds a user's code: the digest of its trace, and the digests of that code which gave this trace.
        self.digest = ""
        self.versions: set[tuple[str, ...]] = set()


class _Program(NamedTuple):
    """A traced function that is ready to compile, with its StableHLO text."""

    lowered: Lowered
    text: str


_lock = threading.Lock()
#: One thread at a time traces a user's code, since another's trace would keep alive the 32-bit copies that it drops.
_tracing_lock = threading.RLock()
_slots: OrderedDict[_Request, _Slot] = OrderedDict()
_compilations = 0
#: The options that this version of XLA has refused. They come and go between versions.
_refused_options: set[str] = set()


def executable(
    function: Callable[..., PyTree],
    static: tuple[object, ...],
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    *,
    on: tuple[jax.Device, ...] | None = None,
    optimised: bool = True,
) -> Callable[..., PyTree]:
    """`function(*static, *arrays)` as a function of arrays of these shapes, to be called under `jax.enable_x64`.

    It runs `on` the host by default. Several devices share out the first axis of every argument and result. Unless
    `optimised`, it compiles several times sooner and runs a few times slower.

    A function that holds a user's code is traced again in each public call, unless that call has found the code
    unchanged. It is compiled again only if its trace has changed.
    """
    text, foreign = fingerprint.describe((function, *static))
    signature = tuple([(array.shape, array.dtype, array.weak_type) for array in shapes])
    request = _Request(text, foreign, signature, on or devices.host(), optimised)
    with _lock:
        if (slot := _slots.get(request)) is None:
            slot = _slots[request] = _Slot()
            if len(_slots) > _MOST_IN_MEMORY:
                _slots.popitem(last=False)
        else:
            _slots.move_to_end(request)

    def of_arrays(*arrays: jax.Array) -> PyTree:
        return function(*static, *arrays)

    if foreign:
        return calls.once(slot, lambda: _up_to_date(slot, request, of_arrays))
    with slot.lock:
        if slot.compiled is None:
            with progress.show_elapsed("Compiling"), jax.enable_x64(True):
                slot.compiled = _load_by_name(request) or _load_or_compile(request, _trace(request, of_arrays))
        return slot.compiled


def _up_to_date(slot: _Slot, request: _Request, function: Callable[..., PyTree]) -> Compiled:
    """The executable for the user's code as it is now."""

    def refreshed() -> Compiled:
        version = calls.digests_of(request.foreign)
        if slot.compiled is not None and version in slot.versions:
            return slot.compiled
        with progress.show_elapsed("Compiling"), jax.enable_x64(True):
            traced = _trace_in_float64(request, function)
            digest = computations.of_jaxpr(traced.jaxpr) + str(jax.tree.structure(traced.out_info))
            if digest != slot.digest or len(slot.versions) >= _MOST_VERSIONS:
                slot.versions.clear()
            if slot.compiled is None or digest != slot.digest:
                # An interruption must not leave the new code under the old digest.
                slot.digest = ""
                slot.compiled = _load_or_compile(request, traced)
                slot.digest = digest
        if version is not None:
            slot.versions.add(version)
        return slot.compiled

    # Another thread of this call may have done the work while this one waited.
    with slot.lock:
        return calls.once(slot, refreshed)


def _trace_in_float64(request: _Request, function: Callable[..., PyTree]) -> Traced:
    """A trace of the user's code in which no array has been replaced by JAX's 32-bit copy of it."""
    with _tracing_lock:
        traced = computations.retry_without_float32_copies(lambda: _trace(request, function))
        if not computations.drop_narrow_copies(traced.jaxpr):
            return traced
        del traced
        gc.collect()
        return _trace(request, function)


def compilations() -> int:
    """How many programs XLA has compiled for `executable` in this process."""
    return _compilations


def clear_memory() -> None:
    """Drop all executables from memory, so that the next request behaves as in a new process."""
    with _lock:
        _slots.clear()


def _sharding(on: Sequence[jax.Device]) -> Any:
    """The sharding that splits the first axis of an array among these devices."""
    if len(on) > 1:
        return jax.NamedSharding(jax.sharding.Mesh(on, "series"), jax.P("series"))
    # Newer JAX deprecates the class for a function.
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(on[0])


def _key_by_name(request: _Request) -> str | None:
    """A cache key that needs no tracing, or None unless the package's own source determines the program."""
    if request.foreign or (source := fingerprint.source()) is None:
        return None
    shapes = [(tuple(map(int, shape)), str(dtype), weak) for shape, dtype, weak in request.shapes]
    return fingerprint.key(repr((source, request.text, shapes, request.optimised)), request.devices)


def _load_by_name(request: _Request) -> Compiled | None:
    """The executable from the disk cache, if it can be found without tracing."""
    folder = cache.folder(create=True)
    return None if folder is None or (key := _key_by_name(request)) is None else _load(folder, key, request)


def _load_or_compile(request: _Request, traced: Traced) -> Compiled:
    """The executable from the disk cache by the program's text; failing that, compiled and stored."""
    lowered = traced.lower()
    program = _Program(lowered, lowered.as_text())
    folder = cache.folder(create=True)
    if folder is None:
        return _compile(request, program)
    key = _key_by_name(request)
    by_name = key is not None
    if key is None:
        # Newer JAX passes large constants as hidden arguments, which the text does not show.
        digest = computations.of_jaxpr(traced.jaxpr) if "jax.const" in program.text else ""
        text = _UNIQUE_NAME.sub("", program.text)
        key = fingerprint.key(f"{_xla_options(request)}{digest}{text}", request.devices)
        if (loaded := _load(folder, key, request, program.lowered.out_tree)) is not None:
            return loaded
    compiled = _compile(request, program)
    # A callback is Python code that the program's text does not show.
    if "_callback" not in program.text:
        _store(folder, key, compiled, with_tree=by_name, uses_lapack="@lapack_" in program.text)
    return compiled


def traced_for(
    on: Sequence[jax.Device],
    function: Callable[..., PyTree],
    shapes: Sequence[jax.ShapeDtypeStruct],
    name: str = "ginarjax",
) -> Traced:
    """The function traced for these devices, which share out the first axis of every argument and result."""
    sharding = _sharding(on)
    if len(on) > 1:
        function = jax.shard_map(
            function, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec, check_vma=False
        )

    def named(*arrays: jax.Array) -> PyTree:
        with tracing_whole_program():
            return with_standard_settings(function)(*arrays)

    named.__name__ = name
    shapes = [jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=sharding, weak_type=s.weak_type) for s in shapes]
    # With unused arguments dropped, the text would not say which ones are left.
    return jax.jit(named, keep_unused=True, out_shardings=sharding).trace(*shapes)


def _trace(request: _Request, function: Callable[..., PyTree]) -> Traced:
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in request.shapes]
    # An executable that came from JAX's own cache serialises into one that loads and then fails when run.
    # That cache cannot be switched off for one compilation, but it has never seen a program of this name.
    name = "ginarjax" if cache.folder(create=True) is None else f"ginarjax_{uuid.uuid4().hex}"
    return traced_for(request.devices, function, shapes, name)


def _xla_options(request: _Request) -> dict[str, str | int | bool]:
    """The compiler options for a request, less those that the user has set in XLA_FLAGS. Only a CPU has any."""
    if request.devices[0].platform != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    options = _CPU_OPTIONS if request.optimised else _CPU_OPTIONS | _UNOPTIMISED
    return {option: value for option, value in options.items() if option not in flags}


def _interruptibly(compile_program: Callable[[], Compiled]) -> Compiled:
    """Compile on another thread if this is the main one, which would not see Ctrl-C while it was inside XLA."""
    if threading.current_thread() is not threading.main_thread():
        return compile_program()

    def run() -> Compiled:
        with jax.enable_x64(True):
            return compile_program()

    pool = ThreadPoolExecutor(1, THREAD_NAME)
    try:
        future = pool.submit(devices.with_current_device(run))
    except RuntimeError:  # Python is shutting down, or has no thread to spare.
        return compile_program()
    finally:
        pool.shutdown(wait=False)
    return awaited(future)


def _compile(request: _Request, program: _Program) -> Compiled:
    """Compile a program, dropping any option that XLA refuses. XLA names such an option before it does any work."""
    global _compilations
    while True:
        options = {option: value for option, value in _xla_options(request).items() if option not in _refused_options}
        try:
            compiled = _interruptibly(
                functools.partial(program.lowered.compile, cast("dict[str, str | bool]", options))
            )
            break
        except (RuntimeError, ValueError) as error:
            refused = {option for option in options if option in str(error)}
            if not refused:
                raise
            _refused_options.update(refused)
    with _lock:
        _compilations += 1
    return compiled


def _store(folder: Path, key: str, compiled: Compiled, with_tree: bool, uses_lapack: bool) -> None:
    """Write an executable to the cache, `with_tree` of its results if it is to be loaded without tracing."""
    # Not every executable can be serialised.
    with contextlib.suppress(Exception):
        code, _, tree = serialize_executable.serialize(compiled)
        example = jax.tree.unflatten(tree, range(tree.num_leaves)) if with_tree else None
        cache.write(folder, key, pickle.dumps((code, example, uses_lapack)))


def _load(folder: Path, key: str, request: _Request, outputs: jax.tree_util.PyTreeDef | None = None) -> Compiled | None:
    """The stored executable, or None. `outputs` is the tree of its results, unless the entry holds that."""
    if (payload := cache.read(folder, key)) is None:
        return None
    # Whatever is wrong with an entry costs only a compilation.
    with contextlib.suppress(Exception):
        code, example, uses_lapack = pickle.loads(payload)
        if uses_lapack:
            _start_lapack()
        inputs = jax.tree.structure(((0,) * len(request.shapes), {}))
        outputs = jax.tree.structure(example) if outputs is None else outputs
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=request.devices[0].client, execution_devices=request.devices
        )
    return None


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Until then, such a call would crash."""
    sharding = _sharding(jax.local_devices(backend="cpu")[:1])
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32, sharding=sharding))
