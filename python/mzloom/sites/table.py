"""The sites' places in their proteins, and the peptidoforms that quantify each."""

import polars as pl

from mzloom.chemistry.masses import sequence
from mzloom.chemistry.modifications import REGULATED
from mzloom.engine.engine import Engine
from mzloom.identify.database import ISOBARIC, leading_proteins
from mzloom.identify.protein_groups import ProteinGroups, SiteEvidence
from mzloom.sites.evidence import best_psms, modification_names
from mzloom.sites.naming import LOCALIZED

WINDOW_REACH = 7
"""Residues on each side, as motif tools and PhosphoSitePlus take them."""
MIN_ENRICHED_SHARE = 0.3
"""Of the peptidoforms. Without enrichment, a few percent have any regulated modification."""


def write_sites(
    engine: Engine,
    groups: ProteinGroups,
    quantified: pl.Series,
    fasta: pl.DataFrame | None,
) -> pl.DataFrame:
    """Writes sites, site_peptides and site_summary, if there are any sites. Returns each site with
    the `quantified` peptidoforms that give its values."""
    evidence = groups.sites
    if not evidence or evidence.placed.is_empty():
        return pl.DataFrame(schema=dict.fromkeys(("site", "peptidoform"), pl.String))
    rows = _in_proteins(evidence.placed, groups, fasta)
    is_sure = pl.col("probability").fill_null(1) >= LOCALIZED
    is_usable = (is_sure == is_sure.any().over("site")) & pl.col("peptidoform").is_in(
        quantified.implode()
    )
    # Forms with more modifications rise and fall with their other sites too.
    multiplicity = pl.col("multiplicity")
    fewest = pl.coalesce(multiplicity.filter("is_usable").min(), multiplicity.min()).over("site")
    rows = rows.with_columns(is_usable=is_usable).with_columns(fewest=fewest)
    rows = rows.with_columns(is_used=pl.col("is_usable") & (multiplicity == pl.col("fewest")))
    rows = rows.with_columns(
        n_other_forms=(pl.col("is_usable") != pl.col("is_used")).sum().over("site")
    )
    if len(rows):
        about = rows.drop("probability", "run", "spectrum", "psm_id", "n_psms").unique(
            "site", keep="first"
        )
        sites = best_psms(rows, ["site"]).join(about, on="site").with_columns(multiplicity="fewest")
        sites = sites.sort("protein_group", "position", "site")
        engine.write("sites", sites)
        engine.write("site_peptides", rows)
        engine.write("site_summary", _summary(sites, evidence, quantified))
        if unplaced := len(sites.filter("is_regulated", pl.col("position").is_null())):
            engine.warn(
                f"{unplaced:,} modification sites have no position in a protein, so each peptide "
                "that covers one has its own row. Give the FASTA that was searched, with --fasta."
            )
    return rows.filter("is_used").select("site", "peptidoform")


def _in_proteins(
    placed: pl.DataFrame, groups: ProteinGroups, fasta: pl.DataFrame | None
) -> pl.DataFrame:
    """A shared peptide's sites are those of its razor protein."""
    owners = groups.peptides.filter("razor", ~pl.col("decoy")).select("sequence", "protein_group")
    owners = owners.join(groups.accepted.select("protein_group", "gene"), on="protein_group")
    usual = pl.col("tag").replace_strict(REGULATED, default="", return_dtype=pl.String)
    rows = placed.rename({"position": "peptide_position"}).with_columns(
        modification_names(placed),
        sequence=sequence(pl.col("peptidoform")),
        is_regulated=usual.str.contains(pl.col("residue"), literal=True),
    )
    count = pl.when("is_regulated").then(pl.sum("is_regulated").over("peptidoform"))
    rows = rows.with_columns(multiplicity=count.otherwise(pl.len().over("peptidoform")))
    rows = rows.join(owners, on="sequence")
    if fasta is None:
        fasta = pl.DataFrame(schema=dict.fromkeys(("accession", "sequence"), pl.String))
    rows = rows.join(leading_proteins(rows, fasta), on="protein_group", how="left")
    protein, position = pl.col("protein"), pl.col("position")
    start = protein.str.replace_all("I", "L").str.find(ISOBARIC, literal=True)
    rows = rows.with_columns(
        pl.col("accession").fill_null(pl.col("protein_group").str.split(";").list.first()),
        position=(start + pl.col("peptide_position")).cast(pl.Int32),
    )
    in_peptide = pl.format("{}_{}{}", "sequence", "residue", "peptide_position")
    place = pl.coalesce(pl.format("{}{}", "residue", position), in_peptide)
    padded = "_" * WINDOW_REACH + protein + "_" * WINDOW_REACH
    return (
        rows.with_columns(
            site=pl.concat_str("accession", place, "modification", separator="_"),
            window=pl.when(position > 0).then(padded.str.slice(position - 1, 2 * WINDOW_REACH + 1)),
        )
        .drop("protein")
        .sort("site", "peptidoform")
    )


def _summary(sites: pl.DataFrame, evidence: SiteEvidence, quantified: pl.Series) -> pl.DataFrame:
    is_localized, tag = pl.col("probability") >= LOCALIZED, pl.col("tag")
    carriers = evidence.placed.filter(pl.col("peptidoform").is_in(quantified.implode()))
    shares = carriers.group_by("tag").agg(
        peptide_share=pl.n_unique("peptidoform") / max(quantified.n_unique(), 1)
    )
    doubt = (1 - pl.col("probability").cast(pl.Float64)).filter(is_localized)
    counts = sites.group_by("tag", "modification").agg(
        pl.any("is_regulated"),
        n_sites=pl.len(),
        n_localized=is_localized.sum(),
        expected_flr=doubt.mean().round(4),
    )
    rows = counts.join(shares, on="tag", how="left").with_columns(
        pl.col("peptide_share").fill_null(0),
        decoy_flr=tag.replace_strict(evidence.false_rates, default=None, return_dtype=pl.Float64),
    )
    is_enriched = pl.col("is_regulated") & (pl.col("peptide_share") >= MIN_ENRICHED_SHARE)
    return rows.with_columns(is_enriched=is_enriched).sort(-pl.col("peptide_share"), "tag")
