"""The results that the report leads with. They are cut down to keep the file small."""

import base64
from collections.abc import Iterator
from html import escape
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mzloom.differential.levels import LEVELS, Level, as_matrix
from mzloom.differential.table import counts_by_contrast
from mzloom.report.canvas import LABELLED_RUNS, Canvas, Figure, chart_of, tips
from mzloom.report.data import Cohort, stride
from mzloom.report.rows import peptides_of, significance
from mzloom.result import Result

MAX_ROWS, MAX_CONTRAST_CELLS = 12_000, 72_000
"""Of the table: a deep proteome with six contrasts takes about 3 MB."""
MAX_VALUES = 1_200_000
"""Of the rows, and again of their peptides, which take 3.2 MB each. Samples are thinned to fit."""
MAX_PEPTIDES, MAX_ALL_PEPTIDES = 12, 50_000
"""Of one protein, which is as many as a chart can tell apart, and of all of them."""
STEPS_PER_LOG2 = 1000
"""Values are stored as 16-bit numbers. 0 is missing."""
MAX_VOLCANO_POINTS = 16_000
"""Of all volcano plots together, which then take about 1.5 MB."""
LABELLED_POINTS = 10
"""The most significant ones, unless their names would overlap."""
_CALLS = {"higher": "#c0392b", "lower": "#2467b0", "not significant": "#b9b9b9"}


