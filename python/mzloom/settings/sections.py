"""The settings by stage. `None`, written "auto", means measured from the data or unlimited."""

from typing import Literal

from mzloom._frozen import frozen_keywords
from mzloom.settings.alignment import Align, Anchors, RtModel
from mzloom.settings.compounds import Compounds
from mzloom.settings.field import setting
from mzloom.settings.labels import Labelling
from mzloom.settings.search import EnzymeName, Search
from mzloom.settings.shifts import Columns, Localize, Recommend, Shifts
from mzloom.settings.target import Target


@frozen_keywords
class Read:
    """The part of each spectra file that is used."""

    min_mz: float | None = setting(None, "The lowest MS1 m/z that is read.", 0)
    max_mz: float | None = setting(None, "The highest MS1 m/z that is read.", 0)
    min_rt: float | None = setting(None, "The first retention time that is read, in seconds.", 0)
    max_rt: float | None = setting(None, "The last retention time that is read, in seconds.", 0)
    polarity: Literal["both", "positive", "negative"] = setting(
        "both", "The scans that are read. With both, each polarity is processed separately."
    )


@frozen_keywords
class Instrument:
    """These are measured in each run unless you set them. The runs table shows the values."""

    analyzer: Literal["auto", "orbitrap", "tof", "fticr", "quad"] = setting(
        "auto",
        "The mass analyzer, which decides how peak width grows with m/z. For an ion trap, "
        "use quad.",
    )
    resolution: float | None = setting(
        None,
        "The MS1 resolution at reference_mz: m/z divided by the peak width at half height.",
        10,
        1e8,
    )
    reference_mz: float = setting(200.0, "The m/z at which resolutions are stated.", 1, 1e5)
    fwhm_rt: float | None = setting(
        None,
        "The typical chromatographic peak width at half height (FWHM), in seconds.",
        0.01,
        3600,
    )
    spectra: Literal["auto", "profile", "centroid"] = setting(
        "auto", "The kind of MS1 spectra in the files."
    )


@frozen_keywords
class Resample:
    """The smoothed map of m/z against retention time on which peaks are first located."""

    samples_mz: float = setting(7.0, "The number of grid points per peak width in m/z.", 1, 20)
    samples_rt: float = setting(
        5.0, "The number of grid points per peak width in time. At most 2 per scan are used.", 1, 20
    )
    smoothing_mz: float = setting(
        0.25, "The width of the smoothing in m/z, as a share of the peak width.", 0, 2
    )
    smoothing_rt: float = setting(
        0.4, "The width of the smoothing in time, as a share of the peak width.", 0, 2
    )


@frozen_keywords
class Peaks:
    """Peak detection. A peak is the signal of one isotope of one ion."""

    min_scans: int = setting(3, "A peak must have signal in at least this many scans.", 1, 1000)
    max_peaks: int | None = setting(
        None, "Keep only this many of the highest peaks in each run and polarity.", 1, 2**32
    )
    keep_truncated: bool = setting(
        False,
        "Keep peaks whose apex lies outside the run or in a gap between scans. Their "
        "retention time and size will be wrong.",
    )


@frozen_keywords
class Features:
    """Feature detection. A feature is the set of isotope peaks of one ion."""

    charges: tuple[int, ...] = setting(
        (1, 2, 3, 4, 5, 6), "The charge states to try, without their sign.", 1, 50
    )
    molecules: Literal["auto", "peptides", "small_molecules"] = setting(
        "auto", "The isotope patterns to expect. Those of small molecules allow for S, Cl and Br."
    )
    min_score: float = setting(
        1.0, "The lowest score that a feature may have. Each isotope that fits adds up to 5.", 0
    )


@frozen_keywords
class Match:
    """Matching peaks and features across runs into clusters."""

    n_sigma_mz: float = setting(
        1.0, "The m/z tolerance, in standard deviations of a peak's Gaussian shape.", 0.01, 20
    )
    n_sigma_rt: float = setting(
        2.0,
        "The retention time tolerance, in standard deviations of a peak's Gaussian shape. "
        "It is widened by the scatter that remains after alignment.",
        0.01,
        50,
    )
    min_share: float = setting(
        0.0,
        "Keep only clusters that are detected in this share of the runs of at least one group. "
        "At 0, a clear peak stays even if only one run has it.",
        0,
        1,
    )
    fdr: float = setting(
        0.02,
        "The FDR limit for peak and feature clusters. 1 keeps all of them, including noise.",
        0,
        1,
    )
    remeasure: bool = setting(
        True,
        "Integrate each cluster again in every run, between the same time bounds, and fill "
        "the gaps. If false, the peaks and features keep the intensities from their "
        "detection.",
    )
    peak_quantity: Literal["volume", "height"] = setting(
        "volume", "Report a peak's area (volume) or its height as its intensity."
    )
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
        "What is reported as a feature's intensity: the sum of its detected peaks (total), "
        "its monoisotopic peak, its largest peak (max), or its whole isotope pattern with "
        "hidden isotopes estimated (envelope).",
    )


