"""What the two reports share: their charts, their tables and their frame."""

import json
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from altair.utils.schemapi import debug_mode

from mzloom.report.canvas import Chart, Figure, specification
from mzloom.report.script import script
from mzloom.report.templates import render_template
from mzloom.result import Result, applied_settings
from mzloom.settings.sections import Report

MAX_UNFOLDED_ROWS = 24
"""A longer table of runs starts folded, so that it does not fill the page."""

_SHIFT_SECTIONS = {"columns", "shifts", "localize", "recommend", "search"}


def unvalidated() -> AbstractContextManager[None]:
    """The tests validate the charts; doing it for every row would take most of the time."""
    return debug_mode(False)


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
        self._made: dict[int, tuple[Chart, dict[str, Any]]] = {}

    def drawn(self, figures: Iterable[Figure]) -> list[Figure]:
        """The figures for the template. The page gets their charts."""
        for figure in (figures := list(figures)):
            if id(figure.chart) not in self._made:
                self._made[id(figure.chart)] = figure.chart, specification(figure.chart, self.style)
            self._specs[figure.name] = figure.completed(self._made[id(figure.chart)][1])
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
