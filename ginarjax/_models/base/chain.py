"""A process of order 1 as a Markov chain: exact forecasts and stationary moments from its transition matrix."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._core.checks import check_whole
from ..._core.numerics.arrays import concrete, take
from ..._core.numerics.autodiff import value_and_jacobians
from ..._core.numerics.drivers import EitherArray, namespace, scan, to_end
from ..._core.numerics.tracing import with_standard_settings
from ..laws.law import pmf_of
from .engine_types import Attempted, Totals
from .forecast_table import TRACED_SUPPORT, ForecastTable, Skip
from .history import past_columns
from .layout import Layout
from .registry import engine_of
from .transitions import Transitions
from .user_code import jit_following_code
from .varying import law_at

if TYPE_CHECKING:
    from .process import Process


#: Stepwise, states with less probability than this are not followed.
_NEGLIGIBLE = 1e-15
#: In NumPy, a transition matrix is worked out about so many probabilities at a time.
_PROBABILITIES_AT_ONCE = 2**21
#: The least entry of a transition matrix whose absolute error leaves it nine digits.
_SMALLEST_ENTRY = 1e-6

#: From a step and a slice of states to those rows of that step's transition matrix.
Matrix = Callable[[Any, slice], Float[EitherArray, "*batch states counts"]]


def lowest_count_of(model: "Process", support: int) -> int:
    """The count in the first column of a table."""
    return -(support // 2) if engine_of(model).is_signed else 0


def pmf_after(model: "Process", support: int, lagged: Array, covariates: Array) -> Float[Array, " support"]:
    """The pmf of the next count on a table's columns; NaN if the parameters are out of bounds."""
    law = law_at(model, lagged, covariates)
    return pmf_of(law, lowest_count_of(model, support), support) * jnp.where(law.in_bounds(), 1, np.nan)


def transition_matrix(model: "Process", support: int, covariates: Array) -> Float[Array, "support support"]:
    """The pmf of the next count after each count of a table, a row for each."""
    counts = lowest_count_of(model, support) + jnp.arange(support, dtype=float)
    return jax.vmap(lambda count: pmf_after(model, support, jnp.full(len(model.lags), count), covariates))(counts)


def _table_of(pmf: Float[EitherArray, "*batch steps counts"], lowest: int) -> ForecastTable:
    """The table of these pmfs. Mass that leaves the support is lost, so their sums show whether it is wide enough."""
    xp = namespace(pmf)
    mean = pmf @ (lowest + xp.arange(pmf.shape[-1], dtype=pmf.dtype))
    return ForecastTable(pmf, mean, abs(pmf.sum(-1) - 1) < max(3e-11, 300 * float(np.finfo(pmf.dtype).eps)))


def _likely_counts(pmf: Float[EitherArray, "*batch counts"]) -> slice:
    """The columns outside which every pmf is negligible. Traced, shapes are fixed, so they are all."""
    if namespace(pmf) is not np:
        return slice(None)
    likely = np.flatnonzero((pmf > _NEGLIGIBLE).reshape(-1, pmf.shape[-1]).any(axis=0))
    return slice(likely[0], likely[-1] + 1) if len(likely) else slice(0, 1)


def forecast_by_matrix(
    first: Float[EitherArray, "*batch counts"], matrix: Matrix, steps: int, lowest: int, total: bool, skip: Skip
) -> ForecastTable:
    """The distributions of the next counts, or of their running sums, from the pmf of the first."""
    xp = namespace(first)
    support = first.shape[-1]
    counted = xp.asarray(~np.isin(np.arange(steps), skip))
    column = np.arange(support)

    def step_counts(pmf: EitherArray, t: int | Array) -> tuple[EitherArray, EitherArray]:
        states = _likely_counts(pmf)
        pmf = (pmf[..., None, states] @ matrix(t + 1, states))[..., 0, :]
        return pmf, pmf

    def add_to_total(joint: Float[EitherArray, "*batch totals states"], states: slice, t: int | Array) -> EitherArray:
        """The joint pmf of the total and the count at step t, once the total includes that count."""
        source = column[:, None] - counted[t] * (lowest + column[states])
        inside = (source >= 0) & (source < support)
        return xp.where(inside, joint[..., xp.clip(source, 0, support - 1), np.arange(source.shape[1])], 0)

    def step_totals(state: PyTree, t: int | Array) -> tuple[PyTree, EitherArray]:
        """The state is the joint pmf, and in NumPy also the slice of counts that it covers."""
        joint = state[0]
        probabilities = matrix(t + 1, state[1] if xp is np else slice(None))
        states = _likely_counts(joint.sum(-2)[..., None, :] @ probabilities)
        joint = add_to_total(joint @ probabilities[..., states], states, t + 1)
        return (joint, states) if xp is np else (joint,), joint.sum(-1)

    state: PyTree = first
    if total:
        states = _likely_counts(first)
        joint = add_to_total((column == -lowest)[:, None] * first[..., None, states], states, 0)
        first = joint.sum(-1)
        state = (joint, states) if xp is np else (joint,)
    pmf = first[None]
    if steps > 1:
        pmf = xp.concatenate([pmf, scan(step_totals if total else step_counts, state, steps - 1)[1]])
    return _table_of(xp.moveaxis(pmf, 0, -2)[..., np.delete(np.arange(steps), np.array(skip, int)), :], lowest)


