"""`auto`: a forecast without choosing a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.auto.calendars import calendar_seasons
from .._analysis.auto.fitting import aligned, base_record, fit_candidates
from .._analysis.auto.record import AutoRecord
from .._core.checks import plain_numbers
from .._core.compile.progress import shown_if
from .._data.covariates import Covariates
from .._data.layouts import as_panel, as_series, is_one_series
from .._data.matching import LongNames
from .._data.notices import warn
from .._data.panel import Panel
from .._data.times.timing import Timing
from .._data.values import to_pandas
from .._models.base.covariates import Season, as_season
from .results.auto_result import AutoBatchResult, AutoResult
from .results.cautions import announce_auto, require_unique_ids


def _season(panel: Panel, season: object) -> tuple[Season, str]:
    """The periods to fit, and a remark for the user if the dates suggested any."""
    if season is not None:
        is_none = np.ndim(season) == 0 and season in (0, 1) and season is not True  # type: ignore[arg-type]
        return None if is_none else as_season(season), ""
    suggested = calendar_seasons(panel)
    supported = {period: span for period, span in suggested.items() if panel.length.max() >= 2 * int(period)}
    if not suggested:
        return None, ""
    if not supported:
        return None, f"no season is fitted, since that needs two whole cycles of {min(suggested):g} steps"
    described = ", and ".join(f"a season of {period:g} steps, {span}" for period, span in supported.items())
    return as_season(list(supported)), f"the dates suggest {described}; pass another, or season=0 for none"


def auto_record(panel: Panel, season: object, names: LongNames) -> AutoRecord:
    """The candidates and their weights for a panel that has been read."""
    require_unique_ids(panel)
    periods, remark = _season(panel, season)
    return fit_candidates(base_record(aligned(panel, periods), periods, names), remark)


@plain_numbers
def auto(
    y: object,
    season: float | Sequence[float] | None = None,
    exog: object = None,
    *,
    offset: object = None,
    exposure: object = None,
    freq: object = None,
    gaps: str = "missing",
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    progress: bool = True,
) -> Any:
    """Fit several models to one series or to each of a panel, and mix their forecast distributions.

    Args:
        y: one series, as for `fit`; or a panel, as for `fit_batch` but for a path or an iterator.
        season: the length of a cycle, a list of several, or 0 or 1 for none. By default a dated index suggests all
            of which it has two cycles, and a warning says which.
        exog: covariates, as for `fit` or `fit_batch`.
        offset: the same.
        exposure: the same.
        freq: as for `fit`.
        gaps: as for `fit`.
        id_col: as for `fit_batch`.
        time_col: as for `fit_batch`.
        target_col: as for `fit_batch`.
        progress: show a progress bar on a terminal.

    Returns:
        An `AutoResult`, or for a panel an `AutoBatchResult`.

    Raises:
        ValueError: if the options, the one series, or the panel as a whole are invalid.

    Examples:
        >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
        >>> gj.auto(y).forecast(3).tolist()
        [3, 3, 4]
    """
    y = to_pandas(y)
    names = LongNames(id_col, time_col, target_col)
    covariates = Covariates(exog, None, offset, exposure)
    if is_one_series(y):
        panel = as_series(y, covariates, Timing(freq, gaps))
        is_panel = False
    else:
        panel = as_panel(y, covariates, Timing(freq, gaps), names)
        # A table may be one series, with its times and covariates.
        is_panel = len(panel) > 1 or not isinstance(y, pd.DataFrame) or id_col in y.columns
    with shown_if(progress):
        record = auto_record(panel, season, names)
    if not is_panel:
        announce_auto(record)
    if record.remark:
        warn(record.remark)
    return AutoBatchResult(record) if is_panel else AutoResult(record)
