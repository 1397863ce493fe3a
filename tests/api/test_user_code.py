"""An edit to the code of a user gives the new answer or a refusal. Unchanged code is not compiled or fitted again."""

import gc
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

import ginarjax as gj
from ginarjax._api.streaming import BatchArguments
from ginarjax._core.compile import computations, executables
from ginarjax._core.compile.executables import executable
from ginarjax._models.base.user_code import model_code

Y = np.arange(60) ** 2 // 7 % 5
PANEL = np.stack([Y, Y[::-1]])
#: Each penalty is 2 * mean until its edit, and then 9 * mean.
SCRIPT = """
import dataclasses, functools, math, equinox as eqx, jax, jax.numpy as jnp, numpy as np, ginarjax as gj
TABLE = np.full(20_000, 2.0)
def helper(): return 2.0
def by_global(model): return jnp.asarray(TABLE)[-1] * model.innovation.mean
def by_helper(model): return helper() * model.innovation.mean
def by_default(model, weight=2.0): return weight * model.innovation.mean
def by_keyword(model, *, weights=TABLE): return weights[-1] * model.innovation.mean
by_partial = functools.partial(by_keyword, weights=TABLE)
@dataclasses.dataclass
class Plain:
    weights: np.ndarray
    def __call__(self, model): return self.weights[-1] * model.innovation.mean
by_dataclass = Plain(TABLE)

class Scaled(gj.innovations.AbstractInnovation):
    mean: float = gj.parameter("(0, inf)", start=1.0)
    radius = math.inf
    def log_pgf(self, z): return helper() * self.mean * (z - 1)
    def sample(self, key): return 1.0 * jax.random.poisson(key, helper() * self.mean)
class Link(eqx.Module):
    level: np.ndarray
    def __call__(self, row): return helper() * jnp.exp(self.level + 0 * row[0])
class Count(gj.processes.Law):
    rate: float
    def log_prob(self, x): return jax.scipy.stats.poisson.logpmf(x, helper() * self.rate)
class Independent(gj.processes.Process):
    mean: float = gj.parameter("(0, inf)", start=1.0)
    lags, season, harmonics = (), None, 1
    def law(self, lagged, covariates): return Count(self.mean)
"""
NEW_HELPER = "def helper(): return 9.0"
EDITS = {
    "by_global": "TABLE[-1] = 9",
    "by_helper": NEW_HELPER,
    "by_default": "by_default.__defaults__ = (9.0,)",
    "by_keyword": "TABLE[-1] = 9",
    "by_partial": "TABLE[-1] = 9",
    "by_dataclass": "TABLE[-1] = 9",
}


def fresh_script():
    names = {"__name__": "user"}
    exec(SCRIPT, names)
    return names


@pytest.fixture
def script():
    return fresh_script()


@pytest.mark.parametrize("name", EDITS)
def test_an_edited_penalty_gives_the_new_estimate_or_a_refusal(script, name, tmp_path, monkeypatch):
    batch = gj.fit_batch(PANEL, 0, penalty=script[name], checkpoint=tmp_path)
    np.testing.assert_allclose(batch.params["mean"], Y.sum() / (60 + 2), rtol=1e-6)
    exec(EDITS[name], script)
    assert gj.fit(Y, 0, penalty=script[name]).params["mean"] == pytest.approx(Y.sum() / (60 + 9))
    with pytest.raises(ValueError, match=r"other code.*choose another folder"):
        gj.fit_batch(PANEL, 0, penalty=script[name], checkpoint=tmp_path)
    monkeypatch.delattr(BatchArguments, "fit")
    assert gj.fit_batch(PANEL, 0, penalty=fresh_script()[name], checkpoint=tmp_path).params.equals(batch.params)


@pytest.mark.parametrize(
    "options",
    [
        "dict(order=0, innovation=Scaled)",
        pytest.param("dict(process=Independent)", marks=pytest.mark.exhaustive),
        pytest.param(
            "dict(order=0, innovation=gj.innovations.Poisson(Link(np.zeros(()))), exog=np.arange(60.0))",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_an_edited_model_gives_the_new_estimate_or_a_refusal(script, options, tmp_path, monkeypatch):
    options = eval(options, script)
    mean_of = np.exp if "exog" in options else float
    gj.fit_batch(Y[None], checkpoint=tmp_path, **options)
    assert mean_of(gj.fit(Y, **options).params.iloc[0]) == pytest.approx(Y.mean() / 2)
    with monkeypatch.context() as patch:
        patch.delattr(executables, "_trace")
        gj.fit(Y, **options)
        patch.delattr(BatchArguments, "fit")
        gj.fit_batch(Y[None], checkpoint=tmp_path, **options)
    exec(NEW_HELPER, script)
    assert mean_of(gj.fit(Y, **options).params.iloc[0]) == pytest.approx(Y.mean() / 9)
    with pytest.raises(ValueError, match="other code"):
        gj.fit_batch(Y[None], checkpoint=tmp_path, **options)


@pytest.mark.parametrize(
    "edit",
    [
        "Scaled.radius = 5.0",
        "Scaled.support = (0.0, 50.0)",
        "Scaled.sample = lambda self, key: self.mean",
        "Scaled.log_pmf = lambda self, k: -k",
        "Scaled.cumulants = lambda self, order: jnp.ones(order)",
        "Scaled.match_moments = lambda self, mean, variance: {'mean': variance}",
        "Scaled.given = lambda self, thinning: Scaled(thinning.alpha[0])",
    ],
)
def test_every_member_of_a_family_counts(script, edit):
    model = gj.GINAR(gj.thinning.Binomial([0.5]), script["Scaled"](1.0))
    before = model_code(model, 0)
    exec(edit, script)
    assert before != model_code(model, 0)
    assert model_code(gj.GINAR(gj.thinning.Binomial([0.5]), gj.innovations.Poisson(1.0)), 0) == ""


@given(st.lists(st.floats(allow_nan=False), min_size=2, max_size=2), st.booleans())
def test_digests_are_equal_only_for_equal_constants(constants, in_a_rule):
    def digest(constant):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], constant * tangents[0]))
        body = function if in_a_rule else lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x * constant, x)
        return computations.of_function(body, jax.ShapeDtypeStruct((), np.float64))

    assert digest(constants[0]) == digest(constants[0])
    assert (digest(constants[0]) == digest(constants[1])) == (repr(constants[0]) == repr(constants[1]))


