"""Random effects and a common shock in joint fits, against quadrature, dense algebra, simulation and hhh4."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ginarjax as gj

from files import command
from recursions import hessian_of
from release.data import FORMATS

POISSON = {"process": "ingarch", "feedback": 0, "distribution": "poisson"}
HHH4 = {"process": "ingarch", "feedback": 0, "season": 52, "decay": "power_law", "random": ["const", "alpha", "phi"]}


def simulated(seed, series=8, times=60, sd=0.5, loading=0.0):
    """Poisson INGARCH with alpha 0.4 and means about 4, as [series, time]; and the effects on the log mean."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, sd, series)
    y = [rng.poisson(4 * np.exp(effects) / 0.6)]
    for _ in range(times - 1):
        latent = loading * rng.normal() + np.sqrt(1 - loading**2) * rng.normal(size=series)
        y.append(stats.poisson.ppf(special.ndtr(latent), 4 * np.exp(effects) + 0.4 * y[-1]))
    return np.array(y).T, effects


def logs(y, alpha, mean):
    """Each series' log-likelihood, on the last axis."""
    return stats.poisson.logpmf(y[:, 1:], np.asarray(mean)[..., None] + alpha * y[:, :-1]).sum(axis=-1)


@cache
def fitted():
    return gj.fit_joint(simulated(0)[0], random="const", cov_type="hessian", **POISSON)


def test_the_effects_are_the_penalised_optimum_with_its_curvature():
    y = simulated(0)[0]
    result = fitted()
    effects = result.random_effects

    def penalised(values):
        alpha, mean, *b = values
        return logs(y, alpha, mean * np.exp(b)).sum() - np.dot(b, b) / result.random_variances["mean"] / 2

    point = np.append(result.params, effects["mean"])
    errors = np.append(result.bse, effects["mean.se"])
    slopes = np.array([penalised(point + step) - penalised(point - step) for step in 1e-6 * np.eye(10)]) / 2e-6
    assert abs(slopes * errors)[2:].max() < 1e-4
    # The standard errors are those of the optimum in all unknowns, before alpha is corrected for its bias.
    optimum = optimize.minimize(lambda values: -penalised(values), point, method="SLSQP", tol=1e-13).x
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv(-hessian_of(penalised, optimum)).diagonal()), rtol=1e-3)
    assert result.llf == pytest.approx(logs(y, point[0], point[1] * np.exp(point[2:])).sum())
    assert np.isnan([result.aic, result.aicc, result.bic]).all()
    assert "AIC and BIC do not apply" in " ".join(result.summary().split())


def test_the_variance_and_alpha_are_those_of_quadrature():
    """The effects, alpha and the log mean are all integrated out, on grids."""
    y = simulated(0)[0]
    result = fitted()
    log_means = np.linspace(-1, 4, 501)
    alphas = result.params["alpha.L1"] + result.bse["alpha.L1"] * np.linspace(-5, 5, 21)
    table = np.array([logs(y, alpha, np.exp(log_means)[:, None]) for alpha in alphas])
    likelihoods = np.exp(table - table.max(axis=(0, 1)))

    def marginal(variance):
        densities = stats.norm.pdf(log_means, log_means[:, None], np.sqrt(variance))
        return (densities @ likelihoods).prod(axis=-1).sum(axis=1)

    best = optimize.minimize_scalar(lambda variance: -np.log(marginal(variance).sum()), bounds=(0.01, 1)).x
    assert result.random_variances["mean"] == pytest.approx(best, rel=0.05)
    alpha = np.average(alphas, weights=marginal(best))
    assert result.params["alpha.L1"] == pytest.approx(alpha, abs=0.1 * result.bse["alpha.L1"])


def test_the_intervals_cover():
    effects_covered = []
    parameters_covered = []
    for seed in range(60):
        y, truth = simulated(seed, 25, 80)
        result = gj.fit_joint(y, random="mean", **POISSON)
        effects = result.random_effects
        effects_covered.append(abs(effects["mean"] - truth) < 1.96 * effects["mean.se"])
        parameters_covered.append(abs(result.params - [0.4, 4]) < 1.96 * result.bse)
    assert 0.91 < np.mean(effects_covered) < 0.98
    assert (np.mean(parameters_covered, axis=0) > 0.85).all()


def test_many_short_series_give_alpha_no_bias():
    """The optimum of the penalised likelihood alone is near 0.33."""
    result = gj.fit_joint(simulated(0, 2000, 20)[0], random="mean", **POISSON)
    assert result.params["alpha.L1"] == pytest.approx(0.4, abs=0.02)


def test_a_variance_of_0_is_a_boundary():
    y = np.tile(simulated(1, 1)[0], (6, 1))
    result = gj.fit_joint(y, random=["mean", "alpha"], **POISSON)
    assert (result.status, result.random_variances.tolist()) == ("boundary", [0, 0])
    assert "the variance of mean" in result.message
    assert not result.random_effects.any(axis=None)
    np.testing.assert_allclose(result.params, gj.fit_joint(y, **POISSON).params, rtol=1e-5)


