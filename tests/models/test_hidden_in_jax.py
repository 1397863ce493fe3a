"""Hidden counts with traced parameters, against sums of SciPy's probabilities and against `gj.fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ginarjax as gj
from ginarjax._models import engine_of
from ginarjax._models.hidden.log_convolution import log_convolve

NAN = np.nan


def model_of(process, p, presample="sample"):
    """The parameters are kappa and beta, or alpha and reporting; then the innovation's mean and any dispersion."""
    innovation = gj.innovations.Poisson(p[2]) if len(p) == 3 else gj.innovations.NegativeBinomial(p[2], p[3])
    if process == "inarma":
        return gj.processes.INARMA(p[0], p[1], innovation, presample=presample)
    return gj.processes.HiddenGINAR(gj.thinning.Binomial(p[:1]), innovation, reporting=p[1], presample=presample)


def fitted_llf(process, p, y, presample="sample"):
    fixed = dict(zip(("mean", "dispersion"), p[2:], strict=False))
    options = {"innovation": "poisson" if len(p) == 3 else "negative_binomial", "presample": presample}
    if not isinstance(presample, str):
        fixed["first_mean"] = presample
        options["presample"] = "estimated"
    if process == "inarma":
        return gj.fit(y, process="inarma", fixed=fixed | {"kappa": p[0], "beta": p[1]}, **options).llf
    return gj.fit(y, reporting=p[1], fixed=fixed | {"alpha.L1": p[0]}, **options).llf


def summed_terms(process, p, y, size, presample="sample"):
    """The terms by sums over `size` states, in logarithms."""
    k = np.arange(size)
    new = stats.poisson(p[2]) if len(p) == 3 else stats.nbinom(1 / p[3], 1 / (1 + p[2] * p[3]))

    def product(vector, matrix):
        return special.logsumexp(vector[:, None] + matrix, axis=0)

    def thinning(share):
        return stats.binom.logpmf(k, k[:, None], share)

    def addition(logs):
        return np.where(k >= k[:, None], logs[k - k[:, None]], -np.inf)

    is_pool = process == "inarma"
    staying = thinning(p[1] if is_pool else p[0])
    carrying = thinning(p[1] + (1 - p[1]) * p[0]) if is_pool else staying
    adding = addition(product(new.logpmf(k), thinning(p[0])) if is_pool else new.logpmf(k))
    level = np.nanmean(y) * (p[0] / (1 - p[1]) if is_pool else 1 / p[1])
    state = stats.poisson.logpmf(k, level if isinstance(presample, str) else presample)
    for _ in range(150 if presample == "stationary" else 0):
        state = product(product(state, carrying), adding)
    terms = []
    for t, count in enumerate(y):
        if is_pool and not np.isnan(count):
            stayed = product(state, staying + new.logpmf(count - k[:, None] + k))
            state = product(stayed, addition(stats.binom.logpmf(k, count, p[0])))
        elif is_pool or t or presample != "sample":
            state = product(product(state, carrying), adding)
        if not is_pool and not np.isnan(count):
            state = state + stats.binom.logpmf(count, k, p[1])
        total = special.logsumexp(state)
        state = state - total
        terms.append(0 if np.isnan(count) or (t == 0 and presample == "sample") else total)
    return np.array(terms)


def test_an_outbreak_has_its_terms_under_jit(x64, unoptimised):
    y = np.array([0.0, 1, 300, 280, 3, 0])
    terms = jax.jit(lambda p: model_of("inarma", p).log_likelihood_terms(y))
    for p in ([0.9, 0.6, 0.1], [0.3, 0.2, 400.0]):
        np.testing.assert_allclose(terms(np.array(p)), summed_terms("inarma", p, y, 700), rtol=1e-10)
    assert engine_of(model_of("inarma", p)).support_for(np.array([y, NAN * y])) == 16384


