"""Figures of the QC runs and the blanks, for results without identifications."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl

from mzloom.normalize.clusters import MIN_SAMPLE_TO_BLANK
from mzloom.report.canvas import Canvas, Figure, tips
from mzloom.report.data import Cohort
from mzloom.stats.robust import nan_median

MAX_LOG_RATIO = 3
"""In log10. What no blank has is drawn here."""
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
    chart = canvas.histogram(
        cvs.unpivot(variable_name="series"), "CV (%)", _STAGES, f"{cohort.unit.capitalize()}s", 0.02
    )
    yield Figure("qc_cv", "CV in the QC runs", caption, chart)


def blanks(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if (clusters := _clusters(cohort, "sample_to_blank")) is None:
        return
    ratio = pl.col("sample_to_blank").cast(pl.Float64)
    table = clusters.select(
        series=pl.lit(f"{cohort.unit}s"), value=ratio.log10().clip(-1, MAX_LOG_RATIO)
    )
    caption = (
        f"{len(clusters.filter(ratio < MIN_SAMPLE_TO_BLANK)):,} of {len(clusters):,} "
        f"{cohort.unit}s are less than {MIN_SAMPLE_TO_BLANK} times "
        "higher in the samples than in the blanks, and are probably background. Those that no "
        "blank "
        "has are at the right end."
    )
    chart = canvas.histogram(
        table, "log10 samples over blanks", None, f"{cohort.unit.capitalize()}s", 0
    )
    yield Figure("blanks", "Samples against blanks", caption, chart)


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
            reach = 1.1 * float(np.abs([low, high]).max())
        base = canvas.chart(table).encode(
            x=alt.X("at:Q", title="Order of acquisition", scale=alt.Scale(zero=False, padding=10)),
            color=canvas.color("batch", "Batch"),
        )
        y = alt.Y("y:Q", title="log2 change", scale=alt.Scale(domain=[-reach, reach]))
        spans = base.mark_rule(clip=True).encode(y=alt.Y("low:Q"), y2=alt.Y2("high:Q"))
        dots = base.mark_circle(size=canvas.style.point_size, opacity=1).encode(
            y=y, tooltip=tips("run:N")
        )
        caption = (
            f"How far the {cohort.unit}s of each QC run are from their medians: the middle one, "
            f"and the "
            "10th to the 90th percentile."
            + " These runs made the correction, so they flatter it; the CVs do not."
            * (name == "after")
        )
        yield Figure(f"drift_{name}", f"Drift of the QC runs, {stage}", caption, spans + dots)
