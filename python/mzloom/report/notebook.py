"""Altair charts: those of the report, and those of single peptides, clusters, regions and
proteins."""

import re
from collections.abc import Iterable
from typing import Any, Literal, cast

import altair as alt
import numpy as np
import polars as pl
from altair.utils.schemapi import debug_mode

from mzloom.align.warp import knots_by_run, moved
from mzloom.chemistry.masses import ISOTOPE_STEP, sequence
from mzloom.chemistry.modifications import with_names
from mzloom.chemistry.proforma import to_proforma
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.paths import PathLike
from mzloom.report.figures import charted_figures
from mzloom.report.names import short_names
from mzloom.report.page import check_style
from mzloom.report.vega import Spec, config
from mzloom.report.xics import DRAWN_ISOTOPES, Range, read_centroids, region, xic
from mzloom.result import Result, as_result, columns_of, named_groups, require_spectra
from mzloom.schema import FWHM_PER_SIGMA
from mzloom.settings import SettingsLike, resolve
from mzloom.settings.sections import Report

MAX_POINTS = 100_000
"""Centroids in one chart. Each is embedded in the notebook and drawn by the browser."""
_NO_SIGNAL = "it has no raw signal to draw. plot_protein draws the quantities."


def report_charts(
    result: Result | PathLike, *, settings: SettingsLike = None
) -> dict[str, alt.Chart | alt.LayerChart]:
    """Every chart of the report by its name, such as volcano_1, pca or heatmap.

    Their size and colours are those of the `report` settings. They can be changed and combined like
    any Altair chart.
    """

    def chart(spec: Spec) -> Any:
        parts = dict(spec)
        if "layer" in spec:
            parts["layer"] = [*map(chart, spec["layer"])]
            return alt.LayerChart(**parts)
        parts["encoding"] = alt.FacetedEncoding(**spec["encoding"])
        return alt.Chart(**parts)

    result = as_result(result)
    check_style(style := resolve(settings).report)
    with debug_mode(False):  # Or each row of data is checked against the schema.
        return {
            figure.name: chart(figure.sized(style) | {"title": figure.title})
            for figure in charted_figures(result, style)
        }


def styled(chart: Any, style: Report) -> alt.LayerChart:
    sized = chart.properties(width=style.width, height=style.height)
    return cast(alt.LayerChart, sized.configure(**config(style)))


def plot_peptide(
    result: Result | PathLike,
    peptidoform: str,
    charge: int | None = None,
    *,
    runs: Iterable[str] | None = None,
) -> alt.FacetChart:
    """Draw the extracted ion chromatograms (XICs) of a peptide's first three isotopes, by run.

    The time range that was quantified is shaded. The default charge is the one that most runs have.
    """
    require_spectra(result := as_result(result), _NO_SIGNAL)
    spelt = [peptidoform, *to_proforma(pl.Series([peptidoform]))["peptidoform"].drop_nulls()]
    ions = result["ions"].filter(pl.col("peptidoform").is_in(spelt)).collect()
    if ions.is_empty():
        known = result["peptides"].select("peptidoform").unique().collect().to_series()
        raise InputError(f"No ion of {peptidoform} was quantified.{suggestion(peptidoform, known)}")
    charges = (
        ions["charge"].value_counts().sort("count", "charge", descending=[True, False])["charge"]
    )
    if (charge := charge or charges[0]) not in charges:
        raise InputError(
            f"{peptidoform} was quantified only at the charges {listing(charges.sort())}."
        )
    ions = ions.filter(charge=charge).with_columns(label="evidence")
    title = f"{with_names(ions['peptidoform'])[0]}, charge {charge}"
    return _xic_panels(result, ions, ions["mz"][0], runs, title)


def plot_cluster(
    result: Result | PathLike,
    cluster_id: int,
    kind: Literal["feature", "peak"] = "feature",
    *,
    runs: Iterable[str] | None = None,
) -> alt.FacetChart:
    """Draw a feature or peak cluster's XICs in every run, with the quantified range shaded."""
    require_spectra(result := as_result(result), _NO_SIGNAL)
    if kind not in ("feature", "peak"):
        raise InputError(f"A cluster's kind is feature or peak, not {kind}.")
    cluster = result[f"{kind}_clusters"].filter(cluster_id=cluster_id).collect()
    found = result[f"{kind}_quant"].filter(cluster_id=cluster_id).collect()
    if found.is_empty():
        raise InputError(f"There is no {kind} cluster {cluster_id}. See the table {kind}_clusters.")
    mz = cluster["mz"].item()
    return _xic_panels(
        result,
        found.join(cluster, on="cluster_id").with_columns(label="evidence"),
        mz,
        runs,
        f"{kind.capitalize()} cluster {cluster_id}, m/z {mz:.4f}",
    )


