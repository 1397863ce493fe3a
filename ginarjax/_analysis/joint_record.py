"""What is known of a joint fit, as plain values that pickle."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._core.compile.executor import stepwise
from .._core.numerics.arrays import take
from .._data import appending
from .._data.matching import LongNames
from .._data.panel import Inherited, Panel
from .._data.times.indexes import is_timed
from .._fit.chunking import Chunk, chunks
from .._fit.coupling import Coupling
from .._fit.joint import JointLikelihood, count_parameters, fit_jointly
from .._fit.methods.estimate import Fits, Mark, Outcome
from .._fit.methods.verdict import CrossCovariance
from .._fit.tables import counts_to_tabulate
from .._models import engine_for, engine_of
from .._models.base.engine import Engine
from .._models.base.history import past_columns
from .._models.base.inspection import with_tables_for
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions
from .record import BatchRecord, information_criterion
from .status import EXPLOSIVE_GROWTH, explain, explosive

#: The most parameters whose whole covariance matrix is formed.
_MOST_COVARIANCES = 5000
#: The most parameters that a message names.
_MOST_NAMES = 5
_POWER_ITERATIONS = 5000
#: The outcomes that mark parameters, each with its mark and its description.
_MARKED = {
    Outcome.BOUNDARY: (Mark.BOUNDARY, "on the boundary of the parameter space"),
    Outcome.UNIDENTIFIED: (Mark.UNIDENTIFIED, "not identified by these data"),
}


def on_one_time_axis(panel: Panel, by_times: bool) -> Panel:
    """The panel with t = 1 at each series' first row, or `by_times` at its earliest time, as a shared season needs."""
    elapsed = np.zeros(len(panel), int)
    if by_times and not panel.problems and all(is_timed(times) for times in panel.calendars):
        starts = np.column_stack([panel.calendar, panel.time_start])
        earliest = min(np.unique(starts, axis=0, return_index=True)[1].tolist(), key=lambda i: panel.times(i)[0])
        elapsed = appending.elapsed_steps(panel.select([earliest]), panel, np.zeros(len(panel), int))
    return dataclasses.replace(panel, inherited=Inherited(elapsed, np.zeros(len(panel)), panel.length))


