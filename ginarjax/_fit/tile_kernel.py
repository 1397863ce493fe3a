"""The compiled likelihood of tiles on a CPU. A tile is a fixed number of one series' rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.compile import executables
from .._core.numerics.arrays import empty_aligned
from .._core.numerics.stopping import stop_if_asked
from .._core.numerics.tracing import materialize
from .._models import engine_for
from .._models.base.attempts import Attempts
from .._models.base.engine_types import Attempted, Effort, Tile, Totals
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions
from .kernels import period_of
from .methods.estimate import Estimator
from .methods.likelihoods import Likelihood

#: The numbers of rows that a tile may have, unless the covariates repeat.
_TILES = (24, 48, 64, 96, 128, 512)
#: The rows of a tile for an approximate likelihood.
_APPROXIMATE_TILE = 64
#: The work at the nodes costs each tile as much as this many rows.
_ROWS_FOR_NODES = 24
#: The numbers that a block works on, which should stay in the processor's cache.
_NUMBERS_IN_A_BLOCK = 2**18
#: A call should outweigh the time that XLA's threads take to wake.
_BLOCKS_IN_A_CALL = 64
#: The rows that are attempted alone, side by side. A block lasts as long as its hardest row needs.
_ROWS_ALONE = 32
#: A count belongs to an outbreak if it exceeds so many times its series' mean by more than `_OUTBREAK_MARGIN`.
_OUTBREAK_RATIO = 4
_OUTBREAK_MARGIN = 16
#: If this share of the series has an outbreak, a second kernel takes the hard rows.
_SHARE_WITH_OUTBREAKS = 0.1

# A kernel answers with a line of numbers for each tile. Its columns are these two, and then the flattened `Totals`.
#: The number of rows that failed their error check.
FAILED = 0
#: The number of those that a longer rule might certify.
WANTING = 1


def line_width(parameters: int) -> int:
    """The number of columns in a kernel's answer."""
    return 3 + parameters + 2 * parameters**2


def totals_in(lines: Float[np.ndarray, "series width"], parameters: int) -> Totals:
    """The totals, as views of the lines."""
    matrices = lines[:, 3 + parameters :].reshape(len(lines), 2, parameters, parameters)
    return Totals(lines[:, 2], lines[:, 3 : 3 + parameters], matrices[:, 0], matrices[:, 1])


def in_outbreak(rows: Transitions) -> Bool[np.ndarray, "series rows"]:
    """The rows in use whose counts are far above the rest of their series."""
    size = abs(rows.x)
    return (size > _OUTBREAK_RATIO * rows.mean(size)[:, None] + _OUTBREAK_MARGIN) & (rows.weight > 0)


