"""Each protein's change in one contrast, and its uncertainty, from its ions.

An ion's change differs from its protein's by the noise that the replicates show, and by a bias
that they do not, such as an interference. That bias is learned from how far the ions of one protein
disagree, by their intensity. An ion that a group has lost is evidence too, as far as such ions are
seldom lost by chance. The ions give a distribution of the protein's change, which is then widened
by the replicates' biological spread and by a bias that all of a protein's ions may share.
"""

from collections.abc import Callable

import numpy as np

from mzloom import _core
from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.differential.ion_fits import IonFits, Presence, ProteinFits
from mzloom.differential.results import CONFIDENCE, Tests
from mzloom.normalize.pairs import Floats, Integers, Mask
from mzloom.stats.logistic import fit_logistic

BIAS_DEGREES = 5.0
"""Of freedom of the t distribution that biases follow. Real ones have heavy tails."""
PROTEIN_SCALE_IONS = 3.0
"""A protein's ions may disagree more than most do. The usual amount counts as this many ions."""
ROUNDS, MEAN_STEPS = 4, 6
"""Of learning the ions' bias, and within each, of reweighting a protein's ions."""
MAX_BINS, MIN_BIN_IONS = 10, 200
"""The ions' bias is learned in bins of intensity, which are large enough to know it to a tenth."""
MAX_ION_BIAS, MAX_SHARED_BIAS = 2.0, 0.15
"""In log2. Where most proteins change a little, that cannot be told from a shared bias. But no
mixture with known ratios has shown one near this size."""
MIN_SHARED_BIAS = 0.01
"""Real mixtures show twice this or more. Only a cohort of hundreds could resolve less."""
BIAS_STEPS, LEAST_BIAS_SHARE = 24, 1e-3
"""The sizes that are tried rise in equal ratios, from this share of the largest."""
LOST_SHARE = 0.25
"""A group has lost an ion if it has it less often than this, relative to the other group."""
MIN_OTHER_IONS, MIN_TRAINING_IONS = 2, 50
"""Losses are learned from ions whose protein's change is known from others, if there are enough."""
PRIOR_LOSS_WEIGHTS = np.array([-0.5, -3.0, 1.5])
"""Of a loss's log odds: on the ion's log2 level in the other group, the share of that group that
has it, and the protein's log2 fall. Real data give about these."""
MIN_LOSS_SLOPE = 1.0
"""The last of those. Where no ion is near the detection limit, the data would make it zero."""
_ONE_SIGMA = 0.1587
"""The share of a Gaussian below it."""


@frozen
class Changes:
    tests: Tests
    ion_bias: float
    shared_bias: float
    """In log2: that of a typical ion, and that of all of a protein's ions."""


