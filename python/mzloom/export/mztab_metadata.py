"""The metadata section of an mzTab file."""

from collections.abc import Iterator

import polars as pl

from mzloom import __version__
from mzloom.chemistry.reporters import ITRAQ
from mzloom.detect.status import is_sample
from mzloom.export import notation
from mzloom.export.own_search import OwnSearch, own_search
from mzloom.export.source import Source
from mzloom.export.spectra_files import file_format, id_format
from mzloom.export.text import file_uri
from mzloom.result import applied_settings, is_isobaric
from mzloom.search.modifications import SiteModification

SAGE = "[MS, MS:1004007, Sage, ]"
_Entries = Iterator[tuple[str, str]]
_Declared = tuple[str, str, str]
"""A modification's accession, site and position."""
_POSITIONS = {
    "": "Anywhere",
    "n-term": "Any N-term",
    "c-term": "Any C-term",
    "protein n-term": "Protein N-term",
    "protein c-term": "Protein C-term",
}
_NONE_SEARCHED = {
    "fixed": "[MS, MS:1002453, No fixed modifications searched, ]",
    "variable": "[MS, MS:1002454, No variable modifications searched, ]",
}
_FOUND_MODIFICATIONS = (
    "The search's settings are not known, so the modifications are those that the peptides have. "
    "One that is on every such site is listed as fixed."
)


def study_variable(unit: str) -> pl.Expr:
    """For each run, by the `unit` that is an assay: its group, unless it would bring a blank, QC
    or library run into the mean of samples. Then it is that role."""
    is_other = ~is_sample().any().over(unit) & is_sample().any().over("group")
    return pl.when(is_other).then(pl.min("role").over(unit)).otherwise("group").alias("group")


def metadata(source: Source, samples: pl.DataFrame, sites: pl.DataFrame, proteins: bool) -> str:
    search = own_search(source)
    entries = [*_general(source), *(_search_software(search) if search else ())]
    entries += [*_scores(source, proteins), *_modifications(search, sites)]
    entries += [*_units(source, proteins), *_runs(source), *_design(source, samples)]
    comments = ["Fixed modifications too are given in every row that has them."]
    if not search:
        comments.append(_FOUND_MODIFICATIONS)
    if not source.has_spectra:
        comments.append("Retention times are not aligned.")
    lines = [f"MTD\t{key}\t{value}\n" for key, value in entries]
    return "".join(lines) + f"COM\t{' '.join(comments)}\n"


def _general(source: Source) -> _Entries:
    yield "mzTab-version", "1.0.0"
    yield "mzTab-mode", "Summary"
    yield "mzTab-type", "Quantification"
    given = source.result.manifest.get("quantities")
    kind = "Isobaric" if is_isobaric(source.result) else "Label-free"
    origin = f", from the quantities of {given['tool']}" if given else ""
    yield (
        "description",
        f"{kind} quantification by mzloom{origin}",
    )
    yield "software[1]", f"[, , mzloom, {__version__}]"
    named = [
        f"{section}.{key} = {value}"
        for section in ("identify", "quantify", "proteins")
        for key, value in applied_settings(source.result)[section].items()
        if value != ""
    ]
    for number, setting in enumerate(named, 1):
        yield f"software[1]-setting[{number}]", " ".join(setting.split())


def _search_software(search: OwnSearch) -> _Entries:
    yield "software[2]", SAGE
    keys = ["specificity", "min_length", "max_length", "max_variable"]
    if search.settings["specificity"] != "none":
        keys = ["enzyme", "missed_cleavages", *keys]
    named = [f"search.{key} = {search.settings[key]}" for key in keys]
    for kind, window in (("precursor", search.precursor), ("fragment", search.fragment)):
        named.append(f"{kind} tolerance = -{window.minus:g} to +{window.plus:g} {window.unit}")
    for number, setting in enumerate(named, 1):
        yield f"software[2]-setting[{number}]", setting


def _scores(source: Source, proteins: bool) -> _Entries:
    if proteins:
        yield "protein_search_engine_score[1]", "[MS, MS:1002373, protein group-level q-value, ]"
    yield "peptide_search_engine_score[1]", "[MS, MS:1001868, distinct peptide-level q-value, ]"
    if source.has_spectra:
        yield "psm_search_engine_score[1]", "[MS, MS:1002354, PSM-level q-value, ]"


