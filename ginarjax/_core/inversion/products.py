"""The integrand at every node and row, and its products with the features. Nearly all of a fit's time is here.

Each driver has the layout that suits it. Traced, a grid is [nodes, rows], and the integrand is kept as its real and
imaginary parts, which XLA vectorises over the rows. Stepwise, a grid is complex and [batch, rows, nodes], which BLAS
can read as real numbers without a copy.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.drivers import EitherArray, is_stepwise, to_front
from ..numerics.special import complex_exp, cos_of_turns, exp2
from ..numerics.tracing import SHORT_SUM, concatenate, for_accelerator, materialize

#: A complex number at every node and row, in the layout of its driver.
Grid = Complex[EitherArray, "..."]
#: Functions of the node alone, quadrature weights included, against which the integrand is summed.
Features = Complex[EitherArray, "*features batch nodes"]
#: Stepwise, this many points of a grid at a time stay in the processor's cache.
_POINTS = 2**14
#: The most sums over the nodes that a thread of an accelerator keeps in its registers at once.
_MOST_SUMS = 64


class RowTerms(NamedTuple):
    """The parts of the integrand that differ by row in more than their counts."""

    #: A further term of the exponent, if there is one.
    exponent: Grid | None
    #: Factors of the integrand, each with the features to integrate that product against.
    weighted: list[tuple[Grid, Features]]
    #: Stepwise, each row's place on these grids, if rows share places. Traced, a shorter grid is repeated.
    places: Int[np.ndarray, " rows"] | None


class Integrals(NamedTuple):
    """The sums over the nodes, for each row."""

    #: The weighted sum of the integrand's modulus.
    mass: Float[EitherArray, "*batch rows"]
    #: The real part of the sum of integrand * features, for each array of features.
    shared: Sequence[Float[EitherArray, "*features batch rows"]]
    #: The same for each entry of `RowTerms.weighted`, with its factor.
    weighted: Sequence[Float[EitherArray, "*features batch rows"]]


def integrals(
    terms: Complex[EitherArray, "terms *batch nodes"],
    counts: Float[EitherArray, "terms *batch rows"],
    weights: Float[EitherArray, "*batch nodes"],
    features: list[Features],
    row_terms: RowTerms | None = None,
) -> Integrals:
    """The sums over the nodes for the integrand exp(sum of counts * terms). `weights` are those of its modulus."""
    integrate: Callable[..., Integrals] = _integrals_stepwise if is_stepwise(counts) else _integrals_traced
    return integrate(terms, counts, weights, features, row_terms)


def in_float32(
    terms: Complex[Array, "terms nodes"], counts: Float[Array, "terms rows"], weights: Array, features: list[Array]
) -> Integrals:
    """`integrals` in float32. The last count is 1 in every row.

    Counts are taken about their mean, so that the large part of the exponent, which cancels, keeps its digits.
    """
    centre = jnp.round(counts.mean(-1))
    terms = concatenate([terms[:-1], (centre[:, None] * terms).sum(0, keepdims=True)])
    is_centred = np.arange(len(counts)) < len(counts) - 1
    counts = materialize((counts - centre[:, None] * is_centred[:, None]).astype(np.float32))
    terms = terms.astype(np.complex64)
    weights = weights.astype(np.float32)
    return _integrals_traced(terms, counts, weights, [feature.astype(np.complex64) for feature in features], None)


def real_products(
    first: Complex[EitherArray, "m *batch nodes"], second: Complex[EitherArray, "n *batch nodes"]
) -> Float[EitherArray, "m n *batch"]:
    """The real part of each pair's product, summed over the nodes."""
    if is_stepwise(first):
        left, right = (np.moveaxis(np.ascontiguousarray(side).view(float), 0, -2) for side in (first.conj(), second))
        return to_front(left @ right.mT, 2)
    if len(first) > SHORT_SUM:
        parts = (jnp.concatenate([side.real, side.imag], axis=-1) for side in (first.conj(), second))
        return jnp.einsum("m...k,n...k->mn...", *parts)
    return (first[:, None] * second).real.sum(-1)