def per_sample(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.identified:
        return
    rows = cohort.rows(LEVELS["proteins"])
    counts = pl.concat(part.group_by("sample").agg(y=pl.len()).collect() for part in rows.parts)
    counts, samples = counts.group_by("sample").sum(), rows.samples.with_row_index("order", 1)
    table = samples.join(counts, on="sample", how="left", maintain_order="left").fill_null(0)
    x = alt.X("order:Q", title="Sample, in the design's order", scale=alt.Scale(nice=False))
    mark = chart_of(table).mark_circle(size=canvas.style.point_size / 2)
    if len(table) <= LABELLED_RUNS:
        axis = alt.Axis(labelAngle=-40, labelLimit=130, labelOverlap=False)
        x, mark = alt.X("sample:N", title=None, sort=None, axis=axis), chart_of(table).mark_bar()
    chart = mark.encode(
        x=x,
        y=alt.Y("y:Q", title="Protein groups"),
        color=canvas.by_group(),
        tooltip=tips("sample:N", "y:Q"),
    )
    caption = "The protein groups that have a quantity in each sample."
    yield Figure("proteins", "Proteins in each sample", caption, chart)


def volcanoes(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    rows, fdr = cohort.leading_rows, significance(cohort.result)
    if rows.comparisons is None:
        return
    key, change = rows.level.key, pl.col("log2_fold_change")
    counts = counts_by_contrast(rows.comparisons.lazy(), fdr)
    limit = min(canvas.style.max_points, MAX_VOLCANO_POINTS // max(len(counts), 1))
    for number, (contrast, tested, higher, lower, exclusive) in enumerate(counts.iter_rows(), 1):
        points = rows.comparisons.filter(contrast=contrast).drop_nulls("p_value")
        is_called = pl.col("q_value") <= fdr
        call = pl.when(~is_called).then(pl.lit("not significant")).when(change > 0)
        points = points.join(rows.table.select(key, "name"), on=key, maintain_order="left").select(
            "name",
            key=pl.col(key).cast(pl.String),
            x=change,
            y=-pl.col("p_value").clip(np.finfo(float).tiny).log10(),
            call=call.then(pl.lit("higher")).otherwise(pl.lit("lower")),
        )
        # The points are in order of significance, and those at the bottom hide each other anyway.
        rest = points.slice(limit // 2)
        points = pl.concat(
            [points.head(limit // 2), rest.gather_every(stride(len(rest), limit // 2 + 1))]
        )
        reach = 1.15 * (points.select(pl.col("x").abs().max()).item() or 1)
        axes = {
            "x": alt.X("x:Q", title="log2 fold change", scale=alt.Scale(domain=[-reach, reach])),
            "y": alt.Y("y:Q", title="-log10 p-value", scale=alt.Scale(padding=8)),
        }
        colors = alt.Scale(domain=[*_CALLS], range=[*_CALLS.values()])
        dots = chart_of(points.reverse(), 3).mark_circle(
            size=canvas.style.point_size * 0.7, opacity=0.75, cursor="pointer"
        )
        chart = dots.encode(
            color=alt.Color("call:N", title=None, scale=colors), tooltip=tips("name:N"), **axes
        )
        names = chart_of(_labelled(points, reach), 3).mark_text(
            align=alt.expr("datum.x > 0 ? 'right' : 'left'"),
            dx=alt.expr("datum.x > 0 ? -6 : 6"),
            limit=130,
            fontSize=canvas.style.font_size - 2,
        )
        caption = (
            f"Of {tested:,} {rows.level.noun}, {higher:,} are higher and {lower:,} lower at a "
            f"q-value of {fdr:g} or less."
            + f" Another {exclusive:,} are in only one of the groups."
            * bool(exclusive)
        )
        yield Figure(
            f"volcano_{number}",
            contrast,
            caption,
            chart + names.encode(text=alt.Text("name:N"), **axes),
        )


def _labelled(points: pl.DataFrame, reach: float) -> pl.DataFrame:
    called = points.filter(pl.col("call") != "not significant").head(5 * LABELLED_POINTS)
    places, widths = (
        called.select("x", "y").to_numpy(),
        called["name"].str.len_chars().clip(0, 22).to_numpy(),
    )
    kept: list[int] = []
    for row, place in enumerate(places):
        size = np.column_stack(
            [reach * 0.017 * (widths[kept] + widths[row]), np.full(len(kept), 0.07 * places[0, 1])]
        )
        if not (abs(places[kept] - place) <= size).all(axis=1).any():
            kept.append(row)
    return called[kept[:LABELLED_POINTS]]


def explorer(cohort: Cohort) -> tuple[str, dict[str, Any] | None]:
    """The table's place in the page, and its data."""
    rows, result = cohort.leading_rows, cohort.result
    if rows.table.is_empty():
        return "", None
    shown = rows.table.head(MAX_ROWS)
    data = rows.index(MAX_ROWS, MAX_CONTRAST_CELLS // len(shown))
    data["values"] = _values(result, rows.level, shown[rows.level.key], rows.samples)
    is_cut = len(shown) < len(rows.table) or len(data["values"]["samples"]) < len(rows.samples)
    if rows.level.name == "proteins":
        peptides = peptides_of(result, cohort.rows(LEVELS["peptides"]).table)
        peptides = peptides.join(
            shown.select("protein_group").with_row_index("row"),
            on="protein_group",
            maintain_order="left",
        )
        place = pl.int_range(pl.len()).over("row")
        peptides = peptides.with_columns(place=place).filter(pl.col("place") < MAX_PEPTIDES)
        peptides = peptides.sort("place", "row").head(MAX_ALL_PEPTIDES).sort("row", "place")
        data["peptides"] = {
            **peptides.select("row", "unique", name="peptidoform")
            .cast({"unique": pl.Int8})
            .to_dict(as_series=False),
            **_values(result, LEVELS["peptides"], peptides["peptidoform"], rows.samples),
        }
        is_cut |= len(data["peptides"]["samples"]) < len(rows.samples)
    note = "To keep this file small, it holds only some of the values. " if is_cut else ""
    raw = " and the raw chromatograms" if cohort.has_spectra else ""
    note += f"To see every value{raw}, run mzloom view on this folder."
    warnings = result.manifest.get("comparisons", {}).get("warnings", [])
    lines = "".join(f'<p class="warning">{escape(text)}</p>' for text in warnings)
    return f'{lines}<div id="explorer"></div><p class="note">{note}</p>', data


def _values(result: Result, level: Level, keys: pl.Series, samples: pl.DataFrame) -> dict[str, Any]:
    """The numbers of the `samples` that fit, and a row of their values for each key."""
    numbered = samples.with_row_index("number")
    chosen = numbered.gather_every(stride(len(samples), max(MAX_VALUES // max(len(keys), 1), 1)))
    packed = np.zeros((len(keys), len(chosen)), "<u2")
    wanted = keys.to_frame().with_row_index("row")
    for part in level.batches(result.path):
        values = level.values(part).filter(pl.col(level.by).is_in(chosen[level.by].implode()))
        found, matrix = as_matrix(values.collect(), level, chosen.with_row_index("column"))
        pairs = wanted.join(found.to_frame().with_row_index("found"), on=level.key)
        steps = np.nan_to_num((matrix * STEPS_PER_LOG2).round().clip(1, 2**16 - 1))
        packed[pairs["row"].to_numpy()] = steps[pairs["found"].to_numpy()]
    text = base64.b64encode(packed.tobytes()).decode()
    return {"samples": chosen["number"].to_list(), "packed": text, "steps": STEPS_PER_LOG2}
