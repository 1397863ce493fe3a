"""A panel fitted part by part: from an iterator or Parquet files, with checkpoints, here or on Dask workers."""

import contextlib
import dataclasses
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._analysis.record import BatchRecord
from .._core.compile import calls
from .._core.compile.progress import progress_bar
from .._core.pickling import keep_fields_in
from .._data.covariates import Covariates
from .._data.files import parquet
from .._data.layouts import as_panel
from .._data.matching import LongNames
from .._data.notices import held_warnings, import_extra, warn
from .._data.panel import Panel
from .._data.times.indexes import is_timed
from .._data.times.timing import Timing
from .._fit.batching import fit_panel
from .._fit.methods.estimate import Fits
from .._fit.options import FitOptions
from .._fit.sizing import widened
from .clusters import DaskClient, Watch
from .results.cautions import require_unique_ids
from .storage.checkpoints import Checkpoints, fingerprint

#: A part has about this many points or series, so that an interruption loses little.
_POINTS_IN_A_PART = 2**20
_SERIES_IN_A_PART = 4096
#: The parts of a small panel that is checkpointed or shared among workers.
_FEWEST_PARTS = 8
_WHOLE_SERIES = ", and must lie whole in one file or part"


class BatchArguments(NamedTuple):
    """The arguments of `fit_batch` that each part of a panel needs."""

    options: FitOptions
    covariates: Covariates
    timing: Timing
    names: LongNames
    memory: int

    def read(self, source: object) -> Panel:
        """The panel in a Parquet file, or in any form that `fit_batch` takes."""
        if isinstance(source, Panel):
            return source
        table = source.read() if isinstance(source, parquet.File) else source
        with self.options.reading():
            return as_panel(table, self.covariates, self.timing, self.names)

    def fit(self, source: object, progress: bool = False) -> BatchRecord:
        """Read and fit one part. Only the whole run's record gets the names of the long columns."""
        panel = self.read(source)
        spec = self.options.specify(panel, batch=True)
        return BatchRecord(spec, panel, fit_panel(spec, panel, progress=progress, memory=self.memory))


def run(
    arguments: BatchArguments,
    data: object,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None,
    client: DaskClient | None,
) -> BatchRecord:
    """The fits of `fit_batch`. A panel in memory is fitted in one piece, unless it has a checkpoint or a client."""
    if isinstance(data, str | os.PathLike):
        files = parquet.files_in(Path(data))
        if not parquet.splits_series(files, arguments.names.id_col):
            return _from_files(arguments, files, progress, checkpoint, client)
        data = parquet.read_all(files)
    if isinstance(data, Iterator):
        checkpoints = _checkpoints(checkpoint, arguments, arguments.covariates, known_data=[])
        return _gathered(arguments, _parts(arguments, data, checkpoints, client), progress)
    if checkpoint is None and client is None:
        record = arguments.fit(data, progress)
        require_unique_ids(record.panel, _WHOLE_SERIES)
        return dataclasses.replace(record, long_names=arguments.names)
    whole = arguments.read(data)
    require_unique_ids(whole, _WHOLE_SERIES)
    # Invalid options are refused before any folder is made.
    arguments.options.specify(whole, batch=True)
    checkpoints = _checkpoints(
        checkpoint,
        arguments._replace(options=arguments.options.settled_by(whole)),
        covariates=None,
        known_data=[whole],
        wrong_in_version_1=arguments.options.sizes_by_data,
    )
    return _gathered(arguments, _parts(arguments, _split(whole), checkpoints, client), progress, whole)


def _from_files(
    arguments: BatchArguments,
    files: list[parquet.File],
    progress: bool,
    checkpoint: str | os.PathLike[str] | None,
    client: DaskClient | None,
) -> BatchRecord:
    """The fits of Parquet files that each hold whole series, with a part for each file."""
    fills_zeros = arguments.timing.gaps == "zero"
    if fills_zeros:
        until = parquet.last_time(files, arguments.names.time_col)
        arguments = arguments._replace(timing=arguments.timing._replace(until=until))
    wrong_in_version_1 = fills_zeros or bool(files[0].numbered)
    checkpoints = _checkpoints(checkpoint, arguments, arguments.covariates, files, wrong_in_version_1)
    return _gathered(arguments, _parts(arguments, iter(files), checkpoints, client), progress)


def _checkpoints(
    folder: str | os.PathLike[str] | None,
    arguments: BatchArguments,
    covariates: Covariates | None,
    known_data: Sequence[Panel | parquet.File],
    wrong_in_version_1: bool = False,
) -> Checkpoints | None:
    """The run's checkpoints, if it has a folder. `covariates` is None where the known data already holds them."""
    if folder is None:
        return None
    reading = [arguments.timing, arguments.names, covariates]
    contents = [fingerprint(source) for source in known_data]
    wrong_in_version_1 = wrong_in_version_1 or arguments.options.sizes_by_data
    return Checkpoints(Path(folder), arguments.options, reading, contents, wrong_in_version_1)


