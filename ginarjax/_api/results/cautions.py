"""What a user is told about data, fits and forecasts that went wrong."""

import pandas as pd

from ..._analysis.auto.record import AutoRecord
from ..._analysis.record import BatchRecord, FitRecord
from ..._data.notices import quoted, warn
from ..._data.panel import Panel
from ..._fit.screening import lost_rows_warning, short_season_warning, working_days_warning

_TRY_AUTO = "For a forecast without choosing a model, use gj.auto"


def require_unique_ids(panel: Panel, advice: str = "") -> None:
    """Raise if two series have one name. The `advice` ends the message."""
    if not panel.ids.is_unique:
        twice = panel.ids[panel.ids.duplicated()][0]
        raise ValueError(f"the series {twice!r} appears twice; each needs its own name{advice}")


def announce_thin_data(record: FitRecord | BatchRecord) -> None:
    """Warn if the estimates rest on less than one cycle of the season, or on few of the counts because of gaps."""
    if record.panel.inherited is None:
        for caution in (
            short_season_warning(record.spec, record.panel),
            working_days_warning(record.spec, record.panel),
            lost_rows_warning(record.spec, record.panel, record.fits.nobs),
        ):
            if caution:
                warn(caution)


def announce_fit(fit: FitRecord) -> None:
    """Raise if the series could not be fitted, and warn if its fit is doubtful."""
    if fit.refused:
        raise ValueError(fit.message)
    announce_thin_data(fit)
    if not fit.converged:
        warn(f"the fit is {fit.status}: {fit.message}")


def announce_auto(record: AutoRecord) -> None:
    """Raise if the one series has no candidate, and warn if its counts say little. A panel only keeps such notes."""
    note = record.note_on(0)
    if not record.weights.any():
        raise ValueError(note)
    if note:
        warn(note)


def announce_misfit(fit: FitRecord) -> None:
    """Warn that a forecast may mislead, if the fit is explosive or misses the data."""
    if fit.explosive:
        warn(f"the forecast may mislead far ahead, because {fit.explosive}")
    if fit.misfit:
        warn(f"the forecast may mislead, because the model misses the data: {fit.misfit}. {_TRY_AUTO}")


def announce_misfits(ids: pd.Index, misfits: dict[int, str], forecast: bool = True) -> None:
    """Warn once of all the series whose model misses the data. `misfits` says how, by position."""
    if misfits:
        first = min(misfits)
        consequence = ", so their forecasts may mislead" if forecast else ""
        advice = f". {_TRY_AUTO}" if forecast else ""
        warn(
            f"the model misses the data of {len(misfits):,} of {len(ids):,} series{consequence}. The column 'misfit' "
            f"of the fits says how; {quoted(ids[first])} has {misfits[first]}{advice}"
        )


def announce_failures(ids: pd.Index, reasons: dict[int, str]) -> None:
    """Warn once of all the series that have no forecast. `reasons` says why, by position."""
    if reasons:
        first = min(reasons)
        warn(
            f"{len(reasons):,} of {len(ids):,} series have no forecast and are NaN; the first is "
            f"{quoted(ids[first])}: {reasons[first]}"
        )
