"""Confidence intervals of parameters and of functions of them, and the region of the paper's Section 4.1."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._core.checks import check_choice, check_probability
from .._core.compile.executor import stepwise
from .._core.compile.pieces import map_problems
from .._core.compile.progress import progress_bar
from .._fit.batching import fit_panel
from .._fit.methods.estimate import Outcome
from .._fit.specification import Specification
from .._models import engine_of
from .._models.base.layout import Layout
from . import bootstrap
from .forecasting.sampling import Seed
from .record import FitRecord

_PROFILE_ROUNDS = 60


def normal_quantile(alpha: float) -> float:
    """The z of a two-sided interval of level 1 - alpha."""
    check_probability("alpha", alpha)
    return NormalDist().inv_cdf(1 - alpha / 2)


def parameter_limits(layout: Layout) -> Float[np.ndarray, "k 2"]:
    """The lower and the upper bound of each parameter."""
    return np.array([(bounds.lower, bounds.upper) for bounds in layout.bounds()])


def require_likelihood(fit: FitRecord, purpose: str) -> None:
    """Raise unless the estimate maximises a likelihood of this very series."""
    fit.require_own_data(purpose)
    if fit.spec.method not in ("cml", "empirical_likelihood"):
        raise ValueError(f"{purpose} needs method 'cml' or 'empirical_likelihood', not {fit.spec.method!r}")
    if not fit.converged:
        raise ValueError(f"{purpose} needs a converged fit: {fit.message}")


def conf_int(fit: FitRecord, alpha: float, method: str, replicates: int, seed: Seed) -> Float[np.ndarray, "k 2"]:
    """The lower and the upper end of each parameter's Wald, profile or percentile-bootstrap interval."""
    check_choice("method", method, ("wald", "profile", "bootstrap"))
    z = normal_quantile(alpha)
    if method != "bootstrap" and replicates != bootstrap.REPLICATES:
        raise ValueError(f"a {method} interval has no replicates; pass method='bootstrap'")
    if method == "wald":
        return fit.estimate.theta[:, None] + fit.bse[:, None] * [-z, z]
    if method == "profile":
        require_likelihood(fit, "a profile interval")
        with progress_bar(2 * fit.spec.free_parameters, "ends") as bar:
            return _profile_intervals(fit, z, bar.update)
    return np.quantile(bootstrap.estimates(fit, replicates, seed), [alpha / 2, 1 - alpha / 2], axis=0).T


def _profile_limits(spec: Specification) -> tuple[Float[np.ndarray, " 2*k"], Float[np.ndarray, " 2*k"]]:
    """The furthest value of each end of each interval, and the margin to keep from it if that bound is open."""
    limits = parameter_limits(spec.layout)
    for field in spec.layout.fields:
        if field.bounds.shares:
            limits[field.place, 1] = 1 - np.nansum(spec.fixed[field.place])
    is_open = [(bounds.open_lower, bounds.open_upper or bounds.shares) for bounds in spec.layout.bounds()]
    return limits.ravel(), 1e-7 * np.array(is_open, bool).ravel()


def _profile_intervals(fit: FitRecord, z: float, report: Callable[[int], object]) -> Float[np.ndarray, "k 2"]:
    """The values at which the square root of each parameter's profile deviance reaches z.

    All 2k ends are sought together, by bracketed secants in their distances from the estimate. Each round is one batch
    of refits, after which `report` is told how many more ends are settled.
    """
    spec = fit.spec
    theta = fit.estimate.theta
    parameter = np.repeat(np.arange(len(theta)), 2)
    side = np.tile([-1, 1], len(theta))
    centre = theta[parameter]
    limit, margin = _profile_limits(spec)
    room = np.maximum(np.abs(limit - centre) - margin, 0)
    scale = np.fmax(np.nan_to_num(fit.bse), 1e-3 * np.abs(theta))[parameter]
    scale = np.where(np.isnan(fit.bse)[parameter] | (scale == 0), 0.05 * (1 + np.abs(centre)), scale)

    # An end is NaN while it is sought. A fixed parameter or a whole number has none to seek.
    is_free = np.isnan(spec.fixed[parameter])
    is_whole = spec.layout.whole[parameter] & is_free
    ends = np.where(is_free & ~is_whole, np.nan, centre)
    distance = np.minimum(z * scale, room)
    # The bracket: the furthest distance known to be inside the interval, and the nearest known to be outside.
    inner = inner_root = np.zeros(len(ends))
    outer = outer_root = np.full(len(ends), np.inf)
    # How the other parameters moved with each end in the last round, which is where they start in the next.
    drift = np.zeros((len(ends), len(theta)))
    for attempt in range(_PROFILE_ROUNDS):
        sought = np.flatnonzero(np.isnan(ends))
        if not len(sought):
            break
        trial = centre + side * distance
        fixed = np.tile(spec.fixed, (len(sought), 1))
        fixed[np.arange(len(sought)), parameter[sought]] = trial[sought]
        start = theta + drift[sought] * distance[sought, None]
        refits = fit_panel(spec, fit.panel.select(np.zeros_like(sought)), fixed=fixed, start=start).estimate
        converged = (refits.outcome == Outcome.CONVERGED) & (distance[sought] > 0)
        drift[sought] = 0
        drift[sought[converged]] = (refits.theta - theta)[converged] / distance[sought[converged], None]

        drop = np.where(refits.outcome <= Outcome.UNIDENTIFIED, fit.estimate.criterion - refits.criterion, np.inf)
        root = np.zeros(len(ends))
        root[sought] = np.sqrt(2 * np.maximum(drop, 0))
        inside = root < z
        unbounded = inside & ((distance >= room) | (distance > 1e4 * scale))
        reached = np.where(np.abs(root - z) < 1e-6, trial, np.nan)
        ends[sought] = np.where(unbounded, limit, reached)[sought]
        report(int(np.sum(~np.isnan(ends[sought]))))

        inner = np.where(inside, distance, inner)
        inner_root = np.where(inside, root, inner_root)
        outer = np.where(inside, outer, distance)
        outer_root = np.where(inside, outer_root, root)
        with np.errstate(invalid="ignore", divide="ignore"):
            # Every fourth round bisects, in case the secants stall.
            bisects = np.isinf(outer_root) | (attempt % 4 == 3)
            fraction = np.where(bisects, 0.5, (z - inner_root) / (outer_root - inner_root))
            extrapolated = inner * np.minimum(1.05 * z / inner_root, 4)
            distance = np.minimum(np.where(np.isinf(outer), extrapolated, inner + fraction * (outer - inner)), room)
    if np.isnan(ends).any():
        name = spec.names[parameter[np.isnan(ends).argmax()]]
        raise ValueError(f"the profile likelihood of {name} could not be followed to its end")
    return np.where(is_whole, np.nan, ends).reshape(-1, 2)


