"""The spreadsheet of proteins that is written beside the report."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from mzloom.engine.exported import exporting, is_untouched_export
from mzloom.engine.files import rename
from mzloom.engine.folder import WORK
from mzloom.errors import InputError
from mzloom.export.delimited import wide_header, write_blocks
from mzloom.export.source import Source
from mzloom.export.support import EVIDENCE, evidence_number
from mzloom.export.wide import as_columns, described, matrix, pivot_table
from mzloom.result import Result

NAME = "protein_table.tsv"
_EVIDENCE = pl.Series(EVIDENCE, dtype=pl.Enum(filter(None, EVIDENCE)))
"""An enumeration, so that these columns are not searched for formulas."""


def write(result: Result, warn: Callable[[str], None]) -> None:
    """A file of that name which the user has written or edited is kept."""
    if not result.manifest["rows"].get("proteins.parquet"):
        return
    target = result.path / NAME
    if target.exists() and not is_untouched_export(result.path, target):
        warn(
            f"{target} was edited or not written by mzloom, so it is kept, and may be out of date. "
            "To get a new one, move it away and run `mzloom report`."
        )
        return
    (result.path / WORK).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=result.path / WORK) as scratch:
        source, partial = Source(result, "proteins", Path(scratch)), Path(scratch, NAME)
        try:
            _write_table(source, partial)
        except InputError as error:
            warn(f"No spreadsheet is written. {error}")
            return
        with exporting(result.path, [target]):
            rename(partial, target)


def remove(folder: Path) -> None:
    if is_untouched_export(folder, folder / NAME):
        (folder / NAME).unlink()


def _write_table(source: Source, path: Path) -> None:
    """What each protein is, its changes, what its values rest on, and last the values."""
    evidence = evidence_number(source.result["proteins"]).alias("evidence")
    kinds = [pl.col("n_peptides")]
    if any(part["evidence"].any() for part in source.parts("proteins", evidence > 0)):
        kinds.append(evidence)
    kind_names = [kind.meta.output_name() for kind in kinds]
    wide = pivot_table(source, *kinds)
    keys, width = described(source, wide.keys), len(wide.names)
    for changes in _changes(source.result):
        keys = keys.join(changes, on="protein_group", how="left", maintain_order="left")

    def block(rows: range, cells: pl.DataFrame) -> pl.DataFrame:
        columns = keys[rows.start : rows.stop].get_columns()
        columns.extend(as_columns(matrix(cells, rows, width, "n_peptides")).cast(pl.Int32))
        if "evidence" in cells:
            numbers = np.nan_to_num(matrix(cells, rows, width, "evidence")).astype(np.uint32)
            columns.extend(_EVIDENCE.gather(of_sample) for of_sample in numbers.T)
        columns.extend(as_columns(matrix(cells, rows, width)))
        return pl.DataFrame({str(at): column for at, column in enumerate(columns)})

    by_sample = [f"{sample} {kind}" for kind in kind_names for sample in wide.names]
    header = wide_header(source, [*keys.columns, *by_sample], wide.names)
    write_blocks(path, header, (block(rows, cells) for rows, cells in wide.cells), "\t")


def _changes(result: Result) -> list[pl.DataFrame]:
    if result.manifest.get("comparisons", {}).get("level") != "proteins":
        return []
    shown = pl.col("log2_fold_change", "q_value", "only_in")
    by_contrast = result["comparisons"].collect().partition_by("contrast", as_dict=True)
    return [
        rows.select("protein_group", shown.name.prefix(f"{contrast} "))
        for (contrast,), rows in by_contrast.items()
    ]