def _split(panel: Panel) -> Iterator[Panel]:
    """A panel in parts of whole series."""
    count = max(panel.length.sum() // _POINTS_IN_A_PART, len(panel) // _SERIES_IN_A_PART, _FEWEST_PARTS)
    for members in np.array_split(np.arange(len(panel)), min(count, len(panel))):
        yield panel.select(members).compact()


class _PendingPart(NamedTuple):
    number: int
    data_hash: str
    #: It waits for the fits, makes them or reads them back.
    result: Callable[[], BatchRecord]
    is_stored: bool
    #: Its task, if it has gone to a worker.
    future: Future | None = None


def _parts(
    arguments: BatchArguments, sources: Iterator[object], checkpoints: Checkpoints | None, client: DaskClient | None
) -> Iterator[BatchRecord]:
    """The fits of each source, in order. Workers are kept two parts ahead for each of their threads."""
    watch = None if client is None else Watch(client)
    most_pending = 0 if watch is None else 2 * max(watch.threads(), 1)
    pending: deque[_PendingPart] = deque()

    def start(number: int, source: object) -> _PendingPart:
        part_arguments = arguments
        # A file is read where it is fitted. Anything else is read here, and then holds its covariates.
        if not isinstance(source, parquet.File):
            source = arguments.read(source)
            part_arguments = arguments._replace(covariates=Covariates())
        data_hash = ""
        if checkpoints is not None:
            data_hash = fingerprint(source)
            stored = checkpoints.read(number, data_hash, partial(arguments.options.specify, batch=True))
            if stored is not None:
                return _PendingPart(number, data_hash, lambda: stored, is_stored=True)
        if watch is None:
            return _PendingPart(number, data_hash, partial(part_arguments.fit, source), is_stored=False)
        future = _submit(watch.client, part_arguments, source)
        result = partial(_received, watch, future, arguments.options)
        return _PendingPart(number, data_hash, result, is_stored=False, future=future)

    def finish(part: _PendingPart) -> BatchRecord:
        record = part.result()
        if checkpoints is not None and not part.is_stored:
            checkpoints.write(part.number, part.data_hash, record)
        return record

    try:
        for number, source in enumerate(sources):
            pending.append(start(number, source))
            if len(pending) > most_pending:
                yield finish(pending[0])
                pending.popleft()
        while pending:
            yield finish(pending[0])
            pending.popleft()
    finally:
        # After an interruption or an error, the parts that workers have finished are kept, and the others called off.
        for part in pending:
            with contextlib.suppress(Exception):
                if part.future is not None and not part.future.done():
                    part.future.cancel()
                elif part.future is not None and checkpoints is not None:
                    finish(part)


def _submit(client: DaskClient, arguments: BatchArguments, source: object) -> Future:
    """Set a part going on a worker."""
    options = arguments.options
    keep_fields_in([options.thinning, options.innovation, options.penalty, options.process])
    pickled = import_extra("cloudpickle", "dask").dumps(options)
    return client.submit(_fit_on_worker, pickled, arguments._replace(options=FitOptions()), source, pure=False)


def _received(watch: Watch, future: Future, options: FitOptions) -> BatchRecord:
    """A worker's fits of a part, once they are ready."""
    panel, fits, messages = watch.result(future)
    for message in messages:
        warn(message)
    # Only numbers come back, so the result holds the user's own classes and functions, and not copies of them.
    return BatchRecord(options.specify(panel, batch=True), panel, fits)


@lru_cache(maxsize=16)
def _unpickled(options: bytes) -> FitOptions:
    """One copy of the options for all parts, since a fresh copy of a penalty would be compiled anew."""
    return pickle.loads(options)


def _fit_on_worker(options: bytes, arguments: BatchArguments, source: object) -> tuple[Panel, Fits, list[str]]:
    """A part's data and fits, and its warnings, which nobody would read on a worker."""
    with held_warnings() as messages, calls.OneCall():
        record = arguments._replace(options=_unpickled(options)).fit(source)
    return record.panel, record.fits, messages


def _gathered(
    arguments: BatchArguments, stream: Iterator[BatchRecord], progress: bool, whole: Panel | None = None
) -> BatchRecord:
    """All parts as one record. `whole` is the panel that they were cut from, if there is one."""
    parts = []
    with progress_bar(None if whole is None else len(whole), "series", progress) as bar:
        for part in stream:
            parts.append(part)
            bar.update(len(part.panel))
    if not parts:
        raise ValueError("the panel holds no series")
    if whole is None:
        panels = [part.panel for part in parts]
        if arguments.timing.gaps == "zero":
            _announce_ends(panels)
        whole = _joined(panels)
        require_unique_ids(whole, _WHOLE_SERIES)
    spec = parts[0].spec
    if spec.sized_by_series and all(part.spec.columns == spec.columns for part in parts):
        spec = arguments.options.specify(whole, batch=True)
        fits = [part.fits._replace(estimate=widened(part.fits.estimate, part.spec.names, spec.names)) for part in parts]
    elif others := [part.spec.names for part in parts if part.spec.names != spec.names]:
        hint = "; give a category the same levels in every part" if spec.columns.levels else ""
        raise ValueError(f"the parts of the panel give different parameters: {spec.names} and {others[0]}{hint}")
    else:
        fits = [part.fits for part in parts]
    return BatchRecord(spec, whole, Fits.concatenate(fits), arguments.names)


def _announce_ends(panels: Sequence[Panel]) -> None:
    """Warn if the parts end at different times. A stream's last time is known only once all of it is fitted."""
    ends = {times[-1] for panel in panels for times in panel.calendars if len(times) and is_timed(times)}
    if len(ends) > 1:
        warn("the parts end at different times, and a series has zeros only up to the last time of its own part")


def _joined(panels: list[Panel]) -> Panel:
    """The parts as one panel. If each numbers its series from 0, they are numbered through."""
    joined = Panel.concatenate(panels)
    if all(isinstance(panel.ids, pd.RangeIndex) and panel.ids.start == 0 for panel in panels):
        return dataclasses.replace(joined, ids=pd.RangeIndex(len(joined)))
    return joined
