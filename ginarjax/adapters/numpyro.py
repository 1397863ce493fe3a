"""A whole series of counts as one NumPyro distribution."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("CountSeries needs NumPyro: pip install 'ginarjax[numpyro]'") from error

from .._core.checks import check_whole, plain_numbers
from .._core.labels import by_date, in_time_order
from .._core.limits import MOST_DRAWS
from .._core.numerics.arrays import concrete
from .._core.numerics.structure import Structure
from .._models import engine_of
from .._models.base.batches import batch_shape_of
from .._models.base.inspection import with_tables_for_counts
from .._models.base.process import Process

__all__ = ["CountSeries"]


class _Counts(constraints.Constraint):
    """Series of whole numbers, with NaN for a missing one. They are not negative unless the process is signed."""

    is_discrete = True
    event_dim = 1

    def __init__(self, signed: bool) -> None:
        self.signed = signed

    def __call__(self, value: Float[Array, "*batch n"]) -> Bool[Array, "*batch"]:
        xp = np if isinstance(value, np.ndarray) else jnp
        return xp.all(xp.isnan(value) | ((value % 1 == 0) & ((value >= 0) | self.signed)), axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, bool]]]:
        return (), ((), {"signed": self.signed})


class CountSeries(Distribution):
    """The distribution of `n` consecutive counts of a process. One series is one event.

    `log_prob` is the model's `log_likelihood`, so as a rule it is conditional on the first counts, and NaN marks a
    missing count. A NumPyro mask is for whole series. `sample` is the model's `simulate`.

    Args:
        model: any process. For a batch of series with parameters of their own, make it under `jax.vmap`.
        n: the length of a series.
        exog: a row of covariates for each count, if the parameters follow some. It is `[n]` or `[n, columns]` if all
            series share it, and otherwise has the axes of the batch before those two.
        past: the counts that `sample` continues, the latest first; `log_prob` does not use it. By default a series
            starts from the stationary state, and is all -1 if `jit` or `vmap` hides that the model has none.
        validate_args: whether NumPyro checks that an observed series holds counts.
        **options: further arguments of the model's `log_likelihood`, such as `support` for hidden counts. All series
            share them.

    Raises:
        ValueError: if the batch shapes of the model and `exog` do not broadcast.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("_arrays", "_exog", "_past", "_options")
    #: The covariates with their labels, which only last until JAX copies the distribution.
    _given_exog = None
    pytree_aux_fields = ("_structure", "_model_batch", "_whole_options", "_signed")

    @plain_numbers
    def __init__(
        self,
        model: Process,
        n: int,
        exog: ArrayLike | None = None,
        *,
        past: ArrayLike | None = None,
        validate_args: bool | None = None,
        **options: ArrayLike,
    ) -> None:
        self._signed = engine_of(model).is_signed
        check_whole("n", n, 1, MOST_DRAWS)
        self._model_batch = batch_shape_of(model)
        # A model may hold functions, and a pytree's leaves cannot be those under `jit`.
        self._structure = Structure.of(model, len(self._model_batch))
        self._arrays = jax.tree.leaves(eqx.filter(model, eqx.is_array))
        self._given_exog = exog
        self._exog = None if exog is None else _as_array(by_date(exog))
        if self._exog is not None and self._exog.shape[-2:][:1] != (n,):
            raise ValueError(f"exog has the shape {self._exog.shape}, but must be [{n}] or [..., {n}, columns]")
        self._past = None if past is None else _as_array(by_date(past, latest_first=True))
        options = {name: value for name, value in options.items() if value is not None}
        self._whole_options = tuple((name, value) for name, value in options.items() if isinstance(value, int))
        self._options = {name: _as_array(value) for name, value in options.items() if not isinstance(value, int)}
        super().__init__(np.broadcast_shapes(self._model_batch, self._exog_batch), (n,), validate_args=validate_args)

    @property
    def _exog_batch(self) -> tuple[int, ...]:
        return () if self._exog is None else self._exog.shape[:-2]

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """What the distribution is defined on.

        Returns:
            The constraint to series of counts, with NaN for a missing one.
        """
        return _Counts(self._signed)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*samples n"]:
        """Draw series.

        Args:
            key: a JAX random key.
            sample_shape: how many for each member of the batch.

        Returns:
            Counts of the shape `sample_shape + batch_shape + (n,)`.
        """
        shape = (*sample_shape, *self.batch_shape)
        keys = jax.random.split(key, math.prod(shape))

        def simulate(model: Process, exog: Array | None, key: PRNGKeyArray) -> Array:
            return model.simulate(key, self.event_shape[0], exog, past=self._past)

        return self._over_series(simulate, shape, self._exog, keys)

    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
        """The log-likelihood of each series.

        Args:
            value: counts, with time on the last axis.

        Returns:
            One number for each series.
        """
        return self._scored("log_likelihood", value)

    def log_prob_terms(self, value: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch n"]:
        """The terms of `log_prob`, for cross-validation over the times.

        Args:
            value: as for `log_prob`.

        Returns:
            One number for each count; 0 where none is scored.
        """
        return self._scored("log_likelihood_terms", value)

    def mask(self, mask: ArrayLike) -> Distribution:
        """Leave whole series out of the likelihood.

        Args:
            mask: true for each series that is kept.

        Returns:
            The masked distribution.

        Raises:
            ValueError: if the mask is over the times, for which NumPyro would count the whole series once for each.
        """
        if np.shape(mask)[-1:] == self.event_shape != self.batch_shape[-1:]:
            raise ValueError("a mask leaves out whole series, not times; to leave out a count, make it NaN")
        return super().mask(mask)

    def _validate_sample(self, value: ArrayLike) -> ArrayLike:
        return super()._validate_sample(_as_array(value))

    def _scored(self, method: str, value: ArrayLike) -> Array:
        # The model's method of this name for each series.
        exog = self._exog
        if np.ndim(value) == 1 and self._given_exog is not None and not self._exog_batch:
            value, exog = in_time_order(value, self._given_exog)
            exog = _as_array(by_date(exog))
        counts = _as_array(by_date(value) if np.ndim(value) == 1 else value)
        if counts.shape[-1:] != self.event_shape:
            raise ValueError(
                f"the counts need {self.event_shape[0]} times on their last axis; their shape is {counts.shape}"
            )
        shape = np.broadcast_shapes(counts.shape[:-1], self.batch_shape)
        options = self._options | dict(self._whole_options)
        # Under vmap the counts are hidden, so whatever their size decides is settled here.
        hidden = engine_of(self._structure.template).hidden
        if shape and hidden is not None and (known := concrete(counts)) is not None:
            options.setdefault("support", hidden.support_for(known))

        def score(model: Process, exog: Array | None, y: Array) -> Array:
            return getattr(with_tables_for_counts(model, counts), method)(y, exog, **options)

        return self._over_series(score, shape, exog, _flat(counts, shape, counts.ndim - 1))

    def _over_series(self, function: Callable[..., Array], shape: tuple[int, ...], exog: Any, inputs: Any) -> Array:
        # `function(model, exog, input)` for each series of a batch of this shape. `inputs` has them on one axis.
        def of_series(arrays: list[Array], exog: Array | None, each: Array) -> Array:
            is_array, rest = eqx.partition(self._structure.template, eqx.is_array)
            return function(eqx.combine(jax.tree.unflatten(jax.tree.structure(is_array), arrays), rest), exog, each)

        if not shape:
            return of_series(self._arrays, exog, inputs[0])
        model_axes = len(self._model_batch)
        exog_axes = len(self._exog_batch)
        arrays: PyTree = [_flat(array, shape, model_axes) for array in self._arrays] if model_axes else self._arrays
        exog = _flat(exog, shape, exog_axes) if exog_axes else exog
        results = jax.vmap(of_series, (0 if model_axes else None, 0 if exog_axes else None, 0))(arrays, exog, inputs)
        return results.reshape(shape + results.shape[1:])


def _as_array(values: Any) -> Any:
    """Floats with NaN for what is masked. Numbers that are known stay NumPy's, so that `jit` does not hide them."""
    if isinstance(values, jax.core.Tracer):
        return values
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _flat(array: Any, shape: tuple[int, ...], axes: int) -> Any:
    """The array with its first `axes` broadcast to this batch shape, and made into one axis."""
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.broadcast_to(array, shape + array.shape[axes:]).reshape(math.prod(shape), *array.shape[axes:])
