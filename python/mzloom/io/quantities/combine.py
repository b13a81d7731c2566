"""One value for each ion and run, from repeated rows and from fragments."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def without_repeats(rows: pl.DataFrame, add: bool, dropped: Counter[str]) -> pl.DataFrame:
    """A row for each feature, in order. Different values are added up, or the best is taken."""
    rows = rows.sort("feature")
    if np.diff(rows["feature"].to_numpy()).all():
        return rows
    details = [name for name in ("is_transfer", "rt") if name in rows.columns]
    best = ["q_value"] if "q_value" in rows.columns else []
    rows = rows.sort("feature", *best, -pl.col("intensity"), *details, nulls_last=True)
    # Only if they are added up can two peaks of one height count twice.
    same = ["feature", "intensity", *(details if add else ())]
    distinct = rows.unique(same, keep="first", maintain_order=True)
    dropped["a repeat of another row"] += len(rows) - len(distinct)
    if add:
        return _summed(distinct, "feature")
    first = distinct.filter(pl.col("feature").is_first_distinct())
    dropped["a further value for one ion in one run"] += len(distinct) - len(first)
    return first


def _summed(rows: pl.DataFrame, by: str) -> pl.DataFrame:
    """The first row of each group, with the group's intensity. `rows` are sorted by `by`."""
    starts = rows[by].is_first_distinct().arg_true().to_numpy()
    # Unlike a sum in polars, this one does not depend on the number of threads.
    summed = rows[starts].with_columns(
        intensity=np.add.reduceat(rows["intensity"].to_numpy(), starts)
    )
    if "is_transfer" not in rows.columns:
        return summed
    return summed.with_columns(is_transfer=np.fmin.reduceat(rows["is_transfer"].to_numpy(), starts))


class Fragments:
    """Sums of fragments that are comparable between runs, whichever fragments each run has.

    An ion's reference is the fragment that most runs have. A fragment's weight is its intensity
    over the reference's, each summed over the runs that have both. A run's sum is divided by the
    share of the ion's weight that its fragments hold, so a complete sum stays as it is.
    """

    def __init__(
        self, ions: NDArray[np.uint32], runs: Callable[[], Iterable[pl.DataFrame]]
    ) -> None:
        """`ions` has the ion of each feature."""
        self._ions = ions
        count, total, own, reference = np.zeros((4, len(ions)))
        for rows in runs():
            features = rows["feature"].to_numpy()
            count[features] += 1
            total[features] += rows["intensity"].to_numpy()
        order = np.lexsort((-total, -count, ions))
        references = order[np.unique(ions[order], return_index=True)[1]][ions]
        for rows in runs():
            here = np.zeros(len(ions))
            here[rows["feature"].to_numpy()] = rows["intensity"].to_numpy()
            both = (here > 0) & (here[references] > 0)
            own += here * both
            reference += here[references] * both
        self._weights: Floats = np.divide(own, reference, out=np.zeros(len(ions)), where=own > 0)
        self._whole = np.bincount(ions, self._weights)

    def summed(self, rows: pl.DataFrame, dropped: Counter[str]) -> pl.DataFrame:
        usable = rows.filter(self._weights[rows["feature"].to_numpy()] > 0)
        dropped["a fragment never seen with its ion's commonest one"] += len(rows) - len(usable)
        features = usable["feature"].to_numpy()
        held = np.bincount(self._ions[features], self._weights[features])
        rows = usable.with_columns(ion=self._ions[features]).sort(
            "ion", -pl.col("intensity"), "feature"
        )
        rows = _summed(rows, "ion")
        ions = rows["ion"].to_numpy()
        return rows.with_columns(pl.col("intensity") * (self._whole[ions] / held[ions]))
