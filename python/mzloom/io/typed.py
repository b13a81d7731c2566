"""Tables that people type: designs, and lists of compounds or peptides."""

import csv
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from mzloom._frozen import frozen
from mzloom._text import read_typed
from mzloom.errors import InputError, listing
from mzloom.io.headers import Names, letters, seconds_in_unit
from mzloom.io.numbers import MISSING, numbers
from mzloom.io.tables import Layout, layouts, trimmed

MIN_LAST_SECONDS = 30
"""Hardly anything elutes sooner, so a list whose times all lie below it may give minutes."""
LISTED_COLUMNS = 30
"""Unused columns that are named; the rest are counted."""
Row = tuple[int, list[str]]
"""The line number, and the trimmed cells."""


@frozen
class Sheet:
    """A file's rows from its header on, without the empty ones."""

    path: Path
    separator: str
    rows: list[Row]
    comments: list[int]
    """The lines that were left out."""


def find_typed_header(
    text: str, names: Names, is_enough: Callable[[set[str]], bool]
) -> Layout | None:
    """The line with the most known headers, since a title or a comment may have one too."""

    def fit(layout: Layout) -> tuple[int, bool, int]:
        is_comment = layout.headers[0].startswith("# ")
        return len(names.meanings(layout.headers)), not is_comment, sum(map(bool, layout.headers))

    found = (layout for layout in layouts(text) if is_enough(names.meanings(layout.headers)))
    return max(found, key=fit, default=None)


