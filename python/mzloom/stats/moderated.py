"""Empirical Bayes moderation of variances (Smyth, Stat Appl Genet Mol Biol 3:3, 2004).

The rows' variances are taken for draws from a scaled inverse chi-square law, and each is shrunk
towards that law's centre. The centre may follow a covariate, such as the intensity. A robust prior
is fitted without the extreme variances, and shrinks those less (Phipson et al., Ann Appl Stat
10:946, 2016). SciPy is slow to import and often not needed, so each function imports its own.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mzloom import _core
from mzloom._frozen import frozen
from mzloom.stats.linear import Floats

MIN_VARIANCE_SHARE = 1e-5
"""Of the median. A variance of zero would have no logarithm."""
MAX_DEGREES = 1e7
"""Of freedom. It stands for infinity, which the F distribution does not take."""
ROWS_FOR_SPLINE_TERMS = (3, 6, 30)
"""The trend gains a term at each of these numbers of rows. This and the next three are limma's."""
WINSORIZED_TAILS = np.array([0.05, 0.1])
"""The shares of the lowest and the highest variances that a robust prior pulls in."""
LOWESS_SPAN, LOWESS_ROUNDS, LOWESS_STEP = 0.4, 3, 0.01
"""Of the robust trend. The step is a share of the covariate's range."""
QUADRATURE_POINTS = 128
"""For the moments of a winsorized F distribution."""
BISECTIONS = 36
"""They narrow any range here to a part in a billion."""


@frozen
class Moderated:
    variances: Floats
    degrees: Floats
    """Of freedom: the row's own and the prior's."""


def moderate(
    variances: Floats, degrees: Floats, covariate: Floats | None = None, is_robust: bool = False
) -> Moderated:
    """All NaN if no row has a degree of freedom. A robust prior needs the covariate."""
    if not (known := degrees > 0).any():
        return Moderated(*[np.full(len(variances), np.nan)] * 2)
    own, centres = (variances[known], degrees[known]), np.zeros(len(variances))
    terms = _spline_terms(centres if covariate is None else covariate, known)
    centres, weight = _prior(*own, terms, known)
    weights = np.full(len(variances), weight)
    if is_robust and covariate is not None and known.sum() > 2 and np.median(own[0]) > 0:
        x = covariate[known]
        logs, weights[:], weights[known] = _robust_prior(*own, x, centres[known], weight)
        order = np.argsort(x, kind="stable")
        centres = np.exp(np.interp(covariate, x[order], logs[order]))
    shrunk = (degrees * variances + weights * centres) / np.maximum(degrees + weights, 1e-300)
    shrunk = np.where(weights < MAX_DEGREES, shrunk, centres)
    return Moderated(shrunk, np.minimum(degrees + weights, degrees.sum()))


def _spline_terms(x: Floats, known: NDArray[np.bool_]) -> Floats:
    """A natural cubic spline with knots at the quantiles of the known rows."""
    count = 1 + sum(int(known.sum() >= rows) for rows in ROWS_FOR_SPLINE_TERMS)
    count = min(count, len(np.unique(x[known])))
    knots = np.unique(np.quantile(x[known], np.linspace(0, 1, count)))
    if len(knots) < 2:
        return np.ones((len(x), 1))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(len(x)), x, slopes[:, :-1] - slopes[:, -1:]])


def _prior(
    variances: Floats, degrees: Floats, terms: Floats, known: NDArray[np.bool_]
) -> tuple[Floats, float]:
    """Every row's centre, and the degrees of freedom, from the moments of the log variances."""
    from scipy.special import digamma, polygamma

    if len(variances) == 1:
        return np.full(len(terms), variances[0]), 0.0
    variances = np.maximum(variances, MIN_VARIANCE_SHARE * (np.median(variances) or 1))
    logs = np.log(variances) - digamma(degrees / 2) + np.log(degrees / 2)
    trend = terms @ np.linalg.lstsq(terms[known], logs)[0]
    scatter = ((logs - trend[known]) ** 2).sum() / (len(logs) - terms.shape[1])
    if (spread := scatter - polygamma(1, degrees / 2).mean()) <= 0:
        is_level = terms.shape[1] == 1
        return np.full(len(terms), variances.mean()) if is_level else np.exp(trend), MAX_DEGREES
    half = _falling_root(lambda x: polygamma(1, x) - spread, 0.5 / spread, MAX_DEGREES)
    return np.exp(trend + digamma(half) - np.log(half)), 2 * half


