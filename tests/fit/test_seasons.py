"""Several seasons at once, against sines and cosines that are given as covariates."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import ginarjax as gj

N = 200
TIME = np.arange(1, N + 31)
#: The terms of season=[6, 24] with harmonics=[1, 5], as (harmonic, period). Harmonic 4 of 24 is harmonic 1 of 6.
TERMS = [(1, 6), (1, 24), (2, 24), (3, 24), (5, 24)]
FIRST = [(1, 6), (1, 24)]


def waves(terms, time=TIME):
    return pd.DataFrame(
        {
            f"{wave.__name__}{k}_{period}": wave(2 * np.pi * k * time / period)
            for k, period in terms
            for wave in (np.sin, np.cos)
        }
    )


def counts(seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(1 + waves(FIRST).to_numpy() @ [0.4, 0, 0.2, 0.5]))
    for t in range(1, len(y)):
        y[t] += rng.binomial(y[t - 1], 0.4)
    return y


LONGER = counts(0)
Y = LONGER[:N]


def assert_same_fit(found, expected):
    assert found.llf == pytest.approx(expected.llf, abs=1e-7)
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-5)


@pytest.fixture(scope="module")
def result():
    return gj.fit(Y, season=[24, 6], harmonics=[5, 1])


@pytest.fixture(scope="module")
def by_hand():
    return gj.fit(Y, exog=waves(TERMS)[:N])


def test_the_fit_and_its_forecasts_are_those_of_the_covariates(result, by_hand):
    assert_same_fit(result, by_hand)
    assert "seasons 6 and 24" in result.summary()
    expected = by_hand.get_forecast(30, exog=waves(TERMS)[N:])
    np.testing.assert_allclose(result.get_forecast(30).predicted_mean, expected.predicted_mean, rtol=1e-5)


def test_new_counts_and_a_saved_file_keep_the_phase(result, by_hand, tmp_path):
    result.save(tmp_path / "fit.ginar")
    loaded = gj.load(tmp_path / "fit.ginar")
    expected = by_hand.append(LONGER[N:], exog=waves(TERMS)[N:]).fittedvalues
    np.testing.assert_allclose(loaded.append(LONGER[N:]).fittedvalues, expected, rtol=1e-5)
    later = loaded.apply(pd.Series(LONGER)[107:]).fittedvalues
    np.testing.assert_allclose(later[-100:], expected[-100:], rtol=1e-5)


@pytest.mark.parametrize(
    "process",
    ["ingarch"]
    + [
        pytest.param(name, marks=pytest.mark.exhaustive)
        for name in ("dcinar", "minification", "nonlinar", "threshold", "signed", "inarma")
    ],
)
def test_every_process_takes_them(process):
    options = {"process": process} | ({"feedback": 0} if process == "ingarch" else {})
    assert_same_fit(gj.fit(Y, season=np.array([6, 24]), **options), gj.fit(Y, exog=waves(FIRST)[:N], **options))


def test_alpha_and_the_mean_may_follow_different_terms():
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(N, 3)), columns=["a", "b", "c"])
    shared = {"process": "ingarch", "feedback": 0, "distribution": "poisson", "offset": x["c"] / 10}
    found = gj.fit(
        Y, season=[24, 6], harmonics=[4, 0], thinning_season=[0, 1], exog=x[["a"]], thinning_exog=x[["b"]], **shared
    )
    in_mean = waves([(1, 24), (2, 24), (3, 24), (1, 6)])[:N].assign(a=x["a"])
    expected = gj.fit(Y, exog=in_mean, thinning_exog=waves([(1, 6)])[:N].assign(b=x["b"]), **shared)
    assert_same_fit(found, expected)


def test_a_list_of_one_is_that_number_and_a_term_can_be_fixed():
    found = gj.fit(Y, season=[24], harmonics=[2])
    assert found.model.season == 24
    pd.testing.assert_series_equal(found.params, gj.fit(Y, season=24, harmonics=2).params, check_exact=True)
    held = gj.fit(Y, season=(6, 24), fixed={"sin1_6": 0, "cos1_6": 0})
    assert held.llf == pytest.approx(gj.fit(Y, season=24).llf)


def test_each_period_follows_the_local_clock_only_if_it_fits_whole_days():
    index = pd.date_range("2024-03-24", periods=len(TIME), freq="h", tz="Europe/London")
    clock = 1 + np.asarray((index.tz_localize(None) - index[0].tz_localize(None)) / pd.Timedelta(hours=1))
    assert clock[-1] == TIME[-1] + 1
    x = pd.concat([waves([(1, 10)]), waves([(1, 24), (1, 48)], clock)], axis=1).set_index(index)
    y = pd.Series(LONGER, index)
    for end in (160, N):
        found = gj.fit(y[:end], season=[10, 24, 48])
        expected = gj.fit(y[:end], exog=x[:end])
        assert_same_fit(found, expected)
        ahead = expected.get_forecast(30, exog=x[end : end + 30]).predicted_mean
        np.testing.assert_allclose(found.get_forecast(30).predicted_mean, ahead, rtol=1e-5)
        np.testing.assert_allclose(found.append(y[end:]).llf, expected.append(y[end:], exog=x[end:]).llf)


def test_panels_and_a_checkpoint(result, tmp_path):
    panel = np.stack([Y, counts(1)[:N]])
    options = {"season": [6, 24], "harmonics": [1, 5]}
    assert_same_fit(gj.fit_batch(panel, **options, checkpoint=tmp_path)[0], result)
    gj.fit_batch(panel, season=np.array([24, 6]), harmonics=(5, 1), checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"other options \(season\)"):
        gj.fit_batch(panel, season=[6, 25], harmonics=[1, 5], checkpoint=tmp_path)
    assert gj.fit_joint(np.stack([Y, Y]), **options).llf == pytest.approx(2 * result.llf)
    assert_same_fit(gj.select(Y, [1], [("binomial", "poisson")], **options).best, result)


def test_select_gives_the_seasons_to_a_process_whose_alpha_follows_them():
    process = {"process": "ingarch", "feedback": 0, "thinning_season": [1, 0]}
    best = gj.select(Y, [1], processes=[process], season=[24, 6]).best
    assert_same_fit(best, gj.fit(Y, season=[24, 6], **process))


def test_a_further_season_is_tested_against_a_fit_without_it(result):
    # Harmonic 4 of the smaller model is harmonic 1 of the larger one's period 6.
    smaller = gj.fit(Y, season=24, harmonics=4)
    test = result.lr_test(smaller)
    assert (test.statistic, test.df) == (pytest.approx(2 * (result.llf - smaller.llf), abs=1e-6), 2)


def test_a_model_takes_its_terms_in_order_of_period():
    slopes = np.array([0.4, 0.1, 0.2, 0.5])
    innovation = gj.innovations.Poisson(gj.LogLinear(1.0, slopes))
    model = gj.GINAR(gj.thinning.Binomial([0.4]), innovation, season=[24, 6])
    mean = np.exp(1 + waves(FIRST).to_numpy()[16] @ slopes)
    assert jax.jit(model.log_prob)(3, [0], time=17) == pytest.approx(poisson.logpmf(3, mean), rel=1e-5)


def test_the_longest_season_needs_a_whole_cycle():
    with pytest.warns(UserWarning, match="less than one cycle of the season: 200 of 300 steps"):
        gj.fit(Y, season=[6, 300])


def test_the_misfit_names_the_season_that_needs_more_harmonics():
    y = np.random.default_rng(0).poisson(np.where(np.arange(400) % 7 == 0, 30, 3))
    assert "2 or more harmonics for the period 7" in gj.fit(y, 0, season=[7, 50]).misfit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": [24, 6, 24.0]}, "the period 24 more than once"),
        ({"season": [24, 1]}, "a number from 2 up, not 1"),
        ({"season": [24, None]}, "a number from 2 up, not None"),
        ({"season": [[6, 24]]}, r"a number from 2 up, not \[6, 24\]"),
        ({"season": [6, 24], "harmonics": [1, 2, 3]}, "harmonics has 3 numbers and season has 2"),
        ({"season": 24, "harmonics": [1, 2]}, "harmonics has 2 numbers and season has 1"),
        ({"season": [24, 6], "harmonics": 4}, "harmonics of the period 6 must be a whole number from 1 to 3"),
        ({"season": [24, 6], "harmonics": [0, 1]}, "harmonics of the period 24 must be"),
        ({"season": [24, 6], "harmonics": [1, 1.0]}, "harmonics of the period 6 must be"),
        ({"season": [24, 6], "harmonics": [0, 1], "thinning_season": [0, 1]}, "harmonics of the period 24 must be"),
        ({"season": [24, 6], "thinning_season": [1, 1, 1]}, "thinning_season has 3 numbers"),
        ({"season": [24, 6], "thinning_season": [1, 4]}, "thinning_season of the period 6 must be"),
        ({"harmonics": [1, 2]}, "needs the period"),
    ],
)
def test_bad_seasons_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gj.fit(Y, **options)
