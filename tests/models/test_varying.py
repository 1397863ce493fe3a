"""Parameters with a value for each time, and the likelihood's terms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import ginarjax as gj
from ginarjax import innovations, processes, thinning

import oracle
from examples import COUNTS, MODELS, POISSON, every, network, slope
from families import Hermite

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
N = len(COUNTS)
SHARES = np.linspace(0.2, 0.6, N)
#: Each makes a model from one of its parameters.
SLOTS = {
    "mean": lambda value: gj.GINAR(thinning.Binomial([0.4]), innovations.Poisson(value)),
    "alpha": lambda value: gj.GINAR(thinning.Binomial(value), POISSON),
    "const": lambda value: gj.GINAR(
        thinning.Binomial([0.4]), innovations.Poisson(gj.LogLinear(value, [0.3, -0.2])), season=4
    ),
    "beside_a_network": lambda value: gj.GINAR(thinning.Binomial(value), innovations.Poisson(network()), season=4),
    "own_family": lambda value: gj.GINAR(thinning.Binomial([0.4]), Hermite(1.5, value)),
    "tabulated": lambda value: gj.GINAR(thinning.Binomial([0.4]), innovations.COMPoisson(1.5, value)),
    "reproduction": lambda value: processes.INGARCH(processes.LagWeights(value, [0.6, 0.4]), mean=1.0),
    "dispersion": lambda value: processes.INGARCH([0.3], mean=1.0, dispersion=value),
    "dcinar": lambda value: processes.DCINAR(0.4, value, POISSON),
    "minification": lambda value: processes.Minification(value, innovations.Geometric(3.0)),
    "nonlinar": lambda value: processes.NonLINAR(value, POISSON),
    "threshold": lambda value: processes.Threshold(value, [0.5], POISSON, 2),
    "signed": lambda value: processes.Signed(value, innovations.Skellam(3.0, 0.5)),
}


@pytest.mark.parametrize("name", every(MODELS, ("ginar", "ingarch")))
def test_the_terms_sum_to_the_likelihood_and_are_zero_where_nothing_is_scored(name):
    model = MODELS[name]()
    y = np.where(np.arange(N) == 6, np.nan, COUNTS)
    terms = np.asarray(model.log_likelihood_terms(y))
    np.testing.assert_allclose(terms.sum(), model.log_likelihood(y), rtol=1e-9)
    assert terms.shape == (N,)
    assert terms[6] == 0 > terms[5]
    if name == "ginar":
        expected = [oracle.log_prob("binomial", [0.3, 0.2], 1.5, 0.4, y[[t - 1, t - 2]], y[t]) for t in (2, 5, 9)]
        np.testing.assert_allclose(terms[[2, 5, 9]], expected, rtol=1e-9)
        assert np.flatnonzero(terms == 0).tolist() == [0, 1, 6, 7, 8]


@pytest.mark.parametrize("name", every(SLOTS, ("alpha", "reproduction")))
def test_each_time_has_the_law_of_its_own_value_and_a_gradient_in_it(name):
    make = SLOTS[name]
    order = make(0.5).order
    times = np.arange(order, N)
    pasts = COUNTS[times[:, None] - np.arange(1, order + 1)]

    def term(value, x, past, time):
        return make(value).log_prob(x, past, time=time)

    terms, slopes = jax.jit(jax.vmap(jax.value_and_grad(term)))(SHARES[times], COUNTS[times], pasts, times + 1.0)
    total, gradient = jax.jit(jax.value_and_grad(lambda values: make(gj.Varying(values)).log_likelihood(COUNTS)))(
        SHARES
    )
    np.testing.assert_allclose(total, terms.sum(), rtol=1e-9)
    np.testing.assert_allclose(gradient, np.pad(slopes, (order, 0)), rtol=1e-7)


@pytest.mark.parametrize("name", every(SLOTS, ()))
def test_forecasts_and_paths_follow_the_times(name):
    model = SLOTS[name](gj.Varying(np.where(np.arange(N) < 8, 0.1, 0.6)))
    later = SLOTS[name](0.6)
    past = [3.0] * model.order
    for call in (
        lambda model: model.forecast(past, 2, time=9, support=256),
        lambda model: model.simulate(jax.random.key(0), 4, past=past, time=9),
        lambda model: model.log_prob([1, 2], past, time=[9, 12]),
    ):
        assert np.isfinite(call(later)).all()
        np.testing.assert_allclose(call(model), call(later), atol=1e-10)
    assert (model.simulate(jax.random.key(0), N) > -10).all()


def test_feedback_that_varies_follows_its_recursion():
    means = [COUNTS.mean()]
    for t in range(1, N):
        means.append(1 + 0.3 * COUNTS[t - 1] + SHARES[t] * means[-1])
    found = processes.INGARCH([0.3], gj.Varying(SHARES), 1.0).log_likelihood_terms(COUNTS)
    np.testing.assert_allclose(found[1:], stats.poisson.logpmf(COUNTS, means)[1:], rtol=1e-10)


@pytest.mark.exhaustive
def test_reporting_that_varies_is_summed_over():
    # At order 0 a reported count is Poisson about the reported share of the mean.
    model = processes.HiddenGINAR(thinning.Binomial([]), POISSON, reporting=gj.Varying(SHARES))
    np.testing.assert_allclose(model.log_likelihood_terms(COUNTS), stats.poisson.logpmf(COUNTS, 1.5 * SHARES))


@pytest.mark.exhaustive
def test_a_pool_that_varies_has_a_likelihood_and_a_gradient():
    total = jax.jit(lambda values: processes.INARMA(0.4, gj.Varying(values), POISSON).log_likelihood(COUNTS))
    np.testing.assert_allclose(total(np.full(N, 0.3)), MODELS["inarma"]().log_likelihood(COUNTS), rtol=1e-9)
    np.testing.assert_allclose(jax.grad(total)(SHARES) @ COUNTS, slope(total, SHARES, COUNTS), rtol=1e-6)


def test_training_moves_each_value_to_its_own_optimum():
    start = processes.INGARCH([], mean=gj.Varying(np.ones(N)))
    panel = np.stack([COUNTS + 1, COUNTS + 3])
    model, _ = gj.train(start, panel, optimizer=optax.sgd(10.0), steps=200)
    np.testing.assert_allclose(model.endemic.values, COUNTS + 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.log_likelihood(COUNTS[1:]), "12 values, but there are 11 counts"),
        (lambda model: jax.jit(model.log_likelihood)(jnp.ones(13)), "12 values, but there are 13 counts"),
        (lambda model: model.log_likelihood(COUNTS, COUNTS), "no parameter of this model follows"),
        (lambda model: model.simulate(jax.random.key(0), 13), "from 1 to 13"),
        (lambda model: model.forecast([1], 3, time=11), "from 11 to 13"),
        (lambda model: model.log_prob(1, [1]), "pass `time`"),
        (lambda model: model.mean(), "no stationary moments"),
        (lambda model: gj.fit(COUNTS, innovation=model.innovation), "cannot take a Varying"),
        (lambda model: gj.fit(COUNTS, process=model), "cannot take a Varying"),
        (lambda model: gj.fit_model(model, COUNTS), "cannot take a Varying"),
        (lambda model: gj.covariance(model, COUNTS), "cannot take a Varying"),
        (lambda _: innovations.Poisson(gj.Varying([1.0, -1.0])), r"mean\[1\] = -1 is outside"),
        (lambda _: innovations.Poisson(gj.Varying(np.ones((3, 2)))), "must be one number"),
        (lambda _: SLOTS["alpha"](gj.Varying([[0.1, 0.1], [0.6, 0.6]])), "sums to 1.2"),
        (lambda _: gj.Varying(1.0), "a value for each time"),
    ],
)
def test_what_does_not_match_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(SLOTS["mean"](gj.Varying(SHARES)))
