"""The paths of a family that gives only its pgf come from tables, and follow SciPy's distributions."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax._analysis.forecasting.sampling import continue_paths
from ginarjax._models.base import simulation

from families import Hermite, Twins

pytestmark = pytest.mark.usefixtures("x64")
PATHS = 20_000


class Offspring(thinning.AbstractThinning):
    """Geometric counting variables, whose far tail no contour within the radius can certify."""

    @property
    def radius(self):
        return 1 + 1 / self.alpha

    def log_pgf(self, z):
        return -jnp.log(1 + self.alpha * (1 - z))

    def sample(self, key, size):
        raise NotImplementedError


class Crowds(innovations.AbstractInnovation):
    """Poisson arrivals, and now and then a crowd of 520, which a transform of 512 points would take for 8."""

    mean: float = gj.parameter("(0, inf)", start=1.0)
    radius = math.inf

    def log_pgf(self, z):
        return self.mean * (z - 1) + jnp.log(0.99 + 0.01 * z**520)


@pytest.fixture(autouse=True)
def only_tables(monkeypatch):
    monkeypatch.delattr(simulation, "continue_path")


def assert_next_count_follows(pmf, model, past, covariates=()):
    pasts = np.tile(past, (PATHS, 1))
    draws = continue_paths(model, np.random.default_rng(0), pasts, np.reshape(covariates, (1, -1)))[:, 0]
    assert (pmf[draws] > 0).all()
    cdf = np.bincount(draws, minlength=len(pmf)).cumsum() / PATHS
    assert np.abs(cdf - pmf.cumsum()).max() < stats.kstwo.isf(1e-4, PATHS)
    counts = np.arange(len(pmf))
    mean = pmf @ counts
    assert abs(draws.mean() - mean) <= 4 * np.sqrt(pmf @ (counts - mean) ** 2 / PATHS)


def hermite(mean, paired, counts):
    k = np.arange(counts)
    pairs = np.where(k % 2, 0, stats.poisson.pmf(k // 2, mean * paired / 2))
    return np.convolve(stats.poisson.pmf(k, mean * (1 - paired)), pairs)[:counts]


def test_an_operator_draws_the_paths_of_its_built_in_twin():
    past = np.tile([40, 0], (200, 1))
    models = (gj.GINAR(kind([0.4, 0.3]), innovations.Poisson(2.0)) for kind in (Offspring, thinning.NegativeBinomial))
    own, built_in = (continue_paths(model, np.random.default_rng(0), past, np.zeros((50, 0))) for model in models)
    np.testing.assert_array_equal(own, built_in)


@pytest.mark.parametrize("past", [0, 1, 30])
def test_a_bounded_operator_draws_no_impossible_count(past):
    pmf = stats.binom.pmf(np.arange(70), 2 * past, 0.45)
    model = gj.GINAR(Twins([0.9]), Hermite(1e-12, 0.5))
    assert_next_count_follows(pmf, model, [past])


def test_mass_beyond_the_transform_does_not_wrap_round():
    k = np.arange(600)
    pmf = 0.99 * stats.poisson.pmf(k, 2) + 0.01 * stats.poisson.pmf(k - 520, 2)
    assert_next_count_follows(pmf, gj.GINAR(thinning.Binomial([0.5]), Crowds(2.0)), [0])


def test_a_mean_that_follows_covariates():
    model = gj.GINAR(thinning.Binomial([0.5]), Hermite(gj.LogLinear(0.0, [1.0]), 0.6))
    paths = continue_paths(model, np.random.default_rng(0), np.zeros((PATHS, 1)), np.log([[40.0], [2.0], [40.0]]))
    np.testing.assert_allclose(paths.mean(axis=0), [40, 22, 51], atol=0.25)


@pytest.mark.parametrize("past", [511, 512, 1022, 1023, 3000])
def test_a_large_count_is_thinned_in_parts(past):
    k = np.arange(3200)
    pmf = np.convolve(stats.binom.pmf(k, past, 0.9), hermite(2.0, 0.6, 60))
    assert_next_count_follows(pmf, gj.GINAR(thinning.Binomial([0.9]), Hermite(2.0, 0.6)), [past])


def test_the_parts_of_a_count_share_one_extra_counting_variable():
    k = np.arange(1200)
    pmf = np.convolve(stats.nbinom.pmf(k, 2001, 1 / 1.25), hermite(2.0, 0.6, 60))
    model = gj.GINAR(thinning.ModifiedNegativeBinomial([0.25]), Hermite(2.0, 0.6))
    assert_next_count_follows(pmf, model, [2000])
