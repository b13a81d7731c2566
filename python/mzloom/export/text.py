"""Writing rows and lines of text."""

import io
from collections.abc import Iterable, Sequence
from typing import BinaryIO
from urllib.parse import quote

import polars as pl

from mzloom.errors import InputError


def write_header(file: BinaryIO, names: Sequence[str], separator: str) -> None:
    """Write the names as a row of data, since polars gives a meaning to some column names."""
    write_rows(file, pl.DataFrame([list(names)], orient="row"), separator)


def write_rows(file: BinaryIO, table: pl.DataFrame, separator: str) -> None:
    """Cells are quoted where they need it."""
    file.write(table.write_csv(separator=separator, include_header=False).encode())


def write_lines(file: BinaryIO, table: pl.DataFrame, null: str = "") -> None:
    """Cells as they are, with tabs between them."""
    text = io.BytesIO()  # Given a real file, polars would write past its buffer.
    table.write_csv(
        text, separator="\t", include_header=False, quote_style="never", null_value=null
    )
    file.write(text.getbuffer())


def file_uri(path: str) -> str:
    """Of an absolute path, which may come from another operating system."""
    return "file:///" + quote(path.replace("\\", "/").lstrip("/"), safe="/:")


def refuse(names: Iterable[str], pattern: str, why: str) -> None:
    """Raise an error for the first name that matches `pattern`, which the format cannot hold."""
    series = pl.Series(list(names), dtype=pl.String)
    if len(bad := series.filter(series.str.contains(pattern))):
        raise InputError(f"The name {bad[0]!r} cannot be exported: {why}. Rename it and run again.")
