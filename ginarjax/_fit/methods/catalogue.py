"""The estimators by name, and what each can take."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._models.base.engine import Engine
from ..._models.base.inspection import changes_with_time
from . import conditional_moments, likelihoods, second_order
from .estimate import Estimate, Estimator, Matrix, Sample


class Method(NamedTuple):
    """A way of estimating, and what it needs."""

    estimate: Callable[[Estimator, Sample], Estimate]
    #: The covariance at the sample's `start`, were no bound to hold an estimate back. It weights the tests of a null
    #: on the boundary, and a method that does not keep alpha within its bounds has no need of it.
    free_covariance: Callable[[Estimator, Sample], Matrix] | None = None
    #: Whether it maximises the exact likelihood.
    exact: bool = False
    #: Whether it sums a log-probability over the rows, to which a penalty can be added.
    likelihood: bool = False
    #: Whether it needs a stationary series without gaps, and not just its transitions.
    needs_series: bool = False
    #: The sum over the rows that it maximises in place of the exact likelihood, if it has one.
    approximation: likelihoods.Likelihood | None = None

    @property
    def constrained(self) -> bool:
        """Whether its estimates stay within the parameter space."""
        return self.free_covariance is not None

    def check(self, name: str, engine: Engine, penalised: bool, cov_type: str) -> None:
        """Raise a ValueError if this method, called `name`, cannot serve the model or the options."""
        if self.needs_series and changes_with_time(engine.layout.template):
            raise ValueError(
                f"method {name!r} assumes a stationary series, so it takes no covariates or season; 'cml' and 'cls' do"
            )
        if self.needs_series and not engine.is_autoregression:
            raise ValueError(
                f"method {name!r} needs a process with an autoregression's moments; 'cml' and 'cls' do not"
            )
        if engine.is_sequential and name not in engine.sequential_methods:
            others = " or ".join(map(repr, engine.sequential_methods))
            raise ValueError(f"method {name!r} cannot follow a hidden state; use {others}")
        if engine.layout.whole.any() and not (self.likelihood or name == "cls"):
            raise ValueError(f"method {name!r} cannot compare thresholds; give one, or use 'cml' or 'cls'")
        if name == "saddlepoint" and (engine.is_signed or not engine.is_thinned_sum):
            raise ValueError("method 'saddlepoint' needs counts that are thinned sums of one sign; 'cml' does not")
        if penalised and not self.likelihood:
            raise ValueError(f"method {name!r} has no likelihood to penalise; 'cml', 'pseudo' and 'saddlepoint' do")
        if cov_type != "sandwich" and not self.likelihood:
            raise ValueError(f"method {name!r} has only the sandwich covariance; cov_type={cov_type!r} needs 'cml'")


def _approximate(likelihood: likelihoods.Likelihood) -> Method:
    estimate = partial(likelihoods.approximate, likelihood)
    covariance = partial(likelihoods.free_covariance, likelihood)
    return Method(estimate, covariance, likelihood=True, approximation=likelihood)


def _whittle(debiased: bool) -> Method:
    estimate = partial(second_order.whittle, debiased)
    return Method(estimate, partial(second_order.free_covariance, debiased), needs_series=True)


METHODS = {
    "cml": Method(
        likelihoods.cml, partial(likelihoods.free_covariance, likelihoods.exact), exact=True, likelihood=True
    ),
    "yule_walker": Method(second_order.yule_walker, needs_series=True),
    "cls": Method(conditional_moments.least_squares),
    "pseudo": _approximate(likelihoods.normal),
    "saddlepoint": _approximate(likelihoods.saddlepoint),
    "whittle": _whittle(debiased=False),
    "debiased_whittle": _whittle(debiased=True),
    "squared_difference": Method(second_order.squared_difference, needs_series=True),
    "gmm": Method(
        conditional_moments.gmm, partial(conditional_moments.free_covariance, conditional_moments.model_weighting)
    ),
    "empirical_likelihood": Method(
        conditional_moments.empirical_likelihood, partial(conditional_moments.free_covariance, None)
    ),
}
