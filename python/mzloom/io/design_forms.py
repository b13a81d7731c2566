"""The designs of OpenMS, MaxQuant and FragPipe, as one plain table."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path

from mzloom._text import read_head
from mzloom.errors import InputError, listing
from mzloom.io.design_columns import MAXQUANT_NAMES, NAMES
from mzloom.io.design_labels import (
    annotated_channels,
    annotation_beside,
    from_annotation,
    is_annotation,
)
from mzloom.io.groups import DEFAULT_GROUP
from mzloom.io.paths import natural_order, run_name
from mzloom.io.tables import TRUE, Layout, find_header, key
from mzloom.io.typed import Sheet, TypedTable, find_typed_header, read_sheet

MAXQUANT_NO_FRACTION = "32767"
"""MaxQuant's number for a run that is no fraction: the largest that 16 bits hold."""
MANIFEST_COLUMNS = ("file", "experiment", "bioreplicate", "data type")
"""FragPipe writes them in this order, without a header."""
_MANIFEST_FILE = re.compile(r"\.(mzml|mzxml|mzbin|mgf|raw|d|wiff2?)(\.gz|\.bz2)?[\\/]?$")
_DATA_TYPE = re.compile(r"dda\+?|(gpf )?dia( quant| lib)?")
_EXPECTED = (
    "a column named file, with sample and group if you have them; "
    "SDRF and the designs of OpenMS, MaxQuant and FragPipe are read too"
)

Cells = dict[str, str]
Warn = Callable[[str], None]


def find_design_header(text: str) -> Layout | None:
    plain = find_typed_header(text, NAMES, lambda meanings: "file" in meanings)
    return plain or find_header(text, lambda keys: "name" in keys and "experiment" in keys)


def read_any_form(path: Path, warn: Warn, spectra: Sequence[Path] = ()) -> TypedTable:
    if is_annotation(path):
        return TypedTable(from_annotation(path, spectra, warn), NAMES)
    if is_manifest(path, read_head(path)):
        return _from_manifest(path, warn)
    sheet = read_sheet(path, find_design_header, _EXPECTED)
    header = sheet.rows[0][1]
    if "file" not in NAMES.meanings(header):
        return _from_maxquant(TypedTable(sheet, MAXQUANT_NAMES), warn)
    if "spectra filepath" in map(key, header):
        return TypedTable(_from_openms(_without_comments(sheet, "#")), NAMES)
    # A sample may be called #A, but before a file's name the sign leaves the row out.
    starts_with_file = "file" in NAMES.meanings(header[:1])
    return TypedTable(_without_comments(sheet, r"#\D") if starts_with_file else sheet, NAMES)


def _without_comments(sheet: Sheet, start: str) -> Sheet:
    lines = {line for line, cells in sheet.rows[1:] if re.match(start, cells[0])}
    rows = [row for row in sheet.rows if row[0] not in lines]
    return replace(sheet, rows=rows, comments=sorted({*sheet.comments, *lines}))


def _from_openms(sheet: Sheet) -> Sheet:
    """Its table of samples, if it has one, is joined to that of the files."""
    keys = [key(cell) for cell in sheet.rows[0][1]]
    file = keys.index("spectra filepath")
    starts = [
        at
        for at, (_, cells) in enumerate(sheet.rows)
        if "sample" in map(key, cells)
        and list(map(key, cells)) != keys
        and all(run_name(cell) == cell for cell in cells[file : file + 1])
    ]
    if not starts:
        return sheet
    files = TypedTable(replace(sheet, rows=sheet.rows[: starts[0]]), NAMES)
    samples = TypedTable(replace(sheet, rows=sheet.rows[starts[0] :]), NAMES)
    names = files.text("sample" if "sample" in keys else "injection")
    sample_rows = {name: row for row, name in enumerate(samples.text("sample"))}
    added = [at for at in range(len(samples.headers)) if at not in samples.used]
    rows = [(files.header_line, files.headers + [samples.headers[at] for at in added])]
    for row, (line, name) in enumerate(zip(files.lines, names, strict=True)):
        if name not in sample_rows:
            raise InputError(
                f'{files.place(row)}: the sample table has no sample "{name}". Add it.'
            )
        cells = [column[row] for column in files.columns]
        rows.append((line, cells + [samples.columns[at][sample_rows[name]] for at in added]))
    return replace(sheet, rows=rows)


def _from_maxquant(table: TypedTable, warn: Warn) -> TypedTable:
    """An experiment is a sample. Columns that the user added, such as group, are kept."""
    runs = table.text("file")
    enriched = [
        run for run, ptm in zip(runs, table.text("ptm"), strict=True) if ptm.lower() in TRUE
    ]
    if 0 < len(enriched) < len(runs):
        warn(
            f"{table.path}: the column PTM is not used, so the enriched runs ({listing(enriched)}) "
            "count for the proteins as the others do. To avoid that, process them separately."
        )
    for at in table.candidates.pop("ptm", ()):
        table.used.pop(at, None)
    for at in table.candidates.get("sample", ()):
        table.columns[at] = [cell or run for cell, run in zip(table.columns[at], runs, strict=True)]
    for at in table.candidates.get("fraction", ()):
        table.columns[at] = [c if c != MAXQUANT_NO_FRACTION else "" for c in table.columns[at]]
    return table


