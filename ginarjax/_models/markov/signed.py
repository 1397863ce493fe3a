"""GINAR for counts and dependence of either sign."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from typing_extensions import override

from ..._core.checks import plain_numbers
from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import EitherArray, namespace
from ..._family import at, is_two_sided, name_of, parameter
from ...innovations import AbstractInnovation
from ...thinning import AbstractThinning, Binomial
from ..base.assembly import Parts
from ..base.checks import as_values_by_lag, check_innovation, set_season
from ..base.covariates import Harmonics, Season
from ..base.engine_types import StartingValues, ThinnedForm
from ..base.moments import Autoregression, largest_root
from ..base.process import Process
from ..base.transitions import Transitions
from ..laws.thinned_sum import ThinnedSum, by_lag
from ..thinned.engine import ThinnedEngine
from .counting import counting, without_alpha


class Signed(Process):
    """X(t) = sum over lags j of s_j (abs(alpha_j) thinned abs(X(t - j))) + innovation.

    Here s_j is the sign of alpha_j X(t - j), so the conditional mean is that of an autoregression with these alphas. It
    is the GINARS of Zhang, Wang and Zhu (2010). In a table of its probabilities, count 0 is in the middle column.

    Args:
        alpha: one for each lag, between -1 and 1.
        innovation: a family from `ginarjax.innovations`; `Skellam` takes either sign.
        thinning: an operator's class, or an instance whose own `alpha` is not used.
        lags: the lag of each alpha; 1, 2, ... by default.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.

    Raises:
        ValueError: if a parameter is outside its bounds, or the alphas do not match `lags`.

    Examples:
        >>> model = gj.processes.Signed([-0.5], gj.innovations.Skellam(1.0, 4.0))
        >>> print(f"{model.mean():.2f} {model.acf(1)[1]:.2f}")
        -2.00 -0.50
    """

    alpha: Float[Array, " lags"] = parameter("(-1, 1)", start=0.1)
    thinning: AbstractThinning
    innovation: AbstractInnovation
    lags: tuple[int, ...] = eqx.field(static=True)
    season: Season = eqx.field(static=True)
    harmonics: Harmonics = eqx.field(static=True)

    @plain_numbers
    def __init__(
        self,
        alpha: ArrayLike | list[float],
        innovation: AbstractInnovation,
        thinning: AbstractThinning | type[AbstractThinning] = Binomial,
        lags: Iterable[int] | None = None,
        *,
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
    ) -> None:
        check_innovation(innovation, signed=True)
        self.alpha, self.lags = as_values_by_lag("alpha", alpha, lags)
        self.thinning = without_alpha(thinning)
        self.innovation = innovation
        if self.thinning.extra:
            raise ValueError(
                f"a signed process cannot take the thinning {name_of(self.thinning)!r}: it gives offspring to a count "
                "of 0, which has no sign"
            )
        set_season(self, season, harmonics)

    @override
    def law(self, lagged: Float[Array, " lags"], covariates: Float[Array, " columns"]) -> ThinnedSum:
        thinning = counting(self.thinning, jnp.concatenate([self.alpha, -self.alpha]), signed=True)
        sizes = as_float(_sizes(self, as_float(lagged), covariates))
        return ThinnedSum(by_lag(thinning), at(self.innovation, covariates), sizes)


def _sizes(
    model: Signed, lagged: Float[EitherArray, "*batch lags"], covariates: EitherArray
) -> Float[EitherArray, "*batch 2*lags"]:
    """The `ThinnedForm.sizes`: the positive part of each lagged count, and then the negative part of each."""
    xp = namespace(lagged)
    return xp.concatenate([xp.maximum(lagged, 0), xp.maximum(-lagged, 0)], axis=-1)


def assemble_signed(parts: Parts) -> Signed:
    """The model that a fit with these options starts from."""
    parts.require_plain()
    return Signed(parts.thinning.alpha, parts.innovation, parts.thinning, parts.lags, **parts.seasonality)


class SignedEngine(ThinnedEngine):
    """The engine of `Signed`."""

    model: Signed
    is_signed = True

    def stationary_moments(self, wanted: str) -> Autoregression | None:
        """The variance depends on the mean of |X|, which has no formula."""
        if wanted == "variance":
            return None
        valid = jnp.where(largest_root(self.model.lags, as_float(self.model.alpha)) < 1, 1, np.nan)
        mean = self.model.innovation.cumulants(1)[0] / (1 - self.model.alpha.sum())
        return Autoregression(self.model.lags, valid * self.model.alpha, valid * mean, valid)

    def thinned_form(self) -> ThinnedForm:
        thinning = counting(self.model.thinning, np.concatenate([self.model.alpha] * 2), signed=True)
        return ThinnedForm(thinning, self.model.innovation, _sizes, np.repeat([1, -1], len(self.model.lags)))

    def starting_values(self, rows: Transitions, slopes: EitherArray, persistence: EitherArray) -> StartingValues:
        xp = namespace(rows.x)
        alpha = xp.where(slopes < 0, -1, 1) * xp.clip(abs(slopes), 0.01, 0.95)
        # A restart is positive whatever the slopes, since only positive alphas can carry a steady level over.
        shares = xp.maximum(alpha, 0.01)
        shares = shares / shares.sum(-1, keepdims=True)
        alpha = xp.where(xp.isnan(persistence)[..., None], alpha, persistence[..., None] * shares)
        variance = rows.mean(xp.matvec(abs(rows.lagged), abs(alpha) * (1 - abs(alpha))))
        return StartingValues({"alpha": alpha}, rows.x - xp.matvec(rows.lagged, alpha), variance)

    def impossible_transitions(self, x: np.ndarray, lagged: list[np.ndarray]) -> tuple[np.ndarray, str] | None:
        if is_two_sided(self.model.innovation):
            return None
        least, _ = self.model.innovation.support
        sizes = sum((abs(counts) for counts in lagged), 0 * x)
        most_taken_off = np.where(sizes > 0, self.model.thinning.largest, 0) * np.maximum(sizes, 1)
        name = name_of(self.model.innovation)
        reason = f"the innovation {name!r} is never negative; 'skellam' is an innovation that can be"
        return x < least - most_taken_off, reason

    def persistence(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        return largest_root(self.model.lags, as_float(self.model.alpha)) ** max(self.model.order, 1)
