"""Choosing an order and a family by an information criterion."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._analysis.forecasting.batch_prediction import with_note
from .._analysis.record import BatchRecord, FitRecord, rank_candidates
from .._analysis.status import status_of
from .._core.checks import as_lags, check_choice, plain_numbers
from .._core.compile.progress import progress_bar
from .._core.limits import MOST_CANDIDATES, check_product
from .._data.covariates import Covariates
from .._data.layouts import as_panel, as_series, is_one_series
from .._data.matching import LongNames
from .._data.notices import warn
from .._data.panel import Panel
from .._data.times.timing import Timing
from .._data.values import signed_counts, to_pandas
from .._family import name_of
from .._fit.batching import fit_panel
from .._fit.options import NO_BOUNDS, FitOptions, as_default
from .._fit.specification import Specification
from .._models import engine_of
from .._models.base.inspection import families_of, name_of_process
from .results.base import record_of, without_argument
from .results.batch_result import batch_forecast, member_result
from .results.cautions import announce_thin_data
from .results.fit_result import FitResult
from .results.panel_result import ForecastRequest, PanelForecaster
from .results.summary import as_html, order_label

#: The pairs of thinning and innovation that the paper compares.
PAPER_FAMILIES = (("binomial", "poisson"), ("binomial", "negative_binomial"), ("negative_binomial", "poisson"))
_CRITERIA = ("aic", "aicc", "bic")
_LJUNG_BOX_LAGS = 20
#: The options of a fit that `select` sets, each with the argument that it takes it from.
_SET_BY_SELECT = {"order": "orders", "thinning": "families", "innovation": "families"}
_SET_BY_SELECT |= {name: name for name in ("method", "season", "harmonics", "cov_type", "hold_back")}


def _labels(batch: BatchRecord, with_process: bool) -> dict[str, object]:
    """The columns that say which model a candidate is."""
    model = batch.spec.model
    order = order_label(model.lags)
    labels: dict[str, object] = {part: name_of(family) for part, family in families_of(model).items()}
    if with_process:
        process = ", ".join([name_of_process(model), *engine_of(model).title_details()])
        labels = {"process": process, "thinning": "", "innovation": ""} | labels
    return labels | {"order": int(order) if order.isdigit() else order}


def _statistics(batch: BatchRecord) -> pd.DataFrame:
    """A candidate's likelihood, criteria and status, with a row for each series."""
    criteria = {name: batch.criterion(name) for name in _CRITERIA}
    status = status_of(batch.fits.estimate.outcome)
    return pd.DataFrame({"llf": batch.llf} | criteria | {"nobs": batch.fits.nobs, "status": status})


def _checks(result: FitResult) -> dict[str, float]:
    """The checks of a fit's one-step forecasts; NaN for any that cannot be made."""
    checks = dict.fromkeys(("rmse", "coverage", "ljung_box_p"), np.nan)
    if result.converged:
        checks |= {"rmse": float(np.sqrt((result.resid**2).mean())), "coverage": result.coverage()}
        lags = min(max(_LJUNG_BOX_LAGS, 2 * len(result.model.lags)), result.nobs - 1)
        if lags > len(result.model.lags) and result.resid_pearson.std() > 0:
            checks["ljung_box_p"] = result.ljung_box(lags).pvalue
    return checks


class _Ranking:
    """Candidate models that were fitted to the same series, with their order of merit for each."""

    def __init__(self, candidates: list[BatchRecord], criterion: str) -> None:
        self.criterion = criterion
        self._candidates = candidates
        #: For each series, the positions of the candidates from best to worst.
        self._ranks = rank_candidates(candidates, criterion)

    @cached_property
    def _labels(self) -> list[dict[str, object]]:
        """Each candidate's labels. They name the process unless all candidates have the default one."""
        with_process = any(name_of_process(batch.spec.model) != FitOptions().process for batch in self._candidates)
        return [_labels(batch, with_process) for batch in self._candidates]


