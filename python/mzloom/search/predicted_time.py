"""How far each candidate elutes from where its residues say that it should.

The model is the sum of one coefficient for each residue and modification (Meek, PNAS 77:1632,
1980), fitted to the run's confident peptides. No peptide is judged by a fit that it went into.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.chemistry.masses import TAG, sequence
from mzloom.stats.robust import robust_sd_of

FOLDS = 3
"""Each peptide is judged by what was learned from the other two thirds."""
MIN_PEPTIDES = 60
"""About three for each coefficient. With fewer, no time is predicted."""
RIDGE = 1.0
"""Keeps the coefficient of a rare residue near zero."""
ROUNDS, MAX_FITTED_SDS = 3, 3
"""Each fit leaves out the peptides that were further off in the last, which are mostly wrong."""
PEPTIDES_PER_KNOT, MAX_KNOTS = 10, 100
"""Of the curve from time to the sum of coefficients, which is the gradient's shape."""
_RESIDUES = "ACDEFGHKLMNPQRSTVWY"


def fold() -> pl.Expr:
    """By length, which a peptide shares with its modified forms and its decoy in every run."""
    return sequence(pl.col("peptidoform")).str.len_bytes() % FOLDS


def time_errors(candidates: pl.DataFrame) -> pl.Series:
    """Row for row, in standard deviations; null if too few peptides are `trusted`."""
    first = pl.when("trusted").then("peptidoform").is_first_distinct() & pl.col("trusted")
    is_known = candidates.select(first).to_series().to_numpy()
    if is_known.sum() < MIN_PEPTIDES:
        return pl.Series([None] * len(candidates), dtype=pl.Float32)
    # Decoys have L for every I, so telling them apart would give the decoys away.
    forms = candidates.select("peptidoform", letters=sequence(pl.col("peptidoform")))
    forms, letters = (
        forms.with_columns(pl.col("letters").str.replace_all("I", "L")),
        pl.col("letters"),
    )
    tags = candidates["peptidoform"].str.extract_all(TAG).explode().drop_nulls().unique().sort()
    design = (
        forms.select(
            *(
                letters.str.count_matches(residue, literal=True).alias(residue)
                for residue in _RESIDUES
            ),
            *(
                pl.col("peptidoform").str.count_matches(tag, literal=True).alias(tag)
                for tag in tags
            ),
            length=letters.str.len_bytes().log(),
        )
        .to_numpy()
        .astype(float)
    )
    design -= design[is_known].mean(axis=0)

    times, folds = candidates["time"].to_numpy(), candidates.select(fold()).to_series().to_numpy()
    errors = np.zeros(len(candidates))
    for held_out in range(FOLDS):
        is_judged = folds == held_out
        errors[is_judged] = _errors(design, times, is_known & ~is_judged)[is_judged]
    scatter = max(robust_sd_of(errors[is_known]), float(np.finfo(np.float32).eps))
    return pl.Series(errors / scatter, dtype=pl.Float32)


def _errors(
    design: NDArray[np.float64], times: NDArray[np.float64], is_known: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """The coefficients and the gradient's shape are fitted in turns, each to the other."""
    rows = np.flatnonzero(is_known)
    if len(rows) < MIN_PEPTIDES / FOLDS:  # Nearly all peptides have lengths of one fold.
        return np.zeros(len(times))
    rows = rows[np.argsort(times[rows], kind="stable")]
    count = np.clip(len(rows) // PEPTIDES_PER_KNOT, 2, MAX_KNOTS)
    places = np.linspace(0, len(rows) - 1, len(rows) // count * count).round().astype(int)
    stretches = rows[places].reshape(count, -1)
    knots = np.median(times[stretches], axis=1)
    observed, used = times.clip(knots[0], knots[-1]), rows
    for _ in range(ROUNDS):
        known, centre = design[used], observed[used].mean()
        curvature = known.T @ known + RIDGE * np.eye(design.shape[1])
        predicted = design @ np.linalg.solve(curvature, known.T @ (observed[used] - centre))
        levels = np.maximum.accumulate(np.median(predicted[stretches], axis=1))
        observed = np.interp(times, knots, levels)
        error: NDArray[np.float64] = observed - predicted.clip(levels[0], levels[-1])
        used = rows[np.abs(error[rows]) <= MAX_FITTED_SDS * robust_sd_of(error[rows])]
    return error
