"""Work that is shared out over threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from ..numerics.stopping import awaited, current_flags, obeying, stop_if_asked
from . import calls, devices
from .executables import THREAD_NAME
from .executor import stepwise

Item = TypeVar("Item")

Result = TypeVar("Result")
#: How long threads that are told to stop are waited for. One that is inside XLA ends later, by itself.
_SECONDS_TO_STOP = 1.0


def thread_count() -> int:
    """The number of chunks that are worked on at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # An accelerator wants large blocks: one to work on, and the next being prepared.
    return min(cores, 2 if devices.on_accelerator() else 16)


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yields work(item) for each item in order, computed in float64 on several threads.

    If the caller is interrupted or stops reading, or one item fails, the others stop at their next `stop_if_asked`.
    """
    stop = threading.Event()
    flags = (*current_flags(), stop)
    call = calls.current()

    def run(item: Item) -> Result:
        with obeying(flags), calls.OneCall(call), stepwise():
            stop_if_asked()
            return work(item)

    if len(items) == 1:
        yield run(items[0])
        return
    pool = ThreadPoolExecutor(thread_count(), THREAD_NAME)
    futures: deque[Future[Result]] = deque()
    try:
        futures.extend(pool.submit(devices.with_current_device(run), item) for item in items)
        while futures:
            yield awaited(futures[0])
            futures.popleft()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in futures if not future.cancelled()], _SECONDS_TO_STOP)
