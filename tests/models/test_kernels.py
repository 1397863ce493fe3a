"""The shared contour, under both drivers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax._core.compile import executables
from ginarjax._core.compile.executor import stepwise
from ginarjax._core.inversion import integral
from ginarjax._core.inversion.quadrature import half_circle, rule_sequence
from ginarjax._core.numerics.structure import flatten
from ginarjax._core.numerics.tracing import materialize
from ginarjax._models import engine_for
from ginarjax._models.base.layout import Layout
from ginarjax._models.base.transitions import Transitions
from ginarjax._models.laws import shared_rules
from ginarjax._models.laws.quadrature_sums import Rule, refine_quadrature

import oracle

OPERATORS = {"binomial": thinning.Binomial, "negative_binomial": thinning.NegativeBinomial}
NODES = (8, 16, 24, 32, 48, 96, 192)
COUNTS = 400


def by_rule(layout, rule_index, theta, typical, past):
    xp = jnp if isinstance(theta, jax.Array) else np
    laws = engine_for(layout, 0).parameterise
    rows = Transitions.given(xp.repeat(past[..., None, :], COUNTS, axis=-2))
    exact = xp.zeros(theta.shape[:-1], bool)
    summary = Transitions.given(typical[..., None, :])
    summary = summary._replace(x=summary.x + 2 * typical.sum() + theta[..., -1:] * 10)
    engine = engine_for(layout, 0)
    path = shared_rules.path_of(engine.escalation, engine.attempts.plan(theta, summary, exact)[0])
    rule = Rule(rule_sequence(half_circle, NODES, 8), rule_index, exact + integral.TOLERANCE, 1)
    x = rows.x + np.arange(COUNTS)
    results, _ = refine_quadrature(laws(theta, rows).laws, x, x >= 0, path, path.height, rule)
    return xp.where(results.ok, results.log_prob, np.nan)


by_traced_rule = jax.jit(by_rule, static_argnums=0)


def on_shared_contour(model, typical, past, driver="stepwise"):
    """log P(x | past) for x = 0, 1, ..., by every rule on the contour of another past; NaN where not certified."""
    arrays = (flatten(model), np.array(typical, float), np.array(past, float))
    with stepwise():
        if driver == "traced":
            return np.array([by_traced_rule(Layout.of(model), rule_index, *arrays) for rule_index in range(len(NODES))])
        return np.array(
            [by_rule(Layout.of(model), rule_index, *(a[None] for a in arrays))[0] for rule_index in range(len(NODES))]
        )


def certified_error(log_probs, expected):
    certified = ~np.isnan(log_probs)
    assert certified.any()
    return np.abs(log_probs - expected)[certified].max()


@pytest.mark.parametrize(("operator", "driver"), [("binomial", "traced"), *((name, "stepwise") for name in OPERATORS)])
@given(
    alpha=st.tuples(st.just(0.5) | st.floats(0, 0.95), st.just(0.0) | st.floats(0, 0.04)),
    mean=st.floats(1e-2, 100),
    dispersion=st.just(0.0) | st.floats(1e-6, 3),
    typical=st.tuples(*[st.floats(0, 200)] * 2),
    past=st.tuples(*[st.integers(0, 300)] * 2),
)
def test_what_the_shared_contour_certifies_is_right(operator, driver, alpha, mean, dispersion, typical, past):
    model = gj.GINAR(OPERATORS[operator](alpha), innovations.NegativeBinomial(mean, dispersion))
    # A contour for some other past may certify nothing, but one for this past must.
    log_probs = np.concatenate([on_shared_contour(model, near, past, driver) for near in (typical, past)])
    assert certified_error(log_probs, oracle.log_pmf_table(operator, alpha, mean, dispersion, past, COUNTS - 1)) < 2e-9


def test_ordinary_rows_need_few_nodes():
    model = gj.GINAR(thinning.Binomial([0.3, 0.2]), innovations.NegativeBinomial(10.0, 1.0))
    past = np.full(2, 20.0)
    assert not np.isnan(on_shared_contour(model, past, past)[NODES.index(48), 3:80]).any()


class Pairs(innovations.AbstractInnovation):
    """Twice a Poisson count, so that the pgf has a second narrow peak at z = -1."""

    mean: jax.Array = gj.parameter("(0, inf)", start=1.0)

    def log_pgf(self, z):
        return self.mean / 2 * (z * z - 1)


@pytest.mark.parametrize("mean", [30, 300])
def test_the_contour_does_not_miss_a_peak_opposite_its_start(mean):
    log_probs = on_shared_contour(gj.GINAR(thinning.Binomial([0.5]), Pairs(mean)), np.zeros(1), np.zeros(1))
    assert np.isnan(log_probs[:, 1::2]).all()
    assert (
        mean == 300 or certified_error(log_probs[:, ::2], stats.poisson.logpmf(np.arange(COUNTS // 2), mean / 2)) < 2e-9
    )
    # The narrower peak is left to a contour of the row's own.
    assert np.isnan(log_probs).all() == np.isnan(log_probs[-1, mean]) == (mean == 300)


def test_a_materialized_value_is_unchanged_and_computed_once():
    x = np.array([-math.inf, -0.0, 1.5, math.inf, math.nan], np.float32)
    np.testing.assert_array_equal(jax.jit(materialize)(x), x)

    def twice(x):
        rounded = materialize(jnp.floor(x))
        return rounded + 1, rounded * 3

    assert executables.executable(twice, (), (jax.ShapeDtypeStruct((64,), np.float32),)).as_text().count(" floor(") == 1
