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
MIN_CORRECTED_SHARE = 0.5
"""With less, the heavy form is a minor part of its sample, and too little to scale up from."""
MIN_OWN_SHARE = 0.1
"""Of a light form. A smaller rest cannot be told from what the heavy cells add to it."""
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


def as_fully_labelled(amounts: pl.DataFrame, share: float | None) -> pl.DataFrame:
    """If a `share` of the heavy cells' residues is heavy, a peptide with n of them is wholly heavy
    in share ** n of its copies, and wholly light in (1 - share) ** n. `n_labels` is that n."""
    if share is None or not MIN_CORRECTED_SHARE <= share < 1:
        return amounts
    value, count, label = pl.col("intensity_raw"), pl.col("n_labels"), pl.col("label")
    whole = pl.when(label == "heavy").then(value / share**count)
    leak = (whole * (1 - share) ** count).max().over("peptidoform", "charge", "faims_cv")
    own = value - leak.fill_null(0)
    light = pl.when(label == "light").then(pl.when(own > MIN_OWN_SHARE * value).then(own))
    return amounts.with_columns(intensity_raw=pl.coalesce(whole, light.otherwise(value)))


def prolines() -> pl.Expr:
    return sequence(pl.col("peptidoform")).str.count_matches("P").cast(pl.Int32)


def converts(labels: Labels, label: str) -> bool:
    return bool(labels.arginine) and label != "light"
