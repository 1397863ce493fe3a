"""What every estimator is given, and what it returns."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.compile.pieces import map_problems
from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray, namespace
from ..._core.optimize.constraints import Constraints
from ..._core.optimize.newton import Evaluation
from ..._models import engine_for
from ..._models.base.engine import Engine
from ..._models.base.layout import Layout
from ..._models.base.process import Process
from ..._models.base.transitions import Transitions

COVARIANCES = ("sandwich", "hessian", "opg")
STATUSES = ("converged", "boundary", "degenerate", "not_converged", "too_short", "invalid")

#: The arrays of one driver: NumPy's or JAX's.
ArrayT = TypeVar("ArrayT", bound=EitherArray)
#: A number for each parameter.
Vector = Float[EitherArray, "*batch k"]
#: A number for each pair of parameters.
Matrix = Float[EitherArray, "*batch k k"]
#: A JAX function of the model that is subtracted from the log-likelihood.
Penalty = Callable[[Process], Array]


class Outcome(enum.IntEnum):
    """A status together with its cause."""

    CONVERGED = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    OUTSIDE = 3
    CONSTANT = 4
    STEP_LIMIT = 5
    STALLED = 6
    UNDEFINED = 7
    SADDLE = 8
    TOO_SHORT = 9
    INVALID = 10


#: The position in `STATUSES` of each outcome.
STATUS_OF = (0, 1, 2, 2, 2, 3, 3, 3, 3, 4, 5)


class Mark(enum.IntEnum):
    """The standing of one parameter."""

    FREE = 0
    BOUNDARY = 1
    FIXED = 2
    UNIDENTIFIED = 3
    OUTSIDE = 4


class Sample(NamedTuple, Generic[ArrayT]):
    """A series to fit, with all that can change without compiling again. NaN means "not given" throughout."""

    rows: Transitions
    #: The counts in order, padded with NaN, for the methods that transitions alone do not serve.
    series: Float[ArrayT, "*batch n"] | None
    #: The start of any parameter that neither the user nor the data give one.
    default: Float[ArrayT, "*batch k"]
    start: Float[ArrayT, "*batch k"]
    fixed: Float[ArrayT, "*batch k"]
    #: The strength of dependence that a restart aims for, as a rule the sum of alpha; NaN on the first try.
    persistence: Float[ArrayT, "*batch"]
    #: A position in `COVARIANCES`.
    cov_type: Float[ArrayT, "*batch"]


def _penalty_and_derivatives(layout: Layout, penalty: Penalty, order: int, theta: Float[Array, " k"]) -> list[Array]:
    def value(theta: Float[Array, " k"]) -> Float[Array, ""]:
        return jnp.asarray(penalty(layout.model(theta)), theta.dtype)

    functions = [value, jax.grad(value), jax.jacfwd(jax.grad(value))]
    return [function(theta) for function in functions[: order + 1]]


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A method for one kind of model. It is all that a compiled kernel depends on, apart from sizes."""

    layout: Layout
    #: How many covariates a row has.
    columns: int
    method: str = "cml"
    penalty: Penalty | None = None
    #: Whether L-BFGS goes before Newton's method.
    lbfgs: bool = False
    #: Whether a search stays on the side of each kink that it starts on.
    keeps_signs: bool = False
    #: For a fit of some lags only: the full layout, which the penalty needs, and these parameters' places in it.
    part_of: tuple[Layout, tuple[int, ...]] | None = None

    @property
    def engine(self) -> Engine:
        return engine_for(self.layout, self.columns)

    def constraints(self, sample: Sample) -> Constraints:
        """The parameter space, with the sample's fixed values pinned."""
        space = self.layout.constraints(sample.fixed)
        if not self.keeps_signs:
            return space
        xp = namespace(sample.start)
        kinks = self.layout.kinks & ~space.pinned
        # At 0 itself the derivative is that from above.
        positive = kinks & (sample.start >= 0)
        negative = kinks & (sample.start < 0)
        lower = xp.where(positive, 0, space.lower)
        upper = xp.where(negative, -1e-200, space.upper)
        return Constraints(lower, upper, space.open_lower & ~positive, space.open_upper & ~negative, space.groups)

    def start(self, sample: Sample) -> Vector:
        """The given starting values, and the process's own for the others, moved into the parameter space."""
        xp = namespace(sample.start)
        from_data = self.engine.start(sample.default, sample.rows, sample.persistence)
        return self.constraints(sample).project(xp.where(xp.isnan(sample.start), from_data, sample.start))

    def penalty_at(self, theta: Vector, order: int = 2) -> list[Float[EitherArray, "..."]]:
        """The penalty and its derivatives up to this order."""
        if self.part_of is None:
            return map_problems(_penalty_and_derivatives, (self.layout, self.penalty, order), 1, theta)
        layout, places = self.part_of
        whole = np.zeros((len(theta), layout.size))
        whole[:, places] = theta
        derivatives = map_problems(_penalty_and_derivatives, (layout, self.penalty, 2), 1, whole)[: order + 1]
        return [derivative[(..., *np.ix_(*[places] * axes))] for axes, derivative in enumerate(derivatives)]

    def penalised(self, objective: Evaluation, theta: Vector) -> Evaluation:
        """The objective with any penalty added to its value and its derivatives."""
        if self.penalty is None:
            return objective
        terms = self.penalty_at(theta, 1 if objective.hessian is None else 2)
        sums = (part + term for part, term in zip(objective, terms, strict=False))
        return Evaluation(*sums, *objective[len(terms) :])


