"""mzIdentML 1.2: every PSM with its peptide and proteins, and the protein groups.

The schema puts all peptides and proteins before the PSMs, and the groups after them. So the runs
are read once for each of the three, with one run's PSMs in memory at a time.
"""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from mzloom.chemistry.masses import sequence
from mzloom.chemistry.unimod import C_TERM, N_TERM
from mzloom.export import mzidentml_metadata as metadata
from mzloom.export import notation
from mzloom.export.identities import SIGNED_CHARGE, decoy_tag
from mzloom.export.mzidentml_proteins import reported_groups, write_groups
from mzloom.export.mzidentml_writer import Writer, cv_param, open_writer, score_term
from mzloom.export.openms import check_names, escape, escaped
from mzloom.export.source import Source, fold

_UNKNOWN_DECOY = "DECOY_unknown"
"""The protein of a decoy that has none, which would otherwise be read as a target."""
_SECONDS = ' unitCvRef="UO" unitAccession="UO:0000010" unitName="second"'
_ANY_STATISTIC = "PSM-level search engine specific statistic"
_EVIDENCE = ["peptidoform", "accession", "is_decoy"]


def write(source: Source, path: Path) -> None:
    source.require("psms")
    runs, groups = metadata.describe_runs(source), reported_groups(source)
    grouped = _proteins_by_sequence(groups)

    def by_run() -> Iterator[tuple[str, pl.DataFrame]]:
        return ((run.id, _read_psms(source, run, grouped)) for run in runs)

    evidence = _number_evidence(_evidence(source, psms) for _, psms in by_run())
    with open_writer(path) as out:
        out.cv_list()
        metadata.write_software(out, source)
        _write_sequences(out, evidence)
        metadata.write_analysis(out, runs, len(groups) > 0)
        metadata.write_protocols(out, source, runs, groups)
        with out.element("DataCollection"):
            metadata.write_inputs(out, source, runs)
            with out.element("AnalysisData"):
                with out.element("SpectrumIdentificationList", id=metadata.LIST_ID):
                    for run_id, psms in by_run():
                        _write_spectra(out, run_id, _with_references(source, psms, evidence))
                if len(groups):
                    matches = (_target_matches(source, psms, evidence) for _, psms in by_run())
                    write_groups(out, source, groups, matches)


def _proteins_by_sequence(groups: pl.DataFrame) -> pl.DataFrame:
    members = groups.select("sequence", grouped=pl.col("protein_group").str.split(";"))
    accessions = pl.col("grouped").explode().unique().sort()
    return members.explode("sequence").group_by("sequence").agg(accessions)


def _read_psms(source: Source, run: metadata.Run, grouped: pl.DataFrame) -> pl.DataFrame:
    """A target without proteins gets those of its groups, which were found in the FASTA."""
    psms = source.of_run("psms", run.name).with_columns(sequence=sequence(pl.col("peptidoform")))
    has_none = (pl.col("proteins").list.len() == 0) & ~pl.col("decoy")
    return psms.join(grouped, on="sequence", how="left", maintain_order="left").with_columns(
        proteins=pl.coalesce(pl.when(has_none).then("grouped"), "proteins"),
        item_id=pl.format(run.id + "_psm_{}", "psm_id"),
    )


def _evidence(source: Source, psms: pl.DataFrame) -> pl.DataFrame:
    """A row for each PSM and protein; the accession is null for a target without proteins."""
    accession, decoy = pl.col("accession"), pl.col("decoy")
    rows = psms.select("psm_id", "peptidoform", "decoy", accession="proteins").explode(
        "accession", empty_as_null=True
    )
    # A target's peptide may be in decoy proteins too, but never in those alone.
    tagged = accession.str.contains(decoy_tag(source)).fill_null(False)
    return rows.select(
        "psm_id",
        "peptidoform",
        accession.fill_null(pl.when(decoy).then(pl.lit(_UNKNOWN_DECOY))),
        is_decoy=decoy | (tagged & ~tagged.all().over("psm_id")),
    )


def _number_evidence(by_run: Iterator[pl.DataFrame]) -> pl.DataFrame:
    """The distinct rows of `_evidence`, with identifiers for them, their peptides and proteins."""
    pieces = (rows.select(_EVIDENCE) for rows in by_run)
    evidence = fold(pieces, pl.DataFrame.unique).sort(_EVIDENCE, nulls_last=True)
    check_names(evidence["accession"])
    number = pl.when(pl.col("accession").is_not_null()).then(pl.int_range(1, pl.len() + 1))
    return evidence.with_columns(
        peptide_id=pl.format("peptide_{}", pl.col("peptidoform").rank("dense")),
        protein_id=pl.format("protein_{}", pl.col("accession").rank("dense")),
        evidence_id=pl.format("evidence_{}", number),
    )


def _write_sequences(out: Writer, evidence: pl.DataFrame) -> None:
    in_proteins = evidence.drop_nulls("accession")
    proteins = in_proteins.select("accession", "protein_id").unique().sort("accession")
    links = in_proteins.select("evidence_id", "peptide_id", "protein_id", "is_decoy")
    with out.element("SequenceCollection"):
        sequences = (
            f'<DBSequence id="{{}}" accession="{{}}" searchDatabase_ref="{metadata.DATABASE_ID}"/>'
        )
        out.lines(proteins, pl.format(sequences, "protein_id", escaped(pl.col("accession"))))
        _write_peptides(
            out, evidence.select("peptidoform", "peptide_id").unique(maintain_order=True)
        )
        link = '<PeptideEvidence id="{}" peptide_ref="{}" dBSequence_ref="{}" isDecoy="{}"/>'
        out.lines(links, pl.format(link, *links.columns))


