"""The tuned engine, for any process whose law is a thinned sum."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.compile.executor import in_background
from ..._core.inversion.structured import Jet
from ..._core.numerics.arrays import take
from ..._core.numerics.drivers import EitherArray, is_stepwise
from ..._core.numerics.tiles import rows_in_a_tile, sum_over_tiles
from ..._family import follows_covariates, modules_of
from ..base.attempts import Attempts
from ..base.engine import Engine, Offspring
from ..base.engine_types import Expansion, Totals
from ..base.inspection import changes_with_time
from ..base.lag_weights import LagWeights
from ..base.transitions import Transitions, known_past
from ..laws import shared_rules, stages
from ..laws.differentiable import log_probabilities
from ..laws.law import Quantity, pmf_by_fourier
from ..laws.thinned_batch import ThinnedBatch, cumulant_function, with_tilts
from . import saddlepoint, stepwise
from .attempts import ContourAttempts
from .autodiff_map import AutodiffPoint
from .direct_map import DirectMap, form_of
from .parameterisation import Parameterisation, expansion_of, total_of, totals_of
from .sampling import paths_by_tables

#: The probabilities of rows are found for about so many of their lags at a time.
_LAGS_AT_ONCE = 2**14


def _cumulant_jets(laws: ThinnedBatch, orders: tuple[int, ...], order: int) -> tuple[Jet, Jet]:
    """The cumulants of these `orders` of the counting variables and the innovation, with derivatives to `order`."""
    zero = laws.zero()
    lags = laws.thinning.jet(cumulant_function, zero, orders, order=order)
    return lags, laws.innovation.jet(cumulant_function, zero[0], orders, order=order)


class ThinnedEngine(Engine):
    """The engine for thinned sums. Its probabilities are contour integrals, with derivatives written out."""

    is_thinned_sum = True
    can_be_inexact = True
    _prepared = False

    @cached_property
    def _direct(self) -> DirectMap | None:
        """The written-out chain rule, if the model has one."""
        return DirectMap.of(self.layout)

    @cached_property
    def thinning_is_constant(self) -> bool:
        """Whether all rows of a series have the same thinning."""
        form = form_of(self.model)
        return form is not None and not any(map(follows_covariates, modules_of(form.thinning).values()))

    @property
    def is_linear_in_alpha(self) -> bool:
        form = form_of(self.model)
        return form is not None and not isinstance(form.thinning.alpha, LagWeights)

    def parameterise(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> Parameterisation:
        """The laws of the rows, with the chain rule from their natural parameters to `theta`."""
        if self._direct is not None:
            return self._direct.at(theta, rows)
        constant = self.thinning_is_constant
        return AutodiffPoint(self.layout, theta, rows, (constant, constant and not changes_with_time(self.model)))

    def likelihood(
        self,
        theta: Float[Any, "*batch k"],
        rows: Transitions,
        order: int,
        effort: Int[Any, "*batch"],
        inexact: Bool[Any, "*batch"],
    ) -> tuple[Totals, Int[Any, "*batch"]]:
        if not is_stepwise(theta):
            return self._traced_likelihood(theta, rows, order), effort
        parts, first = self.row_results(theta, rows, order, effort, inexact)
        totals, reached = stepwise.summed(parts, theta, order)
        return totals, np.where(reached > first, reached, effort)

    def row_results(
        self, theta: np.ndarray, rows: Transitions, order: int, effort: np.ndarray, inexact: np.ndarray
    ) -> tuple[Iterator[stepwise.Part], Int[np.ndarray, " series"]]:
        """The rows' results in NumPy, and the index of the rule that each series starts from: `effort` at least."""
        shared = None
        if self._begins_on_shared_contour:
            plan = self.attempts.plan(theta, self.attempts.summary(rows), inexact)
            path, rule = shared_rules.path_and_rule(self.escalation, *plan, order)
            effort = np.maximum(rule.rule_index, effort)
            shared = path, rule._replace(rule_index=effort)
        return stepwise.part_by_part(self.parameterise, self.escalation, theta, rows, inexact, order, shared), effort

    @property
    def _begins_on_shared_contour(self) -> bool:
        """Whether NumPy tries a shared contour. A long sum skips it, which spares the compilation of its pgf."""
        return self.escalation.starts_on_shared_contour(long_sum_repays=False)

    def _traced_likelihood(self, theta: Array, rows: Transitions, order: int) -> Totals:
        """`likelihood` for one series in JAX, a tile of rows at a time."""

        def of_tile(rows: Transitions) -> Totals:
            point = self.parameterise(theta, rows)
            used = rows.weight > 0
            results = stages.row_derivatives(stages.Rows(point.laws, rows.x, used), self.escalation, order)
            totals = totals_of(results, point, rows)
            return totals._replace(value=jnp.where((used & ~results.ok).any(), jnp.nan, totals.value))

        most = rows_in_a_tile(rows.lagged.shape[1], order)
        return sum_over_tiles(lambda positions: of_tile(rows.at(positions)), len(rows.x), most)

    @cached_property
    def attempts(self) -> Attempts:
        return ContourAttempts(self)

    def prepare(self, theta: np.ndarray, rows: Transitions) -> None:
        if not self._prepared and self._begins_on_shared_contour:
            self._prepared = True
            thinning, innovation, _ = self.parameterise(theta[:1], take(rows, (slice(1), slice(1)))).laws
            z = np.ones((1, 1, 1, 1), complex)
            in_background(lambda: (innovation.log_pgf(z[0], 2), thinning.log_pgf(z, 2)))

    def cumulants(
        self, theta: Float[EitherArray, "*batch k"], rows: Transitions, count: int
    ) -> Float[Any, "count *batch rows"]:
        laws = self.parameterise(theta, rows).laws
        if count > 2:
            lag_jet, innovation_jet = _cumulant_jets(laws, tuple(range(1, count + 1)), 0)
            return total_of(laws, lag_jet.value, innovation_jet.value)
        counting, innovation, _ = laws.untilted()
        return ((laws.sizes * counting).sum(-1) + innovation)[:count]

    def moments(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> Expansion:
        point = self.parameterise(theta, rows)
        return expansion_of(point, *_cumulant_jets(point.laws, (1, 2), 2))

    def saddlepoint_likelihood(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> Totals:
        return saddlepoint.likelihood(self.parameterise(theta, rows), rows)

    def _laws(self, theta: np.ndarray, rows: Transitions) -> ThinnedBatch:
        """The laws of the rows of one series, as a batch of one."""
        return self.parameterise(theta[None], take(rows, None)).laws

    def components(self, theta: np.ndarray, rows: Transitions) -> Float[np.ndarray, "rows lags+1"]:
        laws = self._laws(theta, rows)
        (counting, _), (innovation, _), _ = laws.untilted()
        prior_means = np.column_stack([(laws.sizes * counting)[0], np.broadcast_to(innovation[0], len(rows.x))])
        tilted, places = with_tilts(laws)
        if self.coupled_columns:
            raise ValueError("the residuals of coupled series have no components; see the joint fit's components()")
        wanted = stages.Rows(tilted, rows.x[None], rows.weight[None] > 0)
        results = stages.row_derivatives(wanted, self.escalation._replace(inversion="adaptive"), 1)
        parts = np.where(results.ok, results.score, np.nan)[places, 0].T - prior_means
        lags = rows.lagged.shape[1]
        # A lag may have several columns.
        by_lag = parts[:, :-1].reshape(len(parts), (parts.shape[1] - 1) // max(lags, 1), lags).sum(axis=1)
        return np.column_stack([by_lag, parts[:, -1]])

    def pmfs(self, theta: np.ndarray, rows: Transitions, support: int) -> Float[np.ndarray, "series rows support"]:
        laws = self.parameterise(theta, rows).laws

        def pgf(z: np.ndarray) -> np.ndarray:
            z = z[None, None]
            lags = laws.thinning.log_pgf(z[None]).value
            innovation = laws.innovation.log_pgf(z).value
            # Where a pgf is 0 its logarithm is infinite, and would spoil a lag with no counting variables.
            lags = np.where(np.isneginf(lags.real), -700, lags)
            return np.exp((laws.sizes[..., None, :] @ lags)[..., 0, :] + innovation)

        valid = np.where(laws.in_bounds(), 1, np.nan)[..., None]
        return valid * pmf_by_fourier(pgf, self.cumulants(theta, rows, 1)[0], self.lowest(support), support)

    def offspring(self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray) -> Offspring | None:
        lagged = known_past(past, self.model.lags, covariates.shape[1])
        laws = self.parameterise(theta, Transitions.given(lagged, covariates)).laws

        def step(t: int, u: np.ndarray, _: list[None]) -> tuple[np.ndarray, list[np.ndarray], None]:
            thinning, innovation, sizes = laws.rows(np.arange(len(u)), np.full(len(u), t))
            z = u.reshape(len(u), -1)
            logs = thinning.log_pgf(z[:, None]).value
            known = innovation.log_pgf(z).value.sum(axis=0) + np.tensordot(sizes, logs, 2)
            return known.reshape(u.shape[1:]), [column.reshape(u.shape) for column in logs.swapaxes(0, 1)], None

        return step

    def paths(
        self, theta: np.ndarray, past: np.ndarray, covariates: np.ndarray, rng: np.random.Generator
    ) -> Int[np.ndarray, "paths steps"] | None:
        def after_zeros(covariates: np.ndarray) -> ThinnedBatch:
            return self._laws(theta, Transitions.given(np.zeros((len(covariates), len(self.model.lags))), covariates))

        if not self.thinning_is_constant:
            return None
        return paths_by_tables(self.layout.model(theta), after_zeros, past, covariates, rng)

    def log_probabilities(
        self, quantity: Quantity, theta: np.ndarray, rows: Transitions
    ) -> Float[np.ndarray, "rows ..."]:
        laws = self._laws(theta, rows)
        at_once = max(_LAGS_AT_ONCE // (laws.sizes.shape[-1] + 1), 1)

        def of_rows(chosen: Int[np.ndarray, " chosen"]) -> np.ndarray:
            x = rows.x[None, chosen]
            used = np.ones((1, len(chosen)), bool)
            return log_probabilities(quantity, take(laws.rows(0 * chosen, chosen), None), x, used, self.escalation)[0]

        parts = np.split(np.arange(len(rows.x)), range(at_once, len(rows.x), at_once))
        return np.concatenate([of_rows(chosen) for chosen in parts])