class Selection(_Ranking):
    """The candidates for one series, from best to worst. `gj.select` makes one."""

    @cached_property
    def results(self) -> list[FitResult]:
        """The fits, in the order of `table`."""
        ranked = [self._candidates[j] for j in self._ranks[0]]
        return [FitResult(FitRecord(batch.spec, batch.panel, batch.fits)) for batch in ranked]

    @property
    def best(self) -> FitResult:
        """The fit that ranks first."""
        return self.results[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The criteria, with the one-step RMSE and 95% coverage, and the Ljung-Box p-value at 20 lags."""
        rows = []
        with progress_bar(len(self._candidates), "models") as bar:
            for j, result in zip(self._ranks[0], self.results, strict=True):
                rows.append(self._labels[j] | _statistics(self._candidates[j]).iloc[0].to_dict() | _checks(result))
                bar.update()
        table = pd.DataFrame(rows)
        return table[[*table.columns.drop(["nobs", "status"]), "nobs", "status"]]

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return as_html(f"The candidates, by {self.criterion}", self.table)


@without_argument("true_counts", "forecast")
class PanelSelection(_Ranking, PanelForecaster[FitResult]):
    """The best candidate for each series of a panel. `gj.select` makes one."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each series and candidate, with each series' best first."""
        ids = {self._candidates[0].long_names.id_col: self._ids.to_flat_index()}
        parts = [
            pd.DataFrame(ids | labels).join(_statistics(batch))
            for batch, labels in zip(self._candidates, self._labels, strict=True)
        ]
        order = self._ranks * len(self._ids) + np.arange(len(self._ids))[:, None]
        return pd.concat(parts).iloc[order.ravel()].reset_index(drop=True)

    @property
    def best(self) -> pd.DataFrame:
        """The row of each series' best candidate, with what that model misses in its data."""
        best = self.table.iloc[:: len(self._candidates)].set_index(self._candidates[0].long_names.id_col)
        return best.assign(misfit=[self._misfits.get(i, "") for i in range(len(best))])

    @property
    def _ids(self) -> pd.Index:
        return self._candidates[0].panel.ids

    def _winners(self) -> Iterator[tuple[BatchRecord, Int[np.ndarray, " members"]]]:
        """Each candidate that is the best for some series, with the positions of those."""
        for j in np.unique(self._ranks[:, 0]):
            yield self._candidates[j], np.flatnonzero(self._ranks[:, 0] == j)

    @cached_property
    def _misfits(self) -> dict[int, str]:
        """What each series' best model misses, by position."""
        return {
            int(members[i]): text
            for batch, members in self._winners()
            for i, text in batch.select(members).misfits.items()
        }

    def _misfits_to_announce(self) -> dict[int, str]:
        return self._misfits

    def _member(self, position: int) -> FitResult:
        return member_result(self._candidates[self._ranks[position, 0]], position)

    def _forecast(self, request: ForecastRequest) -> tuple[pd.DataFrame, dict[int, str]]:
        parts = []
        failures: dict[int, str] = {}
        for batch, members in self._winners():
            table, reasons = batch_forecast(batch, request, members)
            rows = members[:, None] * request.steps + np.arange(request.steps)
            parts.append(table.set_axis(rows.ravel()))
            failures |= {int(members[i]): reason for i, reason in reasons.items()}
        note = max(part.attrs.get("note", "") for part in parts)
        return with_note(pd.concat(parts).sort_index().reset_index(drop=True), note), failures

    def __repr__(self) -> str:
        return repr(self.best)

    def _repr_html_(self) -> str:
        return as_html(f"Each series' best candidate, by {self.criterion}", self.best)


def candidates_of(
    orders: Iterable[int | Iterable[int]],
    families: Iterable[tuple[object, object]],
    criterion: str,
    processes: Iterable[object],
    season: float | Sequence[float] | None,
    harmonics: int | Sequence[int],
) -> list[FitOptions]:
    """The options of each model to try, from the arguments of `select`, which are checked here."""
    check_choice("criterion", criterion, _CRITERIA)
    if not isinstance(orders, Iterable):
        raise ValueError(f"orders is a list of orders, such as range(1, 5), not {orders!r}")
    orders = list(itertools.islice(orders, MOST_CANDIDATES + 1))
    families = list(families)
    check_product("orders and families", len(orders) * len(families), MOST_CANDIDATES, "try fewer")
    lag_sets = [as_lags(order, "orders") for order in orders]
    if not lag_sets or not families:
        raise ValueError("there is nothing to select from: orders and families each need an entry")
    for pair in families:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                f"families holds pairs (thinning, innovation), such as ('binomial', 'poisson'), not {pair!r}"
            )
    processes = [processes] if isinstance(processes, str | Mapping | type) else list(processes)
    if not processes:
        raise ValueError("there is nothing to select from: processes needs an entry")
    entries = [_options_of(process)._replace(season=season, harmonics=harmonics) for process in processes]
    return _combinations(entries, lag_sets, families)


def _options_of(process: Any) -> FitOptions:
    """An entry of `processes`, which may be a dict that also holds the process's keywords."""
    if not isinstance(process, Mapping):
        return FitOptions(process=process)
    if shared := [name for name in process if name in _SET_BY_SELECT]:
        raise ValueError(
            f"{shared[0]} cannot be in an entry of processes; pass {_SET_BY_SELECT[shared[0]]}=... to select itself"
        )
    return FitOptions.of(**process)


