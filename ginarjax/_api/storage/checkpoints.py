"""The finished parts of a batch run, kept so that it can resume, and the hashes by which it knows them."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import equinox as eqx
import numpy as np
import pandas as pd

from ..._analysis.record import BatchRecord
from ..._core.compile import computations
from ..._core.compile.fingerprint import describe, libraries, source
from ..._data.files import parquet
from ..._data.notices import warn
from ..._data.panel import Panel
from ..._fit.options import FitOptions
from ..._fit.specification import Specification
from ..._models.base.user_code import model_code, penalty_code
from . import archive, indexes, models, schema
from .atomic import atomically

_MANIFEST = "run.json"
_NOT_COMPARABLE = "your own code in the model or the penalty cannot be compared with the code that fitted them"


class Checkpoints:
    """The folder of one run. It refuses a folder that was written with other options, code or data.

    `reading` holds the arguments that say how the data is read. `contents` has the fingerprints of as much of the data
    as is known at the start. `wrong_in_version_1` says that such a run's parts from that version must be fitted again.
    """

    def __init__(
        self, folder: Path, options: FitOptions, reading: object, contents: list[str], wrong_in_version_1: bool
    ) -> None:
        self.folder = folder
        options = options.in_order_of_period()
        settings = schema.by_key(schema.FIT_OPTIONS, options)
        later_options = schema.by_key(schema.MORE_OPTIONS, options)
        settings |= {name: value for name, value in later_options.items() if value not in ("ginar", {})}
        settings["columns and times"] = reading
        hashes = {name: fingerprint(value) for name, value in settings.items()}
        self._blank: dict[str, Any] = {
            "version": schema.VERSION,
            "options": hashes,
            "data": contents,
            "tracer": _tracer(),
        }
        #: The digest of the user's code for each form of the model that this run has met.
        self._checked: dict[str, str] = {}
        #: Whether all parts in the folder come from this run.
        self._is_fresh = False
        folder.mkdir(parents=True, exist_ok=True)
        stored = self._read_manifest()
        if stored is None:
            if (folder / _MANIFEST).exists() and not any(folder.glob("part-*.ginar")):
                raise ValueError(
                    f"{folder} holds a {_MANIFEST} that is no checkpoint's; delete it or choose another folder"
                )
            self._start_afresh(f"its {_MANIFEST} is damaged or missing")
            return
        self._manifest = stored
        changed = [name for name in stored["options"] | hashes if stored["options"].get(name) != hashes.get(name)]
        # The folders of the first releases have no `code`, and their hash of a function cannot be repeated.
        unknown = [
            name
            for name in changed
            if "code" not in stored
            and _holds_function(settings.get(name))
            and stored["options"].get(name) not in (None, fingerprint(None))
        ]
        if changed := [name for name in changed if name not in unknown]:
            self._refuse(f"options ({', '.join(changed)})")
        if stored["data"] != contents:
            self._refuse("data")
        if unknown:
            self._start_afresh(_NOT_COMPARABLE)
        elif wrong_in_version_1 and stored["version"] == 1:
            self._start_afresh("this version corrects their answers")

    def _read_manifest(self) -> dict[str, Any] | None:
        """The stored manifest, or None if it is missing or damaged."""
        with contextlib.suppress(FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            stored = json.loads((self.folder / _MANIFEST).read_bytes())
            checksum = stored.pop("checksum", None)
            if checksum is not None:
                return stored if checksum == fingerprint(stored) else None
            if {key: type(value) for key, value in stored.items()} == {"version": int, "options": dict, "data": list}:
                return stored
        return None

    def _write_manifest(self) -> None:
        with atomically(self.folder / _MANIFEST) as partial:
            partial.write_text(json.dumps(self._manifest | {"checksum": fingerprint(self._manifest)}))

    def _start_afresh(self, reason: str) -> None:
        """Remove any parts, with a note that gives the reason, and write the manifest of this run."""
        if parts := list(self.folder.glob("part-*.ginar")):
            warn(f"the parts in {self.folder} are fitted again, because {reason}")
        for part in parts:
            part.unlink(missing_ok=True)
        self._manifest = self._blank | {"code": dict(self._checked)}
        self._is_fresh = True
        self._write_manifest()

    def _check_code(self, spec: Specification) -> None:
        """Refuse if the user's code has changed. If that cannot be told, remove the parts of earlier runs."""
        form = fingerprint([spec.names, spec.covariate_names])
        if form in self._checked:
            return
        digests = [model_code(spec.model, len(spec.covariate_names)), penalty_code(spec.penalty, spec.model)]
        code = computations.combined(digests) if any(digests) else ""
        self._checked[form] = code
        stored = self._manifest.get("code", {}).get(form)
        is_opaque = code.startswith(computations.OPAQUE)
        if (stored == code and not is_opaque) or not (code or "code" in self._manifest):
            return
        is_comparable = self._manifest.get("tracer") == self._blank["tracer"] and not is_opaque
        if (code or stored) and not (is_comparable or self._is_fresh):
            self._start_afresh(_NOT_COMPARABLE)
        elif stored is None or not any(self.folder.glob("part-*.ginar")):
            self._manifest["code"][form] = code
            self._write_manifest()
        else:
            self._refuse("code (your family, process, link or penalty, or a value that it reads, has changed)")

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"cannot resume from {self.folder}: it was written with other {what}; delete it or choose another folder"
        )

    def _path(self, number: int, data_hash: str) -> Path:
        return self.folder / f"part-{number:06d}-{data_hash}.ginar"

    def write(self, number: int, data_hash: str, part: BatchRecord) -> None:
        """Keep a finished part, under its number in the run and the fingerprint of its data."""
        self._check_code(part.spec)
        archive.write(self._path(number, data_hash), "batch", part)

    def read(self, number: int, data_hash: str, specify: Callable[[Panel], Specification]) -> BatchRecord | None:
        """The part, or None if it has to be fitted."""
        path = self._path(number, data_hash)
        with_this_number = list(self.folder.glob(self._path(number, "*").name))
        if not with_this_number:
            return None
        if path not in with_this_number:
            self._refuse("data")
        try:
            panel, fits = archive.read_results(path)
        except ValueError:
            warn(f"{path} is damaged, so that part is fitted again")
            return None
        spec = specify(panel)
        self._check_code(spec)
        return BatchRecord(spec, panel, fits) if path.exists() else None


