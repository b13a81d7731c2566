"""The few kinds of chart that the figures are made of, in the chosen style."""

import string
from collections.abc import Iterable
from dataclasses import dataclass
from os.path import commonprefix
from typing import Any

import altair as alt
import polars as pl

from mzloom.settings.sections import Report

NAMED_RUNS = 10
"""Runs that get a colour each, as many as the default palette has; beyond, the groups do."""
LABELLED_RUNS = 24
"""Runs whose names fit along an axis; with more, the axis shows their order."""
MAX_LABEL = 20
"""Characters of a name that fit on an axis. Longer ones are cut at their end."""
SUSPECT = "#c62828"
CROWDED_RUNS = 100
"""With more runs than this, their marks overlap, so they are drawn smaller and paler."""
HISTOGRAM_TAIL = 0.005
"""The share of values left out at each end, so that outliers do not stretch the axis."""
VALUES_PER_BIN = 40
"""The mean count that a histogram's bins aim for, so that its outline is not mostly noise."""
MIN_BINS, MAX_BINS = 10, 50
"""Enough bins to show a shape, and no more than a small chart can show."""
Chart = Any
"""Any Altair chart, layered or not."""


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    caption: str
    chart: Chart
    data: dict[str, Any] | None = None
    """For a chart that many figures share, since Altair takes long to make each."""
    wide: bool = False

    def completed(self, spec: dict[str, Any]) -> dict[str, Any]:
        """The styled chart's specification, with this figure's width and data."""
        spec = spec | {"width": 2.5 * spec["width"]} if self.wide else spec
        return spec | {"data": self.data} if self.data else spec


def inline(table: pl.DataFrame, digits: int = 5) -> dict[str, Any]:
    floats = pl.selectors.float().cast(pl.Float64).fill_nan(None)
    # Altair would copy a list, row by row, whenever it combines charts.
    return {"values": tuple(table.with_columns(floats.round_sig_figs(digits)).to_dicts())}


def tips(*fields: str) -> list[alt.Tooltip]:
    """Altair reads its whole schema for each channel that is given as bare text."""
    return [alt.Tooltip(field) for field in fields]


def shortened(field: str, names: Iterable[str]) -> str:
    """A Vega expression for a name. Long ones lose the words that all start with, or they would
    all be cut to the same text."""
    names = list(names)
    start = commonprefix(names)  # noqa: RUF071  These are no paths.
    shared = len(start.rstrip(string.ascii_letters + string.digits))
    if not shared or len(names) < 2 or max(map(len, names)) <= MAX_LABEL:
        return field
    return f"'…' + slice({field}, {shared})"


def names_axis(names: Iterable[str]) -> alt.Axis:
    label = shortened("datum.label", names)
    return alt.Axis(labelAngle=-40, labelLimit=130, labelOverlap=False, labelExpr=label)


def chart_of(table: pl.DataFrame, digits: int = 5) -> Chart:
    return alt.Chart(inline(table, digits))


