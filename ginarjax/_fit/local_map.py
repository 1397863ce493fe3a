"""The parameters of a coupling's local model as functions of the whole model's, with the chain rule."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core.optimize.linear import as_diagonal, congruent
from .._models.base.engine_types import Totals

#: A value for each series and each local parameter.
ByLocal = Float[np.ndarray, "series local"]


class Slopes(NamedTuple):
    """The first derivatives of the local parameters in their source (s) and in the decay (d), and the second ones."""

    s: ByLocal
    d: ByLocal
    ss: ByLocal
    sd: ByLocal
    dd: ByLocal


class LocalMap:
    """The local parameters `theta`, with their derivatives in the whole model's k parameters.

    Each depends on the one whole parameter at its position in `source`. It may also depend on the decay, which is the
    last whole parameter.
    """

    def __init__(self, theta: ByLocal, source: Int[np.ndarray, " local"], slopes: Slopes, k: int) -> None:
        self.theta = theta
        self.source = source
        self.slopes = slopes
        # Each local parameter has a row, with 1 at its source and 0 elsewhere.
        self._sources = np.eye(k)[source]

    @cached_property
    def jacobian(self) -> Float[np.ndarray, "series local k"]:
        jacobian = self._sources * self.slopes.s[..., None]
        jacobian[..., -1] += self.slopes.d
        return jacobian

    def gathered(self, totals: Totals) -> Totals:
        """The log-likelihood's derivatives in the whole model's parameters, from those in the local model's."""
        gradient = totals.gradient
        assert totals.hessian is not None
        assert totals.outer_scores is not None
        hessian = congruent(totals.hessian, self.jacobian) + as_diagonal((gradient * self.slopes.ss) @ self._sources)
        mixed = (gradient * self.slopes.sd) @ self._sources
        hessian[:, -1] += mixed
        hessian[..., -1] += mixed
        hessian[:, -1, -1] += np.vecdot(gradient, self.slopes.dd)
        outer_scores = congruent(totals.outer_scores, self.jacobian)
        return Totals(totals.value, np.vecmat(gradient, self.jacobian), hessian, outer_scores)
