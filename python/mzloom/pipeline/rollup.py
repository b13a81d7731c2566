"""Normalised ions, then peptides and proteins, a batch of proteins at a time."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mzloom import schema
from mzloom.chemistry.masses import sequence
from mzloom.errors import listing
from mzloom.identify.database import observable_peptides, with_database_proteins
from mzloom.identify.fdr import passes
from mzloom.identify.inference import infer
from mzloom.identify.run import ION
from mzloom.pipeline.acceptance import Rates, batches
from mzloom.pipeline.job import Job
from mzloom.quantify.normalize import Ions, run_factors
from mzloom.quantify.rollup import peptide_quantities, protein_quantities, sample_ions
from mzloom.settings.sections import Proteins
from mzloom.store.cache import Cache, Entry
from mzloom.store.files import key_of, scan, write_table

BATCH_ROWS = 1_000_000


def roll_up(
    job: Job,
    runs: pl.DataFrame,
    rates: Rates,
    accepted: dict[str, Entry],
    chosen: dict[str, Entry],
    database: tuple[pl.DataFrame | None, str],
) -> dict[str, float]:
    """Write the tables from ions to proteins, and return the runs' factors.

    `database` is the FASTA, if there is one, and the decoy pattern.
    """
    cache, settings = job.folder.cache, job.settings
    ions: list[pl.DataFrame] = []
    for batch in batches(list(accepted.values())):
        ions = [
            pl.concat(
                [*ions, *(entry.read("accepted").select(*ION, "decoy") for entry in batch)]
            ).unique()
        ]
    members = _infer(job, rates, ions[0], *database)
    numbered = _number_ions(ions[0], members)
    factors = _normalize(job, runs, chosen, numbered)

    (index,) = job.entries("Numbering ions", partial(_index_entry, cache), [numbered])
    tasks = [
        (own, accepted[own["run"]], chosen[own["run"]], factors[own["run"]])
        for own in runs.select("run", "sample", "fraction").to_dicts()
    ]
    parts = job.entries("Writing ions", partial(_ions_entry, cache, index), tasks)
    for number, entry in enumerate(parts):
        for name in ("ions", "rejected_ions"):
            job.folder.write_part(name, number, entry.path(name))

    usable = members.filter(
        "accepted",
        ~pl.col("decoy"),
        settings.proteins.peptides == "all" or settings.proteins.peptides,
    )
    usable = usable.join(numbered.select("sequence", "ion", "home"), on="sequence").sort(
        "protein_group", "ion"
    )
    # A protein's ions are numbered together, so a batch reads one stretch of each run's file.
    per_batch = max(1, BATCH_ROWS // len(runs))
    usable = usable.with_columns(
        batch=pl.col("ion")
        .filter("razor")
        .min()
        .over("protein_group")
        .fill_null(pl.min("ion").over("protein_group"))
        // per_batch
    )
    inputs = key_of([entry.key for entry in parts])
    work = partial(
        _roll_batch,
        cache,
        settings.proteins,
        [entry.path("amounts") for entry in parts],
        inputs,
        runs["sample"].n_unique(),
    )
    starts = numbered.select(pl.col("ion").min().over("home") // per_batch).to_series()
    tasks_by_batch = [
        _Batch(
            numbered.filter(starts == number)["ion"],
            usable.filter(batch=number).drop("batch"),
            numbered,
        )
        for number in sorted({0, *starts, *usable["batch"]})
    ]
    for number, entry in enumerate(job.entries("Quantifying proteins", work, tasks_by_batch)):
        for name in ("peptides", "proteins"):
            job.folder.write_part(name, number, entry.path(name))
    return factors


def _infer(
    job: Job, rates: Rates, ions: pl.DataFrame, fasta: pl.DataFrame | None, decoy_pattern: str
) -> pl.DataFrame:
    """Write the protein groups; returns each one's sequences with what the roll-up needs."""
    settings = job.settings.proteins
    forms = rates.entry.read("peptides").join(ions, on=["peptidoform", "decoy"], how="semi")
    forms = forms.filter(passes("q_value", job.settings.identify.peptide_fdr))
    peptides = forms.group_by(sequence(pl.col("peptidoform")).alias("sequence")).agg(
        pl.all("decoy"),
        pl.max("confidence"),
        pl.min("pep", "q_value"),
        pl.col("proteins").explode().drop_nulls().unique().sort(),
    )
    if fasta is not None:
        peptides = with_database_proteins(peptides, fasta)
    if orphans := len(peptides.filter(pl.col("proteins").list.len() == 0, ~pl.col("decoy"))):
        advice = (
            "Give the FASTA with --fasta."
            if fasta is None
            else "Check that this FASTA was searched."
        )
        job.warn(f"{orphans:,} of {len(peptides):,} peptides belong to no protein. {advice}")
    groups, members = infer(peptides, decoy_pattern, settings)
    job.write("protein_groups", groups)
    job.write("protein_peptides", members)
    reported = groups.filter("accepted", ~pl.col("decoy"))
    if len(members) and reported.is_empty():
        job.warn("No protein is accepted. The table protein_groups has the q-values.")
    details = reported.select("protein_group", "q_value", observable=pl.lit(None, pl.UInt32))
    if settings.method == "ibaq" and fasta is not None:
        counts = observable_peptides(
            fasta, settings.enzyme, (settings.min_length, settings.max_length)
        )
        own = reported.explode("accessions").join(
            counts, left_on="accessions", right_on="accession", maintain_order="left"
        )
        details = details.drop("observable").join(
            own.group_by("protein_group").agg(pl.first("observable")),
            on="protein_group",
            how="left",
        )
        if len(unknown := details.filter(pl.col("observable").is_null())["protein_group"].sort()):
            job.warn(f"These proteins are not in the FASTA, and get no iBAQ: {listing(unknown)}.")
    return members.drop("q_value").join(details, on="protein_group", how="left")


