"""What the two reports share: their charts, their tables and their frame."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mzloom.report.script import script
from mzloom.report.templates import render_template
from mzloom.report.vega import Figure
from mzloom.result import Result, applied_settings
from mzloom.settings.sections import Report

MAX_UNFOLDED_ROWS = 24
"""A longer table of runs starts folded, so that it does not fill the page."""

_SHIFT_SECTIONS = {"columns", "shifts", "localize", "recommend", "search"}


class Link(NamedTuple):
    text: str
    address: str


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str | Link]]


class Page:
    def __init__(self, result: Result, style: Report) -> None:
        self.result, self.style = result, style
        self._specs: dict[str, Any] = {}

    def drawn(self, figures: Iterable[Figure]) -> list[Figure]:
        """The figures for the template. The page gets their charts."""
        figures = list(figures)
        self._specs |= {it.name: it.specification(self.style) for it in figures if it.chart}
        return figures

    def render(self, template: str, runs: TextTable, rows: Any = None, **values: Any) -> str:
        """The page from inside its head on. `rows` are the data of its searchable table."""
        return render_template(
            f"report/{template}",
            name=self.result.path.name,
            style=self.style,
            runs=runs,
            is_unfolded=len(runs.rows) <= MAX_UNFOLDED_ROWS,
            settings=_settings_table(_used_settings(self.result)),
            specs=self._specs,
            rows=rows and rows | {"palette": self.style.palette},
            script=script(),
            **values,
        )


def _used_settings(result: Result) -> dict[str, dict[str, Any]]:
    return {
        name: section
        for name, section in applied_settings(result).items()
        if (name in _SHIFT_SECTIONS) == ("shifts" in result.tables)
        or (name == "search" and "searches" in result.tables)
    }


def _settings_table(settings: dict[str, dict[str, Any]]) -> TextTable:
    def line(values: dict[str, Any]) -> str:
        return ", ".join(
            f"{key} = {json.dumps('auto' if value is None else value, ensure_ascii=False)}"
            for key, value in values.items()
        )

    rows = [(name, line(section)) for name, section in settings.items()]
    return TextTable(["Section", "Settings"], rows)
