"""Drift and batch correction by the QC runs, for each cluster by itself.

1. QC values that lie far from the curve through the others are left out.
2. A few curves of rising flexibility are fitted to a cluster's log intensities in each batch's QC
   runs. Each is judged by how well it predicts a QC run that was left out of it. A more flexible
   curve is taken only if it predicts clearly better, and the first choice is no correction at all.
3. That choice flatters the runs that made it. So the error that is stated comes from runs that were
   held out from the choice too (nested cross-validation).
"""

from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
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
OUTLIER_CURVE, OUTLIER_SDS = CURVES[2], 5
"""The curve that outliers are judged by, and their least distance from it. The standard deviation
rests on few values, so a smaller distance is often chance."""
MAX_OUTLIER_SHARE = 0.2
"""Of a cluster's QC values. More are no exceptions."""
FOLDS = 10
"""The QC runs are held out in this many turns. More would cost time and change little."""


@frozen
class Injections:
    """When some runs were acquired."""

    order: Floats
    batches: NDArray[np.int64]

    @classmethod
    def of(cls, runs: pl.DataFrame) -> Self:
        batches = runs["batch"].rank("dense").fill_null(0).cast(pl.Int64)
        return cls(runs["order"].cast(pl.Float64).to_numpy(), batches.to_numpy())

    @cached_property
    def _distances(self) -> Floats:
        """Between the runs, in their usual spacing."""
        own = (np.sort(self.order[self.batches == one]) for one in np.unique(self.batches))
        steps = np.concatenate([np.diff(order) for order in own])
        return np.asarray(
            (self.order[:, None] - self.order) / (np.median(steps) if len(steps) else 1)
        )

    def predicted(
        self, values: Floats, present: Mask, curve: tuple[str, float, bool], holds_out: bool
    ) -> Floats:
        """Local linear regression at each run; 0 where it has nothing to go by."""
        kernel = np.exp(-0.5 * (self._distances / curve[1]) ** 2)
        kernel *= (self.batches[:, None] == self.batches) - holds_out * np.eye(len(kernel))
        distances, counted = self._distances * curve[2], present.astype(float)
        weight, first, second = (counted @ (kernel * distances**power) for power in range(3))
        level, tilt = ((values * counted) @ (kernel * distances**power) for power in range(2))
        second = second + SLOPE_RIDGE * weight
        determinant = weight * second - first**2
        is_known = determinant > np.finfo(np.float32).tiny
        return np.where(
            is_known, (second * level - first * tilt) / np.where(is_known, determinant, 1), 0
        )


@frozen
class Drift:
    offsets: Floats
    """By cluster and QC run: the log intensity to subtract there."""
    held_out: Floats
    """The same shape: the log intensities, each corrected without its own run."""
    is_outlier: Mask
    names: NDArray[np.str_]
    """none, batch or drift."""


def fit_drift(logs: Floats, runs: Injections, corrects: bool = True) -> Drift:
    """`logs` has a row for each cluster and a column for each QC run, with NaN for missing."""
    present = ~np.isnan(logs)
    if not corrects:
        names = np.full(len(logs), "none")
        return Drift(np.zeros_like(logs), logs, np.zeros_like(present), names)
    used = present & ~_outliers(_centred(logs, present), present, runs)
    centred, has_enough = _centred(logs, used), present.sum(axis=1) >= MIN_QC_VALUES
    offsets, names = _best_curves(centred, used, has_enough, runs)
    held_out, folds = logs.copy(), runs.order.argsort().argsort() % FOLDS
    for fold in np.unique(folds):
        is_held = folds == fold
        held_out[:, is_held] -= _best_curves(centred, used & ~is_held, has_enough, runs)[0][
            :, is_held
        ]
    return Drift(offsets, held_out, present & ~used, names)


def row_variances(values: Floats) -> Floats:
    """Of those that are not NaN; NaN with fewer than two."""
    present = ~np.isnan(values)
    counts = present.sum(axis=1)
    squares = (_centred(values, present) ** 2).sum(axis=1)
    return np.where(counts > 1, squares / np.maximum(counts - 1, 1), np.nan)


def _mean(values: Floats, present: Mask) -> Floats:
    return np.asarray(np.where(present, values, 0).sum(axis=1) / np.maximum(present.sum(axis=1), 1))


def _centred(values: Floats, present: Mask) -> Floats:
    return np.where(present, values - _mean(values, present)[:, None], 0)


def _best_curves(
    values: Floats, present: Mask, has_enough: Mask, runs: Injections
) -> tuple[Floats, NDArray[np.str_]]:
    counts = present.sum(axis=1)
    # The mean too is judged on a run that was left out of it.
    least = (
        _mean(_centred(values, present) ** 2, present) * (counts / np.maximum(counts - 1, 1)) ** 2
    )
    offsets, names = np.zeros_like(values), np.full(len(values), "none", "U5")
    for curve in CURVES:
        error = _mean((values - runs.predicted(values, present, curve, True)) ** 2, present)
        better = has_enough & (error < (1 - MIN_GAIN) * least)
        least[better], names[better] = error[better], curve[0]
        offsets[better] = runs.predicted(values[better], present[better], curve, False)
    return offsets, names


def _outliers(values: Floats, present: Mask, runs: Injections) -> Mask:
    """The worst value of each cluster is tested in turn, until one is no outlier."""

    def squared_errors(rows: NDArray[np.intp], used: Mask) -> Floats:
        # The product of the two residuals has the same variance at a batch's ends as within it.
        fitted, held_out = (
            values[rows] - runs.predicted(values[rows], used, OUTLIER_CURVE, holds_out)
            for holds_out in (False, True)
        )
        return np.abs(fitted * held_out) * used

    kept, counts = present.copy(), present.sum(axis=1)
    rows, usual = np.flatnonzero(counts >= MIN_QC_VALUES), None
    while len(rows):
        errors, others = squared_errors(rows, kept[rows]), kept[rows]
        worst = errors.argmax(axis=1)
        others[np.arange(len(rows)), worst] = False
        variance = _mean(squared_errors(rows, others), others)
        usual = float(np.median(variance)) if usual is None else usual
        is_far = errors.max(axis=1) > OUTLIER_SDS**2 * np.maximum(variance, usual)
        kept[rows[is_far], worst[is_far]] = False
        rows = rows[is_far]
        rows = rows[counts[rows] - kept[rows].sum(axis=1) + 1 <= MAX_OUTLIER_SHARE * counts[rows]]
    return present & ~kept
