"""The record of an automatic forecaster, and the weights of its candidates."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._core.compile.threads import in_parallel
from ..._data.panel import Panel
from ..._fit.chunking import chunks
from ..._models.base.covariates import Season
from ..record import BatchRecord, FitRecord
from .candidates import Candidate
from .notes import notes_on
from .pooling import softmax
from .smoothing import Smoothing

#: The lags that any process uses. All are fitted to the counts that have these lags, so that they compare.
LAGS = (1, 2)
#: Every candidate is wrong somewhere, so its Akaike weight is raised to this power, which gives exp(-AIC / 10).
_TEMPERING = 0.2
#: The share of the weight that goes to all contenders alike.
_EVEN_SHARE = 0.2
#: A candidate is a contender if its tempered weight is at least this. The first is one whenever it is usable.
_CONTENDING = 1e-3
#: After each count, the current weights fall this share of the way back to the long-run ones.
_SWITCHING = 0.03
#: A candidate is out of date if it gave the last count less than this share of what the others did.
_HOPELESS = 1e-4
#: No count's log-probability is taken to be lower than this.
_SMALLEST_LOG = -1e4
#: A series with fewer counts than this gets a note that its forecast says little.
_FEW_COUNTS = 10


def common_sample(
    log_probs: Float[np.ndarray, "candidates series time"], usable: Bool[np.ndarray, "series candidates"]
) -> Bool[np.ndarray, "series time"]:
    """The counts that all of a series' usable candidates forecast."""
    return (~np.isnan(log_probs) | ~usable.T[..., None]).all(axis=0) & np.any(usable, axis=1, keepdims=True)


def akaike_weights(
    llf: Float[np.ndarray, "series candidates"],
    parameters: Float[np.ndarray, "series candidates"],
    usable: Bool[np.ndarray, "series candidates"],
) -> Float[np.ndarray, "series candidates"]:
    """Akaike's weights, tempered and blended with equal ones. A candidate that is no contender gets 0."""
    tempered = softmax(np.where(usable, _TEMPERING * np.maximum(llf - parameters, -1e200), -1e300)) * usable
    contends = tempered >= _CONTENDING
    contends[:, 0] = usable[:, 0]
    even = contends / np.maximum(contends.sum(axis=1, keepdims=True), 1)
    weights = (1 - _EVEN_SHARE) * tempered * contends + _EVEN_SHARE * even
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def fixed_share_weights(
    log_probs: Float[np.ndarray, "candidates series time"],
    prior: Float[np.ndarray, "series candidates"],
    length: Int[np.ndarray, " series"],
    hopeless: float = 0.0,
) -> Float[np.ndarray, "time+1 series candidates"]:
    """The weights before each count and after the last, by Herbster and Warmuth's fixed share.

    Bayes' rule moves them towards the candidates that forecast the last count well, and then they fall back a little
    towards the prior. A candidate whose share of the last count's likelihoods is below `hopeless` gets next to nothing
    back.
    """
    is_common = common_sample(log_probs, prior > 0).T[..., None]
    log_probs = np.where(prior > 0, np.maximum(np.nan_to_num(log_probs.T), _SMALLEST_LOG), -np.inf)
    likelihoods = np.where(is_common, softmax(log_probs), 1)
    # The weights stay as they are in the padding after a series' end.
    switching = _SWITCHING * (np.arange(len(log_probs))[:, None] < length)[..., None]
    targets = prior * np.where(likelihoods < hopeless, hopeless, 1)
    targets /= targets.sum(axis=-1, keepdims=True)
    weights = np.empty((len(log_probs) + 1, *prior.shape))
    weights[0] = prior
    for t, (likelihood, share) in enumerate(zip(likelihoods, switching, strict=True)):
        posterior = weights[t] * likelihood
        weights[t + 1] = (1 - share) * posterior / posterior.sum(axis=1, keepdims=True) + share * targets[t]
    return weights


