"""The interface of a process, and the methods that follow from it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._core.checks import check_whole, plain_numbers
from ..._core.limits import LONGEST_LAG, MOST_DRAWS, MOST_STEPS
from ..._core.numerics.arrays import as_float, concrete
from ..._core.numerics.tracing import with_standard_settings
from ..._core.pickling import keep_fields
from ..._family import check_bounds
from ..laws.law import Law, Quantity
from . import chain, likelihood, simulation
from .covariates import Harmonics, Season
from .engine_types import StationaryMoments
from .forecast_table import ForecastTable, pmf_on_enough_counts
from .history import past_columns
from .inspection import reads_covariates, require_constant, with_tables_for_counts
from .registry import engine_of
from .series import checked_past, checked_time, covariates_at, rows_of, series_of, windows_of
from .transitions import Transitions
from .user_code import jit_following_code
from .varying import at_time


class Process(eqx.Module):
    """A rule that turns past counts and covariates into the law of the next count.

    Its parameters are the fields that `parameter` declares, in it or in a family that it holds. Those named `alpha`
    carry the dependence on the past. Least squares takes those, and any whose names begin with `beta`, `phi`,
    `reproduction`, `lag_shape` or `first_mean`, to shape the mean, and one that ends in `dispersion` to shape the
    variance. A subclass gives `law`, with `lags`, `season` and `harmonics` as static fields or class attributes.

    Raises:
        ValueError: if a parameter is outside its bounds.
    """

    lags: eqx.AbstractVar[tuple[int, ...]]
    season: eqx.AbstractVar[Season]
    harmonics: eqx.AbstractVar[Harmonics]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        keep_fields(cls)

    def __check_init__(self) -> None:
        check_bounds(self)

    @abc.abstractmethod
    def law(self, lagged: Float[Array, " lags"], covariates: Float[Array, " columns"]) -> Law:
        """The distribution of one count.

        Args:
            lagged: the counts at `lags`.
            covariates: the seasonal terms, followed by `exog`.

        Returns:
            An object with `log_prob(x)`, `log_tails(x)`, `cumulants(order)` and `sample(key)`.
        """

    @property
    def order(self) -> int:
        """The longest lag."""
        return max(self.lags, default=0)

    def __hash__(self) -> int:
        # `jax.jit(model.log_prob)` hashes the model, and arrays have no hash.
        leaves, definition = jax.tree.flatten(self)
        return hash((definition, self.lags, self.season, *map(_hashable, leaves)))

    @with_standard_settings
    def log_prob(
        self, x: ArrayLike, past: ArrayLike, exog: ArrayLike | None = None, *, time: ArrayLike | None = None
    ) -> Float[Array, "*batch"]:
        """Log P(X(t) = x | past).

        Args:
            x: the counts. It broadcasts with the others.
            past: the last `order` counts, on the last axis; `past[..., 0]` is X(t - 1).
            exog: the covariates at t, on the last axis, if the parameters follow some.
            time: t, for a seasonal or `Varying` model; 1 at the first count.

        Returns:
            The log-probabilities. One that fails its error check is NaN.

        Raises:
            ValueError: if `past` holds no counts or has the wrong shape, or `exog` or `time` is missing.
        """
        return _log_probabilities(self, "pmf", x, past, exog, time)

    @with_standard_settings
    def cdf(
        self, x: ArrayLike, past: ArrayLike, exog: ArrayLike | None = None, *, time: ArrayLike | None = None
    ) -> Float[Array, "*batch"]:
        """P(X(t) <= x | past).

        Args:
            x: the counts. It broadcasts with the others.
            past: the last `order` counts, on the last axis; `past[..., 0]` is X(t - 1).
            exog: the covariates at t, on the last axis, if the parameters follow some.
            time: t, for a seasonal or `Varying` model; 1 at the first count.

        Returns:
            The probabilities. One that fails its error check is NaN.

        Raises:
            ValueError: if `past` holds no counts or has the wrong shape, or `exog` or `time` is missing.
        """
        return jnp.exp(_log_probabilities(self, "tails", x, past, exog, time)[..., 0])

    @with_standard_settings
    def log_likelihood(self, y: Float[ArrayLike, " n"], exog: ArrayLike | None = None) -> Float[Array, ""]:
        """The log-likelihood of a series, given its first `order` counts unless the process says how it starts.

        Args:
            y: the counts. Transitions that touch a NaN are left out.
            exog: a row of covariates for each, if the parameters follow some.

        Returns:
            The sum of the transitions' log-probabilities.

        Raises:
            ValueError: if `y` is not one series of more than `order` counts, or `exog` does not match it.
        """
        y, covariates = series_of(self, y, exog)
        if engine_of(self).is_sequential:
            return likelihood.terms_of(self, rows_of(self, y, covariates)).sum()
        return likelihood.log_likelihood(
            with_tables_for_counts(self, y), engine_of(self).escalation, windows_of(self, y, covariates)
        )

    @with_standard_settings
    def log_likelihood_terms(self, y: Float[ArrayLike, " n"], exog: ArrayLike | None = None) -> Float[Array, " n"]:
        """Each count's term of `log_likelihood`, for weights, masks and cross-validation.

        Args:
            y: as for `log_likelihood`.
            exog: the same.

        Returns:
            The log-probability of each count given its past, in the order of time. It is 0 where none is scored, as
            for the first `order` counts.

        Raises:
            ValueError: as for `log_likelihood`.
        """
        y, covariates = series_of(self, y, exog)
        terms = likelihood.terms_of(with_tables_for_counts(self, y), rows_of(self, y, covariates))
        return jnp.pad(terms, (len(y) - len(terms), 0))

    @plain_numbers
    @with_standard_settings
    def simulate(
        self,
        key: PRNGKeyArray,
        n: int,
        exog: ArrayLike | None = None,
        *,
        past: ArrayLike | None = None,
        time: ArrayLike = 1,
    ) -> Int[Array, " n"]:
        """Draw a path. Whole numbers have no gradient, so to train through simulation use `forecast` with a `key`.

        Args:
            key: a JAX random key.
            n: how many counts.
            exog: a row of covariates for each, if the parameters follow some.
            past: the counts to continue, the latest first. By default a burn-in comes first.
            time: t at the first count, for a seasonal or `Varying` model.

        Returns:
            The counts. Where `jit` hides parameters that are out of bounds they are -1, or if signed -2**31.

        Raises:
            ValueError: if `past` or `exog` has the wrong shape.
        """
        check_whole("n", n, 1, MOST_DRAWS)
        time = checked_time(self, time, n)
        covariates = covariates_at(self, time + jnp.arange(n), exog)
        burn_in_key, path_key = jax.random.split(key)
        if past is None:
            at_first, first_row = at_time(self, covariates[0])
            past = simulation.burnt_in_past(at_first, burn_in_key, time, first_row)
            if (known := concrete(past)) is not None and np.isnan(known).any() and not reads_covariates(self):
                raise ValueError("the model is not stationary, so a path needs a `past` to start from")
        path = simulation.continue_path(self, path_key, checked_past(self, past), covariates)
        return jnp.where(jnp.isnan(path), -(2**31) if engine_of(self).is_signed else -1, path).astype(int)

    @plain_numbers
    @with_standard_settings
    def forecast(
        self,
        past: Float[ArrayLike, " order"],
        steps: int,
        exog: ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        total: bool = False,
        support: int | None = None,
        key: PRNGKeyArray | None = None,
        paths: int = simulation.PATHS,
    ) -> Float[Array, "steps counts"]:
        """The distribution of each of the next counts, which is exact unless a `key` is given.

        An exact forecast has exact derivatives. A simulated one has unbiased ones, from its paths' log-probabilities.

        Args:
            past: the last `order` counts, the latest first.
            steps: how many, up to 1,000.
            exog: a row of covariates for each step, if the parameters follow some.
            time: t at the first step, for a seasonal or `Varying` model.
            total: give the distributions of the running sums instead.
            support: how many columns. By default enough for all but 1e-10 of the mass, and under `jit` or `vmap` 256.
            key: a JAX random key, to simulate with. A process that has no exact forecast needs one.
            paths: how many to simulate. A probability's standard error is at most 0.5 / sqrt(paths).

        Returns:
            A row for each step, whose column k is P(X = k); if counts can be negative, the middle column is that of 0.
            A row that the columns cannot hold is NaN.

        Raises:
            ValueError: if `past` holds no counts or has the wrong shape, or `exog`, `time` or `key` is missing.
        """
        check_whole("steps", steps, 1, MOST_STEPS)
        past = checked_past(self, past)
        if past.ndim != 1:
            raise ValueError(f"past must be one list of counts, but its shape is {past.shape}; use vmap for many")
        covariates = covariates_at(self, checked_time(self, time, steps) + jnp.arange(steps), exog)
        if key is not None:
            check_whole("paths", paths, 1, MOST_DRAWS // steps)
            keys = jax.random.split(key, paths)
            drawn = simulation.many_paths(self, keys, past, covariates)
            weights = simulation.path_weights(with_tables_for_counts(self, drawn), keys, drawn, past, covariates)
            drawn = drawn.cumsum(axis=1) if total else drawn
            return pmf_on_enough_counts(lambda size: chain.table_of_paths(self, drawn, weights, size), steps, support)
        most = engine_of(self).largest_support(steps, total)
        if not most:
            raise ValueError(f"this process has no exact forecast of {steps} steps; pass a `key` to simulate one")
        return pmf_on_enough_counts(
            lambda size: _exact_forecast(self, past, covariates, size, total), steps, support, most
        )

    @plain_numbers
    @with_standard_settings
    def marginal_pmf(self, *, support: int | None = None) -> Float[Array, " counts"]:
        """The stationary distribution, at order 1.

        Args:
            support: how many counts, as for `forecast`.

        Returns:
            The probability of each count, as in a row of `forecast`; NaN if `support` is too small.

        Raises:
            ValueError: if the parameters follow covariates or a season, or the order is higher.
        """
        return _stationary_chain(self, support).pmf

    @with_standard_settings
    def mean(self) -> Float[Array, ""]:
        """The stationary mean.

        Returns:
            A scalar.

        Raises:
            ValueError: if the parameters follow covariates or a season, or it is known only at order 1.
        """
        return _moments(self, "mean").mean

    @with_standard_settings
    def variance(self) -> Float[Array, ""]:
        """The stationary variance.

        Returns:
            A scalar.

        Raises:
            ValueError: as for `mean`.
        """
        return _moments(self, "variance").variance()

    @plain_numbers
    @with_standard_settings
    def acf(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        """The stationary autocorrelations.

        Args:
            max_lag: the longest lag.

        Returns:
            The autocorrelation at each lag from 0 to `max_lag`.

        Raises:
            ValueError: as for `mean`.
        """
        check_whole("max_lag", max_lag, 0, LONGEST_LAG)
        return _moments(self, "acf").acf(max_lag)

    @with_standard_settings
    def spectral_density(self, frequencies: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The spectral density, which integrates to the variance over [-pi, pi].

        Args:
            frequencies: in radians per step.

        Returns:
            The density at each frequency.

        Raises:
            ValueError: as for `mean`.
        """
        return _moments(self, "variance").spectral_density(as_float(frequencies))