def test_a_folder_whose_code_cannot_be_compared_is_fitted_again(script, tmp_path):
    gj.fit_batch(PANEL, 0, penalty=script["by_helper"], checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    manifest["options"]["penalty"] = "a hash of bytecode"
    (tmp_path / "run.json").write_text(json.dumps({key: manifest[key] for key in ("version", "options", "data")}))
    exec(NEW_HELPER, script)
    with pytest.warns(UserWarning, match="fitted again.*cannot be compared"):
        batch = gj.fit_batch(PANEL, 0, penalty=script["by_helper"], checkpoint=tmp_path)
    np.testing.assert_allclose(batch.params["mean"], Y.sum() / (60 + 9), rtol=1e-6)


@pytest.mark.exhaustive
def test_unchanged_code_resumes_in_a_new_process(tmp_path):
    run = (
        f"gj.fit_batch(np.array({PANEL.tolist()}), innovation=Scaled, penalty=by_partial, checkpoint={str(tmp_path)!r})"
    )
    for first in ("", "del gj._api.streaming.BatchArguments.fit"):
        subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", f"{SCRIPT}{first}\n{run}"], check=True)


@pytest.mark.exhaustive
def test_a_models_methods_and_their_gradients_follow_an_edit(script, unoptimised):
    model = gj.GINAR(gj.thinning.Binomial([0.5]), script["Scaled"](1.0))
    for factor in (2, 9):
        value, gradient = jax.value_and_grad(lambda model: model.log_prob(3, [0]))(model)
        np.testing.assert_allclose([value, gradient.innovation.mean], [poisson.logpmf(3, factor), 3 - factor], 1e-4)
        assert model.simulate(jax.random.key(0), 2000).mean() == pytest.approx(2 * factor, rel=0.1)
        exec(NEW_HELPER, script)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["by_global", "by_dataclass"])
def test_fit_model_and_train_follow_an_edited_penalty(script, name, unoptimised):
    model = script["Independent"](1.0)
    optimizer = optax.sgd(0.2)
    penalty = script[name]
    exec("Independent.innovation = property(lambda self: self)", script)
    for weight in (2, 9):
        fitted = gj.fit_model(model, Y, penalty=penalty).model
        trained, _ = gj.train(model, Y[None], optimizer=optimizer, steps=100, penalty=penalty)
        np.testing.assert_allclose([fitted.mean, trained.mean], Y.sum() / (120 + weight), 1e-3)
        exec(EDITS[name], script)


@pytest.mark.exhaustive
def test_a_fit_in_float64_can_follow_a_models_method_in_float32(script):
    exec("W = np.ones(2)\nScaled.log_pgf = lambda self, z: (W * self.mean).sum() * (z - 1)", script)
    model = gj.GINAR(gj.thinning.Binomial([0.5]), script["Scaled"](1.0))
    for total in (2, 9):
        script["W"][:] = total / 2
        for _ in range(2):
            assert gj.fit(Y, 0, innovation=script["Scaled"]).params["mean"] == pytest.approx(Y.mean() / total)
            assert model.log_prob(0, [0]) == pytest.approx(-total, rel=1e-5)


def test_threads_that_trace_at_once_get_no_float32_copy_from_each_other():
    weights, has_read = np.full(2, 0.1), threading.Event()

    def slow(x):
        total = (weights * x).sum()
        has_read.set()
        time.sleep(0.5)
        return total

    def quick(x):
        return (weights * x).sum()

    def evaluate(function):
        with jax.enable_x64(True):
            return float(executable(function, (), (jax.ShapeDtypeStruct((), np.float64),))(np.float64(1)))

    evaluate(lambda x: 2 * quick(x))
    jax.clear_caches()
    gc.collect()
    with jax.enable_x64(False):
        # JAX's cache of this trace holds the float32 copy of the weights.
        jax.jit(quick)(1.0)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(evaluate, slow)
        assert has_read.wait(60)
        assert evaluate(quick) == first.result() == 0.2
