"""Figures of a targeted result: what was found, and the label ratios."""

from collections.abc import Iterator

import polars as pl

from mzloom.report.canvas import (
    MIN_HISTOGRAM_VALUES,
    NAMED_RUNS,
    Canvas,
    around_zero,
)
from mzloom.report.data import Cohort, stride
from mzloom.report.vega import (
    Figure,
    chart_of,
    mark,
    number,
)

COVERAGE_BIN = 5
"""In percent."""
MIN_COVERAGE_GROUPS = 10
"""Protein groups needed for the histogram of coverage; fewer show no distribution."""
RATIO_BINS = 70
"""More bins than usual, so that proteins of different ratios show as separate peaks."""

_LOG_RATIO = "log2 heavy / light"


def found(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.targeted:
        return
    times = cohort.result["peptide_times"]
    shares = times.group_by("run").agg(y=100 * pl.count("ms1_rt") / pl.len()).collect()
    if len(shares):
        caption = "The percentage of the targeted peptides that have an MS1 peak in each run."
        yield canvas.per_run("found", "Peptides found", caption, shares, "Found (%)")
    lags = cohort.table("peptide_times", canvas.drawn).select(
        series=pl.lit("peptides"), value=pl.col("ms2_rt") - pl.col("ms1_rt")
    )
    if len(both := lags.drop_nulls().collect()):
        caption = "MS/MS spectra should have been acquired within one peak width of the MS1 apex."
        yield canvas.histogram(
            "ms2_lag", "MS2 and MS1 times", caption, both, "MS2 less MS1 time (s)", "Peptides"
        )


def coverage(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.identified:
        return
    groups = cohort.result["protein_groups"].filter("accepted").drop_nulls("coverage")
    shares = groups.select(value=100 * pl.col("coverage")).collect()
    if len(shares) >= MIN_COVERAGE_GROUPS:
        start = (pl.col("value") // COVERAGE_BIN * COVERAGE_BIN).clip(0, 100 - COVERAGE_BIN)
        bins = shares.group_by(start=start).len().sort("start")
        x = number("start", "Sequence coverage (%)", bin="binned", scale={"domain": [0, 100]})
        bars = mark("bar", x=x, x2={"field": "end"}, y=number("len", "Protein groups"))
        chart = chart_of(bins.with_columns(end=pl.col("start") + COVERAGE_BIN), bars)
        caption = "How much of each protein is covered by the accepted peptides of all runs."
        yield Figure("coverage", "Sequence coverage", caption, chart)


def ratios(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if "peptide_ratios" not in cohort.result.tables:
        return
    value = pl.col("ratio").log(2)
    runs = cohort.runs.select("run", "sample")
    samples = runs.filter(pl.col("run").is_in(canvas.drawn))["sample"].unique().sort()
    shown = samples.gather_every(stride(len(samples), NAMED_RUNS)).to_list()
    some = pl.col("sample").is_in(shown), pl.col("ratio").is_not_null()
    scope = "" if len(shown) == runs["sample"].n_unique() else f" {len(shown)} samples are shown."

    proteins = cohort.result["protein_ratios"].filter(*some).select(series="sample", value=value)
    if len(table := proteins.collect()):
        medians = table.group_by("series").agg(2 ** pl.median("value")).sort("series")
        caption = "Medians: " + ", ".join(
            f"{name} {ratio:.3g}" for name, ratio in medians.iter_rows()
        )
        axes, caption = (_LOG_RATIO, "Protein groups"), f"{caption}.{scope}"
        yield canvas.histogram(
            "protein_ratios", "Protein ratios", caption, table, *axes, shown, bins=RATIO_BINS
        )

    peptides = cohort.result["peptide_ratios"]
    total = (pl.col("heavy") + pl.col("light")).log10()
    table = peptides.filter(*some).select("sample", x=total, y=value).collect()
    if len(table) >= MIN_HISTOGRAM_VALUES:
        dots = mark(
            "circle",
            {"size": canvas.style.point_size / 4, "opacity": 0.5},
            x=number("x", "log10 heavy + light", scale={"zero": False}),
            y=number("y", _LOG_RATIO, scale={"domain": around_zero(table["y"], 1)}),
            color=canvas.color("sample", None, shown),
        )
        chart = chart_of(table.gather_every(stride(len(table), canvas.style.max_points)), dots)
        caption = f"The bands should be horizontal, as a ratio must not depend on intensity.{scope}"
        yield Figure("peptide_ratios", "Peptide ratios against intensity", caption, chart)

    kinds = {"both": pl.col("ratio").is_not_null()} | {
        f"{form} only": pl.col(other).is_null()
        for form, other in (("light", "heavy"), ("heavy", "light"))
    }
    shares = peptides.group_by("sample").agg(
        (100 * condition.mean()).alias(name) for name, condition in kinds.items()
    )
    if len(table := runs.join(shares.collect(), on="sample")):
        caption = (
            "The peptides of each run's sample, by whether their light form, their heavy form or "
            "both were found. A ratio needs both."
        )
        yield canvas.per_run(
            "pairs", "Forms found", caption, table.drop("sample"), "Peptides (%)", is_stacked=True
        )
