"""A joint model as one ordinary model for each series, whose last covariates are the past counts of the others."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.limits import MOST_LAGS
from .._core.numerics.structure import flatten
from .._core.optimize.constraints import Constraints
from .._data.notices import quoted
from .._data.panel import Panel
from .._data.times.calendar import time_label
from .._family import with_values
from .._models import engine_of
from .._models.base.covariates import LogLinear, with_means_in_gaps
from .._models.base.transitions import shifted
from .local_map import LocalMap, Slopes
from .power_law import PowerLaw
from .specification import Specification

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The limit on the number of series multiplied by the number of lags, for a free matrix.
_MOST_FREE = 100
#: The most intercepts and coefficients that the local model's log phis may have, if its inputs are thinned.
_MOST_VARYING_RATES = 200
#: A fit starts from this decay. Thinned neighbours are grouped by their weights at it. It is not a round number,
#: so that weights which differ at other decays are not equal here by chance.
_FIRST_DECAY = 1.2345


class _Input(NamedTuple):
    """One covariate of the local model at each lag: a sum of other series' counts."""

    #: Row i gives series i its input from the counts of all.
    matrix: "csr_array"
    #: What phi is multiplied by, to give the input's coefficient in each series.
    factor: Float[np.ndarray, " series"]


@dataclasses.dataclass(frozen=True, eq=False)
class Coupling:
    """The series of a joint model, and which of them act on which.

    An *input* is a sum of other series' counts at one lag. INGARCH has one weighted sum for each lag. GINAR has a plain
    sum for each lag and distinct weight, since neighbours of different weights cannot be thinned together. A free
    matrix has an input for each lag and series.

    The *whole* model is the one that is reported. It has one phi for each lag, or for each lag and series if the matrix
    is free. The *local* model is the one whose likelihood is computed. It has one phi for each input.
    """

    #: The model of one series without its neighbours.
    spec: Specification
    #: The number of series.
    series: int
    #: A sparse matrix of the neighbours' weights, "free" if they are to be estimated, or None for no coupling.
    weights: Any = None
    #: The positions of the covariates that act on log phi, among the seasonal terms and the panel's columns.
    phi_columns: tuple[int, ...] = ()
    #: Whether `weights` holds distances, of which the weights are a power law. The decay is then the last parameter.
    decays: bool = False

    @cached_property
    def power_law(self) -> PowerLaw:
        return PowerLaw(self.weights.toarray())

    def at_decay(self, decay: float) -> "Coupling":
        """The coupling whose weights are those of the power law with this decay."""
        from scipy import sparse

        return dataclasses.replace(self, weights=sparse.csr_array(self.power_law.weights(decay)), decays=False)

    @property
    def inputs_follow_decay(self) -> bool:
        """Whether the decay changes the inputs, which are weighted sums. Otherwise it changes the rates of thinning.

        If the decay d moves by e, an input u(d) becomes u(d) exp(e g + e^2 h / 2) to second order. Here g and h are the
        first and second derivatives of log u in d. So the local model gets g and h as covariates of log phi, with the
        coefficients e and e^2 / 2. Both are 0 at e = 0, but their derivatives give the likelihood's in the decay.
        """
        return self.decays and engine_of(self.spec.model).weighs_inputs

    @property
    def is_free(self) -> bool:
        """Whether a rate is estimated for each pair of series."""
        return isinstance(self.weights, str)

    @cached_property
    def lags(self) -> tuple[int, ...]:
        """The lags at which the other series act. A model with `lag_weights` has neighbours at its first lag only."""
        if self.weights is None:
            return ()
        lags = self.spec.model.lags
        if not lags:
            raise ValueError("neighbours act through their past counts, so the order must be 1 or more")
        has_lag_weights = any(field.name == "reproduction" for field in self.spec.layout.fields)
        return lags[:1] if has_lag_weights else lags

    @cached_property
    def _inputs_of_a_lag(self) -> list[_Input]:
        """The inputs at one lag. Every lag has the same ones."""
        if self.weights is None:
            return []
        if isinstance(self.weights, str):
            if self.series * len(self.lags) > _MOST_FREE:
                raise ValueError(
                    f"a free matrix takes up to {_MOST_FREE} series times lags; give the neighbours' weights"
                )
            return _input_for_each_series(self.series)
        weights = self.at_decay(_FIRST_DECAY).weights if self.decays else self.weights
        if engine_of(self.spec.model).weighs_inputs:
            return [_Input(weights, np.ones(self.series))]
        inputs = _input_for_each_weight(weights, len(self.lags))
        if self.phi_columns and len(inputs) * len(self.lags) * (1 + len(self.phi_columns)) > _MOST_VARYING_RATES:
            raise ValueError(
                f"a series has {len(inputs)} different weights, which are too many to thin apart at rates that follow "
                "covariates; use process='ingarch'"
            )
        return inputs

    @property
    def inputs(self) -> list[tuple[int, "csr_array"]]:
        """The lag and the matrix of each of the local model's inputs."""
        return [(lag, matrix) for lag in self.lags for matrix, _ in self._inputs_of_a_lag]

    def _with_phis(self, per_lag: int, is_whole: bool = False) -> Specification:
        """The specification with `per_lag` inputs at each lag, and a phi for each.

        A decay is a parameter of the whole model. The local one has its covariates g and h, if `inputs_follow_decay`.
        """
        input_lags = tuple(lag for lag in self.lags for _ in range(per_lag))
        spec = self.spec
        if not input_lags:
            return dataclasses.replace(spec, joint=True)
        model = engine_of(spec.model).coupled(input_lags)
        derivatives = 2 * len(self.lags) if self.inputs_follow_decay and not is_whole else 0
        columns = (*self.phi_columns, *range(len(spec.covariate_names), len(spec.covariate_names) + derivatives))
        if columns:
            coefficients = np.zeros((len(input_lags), len(columns)))
            model = with_values(model, phi=LogLinear(np.zeros(len(input_lags)), coefficients, columns=columns))
        if self.decays and is_whole:
            model = with_values(model, decay=np.array(_FIRST_DECAY))
        extra = [f"decay.{j + 1}" for j in range(derivatives)] + [f"neighbours.{j + 1}" for j in range(len(input_lags))]
        not_given = np.full(len(flatten(model)) - spec.layout.size, np.nan)
        return dataclasses.replace(
            spec,
            model=model,
            columns=spec.columns._replace(extra=tuple(extra)),
            start=np.append(spec.start, not_given),
            fixed=np.append(spec.fixed, not_given),
            joint=True,
        )

    @cached_property
    def whole(self) -> Specification:
        """The model whose parameters are estimated and reported."""
        return self._with_phis(self.series if self.is_free else 1, is_whole=True)

    def kinds(self, ids: pd.Index) -> list[str]:
        """The names that users know the whole model's parameters by. A free matrix's phis are named by series."""
        if not self.is_free:
            return self.whole.names
        return self.spec.names + [f"phi.L{lag}.{name}" for lag in self.lags for name in ids]

    @cached_property
    def local(self) -> Specification:
        """The model whose likelihood is computed for each series."""
        return self._with_phis(len(self._inputs_of_a_lag) if self.lags else 0)

    @cached_property
    def _factors(self) -> Float[np.ndarray, "series inputs"]:
        """The `factor` of each of the local model's inputs."""
        return np.reshape([factor for _ in self.lags for _, factor in self._inputs_of_a_lag], (-1, self.series)).T

    @cached_property
    def _phi_of_input(self) -> Int[np.ndarray, " inputs"]:
        """Which of the whole model's phis each input has."""
        inputs = np.arange(self._factors.shape[1])
        return inputs if self.is_free else inputs // max(len(self._inputs_of_a_lag), 1)

    @cached_property
    def _first_sources(self) -> Int[np.ndarray, "series inputs"]:
        """The first of the neighbours that each thinned input sums. They all have its weight."""
        return np.tile(np.column_stack([matrix.argmax(axis=1) for matrix, _ in self._inputs_of_a_lag]), len(self.lags))

    @property
    def is_uniform(self) -> bool:
        """Whether the local parameters are those of the whole model."""
        return self.local.layout.size == self.whole.layout.size and bool((self._factors == 1).all()) and not self.decays

    def localised(self, theta: Float[np.ndarray, "series k"]) -> LocalMap:
        """The local model's parameters, from the whole model's."""
        own = self.spec.layout.size
        rates = slice(own, own + self._factors.shape[1])
        # The local parameters are the series' own, then one phi for each input, then any coefficients of log phi.
        source = np.concatenate([np.arange(own), own + self._phi_of_input, self._sources_of_coefficients()])
        local = theta[:, source]
        slopes = Slopes(np.ones_like(local), *np.zeros((4, *local.shape)))
        phi = local[:, rates].copy()
        # Each input's factor, with the first and second derivatives of its logarithm in the decay.
        factor, first, second = self._factors, np.zeros(()), np.zeros(())
        if self.decays and not self.inputs_follow_decay:
            weights_and_derivatives = self.power_law.with_log_derivatives(theta[0, -1])
            factor, first, second = np.take_along_axis(weights_and_derivatives, self._first_sources[None], axis=2) * (
                factor > 0
            )
        if self.phi_columns:
            # Both models have the intercept of log phi. The floor keeps it finite where a series lacks the input.
            local[:, rates] += np.log(np.maximum(factor, 1e-100))
            slopes.d[:, rates] = first
            slopes.dd[:, rates] = second
        elif self.inputs_follow_decay:
            # The whole model has phi, and the local one has log phi, on which g and h act.
            phi = np.maximum(phi, 1e-100)
            local[:, rates] = np.log(phi)
            slopes.s[:, rates] = 1 / phi
            slopes.ss[:, rates] = -1 / phi**2
        else:
            local[:, rates] = phi * factor
            slopes.s[:, rates] = factor
            slopes.d[:, rates] = phi * factor * first
            slopes.sd[:, rates] = factor * first
            slopes.dd[:, rates] = phi * factor * (first**2 + second)
        if self.inputs_follow_decay:
            # Each lag has the coefficients e and e^2 / 2 for its own two derivatives, and 0 for the other lags'.
            is_of_decay = source == theta.shape[1] - 1
            local[:, is_of_decay] = slopes.s[:, is_of_decay] = 0
            slopes.d[:, is_of_decay] = np.kron(np.eye(len(self.lags)), [1, 0]).ravel()
            slopes.dd[:, is_of_decay] = np.kron(np.eye(len(self.lags)), [0, 1]).ravel()
        return LocalMap(local, source, slopes, theta.shape[1])

    def _sources_of_coefficients(self) -> Int[np.ndarray, " coefficients"]:
        """The whole model's parameter behind each coefficient of the local model's log phis."""
        count = len(self.phi_columns)
        sources = self.spec.layout.size + len(self.lags) + self._phi_of_input[:, None] * count + np.arange(count)
        derivatives = 2 * len(self.lags) * self.inputs_follow_decay
        return np.hstack([sources, np.full((len(sources), derivatives), self.whole.layout.size - 1)]).ravel()

    def constraints(self, held: Float[np.ndarray, "series k"]) -> Constraints:
        """The whole model's parameter space, within what the local model allows. `held` is NaN where it is free."""
        constraints = self.whole.layout.constraints(held)
        if self.phi_columns or not self.lags:
            return constraints
        own = self.spec.layout.size
        is_phi = np.isin(np.arange(held.shape[1]), own + self._phi_of_input) & ~constraints.pinned
        if self.inputs_follow_decay:
            # The local model has the logarithm of phi.
            lower = np.where(is_phi, 0, constraints.lower)
            return constraints._replace(lower=lower, open_lower=constraints.open_lower | is_phi)
        # Phi times every factor must keep within phi's upper bound too. No weight of a power law is above 1.
        largest = 1 if self.decays else max(self._factors.max(), 1)
        return constraints._replace(upper=np.where(is_phi, constraints.upper / largest, constraints.upper))

    def has_impossible_rates(
        self, local: Float[np.ndarray, "series local"], covariates: Float[np.ndarray, "series rows columns"]
    ) -> bool:
        """Whether covariates take the rate of a thinned input to 1 or more, where it is no probability."""
        if not self.phi_columns or engine_of(self.spec.model).weighs_inputs:
            return False
        constants, coefficients = np.split(local[:, self.spec.layout.size :], [self._factors.shape[1]], axis=1)
        coefficients = coefficients.reshape(*constants.shape, -1)
        return bool((constants[:, None] + covariates[..., self.phi_columns] @ coefficients.mT >= 0).any())

    def default(self) -> Float[np.ndarray, " k"]:
        """The whole model's default start, at which phi times a series' weights sums to 0.05 on average."""
        theta = np.array(flatten(self.whole.model), float)
        if self.lags:
            weight = sum(float((matrix.sum(axis=1) * factor).mean()) for matrix, factor in self._inputs_of_a_lag)
            phi = 0.05 / weight / len(self.lags)
            theta[self.spec.layout.size + self._phi_of_input] = np.log(phi) if self.phi_columns else phi
        return theta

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
        # The derivatives in the decay are filled in by `decayed_inputs`.
        inputs = [np.zeros(counts.shape)] * (len(self.local.columns.extra) - len(inputs)) + inputs
        covariates = np.concatenate([covariates, np.stack(inputs, axis=-1)], axis=-1).reshape(counts.size, -1)
        starts = np.arange(len(panel)) * counts.shape[1]
        return dataclasses.replace(panel, columns=self.local.columns, covariates=covariates, covariate_start=starts)

    def decayed_inputs(
        self, counts: Float[np.ndarray, "series time"], decay: float
    ) -> Float[np.ndarray, "series time extra"]:
        """The local model's last covariates if `inputs_follow_decay`: g and h for each lag, and then the inputs."""
        weights, first, second = self.power_law.with_log_derivatives(decay)
        sums = np.stack([weights, weights * first, weights * (first**2 + second)]) @ np.nan_to_num(counts)
        if (is_missing := np.isnan(counts)).any():
            # A missing count makes the sum missing for every series that it reaches.
            sums[:, 1.0 * self.power_law.is_linked @ is_missing > 0] = np.nan
        derivatives = []
        inputs = []
        for lag in self.lags:
            u, slope, curvature = with_means_in_gaps(shifted(sums, (lag,), 0)[1][..., None])[..., 0]
            inputs.append(u)
            if getattr(self.spec.model, "link", "") == "log":
                # Phi then multiplies log(1 + u).
                u, slope, curvature = np.log1p(u), slope / (1 + u), curvature / (1 + u) - (slope / (1 + u)) ** 2
            g = slope / np.maximum(u, 1e-100)
            derivatives += [g, curvature / np.maximum(u, 1e-100) - g**2]
        return np.stack([*derivatives, *inputs], axis=-1)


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
