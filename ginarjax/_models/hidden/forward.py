"""The forward recursion over a hidden state in JAX, for one series, in logarithms.

The arrays have a fixed length, the *support*, which the counts decide. At each time the sum covers only a *window*
from 0, which follows the parameters too. `recursion.py` has the counterpart in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.checks import check_whole
from ..._core.numerics.arrays import as_float, bucket, concrete, take
from ..._core.numerics.drivers import lax_scan, lax_while_loop
from ..._core.numerics.log_pmfs import log_poisson
from ..._family import in_bounds
from ...innovations import AbstractInnovation
from ...thinning import AbstractThinning
from ..base.forecast_table import TRACED_SUPPORT
from ..base.inspection import changes_with_time
from ..base.registry import engine_of
from ..base.transitions import Transitions
from ..base.user_code import jit_following_code
from ..base.varying import at_time, varying_in
from ..laws.law import pmf_by_fourier
from .log_convolution import Vector, log_convolve, log_thin, log_total, off_zero
from .observations import HIGH, LEVEL, LOW, REACHED

if TYPE_CHECKING:
    from .engine import HiddenEngine
    from .process import Hidden

#: The least level that a first state is drawn about.
LEAST_LEVEL = 0.01
#: The largest support of a recursion with windows.
_MOST_STATES = 2**16
#: The most products in one step of a recursion without windows.
_MOST_PRODUCTS = 2**24
#: A step whose windows are no longer than this works on arrays of this length.
_SHORT_SUPPORT = 256
#: The steps that are run to reach the stationary distribution through its pgf.
_GENERATIONS = 2048
#: The times that the number of steps doubles to reach it under binomial thinning.
_DOUBLINGS = 24
#: The default support for traced counts at orders above 1.
_TRACED_JOINT_SUPPORT = 64
_HIGHEST_ORDER = 5
#: A window grows while its last two values have more probability than this.
_EDGE = 2e-12
#: If it cannot grow, more than this makes the result NaN, unless the precision is too low to show it.
_MOST_AT_EDGE = 1e-10

#: Takes the state's log pmf, a row's covariates, the lowest and highest count that its observation allows, and the
#: window: a log weight for each value of a new hidden count, which is minus infinity beyond the window's end. Returns
#: the joint log-probabilities of that observation and the next state.
FilterStep = Callable[[Array, Array, Array, Array, Array], Array]


class ObservationKinds(NamedTuple):
    """What a series may have besides exact counts. A step compiles only the cases that it needs."""

    gaps: bool
    bounds: bool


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
        return log_poisson(counts, off_zero(hidden_engine(model).state_at_level(jnp.maximum(level, LEAST_LEVEL))))
    mean, log_pgf = hidden_engine(model).stationary_state(covariates, generations)
    if log_pgf is None:
        return log_poisson(counts, off_zero(mean))
    pmf = pmf_by_fourier(lambda z: jnp.exp(log_pgf(z)), mean, 0, support)
    above_noise = pmf > 20 * jnp.finfo(pmf.dtype).eps
    return jnp.where(above_noise, jnp.log(jnp.where(above_noise, pmf, 1)), -jnp.inf)


def _window(support: int, end: Array, edge_weight: Array | float = 0.0) -> Vector:
    """The log weights of a window that stops before `end`, with `edge_weight` on its last two values."""
    counts = jnp.arange(support)
    return as_float(jnp.where(counts < end, jnp.where(counts >= end - 2, edge_weight, 0), -jnp.inf))


def _likely_end(mean: Array, dispersion: Array) -> Array:
    """A value that a count with this mean and this ratio of variance to mean is most unlikely to reach."""
    # Nine standard deviations serve for a large mean, and 28 lengths of a geometric tail, or 1e-12, for a small one.
    return jnp.nan_to_num(mean + 9 * jnp.sqrt(mean * dispersion) + 28 * dispersion, nan=jnp.inf)


def mean_and_dispersion(innovation: AbstractInnovation) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An innovation's mean, and the ratio of its variance to that, or 1 if that is more."""
    mean, variance = innovation.cumulants(2)
    return mean, jnp.fmax(variance / mean, 1)


