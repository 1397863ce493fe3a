"""`apply` and `append`: from the user's new data to a new record of each kind."""

import dataclasses
import itertools
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._analysis import reuse
from ..._analysis.auto import fitting
from ..._analysis.auto.record import AutoRecord
from ..._analysis.forecasting.origin import open_steps
from ..._analysis.joint_record import JointRecord
from ..._analysis.record import BatchRecord, FitRecord
from ..._core.bounds import is_range
from ..._data import appending
from ..._data.covariates import MASKS, TABLES, Covariates, require_all
from ..._data.files import parquet
from ..._data.layouts import as_panel, as_series
from ..._data.matching import LongNames
from ..._data.neighbours import (
    by_series,
    constant_columns,
    constant_neighbour_exog,
    with_neighbour_exog,
    with_offsets,
    without_neighbour_exog,
)
from ..._data.notices import held_warnings, quoted, warn
from ..._data.observations import with_covariates_of_gaps
from ..._data.panel import Panel
from ..._data.times.indexes import holds_times, is_default_index, is_timed
from ..._data.times.timing import Timing
from ..._data.values import signed_counts, to_pandas
from ..._fit.methods.estimate import Outcome
from ..._models import engine_of
from .cautions import announce_auto, announce_fit, announce_thin_data


class Update(NamedTuple):
    """The arguments of `apply` or `append`. Each public method takes one kind of record to its successor."""

    data: object
    covariates: Covariates
    timing: Timing
    refit: bool
    fit_kwargs: Mapping[str, str] | None
    appends: bool

    def of_fit(self, fit: FitRecord) -> FitRecord:
        engine = engine_of(fit.spec.model)
        if engine.coupled_columns:
            raise ValueError("this series is coupled to others, so new counts go to the joint result")
        data = to_pandas(self.data)
        if self.appends:
            data = _on_next_times(fit, data)
        with signed_counts(engine.is_signed):
            new = as_series(data, *self._reading(fit.panel, data))
        if self.appends:
            new = dataclasses.replace(new, ids=fit.panel.ids)
        updated = self._record(BatchRecord(fit.spec, fit.panel, fit.fits), new, np.zeros(1, int), is_batch=False)
        record = FitRecord(updated.spec, updated.panel, updated.fits)
        announce_fit(record)
        return record

    def of_batch(
        self,
        batch: BatchRecord,
        offsets: Float[np.ndarray, " series"] | None = None,
        neighbour_exog: pd.DataFrame | None = None,
        announce_losses: bool = True,
    ) -> BatchRecord:
        """Update each series. `announce_losses` warns of any left unfitted.

        `offsets` and `neighbour_exog` have a row for each series, and go on in the new data.
        """
        if isinstance(self.data, str | os.PathLike):
            data = parquet.read_all(parquet.files_in(Path(self.data)))
        else:
            data = to_pandas(self.data)
        if self.appends:
            data = _as_new_times(data, batch.panel.ids)
        old = batch.panel if offsets is None else without_offset(batch.panel)
        old = old if neighbour_exog is None else without_neighbour_exog(old)
        names = batch.long_names
        if isinstance(data, pd.DataFrame) and names.id_col not in (*data.columns, *data.index.names):
            # The fit's names are those of a long table, and this one is wide.
            names = names._replace(id_col=LongNames().id_col)
        with signed_counts(engine_of(batch.spec.model).is_signed):
            new = as_panel(data, *self._reading(old, data), names)
        source = appending.match_series(batch.panel, new)
        if neighbour_exog is not None:
            new = with_neighbour_exog(new, neighbour_exog.iloc[source])
        if offsets is not None:
            new = with_offsets(new, offsets[source], "offset")
        with held_warnings() as messages:
            updated = self._record(batch, new, source, is_batch=True)
        if self.appends and (faults := reuse.new_faults(batch, updated)):
            # One bad cell must not cost a series its history and its estimates.
            updated = self._record(batch, new, source, is_batch=True, unchanged=list(faults))
            first = min(faults)
            messages = [
                f"{len(faults):,} of {len(batch.panel):,} series stay as they were, because their new data cannot be "
                f"used; the first is {quoted(batch.panel.ids[first])}: {faults[first]}"
            ]
        for message in messages:
            warn(message)
        announce_thin_data(updated)
        if announce_losses:
            _announce_losses(batch, updated)
        return updated

    def of_joint(self, joint: JointRecord) -> JointRecord:
        offsets = constant_offsets(joint.panel)
        if given_offsets(self.covariates):
            offsets = None
        # One number for each series must come by name here, since a plain column runs over the new times.
        constants = constant_neighbour_exog(joint.panel, self.covariates.neighbour_exog, len(joint.panel))
        by_time = by_series(self.covariates.neighbour_exog, joint.panel.ids) if constants is None else None
        covariates = self.covariates._replace(neighbour_exog=by_time)
        # A refusal comes alone, since a batch's advice on new series does not hold for a joint fit.
        with held_warnings() as messages:
            panel = (
                self._replace(refit=False, covariates=covariates).of_batch(joint.uncoupled, offsets, constants).panel
            )
        source = appending.match_series(joint.panel, panel)
        if len(new := panel.ids[source < 0]) or len(source) != len(joint.panel):
            absent = joint.panel.ids.delete(source[source >= 0])
            fault = f"{quoted(new[0])} is new" if len(new) else f"{quoted(absent[0])} is absent"
            raise ValueError(f"a joint model needs the same series as it was fitted to, but {fault}")
        for message in messages:
            warn(message)
        panel = panel.select(source.argsort())
        return joint.refitted(panel) if self.refit else joint.applied(panel)

    def of_auto(self, earlier: AutoRecord, is_panel: bool) -> AutoRecord:
        without_refit = self._replace(refit=False)
        if is_panel:
            # A new series has no model yet, but the refit gives it one.
            base = without_refit.of_batch(earlier.base, announce_losses=not self.refit)
            source = appending.match_series(earlier.panel, base.panel)
        else:
            fit = without_refit.of_fit(earlier.one)
            base = dataclasses.replace(earlier.base, panel=fit.panel, fits=fit.fits)
            source = np.zeros(1, int)
        if not self.refit:
            return fitting.keep_candidates(earlier, base, source)
        panel = base.panel.shortened(base.panel.length)
        base = fitting.base_record(panel, earlier.season, base.long_names)
        record = fitting.fit_candidates(base, earlier.remark)
        if not is_panel:
            announce_auto(record)
        return record

    def _reading(self, old: Panel, data: object) -> tuple[Covariates, Timing]:
        """The covariates and timing to read the new data with. A table need not name the fit's covariates again."""
        covariates = self.covariates._replace(wanted=old.columns)
        if isinstance(data, pd.DataFrame):
            for argument in TABLES:
                names: Any = old.columns.sources(argument)
                if names and getattr(covariates, argument) is None and set(names) <= set(data.columns):
                    covariates = covariates._replace(**{argument: names})
        if old.columns.has_bounds and not set(MASKS) & {*covariates.given(), *getattr(data, "columns", ())}:
            covariates = covariates._replace(at_least=False)
            if (mask := _likely_mask(data, old)) is not None:
                raise ValueError(
                    f"the fit had bounds, so mark the new ones, as by at_least={mask!r}, or pass at_least=False"
                )
            if marked := _masks_in(old):
                warn(
                    f"the fit had {marked}, but the new counts do not, so all are taken as exact; if they are, pass "
                    "at_least=False"
                )
        require_all(old.columns, covariates.given())
        keeps_step = self.appends or (old.is_summed and self.timing.freq is None and _has_dates(data))
        timing = self.timing._replace(freq=appending.shared_step(old)) if keeps_step else self.timing
        return covariates, timing

    def _record(
        self,
        earlier: BatchRecord,
        new: Panel,
        source: Int[np.ndarray, " series"],
        is_batch: bool,
        unchanged: Sequence[int] = (),
    ) -> BatchRecord:
        """The fits after the update.

        `source` is the position of each new series among the earlier ones, or -1. The earlier series at the positions
        `unchanged` get no new counts.
        """
        if self.fit_kwargs and not self.refit:
            raise ValueError("fit_kwargs are options of a new fit, so they go with refit=True")
        old = earlier.panel
        if self.appends and {old.dated_by, new.dated_by} == {"start", "end"}:
            raise ValueError(
                f"the fitted counts are dated by the {old.dated_by} of their periods, and the new ones by the "
                f"{new.dated_by}; sum and date them alike"
            )
        if new.columns.has_bounds and not old.columns.has_bounds:
            require_all(old.columns, MASKS)
        appending.announce_other_clocks(
            old, new, bool(earlier.spec.model.season), self.timing.freq is None and not self.refit
        )
        panel = appending.append_counts(old, new, source, self.timing, unchanged) if self.appends else new
        panel = dataclasses.replace(
            panel,
            columns=old.columns,
            dated_by=panel.dated_by or old.dated_by,
            is_summed=panel.is_summed or old.is_summed,
        )
        if self.appends:
            rows = len(self.data) if isinstance(self.data, pd.DataFrame | pd.Series) else None
            panel = with_covariates_of_gaps(panel, self.covariates, rows, earlier.long_names)
        if self.refit:
            return reuse.refitted(earlier, panel, self.fit_kwargs or {}, is_batch)
        elapsed = np.zeros(len(panel), int)
        if self.appends:
            source = np.append(np.arange(len(old)), np.full(len(panel) - len(old), -1))
            elapsed[: len(old)] = old.first_time - 1
        elif earlier.spec.model.season:
            elapsed = appending.elapsed_steps(old, new, source)
        return reuse.keep_estimates(earlier, panel, source, elapsed)


