"""Where kernels run: on `jax.default_device` if one is set, and otherwise on all accelerators that equal the first."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

Result = TypeVar("Result")
#: The bytes of memory assumed of a device that does not report its own.
USUAL_MEMORY = 2**30
#: Whether a CPU is being treated as an accelerator: see `as_accelerator`.
_pretending = contextvars.ContextVar("pretending", default=False)


def in_use() -> tuple[jax.Device, ...]:
    """The devices that run kernels. Several run one program together, each on its share of a block."""
    chosen = jax.default_device.value
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    equal = _equal_to_the_first(chosen)
    # The devices of a CPU are the same cores, which threads keep busy.
    return equal if equal[0].platform != "cpu" or _pretending.get() else equal[:1]


@functools.cache
def _equal_to_the_first(platform: str | None) -> tuple[jax.Device, ...]:
    local = jax.local_devices(backend=platform)
    return tuple(device for device in local if device.device_kind == local[0].device_kind)


def host() -> tuple[jax.Device, ...]:
    """The CPU if JAX has one, else the first device. It takes work too small to repay a trip to an accelerator."""
    if (first := in_use()[0]).platform == "cpu":
        return (first,)
    with contextlib.suppress(RuntimeError):
        return _equal_to_the_first("cpu")[:1]
    return (first,)


def on_accelerator() -> bool:
    """Whether kernels take the form that suits an accelerator."""
    return _pretending.get() or in_use()[0].platform != "cpu"


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Give a CPU the kernels of an accelerator, to check them."""
    token = _pretending.set(True)
    try:
        yield
    finally:
        _pretending.reset(token)


def accelerator_block_size(bytes_per_member: float, wanted: int) -> int:
    """How many members an accelerator takes at a time: a power of 2 on each device, in an eighth of its memory."""
    devices = in_use()
    limit = (devices[0].memory_stats() or {}).get("bytes_limit") or 0
    room = (limit if limit > 0 else USUAL_MEMORY) / 8
    per_device = 1
    while per_device * len(devices) < wanted and 2 * per_device * bytes_per_member <= room:
        per_device *= 2
    return per_device * len(devices)


def with_current_device(work: Callable[..., Result]) -> Callable[..., Result]:
    """The function, to run on another thread with this thread's choice of device."""
    chosen = jax.default_device.value
    pretending = _pretending.get()

    def elsewhere(*arguments: object) -> Result:
        with jax.default_device(chosen), as_accelerator() if pretending else contextlib.nullcontext():
            return work(*arguments)

    return elsewhere
