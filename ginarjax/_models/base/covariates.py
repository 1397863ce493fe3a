"""Parameters that change with time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks import check_whole
from ..._core.limits import LONGEST_SEASON, MOST_HARMONICS
from ..._core.numerics.drivers import EitherArray
from ..._family import Varying, as_parameter, as_vector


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


def seasonal_names(period: float | None, harmonics: int) -> list[str]:
    """The names sin1, cos1, ..., without the sine that is 0 at every whole time if 2 * harmonics is the period."""
    if period is None:
        return []
    names = [f"{wave}{k}" for k in range(1, harmonics + 1) for wave in ("sin", "cos")]
    return [name for name in names if name != f"sin{period / 2:g}"]


def seasonal_terms(
    time: Float[EitherArray, "*rows"], period: float | None, harmonics: int
) -> Float[Any, "*rows terms"]:
    """The columns that `seasonal_names` names, on a new last axis, in NumPy or JAX as `time` is."""
    xp = np if isinstance(time, np.ndarray) else jnp
    columns = [
        getattr(xp, name[:3])(math.tau * int(name[3:]) / period * (time % period))
        for name in seasonal_names(period, harmonics)
        if period is not None
    ]
    return xp.stack(columns, axis=-1) if columns else xp.zeros((*time.shape, 0))


def check_season(period: float | None, harmonics: int) -> None:
    """Refuse a period below 2, more harmonics than the period has, and either beyond its limit."""
    if period is None:
        return
    if isinstance(period, bool) or not isinstance(period, int | float | np.number) or not 2 <= period < math.inf:
        raise ValueError(f"season is the length of a cycle, a number from 2 up, not {period!r}")
    if period > LONGEST_SEASON:
        raise ValueError(f"season={period!r} is above the limit of {LONGEST_SEASON:,} steps")
    check_whole("harmonics", harmonics, 1, min(int(period // 2), MOST_HARMONICS))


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