def read_sheet(path: Path, find: Callable[[str], Layout | None], expected: str) -> Sheet:
    """`find` gives the header of a text, and `expected` says what it needs."""
    text = read_typed(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. It needs {expected}.")
    if (layout := find(text)) is None:
        raise InputError(f"{path}: no header found in its first lines. It needs {expected}.")
    rows: list[Row] = []
    comments = []
    for line, cells in _records(path, text.split("\n"), layout):
        if rows and _is_comment(cells, rows[0][1]):
            comments.append(line)
        elif any(cells):
            rows.append((line, cells))
    return Sheet(path, layout.separator, rows, comments)


def _records(path: Path, lines: list[str], layout: Layout) -> Iterator[Row]:
    def record(start: int, end: int, strict: bool = False) -> tuple[list[str], int]:
        rest = (lines[number] + "\n" for number in range(start, end))
        reader = csv.reader(rest, delimiter=layout.separator, skipinitialspace=True, strict=strict)
        return next(reader), reader.line_num

    at = layout.line
    while at < len(lines):
        try:
            cells, length = record(at, at + 1)
        except csv.Error as error:
            raise InputError(f"{path}, line {at + 1}: {error}. Check its quotes.") from None
        if cells and "\n" in cells[-1]:
            # A quote that no later cell ends with was typed by mistake.
            try:
                cells, length = record(at, len(lines), strict=True)
            except csv.Error:
                cells[-1:] = cells[-1].split(layout.separator)
        yield at + 1, [trimmed(cell) for cell in cells]
        at += length


def _is_comment(cells: list[str], header: list[str]) -> bool:
    """A row may start with # too, as one of the sample #1 does."""
    if not cells or not cells[0].startswith("#"):
        return False
    is_numbered = re.match(r"#\s*\d\S*$|#N/A$", cells[0])
    is_whole = len(cells) >= sum(map(bool, header)) and not re.match(r"#+\s", cells[0])
    return not (any(cells[1:]) and (is_numbered or is_whole))


class TypedTable:
    """A sheet whose columns have meanings. One without any value has none."""

    def __init__(self, sheet: Sheet, names: Names) -> None:
        self.path, self._sheet = sheet.path, sheet
        (self.header_line, header), *body = sheet.rows
        self.headers = [" ".join(cell.split()) for cell in header]
        # Tables that were pasted together repeat their header.
        body = [row for row in body if row[1][0] != header[0] or row[1] != header]
        for line, cells in body:
            if any(cells[len(header) :]):
                raise InputError(
                    f"{self.path}, line {line}: the row has more cells than the header's "
                    f"{len(header)}. Check its separators, and put a cell that has one in quotes."
                )
        self.lines = [line for line, _ in body]
        self.columns = [
            [cells[at] if at < len(cells) else "" for _, cells in body] for at in range(len(header))
        ]
        self.candidates = self._candidates(names)
        """For each meaning, the columns that may have it, from the most telling header on."""
        self.used: dict[int, str] = {}
        """What each column was taken for."""

    def _candidates(self, names: Names) -> dict[str, list[int]]:
        # Beside rtmax, rtmin is where a peak starts.
        bounds = ("rtmin",) if "rtmax" in map(letters, self.headers) else ()
        ranked: dict[str, list[tuple[tuple[int, ...], int]]] = {}
        for at, header in enumerate(self.headers):
            is_filled = any(cell.lower() not in MISSING for cell in self.columns[at])
            if is_filled and letters(header) not in bounds and (found := names.meaning(header)):
                ranked.setdefault(found[0], []).append((found[1], at))
        self._ranks = {at: rank for columns in ranked.values() for rank, at in columns}
        return {meaning: [at for _, at in sorted(found)] for meaning, found in ranked.items()}

    def place(self, row: int | None = None) -> str:
        return f"{self.path}, line {self.header_line if row is None else self.lines[row]}"

    def choose(self, meaning: str, at: int | None = None) -> int | None:
        """The column that is used for a meaning: this one, or else the most telling."""
        if at is None and (at := next(iter(self.candidates.get(meaning, ())), None)) is None:
            return None
        for other in self.candidates.get(meaning, ()):
            if (
                self._ranks[other] == self._ranks.get(at)
                and self.columns[other] != self.columns[at]
            ):
                raise self.two_columns(meaning, at, other)
        for row, cell in enumerate(self.columns[at]):
            if "\n" in cell:
                raise InputError(
                    f'{self.place(row)}: the cell in the column "{self.headers[at]}" goes on in '
                    "the next line. Check its quotes, or remove the line break."
                )
        self.used[at] = meaning
        return at

    def two_columns(self, meaning: str, first: int, second: int) -> InputError:
        return InputError(
            f'{self.place()}: there are two columns "{meaning}", "{self.headers[first]}" and '
            f'"{self.headers[second]}", and they differ. Remove or rename one.'
        )

    def text(self, meaning: str) -> list[str]:
        """Empty where a value is missing."""
        if (at := self.choose(meaning)) is None:
            return [""] * len(self.lines)
        return ["" if cell.lower() in MISSING else cell for cell in self.columns[at]]

    def numbers(self, meaning: str) -> pl.Series:
        if (at := self.choose(meaning)) is None:
            return pl.Series(meaning, [None] * len(self.lines), pl.Float64)
        named = {str(other): cells for other, cells in enumerate(self.columns) if other != at}
        table = pl.DataFrame({**named, self.headers[at]: self.columns[at], "file line": self.lines})
        table = table.with_columns(pl.col(pl.String).replace("", None))
        return numbers(self.path, table, self.headers[at], self._sheet.separator).alias(meaning)

    def seconds(self) -> pl.Series:
        """The column `rt`. It is in seconds unless its header says otherwise."""
        times = self.numbers("rt")
        if (at := self.choose("rt")) is None:
            return times
        unit = seconds_in_unit(self.headers[at])
        if unit is None and (times > 0).any() and not (times >= MIN_LAST_SECONDS).any():
            raise InputError(
                f'{self.place()}: the times in the column "{self.headers[at]}" are all below '
                f'{MIN_LAST_SECONDS}, so they may be minutes. Name it "rt (min)" or "rt (s)".'
            )
        if len(bad := ((times < 0) | times.is_infinite()).arg_true()):
            cell = self.columns[at][bad[0]]
            raise InputError(f'{self.place(bad[0])}: "{cell}" is no retention time. Correct it.')
        self.used[at] = "rt in minutes" if unit and unit > 1 else "rt in seconds"
        return times * (unit or 1)

    def description(self, unused: str = "Not used") -> list[str]:
        """How the file was understood, in sentences."""
        read = (f'"{self.headers[at]}" as {meaning}' for at, meaning in sorted(self.used.items()))
        others = dict.fromkeys(
            f'"{header}"' if header else f"column {at + 1}"
            for at, header in enumerate(self.headers)
            if at not in self.used and (header or any(self.columns[at]))
        )
        sentences = [f"Read {', '.join(read)}."]
        if others:
            sentences.append(f"{unused}: {listing(others, LISTED_COLUMNS)}.")
        if self._sheet.comments:
            sentences.append(f"Lines left out as comments: {listing(self._sheet.comments)}.")
        return sentences


def told(path: Path, inform: Callable[[str], None]) -> Callable[[str], None]:
    """Passes on the sentences of a description, each led by the file's name."""
    return lambda sentence: inform(f"{path.name}: {sentence}")
