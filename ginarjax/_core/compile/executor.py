"""The one place that chooses between the two drivers: NumPy step by step, or a kernel that JAX compiles.

A kernel takes seconds to compile and is then several times quicker. The choice follows from the size of the work and
from the device alone, so the same call gives the same digits whatever ran before it.

`stepwise` is the context in which the NumPy driver runs.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import cache

import jax
import numpy as np

from ..numerics.tracing import standard_settings
from . import blas, calls, devices
from .executables import THREAD_NAME

#: Fewer series than this leave most of a block empty, and stay on the CPU.
FEWEST_SERIES = 64
#: A panel whose rows hold so many numbers repays the compilation of a kernel.
_NUMBERS = 4e5
#: The same threshold for rows that cost NumPy far more.
_COSTLY_NUMBERS = 6e4
#: Forecasts of so many probabilities in all repay the compilation of a kernel.
_PROBABILITIES = 5e6


def on_accelerator(series: int) -> bool:
    """Whether so many series go to an accelerator."""
    return series >= FEWEST_SERIES and devices.on_accelerator()


def fits_by_kernel(series: int, rows: float, width: int, is_costly: bool) -> bool:
    """Whether to compile a kernel for so many series on a CPU.

    A series has `rows` distinct transitions on average, each with `width` lags and covariates. A transition
    `is_costly` if it has covariates, or a law that is no thinned sum.
    """
    numbers = series * (100 + rows * (2 + width))
    if is_costly:
        return series >= FEWEST_SERIES // 2 and numbers >= _COSTLY_NUMBERS
    return series >= FEWEST_SERIES and numbers >= _NUMBERS


def forecasts_by_kernel(origins: int, probabilities_per_origin: int) -> bool:
    """Whether to compile a kernel for the forecasts from so many origins."""
    is_large = origins >= FEWEST_SERIES and origins * probabilities_per_origin >= _PROBABILITIES
    return on_accelerator(origins) or is_large


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, after which glibc keeps smaller ones and need not fault them in anew."""
    np.empty(2**25 - 2**16, np.uint8)


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    """Float64, with NaN and infinity quiet, and none of JAX's strict settings. All hold for this thread alone."""
    with (
        jax.enable_x64(True),
        standard_settings(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield


@contextlib.contextmanager
def stepwise() -> Iterator[None]:
    """The context of stepwise code: its settings, one thread for BLAS, and one look at the user's code."""
    _keep_freed_memory()
    with _settings(), blas.one_thread(), calls.OneCall():
        yield


def in_background(work: Callable[[], object]) -> None:
    """Start a compilation on another thread. XLA releases Python's lock, and whoever needs the code waits for it."""
    call = calls.current()

    def run() -> None:
        # The thread that needs the same code meets any error itself. This one may outlast the call, so it leaves
        # BLAS alone.
        with contextlib.suppress(Exception), _settings(), calls.OneCall(call):
            work()

    threading.Thread(target=devices.with_current_device(run), name=THREAD_NAME).start()
