"""Compiled kernels that hold whole fits, or whole rounds of Newton steps, for a block of series."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._core.compile import devices, executables
from .._core.numerics.arrays import bucket, empty_aligned, in_blocks
from .._core.numerics.drivers import EitherArray, select
from .._core.numerics.tracing import tracing_for_accelerator
from .._core.optimize.newton import Evaluation, Newton, NewtonState, Stop
from .._models.base.engine_types import Effort
from .._models.base.transitions import Transitions
from .methods.catalogue import METHODS
from .methods.estimate import Estimate, Estimator, Sample
from .methods.likelihoods import Aux, at_maximum, negated

#: The rows in a block for a CPU, which should stay in the processor's cache.
_ROWS_IN_CACHE = 2**12
#: Blocks for an accelerator come in few sizes, of which this is the least.
_SMALLEST_BLOCK = 256
#: The longest cycle that is looked for in the covariates, in rows.
_LONGEST_PERIOD = 400


def has_kernel(estimator: Estimator) -> bool:
    """Whether a kernel can do this estimator's fits. On a CPU it also needs a process without a state."""
    engine = estimator.engine
    if not METHODS[estimator.method].exact:
        return not engine.is_sequential
    return engine.hidden is None and engine.escalation.inversion != "convolution"


def padded_rows(rows: int) -> int:
    """The length that a kernel pads so many rows to: 128, 512, or a higher power of 2."""
    return bucket(rows, 128) if rows > 512 else bucket(rows, 128, ratio=4)


