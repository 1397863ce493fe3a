"""One model for a whole panel, such as a neural innovation mean, fitted by any Optax optimizer."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import check_whole, plain_numbers
from .._core.limits import MOST_UPDATES
from .._core.numerics.arrays import as_float, concrete, take
from .._core.numerics.drivers import lax_scan
from .._core.numerics.structure import flatten
from .._core.numerics.tracing import with_standard_settings
from .._models import engine_of
from .._models.base import likelihood
from .._models.base.inspection import with_tables_for_counts
from .._models.base.layout import Layout
from .._models.base.likelihood import terms_of
from .._models.base.process import Process
from .._models.base.series import rows_of, series_of, windows_of
from .._models.base.transitions import Transitions, Windows
from .._models.base.user_code import jit_following_code
from .methods.estimate import Penalty

if TYPE_CHECKING:
    from optax import GradientTransformation


@plain_numbers
@with_standard_settings
def train(
    model: Process,
    panel: Float[ArrayLike, "series time"] | Sequence[ArrayLike],
    exog: ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    optimizer: Any,
    steps: int,
    penalty: Callable[[Process], Array] | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
) -> tuple[Process, Float[Array, " steps"]]:
    """Fit parameters that all series share.

    Args:
        model: the start. Any of its parameters may be an Equinox module of one row of covariates.
        panel: an array [series, time], a list or dict of series, or a wide DataFrame, with NaN for missing counts.
        exog: a table for each series, as a list, a dict by name, or an array [series, time, columns].
        optimizer: any Optax optimizer. After each update the parameters are moved back into their bounds.
        steps: how many updates.
        penalty: subtracted from the whole panel's log-likelihood. The loss is minus that, per transition.
        batch_size: how many transitions to draw at random for each step; by default all are used. For a process with a
            state, which is INGARCH or one with hidden counts, it is how many whole series.
        key: the PRNG key for those draws.

    Returns:
        The model after the last step, and the loss before each.

    Raises:
        ValueError: if the shapes do not match, or `batch_size` comes without a `key`.
        TypeError: if the optimizer is not one of Optax's.
        FloatingPointError: if the loss is not finite at some step.
    """
    check_whole("steps", steps, 1, MOST_UPDATES)
    series, tables = _series_and_tables(panel, exog)
    if not series or len(tables) != len(series):
        raise ValueError(f"exog needs a table for each of the {len(series)} series, but it has {len(tables)}")
    if not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one of Optax's, such as optax.adam(0.01), not {optimizer!r}")
    if batch_size is not None:
        check_whole("batch_size", batch_size, 1, MOST_UPDATES)
        if key is None or isinstance(key, int):
            raise ValueError("batch_size draws at random: pass a `key`, such as jax.random.key(0)")
    checked = [series_of(model, y, table) for y, table in zip(series, tables, strict=True)]
    layout = Layout.of(with_tables_for_counts(model, jnp.concatenate([y for y, _ in checked])))
    data = _side_by_side(model, checked) if engine_of(model).is_sequential else _end_to_end(model, checked)
    theta, losses = _descend(layout, as_float(flatten(model)), data, optimizer, steps, penalty, batch_size, key)
    if (known := concrete(losses)) is not None and not np.isfinite(known).all():
        raise FloatingPointError(
            f"the loss is not finite at step {np.argmin(np.isfinite(known))}; check the start and the learning rate"
        )
    return layout.model(theta), losses


def _series_and_tables(panel: Any, exog: Any) -> tuple[list[Any], list[Any]]:
    """The counts of each series, and their covariates. Named series take a dict of those by name."""
    is_named = hasattr(panel, "keys")
    series = [panel[name] for name in panel] if is_named else list(panel)
    if series and np.ndim(series[0]) == 0:
        raise ValueError("panel must hold whole series; for one series y, pass [y]")
    if exog is None:
        return series, [None] * len(series)
    if not hasattr(exog, "keys"):
        return series, list(exog)
    if not is_named:
        raise ValueError("exog is labelled, so the panel must be too: pass a dict of series, or a list of tables")
    if absent := [name for name in panel if name not in exog]:
        raise ValueError(f"exog has no entry for the series {absent[0]!r}")
    return series, [exog[name] for name in panel]


def _end_to_end(model: Process, series: list[tuple[Array, Array]]) -> Windows:
    """All series as one. The rows whose past would reach back into the series before have a weight of 0."""
    windows = [windows_of(model, y, covariates) for y, covariates in series]
    counts = jnp.concatenate([part.counts for part in windows])
    covariates = jnp.concatenate([jnp.pad(part.covariates, ((model.order, 0), (0, 0))) for part in windows])
    weight = jnp.concatenate([jnp.pad(part.weight, (model.order, 0)) for part in windows])
    return Windows(counts, covariates[model.order :], weight[model.order :])


def _side_by_side(model: Process, series: list[tuple[Array, Array]]) -> Transitions:
    """The rows of a process with a state, on a first axis over the series. Shorter ones end in missing counts."""
    longest = max(len(y) for y, _ in series)
    counts = [jnp.pad(y, (0, longest - len(y)), constant_values=jnp.nan) for y, _ in series]
    covariates = [jnp.pad(table, ((0, longest - len(table)), (0, 0))) for _, table in series]
    panel = jnp.stack(counts)
    return engine_of(model).sized_for(jax.vmap(partial(rows_of, model))(panel, jnp.stack(covariates)), concrete(panel))


def _log_likelihood(
    model: Process, data: Windows | Transitions, drawn: Int[Array, " batch"] | None
) -> Float[Array, ""]:
    """The log-likelihood of all the series, or of the transitions or the whole series at the positions `drawn`."""
    if isinstance(data, Transitions):
        return jax.vmap(partial(terms_of, model))(data if drawn is None else take(data, drawn)).sum()
    if drawn is None:
        return likelihood.log_likelihood(model, engine_of(model).escalation, data)
    return terms_of(model, data.rows(model.lags, drawn)).sum()


def _minibatch(
    key: PRNGKeyArray, data: Windows | Transitions, size: int
) -> tuple[Int[Array, " size"], Float[Array, ""]]:
    """The positions of random transitions, or of whole series, and how many transitions those hold on average."""
    units = len(data.weight)
    if isinstance(data, Windows):
        return jax.random.choice(key, units, (size,), p=data.weight / data.weight.sum()), as_float(size)
    return jax.random.choice(key, units, (size,), replace=size > units), data.weight.sum() * size / units


@jit_following_code
def _descend(
    layout: Layout,
    theta: Float[Array, " k"],
    data: Windows | Transitions,
    optimizer: "GradientTransformation",
    steps: int,
    penalty: Penalty | None,
    batch_size: int | None,
    key: PRNGKeyArray | None,
) -> tuple[Float[Array, " k"], Float[Array, " steps"]]:
    """The parameters after so many projected steps of the optimizer, and the loss before each."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    constraints = layout.constraints(theta * jnp.nan)
    transitions = data.weight.sum()

    def as_tree(theta: Array) -> PyTree:
        # Optimizers that treat parameters differently need the model's own structure.
        return eqx.filter(layout.model(theta), eqx.is_inexact_array)

    def step(state: tuple[Array, PyTree], number: Array) -> tuple[tuple[Array, PyTree], Array]:
        theta, optimizer_state = state
        drawn = None
        expected = transitions
        if batch_size is not None and key is not None:
            drawn, expected = _minibatch(jax.random.fold_in(key, number), data, batch_size)

        def loss(tree: PyTree) -> Array:
            # A line search may look outside the bounds. It gets the value and the gradient just inside.
            point = flatten(tree)
            projected = jax.lax.stop_gradient(constraints.project(point, near=theta))
            model = layout.model(projected + (point - jax.lax.stop_gradient(point)))
            penalty_term = 0 if penalty is None else penalty(model) / transitions
            return penalty_term - _log_likelihood(model, data, drawn) / expected

        value, gradient = jax.value_and_grad(loss)(as_tree(theta))
        gradient = as_tree(jnp.where(constraints.held(theta, flatten(gradient)), 0, flatten(gradient)))
        updates, optimizer_state = optimizer.update(
            gradient, optimizer_state, as_tree(theta), value=value, grad=gradient, value_fn=loss
        )
        return (constraints.project(theta + flatten(updates), near=theta), optimizer_state), value

    theta = constraints.project(theta)
    (theta, _), losses = lax_scan(step, (theta, optimizer.init(as_tree(theta))), jnp.arange(steps))
    return theta, losses
