"""What a facility checks in each run's peptides: digestion, charges, contaminants and fractions."""

from collections.abc import Iterator

import polars as pl

from mzloom.chemistry.enzymes import ENZYMES
from mzloom.report.canvas import Canvas
from mzloom.report.data import Cohort
from mzloom.report.vega import Figure, category, chart_of, mark, number, tips

MIN_CLEAVED_SHARE = 0.75
"""Of the peptides, those that end as an enzyme leaves them, for it to be taken as the one used."""
HIGHEST_CHARGE = 4
"""Higher ones are counted with it."""
PERCENT = [0, 100]


def identification_rate(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    runs = cohort.runs.filter(pl.col("n_psms").is_not_null(), pl.col("ms2_spectra") > 0)
    # A list of peptides, or results of a whole file of which this is a part, has more.
    if len(runs) and not cohort.targeted and (runs["n_psms"] <= runs["ms2_spectra"]).all():
        rates = runs.select("run", y=100 * pl.col("n_psms") / pl.col("ms2_spectra"))
        caption = "The accepted PSMs, as a share of each run's MS2 spectra."
        title = "Identification rate"
        yield canvas.per_run("identification_rate", title, caption, rates, "Identified spectra (%)")


def missed_cleavages(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    peptides = _identified(cohort).select("run", "sequence").unique()
    sequences = peptides.select("sequence").unique()
    if peptides.is_empty() or not (enzyme := _enzyme(cohort, sequences["sequence"])):
        return
    count = ENZYMES[enzyme].digest(pl.col("sequence")).list.len() - 1
    peptides = peptides.join(sequences.with_columns(missed=count), on="sequence")
    kinds = {"with none": 0, "with one": 1, "with more": 2}
    shares = {name: 100 * (pl.col("missed").clip(0, 2) == it).mean() for name, it in kinds.items()}
    caption = f"The identified peptides, by the sites of {enzyme} inside them.{_some(cohort)}"
    table = peptides.group_by("run").agg(**shares)
    yield canvas.per_run(
        "missed_cleavages",
        "Missed cleavages",
        caption,
        table,
        "Peptides (%)",
        is_stacked=True,
        domain=PERCENT,
    )


def _enzyme(cohort: Cohort, sequences: pl.Series) -> str | None:
    """That of the built-in search, or else the most specific one that the peptides' ends fit."""
    search = cohort.result.manifest["settings"]["search"]
    if "searches" in cohort.result.tables:
        return search["enzyme"] if search["specificity"] in ("full", "semi") else None
    for name, enzyme in sorted(ENZYMES.items(), key=lambda pair: len(pair[1].residues)):
        end = f"[{enzyme.residues}]$" if enzyme.cuts_after else f"^[{enzyme.residues}]"
        # Lys-C leaves next to no arginines at the end, and trypsin leaves many.
        rival = "R$" if enzyme.residues == "K" else "K$"
        has_rival = len(enzyme.residues) == 1 and enzyme.cuts_after
        if has_rival and sequences.str.contains(rival).sum() > len(sequences) / 10:
            continue
        if sequences.str.contains(end).sum() >= MIN_CLEAVED_SHARE * len(sequences):
            return name
    return None


def charges(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    ions = _identified(cohort).filter(pl.col("charge") > 0)
    charge = pl.col("charge").clip(1, HIGHEST_CHARGE)
    shares = {
        f"at {it}+" + " or more" * (it == HIGHEST_CHARGE): 100 * (charge == it).mean()
        for it in ions.select(charge.unique().sort()).to_series()
    }
    if shares:
        caption = f"The identified ions, by their charge.{_some(cohort)}"
        table = ions.group_by("run").agg(**shares)
        yield canvas.per_run(
            "charges", "Charge states", caption, table, "Ions (%)", is_stacked=True, domain=PERCENT
        )


def contaminants(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.peptide_ions.is_empty():
        return
    groups = cohort.result["protein_groups"].filter("contaminant", ~pl.col("decoy"))
    members = cohort.result["protein_peptides"].filter("razor").join(groups, on="protein_group")
    if (sequences := members.select("sequence").collect().to_series()).is_empty():
        yield Figure("contaminants", "Contaminants", "No identified protein is marked as one.")
        return
    signal, is_one = pl.col("intensity_raw"), pl.col("sequence").is_in(sequences.implode())
    table = cohort.peptide_ions.group_by("run").agg(
        y=100 * signal.filter(is_one).sum() / signal.sum()
    )
    caption = f"Their share of the signal of all quantified peptides.{_some(cohort)}"
    yield canvas.per_run("contaminants", "Contaminants", caption, table, "Signal (%)")


def fractions(cohort: Cohort, canvas: Canvas) -> Iterator[Figure]:
    if cohort.runs["fraction"].n_unique() < 2 or (ions := _identified(cohort)).is_empty():
        return
    found = (
        ions.join(cohort.runs.select("run", "fraction"), on="run")
        .select("fraction", "sequence")
        .unique()
    )
    kinds = ["only this one", "two", "three or more"]
    counts = found.group_by("fraction", place=pl.len().over("sequence").clip(1, 3) - 1).agg(
        y=pl.len()
    )
    counts = counts.sort("fraction", "place").with_columns(
        series=pl.lit(pl.Series(kinds)).gather("place")
    )
    bars = mark(
        "bar",
        x=category("fraction", "Fraction", axis={"labelAngle": 0, "labelOverlap": True}),
        y=number("y", "Peptides", axis={"tickMinStep": 1}),
        color=canvas.color("series", "Fractions with it", kinds),
        order={"field": "place"},
        tooltip=tips("fraction", "series", y="peptides"),
    )
    single = counts.filter(place=0)["y"].sum() / found["sequence"].n_unique()
    caption = f"{single:.0%} of the peptides are identified in only one fraction.{_some(cohort)}"
    yield Figure("fractions", "Overlap of the fractions", caption, chart_of(counts, bars))


def _identified(cohort: Cohort) -> pl.DataFrame:
    return cohort.peptide_ions.filter(pl.col("evidence").ne_missing("transfer"))


def _some(cohort: Cohort) -> str:
    count = len(cohort.surveyed)
    return f" {count} of the {len(cohort.runs):,} runs are used." * (count < len(cohort.runs))
