"""Parameters that change with time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks import check_whole, is_whole
from ..._core.limits import LONGEST_SEASON, MOST_HARMONICS
from ..._core.numerics.drivers import EitherArray
from ..._family import Varying, as_parameter, as_vector

#: No season, one period, or several in rising order.
Season = float | tuple[float, ...] | None
#: The number of sine and cosine pairs of every season, or of each in the order of their periods.
Harmonics = int | tuple[int, ...]


def _positions(columns: Iterable[int] | None) -> tuple[int, ...] | None:
    return None if columns is None else tuple(columns)


def _as_coefficients(value: object) -> Any:
    """A link's coefficients. A `Varying` with one number at each time is that of a single covariate."""
    return as_vector(value) if isinstance(value, Varying) and value.values.ndim == 1 else as_parameter(value)


class Link(eqx.Module):
    """A parameter that follows a linear predictor in the covariates.

    The covariates are the model's seasonal terms (sin1, cos1, sin2, ...) followed by the columns of `exog`.
    """

    const: Float[Any, "*lags"] = eqx.field(converter=as_parameter)
    coefficients: Float[Any, "*lags used"] = eqx.field(converter=_as_coefficients)
    #: The positions of the covariates that it uses; all by default.
    columns: Sequence[int] | None = eqx.field(default=None, static=True, kw_only=True, converter=_positions)


def columns_of(link: Link, available: int) -> list[int]:
    """The positions of the covariates that a link uses."""
    columns = list(range(available) if link.columns is None else link.columns)
    if (len(columns),) != np.shape(link.coefficients)[-1:] or max(columns, default=-1) >= available:
        raise ValueError(
            f"{type(link).__name__} has coefficients of shape {np.shape(link.coefficients)} for columns "
            f"{columns}, and `season` and `exog` give {available} covariates"
        )
    return columns


def used_by(link: Link, covariates: Float[EitherArray, "*rows columns"]) -> Float[Any, "*rows used"]:
    """The covariates that a link uses, on the last axis."""
    columns = columns_of(link, covariates.shape[-1])
    return covariates if link.columns is None else covariates[..., np.array(columns, dtype=int)]


def _predictor(link: Link, covariates: Float[Array, " columns"]) -> Float[Array, "*lags"]:
    """The link's linear predictor at one time, without any offset."""
    return link.const + jnp.sum(link.coefficients * used_by(link, jnp.asarray(covariates)), axis=-1)


class LogLinear(Link):
    """An innovation mean exp(const + coefficients @ covariates[columns] + covariates[offset]).

    Args:
        const: the intercept.
        coefficients: one for each covariate used.
        columns: the positions of the covariates that it uses; all by default. The model's seasonal terms (sin1, cos1,
            sin2, ...) come first, and then the columns of `exog`.
        offset: the position of a covariate whose coefficient is 1, such as the log of an exposure.
    """

    offset: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __call__(self, covariates: Float[Array, " columns"]) -> Float[Array, ""]:
        """Evaluate the link.

        Args:
            covariates: those of one time.

        Returns:
            The mean.
        """
        return jnp.exp(_predictor(self, covariates) + (0 if self.offset is None else covariates[self.offset]))


class Logistic(Link):
    """Thinning means alpha_j = e_j / (1 + sum of all e), e_j = exp(const[j] + coefficients[j] @ covariates).

    At one lag this is the logistic function. At any order the means are positive and sum to less than 1.

    Args:
        const: an intercept for each lag.
        coefficients: a row for each lag, and a column for each covariate used.
        columns: the positions of the covariates that it uses; all by default. The model's seasonal terms (sin1, cos1,
            sin2, ...) come first, and then the columns of `exog`.
    """

    def __call__(self, covariates: Float[Array, " columns"]) -> Float[Array, " lags"]:
        """Evaluate the link.

        Args:
            covariates: those of one time.

        Returns:
            The alpha of each lag.
        """
        return jax.nn.softmax(jnp.append(_predictor(self, covariates), 0))[:-1]


def _entries(value: Any) -> list[Any] | None:
    """The entries of a list, a tuple or an array; None for a single value."""
    if hasattr(value, "tolist"):
        return value.tolist() if np.ndim(value) else None
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | bytes) else None


def as_season(value: Any) -> Season:
    """A user's `season` as None, one period, or several in rising order. Invalid and repeated periods are refused."""
    periods = _entries(value)
    if periods is None:
        periods = [] if value is None else [value]
    for period in periods:
        if isinstance(period, bool) or not isinstance(period, int | float | np.number) or not 2 <= period < math.inf:
            raise ValueError(f"season is the length of a cycle, a number from 2 up, not {period!r}")
        if period > LONGEST_SEASON:
            raise ValueError(f"season={period!r} is above the limit of {LONGEST_SEASON:,} steps")
    # Periods are compared as they are written in the names of the parameters.
    labels = [f"{period:g}" for period in periods]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"season has the period {repeated[0]} more than once; for a finer shape raise its harmonics")
    if len(periods) < 2:
        return periods[0] if periods else None
    return tuple(sorted(period.item() if isinstance(period, np.number) else period for period in periods))


