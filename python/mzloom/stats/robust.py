"""Measures of scatter and of misfit that outliers do not dominate."""

from typing import TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

Float = TypeVar("Float", np.float32, np.float64)
SD_PER_MAD = 1.4826
"""A Gaussian's standard deviation over its median absolute deviation."""
STUDENT_T_DEGREES = 4
"""Degrees of freedom. Real errors in time and mass have much heavier tails than a Gaussian."""


def robust_sd(deviation: pl.Expr) -> pl.Expr:
    """The standard deviation of values around zero, from their median absolute value."""
    return SD_PER_MAD * deviation.abs().median()


def robust_sd_of(deviations: NDArray[np.float64]) -> float:
    """`robust_sd` for an array."""
    return SD_PER_MAD * float(np.median(np.abs(deviations)))


def nan_median(values: NDArray[Float], axis: int) -> NDArray[Float]:
    """Of the values that are not NaN; NaN, without a warning, if there are none. Along a short
    axis it is far quicker than NumPy's."""
    if not values.shape[axis]:
        return np.full(values.shape[1 - axis], np.nan, values.dtype)
    ordered, count = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, np.maximum(at, 0), axis)
        for at in ((count - 1) // 2, count // 2)
    )
    middle: NDArray[Float] = ((low + high) / 2).squeeze(axis)
    return middle


def running_median(
    values: NDArray[np.float64], count: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each value, the median of the `count` around it, and their robust standard deviation.
    Unlike a smooth curve, it follows a jump."""
    count = min(count | 1, len(values))
    windows = np.lib.stride_tricks.sliding_window_view(values, count)
    medians = np.median(windows, axis=1)
    sds = SD_PER_MAD * np.median(np.abs(windows - medians[:, None]), axis=1)
    at = (np.arange(len(values)) - count // 2).clip(0, len(windows) - 1)
    return medians[at], sds[at]


def student_t_loss(z: pl.Expr) -> pl.Expr:
    """The negative log-likelihood of a standardised error, less its value at zero."""
    return (STUDENT_T_DEGREES + 1) / 2 * (z * z / STUDENT_T_DEGREES).log1p()
