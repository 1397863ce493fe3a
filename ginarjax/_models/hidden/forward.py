"""The forward recursion over a hidden state in JAX, for one series, on a fixed support from 0.

`recursion.py` has its counterpart in NumPy, whose supports follow the counts.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks import check_whole
from ..._core.numerics.arrays import as_float, bucket, concrete, take
from ..._core.numerics.drivers import lax_scan
from ..._core.numerics.log_pmfs import log_poisson
from ...thinning import AbstractThinning
from ..base.forecast_table import TRACED_SUPPORT
from ..base.registry import engine_of
from ..base.transitions import Transitions
from ..base.user_code import jit_following_code
from ..laws.law import pmf_by_fourier
from .observations import HIGH, LEVEL, LOW, REACHED

if TYPE_CHECKING:
    from .engine import HiddenEngine
    from .process import Hidden

#: The largest support at order 1.
_MOST_STATES = 2**12
#: The steps that are run to reach the stationary distribution.
_GENERATIONS = 512
#: The most products in one step at orders above 1.
_MOST_PRODUCTS = 2**24
#: The default support under `jit` at orders above 1.
_TRACED_JOINT_SUPPORT = 64
_HIGHEST_ORDER = 5

#: Takes the state's pmf, a row's covariates, and the lowest and highest count that its observation allows. Returns the
#: joint probabilities of that observation and the next state.
FilterStep = Callable[[Array, Array, Array, Array], Array]


def hidden_engine(model: "Hidden") -> "HiddenEngine":
    """The engine of a hidden process, which also knows the steps of its recursion."""
    return cast("HiddenEngine", engine_of(model))


def thinning_matrix(thinning: AbstractThinning, support: int) -> Float[Array, "before after"]:
    """The probability that each count is thinned to each other one."""
    counts = jnp.arange(support, dtype=float)
    return jnp.exp(jax.vmap(lambda size: thinning.log_pmf(counts, size + thinning.extra))(counts))


def addition_matrix(pmf: Float[Array, "*batch support"]) -> Float[Array, "*batch before after"]:
    """The probability that each count becomes each other one when a draw from `pmf` is added to it."""
    counts = jnp.arange(pmf.shape[-1])
    increase = counts - counts[:, None]
    return jnp.where(increase >= 0, pmf[..., increase], 0)


def log_start(
    model: "Hidden", support: int, generations: int, covariates: Float[Array, " columns"], level: Float[Array, ""]
) -> Float[Array, " support"]:
    """The log pmf of the first hidden state, for a series with this mean level and these first covariates."""
    counts = jnp.arange(support, dtype=float)
    if model.first_law is not None:
        return model.first_law.log_pmf(counts)
    if model.first_mean is not None:
        return log_poisson(counts, model.first_mean)
    if model.presample != "stationary":
        return log_poisson(counts, hidden_engine(model).state_at_level(jnp.maximum(level, 0.01)))
    mean, log_pgf = hidden_engine(model).stationary_state(covariates, generations)
    if log_pgf is None:
        return log_poisson(counts, mean)
    pmf = pmf_by_fourier(lambda z: jnp.exp(log_pgf(z)), mean, 0, support)
    above_noise = pmf > 20 * jnp.finfo(pmf.dtype).eps
    return jnp.where(above_noise, jnp.log(jnp.where(above_noise, pmf, 1)), -jnp.inf)


def _first_state(model: "Hidden", rows: Transitions, support: int) -> tuple[Float[Array, "*states"], int]:
    """The pmf that the recursion starts from, and how many rows it has taken in already."""
    if model.order != 1:
        axes = max(model.order, 1)
        return jnp.zeros((support,) * axes).at[(0,) * axes].set(1), 0
    first_row = rows.lagged[0]
    state = jnp.exp(log_start(model, support, _GENERATIONS, rows.covariates[0], first_row[LEVEL]))
    weight = hidden_engine(model).first_state_weight(support, first_row[LOW], first_row[HIGH])
    return (state, 0) if weight is None else (state * weight / (state @ weight), 1)


@jit_following_code
def _forward(model: "Hidden", rows: Transitions, support: int) -> tuple[Float[Array, " rows"], Float[Array, "*states"]]:
    """`forward_filter` on one support."""
    step = hidden_engine(model).filter_step(support)
    start, first = _first_state(model, rows, support)

    @jax.checkpoint
    def advance(state: Array, row: Transitions) -> tuple[Array, tuple[Array, Array]]:
        # Until the recursion has reached a time, it only takes note of the count.
        noted = jnp.tensordot(1.0 * (jnp.arange(support) == row.x), state.sum(-1), 0)
        is_reached = row.lagged[REACHED] > 0
        joint = jnp.where(is_reached, step(state, row.covariates, row.lagged[LOW], row.lagged[HIGH]), noted)
        state = joint / joint.sum()
        return state, (jnp.log(joint.sum()), state[-2:].sum())

    last, (terms, edge_mass) = lax_scan(advance, start, take(rows, slice(first, None)))
    inside = jnp.max(edge_mass, initial=start[-2:].sum()) < jnp.finfo(start.dtype).eps ** 0.75
    valid = jnp.where(inside & (rows.x.max() < support - 2) & (start.sum() > 0.999), 1, jnp.nan)
    return valid * jnp.where(rows.weight > 0, jnp.pad(terms, (first, 0)), 0), valid * last


def forward_filter(
    model: "Hidden", rows: Transitions, support: int | None
) -> tuple[Float[Array, " rows"], Float[Array, "*states"]]:
    """Each row's term of the log-likelihood, and the pmf of the last state. Both are NaN if the support is too small.

    Unless it is given, the support grows until it no longer matters, or takes a default if a trace hides the values.
    """
    if model.order > _HIGHEST_ORDER:
        raise ValueError(f"in JAX the sum over hidden counts stops at order {_HIGHEST_ORDER}; gj.fit goes on")
    largest = _MOST_STATES
    default = TRACED_SUPPORT
    if model.order > 1:
        largest = int(_MOST_PRODUCTS ** (1 / (model.order + 1)) + 1e-6)
        default = min(_TRACED_JOINT_SUPPORT, largest)
    if support is not None:
        check_whole("support", support, 4, largest)
        return _forward(model, rows, support)
    counts = concrete(rows.x)
    if counts is None or concrete(hidden_engine(model).state_at_level(as_float(1))) is None:
        return _forward(model, rows, default)
    size = min(bucket(int(1.2 * counts.max()) + 8, 32), largest)
    previous = np.nan
    while True:
        terms, last = _forward(model, rows, size)
        total = concrete(terms.sum())
        if total is None:
            return _forward(model, rows, max(size, default))
        # A later count can pull a state far beyond where it seemed to lie, so two sizes must agree.
        if size == largest or abs(total - previous) < 100 * np.finfo(total.dtype).eps * (1 + abs(total)):
            return terms, last
        size = min(2 * size, largest)
        previous = float(total)
