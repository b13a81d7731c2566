"""`mzloom info`: what is in a file."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mzloom import _core
from mzloom._text import read_head
from mzloom.detect import read_run
from mzloom.errors import listing
from mzloom.identify.decoys import decoy_pattern, is_decoy
from mzloom.io.compound_list import find_compound_header, read_compound_list
from mzloom.io.design import is_design, read_design
from mzloom.io.fasta import read_fasta
from mzloom.io.parquet import is_parquet
from mzloom.io.paths import FRAGMENTS, refuse_vendor_file, run_name
from mzloom.io.peptide_list import is_peptide_list, read_peptide_list
from mzloom.io.psms import is_xml, read_results
from mzloom.io.psms.engines import find_engine
from mzloom.io.psms.plain import SCAN, SPECTRUM
from mzloom.io.quantities import Limits, is_quantities, read_quantities
from mzloom.io.spectra import summarize_spectra
from mzloom.io.spectral_library import is_spectral_library, read_spectral_library
from mzloom.io.tables import find_header
from mzloom.result import Result

LISTED_NAMES = 12
"""Runs, groups or scores named on one line; the rest are counted, and --json has them all."""


def describe(path: Path) -> dict[str, Any]:
    refuse_vendor_file(path)
    return {"file": str(path), **_contents(path)}


def _contents(path: Path) -> dict[str, Any]:
    if path.is_dir():
        manifest = Result(path).manifest
        rows = {name.removesuffix(".parquet"): count for name, count in manifest["rows"].items()}
        given = manifest.get("quantities")
        return {
            "kind": "result",
            **{key: manifest[key] for key in ("command", "package_version")},
            **({"quantities_from": given["tool"], "quantity": given["column"]} if given else {}),
            **rows,
        }
    if FRAGMENTS.search(path.name):
        return _spectra(path)
    if is_parquet(path):
        return _quantities(path) if is_quantities(path) else _results(path)
    if is_xml(path):
        is_spectra = "mzml" in (root := _core.root_element(path)).lower() or root == "mzXML"
        return _spectra(path) if is_spectra else _results(path)
    if is_spectral_library(path):
        return _library(path)
    head = read_head(path)
    if head.lstrip().startswith(">"):
        accessions = read_fasta(path)["accession"]
        decoys = accessions.str.contains(decoy_pattern("", accessions.to_frame())).sum()
        return {"kind": "database", "proteins": len(accessions), "decoys": decoys}
    engine = find_engine(head)
    # MaxQuant's evidence, like any table that names spectra, is both; its PSMs are described.
    if not (
        engine and {*SCAN, *SPECTRUM, "ms/ms scan number"} & {*engine[1].keys}
    ) and is_quantities(path):
        return _quantities(path)
    if is_peptide_list(path):
        return _peptides(path)
    if engine or find_header(head, lambda keys: "peptide" in keys):
        return _results(path)
    if find_compound_header(head):
        return _compounds(path)
    return _design(path) if is_design(path) else _results(path)


def _peptides(path: Path) -> dict[str, Any]:
    understood: list[str] = []
    rows = read_peptide_list(path, understood.append)
    faults = rows["fault"].drop_nulls().value_counts().sort("fault")
    return {
        "kind": "peptide list",
        "peptidoforms": rows["peptidoform"].drop_nulls().n_unique(),
        "understood": understood,
        "unusable": [f"{count}: {fault}" for fault, count in faults.iter_rows()],
    }


def _compounds(path: Path) -> dict[str, Any]:
    warnings, understood = list[str](), list[str]()
    rows = read_compound_list(path, warnings.append, understood.append)
    return {
        "kind": "compound list",
        "compounds": len({row["name"] for row in rows}),
        "understood": understood,
        "warnings": warnings,
    }


def _library(path: Path) -> dict[str, Any]:
    warnings: list[str] = []
    spectra = sum(map(len, read_spectral_library(path, warnings.append)))
    return {"kind": "spectral library", "spectra": spectra, "warnings": warnings}


def _design(path: Path) -> dict[str, Any]:
    warnings, understood = list[str](), list[str]()
    design = read_design(path, warnings.append, understood.append)
    return {
        "kind": "design",
        "runs": design["run"].n_unique(),
        "samples": design["sample"].n_unique(),
        "fractions": design["fraction"].n_unique(),
        "groups": design["group"].unique().sort().to_list(),
        "understood": understood,
        "warnings": warnings,
    }


def _spectra(path: Path) -> dict[str, Any]:
    facts = {"kind": "spectra", **summarize_spectra(path)}
    if facts["ms1_points"] and facts["ms1_rt_min"] is not None:
        run = read_run(path)
        facts["isobaric_tag"] = run._tag
        names = ("analyzer", "resolution", "resolution_from", "profile", "fwhm_rt")
        facts |= {name: getattr(run, name) for name in names} | {"warnings": list(run.warnings)}
    return facts


def _results(path: Path) -> dict[str, Any]:
    results = read_results(path)
    psms = results.psms
    faults = psms["fault"].drop_nulls().value_counts().sort("fault")
    return {
        "kind": "identifications",
        "format": results.format,
        "psms": len(psms),
        "top_psms": (psms["rank"].fill_null(1) <= 1).sum(),
        "decoys": psms.select(is_decoy(decoy_pattern("", None)).sum()).item(),
        "peptidoforms": psms["peptidoform"].drop_nulls().n_unique(),
        "proteins": psms["proteins"].explode().drop_nulls().n_unique(),
        "runs": sorted({run_name(source) for source in results.sources if source}),
        "scores": psms["score_name"].drop_nulls().unique().sort().to_list(),
        "unusable": [f"{count}: {fault}" for fault, count in faults.iter_rows()],
    }


def _quantities(path: Path) -> dict[str, Any]:
    """Without limits for q-values, as for search results: those belong to an analysis."""
    with TemporaryDirectory() as scratch:
        found = read_quantities(path, Limits(1, 1, 1, decoy_pattern("", None)), Path(scratch))
        values = sum(len(found.values(run)) for run in found.runs["run"])
    return {
        "kind": "quantities",
        "format": found.tool,
        "quantity": found.column,
        "normalized": found.is_normalized,
        "values": values,
        "ions": len(found.ions),
        "proteins": found.ions["proteins"].explode().drop_nulls().n_unique(),
        "runs": found.runs["file"].unique(maintain_order=True).to_list(),
        "labels": found.runs["label"].drop_nulls().unique(maintain_order=True).to_list(),
        "groups": found.runs["group"].drop_nulls().unique().sort().to_list(),
        "unusable": [f"{count}: {reason}" for reason, count in found.dropped.items()],
    }


def as_text(facts: dict[str, Any]) -> str:
    def show(name: str, value: Any) -> str:
        if name in ("understood", "warnings"):
            return f"\n{'':<20}".join(value)
        if isinstance(value, float):
            return f"{value:.6g}"
        return listing(value, LISTED_NAMES) if isinstance(value, list) else str(value)

    shown = {name: value for name, value in facts.items() if value not in (None, [])}
    return "\n".join(f"{name:<20}{show(name, value)}" for name, value in shown.items())