class Estimate(NamedTuple, Generic[ArrayT]):
    """The result of fitting a series. The methods are for NumPy arrays with a first axis over the series."""

    theta: Float[ArrayT, "*batch k"]
    #: NaN in the rows and columns of the parameters that are not free.
    covariance: Float[ArrayT, "*batch k k"]
    #: The method's own criterion, the larger the better.
    criterion: Float[ArrayT, "*batch"]
    #: The exact log-likelihood, if the method computed it, and otherwise NaN.
    llf: Float[ArrayT, "*batch"]
    #: An `Outcome`.
    outcome: Int[ArrayT, "*batch"]
    #: A `Mark` for each parameter.
    marks: Int[ArrayT, "*batch k"]

    @staticmethod
    def blank(count: int, size: int, outcome: Outcome) -> "Estimate[np.ndarray]":
        """NaN for `count` series of `size` parameters."""
        return Estimate(
            theta=np.full((count, size), np.nan),
            covariance=np.full((count, size, size), np.nan),
            criterion=np.full(count, np.nan),
            llf=np.full(count, np.nan),
            outcome=np.full(count, outcome, np.int8),
            marks=np.zeros((count, size), np.int8),
        )

    @staticmethod
    def concatenate(parts: Sequence["Estimate[np.ndarray]"]) -> "Estimate[np.ndarray]":
        return Estimate(*map(np.concatenate, zip(*parts, strict=True)))

    def put(self, positions: Int[np.ndarray, " members"], part: "Estimate[np.ndarray]") -> None:
        """Overwrite the lines at these positions."""
        for target, source in zip(self, part, strict=True):
            target[positions] = source

    def embedded(
        self,
        places: Int[np.ndarray, " k"],
        theta: Float[np.ndarray, "series all"],
        marks: Int[np.ndarray, "series all"],
    ) -> "Estimate[np.ndarray]":
        """The estimate of a larger model: this one is written into `theta` and `marks` at `places`."""
        covariance = np.full((*theta.shape, theta.shape[1]), np.nan)
        covariance[:, places[:, None], places] = self.covariance
        theta[:, places] = self.theta
        marks[:, places] = self.marks
        return Estimate._make((theta, covariance, self.criterion, self.llf, self.outcome, marks))


class Fits(NamedTuple):
    """An estimate for each series of a panel."""

    estimate: Estimate[np.ndarray]
    #: The number of transitions that each series uses.
    nobs: Int[np.ndarray, " series"]
    #: Why a series was not fitted, by position.
    reasons: dict[int, str]

    @classmethod
    def blank(cls, count: int, size: int) -> "Fits":
        """`count` series of `size` parameters, all invalid until they are overwritten."""
        return cls(Estimate.blank(count, size, Outcome.INVALID), np.zeros(count, int), {})

    @classmethod
    def concatenate(cls, parts: Sequence["Fits"]) -> "Fits":
        reasons: dict[int, str] = {}
        first = 0
        for part in parts:
            reasons |= {first + int(i): reason for i, reason in part.reasons.items()}
            first += len(part.nobs)
        nobs = np.concatenate([part.nobs for part in parts])
        return cls(Estimate.concatenate([part.estimate for part in parts]), nobs, reasons)

    def put(self, members: Int[np.ndarray, " members"], part: "Fits") -> None:
        """Overwrite the fits of these series."""
        self.estimate.put(members, part.estimate)
        self.nobs[members] = part.nobs
        self.reasons.update({int(members[i]): reason for i, reason in part.reasons.items()})

    def select(self, positions: Sequence[int] | Int[np.ndarray, " members"]) -> "Fits":
        reasons = {new: self.reasons[old] for new, old in enumerate(positions) if old in self.reasons}
        return Fits(take(self.estimate, np.asarray(positions)), self.nobs[positions], reasons)
