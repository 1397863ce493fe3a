"""The kernels for an accelerator, run on the CPU; and where work is placed."""

import json
import os
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from click.testing import CliRunner

import ginarjax as gj
from ginarjax._analysis.forecasting.sampling import continue_paths
from ginarjax._cli import gpu, main
from ginarjax._core.compile import devices
from ginarjax._core.optimize.linear import unrolled_newton_step
from ginarjax._fit import chunking, solver
from ginarjax._fit.kernels import Kernel
from ginarjax._fit.methods.estimate import Estimator
from ginarjax._models.base.engine_types import Effort
from ginarjax._models.base.layout import Layout
from ginarjax._models.ingarch.engine import IngarchEngine

import oracle

MODEL = gj.GINAR(gj.thinning.Binomial([0.3, 0.2]), gj.innovations.Poisson(2.0))
differences = vars(gpu)["_fault_in_fits"]


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for value in jax.tree.leaves(list(equation.params.values()), lambda value: hasattr(value, "eqns")):
            if hasattr(value, "eqns"):
                yield from equations(value)


@pytest.mark.parametrize("options", [{}, pytest.param({"season": 12}, marks=pytest.mark.exhaustive)])
def test_rounds_reach_the_oracles_optimum_and_an_outbreak_stays_on_the_device(options, monkeypatch):
    panel = oracle.simulate(np.random.default_rng(6), "binomial", [0.4, 0.05], 2.0, 0, 120, series=90)
    panel[3, 100], panel[4, 2], panel[5, 90:] = 90, np.nan, np.nan
    expected, left, stepwise = gj.fit_batch(panel, 2, **options), [], vars(solver.Solver)["_stepwise"]
    monkeypatch.setattr(solver.Solver, "_stepwise", lambda *given: left.extend(given[2]) or stepwise(*given))
    monkeypatch.setattr(chunking, "chunks", lambda panel, *_: [np.arange(len(panel))])
    with devices.as_accelerator():
        found = gj.fit_batch(panel, 2, **options)
    assert not left
    assert list(found.status) == list(expected.status)
    assert {"boundary", "converged"} == set(found.status)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-5)
    for i in range(0 if options else 7):
        *alpha, mean = found.params.iloc[i]
        assert found.llf[i] == pytest.approx(oracle.log_likelihood("binomial", alpha, mean, 0, panel[i]), abs=1e-8)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (gj.fit_batch, {"feedback": 0, "distribution": "poisson"}),
        (gj.fit_joint, {"neighbours": np.eye(64, k=1) + np.eye(64, k=-1), "decay": "power_law", "separate": "mean"}),
        pytest.param(gj.fit_batch, {"season": 12}, marks=pytest.mark.exhaustive),
        pytest.param(gj.fit_batch, {"link": "log", "presample": "stationary"}, marks=pytest.mark.exhaustive),
    ],
)
def test_ingarch_is_fitted_on_the_device(function, options, monkeypatch):
    rng = np.random.default_rng(0)
    panel = np.ones((64, 120))
    for t in range(1, 120):
        nearby = 0.1 * np.roll(panel[:, t - 1], 1) + 0.05 * np.roll(panel[:, t - 1], -2)
        panel[:, t] = rng.poisson((2 + 0.5 * panel[:, t - 1] + nearby) * rng.gamma(5, 0.2, 64))
    panel[4, 30] = np.nan
    expected = function(panel, process="ingarch", **options)
    monkeypatch.setattr(IngarchEngine, "_totals", None)
    with devices.as_accelerator():
        found = function(panel, process="ingarch", **options)
    assert not differences(expected, found)


def test_the_sums_of_a_season_in_one_reduction_are_those_of_the_cpu():
    panel = oracle.simulate(np.random.default_rng(1), "binomial", [0.4], 2.0, 0, 40, series=64)
    options = {"season": 6, "fixed": {"alpha.L1": 0.4}}
    with devices.as_accelerator():
        found = gj.fit_joint(panel, **options)
    assert not differences(gj.fit_joint(panel, **options), found)


def test_a_round_has_no_loop_that_the_data_decide(x64):
    with devices.as_accelerator():
        function, static, shapes = Kernel.for_rounds(Estimator(Layout.of(MODEL), 0), 100, 128, Effort(16)).request()
    steps = list(equations(jax.make_jaxpr(lambda table: function(*static, table))(*shapes)))
    assert not {"while", "cond"} & {step.primitive.name for step in steps}
    products = [step.outvars[0].aval for step in steps if step.primitive.name == "dot_general"]
    assert {str(one.dtype) for one in products if one.shape[-1] == 128} == {"float32", "float64"}


def test_a_step_without_loops_solves_its_system_and_always_descends(rng):
    root, gradient = rng.normal(size=(5, 5)), rng.normal(size=5)
    np.testing.assert_allclose(
        unrolled_newton_step(root @ root.T, gradient, 1e-13), -np.linalg.solve(root @ root.T, gradient)
    )
    for _ in range(20):
        root = rng.normal(size=(5, 5))
        assert unrolled_newton_step(root + root.T, gradient, 1e-13) @ gradient < 0


def test_blocks_follow_the_devices_memory(monkeypatch):
    def block(memory):
        monkeypatch.setattr(devices, "USUAL_MEMORY", memory)
        with devices.as_accelerator():
            return Kernel.for_rounds(Estimator(Layout.of(MODEL), 0), 10**6, 512, Effort(32)).packing.block

    assert block(2**36) == 16 * block(2**32) > 1000


