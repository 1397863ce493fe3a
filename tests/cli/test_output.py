"""Users' text stays text, and a file that is written over stays what it was."""

import csv
import io
import os
import re
import shutil
import stat
import unicodedata

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ginarjax as gj
from ginarjax._api.storage.atomic import atomically
from ginarjax._cli import locks, writer

from files import command

Y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
NAMES = st.text(st.sampled_from("a=+-@ ,;\"'\r\n\t\x1b\x00\x85\u2028\uffff"), min_size=1, max_size=8)
#: Clears the screen, sets the window's title, and goes back over the line.
STEERING = "a\x1b[2J\x1b]0;x\x07\x9b1m\x08b"


def controls_in(text):
    return {character for character in text if unicodedata.category(character) == "Cc"} - {"\n"}


@pytest.fixture
def wide(tmp_path):
    pd.DataFrame({STEERING: Y, "plain": Y[::-1]}).to_parquet(path := tmp_path / "wide.parquet")
    return path


@given(NAMES, st.sampled_from(",\t"), st.sampled_from([object, "string", "category"]))
@example("a\r=1+1", ",", object)
@example("\n=1+1", ",", object)
@example('"\r\n"', "\t", "category")
def test_a_name_is_one_cell_of_csv_and_no_formula(name, separator, dtype):
    table = pd.DataFrame({name: pd.Series([name], dtype=dtype), "value": -1})
    header, row = csv.reader(io.StringIO(writer.as_csv(table, separator), newline=""), delimiter=separator)
    assert row[1:] == ["-1"]
    for cell in (header[0], row[0]):
        assert cell in (name, f"'{name}")
        assert not cell.lstrip().startswith(tuple("=+-@"))


def test_a_workbook_shows_control_characters(tmp_path):
    writer.write(pd.DataFrame({"a\x1b": ["=b\x00\uffff", "two\nlines"]}), tmp_path / "out.xlsx")
    cells = next(openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_cols())
    assert [cell.value for cell in cells] == [r"a\x1b", r"=b\x00\uffff", "two\nlines"]
    assert {cell.data_type for cell in cells} == {"s"}


@pytest.mark.parametrize("line", ["batch", "batch --csv", "batch --json", "inspect", "joint --separate mean"])
def test_no_name_steers_the_terminal(wide, line):
    name, *flags = line.split()
    output = command(name, wide, *flags, color=True).output
    assert not controls_in(output)
    assert re.search(r"a\\(x|u00)1b\[2J", output)


def test_a_summary_shows_control_characters():
    summary = gj.fit(pd.Series(Y, name=STEERING), exog={f"{STEERING}\r": np.cos(np.arange(20))}).summary()
    assert not controls_in(summary)
    assert summary.count(r"a\x1b[2J") == 2


@pytest.mark.parametrize("name", ["gift $10_$20", "_first", "$\\nothing$", "a\x1bb", 0])
def test_a_plot_shows_a_name_as_it_is(name):
    y = pd.Series(Y, pd.RangeIndex(1, 21, name="$t_$"), name=name)
    for figure in (gj.plot.series(y), gj.plot.fan_chart(gj.fit(y).get_forecast(2))):
        axis = figure.axes[0]
        assert axis.get_ylabel() == str(name).replace("\x1b", r"\x1b")
        for label in (axis.xaxis.label, axis.yaxis.label):
            label.get_window_extent()
            assert not label.get_parse_math()
        plt.close(figure)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_keeps_permissions_and_links(tmp_path, mode):
    (tmp_path / "store").mkdir()
    (real := tmp_path / "store" / "old").write_text("old")
    real.chmod(mode)
    os.utime(real, (0, 0))
    (link := tmp_path / "fit.ginar").symlink_to("store/old")
    result = gj.fit(Y)
    result.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(real.stat().st_mode) == mode
    assert real.stat().st_mtime > 0
    assert gj.load(real).llf == result.llf
    assert os.listdir(real.parent) == ["old"]


def test_a_new_file_has_the_usual_mode_and_an_unfinished_one_is_private(tmp_path):
    (usual := tmp_path / "usual").touch()
    (link := tmp_path / "out.xlsx").symlink_to("new")
    writer.write(pd.DataFrame({"a": np.arange(2)}), link)
    assert (tmp_path / "new").stat().st_mode == usual.stat().st_mode
    with atomically(usual) as partial:
        assert stat.S_IMODE(partial.stat().st_mode) == 0o600


def test_a_folder_that_vanishes_is_named_as_the_cause(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    with pytest.raises(FileNotFoundError, match=r"write .*part: another program removed"), atomically(folder / "part"):
        shutil.rmtree(folder)


def test_two_commands_cannot_share_an_output(wide, tmp_path):
    output = tmp_path / "out.csv"
    with locks.sole_use(tmp_path / "out.csv.parts", output):
        assert "another command is writing" in command("batch", wide, "-o", output, fails=True).stderr
        command("batch", wide, "-o", tmp_path / "other.csv")
    command("batch", wide, "-o", output)
    assert sorted(os.listdir(tmp_path)) == ["other.csv", "out.csv", "wide.parquet"]
