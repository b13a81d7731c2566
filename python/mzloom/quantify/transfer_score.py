"""The score of a match between runs (MBR), which the tables call a transfer.

It is a weighted sum of a fit's subscores. The weights are learned by logistic regression of the
confident targets against the decoy positions, in turns, starting from fixed ones. They are
cross-validated: no peptide is scored by weights that were learned from it.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.quantify.decoy_positions import is_decoy_position
from mzloom.quantify.transfer_fdr import transfer_q_values
from mzloom.stats.logistic import fit_logistic
from mzloom.stats.robust import student_t_loss

MIN_EXAMPLES = 40
"""Of each class. With so few, the weights stay near the fixed ones, which are their prior."""
FOLDS = 3
"""Each peptide is scored by weights from the other two thirds."""
TRAINING_Q_VALUE = 0.02
"""Targets within it are the positive examples, of which few are then wrong."""
TRAINING_ROUNDS = 3
"""Each round's weights choose the next one's examples, which then hardly change any more."""
SCORE_DECIMALS, WEIGHT_DECIMALS = 6, 3
"""Rounding keeps the last bits of a sum from reordering candidates."""
CHANGE_SD = 0.5
"""In ln. Wide, and heavy-tailed, so that a real change of a single peptide costs little."""
MAX_CHANGE = 2.3
"""In ln. A larger change costs no more, or it alone would refuse a peak."""
MIN_CHANGE_WEIGHT = -1.0
"""Most peptides do not change, so the learned weight is harsher, and would hide those that do."""
DELAY_SIGMAS = 0.5
"""A second scale for the error in time: the peak's own width, whatever the run's tolerance."""
MAX_MASS_SDS, MAX_LOG_CROWDING = 8, 2
"""Limits for the two subscores that grow without slowing, so that neither decides alone."""

_SUBSCORES: dict[str, tuple[pl.Expr, float]] = {
    "time": (student_t_loss((pl.col("apex") - pl.col("rt")) / pl.col("rt_sd")), -1),
    "mass": (student_t_loss(pl.col("ppm") / pl.col("ppm_sd")), -1),
    "width": (
        student_t_loss((pl.col("fitted_sigma") / pl.col("sigma")).log() / pl.col("log_width_sd")),
        -0.5,
    ),
    "first isotope": (pl.col("support_1"), 3),
    "second isotope": (pl.col("support_2"), 3),
    "third isotope": (pl.col("support_3"), 2),
    "points": (pl.col("points").log1p(), 1),
    "deficit": (pl.col("deficit"), -5),
    "surplus": (pl.col("surplus"), -1),
    "unseen": (pl.col("unseen"), -2),
    "lighter": (pl.col("lighter"), -3),
    "faintness": ((-pl.col("log_signal_to_limit").clip(0)).exp(), 0),
    "change": (student_t_loss(pl.col("change").abs().clip(0, MAX_CHANGE) / CHANGE_SD), -0.5),
    "coelution": (pl.col("coelution"), 2),
    "protein": (pl.col("protein_seen").fill_null(0.5) - 0.5, 2),
    "delay": (student_t_loss((pl.col("apex") - pl.col("rt")) / pl.col("sigma") / DELAY_SIGMAS), 0),
    "far mass": ((pl.col("ppm") / pl.col("ppm_sd")).abs().clip(0, MAX_MASS_SDS), 0),
    "crowding": (pl.col("log_crowding").clip(0, MAX_LOG_CROWDING), 0),
    "rough donors": (pl.col("rough"), 0),
}
"""Each with its fixed weight, in log odds."""
_NO_CONTEXT = {"change": 0, "coelution": 0, "protein_seen": 0.5, "rough": False}
Weights = list[list[float]]
"""For each fold."""
FIXED_WEIGHTS: Weights = [[float(weight) for _, weight in _SUBSCORES.values()]] * FOLDS


def _subscores(fits: pl.DataFrame) -> NDArray[np.float64]:
    fits = fits if "change" in fits else fits.with_columns(**_NO_CONTEXT)
    columns = {name: subscore for name, (subscore, _) in _SUBSCORES.items()}
    return fits.select(**columns).cast(pl.Float64).to_numpy(order="c")


def _folds(fits: pl.DataFrame) -> NDArray[np.uint32]:
    """By the peptide's length, which is the same in every run and has no bearing on the weights."""
    return (fits["peptidoform"].str.len_bytes() % FOLDS).to_numpy()


def score(fits: pl.DataFrame, weights: Weights) -> NDArray[np.float64]:
    """A fold's weights may end with an offset, which puts the folds on one scale."""
    return _weighted(_subscores(fits), _folds(fits), weights)


def _weighted(
    subscores: NDArray[np.float64], folds: NDArray[np.uint32], weights: Weights
) -> NDArray[np.float64]:
    table, count = np.array(weights), subscores.shape[1]
    by_fold = subscores @ table[:, :count].T + table[:, count:].sum(1)
    total: NDArray[np.float64] = by_fold[np.arange(len(folds)), folds]
    return total.round(SCORE_DECIMALS)


def learn_weights(fits: pl.DataFrame) -> Weights:
    """From the fits of some runs, decoy positions included."""
    subscores, folds = _subscores(fits), _folds(fits)
    decoy = fits.select(is_decoy_position()).to_series().to_numpy()
    # A lone donor's fit agrees with the library only because it went into it.
    usable = decoy | (~fits["is_donor"] | (fits["donors"] > 1)).to_numpy()
    weights, prior = FIXED_WEIGHTS, np.array(FIXED_WEIGHTS[0])
    change, fitted = [*_SUBSCORES].index("change"), None
    positions = fits.select("position", "n_positions")
    for _ in range(TRAINING_ROUNDS):
        scored = positions.with_columns(score=_weighted(subscores, folds, weights))
        q_values = transfer_q_values(scored).to_numpy()
        confident = usable & ~decoy & (q_values <= TRAINING_Q_VALUE)
        if min(confident.sum(), decoy.sum()) < MIN_EXAMPLES:
            return FIXED_WEIGHTS
        learned = []
        for fold in range(FOLDS):
            used = np.flatnonzero((confident | decoy) & (folds != fold))
            fitted = fit_logistic(subscores.take(used, axis=0), confident[used], prior, fitted)
            learned.append(fitted.copy())
            learned[-1][change] = max(learned[-1][change], MIN_CHANGE_WEIGHT)
        # Scores keep the level of the weights' mean, as if no offset had been fitted.
        offset = np.mean([fold[-1] for fold in learned])
        weights = [[*fold[:-1], fold[-1] - offset] for fold in learned]
        weights = np.round(weights, WEIGHT_DECIMALS).tolist()
    return weights
