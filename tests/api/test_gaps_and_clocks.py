"""Gaps, closures, ranges and the local clock, from a fit to its forecasts and its file."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ginarjax as gj

import oracle

SERIAL = np.array([1, 2, 3, 4, 4, 3, 2, 1, 1, 1]) / 22
RENEWAL = {"thinning": "poisson", "innovation": None, "lag_weights": SERIAL}
GROWING = np.round(30 * 1.04 ** np.arange(70))
NO_SUNDAYS = np.where(np.arange(70) % 7 == 6, np.nan, GROWING)
DAYS = pd.date_range("2024-01-01", periods=70)


def reloaded(result, folder):
    result.save(folder / "result.ginar")
    return gj.load(folder / "result.ginar")


def test_a_fit_that_loses_most_rows_names_a_remedy_that_works():
    with pytest.warns(UserWarning, match="only 5 of 59 transitions are scored.*missing='impute'"):
        result = gj.fit(NO_SUNDAYS, presample="zero", **RENEWAL)
    assert "depend on a missing one: 54" in " ".join(result.summary().split())
    with pytest.raises(ValueError, match=r"too short.*51 more have a missing count.*missing='impute'"):
        gj.fit(NO_SUNDAYS, **RENEWAL)
    for presample in ("sample", "zero"):
        complete = gj.fit(GROWING, presample=presample, **RENEWAL).params["reproduction"]
        imputed = gj.fit(NO_SUNDAYS, presample=presample, missing="impute", **RENEWAL)
        assert imputed.params["reproduction"] == pytest.approx(complete, abs=0.02)
    assert imputed.nobs == 59


def test_the_remedies_for_ginar_work(rng):
    y = np.where(np.arange(90) % 5 % 2 == 1, np.nan, oracle.simulate(rng, "binomial", [0.5], 2.0, 0, 90))
    with pytest.warns(UserWarning, match=r"in 1 of 2 series, such as 'gapped'.*missing='integrate'"):
        gj.fit_batch({"whole": np.nan_to_num(y), "gapped": y})
    with pytest.warns(UserWarning, match="transitions are scored"):
        gj.fit_joint([y, y])
    assert gj.fit(y, missing="integrate").nobs == 53
    with pytest.raises(ValueError, match="process='ingarch' with missing='impute'"):
        gj.fit(NO_SUNDAYS, 10)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_imputing_maximises_the_likelihood_of_the_plain_recursion(link, rng, tmp_path, x64, unoptimised):
    y = oracle.simulate(rng, "binomial", [0.4, 0.3], 2.0, 0.3, 120)
    y[[9, 10, 30, 57, 58, 59, 118]] = np.nan
    scale, back = (np.log1p, np.exp) if link == "log" else (np.asarray, np.asarray)

    def filtered(theta):
        counts = list(y[:2])
        means = []
        for count in [*y[2:], np.nan]:
            endemic = np.log(theta[2]) if link == "log" else theta[2]
            means.append(back(endemic + theta[:2] @ scale(counts[:-3:-1])))
            counts.append(means[-1] if np.isnan(count) else count)
        return np.array(means)

    def llf(theta):
        return np.nansum(stats.poisson.logpmf(y[2:], filtered(theta)[:-1]))

    options = {"process": "ingarch", "feedback": 0, "distribution": "poisson", "link": link, "cov_type": "hessian"}
    result = reloaded(gj.fit(y, 2, missing="impute", **options), tmp_path)
    theta = result.params.to_numpy()
    assert (result.nobs, result.llf) == (111, pytest.approx(llf(theta)))
    np.testing.assert_allclose(optimize.approx_fprime(theta, llf, 1e-7), 0, atol=2e-3)
    step = 1e-4 * np.array([1, -2, 3])
    curvature = 2 * llf(theta) - llf(theta + step) - llf(theta - step)
    assert step @ np.linalg.solve(result.cov_params(), step) == pytest.approx(curvature, rel=1e-4)
    assert result.model.log_likelihood(y) == pytest.approx(result.llf)
    np.testing.assert_allclose(result.fittedvalues[2:], filtered(theta)[:-1] + 0 * y[2:])
    assert result.get_forecast(1).predicted_mean.item() == pytest.approx(filtered(theta)[-1])


@pytest.fixture(scope="module")
def promoted():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"promo": 1.0 * np.isin(np.arange(70) % 8, [4, 5, 6])}, DAYS)
    mean = 10.0
    counts = []
    for promo in table["promo"]:
        mean = 3 * np.exp(2 * promo) + 0.2 * (counts[-1] if counts else 10) + 0.5 * mean
        counts.append(rng.poisson(mean))
    return pd.Series(counts, DAYS, float), table


@pytest.mark.filterwarnings("ignore:.*skipped time", "ignore:the forecast may mislead", "ignore:the model misses")
def test_a_gap_is_the_same_left_out_or_written_as_nan(promoted):
    y, table = promoted
    written = y[:64].mask(DAYS[:64].isin(DAYS[60:63]))
    options = {"process": "ingarch", "distribution": "poisson"}
    first = gj.fit(y[:60], exog=table, **options)
    long_table = pd.concat([table.rename_axis("ds").reset_index().assign(unique_id=name) for name in "ab"])

    def long(counts):
        return pd.concat([pd.DataFrame({"unique_id": name, "ds": counts.index, "y": counts}) for name in "ab"])

    def answers(counts):
        batch = gj.fit_batch(long(y[:60]), exog=long_table, **options)
        results = [
            first.append(counts[60:], table),
            first.apply(counts, table),
            gj.fit(counts, exog=table, **options),
            batch.append(long(counts[60:]), long_table)["b"],
            batch.append(long(counts[60:]), {"a": 0 * table, "b": table})["b"],
            gj.fit_batch(long(counts), exog=long_table, **options)["b"],
        ]
        means = [result.get_forecast(1, table).predicted_mean.item() for result in results]
        return [*means, *results[2].backtest(2, 3)["mean"]]

    expected = answers(written)
    assert expected[0] == pytest.approx(expected[1]) == pytest.approx(expected[3]) == pytest.approx(expected[4])
    np.testing.assert_allclose(answers(written.dropna()), expected, rtol=1e-6)
    # Without the promotion of the skipped days, the forecast would be lower.
    assert expected[0] > 2 + first.append(written[63:], table[63:]).get_forecast(1, table).predicted_mean.item()


def test_a_mask_that_is_left_out_of_append_is_named(rng):
    y = np.minimum(rng.poisson(3, 50), 5)
    result = gj.fit(y, at_least=y == 5)
    with pytest.warns(UserWarning, match="the fit had at_least.*pass at_least=False"):
        unmarked = result.append([5, 2])
    assert unmarked.llf == result.append([5, 2], at_least=False).llf


@pytest.mark.filterwarnings("ignore:the forecast may mislead", "ignore:the model misses", "ignore:the dates suggest")
@pytest.mark.parametrize("start", ["2025-03-10", "2025-03-27", "2025-10-20"])
def test_a_season_of_hours_follows_the_local_clock(start, rng, tmp_path):
    hours = pd.date_range(start, periods=24 * 23, freq="h", tz="Europe/Berlin")
    y = pd.Series(rng.poisson(np.where(hours.hour == 8, 60, 2)), hours)
    old = y[: 24 * 19]
    result = gj.fit(old, 0, season=24, harmonics=12)
    # With a term for every hour, each mean is the average of that hour on the clock.
    expected = old.groupby(old.index.hour).mean()
    for forecast in (
        result.get_forecast(96),
        reloaded(result, tmp_path).append(y[len(old) : -24]).get_forecast(24),
        result.apply(y[-30:]).get_forecast(24),
    ):
        np.testing.assert_allclose(forecast.predicted_mean, expected[forecast.index.hour], rtol=1e-6)
    table = gj.fit_batch({"early": old, "late": y[100:]}, 0, season=24, harmonics=12).forecast(72)
    assert set(table["ds"][table["GINAR"] > 30].dt.hour) == {8}
    medians = gj.auto(old).forecast(96)
    assert set(medians.index.hour[medians > 30]) == {8}


def test_an_exposure_of_0_is_a_closure(rng):
    exposure = np.where(np.arange(70) % 7 == 6, 0, rng.uniform(1, 2, 70))
    y = pd.Series(rng.poisson(4 * exposure), DAYS, float)
    expected = gj.fit(y.mask(exposure == 0), exposure=np.maximum(exposure, 1))
    for counts in (y, y.mask(exposure == 0)):
        result = gj.fit(counts, exposure=exposure)
        pd.testing.assert_series_equal(result.params, expected.params)
    assert np.isfinite(result.get_forecast(2, exposure=[1, 1]).predicted_mean).all()
    with pytest.raises(ValueError, match=r"count is 1 at position 6 \(2024-01-07\), where the exposure is 0"):
        gj.fit(y + 1, exposure=exposure)
    assert gj.fit_batch(pd.DataFrame({"a": y + 1, "b": y}), exposure=exposure).converged.tolist() == [False, True]
    with pytest.raises(ValueError, match="no count to forecast"):
        result.forecast(1, exposure=[0])


def test_counts_between_two_bounds(rng, tmp_path, x64, unoptimised):
    true = oracle.simulate(rng, "binomial", [0.5], 2.0, 0, 60)
    true[0] = 5
    is_range = (true >= 1) & (true <= 4)
    y = np.where(is_range, 1, true)
    up_to = np.where(is_range, 4, np.nan)
    result = reloaded(gj.fit(y, up_to=up_to), tmp_path)
    alpha, mean = result.params
    states = np.arange(40)
    matrix = np.exp([oracle.log_pmf_table("binomial", [alpha], mean, 0, [x], 39) for x in states])
    mass = 1.0 * (states == 5)
    for low, high in zip(y[1:], np.fmax(y, up_to)[1:], strict=True):
        mass = mass @ matrix * ((states >= low) & (states <= high))
    assert result.llf == pytest.approx(np.log(mass.sum()), abs=1e-7)
    assert result.model.log_likelihood(y, up_to=up_to, support=48) == pytest.approx(result.llf, abs=1e-7)
    assert result.hidden_counts().conf_int(1e-6)[is_range].isin([1, 2, 3, 4]).all(axis=None)
    table = pd.DataFrame({"unique_id": "a", "ds": DAYS[:60], "y": y, "up_to": up_to})
    for batch in (gj.fit_batch(table), gj.fit_batch(np.stack([y, y]), up_to=np.stack([up_to, up_to]))):
        assert batch.llf.iloc[0] == pytest.approx(result.llf)
    with pytest.raises(ValueError, match="count is 5 at position 0, which is above its up_to"):
        gj.fit(y, up_to=np.full(60, 4))


def test_a_stationary_start_needs_no_gaps(rng):
    y = oracle.simulate(rng, "binomial", [0.5], 2.0, 0, 60)
    result = gj.fit(y, presample="stationary")
    alpha, mean = result.params
    first = stats.poisson.logpmf(y[0], mean / (1 - alpha))
    assert result.llf == pytest.approx(first + oracle.log_likelihood("binomial", [alpha], mean, 0, y), abs=1e-7)


def test_what_the_data_cannot_tell_is_missing(rng):
    y = pd.Series(rng.poisson(3, 70), DAYS)
    batch = gj.fit_batch({"bad": y - 9, "zeros": 0 * y, "good": y}, innovation="negative_binomial")
    np.testing.assert_array_equal(batch.params.loc["zeros"], [np.nan, 0, np.nan])
    with pytest.warns(UserWarning, match="1 of 3 series have no forecast"):
        table = batch.forecast(1)
    assert table["ds"].tolist() == [pd.NaT, *[pd.Timestamp("2024-03-11")] * 2]
    assert table["GINAR"][1] == 0


@pytest.mark.filterwarnings("ignore:the model misses", "ignore:the forecast may mislead")
def test_a_joint_fit_of_series_that_start_apart(rng, tmp_path):
    panel = {"men": pd.Series(rng.poisson(3, 70), DAYS), "women": pd.Series(rng.poisson(9, 50), DAYS[20:])}
    options = {"season": 7, "separate": ["const", "sin1"], "fixed": {"sin1[men]": 0.25}}
    joint = reloaded(gj.fit_joint(panel, **options), tmp_path)
    assert (joint.params["sin1[men]"], joint.bse.isna()[["sin1[men]", "sin1[women]"]].tolist()) == (0.25, [True, False])
    assert joint.aic == pytest.approx(-2 * joint.llf + 2 * 5)
    pmfs = [joint[name].get_forecast(2).pmf[1] for name in panel]
    np.testing.assert_allclose(joint.get_forecast(2).pmf[1, :20], np.convolve(*pmfs)[:20], atol=1e-9)
    table = joint.backtest(origins=2)
    earlier = gj.fit_joint({name: y[:-1] for name, y in panel.items()}, **options)
    assert table["time"].tolist() == list(DAYS[-2:].repeat(2))
    assert table["mean"].iloc[-1] == pytest.approx(earlier["women"].get_forecast(1).predicted_mean.item())
    for fixed, reason in (({"cos1[men]": 0}, "add 'cos1' to separate"), ({"sin1[man]": 0}, "Did you mean 'men'")):
        with pytest.raises(ValueError, match=reason):
            gj.fit_joint(panel, **options | {"fixed": fixed})


def test_a_wide_table_updates_a_fit_of_a_long_one_with_its_own_names(rng):
    wide = pd.DataFrame(rng.poisson(3, (70, 2)), DAYS, ["a", "b"])
    long = wide.rename_axis("day").reset_index().melt("day", var_name="shop", value_name="sold")
    batch = gj.fit_batch(long, id_col="shop", time_col="day", target_col="sold")
    np.testing.assert_allclose(batch.apply(wide).llf, batch.llf)


def test_a_weekly_season_is_a_plain_number(rng):
    panel = pd.DataFrame(rng.poisson(20, (156, 2)), pd.date_range("2021-01-04", periods=156, freq="W-MON"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gj.auto(panel)
        gj.fit(panel[0], season=np.float64(52.18))
    assert [str(warning.message)[:17] for warning in caught] == ["the dates suggest"]


def test_any_damage_to_a_file_is_a_value_error_or_harmless(tmp_path):
    path = tmp_path / "fit.ginar"
    result = gj.fit(GROWING[:20] % 7)
    result.save(path)
    whole = path.read_bytes()
    refused = 0
    for place in range(0, len(whole), 5):
        try:
            loaded = gj.load(io.BytesIO(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :]))
        except ValueError as error:
            refused += "is not a whole ginarjax result file" in str(error)
        else:
            assert (loaded.params.equals(result.params), loaded.y.equals(result.y)) == (True, True)
    assert refused > len(whole) / 5 / 3


@pytest.mark.filterwarnings("ignore:the counts are summed", "ignore:an incomplete", "ignore:the forecast may mislead")
def test_a_fit_that_sums_days_keeps_to_weeks(rng, tmp_path):
    y = pd.Series(rng.poisson(5, 70), DAYS)
    weekly = reloaded(gj.fit(y, freq="W"), tmp_path)
    sums = y.resample("W").sum().astype(float)
    # Weeks are labelled in microseconds under any pandas; before version 3 its own dates are in nanoseconds.
    pd.testing.assert_series_equal(weekly.apply(y).y, sums.set_axis(sums.index.as_unit("us")), check_freq=False)
    with pytest.warns(UserWarning, match="taken as a whole period's"):
        gj.fit(y[:-1], freq="W").append(y[-1:])
    with pytest.warns(UserWarning, match="period of 2024-02-25 is taken as missing"):
        assert np.isnan(gj.fit(y[:52], freq="W").append(y[52:], gaps="zero").y.iloc[7])
    with pytest.warns(UserWarning, match="pass freq='W-SUN'"):
        gj.fit(weekly.y).apply(y)
    assert gj.fit(weekly.y).apply(y, freq="W-SUN").llf == pytest.approx(weekly.llf)

    exposure = pd.Series(10.0, pd.date_range("2024-01-01", periods=84))
    with pytest.raises(ValueError, match="exposure comes in shorter steps"):
        gj.fit(y, freq="W", exposure=exposure).get_forecast(1, exposure=exposure)
    with pytest.warns(UserWarning, match="average it over their periods"):
        gj.fit(weekly.y, exog=y)
    with pytest.raises(ValueError, match="no times"):
        gj.fit(y.tolist(), freq="W")


def test_weekends_without_rows_are_named_where_the_model_counts_days():
    weekdays = pd.Series(GROWING, DAYS)[DAYS.day_of_week < 5]
    with pytest.warns(UserWarning, match="skip every weekend.*freq='D'"):
        gj.fit(weekdays, missing="impute", **RENEWAL)
    with pytest.warns(UserWarning, match="skipped times"):
        daily = gj.fit(weekdays, missing="impute", freq="D", **RENEWAL)
    assert daily.params.item() == pytest.approx(gj.fit(GROWING, **RENEWAL).params.item(), abs=0.03)


def test_other_ambiguous_times_and_totals_are_named(rng):
    y = pd.Series(rng.poisson(5, 70))
    with pytest.warns(UserWarning, match="out of order.*freq=1"):
        gj.fit(y.sample(frac=1, random_state=0))
    assert gj.fit(y.sample(frac=1, random_state=0), freq=1).llf == gj.fit(y).llf
    hours = pd.date_range("2025-10-23", periods=70, freq="h", tz="Etc/GMT-2")
    later = pd.Series(5, pd.date_range(hours[-1], periods=31, freq="h")[1:].tz_convert("Europe/Berlin"))
    with pytest.warns(UserWarning, match="one named zone"):
        gj.fit(y.set_axis(hours), season=24).append(later)
    wide = pd.DataFrame({"date": DAYS, "north": y, "south": 2 * y, "Total": 3 * y})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gj.read(wide.melt("date", var_name="region", value_name="cases"))
    assert any("'Total' is the total of the others" in str(warning.message) for warning in caught)
