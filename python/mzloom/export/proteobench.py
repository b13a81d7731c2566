"""ProteoBench's custom upload table for ion quantification."""

from pathlib import Path

import polars as pl

from mzloom.chemistry.masses import TAG, sequence
from mzloom.export.formulas import names_as_text
from mzloom.export.identities import accepted_peptidoforms, decoy_tag, memberships, summed_ions
from mzloom.export.notation import is_peptide
from mzloom.export.source import Source, fold
from mzloom.export.text import refuse, write_header, write_rows
from mzloom.export.wide import as_columns, pivot

_HEADER = ("Sequence", "Proteins", "Charge", "Modified sequence")


def write(source: Source, path: Path) -> None:
    source.require("ions")
    refuse(source.runs["run"], f"^(?:{'|'.join(_HEADER)})$", "ProteoBench has such a column")
    keys = fold(source.parts("ions", "peptidoform", "charge"), pl.DataFrame.unique)
    _check_ions(source, keys.sort("peptidoform"))
    ions = keys.join(_proteins(source), on="peptidoform").sort("peptidoform", "charge")
    if ions.is_empty():
        raise source.error("no quantified peptide has a protein. Run again with --fasta.")
    if without_protein := len(keys) - len(ions):
        source.warn(f"{without_protein:,} ions belong to no protein, and are left out.")
    pieces = (summed_ions(part, "run") for part in source.parts("ions"))
    wide = pivot(source, pieces, ions.select(keys.columns), "run")
    ions = ions.select("sequence", "proteins", "charge", "peptidoform")
    ions = names_as_text(ions, "proteins", warn=source.warn)
    runs = names_as_text(wide.names.to_frame(), "run", warn=source.warn)["run"]
    with path.open("wb") as file:
        write_header(file, [*_HEADER, *runs], "\t")
        for rows, values in wide.blocks:
            write_rows(file, ions[rows.start : rows.stop].hstack(as_columns(values)), "\t")


def _check_ions(source: Source, ions: pl.DataFrame) -> None:
    faults = {
        "has no charge": pl.col("charge").is_null(),
        "is no sequence": ~is_peptide(pl.col("peptidoform"), TAG),
    }
    for fault, condition in faults.items():
        if len(found := ions.filter(condition)):
            raise source.error(
                f"ProteoBench needs each ion's sequence and charge, but {found['peptidoform'][0]} "
                f"{fault}. Export the table ions as tsv instead."
            )


def _proteins(source: Source) -> pl.DataFrame:
    """Every protein of a peptide, grouped or not: ProteoBench drops peptides of two species."""
    forms = accepted_peptidoforms(source).select(
        "peptidoform", "proteins", sequence=sequence(pl.col("peptidoform"))
    )
    grouped = memberships(source).select(
        "sequence", proteins=pl.col("protein_group").str.split(";")
    )
    names = pl.concat([forms.select("sequence", "proteins"), grouped]).explode("proteins")
    names = names.filter(~pl.col("proteins").str.contains(decoy_tag(source)))
    joined = names.group_by("sequence").agg(pl.col("proteins").unique().sort().str.join(";"))
    return forms.drop("proteins").join(joined, on="sequence")
