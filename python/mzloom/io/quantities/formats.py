"""Each tool's table of quantities, described by its columns.

Names are compared by their letters and digits only, so `File Name`, `FileName` and `File.Name`
are one. In "A|B", the first that the table has is taken.
"""

from dataclasses import field
from typing import Literal

from mzloom._frozen import frozen

ENTRY_ROLES = (
    *("peptide", "charge", "mods", "mod_sites", "proteins", "more_proteins"),
    *("named", "gene", "description", "organism", "decoy", "contaminant", "isotope", "channel"),
    "site_probability",
)
"""What a row says of its ion. `named` is the protein that the gene and description belong to."""
RUN_ROLES = ("run", "alias", "label", "sample", "group", "subject", "replicate", "fraction")
"""What a row says of its run. The `alias` names it if one file holds several runs."""
RUN_PROTEIN_FDR = 0.05
"""For a protein group in one run, as DIA-NN and Spectronaut set it; the global limit is strict."""

Limit = Literal["precursor_fdr", "peptide_fdr", "protein_fdr", "run_protein_fdr"]


@frozen
class Quantity:
    column: str
    """In a table with a column for each run, `<run>` stands for the run's name."""
    is_normalized: bool = False
    fragment: tuple[str, ...] = ()
    """The columns that tell a precursor's fragments apart, if the quantity is a fragment's."""
    unusable: dict[str, str] = field(default_factory=dict)
    """Like the format's, but for fragments."""


@frozen
class Format:
    tool: str
    needs: tuple[str, ...]
    """With a quantity, these columns show the format."""
    quantities: tuple[Quantity, ...]
    """The best first."""
    roles: dict[str, str]
    """The columns for `ENTRY_ROLES`, `RUN_ROLES`, rt, q_value and is_transfer."""
    limits: dict[str, Limit] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    """Columns that flag a value as not to be used, with the reason."""
    not_runs: str = ""
    """Other columns of a table in which every remaining column is a run."""
    repeats: Literal["refuse", "sum", "best"] = "best"
    """What to do with different values for one ion in one run."""
    distinguishing: tuple[str, ...] = ("charge",)
    """Without these roles, different values may be of different ions, so none is the best."""
    seconds: float = 1
    """In the unit of its retention times."""
    placeholder: float = 0
    """Quantities up to this stand for none."""
    transfer: str = ""
    """A regular expression for the cells of is_transfer that mean a match between runs."""
    separators: str = ";"
    """Between accessions."""
    labelled_header: str = ""
    """A regular expression for the name of a column that only labelled data has."""
    labelled_cells: dict[str, str] = field(default_factory=dict)
    """For a role, a regular expression for the cells that only labelled data has."""


PLAIN = Format(
    "a plain table",
    ("run", "peptide|peptidoform", "proteins|protein"),
    (Quantity("intensity"),),
    {
        "run": "run",
        "peptide": "peptide|peptidoform",
        "charge": "charge",
        "proteins": "proteins|protein",
        "decoy": "decoy",
        "label": "label|channel",
        "site_probability": "site_probability",
        "rt": "rt",
        "q_value": "q_value",
    },
    {"q_value": "precursor_fdr"},
    repeats="refuse",
)

_DIANN_ION = {
    "peptide": "Modified.Sequence",
    "charge": "Precursor.Charge",
    "proteins": "Protein.Ids|Protein.Group",
    "named": "Protein.Group",
    "gene": "Genes",
    "description": "First.Protein.Description",
    "decoy": "Decoy",
    "channel": "Channel",
    "site_probability": "PTM.Site.Confidence",
}
# Before the column Channel, plexDIA's channel was in the tag, as in (mTRAQ-K-4).
_DIANN_LABELS = {"channel": ".", "peptide": r"\(\w+-[A-Zn]+-\w+\)"}
_DIANN = Format(
    "DIA-NN",
    ("File.Name|Run", "Modified.Sequence", "Precursor.Charge"),
    (Quantity("Precursor.Quantity"), Quantity("Precursor.Normalised", True)),
    _DIANN_ION | {"run": "File.Name|Run", "rt": "RT", "q_value": "Q.Value"},
    {
        "Q.Value": "precursor_fdr",
        "Global.Q.Value": "peptide_fdr",
        "Lib.Q.Value": "peptide_fdr",
        "Global.PG.Q.Value": "protein_fdr",
        "Lib.PG.Q.Value": "protein_fdr",
        "PG.Q.Value": "run_protein_fdr",
    },
    seconds=60,
    labelled_cells=_DIANN_LABELS,
)
_DIANN_MATRIX = Format(
    "DIA-NN",
    ("Precursor.Id", "Modified.Sequence", "Precursor.Charge"),
    (Quantity("<run>", True),),
    _DIANN_ION,
    not_runs="Protein.Names|Proteotypic|Stripped.Sequence|All Mapped Proteins|All Mapped Genes",
    labelled_cells=_DIANN_LABELS,
)

