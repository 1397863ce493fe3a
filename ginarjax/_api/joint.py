"""`fit_joint`: one model for all series of a panel."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.joint_record import JointRecord, on_one_time_axis
from .._core.checks import check_choice, plain_numbers
from .._data.covariates import Covariates
from .._data.layouts import as_panel
from .._data.matching import LongNames
from .._data.neighbours import (
    as_weights,
    by_series,
    neighbour_place,
    series_covariates,
    series_offsets,
    with_neighbour_exog,
    with_offsets,
)
from .._data.notices import held_warnings, warn
from .._data.panel import Panel
from .._data.times.timing import Timing
from .._family import Family
from .._fit.coupling import Coupling
from .._fit.joint import JointModel
from .._fit.joint_parameters import fixed_values, random_parameters, separate_parameters
from .._fit.options import DEFAULT_INNOVATION, DEFAULT_THINNING, FitOptions
from .._fit.power_law import as_distances
from .._fit.screening import lost_rows_warning
from .._fit.specification import Specification
from .._models import engine_of
from .._models.base.coupled import with_harmonics
from .._models.base.covariates import as_harmonics, check_season
from .._models.base.process import Process
from .results.cautions import require_unique_ids
from .results.joint_result import JointResult

#: The covariates that may be given as one value for each series.
_BY_SERIES = ("offset", "exposure", "neighbour_exog")


def _read_panel(data: object, covariates: Covariates, timing: Timing, names: LongNames) -> Panel:
    """Read a panel whose offset, exposure or `neighbour_exog` may also be a wide table, or constant for each series."""
    given = {name: value for name, value in covariates.given().items() if name in _BY_SERIES}
    wide: dict[str, Any] = {name: dict(value.items()) for name, value in given.items() if _is_wide(value, data)}
    covariates = covariates._replace(**wide)
    constants: dict[str, Any] = {}
    if given:
        # This first reading only finds the series' names and lengths, so its warnings would come twice.
        with held_warnings():
            plain = as_panel(data, covariates._replace(**dict.fromkeys(given), wanted=None), timing, names)
        if "neighbour_exog" in given:
            covariates = covariates._replace(neighbour_exog=by_series(given["neighbour_exog"], plain.ids))
        for name, value in given.items():
            shape = (plain.ids, plain.length.max())
            values = (
                series_covariates(value, *shape) if name == "neighbour_exog" else series_offsets(value, *shape, name)
            )
            if values is not None:
                constants[name] = values
    panel = as_panel(data, covariates._replace(**dict.fromkeys(constants)), timing, names)
    for name, values in constants.items():
        panel = with_neighbour_exog(panel, values) if name == "neighbour_exog" else with_offsets(panel, values, name)
    require_unique_ids(panel)
    return panel


def _is_wide(offset: object, data: object) -> bool:
    """Whether a covariate is a wide table: a DataFrame with the same columns as the DataFrame of counts."""
    if not (isinstance(offset, pd.DataFrame) and isinstance(data, pd.DataFrame)):
        return False
    return set(offset.columns) == set(data.columns)


def _specification(options: FitOptions, panel: Panel) -> Specification:
    """The model of one series. It is an error if that model cannot be fitted jointly."""
    spec = options.settled_by(panel)._replace(fixed=None).specify(panel)
    if spec.engine.hidden is not None:
        raise ValueError("a joint fit needs counts that are fully seen or missing; for hidden ones use fit_batch")
    # Whole-number parameters, kinks and a change of parameters each need more than the joint fit's Newton search.
    if spec.layout.whole.any() or spec.layout.kinks.any() or engine_of(spec.model).reparameterisation() is not None:
        raise ValueError("this process needs a search for each series, so it cannot be fitted jointly; use fit_batch")
    return spec


def _coupling(options: FitOptions, panel: Panel, neighbours: object, decay: str | None, harmonics: Any) -> Coupling:
    """The checked coupling. `harmonics` is the argument `neighbour_season`."""
    spec = _specification(options, panel)
    if decay is not None:
        check_choice("decay", decay, ["power_law"])
    has_season = harmonics is not None and (np.ndim(harmonics) > 0 or harmonics != 0)
    if neighbours is None or isinstance(neighbours, str):
        if neighbours not in (None, "free"):
            raise ValueError(f"neighbours must be a square matrix or 'free', not {neighbours!r}")
        if neighbours and len(panel) < 2:
            raise ValueError("neighbours='free' needs two series or more")
        given = {"decay": decay, "neighbour_exog": panel.columns.neighbour_exog, "neighbour_season": has_season}
        for name in filter(given.get, given):
            raise ValueError(f"{name} shapes what comes from the neighbours, so it needs a matrix as neighbours=...")
        return Coupling(spec, len(panel), neighbours)
    weights = as_weights(neighbours, panel.ids, are_distances=decay is not None)
    seasonal: tuple[int, ...] = ()
    if has_season:
        if not spec.model.season:
            raise ValueError("neighbour_season is a number of harmonics, so it needs the period as season=...")
        harmonics = as_harmonics(harmonics, options.season or spec.model.season, "neighbour_season")
        check_season(spec.model.season, harmonics, "neighbour_season", fewest=0 if isinstance(harmonics, tuple) else 1)
        model, seasonal = with_harmonics(spec.model, harmonics)
        spec = dataclasses.replace(spec, model=model)
    # The panel's columns come after the seasonal terms among the model's covariates.
    panel_columns = range(len(spec.covariate_names) - len(panel.columns.names), len(spec.covariate_names))
    columns = (*seasonal, *panel_columns[neighbour_place(panel.columns)])
    coupling = Coupling(spec, len(panel), as_distances(weights) if decay else weights, columns, decay is not None)
    if len(set(names := coupling.whole.names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"two parameters would be named {repeated!r}; rename the covariate")
    return coupling


@plain_numbers
def fit_joint(
    panel: object,
    order: int | Iterable[int] | None = None,
    thinning: str | Family | type[Family] = DEFAULT_THINNING,
    innovation: str | Family | type[Family] | None = DEFAULT_INNOVATION,
    *,
    neighbours: object = None,
    decay: str | None = None,
    neighbour_exog: object = None,
    neighbour_season: int | Sequence[int] | None = None,
    separate: str | Iterable[str] = (),
    random: str | Iterable[str] = (),
    common_shock: bool = False,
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
        panel: as for `fit_batch`, except that it cannot be a path or an iterator. Coupled series need the same times.
        order: as for `fit`.
        thinning: as for `fit`.
        innovation: as for `fit`.
        neighbours: a matrix whose entry [i, j] weighs the past of series j in series i, which takes it in at the rate
            `phi`. A DataFrame is matched by label; an array or a SciPy sparse matrix is in the panel's order. `"free"`
            estimates a rate for every pair. By default nothing is coupled.
        decay: `"power_law"` makes the weights fall with distance, by the exponent `decay`, which is estimated. If
            `neighbours` holds only 0 and 1 it says which places touch, and otherwise it holds the distances.
        neighbour_exog: covariates of log phi: as `exog`; a wide table; or a number or row for each series, by name.
        neighbour_season: the number of sine and cosine pairs in log phi, with the period `season`.
        separate: the parameters that each series has for itself, such as `["const"]`. `"alpha"` stands for all alphas.
        random: the shared parameters that get a normal random effect for each series, named in the same way.
        common_shock: whether standard errors and forecasts allow for a shock that strikes all series at once.
        process: as for `fit`. Only `ginar` and `ingarch` can be coupled.
        method: only `cml`.
        exog: as for `fit_batch`.
        season: as for `fit`; t = 1 at the first time of the panel.
        harmonics: as for `fit`.
        cov_type: as for `fit`.
        hold_back: as for `fit`.
        thinning_exog: as for `fit_batch`.
        offset: as for `fit_batch`; or a wide table; or one number for each series, by name.
        exposure: in the same forms as `offset`, such as each series' population.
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
    covariates = Covariates(exog, thinning_exog, offset, exposure, neighbour_exog=neighbour_exog)
    data = _read_panel(panel, covariates, Timing(freq, gaps), names)
    coupling = _coupling(options, data, neighbours, decay, neighbour_season)
    if not isinstance(common_shock, bool | np.bool_):
        raise ValueError(f"common_shock is True or False, not {common_shock!r}")
    if common_shock and (len(data) < 2 or cov_type != "sandwich"):
        raise ValueError("common_shock needs two series or more, and cov_type='sandwich'")
    is_separate = separate_parameters(coupling, separate)
    values = fixed_values(coupling, data.ids, is_separate, {} if fixed is None else fixed)
    model = JointModel(
        coupling, is_separate, values, random_parameters(coupling, random, is_separate), bool(common_shock)
    )
    record = JointRecord.fitted(model, on_one_time_axis(data, bool(coupling.spec.model.season or common_shock)), names)
    if caution := lost_rows_warning(coupling.local, data, record.fits.nobs):
        warn(caution)
    result = JointResult(record)
    if not result.converged:
        warn(f"the fit is {result.status}: {result.message}")
    return result
