"""The tables as attributes, so that an editor can complete their names and knows their type."""

import polars as pl


class Tables:
    """A result has only some of them."""

    runs: pl.LazyFrame
    covariates: pl.LazyFrame
    peaks: pl.LazyFrame
    features: pl.LazyFrame
    chromatograms: pl.LazyFrame
    alignment: pl.LazyFrame
    peak_clusters: pl.LazyFrame
    peak_quant: pl.LazyFrame
    feature_clusters: pl.LazyFrame
    feature_quant: pl.LazyFrame
    pairings: pl.LazyFrame
    searches: pl.LazyFrame
    psms: pl.LazyFrame
    dropped_psms: pl.LazyFrame
    calibration: pl.LazyFrame
    annotations: pl.LazyFrame
    peak_identities: pl.LazyFrame
    feature_identities: pl.LazyFrame
    ions: pl.LazyFrame
    rejected_ions: pl.LazyFrame
    peptides: pl.LazyFrame
    proteins: pl.LazyFrame
    protein_groups: pl.LazyFrame
    protein_peptides: pl.LazyFrame
    compounds: pl.LazyFrame
    compound_quant: pl.LazyFrame
    compound_annotations: pl.LazyFrame
    fragment_spectra: pl.LazyFrame
    listed_compounds: pl.LazyFrame
    concentrations: pl.LazyFrame
    comparisons: pl.LazyFrame
    gene_sets: pl.LazyFrame
    sites: pl.LazyFrame
    site_quant: pl.LazyFrame
    site_peptides: pl.LazyFrame
    site_summary: pl.LazyFrame
    psm_sites: pl.LazyFrame
    psm_spectra: pl.LazyFrame
    channels: pl.LazyFrame
    reporters: pl.LazyFrame
    reporter_spectra: pl.LazyFrame
    peptide_ratios: pl.LazyFrame
    protein_ratios: pl.LazyFrame
    peptide_times: pl.LazyFrame
    hits: pl.LazyFrame
    time_lines: pl.LazyFrame
    shifts: pl.LazyFrame
    localizations: pl.LazyFrame
    shift_frequencies: pl.LazyFrame
    shift_fits: pl.LazyFrame
    shift_psms: pl.LazyFrame
    shift_calibration: pl.LazyFrame
    recommendations: pl.LazyFrame
    search_steps: pl.LazyFrame
    protein_comparisons: pl.LazyFrame
    peptide_comparisons: pl.LazyFrame
    site_comparisons: pl.LazyFrame
    compound_comparisons: pl.LazyFrame
    feature_comparisons: pl.LazyFrame
    peak_comparisons: pl.LazyFrame
