"""Altair charts of single peptides, clusters, regions and proteins."""

import re
from collections.abc import Iterable
from typing import Any, Literal

import altair as alt
import polars as pl

from mzloom.align.warp import knots_by_run, moved
from mzloom.chemistry.masses import ISOTOPE_STEP, sequence
from mzloom.chemistry.modifications import with_names
from mzloom.chemistry.proforma import to_proforma
from mzloom.errors import InputError, listing, suggestion
from mzloom.io.paths import PathLike
from mzloom.report.canvas import Chart, styled
from mzloom.report.xics import DRAWN_ISOTOPES, Range, read_centroids, region, xic
from mzloom.result import Result, as_result, columns_of, require_spectra
from mzloom.schema import FWHM_PER_SIGMA
from mzloom.settings.sections import Report

MAX_POINTS = 100_000
"""Centroids in one chart. Each is embedded in the notebook and drawn by the browser."""
_NO_SIGNAL = "it has no raw signal to draw. plot_protein draws the quantities."


def plot_peptide(
    result: Result | PathLike,
    peptidoform: str,
    charge: int | None = None,
    *,
    runs: Iterable[str] | None = None,
) -> Chart:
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
) -> Chart:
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
) -> Chart:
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

    rows = []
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
                run=pl.lit(f"{run} ({in_run['label'][0] if len(in_run) else 'no value'})"),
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
    return styled(
        panel.facet(alt.Facet("run:N", title=None), columns=4).properties(title=title),
        Report(),
        sized=False,
    )


def plot_region(result: Result | PathLike, run: str, mz: Range, rt: Range) -> Chart:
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


def plot_protein(result: Result | PathLike, protein: str) -> Chart:
    """A protein and its peptides across samples. `protein` is a group or one accession."""
    result = as_result(result)
    quantified = result["proteins"].select("protein_group").unique()
    groups = quantified.collect(engine="streaming").to_series().sort()
    containing = [
        group for group in groups if protein in (*group.split(";"), *re.split("[;|]", group))
    ]
    named = [protein] if protein in groups else containing
    if not named:
        raise InputError(f"The protein {protein} was not quantified.{suggestion(protein, groups)}")
    if len(named) > 1:
        raise InputError(f"{protein} could be any of {listing(named)}. Name one group in full.")
    sequences = (
        result["protein_peptides"]
        .filter(protein_group=named[0])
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
    protein_rows = result["proteins"].filter(protein_group=named[0]).collect()
    samples = (
        columns_of(result, "proteins").sort("group", "sample")["sample"].unique(maintain_order=True)
    )
    axes: dict[str, Any] = {
        "x": alt.X(
            "sample:N",
            title=None,
            scale=alt.Scale(domain=samples.to_list()),
            axis=alt.Axis(labelAngle=-40, labelOverlap=True),
        ),
        "y": alt.Y(
            "intensity:Q",
            title="Intensity",
            scale=alt.Scale(type="log"),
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
            title=f"{named[0]} (black) and its peptides"
        ),
        Report(height=300),
    )
