"""The model's arguments to `fit`, checked and turned into a specification."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .. import innovations, processes, thinning
from .._core.checks import as_lags, check_choice, check_whole
from .._core.numerics.structure import flatten
from .._data.covariates import Columns
from .._data.panel import Panel
from .._data.times.calendar import LONGEST_SERIES
from .._data.values import signed_counts
from .._family import Family, bounds_of, default_of, modules_of, name_of, with_values
from .._models import engine_of
from .._models.base.assembly import Parts, assembled, keywords_of
from .._models.base.covariates import (
    Harmonics,
    LogLinear,
    Season,
    as_harmonics,
    as_season,
    check_season,
    seasonal_names,
)
from .._models.base.inspection import changes_with_time, name_of_process
from .._models.base.layout import Layout
from .._models.base.process import Process
from .._models.base.registry import registration_of
from .._models.base.varying import refuse_varying
from .._models.laws.escalation import DEFAULT_BUDGET, Inversion
from ..innovations._base import default_for_counts, level_parameter
from .methods.catalogue import METHODS
from .methods.estimate import COVARIANCES, Penalty
from .specification import Specification

#: The processes that `fit` knows by name, which are the public ones that it can put together from its options.
PROCESSES: dict[str, type[Process]] = {
    name_of_process(kind): kind
    for kind in map(partial(getattr, processes), processes.__all__)
    if isinstance(kind, type) and issubclass(kind, Process) and registration_of(kind).assemble is not None
}
#: The error for censored counts where they cannot be fitted.
NO_BOUNDS = (
    "some counts are only bounds, which needs a fit of each series by the process 'ginar' or 'inarma'; to take a "
    "file's cells such as '<5' or '1-4' as missing instead, which biases the fit, name them when it is read, as in "
    "missing='<5'"
)


@cache
def families_in(module: ModuleType) -> dict[str, type[Family]]:
    """The families of the module `thinning` or `innovations`, by their names in `fit`."""
    public = (getattr(module, name) for name in module.__all__ if not name.startswith("Abstract"))
    return {name_of(kind): kind for kind in public if isinstance(kind, type) and issubclass(kind, Family)}


def process_class(process: object) -> type[Process]:
    """The class of a process that is given by its name, its class or an instance."""
    kind = process if isinstance(process, type) else type(process)
    if issubclass(kind, Process):
        return kind
    check_choice("process", process, PROCESSES)
    return PROCESSES[cast(str, process)]


class _Default(str):
    """A family's name as the default of an argument, which tells it from the same name passed on purpose."""


#: A process that has no thinning or no innovation takes these, and refuses any that the user names.
DEFAULT_THINNING: str = _Default("binomial")
DEFAULT_INNOVATION: str = _Default("poisson")


def as_default(part: str, choice: Any) -> Any:
    """The choice of "thinning" or "innovation", marked as not made by the user if it equals the default."""
    default = DEFAULT_THINNING if part == "thinning" else DEFAULT_INNOVATION
    return default if choice == default else choice