def _xic_panels(
    result: Result, found: pl.DataFrame, mz: float, runs: Iterable[str] | None, title: str
) -> alt.FacetChart:
    """`found` has a row for each run with a value: run, rt_start, rt_end, label and channel."""
    table = result["runs"].filter(pl.col("status") != "failed").collect()
    fractions = table.join(found, on="run", how="semi")["fraction"].implode()
    shown = (
        table.filter(pl.col("fraction").is_in(fractions))["run"].to_list()
        if runs is None
        else [runs]
        if isinstance(runs, str)
        else list(runs)
    )
    maps = knots_by_run(result["alignment"].collect())
    ends = [
        moved(pl.Series([start, end]), *maps[run])
        for run, start, end in found.select("run", "rt_start", "rt_end").iter_rows()
    ]
    start, end = (float(pl.Series([pair[side] for pair in ends]).median()) for side in (0, 1))  # type: ignore[arg-type]
    window = pl.Series([2 * start - end, 2 * end - start])
    steps = (
        [k * ISOTOPE_STEP / found["charge"][0] for k in range(DRAWN_ISOTOPES)]
        if "charge" in found
        else [0.0]
    )
    channel = found.select("polarity", "faims_cv").row(0)

    rows, labels = [], short_names(shown)
    for run in shown:
        centroids, in_run = (
            read_centroids(result, run),
            found.filter(run=run).sort("rt_start").head(1),
        )
        times = moved(window, maps[run][1], maps[run][0])
        span = min([times[0], *in_run["rt_start"]]), max([times[1], *in_run["rt_end"]])
        bounds = [None, None]
        if len(in_run):
            bounds = moved(
                pl.Series(in_run.select("rt_start", "rt_end").row(0)), *maps[run]
            ).to_list()
        for isotope, step in enumerate(steps):
            summed = xic(centroids, channel, mz + step, span)
            # One row of a panel carries the bounds.
            first = (pl.int_range(pl.len()) == 0) & (isotope == 0)
            rows += summed.select(
                run=pl.lit(f"{labels[run]} ({in_run['label'][0] if len(in_run) else 'no value'})"),
                isotope=pl.lit(f"M+{isotope}" if isotope else "M"),
                time=moved(summed["rt"], *maps[run]).round(2),
                intensity="intensity",
                start=pl.when(first).then(bounds[0]),
                end=pl.when(first).then(bounds[1]),
            ).to_dicts()
    band = alt.Chart().mark_rect(color="#ececec").encode(x="start:Q", x2="end:Q")
    lines = (
        alt.Chart()
        .mark_line(strokeWidth=1.3)
        .encode(
            x=alt.X("time:Q", title="Aligned time (s)", scale=alt.Scale(zero=False, nice=False)),
            y=alt.Y("intensity:Q", title="Intensity", axis=alt.Axis(format="~s")),
            color=alt.Color("isotope:N", title=None),
        )
    )
    panel = alt.layer(band, lines, data={"values": rows}).properties(width=220, height=130)
    panels = panel.facet(alt.Facet("run:N", title=None), columns=4)
    return cast(alt.FacetChart, panels.properties(title=title).configure(**config(Report())))


def plot_region(result: Result | PathLike, run: str, mz: Range, rt: Range) -> alt.LayerChart:
    """A run's raw centroids in a rectangle, with each fitted peak's width at half height."""
    require_spectra(result := as_result(result), _NO_SIGNAL)
    centroids = read_centroids(result, run)
    points = pl.concat(region(centroids, channel, mz, rt)[1] for channel in centroids.channels())
    if not 0 < len(points) <= MAX_POINTS:
        raise InputError(
            f"The region has {len(points):,} points. "
            f"Choose one with 1 to {MAX_POINTS:,}; times are in seconds."
        )
    half = FWHM_PER_SIGMA / 2 * pl.col("sigma_rt")
    inside = result["peaks"].filter(
        pl.col("mz").is_between(*mz), pl.col("rt").is_between(*rt), run=run
    )
    peaks = inside.select(
        "peak_id", "mz", "rt", "height", start=pl.col("rt") - half, end=pl.col("rt") + half
    ).collect()
    x = alt.X("rt:Q", title="Retention time (s)", scale=alt.Scale(domain=list(rt), nice=False))
    y = alt.Y("mz:Q", title="m/z", scale=alt.Scale(domain=list(mz), nice=False))
    shade = alt.Color(
        "intensity:Q",
        title="Intensity",
        scale=alt.Scale(type="log", scheme="blues"),
        legend=alt.Legend(format="~s"),
    )
    raw = (
        alt.Chart({"values": points.sort("intensity").to_dicts()})
        .mark_circle(size=30, opacity=1)
        .encode(x=x, y=y, color=shade)
    )
    fitted = alt.Chart({"values": peaks.to_dicts()}).encode(
        y=y, tooltip=["peak_id:N", "mz:Q", "rt:Q", "height:Q"]
    )
    spans = fitted.mark_rule(color="#d62728", clip=True).encode(x="start:Q", x2="end:Q")
    chart = (
        raw
        + spans
        + fitted.mark_point(color="#d62728", shape="diamond", filled=True, opacity=1).encode(x=x)
    )
    return styled(chart.properties(title=run), Report(width=560, height=380))