def is_manifest(path: Path, text: str) -> bool:
    """Under another ending, only its data types tell it from a table that has lost its header."""
    if (first := _find_first_row(text)) is None:
        return False
    if (header := find_design_header(text)) and header.line < first.line:
        return False
    data_type = dict(zip(MANIFEST_COLUMNS, first.keys, strict=False)).get("data type", "")
    return ".fp-manifest" in path.name.lower() or bool(_DATA_TYPE.fullmatch(data_type))


def _find_first_row(text: str) -> Layout | None:
    return find_header(text, _starts_with_file)


def _starts_with_file(keys: Collection[str]) -> bool:
    first = next(iter(keys), "")
    return bool(_MANIFEST_FILE.search(first)) and not first.startswith("#")


def _from_manifest(path: Path, warn: Warn) -> TypedTable:
    """An experiment's bioreplicate is a sample."""
    sheet = read_sheet(path, _find_first_row, "a spectra file on each line")
    listed = _manifest_rows(sheet)
    if other := sorted({row["data type"] for row in listed.values() if _is_dia(row)}):
        warn(
            f"{path}: the data type {listing(other)} is not used. "
            "These runs are quantified from their MS1 spectra, as DDA runs are."
        )
    # Without bioreplicates, FragPipe's experiments are samples and not conditions.
    has_groups = any(row["bioreplicate"] for row in listed.values())
    rows = {
        line: {
            "file": re.sub(r"(?i)\.mzbin$", "", row["file"]),
            "sample": "_".join(filter(None, (row["experiment"], row["bioreplicate"]))) or "NA",
            **({"group": row["experiment"] or DEFAULT_GROUP} if has_groups else {}),
            "bioreplicate": row["bioreplicate"] or "NA",
            "fraction": "",
        }
        for line, row in listed.items()
    }
    plexes = [annotation_beside(path.parent / row["file"]) for row in rows.values()]
    if all(plexes):
        # An experiment is a plex then, and it is usual that its runs are fractions.
        _number_fractions(path, [*rows.values()], lambda _: None)
        cells = [
            (line, {"file": row["file"], "fraction": row["fraction"], **channel})
            for (line, row), annotation in zip(rows.items(), filter(None, plexes), strict=True)
            for _, channel in annotated_channels(annotation)
        ]
    else:
        _number_fractions(path, [row for row in rows.values() if row["sample"] != "NA"], warn)
        cells = [*rows.items()]
    header = (sheet.rows[0][0], [*cells[0][1]])
    body = [(line, [*row.values()]) for line, row in cells]
    return TypedTable(replace(sheet, rows=[header, *body]), NAMES)


def _is_dia(row: Cells) -> bool:
    return "dia" in key(row["data type"]).split()


def _manifest_rows(sheet: Sheet) -> dict[int, Cells]:
    path, rows = sheet.path, {}
    for line, cells in sheet.rows:
        # FragPipe skips these as comments.
        if cells[0].startswith(("//", "#")):
            continue
        row = dict(zip(MANIFEST_COLUMNS, cells + [""] * len(MANIFEST_COLUMNS), strict=False))
        if any(cells[len(MANIFEST_COLUMNS) :]) or not _starts_with_file([key(row["file"])]):
            raise InputError(
                f"{path}, line {line}: this is no row of a FragPipe manifest. It needs a spectra "
                "file, an experiment, a bioreplicate and a data type, separated by tabs."
            )
        if not (number := re.fullmatch(r"(?:0*(\d+)(?:[.,]0+)?)?", row["bioreplicate"])):
            raise InputError(
                f'{path}, line {line}: the bioreplicate is "{row["bioreplicate"]}". '
                "Give a whole number, or leave it empty."
            )
        rows[line] = row | {"bioreplicate": number[1] or ""}
    return rows


def _number_fractions(path: Path, rows: list[Cells], warn: Warn) -> None:
    """FragPipe takes a sample's runs for its fractions, but gives them no numbers."""
    files: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        files[row["sample"]].add(row["file"])
    for row in rows:
        ordered = sorted(
            files[row["sample"]], key=lambda file: (natural_order(run_name(file)), file)
        )
        row["fraction"] = str(ordered.index(row["file"]) + 1)
    if split := [sample for sample in sorted(files) if len(files[sample]) > 1]:
        warn(
            f"{path}: several runs share an experiment and bioreplicate ({listing(split)}). They "
            "are taken as fractions, numbered in the order of their names. If that is wrong, give "
            "them different bioreplicates, or write a design with the columns sample and fraction."
        )
