"""INGARCH's recursion for many series in NumPy, with its exact first and second derivatives.

The recursion is a banded triangular system, which LAPACK solves for all series in one call. So is that of each
derivative, and one solve with the transpose gives the weighted sum of all second derivatives.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base.transitions import Transitions, cross
from .coefficients import Coefficient, Places, coefficients
from .model import INGARCH, SMALLEST_LEVEL, CoupledINGARCH

_MOST_NEWTON_STEPS = 100


class _Term(NamedTuple):
    """A coefficient times its input, on the scale of the link. Each row's input has one of three sources."""

    coefficient: Coefficient
    lag: int
    #: The input where the data give it, and 0 elsewhere; None if they never do.
    data: Float[np.ndarray, "series rows"] | float | None
    #: Where the input is the mean `lag` rows earlier; None for nowhere.
    from_mean: Bool[np.ndarray, "*series rows"] | None = None
    #: Where the input is the mean before the first row; None for nowhere.
    from_start: Bool[np.ndarray, "*series rows"] | None = None
    #: Whether the earlier log mean stands in for log(1 + count), and so enters as log(1 + mean).
    is_nonlinear: bool = False


def _solved(
    band: Float[np.ndarray, "series rows 1+depth"], right: Float[np.ndarray, "m series rows"], transposed: bool = False
) -> Float[np.ndarray, "m series rows"]:
    """Solve each series' banded, unit lower triangular system. A series that is not finite spoils no other."""
    from scipy.linalg.lapack import dtbtrs

    finite = np.isfinite(right.sum(axis=(0, 2)))[:, None]
    if not finite.all():
        return np.where(finite, _solved(band, np.where(finite, right, 0), transposed), np.nan)
    matrix = band.reshape(-1, band.shape[-1]).T
    columns, _ = dtbtrs(matrix, right.reshape(len(right), -1).T, "L", "T" if transposed else "N", "U")
    solution = columns.T.reshape(right.shape)
    if len(band) > 1:
        # One series' overflow spreads to all that are solved after it.
        spoilt = np.flatnonzero(~np.isfinite(solution[..., [0, -1]]).all(axis=(0, 2)))
        if len(spoilt) > 1:
            rest = slice(spoilt[-1]) if transposed else slice(spoilt[0] + 1, None)
            solution[:, rest] = _solved(band[rest], right[:, rest], transposed)
    return solution


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    """The values `lag` rows earlier, and 0 before the first row."""
    earlier = np.zeros_like(values)
    earlier[..., lag:] = values[..., : max(values.shape[-1] - lag, 0)]
    return earlier


