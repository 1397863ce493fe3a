"""The law of a count given the one that was seen several steps before it, at order 1 under binomial thinning.

Thinning twice is thinning once by the product of the two alphas. So the count is what survives of the earlier one, plus
what survives of each step's innovation, and its probabilities are contour integrals like those of a single step.

The *natural* parameters of a step are the share of its innovation that survives, and then the innovation's own.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.inversion.contour import Path
from ..._core.inversion.integral import TOLERANCE, Integral
from ..._core.inversion.shared_contour import TypicalLaw
from ..._core.numerics.drivers import EitherArray
from ..._core.numerics.special import complex_exp, log1p
from ..._core.numerics.structure import Structure
from ..._family import Family
from ..base.engine_types import Totals
from ..laws.stack import Stack
from ..laws.thinned_batch import profile


class _Surviving(Family):
    """What is left of a family's count if each unit survives with the probability `share`."""

    share: Float[Array, ""]
    base: Family

    def log_pgf(self, z: Array) -> Array:
        return self.base.log_pgf(1 + self.share * (z - 1))


@lru_cache(maxsize=256)
def _surviving(innovation: Structure) -> Structure:
    return Structure.of(_Surviving(np.zeros(()), innovation.template))  # type: ignore[arg-type]


class Moving(NamedTuple):
    """Some values with their first and second derivatives in the model's parameters."""

    value: Float[np.ndarray, "*values"]
    first: Float[np.ndarray, "*values k"]
    second: Float[np.ndarray, "*values k k"]

    def times(self, other: "Moving") -> "Moving":
        """The product, value by value."""
        ours, theirs = self.value[..., None], other.value[..., None]
        mixed = self.first[..., None] * other.first[..., None, :]
        second = self.second * theirs[..., None] + other.second * ours[..., None] + mixed + mixed.mT
        return Moving(self.value * other.value, self.first * theirs + other.first * ours, second)


class LeapLaws(NamedTuple):
    """Many such laws. Each is a `GeneratingFunction`, from which a contour can be chosen."""

    #: The earlier count, or its mean if it is Poisson.
    before: Float[np.ndarray, " laws"]
    is_poisson: Bool[np.ndarray, " laws"]
    #: The share of the earlier count that survives.
    carried: Float[np.ndarray, " laws"]
    #: The share of each step's innovation that survives. It is 0 at a step that only pads the others.
    shares: Float[np.ndarray, "laws steps"]
    #: A member for each law and step.
    innovations: Stack

    @property
    def continues_beyond_radius(self) -> bool:
        return self.innovations.kind.continues_beyond_radius

    @property
    def radius(self) -> Float[np.ndarray, " laws"]:
        _, _, _, radii, _ = self.innovations.jet(profile, np.zeros((1, 1, 1))).value[..., 0]
        return np.where(self.shares > 0, 1 + (radii - 1) / self.shares, np.inf).min(axis=1)

    def log_pgf(self, z: Complex[np.ndarray, "laws points"]) -> Complex[np.ndarray, "laws points"]:
        new = self.innovations.log_pgf(1 + self.shares[..., None] * (z[:, None] - 1)).value
        return self.before[:, None] * self.unit(z)[0] + new.sum(axis=1)

    def unit(self, z: Complex[np.ndarray, "laws points"]) -> tuple[np.ndarray, np.ndarray]:
        """The log pgf for each unit of `before`, and its derivative in the product of `carried` and z - 1."""
        moved = self.carried[:, None] * (z - 1)
        is_poisson = self.is_poisson[:, None]
        return np.where(is_poisson, moved, log1p(moved)), np.where(is_poisson, 1, 1 / (1 + moved))

    def _tilted_parts(self, s: Float[np.ndarray, " laws"]) -> Float[np.ndarray, "3 laws 1+steps"]:
        """`tilted` for what is left of the earlier count, and then of each innovation."""
        shares = np.column_stack([self.carried, self.shares])
        weighted = shares * np.exp(s)[:, None]
        inner = np.log(1 - shares + weighted)
        slope = weighted / (1 - shares + weighted)
        grown = np.exp(inner[:, 0])
        earlier = np.where(self.is_poisson, [grown - 1, grown, grown], [inner[:, 0], 1 + 0 * s, 0 * s]) * self.before
        new = self.innovations.jet(profile, inner[:, 1:, None]).value[:3, ..., 0]
        height, mean, variance = np.concatenate([earlier[..., None], new], axis=-1)
        return np.stack([height, mean * slope, (variance * slope + mean * (1 - slope)) * slope])

    def tilted(self, s: Float[np.ndarray, " laws"]) -> Float[np.ndarray, "3 laws"]:
        """K(s) = log G(exp s), K'(s) and K''(s)."""
        return self._tilted_parts(s).sum(axis=-1)

    def moments(self) -> TypicalLaw:
        """What the shape of a shared contour follows."""
        _, mean, variance = self._tilted_parts(np.zeros(len(self.before)))
        return TypicalLaw(mean.sum(axis=1), variance.sum(axis=1), variance[:, 0], self.radius)


