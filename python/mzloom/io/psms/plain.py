"""Plain tables of PSMs, including those of engines that mainly differ in their column names.

These are Comet, Crux, MetaMorpheus, FlashLFQ, MSFragger, MS-GF+, psm_utils and AA_stat.
"""

import re

import polars as pl

from mzloom.chemistry.masses import PROTON
from mzloom.io.psms.cells import Columns, Table, has, named_as_decoys, split

PEPTIDE = (
    "peptidoform",
    "modified sequence",
    "full sequence",
    "modified peptide",
    "peptide",
    "sequence",
)
SOURCE = (
    "run",
    "file",
    "file name",
    "filename",
    "raw file",
    "spectra file",
    "#specfile",
    "file idx",
)
SPECTRUM = ("spectrum", "spectrum id", "native id", "specid")
SCAN = ("scan", "scan number", "scannr", "scan nr", "scannum", "start scan")
SECONDS = ("rt", "retention time", "retention time sec", "rt seconds", "rt (s)")
MINUTES = ("scan retention time", "rt minutes", "rt (min)", "scantime(min)")
MEASURED = ("precursor neutral mass", "exp neutral mass")
_PROTEINS = ("proteins", "protein", "protein id", "protein accession", "accession", "protein list")
_EMPTY = ["NA", "nan", "NaN", "None", "null"]
"""How R and pandas write an empty cell; most of these would pass for peptides."""
MODIFICATIONS = re.compile(
    r"((pep|peptide|assigned|variable|var|dynamic|fixed|static) ?)*"
    r"(mods?|modifications?|ptms?)( ?\(s\)| info| list| names?)?"
)
_is_comet = has("scan", "num", "charge", "exp neutral mass", "plain peptide")
is_msfragger = has("peptide", "scannum", "retention time", "precursor neutral mass")


def plain_columns(table: Table) -> Columns:
    source, spectrum = table.text(*SOURCE), table.text(*SPECTRUM)
    if table.name(*SOURCE) == "file idx":
        source = pl.when(~source.str.contains(r"^\d+$")).then(source)
    title = spectrum.str.extract_groups(r"^(\S+)\.\d+\.\d+\.(\d+)$").struct
    peptide = _peptide(table)
    charge = pl.coalesce(
        table.number("charge", "precursor charge", "assumed charge", "z"),
        peptide.str.extract(r"/([+-]?[0-9]+)$").cast(pl.Float64),
        title[1].cast(pl.Float64, strict=False),
    )
    seconds = table.number(*SECONDS) * (60 if is_msfragger(table.cells.columns) else 1)
    precursor = ("precursor",) if table.name("#specfile") else ()
    return {
        "source": pl.coalesce(source, title[0]),
        "spectrum": spectrum,
        "scan": table.number(*SCAN),
        "rt": pl.coalesce(seconds, 60 * table.number(*MINUTES)),
        "peptide": _with_modifications(table, peptide),
        "charge": charge,
        "precursor_mz": pl.coalesce(
            table.number("precursor mz", "spectrum precursor m/z", "mz", "m/z", *precursor),
            table.number(*MEASURED) / charge + PROTON,
        ),
        "measured_mass": table.number(*MEASURED),
        "stated_mass": table.number("calc neutral pep mass", "calc neutral mass"),
        "mass_shift": table.number("massdiff"),
        "proteins": _proteins(table),
        "before": _flank(table, 0, "peptide prev aa", "prev aa", "previous amino acid"),
        "after": _flank(table, 1, "peptide next aa", "next aa", "next amino acid"),
        "decoy": _decoy(table),
        "rank": _rank(table),
        "adduct": table.text("adduct"),
    }


def _peptide(table: Table) -> pl.Expr:
    """A column of modified peptides may be empty for the others."""
    if table.name(*PEPTIDE) in ("peptide", "sequence"):
        return table.text(*PEPTIDE)
    modified = table.text(*PEPTIDE)
    return pl.coalesce(
        pl.when(~modified.is_in(_EMPTY)).then(modified), table.text("peptide", "sequence")
    )


