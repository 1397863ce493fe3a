"""What is to be fitted: a model whose parameters have names, and how."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from .._core.checks import check_choice
from .._data.covariates import Columns
from .._models import engine_for, engine_of
from .._models.base.covariates import seasonal_names
from .._models.base.engine import Engine
from .._models.base.layout import Layout
from .._models.base.names import parameter_names
from .._models.base.process import Process
from .._models.base.transitions import usable
from .methods.estimate import Penalty


@dataclasses.dataclass(frozen=True)
class Specification:
    """A model, the names of its covariates, and the options of its fit."""

    #: Its numbers are where a fit starts if neither the user nor the data say otherwise.
    model: Process
    columns: Columns
    #: The starting values that the user gave, and NaN for the other parameters.
    start: Float[np.ndarray, " k"]
    #: The values that are not estimated, and NaN for the other parameters.
    fixed: Float[np.ndarray, " k"]
    method: str = "cml"
    cov_type: str = "sandwich"
    #: How many first counts are conditioned on.
    hold_back: int = 0
    penalty: Penalty | None = None
    #: Further lags at which a transition needs its counts present, so that candidates share one sample.
    also_present: tuple[int, ...] = ()
    #: Whether each series takes the innovation's size from its own largest count. `model` then has the largest size.
    sized_by_series: bool = False
    #: Whether the parameters come from a fit to several series together.
    joint: bool = False

    def usable(
        self, counts: Float[np.ndarray, "*batch time"], covariates: Float[np.ndarray, "*batch time columns"]
    ) -> Bool[np.ndarray, "*batch rows"]:
        """The transitions that touch no missing count, of their own series or of another."""
        if (scored := engine_of(self.model).scored_counts(counts, covariates)) is not None:
            return scored[..., self.hold_back :]
        used = usable(counts, self.needed_lags, self.hold_back)
        if inputs := engine_of(self.model).coupled_columns:
            used &= ~np.isnan(covariates[..., self.hold_back :, -inputs:]).any(axis=-1)
        return used

    @property
    def needed_lags(self) -> tuple[int, ...]:
        """The lags at which a transition needs its counts."""
        return (*engine_of(self.model).needed_lags, *self.also_present)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.model)

    @property
    def engine(self) -> Engine:
        return engine_for(self.layout, len(self.covariate_names))

    @cached_property
    def covariate_names(self) -> list[str]:
        return seasonal_names(self.model.season, self.model.harmonics) + self.columns.names

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names."""
        return parameter_names(self.layout, self.covariate_names)

    @property
    def free_parameters(self) -> int:
        """The number of parameters that are estimated."""
        return int(np.isnan(self.fixed).sum())

    def position(self, name: str) -> int:
        """The place of a parameter in `names`. An unknown name is a ValueError."""
        check_choice("parameter", name, self.names)
        return self.names.index(name)

    def values(self, given: Mapping[str, float]) -> Float[np.ndarray, " k"]:
        """The given values, checked, as a parameter vector with NaN for the others."""
        vector = np.full(self.layout.size, np.nan)
        bounds = self.layout.bounds()
        for name, value in dict(given).items():
            position = self.position(name)
            if not isinstance(value, int | float | np.number) or not bounds[position].contains(value):
                raise ValueError(f"{name} = {value!r} is outside {bounds[position]}")
            if self.layout.whole[position] and (value < 0 or value % 1):
                raise ValueError(f"{name} must be a whole number from 0 up, not {value!r}")
            vector[position] = value
        for field in self.layout.fields:
            if field.bounds.shares and (total := np.nansum(vector[field.place])) >= 1:
                raise ValueError(f"the given values of {field.name} sum to {total:g}; the sum must be below 1")
        return vector
