"""A model as a real vector, and back."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies

import ginarjax as gj
from ginarjax import innovations, processes, thinning
from ginarjax._models.base.layout import Layout

from examples import MODELS, POISSON, every

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
VARYING = {"varying": lambda: gj.GINAR(thinning.Binomial(gj.Varying([[0.1, 0.5], [0.6, 0.3]])), POISSON)}
CASES = every(MODELS | VARYING, ("ginar", "ingarch", "minification", "varying"))


def numbers(model):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model) if hasattr(leaf, "shape")])


@pytest.mark.parametrize("name", CASES)
def test_the_way_back_gives_the_model_and_has_the_stated_jacobian(name, rng):
    model = (MODELS | VARYING)[name]()
    free = gj.unconstrain(model)
    assert len(set(free.names)) == len(free.theta) == len(numbers(model))
    np.testing.assert_allclose(numbers(free.model(free.theta)), numbers(model), rtol=1e-12)
    theta = rng.normal(size=len(free.theta))
    jacobian, stated = jax.jit(lambda theta: (jax.jacrev(free.params)(theta), free.log_jacobian(theta)))(theta)
    np.testing.assert_allclose(stated, np.linalg.slogdet(jacobian)[1], atol=1e-10)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_every_real_vector_gives_a_valid_model(name, double):
    with jax.enable_x64(double):
        model = (MODELS | VARYING)[name]()
        free = gj.unconstrain(model)
        fields = Layout.of(model).fields
        params = jax.jit(free.params)
        size = len(free.theta)

        @given(strategies.lists(strategies.sampled_from([-1e4, -40, -1, 3, 40, 1e4]), min_size=size, max_size=size))
        def check(theta):
            values = np.asarray(params(np.array(theta, float)), float)
            for field in fields:
                assert field.bounds.contains(values[field.place]).all()
                assert not field.bounds.shares or (values[field.places_by_time()].sum(axis=1) < 1).all()
            assert name != "ingarch" or values[:3].sum() < 1
            assert name != "minification" or values[0] > values[1] / (1 + values[1])

        check()


def test_names_are_those_of_a_fit_and_a_bound_is_left_by_a_millionth(rng):
    y = np.tile([0, 4], 30) + rng.binomial(3, 0.5, 60)
    result = gj.fit(y, exog=rng.normal(size=60), season=5)
    free = gj.unconstrain(result.model)
    assert free.names == list(result.params.index)
    assert result.params["alpha.L1"] == 0
    np.testing.assert_allclose(free.params(free.theta), [1e-6, *result.params.iloc[1:]], rtol=1e-5)


def test_fixed_parameters_keep_their_values_and_their_room():
    model = MODELS["ginar"]()
    free = gj.unconstrain(model, fixed={"alpha.L1": 0.7, "dispersion": 0.0})
    assert free.names == ["alpha.L2", "mean"]
    np.testing.assert_allclose(numbers(free.model([50.0, 0.0])), [0.7, 0.3, 1, 0])
    np.testing.assert_allclose(free.log_jacobian([0.0, 1.0]), np.log(0.3 / 4) + 1)
    assert gj.unconstrain(model, "alpha").names == ["mean", "dispersion"]
    edge = gj.unconstrain(processes.Minification(0.75, innovations.GeometricMarginal(2.0)), "alpha")
    np.testing.assert_allclose(edge.params([50.0]), 3)
    stationary = gj.unconstrain(processes.INGARCH([0.4, 0.1], [0.2], presample="stationary"), "alpha.L1")
    np.testing.assert_allclose(stationary.params([0.0, 0.0, 0.0]), [0.15, 0.3, 1])
    np.testing.assert_allclose(stationary.log_jacobian([0.0, 0.0, 0.0]), np.log(0.6 / 4 * 0.3 / 4))


def test_a_link_keeps_its_names_beside_a_varying_constant():
    model = processes.INGARCH([0.3], mean=gj.LogLinear(gj.Varying([0.1, 0.2]), [0.5]))
    assert gj.unconstrain(model).names == ["alpha.L1", "const.t1", "const.t2", "x1"]


def test_it_is_made_and_passed_under_the_transforms():
    def doubled(mean):
        free = gj.unconstrain(gj.GINAR(thinning.Binomial([0.5]), innovations.Poisson(mean)))
        return jax.jit(lambda free: free.params(2 * free.theta)[1])(free)

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(doubled)))(np.array([1.0, 3.0])), [2, 6])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: gj.unconstrain(model, ["maen"]), "unknown parameter 'maen'"),
        (lambda model: gj.unconstrain(model, {"mean": -1.0}), "mean = -1.0 is outside"),
        (lambda model: gj.unconstrain(model, {"alpha.L1": 0.9}), "above 1"),
        (lambda model: gj.unconstrain(model).model(np.zeros(3)), "theta must be 4 numbers"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(MODELS["ginar"]())
