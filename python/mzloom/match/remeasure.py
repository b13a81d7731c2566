"""Peak clusters measured again in each run's raw points, and the features that follow from them."""

import math
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom import _core, schema
from mzloom._frames import shortened, spread
from mzloom._native import columns, pool
from mzloom.align.warp import moved
from mzloom.detect.run import channel_columns
from mzloom.detect.stages import RunSignal
from mzloom.engine.stored import StoredTable
from mzloom.identify.link import nearest
from mzloom.match.metamatch import CHARGE_CODES, Placement
from mzloom.settings.sections import Link

Windows: TypeAlias = dict[str, NDArray[Any]]
"""Where each cluster lies in the cohort, in the form that the Rust core takes."""
PATTERN_COLUMNS = ("feature_id", "mz", "peak_ids", "isotopes")
MIN_ISOMER_SHARE = 0.1
"""A peak that this share of the runs have is sought as a shoulder in the others. A rarer one may be
a ripple on its neighbour."""
MEASURED_ISOTOPES = 3
"""The largest ones of a feature. Three are enough to outvote one that has another ion on it."""
SAME_PEAK = Link(n_sigma_mz=1, n_sigma_rt=1.5)
"""Between a feature cluster's isotope and the peak cluster that it is."""
PATTERN_MEMBERS = 9
"""The clearest members of a cluster, which give its isotope pattern."""
APEX_SIGMAS, NOISY_APEX_SIGMAS = 0.2, 4.0
"""An apex is uncertain by the first, in the peak's sigmas, plus the second over its S/N."""


def windows_of(clusters: StoredTable, run_count: int) -> Windows:
    least = MIN_ISOMER_SHARE * run_count
    place = "mz", "kind", "rt_aligned", "lead", "trail", "sigma_rt"
    table = clusters.scan().select(*place, is_established=pl.col("n_runs") >= least)
    return columns(table.collect())


def isotope_patterns(features: pl.DataFrame, peaks: pl.LazyFrame, quantity: str) -> pl.DataFrame:
    """Row for row, a `pattern`: the isotopes that `quantity` is measured on, each with its distance
    in m/z from the monoisotopic one and its share of the quantity."""
    part, measure = quantity.split("_")
    members = features.select(*PATTERN_COLUMNS, quantity).explode("peak_ids", "isotopes")
    members = members.hstack(
        peaks.select(peak_mz="mz", size=measure).collect()[members["peak_ids"]]
    )
    if part == "monoisotopic":
        members = members.filter(
            (pl.col("isotopes") == 0) | (pl.first("isotopes").over("feature_id") > 0)
        )
    pattern = pl.struct(
        isotope="isotopes",
        offset=(pl.col("peak_mz") - pl.col("mz")).cast(pl.Float32),
        share=(pl.col("size") / pl.col(quantity)).cast(pl.Float32),
    )
    largest = members.select("feature_id", "size", pattern=pattern)
    largest = largest.sort("size", descending=True, maintain_order=True)
    patterns = largest.group_by("feature_id").agg(pl.col("pattern").head(isotope_count(quantity)))
    return spread(patterns.select("pattern"), patterns["feature_id"], len(features))


def isotope_count(quantity: str) -> int:
    return MEASURED_ISOTOPES if quantity.startswith(("total", "envelope")) else 1


def with_patterns(clusters: pl.DataFrame, members: pl.DataFrame, quantity: str) -> pl.DataFrame:
    """`clusters` with the `offsets` and `shares` of their commonest isotopes, if they have any."""
    if "pattern" not in members:
        return clusters
    clearest = members.select("cluster_id", "pattern", "signal_to_noise")
    if (clusters["n_runs"] > PATTERN_MEMBERS).any():
        clearest = clearest.sort("signal_to_noise", descending=True, maintain_order=True)
        clearest = clearest.filter(pl.int_range(pl.len()).over("cluster_id") < PATTERN_MEMBERS)
    isotopes = (
        clearest.select("cluster_id", "pattern")
        .explode("pattern")
        .unnest("pattern")
        .group_by("cluster_id", "isotope")
        .agg(pl.median("offset", "share"), seen=pl.len())
        .filter(2 * pl.col("seen") >= pl.max("seen").over("cluster_id"))
        .sort("seen", "share", "isotope", descending=True)
    )
    count = isotope_count(quantity)
    patterns = isotopes.group_by("cluster_id").agg(
        offsets=pl.col("offset").head(count), shares=pl.col("share").head(count)
    )
    return clusters.join(patterns, on="cluster_id", how="left", maintain_order="left")


def member_shifts(clusters: pl.DataFrame, members: pl.DataFrame) -> pl.DataFrame:
    """Columns cluster_id, run, id and `shift`: how far the common bounds move to follow a member.

    They follow only as far as its apex and its bounds agree that it has moved, and noise cannot
    explain it. detected_lead and detected_trail go from the shifted apex to the member's bounds.
    """
    usual = clusters.select("rt_aligned", usual_lead="lead", usual_trail="trail", sigma="sigma_rt")
    members = members.hstack(usual[members["cluster_id"]])
    apex = pl.col("rt") - pl.col("rt_aligned")
    start = apex - pl.col("lead") + pl.col("usual_lead")
    end = apex + pl.col("trail") - pl.col("usual_trail")
    members = members.with_columns(apex=apex, start=start, end=end)
    apex, shift = pl.col("apex"), pl.col("shift")
    members = members.with_columns(
        shift=apex.clip(pl.min_horizontal("start", "end"), pl.max_horizontal("start", "end"))
    )
    apex_sd = pl.col("sigma") * (APEX_SIGMAS + NOISY_APEX_SIGMAS / pl.col("signal_to_noise"))
    members = members.with_columns((shift * shift**2 / (shift**2 + apex_sd**2)).fill_nan(0))
    times = {
        "shift": shift,
        "detected_lead": pl.col("lead") - apex + shift,
        "detected_trail": pl.col("trail") + apex - shift,
    }
    return members.select("cluster_id", "run", "id", **times).cast({pl.Float64: pl.Float32})


