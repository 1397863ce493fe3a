"""The likelihood of many series by compiled code, for Newton's method in NumPy to call.

The rows of all series lie in one pool of equal tiles. A kernel takes a block of tiles at a time, whatever their series,
so no series waits for another and a short one costs only the tiles that it fills.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.compile.executor import in_background
from .._core.numerics.arrays import take
from .._core.optimize.newton import Evaluation, Newton
from .._models.base.engine_types import Totals
from .._models.base.transitions import Transitions
from .device_likelihood import DeviceLikelihood
from .methods.catalogue import METHODS
from .methods.estimate import Estimate, Estimator, Sample
from .methods.likelihoods import Aux, maximise, negated
from .tile_kernel import FAILED, WANTING, TileKernel, in_outbreak, line_width, tiles_of, totals_in

#: During the first so many evaluations, float32 serves every step but a fit's last.
_STEPS_IN_FLOAT32 = 5
#: Float32 is tried for a series that wants up to this many times the first size of attempt.
_MOST_WANTED_IN_FLOAT32 = 1.3


class Pool:
    """The rows of some series as tiles. `members` are positions among those series."""

    def __init__(self, kernel: TileKernel, rows: Transitions, filled: Int[np.ndarray, " series"]) -> None:
        self.kernel = kernel
        self._attempts = kernel.attempts
        self._rows = rows
        self._used_rows = np.count_nonzero(rows.weight, axis=1)
        planned_rows = rows
        if kernel.then_alone:
            in_background(kernel.for_rows_alone().compiled)
            # A plan that gives the outbreaks up needs far fewer nodes for the other rows.
            planned_rows = rows._replace(weight=rows.weight * ~in_outbreak(rows))
        self._summary = self._attempts.summary(planned_rows)
        self._tile_counts = -(-filled // kernel.rows)
        self._most_tiles = int(self._tile_counts.max())
        self._tiles = tiles_of(rows, kernel.rows, self._most_tiles)
        #: Each series' latest plan, and the size of attempt that it wants.
        self._plans = np.empty((len(filled), self._attempts.plan_size))
        self._wanted_sizes = np.empty(len(filled))
        #: The parameters that each plan was made for, and whether it may be inexact.
        self._planned_for = np.full((len(filled), kernel.layout.size + 1), np.nan)
        #: Whether inexact evaluations are in float32. With covariates that would double a long compilation.
        self.uses_float32 = not kernel.columns and kernel.approximation is None and self._attempts.engine.can_be_inexact
        if self.uses_float32:
            in_background(kernel.compiled)

    def likelihood(
        self,
        theta: Float[np.ndarray, "members k"],
        members: Int[np.ndarray, " members"],
        needed: Int[np.ndarray, " members"],
        inexact: Bool[np.ndarray, " members"],
    ) -> tuple[Totals, Int[np.ndarray, " members"]]:
        """The log-likelihood to second order, and the size of attempt that each member has `needed` so far.

        A series with rows that fail gets longer rules while that is worth it. The rows that still fail are attempted
        alone if the series have outbreaks, and the last of them go to NumPy.
        """
        plans, wanted = self._plan(theta, members, inexact)
        settings = np.concatenate([theta, plans], axis=1)
        sizes = self._attempts.sizes(self.kernel.nodes)
        efforts = np.minimum(np.searchsorted(sizes, np.maximum(wanted, needed)), len(sizes) - 1)
        lines = np.empty((len(theta), line_width(theta.shape[1])))
        needed = needed.copy()

        needs_float64 = np.ones(len(theta), bool)
        is_easy = inexact & (needed == 0) & (wanted < _MOST_WANTED_IN_FLOAT32 * sizes[0])
        if self.uses_float32 and len(easy := np.flatnonzero(is_easy)):
            lines[easy] = self._attempt(self.kernel.in_float32(), members[easy], 0 * easy, settings[easy])[0]
            needs_float64[easy] = lines[easy, FAILED] > 0
            # A needed size of 1 marks a series that float32 has failed, so that it is not tried again.
            needed[easy] = needs_float64[easy]

        active = np.flatnonzero(needs_float64)
        hard_rows = [np.zeros((2, 0), int)]
        while len(active):
            lines[active], owner, row = self._attempt(self.kernel, members[active], efforts[active], settings[active])
            longer = sizes[np.minimum(efforts[active] + 1, len(sizes) - 1)]
            used = self._used_rows[members[active]]
            wanting, failed = lines[active, WANTING], lines[active, FAILED]
            again = self._attempts.is_worth_retrying(wanting, failed, used, longer, self.kernel.then_alone)
            again &= longer > sizes[efforts[active]]
            hard_rows.append(np.stack([active[owner], row])[:, ~again[owner]])
            active = active[again]
            efforts[active] += 1
            needed[active] = longer[again]

        # The totals are views, and follow what is added to the lines.
        totals = totals_in(lines, theta.shape[1])
        owner, row = np.concatenate(hard_rows, axis=1)
        if len(owner) and self.kernel.then_alone:
            rows = self._single_rows(members[owner], row)
            # Rows of like counts need about the same rules, so they go into one block.
            ranked = np.argsort(rows.x[:, 0], kind="stable")
            owner, row = owner[ranked], row[ranked]
            kernel = self.kernel.for_rows_alone()
            row_lines, failed_rows = kernel.run(1 - inexact[owner], settings[owner], tiles_of(rows, 1, 1), ranked)
            np.add.at(lines, owner, row_lines)
            owner, row = owner[failed_rows[:, 0]], row[failed_rows[:, 0]]
        if len(owner):
            rows = self._single_rows(members[owner], row)
            for total, terms in zip(totals, self._attempts.hard_rows(theta[owner], rows, inexact[owner]), strict=True):
                np.add.at(total, owner, terms)
        return totals, needed

    def _single_rows(self, series: Int[np.ndarray, " chosen"], row: Int[np.ndarray, " chosen"]) -> Transitions:
        """These rows of these series, each as a series of its own."""
        return jax.tree.map(lambda leaf: leaf[series, row][:, None].astype(float), self._rows)

    def _plan(
        self,
        theta: Float[np.ndarray, "members k"],
        members: Int[np.ndarray, " members"],
        inexact: Bool[np.ndarray, " members"],
    ) -> tuple[Float[np.ndarray, "members plan"], Float[np.ndarray, " members"]]:
        """Each member's plan and the size of attempt that it wants. A plan serves until the parameters move far."""
        now = np.column_stack([theta, inexact & (not self.uses_float32)])
        before = self._planned_for[members]
        stale = np.flatnonzero(~(abs(now - before) <= 0.1 + 0.3 * abs(before)).all(axis=1))
        if len(stale):
            series = members[stale]
            planned = self._attempts.plan(theta[stale], take(self._summary, series), now[stale, -1] > 0)
            self._plans[series], self._wanted_sizes[series] = planned
            self._planned_for[series] = now[stale]
        plans = self._plans[members]
        return np.where(inexact[:, None], self._attempts.inexact_plan(plans), plans), self._wanted_sizes[members]

    def _attempt(
        self,
        kernel: TileKernel,
        members: Int[np.ndarray, " members"],
        efforts: Int[np.ndarray, " members"],
        settings: Float[np.ndarray, "members settings"],
    ) -> tuple[Float[np.ndarray, "members width"], Int[np.ndarray, " failed"], Int[np.ndarray, " failed"]]:
        """The sum of each member's lines. Then, for each row that failed, which member has it and where."""
        tile_counts = self._tile_counts[members]
        first_tiles = tile_counts.cumsum() - tile_counts
        owner = np.repeat(np.arange(len(members)), tile_counts)
        place = np.arange(len(owner)) - first_tiles[owner]
        chosen = members[owner] * self._most_tiles + place
        lines, failed_rows = kernel.run(efforts[owner], settings[owner], self._tiles, chosen)
        failed_tiles = np.flatnonzero(lines[:, FAILED])
        which, row = np.nonzero(failed_rows[failed_tiles])
        if len(owner) > len(members):
            lines = np.add.reduceat(lines, first_tiles)
        return lines, owner[failed_tiles[which]], place[failed_tiles[which]] * kernel.rows + row


def pooled_fit(estimator: Estimator, sample: Sample[np.ndarray], pool: Pool | DeviceLikelihood) -> Estimate[np.ndarray]:
    """The maximum of the method's likelihood for a sample whose rows are in a pool, or go to an accelerator."""
    is_exact = METHODS[estimator.method].exact

    def objective(
        theta: Float[np.ndarray, "members k"], members: Int[np.ndarray, " members"], aux: Aux, inexact: np.ndarray
    ) -> Evaluation:
        inexact = inexact & (is_exact and estimator.engine.can_be_inexact)
        totals, needed = pool.likelihood(theta, members, np.asarray(aux.effort), inexact)
        return estimator.penalised(negated(totals, needed, inexact), theta)

    newton = Newton(objective, close_steps=_STEPS_IN_FLOAT32 if pool.uses_float32 else 0)
    estimate = maximise(estimator, sample, newton, estimator.start(sample), np.arange(len(sample.start)))
    return estimate if is_exact else estimate._replace(llf=estimate.llf * np.nan)
