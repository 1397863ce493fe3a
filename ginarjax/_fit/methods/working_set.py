"""Maximum likelihood at a large order, where most alphas end at 0.

A lag whose alpha is 0 changes no probability. So a fit needs only a working set of lags, and the scores of the others
tell whether it has found the optimum over all of them. Those with a positive score join the set for another round.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._core.numerics.arrays import take
from ..._core.optimize.constraints import open_bound_margin
from ..._models.base.transitions import Transitions
from .estimate import Estimate, Estimator, Mark, Outcome, Sample

#: The most lags that join the working set in one round.
_NEWCOMERS = 32


def by_working_sets(fit: Callable[[Estimator, Sample], Estimate], estimator: Estimator, sample: Sample) -> Estimate:
    """The estimates that `fit` would give, in NumPy, for a process whose engine `drops_lags`."""
    series = (take(sample, slice(i, i + 1)) for i in range(len(sample.start)))
    return Estimate.concatenate([_fit_one_series(fit, estimator, one) for one in series])


def _fit_one_series(fit: Callable[[Estimator, Sample], Estimate], estimator: Estimator, sample: Sample) -> Estimate:
    is_alpha = estimator.layout.dependence
    given = np.where(np.isnan(sample.fixed), sample.start, sample.fixed)[0, is_alpha]
    may_enter = np.isnan(sample.fixed[0, is_alpha])
    working = (given > 0) | _with_positive_slopes(take(sample.rows, 0), np.isnan(given))
    # One lag always stays, for the sake of any parameters that the lags share.
    working[np.argmax(working)] = True
    while True:
        kept = ~is_alpha
        kept[is_alpha] = working
        rows = sample.rows._replace(lagged=sample.rows.lagged[..., working])
        smaller = dataclasses.replace(
            estimator,
            layout=estimator.engine.with_lags(int(working.sum())),
            part_of=(estimator.layout, tuple(np.flatnonzero(kept).tolist())),
        )
        values = {name: getattr(sample, name)[:, kept] for name in ("default", "start", "fixed")}
        reduced = sample._replace(rows=rows, **values)
        optimum = fit(smaller, reduced)
        estimate = _widened(optimum, kept, sample.fixed)
        if estimate.outcome[0] > Outcome.UNIDENTIFIED:
            return estimate
        scores = estimator.engine.scores_at_zero(estimate.theta, sample.rows, working)
        scores -= _multiplier(smaller, reduced, optimum.theta)
        if estimator.penalty is not None:
            scores = scores - estimator.penalty_at(estimate.theta)[1][0, is_alpha]
        # A score that cannot be certified does not show that its lag is idle.
        candidates = np.flatnonzero(may_enter & ~working & ~(scores <= 0))
        if not len(candidates):
            return estimate
        working[candidates[np.argsort(-scores[candidates])[:_NEWCOMERS]]] = True
        sample = sample._replace(start=estimate.theta)


def _multiplier(estimator: Estimator, sample: Sample, theta: Float[np.ndarray, "1 k"]) -> float:
    """The Lagrange multiplier of the limit on the alphas' sum, which is 0 unless the optimum lies on that limit.

    There the positive alphas all have this score, and a lag enters only if its own is higher.
    """
    is_alpha = estimator.layout.dependence
    is_free = is_alpha & np.isnan(sample.fixed[0]) & (theta[0] > 0)
    if theta[0, is_alpha].sum() < 1 - 2 * open_bound_margin(theta.dtype) or not is_free.any():
        return 0.0
    scores = estimator.engine.likelihood(theta, sample.rows, 1, np.zeros(1, int), np.zeros(1, bool))[0].gradient
    if estimator.penalty is not None:
        scores = scores - estimator.penalty_at(theta)[1]
    return max(float(np.average(scores[0, is_free], weights=theta[0, is_free])), 0.0)


def _with_positive_slopes(rows: Transitions, candidates: Bool[np.ndarray, " lags"]) -> Bool[np.ndarray, " lags"]:
    """Roughly, the candidates that have a positive coefficient in non-negative least squares with a constant.

    Terms with a negative coefficient are dropped until none is left.
    """
    columns = np.column_stack([rows.lagged, np.ones(len(rows.x)), rows.x])
    columns *= np.sqrt(rows.weight)[:, None]
    products = columns.T @ columns
    # The ridge keeps apart lags that repeat each other.
    gram = products[:-1, :-1] + np.diag(1e-9 * (products.diagonal()[:-1] + 1))
    moments = products[:-1, -1]
    active = np.flatnonzero(np.append(candidates, True) & (moments > 0))
    while ((slopes := np.linalg.solve(gram[np.ix_(active, active)], moments[active])) <= 0).any():
        active = active[slopes > 0]
    return np.isin(np.arange(len(candidates)), active)


def _widened(estimate: Estimate, kept: Bool[np.ndarray, " k"], fixed: Float[np.ndarray, "1 k"]) -> Estimate:
    """The estimate of the whole model, whose other parameters are 0."""
    marks = np.where(np.isnan(fixed), Mark.BOUNDARY, Mark.FIXED)
    whole = estimate.embedded(np.flatnonzero(kept), np.zeros(fixed.shape), marks)
    on_boundary = (whole.outcome == Outcome.CONVERGED) & (whole.marks == Mark.BOUNDARY).any(axis=1)
    return whole._replace(outcome=np.where(on_boundary, Outcome.BOUNDARY, whole.outcome))
