"""The exact likelihood of many series by compiled code, for Newton's method in NumPy to call.

The rows of all series lie in one pool of equal tiles. A kernel takes a block of tiles at a time, whatever their series,
so no series waits for another and a short one costs only the tiles that it fills.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.compile import executables
from .._core.compile.executor import in_background
from .._core.numerics.arrays import empty_aligned, take
from .._core.numerics.stopping import stop_if_asked
from .._core.numerics.tracing import materialize
from .._core.optimize.newton import Evaluation, Newton
from .._models import engine_for
from .._models.base.engine_types import Effort, Tile, Totals
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions
from .device_likelihood import DeviceLikelihood
from .kernels import period_of
from .methods.estimate import Estimate, Estimator, Sample
from .methods.likelihoods import Aux, maximise, negated

#: The numbers of rows that a tile may have, unless the covariates repeat.
_TILES = (24, 48, 64, 96, 128, 512)
#: The work at the nodes costs each tile as much as this many rows.
_ROWS_FOR_NODES = 24
#: The numbers that a block works on, which should stay in the processor's cache.
_NUMBERS_IN_A_BLOCK = 2**18
#: A call should outweigh the time that XLA's threads take to wake.
_BLOCKS_IN_A_CALL = 64
#: For so many Newton steps float32 serves until the last.
_STEPS_IN_FLOAT32 = 5

# A kernel answers with a line of numbers for each tile. Its columns are these two, and then the flattened `Totals`.
#: The number of rows that failed their error check.
_FAILED = 0
#: The number of those that a longer rule might certify.
_WANTING = 1


def _line_width(parameters: int) -> int:
    return 3 + parameters + 2 * parameters**2


def _totals_in(lines: Float[np.ndarray, "series width"], parameters: int) -> Totals:
    """The totals, as views of the lines."""
    matrices = lines[:, 3 + parameters :].reshape(len(lines), 2, parameters, parameters)
    return Totals(lines[:, 2], lines[:, 3 : 3 + parameters], matrices[:, 0], matrices[:, 1])


def _rows_in_a_tile(filled: Int[np.ndarray, " series"], period: int) -> int:
    """The length of tile that wastes the least work on series of these lengths."""
    if not period:
        return min(_TILES, key=lambda size: (-(-filled // size)).sum() * (size + _ROWS_FOR_NODES))
    # A tile holds whole cycles, since the innovation's terms are worked out for one and repeated.
    cycles = -(-int(filled.max()) // period)
    tiles = -(-cycles // max(512 // period, 2))
    return period * -(-cycles // tiles)


def _tiles_of(rows: Transitions, size: int, count: int) -> Tile:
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


def _evaluate(
    kernel: "TileKernel", count: Int[Array, ""], efforts: Int[Array, " blocks"], *blocks: Array
) -> tuple[Float[Array, "blocks block width"], Bool[Array, "blocks block rows"]]:
    """The line and the failed rows of each tile in the first `count` blocks, which hold settings and then a `Tile`."""
    engine = engine_for(kernel.layout, kernel.columns)
    size = kernel.layout.size

    def evaluate_tile(effort: Int[Array, ""], settings: Array, tile: Tile) -> tuple[Array, Array]:
        rule = Effort(kernel.nodes, 0 if kernel.single else effort, kernel.single, kernel.period)
        attempt = engine.attempts.attempt(settings[:size], tile.transitions(), settings[size:], rule)
        counts = jnp.stack([attempt.pending.sum(), attempt.wanting])
        return jnp.concatenate([counts, *map(jnp.ravel, attempt.totals)]), attempt.pending

    def add_block(i: Int[Array, ""], results: tuple[Array, Array]) -> tuple[Array, ...]:
        # XLA does not vectorise a loop that holds a slice at a variable place.
        settings, *tile = (materialize(values[i]) for values in blocks)
        parts = jax.vmap(evaluate_tile, (None, 0, 0))(efforts[i], settings, Tile(*tile))
        return tuple(result.at[i].set(part) for result, part in zip(results, parts, strict=True))

    tiles = blocks[0].shape[:2]
    blank = jnp.zeros((*tiles, _line_width(size))), jnp.zeros((*tiles, kernel.rows), bool)
    return jax.lax.fori_loop(0, count, add_block, blank)


class TileKernel(NamedTuple):
    """Everything that the compiled likelihood of tiles depends on."""

    layout: Layout
    #: How many covariates a row has.
    columns: int
    #: How many rows a tile has.
    rows: int
    #: After how many rows the covariates repeat, or 0.
    period: int
    #: How many nodes are taken at a time. Each rule has a multiple of this.
    nodes: int
    #: Whether it works in float32.
    single: bool = False

    @classmethod
    def suited_to(
        cls, layout: Layout, rows: Transitions, filled: Int[np.ndarray, " series"], nodes: int
    ) -> "TileKernel":
        """The kernel for series with these rows, of which `filled` precede the padding."""
        columns = rows.covariates.shape[-1]
        period = period_of(rows.covariates)
        simplest = engine_for(layout, columns).simplest_layout()
        return cls(simplest, columns, _rows_in_a_tile(filled, period), period, nodes)

    @property
    def block(self) -> int:
        """The number of tiles that are evaluated side by side."""
        # Tiles with covariates need many different rules. Each rule fills whole blocks, so theirs are of one tile.
        if self.columns:
            return 1
        numbers_in_a_row = (self.layout.size + 2) ** 2 + 3 * self.nodes
        return 2 ** int(np.log2(max(_NUMBERS_IN_A_BLOCK // (self.rows * numbers_in_a_row), 1)))

    def in_float32(self) -> "TileKernel":
        """The kernel for early steps, whose fewer digits need fewer nodes."""
        return self._replace(single=True, nodes=max(self.nodes * 5 // 24 * 4, 8))

    def _arguments(self) -> list[tuple[tuple[int, ...], type]]:
        """The shape and the type of each array that `_evaluate` takes."""
        settings = self.layout.size + engine_for(self.layout, self.columns).attempts.plan_size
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
        return executables.executable(_evaluate, (self,), shapes)

    def run(
        self,
        efforts: Int[np.ndarray, " chosen"],
        settings: Float[np.ndarray, "chosen settings"],
        tiles: Tile,
        chosen: Int[np.ndarray, " chosen"],
    ) -> list[np.ndarray]:
        """The lines and the failed rows of the chosen tiles, which must fill whole blocks of one effort each.

        A tile's settings are its series' parameters, followed by their plan.
        """
        compiled = self.compiled()
        block = self.block
        at_once = _BLOCKS_IN_A_CALL * block
        _, block_efforts, *blocks = (empty_aligned(*argument) for argument in self._arguments())
        tile_settings, *tile_rows = (values.reshape(at_once, *values.shape[2:]) for values in blocks)
        results = []
        for first in range(0, len(chosen), at_once):
            stop_if_asked()
            part = slice(first, first + at_once)
            count = min(len(chosen) - first, at_once)
            block_efforts[: count // block] = efforts[part][::block]
            tile_settings[:count] = settings[part]
            for target, source in zip(tile_rows, tiles, strict=True):
                target[:count] = source[chosen[part]]
            outputs = compiled(np.int32(count // block), block_efforts, *blocks)
            results.append([np.asarray(output).reshape(at_once, -1)[:count] for output in outputs])
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]


class Pool:
    """The rows of some series as tiles. `members` are positions among those series."""

    def __init__(self, kernel: TileKernel, rows: Transitions, filled: Int[np.ndarray, " series"]) -> None:
        self.kernel = kernel
        self._engine = engine_for(kernel.layout, kernel.columns)
        self._rows = rows
        self._used_rows = np.count_nonzero(rows.weight, axis=1)
        self._summary = self._engine.attempts.summary(rows)
        self._tile_counts = -(-filled // kernel.rows)
        self._most_tiles = int(self._tile_counts.max())
        self._tiles = _tiles_of(rows, kernel.rows, self._most_tiles)
        #: Each series' latest plan, and the size of attempt that it wants.
        self._plans = np.empty((len(filled), self._engine.attempts.plan_size))
        self._wanted_sizes = np.empty(len(filled))
        #: The parameters that each plan was made for, and whether it may be inexact.
        self._planned_for = np.full((len(filled), kernel.layout.size + 1), np.nan)
        #: Whether inexact evaluations are in float32. With covariates that would double a long compilation.
        self.uses_float32 = not kernel.columns and self._engine.can_be_inexact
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

        A series with rows that fail gets longer rules while that is worth it. The rows that still fail go to NumPy.
        """
        engine = self._engine
        plans, wanted = self._plan(theta, members, inexact)
        settings = np.concatenate([theta, plans], axis=1)
        sizes = engine.attempts.sizes(self.kernel.nodes)
        efforts = np.minimum(np.searchsorted(sizes, np.maximum(wanted, needed)), len(sizes) - 1)
        lines = np.empty((len(theta), _line_width(theta.shape[1])))
        needed = needed.copy()

        needs_float64 = np.ones(len(theta), bool)
        if self.uses_float32 and len(easy := np.flatnonzero(inexact & (needed == 0) & (wanted < 1.3 * sizes[0]))):
            lines[easy] = self._attempt(self.kernel.in_float32(), members[easy], 0 * easy, settings[easy])[0]
            needs_float64[easy] = lines[easy, _FAILED] > 0
            needed[easy] = needs_float64[easy]

        active = np.flatnonzero(needs_float64)
        hard_rows = [np.zeros((2, 0), int)]
        while len(active):
            lines[active], owner, row = self._attempt(self.kernel, members[active], efforts[active], settings[active])
            longer = sizes[np.minimum(efforts[active] + 1, len(sizes) - 1)]
            used = self._used_rows[members[active]]
            again = engine.attempts.is_worth_retrying(lines[active, _WANTING], lines[active, _FAILED], used, longer)
            again &= longer > sizes[efforts[active]]
            hard_rows.append(np.stack([active[owner], row])[:, ~again[owner]])
            active = active[again]
            efforts[active] += 1
            needed[active] = longer[again]

        totals = _totals_in(lines, theta.shape[1])
        owner, row = np.concatenate(hard_rows, axis=1)
        if len(owner):
            rows = jax.tree.map(lambda leaf: leaf[members[owner], row][:, None].astype(float), self._rows)
            for total, terms in zip(totals, engine.attempts.hard_rows(theta[owner], rows, inexact[owner]), strict=True):
                np.add.at(total, owner, terms)
        return totals, needed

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
            planned = self._engine.attempts.plan(theta[stale], take(self._summary, series), now[stale, -1] > 0)
            self._plans[series], self._wanted_sizes[series] = planned
            self._planned_for[series] = now[stale]
        plans = self._plans[members]
        return np.where(inexact[:, None], self._engine.attempts.inexact_plan(plans), plans), self._wanted_sizes[members]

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

        # Each effort fills whole blocks, so that no series' answer depends on its neighbours.
        groups = (np.flatnonzero(efforts[owner] == effort) for effort in np.flatnonzero(np.bincount(efforts)))
        order = np.concatenate([np.append(group, np.full(-len(group) % kernel.block, group[-1])) for group in groups])
        chosen = (members[owner] * self._most_tiles + place)[order]
        lines, failed_rows = kernel.run(efforts[owner[order]], settings[owner[order]], self._tiles, chosen)
        inverse_order = np.empty(len(owner), int)
        inverse_order[order] = np.arange(len(order))
        lines = lines[inverse_order]

        failed_tiles = np.flatnonzero(lines[:, _FAILED])
        which, row = np.nonzero(failed_rows[inverse_order[failed_tiles]])
        if len(owner) > len(members):
            lines = np.add.reduceat(lines, first_tiles)
        return lines, owner[failed_tiles[which]], place[failed_tiles[which]] * kernel.rows + row


def pooled_cml(estimator: Estimator, sample: Sample[np.ndarray], pool: Pool | DeviceLikelihood) -> Estimate[np.ndarray]:
    """Conditional maximum likelihood for a sample whose rows are in a pool, or go to an accelerator."""

    def objective(
        theta: Float[np.ndarray, "members k"], members: Int[np.ndarray, " members"], aux: Aux, inexact: np.ndarray
    ) -> Evaluation:
        inexact = inexact & estimator.engine.can_be_inexact
        totals, needed = pool.likelihood(theta, members, np.asarray(aux.effort), inexact)
        return estimator.penalised(negated(totals, needed, inexact), theta)

    newton = Newton(objective, close_steps=_STEPS_IN_FLOAT32 if pool.uses_float32 else 0)
    return maximise(estimator, sample, newton, estimator.start(sample), np.arange(len(sample.start)))
