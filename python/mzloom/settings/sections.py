"""The settings by stage. `None`, written "auto", means measured from the data or unlimited."""

from dataclasses import dataclass
from typing import Literal

from mzloom.settings.alignment import Align, Anchors, RtModel
from mzloom.settings.field import setting
from mzloom.settings.shifts import Columns, Localize, Recommend, Search, Shifts
from mzloom.settings.target import Target


@dataclass(frozen=True, kw_only=True)
class Read:
    """Which part of each file is used."""

    min_mz: float | None = setting(None, "Lowest MS1 m/z.", 0)
    max_mz: float | None = setting(None, "Highest MS1 m/z.", 0)
    min_rt: float | None = setting(None, "First retention time, in seconds.", 0)
    max_rt: float | None = setting(None, "Last retention time, in seconds.", 0)
    polarity: Literal["both", "positive", "negative"] = setting(
        "both", "With both, each polarity is processed by itself and named in the tables."
    )


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """Measured from each run unless set; the runs table has the values used."""

    analyzer: Literal["auto", "orbitrap", "tof", "fticr", "quad"] = setting(
        "auto", "How peak width grows with m/z. Ion traps are quad."
    )
    resolution: float | None = setting(
        None, "MS1 m/z over peak width at half height, at reference_mz.", 10, 1e8
    )
    reference_mz: float = setting(200.0, "The m/z at which resolutions are stated.", 1, 1e5)
    fwhm_rt: float | None = setting(
        None, "Typical chromatographic peak width at half height, in seconds.", 0.01, 3600
    )
    spectra: Literal["auto", "profile", "centroid"] = setting("auto", "What MS1 spectra hold.")


@dataclass(frozen=True, kw_only=True)
class Resample:
    """The smoothed grid whose local maxima seed the peaks."""

    samples_mz: float = setting(7.0, "Grid points a peak width in m/z.", 1, 20)
    samples_rt: float = setting(5.0, "Grid points a peak width in time; at most 2 a scan.", 1, 20)
    smoothing_mz: float = setting(0.25, "Kernel width over peak width, in m/z.", 0, 2)
    smoothing_rt: float = setting(0.4, "Kernel width over peak width, in time.", 0, 2)


@dataclass(frozen=True, kw_only=True)
class Peaks:
    """Single isotope peaks."""

    min_scans: int = setting(3, "Scans with signal that a peak needs.", 1, 1000)
    max_peaks: int | None = setting(
        None, "Keep only so many of the highest peaks of a run and polarity.", 1, 2**32
    )
    keep_truncated: bool = setting(
        False,
        "Keep peaks whose apex is outside the run or in a gap. Their time and size are wrong.",
    )


@dataclass(frozen=True, kw_only=True)
class Features:
    """Isotope envelopes."""

    charges: tuple[int, ...] = setting((1, 2, 3, 4, 5, 6), "Charges to try, without sign.", 1, 50)
    molecules: Literal["auto", "peptides", "small_molecules"] = setting(
        "auto", "The envelopes to expect. Small molecules may hold S, Cl or Br."
    )
    min_score: float = setting(
        1.0, "Least score of a feature. Each well-fitting isotope adds up to 5.", 0
    )


@dataclass(frozen=True, kw_only=True)
class Match:
    """Matching across runs by MetaMatch."""

    n_sigma_mz: float = setting(1.0, "Tolerance in m/z, in peak sigmas.", 0.01, 20)
    n_sigma_rt: float = setting(
        2.0, "Tolerance in time, in peak sigmas widened by the alignment's scatter.", 0.01, 50
    )
    min_share: float = setting(
        0.5, "Keep a cluster found in this share of the runs of any one group.", 0, 1
    )
    fdr: float = setting(
        0.02, "Largest q-value of a peak or feature cluster. 1 keeps all, noise included.", 0, 1
    )
    remeasure: bool = setting(
        True,
        "Measure each cluster again in every run, between common bounds, and fill the gaps. "
        "Otherwise its members keep their own quantities.",
    )
    peak_quantity: Literal["volume", "height"] = setting("volume", "The intensity of a peak.")
    feature_quantity: Literal[
        "total_volume",
        "total_height",
        "monoisotopic_volume",
        "monoisotopic_height",
        "max_volume",
        "max_height",
        "envelope_volume",
        "envelope_height",
    ] = setting(
        "envelope_volume",
        "The intensity of a feature: the sum of its peaks, its monoisotopic or its highest peak, "
        "or the whole envelope with hidden isotopes filled in.",
    )


@dataclass(frozen=True, kw_only=True)
class Identify:
    """Which PSMs are accepted. Error rates are over the whole experiment."""

    psm_fdr: float = setting(0.01, "Largest q-value of a PSM.", 0, 1)
    peptide_fdr: float = setting(0.01, "Largest q-value of a peptidoform, by its best PSM.", 0, 1)
    max_rank: int = setting(
        1, "Keep so many hits of a spectrum. Only the first is quantified.", 1, 1000
    )
    require_threshold: bool = setting(
        True, "Drop hits that the search marks as failing, unless it marks all so."
    )
    keep_decoys: bool = setting(True, "Write decoys to the psms and annotations tables.")
    decoy_tag: str = setting("", "The prefix or suffix of decoy accessions. Empty: detect it.")
    recalibrate: bool = setting(True, "Correct m/z by the identified ions before extraction.")


