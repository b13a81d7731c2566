"""The results that the report leads with. They are cut down to keep the file small."""

import base64
from collections.abc import Iterator
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mzloom.differential.levels import LEVELS
from mzloom.differential.table import counts_by_contrast
from mzloom.export.support import EVIDENCE
from mzloom.report.canvas import LABELLED_RUNS, Canvas, Chart, Figure, chart_of, names_axis, tips
from mzloom.report.data import Cohort, stride
from mzloom.report.rows import Rows, allowances, peptides_of, significance

MAX_ROWS, MAX_CONTRAST_CELLS = 12_000, 72_000
"""Of the table: a deep proteome with six contrasts takes about 3 MB."""
MAX_VALUES = 1_200_000
"""Of the rows, and again of their peptides, which take 3.2 MB each. Samples are thinned to fit."""
MAX_PEPTIDES, MAX_ALL_PEPTIDES = 12, 50_000
"""Of one protein, which is as many as a chart can tell apart, and of all of them."""
STEPS_PER_LOG2 = 1000
"""Values are stored as 16-bit numbers. 0 is missing."""
MAX_COUNTED_PEPTIDES = 40
"""Of a protein in a sample. With its evidence, the count must fit one byte."""
MAX_VOLCANO_POINTS = 16_000
"""Of all volcano plots together, which then take about 1.5 MB."""
LABELLED_POINTS = 10
"""The most significant ones, unless their names would overlap."""
MAX_OUTWARD_LABEL = 0.4
"""Of the way from a volcano's middle to its edge. Further out, a long name would not fit."""
EDGE = 0.96
"""Of that way, where the rows that one group lacks lie: beyond the others, and off the axis."""
_CALLS = {"higher": "#c0392b", "lower": "#2467b0", "not significant": "#b9b9b9"}


