"""How long the table of a fitted innovation must be, for its pgf and its sampler to hold a heavy tail."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compile.executor import stepwise
from .._core.compile.pieces import map_problems
from .._core.numerics.drivers import map_over_axes
from .._core.numerics.structure import Structure
from .._data.panel import Panel
from .._family import at, modules_of
from .._models.base.covariates import with_means_in_gaps
from .._models.base.inspection import families_of
from ..innovations._base import exact_below, with_table_up_to
from .chunking import covariates_of
from .specification import Specification

#: No table is lengthened beyond this, since the work of a forecast grows with its square.
_LONGEST_FITTED_TABLE = 2**15
#: The members of a family in one call of the compiled piece.
_TILE = 4


def _log_mass(structure: Structure, values: Float[Array, " parameters"], covariates: Float[Array, " columns"]) -> Array:
    """The log pgf at 1, which is NaN if the table is too short."""
    return at(structure.model(values), covariates).log_pgf(jnp.ones(()))


def counts_to_tabulate(
    spec: Specification, panel: Panel, theta: Float[np.ndarray, "series k"]
) -> Float[np.ndarray, " series"]:
    """The count to size each series' table for: its largest, or more if the estimates give a heavier tail."""
    counts = np.fmax(panel.largest(), 0, dtype=float)
    innovation = families_of(spec.model).get("innovation")
    if innovation is None or np.isinf(exact_below(innovation)):
        return counts
    places = np.r_[*(field.place for field in spec.layout.fields if field.part == "innovation")]
    covariates = np.zeros((len(theta), 1, 0))
    if modules_of(innovation):
        covariates = with_means_in_gaps(covariates_of(spec.model, panel, panel.padded()[1]))
    is_inside = spec.layout.constraints(theta * np.nan).contains(theta)
    unchecked = np.isfinite(theta).all(axis=1) & is_inside[:, places].all(axis=1)
    while unchecked.any():
        family = with_table_up_to(innovation, int(counts[unchecked].min()))
        terms = exact_below(family)
        members = np.flatnonzero(unchecked)
        members = members[[exact_below(with_table_up_to(innovation, int(counts[i]))) == terms for i in members]]
        piece = partial(map_problems, _log_mass, (Structure.of(family),), _TILE)
        rows = covariates[members]
        with stepwise():
            log_mass = map_over_axes(piece, rows.shape[:2], theta[members][:, None, places], rows)
        is_short = np.isnan(log_mass).any(axis=1) & (terms < _LONGEST_FITTED_TABLE)
        unchecked[members] = is_short
        counts[members[is_short]] = 2 * counts[members[is_short]] + 1
    return counts
