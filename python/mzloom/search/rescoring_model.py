"""One score for each candidate, learned from the experiment's own targets and decoys.

As in Percolator (Käll et al., Nat Methods 4:923, 2007), confident targets are told from decoys in
turns, here by logistic regression. Each peptide is scored by weights that were learned without it.
Nothing that only a target can have is a subscore: not its protein's other peptides, not its own
repeats in the run, and not whether other runs accepted it.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom._frozen import frozen
from mzloom._native import pool
from mzloom.chemistry.masses import sequence
from mzloom.engine.executor import side_by_side
from mzloom.search.predicted_time import FOLDS, fold
from mzloom.stats.logistic import fit_logistic
from mzloom.stats.q_values import DECOYS, q_values
from mzloom.stats.robust import student_t_loss

TRAINING_Q_VALUE, TRAINING_ROUNDS = 0.02, 3
"""Targets within it are the positive examples. After three rounds they hardly change."""
MIN_EXAMPLES = 20
"""Of each kind, in each fold. With fewer, the fixed weights stay."""
PRIOR_SD = 0.5
"""Of a weight around its fixed value. A small search cannot learn thirty weights freely."""
MAX_SDS = 8
"""A larger error says no more, since it is another ion's or a second peak's."""
WEIGHT_DECIMALS, SCORE_DECIMALS = 4, 4
"""Rounding keeps the last bits of a sum from reordering candidates."""
TYPICAL_LOSS = 0.6
"""The mean of `student_t_loss` for a correct match, which a missing prediction is given."""


def _loss(z: str, missing: float) -> pl.Expr:
    return student_t_loss(pl.col(z).clip(-MAX_SDS, MAX_SDS)).fill_nan(None).fill_null(missing)


def _squared(z: str) -> pl.Expr:
    return pl.col(z).clip(-MAX_SDS, MAX_SDS).fill_null(0) ** 2 / 2


def _damped(score: pl.Expr) -> pl.Expr:
    """A signed square root, so that the surest matches do not set the weights alone."""
    return score.sign() * ((score.abs() + 1).sqrt() - 1)


_LENGTH = sequence(pl.col("peptidoform")).str.len_bytes()
_SUBSCORES: dict[str, tuple[pl.Expr, float]] = {
    "fragment score": (_damped(pl.col("fragment_score")), 0),
    "excess": (_damped(pl.col("excess")), 1),
    "correlation": (_damped(pl.col("correlation")) * 2, 0),
    "losses": (_damped(pl.col("losses")), 0),
    "lead": (_damped(pl.col("lead")), 0.5),
    "b ions": (pl.col("b_evidence").sqrt(), 0),
    "hyperscore": (pl.col("hyperscore").log1p() * 2, 0),
    "matched peaks": (_damped(pl.col("matched_peaks")), 0),
    "hyperscore deficit": (_damped(pl.col("delta_best")), 0),
    "matched intensity": (pl.col("matched_intensity_pct").fill_nan(0).sqrt() / 2, 0),
    "top peaks": (pl.col("top_peaks") * 4, 0),
    "bonds": (pl.col("bonds") * 4, 0),
    "paired bonds": (pl.col("paired_bonds") * 4, 0),
    "y series": (pl.col("longest_y") / _LENGTH * 4, 0),
    "fragment error": (pl.col("fragment_error").fill_nan(None).fill_null(1).clip(0, 4), 0),
    "length": (_LENGTH.log() * 2, 0),
    "high charge": (pl.col("charge") > 2, 0),
    "missed cleavages": (pl.col("missed_cleavages").clip(0, 3), -0.5),
    "semi-specific": (pl.col("is_semi"), -1),
    "variable modifications": (pl.col("n_variable"), -0.5),
    "other charge": (pl.col("other_charge"), -1),
    "isotope error": (pl.col("isotope_error").round(), -0.5),
    "precursor error": (_loss("precursor_z", 0), -0.5),
    "no MS1 peak": (pl.col("ms1_z").is_null(), -1),
    "MS1 error": (_loss("ms1_z", TYPICAL_LOSS), -0.5),
    "first isotope": (pl.col("support_1").fill_null(0), 1),
    "second isotope": (pl.col("support_2").fill_null(0), 1),
    "third isotope": (pl.col("support_3").fill_null(0), 0.5),
    "missing signal": (pl.col("deficit").fill_null(0) * 2, -0.5),
    "lighter isotope": (pl.col("lighter").fill_null(0), -1),
    "delay": (_loss("apex_delay", TYPICAL_LOSS), 0),
    "predicted time": (_loss("predicted_time_z", TYPICAL_LOSS), -0.5),
    "far from predicted time": (_squared("predicted_time_z"), 0),
    # Being matched elsewhere at another time must count for nothing, since only targets are.
    "time in other runs": (
        (-_squared("shared_time_z")).exp() * pl.col("shared_time_z").is_not_null(),
        1,
    ),
}
"""Each is scaled so that a weight of 1 is a large one, and has its fixed weight, in log odds."""
_FIXED = np.array([weight for _, weight in _SUBSCORES.values()], float)


@frozen
class Model:
    weights: list[list[float]]
    """For each fold, ending with an offset."""

    def score(self, candidates: pl.DataFrame) -> NDArray[np.float64]:
        weights = np.array(self.weights)[candidates.select(fold()).to_series().to_numpy()]
        total: NDArray[np.float64] = (_subscores(candidates) * weights[:, :-1]).sum(axis=1)
        total += weights[:, -1]
        return total.round(SCORE_DECIMALS)


def _subscores(candidates: pl.DataFrame) -> NDArray[np.float64]:
    columns = {name: subscore for name, (subscore, _) in _SUBSCORES.items()}
    return candidates.select(**columns).cast(pl.Float64).fill_nan(0).to_numpy()


def best_of_spectra(candidates: pl.DataFrame) -> pl.DataFrame:
    """By `score`. Of equals the first stays, whose order does not depend on its being a decoy."""
    is_best = pl.col("score") == pl.max("score").over("spectrum_row")
    return candidates.filter(is_best).filter(pl.col("spectrum_row").is_first_distinct())


def learn(candidates: pl.DataFrame) -> Model:
    """`spectrum_row` must tell the spectra of all runs apart."""
    subscores = _subscores(candidates)
    keys = candidates.select("spectrum_row", "decoy", fold=fold()).with_row_index("row")

    def without(held_out: int) -> list[float] | None:
        weights = np.append(_FIXED, 0)
        for _ in range(TRAINING_ROUNDS):
            scored = keys.with_columns(
                score=(subscores * weights[:-1]).sum(axis=1).round(SCORE_DECIMALS)
            )
            best = best_of_spectra(scored.filter(pl.col("fold") != held_out))
            examples = best.filter(
                pl.col("decoy") | (q_values(best, "score", DECOYS) <= TRAINING_Q_VALUE)
            )
            is_target = ~examples["decoy"].to_numpy()
            if min(is_target.sum(), (~is_target).sum()) < MIN_EXAMPLES:
                return None
            values = subscores[examples["row"].to_numpy()] * PRIOR_SD
            weights = fit_logistic(values, is_target, _FIXED / PRIOR_SD)
            weights = np.append(weights[:-1] * PRIOR_SD, weights[-1]).round(WEIGHT_DECIMALS)
        return [*weights.tolist()]

    learned = [*filter(None, side_by_side(without, range(FOLDS), pool().threads))]
    return Model(learned if len(learned) == FOLDS else [[*_FIXED.tolist(), 0.0]] * FOLDS)
