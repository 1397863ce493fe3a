"""What every result for a panel offers: its series by name, and long tables of forecasts and scores."""

import abc
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._analysis.forecasting.batch_prediction import with_note
from ..._analysis.record import BatchRecord
from ..._core.checks import as_levels, check_whole, plain_numbers
from ..._core.compile.progress import progress_bar
from ..._core.limits import MOST_STEPS
from ..._data.covariates import Covariates
from ..._data.matching import LongNames
from ..._data.notices import quoted, warn
from ..._data.panel import Panel
from ..._models.laws.pmfs import Pmfs
from .base import Record, ResultBase
from .cautions import announce_failures, announce_misfits
from .series_result import SeriesResult

#: The class of the result for one series of the panel.
Member = TypeVar("Member", bound=SeriesResult)


def position_of(ids: pd.Index, series_id: Hashable) -> int:
    """The position of a series in its panel, or a KeyError that shows some names."""
    ids = ids.to_flat_index()
    if series_id not in ids:
        raise KeyError(f"there is no series {series_id!r}; the first are {list(ids[:5])}")
    return int(ids.get_loc(series_id))


class ForecastRequest(NamedTuple):
    """The arguments of a panel's `forecast`, checked."""

    steps: int
    #: The probability of the quantile in each column.
    columns: dict[str, float]
    covariates: Covariates
    total: bool
    true_counts: bool

    def quantiles(self, _: Int[np.ndarray, " series"], pmfs: Pmfs) -> dict[str, Float[np.ndarray, "series steps"]]:
        """The columns of any group of series, from their forecast distributions."""
        return pmfs.quantiles(self.columns)


def _future_times(panel: Panel, ahead: Int[np.ndarray, "series steps"]) -> pd.Index:
    """The time of each series' steps. They are missing for a series that could not be read, which has no times."""
    has_times = panel.length > 0
    if has_times.all():
        return panel.future(ahead)
    if not has_times.any():
        return pd.Index([None] * ahead.size, dtype="Int64")
    times = panel.select(np.flatnonzero(has_times)).future(ahead[has_times])
    is_known = has_times.repeat(ahead.shape[1])
    times = times.astype("Int64") if times.dtype.kind in "iu" else times
    return times[np.maximum(is_known.cumsum() - 1, 0)].where(is_known)


def long_table(
    batch: BatchRecord,
    ahead: Int[np.ndarray, "series steps"],
    quantiles: dict[str, Float[np.ndarray, "series steps"]],
    has_failures: bool,
    note: str,
) -> pd.DataFrame:
    """Forecasts in statsforecast's long layout. They are integers, unless a series failed and so has NaN."""
    keys = {
        batch.long_names.id_col: batch.panel.ids.to_flat_index().repeat(ahead.shape[1]),
        batch.long_names.time_col: _future_times(batch.panel, ahead),
    }
    values = {name: column.ravel().astype(float if has_failures else int) for name, column in quantiles.items()}
    return with_note(pd.DataFrame(keys | values), note)


