"""NUTS beside the paper's formula in plain JAX, a hierarchical model of a panel, and a study of a user's family."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions, infer
from numpyro.diagnostics import effective_sample_size

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax.adapters.numpyro import CountSeries

from baselines.recipe import ANGLES, STEP, WEIGHTS
from harness.timing import DATA, alternated, peak_gigabytes
from speed.own_family import own_family

WARMUP = 200
DRAWS = 500


def _plain(alpha, mean, dispersion, y):
    """The paper's integral on 300 nodes of the unit circle, for NB-INAR(2)."""
    lagged = np.column_stack([y[1:-1], y[:-2]])
    new = -jnp.log1p(-dispersion * mean * STEP) / dispersion
    exponent = lagged @ jnp.log1p(alpha[:, None] * STEP) + new - 1j * y[2:, None] * ANGLES
    numpyro.factor("y", jnp.log(jnp.exp(exponent).real @ WEIGHTS).sum())


def _ours(alpha, mean, dispersion, y):
    model = gj.GINAR(thinning.Binomial(alpha), innovations.NegativeBinomial(mean, dispersion))
    numpyro.sample("y", CountSeries(model, len(y)), obs=y)


def _draws(likelihood, y, key):
    def posterior():
        alpha = numpyro.sample("shares", distributions.Dirichlet(np.ones(3)))[:2]
        mean = numpyro.sample("mean", distributions.Gamma(2, 0.5))
        likelihood(alpha, mean, numpyro.sample("dispersion", distributions.Exponential(1)), y)

    start = infer.init_to_value(values={"shares": jnp.ones(3) / 3, "mean": 4.0, "dispersion": 0.5})
    kernel = infer.NUTS(posterior, dense_mass=True, init_strategy=start)
    sampler = infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    sampler.run(key)
    samples = sampler.get_samples()
    return jnp.column_stack([samples["shares"][:, :2], samples["mean"], samples["dispersion"]])


def nuts():
    y = pd.read_csv(DATA / "meningococcal.csv").iloc[:, -1].to_numpy(float)
    key = jax.random.key(0)
    rates = []
    means = []
    for name, likelihood in {"ginarjax": _ours, "plain": _plain}.items():
        start = time.perf_counter()
        compiled = jax.jit(partial(_draws, likelihood, y)).lower(key).compile()
        compiling = time.perf_counter() - start
        draws = np.asarray(compiled(key))
        sampling = time.perf_counter() - start - compiling
        effective = effective_sample_size(draws[None]).min()
        rates.append(effective / sampling)
        means.append(draws.mean(axis=0))
        print(f"NUTS, {name}: {effective:.0f} effective samples in {sampling:.1f} s, compiling {compiling:.1f} s")
    if (abs(means[0] - means[1]) > 0.3 * draws.std(axis=0)).any():
        raise SystemExit("the two posteriors differ, so their times do not compare")
    print(f"effective samples a second: {rates[0]:.0f} against {rates[1]:.1f}, {rates[0] / rates[1]:.1f} times")


def _district(const, shared):
    arrivals = innovations.NegativeBinomial(gj.LogLinear(const, shared[1:3]), shared[3])
    return gj.GINAR(thinning.Binomial(shared[:1]), arrivals, season=52)


def hierarchy():
    panel = gj.read(DATA / "influenza_districts.csv").to_numpy(float).T
    constants = np.log(panel.mean(axis=1) / 4 + 0.01)
    shared = np.array([0.4, 1.0, 1.5, 2.0])

    def together(constants, shared):
        def model():
            with numpyro.plate("districts", len(panel)):
                const = numpyro.sample("const", distributions.Normal(-1, 2))
                series = CountSeries(jax.vmap(_district, (0, None))(const, shared), panel.shape[1])
                numpyro.sample("y", series, obs=panel)

        return infer.util.log_density(model, (), {}, {"const": constants})[0]

    def alone(const, shared, y):
        return _district(const, shared).log_likelihood(y) + distributions.Normal(-1, 2).log_prob(const)

    of_all = jax.jit(jax.value_and_grad(together, (0, 1)))
    of_one = jax.jit(jax.value_and_grad(alone, (0, 1)))
    arguments = jax.device_put([(const, shared, y) for const, y in zip(constants, panel, strict=True)])
    joint, singles = alternated(
        [
            lambda: jax.block_until_ready(of_all(constants, shared)),
            lambda: jax.block_until_ready([of_one(*each) for each in arguments]),
        ]
    )
    expected = [sum(value for value, _ in singles.result), *(gradient[0] for _, gradient in singles.result)]
    if not np.allclose([joint.result[0], *joint.result[1][0]], expected, rtol=1e-8):
        raise SystemExit("the hierarchical model and the single series differ, so their times do not compare")
    print(
        f"a gradient of {len(panel)} districts: {1e3 * joint.seconds:.0f} ms together, {1e3 * singles.seconds:.0f} ms "
        f"singly, a ratio of {joint.seconds / singles.seconds:.2f}; compiling {joint.compiling:.1f} s; "
        f"peak memory {peak_gigabytes():.2f} GB"
    )


def run():
    jax.config.update("jax_enable_x64", True)
    hierarchy()
    nuts()
    own_family()