def per_sample(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not cohort.result.manifest["rows"].get("proteins.parquet"):
        return
    rows = cohort.rows(LEVELS["proteins"])
    counts = pl.concat(part.group_by("sample").agg(y=pl.len()).collect() for part in rows.parts)
    counts, samples = counts.group_by("sample").sum(), rows.samples.with_row_index("order", 1)
    table = samples.join(counts, on="sample", how="left", maintain_order="left").fill_null(0)
    x = alt.X("order:Q", title="Sample, in the design's order", scale=alt.Scale(nice=False))
    mark = chart_of(table).mark_circle(size=canvas.style.point_size / 2)
    if len(table) <= LABELLED_RUNS:
        axis = names_axis(table["sample"])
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
    counts = counts_by_contrast(rows.comparisons.lazy(), fdr)
    limit = min(canvas.style.max_points, MAX_VOLCANO_POINTS // max(len(counts), 1))
    for number, (contrast, tested, _, higher, lower, exclusive) in enumerate(counts.iter_rows(), 1):
        if not tested:
            continue
        points = _volcano_points(rows, rows.comparisons.filter(contrast=contrast), fdr, limit)
        sentences = [
            f"Of {tested:,} {rows.level.noun}, {higher:,} are higher and {lower:,} lower at a "
            f"q-value of {fdr:g} or less."
        ]
        if exclusive:
            sentences.append(f"In only one of the groups: {exclusive:,} more.")
        if points["x"].has_nulls():
            sentences.append(
                "Those that one group lacks have no fold change, and lie at the edges."
            )
        caption = " ".join([*sentences, *allowances(cohort.result, contrast)])
        yield Figure(f"volcano_{number}", contrast, caption, _volcano(points, canvas))


def _volcano_points(rows: Rows, compared: pl.DataFrame, fdr: float, limit: int) -> pl.DataFrame:
    """Columns name, key, x, y, is_higher and call. x is null for a row that one group lacks."""
    key, change = rows.level.key, pl.col("log2_fold_change")
    is_higher = pl.coalesce(change > 0, pl.col("n_first") > 0)
    call = pl.when(pl.col("q_value") > fdr).then(pl.lit("not significant")).when(is_higher)
    named = compared.join(rows.table.select(key, "name"), on=key, maintain_order="left")
    points = named.drop_nulls("p_value").select(
        "name",
        key=pl.col(key).cast(pl.String),
        x=change,
        y=-pl.col("p_value").clip(np.finfo(float).tiny).log10(),
        is_higher=is_higher,
        call=call.then(pl.lit("higher")).otherwise(pl.lit("lower")),
    )
    # The points are in order of significance, and those at the bottom hide each other anyway.
    rest = points.slice(limit // 2)
    return pl.concat(
        [points.head(limit // 2), rest.gather_every(stride(len(rest), limit // 2 + 1))]
    )


def _volcano(points: pl.DataFrame, canvas: Canvas) -> Chart:
    reach = 1.15 * (points.select(pl.col("x").abs().max()).item() or 1)
    edge = pl.when("is_higher").then(EDGE).otherwise(-EDGE) * reach
    lacking = points.filter(pl.col("x").is_null()).with_columns(x=edge).drop("is_higher")
    points = points.drop_nulls("x").drop("is_higher")
    axes = {
        "x": alt.X("x:Q", title="log2 fold change", scale=alt.Scale(domain=[-reach, reach])),
        "y": alt.Y("y:Q", title="-log10 p-value", scale=alt.Scale(padding=8)),
    }
    colors = alt.Scale(domain=[*_CALLS], range=[*_CALLS.values()])
    channels = {"color": alt.Color("call:N", title=None, scale=colors), "tooltip": tips("name:N")}
    look: dict[str, Any] = {
        "size": canvas.style.point_size * 0.7,
        "opacity": 0.75,
        "cursor": "pointer",
    }
    chart = chart_of(points.reverse(), 3).mark_circle(**look).encode(**channels, **axes)
    if len(lacking):
        shape = alt.Shape("mark:N", title=None, scale=alt.Scale(range=["diamond"]))
        marks = chart_of(lacking.reverse().with_columns(mark=pl.lit("in one group only")), 3)
        chart += marks.mark_point(strokeWidth=1, **look).encode(shape=shape, **channels, **axes)
    # A name points outwards if there is room, so that it does not cover the other points.
    is_leftwards = f"(datum.x > 0) == (abs(datum.x) > {reach * MAX_OUTWARD_LABEL:.3g})"
    names = chart_of(_labelled(points, reach), 3).mark_text(
        align=alt.expr(f"{is_leftwards} ? 'right' : 'left'"),
        dx=alt.expr(f"{is_leftwards} ? -6 : 6"),
        limit=130,
        fontSize=canvas.style.font_size - 2,
    )
    return chart + names.encode(text=alt.Text("name:N"), **axes)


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
    data["values"] = _values(rows, shown[rows.level.key])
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
            **peptides.select("row", "unique", "name")
            .cast({"unique": pl.Int8})
            .to_dict(as_series=False),
            **_values(cohort.rows(LEVELS["peptides"]), peptides["peptidoform"]),
        }
        is_cut |= len(data["peptides"]["samples"]) < len(rows.samples)
    note = "To keep this file small, it holds only some of the values. " if is_cut else ""
    raw = " and the raw chromatograms" if cohort.has_spectra else ""
    note += f"To see every value{raw}, run mzloom view on this folder."
    return note, data


def _values(rows: Rows, keys: pl.Series) -> dict[str, Any]:
    """The numbers of the samples that fit, and a row of their values for each key.

    A protein's value has a third byte, `support`, for its count of peptides and its evidence.
    """
    level, has_support = rows.level, rows.level.name == "proteins"
    limit = 2 * MAX_VALUES // 3 if has_support else MAX_VALUES
    step = stride(len(rows.samples), max(limit // max(len(keys), 1), 1))
    chosen = rows.samples.with_row_index("number").gather_every(step).with_row_index("column")
    packed = np.zeros((len(keys), len(chosen)), "<u2")
    support = np.zeros(packed.shape, np.uint8)
    wanted = keys.to_frame().with_row_index("row")
    for part in rows.parts:
        values = rows.values(part).filter(pl.col(level.by).is_in(chosen[level.by].implode()))
        cells = values.collect().join(chosen, on=level.by).join(wanted, on=level.key)
        at = cells["row"].to_numpy(), cells["column"].to_numpy()
        packed[at] = (cells["value"] * STEPS_PER_LOG2).round().clip(1, 2**16 - 1).to_numpy()
        if has_support:
            counts = cells["n_peptides"].clip(0, MAX_COUNTED_PEPTIDES)
            support[at] = (counts * len(EVIDENCE) + cells["evidence"]).to_numpy()
    data = {
        "samples": chosen["number"].to_list(),
        "packed": base64.b64encode(packed.tobytes()).decode(),
        "steps": STEPS_PER_LOG2,
    }
    if has_support:
        text = base64.b64encode(support.tobytes()).decode()
        data |= {"support": text, "evidence": EVIDENCE, "mostPeptides": MAX_COUNTED_PEPTIDES}
    return data
