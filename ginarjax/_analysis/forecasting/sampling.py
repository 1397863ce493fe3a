"""Many sample paths at once: by the engine's own sampler if it has one, and else by JAX's slower samplers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._core.checks import check_whole
from ..._core.compile.executor import stepwise
from ..._core.limits import MOST_DRAWS, check_product
from ..._core.numerics.structure import flatten
from ..._models import engine_for, engine_of
from ..._models.base import simulation
from ..._models.base.history import past_size
from ..._models.base.inspection import radius_advice
from ..._models.base.layout import Layout
from ..._models.base.process import Process
from ..._models.base.series import with_seasonal_terms

#: What `np.random.default_rng` and `np.random.SeedSequence` both take.
Seed = int | Sequence[int] | None

#: These bound the memory of a burn-in: the steps at once, and for a process with a state the counts at once.
_BURN_IN_STEPS_AT_ONCE = 1000
_BURN_IN_COUNTS_AT_ONCE = 2**24


def check_paths(argument: str, paths: int, counts: int) -> None:
    """Refuse a number of paths that is no whole number, or is too large for paths of so many `counts` each."""
    check_whole(argument, paths, 1)
    check_product(f"{paths:,} {argument} of {counts:,} counts each", paths * counts, MOST_DRAWS, "ask for fewer")


def continue_paths(
    model: Process,
    rng: np.random.Generator,
    past: Float[np.ndarray, "paths order"],
    covariates: Float[np.ndarray, "steps columns"],
) -> Int[np.ndarray, "paths steps"]:
    """One simulated path from each past."""
    with stepwise():
        engine = engine_for(Layout.of(model), covariates.shape[1])
        paths = engine.paths(np.asarray(flatten(model), np.float64), past, covariates, rng)
        if paths is not None:
            return paths
        keys = jax.random.split(jax.random.key(rng.integers(2**63)), len(past))
        sample = jax.vmap(lambda key, past: simulation.continue_path(model, key, past, jnp.asarray(covariates)))
        paths = np.asarray(sample(keys, past * 1.0))
    if not np.isfinite(paths).all():
        advice = radius_advice(model) or "check the parameters and the size of the covariates"
        raise ValueError(f"the simulated counts are not finite; {advice}")
    return paths.astype(np.int64)


def stationary_paths(
    model: Process, rng: np.random.Generator, paths: int, exog: Float[np.ndarray, "steps columns"]
) -> Int[np.ndarray, "paths steps"]:
    """Paths from t = 1, after a burn-in during which the season turns and `exog` is held at its first row."""
    with jax.enable_x64(True):
        first_covariates = with_seasonal_terms(model, exog[None, :1])[0, 0]
        persistence, mean = (float(value) for value in simulation.persistence_and_mean(model, first_covariates))
        burn_in = int(simulation.burn_in_steps(jnp.asarray(persistence), past_size(model)))
    if not np.isfinite(mean):
        raise ValueError("the model is not stationary, so its paths have no long-run distribution to start from")
    past = np.tile(simulation.steady_past(model, np.float64(mean)), (paths, 1))
    held = np.broadcast_to(exog[0], (burn_in, exog.shape[1]))
    if engine_of(model).state_lags:
        # The state is lost where a path is cut, so the work is split by paths and not by time.
        covariates = with_seasonal_terms(model, np.concatenate([held, exog])[None], 1 - burn_in)[0]
        parts = np.array_split(past, len(past) * burn_in // _BURN_IN_COUNTS_AT_ONCE + 1)
        return np.concatenate([continue_paths(model, rng, part, covariates)[:, burn_in:] for part in parts])
    for start in range(0, burn_in, _BURN_IN_STEPS_AT_ONCE):
        covariates = with_seasonal_terms(
            model, held[None, start : start + _BURN_IN_STEPS_AT_ONCE], 1 - burn_in + start
        )[0]
        counts = continue_paths(model, rng, past, covariates)
        past = np.concatenate([counts[:, ::-1], past], axis=1)[:, : model.order]
    return continue_paths(model, rng, past, with_seasonal_terms(model, exog[None])[0])
