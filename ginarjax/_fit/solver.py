"""From the sample of a chunk to its estimates: which starts are tried, and whether NumPy or a kernel does the work.

The stepwise driver can finish any series. Where `executor` chooses them, kernels go first and leave it the rest.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._core.compile import executor
from .._core.numerics.arrays import take
from .._models import engine_of
from .._models.base.engine_types import Effort, Reparameterisation
from .._models.base.layout import Layout
from . import restarts, searches
from .chunking import in_float64, stepwise_groups
from .device_likelihood import DeviceLikelihood
from .kernels import Kernel, has_kernel, padded_rows, period_of, start_and_size
from .methods import likelihoods
from .methods.catalogue import METHODS, Method
from .methods.estimate import Estimate, Estimator, Outcome, Sample
from .pool import Pool, pooled_fit
from .reparameterisation import straightened, unstraightened
from .tile_kernel import TileKernel

#: Positions among the series of a chunk.
Members = Int[np.ndarray, " members"]

#: The most rounds of Newton steps that an accelerator takes.
_ROUNDS = 4
#: How many series are looked at to choose a kernel's number of nodes.
_PILOT_SERIES = 16
#: About so many lagged counts are copied at a time for each further start.
_RESTARTED_NUMBERS = 2**18
#: How many of an innovation's other peaks are climbed.
_RIVALS = 2
#: The outcomes from which another search may still reach the optimum.
_UNFINISHED = (Outcome.STEP_LIMIT, Outcome.STALLED, Outcome.SADDLE)


def _is_unfinished(outcome: Int[np.ndarray, " series"]) -> Bool[np.ndarray, " series"]:
    return (outcome[:, None] == _UNFINISHED).any(axis=1)


def _keep_better(best: Estimate[np.ndarray], series: Int[np.ndarray, " lines"], others: Estimate[np.ndarray]) -> None:
    """Write into `best` each of the other fits that improves on it. Line i is of series[i]."""
    lines = np.arange(len(series))
    while len(lines := lines[restarts.improves(take(others, lines), take(best, series[lines]))]):
        first = np.unique(series[lines], return_index=True)[1]
        best.put(series[lines[first]], take(others, lines[first]))
        lines = np.delete(lines, first)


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
    #: Whether L-BFGS takes over an exact fit that Newton's method leaves unfinished. A restart goes without.
    rescues: bool = True

    def solve(self, members: Members) -> Estimate[np.ndarray]:
        """Fit the members by the search that their parameter space calls for."""
        layout = self.estimator.layout
        if self.estimator.penalty is None and (change := engine_of(layout.template).reparameterisation()) is not None:
            return self._along_curved_boundary(change, members)
        if layout.whole.any():
            return self.by_search(searches.over_whole_numbers, members)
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

    def of_lines(self, sample: Sample[np.ndarray], series: Int[np.ndarray, " lines"]) -> "Solver":
        """The solver for a sample whose line i has the rows of this one's series[i]."""
        return self._replace(sample=sample, filled=self.filled[series], constant=self.constant[series])

    def _fit_lines(
        self, members: Members, sample: Sample[np.ndarray], sources: Int[np.ndarray, " lines"]
    ) -> Estimate[np.ndarray]:
        """Fit a sample that a search has made, whose line i has the rows of the series members[sources[i]]."""
        return self.of_lines(sample, members[sources]).from_all_starts(np.arange(len(sources)))

    # The starts.

    def from_all_starts(self, members: Members) -> Estimate[np.ndarray]:
        """Fit from the usual start. Doubtful fits are repeated from other starts, and the best is kept."""
        if not len(members):
            return self._blank()
        tile_kernel = self._tile_kernel(members)
        best = self.climb(members, tile_kernel)
        if self._method.likelihood:
            is_doubtful = restarts.is_doubtful(self.estimator.layout, self.sample.rows, best) & ~self.constant
            doubtful = members[is_doubtful[members]]
            at_once = max(_RESTARTED_NUMBERS // max(self.sample.rows.lagged[0].size, self.sample.rows.x.shape[1]), 1)
            for first in range(0, len(doubtful), at_once):
                self._restart(best, doubtful[first : first + at_once], tile_kernel)
        if self._method.exact:
            self._try_rival_peaks(best, members[~self.constant[members]], tile_kernel)
        return best

    def _try_rival_peaks(self, best: Estimate[np.ndarray], members: Members, tile_kernel: TileKernel | None) -> None:
        """Climb from the likeliest of the innovation's other peaks, and write what is better into `best`."""
        rivals = restarts.rival_starts(self.estimator.layout, self.sample.rows, best.theta)
        if not len(rivals):
            return
        heights = np.full(rivals.shape[:2], np.nan)
        rivals = np.where(np.isnan(self.sample.fixed), rivals, self.sample.fixed)
        for height, start in zip(heights, rivals, strict=True):
            for group, part in stepwise_groups(self.sample._replace(start=start), self.filled, members):
                height[group] = likelihoods.exact(self.estimator, part.start, part.rows, order=1).value
        # Equal rivals count once.
        heights[1:][heights[1:] == heights[:-1]] = np.nan
        for chosen in np.argsort(-heights, axis=0)[:_RIVALS]:
            solver = self._replace(sample=self.sample._replace(start=rivals[chosen, np.arange(len(chosen))]))
            _keep_better(best, members, take(solver.climb(members, tile_kernel), members))

    def _restart(self, best: Estimate[np.ndarray], members: Members, tile_kernel: TileKernel | None) -> None:
        """Fit the members from all the other starts side by side, and write what is better into `best`."""
        starts = restarts.restarts_for(self.estimator.layout)
        if not starts:
            return
        series = np.tile(members, len(starts))
        persistence, held = (np.repeat(values, len(members), axis=0) for values in zip(*starts, strict=True))
        # There is no need to fit a smaller model in which the fit lies already, or which the user has ruled out.
        is_needless = (held == best.theta[series]) | ~np.isnan(held + self.sample.fixed[series])
        wanted = ~is_needless.any(axis=1)
        if not wanted.any():
            return
        series = series[wanted]
        sample = take(self.sample, series)
        fixed = np.where(np.isnan(sample.fixed), held[wanted], sample.fixed)
        fresh = sample._replace(persistence=persistence[wanted], start=np.full_like(sample.start, np.nan), fixed=fixed)
        others = self._replace(rescues=False).of_lines(fresh, series).climb(np.arange(len(series)), tile_kernel)

        # The optimum of a smaller model is only a start, and is worth a search only if it beats the fit.
        is_smaller = ~np.isnan(held[wanted]).all(axis=1)
        is_rival = ~is_smaller & ~restarts.has_run_off(self.estimator.layout, others)
        _keep_better(best, series[is_rival], take(others, is_rival))
        promising = np.flatnonzero(is_smaller & restarts.improves(others, take(best, series)))
        if len(promising):
            released = self.of_lines(sample._replace(start=others.theta), series).climb(promising, tile_kernel)
            stable = promising[~restarts.has_run_off(self.estimator.layout, take(released, promising))]
            _keep_better(best, series[stable], take(released, stable))

    def climb(self, members: Members, tile_kernel: TileKernel | None) -> Estimate[np.ndarray]:
        """The peak that the sample's start leads to, across any kinks on the way."""
        if not (self.estimator.layout.kinks.any() and self._method.constrained):
            return self.from_one_start(members, tile_kernel)
        one_sided = self._replace(estimator=dataclasses.replace(self.estimator, keeps_signs=True))

        def on_one_side(sample: Sample[np.ndarray], sources: Int[np.ndarray, " lines"]) -> Estimate[np.ndarray]:
            solver = one_sided.of_lines(sample, members[sources])
            return solver.from_one_start(np.arange(len(sources)), tile_kernel)

        estimate = self._blank()
        estimate.put(members, searches.across_kinks(self.estimator, self._sample_of(members), on_one_side))
        return estimate

    # The choice between NumPy and the kernels.

    def from_one_start(self, members: Members, tile_kernel: TileKernel | None) -> Estimate[np.ndarray]:
        """Fit from the sample's start. L-BFGS rescues exact fits.

        An accelerator takes blocks, and then a `DeviceLikelihood` for what is left. A CPU takes a pool of tiles,
        blocks, or NumPy.
        """
        estimate = self._blank()
        exact = self._method.exact
        remaining = members
        if self._is_on_accelerator or (self._can_compile and self._repays_a_kernel and not self._method.likelihood):
            remaining = self._in_blocks(estimate, members)
        has_few_parameters = self.estimator.layout.size < likelihoods.MANY_PARAMETERS
        if len(remaining) and (tile_kernel is not None or (self._is_on_accelerator and has_few_parameters)):
            sample = self._sample_of(remaining)
            pool: Pool | DeviceLikelihood
            if tile_kernel is None:
                pool = DeviceLikelihood(self.estimator, sample.rows, np.asarray(self.estimator.start(sample)))
            else:
                pool = Pool(tile_kernel, sample.rows, self.filled[remaining])
            estimate.put(remaining, pooled_fit(self.estimator, sample, pool))
        else:
            self._stepwise(estimate, remaining, self.estimator, self.sample)
        if exact and self.rescues and len(unfinished := members[_is_unfinished(estimate.outcome[members])]):
            with_lbfgs = dataclasses.replace(self.estimator, lbfgs=True)
            self._stepwise(estimate, unfinished, with_lbfgs, self._resumed_from(estimate))
        return estimate

    @property
    def _is_on_accelerator(self) -> bool:
        return executor.on_accelerator(self.panel_size) and has_kernel(self.estimator)

    @property
    def _can_compile(self) -> bool:
        """Whether a kernel can do the work on a CPU."""
        return not self.estimator.engine.is_sequential and has_kernel(self.estimator)

    @property
    def _repays_a_kernel(self) -> bool:
        """Whether the panel is large enough for a kernel on a CPU."""
        width = self.sample.rows.lagged.shape[-1] + self.estimator.columns
        is_costly = self.estimator.columns > 0 or not self.estimator.engine.is_thinned_sum
        return executor.fits_by_kernel(self.panel_size, self.filled.mean(), width, is_costly)

    def _tile_kernel(self, members: Members) -> TileKernel | None:
        """The kernel for a pool of the members' tiles, or None if their fits are not to have one."""
        layout = self.estimator.layout
        if not (
            self._method.likelihood
            and self._can_compile
            and not self._is_on_accelerator
            and self._repays_a_kernel
            and layout.size < likelihoods.MANY_PARAMETERS
        ):
            return None
        if self._method.approximation is not None:
            return TileKernel.for_approximation(layout, self.estimator.columns, self._method.approximation)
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
        if self.estimator.engine.is_sequential:
            # The start of a process with a state is written for NumPy alone.
            estimate.theta[members], wanted = self.estimator.start(self._sample_of(members)), np.zeros(1)
        else:
            estimate.theta[members], wanted = kernel._replace(work=start_and_size).run(self.sample, members)
        size = self.estimator.engine.attempts.size_on_accelerator(wanted)
        effort = Effort(size, period=period_of(self.sample.rows.covariates))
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
