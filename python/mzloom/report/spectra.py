"""Annotated spectra of PSMs, and compounds' spectra against their library matches."""

from typing import Any

import altair as alt
import polars as pl

from mzloom import _core
from mzloom._native import columns
from mzloom.chemistry.masses import TAG, residue_masses
from mzloom.chemistry.modifications import name_of, with_names
from mzloom.chemistry.proforma import to_proforma
from mzloom.errors import InputError
from mzloom.io.paths import PathLike
from mzloom.report.data import cohort_of
from mzloom.report.notebook import styled
from mzloom.result import Result, as_result, require_spectra
from mzloom.settings.sections import Report
from mzloom.sites.candidates import candidates

MIN_SHOWN_PROBABILITY = 0.01
"""A site with less is not named in the title."""
LABELLED_HEIGHT = 10
"""In percent. Labels of lower losses, or of a compound's lower peaks, would hide the others."""
HEADROOM = 145
"""In percent of the highest peak, for its label."""
NO_SPECTRUM = (
    "No spectrum was kept for this PSM. The run's file lacks its peaks, the PSM is beyond an FDR "
    "of 5% in its run, or the result is from an earlier release."
)
_COLORS = {
    "N-terminal ion": "#2467b0",
    "C-terminal ion": "#c0392b",
    "decides the site": "#0a8f3c",
    "unexplained": "#b9b9b9",
}
_STYLE = Report(width=760, height=280)


def plot_spectrum(
    result: Result | PathLike,
    name: str | int,
    *,
    run: str | None = None,
    spectrum: str | int | None = None,
) -> alt.LayerChart:
    """Draw the annotated spectrum of a peptidoform or a site, or that of a compound_id.

    The best PSM is drawn, unless `run` or `spectrum`, which may be a scan number, picks another.
    A compound's spectrum is mirrored against its best library match.
    """
    require_spectra(result := as_result(result), "it has no spectra to draw.")
    if isinstance(name, int):
        return compound_chart(result, name)
    sites = result["sites"].filter(site=name).collect() if "sites" in result.tables else None
    if sites is None or sites.is_empty():
        forms = to_proforma(pl.Series([name]))["peptidoform"]
    elif run is None and spectrum is None:
        return psm_chart(result, *sites.select("run", "psm_id").row(0))
    else:
        forms = result["site_peptides"].filter(site=name).collect()["peptidoform"]
    psms = accepted_psms(result, forms.to_list())
    psms = psms if run is None else psms.filter(run=run)
    if isinstance(spectrum, int):
        psms = psms.filter(pl.col("spectrum").str.contains(rf"(^|=){spectrum}$"))
    elif spectrum:
        psms = psms.filter(spectrum=spectrum)
    if psms.is_empty():
        where = "" if run is None and spectrum is None else " in that run or spectrum"
        raise InputError(
            f"{name} has no accepted PSM{where}. Give a peptidoform of psms, or a site of sites."
        )
    return psm_chart(result, *psms.select("run", "psm_id").row(0))


def accepted_psms(result: Result, peptidoforms: list[str]) -> pl.DataFrame:
    """Those with the surest sites first, and then by their error probability."""
    is_own = pl.col("peptidoform").is_in(peptidoforms)
    psms = result["psms"].filter(is_own, "accepted", ~pl.col("decoy")).collect()
    sure = pl.DataFrame(schema={"run": pl.String, "psm_id": pl.Int32, "sure": pl.Float32})
    if "psm_sites" in result.tables and len(psms):
        sites = cohort_of(result).table("psm_sites", psms["run"].unique().to_list())
        sites = sites.filter("is_placed", pl.col("psm_id").is_in(psms["psm_id"].implode()))
        sure = sites.group_by("run", "psm_id").agg(sure=pl.min("probability").round(2)).collect()
    psms = psms.join(sure, on=["run", "psm_id"], how="left")
    return psms.sort(-pl.col("sure"), "pep", "q_value", "run", "psm_id", nulls_last=True)


def has_spectrum(result: Result, run: str, psm_id: int) -> bool:
    if "psm_spectra" not in result.tables:
        return False
    return len(cohort_of(result).table("psm_spectra", [run]).filter(psm_id=psm_id).collect()) > 0