_SPECTRONAUT_PEPTIDE = (
    "FG.LabeledSequence|EG.ModifiedSequence|EG.ModifiedPeptide|EG.PrecursorId|EG.IntPIMID"
)
_SPECTRONAUT_FRAGMENT = ("F.FrgIon", "F.FrgType", "F.FrgNum", "F.Charge", "F.FrgLossType")
_EXCLUDED = {"F.ExcludedFromQuantification": "a fragment that the tool does not quantify with"}
_SPECTRONAUT = Format(
    "Spectronaut",
    ("R.FileName|R.Label", _SPECTRONAUT_PEPTIDE),
    (
        Quantity("FG.MS2RawQuantity"),
        Quantity("F.PeakArea", False, _SPECTRONAUT_FRAGMENT, _EXCLUDED),
        Quantity("FG.Quantity", True),
        Quantity("FG.MS2Quantity", True),
        Quantity("EG.TotalQuantity (Settings)", True),
        Quantity("F.NormalizedPeakArea", True, _SPECTRONAUT_FRAGMENT, _EXCLUDED),
    ),
    {
        "run": "R.FileName|R.Label",
        "group": "R.Condition",
        "replicate": "R.Replicate",
        "fraction": "R.Fraction",
        "peptide": _SPECTRONAUT_PEPTIDE,
        "charge": "FG.Charge|EG.PrecursorId",
        "proteins": "PEP.AllOccurringProteinAccessions|PG.ProteinAccessions|PG.ProteinGroups",
        "named": "PG.ProteinAccessions|PG.ProteinGroups",
        "gene": "PG.Genes",
        "description": "PG.ProteinDescriptions",
        "organism": "PG.Organisms",
        "decoy": "EG.IsDecoy",
        "channel": "FG.IsotopeLabelType",
        "site_probability": "EG.PTMAssayProbability",
        "rt": "EG.ApexRT",
        "q_value": "EG.Qvalue",
    },
    {
        "EG.Qvalue": "precursor_fdr",
        "EG.GlobalPrecursorQvalue": "peptide_fdr",
        "PG.Qvalue": "protein_fdr",
        "PG.QValue (Run-Wise)": "run_protein_fdr",
    },
    {"EG.IsImputed": "imputed by the tool"},
    seconds=60,
    placeholder=1,
    labelled_cells={
        "channel": "(?i)heavy|medium|channel ?[2-9]",
        "peptide": r"\[(?:Label:|(?:Lys|Arg)\d)",
    },
)

_ALPHADIA_ION = {
    "peptide": "precursor.sequence|sequence",
    "charge": "precursor.charge|charge",
    "mods": "precursor.mods|mods",
    "mod_sites": "precursor.mod_sites|mod_sites",
    "proteins": "pg.proteins|proteins|pg.name|pg|pg.genes|genes",
    "decoy": "precursor.decoy|decoy",
    "channel": "precursor.channel|channel",
}
_ALPHADIA_HASH = "precursor.mod_seq_charge_hash|mod_seq_charge_hash"
_ALPHADIA_NEEDS = tuple(_ALPHADIA_ION[role] for role in ("peptide", "mods", "mod_sites"))
_ALPHADIA = Format(
    "alphaDIA",
    ("raw.name|run", *_ALPHADIA_NEEDS),
    (Quantity("precursor.intensity", True),),
    _ALPHADIA_ION
    | {
        "run": "raw.name|run",
        "named": _ALPHADIA_ION["proteins"],
        "gene": "pg.genes|genes",
        "rt": "precursor.rt.observed|rt_observed",
        "q_value": "precursor.qval|qval",
    },
    {"precursor.qval|qval": "precursor_fdr", "pg.qval": "protein_fdr"},
    labelled_cells={"channel": "[1-9]"},
)
_ALPHADIA_MATRIX = Format(
    "alphaDIA",
    (f"{_ALPHADIA_HASH}|precursor.mod_seq_hash|mod_seq_hash", *_ALPHADIA_NEEDS),
    (Quantity("<run>", True),),
    _ALPHADIA_ION,
    not_runs="pg_master|pg.master_protein|precursor.idx",
    labelled_cells={"channel": "[1-9]"},
)

