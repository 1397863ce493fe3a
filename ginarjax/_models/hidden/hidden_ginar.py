"""GINAR seen through gaps, bounds and incomplete reporting, with its engine."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.checks import plain_numbers
from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray, lax_scan, namespace
from ..._family import Bounds, as_parameter, at, bounds_of, with_values
from ...innovations import AbstractInnovation, Poisson
from ...thinning import AbstractThinning, Binomial
from ..base.engine import Engine
from ..base.transitions import Transitions
from ..ginar.engine import GinarEngine
from ..ginar.model import GINAR
from ..laws.thinned_sum import by_lag
from .engine import HiddenEngine
from .forward import (
    FilterStep,
    ObservationKinds,
    addition_matrix,
    innovation_table,
    mean_and_dispersion,
    thinning_matrix,
)
from .links import CARRIED, STATE, GinarChain
from .log_convolution import binomial_factors, log_convolve, log_thin, log_total, safe_log
from .observations import HIGH, LEVEL, LOW, as_if_seen, autocovariances, nearest_known
from .process import Hidden, binomial, presample_fields
from .refusals import with_too_many_hidden, with_unidentified_reporting
from .runs import NO_END, Windows, window_about

#: An estimate of `reporting` goes no lower, since the hidden counts would grow without end.
LEAST_REPORTING = 0.02


class HiddenGINAR(Hidden, GINAR):
    """GINAR whose counts are not fully seen.

    `log_likelihood` and `state_after` take what was seen. The other methods are about the true counts.

    Args:
        thinning: as for `GINAR`.
        innovation: as for `GINAR`.
        lags: as for `GINAR`.
        reporting: the probability that each unit of a count is seen, or None for all.
        presample: how a series starts. `"sample"` conditions on what was seen of the first count, which is taken to be
            Poisson about the series' level. The others score every count, and give the law of the one before the first:
            `"stationary"`, a family from `ginarjax.innovations`, or a number for a Poisson mean.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds.

    Examples:
        >>> model = gj.processes.HiddenGINAR(gj.thinning.Binomial([0.5]), gj.innovations.Poisson(1.0), reporting=0.5)
        >>> print(f"{model.log_likelihood([1, 0, 2], at_least=[False, False, True]):.3f}")
        -2.751
    """

    reporting: Float[Array, ""] | None = eqx.field(metadata={"bounds": Bounds(0, 1, open_upper=False)})
    first_mean: Float[Array, ""] | None = eqx.field(metadata={"bounds": Bounds(0)})
    first_law: AbstractInnovation | None
    presample: str = eqx.field(static=True)
    bounded: bool = eqx.field(static=True)
    #: Whether a fit leaves out what touches a gap.
    skips_gaps: bool = eqx.field(static=True)
    #: Whether a fit estimates `reporting`, and does not hold it fixed.
    estimates_reporting: bool = eqx.field(static=True)

    @plain_numbers
    def __init__(
        self,
        thinning: AbstractThinning,
        innovation: AbstractInnovation,
        lags: Iterable[int] | None = None,
        *,
        reporting: ArrayLike | None = None,
        presample: str | ArrayLike | AbstractInnovation = "sample",
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
    ) -> None:
        self.reporting = None if reporting is None else as_parameter(reporting)
        self.first_law, self.first_mean, self.presample = presample_fields(presample)
        self.bounded = self.skips_gaps = self.estimates_reporting = False
        GINAR.__init__(self, thinning, innovation, lags, season=season, harmonics=harmonics)
        if self.order != 1 and self.presample != "sample":
            raise ValueError("a starting law is that of one count, so it needs order 1")
        if self.order > 1 and reporting is not None:
            raise ValueError(
                "reporting hides every count, and the sum over all of them is within reach only at order 1 or 0"
            )


@bounds_of.register
def _bounds(model: HiddenGINAR) -> dict[str, Bounds]:
    least = LEAST_REPORTING if model.estimates_reporting else 0.0
    ranges = {"reporting": Bounds(least, 1, open_lower=least == 0, open_upper=False), "first_mean": Bounds(0)}
    return {name: bounds for name, bounds in ranges.items() if getattr(model, name) is not None}


class HiddenGinarEngine(HiddenEngine, GinarEngine):
    """The engine of `HiddenGINAR`, whose hidden state is the last `order` true counts."""

    model: HiddenGINAR
    chain_class = GinarChain
    is_autoregression = False

    # The description of the model.

    @property
    def first_transition(self) -> int:
        return self.conditioned_on

    @property
    def hides_all(self) -> bool:
        return self.model.reporting is not None

    @property
    def sums_over_gaps(self) -> bool:
        return not self.model.skips_gaps

    @property
    def reporting_probability(self) -> Float[Array, ""] | None:
        return self.model.reporting

    def through_gaps(self) -> HiddenGINAR:
        return with_values(self.model, skips_gaps=False)

    def coupled(self, inputs: tuple[int, ...]) -> Any:
        """It cannot be coupled as GINAR can."""
        return Engine.coupled(self, inputs)

    def fixed_by_keywords(self, keywords: Mapping[str, Any]) -> dict[str, float]:
        if keywords.get("reporting") and not self.model.estimates_reporting:
            return {"reporting": keywords["reporting"]}
        return {}

    def title_details(self) -> list[str]:
        if self.model.reporting is not None:
            return [*super().title_details(), "under-reported"]
        if self.model.bounded:
            return [*super().title_details(), "with bounds"]
        return [*super().title_details(), f"{self.model.presample} start" if self.model.skips_gaps else "over gaps"]

    def step_families(self, covariates: Float[Array, " columns"]) -> tuple[Any, ...]:
        """The operator of each lag, the innovation, and any reporting."""
        model = self.model
        thinning = at(model.thinning, covariates)
        operators = [take(by_lag(thinning), j) for j in range(len(model.lags))]
        reporting = [] if model.reporting is None else [binomial(model.reporting)]
        return *operators, at(model.innovation, covariates).given(thinning), *reporting

    def state_at_level(self, level: Array) -> Array:
        return level / (1.0 if self.model.reporting is None else self.model.reporting)

    def stationary_state(self, covariates: Array, generations: int) -> tuple[Array, Callable[[Array], Array] | None]:
        thinning, innovation, *_ = self.step_families(covariates)

        def older(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
            """The state is the pgf of one unit's descendants, and the log pgf of the younger generations."""
            unit, younger = state
            log_unit = thinning.log_pgf(unit)
            return (jnp.exp(log_unit), younger + innovation.log_pgf(unit) + thinning.extra * log_unit), None

        def log_pgf(z: Array) -> Array:
            (_, total), _ = lax_scan(older, (z, 0 * z), jnp.arange(generations))
            return total

        mean = (innovation.cumulants(1)[0] + thinning.extra * thinning.alpha) / (1 - thinning.alpha)
        is_poisson = type(thinning) is Binomial and type(innovation) is Poisson
        return mean, None if is_poisson else log_pgf

    # The rows of a series.

    def _reached(self, counts: EitherArray, bounds: EitherArray | int) -> Bool[EitherArray, "*batch time"]:
        """After a skipped gap, and at first above order 1, the recursion waits for `order` counts that are seen."""
        xp = namespace(counts)
        order = self.model.order
        time = np.arange(counts.shape[-1])
        missing = xp.isnan(counts)

        def latest(marked: EitherArray, never: int) -> EitherArray:
            times = xp.where(marked, time, never)
            return np.maximum.accumulate(times, axis=-1) if xp is np else jax.lax.cummax(times)

        ends_seen_past = time - latest(missing | (bounds != 0), -1) >= order
        at_first_time = xp.zeros_like(ends_seen_past[..., :1]) | (order < 2)
        can_begin = xp.concatenate([at_first_time, ends_seen_past[..., :-1]], axis=-1)
        last_break = latest(missing, -1) if self.model.skips_gaps else -1
        return (latest(can_begin, -2) > last_break) & (time >= self.conditioned_on)

    def impossible_transitions(self, x: np.ndarray, lagged: list[np.ndarray]) -> None:
        return None

    def _refused_sequences(self, rows: Transitions, to_fit: bool) -> dict[int, str]:
        model = self.model
        reasons: dict[int, str] = {}
        if model.order > 1:
            reasons |= with_too_many_hidden(rows, self.exactly_seen(rows), model.order, model.skips_gaps)
        reasons |= super()._refused_sequences(rows, to_fit)
        if to_fit and model.estimates_reporting:
            reasons |= with_unidentified_reporting(rows)
        return reasons

    # The likelihood in JAX.

    @property
    def has_windows(self) -> bool:
        return self.model.order == 0 or (self.model.order == 1 and type(self.model.thinning) is Binomial)

    def filter_step(self, support: int, kinds: ObservationKinds) -> FilterStep:
        lags = self.model.lags
        counts = jnp.arange(support, dtype=float)
        innovations = innovation_table(self.model, support)

        def step(state: Array, covariates: Array, low: Array, high: Array, window: Array) -> Array:
            """The state has an axis for each of the last counts, the latest first."""
            families = self.step_families(covariates)
            new = innovations(covariates)
            weight = window + self._observation_weight(support, kinds, low, high)
            if not lags:
                return log_total(state) + new + weight
            if self.model.order > 1:
                return jnp.moveaxis(self._joint_step(state, families, new) + weight, -1, 0)
            thinning = families[0]
            if self.has_windows:
                carried = log_thin(state, thinning.alpha, window > -jnp.inf)
            else:
                thinned = jax.vmap(lambda size: thinning.log_pmf(counts, size + thinning.extra))(counts)
                carried = log_total(state[:, None] + thinned, 0)
            return log_convolve(carried, new, weight > -jnp.inf) + weight

        return step

    def _joint_step(self, state: Array, families: tuple[Any, ...], new: Float[Array, " support"]) -> Array:
        """Above order 1, the log pmf of the counts that stay in the state and, on the last axis, of the next one."""
        thinned = {lag: thinning_matrix(families[j], len(new)) for j, lag in enumerate(self.model.lags)}
        # The oldest count is summed out, and its place is taken by what has been carried over so far.
        joint = jnp.exp(state) @ thinned.pop(self.model.order)
        for lag, matrix in thinned.items():
            joint = jnp.einsum("a...k,akx->a...x", jnp.moveaxis(joint, lag - 1, 0), addition_matrix(matrix))
            joint = jnp.moveaxis(joint, 0, lag - 1)
        return safe_log(joint @ addition_matrix(jnp.exp(new)))

    def first_state_weight(self, support: int, kinds: ObservationKinds, low: Array, high: Array) -> Array | None:
        return self._observation_weight(support, kinds, low, high) if self.model.presample == "sample" else None

    def _observation_weight(
        self, support: int, kinds: ObservationKinds, low: Array, high: Array
    ) -> Float[Array, " support"]:
        """At each true count, the log-probability that the count that is seen lies from `low` to `high`."""
        counts = jnp.arange(support)
        allowed = jnp.where((counts >= low) & (counts <= high), 0.0, -jnp.inf)
        reporting = self.model.reporting
        if reporting is None:
            return allowed
        is_gap = (low == 0) & jnp.isinf(high)
        seen, missed, trials = binomial_factors(reporting, low / jnp.maximum(reporting, 1 / support), support)
        if kinds.bounds:
            joint = log_convolve(missed, seen + allowed, jnp.full(support, ~is_gap))
        else:
            count = jnp.minimum(low, support - 1).astype(int)
            joint = jnp.where(counts >= low, seen[count] + jnp.roll(missed, count), -jnp.inf)
        return jnp.where(is_gap, 0, joint - trials)

    def rough_step(self, mean: Array, covariates: Array, count: Array, is_open: Array) -> tuple[Array, Array, Array]:
        families = self.step_families(covariates)
        new_mean, new_dispersion = mean_and_dispersion(families[len(self.model.lags)])
        carried = families[0].alpha * mean if self.model.lags else 0
        seen = jnp.where(is_open, 0, 1.0 if self.model.reporting is None else self.model.reporting)
        # These are the moments of a negative binomial innovation, given the part of it that was seen.
        dispersion = 1 / (seen + (1 - seen) / new_dispersion)
        missed = (1 - seen) * (carried + new_mean * dispersion / new_dispersion)
        mean = jnp.where(is_open, 1, dispersion) * count + jnp.where(seen < 1, missed, 0)
        return mean, mean, dispersion

    def binomial_chain(self, covariates: Array) -> tuple[AbstractInnovation, None, Array]:
        thinning, innovation, *_ = self.step_families(covariates)
        return innovation, None, thinning.alpha

    # The fit in NumPy.

    @property
    def leaps_over_gaps(self) -> bool:
        model = self.model
        hides_more = self.hides_all or model.bounded or model.skips_gaps or model.presample != "sample"
        uses_contours = self.escalation.inversion == "adaptive" and not self.escalation.convolves_early
        is_binomial = model.lags == (1,) and type(model.thinning) is Binomial
        return is_binomial and uses_contours and not hides_more

    def _persistence_at(self, theta: np.ndarray) -> np.ndarray | float:
        return np.minimum(theta[:, self.layout.dependence].sum(axis=1), 1) if self.thinning_is_constant else 0.95

    def _reporting_at(self, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, " series"]:
        return np.ones(len(theta)) if self.model.reporting is None else self.layout.model(theta.T).reporting

    def window_limits(self, rows: Transitions) -> Windows:
        limits = super().window_limits(rows)
        limits[:, 1:, STATE, 0] = rows.lagged[..., LOW]
        if self.model.reporting is None:
            limits[:, 1:, STATE, 1] = np.minimum(rows.lagged[..., HIGH], NO_END)
        if not self.model.lags:
            limits[:, :, CARRIED, 1] = 0
        return limits

    def _guessed_windows(self, theta: np.ndarray, rows: Transitions) -> np.ndarray:
        limits = self.window_limits(rows)
        reporting = self._reporting_at(theta)[:, None]
        low, high = np.sort(nearest_known(rows), axis=0) / reporting
        guess = np.zeros(limits.shape)
        guess[:, 1:, STATE] = window_about(low, high, np.maximum(1 / reporting - 0.7, 1))
        guess[:, 0, STATE] = guess[:, 1, STATE]
        before = np.clip(guess[:, :-1, STATE], limits[:, :-1, STATE, :1], limits[:, :-1, STATE, 1:])
        alpha = np.reshape(self._persistence_at(theta), (-1, 1))
        guess[:, 1:, CARRIED] = window_about(alpha * before[..., 0], alpha * before[..., 1], 0.3)
        return guess

    def start(self, default: EitherArray, rows: Transitions, persistence: EitherArray) -> EitherArray:
        if not isinstance(default, np.ndarray):
            return default
        model = self.model
        places = {field.name: field.place for field in self.layout.fields}
        theta = default.copy()
        reporting = self._reporting_at(default)
        if model.reporting is not None:
            variance, at_lag_1, at_lag_2 = autocovariances(rows)
            if model.estimates_reporting:
                reporting = np.clip(np.nan_to_num(at_lag_1**2 / (variance * at_lag_2), nan=0.7), 0.4, 0.9)
            theta[:, places["reporting"]] = reporting[:, None]
            # Reporting adds noise, which weakens the autocorrelation.
            signal = np.maximum(variance - (1 - reporting) * rows.mean(rows.x), reporting * variance / 2)
            alpha = np.clip(np.nan_to_num(at_lag_1 / signal), 0.05, 0.9)
            persistence = np.where(np.isnan(persistence), alpha, persistence)
        theta = super().start(theta, as_if_seen(rows, model.lags, reporting), persistence)
        if model.first_mean is not None:
            theta[:, places["first_mean"]] = (rows.lagged[:, :1, LEVEL] + 0.1) / reporting[:, None]
        return theta

    def unidentified(self, theta: np.ndarray) -> Bool[np.ndarray, "series k"]:
        at_limit = np.zeros(theta.shape, bool)
        if self.model.estimates_reporting:
            place = {field.name: field.place for field in self.layout.fields}["reporting"]
            at_limit[:, place] = theta[:, place] <= LEAST_REPORTING
        return at_limit
