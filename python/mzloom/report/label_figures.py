"""Figures of labelled runs: their channels' loads, the labelling, and the precursors' purity."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from mzloom.report.canvas import (
    NAMES_AXIS,
    Canvas,
)
from mzloom.report.data import Cohort, stride
from mzloom.report.vega import (
    Figure,
    category,
    chart_of,
    mark,
    number,
    tips,
)

MAX_PLEXES = 10
"""As many as the default palette has colours."""
_MEASURES = {
    "labelling_efficiency": "Labelled sites",
    "proline_conversion": "Proline made from arginine",
}


def loads(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.channels:
        return
    rows = (
        cohort.result["channels"]
        .collect()
        .unique(["plex", "label"], keep="first", maintain_order=True)
    )
    plexes = rows["plex"].unique(maintain_order=True)
    shown = plexes.gather_every(stride(len(plexes), MAX_PLEXES)).to_list()
    table = rows.filter(pl.col("plex").is_in(shown)).select(
        "plex", "label", "sample", y=100 * pl.col("load")
    )
    bars = mark(
        "bar",
        x=category("label", sort=None, axis=NAMES_AXIS),
        xOffset=category("plex"),
        y=number("y", "Share of the signal (%)"),
        color=canvas.color("plex", "Plex", shown),
        tooltip=tips("plex", "label", "sample", y="%"),
    )
    chart = chart_of(table, bars)
    caption = "Each channel's usual share of a peptide's signal, before normalisation."
    if len(shown) < len(plexes):
        caption += f" {len(shown)} of the {len(plexes):,} plexes are shown."
    yield Figure("loads", "Channel loads", caption, chart)


def labelling(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.channels:
        return
    shares = {title: 100 * pl.max(name) for name, title in _MEASURES.items()}
    runs = cohort.result["channels"].group_by("run").agg(**shares).collect()
    if measured := [title for title in _MEASURES.values() if runs[title].count()]:
        medians = (f"{title}: {runs.select(pl.median(title)).item():.1f}%" for title in measured)
        caption = (
            f"{'. '.join(medians)}, at the median. At least 95% of the sites should be labelled."
        )
        figure = canvas.per_run(
            "labelling", "Labelling", caption, runs.select("run", *measured), "Percent"
        )
        yield replace(figure, caption=caption)


def purity(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if "reporter_spectra" not in cohort.result.tables:
        return
    spectra = cohort.table("reporter_spectra", canvas.drawn).collect()
    kinds = {"purity": "precursor", "sps_share": "SPS ions"}
    shares = spectra.select(*kinds).rename(kinds).unpivot(variable_name="series").drop_nulls()
    if shares.is_empty():
        return
    left = spectra["left_out"].drop_nulls().value_counts().sort("left_out")
    counts = ", ".join(f"{count / len(spectra):.1%} ({why})" for why, count in left.iter_rows())
    caption = (
        "The share of what was isolated that belongs to the identified peptide. The rest presses "
        f"its ratios towards 1. Spectra left out: {counts or 'none'}."
    )
    percent = shares.with_columns(value=100 * pl.col("value").cast(pl.Float64))
    yield canvas.histogram("purity", "Isolation purity", caption, percent, "Purity (%)", "Spectra")
