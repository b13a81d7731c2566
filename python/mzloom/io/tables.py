"""Delimited text as people and spreadsheets save it."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from itertools import groupby
from pathlib import Path

import polars as pl

from mzloom._frozen import frozen
from mzloom._text import read_chunks
from mzloom.errors import InputError

SEPARATORS = "\t,;|"
MAX_TITLE_LINES = 50
"""Lines searched for the header, since titles and comments may come before it."""
MAX_TITLE_CHARACTERS = 1 << 20
"""Of a file's start, searched for the header, so that a large text is not split whole."""
MAX_HEADER_CHARACTERS = 100_000
"""Of one line tried as the header: within the size of field that the csv module accepts."""
QUOTE_SAMPLE_CHARACTERS = 100_000
"""Searched for quoted cells in a tab-separated table; a writer that quotes does so early."""
TRUE = ("true", "t", "yes", "y", "1", "1.0", "+", "x", "wahr")
FALSE = ("false", "f", "no", "n", "0", "0.0", "falsch")
_AS_TEXT = r'^="(.*)"$'
"""How exports keep a spreadsheet from turning 001 into 1."""


def key(header: str) -> str:
    """A column's name without regard to case, spaces, underscores or hyphens."""
    return re.sub(r"[\s_\-]+", " ", header.lower()).strip()


@frozen
class Layout:
    separator: str
    line: int
    """Of the header, from 0."""
    keys: list[str]
    headers: tuple[str, ...] = ()
    """As the file writes them."""


def layouts(text: str) -> Iterator[Layout]:
    """Each of a text's first lines as a header, under each separator."""
    for number, line in enumerate(text[:MAX_TITLE_CHARACTERS].split("\n")[:MAX_TITLE_LINES]):
        for separator in SEPARATORS:
            for cells in csv.reader(
                [line[:MAX_HEADER_CHARACTERS]], delimiter=separator, skipinitialspace=True
            ):
                yield Layout(separator, number, list(map(key, cells)), tuple(map(trimmed, cells)))


def find_header(text: str, is_header: Callable[[Collection[str]], bool]) -> Layout | None:
    """The first line that `is_header` accepts, under the separator that splits it most."""
    for _, splits in groupby(layouts(text), lambda layout: layout.line):
        if accepted := [layout for layout in splits if is_header(layout.keys)]:
            return max(accepted, key=lambda layout: len(layout.keys))
    return None


def trimmed(cell: str) -> str:
    cell = cell.strip()
    return re.sub(_AS_TEXT, r"\1", cell).strip() if cell.startswith("=") else cell


def read_table(
    path: Path,
    layout: Layout,
    ragged: str = "",
    wanted: Collection[str] = (),
    size: int | None = None,
) -> Iterator[pl.DataFrame]:
    """A large table in pieces: text columns named by `key`, and each row's `file line`.

    Cells beyond the header's count join the column `ragged` by tabs, as Percolator's proteins do.
    If some columns are `wanted`, the others may be left out. A piece has about `size` bytes.
    """
    line = 1
    for text in read_chunks(path, size):
        skipped = max(layout.line + 2 - line, 0)
        lines = text.split("\n", skipped)
        body = lines[-1] if len(lines) > skipped else ""
        yield _parse(path, body, line + skipped, layout, ragged, wanted)
        line += text.count("\n")


def _parse(
    path: Path, body: str, first_line: int, layout: Layout, ragged: str, wanted: Collection[str]
) -> pl.DataFrame:
    names = [
        name if name not in layout.keys[:at] else f"{name} {at}"
        for at, name in enumerate(layout.keys)
    ]
    schema = dict.fromkeys([*names, "beyond the header"], pl.String)
    if ragged:
        table = _split_ragged(pl.Series(body.split("\n")), layout, names, names.index(ragged))
    elif not body.strip():
        table = pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    else:
        # Tab-separated results do not quote, and protein descriptions hold stray quotes.
        quoted = (
            layout.separator != "\t"
            or '\t"' in body[:QUOTE_SAMPLE_CHARACTERS]
            or body.startswith('"')
        )
        # The first column shows comments, and the last one rows that are too long.
        used = [at for at, name in enumerate(schema) if name in wanted or at in (0, len(names))]
        try:
            table = (
                pl.scan_csv(
                    (layout.separator * len(names) + "\n" + body).encode(),
                    separator=layout.separator,
                    has_header=False,
                    schema=schema,
                    quote_char='"' if quoted else None,
                    truncate_ragged_lines=True,
                )
                .select(pl.nth(used) if wanted else pl.all())
                .collect()
                .slice(1)
            )
        except pl.exceptions.PolarsError as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(
                f"{path}: the table is malformed ({cause}). Check its quotes."
            ) from None
    # Searching the text for one character is far quicker than trimming every cell.
    padding = {" ", '"', "\t"} - {layout.separator}
    if ragged or not body.isascii() or any(character in body for character in padding):
        table = table.select(pl.all().str.strip_chars().replace("", None))
    if '"' in body and '="' in body:
        table = table.select(pl.all().str.replace(_AS_TEXT, "$1"))
    table = table.with_row_index("file line", first_line)
    if table[names[0]].has_nulls():
        table = table.filter(pl.any_horizontal(pl.exclude("file line").is_not_null()))
    if "beyond the header" in table.columns and table["beyond the header"].count():
        long = table.drop_nulls("beyond the header")
        raise InputError(
            f"{path}, line {long['file line'][0]}: the row has more cells than the header's "
            f"{len(names)}. Check its separators and quotes."
        )
    if not table[names[0]].str.starts_with("#").any():
        return table
    names = [name for name in names if name in table.columns]
    # An accession may start with # too, as #DECOY#P1 does.
    first, alone = (
        pl.col(names[0]),
        pl.all_horizontal(pl.col(name).is_null() for name in names[1:] or names),
    )
    comment = first.str.contains(r"^#+(?:\s|$)") | (
        first.str.starts_with("#") & (alone | (len(names) == 1))
    )
    return table.filter(~comment.fill_null(False))


def _split_ragged(lines: pl.Series, layout: Layout, names: list[str], at: int) -> pl.DataFrame:
    """The columns before number `at` are counted from the left, and those after it from the
    right."""
    separator = layout.separator
    if not layout.keys[-1]:  # A spreadsheet has filled up every row.
        lines = lines.str.strip_chars_end(separator)
    table = lines.str.splitn(separator, at + 1).struct.rename_fields(names[: at + 1])
    cells, rest = table.struct.unnest(), pl.col(names[at])
    for name, given in reversed([*zip(names, layout.keys, strict=True)][at + 1 :]):
        parts = rest.str.extract_groups(f"^(.*)[{separator}]([^{separator}]*)$").struct
        split = {names[at]: pl.coalesce(parts[0], rest), name: parts[1]}
        cells = cells.with_columns(**(split if given else {name: pl.lit(None, pl.String)}))
    cells = cells.with_columns(rest.str.replace_all(separator, "\t", literal=True))
    return cells.select(pl.col(names).str.replace(r'^"([^"]*)"$', "$1"))
