"""Where a window of counts lies beside the fitted one. statsforecast passes no times, and a season needs to know."""

import numpy as np
from jaxtyping import Float


def steps_between(window: object, fitted: Float[np.ndarray, " time"], later: np.ndarray) -> int | None:
    """How many steps after the fitted counts the later ones begin, or None if nothing shows it.

    `window` is the array that the fitted counts came in. Cross-validation slices all its windows from one array, so
    their places in it are exact, even if they do not overlap or hold only zeros. Copies are placed by their values, if
    they share at least half of the fitted counts.
    """
    # An array that has been filled anew since the fit says nothing by its place.
    if isinstance(window, np.ndarray) and np.array_equal(window.astype(float), fitted, equal_nan=True):
        steps = _steps_in_memory(window, later)
        if steps is not None:
            return steps
    values = np.asarray(later, float)
    for first in range(len(fitted) // 2 + 1):
        if np.array_equal(fitted[first : first + len(values)], values[: len(fitted) - first], equal_nan=True):
            return first
    return None


def _steps_in_memory(earlier: np.ndarray, later: object) -> int | None:
    """How many steps apart two slices of one row or column of an array begin; None for any other pair."""
    if not isinstance(later, np.ndarray) or earlier.strides != later.strides or earlier.strides[0] <= 0:
        return None
    whole = earlier if earlier.flags.owndata else earlier.base
    if not isinstance(whole, np.ndarray) or (later.base is not whole and later is not whole):
        return None
    stride = earlier.strides[0]
    start = earlier.ctypes.data - whole.ctypes.data
    later_start = later.ctypes.data - whole.ctypes.data
    # Slices of two rows of a matrix are two series, though one follows the other in memory.
    row_bytes = [size for size in whole.strides if size > stride]
    if (later_start - start) % stride or any(start // size != later_start // size for size in row_bytes):
        return None
    return (later_start - start) // stride
