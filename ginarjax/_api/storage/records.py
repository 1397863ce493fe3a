"""Each kind of record as a file. An archive holds a batch of fits, and what else the kind needs goes in its extras."""

import os
from collections.abc import Iterable

import numpy as np

from ..._analysis.auto.candidates import Candidate, Fitted
from ..._analysis.auto.estimation import Estimates
from ..._analysis.auto.format3 import Factors, Smoothed, Smoothers
from ..._analysis.auto.history import Settings, Shared
from ..._analysis.auto.record import AutoRecord
from ..._analysis.auto.smoothing import Smoothing
from ..._analysis.joint_record import JointRecord
from ..._analysis.record import BatchRecord, FitRecord
from ..._fit.coupling import Coupling
from ..._fit.joint import JointModel
from ..._fit.methods.verdict import CrossCovariance
from . import archive, schema
from .archive import Extras, Penalty

AnyRecord = FitRecord | BatchRecord | JointRecord | AutoRecord


def write(path: str | os.PathLike[str], kind: str, record: AnyRecord) -> None:
    """Save a record. `kind` names its class of result in the file."""
    if isinstance(record, FitRecord):
        archive.write(path, kind, BatchRecord(record.spec, record.panel, record.fits))
    elif isinstance(record, JointRecord):
        batch = BatchRecord(record.coupling.spec, record.panel, record.fits, record.long_names)
        archive.write(path, kind, batch, _joint_extras(record))
    elif isinstance(record, AutoRecord):
        archive.write(path, kind, record.base, _auto_extras(record))
    else:
        archive.write(path, kind, record)


def read(path: str | os.PathLike[str], code: Iterable[object], penalty: Penalty | None) -> tuple[str, AnyRecord]:
    """The kind and the record that `write` saved. `code` and `penalty` are as for `load`."""
    kind, batch, extras = archive.read(path, code, penalty)
    if kind == "fit":
        return kind, FitRecord(batch.spec, batch.panel, batch.fits)
    with archive.damage_named(path, (LookupError, TypeError)):
        if kind == "joint":
            return kind, _joint_record(batch, extras)
        if kind in ("auto", "auto_batch"):
            return kind, _auto_record(batch, extras)
    return kind, batch


def _joint_extras(joint: JointRecord) -> Extras:
    coupling = joint.coupling
    arrays = {
        "own": joint.model.separate,
        "fixed": joint.model.fixed,
        "following": joint.across.following,
        "through": joint.across.through,
    }
    optional = {
        "fixed_by_series": joint.model.fixed.ndim > 1,
        "phi_columns": coupling.phi_columns,
        "decay": coupling.decays,
        "random": np.flatnonzero(joint.model.random).tolist(),
        "loadings": joint.loadings is not None,
    }
    header = {key: value for key, value in optional.items() if value}
    if joint.model.random.any():
        arrays["variances"] = joint.variances
    if joint.loadings is not None:
        arrays["loadings"] = joint.loadings
    if coupling.is_free:
        return Extras({"coupling": "free"} | header, arrays)
    if coupling.weights is None:
        return Extras({"coupling": "none"} | header, arrays)
    entries = coupling.weights.tocoo()
    arrays |= {"row": entries.row.astype(np.int64), "column": entries.col.astype(np.int64), "weight": entries.data}
    return Extras({"coupling": "weights"} | header, arrays)


def _joint_record(batch: BatchRecord, extras: Extras) -> JointRecord:
    from scipy import sparse

    header, arrays = extras
    series = len(batch.panel)
    weights = "free" if header["coupling"] == "free" else None
    if header["coupling"] == "weights":
        weights = sparse.csr_array((arrays["weight"], (arrays["row"], arrays["column"])), (series, series))
    coupling = Coupling(batch.spec, series, weights, tuple(header.get("phi_columns", ())), header.get("decay", False))
    random = np.isin(np.arange(len(arrays["own"])), header.get("random", []))
    loadings = arrays["loadings"] if header.get("loadings") else None
    model = JointModel(coupling, arrays["own"], arrays["fixed"], random, loadings is not None)
    across = CrossCovariance(arrays["following"], arrays["through"])
    variances = arrays["variances"] if random.any() else np.zeros(0)
    return JointRecord(model, batch.panel, batch.fits, across, variances, loadings, batch.long_names)


def _auto_extras(record: AutoRecord) -> Extras:
    """The names of the arrays of candidate j begin with "j."."""
    candidates = [_candidate_extras(candidate) for candidate in record.candidates]
    header = {"candidates": [extras.header for extras in candidates], "remark": record.remark}
    arrays = {f"{j}.{name}": values for j, extras in enumerate(candidates) for name, values in extras.arrays.items()}
    return Extras(header, arrays | {"weights": record.weights, "scores": record.scores})


def _auto_record(base: BatchRecord, extras: Extras) -> AutoRecord:
    candidates = []
    for j, header in enumerate(extras.header["candidates"]):
        arrays = {name.removeprefix(f"{j}."): values for name, values in extras.arrays.items()}
        candidates.append(_candidate(base, Extras(header, arrays)))
    weights = extras.arrays["weights"]
    return AutoRecord(base, tuple(candidates), weights, extras.arrays["scores"], extras.header["remark"])


def _candidate_extras(candidate: Candidate) -> Extras:
    header: dict[str, object] = {"label": candidate.label, "skip_reasons": candidate.reasons}
    arrays = {"skipped": candidate.skipped}
    if isinstance(candidate, Fitted):
        header |= {"kind": "fitted", "options": archive.options_of(candidate.spec), "reasons": candidate.fits.reasons}
        return Extras(header, arrays | archive.arrays_of(candidate.fits))
    if isinstance(candidate, Smoothing):
        arrays |= schema.by_key(schema.SETTING_ARRAYS, candidate.settings)
        arrays |= schema.by_key(schema.SHARED_ARRAYS, candidate.shared)
        arrays |= schema.by_key(schema.REGRESSION_ARRAYS, candidate.estimates)
        return Extras(header | {"kind": "regressions"}, arrays | {"horizons": candidate.horizons})
    assert isinstance(candidate, Smoothed)
    arrays |= schema.by_key(schema.SMOOTHER_ARRAYS, candidate.smoothers)
    arrays["size"] = candidate.effective_parameters
    arrays |= schema.by_key(schema.FACTOR_ARRAYS, candidate.factors)
    return Extras(header | {"kind": "smoothed", "season": candidate.season}, arrays)


def _candidate(base: BatchRecord, extras: Extras) -> Candidate:
    header, arrays = extras
    shared = header["label"], arrays["skipped"], tuple(header["skip_reasons"])
    if header["kind"] == "fitted":
        spec = archive.specification_of(header["options"], base.panel.columns, code=(), penalty=None)
        return Fitted(*shared, spec, archive.fits_from(arrays.__getitem__, header["reasons"]))
    if header["kind"] == "regressions":
        return Smoothing(
            *shared,
            base.spec.model.season,
            Settings(**schema.by_attribute(schema.SETTING_ARRAYS, arrays)),
            Shared(**schema.by_attribute(schema.SHARED_ARRAYS, arrays)),
            arrays["horizons"],
            Estimates(**schema.by_attribute(schema.REGRESSION_ARRAYS, arrays)),
        )
    smoothers = Smoothers(**schema.by_attribute(schema.SMOOTHER_ARRAYS, arrays))
    factors = Factors(**schema.by_attribute(schema.FACTOR_ARRAYS, arrays))
    return Smoothed(*shared, header["season"], smoothers, factors, arrays["size"])
