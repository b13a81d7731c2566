"""The tables of runs, peaks and features."""

import polars as pl

from mzloom.schema.table import BOUNDS, CHANNEL, RUN, Column, Table

_CLUSTER: dict[str, Column] = {
    "cluster_id": (pl.Int64, "Unique in the result."),
    "mz": (pl.Float64, "Median m/z of the members, on the reference run's scale."),
    "rt_aligned": (pl.Float64, "Median aligned time of the members."),
    "n_runs": (pl.Int32, "Runs in which it was detected; filled ones do not count."),
    "fraction": (pl.Int32, "Runs are matched within a fraction."),
    **CHANNEL,
    "q_value": (pl.Float64, "The share of noise among the clusters that are at least as clear."),
}

RUNS = Table(
    "One row for each input file, with what was measured from it.",
    {
        **RUN,
        "path": (pl.String, "The file that was read."),
        "sample": (pl.String, "From the design; without one, the run."),
        "group": (pl.String, "From the design; without one, `all`."),
        "fraction": (pl.Int32, "From the design; without one, 1."),
        "replicate": (pl.Int32, "The technical replicate; its fractions share the number."),
        "subject": (pl.String, "The biological replicate, from the design; else the sample."),
        "status": (pl.String, "`ok`, `blank`, `unaligned` or `failed`."),
        "message": (pl.String, "Why the status is not `ok`, and any warnings."),
        "acquired": (pl.String, "When the run started, if its file says; ISO 8601."),
        "analyzer": (pl.String, "`orbitrap`, `tof`, `fticr` or `quad`."),
        "resolution": (pl.Float64, "At `instrument.reference_mz`, 200 by default."),
        "resolution_from": (pl.String, "What the resolution was measured from."),
        "profile": (pl.Boolean, "Whether MS1 spectra are profiles, not centroids."),
        "fwhm_rt": (pl.Float64, "Typical peak width at half height."),
        "molecules": (pl.String, "The envelopes expected: `peptides` or `small_molecules`."),
        "faims_cvs": (pl.List(pl.Float32), "Its FAIMS voltages; empty without FAIMS."),
        "ms1_spectra": (pl.Int64, "MS1 spectra read."),
        "msn_spectra": (pl.Int64, "Fragment spectra read."),
        "rt_start": (pl.Float64, "Time of the first spectrum."),
        "rt_end": (pl.Float64, "Time of the last spectrum."),
        "n_peaks": (pl.Int64, "Rows in `peaks`."),
        "n_features": (pl.Int64, "Rows in `features`."),
        "reference": (pl.String, "The run that this one is aligned to."),
        "alignment_pairs": (pl.Int64, "Ions paired with the reference's."),
        "rt_scatter": (pl.Float64, "Robust standard deviation of those pairs after alignment."),
        "mz_shift_ppm": (pl.Float64, "Median m/z of those pairs relative to the reference's."),
        "similarity_before": (pl.Float64, "Peak overlap with the reference, from 0 to 1."),
        "similarity_after": (pl.Float64, "The same after alignment."),
        "n_psms": (pl.Int64, "Accepted target PSMs. This and the rest are null without `--ids`."),
        "mz_error_ppm": (pl.Float64, "Median m/z error of identified ions, as recorded."),
        "mz_scatter_ppm": (pl.Float64, "Their robust standard deviation after recalibration."),
        "n_identified": (pl.Int64, "Rows in `ions` with the evidence `msms`."),
        "n_transferred": (pl.Int64, "Rows in `ions` with the evidence `transfer`."),
        "normalization": (pl.Float64, "`intensity` over `intensity_raw` in `ions`."),
    },
)
PEAKS = Table(
    "Single isotope peaks. Faint candidates are included; `peak_clusters` has the real ones.",
    {
        **RUN,
        "peak_id": (pl.Int32, "Unique in the run."),
        "mz": (pl.Float64, "Centre in m/z."),
        "rt": (pl.Float64, "Centre in time."),
        "sigma_mz": (pl.Float32, "Gaussian width in m/z, from the run's measured resolution."),
        "sigma_rt": (pl.Float32, "Gaussian width in time."),
        "height": (pl.Float32, "Fitted height above the baseline."),
        "volume": (pl.Float32, "The area above the baseline, in intensity times seconds."),
        **BOUNDS,
        "n_scans": (pl.UInt32, "Scans with signal."),
        "fit_quality": (pl.Float32, "Share of the points' sum of squares that the fit explains."),
        **CHANNEL,
        "baseline": (pl.Float32, "The level of its chromatogram under the peak."),
        "signal_to_noise": (
            pl.Float32,
            "Its rise above the baseline, or above the valley beside a higher peak, in standard "
            "deviations of its chromatogram's noise. Noise alone often reaches 2 to 4.",
        ),
    },
    optional=("baseline", "signal_to_noise"),
)
FEATURES = Table(
    "Isotope envelopes: the peaks of one ion.",
    {
        **RUN,
        "feature_id": (pl.Int32, "Unique in the run."),
        "mz": (pl.Float64, "Monoisotopic m/z."),
        "rt": (pl.Float64, "Centre in time of the peak that gave the elution profile."),
        "charge": (pl.Int8, "Without sign; see `polarity`."),
        "intensity": (pl.Float64, "The quantity named by `match.feature_quantity`."),
        "peak_ids": (pl.List(pl.Int32), "The member peaks, lightest first."),
        "isotopes": (pl.List(pl.UInt8), "Which isotope each is; 0 is monoisotopic."),
        "score": (pl.Float32, "Evidence for this charge and m/z; up to 5 an isotope."),
        "sigma_mz": (pl.Float32, "Gaussian width in m/z."),
        "sigma_rt": (pl.Float32, "Gaussian width in time."),
        **BOUNDS,
        **{
            f"{part}_{measure}": (pl.Float32, f"{measure.capitalize()} {meaning}.")
            for part, meaning in {
                "total": "summed over the member peaks",
                "max": "of the largest member",
                "monoisotopic": "of isotope 0; from the envelope if another ion hides it",
                "envelope": "of all isotopes, with hidden and faint ones filled in",
            }.items()
            for measure in ("volume", "height")
        },
        **CHANNEL,
        "signal_to_noise": (pl.Float32, "The highest among its peaks."),
    },
    optional=("signal_to_noise",),
)
ALIGNMENT = Table(
    "Knots of an increasing piecewise-linear map over each whole run.",
    {
        **RUN,
        "rt": (pl.Float64, "As recorded."),
        "rt_aligned": (pl.Float64, "On the cohort's axis: the reference run's, or the consensus."),
    },
)


