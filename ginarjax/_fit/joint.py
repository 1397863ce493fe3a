"""One likelihood for a whole panel, in which each parameter is either shared or separate for each series."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.checks import check_choice
from .._core.compile.executor import stepwise
from .._core.compile.progress import show_elapsed
from .._core.compile.threads import in_parallel
from .._core.numerics.arrays import take
from .._core.optimize import arrow
from .._core.optimize.constraints import Constraints
from .._core.optimize.newton import Evaluation, Stop
from .._data.notices import quoted
from .._data.panel import Panel
from .._models import engine_for, engine_of
from .._models.base.engine_types import Totals
from .._models.base.inspection import with_tables_for
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions, merge_equal_rows
from . import restarts, screening
from .chunking import Chunk, chunks, in_float64
from .coupling import Coupling
from .methods.estimate import Estimate, Fits
from .methods.likelihoods import Aux, negated
from .methods.verdict import CrossCovariance, at_joint_minimum

#: About so many transitions of the whole panel inform its start.
_ROWS_FOR_A_START = 2**16


def fit_jointly(
    coupling: Coupling,
    panel: Panel,
    separate: Bool[np.ndarray, " k"],
    fixed: Float[np.ndarray, "*series k"],
    start: Float[np.ndarray, "series k"] | None = None,
) -> tuple[Fits, CrossCovariance]:
    """Maximise the joint likelihood. Returns each series' parameters, and the covariances between series."""
    with show_elapsed("Fitting"), stepwise():
        likelihood = JointLikelihood(coupling, panel)
        held = np.where(coupling.absent(), 0, fixed)
        nobs = likelihood.nobs.sum()
        if nobs <= (count := count_parameters(separate, held)):
            raise ValueError(f"the panel is too short: it has {nobs} usable transitions for {count} parameters")
        constraints = coupling.whole.layout.constraints(held)
        upper = np.where(constraints.pinned, held, np.minimum(constraints.upper, coupling.upper_bounds()))
        constraints = constraints._replace(upper=upper)

        def climb(start: Float[np.ndarray, "series k"]) -> tuple[Estimate[np.ndarray], CrossCovariance]:
            if not separate.any():
                start = likelihood.improved_start(start, constraints)
            minimum = arrow.minimise(likelihood, start, separate, constraints, Aux(0 * likelihood.nobs, None))
            return at_joint_minimum(constraints, minimum, separate, coupling.spec.cov_type)

        estimate, cross_covariance = climb(likelihood.start(separate) if start is None else start)
        doubtful = likelihood.doubtful_parameters(estimate, separate)
        for persistence in restarts.PERSISTENCES if doubtful.any() else ():
            other = climb(np.where(doubtful, likelihood.start(separate, persistence), estimate.theta))
            has_run_off = restarts.has_run_off(coupling.whole.layout, other[0]).any()
            if restarts.improves(_in_total(other[0]), _in_total(estimate)).all() and not has_run_off:
                estimate, cross_covariance = other
    return Fits(estimate, likelihood.nobs, {}), cross_covariance


def _in_total(estimate: Estimate[np.ndarray]) -> Estimate[np.ndarray]:
    """The estimate with the criterion of the whole panel in each series' line."""
    return estimate._replace(criterion=np.full_like(estimate.criterion, estimate.criterion.sum()))


def count_parameters(separate: Bool[np.ndarray, " k"], held: Float[np.ndarray, "series k"]) -> int:
    """The number of free parameters, which are those that are NaN in `held`. A shared one counts once."""
    return int(np.isnan(held[0, ~separate]).sum() + np.isnan(held[:, separate]).sum())


def separate_parameters(coupling: Coupling, names: str | Iterable[str]) -> Bool[np.ndarray, " k"]:
    """Which parameters each series has for itself: those named, and with a free matrix all alphas and phis.

    A name stands for all that begin with it and a full stop. `const` and `mean` stand for each other.
    """
    spec = coupling.whole
    separate = spec.layout.dependence & coupling.is_free
    separate[coupling.spec.layout.size :] = coupling.is_free
    for name in [names] if isinstance(names, str) else names:
        if name not in spec.names:
            name = {"const": "mean", "mean": "const"}.get(name, name)
        matches = np.array([f"{parameter}.".startswith(f"{name}.") for parameter in spec.names])
        if not matches.any():
            check_choice("parameter in separate", name, spec.names)
        separate |= matches
    for field in spec.layout.fields:
        if field.bounds.shares and len(set(separate[field.place])) > 1:
            raise ValueError(f"the sum of {field.name} is bounded, so all of it must be shared or all separate")
    return separate


