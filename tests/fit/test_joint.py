"""Joint fits, against dense likelihoods and simulation in NumPy."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import ginarjax as gj

from files import command
from recursions import draw_about, hessian_of, log_about

NAMES = ["a", "b", "c"]
W = pd.DataFrame([[0, 1, 0.5], [1, 0, 0], [0.5, 0.5, 0]], NAMES, NAMES)
INGARCH = {"process": "ingarch", "feedback": 0}
CASES = {
    "shared": INGARCH | {"neighbours": W},
    "separate": INGARCH | {"neighbours": W, "separate": ["mean"], "distribution": "nb1"},
    "feedback": {"process": "ingarch", "neighbours": W, "distribution": "poisson"},
    "free": INGARCH | {"neighbours": "free", "distribution": "nb1"},
    "uncoupled": INGARCH | {"separate": ["mean", "dispersion"]},
    "ginar": {"neighbours": W, "separate": ["mean"]},
}


def own(p, name):
    return np.array([p.get(name, p.get(f"{name}[{each}]", 0)) for each in NAMES])


def rates(p):
    """A, whose entry [i, j] is the rate at which series i takes in the last count of series j."""
    free = np.column_stack([own(p, f"phi.L1.{name}") for name in NAMES])
    return np.diag(own(p, "alpha.L1")) + p.get("phi.L1", 0) * W.to_numpy() + free


def spreads(p):
    return [{name: own(p, name)[i] for name in ("dispersion", "linear_dispersion")} for i in range(3)]


def means(p, y):
    """For each time from the second on, and the one after the last."""
    found = [np.nanmean(y, axis=0)]
    for last in y:
        carried = np.where(rates(p) > 0, rates(p) * last, 0).sum(axis=1)
        found.append(own(p, "mean") + carried + (p["beta.L1"] * found[-1] if "beta.L1" in p else 0))
    return np.array(found[1:])


def logs(name, p, y):
    if name != "ginar":
        return np.column_stack([log_about(*each) for each in zip(spreads(p), means(p, y)[:-1].T, y[1:].T, strict=True)])
    z = np.exp(2j * np.pi * np.arange(64) / 64)
    thinned = ((1 + rates(p)[..., None] * (z - 1)) ** y[:-1, None, :, None]).prod(axis=2)
    pgf = thinned * np.exp(own(p, "mean")[:, None] * (z - 1))
    return np.log((pgf * z ** -y[1:, :, None]).real.mean(axis=-1))


def paths(name, p, y, rng, steps, count):
    """[paths, steps, series]"""
    mean, last, found = np.tile(means(p, y)[-1], (count, 1)), np.tile(y[-1], (count, 1)).astype(int), []
    for _ in range(steps):
        if name == "ginar":
            last = rng.binomial(last[:, None], rates(p)).sum(axis=-1) + rng.poisson(own(p, "mean"), (count, 3))
        else:
            last = np.column_stack([draw_about(rng, *each) for each in zip(spreads(p), mean.T, strict=True)])
        mean = own(p, "mean") + last @ rates(p).T + p.get("beta.L1", 0) * mean
        found.append(last)
    return np.stack(found, axis=1)


@cache
def panel():
    truth = {"alpha.L1": 0.3, "beta.L1": 0.2, "phi.L1": 0.15, "mean[a]": 0.5, "mean[b]": 1, "mean[c]": 1.5}
    counts = paths("", truth | {"dispersion": 0.1}, np.ones((1, 3)), np.random.default_rng(0), 150, 1)[0]
    return pd.DataFrame(counts * 1.0, pd.date_range("2020-01-06", periods=150, freq="W-MON"), NAMES)


@cache
def fit_of(name):
    return gj.fit_joint(panel(), **CASES[name])


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_optimum_of_the_dense_likelihood_with_its_whole_sandwich(name):
    result = fit_of(name)
    free = result.params[result.bse.notna()]

    def terms(theta):
        return logs(name, dict(result.params) | dict(zip(free.index, theta, strict=True)), panel().to_numpy()).ravel()

    theta = free.to_numpy()
    assert (result.converged, result.llf) == (True, pytest.approx(terms(theta).sum(), abs=1e-7))
    scores = np.array([(terms(theta + step) - terms(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))])
    np.testing.assert_allclose(scores.sum(axis=1) * result.bse[free.index], 0, atol=1e-4)
    inverse = np.linalg.inv(hessian_of(lambda theta: terms(theta).sum(), theta, 3e-4))
    scale = np.outer(*[result.bse[free.index]] * 2)
    found = result.cov_params().loc[free.index, free.index]
    np.testing.assert_allclose(found / scale, inverse @ scores @ scores.T @ inverse / scale, atol=5e-3)
    assert result.aic == pytest.approx(2 * len(result.params) - 2 * result.llf)


@pytest.mark.parametrize("name", CASES)
def test_each_series_and_any_total_is_forecast(name, rng):
    result = fit_of(name)
    drawn = paths(name, dict(result.params), panel().to_numpy(), rng, 3, 40_000)
    some = result.get_forecast(3, series=["a", "c"])
    assert bool(some.note) == (name in ("shared", "uncoupled"))
    for found, counts in (
        (result["b"].get_forecast(3), drawn[..., 1]),
        (some, drawn[..., ::2].sum(axis=-1)),
        (result.get_forecast(3).total(), drawn.sum(axis=-1).cumsum(axis=1)),
    ):
        cdf = (counts[..., None] <= found.support).mean(axis=0)
        np.testing.assert_allclose(found.pmf.cumsum(axis=1), cdf, atol=0.0095 + 3.5 * found.error)
    table = result.forecast(3, [90]).query("unique_id == 'b'")
    np.testing.assert_array_equal(table.iloc[:, 3:], result["b"].get_forecast(3).conf_int(0.1))
    assert table["ds"].iloc[0] == panel().index[-1] + pd.Timedelta(weeks=1)


@pytest.mark.parametrize("name", ["feedback", "ginar"])
def test_the_mean_splits_into_its_parts(name):
    result, y = fit_of(name), panel().to_numpy()
    parts, p = result.components().query("unique_id == 'c'")[1:], dict(result.params)
    np.testing.assert_allclose(parts["endemic"], own(p, "mean")[2])
    np.testing.assert_allclose(parts["neighbours"], p["phi.L1"] * y[:-1] @ W.loc["c"], atol=1e-12)
    np.testing.assert_allclose(parts.iloc[:, -3:].sum(axis=1), means(p, y)[:-1, 2])
    np.testing.assert_allclose(result["c"].fittedvalues[1:], means(p, y)[:-1, 2])
    assert result.spectral_radius == pytest.approx(max(np.linalg.eigvals(rates(p)).real) + p.get("beta.L1", 0))
    assert [len(axis.collections) for axis in gj.plot.components(result, ["a", "b"]).axes] == [3, 3]


def test_the_figures_of_hhh4(shared):
    def read(name):
        return pd.read_csv(shared / "data" / f"{name}.csv")

    options = INGARCH | {"season": 52, "neighbours": read("weser_neighbours"), "exog": np.arange(104)}
    options["exposure"] = read("weser_population").set_index("district")["share"]
    for distribution, llf in (("nb2", -971.720896), ("poisson", -1233.652296), ("nb1", -922.497485)):
        result = gj.fit_joint(read("weser_measles"), distribution=distribution, **options)
        assert result.llf == pytest.approx(llf, abs=1e-5)
    result = gj.fit_joint(read("influenza_districts"), neighbours=read("influenza_neighbours"), season=52, **INGARCH)
    assert result.llf == pytest.approx(-19846.347598, abs=1e-5)
    np.testing.assert_allclose(
        result.params[["alpha.L1", "phi.L1", "dispersion"]], [0.602632, 0.049045, 1.564172], atol=1e-6
    )


def test_neighbours_are_matched_by_label_and_a_missing_count_spoils_only_its_own_rows():
    for neighbours in (W.iloc[[2, 0, 1], ::-1], W.to_numpy(), sparse.coo_array(W), W.reset_index()):
        assert gj.fit_joint(panel(), neighbours=neighbours, **INGARCH).llf == pytest.approx(fit_of("shared").llf)
    gapped = panel().copy()
    gapped.iloc[40, 2] = np.nan
    result = gj.fit_joint(gapped, **CASES["shared"])
    assert result.nobs == fit_of("shared").nobs - 3
    assert result.llf == pytest.approx(np.nansum(logs("shared", dict(result.params), gapped.to_numpy())))


def test_series_of_any_lengths_share_parameters_and_one_season(rng):
    weeks = pd.date_range("2020-01-06", periods=200, freq="W-MON")
    y = pd.Series(rng.poisson(np.exp(1 + np.cos(np.arange(1, 201) * np.pi / 26))), weeks)
    result = gj.fit_joint({"early": y[:70], "late": y[70:199], "new": y[199:]}, order=0, season=52)
    np.testing.assert_allclose(result.params, gj.fit(y, order=0, season=52).params, atol=1e-7)
    assert result["new"].llf == pytest.approx(stats.poisson.logpmf(y.iloc[-1], result["new"].fittedvalues.iloc[0]))


@pytest.mark.parametrize("name", ["separate", "free", "ginar"])
def test_it_is_saved_updated_and_backtested(name, tmp_path):
    gj.fit_joint(panel()[:-2], **CASES[name]).save(tmp_path / "joint")
    early = gj.load(tmp_path / "joint")
    expected = logs(name, dict(early.params), panel().to_numpy())
    for later in (early.append(panel()[-2:]), early.apply(panel().iloc[:, ::-1])):
        assert later.llf == pytest.approx(expected.sum())
    assert early.append(panel()[-2:], refit=True).summary() == fit_of(name).summary()
    np.testing.assert_allclose(fit_of(name).backtest(1, 2)["log"][:3], -expected[-2], atol=1e-6)


def test_the_command(tmp_path):
    panel().to_csv(tmp_path / "counts.csv", index_label="week")
    W.iloc[::-1].to_csv(tmp_path / "w.csv")
    flags = ("--process", "ingarch", "--feedback", 0, "--distribution", "nb1", "--separate", "mean")
    files = (
        "--neighbours",
        tmp_path / "w.csv",
        "--forecasts",
        tmp_path / "ahead.csv",
        "--plot",
        tmp_path / "parts.png",
    )
    found = json.loads(command("joint", tmp_path / "counts.csv", *flags, *files, "--json").stdout)
    assert found["params"] == pytest.approx(dict(fit_of("separate").params))
    assert pd.read_csv(tmp_path / "ahead.csv")["GINAR"].tolist() == fit_of("separate").forecast(12)["GINAR"].tolist()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"neighbours": W.iloc[:2, :2]}, "no entry for the series 'c'"),
        ({"neighbours": -W}, "row 'a' and column 'b'"),
        ({"neighbours": W + np.eye(3)}, "diagonal must be 0"),
        ({"neighbours": np.ones((2, 2))}, "each of the 3 series"),
        ({"neighbours": W, "order": 0}, "order must be 1 or more"),
        ({"neighbours": W, "process": "dcinar"}, "can be coupled"),
        ({"separate": ["cnst"]}, "unknown parameter in separate"),
        ({"method": "cls"}, "by maximum likelihood"),
    ],
)
def test_what_has_no_meaning_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        gj.fit_joint(panel(), **options)


def test_an_uncoupled_series_forecasts_through_its_own_gap():
    counts = pd.DataFrame(
        np.random.default_rng(0).poisson(4.0, (60, 2)).cumsum(axis=0) % 17, columns=["a", "b"], dtype=float
    )
    counts.iloc[-9:, 1] = np.nan
    joint = gj.fit_joint(counts)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(joint.get_forecast(2, series=["b"]).pmf, joint["b"].get_forecast(2).pmf)
    with pytest.raises(ValueError, match="two series or more"):
        gj.fit_joint(counts[["a"]], neighbours="free")


def test_the_spectral_radius_of_a_chain_is_below_its_largest_row_sum(rng):
    chain = np.eye(5, k=1) + np.eye(5, k=-1)
    result = gj.fit_joint(rng.poisson(3, (5, 40)), neighbours=chain, fixed={"alpha.L1": 0.3, "phi.L1": 0.38}, **INGARCH)
    assert result.spectral_radius == pytest.approx(0.3 + 0.38 * np.sqrt(3))
