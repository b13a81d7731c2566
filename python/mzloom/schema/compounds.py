"""The tables of small molecules."""

import polars as pl

from mzloom.schema.table import RUN, Column, Table

_COMPOUND: dict[str, Column] = {
    "compound_id": (pl.Int64, "The compound's number, unique in the result.")
}
_CLUSTER: dict[str, Column] = {"cluster_id": (pl.Int64, "The cluster in `peak_clusters`.")}

EVIDENCE = ("spectrum and time", "spectrum", "mass and time", "mass")
"""For a name, from the strongest down."""
_NAME_EVIDENCE: dict[str, Column] = {
    "name_evidence": (pl.String, "The `evidence` for that name in `compound_annotations`.")
}
_CONCENTRATION_UNIT: dict[str, Column] = {
    "unit": (pl.String, "Of its concentrations, from the design's header.")
}
_CURVE: dict[str, Column] = {
    "slope": (pl.Float64, "Of its calibration curve: `intensity_corrected` per concentration."),
    "intercept": (pl.Float64, "The curve's `intensity_corrected` at a concentration of 0."),
    "loq": (pl.Float64, "The limit of quantification: the lowest standard that the curve fits."),
    "upper_limit": (pl.Float64, "The highest standard that it fits."),
    "n_standards": (pl.Int32, "The number of standard runs that it rests on."),
    "median_error": (pl.Float64, "The median relative error of their calculated concentrations."),
}

