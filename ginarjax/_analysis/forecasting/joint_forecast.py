"""The future of the series of a joint fit, and of any sum of them.

Where the counts branch, one sweep backwards in time over the series within reach gives the pgf of the sum, and one FFT
its pmf. Otherwise, and where that would take long, all series are simulated together.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int

from ..._core.compile.executor import stepwise
from ..._core.compile.progress import show_elapsed
from ..._core.numerics.arrays import bucket
from ..._data.notices import quoted, warn
from ..._fit.chunking import covariates_of
from ..._fit.coupling import require_same_times
from ..._models.base.engine import Offspring
from ..._models.base.forecast_table import SMALLEST_SUPPORT, fourier_points, tabulate
from ..._models.base.history import past_columns
from ..._models.base.simulation import PATHS
from ..._models.base.transitions import Transitions, known_past
from ..._models.laws.pmfs import Pmfs
from ..common_shock import PATHS_AT_ONCE, with_shock
from ..joint_record import JointRecord
from ..record import FitRecord
from . import exact
from .batch_prediction import Summaries, last_pasts
from .predictive import PredictionBase, tabulate_paths, with_exact_first_step
from .sampling import Seed

if TYPE_CHECKING:
    from scipy.sparse import sparray

#: The most evaluations of a pgf for one forecast, or for all of a panel's table together.
_MOST_POINTS = 2**26
#: In a table of many series, each may still have so many.
_POINTS_OF_A_SERIES = 2**17
_POINTS_AT_ONCE = 2**17
#: The most counts that are simulated by default, unless that would leave fewer than `_FEWEST_PATHS`.
_USUAL_DRAWS = 2**27
_FEWEST_PATHS = 100
_DRAWS_AT_ONCE = 2**18


def _filled_pasts(joint: JointRecord) -> Float[np.ndarray, "series past"]:
    """Each series' last past, with the last known count in place of a missing one.

    To sum over the missing counts, as a single fit does, would take too long for many series at once.
    """
    past = last_pasts(joint.local)
    order = joint.local.spec.model.order
    gapped = np.flatnonzero(np.isnan(past).any(axis=1)).tolist()
    for i in gapped:
        counts = pd.Series(joint.panel.select([i]).compact().counts).ffill().fillna(0).to_numpy()
        past[i, :order] = np.pad(counts[::-1][:order], (0, max(order - len(counts), 0)))
    if gapped:
        warn(
            f"the last counts are missing in {len(gapped):,} series, such as {quoted(joint.panel.ids[gapped[0]])}; "
            "the forecast takes each to be the last one known, however old, or else 0"
        )
    return past


class JointFuture:
    """A joint fit with its future covariates. If it must simulate, it draws `count` paths or else a default number."""

    def __init__(
        self, joint: JointRecord, exog: Float[np.ndarray, "series steps columns"], count: int | None, seed: Seed
    ) -> None:
        self.joint = joint
        self.steps = exog.shape[1]
        self._seed = np.random.SeedSequence(seed)
        self._inputs = joint.settled.inputs
        self._model = joint.local.spec.model
        self._theta = joint.local.fits.estimate.theta
        if not np.isfinite(self._theta).all():
            raise ValueError(f"there is no fitted model: {joint.message}")
        if not np.isfinite(exog).all():
            raise ValueError("a future covariate is missing")
        panel = joint.local.panel
        self._count = count or int(np.clip(_USUAL_DRAWS // (len(panel) * self.steps), _FEWEST_PATHS, PATHS))
        self._past = _filled_pasts(joint)
        counts = self._past[:, : self._model.order]
        known_inputs = [known_past(matrix @ counts, (lag,), self.steps) for lag, matrix in self._inputs]
        covariates = covariates_of(self._model, panel, exog, ahead=True)
        self._covariates = np.concatenate([covariates, *known_inputs], axis=-1)
        if joint.settled.has_impossible_rates(self._theta, self._covariates):
            raise ValueError("the future covariates take phi times a weight to 1 or more, where it is no probability")

    def table(self, members: Int[np.ndarray, " members"], total: bool, most_points: float = _MOST_POINTS) -> Pmfs:
        """The forecast of the sum of these series. It is simulated if the exact one needs over `most_points`."""
        with show_elapsed("Forecasting"), stepwise():
            first_step = self._first_steps.get(int(members[0])) if len(members) == 1 else None
            if first_step is not None:
                first_step = first_step.trimmed()
                if self.steps == 1:
                    return first_step
            if (table := self._exact(members, total, most_points)) is not None:
                return table
            table = tabulate_paths(self.paths[members].sum(axis=0, dtype=float), total)
            if self.joint.is_linear:
                mean = self._linear_means[members].sum(axis=0)
                table = table._replace(mean=mean.cumsum() if total else mean)
            return with_exact_first_step(table, lambda: first_step)

    @cached_property
    def _first_steps(self) -> dict[int, Pmfs]:
        """The exact first step of each series that has one, by position."""
        origins = exact.Origins(self._theta, self._past, self._covariates[:, :1])
        return {
            int(i): table.part(j)
            for members, table in exact.tables(self.joint.engine.layout, origins)
            if isinstance(table, Pmfs)
            for j, i in enumerate(members)
        }

    @cached_property
    def _branches(self) -> bool:
        """Whether the counts branch, so that a sweep gives their pgfs."""
        return self.joint.engine.offspring(self._theta[:1], self._past[:1], self._covariates[:1]) is not None

    def _sources(self, members: Int[np.ndarray, " members"]) -> Int[np.ndarray, " sources"]:
        """The series whose future counts can reach these members within the horizon, in rising order."""
        sources = members
        for _ in range(self.steps - 1):
            wider = reduce(np.union1d, (matrix[sources].indices for _, matrix in self._inputs), sources)
            if len(wider) == len(sources):
                break
            sources = wider
        return sources

    def _exact(self, members: Int[np.ndarray, " members"], total: bool, most_points: float) -> Pmfs | None:
        """The forecast from the pgf, or None if the counts do not branch, share a shock or need too many points."""
        if not self._branches:
            return None
        sources = self._sources(members)
        series = len(sources)
        if series > 1 and self.joint.loadings is not None:
            return None
        points_per_node = series * self.steps * (self.steps + 1) / 2
        if points_per_node * SMALLEST_SUPPORT / 2 > most_points:
            return None
        offspring = self.joint.engine.offspring(self._theta[sources], self._past[sources], self._covariates[sources])
        assert offspring is not None
        inputs = [(lag, matrix[sources][:, sources].T) for lag, matrix in self._inputs]
        log_pgfs = partial(self._log_pgfs, offspring, inputs, np.isin(sources, members), total)
        # The last of the Fourier points is a complex step from 1, which gives the means.
        complex_step = fourier_points(self._past, 2)[-1:]
        mean = log_pgfs(complex_step).imag.max() / np.finfo(float).eps
        support = bucket(int(np.clip(np.nan_to_num(3 * mean + 24, nan=np.inf), 0, most_points)), SMALLEST_SUPPORT)
        while points_per_node * support / 2 <= most_points:
            z = fourier_points(self._past, support)
            parts = np.array_split(z, min(len(z) * series * self.steps // _POINTS_AT_ONCE + 1, len(z)))
            table = tabulate(np.concatenate([log_pgfs(part) for part in parts], axis=1), support)
            if table.complete.all():
                return Pmfs.of(table.pmf, table.mean).trimmed()
            support *= 2
        return None

    def _log_pgfs(
        self,
        offspring: Offspring,
        inputs: list[tuple[int, "sparray"]],
        is_member: Bool[np.ndarray, " sources"],
        total: bool,
        z: Complex[np.ndarray, " nodes"],
    ) -> Complex[np.ndarray, "steps nodes"]:
        """The log pgf at z of the members' sum at each step. Row j of an input's matrix says whom source j feeds.

        The sweep runs backwards, for all horizons at once. At time t its arrays are [sources, horizons, nodes], with
        the horizons from the last step down to t.
        """
        series = len(is_member)
        parents = [*((lag, None) for lag in self._model.lags), *inputs]
        # By time, the log pgf of all that descends from one unit of that time's count.
        descendants: dict[int, np.ndarray] = {}
        carried: list[object] = []
        log_pgfs = np.zeros((self.steps, len(z)), complex)
        for t in reversed(range(self.steps)):
            horizons = self.steps - t
            u = np.exp(descendants.pop(t)) if t in descendants else np.ones((series, horizons, len(z)), complex)
            u[is_member, slice(None) if total else -1] *= z
            known, per_unit, carry = offspring(t, u, carried)
            log_pgfs[:horizons] += known
            carried.append(carry)
            for (lag, matrix), unit in zip(parents, per_unit, strict=True):
                if lag > t:
                    continue
                if matrix is not None:
                    unit = (matrix @ unit.reshape(len(unit), -1)).reshape(unit.shape)
                earlier = descendants.setdefault(t - lag, np.zeros((series, horizons + lag, len(z)), complex))
                earlier[:, :horizons] += unit
        return log_pgfs[::-1]

    @cached_property
    def paths(self) -> Float[np.ndarray, "series paths steps"]:
        """Simulated paths of all series together."""
        rng = np.random.default_rng(self._seed)
        at_once = max(_DRAWS_AT_ONCE // len(self._past), 1)
        loadings = self.joint.loadings
        paths = np.empty((len(self._past), self._count, self.steps), np.float32)

        def next_counts(rows: Transitions) -> tuple[np.ndarray, np.ndarray | None]:
            counts, state = self.joint.engine.draw(self._theta, rows, rng)
            if loadings is None:
                return counts, state
            means = self.joint.engine.cumulants(self._theta, rows, 1)[0] if state is None else state
            return with_shock(counts, means, loadings, rng), state

        multiple = 1 if loadings is None else PATHS_AT_ONCE
        at_once += -at_once % multiple
        with show_elapsed("Simulating"), stepwise():
            for start in range(0, self._count, at_once):
                part = paths[:, start : start + at_once]
                wanted = part.shape[1]
                part[:] = self._iterate(wanted + -wanted % multiple, next_counts)[:, :wanted]
        return paths

    @cached_property
    def _linear_means(self) -> Float[np.ndarray, "series steps"]:
        """The path on which each count equals its mean. It is the exact mean if that is linear in the past."""

        def next_mean(rows: Transitions) -> tuple[np.ndarray, np.ndarray]:
            mean = self.joint.engine.cumulants(self._theta, rows, 1)[0]
            return mean, mean

        return self._iterate(1, next_mean)[:, 0]

    def _iterate(
        self, paths: int, advance: Callable[[Transitions], tuple[np.ndarray, np.ndarray | None]]
    ) -> Float[np.ndarray, "series paths steps"]:
        """Paths on which `advance` gives the next counts [series, paths] and any state that goes with them."""
        order = self._model.order
        columns = past_columns(self._model)
        first_input = self._covariates.shape[-1] - len(self._inputs)
        past = self._past[:, None].repeat(paths, axis=1)
        by_step = []
        for t in range(self.steps):
            covariates = self._covariates[:, t, None].repeat(paths, axis=1)
            for j, (lag, matrix) in enumerate(self._inputs, first_input):
                covariates[..., j] = matrix @ past[..., lag - 1]
            counts, state = advance(Transitions.given(past[..., columns], covariates))
            past = np.roll(past, 1, axis=-1)
            past[..., :1] = counts[..., None]
            past[..., order : order + 1] = 0 if state is None else state[..., None]
            by_step.append(counts)
        return np.stack(by_step, axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class JointPrediction(PredictionBase):
    """The forecast of the sum of some series of a joint fit."""

    future: JointFuture
    members: Int[np.ndarray, " members"]

    @cached_property
    def fit(self) -> FitRecord:
        """The record of the shortest member, with the sum of all members' counts at its times."""
        batch = self.future.joint.local.select(self.members)
        require_same_times(batch.panel, "the series of a total", any_start=True)
        first = batch.member(int(batch.panel.length.argmin()))
        if len(self.members) == 1:
            return first
        counts = batch.panel.ending(len(first.counts)).padded()[0].sum(axis=0, dtype=float)
        panel = dataclasses.replace(first.panel, ids=pd.Index(["total"]), counts=counts)
        return dataclasses.replace(first, panel=panel)

    @cached_property
    def index(self) -> pd.Index:
        return self.fit.panel.future(self.future.steps)

    @cached_property
    def table(self) -> Pmfs:
        return self.future.table(self.members, self.total)

    def slopes(self, support: Int[np.ndarray, " counts"]) -> NoReturn:
        raise ValueError("a joint forecast has no derivatives in the parameters")


def summarise_joint(future: JointFuture, summaries: Summaries, total: bool) -> tuple[dict[str, np.ndarray], str]:
    """The summaries of every series' forecast, as arrays [series, steps], and the note on any that were simulated."""
    series = len(future.joint.panel)
    rows = []
    note = ""
    for member in np.arange(series)[:, None]:
        table = future.table(member, total, max(_MOST_POINTS / series, _POINTS_OF_A_SERIES))
        rows.append(summaries(member, table.part(None)))
        note = table.note or note
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}, note