@frozen
class _Ions:
    owners: Integers
    has_change: Mask
    changes: Floats
    noise: Floats
    """0 and 1 where there is no change."""

    def sums(self, values: Floats | Mask) -> Floats:
        return np.bincount(self.owners, values).astype(float)

    def others(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted mean change of each ion's fellows, and their weight."""
        rest = np.maximum(self.sums(weights)[self.owners] - weights, np.finfo(float).eps)
        weighted = weights * self.changes
        return (self.sums(weighted)[self.owners] - weighted) / rest, rest


def protein_changes(
    fits: IonFits,
    presence: Presence,
    proteins: ProteinFits,
    contrast: int,
    sides: tuple[int, int],
    min_change: float,
) -> Changes:
    """`sides` are the numbers of the contrast's groups, and `min_change` is in log2."""
    from scipy.special import ndtri, stdtr, stdtrit

    sizes, changes, noise = (
        proteins.sizes.astype(int),
        fits.changes[:, contrast],
        fits.noise[:, contrast],
    )
    has_change = ~np.isnan(changes + noise)
    ions = _Ions(
        np.repeat(np.arange(len(sizes)), sizes),
        has_change,
        np.where(has_change, changes, 0),
        np.where(has_change, noise, 1),
    )
    levels = fits.levels[:, sides]
    # An interference distorts the fainter of the two values.
    guess, weights, variances, ion_bias = _robust_means(ions, levels.min(axis=1))
    odds, slopes = _losses(ions, weights, levels, presence, sides)
    rows = {
        "change": np.where(has_change, changes, np.nan),
        "error": np.sqrt(variances),
        "degrees": np.fmin(fits.degrees * (variances / ions.noise) ** 2, BIAS_DEGREES),
        "loss_odds": odds,
        "loss_slope": slopes,
        "bounds": np.r_[0, sizes.cumsum()],
        "guess": guess,
    }
    found = _core.change_posteriors(pool(), rows)
    grid, masses = (found[name].reshape(len(sizes), -1) for name in ("grid", "masses"))
    tail = (1 - CONFIDENCE) / 2
    low, below, change, above, high = _quantiles(
        grid, masses, tail, _ONE_SIGMA, 0.5, 1 - _ONE_SIGMA, 1 - tail
    )

    is_measured, spread = ions.sums(has_change) > 0, np.nan_to_num(proteins.spread[:, contrast])
    bias = _shared_bias(change[is_measured], ((above - below) ** 2 / 4 + spread)[is_measured])
    # Satterthwaite's degrees of freedom for the sum of the two.
    scale = np.sqrt(spread + bias**2)
    degrees = scale**4 / (spread**2 / np.fmax(proteins.degrees, 1) + bias**4 / BIAS_DEGREES)
    towards = np.copysign(1, change)[:, None] * grid

    def chance_below(limit: float) -> Floats:
        chances: Floats = masses * stdtr(degrees[:, None], (limit - towards) / scale[:, None])
        return np.asarray(chances.sum(axis=1))

    p_values = (
        chance_below(min_change) + chance_below(-min_change) if min_change else 2 * chance_below(0)
    )
    p_values = p_values.clip(np.finfo(float).tiny, 1)
    margin = scale * stdtrit(degrees, 1 - tail)
    tests = Tests(
        np.where(is_measured, change, np.nan),
        change - np.hypot(change - low, margin),
        change + np.hypot(high - change, margin),
        -np.copysign(1, change) * ndtri(p_values / 2),
        p_values,
    )
    return Changes(tests, ion_bias, bias)


def _robust_means(ions: _Ions, levels: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Each protein's mean change, its ions' weights and variances, and a typical ion's bias."""

    def mean(weights: Floats) -> Floats:
        return ions.sums(weights * ions.changes) / np.maximum(
            ions.sums(weights), np.finfo(float).tiny
        )

    means, bias = mean(ions.has_change / ions.noise), np.zeros(len(levels))
    scales, spare = np.ones(len(means)), np.maximum(ions.sums(ions.has_change) - 1, 0)
    for done in range(ROUNDS):
        for _ in range(MEAN_STEPS):
            variances = ions.noise + bias**2
            squares = (ions.changes - means[ions.owners]) ** 2 / variances
            trust = ions.has_change * _t_weights(squares / scales[ions.owners])
            means = mean(weights := trust / variances)
            if done:
                found = (PROTEIN_SCALE_IONS + ions.sums(trust * squares)) / (
                    PROTEIN_SCALE_IONS + spare
                )
                scales = np.maximum(found, 1)
        bias = _ion_bias(ions, weights, levels)
    typical = float(np.median(bias[ions.has_change])) if ions.has_change.any() else 0.0
    return means, weights, (ions.noise + bias**2) * scales[ions.owners], typical


def _t_weights(squares: Floats) -> Floats:
    return (BIAS_DEGREES + 1) / (BIAS_DEGREES + squares)


def _ion_bias(ions: _Ions, weights: Floats, levels: Floats) -> Floats:
    """By maximum likelihood, from the ions whose fellows know the change about as well."""
    others, rest = ions.others(weights)
    known = np.flatnonzero(ions.has_change & (2 * rest > weights))
    if not len(known):
        return np.zeros(len(levels))
    squares, variances = (ions.changes - others) ** 2, ions.noise + 1 / rest

    def bias_of(members: Integers) -> float:
        def excess(biases: Floats) -> Floats:
            wider = variances[members] + biases[:, None] ** 2
            z2 = squares[members] / wider
            return np.asarray(((_t_weights(z2) * z2 - 1) / wider).sum(axis=1))

        return _first_root(excess, MAX_ION_BIAS)

    ordered = known[np.argsort(levels[known], kind="stable")]
    bins = np.array_split(ordered, np.clip(len(known) // MIN_BIN_IONS, 1, MAX_BINS))
    return np.interp(levels, [np.median(levels[one]) for one in bins], list(map(bias_of, bins)))


def _shared_bias(changes: Floats, variances: Floats) -> float:
    """How much wider the peak of the changes at zero may be than their errors explain: the upper
    end of one standard error.

    Under a Gaussian weight of its own width, a Gaussian has half of its variance. That weight
    leaves out the proteins that have changed.
    """

    def excess(biases: Floats) -> Floats:
        wider = variances + biases[:, None] ** 2
        z2 = changes**2 / wider
        terms = np.exp(-z2 / 2) * (z2 - 0.5) / wider
        return np.asarray(terms.sum(axis=1) + np.sqrt((terms**2).sum(axis=1)))

    return max(_first_root(excess, MAX_SHARED_BIAS), MIN_SHARED_BIAS)


def _first_root(excess: Callable[[Floats], Floats], most: float) -> float:
    """The smallest bias that leaves no excess of scatter."""
    biases = most * np.geomspace(LEAST_BIAS_SHARE, 1, BIAS_STEPS)
    if ((left := excess(biases)) >= 0).all():
        return most
    if not (at := int((left < 0).argmax())):
        return float(biases[0])
    return float(np.interp(0, left[[at, at - 1]], biases[[at, at - 1]]))


def _losses(
    ions: _Ions, weights: Floats, levels: Floats, presence: Presence, sides: tuple[int, int]
) -> tuple[Floats, Floats]:
    """For the lost ions, the log odds of that without a change, and their slope on the change."""
    measured = presence.measured[:, sides]
    shares = presence.seen[:, sides] / np.maximum(measured, 1)
    is_comparable = (2 * measured > measured.max(axis=0)).all(axis=1)
    has_fellows = ions.sums(ions.has_change)[ions.owners] - ions.has_change >= MIN_OTHER_IONS
    others, _ = ions.others(weights)
    odds, slopes = np.full(len(shares), np.nan), np.zeros(len(shares))
    for side, sign in (0, 1), (1, -1):
        could_be_lost = is_comparable & (shares[:, side] > 0)
        is_lost = could_be_lost & (shares[:, 1 - side] < LOST_SHARE * shares[:, side])
        features = np.column_stack([levels[:, side], shares[:, side], sign * others])
        # Without enough fellows, true losses count as chance, which errs on the safe side.
        if (known := could_be_lost & has_fellows).sum() < MIN_TRAINING_IONS:
            known, features[:, 2] = could_be_lost, 0
        by_level, by_share, by_fall, intercept = fit_logistic(
            features[known], is_lost[known], PRIOR_LOSS_WEIGHTS
        )
        odds[is_lost] = features[is_lost, :2] @ (by_level, by_share) + intercept
        slopes[is_lost] = sign * max(by_fall, MIN_LOSS_SLOPE)
    return odds, slopes


def _quantiles(grid: Floats, masses: Floats, *shares: float) -> list[Floats]:
    below, rows, found = masses.cumsum(axis=1) - masses / 2, np.arange(len(grid)), []
    for share in shares:
        at = (below < share).sum(axis=1).clip(1, grid.shape[1] - 1)
        start, step = below[rows, at - 1], below[rows, at] - below[rows, at - 1]
        part = np.clip((share - start) / np.maximum(step, np.finfo(float).eps), 0, 1)
        found.append(grid[rows, at - 1] + part * (grid[rows, at] - grid[rows, at - 1]))
    return found
