"""A known panel, written in a random layout, reads as that panel or is refused. It never reads as another."""

import csv
import io
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from files import panel_of, table_of, wide

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAY = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%m/%d/%y",
    "%Y%m%d",
    "%d %b %Y",
    "%B %d, %Y",
    "%Y/%m/%d",
    "%d-%b-%y",
]
#: For each step, the spellings of its times. A dict is a time in parts, by the names of their columns.
SPELLINGS = {
    "D": [*DAY, "%Y-%m-%dT00:00:00", {"year": "%Y", "month": "%m", "day": "%d"}, {"Jahr": "%Y", "doy": "%j"}],
    "W-MON": [
        *DAY,
        "%G-W%V",
        "%G-KW%V",
        "%GW%V",
        "%G w%V",
        {"YEAR": "%G", "WEEK": "%V"},
        {"iso_year": "%G", "weekofyear": "%V"},
    ],
    "MS": [
        *DAY,
        "%Y-%m",
        "%b-%y",
        "%B %Y",
        "%YM%m",
        "%Y%m",
        "%m/%Y",
        {"Year": "%Y", "Month": "%b"},
        {"yr": "%Y", "mo": "%m"},
    ],
    "YS": ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d"],
    "h": [
        "%Y-%m-%d %H:%M",
        "%d.%m.%Y %H:%M:%S",
        {"date": "%Y-%m-%d", "hour": "%H"},
        {"day": "%d %b %Y", "at": "%I:%M %p"},
    ],
}
NAMES = [
    ["north", "south", "west", "Köln"],
    ["A", "B", "C", "D"],
    ["item 1", "item 2", "item 3", "item 4"],
    ["01001", "01003", "01005", "02010"],
]


class Case(NamedTuple):
    panel: pd.DataFrame
    data: bytes
    options: dict
    #: Whether a refusal would be wrong too.
    is_clear: bool


@st.composite
def cases(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    step = pick(*SPELLINGS)
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    first = pd.Timestamp(pick("1968-02-01", "1999-11-15", "2015-01-01", "2020-12-28")) + pd.Timedelta(
        days=draw(st.integers(0, 40))
    )
    times = pd.date_range(first, periods=draw(st.integers(8, 70)), freq=step)
    names = pick(*NAMES)[: draw(st.integers(1, 4))]
    spelling = pick(*SPELLINGS[step])
    if "%y" in str(spelling):
        times = times[times.year < 2026]
    panel = pd.DataFrame(rng.poisson(pick(0.3, 4, 25, 2000), (len(times), len(names))), times, names)
    layout = pick("columns", "long", *(["rows"] if isinstance(spelling, str) else []))
    parts = spelling if isinstance(spelling, dict) else {pick("date", "Datum", "ds", "period", "when", ""): spelling}
    keys = np.transpose([times.strftime(form) for form in parts.values()]).tolist()
    order = np.arange(len(times))
    order = pick(order, order[::-1], rng.permutation(order) if layout != "rows" else order)
    label = pick("region", "id", "Kreis", "product", "thing")
    counts = pick("cases", "y", "Anzahl", "seen")
    options = {}
    if layout == "columns":
        rows = [[*parts, *names], *([*keys[i], *panel.iloc[i]] for i in order)]
    elif layout == "rows":
        extra = pick({}, {"lat": 51.25}, {"kind": "food", "population": 83_000})
        rows = [[label, *extra, *(keys[i][0] for i in order)]]
        rows += [[name, *extra.values(), *panel[name].iloc[order]] for name in names]
    else:
        rows = [[label, *parts, counts], *([name, *keys[i], panel[name].iloc[i]] for name in names for i in order)]
        options = {"id_column": label} if names[0].isdigit() else {}
    text = io.StringIO()
    delimiter = pick(",", ";", "\t", "|")
    text.write(pick("", "Counts by place\n\n"))
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator=pick("\n", "\r\n"), quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    )
    writer.writerows(rows)
    text.write(pick("", "\nSource: the office\n"))
    is_clear = spelling not in ("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y") and not (layout == "columns" and names[0].isdigit())
    return Case(panel, text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), options, is_clear)


# Shrinking a failure would take minutes.
@settings(max_examples=300, phases=[Phase.generate])
@given(cases())
def test_the_same_panel_or_a_refusal(case):
    try:
        parsed = wide(case.data, **case.options)
    except ValueError:
        if case.is_clear:
            raise
        return
    assert list(parsed.index) == list(case.panel.index)
    np.testing.assert_array_equal(parsed, case.panel)
    assert parsed.shape[1] == 1 or list(parsed) == list(case.panel)
    fitted = panel_of(table_of(case.data, **case.options))
    assert not fitted.problems
    np.testing.assert_array_equal(fitted.padded()[0].T, case.panel)