def psm_chart(result: Result, run: str, psm_id: int) -> alt.LayerChart:
    if not has_spectrum(result, run, psm_id):
        raise InputError(NO_SPECTRUM)
    psm, kept, sites = (
        cohort_of(result).table(name, [run]).filter(psm_id=psm_id).collect()
        for name in ("psms", "psm_spectra", "psm_sites")
    )
    peaks = annotated(psm, kept, sites)
    marks = _sticks(peaks).encode(
        color=alt.Color(
            "kind:N",
            title=None,
            scale=alt.Scale(domain=[*_COLORS], range=[*_COLORS.values()]),
            legend=alt.Legend(orient="bottom", values=peaks["kind"].unique().sort().to_list()),
        ),
        tooltip=["ion:N", alt.Tooltip("mz:Q", format=".4f", title="m/z")],
    )
    labels = marks.mark_text(angle=270, align="left", dx=3, fontSize=11).encode(text="label:N")
    shown = sites.filter(pl.col("probability") >= MIN_SHOWN_PROBABILITY)
    chances = [
        f"{name}: "
        + ", ".join(f"{it['residue']}{it['position']} {it['probability']:.2f}" for it in rows)
        for name, rows in shown.rows_by_key("modification", named=True).items()
    ]
    title = f"{with_names(psm['peptidoform'])[0]}, charge {psm['charge'][0]}"
    about = alt.Title(title, subtitle=[f"{run}, {psm['spectrum'][0]}", *chances], anchor="start")
    chart = marks + labels.transform_filter("datum.label != ''")
    return styled(chart.properties(title=about), _STYLE)


def annotated(psm: pl.DataFrame, kept: pl.DataFrame, sites: pl.DataFrame) -> pl.DataFrame:
    """The peaks' mz, height, ion, label and kind."""
    forms, (series, tolerance) = psm["peptidoform"], kept.select("ions", "tolerance").row(0)
    tags = forms.str.extract_all(TAG)[0]
    variable = {tag: "" for tag in tags if name_of(tag) in sites["modification"]}
    placed = candidates(forms, variable).filter("is_placed")
    peaks = kept.select("mz", "intensity").explode("mz", "intensity").cast(pl.Float32)
    peaks = peaks.with_columns(rank=(-pl.col("intensity")).rank("ordinal").cast(pl.UInt16))
    residues = residue_masses(forms)[0].tolist()
    found = _core.annotate_peaks(
        columns(peaks), residues, psm["charge"][0], columns(placed), series, tolerance
    )
    letter = pl.col("series").replace_strict({ord(it): it for it in series}, return_dtype=pl.String)
    is_first, bond, loss = letter.is_in([*"abc"]), pl.col("bond"), pl.col("loss")
    ions = pl.DataFrame(dict(found)).select(
        "peak",
        loss,
        ion=pl.concat_str(
            letter.str.to_lowercase(),
            pl.when(is_first).then(bond).otherwise(len(residues) - bond),
            pl.when(letter == "Z").then(pl.lit("+H")),
            pl.when(loss > 0).then(pl.format("-{}", loss.round().cast(pl.Int32))),
            pl.when(pl.col("charge") > 1).then(pl.format(" {}+", "charge")),
            ignore_nulls=True,
        ),
        kind=pl.when(bond.is_in(_deciding_bonds(sites)), loss == 0)
        .then(pl.lit("decides the site"))
        .when(is_first)
        .then(pl.lit("N-terminal ion"))
        .otherwise(pl.lit("C-terminal ion")),
    )
    rows = peaks.with_row_index("peak").join(ions, on="peak", how="left").with_columns(_HEIGHT)
    is_labelled = (loss == 0) | (pl.col("height") >= LABELLED_HEIGHT)
    return rows.sort(pl.col("ion").is_not_null(), "mz").select(
        "mz",
        "height",
        pl.col("ion").fill_null(""),
        pl.col("kind").fill_null("unexplained"),
        label=pl.when(is_labelled).then("ion").fill_null(""),
    )


