"""Wald and likelihood-ratio tests, and the profile and the test of a threshold.

When the null puts parameters on a bound, the statistic is a mixture of chi-squares: each of those parameters
adds a degree of freedom only in the samples where its estimate leaves the bound.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._fit.batching import fit_panel, free_covariance, whole_number_profile
from .._fit.methods.catalogue import METHODS
from .._fit.methods.estimate import Outcome
from .._fit.specification import Specification
from .._models import engine_of
from .._models.base.covariates import seasonal_names, waves_of
from .._models.base.layout import Layout
from .._models.base.process import Process
from . import bootstrap
from .forecasting.sampling import Seed
from .intervals import parameter_limits, require_likelihood
from .record import FitRecord
from .status import status_of

#: The normal draws that estimate the weights of the mixture, for three or more parameters on their bounds.
_PROJECTIONS = 20_000


class TestResult(NamedTuple):
    """The outcome of a test.

    Attributes:
        statistic: the test's statistic.
        pvalue: the chance of one as large, if the hypothesis holds.
        df: the number of restrictions, or for Ljung-Box the degrees of freedom. A bootstrap does not use it.
        on_boundary: how many of the restrictions lie on a bound.
    """

    statistic: float
    pvalue: float
    df: int
    on_boundary: int = 0


def chi_bar_weights(covariance: Float[np.ndarray, "q q"]) -> Float[np.ndarray, " q+1"]:
    """The chance that 0, 1, ... of q normal estimates stay positive when held to be non-negative."""
    from scipy.optimize import nnls

    count = len(covariance)
    if count < 2:
        return np.full(count + 1, 0.5**count)
    if count == 2:
        both = 0.25 + np.arcsin(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])) / (2 * np.pi)
        return np.array([0.5 - both, 0.5, both])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    draws = np.random.default_rng(0).standard_normal((_PROJECTIONS, count))
    return np.bincount([np.sum(nnls(whitening, draw)[0] > 0) for draw in draws], minlength=count + 1) / _PROJECTIONS


def _null_values(fit: FitRecord, hypothesis: Mapping[str, float]) -> Float[np.ndarray, " k"]:
    """The value of each parameter under the hypothesis, or NaN if it is not tested."""
    if not isinstance(hypothesis, Mapping | pd.Series) or not len(hypothesis):
        raise ValueError(f"the hypothesis gives values by name, such as {{'alpha.L1': 0}}, not {hypothesis!r}")
    null = fit.spec.values(hypothesis)
    if len(fixed := np.flatnonzero(~np.isnan(null + fit.spec.fixed))):
        raise ValueError(f"{fit.spec.names[fixed[0]]} was fixed in the fit, so it cannot be tested")
    if len(whole := np.flatnonzero(~np.isnan(null) & fit.spec.layout.whole)):
        raise ValueError(
            f"{fit.spec.names[whole[0]]} is a whole number, for which this test does not hold; see threshold_test"
        )
    return null


def _asymptotic_test(fit: FitRecord, statistic: float, null: Float[np.ndarray, " k"]) -> TestResult:
    """The statistic with its p-value under the mixture of chi-squares that this null implies."""
    from scipy.special import chdtrc

    spec = fit.spec
    restrictions = int(np.sum(~np.isnan(null)))
    lower, upper = parameter_limits(spec.layout).T
    # 1 for a null on its lower bound, -1 for one on its upper bound, and 0 where no bound constrains the method.
    inward = (null == lower) * 1.0 - (null == upper)
    if not METHODS[spec.method].constrained:
        inward[:] = 0
    elif METHODS[spec.method].needs_series:
        inward[~spec.layout.dependence] = 0
    on_bound = np.flatnonzero(inward)
    covariance = np.eye(len(on_bound))
    if len(on_bound) > 1:
        unconstrained = free_covariance(spec, fit.panel, fit.estimate.theta)
        covariance = (inward[:, None] * unconstrained * inward)[np.ix_(on_bound, on_bound)]
    df = restrictions - len(on_bound) + np.arange(len(on_bound) + 1)
    tails = np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), statistic < 1e-8)
    return TestResult(statistic, min(float(chi_bar_weights(covariance) @ tails), 1.0), restrictions, len(on_bound))


def wald_test(fit: FitRecord, hypothesis: Mapping[str, float]) -> TestResult:
    null = _null_values(fit, hypothesis)
    if not fit.converged and fit.estimate.outcome != Outcome.OUTSIDE:
        raise ValueError(f"a Wald test needs a converged fit: {fit.message}")
    difference = fit.estimate.theta - null
    # An estimate that sits on the null's own bound adds nothing.
    moved = np.flatnonzero(np.abs(difference) > 0)
    covariance = fit.estimate.covariance[np.ix_(moved, moved)]
    if len(lacking := moved[np.isnan(np.diag(covariance))]):
        raise ValueError(f"{fit.spec.names[lacking[0]]} is on its boundary and has no standard error; use lr_test")
    return _asymptotic_test(fit, float(difference[moved] @ np.linalg.solve(covariance, difference[moved])), null)


def _names_in_larger(larger: Process, restricted: Specification) -> list[str]:
    """A restricted model's names as the larger has them. Its sin1 is sin1_24 if the larger has a further season."""

    def by_shape(model: Process) -> dict[tuple[str, str], str]:
        shapes = (wave.shape for wave in waves_of(model.season, model.harmonics))
        return dict(zip(shapes, seasonal_names(model.season, model.harmonics), strict=True))

    in_larger = by_shape(larger)
    names = list(restricted.names)
    for shape, term in by_shape(restricted.model).items():
        for i, name in enumerate(restricted.names):
            if f".{name}".endswith(f".{term}"):
                names[i] = name.removesuffix(term) + in_larger.get(shape, term)
    return names


