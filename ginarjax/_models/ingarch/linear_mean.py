"""What follows from a conditional mean that is linear in past counts and past means: moments, and exact forecasts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.numerics.drivers import EitherArray, namespace, scan
from ..._core.numerics.special import log1p_ratio
from ..base.forecast_table import Skip
from ..base.moments import Autoregression
from ..base.transitions import known_past, lag_columns

#: A log pgf, linear in the latest counts and means: its slopes in the counts and in the means, and its constant.
_Exponent = tuple[EitherArray, EitherArray, EitherArray]


class LinearMean(NamedTuple):
    """The coefficients of the mean at the future times, under either driver.

    A count of mean m has the variance m (1 + linear_dispersion + dispersion m).
    """

    lags: tuple[int, ...]
    feedback: tuple[int, ...]
    #: What each mean has from other than the series' own past.
    intercept: Float[EitherArray, "*batch steps"]
    #: One row serves all steps, if alpha is constant.
    alpha: Float[EitherArray, "*batch steps lags"]
    beta: Float[EitherArray, "*batch feedback"]
    linear_dispersion: Float[EitherArray, "*batch"]
    dispersion: Float[EitherArray, "*batch"]

    def alpha_at(self, t: int) -> Float[EitherArray, "*batch lags"]:
        """The alphas of one step."""
        return self.alpha[..., t % self.alpha.shape[-2], :]

    def known_part(self, past: Float[EitherArray, "*batch past"]) -> Float[EitherArray, "*batch steps"]:
        """The part of each future mean that the intercept and the past give."""
        order = max(self.lags, default=0)
        steps = self.intercept.shape[-1]
        counts = known_past(past[..., :order], self.lags, steps)
        means = known_past(past[..., order:], self.feedback, steps)
        return self.intercept + (self.alpha * counts).sum(-1) + (self.beta[..., None, :] * means).sum(-1)

    def log_pgf_per_unit(self, u: Complex[EitherArray, "*batch targets nodes"]) -> Complex[EitherArray, "..."]:
        """The log pgf of a count at u, divided by its mean. It needs a `dispersion` of 0."""
        return (u - 1) * log1p_ratio(self.linear_dispersion[..., None, None] * (1 - u))

    def log_pgfs(
        self, past: Float[EitherArray, "*batch past"], z: Complex[EitherArray, " nodes"], total: bool, skip: Skip
    ) -> Complex[EitherArray, "*batch kept nodes"]:
        """The log pgfs of the future counts, or of their running sums, by a sweep backwards in time."""
        xp = namespace(past)
        known = self.known_part(past)
        time = np.arange(self.intercept.shape[-1])
        kept = np.delete(time, np.array(skip, int))
        # With a constant alpha only the distance to the target matters, so all horizons share one sweep.
        shared = self.alpha.shape[-2] == 1 and not (total and skip)
        if shared:
            counted = xp.asarray(((time == time[-1]) | total)[None])
        else:
            counted = xp.asarray((time == kept[:, None]) | (total & np.isin(time, kept) & (time <= kept[:, None])))
        depth = max((*self.lags, *self.feedback), default=1)
        alpha_depths = xp.asarray(np.eye(depth)[lag_columns(self.lags)], float)
        beta_depths = xp.asarray(np.eye(depth)[lag_columns(self.feedback)], float)

        def step(state: _Exponent, back: int) -> tuple[_Exponent, EitherArray | None]:
            of_counts, of_means, constant = state
            t = len(time) - 1 - back
            u = xp.exp(of_counts[..., 0, :, :]) * xp.where(counted[:, t, None], z, 1)
            of_mean = self.log_pgf_per_unit(u) + of_means[..., 0, :, :]

            def one_step_back(slopes: EitherArray, coefficients: EitherArray) -> EitherArray:
                earlier = xp.concatenate([slopes[..., 1:, :, :], 0 * of_mean[..., None, :, :]], axis=-3)
                return earlier + coefficients[..., None, None] * of_mean[..., None, :, :]

            of_counts = one_step_back(of_counts, self.alpha_at(t) @ alpha_depths)
            of_means = one_step_back(of_means, self.beta @ beta_depths)
            constant = constant + known[..., t, None, None] * of_mean
            return (of_counts, of_means, constant), of_mean[..., 0, :] if shared else None

        constant = xp.zeros((*known.shape[:-1], len(counted), len(z)), z.dtype)
        slopes = xp.zeros((*known.shape[:-1], depth, *constant.shape[-2:]), z.dtype)
        (_, _, constant), by_distance = scan(step, (slopes, slopes, constant), len(time))
        if not shared:
            return constant
        source = kept[:, None] - time
        return (known[..., np.maximum(source, 0)] * (source >= 0)).astype(z.dtype) @ xp.moveaxis(by_distance, 0, -2)

    def moments(self, past: EitherArray, total: bool, skip: Skip) -> Float[np.ndarray, "2 series kept"]:
        """The means and variances of the future counts, or of their running sums, in NumPy.

        Each count is its mean plus a weighted sum of uncorrelated errors, one for each step up to its own.
        """
        series, steps = self.intercept.shape
        mean = np.asarray(self.known_part(past))
        # How much each step's conditional mean moves with each earlier error.
        responses = np.zeros((series, steps, steps))
        error_variances = np.zeros((series, steps))
        for t in range(steps):
            terms = [(lag, alpha, True) for lag, alpha in zip(self.lags, self.alpha_at(t).T, strict=True)]
            terms += [(lag, beta, False) for lag, beta in zip(self.feedback, self.beta.T, strict=True)]
            for lag, slope, is_count in terms:
                if lag <= t:
                    mean[:, t] += slope * mean[:, t - lag]
                    responses[:, t, :t] += slope[:, None] * responses[:, t - lag, :t]
                    if is_count:
                        responses[:, t, t - lag] += slope
            mean_square = mean[:, t] ** 2 + np.vecdot(responses[:, t, :t] ** 2, error_variances[:, :t])
            quadratic = np.where(self.dispersion > 0, self.dispersion * mean_square, 0)
            error_variances[:, t] = (1 + self.linear_dispersion) * mean[:, t] + quadratic
        kept = np.delete(np.arange(steps), np.array(skip, int))
        mean = mean[:, kept]
        responses = (responses + np.eye(steps))[:, kept]
        if total:
            mean = mean.cumsum(axis=1)
            responses = responses.cumsum(axis=1)
        return np.stack([mean, np.where(responses > 0, responses**2 * error_variances[:, None], 0).sum(-1)])


class StationaryArma(NamedTuple):
    """The stationary moments of INGARCH, which are those of an autoregression with a moving average of its errors."""

    #: The autoregression alone, with errors of variance 1.
    autoregression: Autoregression
    #: The weights of the errors at lags 0, 1, and so on.
    moving_average: Float[Array, " depth+1"]
    mean: Float[Array, ""]
    noise_variance: Float[Array, ""]

    @classmethod
    def of(cls, linear: LinearMean) -> "StationaryArma":
        """The moments for coefficients without an axis of steps. A mean that does not exist is NaN, a variance inf."""
        slopes = jnp.concatenate([linear.alpha, linear.beta])
        mean = jnp.asarray(linear.intercept) / jnp.where(slopes.sum() < 1, 1 - slopes.sum(), np.nan)
        moving_average = jnp.zeros(1 + max(linear.feedback, default=0))
        moving_average = moving_average.at[np.array([0, *linear.feedback])].set(jnp.append(1, -linear.beta))
        one = 1 + 0 * mean
        with_unit_noise = cls(
            Autoregression(linear.lags + linear.feedback, slopes, mean, one), moving_average, mean, one
        )
        # The noise grows with the variance of the conditional mean, which in turn is a multiple of the noise.
        at_mean = mean * (1 + linear.linear_dispersion + mean * linear.dispersion)
        damping = 1 - linear.dispersion * (with_unit_noise.variance() - 1)
        return with_unit_noise._replace(noise_variance=at_mean / jnp.maximum(damping, 0))

    def _autocovariances(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        """The autocovariances for errors of variance 1."""
        depth = len(self.moving_average) - 1
        of_autoregression = self.autoregression.autocovariances(max_lag + depth)
        of_average = jnp.correlate(self.moving_average, self.moving_average, "full", precision="highest")
        lags = abs(np.arange(max_lag + 1)[:, None] + np.arange(-depth, depth + 1))
        return (of_autoregression[lags] * of_average).sum(-1)

    def variance(self) -> Float[Array, ""]:
        return self.noise_variance * self._autocovariances(0)[0]

    def acf(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        # The last term makes it NaN where the variance is infinite.
        return self._autocovariances(max_lag) / self._autocovariances(0)[0] + 0 * self.noise_variance

    def spectral_density(self, frequencies: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        waves = jnp.exp(1j * frequencies[..., None] * np.arange(len(self.moving_average)))
        gain = abs((self.moving_average * waves).sum(-1)) ** 2
        return self.noise_variance * gain * self.autoregression.spectral_density(frequencies)