def _number_ions(ions: pl.DataFrame, members: pl.DataFrame) -> pl.DataFrame:
    """Target ions in the order of their `home`: the razor group, or else their own sequence."""
    targets = ions.filter(~pl.col("decoy")).select(*ION, sequence=sequence(pl.col("peptidoform")))
    homes = members.filter("razor").select("sequence", home="protein_group")
    targets = targets.join(homes, on="sequence", how="left").with_columns(
        pl.col("home").fill_null(pl.col("sequence"))
    )
    return targets.sort("home", *ION).with_row_index("ion")


def _accepted_ions(chosen: Entry, numbered: pl.DataFrame) -> pl.DataFrame:
    kept = chosen.read("candidates").filter(pl.col("rejected").is_null())
    return kept.join(numbered.select(*ION, "ion"), on=ION, nulls_equal=True).sort("ion")


def _normalize(
    job: Job, runs: pl.DataFrame, chosen: dict[str, Entry], numbered: pl.DataFrame
) -> dict[str, float]:
    method = job.settings.quantify.normalize
    factors = dict.fromkeys(runs["run"], 1.0)

    def load(run: str) -> Ions:
        own = _accepted_ions(chosen[run], numbered)
        return own["ion"].to_numpy(), np.log(own["area"].to_numpy().astype(float))

    # Scaling a blank up to the others would make its carry-over look like a sample.
    for own in runs.filter(pl.col("status") != "blank").partition_by("fraction"):
        if method != "none" and len(own) > 1:
            found = run_factors(own["run"].to_list(), load, len(numbered), method)
            factors |= {run: factor for run, factor in found.items() if factor is not None}
            if len(numbered) and (lone := [run for run, factor in found.items() if factor is None]):
                job.warn(f"These runs share too few ions to be normalised: {listing(lone)}.")
    return factors


def _index_entry(cache: Cache, numbered: pl.DataFrame) -> Entry:
    def build(folder: Path) -> dict[str, Any]:
        write_table(numbered, folder / "ions.parquet")
        return {}

    return cache.entry("index", numbered.write_csv(), build)


