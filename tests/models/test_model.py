"""The researcher's layer against convolution, closed forms and simulation."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax._core.numerics import log_pmfs, sampling, special
from ginarjax._core.numerics.structure import flatten
from ginarjax._fit.methods import likelihoods
from ginarjax._fit.methods.estimate import Estimator
from ginarjax._models.base.layout import Layout
from ginarjax._models.base.series import rows_of, series_of

import oracle

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
OPERATORS = {"binomial": thinning.Binomial, "negative_binomial": thinning.NegativeBinomial}


def model_of(operator, alpha, mean, dispersion, **options):
    return gj.GINAR(OPERATORS[operator](alpha), innovations.NegativeBinomial(mean, dispersion), **options)


def test_reference_transitions(shared):
    table = pd.read_csv(shared / "reference/transitions.csv", dtype={"alpha": str, "past": str})
    for row in table.itertuples():
        alpha, past = (np.array(text.split(), float) for text in (row.alpha, row.past))
        family = (
            innovations.NegativeBinomial(row.mean, row.dispersion) if row.dispersion else innovations.Poisson(row.mean)
        )
        # Idle lags let all orders share one compilation.
        model = gj.GINAR(OPERATORS[row.thinning](np.pad(alpha, (0, 12 - len(alpha)))), family)
        assert model.log_prob(row.x, np.pad(past, (0, 12 - len(past)))) == pytest.approx(row.log_prob, abs=1e-8)


@pytest.mark.parametrize("operator", OPERATORS)
@given(
    alpha=st.tuples(*[st.just(0.0) | st.floats(1e-3, 0.49)] * 2),
    mean=st.floats(1e-3, 300),
    dispersion=st.just(0.0) | st.floats(1e-9, 20),
    past=st.tuples(*[st.integers(0, 400)] * 2),
    x=st.integers(0, 400),
)
def test_log_prob_is_the_convolution(operator, alpha, mean, dispersion, past, x):
    expected = oracle.log_prob(operator, alpha, mean, dispersion, past, x)
    assert model_of(operator, alpha, mean, dispersion).log_prob(x, past) == pytest.approx(expected, abs=1e-8)


def test_a_count_of_a_million():
    model = model_of("binomial", [0.0, 0.0], 1e6, 0.0)
    assert model.log_prob(1_001_000, [5, 5]) == pytest.approx(stats.poisson.logpmf(1_001_000, 1e6), abs=1e-8)


@pytest.mark.parametrize("inversion", ["adaptive", "fixed", "convolution"])
def test_each_inversion_gives_the_pmf_and_the_cdf(inversion):
    model = model_of("binomial", [0.3, 0.2], 2.0, 0.5, inversion=inversion)
    x = np.arange(20)
    table = oracle.log_pmf_table("binomial", [0.3, 0.2], 2.0, 0.5, [6, 3], 19)
    np.testing.assert_allclose(model.log_prob(x, [6, 3]), table, atol=1e-9)
    np.testing.assert_allclose(model.cdf(x, [6, 3]), np.exp(table).cumsum(), atol=1e-11)
    assert model.log_prob(x - 1, [6, 3])[0] == -np.inf
    assert model.cdf(x - 1, [6, 3])[0] == 0


def test_what_cannot_be_certified_is_nan_and_never_wrong():
    x = np.arange(20) * 20
    expected = oracle.log_pmf_table("binomial", [0.3, 0.2], 2.0, 0.5, [6, 3], 380)[x]
    fixed = model_of("binomial", [0.3, 0.2], 2.0, 0.5, inversion="fixed").log_prob(x, [6, 3])
    starved = model_of("binomial", [0.3, 0.2], 2.0, 0.5, budget=24)
    assert np.isnan(fixed).any()
    np.testing.assert_allclose(fixed[~np.isnan(fixed)], expected[~np.isnan(fixed)], atol=1e-6)
    # The adaptive rule takes the nodes that it needs, whatever its budget.
    np.testing.assert_allclose(eqx.filter_jit(starved.log_prob)(jnp.asarray(x), jnp.array([6, 3])), expected, atol=1e-8)


@pytest.fixture(scope="module")
def outbreak():
    """A seasonal series with a missing count and rows far beyond the shared contour."""
    y = oracle.simulate(np.random.default_rng(1), "binomial", [0.3, 0.2], 2.0, 0.5, 40)
    y[[10, 20, 21]] = np.nan, 90, 1
    return y


@pytest.mark.parametrize(
    "theta", [[0.3, 0.2, 0.7, 0.3, -0.2, 0.1], [0.4, 0.0, 0.7, 0.3, -0.2, 0.0]], ids=["interior", "boundary"]
)
def test_fast_and_plain_derivatives_match_differences_of_the_convolution(outbreak, theta):
    theta = np.array(theta)
    angle = 2 * np.pi * np.arange(1, 41) / 12
    layout = Layout.of(model_of("binomial", [0.3, 0.2], gj.LogLinear(0.7, [0.3, -0.2]), 0.1, lags=[1, 3], season=12))

    def exact(theta):
        mean = np.exp(theta[2] + theta[3] * np.sin(angle) + theta[4] * np.cos(angle))
        return oracle.log_likelihood("binomial", theta[:2], mean, theta[5], outbreak, lags=[1, 3])

    (value, score, hessian), fast = jax.device_get(_both_derivatives(layout, theta, outbreak))
    assert value == pytest.approx(exact(theta), abs=1e-8)
    assert fast.value == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(fast.gradient, score, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(fast.hessian, hessian, rtol=1e-7, atol=1e-7)
    # One-sided differences stay inside the parameter space.
    for direction in np.random.default_rng(0).uniform(0.2, 1, (3, 6)):
        steps = np.arange(7) * 2e-5
        curve = np.polynomial.Polynomial.fit(steps, [exact(theta + step * direction) for step in steps], 4)
        assert score @ direction == pytest.approx(curve.deriv(1)(0), rel=1e-6)
        assert direction @ hessian @ direction == pytest.approx(curve.deriv(2)(0), rel=1e-4)


@eqx.filter_jit
def _both_derivatives(layout, theta, y):
    def score(theta):
        value, gradient = jax.value_and_grad(lambda theta: layout.model(theta).log_likelihood(y))(theta)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(theta)
    model = layout.model(theta)
    fast = likelihoods.exact(Estimator(layout, 0), theta, rows_of(model, *series_of(model, y, None)))
    return (value, gradient, hessian), fast


def test_moments_have_their_closed_forms_under_jit_vmap_and_grad():
    def moments(alpha):
        model = gj.GINAR(thinning.Binomial(alpha), innovations.Poisson(2.0))
        return jnp.stack([model.mean(), model.variance(), model.acf(3)[3], model.spectral_density(0.0)])

    alpha = np.array([0.2, 0.6])
    expected = [2 / (1 - alpha), 2 / (1 - alpha), alpha**3, 2 * (1 + alpha) / (1 - alpha) ** 2 / (2 * np.pi)]
    np.testing.assert_allclose(jax.jit(jax.vmap(moments))(alpha).T, expected)
    np.testing.assert_allclose(jax.jit(jax.hessian(moments))(0.6)[:3], [4 / 0.4**3, 4 / 0.4**3, 6 * 0.6])
    assert np.isnan(jax.jit(jax.vmap(moments))(np.array([0.2, 1.5]))[1]).all()


def test_simulation_has_the_stationary_moments():
    model = model_of("negative_binomial", [0.3, 0.25], 2.0, 0.5, lags=[1, 3])
    y = np.asarray(model.simulate(jax.random.key(0), 40_000))
    grid = np.linspace(-np.pi, np.pi, 256, endpoint=False)
    mean, variance, acf, density = jax.device_get(
        eqx.filter_jit(lambda: (model.mean(), model.variance(), model.acf(5), model.spectral_density(grid)))()
    )
    assert y.dtype.kind == "i"
    assert y.mean() == pytest.approx(mean, rel=0.03)
    assert y.var() == pytest.approx(variance, rel=0.06)
    np.testing.assert_allclose([np.corrcoef(y[lag:], y[:-lag])[0, 1] for lag in range(1, 6)], acf[1:], atol=0.025)
    assert 2 * np.pi * density.mean() == pytest.approx(variance)


def test_poisson_draws_keep_their_variance_at_a_huge_mean():
    draws = jax.jit(jax.vmap(lambda key: sampling.poisson(key, 1e10)))(jax.random.split(jax.random.key(0), 20_000))
    assert np.var(draws) / 1e10 == pytest.approx(1, abs=0.04)


def test_elementary_functions(rng):
    y = (rng.normal(size=2000) + 1j * rng.normal(size=2000)) * 10 ** rng.uniform(-10, 5, 2000)
    x = rng.uniform(-700, 700, 2000)
    k = np.arange(2000.0)

    def functions():
        return (
            special.log1p(y),
            special.exp2(x),
            special.polynomial_log(np.exp(x)),
            special.polynomial_cos_sin(x),
            special.lambert_w(np.abs(y)),
            log_pmfs.log_rising(k, 1e-9),
        )

    log, power, exponent, cos_sin, w, rising = jax.device_get(jax.jit(functions)())
    long = y.astype(np.clongdouble)
    np.testing.assert_allclose(
        log, np.log1p(long.real * (2 + long.real) + long.imag**2) / 2 + 1j * np.angle(1 + long), rtol=2e-15
    )
    np.testing.assert_allclose(power, np.exp2(x), rtol=1e-15)
    np.testing.assert_allclose(exponent, x, rtol=1e-15)
    np.testing.assert_allclose(cos_sin, [np.cos(x), np.sin(x)], atol=2e-13)
    np.testing.assert_allclose(w * np.exp(w), np.abs(y), rtol=1e-14)
    np.testing.assert_allclose(rising[1:], np.log1p(1e-9 * k).cumsum()[:-1], atol=1e-12)


def test_float32_follows_the_caller():
    x = np.arange(20) * 3
    with jax.enable_x64(False):
        log_probs = model_of("binomial", [0.3, 0.2], 2.0, 0.5).log_prob(x, [6, 3])
    assert log_probs.dtype == np.float32
    np.testing.assert_allclose(
        log_probs, oracle.log_pmf_table("binomial", [0.3, 0.2], 2.0, 0.5, [6, 3], 57)[x], atol=1e-4
    )


def test_a_method_can_be_jitted_as_it_is():
    assert [jax.jit(model_of("binomial", [0.5], mean, 0.0).mean)() for mean in (1.0, 2.0)] == [2, 4]


def test_leaves_are_the_natural_parameters():
    np.testing.assert_array_equal(flatten(model_of("binomial", [0.3, 0.2], 2.0, 0.5)), [0.3, 0.2, 2.0, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: thinning.Binomial([0.2, -0.1]), r"alpha\[1\] = -0.1 is outside \[0, 1\)"),
        (lambda: model_of("binomial", [0.6, 0.5], 1.0, 0.0), "alpha sums to 1.1"),
        (lambda: innovations.Poisson(0.0), "mean = 0 is outside"),
        (lambda: innovations.NegativeBinomial(1.0, np.nan), "dispersion = nan"),
        (lambda: innovations.Poisson("two"), "must be a number"),
        (lambda: innovations.Poisson([1.0, 2.0]), "mean must be one number"),
        (lambda: innovations.Nonparametric([0.5, 0.6]), "sum to 1"),
        (lambda: model_of("binomial", [0.5], 1.0, 0.0, lags=[1, 2]), "1 values for 2 lags"),
        (lambda: model_of("binomial", [0.5], 1.0, 0.0).log_prob(1, [1, 2]), "the last 1 counts"),
        (
            lambda: model_of("binomial", [0.5], 1.0, 0.0).log_likelihood([1, 2.5, 3]),
            "fractional count 2.5 at position 1",
        ),
        (lambda: model_of("binomial", [0.5], gj.LogLinear(0.0, [1.0]), 0.0).log_likelihood([1, 2, 3]), "pass `exog`"),
        (lambda: model_of("binomial", [0.5], gj.LogLinear(0.0, [1.0]), 0.0).mean(), "no stationary moments"),
    ],
)
def test_invalid_models_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_likelihood_is_right_under_the_xla_settings_that_users_have(outbreak):
    script = """
