"""DCINAR, minification, NonLINAR, threshold and signed processes, against `recursions`."""

import io
import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ginarjax as gj
from ginarjax import innovations, processes, thinning
from ginarjax._core.compile import executor
from ginarjax._models.base import engine

import recursions
from files import command

pytestmark = pytest.mark.filterwarnings("ignore:the forecast may mislead", "ignore::RuntimeWarning:scipy")

CASES = {
    "dcinar": ("dcinar", {"alpha": 0.4, "theta": 0.6, "marginal": 3.0}),
    "dcinar-nb": ("dcinar", {"alpha": 0.5, "theta": 0.5, "mean": 3.0, "dispersion": 0.3}),
    "minification": ("minification", {"alpha": 1.3, "marginal": 2.0}),
    "minification-poisson": ("minification", {"alpha": 1.1, "mean": 4.0}),
    "nonlinar": ("nonlinar", {"alpha": 4.0, "marginal": 3.0}),
    "threshold": (
        "threshold",
        {"alpha_low": [1.2], "alpha": [0.3], "mean": 1.5, "threshold": 4, "thinning": "negative_binomial"},
    ),
    "threshold-2": ("threshold", {"alpha_low": [0.7, 0.5], "alpha": [0.2, 0.2], "mean": 2.0, "threshold": 5}),
    "signed": ("signed", {"alpha": [-0.5], "gains": 2.0, "losses": 3.0, "thinning": "negative_binomial"}),
    "signed-2": ("signed", {"alpha": [0.4, -0.3], "gains": 3.0, "losses": 2.0}),
    "signed-poisson": ("signed", {"alpha": [-0.4], "mean": 6.0}),
}
ORDER_1 = [name for name in CASES if not name.endswith("2")]
EACH_ONCE = ["dcinar", "minification", "nonlinar", "threshold-2", "signed"]


def innovation_of(p):
    if "gains" in p:
        return innovations.Skellam(p["gains"], p["losses"])
    if "marginal" in p:
        return innovations.GeometricMarginal(p["marginal"])
    return (
        innovations.NegativeBinomial(p["mean"], p["dispersion"])
        if "dispersion" in p
        else innovations.Poisson(p["mean"])
    )


def model_of(name):
    process, p = CASES[name]
    new = innovation_of(p)
    operator = thinning.NegativeBinomial if "thinning" in p else thinning.Binomial
    return {
        "dcinar": lambda: processes.DCINAR(p["alpha"], p["theta"], new),
        "minification": lambda: processes.Minification(p["alpha"], new),
        "nonlinar": lambda: processes.NonLINAR(p["alpha"], new),
        "threshold": lambda: processes.Threshold(p["alpha_low"], p["alpha"], new, p["threshold"], operator),
        "signed": lambda: processes.Signed(p["alpha"], new, operator),
    }[process]()


def options_of(name):
    process, p = CASES[name]
    options = {"process": process, "order": np.size(p["alpha"]), "innovation": type(innovation_of(p))}
    return options | {key: p[key] for key in ("thinning", "threshold") if key in p}


def truth_of(name):
    return np.hstack([value for key, value in CASES[name][1].items() if key not in ("thinning", "threshold")])


def with_values(name, theta):
    p = dict(CASES[name][1])
    values = iter(theta)
    for key in (key for key in p if key not in ("thinning", "threshold")):
        p[key] = [next(values) for _ in p[key]] if np.ndim(p[key]) else next(values)
    return p


@cache
def panel_of(name, series=1, n=300):
    process, p = CASES[name]
    return recursions.paths(np.random.default_rng(1), process, p, [2] * np.size(p["alpha"]), n + 30, series)[:, 30:]