def isotope_peaks(
    peaks: pl.DataFrame, features: pl.DataFrame, run_peaks: pl.LazyFrame
) -> pl.DataFrame:
    """Each feature's cluster_id with its isotopes' `share` and `peak` cluster, which may be null.
    `run_peaks` are those of any run, and give the width in m/z."""
    widths = run_peaks.select("mz", "sigma_mz").collect()
    sigma_mz = np.interp(peaks["mz"], *widths.to_numpy().T) if len(widths) else 0
    apex = pl.col("rt_aligned")
    places = peaks.with_columns(
        sigma_mz=pl.lit(sigma_mz).cast(pl.Float32),
        rt=apex,
        rt_start=apex,
        rt_end=apex,
    ).drop("charge")
    isotopes = features.explode("offsets", "shares").drop_nulls("shares")
    isotopes = isotopes.with_columns(pl.col("mz") + pl.col("offsets"), rt=apex)
    return isotopes.select("cluster_id", share="shares", peak=nearest(places, isotopes, SAME_PEAK))


def from_peaks(
    peaks: pl.DataFrame,
    isotopes: pl.DataFrame,
    detected: pl.DataFrame,
    count: int,
    taken: pl.Series,
) -> pl.DataFrame:
    """Like `remeasure`, for `count` feature clusters, from its result and their `isotope_peaks`.
    A `detected` feature whose peaks are in no cluster stays as it is. `taken` are the ids of the
    peaks in the run's features."""
    # Another feature's peak fills a gap only if a second isotope confirms it, however faint.
    floors = (
        pl.when(pl.col("id").is_in(taken.cast(pl.UInt32).implode()))
        .then(math.inf)
        .otherwise("floors")
    )
    measured = peaks.select(
        "rt_start", "rt_end", "saturated", floors=floors, peak="cluster_id", size="intensity"
    )
    isotopes = isotopes.cast({"peak": measured["peak"].dtype})
    isotopes = isotopes.join(measured, on="peak", how="left", maintain_order="left")
    numbers = np.arange(count)
    clusters = {
        "end": np.searchsorted(isotopes["cluster_id"], numbers, "right").astype(np.uint32),
        "is_detected": np.isin(numbers, detected["cluster_id"]),
    }
    sizes = columns(isotopes.select("share", pl.col("size", "floors").fill_null(0)))
    found = shortened(pl.DataFrame(_core.features_from_peaks(clusters, sizes)), "intensity")
    found = found.hstack(isotopes.select("rt_start", "rt_end", "saturated")[found["main"]]).drop(
        "main"
    )
    detected = detected.cast({"cluster_id": pl.UInt32}).with_columns(saturated=False)
    both = detected.update(found, on="cluster_id", how="full")
    return both.with_columns(pl.col("evidence").fill_null("filled")).sort("cluster_id")


def remeasure(
    run: RunSignal, place: Placement, windows: Windows, members: pl.DataFrame, by_height: bool
) -> pl.DataFrame:
    """One run's cluster_id, id, intensity, evidence and bounds, given its `member_shifts`."""

    def by_cluster(name: str, absent: np.generic) -> NDArray[Any]:
        values = np.full(len(windows["mz"]), absent)
        values[members["cluster_id"].to_numpy()] = members[name].to_numpy()
        return values

    aligned = pl.Series(windows["rt_aligned"] + by_cluster("shift", np.float32(0)))
    apex = moved(aligned, place.knots[1], place.knots[0])
    in_run = windows | {
        "mz": windows["mz"] * place.mz_shift.factor(apex),
        "apex": apex.to_numpy(),
        "detected_lead": by_cluster("detected_lead", np.float32(math.nan)),
        "detected_trail": by_cluster("detected_trail", np.float32(math.nan)),
    }
    parts, centroids, fwhm_rt = [], run.centroids(), run.fwhm_rt
    for index, channel in enumerate(centroids.channels()):
        described = pl.DataFrame().select(**channel_columns(*channel))
        code = described.select(schema.channel_code()).item()
        rows = np.flatnonzero(windows["kind"] // CHARGE_CODES == code).astype(np.uint32)
        in_run["rows"] = rows[np.argsort(in_run["mz"][rows], kind="stable")]
        parts.append(pl.DataFrame(centroids.remeasure(pool(), index, in_run, fwhm_rt, by_height)))
    measured = pl.concat(parts).sort("cluster_id")
    ids = pl.Series(by_cluster("id", np.int64(-1))[measured["cluster_id"].to_numpy()])
    evidence = pl.Series(["filled", "detected"]).gather((ids >= 0).cast(pl.UInt32))
    return shortened(measured, "intensity").with_columns(
        id=pl.when(ids >= 0).then(ids).cast(pl.UInt32), evidence=evidence
    )
