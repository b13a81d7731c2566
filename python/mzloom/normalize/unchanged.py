"""Which proteins are the unchanged ones, among their log ratios between two sets of runs.

The ratios have a peak for each set of proteins that change alike. Any of these could be the
unchanged set, since a change of all the others looks the same as a different load. So each peak is
given the log odds of what it would imply about the experiment.
"""

import numpy as np

from mzloom._frozen import frozen
from mzloom.normalize.pairs import Floats
from mzloom.stats.gaussians import Mixture, fit_mixture, sd_around_median

MAX_GAUSSIANS = 4
"""Enough for proteins that rise, fall and stay, and for heavy tails."""
GAUSSIAN_PENALTY = 1.0
"""In log likelihood, beyond the usual one, which lets a few dozen ratios have peaks by chance."""
CORE_SHARE = 0.2
"""The narrowest range that holds this share of the ratios gives a first width for the peaks."""
MIN_WIDTH = 1e-4
"""Keeps copies of one run from dividing by zero."""
CLIMBING_STEPS = 50
"""Towards the nearest maximum of a density. Each leaves a part of the way."""
MIN_PEAK_SHARE, MIN_PEAK_PROTEINS = 0.04, 4
"""Fewer proteins that agree are likely to be contaminants or outliers."""

SHARE_POWER, WIDTH_POWER = 1.5, 2.0
"""The odds grow with a peak's share, as most proteins usually stay. They fall with its width, as
proteins that change seldom do so by one fold."""
ONE_SIDED_PENALTY = 2.0
"""The log odds against all proteins changing in one direction, as compared with both."""
CHANGED_WIDTHS, MIN_CHANGED_SHARE = 3.0, 0.01
"""How far from a peak a protein counts as changed, and the share that is so far by chance."""
EQUAL_LOAD_SD, ANY_LOAD_SD = 0.1, 1.5
"""Groups are loaded in three ways, taken to be equally common: with equal volumes, with equal
totals, or anyhow. Equal means to about 10% beyond the scatter of the replicates."""


@frozen
class Peak:
    centre: float
    share: float
    width: float
    core: float
    """The sigma of a Gaussian with its share and height, and that of its highest Gaussian."""


@frozen
class Clues:
    """What the raw loads and the design say. By default they say nothing."""

    load: float | None = None
    """The log ratio of the loads, which was taken off the proteins' ratios."""
    total: float = 0.0
    """That of the summed raw intensities."""
    load_error: float = 0.0
    """The standard error of either, if they were meant to be equal."""
    rise: float = 0.0
    """How firmly proteins are expected to rise rather than fall: the power of the ratio of their
    shares in the odds."""


def find_peaks(ratios: Floats) -> list[Peak]:
    """The maxima of a mixture of Gaussians, the highest first."""
    mixture = _best_mixture(np.sort(ratios))
    tops = mixture.centers
    for _ in range(CLIMBING_STEPS):
        pulls = _densities(mixture, tops) / mixture.sigmas**2
        tops = pulls @ mixture.centers / pulls.sum(axis=1)
    heights, left = _densities(mixture, tops).sum(axis=1), np.ones(len(tops), bool)
    least = max(MIN_PEAK_SHARE * len(ratios), MIN_PEAK_PROTEINS)
    peaks: list[Peak] = []
    for at in np.argsort(-heights, kind="stable"):
        members = left & (np.abs(tops - tops[at]) <= mixture.sigmas[at])
        left &= ~members
        if (area := mixture.areas[members].sum()) >= least:
            width = area / heights[at] / np.sqrt(2 * np.pi)
            core = mixture.sigmas[(members * mixture.areas / mixture.sigmas).argmax()]
            peaks.append(Peak(*map(float, (tops[at], area / len(ratios), width, core))))
    spread = max(sd_around_median(ratios), MIN_WIDTH)
    return peaks or [Peak(float(np.median(ratios)), 1.0, spread, spread)]


def top_of(peak: Peak, ratios: Floats) -> float:
    """The maximum of the ratios' density, smoothed by the peak's core. That is as precise as a
    median, and steadier than the mixture, whose number of Gaussians may tip either way."""
    top = peak.centre
    for _ in range(CLIMBING_STEPS):
        squares = ((ratios - top) / peak.core) ** 2
        top = float(np.average(ratios, weights=np.exp((squares.min() - squares) / 2)))
    return top


def log_odds(peak: Peak, ratios: Floats, clues: Clues) -> float:
    """That its proteins are the unchanged ones, up to a constant."""
    rising, falling = (
        np.mean(side * (ratios - peak.centre) > CHANGED_WIDTHS * peak.width) + MIN_CHANGED_SHARE
        for side in (1, -1)
    )
    odds = SHARE_POWER * np.log(peak.share) - WIDTH_POWER * np.log(peak.width)
    odds += clues.rise * np.log(rising / falling) - ONE_SIDED_PENALTY * abs(rising - falling)
    if clues.load is not None:
        equal, implied = np.hypot(EQUAL_LOAD_SD, clues.load_error), clues.load + peak.centre
        misses, sds = np.array([[implied, clues.total, implied], [equal, equal, ANY_LOAD_SD]])
        odds += np.logaddexp.reduce(-0.5 * (misses / sds) ** 2 - np.log(sds))
    return float(odds)


def _densities(mixture: Mixture, values: Floats) -> Floats:
    """By value and Gaussian, in proteins for each unit of the ratio."""
    z = (values[:, None] - mixture.centers) / mixture.sigmas
    densities: Floats = mixture.areas / mixture.sigmas / np.sqrt(2 * np.pi) * np.exp(-0.5 * z**2)
    return densities


def _best_mixture(ordered: Floats) -> Mixture:
    """By the Bayesian information criterion. Each further Gaussian starts where the earlier ones
    leave the most ratios unexplained."""
    count, size = len(ordered), int(np.ceil(CORE_SHARE * len(ordered)))
    core = (ordered[size:] - ordered[:-size]).min()
    # That share of a Gaussian lies within half of its sigma.
    sigma = max(min(2 * core, sd_around_median(ordered)), MIN_WIDTH)
    near = np.searchsorted(ordered, ordered + sigma) - np.searchsorted(ordered, ordered - sigma)
    window, starts, fits = (ordered[0] - sigma, ordered[-1] + sigma), np.empty(0), []
    explained = np.zeros(count)
    for number in range(1, MAX_GAUSSIANS + 1):
        surplus = near * np.log(near / (2 * sigma * explained + 1))
        mixture = fit_mixture(ordered, window, np.r_[starts, ordered[surplus.argmax()]], sigma)
        starts, explained = mixture.centers, _densities(mixture, ordered).sum(axis=1)
        fit = np.log(explained + mixture.background).sum()
        fits.append((fit - number * (3 / 2 * np.log(count) + GAUSSIAN_PENALTY), mixture))
    return max(fits, key=lambda fit: fit[0])[1]