def _quant(kind: str) -> Table:
    return Table(
        f"Each {kind} cluster, measured in each run between common bounds. A run without signal "
        "there has no row.",
        {
            "cluster_id": (pl.Int64, f"In `{kind}_clusters`."),
            **RUN,
            f"{kind}_id": (pl.Int32, f"In `{kind}s`; null if filled."),
            "intensity": (pl.Float64, f"The quantity named by `match.{kind}_quantity`."),
            "evidence": (
                pl.String,
                f"`detected` if the run has this {kind} itself; `filled` if its signal was found "
                "only where the other runs point.",
            ),
            **BOUNDS,
        },
    )


SIGNAL_TABLES = {
    "runs": RUNS,
    "peaks": PEAKS,
    "features": FEATURES,
    "chromatograms": Table(
        "The total-ion and base-peak chromatograms.",
        {
            **RUN,
            "rt": (pl.Float64, "An MS1 scan's time."),
            "total": (pl.Float32, "The sum of its centroids' heights."),
            "base_peak": (pl.Float32, "The highest of them."),
            **CHANNEL,
        },
    ),
    "alignment": ALIGNMENT,
    "peak_clusters": Table("Peaks matched across runs, up to a q-value of `match.fdr`.", _CLUSTER),
    "peak_quant": _quant("peak"),
    "feature_clusters": Table(
        "Features matched across runs, up to a q-value of `match.fdr`.",
        {**_CLUSTER, "charge": (pl.Int8, "Without sign.")},
    ),
    "feature_quant": _quant("feature"),
}
