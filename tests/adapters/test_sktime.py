"""The forecaster, against sktime itself."""

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting.probabilistic import LogLoss, PinballLoss
from sktime.split import ExpandingWindowSplitter
from sktime.utils import check_estimator

import ginarjax as gj
from ginarjax.adapters.sktime import GINARForecaster

import oracle

INDEXES = {
    "periods": pd.period_range("2010-01", periods=124, freq="M"),
    "dates": pd.date_range("2020-01-06", periods=124, freq="W-MON"),
    "numbers": pd.RangeIndex(5, 129),
}


def data(index):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"price": rng.normal(size=len(index))}, index)
    return pd.Series(oracle.simulate(rng, "binomial", [0.5], 2 * np.exp(0.3 * x["price"]), 0, len(index)), index), x


@pytest.mark.filterwarnings("ignore")
def test_sktimes_own_checks_pass():
    outcomes = check_estimator(GINARForecaster, verbose=False)
    assert len(outcomes) > 200
    assert {name: outcome for name, outcome in outcomes.items() if outcome != "PASSED"} == {}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_every_kind_of_prediction_is_the_packages_own(index):
    (y, x), fh, rows = data(index), [-1, 0, 1, 4], [0, 1, 2, 5]
    forecaster = GINARForecaster(season=12).fit(y.iloc[:120], x.iloc[:120])
    expected = gj.fit(y.iloc[:120], season=12, exog=x.iloc[:120]).get_prediction(118, 123, exog=x.iloc[120:])
    future = x.iloc[120:]
    pd.testing.assert_series_equal(forecaster.predict(fh, future), expected.predicted_mean.iloc[rows].rename(None))
    np.testing.assert_array_equal(forecaster.predict_interval(fh, future, 0.8), expected.conf_int(0.2).iloc[rows])
    np.testing.assert_array_equal(forecaster.predict_quantiles(fh, future, [0.3]), expected.quantile([0.3]).iloc[rows])
    np.testing.assert_allclose(forecaster.predict_var(fh, future).iloc[:, 0], expected.var_pred_mean.iloc[rows])
    distribution = forecaster.predict_proba(fh, future)
    np.testing.assert_allclose(distribution.mean().iloc[:, 0], expected.predicted_mean.iloc[rows])
    np.testing.assert_allclose(distribution.cdf(4).iloc[:, 0], 1 - expected.prob_exceeds(4).iloc[rows])
    np.testing.assert_allclose(distribution.pmf(3).iloc[:, 0], expected.pmf[rows, 3])
    np.testing.assert_allclose(distribution.iloc[[3, 1]].pmf([[2], [5]]).iloc[:, 0], expected.pmf[[5, 1], [2, 5]])
    assert forecaster.get_fitted_params()["alpha.L1"] == pytest.approx(forecaster.result_.params["alpha.L1"])


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
@pytest.mark.parametrize("refit", [False, True])
def test_an_update_may_overlap_and_refits_if_asked(index, refit):
    y, x = data(index)
    forecaster = GINARForecaster(season=12, point="median").fit(y.iloc[:100], x.iloc[:100])
    forecaster.update(y.iloc[95:120], x.iloc[95:120], update_params=refit)
    expected = gj.fit(y.iloc[:100], season=12, exog=x.iloc[:100]).append(y.iloc[100:120], x.iloc[100:120], refit)
    pd.testing.assert_series_equal(forecaster.result_.params, expected.params)
    assert forecaster.result_.llf == pytest.approx(expected.llf)
    np.testing.assert_array_equal(forecaster.predict([1, 2], x.iloc[120:122]), expected.forecast(2, x.iloc[120:122]))


def test_a_revision_of_the_past_loses_no_later_count():
    y = data(INDEXES["periods"])[0]
    forecaster = GINARForecaster().fit(y.iloc[:120]).update(y.iloc[50:52] + 1).update(y.iloc[120:])
    pd.testing.assert_series_equal(forecaster.result_.y, y + y.index.isin(y.index[50:52]))


def test_a_covariate_has_no_effect_until_it_has_varied():
    y, x = data(INDEXES["periods"])
    x["promotion"] = 1.0 * (np.arange(len(x)) > 110)
    with pytest.warns(UserWarning, match="no effect: 'promotion'"):
        forecaster = GINARForecaster().fit(y.iloc[:100], x.iloc[:100])
    assert forecaster.result_.llf == pytest.approx(gj.fit(y.iloc[:100], exog=x[["price"]]).llf)
    assert forecaster.update(y.iloc[100:], x.iloc[100:]).result_.llf == pytest.approx(gj.fit(y, exog=x).llf)


def test_values_that_are_no_counts_are_never_rounded_in_silence():
    y = data(INDEXES["periods"])[0]
    blurred = y + np.where(y > 0, 0.3, -0.7)
    with pytest.raises(ValueError, match=r"at position 0 \(2010-01\).*non_counts='round'"):
        GINARForecaster().fit(blurred)
    with pytest.raises(ValueError, match="non_counts='round'"):
        GINARForecaster().fit(y.iloc[:100]).update(blurred.iloc[100:])
    with pytest.warns(UserWarning, match="124 of 124 values are rounded"):
        rounded = GINARForecaster(non_counts="round").fit(blurred)
    pd.testing.assert_series_equal(rounded.result_.y, y)