@cache
def fit_of(name):
    return gj.fit(panel_of(name)[0], **options_of(name))


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_optimum_of_direct_summation_and_has_its_curvature(name):
    y = panel_of(name)[0, : 300 if name == "threshold-2" else 40 if name == "signed" else 80]
    process = CASES[name][0]
    result = gj.fit(y, cov_type="hessian", **options_of(name))
    theta = result.params.to_numpy()

    def llf(theta):
        return recursions.log_likelihood(process, with_values(name, theta), y)

    assert (result.status, result.llf) == ("converged", pytest.approx(llf(theta), abs=1e-8))
    slopes = [(llf(theta + step) - llf(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))]
    np.testing.assert_allclose(slopes * result.bse, 0, atol=1e-5)
    if len(theta) < 4:
        np.testing.assert_allclose(
            np.linalg.inv(result.cov_params()), -recursions.hessian_of(llf, theta), rtol=2e-3, atol=1e-2
        )


@pytest.mark.parametrize("name", CASES)
def test_outbreaks_keep_their_digits(name):
    process, p = CASES[name]
    y = np.array([3, 2, 40, 700, 2900, 1500, 90, 0, 0, 350, 1, 4]) // (10 if process == "signed" else 1)
    y = y * np.resize([1, -1, -1], len(y)) if "gains" in p else y
    result = gj.fit(
        panel_of(name)[0], fixed=dict(zip(fit_of(name).params.index, truth_of(name), strict=True)), **options_of(name)
    )
    order = np.size(p["alpha"])
    expected = [recursions.log_prob(process, p, y[t - order : t][::-1], y[t]) for t in range(order, len(y))]
    np.testing.assert_allclose(-result.apply(y).scores()["log"][order:], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_forecasts_follow_the_recursion(name, rng):
    result = fit_of(name)
    process = CASES[name][0]
    past = result.y.to_numpy()[::-1][: result.model.order]
    paths = recursions.paths(rng, process, with_values(name, result.params), past, 4, 40_000)
    forecast = result.get_forecast(4)
    assert bool(forecast.note) == (forecast.error > 0) == (name not in ORDER_1) == ("simulated" in repr(forecast))
    for predicted, counts in ((forecast, paths), (forecast.total(), paths.cumsum(axis=1))):
        cdf = (counts[..., None] <= predicted.support).mean(axis=0)
        np.testing.assert_allclose(predicted.pmf.cumsum(axis=1), cdf, atol=0.0095 + 3.5 * forecast.error)
    np.testing.assert_array_equal(result.get_forecast(4).pmf, forecast.pmf)
    simulated = result.simulate(4, 20_000).to_numpy()
    assert stats.ks_2samp(simulated[3], paths[:, 3]).pvalue > 1e-3


@pytest.mark.parametrize("name", ["dcinar", "minification", "nonlinar", "threshold", "signed-poisson"])
def test_a_forecast_at_order_one_is_a_power_of_the_transition_matrix(name):
    result = fit_of(name)
    process = CASES[name][0]
    forecast = result.get_forecast(2)
    p = with_values(name, result.params)
    last = result.y.iloc[-1]
    first = np.exp([recursions.log_prob(process, p, [last], x) for x in forecast.support])
    then = np.exp([recursions.log_prob(process, p, [x], 3) for x in forecast.support])
    np.testing.assert_allclose(forecast.pmf[0], first, rtol=0, atol=1e-12)
    assert forecast.pmf[1, forecast.support == 3] == pytest.approx(first @ then, abs=1e-11)


@pytest.mark.parametrize("name", EACH_ONCE)
def test_diagnostics_agree_with_the_one_step_distributions(name):
    result = fit_of(name)
    steps = result.get_prediction(start=2)
    y = result.y.to_numpy()[2:, None]
    np.testing.assert_allclose(result.fittedvalues[2:], steps.pmf @ steps.support, atol=1e-8)
    np.testing.assert_allclose(result.resid_pearson[2:], result.resid[2:] / steps.se_mean, atol=1e-7)
    np.testing.assert_allclose(
        result.tail_probabilities()[2:], (steps.pmf * (steps.support >= y)).sum(axis=1), atol=1e-10
    )
    assert (result.misfit, result.ljung_box().pvalue > 0.01, result.coverage() > 0.93) == ("", True, True)
    assert result.backtest(2, 2)["log"].between(0, 12).all()
    if name != "minification":
        np.testing.assert_allclose(result.component_residuals().sum(axis=1)[2:], result.resid[2:], atol=1e-7)


@pytest.mark.usefixtures("x64", "unoptimised")
@pytest.mark.parametrize("name", EACH_ONCE)
def test_the_modules_work_under_jit_grad_and_vmap(name, rng):
    process, p = CASES[name]
    model = model_of(name)
    y = panel_of(name)[0, :12]
    past = y[::-1][: model.order]
    theta = truth_of(name)
    value, slope = jax.jit(jax.value_and_grad(lambda model: model.log_likelihood(y)))(model)
    assert value == pytest.approx(recursions.log_likelihood(process, p, y), abs=1e-9)
    expected = optimize.approx_fprime(
        theta, lambda t: recursions.log_likelihood(process, with_values(name, t), y), 1e-7
    )
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(slope)), expected, atol=1e-4)
    paths = recursions.paths(rng, process, p, past, 2, 20_000)
    drawn = jax.vmap(lambda key: model.simulate(key, 2, past=past))(jax.random.split(jax.random.key(0), 4000))
    assert stats.ks_2samp(drawn[:, 1], paths[:, 1]).pvalue > 1e-3
    pmf = jax.jit(lambda model: model.forecast(past, 2 if model.order == 1 else 1, support=128))(model)
    zero = 64 * (process == "signed")
    assert float(model.cdf(3, past)) == pytest.approx(float(pmf[0, : zero + 4].sum()), abs=1e-10)
    assert pmf[-1, zero + 1] == pytest.approx((paths[:, len(pmf) - 1] == 1).mean(), abs=0.01)


