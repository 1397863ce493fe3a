"""The families' log-probabilities that a recursion over hidden counts needs, with their derivatives by autodiff.

An axis called `jets` holds the three parts of `Jets`, flattened, one after another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.compile.calls import cached_while_unchanged
from ..._core.compile.pieces import map_members, map_problems
from ..._core.numerics.arrays import bucket
from ..._core.numerics.autodiff import value_and_jacobians
from ..._core.numerics.structure import Structure, flatten
from ...innovations import AbstractInnovation
from ...innovations._base import with_table_up_to
from ..base.inspection import changes_with_time
from ..base.layout import Layout
from ..ginar.model import GINAR
from .forward import hidden_engine, log_start
from .recursion import Jets

#: The consecutive counts that one member of a compiled piece evaluates.
_SPAN = 8
#: The members in one call of a piece.
_TILE = 256
#: The most cells in the box that a `LogPmfTable` keeps.
_MOST_KEPT = 2**22
#: A request to a `LogPmfTable` costs at least as much as so many cells.
_CELLS_PER_REQUEST = 4096
#: A transition matrix holds only counts below this.
LARGEST_MATRIX = 256


def _packed(parts: list[Array]) -> Float[Array, "jets counts"]:
    """The jets of a log pmf, from that and its first two derivatives."""
    value, first, second = parts
    flat = (second + first[:, None] * first[..., None]).reshape(len(value), -1)
    return jnp.concatenate([value[None], jnp.where(jnp.isfinite(value), jnp.concatenate([first, flat], axis=1).T, 0)])


def _unpacked(packed: Float[np.ndarray, "jets *cells"], n: int) -> Jets:
    """The jets in n parameters."""
    return Jets(packed[0], packed[1 : 1 + n], packed[1 + n : 1 + n + n**2].reshape(n, n, *packed.shape[1:]))


def _family_jets(structure: Structure, span: int, values: Array, size: Array, lowest: Array) -> Array:
    """The packed jets of a family with these parameters, at `span` counts from `lowest` on."""
    counts = lowest + jnp.arange(span)

    def log_pmf(values: Array) -> Array:
        family = structure.model(values)
        k = jnp.maximum(counts, 0)
        logs = family.log_pmf(k) if isinstance(family, AbstractInnovation) else family.log_pmf(k, size)
        return jnp.where(counts < 0, -jnp.inf, logs)

    return _packed(value_and_jacobians(log_pmf, values, 2))


def _natural_parameters(layout: Layout, theta: Array, covariates: Array) -> list[Array]:
    """The parameters of a step's families as one vector, and its first two derivatives in `theta`."""

    def natural(theta: Array) -> Array:
        return jnp.asarray(flatten(hidden_engine(layout.model(theta)).step_families(covariates)))

    return value_and_jacobians(natural, theta, 2)


def natural_parameters(
    layout: Layout, theta: Float[np.ndarray, "rows k"], covariates: Float[np.ndarray, "rows columns"]
) -> list[Float[np.ndarray, "rows natural ..."]]:
    """The parameters of each row's families, and their first two derivatives in `theta`."""
    return map_problems(_natural_parameters, (layout,), _TILE, theta, covariates)


def _packed_start(layout: Layout, support: int, generations: int, theta: Array, *row: Array) -> Array:
    return _packed(
        value_and_jacobians(lambda theta: log_start(layout.model(theta), support, generations, *row), theta, 2)
    )