@dataclass(frozen=True)
class Canvas:
    style: Report
    runs: pl.DataFrame
    """Columns run, group, order and suspect."""
    drawn: list[str]
    """The runs that get a curve."""
    order_title: str

    def chart(self, table: pl.DataFrame) -> Chart:
        return chart_of(table)

    def color(self, field: str, title: str | None, order: list[str] | None = None) -> alt.Color:
        scale = alt.Scale(scheme=self.style.palette, domain=order or alt.Undefined)  # type: ignore[arg-type]
        return alt.Color(f"{field}:N", title=title, scale=scale)

    def by_run(self) -> alt.Color:
        if len(self.runs) <= NAMED_RUNS:
            return self.color("run", None, self.runs["run"].sort().to_list())
        return self.by_group()

    def by_group(self) -> alt.Color:
        return self.color("group", "Group", self.runs["group"].unique().sort().to_list())

    def opacity(self, layers: int) -> float:
        return (
            max(self.style.min_opacity, min(0.9, 2 / layers**0.5))
            if self.style.opacity is None
            else self.style.opacity
        )

    def curves(
        self, table: pl.DataFrame, x: str, y: str, fill: bool = True, y_format: str = "~s"
    ) -> Chart:
        """One curve a run, from the columns run, x and y. Suspect runs stay dark among many."""
        rows = table.group_by("run", maintain_order=True).agg(
            pl.col("x", "y").cast(pl.Float64).round_sig_figs(4)
        )
        rows = rows.join(
            self.runs.select("run", "group", "suspect"), on="run", maintain_order="left"
        ).sort("suspect", maintain_order=True)
        base, opacity = (
            self.chart(rows).transform_flatten(["x", "y"]),
            self.opacity(max(len(rows), 1)),
        )
        filled = fill and self.style.style == "fill"
        mark = (
            base.mark_area(opacity=opacity / 2)
            if filled
            else base.mark_line(strokeWidth=1.2, opacity=opacity)
        )
        axes = {
            "x": alt.X("x:Q", title=x, scale=alt.Scale(zero=False, nice=False)),
            "y": alt.Y("y:Q", title=y, stack=None, axis=alt.Axis(format=y_format)),
            "detail": alt.Detail("run:N"),
            "tooltip": tips("run:N", "group:N"),
        }
        chart = mark.encode(color=self.by_run(), **axes)
        if len(self.runs) > NAMED_RUNS and rows["suspect"].any():
            suspects = self.chart(rows.filter("suspect")).transform_flatten(["x", "y"])
            chart += suspects.mark_line(color="#222", strokeWidth=1).encode(**axes)
        return chart

    def along_runs(self, table: pl.DataFrame) -> tuple[Chart, alt.X]:
        """A chart of rows by run, and the axis: names if they fit, else the order."""
        rows = table.join(self.runs.select("run", "group", "order", "suspect"), on="run").sort(
            "order", maintain_order=True
        )
        if len(self.runs) <= LABELLED_RUNS:
            axis = names_axis(self.runs["run"])
            return self.chart(rows), alt.X("run:N", title=None, sort=None, axis=axis)
        scale = alt.Scale(domain=[0, len(self.runs) + 1], nice=False)
        return self.chart(rows), alt.X("order:Q", title=self.order_title, scale=scale)

    def points(self, table: pl.DataFrame, y: str, series: list[str] | None = None) -> Chart:
        """A point a run, from the columns run and y; or from one column for each of `series`."""
        rows = (
            table.unpivot(series, index="run", variable_name="series", value_name="y")
            if series
            else table
        )
        base, x = self.along_runs(rows.drop_nulls("y"))
        axes = {
            "x": x,
            "y": alt.Y("y:Q", title=y),
            "tooltip": tips("run:N", "group:N", "y:Q"),
        }
        color = self.color("series", None, series) if series else self.by_group()
        return self.ringed(base, axes, color)

    def ringed(self, base: Chart, axes: dict[str, Any], color: alt.Color) -> Chart:
        """Runs as points, with a ring around the suspect ones."""
        many = len(self.runs) > CROWDED_RUNS
        size = self.style.point_size / (3 if many else 1)
        opacity = self.style.opacity or (0.6 if many else 0.9)
        dots = base.mark_circle(size=size, opacity=opacity).encode(color=color, **axes)
        if not any(row["suspect"] for row in base.data["values"]):
            return dots
        rings = base.transform_filter("datum.suspect").mark_point(
            size=3.5 * self.style.point_size, color=SUSPECT, strokeWidth=1.3
        )
        return dots + rings.encode(**axes)

    def histogram(
        self,
        values: pl.DataFrame,
        x: str,
        order: list[str] | None = None,
        y: str = "Ions",
        ends: float = HISTOGRAM_TAIL,
        bins: int | None = None,
    ) -> Chart:
        """A stepped curve for each `series` of `value`, without the share `ends` at each end."""
        value = pl.col("value")
        values = values.filter(value.is_finite())
        limits = values.select(low=value.quantile(ends), high=value.quantile(1 - ends))
        low, high = limits.fill_null(0).row(0)
        bins = bins or min(MAX_BINS, max(MIN_BINS, len(values) // VALUES_PER_BIN))
        step = (high - low) / bins or 1
        inside = values.filter(value.is_between(low, high))
        counts = inside.group_by("series", bin=((value - low) / step).floor()).len()
        grid = (
            counts.select("series")
            .unique()
            .join(
                counts.select(
                    pl.int_range(-1, pl.max("bin").fill_null(0) + 2).cast(pl.Float64).alias("bin")
                ),
                how="cross",
            )
        )
        counts = grid.join(counts, on=["series", "bin"], how="left").sort("series", "bin")
        base = self.chart(
            counts.select(
                "series", x=low + (pl.col("bin") + 0.5) * step, y=pl.col("len").fill_null(0)
            )
        )
        filled = self.style.style == "fill"
        mark = (
            base.mark_area(interpolate="step", opacity=0.5)
            if filled
            else base.mark_line(interpolate="step", strokeWidth=1.5)
        )
        return mark.encode(
            x=alt.X("x:Q", title=x, scale=alt.Scale(zero=False, nice=False)),
            y=alt.Y("y:Q", title=y, stack=None),
            color=self.color("series", None, order),
        )


def styled(chart: Chart, style: Report, sized: bool = True) -> Chart:
    size = {"width": style.width, "height": style.height} if sized else {}
    return chart.properties(**size).configure(**_config(style))


def specification(chart: Chart, style: Report) -> dict[str, Any]:
    """That of the `styled` chart, without the two copies of its data that Altair would make."""
    spec: dict[str, Any] = chart.to_dict(validate=False)
    return spec | {"width": style.width, "height": style.height, "config": _config(style)}


def _config(style: Report) -> dict[str, Any]:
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
