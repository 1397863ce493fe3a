"""The covariance of a fit's estimates as a JAX function of any model and series."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import check_choice, plain_numbers
from .._core.numerics.arrays import as_float
from .._core.numerics.autodiff import reverse_differentiable
from .._core.numerics.structure import flatten
from .._core.numerics.tracing import with_standard_settings
from .._core.optimize.newton import Minimum, Stop
from .._models import engine_of
from .._models.base.inspection import with_tables_for_counts
from .._models.base.layout import Layout
from .._models.base.names import Fixed, with_fixed
from .._models.base.process import Process
from .._models.base.series import known_counts, rows_of, series_of
from .._models.base.transitions import Transitions
from .._models.base.user_code import jit_following_code
from .._models.base.varying import refuse_varying
from .methods.estimate import COVARIANCES, Estimator
from .methods.likelihoods import exact, negated
from .methods.verdict import at_minimum


@plain_numbers
@with_standard_settings
def covariance(
    model: Process,
    y: Float[ArrayLike, " n"],
    exog: ArrayLike | None = None,
    cov_type: str = "sandwich",
    *,
    fixed: Fixed = (),
) -> Float[Array, "k k"]:
    """The covariance of the maximum likelihood estimates, from the exact score and Hessian at the model's parameters.

    At the estimate of `gj.fit` it is that fit's `cov_params()` to about five digits, since a fit takes its Hessian
    just before its last tiny step.

    Args:
        model: any process, as a rule a fitted one.
        y: the counts, with NaN where one is missing.
        exog: a row of covariates for each count, if the parameters follow some.
        cov_type: `sandwich`, `hessian` or `opg`.
        fixed: the parameters that were not estimated, as for `unconstrain`.

    Returns:
        A matrix in the order of a fit's `params`. The row and column of a parameter that is fixed or on a bound are
        NaN, but parameters whose sum is at its limit keep the covariance of their shares. All is NaN if the
        log-likelihood does not curve downwards in every other parameter.

    Raises:
        ValueError: if the shapes do not match, or a parameter is `Varying`.
    """
    check_choice("cov_type", cov_type, COVARIANCES)
    refuse_varying(model, "covariance")
    rows = engine_of(model).sized_for(rows_of(model, *series_of(model, y, exog)), known_counts(y))
    layout = Layout.of(with_tables_for_counts(model, y))
    theta, held = with_fixed(layout, as_float(flatten(model)), fixed)
    return _covariance(layout, theta, jnp.where(held, theta, np.nan), rows, as_float(COVARIANCES.index(cov_type)))


@jit_following_code
def _covariance(
    layout: Layout, theta: Float[Array, " k"], fixed: Float[Array, " k"], rows: Transitions, cov_type: Float[Array, ""]
) -> Float[Array, "k k"]:
    """The covariance that a fit would report had its search ended at `theta`."""
    estimator = Estimator(layout, rows.covariates.shape[1])
    if estimator.engine.is_thinned_sum and not estimator.engine.is_sequential:
        # The contours are refined in loops, which only forward mode can pass through.
        totals = reverse_differentiable(lambda point: exact(estimator, *point))((theta, rows))
    else:
        totals = exact(estimator, theta, rows)
    evaluation = negated(totals, jnp.zeros((), int))
    minimum = Minimum(theta, evaluation, jnp.asarray(Stop.STATIONARY), jnp.zeros(theta.shape, bool))
    estimate = at_minimum(layout.constraints(fixed), minimum, evaluation.hessian, totals.outer_scores, cov_type)
    return jnp.asarray(estimate.covariance)
