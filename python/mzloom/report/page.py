"""The file report.html. Its figures are imported only when one is drawn."""

from pathlib import Path

from mzloom.engine.files import replacing
from mzloom.errors import InputError, suggestion
from mzloom.report.file import MARK, NAME, exists
from mzloom.result import Result
from mzloom.settings.sections import Report

__all__ = [
    "IMAGE_FORMATS",
    "PALETTES",
    "check",
    "check_style",
    "exists",
    "remove",
    "write",
]

IMAGE_FORMATS = ("png", "svg", "pdf")
PALETTES = (
    *(
        "accent",
        "category10",
        "category20",
        "dark2",
        "observable10",
        "paired",
        "pastel1",
        "pastel2",
    ),
    *("set1", "set2", "set3", "tableau10", "tableau20", "viridis", "magma", "inferno", "plasma"),
    *("cividis", "turbo", "spectral", "rainbow", "sinebow", "blues", "greys", "tealblues"),
)


def check(folder: Path, style: Report) -> None:
    """Refuse, before any work is done, a report that could not be written afterwards."""
    if (folder / NAME).exists() and not exists(folder):
        raise InputError(f"{folder / NAME} was not written by mzloom. Move it away.")
    check_style(style)


def check_style(style: Report) -> None:
    if style.palette not in PALETTES:
        hint = suggestion(style.palette, PALETTES)
        raise InputError(
            f"report.palette must be one of {', '.join(PALETTES)}, not {style.palette}.{hint}"
        )


def remove(folder: Path) -> None:
    """Delete the report, which must not outlive the tables that it shows."""
    if exists(folder):
        (folder / NAME).unlink()


def write(result: Result, style: Report) -> Path:
    """Write the report into the result's folder, and return its path."""
    if "shifts" in result.tables:
        from mzloom.report.shift_page import render
    else:
        from mzloom.report.html import render

    with replacing([result.path / NAME]) as (partial,):
        partial.write_bytes((MARK + render(result, style)).encode())
    return result.path / NAME
