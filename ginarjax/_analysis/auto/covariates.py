"""The factor by which covariates and an exposure multiply the whole mean."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.panel import Panel
from ..._models.base.covariates import Season, periods_of
from .blocks import Block, at_rows, map_series, sum_by_group, window_sum
from .pooling import shrink

#: The log of a factor is clipped to this size.
LARGEST_LOG = 30
#: A covariate is compared within windows of so many times, unless the shortest season is longer.
_WINDOW = 13
#: Before any shrinking, the prior variance of a covariate's effect for each standard deviation.
_PRIOR_VARIANCE = 9.0
_ITERATIONS = 10
#: From so many cycles on, a covariate is compared only with the same point of the shortest season.
_FEWEST_CYCLES = 3


class Effects(NamedTuple):
    """The log of the factor is slopes @ (x - centre). An offset has the slope 1."""

    slopes: Float[np.ndarray, "series columns"]
    centre: Float[np.ndarray, "series columns"]

    def at(self, exog: Float[np.ndarray, "series time columns"]) -> Float[np.ndarray, "series time"]:
        """The factors. A missing covariate takes its mean."""
        logs = np.matvec(np.nan_to_num(exog - self.centre[:, None], neginf=-1e100), self.slopes)
        return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG))


def _means(block: Block) -> tuple[Float[np.ndarray, "series columns"]]:
    """Each covariate's mean over the rows that have a count, in a tuple as `map_series` needs."""
    known = np.isfinite(block.exog) & block.seen[..., None]
    # Measured from one of its own values, a constant covariate has no deviation at all.
    least = np.nan_to_num(np.min(block.exog, axis=1, where=known, initial=np.inf), posinf=0)
    return (least + np.sum(block.exog - least[:, None], axis=1, where=known) / np.maximum(known.sum(axis=1), 1),)


def standardised(
    block: Block, effects: Effects
) -> tuple[Float[np.ndarray, "series time exog"], Float[np.ndarray, "series exog"]]:
    """The columns of `exog` with mean 0 and variance 1, and 0 where a count is missing; and their former sd."""
    x = np.nan_to_num(block.exog - effects.centre[:, None])[..., : len(block.panel.columns.exog)]
    x = x * block.seen[..., None]
    sd = np.sqrt((x**2).sum(axis=1) / np.maximum(block.seen.sum(axis=1, keepdims=True), 1))
    return x / np.where(sd > 0, sd, 1)[:, None], sd


def _slopes(
    period: int, block: Block, offsets: Effects
) -> tuple[Float[np.ndarray, "series exog"], Float[np.ndarray, "series exog"]]:
    """The slopes of a quasi-Poisson regression about a moving level and a seasonal pattern, and their variances.

    Each variance is that given the other slopes, so that covariates which move together keep their joint effect.
    """
    y = np.nan_to_num(block.counts)
    length = block.panel.length
    x, sd = standardised(block, offsets)
    in_window = partial(window_sum, width=max(period, _WINDOW), length=length)
    # A row's slot is its point of the season. A series with too few cycles has a single slot.
    slots = np.arange(y.shape[1]) % period * (length >= _FEWEST_CYCLES * period)[:, None]

    def in_slot(values: np.ndarray) -> np.ndarray:
        return at_rows(sum_by_group(values, slots, period), slots)

    offset_factors = block.seen * offsets.at(block.exog)
    window_counts = np.maximum(in_window(y), 0)
    slot_counts = in_slot(y)
    slopes = np.zeros(sd.shape)
    for _ in range(_ITERATIONS):
        exposure = offset_factors * np.exp(np.clip(np.matvec(x, slopes), -LARGEST_LOG, LARGEST_LOG))
        window_exposure = np.maximum(in_window(exposure), 1e-100)
        mean = exposure * window_counts / window_exposure
        mean *= slot_counts / np.maximum(in_slot(mean), 1e-100)
        # What the level and the pattern can explain is taken out of each covariate.
        centred = x - in_window(x * exposure[..., None]) / window_exposure[..., None]
        for column in np.moveaxis(centred, -1, 0):
            column -= in_slot(column * mean) / np.maximum(slot_counts, 1)
        dispersion = np.maximum(((y - mean) ** 2).sum(axis=1) / np.maximum(mean.sum(axis=1), 1), 1)[:, None]
        information = (centred * mean[..., None]).mT @ centred / dispersion[..., None]
        information += np.eye(x.shape[-1]) / _PRIOR_VARIANCE
        score = np.vecmat(y - mean, centred) / dispersion - slopes / _PRIOR_VARIANCE
        step = np.linalg.solve(information, score[..., None])[..., 0]
        # No slope moves by more than 0.5 in one Newton step.
        slopes += step / np.maximum(2 * abs(step).max(axis=1, keepdims=True), 1)
    # The results return to the covariates' own units. A constant covariate gets a vast variance, and so no weight.
    unit = np.where(sd > 0, sd, 1)
    return slopes / unit, np.where(sd > 0, 1 / information.diagonal(0, 1, 2) / unit**2, 1e30)


def estimate_effects(panel: Panel, season: Season) -> tuple[Effects, Float[np.ndarray, " series"]]:
    """The effects, shrunk towards the panel's or else 0, and each series' effective number of slopes."""
    columns = len(panel.columns.exog)
    (centre,) = map_series(_means, panel)
    effects = Effects(np.zeros_like(centre), centre)
    # The columns after `exog` are offsets.
    effects.slopes[:, columns:] = 1
    if not columns:
        return effects, np.zeros(len(panel))
    period = next((int(period) for period in periods_of(season) if period % 1 == 0), 1)
    estimate, noise = map_series(partial(_slopes, period), panel, effects)
    effects.slopes[:, :columns], df = shrink(estimate, noise)
    return effects, df.sum(axis=1)
