"""Each ion's own changes between the groups, and how much the replicates leave open.

An ion's log intensity is the design's model with the ion's own coefficients, plus a deviation that
all ions of the protein share in that replicate, plus noise. The shared deviation is biology, and
does not shrink as a protein's ions are averaged. The noise does.
"""

import numpy as np
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.differential.models import Model, indicators
from mzloom.proteins.missing import IonMatrix
from mzloom.stats.linear import Floats
from mzloom.stats.moderated import Moderated, moderate

ROUNDS = 3
"""Of estimating the noise and the shared deviations in turns. More move neither."""
MIN_DEGREES = 0.5
"""An ion that is nearly all of its protein has fewer left, and tells nothing of its own noise."""
MIN_VARIANCE = 1e-8
"""In squared log2. It keeps copies of one run from dividing by zero."""


@frozen
class Presence:
    """By row and group."""

    seen: Floats
    measured: Floats
    """The replicates that have a value, and those that could have had one."""

    @classmethod
    def of(
        cls, is_seen: NDArray[np.bool_], is_measured: NDArray[np.bool_], groups: Floats
    ) -> "Presence":
        """`groups` has a row for each replicate, with a 1 in its group's column."""
        return cls(is_seen @ groups, is_measured @ groups)


@frozen
class IonFits:
    """A row for each ion."""

    changes: Floats
    noise: Floats
    """By contrast: the change, or NaN, and its variance from the ion's own noise."""
    degrees: Floats
    levels: Floats
    """By group: the mean log2 intensity."""
    level: Floats


@frozen
class ProteinFits:
    """A row for each protein."""

    sizes: Floats
    """Its number of ions."""
    spread: Floats
    """By contrast: the variance of its change from the deviations that its ions share."""
    degrees: Floats


def fit_ions(ions: IonMatrix, model: Model, members: Floats) -> tuple[IonFits, ProteinFits]:
    """`ions` have the model's observations, and `members` are the plan's."""
    design, sides = model.design, model.sides
    groups = np.ceil(model.means(members[model.replicates]))
    conditions = indicators(model.means(model.conditions))
    # How much of each contrast's variance comes from each condition, and the degrees of freedom
    # that the model takes from it.
    inverse = np.linalg.pinv(design.matrix)
    shares = (design.contrasts @ inverse) ** 2 @ conditions
    spent = (design.matrix * inverse.T).sum(axis=1) @ conditions
    is_seen, owners = ions.is_seen, ions.owners
    counts, is_present = np.maximum(is_seen.sum(axis=1), 1), ions.sums(is_seen) > 0
    level = np.nansum(ions.logs, axis=1) / counts
    fits = design.fit(ions.logs)
    noise = _at_least(moderate(fits.variances, fits.degrees, level))

    def precisions() -> tuple[Floats, Floats]:
        """Of each protein in each replicate, and the mean variance that they stand for."""
        totals = ions.sums(is_seen / noise.variances[:, None])
        variances = is_present / np.where(is_present, totals, 1)
        replicates = np.maximum(is_present.sum(axis=1), 1)
        return totals, np.maximum(variances.sum(axis=1) / replicates, MIN_VARIANCE)

    for _ in range(ROUNDS):
        totals, technical = precisions()
        shared = design.shared_residuals(ions.logs, 1 / noise.variances, ions.bounds)
        whole = design.fit(shared)
        unequal, kept = _unequal_variances(shared, conditions, shares, spent)
        scatter = _at_least(
            moderate(whole.variances, whole.degrees * kept, np.log(technical), True)
        )
        biological = np.maximum(scatter.variances - technical, MIN_VARIANCE)
        # The shared deviations are believed as far as they stand above the noise.
        unknown = 1 / (totals + 1 / biological[:, None])
        fits = design.fit(ions.logs - (np.nan_to_num(shared) * totals * unknown)[owners])
        left = 1 - (unknown[owners] * is_seen).sum(axis=1) / counts / noise.variances
        degrees = np.where(fits.degrees * left >= MIN_DEGREES, fits.degrees * left, 0)
        if degrees.any():
            noise = _at_least(
                moderate(fits.variances / np.maximum(left, MIN_VARIANCE), degrees, level)
            )

    # A protein that one group lacks has no fit, and would have the errors of two means.
    inverse = 1 / np.maximum(is_present @ groups, 1)
    of_means = np.column_stack([inverse[:, first] + inverse[:, second] for first, second in sides])
    units = np.where(np.isnan(whole.unit_errors), of_means, whole.unit_errors**2)
    spread = np.maximum(scatter.variances - precisions()[1], 0)[:, None] * units * unequal
    levels = np.nan_to_num(ions.logs) @ groups / np.maximum(is_seen @ groups, 1)
    own = fits.unit_errors**2 * noise.variances[:, None] * unequal
    return (
        IonFits(fits.estimates, own, noise.degrees, levels, level),
        ProteinFits(np.diff(ions.bounds).astype(float), spread, scatter.degrees),
    )


def _unequal_variances(
    residuals: Floats, groups: Floats, shares: Floats, spent: Floats
) -> tuple[Floats, float]:
    """What each contrast's variance and the degrees of freedom are multiplied by, since a small
    group may vary more than the large one. This is Welch's correction, over all proteins."""
    squares = np.nan_to_num(residuals) ** 2 @ groups
    degrees = np.maximum(~np.isnan(residuals) @ groups - spent, 0)
    pooled = np.maximum(squares.sum(axis=1) / np.maximum(degrees.sum(axis=1), 1), MIN_VARIANCE)
    # One degree of freedom at the pooled variance stands for a group without replicates.
    ratios = ((squares / pooled[:, None]).sum(axis=0) + 1) / (degrees.sum(axis=0) + 1)
    means = shares @ ratios / shares.sum(axis=1)
    counts = degrees.sum(axis=0) + 1
    kept = np.average(ratios, weights=counts) ** 2 / np.average(ratios**2, weights=counts)
    return np.maximum(means, 1), float(kept)


def _at_least(found: Moderated) -> Moderated:
    return Moderated(np.maximum(found.variances, MIN_VARIANCE), found.degrees)