def start_jets(
    layout: Layout,
    generations: int,
    theta: Float[np.ndarray, "runs k"],
    values: Int[np.ndarray, "states runs"],
    covariates: Float[np.ndarray, "runs columns"],
    level: Float[np.ndarray, " runs"],
) -> Jets:
    """The jets of the first state at these values, with derivatives in `theta`."""
    support = bucket(int(values.max()) + 1, 128, ratio=8)
    packed = map_problems(
        _packed_start, (layout, support, generations), max(2**11 // support, 1), theta, covariates, level
    )
    return _unpacked(np.take_along_axis(packed.transpose(1, 2, 0), values[None], axis=1), theta.shape[1])


@cached_while_unchanged
def family_structures(layout: Layout, columns: int) -> list[Structure]:
    """The structure of each of a step's families."""
    shapes = jax.eval_shape(
        lambda theta, row: hidden_engine(layout.model(theta)).step_families(row),
        np.zeros(layout.size),
        np.zeros(columns),
    )
    return [Structure.of(family) for family in shapes]


def _part_of(
    box: Float[np.ndarray, "jets series all_sizes all_counts"],
    series: Int[np.ndarray, " runs"],
    sizes: Int[np.ndarray, "sizes runs"],
    lowest: Int[np.ndarray, " runs"],
    count: int,
) -> Float[np.ndarray, "jets sizes count runs"]:
    """Each run's block of its series' cells."""
    if len(series) == 1:
        return box[:, series[0], sizes[0, 0] : sizes[-1, 0] + 1, lowest[0] : lowest[0] + count, None]
    places = (series * box.shape[2] + sizes) * box.shape[3] + lowest
    return box.reshape(len(box), -1).take(places[:, None] + np.arange(count)[:, None], axis=1)


class LogPmfTable:
    """The log pmf of one family of a step, by the size of the count that it thins and by its own value.

    If the family is constant in time, a box of sizes and counts is kept, once the requests have repaid it. The
    *corners* of a box or a request are its least size, its least count, its greatest size and its greatest count.
    """

    def __init__(
        self,
        structure: Structure,
        places: Int[np.ndarray, " n"],
        values: Float[np.ndarray, "n rows"],
        series: Int[np.ndarray, " rows"],
        derivatives: bool,
    ) -> None:
        #: The positions of its parameters among the step's natural ones.
        self.places = places
        self._structure = structure
        self._values = values
        self._differentiated = structure.size if derivatives else 0
        self._extra = getattr(structure.template, "extra", 0)
        _, first_rows, self._series = np.unique(series, return_index=True, return_inverse=True)
        is_constant = (values == values[:, first_rows[self._series]]).all()
        self._values_by_series = values[:, first_rows] if is_constant else None
        self._box: Float[np.ndarray, "jets series sizes counts"] | None = None
        self._corners = np.zeros(4, int)
        #: The corners of all the requests that the box has missed, and the cells missed since it was made.
        self._wanted = np.array([2**40, 2**40, -1, -1])
        self._missed = 0

    def at(
        self,
        rows: Int[np.ndarray, " runs"],
        sizes: Int[np.ndarray, "sizes runs"] | None,
        lowest: Int[np.ndarray, " runs"],
        count: int,
    ) -> Jets:
        """The jets [sizes, count, runs] from each run's `lowest` count on. Sizes rise by 1; an innovation has none."""
        sizes = np.zeros((1, len(rows)), int) if sizes is None else sizes + self._extra
        corners = (int(sizes[0].min()), int(lowest.min()), int(sizes[-1].max()), int(lowest.max()) + count - 1)
        box = self._box_for(corners, sizes.size * count)
        if box is None:
            packed = self._computed(self._values[:, rows], sizes, lowest, count)
        else:
            packed = _part_of(box, self._series[rows], sizes - self._corners[0], lowest - self._corners[1], count)
        return _unpacked(packed, self._differentiated)

    def probabilities(self, sizes: int, count: int) -> Jets:
        """`Jets.exponentiated` [series, sizes, count], from 0 on, for a family that is constant in time."""
        assert self._values_by_series is not None
        series = self._values_by_series.shape[1]
        all_sizes = np.arange(sizes)[:, None].repeat(series, axis=1) + self._extra
        packed = self._computed(self._values_by_series, all_sizes, np.zeros(series, int), count)
        return _unpacked(packed, self._differentiated).exponentiated()

    def _box_for(self, corners: tuple[int, int, int, int], cells: int) -> np.ndarray | None:
        """A box that holds a request of so many cells, made anew if that repays it; otherwise None."""
        least_size, least_count, greatest_size, greatest_count = corners
        held = self._corners.tolist()
        holds = least_size >= held[0] and least_count >= held[1]
        if self._box is not None and holds and greatest_size <= held[2] and greatest_count <= held[3]:
            return self._box
        if self._values_by_series is None:
            return None
        self._missed += max(cells, _CELLS_PER_REQUEST)
        lower = np.minimum(self._wanted[:2], corners[:2])
        upper = np.maximum(self._wanted[2:], corners[2:])
        self._wanted = np.append(lower, upper)
        # A first request that fills its own box may well be the only one, and so gets no margin.
        needs_margin = self._box is not None or cells < (upper - lower + 1).prod()
        margin = (upper - lower + 3) // 4 * [greatest_size > 0, 1] if needs_margin else 0
        lower = np.maximum(lower - margin, [0, -(2**40)])
        upper = upper + margin
        series = self._values_by_series.shape[1]
        if (upper - lower + 1).prod() * series > min(2 * self._missed, _MOST_KEPT):
            return None
        sizes = np.arange(lower[0], upper[0] + 1)[:, None].repeat(series, axis=1)
        packed = self._computed(self._values_by_series, sizes, np.full(series, lower[1]), upper[1] - lower[1] + 1)
        self._box = np.moveaxis(packed, -1, 1).copy()
        self._corners = np.append(lower, upper)
        self._missed = 0
        return self._box

    def _computed(
        self,
        values: Float[np.ndarray, "n runs"],
        sizes: Int[np.ndarray, "sizes runs"],
        lowest: Int[np.ndarray, " runs"],
        count: int,
    ) -> Float[np.ndarray, "jets sizes count runs"]:
        """The jets at these values of the parameters, computed by a compiled piece."""
        family = self._structure.template
        is_innovation = isinstance(family, AbstractInnovation)
        end = int(lowest.max()) + count
        structure = Structure.of(with_table_up_to(family, end + _SPAN)) if is_innovation else self._structure
        jets = 1 + self._differentiated + self._differentiated**2

        def in_spans(span: int, starts: Int[np.ndarray, "spans runs"]) -> np.ndarray:
            size, start = np.broadcast_arrays(1.0 * sizes[:, None], 1.0 * starts)
            # A span that no sum of so many counting variables reaches is not computed.
            possible = np.ones(size.shape, bool) if is_innovation else start <= np.maximum(size, 1) * family.largest
            packed = np.zeros((jets, span, *size.shape))
            packed[0] = -np.inf
            if possible.any():
                members = (values[:, np.nonzero(possible)[-1]], size[possible], start[possible])
                tile = max(_SPAN * _TILE // span, 1)
                packed[:, :, possible] = map_members(_family_jets, (structure, span), tile, *members, optimised=True)[
                    :jets
                ]
            return packed.transpose(0, 2, 3, 1, 4).reshape(jets, len(sizes), -1, size.shape[-1])

        packed = in_spans(_SPAN, lowest + np.arange(0, count, _SPAN)[:, None])
        if not np.isnan(packed[0]).any():
            return packed[:, :, :count]
        # A pmf that is itself a convolution needs all the counts from 0 on.
        counts = (lowest + np.arange(count)[:, None])[None, None]
        packed = np.take_along_axis(in_spans(bucket(end, 64), np.zeros((1, 1))), np.maximum(counts, 0), axis=2)
        packed[0] = np.where(counts[0] < 0, -np.inf, packed[0])
        return packed


class Matrix(NamedTuple):
    """The transition matrices of GINAR(1) with parameters that are constant in time, between small counts."""

    packed: Float[np.ndarray, "jets series before after"]
    #: The positions of its parameters among the step's natural ones.
    places: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, thinning: LogPmfTable, innovation: LogPmfTable, size: int) -> "Matrix | None":
        """The matrices for the counts below `size`; None if a probability is too small to be had without logarithms."""

        def addition_matrix(pmf: np.ndarray) -> np.ndarray:
            padded = np.concatenate([np.zeros((*pmf.shape[:-2], size - 1)), pmf[..., 0, :]], axis=-1)
            return sliding_window_view(padded, size, axis=-1)[..., ::-1, :].copy()

        thinned = thinning.probabilities(size, size)
        value, first, second = thinned.matrix_product(innovation.probabilities(1, size).map(addition_matrix))
        if not value.min() > 1e-280:
            return None
        packed = np.concatenate([np.log(value)[None], first, second.reshape(-1, *value.shape)])
        packed[1:] /= value
        return cls(packed, np.concatenate([thinning.places, innovation.places]))

    @property
    def jets(self) -> Jets:
        """All the cells [series, before, after]."""
        return _unpacked(self.packed, len(self.places))

    def at(self, series: np.ndarray, before: Int[np.ndarray, "before runs"], lowest: np.ndarray, count: int) -> Jets:
        """The cells [before, count, runs], from each run's `lowest` next count on."""
        return _unpacked(_part_of(self.packed, series, before, lowest, count), len(self.places))


class Tables:
    """The log pmfs of each family of a step. A row is one series, or if the parameters vary one `wanted` time."""

    #: The first derivatives of each row's natural parameters.
    first: Float[np.ndarray, "rows natural k"]
    #: Their second derivatives.
    second: Float[np.ndarray, "rows natural k k"]

    def __init__(
        self,
        layout: Layout,
        theta: Float[np.ndarray, "series k"],
        covariates: Float[np.ndarray, "series time columns"],
        wanted: Bool[np.ndarray, "series time"],
        derivatives: bool,
    ) -> None:
        model = layout.template
        #: The row of each series and time.
        self.rows = np.zeros(wanted.shape, int)
        if changes_with_time(model):
            series, times = np.nonzero(wanted)
            self.rows[wanted] = np.arange(len(series))
        else:
            series = np.arange(len(theta))
            times = np.zeros(len(theta), int)
            self.rows[:] = series[:, None]
        values, self.first, self.second = natural_parameters(layout, theta[series], covariates[series, times])
        structures = family_structures(layout, covariates.shape[-1])
        ends = np.cumsum([structure.size for structure in structures])
        self.families = [
            LogPmfTable(structure, places, values.T[places], series, derivatives)
            for structure, places in zip(structures, np.split(np.arange(values.shape[1]), ends[:-1]), strict=True)
        ]
        self._matrix: Matrix | None = None
        self._may_have_matrix = (
            derivatives and isinstance(model, GINAR) and model.lags == (1,) and not changes_with_time(model)
        )

    @property
    def has_matrix(self) -> bool:
        """Whether a transition matrix has been made."""
        return self._matrix is not None

    def matrix(self, largest: int) -> Matrix | None:
        """A transition matrix that holds this count, if the process has one of a size that repays it."""
        if self._matrix is not None and largest < self._matrix.packed.shape[-1]:
            return self._matrix
        if not self._may_have_matrix or largest >= LARGEST_MATRIX:
            return None
        self._matrix = Matrix.of(self.families[0], self.families[1], -(-(largest + 3) // _SPAN) * _SPAN)
        self._may_have_matrix = self._matrix is not None
        return self._matrix
