"""The transitions across gaps at order 1, against the forward recursion and against products of matrices."""

import numpy as np
import pytest
from scipy import stats

import ginarjax as gj
from ginarjax._models.hidden import engine, hidden_ginar, leaps

NB = {"innovation": "negative_binomial"}
EXOG = np.random.default_rng(2).normal(size=(90, 1))


def panel(series=4, n=90):
    """Overdispersed counts with short gaps, and in turn with a missing start, a long gap, an outbreak and no gap."""
    rng = np.random.default_rng(0)
    counts = np.full((series, n), 4)
    for t in range(1, n):
        counts[:, t] = rng.binomial(counts[:, t - 1], 0.6) + rng.negative_binomial(2, 0.5, series)
    y = np.where(rng.random(counts.shape) < 0.2, np.nan, counts)
    y[0, :2] = y[1, 30:50] = np.nan
    y[2, 40:45] = 2, np.nan, 70, np.nan, 1
    y[3] = counts[3]
    return y


def forbid_the_recursion(patch):
    patch.setattr(engine, "likelihood_on_windows", lambda *_: pytest.fail("the recursion was used"))


def assert_same_fits(ours, theirs):
    np.testing.assert_allclose(ours.llf, theirs.llf, rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert np.nanmax(abs(ours.params - theirs.params) / theirs.bse) < 1e-6


@pytest.mark.parametrize(
    "options",
    [{}, NB | {"cov_type": "hessian"}, NB | {"season": 6}, {"exog": EXOG, "hold_back": 35, "cov_type": "opg"}],
    ids=["poisson", "negative binomial", "season", "covariate"],
)
def test_leaps_agree_with_the_recursion(options, monkeypatch):
    with monkeypatch.context() as patch:
        forbid_the_recursion(patch)
        ours = gj.fit_batch(panel(), missing="integrate", **options)
    monkeypatch.setattr(hidden_ginar.HiddenGinarEngine, "leaps_over_gaps", False)
    assert_same_fits(ours, gj.fit_batch(panel(), missing="integrate", **options))


def test_a_leap_that_no_contour_certifies_goes_to_the_recursion(monkeypatch):
    ours = gj.fit_batch(panel(), missing="integrate")
    # The long gap then has no rule that is short enough.
    monkeypatch.setattr(leaps, "_MOST_POINTS", 300)
    assert_same_fits(ours, gj.fit_batch(panel(), missing="integrate"))


def test_an_outbreak_with_no_two_counts_in_a_row_agrees_with_matrix_powers(monkeypatch):
    forbid_the_recursion(monkeypatch)
    times, seen = [0, 2, 5, 7, 9, 14, 16, 18, 20], [3, 0, 9, 260, 120, 4, 0, 30, 11]
    y = np.full(21, np.nan)
    y[times] = seen
    result = gj.fit(y, missing="integrate", fixed={"alpha.L1": 0.6}, **NB)
    k, size = np.arange(1000), 1 / result.params["dispersion"]
    arrivals = stats.nbinom.pmf(k - k[:, None], size, size / (size + result.params["mean"]))
    matrix = stats.binom.pmf(k, k[:, None], 0.6) @ arrivals
    terms = [np.linalg.matrix_power(matrix, h)[a, b] for h, a, b in zip(np.diff(times), seen, seen[1:], strict=False)]
    assert result.llf == pytest.approx(np.log(terms).sum(), abs=1e-8)
