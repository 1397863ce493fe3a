"""BLAS on one thread while the package computes. Its matrices are small, so more threads would mostly wait."""

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
#: How many blocks of `one_thread` each thread has open.
_open_blocks: Counter[int] = Counter()
#: Each library's limit from before the first of those blocks, unless it was 1 already.
_original_limits: dict[LibController, int] = {}


@cache
def _controller() -> ThreadpoolController:
    """The libraries that were loaded at the first call. NumPy's is among them, and a later one is never touched."""
    return ThreadpoolController().select(user_api="blas")


@cache
def _no_libraries() -> ThreadpoolController:
    return _controller().select(user_api=[])


def _is_limited_by_thread(library: LibController) -> bool:
    """Whether a limit may hold only for the thread that sets it, which must then lift it too."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _set_limits(limits: dict[LibController, int]) -> None:
    # Newer threadpoolctl ignores all threads but the first to set a limit, until that one leaves such a block.
    if limits:
        with _no_libraries().limit():
            for library, limit in limits.items():
                library.set_num_threads(limit)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The limits are as before once the last such block has ended, in whichever thread."""
    thread = threading.get_ident()
    depth = _open_blocks[thread]
    try:
        with _lock:
            is_first = not _open_blocks
            _open_blocks[thread] = depth + 1
            if is_first:
                limits = {library: library.num_threads for library in _controller().lib_controllers}
                _original_limits.update({library: limit for library, limit in limits.items() if (limit or 1) > 1})
            if not depth:
                _set_limits(dict.fromkeys(_original_limits, 1))
        yield
    finally:
        with _lock:
            _open_blocks[thread] = depth
            if not depth:
                del _open_blocks[thread]
                if _open_blocks:
                    _set_limits({lib: limit for lib, limit in _original_limits.items() if _is_limited_by_thread(lib)})
                else:
                    _set_limits(_original_limits)
                    _original_limits.clear()
