"""Saved results, checkpoints and clusters."""

import dataclasses
import json
import os
import shutil
import signal
import threading
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy.stats import binom

import ginarjax as gj
from ginarjax._api import clusters
from ginarjax._api.storage import indexes, models, schema
from ginarjax._api.storage.checkpoints import fingerprint
from ginarjax._api.streaming import BatchArguments
from ginarjax._data.covariates import Columns, Covariates
from ginarjax._data.times.timing import Timing
from ginarjax._fit.methods.estimate import Mark, Outcome
from ginarjax._fit.options import PROCESSES, FitOptions, families_in

import oracle
import recursions
from families import Hermite

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(scope="module")
def long():
    counts = oracle.simulate(np.random.default_rng(9), "binomial", [0.5], 1.0, 0, 80, series=12)
    counts[3, 5] = -1
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"s{i:02}" for i in range(12)], 80),
            "ds": np.tile(pd.date_range("2020-01-31", periods=80, freq="ME"), 12),
            "y": counts.ravel(),
        }
    )


@pytest.fixture(scope="module")
def batch(long):
    return gj.fit_batch(long)


def test_results_come_back_whole(batch, tmp_path):
    batch.save(tmp_path / "batch.ginar")
    batch["s01"].save(tmp_path / "one.ginar")
    pd.testing.assert_frame_equal(gj.load(tmp_path / "batch.ginar").to_frame(), batch.to_frame())
    for loaded in (gj.load(tmp_path / "one.ginar"), gj.load(tmp_path / "batch.ginar")["s01"]):
        assert loaded.summary() == batch["s01"].summary()
        pd.testing.assert_series_equal(loaded.forecast(3), batch["s01"].forecast(3))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["batch.ginar", "one.ginar"]


def test_version_1_still_opens():
    result = gj.load(FORMATS / "fit-v1.ginar")
    batch = gj.load(FORMATS / "batch-v1.ginar")
    assert list(result.params.index) == ["alpha.L1", "const", "sin1", "cos1", "law"]
    assert (result.status, result.nobs, str(result.y.index[-1].date())) == ("converged", 191, "1984-12-01")
    angle = 2 * np.pi * np.arange(1, 193) / 12
    law = np.arange(192) >= 169
    mean = np.exp(result.params[1:] @ np.stack([angle**0, np.sin(angle), np.cos(angle), law]))
    assert result.llf == pytest.approx(
        oracle.log_likelihood("binomial", result.model.thinning.alpha, mean, 0, result.y.to_numpy())
    )
    assert dict(batch.status) == {"discoveries": "converged", "short": "too_short"}
    assert batch.llf["discoveries"] == pytest.approx(
        oracle.log_likelihood(
            "binomial", batch.params.iloc[0, :1], *batch.params.iloc[0, 1:], batch["discoveries"].y.to_numpy()
        )
    )


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


SQUARES = np.arange(60) ** 2 // 7 % 5


def test_version_1s_dateutil_zone_and_custom_days_open():
    zoned, custom = (gj.load(FORMATS / f"{name}-v1.ginar") for name in ("dateutil-zone", "custom-days"))
    assert zoned.llf == custom.llf == pytest.approx(gj.fit(SQUARES).llf)
    assert str(zoned.forecast().index[0]) == "2024-04-30 00:00:00+02:00"
    assert list(custom.forecast(6).index.day) == [25, 26, 27, 28, 31, 1]


def test_version_2_still_opens():
    result = gj.load(FORMATS / "fit-v2.ginar")
    batch = gj.load(FORMATS / "batch-v2.ginar")
    alpha, const, snow, sun = result.params
    mean = np.linspace(1, 2, 60) * np.exp(const + np.tile([sun, 0, snow], 20))
    assert result.llf == pytest.approx(oracle.log_likelihood("binomial", [alpha], mean, 0, SQUARES))
    forecast = result.get_forecast(2, {"sky": ["snow", "rain"]}, exposure=[3, 1]).predicted_mean
    assert forecast.iloc[0] == pytest.approx(alpha * SQUARES[-1] + 3 * np.exp(const + snow))
    assert list(forecast.index.day) == [11, 13]
    assert [batch[name].model.innovation.trials for name in batch] == [2, 4]
    assert batch["low"].forecast().index[0] == pd.Timedelta(days=15)


