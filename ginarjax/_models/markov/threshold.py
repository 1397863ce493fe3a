"""GINAR with one alpha after a low count, and another after a high one."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from typing_extensions import override

from ..._core.checks import check_whole, plain_numbers
from ..._core.limits import LARGEST_COUNT
from ..._core.numerics.arrays import as_float, concrete
from ..._core.numerics.drivers import EitherArray, namespace
from ..._family import Bounds, as_parameter, at, bounds_of, declared_bounds, parameter, with_values
from ...innovations import AbstractInnovation
from ...thinning import AbstractThinning, Binomial
from ..base.assembly import Parts
from ..base.checks import as_values_by_lag, check_innovation, largest_sum, set_season
from ..base.covariates import Harmonics, Season
from ..base.engine_types import StartingValues, ThinnedForm
from ..base.process import Process
from ..base.transitions import Transitions
from ..ginar.model import GINAR, beyond_thinned_sum
from ..laws.thinned_sum import ThinnedSum, by_lag
from ..thinned.engine import ThinnedEngine
from .counting import counting, may_exceed_one, without_alpha

#: A threshold is sought between these quantiles of the last count.
_QUANTILES = (0.1, 0.9)


class Threshold(Process):
    """GINAR whose alphas are `alpha_low` after a count up to `threshold`, and `alpha` after a higher one.

    With negative binomial thinning this is the NBTINAR of Wang and others (2021).

    Args:
        alpha_low: one for each lag. They may exceed 1 under negative binomial and Poisson thinning.
        alpha: one for each lag, with a sum below 1.
        innovation: a family from `ginarjax.innovations`.
        threshold: a count. The last count picks the regime at any order.
        thinning: an operator's class, or an instance whose own `alpha` is not used.
        lags: the lag of each alpha; 1, 2, ... by default. Lag 1 must be among them.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds, or the alphas do not match `lags`.
    """

    alpha_low: Float[Array, " lags"] = parameter("[0, 1)", start=0.3)
    alpha: Float[Array, " lags"] = parameter("[0, 1)", start=0.3, shares=True)
    thinning: AbstractThinning
    innovation: AbstractInnovation
    #: A threshold that a fit estimates is among the parameters, and one that is given is not.
    _estimated: Float[Array, ""] | None = eqx.field(metadata={"name": "threshold", "whole": True})
    _given: int | None = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)
    season: Season = eqx.field(static=True)
    harmonics: Harmonics = eqx.field(static=True)

    @plain_numbers
    def __init__(
        self,
        alpha_low: ArrayLike | list[float],
        alpha: ArrayLike | list[float],
        innovation: AbstractInnovation,
        threshold: int,
        thinning: AbstractThinning | type[AbstractThinning] = Binomial,
        lags: Iterable[int] | None = None,
        *,
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
    ) -> None:
        check_innovation(innovation)
        check_whole("threshold", threshold, 0, LARGEST_COUNT)
        self.alpha, self.lags = as_values_by_lag("alpha", alpha, lags)
        self.alpha_low = as_values_by_lag("alpha_low", alpha_low, self.lags)[0]
        if 1 not in self.lags:
            raise ValueError("the last count picks the regime of a threshold process, so lag 1 must be among its lags")
        if (total := largest_sum(self.alpha)) >= 1:
            raise ValueError(f"alpha sums to {total:g}; a stationary process needs a sum below 1")
        self.thinning = without_alpha(thinning)
        self.innovation = innovation
        self._estimated = None
        self._given = threshold
        set_season(self, season, harmonics)

    @property
    def threshold(self) -> Any:
        """The highest count of the lower regime."""
        if self._estimated is None:
            return self._given
        known = concrete(self._estimated)
        return self._estimated if known is None or known.ndim or np.isnan(known) else int(known)

    @override
    def law(self, lagged: Float[Array, " lags"], covariates: Float[Array, " columns"]) -> ThinnedSum:
        sizes = as_float(_sizes(self, as_float(lagged), covariates))
        return ThinnedSum(by_lag(_both_regimes(self)), at(self.innovation, covariates), sizes)


def _sizes(
    model: Threshold, lagged: Float[EitherArray, "*batch lags"], covariates: EitherArray
) -> Float[EitherArray, "*batch 2*lags"]:
    """The `ThinnedForm.sizes`: each lag's counting variables in the lower regime, and then in the upper. One is 0."""
    threshold = model.threshold
    if np.ndim(threshold):
        threshold = threshold[..., None]
    is_low = (lagged[..., model.lags.index(1)] <= threshold)[..., None]
    sizes = lagged + model.thinning.extra
    return namespace(lagged).concatenate([sizes * is_low, sizes * ~is_low], axis=-1)


