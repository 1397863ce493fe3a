"""`Engine`: the internal interface of a process, for fitting, forecasting and diagnostics."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.compile.pieces import map_problems
from ..._core.numerics.arrays import take
from ..._core.numerics.autodiff import value_and_jacobians
from ..._core.numerics.drivers import EitherArray, is_stepwise, map_over_axes, namespace, to_end, to_front
from ..._family import Bounds
from ..laws.escalation import Escalation, Inversion
from ..laws.law import Quantity, components_of, log_probability
from . import chain
from .attempts import Attempts
from .engine_types import (
    Expansion,
    HiddenCounts,
    Reparameterisation,
    StartingValues,
    StationaryMoments,
    ThinnedForm,
    Totals,
)
from .forecast_table import ForecastTable, FourierGrid, Skip
from .history import History, past_columns
from .inspection import families_of
from .layout import Layout
from .likelihood import log_probabilities, terms_of
from .moments import largest_root
from .process import Process
from .registry import engine_of
from .start import guessed_start
from .transitions import Transitions
from .varying import at_time

#: The rows in one call of a compiled piece.
_TILE = 128
#: A law may sum over as many terms as its counts are large. From this count on, such sums repay XLA's optimisation.
_LONG_SUM = 64
#: The most counts that the transition matrix of a forecast has.
_MOST_STATES = 2**12
#: The same for a forecast of running totals, which follows each count with each total.
_MOST_TOTALS = 2**10

#: One step of a sweep backwards in time, which finds the pgfs of some targets: future counts or sums of them.
#: It takes the time; the points [series, targets, nodes] at which the pgf of that time's count is wanted; and the
#: states that it returned for the later times. It returns the log pgf of what is known already; the log pgf of the
#: offspring of one unit, for each lag and then each input; and its state.
Offspring = Callable[[int, np.ndarray, list[PyTree]], tuple[np.ndarray, list[np.ndarray], PyTree]]


class Engine:
    """The answers for any process, from its `law` by autodiff. A process's own engine overrides those that differ.

    A Markov process need override nothing, and a member that raises is called only for a process that has the feature.
    The usual first overrides are `starting_values` and `persistence`. A process whose law is a `ThinnedSum` starts
    from `ThinnedEngine` instead.

    A member that takes parameter vectors or rows ignores the numbers in `model`, and needs the engine that
    `engine_for(layout, columns)` gives. The others describe `model` itself, and `engine_of(model)` is enough for them.
    An `EitherArray` is NumPy's with a first axis `*batch` over the series, or JAX's for one series.
    """

    model: Process

    def __init__(self, model: Process, layout: Layout | None = None, columns: int = 0) -> None:
        self.model = model
        self._layout = layout
        #: The number of covariates, seasonal terms included.
        self.columns = columns

    @classmethod
    def for_layout(cls, layout: Layout, columns: int) -> Self:
        """The engine that evaluates the models of this layout, with so many covariates."""
        return cls(layout.template, layout, columns)

    # The kind of process.

    #: Whether counts can be negative.
    is_signed = False
    #: Whether the law is a thinned sum, which has a saddlepoint approximation and is cheap to evaluate in NumPy.
    is_thinned_sum = False
    #: Whether the conditional mean and variance are linear in the past, with alpha as the mean's slopes.
    is_autoregression = False
    #: The engine for a user's subclass that replaces `law`, if this one depends on the original.
    for_another_law: "type[Engine] | None" = None

    @property
    def is_chain(self) -> bool:
        """Whether the last count is all that the next one depends on, so that a transition matrix describes it."""
        return self.model.order <= 1 and not self.state_lags

    @property
    def takes_any_order(self) -> bool:
        """Whether the user chooses the lags, so that another order can be suggested."""
        return "lags" in vars(self.model)

    @property
    def has_linear_mean(self) -> bool:
        """Whether the conditional mean is linear in the past, with slopes from 0 up."""
        return False

    @property
    def is_linear_in_alpha(self) -> bool:
        """Whether the conditional mean is linear in alpha, by a formula that holds outside alpha's bounds too."""
        return False

    @property
    def dies_out(self) -> bool:
        """Whether a past of zeros can only be followed by zeros."""
        return False

    def thinned_form(self) -> ThinnedForm | None:
        """The law as a thinned sum whose alphas are parameters, which spares autodiff; None if it is no such sum."""
        return None

    @property
    def inversion(self) -> tuple[Inversion, int]:
        """How the probabilities of thinned sums are computed, and the number of nodes if that is by the fixed rule."""
        return "adaptive", 0

    @cached_property
    def escalation(self) -> Escalation:
        """The stages that the rows go through, if the laws are thinned sums. It follows from `inversion`."""
        return Escalation.of(list(families_of(self.model).values()), self.is_signed, *self.inversion)

    # The parameters.

    @cached_property
    def layout(self) -> Layout:
        """The map between the model and a flat vector `theta` of its parameters."""
        return Layout.of(self.model) if self._layout is None else self._layout

    def simplest_layout(self) -> Layout:
        """A layout with the same law at each row that many other models share, so that they share a compilation."""
        return self.layout

    def parameter_labels(self, field: str) -> list[str]:
        """The names of the entries of the parameter in this field; empty if they are named by their lags."""
        return []

    def fixed_by_keywords(self, keywords: Mapping[str, Any]) -> dict[str, float]:
        """The values, by name, at which the process's own keywords to `fit` hold parameters fixed."""
        return {}

    def upper_bounds(self, fixed: Float[EitherArray, "*batch k"]) -> Float[EitherArray, "*batch k"] | None:
        """The open upper bounds of a search, given the `fixed` values, which are NaN where free; None for the usual."""
        return None

    def dependent_bounds(self, held: Mapping[str, Bool[np.ndarray, " entries"]]) -> dict[str, Bounds]:
        """The bounds, by field, that follow from the other fields of `model`.

        `held` marks the entries of each field that cannot move. The ends may be traced.
        Where the entries are `shares`, the upper end bounds their sum.
        """
        return {}

    def reparameterisation(self) -> Reparameterisation | None:
        """A form of the process whose bounds are a box, for the search; None if no bound depends on a parameter."""
        return None

    def whole_number_candidates(self, rows: Transitions) -> Float[np.ndarray, "series most"]:
        """The values to try for a parameter that is a whole number, padded with NaN. Only a process with one has it."""
        raise NotImplementedError

    def with_one_regime(self) -> Process:
        """The model that this one becomes if its regimes are alike, for the test of a threshold."""
        raise ValueError("this process has no threshold; fit one with process='threshold'")

    # The counts that the likelihood scores, and those that it refuses.

    @property
    def conditioned_on(self) -> int:
        """How many first counts the likelihood takes as given."""
        return self.model.order

    @property
    def needed_lags(self) -> tuple[int, ...]:
        """The lags at which the counts must be present for a count to be scored."""
        return self.model.lags

    @property
    def fills_gaps(self) -> bool:
        """Whether its `history` has each missing count's mean in its place."""
        return False

    @property
    def remedy_for_gaps(self) -> str:
        """What to suggest if most counts have a missing one among their lags."""
        return "use process='ingarch' with missing='impute', which scores every count"

    def scored_counts(self, counts: np.ndarray, covariates: np.ndarray) -> Bool[np.ndarray, "*batch time"] | None:
        """A mask of the counts that have a term in the likelihood; None if they are those whose lags are present."""
        return None

    def impossible_transitions(
        self, x: np.ndarray, lagged: list[np.ndarray]
    ) -> tuple[Bool[np.ndarray, "*rows"], str] | None:
        """A mask of the counts `x` that no parameters allow, and the reason; None if every count is possible.

        `lagged` has an array like `x` for each lag.
        """
        return None

    def refusals(self, counts: np.ndarray, covariates: np.ndarray, fixed: np.ndarray, to_fit: bool) -> dict[int, str]:
        """Any other reason why the process cannot take a series, by the series' position.

        `fixed` is NaN for each free parameter. `to_fit` says whether those are to be estimated, and not only applied.
        """
        return {}

    # A state that is carried through time. A Markov process overrides none of these.

    #: Whether the likelihood carries a state through time, so that the rows are a `sequence` and keep their order.
    is_sequential = False
    #: The methods that can fit the process, if it is sequential.
    sequential_methods: tuple[str, ...] = ("cml",)

    @property
    def state_lags(self) -> tuple[int, ...]:
        """The lags of a state that the counts determine, such as the mean. `law` takes them after the lagged counts."""
        return ()

    def sequence(
        self,
        counts: Float[EitherArray, "*batch time"],
        covariates: Float[EitherArray, "*batch time columns"],
        used: Bool[EitherArray, "*batch scored"],
        level: Float[EitherArray, "*batch"],
    ) -> Transitions:
        """The rows of a sequential process in the order of time, laid out as its own likelihood needs them.

        `used` says which of the last times are scored, and `level` is the mean count that a state may start from.
        """
        raise NotImplementedError

    def sequence_log_probabilities(self, rows: Transitions) -> Float[Array, " rows"]:
        """The log-likelihood's term for each row of a `sequence`, as a differentiable JAX function of `model`."""
        raise NotImplementedError

    def sized_for(self, rows: Transitions, counts: Float[np.ndarray, "*batch time"] | None) -> Transitions:
        """The rows, marked with any size that their `counts` decide, before a trace hides those."""
        return rows

    def history(self, theta: np.ndarray, counts: np.ndarray, covariates: np.ndarray, level: np.ndarray) -> History:
        """The past of each series at every time. `level` is the mean count that a state may start from."""
        return History.of_counts(self.model, counts)

    def next_past(self, past: Float[Array, " past"], count: Float[Array, ""], law: Any) -> Float[Array, " past"]:
        """The past after one more count, which was drawn from `law`."""
        return jnp.concatenate([count[None], past])[:-1]

    # Counts that were not seen.

    @property
    def hidden(self) -> HiddenCounts | None:
        """The object that answers questions on unseen counts; None if the likelihood sums over none."""
        return None

    @property
    def reporting_probability(self) -> Float[EitherArray, ""] | None:
        """The probability that each unit of a count is seen; None if all are."""
        return None

    def with_bounded_counts(self, bounded: bool) -> Process:
        """The model for data in which some counts are only bounds, or for data in which none are."""
        return self.model

    # The start of a fit, and the checks of its end.

    def starting_values(
        self, rows: Transitions, slopes: Float[EitherArray, "*batch lags"], persistence: Float[EitherArray, "*batch"]
    ) -> StartingValues | None:
        """First guesses at the process's own parameters, which `start` completes; None keeps the declared ones.

        They follow the least-squares `slopes` of the count on its lags. `persistence` is NaN on the first try. On a
        restart it lies between 0 and 1, and sets the parameter most likely to give a second peak: as a rule, alpha.
        """
        return None

    def start(
        self, default: Float[EitherArray, "*batch k"], rows: Transitions, persistence: Float[EitherArray, "*batch"]
    ) -> Float[Any, "*batch k"]:
        """The parameters that a fit starts from, with those of `default` where the rows say nothing.

        `persistence` is as for `starting_values`.
        """
        return guessed_start(self.layout, default, rows, persistence)

    def unidentified(self, theta: Float[np.ndarray, "series k"]) -> Bool[np.ndarray, "series k"]:
        """A mask of the estimates that stopped only because their search was not allowed to go further."""
        return np.zeros(theta.shape, bool)

    # The likelihood.

    #: Whether `likelihood` is any quicker when it need be right to a few digits only.
    can_be_inexact = False

    def first_effort(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> Int[Any, "..."]:
        """The `effort` for the first call of `likelihood`."""
        return namespace(theta).zeros(theta.shape[:-1], int)

    def likelihood(
        self,
        theta: Float[EitherArray, "*batch k"],
        rows: Transitions,
        order: int,
        effort: Int[Any, "..."],
        inexact: Bool[EitherArray, "*batch"] | None,
    ) -> tuple[Totals, Int[Any, "..."]]:
        """The log-likelihood with its derivatives to `order` 1 or 2, and the effort that proved necessary.

        The value is NaN if any row fails its error check. `effort` is the amount of work to start from, in the
        engine's own terms, such as the index of a quadrature rule; a search passes back what the last call returned.
        A series that is `inexact` needs a few digits only.
        """
        xp = namespace(theta)
        if self.is_sequential:
            parts = value_and_jacobians(
                lambda theta: terms_of(self.layout.model(theta), rows), xp.asarray(theta), order
            )
            value, score, *second = map(to_end, parts)
        else:
            parts = self._by_row(0, order, theta, rows)
            value, score, *second = (xp.where(rows.weight > 0, part[0], 0) for part in parts)
        matrices = (to_end(rows.sum(second[0]), 2), rows.outer(score)) if second else (None, None)
        return Totals(rows.sum(value), to_end(rows.sum(score)), *matrices), effort

    def row_scores(self, theta: Float[np.ndarray, "series k"], rows: Transitions) -> Float[np.ndarray, "series k rows"]:
        """The gradient of each row's term in the log-likelihood; 0 for a row without weight."""
        if self.is_sequential:
            raise ValueError("this process has no score for each time, which common_shock needs")
        series, times = np.nonzero(rows.weight)
        # Each row is taken as a series of its own.
        alone = take(rows, (series[:, None], times[:, None]))
        totals, _ = self.likelihood(theta[series], alone, 1, np.zeros(len(series), int), np.zeros(len(series), bool))
        scores = np.zeros((*theta.shape, rows.x.shape[1]))
        scores[series, :, times] = totals.gradient
        return scores

    def prepare(self, theta: np.ndarray, rows: Transitions) -> None:
        """Begin in the background any compilation that `likelihood` is about to need."""

    def saddlepoint_likelihood(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> Totals:
        """The saddlepoint approximation to the log-likelihood, with its derivatives to second order."""
        raise ValueError("the saddlepoint approximation needs a process whose counts are thinned sums")

    @cached_property
    def attempts(self) -> Attempts:
        """The likelihood as a compiled kernel for batches evaluates it. A new process need not override it."""
        return Attempts(self)

    # A working set of lags, for a fit at a large order.

    #: Whether a lag whose alpha is 0 can be left out. If so, the two methods below must be given.
    drops_lags = False

    def with_lags(self, count: int) -> Layout:
        """The layout for rows that keep only so many of their lagged counts."""
        raise NotImplementedError

    def scores_at_zero(
        self, theta: np.ndarray, rows: Transitions, working: Bool[np.ndarray, " lags"]
    ) -> Float[np.ndarray, " lags"]:
        """For one series, the score of each lag that is not `working`. The alphas of those lags must be 0."""
        raise NotImplementedError

    # The law of each row, for the other estimators and for diagnostics.

    def cumulants(
        self, theta: Float[EitherArray, "*batch k"], rows: Transitions, count: int
    ) -> Float[Any, "count *batch rows"]:
        """The first `count` cumulants of each row's law: the conditional mean, the variance and so on."""
        return self._by_row(count, 0, theta, rows)[0]

    def moments(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> Expansion:
        """The conditional mean and variance of each row, with their first and second derivatives in `theta`."""
        value, slope, second = self._by_row(2, 2, theta, rows)
        return Expansion(value, slope, lambda weights: to_end((second * weights[:, None, None]).sum((0, -1)), 2))

    def mean_and_variance(
        self, theta: Float[np.ndarray, "series k"], lagged: list[np.ndarray], covariates: np.ndarray
    ) -> Float[np.ndarray, "2 series rows"]:
        """The conditional mean and variance, from an array [series, rows] of counts for each lag.

        It serves whole panels, and need be no more precise than those arrays.
        """
        past = np.stack(lagged, axis=-1, dtype=float) if lagged else np.zeros((*covariates.shape[:2], 0))
        return self.cumulants(theta, Transitions.given(past, covariates), 2)

    def log_probabilities(
        self, quantity: Quantity, theta: Float[np.ndarray, " k"], rows: Transitions
    ) -> Float[np.ndarray, "rows ..."]:
        """The log pmf, or the two log tails, at each row of one series; NaN where it cannot be certified."""
        thetas = np.broadcast_to(theta, (len(rows.x), len(theta)))
        return _map_rows(_log_probability, (self.layout, quantity), thetas, *rows[:3])

    def log_pmfs(self, theta: Float[np.ndarray, "series k"], rows: Transitions) -> Float[np.ndarray, "series rows"]:
        """The log-probability of each row of many series."""
        return np.array([self.log_probabilities("pmf", vector, take(rows, i)) for i, vector in enumerate(theta)])

    def pmfs(
        self, theta: Float[np.ndarray, "series k"], rows: Transitions, support: int
    ) -> Float[np.ndarray, "series rows support"]:
        """Each row's probabilities of `support` counts from the `lowest` on, to absolute accuracy only."""
        of_rows = partial(map_problems, _pmf, (self.layout, support), max(2**13 // support, 1))
        return map_over_axes(of_rows, rows.x.shape, theta[:, None], rows.lagged, rows.covariates)

    def components(self, theta: Float[np.ndarray, " k"], rows: Transitions) -> Float[np.ndarray, "rows lags+1"]:
        """For each row, E[part | count, past] - E[part | past], for each lag's part and then the innovation."""
        thetas = np.broadcast_to(theta, (len(rows.x), len(theta)))
        return _map_rows(_components, (self.layout,), thetas, *rows[:3])

    def _by_row(self, count: int, order: int, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> list[Any]:
        """Each row's first `count` cumulants, or its log-probability if that is 0, and their derivatives to `order`."""
        of_rows = partial(_map_rows, _with_derivatives, (self.layout, count, order))
        derivatives = map_over_axes(of_rows, rows.x.shape, theta[..., None, :], *rows[:3])
        return [to_front(values, axes + 1) for axes, values in enumerate(derivatives)]

    # The long run.

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        """How much the conditional mean rises when every past count does by 1. It sets the length of a burn-in."""
        low, high = (
            self.model.law(jnp.full(len(self.model.lags), count), covariates).cumulants(1)[0] for count in (0.0, 1.0)
        )
        return high - low

    def alpha_sum(self, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, " series"] | None:
        """The sum of alpha, if it tells how quickly the process forgets its past; 0 if alpha varies, and else None."""
        return None

    def long_run_mean(self, covariates: Float[Array, " columns"], fading: Float[Array, ""]) -> Float[Array, ""]:
        """The stationary mean, near enough to start a burn-in from. `fading` is 1 less the `persistence`."""
        return self.model.law(jnp.zeros(len(past_columns(self.model))), covariates).cumulants(1)[0] / fading

    def stationary_moments(self, wanted: str) -> StationaryMoments | None:
        """The moments, if a formula gives the `wanted` "mean", "variance" or "acf". None leaves them to the chain."""
        return None

    def reproduction(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        """The reproduction number: how many counts one count gives rise to directly, over all lags."""
        raise ValueError("a reproduction number needs the process 'ginar', or 'ingarch' with the identity link")

    def growth(
        self, theta: Float[np.ndarray, "series k"], covariates: np.ndarray, used: np.ndarray
    ) -> Float[np.ndarray, " series"] | None:
        """The factor by which a disturbance grows at each step in the long run; None if the bounds keep it below 1."""
        kinks = self.layout.kinks
        return largest_root(self.model.lags, theta[:, kinks]) if kinks.any() else None

    # Forecasts. They are of each future count, or with `total` of the running sums, and leave out the steps in `skip`.

    #: Whether a forecast is the Fourier transform of a pgf, which a kernel can compute for many origins.
    forecasts_by_pgf = False

    def largest_support(self, steps: int, total: bool) -> float:
        """The most counts that an exact forecast of so many steps can span; 0 if the process has no such forecast."""
        if steps == 1:
            return np.inf
        if not self.is_chain:
            return 0
        return _MOST_TOTALS if total else _MOST_STATES

    def lowest(self, support: int) -> int:
        """The count in the first column of a table of `support` probabilities."""
        return chain.lowest_count_of(self.model, support)

    def exact_forecast(
        self,
        past: Float[Array, " past"],
        covariates: Float[Array, "steps columns"],
        support: int,
        total: bool,
        skip: Skip,
    ) -> ForecastTable:
        """The exact forecast from one past, as a differentiable JAX function of `model`."""
        return chain.traced_forecast(self.model, past, covariates, support, total, skip)

    def forecast(
        self,
        theta: Float[Any, "*batch k"],
        past: Float[Any, "*batch past"],
        covariates: Float[Any, "*batch steps columns"],
        grid: FourierGrid,
        total: bool,
        skip: Skip,
    ) -> ForecastTable:
        """The exact forecast from each origin, which has its own parameters, past and future covariates."""
        if not is_stepwise(theta):
            return engine_of(self.layout.model(theta)).exact_forecast(past, covariates, grid.support, total, skip)
        first_rows = self._first_rows(past, covariates)
        return chain.stepwise_forecast(self.model, self.pmfs, theta, first_rows, covariates, grid.support, total, skip)

    def extent(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, total: bool, skip: Skip
    ) -> tuple[Float[np.ndarray, " origins"], Float[np.ndarray, " origins"]]:
        """What the `FourierGrid` of each origin's forecast is chosen from.

        The first array is a guess at the largest count that matters. The second is the angle on the unit circle past
        which the pgfs vanish, or infinity.
        """
        mean, variance = self.cumulants(theta, self._first_rows(past, covariates), 2)[..., 0]
        reach = (abs(mean) + 8 * np.sqrt(variance)) * (covariates.shape[1] if total else 1)
        return reach * (1 + self.escalation.two_sided), np.full(len(theta), np.inf)

    def moments_ahead(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, total: bool, skip: Skip
    ) -> Float[np.ndarray, "2 origins steps"] | None:
        """The exact means and variances of each origin's forecast; None unless a recursion gives them."""
        return None

    def _first_rows(self, past: np.ndarray, covariates: np.ndarray) -> Transitions:
        """The row of the first step of each origin's forecast."""
        return Transitions.given(past[:, None, past_columns(self.model)], covariates[:, :1])

    # Simulation.

    def simulate_step(
        self, key: PRNGKeyArray, past: Float[Array, " past"], covariates: Float[Array, " columns"]
    ) -> tuple[Float[Array, " past"], Float[Array, ""]]:
        """One step of `model` in JAX: the past after the next count, and that count. It is NaN if out of bounds."""
        law = self.model.law(past[past_columns(self.model)], covariates)
        count = jnp.where(law.in_bounds(), law.sample(key), jnp.nan).astype(past.dtype)
        return self.next_past(past, count, law), count

    def path_log_probabilities(
        self,
        keys: PRNGKeyArray,
        paths: Float[Array, "paths steps"],
        past: Float[Array, " past"],
        covariates: Float[Array, "steps columns"],
    ) -> Float[Array, "paths steps"]:
        """The log-probability of all that `simulate_step` drew at each step of the paths that these keys gave."""

        def step(past: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            count, row = inputs
            lagged = past[past_columns(self.model)]
            now, row = at_time(self.model, row)
            return engine_of(now).next_past(past, count, now.law(lagged, row)), lagged

        lagged = jax.vmap(lambda path: jax.lax.scan(step, past, (path, covariates))[1])(paths)
        repeated = jnp.tile(covariates, (len(paths), 1))
        rows = Transitions(paths.ravel(), lagged.reshape(paths.size, lagged.shape[-1]), repeated, jnp.ones(paths.size))
        return log_probabilities(self.model, self.escalation, "pmf", rows).reshape(paths.shape)

    def draw(
        self, theta: Float[np.ndarray, "series k"], rows: Transitions, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "series rows"], Float[np.ndarray, "series rows"] | None]:
        """A count from the law of each row, and the state that goes with it or None."""
        seeds = rng.integers(2**62, size=rows.x.shape)
        of_rows = partial(map_problems, _draw, (self.layout,), 2048, optimised=True)
        return map_over_axes(of_rows, rows.x.shape, theta[:, None], seeds, rows.lagged, rows.covariates), None

    def paths(
        self,
        theta: Float[np.ndarray, " k"],
        past: Float[np.ndarray, "paths past"],
        covariates: Float[np.ndarray, "steps columns"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, "paths steps"] | None:
        """One path from each past, by a quick way of the process's own. None leaves them to `simulate_step`."""
        return None

    # Joint models, in which a series also takes in the past counts of others.

    def coupled(self, inputs: tuple[int, ...]) -> Process:
        """The model with further inputs, which are the counts of other series at these lags."""
        raise ValueError("only the processes 'ginar' and 'ingarch', fully seen, can be coupled; leave out neighbours")

    @property
    def coupled_columns(self) -> int:
        """How many of the last covariates are such inputs."""
        return 0

    @property
    def weighs_inputs(self) -> bool:
        """Whether a weighted sum of other series' counts can be one input. An input that is thinned must be whole."""
        return False

    def offspring(self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray) -> Offspring | None:
        """The step of the sweep that forecasts coupled series exactly; None if they must be simulated.

        The covariates hold what is known already of the other series.
        """
        return None

    # Words for reports.

    def title_details(self) -> list[str]:
        """Phrases for the model's title, beside its order, families and season."""
        return []

    def remarks(self) -> list[str]:
        """Cautions about the estimates in `model`, for the reader of a fit."""
        return []

    def misfit_remedy(self, overdispersed: bool) -> str:
        """What to suggest if a process without families fits a variance that is too small, or else too large."""
        return "another process"


def _map_rows(function: Callable[..., PyTree], static: tuple[object, ...], *arrays: EitherArray) -> PyTree:
    """`map_problems` for a function of a row's parameters, count, lagged counts and covariates."""
    theta, x, lagged, _ = arrays
    if not is_stepwise(theta):
        return function(*static, *arrays)
    # A tile's sums run as long as its longest, so rows of like counts go together.
    ranked = np.argsort(x + lagged.sum(-1), kind="stable")
    has_long_sums = (x >= _LONG_SUM).any() or (lagged >= _LONG_SUM).any()
    results = map_problems(function, static, _TILE, *take(arrays, ranked), optimised=True if has_long_sums else None)
    return take(results, ranked.argsort())


# The functions of one row that the engine compiles. The cache knows them by name, so they cannot be closures.


def _with_derivatives(layout: Layout, count: int, order: int, theta: Array, x: Array, *row: Array) -> list[Array]:
    """The first `count` cumulants, or the log-probability if `count` is 0, with derivatives to `order`."""

    def quantities(theta: Array) -> Array:
        law = layout.model(theta).law(*row)
        return law.cumulants(count) if count else law.log_prob(x)[None]

    return value_and_jacobians(quantities, theta, order)


def _log_probability(layout: Layout, quantity: Quantity, theta: Array, x: Array, *row: Array) -> Array:
    return log_probability(layout.model(theta).law(*row), quantity, x)


def _components(layout: Layout, theta: Array, x: Array, *row: Array) -> Array:
    return components_of(layout.model(theta).law(*row), x)


def _pmf(layout: Layout, support: int, theta: Array, *row: Array) -> Array:
    return chain.pmf_after(layout.model(theta), support, *row)


def _draw(layout: Layout, theta: Array, seed: Array, *row: Array) -> Array:
    return layout.model(theta).law(*row).sample(jax.random.key(seed))
