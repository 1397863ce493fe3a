"""Many paths of a thinned sum at once, from tables.

Each component's distribution function is tabulated from its pmf, and a draw is a search in that table. That
serves any family whose counts are small enough to tabulate. A draw needs the probabilities to absolute accuracy
only, so a family that gives no pmf has them from a Fourier transform of its pgf.
"""

from collections.abc import Callable, Hashable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.compile import devices, executables
from ..._core.compile.executor import on_accelerator
from ..._core.numerics.arrays import bucket, in_blocks
from ..._core.numerics.drivers import EitherArray
from ..._family import Family, is_two_sided
from ...innovations._base import AbstractInnovation, exact_below
from ...thinning import AbstractThinning
from ..base.process import Process
from ..laws.convolution_in_numpy import pmf_tables
from ..laws.family_code import members_of
from ..laws.law import pmf_by_fourier
from ..laws.stack import Stack
from ..laws.thinned_batch import ThinnedBatch
from .direct_map import form_of

#: The most probabilities in one table.
_MOST_CELLS = 2**22
#: The most steps into which a guide divides each distribution function, and about the most for all of them.
_GUIDE_STEPS = 512
_GUIDE_CELLS = 2**16
#: The most past counts whose thinning is tabulated.
_MOST_SIZES = 512
#: Beside an innovation that gives only its pgf, whose own sampler is slow, a larger past count is thinned in parts.
#: It must lie below this.
_MOST_IN_PARTS = 2**16
#: The probability that a table may leave out or misplace.
_TOLERANCE = 1e-9
#: A table ends below this probability. What a Fourier transform gives below it may be rounding, and counts as 0.
_NEGLIGIBLE = 1e-14
#: A pgf is evaluated at about so many points at a time, since its derivatives come with it.
_POINTS_AT_ONCE = 2**16


class _NoTablesError(Exception):
    """The counts are too large to tabulate, or their probabilities are NaN."""


def _gives_only_pgf(family: Family) -> bool:
    """Whether the family, or one inside it, gives a pgf and its radius but no `log_pmf`.

    The default `log_pmf` takes a contour for each count, and is NaN where it cannot certify the leading digits.
    """
    kind = type(family)
    if getattr(kind, "log_pmf", None) in (AbstractInnovation.log_pmf, AbstractThinning.log_pmf):
        return kind.radius is not Family.radius
    return any(map(_gives_only_pgf, members_of(list(vars(family).values()), Family)))


