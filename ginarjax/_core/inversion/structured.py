"""The log-probability of each row with its score and Hessian, from a single pass over the nodes.

log G is a weighted sum of small functions, one for each lag and one for the innovation, whose derivatives at each
node come from autodiff. Every derivative of the probability is then the integral of the same integrand against a
product of them, here called a feature. Rows that share a contour share the features too, so the integrals are
matrix products.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from ..numerics.drivers import EitherArray, is_stepwise, namespace
from ..numerics.special import complex_exp, log
from ..numerics.tracing import SHORT_SUM, concatenate, materialize
from .contour import Nodes
from .integral import Integral
from .products import Features, Integrals, RowTerms, grid_of, in_float32, integrals, real_products

#: The integrals of the features: "value" is the probability, "mass" the integral of the modulus, "checks" the two
#: error checks, and "first" the first derivatives. "pairs" and "within_lag" are the parts of a `Curvature`.
Sums = dict[str, Float[EitherArray, "*features batch rows"]]


class Jet(NamedTuple):
    """A function at some points, with its derivatives in each of a family's parameters."""

    value: Inexact[Any, "*points"]
    #: The derivative in log z, if the function is a log pgf.
    slope: Complex[Any, "*points"]
    #: The first and second derivatives in the parameters. Like `slope`, they are None where not asked for.
    first: Inexact[Any, "params *points"]
    second: Inexact[Any, "params params *points"]


@cache
def lower_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry in the lower triangle of a square matrix, row by row."""
    # JAX remembers the precision in which it first traced an array, and 32-bit integers suit either.
    row, column = np.tril_indices(size)
    return row.astype(np.int32), column.astype(np.int32)


class Curvature(NamedTuple):
    """The second derivatives of a probability, divided by it.

    The matrix is linear in both parts, so rows can be summed before it is formed.
    """

    #: The lower triangle, but for the second derivatives of each lag's own log pgf.
    pairs: Float[EitherArray, "pairs *rows"]
    #: Those second derivatives, which join only the parameters of one lag.
    within_lag: Float[EitherArray, "params params lags *rows"]

    def matrix(self) -> Float[EitherArray, "natural natural *rows"]:
        """The whole symmetric matrix, in the natural parameters."""
        size = math.isqrt(2 * len(self.pairs))
        matrix = self.pairs[_places_in_triangle(size)]
        blocks = by_lag_diagonal(self.within_lag)
        return matrix + pad_matrix(blocks, 0, size - len(blocks))


@cache
def _places_in_triangle(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its position in the lower triangle."""
    row, column = np.indices((size, size), np.int32)
    high = np.maximum(row, column)
    low = np.minimum(row, column)
    return high * (high + 1) // 2 + low


def by_lag_diagonal(
    blocks: Float[EitherArray, "params params lags *rows"],
) -> Float[EitherArray, "params*lags params*lags *rows"]:
    """Each lag's block of second derivatives in one matrix, ordered by parameter and then by lag."""
    params, _, lags, *rows = blocks.shape
    same_lag = np.eye(lags).reshape(lags, 1, lags, *[1] * len(rows))
    return (blocks[:, None] * same_lag).reshape(params * lags, params * lags, *rows)


def pad_matrix(matrix: Inexact[EitherArray, "n n *rest"], before: int, after: int) -> Inexact[EitherArray, "m m *rest"]:
    """The matrix on the first two axes, with so many rows and columns of zeros before and after it."""
    if not is_stepwise(matrix):
        return namespace(matrix).pad(matrix, [(before, after)] * 2 + [(0, 0)] * (matrix.ndim - 2))
    end = before + len(matrix)
    whole = np.zeros((end + after, end + after, *matrix.shape[2:]), matrix.dtype)
    whole[before:end, before:end] = matrix
    return whole