def traced_forecast(
    model: "Process",
    past: Float[Array, " order"],
    covariates: Float[Array, "steps columns"],
    support: int,
    total: bool,
    skip: Skip,
) -> ForecastTable:
    """The exact forecast of one model in JAX. Beyond the first step the model must be a chain."""
    steps, columns = covariates.shape
    first = pmf_after(model, support, past[past_columns(model)], covariates[0])
    constant = None if columns or steps == 1 else transition_matrix(model, support, covariates[0])

    def matrix(t: Array, _: slice) -> Array:
        return transition_matrix(model, support, covariates[t]) if constant is None else constant

    return forecast_by_matrix(first, matrix, steps, lowest_count_of(model, support), total, skip)


def stepwise_forecast(
    model: "Process",
    pmfs: Callable[[np.ndarray, Transitions, int], np.ndarray],
    theta: Float[np.ndarray, "origins k"],
    first_rows: Transitions,
    covariates: Float[np.ndarray, "origins steps columns"],
    support: int,
    total: bool,
    skip: Skip,
) -> ForecastTable:
    """The exact forecasts from many origins in NumPy. `pmfs` is the engine's, and `first_rows` are the first steps."""
    steps, columns = covariates.shape[1:]
    lowest = lowest_count_of(model, support)
    counts = lowest + np.arange(float(support))

    def of_origins(origins: Int[np.ndarray, " chosen"]) -> ForecastTable:
        parameters = theta[origins]
        matrices = np.empty((len(origins), support, support if steps > 1 else 0))
        known = np.zeros(support, bool)

        def matrix(t: int, states: slice) -> np.ndarray:
            """A row is worked out only once its count has become likely, and is kept if there are no covariates."""
            if columns:
                known[:] = False
            wanted = np.arange(support)[states][~known[states]]
            rows_at_once = max(_PROBABILITIES_AT_ONCE // matrices[:, 0].size, 1)
            for start in range(0, len(wanted), rows_at_once):
                group = wanted[start : start + rows_at_once]
                lagged = np.broadcast_to(counts[group, None], (len(origins), len(group), len(model.lags)))
                rows = Transitions.given(lagged, covariates[origins, t, None].repeat(len(group), axis=1))
                matrices[:, group] = pmfs(parameters, rows, support)
                known[group] = True
            return matrices[:, states]

        first = pmfs(parameters, take(first_rows, origins), support)[:, 0]
        return forecast_by_matrix(first, matrix, steps, lowest, total, skip)

    at_once = max(_PROBABILITIES_AT_ONCE // support ** min(steps, 2), 1)
    groups = np.split(np.arange(len(theta)), np.arange(at_once, len(theta), at_once))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(of_origins, groups))


def attempt_by_matrix(layout: Layout, theta: Float[Array, " k"], rows: Transitions, size: int) -> Attempted:
    """The likelihood of one series from the entries of one transition matrix over the counts below `size`.

    A row is left pending if it lies outside the matrix, or its entry is too small to have all its digits.
    """
    last = rows.lagged.sum(-1)
    cell = jnp.minimum(last * size + rows.x, size**2 - 1).astype(np.int32)
    matrix = value_and_jacobians(
        lambda theta: transition_matrix(layout.model(theta), size, theta[:0]).ravel(), theta, 2
    )
    probability, first, second = (to_end(values[cell]) for values in matrix)
    ok = (rows.x < size) & (last < size) & (probability > _SMALLEST_ENTRY)
    probability = jnp.where(ok, probability, 1)
    pending = (rows.weight > 0) & ~ok
    rows = rows._replace(weight=rows.weight * ok)
    score = jnp.where(ok, first, 0) / probability
    outer = rows.outer(score)
    curvature = rows.sum(jnp.where(ok, second, 0) / probability)
    totals = Totals(rows.sum(jnp.log(probability)), rows.sum(score), curvature - outer, outer)
    return Attempted(totals, pending, 0 * pending.sum())


def table_of_paths(
    model: "Process", paths: Float[Array, "paths steps"], weights: Float[Array, "paths steps"], support: int
) -> ForecastTable:
    """The weighted frequencies of the counts at each step of simulated paths."""
    columns = paths - lowest_count_of(model, support)
    inside = (columns >= 0) & (columns < support)
    tally = jax.vmap(partial(jnp.bincount, length=support), 1)(jnp.where(inside, columns, 0).astype(int), weights)
    return ForecastTable(tally / len(paths), paths.mean(axis=0), inside.all(axis=0))


class Stationary(NamedTuple):
    """A chain in its stationary state. All is NaN if its support is too narrow."""

    counts: Float[Array, " counts"]
    pmf: Float[Array, " counts"]
    matrix: Float[Array, "counts counts"]

    @classmethod
    def of(cls, model: "Process", support: int | None) -> "Stationary":
        """The stationary state on the given support, or by default on one that is wide enough."""
        most = int(engine_of(model).largest_support(2, False))
        if support is not None:
            check_whole("support", support, 2, most)
        size = support or TRACED_SUPPORT
        stationary = _stationary(model, size)
        while support is None and (pmf := concrete(stationary.pmf)) is not None and np.isnan(pmf).any():
            size *= 4
            if size > most:
                raise ValueError(f"the process is not stationary, or ranges over more than {most:,} counts")
            stationary = _stationary(model, size)
        return stationary

    @property
    def mean(self) -> Float[Array, ""]:
        return (self.pmf * self.counts).sum()

    @with_standard_settings
    def autocovariances(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        centred = self.counts - self.mean

        def step(row: Array, _: None) -> tuple[Array, Array]:
            return row @ self.matrix, row @ centred

        return jax.lax.scan(step, self.pmf * centred, length=max_lag + 1)[1]

    def variance(self) -> Float[Array, ""]:
        return self.autocovariances(0)[0]

    def acf(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        return self.autocovariances(max_lag) / self.variance()

    @with_standard_settings
    def spectral_density(self, frequencies: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        centred = self.counts - self.mean
        transient = self.matrix - self.pmf

        def at_frequency(frequency: Array) -> Array:
            summed = jnp.linalg.solve(jnp.eye(len(centred)) - jnp.exp(-1j * frequency) * transient, centred + 0j)
            return (self.pmf * centred) @ (2 * summed.real - centred) / math.tau

        return jax.lax.map(at_frequency, frequencies.ravel()).reshape(frequencies.shape)


@with_standard_settings
@jit_following_code
def _stationary(model: "Process", support: int) -> Stationary:
    """The stationary state on this support, by a linear solve."""
    matrix = transition_matrix(model, support, jnp.zeros(0))
    pmf = jnp.linalg.solve((jnp.eye(support) - matrix + 1).T, jnp.ones(support))
    # The solve leaves noise at every count, which far counts would add to the moments. Steps of the chain wear it off.
    pmf = jax.lax.fori_loop(0, 32, lambda _, pmf: pmf @ matrix, pmf)
    keeps_its_mass = abs(pmf @ (1 - matrix.sum(1))) < max(1e-12, 30 * float(jnp.finfo(pmf.dtype).eps))
    pmf = (pmf - jax.lax.stop_gradient(jnp.minimum(pmf, 0))) * jnp.where(keeps_its_mass & (pmf.sum() > 0.9), 1, np.nan)
    return Stationary(lowest_count_of(model, support) + jnp.arange(support, dtype=float), pmf, matrix)
