"""The model inside a real `StatsForecast`."""

import numpy as np
import pandas as pd
import pytest
from statsforecast import StatsForecast
from statsforecast.models import CrostonClassic, Naive
from statsforecast.utils import ConformalIntervals

import ginarjax as gj
from ginarjax.adapters._windows import steps_between
from ginarjax.adapters.statsforecast import GINAR

import oracle
from families import Hermite

WEEKS = pd.date_range("2022-01-03", periods=104, freq="W-MON")
# JAX warns of every fork, and so does Python from 3.12. The adapter keeps forked workers away from JAX.
pytestmark = pytest.mark.filterwarnings(r"ignore:.*fork\(\)")


@pytest.fixture(scope="module")
def table():
    rng, parts = np.random.default_rng(0), []
    for name in "abc":
        price = rng.normal(size=len(WEEKS))
        y = oracle.simulate(rng, "binomial", [0.5], 2 * np.exp(0.3 * price), 0, len(WEEKS))
        parts.append(pd.DataFrame({"unique_id": name, "ds": WEEKS, "y": y, "price": price}))
    return pd.concat(parts, ignore_index=True)


def alone(table, first=0, last=100, **options):
    rows = table[table["unique_id"] == "b"].set_index("ds")
    return gj.fit(rows["y"].iloc[first:last], exog=rows[["price"]], **options), rows


