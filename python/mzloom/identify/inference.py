"""Protein inference by the picked protein group FDR (The et al., MCP 21:100437, 2022).

1. Proteins are grouped by all their peptides. Each group is scored by its best unique peptide, and
   decoy groups give the q-values.
2. Rescue: they are grouped again without the peptides that are too weak to identify a protein,
   and the new groups are scored and given their q-values.
3. Each shared peptide becomes a razor peptide of the group with the most peptides. That is only
   for quantification: as evidence it would lend a real protein's peptides to a false one.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mzloom.identify.bayesian import protein_log_odds
from mzloom.identify.database import ISOBARIC
from mzloom.identify.experiment_fdr import BEST_EVIDENCE
from mzloom.identify.grouping import Group, group_proteins, rescue
from mzloom.identify.protein_fdr import with_protein_q_values
from mzloom.identify.psm_fdr import ASSUMED_PEP
from mzloom.settings.sections import Proteins

TIED_CONFIDENCE = 0.01
"""In log10 PEP. The best PSMs' PEPs level off within this, and their order is then chance. Among
such groups, those with more of these peptides go first: false matches seldom share a protein."""


def infer(
    sequences: pl.DataFrame, decoy_pattern: str, settings: Proteins
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The `protein_groups` and `protein_peptides` tables.

    `sequences` has one row each: sequence, proteins, decoy, pep and `BEST_EVIDENCE`.
    """
    peptides = _peptides(sequences)
    edges = peptides.select("peptide", "decoy", protein="proteins").explode("protein").drop_nulls()
    # A peptide of a target and a decoy protein speaks for the target alone.
    edges = edges.filter(pl.col("decoy") | ~pl.col("protein").str.contains(decoy_pattern))
    proteins = (
        edges.group_by("protein", "decoy")
        .agg(pl.col("peptide").unique().sort())
        .group_by("peptide", "decoy")
        .agg(accessions="protein")
        .with_row_index("number")
    )
    held = dict(enumerate(map(frozenset, proteins["peptide"].to_list())))
    lone_decoys = peptides.filter("decoy").join(edges, on="peptide", how="anti")
    lone_decoys = lone_decoys.with_columns(score="confidence")

    first = group_proteins(held)
    groups = _scored(first, proteins, peptides)
    rated = with_protein_q_values(groups, lone_decoys, decoy_pattern, settings)
    best_rejected = rated.filter(pl.col("q_value") > settings.fdr)["confidence"].max()
    if best_rejected is not None:
        weak = peptides.filter(pl.col("confidence") <= best_rejected)["peptide"]
        groups = _scored(rescue(held, first, frozenset(weak)), proteins, peptides)

    members = _members(groups, peptides, edges)
    if settings.inference == "bayesian":
        groups, lone_decoys = _with_log_odds(groups, members, lone_decoys)
    groups = with_protein_q_values(groups, lone_decoys, decoy_pattern, settings)
    members = members.select("group", "sequence", "unique", "strictly_unique", "razor").join(
        groups.select("group", "protein_group", "decoy", "accepted"), on="group"
    )
    return (
        groups.sort("protein_group", "decoy"),
        members.explode("sequence").sort("protein_group", "decoy", "sequence"),
    )


def _peptides(sequences: pl.DataFrame) -> pl.DataFrame:
    """One row for the sequences that differ only in I and L, which no spectrum tells apart."""
    variants = sequences.with_columns(key=ISOBARIC)
    variants = variants.filter(pl.col("decoy") == pl.all("decoy").over("key"))
    return (
        variants.group_by("key", "decoy")
        .agg("sequence", pl.col("proteins").explode(), pl.min("pep"), *BEST_EVIDENCE)
        .with_columns(pl.col("proteins").list.unique())
        .sort("key")
        .with_row_index("peptide")
    )


def _scored(found: Sequence[Group], proteins: pl.DataFrame, peptides: pl.DataFrame) -> pl.DataFrame:
    """The groups' table. They are numbered by their peptides, so that names decide no tie."""
    found = sorted(found, key=lambda group: min(group.unique, default=-1))
    groups = pl.DataFrame({"kind": [group.kind for group in found]}, {"kind": pl.String})

    def pairs(column: str, numbers: list[list[int]]) -> pl.DataFrame:
        owners = np.arange(len(found)).repeat([len(part) for part in numbers])
        flat = [number for part in numbers for number in part]
        return pl.DataFrame([owners, flat], {"group": pl.UInt32, column: pl.UInt32}, orient="col")

    contents = (
        pairs("number", [group.proteins for group in found])
        .join(proteins, on="number")
        .group_by("group")
        .agg(pl.any("decoy"), pl.col("accessions", "peptide").explode())
        .with_columns(pl.col("accessions", "peptide").list.unique().list.sort())
    )
    variants = pl.lit(peptides["sequence"].list.len())
    sizes = contents.select("group", "peptide").explode("peptide").drop_nulls()
    sizes = sizes.with_columns(n_peptides=variants.gather(pl.col("peptide")))
    is_best = pl.col("confidence") >= pl.max("confidence") - TIED_CONFIDENCE
    best = (
        pairs("peptide", [list(group.unique) for group in found])
        .join(peptides, on="peptide")
        .group_by("group")
        .agg(*BEST_EVIDENCE, n_best=is_best.sum())
    )
    groups = groups.with_row_index("group")
    for part in (contents, sizes.group_by("group").agg(pl.sum("n_peptides")), best):
        groups = groups.join(part, on="group", how="left", maintain_order="left")
    return groups.with_columns(
        protein_group=pl.col("accessions").list.join(";"),
        score=pl.col("confidence") + TIED_CONFIDENCE * (1 - 1 / pl.col("n_best")),
    ).drop("n_best")


def _members(groups: pl.DataFrame, peptides: pl.DataFrame, edges: pl.DataFrame) -> pl.DataFrame:
    """One row for each peptide of each reported group."""
    ranked = groups.filter(kind="reported").sort(
        pl.col("peptide").list.len(), "score", "group", descending=True, nulls_last=True
    )
    members = ranked.select("group", "peptide").explode("peptide").drop_nulls()
    details = peptides.select("peptide", "sequence", "pep").join(
        edges.group_by("peptide").agg(strictly_unique=pl.len() == 1), on="peptide"
    )
    return members.join(details, on="peptide", maintain_order="left").with_columns(
        razor=pl.col("peptide").is_first_distinct(), unique=pl.col("peptide").is_unique()
    )


def _with_log_odds(
    groups: pl.DataFrame, members: pl.DataFrame, lone_decoys: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Both tables with the Bayesian `score`."""

    def scores(edges: pl.DataFrame, protein: str) -> pl.DataFrame:
        numbers, peptide = (edges[name].to_numpy() for name in (protein, "peptide"))
        pep = edges["pep"].fill_null(ASSUMED_PEP).to_numpy()
        odds = protein_log_odds(numbers, peptide, pep)[numbers]
        return edges.select(protein, score=pl.Series(odds, dtype=pl.Float64)).unique(protein)

    def rescored(table: pl.DataFrame, edges: pl.DataFrame, protein: str) -> pl.DataFrame:
        return table.drop("score").join(scores(edges, protein), on=protein, how="left")

    return rescored(groups, members, "group"), rescored(lone_decoys, lone_decoys, "peptide")
