"""`CountSeries` in the real NumPyro."""

import importlib
import itertools
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions, infer
from scipy import stats

import ginarjax as gj
from ginarjax import innovations, processes, thinning
from ginarjax.adapters.numpyro import CountSeries

from examples import COUNTS, MODELS, every

pytestmark = pytest.mark.usefixtures("x64")
Y = np.random.default_rng(0).poisson(np.repeat([2, 6, 3, 5], 10)).astype(float)
Y[17] = np.nan


def ginar(alpha, mean):
    return gj.GINAR(thinning.Binomial([alpha]), innovations.Poisson(mean))


def ingarch(alpha, mean):
    return processes.INGARCH([alpha], mean=mean)


def with_priors(make, y=None, n=40):
    alpha = numpyro.sample("alpha", distributions.Beta(2, 2))
    series = CountSeries(make(alpha, numpyro.sample("mean", distributions.Gamma(4, 2))), n)
    numpyro.deterministic("terms", series.log_prob_terms(numpyro.sample("y", series, obs=y)))


def on_a_grid(make):
    """The posterior means and standard deviations of alpha and the mean, and each count's leave-one-out log score."""
    alpha, mean = np.meshgrid(np.arange(0.005, 1, 0.01), np.arange(0.025, 7, 0.05))
    terms = []
    for last, x in itertools.pairwise(Y):
        if make is ingarch and np.isfinite(last + x):
            terms.append(stats.poisson.logpmf(x, mean + alpha * last))
        elif np.isfinite(last + x):
            kept = np.arange(last + 1)[:, None, None]
            terms.append(np.log((stats.binom.pmf(kept, last, alpha) * stats.poisson.pmf(x - kept, mean)).sum(0)))
    weights = np.exp(sum(terms)) * stats.beta.pdf(alpha, 2, 2) * stats.gamma.pdf(mean, 4, scale=0.5)
    weights /= weights.sum()
    centre = np.array([(weights * each).sum() for each in (alpha, mean)])
    spread = np.sqrt([(weights * each**2).sum() for each in (alpha, mean)] - centre**2)
    return centre, spread, [-np.log((weights / np.exp(term)).sum()) for term in terms]


@pytest.mark.parametrize("make", [ingarch, pytest.param(ginar, marks=pytest.mark.exhaustive)])
def test_nuts_and_loo_agree_with_a_grid(make):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    centre, spread, scores = on_a_grid(make)
    kernel = infer.NUTS(lambda: with_priors(make, Y), dense_mass=True)
    sampler = infer.MCMC(kernel, num_warmup=300, num_samples=15_000, progress_bar=False)
    sampler.run(jax.random.key(0))
    samples = sampler.get_samples()
    draws = np.column_stack([samples["alpha"], samples["mean"]])
    assert (abs(draws.mean(0) - centre) < 0.1 * spread).all()
    np.testing.assert_allclose(draws.std(0), spread, rtol=0.07)

    data = arviz.from_numpyro(sampler, log_likelihood=False)
    scored = np.flatnonzero(samples["terms"][0])
    data["log_likelihood"] = data.posterior[["terms"]].isel(terms_dim_0=scored)
    np.testing.assert_allclose(arviz.loo(data, pointwise=True, reff=1.0).loo_i, scores, atol=0.03)


@pytest.mark.parametrize("make", [ingarch, pytest.param(ginar, marks=pytest.mark.exhaustive)])
def test_svi_finds_the_posterior_and_predictive_draws_from_it(make, unoptimised):
    centre, spread, _ = on_a_grid(make)

    def model(y=None):
        return with_priors(make, y)

    guide = infer.autoguide.AutoMultivariateNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 100)), infer.Trace_ELBO())
    params = svi.run(jax.random.key(0), 3000, Y, progress_bar=False).params
    median = guide.median(params)
    assert (abs([median["alpha"], median["mean"]] - centre) < 0.3 * spread).all()

    given = {"alpha": jnp.full(300, 0.5), "mean": jnp.full(300, 2.0)}
    series = infer.Predictive(model, given, return_sites=["y"])(jax.random.key(1))["y"]
    assert series.shape == (300, 40)
    assert abs(series.mean() - 4) < 0.15


