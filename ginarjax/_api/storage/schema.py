"""The saved format, which docs/saving.md describes.

In each table the left side is what files hold, and must never change. The right side is today's name for it, and
follows any rename. Checkpoints hash values in the order of these tables, so that must not change either.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ... import innovations, processes, thinning
from ..._data.covariates import Columns, Covariates
from ..._data.matching import LongNames
from ..._data.times.timing import Timing
from ..._fit.methods.estimate import Mark, Outcome
from ..._models.base.covariates import Logistic, LogLinear
from ..._models.ginar.model import GINAR, CoupledGINAR
from ..._models.ingarch.model import CoupledINGARCH

VERSION = 4
#: The keys that version 2 adds to the header, its `options`, their `columns` and an index. Without any it is version 1.
ADDED_IN_2 = frozenset(("applied", "sized_by_series", "levels", "offsets", "durations", "step"))
ADDED_IN_3 = frozenset(("extra", "joint", "more"))
#: Version 4 is also the first in which a model's `season` may be a list.
ADDED_IN_4 = frozenset(
    (
        "dated_by",
        "summed",
        "ranges",
        "missing",
        "fixed_by_series",
        "neighbour_exog",
        "phi_columns",
        "decay",
        "random",
        "loadings",
    )
)

#: From a stored key to the attribute that holds its value.
Keys = dict[str, str]


def _same(keys: str) -> Keys:
    """Keys whose attributes still have their names."""
    return {key: key for key in keys.split()}


def by_key(keys: Keys, value: object) -> dict[str, Any]:
    """The value's attributes, under their stored keys."""
    return {key: getattr(value, attribute) for key, attribute in keys.items()}


def by_attribute(keys: Keys, stored: Mapping[str, object]) -> dict[str, Any]:
    """Stored values, under the names of their attributes."""
    return {attribute: stored[key] for key, attribute in keys.items()}


PANEL_ARRAYS = _same("counts covariates start length covariate_start calendar time_start")
#: Only in a file whose header has `applied`.
INHERITED_ARRAYS = _same("elapsed largest")
#: The same, and only from version 3 on. No earlier model has a hidden state, which is what needs it.
SPAN = "span"
ESTIMATE_ARRAYS = _same("theta covariance criterion llf outcome marks")
#: The arrays of the smoothing candidate of `auto`, whose kind is "regressions".
SETTING_ARRAYS = _same(
    "slopes centre spread average stages pattern from_pattern pattern_start level_start lump usual_steps"
)
SHARED_ARRAYS = _same("indices first_cells growth first_time growth_slope")
REGRESSION_ARRAYS = _same("coefficients noise correlation size")
#: The arrays of the one in version 3, whose kind is "smoothed".
SMOOTHER_ARRAYS = _same("discount carry start floor linear_dispersion dispersion")
FACTOR_ARRAYS = _same("const waves slopes centre")
OUTCOMES = {
    0: Outcome.CONVERGED,
    1: Outcome.BOUNDARY,
    2: Outcome.UNIDENTIFIED,
    3: Outcome.OUTSIDE,
    4: Outcome.CONSTANT,
    5: Outcome.STEP_LIMIT,
    6: Outcome.STALLED,
    7: Outcome.UNDEFINED,
    8: Outcome.SADDLE,
    9: Outcome.TOO_SHORT,
    10: Outcome.INVALID,
}
MARKS = {0: Mark.FREE, 1: Mark.BOUNDARY, 2: Mark.FIXED, 3: Mark.UNIDENTIFIED, 4: Mark.OUTSIDE}

#: The options whose fingerprints a checkpoint folder keeps.
FIT_OPTIONS = _same("order thinning innovation method season harmonics cov_type hold_back fixed penalty inversion")
#: Kept only where they are not the defaults, as in the folders from before they existed.
MORE_OPTIONS = _same("process keywords")
#: The named tuples that are stored or hashed.
TUPLES: dict[type, Keys] = {
    Columns: _same("exog thinning_exog offset"),
    Covariates: _same("exog thinning_exog offset exposure"),
    LongNames: _same("id_col time_col target_col"),
    Timing: _same("freq gaps"),
}
#: Left out of files where they are empty, and out of fingerprints, since the columns' names and values imply them.
MORE_COLUMNS = _same("levels offsets extra neighbour_exog")
#: In the fingerprint of `Covariates`, only where they are given.
MASKS = ("at_least", "at_most", "up_to")