COMPOUND_TABLES = {
    "compounds": Table(
        "Each row is a peak cluster as an ion of its compound. Small molecules have this table and "
        "the next three. Filter by `is_main` for one row a compound.",
        {
            **_COMPOUND,
            **_CLUSTER,
            "ion": (
                pl.String,
                "Such as `[M+Na]+`. If the ions allow several readings, they are joined by ` or `. "
                "If nothing tells, it is like `[M+?]+` or `[M+?]2-`. An in-source fragment is like "
                "`[M-?]+`.",
            ),
            "isotope": (
                pl.String,
                "Its heavy atoms, such as `13C`. It is null for the monoisotopic peak.",
            ),
            "neutral_mass": (
                pl.Float64,
                "The compound's mass. It is null unless the evidence settles it.",
            ),
            "mass_from": (pl.String, "What settled it: its `ions`, or an `annotation`."),
            "possible_masses": (
                pl.List(pl.Float64),
                "The masses of several readings, in the order of `ion`.",
            ),
            "is_main": (
                pl.Boolean,
                "Whether it gives the compound's quantity. That is its most intense monoisotopic "
                "ion, other than an `[M-?]` fragment.",
            ),
            "name": (
                pl.String,
                "The compound's best annotation. Ties are joined by a vertical bar.",
            ),
            "mz": (pl.Float64, "The cluster's m/z."),
            "rt_aligned": (pl.Float64, "The cluster's aligned retention time."),
            **_NAME_EVIDENCE,
            "name_q_value": (pl.Float64, "That name's `q_value`."),
            "monoisotopic_id": (pl.Int64, "The cluster of its ion's monoisotopic peak."),
            "fragment_evidence": (
                pl.String,
                "For an in-source fragment, what shows it: `spectrum`, `ratio` or `loss`.",
            ),
            "overlap": (
                pl.Float64,
                "The usual share of its peak that is another compound's M+2. That is subtracted in "
                "`compound_quant`.",
            ),
        },
        optional=(
            "name_evidence",
            "name_q_value",
            "monoisotopic_id",
            "fragment_evidence",
            "overlap",
        ),
    ),
    "compound_quant": Table(
        "Each row is the intensity of one compound's main ion in one run. After `mzloom target`, "
        "each listed compound has a row in each run, even without a value.",
        {
            **_COMPOUND,
            **RUN,
            "intensity": (pl.Float64, "As measured, less any `overlap`."),
            "intensity_corrected": (
                pl.Float64,
                "Normalised and corrected for drift, or else scaled by its internal standard.",
            ),
            "saturated": (pl.Boolean, "Whether its peak was restored from its isotopes."),
            "reason": (pl.String, "Why a listed compound has no `intensity_corrected`."),
        },
        optional=("saturated", "reason"),
    ),
    "compound_annotations": Table(
        "Each row is a name from `--library` that fits a compound, or nearly does.",
        {
            **_COMPOUND,
            "rank": (
                pl.Int32,
                "Its place among the compound's names, from 1. Ties share it. It is null for a "
                "near miss.",
            ),
            "name": (pl.String, "The name in the library."),
            "formula": (pl.String, "Its formula, if the library gives one."),
            "evidence": (
                pl.String,
                "What agrees: `spectrum and time`, `spectrum`, `mass and time` or `mass`.",
            ),
            **_CLUSTER,
            "ion": (pl.String, "The ion that this cluster would be."),
            "neutral_mass": (pl.Float64, "The library's mass for the compound."),
            "mz_error_ppm": (pl.Float64, "The cluster's m/z less the library's."),
            "rt_error": (pl.Float64, "Its aligned retention time less the listed one."),
            "similarity": (pl.Float64, "The entropy similarity of the two spectra, from 0 to 1."),
            "matched_peaks": (pl.Int32, "The number of peaks that the two spectra share."),
            "source": (pl.String, "The name of the library's file."),
            "q_value": (
                pl.Float64,
                "The estimated share of chance matches among the names with this kind of evidence "
                "that fit at least as well. It does not cover isomers that the evidence cannot "
                "tell apart.",
            ),
            "near_miss": (
                pl.String,
                "Null if the name is accepted. Otherwise it says why not: the `m/z` or the `time` "
                "is off, the peak is a `fragment` or an `other ion` of a compound, the name has a "
                "`better peak`, or the peak was `not chosen` by `mzloom target`.",
            ),
            "library_mz": (pl.List(pl.Float32), "The peaks of the library's spectrum."),
            "library_intensity": (pl.List(pl.Float32), "Their heights."),
        },
        optional=("q_value", "near_miss", "library_mz", "library_intensity"),
    ),
    "fragment_spectra": Table(
        "Each row is a peak cluster's representative MS/MS spectrum: the one that was taken when "
        "the ion was most intense, in any run.",
        {
            **_CLUSTER,
            **RUN,
            "spectrum": (pl.String, "The spectrum's identifier in the run."),
            "rt": (pl.Float64, "Its retention time."),
            "precursor_mz": (pl.Float64, "Its precursor, as recorded."),
            "mz": (pl.List(pl.Float32), "The m/z of its 200 highest peaks, in ascending order."),
            "intensity": (pl.List(pl.Float32), "Their intensities."),
        },
    ),
    "listed_compounds": Table(
        "After `mzloom target` with `--library`, each row is a compound of the list. The other "
        "tables of compounds then hold only these.",
        {
            **_COMPOUND,
            "name": (pl.String, "The name in the list."),
            "formula": (pl.String, "Its formula, if the list gives one."),
            "reason": (pl.String, "Why it has no value in any run. It is null if it has any."),
            **_CLUSTER,
            "ion": (pl.String, "The ion that was measured, or else the one that was expected."),
            "mz": (pl.Float64, "That ion's m/z."),
            "polarity": (pl.String, "That ion's polarity."),
            "rt_listed": (pl.Float64, "The retention time in the list."),
            "rt_aligned": (pl.Float64, "That of its peak."),
            **_NAME_EVIDENCE,
            "is_internal_standard": (pl.Boolean, "Whether it is an internal standard."),
            "internal_standard": (pl.String, "The internal standard that scales it."),
            "sample_to_blank": (pl.Float32, "As in `peak_clusters`."),
            "qc_cv_corrected": (pl.Float32, "The CV of its `intensity_corrected` in the QC runs."),
            **_CONCENTRATION_UNIT,
            **_CURVE,
        },
        optional=tuple(_CURVE),
    ),
    "concentrations": Table(
        "Each row is a listed compound in one run, if the design has standards of known "
        "concentration.",
        {
            **_COMPOUND,
            "name": (pl.String, "The name in the list."),
            **RUN,
            "concentration": (
                pl.Float64,
                "From the calibration curve. It is null outside the curve's range.",
            ),
            **_CONCENTRATION_UNIT,
            "reason": (pl.String, "Why it is null."),
            "known": (pl.Float64, "The concentration that the design states."),
        },
    ),
}