def given_offsets(covariates: Covariates) -> dict[str, Any]:
    """Whichever of `offset` and `exposure` were passed."""
    return {name: value for name, value in covariates.given().items() if name in ("offset", "exposure")}


def constant_offsets(panel: Panel) -> Float[np.ndarray, " series"] | None:
    """Each series' offset; None if there is none, or if any changes in time."""
    offsets = constant_columns(panel, slice(-1, None)) if panel.columns.offset else None
    return None if offsets is None else offsets[:, 0]


def without_offset(panel: Panel) -> Panel:
    """The panel with no offset among its column names, so that covariates which are to match it need none."""
    return dataclasses.replace(panel, columns=panel.columns._replace(offset=False, offsets=()))


def _has_dates(data: object) -> bool:
    """Whether counts are in a form that can carry times."""
    return isinstance(data, pd.DataFrame | Mapping) or (isinstance(data, pd.Series) and holds_times(data.index))


def _masks_in(panel: Panel) -> str:
    """The names of the arguments that have marked any of the panel's counts as bounds."""
    codes = panel.covariates[:, -1]
    is_used = ((codes == 1).any(), (codes < 0).any(), is_range(codes).any())
    return " and ".join(itertools.compress(MASKS, is_used))


def _likely_mask(data: object, old: Panel) -> Hashable | None:
    """The name of a column that is neither counts nor a covariate, and holds only truth values or 0 and 1."""
    if not isinstance(data, pd.DataFrame) or data.shape[1] < 2:
        return None
    known = {"y", *old.ids.to_flat_index(), *(name for table in TABLES for name in old.columns.sources(table))}
    return next((name for name, column in data.items() if name not in known and column.isin([0, 1]).all()), None)


