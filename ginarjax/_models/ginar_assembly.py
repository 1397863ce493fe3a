"""From the options of a fit to GINAR, or to the process that those options amount to.

It lies above the folders of the models, since the result can be GINAR, hidden GINAR or INGARCH.
"""

from collections.abc import Iterable

import numpy as np

from .._core.checks import check_choice
from .._family import with_values
from ..thinning import Poisson
from .base.assembly import Parts
from .base.covariates import Harmonics, Logistic
from .base.lag_weights import LagWeights
from .ginar.model import GINAR
from .hidden.hidden_ginar import HiddenGINAR
from .hidden.process import PRESAMPLES
from .ingarch.model import INGARCH, assemble_ingarch


def assemble_ginar(
    parts: Parts,
    lag_weights: str | Iterable[float] | None = None,
    presample: str = "sample",
    thinning_season: Harmonics | None = None,
    missing: str = "skip",
    reporting: float | str | None = None,
) -> GINAR | INGARCH:
    """The model that a fit starts from: `HiddenGINAR` if counts are hidden, and `INGARCH` if there is no innovation."""
    check_choice("missing", missing, ("skip", "integrate", "impute"))
    if parts.innovation is None:
        if reporting is not None or parts.bounded:
            parts.refuse("innovation=None with hidden counts", "give it an innovation")
        return _renewal_equation(parts, lag_weights, presample, thinning_season, missing)
    if missing == "impute":
        parts.refuse("missing='impute' with an innovation", "only a whole count can be thinned; use 'integrate'")
    skips_gaps = missing == "skip" and reporting is None
    # The other starts hide the count before the first.
    if skips_gaps and not parts.bounded and presample not in PRESAMPLES[1:]:
        return _fully_seen(parts, lag_weights, presample, thinning_season)
    check_choice("presample", presample, PRESAMPLES)
    seen = _fully_seen(parts, lag_weights, "sample", thinning_season)
    if parts.inversion != "adaptive":
        parts.refuse(f"inversion={parts.inversion!r} with hidden counts", "they are always summed directly")
    model = HiddenGINAR(
        seen.thinning,
        seen.innovation,
        seen.lags,
        reporting=_starting_reporting(reporting, seen.lags),
        presample=1.0 if presample == "estimated" else presample,
        season=seen.season,
        harmonics=seen.harmonics,
    )
    estimates_reporting = isinstance(reporting, str)
    return with_values(model, bounded=parts.bounded, skips_gaps=skips_gaps, estimates_reporting=estimates_reporting)


def _fully_seen(
    parts: Parts, lag_weights: str | Iterable[float] | None, presample: str, thinning_season: Harmonics | None
) -> GINAR:
    """GINAR without hidden counts."""
    if presample != "sample" and (lag_weights is None or presample != "zero"):
        parts.refuse(
            f"presample={presample!r}",
            f"choose from {', '.join(PRESAMPLES)}, or with lag_weights 'zero'",
        )
    parts = parts.with_thinning_season(thinning_season)
    alpha = parts.thinning.alpha
    lags = parts.lags
    columns = parts.thinning_columns
    if lag_weights is not None:
        reproduction = Logistic([0.0], np.zeros((1, len(columns))), columns=columns) if columns else 0.5
        alpha = LagWeights(reproduction, lag_weights, None, parts.order, presample)
        lags = alpha.lags
    elif columns and not callable(alpha):
        const = np.log(np.maximum(alpha, 1e-3) / max(1 - alpha.sum(), 1e-3))
        alpha = Logistic(const, np.zeros((len(lags), len(columns))), columns=columns)
    thinning = with_values(parts.thinning, alpha=alpha)
    return GINAR(thinning, parts.innovation, lags, inversion=parts.inversion, **parts.seasonality)


def _renewal_equation(
    parts: Parts,
    lag_weights: str | Iterable[float] | None,
    presample: str,
    thinning_season: Harmonics | None,
    missing: str,
) -> INGARCH:
    """Poisson thinning with lag weights and no innovation. As INGARCH, its alphas may sum to more than 1."""
    if lag_weights is None or type(parts.thinning) is not Poisson:
        parts.refuse("innovation=None", "for that use process='ingarch', or Poisson thinning with lag_weights")
    return assemble_ingarch(
        parts,
        feedback=0,
        distribution="poisson",
        presample=presample,
        thinning_season=thinning_season,
        lag_weights=lag_weights,
        missing=missing,
    )


def _starting_reporting(reporting: float | str | None, lags: tuple[int, ...]) -> float | None:
    """The checked reporting probability, or where its estimate starts."""
    if reporting is None:
        return None
    if isinstance(reporting, str):
        check_choice("reporting", reporting, ("estimated", "estimate"))
        if not lags:
            raise ValueError("at order 0, fewer cases and fewer reports look alike, so reporting must be given")
        return 0.7
    if np.ndim(reporting) != 0 or isinstance(reporting, bool) or not 0 < reporting <= 1:
        raise ValueError(
            f"reporting must be a probability above 0 and at most 1, or 'estimated', not {reporting!r:.60}"
        )
    return reporting
