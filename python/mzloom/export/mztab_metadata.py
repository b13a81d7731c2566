"""The metadata section of an mzTab file."""

from collections.abc import Iterator

import polars as pl

from mzloom import __version__
from mzloom.chemistry.unimod import C_TERM, N_TERM, unimod
from mzloom.export.notation import modifications
from mzloom.export.source import Source
from mzloom.export.text import file_uri
from mzloom.result import applied_settings

_Entries = Iterator[tuple[str, str]]
_POSITIONS = {N_TERM: "Any N-term", C_TERM: "Any C-term"}
_COMMENT = (
    "The modifications are those of the accepted PSMs, not the search's settings. "
    "All are listed as variable, and are given in every row that has them."
)
_COMMENT_WITHOUT_PSMS = (
    "The modifications are those that the table of quantities names, not the search's settings. "
    "All are listed as variable. Retention times are not aligned."
)


def metadata(source: Source, samples: pl.DataFrame, sites: pl.DataFrame, proteins: bool) -> str:
    entries = [*_general(source, proteins), *_modifications(sites), *_units(source, proteins)]
    entries += _design(source, samples)
    comment = _COMMENT if source.has_spectra else _COMMENT_WITHOUT_PSMS
    return "".join(f"MTD\t{key}\t{value}\n" for key, value in entries) + f"COM\t{comment}\n"


def _general(source: Source, proteins: bool) -> _Entries:
    yield "mzTab-version", "1.0.0"
    yield "mzTab-mode", "Summary"
    yield "mzTab-type", "Quantification"
    given = source.result.manifest.get("quantities")
    origin = f", from the quantities of {given['tool']}" if given else ""
    yield "description", f"Label-free quantification by mzloom{origin}"
    yield "software[1]", f"[, , mzloom, {__version__}]"
    named = [
        f"{section}.{key} = {value}"
        for section in ("identify", "quantify", "proteins")
        for key, value in applied_settings(source.result)[section].items()
        if value != ""
    ]
    for number, setting in enumerate(named, 1):
        yield f"software[1]-setting[{number}]", " ".join(setting.split())
    if proteins:
        yield "protein_search_engine_score[1]", "[MS, MS:1002373, protein group-level q-value, ]"
    yield "peptide_search_engine_score[1]", "[MS, MS:1001868, distinct peptide-level q-value, ]"
    if source.has_spectra:
        yield "psm_search_engine_score[1]", "[MS, MS:1002354, PSM-level q-value, ]"


def _modifications(sites: pl.DataFrame) -> _Entries:
    found = modifications(sites).select("accession", "site").unique().sort(pl.all())
    yield "fixed_mod[1]", "[MS, MS:1002453, No fixed modifications searched, ]"
    if found.is_empty():
        yield "variable_mod[1]", "[MS, MS:1002454, No variable modifications searched, ]"
    for number, (accession, site) in enumerate(found.rows(), 1):
        yield f"variable_mod[{number}]", _modification(accession)
        yield f"variable_mod[{number}]-site", site
        yield f"variable_mod[{number}]-position", _POSITIONS.get(site, "Anywhere")


def _modification(accession: str) -> str:
    vocabulary, _, number = accession.partition(":")
    known = vocabulary == "UNIMOD"
    name = unimod().by_accession[int(number)].name if known else "unknown modification"
    quotation = '"' if set(name) & set(",[]") else ""
    return f"[{vocabulary}, {accession}, {quotation}{name}{quotation}, ]"


def _units(source: Source, proteins: bool) -> _Entries:
    yield "quantification_method", "[MS, MS:1001834, LC-MS label-free quantitation analysis, ]"
    if proteins:
        method = source.settings["proteins"]["method"]
        unit = "spectral count" if method == "spectral_count" else f"{method} intensity"
        yield "protein-quantification_unit", f"[, , {unit}, ]"
    yield (
        "peptide-quantification_unit",
        f"[, , {'peak area' if source.has_spectra else 'intensity'}, ]",
    )


def _design(source: Source, samples: pl.DataFrame) -> _Entries:
    runs = source.runs
    for number, path in enumerate(runs["path"], 1):
        yield f"ms_run[{number}]-location", file_uri(path) if source.has_spectra else "null"
    members = runs.group_by("sample").agg(runs=_references("ms_run", "number"))
    assays = samples.join(members, on="sample").sort("column")
    for number, sample in enumerate(assays["sample"], 1):
        yield f"sample[{number}]-description", sample
    for number, references in enumerate(assays["runs"], 1):
        yield f"assay[{number}]-quantification_reagent", "[MS, MS:1002038, label free sample, ]"
        yield f"assay[{number}]-sample_ref", f"sample[{number}]"
        yield f"assay[{number}]-ms_run_ref", references
    groups = assays.group_by("group").agg(
        assays=_references("assay", "column"), samples=_references("sample", "column")
    )
    for number, (group, references, sample_references) in enumerate(groups.sort("group").rows(), 1):
        yield f"study_variable[{number}]-assay_refs", references
        yield f"study_variable[{number}]-sample_refs", sample_references
        yield f"study_variable[{number}]-description", group


def _references(kind: str, column: str) -> pl.Expr:
    return pl.format(kind + "[{}]", pl.col(column).sort() + 1).str.join(",")
