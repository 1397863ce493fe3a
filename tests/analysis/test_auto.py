"""Automatic forecasts, against loops in plain Python, SciPy and simulation."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ginarjax as gj
from ginarjax._analysis.auto.blocks import restarted_sum
from ginarjax._analysis.auto.noise import Noise
from ginarjax._analysis.auto.record import akaike_weights, fixed_share_weights
from ginarjax._api.results.base import record_of
from ginarjax._models.laws.negative_binomial import normalised_pmfs

from files import command

MONTHS = pd.period_range("2010-01", periods=140, freq="M")


def drifting(seed, n=140, level=20, swing=0.4):
    rng = np.random.default_rng(seed)
    mean = level * np.exp(rng.normal(0, 0.04, n).cumsum() + swing * np.cos(np.arange(n) * np.pi / 6))
    return rng.negative_binomial(30, 30 / (30 + mean)).astype(float)


@cache
def fitted():
    return gj.auto(pd.Series(drifting(0), MONTHS, name="ward")[:120], season=12)


@cache
def panel():
    counts = pd.DataFrame({f"s{i}": drifting(i, 60, 2 + 3 * i) for i in range(24)}, MONTHS[:60])
    return counts, gj.auto(counts[:48], season=12)


def negative_binomial(mean, variance):
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def mixture(noise, function, counts):
    """A function of SciPy's negative binomial, averaged over the two parts of the noise."""
    return (noise.share * getattr(negative_binomial(noise.mean, noise.variance), function)(counts)).sum(axis=0)


@given(st.floats(0.01, 3000), st.lists(st.floats(-4, 1), min_size=5, max_size=5), st.floats(0, 3))
def test_the_noise_is_a_mixture_of_negative_binomials(mean, parameters, multiple):
    noise = Noise.of(np.array([mean]), np.array(parameters) - [0, 2, 0, 0, 0])
    x = np.round([mean * multiple])
    np.testing.assert_allclose(np.exp(noise.log_pmf(x)), mixture(noise, "pmf", x), rtol=1e-7, atol=1e-250)
    tails = np.column_stack([mixture(noise, "cdf", x), mixture(noise, "sf", x)])
    np.testing.assert_allclose(np.exp(noise.log_tails(x)), tails, rtol=1e-7, atol=1e-250)
    ((_, table),) = noise.tables()
    np.testing.assert_allclose(table.pmf[0], mixture(noise, "pmf", table.support), atol=1e-9)
    variance = table.pmf @ (table.support - table.mean) ** 2
    np.testing.assert_allclose(noise.moments(), [table.pmf @ table.support, variance], rtol=1e-4)


@given(st.integers(1, 40), st.floats(0, 1), st.integers(0, 40))
def test_a_restarted_sum_is_the_plain_recursion(length, discount, start):
    values = np.random.default_rng(length).random((1, length))
    total = 0
    expected = []
    for t, value in enumerate(values[0]):
        total = value + discount * total * (t != start)
        expected.append(total)
    np.testing.assert_allclose(restarted_sum(values, discount, np.arange(length) < start)[0], expected)


def test_the_scores_are_those_of_the_weighted_candidates():
    y = pd.Series(np.random.default_rng(4).poisson(12 + 4 * np.cos(np.arange(140) * np.pi / 6)), MONTHS)
    result = gj.auto(y[:120], 12)
    later = result.append(y[120:])
    record = record_of(later)
    used = [candidate for _, _, candidate in record.in_use()]
    assert len(used) >= 3
    chances = [mixture(record.smoothing.one_step(record.panel).part(0), "pmf", y)]
    for candidate in used[1:]:
        alone = gj.fit(y[:120], process=candidate.spec.layout.model(candidate.fits.estimate.theta[0]), hold_back=2)
        chances.append(np.exp(-alone.apply(y).scores()["log"].to_numpy()))
    chances = np.array(chances)[:, 2:].T
    sizes = np.array([candidate.size[0] for candidate in used])
    akaike = np.exp(0.2 * (np.log(chances[:118]).sum(axis=0) - sizes))
    now = first = 0.8 * akaike / akaike.sum() + 0.2 / len(used)
    np.testing.assert_allclose(record.weights[record.weights > 0], first, rtol=1e-3)
    now = first = record.weights[record.weights > 0]
    expected = []
    for t, chance in enumerate(chances):
        expected.append(-np.log(now @ chance))
        posterior = now * chance * np.exp(-sizes / 120 * (t < 118))
        now = 0.97 * posterior / posterior.sum() + 0.03 * first
    np.testing.assert_allclose(later.scores()["log"][2:], expected, rtol=1e-4)
    table = later.table.set_index("candidate").loc[[candidate.label for candidate in used]]
    np.testing.assert_allclose(table["current_weight"], now, rtol=1e-3)