def grid_of(terms: Complex[EitherArray, "terms *batch nodes"], counts: Float[EitherArray, "terms *batch rows"]) -> Grid:
    """The sum of counts * terms, at every node and row."""
    if is_stepwise(counts):
        return (counts.transpose(1, 2, 0) @ terms.view(float).swapaxes(0, 1)).view(complex)
    return jax.lax.complex(*_combinations(terms.real, terms.imag, counts))


def _combinations(
    first: Float[EitherArray, "terms nodes"],
    second: Float[EitherArray, "terms nodes"],
    counts: Float[EitherArray, "terms rows"],
) -> list[Array]:
    """first.T @ counts and second.T @ counts. A short sum is written out, so that it joins the loop that uses it."""
    if len(counts) > SHORT_SUM:
        return jnp.split(jnp.concatenate([first, second], axis=1).T @ counts, 2)
    return [
        reduce(jnp.add, (term[:, None] * count for term, count in zip(materialize(terms), counts, strict=True)))
        for terms in (first, second)
    ]


def _split_by_feature(sums: Float[Array, "features rows"], features: Sequence[Features]) -> list[Array]:
    """Stacked sums, cut and reshaped to match each array of features."""
    parts = jnp.split(sums, np.cumsum([math.prod(feature.shape[:-1]) for feature in features]))
    return [part.reshape(*feature.shape[:-1], sums.shape[1]) for part, feature in zip(parts, features, strict=False)]


def _integrate_against(features: Sequence[Features], values: Float[EitherArray, "2 nodes rows"]) -> list[Array]:
    """The real part of features @ values, where `values` holds a real and an imaginary part."""
    stacked = concatenate([feature.reshape(-1, values.shape[1]) for feature in features])
    real_form = jnp.concatenate([stacked.real, -stacked.imag], axis=1)
    return _split_by_feature(real_form @ values.reshape(-1, values.shape[-1]), features)


def _in_one_product(modulus: Array, turns: Array, weights: Array, features: list[Array]) -> Integrals:
    """The integrals for an accelerator. The modulus is a third part of the grid, which is written and read once."""
    # The three parts are the modulus times the cosine, the sine and 1.
    frequency, phase = np.array([[1, 1, 0], [0, 0.25, 0]], turns.dtype)[..., None, None]
    grid = modulus * cos_of_turns(turns * frequency - phase)
    stacked = concatenate([feature.reshape(-1, len(weights)) for feature in features])
    zeros = jnp.zeros_like(weights)[None]
    parts = [
        concatenate([stacked.real, zeros]),
        concatenate([-stacked.imag, zeros]),
        jnp.pad(weights[None], ((len(stacked), 0), (0, 0))),
    ]
    sums = concatenate([part.T for part in parts]).T @ grid.reshape(-1, grid.shape[-1])
    return Integrals(sums[-1], _split_by_feature(sums, features), [])


def _in_one_reduction(
    modulus: Array, turns: Array, weights: Array, features: list[Array], weighted: list[tuple[EitherArray, Features]]
) -> Integrals:
    """The integrals for an accelerator if the rows have factors of their own. No grid is ever written to memory."""
    # The nodes go last. Over a first axis, XLA would need more shared memory for so many sums than a card has.
    modulus = modulus.T
    integrand = jax.lax.complex(modulus * cos_of_turns(turns.T), modulus * cos_of_turns(turns.T - 0.25))
    pairs = [(integrand, feature) for feature in features] + [(factor.T * integrand, each) for factor, each in weighted]
    summands = [
        at_nodes.real * values.real - at_nodes.imag * values.imag
        for values, feature in pairs
        for at_nodes in feature.reshape(-1, len(weights))
    ]
    summands.append(weights * modulus)
    zeros = [np.zeros((), modulus.dtype)] * len(summands)
    *sums, mass = jax.lax.reduce(summands, zeros, lambda first, second: list(map(jnp.add, first, second)), (1,))
    by_feature = _split_by_feature(jnp.stack(sums), [feature for _, feature in pairs])
    return Integrals(mass, by_feature[: len(features)], by_feature[len(features) :])


