"""The experiment's protein groups, from its accepted peptides."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from mzloom._frames import reduce_in_batches
from mzloom._frozen import frozen
from mzloom.chemistry.masses import sequence
from mzloom.engine.engine import Engine
from mzloom.identify.acceptance import AcceptedRun
from mzloom.identify.database import coverage, with_database_proteins
from mzloom.identify.experiment_fdr import BEST_EVIDENCE, WRONG_PSMS
from mzloom.identify.inference import infer
from mzloom.identify.mismatches import warn_of_other_fasta
from mzloom.identify.peptide_fdr import ErrorRates
from mzloom.identify.protein_names import with_names
from mzloom.settings.sections import Proteins
from mzloom.stats.q_values import is_too_short


@frozen
class SiteEvidence:
    placed: pl.DataFrame
    """A row for each light peptidoform, tag and position, with its best PSM and n_psms."""
    false_rates: dict[str, float]
    """By tag: the share of the localised sites that decoy residues show to be false."""


@frozen
class ProteinGroups:
    accepted: pl.DataFrame
    """The accepted target groups."""
    peptides: pl.DataFrame
    """The table protein_peptides."""
    sites: SiteEvidence | None = None
    """Of those peptides' modifications."""


def infer_proteins(
    engine: Engine,
    rates: ErrorRates,
    runs: Mapping[str, AcceptedRun],
    fasta: pl.DataFrame | None,
    names: pl.DataFrame,
    decoy_pattern: str,
    settings: Proteins,
) -> ProteinGroups:
    """Also writes protein_groups and protein_peptides."""
    seen = reduce_in_batches(
        (run.accepted.read().select("peptidoform", "decoy") for run in runs.values()),
        pl.DataFrame.unique,
    )
    peptides = _by_sequence(rates.peptides.read().join(seen, on=seen.columns, how="semi"))
    groups = _write_groups(engine, peptides, fasta, names, decoy_pattern, settings)
    if len(groups.peptides) and groups.accepted.is_empty():
        engine.warn(
            "No protein is accepted. The table protein_groups has the q-values, and proteins.fdr "
            "sets the limit."
        )
    n_rated = groups.accepted["q_value"].count()
    # No warning, since it is so for every sample of a few proteins.
    if rates.has_decoys and is_too_short(n_rated, settings.fdr):
        engine.observer.inform(
            f"With only {n_rated:,} protein {'group' if n_rated == 1 else 'groups'} accepted, "
            "the protein FDR is a rough estimate."
        )
    return groups


def group_given_peptides(
    engine: Engine,
    peptides: pl.DataFrame,
    fasta: pl.DataFrame | None,
    names: pl.DataFrame,
    decoy_pattern: str,
    settings: Proteins,
) -> ProteinGroups:
    """Like `infer_proteins`, for sequences that another tool has accepted. They have their
    `proteins`, and that tool's mark `contaminant`."""
    unrated = dict.fromkeys(("pep", "confidence", *WRONG_PSMS), pl.lit(None, pl.Float64))
    peptides = peptides.with_columns(**unrated, decoy=False, has_decoys=False)
    # A protein that only shares a peptide with a contaminant has unmarked ones too.
    marked = peptides.explode("proteins").filter(pl.all("contaminant").over("proteins"))
    contaminants = *settings.contaminants, *marked["proteins"].drop_nulls().unique().sort()
    settings = replace(settings, inference="best", contaminants=contaminants)
    return _write_groups(engine, peptides, fasta, names, decoy_pattern, settings)


def _write_groups(
    engine: Engine,
    peptides: pl.DataFrame,
    fasta: pl.DataFrame | None,
    names: pl.DataFrame,
    decoy_pattern: str,
    settings: Proteins,
) -> ProteinGroups:
    advice = "Give the FASTA with --fasta."
    if fasta is not None:
        peptides = with_database_proteins(peptides, fasta)
        warn_of_other_fasta(peptides, fasta, engine.warn)
        advice = "Check that this FASTA was searched."
    if orphans := len(peptides.filter(pl.col("proteins").list.len() == 0, ~pl.col("decoy"))):
        engine.warn(f"{orphans:,} of {len(peptides):,} peptides belong to no protein. {advice}")

    groups, members = infer(peptides, decoy_pattern, settings)
    groups = with_names(groups, names, settings.contaminants, engine)
    engine.write("protein_groups", _with_coverage(groups, members, fasta))
    engine.write("protein_peptides", members)
    return ProteinGroups(groups.filter("accepted", ~pl.col("decoy")), members)


def _by_sequence(peptidoforms: pl.DataFrame) -> pl.DataFrame:
    return peptidoforms.group_by(sequence(pl.col("peptidoform")).alias("sequence")).agg(
        pl.all("decoy"),
        pl.min("pep"),
        *BEST_EVIDENCE,
        pl.col("proteins").explode().drop_nulls().unique().sort(),
    )


def _with_coverage(
    groups: pl.DataFrame, members: pl.DataFrame, fasta: pl.DataFrame | None
) -> pl.DataFrame:
    if fasta is None:
        return groups.with_columns(coverage=None)
    shares = coverage(members.filter(~pl.col("decoy")).select("protein_group", "sequence"), fasta)
    return groups.join(shares, on="protein_group", how="left", maintain_order="left")