@frozen_keywords
class Identify:
    """Which PSMs are accepted. The FDRs apply to the whole experiment."""

    psm_fdr: float = setting(0.01, "The FDR limit for PSMs.", 0, 1)
    peptide_fdr: float = setting(
        0.01, "The FDR limit for peptidoforms, each scored by its best PSM.", 0, 1
    )
    assume_filtered: bool = setting(
        False,
        "Accept search results that have scores but no decoys, q-values or PEPs. Set this only if "
        "they have been filtered already.",
    )
    max_rank: int = setting(
        1, "Keep this many hits for each spectrum. Only the best one is quantified.", 1, 1000
    )
    require_threshold: bool = setting(
        True,
        "Drop hits that the search engine marks as failing its threshold, unless all are so "
        "marked.",
    )
    keep_decoys: bool = setting(True, "Write decoys to the psms and annotations tables.")
    decoy_tag: str = setting(
        "", "The prefix or suffix of decoy accessions. If it is empty, the tag is detected."
    )
    recalibrate: bool = setting(
        True, "Correct each run's m/z error from its identified ions before quantifying."
    )


@frozen_keywords
class Link:
    """Linking MS2 spectra and PSMs to peaks and features."""

    n_sigma_mz: float = setting(
        1.5, "The m/z tolerance, in standard deviations of a peak's Gaussian shape.", 0.01, 50
    )
    n_sigma_rt: float = setting(
        3.0,
        "The retention time tolerance, in standard deviations of a peak's Gaussian shape. A "
        "spectrum between the peak's start and end is always close enough.",
        0.01,
        50,
    )
    by: Literal["peptide", "precursor"] = setting(
        "peptide",
        "Name peaks and features by the peptide's theoretical m/z, or by the recorded "
        "precursor m/z.",
    )
    charge_filter: bool = setting(True, "A PSM can name a feature only if their charges agree.")
    consensus_min_runs: int = setting(
        1, "A cluster's consensus identity must be found in at least this many runs.", 1, 10**6
    )


@frozen_keywords
class Quantify:
    """Quantifying identified ions, and match between runs (MBR, or transfers)."""

    elution: Literal["tailing", "symmetric"] = setting(
        "tailing",
        "The peak shape that is fitted to each ion: a Gaussian with a tail (an "
        "exponential-Gaussian hybrid), or a plain Gaussian.",
    )
    transfer: Literal["all", "group", "none"] = setting(
        "all",
        "Transfer an identification to all runs of its fraction, only to those of the same "
        "group, or to none.",
    )
    transfer_fdr: float = setting(0.01, "The FDR limit for transfers, within each run.", 0, 1)
    normalize: Literal["auto", "mode", "median", "none"] = setting(
        "auto",
        "Scale the runs by the median ratio of all their ions or clusters, by the largest set of "
        "proteins that agree (mode), or not at all. auto takes the median unless the data show "
        "that it is biased, finds the unchanged proteins from the loads and the design too, and "
        "corrects a spray that is weak for part of a run.",
    )
    normalize_within: Literal["all", "group"] = setting(
        "all",
        "Put all runs of a fraction on one scale, or only those of the same group. With group, "
        "the groups keep their measured levels, as a pull-down and its control should.",
    )
    normalize_proteins: tuple[str, ...] = setting(
        (),
        "Scale the runs by these proteins alone, such as a spiked standard or a known "
        "background. Give their accessions.",
    )


@frozen_keywords
class Proteins:
    """Protein inference and quantification."""

    inference: Literal["best", "bayesian"] = setting(
        "best",
        "Score a protein group by its best peptide, or by a Bayesian probability from all of them.",
    )
    fdr: float = setting(0.01, "The FDR limit for protein groups.", 0, 1)
    picked: bool = setting(
        True, "Use the picked FDR: of a protein and its decoy, only the better one counts."
    )
    peptides: Literal["unique", "strictly_unique", "razor", "all"] = setting(
        "unique",
        "The peptides that quantify a protein group. unique takes those in no other group, "
        "and strictly_unique those in only one protein. razor adds each shared peptide to "
        "the group with the most peptides, and all adds it to every group.",
    )
    modified: Literal["exclude", "include"] = setting(
        "exclude",
        "Whether peptides with a regulated modification, such as a phosphate, count towards their "
        "protein's quantity.",
    )
    contaminants: tuple[str, ...] = setting(
        (),
        "Accessions or genes to mark as contaminants, beside those that have a tag such as CON__, "
        "Cont_ or contam_. Contaminants take no part in normalisation.",
    )
    method: Literal["maxlfq", "top", "sum", "ibaq", "spectral_count"] = setting(
        "maxlfq", "How peptide intensities are combined into a protein's. ibaq needs the FASTA."
    )
    min_peptides: int = setting(
        1, "A protein needs this many peptide sequences in a sample to get a value there.", 1, 1000
    )
    best_charge_and_fraction: bool = setting(
        False, "For each peptide, use only the charge and fraction in which most samples have it."
    )
    fix_peptides: bool = setting(
        False,
        "Use the same peptides in all samples. The method top takes the top_n that most "
        "samples have, and the other intensity methods take those that every sample has.",
    )
    top_n: int = setting(
        3, "For top: the number of most intense peptides to use. 0 uses all.", 0, 10**6
    )
    aggregate: Literal["median", "mean", "weighted_mean", "sum"] = setting(
        "median", "For top: how the intensities of those peptides are combined."
    )
    min_ratios: int = setting(
        1, "For maxlfq: two samples must share this many ions to be compared.", 1, 1000
    )
    maxlfq_anchors: int = setting(
        32,
        "For maxlfq: each sample is compared with this many others, which keeps large "
        "cohorts fast. If there are no more samples than this, all pairs are compared.",
        1,
        10**6,
    )
    enzyme: EnzymeName | None = setting(
        None, "For ibaq: the enzyme for the theoretical digest. auto takes search.enzyme."
    )
    min_length: int = setting(
        6, "For ibaq: the length of the shortest peptide that is counted.", 1, 1000
    )
    max_length: int = setting(
        30, "For ibaq: the length of the longest peptide that is counted.", 1, 10**6
    )


