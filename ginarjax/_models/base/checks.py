"""Checks that the processes share, of their constructors' arguments and of the counts that they allow."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._core.checks import as_lags
from ..._core.labels import by_lag
from ..._core.numerics.arrays import concrete
from ..._family import as_parameter, as_vector, is_two_sided, modules_of, name_of, numbers_of, shape_at_one_time
from ...innovations import AbstractInnovation, GeometricMarginal
from ...innovations._marginal import DERIVED_FOR
from .covariates import as_harmonics, as_season, check_season
from .inspection import reads_covariates
from .process import Process


def check_innovation(innovation: object, *, signed: bool = False, marginal: bool = False) -> None:
    """Refuse an innovation that the process cannot take.

    `signed` says that the process allows negative counts, and `marginal` that it can derive a geometric marginal.
    """
    if not isinstance(innovation, AbstractInnovation):
        raise TypeError(f"innovation must be a family such as innovations.Poisson(1.0), not {innovation!r}")
    if is_two_sided(innovation) and not signed:
        raise ValueError(f"the innovation {name_of(innovation)!r} can be negative, so it needs process='signed'")
    if isinstance(innovation, GeometricMarginal) and not marginal:
        raise ValueError(
            f"the innovation 'geometric_marginal' is derived for the processes {DERIVED_FOR}; "
            "'dcinar' with theta fixed at 0 has plain binomial thinning"
        )
    if isinstance(innovation, GeometricMarginal) and modules_of(innovation):
        raise ValueError(
            "a process with a season or covariates has no one marginal distribution, so it cannot take the innovation "
            "'geometric_marginal'; try 'geometric'"
        )


def beyond_support(
    innovation: AbstractInnovation, x: np.ndarray, most_carried: float | Float[np.ndarray, "*rows"]
) -> tuple[np.ndarray, str] | None:
    """The counts that no parameters allow, and why; None if the innovation can be any count."""
    least, most = innovation.support
    if least <= 0 and np.isinf(most):
        return None
    reason = f"the innovation {name_of(innovation)!r} lies from {least:g} to {most:g}"
    return (x < least) | (x > most + most_carried), reason


def as_values_by_lag(name: str, values: Any, lags: Iterable[int] | None) -> tuple[Any, tuple[int, ...]]:
    """A parameter checked to hold one value for each lag, and the lags: by default 1, 2, and so on."""
    # A Series that is numbered from 0 has no labels of its own.
    if (lagged := by_lag(values)) and min(lagged) > 0:
        lags = sorted(lagged) if lags is None else as_lags(lags, "lags")
        if set(lags) != lagged.keys():
            raise ValueError(f"{name} is labelled with the lags {sorted(lagged)}, but the lags are {list(lags)}")
        values = [lagged[lag] for lag in lags]
    if not callable(values):
        values = as_parameter(values)
    if numbers_of(values) is None or len(shape_at_one_time(values)) > 1:
        raise ValueError(f"{name} must hold one number for each lag")
    size = math.prod(shape_at_one_time(values))
    chosen = as_lags(size if lags is None else lags, "lags")
    if len(chosen) != size:
        raise ValueError(f"{name} has {size} values for {len(chosen)} lags")
    return as_vector(values), chosen


def largest_sum(shares: Any) -> float:
    """The sum of a vector of parameters, or the largest at any time if it is `Varying`; 0 if it is not known."""
    known = concrete(numbers_of(shares))
    return 0.0 if known is None else float(np.max(known.sum(-1)))


def set_season(model: Process, season: object, harmonics: object) -> None:
    """Give a model that is being made its season. Refuse one that is invalid, or that no parameter follows."""
    model.season = as_season(season)
    model.harmonics = as_harmonics(harmonics, season)
    check_season(model.season, model.harmonics)
    if model.season is not None and not reads_covariates(model):
        raise ValueError("season needs a parameter that follows it, such as mean=gj.LogLinear(0.0, [0.5, 0.5])")