def periods_of(season: Season) -> tuple[float, ...]:
    """The periods of a season, in rising order."""
    if season is None:
        return ()
    return season if isinstance(season, tuple) else (season,)


def season_label(season: Season) -> str:
    """The periods in words, such as "season 12" or "seasons 24 and 168"."""
    *shorter, longest = (f"{period:g}" for period in periods_of(season))
    return f"seasons {', '.join(shorter)} and {longest}" if shorter else f"season {longest}"


def as_harmonics(value: Any, season: Any, argument: str = "harmonics") -> Harmonics:
    """A user's harmonics, given in the order of their `season`, as one number for all periods or in rising period."""
    counts = _entries(value)
    if counts is None:
        return value
    if season is None:
        raise ValueError(f"{argument}={value!r} shapes a season, so it needs the period as season=...")
    periods = _entries(season)
    periods = [season] if periods is None else periods
    if not counts or len(counts) not in (1, len(periods)):
        raise ValueError(
            f"{argument} has {len(counts)} numbers and season has {len(periods)}; give one, or one for each period"
        )
    if len(counts) == 1 or all(is_whole(count) and count == counts[0] for count in counts):
        return counts[0]
    return tuple(counts[i] for i in np.argsort(periods))


def harmonics_by_period(season: Season, harmonics: Harmonics) -> dict[float, int]:
    """The number of sine and cosine pairs of each period."""
    periods = periods_of(season)
    counts = harmonics if isinstance(harmonics, tuple) else (harmonics,) * len(periods)
    return dict(zip(periods, counts, strict=True))


def check_season(season: Season, harmonics: Harmonics, argument: str = "harmonics", fewest: int = 1) -> None:
    """Refuse an invalid season, more harmonics than a period has or than the limit, and fewer than `fewest`."""
    season = as_season(season)
    for period, count in harmonics_by_period(season, harmonics).items():
        place = f"{argument} of the period {period:g}" if isinstance(season, tuple) else argument
        check_whole(place, count, fewest, min(int(period // 2), MOST_HARMONICS))


class Wave(NamedTuple):
    """One seasonal term."""

    #: "sin" or "cos".
    function: str
    harmonic: int
    period: float

    @property
    def shape(self) -> tuple[str, str]:
        """The function and its frequency, which are the same for two terms that have the same values."""
        return self.function, f"{self.harmonic / self.period:.12g}"


def waves_of(season: Season, harmonics: Harmonics) -> list[Wave]:
    """The seasonal terms, by period and then by harmonic.

    A frequency that several periods have belongs to the shortest. If 2 * harmonic is the period, the sine is 0 at every
    whole time and is left out.
    """
    waves: dict[tuple[str, str], Wave] = {}
    for period, count in harmonics_by_period(season, harmonics).items():
        for harmonic in range(1, count + 1):
            for function in ("cos",) if str(harmonic) == f"{period / 2:g}" else ("sin", "cos"):
                wave = Wave(function, harmonic, period)
                waves.setdefault(wave.shape, wave)
    return list(waves.values())


def seasonal_names(season: Season, harmonics: Harmonics) -> list[str]:
    """The names sin1, cos1, sin2, ... of the seasonal terms. With several seasons they end in the period: sin1_24."""
    return [
        f"{wave.function}{wave.harmonic}" + (f"_{wave.period:g}" if isinstance(season, tuple) else "")
        for wave in waves_of(season, harmonics)
    ]


def seasonal_terms(
    time: Float[EitherArray, "*rows"] | Mapping[float, Float[np.ndarray, "*#rows"]],
    season: Season,
    harmonics: Harmonics,
) -> Float[Any, "*rows terms"]:
    """The columns that `seasonal_names` names, on a new last axis, in NumPy or JAX as `time` is.

    `time` may map each period to times of its own.
    """
    xp = np if isinstance(time, np.ndarray | Mapping) else jnp
    times = time if isinstance(time, Mapping) else dict.fromkeys(periods_of(season), time)
    columns = [
        getattr(xp, function)(math.tau * harmonic / period * (times[period] % period))
        for function, harmonic, period in waves_of(season, harmonics)
    ]
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1) if columns else xp.zeros((*np.shape(cast(Any, time)), 0))


def covariate_means(covariates: Float[np.ndarray, "*series time columns"]) -> Float[np.ndarray, "*series columns"]:
    """The mean of each column's finite values, or 0 if it has none."""
    known = np.isfinite(covariates)
    return np.sum(covariates, axis=-2, where=known) / np.maximum(known.sum(axis=-2), 1)


def with_means_in_gaps(
    covariates: Float[np.ndarray, "*series time columns"],
) -> Float[np.ndarray, "*series time columns"]:
    """The covariates with their means in place of missing values, for a state that runs through every time."""
    known = np.isfinite(covariates)
    return covariates if known.all() else np.where(known, covariates, covariate_means(covariates)[..., None, :])
