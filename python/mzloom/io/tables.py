"""Delimited text as people and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from mzloom._text import read_chunks, read_text
from mzloom.errors import InputError

SEPARATORS = "\t,;|"
MAX_TITLE_LINES = 50


def key(header: str) -> str:
    """A column's name without regard to case, spaces, underscores or hyphens."""
    return re.sub(r"[\s_\-]+", " ", header.strip().lower())


@dataclass(frozen=True)
class Layout:
    separator: str
    line: int
    """Of the header, from 0."""
    keys: list[str]


def find_header(text: str, is_header: Callable[[Collection[str]], bool]) -> Layout | None:
    """The first line that `is_header` accepts, under the separator that splits it most."""
    for number, line in enumerate(text[: 1 << 20].split("\n")[:MAX_TITLE_LINES]):
        splits = [
            Layout(separator, number, [key(cell) for cell in cells])
            for separator in SEPARATORS
            for cells in csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)
        ]
        if accepted := [layout for layout in splits if is_header(layout.keys)]:
            return max(accepted, key=lambda layout: len(layout.keys))
    return None


def read_rows(
    path: Path, is_header: Callable[[Collection[str]], bool], expected: str
) -> list[tuple[int, list[str]]]:
    """A small table's line numbers and trimmed cells, from its header on.

    Empty rows and `#` comments are left out. `expected` says what the header needs.
    """
    text = unicodedata.normalize("NFC", read_text(path))
    if not text.strip():
        raise InputError(f"{path}: the file is empty. It needs {expected}.")
    if (layout := find_header(text, is_header)) is None:
        raise InputError(f"{path}: no header found in its first lines. It needs {expected}.")
    body = io.StringIO(text.split("\n", layout.line)[-1])
    reader = csv.reader(body, delimiter=layout.separator, skipinitialspace=True)
    try:
        rows = [(layout.line + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {layout.line + reader.line_num}: {error}. Check its quotes."
        ) from None
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]


def read_table(path: Path, layout: Layout, ragged: bool = False) -> Iterator[pl.DataFrame]:
    """A large table in pieces: text columns named by `key`, and each row's `file line`.

    With `ragged`, cells beyond the header's join the last column, as Percolator's proteins do.
    """
    line = 1
    for text in read_chunks(path):
        skipped = max(layout.line + 2 - line, 0)
        lines = text.split("\n", skipped)
        yield _parse(
            path, lines[-1] if len(lines) > skipped else "", line + skipped, layout, ragged
        )
        line += text.count("\n")


def _parse(path: Path, body: str, first_line: int, layout: Layout, ragged: bool) -> pl.DataFrame:
    names = [
        name if name not in layout.keys[:at] else f"{name} {at}"
        for at, name in enumerate(layout.keys)
    ]
    schema = dict.fromkeys([*names, "beyond the header"], pl.String)
    if ragged:
        cells = pl.Series(body.split("\n")).str.splitn(layout.separator, len(names))
        table = cells.struct.rename_fields(names).struct.unnest()
    elif not body.strip():
        table = pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    else:
        # Tab-separated results do not quote, and protein descriptions hold stray quotes.
        quoted = layout.separator != "\t" or '\t"' in body[:100_000] or body.startswith('"')
        try:
            table = pl.read_csv(
                (layout.separator * len(names) + "\n" + body).encode(),
                separator=layout.separator,
                has_header=False,
                schema=schema,
                quote_char='"' if quoted else None,
                truncate_ragged_lines=True,
            ).slice(1)
        except pl.exceptions.PolarsError as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(
                f"{path}: the table is malformed ({cause}). Check its quotes."
            ) from None
    table = table.select(pl.all().str.strip_chars().replace("", None))
    table = table.with_row_index("file line", first_line)
    table = table.filter(pl.any_horizontal(pl.exclude("file line").is_not_null()))
    if "beyond the header" in table.columns and len(long := table.drop_nulls("beyond the header")):
        raise InputError(
            f"{path}, line {long['file line'][0]}: the row has more cells than the header's "
            f"{len(names)}. Check its separators and quotes."
        )
    return table.filter(~pl.col(names[0]).str.starts_with("#").fill_null(False))


def numbers(path: Path, table: pl.DataFrame, column: str) -> pl.Series:
    """A column of `read_table` as floats; a decimal comma is read as a point."""
    text = table[column]
    values = (
        text.str.strip_suffix("+")
        .str.replace(r"^([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)$", "$1.$2")
        .cast(pl.Float64, strict=False)
    )
    blank = text.is_null() | text.str.to_lowercase().is_in(["na", "n/a", "null", "none", "-"])
    if len(bad := table.filter(values.is_null() & ~blank)):
        raise InputError(
            f'{path}, line {bad["file line"][0]}: "{bad[column][0][:40]}" in the column '
            f'"{column}" is not a number. Mend it, or write the file again from its source.'
        )
    return values.fill_nan(None)
