"""What cells do to SILAC labels: they turn arginine into proline, and keep some light residues."""

import numpy as np
import polars as pl

from mzloom.chemistry.labels import Labels
from mzloom.chemistry.masses import sequence
from mzloom.stats.robust import robust_sd_of

MIN_PAIRS = 10
"""Of one protein's peptides that differ in their prolines. Fewer give no slope."""
MIN_STANDARD_ERRORS = 3
"""A smaller loss for each proline may be chance, and is taken as none."""
MEDIAN_ERROR = 1.25
"""The standard error of a median, over that of a mean."""


def proline_conversion(amounts: pl.DataFrame, label: str) -> float | None:
    """The share of a channel's prolines that are heavy, and so are missing from its peaks.

    Each proline lowers a peptide's ratio by that share, which shows among the peptides of one
    protein. `amounts` have peptidoform, label, intensity_raw and protein. None if too few do.
    """
    key = ["protein", "peptidoform", "charge", "faims_cv"]
    own, light = (
        amounts.filter(label=name).drop_nulls("intensity_raw") for name in (label, "light")
    )
    ratio = (pl.col("intensity_raw") / pl.col("intensity_raw_right")).log()
    levels = (
        own.join(light, on=key, nulls_equal=True)
        .drop_nulls("protein")
        .group_by("protein", prolines=prolines())
        .agg(ratio=ratio.median())
        .sort("protein", "prolines")
    )
    slope = (pl.col("ratio").diff() / pl.col("prolines").diff()).over("protein")
    slopes = levels.select(slope).to_series().drop_nulls().to_numpy()
    if len(slopes) < MIN_PAIRS:
        return None
    loss = -float(np.median(slopes))
    error = MEDIAN_ERROR * robust_sd_of(slopes + loss) / np.sqrt(len(slopes))
    return float(1 - np.exp(-loss)) if loss > MIN_STANDARD_ERRORS * error else 0.0


def prolines() -> pl.Expr:
    return sequence(pl.col("peptidoform")).str.count_matches("P").cast(pl.Int32)


def converts(labels: Labels, label: str) -> bool:
    return bool(labels.arginine) and label != "light"