def _on_next_times(fit: FitRecord, counts: Any) -> object:
    """New counts of one series. Without times they take those of a forecast, so that dated covariates match them."""
    if np.isscalar(counts):
        counts = np.atleast_1d(counts)
    if not np.size(counts):
        raise ValueError("there are no new counts to append")
    labelled = isinstance(counts, pd.Series) and not is_default_index(counts.index)
    if labelled or np.ndim(counts) != 1 or not is_timed(fit.times):
        return counts
    ahead = open_steps(fit.counts, fit.spec.model.order, len(counts))
    return pd.Series(counts).set_axis(fit.panel.future(ahead[None]))


def _as_new_times(data: object, ids: pd.Index) -> object:
    """New counts as a panel. One count for each series may come by name, as a row of a wide table, or in a list."""
    if isinstance(data, Mapping):
        return {name: [counts] if np.isscalar(counts) else counts for name, counts in data.items()}
    if isinstance(data, pd.Series) and data.index.isin(ids).all():
        return _as_new_times(data.to_dict(), ids) if data.name is None else data.to_frame().T
    if isinstance(data, list | tuple | np.ndarray):
        if len(data) != len(ids):
            raise ValueError(f"the new counts need a row for each of the {len(ids):,} series, but have {len(data):,}")
        return np.reshape(data, (-1, 1)) if all(map(np.isscalar, data)) else data
    return data


def _announce_losses(earlier: BatchRecord, updated: BatchRecord) -> None:
    """Warn of the series that have no model now, but for those that had none before."""
    ids = updated.panel.ids.to_flat_index()
    failed_before = earlier.panel.ids.to_flat_index()[earlier.fits.estimate.outcome >= Outcome.TOO_SHORT]
    lost = np.flatnonzero((updated.fits.estimate.outcome >= Outcome.TOO_SHORT) & ~ids.isin(failed_before))
    if len(lost):
        warn(
            f"{len(lost):,} of {len(ids):,} series have no model after this update; the first is "
            f"{quoted(ids[lost[0]])}: {updated.fits.reasons[int(lost[0])]}"
        )
