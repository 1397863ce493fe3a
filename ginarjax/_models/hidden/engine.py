"""What the engines of hidden GINAR and INARMA share."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.numerics.arrays import concrete, take
from ..._core.numerics.drivers import EitherArray, namespace
from ..._family import Family, with_values
from ...innovations import AbstractInnovation
from ..base.covariates import waves_of
from ..base.engine import Engine
from ..base.engine_types import Totals
from ..base.forecast_table import steps_to_stationarity
from ..base.history import History
from ..base.inspection import changes_with_time
from ..base.transitions import Transitions, transitions_of_series
from ..thinned.engine import ThinnedEngine
from .forward import FilterStep, ObservationKinds, default_support, forward_filter
from .leaps import Merged, leap_totals
from .likelihood import likelihood_on_windows
from .links import CARRIED, STATE, Chain
from .observations import HIGH, LOW, observed_rows
from .posterior import Posterior, posterior_of
from .process import Hidden
from .refusals import with_only_bounds, with_too_large_hidden
from .runs import NO_END, TOO_MANY, Windows

#: The most steps that are run to reach the stationary distribution.
_MOST_GENERATIONS = 2**14


@cache
def _rows_with_support(support: int) -> type[Transitions]:
    """A kind of rows that has this `support`. A trace hides a tuple's entries, but can still read its class."""
    return type("Transitions", (Transitions,), {"support": support})


