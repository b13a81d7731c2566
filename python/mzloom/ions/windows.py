"""PepQuant2's rules: MS1 and MS2 times, a line for each run, and hits summed in a window."""

import polars as pl

from mzloom._frames import ordered_sum
from mzloom.schema.keys import ION
from mzloom.settings.target import Target

LEVELS = ("ms1", "ms2")


def ms2_times(psms: pl.DataFrame) -> pl.DataFrame:
    """Columns peptidoform, n_psms and ms2_rt: the PSMs' mean time, weighted by ion current."""
    current = pl.col("total_ion_current")
    weight = pl.when((current > 0).all(ignore_nulls=False)).then(current).otherwise(1.0)
    return psms.group_by("peptidoform").agg(
        n_psms=(~pl.col("listed")).sum(),
        ms2_rt=ordered_sum(pl.col("rt") * weight) / ordered_sum(weight + 0 * pl.col("rt")),
    )


def ms1_times(hits: pl.DataFrame, settings: Target) -> pl.DataFrame:
    """Columns peptidoform and ms1_rt: the scan with the most signal, if another hit is near it."""
    scans = hits.group_by("peptidoform", "rt").agg(pl.col("intensity").cast(pl.Float64).sum())
    apex = pl.col("rt").get(pl.col("intensity").arg_max())
    apexes = (
        scans.sort("peptidoform", "rt")
        .group_by("peptidoform")
        .agg(ms1_rt=apex, near=((pl.col("rt") - apex).abs() < settings.neighbour).sum())
    )
    return apexes.filter(pl.col("near") > 1).drop("near")


def fit_lines(times: pl.DataFrame, settings: Target) -> dict[str, tuple[float, float]]:
    """For each MS level, the intercept and slope of a run's times against the medians near them."""
    lines = {}
    for level in LEVELS:
        time, median = pl.col(f"{level}_rt"), pl.col(f"{level}_median")
        near = times.filter((time - median).abs() < settings.agreement)
        fitted = pl.when(median.n_unique() > 1).then(pl.cov(time, median) / median.var())
        slope = pl.when(fitted > 0).then(fitted).otherwise(1.0)
        found = near.select((time.mean() - slope * median.mean()).fill_null(0), slope=slope)
        lines[level] = found.row(0)
    return lines


def window_centres(
    times: pl.DataFrame, lines: dict[str, tuple[float, float]], settings: Target
) -> pl.DataFrame:
    """Adds rt: the MS1 time where it agrees with the MS2 time, else that; predicted for gaps."""

    def preferred(ms1: pl.Expr, ms2: pl.Expr, agree: pl.Expr) -> pl.Expr:
        return pl.when(agree.abs() < settings.agreement).then(ms1).otherwise(ms2)

    measured = [pl.col(f"{level}_rt") for level in LEVELS]
    medians = [pl.col(f"{level}_median") for level in LEVELS]
    predicted = [
        lines[level][0] + lines[level][1] * median
        for level, median in zip(LEVELS, medians, strict=True)
    ]
    return times.with_columns(
        rt=pl.coalesce(
            preferred(measured[0], measured[1], measured[0] - measured[1]),
            preferred(predicted[0], predicted[1], medians[0] - medians[1]),
        )
    )


def window_sums(hits: pl.DataFrame, centres: pl.DataFrame, settings: Target) -> pl.DataFrame:
    """One row an ion: its hits' summed heights as `area`, and their apex and bounds."""
    inside = hits.join(centres.select("peptidoform", centre="rt"), on="peptidoform").filter(
        (pl.col("rt") - pl.col("centre")).abs() < settings.window
    )
    return (
        inside.sort(*ION, "rt")
        .group_by(ION, maintain_order=True)
        .agg(
            pl.first("mz"),
            area=ordered_sum(pl.col("intensity").cast(pl.Float64)),
            apex=pl.col("rt").get(pl.col("intensity").arg_max()),
            rt_start=pl.min("rt"),
            rt_end=pl.max("rt"),
        )
    )
