"""The four tables of each run."""

import math

import polars as pl

from mzloom._frozen import frozen
from mzloom.align.warp import Knots, moved
from mzloom.compat.pastaq.annotations import EMPTY, precursor_links, psm_links
from mzloom.compat.pastaq.inputs import InputFile
from mzloom.result import Result
from mzloom.settings import Settings

ROOT_TWO_PI = math.sqrt(2 * math.pi)
"""PASTAQ's volumes are integrated over m/z too. They are ours times this and sigma_mz."""
_RAW_MOMENTS = [
    f"raw_{moment}_{axis}"
    for moment in ("mean", "std", "skewness", "kurtosis")
    for axis in ("mz", "rt")
]


@frozen
class RunTables:
    peaks: pl.DataFrame
    features: pl.DataFrame
    peak_annotations: pl.DataFrame
    feature_annotations: pl.DataFrame


def run_tables(result: Result, file: InputFile, knots: Knots, settings: Settings) -> RunTables:
    peaks = result["peaks"].filter(run=file.run).sort("peak_id").collect()
    peaks = peaks.with_columns(rt_delta=moved(peaks["rt"], *knots) - peaks["rt"])
    features = result["features"].filter(run=file.run).sort("feature_id").collect()
    members = features.select("feature_id", peak_id="peak_ids").explode("peak_id")
    if file.ids:
        links = psm_links(result, file.run, settings)
    else:
        links = precursor_links(result, file.run, peaks, settings)
    return RunTables(
        _peaks(peaks),
        _features(features, members.join(peaks, on="peak_id", maintain_order="left")),
        links,
        members.join(links, on="peak_id", how="left", maintain_order="left_right"),
    )


def _peaks(peaks: pl.DataFrame) -> pl.DataFrame:
    return peaks.select(
        *("peak_id", "mz", "rt", "rt_delta", "height", "sigma_mz", "sigma_rt"),
        pl.col("volume") * pl.col("sigma_mz") * ROOT_TWO_PI,
        **dict.fromkeys(("smooth_height", "smooth_mz", "smooth_rt"), EMPTY),
        roi_min_mz=EMPTY,
        roi_max_mz=EMPTY,
        roi_min_rt="rt_start",
        roi_max_rt="rt_end",
        **dict.fromkeys((*_RAW_MOMENTS, "raw_total_intensity", "num_points"), EMPTY),
        num_scans="n_scans",
    )


def _features(features: pl.DataFrame, members: pl.DataFrame) -> pl.DataFrame:
    height = pl.col("height").cast(pl.Float64)
    averages = members.group_by("feature_id").agg(
        average_mz=(pl.col("mz") * height).sum() / height.sum(),
        average_mz_sigma=pl.mean("sigma_mz"),
        average_rt=pl.mean("rt"),
        average_rt_sigma=pl.mean("sigma_rt"),
        average_rt_delta=pl.mean("rt_delta"),
    )
    peak_ids = pl.col("peak_ids").cast(pl.List(pl.String)).list.join(", ")
    return features.join(averages, on="feature_id", how="left", maintain_order="left").select(
        *averages.columns,
        "total_height",
        monoisotopic_mz="mz",
        monoisotopic_height="monoisotopic_height",
        charge_state="charge",
        peak_id=pl.format("[{}]", peak_ids),
    )
