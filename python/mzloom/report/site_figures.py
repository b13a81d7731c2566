"""Figures and sentences of modification sites: their probabilities, and the enrichment."""

from collections.abc import Iterator

import altair as alt
import polars as pl

from mzloom.chemistry.modifications import is_regulated
from mzloom.report.canvas import Canvas, Figure
from mzloom.report.data import Cohort
from mzloom.result import Result, regulated_modifications
from mzloom.sites.naming import LOCALIZED

BINS = 20
DRAWN_RUNS = 100
"""Spread over the cohort, so that not every run's ions are read."""


def site_sentences(result: Result) -> Iterator[str]:
    for row in regulated_modifications(result.path).iter_rows(named=True):
        text = f"{row['modification']} sites: {row['n_sites']:,} in all"
        if row["n_localized"]:
            text += f", and {row['n_localized']:,} with a probability of {LOCALIZED} or more"
            rates = {"their probabilities": row["expected_flr"], "decoys": row["decoy_flr"]}
            shown = (f"{rate:.1%} by {way}" for way, rate in rates.items() if rate is not None)
            text += f". Their false localisation rate is {' and '.join(shown)}"
        if row["is_enriched"]:
            text += f". The sample is enriched: {row['peptide_share']:.0%} of its peptides have one"
        yield text + "."


def probabilities(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not (sentences := list(site_sentences(cohort.result))):
        return
    sites = cohort.result["sites"].filter("is_regulated").drop_nulls("probability").collect()
    if len(sites):
        step = (pl.col("probability").cast(pl.Float64) * BINS).floor().clip(0, BINS - 1)
        counts = sites.group_by(x=step / BINS).agg(y=pl.len()).sort("x")
        x = alt.X("x:Q", title="Probability of the site", scale=alt.Scale(domain=[0, 1]))
        bars = canvas.chart(counts.with_columns(end=pl.col("x") + 1 / BINS)).mark_bar(
            stroke="white"
        )
        chart = bars.encode(x=x, x2="end:Q", y=alt.Y("y:Q", title="Sites"), y2=alt.datum(0))
        yield Figure("sites", "Localisation", " ".join(sentences), chart)


def specificity(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not regulated_modifications(cohort.result.path)["is_enriched"].any():
        return
    has, area = is_regulated(pl.col("peptidoform")), pl.col("intensity_raw")
    ions = cohort.table("ions", cohort.sample(DRAWN_RUNS)).group_by("run")
    shares = ions.agg(peptides=100 * has.mean(), signal=100 * area.filter(has).sum() / area.sum())
    chart = canvas.points(shares.collect(), "Modified (%)", ["peptides", "signal"])
    caption = "The share of each run's peptide ions, and of their signal, that is modified."
    yield Figure("enrichment", "Specificity of the enrichment", caption, chart)