def test_the_next_forecast_is_the_one_that_is_scored():
    y = drifting(0)
    forecast = fitted().get_forecast(1)
    later = fitted().append(y[120])
    k = forecast.support
    pmf = forecast.pmf[0]
    scores = later.scores(wis=True).iloc[-1]
    assert (forecast.note, pmf.sum()) == ("", pytest.approx(1, abs=1e-9))
    assert scores["log"] == pytest.approx(-np.log(pmf[int(y[120])]))
    assert scores["ranked_probability"] == pytest.approx(((pmf.cumsum() - (k >= y[120])) ** 2).sum())
    assert later.fittedvalues.iloc[-1] == pytest.approx(pmf @ k)
    assert later.resid_pearson.iloc[-1] == pytest.approx((y[120] - pmf @ k) / forecast.se_mean.iloc[0])
    assert later.tail_probabilities().iloc[-1] == pytest.approx(pmf[k >= y[120]].sum())
    # The weighted interval score in its first form, as a sum over intervals.
    total = abs(y[120] - forecast.median.iloc[0]) / 2
    for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
        lower, upper = forecast.conf_int(alpha).iloc[0]
        total += alpha / 2 * (upper - lower) + max(lower - y[120], 0) + max(y[120] - upper, 0)
    assert scores["weighted_interval"] == pytest.approx(total / 11.5)
    assert list(later.scores()) == ["log", "quadratic", "ranked_probability"]


@pytest.mark.parametrize("kind", ["series", "member", "bursts", "gap"])
def test_later_steps_agree_with_simulation(kind):
    bursts = np.random.default_rng(1).negative_binomial(2, 0.5, 200) * np.repeat([1, 6, 1, 20, 2], 40)
    result = {"series": fitted, "member": lambda: panel()[1]["s1"], "bursts": lambda: gj.auto(bursts)}.get(
        kind, lambda: fitted().append([np.nan] * 5)
    )()
    paths = result.simulate(6, 60_000, seed=5).to_numpy()
    forecast = result.get_forecast(6)
    for distribution, drawn in ((forecast, paths), (forecast.total(), paths.cumsum(axis=0))):
        empirical = [np.searchsorted(np.sort(step), distribution.support, "right") / len(step) for step in drawn]
        assert abs(distribution.pmf.cumsum(axis=1) - empirical).max() < 0.02
        np.testing.assert_allclose(distribution.predicted_mean, drawn.mean(axis=1), rtol=0.03)
    assert ("simulated" in forecast.total().note) == (kind == "bursts")


@given(st.floats(0.01, 3e5), st.floats(1e-7, 0.02))
def test_wide_tables_are_negative_binomial(mean, dispersion):
    exact = negative_binomial(mean, mean + dispersion * mean**2)
    pmf = normalised_pmfs(np.array([mean]), np.array([dispersion]), max(int(exact.isf(1e-13)), 1025))[0]
    k = exact.ppf([0.001, 0.5, 0.999]).astype(int)
    np.testing.assert_allclose(pmf[k], exact.pmf(k), rtol=1e-6)


def test_the_future_informs_nothing():
    y = drifting(0)
    other = drifting(0)
    other[128:] *= 9
    first, second = (fitted().apply(pd.Series(counts, MONTHS)) for counts in (y, other))
    pd.testing.assert_frame_equal(first.scores()[:128], second.scores()[:128])
    assert first.fittedvalues.iloc[128] == second.fittedvalues.iloc[128]
    assert first.table["weight"].tolist() == second.table["weight"].tolist() == fitted().table["weight"].tolist()
    tests = [result.backtest(2, 3, 5, wis=True) for result in (first, second)]
    assert tests[0]["origin"][0] == MONTHS[127]
    pd.testing.assert_frame_equal(*(test.loc[:1, ["mean", "median", "lower", "upper"]] for test in tests))
    np.testing.assert_allclose(tests[0]["mean"][:2], gj.auto(y[:128], 12).get_forecast(2).predicted_mean, rtol=1e-5)
    assert tests[0]["mean"].iloc[-1] < tests[1]["mean"].iloc[-1] / 3


def test_predictions_inside_the_sample():
    later = fitted().append(drifting(0)[120:])
    np.testing.assert_allclose(later.predict(120, 123, dynamic=True), fitted().get_forecast(4).predicted_mean)
    assert later.get_prediction(130, 141).conf_int().notna().all(axis=None)
    assert 0.9 < later.coverage() <= 1
    assert later.ljung_box(10).pvalue > 0.01
    assert later.pit_histogram().mean() == pytest.approx(1)
    with pytest.raises(ValueError, match="standard errors"):
        later.get_forecast(2).prob_conf_int(equals=3)


