"""Figures of identifications and quantities."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.detect.status import represents_group
from mzloom.identify.calibrate import Calibration
from mzloom.report.canvas import CROWDED_RUNS, LABELLED_RUNS, Canvas, Figure, shortened, tips
from mzloom.report.data import Cohort, centred, cvs
from mzloom.stats.robust import nan_median

MAX_GROUPS = 10
"""Groups in the chart of CVs, as many as the default palette has colours."""
CV_TAIL = 0.02
"""The share of CVs left out at each end of their histogram, whose upper tail is long."""
MIN_PCA_RUNS = 3
"""Fewer runs do not span two components."""
MIN_PCA_COLUMNS = 10
"""With fewer ions or clusters, the components would show single values, not the runs."""
MAX_PCA_MISSING = 0.3
"""The share of runs that may lack an ion, so that filled-in values do not shape the PCA."""
MAX_PCA_LABELS = 12
"""Run names in the PCA chart; more would cover the points."""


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
        chart = canvas.histogram(errors, "Mass error (ppm)", ["before", "after"])
        yield Figure(
            "mass_error",
            "Mass error before and after recalibration",
            "The mass errors of the identified ions. After recalibration, they should form a "
            "narrow peak near zero.",
            chart,
        )


def evidence(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.unit != "ion":
        return
    if not cohort.has_spectra and not cohort.runs["n_transferred"].count():
        chart = canvas.points(cohort.runs.select("run", y="n_ions"), "Ions")
        yield Figure("ions", "Ions in each run", "The ions that have a quantity.", chart)
        return
    series, counts = (
        ["identified", "transferred"],
        cohort.runs.select("run", identified="n_identified", transferred="n_transferred"),
    )
    if len(counts) <= LABELLED_RUNS:
        base, x = canvas.along_runs(counts.unpivot(series, index="run", variable_name="series"))
        chart = base.mark_bar().encode(
            x=x,
            y=alt.Y("value:Q", title="Ions"),
            color=canvas.color("series", None, series),
            order="series:O",
            tooltip=tips("run:N", "series:N", "value:Q"),
        )
    else:
        chart = canvas.points(counts, "Ions", series)
    yield Figure(
        "evidence",
        "Identified and transferred ions",
        "Transferred ions were found by match between runs (MBR), not by an MS/MS spectrum of "
        "that run. A run that is mostly transfers had few good spectra.",
        chart,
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
        chart = canvas.histogram(
            scores, "Transfer score", ["accepted", "rejected", "decoys"], "Candidates"
        )
        caption = (
            "The scores of the candidates for match between runs (MBR). Accepted transfers should "
            "score clearly higher than the decoys. It is normal to have many decoys."
        )
        yield Figure("transfer_scores", "Target and decoy transfer scores", caption, chart)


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
    if after.is_empty():
        return
    is_normalised = (cohort.unit == "ion" or not cohort.identified) and (
        cohort.runs["normalization"] != 1
    ).any()
    if is_normalised and not cohort.identified:
        after = _quartiles(
            [(runs, cohort.matrix(runs, "intensity_corrected")) for runs, _ in cohort.matrices]
        )
    elif is_normalised:
        raw = [(runs, cohort.matrix(runs, "intensity_raw")) for runs, _ in cohort.matrices]
        before = _quartiles(raw)
    ends = pl.concat([before, after]).select(pl.min("low").floor(), pl.max("high").ceil()).row(0)
    views = [("before", " before normalisation", before), ("after", " after normalisation", after)]
    for name, when, table in views if is_normalised else [("raw", ", not normalised", after)]:
        base, x = canvas.along_runs(table)
        axes = {
            "x": x,
            "y": alt.Y(
                "y:Q", title="log2 intensity", scale=alt.Scale(domain=list(ends), zero=False)
            ),
            "tooltip": tips("run:N", "y:Q"),
        }
        spans = base.mark_rule(color="#bbb" if len(table) < CROWDED_RUNS else "#e4e4e4").encode(
            x=x, y=alt.Y("low:Q"), y2=alt.Y2("high:Q")
        )
        chart = spans + canvas.ringed(base, axes, canvas.by_group())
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
        if matrix.shape[1]
    ]
    if parts:
        caption = (
            f"The percentage of {cohort.unit}s without a value in each run. "
            "Fractions are counted separately."
        )
        yield Figure(
            "missing", "Missing values", caption, canvas.points(pl.concat(parts), "Missing (%)")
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
        yield Figure(
            "cv",
            "CV by group",
            caption,
            canvas.histogram(
                table,
                "Coefficient of variation (%)",
                order,
                f"{cohort.unit.capitalize()}s",
                CV_TAIL,
            ),
        )


def components(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    """A PCA of the runs of the largest fraction only, since fractions share few ions."""
    runs, matrix = max(cohort.matrices, key=lambda fraction: len(fraction[0]))
    usable = (runs["status"] == "ok").to_numpy()
    runs, matrix = runs.filter(usable), centred(matrix[usable])
    if len(runs) < MIN_PCA_RUNS:
        return
    common = np.isnan(matrix).mean(axis=0) <= MAX_PCA_MISSING
    if common.sum() < MIN_PCA_COLUMNS:
        return
    # A missing value is set to its ion's median, which adds nothing to any component.
    matrix = np.nan_to_num(matrix[:, common] - nan_median(matrix[:, common], 0))
    matrix -= matrix.mean(axis=0)
    variances, vectors = np.linalg.eigh(matrix @ matrix.T)
    scores = vectors[:, :-3:-1] * np.sqrt(variances[:-3:-1].clip(0))
    scores *= np.where(scores[0] > 0, -1, 1)
    shares = variances[:-3:-1] / max(variances.sum(), 1e-12)
    table = runs.select("run", x=scores[:, 0], y=scores[:, 1]).join(
        canvas.runs, on="run", maintain_order="left"
    )
    axes = {
        "x": alt.X("x:Q", title=f"Component 1 ({shares[0]:.0%})", scale=alt.Scale(padding=30)),
        "y": alt.Y("y:Q", title=f"Component 2 ({shares[1]:.0%})", scale=alt.Scale(padding=20)),
        "tooltip": tips("run:N", "group:N"),
    }
    chart = canvas.ringed(canvas.chart(table), axes, canvas.by_group())
    if len(named := _labelled(table)):
        labels = canvas.chart(named).transform_calculate(name=shortened("datum.run", table["run"]))
        text = labels.mark_text(dy=-13, limit=130, fontSize=canvas.style.font_size - 2)
        chart += text.encode(text=alt.Text("name:N"), **axes)
    scope = f", in fraction {runs['fraction'][0]}" if len(cohort.matrices) > 1 else ""
    yield Figure(
        "pca",
        "Principal components by group",
        f"Computed from {matrix.shape[1]:,} {cohort.unit}s that most runs have{scope}. "
        "Runs with similar quantities lie close together.",
        chart,
    )


def _labelled(points: pl.DataFrame) -> pl.DataFrame:
    """The runs to name: suspect ones, or all in a small cohort, unless their names overlap."""
    label_size = np.ptp(points.select("x", "y").to_numpy(), axis=0) * [0.15, 0.08]
    wanted = points.filter(pl.col("suspect") | (len(points) <= MAX_PCA_LABELS))
    wanted = wanted.sort("suspect", descending=True, maintain_order=True).head(MAX_PCA_LABELS)
    places, kept = wanted.select("x", "y").to_numpy(), list[int]()
    for row, place in enumerate(places):
        if not (abs(places[kept] - place) <= label_size).all(axis=1).any():
            kept.append(row)
    return wanted[kept]
