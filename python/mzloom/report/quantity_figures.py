"""Figures of identifications and quantities."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.detect.status import represents_group
from mzloom.identify.calibrate import Calibration
from mzloom.report.canvas import (
    CROWDED_RUNS,
    Canvas,
)
from mzloom.report.data import Cohort, cvs
from mzloom.report.vega import (
    GREY,
    Figure,
    also,
    chart_of,
    mark,
    number,
    tips,
)

MAX_GROUPS = 10
"""Groups in the chart of CVs, as many as the default palette has colours."""
MIN_MISSING_SHOWN = 10
"""In percent, so that a few gaps do not fill the chart."""
CV_TAIL = 0.02
"""The share of CVs left out at each end of their histogram, whose upper tail is long."""


def mass_errors(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.unit != "ion":
        return
    ions = (
        cohort.table("ions", canvas.drawn)
        .filter(evidence="msms")
        .select("run", "mz", "rt", "mz_error_ppm")
        .drop_nulls()
        .collect()
    )
    knots = cohort.result["calibration"].filter(pl.col("run").is_in(canvas.drawn)).collect()
    parts = []
    for (run,), run_ions in ions.partition_by("run", as_dict=True).items():
        curves = knots.filter(run=run).group_by("axis").agg("value", "ppm").iter_rows()
        removed = Calibration({axis: (values, ppm) for axis, values, ppm in curves}, None).ppm(
            run_ions
        )
        parts.append(
            run_ions.select(
                after=pl.col("mz_error_ppm").cast(pl.Float64),
                before=pl.col("mz_error_ppm") + removed,
            )
        )
    if parts:
        errors = pl.concat(parts).unpivot(variable_name="series")
        yield canvas.histogram(
            "mass_error",
            "Mass error before and after recalibration",
            "The mass errors of the identified ions. After recalibration, they should form a "
            "narrow peak near zero.",
            errors,
            "Mass error (ppm)",
            order=["before", "after"],
        )


def evidence(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.unit != "ion":
        return
    if not cohort.has_spectra and not cohort.runs["n_transferred"].count():
        counts, caption = cohort.runs.select("run", y="n_ions"), "The ions that have a quantity."
        yield canvas.per_run("ions", "Ions in each run", caption, counts, "Ions")
        return
    yield canvas.per_run(
        "evidence",
        "Identified and transferred ions",
        "Transferred ions were found by match between runs (MBR), not by an MS/MS spectrum of "
        "that run. A run that is mostly transfers had few good spectra.",
        cohort.runs.select("run", identified="n_identified", transferred="n_transferred"),
        "Ions",
        is_stacked=True,
    )


def transfer_scores(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.unit != "ion":
        return
    accepted = (
        cohort.table("ions", canvas.drawn)
        .filter(evidence="transfer")
        .select(series=pl.lit("accepted"), value="score")
    )
    kind = (
        pl.when(pl.col("rejected").str.starts_with("decoy"))
        .then(pl.lit("decoys"))
        .otherwise(pl.lit("rejected"))
    )
    others = (
        cohort.table("rejected_ions", canvas.drawn)
        .filter(evidence="transfer")
        .select(series=kind, value="score")
    )
    if len(scores := pl.concat([accepted, others]).drop_nulls().collect()):
        caption = (
            "The scores of the candidates for match between runs (MBR). Accepted transfers should "
            "score clearly higher than the decoys. It is normal to have many decoys."
        )
        title, order = "Target and decoy transfer scores", ["accepted", "rejected", "decoys"]
        yield canvas.histogram(
            "transfer_scores", title, caption, scores, "Transfer score", "Candidates", order
        )


def _quartiles(matrices: list[tuple[pl.DataFrame, NDArray[np.float64]]]) -> pl.DataFrame:
    rows = [
        (run, *np.quantile(logs[~np.isnan(logs)], [0.25, 0.5, 0.75]).tolist())
        for runs, matrix in matrices
        for run, logs in zip(runs["run"], _common(matrix), strict=True)
        if not np.isnan(logs).all()
    ]
    return pl.DataFrame(rows, ["run", "low", "y", "high"], orient="row")


def intensities(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    before = after = _quartiles(cohort.matrices)
    if len(after) < 2:
        return
    is_normalised = (cohort.unit == "ion" or not cohort.identified) and (
        cohort.runs["normalization"] != 1
    ).any()
    if is_normalised and not cohort.identified:
        after = _quartiles(cohort.corrected_matrices)
    elif is_normalised:
        raw = [(runs, cohort.matrix(runs, "intensity_raw")) for runs, _ in cohort.matrices]
        before = _quartiles(raw)
    ends = pl.concat([before, after]).select(pl.min("low").floor(), pl.max("high").ceil()).row(0)
    views = [("before", " before normalisation", before), ("after", " after normalisation", after)]
    for name, when, table in views if is_normalised else [("raw", ", not normalised", after)]:
        rows, x = canvas.along_runs(table)
        y = number("y", "log2 intensity", scale={"domain": [*ends], "zero": False})
        look = {"color": GREY if len(table) < CROWDED_RUNS else "#e4e4e4"}
        spans = mark("rule", look, x=x, y=also("low"), y2={"field": "high"})
        axes = {"x": x, "y": y, "tooltip": tips("run", y="median")}
        chart = chart_of(rows, spans, *canvas.ringed(rows, axes, canvas.by_group()), digits=4)
        yield Figure(
            f"intensities_{name}",
            f"Intensities{when}",
            f"The median and quartiles of each run, using the half of the {cohort.unit}s that are "
            "found in the most runs.",
            chart,
        )


def _common(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """The half of the columns with the most values, or a run without faint ions seems strong."""
    counts = (~np.isnan(matrix)).sum(axis=0)
    return matrix[:, counts >= np.median(counts)] if counts.size else matrix


def missing(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    parts = [
        runs.select("run", y=100 * np.isnan(matrix).mean(axis=1))
        for runs, matrix in cohort.matrices
        if matrix.shape[1] and len(runs) > 1
    ]
    if parts:
        caption = f"The percentage of {cohort.unit}s without a value in each run."
        caption += " Fractions are counted separately." * (len(cohort.matrices) > 1)
        table = pl.concat(parts)
        yield canvas.per_run(
            "missing",
            "Missing values",
            caption,
            table,
            "Missing (%)",
            domainMax=max(MIN_MISSING_SHOWN, 1.1 * table["y"].to_numpy().max()),
        )


def variation(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    parts = []
    for runs, matrix in cohort.matrices:
        for group in runs["group"].unique().sort().head(MAX_GROUPS):
            members = runs.select(represents_group() & (pl.col("group") == group)).to_series()
            cv = cvs(matrix[members.to_numpy()])
            if len(cv):
                parts.append(pl.DataFrame({"series": group, "value": 100 * cv}))
    if parts:
        table = pl.concat(parts)
        medians = table.group_by("series").agg(pl.median("value")).sort("series").head(MAX_GROUPS)
        caption = (
            "The coefficient of variation (CV) within each group, corrected for the amount loaded "
            "in each run, but not for drift or batches. Medians: "
            + ", ".join(f"{group} {cv:.1f}%" for group, cv in medians.iter_rows())
            + "."
        )
        order = canvas.runs["group"].unique().sort().to_list()
        axes = "Coefficient of variation (%)", f"{cohort.unit.capitalize()}s"
        yield canvas.histogram("cv", "CV by group", caption, table, *axes, order, CV_TAIL)
