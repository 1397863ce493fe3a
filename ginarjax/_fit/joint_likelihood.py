"""One likelihood for a whole panel, with a term for each series, and where a search of it starts."""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.compile.executor import on_accelerator, stepwise
from .._core.compile.threads import in_parallel
from .._core.numerics.arrays import take
from .._core.optimize import arrow
from .._core.optimize.constraints import Constraints
from .._core.optimize.newton import Evaluation, Stop
from .._data.notices import quoted
from .._data.panel import Panel
from .._models import engine_of
from .._models.base.engine_types import Totals
from .._models.base.inspection import with_tables_for
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions, merge_equal_rows
from . import restarts, screening
from .chunking import Chunk, chunks, in_float64
from .coupling import Coupling
from .device_likelihood import DeviceLikelihood
from .kernels import has_kernel
from .local_map import LocalMap
from .methods.estimate import Estimate, Estimator
from .methods.likelihoods import MANY_PARAMETERS, Aux, negated

#: A larger panel is sampled down to about this many transitions to find its starting values.
_ROWS_FOR_A_START = 2**16


class JointLikelihood:
    """The objective of a joint fit, with a term for each series. A series that fails the screening is an error."""

    def __init__(self, coupling: Coupling, panel: Panel, by_time: bool = False) -> None:
        """With `by_time`, equal transitions are not merged into one row, as `scores_by_time` requires."""
        spec = coupling.local
        for i, problem in (screening.too_large(spec, panel) | panel.problems).items():
            raise ValueError(f"series {quoted(panel.ids[i])}: {problem}")
        with_inputs = coupling.with_inputs(panel)
        layout = Layout.of(with_tables_for(spec.model, np.fmax.reduce(panel.counts, initial=0)))
        self.coupling = coupling
        #: The number of usable transitions of each series.
        self.nobs = np.zeros(len(panel), int)
        self._panel = panel
        #: The decay at which the rows' inputs were last computed. It stays NaN unless `inputs_follow_decay`.
        self._decay = np.nan
        self._estimator = Estimator(layout, len(spec.covariate_names))
        self._engine = self._estimator.engine
        self._is_on_accelerator = (
            on_accelerator(len(panel)) and has_kernel(self._estimator) and layout.size < MANY_PARAMETERS
        )
        #: By the position of a chunk, its likelihood on an accelerator, from its first evaluation on.
        self._on_device: dict[int, DeviceLikelihood] = {}
        #: For each chunk, the positions of the series that have any transitions, and their rows.
        self._chunks: list[tuple[Int[np.ndarray, " members"], Transitions]] = []
        #: For each series, how many times come before its first row.
        self._skipped = np.zeros(len(panel), int)
        for members in chunks(with_inputs, 4 * layout.size):
            part = with_inputs.select(members)
            chunk = Chunk.of(spec, part)
            for i, reason in screening.faults(spec, part, chunk):
                raise ValueError(f"series {quoted(part.ids[i])}: {reason}")
            self.nobs[members] = chunk.nobs
            with_rows = np.flatnonzero(self.nobs[members])
            if len(with_rows):
                rows, _ = take(chunk, with_rows).rows(spec, merge=not by_time)
                self._chunks.append((members[with_rows], in_float64(rows)))
                self._skipped[members] = chunk.counts.shape[1] - rows.x.shape[1]

    def _localised(self, theta: Float[np.ndarray, "series k"]) -> LocalMap:
        """The local model's parameters. Any inputs that follow the decay are brought up to date."""
        if self.coupling.inputs_follow_decay and theta[0, -1] != self._decay:
            self._decay = theta[0, -1]
            columns = self.coupling.decayed_inputs(self._panel.padded()[0].astype(float), self._decay)
            for members, rows in self._chunks:
                rows.covariates[..., -columns.shape[-1] :] = columns[members, -rows.x.shape[1] :]
        return self.coupling.localised(theta)

    def __call__(self, theta: Float[np.ndarray, "series k"], aux: Aux) -> Evaluation:
        """Minus the log-likelihood of each series, with its derivatives in the whole model's parameters."""
        local_map = self._localised(theta)
        local = local_map.theta
        effort = np.array(aux.effort)
        totals = Totals.zeros(local, 2)

        def evaluate(index: int) -> None:
            members, rows = self._chunks[index]
            if self.coupling.has_impossible_rates(local[members], rows.covariates):
                totals.value[members] = np.nan
                return
            inexact = np.zeros(len(members), bool)
            if not self._is_on_accelerator:
                part, effort[members] = self._engine.likelihood(local[members], rows, 2, effort[members], inexact)
            else:
                if index not in self._on_device:
                    self._on_device[index] = DeviceLikelihood(self._estimator, rows, local[members])
                everyone = np.arange(len(members))
                part, _ = self._on_device[index].likelihood(local[members], everyone, effort[members], inexact)
            for total, values in zip(totals, part, strict=True):
                total[members] = values

        list(in_parallel(evaluate, range(len(self._chunks))))
        return negated(totals if self.coupling.is_uniform else local_map.gathered(totals), effort)

    def scores_by_time(self, theta: Float[np.ndarray, "series k"]) -> Float[np.ndarray, "series k time"]:
        """The gradient of each count's log-probability, on the time axis that the series share."""
        local = self._localised(theta)
        first = self._panel.first_time - 1 + self._skipped
        span = max(first[members].max() + rows.x.shape[1] for members, rows in self._chunks)
        scores = np.zeros((*theta.shape, span))
        for members, rows in self._chunks:
            own = self._engine.row_scores(local.theta[members], rows).mT @ local.jacobian[members]
            scores[members[:, None], :, first[members, None] + np.arange(rows.x.shape[1])] = own
        return scores

    def at(self, theta: Float[np.ndarray, "series k"]) -> Evaluation:
        """The objective at given parameters, outside a fit."""
        with stepwise():
            return self(theta, Aux(0 * self.nobs, None))

    def doubtful_parameters(
        self, estimate: Estimate[np.ndarray], separate: Bool[np.ndarray, " k"]
    ) -> Bool[np.ndarray, "series k"]:
        """The parameters that a restart should start afresh.

        If most series show a sign of a second peak, these are all parameters. Otherwise, if an alpha is separate, they
        are the separate parameters of each series whose counts are steadier than its estimate explains.
        """
        layout = self.coupling.spec.layout
        own = slice(layout.size)
        estimate = estimate._replace(
            theta=estimate.theta[:, own], covariance=estimate.covariance[:, own, own], marks=estimate.marks[:, own]
        )
        doubtful = np.zeros(len(self.nobs), bool)
        steady = np.zeros(len(self.nobs), bool)
        for members, rows in self._chunks:
            doubtful[members] = restarts.is_doubtful(layout, rows, take(estimate, members))
            if (separate[own] & layout.dependence).any():
                steady[members] = restarts.is_too_steady(layout, rows, take(estimate, members))
        return (steady[:, None] & separate) | (doubtful.mean() > 0.5)

    def start(self, separate: Bool[np.ndarray, " k"], persistence: float = np.nan) -> Float[np.ndarray, "series k"]:
        """Starting values from the pooled series. A separate mean or constant is scaled to each series' counts.

        A restart gives a `persistence`, the strength of dependence to start from. It ignores the user's start.
        """
        spec = self.coupling.spec
        size = spec.layout.size
        default = self.coupling.default()
        pooled = self._pooled._replace(covariates=self._pooled.covariates[..., : len(spec.covariate_names)])
        default[:size] = spec.engine.start(default[None, :size], pooled, np.full(1, persistence))[0]
        given = self.coupling.whole.start
        theta = np.tile(np.where(np.isnan(given) | ~np.isnan(persistence), default, given), (len(self.nobs), 1))
        means = self._mean_rates()
        ratio = np.maximum(means / means.mean(), 1e-6)
        for j, name in enumerate(spec.names):
            if separate[j] and name == "mean":
                theta[:, j] *= ratio
            elif separate[j] and name == "const":
                theta[:, j] += np.log(ratio)
        return theta

    def improved_start(
        self, start: Float[np.ndarray, "series k"], constraints: Constraints
    ) -> Float[np.ndarray, "series k"]:
        """The optimum of the pooled rows if they number under half the transitions, and otherwise `start`.

        All parameters must be shared.
        """
        if not (self._is_markov and self.coupling.is_uniform and 2 * self._pooled.x.size < self.nobs.sum()):
            return start

        def objective(theta: Float[np.ndarray, "1 k"], aux: Aux) -> Evaluation:
            return negated(*self._engine.likelihood(theta, self._pooled, 2, aux.effort, np.zeros(1, bool)))

        separate = np.zeros(start.shape[1], bool)
        aux = Aux(np.zeros(1, int), None)
        minimum = arrow.minimise(objective, start[:1], separate, take(constraints, slice(1)), aux)
        return minimum.point + 0 * start if minimum.stop == Stop.STATIONARY and not minimum.drifting.any() else start

    def _mean_rates(self) -> Float[np.ndarray, " series"]:
        """Each series' mean count for a unit of exposure, with half a count added to its total."""
        spec = self.coupling.spec
        means = np.zeros(len(self.nobs))
        for members, rows in self._chunks:
            means[members] = rows.mean(rows.x) + 0.5 / self.nobs[members]
            if spec.columns.offset:
                means[members] /= rows.mean(np.exp(rows.covariates[..., len(spec.covariate_names) - 1]))
        return means

    @cached_property
    def _pooled(self) -> Transitions:
        """The rows of all series, or of a sample of them, joined as one series. A Markov model merges equal rows."""
        stride = max(self.nobs.sum() // _ROWS_FOR_A_START, 1)
        pooled = jax.tree.map(
            lambda *leaves: np.concatenate([np.concatenate(leaf[::stride])[None] for leaf in leaves], axis=1),
            *(rows for _, rows in self._chunks),
        )
        return merge_equal_rows(take(pooled, (slice(1), pooled.weight[0] > 0))) if self._is_markov else pooled

    @property
    def _is_markov(self) -> bool:
        """Whether each row holds all that its probability depends on, so that the rows' order does not matter."""
        model = self.coupling.spec.model
        return not engine_of(model).fills_gaps and engine_of(model).conditioned_on == model.order