import sys, jax, numpy as np, ginarjax as gj
y = np.array(sys.argv[1:], float)
with jax.enable_x64(True):
    model = gj.GINAR(gj.thinning.Binomial([0.4]), gj.innovations.Poisson(2.0))
    print(jax.jit(model.log_likelihood)(y), (result := gj.fit(y)).llf, *result.params)
"""
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    output = subprocess.check_output([sys.executable, "-c", script, *map(str, outbreak)], env=clean, text=True)
    plain, best, alpha, mean = map(float, output.split())
    assert plain == pytest.approx(oracle.log_likelihood("binomial", [0.4], 2.0, 0, outbreak), abs=1e-8)
    assert best == pytest.approx(oracle.log_likelihood("binomial", [alpha], mean, 0, outbreak), abs=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_pmf_keeps_its_derivative_where_two_formulas_meet(dtype):
    # The formulas change where the mean is half the count, and where it is twice the count.
    k = np.array([60.0, 60.0, 20.0], dtype)
    mean = np.array([30.0, 120.0, 10.0], dtype)

    def slopes(mean):
        poisson = jax.grad(lambda mean: log_pmfs.log_poisson(k, mean).sum())(mean)
        return poisson, jax.grad(lambda mean: log_pmfs.log_negative_binomial(k, mean, dtype(0)).sum())(mean)

    with jax.enable_x64(dtype is np.float64):
        for slope in jax.jit(slopes)(mean):
            np.testing.assert_allclose(slope, k / mean - 1, rtol=100 * np.finfo(dtype).eps)


def test_a_free_pmf_keeps_its_derivative_where_zero_has_no_mass():
    family = innovations.Nonparametric([0.0, 0.5, 0.5])
    slope = jax.grad(lambda family: family.pmf[0])(family)
    np.testing.assert_array_equal(slope.probability, [-1, -1])
