"""The exact likelihood of many series on an accelerator, for a search that the host steers.

It serves the series that rounds of Newton steps leave unfinished, and joint fits. One kernel makes an attempt at all
rows of each series. A second takes the rows that fail, whatever their series, through all the stages.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.compile import devices
from .._core.numerics.arrays import take
from .._models.base.engine_types import Attempted, Effort, Totals
from .._models.base.transitions import Transitions
from .kernels import Kernel, padded_rows, period_of
from .methods.estimate import Estimator, Sample

#: The hard rows in one call, if the memory holds them. The loops of a block last as long as its hardest row needs.
_HARD_ROWS = 512
#: About the bytes that a hard row needs for each pair of parameters.
_BYTES_OF_A_PAIR = 2048


def _attempt(estimator: Estimator, effort: Effort, sample: Sample[Array]) -> Attempted:
    """One attempt at a series' rows, at its `start`."""
    attempts = estimator.engine.attempts
    plan, _ = attempts.plan(sample.start, attempts.summary(sample.rows), jnp.asarray(False))
    return attempts.attempt(sample.start, sample.rows, plan, effort)


def _through_all_stages(estimator: Estimator, _: None, sample: Sample[Array]) -> Totals:
    return estimator.engine.likelihood(sample.start, sample.rows, 2, 0, None)[0]


def attempt_kernel(estimator: Estimator, series: int, rows: int, effort: Effort) -> Kernel:
    """The kernel for one attempt at the rows of so many series."""
    return Kernel.for_blocks(estimator, series, rows, 0, effort.size)._replace(work=_attempt, effort=effort)


def hard_rows_kernel(estimator: Estimator) -> Kernel:
    """The kernel for rows that have failed an attempt. Each is given as a series of its own."""
    kernel = Kernel.for_blocks(estimator, 1, 1, 0)
    block = devices.accelerator_block_size(_BYTES_OF_A_PAIR * (estimator.layout.size + 2) ** 2, _HARD_ROWS)
    return kernel._replace(work=_through_all_stages, packing=kernel.packing._replace(block=block))


def _at(theta: Float[np.ndarray, "series k"], rows: Transitions) -> Sample[np.ndarray]:
    """The rows as a sample of which only the `start` means anything."""
    return Sample(rows, None, theta, theta, theta, theta[:, 0], theta[:, 0])


class DeviceLikelihood:
    """The rows of some series, with the `likelihood` of a `Pool`. `members` are positions among those series."""

    uses_float32 = False

    def __init__(self, estimator: Estimator, rows: Transitions, theta: Float[np.ndarray, "series k"]) -> None:
        """The size of every attempt is the one that suits the parameters `theta`.

        The rows are not copied, so a joint fit can rewrite their covariates between two evaluations.
        """
        self._rows = rows
        attempts = estimator.engine.attempts
        _, wanted = attempts.plan(theta, attempts.summary(rows), np.zeros(len(theta), bool))
        effort = Effort(attempts.size_on_accelerator(wanted), period=period_of(rows.covariates))
        self._of_series = attempt_kernel(estimator, len(theta), padded_rows(rows.x.shape[1]), effort)
        self._of_rows = hard_rows_kernel(estimator)

    def likelihood(
        self,
        theta: Float[np.ndarray, "members k"],
        members: Int[np.ndarray, " members"],
        needed: Int[np.ndarray, " members"],
        inexact: Bool[np.ndarray, " members"],
    ) -> tuple[Totals, Int[np.ndarray, " members"]]:
        """The log-likelihood to second order, which is always exact; and `needed` as it was."""
        rows = take(self._rows, members)
        totals, pending, _ = self._of_series.run(_at(theta, rows), np.arange(len(members)))
        owner, row = np.nonzero(pending)
        if len(owner):
            hard = jax.tree.map(lambda leaf: leaf[owner, row][:, None], rows)
            # Rows of like counts need about the same rules, so they go into one block.
            ranked = np.argsort(hard.x[:, 0], kind="stable")
            for total, terms in zip(totals, self._of_rows.run(_at(theta[owner], hard), ranked), strict=True):
                np.add.at(total, owner[ranked], terms)
        return totals, needed
