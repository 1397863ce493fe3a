"""Series whose right forecast is known, since their counts are Poisson about known means."""

import numpy as np
import pandas as pd
import pytest

import ginarjax as gj

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeds = pytest.mark.parametrize("seed", range(3))


def poisson(means, seed=0):
    return np.random.default_rng(seed).poisson(means).astype(float)


def means(result, steps, **covariates):
    return result.get_forecast(steps, **covariates).predicted_mean.to_numpy()


def width(result, steps):
    lower, upper = result.get_forecast(steps).conf_int().iloc[-1]
    return upper - lower


@seeds
def test_collinear_covariates_keep_their_joint_effect(seed):
    promo = 1.0 * (np.arange(202) % 5 == 0)
    exog = pd.DataFrame({"promo": promo, "price": 5 - promo})
    result = gj.auto(poisson(10 + 20 * promo[:200], seed), exog=exog[:200])
    np.testing.assert_allclose(means(result, 2, exog=exog[200:]), [30, 10], rtol=0.15)
    assert "'promo' and 'price' move together" in result.message


@seeds
@pytest.mark.parametrize(("before", "after"), [(0, 20), (40, 0), (200, 400)])
def test_a_launch_a_closure_and_a_new_level(before, after, seed):
    result = gj.auto(poisson([before] * 150 + [after] * 20, seed))
    np.testing.assert_allclose(means(result, 30)[4:], after, atol=max(after**0.5, 1))
    assert "the level shifts" in result.message
    assert "position 150" in result.message


@seeds
def test_a_pattern_that_changes_is_followed(seed):
    days = np.arange(364)
    result = gj.auto(poisson(np.where((days % 7 > 4) & (days >= 280), 0, 50), seed), 7)
    forecast = means(result, 7)
    np.testing.assert_allclose(forecast[:5], 50, rtol=0.15)
    assert forecast[5:].max() < 0.5
    assert "the seasonal pattern changes at position 285" in result.message


@seeds
def test_a_sharp_peak_survives(seed):
    y = poisson(np.where(np.arange(312) % 52 == 20, 100, 10), seed)
    result = gj.auto(y, 52)
    forecast = means(result, 22)
    assert forecast[20] == pytest.approx(100, rel=0.15)
    np.testing.assert_allclose(forecast[[19, 21]], 10, rtol=0.3)
    assert not result.message


@pytest.mark.parametrize("level", [200, 1000])
@pytest.mark.parametrize(("row", "factor"), [(-1, 0), (-1, 8), (60, 0), (60, 100), (2, 100)])
def test_one_wild_count_moves_and_widens_nothing(level, row, factor):
    y = poisson([level] * 120)
    clean = gj.auto(y)
    y[row] = factor * level
    result = gj.auto(y)
    np.testing.assert_allclose(means(result, 6), level, rtol=0.05)
    assert width(result, 6) < 1.2 * width(clean, 6)
    assert f"a wild count is set aside: {factor * level} at position {row % 120}" in result.message


@seeds
@pytest.mark.parametrize("refit", [False, True])
def test_an_outbreak_is_followed_within_two_steps(seed, refit):
    result = gj.auto(poisson([10] * 150, seed)).append([100, 110], refit=refit)
    assert 75 < means(result, 1)[0] < 160
    assert "wild" not in result.message


def test_weekly_totals_after_daily_counts_get_a_note():
    y = pd.Series(poisson([20] * 210), pd.date_range("2024-01-01", periods=210))
    totals = pd.Series(poisson([140] * 10), pd.date_range("2024-08-04", periods=10, freq="W"))
    assert "a count only every 7 steps" in gj.auto(pd.concat([y, totals])).message


def test_hours_have_a_day_and_a_week():
    hours = pd.date_range("2024-01-01", periods=168 * 9, freq="h")
    is_rush = np.isin(hours.hour, [8, 17]) & (hours.day_of_week < 5)
    truth = np.where(hours.hour < 6, 2, 40) + 200 * is_rush
    result = gj.auto(pd.Series(poisson(truth), hours)[:-168])
    assert result.season == (24, 168)
    errors = (means(result, 168) - truth[-168:]) / np.sqrt(truth[-168:])
    assert np.sqrt(np.mean(errors**2)) < 0.6


def test_an_exposure_scales_the_whole_mean():
    exposure = np.random.default_rng(1).uniform(1, 5, 150)
    result = gj.auto(poisson(12 * exposure), exposure=exposure)
    small, large = (means(result, 3, exposure=[size] * 3) for size in (1, 50))
    np.testing.assert_allclose(small, 12, rtol=0.1)
    np.testing.assert_allclose(large / small, 50, rtol=0.02)


def test_a_panel_shares_its_growth():
    """The common growth persists, and one sparse series is too noisy to show it."""
    rng = np.random.default_rng(2)
    growth = 0.25 * np.sin(np.arange(200) * 0.3 + rng.normal(0, 0.15, 200).cumsum())
    truth = 8 * np.exp(growth.cumsum() - growth.cumsum().mean())
    counts = rng.poisson(truth, (40, 200))
    together = gj.auto(counts[:, :150]).apply(counts)[0]
    alone = gj.auto(counts[0, :150]).apply(counts[0])
    errors = [np.log(result.fittedvalues[150:] / truth[150:]).abs().mean() for result in (together, alone)]
    assert errors[0] < 0.8 * errors[1]


def test_far_steps_have_their_own_weights_and_spread():
    """A series that wanders about a fixed level is near its last count at first, and near that level later."""
    rng = np.random.default_rng(5)
    log_means = [0.0]
    for shock in rng.normal(0, 0.2, 1500):
        log_means.append(0.9 * log_means[-1] + shock)
    y = rng.poisson(100 * np.exp(log_means))
    y = y[: 1000 + y[1000:].argmax() + 1]
    result = gj.auto(y)
    forecast = result.get_forecast(60)
    assert forecast.predicted_mean.iloc[0] > 0.75 * y[-1]
    assert forecast.predicted_mean.iloc[-1] == pytest.approx(y.mean(), rel=0.25)
    assert forecast.se_mean.iloc[-1] == pytest.approx(y.std(), rel=0.3)


@pytest.mark.parametrize("size", [500, 9999])
def test_a_burst_does_not_come_back_as_a_season(size):
    result = gj.auto(poisson([50] * 100), 7).append([size, size, 50, 50, 50, 50, 50, 50])
    assert abs(result.forecast(7) - 50).max() < 20


@pytest.mark.parametrize("level", [0, 5000])
def test_a_jump_in_half_a_panel_leaves_the_other_half_alone(level):
    counts = poisson(np.full((30, 100), 50), 2)
    counts[:15, -2:] = level
    result = gj.auto(counts, 7)
    np.testing.assert_allclose(means(result[29], 7), 50, rtol=0.15)
    assert means(result[0], 7).max() < 1.3 * level + 10
    assert "taken for a real change" in result.message[0]


@seeds
def test_a_shop_reopens(seed):
    assert means(gj.auto(poisson([50] * 70 + [0] * 27 + [50] * 5, seed), 7), 7).min() > 30


@seeds
def test_lumpy_demand_is_no_series_of_outliers(seed):
    y = 100 * (np.random.default_rng(seed).random(100) < 0.1)
    forecast = gj.auto(y, 7).get_forecast(7)
    assert forecast.predicted_mean.mean() > y.mean() / 2
    assert forecast.quantile(0.975).mean() > 25


def test_an_outdated_process_leaves_the_intervals():
    result = gj.auto(poisson([50] * 100), 7).append(poisson([500] * 300))
    assert result.get_forecast().conf_int()["lower"].iloc[0] > 380
