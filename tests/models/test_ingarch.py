"""INGARCH and lag weights, against a plain loop over the recursion."""

import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ginarjax as gj
from ginarjax.processes import INGARCH

import oracle
from files import command
from recursions import draw_about, hessian_of, log_about

pytestmark = pytest.mark.filterwarnings("ignore:the forecast may mislead")
N = 150
WAVES = np.column_stack([wave(np.arange(1, N + 9) * np.pi / 6) for wave in (np.sin, np.cos)])
PRICE = np.sin(np.arange(N + 8) ** 2.0)
SIZE = np.linspace(1, 2, N + 8)
CASES = {
    "plain": {},
    "poisson": {"distribution": "poisson", "presample": "stationary", "season": 12},
    "nb1": {"distribution": "nb1", "order": [1, 3], "feedback": [2], "presample": "estimated"},
    "nb12": {"distribution": "nb12", "feedback": 0, "season": 12, "thinning_season": 1},
    "log": {"link": "log", "feedback": 2, "exog": PRICE[:N], "exposure": SIZE[:N]},
    "log-stationary": {"link": "log", "presample": "stationary", "distribution": "nb1"},
    "weights": {"order": 4, "feedback": 0, "lag_weights": "poisson", "presample": "zero", "thinning_exog": PRICE[:N]},
    "geometric": {"order": 3, "feedback": 0, "lag_weights": "geometric", "distribution": "nb1"},
}


def _lags(order):
    return list(range(1, order + 1)) if np.isscalar(order) else order


def terms_at(options, p, t):
    """The endemic mean and each lag's alpha, from the parameters by name."""
    columns = dict(zip(("sin1", "cos1"), WAVES[t], strict=True)) | {"x1": PRICE[t], "const": 1}

    def value(name, stem):
        return p[name] if name in p else np.exp(sum(p.get(stem + column, 0) * x for column, x in columns.items()))

    lags = _lags(options.get("order", 1))
    level = value("mean", "") * (SIZE[t] if "exposure" in options else 1)
    if "lag_weights" not in options:
        return level, {lag: value(f"alpha.L{lag}", f"alpha.L{lag}.") for lag in lags}
    k = np.array(lags) - 1
    weights = stats.poisson.pmf(k, p["lag_shape"]) if options["lag_weights"] == "poisson" else p["lag_shape"] ** k
    return level, dict(zip(lags, value("reproduction", "reproduction.") * weights / weights.sum(), strict=True))


def run(options, p, y, rng=None, ahead=0, paths=1):
    """The log-probability of each count that is scored, and so many simulated counts more."""
    is_log = options.get("link") == "log"
    presample = options.get("presample", "sample")
    link, of_count, inverse = (np.log, np.log1p, np.exp) if is_log else (np.asarray,) * 3
    beta = {lag: p[f"beta.L{lag}"] for lag in _lags(options.get("feedback", 1))}
    level, alpha = terms_at(options, p, 0)
    start = {
        "sample": link(np.nanmean(y)),
        "zero": 0,
        "estimated": link(p.get("first_mean", 1)),
        "stationary": link(level) / (1 - sum(alpha.values()) - sum(beta.values())),
    }[presample]
    first = max(alpha) if presample == "sample" else 0
    counts = {t: of_count(y[t]) for t in range(first)}
    means = {}
    logs = []
    for t in range(first, len(y) + ahead):
        level, alpha = terms_at(options, p, t)
        means[t] = link(level) + sum(a * counts.get(t - lag, start) for lag, a in alpha.items())
        means[t] += sum(b * means.get(t - lag, start) for lag, b in beta.items())
        means[t] = start if presample == "estimated" and t == 0 else means[t]
        mean = inverse(means[t])
        count = y[t] if t < len(y) else draw_about(rng, p, mean + np.zeros(paths))
        counts[t] = of_count(np.where(np.isnan(count), mean, count))
        if t >= len(y):
            logs.append(count)
        elif not ahead and not np.isnan([y[t - lag] for lag in (0, *alpha) if lag <= t]).any():
            logs.append((mean, count))
    return np.array(logs) if ahead else log_about(p, *np.array(logs).T)