def test_it_works_in_sktimes_backtest_and_on_a_panel():
    y = data(INDEXES["periods"])[0]
    splitter = ExpandingWindowSplitter(fh=[1], initial_window=121)
    table = evaluate(GINARForecaster(), splitter, y, scoring=PinballLoss(alpha=[0.5]), error_score="raise")
    medians = gj.fit(y).backtest(1, 3)
    np.testing.assert_allclose(table["test_PinballLoss"], medians["absolute_error"] / 2)
    table = evaluate(GINARForecaster(), splitter, y, scoring=LogLoss(), error_score="raise")
    np.testing.assert_allclose(table["test_LogLoss"], medians["log"], rtol=1e-6)
    panel = pd.concat({"a": y, "b": y.iloc[::-1].set_axis(y.index)}, names=["shop", "month"]).to_frame("sold")
    found = GINARForecaster().fit(panel).predict([1, 2])
    np.testing.assert_allclose(found.loc["a", "sold"], gj.fit(y).get_forecast(2).predicted_mean)


def test_auto_mixes_models():
    y, x = data(INDEXES["periods"])
    forecaster = GINARForecaster(season=12, auto=True).fit(y[:110], x[:110]).update(y[110:120], x[110:120], False)
    expected = gj.auto(y[:110], 12, x[:110]).append(y[110:120], x).get_forecast(4, x)
    np.testing.assert_allclose(forecaster.predict([1, 2, 3, 4], x[120:]), expected.predicted_mean)
    np.testing.assert_array_equal(forecaster.predict_interval([1, 2, 3, 4], x[120:], 0.95), expected.conf_int())


@pytest.mark.parametrize("index", [pd.RangeIndex(0, 248, 2), pd.Index(np.arange(7, 627, 5))], ids=["range", "array"])
def test_an_index_in_longer_steps_is_labelled_as_sktime_does(index):
    y, x = data(index)
    plain = gj.fit(y.to_numpy()[:120], season=12, exog=x.to_numpy()[:120])
    expected = plain.get_prediction(118, 122, exog=x.to_numpy()[120:123]).predicted_mean.iloc[[0, 2, 4]]
    labels = NaiveForecaster().fit(y.iloc[:120]).predict([1, 3]).index
    forecaster = GINARForecaster(season=12).fit(y.iloc[:120], x.iloc[:120])
    for future in (x, x.iloc[120:123].set_axis(index[119] + np.arange(1, 4))):
        predicted = forecaster.predict([-1, 1, 3], future)
        np.testing.assert_allclose(predicted, expected)
        assert predicted.index[1:].equals(labels)
    np.testing.assert_allclose(forecaster.predict_proba([-1, 1, 3], x).mean().iloc[:, 0], expected)
    forecaster.update(y.iloc[120:122], x.iloc[120:122], update_params=False)
    later = plain.append(y.to_numpy()[120:122], x.to_numpy()[120:122]).get_forecast(1, x.to_numpy()[122:123])
    np.testing.assert_allclose(forecaster.predict(1, x), later.predicted_mean)


@pytest.mark.parametrize("index", [*INDEXES.values(), pd.RangeIndex(124)], ids=[*INDEXES, "positions"])
def test_covariates_go_by_label_and_may_hold_more(index):
    y, x = data(index)
    x["wind"] = np.cos(np.arange(124))
    expected = gj.fit(y.iloc[:120], exog=x.iloc[:120]).get_forecast(2, x.to_numpy()[120:122]).predicted_mean
    forecaster = GINARForecaster().fit(y.iloc[:120], x)
    for future in (x, x.iloc[120:], x.iloc[118:122, ::-1], None):
        np.testing.assert_allclose(forecaster.predict([1, 2], future), expected)
    with pytest.raises(ValueError, match="has no row for"):
        GINARForecaster().fit(y.iloc[:120], x.iloc[:120]).predict([1, 2], x.iloc[121:123])
    assert forecaster.update(y.iloc[120:122], update_params=False).result_.nobs == 121


def test_covariates_that_the_fit_lacked_are_not_ignored_in_silence():
    y, x = data(INDEXES["periods"])
    with pytest.warns(UserWarning, match="X has no effect"):
        GINARForecaster().fit(y.iloc[:120]).predict(1, x.iloc[120:])


def test_season_takes_several_periods():
    y, _ = data(INDEXES["periods"])
    expected = gj.fit(y, season=[5, 12], harmonics=[1, 2]).get_forecast(2).predicted_mean
    forecaster = GINARForecaster(season=[12, 5], harmonics=[2, 1]).clone().fit(y)
    np.testing.assert_allclose(forecaster.predict([1, 2]), expected)
