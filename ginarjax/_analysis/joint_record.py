"""What is known of a joint fit, as plain values that pickle."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._core.compile.executor import stepwise
from .._core.numerics.arrays import take
from .._core.optimize.linear import congruent
from .._data import appending
from .._data.matching import LongNames
from .._data.notices import held_warnings
from .._data.panel import Inherited, Panel
from .._data.times.indexes import is_timed
from .._fit.chunking import Chunk, chunks
from .._fit.coupling import Coupling
from .._fit.joint import JointModel, fit_jointly
from .._fit.joint_likelihood import JointLikelihood
from .._fit.joint_parameters import count_parameters
from .._fit.methods.estimate import Estimate, Fits, Mark, Outcome
from .._fit.methods.verdict import CrossCovariance
from .._fit.tables import counts_to_tabulate
from .._models import engine_for, engine_of
from .._models.base.engine import Engine
from .._models.base.history import past_columns
from .._models.base.inspection import with_tables_for
from .._models.base.layout import Layout
from .._models.base.transitions import Transitions
from .common_shock import estimate_loadings, pearson_residuals, variance_inflation
from .record import BatchRecord, information_criterion
from .status import EXPLOSIVE_GROWTH, explain, explosive

#: The most parameters whose whole covariance matrix is formed.
_MOST_COVARIANCES = 5000
#: The most parameters that a message names.
_MOST_NAMES = 5
#: The most steps of the power method that finds the spectral radius.
_POWER_ITERATIONS = 5000
#: The outcomes that mark parameters, each with its mark and its description.
_MARKED = {
    Outcome.BOUNDARY: (Mark.BOUNDARY, "on the boundary of the parameter space"),
    Outcome.UNIDENTIFIED: (Mark.UNIDENTIFIED, "not identified by these data"),
}


def on_one_time_axis(panel: Panel, by_times: bool) -> Panel:
    """The panel with its origin of time set.

    With `by_times`, and if the series have times, t = 1 at the earliest time of any series. A shared season or a common
    shock needs that. Otherwise t = 1 at each series' own first row.
    """
    elapsed = np.zeros(len(panel), int)
    if by_times and not panel.problems and all(is_timed(times) for times in panel.calendars):
        starts = np.column_stack([panel.calendar, panel.time_start])
        earliest = min(np.unique(starts, axis=0, return_index=True)[1].tolist(), key=lambda i: panel.times(i)[0])
        elapsed = appending.elapsed_steps(panel.select([earliest]), panel, np.zeros(len(panel), int))
    return dataclasses.replace(panel, inherited=Inherited(elapsed, np.zeros(len(panel)), panel.length))


def _first(estimate: Estimate[np.ndarray], size: int) -> Estimate[np.ndarray]:
    """The estimate of the first `size` parameters."""
    return estimate._replace(
        theta=estimate.theta[:, :size], covariance=estimate.covariance[:, :size, :size], marks=estimate.marks[:, :size]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class JointRecord:
    """A fit of several series at once, which may share parameters and depend on each other's counts."""

    model: JointModel
    #: The data, without the neighbours' counts among the covariates.
    panel: Panel
    #: `fits`, `across` and `variances` are the fields of `JointFit`.
    fits: Fits
    across: CrossCovariance
    variances: Float[np.ndarray, " r"]
    #: Each series' loading on the common shock, if the model has one.
    loadings: Float[np.ndarray, " series"] | None = None
    long_names: LongNames = LongNames()

    @classmethod
    def fitted(cls, model: JointModel, panel: Panel, names: LongNames) -> "JointRecord":
        """Fit the model to the panel, and estimate the loadings if it has a common shock."""
        record = cls(model, panel, *fit_jointly(model, panel), None, names)
        if not model.common_shock:
            return record
        is_shared = model.coupling.whole.layout.sets_the_mean & ~model.separate & np.isnan(model.held[0])
        return dataclasses.replace(record, loadings=estimate_loadings(record._residuals(), is_shared.sum()))

    def refitted(self, panel: Panel) -> "JointRecord":
        """The same model, estimated anew on another panel."""
        panel = panel.shortened(panel.length)
        return self.fitted(
            self.model, on_one_time_axis(panel, True) if self.model.common_shock else panel, self.long_names
        )

    def applied(self, panel: Panel) -> "JointRecord":
        """The same estimates on another panel."""
        likelihood = JointLikelihood(self.settled, panel)
        estimate = self.fits.estimate._replace(llf=-likelihood.at(self._by_series.theta).value)
        return dataclasses.replace(self, panel=panel, fits=Fits(estimate, likelihood.nobs, {}))

    @property
    def coupling(self) -> Coupling:
        return self.model.coupling

    @cached_property
    def settled(self) -> Coupling:
        """The coupling with the weights that any estimated decay gives."""
        return self.coupling.at_decay(self.decay) if self.coupling.decays else self.coupling

    @property
    def decay(self) -> float:
        """The decay, which is the last of the k parameters. It has no meaning unless `coupling.decays`."""
        return float(self.fits.estimate.theta[0, len(self.model.random) - 1])

    @cached_property
    def _by_series(self) -> Estimate[np.ndarray]:
        """Each series' parameters of the `settled` coupling, with its random effects in them."""
        estimate = self.fits.estimate
        size = len(self.model.random)
        if self.model.random.any():
            effects = self.model.effects
            theta = effects.parameters(estimate.theta)
            with stepwise():
                jacobian, _ = effects.derivatives(estimate.theta, 0 * theta)
            # Adding 0 times the old covariance puts back the NaN of each parameter that has no variance.
            covariance = (
                congruent(np.nan_to_num(estimate.covariance), jacobian.mT) + 0 * estimate.covariance[:, :size, :size]
            )
            estimate = estimate._replace(theta=theta, covariance=covariance)
        return _first(estimate, size - self.coupling.decays)

    @cached_property
    def local(self) -> BatchRecord:
        """Each series as an ordinary fit, whose last covariates are its neighbours' lagged counts."""
        coupling = self.settled
        whole = self._by_series
        local = coupling.localised(whole.theta)
        source, factors = local.source, local.slopes.s
        covariance = whole.covariance[:, source[:, None], source] * factors[..., None] * factors[:, None]
        estimate = whole._replace(theta=local.theta, covariance=covariance, marks=whole.marks[:, source])
        fixed = np.atleast_2d(self.model.fixed)
        # The local specification holds one value for all series, so only what is fixed alike in all counts as fixed.
        is_fixed = (fixed == fixed[0]).all(axis=0) & ~self.model.random
        spec = dataclasses.replace(coupling.local, fixed=np.where(is_fixed[source], local.theta[0], np.nan))
        fits = self.fits._replace(estimate=estimate)
        return BatchRecord(spec, coupling.with_inputs(self.panel), fits, self.long_names)

    @property
    def uncoupled(self) -> BatchRecord:
        """Each series as an ordinary fit, without the effects of its neighbours."""
        estimate = _first(self._by_series, self.coupling.spec.layout.size)
        return BatchRecord(self.coupling.spec, self.panel, self.fits._replace(estimate=estimate), self.long_names)

    @cached_property
    def engine(self) -> Engine:
        """The engine of the `local` model."""
        spec = self.settled.local
        own = self._by_series.theta[:, : self.coupling.spec.layout.size]
        layout = Layout.of(with_tables_for(spec.model, counts_to_tabulate(self.coupling.spec, self.panel, own).max()))
        return engine_for(layout, len(spec.covariate_names))

    @cached_property
    def places(self) -> tuple[Int[np.ndarray, " all"], Int[np.ndarray, " all"]]:
        """The row and the column in `fits` of every parameter: the shared ones, then the rest by kind and series."""
        columns, rows = np.nonzero(self.model.separate[:, None] & ~self.coupling.absent().T)
        shared = np.flatnonzero(~self.model.separate)
        return np.append(np.zeros_like(shared), rows), np.append(shared, columns)

    @cached_property
    def kinds(self) -> list[str]:
        """The name of each of the k parameters in `fits`, without the series' name that a separate one gets."""
        return self.coupling.kinds(self.panel.ids)

    @property
    def random_names(self) -> list[str]:
        """The names of the parameters that have random effects."""
        return [self.kinds[j] for j in np.flatnonzero(self.model.random)]

    @cached_property
    def names(self) -> list[str]:
        """The name of every parameter, in the order of `places`."""
        ids = self.panel.ids.tolist()
        return [
            f"{self.kinds[j]}[{ids[i]}]" if self.model.separate[j] else self.kinds[j]
            for i, j in zip(*self.places, strict=True)
        ]

    def covariance(self) -> Float[np.ndarray, "all all"]:
        """The covariance of all parameters, in the order of `places`."""
        rows, columns = self.places
        if len(rows) > _MOST_COVARIANCES:
            raise ValueError(
                f"{len(rows):,} parameters are above the limit of {_MOST_COVARIANCES:,} for their whole "
                "covariance; each series' result has its own"
            )
        # Two parameters in one row of `fits` have their covariance there. Other pairs have theirs from `across`.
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
        """The named information criterion. It is NaN with random effects, which cannot be counted as parameters."""
        if self.model.random.any():
            return np.nan
        parameters = count_parameters(self.model.separate, self.model.held)
        return float(information_criterion(name, self.llf, parameters, self.fits.nobs.sum()))

    @property
    def message(self) -> str:
        """Why the fit has its status, and any warning of explosive growth or of a common shock."""
        return "; ".join(filter(None, [self._explanation(), self._explosive(), self.unmodelled_shock]))

    def _residuals(self) -> Float[np.ndarray, "series time"]:
        """The Pearson residuals, with those of one time in one column."""
        try:
            panel = on_one_time_axis(self.panel, by_times=True)
        except ValueError:
            # Series whose times cannot be compared share no shock.
            return np.zeros((len(self.panel), 0))
        return pearson_residuals(self.local, self.engine, panel.first_time - 1)

    @cached_property
    def unmodelled_shock(self) -> str:
        """The warning's text if the residuals move together and the model has no common shock, else an empty string."""
        if self.model.common_shock or len(self.panel) < 2 or self.outcome > Outcome.UNIDENTIFIED:
            return ""
        with held_warnings():
            inflation = variance_inflation(self._residuals())
        if inflation is None:
            return ""
        return (
            f"the series' residuals move together, and their sum has {inflation:.1f} times the variance of independent "
            "ones, so standard errors and forecasts of totals are too narrow; pass common_shock=True"
        )

    def _explanation(self) -> str:
        """Why the fit has its status; empty if it simply converged."""
        if self.outcome not in _MARKED:
            estimate = _first(self.fits.estimate, len(self.model.random))
            return explain(self.coupling.whole, self.fits._replace(estimate=estimate), 0)
        mark, description = _MARKED[self.outcome]
        names = [self.names[j] for j in np.flatnonzero(self.fits.estimate.marks[self.places] == mark)]
        if self.outcome == Outcome.BOUNDARY:
            names += [f"the variance of {name}" for name in np.array(self.random_names)[self.variances == 0]]
        names = names or ["the random effects"]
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
        matrices = [matrix for _, matrix in self.settled.inputs]
        vector = np.ones(len(own_slopes))
        radius = 0.0
        # The power method, shifted by 1 so that no other eigenvalue is as large.
        for _ in range(_POWER_ITERATIONS):
            from_others = sum(slope * (matrix @ vector) for slope, matrix in zip(input_slopes, matrices, strict=True))
            image = (1 + own_slopes) * vector + from_others
            radius = image.max()
            previous, vector = vector, image / radius
            if abs(previous - vector).max() < 1e-10:
                break
        return float(radius - 1)

    def _mean_slopes(self) -> Float[np.ndarray, "1+inputs series"]:
        """The slope of each series' mean in its own steady past, and then in each input, at its mean covariates."""
        theta = self.local.fits.estimate.theta
        inputs = len(self.settled.inputs)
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
            without_inputs = covariates * (np.arange(width) < width - len(self.settled.inputs))
            # The mean is found with no past, with the own past, and with the inputs too. Its increases are the parts.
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