class FitOptions(NamedTuple):
    """The arguments of `fit` that describe the model and the method, as they were passed."""

    order: int | Iterable[int] | None = None
    thinning: str | Family | type[Family] = DEFAULT_THINNING
    innovation: str | Family | type[Family] | None = DEFAULT_INNOVATION
    method: str = "cml"
    season: float | Sequence[float] | None = None
    harmonics: int | Sequence[int] = 1
    cov_type: str = "sandwich"
    hold_back: int | None = None
    fixed: Mapping[str, float] | None = None
    penalty: Penalty | None = None
    inversion: str = "adaptive"
    process: str | Process | type[Process] = "ginar"
    #: The keywords that are the process's own.
    keywords: Mapping[str, object] = {}

    @classmethod
    def of(cls, **given: Any) -> "FitOptions":
        """The options from keywords, of which any unknown ones are taken for the process's own."""
        common = {name: given.pop(name) for name in cls._fields[:-1] if name in given}
        return cls(**common, keywords=given)

    def as_keywords(self) -> dict[str, Any]:
        """The inverse of `of`."""
        return dict(zip(self._fields[:-1], self, strict=False)) | dict(self.keywords)

    @property
    def is_signed(self) -> bool:
        """Whether the process takes negative counts."""
        return registration_of(process_class(self.process)).engine.is_signed

    def reading(self) -> contextlib.AbstractContextManager[None]:
        """The context in which to read the counts, which allows negative ones if the process does."""
        return signed_counts(self.is_signed)

    @property
    def sizes_by_data(self) -> bool:
        """Whether the innovation takes its number of trials, or of probabilities, from the largest count."""
        if self.innovation is None:
            return False
        family, is_given = _family("innovation", self.innovation, innovations, innovations.AbstractInnovation)
        return not is_given and default_for_counts(family, lambda: 1) is not family

    def settled_by(self, panel: Panel) -> "FitOptions":
        """The options with one size of innovation for the whole panel."""
        if not self.sizes_by_data:
            return self
        return self._replace(innovation=_innovation(self.innovation, panel, batch=True)[0])

    def in_order_of_period(self) -> "FitOptions":
        """The options with the seasons and their harmonics sorted by period, and a list of one as that number."""
        season, harmonics = self._seasonality
        keywords = dict(self.keywords)
        if "thinning_season" in keywords:
            keywords["thinning_season"] = as_harmonics(keywords["thinning_season"], self.season, "thinning_season")
        return self._replace(season=season, harmonics=harmonics, keywords=keywords)

    @property
    def _seasonality(self) -> tuple[Season, Harmonics]:
        return as_season(self.season), as_harmonics(self.harmonics, self.season)

    def check(self) -> None:
        """Raise any error that can be found without the data."""
        self._replace(fixed=None).without_data()

    def without_data(self) -> Specification:
        """The specification for a series without covariates."""
        return self.specify(Panel.of_matrix(np.ones((1, 1))))

    def specify(self, panel: Panel, batch: bool = False) -> Specification:
        """The checked specification for a panel. In a `batch` each series may have its own size of innovation."""
        self._check_choices()
        sized_by_series = batch and self.sizes_by_data
        model, given_parts = self._model(panel, sized_by_series)
        engine = engine_of(model)
        if panel.columns.has_bounds and engine.hidden is None:
            raise ValueError(NO_BOUNDS)
        refuse_varying(model, "a fit")
        if self.hold_back is not None:
            check_whole("hold_back", self.hold_back, engine.conditioned_on, LONGEST_SERIES)
        if self.penalty is not None and not callable(self.penalty):
            raise ValueError(f"penalty must be a function of the model, not {self.penalty!r}")
        start = _given_start(model, given_parts)
        spec = Specification(
            model,
            panel.columns,
            start,
            fixed=np.full_like(start, np.nan),
            method=self.method,
            cov_type=self.cov_type,
            hold_back=int(self.hold_back or engine.conditioned_on),
            penalty=self.penalty,
            sized_by_series=sized_by_series,
        )
        METHODS[self.method].check(self.method, spec.engine, self.penalty is not None, self.cov_type)
        if not spec.names:
            raise ValueError("this model has no parameters to estimate")
        if len(set(spec.names)) < len(spec.names):
            twice = next(name for name in spec.names if spec.names.count(name) > 1)
            raise ValueError(
                f"the covariate {twice!r} has the name of a parameter; rename or drop it (a constant is always fitted)"
            )
        fixed = engine.fixed_by_keywords(self.keywords) | dict({} if self.fixed is None else self.fixed)
        return dataclasses.replace(spec, fixed=spec.values(fixed)) if fixed else spec

    def _check_choices(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("cov_type", self.cov_type, COVARIANCES)
        check_choice("inversion", self.inversion, DEFAULT_BUDGET)
        # A season may act on alpha alone. One that acts on nothing is refused when the model is made.
        season, harmonics = self._seasonality
        check_season(season, harmonics, fewest=0 if self.in_order_of_period().keywords.get("thinning_season") else 1)
        if season is None and harmonics != 1 and not isinstance(self.process, Process):
            raise ValueError(f"harmonics={self.harmonics!r} shapes a season, so it needs the period as season=...")
        kind = process_class(self.process)
        for name in self.keywords:
            if name in keywords_of(kind):
                continue
            owners = [repr(other) for other in PROCESSES if name in keywords_of(PROCESSES[other])]
            if not owners:
                raise TypeError(f"unexpected keyword argument {name!r}")
            raise ValueError(
                f"{name} is an option of process={' or '.join(owners)}, and not of {name_of_process(kind)!r}"
            )

    def _model(self, panel: Panel, sized_by_series: bool) -> tuple[Process, set[str]]:
        """The model, and the names of the parts that were given as instances, whose values are to be the start."""
        columns = panel.columns
        seasonal = len(seasonal_names(*self._seasonality))
        if isinstance(self.process, Process):
            self._check_instance(self.process, columns)
            model = engine_of(self.process).with_bounded_counts(columns.has_bounds)
            return model, {"process", "thinning", "innovation"}
        kind = process_class(self.process)
        operator, operator_is_given, lags = _thinning(self.thinning, self.order)
        innovation, innovation_is_given = _innovation(self.innovation, panel, sized_by_series)
        level = _log_linear_level(columns, seasonal)
        first_thinning_column = seasonal + len(columns.exog)
        parts = Parts(
            name_of_process(kind),
            self.order,
            lags,
            operator,
            _with_level(innovation, level),
            *self._seasonality,
            cast(Inversion, self.inversion),
            level,
            range(first_thinning_column, first_thinning_column + len(columns.thinning_exog)),
            columns.has_bounds,
            chosen=frozenset(part for part in ("thinning", "innovation") if type(getattr(self, part)) is not _Default),
        )
        is_given = {"thinning": operator_is_given, "innovation": innovation_is_given}
        model = assembled(kind, parts, self.in_order_of_period().keywords)
        return model, {part for part in is_given if is_given[part]}

    def _check_instance(self, process: Process, columns: Columns) -> None:
        """Refuse the options that an instance of a process has already settled."""
        refuse_varying(process, "a fit")
        for name in ("order", "thinning", "innovation", "season", "harmonics", "inversion"):
            value = getattr(self.in_order_of_period(), name)
            default = getattr(FitOptions(), name)
            if value is not default and value != default:
                raise ValueError(f"an instance of a process has its own {name}, so pass its name or its class instead")
        has_covariates = bool(len(columns.names) > columns.has_bounds or process.season)
        if self.keywords or changes_with_time(process) != has_covariates:
            raise ValueError(
                "an instance of a process takes no keywords, and covariates only if its parameters follow some"
            )


def _given_start(model: Process, given_parts: set[str]) -> Float[np.ndarray, " k"]:
    """The model's parameters, with NaN outside the given parts."""
    start = np.array(flatten(model), np.float64)
    for field in Layout.of(model).fields:
        if field.part not in given_parts:
            start[field.place] = np.nan
    return start


def _family(argument: str, choice: object, module: ModuleType, base: type) -> tuple[Family, bool]:
    """The family for a name, a class or an instance, and whether it was given as an instance."""
    if isinstance(choice, Family) and isinstance(choice, base):
        return choice, True
    if isinstance(choice, type) and issubclass(choice, Family) and issubclass(choice, base):
        return default_of(choice), False
    check_choice(argument, choice, families_in(module))
    return default_of(families_in(module)[cast(str, choice)]), False


def _thinning(choice: object, order: int | Iterable[int] | None) -> tuple[Family, bool, tuple[int, ...]]:
    """The thinning with an alpha for each lag, whether it was given as an instance, and the lags."""
    family, is_given = _family("thinning", choice, thinning, thinning.AbstractThinning)
    operator = cast(thinning.AbstractThinning, family)
    if callable(operator.alpha):
        return operator, True, as_lags(1 if order is None else order)
    lags = as_lags(np.size(operator.alpha) if order is None else order)
    if is_given and np.size(operator.alpha) != len(lags):
        raise ValueError(f"thinning has {np.size(operator.alpha)} values of alpha, but order has {len(lags)} lags")
    alpha = np.ravel(operator.alpha) if is_given else np.full(len(lags), 0.1 / max(len(lags), 1))
    return with_values(operator, alpha=alpha), is_given, lags


def _innovation(choice: object, panel: Panel, batch: bool) -> tuple[Family | None, bool]:
    """The innovation at the size that the panel needs, and whether it was given as an instance.

    In a batch it has the largest size that it can, so that a series that is too large for the family fails alone.
    """
    if choice is None:
        return None, False
    family, is_given = _family("innovation", choice, innovations, innovations.AbstractInnovation)
    if is_given:
        return family, True
    if not batch:
        return default_for_counts(family, lambda: panel.largest().max()), False
    for largest in np.unique(panel.largest())[::-1].tolist():
        with contextlib.suppress(ValueError):
            return default_for_counts(family, partial(float, largest)), False
    return family, False


def _log_linear_level(columns: Columns, seasonal: int) -> LogLinear | None:
    """The level that follows so many seasonal terms, `exog` and any offset, or None if there are none of those."""
    slopes = seasonal + len(columns.exog)
    if not slopes and not columns.offset:
        return None
    total = seasonal + len(columns.names)
    used = None if slopes == total else range(slopes)
    offset = total - 1 - len(columns.extra) if columns.offset else None
    return LogLinear(0.0, np.zeros(slopes), columns=used, offset=offset)


def _with_level(family: Family | None, level: LogLinear | None) -> Family | None:
    """The innovation with this level as its mean, unless one of its parameters follows covariates already."""
    if level is None or family is None or modules_of(family):
        return family
    name = level_parameter(family)
    if name not in bounds_of(family):
        raise ValueError(
            f"the innovation {name_of(family)!r} has no mean parameter, so it cannot follow exog, season or "
            "an offset; 'poisson' and 'negative_binomial' are among those that can"
        )
    return with_values(family, **{name: with_values(level, const=np.asarray(np.log(getattr(family, name))))})
