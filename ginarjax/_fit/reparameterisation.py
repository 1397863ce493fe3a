"""Changes of parameters that are made before a fit and undone after it.

Covariates far from zero, such as timestamps, are fitted about their means. A process whose parameter space has a
curved boundary is fitted in parameters for which it is straight.
"""

import numpy as np
from jaxtyping import Float

from .._models.base.covariates import Link, columns_of
from .._models.base.engine_types import Reparameterisation
from .methods.estimate import Estimate, Sample
from .specification import Specification

#: A covariate is centred if its mean lies this many standard deviations from zero.
_FAR = 100


def centred(
    spec: Specification, sample: Sample[np.ndarray]
) -> tuple[Sample[np.ndarray], Float[np.ndarray, "series columns"] | None]:
    """The sample with its covariates centred, and what was taken off them, which is None if nothing was."""
    centre = _centres(spec, sample)
    if centre is None:
        return sample, None
    rows = sample.rows._replace(covariates=sample.rows.covariates - centre[:, None])
    return sample._replace(rows=rows, start=_transformed(sample.start, _shift_matrix(spec, centre))), centre


def uncentred(
    spec: Specification, estimate: Estimate[np.ndarray], centre: Float[np.ndarray, "series columns"]
) -> Estimate[np.ndarray]:
    """The estimate for the covariates as they were given."""
    matrix = _shift_matrix(spec, -centre)
    covariance = matrix @ np.nan_to_num(estimate.covariance) @ matrix.swapaxes(1, 2) + 0 * estimate.covariance
    return estimate._replace(theta=_transformed(estimate.theta, matrix), covariance=covariance)


def _centres(spec: Specification, sample: Sample[np.ndarray]) -> Float[np.ndarray, "series columns"] | None:
    """The mean of each covariate that is far from zero and that a free constant can absorb, and 0 for the others."""
    rows = sample.rows
    modules = [field for field in spec.layout.fields if callable(field.value)]
    if not modules or spec.penalty is not None or not all(isinstance(field.value, Link) for field in modules):
        return None
    weight = np.asarray(rows.weight / rows.weight.sum(axis=1, keepdims=True))
    mean = np.vecmat(weight, rows.covariates)
    # The variance may cancel to its rounding, but only for a covariate that is far from zero anyway.
    far = mean**2 > _FAR**2 * (np.vecmat(weight, rows.covariates**2) - mean**2)
    if spec.columns.offset:
        far[:, -1 - len(spec.columns.extra)] = False
    for field in modules:
        far &= np.isnan(sample.fixed[:, field.place][:, : np.size(field.value.const)]).all(axis=1, keepdims=True)
    return np.where(far, mean, 0) if far.any() else None


def _shift_matrix(spec: Specification, centre: Float[np.ndarray, "series columns"]) -> Float[np.ndarray, "series k k"]:
    """The matrix that adds coefficients @ centre to each constant."""
    matrix = np.tile(np.eye(spec.layout.size), (len(centre), 1, 1))
    for field in spec.layout.fields:
        if isinstance(field.value, Link):
            columns = columns_of(field.value, len(spec.covariate_names))
            constants = np.size(field.value.const)
            for j in range(constants):
                first = field.place.start + constants + j * len(columns)
                matrix[:, field.place.start + j, first : first + len(columns)] = centre[:, columns]
    return matrix


def _transformed(
    theta: Float[np.ndarray, "series k"], matrix: Float[np.ndarray, "series k k"]
) -> Float[np.ndarray, "series k"]:
    """The product matrix @ theta, in which a NaN stays in its place and spoils no other entry."""
    return np.einsum("sij,sj->si", matrix, np.nan_to_num(theta)) + 0 * theta


def straightened(change: Reparameterisation, sample: Sample[np.ndarray]) -> Sample[np.ndarray]:
    """The sample with its starting values in the parameters that make the boundary straight."""
    start, default = (theta - change.shift(theta)[0] for theta in (sample.start, sample.default))
    return sample._replace(start=start, default=default)


def unstraightened(change: Reparameterisation, estimate: Estimate[np.ndarray]) -> Estimate[np.ndarray]:
    """The estimate in the process's own parameters, with its covariance by the delta method."""
    shift, slopes = change.shift(estimate.theta)
    jacobian = np.eye(shift.shape[1]) + slopes
    covariance = jacobian @ np.nan_to_num(estimate.covariance) @ jacobian.mT
    # On a curved boundary, a parameter still moves with the others.
    moves = covariance.diagonal(0, 1, 2) > 0
    covariance = np.where(moves[..., None] & moves[:, None], covariance, np.nan)
    return estimate._replace(theta=estimate.theta + shift, covariance=covariance)