def _write_peptides(out: Writer, peptides: pl.DataFrame) -> None:
    found = notation.modifications(notation.sites(peptides["peptidoform"]))
    texts = {accession: _modification(accession) for accession in found["accession"].unique()}
    residues = pl.when(~pl.col("site").is_in([N_TERM, C_TERM])).then(
        pl.format(' residues="{}"', "site")
    )
    each = pl.format(
        '<Modification location="{}"{} {}</Modification>',
        "position",
        residues.fill_null(""),
        pl.col("accession").replace(texts),
    )
    found = found.with_columns(found=each).group_by("peptidoform").agg(pl.col("found").str.join(""))
    text = pl.format(
        '<Peptide id="{}"><PeptideSequence>{}</PeptideSequence>{}</Peptide>',
        "peptide_id",
        sequence(pl.col("peptidoform")),
        pl.col("found").fill_null(""),
    )
    out.lines(peptides.join(found, on="peptidoform", how="left", maintain_order="left"), text)


def _modification(accession: str) -> str:
    """Its mass and its term. The accession is as in mzTab: UNIMOD:35, or CHEMMOD:+3.2100."""
    if named := notation.named(accession):
        term = f'<cvParam cvRef="UNIMOD" accession="{accession}" name="{escape(named.name)}"/>'
        return f'monoisotopicMassDelta="{named.mass:.6f}">{term}'
    # As text, since its trailing zeros tell a reader how exact the mass is.
    mass = accession.removeprefix("CHEMMOD:").removeprefix("+")
    term = pl.select(cv_param("unknown modification", pl.lit(""))).item()
    return f'monoisotopicMassDelta="{mass}">{term}'


def _target_matches(source: Source, psms: pl.DataFrame, evidence: pl.DataFrame) -> pl.DataFrame:
    targets = _evidence(source, psms).filter(is_decoy=False).join(evidence, on=_EVIDENCE)
    return targets.join(psms.select("psm_id", "sequence", "item_id", "accepted"), on="psm_id")


def _with_references(source: Source, psms: pl.DataFrame, evidence: pl.DataFrame) -> pl.DataFrame:
    """To peptides and evidence. The PSMs of a spectrum are put together, the best first."""
    check_names(psms["spectrum"], psms["score_name"].unique())
    references = (
        _evidence(source, psms)
        .join(evidence, on=_EVIDENCE, nulls_equal=True, maintain_order="left")
        .group_by("psm_id")
        .agg(pl.first("peptide_id"), evidence_ids=pl.col("evidence_id").drop_nulls())
    )
    psms = psms.join(references, on="psm_id").with_columns(
        pl.col("spectrum").fill_null(pl.format("psm_id={}", "psm_id")), charge=SIGNED_CHARGE
    )
    first_psm = pl.min("psm_id").over("spectrum", "rt")
    return psms.with_columns(first_psm=first_psm).sort("first_psm", "rank", "psm_id")


def _write_spectra(out: Writer, run_id: str, psms: pl.DataFrame) -> None:
    start = pl.format(
        f'<SpectrumIdentificationResult id="{run_id}_spectrum_{{}}" spectrumID="{{}}" '
        f'spectraData_ref="{run_id}">',
        "first_psm",
        escaped(pl.col("spectrum")),
    )
    end = cv_param("scan start time", pl.col("rt"), _SECONDS) + "</SpectrumIdentificationResult>"
    spectrum = pl.col("first_psm")
    rows = psms.with_columns(
        pl.col("score_name").fill_null("").replace("", "score"),
        is_first=spectrum.is_first_distinct(),
        is_last=spectrum.is_last_distinct(),
    )
    item = _item(rows["score_name"].unique())
    parts = pl.when("is_first").then(start), item, pl.when("is_last").then(end)
    out.lines(rows, pl.concat_str(parts, ignore_nulls=True))


def _item(score_names: pl.Series) -> pl.Expr:
    name, score = pl.col("score_name"), pl.col("score")
    terms = {it: term for it in score_names if (term := score_term(it))}
    own = (cv_param(term, pl.when(name == it).then(score)) for it, term in terms.items())
    other = pl.when(~name.is_in([*terms])).then(score)
    references = pl.format('<PeptideEvidenceRef peptideEvidence_ref="{}"/>', pl.element())
    return pl.concat_str(
        pl.format(
            '<SpectrumIdentificationItem id="{}" peptide_ref="{}" rank="{}" passThreshold="{}" '
            'chargeState="{}" experimentalMassToCharge="{}" calculatedMassToCharge="{}">',
            *("item_id", "peptide_id", "rank", "accepted", "charge"),
            # It is required, and the calculated value in its place would claim an error of zero.
            *(pl.col(mz).replace(0, None).fill_null(float("nan")) for mz in ("precursor_mz", "mz")),
        ),
        pl.col("evidence_ids").list.eval(references).list.join(""),
        *own,
        cv_param("search engine specific score", other),
        cv_param("PSM-level q-value", pl.col("q_value")),
        cv_param("PSM-level local FDR", pl.col("pep")),
        # OpenMS drops a PSM that has no score it knows, unless it has this general term.
        cv_param(_ANY_STATISTIC, pl.when(pl.col("q_value").is_null()).then(pl.lit(""))),
        pl.format(
            '<userParam name="{}" value="{}" type="xsd:float"/>', escaped(name), other
        ).fill_null(""),
        pl.lit("</SpectrumIdentificationItem>"),
    )
