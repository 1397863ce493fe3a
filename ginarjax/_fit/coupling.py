"""A joint model as one ordinary model for each series, whose last covariates are the past counts of the others."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.limits import MOST_LAGS
from .._core.numerics.structure import flatten
from .._data.notices import quoted
from .._data.panel import Panel
from .._data.times.calendar import time_label
from .._models import engine_of
from .._models.base.transitions import shifted
from .specification import Specification

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The most series times lags that a free matrix may have.
_MOST_FREE = 100


class _Input(NamedTuple):
    """One covariate of the local model at each lag: a sum of other series' counts."""

    #: Row i gives series i its input from the counts of all.
    matrix: "csr_array"
    #: What phi is multiplied by, to give the input's coefficient in each series.
    factor: Float[np.ndarray, " series"]


@dataclasses.dataclass(frozen=True, eq=False)
class Coupling:
    """The series of a joint model, and which of them act on which.

    The *whole* model has one phi for each lag, or for each lag and series if the matrix is free. The *local* one has
    one for each input, since neighbours of different weights cannot be thinned together.
    """

    #: The model of one series without its neighbours.
    spec: Specification
    series: int
    #: A sparse matrix of the neighbours' weights, "free" if they are to be estimated, or None for no coupling.
    weights: Any = None

    @property
    def is_free(self) -> bool:
        return isinstance(self.weights, str)

    @cached_property
    def lags(self) -> tuple[int, ...]:
        """The lags at which the other series act. Lag weights stand for one generation, and so for one lag."""
        if self.weights is None:
            return ()
        lags = self.spec.model.lags
        if not lags:
            raise ValueError("neighbours act through their past counts, so the order must be 1 or more")
        has_lag_weights = any(field.name == "reproduction" for field in self.spec.layout.fields)
        return lags[:1] if has_lag_weights else lags

    @cached_property
    def _inputs_of_a_lag(self) -> list[_Input]:
        if self.weights is None:
            return []
        if isinstance(self.weights, str):
            if self.series * len(self.lags) > _MOST_FREE:
                raise ValueError(
                    f"a free matrix takes up to {_MOST_FREE} series times lags; give the neighbours' weights"
                )
            return _input_for_each_series(self.series)
        if engine_of(self.spec.model).weighs_inputs:
            return [_Input(self.weights, np.ones(self.series))]
        return _input_for_each_weight(self.weights, len(self.lags))

    @property
    def inputs(self) -> list[tuple[int, "csr_array"]]:
        """The lag and the matrix of each of the local model's inputs."""
        return [(lag, matrix) for lag in self.lags for matrix, _ in self._inputs_of_a_lag]

    def _with_phis(self, per_lag: int) -> Specification:
        """The specification with so many more inputs at each lag."""
        input_lags = tuple(lag for lag in self.lags for _ in range(per_lag))
        spec = self.spec
        if not input_lags:
            return dataclasses.replace(spec, joint=True)
        not_given = np.full(len(input_lags), np.nan)
        return dataclasses.replace(
            spec,
            model=engine_of(spec.model).coupled(input_lags),
            columns=spec.columns._replace(extra=tuple(f"neighbours.{j + 1}" for j in range(len(input_lags)))),
            start=np.append(spec.start, not_given),
            fixed=np.append(spec.fixed, not_given),
            joint=True,
        )

    @cached_property
    def whole(self) -> Specification:
        """The model whose parameters are estimated and reported."""
        return self._with_phis(self.series if self.is_free else 1)

    def kinds(self, ids: pd.Index) -> list[str]:
        """The names that users know the whole model's parameters by. A free matrix has those of the series in them."""
        if not self.is_free:
            return self.whole.names
        return self.spec.names + [f"phi.L{lag}.{name}" for lag in self.lags for name in ids]

    @cached_property
    def local(self) -> Specification:
        """The model whose likelihood is computed for each series."""
        return self._with_phis(len(self._inputs_of_a_lag) if self.lags else 0)

    @cached_property
    def _parameter_map(self) -> tuple[Int[np.ndarray, " local"], Float[np.ndarray, "series local"]]:
        """For each local parameter, the whole model's parameter that it is a multiple of, and each series' factor."""
        uncoupled = self.spec.layout.size
        local_phis = self.local.layout.size - uncoupled
        inputs_per_phi = local_phis // max(self.whole.layout.size - uncoupled, 1)
        source = np.append(np.arange(uncoupled), uncoupled + np.arange(local_phis) // max(inputs_per_phi, 1))
        factors = [np.ones(self.series)] * uncoupled
        factors += [factor for _ in self.lags for _, factor in self._inputs_of_a_lag]
        return source, np.column_stack(factors)

    def localised(self, values: Float[np.ndarray, "series ..."], scaled: bool = True) -> np.ndarray:
        """The local model's parameters or covariances, from the whole model's. Marks are not to be `scaled`."""
        source, factors = self._parameter_map
        if values.ndim == 3:
            return values[:, source[:, None], source] * factors[..., None] * factors[:, None]
        return values[:, source] * factors if scaled else values[:, source]

    @property
    def is_uniform(self) -> bool:
        """Whether the local parameters are those of the whole model."""
        return self.local.layout.size == self.whole.layout.size and bool((self._parameter_map[1] == 1).all())

    def gathered(self, derivative: Float[np.ndarray, "series ..."]) -> np.ndarray:
        """A gradient or Hessian in the whole model's parameters, from one in the local model's."""
        if self.is_uniform:
            return derivative
        source, factors = self._parameter_map
        jacobian = np.eye(self.whole.layout.size)[source] * factors[..., None]
        return np.vecmat(derivative, jacobian) if derivative.ndim == 2 else jacobian.mT @ derivative @ jacobian

    def upper_bounds(self) -> Float[np.ndarray, " k"]:
        """The upper bounds that the local model puts on the whole model's parameters."""
        source, factors = self._parameter_map
        upper = np.full(self.whole.layout.size, np.inf)
        np.minimum.at(upper, source, [bounds.upper for bounds in self.local.layout.bounds()] / factors.max(axis=0))
        return upper

    def default(self) -> Float[np.ndarray, " k"]:
        """The whole model's default start, at which the other series give a small share of the counts."""
        if not self.lags:
            return np.array(flatten(self.spec.model), float)
        total_weight = sum(float((matrix.sum(axis=1) * factor).mean()) for matrix, factor in self._inputs_of_a_lag)
        phis = np.full(self.whole.layout.size - self.spec.layout.size, 0.05 / total_weight / len(self.lags))
        return np.append(flatten(self.spec.model), phis)

    def absent(self) -> Bool[np.ndarray, "series k"]:
        """The phis of a free matrix that do not exist, because they would make a series its own neighbour."""
        absent = np.zeros((self.series, self.whole.layout.size), bool)
        if self.is_free:
            absent[:, self.spec.layout.size :] = np.tile(np.eye(self.series, dtype=bool), len(self.lags))
        return absent

    def with_inputs(self, panel: Panel) -> Panel:
        """The panel with the local model's inputs as its last covariates."""
        if not self.lags:
            return panel
        require_same_times(panel, "coupled series")
        counts, covariates = panel.padded()
        inputs = [shifted(_sparse_product(matrix, counts), (lag,), 0)[1] for lag, matrix in self.inputs]
        covariates = np.concatenate([covariates, np.stack(inputs, axis=-1)], axis=-1).reshape(counts.size, -1)
        starts = np.arange(len(panel)) * counts.shape[1]
        return dataclasses.replace(panel, columns=self.local.columns, covariates=covariates, covariate_start=starts)


def _input_for_each_series(count: int) -> list[_Input]:
    """The inputs of a free matrix. The j-th gives the count of series j to all the others."""
    from scipy import sparse

    rows = np.arange(count)
    return [
        _Input(sparse.csr_array((1.0 * (rows != j), (rows, np.full(count, j))), (count, count)), np.ones(count))
        for j in rows
    ]


def _input_for_each_weight(weights: "csr_array", lags: int) -> list[_Input]:
    """The inputs of thinned counts. The j-th sums those neighbours of a series that have its j-th distinct weight."""
    from scipy import sparse

    entries = weights.tocoo()
    distinct, inverse = np.unique(np.column_stack([entries.row, entries.data]), axis=0, return_inverse=True)
    ranks = (np.arange(len(distinct)) - np.searchsorted(distinct[:, 0], distinct[:, 0]))[inverse.ravel()]
    count = ranks.max() + 1
    if count * lags > MOST_LAGS:
        raise ValueError(
            f"a series has {count} different weights, each to be thinned apart; round them, or use process='ingarch'"
        )
    inputs = []
    for rank in range(count):
        chosen = ranks == rank
        matrix = sparse.csr_array((np.ones(chosen.sum()), (entries.row[chosen], entries.col[chosen])), weights.shape)
        factor = np.zeros(weights.shape[0])
        factor[entries.row[chosen]] = entries.data[chosen]
        inputs.append(_Input(matrix, factor))
    return inputs


def _sparse_product(matrix: "csr_array", counts: Float[np.ndarray, "series time"]) -> Float[np.ndarray, "series time"]:
    """The product matrix @ counts, in which a missing count spoils only the sums where it has a weight."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix @ counts.astype(float)


def require_same_times(panel: Panel, what: str, any_start: bool = False) -> None:
    """Raise a ValueError about `what` unless all series have the same times, or with `any_start` the same last ones."""
    compared = slice(-panel.length.min() if any_start else None, None)
    first_times = panel.times(0)[compared]
    keys = np.column_stack([panel.calendar, panel.time_start, panel.length])
    for i in np.unique(keys, axis=0, return_index=True)[1].tolist():
        if not panel.times(i)[compared].equals(first_times):
            spans = " and ".join(
                f"{quoted(panel.ids[j])} runs from {time_label(panel.times(j)[0])} to {time_label(panel.times(j)[-1])}"
                for j in (0, i)
            )
            times = "last times" if any_start else "times"
            raise ValueError(f"{what} need the same {times}, but {spans}; fill them up with missing counts")