def _rows_in_a_tile(filled: Int[np.ndarray, " series"], period: int) -> int:
    """The length of tile that wastes the least work on series of these lengths."""
    if not period:
        return min(_TILES, key=lambda size: (-(-filled // size)).sum() * (size + _ROWS_FOR_NODES))
    # A tile holds whole cycles, since the innovation's terms are worked out for one and repeated.
    cycles = -(-int(filled.max()) // period)
    tiles = -(-cycles // max(512 // period, 2))
    return period * -(-cycles // tiles)


def tiles_of(rows: Transitions, size: int, count: int) -> Tile:
    """`count` tiles of `size` rows for each series. Spare rows repeat the first with a weight of 0.

    Covariates that repeat go on with their cycle.
    """
    series = len(rows.x)
    width = min(rows.x.shape[1], size * count)
    counts = np.empty((series, rows.lagged.shape[-1] + 2, count * size), np.float32)
    counts[:, 0, :width] = rows.x[:, :width]
    counts[:, 1:-1, :width] = rows.lagged[:, :width].mT
    counts[:, :-1, width:] = counts[:, :-1, :1]
    counts[:, -1, :width] = rows.weight[:, :width]
    counts[:, -1, width:] = 0
    period = period_of(rows.covariates)
    place = np.arange(count * size)
    covariates = rows.covariates[:, place % period if period else np.where(place < width, place, 0)].mT
    parts = (part.reshape(*part.shape[:2], count, size).swapaxes(1, 2) for part in (counts, covariates))
    return Tile(*(part.reshape(series * count, *part.shape[2:]) for part in parts))


class _Approximations(Attempts):
    """Attempts at an approximate likelihood, which need no plan and never fail."""

    def __init__(self, estimator: Estimator, approximation: Likelihood) -> None:
        super().__init__(estimator.engine)
        self._totals = partial(approximation, estimator)

    def attempt(self, theta: Array, rows: Transitions, plan: Array, effort: Effort) -> Attempted:
        return Attempted(self._totals(theta, rows), jnp.zeros(rows.x.shape, bool), jnp.zeros((), int))


def _evaluate(
    kernel: "TileKernel", count: Int[Array, ""], efforts: Int[Array, " blocks"], *blocks: Array
) -> tuple[Float[Array, "blocks block width"], Bool[Array, "blocks block rows"]]:
    """The line and the failed rows of each tile in the first `count` blocks, which hold settings and then a `Tile`."""
    attempts = kernel.attempts
    size = kernel.layout.size

    def evaluate_tile(effort: Int[Array, ""], settings: Array, tile: Tile) -> tuple[Array, Array]:
        if kernel.rows == 1:
            attempt = attempts.attempt_alone(settings[:size], tile.transitions(), effort == 0)
        else:
            planned = Effort(kernel.nodes, 0 if kernel.single else effort, kernel.single, kernel.period)
            attempt = attempts.attempt(settings[:size], tile.transitions(), settings[size:], planned)
        counts = jnp.stack([attempt.pending.sum(), attempt.wanting])
        return jnp.concatenate([counts, *map(jnp.ravel, attempt.totals)]), attempt.pending

    def add_block(i: Int[Array, ""], results: tuple[Array, Array]) -> tuple[Array, ...]:
        # XLA does not vectorise a loop that holds a slice at a variable place.
        settings, *tile = (materialize(values[i]) for values in blocks)
        parts = jax.vmap(evaluate_tile, (None, 0, 0))(efforts[i], settings, Tile(*tile))
        return tuple(result.at[i].set(part) for result, part in zip(results, parts, strict=True))

    tiles = blocks[0].shape[:2]
    blank = jnp.zeros((*tiles, line_width(size))), jnp.zeros((*tiles, kernel.rows), bool)
    return jax.lax.fori_loop(0, count, add_block, blank)


class TileKernel(NamedTuple):
    """Everything that the compiled likelihood of tiles depends on, and what follows it."""

    layout: Layout
    #: How many covariates a row has.
    columns: int
    #: How many rows a tile has. A single row is attempted alone, with no plan.
    rows: int
    #: After how many rows the covariates repeat, or 0.
    period: int
    #: How many nodes are taken at a time. Each rule has a multiple of this.
    nodes: int
    #: Whether it works in float32.
    single: bool = False
    #: What it evaluates in place of the exact likelihood, if anything.
    approximation: Likelihood | None = None
    #: Whether the rows that fail go to the kernel `for_rows_alone` before they go to NumPy.
    then_alone: bool = False

    @classmethod
    def suited_to(
        cls, layout: Layout, rows: Transitions, filled: Int[np.ndarray, " series"], nodes: int
    ) -> "TileKernel":
        """The kernel for series with these rows, of which `filled` precede the padding."""
        columns = rows.covariates.shape[-1]
        period = period_of(rows.covariates)
        engine = engine_for(layout, columns)
        # Only a model with covariates may have that kernel. It has none in float32, so a fit compiles two at most.
        then_alone = columns > 0 and engine.attempts.can_attempt_alone
        then_alone = then_alone and bool(in_outbreak(rows).any(axis=1).mean() >= _SHARE_WITH_OUTBREAKS)
        tile = _rows_in_a_tile(filled, period)
        return cls(engine.simplest_layout(), columns, tile, period, nodes, then_alone=then_alone)

    @classmethod
    def for_approximation(cls, layout: Layout, columns: int, approximation: Likelihood) -> "TileKernel":
        """The kernel for an approximate likelihood. It has no nodes, so one length of tile serves all series."""
        simplest = engine_for(layout, columns).simplest_layout()
        return cls(simplest, columns, _APPROXIMATE_TILE, 0, 1, approximation=approximation)

    @property
    def attempts(self) -> Attempts:
        """What the kernel does with a tile."""
        if self.approximation is None:
            return engine_for(self.layout, self.columns).attempts
        return _Approximations(Estimator(self.layout, self.columns), self.approximation)

    @property
    def block(self) -> int:
        """The number of tiles that are evaluated side by side."""
        if self.rows == 1:
            return _ROWS_ALONE
        # Tiles with covariates need many different rules. Each rule fills whole blocks, so theirs are of one tile.
        if self.columns and self.approximation is None:
            return 1
        numbers_in_a_row = (self.layout.size + 2) ** 2 + 3 * self.nodes
        return 2 ** int(np.log2(max(_NUMBERS_IN_A_BLOCK // (self.rows * numbers_in_a_row), 1)))

    def in_float32(self) -> "TileKernel":
        """The kernel for early steps, whose fewer digits need five sixths of the nodes, down to a multiple of 4."""
        return self._replace(single=True, nodes=max(self.nodes * 5 // 24 * 4, 8))

    def for_rows_alone(self) -> "TileKernel":
        """The kernel whose tiles are single rows. Their effort is 0 for an inexact answer, and 1 for an exact one."""
        return self._replace(rows=1, period=0, nodes=0)

    def _arguments(self) -> list[tuple[tuple[int, ...], type]]:
        """The shape and the type of each array that `_evaluate` takes."""
        settings = self.layout.size + self.attempts.plan_size
        tiles = (_BLOCKS_IN_A_CALL, self.block)
        return [
            ((), np.int32),
            ((_BLOCKS_IN_A_CALL,), np.int32),
            ((*tiles, settings), np.float64),
            ((*tiles, len(self.layout.template.lags) + 2, self.rows), np.float32),
            ((*tiles, self.columns, self.rows), np.float64),
        ]

    def compiled(self) -> Callable[..., tuple[Array, Array]]:
        shapes = tuple(jax.ShapeDtypeStruct(*argument) for argument in self._arguments())
        return executables.executable(_evaluate, (self._replace(then_alone=False),), shapes)

    def run(
        self,
        efforts: Int[np.ndarray, " chosen"],
        settings: Float[np.ndarray, "chosen settings"],
        tiles: Tile,
        chosen: Int[np.ndarray, " chosen"],
    ) -> tuple[Float[np.ndarray, "chosen width"], Bool[np.ndarray, "chosen rows"]]:
        """The lines and the failed rows of the chosen tiles.

        A tile's settings are its series' parameters, followed by their plan.
        """
        compiled = self.compiled()
        block = self.block
        # Each effort fills whole blocks, so that no series' answer depends on its neighbours.
        groups = (np.flatnonzero(efforts == effort) for effort in np.flatnonzero(np.bincount(efforts)))
        order = np.concatenate([np.append(group, np.full(-len(group) % block, group[-1])) for group in groups])
        at_once = _BLOCKS_IN_A_CALL * block
        _, block_efforts, *blocks = (empty_aligned(*argument) for argument in self._arguments())
        tile_settings, *tile_rows = (values.reshape(at_once, *values.shape[2:]) for values in blocks)
        lines = np.empty((len(chosen), line_width(self.layout.size)))
        failed_rows = np.empty((len(chosen), self.rows), bool)
        for first in range(0, len(order), at_once):
            stop_if_asked()
            part = order[first : first + at_once]
            count = len(part)
            block_efforts[: count // block] = efforts[part[::block]]
            tile_settings[:count] = settings[part]
            for target, source in zip(tile_rows, tiles, strict=True):
                target[:count] = source[chosen[part]]
            outputs = compiled(np.int32(count // block), block_efforts, *blocks)
            lines[part], failed_rows[part] = (np.asarray(output).reshape(at_once, -1)[:count] for output in outputs)
        return lines, failed_rows
