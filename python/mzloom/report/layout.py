"""The frame of a report. Whatever comes from a user's files is escaped."""

import json
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from html import escape
from string import Template
from typing import Any

from altair.utils.schemapi import debug_mode

from mzloom.report.canvas import Chart, Figure, specification
from mzloom.report.script import asset, script
from mzloom.result import Result, applied_settings
from mzloom.settings.sections import Report

MAX_UNFOLDED_ROWS = 24
"""A longer table of runs starts folded, so that it does not fill the page."""

_WIDE = ' class="wide"'
_SHIFT_SECTIONS = {"columns", "shifts", "localize", "recommend", "search"}


def unvalidated() -> AbstractContextManager[None]:
    """The tests validate the charts; doing it for every row would take most of the time."""
    return debug_mode(False)


class Page:
    def __init__(self, result: Result, style: Report) -> None:
        self.result, self.style = result, style
        self._specs: dict[str, Any] = {}
        self._made: dict[int, tuple[Chart, dict[str, Any]]] = {}

    def cards(self, figures: Iterable[Figure]) -> str:
        cards = []
        for figure in figures:
            if id(figure.chart) not in self._made:
                self._made[id(figure.chart)] = figure.chart, specification(figure.chart, self.style)
            self._specs[figure.name] = figure.completed(self._made[id(figure.chart)][1])
            cards.append(
                f"<figure{_WIDE * figure.wide}><h3>{escape(figure.title)}</h3>"
                f"<p>{escape(figure.caption)}</p>"
                f'<div class="chart" id="{figure.name}"></div></figure>'
            )
        return f'<div class="figures">{"".join(cards)}</div>' if cards else ""

    def section(self, title: str, figures: Iterable[Figure]) -> str:
        return f"<h2>{title}</h2>{cards}" if (cards := self.cards(figures)) else ""

    def render(self, body: Iterable[str], methods: str, measured: str, rows: Any = None) -> str:
        """The page from inside its head on. `rows` are the data of its searchable table."""
        return Template(asset("report", "report.html")).substitute(
            name=escape(self.result.path.name),
            style=asset("report", "style.css"),
            column=self.style.width + 190,
            height=self.style.height + 50,
            body="\n".join(body),
            methods=escape(methods),
            measured=measured + folded("Settings", _settings_table(_used_settings(self.result))),
            specs=_as_json(self._specs),
            rows=_as_json(rows and rows | {"palette": self.style.palette}),
            script=script(),
            program=asset("report", "explorer.js") + asset("report", "report.js"),
        )


def _used_settings(result: Result) -> dict[str, dict[str, Any]]:
    return {
        name: section
        for name, section in applied_settings(result).items()
        if (name in _SHIFT_SECTIONS) == ("shifts" in result.tables)
        or (name == "search" and "searches" in result.tables)
    }


def _as_json(value: Any) -> str:
    """Safe inside a script element."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def folded(title: str, content: str, shown: bool = False) -> str:
    return f"<details{' open' * shown}><summary>{title}</summary>{content}</details>"


def tiles(counts: Mapping[str, int]) -> str:
    items = (f"<div><b>{value:,}</b>{label}</div>" for label, value in counts.items())
    return f'<div class="counts">{"".join(items)}</div>'


class Markup(str):
    """A cell that is HTML already."""


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def cell(text: str) -> str:
        return f"<td>{text if isinstance(text, Markup) else escape(text)}</td>"

    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    head = "".join(f"<th>{title}</th>" for title in header)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _settings_table(settings: dict[str, dict[str, Any]]) -> str:
    def line(values: dict[str, Any]) -> str:
        return ", ".join(
            f"{key} = {json.dumps('auto' if value is None else value, ensure_ascii=False)}"
            for key, value in values.items()
        )

    return table(
        ["Section", "Settings"], ((name, line(section)) for name, section in settings.items())
    )
