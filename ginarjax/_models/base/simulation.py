"""Sample paths of any `Process`."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.numerics.drivers import EitherArray, namespace
from ..._core.numerics.tracing import with_standard_settings
from .covariates import seasonal_terms
from .history import past_size, steps_to_forget
from .registry import engine_of
from .user_code import jit_following_code
from .varying import at_time

if TYPE_CHECKING:
    from .process import Process


#: The default number of paths of a simulated forecast.
PATHS = 10_000
_LONGEST_BURN_IN = 1_000_000


@with_standard_settings
@jit_following_code
def continue_path(
    model: "Process", key: PRNGKeyArray, past: Float[Array, " order"], covariates: Float[Array, "n columns"]
) -> Float[Array, " n"]:
    """The counts that follow a past, one for each row of covariates."""

    def step(past: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        now, row = at_time(model, inputs[1])
        return engine_of(now).simulate_step(inputs[0], past, row)

    return jax.lax.scan(step, past, (jax.random.split(key, len(covariates)), covariates))[1]


def many_paths(model: "Process", keys: PRNGKeyArray, past: Array, covariates: Array) -> Float[Array, "paths n"]:
    """A path from the same past for each key."""
    return jax.lax.stop_gradient(jax.vmap(lambda key: continue_path(model, key, past, covariates))(keys))


@jax.custom_jvp
def _likelihood_ratio(log_probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A probability over its own present value: 1, with derivatives. A program that takes none computes nothing."""
    return jnp.ones_like(log_probability)


@_likelihood_ratio.defjvp
def _likelihood_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = _likelihood_ratio(*primals)
    return ratio, ratio * tangents[0]


@with_standard_settings
@jit_following_code
def path_weights(
    model: "Process", keys: PRNGKeyArray, paths: Float[Array, "paths n"], past: Array, covariates: Array
) -> Float[Array, "paths n"]:
    """Weights of 1 whose derivatives make those of any weighted average over the paths unbiased.

    Each is the likelihood ratio of its path up to that step. The ratios' mean is known to be 1, so each is taken less
    the mean of the others, which lowers the variance.
    """
    log_probabilities = engine_of(model).path_log_probabilities(keys, paths, past, covariates)
    excess = _likelihood_ratio(log_probabilities.cumsum(axis=1)) - 1
    return 1 + excess - (excess.sum(axis=0) - excess) / max(len(paths) - 1, 1)


@with_standard_settings
@jit_following_code
def persistence_and_mean(model: "Process", covariates: Float[Array, " columns"]) -> tuple[Array, Array]:
    """The persistence and the stationary mean, were the covariates to stay as they are."""
    persistence = engine_of(model).persistence(covariates)
    return persistence, engine_of(model).long_run_mean(covariates, 1 - persistence) * jnp.where(
        persistence < 1, 1, jnp.nan
    )


def steady_past(model: "Process", mean: np.float64 | Float[EitherArray, ""]) -> Float[Any, " past"]:
    """A past in which every count is the rounded mean, and any state is the mean itself."""
    xp = namespace(mean)
    return xp.where(np.arange(past_size(model)) < model.order, xp.round(mean), mean)


def burn_in_steps(persistence: Float[Array, ""], order: int) -> Float[Array, ""]:
    """The length of a burn-in, after which a millionth of the start is left."""
    return jnp.minimum(steps_to_forget(persistence, order, 1e-6), _LONGEST_BURN_IN)


@with_standard_settings
@jit_following_code
def burnt_in_past(
    model: "Process", key: PRNGKeyArray, time: Float[Array, ""], covariates: Float[Array, " columns"]
) -> Float[Array, " order"]:
    """A past for the count at `time`, after a run in which the season turns and `exog` is held."""
    persistence, mean = persistence_and_mean(model, covariates)
    steps = burn_in_steps(persistence, past_size(model))

    def step(done: Array, past: Array) -> Array:
        seasonal = seasonal_terms(time - steps + done, model.season, model.harmonics)
        row = covariates.at[: len(seasonal)].set(seasonal)
        return engine_of(model).simulate_step(jax.random.fold_in(key, done), past, row)[0]

    return jax.lax.fori_loop(0, steps.astype(int), step, steady_past(model, mean))
