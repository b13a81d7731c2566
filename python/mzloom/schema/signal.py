"""The tables of runs, peaks and features."""

import polars as pl

from mzloom.schema.table import BOUNDS, CHANNEL, RUN, Column, Table

_CLUSTER: dict[str, Column] = {
    "cluster_id": (pl.Int64, "The cluster's number, unique in the result."),
    "mz": (pl.Float64, "The median m/z of its members, corrected to the reference run."),
    "rt_aligned": (pl.Float64, "The median aligned retention time of its members."),
    "n_runs": (pl.Int32, "The number of runs in which it was detected. Filled gaps do not count."),
    "fraction": (pl.Int32, "The fraction. Runs are matched only within a fraction."),
    **CHANNEL,
    "q_value": (
        pl.Float64,
        "The estimated share of noise among the clusters with evidence at least this strong.",
    ),
    "sample_to_blank": (
        pl.Float32,
        "Its mean intensity in the samples that have it, over its mean in all blanks. It is "
        "infinite "
        "if no blank has it. This and the next three are null with search results, or without "
        "such runs.",
    ),
    "qc_cv": (pl.Float32, "The coefficient of variation (CV) of its raw intensity in the QC runs."),
    "qc_cv_corrected": (
        pl.Float32,
        "The CV after normalisation and correction, with each QC run left out of its own "
        "correction.",
    ),
    "correction": (
        pl.String,
        "What the QC runs correct it for: `none`, `batch`, or `drift` and batch.",
    ),
}
_QUALITY = ("sample_to_blank", "qc_cv", "qc_cv_corrected", "correction")
_ASSUMED: dict[str, Column] = {
    "charge_assumed": (
        pl.Boolean,
        "Whether it is a small molecule of which no isotope was seen, so that its charge of 1 is "
        "assumed.",
    )
}

