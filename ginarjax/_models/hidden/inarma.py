"""The INARMA(1, 1) process of Bracher and Sobolova, with its engine."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray
from typing_extensions import override

from ..._core.checks import check_choice, plain_numbers
from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import EitherArray, lax_scan, namespace, scan
from ..._family import Bounds, as_parameter, at, bounds_of, in_bounds, parameter, with_values
from ...innovations import AbstractInnovation, Poisson
from ...thinning import Binomial
from ..base.assembly import Parts
from ..base.checks import check_innovation, set_season
from ..base.covariates import Harmonics, Season
from ..base.engine import Engine
from ..base.forecast_table import ForecastTable, FourierGrid, Skip, fourier_points, tabulate
from ..base.layout import Layout
from ..base.transitions import Transitions
from ..base.varying import at_time, law_at, varying_in
from ..ginar.engine import GinarEngine
from ..ginar.model import GINAR
from ..laws.pmfs import reported
from ..laws.stack import Stack
from ..laws.thinned_sum import ThinnedSum
from .engine import HiddenEngine
from .forward import FilterStep, ObservationKinds, innovation_table, mean_and_dispersion
from .links import CARRIED, COUNT, STATE, InarmaChain
from .log_convolution import binomial_factors, log_convolve, log_thin, log_total
from .observations import LEVEL, as_if_seen, autocovariances, nearest_known
from .posterior import Posterior
from .process import PRESAMPLES, Hidden, binomial, presample_fields
from .runs import NO_END, Windows, window_about

#: An estimate of `beta` goes no higher, since the pool, and with it the work, would grow without end.
_MOST_STAYING = 0.99


class INARMA(Hidden):
    """Each unit of a hidden pool stays with probability beta, and otherwise joins the count, beside an innovation.

    Each unit of the count then adds one to the pool with probability kappa. In an epidemic the pool holds those who are
    infected but not yet ill. A `past` is one number: the size of the pool. `state_after` gives its distribution.

    Args:
        kappa: from 0 to below 1.
        beta: the same. At 0 this is GINAR(1) with alpha = kappa.
        innovation: as for `GINAR`.
        presample: how a series starts. `"sample"` conditions on the first count, and takes the first pool to be
            Poisson, of the size that goes with the counts' mean. The others score every count, and give the law of that
            pool: `"stationary"`, a family from `ginarjax.innovations`, or a number for a Poisson mean.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds.

    Examples:
        >>> model = gj.processes.INARMA(0.5, 0.6, gj.innovations.Poisson(1.0))
        >>> print(f"{model.mean():.1f} {model.acf(2)[1]:.2f} {model.acf(2)[2]:.2f}")
        2.0 0.20 0.16
    """

    kappa: Float[Array, ""] = parameter("[0, 1)", start=0.4)
    beta: Float[Array, ""] = parameter("[0, 1)", start=0.4)
    innovation: AbstractInnovation
    first_mean: Float[Array, ""] | None = eqx.field(metadata={"bounds": Bounds(0)})
    first_law: AbstractInnovation | None
    presample: str = eqx.field(static=True)
    bounded: bool = eqx.field(static=True)
    season: Season = eqx.field(static=True)
    harmonics: Harmonics = eqx.field(static=True)
    lags = (1,)

    @plain_numbers
    def __init__(
        self,
        kappa: ArrayLike,
        beta: ArrayLike,
        innovation: AbstractInnovation,
        *,
        presample: str | ArrayLike | AbstractInnovation = "sample",
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
    ) -> None:
        check_innovation(innovation)
        self.kappa = as_parameter(kappa)
        self.beta = as_parameter(beta)
        self.innovation = innovation
        self.first_law, self.first_mean, self.presample = presample_fields(presample)
        self.bounded = False
        set_season(self, season, harmonics)

    @override
    def law(self, lagged: Float[Array, " 1"], covariates: Float[Array, " columns"]) -> ThinnedSum:
        leaving = binomial(1 - as_float(self.beta)[None])
        innovation = at(self.innovation, covariates).given(binomial(as_float(self.kappa)))
        return ThinnedSum(leaving, innovation, as_float(lagged))


@bounds_of.register
def _bounds(model: INARMA) -> dict[str, Bounds]:
    probability = Bounds(0, 1, open_lower=False)
    return {"kappa": probability, "beta": probability} | ({} if model.first_mean is None else {"first_mean": Bounds(0)})


def assemble_inarma(
    parts: Parts, presample: str = "sample", missing: str = "integrate", reporting: object = None
) -> INARMA:
    """The model that a fit with these options starts from."""
    parts.require_order_one(Binomial, "its units stay or leave one by one")
    check_choice("presample", presample, PRESAMPLES)
    if missing != "integrate":
        parts.refuse(f"missing={missing!r}", "its pool runs on through a gap, so gaps are always summed over")
    if reporting is not None:
        parts.refuse("reporting", "an under-reported INARMA is another INARMA, so the data cannot tell them apart")
    model = INARMA(
        0.4, 0.4, parts.innovation, presample=1.0 if presample == "estimated" else presample, **parts.seasonality
    )
    return with_values(model, bounded=parts.bounded)


def _future_log_pgfs(
    kappa: Float[EitherArray, "*batch"],
    beta: Float[EitherArray, "*batch"],
    pool: Float[EitherArray, "*batch"],
    innovations: Stack,
    z: Complex[EitherArray, " nodes"],
    total: bool,
    skip: Skip,
    steps: int,
) -> Complex[EitherArray, "*batch kept nodes"]:
    """The log pgfs of the future counts, or of their running sums, by a sweep backwards in time."""
    xp = namespace(pool)
    time = np.arange(steps)
    kept = np.delete(time, np.array(skip, int))
    counted = xp.asarray((time == kept[:, None]) | (total & np.isin(time, kept) & (time <= kept[:, None])))
    kappa, beta, pool = (value[..., None, None] for value in (kappa, beta, pool))

    def step(state: tuple[EitherArray, EitherArray], back: int) -> tuple[tuple[EitherArray, EitherArray], None]:
        """The state is the pgf of what a unit of the pool adds, and the log pgf of what the later innovations add."""
        of_pool_unit, of_innovations = state
        t = steps - 1 - back
        of_counted_unit = xp.where(counted[:, t, None], z, 1) * (1 - kappa + kappa * of_pool_unit)
        innovation = innovations.with_values(innovations.values[..., t % innovations.values.shape[-2], None, :])
        of_pool_unit = beta * of_pool_unit + (1 - beta) * of_counted_unit
        return (of_pool_unit, of_innovations + innovation.log_pgf(of_counted_unit).value), None

    zeros = xp.zeros((*pool.shape[:-2], len(kept), len(z)), z.dtype)
    (of_pool_unit, of_innovations), _ = scan(step, (zeros + 1, zeros), steps)
    return of_innovations + pool * xp.log(xp.where(of_pool_unit == 0, 1e-30, of_pool_unit))


class _ArmaMoments(eqx.Module):
    """The stationary moments of an ARMA(1, 1) process."""

    mean: Float[Array, ""]
    #: The autocovariances at lags 0 and 1.
    at_lag_0: Float[Array, ""]
    at_lag_1: Float[Array, ""]
    #: The ratio of each later autocovariance to the one before.
    decay: Float[Array, ""]

    def variance(self) -> Float[Array, ""]:
        return self.at_lag_0

    def acf(self, max_lag: int) -> Float[Array, " max_lag+1"]:
        ratios = jnp.concatenate([jnp.stack([1, self.at_lag_1 / self.at_lag_0]), jnp.full(max_lag, self.decay)])
        return jnp.cumprod(ratios)[: max_lag + 1]

    def spectral_density(self, frequencies: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        z = jnp.exp(1j * frequencies)
        return (self.at_lag_0 + 2 * (self.at_lag_1 * z / (1 - self.decay * z)).real) / math.tau


class InarmaEngine(HiddenEngine):
    """The engine of `INARMA`, whose hidden state is the pool. A parameter vector begins with kappa and beta."""

    model: INARMA
    chain_class = InarmaChain

    # The description of the model.

    @property
    def is_chain(self) -> bool:
        return False

    @property
    def lost_df(self) -> int:
        return 2

    def title_details(self) -> list[str]:
        return ["with bounds"] if self.model.bounded else []

    def step_families(self, covariates: Float[Array, " columns"]) -> tuple[Binomial, AbstractInnovation, Binomial]:
        """The thinning that gives what stays in the pool, the innovation, and the thinning that gives what joins."""
        joining = binomial(as_float(self.model.kappa))
        return binomial(as_float(self.model.beta)), at(self.model.innovation, covariates).given(joining), joining

    def state_at_level(self, level: Array) -> Array:
        return self.model.kappa * level / (1 - self.model.beta)

    @property
    def _renewal(self) -> Float[Array, ""]:
        """The probability that a unit of the pool has a successor there one step later, itself included."""
        return self.model.beta + (1 - self.model.beta) * self.model.kappa

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return as_float(self._renewal)

    def long_run_mean(self, covariates: Float[Array, " columns"], fading: Array) -> Float[Array, ""]:
        return self.stationary_state(covariates, 1)[0]

    def stationary_state(self, covariates: Array, generations: int) -> tuple[Array, Callable[[Array], Array] | None]:
        _, innovation, _ = self.step_families(covariates)

        def log_pgf(z: Array) -> Array:
            def add_generation(total: Array, share: Array) -> tuple[Array, None]:
                return total + innovation.log_pgf(1 + share * (z - 1)), None

            shares = self.model.kappa * jnp.cumprod(jnp.append(1, jnp.full(generations - 1, self._renewal)))
            return jax.lax.scan(add_generation, 0 * z, shares)[0]

        mean = self.model.kappa * innovation.cumulants(1)[0] / (1 - self._renewal)
        return mean, None if type(innovation) is Poisson else log_pgf

    def stationary_moments(self, wanted: str) -> _ArmaMoments:
        new_mean, new_variance = self.step_families(jnp.zeros(0))[1].cumulants(2)
        decay = self._renewal
        mean = new_mean / (1 - self.model.kappa)
        # The probability that a unit of one count gives rise to a unit of the next.
        next_count = self.model.kappa * (1 - self.model.beta)
        # What the counts vary more than Poisson ones comes from the innovation alone, and dies away as its units do.
        excess = new_variance - new_mean
        variance = mean + excess * (1 + next_count**2 / (1 - decay**2))
        at_lag_1 = mean * next_count + excess * next_count * (1 + next_count * decay / (1 - decay**2))
        return _ArmaMoments(mean, variance, at_lag_1, decay)

    # The likelihood in JAX.

    def filter_step(self, support: int, kinds: ObservationKinds) -> FilterStep:
        counts = jnp.arange(support)
        kappa = self.model.kappa
        innovations = innovation_table(self.model, support)

        def completing(logs: Array, count: Array) -> Array:
            """At each value, the entry of `logs` for what that value lacks of `count`."""
            return jnp.where(counts <= count, jnp.roll(logs[::-1], count + 1), -jnp.inf)

        def step(pool: Array, covariates: Array, low: Array, high: Array, window: Array) -> Array:
            new = innovations(covariates)
            inside = window > -jnp.inf
            is_gap = (low == 0) & jnp.isinf(high)

            def given(count: Array, is_missing: Array) -> Array:
                """The joint log-probabilities of this count and the next pool.

                If the count is missing, a unit that leaves and is replaced is as good as one that stays, and only
                the innovation joins.
                """
                staying = jnp.where(is_missing, self._renewal, self.model.beta)
                stayed = log_thin(pool, staying, inside, jnp.where(is_missing, 0, completing(new, count)))
                if kinds.gaps or kinds.bounds:
                    counted = jnp.where(is_missing, new + window, jnp.where(counts == count, 0, -jnp.inf))
                    return log_convolve(stayed, log_thin(counted, kappa, inside), inside)
                joining, others, trials = binomial_factors(kappa, count, support)
                return log_convolve(stayed, joining + completing(others, count) - trials[count], inside)

            if not kinds.bounds:
                return given(low.astype(int), is_gap) + window

            @jax.checkpoint
            def add_count(joint: Array, count: Array) -> tuple[Array, None]:
                def added() -> Array:
                    return log_total(
                        jnp.stack([joint, jnp.where(is_allowed, given(count, is_gap) + window[count], -jnp.inf)]), 0
                    )

                is_allowed = (count >= low) & (count <= jnp.where(is_gap, 0, high)) & (count < inside.sum())
                return jax.lax.cond(eqxi.unvmap_any(is_allowed), added, lambda: joint), None

            @jax.checkpoint
            def add_block(joint: Array, block: Array) -> tuple[Array, None]:
                is_needed = (block[-1] >= low) & (block[0] <= jnp.where(is_gap, 0, high)) & (block[0] < inside.sum())
                is_needed = eqxi.unvmap_any(is_needed)
                return jax.lax.cond(is_needed, lambda: lax_scan(add_count, joint, block)[0], lambda: joint), None

            # The counts come in blocks, so that a gradient stores few pools and most counts are passed over at once.
            side = math.isqrt(support - 1) + 1
            blocks = jnp.arange(side**2).reshape(side, side)
            return lax_scan(add_block, jnp.full_like(pool, -jnp.inf), blocks)[0] + window

        return step

    def rough_step(self, mean: Array, covariates: Array, count: Array, is_open: Array) -> tuple[Array, Array, Array]:
        new_mean, dispersion = mean_and_dispersion(self.step_families(covariates)[1])
        count += jnp.where(is_open, new_mean + (1 - self.model.beta) * mean, 0)
        mean = self.model.beta * mean + self.model.kappa * count
        return mean, jnp.maximum(mean, count), jnp.where(is_open, dispersion, 1)

    def binomial_chain(self, covariates: Array) -> tuple[AbstractInnovation, Array, Array]:
        return self.step_families(covariates)[1], self.model.kappa, self._renewal

    # The fit in NumPy.

    def _persistence_at(self, theta: np.ndarray) -> np.ndarray:
        kappa, beta = theta.T[:2]
        return beta + (1 - beta) * kappa

    def window_limits(self, rows: Transitions) -> Windows:
        limits = super().window_limits(rows)
        limits[:, 1:, COUNT] = np.minimum(self.observed_range(rows), NO_END)
        return limits

    def upper_bounds(self, fixed: Float[EitherArray, "*batch k"]) -> Float[EitherArray, "*batch k"]:
        upper = np.array([bounds.upper for bounds in self.layout.bounds()], float)
        upper[1] = _MOST_STAYING
        return namespace(fixed).zeros_like(fixed) + upper

    def unidentified(self, theta: Float[np.ndarray, "series k"]) -> Bool[np.ndarray, "series k"]:
        return (np.arange(theta.shape[1]) == 1) & (abs(theta - _MOST_STAYING) < 1e-6)

    def _guessed_windows(self, theta: np.ndarray, rows: Transitions) -> np.ndarray:
        kappa, beta = theta.T[:2, :, None]
        level = rows.lagged[..., LEVEL]
        before, after = nearest_known(rows)
        # The pool lies between its mean at the series' level and its mean after the latest count.
        low, high = np.sort([kappa * level / (1 - beta), kappa * (before + beta * level / (1 - beta))], axis=0)
        guess = np.zeros((len(theta), rows.x.shape[1] + 1, 3, 2))
        guess[:, 1:, COUNT] = window_about(np.minimum(before, after), np.maximum(before, after), 1)
        guess[:, 1:, CARRIED] = window_about(beta * low, beta * high, 1)
        guess[:, 1:, STATE] = window_about(low, high, 1)
        guess[:, 0, STATE] = guess[:, 1, STATE]
        return guess

    @cached_property
    def _ginar_engine(self) -> GinarEngine:
        """The engine of GINAR(1) with the same innovation, which gives that innovation its starting values."""
        model = self.layout.model(np.full(self.layout.size, 0.5))
        ginar = GINAR(Binomial([0.5]), Poisson(1.0))
        ginar = with_values(ginar, innovation=model.innovation, season=model.season, harmonics=model.harmonics)
        return GinarEngine.for_layout(Layout.of(ginar), self.columns)

    def start(self, default: EitherArray, rows: Transitions, persistence: EitherArray) -> EitherArray:
        if not isinstance(default, np.ndarray):
            return default
        variance, at_lag_1, at_lag_2 = autocovariances(rows)
        correlation = np.clip(np.nan_to_num(at_lag_1 / variance), 0.05, 0.8)
        beta = np.clip(np.nan_to_num(at_lag_2 / at_lag_1), 0, 0.9) - correlation
        kappa = correlation / (1 - beta)
        # One outbreak can sway these moments, so the start keeps half way to the middle.
        kappa, beta = np.clip([kappa, beta], 0, 0.9) / 2 + 0.2
        kappa = np.where(np.isnan(persistence), kappa, persistence)
        theta = default.copy()
        theta[:, 0] = kappa
        theta[:, 1] = beta
        # The innovation's parameters follow beta as they follow GINAR's alpha, and the first mean follows them.
        end = self._ginar_engine.layout.size + 1
        as_ginar = self._ginar_engine.start(theta[:, 1:end], as_if_seen(rows, (1,), np.ones(len(theta))), kappa)
        theta[:, 2:end] = as_ginar[:, 1:]
        if self.model.first_mean is not None:
            theta[:, end] = (rows.x[:, :3].mean(axis=1) + 0.1) * kappa / (1 - beta)
        return theta

    # The distributions of the hidden counts.

    def _carried_pmf(self, posterior: Posterior, time: int) -> Float[np.ndarray, " counts"]:
        return reported(posterior.filtered_pmf(time - 1, STATE), 1 - float(self.model.beta))

    def _smoothed_slot(self, pool: bool) -> int:
        return STATE if pool else COUNT

    # Forecasts and simulation.

    def largest_support(self, steps: int, total: bool) -> float:
        return 0 if self._pool_varies and steps > 1 else math.inf

    @property
    def _pool_varies(self) -> bool:
        """Whether kappa or beta changes with time, so that forecasts beyond one step must be simulated."""
        return bool(varying_in((self.model.kappa, self.model.beta)))

    def exact_forecast(self, past: Array, covariates: Array, support: int, total: bool, skip: Skip) -> ForecastTable:
        steps = len(covariates)
        if self._pool_varies:
            return Engine.exact_forecast(self, past, covariates, support, total, skip)
        innovations = Stack.of(jax.vmap(lambda row: law_at(self.model, past, row).innovation)(covariates), (steps,))  # type: ignore[attr-defined]
        kappa = as_float(self.model.kappa)
        beta = as_float(self.model.beta)
        logs = _future_log_pgfs(kappa, beta, past[0], innovations, fourier_points(past, support), total, skip, steps)
        return tabulate(logs * jnp.where(in_bounds(self.model), 1, jnp.nan), support)

    def forecast(
        self, theta: EitherArray, past: EitherArray, covariates: EitherArray, grid: FourierGrid, total: bool, skip: Skip
    ) -> ForecastTable:
        if not isinstance(theta, np.ndarray):
            return super().forecast(theta, past, covariates, grid, total, skip)
        empty_pools = Transitions.given(np.zeros((*covariates.shape[:-1], 1)), covariates)
        innovations = self.parameterise(theta, empty_pools).laws.innovation
        z = fourier_points(past, grid.support)
        logs = _future_log_pgfs(theta[:, 0], theta[:, 1], past[:, 0], innovations, z, total, skip, covariates.shape[1])
        return tabulate(logs, grid.support)

    def _draws(self, key: PRNGKeyArray, pool: Array, covariates: Array) -> tuple[Array, Array, Array]:
        """The units that stay in the pool at one step, the new ones, and those that join the pool."""
        staying, innovation, joining = self.step_families(covariates)
        keys = jax.random.split(key, 3)
        stayed = staying.sample(keys[0], pool)
        new = jnp.where(in_bounds(self.model), innovation.sample(keys[1]), jnp.nan).astype(pool.dtype)
        return stayed.astype(pool.dtype), new, joining.sample(keys[2], pool - stayed + new).astype(pool.dtype)

    def simulate_step(self, key: PRNGKeyArray, past: Array, covariates: Array) -> tuple[Array, Array]:
        stayed, new, joined = self._draws(key, past[0], covariates)
        return (stayed + joined)[None], past[0] - stayed + new

    def path_log_probabilities(self, keys: PRNGKeyArray, paths: Array, past: Array, covariates: Array) -> Array:
        """The counts do not show the pool, so its draws are made again from the same keys."""

        def step(pools: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            now, row = at_time(self.model, inputs[1])
            engine = type(self)(now)
            draws = jax.vmap(engine._draws, (0, 0, None))(inputs[0], pools, row)  # noqa: SLF001
            stayed, new, joined = jax.lax.stop_gradient(draws)
            staying, innovation, joining = engine.step_families(row)
            of_pool = jax.vmap(staying.log_pmf)(stayed[:, None], pools)
            of_count = jax.vmap(joining.log_pmf)(joined[:, None], pools - stayed + new)
            return stayed + joined, (of_pool + of_count)[:, 0] + innovation.log_pmf(new)

        step_keys = jax.vmap(lambda key: jax.random.split(key, len(covariates)), out_axes=1)(keys)
        return jax.lax.scan(step, jnp.full(len(paths), past[0]), (step_keys, covariates))[1].T

    def paths(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        kappa, beta = theta[:2]
        pool = past[:, 0].astype(np.int64)
        counts = []
        for row in covariates:
            stayed = rng.binomial(pool, beta)
            empty_pools = Transitions.given(np.zeros((1, len(pool), 1)), np.tile(row, (1, len(pool), 1)))
            new = self.draw(theta[None], empty_pools, rng)[0][0].astype(np.int64)
            counts.append(pool - stayed + new)
            pool = stayed + rng.binomial(counts[-1], kappa)
        return np.stack(counts, axis=-1)
