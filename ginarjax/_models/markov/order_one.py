"""What the processes that exist only at order 1 share: their checks, and a law of direct sums.

The terms of a likelihood's sum are jitted. JAX goes over a loop's body several times for each derivative and each
`vmap`, but over a jitted function in it only once. An innovation's log pmf is materialized, or XLA would repeat it in
the code of every derivative.
"""

import abc
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from typing_extensions import override

from ..._core.numerics.arrays import as_float
from ..._core.numerics.autodiff import derivatives
from ..._core.numerics.sums import log_add, log_complement, log_factorial, log_running_sum, log_sum
from ..._core.numerics.tracing import materialize
from ..._family import as_parameter, as_vector, numbers_of, shape_at_one_time
from ...innovations import AbstractInnovation
from ...innovations._base import exact_below
from ..base.checks import check_innovation, set_season
from ..laws.law import Law, components_of, pmf_by_fourier, pmf_of, smooth_at_bounds, summed, tails_of

if TYPE_CHECKING:
    from .dcinar import DCINAR
    from .minification import Minification
    from .nonlinar import NonLINAR

#: Up to this support a pmf is a product with a matrix, and beyond it a Fourier transform.
_MOST_DIRECTLY = 256
#: Its long series is traced once for each shape.
_log_factorial = jax.jit(log_factorial)


def finish_order_one(model: "DCINAR | Minification | NonLINAR") -> None:
    """Check the fields of a model that is being made, and give its alpha an axis for the one lag."""
    alpha = as_parameter(model.alpha)
    if numbers_of(alpha) is None:
        raise ValueError("this process's alpha cannot follow covariates; give a number, or a gj.Varying")
    if (size := math.prod(shape_at_one_time(alpha))) != 1:
        raise ValueError(f"this process has one alpha, not {size}")
    model.alpha = as_vector(alpha)
    check_innovation(model.innovation, marginal=True)
    set_season(model, model.season, model.harmonics)


def log_choose(total: Float[Array, "..."], chosen: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log of the binomial coefficient."""
    return _log_factorial(total) - _log_factorial(chosen) - _log_factorial(total - chosen)


class CarriedSum(Law):
    """The law of a count that is a part carried over from the last one, plus an innovation."""

    #: The last count, which is the most that can be carried over.
    last: Float[Array, ""]

    @abc.abstractmethod
    def log_carried(self, k: Float[Array, " counts"]) -> Float[Array, "parts counts"]:
        """The logs of parts that add up to the probability of carrying k over, for k up to `last`."""

    @abc.abstractmethod
    def carried_pgf(self, z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """The pgf of the part that is carried over."""

    @abc.abstractmethod
    def new(self) -> AbstractInnovation:
        """The innovation, which for a `GeometricMarginal` is derived from the other parameters."""

    @override
    @summed
    def log_prob(self, x: Float[Array, ""]) -> Float[Array, ""]:
        new = self.new()
        terms = jax.jit(lambda k: self.log_carried(k) + materialize(new.log_pmf(x - k)))
        return log_sum(terms, jnp.minimum(x, self.last) + 1)

    @override
    @summed
    def log_tails(self, x: Float[Array, ""]) -> Float[Array, " 2"]:
        new = self.new()
        most = jnp.minimum(x, self.last)

        def running(start: Array, logs: Array) -> Array:
            """The logs of the running sums, from `start` alone on."""
            sums = [start]
            for log in logs:
                sums.append(log_add(sums[-1], log))
            return jnp.stack(sums)

        # The innovation's tails are built up along the way, each from the end at which it is small.
        def below(i: Array, tail: Array) -> tuple[Array, Array]:
            tails = running(tail, new.log_pmf(x - most + i))
            return self.log_carried(most - i) + tails[1:], tails[-1]

        def above(k: Array, tail: Array) -> tuple[Array, Array]:
            tails = running(tail, new.log_pmf(x - k))
            return self.log_carried(k) + tails[:-1], tails[-1]

        lower = log_running_sum(below, most + 1, log_sum(new.log_pmf, x - most))
        upper = log_running_sum(above, most + 1, tails_of(new.log_pmf, x, exact_below(new))[1])
        upper = log_add(upper, log_sum(lambda k: self.log_carried(x + 1 + k), self.last - x))
        is_low = lower < math.log(0.5)
        return jnp.where(is_low, jnp.stack([lower, log_complement(lower)]), jnp.stack([log_complement(upper), upper]))

    @override
    def cumulants(self, order: int) -> Float[Array, " order"]:
        carried = derivatives(lambda s: jnp.log(self.carried_pgf(jnp.exp(s))), as_float(0.0), order)
        return jnp.stack(carried[1:]) + self.new().cumulants(order)


@pmf_of.register
def _pmf(law: CarriedSum, lowest: int, support: int) -> Float[Array, " support"]:
    def carried(law: CarriedSum, counts: int) -> Array:
        k = jnp.arange(counts, dtype=float)
        return jnp.where(k <= law.last, jnp.exp(law.log_carried(jnp.minimum(k, law.last))).sum(0), 0)

    def directly(law: CarriedSum) -> Array:
        new = jnp.exp(law.new().log_pmf(jnp.arange(support, dtype=float)))
        increase = np.arange(support) - np.arange(support)[:, None]
        return carried(law, support) @ jnp.where(increase >= 0, new[np.maximum(increase, 0)], 0)

    def by_fourier(law: CarriedSum) -> Array:
        transform = jnp.fft.rfft(carried(law, 2 * support))
        return pmf_by_fourier(lambda z: transform * jnp.exp(law.new().log_pgf(z)), law.cumulants(1)[0], lowest, support)

    return smooth_at_bounds(directly if support <= min(_MOST_DIRECTLY, exact_below(law.new())) else by_fourier, law)


@components_of.register
def _components(law: CarriedSum, x: Float[Array, ""]) -> Float[Array, " 2"]:
    new = law.new()
    weighted = log_sum(lambda k: jnp.log(k) + law.log_carried(k) + new.log_pmf(x - k), jnp.minimum(x, law.last) + 1)
    carried_given_x = jnp.exp(weighted - law.log_prob(x))
    (mean,) = law.cumulants(1)
    (new_mean,) = new.cumulants(1)
    return jax.lax.stop_gradient(jnp.stack([carried_given_x - (mean - new_mean), x - carried_given_x - new_mean]))
