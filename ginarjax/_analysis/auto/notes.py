"""What the user is told about a series: its wild counts, a recent change, and covariates that move together."""

import numpy as np

from ..._data.notices import quoted
from ..._data.values import describe_position
from .blocks import at_rows
from .covariates import standardised
from .history import History
from .regimes import FEWEST_ON_A_SIDE

#: A note names at most so many wild counts, the last ones.
_MOST_NAMED = 5
#: Two covariates move together if their correlation is above this in size.
_COLLINEAR = 0.99


def _place(history: History, i: int, row: int) -> str:
    return describe_position(row, history.block.panel.times(i))


def _wild_counts(history: History) -> dict[int, str]:
    """A note for each series with wild counts. Those that the next count confirmed are not named."""
    notes = {}
    for i in np.flatnonzero(history.wild.mask.any(axis=1)).tolist():
        rows = np.flatnonzero(history.block.seen[i])
        wild = rows[history.wild.mask[i, rows] & ~np.append(history.wild.confirms[i, rows[1:]], False)]
        if len(wild):
            named = ", ".join(
                f"{history.block.counts[i, t]:.0f} at {_place(history, i, t)}" for t in wild[-_MOST_NAMED:]
            )
            earlier = f", and {len(wild) - _MOST_NAMED} before them" if len(wild) > _MOST_NAMED else ""
            notes[i] = f"{'wild counts are' if len(wild) > 1 else 'a wild count is'} set aside: {named}{earlier}"
            if wild[-1] == rows[-1]:
                notes[i] += "; if the last count began a real change, the next one will show it"
    return notes


def _sudden_ends(history: History) -> dict[int, str]:
    """A note for each series whose last count confirms a wild one."""
    last = np.maximum(history.latest_origins[:, -1:] - 1, 0)
    note = (
        "the last two counts are far from those before, and are taken for a real change; if they are not, make them NaN"
    )
    return dict.fromkeys(np.flatnonzero(at_rows(history.wild.confirms, last)).tolist(), note)


def _shifts_of_level(history: History) -> dict[int, str]:
    notes = {}
    for i in np.flatnonzero(history.shift).tolist():
        first = history.shift[i]
        old, new = (_rounded(np.nanmean(side)) for side in np.split(history.counts[i], [first]))
        notes[i] = f"the level shifts from about {old} to {new} at {_place(history, i, first)}"
    return notes


def _rounded(mean: float) -> str:
    return f"{mean:,.0f}" if mean >= 10 else f"{mean:.1f}"


def _changes_of_spacing(history: History) -> dict[int, str]:
    """The series whose last counts are evenly spaced, and further apart than most before them."""
    notes = {}
    seen = history.block.seen
    for i in np.flatnonzero(seen.sum(axis=1) < history.block.panel.length - FEWEST_ON_A_SIDE).tolist():
        rows = np.flatnonzero(seen[i])
        gaps = np.diff(rows)
        if len(gaps) > 2 * FEWEST_ON_A_SIDE and np.ptp(gaps[-FEWEST_ON_A_SIDE:]) == 0 and gaps[-1] > np.median(gaps):
            first = rows[np.flatnonzero(gaps != gaps[-1])[-1] + 1]
            notes[i] = (
                f"after {_place(history, i, first)} there is a count only every {gaps[-1]} steps; each is taken as "
                "that of one step, so if they are totals, sum the earlier counts alike"
            )
    return notes


def _changes_of_pattern(history: History) -> dict[int, str]:
    rows = history.pattern_change
    return {i: f"the seasonal pattern changes at {_place(history, i, rows[i])}" for i in np.flatnonzero(rows).tolist()}


def _collinear_pairs(history: History) -> dict[int, str]:
    """A note for each series with collinear covariates. It names only the first such pair."""
    names = history.block.panel.columns.exog
    x, _ = standardised(history.block, history.settings.effects)
    correlations = x.mT @ x / history.block.seen.sum(axis=1)[:, None, None]
    return {
        i: f"the covariates {quoted(names[j])} and {quoted(names[k])} move together, so only their joint effect is "
        "known; future values that part them give an unreliable forecast"
        for i, j, k in np.argwhere(np.triu(abs(correlations), 1) > _COLLINEAR)[::-1].tolist()
    }


def notes_on(history: History) -> tuple[np.ndarray]:
    """The text of each series' notes, which is empty if it has none."""
    kinds = (_wild_counts, _sudden_ends, _shifts_of_level, _changes_of_spacing, _changes_of_pattern, _collinear_pairs)
    by_kind = [kind(history) for kind in kinds]
    texts = ["; ".join(notes[i] for notes in by_kind if i in notes) for i in range(len(history.counts))]
    return (np.array(texts, object),)
