"""Sizes past their limits are refused at once, and sizes below them take no more than they need."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

import ginarjax as gj

TOO_LARGE = [
    "gj.fit(y, season=10**9)",
    "gj.auto(y, season=10**9)",
    "gj.fit(y, season=10**6, harmonics=10**8)",
    "gj.fit(y, season=10**6, harmonics=10**5)",
    "gj.fit(y, season=10**6, thinning_season=10**5)",
    "gj.fit(y, order=10**9)",
    "gj.fit(y, order=[10**9])",
    "gj.fit(y, process='ingarch', feedback=10**9)",
    "gj.fit(y, process='threshold', threshold=10**12)",
    "gj.fit(y, hold_back=10**12)",
    "gj.fit(y * 10**7)",
    "gj.fit(np.tile(y, 20_000), order=2000)",
    "gj.fit(np.tile(y, 500), exog=pd.DataFrame({'shop': [f's{i}' for i in range(50_000)]}))",
    "gj.fit(y, exog=np.zeros((100, 50_000)))",
    "gj.fit(np.where(np.arange(100) == 9, np.nan, y + 10**5), missing='integrate')",
    "gj.fit(y, reporting=1e-4)",
    "gj.fit(y + 10**5, process='inarma')",
    "gj.fit_joint(np.tile(y, (2, 20_000)), order=2000)",
    "gj.select(y, orders=range(10**9))",
    "result.backtest(origins=10**9)",
    "gj.study(model, n=100, replicates=10**12)",
    "gj.study(model, n=10**12, replicates=10)",
    "gj.train(model, y, optimizer=None, steps=10**12)",
    "gj.GINAR(model.thinning, model.innovation, budget=10**9)",
    "gj.innovations.COMPoisson(1.0, 1.0, terms=10**12)",
    "result.forecast(10**9)",
    "result.simulate(1000, 10**7)",
    "result.get_forecast(5, method='simulation', replicates=10**9)",
    "result.get_forecast(5, method='bootstrap', replicates=10**9)",
    "result.conf_int(method='bootstrap', replicates=10**9)",
    "result.pit_histogram(10**9)",
    "result.ljung_box(lags=10**9)",
    "model.acf(10**12)",
    "model.simulate(jax.random.key(0), 10**12)",
    "automatic.simulate(1000, 10**7)",
    "automatic.get_forecast(5, method='simulation', replicates=10**9)",
    "joint.forecast(10**9)",
]

# The cap is a gigabyte more than the process has once its threads and their stacks exist.
UNDER_A_CAP = """
import resource, sys
import jax, numpy as np, pandas as pd
import ginarjax as gj

y = np.random.default_rng(0).poisson(5, 100)
result = gj.fit(y)
model = result.model
automatic = gj.auto(y)
joint = gj.fit_joint(np.stack([y, y[::-1]]))
jax.numpy.zeros(1)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
for call in sys.argv[1:]:
    try:
        eval(call)
        print("no error")
    except Exception as error:
        print(type(error).__name__, " ".join(str(error).split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_every_size_past_its_limit_is_refused_within_a_gigabyte():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *TOO_LARGE], capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr
    answers = dict(zip(TOO_LARGE, run.stdout.splitlines(), strict=True))
    names_a_limit = ("limit", " to ", "at most")
    unclear = {
        call: answer
        for call, answer in answers.items()
        if not (answer.startswith("ValueError") and any(words in answer for words in names_a_limit))
    }
    assert not unclear, "\n".join(map(str, unclear.items()))


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_forecast_near_the_largest_count_is_tabulated_about_its_means():
    y = np.full(10, 990_000) + np.arange(10)
    result = gj.fit(y, fixed={"alpha.L1": 0.5, "mean": 490_000.0})
    forecast = result.get_forecast(12)
    assert forecast.support[0] > 900_000
    for step in (1, 12):
        # The survivors of the last count are binomial, and those of all later innovations are Poisson.
        survivors = stats.binom(y[-1], 0.5**step)
        kept = np.arange(survivors.ppf(1e-14), survivors.isf(1e-14) + 1)
        counts = np.round(forecast.predicted_mean.iloc[step - 1]) + np.array([-3000, 0, 1000])
        expected = stats.poisson.pmf(counts[:, None] - kept, 980_000 * (1 - 0.5**step)) @ survivors.pmf(kept)
        columns = np.searchsorted(forecast.support, counts)
        np.testing.assert_allclose(np.asarray(forecast.pmf)[step - 1, columns], expected, rtol=1e-6)


def test_a_coupled_forecast_is_exact_and_depends_only_on_the_series_within_reach():
    counts = np.random.default_rng(1).poisson(4, (200, 12))
    fixed = {"alpha.L1": 0.3, "phi.L1": 0.2, "mean": 2.0}

    def forecast_of_first(places):
        ring = sparse.csr_array(np.roll(np.eye(len(places)), 1, 1) + np.roll(np.eye(len(places)), -1, 1))
        table = gj.fit_joint(counts[places], neighbours=ring, fixed=fixed).forecast(4)
        return table.select_dtypes("number").to_numpy()[:4]

    np.testing.assert_allclose(forecast_of_first(np.arange(200)), forecast_of_first(np.r_[:5, -4:0]), rtol=1e-12)


def test_memory_follows_the_design_matrix():
    rng = np.random.default_rng(2)
    exog = rng.normal(size=(1000, 200))
    y = rng.poisson(5, 1000)
    assert peak_bytes(lambda: gj.fit(y, exog=exog).bse) < 40 * exog.nbytes


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ingarch_scores_of_zeros_are_those_of_a_sure_forecast():
    result = gj.fit(np.zeros(100), process="ingarch")
    assert peak_bytes(result.scores) < 2**24
    np.testing.assert_allclose(result.scores().mean(), [0, -1, 0], atol=1e-6)
