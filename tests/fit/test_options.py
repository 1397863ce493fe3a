"""An option either changes the model that is fitted, or is refused."""

import numpy as np
import pytest

import ginarjax as gj
from ginarjax._data.covariates import Covariates
from ginarjax._data.layouts import as_series
from ginarjax._data.times.timing import Timing
from ginarjax._fit.options import PROCESSES, FitOptions
from ginarjax._models.base.assembly import keywords_of
from ginarjax.processes import INGARCH, LagWeights

Y = np.arange(40) % 5
#: A value other than the default for every keyword of `fit` that describes the model.
KEYWORDS = {
    "order": 2,
    "thinning": "negative_binomial",
    "innovation": "geometric",
    "season": 12,
    "harmonics": 2,
    "inversion": "convolution",
    "hold_back": 3,
    "exog": np.sqrt(np.arange(40)),
    "thinning_exog": np.sqrt(np.arange(40)),
    "offset": np.ones(40),
    "exposure": np.ones(40),
    "at_least": Y == 4,
    "at_most": Y == 1,
    "up_to": np.where(Y == 1, 2, np.nan),
    "lag_weights": [0.5, 0.5],
    "presample": "stationary",
    "thinning_season": 1,
    "reporting": 0.5,
    "missing": "impute",
    "feedback": 2,
    "distribution": "nb1",
    "link": "log",
    "threshold": 2,
}


def specified(**arguments):
    """All that describes a fit's model, as text."""
    covariates = Covariates(**{name: arguments.pop(name) for name in Covariates._fields if name in arguments})
    spec = FitOptions.of(**arguments).specify(as_series(Y, covariates, Timing()))
    return repr((spec.model, spec.names, spec.hold_back))


def test_every_keyword_of_a_process_is_tried():
    assert {name for kind in PROCESSES.values() for name in keywords_of(kind)} <= KEYWORDS.keys()


@pytest.mark.parametrize("process", PROCESSES)
def test_no_keyword_is_ignored(process):
    bases = [{}, {"order": 0}, {"season": 12}, {"feedback": 0, "order": 0}, {"thinning": "poisson", "lag_weights": [1]}]
    ignored = []
    for base in bases:
        try:
            plain = specified(process=process, **base)
        except ValueError:
            continue
        for name in KEYWORDS.keys() - base.keys():
            try:
                if specified(process=process, **base, **{name: KEYWORDS[name]}) == plain:
                    ignored.append((base, name))
            except ValueError:
                continue
    assert not ignored


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"process": "ingarch", "innovation": "poisson"}, "distribution"),
        ({"process": "ingarch", "thinning": "binomial"}, "distribution"),
        ({"process": "ingarch", "thinning": "poisson"}, "distribution"),
        ({"process": "ingarch", "missing": "integrate"}, "missing='impute'"),
        ({"process": "nonlinar", "thinning": "binomial"}, "takes no thinning"),
        ({"process": "minification", "thinning": "binomial"}, "takes no thinning"),
        ({"process": "signed", "innovation": None}, "die out"),
        ({"harmonics": 2}, "season="),
    ],
)
def test_a_default_that_is_named_must_apply_too(options, reason):
    for fit, data in ((gj.fit, Y), (gj.fit_batch, [Y]), (gj.fit_joint, [Y])):
        with pytest.raises(ValueError, match=reason):
            fit(data, **options)


def test_families_that_do_describe_the_process_are_taken():
    options = {"process": "ingarch", "distribution": "poisson"}
    assert specified(**options, thinning="poisson", innovation="poisson") == specified(**options)
    assert specified(process="dcinar", thinning="binomial") == specified(process="dcinar")


def test_other_functions_ignore_no_option():
    for call, reason in (
        (lambda: gj.fit(Y).conf_int(replicates=99), "method='bootstrap'"),
        (lambda: gj.select(Y, processes=[{"process": "ingarch", "order": 2}]), "pass orders="),
        (lambda: LagWeights(1.0, [0.5, 0.5], lag_shape=0.2), "lag_shape"),
        (lambda: INGARCH([0.3], presample=None), "presample"),
    ):
        with pytest.raises(ValueError, match=reason):
            call()
