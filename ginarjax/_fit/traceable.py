"""Conditional maximum likelihood as a JAX function: under `jit` and `vmap`, and differentiable at its optimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.checks import check_choice, plain_numbers
from .._core.labels import in_time_order
from .._core.numerics.arrays import as_float
from .._core.numerics.structure import flatten
from .._core.numerics.tracing import with_standard_settings
from .._models import engine_of
from .._models.base.inspection import with_tables_for_counts
from .._models.base.layout import Layout
from .._models.base.likelihood import terms_of
from .._models.base.process import Process
from .._models.base.series import known_counts, rows_of, series_of
from .._models.base.transitions import Transitions
from .._models.base.user_code import jit_following_code
from .._models.base.varying import refuse_varying
from .methods.estimate import COVARIANCES, STATUS_OF, Estimator, Outcome, Penalty, Sample
from .methods.likelihoods import cml_from


class ModelFit(NamedTuple):
    """What `gj.fit_model` returns. `model` and `llf` carry derivatives; the covariance does not.

    Attributes:
        model: the fitted process.
        llf: its log-likelihood.
        covariance: that of the estimates, in the order of the model's leaves.
        status: 0 converged, 1 boundary, 2 degenerate, 3 not converged, 4 too short, 5 invalid.
    """

    model: Process
    llf: Float[Array, ""]
    covariance: Float[Array, "k k"]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is 0 or 1."""
        return self.status <= 1


@plain_numbers
@with_standard_settings
def fit_model(
    model: Process,
    y: Float[ArrayLike, " n"],
    exog: ArrayLike | None = None,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    penalty: Callable[[Process], Array] | None = None,
    cov_type: str = "sandwich",
) -> ModelFit:
    """Maximise the likelihood from the model's own values, in the caller's precision.

    By the implicit function theorem the estimate is differentiable in `exog`, in the non-negative `weights` of
    the counts, and in whatever `penalty` closes over. A parameter on its boundary has derivative 0.

    Args:
        model: the start, which also says what kind of model to fit.
        y: the counts, with NaN where one is missing.
        exog: a row of covariates for each count, if the parameters follow some.
        weights: how much each count's transition weighs in the likelihood.
        penalty: a JAX function of the model to subtract from the log-likelihood.
        cov_type: `sandwich`, `hessian` or `opg`.

    Returns:
        A `ModelFit`. A fit that fails says so in its `status`, since a traced function cannot raise.

    Raises:
        ValueError: if the shapes do not match.
    """
    check_choice("cov_type", cov_type, COVARIANCES)
    refuse_varying(model, "fit_model")
    y, exog, weights = in_time_order(y, exog, weights)
    rows = engine_of(model).sized_for(rows_of(model, *series_of(model, y, exog)), known_counts(y))
    if weights is not None:
        if np.shape(weights) != np.shape(y):
            raise ValueError(f"weights has shape {np.shape(weights)}, but y has {np.shape(y)}")
        rows = rows._replace(weight=rows.weight * as_float(weights)[-len(rows.x) :])
    layout = Layout.of(with_tables_for_counts(model, rows.x))
    theta, llf, covariance, status = _fit(layout, penalty, as_float(flatten(model)), rows, COVARIANCES.index(cov_type))
    return ModelFit(layout.model(theta), llf, covariance, status)


@jit_following_code
def _fit(
    layout: Layout, penalty: Penalty | None, start: Float[Array, " k"], rows: Transitions, cov_type: int
) -> tuple[Float[Array, " k"], Float[Array, ""], Float[Array, "k k"], Int[Array, ""]]:
    """The estimate, its log-likelihood, its covariance and the status.

    The unknowns of the root that JAX differentiates are the log-likelihood and then the parameters.
    """
    estimator = Estimator(layout, rows.covariates.shape[1], penalty=penalty)
    fixed = jnp.where(layout.whole, jax.lax.stop_gradient(start), jnp.nan)

    def solve(_: object, guess: Float[Array, " 1+k"]) -> tuple[Float[Array, " 1+k"], tuple[Array, Array]]:
        theta = guess[1:]
        sample = Sample(rows, None, theta, theta, fixed, as_float(jnp.nan), as_float(cov_type))
        estimate = cml_from(theta, estimator, sample)
        return jnp.append(estimate.llf, estimate.theta), (estimate.covariance, as_float(estimate.outcome))

    def criterion(theta: Float[Array, " k"]) -> tuple[Array, Array]:
        """The log-likelihood less any penalty, and the log-likelihood."""
        model = layout.model(theta)
        llf = rows.weight @ terms_of(model, rows)
        return llf - (0 if estimator.penalty is None else estimator.penalty(model)), llf

    def conditions(unknowns: Float[Array, " 1+k"]) -> Float[Array, " 1+k"]:
        """The equations that are 0 at the optimum. That of a parameter on its boundary holds it there."""
        theta = unknowns[1:]
        score, llf = jax.grad(criterion, has_aux=True)(theta)
        held = layout.constraints(fixed).on_boundary(jax.lax.stop_gradient(theta))
        return jnp.append(unknowns[0] - llf, jnp.where(held, theta - jax.lax.stop_gradient(theta), score))

    def solve_tangent(linear: Callable[[Array], Array], right_side: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right_side)), right_side)

    guess = jnp.append(0, start)
    unknowns, (covariance, outcome) = jax.lax.custom_root(conditions, guess, solve, solve_tangent, has_aux=True)
    outcome = _screened_outcome(layout, rows, outcome.astype(int))
    unknowns *= jnp.where(outcome >= Outcome.TOO_SHORT, jnp.nan, 1)
    covariance = jnp.where(outcome > Outcome.BOUNDARY, jnp.nan, covariance)
    return unknowns[1:], unknowns[0], covariance, jnp.array(STATUS_OF)[outcome]


def _screened_outcome(layout: Layout, rows: Transitions, outcome: Int[Array, ""]) -> Int[Array, ""]:
    """The search's outcome, unless the data are invalid, too few or constant. Traced code cannot screen them first."""
    counts = jnp.column_stack([rows.x, jnp.nan_to_num(rows.lagged[:, : len(layout.template.lags)])])
    are_counts = jnp.all(((counts >= 0) | engine_of(layout.template).is_signed) & (counts % 1 == 0))
    valid = are_counts & jnp.all(rows.weight >= 0) & jnp.isfinite(rows.covariates).all()
    used = rows.weight > 0
    largest = jnp.max(counts, where=used[:, None], initial=-jnp.inf)
    smallest = jnp.min(counts, where=used[:, None], initial=jnp.inf)
    return jnp.select(
        [~valid, jnp.sum(used) <= layout.size, largest == smallest],
        [Outcome.INVALID, Outcome.TOO_SHORT, Outcome.CONSTANT],
        outcome,
    )
