"""Writing a table: as Parquet, either quickly or compactly, or as Arrow streams."""

import io
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import polars as pl

ROW_GROUP = 131_072
"""Rows. Large enough to compress well, and small enough for a filter to skip most of a file."""
MIN_ROWS_WITH_STATISTICS = 1000
"""They let a filter skip a file, which is not worth their time for fewer."""
MIN_COMPACT_CELLS = 50_000
"""A smaller table would save less than its headers take."""
SAMPLED_ROWS, MAX_DISTINCT_SHARE = 20_000, 0.6
"""Fractions get a dictionary if the first rows repeat so much, as the times of scans do."""
_SPAN = struct.Struct("<QQ")
"""A piece's first byte and its length."""


def write_table(
    table: pl.DataFrame, path: Path, row_group: int | None = None, is_compact: bool = False
) -> None:
    """A table with its own `row_group` is temporary or is read in parts, and is never compact."""
    with _naming(path):
        if is_compact and not row_group and is_large(table):
            _write_compact(table.rechunk(), path)
        else:
            table.rechunk().write_parquet(
                path,
                compression="lz4",
                statistics=len(table) >= MIN_ROWS_WITH_STATISTICS,
                row_group_size=row_group or ROW_GROUP,
            )


def write_arrow(table: pl.DataFrame, path: Path, is_compact: bool = False) -> None:
    """It is written and read far faster than Parquet, but only as a whole."""
    with _naming(path):
        _write_stream(table, path, is_compact)


def write_pieces(tables: Iterable[pl.DataFrame], path: Path, is_compact: bool = False) -> None:
    """Arrow streams one after another, and then their spans, from the last to the first."""
    spans = []
    with _naming(path), path.open("wb") as file:
        for table in tables:
            start = file.tell()
            _write_stream(table, file, is_compact)
            spans.append(_SPAN.pack(start, file.tell() - start))
        file.writelines(reversed(spans))


def read_piece(path: Path, number: int) -> pl.DataFrame:
    with path.open("rb") as file:
        file.seek(-(number + 1) * _SPAN.size, io.SEEK_END)
        start, length = _SPAN.unpack(file.read(_SPAN.size))
        file.seek(start)
        return pl.read_ipc_stream(file.read(length))


def _write_stream(table: pl.DataFrame, target: Path | BinaryIO, is_compact: bool) -> None:
    table.rechunk().write_ipc_stream(target, compression="lz4" if is_compact else "uncompressed")


def is_large(table: pl.DataFrame) -> bool:
    return table.height * table.width >= MIN_COMPACT_CELLS


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        raise OSError(f"{path} cannot be written: {str(error).splitlines()[0]}") from None


def _write_compact(table: pl.DataFrame, path: Path) -> None:
    """PyArrow has encodings for numbers that polars lacks, and that halve a table."""
    import pyarrow.parquet

    encodings = {column.name: _encoding(column) for column in table}
    leaves = {
        it.name: f"{it.name}.list.element" if it.dtype == pl.List else it.name for it in table
    }
    with path.open("wb") as file:
        pyarrow.parquet.write_table(
            table.to_arrow(),
            file,
            row_group_size=ROW_GROUP,
            compression="zstd",
            compression_level=1,
            use_dictionary=[leaves[name] for name, kind in encodings.items() if not kind],
            column_encoding={leaves[name]: kind for name, kind in encodings.items() if kind},
        )


def _encoding(column: pl.Series) -> str | None:
    """None stands for a dictionary."""
    if column.dtype.is_float():
        sample = column.head(SAMPLED_ROWS)
        repeats = sample.n_unique() < MAX_DISTINCT_SHARE * sample.count()
        return None if repeats else "BYTE_STREAM_SPLIT"
    kind = column.dtype.inner if isinstance(column.dtype, pl.List) else column.dtype
    return "DELTA_BINARY_PACKED" if kind in (pl.Int32, pl.UInt32, pl.Int64) else None