class LeapRows(NamedTuple):
    """Leaps side by side. Those of one law differ only in their two counts."""

    #: The laws at the mean of their rows' earlier counts.
    laws: LeapLaws
    carried: Moving
    #: Each step's natural parameters, [laws, steps, natural].
    natural: Moving
    before: Float[np.ndarray, "laws rows"]
    x: Float[np.ndarray, "laws rows"]
    weight: Float[np.ndarray, "laws rows"]

    def integrated(
        self, path: Path, height: Float[EitherArray, " laws"], rule: Float[np.ndarray, "_ nodes"]
    ) -> tuple[Totals, Bool[np.ndarray, "laws rows"]]:
        """The totals of each law's rows that this rule certifies on its path, and a mask of those rows.

        `height` is about log G where the path starts.
        """
        laws, carried, natural, before, x, weight = self
        count, *_, k = natural.first.shape
        nodes: Any = path.lay(rule, rule.shape[1])
        z = nodes.z
        shift = path.shift[:, None]
        new = Stack(_surviving(laws.innovations.structure), natural.value).log_pgf(z[:, None], 2, sloped=True)
        unit, unit_slope = laws.unit(z)

        # The exponent and its slope in log z each have three terms, which a row takes `before`, x and 1 times.
        counts = np.stack([before, x, np.ones_like(x)], axis=-1)
        terms = np.stack([unit, shift - nodes.log_z, new.value.sum(axis=1) - height[:, None]], axis=1)
        slopes = np.stack([z * carried.value[:, None] * unit_slope, 0 * z - 1, z * new.slope.sum(axis=1)], axis=1)
        integrand = np.asarray(complex_exp(_real_times(counts, terms)))
        checks = slopes * nodes.check_slope[:, :, None]
        checks[:, :, 2] += nodes.check
        error = abs((_real_sums(integrand, checks) * counts).sum(axis=-1)).max(axis=0)

        # These are the exponent's derivatives: in `carried` for each unit, and the innovations' in the parameters.
        by_unit = (z - 1) * unit_slope
        jacobian = natural.first.reshape(count, -1, k)
        by_natural = new.first.transpose(1, 2, 0, 3).reshape(count, jacobian.shape[1], -1)
        by_parameter = _real_times(jacobian.mT, by_natural)
        features = np.concatenate([1 + 0 * z[:, None], by_unit[:, None], by_parameter], axis=1)
        sums = _real_sums(integrand, features * nodes.weight[:, None])
        mass = np.matvec(abs(integrand), abs(nodes.weight))
        certified, _ = Integral(sums[..., 0], error, mass).check(x, shift, height[:, None], TOLERANCE)
        ok = np.logical_and(certified, weight > 0)
        weight = np.where(ok, weight, 0)
        sums[~ok] = 1
        integrand[~ok] = 0
        log_prob = np.where(ok, height[:, None] - x * shift + np.log(sums[..., 0]), 0)
        scores = (sums[..., 2:] + (before * sums[..., 1])[..., None] * carried.first[:, None]) / sums[..., :1]
        outer = (scores.mT * weight[:, None]) @ scores

        # Only the sum of the rows' second derivatives is wanted, so the rows are summed before the nodes are.
        # With E the exponent, P'' is the integral of (E' E'^T + E'') exp(E). `plain`, `once` and `twice` are the summed
        # integrands, with each row weighted by 1, by its earlier units and by the pairs of those.
        pairs = before * np.where(laws.is_poisson[:, None], before, before - 1)
        factors = np.stack([np.ones_like(x), before, pairs], axis=1) * (weight / sums[..., 0])[:, None]
        plain, once, twice = _real_times(factors, integrand).swapaxes(0, 1) * nodes.weight
        once = once * by_unit
        # `half` and its transpose hold the products that have a first derivative of `carried`.
        across = _real_sums(by_parameter, once[:, None])
        across += carried.first[..., None] * (twice * by_unit**2).real.sum(axis=1)[:, None, None] / 2
        half = across * carried.first[:, None]
        # These are the innovations' part of E'': from their second derivatives, and from those of their parameters.
        within = _real_sums(new.second, plain[:, None])[..., 0].transpose(2, 3, 0, 1) @ natural.first
        curving = _real_sums(by_natural, plain[:, None])[..., 0]
        second = half + half.mT + once.real.sum(axis=1)[:, None, None] * carried.second
        second += _real_sums(by_parameter, by_parameter * plain[:, None]) + jacobian.mT @ within.reshape(jacobian.shape)
        second += np.vecmat(curving, natural.second.reshape(count, -1, k * k)).reshape(count, k, k)
        second[~ok.any(axis=1)] = 0
        return Totals(np.vecdot(log_prob, weight), np.vecmat(weight, scores), second - outer, outer), ok


def _real_times(
    real: Float[np.ndarray, "laws m n"], values: Complex[np.ndarray, "laws n nodes"]
) -> Complex[np.ndarray, "laws m nodes"]:
    """The matrix product, in real arithmetic."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)


def _real_sums(
    left: Complex[np.ndarray, "... m nodes"], right: Complex[np.ndarray, "... n nodes"]
) -> Float[np.ndarray, "... m n"]:
    """The real part of the sum over the nodes of each product, in real arithmetic."""
    return np.ascontiguousarray(left).view(float) @ np.ascontiguousarray(right.conj()).view(float).mT
