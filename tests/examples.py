"""A small model of every process, and a short series that each of them allows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ginarjax as gj
from ginarjax import innovations, processes, thinning

from families import Hermite, Twins

COUNTS = np.array([2, 3, 1, 0, 2, 4, 6, 3, 3, 1, 2, 5.0])
POISSON = innovations.Poisson(1.5)


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, covariates):
        return jnp.exp(self.layers(covariates))


def network():
    return Network(eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0)))


MODELS = {
    "ginar": lambda: gj.GINAR(thinning.Binomial([0.3, 0.2]), innovations.NegativeBinomial(1.5, 0.4)),
    "ingarch": lambda: processes.INGARCH([0.3], [0.2, 0.1], 1.0, 0.2, presample="stationary"),
    "log_link": lambda: processes.INGARCH([-0.3], [0.2], 2.0, link="log", presample="stationary"),
    "renewal": lambda: processes.INGARCH(processes.LagWeights(0.7, "geometric", 0.4, 3), mean=1.0),
    "dcinar": lambda: processes.DCINAR(0.4, 0.3, POISSON),
    "minification": lambda: processes.Minification(1.5, innovations.GeometricMarginal(2.0)),
    "nonlinar": lambda: processes.NonLINAR(1.2, POISSON),
    "threshold": lambda: processes.Threshold([0.2], [0.5], POISSON, 2),
    "signed": lambda: processes.Signed([-0.3], innovations.Skellam(3.0, 0.5)),
    "hidden": lambda: processes.HiddenGINAR(thinning.Binomial([0.4]), POISSON, reporting=0.7),
    "inarma": lambda: processes.INARMA(0.4, 0.3, POISSON),
    "own_families": lambda: gj.GINAR(Twins([0.3]), Hermite(1.5, 0.3)),
    "free_pmf": lambda: gj.GINAR(thinning.Binomial([0.4]), innovations.Nonparametric([0.3, 0.2, 0.2, 0.2, 0.1])),
    "neural": lambda: gj.GINAR(thinning.Binomial([0.4]), innovations.Poisson(network()), season=4),
}


def every(names, quick):
    """The names as parameters of a test. Each takes seconds to compile, so all but the `quick` are exhaustive."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.exhaustive) for name in names]


def slope(function, point, direction, step=1e-5):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