class RowDerivatives(NamedTuple):
    """Each row's log-probability with its derivatives, which are finite but mean nothing unless `ok`.

    They are in the natural parameters: each of the thinning's for every lag, then the innovation's.
    """

    log_prob: Float[Any, "*rows"]
    score: Float[Any, "natural *rows"]
    #: None below the second order.
    curvature: Curvature | Any
    ok: Bool[Any, "*rows"]
    #: The rows that have failed, and that a longer rule might certify.
    wants_nodes: Bool[Any, "*rows"]

    def put(self, index: object, part: "RowDerivatives") -> None:
        """Overwrite some rows, in NumPy."""
        for whole, values in zip(jax.tree.leaves(self), jax.tree.leaves(part), strict=True):
            whole[index] = values


def _features(lags: Jet, innovation: Jet, nodes: Nodes) -> dict[str, Features]:
    """The functions of the node whose integrals are the `Sums` of the same names, with the rule's weights."""
    first = materialize(concatenate([_by_parameter(lags.first), innovation.first]))
    features = {"value": nodes.weight, "first": first * nodes.weight}
    if nodes.check is not None:
        slopes = _slopes(lags, innovation, nodes)
        is_last_term = (np.arange(len(slopes)) == len(slopes) - 1).reshape(-1, *[1] * slopes.ndim)
        features["checks"] = slopes[:, None] * nodes.check_slope + is_last_term * nodes.check
    if lags.second is not None:
        row, column = lower_triangle(len(first))
        within_innovation = materialize(pad_matrix(innovation.second, len(first) - len(innovation.first), 0))
        pairs = first[row] * first[column] + within_innovation[row, column]
        features |= {"pairs": pairs * nodes.weight, "within_lag": lags.second * nodes.weight}
    return features


def multiplicities(
    sizes: Float[EitherArray, "lags *rows"], x: Float[EitherArray, "*rows"]
) -> Float[EitherArray, "lags+2 *rows"]:
    """How often each lag's log pgf, -log z and the innovation's log pgf enter the exponent."""
    xp = namespace(x)
    return xp.concatenate([sizes, x[None], xp.ones_like(x)[None]])


def _sums_of_one_row(
    nodes: Nodes,
    lags: Jet,
    innovation: Jet,
    counts: Float[EitherArray, "terms *batch rows"],
    shift: Float[EitherArray, "*batch"],
    height: Float[EitherArray, "*batch"],
) -> Sums:
    """The integrals of a row that has its contour to itself, so that the features need not be formed."""
    xp = namespace(counts)
    sizes = counts[:-2]
    x = counts[-2]
    exponent = (sizes * lags.value).sum(0) + x * (shift[..., None] - nodes.log_z) + innovation.value - height[..., None]
    integrand = materialize(complex_exp(exponent))
    slope = (sizes * lags.slope).sum(0) - x + innovation.slope
    terms = nodes.weight * integrand
    # Rows that differ in their thinning may still share their innovation.
    of_innovation = xp.broadcast_to(innovation.first, (len(innovation.first), *integrand.shape))
    first = xp.concatenate([_by_parameter(lags.first), of_innovation])
    summands = {"value": terms, "mass": abs(terms), "first": first * terms}
    summands["checks"] = (nodes.check + slope * nodes.check_slope) * integrand
    if lags.second is not None:
        summands |= {"within_lag": lags.second * terms, "within_innovation": innovation.second * terms}
    sums = {name: values.real.sum(-1, keepdims=True) for name, values in summands.items()}
    if lags.second is not None:
        pairs = real_products(first, summands["first"])[..., None]
        pairs += pad_matrix(sums.pop("within_innovation"), len(first) - len(innovation.first), 0)
        sums["pairs"] = pairs[lower_triangle(len(first))]
    return sums


