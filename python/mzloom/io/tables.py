"""Delimited text as people and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from mzloom._text import read_text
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
