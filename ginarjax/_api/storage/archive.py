"""A batch of fits as one file: a zip of JSON and NumPy arrays."""

import contextlib
import json
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Array, Int

from ..._analysis.record import BatchRecord
from ..._core.bounds import is_range
from ..._data.covariates import Columns
from ..._data.matching import LongNames
from ..._data.panel import Inherited, Panel
from ..._fit.methods.estimate import Estimate, Fits
from ..._fit.specification import Specification
from . import indexes, models, schema
from .atomic import atomically

_HEADER = "header.json"
#: For each array of enums, the member that a stored code stands for.
_CODES: dict[str, Mapping[int, int]] = {"outcome": schema.OUTCOMES, "marks": schema.MARKS}

#: A user's function of their own kind of model.
Penalty = Callable[[Any], Array]


class Extras(NamedTuple):
    """What a kind of result stores beyond its options, data and fits. Files have it under the name "more"."""

    #: JSON.
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def _recoded(values: Int[np.ndarray, "*shape"], codes: Mapping[int, int]) -> Int[np.ndarray, "*shape"]:
    """Each value replaced by its entry in `codes`."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([codes[value] for value in distinct.tolist()], np.int8)[which].reshape(values.shape)


def arrays_of(fits: Fits) -> dict[str, np.ndarray]:
    """The arrays of some fits, under their stored keys and with their stored codes."""
    arrays = schema.by_key(schema.ESTIMATE_ARRAYS, fits.estimate) | {"nobs": fits.nobs}
    for key, codes in _CODES.items():
        arrays[key] = _recoded(arrays[key], {member: code for code, member in codes.items()})
    return arrays


def fits_from(array: Callable[[str], np.ndarray], reasons: dict[str, str]) -> Fits:
    """The inverse of `arrays_of`. `array` reads one by its key."""
    stored = {key: _recoded(array(key), _CODES[key]) if key in _CODES else array(key) for key in schema.ESTIMATE_ARRAYS}
    estimate = Estimate(**schema.by_attribute(schema.ESTIMATE_ARRAYS, stored))
    return Fits(estimate, array("nobs"), {int(i): text for i, text in reasons.items()})


def _missing_penalty(_: object) -> NoReturn:
    """Stands for a penalty that was not passed to `load`, so that only a refit fails."""
    raise ValueError("this fit had a penalty, which is code and was not saved; pass it as gj.load(path, penalty=...)")


def options_of(spec: Specification) -> dict[str, object]:
    """The options of a fit, as JSON."""
    optional = {key: value for key, value in schema.by_key(schema.MORE_COLUMNS, spec.columns).items() if value}
    return {
        "model": models.from_module(spec.model),
        "names": spec.names,
        "columns": schema.by_key(schema.TUPLES[Columns], spec.columns) | optional,
        "start": [None if np.isnan(value) else value for value in spec.start.tolist()],
        "fixed": [None if np.isnan(value) else value for value in spec.fixed.tolist()],
        "method": spec.method,
        "cov_type": spec.cov_type,
        "hold_back": spec.hold_back,
        "also_present": list(spec.also_present),
        "penalised": spec.penalty is not None,
    } | {key: True for key in ("sized_by_series", "joint") if getattr(spec, key)}


def specification_of(
    options: dict[str, Any], columns: Columns, code: Iterable[object], penalty: Penalty | None
) -> Specification:
    """The inverse of `options_of`."""
    return Specification(
        model=models.to_module(options["model"], code),
        columns=columns,
        start=np.array(options["start"], dtype=float),
        fixed=np.array(options["fixed"], dtype=float),
        method=options["method"],
        cov_type=options["cov_type"],
        hold_back=options["hold_back"],
        penalty=(penalty or _missing_penalty) if options["penalised"] else None,
        also_present=tuple(options["also_present"]),
        sized_by_series=options.get("sized_by_series", False),
        joint=options.get("joint", False),
    )


def _version_of(header: dict[str, Any]) -> int:
    """The oldest version of the format that can hold this header."""
    parts = [header, header["options"], header["options"]["columns"], header["ids"], *header["calendars"]]
    keys = {key for part in (*parts, header.get("more", {})) for key in part}
    added = {2: schema.ADDED_IN_2, 3: schema.ADDED_IN_3, 4: schema.ADDED_IN_4}
    return max(
        [models.version_of(header["options"]["model"]), *(version for version in added if added[version] & keys)]
    )


def _as_tuples(value: object) -> object:
    """JSON's nested lists as tuples."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def write(path: str | os.PathLike[str], kind: str, batch: BatchRecord, extras: Extras | None = None) -> None:
    """Write the file, in the oldest version of the format that can hold it."""
    panel = batch.panel
    header: dict[str, object] = {
        "format": "ginarjax",
        "version": schema.VERSION,
        "kind": kind,
        "options": options_of(batch.spec),
        "long_names": schema.by_key(schema.TUPLES[LongNames], batch.long_names),
        "ids": indexes.from_index(panel.ids),
        "calendars": [indexes.from_index(calendar) for calendar in panel.calendars],
        "problems": panel.problems,
        "reasons": batch.fits.reasons,
    }
    if panel.dated_by:
        header["dated_by"] = panel.dated_by
    if panel.is_summed:
        header["summed"] = True
    if panel.columns.has_bounds and is_range(panel.covariates[:, -1]).any():
        header["ranges"] = True
    arrays = schema.by_key(schema.PANEL_ARRAYS, panel) | arrays_of(batch.fits)
    if extras is not None:
        header["more"] = extras.header
        arrays |= {f"more.{name}": values for name, values in extras.arrays.items()}
    if panel.inherited is not None:
        header["applied"] = True
        arrays |= schema.by_key(schema.INHERITED_ARRAYS, panel.inherited)
        if _version_of(header) > 2:
            arrays[schema.SPAN] = panel.inherited.span
    text = json.dumps(header | {"version": _version_of(header)}, allow_nan=False)
    with (
        atomically(path) as unfinished,
        zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(values), allow_pickle=False)


