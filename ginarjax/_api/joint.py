"""`fit_joint`: one model for all series of a panel."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from .._analysis.joint_record import JointRecord, on_one_time_axis
from .._core.checks import plain_numbers
from .._data.covariates import Covariates
from .._data.layouts import as_panel
from .._data.matching import LongNames
from .._data.neighbours import as_weights, series_offsets, with_offsets
from .._data.notices import held_warnings, warn
from .._data.panel import Panel
from .._data.times.timing import Timing
from .._family import Family
from .._fit.coupling import Coupling
from .._fit.joint import fixed_values, separate_parameters
from .._fit.options import DEFAULT_INNOVATION, DEFAULT_THINNING, FitOptions
from .._fit.screening import lost_rows_warning
from .._models import engine_of
from .._models.base.process import Process
from .results.cautions import require_unique_ids
from .results.joint_result import JointResult
from .results.updating import given_offsets


def _read_panel(data: object, covariates: Covariates, timing: Timing, names: LongNames) -> Panel:
    """Read a panel whose offset or exposure may also be a wide table, or one number for each series."""
    offsets = given_offsets(covariates)
    wide: dict[str, Any] = {name: dict(value.items()) for name, value in offsets.items() if _is_wide(value, data)}
    covariates = covariates._replace(**wide)
    constants = {}
    if offsets:
        # This first reading only finds the series' names and lengths, so its warnings would come twice.
        with held_warnings():
            plain = as_panel(data, covariates._replace(offset=None, exposure=None, wanted=None), timing, names)
        for name, value in offsets.items():
            if (logs := series_offsets(value, plain.ids, plain.length.max(), name)) is not None:
                constants[name] = logs
    panel = as_panel(data, covariates._replace(**dict.fromkeys(constants)), timing, names)
    for name, logs in constants.items():
        panel = with_offsets(panel, logs, name)
    require_unique_ids(panel)
    return panel


def _is_wide(offset: object, data: object) -> bool:
    """Whether both are tables with the same columns."""
    if not (isinstance(offset, pd.DataFrame) and isinstance(data, pd.DataFrame)):
        return False
    return set(offset.columns) == set(data.columns)


def _joint_record(
    options: FitOptions, panel: Panel, neighbours: object, separate: str | Iterable[str], names: LongNames
) -> JointRecord:
    """Check that the model can be fitted jointly, and fit it."""
    spec = options.settled_by(panel)._replace(fixed=None).specify(panel)
    if spec.engine.hidden is not None:
        raise ValueError("a joint fit needs counts that are fully seen or missing; for hidden ones use fit_batch")
    if spec.layout.whole.any() or spec.layout.kinks.any() or engine_of(spec.model).reparameterisation() is not None:
        raise ValueError("this process needs a search for each series, so it cannot be fitted jointly; use fit_batch")
    if isinstance(neighbours, str):
        if neighbours != "free":
            raise ValueError(f"neighbours must be a square matrix or 'free', not {neighbours!r}")
        if len(panel) < 2:
            raise ValueError("neighbours='free' needs two series or more")
    weights = neighbours if neighbours is None or isinstance(neighbours, str) else as_weights(neighbours, panel.ids)
    coupling = Coupling(spec, len(panel), weights)
    is_separate = separate_parameters(coupling, separate)
    fixed = fixed_values(coupling, panel.ids, is_separate, {} if options.fixed is None else options.fixed)
    return JointRecord.fitted(
        coupling, on_one_time_axis(panel, by_times=bool(spec.model.season)), is_separate, fixed, names
    )


@plain_numbers
def fit_joint(
    panel: object,
    order: int | Iterable[int] | None = None,
    thinning: str | Family | type[Family] = DEFAULT_THINNING,
    innovation: str | Family | type[Family] | None = DEFAULT_INNOVATION,
    *,
    neighbours: object = None,
    separate: str | Iterable[str] = (),
    process: str | Process | type[Process] = "ginar",
    method: str = "cml",
    exog: object = None,
    season: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] = 1,
    cov_type: str = "sandwich",
    hold_back: int | None = None,
    thinning_exog: object = None,
    offset: object = None,
    exposure: object = None,
    fixed: Mapping[str, float] | None = None,
    inversion: str = "adaptive",
    freq: object = None,
    gaps: str = "missing",
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    **keywords: object,
) -> JointResult:
    """Fit one model to all series of a panel together. They share its parameters, and may feed each other.

    Args:
        panel: as for `fit_batch`, but for a path or an iterator. Coupled series need the same times.
        order: as for `fit`.
        thinning: as for `fit`.
        innovation: as for `fit`.
        neighbours: a matrix whose entry [i, j] weighs the past of series j in series i, which takes it in at the rate
            `phi`. A DataFrame is matched by label; an array or a SciPy sparse matrix is in the panel's order. `"free"`
            estimates a rate for every pair. By default nothing is coupled.
        separate: the parameters that each series has for itself, such as `["const"]`. `"alpha"` stands for all alphas.
        process: as for `fit`. Only `ginar` and `ingarch` can be coupled.
        method: only `cml`.
        exog: as for `fit_batch`.
        season: as for `fit`; t = 1 at the first time of the panel.
        harmonics: as for `fit`.
        cov_type: as for `fit`.
        hold_back: as for `fit`.
        thinning_exog: as for `fit_batch`.
        offset: as for `fit_batch`; or a wide table; or one number for each series, by name.
        exposure: the same, such as each series' population.
        fixed: values by name, for all series, or for one by a name such as `const[north]`.
        inversion: as for `fit`.
        freq: as for `fit`.
        gaps: as for `fit`.
        id_col: as for `fit_batch`.
        time_col: as for `fit_batch`.
        target_col: as for `fit_batch`.
        **keywords: those of the process.

    Returns:
        A `JointResult`. If its status is `degenerate` or `not_converged`, a warning says why.

    Raises:
        ValueError: if the options or any series are invalid.

    Examples:
        >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
        >>> gj.fit_joint({"north": y, "south": y[5:]}, separate=["mean"]).params.round(2).to_dict()
        {'alpha.L1': 0.63, 'mean[north]': 1.34, 'mean[south]': 1.35}
    """
    if method != "cml":
        raise ValueError(f"a joint fit is by maximum likelihood, so it cannot take method={method!r}")
    options = FitOptions(order, thinning, innovation, method, season, harmonics, cov_type, hold_back, fixed)
    options = options._replace(inversion=inversion, process=process, keywords=keywords)
    names = LongNames(id_col, time_col, target_col)
    data = _read_panel(panel, Covariates(exog, thinning_exog, offset, exposure), Timing(freq, gaps), names)
    record = _joint_record(options, data, neighbours, separate, names)
    if caution := lost_rows_warning(record.coupling.local, data, record.fits.nobs):
        warn(caution)
    result = JointResult(record)
    if not result.converged:
        warn(f"the fit is {result.status}: {result.message}")
    return result
