"""What the user is told about a series: its wild counts, a recent change, and covariates that move together."""

import numpy as np
from jaxtyping import Float

from ..._data.notices import quoted
from ..._data.values import describe_position
from .blocks import at_rows
from .covariates import standardised
from .history import History

#: A note names at most so many wild counts, the last ones.
_MOST_NAMED = 5
#: A level has shifted if the means on the two sides of a time differ by so many sd of the counts about them.
_SHIFT = 4.5
#: A new level or spacing needs so many counts.
_FEWEST_AFTER = 3
#: A seasonal pattern has changed if some point of it moved by this factor, and by `_SHIFT` sd of the noise.
_PATTERN_FACTOR = 3.0
_COLLINEAR = 0.99


def _place(history: History, i: int, row: int) -> str:
    return describe_position(row, history.block.panel.times(i))


def _wild_counts(history: History) -> dict[int, str]:
    """The wild counts, but for those that began a new level, which the next count kept nearer to than to the old."""
    notes = {}
    for i in np.flatnonzero(history.wild.mask.any(axis=1)).tolist():
        rows = np.flatnonzero(history.block.seen[i])
        roots = np.sqrt(history.block.counts[i, rows])
        following = np.append(roots[1:], np.nan)
        is_kept_to = abs(following - roots) < abs(following - np.sqrt(history.wild.tamed[i, rows]))
        wild = rows[history.wild.mask[i, rows] & ~is_kept_to]
        if len(wild):
            named = ", ".join(f"{history.block.counts[i, t]:.0f} at {_place(history, i, t)}" for t in wild[-_MOST_NAMED:])
            earlier = f", and {len(wild) - _MOST_NAMED} before them" if len(wild) > _MOST_NAMED else ""
            notes[i] = f"{'wild counts are' if len(wild) > 1 else 'a wild count is'} set aside: {named}{earlier}"
            if wild[-1] == rows[-1]:
                notes[i] += "; if the last count began a real change, the next one will show it"
    return notes


def _shifts_of_level(history: History) -> dict[int, str]:
    """The time that best parts each series into two levels, if they are far apart for the noise about them."""
    seen = ~np.isnan(history.counts)
    rates = np.nan_to_num(history.counts / history.covariate_factors)
    roots = 2 * np.sqrt(rates + 3 / 8) * seen
    before = seen.cumsum(axis=1)
    after = before[:, -1:] - before
    sums = roots.cumsum(axis=1)
    gap = (sums[:, -1:] - sums) / np.maximum(after, 1) - sums / np.maximum(before, 1)
    total = np.maximum(before[:, -1], 1)
    explained = gap**2 * before * after / total[:, None] * (np.minimum(before, after) >= _FEWEST_AFTER)
    last_before = explained.argmax(axis=1)
    within = np.vecdot(roots, roots) - sums[:, -1] ** 2 / total - explained.max(axis=1)
    size = abs(at_rows(gap * (explained > 0), last_before[:, None])[:, 0])
    notes = {}
    for i in np.flatnonzero(size > _SHIFT * np.sqrt(np.maximum(within / total, 1))).tolist():
        first = last_before[i] + 1 + int(history.block.seen[i, last_before[i] + 1 :].argmax())
        old, new = (rates[i, side][seen[i, side]].mean() for side in (slice(first), slice(first, None)))
        notes[i] = f"the level shifts from about {_rounded(old)} to {_rounded(new)} at {_place(history, i, first)}"
    return notes


def _rounded(mean: float) -> str:
    return f"{mean:,.0f}" if mean >= 10 else f"{mean:.1f}"


def _changes_of_spacing(history: History) -> dict[int, str]:
    """The series whose last counts are evenly and much further apart than most before them."""
    notes = {}
    seen = history.block.seen
    for i in np.flatnonzero(seen.sum(axis=1) < history.block.panel.length - _FEWEST_AFTER).tolist():
        rows = np.flatnonzero(seen[i])
        gaps = np.diff(rows)
        if len(gaps) > 2 * _FEWEST_AFTER and np.ptp(gaps[-_FEWEST_AFTER:]) == 0 and gaps[-1] > np.median(gaps):
            first = rows[np.flatnonzero(gaps != gaps[-1])[-1] + 1]
            notes[i] = (
                f"after {_place(history, i, first)} there is a count only every {gaps[-1]} steps; each is taken as "
                "that of one step, so if they are totals, sum the earlier counts alike"
            )
    return notes


def _changes_of_pattern(history: History) -> dict[int, str]:
    """The series whose shortest season looks quite different now from how it did half way through."""
    if not history.indices:
        return {}
    index = history.indices[0]
    length = history.block.panel.length[:, None]
    cycles = length // index.slots
    latest = at_rows(index.cells, length - 1) + 1 + np.arange(index.slots)
    now, then = (at_rows(index.values, cells) for cells in (latest, latest - cycles // 2 * index.slots))
    level: Float[np.ndarray, "series 1"] = history.settings.average[:, None]
    is_far = 2 * abs(np.sqrt(now * level) - np.sqrt(then * level)) > _SHIFT * history.settings.spread[:, :1]
    has_changed = is_far & (abs(np.log(now / then)) > np.log(_PATTERN_FACTOR)) & (cycles >= 8)
    note = "the seasonal pattern has changed, and the forecast follows the latest cycles"
    return dict.fromkeys(np.flatnonzero(has_changed.any(axis=1)).tolist(), note)


def _collinear_pairs(history: History) -> dict[int, str]:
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
    kinds = (_wild_counts, _shifts_of_level, _changes_of_spacing, _changes_of_pattern, _collinear_pairs)
    by_kind = [kind(history) for kind in kinds]
    texts = ["; ".join(notes[i] for notes in by_kind if i in notes) for i in range(len(history.counts))]
    return (np.array(texts, object),)