def _sums_of_many_lags(
    nodes: Nodes,
    lags: Jet,
    innovation: Jet,
    terms: Complex[EitherArray, "terms ..."],
    counts: Float[EitherArray, "terms *batch rows"],
) -> Sums:
    """The integrals up to first order, for many lags.

    The error check uses the exponent's slope at each row and node, which costs half of two features for each lag.
    """
    features = _features(lags, innovation, nodes._replace(check=None)) | {"checks": nodes.check}
    row_terms = RowTerms(None, [(grid_of(_slopes(lags, innovation, nodes), counts), nodes.check_slope)], None)
    mass, shared, (check,) = integrals(terms, counts, _mass_weights(nodes), list(features.values()), row_terms)
    sums = dict(zip(features, shared, strict=True), mass=mass)
    return sums | {"checks": sums["checks"] + check}


def _mass_weights(nodes: Nodes) -> Float[EitherArray, "*batch nodes"]:
    """The weights with which the integrand's modulus is summed."""
    return namespace(nodes.weight).abs(nodes.weight)


def _slopes(lags: Jet, innovation: Jet, nodes: Nodes) -> Complex[EitherArray, "terms *batch nodes"]:
    """The derivative in log z of each term of the exponent."""
    minus_one = namespace(nodes.z).full_like(nodes.z, -1)
    return materialize(concatenate([lags.slope, minus_one[None], innovation.slope[None]]))


def _by_parameter(first: Complex[EitherArray, "params lags *points"]) -> Complex[EitherArray, "params*lags *points"]:
    """The derivatives with their axes for the parameter and the lag joined into one."""
    return first.reshape(first.shape[0] * first.shape[1], *first.shape[2:])


def _with_checks_summed(sums: Sums, counts: Float[EitherArray, "terms *batch rows"]) -> Sums:
    """The sums with the two error checks added up over the exponent's terms, each as often as it is counted."""
    if "checks" not in sums:
        return sums
    return sums | {"checks": (counts[:, None] * sums["checks"]).sum(0)}


def sums_over(
    nodes: Nodes,
    lags: Jet,
    innovation: Jet,
    counts: Float[EitherArray, "terms *batch rows"],
    shift: Float[EitherArray, "*batch"],
    height: Float[EitherArray, "*batch"],
    places: Int[np.ndarray, " rows"] | None = None,
) -> Sums:
    """The integrals over these nodes. `height` is about log G where the path starts.

    The innovation's jet is on a grid if the rows do not share it, and `places` may give each row's place on it.
    Nodes without a `check` are summed in float32.
    """
    is_shared = innovation.value.ndim == nodes.z.ndim
    if is_shared and counts.shape[-1] == 1 and nodes.check is not None:
        return _sums_of_one_row(nodes, lags, innovation, counts, shift, height)
    terms = [lags.value, (shift[..., None] - nodes.log_z)[None]]
    if not is_shared:
        return _sums_with_innovation_by_row(nodes, lags, innovation, terms, counts, height, places)
    # Left outside the sum, the innovation's term would be computed afresh for every row.
    terms.append((innovation.value - height[..., None])[None])
    if len(counts) > SHORT_SUM and lags.second is None:
        return _sums_of_many_lags(nodes, lags, innovation, concatenate(terms), counts)
    features = _features(lags, innovation, nodes)
    integrate: Callable[..., Integrals] = in_float32 if nodes.check is None else integrals
    mass, shared, _ = integrate(concatenate(terms), counts, _mass_weights(nodes), list(features.values()))
    return _with_checks_summed(dict(zip(features, shared, strict=True), mass=mass), counts)


