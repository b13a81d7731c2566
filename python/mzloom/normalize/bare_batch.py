"""The level and drift of a batch that has no QC run, from its samples.

Each sample is compared with the samples of its own group in the corrected batches, so a difference
between groups is never taken for one between batches. Samples also vary by themselves. A cluster's
level and slope are therefore shrunk by how much of their variance is noise (empirical Bayes).
"""

import numpy as np
from numpy.typing import NDArray

from mzloom.normalize.drift import Floats, row_variances
from mzloom.stats.robust import robust_sd_of


def end_offsets(
    logs: Floats,
    groups: NDArray[np.str_],
    places: Floats,
    others: Floats,
    other_groups: NDArray[np.str_],
) -> Floats:
    """For each cluster, the log intensity to subtract at the batch's start and at its end.

    `logs` has a column for each of its samples, whose `places` in it go from 0 to 1. `others` are
    the corrected samples, which must have all the `groups`.
    """
    changes, residuals = logs.copy(), others.copy()
    for group in np.unique(other_groups):
        members = others[:, other_groups == group]
        with np.errstate(invalid="ignore"):
            mean = (np.nansum(members, axis=1) / (~np.isnan(members)).sum(axis=1))[:, None]
        changes[:, groups == group] -= mean
        residuals[:, other_groups == group] -= mean
    present, compared = ~np.isnan(changes), (~np.isnan(others)).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        degrees = compared - len(np.unique(other_groups))
        variance = np.where(
            degrees > 0, row_variances(residuals) * (compared - 1) / degrees, np.nan
        )
        counts = present.sum(axis=1)
        level, middle = np.nansum(changes, axis=1) / counts, (present * places).sum(axis=1) / counts
        delays = present * (places - middle[:, None])
        squares = (delays**2).sum(axis=1)
        slope = np.nansum(delays * changes, axis=1) / squares
        level = _shrunk(level, variance * (1 / counts + 1 / compared))
        slope = _shrunk(slope, variance / squares)
    ends = np.array([0, 1]) - np.nan_to_num(middle)[:, None]
    return np.asarray(level[:, None] + slope[:, None] * ends)


def _shrunk(estimates: Floats, variances: Floats) -> Floats:
    """0 where either is unknown."""
    is_known = np.isfinite(estimates + variances)
    if not is_known.any():
        return np.zeros(len(estimates))
    true = max(robust_sd_of(estimates[is_known]) ** 2 - np.median(variances[is_known]), 0)
    return np.nan_to_num(np.where(is_known, estimates * true / (true + variances), 0))
