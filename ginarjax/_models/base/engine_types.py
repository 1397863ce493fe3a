"""The tuples and protocols that an engine takes and returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.numerics.drivers import EitherArray, namespace, outer
from .transitions import Transitions

if TYPE_CHECKING:
    from .process import Process


class ThinnedForm(NamedTuple):
    """A process whose law is a thinned sum of some columns, each with an alpha that is one of its parameters."""

    thinning: Any
    innovation: Any
    #: From the model, with a last axis over the series for each parameter, the lagged counts and the covariates to each
    #: column's size. By default the columns are the lags.
    sizes: Callable[..., Any] | None = None
    #: What each column's alpha is multiplied by.
    signs: ArrayLike = 1


class StartingValues(NamedTuple):
    """Where a fit starts, but for the innovation."""

    #: Parameters by the name of their field.
    values: dict[str, EitherArray]
    #: The part of each count that is left for the innovation to explain.
    new: Float[EitherArray, "*batch rows"]
    #: The variance of the other part, on average over the rows.
    variance: Float[EitherArray, "*batch"]


class Reparameterisation(NamedTuple):
    """The same process with its alpha counted from the least that the other parameters allow."""

    model: "Process"
    #: From parameter vectors to what is taken off them, and its derivatives [series, k, k].
    shift: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class StationaryMoments(Protocol):
    """The moments of a process in its stationary state, as the methods of `Process` with these names give them."""

    @property
    def mean(self) -> Float[Array, ""]: ...

    def variance(self) -> Float[Array, ""]: ...

    def acf(self, max_lag: int) -> Float[Array, " max_lag+1"]: ...

    def spectral_density(self, frequencies: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...


class FilteredSeries(Protocol):
    """What the forward and backward recursions over hidden counts have found for one series."""

    @property
    def terms(self) -> Float[np.ndarray, " time"]:
        """The log-probability of what was seen at each time, given the earlier ones."""

    @property
    def pasts(self) -> Float[np.ndarray, "pasts order"]:
        """The pasts that may follow the last time."""

    @property
    def weights(self) -> Float[np.ndarray, " pasts"]:
        """The probability of each of those pasts."""


class HiddenCounts(Protocol):
    """What the engine of a process that sums over unseen counts can say of them. Rows are those of a `sequence`."""

    def support_for(self, counts: Float[np.ndarray, "*batch time"]) -> int:
        """How many values a hidden count needs in JAX, for the largest of these series."""

    @property
    def sums_over_gaps(self) -> bool:
        """Whether the likelihood sums over missing counts, and does not skip them."""

    @property
    def lost_df(self) -> int:
        """The degrees of freedom that the residuals' autocorrelations lose to the estimates."""

    @property
    def why_undefined(self) -> str:
        """The possible causes of a likelihood that cannot be computed, for an error message."""

    def through_gaps(self) -> "Process":
        """The model that sums over every gap."""

    def state_at_level(self, level: Float[Array, ""]) -> Float[Array, ""]:
        """The mean of the hidden state, if the counts that are seen have the mean `level`."""

    def observed_range(self, rows: Transitions) -> Float[np.ndarray, "series time 2"]:
        """The lowest and the highest value that each observation allows."""

    def posterior(self, theta: Float[np.ndarray, " k"], rows: Transitions, only_last: bool = False) -> FilteredSeries:
        """The results of the recursions for one series, or with `only_last` for its last run of hidden counts."""

    def predictive_pmf(self, posterior: Any, time: int) -> Float[np.ndarray, " counts"]:
        """The distribution of the true count at a time, given what was seen before it."""

    def smoothed_pmfs(self, posterior: Any, rows: Transitions, pool: bool) -> Float[np.ndarray, "time counts"]:
        """The distribution of each time's true count, or of its pool, given all that was seen."""


class Totals(NamedTuple):
    """A log-likelihood and its derivatives, summed over the rows. The matrices are None at first order."""

    value: Float[Any, "*batch"]
    gradient: Float[Any, "*batch k"]
    hessian: Float[Any, "*batch k k"]
    outer_scores: Float[Any, "*batch k k"]

    @classmethod
    def zeros(cls, theta: Float[EitherArray, "*batch k"], order: int) -> "Totals":
        """The totals of no rows, to this order."""
        zeros = namespace(theta).zeros_like(theta)
        matrices = [outer(zeros, zeros) if order > 1 else None for _ in range(2)]
        return cls(zeros.sum(-1), zeros, *matrices)

    def plus(self, other: "Totals") -> "Totals":
        """The totals of the rows of both."""
        return jax.tree.map(lambda a, b: a + b, self, other)


class Expansion(NamedTuple):
    """Some quantities of each row, to second order in the parameters."""

    value: Float[Any, "quantities *batch rows"]
    slope: Float[Any, "quantities k *batch rows"]
    #: From a weight for each quantity and row to the weighted sum of their Hessians.
    curvature: Callable[[Float[Any, "quantities *batch rows"]], Float[Any, "*batch k k"]]


class Tile(NamedTuple):
    """Transitions with their last axis over the rows, which is how a processor's vectors read them."""

    #: The count, each lagged count and the weight. Float32 holds them exactly.
    counts: Float[Any, "*batch lags+2 rows"]
    covariates: Float[Any, "*batch columns rows"]

    def transitions(self) -> Transitions:
        """The same rows in the usual order of axes, as floats of the default precision."""
        counts = self.counts.astype(float)
        return Transitions(counts[..., 0, :], counts[..., 1:-1, :].mT, self.covariates.mT, counts[..., -1, :])


class Effort(NamedTuple):
    """The size and the precision of a kernel's attempt at its rows."""

    #: The nodes, or the terms of a sum, that are taken at a time.
    size: int
    #: The position among `Attempts.sizes`. Only one that is traced needs a loop.
    rule_index: int | Int[Any, ""] = 0
    #: Whether most of the work is in float32, which serves the early steps of a search.
    single: bool = False
    #: After how many rows the covariates repeat, if they do.
    period: int = 0


class Attempted(NamedTuple):
    """The totals of the rows that passed their error check in an attempt, and the rows that did not."""

    totals: Totals
    pending: Bool[Any, "*batch rows"]
    #: How many of the pending rows a longer rule might certify.
    wanting: Int[Any, "*batch"]