def test_a_seed_gives_the_same_paths_when_the_tables_must_grow():
    model, past = gj.GINAR(gj.thinning.Binomial([0.5, 0.4]), gj.innovations.Poisson(9.0)), np.zeros((70, 2))
    expected = continue_paths(model, np.random.default_rng(1), past, np.zeros((200, 0)))
    with devices.as_accelerator():
        found = continue_paths(model, np.random.default_rng(1), past, np.zeros((200, 0)))
    assert expected.max() > 128
    np.testing.assert_array_equal(found, expected)


Y = jnp.array([1.0, 0, 2, 3, 1, 0, 4, 2])
TRACED = {
    "score": lambda model: eqx.filter_grad(lambda model: model.log_likelihood(Y))(model),
    "forecast": lambda model: eqx.filter_grad(lambda model: model.forecast(Y[:2], 3, support=32)[2, 1])(model),
    "moments": lambda model: (model.acf(5), model.spectral_density(Y), model.variance(), model.mean()),
    "marginal": lambda model: model.marginal_pmf(support=32, steps=8),
    "simulate": lambda model: model.simulate(jax.random.key(0), 4),
    "fit": lambda model: gj.fit_model(model, Y),
    "train": lambda model: gj.train(model, Y[None], optimizer=optax.sgd(0.1), steps=2),
}


@pytest.mark.parametrize("name", TRACED)
def test_no_product_is_left_to_tf32(name):
    # The lowered program shows the inside of `custom_root` too, which a jaxpr of the newest JAX hides.
    program = jax.jit(TRACED[name]).lower(MODEL).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products or name in ("score", "simulate")
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_tf32_can_be_asked_for():
    with jax.default_matmul_precision("tensorfloat32"):
        steps = list(equations(jax.make_jaxpr(TRACED["moments"])(MODEL)))
    assert (jax.lax.Precision.HIGH,) * 2 in {step.params.get("precision") for step in steps}


PLACES = """
import json, jax, numpy as np, ginarjax as gj
from ginarjax._core.compile import devices, executables

panel, asked, obtain = np.random.default_rng(0).poisson(3, (130, 60)), [], executables._load_by_name
executables._load_by_name = lambda request, *rest: asked.append(request) or obtain(request, *rest)
def places(work):
    asked.clear()
    params = work().params
    distinct = len({request._replace(devices=()) for request in asked})
    return params.to_numpy().tolist(), [[one.id for one in request.devices] for request in asked], distinct

found = [places(lambda: gj.fit_batch(panel, method="cls"))]
with jax.default_device(jax.devices()[1]):
    found.append(places(lambda: gj.fit_batch(panel, method="cls")))
with devices.as_accelerator():
    found.append(places(lambda: gj.fit_batch(panel, method="cls")))
print(json.dumps(found))
"""


def test_the_default_device_is_honoured_and_equal_ones_share_a_compilation():
    done = subprocess.check_output([sys.executable, "-c", PLACES], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    (expected, usual, distinct), (chosen, second, _), (shared, both, _) = json.loads(done)
    assert usual == [[0]] * distinct
    assert second == [[1]] * distinct
    assert both == [[0, 1]]
    np.testing.assert_allclose([chosen, shared], [expected] * 2, atol=1e-9)


def test_the_check_needs_a_gpu_and_fails_on_a_wrong_digit(monkeypatch):
    assert "JAX finds no GPU" in CliRunner().invoke(main, ["check-gpu"]).output
    monkeypatch.setattr(gpu, "_models", lambda: [("GINAR(2)", MODEL, {"method": "cls"})])
    monkeypatch.setattr(gpu, "_other_work", lambda series: [])
    command = ["check-gpu", "--on-cpu", "--series", "64"]
    done = CliRunner().invoke(main, command)
    assert (done.exit_code, done.output.count(" agree")) == (0, 3)
    assert f"jax {jax.__version__}" in done.output

    usual = Kernel.run

    def run(kernel, *arguments):
        found = usual(kernel, *arguments)
        return found._replace(theta=found.theta * (1 + 1e-5 * kernel.wide))

    monkeypatch.setattr(Kernel, "run", run)
    done = CliRunner().invoke(main, command)
    assert done.exit_code == 1
    assert "estimates differ" in done.output

    def lose_errors(kernel, *arguments):
        found = usual(kernel, *arguments)
        found.covariance[: int(kernel.wide)] = np.nan
        return found

    monkeypatch.setattr(Kernel, "run", lose_errors)
    assert "standard errors are missing on one side only" in CliRunner().invoke(main, command).output

    def run_out_of_memory(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.setattr(Kernel, "run", run_out_of_memory)
    done = CliRunner().invoke(main, command)
    assert (done.exit_code, done.output.count("RESOURCE_EXHAUSTED"), done.output.count("```")) == (1, 1, 2)


@pytest.mark.exhaustive
def test_the_whole_check_passes_on_the_cpu():
    done = CliRunner().invoke(main, ["check-gpu", "--on-cpu"])
    assert (done.exit_code, done.output.count(" agree")) == (0, 13)


@pytest.mark.parametrize("stats", [None, {}, *({"bytes_limit": limit} for limit in (None, 0, -1, 2**30))])
def test_a_device_without_a_memory_limit_gets_ordinary_blocks(stats, monkeypatch):
    monkeypatch.setattr(devices, "in_use", lambda: (types.SimpleNamespace(memory_stats=lambda: stats),))
    assert devices.accelerator_block_size(2**17, 4096) == 2**30 // 8 // 2**17
