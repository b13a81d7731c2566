"""Vega-Lite specifications as plain dictionaries.

Altair takes longer to import and to build these than a small analysis takes, so the report does
without it. `report_charts` hands the same specifications to Altair.
"""

from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.settings.sections import Report

Spec = dict[str, Any]
WIDE = 2.5
"""A wide figure's width, in those of the others."""
BLUE, GREY = "#4c78a8", "#bbb"


@frozen
class Figure:
    name: str
    title: str
    caption: str
    chart: Spec | None = None
    """Without one, the caption says all that there is to show."""
    wide: bool = False

    def sized(self, style: Report) -> Spec:
        assert self.chart
        return {
            "width": style.width * (WIDE if self.wide else 1),
            "height": style.height,
        } | self.chart

    def specification(self, style: Report) -> Spec:
        return self.sized(style) | {"config": config(style)}


def number(field: str, title: str | None, **more: Any) -> Spec:
    return {"field": field, "type": "quantitative", "title": title, **more}


def category(field: str, title: str | None = None, **more: Any) -> Spec:
    return {"field": field, "type": "nominal", "title": title, **more}


def also(field: str) -> Spec:
    """Numbers on an axis that another channel or layer has named."""
    return {"field": field, "type": "quantitative"}


def tips(*fields: str, **titled: str) -> list[Spec]:
    return [{"field": it} for it in fields] + [{"field": k, "title": v} for k, v in titled.items()]


def mark(kind: str, look: Spec | None = None, /, **channels: Any) -> Spec:
    return {"mark": {"type": kind, **(look or {})}, "encoding": channels}


def only(condition: str, layer: Spec) -> Spec:
    return layer | {"transform": [{"filter": condition}]}


def rule(channel: str, value: float) -> Spec:
    """A dashed line across the chart."""
    line = mark("rule", {"strokeDash": [4, 3], "color": "#777"}, **{channel: also(channel)})
    return line | {"data": {"values": [{channel: value}]}}


def chart_of(table: pl.DataFrame, *layers: Spec, digits: int = 5) -> Spec:
    floats = pl.selectors.float().cast(pl.Float64).fill_nan(None).round_sig_figs(digits)
    data = {"data": {"values": table.with_columns(floats).to_dicts()}}
    return data | (layers[0] if len(layers) == 1 else {"layer": [*layers]})


def config(style: Report) -> Spec:
    text = {
        "labelFontSize": style.font_size - 1,
        "titleFontSize": style.font_size,
        "titleFontWeight": "normal",
    }
    return {
        "font": style.font,
        "background": "white",
        "view": {"stroke": None},
        "axis": {**text, "gridColor": "#eee", "tickCount": 6},
        "legend": {
            **text,
            "disable": not style.legend,
            "symbolOpacity": 1,
            "labelLimit": 190,
            "symbolLimit": 14,
        },
        "header": text,
        "title": {"fontSize": style.font_size + 2, "anchor": "start"},
    }
