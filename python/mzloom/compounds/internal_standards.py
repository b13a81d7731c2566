"""Which internal standard scales each listed compound."""

from typing import Any

import numpy as np
import polars as pl

from mzloom.normalize.correction import cv_of_logs
from mzloom.normalize.drift import Floats, Mask
from mzloom.stats.robust import nan_median

SAME_FORMULA_DA = 1e-4
"""Masses that are calculated from one formula agree within this."""
MAX_LABEL_DELAY_WIDTHS = 2
"""In peak widths. Deuterium moves a peak a little, and other labels do not."""
MAX_STAND_IN_CV = 0.3
"""Across the runs, of a standard that scales a compound of another formula. Its amount is the same
in each, so one that varies more is badly measured, and would pass that on."""


def apart_from_unlabelled(peaks: pl.DataFrame, width: float) -> pl.Series:
    """The compound_id of the labelled standards that do not elute with their unlabelled form. One
    of the two peaks is then another compound's. `peaks` are the listed compounds that have one."""
    labelled = peaks.filter("is_internal_standard").drop_nulls("unlabelled_mass")
    pairs = labelled.join(peaks, how="cross", suffix="_plain").filter(
        (pl.col("unlabelled_mass") - pl.col("mass_plain")).abs() < SAME_FORMULA_DA
    )
    limit = MAX_LABEL_DELAY_WIDTHS * width
    # One that is listed at another time is an isomer.
    pairs = pairs.filter(((pl.col("rt") - pl.col("rt_plain")).abs() <= limit).fill_null(True))
    delay = (pl.col("peak_rt") - pl.col("peak_rt_plain")).abs()
    return pairs.filter(delay.min().over("compound_id") > limit)["compound_id"]


def assign_standards(listed: pl.DataFrame, raw: Floats, width: float) -> pl.DataFrame:
    """`listed` with each compound's `standard_row`, and that row's name as `internal_standard`.
    `raw` are the intensities in the runs that are no blanks."""
    is_steady = pl.Series(cv_of_logs(np.log(raw)) <= MAX_STAND_IN_CV).fill_null(True)
    is_usual = np.isnan(raw).mean(axis=1) < 0.5
    rows = listed.with_row_index().with_columns(may_stand_in=is_steady & pl.Series(is_usual))
    found = rows.filter("is_internal_standard", pl.col("reason").is_null())
    if listed["is_assigned"].any():
        found = found.with_columns(may_stand_in=False)
    by_name = dict(rows.select("folded", "index").rows())
    standards = [
        by_name[named.lower()]
        if (named := entry["internal_standard"])
        else _fitting(entry, found, width)
        for entry in listed.iter_rows(named=True)
    ]
    row = pl.when(~pl.col("is_internal_standard")).then(pl.Series(standards, dtype=pl.UInt32))
    listed = listed.with_columns(standard_row=row)
    return listed.with_columns(internal_standard=pl.col("name").gather("standard_row"))


def _fitting(entry: dict[str, Any], found: pl.DataFrame, width: float) -> int | None:
    """Its own labelled form, or else the nearest standard in its polarity that may stand in."""
    if entry["reason"] or found.is_empty():
        return None
    delay = (pl.col("rt_aligned") - entry["rt_aligned"]).abs()
    is_own = (pl.col("unlabelled_mass") - entry["mass"]).abs() < SAME_FORMULA_DA
    is_own = (is_own & (delay <= MAX_LABEL_DELAY_WIDTHS * width)).fill_null(False)
    options = found.filter(is_own | pl.col("may_stand_in"), polarity=entry["polarity"])
    return options.sort(~is_own, delay, "index")["index"][0] if len(options) else None


def scaled_by_standards(
    listed: pl.DataFrame, raw: Floats, corrected: Floats, is_qc: Mask
) -> tuple[pl.DataFrame, Floats]:
    """A compound's ratio to its standard, times the standard's usual intensity, replaces any other
    correction."""
    has_standard = listed["standard_row"].is_not_null().to_numpy()
    standards = raw[listed["standard_row"].drop_nulls().to_numpy()]
    corrected = corrected.copy()
    corrected[has_standard] = raw[has_standard] / standards * nan_median(standards, 1)[:, None]
    own_cv = pl.lit(cv_of_logs(np.log(corrected[:, is_qc])))
    cv = pl.when(pl.col("standard_row").is_null()).then("qc_cv_corrected").otherwise(own_cv)
    return listed.with_columns(qc_cv_corrected=cv), corrected
