"""What both adapters do with the options and the covariates that the other libraries hand over."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.covariates import as_frame
from .._data.notices import listed, warn
from .._fit.options import FitOptions


def chosen(options: FitOptions) -> dict[str, Any]:
    """The options that differ from their defaults, as keywords. Only these are passed on to `fit`."""
    defaults = FitOptions().as_keywords()
    return {
        name: value
        for name, value in options.as_keywords().items()
        if name not in defaults or not (isinstance(value, str | int | None) and value == defaults[name])
    }


def refuse_with_auto(options: FitOptions) -> None:
    """Raise a ValueError for any option but the season that is not at its default."""
    for name, value in chosen(options).items():
        if name != "season" and not (name == "order" and isinstance(value, int) and value == 1):
            raise ValueError(f"auto=True chooses the models itself, so it takes no {name}")


def zeros_for_constant_covariates(exog: pd.DataFrame | np.ndarray | None) -> dict[str, float]:
    """A coefficient of 0, by name, for each covariate that is constant here, such as a promotion not yet run.

    The other libraries pass the same columns for every series and every window, so such a one must not be an error.
    """
    if exog is None:
        return {}
    table, has_names = as_frame(exog, "X")
    names = [
        str(name) if has_names else f"x{j + 1}"
        for j, (name, column) in enumerate(table.items())
        if column.dtype.kind in "biuf" and column.nunique() == 1
    ]
    if names:
        warn(f"a covariate that is constant in the counts fitted is given no effect: {listed(names)}")
    return dict.fromkeys(names, 0.0)
