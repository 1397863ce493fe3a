"""The base of the processes whose likelihood sums over counts that were not seen."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.bounds import bound_codes
from ..._core.checks import check_choice, plain_numbers
from ..._core.labels import in_time_order
from ..._core.numerics.arrays import as_float
from ..._core.numerics.drivers import EitherArray
from ..._core.numerics.tracing import with_standard_settings
from ..._family import as_parameter, default_of, with_values
from ...innovations import AbstractInnovation
from ...thinning import Binomial
from ..base.process import Process
from ..base.series import known_counts, series_of
from .forward import forward_filter, hidden_engine

#: The starts that `fit` takes by name. A constructor takes a number or a family in place of "estimated".
PRESAMPLES = ("sample", "stationary", "estimated")


class Hidden(Process):
    """A process whose likelihood sums over a hidden state."""

    #: The distribution of the first state, if it was given as a family.
    first_law: eqx.AbstractVar[AbstractInnovation | None]
    #: The mean of a Poisson first state, if it was given as a number.
    first_mean: eqx.AbstractVar[Float[Array, ""] | None]
    #: One of `PRESAMPLES`. It is "estimated" if either of the above was given.
    presample: eqx.AbstractVar[str]
    #: Whether its last covariate holds the codes that say which counts are bounds.
    bounded: eqx.AbstractVar[bool]

    @plain_numbers
    def log_likelihood(
        self,
        y: Float[ArrayLike, " n"],
        exog: ArrayLike | None = None,
        *,
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        support: int | None = None,
        up_to: ArrayLike | None = None,
    ) -> Float[Array, ""]:
        """The log-likelihood of what was seen, summed over what was not.

        Args:
            y: the counts that were seen, with NaN for a gap.
            exog: a row of covariates for each, if the parameters follow some.
            at_least: true where a count is only a lower bound.
            at_most: true where it is only an upper bound.
            support: how many values a hidden count may take. By default it is chosen from the counts. If those are
                traced, as arguments of `jit` or `vmap` are, it is 256, and at most 64 above order 1. It can be 65,536
                under binomial thinning at order 1, and otherwise 4,096, 256, 64, 27 and 16 at orders 1 to 5.
            up_to: where a count is only the low end of a range, the high end; NaN elsewhere.

        Returns:
            The sum; NaN if the support is too small.

        Raises:
            ValueError: if the shapes do not match, or the order is above 5.
        """
        return self._filtered(y, exog, at_least, at_most, up_to, support)[0].sum()

    @plain_numbers
    def log_likelihood_terms(
        self,
        y: Float[ArrayLike, " n"],
        exog: ArrayLike | None = None,
        *,
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        support: int | None = None,
        up_to: ArrayLike | None = None,
    ) -> Float[Array, " n"]:
        """The log-probability of what was seen at each time, given all that was seen before it.

        Args:
            y: as for `log_likelihood`.
            exog: the same.
            at_least: the same.
            at_most: the same.
            support: the same.
            up_to: the same.

        Returns:
            A term for each time, which is 0 where no count is scored. They add up to `log_likelihood`, and are all NaN
            if the support is too small.
        """
        return self._filtered(y, exog, at_least, at_most, up_to, support)[0]

    @plain_numbers
    def state_after(
        self,
        y: Float[ArrayLike, " n"],
        exog: ArrayLike | None = None,
        *,
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        support: int | None = None,
        up_to: ArrayLike | None = None,
    ) -> Float[Array, "*states"]:
        """The distribution of the `past` of the count that follows a series, given all that was seen.

        Args:
            y: as for `log_likelihood`.
            exog: the same.
            at_least: the same.
            at_most: the same.
            support: the same.
            up_to: the same.

        Returns:
            The probability of 0, 1 and so on, with an axis for each count of the `past`; NaN if the support is too
            small.
        """
        return self._filtered(y, exog, at_least, at_most, up_to, support)[1]

    @with_standard_settings
    def _filtered(
        self,
        y: ArrayLike,
        exog: ArrayLike | None,
        at_least: ArrayLike | None,
        at_most: ArrayLike | None,
        up_to: ArrayLike | None,
        support: int | None,
    ) -> tuple[Float[Array, " n"], Float[Array, "*states"]]:
        # The results are each count's term of the log-likelihood, and the pmf of the last state.
        y, exog, *masks = in_time_order(y, exog, at_least, at_most, up_to)
        # Under `jit` any operation of JAX would hide the values of counts that are closed over.
        counts = known_counts(y)
        if counts is not None and masks[-1] is not None and (high_ends := known_counts(masks[-1])) is not None:
            counts = np.append(counts, np.nan_to_num(high_ends))
        y, covariates = series_of(self, y, exog)
        names = ("at_least", "at_most", "up_to")
        given = {name: as_float(mask) for name, mask in zip(names, masks, strict=True) if mask is not None}
        for name, mask in given.items():
            if mask.ndim and mask.shape != y.shape:
                raise ValueError(f"{name} needs an entry for each of the {len(y)} counts")
        bounds = as_float(bound_codes(**given))
        rows = hidden_engine(self).traced_sequence(y, bounds, covariates, jnp.nanmean(y))
        return forward_filter(self, rows, support, bool(given), counts)


def presample_fields(
    presample: str | ArrayLike | AbstractInnovation,
) -> tuple[AbstractInnovation | None, Float[Array, ""] | None, str]:
    """The fields `first_law`, `first_mean` and `presample` for a constructor's argument `presample`."""
    if isinstance(presample, str):
        check_choice("presample", presample, PRESAMPLES[:2])
        return None, None, presample
    if isinstance(presample, AbstractInnovation):
        return presample, None, "estimated"
    return None, as_parameter(presample), "estimated"


def binomial(alpha: EitherArray) -> Binomial:
    """Binomial thinning, with an alpha that is not checked and so may be 1."""
    return with_values(default_of(Binomial), alpha=alpha)
