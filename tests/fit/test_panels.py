"""Panels in every shape, awkward series among them, and dates."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import ginarjax as gj
from ginarjax._data.assembly import one_series
from ginarjax._data.covariates import Covariates
from ginarjax._data.times.timing import Timing

import oracle

NB = {"innovation": "negative_binomial"}


@pytest.fixture(scope="module")
def matrix():
    return oracle.simulate(np.random.default_rng(6), "binomial", [0.5], 1.0, 0, 400, series=100)


@pytest.fixture(scope="module")
def wide(matrix):
    return pd.DataFrame(matrix[:3].T, pd.date_range("2020-01-01", periods=400, name="ds"), ["b", "a", "=c"])


def as_long(wide):
    return wide.copy().reset_index().melt("ds", var_name="unique_id", value_name="y")


def assert_same(batch, series_id, alone, tolerance=1e-7):
    assert batch.status[series_id] == alone.status
    found = [*batch.params.loc[series_id], *batch.bse.loc[series_id], batch.llf[series_id]]
    np.testing.assert_allclose(found, [*alone.params, *alone.bse, alone.llf], rtol=tolerance, atol=tolerance)


def test_a_series_gets_the_same_answer_in_a_block_as_alone(matrix, rng):
    matrix = matrix.copy()
    matrix[3, 100], matrix[4], matrix[5, 7], matrix[6, 2:] = (
        60,
        oracle.simulate(rng, "binomial", [0.5], 5e4, 0, 400),
        -1,
        np.nan,
    )
    batch = gj.fit_batch(matrix)
    for i in (0, 1, 2, 3, 4, 99):
        assert_same(batch, i, gj.fit(matrix[i]))
    assert list(batch.status[5:7]) == ["invalid", "too_short"]
    assert "negative count -1 at position 7" in batch.message[5]
    with pytest.raises(ValueError, match="series 6: the series is too short"):
        batch[6]
    pd.testing.assert_frame_equal(gj.fit_batch(matrix, memory=2**20).params, batch.params, atol=1e-8)


def test_every_shape_of_panel_gives_the_same_fits(wide):
    expected, long = gj.fit_batch(wide).params, as_long(wide)
    shuffled = pd.concat(
        [long.groupby("unique_id").head(1), long.groupby("unique_id").tail(-1).sample(frac=1, random_state=0)]
    )
    polars = pl.DataFrame(
        {name: column.to_numpy(dtype=str if name == "unique_id" else None) for name, column in long.items()}
    )
    for panel in (
        wide.to_numpy().T,
        [list(wide[name]) for name in wide],
        dict(wide),
        wide.reset_index(),
        wide[::-1],
        long,
        shuffled,
        polars,
        polars.lazy(),
        pl.from_pandas(wide.reset_index()),
        iter([wide[["b"]], wide[["a", "=c"]]]),
    ):
        np.testing.assert_array_equal(gj.fit_batch(panel).params, expected)
    renamed = gj.fit_batch(
        long.set_axis(["day", "shop", "sold"], axis=1), id_col="shop", time_col="day", target_col="sold"
    )
    assert list(renamed) == ["b", "a", "=c"]
    assert list(renamed.forecast(3).columns) == ["shop", "day", "GINAR"]


def test_forecasts_come_in_the_long_layout(wide):
    long = pd.concat([as_long(wide).iloc[:-10], pd.DataFrame({"unique_id": "new", "ds": wide.index[:2], "y": 1})])
    batch = gj.fit_batch(long)
    with pytest.warns(UserWarning, match="1 of 4 series have no forecast.*'new'.*too short"):
        table = batch.forecast(3, level=[80, 95]).set_index("unique_id")
    assert list(table.columns) == ["ds", "GINAR", "GINAR-lo-95", "GINAR-lo-80", "GINAR-hi-80", "GINAR-hi-95"]
    for name in wide:
        expected = batch[name].get_forecast(3).quantile([0.5, 0.025, 0.1, 0.9, 0.975])
        np.testing.assert_array_equal(table.loc[name].iloc[:, 1:], expected)
        assert list(table.loc[name, "ds"]) == list(expected.index)
    assert table.loc["new", "GINAR"].isna().all()


def test_one_series_faults_stay_its_own(wide):
    long = as_long(wide).astype({"y": object})
    long.loc[405, "y"], long.loc[805, "ds"] = "<5", long.loc[804, "ds"]
    batch = gj.fit_batch(long)
    assert_same(batch, "b", gj.fit(wide["b"]))
    assert "'<5' at position 5 (2020-01-06)" in batch.message["a"]
    assert batch.message["=c"] == "the time 2020-01-05 appears twice"


def test_skipped_dates_are_missing_aloud_or_zero_on_request(wide):
    y, long = wide["a"].drop(wide.index[9]), as_long(wide).drop(409)
    for value, gaps in ((np.nan, {}), (0, {"gaps": "zero"})):
        expected = gj.fit(y.reindex(wide.index, fill_value=value))
        with pytest.warns(UserWarning, match="1 skipped time, the first 2020-01-10") if not gaps else np.errstate():
            assert_same(gj.fit_batch(long, **gaps), "a", expected)
        with pytest.warns(UserWarning, match="1 skipped time, the first 2020-01-10") if not gaps else np.errstate():
            assert gj.fit(y, **gaps).llf == expected.llf


@pytest.mark.parametrize(
    "freq", ["D", "W-THU", "MS", "ME", "QS", "YS", "B", "h", "15min", pd.DateOffset(months=1)], ids=str
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_calendars_are_found_filled_and_continued(freq, zone):
    whole = pd.date_range("2021-03-15", periods=33, freq=freq, tz=zone)
    index = pd.DatetimeIndex(list(whole[:30].delete(5))[::-1])
    panel = one_series(pd.Series(1, index), Covariates(), Timing(gaps="zero"))
    assert list(panel.times(0)) == list(whole[:30])
    assert list(panel.future(3)) == list(whole[30:])
    assert panel.counts[5] == 0


def test_irregular_times_are_refused():
    with pytest.raises(ValueError, match="not evenly spaced: 2020-01-25 follows 2020-01-15"):
        gj.fit(pd.Series(1, pd.to_datetime(["2020-01-01", "2020-01-08", "2020-01-15", "2020-01-25", "2020-02-01"])))


AWKWARD = {
    "all zeros": ([0] * 40, "degenerate"),
    "one non-zero value": ([0] * 20 + [3] + [0] * 19, "boundary"),
    "a constant": ([7] * 40, "degenerate"),
    "nearly constant": ([7, 7, 7, 6, 6], "boundary"),
    "two points": ([1, 2], "too_short"),
    "zeros and then a jump": ([0] * 60 + [2, 18], "boundary"),
    "long stretches of NaN": (
        [1, 4, 5, 3, 0, 0, 1] * 3 + [np.nan] * 200 + [9, 6, 2, 3, 0, 1, 7] * 3 + [np.nan] * 9,
        "converged",
    ),
}


@pytest.mark.filterwarnings("ignore:the fit is degenerate", "ignore:1 of 7 series have no forecast")
def test_awkward_series_alone_and_in_a_batch():
    batch = gj.fit_batch({name: y for name, (y, _) in AWKWARD.items()}, **NB)
    assert dict(batch.status) == {name: status for name, (_, status) in AWKWARD.items()}
    assert batch.forecast(3)["GINAR"].isna().sum() == 3
    for name, (y, status) in AWKWARD.items():
        if status != "too_short":
            assert_same(batch, name, alone := gj.fit(y, **NB))
            theta = np.hstack(jax.tree.leaves(alone.model))
            assert alone.llf == pytest.approx(
                oracle.log_likelihood("binomial", theta[:1], *theta[1:], np.array(y, float)), abs=1e-6
            )


def test_awkward_covariates_alone_and_in_a_batch(rng):
    a, b = rng.normal(size=(2, 200))
    y = oracle.simulate(rng, "binomial", [0.4], np.exp(0.2 + 0.4 * a), 0, 200)
    tables = {
        "plain": (a, b),
        "duplicated": (a, a),
        "millions": (5e6 * a + 2e7, b),
        "far": (a + 1e7, b),
        "dummy": (a, (y == 0) & (b > 0)),
    }
    long = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": range(200), "y": y, "u": u, "v": 1.0 * v})
        for name, (u, v) in tables.items()
    )
    batch = gj.fit_batch(long, exog=["u", "v"])
    assert list(batch.status) == ["converged", "invalid", "converged", "converged", "boundary"]
    assert batch.message["duplicated"] == "the covariate 'v' is collinear with 'u'; drop it"
    assert batch.message["dummy"].endswith(": v")
    assert np.isfinite(batch.bse.loc["dummy"].drop("v")).all()
    for name, scale in (("millions", 5e6), ("far", 1)):
        assert batch.llf[name] == pytest.approx(batch.llf["plain"], abs=1e-6)
        assert (scale * batch.params.loc[name, "u"], scale * batch.bse.loc[name, "u"]) == pytest.approx(
            (batch.params.loc["plain", "u"], batch.bse.loc["plain", "u"])
        )
    for name in ("millions", "far", "dummy"):
        assert_same(batch, name, gj.fit(y, exog=np.column_stack(tables[name])))
    future = long[long["ds"] < 3].assign(ds=lambda rows: rows["ds"] + 200).drop(columns="y")
    with pytest.warns(UserWarning, match="'duplicated'"):
        table = batch.forecast(3, exog=future).set_index("unique_id")
    assert list(table.loc["far", "GINAR"]) == list(batch["plain"].forecast(3, np.column_stack([a, b])[:3]))
    with pytest.raises(ValueError, match="no row for the series 'dummy' at 202"):
        batch.forecast(3, exog=future[:-1])


@pytest.mark.filterwarnings("ignore:the fit is degenerate")
@pytest.mark.exhaustive
def test_the_influenza_districts(shared):
    districts = pd.read_csv(shared / "data/influenza_districts.csv")
    options = {"order": 2, "season": 52} | NB
    batch = gj.fit_batch(districts, **options)
    # A single case can be fitted ever better by an ever narrower season, so it has no estimate.
    assert list(batch.status[~batch.converged]) == ["degenerate"] * 2
    assert list(batch.converged) == list(districts.sum() > 1)
    long = gj.fit_batch(as_long(districts.rename_axis("ds")), **options)
    assert list(long.status) == list(batch.status)
    pd.testing.assert_frame_equal(long.params[batch.converged], batch.params[batch.converged], check_names=False)
    for name, y in districts.loc[:, batch.converged].items():
        assert_same(batch, name, gj.fit(y, **options), 1e-6)


def test_select_works_series_by_series(rng):
    panel = {
        "dependent": oracle.simulate(rng, "binomial", [0.6], 1.0, 0, 300),
        "dispersed": rng.negative_binomial(1, 0.2, 300),
    }
    choice = gj.select(panel, [0, 1], [("binomial", "poisson"), ("binomial", "negative_binomial")], criterion="bic")
    assert choice.best[["order", "innovation"]].to_numpy().tolist() == [[1, "poisson"], [0, "negative_binomial"]]
    assert len(choice.table) == 8
    assert list(choice.forecast(3)["GINAR"]) == [*choice["dependent"].forecast(3), *choice["dispersed"].forecast(3)]


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        ([], "no series"),
        ([1, 2, 3], "for one series use fit"),
        (np.ones(5), "for one series use fit"),
        (pd.DataFrame({"unique_id": [1, 1, 2, 2], "y": [1, 0, 3, 1]}), "a long table needs times"),
        (pd.DataFrame({"unique_id": 1, "ds": ["2020-01-01", "01/02/2020"], "y": 1}), "'01/02/2020' at position 1"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "'a' appears twice"),
    ],
)
def test_what_is_no_panel_is_refused(panel, message):
    with pytest.raises(ValueError, match=message):
        gj.fit_batch(panel)
