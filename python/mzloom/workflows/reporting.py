"""The report and the spreadsheet. They go before the tables change, and are written after."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mzloom.engine.executor import Observer
from mzloom.engine.folder import WORK, Folder, locked
from mzloom.report import page
from mzloom.result import Result
from mzloom.settings.sections import Report

_DUE = Path(WORK, "report-due")
"""It is there while a report is to be drawn, so that a repeated command knows of it."""


def report_again(out: Path, style: Report, observer: Observer) -> Path:
    """`mzloom report`."""
    with locked(out.absolute(), None):
        return draw_report(Result(out), style, observer)


def draw_report(result: Result, style: Report, observer: Observer) -> Path:
    """The folder must be locked."""
    from mzloom.export import spreadsheet

    observer.step("Writing the report")
    observer.stage("Drawing the report", 1)
    page.check(result.path, style)
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(spreadsheet.write, result, observer.warn)
        path = page.write(result, style)
    writing.result()
    (result.path / _DUE).unlink(missing_ok=True)
    observer.advance()
    return path


def complete_report(result: Result, style: Report, observer: Observer) -> None:
    """Write whichever of the two is missing."""
    from mzloom.export import spreadsheet

    if not page.exists(result.path):
        draw_report(result, style, observer)
    elif names := spreadsheet.missing(result):
        spreadsheet.write(result, observer.warn, names)


def has_report(out: Path) -> bool:
    """Also if drawing it was cut short."""
    return page.exists(out) or (out / _DUE).exists()


def remove_report(folder: Folder, is_drawn_again: bool, observer: Observer) -> None:
    """Neither the report nor the spreadsheet may outlive the tables that they show."""
    from mzloom.export import spreadsheet

    if is_drawn_again:
        (folder.path / _DUE).touch()
    else:
        (folder.path / _DUE).unlink(missing_ok=True)
    spreadsheet.remove(folder.path, observer.warn)
    page.remove(folder.path)
