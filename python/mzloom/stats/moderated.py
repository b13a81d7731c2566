"""Linear models with empirical Bayes moderation (Smyth, Stat Appl Genet Mol Biol 3:3, 2004).

Each row gets its own least-squares fit to the values that it has. The rows' variances are then
taken for draws from one scaled inverse chi-square law, and each is shrunk towards that law's
centre.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
RANK_TOLERANCE = 1e-9
"""An eigenvalue below this is a direction that the row's values do not determine."""
ESTIMABLE_TOLERANCE = 1e-6
"""How much of a contrast may lie in such directions, through rounding alone."""
MIN_VARIANCE_SHARE = 1e-5
"""Of the median. A variance of zero would have no logarithm."""
CONFIDENCE = 0.95
CELLS = 2_000_000
"""Rows times observations times coefficients that are fitted at once."""


@dataclass(frozen=True)
class Fits:
    estimates: Floats
    """By row and contrast; NaN where the row's values do not determine it."""
    unit_errors: Floats
    """Their standard errors, if the variance were 1."""
    variances: Floats
    degrees: Floats
    """Of freedom that each row's variance has."""


@dataclass(frozen=True)
class Tests:
    t: Floats
    p_values: Floats
    margins: Floats
    """Half the width of the confidence interval."""


def fit_rows(values: Floats, design: Floats, blocks: NDArray[np.int64], contrasts: Floats) -> Fits:
    """`values` has NaN for missing ones. Each of the `blocks` of observations has its own
    intercept, which is removed by centring, so that hundreds of subjects cost no more than one."""
    order = np.argsort(blocks, kind="stable")
    _, starts, sizes = np.unique(blocks[order], return_index=True, return_counts=True)

    def centred(cells: Floats, present: Floats) -> Floats:
        counts = np.maximum(np.add.reduceat(present, starts, axis=1), 1)
        means = np.add.reduceat(cells * present, starts, axis=1) / counts
        within: Floats = (cells - means.repeat(sizes, axis=1)) * present
        return within

    parts = []
    for rows in np.array_split(values[:, order], values.size * design.shape[1] // CELLS + 1):
        present = (~np.isnan(rows))[:, :, None].astype(float)
        x, y = (
            centred(design[order][None], present),
            centred(np.nan_to_num(rows)[:, :, None], present),
        )
        eigenvalues, vectors = np.linalg.eigh(x.mT @ x)
        is_known = eigenvalues > RANK_TOLERANCE
        inverse = np.where(is_known, 1 / np.where(is_known, eigenvalues, 1), 0)[:, :, None]
        coefficients = vectors @ (inverse * (vectors.mT @ (x.mT @ y)))
        along = vectors.mT @ contrasts.T
        undetermined = (along**2 * ~is_known[:, :, None]).sum(axis=1) > ESTIMABLE_TOLERANCE
        intercepts = (np.add.reduceat(present, starts, axis=1) > 0).sum(axis=(1, 2))
        degrees = present.sum(axis=(1, 2)) - intercepts - is_known.sum(axis=1)
        squares = ((y - x @ coefficients) ** 2).sum(axis=(1, 2))
        parts.append(
            (
                np.where(undetermined, np.nan, (contrasts @ coefficients)[:, :, 0]),
                np.where(undetermined, np.nan, np.sqrt((along**2 * inverse).sum(axis=1))),
                np.where(degrees > 0, squares / np.maximum(degrees, 1), 0),
                degrees,
            )
        )
    return Fits(*map(np.concatenate, zip(*parts, strict=True)))


def join_fits(fits: list[Fits]) -> Fits:
    return Fits(*map(np.concatenate, zip(*(vars(part).values() for part in fits), strict=True)))


def moderate(fits: Fits) -> Tests:
    """All NaN if no row has more values than coefficients."""
    from scipy.special import stdtr, stdtrit  # Slow to import, and often not needed.

    has_variance = fits.degrees > 0
    if not has_variance.any():
        return Tests(*[np.full_like(fits.estimates, np.nan)] * 3)
    prior, weight = _prior(fits.variances[has_variance], fits.degrees[has_variance])
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = np.full_like(fits.variances, prior)
        if np.isfinite(weight):
            variances = (fits.degrees * fits.variances + weight * prior) / (fits.degrees + weight)
        errors = fits.unit_errors * np.sqrt(variances)[:, None]
        t = fits.estimates / np.where(errors > 0, errors, np.nan)
    degrees = np.minimum(fits.degrees + weight, fits.degrees.sum())[:, None]
    distinct, places = np.unique(degrees, return_inverse=True)  # The quantile is slow.
    margins = errors * stdtrit(distinct, (1 + CONFIDENCE) / 2)[places]
    return Tests(t, 2 * stdtr(degrees, -np.abs(t)), margins)


def _prior(variances: Floats, degrees: Floats) -> tuple[float, float]:
    """The typical variance and its degrees of freedom, from the moments of the log variances."""
    from scipy.special import digamma, polygamma

    if len(variances) == 1:
        return float(variances[0]), 0.0
    variances = np.maximum(variances, MIN_VARIANCE_SHARE * (np.median(variances) or 1))
    logs = np.log(variances) - digamma(degrees / 2) + np.log(degrees / 2)
    spread = logs.var(ddof=1) - polygamma(1, degrees / 2).mean()
    if spread <= 0:
        return float(variances.mean()), np.inf
    # The trigamma function falls, and lies between 1 / x and 1 / x + 1 / x**2.
    low, half = 0.5 / spread, 2 * max(1 / spread, spread**-0.5)
    while low < (middle := (low + half) / 2) < half:
        low, half = (middle, half) if polygamma(1, middle) > spread else (low, middle)
    return float(np.exp(logs.mean() + digamma(half) - np.log(half))), 2 * float(half)
