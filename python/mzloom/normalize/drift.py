"""Drift and batch correction by the QC runs, for each cluster by itself.

A few curves of rising flexibility are fitted to a cluster's log intensities in each batch's QC
runs. Each is judged by how well it predicts a QC run that was left out of it. A more flexible curve
is taken only if it predicts clearly better, and the first choice is no correction at all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
MIN_QC_VALUES = 5
"""With fewer, a curve that predicts the others is too often luck."""
MIN_GAIN = 0.2
"""Of the held-out variance, by which a more flexible curve must be better."""
SLOPE_RIDGE = 0.1
"""In squared QC spacings. It keeps a line through one or two close points level."""
CURVES = (
    ("batch", np.inf, False),
    ("drift", np.inf, True),
    ("drift", 2.5, True),
    ("drift", 1.2, True),
)
"""Each one's name, the width of its kernel in QC spacings, and whether it has a slope."""


@dataclass(frozen=True)
class Drift:
    offsets: Floats
    """By cluster and QC run: the log intensity to subtract there."""
    variances: Floats
    """Of each cluster's corrected log intensities in held-out QC runs; NaN with fewer than two."""
    names: NDArray[np.str_]
    """none, batch or drift."""


def fit_drift(
    logs: Floats, order: Floats, batches: NDArray[np.int64], corrects: bool = True
) -> Drift:
    """`logs` has a row for each cluster and a column for each QC run, with NaN for missing."""
    present = (~np.isnan(logs)).astype(float)
    counts = present.sum(axis=1)
    centred = np.nan_to_num(logs - (np.nansum(logs, axis=1) / np.maximum(counts, 1))[:, None])
    variances = np.where(counts > 1, (centred**2).sum(axis=1) / np.maximum(counts - 1, 1), np.nan)
    # The mean too is judged on a run that was left out of it.
    least = variances * counts / np.maximum(counts - 1, 1)
    offsets, names = np.zeros_like(logs), np.full(len(logs), "none", "U5")

    steps = np.concatenate([np.diff(np.sort(order[batches == one])) for one in np.unique(batches)])
    distances = (order[:, None] - order) / (np.median(steps) if len(steps) else 1)
    for name, width, has_slope in CURVES if corrects else ():
        kernel = np.exp(-0.5 * (distances / width) ** 2) * (batches[:, None] == batches)
        slopes = distances * has_slope
        held_out = _predicted(centred, present, kernel * (1 - np.eye(len(order))), slopes)
        error = ((centred - held_out) ** 2 * present).sum(axis=1) / np.maximum(counts, 1)
        better = (counts >= MIN_QC_VALUES) & (error < (1 - MIN_GAIN) * least)
        least[better], variances[better], names[better] = error[better], error[better], name
        offsets[better] = _predicted(centred[better], present[better], kernel, slopes)
    return Drift(offsets, variances, names)


def _predicted(values: Floats, present: Floats, kernel: Floats, distances: Floats) -> Floats:
    """Local linear regression at each QC run; 0 where it has nothing to go by."""
    weight, first, second = (present @ (kernel * distances**power) for power in range(3))
    level, tilt = (values @ (kernel * distances**power) for power in range(2))
    second = second + SLOPE_RIDGE * weight
    determinant = weight * second - first**2
    is_known = determinant > np.finfo(np.float32).tiny
    return np.where(
        is_known, (second * level - first * tilt) / np.where(is_known, determinant, 1), 0
    )