def _ions_entry(
    cache: Cache, index: Entry, task: tuple[dict[str, Any], Entry, Entry, float]
) -> Entry:
    run, accepted, chosen, factor = task

    def build(folder: Path) -> dict[str, Any]:
        area = pl.col("area").cast(pl.Float64)
        quantities = {"run": pl.lit(run["run"]), "intensity": area * factor, "intensity_raw": area}
        names = {"apex": "rt", "ppm": "mz_error_ppm", "area_error": "relative_error"}
        candidates = chosen.read("candidates").with_columns(**quantities).rename(names)
        kept = pl.col("rejected").is_null()
        for name, rows in (("ions", kept), ("rejected_ions", ~kept)):
            write_table(
                schema.TABLES[name].conform(candidates.filter(rows)), folder / f"{name}.parquet"
            )
        counts = (
            accepted.read("accepted").filter(~pl.col("decoy")).group_by(ION).agg(n_psms=pl.len())
        )
        amounts = candidates.filter(kept).select(*ION, "intensity", "intensity_raw", "evidence")
        amounts = amounts.join(counts, on=ION, how="full", coalesce=True, nulls_equal=True)
        amounts = amounts.join(
            index.read("ions").select(*ION, "ion"), on=ION, nulls_equal=True
        ).drop(ION)
        write_table(
            amounts.with_columns(**{name: pl.lit(own) for name, own in run.items()}).sort("ion"),
            folder / "amounts.parquet",
        )
        return {}

    return cache.entry("amounts", (run, accepted.key, chosen.key, index.key, factor), build)


@dataclass(frozen=True)
class _Batch:
    own_ions: pl.Series
    """The ions whose peptides this batch writes."""
    members: pl.DataFrame
    """Its protein groups and their usable ions."""
    numbered: pl.DataFrame


def _roll_batch(
    cache: Cache, settings: Proteins, files: list[Path], inputs: str, samples: int, batch: _Batch
) -> Entry:
    members = batch.members.select("protein_group", "ion", "q_value", "observable")

    def build(folder: Path) -> dict[str, Any]:
        wanted = pl.concat([batch.own_ions, members["ion"]]).unique().sort()
        within = pl.col("ion").is_between(wanted.min() or 0, wanted.max() or 0) & pl.col(
            "ion"
        ).is_in(wanted.implode())
        amounts = scan(files).filter(within).collect()
        amounts = amounts.hstack(batch.numbered.select("peptidoform", "charge")[amounts["ion"]])
        ions = sample_ions(amounts.drop_nulls("intensity"), settings)
        own_forms = (
            batch.numbered[batch.own_ions].select("peptidoform", "sequence", "home").unique()
        )
        peptides = (
            peptide_quantities(ions)
            .join(own_forms, on="peptidoform")
            .sort("home", "peptidoform", "sample")
        )

        forms = members.with_columns(
            peptidoform=batch.numbered["peptidoform"].gather(members["ion"])
        )
        forms = forms.drop("ion").unique()
        key = ["protein_group", "sample"]
        counts = amounts.drop_nulls("n_psms").join(forms, on="peptidoform")
        counts = counts.group_by(key).agg(
            pl.sum("n_psms"), n_peptides=sequence(pl.col("peptidoform")).n_unique()
        )
        if settings.method == "spectral_count":
            proteins = counts.with_columns(intensity="n_psms").filter(
                pl.col("n_peptides") >= settings.min_peptides
            )
        else:
            proteins = protein_quantities(ions.join(forms, on="peptidoform"), samples, settings)
            proteins = proteins.join(counts.drop("n_peptides"), on=key, how="left").with_columns(
                pl.col("n_psms").fill_null(0)
            )
        proteins = proteins.join(
            members.select("protein_group", "q_value").unique(), on="protein_group"
        ).sort(key)
        for name, table in (("peptides", peptides), ("proteins", proteins)):
            write_table(schema.TABLES[name].conform(table), folder / f"{name}.parquet")
        return {}

    return cache.entry(
        "rollup", (inputs, batch.own_ions.to_list(), members.write_csv(), samples, settings), build
    )