@dataclasses.dataclass(frozen=True, eq=False)
class JointRecord:
    """A fit of several series at once, which may share parameters and depend on each other's counts."""

    coupling: Coupling
    #: The data, without the neighbours' counts among the covariates.
    panel: Panel
    #: A row for each series, with a column for each of the k kinds of parameter of the whole model.
    fits: Fits
    #: The factors of the covariance between the parameters of different series.
    across: CrossCovariance
    #: Whether each series has its own parameter of each kind, or all share one.
    own: Bool[np.ndarray, " k"]
    #: The value of each kind that is fixed, and otherwise NaN. It has a row for each series if they differ.
    fixed: Float[np.ndarray, "*series k"]
    long_names: LongNames = LongNames()

    @classmethod
    def fitted(
        cls,
        coupling: Coupling,
        panel: Panel,
        own: Bool[np.ndarray, " k"],
        fixed: Float[np.ndarray, "*series k"],
        names: LongNames,
        start: np.ndarray | None = None,
    ) -> "JointRecord":
        return cls(coupling, panel, *fit_jointly(coupling, panel, own, fixed, start), own, fixed, names)

    def refitted(self, panel: Panel) -> "JointRecord":
        """The same model, estimated anew on another panel."""
        return self.fitted(self.coupling, panel.shortened(panel.length), self.own, self.fixed, self.long_names)

    def applied(self, panel: Panel) -> "JointRecord":
        """The same estimates on another panel."""
        likelihood = JointLikelihood(self.coupling, panel)
        estimate = self.fits.estimate._replace(llf=-likelihood.at(self.fits.estimate.theta).value)
        return dataclasses.replace(self, panel=panel, fits=Fits(estimate, likelihood.nobs, {}))

    @cached_property
    def local(self) -> BatchRecord:
        """Each series as an ordinary fit, whose last covariates are its neighbours' lagged counts."""
        coupling = self.coupling
        whole = self.fits.estimate
        estimate = whole._replace(
            theta=coupling.localised(whole.theta),
            covariance=coupling.localised(whole.covariance),
            marks=coupling.localised(whole.marks, False),
        )
        fixed = coupling.localised(np.broadcast_to(self.fixed, whole.theta.shape))
        is_common = coupling.localised((np.atleast_2d(self.fixed) == np.atleast_2d(self.fixed)[0]).all(0)[None], False)[
            0
        ]
        spec = dataclasses.replace(coupling.local, fixed=np.where(is_common, fixed[0], np.nan))
        fits = self.fits._replace(estimate=estimate)
        return BatchRecord(spec, coupling.with_inputs(self.panel), fits, self.long_names)

    @property
    def uncoupled(self) -> BatchRecord:
        """Each series as an ordinary fit, without the effects of its neighbours."""
        size = self.coupling.spec.layout.size
        whole = self.fits.estimate
        estimate = whole._replace(
            theta=whole.theta[:, :size], covariance=whole.covariance[:, :size, :size], marks=whole.marks[:, :size]
        )
        return BatchRecord(self.coupling.spec, self.panel, self.fits._replace(estimate=estimate), self.long_names)

    @cached_property
    def engine(self) -> Engine:
        """The engine of the `local` model."""
        spec = self.coupling.local
        own = self.fits.estimate.theta[:, : self.coupling.spec.layout.size]
        layout = Layout.of(with_tables_for(spec.model, counts_to_tabulate(self.coupling.spec, self.panel, own).max()))
        return engine_for(layout, len(spec.covariate_names))

    @cached_property
    def places(self) -> tuple[Int[np.ndarray, " all"], Int[np.ndarray, " all"]]:
        """The row and the column in `fits` of every parameter: the shared ones, then the rest by kind and series."""
        columns, rows = np.nonzero(self.own[:, None] & ~self.coupling.absent().T)
        shared = np.flatnonzero(~self.own)
        return np.append(np.zeros_like(shared), rows), np.append(shared, columns)

    @cached_property
    def kinds(self) -> list[str]:
        """The name of each column of `fits`."""
        return self.coupling.kinds(self.panel.ids)

    @cached_property
    def names(self) -> list[str]:
        """The name of every parameter, in the order of `places`."""
        ids = self.panel.ids.tolist()
        return [
            f"{self.kinds[j]}[{ids[i]}]" if self.own[j] else self.kinds[j] for i, j in zip(*self.places, strict=True)
        ]

    def covariance(self) -> Float[np.ndarray, "all all"]:
        """The covariance of all parameters, in the order of `places`."""
        rows, columns = self.places
        if len(rows) > _MOST_COVARIANCES:
            raise ValueError(
                f"{len(rows):,} parameters are above the limit of {_MOST_COVARIANCES:,} for their whole "
                "covariance; each series' result has its own"
            )
        half = self.across.through[self.places] @ self.across.following[self.places].T
        within = self.fits.estimate.covariance[rows[:, None], columns[:, None], columns]
        nan_if_unknown = 0 * within.diagonal()
        return np.where(rows[:, None] == rows, within, half + half.T) + nan_if_unknown + nan_if_unknown[:, None]

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.fits.estimate.outcome[0])

    @property
    def llf(self) -> float:
        return float(self.fits.estimate.llf.sum())

    def criterion(self, name: str) -> float:
        parameters = count_parameters(self.own, np.where(self.coupling.absent(), 0, self.fixed))
        return float(information_criterion(name, self.llf, parameters, self.fits.nobs.sum()))

    @property
    def message(self) -> str:
        return "; ".join(filter(None, [self._explanation(), self._explosive()]))

    def _explanation(self) -> str:
        """Why the fit has its status; empty if it simply converged."""
        if self.outcome not in _MARKED:
            return explain(self.coupling.whole, self.fits, 0)
        mark, description = _MARKED[self.outcome]
        names = [self.names[j] for j in np.flatnonzero(self.fits.estimate.marks[self.places] == mark)]
        others = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
        return f"{description}: {', '.join(names[:_MOST_NAMES])}{others}"

    def _explosive(self) -> str:
        """The warning's text if the fit is explosive, else an empty string."""
        if not self.is_linear:
            return next(iter(explosive(self.local.spec, self.local.panel, self.local.fits).values()), "")
        if self.spectral_radius > EXPLOSIVE_GROWTH:
            return f"the fit is explosive: its spectral radius is {self.spectral_radius:.4g}"
        return ""

    @property
    def is_linear(self) -> bool:
        """Whether the conditional mean is linear in the past."""
        return engine_of(self.coupling.spec.model).has_linear_mean

    @cached_property
    def spectral_radius(self) -> float:
        """The largest eigenvalue of the map from steady means of all series to the next ones; NaN if not linear."""
        if not self.is_linear or not np.isfinite(self.local.fits.estimate.theta).all():
            return np.nan
        own_slopes, *input_slopes = self._mean_slopes()
        if not input_slopes:
            return float(own_slopes.max())
        matrices = [matrix for _, matrix in self.coupling.inputs]
        vector = np.ones(len(own_slopes))
        radius = 0.0
        # The power method, shifted by 1 so that no other eigenvalue is as large.
        for _ in range(_POWER_ITERATIONS):
            from_others = sum(slope * (matrix @ vector) for slope, matrix in zip(input_slopes, matrices, strict=True))
            image = (1 + own_slopes) * vector + from_others
            previous, radius = radius, image.max()
            if abs(previous - radius) < 1e-12:
                break
            vector = image / radius
        return float(radius - 1)

    def _mean_slopes(self) -> Float[np.ndarray, "1+inputs series"]:
        """The slope of each series' mean in its own steady past, and then in each input, at its mean covariates."""
        theta = self.local.fits.estimate.theta
        inputs = len(self.coupling.inputs)
        mean_covariates = np.zeros((len(theta), 1, self.engine.columns))
        for members in chunks(self.panel, theta.shape[1]):
            chunk = Chunk.of(self.local.spec, self.local.panel.select(members))
            known = np.isfinite(chunk.covariates) & ~np.isnan(chunk.counts)[..., None]
            sums = np.sum(chunk.covariates, axis=1, where=known)
            mean_covariates[members, 0] = sums / np.maximum(known.sum(axis=1), 1)
        # The first row has no past at all. Each other row has 1 for the series' own past or for one input.
        units = np.eye(2 + inputs)[:, 1:]
        lagged = units[:, :1] + np.zeros((len(theta), 1, len(past_columns(self.coupling.spec.model))))
        covariates = mean_covariates.repeat(len(units), axis=1)
        covariates[..., covariates.shape[-1] - inputs :] = units[:, 1:]
        with stepwise():
            (means,) = self.engine.cumulants(theta, Transitions.given(lagged, covariates), 1)
        return (means[:, 1:] - means[:, :1]).T

    def components(self) -> pd.DataFrame:
        """A long table of each count with the endemic, own and neighbours' parts of its conditional mean."""
        if not self.is_linear:
            raise ValueError(
                "only a mean that is linear in the past is a sum of parts; use GINAR, or the identity link"
            )
        spec = self.local.spec
        panel = self.local.panel
        theta = self.local.fits.estimate.theta
        parts = np.full((3, panel.length.sum()), np.nan)
        starts = panel.length.cumsum() - panel.length
        for members in chunks(panel, 4 * theta.shape[1]):
            chunk = Chunk.of(spec, panel.select(members))
            series, times = np.nonzero(chunk.used)
            times = times + spec.hold_back
            lagged = chunk.history(self.engine.layout, theta[members]).before(series, times, past_columns(spec.model))
            covariates = chunk.covariates[series, times]
            width = covariates.shape[1]
            without_inputs = covariates * (np.arange(width) < width - len(self.coupling.inputs))
            means = []
            for past, given in ((0 * lagged, without_inputs), (lagged, without_inputs), (lagged, covariates)):
                rows = take(Transitions.given(1.0 * past, given), (slice(None), None))
                with stepwise():
                    means.append(self.engine.cumulants(theta[members[series]], rows, 1)[0, :, 0])
            parts[:, starts[members[series]] + times] = np.diff(means, axis=0, prepend=0)
        names = self.long_names
        return pd.DataFrame(
            {
                names.id_col: panel.ids.to_flat_index().repeat(panel.length),
                names.time_col: panel.times(0).append([panel.times(i) for i in range(1, len(panel))]),
                names.target_col: panel.compact().counts.astype(float),
                "endemic": parts[0],
                "own": parts[1],
                "neighbours": parts[2],
            }
        )
