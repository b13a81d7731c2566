"""A result in the formats that other programs read."""

import logging
from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import Literal

import polars as pl

from mzloom._frozen import frozen
from mzloom.engine.exported import put_in_place
from mzloom.engine.files import scratch_in
from mzloom.engine.folder import MANIFEST, WORK, read_manifest
from mzloom.errors import InputError, suggestion
from mzloom.export import spreadsheet
from mzloom.export.selection import Limits, row_filters
from mzloom.export.source import Source
from mzloom.io.paths import PathLike
from mzloom.result import PIVOTS, Result, as_result, is_isobaric, lacks_features, require_spectra
from mzloom.schema import FEATURE_TABLES
from mzloom.schema.compounds import COMPOUND_TABLES

__all__ = ["export_result"]


@frozen
class _Format:
    writer: str
    """Its module and function. Only the one that is needed is imported."""
    tables: Collection[str] | None = ("ions",)
    """The tables that it can be made from; None for any."""
    folder: bool = False
    labels: Literal["none", "isobaric", "any"] = "none"
    """The labelled results that it can hold."""
    from_spectra: str = ""
    """What it holds that a result of another tool's quantities lacks."""


_FORMATS = {
    "mztab": _Format("mztab.write", labels="isobaric"),
    "mzidentml": _Format("mzidentml.write", ("psms",), labels="any", from_spectra="PSMs"),
    "msstats": _Format("msstats.write", labels="any"),
    "msstatstmt": _Format("msstatstmt.write", labels="any"),
    "triqler": _Format("triqler.write", from_spectra="search scores and decoys"),
    "consensusxml": _Format(
        "consensusxml.write", ("ions", "feature_quant"), from_spectra="the m/z and times of peaks"
    ),
    "featurexml": _Format(
        "featurexml.write", ("features",), folder=True, from_spectra="isotope features"
    ),
    "proteobench": _Format("proteobench.write"),
    "sdrf": _Format("sdrf.write", ("protein_groups",), labels="any"),
    "rnk": _Format("ranked.write", ("proteins",), labels="any"),
    "mztab-m": _Format("mztab_m.write", ("compounds",), from_spectra="compounds"),
    "mgf": _Format("features.write_mgf", ("fragment_spectra",), from_spectra="MS/MS spectra"),
    "gnps": _Format(
        "features.write_gnps", ("fragment_spectra",), folder=True, from_spectra="MS/MS spectra"
    ),
    "sirius": _Format("features.write_sirius", ("fragment_spectra",), from_spectra="MS/MS spectra"),
    "metaboanalyst": _Format(
        "features.write_metaboanalyst", ("compound_quant",), from_spectra="compounds"
    ),
    "anndata": _Format("h5ad.write", PIVOTS, labels="any"),
    "tsv": _Format("delimited.write_tsv", None, labels="any"),
    "csv": _Format("delimited.write_csv", None, labels="any"),
}
_DEFAULT_TABLES = (
    "proteins",
    "ions",
    "feature_quant",
    "features",
    "psms",
    "protein_groups",
    *COMPOUND_TABLES,
)


def export_result(
    result: Result | PathLike,
    format: str,
    path: PathLike,
    *,
    table: str | None = None,
    contrast: str | None = None,
    overwrite: bool = False,
    max_qc_cv: float | None = None,
    min_sample_to_blank: float | None = None,
    min_evidence: str | None = None,
) -> Path:
    """Write a result in another format, and return the path. A failure leaves no partial file.

    `format` is mztab, mzidentml, sdrf, msstats, msstatstmt, triqler, consensusxml, featurexml,
    proteobench, rnk, anndata, tsv or csv, or for small molecules mztab-m, mgf, gnps, sirius or
    metaboanalyst. For featurexml and gnps, `path` is a folder. mzidentml is compressed if `path`
    ends in .gz. `contrast` chooses what rnk ranks the genes by.
    `table` chooses what tsv, csv, anndata and consensusxml hold. A file at `path` is replaced only
    if it is an unedited export of this result, or with `overwrite=True`.

    The last three leave out the compounds that vary more in the QC runs, that are less far above
    the blanks, or whose name has weaker evidence than, say, "mass and time".
    """
    if (chosen := _FORMATS.get(format := format.lower())) is None:
        raise InputError(
            f"There is no format {format}.{suggestion(format, _FORMATS)} "
            f"Choose from {', '.join(_FORMATS)}."
        )
    result = as_result(result)
    if chosen.from_spectra:
        possible = ", ".join(name for name, one in _FORMATS.items() if not one.from_spectra)
        require_spectra(
            result,
            f"it cannot be exported as {format}, which needs {chosen.from_spectra}. "
            f"Choose from {possible}.",
        )
    if contrast and format != "rnk":
        raise InputError(f"Only rnk is made for one contrast, not {format}. Leave it out.")
    table = _choose_table(result, format, table)
    _check_labels(result, format, table)
    filters: dict[str, pl.Expr] = {}
    if any(limit is not None for limit in (max_qc_cv, min_sample_to_blank, min_evidence)):
        filters, left_out = row_filters(
            result, Limits(max_qc_cv, min_sample_to_blank, min_evidence)
        )
        if table not in filters:
            raise InputError(f"The limits cannot apply to the table {table}. Leave them out.")
        logging.getLogger("mzloom").warning(left_out)
    target = Path(path).resolve()
    _check_target(result, target, chosen.folder)
    try:
        with scratch_in(target if target.is_dir() else target.parent) as scratch:
            partial = scratch / ("export.gz" if Path(path).suffix.lower() == ".gz" else "export")
            manifest = read_manifest(result.path)
            module, function = chosen.writer.split(".")
            write = getattr(import_module(f"{__name__}.{module}"), function)
            write(Source(result, table, scratch, filters, contrast), partial)
            if read_manifest(result.path) != manifest:
                raise InputError(f"{result.path} was replaced during the export. Repeat it.")
            _put_in_place(result, partial, target, overwrite)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Fix this, or give another path."
        ) from None
    return Path(path)


