"""The interface of an innovation."""

import dataclasses
import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.inversion.integral import log_pmf_table
from .._core.numerics import sampling
from .._family import Family, declared_bounds, not_one_number, shape_at_one_time
from ..thinning import AbstractThinning


class AbstractInnovation(Family):
    """The distribution of the new counts. Give `log_pgf` and `radius`. A `mean` can follow covariates.

    Raises:
        ValueError: if a parameter is outside its bounds.
    """

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if np.ndim(field.metadata.get("start", [])) == 0 and (
                shape := shape_at_one_time(getattr(self, field.name))
            ):
                raise not_one_number(type(self).__name__, field.name, shape)

    def log_pmf(self, k: Float[Array, " counts"]) -> Float[Array, " counts"]:
        """The distribution. By default the pgf is inverted.

        Args:
            k: counts.

        Returns:
            The log-probability of each.
        """
        inside = jnp.clip(k, *self.support)
        return jnp.where(k == inside, log_pmf_table(self, inside), -jnp.inf)

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        """Draw one count. By default the pmf is summed until it passes a uniform draw.

        Args:
            key: a JAX random key.

        Returns:
            The count, as a float.
        """
        return sampling.by_inversion(key, self.log_pmf)

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible count, whatever the parameters."""
        return 0.0, math.inf

    def match_moments(self, mean: Float[Array, ""], variance: Float[Array, ""]) -> dict[str, Array]:
        """Suggest where a fit should start.

        Args:
            mean: that of the innovation, by least squares.
            variance: that of the innovation, by least squares.

        Returns:
            Parameters by name that give about these moments. The fit moves them into their bounds.
        """
        return {"mean": mean} if "mean" in declared_bounds(self) else {}

    def given(self, thinning: AbstractThinning) -> Self:
        """The family beside an operator. One that is derived from the operator copies its parameters here.

        Args:
            thinning: the model's operator.

        Returns:
            By default the family itself.
        """
        return self


@singledispatch
def level_parameter(innovation: object) -> str:
    """The name of the parameter that sets the mean level, on which a season and covariates act."""
    return "mean"


@singledispatch
def exact_below(innovation: object) -> float:
    """The count below which the innovation's probabilities are exact: the length of its table, if it has one."""
    return math.inf


@singledispatch
def log_pmf_at_any_count(
    innovation: AbstractInnovation,
) -> Callable[[Float[Array, " counts"]], Float[Array, " counts"]]:
    """The innovation's `log_pmf` in a form that also holds beyond any table, for counts that `jit` hides."""
    return innovation.log_pmf


@singledispatch
def is_long_sum(innovation: object) -> bool:
    """Whether the pgf is a long sum, which costs more on a contour for each row than convolution does."""
    return math.isfinite(exact_below(innovation))


@singledispatch
def has_linear_pmf(innovation: object) -> bool:
    """Whether each probability is linear in the parameters, so that its second derivatives are 0."""
    return False


@singledispatch
def rival_shapes(
    innovation: object, mean: Float[np.ndarray, " series"]
) -> dict[str, Float[np.ndarray, "rivals series"]]:
    """For a family whose likelihood has many peaks, the name of a parameter, and its first entry near each peak."""
    return {}


@singledispatch
def default_for_counts(innovation: Family | None, largest: Callable[[], float]) -> Any:
    """The innovation that a name stands for when the data reach `largest()`. Most do not depend on that."""
    return innovation


@singledispatch
def with_table_up_to(innovation: Any, largest: int) -> Any:
    """The same distribution, with any table long enough for this count."""
    return innovation
