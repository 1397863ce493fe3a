"""Training through forecasts, and by minibatches of whole series."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ginarjax as gj
from ginarjax import processes

from examples import COUNTS, MODELS, every, slope

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
WITH_FEEDBACK = {"feedback": lambda: processes.INGARCH([0.3], [0.4], 1.0, linear_dispersion=0.5)}
EXACT = {name: make for name, make in MODELS.items() if name not in ("ingarch", "log_link")} | WITH_FEEDBACK


@pytest.mark.parametrize("name", every(EXACT, ("feedback",)))
def test_exact_gradients_are_slopes_and_simulated_ones_are_unbiased(name):
    free = gj.unconstrain(EXACT[name]())
    direction = np.linspace(1, 2, len(free.theta))
    costs = np.sqrt(abs(np.arange(128) - 64 * (name == "signed") - 2.0))

    def cost(theta, **simulation):
        model = free.model(theta)
        past = model.past_after(COUNTS) if name == "feedback" else jnp.full(model.order, 3.0)
        return model.forecast(past, 3, time=1, support=128, **simulation)[-1] @ costs

    exact = jax.jit(jax.value_and_grad(cost))
    expected = slope(lambda theta: exact(theta)[0], free.theta, direction)
    np.testing.assert_allclose(exact(free.theta)[1] @ direction, expected, rtol=1e-6)

    simulated = jax.jit(lambda key: jax.grad(cost)(free.theta, key=key, paths=100) @ direction)
    draws = np.array([simulated(key) for key in jax.random.split(jax.random.key(0), 60)])
    error = draws.std() / np.sqrt(len(draws))
    assert abs(draws.mean() - expected) < 4 * error < abs(expected)


def test_minibatches_of_whole_series_average_to_the_whole_loss(rng):
    panel = rng.poisson([[1], [3], [6], [9]], (4, 12)).astype(float)
    panel[0, 5:] = np.nan
    model = processes.INGARCH([0.3], [0.2], 1.0)
    _, losses = gj.train(model, panel, optimizer=optax.sgd(0.0), steps=60, batch_size=2, key=jax.random.key(0))
    totals = np.array([model.log_likelihood(y) for y in panel])
    pairs = -(totals + totals[:, None])[np.triu_indices(4, 1)] * 2 / (3 * 11 + 4)
    np.testing.assert_allclose(np.unique(np.round(losses, 9)), np.sort(pairs), atol=1e-8)
