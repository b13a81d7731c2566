"""Protein values that the protein's missing ions speak against.

Where a protein is absent, another ion may pass for one of its peptides. Taken at its word, that
one ion would stand for the whole protein, although all the others should have been seen as well.
A logistic regression on the cohort's proteins says how often an ion of such a level is missed.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom.normalize.pairs import Floats, Integers, Mask
from mzloom.proteins.samples import ION
from mzloom.stats.logistic import fit_logistic, logistic

FALSE_ION_CHANCE, ABSENCE_CHANCE = 0.01, 0.1
"""That an absent ion gets a value, which is the usual FDR, and that a protein is absent."""
MIN_MISS_CHANCE = 0.02
"""However strong an ion is. Its misses are not independent of the protein's other ions'."""
MIN_OTHER_IONS = 2
"""Seen in a sample, for the protein to be surely there, so that a miss can be learned from."""
MIN_CELLS, MAX_CELLS = 100, 200_000
"""That the regression is fitted to. Fewer say too little, and more would not move it."""
PRIOR_WEIGHTS = np.array([-0.7, -3.0, 1.0])
"""Of a miss's log odds: on the log2 level, the share of a group that has the ion, and the sample's
own log odds. Real data give about these."""
LEVEL_ROUNDS = 4
"""Of fitting the ions' and the samples' levels in turns. Each leaves a fraction of the error."""


@frozen
class IonMatrix:
    """A row for each ion, in the order of the proteins, and a column for each sample."""

    proteins: pl.Series
    owners: Integers
    """Each row's place in `proteins`."""
    logs: Floats
    """The log2 intensities, and NaN where there is none."""
    is_measured: Mask
    """False where the lack of a value says nothing."""

    @classmethod
    def of(cls, ions: pl.DataFrame, samples: int) -> Self:
        """From `sample_ions` with protein_group, whose samples are numbered."""
        key = ["protein_group", *ION]
        rows = ions.select(key).unique().sort(key).with_row_index("row")
        cells = ions.join(rows, on=key, nulls_equal=True)
        at = cells["row"].to_numpy(), cells["sample"].to_numpy()
        logs, is_measured = (
            np.full((len(rows), samples), np.nan),
            np.ones((len(rows), samples), bool),
        )
        logs[at], is_measured[at] = cells["intensity"].log(2), cells["intensity"].is_not_null()
        proteins = rows["protein_group"]
        return cls(
            proteins.unique().sort(),
            proteins.rle_id().to_numpy().astype(np.int64),
            logs,
            is_measured,
        )

    def within(self, plexes: Integers) -> Self:
        """A value counts as missing only if another sample of its plex has the ion."""
        in_plex = plexes[:, None] == np.unique(plexes)
        is_sampled = (self.is_seen @ in_plex) @ in_plex.T
        return replace(self, is_measured=self.is_measured & is_sampled)

    @cached_property
    def is_seen(self) -> Mask:
        return ~np.isnan(self.logs)

    @cached_property
    def bounds(self) -> Integers:
        """Each protein's first row, and then the number of rows."""
        return np.searchsorted(self.owners, np.arange(len(self.proteins) + 1))

    def of_rows(self, kept: Mask) -> Self:
        places, owners = np.unique(self.owners[kept], return_inverse=True)
        return type(self)(self.proteins[places], owners, self.logs[kept], self.is_measured[kept])

    def sums(self, values: NDArray[np.generic]) -> Floats:
        """Over each protein's rows."""
        return np.add.reduceat(values, self.bounds[:-1], axis=0, dtype=np.float64)


@frozen
class MissRates:
    weights: list[float]
    """As `PRIOR_WEIGHTS`, and then the intercept."""
    sample_odds: list[float]

    def contradicted(self, ions: IonMatrix, groups: Integers) -> Mask:
        """By protein and sample: whether the ions that are seen are likelier to be false."""
        level, share = _features(ions, groups)
        by_level, by_share, by_sample, intercept = self.weights
        odds = by_level * level + by_share * share + by_sample * np.array(self.sample_odds)
        chances = np.maximum(logistic(odds + intercept), MIN_MISS_CHANCE)
        if_present = ions.sums(np.log(chances) * (ions.is_measured & ~ions.is_seen))
        seen = ions.sums(ions.is_seen)
        if_absent = seen * np.log(FALSE_ION_CHANCE) + np.log(ABSENCE_CHANCE)
        return np.asarray((seen > 0) & (if_present < if_absent))


def fit_miss_rates(ions: IonMatrix, groups: Integers) -> MissRates | None:
    """`groups` numbers each sample's group. None if the proteins have too few ions to tell."""
    seen = ions.is_seen
    is_known = (ions.sums(seen)[ions.owners] - seen >= MIN_OTHER_IONS) & ions.is_measured
    is_known &= seen.sum(axis=1, keepdims=True) > seen
    if (count := int(is_known.sum())) < MIN_CELLS:
        return None
    odds = np.log(((is_known & ~seen).sum(axis=0) + 1) / ((is_known & seen).sum(axis=0) + 1))
    chosen = np.flatnonzero(is_known)[:: -(-count // MAX_CELLS)]
    rows, columns = np.unravel_index(chosen, seen.shape)
    features = [*(values[rows, columns] for values in _features(ions, groups)), odds[columns]]
    weights = fit_logistic(np.column_stack(features), ~seen[rows, columns], PRIOR_WEIGHTS)
    return MissRates(weights.tolist(), odds.tolist())


def _features(ions: IonMatrix, groups: Integers) -> tuple[Floats, Floats]:
    """Each cell's expected level, and the largest share of a group's other samples with the ion."""
    seen, logs = ions.is_seen, np.nan_to_num(ions.logs)
    samples, counts = np.maximum(seen.sum(axis=1), 1)[:, None], np.maximum(ions.sums(seen), 1)
    profile = np.zeros_like(logs)
    for _ in range(LEVEL_ROUNDS):
        levels = ((logs - profile) * seen).sum(axis=1, keepdims=True) / samples
        profile = (ions.sums((logs - levels) * seen) / counts)[ions.owners]

    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    found = np.add.reduceat(seen[:, order], sizes.cumsum() - sizes, axis=1, dtype=np.float64)
    shares = found / (sizes + 1)
    second, best = np.sort(np.pad(shares, ((0, 0), (1, 0))))[:, -2:].T[:, :, None]
    of_others = np.where(shares == best, second, best)[:, groups]
    return levels + profile, np.maximum(of_others, (found[:, groups] - seen) / sizes[groups])