_FRAGPIPE = Format(
    "FragPipe",
    ("Peptide Sequence", "Protein", "Mapped Proteins|Protein ID"),
    (Quantity("<run> Intensity", True),),
    {
        "peptide": "Modified Sequence|Peptide Sequence",
        "charge": "Charge",
        "proteins": "Protein",
        "more_proteins": "Mapped Proteins",
        "named": "Protein",
        "gene": "Gene",
        "description": "Protein Description",
        "rt": "<run> Apex Retention Time",
        "is_transfer": "<run> Match Type",
    },
    repeats="sum",
    transfer="MBR",
    separators=",;",
    labelled_header=r"(?i)^(?:light|heavy) modified|log2 ratio [hm][lm]$",
)

_MAXQUANT_ION = {
    "proteins": "Proteins",
    "more_proteins": "Leading razor protein",
    "named": "Proteins",
    "gene": "Gene names",
    "description": "Protein names",
    "decoy": "Reverse|Decoy",
    "contaminant": "Potential contaminant|Contaminant",
}
_MAXQUANT_LABELS = r"(?i)^(?:reporter.intensity|ratio.[hm].[lm]\b|labeling.state)"
_MAXQUANT = Format(
    "MaxQuant",
    ("Raw file", "Modified sequence", "Charge"),
    (Quantity("Intensity"),),
    _MAXQUANT_ION
    | {
        "run": "Raw file",
        "sample": "Experiment",
        "fraction": "Fraction",
        "peptide": "Modified sequence",
        "charge": "Charge",
        "rt": "Retention time",
        "is_transfer": "Type",
        "site_probability": "Phospho (STY) Probabilities",
    },
    repeats="sum",
    seconds=60,
    transfer="MATCH",
    labelled_header=_MAXQUANT_LABELS,
)
_MAXQUANT_PEPTIDES = Format(
    "MaxQuant",
    ("Sequence", "Proteins", "Leading razor protein"),
    (Quantity("Intensity <run>"), Quantity("LFQ intensity <run>", True)),
    _MAXQUANT_ION | {"peptide": "Sequence", "is_transfer": "Identification type <run>"},
    transfer="By matching",
    labelled_header=_MAXQUANT_LABELS,
)

_SAGE_ION = {"peptide": "peptide", "charge": "charge", "proteins": "proteins", "q_value": "q_value"}
_SAGE = Format(
    "Sage",
    ("peptide", "proteins", "q_value", "score", "spectral_angle"),
    (Quantity("<run>"),),
    _SAGE_ION,
    {"q_value": "peptide_fdr"},
)
_SAGE_PARQUET = Format(
    "Sage",
    ("filename", "peptide", "stripped_peptide", "proteins", "q_value"),
    (Quantity("intensity"),),
    _SAGE_ION | {"run": "filename", "decoy": "is_decoy"},
    {"q_value": "peptide_fdr"},
)

