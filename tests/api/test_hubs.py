"""The hubs' table, against the rules of FluSight's submission guide and task configuration."""

import io
import re
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ginarjax as gj

import oracle
from files import command

pytestmark = pytest.mark.filterwarnings("ignore:.*may mislead")

COLUMNS = [
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
]
LEVELS = [0.01, 0.025, *np.round(np.arange(0.05, 0.96, 0.05), 2), 0.975, 0.99]
SATURDAYS = pd.date_range(end="2024-11-16", periods=60, freq="W-SAT")
CODES = {"Ohio": "39", "Utah": "49", "Alabama": "01"}
day = pd.Timestamp


def counts(index, seed=0, dated_by=""):
    y = pd.Series(oracle.simulate(np.random.default_rng(seed), "binomial", [0.6], 8.0, 0, len(index)), index, name="y")
    y.attrs["dated_by"] = dated_by
    return y


def dated(last, freq, dated_by=""):
    return gj.fit(counts(pd.date_range(end=last, periods=60, freq=freq), dated_by=dated_by))


def dates_of(table):
    """The one reference date, and each horizon's end date."""
    (reference,) = table["reference_date"].unique()
    pairs = table[["horizon", "target_end_date"]].drop_duplicates()
    assert pairs["horizon"].is_unique
    return str(reference.date()), {horizon: str(date.date()) for horizon, date in pairs.to_numpy()}


def long_table():
    """Three states, of which Utah has yet to report the last week."""
    parts = {name: counts(SATURDAYS, seed) for seed, name in enumerate(CODES)}
    parts["Utah"] = parts["Utah"].iloc[:-1]
    return pd.concat(parts, names=["unique_id", "ds"]).reset_index()


@cache
def batch():
    return gj.fit_batch(long_table())


def advice_in(message):
    return re.findall(r"reference_date='([\d-]+)'", str(message))


def test_the_columns_and_levels_are_flusights():
    table = gj.hub_table(batch(), 4, "wk inc flu hosp", location=CODES, reference_date="2024-11-23")
    assert list(table) == COLUMNS
    assert table["output_type_id"].tolist() == LEVELS * 12
    assert set(table["output_type"]) == {"quantile"}
    assert (table["target_end_date"] == table["reference_date"] + pd.to_timedelta(7 * table["horizon"], "D")).all()


@pytest.mark.parametrize(
    ("last", "freq", "dated_by", "given", "reference", "ends"),
    [
        ("2024-11-10", "W-SUN", "start", None, "2024-11-16", {1: "2024-11-23", 2: "2024-11-30"}),
        ("2024-11-10", "W-SUN", "start", "2024-11-23", "2024-11-23", {0: "2024-11-23", 1: "2024-11-30"}),
        ("2024-11-10", "W-SUN", "", "2024-11-23", "2024-11-23", {0: "2024-11-23", 1: "2024-11-30"}),
        ("2024-11-10", "W-SUN", "", "2024-11-17", "2024-11-17", {0: "2024-11-17", 1: "2024-11-24"}),
        ("2024-11-10", "W-SUN", "end", None, "2024-11-10", {1: "2024-11-17", 2: "2024-11-24"}),
        ("2024-11-11", "W-MON", "", None, "2024-11-17", {1: "2024-11-24", 2: "2024-12-01"}),
        ("2024-11-16", "W-SAT", "", None, "2024-11-16", {1: "2024-11-23", 2: "2024-11-30"}),
        ("2024-11-16", "W-SAT", "start", None, "2024-11-22", {1: "2024-11-29", 2: "2024-12-06"}),
        ("2023-12-01", "MS", "", None, "2023-12-31", {1: "2024-01-31", 2: "2024-02-29"}),
        ("2023-12-31", "ME", "", pd.Period("2024-01"), "2024-01-31", {0: "2024-01-31", 1: "2024-02-29"}),
        ("2023-10-01", "QS", "", "2024-03-31", "2024-03-31", {0: "2024-03-31", 1: "2024-06-30"}),
        ("2024-11-14", "D", "start", None, "2024-11-14", {1: "2024-11-15", 2: "2024-11-16"}),
        ("2024-11-14", "B", "start", None, "2024-11-14", {1: "2024-11-15", 2: "2024-11-18"}),
        (day("2024-10-21", tz="Europe/Berlin"), "W-MON", "", None, "2024-10-27", {1: "2024-11-03", 2: "2024-11-10"}),
    ],
)
def test_a_period_is_dated_by_its_last_day(last, freq, dated_by, given, reference, ends):
    table = gj.hub_table(dated(last, freq, dated_by), 2, "cases", reference_date=given)
    assert dates_of(table) == (reference, ends)