def test_a_panel_agrees_with_its_members_and_learns_from_them():
    counts, result = panel()
    table = result.forecast(12, [80], total=True).set_index("unique_id")
    one = result["s5"].get_forecast(12).total()
    np.testing.assert_array_equal(table.loc["s5"].iloc[:, 1:], one.quantile([0.5, 0.1, 0.9]))
    np.testing.assert_allclose(result.table.groupby("unique_id")[["weight", "current_weight"]].sum(), 1)
    later = result.append(counts[48:])
    assert later["s5"].y.tolist() == counts["s5"].tolist()
    # Too short for a season of its own, it takes the panel's.
    young = gj.auto(counts[:48].assign(new=counts["s20"][40:48]), 12)["new"].get_forecast(12).predicted_mean
    assert young.iloc[0] > 1.3 * young.iloc[6]


def test_a_bad_series_leaves_the_others_alone():
    result = gj.auto({"good": drifting(1, 30), "bad": [1, -2, 3], "empty": [np.nan] * 4, "zeros": [0] * 30})
    assert result.status.tolist() == ["converged", "invalid", "invalid", "converged"]
    assert "negative" in result.message["bad"]
    with pytest.warns(UserWarning, match="2 of 4 series have no forecast"):
        assert result.forecast(1)["GINAR"].isna().tolist() == [False, True, True, False]
    with pytest.raises(ValueError, match="negative"):
        result["bad"]
    assert gj.auto({"bad": [-1], "worse": [0.5]}).table.empty
    with pytest.raises(ValueError, match="no counts"):
        gj.auto([np.nan, np.nan])


def test_a_candidate_that_fails_is_shown_and_not_used():
    table = gj.auto([*np.round(3 * 1.3 ** np.arange(30)), 3500]).table
    failed = table[table["message"].str.contains("explosive")]
    assert len(failed) == 2
    assert not failed[["weight", "current_weight"]].any(axis=None)
    assert table["weight"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("y", "note", "median"),
    [
        ([0] * 40, "every count is 0", 0),
        ([7] * 40, "every count is 7", 7),
        ([3, 1, 4, 2, 5], "only 5", 3),
        ([9], "only 1", 9),
    ],
)
def test_counts_that_say_little(y, note, median):
    with pytest.warns(UserWarning, match=note):
        result = gj.auto(y, season=12)
    forecast = result.get_forecast(3)
    assert (abs(forecast.median - median) <= (median > 0)).all()
    assert (forecast.conf_int()["upper"] <= 4 * median).all()
    assert note in result.message.lower()
    assert np.isfinite(result.append([12]).scores().iloc[-1]).all()


@pytest.mark.parametrize("n", [36, 150])
def test_covariates_exposure_and_missing_counts(n):
    rng = np.random.default_rng(3)
    offer = rng.random((25, n + 2)) < 0.3
    size = rng.uniform(1, 4, (25, n + 2))
    counts = np.where(rng.random(size.shape) < 0.1, np.nan, rng.poisson(8 * size * 2.0**offer))
    if n < 100:
        result = gj.auto(counts[:, :n], exog=list(1.0 * offer[:, :n, None]), exposure=list(size[:, :n]))[0]
    else:
        result = gj.auto(counts[0, :n], exog=1.0 * offer[0, :n], exposure=size[0, :n])
    np.testing.assert_allclose(result.get_forecast(2, [0, 1], exposure=[2.5, 3]).predicted_mean, [20, 48], rtol=0.15)
    assert result.scores()["log"].notna().tolist() == (~np.isnan(counts[0, :n])).tolist()
    with pytest.raises(ValueError, match="exposure"):
        result.forecast(2, [0, 1])


@pytest.mark.parametrize(
    ("freq", "season"),
    [("h", 24), ("30min", 48), ("D", 7), ("B", 5), ("W", 52.18), ("MS", 12), ("QE", 4), ("YS", None), ("6h", (4, 28))],
)
def test_the_season_comes_from_the_dates(freq, season, recwarn):
    result = gj.auto(pd.Series(0, pd.date_range("1990-01-01", periods=110, freq=freq)))
    assert result.season == season
    said = " ".join(str(warning.message) for warning in recwarn)
    assert all((f"a season of {period} steps" in said) == bool(season) for period in np.atleast_1d(season))
    assert gj.auto(result.y, season=0).season is None
    assert gj.auto(result.y[:7]).season is None


