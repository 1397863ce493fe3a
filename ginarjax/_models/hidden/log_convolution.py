"""Convolution and binomial thinning of log pmfs in JAX, to full relative precision however small a probability is.

The arrays have a fixed length, but the work follows the stretches in which they are finite. JAX cannot reverse a loop
whose length is traced, so the sum is a primitive. It is bilinear, and each of its derivatives is another such sum.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.special import gammaln

from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import lax_while_loop, varying_with
from ..._core.numerics.log_pmfs import log_poisson

Vector = Float[Array, " support"]
#: For each of three vectors, the first place that is not minus infinity and the place after the last.
Stretches = Int[Array, "3 2"]
#: Vectors up to this length are summed whole, which is quicker than a loop, and much quicker to compile.
_SUMMED_WHOLE = 64
#: The outputs that one pass of the inner loop adds a term to.
_BLOCK = 64


def _finite_stretches(logs: Float[Array, "3 support"]) -> Stretches:
    size = logs.shape[1]
    places = jnp.arange(size, dtype=np.int32)
    from_either_end = jnp.where((logs != -jnp.inf)[:, None], jnp.stack([size - places, places + 1]), 0).max(axis=-1)
    return jnp.where(np.array([True, False]), size - from_either_end, from_either_end)


def _sum_of_products(
    stretches: Stretches, a: Vector, b: Vector, c: Vector, u: Vector, v: Vector, *, largest: bool
) -> Vector:
    """At each n the sum of exp(a[i] + b[j] + c[n]) u[i] v[j] over i + j = n, or with `largest` the largest exponent."""
    size = len(c)
    if size <= _SUMMED_WHOLE:
        i = jnp.arange(size) - jnp.arange(size)[:, None]
        exponents = jnp.where(i >= 0, a.take(i, mode="clip") + b[:, None] + c, -jnp.inf)
        return exponents.max(axis=0) if largest else v @ (jnp.exp(exponents) * u.take(i, mode="clip"))

    (a_start, a_end), (b_start, b_end), (c_start, c_end) = stretches
    # The padding is finite, since it serves the factors as well as the exponents.
    padded = jnp.pad(jnp.stack([a, b, c, u, v]), ((0, 0), (_BLOCK, _BLOCK)), constant_values=jnp.finfo(c.dtype).min)
    empty = -np.inf if largest else 0

    def part(row: int, start: Array, length: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(padded[row], start + _BLOCK, length, allow_negative_indices=False)

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, sums = state

        def add_term(state: tuple[Array, Array]) -> tuple[Array, Array]:
            j, totals = state
            exponents = part(0, n - j, _BLOCK) + part(1, j, 1) + part(2, n, _BLOCK)
            if largest:
                return j + 1, jnp.maximum(totals, exponents)
            return j + 1, totals + jnp.exp(exponents) * part(3, n - j, _BLOCK) * part(4, j, 1)

        end = jnp.minimum(b_end, n + _BLOCK - a_start)
        first = (jnp.maximum(b_start, n - a_end + 1), jnp.full(_BLOCK, empty, c.dtype))
        _, totals = lax_while_loop(lambda state: state[0] < end, add_term, first)
        return n + _BLOCK, jax.lax.dynamic_update_slice_in_dim(sums, totals, n, 0, allow_negative_indices=False)

    end = jnp.minimum(c_end, a_end + b_end - 1)
    first = (jnp.maximum(c_start, a_start + b_start), jnp.full(size + _BLOCK, empty, c.dtype))
    return lax_while_loop(lambda state: state[0] < end, add_block, first)[1][:size]


_convolution = Primitive("ginarjax_log_convolution")


def _convolve(*operands: Array, largest: bool = False) -> Vector:
    """`_sum_of_products`, with derivatives in `u` and `v`."""
    return _convolution.bind(*varying_with(operands, operands), largest=largest)


def _transposed(cotangent: Vector, stretches: Stretches, *vectors: Vector, largest: bool) -> list[Vector | None]:
    """The cotangent of whichever of `u` and `v` the sum is linear in. It is a convolution of reversed vectors."""
    cotangents: list[Vector | None] = [None] * 6
    if not isinstance(cotangent, ad.Zero):
        own, other = (0, 1) if ad.is_undefined_primal(vectors[3]) else (1, 0)
        mirrored = len(cotangent) - stretches[:, ::-1]
        cotangents[4 + own] = _convolve(
            jnp.stack([mirrored[2], stretches[other], mirrored[own]]),
            *(vectors[2][::-1], vectors[other], vectors[own][::-1]),
            *(cotangent[::-1], vectors[3 + other]),
        )[::-1]
    return cotangents


def _one_by_one(operands: tuple[Array, ...], axes: tuple[int | None, ...], *, largest: bool) -> tuple[Array, int]:
    """The rule for `vmap`. Each member of a batch has loops of its own length."""
    mapped = {i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}

    def of_member(member: dict[int, Array]) -> Array:
        return _convolve(*(member.get(i, operand) for i, operand in enumerate(operands)), largest=largest)

    return jax.lax.map(of_member, mapped), 0


_convolution.def_impl(jax.jit(_sum_of_products, static_argnames="largest"))
_convolution.def_abstract_eval(lambda _, a, *others, largest: a.update(weak_type=False))
mlir.register_lowering(_convolution, mlir.lower_fun(_sum_of_products, multiple_results=False))
ad.defjvp(
    _convolution,
    *[None] * 4,
    lambda tangent, *operands, largest: _convolve(*operands[:4], tangent, operands[5]),
    lambda tangent, *operands, largest: _convolve(*operands[:5], tangent),
)
ad.primitive_transposes[_convolution] = _transposed
batching.primitive_batchers[_convolution] = _one_by_one


def safe_log(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, whose derivative at 0 is 0."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))


def off_zero(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Parameters with a rounding error in place of 0, so that their logarithms keep the derivative at that bound."""
    return values + jnp.where(values == 0, jnp.finfo(values.dtype).eps, 0)