def _modifications(search: OwnSearch | None, sites: pl.DataFrame) -> _Entries:
    fixed, variable = _found(sites)
    if search:
        found = fixed + variable
        fixed, variable = list(map(_searched, search.fixed)), list(map(_searched, search.variable))
        # A list of peptides can bring further ones.
        searched = {accession for accession, *_ in fixed + variable}
        variable += [entry for entry in found if entry[0] not in searched]
    for kind, declared in (("fixed", fixed), ("variable", variable)):
        if not declared:  # The standard asks for an entry all the same.
            unknown = f"[, , {kind} modifications not known, ]"
            yield f"{kind}_mod[1]", _NONE_SEARCHED[kind] if search else unknown
        for number, (accession, site, position) in enumerate(declared, 1):
            yield f"{kind}_mod[{number}]", _modification(accession)
            yield f"{kind}_mod[{number}]-site", site
            yield f"{kind}_mod[{number}]-position", position


def _searched(modification: SiteModification) -> _Declared:
    accession = notation.accession_of(modification.tag)
    return accession, modification.site, _POSITIONS[modification.terminus]


def _found(sites: pl.DataFrame) -> tuple[list[_Declared], list[_Declared]]:
    """The modifications that every such site of the peptides has, and the others."""
    places = dict(sites["site"].value_counts().rows())
    found = notation.modifications(sites).unique().group_by("accession", "site").len()
    everywhere: list[_Declared] = []
    others: list[_Declared] = []
    for accession, site, count in found.sort(pl.all()).rows():
        position = _POSITIONS.get(site.lower(), "Anywhere")
        (everywhere if count == places[site] else others).append((accession, site, position))
    return everywhere, others


def _modification(accession: str) -> str:
    known = notation.named(accession)
    name = known.name if known else "unknown modification"
    quotation = '"' if set(name) & set(",[]") else ""
    return f"[{accession.partition(':')[0]}, {accession}, {quotation}{name}{quotation}, ]"


def _units(source: Source, proteins: bool) -> _Entries:
    method = "MS:1001834, LC-MS label-free quantitation analysis"
    if is_isobaric(source.result):
        method = "MS:1002009, isobaric label quantitation analysis"
    yield "quantification_method", f"[MS, {method}, ]"
    if proteins:
        method = source.settings["proteins"]["method"]
        unit = "spectral count" if method == "spectral_count" else f"{method} intensity"
        yield "protein-quantification_unit", f"[, , {unit}, ]"
    yield (
        "peptide-quantification_unit",
        f"[, , {'peak area' if source.has_spectra else 'intensity'}, ]",
    )


def _runs(source: Source) -> _Entries:
    for number, (run, path) in enumerate(source.runs.select("run", "path").rows(), 1):
        if not source.has_spectra:
            yield f"ms_run[{number}]-location", "null"
            continue
        spectrum = source.of_run("psms", run).select(pl.col("spectrum").drop_nulls().first()).item()
        yield f"ms_run[{number}]-format", "[MS, {}, {}, ]".format(*file_format(path))
        yield f"ms_run[{number}]-location", file_uri(path)
        yield f"ms_run[{number}]-id_format", "[MS, {}, {}, ]".format(*id_format(spectrum))


def _design(source: Source, samples: pl.DataFrame) -> _Entries:
    runs = source.runs.with_columns(label=pl.lit(None, pl.String))
    if is_isobaric(source.result):
        runs = source.read("channels").join(runs.select("run", "number"), on="run")
    members = runs.group_by("sample").agg(pl.min("label"), runs=_references("ms_run", "number"))
    assays = samples.join(members, on="sample").sort("column")
    for number, sample in enumerate(assays["sample"], 1):
        yield f"sample[{number}]-description", sample
    for number, (references, label) in enumerate(assays.select("runs", "label").rows(), 1):
        reagent = "MS:1002622, iTRAQ reagent" if label in ITRAQ else "MS:1002615, TMT reagent"
        reagent = f"{reagent}, {label}" if label else "MS:1002038, label free sample, "
        yield f"assay[{number}]-quantification_reagent", f"[MS, {reagent}]"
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
