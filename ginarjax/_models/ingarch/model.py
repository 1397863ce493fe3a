"""Counts about a mean that follows past counts and its own past."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from typing_extensions import override

from ... import innovations, thinning
from ..._core.checks import as_lags, check_choice, plain_numbers
from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import lax_scan
from ..._core.numerics.log_pmfs import log_negative_binomial, log_poisson
from ..._core.numerics.tracing import with_standard_settings
from ..._family import (
    Bounds,
    as_parameter,
    at,
    bounds_of,
    declared_bounds,
    default_of,
    name_of,
    not_one_number,
    parameter,
    shape_at_one_time,
    with_values,
)
from ..base.assembly import Parts
from ..base.checks import as_values_by_lag, largest_sum, set_season
from ..base.covariates import Harmonics, LogLinear, Season, seasonal_names
from ..base.lag_weights import LagWeights
from ..base.process import Process
from ..base.series import rows_of, series_of
from ..base.transitions import Transitions
from ..base.user_code import jit_following_code
from ..base.varying import at_first_time, at_time
from ..laws.law import Law

#: Whether each distribution has a `linear_dispersion`, and whether it has a `dispersion`.
DISTRIBUTIONS = {"poisson": (False, False), "nb1": (True, False), "nb2": (False, True), "nb12": (True, True)}
LINKS = ("identity", "log")
#: What can be done with a count that has a missing one among its lags.
MISSING = ("skip", "impute")
#: The starts that `fit` takes by name. The constructor takes a number in place of "estimated".
PRESAMPLES = ("sample", "stationary", "estimated", "zero")
#: Under the log link, a recursion that starts from a series' mean takes it to be at least this.
SMALLEST_LEVEL = 0.01


class CountAboutMean(Law):
    """A negative binomial count. Without a dispersion it is Poisson."""

    mean: Float[Array, ""]
    dispersion: Float[Array, ""] | None

    def _family(self) -> innovations.AbstractInnovation:
        if self.dispersion is None:
            return with_values(default_of(innovations.Poisson), mean=self.mean)
        return with_values(default_of(innovations.NegativeBinomial), mean=self.mean, dispersion=self.dispersion)

    def log_prob(self, x: Float[Array, ""]) -> Float[Array, ""]:
        if self.dispersion is None:
            return log_poisson(x, self.mean)
        return log_negative_binomial(x, self.mean, self.dispersion)

    def cumulants(self, order: int) -> Float[Array, " order"]:
        return self._family().cumulants(order)

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        return self._family().sample(key)

    def in_bounds(self) -> Bool[Array, ""]:
        return (self.mean >= 0) & (self.dispersion is None or self.dispersion >= 0)


class INGARCH(Process):
    """X(t) has the mean m(t) = nu(t) + sum of alpha_j(t) X(t - j) + sum of beta_k m(t - k), given its past.

    Its variance is m (1 + linear_dispersion + dispersion m), and it is Poisson or negative binomial. With feedback, a
    `past` holds the last `order` counts and then the last means, each the latest first; `past_after` makes one.

    Args:
        alpha: one for each lag, from 0 up; a `LogLinear` with a constant for each lag; or `LagWeights`.
        beta: one for each lag of the mean, from 0 up with a sum below 1.
        mean: nu, the endemic part; a number above 0, a `LogLinear`, or None for 0.
        dispersion: from 0 up, or None.
        linear_dispersion: the same.
        lags: the lag of each alpha; 1, 2, ... by default.
        feedback: the lag of each beta; 1, 2, ... by default.
        link: `"identity"`, or `"log"` for the same recursion of log m in log nu and log(1 + X). Alpha and beta then
            take either sign.
        presample: how a series starts. `"sample"` conditions on the first counts, and takes the earlier means to be
            that of the counts. `"stationary"` takes earlier counts and means at the stationary mean, and `"zero"` at 0.
            A number is the mean of the first count.
        season: as for `GINAR`.
        harmonics: as for `GINAR`.
        missing: `"skip"` scores no count that has a missing one among its lags. `"impute"` scores it, with the missing
            count's own conditional mean in its place.

    Raises:
        ValueError: if a parameter is outside its bounds, or does not match its lags.

    Examples:
        >>> model = gj.processes.INGARCH([0.3], [0.5], mean=2.0)
        >>> print(f"{model.mean():.1f} {model.variance():.1f}")
        10.0 12.5
    """

    alpha: Float[Any, " lags"] = parameter("[0, inf)", start=0.3)
    beta: Float[Array, " feedback"] = parameter("[0, 1)", start=0.3, shares=True)
    #: The argument `mean`, whose name the method `mean` has taken.
    endemic: Any = eqx.field(metadata={"bounds": Bounds(0), "name": "mean"})
    dispersion: Float[Array, ""] | None = eqx.field(metadata={"bounds": Bounds(0, open_lower=False)})
    linear_dispersion: Float[Array, ""] | None = eqx.field(metadata={"bounds": Bounds(0, open_lower=False)})
    first_mean: Float[Array, ""] | None = eqx.field(metadata={"bounds": Bounds(0)})
    lags: tuple[int, ...] = eqx.field(static=True)
    feedback: tuple[int, ...] = eqx.field(static=True)
    link: str = eqx.field(static=True)
    presample: str = eqx.field(static=True)
    season: Season = eqx.field(static=True)
    harmonics: Harmonics = eqx.field(static=True)
    missing: str = eqx.field(static=True, default="skip", kw_only=True)

    @plain_numbers
    def __init__(
        self,
        alpha: ArrayLike | Sequence[float] | LogLinear | LagWeights,
        beta: ArrayLike | Sequence[float] = (),
        mean: ArrayLike | LogLinear | None = 1.0,
        dispersion: ArrayLike | None = None,
        linear_dispersion: ArrayLike | None = None,
        *,
        lags: Iterable[int] | None = None,
        feedback: Iterable[int] | None = None,
        link: str = "identity",
        presample: str | ArrayLike = "sample",
        season: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] = 1,
        missing: str = "skip",
    ) -> None:
        check_choice("link", link, LINKS)
        check_choice("missing", missing, MISSING)
        if presample is None or isinstance(presample, str):
            check_choice("presample", presample, [name for name in PRESAMPLES if name != "estimated"])
        if isinstance(alpha, LagWeights | LogLinear):
            implied = alpha.lags if isinstance(alpha, LagWeights) else math.prod(shape_at_one_time(alpha.const))
            self.alpha = alpha
            self.lags = as_lags(implied if lags is None else lags, "lags")
        else:
            self.alpha, self.lags = as_values_by_lag("alpha", alpha, lags)
        self.beta, self.feedback = as_values_by_lag("beta", beta, feedback)
        self.endemic = None if mean is None else as_parameter(mean)
        self.dispersion = None if dispersion is None else as_parameter(dispersion)
        self.linear_dispersion = None if linear_dispersion is None else as_parameter(linear_dispersion)
        self.first_mean = None if isinstance(presample, str) else as_parameter(presample)
        self.presample = presample if isinstance(presample, str) else "estimated"
        self.link = link
        self.missing = missing
        for name, value in (
            ("mean", self.endemic),
            ("dispersion", self.dispersion),
            ("linear_dispersion", self.linear_dispersion),
        ):
            if math.prod(shape := shape_at_one_time(value)) != 1:
                raise not_one_number("INGARCH", name, shape)
        if link == "identity" and (total := largest_sum(self.beta)) >= 1:
            raise ValueError(f"beta sums to {total:g}, and the sum must be below 1")
        if mean is None and (link == "log" or self.presample == "stationary" or not self.lags):
            raise ValueError(
                "without an endemic part the process needs lags, the identity link and no stationary start"
            )
        if self.feedback and not self.lags:
            raise ValueError(
                "feedback carries the effect of past counts on, so it needs an order of 1 or more; pass feedback=0"
            )
        if self.presample == "estimated" and not self.lags:
            raise ValueError("at order 0 there is no start to estimate")
        set_season(self, season, harmonics)

    @override
    def law(self, lagged: Float[Array, " lagged"], covariates: Float[Array, " columns"]) -> Law:
        # A past of NaN stands for the first time, if that has a mean of its own.
        is_first = jnp.isnan(lagged).any()
        lagged = as_float(lagged) if self.first_mean is None else jnp.where(is_first, 1, lagged)
        counts, means = jnp.split(lagged, [len(self.lags)])
        if self.link == "log":
            counts = jnp.log1p(counts)
            means = jnp.log(means)
        intercept, alpha = intercept_and_alpha(self, covariates)
        mean = inverse_link(self, intercept + (alpha * counts).sum() + (self.beta * means).sum())
        return law_about(self, mean if self.first_mean is None else jnp.where(is_first, self.first_mean, mean))

    @with_standard_settings
    def past_after(self, y: Float[ArrayLike, " n"], exog: ArrayLike | None = None) -> Float[Array, " past"]:
        """The `past` of the count that follows a series.

        Args:
            y: the counts, in the order of time. A missing one is replaced by its mean.
            exog: a row of covariates for each, if the parameters follow some.

        Returns:
            The last `order` counts, and then the last means, each the latest first.

        Raises:
            ValueError: as for `log_likelihood`.
        """
        y, covariates = series_of(self, y, exog)
        recent, _ = filtered_means(self, rows_of(self, y, covariates))
        means = inverse_link(self, recent)
        before_first = jnp.full(len(means), 0 if self.presample == "zero" else jnp.nan)
        counts = jnp.concatenate([y[::-1], before_first])[: len(means)]
        counts = jnp.where(jnp.isnan(counts), means, counts)
        return jnp.concatenate([counts[: self.order], means[: max(self.feedback, default=0)]])


class CoupledINGARCH(INGARCH):
    """INGARCH whose mean also follows the counts of other series, which are its last covariates."""

    #: The rate of each input, or a `LogLinear` with a constant for each.
    phi: Float[Any, " inputs"] = eqx.field(metadata={"bounds": Bounds(0, open_lower=False)})
    #: The lag of each phi.
    inputs: tuple[int, ...] = eqx.field(static=True)
    #: The exponent by which the weights fall with distance. It shapes the inputs, so `law` does not use it.
    decay: Float[Array, ""] | None = eqx.field(
        default=None, kw_only=True, metadata={"bounds": Bounds(0, open_lower=False)}
    )


@bounds_of.register
def _bounds(model: INGARCH) -> dict[str, Bounds]:
    bounds = declared_bounds(model)
    if model.link == "log":
        bounds |= dict.fromkeys(bounds.keys() & {"alpha", "beta", "phi"}, Bounds())
    return bounds


def intercept_and_alpha(
    model: INGARCH, covariates: Float[Array, " columns"]
) -> tuple[Float[Array, ""], Float[Array, " lags"]]:
    """At one time, what the mean has from the endemic part and other series, on the scale of the link; and alpha."""
    model, covariates = at_time(model, covariates)
    now = at(model, covariates)
    is_log = model.link == "log"
    intercept = as_float(0.0)
    if now.endemic is not None:
        intercept = jnp.log(now.endemic) if is_log else now.endemic
    if isinstance(now, CoupledINGARCH) and now.inputs:
        inputs = as_float(covariates[-len(now.inputs) :])
        intercept = intercept + (now.phi * (jnp.log1p(inputs) if is_log else inputs)).sum()
    return as_float(intercept), as_float(now.alpha).reshape(-1)


def inverse_link(model: INGARCH, predictor: Array) -> Array:
    """The mean that has this value on the scale of the link."""
    return jnp.exp(predictor) if model.link == "log" else predictor


def law_about(model: INGARCH, mean: Float[Array, ""]) -> CountAboutMean:
    """The distribution of a count with this conditional mean. It is NaN if a parameter is below its lower bound."""
    in_bounds = [
        jnp.all(bounds.lower <= value)
        for name, bounds in bounds_of(model).items()
        if (value := getattr(model, name)) is not None and not callable(value)
    ]
    valid = jnp.where(jnp.all(jnp.array(in_bounds)), 1, jnp.nan)
    dispersion = model.dispersion
    if model.linear_dispersion is not None:
        dispersion = (0 if dispersion is None else dispersion) + model.linear_dispersion / jnp.where(mean > 0, mean, 1)
    return CountAboutMean(valid * mean, dispersion)


@with_standard_settings
@jit_following_code
def filtered_means(model: INGARCH, rows: Transitions) -> tuple[Float[Array, " depth"], Float[Array, " rows"]]:
    """On the scale of the link, the last means of a sequence, the latest first; and the mean of every row.

    `mean_filter.py` has its counterpart in NumPy.
    """
    lags = np.array(model.lags, int)
    feedback = np.array(model.feedback, int)
    is_log = model.link == "log"

    def start_at(is_first: Array, level: Array, intercept: Array, persistence: Array) -> Array:
        """The mean before a series' first row. In the other rows it is not used, but must stay finite."""
        if model.presample == "stationary":
            rest = jnp.where(is_first, 1 - persistence, 1)
            return intercept / jnp.where(rest > 0, rest, jnp.nan)
        if model.presample == "zero":
            return jnp.zeros_like(level)
        if model.first_mean is not None:
            first_mean = cast(Array, at_first_time(model).first_mean)
            return jnp.log(jnp.maximum(first_mean, 0.0)) if is_log else first_mean
        level = jnp.nan_to_num(level)
        return jnp.log(jnp.maximum(level, SMALLEST_LEVEL)) if is_log else level

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        recent, time = state
        lagged, covariates = row
        level = lagged[-1]
        is_first = ~jnp.isnan(level)
        intercept, alpha = intercept_and_alpha(model, covariates)
        beta = at_time(model, covariates)[0].beta
        start = start_at(is_first, level, intercept, alpha.sum() + beta.sum())
        recent = jnp.where(is_first, start, recent)
        time = jnp.where(is_first, 0, time)

        # The start stands in for a count before the first, and its own mean for a missing one.
        missing = jnp.isnan(lagged[:-1])
        is_early = (time < lags) & (missing | (model.presample != "sample"))
        counts = jnp.nan_to_num(lagged[:-1])
        means = recent[lags - 1]
        if is_log:
            counts = jnp.where(missing, jax.nn.softplus(means), jnp.log1p(counts))
        else:
            counts = jnp.where(missing, means, counts)
        counts = jnp.where(is_early, means, counts)

        mean = intercept + (alpha * counts).sum() + (beta * recent[feedback - 1]).sum()
        if model.first_mean is not None:
            mean = jnp.where(is_first, start, mean)
        return (jnp.concatenate([mean[None], recent])[:-1], time + 1), mean

    depth = max((*model.lags, *model.feedback), default=0)
    (recent, _), means = lax_scan(step, (jnp.zeros(depth), jnp.zeros((), int)), (rows.lagged, rows.covariates))
    return recent, means