@contextlib.contextmanager
def damage_named(path: str | os.PathLike[str], signs: type[Exception] | tuple[type[Exception], ...]) -> Iterator[None]:
    """Turn these signs of a damaged file into one ValueError. A file that cannot be opened at all is no such case."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except signs as error:
        raise ValueError(f"{path} is not a whole ginarjax result file ({error})") from None


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str], verify: bool = False) -> Iterator[tuple[dict[str, Any], zipfile.ZipFile]]:
    """The header and the open zip. With `verify`, every member is first read to its end, against its checksum."""
    with contextlib.ExitStack() as stack:
        # A changed byte can make zipfile raise almost anything, such as that a member needs a password.
        with damage_named(path, Exception):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if verify and (damaged := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            header = json.loads(archive.read(_HEADER))
            is_later = header["version"] > schema.VERSION
        if is_later:
            raise ValueError(
                f"{path} has format version {header['version']}, and this ginarjax reads up to {schema.VERSION}; "
                "upgrade it"
            )
        with damage_named(path, (LookupError, TypeError, AttributeError)):
            yield header, archive


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def read_results(path: str | os.PathLike[str]) -> tuple[Panel, Fits]:
    """The data and the fits of a file, which unlike its model need none of the user's code."""
    with _opened(path, verify=True) as (header, archive):
        array = partial(_array, archive)

        def arrays(keys: schema.Keys) -> dict[str, Any]:
            return schema.by_attribute(keys, {key: array(key) for key in keys})

        columns = dict.fromkeys(schema.MORE_COLUMNS, ()) | header["options"]["columns"]
        columns = {key: _as_tuples(value) for key, value in columns.items()}
        inherited = None
        if header.get("applied"):
            span = array(schema.SPAN if header["version"] > 2 else "length")
            inherited = Inherited(**arrays(schema.INHERITED_ARRAYS), span=span)
        panel = Panel(
            ids=indexes.to_index(header["ids"]),
            columns=Columns(**schema.by_attribute(schema.TUPLES[Columns] | schema.MORE_COLUMNS, columns)),
            calendars=[indexes.to_index(calendar) for calendar in header["calendars"]],
            problems={int(i): text for i, text in header["problems"].items()},
            inherited=inherited,
            dated_by=header.get("dated_by", ""),
            is_summed=header.get("summed", False),
            **arrays(schema.PANEL_ARRAYS),
        )
        return panel, fits_from(array, header["reasons"])


def read(
    path: str | os.PathLike[str], code: Iterable[object], penalty: Penalty | None
) -> tuple[str, BatchRecord, Extras]:
    """The kind, the batch and the extras that `write` saved."""
    panel, fits = read_results(path)
    with _opened(path) as (header, archive):
        spec = specification_of(header["options"], panel.columns, code, penalty)
        names = LongNames(**schema.by_attribute(schema.TUPLES[LongNames], header["long_names"]))
        keys = [name.removesuffix(".npy") for name in archive.namelist() if name.startswith("more.")]
        arrays = {key.removeprefix("more."): _array(archive, key) for key in keys}
        return header["kind"], BatchRecord(spec, panel, fits, names), Extras(header.get("more", {}), arrays)
