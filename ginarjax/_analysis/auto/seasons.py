"""Seasonal indices that are learnt from earlier cycles only, so that their errors in the sample are forecast errors.

Time is cut into *cells*, of which a cycle has a whole number, the *slots*: 52 for a period of 52.18. The index of a
cell compares the counts in that slot of the earlier cycles with what the level alone would have given. It starts from
a prior index, such as the panel's, and is refined in two *stages*: first from the neighbouring slots, and then from the
slot itself. Each stage has a discount, by which old cycles are forgotten, and a weight, in cycles, for what it refines.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._data.panel import Panel
from .blocks import at_rows, restarted_sum, sum_by_group, window_sum
from .pooling import grid_posterior

#: The first stage averages over this share of a cycle to either side, if that is two slots or more.
_REACH = 1 / 12
#: This many counts are added to both sides of each comparison, so that no index is 0.
_PSEUDOCOUNT = 0.1
#: The discounts for each cycle of age, and the weights in cycles of the index that is refined, which a stage tries.
_DISCOUNTS = (1.0, 0.9, 0.75, 0.4)
_WEIGHTS = (0.03, 0.4, 2.0, 8.0, 32.0)
#: A stage with this discount and log weight changes next to nothing.
NO_STAGE = (1.0, 12.0)
#: Each discount and log weight that is tried, and its prior probability. `NO_STAGE` has half of the prior.
_GRID = np.array([*((discount, np.log(weight)) for discount in _DISCOUNTS for weight in _WEIGHTS), NO_STAGE])
_GRID_PRIOR = np.append(np.full(len(_GRID) - 1, 0.5 / (len(_GRID) - 1)), 0.5)
#: A season that divides a longer one at most so many times forgets no cycles, since the longer one follows changes.
_MOST_NESTED = 14
#: A weight w of the grid is averaged as this / (this + w), the share that it leaves to the counts of so many cycles.
_FEW_CYCLES = 4
#: A slot that stands out by so many standard errors gives its prior half the usual weight.
_SHARP = 6.0
#: A slot towers over its neighbours if its index is this many times theirs.
_TOWERING = 2.0


def cells_of(panel: Panel, period: float, width: int) -> Int[np.ndarray, "series width"]:
    """The cell of each series' first `width` rows, on an axis that the panel shares."""
    cells = np.floor(panel.season_times(period, width) * (round(period) / period) + 1e-9).astype(int)
    return np.broadcast_to(cells, (len(panel), width))