def test_a_plate_gives_each_series_its_own_model_covariates_and_gaps(rng, unoptimised):
    exog = rng.normal(size=(3, 12, 1))
    panel = np.stack([COUNTS, COUNTS[::-1], np.where(COUNTS == 6, np.nan, COUNTS)])
    constants = np.array([0.0, 0.5, 3.0])
    means = np.exp(constants[:, None] + 0.3 * exog[..., 0])
    expected = np.nansum(stats.poisson.logpmf(panel[:, 1:], means[:, 1:] + 0.4 * panel[:, :-1]), axis=1)
    series = CountSeries(jax.vmap(lambda const: ingarch(0.4, gj.LogLinear(const, [0.3])))(constants), 12, exog)

    def model():
        with numpyro.plate("repeats", 2, dim=-2), numpyro.plate("places", 3):
            numpyro.sample("y", series, obs=panel)

    site = numpyro.handlers.trace(model).get_trace()["y"]
    assert (site["fn"].batch_shape, site["fn"].event_shape) == ((2, 3), (12,))
    np.testing.assert_allclose(site["fn"].log_prob(panel), [expected] * 2)
    np.testing.assert_allclose(jax.jit(lambda series, y: series.log_prob(y))(series, panel), expected)
    draws = series.sample(jax.random.key(0), (5,))
    assert draws.shape == (5, 3, 12)
    assert draws[:, 2].min() > draws[:, 0].max()


@pytest.mark.parametrize("name", every(MODELS, ()))
def test_every_process_can_be_a_batch(name, unoptimised):
    free = gj.unconstrain(MODELS[name]())
    thetas = jnp.stack([free.theta, free.theta - 0.2])
    series = CountSeries(eqx.filter_vmap(free.model)(thetas), 12)
    assert series.batch_shape == (2,)
    expected = [free.model(theta).log_likelihood(COUNTS) for theta in thetas]
    np.testing.assert_allclose(series.log_prob(COUNTS), expected, rtol=1e-8)
    assert series.support(series.sample(jax.random.key(0))).all()


@pytest.mark.exhaustive
def test_simulation_based_calibration():
    """The rank of the true value among the posterior's draws is uniform. Each series starts from a count of 3."""

    def model(y):
        with_priors(ginar, y, 30)

    rng = np.random.default_rng(0)
    kernel = infer.NUTS(model, dense_mass=True)

    @jax.jit
    def draws_given(key, y):
        sampler = infer.MCMC(kernel, num_warmup=150, num_samples=95, thinning=5, progress_bar=False)
        sampler.run(key, y)
        return jnp.column_stack([sampler.get_samples()[name] for name in ("alpha", "mean")])

    ranks = []
    for key in jax.random.split(jax.random.key(0), 200):
        truth = np.array([rng.beta(2, 2), rng.gamma(4, 0.5)])
        y = [3]
        for _ in range(29):
            y.append(rng.binomial(y[-1], truth[0]) + rng.poisson(truth[1]))
        ranks.append((draws_given(key, np.array(y, float)) < truth).sum(0))
    for of_parameter in np.transpose(ranks):
        assert stats.chisquare(np.bincount(of_parameter // 4, minlength=5)).pvalue > 0.005


def test_the_batch_shape_is_found_beside_a_link_for_alpha():
    models = jax.vmap(lambda const: processes.INGARCH(gj.LogLinear(const, [0.1])))(jnp.zeros(4))
    assert CountSeries(models, 5, np.ones(5)).batch_shape == (4,)


def test_dates_are_matched_and_an_explosive_model_continues_its_past(unoptimised):
    y = pd.Series(COUNTS, pd.date_range("2020", periods=12))
    exog = pd.Series(np.linspace(0, 1, 12), y.index)
    model = ingarch(1.5, gj.LogLinear(0.0, [0.3]))
    expected = stats.poisson.logpmf(COUNTS[1:], np.exp(0.3 * exog[1:]) + 1.5 * COUNTS[:-1]).sum()
    np.testing.assert_allclose(CountSeries(model, 12, exog.to_numpy()[::-1]).log_prob(y[::-1]), expected)
    with pytest.raises(ValueError, match="no row for 2020-01-01"):
        CountSeries(model, 12, exog.shift(1, freq="D")).log_prob(y)
    assert CountSeries(model, 12, exog, past=[100]).sample(jax.random.key(0))[-1] > 5000


def test_mismatches_are_named():
    with pytest.raises(ValueError, match="make it NaN"):
        CountSeries(ginar(0.5, 1.0), 12).mask(COUNTS > 1)
    with pytest.raises(ValueError, match="need 5 times"):
        CountSeries(ginar(0.5, 1.0), 5, validate_args=False).log_prob(COUNTS)
    with pytest.raises(ValueError, match="make the whole model under"):
        CountSeries(eqx.tree_at(lambda model: model.endemic, ingarch(0.5, 1.0), np.ones(3)), 5)


def test_without_the_extra_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro.distributions", None)
    monkeypatch.delitem(sys.modules, "ginarjax.adapters.numpyro")
    with pytest.raises(ImportError, match=r"ginarjax\[numpyro\]"):
        importlib.import_module("ginarjax.adapters.numpyro")
