"""Gaussians on a flat background, fitted by maximum likelihood."""

import numpy as np
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.stats.robust import robust_sd_of

Array = NDArray[np.float64]

_PRIOR_POINTS = 2
"""The expected width counts as this many data points, which keeps a sparse peak from collapsing."""
_BINS_PER_SIGMA = 20
"""Values are binned for speed, finely enough to leave a peak's width all but unchanged."""
_INITIAL_BACKGROUND_SHARE = 0.1
"""Of the points. The background must start above zero to be able to grow."""
_MIN_BACKGROUND_POINTS = 0.5
"""In the window. Without any background, a far outlier would have to join a peak."""
_MAX_ITERATIONS = 100
"""Bounds the time for overlapping peaks, on which expectation maximisation is slow."""
_SIGMA_TOLERANCE = 1e-5
"""The fit has converged when no sigma changes by this fraction, far below its standard error."""
_EPSILON = 1e-9
"""Keeps an empty peak, or one of no width, from causing a division by zero."""

_CORE_SIGMA_FACTORS = np.geomspace(0.5, 2, 100)
"""The multiples of the robust standard deviation that `core_sigma` tries, in steps of 1.4%."""
_MAX_CORE_POINTS = 10_000
"""Larger samples are thinned to this size, since each point is evaluated at every width."""


@frozen
class Mixture:
    centers: Array
    sigmas: Array
    areas: Array
    effective_counts: Array
    """The n of each peak's standard errors: the sum of its squared membership probabilities.

    It is less than the area where points could belong to the background or to a neighbour.
    """
    background: float
    """The density of the flat background, in points per unit of the values."""


def sd_around_median(values: Array) -> float:
    """The standard deviation, estimated from the median absolute deviation."""
    return robust_sd_of(values - np.median(values))


def core_sigma(deviations: Array) -> float:
    """The sigma of the zero-centred Gaussian that fits their histogram by least squares.

    Heavy tails do not widen it. With the height left free and the bins infinitely narrow, it is
    the sigma that maximises mean(exp(-x^2 / (2 sigma^2)))^2 / sigma.
    """
    sigmas = max(sd_around_median(deviations), _EPSILON) * _CORE_SIGMA_FACTORS
    squares = deviations[:: -(-len(deviations) // _MAX_CORE_POINTS)] ** 2
    overlap = np.exp(-0.5 * squares[:, None] / sigmas**2).mean(0)
    return float(sigmas[(overlap**2 / sigmas).argmax()])


def fit_mixture(
    values: Array, window: tuple[float, float], centers: Array, sigma: float
) -> Mixture:
    """Fit the values in `window` by expectation maximisation, starting at `centers` and `sigma`."""
    step, span = sigma / _BINS_PER_SIGMA, window[1] - window[0]
    inside = values[(values >= window[0]) & (values <= window[1])]
    _, bins, counts = np.unique(np.round(inside / step), return_inverse=True, return_counts=True)
    x = (np.bincount(bins, inside) / counts)[:, None]
    sigmas, areas = np.full(len(centers), sigma), np.full(len(centers), len(inside) / len(centers))
    background = _INITIAL_BACKGROUND_SHARE * len(inside) / span
    for _ in range(_MAX_ITERATIONS):
        density = (
            areas * np.exp(-0.5 * ((x - centers) / sigmas) ** 2) / (sigmas * np.sqrt(2 * np.pi))
        )
        membership = density / (density.sum(1, keepdims=True) + background)
        weights, previous = membership * counts[:, None], sigmas
        areas = weights.sum(0) + _EPSILON
        centers = ((weights * x).sum(0) + _EPSILON * centers) / areas
        scatter = (weights * (x - centers) ** 2).sum(0) + _PRIOR_POINTS * sigma**2
        sigmas = np.sqrt(scatter / (areas + _PRIOR_POINTS))
        background = max(len(inside) - areas.sum(), _MIN_BACKGROUND_POINTS) / span
        if np.abs(sigmas / previous - 1).max() < _SIGMA_TOLERANCE:
            break
    return Mixture(centers, sigmas, areas, (weights * membership).sum(0) + _EPSILON, background)
