"""Figures of the QC runs and the blanks, for results without identifications."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mzloom.report.canvas import (
    Canvas,
    around_zero,
)
from mzloom.report.data import Cohort
from mzloom.report.vega import (
    Figure,
    also,
    chart_of,
    mark,
    number,
    tips,
)
from mzloom.stats.robust import nan_median

MAX_LOG_RATIO = 3
"""In log10. What no blank has is drawn here."""
MIN_DRIFT_SHOWN = 0.5
"""In log2, so that a drift of a few percent does not fill the chart."""
_STAGES = ["as measured", "corrected"]


def _clusters(cohort: Cohort, column: str) -> pl.DataFrame | None:
    if cohort.identified:
        return None
    clusters = cohort.result[f"{cohort.unit}_clusters"].collect()
    return clusters.drop_nulls(column) if column in clusters and clusters[column].count() else None


def qc_variation(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if (clusters := _clusters(cohort, "qc_cv")) is None:
        return
    cvs = 100 * clusters.select(**dict(zip(_STAGES, ("qc_cv", "qc_cv_corrected"), strict=True)))
    before, after = cvs.median().row(0)
    caption = (
        f"The median coefficient of variation (CV) is {before:.1f}% as measured, and {after:.1f}% "
        "after normalisation and correction. No QC run took part in its own correction. "
        f"{(clusters['correction'] != 'none').sum():,} of {len(clusters):,} {cohort.unit}s are "
        f"corrected."
    )
    table, axes = cvs.unpivot(variable_name="series"), ("CV (%)", f"{cohort.unit.capitalize()}s")
    yield canvas.histogram("qc_cv", "CV in the QC runs", caption, table, *axes, _STAGES, 0.02)


def blanks(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if (clusters := _clusters(cohort, "sample_to_blank")) is None:
        return
    from mzloom.normalize.clusters import MIN_SAMPLE_TO_BLANK  # It imports all of matching.

    ratio = pl.col("sample_to_blank").cast(pl.Float64)
    table = clusters.select(
        series=pl.lit(f"{cohort.unit}s"), value=ratio.log10().clip(-1, MAX_LOG_RATIO)
    )
    caption = (
        f"{len(clusters.filter(ratio < MIN_SAMPLE_TO_BLANK)):,} of {len(clusters):,} "
        f"{cohort.unit}s are less than {MIN_SAMPLE_TO_BLANK} times "
        "higher in the samples than in the blanks, and are probably background. Those that no "
        "blank has are at the right end."
    )
    axes = "log10 samples over blanks", f"{cohort.unit.capitalize()}s"
    yield canvas.histogram("blanks", "Samples against blanks", caption, table, *axes, ends=0)


def drift(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if _clusters(cohort, "qc_cv") is None:
        return
    runs = max(cohort.runs.filter(role="qc").partition_by("fraction"), key=len)
    for name, stage, quantity in zip(
        ("before", "after"), _STAGES, ("intensity", "intensity_corrected"), strict=True
    ):
        logs = cohort.matrix(runs, quantity)
        usable = np.count_nonzero(~np.isnan(logs), axis=1) > 0
        changes = (logs - nan_median(logs, 0))[usable]
        low, middle, high = np.nanquantile(changes, [0.1, 0.5, 0.9], axis=1)
        table = runs.filter(pl.Series(usable)).select(
            "run", pl.col("batch").fill_null("all"), at="injection", low=low, y=middle, high=high
        )
        if name == "before":
            ends = around_zero(pl.Series(np.r_[low, high]), MIN_DRIFT_SHOWN)
        shared = {
            "x": number("at", "Order of acquisition", scale={"zero": False, "padding": 10}),
            "color": canvas.color("batch", "Batch", table["batch"].unique().sort().to_list()),
        }
        y = number("y", "log2 change", scale={"domain": ends})
        spans = mark("rule", {"clip": True}, y=also("low"), y2={"field": "high"}, **shared)
        look = {"size": canvas.style.point_size, "opacity": 1}
        chart = chart_of(table, spans, mark("circle", look, y=y, tooltip=tips("run"), **shared))
        caption = (
            f"How far the {cohort.unit}s of each QC run are from their medians: the middle one, "
            "and the 10th to the 90th percentile."
            + " These runs made the correction, so they flatter it; the CVs do not."
            * (name == "after")
        )
        yield Figure(f"drift_{name}", f"Drift of the QC runs, {stage}", caption, chart)
