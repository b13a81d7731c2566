"""Figures of the runs themselves: chromatograms, alignment, peak widths and trends."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mzloom.align.warp import moved
from mzloom.report.canvas import Canvas, Figure
from mzloom.report.data import Cohort, stride
from mzloom.result import is_isobaric
from mzloom.schema import FWHM_PER_SIGMA

CURVE_POINTS = 250
"""Points in a drawn chromatogram: about what a chart's width can show."""
MINUTES = "Retention time (min)"
WIDTH_TIME_BINS = 20
"""Stretches of the gradient that each give a median peak width: enough to show a trend."""
WIDTH_PEAKS = 20_000
"""Of a run. More would not move the curves."""
SIGMAS_BETWEEN_BOUNDS = 4.9
"""Of a Gaussian, at 5% of its height."""
MIN_BIN_PEAKS = 5
"""A stretch with fewer peaks is not drawn, since its median would be mostly noise."""
WIDTH_BIN_EDGES = 50
"""Of the histograms of peak widths: about what a small chart can show."""
MIN_BIN_SECONDS = 1e-3
"""Keeps a bin's width above zero when all points have the same time."""


def chromatograms(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    scans = cohort.table("chromatograms", canvas.drawn).collect()
    # Interleaved polarities would zigzag, so a run shows its strongest channel.
    channel = ("run", "polarity", "faims_cv")
    strength = pl.sum("total").over(channel)
    scans = scans.filter(strength == strength.max().over("run"))
    if scans.is_empty():
        return
    scans = pl.concat(
        run_scans.with_columns(aligned=moved(run_scans["rt"], *cohort.knots[run]))
        for (run,), run_scans in scans.partition_by("run", as_dict=True).items()
    )
    step = max(np.ptp(scans["rt"].to_numpy()) / CURVE_POINTS, MIN_BIN_SECONDS)
    views = [
        ("before", "rt", "The runs at their recorded retention times."),
        ("after", "aligned", "After alignment, the peaks of similar runs should coincide."),
    ]
    is_aligned = not is_isobaric(cohort.result)
    for name, title, value in (
        ("tic", "Total-ion", pl.mean("total")),
        ("bpc", "Base-peak", pl.max("base_peak")),
    ):
        for when, time, caption in views[: 1 + is_aligned]:
            curves = (
                scans.group_by("run", bin=pl.col(time) // step)
                .agg(x=pl.mean(time) / 60, y=value)
                .sort("run", "x")
            )
            yield Figure(
                f"{name}_{when}",
                f"{title} chromatograms" + f" {when} alignment" * is_aligned,
                caption,
                canvas.curves(curves, MINUTES, "Intensity"),
            )


def time_shifts(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    shifts = cohort.shifts.filter(pl.col("run").is_in(canvas.drawn)).select(
        "run", x=pl.col("rt") / 60, y="shift"
    )
    chart = canvas.curves(shifts, MINUTES, "Shift (s)", fill=False, y_format="~r")
    yield Figure(
        "time_shift",
        "Time shift against time",
        "How far alignment moved each run: the aligned minus the recorded retention time. "
        "The reference run, or the consensus, lies at zero.",
        chart,
    )


def similarity(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.runs["similarity_after"].count():
        table = cohort.runs.select("run", before="similarity_before", after="similarity_after")
        caption = (
            "How well the strongest peaks of each run overlap with those of the reference run. "
            "Alignment should not lower it."
        )
        yield Figure(
            "similarity",
            "Similarity before and after alignment",
            caption,
            canvas.points(table, "Similarity", ["before", "after"]),
        )


def widths(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if "hits" in cohort.result.tables:  # Their bounds are a window's.
        return
    peaks = pl.concat(_stronger_peaks(cohort, run) for run in canvas.drawn)
    if peaks.is_empty():
        return
    peaks = peaks.with_columns(width=FWHM_PER_SIGMA * pl.col("sigma_rt"))
    step = max(np.ptp(peaks["rt"].to_numpy()) / WIDTH_TIME_BINS, MIN_BIN_SECONDS)
    trend = peaks.group_by("run", bin=pl.col("rt") // step).agg(
        pl.len(), x=pl.median("rt") / 60, y=pl.median("width")
    )
    chart = canvas.curves(
        trend.filter(pl.col("len") >= MIN_BIN_PEAKS).sort("run", "x"),
        MINUTES,
        "Width at half height (s)",
        fill=False,
        y_format="~r",
    )
    yield Figure(
        "width_rt",
        "Peak width against time",
        "The median width of the more intense half of each run's peaks.",
        chart,
    )

    edges, curves = np.linspace(0, _axis_end(peaks["width"]), WIDTH_BIN_EDGES), []
    for (run,), run_peaks in peaks.partition_by("run", as_dict=True).items():
        share = np.histogram(run_peaks["width"].to_numpy(), edges)[0] / len(run_peaks)
        smooth = np.convolve(share, [0.25, 0.5, 0.25], "same")
        curves.append(pl.DataFrame({"run": run, "x": (edges[1:] + edges[:-1]) / 2, "y": smooth}))
    yield Figure(
        "width_density",
        "Density of peak widths in time",
        "Runs acquired with the same method should have similar curves.",
        canvas.curves(
            pl.concat(curves), "Width at half height (s)", "Share of peaks", y_format="%"
        ),
    )

    if not cohort.has_features:
        return
    law = peaks.group_by("run", bin=pl.col("mz").rank() * WIDTH_TIME_BINS // pl.len()).agg(
        x=pl.median("mz"), y=1000 * FWHM_PER_SIGMA * pl.median("sigma_mz")
    )
    yield Figure(
        "mz_width",
        "Width in m/z that is assumed",
        "These lines are not measured peak by peak. They are computed from each run's analyzer "
        "and resolution, and set its m/z tolerances.",
        canvas.curves(law.sort("run", "x"), "m/z", "Width at half height (mTh)", False, "~r"),
    )


def _stronger_peaks(cohort: Cohort, run: str) -> pl.DataFrame:
    """The more intense half of an even sample."""
    if cohort.has_features:
        peaks = cohort.table("peaks", [run]).select("mz", "rt", "sigma_mz", "sigma_rt", "height")
    else:
        sigma = (pl.col("rt_end") - pl.col("rt_start")) / SIGMAS_BETWEEN_BOUNDS
        peaks = cohort.table("ions", [run]).select("rt", sigma_rt=sigma, height="intensity_raw")
    every = peaks.collect(engine="in-memory")
    sample = every.gather_every(stride(len(every), WIDTH_PEAKS))
    return sample.filter(pl.col("height") >= pl.median("height")).with_columns(run=pl.lit(run))


def trends(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    order = (
        "The runs are in acquisition order."
        if cohort.dated
        else "The runs are sorted by name, since not every file says when it was acquired."
    )
    runs = cohort.runs.with_columns(
        pl.col("mz_shift_ppm").fill_null(
            pl.when(pl.col("run") == pl.col("reference"), pl.col("mz_shift_ppm").count() > 0).then(
                0
            )
        )
    )
    for column, title, axis in (
        ("n_features", "Features", "Features"),
        ("fwhm_rt", "Typical peak width", "Width at half height (s)"),
        ("mz_shift_ppm", "m/z offset from the reference", "Offset (ppm)"),
        ("rt_scatter", "Scatter of times after alignment", "Scatter (s)"),
        ("n_psms", "Accepted PSMs", "PSMs"),
    ):
        if runs[column].count():
            yield Figure(
                f"trend_{column}", title, order, canvas.points(runs.select("run", y=column), axis)
            )


def _axis_end(widths: pl.Series) -> float:
    """Background ions are very wide, and would squeeze the real peaks to one side."""
    usual, wide = np.quantile(widths.to_numpy(), [0.5, 0.98])
    return float(min(5 * usual, 1.2 * wide))
