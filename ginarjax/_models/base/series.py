"""From the arguments of a model's methods to checked counts, covariates and transitions, in JAX."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.checks import check_counts
from ..._core.labels import by_date, in_time_order
from ..._core.numerics.arrays import as_float, concrete
from .covariates import seasonal_terms
from .history import depth_of_state, past_size
from .inspection import reads_covariates
from .registry import engine_of
from .transitions import Transitions, Windows, usable
from .varying import check_length, check_times, varying_in, with_time

if TYPE_CHECKING:
    from .process import Process


def checked_time(model: "Process", time: ArrayLike | None, steps: int = 1) -> Float[Array, "*batch"]:
    """A user's `time`, at the first of so many steps, as floats. Only a model that ignores it may do without it."""
    if time is None and varying_in(model):
        raise ValueError("this model has a Varying parameter: pass `time`, which is 1 at that parameter's first value")
    if time is None and model.season is not None:
        raise ValueError("this model is seasonal: pass `time`, which is 1 at the first count")
    time = 0 if time is None else time
    check_times(model, time, steps)
    return as_float(time)


def checked_past(model: "Process", past: ArrayLike) -> Float[Array, "*batch order"]:
    """A user's `past` as floats, checked for its length and, unless it holds a state too, for its counts."""
    engine = engine_of(model)
    past = jnp.atleast_1d(as_float(by_date(past, latest_first=True)))
    if past.shape[-1] != past_size(model):
        state = f", and then the last {depth_of_state(model)} means," if engine.state_lags else ""
        raise ValueError(f"past needs the last {model.order} counts{state} on its last axis; its shape is {past.shape}")
    check_counts("past", None if engine.state_lags else concrete(past), engine.is_signed)
    return past


def covariates_at(
    model: "Process", time: Float[Array, "*rows"], exog: ArrayLike | None, missing: Bool[Array, "*rows"] | None = None
) -> Float[Array, "*rows columns"]:
    """The seasonal terms, `exog`, and for a `Varying` parameter the time, side by side.

    Where the count is `missing` a covariate may be too, and is 0.
    """
    seasonal = seasonal_terms(time, model.season, model.harmonics)
    if exog is None:
        if reads_covariates(model) and model.season is None:
            raise ValueError("this model's parameters follow covariates: pass `exog`")
        return with_time(model, seasonal, time)
    if not reads_covariates(model):
        raise ValueError("`exog` was given, but no parameter of this model follows covariates")
    exog = as_float(by_date(exog))
    is_column = exog.shape == time.shape
    if not is_column and exog.shape[:-1] != time.shape:
        raise ValueError(f"exog has shape {exog.shape}, but it needs one row for each of {time.size} times")
    if missing is not None:
        exog = jnp.where(jnp.isnan(exog) & (missing if is_column else missing[..., None]), 0, exog)
    known = concrete(exog)
    if known is not None and not np.isfinite(known).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(known))[0]))
        raise ValueError(f"exog is NaN or infinite at position {place}")
    return with_time(model, jnp.concatenate([seasonal, exog[..., None] if is_column else exog], axis=-1), time)


def known_counts(counts: ArrayLike) -> Float[np.ndarray, "..."] | None:
    """A user's counts as NumPy's floats, with NaN for those that are masked; None if any is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(counts)):
        return concrete(as_float(counts))
    return np.ma.filled(np.ma.asarray(counts, float), np.nan)


def series_of(model: "Process", y: ArrayLike, exog: ArrayLike | None) -> tuple[Array, Float[Array, "time columns"]]:
    """The checked counts, with NaN for the missing ones, and the covariates of each."""
    y, exog = in_time_order(y, exog)
    y = as_float(y)
    first = engine_of(model).conditioned_on
    if y.ndim != 1 or len(y) <= first:
        raise ValueError(f"y must be one series of more than {first} counts; its shape is {y.shape}")
    check_length(model, len(y))
    check_counts("y", concrete(y), engine_of(model).is_signed)
    return y, covariates_at(model, jnp.arange(1.0, len(y) + 1), exog, jnp.isnan(y))


def windows_of(model: "Process", y: Array, covariates: Array) -> Windows:
    """The transitions of a Markov process that its likelihood scores. Any counts before the first are 0."""
    first = engine_of(model).conditioned_on
    counts = jnp.pad(jnp.where(jnp.isnan(y), 0, y), (model.order - first, 0))
    return Windows(counts, covariates[first:], as_float(usable(y, model.lags, first)))


def rows_of(model: "Process", y: Array, covariates: Array) -> Transitions:
    """The transitions of a series that `series_of` has checked. Those that touch a missing count have a weight of 0."""
    if engine_of(model).is_sequential:
        used = usable(y, engine_of(model).needed_lags, engine_of(model).conditioned_on)
        return engine_of(model).sequence(y, covariates, used, jnp.nanmean(y))
    windows = windows_of(model, y, covariates)
    return windows.rows(model.lags, jnp.arange(len(windows.weight)))


def with_seasonal_terms(
    model: "Process",
    exog: Float[np.ndarray, "series time exog"],
    times: int | Mapping[float, Float[np.ndarray, "#series time"]] = 1,
) -> Float[np.ndarray, "series time columns"]:
    """The model's seasonal terms at each period's `times`, or from this time on, followed by the columns of `exog`."""
    if model.season is None:
        return exog
    time = times if isinstance(times, Mapping) else times + np.arange(float(exog.shape[1]))
    seasonal = seasonal_terms(time, model.season, model.harmonics)
    return np.concatenate([np.broadcast_to(seasonal, (*exog.shape[:2], seasonal.shape[-1])), exog], axis=-1)
