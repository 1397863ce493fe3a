"""From the options of a fit to a process. Each process registers how it is put together, and its own keywords."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._family import declared_bounds, default_of, modules_of, name_of, with_values
from ..laws.escalation import Inversion
from .covariates import Harmonics, LogLinear, Season, as_harmonics, check_season, harmonics_by_period, waves_of
from .process import Process
from .registry import registration_of


class Parts(NamedTuple):
    """The options of a fit that all processes are made from."""

    name: str
    #: None if no order was given.
    order: int | Iterable[int] | None
    lags: tuple[int, ...]
    thinning: Any
    #: Its level follows any season, `exog` and offset. None if there is to be no innovation.
    innovation: Any
    season: Season
    harmonics: Harmonics
    inversion: Inversion
    #: A log-linear level that follows the season, `exog` and offset; None if there are none.
    level: LogLinear | None
    #: The positions of `thinning_exog` among the covariates.
    thinning_columns: Sequence[int]
    #: Whether the last covariate marks counts that are only bounds.
    bounded: bool = False
    #: Which of "thinning" and "innovation" the user passed. The others hold their defaults.
    chosen: frozenset[str] = frozenset()

    @property
    def seasonality(self) -> dict[str, Any]:
        """The keywords `season` and `harmonics`, for a process's constructor."""
        return {"season": self.season, "harmonics": self.harmonics}

    def with_thinning_season(self, harmonics: Harmonics | None) -> "Parts":
        """The parts with so many pairs of seasonal terms among the `thinning_columns`.

        If that is more than the level has, the further terms push `exog` and the offset to later columns.
        """
        if not self.lags and (harmonics or self.thinning_columns):
            self.refuse("thinning_exog or thinning_season at order 0", "there is no alpha to follow them")
        if harmonics is None or harmonics == 0:
            return self
        if self.season is None:
            raise ValueError("thinning_season is a number of harmonics, so it needs the period as season=...")
        check_season(self.season, harmonics, "thinning_season", fewest=0 if isinstance(harmonics, tuple) else 1)
        in_level = harmonics_by_period(self.season, self.harmonics).values()
        in_alpha = harmonics_by_period(self.season, harmonics).values()
        all_harmonics = as_harmonics(list(map(max, in_alpha, in_level)), self.season)
        shapes = [wave.shape for wave in waves_of(self.season, all_harmonics)]
        level_columns = [shapes.index(wave.shape) for wave in waves_of(self.season, self.harmonics)]
        added = len(shapes) - len(level_columns)
        level = self.level
        innovation = self.innovation
        if level is not None:
            columns = level.columns or range(level.coefficients.size)
            moved = {
                "columns": (*level_columns, *(column + added for column in columns[len(level_columns) :])),
                "offset": None if level.offset is None else level.offset + added,
            }
            links = {} if innovation is None else modules_of(innovation)
            level = with_values(level, **moved)
            innovation = with_values(innovation, **{name: with_values(link, **moved) for name, link in links.items()})
        seasonal_columns = [shapes.index(wave.shape) for wave in waves_of(self.season, harmonics)]
        thinning_columns = (*seasonal_columns, *(column + added for column in self.thinning_columns))
        return self._replace(
            harmonics=all_harmonics, level=level, innovation=innovation, thinning_columns=thinning_columns
        )

    def refuse(self, what: str, why: str) -> None:
        """Raise the error for an option that the process does not take."""
        raise ValueError(f"process {self.name!r} takes no {what}: {why}")

    def require_plain(self) -> None:
        """Refuse the options that only GINAR and INGARCH have."""
        if self.innovation is None:
            self.refuse("innovation=None", "its counts would die out")
        if self.thinning_columns or modules_of(self.thinning):
            self.refuse("thinning_exog", "its alpha is constant; 'ginar' and 'ingarch' can vary it")
        if self.inversion != "adaptive":
            self.refuse(f"inversion={self.inversion!r}", "only 'ginar' has a choice")

    def require_order_one(self, operator: type | None, why: str) -> None:
        """Refuse any order but 1, and for the reason `why` any thinning but the process's own `operator`."""
        self.require_plain()
        if self.lags != (1,):
            raise ValueError(
                f"process {self.name!r} is defined at order 1 only; 'ginar', 'ingarch', 'threshold' and 'signed' take "
                "any order"
            )
        if "thinning" in self.chosen and type(self.thinning) is not operator:
            self.refuse(f"thinning={name_of(self.thinning)!r}", why)


def _fields_from(kind: Any, parts: Parts) -> dict[str, object]:
    """The arguments for a user's own process, which are the parts that it has fields for."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    declared = declared_bounds(kind)
    offered = ("thinning", "innovation", "lags", "season", "harmonics")
    given = {name: getattr(parts, name) for name in offered if name in fields and name not in declared}
    if "lags" in given and parts.order is None and fields["lags"].default is not dataclasses.MISSING:
        given["lags"] = fields["lags"].default
    if parts.order is not None and "lags" not in given and parts.lags != tuple(kind.lags):
        parts.refuse(f"order={parts.order!r}", "its class has no field `lags`")
    for part in sorted(parts.chosen - given.keys()):
        parts.refuse(part, f"its class has no field `{part}`")
    if parts.level is not None and "innovation" not in given:
        if "mean" not in declared:
            parts.refuse("season or covariates", "its class has no `innovation` or `mean` to follow them")
        given["mean"] = parts.level
    if parts.season is not None and "season" not in given:
        parts.refuse("season", "its class has no fields `season` and `harmonics`")
    if "alpha" in declared and "lags" in given:
        count = len(given["lags"])
        given["alpha"] = np.full(count, np.sum(fields["alpha"].metadata["start"]) / max(count, 1))
    parts.require_plain()
    return given


def _assembler(kind: type) -> Callable[..., Process] | None:
    """The function registered to build exactly this class. A user's subclass has none."""
    registration = registration_of(kind)
    return registration.assemble if registration.process is kind else None


def keywords_of(kind: type) -> list[str]:
    """The names of the options that belong to this process alone. For a user's own they are its static fields."""
    if (assemble := _assembler(kind)) is not None:
        return list(inspect.signature(assemble).parameters)[1:]
    static = (field.name for field in dataclasses.fields(kind) if field.metadata.get("static"))
    return [name for name in static if name not in Parts._fields]


def assembled(kind: type, parts: Parts, keywords: Mapping[str, object]) -> Process:
    """The model of this class that a fit starts from."""
    if (assemble := _assembler(kind)) is not None:
        return assemble(parts, **keywords)
    return default_of(kind, **_fields_from(kind, parts), **keywords)
