"""The last step of a workflow."""

from pathlib import Path

from mzloom.engine.executor import Observer
from mzloom.export import spreadsheet
from mzloom.report import page
from mzloom.result import Result
from mzloom.settings import Settings


def draw_report(result: Result, settings: Settings, observer: Observer) -> None:
    observer.step("Writing the report")
    observer.stage("Drawing the report", 1)
    spreadsheet.write(result, observer.warn)
    page.write(result, settings.report)
    observer.advance()


def remove_report(out: Path) -> None:
    """Neither the report nor the spreadsheet may outlive the tables that they show."""
    page.remove(out)
    spreadsheet.remove(out)