class StoredClass(NamedTuple):
    """How a class of the package's models is stored."""

    kind: type
    keys: Keys
    #: Where version 1 kept the class. It is only hashed, for a class that is passed as an option, and never imported.
    path: str
    #: The version that first has it.
    since: int = 1


_TIMING = _same("season harmonics")
_INGARCH = _same("alpha beta endemic dispersion linear_dispersion first_mean lags feedback link presample") | _TIMING
_INGARCH |= _same("missing")
_ALPHA = _same("alpha")
_MEAN = _same("mean")
_TABULATED = _same("terms mean")
_LINK = _same("const coefficients columns")

CLASSES = {
    "thinning.bernoulli_poisson": StoredClass(
        thinning.BernoulliPoisson, _ALPHA | {"poisson_share": "poisson_share"}, "thinning.BernoulliPoisson"
    ),
    "thinning.binomial": StoredClass(thinning.Binomial, _ALPHA, "thinning.Binomial"),
    "thinning.modified_negative_binomial": StoredClass(
        thinning.ModifiedNegativeBinomial, _ALPHA, "thinning.ModifiedNegativeBinomial"
    ),
    "thinning.negative_binomial": StoredClass(thinning.NegativeBinomial, _ALPHA, "thinning.NegativeBinomial"),
    "thinning.poisson": StoredClass(thinning.Poisson, _ALPHA, "thinning.Poisson"),
    "thinning.rho_binomial": StoredClass(thinning.RhoBinomial, _ALPHA | {"rho": "rho"}, "thinning.RhoBinomial"),
    "innovation.bell": StoredClass(innovations.Bell, _MEAN, "innovations._closed_form.Bell"),
    "innovation.bernoulli": StoredClass(
        innovations.Bernoulli, _MEAN | {"trials": "trials"}, "innovations._closed_form.Bernoulli"
    ),
    "innovation.binomial": StoredClass(
        innovations.Binomial, _MEAN | {"trials": "trials"}, "innovations._closed_form.Binomial"
    ),
    "innovation.com_poisson": StoredClass(
        innovations.COMPoisson, _TABULATED | {"nu": "nu"}, "innovations._power_series.COMPoisson"
    ),
    "innovation.double_poisson": StoredClass(
        innovations.DoublePoisson, _TABULATED | {"precision": "precision"}, "innovations._power_series.DoublePoisson"
    ),
    "innovation.generalized_poisson": StoredClass(
        innovations.GeneralizedPoisson,
        _TABULATED | {"dispersion": "dispersion"},
        "innovations._tabulated.GeneralizedPoisson",
    ),
    "innovation.geometric": StoredClass(innovations.Geometric, _MEAN, "innovations._closed_form.Geometric"),
    "innovation.good": StoredClass(innovations.Good, _TABULATED | {"power": "power"}, "innovations._power_series.Good"),
    "innovation.katz": StoredClass(
        innovations.Katz, _TABULATED | {"dispersion": "dispersion"}, "innovations._tabulated.Katz"
    ),
    "innovation.lerch": StoredClass(
        innovations.Lerch, _TABULATED | {"power": "power", "shift": "shift"}, "innovations._power_series.Lerch"
    ),
    "innovation.logarithmic": StoredClass(innovations.Logarithmic, _TABULATED, "innovations._power_series.Logarithmic"),
    "innovation.negative_binomial": StoredClass(
        innovations.NegativeBinomial, _MEAN | {"dispersion": "dispersion"}, "innovations._closed_form.NegativeBinomial"
    ),
    "innovation.nonparametric": StoredClass(
        innovations.Nonparametric, {"probability": "probability"}, "innovations._tabulated.Nonparametric"
    ),
    "innovation.poisson": StoredClass(innovations.Poisson, _MEAN, "innovations._closed_form.Poisson"),
    "innovation.poisson_lindley": StoredClass(
        innovations.PoissonLindley, _MEAN, "innovations._closed_form.PoissonLindley"
    ),
    "innovation.polynomial_poisson": StoredClass(
        innovations.PolynomialPoisson,
        _TABULATED | {"coefficients": "coefficients"},
        "innovations._power_series.PolynomialPoisson",
    ),
    "innovation.power_law_poisson": StoredClass(
        innovations.PowerLawPoisson,
        _TABULATED | {"power": "power", "shift": "shift"},
        "innovations._power_series.PowerLawPoisson",
    ),
    "innovation.power_series": StoredClass(
        innovations.PowerSeries,
        _TABULATED | {"log_coefficient": "log_coefficient", "smallest": "smallest", "largest": "largest"},
        "innovations._power_series.PowerSeries",
    ),
    "innovation.weighted_poisson": StoredClass(
        innovations.WeightedPoisson,
        _TABULATED | {"log_weight": "log_weight"},
        "innovations._power_series.WeightedPoisson",
    ),
    "innovation.zero_inflated_negative_binomial": StoredClass(
        innovations.ZeroInflatedNegativeBinomial,
        _MEAN | {"dispersion": "dispersion", "inflation": "inflation"},
        "innovations._zero_inflated.ZeroInflatedNegativeBinomial",
    ),
    "innovation.zero_inflated_poisson": StoredClass(
        innovations.ZeroInflatedPoisson,
        _MEAN | {"inflation": "inflation"},
        "innovations._zero_inflated.ZeroInflatedPoisson",
    ),
    "innovation.zero_truncated_poisson": StoredClass(
        innovations.ZeroTruncatedPoisson, _TABULATED, "innovations._power_series.ZeroTruncatedPoisson"
    ),
    "ginar": StoredClass(
        GINAR,
        _same("thinning innovation lags season harmonics inversion budget"),
        "_model.ginar.GINAR",
    ),
    "innovation.geometric_marginal": StoredClass(
        innovations.GeometricMarginal, _MEAN, "innovations.GeometricMarginal", 3
    ),
    "innovation.skellam": StoredClass(innovations.Skellam, _same("gains losses"), "innovations.Skellam", 3),
    "dcinar": StoredClass(processes.DCINAR, _same("alpha theta innovation") | _TIMING, "processes.DCINAR", 3),
    "minification": StoredClass(
        processes.Minification, _same("alpha innovation") | _TIMING, "processes.Minification", 3
    ),
    "nonlinar": StoredClass(processes.NonLINAR, _same("alpha innovation") | _TIMING, "processes.NonLINAR", 3),
    "signed": StoredClass(processes.Signed, _same("alpha thinning innovation lags") | _TIMING, "processes.Signed", 3),
    "threshold": StoredClass(
        processes.Threshold,
        _same("alpha_low alpha thinning innovation")
        | {"estimated": "_estimated", "given": "_given", "lags": "lags"}
        | _TIMING,
        "processes.Threshold",
        3,
    ),
    "ingarch": StoredClass(processes.INGARCH, _INGARCH, "processes.INGARCH", 3),
    "inarma": StoredClass(
        processes.INARMA,
        _same("kappa beta innovation first_mean first_law presample bounded") | _TIMING,
        "processes.INARMA",
        3,
    ),
    "hidden_ginar": StoredClass(
        processes.HiddenGINAR,
        _same("thinning innovation lags season harmonics inversion budget reporting first_mean first_law presample")
        | _same("bounded skips_gaps estimates_reporting"),
        "processes.HiddenGINAR",
        3,
    ),
    "lag_weights": StoredClass(
        processes.LagWeights, _same("reproduction lag_shape weights lags presample"), "processes.LagWeights", 3
    ),
    "coupled_ingarch": StoredClass(CoupledINGARCH, _INGARCH | _same("phi inputs"), "", 3),
    "coupled_ginar": StoredClass(
        CoupledGINAR, _same("thinning innovation lags season harmonics inversion budget phi inputs"), "", 3
    ),
    "log_linear": StoredClass(LogLinear, _LINK | {"offset": "offset"}, "_model.covariates.LogLinear"),
    "logistic": StoredClass(Logistic, _LINK, "_model.covariates.Logistic"),
}
NAME_OF = {entry.kind: name for name, entry in CLASSES.items()}
#: The classes that are rebuilt through their constructors, which check what the file holds.
CHECKED_CLASSES = (GINAR,)
