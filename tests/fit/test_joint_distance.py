"""Joint fits whose spread falls with distance or follows covariates, against dense likelihoods and hhh4."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ginarjax as gj

from files import command
from recursions import hessian_of

NAMES = list("abcde")
#: The places a to d lie in a row, and e is an island.
TOUCHING = pd.DataFrame(np.pad(np.eye(4, k=1) + np.eye(4, k=-1), (0, 1)), NAMES, NAMES)
ORDERS = np.pad(abs(np.subtract.outer(range(4), range(4))), (0, 1))
SIZE = pd.Series([0.3, -0.5, 0.1, 0.6, 0.0], NAMES, name="size")
TIMES = 160
TRAFFIC = pd.DataFrame(np.random.default_rng(1).normal(0, 0.5, (TIMES + 3, 5)), columns=NAMES)
INGARCH = {"process": "ingarch", "feedback": 0, "distribution": "poisson"}
DECAY = {"decay": "power_law"}
CASES = {
    "decay": INGARCH | DECAY,
    "all": INGARCH | DECAY | {"neighbour_exog": SIZE, "season": 12, "neighbour_season": 2, "separate": "const"},
    "by time": INGARCH | {"neighbour_exog": TRAFFIC[:TIMES]},
    "two lags": INGARCH | DECAY | {"order": 2, "fixed": {"phi.L2": 0.05}},
    "log link": INGARCH | DECAY | {"link": "log"},
    "ginar": DECAY,
    "ginar, all": DECAY | {"neighbour_exog": SIZE},
}


def weights(p):
    if "decay" not in p:
        return TOUCHING.to_numpy()
    powers = (ORDERS > 0) * np.maximum(ORDERS, 1.0) ** -p["decay"]
    return powers / np.maximum(powers.sum(axis=0), 1e-9)


def log_linear(p, prefix, t):
    """[times, series]"""
    covariates = {"size": SIZE.to_numpy(), "x1": TRAFFIC.to_numpy()[t], "const": 1}
    for k in (1, 2):
        wave = np.exp(2j * np.pi * k * (t[:, None] + 1) / 12)
        covariates |= {f"sin{k}": wave.imag, f"cos{k}": wave.real}
    own = np.array([p.get(f"{prefix}const[{name}]", 0) for name in NAMES])
    return np.exp(own + sum(p.get(prefix + name, 0) * values for name, values in covariates.items()))


def means(p, y, t, link=None):
    scale = np.log1p if link else np.asarray
    total = p["mean"] if "mean" in p else log_linear(p, "", t)
    total = np.log(total) if link else total
    for lag in (1, 2) if "alpha.L2" in p else (1,):
        phi = p.get(f"phi.L{lag}") or log_linear(p, f"phi.L{lag}.", t)
        total = total + p[f"alpha.L{lag}"] * scale(y[t - lag]) + phi * scale(y[t - lag] @ weights(p).T)
    return np.exp(total) if link else total


def logs(name, p, y):
    t = np.arange(2 if name == "two lags" else 1, len(y))
    if not name.startswith("ginar"):
        return stats.poisson.logpmf(y[t], means(p, y, t, CASES[name].get("link")))
    phi = p.get("phi.L1") or log_linear(p, "phi.L1.", t)[0, :, None]
    z = np.exp(2j * np.pi * np.arange(48) / 48)
    rates = p["alpha.L1"] * np.eye(5) + phi * weights(p)
    pgf = np.exp(np.tensordot(y[:-1], np.log(1 + rates[..., None] * (z - 1)), (1, 1)) + p["mean"] * (z - 1))
    return np.log((pgf * z ** -y[1:, :, None]).real.mean(axis=-1))


@cache
def panel():
    rng = np.random.default_rng(3)
    truth = {"mean": 0.8, "alpha.L1": 0.3, "phi.L1.const": -0.9, "phi.L1.size": 0.5, "decay": 1.0}
    y = np.ones((TIMES, 5))
    for t in range(1, TIMES):
        y[t] = rng.poisson(means(truth, y, np.array([t]))[0])
    return pd.DataFrame(y, columns=NAMES)


@cache
def fit_of(name):
    return gj.fit_joint(panel(), neighbours=TOUCHING, cov_type="hessian", **CASES[name])


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_optimum_of_the_dense_likelihood(name):
    result = fit_of(name)
    free = result.params[result.bse.notna()]
    assert result.converged
    assert free.index.str.startswith("decay" if "decay" in CASES[name] else "phi").any()

    def llf(values):
        return logs(name, dict(result.params) | dict(zip(free.index, values, strict=True)), panel().to_numpy()).sum()

    theta = free.to_numpy()
    assert result.llf == pytest.approx(llf(theta), abs=1e-7)
    slopes = np.array([llf(theta + step) - llf(theta - step) for step in 1e-5 * np.eye(len(theta))]) / 2e-5
    assert abs(slopes * result.bse[free.index]).max() < 1e-4
    covariance = np.linalg.inv(-hessian_of(llf, theta, 3e-4))
    np.testing.assert_allclose(result.bse[free.index], np.sqrt(covariance.diagonal()), rtol=3e-3)


@pytest.mark.parametrize("name", ["all", "by time", "ginar, all"])
def test_forecasts_components_and_updates_follow_the_model(name, tmp_path):
    fit_of(name).save(tmp_path / "joint")
    result = gj.load(tmp_path / "joint")
    p = dict(result.params)
    y = np.pad(panel().to_numpy(), ((0, 3), (0, 0)))
    for t in range(TIMES, TIMES + 3):
        y[t] = means(p, y, np.array([t]))
    future = {"neighbour_exog": dict(TRAFFIC[TIMES:].items())} if name == "by time" else {}
    np.testing.assert_allclose(result.get_forecast(3, **future).predicted_mean, y[TIMES:].sum(axis=1))
    np.testing.assert_allclose(result["b"].get_forecast(3, **future).predicted_mean, y[TIMES:, 1])
    parts = result.components()[["endemic", "own", "neighbours"]].to_numpy().reshape(5, TIMES, 3)[:, 1:]
    np.testing.assert_allclose(parts.sum(axis=-1).T, means(p, y, np.arange(1, TIMES)))
    assert not parts[-1, :, -1].any()
    longer = pd.DataFrame(y.round(), columns=NAMES)
    later = result.append(longer[TIMES:], **({"neighbour_exog": TRAFFIC[TIMES:]} if future else {}))
    assert later.llf == pytest.approx(logs(name, p, y.round()).sum())
    assert later.scores()["log"].sum() == pytest.approx(-later.llf)
    np.testing.assert_allclose(result.backtest(1, 1)["log"], -logs(name, p, y[:TIMES])[-1], rtol=0.1)


def test_distances_and_a_fixed_decay():
    distances = pd.DataFrame(np.where(ORDERS > 0, 7.5 * ORDERS, np.inf), NAMES, NAMES).iloc[::-1]
    assert gj.fit_joint(panel(), neighbours=distances, **CASES["decay"]).llf == pytest.approx(fit_of("decay").llf)
    for options in (INGARCH, {}):
        fixed = gj.fit_joint(panel(), neighbours=TOUCHING, fixed={"decay": 2}, **options, **DECAY)
        assert fixed.llf == pytest.approx(gj.fit_joint(panel(), neighbours=weights({"decay": 2}), **options).llf)


def test_a_missing_count_spoils_the_rows_that_it_reaches():
    gapped = panel().copy()
    gapped.iloc[50, 0] = np.nan
    assert gj.fit_joint(gapped, neighbours=TOUCHING, **CASES["decay"]).nobs == fit_of("decay").nobs - 5


def test_a_covariate_that_separate_constants_absorb_is_not_identified():
    with pytest.warns(UserWarning, match="not identified by these data: phi.L1.size"):
        gj.fit_joint(
            panel().iloc[:, :4], neighbours=1 - np.eye(4), neighbour_exog=SIZE, separate="phi.L1.const", **INGARCH
        )


def test_every_form_of_the_covariates_gives_one_fit():
    def llf(x, y=None):
        return gj.fit_joint(panel() if y is None else y, neighbours=TOUCHING, neighbour_exog=x, **INGARCH).llf

    long = panel().rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    long["size"] = long["unique_id"].map(SIZE)
    wide = pd.DataFrame([SIZE] * TIMES).reset_index(drop=True)
    expected = llf(["size"], long)
    for x in (
        SIZE[::-1],
        SIZE.to_frame(),
        dict(SIZE),
        SIZE.to_numpy(),
        {"size": SIZE},
        wide.iloc[:, ::-1],
        wide.to_numpy(),
    ):
        assert llf(x) == pytest.approx(expected)


def test_the_figures_of_hhh4(shared):
    counts, touching, share = (
        pd.read_csv(shared / f"data/weser_{name}.csv") for name in ("measles", "neighbours", "population")
    )
    share = share.set_index("district")["share"]
    options = {"process": "ingarch", "feedback": 0, "season": 52, "exog": np.arange(104), "exposure": share}
    attraction = {"neighbour_exog": np.log(share)}
    for more, llf, estimates in (
        (attraction, -969.366060, {"phi.L1.share": 1.186472}),
        (DECAY, -964.998321, {"decay": 6.569731}),
        (attraction | DECAY, -962.812339, {"decay": 5.527826, "phi.L1.share": 0.960932, "dispersion": 1.819156}),
    ):
        result = gj.fit_joint(counts, neighbours=touching, **options, **more)
        assert result.llf == pytest.approx(llf, abs=1e-5)
        assert dict(result.params[list(estimates)]) == pytest.approx(estimates, abs=1e-5)


def test_the_plot_shows_the_weight_at_each_distance():
    (line,) = gj.plot.decay(fit_of("decay")).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), np.array([1, 2, 3]) ** -fit_of("decay").params["decay"])
    with pytest.raises(ValueError, match="decay='power_law'"):
        gj.plot.decay(fit_of("by time"))


def test_the_command(tmp_path):
    long = panel().rename_axis("week").reset_index().melt("week", var_name="place", value_name="cases")
    long.assign(size=long["place"].map(SIZE)).to_csv(tmp_path / "long.csv", index=False)
    TOUCHING.to_csv(tmp_path / "w.csv")
    SIZE.to_csv(tmp_path / "size.csv", index_label="place")
    flags = "--process ingarch --feedback 0 --distribution poisson --decay power_law --season 12 --neighbour-season 2"
    flags = [*flags.split(), "--separate", "const", "--column", "cases", "--neighbours", tmp_path / "w.csv", "--json"]
    for covariates in (["--neighbour-exog", "size"], ["--neighbour-table", tmp_path / "size.csv"]):
        output = command("joint", tmp_path / "long.csv", *flags, *covariates, "--forecasts", tmp_path / "ahead.csv")
        assert json.loads(output.stdout)["llf"] == pytest.approx(fit_of("all").llf)
        assert pd.read_csv(tmp_path / "ahead.csv")["GINAR"].tolist() == fit_of("all").forecast(12)["GINAR"].tolist()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (DECAY | {"neighbours": -TOUCHING}, "-1 in row 'a' and column 'b'; a distance is"),
        (DECAY | {"neighbours": TOUCHING.rename(index={"c": "z"})}, "no entry for the series 'c'"),
        (DECAY | {"neighbours": None}, "decay .* needs a matrix"),
        (DECAY | {"separate": "decay"}, "share the decay"),
        ({"decay": "gaussian"}, "power_law"),
        ({"neighbours": "free", "neighbour_exog": SIZE}, "neighbour_exog .* needs a matrix"),
        ({"neighbour_exog": SIZE[:4]}, "no entry for the series 'e'"),
        ({"neighbour_exog": SIZE.where(SIZE != 0.1)}, "is nan for the series 'c'"),
        ({"neighbour_exog": TRAFFIC.iloc[:TIMES, :4]}, "header of neighbour_exog has no entry for the series 'e'"),
        ({"neighbour_season": 1}, "needs the period"),
        ({"neighbour_season": 7, "season": 12}, "neighbour_season"),
    ],
)
def test_what_has_no_meaning_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        gj.fit_joint(panel(), **({"neighbours": TOUCHING} | options))


def test_future_covariates_are_needed_and_cannot_make_a_rate_impossible():
    with pytest.raises(ValueError, match="neighbour_exog"):
        fit_of("by time").forecast(2)
    with pytest.raises(ValueError, match="no probability"):
        fit_of("ginar, all").forecast(2, neighbour_exog=SIZE + 50)