def innovation_table(model: "Hidden", support: int) -> Callable[[Array], Vector]:
    """The innovation's log pmf as a function of the covariates. If it follows none, it is computed only once."""

    def table(covariates: Array) -> Vector:
        innovation = cast(AbstractInnovation, hidden_engine(model).step_families(covariates)[len(model.lags)])
        return innovation.log_pmf(jnp.arange(support, dtype=float))

    if changes_with_time(model):
        return table
    constant = table(jnp.zeros(0))
    return lambda _: constant


def _stationary_by_doubling(model: "Hidden", support: int, covariates: Array, count: Array) -> tuple[Vector, Array]:
    """The stationary log pmf under binomial thinning, and the end of its window. It is NaN if that cannot hold it.

    What 2n steps leave is what n steps leave, plus an independent copy of that which is thinned n times. `count` is
    the largest that the series has, to which the first state may be drawn.
    """
    engine = hidden_engine(model)
    innovation, entering, persistence = engine.binomial_chain(covariates)
    new = innovation.log_pmf(jnp.arange(support, dtype=float))
    mean = engine.stationary_state(covariates, 1)[0] + count + engine.state_at_level(count)
    tail = jnp.where(new > 1.5 * np.log(_EDGE), jnp.arange(support), 0).max()
    end = jnp.minimum(jnp.ceil(_likely_end(mean, mean_and_dispersion(innovation)[1])) + tail, support)
    inside = jnp.arange(support) < end
    eps = jnp.finfo(mean.dtype).eps

    @jax.checkpoint
    def double(state: Vector, steps: Array) -> tuple[Vector, None]:
        share = persistence**steps

        def doubled() -> Vector:
            return log_convolve(state, log_thin(state, share, inside), inside)

        return jax.lax.cond(eqxi.unvmap_any((steps == 1) | (share > eps**2)), doubled, lambda: state), None

    state = jnp.where(inside, new, -jnp.inf)
    if entering is not None:
        state = log_thin(state, entering, inside)
    state, _ = lax_scan(double, state, 2.0 ** jnp.arange(_DOUBLINGS))
    # Each doubling doubles the rounding error of the total, which the division by that total removes.
    total = log_total(state)
    state -= total
    is_whole = (state[end.astype(int) - 1] < np.log(_EDGE)) & (jnp.abs(total) < eps**0.25)
    return state + jnp.where(is_whole & (persistence ** (2.0**_DOUBLINGS) < eps), 0, jnp.nan), end


class _Start(NamedTuple):
    """The first state's log pmf, and the end of its window."""

    state: Float[Array, "*states"]
    end: Float[Array, ""]


def _first_state(model: "Hidden", rows: Transitions, support: int, kinds: ObservationKinds) -> tuple[_Start, int]:
    """What the recursion starts from, and how many rows it has taken in already."""
    end = as_float(support)
    if model.order != 1:
        axes = max(model.order, 1)
        return _Start(jnp.full((support,) * axes, -jnp.inf, float).at[(0,) * axes].set(0), end), 0
    model, covariates = at_time(model, rows.covariates[0])
    engine = hidden_engine(model)
    first_row = rows.lagged[0]
    has_pgf = model.presample == "stationary" and engine.stationary_state(covariates, 1)[1] is not None
    if has_pgf and engine.has_windows:
        return _Start(*_stationary_by_doubling(model, support, covariates, rows.x.max())), 0
    state = log_start(model, support, _GENERATIONS, covariates, first_row[LEVEL])
    if has_pgf:
        state += jnp.where(engine.persistence(covariates) ** _GENERATIONS < _EDGE, 0, jnp.nan)
    if has_pgf or model.first_law is not None:
        # Such a law may have a hump beyond the support, of which the edge shows nothing.
        state += jnp.where(jnp.exp(state).sum() > 0.999, 0, jnp.nan)
    weight = engine.first_state_weight(support, kinds, first_row[LOW], first_row[HIGH])
    if weight is None:
        return _Start(state, end), 0
    return _Start(state + weight - log_total(state + weight), end), 1