def _log_probabilities(
    model: Process, quantity: Quantity, x: ArrayLike, past: ArrayLike, exog: ArrayLike | None, time: ArrayLike | None
) -> Array:
    """The log pmf or the log tails at a user's arguments, which are checked and broadcast together."""
    x = as_float(x)
    past = checked_past(model, past)
    time = checked_time(model, time)
    exog = None if exog is None else jnp.atleast_1d(as_float(exog))
    shape = np.broadcast_shapes(x.shape, past.shape[:-1], time.shape, () if exog is None else exog.shape[:-1])

    def flat(array: Array, *last: int) -> Array:
        return jnp.broadcast_to(array, (*shape, *last)).reshape(np.prod(shape, dtype=int), *last)

    covariates = covariates_at(model, flat(time), None if exog is None else flat(exog, exog.shape[-1]))
    lagged = flat(past, past.shape[-1])[:, past_columns(model)]
    rows = Transitions(flat(x), lagged, covariates, jnp.ones(len(lagged)))
    values = likelihood.log_probabilities(with_tables_for_counts(model, x), engine_of(model).escalation, quantity, rows)
    return values.reshape(shape + values.shape[1:])


@jit_following_code
def _exact_forecast(model: Process, past: Array, covariates: Array, support: int, total: bool) -> ForecastTable:
    return engine_of(model).exact_forecast(past, covariates, support, total, ())


def _moments(model: Process, wanted: str) -> StationaryMoments:
    """The stationary moments by the engine's formula, or else from the transition matrix."""
    require_constant(model)
    moments = engine_of(model).stationary_moments(wanted)
    return _stationary_chain(model, None) if moments is None else moments


def _stationary_chain(model: Process, support: int | None) -> chain.Stationary:
    require_constant(model)
    if not engine_of(model).is_chain:
        raise ValueError("beyond order 1 this has no formula for this process; take it from a long path of `simulate`")
    return chain.Stationary.of(model, support)


def _hashable(leaf: object) -> object:
    """A leaf of a model in a form that has a hash."""
    if isinstance(leaf, jax.core.Tracer):
        return id(leaf)
    return tuple(np.nan_to_num(np.asarray(leaf)).ravel().tolist()) if eqx.is_array(leaf) else leaf