_FRAGMENT = ("Fragment Ion", "Product Charge", "Loss Neutral Mass", "Losses")
_SKYLINE_PEPTIDE = (
    "Peptide Modified Sequence Unimod Ids|Peptide Modified Sequence Monoisotopic Masses|"
    "Peptide Modified Sequence|Modified Sequence Unimod Ids|Modified Sequence|"
    "Peptide Sequence|Peptide"
)
_SKYLINE_RUN = "File Name|Replicate Name|Replicate"
_TRUNCATED = {"Truncated": "a truncated peak"}
_SKYLINE_Q = "Detection Q Value|annotation_QValue"
_SKYLINE = Format(
    "Skyline",
    (_SKYLINE_RUN, _SKYLINE_PEPTIDE, "Protein Name|Protein|Protein Accession"),
    (
        Quantity("Total Area"),
        Quantity("Total Area Fragment"),
        Quantity("Total Area MS1"),
        Quantity("Area", False, (*_FRAGMENT, "Product Mz", "Transition"), _TRUNCATED),
    ),
    {
        "run": _SKYLINE_RUN,
        "alias": "Replicate Name|Replicate",
        "group": "Condition",
        "subject": "BioReplicate",
        "fraction": "Fraction",
        "peptide": _SKYLINE_PEPTIDE,
        "charge": "Precursor Charge",
        "proteins": "Protein Name|Protein|Protein Accession",
        "named": "Protein Name|Protein|Protein Accession",
        "gene": "Protein Gene",
        "description": "Protein Description",
        "organism": "Protein Species",
        "decoy": "Is Decoy",
        "isotope": "Isotope Label Type",
        "rt": "Best Retention Time|Peptide Retention Time|Retention Time",
        "q_value": _SKYLINE_Q,
    },
    {_SKYLINE_Q: "precursor_fdr"},
    distinguishing=("charge", "isotope"),
    seconds=60,
)
_MSSTATS = Format(
    "MSstats",
    ("Run", "ProteinName", "PeptideSequence|PeptideModifiedSequence"),
    (Quantity("Intensity", False, _FRAGMENT),),
    {
        "run": "Reference|Run",
        "alias": "Run",
        "group": "Condition",
        "subject": "BioReplicate",
        "replicate": "TechReplicate",
        "fraction": "Fraction",
        "peptide": "PeptideModifiedSequence|PeptideSequence",
        "charge": "PrecursorCharge|Charge",
        "proteins": "ProteinName",
        "isotope": "IsotopeLabelType",
    },
    # MSstats itself takes intensities up to 1 as censored.
    placeholder=1,
    labelled_header="(?i)^channel$",
)

FORMATS = (
    *(PLAIN, _DIANN, _SPECTRONAUT, _ALPHADIA, _MAXQUANT, _SAGE_PARQUET, _MSSTATS, _SKYLINE),
    *(_DIANN_MATRIX, _ALPHADIA_MATRIX, _FRAGPIPE, _MAXQUANT_PEPTIDES, _SAGE),
)

_PROTEINS, _PSMS = "has proteins, not ions or peptides", "has PSMs without their ions' quantities"
_MATRIX_WITH_SEQUENCES = "Give precursor.matrix.tsv, if it has the columns sequence and mods"
OTHER_TABLES = {
    ("Majority protein IDs",): f"MaxQuant's table {_PROTEINS}. Give evidence.txt",
    ("Raw file", "Scan number"): f"MaxQuant's table {_PSMS}. Give evidence.txt",
    ("Sequence", "Leading razor protein", "Charges"): "MaxQuant's table has no intensity for each "
    "experiment. Give evidence.txt",
    ("Peptide Sequence", "Mapped Proteins"): "FragPipe's table has no intensity for each run. "
    "Give combined_ion.tsv, which needs IonQuant",
    ("Protein", "Protein Probability"): f"FragPipe's table {_PROTEINS}. Give combined_ion.tsv",
    ("Spectrum", "Peptide", "Hyperscore"): f"FragPipe's table {_PSMS}. Give combined_ion.tsv",
    ("peptide", "sage_discriminant_score"): f"Sage's table {_PSMS}. Give lfq.tsv",
    ("filename", "scannr", "ion_injection_time"): "Sage's table has reporter ions without their "
    "peptides. Give the spectra, and its results.sage.tsv with --ids",
    ("run", "mod_seq_charge_hash", "pg"): "this version of alphaDIA writes only the protein "
    f"group's intensity into its list of precursors. {_MATRIX_WITH_SEQUENCES}",
}
"""Tables that are given by mistake, by their columns."""
INCOMPLETE_TABLES = {
    ("Protein.Group|Genes", "First.Protein.Description|N.Sequences"): f"DIA-NN's table {_PROTEINS}."
    " Give report.parquet, report.tsv or report.pr_matrix.tsv",
    ("PG.ProteinGroups|PG.ProteinAccessions",): "this Spectronaut report lacks a run, a precursor "
    "or its quantity. Export a normal (long) report with R.FileName, EG.ModifiedSequence, "
    "FG.Charge, PG.ProteinAccessions, EG.Qvalue and FG.MS2RawQuantity",
    ("mod_seq_charge_hash",): "this matrix of alphaDIA has no sequences. Join the columns pg, "
    "sequence, charge, mods and mod_sites of precursors.tsv to it by mod_seq_charge_hash",
    ("Protein Name", "Peptide Modified Sequence|Modified Sequence"): "this Skyline report names no "
    "run. Export it with File Name and Total Area, without pivoting the replicates",
    ("pg|pg.name",): f"alphaDIA's table {_PROTEINS}. Give precursor.matrix.tsv",
}
"""The same, by columns that say less: a format that lacks only its quantity is named first."""
