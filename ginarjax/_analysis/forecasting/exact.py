"""Exact forecast distributions for many parameter vectors or pasts at once, each on a support that suits it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.compile import devices, executables, executor
from ..._core.compile.executor import stepwise
from ..._core.compile.pieces import map_problems
from ..._core.compile.threads import in_parallel
from ..._core.limits import LARGEST_COUNT, check_product
from ..._core.numerics.arrays import bucket, in_blocks, take
from ..._core.numerics.drivers import EitherArray
from ..._models import engine_for, engine_of
from ..._models.base.chain import lowest_count_of
from ..._models.base.engine import Engine
from ..._models.base.forecast_table import MOST_CELLS, SMALLEST_SUPPORT, ForecastTable, FourierGrid, Skip, next_support
from ..._models.base.layout import Layout
from ..._models.laws.pmfs import Pmfs

#: The probabilities that a kernel computes in one call on a CPU.
_CELLS_IN_A_BLOCK = 2**15
#: The memory that a kernel needs for each probability on an accelerator.
_BYTES_IN_A_CELL = 100
#: A thread's task holds at most so many probabilities, and without a kernel at most so many points of a pgf.
_CELLS_IN_A_TASK = 2**19
_POINTS_IN_A_TASK = 2**16
_TASKS_AT_ONCE = 32
#: Fewer origins than `_FEW_ORIGINS`, with counts below `_SMALL_COUNT`, start on `_FIRST_SUPPORT`.
_FEW_ORIGINS = 4
_SMALL_COUNT = 40
_FIRST_SUPPORT = 128
#: A forecast with more probabilities than this from the count 0 on is tabulated only about its means.
_MOST_CELLS_FROM_ZERO = 2**23
_NARROWEST_WINDOW = 2**12
#: At counts in the millions, the rounding of a pgf's phase leaves noise up to this in each probability.
_ROUNDING = 1e-13

#: What a compiled forecast depends on besides shapes: the model's layout, the grid, `total` and `skip`.
_Static = tuple[Layout, FourierGrid, bool, Skip]


class Origins(NamedTuple):
    """Where forecasts start from: for each, the parameters, the past, and the covariates of every step."""

    theta: Float[np.ndarray, "origins k"]
    past: Float[np.ndarray, "origins order"]
    covariates: Float[np.ndarray, "origins skip+steps columns"]


class _Task(NamedTuple):
    """The positions of some origins, and the function that computes their table from those."""

    members: Int[np.ndarray, " members"]
    compute: Callable[[np.ndarray], ForecastTable]


def _engine(layout: Layout, origins: Origins) -> Engine:
    return engine_for(layout, origins.covariates.shape[-1])


def _table(
    layout: Layout,
    grid: FourierGrid,
    total: bool,
    skip: Skip,
    theta: EitherArray,
    past: EitherArray,
    covariates: EitherArray,
) -> ForecastTable:
    return engine_for(layout, covariates.shape[-1]).forecast(theta, past, covariates, grid, total, skip)


def _block(layout: Layout, grid: FourierGrid, total: bool, skip: Skip, *origins: Array) -> ForecastTable:
    return jax.vmap(partial(_table, layout, grid, total, skip))(*origins)


def _jacobian(layout: Layout, grid: FourierGrid, total: bool, skip: Skip, theta: Array, *origin: Array) -> Array:
    return jax.jacfwd(lambda theta: _table(layout, grid, total, skip, theta, *origin).pmf)(theta)


def slopes(
    layout: Layout, origins: Origins, counts: Int[np.ndarray, " counts"], total: bool = False, skip: Skip = ()
) -> Float[np.ndarray, "origins steps counts k"]:
    """The derivatives in the parameters of each origin's probabilities of these counts."""
    sides = 2 if engine_of(layout.template).is_signed else 1
    support = bucket((int(abs(counts).max()) + 2) * sides, SMALLEST_SUPPORT)
    cells = origins.theta.size * origins.covariates.shape[1] * support
    check_product("the derivatives of the forecast's probabilities", cells, 4 * MOST_CELLS, "forecast fewer steps")
    with stepwise():
        jacobians = map_problems(_jacobian, (layout, FourierGrid(support), total, skip), 1, *origins)
    return jacobians[:, :, counts - lowest_count_of(layout.template, support)]