def _put_in_place(result: Result, partial: Path, target: Path, overwrite: bool) -> None:
    """Both are files, or both are folders."""
    files = sorted(partial.iterdir()) if partial.is_dir() else [partial]
    targets = [target / file.relative_to(partial) for file in files]
    # A run's featureXML may be among the search results that it was made from.
    _refuse_input_files(result, targets)
    if partial.is_dir():
        target.mkdir(exist_ok=True)
    put_in_place(result.path, dict(zip(files, targets, strict=True)), overwrite)


def _choose_table(result: Result, format: str, table: str | None) -> str:
    allowed = _FORMATS[format].tables
    if table is not None:
        if allowed is not None and table not in allowed:
            raise InputError(
                f"{format} cannot be made from the table {table}. "
                f"Leave the table out, or choose from {', '.join(allowed)}."
            )
        result[table]  # Says so if there is none.
        return table
    of_list = ["concentrations", "compound_quant"] if "listed_compounds" in result.tables else []
    for name in (*of_list, *_DEFAULT_TABLES):
        if name in result.tables and (allowed is None or name in allowed):
            return name
    if allowed == ("features",) and lacks_features(result):
        result["features"]  # Says how to add them.
    if allowed is None:
        raise InputError(
            f"{result.path}: choose a table to export with --table. "
            f"This result has {', '.join(result.tables)}."
        )
    needs_ids = allowed in (("ions",), ("psms",), ("proteins",), ("protein_groups",))
    needs = "`mzloom run` with --search or search results in --ids" if needs_ids else "`mzloom run`"
    if set(allowed) <= COMPOUND_TABLES.keys():
        needs += " on small molecules"
    raise InputError(
        f"{result.path} cannot be exported as {format}. That format needs a result of {needs}."
    )


def _check_target(result: Result, target: Path, folder: bool) -> None:
    reserved = (*result.manifest["files"], MANIFEST, WORK, "report.html", *spreadsheet.NAMES)
    # By identity, as links and file systems that ignore case give a file several names.
    existing = [place for place in (target, *target.parents) if place.exists()]
    for path in (result.path / name for name in reserved):
        if path.exists() and any(path.samefile(place) for place in existing):
            raise InputError(f"{target} belongs to the result itself. Give another path.")
    if not target.exists():
        return
    _refuse_input_files(result, [target])
    if not (target.is_dir() if folder else target.is_file()):
        wanted = "folder" if folder else "file"
        raise InputError(f"{target} is not a {wanted}. Give the name of a {wanted} to write.")


def _check_labels(result: Result, format: str, table: str) -> None:
    if "channels" not in result.tables and "peptide_ratios" not in result.tables:
        return
    kinds = ("any", "isobaric") if is_isobaric(result) else ("any",)
    possible = [name for name, one in _FORMATS.items() if one.labels in kinds]
    if not is_isobaric(result):
        possible.remove("msstatstmt")
    if "channels" not in result.tables:  # An earlier release's.
        possible.remove("msstats")
    if format not in possible and table not in FEATURE_TABLES:
        raise InputError(
            f"{result.path}: its peptides are labelled in a way that {format} is not written for. "
            f"Choose from {', '.join(possible)}."
        )


def _refuse_input_files(result: Result, targets: list[Path]) -> None:
    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    if not (existing := [target for target in targets if target.exists()]):
        return
    inputs = {identity(path) for path in _inputs(result) if path.exists()}
    for target in existing:
        if identity(target) in inputs:
            raise InputError(f"{target} is one of the result's input files. Give another path.")


def _inputs(result: Result) -> list[Path]:
    given = (
        entry
        for value in result.manifest["inputs"].values()
        for entry in (value if isinstance(value, list) else [value])
    )
    paths = (entry.get("path") if isinstance(entry, dict) else entry for entry in given)
    return [Path(path) for path in paths if isinstance(path, str)]
