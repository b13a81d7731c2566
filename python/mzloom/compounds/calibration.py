"""Concentrations from calibration curves, as bioanalytical guidelines (ICH M10) have them made.

A straight line is fitted to the standards with the weights 1/x². Its range is the widest run of
levels in which it gives their concentrations back, and its lower end is the limit of
quantification.
"""

import numpy as np

from mzloom._frozen import frozen
from mzloom.normalize.drift import MIN_QC_VALUES, Floats, Injections, Mask, fit_drift

MAX_ERROR = 0.2
"""Of a standard's calculated concentration. A sample may lie this far outside the range, too."""
MIN_PASSING_SHARE = 0.75
"""Of the standards within the range. The others are left out of the line."""
MAX_BACKGROUND = 0.4
"""The intercept, over the lowest standard's own signal. A line can always pass through that
standard, even if it is mostly background."""
MIN_LEVELS = 3
"""A line through two levels would fit whatever they gave."""


@frozen
class Curve:
    slope: float
    intercept: float
    loq: float
    upper_limit: float
    n_standards: int
    median_error: float


def fit_curve(known: Floats, intensities: Floats) -> Curve | None:
    """Of the standards, with NaN for what is missing. None if no range holds."""
    levels = np.unique(known[known > 0])
    for count in range(len(levels), MIN_LEVELS - 1, -1):
        ranges = zip(levels, levels[count - 1 :], strict=False)
        if curves := [
            curve for low, high in ranges if (curve := _within(known, intensities, low, high))
        ]:
            return min(curves, key=lambda curve: curve.median_error)
    return None


def _within(known: Floats, intensities: Floats, low: float, high: float) -> Curve | None:
    inside = (known >= low) & (known <= high)
    used = inside & (intensities > 0)
    while (
        used.sum() >= MIN_PASSING_SHARE * inside.sum()
        and len(levels := np.unique(known[used])) >= MIN_LEVELS
    ):
        x, y = known[used], intensities[used]
        slope, intercept = np.polyfit(x, y, 1, w=1 / x)
        if slope <= 0 or (levels[0], levels[-1]) != (low, high):
            return None
        errors = np.abs((y - intercept) / slope / x - 1)
        if errors.max() <= MAX_ERROR:
            curve = Curve(slope, intercept, low, high, len(x), float(np.median(errors)))
            return curve if abs(intercept) <= MAX_BACKGROUND * slope * low else None
        used[np.flatnonzero(used)[errors.argmax()]] = False
    return None


def drift_of_standards(
    known: Floats, intensities: Floats, runs: Injections, is_standard: Mask
) -> Floats:
    """By compound and run, the log response that the standards show, for a sequence without QC
    runs. Only a level that is injected again can tell drift from the bend of a curve."""
    logs = np.full(intensities.shape, np.nan)
    for row, (levels, values) in enumerate(zip(known, intensities, strict=True)):
        is_usable = is_standard & (levels > 0) & (values > 0)
        _, level, counts = np.unique(levels[is_usable], return_inverse=True, return_counts=True)
        if (counts > 1).sum() >= MIN_LEVELS:
            responses = np.log(values[is_usable] / levels[is_usable])
            # A level that is outside the linear range can only be held against itself.
            means = (np.bincount(level, responses) / counts)[level]
            bend = np.where(counts[level] > 1, means - np.median(means), np.nan)
            is_linear = np.abs(means - np.median(means)) < MAX_ERROR
            logs[row, is_usable] = responses - np.where(is_linear, 0, bend)
    offsets = np.zeros(intensities.shape)
    if is_standard.sum() >= MIN_QC_VALUES:
        standards = Injections(runs.order[is_standard], runs.batches[is_standard])
        fitted = fit_drift(logs[:, is_standard], standards).offsets
        for batch in np.unique(standards.batches):
            own, anchors = runs.batches == batch, standards.batches == batch
            offsets[:, own] = [
                np.interp(runs.order[own], standards.order[anchors], row[anchors]) for row in fitted
            ]
    return offsets