@plain_numbers
class PanelForecaster(abc.ABC, Generic[Member]):
    """A fitted model for each series of a panel. The panel results and `PanelSelection` share this part."""

    @property
    @abc.abstractmethod
    def _ids(self) -> pd.Index: ...

    @abc.abstractmethod
    def _member(self, position: int) -> Member:
        """The result for one series, or a ValueError that says why it has none."""

    @abc.abstractmethod
    def _forecast(self, request: ForecastRequest) -> tuple[pd.DataFrame, dict[int, str]]:
        """The long table, and by position the reason why any series has no forecast."""

    def _misfits_to_announce(self) -> dict[int, str]:
        # The misfits that a forecast warns of, by position.
        return {}

    def forecast(
        self,
        steps: int,
        level: float | Iterable[float] | None = None,
        exog: object = None,
        *,
        total: bool = False,
        true_counts: bool = False,
        **covariates: Any,
    ) -> pd.DataFrame:
        """The median and intervals of each series' future counts.

        `select` forecasts a series by its best model, and `auto` by the default method of `AutoResult.get_forecast`.

        Args:
            steps: how many, up to 1,000.
            level: the percentages of the intervals, such as `[80, 95]`.
            exog: the future covariates: one table for all series, a list or dict of tables, or a long table with the
                id and time columns.
            total: forecast each series' running totals instead.
            true_counts: with `reporting`, forecast the true counts, and not those that will be seen. Only
                `BatchResult` takes it.
            **covariates: `thinning_exog`, `neighbour_exog`, `offset` and `exposure`, if the fit had them. After a joint
                fit the last three can be left out if they were constant in time.

        Returns:
            statsforecast's long layout: the id, the time, the median as `GINAR`, and `GINAR-lo-95`, `GINAR-hi-95` and
            so on. A series without a model has NaN, and a warning says why. Unless every forecast is exact, the
            table's `attrs` have a note on the method.

        Raises:
            ValueError: if an option is invalid, or a future covariate is missing.
        """
        check_whole("steps", steps, 1, MOST_STEPS)
        request = ForecastRequest(steps, quantile_columns(level), Covariates(exog, **covariates), total, true_counts)
        table, failures = self._forecast(request)
        announce_failures(self._ids, failures)
        announce_misfits(self._ids, self._misfits_to_announce())
        return table

    def __getitem__(self, series_id: Hashable) -> Member:
        """The result for one series.

        From a batch it is what `gj.fit` gives, and from `select` the best fit. A series of `auto` has learnt from the
        panel, but its `backtest` and any refit take it alone. A series of a joint fit refuses what would refit it.

        Args:
            series_id: its name.

        Returns:
            A `FitResult`, or from `auto` an `AutoResult`.

        Raises:
            KeyError: if there is no such series.
            ValueError: if it could not be fitted.
        """
        position = position_of(self._ids, series_id)
        try:
            return self._member(position)
        except ValueError as error:
            raise ValueError(f"series {series_id!r}: {error}") from None


class PanelResult(ResultBase[Record], PanelForecaster[Member]):
    """The part that `BatchResult`, `JointResult` and `AutoBatchResult` share."""

    @property
    def _ids(self) -> pd.Index:
        return self._record.panel.ids

    @property
    @abc.abstractmethod
    def _long_names(self) -> LongNames: ...

    def _scores(self, wis: bool) -> pd.DataFrame:
        tables = {}
        failures = {}
        with progress_bar(len(self), "series") as bar:
            for position in range(len(self)):
                try:
                    tables[position] = self._member(position).scores(wis=wis)
                except ValueError as error:
                    failures[position] = str(error)
                bar.update()
        if failures:
            first = min(failures)
            example = f"the first is {quoted(self._ids[first])}: {failures[first]}"
            if not tables:
                raise ValueError(f"no series has scores; {example}")
            warn(f"{len(failures):,} of {len(self):,} series have no scores and are left out; {example}")
        scores = pd.concat(tables.values())
        positions = np.repeat(list(tables), [len(table) for table in tables.values()])
        keys = {self._long_names.id_col: self._ids.to_flat_index()[positions], self._long_names.time_col: scores.index}
        return pd.concat([pd.DataFrame(keys), scores.reset_index(drop=True)], axis=1)

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._ids)

    def __contains__(self, series_id: Hashable) -> bool:
        return series_id in self._ids


def quantile_columns(level: float | Iterable[float] | None) -> dict[str, float]:
    """Statsforecast's column names, with the quantile that each holds."""
    percentages = as_levels(level)
    lower = {f"GINAR-lo-{percent:g}": 0.5 - percent / 200 for percent in percentages[::-1]}
    upper = {f"GINAR-hi-{percent:g}": 0.5 + percent / 200 for percent in percentages}
    return {"GINAR": 0.5} | lower | upper