@cache
def counts(missing=False):
    truth = {"alpha.L1": 0.4, "alpha.L3": 0.15, "beta.L1": 0.25, "const": 0.6, "sin1": 0.6}
    truth |= {"dispersion": 0.15, "linear_dispersion": 0.8}
    y = run({"order": [1, 3]}, truth, np.full(3, 8.0), np.random.default_rng(7), N)[:, 0] * 1.0
    if missing:
        y[[20, 21, 77]] = np.nan
    return y


@cache
def fit_of(name, missing=False, **more):
    return gj.fit(counts(missing), process="ingarch", **CASES[name], **more)


def future_of(name, steps):
    columns = {"exog": PRICE, "thinning_exog": PRICE, "exposure": SIZE}
    return {key: values[N : N + steps] for key, values in columns.items() if key in CASES[name]}


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_optimum_of_the_recursion_with_its_sandwich(name, missing):
    result = fit_of(name, missing)
    free = result.params[result.bse.notna()]

    def logs(theta):
        return run(CASES[name], dict(result.params) | dict(zip(free.index, theta, strict=True)), counts(missing))

    theta = free.to_numpy()
    assert (result.converged, result.llf) == (True, pytest.approx(logs(theta).sum(), abs=1e-9))
    np.testing.assert_allclose(-result.scores()["log"].dropna(), logs(theta), atol=1e-10)
    scores = np.array([(logs(theta + step) - logs(theta - step)) / 2e-6 for step in 1e-6 * np.eye(len(theta))])
    np.testing.assert_allclose(scores.sum(axis=1) * result.bse[free.index], 0, atol=1e-5)
    inverse = np.linalg.inv(hessian_of(lambda theta: logs(theta).sum(), theta, 1e-4))
    expected = np.sqrt(np.diag(inverse @ scores @ scores.T @ inverse))
    np.testing.assert_allclose(result.bse[free.index], expected, rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_forecasts_follow_the_recursion(name, rng):
    result = fit_of(name)
    paths = run(CASES[name], dict(result.params), counts(), rng, 4, 40_000).T
    forecast = result.get_forecast(4, **future_of(name, 4))
    assert bool(forecast.note) == (name not in ("poisson", "nb1", "nb12", "geometric"))
    for predicted, drawn in ((forecast, paths), (forecast.total(), paths.cumsum(axis=1))):
        cdf = np.array([np.sort(step).searchsorted(predicted.support, "right") for step in drawn.T]) / len(drawn)
        np.testing.assert_allclose(predicted.pmf.cumsum(axis=1), cdf, atol=0.0095 + 3.5 * predicted.error)
        np.testing.assert_allclose(predicted.predicted_mean, drawn.mean(axis=0), rtol=0.03)


@pytest.mark.usefixtures("x64", "unoptimised")
@pytest.mark.parametrize("name", ["nb1", "nb12", "log-stationary"])
def test_the_module_has_the_same_likelihood_under_jit_and_grad(name):
    result = fit_of(name, True)
    y = counts(True)
    value, slope = jax.jit(jax.value_and_grad(lambda model: model.log_likelihood(y)))(result.model)
    assert value == pytest.approx(result.llf, abs=1e-9)
    np.testing.assert_allclose(
        np.nan_to_num(np.hstack([*map(np.ravel, jax.tree.leaves(slope))]) * result.bse), 0, atol=1e-5
    )
    pmf = result.model.forecast(result.model.past_after(y), 1, time=N + 1)
    np.testing.assert_allclose(pmf[0, :20], result.get_forecast(1).pmf[0, :20], atol=1e-12)


@pytest.mark.usefixtures("x64", "unoptimised")
def test_fit_model_and_the_stationary_moments():
    result = gj.fit_model(INGARCH([0.3], [0.3], 2.0, 0.2), counts())
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), fit_of("plain").bse, rtol=1e-4)
    model = INGARCH([0.3, 0.1], [0.3], 2.0, 0.1, 0.5)
    y = np.asarray(jax.vmap(lambda key: model.simulate(key, 500))(jax.random.split(jax.random.key(0), 400)))
    assert (model.mean(), model.variance()) == pytest.approx((y.mean(), y.var()), rel=0.025)
    assert model.acf(2)[2] == pytest.approx(np.corrcoef(y[:, 2:].ravel(), y[:, :-2].ravel())[0, 1], abs=0.015)