def test_periods_hours_and_numbers():
    months = gj.fit(counts(pd.period_range(end="2023-12", periods=60, freq="M")))
    assert dates_of(gj.hub_table(months, "2024-02", "cases")) == ("2023-12-31", {1: "2024-01-31", 2: "2024-02-29"})
    hours = gj.hub_table(dated("2024-03-01 22:00", "h"), 2, "cases", reference_date="2024-03-01 23:00")
    assert hours.iloc[-1, [2, 3]].tolist() == [1, day("2024-03-02")]
    years = gj.hub_table(gj.fit(counts(pd.RangeIndex(1960, 2020))), 2, "cases", reference_date="2020")
    assert years.iloc[-1, [0, 2, 3]].tolist() == [2020, 1, 2021]


def test_a_horizon_counts_closed_days():
    y = counts(pd.date_range(end="2024-11-15", periods=140))
    table = gj.hub_table(gj.fit(y.where(y.index.day_of_week != 6), order=[7]), 3, "cases")
    assert dates_of(table) == ("2024-11-15", {1: "2024-11-16", 3: "2024-11-18", 4: "2024-11-19"})


def test_the_advice_on_doubtful_dates_works():
    sundays = dated("2024-11-10", "W-SUN")
    with pytest.warns(UserWarning, match="nothing shows whether 2024-11-10 ends") as caught:
        assert dates_of(gj.hub_table(sundays, 1, "cases")) == ("2024-11-10", {1: "2024-11-17"})
    with pytest.raises(ValueError, match="last day of none") as error:
        gj.hub_table(sundays, 1, "cases", reference_date="2024-11-13")
    assert advice_in(caught[0].message) == advice_in(error.value) == ["2024-11-10", "2024-11-16"]
    assert dates_of(gj.hub_table(sundays, 1, "cases", reference_date="2024-11-16"))[1] == {1: "2024-11-23"}
    with pytest.warns(UserWarning, match="taken to end on Mondays"):
        assert dates_of(gj.hub_table(dated("2024-11-11", "W-MON"), 1, "x", reference_date="2024-11-18"))[1] == {
            0: "2024-11-18"
        }
    with pytest.warns(UserWarning, match="begins a period"):
        assert dates_of(gj.hub_table(dated("2023-12-01", "MS"), 1, "x", reference_date="2024-01"))[0] == "2024-01-31"
    with pytest.raises(ValueError, match="must be the last time") as error:
        gj.hub_table(batch(), 2, "cases", reference_date="2024-11-22")
    gj.hub_table(batch(), 2, "cases", reference_date=advice_in(error.value)[-1])
    with pytest.raises(ValueError, match="not a time like"):
        gj.hub_table(batch(), 2, "cases", reference_date="soon")


