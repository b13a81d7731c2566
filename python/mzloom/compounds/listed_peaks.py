"""Which peak is each listed compound's, among those that its name fits."""

import polars as pl

from mzloom.compounds.internal_standards import apart_from_unlabelled
from mzloom.compounds.ions import adduct_table, ion_mz

MIN_LEAD = 3
"""Without a listed time, a compound's peak must be this many times larger than any other with its
mass. Otherwise it could as well be an isomer's."""
_USUAL_ION = {"positive": "[M+H]+", "negative": "[M-H]-"}
_NEAR_MISSES = {
    "fragment": "its peak is an in-source fragment of another compound",
    "other ion": "its peak is an adduct or a loss of another compound",
    "time": "the peaks with its mass are at other times",
    "m/z": "the nearest peak's m/z is too far off",
}
"""From the most telling reason down."""


def choose_peaks(
    listed: pl.DataFrame,
    clusters: pl.DataFrame,
    compounds: pl.DataFrame,
    names: pl.DataFrame,
    runs: pl.DataFrame,
    width: float,
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """`listed` with its peak cluster or the `reason` that it has none. Then the rows of compounds
    and of compound_annotations that are its own, with its compound_id."""
    ids = listed.select("folded", "compound_id")
    names = names.rename({"compound_id": "found_id"}).join(ids, on="folded", maintain_order="left")
    peaks = _best_peaks(names)
    times = peaks.filter(pl.col("reason").is_null()).select("compound_id", peak_rt="rt")
    apart = apart_from_unlabelled(listed.join(times, on="compound_id"), width)
    peaks = peaks.with_columns(
        reason=pl.when(pl.col("compound_id").is_in(apart.implode()))
        .then(pl.lit("its peak does not elute with that of its unlabelled form"))
        .otherwise("reason")
    )
    chosen = peaks.filter(pl.col("reason").is_null()).select(
        "compound_id", "found_id", main="cluster_id"
    )
    own = compounds.rename({"compound_id": "found_id"}).join(chosen, on="found_id")
    own = own.drop("name").join(listed.select("compound_id", "name"), on="compound_id")
    own = own.with_columns(is_main=pl.col("cluster_id") == pl.col("main")).sort(
        "compound_id", "mz", "cluster_id"
    )

    measured = clusters.select(
        "cluster_id", "mz", "rt_aligned", "polarity", "sample_to_blank", "qc_cv_corrected"
    )
    peaks = peaks.select(
        "compound_id", "ion", "reason", "cluster_id", name_evidence="evidence"
    ).join(measured, on="cluster_id")
    listed = listed.join(peaks, on="compound_id", how="left", maintain_order="left")
    listed = listed.join(
        _expected(listed, runs), on="compound_id", maintain_order="left", suffix="_expected"
    )
    is_unseen = pl.col("cluster_id").is_null()
    reason = pl.when(is_unseen).then("reason_expected").otherwise("reason")
    # What a near miss has measured is another compound's.
    listed = listed.with_columns(
        *(
            pl.when(reason.is_null()).then(name).otherwise(f"{name}_expected").alias(name)
            for name in ("ion", "mz", "polarity")
        ),
        pl.when(reason.is_null()).then(
            pl.col(
                "cluster_id", "rt_aligned", "name_evidence", "sample_to_blank", "qc_cv_corrected"
            )
        ),
        reason=reason,
        rt_listed="rt",
    )
    is_chosen = pl.struct("compound_id", "found_id").is_in(
        chosen.select("compound_id", "found_id").to_struct().implode()
    )
    is_passed_over = pl.col("near_miss").is_null() & ~is_chosen
    names = names.with_columns(
        pl.when(~is_passed_over).then(pl.col("rank", "q_value")),
        near_miss=pl.when(is_passed_over).then(pl.lit("not chosen")).otherwise("near_miss"),
    )
    return listed, own, names.sort("compound_id", "rank", "cluster_id", nulls_last=True)


def _best_peaks(names: pl.DataFrame) -> pl.DataFrame:
    """For each compound_id its best row, with a `reason` if that gives it no value."""
    telling = pl.col("near_miss").replace_strict(
        list(_NEAR_MISSES), range(1, len(_NEAR_MISSES) + 1), default=None
    )
    place = pl.when(rank=1).then(-2).when(pl.col("rank") > 1).then(-1).otherwise(telling)
    fit = pl.when("is_timed").then("cost").otherwise(-pl.col("level"))
    names = (
        names.with_columns(place=place)
        .drop_nulls("place")
        .sort("compound_id", "place", "strength", fit, "cluster_id")
    )
    next_level = pl.col("level").shift(-1).over("compound_id", "place", "strength", "polarity")
    is_open = ~pl.col("is_timed") & (pl.col("level") - next_level < pl.lit(MIN_LEAD).log())
    best = names.with_columns(is_open=is_open.fill_null(False)).unique(
        "compound_id", keep="first", maintain_order=True
    )

    owners = best.filter(rank=1).select("found_id", owner_id="compound_id", owner="name")
    others = best.join(owners, on="found_id").filter(pl.col("owner_id") != pl.col("compound_id"))
    others = others.group_by("compound_id").agg(others=pl.col("owner").sort().str.join(", "))
    best = best.join(others, on="compound_id", how="left", maintain_order="left")
    other = pl.col("others").fill_null("another name")
    return best.with_columns(
        reason=pl.when(pl.col("rank").is_null())
        .then(pl.col("near_miss").replace(_NEAR_MISSES))
        .when(pl.col("rank") > 1)
        .then(pl.format("its peak fits {} better", other))
        .when("is_open")
        .then(pl.lit("several peaks have its mass; list its retention time"))
        .when(pl.col("others").is_not_null())
        .then(
            pl.format("its peak fits {} as well; list exact times, or both under one name", other)
        )
    )


def _expected(listed: pl.DataFrame, runs: pl.DataFrame) -> pl.DataFrame:
    """Where each compound would be, and the reason if nothing is there."""
    polarities = runs["polarities"].explode().unique().sort(descending=True).to_list()
    ions = listed.select("compound_id", "mass", "rt", ion="adducts").explode("ion")
    ions = ions.with_columns(pl.col("ion").fill_null(_USUAL_ION[polarities[0]]))
    ions = ions.join(adduct_table(ions["ion"].unique().to_list()), on="ion", maintain_order="left")
    is_recorded = pl.col("polarity").is_in(polarities)
    ions = ions.sort(~is_recorded, maintain_order=True).unique("compound_id", keep="first")
    times = runs["span"].explode()
    reason = (
        pl.when(~is_recorded)
        .then(pl.lit("its polarity was not recorded"))
        .when(~pl.col("rt").is_between(times.min(), times.max()))
        .then(pl.lit("its time was not recorded"))
        .otherwise(pl.lit("no run has a peak with its mass"))
    )
    return ions.select("compound_id", "ion", "polarity", mz=ion_mz(pl.col("mass")), reason=reason)
