"""Blanks: those that the design names, and runs without a role that hold far less than the rest."""

import polars as pl

from mzloom.detect.status import flag, is_sample

BLANK_SHARE = 0.1
"""A run with less than this share of a full run's features, peaks or signal is a blank. Samples
seldom differ tenfold, while carry-over is usually a few percent."""
FULL_RUN_QUANTILE = 0.75
"""Of the runs of a fraction, so that blanks are found even if they are half of the runs."""
MIN_FEATURES = 50
"""Where even a full run has fewer, as in targeted data, only peaks can tell."""


def of_full_run(column: str) -> pl.Expr:
    """A library or QC run may hold far more than any sample."""
    return pl.col(column).filter(is_sample()).quantile(FULL_RUN_QUANTILE, "higher").over("fraction")


def _flag(runs: pl.DataFrame, looks_blank: pl.Expr, why: pl.Expr) -> pl.DataFrame:
    runs = flag(runs, pl.col("role") == "blank", "blank", pl.lit(None, pl.String))
    runs = flag(runs, looks_blank & pl.col("role").is_null(), "blank", why)
    return runs.with_columns(pl.col("message").replace("", None))


def flag_blanks(runs: pl.DataFrame) -> pl.DataFrame:
    """By the columns n_peaks and n_features."""
    peaks, features = of_full_run("n_peaks"), of_full_run("n_features")
    scarce = (
        pl.when(features >= MIN_FEATURES)
        .then(pl.col("n_features") < BLANK_SHARE * features)
        .otherwise(pl.col("n_peaks") < BLANK_SHARE * peaks)
    )
    why = pl.format(
        "It has {} peaks and {} features, where a full run has {} and {}.",
        "n_peaks",
        "n_features",
        peaks.cast(pl.Int64),
        features.cast(pl.Int64),
    )
    none = pl.lit("No peaks were found. Check the read settings and peaks.min_scans.")
    why = pl.when(peaks.fill_null(0) == 0).then(none).otherwise(why)
    is_empty = pl.col("n_peaks") == 0
    runs = flag(runs, is_empty & (pl.col("role") != "blank"), "ok", none)
    return _flag(runs, is_empty | scarce, why)


def flag_blanks_by_ions(runs: pl.DataFrame) -> pl.DataFrame:
    """By the column n_ions, for another tool's quantities."""
    count, full = pl.col("n_ions"), of_full_run("n_ions").cast(pl.Int64)
    why = pl.format("It has {} ions, where a full run has {}.", count, full)
    return _flag(runs, (count == 0) | (count < BLANK_SHARE * full), why)