def fixed_values(
    coupling: Coupling, ids: pd.Index, separate: Bool[np.ndarray, " k"], given: Mapping[str, float]
) -> Float[np.ndarray, "*series k"]:
    """The checked values to hold fixed, with NaN for the rest. There is a row for each series only if they differ.

    A name such as `const` holds for all series, and `const[north]` for one.
    """
    whole = coupling.whole
    own_names = dict(zip(coupling.kinds(ids), whole.names, strict=True))
    positions = {str(name): i for i, name in enumerate(ids)}
    for_all = {}
    by_series: dict[int, dict[str, float]] = {}
    for name, value in given.items():
        splits = [(kind, str(name)[len(kind) + 1 : -1]) for kind in own_names if str(name).startswith(f"{kind}[")]
        if name in own_names or not splits:
            for_all[own_names.get(name, name)] = value
            continue
        kind, series = splits[-1]
        check_choice(f"series in {name!r}:", series, positions)
        if not separate[whole.position(own_names[kind])]:
            raise ValueError(f"{kind} is shared, so {name} cannot be fixed alone; add {kind!r} to separate")
        by_series.setdefault(positions[series], {})[own_names[kind]] = value
    if not by_series:
        return whole.values(for_all)
    values = np.tile(whole.values(for_all), (len(ids), 1))
    for i, own in by_series.items():
        values[i] = whole.values(for_all | own)
    return values


class JointLikelihood:
    """The objective of a joint fit, with a term for each series. A series that fails the screening is an error."""

    def __init__(self, coupling: Coupling, panel: Panel) -> None:
        spec = coupling.local
        for i, problem in (screening.too_large(spec, panel) | panel.problems).items():
            raise ValueError(f"series {quoted(panel.ids[i])}: {problem}")
        with_inputs = coupling.with_inputs(panel)
        layout = Layout.of(with_tables_for(spec.model, np.fmax.reduce(panel.counts, initial=0)))
        self.coupling = coupling
        self.nobs = np.zeros(len(panel), int)
        self._engine = engine_for(layout, len(spec.covariate_names))
        #: For each chunk, the positions of the series that have any transitions, and their rows.
        self._chunks: list[tuple[Int[np.ndarray, " members"], Transitions]] = []
        for members in chunks(with_inputs, 4 * layout.size):
            part = with_inputs.select(members)
            chunk = Chunk.of(spec, part)
            for i, reason in screening.faults(spec, part, chunk):
                raise ValueError(f"series {quoted(part.ids[i])}: {reason}")
            self.nobs[members] = chunk.nobs
            with_rows = np.flatnonzero(self.nobs[members])
            if len(with_rows):
                rows, _ = take(chunk, with_rows).rows(spec)
                self._chunks.append((members[with_rows], in_float64(rows)))

    def __call__(self, theta: Float[np.ndarray, "series k"], aux: Aux) -> Evaluation:
        """Minus the log-likelihood of each series, with its derivatives in the whole model's parameters."""
        local = self.coupling.localised(theta)
        effort = np.array(aux.effort)
        totals = Totals.zeros(local, 2)

        def evaluate(chunk: tuple[Int[np.ndarray, " members"], Transitions]) -> None:
            members, rows = chunk
            inexact = np.zeros(len(members), bool)
            part, effort[members] = self._engine.likelihood(local[members], rows, 2, effort[members], inexact)
            for total, values in zip(totals, part, strict=True):
                total[members] = values

        list(in_parallel(evaluate, self._chunks))
        return negated(Totals(totals.value, *map(self.coupling.gathered, totals[1:])), effort)

    def at(self, theta: Float[np.ndarray, "series k"]) -> Evaluation:
        """The objective at given parameters, outside a fit."""
        with stepwise():
            return self(theta, Aux(0 * self.nobs, None))

    def doubtful_parameters(
        self, estimate: Estimate[np.ndarray], separate: Bool[np.ndarray, " k"]
    ) -> Bool[np.ndarray, "series k"]:
        """The parameters to start afresh.

        They are all if most series are doubtful. Otherwise they are the own ones of each series that is too steady for
        an alpha of its own.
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
        """The start for all the series taken as one. A separate mean or constant is scaled to each series' counts.

        A restart has a `persistence`, and leaves the user's starting values aside.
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
        """The optimum of the pooled rows, if so many are equal that it costs little. All parameters must be shared."""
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
        """The rows of all series, or of enough of them, as those of one. Equal rows are merged where they can be."""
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
