"""A fit that is reported as converged is at the highest peak, for every process and family."""

import re
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax._core.compile.executor import stepwise
from ginarjax._core.optimize.constraints import Constraints
from ginarjax._core.optimize.newton import Evaluation, Minimum
from ginarjax._data.panel import Panel
from ginarjax._fit.batching import fit_panel
from ginarjax._fit.methods.estimate import Outcome
from ginarjax._fit.methods.verdict import at_minimum
from ginarjax._fit.options import FitOptions, families_in

import oracle
from families import generalized_poisson

LENGTH = 60
#: The tables of all series up to this count have one length, so they share their compiled code.
LARGEST = 15
STARTS = 2
SEEDS = [0, pytest.param(1, marks=pytest.mark.exhaustive)]
OF_OTHER_PROCESSES = ("skellam", "geometric_marginal")
REAL_SERIES = [
    "bavaria_measles",
    "bavaria_mumps",
    "campy",
    "cuts",
    "downloads",
    "ehec",
    "goldparticle",
    "measles",
    "meningococcal",
    "polio",
]


def series_of_each_kind(seed):
    """Under-dispersed, over-dispersed, sparse and constant series, with and without dependence."""
    rng = np.random.default_rng(seed)
    level = rng.integers(3, 12)
    kinds = {
        "binomial": rng.binomial(level + 3, 0.8, LENGTH),
        "alternating": level + np.arange(LENGTH) % 2,
        "poisson": oracle.simulate(rng, "binomial", [rng.uniform(0, 0.7)], 1.5, 0, LENGTH),
        "overdispersed": oracle.simulate(rng, "binomial", [rng.uniform(0, 0.5)], 1.5, 1.5, LENGTH),
        "independent": rng.negative_binomial(1, 0.3, LENGTH),
        "sparse": rng.poisson(2, LENGTH) * (rng.random(LENGTH) < 0.2),
        "nearly constant": level + (np.arange(LENGTH) == rng.integers(2, LENGTH - 2)),
        "constant": np.full(LENGTH, level),
    }
    return list(kinds), np.minimum(list(kinds.values()), LARGEST).astype(float)


def model(*contains, **options):
    return options, contains


PO = {}
NB = {"innovation": "negative_binomial"}
GEOMETRIC = {"innovation": "geometric"}
ZIP = {"innovation": "zero_inflated_poisson"}
INGARCH = {"process": "ingarch", "distribution": "poisson"}
#: Each model's options, and those of the models that it contains.
MODELS = {name: model({"innovation": name, "order": 0}, innovation=name) for name in families_in(innovations)}
MODELS |= {name + " thinning": model({"order": 0}, thinning=name) for name in families_in(thinning)}
MODELS |= {
    "negative_binomial": model(PO, GEOMETRIC, **NB),
    "zero_inflated_poisson": model(PO, **ZIP),
    "zero_inflated_negative_binomial": model(NB, ZIP, innovation="zero_inflated_negative_binomial"),
    "generalized_poisson": model(PO, innovation="generalized_poisson"),
    "katz": model(NB, innovation="katz"),
    "double_poisson": model(PO, innovation="double_poisson"),
    "com_poisson": model(PO, GEOMETRIC, innovation="com_poisson"),
    "good": model(GEOMETRIC, innovation="good"),
    "lerch": model({"innovation": "good"}, innovation="lerch"),
    "power_law_poisson": model(PO, innovation="power_law_poisson"),
    "polynomial_poisson": model(PO, innovation="polynomial_poisson"),
    "rho_binomial thinning": model(PO, {"thinning": "negative_binomial"}, thinning="rho_binomial"),
    "bernoulli_poisson thinning": model(PO, {"thinning": "poisson"}, thinning="bernoulli_poisson"),
    "order 2": model(NB, {"order": [2]}, order=2, **NB),
    "season": model(PO, season=7),
    "skellam": model(PO, process="signed", innovation="skellam"),
    "signed": model(PO, process="signed"),
    "signed, order 2": model({"order": 2}, process="signed", innovation="skellam", order=2),
    "threshold": model(PO, process="threshold"),
    "dcinar": model(PO, process="dcinar"),
    "geometric_marginal": model(GEOMETRIC | {"order": 0}, process="dcinar", innovation="geometric_marginal"),
    "nonlinar": model({"order": 0}, process="nonlinar"),
    "minification": model({"order": 0}, process="minification"),
    "ingarch": model({"thinning": "poisson"}, **INGARCH),
    "ingarch, feedback": model(INGARCH, feedback=1, **INGARCH),
    "ingarch, nb2": model(INGARCH | {"feedback": 1}, process="ingarch", feedback=1),
    "ingarch, log": model({"order": 0}, link="log", feedback=1, **INGARCH),
    "inarma": model({"process": "inarma", "fixed": {"beta": 0}}, process="inarma"),
    "reporting": model(reporting=0.8),
}
# These two need a function from the user.
del MODELS["power_series"], MODELS["weighted_poisson"]
QUICK = ("negative_binomial", "ingarch, feedback")


