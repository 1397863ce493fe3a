"""INGARCH in NumPy. One compiled piece, for the distribution alone, serves every order, link and covariate."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.compile.pieces import map_members
from ..._core.numerics.arrays import take
from ..._core.numerics.autodiff import with_slope
from ..._core.numerics.drivers import EitherArray, to_end
from ..._core.numerics.log_pmfs import log_negative_binomial, log_poisson
from ..base.coupled import CoupledEngine
from ..base.engine import Offspring
from ..base.engine_types import Expansion, Totals
from ..base.forecast_table import ForecastTable, FourierGrid, Skip, fourier_points, tabulate
from ..base.history import History
from ..base.moments import largest_root
from ..base.transitions import Transitions, cross
from ..laws.law import Quantity
from ..laws.negative_binomial import draw_negative_binomial, largest_count, negative_binomial_pmfs
from .coefficients import Places, coefficients
from .family_engine import IngarchFamilyEngine
from .linear_mean import LinearMean
from .mean_filter import MeanFilter
from .model import INGARCH, CoupledINGARCH
from .start import ingarch_start

#: The rows in one call of the piece.
_TILE = 2048
#: So many rows stay in the processor's cache.
_ROWS_AT_ONCE = 2**15


def _log_pmf_derivatives(dispersed: bool, x: Array, mean: Array, dispersion: Array) -> Float[Array, "3or6 rows"]:
    """The log pmf and its derivatives in m and mm, for the mean m. If `dispersed`, those in r, mr and rr follow."""

    def log_pmf(mean: Array, dispersion: Array) -> Array:
        return log_negative_binomial(x, mean, dispersion) if dispersed else log_poisson(x, mean)

    def with_mean_slope(mean: Array) -> tuple[Array, Array]:
        return with_slope(lambda mean: log_pmf(mean, dispersion), mean)

    def with_dispersion_slope(mean: Array, dispersion: Array) -> tuple[Array, Array]:
        return with_slope(lambda dispersion: log_pmf(mean, dispersion), dispersion)

    (value, d_m), (_, d_mm) = with_slope(with_mean_slope, mean)
    if not dispersed:
        return jnp.stack([value, d_m, d_mm])
    (_, d_r), (_, d_rr) = with_slope(lambda dispersion: with_dispersion_slope(mean, dispersion), dispersion)
    _, (_, d_mr) = with_slope(lambda mean: with_dispersion_slope(mean, dispersion), mean)
    return jnp.stack([value, d_m, d_mm, d_r, d_mr, d_rr])


def _scalar(theta: Float[np.ndarray, "series k"], place: ArrayLike | None) -> Float[np.ndarray, "series 1"]:
    """The parameter at one position of `theta`, or 0 if the model lacks it."""
    return np.zeros((len(theta), 1)) if place is None else theta[:, int(np.asarray(place)), None]


def _add_mixed(hessian: Float[np.ndarray, "series k k"], place: int, slopes: np.ndarray, weight: np.ndarray) -> None:
    """Add the mixed derivatives of the dispersion at `place` and the parameters of the mean, which has these slopes."""
    mixed = to_end(np.vecdot(slopes, weight))
    hessian[:, place] += mixed
    hessian[:, :, place] += mixed


class IngarchEngine(IngarchFamilyEngine):
    """The engine of INGARCH with its own law.

    `likelihood`, `moments` and `start` take a sequence. The other methods take rows with their past means.
    """

    for_another_law = IngarchFamilyEngine
    sequential_methods = ("cml", "cls", "pseudo")

    @cached_property
    def _places(self) -> INGARCH:
        """The model in which each number is its own position in `theta`."""
        return self.layout.model(np.arange(float(self.layout.size)))

    # The distribution about a mean.

    def _inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor) if self.model.link == "log" else predictor

    def _dispersion(self, theta: np.ndarray, mean: np.ndarray) -> Float[np.ndarray, "series rows"]:
        """The dispersion of the negative binomial that has the model's variance at each mean."""
        dispersion = _scalar(theta, self._places.dispersion)
        if self.model.linear_dispersion is None:
            return dispersion
        return dispersion + _scalar(theta, self._places.linear_dispersion) / np.maximum(mean, 1e-100)

    def _log_pmfs_about(
        self, x: np.ndarray, mean: np.ndarray, dispersion: np.ndarray
    ) -> Float[np.ndarray, "3or6 *shape"]:
        """`_log_pmf_derivatives` for arrays that broadcast to the shape of `x`."""
        dispersed = self.model.dispersion is not None or self.model.linear_dispersion is not None
        arrays = (array.ravel() for array in np.broadcast_arrays(x, mean, dispersion))
        # A call costs as much as a small tile's arithmetic, so a block that is nearly full goes in one.
        tile = _ROWS_AT_ONCE if 4 * x.size > 3 * _ROWS_AT_ONCE else _TILE
        flat = map_members(_log_pmf_derivatives, (dispersed,), tile, *arrays, optimised=True, broadcasts=True)
        return flat.reshape(-1, *x.shape)

    # The fit, from a sequence.

    def start(self, default: EitherArray, rows: Transitions, persistence: EitherArray) -> EitherArray:
        if not isinstance(default, np.ndarray):
            return default
        return ingarch_start(self.layout, default, rows, np.asarray(persistence))

    def likelihood(
        self, theta: EitherArray, rows: Transitions, order: int, effort: EitherArray, inexact: EitherArray | None
    ) -> tuple[Totals, EitherArray]:
        if not isinstance(theta, np.ndarray):
            return super().likelihood(theta, rows, order, effort, inexact)
        at_once = max(_ROWS_AT_ONCE // rows.x.shape[1], 1)
        blocks = (slice(first, first + at_once) for first in range(0, len(theta), at_once))
        parts = [self._totals(theta[block], take(rows, block))[0] for block in blocks]
        totals = Totals(*map(np.concatenate, zip(*parts, strict=True)))
        return totals if order > 1 else Totals(totals.value, totals.gradient, None, None), effort

    def row_scores(self, theta: np.ndarray, rows: Transitions) -> Float[np.ndarray, "series k rows"]:
        return np.where(rows.weight > 0, self._totals(theta, rows)[1], 0).swapaxes(0, 1)

    def _totals(
        self, theta: Float[np.ndarray, "series k"], rows: Transitions
    ) -> tuple[Totals, Float[np.ndarray, "k series rows"]]:
        """The log-likelihood to second order, and the rows' scores, by the chain rule through m and r."""
        places = self._places
        predictor = MeanFilter(places, theta, rows)
        mean = self._inverse_link(predictor.value)
        # A count of 0 whose mean is 0 adds nothing.
        weight = rows.weight if places.endemic is not None else rows.weight * ((mean != 0) | (rows.x > 0))
        mean = np.where(weight > 0, mean, 1)
        value, d_m, d_mm, *in_dispersion = self._log_pmfs_about(rows.x, mean, self._dispersion(theta, mean))

        # For each dispersion parameter: its place, the slope of r in it, and the mixed derivative with the mean.
        dispersions: list[tuple[int, np.ndarray | float, np.ndarray]] = []
        if in_dispersion:
            d_r, d_mr, d_rr = in_dispersion
            if places.linear_dispersion is not None:
                # Here r is dispersion + linear_dispersion / m, and so moves with m.
                inverse = 1 / mean
                r_slope = -_scalar(theta, places.linear_dispersion) * inverse**2
                d_m = d_m + d_r * r_slope
                d_mm = d_mm + r_slope * (2 * d_mr + d_rr * r_slope - 2 * d_r * inverse)
                d_mr = d_mr + d_rr * r_slope
                dispersions.append((int(places.linear_dispersion), inverse, (d_mr - d_r * inverse) * inverse))
            if places.dispersion is not None:
                dispersions.append((int(places.dispersion), 1.0, d_mr))

        # From here on the derivatives are in the predictor, which under the log link is log m.
        mean_slope = mean if places.link == "log" else 1
        if places.link == "log":
            d_mm = (d_mm * mean + d_m) * mean
            d_m = d_m * mean
        slopes = predictor.slopes
        scores = slopes * d_m
        hessian = cross(slopes, slopes, weight * d_mm) + predictor.curvature(weight * d_m)
        for place, factor, mixed in dispersions:
            scores[place] = d_r * factor
            _add_mixed(hessian, place, slopes, weight * mixed * mean_slope)
            for other_place, other_factor, _ in dispersions:
                hessian[:, place, other_place] += np.vecdot(weight, d_rr * (factor * other_factor))
        gradient = to_end(np.vecdot(scores, weight))
        return Totals(np.vecdot(value, weight), gradient, hessian, cross(scores, scores, weight)), scores

    def moments(self, theta: EitherArray, rows: Transitions) -> Expansion:
        theta = np.asarray(theta)
        places = self._places
        is_log = places.link == "log"
        predictor = MeanFilter(places, theta, rows)
        mean = self._inverse_link(predictor.value)
        mean_slopes = predictor.slopes * mean if is_log else predictor.slopes
        dispersion = _scalar(theta, places.dispersion)
        variance_in_mean = 1 + _scalar(theta, places.linear_dispersion) + 2 * dispersion * mean
        variance = mean * (variance_in_mean - dispersion * mean)
        variance_slopes = mean_slopes * variance_in_mean
        # Each dispersion multiplies a power of the mean.
        candidates = ((places.linear_dispersion, 1), (places.dispersion, 2))
        powers = {int(place): power for place, power in candidates if place is not None}
        for place, power in powers.items():
            variance_slopes[place] = mean**power

        def curvature(weights: Float[np.ndarray, "2 series rows"]) -> Float[np.ndarray, "series k k"]:
            on_predictor = (weights[0] + weights[1] * variance_in_mean) * (mean if is_log else 1)
            hessian = predictor.curvature(on_predictor) + cross(mean_slopes, mean_slopes, 2 * dispersion * weights[1])
            for place, power in powers.items():
                _add_mixed(hessian, place, mean_slopes, weights[1] * power * mean ** (power - 1))
            return hessian + cross(predictor.slopes, predictor.slopes, on_predictor) if is_log else hessian

        return Expansion(np.stack([mean, variance]), np.stack([mean_slopes, variance_slopes]), curvature)

    def history(self, theta: np.ndarray, counts: np.ndarray, covariates: np.ndarray, level: np.ndarray) -> History:
        model = self.model
        if not self.fills_gaps and model.presample in ("sample", "zero"):
            return super().history(theta, counts, covariates, level)
        counts = np.asarray(counts, float)
        # One more time is added, so that even the shortest series has a first row.
        rows = self.sequence(
            np.pad(counts, ((0, 0), (0, 1)), constant_values=np.nan),
            np.pad(covariates, ((0, 0), (0, 1), (0, 0)), "edge"),
            np.zeros((len(theta), 0), bool),
            level,
        )
        predictor = MeanFilter(self._places, theta, rows)
        depth = max(model.lags + model.feedback, default=0)
        early = depth + self._first_time
        means = self._inverse_link(np.concatenate([predictor.start.repeat(early, 1), predictor.value[:, :-1]], axis=1))
        # Under the log link the start stands for log(1 + count) too.
        early_counts = means[:, :early] - 1 if model.link == "log" else means[:, :early]
        counts = np.concatenate([early_counts[:, :depth], counts], axis=1)
        if self.fills_gaps:
            counts = np.where(np.isnan(counts), np.concatenate([early_counts, means[:, early:]], axis=1), counts)
        return History(model, np.stack([counts, means], axis=1), model.presample == "estimated")

    # One step, from rows with their past means.

    def _linear_mean_at(self, theta: np.ndarray, covariates: Float[np.ndarray, "series rows columns"]) -> LinearMean:
        """The coefficients on the scale of the link. The intercept has what comes from other series."""
        places = self._places
        is_log = places.link == "log"
        series, steps, _ = covariates.shape

        def values(field: Places, rows: int, logarithm: bool = False) -> Float[np.ndarray, "series rows entries"]:
            entries = coefficients(theta, field, covariates, logarithm)
            columns = [np.broadcast_to(entry.value, (series, rows)) for entry in entries]
            return np.stack(columns, axis=-1) if columns else np.zeros((series, rows, 0))

        intercept = values(places.endemic, steps, is_log).sum(-1)
        if isinstance(places, CoupledINGARCH) and places.inputs:
            inputs = covariates[..., -len(places.inputs) :]
            intercept = intercept + np.vecdot(np.log1p(inputs) if is_log else inputs, values(places.phi, steps))
        return LinearMean(
            places.lags,
            places.feedback,
            intercept,
            alpha=values(places.alpha, steps if self._alpha_varies else 1),
            beta=values(places.beta, 1)[:, 0],
            linear_dispersion=_scalar(theta, places.linear_dispersion)[:, 0],
            dispersion=_scalar(theta, places.dispersion)[:, 0],
        )

    def _mean(self, theta: np.ndarray, rows: Transitions) -> Float[np.ndarray, "series rows"]:
        """The conditional mean of each row. A past of NaN stands for the first time, if that has a mean of its own."""
        linear = self._linear_mean_at(theta, rows.covariates)
        counts = rows.lagged[..., : len(self.model.lags)]
        means = rows.lagged[..., len(self.model.lags) :]
        if self.model.link == "log":
            counts = np.log1p(counts)
            means = np.log(means)
        terms = np.concatenate([linear.alpha * counts, linear.beta[:, None] * means], axis=-1)
        mean = self._inverse_link(linear.intercept + terms.sum(-1))
        if self.model.first_mean is None:
            return mean
        return np.where(np.isnan(rows.lagged).all(-1), _scalar(theta, self._places.first_mean), mean)

    def cumulants(self, theta: EitherArray, rows: Transitions, count: int) -> Float[EitherArray, "count *batch rows"]:
        if count > 2 or not isinstance(theta, np.ndarray):
            return super().cumulants(theta, rows, count)
        mean = self._mean(theta, rows)
        return np.stack([mean, mean * (1 + mean * self._dispersion(theta, mean))])[:count]

    def components(self, theta: np.ndarray, rows: Transitions) -> Float[np.ndarray, "rows lags+1"]:
        raise ValueError("an INGARCH count is no sum of separate draws, so its residual has no components")

    def log_probabilities(
        self, quantity: Quantity, theta: np.ndarray, rows: Transitions
    ) -> Float[np.ndarray, "rows ..."]:
        from scipy.special import betainc, betaincc, gammainc, gammaincc

        x = rows.x
        (mean,) = self._mean(theta[None], take(rows, None))
        dispersion = self._dispersion(theta[None], mean[None])[0] + 0 * mean
        if quantity == "pmf":
            return np.where(x < 0, -np.inf, self._log_pmfs_about(np.maximum(x, 0), mean, dispersion)[0])
        size = 1 / dispersion
        probability = dispersion * mean / (1 + dispersion * mean)
        above = np.maximum(x, 0) + 1
        negative_binomial = (betaincc(above, size, probability), betainc(above, size, probability))
        poisson = (gammaincc(above, mean), gammainc(above, mean))
        tails = np.where(x < 0, [[0], [1]], np.where(probability > 1e-14, negative_binomial, poisson)).T
        log_tails = np.log(tails)
        # What would underflow is summed in logarithms.
        far = np.flatnonzero(~(tails.min(axis=1) > 1e-290) & (x >= 0) & (mean > 0))
        if len(far):
            log_tails[far] = super().log_probabilities(quantity, theta, take(rows, far))
        return log_tails

    def log_pmfs(self, theta: np.ndarray, rows: Transitions) -> Float[np.ndarray, "series rows"]:
        mean = self._mean(theta, rows)
        return self._log_pmfs_about(rows.x, mean, self._dispersion(theta, mean))[0]

    def pmfs(self, theta: np.ndarray, rows: Transitions, support: int) -> Float[np.ndarray, "series rows support"]:
        mean = self._mean(theta, rows)
        return negative_binomial_pmfs(mean, self._dispersion(theta, mean), support)

    def draw(self, theta: np.ndarray, rows: Transitions, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        mean = self._mean(theta, rows)
        return draw_negative_binomial(mean, self._dispersion(theta, mean), rng), mean

    # Many steps.

    def forecast(
        self, theta: EitherArray, past: EitherArray, covariates: EitherArray, grid: FourierGrid, total: bool, skip: Skip
    ) -> ForecastTable:
        if not (isinstance(theta, np.ndarray) and self._has_pgf and covariates.shape[1] > 1):
            return super().forecast(theta, past, covariates, grid, total, skip)
        linear = self._linear_mean_at(theta, np.asarray(covariates))
        return tabulate(linear.log_pgfs(past, fourier_points(past, grid.support), total, skip), grid.support)

    def moments_ahead(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, total: bool, skip: Skip
    ) -> Float[np.ndarray, "2 origins steps"] | None:
        if covariates.shape[1] == 1:
            return np.asarray(self.cumulants(theta, self._first_rows(past, covariates), 2))
        return self._linear_mean_at(theta, covariates).moments(past, total, skip) if self.has_linear_mean else None

    def extent(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, total: bool, skip: Skip
    ) -> tuple[np.ndarray, np.ndarray]:
        moments = self.moments_ahead(theta, past, covariates, total, skip)
        if moments is None:
            return super().extent(theta, past, covariates, total, skip)
        return np.nan_to_num(largest_count(*moments).max(axis=1), nan=np.inf), np.full(len(theta), np.inf)

    def paths(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        model = self.model
        is_log = model.link == "log"
        linear = self._linear_mean_at(theta[None], covariates[None])
        afresh = np.isnan(past).all(axis=1) & (model.first_mean is not None)
        past = np.where(np.isnan(past), _scalar(theta[None], self._places.first_mean), past).T
        # The recent counts and means of all paths on the scale of the link, the latest last.
        counts = [np.log1p(count) if is_log else count for count in past[: model.order][::-1]]
        means = [np.log(mean) if is_log else mean for mean in past[model.order :][::-1]]
        drawn = np.empty((len(covariates), len(afresh)), np.int64)
        for t, intercept in enumerate(linear.intercept[0]):
            predictor = np.full(len(afresh), intercept)
            for lag, alpha in zip(model.lags, linear.alpha_at(t)[0], strict=True):
                predictor += alpha * counts[-lag]
            for lag, beta in zip(model.feedback, linear.beta[0], strict=True):
                predictor += beta * means[-lag]
            if t == 0 and afresh.any():
                predictor = np.where(afresh, means[-1] if means else counts[-1], predictor)
            mean = self._inverse_link(predictor)[None]
            drawn[t] = draw_negative_binomial(mean, self._dispersion(theta[None], mean), rng)[0]
            counts = [*counts[1:], np.log1p(drawn[t]) if is_log else drawn[t]]
            means = [*means[1:], predictor]
        return drawn.T

    def offspring(self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray) -> Offspring | None:
        if not self._has_pgf:
            return None
        linear = self._linear_mean_at(theta, covariates)
        known = linear.known_part(past)
        phis = coefficients(theta, getattr(self._places, "phi", None), covariates)
        phi_by_time = [np.broadcast_to(phi.value, covariates.shape[:2]) for phi in phis]

        def step(t: int, u: np.ndarray, later: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
            """Its third result is the log pgf of all that one unit of this time's mean gives rise to."""
            of_mean = np.asarray(linear.log_pgf_per_unit(u))
            for lag, beta in zip(linear.feedback, linear.beta.T, strict=True):
                if lag <= len(later):
                    of_mean[:, : later[-lag].shape[1]] += beta[:, None, None] * later[-lag]
            slopes = [*linear.alpha_at(t).T, *(phi[:, t] for phi in phi_by_time)]
            of_counts = [slope[:, None, None] * of_mean for slope in slopes]
            return np.tensordot(known[:, t], of_mean, 1), of_counts, of_mean

        return step

    def growth(
        self, theta: np.ndarray, covariates: np.ndarray, used: np.ndarray
    ) -> Float[np.ndarray, " series"] | None:
        linear = self._linear_mean_at(theta, covariates)
        alpha = linear.alpha[:, 0]
        if self._alpha_varies:
            # Over a season, the geometric mean of the persistence decides.
            persistence = linear.alpha.sum(-1) + linear.beta.sum(-1, keepdims=True)
            typical_sum = np.exp(np.log(persistence).mean(axis=1, where=used)) - linear.beta.sum(-1)
            alpha = linear.alpha.mean(axis=1, where=used[..., None])
            alpha = alpha * (typical_sum / alpha.sum(-1))[:, None]
        return largest_root(linear.lags + linear.feedback, np.concatenate([alpha, linear.beta], axis=1))


class CoupledIngarchEngine(CoupledEngine, IngarchEngine):
    """The engine of `CoupledINGARCH`."""
