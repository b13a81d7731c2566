"""The spreadsheet of proteins that is written beside the report."""

from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
import polars as pl

from mzloom.engine.exported import is_untouched_export, put_in_place
from mzloom.engine.files import digest, rename, scratch_in
from mzloom.engine.folder import MANIFEST, WORK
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
    # One that was last saved before the tables were committed does not show them.
    if target.exists() and target.stat().st_mtime_ns < (result.path / MANIFEST).stat().st_mtime_ns:
        remove(result.path, warn)
    if target.exists() and not _is_untouched(result.path):
        warn(
            f"{target} was edited or not written by mzloom, so it is kept as it is. "
            "To get a new one, move it away and run `mzloom report`."
        )
        return
    with scratch_in(result.path / WORK) as scratch:
        try:
            _write_table(Source(result, "proteins", scratch), scratch / NAME)
        except InputError as error:
            warn(f"No spreadsheet is written. {error}")
            return
        put_in_place(result.path, {scratch / NAME: target}, overwrite=True)


def remove(folder: Path, warn: Callable[[str], None]) -> None:
    """Before the tables change. One that the user has written or edited gets another name."""
    if not (path := folder / NAME).exists():
        return
    try:
        if _is_untouched(folder):
            path.unlink()
            return
        names = (path.with_stem(f"{path.stem}_outdated_{number}") for number in count(1))
        rename(path, aside := next(name for name in names if not name.exists()))
    except PermissionError:
        raise InputError(
            f"{path} cannot be replaced. Close the program that has it open, and repeat the "
            "command."
        ) from None
    warn(f"{path} was edited or not written by mzloom. It is kept as {aside.name}.")


def _is_untouched(folder: Path) -> bool:
    """By the record in the cache, or else by writing it again from the folder's tables."""
    if is_untouched_export(folder, folder / NAME):
        return True
    with scratch_in(folder / WORK) as scratch:
        try:
            source, checksum = Source(Result(folder), "proteins", scratch), digest(folder / NAME)
            # Until it had the columns of support, the table was otherwise the same.
            for has_support in (True, False):
                _write_table(source, scratch / NAME, has_support)
                if digest(scratch / NAME) == checksum:
                    return True
        except (InputError, OSError, pl.exceptions.PolarsError):
            pass
    return False


def _write_table(source: Source, path: Path, has_support: bool = True) -> None:
    """What each protein is, its changes, what its values rest on, and last the values."""
    source.result["proteins"]  # Says so if there are none.
    evidence = evidence_number().alias("evidence")
    kinds = [pl.col("n_peptides")] if has_support else []
    if has_support and any(
        part["evidence"].any() for part in source.parts("proteins", evidence > 0)
    ):
        kinds.append(evidence)
    kind_names = [kind.meta.output_name() for kind in kinds]
    wide = pivot_table(source, *kinds)
    keys, width = described(source, wide.keys), len(wide.names)
    for changes in _changes(source.result):
        keys = keys.join(changes, on="protein_group", how="left", maintain_order="left")

    def block(rows: range, cells: pl.DataFrame) -> pl.DataFrame:
        columns = keys[rows.start : rows.stop].get_columns()
        if has_support:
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