def assert_same(found, expected, alias="GINAR"):
    found = found[found["unique_id"] == "b"]
    np.testing.assert_allclose(found[alias], expected.predicted_mean, rtol=1e-6)
    for level in (80, 95):
        ends = found[[f"{alias}-lo-{level}", f"{alias}-hi-{level}"]]
        np.testing.assert_array_equal(ends, expected.conf_int(1 - level / 100))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_forecasts_and_fitted_values_beside_other_models(table, n_jobs):
    # The parent has used JAX before it forks, which is when a worker would hang.
    result, rows = alone(table, season=13)
    past, future = table[table["ds"] < WEEKS[100]], table[table["ds"] >= WEEKS[100]].drop(columns="y")
    models = [Naive(), GINAR(season_length=13), GINAR(point="median", alias="Plain", innovation=Hermite)]
    engine = StatsForecast(models, "W-MON", n_jobs=n_jobs)
    found = engine.forecast(4, past, future, level=[95, 80], fitted=True)
    assert_same(found, result.get_forecast(4, rows))
    assert_same(engine.forecast_fitted_values(), result.get_prediction())
    assert (found["Plain"] % 1 == 0).all()
    engine = StatsForecast(models[:2], "W-MON", n_jobs=n_jobs).fit(past)
    assert_same(engine.predict(4, future, level=[80, 95]), result.get_forecast(4, rows))
    np.testing.assert_allclose(engine.fitted_[1, 1].model_.params, result.params, rtol=1e-6)
    np.testing.assert_allclose(engine.fitted_[1, 1].predict_in_sample()["fitted"], result.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(("refit", "size", "n_jobs"), [(True, None, 2), (False, None, 1), (False, 70, 1)])
def test_cross_validation(table, refit, size, n_jobs):
    engine = StatsForecast([GINAR(season=13), Naive()], "W-MON", n_jobs=n_jobs)
    found = engine.cross_validation(4, table, n_windows=2, step_size=4, level=[80, 95], refit=refit, input_size=size)
    result, rows = alone(table, 96 - (size or 96), 96, season=13)
    later = result.append(rows["y"].iloc[96:100], rows, refit)
    assert_same(found[found["cutoff"] == WEEKS[95]], result.get_forecast(4, rows))
    assert_same(found[found["cutoff"] == WEEKS[99]], later.get_forecast(4, rows))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_series_that_is_no_counts_is_refused_or_falls_back(table, n_jobs):
    blurred = table[["unique_id", "ds"]].assign(y=table["y"] + 0.5 * (table["unique_id"] == "c"))
    with pytest.raises(ValueError, match="fractional count"):
        StatsForecast([GINAR()], "W-MON", n_jobs=n_jobs).forecast(2, blurred)
    found = StatsForecast([GINAR(), CrostonClassic()], "W-MON", 1, CrostonClassic()).forecast(2, blurred)
    assert list(found["GINAR"] == found["CrostonClassic"]) == [False] * 4 + [True] * 2


def test_a_constant_covariate_stops_no_series(table):
    table = table.assign(closed=0.0)
    past, future = table[table["ds"] < WEEKS[100]], table[table["ds"] >= WEEKS[100]].drop(columns="y")
    with pytest.warns(UserWarning, match="no effect: 'x2'"):
        found = StatsForecast([GINAR()], "W-MON").forecast(4, past, future, level=[80, 95])
    result, rows = alone(table)
    assert_same(found, result.get_forecast(4, rows))


def test_simulated_paths_have_the_forecasts_mean(table):
    y = table["y"].to_numpy()[:100]
    model = GINAR().fit(y)
    np.testing.assert_allclose(model.simulate(3, 20_000, seed=0).mean(axis=0), model.predict(3)["mean"], atol=0.06)


@pytest.mark.parametrize("options", [{"order": -1}, {"seson": 4}, {"point": "mode"}, {"season": 4, "season_length": 5}])
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(ValueError, match=r"order|season|point"):
        GINAR(**options)


def test_auto_mixes_models(table):
    found = StatsForecast([GINAR(auto=True, season_length=13)], "W-MON").forecast(
        df=table[table["ds"] < WEEKS[100]], X_df=table[table["ds"] >= WEEKS[100]].drop(columns="y"), h=4, level=[80, 95]
    )
    rows = table[table["unique_id"] == "b"]
    assert_same(
        found, gj.auto(rows["y"][:100], 13, rows[["price"]][:100]).get_forecast(4, rows[["price"]][100:].to_numpy())
    )
    with pytest.raises(ValueError, match="takes no innovation"):
        GINAR(innovation="geometric", auto=True)


@pytest.mark.parametrize(
    ("size", "windows", "step", "n_jobs"), [(56, 60, 1, 1), (28, 4, 31, 1), (28, 4, 31, 2)], ids=str
)
def test_a_moving_window_keeps_its_place_in_the_season(size, windows, step, n_jobs):
    days = pd.date_range("2024-01-01", periods=160)
    y = pd.Series(np.random.default_rng(0).poisson(np.exp(2.5 + np.cos(2 * np.pi * np.arange(160) / 7))), days)
    table = pd.concat({"a": y[::-1].set_axis(days), "b": y}, names=["unique_id", "ds"]).rename("y").reset_index()
    engine = StatsForecast([GINAR(season_length=7)], "D", n_jobs=n_jobs)
    found = engine.cross_validation(1, table, n_windows=windows, step_size=step, input_size=size, refit=False)
    ends = 159 - step * np.arange(windows)[::-1]
    result = gj.fit(y.iloc[ends[0] - size : ends[0]], season=7)
    expected = [result.apply(y.iloc[end - size : end]).get_forecast(1).predicted_mean.iloc[0] for end in ends]
    np.testing.assert_allclose(found.query("unique_id == 'b'")["GINAR"], expected, rtol=1e-5)


def test_a_window_is_placed_by_its_array_and_else_by_its_values():
    rows = np.random.default_rng(0).poisson(9.0, (2, 40)).astype(float)
    rows[0, 5:25] = 0
    for matrix in (rows, np.asfortranarray(rows)):
        window = matrix[0, 5:20]
        assert steps_between(window, window.copy(), matrix[0, 8:23]) == 3
        assert steps_between(window, window.copy(), matrix[1, 8:23]) is None
    window = rows[1, :20]
    fitted = window.copy()
    assert steps_between(window, fitted, rows[1, 4:24].copy()) == 4
    window[:] = rows[1, 6:26].copy()
    assert steps_between(window, fitted, window) == 6


def test_labelled_arguments_keep_their_labels(table):
    result, rows = alone(table, season=13)
    model = GINAR(season=13).fit(rows["y"].iloc[:100], rows[["price"]].iloc[::-1])
    np.testing.assert_allclose(model.predict(4, rows[["price"]])["mean"], result.get_forecast(4, rows).predicted_mean)
    moved = model.forward(rows["y"].iloc[80:100], 4, rows[["price"]], rows[["price"]])
    np.testing.assert_allclose(moved["mean"], result.get_forecast(4, rows).predicted_mean)


def test_another_process_gets_only_the_options_that_were_chosen(table):
    y = table["y"].to_numpy()[:100]
    expected = gj.fit(y, process="ingarch").get_forecast(2).predicted_mean
    np.testing.assert_allclose(GINAR(process="ingarch").forecast(y, 2)["mean"], expected)


def test_conformal_intervals_are_not_ignored_in_silence(table):
    with pytest.warns(UserWarning, match="prediction_intervals does not apply"):
        StatsForecast([GINAR()], "W-MON").forecast(
            2, table.drop(columns="price"), level=[80], prediction_intervals=ConformalIntervals(h=2)
        )


def test_season_length_takes_several_periods(table):
    y = table["y"].to_numpy()[:100]
    expected = gj.fit(y, season=[4, 13], harmonics=[1, 2]).get_forecast(3).predicted_mean
    model = GINAR(season_length=np.array([13, 4]), harmonics=[2, 1])
    np.testing.assert_allclose(model.forecast(y, 3)["mean"], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="one option"):
        GINAR(season_length=[4, 13], season=[4, 12])