def test_a_decay_without_end_is_a_boundary():
    result = gj.load(FORMATS / "random-v4.ginar")
    refit = result.apply(np.array([result[i].y for i in result]), refit=True)
    assert refit.message == "on the boundary of the parameter space: decay"
    assert np.isnan(refit.bse["decay"])


def test_ginar_has_effects_on_the_log_odds_of_its_alphas():
    rng = np.random.default_rng(2)
    odds = np.exp(rng.normal(-0.7, 0.7, (30, 2)))
    alphas = odds / (1 + odds.sum(axis=1, keepdims=True))
    y = np.full((30, 300), 4)
    for t in range(2, 300):
        y[:, t] = rng.binomial(y[:, [t - 1, t - 2]], alphas).sum(axis=1) + rng.poisson(2, 30)
    result = gj.fit_joint(y, 2, random="alpha")
    np.testing.assert_allclose(result.random_variances, np.log(odds).var(axis=0), rtol=0.4)
    typical = result.params.to_numpy()[:2]
    own = typical / (1 - typical.sum()) * np.exp(result.random_effects.iloc[3, :2].to_numpy())
    np.testing.assert_allclose(result[3].params[:2], own / (1 + own.sum()))
    assert result.llf == pytest.approx(sum(float(result[i].model.log_likelihood(y[i])) for i in range(30)), rel=1e-5)


def test_short_series_are_shrunk_and_all_else_follows_the_effects(tmp_path):
    y = simulated(0)[0]
    fitted().save(tmp_path / "joint")
    result = gj.load(tmp_path / "joint")
    pd.testing.assert_frame_equal(result.random_effects, fitted().random_effects)
    alpha, mean = result.params
    next_means = mean * np.exp(result.random_effects["mean"]) + alpha * y[:, -1]
    assert result.get_forecast().predicted_mean.iloc[0] == pytest.approx(next_means.sum())
    assert result.forecast(1)["GINAR"].tolist() == stats.poisson.median(next_means).tolist()
    later = result.append(y[:, :1])
    assert later.llf - result.llf == pytest.approx(stats.poisson.logpmf(y[:, 0], next_means).sum())
    np.testing.assert_allclose(
        result.apply(y[:, :-1], refit=True).forecast(1)["GINAR"], result.backtest(1, 1)["median"]
    )
    short = gj.fit_joint([*y, [12, 14, 15]], random="mean", **POISSON)
    assert mean < short[8].params["mean"] < 14.5 - alpha * 13
    (axis,) = gj.plot.random_effects(result).axes
    np.testing.assert_allclose(axis.lines[0].get_xdata(), np.sort(result.random_effects["mean"]))


def test_version_4s_joint_fit_with_every_option_still_opens():
    result = gj.load(FORMATS / "random-v4.ginar")
    assert result.params.index.tolist()[-3:] == ["phi.L1.const", "phi.L1.x1", "decay"]
    assert result.scores()["log"].sum() == pytest.approx(-result.llf)
    assert result.random_variances["mean"] == pytest.approx(0.037218953)
    assert "mean correlation of 0.33" in " ".join(result.summary().split())


def test_the_weser_model_has_hhh4s_variances_and_converges_every_week(shared):
    counts, touching, share = (
        pd.read_csv(shared / f"data/weser_{name}.csv") for name in ("measles", "neighbours", "population")
    )
    share = share.set_index("district")["share"]
    options = {"neighbours": touching, "exog": np.arange(104), "exposure": share, "neighbour_exog": np.log(share)}
    result = gj.fit_joint(counts, **options, **HHH4)
    np.testing.assert_allclose(result.random_variances, [1.0738, 2.0534, 1.3813], atol=2e-4)
    np.testing.assert_allclose(result.params[["decay", "dispersion"]], [3.6594, 0.97506], atol=2e-4)
    assert result.backtest(1, 13)["status"].tolist() == ["converged"] * 13 * 17


def test_the_districts_score_as_in_hhh4(shared):
    counts, touching = (pd.read_csv(shared / f"data/influenza_{name}.csv") for name in ("districts", "neighbours"))
    scores = gj.fit_joint(counts[:312], neighbours=touching, **HHH4).apply(counts).scores()
    assert scores["log"][scores["ds"] >= 312].mean() == pytest.approx(0.570689, abs=1e-5)


