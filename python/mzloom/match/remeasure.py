"""The accepted clusters measured again in each run's raw points, between common bounds."""

import math

import polars as pl

from mzloom import _core
from mzloom._frames import shortened, spread
from mzloom._native import columns, pool
from mzloom.align.warp import moved
from mzloom.detect.run import in_channel
from mzloom.match.metamatch import Kind, Placement

PATTERN_COLUMNS = ("feature_id", "mz", "peak_ids", "isotopes")
MEASURED_ISOTOPES = 3
"""The largest ones of a feature. Three are enough to outvote one that has another ion on it."""
PATTERN_MEMBERS = 9
"""The clearest members of a cluster, which give its isotope pattern."""
APEX_SIGMAS, NOISY_APEX_SIGMAS = 0.2, 4.0
"""An apex is uncertain by the first, in the peak's sigmas, plus the second over its S/N."""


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
    """`clusters` with the `offsets` and `shares` of their commonest isotopes."""
    if "pattern" not in members:
        floats = pl.List(pl.Float32)
        return clusters.with_columns(offsets=pl.lit([0], floats), shares=pl.lit([1], floats))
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


def as_detected(
    members: pl.DataFrame, rows: pl.DataFrame, kind: Kind, quantity: str
) -> pl.DataFrame:
    """Like `remeasure`, but with the quantities and bounds of the run's own peaks or features."""
    rows = rows.select("rt_start", "rt_end", id=f"{kind}_id", intensity=quantity)
    members = members.select("cluster_id", "id", evidence=pl.lit("detected"))
    return members.join(rows, on="id", maintain_order="left").sort("cluster_id")


def remeasure(
    centroids: _core.Centroids,
    fwhm_rt: float,
    place: Placement,
    clusters: pl.DataFrame,
    members: pl.DataFrame,
    quantity: str,
) -> pl.DataFrame:
    """One run's cluster_id, id, intensity, evidence and bounds, given its `member_shifts`."""
    found = members.select("id", "shift", "detected_lead", "detected_trail")
    windows = clusters.hstack(spread(found, members["cluster_id"], len(clusters)))
    aligned = windows["rt_aligned"] + windows["shift"].fill_null(0)
    windows = windows.with_columns(
        pl.col("mz") * (1 + 1e-6 * place.mz_shift_ppm),
        apex=moved(aligned, place.knots[1], place.knots[0]),
    )
    parts = []
    for index, channel in enumerate(centroids.channels()):
        inside = windows.filter(in_channel(*channel))
        asked = inside.select(
            "mz",
            "kind",
            "apex",
            start=pl.col("apex") - pl.col("lead"),
            end=pl.col("apex") + pl.col("trail"),
            sigma=pl.col("sigma_rt").cast(pl.Float64),
            detected_start=(pl.col("apex") - pl.col("detected_lead")).fill_null(math.nan),
            detected_end=(pl.col("apex") + pl.col("detected_trail")).fill_null(math.nan),
            isotopes_end=pl.col("shares").list.len().cum_sum().cast(pl.UInt32),
        )
        isotopes = inside.select("mz", "offsets", "shares").explode("offsets", "shares")
        isotopes = isotopes.select(
            isotope_mz=pl.col("mz") + pl.col("offsets"), share=pl.col("shares").cast(pl.Float64)
        )
        by_height = quantity.endswith("height")
        found = pl.DataFrame(
            centroids.remeasure(
                pool(), index, columns(asked), columns(isotopes), fwhm_rt, by_height
            )
        )
        parts.append(found.hstack(inside.select("cluster_id", "id")[found["window"]]))
    evidence = pl.when(pl.col("id").is_null()).then(pl.lit("filled")).otherwise(pl.lit("detected"))
    measured = pl.concat(parts).sort("cluster_id") if len(parts) > 1 else parts[0]
    return shortened(measured.cast({"intensity": pl.Float32}), "intensity").with_columns(
        evidence=evidence
    )