@dataclasses.dataclass(frozen=True, eq=False)
class AutoRecord:
    """What is known of an automatic forecaster, as plain values that pickle."""

    #: A model without lags that holds the data and the season, and says which series are invalid.
    base: BatchRecord
    candidates: tuple[Candidate, ...]
    #: The `akaike_weights`, which are 0 for a candidate that is not used.
    weights: Float[np.ndarray, "series candidates"]
    #: The mean log score of each candidate on the sample that all of them share.
    scores: Float[np.ndarray, "series candidates"]
    #: How the season was chosen, unless it was given.
    remark: str = ""

    #: The longest run of counts that a forecast cannot do without.
    order = 1

    @property
    def panel(self) -> Panel:
        return self.base.panel

    @property
    def season(self) -> Season:
        return self.base.spec.model.season

    @property
    def smoothing(self) -> Smoothing | None:
        """The first candidate, which every valid series uses. A record from a file of format 3 has no such one."""
        return self.candidates[0] if self.candidates and isinstance(self.candidates[0], Smoothing) else None

    @cached_property
    def tamed(self) -> Panel:
        """The panel as the fitted processes see it, with its wild counts replaced."""
        return self.panel if self.smoothing is None or len(self.candidates) == 1 else self.smoothing.tamed(self.panel)

    def select(self, positions: np.ndarray) -> "AutoRecord":
        candidates = tuple(candidate.select(positions) for candidate in self.candidates)
        return AutoRecord(
            self.base.select(positions), candidates, self.weights[positions], self.scores[positions], self.remark
        )

    def member(self, position: int) -> "AutoRecord":
        """One series, holding on to no data of the others."""
        single = self.select(np.array([position]))
        return single.with_panel(single.panel.compact())

    def with_panel(self, panel: Panel) -> "AutoRecord":
        return dataclasses.replace(self, base=dataclasses.replace(self.base, panel=panel))

    def in_use(self) -> Iterator[tuple[int, Int[np.ndarray, " members"], Candidate]]:
        """For each candidate with any weight: its position, the series in which it has some, and itself for those."""
        for j, candidate in enumerate(self.candidates):
            members = np.flatnonzero(self.weights[:, j])
            if len(members):
                yield j, members, candidate if len(members) == len(self.panel) else candidate.select(members)

    def log_probabilities(self) -> Float[np.ndarray, "candidates series time"]:
        """Each candidate's log-probability of each count given its past; NaN if it has no forecast or no weight."""
        log_probs = np.full((len(self.candidates), len(self.panel), self.panel.length.max()), np.nan)
        for j, members, candidate in self.in_use():
            values = candidate.log_probabilities(self.panel.select(members), self.tamed.select(members))
            log_probs[j, members, : values.shape[1]] = values
        return log_probs

    def weights_over_time(
        self, log_probs: Float[np.ndarray, "candidates series time"]
    ) -> Float[np.ndarray, "time+1 series candidates"]:
        """The weights before each count and after the last, from the `log_probabilities`.

        A candidate scores too well on the counts that it was fitted to. So it pays the AIC's penalty of 1 for each
        parameter, spread evenly over those counts.
        """
        assert self.panel.inherited is not None
        fitted_length = self.panel.inherited.span[:, None]
        in_sample = np.arange(log_probs.shape[-1]) < fitted_length
        parameters = np.array([candidate.size for candidate in self.candidates])
        aic_penalty = parameters[..., None] / fitted_length * in_sample
        return fixed_share_weights(
            log_probs - aic_penalty, self.weights, self.panel.length, _HOPELESS * (self.smoothing is not None)
        )

    def parts(self) -> list[Int[np.ndarray, " members"]]:
        """The positions of the valid series, as many at a time as the memory holds."""
        valid = np.flatnonzero(self.weights.any(axis=1))
        return [valid[part] for part in chunks(self.panel.select(valid), len(self.candidates) + 4)]

    @cached_property
    def current_weights(self) -> Float[np.ndarray, "series candidates"]:
        """The weights after each series' last count, which its forecast uses."""

        def last_weights(members: np.ndarray) -> np.ndarray:
            part = self.select(members)
            return part.weights_over_time(part.log_probabilities())[-1]

        if len(self.candidates) == 1:
            return self.weights
        weights = np.zeros_like(self.weights)
        parts = self.parts()
        for members, values in zip(parts, in_parallel(last_weights, parts), strict=True):
            weights[members] = values
        if self.smoothing is not None:
            # A process has no forecast from missing counts, just as it has no score there.
            ends = self.panel.start + self.panel.length
            after_a_gap = np.isnan(self.panel.counts.take(ends[:, None] - np.array(LAGS), mode="clip")).any(axis=1)
            weights[after_a_gap & weights.any(axis=1)] = np.eye(len(self.candidates))[0]
        return weights

    @cached_property
    def _notes(self) -> dict[int, str]:
        """The wild counts, the changes and the collinear covariates of the series that have any, by position."""
        valid = np.flatnonzero(self.weights.any(axis=1))
        if self.smoothing is None or not len(valid):
            return {}
        (notes,) = self.smoothing.select(valid).map(notes_on, self.panel.select(valid))
        return {i: note for i, note in zip(valid.tolist(), notes, strict=True) if note}

    def note_on(self, i: int) -> str:
        """Why series i has no forecast or one that says little, or what is odd about it; otherwise an empty string."""
        if not self.weights[i].any():
            return self.base.fits.reasons.get(i, "the series has no counts")
        counts = self.panel.counts[self.panel.start[i] :][: self.panel.length[i]]
        counts = counts[~np.isnan(counts)]
        if len(counts) < _FEW_COUNTS:
            cause = f"the series has only {len(counts)} {'counts' if len(counts) > 1 else 'count'}"
        elif counts.min() == counts.max():
            cause = f"every count is {int(counts[0])}"
        else:
            return self._notes.get(i, "")
        note = f"{cause}, so the forecast rests on the level seen, and its spread is mostly assumed"
        return "; ".join(filter(None, [note, self._notes.get(i, "")]))

    # The rest makes a record of one series a `SeriesRecord`.

    @cached_property
    def one(self) -> FitRecord:
        """The `base` of the only series."""
        return self.base.as_fit()

    @property
    def counts(self) -> Float[np.ndarray, " time"]:
        return self.one.counts

    @property
    def times(self) -> pd.Index:
        return self.one.times

    @property
    def y(self) -> pd.Series:
        return self.one.y

    @property
    def message(self) -> str:
        return "; ".join(filter(None, [self.remark, self.note_on(0)]))

    def beginning(self, length: int) -> "AutoRecord":
        """The record of the first `length` rows of the only series."""
        return self.with_panel(dataclasses.replace(self.panel, length=np.array([length])))
