"""The chain rule by autodiff, for any model whose law is a thinned sum."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from ..._core.compile.calls import cached_while_unchanged
from ..._core.compile.pieces import map_problems
from ..._core.numerics.drivers import EitherArray, is_stepwise, namespace, to_end, to_front
from ..base.layout import Layout
from ..base.transitions import Transitions, cross
from ..laws.law import Law
from ..laws.thinned_batch import ThinnedBatch
from .parameterisation import SecondDerivatives

#: Stepwise, autodiff takes so many rows in one call of a compiled piece.
_ROWS_IN_A_TILE = 128


def law_of(layout: Layout, columns: int) -> Law:
    """The law of one row, with shapes in place of its numbers."""
    shapes = (
        jax.ShapeDtypeStruct((size,), jnp.result_type(float))
        for size in (layout.size, len(layout.template.lags), columns)
    )
    return jax.eval_shape(lambda theta, *row: layout.model(theta).law(*row), *shapes)


def _laws(layout: Layout, theta: Float[EitherArray, " k"], lagged: Array, covariates: Array) -> ThinnedBatch:
    """The laws of some rows of one series, each with families of its own."""
    laws = jax.vmap(layout.model(theta).law)(lagged, covariates)
    return ThinnedBatch.of(laws.thinning, laws.innovation, laws.sizes)


@cached_while_unchanged
def _tree_of_laws(layout: Layout, columns: int) -> PyTreeDef:
    """The structure that makes a `ThinnedBatch` of `_leaves_of_laws`."""
    shapes = (np.zeros(shape) for shape in (layout.size, (1, len(layout.template.lags)), (1, columns)))
    return jax.tree.structure(jax.eval_shape(lambda *arrays: _laws(layout, *arrays), *shapes))


def _leaves_of_laws(layout: Layout, *arguments: Array) -> list[Array]:
    """The arrays of `_laws`, which a compiled piece can return."""
    return jax.tree.leaves(_laws(layout, *arguments))


def _natural_parameters(layout: Layout, *arguments: Array) -> Float[Array, "rows natural"]:
    """Each row's natural parameters, in the order of its score."""
    thinning, innovation, sizes = _leaves_of_laws(layout, *arguments)
    return jnp.concatenate([thinning.mT.reshape(len(sizes), -1), innovation], axis=-1)


def _jacobian(layout: Layout, theta: Array, *rows: Array) -> Float[Array, "rows natural k"]:
    return jax.jacfwd(_natural_parameters, 1)(layout, theta, *rows)


def _weighted_gradient(
    layout: Layout, theta: Array, lagged: Array, covariates: Array, cotangent: Array
) -> Float[Array, " k"]:
    """The gradient of the sum of the natural parameters, each weighted by its `cotangent`."""
    return jax.grad(lambda theta: jnp.vdot(cotangent, _natural_parameters(layout, theta, lagged, covariates)))(theta)


def _weighted_hessian(layout: Layout, theta: Array, *rows: Array) -> Float[Array, "k k"]:
    """The Hessian of the same sum."""
    return jax.jacfwd(_weighted_gradient, 1)(layout, theta, *rows)


class AutodiffPoint:
    """Any parameterisation, such as a neural mean or a tied innovation, differentiated by JAX.

    `shared` says for the thinning and for the innovation whether all rows have the same.
    """

    def __init__(
        self, layout: Layout, theta: Float[EitherArray, "*batch k"], rows: Transitions, shared: tuple[bool, bool]
    ) -> None:
        self._layout = layout
        self._theta = theta
        self._rows = rows
        if is_stepwise(theta):
            laws = jax.tree.unflatten(_tree_of_laws(layout, rows.covariates.shape[-1]), self._by_row(_leaves_of_laws))
        else:
            laws = _laws(layout, theta, rows.lagged, rows.covariates)
        first = (slice(None),) * (theta.ndim - 1) + (slice(1),)
        families = (
            stack.with_values(stack.values[first]) if same else stack for stack, same in zip(laws, shared, strict=False)
        )
        self.laws = laws.of_families(*families)

    def _in_tiles(self, function: Callable[..., PyTree], *cotangent: np.ndarray) -> PyTree:
        """The results for each series and tile of rows. Spare rows repeat the last, with a cotangent of 0."""
        series, count = self._rows.x.shape
        tiles = -(-count // _ROWS_IN_A_TILE)
        index = np.arange(tiles * _ROWS_IN_A_TILE)
        arrays = [
            array[:, np.minimum(index, count - 1)] for array in (self._rows.lagged, self._rows.covariates, *cotangent)
        ]
        arrays[2:] = [array * (index < count)[:, None] for array in arrays[2:]]
        arrays = [array.reshape(series * tiles, _ROWS_IN_A_TILE, array.shape[-1]) for array in arrays]
        results = map_problems(function, (self._layout,), 1, np.repeat(self._theta, tiles, axis=0), *arrays)
        return jax.tree.map(lambda leaf: leaf.reshape(series, tiles, *leaf.shape[1:]), results)

    def _by_row(self, function: Callable[..., PyTree]) -> PyTree:
        """The function's results for each row, under either driver."""
        if not is_stepwise(self._theta):
            return function(self._layout, self._theta, self._rows.lagged, self._rows.covariates)

        def joined(leaf: np.ndarray) -> np.ndarray:
            return leaf.reshape(len(leaf), leaf.shape[1] * leaf.shape[2], *leaf.shape[3:])[:, : self._rows.x.shape[1]]

        return jax.tree.map(joined, self._in_tiles(function))

    def _summed(
        self,
        function: Callable[..., Array],
        first: Float[EitherArray, "natural *batch rows"],
        weight: Float[EitherArray, "*batch rows"],
    ) -> EitherArray:
        """The function's sum over the rows, with the weighted derivatives `first` as the cotangent."""
        cotangent = to_end(first * weight)
        if is_stepwise(cotangent):
            return self._in_tiles(function, cotangent).sum(1)
        return function(self._layout, self._theta, self._rows.lagged, self._rows.covariates, cotangent)

    @cached_property
    def _jacobian(self) -> Float[EitherArray, "natural k *batch rows"]:
        return to_front(self._by_row(_jacobian), 2)

    def slopes(self, first: Float[EitherArray, "natural *batch rows"]) -> Float[EitherArray, "k *batch rows"]:
        return (first[:, None] * self._jacobian).sum(0)

    def gradient(
        self, first: Float[EitherArray, "natural *batch rows"], weight: Float[EitherArray, "*batch rows"]
    ) -> Float[EitherArray, "*batch k"]:
        return self._summed(_weighted_gradient, first, weight)

    def hessian(
        self,
        first: Float[EitherArray, "natural *batch rows"],
        second: SecondDerivatives,
        weight: Float[EitherArray, "*batch rows"],
    ) -> Float[EitherArray, "*batch k k"]:
        xp = namespace(weight)
        jacobian = self._jacobian
        second_times_jacobian = to_front(to_end(second.matrix(), 2) @ to_end(jacobian, 2), 2)
        left, right = (
            xp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)
            for part in (jacobian * weight, second_times_jacobian)
        )
        ones = xp.ones((*weight.shape[:-1], len(jacobian) * weight.shape[-1]))
        return cross(left, right, ones) + self._summed(_weighted_hessian, first, weight)
