"""Search results as tables: which engine wrote one, and Sage's, FragPipe's and MaxQuant's."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom._text import read_head
from mzloom.chemistry.masses import PROTON
from mzloom.errors import InputError, listing
from mzloom.io.parquet import parquet_keys, read_parquet_table
from mzloom.io.psms.cells import Columns, Table, has, split
from mzloom.io.psms.commercial import (
    DISCOVERER_TIMES,
    discoverer_columns,
    is_discoverer,
    is_peaks,
    peaks_columns,
)
from mzloom.io.psms.percolator import PROTEIN_COLUMNS, is_mokapot, is_percolator, percolator_columns
from mzloom.io.psms.plain import (
    MEASURED,
    MINUTES,
    PEPTIDE,
    SCAN,
    SECONDS,
    SPECTRUM,
    is_msfragger,
    plain_columns,
)
from mzloom.io.psms.record import Hits
from mzloom.io.psms.scores import is_score, may_be_score
from mzloom.io.tables import Layout, find_header, key, read_table
from mzloom.stats.q_values import USUAL_FDR

MIN_CHIMERIC_SHARE = 0.5
"""Of Sage's lower ranks. It is near 1 in a chimeric search, and near 0 in any other."""
MAX_FRAGPIPE_WRONG_SHARE = 0.02
"""FragPipe filters by decoys, at 1% unless told otherwise. Its probabilities are rougher, and must
not filter again, unless they put over twice that share wrong."""
OWN_TRANSFER = "it is MaxQuant's own match between runs"
FILTERED_FORMATS = ("PEAKS", "Proteome Discoverer")
"""These export only what is within the FDR that their user chose."""
_SITE_PROBABILITIES = re.compile(r".+ probabilities|[a-z]+: ?\d+\.\d+")
"""The headers of MaxQuant and ptmRS, and FragPipe's, such as STY:79.9663."""


def _sage(table: Table) -> Columns:
    return {
        "source": pl.col("filename"),
        "spectrum": pl.col("scannr"),
        "rt": 60 * table.number("rt"),
        "peptide": pl.col("peptide"),
        "charge": table.number("charge"),
        "precursor_mz": table.number("expmass") / table.number("charge") + PROTON,
        "measured_mass": table.number("expmass"),
        "stated_mass": table.number("calcmass"),
        "proteins": split(table.text("proteins"), ";"),
        "decoy": pl.coalesce(table.number("label") < 0, table.flag("is decoy")),
        "rank": pl.when(_is_chimeric(table)).then(1).otherwise(table.number("rank")),
    }


def _is_chimeric(table: Table) -> pl.Expr:
    """A chimeric search removes each hit's peaks and searches again, so every hit is the best of
    its round, and its delta_best is 0. In a plain search that is so only for a tie."""
    is_later, is_best = table.number("rank") > 1, table.number("delta best") == 0
    is_tied = pl.col("hyperscore").n_unique().over("filename", "scannr") < pl.len().over(
        "filename", "scannr"
    )
    return (is_best & ~is_tied).filter(is_later).mean() > MIN_CHIMERIC_SHARE


def _fragpipe(table: Table) -> Columns:
    # The Modified Peptide column leaves out fixed modifications and rounds the others.
    peptide = table.modified(pl.col("peptide"), pl.col("assigned modifications"))
    # Some versions follow the accession with its description, which may have commas.
    protein = table.text("protein").str.extract(r"^(\S+)")
    proteins = pl.concat_str(
        protein, table.text("mapped proteins"), separator=",", ignore_nulls=True
    )
    wrong_share = 1 - table.number("probability", "peptideprophet probability").mean()
    parts = pl.col("spectrum").str.extract_groups(r"^(.*)\.(\d+)\.\d+\.\d+$").struct
    return {
        "source": parts[0],
        "title": pl.col("spectrum"),
        "scan": parts[1],
        "rt": table.number("retention"),
        "peptide": peptide,
        "charge": table.number("charge"),
        "precursor_mz": table.number("observed m/z"),
        "measured_mass": table.number("calibrated observed mass", "observed mass"),
        "stated_mass": table.number("calculated peptide mass"),
        "before": table.text("prev aa"),
        "after": table.text("next aa"),
        "proteins": split(proteins, ","),
        "decoy": table.flag("is decoy"),
        "highest_q": pl.when(wrong_share <= MAX_FRAGPIPE_WRONG_SHARE).then(USUAL_FDR),
    }


def _maxquant(table: Table) -> Columns:
    scan = table.number("scan number", "ms/ms scan number")
    matched = table.text("type").str.contains("MATCH")
    return {
        "source": pl.col("raw file"),
        "scan": scan,
        "rt": 60 * table.number("retention time"),
        "peptide": pl.col("modified sequence"),
        "charge": table.number("charge"),
        "precursor_mz": table.number("ms/ms m/z", "m/z"),
        "stated_mass": table.number("mass"),
        "proteins": split(pl.coalesce(table.text("proteins"), table.text("leading proteins")), ";"),
        "decoy": table.flag("reverse", "decoy").fill_null(False),
        "fault": pl.when(matched).then(pl.lit(OWN_TRANSFER)),
    }


