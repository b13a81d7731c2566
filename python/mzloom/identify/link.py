"""Links from fragment spectra and PSMs to peaks and features."""

import polars as pl

from mzloom import _core, schema
from mzloom._frames import spread, take
from mzloom._native import columns
from mzloom.identify.locate import MAX_CHARGE
from mzloom.settings.sections import Link

_PEAK_COLUMNS = ("mz", "rt", "sigma_mz", "sigma_rt", "rt_start", "rt_end")


def nearest(peaks: pl.DataFrame, events: pl.DataFrame, settings: Link) -> pl.Series:
    """For each MS2 event (mz, rt, charge and channel), its nearest row of `peaks`, or null.

    `peaks` may be a run's features too.
    """
    peak_charge = pl.col("charge") if "charge" in peaks else pl.repeat(0, pl.len(), dtype=pl.Int8)
    channel = schema.channel_code()
    rows = _core.link(
        columns(peaks.select(*_PEAK_COLUMNS, channel=channel, charge=peak_charge)),
        columns(
            events.select(
                "mz", "rt", channel=channel, charge=pl.col("charge").fill_null(0).cast(pl.Int8)
            )
        ),
        settings.n_sigma_mz,
        settings.n_sigma_rt,
    )
    return pl.Series(rows).replace(-1, None)


def annotate(
    psms: pl.DataFrame,
    headers: pl.DataFrame,
    peaks: pl.DataFrame,
    features: pl.DataFrame,
    settings: Link,
) -> pl.DataFrame:
    """Every link of a run: each fragment spectrum by its precursor, each PSM by its peptide too."""
    polarity = pl.col("polarity").fill_null(pl.lit(peaks["polarity"].max() or "positive"))
    spectra = headers.filter(pl.col("ms_level") > 1).select(
        "spectrum",
        "rt",
        polarity,
        "faims_cv",
        mz="precursor_mz",
        charge=pl.col("precursor_charge").abs().clip(0, MAX_CHARGE),
    )
    identified = psms.select(
        "psm_id", "spectrum", "rt", "polarity", "faims_cv", "peptidoform", "charge"
    )
    unidentified = spectra.join(identified, on="spectrum", how="anti", maintain_order="left")
    by_precursor = pl.concat(
        [identified.with_columns(mz=psms["precursor_mz"]), unidentified], how="diagonal_relaxed"
    )
    by_precursor = by_precursor.drop_nulls(["mz", "rt"])
    by_peptide = identified.with_columns(mz=psms["mz"])

    # A precursor may be any isotope of its feature; a peptide's m/z is the monoisotopic one.
    members = features.select(pl.int_range(pl.len()).alias("feature"), peak_id="peak_ids").explode(
        "peak_id"
    )
    by_precursor = _with_peak(by_precursor, peaks, settings)
    features_of = spread(members.select("feature"), members["peak_id"], len(peaks))
    by_precursor = by_precursor.hstack(take(features_of, by_precursor["peak_id"]))
    by_peptide = _with_peak(by_peptide, peaks, settings).with_columns(
        feature=nearest(features, by_peptide, settings)
    )
    links = pl.concat(
        [
            by_precursor.with_columns(linked_by=pl.lit("precursor")),
            by_peptide.with_columns(linked_by=pl.lit("peptide")),
        ],
        how="diagonal_relaxed",
    )
    linked = take(features.select("feature_id", feature_charge="charge"), links["feature"])
    return (
        links.hstack(linked)
        .filter(pl.col("peak_id").is_not_null() | pl.col("feature_id").is_not_null())
        .with_columns(charge_agrees=pl.col("charge") == pl.col("feature_charge"))
        .select(
            "spectrum",
            "psm_id",
            "peptidoform",
            "charge",
            "linked_by",
            "peak_id",
            "feature_id",
            "charge_agrees",
        )
    )


def _with_peak(events: pl.DataFrame, peaks: pl.DataFrame, settings: Link) -> pl.DataFrame:
    return events.hstack(take(peaks.select("peak_id"), nearest(peaks, events, settings)))


def identities(
    annotations: pl.DataFrame, accepted: pl.DataFrame, kind: str, settings: Link
) -> pl.DataFrame:
    """For each peak or feature that has `accepted` PSMs, the most confident one's peptidoform."""
    links = annotations.filter(linked_by=settings.by).drop_nulls(f"{kind}_id")
    if settings.charge_filter and kind == "feature":
        links = links.filter("charge_agrees")
    links = links.join(accepted.select("psm_id", "confidence"), on="psm_id").sort(
        "confidence", "psm_id", descending=[True, False]
    )
    return (
        links.unique(f"{kind}_id", keep="first")
        .select(f"{kind}_id", "peptidoform", "charge")
        .sort(f"{kind}_id")
    )


def consensus(members: pl.DataFrame, settings: Link) -> pl.DataFrame:
    """Each cluster's identities, from its members' (cluster_id, peptidoform, charge)."""
    votes = members.group_by("cluster_id", "peptidoform", "charge").agg(n_runs=pl.len())
    votes = votes.sort(
        "cluster_id", "n_runs", "peptidoform", "charge", descending=[False, True, False, False]
    )
    most = pl.col("n_runs") == pl.max("n_runs").over("cluster_id")
    alone = most.sum().over("cluster_id") == 1
    return votes.with_columns(
        consensus=most & alone & (pl.col("n_runs") >= settings.consensus_min_runs)
    )