RUNS = Table(
    "There is one row for each spectra file, with what was measured from it.",
    {
        **RUN,
        "path": (pl.String, "The file that was read."),
        "sample": (
            pl.String,
            "The sample in the design. The default is the run's name. With labels it is the plex.",
        ),
        "group": (pl.String, "The group in the design. The default is `all`."),
        "fraction": (pl.Int32, "The fraction in the design. The default is 1."),
        "replicate": (
            pl.Int32,
            "The number of the technical replicate, which all its fractions share.",
        ),
        "subject": (
            pl.String,
            "The biological replicate in the design. The default is the sample.",
        ),
        "role": (
            pl.String,
            "The role in the design: `sample`, `blank`, `qc`, `library` or `standard`. Null if it "
            "gives none.",
        ),
        "design_row": (pl.Int32, "Its place in the design, from 1. Without one, that of its name."),
        "batch": (
            pl.String,
            "The batch in the design. This and `order` are null with search results.",
        ),
        "order": (pl.Int32, "Its place in the order of acquisition, from 1."),
        "status": (pl.String, "`ok`, `blank`, `unaligned` or `failed`."),
        "message": (pl.String, "Why the status is not `ok`, and any warnings."),
        "acquired": (pl.String, "When the run started (ISO 8601), if its file says so."),
        "analyzer": (pl.String, "`orbitrap`, `tof`, `fticr` or `quad`."),
        "resolution": (
            pl.Float64,
            "The MS1 resolution at `instrument.reference_mz`, which is 200 by default.",
        ),
        "resolution_from": (pl.String, "What the resolution was measured from."),
        "profile": (pl.Boolean, "Whether the MS1 spectra are in profile mode."),
        "fwhm_rt": (pl.Float64, "The typical chromatographic peak width at half height."),
        "molecules": (
            pl.String,
            "The isotope patterns that were used: `peptides`, `small_molecules`, or both joined "
            "by `+` if its polarities or FAIMS voltages differ in this.",
        ),
        "faims_cvs": (pl.List(pl.Float32), "The FAIMS voltages. The list is empty without FAIMS."),
        "ms1_spectra": (pl.Int64, "The number of MS1 spectra read."),
        "msn_spectra": (pl.Int64, "The number of fragment spectra read."),
        "ms2_spectra": (pl.Int64, "Those of them that are MS2 spectra."),
        "ms1_injection_time": (
            pl.Float64,
            "The median for the MS1 spectra, in ms, if the file says.",
        ),
        "ms2_injection_time": (pl.Float64, "The same for the MS2 spectra."),
        "rt_start": (pl.Float64, "The retention time of the first spectrum."),
        "rt_end": (pl.Float64, "The retention time of the last spectrum."),
        "n_peaks": (pl.Int64, "The number of rows in `peaks`, if the result has features."),
        "n_features": (pl.Int64, "The number of rows in `features`, if there are any."),
        "reference": (pl.String, "The run that this one is aligned to."),
        "alignment_pairs": (
            pl.Int64,
            "The number of ions that the alignment paired with the reference run's.",
        ),
        "rt_scatter": (
            pl.Float64,
            "The robust standard deviation of those pairs' time differences after alignment.",
        ),
        "mz_shift_ppm": (
            pl.Float64,
            "The median m/z difference of those pairs from the reference run.",
        ),
        "similarity_before": (
            pl.Float64,
            "The overlap of its peaks with the reference run's before alignment, from 0 to 1.",
        ),
        "similarity_after": (pl.Float64, "That overlap after alignment."),
        "n_psms": (
            pl.Int64,
            "The number of accepted target PSMs. This and the columns below need `--search` or "
            "`--ids`.",
        ),
        "mz_error_ppm": (
            pl.Float64,
            "The median m/z error of the identified ions before recalibration.",
        ),
        "mz_scatter_ppm": (
            pl.Float64,
            "The robust standard deviation of that error after recalibration.",
        ),
        "n_identified": (pl.Int64, "The number of rows in `ions` with the evidence `msms`."),
        "n_transferred": (pl.Int64, "The number of rows in `ions` with the evidence `transfer`."),
        "normalization": (
            pl.Float64,
            "The normalisation factor: `intensity / intensity_raw` in `ions`. If that varies with "
            "the time, this is the factor where the run's signal is at its normal level. "
            "Without search results, it is the factor of the clusters' `intensity_corrected`.",
        ),
        "normalized_by": (
            pl.String,
            "What the factor comes from: `median`, `mode`, `proteins` or, without search results, "
            "`quotient`. It is `undecided` if the run's group can be scaled in two ways, and keeps "
            "its measured level. `+time` follows if the factor varies with the retention time. "
            "Null if the run is not scaled.",
        ),
    },
)
PEAKS = Table(
    "Each row is one isotope peak in one run. Faint candidates are included, and many "
    "of them are noise. The peaks that pass the FDR limit are in `peak_clusters`.",
    {
        **RUN,
        "peak_id": (pl.Int32, "The peak's number, unique in the run."),
        "mz": (pl.Float64, "The m/z of its centre."),
        "rt": (pl.Float64, "The retention time of its centre."),
        "sigma_mz": (
            pl.Float32,
            "Its width in m/z as a standard deviation, computed from the run's resolution.",
        ),
        "sigma_rt": (
            pl.Float32,
            "Its width in time, as the standard deviation of the fitted Gaussian.",
        ),
        "height": (pl.Float32, "The fitted height above the baseline."),
        "volume": (pl.Float32, "The peak area above the baseline, in intensity times seconds."),
        **BOUNDS,
        "n_scans": (pl.UInt32, "The number of scans with signal."),
        "fit_quality": (
            pl.Float32,
            "How well the Gaussian fits: the share of the points' sum of squares that it explains.",
        ),
        **CHANNEL,
        "baseline": (pl.Float32, "The background level of its extracted ion chromatogram (XIC)."),
        "signal_to_noise": (
            pl.Float32,
            "Its height above the baseline, divided by the standard deviation of the XIC's "
            "noise. Beside a higher peak, the height counts from the valley between them. Noise "
            "alone often reaches 2 to 4.",
        ),
    },
    optional=("baseline", "signal_to_noise"),
)
FEATURES = Table(
    "Each row is the set of isotope peaks of one ion in one run.",
    {
        **RUN,
        "feature_id": (pl.Int32, "The feature's number, unique in the run."),
        "mz": (pl.Float64, "The monoisotopic m/z."),
        "rt": (pl.Float64, "The retention time of the peak from which the feature was found."),
        "charge": (pl.Int8, "The charge, without its sign. `polarity` gives the sign."),
        "intensity": (pl.Float64, "A copy of the column that `match.feature_quantity` names."),
        "peak_ids": (pl.List(pl.Int32), "Its peaks in `peaks`, from the lightest to the heaviest."),
        "isotopes": (
            pl.List(pl.UInt8),
            "Which isotope each of those peaks is. 0 is the monoisotopic one.",
        ),
        "score": (
            pl.Float32,
            "The evidence for this charge and m/z. Each isotope that fits adds up to 5.",
        ),
        "sigma_mz": (pl.Float32, "The peak width in m/z, as a standard deviation."),
        "sigma_rt": (pl.Float32, "The peak width in time, as a standard deviation."),
        **BOUNDS,
        **{
            f"{part}_{measure}": (pl.Float32, f"The {quantity} {meaning}.")
            for part, meaning in {
                "total": "summed over its peaks",
                "max": "of its largest peak",
                "monoisotopic": "of the monoisotopic peak, estimated if another ion hides it",
                "envelope": "of all isotopes, including estimates for hidden and faint ones",
            }.items()
            for measure, quantity in (("volume", "area"), ("height", "height"))
        },
        **CHANNEL,
        "signal_to_noise": (pl.Float32, "The highest signal-to-noise ratio among its peaks."),
        **_ASSUMED,
    },
    optional=("signal_to_noise", "charge_assumed"),
)
ALIGNMENT = Table(
    "Each run's alignment curve is given as a series of points. To align any other "
    "retention time, interpolate linearly between them.",
    {
        **RUN,
        "rt": (pl.Float64, "The recorded retention time."),
        "rt_aligned": (
            pl.Float64,
            "The corresponding time in the reference run, or in the consensus of the runs.",
        ),
    },
)