class MeanFilter:
    """The conditional means of some series on the scale of the link, and their derivatives in `theta`.

    `places` is the model in which each number is its own position in `theta`. The `rows` are its engine's `sequence`.
    """

    def __init__(self, places: INGARCH, theta: Float[np.ndarray, "series k"], rows: Transitions) -> None:
        self._places = places
        self._theta = theta
        self._shape = rows.x.shape
        self._is_log = places.link == "log"
        self._terms = self._terms_of(rows)
        #: Whether any row's mean depends on an earlier one, through feedback or in place of a missing count.
        self._is_recursive = any(term.from_mean is not None for term in self._terms)
        #: The mean before the first row.
        self.start = self._start(rows)
        #: The mean of every row.
        self.value = np.zeros(self._shape)
        #: What the start is multiplied by in each row's own equation.
        self._start_weight = np.zeros(self._shape)
        for term in self._terms:
            if term.data is not None:
                self.value += term.coefficient.value * term.data
            if term.from_start is not None:
                self._start_weight += term.coefficient.value * term.from_start
        if places.presample == "estimated":
            self.value[:, 0] = 0
            self._start_weight[:, 0] = 1
        self.value += self._start_weight * self.start
        if self._is_recursive:
            self._add_feedback()

    @property
    def slopes(self) -> Float[np.ndarray, "k series rows"]:
        """The derivatives of every row's `value`."""
        return self._derivatives[0]

    def curvature(self, weight: Float[np.ndarray, "series rows"]) -> Float[np.ndarray, "series k k"]:
        """The weighted sum of the Hessians of the rows' values."""
        slopes, start_slopes = self._derivatives
        # The mixed terms of a coefficient and its input go into `half`, which is added with its transpose.
        hessian, half = np.zeros((2, self._shape[0], len(slopes), len(slopes)))
        weight = _solved(self._band, weight[None], transposed=True)[0] if self._is_recursive else weight.copy()
        on_start = np.vecdot(weight, self._start_weight)[:, None]
        if self._places.presample == "stationary":
            # The start solves the first row's own equation.
            weight[:, :1] += on_start / self._one_less_persistence
        elif self._places.presample == "estimated":
            weight[:, 0] = 0
            if self._first_mean.curvature is not None:
                (place,) = self._first_mean.places
                hessian[:, place, place] = self._first_mean.curvature(on_start)[:, 0, 0]
        for term, inputs in zip(self._terms, self._inputs, strict=True):
            places, value, first, curvature = term.coefficient
            if curvature is not None:
                hessian[:, places[:, None], places] += curvature(weight * inputs)
            if term.from_start is not None and start_slopes.any():
                summed = (first * (weight * term.from_start)).sum(-1)
                half[:, places] += summed.T[..., None] * start_slopes[..., 0].T[:, None]
            if term.from_mean is not None and term.lag < self._shape[1]:
                gain, second = self._softplus_derivatives(term) if term.is_nonlinear else (term.from_mean, None)
                earlier = slopes[..., : -term.lag]
                later = (..., slice(term.lag, None))
                half[:, places] += (first * (weight * gain))[later].swapaxes(0, 1) @ earlier.transpose(1, 2, 0)
                if second is not None:
                    hessian += cross(earlier, earlier, (weight * value * second)[later])
        return hessian + half + half.mT

    def _terms_of(self, rows: Transitions) -> list[_Term]:
        """The terms of the mean: any endemic part, the lagged counts, the lagged means and other series' counts."""
        places = self._places
        time = np.arange(self._shape[1])

        def of(field: Places, logarithm: bool = False) -> list[Coefficient]:
            return coefficients(self._theta, field, rows.covariates, logarithm)

        def on_link_scale(counts: np.ndarray) -> np.ndarray:
            return np.log1p(counts) if self._is_log else counts

        terms = [_Term(endemic, 0, 1.0) for endemic in of(places.endemic, self._is_log)]
        for j, (lag, alpha) in enumerate(zip(places.lags, of(places.alpha), strict=True)):
            counts = rows.lagged[..., j]
            from_mean = None
            from_start = time < lag if places.presample in ("stationary", "estimated") else None
            if (missing := np.isnan(counts)).any():
                counts = np.where(missing, 0, counts)
                if places.feedback or places.missing == "impute":
                    from_mean = missing & (time >= lag)
                if from_start is None:
                    from_start = missing & (time < lag)
            terms.append(_Term(alpha, lag, on_link_scale(counts), from_mean, from_start, is_nonlinear=self._is_log))
        for lag, beta in zip(places.feedback, of(places.beta), strict=True):
            terms.append(_Term(beta, lag, None, time >= lag, time < lag))
        if isinstance(places, CoupledINGARCH):
            for column, phi in enumerate(of(places.phi), -len(places.inputs)):
                terms.append(_Term(phi, 0, on_link_scale(rows.covariates[..., column])))
        return terms

    def _start(self, rows: Transitions) -> Float[np.ndarray, "series 1"]:
        if self._places.presample == "stationary":
            return self._terms[0].coefficient.value[:, :1] / self._one_less_persistence
        if self._places.presample == "estimated":
            return self._first_mean.value
        level = np.nan_to_num(rows.lagged[:, :1, -1])
        if self._places.presample == "zero":
            return np.zeros_like(level)
        return np.log(np.maximum(level, SMALLEST_LEVEL)) if self._is_log else level

    @cached_property
    def _one_less_persistence(self) -> Float[np.ndarray, "series 1"]:
        """1 less the sum of alpha and beta at the first row; NaN unless that is above 0."""
        rest = 1 - sum(term.coefficient.value[:, :1] for term in self._terms if term.lag)
        return np.where(rest > 0, rest, np.nan)

    @cached_property
    def _first_mean(self) -> Coefficient:
        assert self._places.first_mean is not None
        return Coefficient.of_parameter(self._theta, int(self._places.first_mean), self._is_log)

    def _input_from_mean(self, term: _Term) -> Float[np.ndarray, "series rows"]:
        """A term's input where the earlier mean gives it, and 0 elsewhere."""
        earlier = _lagged(self.value, term.lag)
        return term.from_mean * (np.logaddexp(0, earlier) if term.is_nonlinear else earlier)

    def _softplus_derivatives(self, term: _Term) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of a nonlinear term's `_input_from_mean` in the earlier log mean."""
        logistic = 1 / (1 + np.exp(-_lagged(self.value, term.lag)))
        first = term.from_mean * logistic
        return first, first * (1 - logistic)

    def _add_feedback(self) -> None:
        """Solve the recursion for `value`. A missing count under the log link makes it need Newton's method."""
        without_feedback = self.value
        terms = [term for term in self._terms if term.from_mean is not None]
        is_linear = not any(term.is_nonlinear for term in terms)
        for _ in range(_MOST_NEWTON_STEPS):
            self._band = np.zeros((*self._shape, 1 + max(term.lag for term in terms)))
            right = without_feedback
            previous = self.value
            for term in terms:
                value = term.coefficient.value
                gain = term.from_mean
                if term.is_nonlinear:
                    gain, _ = self._softplus_derivatives(term)
                    right = right + value * (self._input_from_mean(term) - gain * _lagged(previous, term.lag))
                self._band[:, : max(self._shape[1] - term.lag, 0), term.lag] -= (value * gain)[:, term.lag :]
            self.value = _solved(self._band, right[None])[0]
            if is_linear or not (abs(self.value - previous) > 1e-13 * (1 + abs(previous))).any():
                break

    @cached_property
    def _inputs(self) -> list[np.ndarray | float]:
        """What each term's coefficient multiplies."""
        inputs = []
        for term in self._terms:
            values = 0.0 if term.data is None else term.data
            if term.from_mean is not None:
                values = values + self._input_from_mean(term)
            if term.from_start is not None:
                values = values + term.from_start * self.start
            inputs.append(values)
        return inputs

    @cached_property
    def _derivatives(self) -> tuple[Float[np.ndarray, "k series rows"], Float[np.ndarray, "k series 1"]]:
        """The derivatives of every row's `value`, and those of the `start`."""
        k = self._theta.shape[1]
        slopes = np.zeros((k, *self._shape))
        start_slopes = np.zeros((k, self._shape[0], 1))
        for term, inputs in zip(self._terms, self._inputs, strict=True):
            for place, first in zip(term.coefficient.places, term.coefficient.first, strict=True):
                slopes[place] += first * inputs
        in_mean = {int(place) for term in self._terms for place in term.coefficient.places}
        if self._places.presample == "stationary":
            start_slopes = slopes[..., :1] / self._one_less_persistence
        elif self._places.presample == "estimated":
            slopes[..., 0] = 0
            start_slopes[self._first_mean.places] = self._first_mean.first
            in_mean.add(int(self._first_mean.places[0]))
        if start_slopes.any():
            slopes += self._start_weight * start_slopes
        if self._is_recursive:
            slopes[sorted(in_mean)] = _solved(self._band, slopes[sorted(in_mean)])
        return slopes, start_slopes