@pytest.mark.parametrize(
    ("series", "options", "reason"),
    [
        (8, {"random": "mean", "separate": "const"}, "mean is also in separate"),
        (8, {"random": "alpha", "neighbours": "free"}, "as with neighbours='free'"),
        (8, {"random": "phi"}, "unknown parameter in random"),
        (8, {"random": True}, "list of the names"),
        (8, {"random": "alpha.L1", "order": 2}, "all of it must be shared or all random"),
        (2, {"random": "mean"}, "needs 3 series or more"),
        (1, {"common_shock": True}, "two series or more"),
        (8, {"common_shock": True, "cov_type": "hessian"}, "cov_type='sandwich'"),
        (8, {"common_shock": "yes"}, "True or False"),
        (8, {"common_shock": True, "hold_back": 55}, "10 times or more"),
    ],
)
def test_what_has_no_meaning_is_refused(series, options, reason):
    with pytest.raises(ValueError, match=reason):
        gj.fit_joint(simulated(0)[0][:series], **options)


def test_the_command(tmp_path):
    y = simulated(0)[0]
    pd.DataFrame(y.T, columns=list("abcdefgh")).to_csv(tmp_path / "counts.csv", index_label="week")
    flags = "--process ingarch --feedback 0 --distribution poisson --random const --common-shock --json"
    output = command("joint", tmp_path / "counts.csv", *flags.split(), "--effects", tmp_path / "effects.csv")
    expected = gj.fit_joint(y, random="const", common_shock=True, **POISSON)
    assert json.loads(output.stdout)["random_variances"] == pytest.approx(dict(expected.random_variances))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "effects.csv", index_col=0), expected.random_effects)


# A common shock.


@pytest.mark.parametrize("options", [POISSON, {}])
def test_the_sandwich_sums_the_scores_of_each_time(options):
    """The series begin at different times, so a row's place in its series is not its time."""
    y = pd.DataFrame(simulated(3, 3, 70, loading=0.7)[0].T, pd.date_range("2024-01-01", periods=70))
    y.iloc[:9, 1] = np.nan
    result = gj.fit_joint({i: y[i].dropna() for i in y}, separate="mean", common_shock=True, **options)
    last, now = y.to_numpy()[:-1], y.to_numpy()[1:]

    def by_time(theta):
        if options:
            return np.nansum(stats.poisson.logpmf(now, theta[1:] + theta[0] * last), axis=1)
        kept = np.arange(40)[:, None, None]
        terms = stats.binom.pmf(kept, last, theta[0]) * stats.poisson.pmf(now - kept, theta[1:])
        return np.nansum(np.log(terms.sum(axis=0)), axis=1)

    theta = result.params.to_numpy()
    scores = np.array([by_time(theta + step) - by_time(theta - step) for step in 1e-6 * np.eye(4)]) / 2e-6
    influence = np.linalg.solve(hessian_of(lambda theta: by_time(theta).sum(), theta), scores)
    np.testing.assert_allclose(result.cov_params(), influence @ influence.T * 69 / 68, rtol=1e-3)


def test_a_total_has_the_variance_of_its_correlated_series():
    y, effects = simulated(4, 30, 1000, loading=0.5)
    independent = gj.fit_joint(y, separate="mean", **POISSON)
    assert "common_shock=True" in independent.message
    with pytest.warns(UserWarning, match="residuals move together"):
        narrow = independent.get_forecast(3)
    result = gj.fit_joint(y, separate="mean", common_shock=True, **POISSON)
    assert not result.message
    pd.testing.assert_frame_equal(result.forecast(2, [90]), independent.forecast(2, [90]))
    rng = np.random.default_rng(0)
    last = y[:, -1]
    totals = []
    for _ in range(3):
        latent = 0.5 * rng.normal(size=(3000, 1)) + np.sqrt(0.75) * rng.normal(size=(3000, 30))
        last = stats.poisson.ppf(special.ndtr(latent), 4 * np.exp(effects) + 0.4 * last)
        totals.append(last.sum(axis=1))
    forecast = result.get_forecast(3)
    np.testing.assert_allclose(forecast.se_mean, np.std(totals, axis=1), rtol=0.08)
    np.testing.assert_allclose(forecast.total().se_mean, np.cumsum(totals, axis=0).std(axis=1), rtol=0.08)
    np.testing.assert_allclose(forecast.predicted_mean, narrow.predicted_mean)
    assert not gj.fit_joint(simulated(4, 30, 200)[0], separate="mean", **POISSON).message


def test_the_hospitals_total_is_covered(shared):
    counts = pd.read_csv(shared / "data/hospital.csv").select_dtypes("number").iloc[:, :100]
    options = POISSON | {
        "distribution": "nb1",
        "season": 12,
        "harmonics": 5,
        "separate": ["const", "linear_dispersion"],
    }
    assert "common_shock=True" in gj.fit_joint(counts[:60], **options).message
    result = gj.fit_joint(counts[:60], common_shock=True, **options)
    intervals = pd.concat(result.apply(counts[:t]).get_forecast(replicates=2000).conf_int() for t in range(60, 84))
    assert counts[60:].sum(axis=1).between(intervals["lower"], intervals["upper"]).sum() >= 20
