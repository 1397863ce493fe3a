"""Summaries of the forecast distribution of every series in a panel."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.compile.progress import progress_bar
from ..._core.compile.threads import in_parallel
from ..._data.panel import Panel
from ..._fit.chunking import Chunk, by_layout, chunks, covariates_of
from ..._fit.methods.estimate import Outcome
from ..._fit.tables import counts_to_tabulate
from ..._models.base.history import past_size
from ..._models.laws.pmfs import Pmfs
from ..record import BatchRecord
from ..status import explain, has_model
from . import exact
from .exact import Origins
from .origin import open_steps
from .prediction import Future, predict

_SERIES_AT_ONCE = 16_384
#: How many of the series that need a forecast of their own are computed side by side.
_SINGLES_AT_ONCE = 16

#: From the positions of some series and their forecasts to arrays [members, steps] by name, such as quantiles.
Summaries = Callable[[Int[np.ndarray, " members"], Pmfs], dict[str, np.ndarray]]
#: The summaries of all series as arrays [series, steps]; why any series has NaN, by position; and the `Pmfs.note`.
Summarised = tuple[dict[str, np.ndarray], dict[int, str], str]
_Labelled = TypeVar("_Labelled", pd.Series, pd.DataFrame)


class SummaryColumns:
    """The summaries of a panel's forecasts, filled in a group at a time so that no table of probabilities is kept."""

    def __init__(self, summaries: Summaries, series: int, steps: int) -> None:
        self._summaries = summaries
        names = summaries(np.zeros(0, int), _surely_zero(0, steps))
        self.arrays = {name: np.full((series, steps), np.nan) for name in names}

    def fill(self, members: Int[np.ndarray, " members"], table: Pmfs) -> None:
        for name, values in self._summaries(members, table).items():
            self.arrays[name][members] = values


def _surely_zero(series: int, steps: int) -> Pmfs:
    return Pmfs.of(np.ones((series, steps, 1)), np.zeros((series, steps)))


def with_note(table: _Labelled, note: str) -> _Labelled:
    """The same object, with the note on how its forecasts were computed in its `attrs`, unless the note is empty."""
    if note:
        table.attrs["note"] = note
    return table


def last_counts(panel: Panel) -> Float[np.ndarray, " series"]:
    return panel.counts[panel.start + panel.length - 1]


def steps_ahead(batch: BatchRecord, steps: int) -> Int[np.ndarray, "series steps"]:
    """The `open_steps` of each series."""
    panel = batch.panel
    order = batch.spec.model.order
    ahead = np.tile(np.arange(steps), (len(panel), 1))
    ends = panel.start + panel.length
    long_enough = np.flatnonzero(panel.length > order)
    has_gap = np.isnan(panel.counts[ends[long_enough, None] - 1 - np.arange(order)]).any(axis=1)
    for i in long_enough[has_gap].tolist():
        ahead[i] = open_steps(panel.counts[panel.start[i] : ends[i]], order, steps)
    return ahead


def last_pasts(batch: BatchRecord) -> Float[np.ndarray, "series past"]:
    """Each series' past after its last time."""
    spec = batch.spec
    panel = batch.panel
    if not spec.engine.is_sequential and (panel.length >= spec.model.order).all():
        return panel.counts[(panel.start + panel.length - 1)[:, None] - np.arange(spec.model.order)].astype(np.float64)
    pasts = np.empty((len(panel), past_size(spec.model)))
    for members in chunks(panel, spec.layout.size):
        history = Chunk.of(spec, panel.select(members)).history(spec.layout, batch.fits.estimate.theta[members])
        pasts[members] = history.before(np.arange(len(members)), panel.length[members])
    return pasts


def _forecasts(
    batch: BatchRecord,
    ahead: Int[np.ndarray, "series steps"],
    exog: Float[np.ndarray, "series steps columns"],
    total: bool,
    true_counts: bool,
) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs | str]]:
    """Groups of series, each with its forecasts or with the reason why it has none.

    Exact forecasts from a known past are computed together. Every other series is forecast as a single fit would be.
    """
    spec = batch.spec
    panel = batch.panel
    estimate = batch.fits.estimate
    usable = (has_model(estimate) & (estimate.outcome <= Outcome.OUTSIDE)) | (estimate.outcome == Outcome.CONSTANT)
    for i in np.flatnonzero(~usable).tolist():
        yield np.array([i]), explain(spec, batch.fits, i)

    members = np.flatnonzero(usable)
    past = last_pasts(batch.select(members))
    last = last_counts(panel)[members]
    is_constant = estimate.outcome[members] == Outcome.CONSTANT
    is_zero = is_constant & (last == 0)
    yield members[is_zero], _surely_zero(is_zero.sum(), exog.shape[1])

    has_known_past = ~np.isnan(past).any(axis=1) & (~np.isnan(last) | (spec.model.order == 0))
    together = ~is_constant & has_known_past & np.isfinite(exog[members]).all(axis=(1, 2))
    singles = members[~together & ~is_zero].tolist()
    members = members[together]
    past = past[together]
    largest = partial(counts_to_tabulate, spec, panel.select(members), estimate.theta[members])
    for layout, places in by_layout(spec, len(members), largest):
        group = members[places]
        covariates = covariates_of(spec.model, panel.select(group), exog[group], ahead=True)
        origins = Origins(estimate.theta[group], past[places], covariates)
        for part, table in exact.tables(layout, origins, total):
            if table is None:
                singles += group[part].tolist()
            else:
                yield group[part], str(table) if isinstance(table, ValueError) else table

    def forecast_single(i: int) -> tuple[np.ndarray, Pmfs | str]:
        try:
            prediction = predict(Future(batch.select([i]).as_fit(), ahead[i], exog[i], true_counts))
            return np.array([i]), (prediction.totals() if total else prediction).table.part(None)
        except ValueError as error:
            return np.array([i]), str(error)

    for start in range(0, len(singles), _SINGLES_AT_ONCE):
        yield from in_parallel(forecast_single, singles[start : start + _SINGLES_AT_ONCE])


def summarise_batch(
    batch: BatchRecord,
    ahead: Int[np.ndarray, "series steps"],
    exog: Float[np.ndarray, "series steps columns"],
    summaries: Summaries,
    total: bool = False,
    true_counts: bool = False,
) -> Summarised:
    """The summaries of every series' forecast. The other arguments are those of `Future`, for each series."""
    columns = SummaryColumns(summaries, len(batch.panel), exog.shape[1])
    reasons = {}
    note = ""
    with progress_bar(len(batch.panel), "series") as bar:
        for positions, group in batch.alike(_SERIES_AT_ONCE):
            for members, table in _forecasts(group, ahead[positions], exog[positions], total, true_counts):
                if isinstance(table, str):
                    reasons[int(positions[members[0]])] = table
                else:
                    columns.fill(positions[members], table)
                    note = table.note or note
                bar.update(len(members))
    return columns.arrays, reasons, note