def period_of(covariates: Float[np.ndarray, "series rows columns"]) -> int:
    """The number of rows after which the covariates repeat exactly, as a season does, or 0 if they do not."""
    if not covariates.size:
        return 0
    first = covariates[0, : min(covariates.shape[1] // 2, _LONGEST_PERIOD) + 1]
    candidates = 1 + np.flatnonzero((first[1:] == first[0]).all(axis=1))[:16]
    return next((lag for lag in candidates.tolist() if (covariates[:, lag:] == covariates[:, :-lag]).all()), 0)


class Packing(NamedTuple):
    """The sizes of a table of floats that has a line for each series of a block, with all of its sample.

    One argument is quicker to hand to a kernel than a dozen.
    """

    block: int
    parameters: int
    rows: int
    lags: int
    columns: int
    #: The length of the series itself, for the methods that need it, and otherwise 0.
    points: int

    def _shapes(self) -> list[tuple[int, ...]]:
        """The shape of each array of one series' `Sample`, in order."""
        transitions = [(self.rows,), (self.rows, self.lags), (self.rows, self.columns), (self.rows,)]
        vector = (self.parameters,)
        return [*transitions, (self.points,), vector, vector, vector, (), ()]

    @property
    def width(self) -> int:
        return sum(map(math.prod, self._shapes()))

    def unpack(self, table: Float[EitherArray, "*block width"]) -> Sample:
        """The sample in a line or a table. In NumPy its arrays are views."""
        parts = []
        start = 0
        for shape in self._shapes():
            parts.append(table[..., start : start + math.prod(shape)].reshape(table.shape[:-1] + shape))
            start += math.prod(shape)
        return Sample(Transitions(*parts[:4]), parts[4] if self.points else None, *parts[5:])

    def pack(self, sample: Sample, members: Int[np.ndarray, " block"]) -> Float[np.ndarray, "block width"]:
        """The table of these members. Rows beyond the sample's repeat the first, with a weight of 0."""
        table = empty_aligned((self.block, self.width), float)
        packed = self.unpack(table)
        filled = min(self.rows, sample.rows.x.shape[1])
        for target, source in zip(packed.rows, sample.rows, strict=True):
            target[:, :filled] = source[members, :filled]
            target[:, filled:] = 0 if target is packed.rows.weight else source[members, :1]
        for target, source in zip(packed[1:], sample[1:], strict=True):
            if target is not None and source is not None:
                target[...] = source[members]
        return table


def _whole_fit(estimator: Estimator, _: None, sample: Sample[Array]) -> Estimate[Array]:
    return METHODS[estimator.method].estimate(estimator, sample)


def start_and_size(estimator: Estimator, _: None, sample: Sample[Array]) -> tuple[Float[EitherArray, " k"], Array]:
    """One series' starting values, and the size of attempt that its likelihood needs there."""
    engine = estimator.engine
    start = estimator.start(sample)
    return start, engine.attempts.plan(start, engine.attempts.summary(sample.rows), jnp.asarray(False))[1]


def _work_on_block(kernel: "Kernel", table: Float[Array, "block width"]) -> PyTree:
    def work_on_series(line: Float[Array, " width"]) -> PyTree:
        return kernel.work(kernel.estimator, kernel.effort, kernel.packing.unpack(line))

    if kernel.packing.block == 1 and not kernel.wide:
        # Under `vmap` a loop would have to mask its state.
        return jax.tree.map(lambda leaf: leaf[None], work_on_series(table[0]))
    with tracing_for_accelerator(kernel.wide):
        return jax.vmap(work_on_series)(table)


class Kernel(NamedTuple):
    """Everything that the compiled code for a block of series depends on."""

    #: What is done for each series: work(estimator, effort, sample).
    work: Callable[..., PyTree]
    estimator: Estimator
    packing: Packing
    effort: Effort | None = None
    #: Whether it is for an accelerator.
    wide: bool = False

    @classmethod
    def for_blocks(cls, estimator: Estimator, series: int, rows: int, points: int, nodes: int = 0) -> "Kernel":
        """The kernel for whole fits of so many series, each of so many `padded_rows`. Others change its `work`."""
        layout = estimator.layout
        wide = devices.on_accelerator()
        if wide:
            numbers_in_a_row = 2 * (layout.size + 2) ** 2 + nodes * (30 if estimator.columns else 4)
            bytes_in_a_series = 8 * max(rows, points) * numbers_in_a_row
            block = devices.accelerator_block_size(bytes_in_a_series, bucket(series, _SMALLEST_BLOCK, ratio=4))
        else:
            block = max(_ROWS_IN_CACHE // rows, 1)
        if estimator.penalty is None and not METHODS[estimator.method].needs_series:
            layout = estimator.engine.simplest_layout()
        # After its lagged counts, a row of a sequence has the level that the state starts from.
        lagged = len(layout.template.lags) + estimator.engine.is_sequential
        packing = Packing(block, layout.size, rows, lagged, estimator.columns, points)
        return cls(_whole_fit, dataclasses.replace(estimator, layout=layout), packing, wide=wide)

    @classmethod
    def for_rounds(cls, estimator: Estimator, series: int, rows: int, effort: Effort) -> "Kernel":
        """The kernel that takes `one_round` of Newton steps for each series."""
        return cls.for_blocks(estimator, series, rows, 0, effort.size)._replace(work=one_round, effort=effort)

    def request(self) -> tuple[Callable[..., PyTree], tuple["Kernel"], tuple[jax.ShapeDtypeStruct]]:
        """The function to compile, its static arguments, and the shapes of its others."""
        return _work_on_block, (self,), (jax.ShapeDtypeStruct((self.packing.block, self.packing.width), np.float64),)

    def run(self, sample: Sample[np.ndarray], members: Int[np.ndarray, " members"]) -> Any:
        """The results of `work` in NumPy, with a first axis over the members."""
        compiled = executables.executable(*self.request(), on=devices.in_use() if self.wide else devices.host())
        return in_blocks(lambda block, _: compiled(self.packing.pack(sample, block)), members, self.packing.block)


#: The inexact steps of a round, and those that restore every digit. A thinned sum without covariates takes the
#: inexact ones in float32.
STEPS = (3, 2)


def one_round(estimator: Estimator, effort: Effort, sample: Sample[Array]) -> Estimate[Array]:
    """A fixed number of Newton steps on the exact likelihood from the sample's `start`, for an accelerator.

    Under `vmap` all series take each step together. One that is not finished by the end of a round goes into another,
    and one with a row that needs more effort is left to a `DeviceLikelihood`. No loop depends on the data, unless the
    law is a direct sum, which runs as far as the block's largest count.
    """
    engine = estimator.engine
    constraints = estimator.constraints(sample)
    # The contour need only suit the start, and a step then has no work to do on it.
    plan = engine.attempts.plan(sample.start, engine.attempts.summary(sample.rows), jnp.asarray(False))[0]

    def newton_for(inexact: bool) -> Newton:
        def objective(theta: Float[Array, " k"], _data: None, aux: Aux, _may_be_inexact: Array) -> Evaluation:
            step_plan = engine.attempts.inexact_plan(plan) if inexact else plan
            step_effort = effort._replace(single=inexact and not estimator.columns)
            totals, pending, _ = engine.attempts.attempt(theta, sample.rows, step_plan, step_effort)
            if not inexact:
                totals = totals._replace(value=jnp.where(pending.any(), jnp.nan, totals.value))
            # An inexact step can do without a few rows, and notes how many as its effort.
            left_out = pending.sum(dtype=aux.effort.dtype)
            return estimator.penalised(negated(totals, left_out, jnp.asarray(inexact)), theta)

        return Newton(objective, sum(STEPS), max_undefined=0, direct=True)

    def take_steps(newton: Newton, count: int, state: NewtonState) -> NewtonState:
        def step(_: Array, state: NewtonState) -> NewtonState:
            return select(newton.unfinished(state), newton.step(state, (constraints, None)), state)

        # Unrolled, the steps share all that does not change between them.
        return jax.lax.fori_loop(0, count, step, state, unroll=True)

    inexact_steps, exact_steps = STEPS
    rough = newton_for(inexact=True)
    exact = newton_for(inexact=False)
    initial = rough.init(sample.start, Aux.blank(sample.start))
    state = take_steps(rough, inexact_steps, initial)
    # Steps that did without rows to the end have found another optimum.
    state = select(state.evaluation.aux.effort > 0, initial, state)
    state = take_steps(exact, exact_steps, state)

    minimum = exact.conclude(state)
    goes_on = (minimum.stop == Stop.STEP_LIMIT) & (state.fraction == 1)
    minimum = minimum._replace(point=jnp.where(goes_on, state.target, minimum.point))
    return at_maximum(estimator, constraints, minimum, sample)