def _combinations(
    processes: list[FitOptions], lag_sets: list[tuple[int, ...]], families: list[tuple[Any, Any]]
) -> list[FitOptions]:
    """Each process with each order and pair of families that it can take.

    It raises if a process suits none of them, or if a pair that the user chose suits no process.
    """
    has_default_families = families == list(PAPER_FAMILIES)
    candidates = []
    # The first error of each process and each pair, or None once it is part of a candidate.
    refusals: dict[tuple[str, int], ValueError | None] = {}
    for (i, process), lags, (j, pair) in itertools.product(enumerate(processes), lag_sets, enumerate(families)):
        thinning, innovation = pair
        if process.is_signed and has_default_families:
            if innovation != "poisson":
                continue
            innovation = "skellam"
        # A process that has no such parts is tried once, with the pair that holds the defaults.
        options = process._replace(
            order=lags,
            thinning=as_default("thinning", thinning),
            innovation=as_default("innovation", innovation),
        )
        try:
            options.check()
            candidates.append(options)
            refusals |= {("process", i): None, ("family", j): None}
        except ValueError as error:
            refusals = {("process", i): error, ("family", j): error} | refusals
    for (part, _), refusal in refusals.items():
        if refusal is not None and (part == "process" or not has_default_families):
            raise refusal
    return candidates


def _fit_each(specs: list[Specification], panel: Panel, names: LongNames) -> list[BatchRecord]:
    """Fit every candidate to the panel, unless their likelihoods could not be compared."""
    if panel.columns.has_bounds:
        raise ValueError(NO_BOUNDS)
    if np.isnan(panel.counts).any() and any(spec.engine.hidden is not None for spec in specs):
        raise ValueError(
            "a process that sums over the missing counts has more terms than one that skips them, so select cannot "
            "rank it; compare the aic of fits with missing='integrate' and one hold_back"
        )
    candidates = []
    with progress_bar(len(specs), "models") as bar:
        for spec in specs:
            candidates.append(BatchRecord(spec, panel, fit_panel(spec, panel, progress=True), names))
            bar.update()
    announce_thin_data(candidates[0])
    return candidates


@plain_numbers
def select(
    y: object,
    orders: Iterable[int | Iterable[int]] = range(1, 5),
    families: Iterable[tuple[object, object]] = PAPER_FAMILIES,
    *,
    criterion: str = "aic",
    common_sample: bool = True,
    exog: object = None,
    season: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] = 1,
    hold_back: int | None = None,
    method: str = "cml",
    cov_type: str = "sandwich",
    thinning_exog: object = None,
    offset: object = None,
    exposure: object = None,
    freq: object = None,
    gaps: str = "missing",
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    processes: Iterable[object] = ("ginar",),
) -> Selection | PanelSelection:
    """Fit every order with every family, to one series or to each series of a panel, and rank them.

    Args:
        y: a series as for `fit`, or a panel as for `fit_batch`.
        orders: the orders, or lists of lags, to try.
        families: pairs (thinning, innovation); by default the paper's three, or for `signed` their thinnings with
            Skellam innovations.
        criterion: `aic`, `aicc` or `bic`.
        common_sample: score all candidates on the same transitions. If false each has its own, as in the
            paper, which favours long orders.
        exog: as for `fit`.
        season: as for `fit`.
        harmonics: as for `fit`.
        hold_back: as for `fit`.
        method: as for `fit`.
        cov_type: as for `fit`.
        thinning_exog: as for `fit`.
        offset: as for `fit`.
        exposure: as for `fit`.
        freq: as for `fit`.
        gaps: as for `fit`.
        id_col: as for `fit_batch`.
        time_col: as for `fit_batch`.
        target_col: as for `fit_batch`.
        processes: those to compare, each as `fit` takes it, or as a dict of `process` and its keywords. Each is tried
            with the orders and families that it can take.

    Returns:
        For a series, its `table` of candidates, the `best` fit and all the `results`. For a panel, the `table`, each
        series' row of it as `best`, its fit by `[id]`, and `forecast`.

    Raises:
        ValueError: if the data or the options are invalid, or one series is too short for every candidate.

    Examples:
        >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
        >>> gj.select(y, orders=[0, 1, 2]).best
        <FitResult GINAR(1): binomial thinning, poisson innovation; cml, converged>
    """
    models = candidates_of(orders, families, criterion, processes, season, harmonics)
    y = to_pandas(y)
    names = LongNames(id_col, time_col, target_col)
    covariates = Covariates(exog, thinning_exog, offset, exposure)
    timing = Timing(freq, gaps)
    is_panel = not is_one_series(y)
    with signed_counts(all(options.is_signed for options in models)):
        panel = as_panel(y, covariates, timing, names) if is_panel else as_series(y, covariates, timing)
    all_lags = tuple(sorted({lag for options in models for lag in as_lags(options.order or ())}))
    if common_sample and hold_back is None:
        hold_back = max(all_lags, default=0)
    specs = []
    for options in models:
        options = options._replace(method=method, cov_type=cov_type, hold_back=hold_back)
        spec = options.specify(panel, batch=is_panel)
        specs.append(dataclasses.replace(spec, also_present=all_lags if common_sample else ()))
    candidates = _fit_each(specs, panel, names)
    if is_panel:
        return PanelSelection(candidates, criterion)
    selection = Selection(candidates, criterion)
    if record_of(selection.best).refused:
        raise ValueError(selection.best.message)
    if not selection.best.converged:
        warn(f"no candidate converged; the best is {selection.best.status}: {selection.best.message}")
    return selection
