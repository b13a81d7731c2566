"""Sites' values relative to their proteins', so that a protein's own change is taken out."""

from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from mzloom.differential.levels import LEVELS, as_matrix, comparable
from mzloom.engine.migrations import current_table
from mzloom.errors import InputError, listing
from mzloom.io.protein_names import bare_accession
from mzloom.result import Result
from mzloom.stats.linear import Floats

OWN_PEPTIDES = "unmodified"


def relative_sites(
    folder: Path, source: str, columns: pl.DataFrame, warn: Callable[[str], None]
) -> Iterator[tuple[pl.Series, Floats]]:
    """Like `matrices`. `source` is compare.protein_change."""
    level, samples = LEVELS["sites"], columns["sample"].unique().sort()
    table = (
        current_table(folder, "proteins") if source == OWN_PEPTIDES else Result(source)["proteins"]
    )
    proteins = LEVELS["proteins"].values(comparable(table)).collect()
    lacking = samples.filter(~samples.is_in(proteins["sample"].implode()))
    if len(lacking) and source != OWN_PEPTIDES:
        raise InputError(
            f"compare.protein_change: {source} has no proteins for the samples {listing(lacking)}. "
            "Give the samples the same names in both designs."
        )
    owners = _owners(current_table(folder, "sites").collect(), proteins["protein_group"].unique())
    # A site keeps its usual level, on which its variance depends.
    usual = pl.col("value").sort().cum_sum().last() / pl.len()
    proteins = proteins.with_columns(change=pl.col("value") - usual.over("protein_group"))
    measured, kept = 0, 0
    for part in level.batches(folder):
        values = level.values(part).collect()
        rows = values.join(owners, on="site", maintain_order="left").join(
            proteins.drop("value"), on=["protein_group", "sample"], maintain_order="left"
        )
        measured, kept = measured + values["site"].n_unique(), kept + rows["site"].n_unique()
        yield as_matrix(rows.with_columns(pl.col("value") - pl.col("change")), level, columns)
    if not kept:
        raise InputError(
            f"compare.protein_change = {source}, but no site's protein has other peptides there. "
            "Give "
            "the result of the same samples without enrichment."
        )
    if kept < measured:
        warn(
            f"{measured - kept:,} of {measured:,} sites are not tested, since their proteins "
            "have no quantity from other peptides."
        )


def _owners(sites: pl.DataFrame, groups: pl.Series) -> pl.DataFrame:
    """Each site's protein_group among these, which another result may have formed otherwise."""
    members = groups.to_frame().with_columns(accession=pl.col("protein_group").str.split(";"))
    members = members.explode("accession").with_columns(bare_accession(pl.col("accession")))
    members = members.sort("protein_group").unique("accession", keep="first")
    return sites.select("site", bare_accession(pl.col("accession"))).join(members, on="accession")
