"""Which proteins a peptide is exported with, and the PSMs that stand for it."""

import polars as pl

from mzloom.export.source import Source, fold
from mzloom.identify.decoys import decoy_pattern

ACCEPTED_TARGET = pl.col("accepted") & ~pl.col("decoy")
SIGNED_CHARGE = pl.when(polarity="negative").then(-pl.col("charge")).otherwise("charge")


def accepted_groups(source: Source) -> pl.DataFrame:
    """Columns protein_group, q_value, coverage and accessions."""
    groups = source.read("protein_groups").filter(ACCEPTED_TARGET).sort("protein_group")
    accessions = pl.col("protein_group").str.split(";")
    return groups.select("protein_group", "q_value", "coverage", accessions=accessions)


def memberships(source: Source) -> pl.DataFrame:
    """`protein_peptides`, with whether the group is an `accepted` target."""
    accepted = pl.col("protein_group").is_in(accepted_groups(source)["protein_group"].implode())
    members = source.read("protein_peptides").sort("sequence", "protein_group")
    return members.with_columns(accepted=accepted)


def accepted_peptidoforms(source: Source) -> pl.DataFrame:
    """Each accepted target peptidoform, with its `peptide_q_value` and the search's `proteins`.

    Without PSMs, these are the quantified peptidoforms, and neither is known.
    """
    if not source.has_spectra:
        forms = fold(source.parts("ions", "peptidoform"), pl.DataFrame.unique)
        return forms.sort("peptidoform").with_columns(
            peptide_q_value=pl.lit(None, pl.Float64), proteins=pl.lit([], pl.List(pl.String))
        )
    columns = ("peptidoform", "peptide_q_value", "proteins")
    psms = (
        part.filter(ACCEPTED_TARGET).select(columns)
        for part in source.parts("psms", *columns, "accepted", "decoy")
    )
    proteins = pl.col("proteins").explode().drop_nulls().unique()
    return fold(
        psms, lambda rows: rows.group_by("peptidoform").agg(pl.min("peptide_q_value"), proteins)
    ).sort("peptidoform")


def decoy_tag(source: Source) -> str:
    """A regular expression for the part of an accession that marks a decoy."""
    return decoy_pattern(source.settings["identify"]["decoy_tag"], None)


def summed_ions(ions: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """One row a peptidoform and charge, with FAIMS voltages added up as they are for peptides."""
    by = [*keys, "peptidoform", "charge"]
    total = pl.col("intensity").sort().cum_sum().last()
    return ions.group_by(by).agg(total).sort(by)