@pytest.mark.usefixtures("x64", "unoptimised")
@pytest.mark.parametrize("name", ["dcinar", "minification", "nonlinar"])
def test_a_geometric_marginal_is_geometric(name):
    model = model_of(name)
    mean = CASES[name][1]["marginal"]
    pmf = model.marginal_pmf()
    np.testing.assert_allclose(pmf, np.exp(recursions.geometric(mean, np.arange(len(pmf)))), atol=1e-12)
    assert (model.mean(), model.variance()) == pytest.approx((mean, mean + mean**2))
    y = panel_of(name, 200, 500)
    assert model.acf(1)[1] == pytest.approx(np.corrcoef(y[:, 1:].ravel(), y[:, :-1].ravel())[0, 1], abs=0.015)


@pytest.mark.usefixtures("x64", "unoptimised")
def test_the_moments_of_a_signed_process():
    model = model_of("signed-2")
    y = panel_of("signed-2", 200, 500)
    assert model.mean() == pytest.approx(1 / 0.9)
    assert model.acf(2)[2] == pytest.approx(np.corrcoef(y[:, 2:].ravel(), y[:, :-2].ravel())[0, 1], abs=0.01)
    assert model_of("signed").variance() == pytest.approx(panel_of("signed", 200, 500).var(), rel=0.03)
    with pytest.raises(ValueError, match="beyond order 1"):
        model.variance()
    with pytest.raises(ValueError, match="pass a `key`"):
        model.forecast([1, 2], 3)
    pmf = model.forecast([1, 2], 3, key=jax.random.key(0), support=64)
    assert pmf[1] @ np.arange(-32, 32) == pytest.approx(0.4 * 0.8 - 0.3 + 1, abs=0.1)