def fitted(options, counts, start=None):
    """The specification and the estimates, with all models scored on the same counts."""
    panel = Panel.of_matrix(counts)
    spec = FitOptions.of(hold_back=2, **options).specify(panel)
    return spec, fit_panel(spec, panel, start=start).estimate


def random_starts(rng, spec, estimates):
    """Points spread over each bounded range, and otherwise about the estimates."""
    lower, upper = np.array([bounds[:2] for bounds in spec.layout.bounds()], float).T
    spread = np.nan_to_num(estimates).clip(-20, 20)
    anywhere = rng.normal(spread, 1)
    above = lower + (abs(spread) + 0.5) * rng.lognormal(0, 1, spread.shape)
    within = lower + (upper - lower) * rng.uniform(0.02, 0.98, spread.shape)
    return np.where(np.isfinite(lower), np.where(np.isfinite(upper), within, above), anywhere)


def shortfalls(kinds, estimate, rival):
    """By how much each converged fit falls short of the rival's log-likelihood."""
    gaps = np.where(estimate.outcome <= Outcome.BOUNDARY, rival - estimate.llf, 0)
    return {kind: gap for kind, gap in zip(kinds, gaps.tolist(), strict=True) if gap > 1e-3}


@cache
def own_fits(name, seed):
    return fitted(MODELS[name][0], series_of_each_kind(seed)[1])


def over_all_models():
    slow = pytest.mark.exhaustive
    return pytest.mark.parametrize("name", [pytest.param(name, marks=() if name in QUICK else slow) for name in MODELS])


@over_all_models()
@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_never_fits_worse_than_one_that_it_contains(name, seed):
    kinds, counts = series_of_each_kind(seed)
    for smaller in MODELS[name][1]:
        assert not shortfalls(kinds, own_fits(name, seed)[1], fitted(smaller, counts)[1].llf), smaller


@over_all_models()
@pytest.mark.parametrize("seed", SEEDS)
def test_no_other_start_finds_a_better_optimum(name, seed):
    kinds, counts = series_of_each_kind(seed)
    spec, estimate = own_fits(name, seed)
    with np.errstate(invalid="ignore"):
        start = random_starts(np.random.default_rng(seed), spec, np.tile(estimate.theta, (STARTS, 1)))
    others = fitted(MODELS[name][0], np.tile(counts, (STARTS, 1)), start)[1]
    optima = np.where(others.outcome <= Outcome.UNIDENTIFIED, others.llf, np.nan)
    assert not shortfalls(kinds, estimate, np.fmax.reduce(optima.reshape(STARTS, -1)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in families_in(innovations) if name not in OF_OTHER_PROCESSES])
def test_every_innovation_fits_every_real_series_or_says_why_not(name, real):
    fits_every_real_series(real, innovation=name)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", families_in(thinning))
def test_every_operator_fits_every_real_series(name, real):
    fits_every_real_series(real, thinning=name)


def fits_every_real_series(real, **options):
    outcomes = {}
    for series in REAL_SERIES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                result = gj.fit(real(series), **options)
            except ValueError as error:
                outcomes[series] = bool(re.search("is impossible|needs its|too many for a free pmf", str(error)))
            else:
                outcomes[series] = result.status != "not_converged" and np.isfinite(result.llf)
                if (series, options) == ("goldparticle", {"innovation": "lerch"}):
                    # This likelihood has no maximum: it rises with the shift for ever, and the fit must say so.
                    heights = [gj.fit(real(series), fixed={"shift": shift}, **options).llf for shift in (3, 30, 100)]
                    outcomes[series] = not result.converged and heights == sorted(heights)
                if (series, options) == ("ehec", {"innovation": "lerch"}):
                    # This one rises to the edge beyond which no member of the family has the mean.
                    heights = [gj.fit(real(series), fixed={"shift": shift}, **options).llf for shift in (0.1, 3, 10)]
                    outcomes[series] = not result.converged and result.llf > max(heights)
    assert [series for series, answered in outcomes.items() if not answered] == []