def _integrals_traced(
    terms: Array, counts: Array, weights: Array, features: list[Array], row_terms: RowTerms | None
) -> Integrals:
    def for_all_rows(grid: EitherArray) -> EitherArray:
        cycles = -(-counts.shape[1] // grid.shape[1])
        return grid if cycles == 1 else jnp.tile(materialize(grid), (1, cycles))[:, : counts.shape[1]]

    # The modulus is 2 ** exponent, and the phase is in whole turns.
    exponent, turns = _combinations(terms.real / math.log(2), terms.imag / math.tau, counts)
    if row_terms is not None and row_terms.exponent is not None:
        rest = for_all_rows(row_terms.exponent)
        exponent = exponent + rest.real / math.log(2)
        turns = turns + rest.imag / math.tau
    modulus = exp2(exponent)
    if row_terms is None and for_accelerator():
        return _in_one_product(modulus, turns, weights, features)
    if row_terms is not None and for_accelerator():
        weighted = [(for_all_rows(factor), feature) for factor, feature in row_terms.weighted]
        if sum(feature.size for feature in (*features, *(each for _, each in weighted))) <= _MOST_SUMS * len(weights):
            return _in_one_reduction(modulus, turns, weights, features, weighted)
    integrand = modulus * cos_of_turns(turns - jnp.array([[[0]], [[0.25]]], turns.dtype))
    weighted_sums = []
    if row_terms is not None:
        integrand = materialize(integrand)
        times_i = np.array([-1, 1])[:, None, None] * integrand[::-1]
        for factor, feature in row_terms.weighted:
            product = for_all_rows(factor.real) * integrand + for_all_rows(factor.imag) * times_i
            weighted_sums += _integrate_against([feature], product)
    return Integrals(weights @ modulus, _integrate_against(features, integrand), weighted_sums)


def _integrals_stepwise(
    terms: np.ndarray, counts: np.ndarray, weights: np.ndarray, features: list[Features], row_terms: RowTerms | None
) -> Integrals:
    batch, nodes = weights.shape
    rows = counts.shape[-1]
    weighted = [] if row_terms is None else row_terms.weighted
    all_features = features + [feature for _, feature in weighted]
    ends = np.cumsum([0] + [feature.size // weights.size for feature in all_features]).tolist()
    # Read as pairs of real numbers, conj(a) . b is the real part of a * b.
    stacked = np.concatenate([feature.reshape(-1, batch, nodes) for feature in all_features])
    stacked = np.conjugate(stacked, out=stacked).view(float).swapaxes(0, 1)
    sums = np.empty((batch, ends[-1], rows))
    mass = np.empty((batch, rows, 1))
    counts = counts.transpose(1, 2, 0)
    terms = terms.view(float).swapaxes(0, 1)

    def for_all_rows(grid: Grid) -> Grid:
        return grid if row_terms is None or row_terms.places is None else grid.take(row_terms.places, axis=1)

    step = max(_POINTS // (rows * nodes), 1)
    shared = slice(ends[len(features)])
    for start in range(0, batch, step):
        block = slice(start, start + step)
        exponent = (counts[block] @ terms[block]).view(complex)
        if row_terms is not None and row_terms.exponent is not None:
            exponent += for_all_rows(row_terms.exponent[block])
        integrand = complex_exp(exponent)
        np.matmul(np.abs(integrand), weights[block, :, None], out=mass[block])
        np.matmul(stacked[block, shared], integrand.view(float).mT, out=sums[block, shared])
        for i, (factor, _) in enumerate(weighted, len(features)):
            span = slice(ends[i], ends[i + 1])
            product = np.multiply(for_all_rows(factor[block]), integrand, out=exponent)
            np.matmul(stacked[block, span], product.view(float).mT, out=sums[block, span])
    sums = sums.swapaxes(0, 1)
    by_feature = [
        sums[start:stop].reshape(*feature.shape[:-1], rows)
        for start, stop, feature in zip(ends, ends[1:], all_features, strict=False)
    ]
    return Integrals(mass[..., 0], by_feature[: len(features)], by_feature[len(features) :])
