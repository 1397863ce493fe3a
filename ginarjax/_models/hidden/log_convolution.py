"""Convolution and binomial thinning of log pmfs in JAX, to full relative precision however small a probability is.

The arrays have a fixed length, but the work follows the stretches in which they are finite. JAX cannot reverse a loop
whose length is traced, so the sum is a primitive. It is bilinear, and each of its derivatives is another such sum.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import lax_while_loop, varying_with
from ..._core.numerics.log_pmfs import log_poisson

Vector = Float[Array, " support"]
#: The outputs in one tile of the sum, and the terms of each.
_OUTPUTS = 32
_TERMS = 16
_PADDING = _OUTPUTS + _TERMS


def _finite_stretch(logs: Vector) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The first place that is not minus infinity, and the place after the last."""
    places = jnp.arange(len(logs), dtype=np.int32)
    present = logs != -jnp.inf
    return jnp.where(present, places, len(logs)).min(), jnp.where(present, places + 1, 0).max()


def _sum_in_tiles(a: Vector, b: Vector, c: Vector, u: Vector, v: Vector, *, largest: bool) -> Vector:
    """At each n the sum of exp(a[i] + b[j] + c[n]) u[i] v[j] over i + j = n, or with `largest` the largest exponent."""
    size = len(c)
    (a_start, a_end), (b_start, b_end), (c_start, c_end) = map(_finite_stretch, (a, b, c))
    a, b, c, u, v = (
        jnp.pad(values, _PADDING, constant_values=fill)
        for values, fill in zip((a, b, c, u, v), (-np.inf, -np.inf, -np.inf, 0, 0), strict=True)
    )
    empty = -np.inf if largest else 0

    def part(values: Array, start: Array, length: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, start + _PADDING, length, allow_negative_indices=False)

    def by_difference(values: Array, start: Array) -> Float[Array, "terms outputs"]:
        """Entry [j, n] is the value at start + n - j. Rows that are read one place too short shift by one."""
        stretch = part(values, start - _TERMS + 1, _PADDING)
        return jnp.tile(stretch, _TERMS)[_TERMS - 1 : -1].reshape(_TERMS, _PADDING - 1)[:, :_OUTPUTS]

    def add_outputs(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, sums = state

        def add_terms(state: tuple[Array, Array]) -> tuple[Array, Array]:
            j, totals = state
            exponents = by_difference(a, n - j) + part(b, j, _TERMS)[:, None] + part(c, n, _OUTPUTS)
            if largest:
                return j + _TERMS, jnp.maximum(totals, exponents)
            return j + _TERMS, totals + jnp.exp(exponents) * by_difference(u, n - j) * part(v, j, _TERMS)[:, None]

        end = jnp.minimum(b_end, n + _OUTPUTS - a_start)
        first = (jnp.maximum(b_start, n - a_end + 1), jnp.full((_TERMS, _OUTPUTS), empty, c.dtype))
        _, totals = lax_while_loop(lambda state: state[0] < end, add_terms, first)
        outputs = totals.max(axis=0) if largest else totals.sum(axis=0)
        return n + _OUTPUTS, jax.lax.dynamic_update_slice_in_dim(sums, outputs, n, 0)

    end = jnp.minimum(c_end, a_end + b_end - 1)
    first = (jnp.maximum(c_start, a_start + b_start), jnp.full(size + _OUTPUTS, empty, c.dtype))
    return lax_while_loop(lambda state: state[0] < end, add_outputs, first)[1][:size]


_convolution = Primitive("ginarjax_log_convolution")


def _convolve(*vectors: Vector, largest: bool = False) -> Vector:
    """`_sum_in_tiles`, with derivatives in `u` and `v`."""
    return _convolution.bind(*varying_with(vectors, vectors), largest=largest)


def _transposed(cotangent: Vector, a: Vector, b: Vector, c: Vector, u: Vector, v: Vector, *, largest: bool) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * 5
    if ad.is_undefined_primal(u):
        return [None, None, None, _convolve(c[::-1], b, a[::-1], cotangent[::-1], v)[::-1], None]
    return [None, None, None, None, _convolve(c[::-1], a, b[::-1], cotangent[::-1], u)[::-1]]


def _one_by_one(vectors: tuple[Array, ...], axes: tuple[int | None, ...], *, largest: bool) -> tuple[Array, int]:
    """The rule for `vmap`. Each member of a batch has loops of its own length."""
    mapped = {i: jnp.moveaxis(vectors[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}

    def of_member(member: dict[int, Array]) -> Array:
        return _convolve(*(member.get(i, vector) for i, vector in enumerate(vectors)), largest=largest)

    return jax.lax.map(of_member, mapped), 0


_convolution.def_impl(jax.jit(_sum_in_tiles, static_argnames="largest"))
_convolution.def_abstract_eval(lambda a, *_, largest: a.update(weak_type=False))
mlir.register_lowering(_convolution, mlir.lower_fun(_sum_in_tiles, multiple_results=False))
ad.defjvp(
    _convolution,
    None,
    None,
    None,
    lambda tangent, a, b, c, _, v, largest: _convolve(a, b, c, tangent, v),
    lambda tangent, a, b, c, u, _, largest: _convolve(a, b, c, u, tangent),
)
ad.primitive_transposes[_convolution] = _transposed
batching.primitive_batchers[_convolution] = _one_by_one


def safe_log(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, whose derivative at 0 is 0."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))


def log_total(logs: Float[Array, "*shape"], axis: int | None = None) -> Float[Array, "..."]:
    """The log of a sum of exponentials, whose derivative is 0 if they all vanish."""
    peak = jax.lax.stop_gradient(logs).max(axis, keepdims=True)
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    return safe_log(jnp.exp(logs - peak).sum(axis)) + peak.squeeze(axis)


def log_convolve(first: Vector, second: Vector, wanted: Bool[Array, " support"]) -> Vector:
    """The log pmf of the sum of two counts with these log pmfs. It is minus infinity where it is not `wanted`."""
    a, b = jax.lax.stop_gradient((first, second))
    peaks = _convolve(a, b, as_float(jnp.where(wanted, 0, -jnp.inf)), a, b, largest=True)
    # These factors are 1, and carry the derivatives.
    u, v = (jnp.exp(jnp.where(fixed == -jnp.inf, 0, logs - fixed)) for logs, fixed in ((first, a), (second, b)))
    return peaks + safe_log(_convolve(a, b, jnp.where(peaks == -jnp.inf, peaks, -peaks), u, v))


def binomial_factors(probability: ArrayLike, near: ArrayLike, support: int) -> tuple[Vector, Vector, Vector]:
    """The vectors for which log P(j successes and k failures) is successes[j] + failures[k] - trials[j + k].

    They are Poisson log pmfs, which are small, and so lose no digits, if the number of trials is `near` this one.
    """
    counts = jnp.arange(support, dtype=float)
    shares = jnp.stack([as_float(probability), 1 - as_float(probability), as_float(1)])[:, None]
    # Just inside its bounds a probability has the derivative that it has on them, which log 0 would lose.
    shares += jnp.where(shares == 0, jnp.finfo(shares.dtype).eps, 0)
    fixed = jax.lax.stop_gradient(shares)
    means = fixed * jax.lax.stop_gradient(jnp.maximum(near, 1))
    successes, failures, trials = log_poisson(counts, means) + counts * jnp.log(shares / jnp.abs(fixed))
    return successes, failures, trials


def log_thin(
    log_pmf: Vector, probability: ArrayLike, wanted: Bool[Array, " support"], loss_weight: Vector | float = 0.0
) -> Vector:
    """The log pmf of what binomial thinning keeps of a count. `loss_weight` is a log weight for each number lost."""
    kept, lost, trials = binomial_factors(probability, jnp.argmax(log_pmf), len(log_pmf))
    return kept + log_convolve((log_pmf - trials)[::-1], lost + loss_weight, wanted[::-1])[::-1]
