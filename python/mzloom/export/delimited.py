"""Any table as text for a spreadsheet."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl
import polars.selectors as cs

from mzloom.export.formulas import as_text
from mzloom.export.source import ROWS, Source
from mzloom.export.text import write_header, write_rows
from mzloom.export.wide import as_columns, described, pivot_table
from mzloom.result import PIVOTS


def write_tsv(source: Source, path: Path) -> None:
    _write(source, path, "\t")


def write_csv(source: Source, path: Path) -> None:
    _write(source, path, ",")


def _write(source: Source, path: Path, separator: str) -> None:
    if source.table in PIVOTS:
        _write_pivoted(source, path, separator)
        return
    header = source.result[source.table].collect_schema().names()
    blocks = (block for part in source.parts(source.table) for block in part.iter_slices(ROWS))
    if not source.result.manifest["rows"][f"{source.table}.parquet"]:
        source.warn(f"The table {source.table} has no rows.")
    write_blocks(path, header, blocks, separator)


def _write_pivoted(source: Source, path: Path, separator: str) -> None:
    wide = pivot_table(source)
    keys = described(source, wide.keys)
    header = wide_header(source, keys.columns, wide.names)
    blocks = (
        keys[rows.start : rows.stop].hstack(as_columns(values)) for rows, values in wide.blocks
    )
    write_blocks(path, header, blocks, separator)


def wide_header(source: Source, first: list[str], names: pl.Series) -> list[str]:
    """The `first` columns, and then those of the runs or samples."""
    if clashes := sorted(set(names) & set(first)):
        raise source.error(
            f'the {names.name} "{clashes[0]}" has the name of a key column of '
            f"{source.table}. Rename it and run again."
        )
    return [*first, *names]


def write_blocks(
    path: Path, header: list[str], blocks: Iterable[pl.DataFrame], separator: str
) -> None:
    with path.open("wb") as file:
        write_header(file, _as_text(pl.DataFrame({"name": header}))["name"].to_list(), separator)
        for block in blocks:
            write_rows(file, _as_text(block), separator)


def _as_text(table: pl.DataFrame) -> pl.DataFrame:
    """Lists are joined, and text that would be taken for a formula gets an apostrophe."""
    pair = pl.element().arr.to_list().cast(pl.List(pl.String)).list.join(" ")
    table = table.with_columns(cs.list(cs.array()).list.eval(pair))
    table = table.with_columns(cs.list().cast(pl.List(pl.String)).list.join(";"))
    return table.with_columns(
        as_text(pl.col(name)).alias(name) for name in table.select(cs.string()).columns
    )
