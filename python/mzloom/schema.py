"""The tables of a result: each column's type and meaning. The manual's page is made from this."""

from dataclasses import dataclass
from typing import TypeVar

import polars as pl
from polars.datatypes import DataType, DataTypeClass

Column = tuple[DataType | DataTypeClass, str]
Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


@dataclass(frozen=True)
class Table:
    meaning: str
    columns: dict[str, Column]

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(schema={name: kind for name, (kind, _) in self.columns.items()})

    def conform(self, frame: Frame) -> Frame:
        """Exactly this table's columns, in order and with their types."""
        return frame.select(pl.col(name).cast(kind) for name, (kind, _) in self.columns.items())


_RUN: dict[str, Column] = {"run": (pl.String, "The file's name without its extensions.")}
_CHANNEL: dict[str, Column] = {
    "polarity": (pl.String, "`positive` or `negative`."),
    "faims_cv": (pl.Float32, "FAIMS compensation voltage; null without FAIMS."),
}
_BOUNDS: dict[str, Column] = {
    "rt_start": (pl.Float64, "Time of the first scan."),
    "rt_end": (pl.Float64, "Time of the last scan."),
}
_CLUSTER: dict[str, Column] = {
    "cluster_id": (pl.Int64, "Unique in the result."),
    "mz": (pl.Float64, "Median m/z of the members, on the reference run's scale."),
    "rt_aligned": (pl.Float64, "Median aligned time of the members."),
    "n_runs": (pl.Int32, "Runs that have a member."),
    "fraction": (pl.Int32, "Runs are matched within a fraction."),
    **_CHANNEL,
}

RUNS = Table(
    "One row for each input file, with what was measured from it.",
    {
        **_RUN,
        "path": (pl.String, "The file that was read."),
        "sample": (pl.String, "From the design; without one, the run."),
        "group": (pl.String, "From the design; without one, `all`."),
        "fraction": (pl.Int32, "From the design; without one, 1."),
        "status": (pl.String, "`ok`, `blank`, `unaligned` or `failed`."),
        "message": (pl.String, "Why the status is not `ok`, and any warnings."),
        "analyzer": (pl.String, "`orbitrap`, `tof`, `fticr` or `quad`."),
        "resolution": (pl.Float64, "At `instrument.reference_mz`, 200 by default."),
        "resolution_from": (pl.String, "What the resolution was measured from."),
        "profile": (pl.Boolean, "Whether MS1 spectra are profiles, not centroids."),
        "fwhm_rt": (pl.Float64, "Typical peak width at half height."),
        "molecules": (pl.String, "The envelopes expected: `peptides` or `small_molecules`."),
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
    },
)
PEAKS = Table(
    "Single isotope peaks.",
    {
        **_RUN,
        "peak_id": (pl.Int32, "Unique in the run."),
        "mz": (pl.Float64, "Centre in m/z."),
        "rt": (pl.Float64, "Centre in time."),
        "sigma_mz": (pl.Float32, "Gaussian width in m/z, from the run's measured resolution."),
        "sigma_rt": (pl.Float32, "Gaussian width in time."),
        "height": (pl.Float32, "Fitted height."),
        "volume": (pl.Float32, "The peak's height in each scan, integrated over time."),
        **_BOUNDS,
        "n_scans": (pl.UInt32, "Scans with signal."),
        "fit_quality": (pl.Float32, "Share of the points' sum of squares that the fit explains."),
        **_CHANNEL,
    },
)
FEATURES = Table(
    "Isotope envelopes: two or more peaks of one ion.",
    {
        **_RUN,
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
        **_BOUNDS,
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
        **_CHANNEL,
    },
)
ALIGNMENT = Table(
    "Knots of an increasing piecewise-linear map over each whole run.",
    {
        **_RUN,
        "rt": (pl.Float64, "As recorded."),
        "rt_aligned": (pl.Float64, "On the reference run's axis."),
    },
)


def _quant(kind: str) -> Table:
    return Table(
        f"The members of each {kind} cluster. A run without a member has no row.",
        {
            "cluster_id": (pl.Int64, f"In `{kind}_clusters`."),
            **_RUN,
            f"{kind}_id": (pl.Int32, f"In `{kind}s`."),
            "intensity": (pl.Float64, f"The quantity named by `match.{kind}_quantity`."),
        },
    )


TABLES = {
    "runs": RUNS,
    "peaks": PEAKS,
    "features": FEATURES,
    "alignment": ALIGNMENT,
    "peak_clusters": Table("Peaks matched across runs.", _CLUSTER),
    "peak_quant": _quant("peak"),
    "feature_clusters": Table(
        "Features matched across runs.", {**_CLUSTER, "charge": (pl.Int8, "Without sign.")}
    ),
    "feature_quant": _quant("feature"),
}


def channel_code() -> pl.Expr:
    """One number for a row's polarity and FAIMS voltage, the same in every run."""
    voltage = (pl.col("faims_cv").clip(-999, 999) * 10 + 10_000).round().fill_null(0)
    return voltage.cast(pl.UInt32) * 2 + (pl.col("polarity") == "negative").cast(pl.UInt32)