@given(st.integers(0, 1000))
def test_weights_stay_a_distribution(seed):
    rng = np.random.default_rng(seed)
    logs = -rng.exponential(300, (4, 3, 9))
    usable = (rng.random((3, 4)) < 0.6) | np.eye(3, 4, dtype=bool)
    logs[rng.random(logs.shape) < 0.1] = np.nan
    logs[rng.random(logs.shape) < 0.1] = -np.inf
    logs[:, 1, 4:] = np.nan
    weights = fixed_share_weights(logs, akaike_weights(np.nansum(logs, -1).T, 3, usable), np.array([9, 4, 9]))
    np.testing.assert_allclose(weights.sum(axis=-1), 1)
    assert not weights[:, ~usable].any()
    assert weights[:, 0, 0].all()


def test_saved_and_pickled_results_forecast_alike(tmp_path):
    for result in (fitted().append([4, 5]), panel()[1], panel()[1]["s3"]):
        result.save(tmp_path / "auto.ginar")
        for copy in (gj.load(tmp_path / "auto.ginar"), pickle.loads(pickle.dumps(result))):
            pd.testing.assert_frame_equal(copy.table, result.table)
            pd.testing.assert_frame_equal(gj.hub_table(copy, 3, "x"), gj.hub_table(result, 3, "x"))


def test_a_refit_is_a_first_fit():
    y = drifting(0, 40)
    pd.testing.assert_frame_equal(gj.auto(y[:20], 4).append(y[20:], refit=True).table, gj.auto(y, 4).table)
    grown = gj.auto({"a": y[:9], "b": y[:9]}).append({"a": y[9:12], "c": y[:6]}, refit=True)
    assert grown.status.tolist() == ["converged"] * 3


def test_the_commands(tmp_path):
    counts, result = panel()
    fitted().y.to_csv(one := tmp_path / "one.csv", index_label="month")
    output = command("forecast", one, "--auto", "--steps", "3", "--json", "--plot", tmp_path / "fan.png")
    assert "a season of 12 steps" in output.stderr
    assert [row["median"] for row in json.loads(output.stdout)["forecast"]] == fitted().forecast(3).tolist()
    assert "smoothing, season" in command("fit", one, "--auto", "--plot", tmp_path / "checks.png").stdout
    counts[:48].to_csv(many := tmp_path / "many.csv", index_label="month")
    command("batch", many, "--auto", "--forecasts", tmp_path / "hub.csv", "--hub", "sales", "--steps", "2")
    assert pd.read_csv(tmp_path / "hub.csv")["value"].tolist() == gj.hub_table(result, 2, "sales")["value"].tolist()
    several = command("fit", one, "--auto", "--season", "4", "--season", "12").stdout
    assert "4" in several.splitlines()[0]
    assert "12" in several.splitlines()[0]
    assert "smoothing, season" not in command("fit", one, "--auto", "--season", "0").stdout
    assert "--auto takes no --order" in command("fit", one, "--auto", "--order", "2", fails=True).stderr


@pytest.mark.parametrize(("name", "season"), [("campy", 13), ("polio", 12), ("downloads", 7)])
def test_real_series_score_better_than_the_peers(name, season, real, shared):
    y = real(name).to_numpy()
    peers = pd.read_csv(shared / "reference/forecast_scores.csv", index_col=0).loc[name]
    score = gj.auto(y[: (first := 2 * len(y) // 3)], season).apply(y).scores()["log"][first:].mean()
    assert score < min(peers["hhh4"], peers["tscount"])


def test_a_shop_that_shuts_on_sundays():
    days = pd.date_range("2024-01-01", periods=140)
    means = np.array([10, 10, 10, 10, 20, 40, np.nan])
    y = pd.Series(
        np.random.default_rng(0).poisson(np.nan_to_num(means[days.day_of_week])) + 0 * means[days.day_of_week], days
    )
    np.testing.assert_allclose(
        gj.auto(y, 7).get_forecast(6).predicted_mean, y.groupby(days.day_of_week).mean()[:6], rtol=0.2
    )


def test_growth_carries_on_and_cannot_run_away():
    result = gj.auto(y := np.random.default_rng(0).poisson(5 * 1.15 ** np.arange(40)))
    assert result.forecast(3).iloc[-1] > 1.25 * y[-1]
    assert result.get_forecast(300).predicted_mean.max() < 1000 * y[-1]
    assert result.simulate(300, 50).mean(axis=1).max() < 1000 * y[-1]


@pytest.mark.filterwarnings("ignore:.*level seen")
def test_other_counts_of_any_size():
    assert 15 <= gj.auto([0] * 30).append([20] * 100).forecast().iloc[0] <= 20
    assert np.isfinite(fitted().apply(fitted().y[:1]).forecast(2)).all()
    # A constant series is given a little more than Poisson noise, whose quantile is 1,960 above the mean.
    assert 1960 <= gj.auto([10**6] * 30).get_forecast(12).quantile(0.975).iloc[0] - 10**6 < 2200
