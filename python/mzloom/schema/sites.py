"""The tables of modification sites, and the spectra of PSMs."""

import polars as pl

from mzloom.schema.identified import GROUP, PEPTIDOFORM, SAMPLE
from mzloom.schema.table import RUN, Column, Table

_PSM: dict[str, Column] = {**RUN, "psm_id": (pl.Int32, "The PSM in `psms`.")}
_SITE: dict[str, Column] = {
    "site": (
        pl.String,
        "The protein, the residue and the modification, as in `P04637_S15_Phospho`.",
    )
}
_MODIFICATION: dict[str, Column] = {
    "modification": (pl.String, "Its name in Unimod, or else its mass.")
}
_RESIDUE: dict[str, Column] = {"residue": (pl.String, "The amino acid."), **_MODIFICATION}
_REGULATED: dict[str, Column] = {
    "is_regulated": (
        pl.Boolean,
        "Whether cells regulate it, as they do phosphorylation and unlike oxidation.",
    )
}

SITE_TABLES = {
    "sites": Table(
        "Each row is a modification at one position of an accepted protein.",
        {
            **_SITE,
            **GROUP,
            "position": (
                pl.Int32,
                "In the protein `accession`, from 1. It is null without that protein's sequence.",
            ),
            **_RESIDUE,
            "probability": (
                pl.Float32,
                "That the modification is on this residue, in its best PSM. It is null if neither "
                "a spectrum nor the other tool says.",
            ),
            "accession": (pl.String, "The group's first protein that is in the FASTA."),
            "gene": (pl.String, "The group's gene."),
            "window": (pl.String, "The site and seven residues on each side; `_` is none."),
            "multiplicity": (
                pl.Int32,
                "How many regulated modifications the peptides have that quantify it. For a site "
                "that is not regulated, all variable ones count.",
            ),
            "n_other_forms": (
                pl.Int32,
                "Its quantified peptidoforms with more of them, which are left out of its values.",
            ),
            "n_psms": (pl.Int32, "The accepted PSMs that have it here."),
            "run": (pl.String, "The run of its best PSM."),
            "spectrum": (pl.String, "That PSM's spectrum."),
            "psm_id": (pl.Int32, "That PSM in `psms`."),
            **_REGULATED,
        },
    ),
    "site_quant": Table(
        "Each row is a site in one sample.",
        {
            **_SITE,
            **SAMPLE,
            "intensity": (pl.Float64, "MaxLFQ over its peptides' normalised ions."),
            "n_peptides": (pl.Int32, "The number of their sequences in this sample."),
            "evidence": (pl.String, "`msms` if a spectrum of this sample identified any of them."),
            "truncated": (pl.Boolean, "Whether the run starts or ends within most of their peaks."),
        },
    ),
    "site_peptides": Table(
        "Each row is a peptidoform that has a site.",
        {
            **_SITE,
            **PEPTIDOFORM,
            "probability": (pl.Float32, "The site's, in this peptidoform's best PSM."),
            "is_used": (pl.Boolean, "Whether it counts towards the site's quantity."),
        },
    ),
    "site_summary": Table(
        "Each row is a variable modification.",
        {
            **_MODIFICATION,
            "n_sites": (pl.Int32, "Its rows in `sites`."),
            "n_localized": (pl.Int32, "Those with a probability of 0.75 or more."),
            "expected_flr": (
                pl.Float64,
                "The share of those that are false, if the probabilities are right.",
            ),
            "decoy_flr": (
                pl.Float64,
                "That false localisation rate, estimated with alanine as a decoy residue. It is "
                "null where the probabilities are the search engine's.",
            ),
            "peptide_share": (pl.Float64, "The share of the quantified peptidoforms that have it."),
            **_REGULATED,
            "is_enriched": (pl.Boolean, "Whether it is regulated, and that share is 30% or more."),
        },
    ),
    "psm_sites": Table(
        "Each row is a residue that could carry a variable modification of an accepted PSM.",
        {
            **_PSM,
            "position": (pl.Int16, "In the peptide, from 1."),
            **_RESIDUE,
            "probability": (pl.Float32, "That it does. It is null if the spectrum cannot tell."),
            "is_placed": (pl.Boolean, "Whether the PSM's peptidoform has it there."),
        },
    ),
    "psm_spectra": Table(
        "Each row is the spectrum of a target PSM that is within an FDR of 5% in its run.",
        {
            **_PSM,
            "mz": (pl.List(pl.Float32), "Its matched and its highest peaks, in ascending order."),
            "intensity": (pl.List(pl.UInt8), "Their heights, the highest being 255."),
            "ions": (pl.String, "The series that were sought. `Z` is z with one more hydrogen."),
            "tolerance": (pl.Float32, "The m/z tolerance that was measured for them."),
        },
    ),
}