@with_standard_settings
def means_without_recursion(model: INGARCH, rows: Transitions) -> Float[Array, " rows"]:
    """The means on the scale of the link, for all rows at once, if each scored mean depends on counts alone."""
    intercept, alpha = jax.vmap(lambda covariates: intercept_and_alpha(model, covariates))(rows.covariates)
    counts = jnp.nan_to_num(rows.lagged[:, :-1])
    return intercept + (alpha * (jnp.log1p(counts) if model.link == "log" else counts)).sum(axis=-1)


def assemble_ingarch(
    parts: Parts,
    feedback: int | Iterable[int] = 1,
    distribution: str = "nb2",
    link: str = "identity",
    presample: str = "sample",
    thinning_season: Harmonics | None = None,
    lag_weights: str | Iterable[float] | None = None,
    missing: str = "skip",
) -> INGARCH:
    """The model that a fit with these options starts from."""
    check_choice("distribution", distribution, DISTRIBUTIONS)
    check_choice("presample", presample, PRESAMPLES)
    if missing == "integrate":
        parts.refuse("missing='integrate'", "its mean runs on through a gap; pass missing='impute'")
    _refuse_other_parts(parts, distribution, thinning_season)
    parts = parts.with_thinning_season(thinning_season)
    feedback = as_lags(feedback, "feedback")
    lags = parts.lags
    columns = parts.thinning_columns
    constant_alpha = np.full(len(lags), 0.3 / max(len(lags), 1))
    alpha: np.ndarray | LogLinear | LagWeights = constant_alpha
    if lag_weights is not None:
        reproduction = LogLinear([-1.0], np.zeros((1, len(columns))), columns=columns) if columns else 0.3
        alpha = LagWeights(reproduction, lag_weights, None, parts.order)
        lags = alpha.lags
    elif columns and lags:
        alpha = LogLinear(np.log(constant_alpha), np.zeros((len(lags), len(columns))), columns=columns)
    has_linear_dispersion, has_dispersion = DISTRIBUTIONS[distribution]
    return INGARCH(
        alpha,
        beta=np.full(len(feedback), 0.3 / max(len(feedback), 1)),
        mean=None if parts.innovation is None else parts.innovation.mean,
        dispersion=0.5 if has_dispersion else None,
        linear_dispersion=0.5 if has_linear_dispersion else None,
        lags=lags,
        feedback=feedback,
        link=link,
        presample=1.0 if presample == "estimated" else presample,
        missing=missing,
        **parts.seasonality,
    )


def _refuse_other_parts(parts: Parts, distribution: str, thinning_season: Harmonics | None) -> None:
    """Refuse the options of a fit that mean nothing for INGARCH.

    Poisson thinning and a Poisson innovation do describe it, if its own distribution is Poisson.
    """
    for part, poisson in (("thinning", thinning.Poisson), ("innovation", innovations.Poisson)):
        family = getattr(parts, part)
        if part in parts.chosen and family is not None and (type(family) is not poisson or distribution != "poisson"):
            parts.refuse(
                f"{part}={name_of(family)!r}", f"leave that out, and choose a distribution: {', '.join(DISTRIBUTIONS)}"
            )
    if parts.inversion != "adaptive":
        parts.refuse(f"inversion={parts.inversion!r}", "its probabilities have a closed form")
    if parts.innovation is None and parts.level is not None:
        # The seasonal terms are of use even so, if alpha follows them.
        for_alpha = len(seasonal_names(parts.season, parts.harmonics)) if thinning_season else 0
        if parts.level.coefficients.size > for_alpha or parts.level.offset is not None:
            why = "they act on the endemic part; see thinning_exog"
            parts.refuse("season, exog or exposure with innovation=None", why)
