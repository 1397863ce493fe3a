"""The stationary moments of the paper's Lemma 2.2, with the supplement's form of the variance."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.numerics.drivers import EitherArray, namespace
from ..._core.numerics.tracing import with_standard_settings
from ..laws.thinned_sum import ThinnedSum


def yule_walker_matrix(
    lags: tuple[int, ...], alpha: Float[EitherArray, "*batch lags"]
) -> Float[Any, "*batch order+1 order+1"]:
    """The matrix that takes the autocovariances to the noise variance followed by zeros."""
    order = max(lags, default=0)
    row, column = np.indices((order + 1, order + 1))
    at_lag = alpha @ np.eye(2 * order + 1)[np.array(lags, dtype=int)].astype(alpha.dtype)
    behind = at_lag[..., np.maximum(row - column, 0)]
    ahead = at_lag[..., (row + column) * (column > 0)]
    return namespace(alpha).eye(order + 1) - behind - ahead


def largest_root(lags: tuple[int, ...], alpha: Float[EitherArray, "*batch lags"]) -> Float[Any, "*batch"]:
    """The factor by which an autoregression's swings grow at each step, in the long run. It has no derivative."""
    xp = namespace(alpha)
    order = max(lags, default=1)
    alpha = alpha if xp is np else jax.lax.stop_gradient(alpha)
    first = alpha @ np.eye(order)[np.array(lags, dtype=int) - 1].astype(alpha.dtype)
    power = xp.eye(order, k=-1) + (np.arange(order) == 0)[:, None] * first[..., None, :]
    log = 0
    # The norm of the companion matrix's power, by repeated squaring, needs no eigenvalue routine on the device.
    for squarings in range(32):
        norm = xp.maximum(abs(power).max((-2, -1), keepdims=True), 1e-30)
        power = (power / norm) @ (power / norm)
        log = log + xp.log(norm) / 2.0**squarings
    return xp.exp(log)[..., 0, 0]


class Autoregression(NamedTuple):
    """The autoregression that has the mean and the autocovariances of a GINAR process."""

    lags: tuple[int, ...]
    alpha: Float[Array, " lags"]
    mean: Float[Array, ""]
    #: The variance of X(t) about its conditional mean.
    noise_variance: Float[Array, ""]

    @classmethod
    def of(cls, lags: tuple[int, ...], empty_past: ThinnedSum) -> "Autoregression":
        """The moments from the law of a count whose past is all zeros. The parameters are not checked."""
        alpha, counting_variances = jax.vmap(lambda thinning: thinning.cumulants(2))(empty_past.thinning).T
        innovation_mean, innovation_variance = empty_past.cumulants(2)
        mean = innovation_mean / (1 - alpha.sum())
        return cls(lags, alpha, mean, innovation_variance + mean * counting_variances.sum())

    def acf(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        return self.autocovariances(max_lag) / self.variance()

    @with_standard_settings
    def autocovariances(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        order = max(self.lags, default=0)
        lags = np.array(self.lags, dtype=int)
        first = jnp.linalg.solve(yule_walker_matrix(self.lags, self.alpha), self.noise_variance * jnp.eye(order + 1)[0])

        def extend(recent: Array, _: None) -> tuple[Array, Array]:
            new = self.alpha @ recent[lags - 1]
            return jnp.concatenate([new[None], recent[:-1]]), new

        if max_lag <= order:
            return first[: max_lag + 1]
        _, rest = jax.lax.scan(extend, first[::-1], length=max_lag - order)
        return jnp.concatenate([first, rest])

    def variance(self) -> Float[Array, ""]:
        return self.autocovariances(0)[0]

    @with_standard_settings
    def spectral_density(self, frequencies: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        angles = frequencies[..., None] * np.array(self.lags, dtype=float)
        gain = (1 - jnp.cos(angles) @ self.alpha) ** 2 + (jnp.sin(angles) @ self.alpha) ** 2
        return self.noise_variance / (math.tau * gain)
