"""The alphas of many lags as one reproduction number, spread over them by weights that sum to 1."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks import as_lags, check_choice, plain_numbers
from ..._core.labels import by_lag
from ..._core.limits import MOST_LAGS
from ..._core.numerics.drivers import EitherArray, namespace
from ..._family import Bounds, as_parameter, bounds_of, check_bounds, follows_covariates, modules_of, parameter

#: The bounds of `lag_shape`, for each kind of weights that has a name.
_SHAPES = {"geometric": Bounds(0, 1, False, False), "poisson": Bounds(0, open_lower=False)}


class LagWeights(eqx.Module):
    """Alpha at lag j is `reproduction` times a weight u_j. Pass it as the `alpha` of an operator or of `INGARCH`.

    Args:
        reproduction: the sum of the alphas; a number, a `Varying`, or a `LogLinear` or `Logistic` of the covariates.
        weights: `"geometric"`, for u_j in proportion to lag_shape^(j - 1); `"poisson"`, for that over (j - 1)!; or the
            weights themselves, which are scaled to sum to 1. A list starts at lag 1; the labels of a dict or a Series
            are lags.
        lag_shape: for the weights that have a name.
        lags: p, or a list of lags. By default one for each of the weights given.
        presample: `"zero"` takes the counts before the first as 0, so that every count is scored.

    Raises:
        ValueError: if the weights are negative, or do not match `lags`.
    """

    reproduction: Float[Any, ""] = parameter("[0, inf)", start=0.5)
    lag_shape: Float[Any, ""] | None
    weights: str | tuple[float, ...] = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)
    presample: str = eqx.field(static=True)

    @plain_numbers
    def __init__(
        self,
        reproduction: Any,
        weights: str | Iterable[float],
        lag_shape: float | None = None,
        lags: int | Iterable[int] | None = None,
        presample: str = "sample",
    ) -> None:
        check_choice("presample", presample, ("sample", "zero"))
        if isinstance(weights, str):
            check_choice("lag_weights", weights, _SHAPES)
            if lags is None or len(as_lags(lags)) < 2:
                raise ValueError(f"lag_weights={weights!r} needs an order of 2 or more, to say how many lags it spans")
            self.weights = weights
            self.lag_shape = as_parameter(0.5 if lag_shape is None else lag_shape)
        else:
            if lag_shape is not None:
                raise ValueError("lag_shape is for the weights 'geometric' and 'poisson'; given weights have none")
            if isinstance(weights, Mapping) or hasattr(weights, "iloc"):
                weights = _in_order_of_lags(weights, lags)
            elif isinstance(weights, np.ma.MaskedArray):
                weights = as_parameter(weights)
            given = np.asarray(as_parameter(list(weights) if isinstance(weights, Iterable) else [weights]))
            if given.ndim != 1 or not (given >= 0).all() or not 0 < given.sum() < np.inf or len(given) > MOST_LAGS:
                raise ValueError(
                    f"lag_weights must be up to {MOST_LAGS} numbers from 0 up, not all 0, for lags 1, 2, ..."
                )
            if lags is not None and len(as_lags(lags)) != len(given):
                raise ValueError(f"lag_weights has {len(given)} values, but order has {len(as_lags(lags))} lags")
            lags = len(given) if lags is None else lags
            self.weights = tuple((given / given.sum()).tolist())
            self.lag_shape = None
        self.reproduction = as_parameter(reproduction)
        self.lags = as_lags(lags)
        self.presample = presample

    def __check_init__(self) -> None:
        check_bounds(self)

    def __call__(self, covariates: Float[Array, " columns"]) -> Float[Array, " lags"]:
        """Evaluate the alphas.

        Args:
            covariates: those of one time.

        Returns:
            One for each lag.
        """
        total = self.reproduction(covariates) if callable(self.reproduction) else self.reproduction
        if self.lag_shape is None:
            return total * jnp.array(self.weights)
        shape = jnp.asarray(self.lag_shape)
        constant = jax.lax.stop_gradient(shape)
        return total * weights_at_shape(self, shape - constant + shape_above_zero(constant))


def _in_order_of_lags(weights: object, lags: int | Iterable[int] | None) -> list[float]:
    """Labelled weights as a list with one for each of the lags, which by default run from 1 to the last label."""
    lagged = by_lag(weights)
    if not lagged:
        raise ValueError("the labels of lag_weights must be lags, each once, as in {1: 0.7, 2: 0.3}; or pass a list")
    chosen = as_lags(max(*lagged, 0) if lags is None else lags)
    if unused := [lag for lag, weight in lagged.items() if weight != 0 and lag not in chosen]:
        remedy = (
            "its labels are lags, and a count cannot cause itself; label it from 1, or pass a list that starts at lag 1"
            if min(unused) < 1
            else "that is not among the lags of order; leave order out"
        )
        raise ValueError(f"lag_weights has weight at lag {min(unused)}, but {remedy}")
    return [lagged.get(lag, 0.0) for lag in chosen]


def shape_above_zero(shape: Float[EitherArray, "*batch"]) -> Float[Any, "*batch"]:
    """The lag shape, raised just above 0. At 0 the weights are smooth, but their logarithms are not."""
    return namespace(shape).maximum(shape, float(np.finfo(shape.dtype).eps) ** 0.75)


def weights_at_shape(weights: LagWeights, shape: Float[EitherArray, "*batch"]) -> Float[Any, "*batch lags"]:
    """The weight of each lag at this lag shape, for weights that have a name."""
    xp = namespace(shape)
    log_factorials = [math.lgamma(lag) if weights.weights == "poisson" else 0.0 for lag in weights.lags]
    logs = xp.log(shape)[..., None] * xp.array([lag - 1.0 for lag in weights.lags]) - xp.array(log_factorials)
    terms = xp.exp(logs - logs.max(-1, keepdims=True))
    return terms / terms.sum(-1, keepdims=True)


def describe_weights(alpha: object) -> list[str]:
    """The words for a title if alpha has lag weights, and else none."""
    if not isinstance(alpha, LagWeights):
        return []
    return [f"{alpha.weights if isinstance(alpha.weights, str) else 'given'} lag weights"]


@bounds_of.register
def _bounds(weights: LagWeights) -> dict[str, Bounds]:
    shape = {"lag_shape": _SHAPES[weights.weights]} if isinstance(weights.weights, str) else {}
    return {"reproduction": Bounds(0, open_lower=False)} | shape


follows_covariates.register(LagWeights, lambda weights: bool(modules_of(weights)))