def _tracer() -> str:
    """A hash of the libraries that turn a user's code into a trace. Others may trace the same code differently."""
    return fingerprint([libraries(), source()])


def _holds_function(option: object) -> bool:
    """Whether an option is a function, or a dict of keywords with one among them."""
    if isinstance(option, dict):
        return any(map(_holds_function, option.values()))
    return callable(option) and not isinstance(option, type | eqx.Module)


def remove(folder: Path) -> None:
    """Delete a run's files, and the folder if nothing else is in it."""
    for path in [*folder.glob("part-*.ginar"), *folder.glob(".*.partial.*"), folder / _MANIFEST]:
        path.unlink(missing_ok=True)
    if not any(folder.iterdir()):
        folder.rmdir()


def _canonical(value: Any) -> object:
    """JSON that changes whenever the value does."""
    if isinstance(value, Panel):
        arrays = schema.by_key(schema.PANEL_ARRAYS, value).values()
        return _canonical([*arrays, value.ids, list(value.calendars), value.columns, value.problems])
    if isinstance(value, parquet.File):
        with value.path.open("rb") as file:
            return [hashlib.file_digest(file, "sha256").hexdigest(), value.keys]
    if isinstance(value, pd.Index):
        return indexes.from_index(value)
    if isinstance(value, eqx.Module):
        return models.from_module(value)
    if isinstance(value, type) and value in schema.NAME_OF:
        return f"<class 'ginarjax.{schema.CLASSES[schema.NAME_OF[value]].path}'>"
    if type(value) in schema.TUPLES:
        masks = {key: mask for key in schema.MASKS if (mask := getattr(value, key, None)) is not None}
        return _canonical([*schema.by_key(schema.TUPLES[type(value)], value).values(), *masks.items()])
    if isinstance(value, dict):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_canonical(item) for item in value]
    if _holds_function(value):
        # A user's function is known by its trace, which `Checkpoints` keeps apart from the options.
        text, foreign = describe(value)
        return "code" if foreign else text
    if np.ndim(value):
        array = np.ascontiguousarray(value, None if isinstance(value, np.ndarray) else float)
        return hashlib.sha256(array.data).hexdigest()
    return repr(value)


def fingerprint(value: object) -> str:
    """A short hash of data or of an option, which is the same in every release."""
    return hashlib.sha256(json.dumps(_canonical(value), sort_keys=True).encode()).hexdigest()[:24]