def _both_regimes(model: Threshold) -> AbstractThinning:
    """The operator with the alphas of the lower regime, and then those of the upper."""
    xp = np if isinstance(model.alpha, np.ndarray) and isinstance(model.alpha_low, np.ndarray) else jnp
    return counting(model.thinning, xp.concatenate([model.alpha_low, model.alpha]))


@bounds_of.register
def _bounds(model: Threshold) -> dict[str, Bounds]:
    bounds = declared_bounds(model)
    if may_exceed_one(model.thinning):
        bounds["alpha_low"] = Bounds(0, open_lower=False)
    return bounds


def assemble_threshold(parts: Parts, threshold: int | None = None) -> Threshold:
    """The model that a fit with these options starts from."""
    parts.require_plain()
    alpha = parts.thinning.alpha
    given = 0 if threshold is None else threshold
    model = Threshold(alpha, alpha, parts.innovation, given, parts.thinning, parts.lags, **parts.seasonality)
    return with_values(model, _estimated=as_parameter(0), _given=None) if threshold is None else model


class ThresholdEngine(ThinnedEngine):
    """The engine of `Threshold`."""

    model: Threshold

    def thinned_form(self) -> ThinnedForm:
        return ThinnedForm(_both_regimes(self.model), self.model.innovation, _sizes)

    def starting_values(self, rows: Transitions, slopes: EitherArray, persistence: EitherArray) -> StartingValues:
        xp = namespace(rows.x)
        alpha = xp.maximum(slopes, 0.02)
        total = xp.where(xp.isnan(persistence), xp.minimum(alpha.sum(-1), 0.9), persistence)
        alpha = alpha * (total / alpha.sum(-1))[..., None]
        carried = xp.matvec(rows.lagged + self.model.thinning.extra, alpha)
        return StartingValues(
            {"alpha_low": alpha, "alpha": alpha}, rows.x - carried, rows.mean(carried) * (1 - total / 2)
        )

    def whole_number_candidates(self, rows: Transitions) -> Float[np.ndarray, "series most"]:
        """The last counts from the 10th percentile to the 90th, but for the highest of all, which leaves one regime."""
        candidates = []
        for last, weight in zip(rows.lagged[..., self.model.lags.index(1)], rows.weight, strict=True):
            values, positions = np.unique(last[weight > 0], return_inverse=True)
            cumulative = np.bincount(positions, weight[weight > 0]).cumsum()
            lowest, highest = np.searchsorted(cumulative, np.multiply(_QUANTILES, cumulative[-1]))
            highest = max(min(highest, len(values) - 2), 0)
            lowest = min(lowest, highest)
            # Where a count of 0 has nothing to thin, a regime of zeros alone has no alpha.
            if values[0] == 0 and self.model.lags == (1,) and not self.model.thinning.extra and len(values) > 2:
                lowest = max(lowest, 1)
                highest = max(highest, 1)
            candidates.append(values[lowest : highest + 1])
        table = np.full((len(candidates), max(map(len, candidates))), np.nan)
        for row, values in zip(table, candidates, strict=True):
            row[: len(values)] = values
        return table

    def with_one_regime(self) -> GINAR:
        thinning = with_values(self.model.thinning, alpha=self.model.alpha)
        return GINAR(
            thinning, self.model.innovation, self.model.lags, season=self.model.season, harmonics=self.model.harmonics
        )

    def title_details(self) -> list[str]:
        return [] if vars(self.model)["_given"] is None else [f"threshold {self.model.threshold}"]

    def remarks(self) -> list[str]:
        return [f"after a count of {self.model.threshold} or less alpha_low applies, and after a higher one alpha"]

    def impossible_transitions(
        self, x: np.ndarray, lagged: list[np.ndarray]
    ) -> tuple[Bool[np.ndarray, "*rows"], str] | None:
        return beyond_thinned_sum(self.model, x, lagged)

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return jnp.maximum(self.model.alpha.sum(), 0.9)