@pytest.mark.parametrize(
    ("process", "names"),
    [
        ("dcinar", "alpha theta marginal"),
        ("minification", "alpha mean"),
        ("nonlinar", "alpha mean"),
        ("threshold", "alpha_low alpha mean threshold"),
        ("signed", "alpha gains losses"),
    ],
)
def test_version_3_still_opens(process, names):
    result = gj.load(FORMATS / f"{process}-v3.ginar")
    p = dict(zip(names.split(), result.params, strict=True))
    p |= {name: [p[name]] for name in p if name.startswith("alpha") and process in ("threshold", "signed")}
    assert result.llf == pytest.approx(recursions.log_likelihood(process, p, result.y.to_numpy()))
    first = result.get_forecast(1)
    assert first.pmf[0, first.support == 2] == pytest.approx(
        np.exp(recursions.log_prob(process, p, result.y.to_numpy()[-1:], 2))
    )


def test_version_3s_ingarch_and_joint_fits_still_open():
    result = gj.load(FORMATS / "ingarch-v3.ginar")
    joint = gj.load(FORMATS / "joint-v3.ginar")
    alpha, beta, endemic, _ = result.params
    means = [SQUARES[:40].mean()]
    for count in SQUARES:
        means.append(endemic + alpha * count + beta * means[-1])
    assert result.llf == pytest.approx(recursions.log_about(result.params, np.array(means[1:-1]), SQUARES[1:]).sum())
    alpha, phi, *endemic = joint.params
    y = np.column_stack([SQUARES[1:], SQUARES[:-1] * 2])
    assert joint.llf == pytest.approx(
        recursions.log_about({}, endemic + alpha * y[:-1] + phi * y[:-1, ::-1], y[1:]).sum()
    )


