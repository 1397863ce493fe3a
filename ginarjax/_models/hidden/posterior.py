"""The distributions of one series' hidden variables, given the data so far and given all the data."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.numerics.arrays import take
from ..base.forecast_table import MOST_CELLS
from ..base.transitions import Transitions
from .links import STATE
from .runs import TOO_MANY, Runs, WindowedSeries, find_runs
from .tables import Tables

if TYPE_CHECKING:
    from .engine import HiddenEngine

#: A past that is no more likely than this is left out of forecasts.
_NEGLIGIBLE_PAST = 1e-15


class Variable(NamedTuple):
    """The pmfs of one hidden variable from its `lowest` value on, given the counts up to its time and given all."""

    lowest: int
    filtered: Float[np.ndarray, " width"]
    smoothed: Float[np.ndarray, " width"]


class Posterior(NamedTuple):
    """The results of the forward and backward recursions for one series."""

    #: By time and slot.
    variables: dict[tuple[int, int], Variable]
    #: The log-probability of what was seen at each time, given the earlier ones.
    terms: Float[np.ndarray, " time"]
    #: The pasts that may follow the last time.
    pasts: Float[np.ndarray, "pasts order"]
    #: The probability of each of those pasts.
    weights: Float[np.ndarray, " pasts"]
    tables: Tables

    def filtered_pmf(self, time: int, slot: int) -> Float[np.ndarray, " counts"]:
        """The pmf of a hidden variable from 0 on, given the counts up to its time. One that is absent is surely 0."""
        variable = self.variables.get((time, slot))
        return np.ones(1) if variable is None else np.pad(variable.filtered, (variable.lowest, 0))

    def innovation_pmf(self, position: int, time: int) -> Float[np.ndarray, " counts"]:
        """The pmf from 0 on of the innovation at a time, which has this position among the step's families."""
        table = self.tables.families[position]
        row = self.tables.rows[0, [time]]
        support = 64
        while (pmf := np.exp(table.at(row, None, np.zeros(1, int), support).value[0, :, 0])).sum() < 1 - 1e-11:
            support *= 2
            if support > MOST_CELLS:
                raise ValueError(f"the innovation ranges over more than {MOST_CELLS:,} counts")
        return np.trim_zeros(pmf * (pmf > 1e-300), "b")

    def smoothed_pmfs(
        self, slot: int, delay: int, counts: Float[np.ndarray, " time"], seen: Bool[np.ndarray, " time"]
    ) -> Float[np.ndarray, "time counts"]:
        """Given all the data, the pmf of a slot's variable at `delay` steps before each time.

        A time that has no such variable has all its mass on its count if that was `seen`, and is otherwise NaN.
        """
        by_time = {key[0] + delay: variable for key, variable in self.variables.items() if key[1] == slot}
        ends = (variable.lowest + len(variable.smoothed) for variable in by_time.values())
        width = int(max(counts.max() + 1, *ends))
        if width * len(seen) > (limit := 4 * MOST_CELLS):
            raise ValueError(f"{len(seen):,} distributions of {width:,} counts are above the limit, {limit:,} cells")
        pmfs = np.where(seen[:, None], counts[:, None] == np.arange(width), np.nan)
        for time in by_time.keys() & range(len(seen)):
            lowest, _, smoothed = by_time[time]
            pmfs[time] = 0
            pmfs[time, lowest : lowest + len(smoothed)] = smoothed
        return pmfs


def posterior_of(
    engine: "HiddenEngine", theta: Float[np.ndarray, "1 k"], rows: Transitions, only_last: bool
) -> Posterior:
    """The posterior of one series, whose rows have a first axis of 1. With `only_last` it covers the last run alone."""
    order = engine.model.order
    length = rows.x.shape[1]
    runs, covered = find_runs(engine, rows, np.ones(rows.x.shape, bool), all_times=True)
    if not len(runs.series) and order == 1:
        # Without a transition there is still a first state, which a run of no steps gives.
        zero = np.zeros(1, int)
        runs = Runs(series=zero, first=zero + engine.first_transition, length=zero, afresh=zero == 0, sign=zero + 1)
    if only_last:
        runs = take(runs, slice(-1, None))
    windowed = WindowedSeries.of(engine, theta, rows, engine.first_windows(theta, rows), covered, derivatives=False)
    posterior = Posterior({}, np.full(length, np.nan), np.zeros((0, 0)), np.zeros(0), windowed.tables)
    for group, chain, sweep, done in windowed.settled(runs):
        if sweep is None:
            raise ValueError(TOO_MANY)
        if not np.isfinite(sweep.totals[-1, done]).all():
            raise ValueError("what was seen is impossible under this model")
        for run in np.flatnonzero(done).tolist():
            times = group.times()[:, run].tolist()
            posterior.terms[times[1:]] = np.diff(sweep.totals[:, run])
            for (step, slot), smoothed in sweep.smoothed.items():
                if step or group.afresh[run]:
                    lowest = int(chain.windows[step, slot, 0, run])
                    filtered = sweep.filtered[step, slot][:, run]
                    posterior.variables[times[step], slot] = Variable(lowest, filtered, smoothed[:, run])
            if times[-1] == length - 1:
                before_run = rows.x[0, max(times[0] - order + 1, 0) : max(times[0], 0), None]
                values = [*before_run, *(chain.values(step, STATE)[:, run] for step in range(len(times)))]
                pasts, weights = _likely_pasts(values, sweep.last[:, run], order)
                posterior = posterior._replace(pasts=pasts, weights=weights)
    return posterior


def _likely_pasts(
    values: list[np.ndarray], pmf: Float[np.ndarray, " states"], order: int
) -> tuple[Float[np.ndarray, "pasts order"], Float[np.ndarray, " pasts"]]:
    """The likely pasts and their probabilities. `pmf` is over all combinations of the last `order` times' `values`."""
    if not order:
        return np.zeros((1, 0)), np.ones(1)
    pasts = np.reshape(np.meshgrid(*values[-order:], indexing="ij"), (order, -1)).T[:, ::-1]
    likely = pmf > _NEGLIGIBLE_PAST
    return 1.0 * pasts[likely], pmf[likely]
