"""Figures of the samples as wholes: components, correlations and the changed rows."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mzloom.report.answers import significance
from mzloom.report.canvas import LABELLED_RUNS, NAMES_AXIS, Canvas
from mzloom.report.data import Cohort, centred, stride
from mzloom.report.names import first_name, point_labels, with_labels
from mzloom.report.vega import Figure, Spec, category, chart_of, mark, number, tips
from mzloom.stats.linear import Floats
from mzloom.stats.robust import nan_median

MIN_SAMPLES = 3
"""Fewer do not span two components, and have only one correlation."""
MIN_COLUMNS = 10
"""With fewer proteins or clusters, these figures would show single values, not the samples."""
MAX_PCA_MISSING = 0.3
"""The share of samples that may lack a value, so that filled-in ones do not shape the PCA."""
MAX_PCA_LABELS = 12
"""More would cover the points."""
MAX_MAP_SAMPLES, MAX_MAP_ROWS = 60, 40
"""More cells would be too small to see, and would make the page large."""
MIN_MAP_ROWS = 3
MIN_CORRELATION_RANGE = 0.05
"""Of the colours, so that differences too small to matter do not look like clusters."""


def components(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    samples, matrix, noun = cohort.profiles
    if len(samples) < MIN_SAMPLES:
        return
    matrix = centred(matrix)
    if (common := np.isnan(matrix).mean(axis=0) <= MAX_PCA_MISSING).sum() < MIN_COLUMNS:
        return
    # A missing value is set to its column's median, which adds nothing to any component.
    matrix = np.nan_to_num(matrix[:, common] - nan_median(matrix[:, common], 0))
    matrix -= matrix.mean(axis=0)
    variances, vectors = np.linalg.eigh(matrix @ matrix.T)
    scores = vectors[:, :-3:-1] * np.sqrt(variances[:-3:-1].clip(0))
    scores *= np.where(scores[0] > 0, -1, 1)
    shares = variances[:-3:-1] / max(variances.sum(), 1e-12)
    suspects = canvas.runs.filter("suspect")["run"].implode()
    table = (
        with_labels(samples, "sample")
        .with_columns(
            x=scores[:, 0],
            y=scores[:, 1],
            suspect=pl.col("runs").list.set_intersection(suspects).list.len() > 0,
        )
        .drop("runs")
    )
    axes: Spec = {"tooltip": tips("sample", "group")}
    for at, name in enumerate("xy"):
        low, high = scores[:, at].min(), scores[:, at].max()
        margin = 0.12 * (high - low) or 1
        scale = {"domain": [low - margin, high + margin], "nice": False, "zero": False}
        axes[name] = number(name, f"Component {at + 1} ({shares[at]:.0%})", scale=scale)
    named = table.filter(pl.col("suspect") | (len(table) <= MAX_PCA_LABELS))
    named = named.sort(~pl.col("suspect"), maintain_order=True)
    labels = point_labels(named, MAX_PCA_LABELS, axes["x"], axes["y"], canvas.style)
    yield Figure(
        "pca",
        "Principal components of the samples",
        f"Computed from {matrix.shape[1]:,} {noun} that most samples have. Samples with similar "
        "quantities lie close together.",
        chart_of(table, *canvas.ringed(table, axes, canvas.by_group()), *labels),
    )


def correlations(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    samples, matrix, noun = cohort.profiles
    step, title = stride(len(samples), MAX_MAP_SAMPLES), "Correlation of the samples"
    shown, found = samples.gather_every(step), _pairwise_correlations(matrix[::step])
    np.fill_diagonal(found, np.nan)
    if np.isnan(found).all():
        return
    usual = f"{np.nanmedian(found):.3f}" + " at the median" * (len(shown) >= MIN_SAMPLES)
    caption = (
        f"Pearson's r is {usual}, for the log intensities of the {noun} that two samples share."
    )
    if len(shown) < MIN_SAMPLES:
        yield Figure("correlation", title, caption)
        return
    labels = with_labels(shown, "sample")["label"]
    rows = pl.DataFrame({"row": labels, "column": [labels] * len(labels), "r": found.round(3)})
    high = float(np.nanmax(found))
    ends = [min(float(np.nanquantile(found, 0.02)), high - MIN_CORRELATION_RANGE), high]
    scale = {"scheme": "blues", "domain": ends, "clamp": True}
    x, strip = _samples_axis(shown, labels, canvas)
    y = category(
        "row", scale=x["scale"], axis=x["axis"] and {"labelLimit": 150, "labelOverlap": False}
    )
    cells = mark(
        "rect", x=x, y=y, color=number("r", "r", scale=scale), tooltip=tips("row", "column", "r")
    )
    side = max(canvas.style.height, min(len(shown), LABELLED_RUNS) * (canvas.style.font_size + 1))
    chart = _heatmap(rows.explode("column", "r").drop_nans("r"), cells, strip)
    some = f" {len(shown)} of the {len(samples):,} samples are shown." * (step > 1)
    yield Figure("correlation", title, caption + some, chart | {"width": side, "height": side})


def heatmap(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    rows = cohort.leading_rows
    if rows.comparisons is None:
        return
    key, is_called = rows.level.key, pl.col("q_value") <= significance(cohort.result)
    called = rows.comparisons.filter(is_called | pl.col("only_in").is_not_null())
    # Each contrast and direction gives its clearest in turn, so that none takes all the rows.
    turn = pl.int_range(pl.len()).over("contrast", pl.col("log2_fold_change").fill_null(0) > 0)
    turns = called.sort(turn, maintain_order=True)
    keys = turns[key].unique(maintain_order=True)
    if len(keys) < MIN_MAP_ROWS:
        return
    samples = rows.samples.join(
        cohort.compared(rows.level.by), on=rows.level.by, how="semi", maintain_order="left"
    )
    shown = samples.gather_every(step := stride(len(samples), MAX_MAP_SAMPLES))
    values = rows.matrix(keys.head(MAX_MAP_ROWS), shown[rows.level.by])
    values -= np.nansum(values, 1, keepdims=True) / np.maximum(
        (~np.isnan(values)).sum(1, keepdims=True), 1
    )
    names = (
        keys.head(MAX_MAP_ROWS)
        .to_frame()
        .join(rows.table, on=key, how="left", maintain_order="left")
    )
    name, again = first_name(pl.col("name")), pl.int_range(1, pl.len() + 1).over("name")
    names = names.select(name).select(
        pl.when(again > 1).then(pl.format("{} ({})", "name", again)).otherwise("name")
    )
    labels, order = with_labels(shown, rows.level.by)["label"], _leaf_order(values)
    table = pl.DataFrame(
        {"row": names.to_series(), "column": [labels] * len(values), "y": values.round(2)}
    )
    reach = max(1.0, float(np.quantile(np.abs(np.nan_to_num(values)), 0.98)))
    scale = {
        "range": ["#2467b0", "#fafafa", "#c0392b"],
        "domain": [-reach, 0, reach],
        "clamp": True,
        "interpolate": "lab",
    }
    x, strip = _samples_axis(shown, labels, canvas)
    axis = {
        "labelLimit": 190,
        "labelOverlap": False,
        "ticks": False,
        "labelFontSize": canvas.style.font_size - 3,
    }
    y = category("row", scale={"domain": table["row"].gather(order).to_list()}, axis=axis)
    cells = mark(
        "rect",
        x=x,
        y=y,
        color=number("y", "log2", scale=scale),
        tooltip=tips("row", "column", y="log2"),
    )
    chart = _heatmap(table.explode("column", "y").drop_nans("y"), cells, strip)
    some = (
        f"The clearest {len(values)} of {len(keys):,}" if len(keys) > len(values) else "All of them"
    )
    caption = (
        f"{some}, clustered by their profiles. The colour is the log2 intensity less the row's "
        "mean, and grey is missing."
        + f" {len(shown)} of the {len(samples):,} samples are shown."
        * (step > 1)
    )
    size = {
        "width": min(0.85 * canvas.style.width, 40 * len(shown)),
        "height": len(values) * (canvas.style.font_size - 2),
    }
    yield Figure("heatmap", f"Changed {rows.level.noun}", caption, chart | size)


def _samples_axis(
    samples: pl.DataFrame, labels: pl.Series, canvas: Canvas
) -> tuple[Spec, list[Spec]]:
    """And a layer that marks each sample's group above it."""
    axis = NAMES_AXIS if len(samples) <= LABELLED_RUNS else None
    x = category("column", scale={"domain": labels.to_list()}, axis=axis)
    above = {"y": {"value": -10}, "y2": {"value": -3}}
    strip = mark("rect", x=x, color=canvas.by_group(), tooltip=tips("column", "group"), **above)
    groups = samples.select("group", column=labels)
    return x, [chart_of(groups, strip)] * (samples["group"].n_unique() > 1)


