"""The closed path that many rows can share.

Round a closed path the integrand is periodic, so equal steps are the best rule: they need about half the nodes of
Gauss-Legendre. As on any path, the integral does not depend on its shape.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..numerics.drivers import EitherArray, namespace, to_complex
from ..numerics.special import log1p
from ..numerics.tracing import materialize
from .contour import Nodes

#: Beyond so many nodes, the error check is scaled up in proportion.
_LONG_RULE = 64
#: The log of the most cancellation that drawing back from a singularity may cost the largest count.
_CANCELLATION = 6
#: A count this far below the mean of a Poisson law keeps its digits.
_REACH = 7


class SharedContour(NamedTuple):
    """log z = shift + lean * sin(h)^2 + 2i arctan(squeeze * tan h), for h from 0 to pi / 2. Its rule is `half_circle`.

    A squeeze below 1 draws the nodes towards z = 1. Leaning outwards damps the oscillation of z^-x.
    """

    squeeze: Float[EitherArray, "*batch"]
    lean: Float[EitherArray, "*batch"]
    shift: Float[EitherArray, "*batch"]
    #: About log G where it starts. The estimate of rounding takes the integrand to be 1 there.
    height: Float[EitherArray, "*batch"]

    def lay(self, rule: Float[EitherArray, "3 nodes"], total_nodes: int | EitherArray) -> Nodes:
        xp = namespace(self.lean)
        cos, sin, weights = rule
        squeeze, lean, shift = (value[..., None] for value in self[:3])
        square = sin**2
        product = sin * cos
        speed = squeeze / (cos**2 + squeeze**2 * square)
        modulus = xp.exp(shift + lean * square)
        z = materialize(modulus * to_complex(1 - 2 * speed * squeeze * square, 2 * speed * product))
        # These are the derivatives of log z in the angle 2h.
        velocity = to_complex(lean * product, speed)
        acceleration = to_complex(lean * (0.5 - square), speed**2 * (1 / squeeze - squeeze) * product)
        # The error is the sum of two aliased Fourier coefficients. The plain derivative gives their difference,
        # and a window of sin 2h a multiple of their sum. Both are scaled to overstate the error a few times.
        # A long rule is taken for a far tail, where more cancels and the checks see less of the error.
        scaled = 2 * weights * xp.maximum(total_nodes / _LONG_RULE, 1)
        shape = (2, *[1] * self.lean.ndim, -1)
        windows = xp.array([scaled / total_nodes + 0j, 0.8j * product * scaled]).reshape(shape)
        window_slopes = xp.array([0j * weights, 0.8j * (0.5 - square) * scaled]).reshape(shape)
        return Nodes(
            z,
            log1p(z - 1),
            weight=-1j * weights * velocity,
            check=window_slopes * velocity + windows * acceleration,
            check_slope=windows * velocity**2,
        )


class TypicalLaw(NamedTuple):
    """The features of a typical count's law that decide the shape of a shared contour."""

    mean: Float[EitherArray, "*batch"]
    variance: Float[EitherArray, "*batch"]
    #: The part of the variance that comes from thinning the past.
    thinned: Float[EitherArray, "*batch"]
    radius: Float[EitherArray, "*batch"]


def _tilt_factor(count: Float[EitherArray, "*batch"], moments: TypicalLaw) -> Float[EitherArray, "*batch"]:
    """The factor on z that brings a count within reach if the law puts it far out in a tail, as for a Poisson law."""
    xp = namespace(count)
    mean, variance, _, radius = moments
    is_far = (count - mean) ** 2 > 9 * variance + _REACH**2
    return xp.where(is_far & (count < mean), count + _REACH, xp.where(is_far & xp.isinf(radius), count, mean)) / mean


def choose_contour(
    moments: TypicalLaw,
    largest: EitherArray | float,
    least_gain: float,
    may_lean: bool,
    typical: Float[EitherArray, "*batch"] | None = None,
) -> tuple[SharedContour, Float[EitherArray, "*batch"]]:
    """A contour for counts up to `largest`, and the nodes that they will need.

    The constants minimise the nodes over simulated series of many kinds. They decide speed alone. The contour starts
    inside z = 1 if that puts a singularity further off by more than the share `least_gain`. Given a `typical` count,
    it serves that count even under laws that are far off, and gives up the counts far above it.
    """
    xp = namespace(moments.variance)
    mean, variance, thinned, radius = moments
    # A radius of 1 is a family's way to say that it does not know.
    log_radius = xp.where(radius > 1, xp.log(radius), np.inf)
    tilt = 0
    if typical is not None:
        factor = _tilt_factor(typical, moments)
        mean, variance, thinned = (factor * moment for moment in moments[:3])
        tilt = xp.log(factor)
        log_radius = log_radius - tilt
        largest = xp.minimum(largest, 8 * typical + 16)
    # Drawing back from a singularity saves nodes, and costs the largest count a factor of exp(_CANCELLATION) at most.
    retreat = xp.minimum(_CANCELLATION / (largest + 1), 1)
    retreat = retreat * xp.clip(2 * (retreat / log_radius - least_gain), 0, 1)
    nearness = 1 / (log_radius + retreat)
    if typical is not None:
        # A variance that comes from a heavy tail is gone once the contour has drawn well back.
        variance = xp.where(retreat > 4 * log_radius, xp.minimum(variance, thinned + mean + nearness**2), variance)
    squeeze = 1 / xp.sqrt(1.05 + variance / 22 + nearness / 3.7)
    # Even without a lean the path keeps off z = -1, where binomial thinning at alpha = 0.5 has no logarithm.
    lean = 0.2 + 4.3 * nearness / (nearness + 4.6 * xp.sqrt(xp.maximum(thinned, 0) + 1)) if may_lean else -0.01
    nodes = 3.5 + squeeze * (5.5 * xp.sqrt(variance) + 6 * nearness)
    return SharedContour(squeeze, squeeze * lean, tilt - retreat, mean - moments.mean - retreat * mean), nodes
