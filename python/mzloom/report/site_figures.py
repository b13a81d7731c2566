"""Figures and sentences of modification sites: their probabilities, and the enrichment."""

from collections.abc import Iterator

import polars as pl

from mzloom.chemistry.modifications import is_regulated
from mzloom.report.canvas import (
    Canvas,
)
from mzloom.report.data import Cohort
from mzloom.report.vega import (
    Figure,
    chart_of,
    mark,
    number,
)
from mzloom.result import Result, regulated_modifications
from mzloom.sites.naming import LOCALIZED

BINS = 20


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
    step = (pl.col("probability").cast(pl.Float64) * BINS).floor().clip(0, BINS - 1)
    counts, chart = sites.group_by(x=step / BINS).agg(y=pl.len()).sort("x"), None
    if len(counts) > 1:
        x = number("x", "Probability of the site", bin="binned", scale={"domain": [0, 1]})
        bars = mark(
            "bar", x=x, x2={"field": "end"}, y=number("y", "Sites", axis={"tickMinStep": 1})
        )
        chart = chart_of(counts.with_columns(end=pl.col("x") + 1 / BINS), bars)
    yield Figure("sites", "Localisation", " ".join(sentences), chart)


def specificity(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if not regulated_modifications(cohort.result.path)["is_enriched"].any():
        return
    has, area = is_regulated(pl.col("peptidoform")), pl.col("intensity_raw")
    shares = {
        "of the ions": 100 * has.mean(),
        "of the signal": 100 * area.filter(has).sum() / area.sum(),
    }
    table = cohort.peptide_ions.group_by("run").agg(**shares)
    caption = "The share of each run's peptide ions, and of their signal, that is modified."
    if len(table):
        title = "Specificity of the enrichment"
        yield canvas.per_run("enrichment", title, caption, table, "Modified (%)", domain=[0, 100])
