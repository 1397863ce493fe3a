"""Exports with totals, dashes, serial dates and the like give the right counts, and the advice about them works."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ginarjax as gj
from ginarjax._data.times import calendar

from files import INPUTS, command, one, panel_of, says, wide

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXPORTS = Path(__file__).parent / "exports"
COUNTS = np.random.default_rng(1).poisson(6, 400) + 1
DAYS = pd.date_range("2023-01-02", periods=60)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def with_notes(data, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        return wide(data, **options), "\n".join(str(note.message) for note in notes)


VISITS = pd.read_csv(EXPORTS / "excel_serial_dates.csv")["Visits"].sum()
CASES = pd.read_csv(EXPORTS / "one_misdated_week.csv")["cases"].sum()
RIGHT = [
    ("dash_for_zero.csv", {}, (24, 20), 512, "2022-01-01", "'-' is read as 0", "start"),
    ("week_number_and_week_ended.xlsx", {}, (52, 8), 27_153, "2019-01-04", "second header", "end"),
    ("excel_serial_dates.csv", {}, (140, 1), VISITS, "2023-01-02", "serial", None),
    ("running_total.csv", {"cumulative": True}, (90, 1), 509 - 5, "2023-01-02", "", None),
    ("order_lines_with_returns.csv", {"duplicates": "sum"}, (40, 1), 938, "2024-03-01", "14 negative values", None),
    ("unknown_week_99.tsv", {}, (104, 6), 56_575, "2018-01-01", "unknown are left out: '2019W99'", "start"),
    ("text_and_real_dates.xlsx", {}, (90, 1), 1_110, "2021-03-01", "", None),
    ("one_misdated_week.csv", {"snap_dates": True}, (80, 1), CASES, "2022-01-01", "to 2022-07-30", "end"),
    ("hourly_two_counters.csv", {"freq": "D", "column": "East"}, (21, 1), 2_084, "2024-05-06", "summed", "start"),
    ("hourly_two_counters.csv", {"freq": "W", "column": "East"}, (3, 1), 2_084, "2024-05-12", "summed", "end"),
    ("weeks_from_1_january.csv", {}, (156, 2), 2_443, "2021-01-01", "8 or 9 days", "start"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "options", "shape", "total", "first", "note", "dated_by"), RIGHT)
def test_an_export_gives_its_counts(name, options, shape, total, first, note, dated_by):
    table, notes = with_notes(EXPORTS / name, **options)
    assert (table.shape, table.sum().sum(), table.index[0]) == (shape, total, pd.Timestamp(first))
    assert table.isna().sum().sum() == ("cumulative" in options)
    assert note in notes
    read = gj.read(EXPORTS / name, **options)
    assert read.attrs.get("dated_by") == dated_by
    panel = panel_of(read)
    assert (panel.problems, np.nansum(panel.counts), panel.dated_by) == ({}, total, dated_by or "")
    flags = [f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}") for key, value in options.items()]
    assert json.loads(command("inspect", EXPORTS / name, *flags, "--json").stdout)["total"] == total


@pytest.mark.parametrize("path", sorted([*INPUTS.iterdir(), *EXPORTS.iterdir()]), ids=lambda path: path.name)
def test_what_read_accepts_a_fit_accepts(path):
    try:
        table = gj.read(path)
    except ValueError as error:
        assert "=" in str(error)  # noqa: PT017
    else:
        assert not panel_of(table).problems


@pytest.mark.parametrize(
    ("data", "message", "remedy"),
    [
        (EXPORTS / "one_misdated_week.csv", "line 32: .*2022-07-31.*--snap-dates", {"snap_dates": True}),
        ("t,n\n1,2\n2,-\n3,1\n", "line 3.*--zero - or --missing -", {"zero": "-"}),
        ("t,n\n1,2\n2,-\n3,1\n", "line 3.*--zero - or --missing -", {"missing": "-"}),
        (
            csv(day=DAYS.strftime("%d-%b"), n=COUNTS[:60]),
            "without its year.*--time-column none",
            {"time_column": "none"},
        ),
    ],
)
def test_the_advice_works(data, message, remedy):
    with pytest.raises(ValueError, check=says(message)):
        wide(data)
    assert wide(data, **remedy).shape[1] == 1


@pytest.mark.parametrize("freq", ["W-SAT", "MS", "ME", "14D", "h"])
@pytest.mark.parametrize("row", [0, 7, 29])
def test_any_misdated_row_is_moved_back(freq, row):
    times = pd.date_range("2021-01-02", periods=30, freq=freq)
    written = times + np.where(np.arange(30) == row, 0.15, 0) * (times[1] - times[0])
    written = written.floor("min" if freq == "h" else "D")
    assert list(wide(csv(date=written, n=COUNTS[:30]), snap_dates=True).index) == list(times)


def test_totals_show_that_dashes_are_zeros_and_are_no_series():
    table = pd.DataFrame({"a": [1, 0, 2, 3, 0], "b": [0, 0, 4, 1, 2]}, DAYS[:5].strftime("%Y-%m-%d").rename("date"))
    across = table.assign(**{"Grand Total": table.sum(axis=1)})
    down = pd.concat([table, table.sum().to_frame("Total").T]).rename_axis("date")
    for layout in (across, down, across.T, down.T):
        np.testing.assert_array_equal(wide(layout.astype(str).replace("0", "-").to_csv()), table)
    assert "--column 'Grand Total'" in command("inspect", "-", input=across.to_csv()).stderr
    assert list(wide(across.to_csv(), column="Grand Total").iloc[:, 0]) == [1, 0, 6, 4, 2]
    assert list(wide(across.T.rename_axis("town").to_csv(), where={"town": "Grand Total"})) == ["Grand Total"]
    parsed, notes = with_notes(table.assign(total=9).to_csv())
    assert list(parsed) == ["a", "b", "total"]
    assert "'total' is not the sum" in notes
    with pytest.raises(ValueError, match="may be a count of 0"):
        wide(table.assign(total=9).astype(str).replace("0", "-").to_csv())


def test_two_header_rows_in_other_forms():
    rows = [["Week ended", *DAYS[::7].strftime("%Y-%m-%d")], ["Week number", *range(1, 10)]]
    rows += [["north", *COUNTS[:9]], ["south", *COUNTS[9:18]]]
    parsed = wide(pd.DataFrame(rows).to_csv(header=False, index=False))
    np.testing.assert_array_equal(parsed.T, COUNTS[:18].reshape(2, 9))
    text = ",North,,South,\ndate,men,women,men,women\n" + "".join(f"{day.date()},1,2,3,4\n" for day in DAYS[:6])
    assert list(wide(text)) == ["North / men", "North / women", "South / men", "South / women"]


@pytest.mark.parametrize("name", ["time", "Visit date"])
@pytest.mark.parametrize("freq", ["D", "h"])
@pytest.mark.parametrize("per_day", [1, 86_400, 86_400_000])
def test_serial_dates_and_unix_times(name, freq, per_day):
    times = pd.date_range("2023-01-02", periods=40, freq=freq)
    days = (times - pd.Timestamp("1899-12-30" if per_day == 1 else "1970-01-01")) / pd.Timedelta(days=1)
    table = pd.DataFrame({name: (days * per_day).round(7 if per_day == 1 else 0), "n": COUNTS[:40]})
    assert list(one(table.to_csv(index=False, float_format="%.15g")).index) == list(times)
    assert list(panel_of(table).times(0)) == list(times)


def test_running_totals():
    assert "never falls" in with_notes(EXPORTS / "running_total.csv")[1]
    totals = 2_000_000 + COUNTS[:60].cumsum()
    long = pd.DataFrame({"place": np.repeat(["a", "b"], 60), "date": [*DAYS, *DAYS], "cases": [*totals, *totals]})
    parsed = wide(long.drop(9)[::-1].to_csv(index=False), cumulative=True).sort_index()
    np.testing.assert_array_equal(parsed["b"], [np.nan, *COUNTS[1:60]])
    assert list(np.flatnonzero(parsed["a"].isna())) == [0, 9, 10]
    with pytest.raises(ValueError, check=says("negative count -1 at 3.*--negative-as-missing.*--signed")):
        wide(falling := "t,n\n1,2\n2,5\n3,4\n4,9\n", cumulative=True)
    np.testing.assert_array_equal(wide(falling, cumulative=True, negative_as_missing=True)["n"], [np.nan, 3, np.nan, 5])
    np.testing.assert_array_equal(wide(falling, cumulative=True, signed=True)["n"], [np.nan, 3, -1, 5])


def test_a_wholly_empty_column_is_left_out():
    table = pd.DataFrame({"date": DAYS, "region": np.nan, "cases": COUNTS[:60]})
    parsed, notes = with_notes(table.to_csv(index=False))
    assert list(parsed) == list(gj.read(table)) == ["cases"]
    assert "empty column is left out: 'region'" in notes


@pytest.mark.parametrize("name", ["epiweek", "epi_week", "EpiWeek"])
def test_epidemiological_weeks_are_mmwr_weeks(name):
    table = pd.DataFrame({name: range(202630, 202642), "cases": COUNTS[:12]})
    parsed, notes = with_notes(table.to_csv(index=False))
    assert parsed.index[-1] == gj.read(table).index[-1] == pd.Timestamp("2026-10-11")
    assert "MMWR" in notes
    assert wide(table.to_csv(index=False), weeks="iso").index[-1] == pd.Timestamp("2026-10-05")


def test_unknown_weeks_down_the_rows():
    weeks = [*range(1, 21), 99]
    for text in (csv(year=2019, week=weeks, n=COUNTS[:21]), csv(week=[f"2019-W{w:02}" for w in weeks], n=COUNTS[:21])):
        parsed, notes = with_notes(text)
        assert list(parsed["n"]) == list(COUNTS[:20])
        assert "line 22 is skipped as counts whose time is unknown" in notes
    assert len(wide(csv(week=range(1, 121), n=COUNTS[:120]))) == 120


@pytest.mark.parametrize("first", ["1995-01-01", "2011-06-01"])
def test_months_with_a_short_year_first(first):
    months = pd.date_range(first, periods=90, freq="MS")
    assert list(one(csv(month=months.strftime("%y-%b"), n=COUNTS[:90])).index) == list(months)


def test_dates_that_a_spreadsheet_swapped_where_it_could():
    cells = [day.strftime("%d/%m/%Y" if day.day > 12 else "%Y-%d-%m 00:00:00") for day in DAYS]
    assert list(one(csv(date=cells, n=COUNTS[:60])).index) == list(DAYS)


@pytest.mark.parametrize("day", [29, 30])
@pytest.mark.parametrize("known", [6, 14])
def test_monthly_dates_late_in_the_month(day, known):
    months = pd.period_range("2023-07", periods=22, freq="M")
    times = pd.DatetimeIndex([f"{month}-{min(day, month.days_in_month)}" for month in months])
    assert list(panel_of(pd.DataFrame({"n": COUNTS[:known]}, times[:known])).future(8)) == list(times[known:][:8])


def test_weeks_from_1_january_go_on_and_are_saved(tmp_path):
    table = gj.read(EXPORTS / "weeks_from_1_january.csv", where="town=A")
    gj.fit(table.iloc[:-3]).save(tmp_path / "fit")
    forecast = gj.load(tmp_path / "fit").append(table.iloc[-3:-1]).forecast(3)
    assert list(forecast.index.strftime("%F")) == ["2023-12-24", "2024-01-01", "2024-01-08"]
    with_rest = pd.DatetimeIndex([day for day in pd.date_range("2021-01-01", "2024-02-01") if day.day_of_year % 7 == 1])
    assert list(calendar.extended(calendar.place(with_rest[:70])[0], len(with_rest))) == list(with_rest)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/St_Johns", "Asia/Kolkata"])
@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %z"])
def test_offsets_keep_the_written_clock(zone, form):
    times = pd.date_range("2024-10-26", periods=240, freq="h", tz=zone)
    parsed = one(csv(time=times.strftime(form), n=COUNTS[:240])).index
    assert list(parsed) == list(times)
    assert list(parsed.tz_localize(None)) == list(times.tz_localize(None))


def test_ranges_have_both_ends():
    table = gj.read(EXPORTS / "suppressed_range.csv")
    assert table.dropna()[["y", "up_to"]].to_numpy().tolist() == [[1, 4]] * 35
    cells = pd.DataFrame({"date": DAYS[:6], "n": ["1\u20134", "7", "1 to 4", "0-4", "1-9", "1-4"]})
    table = gj.read(cells)
    assert list(table["y"]) == [1, 7, 1, 4, 1, 1]
    np.testing.assert_array_equal(table["up_to"], [4, np.nan, 4, np.nan, 9, 4])
    assert list(np.flatnonzero(table["at_most"])) == [3]
    assert "up_to" not in gj.read(cells[1:4:2])
    ages = csv(date=DAYS[:9].repeat(4), age=["0", "1-4", "5-14", "15-44"] * 9, cases=COUNTS[:36])
    assert list(wide(ages)) == ["0", "1-4", "5-14", "15-44"]
