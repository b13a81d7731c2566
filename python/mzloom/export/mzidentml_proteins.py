"""The protein groups of an mzIdentML file, each protein with the PSMs that speak for it."""

from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

import polars as pl

from mzloom.export.mzidentml_writer import Writer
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
    with out.element("ProteinDetectionList", id=PROTEIN_LIST_ID):
        for _, found in source.regroup(pieces, len(groups), psms_a_group):
            # Only a rejected PSM may name a protein, if the runs' searches list different ones.
            accepted = pl.col("accepted")
            found = found.filter(accepted | ~accepted.any().over("row", "place"))
            found = found.sort("row", "place", "evidence_id", "item_id")
            hypotheses = found.group_by(
                "row", "protein_id", "evidence_id", maintain_order=True
            ).agg("item_id")
            for row, evidence in groupby(hypotheses.iter_rows(), itemgetter(0)):
                q_value, passes = groups["q_value"][row], groups["accepted"][row]
                passed += passes
                _write_group(out, f"group_{row + 1}", q_value, passes, evidence)
        out.cv_param("count of identified proteins", passed)


def _write_group(
    out: Writer,
    group_id: str,
    q_value: float | None,
    passes: bool,
    evidence: Iterable[tuple[int, str, str, list[str]]],
) -> None:
    with out.element("ProteinAmbiguityGroup", id=group_id):
        for place, (protein_id, peptides) in enumerate(groupby(evidence, itemgetter(1))):
            with out.element(
                "ProteinDetectionHypothesis",
                id=f"{group_id}_{protein_id}",
                dBSequence_ref=protein_id,
                passThreshold=passes,
            ):
                for *_, evidence_id, items in peptides:
                    with out.element("PeptideHypothesis", peptideEvidence_ref=evidence_id):
                        for item in items:
                            out.empty(
                                "SpectrumIdentificationItemRef", spectrumIdentificationItem_ref=item
                            )
                out.cv_param("leading protein")
                if place == 0:
                    out.cv_param("group representative")
        out.cv_param("protein group passes threshold", str(passes).lower())
        if q_value is not None:
            out.cv_param("protein group-level q-value", q_value)