def _robust_prior(
    variances: Floats, degrees: Floats, covariate: Floats, centres: Floats, least: float
) -> tuple[Floats, float, Floats]:
    """The log centres, the degrees of freedom of an ordinary row, and each row's.

    `centres` and `least` are those of the plain prior.
    """
    from scipy.special import fdtrc, fdtri

    # Each variance is moved to the same quantile of the rows with the most degrees of freedom.
    most = float(degrees.max())
    ratios = np.maximum(variances, 1e-12 * np.median(variances)) / centres
    fewer = degrees < most
    tails = fdtrc(degrees[fewer], least, ratios[fewer]).clip(1e-300, 1 - 1e-15)
    ratios[fewer] = 1 / fdtri(least, most, tails)
    logs, order = np.log(ratios * centres), np.argsort(covariate, kind="stable")
    trend, points = np.empty(len(logs)), {"x": covariate[order], "y": logs[order]}
    trend[order] = _core.lowess(points, LOWESS_SPAN, LOWESS_ROUNDS, LOWESS_STEP * np.ptp(covariate))

    shares = WINSORIZED_TAILS[0], 1 - WINSORIZED_TAILS[1]
    pulled_in = np.clip(logs - trend, *np.quantile(logs - trend, shares))
    moments, scatter = _winsorized_moments(most), pulled_in.var(ddof=1)
    weight = _falling_root(lambda prior: moments(prior)[1] - scatter, least, MAX_DEGREES)
    trend += pulled_in.mean() - moments(weight)[0]
    return trend, weight, _outliers_degrees(np.exp(logs - trend), most, weight)


def _winsorized_moments(degrees: float) -> Callable[[float], tuple[float, float]]:
    """The mean and variance of a winsorized log F, by the prior's degrees of freedom."""
    from scipy.special import fdtri

    points, weights = np.polynomial.legendre.leggauss(QUADRATURE_POINTS)
    low, inner = WINSORIZED_TAILS[0], 1 - WINSORIZED_TAILS.sum()
    shares = np.r_[low + inner * (points + 1) / 2, low, low + inner]
    weights = np.r_[inner * weights / 2, WINSORIZED_TAILS]

    def moments(prior: float) -> tuple[float, float]:
        mean = weights @ (logs := np.log(fdtri(degrees, prior, shares)))
        return mean, weights @ (logs - mean) ** 2

    return moments


def _outliers_degrees(ratios: Floats, degrees: float, prior: float) -> Floats:
    """A variance that is rarer under the prior than among the rows gets less of the prior."""
    from scipy.special import fdtrc

    def tail(ratio: Floats, prior: float) -> Floats:
        return np.maximum(fdtrc(degrees, prior, ratio), np.finfo(float).tiny)

    order, count = np.argsort(-ratios, kind="stable"), len(ratios)
    ordinary = np.minimum(tail(ratios[order], prior) * count / (np.arange(count) + 0.5), 1)
    if (ordinary == 1).all():
        return np.full(count, prior)
    if prior >= MAX_DEGREES:
        weights = np.where(ordinary < 1, ordinary * count * degrees, prior)
    else:
        lowest = prior
        for _ in range(2):  # Towards the prior under which the largest ratio is the median.
            lowest *= np.log(0.5) / np.log(tail(ratios.max(), lowest))
        weights = lowest + ordinary * (prior - lowest)
        means = weights.cumsum() / np.arange(1, count + 1)
        weights[: means.argmin() + 1] = means.min()
    return np.maximum.accumulate(weights)[np.argsort(order)]


def _falling_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function of a positive number is zero, or else the nearer end."""
    if function(high) >= 0:
        return high
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if function(middle) > 0 else (low, middle)
    return high
