"""The parts of an mzIdentML file that tell of the software, the search and its inputs."""

from typing import Any

import polars as pl

from mzloom import __version__
from mzloom._frozen import frozen
from mzloom.chemistry.enzymes import ENZYMES
from mzloom.export import notation
from mzloom.export.mzidentml_proteins import PROTEIN_LIST_ID
from mzloom.export.mzidentml_writer import Writer
from mzloom.export.openms import check_names
from mzloom.export.own_search import OwnSearch, Window, is_own_search, own_search
from mzloom.export.source import Source
from mzloom.export.spectra_files import file_format, id_format
from mzloom.export.text import file_uri
from mzloom.identify.acceptance import is_listed
from mzloom.io.paths import file_name

DATABASE_ID, LIST_ID, _PROTOCOL_ID = "database", "psms", "protocol"
_GROUPING_ID = "grouping"
_ENZYMES = {
    "trypsin": "Trypsin",
    "trypsin/p": "Trypsin/P",
    "lys-c": "Lys-C/P",  # PSI-MS's Lys-C does not cut before proline, and ours does.
    "lys-n": "Lys-N",
    "arg-c": "Arg-C",
    "asp-n": "Asp-N",
    "glu-c": "glutamyl endopeptidase",
    "chymotrypsin": "Chymotrypsin",
}
_TERMINI = {
    "n-term": "modification specificity peptide N-term",
    "c-term": "modification specificity peptide C-term",
    "protein n-term": "modification specificity protein N-term",
    "protein c-term": "modification specificity protein C-term",
}
_UNITS = {"ppm": ("UO:0000169", "parts per million"), "Da": ("UO:0000221", "dalton")}


@frozen
class Run:
    """What the file has to say of a run before its PSMs are written."""

    id: str
    name: str
    path: str
    spectrum: str | None
    """One of its spectrum identifiers, which shows their format."""
    has_q_values: bool
    has_searched_spectra: bool


def describe_runs(source: Source) -> list[Run]:
    check_names(source.runs["run"])
    summary = (
        pl.col("spectrum").drop_nulls().first(),
        pl.col("q_value").filter(~is_listed()).is_not_null().any(),
        (~is_listed()).any(),
    )
    return [
        Run(f"run_{number}", name, path, *source.of_run("psms", name).select(summary).row(0))
        for number, name, path in source.runs.select("number", "run", "path").iter_rows()
    ]


def write_software(out: Writer, source: Source) -> None:
    with out.element("AnalysisSoftwareList"):
        with (
            out.element("AnalysisSoftware", id="mzloom", name="mzloom", version=__version__),
            out.element("SoftwareName"),
        ):
            out.cv_param("custom unreleased software tool", "mzloom")
        if is_own_search(source):
            with out.element("AnalysisSoftware", id="Sage", name="Sage"):
                out.choice("SoftwareName", "Sage")


def write_analysis(out: Writer, runs: list[Run], has_groups: bool) -> None:
    with out.element("AnalysisCollection"):
        with out.element(
            "SpectrumIdentification",
            id="identification",
            spectrumIdentificationProtocol_ref=_PROTOCOL_ID,
            spectrumIdentificationList_ref=LIST_ID,
        ):
            for run in runs:
                out.empty("InputSpectra", spectraData_ref=run.id)
            out.empty("SearchDatabaseRef", searchDatabase_ref=DATABASE_ID)
        if has_groups:
            with out.element(
                "ProteinDetection",
                id="inference",
                proteinDetectionProtocol_ref=_GROUPING_ID,
                proteinDetectionList_ref=PROTEIN_LIST_ID,
            ):
                out.empty("InputSpectrumIdentifications", spectrumIdentificationList_ref=LIST_ID)


def write_protocols(out: Writer, source: Source, runs: list[Run], groups: pl.DataFrame) -> None:
    with out.element("AnalysisProtocolCollection"):
        _write_psm_protocol(out, source, runs)
        if groups.is_empty():
            return
        with (
            out.element("ProteinDetectionProtocol", id=_GROUPING_ID, analysisSoftware_ref="mzloom"),
            out.element("Threshold"),
        ):
            if groups["q_value"].count():
                out.cv_param("prot:FDR threshold", source.settings["proteins"]["fdr"])
            else:
                out.cv_param("no threshold")