def test_version_3s_automatic_forecaster_still_opens():
    result = gj.load(FORMATS / "auto-v3.ginar")
    assert result.y.tolist() == (SQUARES + np.arange(60) // 9).tolist()
    np.testing.assert_allclose(result.get_forecast(1).predicted_mean, 7.0713098873666596)


def test_version_4s_automatic_forecaster_still_opens():
    result = gj.load(FORMATS / "auto-v4.ginar")
    assert (result.season, len(result)) == (4, 5)
    assert result[0].y.tolist() == (SQUARES + np.arange(60) // 9).tolist()
    np.testing.assert_allclose(result[0].get_forecast(6).predicted_mean[::5], [7.181300084423899, 9.032557295521622])


def test_version_3s_hidden_counts_still_open():
    result = gj.load(FORMATS / "hidden-v3.ginar")
    pool = gj.load(FORMATS / "pool-v3.ginar")
    again = gj.fit(np.minimum(SQUARES, 3), at_least=SQUARES >= 3, reporting=0.8, fixed=dict(result.params))
    np.testing.assert_allclose(result.hidden_counts().predicted_mean, again.hidden_counts().predicted_mean)
    assert pool.scores()["log"].sum() == pytest.approx(-gj.fit(pool.y, process="inarma").llf)


def test_version_4_still_opens():
    imputed, ranges, joint = (gj.load(FORMATS / f"{name}-v4.ginar") for name in ("imputed", "ranges", "joint"))
    assert (imputed.nobs, imputed.model.missing) == (58, "impute")
    assert gj.hub_table(imputed, 1, "cases")["target_end_date"][0] == pd.Timestamp("2025-03-08")
    assert ranges.scores()["log"].sum() == pytest.approx(-gj.fit(SQUARES, up_to=np.where(SQUARES == 1, 3, np.nan)).llf)
    assert (joint.params["mean[b]"], joint.apply({"a": SQUARES, "b": SQUARES}, refit=True).params["mean[b]"]) == (2, 2)


def test_a_version_4_result_keeps_its_several_seasons():
    result = gj.load(FORMATS / "seasons-v4.ginar")
    assert (result.model.season, result.model.harmonics) == ((4, 12), (1, 2))
    angles = 2 * np.pi * np.arange(1, 61)[:, None] * [1 / 4, 1 / 12, 2 / 12]
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(60, 6)
    alpha, const, *slopes = result.params
    mean = np.exp(const + waves @ slopes)
    assert result.llf == pytest.approx(oracle.log_likelihood("binomial", [alpha], mean, 0, SQUARES))


def test_a_version_2_result_keeps_its_place_in_the_season():
    result = gj.load(FORMATS / "applied-v2.ginar")
    alpha, const, sin, cos = result.params
    angle = 2 * np.pi * np.arange(18, 61) / 7
    mean = np.exp(const + sin * np.sin(angle) + cos * np.cos(angle))
    assert result.llf == pytest.approx(oracle.log_likelihood("binomial", [alpha], mean, 0, SQUARES[17:]))
    assert "come from a fit to other" in result.summary()


def test_a_version_1_checkpoint_with_wrong_answers_is_fitted_again(tmp_path):
    folder = shutil.copytree(FORMATS / "checkpoint-v1-sized", tmp_path / "parts")
    with pytest.warns(UserWarning, match="fitted again"):
        batch = gj.fit_batch(iter([SQUARES[None] // 2, SQUARES[None]]), 0, innovation="binomial", checkpoint=folder)
    assert batch.llf[1] == pytest.approx(binom.logpmf(SQUARES, 4, SQUARES.mean() / 4).sum())


@pytest.mark.parametrize(
    "name",
    [f"{name}.ginar" for name in ("fit-v1", "batch-v1", "fit-v2", "batch-v2", "applied-v2")]
    + sorted(path.name for path in FORMATS.glob("*-v[34].ginar")),
)
def test_each_version_is_written_as_it_was(name, tmp_path):
    gj.load(FORMATS / name).save(tmp_path / name)
    written = members(tmp_path / name)
    stored = members(FORMATS / name)
    if pd.__version__ < "3":  # It has no type for text.
        stored["header.json"] = stored["header.json"].replace(b'"], "object": false', b'"], "object": true')
    assert written == stored


def test_the_schema_keeps_version_1s_names():
    for name, stored in json.loads((FORMATS / "classes-v1.json").read_text()).items():
        entry = schema.CLASSES[name]
        assert {"keys": list(entry.keys), "fingerprint": fingerprint(entry.kind)} == stored


def test_the_schema_leaves_nothing_out():
    for kind in (
        *families_in(gj.thinning).values(),
        *families_in(gj.innovations).values(),
        *PROCESSES.values(),
        gj.LogLinear,
        gj.Logistic,
    ):
        # In order, because the order of the fields is that of the stored estimates.
        assert list(schema.CLASSES[schema.NAME_OF[kind]].keys.values()) == [f.name for f in dataclasses.fields(kind)]
    for kind, keys in (schema.TUPLES | {FitOptions: schema.FIT_OPTIONS}).items():
        # The data's own fingerprint implies the last time, and no checkpointed run has an earlier fit's columns.
        more = {
            Columns: schema.MORE_COLUMNS.values(),
            Timing: ["until"],
            # Only a joint fit has `neighbour_exog`, and it has no checkpoint.
            Covariates: ["wanted", "neighbour_exog", *schema.MASKS],
            FitOptions: schema.MORE_OPTIONS,
        }.get(kind, ())
        assert {*keys.values(), *more} == set(kind._fields)
    assert (set(schema.OUTCOMES.values()), set(schema.MARKS.values())) == (set(Outcome), set(Mark))


def test_stored_codes_go_through_the_schema(tmp_path, monkeypatch):
    monkeypatch.setitem(schema.OUTCOMES, 0, Outcome.STALLED)
    monkeypatch.setitem(schema.OUTCOMES, 6, Outcome.CONVERGED)
    result = gj.load(FORMATS / "fit-v1.ginar")
    assert result.status == "not_converged"
    result.save(tmp_path / "again")
    assert members(tmp_path / "again") == members(FORMATS / "fit-v1.ginar")


def test_an_infinite_limit_survives_json():
    family = gj.innovations.PowerSeries(1.0, np.negative)
    saved = json.loads(json.dumps(models.from_module(family), allow_nan=False))
    assert models.to_module(saved, [np.negative]).largest == np.inf


@pytest.mark.skipif(pd.__version__ < "3", reason="written under pandas 3, which gives the ids another kind of index")
def test_a_version_1_checkpoint_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(FORMATS / "checkpoint-v1-whole", tmp_path / "parts")
    monkeypatch.delattr(BatchArguments, "fit")
    assert list(gj.fit_batch(np.arange(120).reshape(2, 60) ** 2 // 7 % 5, checkpoint=folder).nobs) == [59, 59]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-28", periods=3, freq="h", tz="Europe/Berlin", name="when"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["shop", None]),
        pd.Index([None, 1, "1", (2, 3), pd.Timestamp("2020-01-01")], tupleize_cols=False),
    ],
)
def test_indexes_survive_json(index):
    pd.testing.assert_index_equal(indexes.to_index(json.loads(json.dumps(indexes.from_index(index)))), index)


def test_a_users_family_is_passed_in_and_never_imported():
    saved = json.loads(json.dumps(models.from_module(gj.GINAR(gj.thinning.Binomial([0.5]), Hermite(2.0, 0.4)))))
    with pytest.raises(ValueError, match=r"code=\[Hermite\]"):
        models.to_module(saved, [])
    assert models.to_module(saved, [Hermite]).innovation.paired == 0.4


def test_damaged_and_newer_files_are_refused_and_a_failed_save_loses_nothing(batch, tmp_path, monkeypatch):
    path = tmp_path / "batch.ginar"
    batch.save(path)
    whole = path.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        batch["s01"].save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [whole]
    path.write_bytes(whole[:-100])
    with pytest.raises(ValueError, match="not a whole ginarjax result"):
        gj.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", '{"version": 5}')
    with pytest.raises(ValueError, match="format version 5"):
        gj.load(path)


def test_a_run_resumes_and_refuses_changes(long, batch, tmp_path, monkeypatch):
    gj.fit_batch(long, checkpoint=tmp_path)
    for part in sorted(tmp_path.glob("part-*"))[5:]:
        part.unlink()
    fitted = []
    fit = BatchArguments.fit
    monkeypatch.setattr(BatchArguments, "fit", lambda self, panel: fitted.append(panel) or fit(self, panel))
    pd.testing.assert_frame_equal(gj.fit_batch(long, checkpoint=tmp_path).to_frame(), batch.to_frame())
    assert len(fitted) == 3
    with pytest.raises(ValueError, match=r"other options \(order\)"):
        gj.fit_batch(long, 2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"other options \(process\)"):
        gj.fit_batch(long, process="nonlinar", checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other data"):
        gj.fit_batch(long.assign(y=long["y"].where(long.index != 900, 9)), checkpoint=tmp_path)


def test_a_file_that_is_no_checkpoints_is_left_alone(long, tmp_path):
    (tmp_path / "run.json").write_text('{"mine": 1}')
    with pytest.raises(ValueError, match="choose another folder"):
        gj.fit_batch(long, checkpoint=tmp_path)
    assert (tmp_path / "run.json").read_text() == '{"mine": 1}'


@pytest.mark.parametrize("damage", ["part cut", "part empty", "manifest cut", "manifest changed", "manifest gone"])
def test_what_is_damaged_is_fitted_again(long, tmp_path, monkeypatch, damage):
    panel = long[:240]
    whole = gj.fit_batch(panel, checkpoint=tmp_path).to_frame()
    path = min(tmp_path.glob("part-*")) if damage.startswith("part") else tmp_path / "run.json"
    stored = path.read_bytes()
    path.unlink()
    if not damage.endswith("gone"):
        path.write_bytes(
            {"cut": stored[:-40], "empty": b"", "changed": stored.replace(b"f2", b"f3")}[damage.split()[1]]
        )
    fitted = []
    fit = BatchArguments.fit
    monkeypatch.setattr(BatchArguments, "fit", lambda self, panel: fitted.append(panel) or fit(self, panel))
    with pytest.warns(UserWarning, match="fitted again"):
        pd.testing.assert_frame_equal(gj.fit_batch(panel, checkpoint=tmp_path).to_frame(), whole)
    gj.fit_batch(panel, checkpoint=tmp_path)
    assert len(fitted) == (1 if damage.startswith("part") else 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("failures", "cause"), [(0, "every Dask worker.*more memory"), (3, "all Dask workers.*Start new")]
)
def test_a_dask_worker_that_dies_for_good_is_explained(long, monkeypatch, failures, cause):
    monkeypatch.setattr(clusters, "_SECONDS_WITHOUT_WORKERS", 1)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"allowed_failures": failures},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        # Nothing restarts the worker.
        cluster.workers[0].process.on_exit = lambda _: None
        submit = client.submit
        monkeypatch.setattr(client, "submit", lambda *_, **__: submit(os._exit, 1, pure=False))
        with pytest.raises(ChildProcessError, match=cause):
            gj.fit_batch(long, client=client)


def test_a_dask_worker_killed_in_mid_run_loses_nothing(long, batch, tmp_path):
    long.to_parquet(tmp_path / "panel", partition_cols=["unique_id"])
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        killed = []

        def kill_a_busy_worker():
            while not killed:
                time.sleep(0.05)
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(processes[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        result = gj.fit_batch(tmp_path / "panel", client=client)
        assert killed[0] not in client.nthreads()
    pd.testing.assert_frame_equal(result.to_frame(), batch.to_frame())