def _sweep(
    model: "Hidden",
    rows: Transitions,
    kinds: ObservationKinds,
    start: _Start,
    ends: Float[Array, " rows"],
    edge_weight: Array,
) -> tuple[Float[Array, " rows"], Float[Array, "*states"]]:
    """Each row's term and the last state's log pmf, from windows with these ends.

    The terms' derivatives in `edge_weight` add up, to any row, to the expected number of hidden counts that lie at the
    edge of their windows, given what was seen up to that row. So they show a later count's pull on an earlier state.
    """
    support = len(start.state)
    engine = hidden_engine(model)
    short = min(support, _SHORT_SUPPORT) if engine.has_windows else support
    # A step holds the tables that all times share, unless a parameter is `Varying`.
    steps = {size: engine.filter_step(size, kinds) for size in {short, support} if not varying_in(model)}

    def on_first_values(size: int, state: Array, row: Transitions, end: Array) -> tuple[Array, Array]:
        state = state[:size]
        now, covariates = at_time(model, row.covariates)
        step = steps.get(size) or hidden_engine(now).filter_step(size, kinds)
        joint = step(state, covariates, row.lagged[LOW], row.lagged[HIGH], _window(size, end, edge_weight))
        # Until the recursion has reached a time, it only takes note of the count.
        count = jnp.where(jnp.arange(size) == row.x, 0, -jnp.inf)
        noted = jnp.expand_dims(count, tuple(range(1, state.ndim))) + log_total(state, -1)
        joint = jnp.where(row.lagged[REACHED] > 0, joint, noted)
        term = log_total(joint)
        # A state with over exp(-5) of its mass on the last value has outgrown the support.
        # It is emptied, which spares the later steps their work.
        is_lost = ~jnp.isfinite(term) | ((end >= support) & (joint[-1].max() - term > -5))
        state = jnp.where(is_lost, -jnp.inf, joint - term)
        padding = [(0, support - size)] + [(0, 0)] * (state.ndim - 1)
        return jnp.pad(state, padding, constant_values=-jnp.inf), jnp.where(is_lost, jnp.nan, term)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(state: Array, inputs: tuple[Transitions, Array, Array]) -> tuple[Array, Array]:
        row, end, is_long = inputs
        if short == support:
            return on_first_values(support, state, row, end)
        return jax.lax.cond(
            is_long, partial(on_first_values, support), partial(on_first_values, short), state, row, end
        )

    is_long = jnp.maximum(ends, jnp.append(support, ends[:-1])) > short
    # Under `vmap` a choice that differs within the batch would run both branches.
    is_long = jax.lax.map(eqxi.unvmap_any, is_long)
    state = (start.state.T + _window(support, start.end, edge_weight)).T
    last, terms = lax_scan(advance, state, (rows, ends, is_long))
    return terms, last


def _guessed_ends(model: "Hidden", rows: Transitions, start: Vector) -> Float[Array, " rows"]:
    """The first end of each row's window, from a recursion for the hidden state's mean."""

    def advance(mean: Array, row: Transitions) -> tuple[Array, Array]:
        is_open = jnp.isinf(row.lagged[HIGH])
        count = jnp.where(is_open, row.x, row.lagged[HIGH])
        now, covariates = at_time(model, row.covariates)
        mean, largest, dispersion = hidden_engine(now).rough_step(mean, covariates, count, is_open)
        return mean, _likely_end(largest, dispersion)

    ends = jnp.pad(lax_scan(advance, as_float(jnp.argmax(start)), rows)[1], 1)
    return jnp.ceil(jnp.maximum(ends[1:-1], jnp.maximum(ends[:-2], ends[2:])))