MAKERS = {
    "batch": gj.fit_batch,
    "select": lambda table: gj.select(table, [1], [("binomial", "poisson")]),
    "dict": lambda table: gj.fit_batch({name: rows.set_index("ds")["y"] for name, rows in table.groupby("unique_id")}),
    "auto": lambda table: gj.auto(table, 0),
    "joint": gj.fit_joint,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_late_place_has_the_others_horizons(make):
    result = make(long_table())
    table = gj.hub_table(result, 4, "cases", reference_date="2024-11-23")
    ends = {0: "2024-11-23", 1: "2024-11-30", 2: "2024-12-07", 3: "2024-12-14"}
    assert [dates_of(rows) for _, rows in table.groupby("location")] == [("2024-11-23", ends)] * 3
    medians = result.forecast(5).query("'2024-11-23' <= ds <= '2024-12-14'")
    assert table.query("output_type_id == 0.5")["value"].tolist() == medians["GINAR"].tolist()
    assert dates_of(gj.hub_table(result, 1, "cases")) == ("2024-11-16", {1: "2024-11-23"})


def test_a_late_place_is_forecast_two_steps_ahead():
    utah = batch()["Utah"]
    alpha, mean = utah.params
    support = np.arange(100)
    pmf = np.convolve(
        stats.binom.pmf(support, utah.y.iloc[-1], alpha**2), stats.poisson.pmf(support, mean * (1 + alpha))
    )
    table = gj.hub_table(batch(), 1, "cases").query("location == 'Utah'")
    np.testing.assert_array_equal(table["value"], np.searchsorted(pmf.cumsum(), LEVELS))


def test_a_late_place_needs_no_covariates_past_the_last_horizon():
    weeks = pd.date_range(SATURDAYS[0], periods=62, freq="W-SAT", name="ds")
    keys = pd.MultiIndex.from_product([CODES, weeks], names=["unique_id", "ds"]).to_frame(index=False)
    cold = keys.assign(cold=np.random.default_rng(0).normal(size=len(keys)))
    result = gj.fit_batch(long_table().merge(cold), exog="cold")
    by_name = {name: rows.set_index("ds")[["cold"]] for name, rows in cold.groupby("unique_id")}
    table = gj.hub_table(result, 2, "cases", exog=cold.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(table, gj.hub_table(result, 2, "cases", exog=by_name))
    expected = result["Utah"].get_forecast(3, by_name["Utah"]).quantile(LEVELS).iloc[1:]
    np.testing.assert_array_equal(table.query("location == 'Utah'")["value"], expected.to_numpy().ravel())
    with pytest.raises(ValueError, match=r"'Utah'.*with their times"):
        gj.hub_table(result, 2, "cases", exog=np.zeros((2, 1)))


def test_a_selection_gives_its_best_fit():
    choice = gj.select(counts(SATURDAYS), [0, 1], [("binomial", "poisson")])
    pd.testing.assert_frame_equal(gj.hub_table(choice, 2, "cases"), gj.hub_table(choice.best, 2, "cases"))


@given(st.permutations(list(CODES)), st.sampled_from([dict, pd.Series]))
def test_locations_go_by_label(names, kind):
    table = gj.hub_table(batch(), 1, "cases", location=kind({name: CODES[name] for name in names}))
    assert table["location"].unique().tolist() == [CODES[name] for name in batch()]


@pytest.mark.parametrize(
    ("location", "message"),
    [
        (list(CODES.values()), "must map"),
        ({"Ohio": "39"}, "no entry"),
        (pd.Series(CODES | {"Utah": None}), "no entry for the series 'Utah'"),
        (CODES | {"Utah": "39"}, "to both"),
        (pd.Series(["1", "2"], ["Ohio", "Ohio"]), "two entries"),
    ],
)
def test_bad_locations_are_refused(location, message):
    with pytest.raises(ValueError, match=message):
        gj.hub_table(batch(), 1, "cases", location=location)


@pytest.mark.parametrize("fit", [gj.fit_batch, lambda panel: gj.auto(panel, 0)])
@pytest.mark.filterwarnings("ignore:1 of 2")
def test_a_faulty_series_stays_out(fit):
    good = counts(SATURDAYS)
    table = gj.hub_table(fit({"good": good, "bad": -good}), 1, "cases", reference_date="2024-11-23")
    assert (set(table["location"]), set(table["horizon"])) == ({"good"}, {0})


def test_parquet_has_the_hubs_types(tmp_path):
    types = [pa.date32(), pa.string(), pa.int32(), pa.date32(), pa.string(), pa.string(), pa.string(), pa.float64()]
    schema = pa.schema(zip(COLUMNS, types, strict=True))
    table = gj.hub_table(batch(), 2, "cases", location=CODES)
    written = pq.read_table(io.BytesIO(pd.concat([table, table]).query("horizon == 1").to_parquet()))
    assert written.schema.equals(schema)
    assert written["output_type_id"].to_pylist()[:23] == [f"{level:g}" for level in LEVELS]
    long_table().to_csv(path := tmp_path / "states.csv", index=False)
    command("batch", path, "--hub", "cases", "--steps", 2, "--forecasts", tmp_path / "hub.parquet")
    written = pq.read_table(tmp_path / "hub.parquet")
    assert written.schema.equals(schema)
    assert written["value"].to_pylist() == table["value"].tolist()