class HiddenEngine(ThinnedEngine):
    """The engine of a process with hidden counts.

    `likelihood` and `start` take a sequence, and the other methods of `Engine` take rows with a known past. In NumPy
    the `effort` of a likelihood is not a number but the `Windows`: the range of values of every hidden variable.
    If the engine `leaps_over_gaps`, it is the `Merged` terms instead.
    """

    model: Hidden
    #: The class that writes its steps as links of the recursion in NumPy.
    chain_class: type[Chain]

    is_sequential = True
    can_be_inexact = False
    forecasts_by_pgf = False
    for_another_law = None
    why_undefined = f"either what was seen is impossible under this model, or {TOO_MANY}"

    # The description of the model.

    @property
    def hidden(self) -> Self:
        return self

    @property
    def conditioned_on(self) -> int:
        return self.model.order if self.model.presample == "sample" else 0

    @property
    def first_transition(self) -> int:
        """The first time at which the hidden state takes a step."""
        return 0

    @property
    def hides_all(self) -> bool:
        """Whether no state is ever seen."""
        return True

    @property
    def sums_over_gaps(self) -> bool:
        return True

    @property
    def remedy_for_gaps(self) -> str:
        if self.sums_over_gaps:
            return f"the sum over gaps starts only after {self.model.order} counts in a row; lower the order"
        return super().remedy_for_gaps

    @property
    def lost_df(self) -> int:
        return len(self.model.lags)

    def through_gaps(self) -> Hidden:
        return self.model

    def with_bounded_counts(self, bounded: bool) -> Hidden:
        return with_values(self.model, bounded=bounded)

    def step_families(self, covariates: Float[Array, " columns"]) -> tuple[Family, ...]:
        """The families that make up one step: one for each lag, the innovation, and any that act on the count."""
        raise NotImplementedError

    def state_at_level(self, level: Array) -> Array:
        raise NotImplementedError

    def stationary_state(
        self, covariates: Float[Array, " columns"], generations: int
    ) -> tuple[Float[Array, ""], Callable[[Array], Array] | None]:
        """The hidden state's stationary mean at these covariates, and its log pgf, which is None if it is Poisson."""
        raise NotImplementedError

    # The rows of a series.

    def sequence(
        self, counts: EitherArray, covariates: EitherArray, used: EitherArray, level: EitherArray
    ) -> Transitions:
        if self.model.bounded and not isinstance(counts, np.ndarray):
            raise ValueError(
                "this model was fitted to counts that are only bounds, which this function cannot be told of; use the "
                "fit's cov_params(), or differentiate model.log_likelihood(y, at_least=..., at_most=...)"
            )
        bounds = self._bounds_in(covariates)
        if not isinstance(counts, np.ndarray):
            return self.traced_sequence(counts, bounds, covariates, level)
        first = counts.shape[-1] - used.shape[-1]
        scored = np.pad(used, [(0, 0)] * (used.ndim - 1) + [(first, 0)])
        return observed_rows(counts, bounds, covariates, level, scored, self._reached(counts, bounds))

    def traced_sequence(
        self, counts: Float[Array, " time"], bounds: EitherArray | int, covariates: EitherArray, level: EitherArray
    ) -> Transitions:
        """The rows of one series in JAX, with a weight of 1 where a fit scores the count."""
        reached = self._reached(counts, bounds)
        scored = reached & ~jnp.isnan(counts) & (np.arange(len(counts)) >= self.conditioned_on)
        return observed_rows(counts, bounds, covariates, level, scored, reached)

    def _bounds_in(self, covariates: EitherArray) -> Float[EitherArray, "*batch time"] | int:
        """The codes that say which counts are bounds."""
        return namespace(covariates).nan_to_num(covariates[..., -1]) if self.model.bounded else 0

    def _reached(self, counts: EitherArray, bounds: EitherArray | int) -> Bool[EitherArray, "*batch time"]:
        """The times whose past the recursion knows, if only as a distribution."""
        return namespace(counts).ones(counts.shape, bool)

    def scored_counts(self, counts: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return ~np.isnan(counts) & self._reached(counts, self._bounds_in(covariates))

    def observed_range(self, rows: Transitions) -> Float[np.ndarray, "series time 2"]:
        return rows.lagged[..., [LOW, HIGH]]

    def exactly_seen(self, rows: Transitions) -> Bool[np.ndarray, "series time"]:
        """The times after which the state is known."""
        return (rows.lagged[..., LOW] == rows.lagged[..., HIGH]) & (not self.hides_all)

    def history(self, theta: np.ndarray, counts: np.ndarray, covariates: np.ndarray, level: np.ndarray) -> History:
        """It is NaN wherever the state is not known."""
        rows = self.sequence(counts, covariates, counts[:, :0] > 0, level)
        return History.of_counts(self.model, np.where(self.exactly_seen(rows), counts, np.nan))

    def refusals(self, counts: np.ndarray, covariates: np.ndarray, fixed: np.ndarray, to_fit: bool) -> dict[int, str]:
        present = ~np.isnan(counts)
        level = np.nansum(counts, axis=1) / np.maximum(present.sum(axis=1), 1)
        rows = self.sequence(counts.astype(float), covariates, present, level)
        reporting = np.nan_to_num(self._reporting_at(fixed[None]), nan=1)
        return self._refused_sequences(rows, to_fit) | with_too_large_hidden(rows, self.exactly_seen(rows), reporting)

    def _reporting_at(self, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, " series"]:
        """The probability that each unit of a count is seen."""
        return np.ones(len(theta))

    def _refused_sequences(self, rows: Transitions, to_fit: bool) -> dict[int, str]:
        return with_only_bounds(rows) if to_fit else {}

    # The likelihood in JAX.

    def sequence_log_probabilities(self, rows: Transitions) -> Float[Array, " rows"]:
        counts = concrete(jnp.where(jnp.isinf(rows.lagged[:, HIGH]) & (rows.x == 0), jnp.nan, rows.x))
        support = getattr(rows, "support", None) if counts is None else None
        return forward_filter(self.model, rows, support, self.model.bounded, counts)[0]

    def sized_for(self, rows: Transitions, counts: Float[np.ndarray, "*batch time"] | None) -> Transitions:
        return rows if counts is None else _rows_with_support(self.support_for(counts))(*rows)

    def support_for(self, counts: Float[np.ndarray, "*batch time"]) -> int:
        """The `support` that `log_likelihood` would choose for the largest of these series, with NaN for a gap.

        It does not depend on the parameters' values, which may be traced. Under binomial thinning at order 1 it holds
        hidden counts of at least 32 times the largest count plus 2,048, up to 65,536. One that is too small gives NaN.
        """
        return default_support(self.model, np.asarray(counts, float))

    @property
    def has_windows(self) -> bool:
        """Whether a step is made of convolutions, whose work follows a window and not the whole support."""
        return True

    def filter_step(self, support: int, kinds: ObservationKinds) -> FilterStep:
        """One step of the forward recursion, for states below `support`. It may be built inside a scan."""
        raise NotImplementedError

    def first_state_weight(
        self, support: int, kinds: ObservationKinds, low: Array, high: Array
    ) -> Float[Array, " support"] | None:
        """The log-probability of the first observation at each first state; None if that state comes before it."""
        return None

    def rough_step(self, mean: Array, covariates: Array, count: Array, is_open: Array) -> tuple[Array, Array, Array]:
        """Guesses at the next state's mean, and at the mean and the variance over the mean that its window must hold.

        `is_open` says that the count is missing or a lower bound. Only the speed depends on these guesses.
        """
        raise NotImplementedError

    def binomial_chain(self, covariates: Array) -> tuple[AbstractInnovation, Array | None, Array]:
        """The unseen state as INAR(1): the innovation, the share of it that enters (None for all), and alpha."""
        raise NotImplementedError

    # The likelihood in NumPy.

    def window_limits(self, rows: Transitions) -> Windows:
        """The values that each hidden variable can take at all, given what was seen at its own time."""
        limits = np.zeros((len(rows.x), rows.x.shape[1] + 1, 3, 2), np.int32)
        limits[:, :, [CARRIED, STATE], 1] = NO_END
        return limits

    def _guessed_windows(self, theta: np.ndarray, rows: Transitions) -> Float[np.ndarray, "series time+1 3 2"]:
        """The first [low, high] range of each hidden variable, which may pass its limits."""
        raise NotImplementedError

    @property
    def leaps_over_gaps(self) -> bool:
        """Whether only gaps are hidden, and the transition across one has a closed pgf."""
        return False

    def first_effort(self, theta: EitherArray, rows: Transitions) -> Any:
        if not isinstance(theta, np.ndarray):
            return super().first_effort(theta, rows)
        return Merged.of(self, rows) if self.leaps_over_gaps else self.first_windows(theta, rows)

    def first_windows(self, theta: Float[np.ndarray, "series k"], rows: Transitions) -> Windows:
        """The windows that the recursion starts from."""
        limits = self.window_limits(rows)
        guess = np.nan_to_num(self._guessed_windows(theta, rows))
        windows = np.clip(guess, limits[..., :1], limits[..., 1:]).astype(np.int32)
        # No window is a single value unless it must be.
        windows[..., 1] = np.minimum(np.maximum(windows[..., 1], windows[..., 0] + 4), limits[..., 1])
        windows[..., 0] = np.maximum(np.minimum(windows[..., 0], windows[..., 1] - 4), limits[..., 0])
        return windows

    def _persistence_at(self, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, " series"] | float:
        """The share of the hidden state's mean that carries over from one step to the next."""
        raise NotImplementedError

    def generations(self, theta: Float[np.ndarray, "series k"]) -> int:
        """The steps that take all these series to their stationary distribution; 1 if they have another start."""
        if self.model.presample != "stationary":
            return 1
        persistence = min(float(np.max(self._persistence_at(theta))), 0.999)
        return min(steps_to_stationarity(persistence, 1), _MOST_GENERATIONS)

    def likelihood(
        self, theta: EitherArray, rows: Transitions, order: int, effort: Any, inexact: EitherArray | None
    ) -> tuple[Totals, Any]:
        if not isinstance(theta, np.ndarray):
            return Engine.likelihood(self, theta, rows, order, effort, inexact)
        if isinstance(effort, Merged):
            totals, effort = self._likelihood_by_leaps(theta, rows, effort)
        else:
            totals, effort = likelihood_on_windows(self, theta, rows, np.asarray(effort))
        return totals if order > 1 else Totals(totals.value, totals.gradient, None, None), effort

    def _likelihood_by_leaps(self, theta: np.ndarray, rows: Transitions, merged: Merged) -> tuple[Totals, Merged]:
        """A series with a term that no contour certifies is left to the recursion."""
        totals, effort = self._of_seen_rows(theta, merged.seen, merged.effort)
        totals = totals.plus(leap_totals(self, theta, rows, merged.leaps))
        if (failed := np.isnan(totals.value)).any():
            theta, rows = take((theta, rows), failed)
            parts, _ = likelihood_on_windows(self, theta, rows, self.first_windows(theta, rows))
            for whole, part in zip(totals, parts, strict=True):
                whole[failed] = part
        return totals, merged._replace(effort=effort)

    def seen_rows(self, rows: Transitions, seen: Bool[np.ndarray, "series time"]) -> Transitions:
        """The transitions marked `seen`, as the rows of a process that hides nothing."""
        model = self.model
        covariates = rows.covariates[..., : None if changes_with_time(model) else 0]
        # Rows that are not used keep their seasonal terms, so that all series have the same few innovations.
        exog = covariates.shape[-1] - len(waves_of(model.season, model.harmonics))
        merged, _ = transitions_of_series(rows.x, covariates, seen[:, model.order :], model.lags, model.order, exog)
        return Transitions(*(np.ascontiguousarray(part, float) for part in merged))

    def seen_totals(self, theta: np.ndarray, rows: Transitions, seen: Bool[np.ndarray, "series time"]) -> Totals:
        """The totals of the transitions marked `seen`. Nothing is hidden in them, so they are ordinary thinned sums."""
        if not seen.any():
            return Totals.zeros(theta, 2)
        return self._of_seen_rows(theta, self.seen_rows(rows, seen), np.zeros(len(theta), int))[0]

    def _of_seen_rows(self, theta: np.ndarray, seen: Transitions, effort: np.ndarray) -> tuple[Totals, np.ndarray]:
        """The exact likelihood of `seen_rows`, of which a series may have none."""
        totals = Totals.zeros(theta, 2)
        effort = effort.copy()
        if len(series := np.flatnonzero(seen.weight.any(axis=1))):
            inexact = np.zeros(len(series), bool)
            parts, effort[series] = super().likelihood(theta[series], take(seen, series), 2, effort[series], inexact)
            for whole, part in zip(totals, parts, strict=True):
                whole[series] = part
        return totals, effort

    def prepare(self, theta: np.ndarray, rows: Transitions) -> None:
        """Nothing is compiled ahead, since which pieces are needed depends on what is hidden."""

    def alpha_sum(self, theta: np.ndarray) -> None:
        return None

    # The distributions of the hidden counts.

    def posterior(self, theta: Float[np.ndarray, " k"], rows: Transitions, only_last: bool = False) -> Posterior:
        return posterior_of(self, theta[None], rows, only_last)

    def predictive_pmf(self, posterior: Posterior, time: int) -> Float[np.ndarray, " counts"]:
        carried = self._carried_pmf(posterior, time)
        lowest = int(np.argmax(carried > 1e-30))
        innovation = posterior.innovation_pmf(len(self.model.lags), time)
        return np.pad(np.convolve(carried[lowest:], innovation), (lowest, 0))

    def _carried_pmf(self, posterior: Posterior, time: int) -> Float[np.ndarray, " counts"]:
        """The distribution of the part of a time's count that is not its innovation, given what was seen before."""
        return posterior.filtered_pmf(time, CARRIED)

    def smoothed_pmfs(self, posterior: Posterior, rows: Transitions, pool: bool) -> Float[np.ndarray, "time counts"]:
        # A count comes from the pool that the time before it left.
        return posterior.smoothed_pmfs(self._smoothed_slot(pool), int(pool), rows.x[0], self.exactly_seen(rows)[0])

    def _smoothed_slot(self, pool: bool) -> int:
        """Which hidden variable of a time is its true count, or with `pool` its pool."""
        if pool:
            raise ValueError("only process='inarma' has a pool")
        return STATE
