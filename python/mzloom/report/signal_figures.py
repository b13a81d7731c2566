"""Figures of the runs themselves: chromatograms, alignment, peak widths and trends."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mzloom.align.warp import moved
from mzloom.report.canvas import (
    MIN_HISTOGRAM_VALUES,
    Canvas,
    around_zero,
)
from mzloom.report.data import Cohort, stride
from mzloom.report.vega import (
    Figure,
    Spec,
)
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
SAME_WIDTH = 0.01
"""Widths that differ by a smaller share would be one flat line."""
MIN_OFFSET_SHOWN = 2
"""In ppm. Less is of no concern, and should not fill a chart."""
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
    is_aligned = _is_aligned(cohort, canvas)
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


def _is_aligned(cohort: Cohort, canvas: Canvas) -> bool:
    has_moved = (cohort.shifts["shift"].abs() > MIN_BIN_SECONDS).any()
    return (has_moved or canvas.shows_unchanged) and not is_isobaric(cohort.result)


def time_shifts(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not _is_aligned(cohort, canvas):
        if len(cohort.runs) > 1:
            yield Figure("time_shift", "Alignment", "No run's retention times were changed.")
        return
    shifts = cohort.shifts.filter(pl.col("run").is_in(canvas.drawn)).select(
        "run", x=pl.col("rt") / 60, y="shift"
    )
    ends = around_zero(shifts["y"], cohort.runs.select(pl.median("fwhm_rt")).item())
    chart = canvas.curves(shifts, MINUTES, "Shift (s)", False, "~r", domain=ends)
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
        title = "Similarity before and after alignment"
        yield canvas.per_run(
            "similarity", title, caption, table.drop_nulls(), "Similarity", domain=[0, 1]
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
    trend = trend.filter(pl.col("len") >= MIN_BIN_PEAKS).sort("run", "x")
    if trend["run"].is_duplicated().any():
        chart = canvas.curves(trend, MINUTES, "Width at half height (s)", False, "~r")
        caption = "The median width of the more intense half of each run's peaks."
        yield Figure("width_rt", "Peak width against time", caption, chart)
    if len(peaks) < MIN_HISTOGRAM_VALUES * len(canvas.drawn):
        return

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
    if np.ptp(law["y"].to_numpy()) < SAME_WIDTH * law["y"][0] and not canvas.shows_unchanged:
        yield Figure(
            "mz_width", "Width in m/z", f"It is taken to be {law['y'][0]:.3g} mTh throughout."
        )
        return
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
        pl.when(pl.col("ms1_spectra") > 1).then("fwhm_rt"),
        pl.col("mz_shift_ppm").fill_null(
            pl.when(pl.col("run") == pl.col("reference"), pl.col("mz_shift_ppm").count() > 0).then(
                0
            )
        ),
    )
    for column, title, axis in (
        ("n_features", "Features", "Features"),
        ("fwhm_rt", "Typical peak width", "Width at half height (s)"),
        ("mz_shift_ppm", "m/z offset from the reference", "Offset (ppm)"),
        ("rt_scatter", "Scatter of times after alignment", "Scatter (s)"),
        ("n_psms", "Accepted PSMs", "PSMs"),
    ):
        if runs[column].count():
            table = runs.select("run", y=column).drop_nulls()
            scale: Spec = (
                {"domain": around_zero(table["y"], MIN_OFFSET_SHOWN)} if "ppm" in column else {}
            )
            yield canvas.per_run(f"trend_{column}", title, order, table, axis, **scale)
    times = runs.select("run", **{"in MS1": "ms1_injection_time", "in MS2": "ms2_injection_time"})
    if measured := [name for name in times.columns[1:] if times[name].count()]:
        caption = (
            "The median of each run. Long times mean few ions, as from a weak spray, a dirty "
            "source or little sample."
        )
        table = times.select("run", *measured)
        yield canvas.per_run("injection_time", "Injection times", caption, table, "Time (ms)")


def _axis_end(widths: pl.Series) -> float:
    """Background ions are very wide, and would squeeze the real peaks to one side."""
    usual, wide = np.quantile(widths.to_numpy(), [0.5, 0.98])
    return float(min(5 * usual, 1.2 * wide))