def test_the_figures_of_hhh4_and_tscount(real):
    options = {"process": "ingarch", "feedback": 0, "season": 52, "thinning_season": 1}
    assert gj.fit(real("influenza"), **options).llf == pytest.approx(-1420.668226, abs=1e-5)
    options = {"process": "ingarch", "distribution": "poisson", "presample": "stationary"}
    campy = gj.fit(real("campy"), **options)
    assert campy.llf == pytest.approx(-436.538843, abs=1e-5)
    np.testing.assert_allclose(campy.params, [0.54419, 0.23587, 2.39723], atol=1e-4)
    # tscount adds its covariates to the mean, which dummies in the log endemic part can match.
    time = np.arange(1, 141)
    nu = 3.31842
    exog = pd.DataFrame({"shift": time >= 84, "spike": time == 100})
    fixed = {"alpha.L1": 0.369015, "beta.L13": 0.219785, "const": np.log(nu), "shift": np.log1p(3.08101 / nu)}
    fixed |= {"spike": np.log1p(41.9541 / (nu + 3.08101))}
    options |= {"feedback": [13], "exog": exog}
    assert gj.fit(real("campy"), fixed=fixed, **options).llf == pytest.approx(-385.000909, abs=1e-4)
    options |= {"distribution": "nb2", "fixed": fixed | {"dispersion": 0.02975}}
    assert gj.fit(real("campy"), **options).llf == pytest.approx(-381.083896, abs=1e-4)
    options = {"process": "ingarch", "distribution": "nb1", "presample": "estimated"}
    fixed = {"mean": 0.2595479, "alpha.L1": 0.3505327, "beta.L1": 0.5039741, "linear_dispersion": 0.921697}
    given = gj.fit(real("bavaria_measles"), fixed=fixed | {"first_mean": 0.5233309}, **options)
    assert gj.fit(real("bavaria_measles"), **options).llf > given.llf == pytest.approx(-509.163033, abs=1e-4)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=6), st.integers(0, 10**6))
def test_the_renewal_equation_has_its_closed_form(interval, seed):
    y = np.random.default_rng(seed).poisson(5, 30) + 1
    options = {"thinning": "poisson", "innovation": None, "presample": "zero"}
    reproduction = gj.fit(y, lag_weights=interval, **options).reproduction_number().iloc[0]
    pressure = np.convolve(y, np.divide(interval, sum(interval)))[: len(y) - 1]
    assert reproduction["lower"] < reproduction["estimate"] == pytest.approx(y[1:].sum() / pressure.sum(), rel=1e-8)


def test_lag_weights_in_ginar_and_a_reproduction_number_that_varies():
    y = oracle.simulate(np.random.default_rng(1), "binomial", [0.4, 0.2, 0.1], 2.0, 0, 400)
    result = gj.fit(y, 3, lag_weights="geometric")

    def loss(theta):
        weights = theta[1] ** np.arange(3)
        return -oracle.log_likelihood("binomial", theta[0] * weights / weights.sum(), theta[2], 0, y)

    assert result.llf == pytest.approx(-loss(result.params.to_numpy()), abs=1e-8)
    np.testing.assert_allclose(optimize.approx_fprime(result.params, loss, 1e-7) * result.bse, 0, atol=1e-3)
    assert result.reproduction_number().iloc[0, :2].tolist() == pytest.approx(
        [result.params.iloc[0], result.bse.iloc[0]]
    )
    seasonal = fit_of("nb12")
    expected = [terms_at(CASES["nb12"], dict(seasonal.params), t)[1][1] for t in range(N)]
    np.testing.assert_allclose(seasonal.reproduction_number()["estimate"], expected)


def test_an_explosive_fit_says_so_and_its_forecast_is_bounded(rng):
    y = rng.poisson(3 * 1.15 ** np.arange(40))
    for distribution in ("poisson", "nb2"):
        result = gj.fit(y, process="ingarch", feedback=0, distribution=distribution)
        assert "explosive" in result.message
        with pytest.warns(UserWarning, match="explosive"):
            assert result.forecast(5).iloc[-1] == pytest.approx(y[-1] * 1.15**5, rel=0.15)
        with pytest.raises(ValueError, match="explosive"):
            result.forecast(1000)


