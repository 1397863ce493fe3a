"""The command line, and the package as it is installed."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import ginarjax as gj

from files import command

ROOT = Path(__file__).parents[2]
DISCOVERIES = ROOT / "ginarjax/data/discoveries.csv"


def run(*arguments, fails=False, **how):
    result = command(*arguments, fails=fails, **how)
    return result.stderr if fails else result.stdout


@pytest.fixture(scope="module")
def result():
    return gj.fit(pd.read_csv(DISCOVERIES, index_col="year")["discoveries"])


def test_fit_from_a_file_and_from_standard_input(result, tmp_path):
    assert run("fit", DISCOVERIES, "--save", tmp_path / "fit.ginar").strip() == result.summary()
    assert gj.load(tmp_path / "fit.ginar").llf == result.llf
    document = json.loads(run("fit", "-", "--json", input=DISCOVERIES.read_bytes()))
    assert (document["params"], document["bse"]) == (dict(result.params), dict(result.bse))
    assert [document[name] for name in ("llf", "aic", "nobs", "status")] == [result.llf, result.aic, 99, "converged"]


def test_forecast_and_select(result, tmp_path):
    table = pd.read_csv(
        io.StringIO(
            run("forecast", DISCOVERIES, "--steps", 3, "--csv", "--threshold", 5, "--plot", tmp_path / "fan.png")
        )
    )
    assert list(table["time"]) == [1960, 1961, 1962]
    np.testing.assert_array_equal(table[["lower_95", "upper_95"]], result.get_forecast(3).conf_int())
    assert (tmp_path / "fan.png").read_bytes().startswith(b"\x89PNG")
    document = json.loads(run("select", DISCOVERIES, "--orders", "0-1", "--family", "binomial:poisson", "--json"))
    assert (document["table"][0]["order"], document["table"][0]["aic"]) == (1, result.aic)


@pytest.mark.filterwarnings("ignore:the forecast may mislead")
def test_future_covariates_come_from_a_file(tmp_path):
    vans = pd.read_csv(ROOT / "ginarjax/data/van_drivers.csv", index_col="month", parse_dates=True)
    expected = gj.fit(vans["killed"], season=12, exog=vans[["law"]]).get_forecast(2, exog={"law": [1, 0]})
    (future := tmp_path / "future.csv").write_text("month,law\n1985-01,1\n1985-02,0\n")
    model = ("--season", 12, "--exog", "law", "--future", future, "--steps", 2)
    table = pd.read_csv(io.StringIO(run("forecast", ROOT / "ginarjax/data/van_drivers.csv", *model, "--csv")))
    np.testing.assert_allclose(table["mean"], expected.predicted_mean)

    vans.assign(shop="a").to_csv(tmp_path / "long.csv")
    future.write_text("shop,month,law\na,1985-02-01,0\na,1985-01-01,1\n")
    run("batch", tmp_path / "long.csv", "--id-column", "shop", *model, "--forecasts", tmp_path / "ahead.csv")
    ahead = pd.read_csv(tmp_path / "ahead.csv")
    np.testing.assert_array_equal(ahead[["GINAR-lo-95", "GINAR-hi-95"]], expected.conf_int())


def test_seasons_and_their_harmonics_are_repeated_flags(result):
    flags = ("--season", 12, "--season", 5, "--harmonics", 2, "--harmonics", 1)
    document = json.loads(run("fit", DISCOVERIES, *flags, "--thinning-season", 0, "--thinning-season", 1, "--json"))
    expected = gj.fit(result.y, season=[5, 12], harmonics=[1, 2], thinning_season=[1, 0])
    assert document["params"] == pytest.approx(dict(expected.params))
    assert "harmonics has 3 numbers and season has 2" in run("fit", DISCOVERIES, *flags, "--harmonics", 1, fails=True)


def test_a_panel_is_selected_for_and_fitted_on_a_cluster(result, tmp_path):
    pd.DataFrame({"up": result.y, "down": result.y.to_numpy()[::-1]}).to_csv(wide := tmp_path / "wide.csv")
    table = json.loads(run("select", wide, "--panel", "--orders", 1, "--family", "binomial:poisson", "--json"))
    assert [row["unique_id"] for row in table] == ["up", "down"]
    assert table[0]["aic"] == pytest.approx(result.aic)
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        fits = json.loads(run("batch", wide, "--scheduler", cluster.scheduler_address, "--json"))
        assert cluster.scheduler.n_tasks == 2
    assert [row["aic"] for row in fits] == pytest.approx([row["aic"] for row in table])


def test_errors_are_one_line():
    assert (
        run("fit", "-", input="n\n1\n2.5\n", fails=True)
        == "Error: line 3, column 'n': there is the fractional count 2.5\n"
    )
    assert "Did you mean 'discoveries'" in run("fit", DISCOVERIES, "--column", "discovery", fails=True)
    assert "needs a value for dispersion" in run("simulate", "--innovation", "negative_binomial", fails=True)
    assert "--future" in run("forecast", DISCOVERIES, "--exog", "year", fails=True)


def test_a_study_resumes(tmp_path):
    (tmp_path / "scenarios.csv").write_text(
        "thinning,innovation,alpha,mean,dispersion,n\nbinomial,poisson,0.5,1,,100\nbinomial,poisson,0.2,1,,100\n"
    )
    study = (
        "study",
        "--scenarios",
        tmp_path / "scenarios.csv",
        "--replicates",
        10,
        "--methods",
        "cml",
        "-o",
        tmp_path / "out.csv",
    )
    run(*study)
    first, parts = (tmp_path / "out.csv").read_text(), sorted((tmp_path / "out.csv.parts").iterdir())
    parts[0].unlink()
    untouched = parts[1].stat().st_mtime_ns
    run(*study)
    assert ((tmp_path / "out.csv").read_text(), parts[1].stat().st_mtime_ns) == (first, untouched)
    assert list(pd.read_csv(tmp_path / "out.csv")["alpha"]) == [0.5, 0.5, 0.2, 0.2]


def test_a_batch_command_killed_and_resumed(tmp_path, monkeypatch):
    run("simulate", "--series", 60, "-n", 100, "-o", tmp_path / "panel.csv")
    # Every run has a new process and this cache: a kernel that other tests have repaid would change the last digits.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    start = [sys.executable, "-m", "ginarjax", "batch", tmp_path / "panel.csv", "-o"]
    forecasts = ["--forecasts", tmp_path / "ahead.csv", "--steps", "3"]
    subprocess.run([*start, tmp_path / "calm.csv", *forecasts], cwd=ROOT, check=True)
    assert len(pd.read_csv(tmp_path / "ahead.csv")) == 180
    batch = [*start, tmp_path / "out.csv"]
    with subprocess.Popen(batch, cwd=ROOT) as process:
        while not list(tmp_path.glob("out.csv.parts/part-*")):
            assert process.poll() is None
            time.sleep(0.001)
        process.send_signal(signal.SIGKILL)
    assert not (tmp_path / "out.csv").exists()
    subprocess.run(batch, cwd=ROOT, check=True)
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "calm.csv").read_text()
    assert not (tmp_path / "out.csv.parts").exists()
    assert list(Path(os.environ["XDG_CACHE_HOME"]).glob("ginarjax/*"))


def test_the_demo_runs_when_installed_from_a_wheel_and_from_git(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests", "docs", "benchmarks", "notebooks")
    )
    for step in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm copy"):
        subprocess.run(["git", *step.split()], cwd=source, check=True)
    pip = [sys.executable, "-m", "pip", "-q"]
    alone = ["--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([*pip, "wheel", *alone, "-w", tmp_path, source], check=True)
    for name, where in (("wheel", next(tmp_path.glob("*.whl"))), ("git", f"git+{source.as_uri()}")):
        subprocess.run([*pip, "install", *alone, "--no-compile", "--target", tmp_path / name, where], check=True)
        environment = os.environ | {"PYTHONPATH": str(tmp_path / name)}
        output = subprocess.check_output(
            [tmp_path / name / "bin/ginarjax", "demo", "--series", "20"], cwd=tmp_path, env=environment, text=True
        )
        assert all(text in output for text in ("alpha.L1", "fits per second", "1985-01-01"))
