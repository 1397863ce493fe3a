"""Weights that fall as a power of the distance, as in Meyer and Held (2014).

The weight of source j in series i is d_ij^-decay, over the sum of that for all the series that j reaches.
"""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The most series that a power law takes. Each acts on every other, so the work grows as the square of their number.
MOST_SERIES = 3000


def as_distances(neighbours: "csr_array") -> "csr_array":
    """The distances between series, with 0 for no link.

    A matrix of only 0 and 1 says which places touch, and a distance is then the fewest borders to cross. Any other
    matrix holds the distances already.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import shortest_path

    if (series := neighbours.shape[0]) > MOST_SERIES:
        raise ValueError(
            f"decay couples every pair of series, and {series:,} are above its limit of {MOST_SERIES:,}; "
            "give weights for the near ones instead"
        )
    if (neighbours.data != 1).any():
        return neighbours
    return sparse.csr_array(np.nan_to_num(shortest_path(sparse.csr_matrix(neighbours), unweighted=True), posinf=0))


@dataclasses.dataclass(frozen=True, eq=False)
class PowerLaw:
    """The weights between series at these distances. A distance of 0 stands for no link."""

    distances: Float[np.ndarray, "series sources"]

    @cached_property
    def is_linked(self) -> Bool[np.ndarray, "series sources"]:
        return self.distances > 0

    @cached_property
    def _logs(self) -> Float[np.ndarray, "series sources"]:
        """The log of each distance over its source's shortest, so that no power of it overflows."""
        shortest = np.min(self.distances, axis=0, where=self.is_linked, initial=np.inf)
        return np.log(np.where(self.is_linked, self.distances / shortest, 1))

    def weights(self, decay: float) -> Float[np.ndarray, "series sources"]:
        """The weights at this decay. Each source's column sums to 1, or to 0 if the source reaches no series."""
        powers = self.is_linked * np.exp(-decay * self._logs)
        # A source's nearest series has the power 1, so the floor changes only a sum of 0.
        return powers / np.maximum(powers.sum(axis=0), 1)

    def with_log_derivatives(self, decay: float) -> Float[np.ndarray, "3 series sources"]:
        """The weights, and the first and second derivatives of their logarithms in the decay."""
        weights = self.weights(decay)
        first = (weights * self._logs).sum(axis=0) - self._logs
        return np.stack(np.broadcast_arrays(weights, first, -(weights * first**2).sum(axis=0)))