def _with_modifications(table: Table, peptide: pl.Expr) -> pl.Expr:
    """Apply a column of modifications to the peptides that show none in their sequence."""
    if not (names := list(filter(MODIFICATIONS.fullmatch, table.cells.columns))):
        return peptide
    joined = pl.concat_str(names, separator=",", ignore_nulls=True)
    shown, listed = table.cells.select(shown=peptide, listed=joined)
    # Comet and Crux show the variable modifications in the peptide, and list the fixed ones too.
    bare = shown.str.replace_all(r"[nc]?\[[^\]]*\]|[*#@^~$]", "")
    bare = bare.zip_with(listed.str.contains(r"^\d+_[SV]_"), shown)
    residues = bare.str.replace_all(r"^(?:_|[A-Z-]\.)|(?:_|\.[A-Z-]|/[+-]?\d+)$", "")
    applies = pl.lit(residues.str.contains("^[A-Za-z]+$") & (listed != ""))
    return table.modified(
        pl.when(applies).then(residues).otherwise(shown), pl.when(applies).then(listed)
    )


def _proteins(table: Table) -> pl.Expr:
    text = table.text(*_PROTEINS)
    if table.name("alternative proteins"):
        others = pl.col("alternative proteins").str.replace_all("@@", ";", literal=True)
        text = pl.concat_str(text, others, separator=";", ignore_nulls=True)
    # pyteomics and psm_utils write lists as Python does; MS-GF+ adds the flanks, Crux the start.
    text = text.str.replace_all(r"^\[\]$|^\['|'\]$|'(,) '", "$1")
    if table.name("#specfile"):
        text = text.str.replace_all(r"\(pre=.,post=.\)", "")
    if table.name("spectrum neutral mass"):
        text = text.str.replace_all(r"\(\d+\)(,|$)", "$1")
    if table.name("protein accession") and table.name("full sequence"):
        return split(text, ";,|")
    texts = table.cells.with_columns(text=text)["text"]
    if texts.str.contains(" ", literal=True).any():
        # A comma in a description would make a protein of the next word, and a target of a decoy.
        described = texts.str.contains(r"^[^\s,;]+\s+[^\s,;]")
        texts = texts.str.replace_all(",", "", literal=True).zip_with(described, texts)
    return split(pl.lit(texts), ";,\t")


def _flank(table: Table, side: int, *names: str) -> pl.Expr:
    if table.name(*names):
        return table.text(*names).str.extract("([A-Z-])")
    return table.text("flanking aa").str.slice(side, 1)


def _decoy(table: Table) -> pl.Expr:
    if table.name("decoy/contaminant/target"):  # A letter for each of the candidates.
        marked = pl.col("decoy/contaminant/target").str.contains("^[D|]+$")
    elif table.name("target/decoy", "target decoy"):
        marked = table.text("target/decoy", "target decoy").str.to_lowercase() == "decoy"
    elif table.name("decoy", "is decoy"):
        marked = table.flag("decoy", "is decoy")
    elif table.name("is target"):
        marked = ~table.flag("is target")
    else:
        marked = table.text("label").str.to_lowercase().is_in(["-1", "false"])
    from_crux = bool(table.name("percolator score", "mokapot score", "xcorr score"))
    return marked.fill_null(from_crux and named_as_decoys(table.path))


def _rank(table: Table) -> pl.Expr:
    if _is_comet(table.cells.columns):
        # Ties have one number. A spectrum's hits are adjacent, and it may be searched twice.
        number = table.number("num")
        again = (number.diff() < 0).fill_null(False).cum_sum()
        search = pl.struct("scan", "charge", "exp neutral mass", again=again).rle_id()
        return pl.max_horizontal(number, pl.int_range(1, pl.len() + 1).over(search))
    # Percolator may prefer a hit that the search did not.
    searched = () if table.name("percolator score") else ("xcorr rank",)
    return table.number("rank", "hit rank", *searched)
