"""The table that MSstatsTMT's proteinSummarization reads."""

from pathlib import Path

import polars as pl

from mzloom.export.formulas import names_as_text
from mzloom.export.msstats import protein_peptides
from mzloom.export.source import Source
from mzloom.export.text import write_header, write_rows
from mzloom.result import is_isobaric


def write(source: Source, path: Path) -> None:
    """It has the intensities as measured, since MSstatsTMT normalises them and uses the bridges.

    A run there is an injection. As in its own converters, a peptide that is in several of the
    fractions is taken from the one that has most of it.
    """
    if not is_isobaric(source.result):
        raise source.error("msstatstmt is for TMT and iTRAQ, which it has not. Export msstats.")
    condition = (
        pl.when(role="bridge").then(pl.lit("Norm")).when(status="blank").then(pl.lit("Empty"))
    )
    channels = (
        source.read("channels")
        .drop_nulls("sample")
        .with_columns(
            group=condition.otherwise("group"),
            subject=condition.otherwise("subject"),
            repeat=pl.col("injection").rank("dense").over("plex"),
        )
    )
    channels = names_as_text(channels, "group", "subject", "plex", warn=source.warn)
    peptides = names_as_text(protein_peptides(source), "protein_group", "openms", warn=source.warn)
    key, total = ["peptidoform", "charge"], pl.col("intensity_raw").sort().cum_sum().last()
    with path.open("wb") as file:
        for number, members in enumerate(channels.partition_by("injection")):
            runs = members["run"].unique(maintain_order=True)
            ions = pl.concat(source.of_run("ions", run) for run in runs)
            ions = ions.group_by("run", *key, "label").agg(total)
            sums = ions.group_by("run", *key).agg(total).sort("intensity_raw", "run")
            best = sums.unique(key, keep="last").drop("intensity_raw")
            # It needs a row for each channel, with NA for a missing value.
            rows = best.join(members, on="run").join(
                ions, on=["run", *key, "label"], how="left", nulls_equal=True
            )
            rows = rows.join(peptides, on="peptidoform").sort("protein_group", *key, "design_row")
            charge = pl.col("charge").cast(pl.String).fill_null("NA")
            rows = rows.select(
                ProteinName="protein_group",
                PeptideSequence="openms",
                Charge=charge,
                PSM=pl.concat_str("openms", charge, separator="_"),
                Mixture="plex",
                TechRepMixture="repeat",
                Run=pl.concat_str("plex", "repeat", separator="_"),
                Channel="label",
                Condition="group",
                BioReplicate="subject",
                Intensity=pl.col("intensity_raw").cast(pl.String).fill_null("NA"),
            )
            if not number:
                write_header(file, rows.columns, ",")
            write_rows(file, rows, ",")