def test_convolution_keeps_tiny_probabilities_and_their_derivatives(x64, unoptimised):
    k = np.arange(100)

    def log_pmf(means):
        first, second = (k * jnp.log(mean) - mean - special.gammaln(k + 1) for mean in means)
        return log_convolve(first, second, k > 5)[90]

    value, gradient = jax.jit(jax.value_and_grad(log_pmf))(np.array([1e-5, 3e-5]))
    assert value == pytest.approx(stats.poisson.logpmf(90, 4e-5), rel=1e-12)
    np.testing.assert_allclose(gradient, 90 / 4e-5 - 1, rtol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("process", "presample", "precise"),
    [("inarma", "stationary", True), ("ginar", 2.0, True), ("inarma", "sample", False), ("ginar", "stationary", False)],
)
def test_values_and_gradients_agree_with_a_plain_sum(process, presample, precise, unoptimised):
    y = np.array([0.0, 2, NAN, 60, 35, NAN, NAN, 1, 0])
    points = np.array([[0.5, 0.5, 30, 0.02], [0.6, 0.4, 0.05, 0.1], [0, 0.6, 2, 1]])
    with jax.enable_x64(precise):
        function = jax.value_and_grad(lambda p: model_of(process, p, presample).log_likelihood(y))
        values, gradients = map(np.asarray, jax.jit(jax.vmap(function))(points))
    direction = np.array([1, 0.7, 0.1, 0.2])
    for p, value, gradient in zip(points, values, gradients, strict=True):
        sums = [summed_terms(process, p + step * direction, y, 280, presample).sum() for step in (0, 1e-7, 2e-7)]
        assert value == pytest.approx(sums[0], rel=1e-10 if precise else 1e-5)
        assert gradient @ direction == pytest.approx(
            np.dot([-1.5, 2, -0.5], sums) / 1e-7, rel=1e-4 if precise else 2e-3
        )


@pytest.mark.exhaustive
def test_a_support_for_traced_counts(x64, unoptimised):
    y = np.array([[3.0, NAN, 90, 2], [1, 0, 2, 1]])
    p = np.array([0.5, 0.2, 2.0])
    model = model_of("ginar", p)
    expected = [summed_terms("ginar", p, series, 700).sum() for series in y]
    np.testing.assert_allclose(jax.vmap(lambda y: model.log_likelihood(y, support=100))(y), [NAN, expected[1]])
    assert np.isnan(jax.grad(lambda p: model_of("ginar", p).log_likelihood(y[0], support=64))(p)).all()
    support = engine_of(model).support_for(y)
    np.testing.assert_allclose(jax.vmap(lambda y: model.log_likelihood(y, support=support))(y), expected)


#: The files of one series, and the panels, of which the largest series under 500 is taken.
SERIES = [
    "measles",
    "ehec",
    "campy",
    "meningococcal",
    "polio",
    "cuts",
    "downloads",
    "goldparticle",
    "bavaria_measles",
    "bavaria_mumps",
]
PANELS = [
    "weser_measles.csv",
    "influenza_districts.csv",
    "flu_admissions.csv",
    "hospital.csv",
    "car_parts.csv",
    "pasta.csv.gz",
]


@pytest.mark.exhaustive
@pytest.mark.parametrize("process", ["inarma", "ginar"])
@pytest.mark.parametrize("name", SERIES + PANELS)
def test_random_parameters_on_real_series(name, process, real, shared, x64):
    if name in PANELS:
        table = pd.read_csv(shared / "data" / name).select_dtypes("number")
        y = table[table.max().loc[lambda largest: largest < 500].idxmax()].to_numpy(float)
    else:
        y = real(name).to_numpy(float)
    place = (SERIES + PANELS).index(name)
    presample = ("sample", "stationary", 3.0, "sample")[place % 4]
    rng = np.random.default_rng(place)
    means = np.nanmean(y) * np.exp(rng.uniform(-4, 2, 24))
    points = np.column_stack([rng.uniform(0.05, 0.95, (24, 2)), means, rng.uniform(0.05, 2, 24)])[:, : 4 - place % 2]
    function = jax.jit(jax.value_and_grad(lambda p: model_of(process, p, presample).log_likelihood(y)))
    for i, p in enumerate(points):
        value, gradient = function(p)
        pool = p[0] * p[2] / ((1 - p[0]) * (1 - p[1]))
        if (process, presample) == ("inarma", "stationary") and pool > 64 * (np.nanmax(y) + 64):
            # The pool's stationary mean lies beyond the default support, and the manual promises NaN for that.
            assert np.isnan(value), p
            continue
        assert np.isfinite(np.append(value, gradient)).all(), p
        if i % 6 == 0:
            assert value == pytest.approx(fitted_llf(process, p, y, presample), rel=1e-9), p


@pytest.mark.exhaustive
def test_a_covariance_is_sized_from_its_counts(x64, unoptimised, rng):
    y = [300]
    for _ in range(24):
        y.append(rng.binomial(y[-1], 0.5) + rng.poisson(150))
    y = np.where(np.arange(25) == 9, np.nan, y)
    result = gj.fit(y, missing="integrate", cov_type="hessian")
    np.testing.assert_allclose(gj.covariance(result.model, y, cov_type="hessian"), result.cov_params(), rtol=1e-4)
