"""The spreadsheets of proteins and of sites that are written beside the report."""

from collections.abc import Callable, Iterable, Iterator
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
from mzloom.io.protein_names import bare_accession
from mzloom.result import Result, comparisons_of, regulated_modifications

NAMES = {"protein_table.tsv": "proteins", "site_table.tsv": "site_quant"}
_EVIDENCE = pl.Series(EVIDENCE, dtype=pl.Enum(filter(None, EVIDENCE)))
"""An enumeration, so that these columns are not searched for formulas."""


def missing(result: Result) -> list[str]:
    return [name for name in _due(result) if not (result.path / name).exists()]


def _due(result: Result) -> list[str]:
    """Oxidised methionines alone are not worth one."""
    has_sites = len(regulated_modifications(result.path)) > 0
    return [
        name
        for name, table in NAMES.items()
        if result.manifest["rows"].get(f"{table}.parquet") and (has_sites or table == "proteins")
    ]


def write(result: Result, warn: Callable[[str], None], names: Iterable[str] = ()) -> None:
    for name in names or _due(result):
        _write(result, name, warn)


def remove(folder: Path, warn: Callable[[str], None]) -> None:
    """Before the tables change. One that the user has written or edited gets another name."""
    for name in NAMES:
        if name == "protein_table.tsv" or (folder / f"{NAMES[name]}.parquet").exists():
            _remove(folder / name, warn)


def _write(result: Result, name: str, warn: Callable[[str], None]) -> None:
    """A file of that name which the user has written or edited is kept."""
    target = result.path / name
    # One that was last saved before the tables were committed does not show them.
    if target.exists() and target.stat().st_mtime_ns < (result.path / MANIFEST).stat().st_mtime_ns:
        _remove(target, warn)
    if target.exists() and not _is_untouched(target):
        warn(
            f"{target} was edited or not written by mzloom, so it is kept as it is. "
            "To get a new one, move it away and run `mzloom report`."
        )
        return
    with scratch_in(result.path / WORK) as scratch:
        try:
            _write_table(Source(result, NAMES[name], scratch), scratch / name)
        except InputError as error:
            warn(f"No spreadsheet is written. {error}")
            return
        put_in_place(result.path, {scratch / name: target}, overwrite=True)


def _remove(path: Path, warn: Callable[[str], None]) -> None:
    if not path.exists():
        return
    try:
        if _is_untouched(path):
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


def _is_untouched(path: Path) -> bool:
    """By the record in the cache, or else by writing it again from the folder's tables."""
    folder, name = path.parent, path.name
    if is_untouched_export(folder, path):
        return True
    with scratch_in(folder / WORK) as scratch:
        try:
            source, checksum = Source(Result(folder), NAMES[name], scratch), digest(path)
            # The previous release wrote it without the support, p-values and accessions.
            for has_support in (True, False):
                _write_table(source, scratch / name, has_support)
                if digest(scratch / name) == checksum:
                    return True
        except (InputError, OSError, pl.exceptions.PolarsError):
            pass
    return False


def _write_table(source: Source, path: Path, has_support: bool = True) -> None:
    """What each row is, its changes, what its values rest on, and last the values."""
    source.result[source.table]  # Says so if there are none.
    evidence = evidence_number().alias("evidence")
    kinds = [pl.col("n_peptides")] if has_support else []
    if has_support and any(
        part["evidence"].any() for part in source.parts(source.table, evidence > 0)
    ):
        kinds.append(evidence)
    kind_names = [kind.meta.output_name() for kind in kinds]
    wide = pivot_table(source, *kinds)
    keys, width = described(source, wide.keys), len(wide.names)
    if has_support and source.table == "proteins":
        keys = _with_accessions(keys, source.read("protein_groups").filter(~pl.col("decoy")))
    for changes in _changes(source.result, keys.columns[0], has_support):
        keys = keys.join(changes, on=keys.columns[0], how="left", maintain_order="left")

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


def _with_accessions(keys: pl.DataFrame, groups: pl.DataFrame) -> pl.DataFrame:
    """And the coverage, if there was a FASTA file."""
    first = bare_accession(pl.col("protein_group").str.split(";").list.first())
    percent = (100 * pl.col("coverage").cast(pl.Float64)).round(1).alias("coverage_percent")
    more = groups.select(
        "protein_group", first.alias("accession"), *[percent] * bool(groups["coverage"].count())
    )
    return keys.join(more, on="protein_group", how="left", maintain_order="left")


def _changes(result: Result, key: str, has_p_values: bool) -> Iterator[pl.DataFrame]:
    if (found := comparisons_of(result, "sites" if key == "site" else "proteins")) is None:
        return
    for (contrast,), rows in found.collect().partition_by("contrast", as_dict=True).items():
        shown = ["log2_fold_change", *["p_value"] * has_p_values, "q_value", "only_in"]
        if not rows["n_second"].count():  # It is not of two groups.
            shown = [name for name in shown if rows[name].count()]
        yield rows.select(key, *(pl.col(name).alias(f"{contrast} {name}") for name in shown))
