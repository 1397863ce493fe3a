"""Innovations known by their pmf alone, whose pgf is a polynomial in a table of it."""

import abc
import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray
from typing_extensions import override

from .._core.checks import check_whole
from .._core.limits import MOST_TERMS
from .._core.numerics.arrays import as_float, bucket, concrete
from .._core.numerics.log_pmfs import log_rising
from .._core.numerics.special import log1p_ratio
from .._family import as_parameter, make_default, numbers_of, parameter, with_values
from ._base import (
    AbstractInnovation,
    default_for_counts,
    exact_below,
    has_linear_pmf,
    is_long_sum,
    log_pmf_at_any_count,
    with_table_up_to,
)
from ._tails import LogWeights, log_sum_of_table, log_sum_with_tail, summed_to_infinity

#: The longest pmf that `Nonparametric` takes when it is chosen by name.
_MOST_FREE_PROBABILITIES = 200
#: A convolution finds the normalising constant once for each row, so it can afford a table of so many entries.
_TERMS_FOR_CONVOLUTION = 4096


def _log_polynomial(log_terms: Callable[[Array], tuple[Array, Array]], z: Inexact[Array, "*shape"], k: Array) -> Array:
    """Log of the sum over k of c_k z^k. `log_terms(k log |z|)` gives c_k |z|^k, scaled, and the log of the scale."""
    z = jnp.asarray(z)
    log_z = jnp.log(jnp.where(z == 0, jnp.finfo(k.dtype).tiny, z))[..., None]
    terms, scale = log_terms(k * log_z.real)
    if jnp.iscomplexobj(z):
        terms = terms * jax.lax.complex(jnp.cos(k * log_z.imag), jnp.sin(k * log_z.imag))
    # Where the sum is all rounding it may be exactly 0, which has no logarithm.
    return scale + jnp.log(terms.sum(-1) + jnp.finfo(k.dtype).eps ** 2)


