"""The tables of small molecules."""

import polars as pl

from mzloom.schema.table import RUN, Column, Table

_COMPOUND: dict[str, Column] = {
    "compound_id": (pl.Int64, "The compound's number, unique in the result.")
}
_CLUSTER: dict[str, Column] = {"cluster_id": (pl.Int64, "The cluster in `peak_clusters`.")}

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
                "It is `[M+?]+` or `[M+?]-` if nothing tells.",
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
            "is_main": (pl.Boolean, "Whether it is the compound's most intense monoisotopic ion."),
            "name": (
                pl.String,
                "The compound's best annotation. Ties are joined by a vertical bar.",
            ),
            "mz": (pl.Float64, "The cluster's m/z."),
            "rt_aligned": (pl.Float64, "The cluster's aligned retention time."),
        },
    ),
    "compound_quant": Table(
        "Each row is the intensity of one compound's main ion in one run.",
        {
            **_COMPOUND,
            **RUN,
            "intensity": (pl.Float64, "As measured."),
            "intensity_corrected": (pl.Float64, "Normalised, and corrected by the QC runs."),
        },
    ),
    "compound_annotations": Table(
        "Each row is a name from `--library` that fits a compound.",
        {
            **_COMPOUND,
            "rank": (pl.Int32, "Its place among the compound's names, from 1. Ties share it."),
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
        },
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
}