def _sums_with_innovation_by_row(
    nodes: Nodes,
    lags: Jet,
    innovation: Jet,
    terms: list[Complex[EitherArray, "_ *batch nodes"]],
    counts: Float[EitherArray, "terms *batch rows"],
    height: Float[EitherArray, "*batch"],
    places: Int[np.ndarray, " rows"] | None,
) -> Sums:
    """The integrals when the innovation differs by row. Its derivatives then multiply the integrand, not the features.

    `terms` are the exponent's terms for the lags and for -log z.
    """
    xp = namespace(nodes.z)
    second_order = lags.second is not None
    zeros = xp.zeros_like(nodes.z)
    features = _features(lags, Jet(zeros, zeros, zeros[None][:0], zeros[None, None][:0, :0]), nodes)
    basis = xp.concatenate([nodes.weight[None], features["first"]])

    # Each of the innovation's parameters adds a row to the lower triangle. Its first derivative against the basis gives
    # its score and then its pairs with the lags' parameters. Its pairs with the innovation's parameters follow.
    weighted = [(innovation.slope, nodes.check_slope)]
    starts_with_score = []
    for i, derivative in enumerate(innovation.first):
        weighted.append((derivative, basis if second_order else basis[:1]))
        starts_with_score.append(True)
        if second_order:
            for j in range(i + 1):
                weighted.append((derivative * innovation.first[j] + innovation.second[i, j], basis[:1]))
                starts_with_score.append(False)

    row_terms = RowTerms(innovation.value - height[..., None, None], weighted, places)
    mass, shared, (check, *weighted_sums) = integrals(
        xp.concatenate(terms), counts[:-1], _mass_weights(nodes), list(features.values()), row_terms
    )
    sums = _with_checks_summed(dict(zip(features, shared, strict=True), mass=mass), counts)
    sums["checks"] += check
    parts = list(zip(weighted_sums, starts_with_score, strict=True))
    sums["first"] = xp.concatenate([sums["first"], *(part[:1] for part, has_score in parts if has_score)])
    if second_order:
        sums["pairs"] = xp.concatenate([sums["pairs"], *(part[int(has_score) :] for part, has_score in parts)])
    return sums


def check_rows(
    sums: Sums,
    x: Float[EitherArray, "*batch rows"],
    shift: Float[EitherArray, "*batch"],
    height: Float[EitherArray, "*batch"],
    tolerance: Float[EitherArray, "*batch"],
) -> tuple[Bool[EitherArray, "*batch rows"], Bool[EitherArray, "*batch rows"]]:
    """The rows that pass the error check, and those that fail it and that a longer rule might certify."""
    xp = namespace(x)
    error = xp.maximum(*xp.abs(sums["checks"])) if "checks" in sums else 0
    integral = Integral(sums["value"], error, sums["mass"])
    ok, within_reach = integral.check(x, shift[..., None], height[..., None], tolerance[..., None])
    return ok, ~ok & within_reach


def row_derivatives(
    sums: Sums,
    counts: Float[EitherArray, "terms *batch rows"],
    params_per_lag: int,
    shift: Float[EitherArray, "*batch"],
    height: Float[EitherArray, "*batch"],
    tolerance: Float[EitherArray, "*batch"],
) -> RowDerivatives:
    """The rows' log-probabilities and derivatives, from the integrals over a whole rule.

    `params_per_lag` is the number of the thinning's parameters that the sums have derivatives in.
    """
    xp = namespace(counts)
    lagged = counts[:-2]
    x = counts[-2]
    ok, wants_nodes = check_rows(sums, x, shift, height, tolerance)
    value = xp.where(ok, sums["value"], 1)
    inverse = 1 / value

    def relative(derivative: EitherArray) -> EitherArray:
        return xp.where(ok, derivative * inverse, 0)

    sizes = xp.concatenate([lagged] * params_per_lag + [xp.ones_like(sums["first"][params_per_lag * len(lagged) :])])
    curvature = None
    if "pairs" in sums:
        row, column = lower_triangle(len(sizes))
        pairs = sizes[row] * sizes[column] * sums["pairs"]
        curvature = Curvature(relative(pairs), relative(lagged * sums["within_lag"]))
    log_prob = xp.where(ok, height[..., None] - x * shift[..., None] + log(value), 0)
    return RowDerivatives(log_prob, relative(sizes * sums["first"]), curvature, ok, wants_nodes)