class AbstractTabulated(AbstractInnovation):
    """A family given by `log_weights`: its log pmf up to a constant, which is found by summing a table.

    The table has `terms` entries. A fit sets that number from the data, and otherwise it follows the mean.
    The pmf also allows for a tail beyond the table, if `log_weights` is smooth there. The pgf and the sampler are NaN
    if the table is too short to hold the mass.

    Args:
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    terms: int = eqx.field(default=0, static=True, kw_only=True)

    def __post_init__(self) -> None:
        check_whole("terms", self.terms, 0, MOST_TERMS)
        mean = getattr(self, "mean", None)
        known = None if mean is None else concrete(numbers_of(as_parameter(mean)))
        typical = 0 if known is None else int(np.nan_to_num(known, posinf=0).max())
        self.terms = self.terms or bucket(48 * typical, 512)

    @abc.abstractmethod
    def log_weights(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        """The log pmf, up to a constant.

        Args:
            k: the counts 0, 1, ..., terms - 1.

        Returns:
            The value at each.
        """

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return math.inf

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        k, table = _table(self)

        def terms(tilt: Array) -> tuple[Array, Array]:
            scale = jax.lax.stop_gradient(jnp.max(table + tilt, axis=-1))
            return jnp.exp(table + tilt - scale[..., None]), scale

        return _log_polynomial(terms, z, k)

    @override
    def log_pmf(self, k: Float[Array, " counts"]) -> Float[Array, " counts"]:
        known = concrete(k)
        family = (
            self if known is None or known.max(initial=0) < self.terms else with_table_up_to(self, int(known.max()))
        )
        weights, log_total = weights_and_total(family, family.terms)
        return jnp.take(weights - log_total, jnp.asarray(k).astype(int), fill_value=jnp.nan)

    @override
    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        k, table = _table(self)
        return k[jax.random.categorical(key, table)] + 0 * jnp.max(table)


def _table(family: AbstractTabulated) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """The counts 0, ..., terms - 1 and their log-probabilities; NaN unless they hold all the mass."""
    weights, _ = weights_and_total(family, family.terms)
    return jnp.arange(family.terms, dtype=float), weights - log_sum_of_table(weights)


@singledispatch
def weights_and_total(family: AbstractTabulated, terms: int) -> tuple[Float[Array, " terms"], Float[Array, ""]]:
    """The log weights of the first counts, and the logarithm of the sum of the weights of all counts."""
    _, log_terms = summed_to_infinity(family.log_weights, terms)
    return log_terms[:terms], log_sum_with_tail(log_terms, terms)


@singledispatch
def weights_at_any_count(family: AbstractTabulated, terms: int) -> LogWeights:
    """The function that gives the weights of `weights_and_total`, and carries on beyond them."""
    return family.log_weights


@log_pmf_at_any_count.register
def _beyond_the_table(family: AbstractTabulated) -> LogWeights:
    terms = max(family.terms, _TERMS_FOR_CONVOLUTION)
    log_weights = weights_at_any_count(family, terms)
    table, total = weights_and_total(family, terms)
    # A user's weights may be built up along the table, and then mean nothing at counts that are out of order.
    is_elementwise = jnp.allclose(log_weights(jnp.arange(8.0, 0, -1)), table[8:0:-1], rtol=1e-6, atol=1e-6)

    def log_pmf(k: Array) -> Array:
        beyond = jnp.where(is_elementwise, log_weights(k), jnp.nan)
        return jnp.where(k < len(table), table[k.astype(int)], beyond) - total

    return log_pmf


@exact_below.register
def _table_length(family: AbstractTabulated) -> float:
    return family.terms


@make_default.register(AbstractTabulated)
def _with_short_table(kind: Any, given: dict[str, object]) -> AbstractTabulated:
    return make_default.dispatch(AbstractInnovation)(kind, {"terms": 128} | given)


@with_table_up_to.register
def _with_longer_table(family: AbstractTabulated, largest: int) -> AbstractTabulated:
    # The largest of many counts lies some 5 e-folds into a geometric tail, and the table needs about 35.
    terms = bucket(8 * largest, 128)
    return family if terms <= family.terms else with_values(family, terms=terms)


class GeneralizedPoisson(AbstractTabulated):
    """Variance mean / (1 - dispersion)^2.

    Below 0 the support ends where the formula turns negative, and the rest is renormalised, which moves the
    true mean slightly from `mean`.

    Args:
        mean: above 0.
        dispersion: between -1 and 1.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    dispersion: Float[Any, ""] = parameter("(-1, 1)", start=0.1)

    @override
    def log_weights(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        rate = self.mean * (1 - self.dispersion) + self.dispersion * k
        return jnp.where(rate > 0, (k - 1) * jnp.log(jnp.where(rate > 0, rate, 1)) - rate - gammaln(k + 1), -jnp.inf)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        # A start with the whole support keeps every count possible.
        return {"mean": mean, "dispersion": jnp.clip(1 - jnp.sqrt(mean / variance), 0, 0.6)}


class Katz(AbstractTabulated):
    """P(k + 1) / P(k) = (a + dispersion k) / (k + 1), with variance mean / (1 - dispersion).

    This is negative binomial above 0, Poisson at 0 and like a binomial below, where the support ends as that
    of `GeneralizedPoisson` does.

    Args:
        mean: above 0.
        dispersion: below 1.
        terms: the length of the table that is summed; by default it follows the mean, or in a fit the data.
    """

    mean: Float[Any, ""] = parameter("(0, inf)", start=1.0)
    dispersion: Float[Any, ""] = parameter("(-inf, 1)", start=0.1)

    @override
    def log_weights(self, k: Float[Array, " terms"]) -> Float[Array, " terms"]:
        numerator = jnp.where(k > 0, self.mean * (1 - self.dispersion) + self.dispersion * (k - 1), 1)
        possible = numerator > 0
        log_ratios = jnp.log(jnp.where(numerator > 0, numerator, 1) / jnp.maximum(k, 1))
        return jnp.where(possible, jnp.cumsum(log_ratios), -jnp.inf)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        return {"mean": mean, "dispersion": jnp.clip(1 - mean / variance, 0, 0.8)}


@weights_at_any_count.register
def _katz_weights(family: Katz, _: int) -> LogWeights:
    """Katz's log weights as a rising factorial from the smallest factor up. It is slower to compile than a table."""

    def log_weights(k: Array) -> Array:
        falls = family.dispersion < 0
        smallest = family.mean * (1 - family.dispersion) + jnp.where(falls & (k > 0), family.dispersion * (k - 1), 0)
        base = jnp.where(smallest > 0, smallest, 1)
        step = jnp.where(falls, -family.dispersion, family.dispersion) / base
        return jnp.where(smallest > 0, k * jnp.log(base) + log_rising(k, step) - gammaln(k + 1), -jnp.inf)

    return log_weights


@weights_and_total.register
def _with_closed_total(family: GeneralizedPoisson | Katz, terms: int) -> tuple[Array, Array]:
    """A formula gives the total, unless a negative dispersion cuts the support short within the table."""
    weights = family.log_weights(jnp.arange(terms, dtype=float))
    rate = family.mean * (1 - family.dispersion)
    by_formula = rate * log1p_ratio(-family.dispersion) if isinstance(family, Katz) else -jnp.log(rate)
    return weights, jnp.where(jnp.isneginf(weights[-1]), logsumexp(weights), by_formula)


class Nonparametric(AbstractInnovation):
    """A free `pmf` on 0, 1, .... Chosen by name, it reaches the largest count.

    The parameters are the probabilities of 1, 2, ..., and 0 has the rest.

    Args:
        pmf: the probabilities of 0, 1, and so on.

    Raises:
        ValueError: unless they are non-negative and sum to 1.
    """

    probability: Float[Any, " counts"] = parameter("[0, 1]", start=[0.5], shares=True)

    def __init__(self, pmf: Float[ArrayLike, " counts+1"] | list[float]) -> None:
        values = as_parameter(pmf)
        if np.ndim(values) != 1 or len(values) < 2:
            raise ValueError(
                f"Nonparametric: pmf lists the probabilities of 0, 1, ..., but its shape is {np.shape(values)}"
            )
        if (known := concrete(values)) is not None and not (abs(known.sum() - 1) < 1e-6 and known[0] >= 0):
            raise ValueError(f"Nonparametric: pmf must be non-negative and sum to 1, not to {known.sum():g}")
        self.probability = values[1:]

    @property
    def pmf(self) -> Float[Array, " counts+1"]:
        """The probabilities of 0, 1, and so on."""
        rest = 1 - jnp.sum(self.probability)
        # Rounding can leave the rest just below 0. It keeps its derivative there.
        return jnp.append(rest - jax.lax.stop_gradient(jnp.minimum(rest, 0)), self.probability)

    @property
    @override
    def radius(self) -> Float[ArrayLike, ""]:
        return math.inf

    @property
    @override
    def support(self) -> tuple[float, float]:
        return 0.0, float(np.shape(self.probability)[-1])

    @override
    def log_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        def terms(tilt: Array) -> tuple[Array, Array]:
            # The probabilities stay outside the logarithm, where their derivatives at 0 are finite.
            scale = jax.lax.stop_gradient(jnp.max(jnp.log(self.pmf) + tilt, axis=-1))
            pmf = self.pmf
            exponent = jnp.minimum(tilt - scale[..., None], jnp.log(jnp.finfo(tilt.dtype).max) / 3)
            return pmf * jnp.exp(exponent), scale

        return _log_polynomial(terms, z, as_float(np.arange(len(self.pmf))))

    @override
    def log_pmf(self, k: Float[Array, " counts"]) -> Float[Array, " counts"]:
        probability = jnp.take(self.pmf, jnp.asarray(k).astype(int), fill_value=0)
        return jnp.where(probability > 0, jnp.log(jnp.where(probability > 0, probability, 1)), -jnp.inf)

    @override
    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        bump = jax.nn.softmax(-((jnp.arange(len(self.pmf)) - mean) ** 2) / (2 * variance + 0.5))
        return {"probability": (0.95 * bump + 0.05 / len(bump))[1:]}


has_linear_pmf.register(Nonparametric, lambda _: True)
is_long_sum.register(Nonparametric, lambda _: True)
make_default.register(Nonparametric, lambda kind, _: kind([0.5, 0.5]))


@default_for_counts.register
def _uniform(family: Nonparametric, largest: Callable[[], float]) -> Nonparametric:
    """The uniform pmf on the counts up to the largest."""
    size = max(int(largest()), 1) + 1
    if size > _MOST_FREE_PROBABILITIES:
        raise ValueError(
            f"counts up to {size - 1:,} are too many for a free pmf; the limit is {_MOST_FREE_PROBABILITIES - 1}"
        )
    return type(family)(np.full(size, 1 / size))
