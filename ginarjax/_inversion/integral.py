"""The plain formula for one row: the reference that the structured derivatives are tested against."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.arrays import as_float, map_rows, with_slope
from .._numerics.special import log1p
from . import contour as contours
from .contour import Contour, Generating, Path
from .quadrature import gauss_legendre

#: The relative error of a probability that the check allows.
TOLERANCE = 1e-9
PAPER_NODES = 300
#: The paper's rule has an absolute error near 1e-16, so it vouches for six digits down to about 1e-9.
PAPER_TOLERANCE = 1e-6


class Certified(NamedTuple):
    """A number that may be used only if `ok`."""

    value: Float[Array, ""]
    ok: Bool[Array, ""]


class Integral(NamedTuple):
    """A quadrature result, with what its error is judged by."""

    value: Float[Array, ""]
    #: The estimated error of the rule.
    error: Float[Array, ""]
    #: The integral of the integrand's modulus.
    mass: Float[Array, ""]

    def rounding(self, x: Float[Array, ""]) -> Float[Array, ""]:
        """Each term carries a few roundings, and its phase x * u more where the integrand is wide."""
        return jnp.finfo(x.dtype).eps * self.mass * (2 + x * self.mass)

    def certifies(self, x: Float[Array, ""], path: Path, tolerance: ArrayLike) -> Bool[Array, ""]:
        allowed = _allowed_error(x, path, tolerance)
        return (self.error + self.rounding(x) < allowed * self.value) & jnp.isfinite(self.value)

    def within_reach(self, x: Float[Array, ""], path: Path, tolerance: ArrayLike) -> Bool[Array, ""]:
        """Whether the true value may stand clear of rounding, so that more nodes could certify it."""
        return 2 * self.rounding(x) < _allowed_error(x, path, tolerance) * (self.value + 10 * self.error)


def _allowed_error(x: Float[Array, ""], path: Path, tolerance: ArrayLike) -> Float[Array, ""]:
    eps = jnp.finfo(x.dtype).eps
    # The exponent holds x * shift, so the log-probability has no digits beyond that number's last.
    return jnp.maximum(tolerance, 2000 * eps) + 4 * eps * jnp.abs(x * path.shift)


def _log_coefficient(
    log_generating: Callable[[Array], Array], x: Float[Array, ""], contour: Contour, nodes: int, tolerance: float
) -> Certified:
    """The log of the coefficient of z^x in a generating function."""
    rule = contour.lay(as_float(gauss_legendre(nodes)), nodes)
    height = jax.lax.stop_gradient(log_generating(jnp.exp(contour.shift) + 0j).real)
    log_g, slope = with_slope(log_generating, rule.z)
    integrand = jnp.exp(log_g - height - x * (rule.log_z - contour.shift))
    integral = Integral(
        value=jnp.sum(rule.weight * integrand).real,
        error=jnp.abs(jnp.sum((rule.check + (rule.z * slope - x) * rule.check_slope) * integrand, axis=1).real).max(),
        mass=jnp.sum(jnp.abs(rule.weight * integrand)),
    )
    ok = jax.lax.stop_gradient(integral).certifies(x, contour, tolerance)
    return Certified(height - x * contour.shift + jnp.log(jnp.where(ok, integral.value, 1)), ok)


def log_pmf(law: Generating, x: Float[Array, ""], nodes: int) -> Certified:
    contour = contours.through_saddlepoint(*jax.lax.stop_gradient((law, x)))
    return _log_coefficient(law.log_pgf, x, contour, nodes, TOLERANCE)


def log_pmf_table(law: Generating, k: Float[Array, " counts"]) -> Float[Array, " counts"]:
    """The pmf of a family that gives only its pgf; NaN where it cannot be certified."""
    value, ok = map_rows(lambda x: log_pmf(law, x, 192), as_float(k), block=256)
    return jnp.where(ok, value, jnp.nan)


def paper_log_pmf(law: Generating, x: Float[Array, ""], nodes: int) -> Certified:
    return _log_coefficient(law.log_pgf, x, contours.even_circle(), nodes, PAPER_TOLERANCE)


def log_tails(law: Generating, x: Float[Array, ""], nodes: int) -> Certified:
    """log P(X <= x) and log P(X > x). The one on the far side of the mean is found to relative accuracy."""
    contour = contours.beside_one(*jax.lax.stop_gradient((law, x)))
    upper = contour.shift > 0

    def log_generating(z: Array) -> Array:
        return law.log_pgf(z) - jnp.log(jnp.where(upper, z - 1, 1 - z))

    tail, ok = _log_coefficient(log_generating, x, contour, nodes, TOLERANCE)
    rest = log1p(-jnp.exp(jnp.where(ok, tail, -1)))
    return Certified(jnp.where(upper, jnp.stack([rest, tail]), jnp.stack([tail, rest])), ok)


def paper_log_tails(law: Generating, x: Float[Array, ""], nodes: int) -> Certified:
    """The same by Davies' formula on the unit circle, as in the paper's Proposition 2.1."""
    rule = contours.even_circle().lay(as_float(gauss_legendre(nodes)), nodes)
    terms = jnp.exp(law.log_pgf(rule.z) - x * rule.log_z) / jnp.expm1(rule.log_z)
    excess = jnp.sum(rule.weight * terms).real
    tails = jnp.stack([0.5 - excess, 0.5 + excess])
    ok = paper_log_pmf(law, x, nodes).ok & jnp.all(tails > 0)
    return Certified(jnp.log(jnp.where(ok, tails, 1)), ok)
