"""What one series learns from the others of its panel, by empirical Bayes."""

import numpy as np
from jaxtyping import Float

#: The iterations of each empirical-Bayes estimate of a prior.
_ROUNDS = 25


def softmax(logs: Float[np.ndarray, "*shape n"]) -> Float[np.ndarray, "*shape n"]:
    """Probabilities along the last axis, from their logarithms up to a constant."""
    scaled = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return scaled / scaled.sum(axis=-1, keepdims=True)


def grid_posterior(
    llf: Float[np.ndarray, "series grid"], prior: Float[np.ndarray, " grid"]
) -> Float[np.ndarray, "series grid"]:
    """Each series' posterior over a common grid, under the prior that explains the panel best.

    That prior starts at the given one, which counts as one more series of the panel.
    """
    likelihood = softmax(llf)
    # These are EM iterations. The weights of the grid need not sum to 1, since each posterior is normalised.
    weights = prior
    for _ in range(_ROUNDS if len(llf) > 1 else 1):
        posterior = likelihood * weights
        posterior /= posterior.sum(axis=1, keepdims=True)
        weights = posterior.sum(axis=0) + prior
    return posterior


def shrink(
    estimate: Float[np.ndarray, "series k"], noise: Float[np.ndarray, "series k"]
) -> tuple[Float[np.ndarray, "series k"], Float[np.ndarray, "series k"]]:
    """Estimates with the variances `noise`, moved towards the panel's mean or else 0; and the effective df of each.

    Each keeps the share of its deviation that stands out from the noise.
    """
    is_panel = len(estimate) > 1
    centre = np.zeros(noise.shape[1])
    between_variance = np.zeros(noise.shape[1])
    for _ in range(_ROUNDS if is_panel else 0):
        precision = 1 / (noise + between_variance)
        centre = (precision * estimate).sum(axis=0) / precision.sum(axis=0)
        # The panel's mean is noisy too, so it is multiplied by 1 - 1 / z**2, where z is its z-score, or by 0.
        centre = centre * np.maximum(1 - 1 / np.maximum(precision.sum(axis=0) * centre**2, 1), 0)
        between_variance = np.maximum(np.average((estimate - centre) ** 2 - noise, axis=0, weights=precision**2), 0)
    signal = np.maximum((estimate - centre) ** 2 - noise, 0)
    if is_panel:
        # The variance of a series' true deviation is the mean of its own estimate and the panel's.
        signal = (signal + between_variance) / 2
    share = signal / (signal + noise)
    return centre + share * (estimate - centre), share * (2 - share)
