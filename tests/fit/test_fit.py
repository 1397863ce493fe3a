"""Conditional maximum likelihood through `gj.fit`."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.api import GLM, families

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax._core.compile import executables

import oracle

NB = {"innovation": "negative_binomial"}


@pytest.fixture(scope="module")
def y():
    return oracle.simulate(np.random.default_rng(5), "binomial", [0.3, 0.2], 2.0, 0.5, 150)


def test_reference_fits_at_order_1(shared, real):
    for row in pd.read_csv(shared / "reference/order1_fits.csv").itertuples():
        result = gj.fit(real(row.file), 1, row.thinning, row.innovation)
        assert result.converged
        assert result.llf == pytest.approx(row.llf, abs=1e-3)
        assert result.params["alpha.L1"] == pytest.approx(row.alpha, abs=1e-3)


def test_the_papers_application(shared, real):
    for row in json.loads((shared / "reference/application.json").read_text()):
        for kind in ("sandwich", "hessian"):
            result = gj.fit(
                real("meningococcal"), row["order"], row["thinning"], row["innovation"], season=52, cov_type=kind
            )
            assert result.llf == pytest.approx(row["llf"], abs=1e-4)
            for found, expected in ((result.params, row["params"]), (result.bse, row[f"bse_{kind}"])):
                np.testing.assert_allclose(found, pd.Series(expected), atol=1e-4)


def test_estimates_and_covariances_match_the_convolution(rng):
    y = oracle.simulate(rng, "binomial", [0.3, 0, 0.4], 1.0, 1.0, 90)
    y[40] = np.nan
    fits = {kind: gj.fit(y, [1, 3], hold_back=5, cov_type=kind, **NB) for kind in ("sandwich", "hessian", "opg")}
    result, used = fits["sandwich"], [t for t in range(5, 90) if t not in (40, 41, 43)]

    def terms(theta):
        return np.array([oracle.log_prob("binomial", theta[:2], *theta[2:], y[[t - 1, t - 3]], y[t]) for t in used])

    def scores(theta):
        return np.array([terms(theta + step) - terms(theta - step) for step in 1e-5 * np.eye(4)]) / 2e-5

    theta, direction = result.params.to_numpy(), np.array([0.3, -0.2, 1.0, 0.5])
    assert list(result.params.index) == ["alpha.L1", "alpha.L3", "mean", "dispersion"]
    assert (result.status, result.nobs) == ("converged", len(used))
    assert result.llf == pytest.approx(terms(theta).sum(), abs=1e-8)
    assert (result.aic, result.bic) == pytest.approx((8 - 2 * result.llf, 4 * np.log(len(used)) - 2 * result.llf))
    at_optimum, bread = scores(theta), fits["hessian"].cov_params().to_numpy()
    np.testing.assert_allclose(at_optimum.sum(axis=1), 0, atol=1e-5)
    np.testing.assert_allclose(fits["opg"].cov_params(), np.linalg.inv(at_optimum @ at_optimum.T), rtol=1e-4)
    np.testing.assert_allclose(result.cov_params(), bread @ at_optimum @ at_optimum.T @ bread, rtol=1e-4)
    curvature = (
        sum(weight * terms(theta + 1e-4 * step * direction).sum() for step, weight in ((-1, -1), (0, 2), (1, -1)))
        / 1e-8
    )
    assert direction @ np.linalg.inv(bread) @ direction == pytest.approx(curvature, rel=1e-4)


def test_order_0_with_covariates_is_a_poisson_glm(rng):
    x, exposure, angle = rng.normal(size=200), rng.uniform(1, 3, 200), 2 * np.pi * np.arange(1, 201) / 52.18
    y = rng.poisson(exposure * np.exp(0.5 + 0.3 * x))
    result = gj.fit(y, 0, exog=pd.DataFrame({"x": x}), exposure=exposure, season=52.18, cov_type="hessian")
    glm = GLM(y, np.column_stack([x**0, np.sin(angle), np.cos(angle), x]), families.Poisson(), exposure=exposure).fit(
        tol=1e-12
    )
    assert list(result.params.index) == ["const", "sin1", "cos1", "x"]
    np.testing.assert_allclose([*result.params, *result.bse, result.llf], [*glm.params, *glm.bse, glm.llf], atol=1e-6)


def test_a_boundary_is_flagged_and_leaves_the_other_errors_valid(rng):
    y = oracle.simulate(rng, "binomial", [0.4], 0.01, 0, 300) + rng.binomial(4, 0.5, 300)
    result, poisson = gj.fit(y, **NB), gj.fit(y)
    assert (result.status, result.converged, result.params["dispersion"]) == ("boundary", True, 0)
    assert np.isnan(result.bse["dispersion"])
    np.testing.assert_allclose(result.bse[:2], poisson.bse, rtol=1e-5)
    assert any("dispersion" in line and line.endswith("boundary") for line in result.summary().splitlines())


def test_negative_autocorrelation_ends_at_the_boundary():
    result = gj.fit([0, 6, 1, 5] * 30)
    assert (result.status, result.params["alpha.L1"]) == ("boundary", 0)
    assert result.params["mean"] == pytest.approx(360 / 119)


@pytest.mark.parametrize("counts", [[5, 6] * 20, [7, 7, 7, 6, 6], [9, 10, 9, 11, 10, 9, 10, 11, 9, 10, 10, 9]])
def test_the_higher_of_two_peaks_is_found(counts):
    y = np.array(counts, float)

    def best_at(alpha):
        return -optimize.minimize_scalar(
            lambda mean: -oracle.log_likelihood("binomial", [alpha], mean, 0, y), bounds=(1e-8, 12)
        ).fun

    assert gj.fit(y).llf >= max(map(best_at, [0, 0.5, 0.85, 0.9, 0.95])) - 1e-6


@pytest.mark.parametrize("value", [0, 4])
def test_a_constant_series_is_degenerate_and_forecasts_itself(value):
    with pytest.warns(UserWarning, match="degenerate: the series is constant"):
        result = gj.fit([value] * 30, **NB)
    assert (result.status, result.converged) == ("degenerate", False)
    assert (np.isfinite(result.llf), result.params.isna().tolist()) == (True, [value == 0, False, value == 0])
    assert list(result.forecast(2)) == [value] * 2
    assert list(result.get_forecast(2).total().median) == [value, 2 * value]


def test_an_instance_is_the_start_and_fixed_values_hold(y):
    free = gj.fit(y, 2, **NB)
    started = gj.fit(y, thinning=thinning.Binomial([0.01, 0.9]), innovation=innovations.NegativeBinomial(50.0, 9.0))
    np.testing.assert_allclose(started.params, free.params, atol=1e-8)
    held = gj.fit(y, 2, fixed={"alpha.L2": 0.0}, **NB)
    lower = gj.fit(y, 1, hold_back=2, **NB)
    np.testing.assert_allclose(held.params.drop("alpha.L2"), lower.params, atol=1e-8)
    assert (held.status, held.aic) == ("converged", pytest.approx(lower.aic))


def test_the_other_inversions(y):
    exact = gj.fit(y)
    for inversion in ("fixed", "convolution"):
        result = gj.fit(y, inversion=inversion)
        np.testing.assert_allclose(
            [*result.params, *result.bse, result.llf], [*exact.params, *exact.bse, exact.llf], atol=1e-6
        )
    with pytest.warns(UserWarning, match="the fixed rule cannot resolve"):
        assert gj.fit(np.append(y, 90), inversion="fixed").status == "not_converged"


def test_many_parameters_go_through_lbfgs(rng):
    y = oracle.simulate(rng, "binomial", [0.4], 1.0, 0, 400)
    result = gj.fit(y, 100)
    assert result.converged
    assert result.llf > gj.fit(y, 1, hold_back=100).llf
    lags = np.flatnonzero(result.params[:100])
    assert result.llf == pytest.approx(
        oracle.log_likelihood("binomial", result.params.iloc[lags], result.params["mean"], 0, y, lags + 1, 100)
    )


def test_only_a_new_family_needs_a_compilation(rng):
    y = oracle.simulate(rng, "binomial", [0.5], 3.0, 0.5, 2000)
    gj.fit(y[:50], **NB)
    before = executables.compilations()
    y[30] = 90
    changes = [{"order": 3}, {"order": [1, 12]}, {"season": 7, "harmonics": 2}, {"exog": rng.normal(size=(100, 2))}]
    for counts, options in [(y, {}), (y[:300] + 1000, {}), *((y[:100], change) for change in changes)]:
        result = gj.fit(counts, **options, **NB)
        assert result.converged
        assert np.isfinite([result.coverage(), result.resid_pearson.std()]).all()
    assert executables.compilations() == before


def test_results_are_labelled_float64_and_leave_jax_alone(y):
    series = pd.Series(y, pd.period_range("2000-01", periods=150, freq="M"), name="cases")
    result = gj.fit(series, 2, **NB)
    expected = (
        result.params["mean"]
        + result.params["alpha.L1"] * series.shift(1)
        + result.params["alpha.L2"] * series.shift(2)
    )
    pd.testing.assert_series_equal(result.fittedvalues, expected, check_names=False)
    pd.testing.assert_series_equal(result.resid, series - expected, check_names=False)
    assert result.model.thinning.alpha.dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert "cases" in result.summary()
    assert "<table" in result._repr_html_()


X = np.arange(20.0) % 7
COUNTS = [1, 0, 3, 2, 5] * 4


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 2, -1, 3], {}, "negative count -1 at position 2"),
        ([1, 2.5, 1, 3], {}, "fractional count 2.5 at position 1"),
        ([1, 2, 1, np.inf], {}, "infinite count inf at position 3"),
        ([1, "x", 1, 3], {}, "non-numeric value 'x' at position 1"),
        ([1, 2_000_000], {}, "above the limit of 1,000,000, at position 1"),
        (pd.Series([1, -2], pd.date_range("2020-01-01", periods=2)), {}, r"position 1 \(2020-01-02\)"),
        (np.zeros(10_000_001, np.int8), {}, "the limit is 10,000,000"),
        (np.ones((3, 4)), {}, "one series"),
        (5, {}, "one series"),
        ([], {}, "too short"),
        ([1, 2], {}, "too short"),
        ([np.nan] * 9, {}, "0 usable transitions"),
        (COUNTS, {"order": 30}, "too short"),
        (COUNTS, {"order": 2001}, "from 0 to 2,000"),
        (COUNTS, {"order": [1, 1]}, "lag 1 twice"),
        (COUNTS, {"order": 1.5}, "whole number"),
        (COUNTS, {"order": 2, "hold_back": 1}, "hold_back must be a whole number from 2"),
        (COUNTS, {"innovation": "poison"}, "Did you mean 'poisson'"),
        (COUNTS, {"innovation": "power_series"}, "needs its log_coefficient"),
        (COUNTS, {"innovation": "zero_truncated_poisson"}, "count 0 at position 1 is impossible"),
        (COUNTS, {"innovation": "bernoulli"}, "count 3 at position 2 is impossible"),
        (COUNTS, {"innovation": "nonparametric", "exog": X}, "no mean parameter"),
        (COUNTS, {"thinning": "bin"}, "unknown thinning"),
        (COUNTS, {"method": "mle"}, "unknown method"),
        (COUNTS, {"cov_type": "robust"}, "unknown cov_type"),
        (COUNTS, {"gaps": "drop"}, "unknown gaps"),
        (COUNTS, {"season": 1}, "season"),
        (COUNTS, {"season": 4, "harmonics": 3}, "harmonics"),
        (COUNTS, {"fixed": {"beta": 1}}, "unknown parameter 'beta'"),
        (COUNTS, {"fixed": {"alpha.L1": 1.5}}, "outside"),
        (COUNTS, {"exog": X[:5]}, "5 rows, but 20"),
        (COUNTS, {"exog": {"a": np.where(X == 4, np.nan, X)}}, "'a' is NaN at position 4"),
        (COUNTS, {"exog": {"a": X, "b": X**2, "c": 2 * X + 1}}, "'c' is collinear with 'a';"),
        (COUNTS, {"exog": {"one": X * 0 + 1}}, "'one' is collinear with the constant"),
        (COUNTS, {"exog": {"const": X}}, "name of a parameter"),
        (COUNTS, {"exog": {"a": ["u"] * 20}}, "column 'a' has 1 level, and a category needs from 2"),
        (COUNTS, {"exposure": X}, "1 at position 0, where the exposure is 0"),
        (COUNTS, {"method": "whittle", "exog": X}, "'cml' and 'cls' do"),
        ([*COUNTS, np.nan, 1], {"method": "yule_walker"}, "missing count at position 20; 'cml' and 'cls' can"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        gj.fit(y, **options)


def test_float32_work_does_not_spoil_later_float64_work(y):
    result = gj.fit(y)
    model = result.model
    in_float32 = jax.make_jaxpr(lambda y: (gj.fit_model(model, y).llf, y * model.thinning.alpha))(y)
    assert in_float32.out_avals[0].dtype == np.float32
    assert -result.scores()["log"].sum() == pytest.approx(result.llf, abs=1e-8)
    with jax.enable_x64(True):
        assert jax.eval_shape(lambda y: gj.fit_model(result.model, y).llf, y).dtype == np.float64


def test_a_process_without_an_innovation_is_refitted_on_other_counts(y):
    options = {"process": "ingarch", "distribution": "poisson"}
    refitted = gj.fit(y[:100], **options).apply(y, refit=True)
    assert refitted.llf == pytest.approx(gj.fit(y, **options).llf, abs=1e-6)
