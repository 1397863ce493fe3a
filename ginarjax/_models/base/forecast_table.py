"""Forecast distributions as tables of probabilities, and how wide a table must be."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from numpy.typing import DTypeLike

from ..._core.checks import check_whole
from ..._core.numerics.arrays import bucket, concrete
from ..._core.numerics.drivers import EitherArray, namespace, to_complex
from ..._core.numerics.special import cos_sin
from ..laws.law import fourier_angles
from .history import steps_to_forget

#: The limit on steps * support.
MOST_CELLS = 2**25

#: The fewest columns that the analyst's forecasts try.
SMALLEST_SUPPORT = 64

#: The columns that a model's own methods try first, and keep where `jit` hides whether they are enough.
TRACED_SUPPORT = 256

#: The most steps that a process is run for to reach its stationary pmf.
_MOST_GENERATIONS = 2**20

#: The log of a pgf that adds less than rounding does to any probability.
NEGLIGIBLE_LOG_PGF = -34

#: The steps that a forecast runs through and leaves out: missing counts at the end of a series, and closed days.
Skip = tuple[int, ...]


class FourierGrid(NamedTuple):
    """The size of the Fourier transform that gives a forecast."""

    #: The counts below this are tabulated.
    support: int
    #: How many of the FFT's points are computed; 0 is all.
    band: int = 0


class ForecastTable(NamedTuple):
    """The distribution of the count, or of the running sum, at each step of a forecast."""

    pmf: Float[Any, "*batch steps counts"]
    #: The exact mean, whether or not the pmf holds it.
    mean: Float[Any, "*batch steps"]
    #: Whether the columns hold all but a negligible part of the mass.
    complete: Bool[Any, "*batch steps"]


def fourier_points(like: EitherArray, support: int, band: int = 0) -> Complex[Any, " nodes"]:
    """Half the unit circle, or a `band` of it. The last point lies a complex step from z = 1, which gives the mean."""
    return points_at_angles(fourier_angles(like, support, band or support // 2)[1:], like.dtype)


def points_at_angles(angles: Float[EitherArray, " angles"], dtype: DTypeLike) -> Complex[EitherArray, " angles+2"]:
    """The point z = 1, the points exp(-i angle), and last a point that lies a complex step from 1."""
    xp = namespace(angles)
    cos, sin = cos_sin(angles)
    ends = xp.array([1, 1 + 1j * float(np.finfo(dtype).eps)])
    return xp.concatenate([ends[:1], to_complex(cos, -sin), ends[1:]])


def tabulate(values: Complex[EitherArray, "*batch steps nodes"], support: int) -> ForecastTable:
    """The table of the distributions whose log pgfs at the `fourier_points` are `values`."""
    xp = namespace(values)
    eps = float(np.finfo(values.dtype).eps)
    mean = values[..., -1].imag / eps
    modulus = xp.exp(values[..., :-1].real)
    cos, sin = cos_sin(values[..., :-1].imag)
    pmf = xp.fft.irfft(to_complex(modulus * cos, modulus * sin), support)
    # Mass beyond the support wraps round, and lowers the mean by at least `support` times as much.
    lost = (mean - pmf @ xp.arange(support, dtype=mean.dtype)) / support
    died_away = values.shape[-1] > support // 2 + 1 or values[..., -2].real < NEGLIGIBLE_LOG_PGF
    # Rounding leaves values like -1e-17 where the probability is smaller than that.
    pmf = np.maximum(pmf, 0, out=pmf) if xp is np else pmf - jax.lax.stop_gradient(jnp.minimum(pmf, 0))
    return ForecastTable(pmf, mean, (abs(lost) < max(3e-11, 300 * eps)) & died_away)


def steps_to_stationarity(persistence: float, order: int) -> int:
    """The length of a forecast that ends in the stationary pmf, to 1e-15."""
    steps = int(steps_to_forget(np.array(persistence), order, 1e-15))
    if steps > _MOST_GENERATIONS:
        raise ValueError(f"alpha sums to {persistence:.9g}, too near 1 for the stationary pmf to be found")
    return bucket(steps, 64, ratio=4)


def next_support(support: int, mean: float, steps: int) -> int:
    """A larger support, from what the last attempt says of the mean."""
    larger = bucket(int(1.1 * mean) + 1, 2 * support)
    larger *= 2 if larger in (128, 512, 2048) else 1
    if larger * steps > MOST_CELLS:
        raise ValueError(
            f"{steps} steps over the counts up to {larger:,} are above the limit of {MOST_CELLS:,} probabilities; "
            "forecast fewer steps"
        )
    return larger


def pmf_on_enough_counts(
    table_of: Callable[[int], ForecastTable], steps: int, support: int | None, most: float = math.inf
) -> Array:
    """The pmfs of `table_of(support)`, by default on a support that holds them. A row that is not held is NaN."""
    if support is not None:
        check_whole("support", support, 2, MOST_CELLS // steps)
    size = support or TRACED_SUPPORT
    table = table_of(size)
    while support is None and (complete := concrete(table.complete)) is not None and not complete.all():
        mean = concrete(table.mean)
        if mean is None or not np.isfinite(mean).all():
            break
        size = next_support(size, float(abs(mean).max()), steps)
        if size > most:
            raise ValueError(f"an exact forecast would need over {most:,} counts; pass a `key` to simulate one")
        table = table_of(size)
    return table.pmf * jnp.where(table.complete, 1, jnp.nan)[:, None]