_HEIGHT = (100 * pl.col("intensity") / pl.max("intensity")).round(1).alias("height")


def _deciding_bonds(sites: pl.DataFrame) -> list[int]:
    """Between each site and the likeliest rivals on its two sides."""
    bonds: set[int] = set()
    for rows in sites.drop_nulls("probability").partition_by("modification"):
        for site in rows.filter("is_placed")["position"]:
            distance = pl.col("position") - site
            rivals = rows.filter(~pl.col("is_placed"))
            rivals = rivals.sort(-pl.col("probability").round(2), distance.abs())
            for rival in rivals.filter((distance > 0).is_first_distinct())["position"]:
                bonds.update(range(min(site, rival), max(site, rival)))
    return sorted(bonds)


def _sticks(peaks: pl.DataFrame, lowest: float = 0) -> Any:
    scale = alt.Scale(domain=[lowest, HEADROOM], nice=False)
    axis = alt.Axis(values=[-100, -50, 0, 50, 100], labelExpr="abs(datum.value)", grid=False)
    return (
        alt.Chart({"values": peaks.to_dicts()})
        .mark_bar(width=1.6)
        .encode(
            x=alt.X("mz:Q", title="m/z", scale=alt.Scale(zero=False), axis=alt.Axis(grid=False)),
            y=alt.Y("height:Q", title="Intensity (%)", scale=scale, axis=axis, stack=None),
        )
    )


def compound_spectra(result: Result, compound_id: int) -> pl.DataFrame:
    """A row for each of its library matches, the best first, or else for its main ion."""
    ions = result["compounds"].filter(compound_id=compound_id).sort(~pl.col("is_main"), "mz")
    names = result["compound_annotations"].filter(compound_id=compound_id).drop_nulls("library_mz")
    names = names.select("cluster_id", "name", "rank", "similarity", "^library_.*$")
    spectra = ions.select("cluster_id").join(
        result["fragment_spectra"], on="cluster_id", maintain_order="left"
    )
    rows = spectra.join(names, on="cluster_id", how="left", maintain_order="left").collect()
    rows = rows.sort("rank", -pl.col("similarity"), nulls_last=True, maintain_order=True)
    return rows.head(max(rows["name"].count(), 1))


def compound_chart(result: Result, compound_id: int, number: int = 0) -> alt.LayerChart:
    if (row := compound_spectra(result, compound_id).slice(number, 1)).is_empty():
        raise InputError(f"The compound {compound_id} has no MS/MS spectrum.")
    about, sides = row.row(0, named=True), []
    for side, prefix, sign in ("measured", "", 1), ("library", "library_", -1):
        peaks = row.select(mz=f"{prefix}mz", intensity=f"{prefix}intensity")
        peaks = peaks.explode("mz", "intensity").drop_nulls()
        is_high = _HEIGHT >= LABELLED_HEIGHT
        label = pl.when(is_high).then(pl.col("mz").cast(pl.Float64).round(3).cast(pl.String))
        sides.append(peaks.select("mz", _HEIGHT * sign, side=pl.lit(side), label=label))
    colors = alt.Scale(domain=["measured", "library"], range=[*_COLORS.values()][:2])
    legend = alt.Legend(orient="bottom") if about["name"] else None
    marks = _sticks(pl.concat(sides), -HEADROOM if about["name"] else 0).encode(
        color=alt.Color("side:N", title=None, scale=colors, legend=legend),
        tooltip=[alt.Tooltip("mz:Q", format=".4f", title="m/z")],
    )
    texts = (
        marks.transform_filter(f"datum.label && datum.side == '{side}'")
        .mark_text(angle=270, align=align, dx=gap, fontSize=10)
        .encode(text="label:N")
        for side, align, gap in (("measured", "left", 3), ("library", "right", -3))
    )
    title = f"Precursor m/z {about['precursor_mz']:.4f}"
    if about["name"]:
        title += f" against {about['name']}, similarity {about['similarity']:.2f}"
    heading = alt.Title(title, subtitle=f"{about['run']}, {about['spectrum']}", anchor="start")
    return styled(alt.layer(marks, *texts).properties(title=heading), _STYLE)
