"""The few kinds of chart that the figures are made of, in the chosen style."""

from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.report.vega import Figure, Spec, category, chart_of, mark, number, only, tips
from mzloom.settings.sections import Report

NAMED_RUNS = 10
"""Runs that get a colour each, as many as the default palette has; beyond, the groups do."""
LABELLED_RUNS = 24
"""Runs whose names fit along an axis; with more, the axis shows their order."""
SUSPECT = "#c62828"
CROWDED_RUNS = 100
"""With more runs than this, their marks overlap, so they are drawn smaller and paler."""
HISTOGRAM_TAIL = 0.005
"""The share of values left out at each end, so that outliers do not stretch the axis."""
VALUES_PER_BIN = 40
"""The mean count that a histogram's bins aim for, so that its outline is not mostly noise."""
MIN_BINS, MAX_BINS = 10, 50
"""Enough bins to show a shape, and no more than a small chart can show."""
MIN_HISTOGRAM_VALUES = 20
"""Fewer show no shape."""
NAMES_AXIS = {"labelAngle": -40, "labelLimit": 150, "labelOverlap": False}


@frozen
class Canvas:
    style: Report
    runs: pl.DataFrame
    """Columns run, label, group, order and suspect."""
    drawn: list[str]
    """The runs that get a curve."""
    order_title: str
    shows_unchanged: bool = False
    """Whether flat curves of alignment and width are drawn too, since scripts expect their
    files."""

    def color(self, field: str, title: str | None, order: list[str]) -> Spec:
        scale = {"scheme": self.style.palette, "domain": order}
        return category(field, title, scale=scale, **({"legend": None} if len(order) < 2 else {}))

    def by_run(self) -> Spec:
        if len(self.runs) <= NAMED_RUNS:
            return self.color("label", None, self.runs.sort("run")["label"].to_list())
        return self.by_group()

    def by_group(self) -> Spec:
        return self.color("group", "Group", self.runs["group"].unique().sort().to_list())

    def opacity(self, layers: int) -> float:
        return (
            max(self.style.min_opacity, min(0.9, 2 / layers**0.5))
            if self.style.opacity is None
            else self.style.opacity
        )

    def curves(
        self,
        table: pl.DataFrame,
        x: str,
        y: str,
        fill: bool = True,
        y_format: str = "~s",
        **scale: Any,
    ) -> Spec:
        """One curve a run, from the columns run, x and y. Suspect runs stay dark among many."""
        rows = table.group_by("run", maintain_order=True).agg(
            pl.col("x", "y").cast(pl.Float64).round_sig_figs(4)
        )
        rows = rows.join(self.runs.drop("order"), on="run", maintain_order="left")
        axes = {
            "x": number("x", x, scale={"zero": False, "nice": False}),
            "y": number("y", y, stack=None, axis={"format": y_format}, scale=scale),
            "detail": category("run"),
            "tooltip": tips("run", "group"),
        }
        opacity = self.opacity(max(len(rows), 1))
        layers = [
            mark("line", {"strokeWidth": 1.2, "opacity": opacity}, color=self.by_run(), **axes)
        ]
        if fill and self.style.style == "fill":
            layers = [mark("area", {"opacity": opacity / 2}, color=self.by_run(), **axes)]
        if len(self.runs) > NAMED_RUNS and rows["suspect"].any():
            dark = mark("line", {"color": "#222", "strokeWidth": 1}, **axes)
            layers.append(only("datum.suspect", dark))
        return chart_of(rows, *layers) | {"transform": [{"flatten": ["x", "y"]}]}

    def along_runs(self, table: pl.DataFrame) -> tuple[pl.DataFrame, Spec]:
        """The rows with what is known of their runs, and the axis: names if they fit, else
        order."""
        rows = table.join(self.runs, on="run", maintain_order="right_left")
        if len(self.runs) <= LABELLED_RUNS:
            names = {"domain": self.runs["label"].to_list()}
            return rows.drop("order"), category("label", scale=names, axis=NAMES_AXIS)
        scale = {"domain": [0, len(self.runs) + 1], "nice": False}
        return rows.drop("label"), number("order", self.order_title, scale=scale)

    def per_run(
        self,
        name: str,
        title: str,
        caption: str,
        table: pl.DataFrame,
        y: str,
        *,
        is_stacked: bool = False,
        **scale: Any,
    ) -> Figure:
        """A point a run, from the columns run and y, or from a column for each of several series.
        If the runs are all alike, a sentence gives their values."""
        series = table.drop("run").columns
        if all(table[column].n_unique() == 1 for column in series):
            values = ", ".join(
                _text(value) + f" {column}" * (column != "y")
                for column, value in table.drop("run").row(0, named=True).items()
                if value is not None
            )
            about = f"{y}: " * (y not in title)
            return Figure(name, title, f"{about}{values}{' in every run' * (len(table) > 1)}.")
        long = (
            table.unpivot(index="run", variable_name="series").drop_nulls().rename({"value": "y"})
        )
        rows, x = self.along_runs(long.drop("series") if series == ["y"] else long)
        color = self.by_group() if series == ["y"] else self.color("series", None, series)
        axes = {"x": x, "y": number("y", y, scale=scale), "tooltip": tips("run", "group", y=y)}
        if not is_stacked or len(self.runs) > LABELLED_RUNS:
            return Figure(name, title, caption, chart_of(rows, *self.ringed(rows, axes, color)))
        rows = rows.with_columns(place=pl.col("series").cast(pl.Enum(series)).to_physical())
        bars = mark("bar", color=color, order={"field": "place"}, **axes)
        return Figure(name, title, caption, chart_of(rows, bars))

    def ringed(self, rows: pl.DataFrame, axes: Spec, color: Spec) -> list[Spec]:
        """Runs as points, with a ring around the suspect ones."""
        many = len(self.runs) > CROWDED_RUNS
        size = self.style.point_size / (3 if many else 1)
        opacity = self.style.opacity or (0.6 if many else 0.9)
        dots = mark("circle", {"size": size, "opacity": opacity}, color=color, **axes)
        ring = {"size": 3.5 * self.style.point_size, "color": SUSPECT, "strokeWidth": 1.3}
        return [dots, *[only("datum.suspect", mark("point", ring, **axes))] * rows["suspect"].any()]

    def histogram(
        self,
        name: str,
        title: str,
        caption: str,
        values: pl.DataFrame,
        x: str,
        y: str = "Ions",
        order: list[str] | None = None,
        ends: float = HISTOGRAM_TAIL,
        bins: int | None = None,
    ) -> Figure:
        """A stepped curve for each `series` of `value`, without the share `ends` at each end."""
        value = pl.col("value").cast(pl.Float64)
        values = values.filter(value.is_finite())
        limits = values.select(low=value.quantile(ends), high=value.quantile(1 - ends))
        low, high = limits.fill_null(0).row(0)
        order = order or values["series"].unique().sort().to_list()
        if len(values) < MIN_HISTOGRAM_VALUES or low == high:
            medians = values.group_by("series").agg(value.median()).sort("series").rows()
            told = ", ".join(_text(it) + f" ({of})" * (len(order) > 1) for of, it in medians)
            return Figure(name, title, f"{x}, at the median: {told or 'not known'}.")
        bins = bins or min(MAX_BINS, max(MIN_BINS, len(values) // VALUES_PER_BIN))
        step = (high - low) / bins
        place = ((value - low) / step).floor().clip(0, bins - 1).cast(pl.Int64)
        counts = values.filter(value.is_between(low, high)).group_by("series", bin=place).len()
        grid = (
            counts.select("series")
            .unique()
            .join(pl.DataFrame({"bin": range(-1, bins + 1)}), how="cross")
        )
        counts = grid.join(counts, on=["series", "bin"], how="left").sort("series", "bin")
        rows = counts.select(
            "series", x=low + (pl.col("bin") + 0.5) * step, y=pl.col("len").fill_null(0)
        )
        kind, look = (
            ("area", {"opacity": 0.5})
            if self.style.style == "fill"
            else ("line", {"strokeWidth": 1.5})
        )
        steps = mark(
            kind,
            {"interpolate": "step", **look},
            x=number("x", x, scale={"zero": False, "nice": False}),
            y=number("y", y, stack=None, axis={"tickMinStep": 1}),
            color=self.color("series", None, order),
        )
        return Figure(name, title, caption, chart_of(rows, steps))


def around_zero(values: pl.Series, least: float) -> list[float]:
    """An axis's ends, so that a change too small to matter does not fill the chart."""
    reach = max(least, 1.1 * (values.abs().to_frame().max().item() or 0))
    return [-reach, reach]


def _text(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"
