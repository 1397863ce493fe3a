"""`gj.covariance` against a fit's own, and against finite differences."""

import jax
import numpy as np
import pytest

import ginarjax as gj
from ginarjax import innovations, thinning

import oracle
from examples import every, slope
from recursions import hessian_of

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
OPTIONS = {
    "ginar": {"order": 2, "innovation": "negative_binomial"},
    "seasonal": {"season": 7},
    "gaps": {"missing": "integrate"},
    "ingarch": {"process": "ingarch"},
    "dcinar": {"process": "dcinar"},
    "minification": {"process": "minification", "innovation": "geometric_marginal"},
    "nonlinar": {"process": "nonlinar"},
    "threshold": {"process": "threshold"},
    "signed": {"process": "signed"},
    "hidden": {"reporting": 0.8},
    "inarma": {"process": "inarma"},
    "tabulated": {"innovation": "com_poisson"},
}


@pytest.fixture(scope="module")
def y():
    counts = np.ravel(oracle.simulate(np.random.default_rng(3), "binomial", [0.35, 0.2], 1.5, 0.5, 150)).astype(float)
    counts[[20, 70, 71]] = np.nan
    return counts


@pytest.mark.parametrize("name", every(OPTIONS, ("ingarch",)))
def test_at_the_estimate_it_is_the_fits_own(name, y):
    for cov_type in ("sandwich", "hessian", "opg"):
        result = gj.fit(y, cov_type=cov_type, **OPTIONS[name])
        found = gj.covariance(result.model, y, cov_type=cov_type, fixed=["reporting"] * (name == "hidden"))
        assert np.isfinite(found).any()
        scale = np.outer(result.bse, result.bse)
        np.testing.assert_array_equal(np.isnan(found), np.isnan(scale))
        np.testing.assert_allclose(found / scale, result.cov_params() / scale, atol=1e-5)


@pytest.mark.exhaustive
def test_away_from_the_estimate_it_inverts_the_hessian_of_a_convolution(y):
    y = y[72:]
    hessian = hessian_of(lambda p: oracle.log_likelihood("binomial", p[:1], p[1], 0, y), np.array([0.4, 2.0]))
    model = gj.GINAR(thinning.Binomial([0.4]), innovations.Poisson(2.0))
    np.testing.assert_allclose(gj.covariance(model, y, cov_type="hessian"), np.linalg.inv(-hessian), rtol=1e-5)


@pytest.mark.parametrize("name", every(["ginar", "ingarch", "nonlinar", "inarma"], ()))
def test_it_works_under_jit_grad_and_vmap(name, y):
    free = gj.unconstrain(gj.fit(y, **OPTIONS[name]).model)

    def first_variance(theta):
        return gj.covariance(free.model(theta), y)[0, 0]

    both = jax.jit(jax.vmap(jax.value_and_grad(first_variance)))
    direction = np.linspace(1, 2, len(free.theta))
    expected = slope(lambda theta: both(theta[None])[0][0], free.theta, direction)
    assert np.isfinite(expected)
    np.testing.assert_allclose(both(free.theta[None])[1][0] @ direction, expected, rtol=1e-5)


def test_a_model_of_bounded_counts_is_refused(y):
    model = gj.fit(np.minimum(y[72:], 5), at_least=y[72:] >= 5).model
    with pytest.raises(ValueError, match="only bounds"):
        gj.covariance(model, y[72:])