def plot_protein(result: Result | PathLike, protein: str) -> alt.LayerChart:
    """Draw a protein and its peptides across samples. `protein` is a gene, an accession or a
    group."""
    group, title = _named_protein(result := as_result(result), protein)
    sequences = (
        result["protein_peptides"]
        .filter(protein_group=group)
        .select("sequence")
        .collect()
        .to_series()
    )
    peptides = (
        result["peptides"]
        .filter(sequence(pl.col("peptidoform")).is_in(sequences.implode()))
        .collect()
    )
    peptides = peptides.with_columns(with_names(peptides["peptidoform"]))
    protein_rows = result["proteins"].filter(protein_group=group).collect()
    samples = (
        columns_of(result, "proteins").sort("group", "sample")["sample"].unique(maintain_order=True)
    )
    labels = short_names(samples)
    peptides, protein_rows = (
        rows.with_columns(label=pl.col("sample").replace(labels))
        for rows in (peptides, protein_rows)
    )
    ends = np.r_[peptides["intensity"].drop_nulls(), protein_rows["intensity"].drop_nulls()]
    axes: dict[str, Any] = {
        "x": alt.X(
            "label:N",
            title=None,
            scale=alt.Scale(domain=[*labels.values()]),
            axis=alt.Axis(labelAngle=-40, labelOverlap=True),
        ),
        "y": alt.Y(
            "intensity:Q",
            title="Intensity",
            scale=alt.Scale(type="log", domain=[ends.min() / 2, ends.max() * 2], nice=False),
            axis=alt.Axis(format="~s"),
        ),
    }
    base = alt.Chart({"values": peptides.to_dicts()}).encode(
        color=alt.Color("peptidoform:N", title=None), **axes
    )
    dots = base.mark_point(filled=True, size=45).encode(
        tooltip=["peptidoform:N", "sample:N", "intensity:Q"]
    )
    if peptides["evidence"].count():
        dots = dots.encode(shape=alt.Shape("evidence:N", title=None))
    protein_line = (
        alt.Chart({"values": protein_rows.to_dicts()})
        .mark_line(color="black", strokeWidth=3)
        .encode(**axes)
    )
    return styled(
        (base.mark_line(strokeWidth=1) + dots + protein_line).properties(
            title=f"{title} (black) and its peptides"
        ),
        Report(height=300),
    )


def _named_protein(result: Result, name: str) -> tuple[str, str]:
    """Its protein_group, and a title."""
    quantified = result["proteins"].select("protein_group").unique().collect(engine="streaming")
    genes = dict(named_groups(result).select("protein_group", "gene").rows())
    names = {
        group: {group, *re.split("[;|]", f"{group};{gene or ''}"), *group.split(";"), gene or group}
        for group, gene in sorted(genes.items())
    }
    known = set(quantified.to_series())
    exact = [group for group in names if name in names[group]]
    found = exact or [it for it in names if name.casefold() in map(str.casefold, names[it])]
    named = [name] if name in known else [group for group in found if group in known]
    if len(named) > 1:
        raise InputError(f"{name} could be any of {listing(named)}. Name one group in full.")
    if not named and found:
        raise InputError(
            f"{name} was identified, but not quantified. See the table protein_groups."
        )
    if not named:
        hint = suggestion(name, sorted({it for group in known for it in names[group]}))
        lacking = (
            "" if any(genes.values()) else " The result has no gene names, so give an accession."
        )
        raise InputError(f"The protein {name} was not quantified.{hint}{lacking}")
    return named[0], f"{genes[named[0]]}, {named[0]}" if genes.get(named[0]) else named[0]