def _pmfs_from_pgf(
    family: Stack, means: Float[EitherArray, " members"], sizes: Int[np.ndarray, " sizes"], lowest: int, counts: int
) -> Float[np.ndarray, "members sizes counts"]:
    """The pmfs, from `lowest` on, of sums of so many copies of each member; zeros where `counts` is too few."""
    if not np.isfinite(means).all():
        raise _NoTablesError
    family = family.with_values(family.values.reshape(len(means), family.structure.size))
    means = np.outer(means, sizes)

    def pgf(z: np.ndarray) -> np.ndarray:
        parts = np.array_split(z, len(means) * len(z) // _POINTS_AT_ONCE + 1)
        logs = np.concatenate([family.log_pgf(part[None]).value for part in parts], axis=-1)
        # Where a pgf is 0 its logarithm is infinite, and would spoil the sum of no copies.
        return np.exp(sizes[:, None] * np.where(np.isneginf(logs.real), -700, logs)[:, None])

    pmfs = pmf_by_fourier(pgf, means, lowest, counts)
    pmfs = np.where(pmfs < _NEGLIGIBLE, 0, pmfs)
    # Mass from beyond the transform wraps round into the table. That keeps the sum at 1, but moves the mean.
    return pmfs * (np.abs(pmfs @ (lowest + np.arange(counts)) - means) < _TOLERANCE * counts)[..., None]


def _thinning_pmfs(laws: ThinnedBatch, extra: int, sizes: int, counts: int) -> Float[np.ndarray, "lags*sizes counts"]:
    """The pmf of the thinned count, for each lag and each past count below `sizes`."""
    variables = extra + np.arange(sizes)
    if _gives_only_pgf(laws.thinning.kind):
        return _pmfs_from_pgf(laws.thinning, laws.untilted()[0][0, 0, 0], variables, 0, counts).reshape(-1, counts)
    thinning = laws.thinning.with_values(laws.thinning.values[0, 0, :, None])
    jet, which = pmf_tables(thinning, np.zeros((laws.sizes.shape[-1], 1)) + variables, counts)
    return np.exp(jet.value.T)[which.ravel()]


def _innovation_pmfs(laws: ThinnedBatch, counts: int) -> Float[np.ndarray, "times counts"]:
    """The innovation's pmf at each time. If it can be negative, the middle column is that of 0."""
    two_sided = is_two_sided(laws.innovation.kind)
    if two_sided or _gives_only_pgf(laws.innovation.kind):
        lowest = -counts // 2 if two_sided else 0
        pmfs = _pmfs_from_pgf(laws.innovation, laws.untilted()[1][0, 0], np.ones(1, int), lowest, counts)
        return np.broadcast_to(pmfs[:, 0], (laws.sizes.shape[1], counts))
    jet, which = pmf_tables(laws.innovation, None, counts)
    pmfs = np.where(np.arange(counts) < exact_below(laws.innovation.kind), np.exp(jet.value.T), 0)
    return pmfs[np.broadcast_to(which[0], laws.sizes.shape[1])]


class _Tables:
    """Distribution functions, each raised by its row number so that one sorted search serves all rows."""

    def __init__(self, pmf_up_to: Callable[[int], Float[np.ndarray, "rows counts"]], rows: int, counts: int) -> None:
        while True:
            if rows * counts > _MOST_CELLS:
                raise _NoTablesError
            pmf = np.asarray(pmf_up_to(counts))
            if np.isnan(pmf).any():
                raise _NoTablesError
            if np.all(np.abs(pmf.sum(axis=1) - 1) < _TOLERANCE) and np.all(pmf[:, -1] < _NEGLIGIBLE):
                break
            counts *= 4
        cdf = pmf.cumsum(axis=1)
        #: The counts that were tabulated.
        self.width = counts
        cdf /= cdf[:, -1:]
        #: The counts that are kept, which are those until every distribution function has reached 1.
        self.counts = int((cdf < 1).sum(axis=1).max()) + 1
        self.raised_cdfs = (np.arange(rows)[:, None] + cdf[:, : self.counts]).ravel()
        #: Chen and Asau's guide: the result of the search at the start of each of so many equal steps of a row.
        self._steps = bucket(min(_GUIDE_STEPS, _GUIDE_CELLS // rows))
        self._guide = np.searchsorted(self.raised_cdfs, np.arange(rows * self._steps + 2) / self._steps, side="right")

    def as_matrix(self) -> Float[np.ndarray, "rows counts"]:
        """The distribution functions, filled up with ones to a power of 2."""
        cdf = self.raised_cdfs.reshape(-1, self.counts)
        cdf = cdf - np.arange(len(cdf))[:, None]
        return np.pad(cdf, ((0, 0), (0, bucket(self.counts, 64) - self.counts)), constant_values=1)

    def draw(self, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        """A count from each of these rows' distributions."""
        targets = rows + rng.random(rows.shape)
        step = (targets * self._steps).astype(int)
        places = self._guide[step]
        # Only a step in which the distribution function rises needs a search.
        undecided = places != self._guide[step + 1]
        places[undecided] = np.searchsorted(self.raised_cdfs, targets[undecided], side="right")
        return np.minimum(places - rows * self.counts, self.counts - 1)


def _thinned(
    tables: _Tables, rng: np.random.Generator, lagged: Int[np.ndarray, "lags paths"], sizes: int, extra: int
) -> Int[np.ndarray, "lags paths"]:
    """The thinned counts, from tables of `sizes` rows for each lag. A count beyond those is thinned in parts."""
    first_rows = np.broadcast_to(sizes * np.arange(len(lagged))[:, None], lagged.shape)
    # A row is the sum of its number of counting variables and `extra` more, so a whole part has sizes - 1 of them.
    whole_parts = np.maximum(lagged - 1, 0) // (sizes - 1)
    thinned = tables.draw(rng, first_rows + lagged - whole_parts * (sizes - 1))
    for part in range(whole_parts.max()):
        unfinished = whole_parts > part
        thinned[unfinished] += tables.draw(rng, first_rows[unfinished] + sizes - 1 - extra)
    return thinned


def paths_by_tables(
    model: Process,
    laws_at: Callable[[np.ndarray], ThinnedBatch],
    past: Float[np.ndarray, "paths order"],
    covariates: Float[np.ndarray, "steps columns"],
    rng: np.random.Generator,
) -> Int[np.ndarray, "paths steps"] | None:
    """One path from each past; None if the counts are too large to tabulate.

    `laws_at(covariates)` gives the laws after a past of zeros, one for each row of covariates.
    """
    try:
        return _by_tables(model, laws_at, past, covariates, rng)
    except _NoTablesError:
        return None


def _by_tables(
    model: Process,
    laws_at: Callable[[np.ndarray], ThinnedBatch],
    past: np.ndarray,
    covariates: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """`paths_by_tables`, which raises `_NoTablesError` where that gives None."""
    order = model.order
    lags = np.array(model.lags, dtype=int)
    distinct, row = np.unique(covariates, axis=0, return_inverse=True) if covariates.size else (covariates[:1], 0)
    row = np.broadcast_to(np.ravel(row), len(covariates))
    laws = laws_at(distinct)
    innovations = _Tables(partial(_innovation_pmfs, laws), len(distinct), 256)
    # Time runs down the first axis, and begins with the past.
    paths = np.concatenate([past[:, ::-1].T, np.zeros((len(covariates), len(past)))]).astype(np.int32)
    sizes = 0
    thinnings = None
    t = 0
    form = form_of(model)
    assert form is not None
    accelerated = on_accelerator(len(past)) and len(lags) and form.sizes is None
    extra = form.thinning.extra if form.sizes is None else 0
    signs = np.where(laws.thinning.values[0, 0, :, :1] < 0, -1, 1)
    lowest = -(innovations.width // 2) if is_two_sided(form.innovation) else 0
    too_large = _MOST_IN_PARTS if _gives_only_pgf(laws.innovation.kind) else _MOST_SIZES
    while t < len(covariates):
        lagged = paths[order + t - lags]
        if form.sizes is not None:
            lagged = form.sizes(model, lagged.T, None).T
        largest = int(paths[t : order + t].max() if accelerated else lagged.max()) if len(lags) else -1
        if largest >= too_large:
            raise _NoTablesError
        if min(largest, _MOST_SIZES - 1) >= sizes:
            sizes = min(bucket(largest + 1, 64), _MOST_SIZES)
            thinnings = _Tables(partial(_thinning_pmfs, laws, extra, sizes), len(signs) * sizes, 2 * sizes)
        if accelerated and thinnings is not None and largest < sizes:
            innovation_cdfs = innovations.as_matrix()[row[t:][:_STEPS_IN_A_CALL]]
            t += _fill_on_accelerator(model.lags, rng, innovation_cdfs, thinnings.as_matrix(), paths[t:])
            continue
        paths[order + t] = lowest + innovations.draw(rng, np.full(len(past), row[t]))
        if thinnings is not None:
            paths[order + t] += (signs * _thinned(thinnings, rng, lagged, sizes, extra)).sum(axis=0)
        t += 1
    return paths[order:].T


#: The steps that one call on an accelerator simulates.
_STEPS_IN_A_CALL = 128


def _quantiles(cdfs: Float[Array, "rows counts"], rows: Int[Array, " paths"], uniform: Array) -> Int[Array, " paths"]:
    """The quantile of each path's row of `cdfs` at its uniform draw, by bisection. The width is a power of 2."""
    counts = jnp.zeros_like(rows)
    for stride in (2**power for power in reversed(range(cdfs.shape[1].bit_length() - 1))):
        counts = jnp.where(cdfs[rows, counts + stride - 1] <= uniform, counts + stride, counts)
    return counts


def _simulate_steps(
    lags: tuple[int, ...], past: Array, uniforms: Array, innovation_cdfs: Array, thinning_cdfs: Array
) -> Int[Array, "steps paths"]:
    """The counts of all paths at each step, from uniform draws for the innovation and for each lag."""

    def step(past: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        uniform, innovation_cdf = inputs
        sizes = len(thinning_cdfs) // len(lags)
        count = _quantiles(innovation_cdf[None], jnp.zeros_like(past[0]), uniform[0])
        for j, lag in enumerate(lags):
            count += _quantiles(thinning_cdfs, j * sizes + past[-lag], uniform[j + 1])
        return jnp.concatenate([past[1:], count[None]]), count

    return jax.lax.scan(step, past, (uniforms, innovation_cdfs))[1]


def request(
    lags: tuple[int, ...], paths: int, innovation_counts: int, thinning_shape: tuple[int, ...]
) -> tuple[Callable[..., Array], tuple[Hashable, ...], tuple[jax.ShapeDtypeStruct, ...]]:
    """The function, constants and shapes from which the accelerator's simulation is compiled."""
    floats = [(_STEPS_IN_A_CALL, len(lags) + 1, paths), (_STEPS_IN_A_CALL, innovation_counts), thinning_shape]
    shapes = [jax.ShapeDtypeStruct((max(lags), paths), np.int32), *(jax.ShapeDtypeStruct(s, float) for s in floats)]
    return _simulate_steps, (lags,), tuple(shapes)


def _fill_on_accelerator(
    lags: tuple[int, ...],
    rng: np.random.Generator,
    innovation_cdfs: np.ndarray,
    thinning_cdfs: np.ndarray,
    paths: np.ndarray,
) -> int:
    """Continue the past that `paths` begins with until a count outgrows the tables; return the number of steps.

    `innovation_cdfs` has a row for each step, and `thinning_cdfs` one for each lag and past count. The uniform draws
    are the host's, so a seed gives the same paths on any device.
    """
    order = max(lags)
    steps = len(innovation_cdfs)
    count = paths.shape[1]
    initial_state = rng.bit_generator.state
    uniforms = rng.random((steps, len(lags) + 1, count))
    padded_steps = np.minimum(np.arange(_STEPS_IN_A_CALL), steps - 1)
    block = devices.accelerator_block_size(16 * _STEPS_IN_A_CALL * (len(lags) + 2), bucket(count, 256, ratio=4))
    compiled = executables.executable(
        *request(lags, block, innovation_cdfs.shape[1], thinning_cdfs.shape), on=devices.in_use()[:1]
    )

    def run(members: np.ndarray, _: int) -> np.ndarray:
        draws = uniforms[..., members][padded_steps]
        return np.asarray(compiled(paths[:order, members], draws, innovation_cdfs[padded_steps], thinning_cdfs)).T

    counts = in_blocks(run, np.arange(count), block).T[:steps]
    too_large = counts.max(axis=1) >= len(thinning_cdfs) // len(lags)
    done = int(too_large.argmax()) + 1 if too_large.any() else steps
    paths[order : order + done] = counts[:done]
    if done < steps:
        # Leave the generator where it would be had only these steps been drawn.
        rng.bit_generator.state = initial_state
        rng.random((done, len(lags) + 1, count))
    return done
