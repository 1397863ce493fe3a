"""From derivatives in the laws' natural parameters, which are those of their families, to those in the model's.

A `DirectMap` has the chain rule written out for the usual models. An `AutodiffPoint` serves all others.
"""

from typing import NamedTuple, Protocol

from jaxtyping import Float

from ..._core.inversion.structured import Jet, RowDerivatives, by_lag_diagonal, pad_matrix
from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray, namespace, to_front
from ..base.engine_types import Expansion, Totals
from ..base.transitions import Transitions
from ..laws.thinned_batch import ThinnedBatch


class SecondDerivatives(Protocol):
    """Each row's Hessian in its natural parameters, as a pytree with the rows last that is linear in its leaves."""

    def matrix(self) -> Float[EitherArray, "natural natural *rows"]:
        """The same as full matrices."""


class Parameterisation(Protocol):
    """The laws of some rows at one point, and how their natural parameters move with it."""

    @property
    def laws(self) -> ThinnedBatch: ...

    def slopes(self, first: Float[EitherArray, "natural *batch rows"]) -> Float[EitherArray, "k *batch rows"]:
        """Each row's gradient in the model's parameters, from its gradient `first` in the natural ones."""

    def gradient(
        self, first: Float[EitherArray, "natural *batch rows"], weight: Float[EitherArray, "*batch rows"]
    ) -> Float[EitherArray, "*batch k"]:
        """The weighted sum of the `slopes`."""

    def hessian(
        self,
        first: Float[EitherArray, "natural *batch rows"],
        second: SecondDerivatives,
        weight: Float[EitherArray, "*batch rows"],
    ) -> Float[EitherArray, "*batch k k"]:
        """The weighted sum of the rows' Hessians in the model's parameters."""


def totals_of(results: RowDerivatives, point: Parameterisation, rows: Transitions) -> Totals:
    """The log-likelihood and its derivatives in the model's parameters, from the results of the rows."""
    value = rows.sum(namespace(rows.x).where(rows.weight > 0, results.log_prob, 0))
    gradient = point.gradient(results.score, rows.weight)
    if results.curvature is None:
        return Totals(value, gradient, None, None)
    outer = rows.outer(point.slopes(results.score))
    curvature = point.hessian(results.score, results.curvature, rows.weight)
    return Totals(value, gradient, curvature - outer, outer)


class _Blocks(NamedTuple):
    """The second derivatives of a sum whose terms each have parameters of their own."""

    within_lag: Float[EitherArray, "per_lag per_lag lags *rows"]
    innovation: Float[EitherArray, "n n *rows"]

    def matrix(self) -> Float[EitherArray, "natural natural *rows"]:
        thinning = by_lag_diagonal(self.within_lag)
        return pad_matrix(thinning, 0, len(self.innovation)) + pad_matrix(self.innovation, len(thinning), 0)


def total_of(
    laws: ThinnedBatch, lags: Float[EitherArray, "... lags 1"], innovation: Float[EitherArray, "... 1"]
) -> Float[EitherArray, "..."]:
    """The sum over each row's counting variables and its innovation."""
    return (laws.sizes * lags[..., 0]).sum(-1) + innovation[..., 0]


def expansion_of(point: Parameterisation, lags: Jet, innovation: Jet) -> Expansion:
    """The expansion of quantities that add up over a thinned sum, from each family's jets at one point."""
    sizes = to_front(point.laws.sizes)
    xp = namespace(innovation.value)
    value = total_of(point.laws, lags.value, innovation.value)
    lags, innovation = take((lags, innovation), (..., 0))

    def by_lag(derivatives: Float[EitherArray, "..."], axes: int) -> Float[EitherArray, "..."]:
        """[*parameters, quantities, *rows, lags] as [quantities, *parameters, lags, *rows], times the sizes."""
        return xp.moveaxis(derivatives, (axes, -1), (0, axes + 1)) * sizes

    in_innovation = xp.broadcast_to(
        innovation.first.swapaxes(0, 1), (len(value), len(innovation.first), *value.shape[1:])
    )
    in_thinning = by_lag(lags.first, 1).reshape(len(value), len(lags.first) * len(sizes), *value.shape[1:])
    first = xp.concatenate([in_thinning, in_innovation], axis=1)

    def curvature(weights: Float[EitherArray, "quantities *batch rows"]) -> Float[EitherArray, "*batch k k"]:
        within_lag = (by_lag(lags.second, 2) * weights[:, None, None, None]).sum(0)
        second = _Blocks(within_lag, (innovation.second * weights).sum(2))
        return point.hessian((first * weights[:, None]).sum(0), second, xp.ones_like(weights[0]))

    return Expansion(value, xp.stack([point.slopes(quantity) for quantity in first]), curvature)
