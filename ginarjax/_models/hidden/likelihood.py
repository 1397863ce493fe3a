"""The likelihood of series with hidden counts in NumPy: the runs of hidden counts plus the transitions between them."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..._core.numerics.arrays import take
from ..base.engine_types import Totals
from ..base.inspection import changes_with_time
from ..base.transitions import Transitions, cross
from .links import STATE
from .matrix_sweep import totals_by_matrices
from .runs import Runs, WindowedSeries, Windows, find_runs
from .tables import LARGEST_MATRIX, Matrix, Tables

if TYPE_CHECKING:
    from .engine import HiddenEngine

#: The most cells in the transition matrices of the series that are evaluated together.
_CELLS_OF_MATRICES = 2**18


def likelihood_on_windows(
    engine: "HiddenEngine", theta: Float[np.ndarray, "series k"], rows: Transitions, windows: Windows
) -> tuple[Totals, Windows]:
    """The log-likelihood to second order, starting from these windows; and the windows that proved necessary."""
    totals = Totals.zeros(theta, 2)
    fitted_windows = windows.copy()
    largest = windows[:, :, STATE, 1].max(axis=1)
    # Series of like counts share the size of their tables.
    size_classes = np.ceil(2 * np.log2(largest + 8))
    for size_class in np.unique(size_classes):
        alike = np.flatnonzero(size_classes == size_class)
        cells = len(alike) * min(int(largest[alike].max()), LARGEST_MATRIX) ** 2
        for series in np.array_split(alike, min(cells // _CELLS_OF_MATRICES + 1, len(alike))):
            parts, fitted_windows[series] = _group_totals(engine, theta[series], take(rows, series), windows[series])
            for whole, part in zip(totals, parts, strict=True):
                whole[series] = part
    return totals, fitted_windows


def _group_totals(
    engine: "HiddenEngine", theta: np.ndarray, rows: Transitions, windows: Windows
) -> tuple[Totals, Windows]:
    """`likelihood_on_windows` for series that share their tables."""
    scored = rows.weight > 0
    up_to_last_scored = np.arange(scored.shape[1])[::-1] >= scored[:, ::-1].argmax(axis=1)[:, None]
    runs, covered = find_runs(engine, rows, up_to_last_scored, all_times=False)
    seen = scored & ~covered
    first_scored = scored.argmax(axis=1)
    runs = take(runs, runs.first + runs.length > first_scored[runs.series])
    if not len(runs.series):
        return engine.seen_totals(theta, rows, seen), windows

    # What comes from the tables is evaluated at `windowed.theta`, just inside the bounds.
    windowed = WindowedSeries.of(engine, theta, rows, windows.copy(), covered, derivatives=True)
    tabled = Totals.zeros(theta, 2)
    if engine.hides_all and engine.model.order == 1 and not changes_with_time(engine.model):
        for i in range(len(theta)):
            if (of_series := totals_by_matrices(windowed, i)) is not None:
                for whole, part in zip(tabled, of_series, strict=True):
                    whole[i] = part
                runs = take(runs, runs.series != i)
    matrix = windowed.tables.matrix(int(windows[:, :, STATE, 1].max())) if seen.any() else None
    direct = engine.seen_totals(theta, rows, seen & (matrix is None))
    if matrix is not None:
        tabled = tabled.plus(_seen_totals_by_matrix(matrix, windowed.tables, rows, seen))
    _add_runs(tabled, windowed, runs)

    # The beginning of a run that is only conditioned on is taken off again.
    unscored = first_scored[runs.series] - runs.first
    has_beginning = (unscored > 0) | (runs.afresh & (runs.first > 0))
    beginnings = take(runs._replace(length=unscored, sign=-runs.sign), has_beginning)
    _add_runs(tabled, windowed._replace(windows=windows.copy()), beginnings)

    back_to_bounds = theta - windowed.theta
    tabled = tabled._replace(
        value=tabled.value + np.vecdot(tabled.gradient, back_to_bounds),
        gradient=tabled.gradient + np.matvec(tabled.hessian, back_to_bounds),
    )
    return direct.plus(tabled), windowed.windows


def _seen_totals_by_matrix(
    matrix: Matrix, tables: Tables, rows: Transitions, seen: Bool[np.ndarray, "series time"]
) -> Totals:
    """The totals of the transitions in which nothing is hidden, from how often each cell of the matrix occurs."""
    _, series, size, _ = matrix.packed.shape
    counts = rows.x.astype(int)
    cells = (np.arange(series)[:, None] * size + counts[:, :-1]) * size + counts[:, 1:]
    value, first, second = matrix.jets.map(lambda part: part.reshape(*part.shape[:-2], -1))
    frequencies = np.bincount(cells[seen[:, 1:]], minlength=value.size).reshape(series, -1)
    score = np.vecdot(first, frequencies).T
    jacobian = tables.first[:, matrix.places]
    outer = jacobian.mT @ cross(first, first, 1.0 * frequencies) @ jacobian
    curvature = np.einsum("sn,snkl->skl", score, tables.second[:, matrix.places])
    hessian = jacobian.mT @ np.moveaxis(np.vecdot(second, frequencies), -1, 0) @ jacobian + curvature - outer
    return Totals(np.vecdot(value, frequencies), np.vecmat(score, jacobian), hessian, outer)


def _add_runs(totals: Totals, windowed: WindowedSeries, runs: Runs) -> None:
    """Add each run's totals, times its sign, to those of its series. A run that is too large makes the value NaN."""
    for group, chain, sweep, done in windowed.settled(runs):
        series = group.series[done]
        sign = group.sign[done]
        if sweep is None:
            totals.value[series] = np.nan
            continue
        gradients = sweep.gradients[..., done]
        curvature = np.einsum("tnr,trnkl->rkl", sweep.scores[..., done], windowed.tables.second[chain.rows[:, done]])
        hessian = np.moveaxis(sweep.hessian[..., done], -1, 0) + curvature
        for whole, part in zip(totals[:3], (sweep.totals[-1, done], gradients[-1].T, hessian), strict=True):
            np.add.at(whole, series, (part.T * sign).T)
        # Unless the windows hold the states given only the past, a whole run is one term of the sandwich.
        scored = windowed.rows.weight[series, group.times()[1:, done]][:, None]
        scores = np.diff(gradients, axis=0) * scored if windowed.filtered else gradients[-1:]
        np.add.at(totals.outer_scores, series, np.einsum("tkr,tlr,r->rkl", scores, scores, sign > 0))