@pytest.mark.parametrize(
    ("process", "expected", "llf"),
    [
        ("dcinar", [0.16301, 1, 1.33421], -262.64317),
        ("minification", [1.82694, 1.33390], -260.32336),
        ("nonlinar", [0, 1.34132], -266.85097),
    ],
)
def test_the_polio_fits(real, process, expected, llf):
    result = gj.fit(real("polio"), process=process, innovation="geometric_marginal")
    np.testing.assert_allclose(result.params, expected, atol=2e-5)
    assert (result.converged, result.llf) == (True, pytest.approx(llf, abs=1e-5))


def test_minification_stops_at_the_edge_of_its_geometric_marginal(rng):
    y = [2]
    options = {"process": "minification", "innovation": "geometric_marginal"}
    for _ in range(300):
        y.append(rng.negative_binomial(y[-1] + 1, 1 / 1.75))
    y = np.array(y) + (np.arange(301) % 9 == 0) * np.minimum(y, 2)
    result = gj.fit(y, **options)
    # There the innovation is infinite, and the counts are the offspring alone.
    alpha = y[1:].sum() / (y[:-1] + 1).sum()
    assert (result.status, list(result.params)) == ("boundary", pytest.approx([alpha, alpha / (1 - alpha)], rel=1e-6))
    lower, upper = result.conf_int(method="profile").loc["alpha.L1"]
    assert lower < alpha < upper


def test_least_squares_on_polio(real):
    result = gj.fit(real("polio"), process="nonlinar", innovation="geometric_marginal", method="cls")
    np.testing.assert_allclose(result.params, [2.65269, 1.35865], atol=2e-5)
    assert (result.resid**2).sum() == pytest.approx(522.8987, abs=1e-4)


@pytest.mark.parametrize("name", ["dcinar-nb", "minification-poisson", "threshold-2", "signed-2"])
def test_least_squares_recovers_the_truth(name):
    result = gj.fit(panel_of(name, 1, 3000)[0], method="cls", **options_of(name))
    assert result.converged
    assert (abs(result.params - truth_of(name)) < 3.5 * result.bse).all()


@pytest.mark.parametrize("name", ["dcinar-nb", "threshold-2", "signed-2"])
def test_a_season_and_a_covariate_act_on_the_innovation(name):
    process, _ = CASES[name]
    y = panel_of(name)[0, :40]
    price = np.linspace(-1, 1, 40)
    result = gj.fit(y, season=12, exog=pd.DataFrame({"price": price}), **options_of(name))
    first = result.params.index.get_loc("const")
    angle = np.arange(1, 41) * np.pi / 6
    order = result.model.order
    level = np.exp(result.params[first : first + 4] @ np.stack([angle**0, np.sin(angle), np.cos(angle), price]))
    rows = [np.r_[result.params[:first], level[t], result.params[first + 4 :]] for t in range(40)]
    terms = [
        recursions.log_prob(process, with_values(name, rows[t]), y[t - order : t][::-1], y[t]) for t in range(order, 40)
    ]
    assert (result.converged, result.llf) == (True, pytest.approx(sum(terms), abs=1e-8))
    assert result.get_forecast(3, exog={"price": [1, 1, 1]}).pmf.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("name", EACH_ONCE)
def test_batches_are_saved_and_give_what_single_fits_do(name, tmp_path, monkeypatch, unoptimised):
    monkeypatch.setattr(executor, "fits_by_kernel", lambda series, *_: series > 1 and name in ("nonlinar", "signed"))
    panel = panel_of(name, 64, 100)
    options = options_of(name)
    options.pop("threshold", None)
    gj.fit_batch(panel, **options).save(tmp_path / "batch")
    batch = gj.load(tmp_path / "batch")
    alone = gj.fit(panel[5], **options)
    assert batch.converged.mean() > 0.95
    np.testing.assert_allclose(
        batch.to_frame().iloc[5, 1:-2].astype(float),
        [*alone.params, *alone.bse, alone.llf, alone.aic, alone.bic, alone.nobs],
        rtol=1e-5,
    )
    table = batch.apply(panel[:6]).forecast(3, level=90)
    np.testing.assert_array_equal(table.iloc[15:, 3:], alone.get_forecast(3).conf_int(0.1))
    assert ("note" in table.attrs) == (name not in ORDER_1)