def _settled_ends(
    model: "Hidden", rows: Transitions, kinds: ObservationKinds, start: _Start
) -> tuple[Float[Array, " rows"], Bool[Array, ""]]:
    """The ends of windows that are wide enough, and whether the support has room for them."""
    support = len(start.state)
    times = jnp.arange(len(rows.x))
    tolerance = max(_MOST_AT_EDGE, float(jnp.finfo(start.state.dtype).eps) ** 0.75)

    def widen(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        ends, reach, _, _ = search
        terms, at_edge = jax.jvp(
            lambda weight: _sweep(model, rows, kinds, start, ends, weight)[0], (as_float(0),), (as_float(1),)
        )
        # A window grows if a row within `reach` after it has drawn the hidden counts to an edge.
        next_failure = jax.lax.cummin(jnp.where(at_edge > _EDGE, times, jnp.inf), reverse=True)
        wider = jnp.where(next_failure - times <= reach, jnp.minimum(2 * ends, support), ends)
        can_grow = ((next_failure < jnp.inf) & (ends < support)).any() & jnp.isfinite(terms).all()
        is_enough = jnp.isfinite(terms).all() & (at_edge.max() < tolerance)
        return jnp.where(can_grow, wider, ends), 4 * reach, can_grow, is_enough

    ends = jnp.full(len(times), support, float)
    if hidden_engine(model).has_windows:
        ends = jnp.minimum(ends, _guessed_ends(model, rows, start.state))
    search = (ends, as_float(16), jnp.array(True), jnp.array(False))
    ends, _, _, is_enough = lax_while_loop(lambda search: search[2], widen, search)
    return ends, is_enough & (rows.x.max() < support - 2)


@jit_following_code
def _forward(
    model: "Hidden", rows: Transitions, support: int, kinds: ObservationKinds
) -> tuple[Float[Array, " rows"], Float[Array, "*states"]]:
    """`forward_filter` on one support."""
    start, first = _first_state(model, rows, support, kinds)
    later = take(rows, slice(first, None))
    detached_model, detached_rows, detached_start = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, (model, later, start)
    )
    ends, is_enough = jax.lax.stop_gradient(_settled_ends(detached_model, detached_rows, kinds, detached_start))
    terms, last = _sweep(model, later, kinds, start, jnp.where(is_enough, ends, 0), as_float(0))
    # This is 0, or else NaN in every derivative as well as in the value.
    inputs = jax.tree.leaves(eqx.filter((model, rows.covariates), eqx.is_inexact_array))
    failure = jnp.where(is_enough, 0, jnp.nan) * sum(jnp.nan_to_num(leaf, posinf=0, neginf=0).sum() for leaf in inputs)
    return failure + jnp.where(rows.weight > 0, jnp.pad(terms, (first, 0)), 0), failure + jnp.exp(last)


def _largest_support(model: "Hidden") -> int:
    if hidden_engine(model).has_windows:
        return _MOST_STATES
    return int(_MOST_PRODUCTS ** (1 / (max(model.order, 1) + 1)) + 1e-6)


def default_support(model: "Hidden", counts: Float[np.ndarray, "*batch time"] | None) -> int:
    """The support for these counts, whatever the parameters are; None stands for counts that a trace hides."""
    least = TRACED_SUPPORT if model.order <= 1 else _TRACED_JOINT_SUPPORT
    if counts is None:
        return min(least, _largest_support(model))
    largest = int(np.max(counts, where=np.isfinite(counts), initial=0))
    # A hidden count is 20 times the one seen if 5% are reported, or if 95% of a pool stays. Windows make room cheap.
    wanted = 32 * (largest + 64) if hidden_engine(model).has_windows else 3 * largest + 32
    return min(bucket(wanted, least), _largest_support(model))


def forward_filter(
    model: "Hidden",
    rows: Transitions,
    support: int | None,
    bounded: bool,
    counts: Float[np.ndarray, "*batch time"] | None,
) -> tuple[Float[Array, " rows"], Float[Array, "*states"]]:
    """Each row's term of the log-likelihood, and the pmf of the last state. Both are NaN if the support is too small.

    `counts` has the series' counts with NaN for its gaps, and any upper ends of ranges, or is None if they are traced.
    Unless the support is given it is the default for those, and doubles if the result can be seen to be NaN.
    """
    if model.order > _HIGHEST_ORDER:
        raise ValueError(f"in JAX the sum over hidden counts stops at order {_HIGHEST_ORDER}; gj.fit goes on")
    largest = _largest_support(model)
    kinds = ObservationKinds(counts is None or bool(np.isnan(counts).any()), bounded)
    if support is not None:
        check_whole("support", support, 4, largest)
        return _forward(model, rows, support, kinds)
    support = default_support(model, counts)
    while True:
        terms, last = _forward(model, rows, support, kinds)
        total = concrete(terms.sum())
        if total is None or not np.isnan(total) or support == largest or not in_bounds(model):
            return terms, last
        support = min(2 * support, largest)
