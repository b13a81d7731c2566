"""The table that MSstats reads with OpenMStoMSstatsFormat."""

from pathlib import Path

import polars as pl

from mzloom.chemistry.masses import sequence
from mzloom.export.formulas import names_as_text
from mzloom.export.identities import memberships, summed_ions
from mzloom.export.notation import is_peptide, openms_sequences
from mzloom.export.source import Source, fold
from mzloom.export.text import write_header, write_rows
from mzloom.io.paths import file_name


def write(source: Source, path: Path) -> None:
    runs = source.compared_runs
    runs = runs.with_columns(file=pl.Series([file_name(path) for path in runs["path"]]))
    runs = names_as_text(runs, "group", "subject", "file", warn=source.warn)
    peptides = names_as_text(protein_peptides(source), "protein_group", "openms", warn=source.warn)
    if "label" in runs:  # MSstats tells its runs apart by their files.
        runs = runs.with_columns(file=pl.concat_str("file", "label", separator=" "))
    fractionated = runs["fraction"].n_unique() > 1
    with path.open("wb") as file:
        for run in runs.iter_rows(named=True):
            ions = summed_ions(source.ions_of(run["run"]))
            rows = ions.join(peptides, on="peptidoform", maintain_order="left_right")
            rows = rows.select(
                ProteinName="protein_group",
                PeptideSequence="openms",
                PrecursorCharge=pl.col("charge").cast(pl.String).fill_null("NA"),
                FragmentIon=pl.lit("NA"),
                ProductCharge=0,
                IsotopeLabelType=pl.lit("L"),
                Condition=pl.lit(run["group"]),
                BioReplicate=pl.lit(run["subject"]),
                Run=run["number"] + 1,
                Fraction=run["fraction"],
                Intensity="intensity",
                Reference=pl.lit(run["file"]),
            ).drop([] if fractionated else ["Fraction"])
            if run["number"] == runs["number"][0]:
                write_header(file, rows.columns, ",")
            write_rows(file, rows, ",")


def protein_peptides(source: Source) -> pl.DataFrame:
    """The peptidoforms that the accepted proteins are quantified by."""
    source.require("ions")
    forms = fold(
        source.parts("ions", pl.coalesce("light_form", "peptidoform").alias("peptidoform")),
        pl.DataFrame.unique,
    )
    known = forms.filter(is_peptide(pl.col("peptidoform")))["peptidoform"]
    # MSstats takes any text for a peptide, so other names stay as they are.
    forms = forms.join(openms_sequences(known, parsed=False), on="peptidoform", how="left")
    forms = forms.with_columns(openms=pl.coalesce("openms", "peptidoform"))
    rule = source.settings["proteins"]["peptides"]
    usable = memberships(source).filter("accepted", rule == "all" or rule)
    peptides = forms.join(
        usable.select("sequence", "protein_group"),
        left_on=sequence(pl.col("peptidoform")),
        right_on="sequence",
    )
    if peptides.is_empty():
        raise source.error(
            "no quantified peptide belongs to an accepted protein. See the table protein_groups."
        )
    return peptides.sort("peptidoform", "protein_group")
