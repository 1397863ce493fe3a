"""What identifies a piece of machine code, as text that is the same in every process."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import itertools
import os
import platform
import sys
import time
import types
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from ..numerics.structure import ByIdentity, hashable

_PACKAGE = Path(__file__).parents[2]
_IMPORTED = time.time()
#: The source digest or a version number stands for the code of these.
_KNOWN = {"ginarjax", "builtins", "equinox", "jax", "jaxlib", "numpy"}
#: The types whose `repr` says everything about a value.
_PLAIN = {type(None), type(...), bool, int, float, complex, str, bytes, range}
#: The settings that alter a trace or its compilation. The whole list would not do, since it grows with imports.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_jit",
    "jax_disable_most_optimizations",
    "jax_embedded_constants_max_bytes",
    "jax_enable_pgle",
    "jax_error_checking_behavior_divide",
    "jax_error_checking_behavior_nan",
    "jax_error_checking_behavior_oob",
    "jax_exec_time_optimization_effort",
    "jax_high_dynamic_range_gumbel",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_softmax_custom_jvp",
    "jax_threefry_partitionable",
    "jax_use_direct_linearize",
    "jax_use_shardy_partitioner",
    "jax_use_simplified_jaxpr_constants",
    "jax_xla_profile_version",
)
#: The descriptions in memory are dropped when there are so many.
_MOST_REMEMBERED = 4096

#: Text for a value, and the foreign objects in it: those that text cannot identify, such as a user's own class.
Description = tuple[str, tuple[object, ...]]
#: Earlier descriptions by id, since 1 equals 1.0 and True. Each value is held, so that its id is not used again.
_described: dict[int, tuple[object, Description]] = {}


def describe(value: object) -> Description:
    """The description of a static argument. Without foreign objects, it determines the trace.

    A user's array or dataclass can change in place, so it is foreign like the user's code.
    """
    if type(value) in _PLAIN:
        return repr(value), ()
    if type(value) is tuple:
        return _describe_parts("", value)
    if (entry := _described.get(id(value))) is None:
        if len(_described) >= _MOST_REMEMBERED:
            _described.clear()
        entry = _described[id(value)] = value, _describe_object(value)
    return entry[1]


def _describe_parts(label: str, parts: Iterable[object]) -> Description:
    texts = []
    foreign: tuple[object, ...] = ()
    for part in parts:
        text, objects = describe(part)
        texts.append(text)
        foreign += objects
    return f"{label}({','.join(texts)})", foreign


def _known_name(value: object) -> str | None:
    """The name by which a known package exports this very object. A closure has none."""
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and module.partition(".")[0] in _KNOWN):
        return None
    exported = functools.reduce(
        lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module)
    )
    return f"{module}:{name}" if exported is value or value is type(None) else None


def _describe_object(value: Any) -> Description:
    """The description of anything but a plain value or a plain tuple."""
    kind = type(value)
    if name := _known_name(value):
        return name, ()
    if isinstance(value, enum.Enum):
        return _describe_parts("enum", (kind, value.name, value.value))
    if isinstance(value, tuple | list):
        return _describe_parts("items", (kind, *value))
    if kind is dict:
        return _describe_parts("dict", value.items())
    if kind in (set, frozenset):
        return _describe_parts(kind.__name__, sorted(value, key=lambda item: describe(item)[0]))
    if kind is slice:
        return _describe_parts("slice", (value.start, value.stop, value.step))
    if kind is functools.partial:
        text, foreign = _describe_parts("partial", (value.func, value.args, tuple(value.keywords.items())))
        # A user's `partial` may hold a list or a dict, which can change in place.
        is_ours = not foreign and (_known_name(value.func) or "").startswith("ginarjax")
        return text, () if is_ours else (*foreign, value)
    if kind is types.MethodType:
        return _describe_parts("method", (value.__func__, value.__self__))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe_parts("tree", (value.node_data(), *value.children()))
    if isinstance(value, np.dtype):
        return repr(value), ()
    if (
        isinstance(value, np.generic | jax.Array)
        and not isinstance(value, jax.core.Tracer)
        and value.dtype.kind in "biufc"
    ):
        content = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return f"{kind.__name__}({value.dtype},{value.shape},{getattr(value, 'weak_type', False)},{content})", ()
    if dataclasses.is_dataclass(kind):
        if not _known_name(kind) and not isinstance(value, equinox.Module):
            return "?", (ByIdentity(value),)
        values: list[Any] = [getattr(value, field.name, ...) for field in dataclasses.fields(kind)]
        if kind.__name__ == "_FlattenedData":
            # Equinox 0.13.2 marks what a module lacks by a bare object, which differs in every process.
            values[-1] = tuple(pair for pair in values[-1] if type(pair[1]) is not object)
        return _describe_parts("fields", (kind, *values))
    if kind.__module__.startswith("equinox.") and getattr(value, "__dict__", None) == {}:
        return _describe_parts("sentinel", (kind,))
    return "?", (value,) if kind is ByIdentity else (hashable(value),)


@functools.cache
def source() -> str | None:
    """A digest of the package's code, unless the files are absent or no longer what this process imported."""
    digest = hashlib.sha256()
    paths = sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(f"\0{path.relative_to(_PACKAGE).as_posix()}\0".encode() + path.read_bytes())
            if path.stat().st_ctime > _IMPORTED or path.stat().st_mtime > _IMPORTED:
                return None
    except OSError:
        return None
    return digest.hexdigest() if paths else None


@functools.cache
def _processor() -> str:
    """The processor's model and features, without its number or its present speed."""
    lasting = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "isa", "cpu\t")
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return "".join(line for line in itertools.takewhile(str.strip, lines) if line.startswith(lasting))
    # Other systems list no features, but NumPy has asked the processor.
    features = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return repr((platform.processor(), features))


@functools.cache
def libraries() -> tuple[str, ...]:
    """The versions of Python and of the libraries that a trace runs through."""
    versions = [jax.__version__, jaxlib.__version__, equinox.__version__, np.__version__, sys.version]
    for name in ("optax", "scipy"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(importlib.metadata.version(name))
    return tuple(versions)


def key(program: str, devices: Sequence[jax.Device]) -> str:
    """The cache key of a program on these devices, with the present libraries, processor and settings."""
    values = jax.config.values
    machine = (sys.platform, platform.machine(), _processor(), os.environ.get("XLA_FLAGS", ""))
    hardware = [(device.platform, device.id, device.device_kind, device.client.platform_version) for device in devices]
    context = (libraries(), machine, hardware, [str(values.get(name)) for name in _SETTINGS])
    return hashlib.sha256(f"{context!r}{program}".encode()).hexdigest()[:32]