def latest_cycle(cells: np.ndarray, last: np.ndarray | int, slots: int) -> np.ndarray:
    """The cells, with any after `last` moved back by whole cycles."""
    return cells - slots * np.maximum(-((last - cells) // slots), 0)


def stages_of(period: float) -> tuple[int, ...]:
    """The stages that a season has: 0 for the neighbouring slots, and 1 for the slot itself."""
    return (0, 1) if round(period) * _REACH >= 2 else (1,)


def _with_neighbours(values: Float[np.ndarray, "series cells"], reach: int) -> Float[np.ndarray, "series cells"]:
    """A moving average whose weights fall in a straight line, to 0 just past `reach` cells to either side."""
    if not reach:
        return values
    sums = np.pad(values, ((0, 0), (reach, reach)))
    # Two moving sums of reach + 1 cells make the triangular weights.
    for _ in range(2):
        sums = np.pad(sums, ((0, 0), (1, 0))).cumsum(axis=1)
        sums = sums[:, reach + 1 :] - sums[:, : -reach - 1]
    return np.maximum(sums, 0) / (reach + 1) ** 2


class _Evidence(NamedTuple):
    """What the earlier cycles say of each cell."""

    #: Their discounted counts, and what the level and the prior index expect of those.
    counts: Float[np.ndarray, "series cells"]
    expected: Float[np.ndarray, "series cells"]
    #: The counts that a weight of 1 is worth: those expected in one cycle, and fewer at a sharp peak or trough.
    unit: Float[np.ndarray, "series cells"]

    def applied_to(self, prior: Float[np.ndarray, "series cells"], weight: float | np.ndarray) -> np.ndarray:
        """The prior index times the ratio of counts to expected counts, which `weight` shrinks towards 1."""
        added = weight * self.unit + _PSEUDOCOUNT
        return prior * (self.counts + added) / (self.expected + added)


class Cycles(NamedTuple):
    """The counts of each cell, from a series' first, and what the level about them would have given."""

    counts: Float[np.ndarray, "series cycles slots"]
    expected: Float[np.ndarray, "series cycles slots"]
    #: The cell from which the index is learnt anew, or 0.
    start: Int[np.ndarray, "#series 1"] = np.zeros((1, 1), int)

    @classmethod
    def of(
        cls,
        counts: Float[np.ndarray, "series time"],
        factors: Float[np.ndarray, "series time"],
        length: Int[np.ndarray, " series"],
        cells: Int[np.ndarray, "series time"],
        slots: int,
    ) -> "Cycles":
        """The `cells` count from 0. The result runs on for a cycle after the last, which forecasts need."""
        exposure = np.where(np.isnan(counts), 0, factors)
        counts = np.nan_to_num(counts)
        in_window = np.maximum(window_sum(exposure, slots, length), np.maximum(exposure, 1e-100))
        level = np.maximum(window_sum(counts, slots, length), 0) / in_window
        size = (cells.max() // slots + 3) * slots
        sums = (sum_by_group(values, cells, size) for values in (counts, exposure * level))
        return cls(*(values.reshape(len(counts), -1, slots) for values in sums))

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.counts[0].size

    def _evidence(
        self,
        prior: Float[np.ndarray, "series cells"],
        stage: int,
        discount: float | np.ndarray,
        dispersion: float | np.ndarray,
    ) -> _Evidence:
        """What the earlier cycles say at this stage. With an infinite `dispersion`, no slot counts as sharp."""
        slots = self.counts.shape[-1]
        reach = 0 if stage else int(slots * _REACH)
        is_before = (np.arange(self.size) < self.start).reshape(len(self.start), -1, slots)

        def earlier(values: np.ndarray, index: np.ndarray | float = 1.0) -> np.ndarray:
            """Each cell's discounted sum over earlier cycles, times `index`, averaged with its neighbours."""
            sums = np.zeros_like(values)
            sums[:, 1:] = restarted_sum(values[:, :-1], discount, is_before[:, :-1])
            sums = _with_neighbours(sums.reshape(prior.shape) * index, reach)
            sums[:, :slots] = 0
            return sums

        counts = earlier(self.counts)
        expected = earlier(self.expected, prior)
        of_one_cycle = expected / np.maximum(earlier(1.0 * (self.expected > 0)), 1e-9)
        # Twice the square root of a Poisson count has a variance of about 1, so this is a squared z-score.
        squared_deviation = 4 * (np.sqrt(counts) - np.sqrt(expected)) ** 2 / dispersion
        return _Evidence(counts, expected, of_one_cycle / (1 + (squared_deviation / _SHARP**2) ** 2))

    def refined(
        self, prior: Float[np.ndarray, "series cells"], stage: int, settings: Float[np.ndarray, "series 3"]
    ) -> Float[np.ndarray, "series cells"]:
        """The index after a stage with this discount, log weight and dispersion."""
        discount, log_weight, dispersion = settings.T[..., None]
        return self._evidence(prior, stage, discount[..., None], dispersion).applied_to(prior, np.exp(log_weight))

    def grid_likelihoods(
        self, prior: Float[np.ndarray, "series cells"], stage: int
    ) -> tuple[Float[np.ndarray, "series grid"], Float[np.ndarray, " series"]]:
        """The quasi-Poisson log-likelihood of the counts under each setting of a stage, and its dispersion."""
        # The first cycle of a new pattern could not be foreseen, and the cycles before it no longer matter.
        is_scored = np.arange(self.size) >= (self.start + self.counts.shape[-1]) * (self.start > 0)
        counts = self.counts.reshape(prior.shape) * is_scored
        expected = self.expected.reshape(prior.shape) * is_scored
        residuals = counts - expected * self._evidence(prior, stage, 1.0, np.inf).applied_to(prior, 1.0)
        # The first cycle has no index, so its residuals hold the whole season.
        later = slice(self.counts.shape[-1], None)
        squares = np.vecdot(residuals[:, later], residuals[:, later])
        dispersion = np.maximum(squares / np.maximum(counts[:, later].sum(axis=1), 1), 1)[:, None]
        evidence = {discount: self._evidence(prior, stage, discount, dispersion) for discount in _DISCOUNTS}
        if stage == 0:
            # A slot that towers over its neighbours is the next stage's to explain, and must not be smeared over them.
            own, near = (self._evidence(prior, each, 1.0, np.inf).applied_to(prior, 1.0) for each in (1, 0))
            counts, expected = (values * (own < _TOWERING * near) for values in (counts, expected))
        llf = []
        for discount, log_weight in _GRID:
            index = evidence[discount].applied_to(prior, np.exp(log_weight))
            llf.append(np.vecdot(counts, np.log(index)) - np.vecdot(expected, index))
        return np.column_stack(llf) / dispersion, dispersion[:, 0]


def best_settings(
    llf: Float[np.ndarray, "series grid"],
    dispersion: Float[np.ndarray, " series"],
    period: float,
    periods: tuple[float, ...],
) -> Float[np.ndarray, "series 3"]:
    """The posterior mean of a stage's discount and log weight, and its dispersion, from its `grid_likelihoods`."""
    if any(1 < longer / period <= _MOST_NESTED and longer % period == 0 for longer in periods):
        llf = np.where(_GRID[:, 0] == 1, llf, -np.inf)
    shares = grid_posterior(llf, _GRID_PRIOR) / (1 + np.exp(_GRID[:, 1]) / _FEW_CYCLES)
    share = shares.sum(axis=1)
    return np.column_stack([shares @ _GRID[:, 0] / share, np.log(_FEW_CYCLES * (1 / share - 1)), dispersion])


class Index(NamedTuple):
    """One season's index of each cell of some series, each from the cycles before it."""

    values: Float[np.ndarray, "series cells"]
    #: The cell of each row, counted from the series' first. It may run on past the counts.
    cells: Int[np.ndarray, "series rows"]
    slots: int

    def known_at(self, origins: Int[np.ndarray, "series n"], rows: Int[np.ndarray, "series n"]) -> np.ndarray:
        """The index of these rows, as it was known after the first `origins` rows."""
        last = np.where(origins > 0, at_rows(self.cells, np.maximum(origins - 1, 0)), -1) + self.slots
        return at_rows(self.values, latest_cycle(at_rows(self.cells, rows), last, self.slots))

    def in_sample(self, width: int, look_ahead: bool = False) -> Float[np.ndarray, "series width"]:
        """The index of the first rows. With `look_ahead` the first cycle, which has no index, takes the second's."""
        cells = self.cells[:, :width]
        return at_rows(self.values, cells + self.slots * (cells < self.slots) if look_ahead else cells)
