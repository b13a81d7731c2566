"""A table in pieces, whether it is text, Parquet or in memory."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from mzloom._text import read_chunks
from mzloom.errors import InputError
from mzloom.io.numbers import may_group_digits, numbers
from mzloom.io.parquet import is_parquet
from mzloom.io.quantities.header import Header
from mzloom.io.tables import MAX_TITLE_CHARACTERS, Layout, find_header, read_table

LINE = "file line"
PIECE_BYTES = 8 << 20
"""Of text at a time. Parsing holds about ten times as much."""
PIECE_CELLS = 2_000_000
"""Of a typed table at a time, which take about as much memory as `PIECE_BYTES` of text."""
PIECE_ROWS = 200_000
"""The most in a piece of a narrow table, whose cells are mostly text and so larger."""
PARQUET_BUFFER_BYTES = 1 << 16
"""For each column, so that a row group is never held whole, however large it is."""
_NO_NUMBER = r"(?i)^(?:filtered|profiled|nan|n\. def\.|#num!)$"
"""What Spectronaut, MaxQuant and spreadsheets write in place of a number."""


class Source:
    def __init__(self, table: Path | pl.DataFrame | pl.LazyFrame) -> None:
        self._table = table
        self._layout: Layout | None = None
        self.name = str(table) if isinstance(table, Path) else "The table of quantities"
        if isinstance(table, Path) and table.is_dir():
            raise InputError(f"{table}: this is a folder. Give the table of quantities in it.")
        self.is_parquet = isinstance(table, Path) and is_parquet(table)
        if isinstance(table, Path) and not self.is_parquet:
            self._layout = _find_layout(table)
            self.header = list(self._layout.headers)
            return
        try:
            frame = pl.scan_parquet(table, glob=False) if isinstance(table, Path) else table
            self.header = frame.collect_schema().names()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise self._unreadable(error) from None

    def place(self, *lines: int) -> str:
        unit = "line" if self._layout else "row"
        return f"{self.name}, {unit}{'s' if lines[1:] else ''} {' and '.join(map(str, lines))}"

    def pieces(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        """These columns and `LINE`. Each holds numbers, or trimmed text that is null if empty."""
        if isinstance(self._table, Path) and self._layout:
            layout = replace(self._layout, keys=self.header)
            yield from read_table(self._table, layout, wanted=set(columns), size=PIECE_BYTES)
            return
        first = 1
        try:
            for piece in self._typed_pieces(
                columns, min(PIECE_CELLS // len(columns) + 1, PIECE_ROWS)
            ):
                lists = pl.selectors.list().cast(pl.List(pl.String)).list.join(";")
                text = (~pl.selectors.numeric()).cast(pl.String).str.strip_chars().replace("", None)
                yield piece.with_columns(lists).with_columns(text).with_row_index(LINE, first)
                first += len(piece)
        except (pl.exceptions.PolarsError, OSError, ValueError) as error:
            raise self._unreadable(error) from None

    def _typed_pieces(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        if isinstance(self._table, pl.DataFrame):
            yield from self._table[columns].iter_slices(rows)
        elif isinstance(self._table, pl.LazyFrame):
            yield from self._table.select(pl.selectors.by_name(columns)).collect_batches(
                chunk_size=rows
            )
        else:
            from pyarrow.parquet import ParquetFile

            with ParquetFile(
                self._table, buffer_size=PARQUET_BUFFER_BYTES, pre_buffer=False
            ) as file:
                for batch in file.iter_batches(rows, columns=columns):
                    yield pl.DataFrame(batch)

    def _unreadable(self, error: BaseException) -> InputError:
        cause = str(error).partition("\n")[0][:200]
        advice = "Copy or export it again" if isinstance(self._table, Path) else "Check its columns"
        return InputError(f"{self.name}: it cannot be read as a table ({cause}). {advice}.")

    def numbers(self, piece: pl.DataFrame, column: str) -> pl.Series:
        """A column as floats, where what is missing is null or NaN."""
        cells = piece[column]
        values = cells.cast(pl.Float64, strict=False)
        is_plain = values.null_count() == cells.null_count()
        if is_plain and not (self._layout and may_group_digits(cells)):
            return values
        cleaned = piece.with_columns(cells.set(cells.str.contains(_NO_NUMBER), None))
        separator = self._layout.separator if self._layout else ""
        return numbers(Path(self.name), cleaned, column, separator, may_be_scans=False)


def _find_layout(path: Path) -> Layout:
    """The first line with a known header, or else the first with several cells."""
    chunks = read_chunks(path, MAX_TITLE_CHARACTERS)
    head = next(filter(None, chunks), "")
    chunks.close()
    if not head.strip():
        raise InputError(f"{path}: the file is empty. Give a table of quantities.")
    layout = (
        find_header(head, lambda keys: len(keys) > 1 and Header(keys).is_known())
        or find_header(head, lambda keys: len(keys) > 1)
        or find_header(head, any)
    )
    if layout is None:
        raise InputError(f"{path}: no header found in its first lines. Give a table of quantities.")
    return layout