@pytest.mark.parametrize("name", ["plain", "nb1", "nb12"])
def test_batches_backtests_and_saved_files_give_what_single_fits_do(name, tmp_path):
    options = {"process": "ingarch", **CASES[name]}
    gj.fit_batch([counts(), counts(True), counts()[:-3], np.full(20, np.nan)], **options).save(tmp_path / "batch")
    batch = gj.load(tmp_path / "batch")
    short = gj.fit(counts()[:-3], **options)
    assert batch.status[3] == "too_short"
    np.testing.assert_allclose(batch.bse[:3], [fit_of(name).bse, fit_of(name, True).bse, short.bse], rtol=1e-5)
    with pytest.warns(UserWarning, match="1 of 4 series have no forecast"):
        np.testing.assert_array_equal(batch.forecast(3, 90).iloc[6:9, 3:], short.get_forecast(3).conf_int(0.1))
    later = short.apply(counts()).scores()["log"]
    assert fit_of(name).backtest(1, 3)["log"][0] == pytest.approx(later[N - 3], abs=1e-5)
    pd.testing.assert_series_equal(later[:-3], short.scores()["log"])


@pytest.mark.parametrize("method", ["cls", "pseudo"])
def test_the_moment_methods_reach_their_own_optimum(method):
    result = fit_of("plain", method=method)

    def loss(theta):
        nearby = gj.fit(counts(), process="ingarch", fixed=dict(zip(result.params.index, theta, strict=True)))
        mean = nearby.fittedvalues[1:]
        normal = -stats.norm.logpdf(counts()[1:], mean, np.sqrt(mean + theta[3] * mean**2))
        return (normal if method == "pseudo" else (counts()[1:] - mean) ** 2 / 100).sum()

    np.testing.assert_allclose(optimize.approx_fprime(result.params, loss, 1e-7) * result.bse, 0, atol=1e-4)


def test_intervals_cover():
    table = gj.study(INGARCH([0.4], [0.3], 2.0, 0.2), n=1000, replicates=1000)
    assert table["coverage"].between(0.93, 0.97).all(), table


def test_the_commands_take_its_keywords():
    model = ("--process", "ingarch", "--distribution", "nb1")
    values = ("--alpha", 0.4, "--param", "beta=0.3", "--param", "linear_dispersion=1", "--mean", 2)
    text = command("simulate", *model, *values, "-n", 4000).stdout
    params = json.loads(command("fit", "-", *model, "--json", input=text).stdout)["params"]
    assert list(params.values()) == pytest.approx([0.4, 0.3, 2, 1], rel=0.2)
    params = json.loads(command("fit", "-", "--lag-weights", "0.6,0.4", "--json", input=text).stdout)["params"]
    assert list(params) == ["reproduction", "mean"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"innovation": "negative_binomial"}, "choose a distribution"),
        ({"distribution": "nb3"}, "unknown distribution"),
        ({"order": 0}, "pass feedback=0"),
        ({"thinning_season": 1}, "needs the period"),
        ({"method": "whittle"}, "autoregression's moments"),
        ({"lag_weights": "geometric"}, "order of 2 or more"),
        ({"lag_weights": [1, -1]}, "from 0 up"),
        ({"innovation": None, "link": "log"}, "without an endemic part"),
        ({"innovation": None, "feedback": 0}, "needs an earlier count"),
    ],
)
def test_a_combination_with_no_meaning_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        gj.fit(np.arange(40) % 5, process="ingarch", **options)


def test_the_bootstrap_of_an_outbreak_keeps_to_those_that_went_on():
    onsets = [1, 0, 1, 2, 2, 4, 3, 6, 9, 8, 13, 15, 22, 25]
    weights = [0.3, 0.4, 0.2, 0.1]
    result = gj.fit(onsets, thinning="poisson", innovation=None, lag_weights=weights, presample="zero")
    assert result.bootstrap(100)["reproduction"].min() > 0.5