@frozen_keywords
class Compare:
    """Comparing the design's groups."""

    table: Literal[
        "auto", "proteins", "peptides", "sites", "compounds", "features", "peaks", "none"
    ] = setting(
        "auto",
        "What is compared. auto takes the sites of an enriched sample, or else the proteins, "
        "the compounds or the features.",
    )
    method: Literal["auto", "limma_trend", "limma"] = setting(
        "auto",
        "auto compares each protein by its ions, and anything else by limma_trend, which is limma "
        "with its intensity trend and robust prior. limma is limma with its defaults.",
    )
    protein_change: str = setting(
        "",
        "For sites, where to get the protein's own change, which is then taken out: unmodified for "
        "this result's other peptides, or the folder of a result of the same samples.",
    )
    min_fold_change: float = setting(
        1.0,
        "The smallest change of interest, such as 1.5. The test asks whether a change is larger.",
        1,
        1000,
    )
    formula: str = setting(
        "",
        'A model of the design\'s columns, such as "genotype * time" or "trend(dose)". Each of '
        "its terms is tested. If it is empty, the groups are compared.",
    )
    contrasts: tuple[str, ...] = setting(
        (),
        'The questions to ask, such as "treated vs control" or "any difference". If it is empty, '
        "up to four groups are compared in all pairs, and more groups each with the control.",
    )
    gene_sets: str = setting("", "A GMT file of gene sets, each of which is tested as a whole.")
    paired: Literal["auto", "true", "false"] = setting(
        "auto",
        "Compare each subject with itself. auto does so if most samples have a subject that is in "
        "another group too.",
    )
    covariates: tuple[str, ...] = setting(
        ("batch",), "The design's columns to correct for. Columns of numbers are taken as a trend."
    )
    fdr: float = setting(
        0.05, "The q-value up to which a change is called significant, or listed in only_in.", 0, 1
    )


@frozen_keywords
class Report:
    """The look of the report and of saved figures."""

    palette: str = setting("tableau10", "A Vega colour scheme, such as viridis, spectral or set2.")
    width: int = setting(440, "The width of a chart, in points.", 100, 5000)
    height: int = setting(220, "The height of a chart, in points.", 60, 5000)
    dpi: int = setting(200, "The resolution of PNG files, in dots per inch.", 30, 1200)
    font: str = setting("sans-serif", "The font family.")
    font_size: float = setting(12.0, "The font size, in points.", 4, 72)
    legend: bool = setting(True, "Show legends.")
    opacity: float | None = setting(
        None,
        "The opacity of lines, areas and points. With auto, more runs are drawn fainter.",
        0,
        1,
    )
    min_opacity: float = setting(0.2, "The lowest opacity that auto may choose.", 0, 1)
    style: Literal["line", "fill"] = setting("line", "How chromatograms and densities are drawn.")
    point_size: float = setting(
        40.0,
        "The area of a point that stands for a run. A peak's point has a fifth of it.",
        1,
        1000,
    )
    max_points: int = setting(
        3000, "The most points in a volcano plot or a plot of peptide ratios.", 1, 10**6
    )


FEATURE_SECTIONS = ("resample", "peaks", "features", "match", "link")
"""Those for which identified runs need --features."""


@frozen_keywords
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
    labels: Labelling = Labelling()
    compounds: Compounds = Compounds()
    compare: Compare = Compare()
    columns: Columns = Columns()
    shifts: Shifts = Shifts()
    localize: Localize = Localize()
    recommend: Recommend = Recommend()
    search: Search = Search()
    report: Report = Report()
