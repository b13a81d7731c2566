"""The results that the report leads with: volcano plots, a heatmap and the gene sets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from mzloom.differential.levels import LEVELS
from mzloom.errors import counted
from mzloom.report.answers import (
    allowances,
    called,
    counts_by_contrast,
    set_sentence,
    significance,
    smallest_change,
)
from mzloom.report.canvas import LABELLED_RUNS, NAMES_AXIS, Canvas, around_zero
from mzloom.report.data import Cohort, stride
from mzloom.report.names import first_name, point_labels, with_labels
from mzloom.report.rows import Rows
from mzloom.report.vega import Figure, Spec, category, chart_of, mark, number, only, rule, tips

MAX_VOLCANO_POINTS = 16_000
"""Of all volcano plots together, which then take about 1.5 MB."""
LABELLED_POINTS = 10
"""The most significant ones, unless their names would overlap."""
MIN_VOLCANO_POINTS = 5
"""Fewer are read better in the table."""
MIN_CHANGE_SHOWN = 1
"""In log2. A volcano's axis reaches twofold at least."""
EDGE = 0.96
"""Of the way to a volcano's edge, where the rows that one group lacks lie."""
SHOWN_SETS = 12
"""Of a contrast. The table gene_sets has them all."""
CALLS = {"higher": "#c0392b", "lower": "#2467b0", "not significant": "#b9b9b9"}


