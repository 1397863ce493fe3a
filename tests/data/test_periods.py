"""`freq` sums finer counts into whole periods, in the same way in `read` and in a fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ginarjax as gj

from files import panel_of, says, wide

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range("2024-01-01", periods=28, name="date")
#: A step, a coarser one, and pandas' name for the periods of that.
STEPS = [("h", "D", "D"), ("6h", "W", "W"), ("D", "W-SAT", "W-SAT"), ("D", "MS", "M"), ("D", "ME", "M")]
STEPS += [("MS", "QS", "Q"), ("ME", "YE", "Y"), ("15min", "h", "h"), ("B", "W", "W")]


@settings(max_examples=40)
@given(st.sampled_from(STEPS), st.integers(1, 40), st.integers(100, 140), st.sampled_from([None, "Europe/Berlin"]))
def test_whole_periods_are_summed_in_every_layout(steps, start, length, zone):
    fine, freq, period = steps
    longer = pd.date_range("2021-03-26", periods=start + length + 1, freq=fine, tz=zone, name="ds")
    of_row = longer.tz_localize(None).to_period(period)
    y = pd.Series(np.random.default_rng(length).poisson(3, length), longer[start:-1], name="y")
    expected = y.groupby(of_row[start:-1]).sum().drop([of_row[start - 1], of_row[-1]], errors="ignore")
    side = "end" if freq[0] == "W" or freq[-1] == "E" else "start"
    dates = expected.index.to_timestamp(how=side).floor("h" if freq == "h" else "D")
    long = y.reset_index().assign(unique_id="a")[::-1]
    panels = [panel_of(data, freq) for data in (y.to_frame(), long, {"a": y})]
    for panel in [*panels, *(panel_of(gj.read(data, freq=freq)) for data in (y, long))]:
        assert list(panel.counts) == list(expected)
        assert list(panel.times(0).tz_localize(None)) == list(dates)
        assert panel.dated_by == side


def test_incomplete_periods_are_noted():
    y = pd.Series(1.0, DAYS, name="n")[2:].drop(DAYS[15])
    with pytest.warns(UserWarning, match="incomplete first or last period is left out: 2024-01-07"):
        np.testing.assert_array_equal(gj.read(y, freq="W")["n"], [7, np.nan, 7])
    with pytest.warns(UserWarning, match="1 period with a skipped time, the first 2024-01-21.*gaps='zero'"):
        panel_of(y.to_frame(), "W")
    assert list(gj.read(y, freq="W", gaps="zero")["n"]) == [7, 6, 7]
    assert gj.read(y, freq="W", weeks="mmwr").index[0] == pd.Timestamp("2024-01-13")


def test_covariates_are_averaged_and_exposures_summed():
    table = pd.DataFrame({"n": 2, "price": np.arange(28.0), "hours": 8.0, "out": np.arange(28) == 9}, DAYS)
    read = gj.read(table, column="n", exog="price", exposure="hours", sold_out="out", freq="W")
    expected = [[3, 56, 0], [10, 56, 1], [17, 56, 0], [24, 56, 0]]
    assert read[["price", "hours", "at_least"]].to_numpy(float).tolist() == expected
    long = table.rename(columns={"n": "y"}).rename_axis("ds").reset_index().assign(unique_id="a")
    apart = panel_of(table[["n"]], "W", exog=table[["price"]], exposure=table["hours"], at_least=table["out"])
    for panel in (apart, panel_of(long, "W", exog=["price"], exposure="hours", at_least="out")):
        np.testing.assert_allclose(panel.covariates, [[price, np.log(hours), out] for price, hours, out in expected])


def test_a_sum_with_bounds_is_a_bound():
    cells = np.full(28, "5", object)
    cells[[0, 7, 8, 14]] = ["<5", "1-4", "1-4", ">=9"]
    read = gj.read(pd.DataFrame({"n": cells}, DAYS), freq="W")
    assert list(read["y"]) == [30, 27, 39, 35]
    np.testing.assert_array_equal(read["up_to"], [34, 33, np.nan, np.nan])
    assert list(read["at_least"]) == [False, False, True, False]


def test_a_fault_within_a_period_fails_only_its_series():
    long = pd.DataFrame({"unique_id": np.repeat(["a", "b", "c"], 28), "ds": [*DAYS] * 3, "y": 2})
    long.loc[3, "y"] = -1
    panel = panel_of(pd.concat([long, long[30:31]]), "W")
    assert "negative count -1" in panel.problems[0]
    assert "appears twice" in panel.problems[1]
    assert list(panel.select([2]).compact().counts) == [14] * 4


def test_weeks_are_not_split_among_months():
    text = pd.Series(1, pd.date_range("2024-01-06", periods=40, freq="W-SAT", name="date"), name="n").to_csv()
    with pytest.raises(ValueError, check=says("cannot be summed.*--freq 4W-SAT")):
        wide(text, freq="MS")
    assert list(wide(text, freq="4W-SAT")["n"]) == [4] * 10


@pytest.mark.parametrize("freq", ["BME", "BMS"])
def test_a_month_that_is_dated_by_a_working_day_has_all_its_days(freq):
    y = pd.Series(1, pd.date_range("2024-03-01", "2024-06-30", name="date"), name="n")
    assert list(gj.read(y, freq=freq)["n"]) == [31, 30, 31, 30]


def test_a_fit_sums_as_pandas_does(rng):
    y = pd.Series(rng.poisson(1, 24 * 40), pd.date_range("2024-01-01", periods=24 * 40, freq="h"))
    assert gj.fit(y, freq="D").llf == gj.fit(y.resample("D").sum()).llf


@pytest.mark.parametrize(
    ("name", "form", "side"),
    [("Week commencing", "%F", "start"), ("week_end_date", "%F", "end"), ("ds", "%G-W%V", "start"), ("ds", "%F", "")],
)
def test_a_date_knows_which_end_of_its_week_it_is(name, form, side):
    table = pd.DataFrame({"n": [3, 1, 4, 1]}, DAYS[::7].strftime(form).rename(name))
    assert panel_of(table).dated_by == gj.read(table).attrs.get("dated_by", "") == side
