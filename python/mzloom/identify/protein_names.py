"""What protein groups are called, and which of them are contaminants."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from mzloom._frames import reduce_in_batches
from mzloom.engine.runner import Runner, each
from mzloom.engine.stage import stage, store_interim
from mzloom.engine.stored import InputFile, StoredTable
from mzloom.errors import listing
from mzloom.io.protein_names import NAMES, NO_NAMES, first_of_each, from_fasta, from_results

CONTAMINANT_TAG = r"(?i)^(?:(?:sp|tr)\|)?(?:con__|cont_|contam_|contaminant_|crap[_-])"
"""As MaxQuant, the universal contaminant FASTA, FragPipe, OpenMS and cRAP mark their accessions."""


def protein_names(
    runner: Runner, fasta: pl.DataFrame | None, results: Mapping[Path, InputFile]
) -> pl.DataFrame:
    """Columns accession, gene, description and organism. The FASTA is trusted before the
    results."""
    names = NO_NAMES if fasta is None else first_of_each(from_fasta(fasta))
    if len(names) or not results:
        return names
    tables = runner.map(_read_names, each(results)).values()
    return reduce_in_batches((table.read() for table in tables), first_of_each)


@stage()
def _read_names(file: InputFile) -> StoredTable:
    return store_interim(from_results(file.path), "names")


def with_names(
    groups: pl.DataFrame, names: pl.DataFrame, contaminants: Sequence[str], runner: Runner
) -> pl.DataFrame:
    """Adds gene, description, organism and contaminant. Decoys have no names."""
    members = groups.select("protein_group", "decoy", accession="accessions").explode("accession")
    members = members.join(names, on="accession", how="left", maintain_order="left")
    # sp|P02769|ALBU_BOVIN answers to each of its parts.
    aliases = pl.concat_list("accession", pl.col("accession").str.split("|"), "gene")
    is_listed = aliases.list.eval(pl.element().is_in(contaminants)).list.any()
    known = set(members.select(aliases).to_series().explode())
    if contaminants and not known & set(contaminants):
        runner.warn(
            f"No protein that was found has a name from proteins.contaminants "
            f"({listing(contaminants)}). Give accessions or genes as the FASTA spells them."
        )

    def joined(name: str) -> pl.Expr:
        values = pl.col(name).filter(~pl.col("decoy")).drop_nulls().unique(maintain_order=True)
        return (values.head(1) if name == "description" else values).str.join(";").replace("", None)

    described = (
        members.with_columns(
            contaminant=pl.col("accession").str.contains(CONTAMINANT_TAG) | is_listed
        )
        .group_by("protein_group")
        .agg(*map(joined, NAMES), pl.any("contaminant"))
    )
    return groups.join(described, on="protein_group", how="left", maintain_order="left")