def _write_psm_protocol(out: Writer, source: Source, runs: list[Run]) -> None:
    search = own_search(source)
    engine = "Sage" if search else "mzloom"
    with out.element(
        "SpectrumIdentificationProtocol", id=_PROTOCOL_ID, analysisSoftware_ref=engine
    ):
        # Listed peptides are found by their MS1 signal alone.
        by_fragments = any(run.has_searched_spectra for run in runs)
        out.choice("SearchType", "ms-ms search" if by_fragments else "pmf search")
        if search:
            with out.element("AdditionalSearchParams"):
                out.cv_param("parent mass type mono")
                out.cv_param("fragment mass type mono")
            _write_modifications(out, search)
            _write_enzyme(out, search.settings)
            _write_tolerance(out, "FragmentTolerance", search.fragment)
            _write_tolerance(out, "ParentTolerance", search.precursor)
        with out.element("Threshold"):
            if any(run.has_q_values for run in runs):
                out.cv_param("PSM:FDR threshold", source.settings["identify"]["psm_fdr"])
                out.cv_param("pep:FDR threshold", source.settings["identify"]["peptide_fdr"])
            elif by_fragments:
                out.cv_param("no threshold")
            else:
                out.cv_param("pep:FDR threshold", source.settings["target"]["list_fdr"])


def _write_modifications(out: Writer, search: OwnSearch) -> None:
    if not search.fixed and not search.variable:
        return  # The schema allows no empty list.
    with out.element("ModificationParams"):
        for is_fixed, listed in ((True, search.fixed), (False, search.variable)):
            for modification in listed:
                with out.element(
                    "SearchModification",
                    fixedMod=is_fixed,
                    massDelta=f"{modification.mass:.6f}",
                    residues=modification.residue or ".",
                ):
                    if modification.terminus:
                        out.choice("SpecificityRules", _TERMINI[modification.terminus])
                    out.modification_term(notation.named(notation.accession_of(modification.tag)))


def _write_enzyme(out: Writer, search: dict[str, Any]) -> None:
    with out.element("Enzymes"):
        if search["specificity"] == "none":
            with out.element("Enzyme", id="enzyme"):
                out.choice("EnzymeName", "unspecific cleavage")
            return
        enzyme = ENZYMES[search["enzyme"]]
        with out.element(
            "Enzyme",
            id="enzyme",
            semiSpecific=search["specificity"] == "semi",
            missedCleavages=search["missed_cleavages"],
        ):
            # The rules that PSI-MS has for Glu-C and Lys-N are not the ones that are searched.
            with out.element("SiteRegexp"):
                out.write(f"(?{'<=' if enzyme.cuts_after else '='}[{enzyme.residues}])")
                if enzyme.not_before:
                    out.write(f"(?!{enzyme.not_before})")
            out.choice("EnzymeName", _ENZYMES[search["enzyme"]])


def _write_tolerance(out: Writer, tag: str, window: Window) -> None:
    accession, name = _UNITS[window.unit]
    unit = {"unit_accession": accession, "unit_name": name, "unit_cv_ref": "UO"}
    with out.element(tag):
        out.cv_param("search tolerance plus value", window.plus, **unit)
        out.cv_param("search tolerance minus value", window.minus, **unit)


def write_inputs(out: Writer, source: Source, runs: list[Run]) -> None:
    with out.element("Inputs"):
        _write_database(out, source)
        for run in runs:
            with out.element("SpectraData", id=run.id, name=run.name, location=file_uri(run.path)):
                out.choice("FileFormat", file_format(run.path).name)
                out.choice("SpectrumIDFormat", id_format(run.spectrum).name)


def _write_database(out: Writer, source: Source) -> None:
    """The schema asks for one even where it is not known."""
    fasta = source.result.manifest["inputs"].get("fasta")
    name = file_name(fasta["path"]) if fasta else "unknown"
    check_names(pl.Series([name]))
    location = file_uri(fasta["path"]) if fasta else name
    with out.element("SearchDatabase", id=DATABASE_ID, location=location):
        out.choice("FileFormat", "FASTA format" if fasta else "database file formats")
        with out.element("DatabaseName"):
            out.user_param(name, name)  # OpenMS reads the value, and others the name.
        if is_own_search(source):
            out.cv_param("DB composition target+decoy")