def per_sample(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.result.manifest["rows"].get("proteins.parquet"):
        return
    rows, title = cohort.rows(LEVELS["proteins"]), "Proteins in each sample"
    counts = pl.concat(part.group_by("sample").agg(y=pl.len()).collect() for part in rows.parts)
    counts, samples = counts.group_by("sample").sum(), rows.samples.with_row_index("order", 1)
    table = samples.join(counts, on="sample", how="left", maintain_order="left").fill_null(0)
    if table["y"].n_unique() == 1:
        each = "Every sample" if len(table) > 1 else "The sample"
        yield Figure("proteins", title, f"{each} has {counted(table['y'][0], 'protein group')}.")
        return
    x = number("order", "Sample, in the design's order", scale={"nice": False})
    kind, look = "circle", {"size": canvas.style.point_size / 2}
    if len(table) <= LABELLED_RUNS:
        table, kind, look = with_labels(table, "sample"), "bar", {}
        x = category("label", sort=None, axis=NAMES_AXIS)
    y = number("y", "Protein groups", axis={"tickMinStep": 1})
    marks = mark(kind, look, x=x, y=y, color=canvas.by_group(), tooltip=tips("sample", y="groups"))
    caption = "The protein groups that have a quantity in each sample."
    yield Figure("proteins", title, caption, chart_of(table, marks))


def volcanoes(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    rows, result = cohort.leading_rows, cohort.result
    if rows.comparisons is None:
        return
    counts = counts_by_contrast(rows.comparisons.lazy(), significance(result))
    limit = min(canvas.style.max_points, MAX_VOLCANO_POINTS // max(len(counts), 1))
    for at, count in enumerate(counts.iter_rows(named=True), 1):
        compared = rows.comparisons.filter(contrast=(contrast := count["contrast"]))
        sentences, chart = [called(result, count)], None
        if count["tested"] >= MIN_VOLCANO_POINTS and compared["log2_fold_change"].count():
            points = _volcano_points(rows, compared, limit)
            chart = _volcano(points, _threshold(compared, significance(result)), cohort, canvas)
            if points["x"].has_nulls():
                sentences.append("Diamonds at the edges are missing from one group.")
        caption = " ".join([*sentences, *allowances(result, contrast)])
        yield Figure(f"volcano_{at}", contrast, caption, chart)


def _threshold(compared: pl.DataFrame, fdr: float) -> float:
    """The p-value that a row has to reach, given how many others do."""
    return (
        fdr * max(len(compared.filter(pl.col("q_value") <= fdr)), 1) / compared["q_value"].count()
    )


def _volcano_points(rows: Rows, compared: pl.DataFrame, limit: int) -> pl.DataFrame:
    """Columns name, key, x, y, is_higher and call. x is null for a row that one group lacks."""
    key, change = rows.level.key, pl.col("log2_fold_change")
    is_higher = pl.coalesce(change > 0, pl.col("n_first") > 0)
    call = pl.when(pl.col("q_value") > significance(rows.result)).then(pl.lit("not significant"))
    named = compared.join(rows.table.select(key, "name"), on=key, maintain_order="left")
    points = named.drop_nulls("p_value").select(
        "name",
        key=pl.col(key).cast(pl.String),
        x=change,
        y=-pl.col("p_value").clip(np.finfo(float).tiny).log10(),
        is_higher=is_higher,
        call=call.when(is_higher).then(pl.lit("higher")).otherwise(pl.lit("lower")),
    )
    # The points are in order of significance, and those at the bottom hide each other anyway.
    rest = points.slice(limit // 2)
    return pl.concat(
        [points.head(limit // 2), rest.gather_every(stride(len(rest), limit // 2 + 1))]
    )


def _volcano(points: pl.DataFrame, p_value: float, cohort: Cohort, canvas: Canvas) -> Spec:
    least, height = np.log2(smallest_change(cohort.result)), -np.log10(max(p_value, 1e-300))
    ends = around_zero(1.05 * points["x"], max(MIN_CHANGE_SHOWN, 1.2 * least))
    edge = pl.when("is_higher").then(EDGE).otherwise(-EDGE) * ends[1]
    points = points.with_columns(pl.col("x").fill_null(edge), edge=pl.col("x").is_null())
    x = number("x", "log2 fold change", scale={"domain": ends, "nice": False})
    top = 1.08 * max(height, points["y"][0])
    y = number("y", "-log10 p-value", scale={"domain": [0, top], "nice": False})
    color = category("call", scale={"domain": [*CALLS], "range": [*CALLS.values()]})
    channels = {"x": x, "y": y, "color": color, "tooltip": tips("name")}
    look: Spec = {"size": canvas.style.point_size * 0.7, "opacity": 0.75, "cursor": "pointer"}
    diamond = look | {"shape": "diamond", "strokeWidth": 1}
    named = points.filter(pl.col("call") != "not significant")
    named = named.with_columns(label=first_name(pl.col("name")))
    return chart_of(
        points.drop("is_higher").reverse(),
        rule("y", height),
        *(rule("x", side * least) for side in (-1, 1) if least),
        only("!datum.edge", mark("circle", look, **channels)),
        *[only("datum.edge", mark("point", diamond, **channels))] * points["edge"].any(),
        *point_labels(named, LABELLED_POINTS, x, y, canvas.style),
        digits=3,
    )


def gene_sets(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if "gene_sets" not in cohort.result.tables:
        return
    by_contrast = cohort.result["gene_sets"].collect().partition_by("contrast")
    for at, sets in enumerate(by_contrast, 1):
        moved = sets.filter(pl.col("q_value") <= significance(cohort.result)).head(SHOWN_SETS)
        title, caption = f"Gene sets, {sets['contrast'][0]}", set_sentence(cohort.result, sets)
        if len(moved) < 2:
            yield Figure(f"gene_sets_{at}", title, caption)
            continue
        rows = moved.sort("t", descending=True).drop("contrast", "correlation", "p_value")
        colors: dict[str, Any] = {"test": "datum.t > 0", "value": CALLS["higher"]}
        bars = mark(
            "bar",
            x=number("t", "t, against the other proteins"),
            y=category("gene_set", sort=None, axis={"labelLimit": 260}),
            color={"condition": colors, "value": CALLS["lower"]},
            tooltip=tips("gene_set", "n_proteins", "log2_fold_change", "q_value", "leading"),
        )
        size = {"width": 0.7 * canvas.style.width, "height": {"step": canvas.style.font_size + 6}}
        yield Figure(f"gene_sets_{at}", title, caption, chart_of(rows, bars, digits=3) | size)