def _heatmap(rows: pl.DataFrame, cells: Spec, strip: list[Spec]) -> Spec:
    apart = {"resolve": {"scale": {"color": "independent"}}} if strip else {}
    return chart_of(rows, cells, *strip) | apart | {"view": {"fill": "#d8d8d8"}}


def _pairwise_correlations(matrix: Floats) -> Floats:
    """Of each two rows, over the columns that both have. NaN if those are too few."""
    seen, values = (~np.isnan(matrix)).astype(float), np.nan_to_num(matrix)
    counts, sums = seen @ seen.T, values @ seen.T
    counts[counts < MIN_COLUMNS] = np.nan
    squares = values**2 @ seen.T - sums**2 / counts
    squares[~(squares > 1e-9)] = np.nan
    return np.asarray((values @ values.T - sums * sums.T / counts) / np.sqrt(squares * squares.T))


def _leaf_order(values: Floats) -> list[int]:
    """By average linkage of the rows' correlations. A missing value is taken to be low. SciPy's
    clustering would take longer to import than the whole report takes to draw."""
    filled = np.where(
        np.isnan(values), np.nan_to_num(values).min(axis=1, keepdims=True) - 1, values
    )
    filled -= filled.mean(axis=1, keepdims=True)
    filled /= np.maximum(np.linalg.norm(filled, axis=1, keepdims=True), 1e-12)
    clusters = [[row] for row in range(len(values))]
    while len(clusters) > 1:
        means = np.array([filled[rows].mean(axis=0) for rows in clusters])
        alike = np.where(np.tri(len(means), dtype=bool), -np.inf, means @ means.T)
        first, second = np.unravel_index(alike.argmax(), alike.shape)
        clusters[first] += clusters.pop(second)
    return clusters[0]
