"""Waiting for Dask's workers, and what to say when they are lost."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Future
from typing import Any, Protocol

from .._data.notices import import_extra

#: How long a cluster that has lost all its workers is given to start another.
_SECONDS_WITHOUT_WORKERS = 60.0
_SECONDS_BETWEEN_LOOKS = 0.5
_RESUME = "Then run again; with checkpoint='folder', a run keeps its finished parts."


class DaskClient(Protocol):
    """What is needed of a `dask.distributed.Client`."""

    nthreads: Callable[[], Mapping[str, int]]
    submit: Callable[..., Future]


class Watch:
    """Watches a cluster through one run. Dask itself would wait for ever on one whose workers are all gone."""

    def __init__(self, client: DaskClient) -> None:
        self.client = client
        self._has_had_workers = False

    def threads(self) -> int:
        """How many threads the workers have now."""
        count = sum(self.client.nthreads().values())
        self._has_had_workers |= count > 0
        return count

    def result(self, future: Future) -> Any:
        """The task's result. A cluster that has had no worker yet, as in a queue for machines, is waited for."""
        killed_worker = import_extra("distributed", "dask").KilledWorker
        try:
            self._wait(future)
            return future.result()
        except killed_worker as error:
            raise ChildProcessError(
                f"every Dask worker that took one part of the panel died, the last at {error.last_worker.address}. "
                "The usual cause is a lack of memory, which the workers' logs would show: give each worker more "
                "memory or fewer threads, or pass a smaller memory=. On a GPU, start one worker for each card. "
                f"{_RESUME}"
            ) from error
        except CancelledError as error:
            raise ConnectionError(
                f"Dask gave up a part of the panel ({error}). Check that its scheduler is running, and connect anew. "
                f"{_RESUME}"
            ) from error

    def _wait(self, future: Future) -> None:
        last_seen = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=_SECONDS_BETWEEN_LOOKS)
                return
            except TimeoutError:
                if self.threads() or not self._has_had_workers:
                    last_seen = time.monotonic()
            if time.monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
                raise ChildProcessError(
                    f"all Dask workers have died or left, and none has come in {_SECONDS_WITHOUT_WORKERS:g} seconds. "
                    "Their logs say why; the usual causes are a lack of memory and a job's time limit. Start new "
                    f"workers, or leave out the client to fit on this machine. {_RESUME}"
                )