def log_total(logs: Float[Array, "*shape"], axis: int | None = None) -> Float[Array, "..."]:
    """The log of a sum of exponentials, whose derivative is 0 if they all vanish."""
    peak = jax.lax.stop_gradient(logs).max(axis, keepdims=True)
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    return safe_log(jnp.exp(logs - peak).sum(axis)) + peak.squeeze(axis)


def log_convolve(first: Vector, second: Vector, wanted: Bool[Array, " support"]) -> Vector:
    """The log pmf of the sum of two counts with these log pmfs. It is minus infinity where it is not `wanted`."""
    a, b = jax.lax.stop_gradient((first, second))
    mask = as_float(jnp.where(wanted, 0, -jnp.inf))
    stretches = _finite_stretches(jnp.stack([a, b, mask]))
    peaks = _convolve(stretches, a, b, mask, a, b, largest=True)
    is_possible = ~(peaks < jnp.finfo(peaks.dtype).min / 2)
    # These factors are 1, and carry the derivatives.
    u, v = (jnp.exp(jnp.where(fixed == -jnp.inf, 0, logs - fixed)) for logs, fixed in ((first, a), (second, b)))
    return peaks + safe_log(_convolve(stretches, a, b, jnp.where(is_possible, -peaks, -jnp.inf), u, v))


def binomial_factors(probability: ArrayLike, near: ArrayLike, support: int) -> tuple[Vector, Vector, Vector]:
    """The vectors for which log P(j successes and k failures) is successes[j] + failures[k] - trials[j + k].

    In float32 they are Poisson log pmfs, which lose no digits if the number of trials is `near` this one.
    """
    counts = jnp.arange(support, dtype=float)
    shares = jnp.stack([as_float(probability), 1 - as_float(probability), as_float(1)])[:, None]
    shares = off_zero(shares)
    if shares.dtype == np.float32:
        fixed = jax.lax.stop_gradient(shares)
        means = fixed * jax.lax.stop_gradient(jnp.maximum(near, 1))
        logs = log_poisson(counts, means) + counts * jnp.log(shares / jnp.abs(fixed))
    else:
        logs = counts * jnp.log(shares) - gammaln(np.arange(support) + 1)
    successes, failures, trials = logs
    return successes, failures, trials


def log_thin(
    log_pmf: Vector, probability: ArrayLike, wanted: Bool[Array, " support"], loss_weight: Vector | float = 0.0
) -> Vector:
    """The log pmf of what binomial thinning keeps of a count. `loss_weight` is a log weight for each number lost."""
    kept, lost, trials = binomial_factors(probability, jnp.argmax(log_pmf), len(log_pmf))
    return kept + log_convolve((log_pmf - trials)[::-1], lost + loss_weight, wanted[::-1])[::-1]