def _quant(kind: str) -> Table:
    return Table(
        f"Each row is the intensity of one {kind} cluster in one run. A run without signal for the "
        "cluster has no row.",
        {
            "cluster_id": (pl.Int64, f"The cluster in `{kind}_clusters`."),
            **RUN,
            f"{kind}_id": (pl.Int32, f"The {kind} in `{kind}s`. It is null for a filled gap."),
            "intensity": (
                pl.Float64,
                f"The quantity that `match.{kind}_quantity` names, not normalised.",
            ),
            "evidence": (
                pl.String,
                f"`detected` if the {kind} was detected in this run, or `filled` if gap filling "
                "found signal at the m/z and time known from the other runs.",
            ),
            **BOUNDS,
            "intensity_corrected": (
                pl.Float64,
                "The intensity after normalisation and the correction by QC runs. It is null with "
                "search results.",
            ),
            "saturated": (
                pl.Boolean,
                "Whether the peak overloaded the detector, and was restored from its isotopes.",
            ),
        },
        optional=("intensity_corrected", "saturated"),
    )


SIGNAL_TABLES = {
    "runs": RUNS,
    "covariates": Table(
        "This holds the design's other columns, such as `batch`, if it has any.",
        {
            **RUN,
            "name": (pl.String, "The column's name, in lower case."),
            "value": (pl.String, "The run's value. An empty cell has no row."),
        },
    ),
    "peaks": PEAKS,
    "features": FEATURES,
    "chromatograms": Table(
        "This holds the total ion chromatogram (TIC) and base peak chromatogram of each run.",
        {
            **RUN,
            "rt": (pl.Float64, "The retention time of an MS1 scan."),
            "total": (pl.Float32, "The summed height of the scan's centroids."),
            "base_peak": (pl.Float32, "The height of its highest centroid."),
            **CHANNEL,
        },
    ),
    "alignment": ALIGNMENT,
    "peak_clusters": Table(
        "Each row is a peak matched across runs. Only clusters within `match.fdr` are kept.",
        _CLUSTER,
        optional=_QUALITY,
    ),
    "peak_quant": _quant("peak"),
    "feature_clusters": Table(
        "Each row is a feature matched across runs. Only clusters within `match.fdr` are kept.",
        {
            **_CLUSTER,
            "charge": (pl.Int8, "The charge, without its sign."),
            **_ASSUMED,
            "peak_cluster_id": (
                pl.Int64,
                "For small molecules, its monoisotopic peak in `peak_clusters` and `compounds`.",
            ),
        },
        optional=(*_QUALITY, *_ASSUMED, "peak_cluster_id"),
    ),
    "feature_quant": _quant("feature"),
}
