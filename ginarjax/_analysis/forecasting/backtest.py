"""Rolling-origin backtests: refit on the counts up to each origin, and score the forecast of those after it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._core.checks import check_probability, check_whole
from ..._core.compile.progress import progress_bar
from ..._core.limits import MOST_STEPS, check_product
from ..._data.panel import Panel
from ..._fit.batching import fit_panel
from ..._fit.coupling import require_same_times
from ..._models.laws.pmfs import Pmfs
from ..joint_record import JointRecord
from ..record import BatchRecord, FitRecord
from ..status import status_of
from . import joint_forecast
from .batch_prediction import Summaries, Summarised, summarise_batch, with_note
from .joint_forecast import JointFuture

#: The most counts that the refits of one series' backtest take in all.
_MOST_REFITTED = 10**9


class Backtest(NamedTuple):
    """The arguments of a backtest."""

    steps: int
    origins: int | None
    every: int
    alpha: float
    wis: bool

    def lengths(self, length: int) -> Int[np.ndarray, " origins"]:
        """How many counts are known at each origin, for a series of this length. It checks the arguments."""
        check_whole("steps", self.steps, 1, MOST_STEPS)
        check_whole("every", self.every, 1)
        check_probability("alpha", self.alpha)
        origins = max(length // 4 // self.every, 1) if self.origins is None else self.origins
        check_whole("origins", origins, 1, max((length - self.steps - 1) // self.every + 1, 0))
        check_product(
            f"{origins:,} origins of {length:,} counts", origins * length, _MOST_REFITTED, "pass fewer origins"
        )
        return length - self.steps - self.every * np.arange(origins)[::-1]

    def summaries(self, actual: Float[np.ndarray, "forecasts steps"]) -> Summaries:
        """The function that gives forecasts' columns of the table, scored against the actual counts."""
        quantiles = {"median": 0.5, "lower": self.alpha / 2, "upper": 1 - self.alpha / 2}

        def summarise(members: np.ndarray, pmfs: Pmfs) -> dict[str, np.ndarray]:
            columns = {"y": actual[members], "mean": pmfs.mean} | pmfs.quantiles(quantiles)
            columns["absolute_error"] = np.abs(actual[members] - columns["median"])
            return columns | pmfs.scores(actual[members], self.wis)

        return summarise


#: It fits a panel of one series' beginnings and forecasts them with these future covariates. It returns the summaries
#: and each fit's outcome.
Refit = Callable[[Panel, np.ndarray, Summaries], tuple[Summarised, np.ndarray]]


def _table(
    times: pd.Index,
    lengths: Int[np.ndarray, " forecasts"],
    summaries: dict[str, np.ndarray],
    outcomes: Int[np.ndarray, " forecasts"],
    reasons: dict[int, str],
) -> pd.DataFrame:
    """A row for each step of each forecast, which starts after so many of the `times` as its length."""
    steps = summaries["y"].shape[1]
    return pd.DataFrame(
        {
            "origin": times[lengths - 1].repeat(steps),
            "time": times[(lengths[:, None] + np.arange(steps)).ravel()],
            "step": np.tile(np.arange(1, steps + 1), len(lengths)),
            **{name: values.ravel() for name, values in summaries.items()},
            "status": np.repeat(status_of(outcomes), steps),
            "message": np.repeat([reasons.get(i, "") for i in range(len(lengths))], steps),
        }
    )


def backtest_series(panel: Panel, test: Backtest, refit: Refit) -> pd.DataFrame:
    """The backtest of one series, whose beginnings up to all origins are refitted as one panel."""
    (counts,), (exog,) = panel.padded()
    lengths = test.lengths(len(counts))
    targets = lengths[:, None] + np.arange(test.steps)
    if panel.columns.has_bounds:
        # A bound is no count to score.
        counts = np.where(exog[:, -1] != 0, np.nan, counts)
    actual = counts[targets].astype(np.float64)
    beginnings = panel.select(np.zeros_like(lengths)).shortened(lengths)
    (summaries, reasons, note), outcomes = refit(beginnings, exog[targets], test.summaries(actual))
    return with_note(_table(panel.times(0), lengths, summaries | {"y": actual}, outcomes, reasons), note)


def backtest(fit: FitRecord, test: Backtest) -> pd.DataFrame:
    """The backtest of a single fit."""
    if fit.spec.joint:
        fit.require_own_data("a backtest")

    def refit(panel: Panel, exog: np.ndarray, summaries: Summaries) -> tuple[Summarised, np.ndarray]:
        batch = BatchRecord(fit.spec, panel, fit_panel(fit.spec, panel, progress=True))
        ahead = np.tile(np.arange(test.steps), (len(panel), 1))
        return summarise_batch(batch, ahead, exog, summaries), batch.fits.estimate.outcome

    return backtest_series(fit.panel, test, refit)


def joint_backtest(joint: JointRecord, test: Backtest) -> pd.DataFrame:
    """The backtest of a joint fit, which is refitted at one origin after another."""
    panel = joint.panel
    require_same_times(panel, "the series of a backtest", any_start=True)
    # The origins lie among the times that all series have.
    common = panel.ending(panel.length.min())
    counts, exog = common.padded()
    origins = test.lengths(counts.shape[1])
    tables = []
    note = ""
    with progress_bar(len(origins), "origins") as bar:
        for length in origins:
            targets = slice(length, length + test.steps)
            lengths = np.full(len(panel), length)
            refit = joint.refitted(panel.shortened(lengths + panel.length - common.length))
            future = JointFuture(refit, exog[:, targets], None, 0)
            actual = counts[:, targets].astype(np.float64)
            summaries, new_note = joint_forecast.summarise_joint(future, test.summaries(actual), False)
            table = _table(common.times(0), lengths, summaries, refit.fits.estimate.outcome, {})
            table.insert(0, joint.long_names.id_col, panel.ids.to_flat_index().repeat(test.steps))
            tables.append(table)
            note = new_note or note
            bar.update()
    return with_note(pd.concat(tables, ignore_index=True), note)