@dataclasses.dataclass(frozen=True)
class ConfidenceRegion:
    """The ellipsoid (theta - center)' cov^-1 (theta - center) <= critical_value.

    Attributes:
        center: the estimates, by name.
        cov: their covariance.
        critical_value: the quantile of the chi-squared distribution.
    """

    center: pd.Series
    cov: pd.DataFrame
    critical_value: float

    @property
    def df(self) -> int:
        """The number of parameters."""
        return len(self.center)

    def contains(self, point: Mapping[str, float] | Sequence[float] | pd.Series) -> bool:
        """Test a point.

        Args:
            point: a value for each parameter, by name or in the order of `center`.

        Returns:
            Whether the region holds it.

        Raises:
            ValueError: if a value is missing.
        """
        if isinstance(point, Mapping | pd.Series):
            if absent := [name for name in self.center.index if name not in point]:
                raise ValueError(f"the point has no value for {absent[0]}")
            point = [point[name] for name in self.center.index]
        if np.shape(point) != (self.df,):
            raise ValueError(f"the point needs one value for each of {list(self.center.index)}")
        difference = np.asarray(point, float) - self.center.to_numpy()
        return bool(difference @ np.linalg.solve(self.cov, difference) <= self.critical_value)


def conf_region(fit: FitRecord, alpha: float, names: Sequence[str] | None) -> ConfidenceRegion:
    """The Wald region of the named parameters, by default all that are free and continuous."""
    from scipy.special import chdtri

    check_probability("alpha", alpha)
    spec = fit.spec
    if names is None:
        chosen = np.flatnonzero(np.isnan(spec.fixed) & ~spec.layout.whole).tolist()
    else:
        chosen = [spec.position(name) for name in names]
    center = pd.Series(fit.estimate.theta[chosen], [spec.names[j] for j in chosen], name="params")
    if lacking := list(center.index[np.isnan(fit.bse[chosen])]):
        raise ValueError(
            f"{lacking[0]} has no standard error ({fit.message or 'it is fixed'}); leave it out of `params`"
        )
    cov = pd.DataFrame(fit.estimate.covariance, spec.names, spec.names).iloc[chosen, chosen]
    return ConfidenceRegion(center, cov, float(chdtri(len(chosen), alpha)))


def delta_method_errors(fit: FitRecord, gradients: Float[np.ndarray, "values k"]) -> Float[np.ndarray, " values"]:
    """The standard errors of functions of the parameters. A parameter without a standard error adds nothing."""
    return np.sqrt(np.abs(np.sum(gradients @ np.nan_to_num(fit.estimate.covariance) * gradients, axis=1)))


def probability_intervals(
    fit: FitRecord, probability: Float[np.ndarray, " steps"], slopes: Float[np.ndarray, "steps k"], z: float
) -> Float[np.ndarray, "steps 4"]:
    """Each probability, its delta-method standard error, and the ends of an interval on the logit scale."""
    error = delta_method_errors(fit, slopes)
    odds_ratio = np.exp(np.minimum(z * error / np.maximum(probability * (1 - probability), 1e-300), 300))
    lower = probability / (probability + (1 - probability) * odds_ratio)
    upper = probability / (probability + (1 - probability) * (1 / odds_ratio))
    return np.column_stack([probability, error, lower, upper])


def _reproduction_and_gradient(layout: Layout, theta: Array, covariates: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda theta: engine_of(layout.model(theta)).reproduction(covariates))(theta)


def reproduction_number(fit: FitRecord, alpha: float) -> pd.DataFrame:
    """The reproduction number, with a delta-method interval on the log scale; a row for each time if it varies."""
    fit.require_model()
    z = normal_quantile(alpha)
    covariates = fit.covariates
    with stepwise():
        thetas = np.broadcast_to(fit.estimate.theta, (len(covariates), len(fit.estimate.theta)))
        value, gradients = map_problems(_reproduction_and_gradient, (fit.layout,), 128, thetas, covariates)
        error = delta_method_errors(fit, gradients)
        error = np.where(error > 0, error, np.nan)
        factor = np.exp(z * error / value)
    table = pd.DataFrame({"estimate": value, "se": error, "lower": value / factor, "upper": value * factor}, fit.times)
    varies = any(callable(field.value) for field in fit.layout.fields if fit.layout.dependence[field.place].any())
    return table if varies else table.iloc[:1].set_axis(["R"])
