"""The tables compounds and compound_annotations, from the grouped and named clusters."""

import polars as pl

from mzloom import schema
from mzloom.compounds.annotate import settled
from mzloom.compounds.fragments import with_parents
from mzloom.compounds.ions import SAME_MASS_DA
from mzloom.schema.compounds import EVIDENCE


def with_fragments_joined(
    clusters: pl.DataFrame,
    readings: pl.DataFrame,
    links: pl.DataFrame,
    matches: pl.DataFrame | None,
    first_id: int,
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The clusters, readings and names with their final compound_id. A fragment loses its readings,
    and its `matches` become near misses, which leaves their names free for other peaks."""
    names = schema.TABLES["compound_annotations"].empty() if matches is None else settled(matches)
    evidence = pl.col("evidence")
    sure = names.filter(rank=1).filter(evidence != EVIDENCE[-1])
    # An ammonium adduct may as well be a loss of ammonia, which a fragment shows too.
    adducts = readings.filter("is_intact", pl.col("ion") != "[M+NH4]+", reading=0)
    holders = {
        "is_named": sure,
        "is_timed": sure.filter(evidence.str.ends_with("time")),
        "has_adducts": adducts.filter(pl.len().over("compound_id") > 1),
    }
    facts = clusters.select(pl.col("compound_id").unique()).with_columns(
        **{
            name: pl.col("compound_id").is_in(rows["compound_id"].implode())
            for name, rows in holders.items()
        }
    )
    clusters = with_parents(clusters, links, facts).with_columns(
        compound_id=pl.col("parent_id").rank("dense").cast(pl.Int64) - 1 + first_id
    )
    final = clusters.select(
        "cluster_id", "compound_id", is_fragment=pl.col("fragment_evidence").is_not_null()
    )
    is_fragment = pl.col("cluster_id").is_in(final.filter("is_fragment")["cluster_id"].implode())
    if matches is not None and len(matches.filter(is_fragment)):
        near_miss = pl.when(is_fragment).then(pl.lit("fragment")).otherwise("near_miss")
        names = settled(matches.with_columns(near_miss=near_miss))
    readings, names = (
        table.drop("compound_id").join(final, on="cluster_id", maintain_order="left")
        for table in (readings, names)
    )
    names = names.sort("compound_id", "rank", "name", "cluster_id", nulls_last=True)
    return clusters, readings.filter(~pl.col("is_fragment")), names


def compounds_table(
    clusters: pl.DataFrame, readings: pl.DataFrame, names: pl.DataFrame
) -> pl.DataFrame:
    """An annotation settles the mass of a lone ion, and chooses among a group's close readings."""
    agree = pl.max("neutral_mass") - pl.min("neutral_mass") < SAME_MASS_DA
    named = (
        names.filter(rank=1)
        .group_by("compound_id")
        .agg(
            name=pl.col("name").str.join(" | "),
            name_evidence=pl.first("evidence"),
            name_q_value=pl.min("q_value"),
            named_mass=pl.when(agree).then(pl.col("neutral_mass").drop_nulls().first()),
            named_ion=pl.when(agree).then(pl.col("ion").drop_nulls().first()),
        )
    )
    # The strongest ion is the one whose m/z is measured best.
    strongest = pl.col("mass").sort_by("level").last().over("compound_id", "reading")
    readings = readings.with_columns(mass=strongest).join(
        named, on="compound_id", how="left", maintain_order="left"
    )
    is_named = ((pl.col("mass") - pl.col("named_mass")).abs() < SAME_MASS_DA).fill_null(False)
    readings = readings.with_columns(was_settled=pl.max("reading").over("compound_id") == 0)
    readings = readings.filter(is_named | ~is_named.any().over("compound_id"))
    ions = readings.group_by(root="row").agg(ion=pl.col("ion").str.join(" or "))
    read = readings.unique(["compound_id", "reading"], keep="first", maintain_order=True)
    read = read.group_by("compound_id").agg(pl.first("was_settled"), possible_masses="mass")
    table = clusters.join(ions, on="root", how="left").join(read, on="compound_id", how="left")
    table = table.join(named, on="compound_id", how="left")

    masses, is_fragment = pl.col("possible_masses"), pl.col("fragment_evidence").is_not_null()
    is_settled_by_name = masses.is_null() & pl.col("named_ion").is_not_null()
    mass = (
        pl.when(masses.list.len() == 1)
        .then(masses.list.first())
        .when(is_settled_by_name)
        .then("named_mass")
    )
    can_lead = (pl.col("row") == pl.col("root")) & ~is_fragment
    return table.with_columns(
        ion=pl.when(is_fragment)
        .then(_unknown_ion("-"))
        .otherwise(pl.coalesce("ion", "named_ion", _unknown_ion("+"))),
        mz="cluster_mz",
        monoisotopic_id=pl.lit(clusters["cluster_id"]).gather("root"),
        neutral_mass=mass,
        possible_masses=pl.when(masses.list.len() > 1).then(masses),
        mass_from=pl.when("was_settled")
        .then(pl.lit("ions"))
        .when(mass.is_not_null())
        .then(pl.lit("annotation")),
        is_main=pl.col("row")
        == pl.col("row").sort_by(can_lead, "level", "row").last().over("compound_id"),
    ).sort("compound_id", "mz", "cluster_id")


def _unknown_ion(change: str) -> pl.Expr:
    charge = (
        pl.when(pl.col("known_charge") > 1)
        .then(pl.col("known_charge").cast(pl.String))
        .otherwise(pl.lit(""))
    )
    sign = pl.when(polarity="negative").then(pl.lit("-")).otherwise(pl.lit("+"))
    return pl.concat_str(pl.lit(f"[M{change}?]"), charge, sign)
