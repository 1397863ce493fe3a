"""Exact, fast GINAR(p) models for count time series, in JAX."""

from . import innovations, plot, processes, thinning
from ._api.auto import auto
from ._api.fitting import fit, fit_batch, load
from ._api.hubs import hub_table
from ._api.joint import fit_joint
from ._api.results.auto_result import AutoBatchResult, AutoResult
from ._api.results.batch_result import BatchResult
from ._api.results.fit_result import FitResult
from ._api.results.forecast import Forecast
from ._api.results.joint_result import JointResult
from ._api.selection import select
from ._api.study import study
from ._data.read import read
from ._family import Varying, parameter
from ._fit.covariance import covariance
from ._fit.traceable import ModelFit, fit_model
from ._fit.training import train
from ._fit.unconstrained import Unconstrained, unconstrain
from ._models.base.covariates import Logistic, LogLinear
from ._models.ginar.model import GINAR

__version__ = "0.3.0"

__all__ = [
    "GINAR",
    "AutoBatchResult",
    "AutoResult",
    "BatchResult",
    "FitResult",
    "Forecast",
    "JointResult",
    "LogLinear",
    "Logistic",
    "ModelFit",
    "Unconstrained",
    "Varying",
    "auto",
    "covariance",
    "fit",
    "fit_batch",
    "fit_joint",
    "fit_model",
    "hub_table",
    "innovations",
    "load",
    "parameter",
    "plot",
    "processes",
    "read",
    "select",
    "study",
    "thinning",
    "train",
    "unconstrain",
]
