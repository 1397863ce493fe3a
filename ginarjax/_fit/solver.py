"""From the sample of a chunk to its estimates: which starts are tried, and whether NumPy or a kernel does the work.

The stepwise driver can finish any series. Where `executor` chooses them, kernels go first and leave it the rest.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.compile import executor
from .._core.numerics.arrays import take
from .._models import engine_of
from .._models.base.engine_types import Effort, Reparameterisation
from .._models.base.layout import Layout
from . import searches
from .chunking import in_float64, stepwise_groups
from .kernels import Kernel, padded_rows, start_and_size
from .methods.catalogue import METHODS, Method
from .methods.estimate import Estimate, Estimator, Mark, Outcome, Sample
from .methods.likelihoods import MANY_PARAMETERS
from .pool import Pool, TileKernel, pooled_cml
from .reparameterisation import straightened, unstraightened

#: Positions among the series of a chunk.
Members = Int[np.ndarray, " members"]

#: The most rounds of Newton steps that an accelerator takes.
_ROUNDS = 4
#: On an accelerator a spare node costs less than a series that the host must finish, so it takes this many times more.
_SPARE_NODES = 1.3
#: How many series are looked at to choose a kernel's number of nodes.
_PILOT_SERIES = 16
#: With fewer transitions than this, an estimate on the boundary is doubtful.
_SHORT = 30
#: The outcomes from which another search may still reach the optimum.
_UNFINISHED = (Outcome.STEP_LIMIT, Outcome.STALLED, Outcome.SADDLE)


def _is_unfinished(outcome: Int[np.ndarray, " series"]) -> Bool[np.ndarray, " series"]:
    return (outcome[:, None] == _UNFINISHED).any(axis=1)


class Solver(NamedTuple):
    """Fits the series of one chunk. Its estimates have a line for every series, but only `members` are filled in."""

    estimator: Estimator
    sample: Sample[np.ndarray]
    #: How many rows of each series precede its padding.
    filled: Int[np.ndarray, " series"]
    #: The series whose counts are all equal, which no other start can help.
    constant: Bool[np.ndarray, " series"]
    #: How many series the whole panel has.
    panel_size: int

    def solve(self, members: Members) -> Estimate[np.ndarray]:
        """Fit the members by the search that their parameter space calls for."""
        layout = self.estimator.layout
        if self.estimator.penalty is None and (change := engine_of(layout.template).reparameterisation()) is not None:
            return self._along_curved_boundary(change, members)
        if layout.whole.any():
            return self.by_search(searches.over_whole_numbers, members)
        if layout.kinks.any() and self._method.constrained:
            one_sided = dataclasses.replace(self.estimator, keeps_signs=True)
            return self._replace(estimator=one_sided).by_search(searches.across_kinks, members)
        return self.from_all_starts(members)

    def profile(self, members: Members) -> tuple[Int[np.ndarray, " fits"], Estimate[np.ndarray]]:
        """What `searches.profile` returns for the members."""
        return searches.profile(self.estimator, self._sample_of(members), partial(self._fit_lines, members))

    def _along_curved_boundary(self, change: Reparameterisation, members: Members) -> Estimate[np.ndarray]:
        """A series with a fixed alpha keeps the process's own parameters, since the change would move that alpha."""
        is_free = np.isnan(self.sample.fixed[members][:, self.estimator.layout.dependence]).all(axis=1)
        estimator = dataclasses.replace(self.estimator, layout=Layout.of(change.model))
        straight = self._replace(estimator=estimator, sample=straightened(change, self.sample))
        estimate = unstraightened(change, straight.from_all_starts(members[is_free]))
        held = members[~is_free]
        estimate.put(held, take(self.from_all_starts(held), held))
        return estimate

    def by_search(self, search: Callable[..., Estimate[np.ndarray]], members: Members) -> Estimate[np.ndarray]:
        estimate = self._blank()
        estimate.put(members, search(self.estimator, self._sample_of(members), partial(self._fit_lines, members)))
        return estimate

    def _fit_lines(
        self, members: Members, sample: Sample[np.ndarray], sources: Int[np.ndarray, " lines"]
    ) -> Estimate[np.ndarray]:
        """Fit a sample that a search has made, whose line i has the rows of the series members[sources[i]]."""
        series = members[sources]
        solver = self._replace(sample=sample, filled=self.filled[series], constant=self.constant[series])
        return solver.from_all_starts(np.arange(len(series)))

    # The starts.

    def from_all_starts(self, members: Members) -> Estimate[np.ndarray]:
        """Fit from the usual start. Doubtful fits are repeated from the process's other starts, and the best kept."""
        if not len(members):
            return self._blank()
        tile_kernel = self._tile_kernel(members)
        best = self.from_one_start(members, tile_kernel)
        doubtful = members[(self._is_doubtful(best) & ~self.constant)[members]]
        if not len(doubtful):
            return best
        for persistence in self.estimator.engine.other_starts:
            restart = self.sample._replace(
                persistence=np.full_like(self.sample.persistence, persistence),
                start=self.sample.start * np.where(self.estimator.layout.kinks, 1, np.nan),
            )
            other = self._replace(sample=restart).from_one_start(doubtful, tile_kernel)
            gain = other.criterion - np.nan_to_num(best.criterion, nan=-np.inf)
            newly_converged = (other.outcome <= Outcome.UNIDENTIFIED) & (best.outcome > Outcome.UNIDENTIFIED)
            better = np.flatnonzero(gain > np.where(newly_converged, -1e-6, 1e-6))
            best.put(better, take(other, better))
        return best

    def _is_doubtful(self, estimate: Estimate[np.ndarray]) -> Bool[np.ndarray, " series"]:
        """Whether a fit failed, or may sit on the lesser of two peaks.

        Counts that move less than Poisson ones would can be explained by strong thinning, whatever their
        autocorrelation. That peak lies near the squared-difference estimate of alpha.
        """
        engine = self.estimator.engine
        is_alpha = self.estimator.layout.dependence
        if not self._method.likelihood or not is_alpha.any():
            return np.zeros(len(self.filled), bool)
        alpha = engine.alpha_sum(estimate.theta)
        if alpha is None:
            failed = estimate.outcome >= Outcome.STEP_LIMIT
            return engine.is_doubtful(estimate.theta, estimate.marks == Mark.BOUNDARY, failed)
        alpha_from_differences = 1 - self._squared_difference_ratio()
        short = (estimate.outcome == Outcome.BOUNDARY) & (self.sample.rows.weight.sum(axis=1) < _SHORT)
        may_have_two_peaks = ((alpha_from_differences > alpha + 0.15) | short) & (alpha_from_differences > 0.45)
        has_free_alpha = np.isnan(self.sample.fixed[:, is_alpha]).any(axis=1)
        return (_is_unfinished(estimate.outcome) | may_have_two_peaks) & has_free_alpha

    def _squared_difference_ratio(self) -> Float[np.ndarray, " series"]:
        """The mean squared change over the steadiest lag, relative to that of independent Poisson counts."""
        rows = self.sample.rows
        x = np.asarray(rows.x, np.float32)
        weight = np.asarray(rows.weight, np.float32)
        changes = (np.square(x - rows.lagged[..., j], dtype=np.float32) for j in range(rows.lagged.shape[-1]))
        least = np.min([np.vecdot(weight, change) for change in changes], axis=0)
        return least / (2 * np.maximum(np.vecdot(weight, x), 1))

    # The choice between NumPy and the kernels.

    def from_one_start(self, members: Members, tile_kernel: TileKernel | None) -> Estimate[np.ndarray]:
        """Fit from the sample's start: in blocks, in a pool of tiles, or stepwise. L-BFGS rescues exact fits."""
        estimate = self._blank()
        exact = self._method.exact
        remaining = members
        if self._can_compile and (executor.on_accelerator(self.panel_size) or (self._repays_a_kernel and not exact)):
            remaining = self._in_blocks(estimate, members)
        # The few series that an accelerator leaves do not repay a second kernel.
        if tile_kernel is not None and len(remaining) > len(members) // 8:
            sample = self._sample_of(remaining)
            pool = Pool(tile_kernel, sample.rows, self.filled[remaining])
            estimate.put(remaining, pooled_cml(self.estimator, sample, pool))
        else:
            self._stepwise(estimate, remaining, self.estimator, self.sample)
        if exact and len(unfinished := members[_is_unfinished(estimate.outcome[members])]):
            with_lbfgs = dataclasses.replace(self.estimator, lbfgs=True)
            self._stepwise(estimate, unfinished, with_lbfgs, self._resumed_from(estimate))
        return estimate

    @property
    def _can_compile(self) -> bool:
        """Whether any kernel can do the work."""
        engine = self.estimator.engine
        return not engine.is_sequential and (not self._method.exact or engine.escalation.inversion != "convolution")

    @property
    def _repays_a_kernel(self) -> bool:
        """Whether the panel is large enough for a kernel on a CPU."""
        width = self.sample.rows.lagged.shape[-1] + self.estimator.columns
        is_costly = self.estimator.columns > 0 or not self.estimator.engine.is_thinned_sum
        return executor.fits_by_kernel(self.panel_size, self.filled.mean(), width, is_costly)

    def _tile_kernel(self, members: Members) -> TileKernel | None:
        """The kernel for a pool of the members' tiles, or None if their fits are not to have one."""
        layout = self.estimator.layout
        if not (self._method.exact and self._can_compile and self._repays_a_kernel and layout.size < MANY_PARAMETERS):
            return None
        return TileKernel.suited_to(layout, self.sample.rows, self.filled[members], self._usual_nodes(members))

    def _usual_nodes(self, members: Members) -> int:
        """The size of attempt that most members will need. With covariates that varies too much to be foreseen."""
        engine = self.estimator.engine
        if self.estimator.columns:
            return engine.attempts.attempt_size_for(np.zeros(1))
        pilot = self._sample_of(members[:: max(len(members) // _PILOT_SERIES, 1)])
        start = self.estimator.start(pilot)
        _, wanted = engine.attempts.plan(start, engine.attempts.summary(pilot.rows), np.zeros(len(start), bool))
        return engine.attempts.attempt_size_for(wanted)

    def _stepwise(
        self, estimate: Estimate[np.ndarray], members: Members, estimator: Estimator, sample: Sample[np.ndarray]
    ) -> None:
        """Fit the members in NumPy, into `estimate`."""
        for group, part in stepwise_groups(sample, self.filled, members):
            estimate.put(group, self._method.estimate(estimator, part))

    def _in_blocks(self, estimate: Estimate[np.ndarray], members: Members) -> Members:
        """Fit the members side by side in a kernel, into `estimate`. Returns those that need a fresh start."""
        distinct, inverse = np.unique(self.filled[members], return_inverse=True)
        lengths = np.array([padded_rows(rows) for rows in distinct])[inverse]
        points = 0 if self.sample.series is None else self.sample.series.shape[1]
        for length in np.unique(lengths).tolist():
            group = members[lengths == length]
            kernel = Kernel.for_blocks(self.estimator, len(group), length, points)
            if self._method.exact:
                self._in_rounds(estimate, group, kernel)
            else:
                estimate.put(group, kernel.run(self.sample, group))
        return members[(estimate.outcome[members] > Outcome.BOUNDARY) & self._method.exact]

    def _in_rounds(self, estimate: Estimate[np.ndarray], members: Members, kernel: Kernel) -> None:
        """Fit by exact likelihood on an accelerator, into `estimate`. Each round takes the series still unfinished."""
        estimate.theta[members], wanted = kernel._replace(work=start_and_size).run(self.sample, members)
        effort = Effort(self.estimator.engine.attempts.attempt_size_for(_SPARE_NODES * wanted, wide=True))
        kernel = Kernel.for_rounds(self.estimator, len(members), kernel.packing.rows, effort)
        for _ in range(_ROUNDS):
            estimate.put(members, kernel.run(self._resumed_from(estimate), members))
            members = members[estimate.outcome[members] == Outcome.STEP_LIMIT]
            if not len(members):
                break

    @property
    def _method(self) -> Method:
        return METHODS[self.estimator.method]

    def _blank(self) -> Estimate[np.ndarray]:
        return Estimate.blank(len(self.filled), self.estimator.layout.size, Outcome.UNDEFINED)

    def _resumed_from(self, estimate: Estimate[np.ndarray]) -> Sample[np.ndarray]:
        """The sample, to be started from the estimates that there are so far."""
        return self.sample._replace(start=np.where(np.isnan(estimate.theta), self.sample.start, estimate.theta))

    def _sample_of(self, members: Members) -> Sample[np.ndarray]:
        """The members' part of the sample, in float64."""
        sample = self.sample if len(members) == len(self.filled) else take(self.sample, members)
        return sample._replace(rows=in_float64(sample.rows))
