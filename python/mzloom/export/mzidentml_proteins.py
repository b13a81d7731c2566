"""The protein groups of an mzIdentML file, each protein with the PSMs that speak for it."""

from collections.abc import Iterable

import polars as pl

from mzloom.export.mzidentml_writer import Writer, cv_param
from mzloom.export.source import Source

PROTEIN_LIST_ID = "proteins"


def reported_groups(source: Source) -> pl.DataFrame:
    """The reported target groups: their `row`, protein_group, q_value, accepted and sequences."""
    sequences = source.read("protein_peptides").group_by("protein_group").agg("sequence")
    groups = source.read("protein_groups").filter(kind="reported", decoy=False)
    groups = groups.select("protein_group", "q_value", "accepted").join(
        sequences, on="protein_group"
    )
    return groups.sort("protein_group").with_row_index("row")


def write_groups(
    out: Writer, source: Source, groups: pl.DataFrame, matches: Iterable[pl.DataFrame]
) -> None:
    """`matches` have a row for each target PSM and protein: sequence, accession, protein_id,
    evidence_id, the PSM's `item_id` and whether it is accepted."""
    members = groups.select("row", "protein_group", "sequence").explode("sequence").unique()
    names, name = (pl.format(";{};", column) for column in ("protein_group", "accession"))
    pieces = (
        part.join(members, on="sequence")
        .with_columns(place=names.str.find(name, literal=True))
        .drop_nulls("place")
        .select("row", "place", "protein_id", "evidence_id", "item_id", "accepted")
        for part in matches
    )
    psms_a_group = source.result.manifest["rows"]["psms.parquet"] // len(groups) + 1
    passed = 0
    about = groups.select("row", "q_value", passes="accepted")
    with out.element("ProteinDetectionList", id=PROTEIN_LIST_ID):
        for _, found in source.regroup(pieces, len(groups), psms_a_group):
            # Only a rejected PSM may name a protein, if the runs' searches list different ones.
            accepted = pl.col("accepted")
            found = found.filter(accepted | ~accepted.any().over("row", "place"))
            found = found.sort("row", "place", "evidence_id", "item_id")
            written = _hypotheses(found).join(about, on="row", maintain_order="left")
            passed += len(written.filter("is_first", "passes"))
            out.lines(written, _hypothesis())
        out.cv_param("count of identified proteins", passed)


def _hypotheses(found: pl.DataFrame) -> pl.DataFrame:
    """A row for each protein of each group, with its `peptides` as XML."""
    item = pl.format(
        '<SpectrumIdentificationItemRef spectrumIdentificationItem_ref="{}"/>', "item_id"
    )
    peptide = pl.format(
        '<PeptideHypothesis peptideEvidence_ref="{}">\n{}</PeptideHypothesis>',
        "evidence_id",
        "items",
    )
    keys = "row", "protein_id"
    peptides = found.with_columns(items=item).group_by(*keys, "evidence_id", maintain_order=True)
    proteins = peptides.agg(pl.col("items").str.join("\n")).with_columns(peptides=peptide)
    rows = proteins.group_by(keys, maintain_order=True).agg(pl.col("peptides").str.join("\n"))
    row = pl.col("row")
    return rows.with_columns(is_first=row.is_first_distinct(), is_last=row.is_last_distinct())


def _hypothesis() -> pl.Expr:
    group, is_first = pl.format("group_{}", pl.col("row") + 1), pl.when("is_first")
    end = (
        cv_param("protein group passes threshold", pl.col("passes"))
        + cv_param("protein group-level q-value", pl.col("q_value"))
        + "</ProteinAmbiguityGroup>"
    )
    return pl.concat_str(
        is_first.then(pl.format('<ProteinAmbiguityGroup id="{}">', group)),
        pl.format(
            '<ProteinDetectionHypothesis id="{}_{}" dBSequence_ref="{}" passThreshold="{}">{}',
            *(group, "protein_id", "protein_id", "passes", "peptides"),
        ),
        cv_param("leading protein", pl.lit("")),
        cv_param("group representative", is_first.then(pl.lit(""))),
        pl.lit("</ProteinDetectionHypothesis>"),
        pl.when("is_last").then(end),
        ignore_nulls=True,
    )