_ENGINES = {
    "Sage": (has("peptide", "scannr", "filename", "hyperscore", "calcmass"), _sage),
    "FragPipe": (has("spectrum", "peptide", "assigned modifications"), _fragpipe),
    "MaxQuant": (
        has("raw file", "modified sequence", ("scan number", "ms/ms scan number"), "mass"),
        _maxquant,
    ),
    "Percolator": (is_percolator, percolator_columns),
    "mokapot": (is_mokapot, percolator_columns),
    "Proteome Discoverer": (is_discoverer, discoverer_columns),
    "PEAKS": (is_peaks, peaks_columns),
    "MSFragger": (is_msfragger, plain_columns),
    "table": (
        has(PEPTIDE, (*SPECTRUM, *SCAN, *SECONDS, *MINUTES, *MEASURED, "massdiff")),
        plain_columns,
    ),
}
TIME_COLUMNS: dict[str, dict[str, float]] = {
    "Sage": {"rt": 60},
    "FragPipe": dict.fromkeys(
        ("retention", "apex retention time", "retention time start", "retention time end"), 1
    ),
    "MaxQuant": {"retention time": 60},
    "Percolator": {"rt": 60},
    "mokapot": {"rt": 60},
    "Proteome Discoverer": dict.fromkeys(DISCOVERER_TIMES, 60),
    "PEAKS": {"rt": 60},
    "MSFragger": {"retention time": 60},
    "table": {**dict.fromkeys(SECONDS, 1), **dict.fromkeys(MINUTES, 60)},
}
"""Each engine's columns of recorded times, with the seconds in their unit."""


def _is_pin(keys: Collection[str]) -> bool:
    rescored = any(name.startswith("mokapot") for name in keys)
    return has("specid", "label", "scannr")(keys) and not rescored


def is_sage_parquet(path: Path) -> bool:
    return _ENGINES["Sage"][0](parquet_keys(path))


def find_engine(text: str) -> tuple[str, Layout] | None:
    for name, (is_header, _) in _ENGINES.items():
        if (layout := find_header(text, is_header)) and not _is_pin(layout.keys):
            return name, layout
    return None


def _named_by_user(path: Path, text: str, names: Mapping[str, str]) -> Layout:
    """The header with the user's columns renamed to ours; columns they replace are set aside."""
    ours = {key(theirs): key(standard) for standard, theirs in names.items()}
    layout = find_header(text, lambda keys: bool(ours.keys() & set(keys)))
    if layout is None or ours.keys() - set(layout.keys):
        missing = [name for name in names.values() if not layout or key(name) not in layout.keys]
        raise InputError(
            f"{path}: its header lacks {listing(missing)}. "
            "Check the column names given in the section [columns] of the settings."
        )
    replaced = {*ours.values()}
    for synonyms in (PEPTIDE, ("proteins", "protein"), SECONDS, SPECTRUM):
        replaced.update(synonyms if replaced & set(synonyms) else ())
    replaced.update(filter(is_score, layout.keys) if "score" in replaced else ())
    keys = [
        ours.get(header, f"{header} unused" if header in replaced else header)
        for header in layout.keys
    ]
    if not has(PEPTIDE)(keys):
        raise InputError(
            f"{path}: it has no column peptide. "
            "Say which column holds the peptides with --set columns.peptide=NAME."
        )
    return replace(layout, keys=keys)


def read_engine_table(path: Path, names: Mapping[str, str] | None = None) -> Iterator[Hits]:
    """Read a table of PSMs in pieces. `names` maps our column names to a plain table's."""
    head = read_head(path)
    found = find_engine(head)
    if names and (found is None or found[0] in ("MSFragger", "table")):
        found = "table", _named_by_user(path, head, names)
    if found is None:
        raise InputError(f"{path}: {_rejection_reason(head)}")
    name, layout = found
    for cells in read_table(path, layout, PROTEIN_COLUMNS.get(name, "")):
        yield _hits(Table(path, cells, layout.separator), name)


def read_sage_parquet(path: Path) -> Iterator[Hits]:
    if not is_sage_parquet(path):
        raise InputError(
            f"{path}: of Parquet files, only Sage's table of PSMs is read. Give "
            "results.sage.parquet, or save the table as tab-separated text."
        )
    return (_hits(Table(path, cells), "Sage") for cells in read_parquet_table(path))


def _hits(table: Table, engine: str) -> Hits:
    cells, columns = table.cells, _ENGINES[engine][1](table)
    if sites := list(filter(_SITE_PROBABILITIES.fullmatch, cells.columns)):
        columns["stated_sites"] = pl.concat_str(sites, separator="|", ignore_nulls=True)
    # A table without any score is a list that someone has chosen.
    is_filtered = engine in FILTERED_FORMATS or not any(map(may_be_score, cells.columns))
    return Hits(
        engine,
        cells.with_columns(**columns).select("file line", *columns, is_filtered=is_filtered),
        _scores(table, engine),
        {"score": True} if engine == "Percolator" else {},
    )


def _scores(table: Table, engine: str) -> pl.DataFrame:
    scores = [table.floats(name) for name in table.cells.columns if is_score(name)]
    if engine == "Sage" and "posterior error" in table.cells:
        # It is a logarithm. Without a model, and in the first versions, it is from 0 to 1.
        logs = table.floats("posterior error")
        scores.append((10**logs).set(logs >= 0, None).alias("posterior error probability"))
    return pl.DataFrame(scores)


def _rejection_reason(text: str) -> str:
    if not text.strip():
        return "the file is empty. Copy it again, or repeat the search."
    if find_header(text, _is_pin):
        return "this is Percolator's input, which has no final scores. Give Percolator's results."
    if find_header(text, has("peptide", "spectral angle")):
        return "this is Sage's table of quantities, which has no spectra. Give results.sage.tsv."
    return (
        "these are not search results in a known format: mzIdentML, pepXML, idXML, or a table from "
        "Sage, FragPipe, MaxQuant, Percolator, mokapot, Proteome Discoverer, PEAKS or StatQuest. "
        "A plain table needs the columns peptide, and scan, spectrum or rt; `mzloom target` also "
        "takes a list of peptides."
    )