@pytest.mark.parametrize(("series", "llf"), [("downloads", -538.4805), ("bavaria_measles", -530.4351)])
def test_generalized_poisson_holds_a_heavy_tail(series, llf, real):
    y = real(series).to_numpy()
    result = gj.fit(y, innovation="generalized_poisson")
    alpha, mean, dispersion = result.params
    k = np.arange(y.max() + 1)
    terms = stats.binom.logpmf(y[1:, None] - k, y[:-1, None], alpha) + generalized_poisson(k, mean, dispersion)
    assert result.status == "converged"
    assert result.llf == pytest.approx(llf, abs=1e-4)
    assert result.llf == pytest.approx(logsumexp(terms, axis=1).sum(), abs=1e-8)


@pytest.mark.usefixtures("x64", "unoptimised")
def test_a_pmf_allows_for_the_tail_beyond_its_table():
    k = np.arange(1.0, 100)
    theta = 0.9995
    family = innovations.Logarithmic(stats.logser.mean(theta), terms=128)
    np.testing.assert_allclose(jax.jit(lambda: family.log_pmf(k))(), stats.logser.logpmf(k, theta), rtol=0, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64", "unoptimised")
def test_a_tail_that_is_not_smooth_is_not_guessed():
    def even_only(k):
        return jnp.where(k % 2 == 0, 0.0, -jnp.inf)

    def log_pmf(mean):
        return innovations.PowerSeries(mean, even_only, terms=128).log_pmf(jnp.zeros(1))[0]

    light, heavy = jax.jit(jax.vmap(log_pmf))(np.array([1.0, 30.0]))
    assert light == pytest.approx(np.log(2 / 3), abs=1e-12)
    assert np.isnan(heavy)


def test_a_signed_fit_finds_the_peak_of_the_model_that_it_contains():
    y = [5, 6] * 50
    assert gj.fit(y, process="signed", innovation="skellam").llf >= -143.485


def test_a_joint_fit_finds_the_higher_of_two_peaks():
    counts = pd.DataFrame({"a": [5, 6] * 20, "b": [8, 9] * 20})
    apart = sum(gj.fit(counts[name]).llf for name in counts)
    assert gj.fit_joint(counts, separate=["alpha", "mean"]).llf == pytest.approx(apart, abs=1e-5)


def test_a_parameter_within_rounding_of_its_bound_is_on_it():
    bounded = Constraints(np.zeros(1), np.ones(1), np.zeros(1, bool), np.zeros(1, bool), np.zeros((0, 1)))
    points = np.array([[1e-15], [0], [1e-3]])
    curvature = np.ones((3, 1, 1))
    minimum = Minimum(points, Evaluation(np.zeros(3), 0 * points, curvature), np.zeros(3, int), points < 0)
    with stepwise():
        estimate = at_minimum(bounded.pin(points * np.nan), minimum, curvature, curvature, np.zeros(3))
    assert estimate.theta.ravel().tolist() == [0, 0, 1e-3]
    assert estimate.outcome.tolist() == [Outcome.BOUNDARY, Outcome.BOUNDARY, Outcome.CONVERGED]


def test_alphas_whose_sum_is_at_its_limit_have_the_errors_of_their_shares(rng):
    y = [20, 22]
    for _ in range(60):
        y.append(rng.binomial(y[-1], 0.6) + rng.binomial(y[-2], 0.5) + rng.poisson(0.5))
    y = np.array(y[:32], float)
    result = gj.fit(y, 2, fixed={"mean": 0.5}, cov_type="hessian")
    alpha = result.params.to_numpy()[:2]
    assert (result.status, alpha.sum()) == ("boundary", pytest.approx(1))
    down, middle, up = (oracle.log_likelihood("binomial", np.add(alpha, [h, -h]), 0.5, 0, y) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(result.bse[:2], 1e-3 / np.sqrt(2 * middle - up - down), rtol=1e-3)


def test_a_heavy_tail_is_forecast(real):
    y = real("downloads").to_numpy()
    result = gj.fit(y, innovation="generalized_poisson")
    alpha, mean, _ = result.params
    forecast = result.get_forecast(1)
    assert np.ravel(forecast.predicted_mean) == pytest.approx(alpha * y[-1] + mean, abs=1e-6)
    batch = gj.fit_batch(y[None], innovation="generalized_poisson", progress=False)
    assert list(batch.forecast(1)["GINAR"]) == list(forecast.median)