class ForecastKernel(NamedTuple):
    """The tables of a block of origins as one compiled program."""

    static: _Static
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def suited_to(cls, static: _Static, origins: Origins, count: int) -> "ForecastKernel":
        """The kernel for `count` origins like these, with a block that suits the device."""
        _, grid, _, _ = static
        cells = origins.covariates.shape[1] * grid.support
        if devices.on_accelerator():
            block = devices.accelerator_block_size(_BYTES_IN_A_CELL * cells, bucket(count, 256, ratio=4))
        else:
            block = bucket(_CELLS_IN_A_BLOCK // cells, ratio=4)
        return cls(static, tuple(jax.ShapeDtypeStruct((block, *leaf.shape[1:]), leaf.dtype) for leaf in origins))

    @property
    def block(self) -> int:
        return self.shapes[0].shape[0]

    def request(self) -> tuple[Callable[..., ForecastTable], _Static, tuple[jax.ShapeDtypeStruct, ...]]:
        """The arguments of `executables.executable`."""
        return _block, self.static, self.shapes

    def run(self, origins: Origins, members: Int[np.ndarray, " members"]) -> ForecastTable:
        compiled = executables.executable(*self.request(), on=devices.in_use())
        return in_blocks(lambda index, _: compiled(*take(origins, index)), members, self.block)


def _tasks(static: _Static, origins: Origins, members: Int[np.ndarray, " members"]) -> list[_Task]:
    """The work on origins of one grid: by a kernel if they are enough to repay its compilation, else in NumPy."""
    layout, (support, band), _, _ = static
    steps = origins.covariates.shape[1]
    size = _CELLS_IN_A_TASK // (steps * support)

    def in_numpy(part: np.ndarray) -> ForecastTable:
        return _table(*static, *take(origins, part))

    compute: Callable[[np.ndarray], ForecastTable] = in_numpy
    cells = steps * (2 * band or support)
    if _engine(layout, origins).forecasts_by_pgf and executor.forecasts_by_kernel(len(members), cells):
        kernel = ForecastKernel.suited_to(static, origins, len(members))
        compute = partial(kernel.run, origins)
        size = max(size, kernel.block, 1)
    else:
        size = max(min(size, _POINTS_IN_A_TASK // (steps * (band or support // 2))), 1)
    return [_Task(members[start : start + size], compute) for start in range(0, len(members), size)]


def _computed(tasks: list[_Task]) -> Iterator[tuple[Int[np.ndarray, " members"], ForecastTable]]:
    """Each task's members and table. Only a few run at a time, to bound the memory."""
    for start in range(0, len(tasks), _TASKS_AT_ONCE):
        yield from in_parallel(
            lambda task: (task.members, task.compute(task.members)), tasks[start : start + _TASKS_AT_ONCE]
        )


def _first_grids(layout: Layout, origins: Origins, total: bool, skip: Skip) -> Int[np.ndarray, "origins 2"]:
    """The support and the band to try first for each origin. They are powers of two, so that many share a grid."""
    count, steps = origins.covariates.shape[:2]
    engine = _engine(layout, origins)
    # For a few small counts, to look for the right support costs more than a wide one.
    is_small = count < _FEW_ORIGINS and abs(origins.past).max(initial=0) < _SMALL_COUNT and not engine.is_sequential
    if is_small or not count:
        return np.array([FourierGrid(_FIRST_SUPPORT)] * count)

    def extent(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, past, covariates = take(origins, part)
        return engine.extent(theta, past, covariates, total, skip)

    parts = np.array_split(np.arange(count), count * steps // 2**12 + 1)
    largest, angle = map(np.concatenate, zip(*in_parallel(extent, [part for part in parts if len(part)]), strict=True))
    smallest = SMALLEST_SUPPORT // (2 if engine.is_sequential else 1)
    largest = np.clip(np.nan_to_num(largest), smallest, MOST_CELLS // steps / 2)
    support = 2 ** np.ceil(np.log2(largest))
    band = 2 ** np.ceil(np.log2(np.maximum(angle * support / (2 * np.pi), 16)))
    return np.column_stack([support, np.where(band < support / 2, band, 0)]).astype(int)


def _wider(grid: FourierGrid, mean: float, steps: int) -> FourierGrid:
    """The next grid to try, for a forecast with this largest mean that `grid` did not hold."""
    if not np.isfinite(mean):
        raise ValueError("the forecast mean is not finite; check the size of the future covariates")
    support = next_support(grid.support, mean, steps)
    band = 2 * grid.band * (support // grid.support)
    return FourierGrid(support, band if band < support // 2 else 0)


def _about_the_means(static: _Static, origin: Origins) -> Pmfs | None:
    """One origin's forecast on the counts near each step's mean; None unless those are far fewer than the grid's.

    A transform of n points gives the distribution of the count modulo n. Once the columns opposite the mean are empty,
    and the others give the right mean, that is the distribution itself on the n counts about the mean.
    """
    layout, grid, total, skip = static
    steps = origin.covariates.shape[1]
    size = _NARROWEST_WINDOW
    while 4 * size <= max(grid.support, LARGEST_COUNT) and size * steps <= MOST_CELLS:
        with stepwise():
            cyclic, mean, _ = take(_table(layout, FourierGrid(size), total, skip, *origin), 0)
        if not np.isfinite(mean).all():
            return None
        counts = np.round(mean).astype(np.int64)[:, None] + np.arange(-size // 2, size // 2)
        pmf = np.take_along_axis(cyclic, counts % size, axis=1)
        edges = np.roll(pmf, size // 16, axis=1)[:, : size // 8]
        if edges.max() < _ROUNDING and abs(np.vecdot(pmf, counts - mean[:, None])).max() < 1e-9 * size:
            is_likely = pmf > _ROUNDING
            kept = np.logical_or.accumulate(is_likely, 1) & np.logical_or.accumulate(is_likely[:, ::-1], 1)[:, ::-1]
            support = np.unique(counts[kept])
            if len(mean) * len(support) > MOST_CELLS:
                return None
            table = np.zeros((len(mean), len(support)))
            table[np.nonzero(kept)[0], support.searchsorted(counts[kept])] = pmf[kept]
            return Pmfs(table[None], mean[None], support)
        size *= 2
    return None


def tables(
    layout: Layout, origins: Origins, total: bool = False, skip: Skip = ()
) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs | ValueError | None]]:
    """Groups of origins, each with its exact forecasts [members, steps], or with the error that says why it has none.

    A group whose forecast must be simulated has None. An origin's grid is widened until it holds all the mass.
    """
    count, steps = origins.covariates.shape[:2]
    engine = _engine(layout, origins)
    largest_support = engine_of(layout.template).largest_support(steps, total)
    if not largest_support:
        yield np.arange(count), None
        return
    grids = _first_grids(layout, origins, total, skip)
    pending = np.ones(count, bool)
    if engine.forecasts_by_pgf:
        for member in np.flatnonzero(grids[:, 0] * steps > _MOST_CELLS_FROM_ZERO)[:, None]:
            static = (layout, FourierGrid(*grids[member[0]]), total, skip)
            if (windowed := _about_the_means(static, take(origins, member))) is not None:
                pending[member] = False
                yield member, windowed
    while pending.any():
        if len(too_wide := np.flatnonzero(pending & (grids[:, 0] > largest_support))):
            pending[too_wide] = False
            yield too_wide, None
        tasks = []
        for grid in sorted(set(map(tuple, grids[pending].tolist()))):
            on_grid = np.flatnonzero(pending & (grids == grid).all(axis=1))
            tasks += _tasks((layout, FourierGrid(*grid), total, skip), origins, on_grid)
        for members, table in _computed(tasks):
            complete = table.complete.all(axis=1)
            pending[members[complete]] = False
            if complete.any():
                pmfs = Pmfs.of(table.pmf, table.mean, engine.lowest(table.pmf.shape[-1]))
                yield members[complete], pmfs if complete.all() else pmfs.part(complete)
            for member, mean in zip(members[~complete], abs(table.mean[~complete]).max(axis=1), strict=True):
                try:
                    grids[member] = _wider(FourierGrid(*grids[member].tolist()), mean, steps)
                except ValueError as error:
                    pending[member] = False
                    yield np.array([member]), error


def next_steps(layout: Layout, origins: Origins) -> Iterator[tuple[Int[np.ndarray, " members"], Pmfs]]:
    """Groups of origins of one step, each with its distributions [members]. It raises if any origin has none."""
    for members, table in tables(layout, origins):
        if isinstance(table, ValueError):
            raise table
        assert table is not None, "one step is always exact"
        yield members, table.part((slice(None), 0))


def mixture(
    layout: Layout, origins: Origins, weights: Float[np.ndarray, " origins"], total: bool, skip: Skip
) -> Pmfs | None:
    """The weighted average of the origins' forecasts, or None if it cannot be exact."""
    average = None
    for members, table in tables(layout, origins, total, skip):
        if isinstance(table, ValueError):
            raise table
        if table is None:
            return None
        term = table.weighted(weights[members])
        average = term if average is None else average.plus(term)
    return average


def mixture_mean(
    layout: Layout, origins: Origins, weights: Float[np.ndarray, " origins"], total: bool, skip: Skip
) -> Float[np.ndarray, " steps"] | None:
    """The exact mean of `mixture`, or None if no recursion gives it."""
    with stepwise():
        moments = _engine(layout, origins).moments_ahead(*origins, total, skip)
    return None if moments is None else weights @ moments[0]