def _as_hypothesis(fit: FitRecord, restricted: FitRecord) -> dict[str, float]:
    """The values that turn the larger model into the restricted one: 0 for each parameter that it lacks."""
    if restricted.nobs != fit.nobs or not restricted.y.equals(fit.y):
        raise ValueError(
            f"the fits use different samples ({restricted.nobs} and {fit.nobs} transitions); give both one y "
            "and hold_back"
        )
    if fit.spec.layout.whole.any() and not restricted.spec.layout.whole.any():
        raise ValueError("with an estimated threshold the likelihood ratio is no chi-square; use threshold_test")
    restrictions = dict(zip(_names_in_larger(fit.spec.model, restricted.spec), restricted.spec.fixed, strict=True))
    if "mean" in restrictions:
        restrictions["const"] = np.log(restrictions["mean"])
    free = [name for name, fixed in zip(fit.spec.names, fit.spec.fixed, strict=True) if np.isnan(fixed)]
    values = {name: float(restrictions.get(name, 0.0)) for name in free}
    hypothesis = {name: value for name, value in values.items() if not np.isnan(value)}
    if not hypothesis:
        raise ValueError("the other fit is not a restriction of this one; call lr_test on the larger model")
    return hypothesis


def fit_under_null(fit: FitRecord, null: Specification) -> tuple[FitRecord, float]:
    """The fit of a restricted model to the same series, and the likelihood-ratio statistic against it."""
    restricted = FitRecord(null, fit.panel, fit_panel(null, fit.panel))
    return restricted, max(2 * float(fit.estimate.criterion - restricted.estimate.criterion), 0.0)


def lr_test(
    fit: FitRecord, hypothesis: Mapping[str, float] | FitRecord, replicates: int | None, seed: Seed
) -> TestResult:
    """The likelihood-ratio test of some values, or of a nested fit. With `replicates`, the p-value is bootstrapped."""
    require_likelihood(fit, "a likelihood-ratio test")
    null = _null_values(fit, _as_hypothesis(fit, hypothesis) if isinstance(hypothesis, FitRecord) else hypothesis)
    fixed = np.where(np.isnan(null), fit.spec.fixed, null)
    restricted, statistic = fit_under_null(fit, dataclasses.replace(fit.spec, fixed=fixed))
    if not restricted.converged:
        raise ValueError(f"the fit under the null failed: {restricted.message}")
    if isinstance(hypothesis, FitRecord) and not abs(restricted.llf - hypothesis.llf) < 1e-4:
        raise ValueError("the other fit is not this model with some parameters at 0; give the null's values by name")
    result = _asymptotic_test(fit, statistic, null)
    if replicates is None:
        return result
    pvalue = bootstrap.likelihood_ratio_pvalue(fit, restricted, statistic, replicates, seed, Outcome.BOUNDARY)
    return result._replace(pvalue=pvalue)


def profile_threshold(fit: FitRecord) -> pd.DataFrame:
    """The criterion, the other estimates and the status at each candidate for an estimated threshold."""
    fit.require_own_data("a profile")
    # This raises for a process that has no threshold.
    engine_of(fit.spec.model).with_one_regime()
    is_threshold = fit.spec.layout.whole & np.isnan(fit.spec.fixed)
    if not is_threshold.any():
        raise ValueError("the threshold was given, so it has no profile; leave it out to have it estimated")
    name = fit.spec.names[int(is_threshold.argmax())]
    refits = whole_number_profile(fit.spec, fit.panel)
    table = pd.DataFrame(refits.theta, columns=fit.spec.names).astype({name: int})
    table.insert(0, "llf" if fit.spec.method == "cml" else "criterion", refits.criterion)
    return table.assign(status=status_of(refits.outcome)).set_index(name)


def one_regime_test(fit: FitRecord, replicates: int, seed: Seed) -> TestResult:
    """The bootstrap test that there is no threshold.

    The likelihood ratio is no chi-square, since under the null every threshold is as good as any other.
    """
    model = engine_of(fit.spec.model).with_one_regime()
    require_likelihood(fit, "the test of a threshold")
    unknown = np.full(Layout.of(model).size, np.nan)
    null = dataclasses.replace(fit.spec, model=model, start=unknown, fixed=unknown)
    still_fixed = {
        name: value
        for name, value in zip(fit.spec.names, fit.spec.fixed.tolist(), strict=True)
        if name in null.names and not np.isnan(value)
    }
    restricted, statistic = fit_under_null(fit, dataclasses.replace(null, fixed=null.values(still_fixed)))
    # A regime that has seen only zeros leaves its alpha unknown, but not the likelihood.
    pvalue = bootstrap.likelihood_ratio_pvalue(fit, restricted, statistic, replicates, seed, Outcome.UNIDENTIFIED)
    return TestResult(statistic, pvalue, len(model.lags))