@pytest.mark.parametrize(
    "name",
    [name if name in ("nonlinar", "signed") else pytest.param(name, marks=pytest.mark.exhaustive) for name in CASES],
)
def test_intervals_cover(name):
    table = gj.study(model_of(name), n=1000, replicates=1500)
    assert table["coverage"].between(0.93, 0.97).all(), table
    assert table["failed"].max() == 0


def test_a_threshold_is_profiled_and_tested():
    y = panel_of("threshold", 1, 600)[0]
    options = {"process": "threshold", "thinning": "negative_binomial"}
    result = gj.fit(y, **options)
    profile = result.threshold_profile()
    given = gj.fit(y, threshold=4, **options)
    assert (result.params["threshold"], result.model.threshold, profile["llf"].idxmax()) == (4, 4, 4)
    assert (profile.index[0], profile.index[-1]) == tuple(np.quantile(y[:-1], [0.1, 0.9], method="inverted_cdf"))
    assert profile.loc[6, "llf"] == pytest.approx(gj.fit(y, threshold=6, **options).llf)
    assert (result.aic, "profiled" in result.summary()) == (pytest.approx(given.aic + 2), True)
    assert result.conf_int(method="profile").isna().sum().tolist() == [1, 1]
    test = result.threshold_test(19)
    assert (test.statistic, test.pvalue) == (
        pytest.approx(2 * (result.llf - gj.fit(y, 1, "negative_binomial").llf)),
        0.05,
    )
    plain = recursions.oracle.simulate(np.random.default_rng(0), "negative_binomial", [0.5], 2.0, 0, 300)
    assert gj.fit(plain, **options).threshold_test(39).pvalue > 0.1
    with pytest.raises(ValueError, match="was given"):
        given.threshold_profile()
    with pytest.raises(ValueError, match="has no threshold"):
        gj.fit(y).threshold_test()


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_signed_fit_is_the_best_on_either_side_of_the_kink(seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(2, 60) - rng.poisson(2, 60)
    options = {"process": "signed", "innovation": "skellam"}
    result = gj.fit(y, **options)
    assert result.converged
    assert all(gj.fit(y, fixed={"alpha.L1": alpha}, **options).llf < result.llf + 1e-8 for alpha in (-0.1, 0, 0.1))


def test_negative_counts_go_from_a_file_to_intervals_and_plots(tmp_path):
    y = panel_of("signed")[0]
    path = tmp_path / "changes.csv"
    pd.DataFrame({"week": pd.date_range("2020-01-06", periods=len(y), freq="W-MON"), "change": y}).to_csv(
        path, index=False
    )
    flags = ("--process", "signed", "--innovation", "skellam", "--thinning", "negative_binomial")
    assert json.loads(command("fit", path, *flags, "--json").stdout)["llf"] == pytest.approx(fit_of("signed").llf)
    table = pd.read_csv(io.StringIO(command("forecast", path, *flags, "--csv", "--plot", tmp_path / "fan.png").stdout))
    forecast = gj.fit(gj.read(path, signed=True), **options_of("signed")).get_forecast(12)
    assert table["lower_95"].tolist() == forecast.conf_int()["lower"].tolist() < [-3]
    assert gj.plot.fan_chart(forecast).axes[0].get_ylim()[0] < -5 > gj.plot.forecast_pmf(forecast).axes[0].get_xlim()[0]
    assert "--process signed" in command("fit", path, fails=True).stderr
    for refused in (
        lambda: gj.fit(y),
        lambda: gj.fit(y, process="dcinar"),
        lambda: gj.read(path),
        lambda: gj.fit_batch([y])[0],
    ):
        with pytest.raises(ValueError, match=r"negative count.*process='signed'"):
            refused()
    with pytest.raises(ValueError, match=r"fractional count -1\.5"):
        gj.fit([1, -1.5, 2], process="signed")
    assert fit_of("signed").append([-4, np.nan]).get_forecast(1).predicted_mean.iloc[0] < 0


def test_select_compares_processes_on_one_sample():
    y = panel_of("threshold", 1, 600)[0]
    names = ["ginar", "dcinar", {"process": "threshold", "threshold": 4}]
    choice = gj.select(y, [1, 2], [("binomial", "poisson"), ("negative_binomial", "poisson")], processes=names)
    assert choice.table["process"].value_counts().to_dict() == {"ginar": 4, "threshold, threshold 4": 4, "dcinar": 1}
    assert (set(choice.table["nobs"]), choice.best.model.threshold) == ({598}, 4)


def test_the_commands_simulate_and_fit_a_threshold():
    model = ("--process", "threshold", "--regime-threshold", 3)
    text = command("simulate", *model, "--alpha", 0.2, "--param", "alpha_low=0.9", "--mean", 2, "-n", 2000).stdout
    params = json.loads(command("fit", "-", *model, "--json", input=text).stdout)["params"]
    assert list(params.values()) == pytest.approx([0.9, 0.2, 2], rel=0.15)
    table = json.loads(command("select", "-", "--orders", 1, "--process", "ginar", *model, "--json", input=text).stdout)
    assert table["table"][0]["process"].startswith("threshold")
    assert "--param theta=" in command("simulate", "--process", "dcinar", fails=True).stderr


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"process": "dcinar", "order": 2}, "order 1 only"),
        ({"process": "nonlinar", "thinning": "poisson"}, "takes no thinning"),
        ({"innovation": "skellam"}, "needs process='signed'"),
        ({"innovation": "geometric_marginal"}, "is derived for"),
        ({"process": "dcinar", "innovation": "geometric_marginal", "season": 12}, "no one marginal"),
        ({"process": "signed", "thinning": "modified_negative_binomial"}, "has no sign"),
        ({"process": "signed", "inversion": "convolution"}, "only 'ginar'"),
        ({"process": "threshold", "order": [2]}, "lag 1 must be"),
        ({"process": "threshold", "threshold": 2.5}, "whole number"),
        ({"process": "threshold", "method": "gmm"}, "cannot compare thresholds"),
        ({"process": "minification", "method": "whittle"}, "autoregression's moments"),
        ({"process": "dcinar", "method": "saddlepoint"}, "thinned sums"),
        ({"threshold": 3}, "option of process='threshold'"),
        ({"process": "treshold"}, "Did you mean 'threshold'"),
        ({"process": "minification", "innovation": "bernoulli"}, "is impossible"),
    ],
)
def test_a_combination_with_no_meaning_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        gj.fit(np.arange(40) % 5, **options)


@pytest.mark.parametrize("process", ["dcinar", "minification"])
def test_large_counts_start_near_their_optimum_and_have_their_sums_optimised(process, rng, monkeypatch):
    y = [300]
    for _ in range(59):
        y.append(rng.binomial(y[-1], 0.5) + rng.poisson(150))
    calls = []

    class FirstEvaluationError(Exception):
        pass

    def record(function, static, tile, theta, *rows, optimised):
        calls.append((theta[0], optimised))
        raise FirstEvaluationError

    monkeypatch.setattr(engine, "map_problems", record)
    for counts in (np.array(y), np.array(y) // 10):
        with pytest.raises(FirstEvaluationError):
            gj.fit(counts, process=process)
    assert [optimised for _, optimised in calls] == [True, None]
    names = ["alpha", "theta", "mean"] if process == "dcinar" else ["alpha", "mean"]
    at_start = recursions.log_likelihood(process, dict(zip(names, calls[0][0], strict=True)), np.array(y))
    # Both processes contain independent Poisson counts.
    assert at_start > stats.poisson.logpmf(y[1:], np.mean(y[1:])).sum() - 5