@dataclass(frozen=True, kw_only=True)
class Link:
    """Linking fragment spectra and PSMs to peaks and features."""

    n_sigma_mz: float = setting(1.5, "Tolerance in m/z, in peak sigmas.", 0.01, 50)
    n_sigma_rt: float = setting(
        3.0, "Tolerance in time, in peak sigmas; a peak's bounds always count.", 0.01, 50
    )
    by: Literal["peptide", "precursor"] = setting(
        "peptide", "Identities come from links by theoretical m/z, or by the precursor's."
    )
    charge_filter: bool = setting(True, "A feature takes no identity from a PSM of another charge.")
    consensus_min_runs: int = setting(
        1, "Runs that a cluster's consensus identity needs.", 1, 10**6
    )


@dataclass(frozen=True, kw_only=True)
class Quantify:
    """Ion quantities."""

    elution: Literal["tailing", "symmetric"] = setting(
        "tailing", "The model fitted to each ion: an exponential-Gaussian hybrid, or a Gaussian."
    )
    transfer: Literal["all", "group", "none"] = setting(
        "all", "To which runs of its fraction an identification is transferred."
    )
    transfer_fdr: float = setting(0.01, "Largest q-value of a transfer, within each run.", 0, 1)
    normalize: Literal["mode", "median", "none"] = setting(
        "mode", "Scale runs by the most common or the median ratio of their ions."
    )


@dataclass(frozen=True, kw_only=True)
class Proteins:
    """Protein inference and quantities."""

    inference: Literal["best", "bayesian"] = setting(
        "best", "Score a group by its best peptide, or by a posterior from all of them."
    )
    fdr: float = setting(0.01, "Largest q-value of a protein group.", 0, 1)
    picked: bool = setting(True, "Count only the better of a protein and its decoy.")
    peptides: Literal["unique", "strictly_unique", "razor", "all"] = setting(
        "unique",
        "The peptides quantified: those of one group, those of one protein, shared ones for the "
        "group that has most, or shared ones for every group.",
    )
    method: Literal["maxlfq", "top", "sum", "ibaq", "spectral_count"] = setting(
        "maxlfq", "How a protein's intensity comes from its peptides. ibaq needs the FASTA."
    )
    min_peptides: int = setting(1, "Peptide sequences that a protein needs in a sample.", 1, 1000)
    best_charge_and_fraction: bool = setting(
        False, "Use only the charge and fraction in which a peptide is seen most often."
    )
    fix_peptides: bool = setting(
        False,
        "Use the same peptides in all samples: the top_n most often seen, or else those in all.",
    )
    top_n: int = setting(3, "For top: the most intense peptides to use; 0 is all.", 0, 10**6)
    aggregate: Literal["median", "mean", "weighted_mean", "sum"] = setting(
        "median", "For top: how they are combined."
    )
    min_ratios: int = setting(1, "For maxlfq: ions that two samples must share.", 1, 1000)
    maxlfq_anchors: int = setting(
        32,
        "For maxlfq: each sample is compared with so many others, which keeps the cost linear. "
        "At or above the number of samples, all pairs are compared.",
        1,
        10**6,
    )
    enzyme: Literal["trypsin", "trypsin/p", "lys-c", "arg-c", "glu-c", "chymotrypsin"] = setting(
        "trypsin", "For ibaq: the enzyme."
    )
    min_length: int = setting(6, "For ibaq: the shortest observable peptide.", 1, 1000)
    max_length: int = setting(30, "For ibaq: the longest.", 1, 10**6)


@dataclass(frozen=True, kw_only=True)
class Report:
    """The look of the report and of saved figures."""

    palette: str = setting("tableau10", "A Vega colour scheme, such as viridis, spectral or set2.")
    width: int = setting(440, "Of a chart, in points.", 100, 5000)
    height: int = setting(220, "Of a chart, in points.", 60, 5000)
    dpi: int = setting(200, "Resolution of PNG files.", 30, 1200)
    font: str = setting("sans-serif", "A font family.")
    font_size: float = setting(12.0, "In points.", 4, 72)
    legend: bool = setting(True, "Show legends.")
    opacity: float | None = setting(
        None, "Of lines, areas and points; auto fades them as runs are added.", 0, 1
    )
    min_opacity: float = setting(0.2, "The least opacity that auto gives.", 0, 1)
    style: Literal["line", "fill"] = setting("line", "How chromatograms and densities are drawn.")
    point_size: float = setting(40.0, "Area of a run's point; a peak's is a fifth of it.", 1, 1000)
    max_points: int = setting(3000, "Peaks drawn in the plot of m/z against width.", 1, 10**6)


@dataclass(frozen=True, kw_only=True)
class Settings:
    read: Read = Read()
    instrument: Instrument = Instrument()
    resample: Resample = Resample()
    peaks: Peaks = Peaks()
    features: Features = Features()
    align: Align = Align()
    anchors: Anchors = Anchors()
    rt_model: RtModel = RtModel()
    match: Match = Match()
    identify: Identify = Identify()
    link: Link = Link()
    quantify: Quantify = Quantify()
    proteins: Proteins = Proteins()
    target: Target = Target()
    columns: Columns = Columns()
    shifts: Shifts = Shifts()
    localize: Localize = Localize()
    recommend: Recommend = Recommend()
    search: Search = Search()
    report: Report = Report()
