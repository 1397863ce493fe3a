"""The stepwise driver and each kind of kernel give the same answers, and the size of the work chooses."""

import numpy as np
import pytest

import ginarjax as gj
from ginarjax._analysis.forecasting import exact
from ginarjax._core.compile import executor
from ginarjax._fit import kernels, tile_kernel
from ginarjax._fit.tile_kernel import TileKernel
from ginarjax._models.base.layout import Layout
from ginarjax._models.laws import shared_rules

import oracle

NB = {"innovation": "negative_binomial"}


@pytest.fixture(scope="module")
def panel():
    counts = oracle.simulate(np.random.default_rng(6), "binomial", [0.5], 1.0, 0, 120, series=70)
    counts[3, 100] = 60
    counts[4, 2] = np.nan
    counts[5, 90:] = np.nan
    return counts


@pytest.fixture
def without_and_with_kernels(monkeypatch):
    """The results of some work without and with kernels, and the kernels that the second used."""

    def compare(work):
        used = set()
        results = []
        with monkeypatch.context() as patch:
            for kind in (kernels.Kernel, TileKernel, exact.ForecastKernel):
                patch.setattr(kind, "run", lambda kernel, *rest, run=kind.run: used.add(kernel) or run(kernel, *rest))
            for compiles in (False, True):
                assert not used
                patch.setattr(executor, "fits_by_kernel", lambda *_, compiles=compiles: compiles)
                patch.setattr(executor, "forecasts_by_kernel", lambda *_, compiles=compiles: compiles)
                results.append(work())
        return *results, used

    return compare


def assert_same(first, second):
    assert list(first.status) == list(second.status)
    assert np.isfinite(first.bse).any(axis=1).all()
    np.testing.assert_allclose(first.params, second.params, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-5)
    np.testing.assert_allclose(first.llf, second.llf, rtol=0, atol=1e-7)


def test_a_pool_of_tiles_takes_an_outbreak_among_its_series(panel, without_and_with_kernels):
    stepwise, pooled, used = without_and_with_kernels(lambda: gj.fit_batch(panel))
    assert {type(kernel) for kernel in used} == {TileKernel}
    assert_same(stepwise, pooled)
    alpha, mean = pooled.params.iloc[3]
    assert pooled.llf[3] == pytest.approx(oracle.log_likelihood("binomial", [alpha], mean, 0, panel[3]), abs=1e-8)


def test_series_of_many_tiles_and_of_any_size_share_a_pool(without_and_with_kernels, monkeypatch):
    rng = np.random.default_rng(2)
    levels = np.geomspace(0.3, 300, 16)
    panel = [oracle.simulate(rng, "binomial", [0.3, 0.2], mean, 0.4, 40 + 10 * i) for i, mean in enumerate(levels)] * 4
    monkeypatch.setattr(tile_kernel, "_TILES", (24,))
    monkeypatch.setattr(shared_rules, "attempt_size_for", lambda *_: 16)
    stepwise, pooled, _ = without_and_with_kernels(lambda: gj.fit_batch(panel, 2, **NB))
    assert_same(stepwise, pooled)


@pytest.mark.parametrize(
    ("given", "period"), [({"season": 12, **NB}, 12), ({"exog": np.random.default_rng(1).normal(size=120)}, 0)]
)
def test_evaluations_with_covariates(panel, without_and_with_kernels, given, period):
    stepwise, compiled, (kernel,) = without_and_with_kernels(lambda: gj.fit_batch(panel[:20], **given))
    assert (type(kernel), kernel.period) == (TileKernel, period)
    assert_same(stepwise, compiled)


@pytest.mark.parametrize(
    "options",
    [
        NB,
        pytest.param({"innovation": "zero_inflated_poisson"}, marks=pytest.mark.exhaustive),
        pytest.param({"process": "signed", **NB}, marks=pytest.mark.exhaustive),
        pytest.param({"process": "threshold", "fixed": {"threshold": 3}, **NB}, marks=pytest.mark.exhaustive),
    ],
)
def test_the_hard_rows_of_outbreaks_have_a_kernel(panel, without_and_with_kernels, options):
    counts = panel[:20].copy()
    counts[::4, 50:57] = [9, 60, 400, 900, 700, 150, 20]
    stepwise, compiled, used = without_and_with_kernels(lambda: gj.fit_batch(counts, season=12, **options))
    assert min(kernel.rows for kernel in used) == 1
    assert_same(stepwise, compiled)


QUICK = ("cls", "yule_walker")
OTHERS = ("pseudo", "saddlepoint", "whittle", "debiased_whittle", "squared_difference", "gmm", "empirical_likelihood")


@pytest.mark.parametrize("method", [*QUICK, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in OTHERS)])
def test_the_other_methods(without_and_with_kernels, method):
    panel = oracle.simulate(np.random.default_rng(3), "binomial", [0.4, 0.2], 2.0, 0.5, 300, series=64)
    stepwise, fused, used = without_and_with_kernels(lambda: gj.fit_batch(panel, 2, method=method, **NB))
    assert used
    assert_same(stepwise, fused)


def test_forecasts(panel, without_and_with_kernels):
    batch = gj.fit_batch(panel[6:], 2, season=12)
    origins = exact.Origins(batch.params.to_numpy(), panel[6:, :-3:-1], np.ones((64, 3, 2)) * [0.5, -0.2])
    layout = gj.fit(panel[0], 2, season=12).model
    weights = np.full(64, 1 / 64)
    stepwise, compiled, used = without_and_with_kernels(
        lambda: exact.mixture(Layout.of(layout), origins, weights, True, (0,))
    )
    assert used
    for first, second in zip(stepwise, compiled, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-15)


def test_the_size_of_the_work_alone_decides_on_a_kernel(panel, monkeypatch):
    for kind in (kernels.Kernel, TileKernel):
        monkeypatch.setattr(kind, "run", lambda *_: 1 / 0)
    monkeypatch.setattr(TileKernel, "compiled", lambda _: None)
    first = gj.fit(panel[3])
    for _ in range(40):
        gj.fit_batch(panel)
    np.testing.assert_array_equal(gj.fit(panel[3]).params, first.params)
    with pytest.raises(ZeroDivisionError):
        gj.fit_batch(np.tile(panel, (200, 1)))
