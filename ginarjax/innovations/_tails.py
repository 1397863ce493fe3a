"""The sum of a family's weights over all counts, from a table and a short quadrature of the tail beyond it.

The sum of a smooth function over the integers equals its integral, and so equals the trapezoidal rule after any smooth
change of variable. The change used here leaves the integers alone up to the end of the table, and then spreads them
out geometrically. So 176 further nodes reach counts of 50 million, with no error at the joint.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

LogWeights = Callable[[Float[Array, " counts"]], Float[Array, " counts"]]

_NODES = 176
#: The nodes in which a far count grows by a factor of e.
_NODES_PER_FOLD = 8
#: The rule has twelve digits where the second differences of the terms' logarithms stay below this.
_MOST_CURVATURE = 0.7


def _tail_rule() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Each node's distance from the first count beyond the table, and the logarithm of its weight."""
    index = np.arange(_NODES)
    # The offset makes the first node's spread smaller than rounding, so that the tail joins the table exactly.
    u = index / _NODES_PER_FOLD - 3.75
    spread = np.exp(u - np.exp(-u))
    return index + spread, np.log1p(spread * (1 + np.exp(-u)) / _NODES_PER_FOLD)


def summed_to_infinity(log_weights: LogWeights, terms: int) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """The counts of the table and then the tail's nodes, with the logarithm of each one's term in the sum.

    The tail's terms are 0 unless the weights are a smooth function of each count alone. To test that, the table's last
    four counts are evaluated again in reverse order, and their midpoint is compared with a cubic through them.
    """
    distances, log_widths = _tail_rule()
    probes = terms - np.array([1, 2, 3, 4, 2.5])
    k = jnp.concatenate([jnp.arange(terms, dtype=float), jnp.asarray(np.append(terms + distances, probes), float)])
    table, tail, probed = jnp.split(log_weights(k), [terms, terms + _NODES])
    last = jax.lax.stop_gradient(jnp.take(table, terms - np.arange(1, 5), mode="clip"))
    expected = jnp.append(last, (9 * (last[1] + last[2]) - last[0] - last[3]) / 16)
    is_smooth = jnp.allclose(probed, expected, rtol=100 * float(jnp.finfo(k.dtype).eps), atol=1e-4)
    tail = jnp.where(is_smooth & (tail < jnp.inf), tail + jnp.asarray(log_widths, float), -jnp.inf)
    return k[: terms + _NODES], jnp.concatenate([table, tail])


def _is_negligible(log_term: Float[Array, ""], log_total: Float[Array, ""], terms: int) -> Array:
    return log_term - log_total < np.log(float(jnp.finfo(log_total.dtype).eps) * 100 / terms)


def log_sum_of_table(log_terms: Float[Array, " terms"]) -> Float[Array, ""]:
    """The logarithm of a table's sum; NaN if its terms have not died away by the end."""
    total = logsumexp(log_terms)
    return total + jnp.where(_is_negligible(jnp.max(log_terms[-2:]), total, len(log_terms)), 0, jnp.nan)


def log_sum_with_tail(log_terms: Float[Array, " nodes"], terms: int) -> Float[Array, ""]:
    """The logarithm of the sum of what `summed_to_infinity` gives; NaN if the nodes are too sparse for the tail."""
    total = logsumexp(log_terms)
    tail = jax.lax.stop_gradient(log_terms[max(terms - 3, 0) :])
    is_resolved = abs(tail[:-2] - 2 * tail[1:-1] + tail[2:]) < _MOST_CURVATURE
    # A smooth tail is resolved from the table's last entries on, and only its far end is left over.
    left_over = jnp.maximum(jnp.max(jnp.where(is_resolved, -jnp.inf, tail[1:-1])), tail[-1])
    return total + jnp.where(_is_negligible(left_over, total, terms), 0, jnp.nan)
